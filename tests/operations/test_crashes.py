"""A killed server keeps every permission change that it acknowledged, and no part of any other."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from harness import Client, Cluster, Database, wait_until
from operations.aftermath import assert_carries_on
from operations.world import World, ids, ids_for


@pytest.fixture(scope="module")
def doomed() -> Iterator[Cluster]:
    """Not the shared server, whose crashing fails a test."""
    with Cluster() as cluster:
        yield cluster


def write_until_killed(client: Client, writer: int, acknowledged: list[str]) -> None:
    """Adds documents to a collection that bo reads. Only the last statement of each hides it from him."""
    with suppress(psycopg.OperationalError):
        for number in itertools.count():
            name = f"doc {writer}.{number}"
            with client.transaction():
                client.sql("SELECT cc_create_document(%s, 'wiki')", name)
                client.sql("INSERT INTO chunks VALUES (%s, %s, 'wiki')", name, name)
                client.sql("SELECT cc_deny(%s, 'user:bo', 'read')", f"document:{name}")
            acknowledged.append(name)


@pytest.mark.parametrize("victim", ["backend", "server"])
def test_kill_during_writes_loses_no_deny(doomed: Cluster, victim: str) -> None:
    db, server = doomed.database(), doomed.server
    world = World.load(db)
    writers = [db.connect() for _ in range(3)]
    acknowledged: list[str] = []

    with ThreadPoolExecutor(len(writers)) as threads:
        running = [threads.submit(write_until_killed, c, n, acknowledged) for n, c in enumerate(writers)]
        try:
            wait_until(lambda: len(acknowledged) >= 60, "some commits")
        finally:
            server.kill(writers[0].pid) if victim == "backend" else server.crash()
        for writer in running:
            writer.result()
    if victim == "server":
        server.start()

    with Database(server, db.name) as recovered:
        kept = ids(recovered, "chunks WHERE starts_with(id, 'doc ')")
        assert set(acknowledged) <= set(kept)
        assert set(kept) <= set(ids_for(recovered, "ana"))
        assert ids_for(recovered, "bo") == ["open", "wiki"]
        for action in ("document.created", "ace.added"):
            audited = (
                "SELECT resource_id FROM cc_audit_log WHERE action = %s AND resource_id ^@ 'doc ' ORDER BY 1"
            )
            assert recovered.column(audited, action) == kept
        recovered.sql("DELETE FROM chunks WHERE id = ANY (%s)", kept)
        assert_carries_on(recovered, world)


def test_a_crash_undoes_an_open_transaction_whole(doomed: Cluster) -> None:
    db, server = doomed.database(), doomed.server
    world = World.load(db)
    before = world.answers(db)
    db.connect().sql("""
        BEGIN;
        SELECT cc_apply('{"groups": [{"id": "temps", "members": []}], "users": [{"id": "new"}]}');
        SELECT cc_drop('collection:wiki', purge => true), cc_unprotect('labelled');
    """)
    db.sql("CHECKPOINT")

    server.crash()
    server.start()

    with Database(server, db.name) as recovered:
        assert world.answers(recovered) == before


@pytest.mark.parametrize(("ending", "visible"), [("COMMIT", ["open"]), ("ROLLBACK", ["open", "wiki"])])
def test_a_prepared_revoke_outlives_a_crash_and_holds_once_committed(
    doomed: Cluster, ending: str, visible: list[str]
) -> None:
    server = doomed.server
    server.restart({"max_prepared_transactions": 1})
    db = doomed.database()
    World.load(db)
    db.sql("BEGIN; SELECT cc_revoke('collection:wiki', 'group:staff'); PREPARE TRANSACTION 'revoke'")

    server.crash()
    server.start()

    with Database(server, db.name) as recovered:
        recovered.operator.sql("SELECT cc_create_document('does not wait', 'open')")
        assert ids_for(recovered, "bo") == ["open", "wiki"]
        recovered.sql(f"{ending} PREPARED 'revoke'")
        assert ids_for(recovered, "bo") == visible
