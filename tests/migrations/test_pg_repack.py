"""The real pg_repack rebuilds a protected table whole and leaves it protected, or stops with the remedy."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Database, fails, wait_until
from support.steps import bodies, bodies_seen
from throwaway import process

pytestmark = [pytest.mark.distribution, pytest.mark.timeout(60)]

MAINTENANCE = {"PGOPTIONS": "-c cc.maintenance=repack"}


@pytest.fixture
def db(db: Database) -> Database:
    """The owner may use pg_repack, as from its version 1.5.

    Before that its C functions take only a superuser, and the program retries them for ever, on any table.
    """
    db.sql("""
        CREATE EXTENSION pg_repack;
        GRANT ALL ON SCHEMA repack TO owner;
        GRANT SELECT ON ALL TABLES IN SCHEMA repack TO owner;
        ALTER FUNCTION repack.repack_apply SECURITY DEFINER;
        ALTER FUNCTION repack.repack_swap SECURITY DEFINER;
        ALTER FUNCTION repack.repack_drop SECURITY DEFINER;
    """)
    return db


def repack(db: Database, role: str, *options: str, **environment: str) -> subprocess.CompletedProcess[str]:
    command = [db.server.installation.program("pg_repack"), "--no-superuser-check", *options]
    return process.run(command, env=db.server.environment(db.name, role) | environment, check=False)


def file_of(db: Database, table: str = "chunks") -> int:
    return db.value("SELECT pg_relation_filenode(%s::regclass)", table)


def assert_whole_and_protected(db: Database, table: str = "chunks") -> None:
    assert bodies(db, table) == {"open", "secret"}
    assert (bodies_seen(db, "ana", table), bodies_seen(db, "bob", table)) == ({"open"}, {"secret"})
    with fails("28000"):
        bodies(db.owner, table)
    assert db.sql("SELECT code, object FROM cc_doctor() WHERE severity = 'error' OR code = 'shut'") == []
    assert db.column("SELECT tablename FROM pg_tables WHERE schemaname = 'repack'") == []


@pytest.mark.parametrize(
    ("role", "environment"),
    [("postgres", {}), ("postgres", MAINTENANCE), ("owner", MAINTENANCE)],
    ids=["superuser", "superuser in maintenance", "owner in maintenance"],
)
@pytest.mark.parametrize("options", [[], ["--order-by=body"]], ids=["as it is", "ordered"])
def test_the_table_is_rebuilt_whole(
    kb: Database, role: str, environment: dict[str, str], options: list[str]
) -> None:
    before = file_of(kb)

    done = repack(kb, role, "--table=chunks", *options, **environment)

    assert done.returncode == 0, done.stderr
    assert file_of(kb) != before
    assert_whole_and_protected(kb)


def test_the_owner_is_stopped_and_told_of_maintenance(kb: Database) -> None:
    before = file_of(kb)

    done = repack(kb, "owner", "--table=chunks")

    assert done.returncode != 0 and "maintenance" in done.stderr, done.stderr
    assert file_of(kb) == before
    assert_whole_and_protected(kb)


def test_what_users_write_during_a_rebuild_is_kept_and_checked(kb: Database) -> None:
    waits = "SELECT FROM pg_stat_activity WHERE query ~ 'virtualtransaction [=] ANY'"
    with ThreadPoolExecutor() as pool:
        # pg_repack has made its copy when it waits for older transactions.
        with kb.connect().transaction() as older:
            older.sql("SELECT 1")
            running = pool.submit(repack, kb, "postgres", "--table=chunks")
            wait_until(lambda: running.done() or kb.sql(waits), "pg_repack to copy the table")
            assert not running.done(), running.result().stderr

            with kb.acting("ana") as c:
                c.sql("INSERT INTO chunks VALUES (3, 'guide', 'wiki', 'new')")
                c.sql("UPDATE chunks SET body = body || '!'")
            with fails("42501"), kb.acting("ana") as c:
                c.sql("INSERT INTO chunks VALUES (4, 'plan', 'vault', 'forged')")

        assert running.result().returncode == 0, running.result().stderr

    assert bodies(kb) == {"open!", "new!", "secret"}
    assert bodies_seen(kb, "ana") == {"open!", "new!"}


def test_a_whole_database_is_rebuilt_with_its_partitions_and_permissions(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE parts (LIKE chunks INCLUDING INDEXES) PARTITION BY HASH (id);
        CREATE TABLE parts_all PARTITION OF parts FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        SELECT cc_protect('parts');
    """)
    kb.sql("INSERT INTO parts TABLE chunks")
    tables = ("chunks", "parts_all", "cc.ace", "cc.resource")
    before = {file_of(kb, table) for table in tables}
    assert bodies_seen(kb, "ana") == {"open"}

    done = repack(kb, "postgres")

    assert done.returncode == 0, done.stderr
    assert before.isdisjoint(file_of(kb, table) for table in tables)
    for table in ("chunks", "parts", "parts_all"):
        assert_whole_and_protected(kb, table)
    kb.operator.sql("SELECT cc_revoke('collection:wiki', 'user:ana')")
    assert bodies_seen(kb, "ana") == set()
