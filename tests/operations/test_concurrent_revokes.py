"""A mirror's revoke, and a delete from a declared table, get through whatever others are doing."""

import itertools
import json
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import psycopg
import pytest

from harness import Client, Database, fails, wait_until
from operations.world import ids_for

VIEWER = {"principal_type": "user", "ace_type": "allow", "permissions": "viewer"}


@pytest.fixture(autouse=True)
def wiki(db: Database) -> None:
    # A mirror's patience is reckoned in this.
    db.sql(f"ALTER DATABASE {db.name} SET deadlock_timeout = '20ms'")
    db.operator.sql("SELECT cc_create_user('ana'), cc_create_user('bo')")
    db.owner.sql("""
        CREATE TABLE chunks (id text, document_id text, collection_id text);
        GRANT ALL ON chunks TO PUBLIC;
        SELECT cc_protect('chunks');
    """)


def listing(*readers: str, source: str | None = "wiki", **sections: Any) -> dict[str, Any]:
    acl = [VIEWER | {"principal_id": reader} for reader in readers]
    collections = [{"id": "wiki", "acl": acl}, *sections.pop("collections", [])]
    return {"collections": collections, **sections} | ({"source": source} if source else {})


def within(collection: str, *ids: str) -> list[dict[str, Any]]:
    return [{"id": id, "collection": collection} for id in ids]


def mirror(client: Client, document: dict[str, Any], prune: bool = False, is_long: bool = False) -> list[Any]:
    """What it refused."""
    text = " " * 300_000 * is_long + json.dumps(document)
    query = "SELECT resource_id FROM cc_apply(%s::text, mirror => true, prune => %s) WHERE action = 'refused'"
    return client.column(query, text, prune)


def can(db: Database, user: str, reference: str = "collection:wiki") -> bool:
    return db.operator.value("SELECT cc_can(%s, 'read', %s)", reference, user)


def is_blocked(db: Database, pid: int) -> bool:
    return bool(db.value("SELECT pg_blocking_pids(%s)", pid))


@pytest.mark.parametrize("source", ["wiki", pytest.param(None, marks=pytest.mark.slow)])
def test_a_worker_cannot_overtake_a_mirror_again_and_again(db: Database, source: str | None) -> None:
    """Whenever the mirror waits for one registration, the next has begun before that one commits."""
    db.sql(f"ALTER DATABASE {db.name} RESET deadlock_timeout")
    sync, workers = db.connect("operator"), [db.connect("operator"), db.connect("operator")]
    ids, pid = [f"page{n:02}" for n in range(12)], sync.pid
    mirror(sync, listing("ana", "bo", source=source))
    register = "BEGIN; SET LOCAL lock_timeout = 1; SELECT cc_create_document('{}', 'wiki')"
    blockers = "SELECT %s = ANY (pg_blocking_pids(%s))"

    workers[0].sql(register.format(ids[0]))
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(mirror, sync, listing("bo", source=source, documents=within("wiki", *ids)))
        for number in range(1, len(ids)):
            holder, follower = workers[(number - 1) % 2], workers[number % 2]
            wait_until(lambda h=holder.pid: running.done() or db.value(blockers, h, pid), "the mirror")
            try:
                follower.sql(register.format(ids[number]))
            except psycopg.Error:
                break
            finally:
                holder.sql("COMMIT")
        assert running.result() == []

    assert number == 2
    assert not can(db, "ana") and all(can(db, "bo", f"document:{id}") for id in ids)


def test_a_mirror_does_not_outwait_a_worker_who_stays(db: Database) -> None:
    sync, folders = db.connect("operator"), [{"id": id, "parent": "wiki"} for id in ("gone", "moved", "new")]
    mirror(sync, listing("ana", "bo", collections=folders, documents=within("gone", "old")))
    later = listing(
        "bo",
        collections=[folders[1] | {"parent": "new"}, folders[2]],
        documents=within("wiki", "a", "b", "c"),
    )
    later["documents"][1]["restricted_to"] = ["user:ana"]

    with db.connect("operator").transaction() as worker:
        worker.sql("""SELECT cc_create_document('b', 'wiki'), cc_create_document('d', 'gone'),
                             cc_create_document('e', 'moved'), cc_drop('document:e'),
                             cc_deny('collection:wiki', 'user:bo', 'write')""")
        with sync.transaction():
            assert mirror(sync, later, prune=True) == ["b"]
            assert sync.value("SHOW lock_timeout") == "0"
        assert not can(db, "ana") and can(db, "bo", "document:a")
    assert not any(can(db, "bo", f"document:{id}") for id in ("b", "d", "old"))

    assert mirror(sync, later, prune=True) == []
    assert not can(db, "bo", "document:b") and can(db, "bo", "document:c")


