"""Rows and the changes to what they name do not pass each other. Nor do options and what rests on them."""

from collections.abc import Iterator

import pytest

from harness import Client, Cluster, Database, fails
from operations.world import ids, ids_for

SETUP = """
    SELECT cc_create_user('ana', 'tenant_admin'), cc_create_collection('here', default_access => 'tenant'),
           cc_create_collection('there', default_access => 'tenant'),
           cc_create_document('paper', 'here'), cc_create_document('other', 'here')
"""
TABLE = """
    CREATE TABLE chunks (id text, document_id text, collection_id text) PARTITION BY HASH (id);
    CREATE TABLE part PARTITION OF chunks FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    GRANT ALL ON chunks, part TO PUBLIC;
    SELECT cc_protect('chunks');
"""
INSERT = "INSERT INTO chunks VALUES ('row', 'paper', 'here')"
PURGE = "SELECT cc_drop('document:paper', purge => true)"
MOVE = "SELECT cc_move('document:paper', 'there')"


def furnish(db: Database) -> Database:
    db.operator.sql(SETUP)
    db.owner.sql(TABLE)
    return db


def loader(db: Database) -> Client:
    client = db.connect()
    client.sql("SET SESSION AUTHORIZATION cc_loader; SET lock_timeout = 1")
    return client


def begin_load(client: Client, how: str = INSERT, isolation: str = "READ COMMITTED") -> None:
    client.sql(f"BEGIN ISOLATION LEVEL {isolation}; SELECT cc_begin_maintenance('a load')")
    if how.startswith("COPY"):
        with client.connection.cursor().copy(how.encode()) as copy:
            copy.write_row(("row", "paper", "here"))
    else:
        client.sql(how)


@pytest.fixture(scope="module")
def two_phase() -> Iterator[Database]:
    with Cluster(settings={"max_prepared_transactions": "2"}) as cluster:
        yield furnish(cluster.database())


@pytest.mark.parametrize(
    ("how", "change", "isolation"),
    [
        ("COPY chunks FROM STDIN", PURGE, "READ COMMITTED"),
        ("COPY part FROM STDIN", MOVE, "REPEATABLE READ"),
        (f"SAVEPOINT s; WITH added AS ({INSERT}) SELECT; RELEASE s", PURGE, "SERIALIZABLE"),
    ],
)
def test_a_load_and_a_change_to_its_document_do_not_both_commit(
    db: Database, how: str, change: str, isolation: str
) -> None:
    load, changer = loader(furnish(db)), db.connect("operator")

    begin_load(load, how, isolation)
    with fails("40001"), changer.transaction(isolation):
        changer.sql(f"{change}; SET LOCAL quote_all_identifiers = on")
        load.sql("COMMIT")
    assert ids_for(db, "ana") == ["row"]

    begin_load(load, how, isolation)
    changer.sql(change)
    with fails("40001"):
        load.sql("COMMIT")
    assert ids(db) == ids_for(db, "ana") == (["row"] if change == MOVE else [])


def test_rows_that_a_change_does_not_strand_neither_wait_nor_fail(db: Database) -> None:
    load, sync = loader(furnish(db)), db.connect("operator")
    listed = (
        """{"documents": [{"id": "new", "collection": "here"}, {"id": "paper", "collection": "there"}]}"""
    )

    sync.sql(f"BEGIN; SET LOCAL lock_timeout = 1; SELECT cc_apply('{listed}', mirror => true)")
    begin_load(load, "INSERT INTO chunks VALUES ('a', 'new', 'here'), ('b', 'other', 'here')")
    load.sql("COMMIT")
    with db.acting("ana") as c:
        c.sql("INSERT INTO chunks VALUES ('c', 'other', 'here'), ('d', 'new', 'here')")
        c.sql(f"SAVEPOINT s; {INSERT}; ROLLBACK TO s")
        sync.sql("COMMIT")

    assert ids_for(db, "ana") == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    "then",
    [
        f"SELECT cc_create_document('paper', 'here'); {INSERT}",
        "ALTER TABLE chunks RENAME document_id TO source",
        "DROP TABLE chunks",
    ],
)
def test_a_transaction_may_go_on_to_change_the_table_that_it_has_purged(db: Database, then: str) -> None:
    with furnish(db).connect().transaction() as c:
        c.sql(f"{PURGE}; {then}")
        db.operator.sql("SELECT cc_create_user('meanwhile')")

    assert db.value("SELECT count(*) FROM cc_audit_log WHERE action = 'document.dropped'") == 1


