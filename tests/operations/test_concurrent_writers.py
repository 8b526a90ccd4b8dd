"""Writers that touch different things do not wait. Those that touch the same thing lose nothing."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness import Database, fails, wait_until
from operations.world import World, ids, ids_for

LEVELS = ["read committed", "repeatable read"]


@pytest.fixture(autouse=True)
def world(db: Database) -> None:
    World.load(db)


def race(db: Database, first: str, second: str, isolation: str = "read committed") -> str | None:
    """Starts `second` while `first` is uncommitted, commits both in order, and gives its SQLSTATE."""
    one, two = db.connect("operator"), db.connect("operator")

    def run_second() -> None:
        with two.transaction(isolation):
            two.sql(f"SELECT {second}")

    with ThreadPoolExecutor(1) as thread:
        with one.transaction():
            one.sql(f"SELECT {first}")
            running = thread.submit(run_second)
            wait_until(
                lambda: running.done() or db.value("SELECT pg_blocking_pids(%s)", two.pid), "the second"
            )
        error = running.exception()
    assert error is None or isinstance(error, psycopg.Error)
    return error and error.sqlstate


@pytest.mark.parametrize("isolation", LEVELS)
def test_registering_a_document_does_not_wait_for_other_writers(db: Database, isolation: str) -> None:
    for unfinished in (
        "cc_create_document('theirs', 'wiki')",
        "cc_deny('collection:wiki', 'user:cy', 'read')",
        "cc_add_member('group:staff', 'user:cy'), cc_create_user('new')",
        "cc_drop('document:salaries', purge => true)",
        """cc_apply('{"documents": [{"id": "applied", "collection": "wiki"}]}')""",
    ):
        with db.operator.transaction(rollback=True) as other:
            other.sql(f"SELECT {unfinished}")
            with db.acting("ana", isolation=isolation) as c:
                c.sql("SET LOCAL lock_timeout = 1")
                c.sql("SELECT cc_create_document(%s, 'wiki')", unfinished)
                assert c.affected("INSERT INTO chunks VALUES (%s, %s, 'wiki')", unfinished, unfinished) == 1


def test_documents_with_the_same_new_access_group_do_not_wait_for_each_other(db: Database) -> None:
    with db.connect("operator").transaction() as one, db.operator.transaction() as two:
        one.sql("SELECT cc_create_document('one', 'wiki', access_groups => '{fresh}')")
        two.sql("SET LOCAL lock_timeout = 1")
        two.sql("SELECT cc_create_document('two', 'wiki', access_groups => '{fresh}')")

    assert db.column("SELECT name FROM cc_access_groups WHERE name = 'fresh'") == ["fresh"]


def test_unrelated_writers_with_fixed_snapshots_both_commit(db: Database) -> None:
    with db.connect("operator").transaction("repeatable read") as late:
        late.sql("SELECT cc_can('collection:wiki', 'read', 'ana')")
        with db.operator.transaction("repeatable read") as early:
            early.sql("SELECT cc_create_document('early', 'open')")
        late.sql("SELECT cc_create_document('late', 'wiki')")

    assert db.column("SELECT id FROM cc_resources WHERE id IN ('early', 'late') ORDER BY 1") == [
        "early",
        "late",
    ]


def test_readers_do_not_wait_for_writers(db: Database) -> None:
    with db.operator.transaction() as writer, db.acting("bo") as c:
        writer.sql("SELECT cc_drop('collection:wiki', purge => true), cc_drop('user:bo')")
        c.sql("SET LOCAL lock_timeout = 1")
        assert ids(c) == ["open", "wiki"]


def test_a_reader_notices_writers_that_commit_in_the_other_order(db: Database) -> None:
    with db.connect("operator").transaction() as slow:
        slow.sql("SELECT cc_deny('collection:wiki', 'user:bo', 'read')")
        db.operator.sql("SELECT cc_deny('collection:open', 'user:bo', 'read')")
        assert ids_for(db, "bo") == ["wiki"]

    assert ids_for(db, "bo") == []


# What is dropped, and a call that would leave something hanging from it.
DEPENDENTS = [
    ("collection:spare", "cc_create_document('new', 'spare')"),
    ("collection:spare", "cc_move('collection:private', 'spare')"),
    ("collection:spare", """cc_apply('{"documents": [{"id": "new", "collection": "spare"}]}')"""),
    ("group:spare", "cc_deny('collection:open', 'group:spare', 'read')"),
    (
        "group:spare",
        """cc_apply('{"collections": [{"id": "new", "acl": [{"principal_type": "group",
        "principal_id": "spare", "ace_type": "deny", "permissions": 1}]}]}')""",
    ),
    ("compartment:spare", "cc_create_connection('new', 'spare', 'public')"),
    (
        "compartment:spare",
        """cc_apply('{"collections": [{"id": "new", "compartment": "spare",
        "sensitivity": "public"}]}')""",
    ),
    ("tenant:spare", """cc_apply('{"users": [{"id": "new", "tenant": "spare"}]}')"""),
    ("tenant:spare", "cc_create_user('new', tenant => 'spare')"),
]