def test_it_waits_rather_than_leave_out_a_limit_that_nothing_else_keeps(db: Database) -> None:
    sync = db.connect("operator")
    mirror(sync, listing("bo", source=None))
    sync.sql("SET lock_timeout = 1")

    with db.connect("operator").transaction() as worker:
        worker.sql("SELECT cc_create_document('b', 'wiki')")
        assert mirror(sync, {"documents": within("wiki", "b")}) == ["b"]
        with fails("55P03"):
            mirror(sync, {"documents": [within("wiki", "b")[0] | {"restricted_to": ["user:ana"]}]})


@pytest.mark.slow
def test_a_mirror_and_a_worker_who_need_each_others_locks_both_commit(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} RESET deadlock_timeout")
    sync, worker = db.connect("operator"), db.connect("operator")
    mirror(sync, listing("ana", "bo"))
    pid = sync.pid

    with ThreadPoolExecutor(1) as thread:
        with worker.transaction():
            worker.sql("SELECT cc_create_document('b', 'wiki')")
            running = thread.submit(mirror, sync, listing("bo", documents=within("wiki", "a", "b")))
            wait_until(lambda: is_blocked(db, pid), "the mirror")
            worker.sql("SELECT cc_create_document('a', 'wiki')")
        assert running.result() == []

    assert not can(db, "ana") and can(db, "bo", "document:a")


BLOCKS = {
    "a lock": ("SELECT FROM chunks FOR UPDATE", "SELECT"),
    "a trigger": ("SELECT", "CREATE TRIGGER stop BEFORE UPDATE ON chunks EXECUTE FUNCTION stop()"),
    "a deferred trigger": (
        "SELECT",
        """CREATE CONSTRAINT TRIGGER stop AFTER UPDATE ON chunks INITIALLY DEFERRED
           FOR EACH ROW EXECUTE FUNCTION stop()""",
    ),
}


@pytest.mark.parametrize(
    "block", ["a lock", *(pytest.param(b, marks=pytest.mark.slow) for b in list(BLOCKS)[1:])]
)
def test_rows_that_cannot_follow_a_move_do_so_at_the_next_mirror(db: Database, block: str) -> None:
    sync, folder = db.connect("operator"), [{"id": "sub", "parent": "wiki"}]
    mirror(sync, listing("ana", "bo", collections=folder, documents=within("sub", "page")))
    db.sql("""INSERT INTO chunks VALUES ('row', 'page', 'sub');
              CREATE FUNCTION stop() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ASSERT false; END'""")
    db.sql(BLOCKS[block][1])

    with db.connect().transaction() as other:
        other.sql(BLOCKS[block][0])
        mirror(sync, listing("bo", documents=within("wiki", "page")))
        logged = db.value("SELECT count(*) FROM cc_audit_log")
        mirror(sync, listing("bo"))
        assert db.value("SELECT count(*) FROM cc_audit_log") == logged
    assert not can(db, "ana") and ids_for(db, "bo") == []

    db.sql("DROP TRIGGER IF EXISTS stop ON chunks")
    mirror(sync, listing("bo"))
    assert ids_for(db, "bo") == ["row"]
    assert sync.column("SELECT action FROM cc_apply(%s, mirror => true)", listing("bo")) == []


def test_rows_that_arrive_before_a_mirror_commits_do_not_fail_it(db: Database) -> None:
    sync, folders = db.connect("operator"), [{"id": "sub", "parent": "wiki"}, {"id": "side"}]
    mirror(sync, listing("ana", "bo", collections=folders, documents=within("sub", "page")))

    with sync.transaction():
        mirror(sync, listing("bo", collections=folders, documents=within("wiki", "page", "new")), prune=True)
        db.sql("INSERT INTO chunks VALUES ('row', 'page', 'sub'), ('stray', 'new', 'side')")
        db.operator.sql("SELECT cc_create_document('unlisted', 'wiki')")

    assert not can(db, "ana") and ids_for(db, "bo") == ["row"]


def test_an_element_that_raises_an_error_is_refused_alone(db: Database) -> None:
    sync = db.connect("operator")
    mirror(sync, listing("ana", "bo", documents=within("wiki", *"abcde")))
    db.sql("ALTER TABLE cc.resource ADD CHECK (description <> 'poison')")
    documents = within("wiki", *"abcde")
    documents[3]["description"] = "poison"

    assert mirror(sync, listing("bo", documents=documents)) == ["d"]
    assert not can(db, "ana")
    assert [id for id in "abcde" if can(db, "bo", f"document:{id}")] == list("abce")