def test_a_purge_waits_for_an_insert_that_is_past_its_check(two_phase: Database) -> None:
    """A prepared transaction stays where any other is for a moment: checked, and not yet committed."""
    db, load = two_phase, loader(two_phase)
    begin_load(load)
    load.sql("PREPARE TRANSACTION 'load'")

    with db.acting("ana") as c:
        c.sql("SET LOCAL lock_timeout = 1; SELECT cc_create_document('mine', 'here')")
        c.sql("INSERT INTO chunks VALUES ('mine', 'mine', 'here')")
    db.operator.sql("SET lock_timeout = 1; SELECT cc_deny('document:paper', 'user:ana', 'write')")
    with fails("55P03"):
        db.operator.sql(PURGE)
    load.sql("COMMIT PREPARED 'load'")
    db.operator.sql(PURGE)

    assert ids(db) == ["mine"]


def test_a_registration_waits_for_such_an_insert_only_if_it_named_an_unregistered_document(
    two_phase: Database,
) -> None:
    db, app = two_phase, two_phase.connect("app")
    register = "SET lock_timeout = 1; SELECT cc_create_document('{}', 'there')"
    insert = """BEGIN; SELECT cc_act_as('ana'); INSERT INTO chunks VALUES ('x', '{0}', 'here');
                PREPARE TRANSACTION '{0}'"""

    app.sql(insert.format("other"))
    db.operator.sql(register.format("unrelated"))
    app.sql(insert.format("loose"))
    with fails("55P03"):
        db.operator.sql(register.format("loose"))
    app.sql("ROLLBACK PREPARED 'other'")
    app.sql("ROLLBACK PREPARED 'loose'")


def test_a_loader_does_not_register_a_document_below_the_collection_of_a_new_row(db: Database) -> None:
    furnish(db).operator.sql("SELECT cc_create_collection('below', 'here')")

    with fails("40001"), loader(db).transaction() as load:
        load.sql("SELECT cc_create_document('loose', 'below')")
        with db.acting("ana") as c:
            c.sql("INSERT INTO chunks VALUES ('row', 'loose', 'here')")


def test_a_change_rests_on_the_options_until_it_commits(db: Database) -> None:
    option = "SELECT cc_set_option(%s, %s)"
    db.operator.sql(option, "allow_sign_up", True)
    with fails("40001"), db.app.transaction() as c:
        c.sql("SELECT cc_create_user('late')")
        db.operator.sql(option, "allow_sign_up", False)

    with db.connect("operator").transaction() as harmless:
        harmless.sql("SELECT cc_create_collection('closed')")
        with fails("40001"), db.connect("operator").transaction() as c:
            c.sql("SELECT cc_create_connection('open')")
            db.operator.sql(option, "require_connection_labels", True)

    assert db.column("SELECT id FROM cc_users UNION ALL SELECT id FROM cc_resources") == ["closed"]


def test_a_premise_does_not_depend_on_how_times_are_written(db: Database) -> None:
    db.operator.sql("""SELECT cc_create_user('ana'), cc_create_group('staff'),
                              cc_add_member('group:staff', 'user:ana', expires_at => '2801-02-03Z')""")

    with db.connect("operator").transaction("repeatable read") as c:
        c.sql("SET LOCAL DateStyle = 'SQL, DMY'; SELECT cc_add_member('group:staff', 'user:ana')")
        c.sql("SET LOCAL DateStyle = 'ISO, MDY'")
        db.operator.sql("SELECT cc_create_collection('meanwhile')")

    assert db.column("SELECT member FROM cc_members WHERE expires_at = '2801-02-03Z'") == ["user:ana"]


def test_grants_to_emails_do_not_each_read_the_log_of_an_ingestion(db: Database) -> None:
    def questions_beside(other: str) -> int:
        with db.connect() as c:
            with c.transaction():
                c.sql("SET LOCAL track_functions = pl")
                c.sql("SELECT cc_allow('collection:here', 'email:ana@a.example', 'read')")
                db.operator.sql(other)
            c.sql("SELECT pg_stat_force_next_flush()")
            return c.value("SELECT count(*) FROM pg_stat_user_functions WHERE funcname = 'has_new_sharer'")

    db.operator.sql(SETUP)
    assert questions_beside("SELECT cc_create_document('new', 'there')") == 0
    db.operator.sql("SELECT cc_revoke('collection:here', 'email:ana@a.example')")
    assert questions_beside("SELECT cc_create_user('new')") == 1


@pytest.mark.parametrize("change", [PURGE, MOVE])
def test_an_update_in_maintenance_fails_if_its_new_document_has_gone(db: Database, change: str) -> None:
    load = loader(furnish(db))
    db.sql("INSERT INTO chunks VALUES ('row', 'other', 'here')")

    begin_load(load, "UPDATE chunks SET document_id = 'paper'")
    db.operator.sql(change)
    with fails("40001") as refusal:
        load.sql("COMMIT")
    assert "Look up their documents" in refusal.hint
    assert ids_for(db, "ana") == ["row"]

    begin_load(load, "UPDATE chunks SET id = 'kept'")
    db.operator.sql("SELECT cc_create_document('third', 'here'), cc_drop('document:third')")
    load.sql("COMMIT")
    assert ids_for(db, "ana") == ["kept"]
