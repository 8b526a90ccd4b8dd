"""A cc_nearest index stays right through writes, vacuum, crashes, replication, dumps and upgrades."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import psycopg
import pytest

from harness import Cluster, Database, Installation, Server, fails, wait_until
from operations.replication import PSQL
from operations.test_pg_upgrade import older  # noqa: F401
from search.coded import INDEX, add_chunks, assert_searches, fetched, fill, vectors
from search.corpus import add_readers

pytestmark = pytest.mark.pgvector

SIZE = "SELECT pg_relation_size('coded')"


def prepare(db: Database, rows: int = 1200, later: int = 400) -> None:
    add_readers(db)
    add_chunks(db, rows)
    db.owner.sql(INDEX)
    fill(db, later, first=rows + 1)
    db.sql("ALTER TABLE chunks SET (autovacuum_enabled = off); ANALYZE chunks")


def assert_finds_each(db: Database, where: str = "mod(id, 38) = 0") -> None:
    """The index gives each of these rows as its own nearest."""
    rows = db.sql(f"SELECT id, embedding::text FROM chunks WHERE mod(id, 2) = 0 AND {where}")
    query = "SELECT id FROM chunks ORDER BY embedding <-> '{}' LIMIT 1"
    with db.acting("wide") as c:
        assert rows and fetched(c, query.format(rows[0][1]))
        assert [c.value(query.format(point)) for _, point in rows] == [id for id, _ in rows]


def assert_one_entry_for_each_row(db: Database) -> None:
    """A vacuum that has a row to remove counts the entries."""
    with db.transaction():
        fill(db, 1, first=10**6)
        db.sql("DELETE FROM chunks WHERE id = 1e6")
    db.sql("VACUUM (INDEX_CLEANUP on) chunks")
    entries = db.value("SELECT reltuples FROM pg_class WHERE relname = 'coded'")
    assert entries == db.value("SELECT count(embedding) FROM chunks")


def test_inserts_updates_deletes_and_vacuum(db: Database) -> None:
    prepare(db)
    with db.acting("wide") as c:
        # The first leaves the indexed columns alone, and the second moves the vector.
        c.sql("UPDATE chunks SET topic = -1 WHERE mod(id, 3) = 0")
        c.sql("UPDATE chunks SET embedding = embedding + embedding WHERE mod(id, 5) = 0")
    db.sql("DELETE FROM chunks WHERE mod(id, 14) = 0")
    # Rows change sides.
    db.sql("UPDATE chunks SET id = 3999 - id, collection_id = 'c' || mod(3999 - id, 400) WHERE id < 100")
    with pytest.raises(psycopg.errors.DivisionByZero), db.transaction():
        fill(db, 100, first=5000)
        db.sql("SELECT 1 / 0")
    assert_searches(db)
    assert_finds_each(db)

    assert_one_entry_for_each_row(db)
    # These take the places of the rows that have gone.
    fill(db, 400, first=6000)
    assert_searches(db)
    assert_finds_each(db)


@pytest.mark.newest_only
def test_an_index_on_an_empty_table_fills_later_and_reuses_its_room(db: Database) -> None:
    prepare(db, rows=0, later=0)
    with db.acting("wide") as c:
        assert c.column(f"SELECT id FROM chunks ORDER BY embedding <-> '{vectors(1)[0]}' LIMIT 3") == []
    sizes = []
    for _ in range(3):
        db.sql("DELETE FROM chunks")
        db.sql("VACUUM chunks")
        fill(db, 1200)
        sizes.append(db.value(SIZE))
    db.sql("ANALYZE chunks")
    assert sizes[2] <= sizes[0] + 8192
    assert_searches(db)


@pytest.mark.newest_only
def test_a_connection_does_not_take_a_rebuilt_index_for_the_old_one(db: Database) -> None:
    prepare(db)
    assert_searches(db)
    # The build numbers the facts as it meets them, which is now in another order.
    with db.transaction():
        db.sql("CREATE TEMPORARY TABLE kept AS TABLE chunks; DELETE FROM chunks")
        db.sql("INSERT INTO chunks SELECT * FROM kept ORDER BY mod(id, 2), id")
    db.sql("VACUUM FULL chunks")
    assert_searches(db)


@pytest.mark.newest_only
def test_an_old_snapshot_keeps_its_rows(db: Database) -> None:
    prepare(db)
    query = f"SELECT id FROM chunks ORDER BY embedding <-> '{vectors(1)[0]}' LIMIT 10"
    c = db.connect("app")
    with c.transaction("repeatable read"):
        c.sql("SELECT cc_act_as('wide')")
        before = c.column(query)
        db.sql("DELETE FROM chunks WHERE id = ANY (%s)", before)
        db.sql("VACUUM chunks")
        fill(db, 300, first=4000)
        assert c.column(query) == before and fetched(c, query)
    with c.acting("wide"):
        assert set(c.column(query)).isdisjoint(before)


@pytest.mark.newest_only
def test_serializable_searches_conflict_with_each_others_inserts(db: Database) -> None:
    prepare(db)
    query = f"SELECT id FROM chunks ORDER BY embedding <-> '{vectors(1)[0]}' LIMIT 1"
    db.operator.sql(
        "SELECT cc_create_role('writers', '{ingest}'), cc_add_member('role:writers', 'user:wide')"
    )
    pair = db.connect("app"), db.connect("app")
    for c in pair:
        c.sql("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT cc_act_as('wide')")
        assert fetched(c, query)
    with fails("40001"):
        for number, c in enumerate(pair):
            c.sql("INSERT INTO chunks VALUES (%s, 'c0', 0, %s)", 4000 + number, vectors(1)[0])
        for c in pair:
            c.sql("COMMIT")


def test_a_concurrent_build_beside_writers_and_vacuums(db: Database) -> None:
    add_readers(db)
    add_chunks(db, 800)
    is_built = Event()

    def write(first: int) -> None:
        c, left = db.connect(), 15
        for batch in range(first, first + 100_000, 20):
            fill(c, 20, first=batch)
            c.sql("DELETE FROM chunks WHERE id BETWEEN %s AND %s", batch - 20, batch - 10)
            if not (left := left - is_built.is_set()):
                return

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, first) for first in (200_000, 400_000)]
        try:
            wait_until(lambda: db.value("SELECT count(*) > 900 FROM chunks"), "the writers")
            db.sql(INDEX.replace("INDEX", "INDEX CONCURRENTLY"))
        finally:
            is_built.set()
        while not all(writer.done() for writer in writers):
            db.sql("VACUUM (INDEX_CLEANUP on, TRUNCATE off) chunks")
        for writer in writers:
            writer.result()

    db.sql("ANALYZE chunks")
    assert_one_entry_for_each_row(db)
    assert_searches(db)


@pytest.mark.parametrize("persistence", ["LOGGED", pytest.param("UNLOGGED", marks=pytest.mark.newest_only)])
def test_a_killed_server_recovers_the_index_and_a_standby_has_it(persistence: str) -> None:
    # Replay then compares each page that it has changed with the primary's.
    with Cluster(settings={"wal_consistency_checking": "generic"}) as cluster:
        db = cluster.database()
        prepare(db)
        db.sql(f"ALTER TABLE chunks SET {persistence}")
        db.sql("DELETE FROM chunks WHERE mod(id, 6) = 0")
        db.sql("VACUUM chunks")
        fill(db, 300, first=2000)
        db.connect().sql(
            "BEGIN; INSERT INTO chunks SELECT -id, collection_id, topic, embedding FROM chunks LIMIT 99"
        )
        db.sql("SELECT pg_switch_wal()")
        db.server.crash()
        db.server.start()

        with Database(db.server, db.name) as db:
            if persistence == "UNLOGGED":
                assert db.value("SELECT count(*) FROM chunks") == 0
                fill(db, 1200)
                db.sql("ALTER TABLE chunks SET (autovacuum_enabled = off); ANALYZE chunks")
                assert_searches(db)
                return
            assert_finds_each(db)
            with db.server.standby() as standby, Database(standby, db.name) as replica:
                standby.catch_up_with(db.server)
                assert_searches(replica)
                fill(db, 300, first=3000)
                assert_one_entry_for_each_row(db)
                db.sql("ANALYZE chunks")
                standby.catch_up_with(db.server)
                assert_finds_each(replica)
                standby.promote()
                fill(replica, 100, first=4000)
                assert_one_entry_for_each_row(replica)


@pytest.mark.newest_only
def test_a_dump_restores_the_index(cluster: Cluster, db: Database) -> None:
    prepare(db)
    restored = cluster.database(extension=False)
    restored.run(*PSQL, stdin=db.run("pg_dump").stdout)
    restored.sql("ANALYZE chunks")
    assert_searches(restored)


@pytest.mark.newest_only
@pytest.mark.timeout(900)
def test_pg_upgrade_carries_the_index(older: Installation) -> None:  # noqa: F811
    with (
        Cluster(older, initdb=["--data-checksums"]) as old,
        Server.create(settings={"fsync": False}, start=False) as new,
    ):
        source = old.database()
        prepare(source)
        user = source.connection.info.user
        old.server.stop()
        new.run_as_server(
            "pg_upgrade",
            *("--no-sync", f"--username={user}"),
            *(f"--old-bindir={older.bindir}", f"--old-datadir={old.server.data}"),
            *(f"--new-datadir={new.data}", f"--old-port={old.server.port}", f"--new-port={new.port}"),
        )
        new.start()
        with Database(new, source.name) as db:
            fill(db, 200, first=2000)
            db.sql("ANALYZE chunks")
            assert_searches(db)
            assert_one_entry_for_each_row(db)


@pytest.mark.newest_only
def test_a_damaged_index_says_to_rebuild_it() -> None:
    with Cluster(initdb=["--no-data-checksums"]) as cluster:
        db = cluster.database()
        prepare(db, later=0)
        file = db.server.data / db.value("SELECT pg_relation_filepath('coded')")
        db.server.stop()
        file.write_bytes(bytes(8192) + file.read_bytes()[8192:])
        db.server.start()
        with Database(db.server, db.name) as db:
            with fails("XX002", "REINDEX"):
                assert_searches(db)
            db.sql("REINDEX INDEX coded")
            assert_searches(db)
