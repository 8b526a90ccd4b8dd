"""A statement sees permissions as of its own snapshot, exactly as it sees rows."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness import Client, Database, fails, wait_until
from support.steps import bodies, bodies_seen

REVOKE = "SELECT cc_revoke('collection:wiki', 'user:ana')"
DENY_SELF = "cc_deny('collection:wiki', 'user:ana', 'read')"


def test_every_kind_of_revoke_holds_from_the_next_statement(kb: Database) -> None:
    kb.sql("""
        SELECT cc_create_compartment('c'), cc_create_scope('s', '{c}', 'internal'), cc_create_group('g'),
               cc_add_member('scope:s', 'group:g'), cc_add_member('group:g', 'user:ana'),
               cc_create_connection('law', 'c', 'internal'), cc_create_document('brief', 'law'),
               cc_alter_role('staff', '{}');
        INSERT INTO chunks VALUES (3, 'brief', 'law', 'brief')
    """)
    changes = {
        "cc_deny('document:brief', 'group:g', 'read')": "cc_revoke('document:brief', 'group:g', 'deny')",
        "cc_set_inheritance('document:brief', false)": "cc_set_inheritance('document:brief', true)",
        "cc_set_default_access('law', 'restricted')": "cc_set_default_access('law', 'tenant')",
        "cc_remove_member('group:g', 'user:ana')": "cc_add_member('group:g', 'user:ana')",
        "cc_alter_scope('s', max_sensitivity => 'public')": "cc_alter_scope('s', '{c}', 'internal')",
        "cc_alter_user('ana', enabled => false)": "cc_alter_user('ana', enabled => true)",
        "cc_alter_user('ana', 'tenant_user')": "cc_alter_user('ana', 'tenant_viewer')",
        "cc_alter_role('tenant_viewer', '{}')": "cc_alter_role('tenant_viewer', '{search}')",
    }
    versions = kb.sql("SELECT ctid, xmin FROM chunks")
    with kb.acting("ana") as c:
        for revoke, restore in changes.items():
            assert "brief" in bodies(c), revoke
            kb.sql(f"SELECT {revoke}")
            assert "brief" not in bodies(c), revoke
            assert c.value("SELECT cc_can('document:brief', 'read')") is False
            kb.sql(f"SELECT {restore}")
    assert kb.sql("SELECT ctid, xmin FROM chunks") == versions


@pytest.mark.parametrize("isolation", ["repeatable read", "serializable"])
def test_a_fixed_snapshot_keeps_its_view_until_it_ends_and_no_longer(kb: Database, isolation: str) -> None:
    with kb.acting("ana", isolation=isolation) as c:
        kb.sql(f"{REVOKE}, cc_allow('collection:vault', 'user:ana', 'read')")
        assert bodies(c) == {"open"}
        # A management check reads the latest state, which must not leak into the snapshot's answers.
        with fails("42704"), c.transaction():
            c.sql("SELECT * FROM cc_acl('collection:wiki')")
        assert bodies(c) == {"open"}
        assert c.value("SELECT cc_can('collection:wiki', 'read')") is True
    assert bodies_seen(kb, "ana") == {"secret"}


def test_an_uncommitted_grant_is_seen_once_it_commits_whatever_commits_first(kb: Database) -> None:
    with kb.operator.transaction():
        kb.operator.sql("SELECT cc_allow('collection:vault', 'user:ana', 'read')")
        assert bodies_seen(kb, "ana") == {"open"}
        kb.sql(REVOKE)
        assert bodies_seen(kb, "ana") == set()
    assert bodies_seen(kb, "ana") == {"secret"}


def test_a_grant_that_was_used_and_rolled_back_is_seen_nowhere(kb: Database) -> None:
    c = kb.owner
    with c.transaction(rollback=True):
        c.sql("SELECT cc_allow('collection:vault', 'user:ana', 'read'); SELECT cc_act_as('ana')")
        assert bodies(c) == {"open", "secret"}
    for change in ("SELECT cc_create_collection('other')", "SELECT"):
        kb.sql(change)
        with c.acting("ana"):
            assert bodies(c) == bodies_seen(kb, "ana") == {"open"}


def test_a_transaction_sees_its_own_changes_until_a_savepoint_undoes_them(kb: Database) -> None:
    kb.sql("SELECT cc_allow('collection:vault', 'user:ana', 'change_permissions')")
    with kb.acting("ana") as c:
        assert bodies(c) == {"open"}
        with c.transaction(rollback=True):
            c.sql("SELECT cc_allow('collection:vault', 'user:ana', 'read')")
            assert bodies(c) == {"open", "secret"}
            with c.transaction(rollback=True):
                c.sql(f"SELECT {DENY_SELF}")
                assert bodies(c) == {"secret"}
            assert bodies(c) == {"open", "secret"}
        assert bodies(c) == {"open"}
        with c.transaction():
            c.sql(f"SELECT {DENY_SELF}")
        assert bodies(c) == set()
    assert bodies_seen(kb, "ana") == set()


@pytest.mark.parametrize("by", ["itself", "another"])
def test_a_cursor_keeps_its_snapshot_while_later_statements_move_on(kb: Database, by: str) -> None:
    kb.sql("""SELECT cc_create_collection('f' || n, 'wiki') FROM generate_series(3, 5) n;
              INSERT INTO chunks SELECT n, NULL, 'f' || n, 'open' FROM generate_series(3, 5) n""")
    with kb.acting("ana") as c:
        c.sql("SELECT cc_create_collection('scratch'); DECLARE old CURSOR FOR SELECT id FROM chunks")
        assert c.column("FETCH old") == [1]
        (c if by == "itself" else kb).sql(f"SELECT {DENY_SELF}")
        c.sql("DECLARE new CURSOR FOR SELECT id FROM chunks")
        for expected in (3, 4, 5):
            assert c.column("FETCH old") == [expected]
            assert bodies(c) == set()
        assert c.column("FETCH ALL new") == []


def test_a_statement_does_not_see_a_change_that_it_makes_itself(kb: Database) -> None:
    kb.sql("INSERT INTO chunks SELECT n, 'd' || n, 'wiki', 'open' FROM generate_series(3, 5) n")
    with kb.acting("ana") as c:
        assert [row[0] for row in c.sql(f"SELECT id, {DENY_SELF} FROM chunks")] == [1, 3, 4, 5]
        assert bodies(c) == set()


def test_each_pass_of_a_plpgsql_loop_sees_the_latest_permissions(kb: Database) -> None:
    with kb.acting("ana") as c:
        c.sql(f"""
            DO $$ DECLARE chunk chunks := (1, 'guide', 'wiki', 'open'); BEGIN
                FOR pass IN 1..3 LOOP
                    RAISE NOTICE '% % %', (SELECT count(*) FROM chunks), cc_can('collection:wiki', 'read'),
                                          cc_can_read(chunk);
                    BEGIN
                        PERFORM {DENY_SELF};
                        IF pass = 1 AND NOT cc_can_read(chunk) THEN RAISE division_by_zero; END IF;
                    EXCEPTION WHEN division_by_zero THEN
                    END;
                END LOOP;
            END $$
        """)
        assert [notice.message for notice in c.notices] == ["1 t t", "1 t t", "0 f f"]


def test_a_plpgsql_expression_sees_a_revoke_from_another_connection(kb: Database) -> None:
    kb.owner.sql("""
        CREATE FUNCTION readable(chunk chunks) RETURNS boolean LANGUAGE plpgsql
        AS $$ BEGIN RETURN cc_can_read(chunk); END $$
    """)
    query = "SELECT readable((1, 'guide', 'wiki', 'open'))"
    with kb.acting("ana") as c:
        assert c.value(query) is True
        kb.sql(REVOKE)
        assert c.value(query) is False


def is_waiting(db: Database, client: Client) -> bool:
    return bool(db.value("SELECT cardinality(pg_blocking_pids(%s)) > 0", client.pid))


@pytest.mark.parametrize(
    ("isolation", "refusal"), [("read committed", "42P19"), ("repeatable read", "40001")]
)
def test_two_halves_of_a_group_cycle_cannot_both_commit(kb: Database, isolation: str, refusal: str) -> None:
    kb.sql("SELECT cc_create_group('a'), cc_create_group('b'), cc_add_member('group:a', 'user:ana')")
    second = kb.connect("operator")

    def other_half() -> None:
        with second.transaction(isolation):
            second.sql("SELECT cc_add_member('group:b', 'group:a')")

    with ThreadPoolExecutor() as pool:
        with kb.operator.transaction():
            kb.operator.sql("SELECT cc_add_member('group:a', 'group:b')")
            outcome = pool.submit(other_half)
            wait_until(lambda: outcome.done() or is_waiting(kb, second), "the second half to wait")
            assert bodies_seen(kb, "ana") == {"open"}
        error = outcome.exception()
    assert isinstance(error, psycopg.Error)
    assert error.sqlstate == refusal


def test_a_right_that_is_lost_while_waiting_for_a_lock_is_not_used(kb: Database) -> None:
    def share() -> None:
        with kb.app.acting("ana") as c:
            c.sql("SELECT cc_allow('collection:wiki', 'user:ana', 'manager')")

    waiter = kb.app
    with ThreadPoolExecutor() as pool:
        with kb.operator.transaction():
            kb.operator.sql(REVOKE)
            outcome = pool.submit(share)
            wait_until(lambda: outcome.done() or is_waiting(kb, waiter), "the grant to wait")
        with fails("42704"):
            outcome.result()
    assert bodies_seen(kb, "ana") == set()