@pytest.mark.parametrize("is_declared", [False, True], ids=["mirror", "declared"])
def test_a_leaver_goes_while_a_worker_who_names_them_stays(db: Database, is_declared: bool) -> None:
    client = db.connect("owner")
    client.sql(
        "CREATE TABLE people AS SELECT unnest('{cy,di}'::text[]) AS id; SELECT cc_create_connection('all')"
    )
    if is_declared:
        client.sql("SELECT cc_declare_users('people', 'id')")
    else:
        mirror(client, {"source": "hr", "users": [{"id": "cy"}, {"id": "di"}]})

    with db.connect("operator").transaction() as worker:
        worker.sql("SELECT cc_create_document('mine', 'all', owner => 'cy')")
        if is_declared:
            client.sql("DELETE FROM people WHERE id = 'cy'")
        else:
            mirror(client, {"source": "hr", "users": [{"id": "di"}]}, prune=True)

    assert db.column("SELECT user_id FROM cc_who_can('document:mine', 'read') ORDER BY 1") == [
        "ana",
        "bo",
        "di",
    ]


@contextmanager
def steadily(db: Database, *jobs: Callable[[Client, int], Any]) -> Iterator[None]:
    """Each job is done again and again, and may itself lose."""
    stop, numbers = threading.Event(), itertools.count()

    def repeat(job: Callable[[Client, int], Any], client: Client) -> int:
        done = 0
        while not stop.is_set():
            try:
                job(client, next(numbers))
                done += 1
            except psycopg.Error as error:
                assert error.sqlstate in ("40001", "40P01", "42710", "42704", "42501"), error
        return done

    with ThreadPoolExecutor(len(jobs)) as threads:
        running = [threads.submit(repeat, job, db.connect()) for job in jobs]
        try:
            yield
        finally:
            stop.set()
        assert all(job.result() > 0 for job in running)


@pytest.mark.slow
@pytest.mark.parametrize(("source", "is_long"), [("wiki", True), ("wiki", False), (None, False)])
def test_every_revoke_holds_beside_steady_work(db: Database, source: str | None, is_long: bool) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET deadlock_timeout = '200ms'")
    sync, app, current = db.connect("operator"), db.connect("owner"), [0]
    folders = [{"id": id, "parent": "wiki"} for id in "xy"]
    mirror(sync, listing(source=source, collections=folders))
    app.sql("""
        CREATE TABLE shares (person text);
        SELECT cc_declare_entries('shares', $$'collection:wiki'$$, $$'user:' || person$$, $$'viewer'$$)
    """)

    def ingest(client: Client, number: int) -> None:
        with client.transaction():
            client.sql("SELECT cc_begin_maintenance('a load')")
            for id in (f"{current[0]}.{number % 40}", f"{current[0]}.{(40 - number) % 41}"):
                client.sql("SELECT cc_create_document(%s, 'x')", id)
                client.sql("INSERT INTO chunks VALUES (%s, %s, 'x')", id, id)

    def add_rows(client: Client, number: int) -> None:
        client.sql("""INSERT INTO chunks SELECT id, id, parent FROM cc_resources WHERE id = 'moving'""")

    def edit(client: Client, number: int) -> None:
        client.sql(
            "SELECT cc_create_document(%s, 'wiki'), cc_deny('collection:wiki', 'user:ana', 'write')",
            f"h{number}",
        )
        client.sql(
            "SELECT cc_revoke('collection:y', 'user:ana'), cc_allow('collection:y', 'user:ana', 'list')"
        )

    def other_sync(client: Client, number: int) -> None:
        mirror(client, {"source": "hr", "groups": [{"id": "staff", "members": ["user:ana"][: number % 2]}]})

    with steadily(db, ingest, ingest, add_rows, edit, other_sync):
        for turn in range(16):
            current[0], readers = turn, ["ana"][: turn % 2]
            documents = within("x", *(f"{turn}.{n}" for n in range(41))) + within("xy"[turn % 2], "moving")
            document = listing(*readers, source=source, collections=folders, documents=documents)
            mirror(sync, document, prune=True, is_long=is_long)
            app.sql("INSERT INTO shares VALUES ('bo')" if readers else "DELETE FROM shares")
            assert [can(db, "ana"), can(db, "bo")] == [bool(readers)] * 2
