"""The real pg_partman keeps a protected table whole and protected, or stops with the remedy."""

from collections.abc import Callable
from typing import Any

import psycopg
import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen

pytestmark = pytest.mark.distribution

Job = Callable[[str], Any]

OPEN = {"open 5", "open 25"}
SECRET = {"secret 6", "secret 26"}


@pytest.fixture
def parted(collections: Database) -> Database:
    """A protected table with a partition for every 10 ids below 30. ana reads its open rows."""
    db = collections
    db.sql("""
        CREATE SCHEMA partman;
        CREATE EXTENSION pg_partman SCHEMA partman;
        GRANT ALL ON SCHEMA partman TO owner;
        GRANT ALL ON ALL TABLES IN SCHEMA partman TO owner;
        CREATE SCHEMA archive AUTHORIZATION owner;
        GRANT USAGE ON SCHEMA archive TO app;
    """)
    db.owner.sql("""
        CREATE TABLE chunks (id integer NOT NULL, collection_id text, body text) PARTITION BY RANGE (id);
        CREATE INDEX ON chunks (collection_id);
        SELECT partman.create_parent('public.chunks', 'id', 'native', '10', p_premake => 2);
        SELECT cc_protect('chunks');
    """)
    add(db, 5, 25)
    return db


def add(db: Database, *ids: int) -> None:
    db.sql(
        """INSERT INTO chunks SELECT n + step, collection, word || ' ' || n + step
           FROM unnest(%s::integer[]) n,
                (VALUES (0, 'wiki', 'open'), (1, 'vault', 'secret')) v(step, collection, word)""",
        list(ids),
    )


def tables(db: Database) -> dict[str, set[str]]:
    """The rows that each of the users' tables itself holds."""
    names = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname IN ('public', 'archive')"
    return {name.removeprefix("public."): bodies(db, f"ONLY {name}") for name in db.column(names)}


def assert_protected(db: Database) -> None:
    """Every table, read by its own name."""
    for name, held in tables(db).items():
        assert bodies_seen(db, "ana", f"ONLY {name}") == {body for body in held if "open" in body}, name
        with fails("28000"):
            bodies(db.app, name)
    assert db.sql("SELECT code, object FROM cc_doctor() WHERE severity = 'error' OR code = 'shut'") == []


@pytest.fixture(params=["superuser", "superuser in maintenance", "owner", "owner in maintenance"])
def job(request: pytest.FixtureRequest, parted: Database) -> Job:
    """Runs a statement. The owner alone must be stopped with nothing changed, and then follows the hint."""
    client = parted.connect("owner" if "owner" in request.param else "postgres")

    def run(statement: str) -> Any:
        if request.param == "owner":
            before = tables(parted)
            with pytest.raises(psycopg.Error, match="cc_begin_maintenance"):
                client.sql(statement)
            assert tables(parted) == before
        if request.param != "superuser":
            client.sql("SELECT cc_begin_maintenance('partitions')")
        result = client.sql(statement)
        # What a superuser's job creates has none of the owner's default privileges.
        parted.sql("GRANT SELECT ON ALL TABLES IN SCHEMA public, archive TO app")
        return result

    return run


def test_run_maintenance_makes_protected_partitions(parted: Database, job: Job) -> None:
    job("SELECT partman.run_maintenance()")

    add(parted, 45)
    assert tables(parted)["chunks_p40"] == {"open 45", "secret 46"}
    assert bodies(parted) == OPEN | SECRET | {"open 45", "secret 46"}
    assert_protected(parted)


def test_a_set_can_be_made_on_a_table_that_is_protected_already(parted: Database, job: Job) -> None:
    parted.owner.sql("CREATE TABLE later (LIKE chunks) PARTITION BY RANGE (id); SELECT cc_protect('later')")

    job("SELECT partman.create_parent('public.later', 'id', 'native', '10')")

    parted.sql("INSERT INTO later TABLE chunks")
    assert tables(parted)["later_p20"] == {"open 25", "secret 26"}
    assert_protected(parted)


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT partman.partition_data_id('public.chunks')",
        "CALL partman.partition_data_proc('public.chunks', p_wait => 0)",
    ],
    ids=["function", "procedure"],
)
def test_partition_data_moves_hidden_rows_too(parted: Database, job: Job, statement: str) -> None:
    add(parted, 95)

    job(statement)

    held = tables(parted)
    assert (held["chunks_default"], held["chunks_p90"]) == (set(), {"open 95", "secret 96"})
    assert_protected(parted)


@pytest.mark.parametrize(
    ("setting", "kept_as"),
    [
        ("retention_keep_table = true", "chunks_p0"),
        ("retention_schema = 'archive'", "archive.chunks_p0"),
        ("retention_keep_table = false", None),
    ],
    ids=["detached", "archived", "dropped"],
)
def test_retention_takes_only_the_old_rows_and_opens_none(
    parted: Database, job: Job, setting: str, kept_as: str | None
) -> None:
    parted.sql(f"UPDATE partman.part_config SET retention = '15', {setting}")

    job("SELECT partman.run_maintenance()")

    assert bodies(parted) == {"open 25", "secret 26"}
    holders = [name for name, held in tables(parted).items() if held == {"open 5", "secret 6"}]
    assert holders == ([kept_as] if kept_as else [])
    assert_protected(parted)


@pytest.mark.parametrize("keep", ["true", "false"], ids=["keeping partitions", "dropping them"])
def test_undo_moves_every_row(parted: Database, job: Job, keep: str) -> None:
    parted.owner.sql("CREATE TABLE whole (LIKE chunks); SELECT cc_protect('whole')")

    job(f"""SELECT partman.undo_partition('public.chunks', 100, p_keep_table => {keep},
                                          p_target_table => 'public.whole')""")

    assert {name: held for name, held in tables(parted).items() if held} == {"whole": OPEN | SECRET}
    assert_protected(parted)
