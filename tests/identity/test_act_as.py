"""An identity lasts for one transaction, and only cc_act_as sets it."""

import psycopg
import pytest

from harness import Client, Database, fails
from support.steps import bodies, bodies_seen, run_as


def assert_anonymous(client: Client) -> None:
    assert bodies(client) == set()
    assert client.sql("SELECT * FROM cc_whoami()") == []


def test_whoami_describes_the_identity(staff: Database) -> None:
    with staff.acting("ana", access_groups=["b", "a", "b"]) as c:
        assert c.dicts("SELECT * FROM cc_whoami()") == [
            {"user_id": "ana", "tenant": "default", "source": "act_as", "access_groups": ["a", "b"]}
        ]


def test_the_identity_ends_with_its_transaction_however_that_ends(kb: Database) -> None:
    c = kb.app
    assert_anonymous(c)
    for ending in ("COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "ROLLBACK AND CHAIN"):
        c.sql("BEGIN; SELECT cc_act_as('ana')")
        assert bodies(c) == {"open"}
        c.sql(ending)
        assert_anonymous(c)
        c.sql("ROLLBACK")
    with fails("22012"), c.acting("ana"):
        c.sql("SELECT 1 / 0")
    assert_anonymous(c)
    with fails("23505"), c.acting("ana"):
        c.sql("CREATE TEMP TABLE t (n int UNIQUE INITIALLY DEFERRED); INSERT INTO t VALUES (1), (1)")
    for reset in ("SELECT", "RESET ALL", "DISCARD ALL"):
        c.sql(reset)
        assert_anonymous(c)
        with c.acting("bob"):
            assert bodies(c) == {"secret"}


def test_a_client_that_disconnects_leaves_nothing_behind(kb: Database) -> None:
    with kb.connect("app") as first:
        first.sql("BEGIN; SELECT cc_act_as('ana')")
        assert bodies(first) == {"open"}
        assert_anonymous(kb.app)
    assert_anonymous(kb.connect("app"))


def test_a_commit_inside_a_procedure_ends_the_identity(kb: Database) -> None:
    kb.app.sql("""
        DO $$ DECLARE who text; BEGIN
            FOREACH who IN ARRAY '{ana, bob}'::text[] LOOP
                PERFORM cc_act_as(who);
                RAISE NOTICE '%', ARRAY(SELECT body FROM chunks);
                COMMIT;
                RAISE NOTICE '%', ARRAY(SELECT body FROM chunks);
            END LOOP;
        END $$
    """)
    assert [message.message for message in kb.app.messages] == ["{open}", "{}", "{secret}", "{}"]


def test_in_autocommit_mode_it_warns_and_names_the_remedy(kb: Database) -> None:
    for query, parameters in [("SELECT cc_act_as('ana')", []), ("SELECT cc_act_as(%s)", ["ana"])]:
        kb.app.messages.clear()
        kb.app.sql(query, *parameters)
        assert ["BEGIN" in warning.hint for warning in kb.app.warnings] == [True]
        assert_anonymous(kb.app)


def test_it_does_not_warn_where_it_has_an_effect(kb: Database) -> None:
    with kb.app.acting("ana"):
        assert bodies(kb.app) == {"open"}
    assert kb.app.column("SELECT cc_act_as('ana'); SELECT body FROM chunks") == ["open"]
    assert kb.app.warnings == []


def test_only_members_of_cc_service_may_call_it(kb: Database) -> None:
    for client in (kb.plain, kb.operator):
        for user in ("ana", "nobody"):
            with fails("42501", "cc_service"), client.acting(user):
                pass
    assert bodies_seen(kb, "ana") == {"open"}


def test_a_second_identity_is_refused_and_the_first_stays(kb: Database) -> None:
    with kb.acting("ana") as c:
        for arguments in ("'bob'", "'nobody'", "'ana', '{more}'"):
            with fails("42501"), c.transaction():
                c.sql(f"SELECT cc_act_as({arguments})")
        c.sql("SELECT cc_act_as('ana')")
        assert bodies(c) == {"open"}


def test_neither_a_savepoint_nor_a_reset_sheds_the_identity(kb: Database) -> None:
    c = kb.owner
    with c.transaction():
        with c.transaction(rollback=True):
            c.sql("SELECT cc_act_as('ana')")
        c.sql("RESET ALL; RESET ROLE; DISCARD PLANS; DISCARD TEMP")
        for call in ("cc_act_as('bob')", "cc_create_tenant('x')"):
            with fails("42501"), c.transaction():
                c.sql(f"SELECT {call}")
        assert bodies(c) == {"open"}


def test_a_failed_call_sets_no_identity(kb: Database) -> None:
    c = kb.app
    with c.transaction():
        with fails("22023"), c.transaction():
            c.sql("SELECT cc_act_as('bob', integration => 'wiki')")
        assert_anonymous(c)
        c.sql("SELECT cc_act_as('ana')")
        assert bodies(c) == {"open"}


@pytest.mark.parametrize("name", ["cc.identity", "cc.user_id"])
def test_no_setting_supplies_or_alters_the_identity(kb: Database, name: str) -> None:
    user = kb.value("SELECT id FROM cc.entity WHERE name = 'bob'")
    forged = f'{{"user":{user},"key":null,"access_groups":[],"external":null}}'
    before_loading = kb.connect("app")
    before_loading.sql("SELECT set_config(%s, %s, false)", name, forged)
    for c in (before_loading, kb.connect("app", options=f"-c {name}={forged}")):
        assert_anonymous(c)
        with c.acting("ana"):
            with pytest.raises(psycopg.Error), c.transaction():
                c.sql("SELECT set_config(%s, %s, true)", name, forged)
            assert bodies(c) == {"open"}


def test_a_generic_plan_gives_each_user_their_own_rows(kb: Database) -> None:
    c = kb.app
    c.sql("SET plan_cache_mode = force_generic_plan")
    c.sql("PREPARE search(int) AS SELECT body FROM chunks WHERE id > $1")

    def search(user: str) -> list[str]:
        with c.acting(user):
            return c.column("EXECUTE search(0)")

    assert [search("ana"), search("bob"), c.column("EXECUTE search(0)")] == [["open"], ["secret"], []]
    kb.sql("SELECT cc_revoke('collection:wiki', 'user:ana')")
    assert [search("ana"), search("bob")] == [[], ["secret"]]
    assert c.value("SELECT generic_plans FROM pg_prepared_statements") == 5


def test_a_user_dropped_and_recreated_meanwhile_does_not_revive_an_open_identity(kb: Database) -> None:
    with kb.owner.acting("ana") as c:
        kb.sql("SELECT cc_drop('user:ana'), cc_create_user('ana', 'tenant_admin')")
        assert bodies(c) == set()
        with fails("42501"), c.transaction():
            c.sql("SELECT cc_create_group('x')")
    assert bodies_seen(kb, "ana") == {"open", "secret"}


def test_require_identity_turns_an_anonymous_read_into_an_error(kb: Database) -> None:
    kb.owner.sql("CREATE VIEW everything AS TABLE chunks; CREATE TABLE notes ()")
    for query in (
        "TABLE chunks",
        "SELECT count(*) FROM chunks WHERE id = 99",
        "SELECT FROM chunks WHERE false",
        "TABLE everything",
        "DELETE FROM chunks WHERE id = 1",
        "DO $$ BEGIN PERFORM FROM chunks; END $$",
    ):
        # Each is the first statement of its connection, before the library is loaded.
        with kb.connect("app", options="-c cc.require_identity=on") as c, fails("28000", "cc_act_as"):
            c.sql(query)
    c = kb.connect("app", options="-c cc.require_identity=on")
    with fails("28000"), c.connection.cursor().copy("COPY chunks TO STDOUT") as copy:
        list(copy)
    assert c.sql("TABLE notes") == []
    with c.acting("ana"):
        assert bodies(c) == {"open"}


def test_require_identity_applies_to_a_plan_made_while_it_was_off(kb: Database) -> None:
    kb.app.sql("PREPARE everything AS TABLE chunks; EXECUTE everything; SET cc.require_identity = on")
    with fails("28000"):
        kb.app.sql("EXECUTE everything")


def test_require_identity_hinders_neither_management_nor_disabled_users(kb: Database) -> None:
    kb.sql("SELECT cc_alter_user('bob', enabled => false); SET cc.require_identity = on")
    assert bodies(kb) == {"open", "secret"}
    assert run_as(kb, "bob", "SET LOCAL cc.require_identity = on; TABLE chunks") == []
    kb.owner.sql("SET cc.require_identity = on")
    kb.owner.sql("SELECT cc_protect('chunks'), cc_drop('collection:wiki', purge => true)")
    assert bodies(kb) == {"secret"}