@pytest.mark.parametrize("isolation", LEVELS)
@pytest.mark.parametrize("drop_first", [True, False], ids=["drop first", "drop second"])
def test_of_a_drop_and_a_new_dependent_only_the_first_succeeds(
    db: Database, drop_first: bool, isolation: str
) -> None:
    refusals = {"42704" if drop_first else "2BP01"} | ({"40001"} if isolation != "read committed" else set())
    outcomes = {}
    for number, (reference, dependent) in enumerate(DEPENDENTS):
        name = f"spare{number}"
        db.operator.sql(
            f"""SELECT cc_create_collection('{name}'), cc_create_group('{name}'), cc_create_tenant('{name}'),
                       cc_create_compartment('{name}'), cc_add_member('group:{name}', 'user:bo')"""
        )
        calls = [f"cc_drop('{reference}')", dependent.replace("new", f"new{number}")]
        first, second = (call.replace("spare", name) for call in (calls if drop_first else reversed(calls)))
        outcomes[first, second] = race(db, first, second, isolation)

    assert {calls: outcome for calls, outcome in outcomes.items() if outcome not in refusals} == {}


@pytest.mark.parametrize("isolation", LEVELS)
def test_a_member_who_joins_while_a_denied_group_is_dropped_is_not_let_off(
    db: Database, isolation: str
) -> None:
    db.operator.sql("SELECT cc_create_group('barred'), cc_deny('collection:open', 'group:barred', 'read')")

    refusal = race(db, "cc_add_member('group:barred', 'user:bo')", "cc_drop('group:barred')", isolation)

    assert refusal in ("2BP01", "40001")
    assert ids_for(db, "bo") == ["wiki"]


@pytest.mark.parametrize("isolation", LEVELS)
def test_only_one_of_two_creators_gets_an_id(db: Database, isolation: str) -> None:
    for call in (
        "cc_create_user('new')",
        "cc_create_document('new', 'wiki')",
        "cc_create_document('withdrawn', 'wiki')",
    ):
        assert race(db, call, call, isolation) in ("42710", "40001"), call


@pytest.mark.parametrize(
    "other",
    [
        "cc_deny('collection:wiki', 'user:bo', 'write')",
        "cc_grant_access('wiki', 'user:bo', 'manage')",
        "cc_revoke('collection:wiki', 'user:bo', 'allow')",
        """cc_apply('{"collections": [{"id": "wiki", "owner": "cy"}]}')""",
    ],
)
def test_a_deny_survives_a_concurrent_change_to_the_same_acl(db: Database, other: str) -> None:
    assert race(db, "cc_deny('collection:wiki', 'user:bo', 'read')", other) is None

    assert ids_for(db, "bo") == ["open"]


@pytest.mark.parametrize("isolation", LEVELS)
def test_two_replacements_of_an_acl_never_merge(db: Database, isolation: str) -> None:
    call = """cc_set_acl('collection:contracts',
        '[{"principal_type": "user", "principal_id": "%s", "ace_type": "allow", "permissions": 1}]')"""

    refusal = race(db, call % "ana", call % "bo", isolation)

    named = db.column("SELECT principal_id FROM cc_acl('collection:contracts')")
    assert (refusal, named) in ((None, ["bo"]), ("40001", ["ana"]))


def test_many_writers_lose_no_deny_and_no_audit_entry(db: Database) -> None:
    verbs = ["read", "write", "delete", "list"]
    folders = [f"collection:folder{n}" for n in range(25)]
    db.operator.sql("SELECT cc_create_collection('folder' || n, 'wiki') FROM generate_series(0, 24) n")

    def deny_everywhere(verb: str) -> None:
        with db.connect("operator") as c:
            for folder in random.Random(verb).sample(folders, len(folders)):
                c.sql("SELECT cc_deny(%s, 'user:ana', %s)", folder, verb)

    def granted() -> set[int]:
        return set(db.app.column("SELECT cc_permissions(f, 'ana') FROM unnest(%s::text[]) f", folders))

    assert granted() == {59}
    with ThreadPoolExecutor(len(verbs)) as threads:
        writers = [threads.submit(deny_everywhere, verb) for verb in verbs]
        wait_until(lambda: granted() and all(writer.done() for writer in writers), "the writers")
        for writer in writers:
            writer.result()

    assert granted() == {40}
    assert (
        db.value("SELECT count(*) FROM cc_audit_log WHERE action = 'ace.added' AND resource_id ^@ 'folder'")
        == 100
    )


