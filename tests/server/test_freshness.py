"""A cached answer is kept only for a snapshot that holds the same, and only for one statement's time."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Client, Cluster, Database, fails, wait_until

PAYROLL = """
    SELECT cc_create_user('ana'), cc_create_collection('payroll');
    SELECT cc_allow('collection:payroll', 'user:ana', 'viewer');
    CREATE TABLE chunks (collection_id text);
    INSERT INTO chunks VALUES ('payroll');
    SELECT cc_protect('chunks');
    CREATE TABLE unrelated (n int);
    -- PL/pgSQL keeps a simple expression, and the check in it, for the whole transaction.
    CREATE FUNCTION kept() RETURNS boolean LANGUAGE plpgsql STABLE
    AS $$ BEGIN RETURN cc.allows('read collection', 'payroll'::text); END $$;
"""
REVOKE = "SELECT cc_revoke('collection:payroll', 'user:ana')"


def visible(c: Client) -> int:
    with c.acting("ana"):
        return c.value("SELECT count(*) FROM chunks")


def test_a_revoke_holds_while_another_transaction_is_being_prepared() -> None:
    settings = {
        "max_prepared_transactions": 2,
        "synchronous_commit": "local",
        "synchronous_standby_names": "absent",
    }
    with Cluster(settings=settings) as cluster, ThreadPoolExecutor() as pool:
        db = cluster.database()
        db.owner.sql(PAYROLL)
        preparer, holder = db.connect("owner"), db.connect("app")
        db.operator.sql(f"BEGIN; {REVOKE}")
        preparer.sql("BEGIN; SET LOCAL synchronous_commit = on; INSERT INTO unrelated VALUES (1)")
        db.owner.sql("INSERT INTO unrelated VALUES (2)")
        holder.sql("BEGIN; SELECT cc_act_as('ana')")
        assert (visible(db.app), holder.value("SELECT kept()")) == (1, True)
        db.operator.sql("COMMIT")
        # While it waits for the standby, snapshots list it twice, and so are as long as before.
        preparing = pool.submit(preparer.sql, "PREPARE TRANSACTION 'unrelated'")
        try:
            waits = "SELECT wait_event = 'SyncRep' FROM pg_stat_activity WHERE pid = %s"
            wait_until(lambda: db.value(waits, preparer.pid), "the wait for a standby")
            assert (visible(db.app), holder.value("SELECT kept()")) == (0, False)
        finally:
            db.sql("SELECT pg_cancel_backend(%s)", preparer.pid)
            preparing.result()


@pytest.mark.parametrize("subtransactions", [3, 70])
def test_a_revoke_holds_among_running_subtransactions(db: Database, subtransactions: int) -> None:
    db.owner.sql(PAYROLL)
    with db.server.standby() as standby, Database(standby, db.name) as replica:
        busy = db.connect("owner")
        db.operator.sql(f"BEGIN; SAVEPOINT s; {REVOKE}")
        busy.sql("BEGIN;" + "SAVEPOINT s; INSERT INTO unrelated VALUES (1);" * subtransactions)
        db.owner.sql("INSERT INTO unrelated VALUES (2)")
        standby.catch_up_with(db.server)
        assert [visible(db.app), visible(replica.app)] == [1, 1]
        db.operator.sql("COMMIT")
        standby.catch_up_with(db.server)
        assert [visible(db.app), visible(replica.app)] == [0, 0]


def test_a_key_expires_in_a_check_that_is_kept(db: Database) -> None:
    db.owner.sql(PAYROLL)
    key = db.operator.value("SELECT cc_create_key('brief', 'ana', expires_at => now() + '1 hour')")
    db.sql("GRANT SELECT ON chunks TO plain")
    with db.plain.transaction() as c:
        c.sql("SELECT cc_login(%s)", key)
        db.sql("UPDATE cc.key SET expires_at = clock_timestamp() + '1 s'")
        expiry = db.value("SELECT expires_at FROM cc.key")
        answers = []

        def is_past() -> bool:
            answers.append(c.row("SELECT kept(), statement_timestamp() < %s", expiry))
            return not answers[-1][1]

        wait_until(is_past, "the key to expire")
        assert all(allowed == is_early for allowed, is_early in answers)


def test_the_catalog_is_read_by_the_names_of_its_columns(db: Database) -> None:
    db.owner.sql(PAYROLL)
    assert visible(db.app) == 1
    db.sql("""
        ALTER TABLE cc.generation RENAME token TO former;
        ALTER TABLE cc.generation ADD token uuid NOT NULL DEFAULT gen_random_uuid(), DROP former
    """)
    assert visible(db.app) == 1
    db.connect("operator").sql(REVOKE)
    assert visible(db.app) == 0
    db.sql("ALTER TABLE cc.generation RENAME token TO former")
    with fails("XX001", "cc.generation has no column token"):
        visible(db.app)
