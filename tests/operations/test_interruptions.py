"""A check that is cancelled, or times out, leaves its connection usable and its cache true."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from harness import Client, Database, fails, wait_until

DOCUMENTS = 6000
COUNT = "SELECT count(*) FROM chunks"
# Checks rows until it is stopped.
ENDLESS = """
    SELECT count(*) FROM (SELECT generate_series(1, 1e9::int)) g(n)
    WHERE n < (SELECT count(*) - n FROM chunks)
"""


@pytest.fixture(autouse=True)
def documents(db: Database) -> None:
    """ana reads all but every third document, and bo nothing."""
    deny = {"principal_type": "group", "principal_id": "staff", "ace_type": "deny", "permissions": "read"}
    allow = {**deny, "ace_type": "allow"}
    db.operator.sql(
        "SELECT count(*) FROM cc_apply(%s)",
        {
            "users": [{"id": "ana"}, {"id": "bo"}],
            "groups": [{"id": "staff", "members": ["user:ana"]}],
            "collections": [{"id": "wiki", "acl": [allow]}],
            "documents": [
                {"id": str(n), "collection": "wiki", "acl": [] if n % 3 else [deny]} for n in range(DOCUMENTS)
            ],
        },
    )
    db.owner.sql("CREATE TABLE chunks (document_id int); SELECT cc_protect('chunks')")
    db.sql("INSERT INTO chunks SELECT generate_series(0, %s - 1)", DOCUMENTS)


def assert_answers_are_right(client: Client) -> None:
    with client.acting("ana"):
        assert client.value(COUNT) == DOCUMENTS * 2 // 3
    with client.acting("bo"):
        assert client.value(COUNT) == 0
    with fails("28000"):
        client.value(COUNT)


def wait_for_state(db: Database, client: Client, condition: str) -> None:
    query = f"SELECT FROM pg_stat_activity WHERE pid = %s AND {condition}"
    wait_until(lambda: db.sql(query, client.pid), condition)


@pytest.mark.parametrize("table", ["resource", "ace", "membership"])
def test_a_cancel_while_the_check_reads_the_catalog(db: Database, table: str) -> None:
    with ThreadPoolExecutor(1) as thread, db.connect().transaction() as blocker:
        with fails("57014"), db.app.acting("ana") as c:
            blocker.sql(f"LOCK cc.{table}")
            query = thread.submit(c.sql, COUNT)
            wait_for_state(db, c, "wait_event_type = 'Lock'")
            c.connection.cancel_safe()
            query.result()
        assert db.app.sql("SELECT 1") == [(1,)]

    assert_answers_are_right(db.app)
    assert db.app.warnings == []


def test_timeouts_at_many_points_while_the_cache_fills(db: Database) -> None:
    for milliseconds in (1, 2, 3, 4, 6, 8, 12, 20):
        # Each change empties the cache.
        db.operator.sql("SELECT cc_create_collection(%s), cc_create_group(%s)", *[str(milliseconds)] * 2)

        with fails("57014"), db.app.acting("ana") as c:
            c.sql(f"SET LOCAL statement_timeout = {milliseconds}")
            c.sql(ENDLESS)

        assert_answers_are_right(db.app)
    assert db.app.warnings == []


def test_a_transaction_that_recovers_from_a_timeout_keeps_its_user_and_role(db: Database) -> None:
    with db.app.acting("ana") as c:
        for query in (
            ENDLESS,
            "SELECT count(*) FROM generate_series(1, 1e6::int) n, cc_list('wiki', after => n::text)",
        ):
            with fails("57014"), c.transaction():
                c.sql("SET LOCAL statement_timeout = 20")
                c.sql(query)

            assert c.row("SELECT user_id, current_user FROM cc_whoami()") == ("ana", "app")
            assert c.value(COUNT) == DOCUMENTS * 2 // 3
            with fails("42501"), c.transaction():
                c.sql("SELECT * FROM cc.key")


def test_a_purge_that_times_out_changes_nothing_and_leaves_row_security_on(db: Database) -> None:
    with db.connect().transaction() as blocker, db.owner.transaction() as c:
        blocker.sql("SELECT FROM chunks WHERE document_id = %s FOR UPDATE", DOCUMENTS - 1)
        with fails("55P03"), c.transaction():
            c.sql("SET LOCAL lock_timeout = 10")
            c.sql("SELECT cc_drop('collection:wiki', purge => true)")

        c.sql("SET LOCAL cc.require_identity = off")
        assert c.value(COUNT) == 0

    assert_answers_are_right(db.app)


def test_a_backend_that_is_terminated_inside_a_check_ends_cleanly(db: Database) -> None:
    mark = db.server.log_position()
    c = db.connect("app")
    c.sql("BEGIN; SELECT cc_act_as('ana')")

    with ThreadPoolExecutor(1) as thread, db.connect().transaction() as blocker:
        blocker.sql("LOCK cc.ace")
        query = thread.submit(c.sql, COUNT)
        wait_for_state(db, c, "wait_event_type = 'Lock'")
        assert db.value("SELECT pg_terminate_backend(%s, 60000)", c.pid)
        with suppress(psycopg.OperationalError):
            query.result()

    assert "WARNING" not in db.server.log(mark)
    assert_answers_are_right(db.app)