def mirror(folders: dict[str, list[str]], is_long: bool) -> str:
    """Lists folders, each with the users whom it denies."""
    deny = {"principal_type": "user", "ace_type": "deny", "permissions": 1}
    listed = [
        {"id": id, "acl": [deny | {"principal_id": user} for user in users]} for id, users in folders.items()
    ]
    document = json.dumps({"collections": listed})
    return f"cc_apply(repeat(' ', {300_000 * is_long}) || '{document}', mirror => true)"


@pytest.mark.parametrize("is_long", [False, True], ids=["short", "long"])
def test_a_mirror_that_waits_for_an_edit_applies_all_of_itself_after_it(db: Database, is_long: bool) -> None:
    db.operator.sql(f"SELECT {mirror({'a': ['bo'], 'b': ['bo']}, is_long)}")
    edits = "cc_set_acl('collection:a', '[]'), cc_set_acl('collection:b', '[]'), cc_create_collection('c')"

    assert race(db, edits, mirror({"a": ["bo"], "b": ["bo", "cy"], "c": ["cy"]}, is_long)) is None

    denied = db.sql("SELECT f, a.principal_id FROM unnest('{a,b,c}'::text[]) f, cc_acl('collection:' || f) a")
    assert sorted(denied) == [("a", "bo"), ("b", "bo"), ("b", "cy"), ("c", "cy")]


def test_changes_to_unrelated_things_neither_wait_nor_fail(db: Database) -> None:
    db.operator.sql("""
        SELECT cc_create_user('head', 'tenant_admin'), cc_create_user('chief', 'tenant_admin'),
               cc_create_group('all'), cc_create_collection('mine'), cc_create_collection('yours')""")
    work = """
        SET LOCAL lock_timeout = 1;
        SELECT cc_allow('collection:{1}', 'group:all', 'read'),
               cc_deny('collection:{1}', 'email:{0}@a.example', 'read'),
               cc_create_document('of {0}', 'wiki'), cc_create_user('for {0}', email => '{0}@a.example'),
               cc_add_member('group:all', 'user:for {0}'), cc_create_key('key', 'for {0}')"""

    with db.operator.transaction() as sync:
        sync.sql(f"SELECT {mirror({'open': ['bo']}, is_long=True)}")
        with db.acting("head") as one, db.acting("chief") as other:
            one.sql(work.format("head", "mine"))
            other.sql(work.format("chief", "yours"))

    assert db.column("SELECT member FROM cc_members WHERE container = 'group:all' ORDER BY 1") == [
        "user:for chief",
        "user:for head",
    ]
    assert ids_for(db, "bo") == ["wiki"]


def test_a_right_must_last_until_the_commit_unless_its_use_is_undone(db: Database) -> None:
    db.operator.sql("SELECT cc_create_user('head', 'tenant_admin'), cc_create_user('chief', 'tenant_admin')")

    with fails("40001"), db.acting("head") as c:
        c.sql("SELECT cc_create_group('late'); SET CONSTRAINTS ALL IMMEDIATE")
        db.operator.sql("SET lock_timeout = 1; SELECT cc_alter_user('head', enabled => false)")
    # Giving up one's own right is no loss of it, and gaining another is no change.
    with db.acting("chief") as c:
        c.sql("SELECT cc_create_group('kept'), cc_alter_user('chief', 'tenant_viewer')")
        db.operator.sql("SELECT cc_allow('collection:wiki', 'user:chief', 'owner')")
    with db.acting("ana") as c:
        c.sql("SELECT cc_create_document('kept', 'wiki')")
        db.operator.sql("SELECT cc_allow('collection:open', 'user:ana', 'editor')")
        c.sql("SAVEPOINT s; SELECT cc_create_document('undone', 'open'); ROLLBACK TO s")
        db.operator.sql("SELECT cc_deny('collection:open', 'user:ana', 'ingest')")

    made = "SELECT id FROM cc_groups UNION ALL SELECT id FROM cc_resources"
    assert sorted(id for id in db.column(made) if id in ("late", "kept", "undone")) == ["kept", "kept"]


def test_a_restored_log_is_not_taken_for_another_transactions_work(db: Database) -> None:
    # As a dump of a busier server would bring them.
    db.sql("""
        INSERT INTO cc.audit (xact, tenant, db_role, action, resource_type, resource_id)
        SELECT (pg_current_xact_id()::text::bigint + n)::text::xid8, 0, 'then',
               'ace.added', 'collection', 'open'
        FROM generate_series(1, 200) n""")

    with db.operator.transaction() as sync:
        sync.sql(f"SELECT {mirror({'open': ['bo']}, is_long=False)}")
        db.sql("SELECT cc_create_group('unrelated')")

    assert ids_for(db, "bo") == ["wiki"]
