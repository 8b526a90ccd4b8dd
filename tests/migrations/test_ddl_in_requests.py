"""Under an identity, DDL that reaches all rows of a protected table is refused, whatever the role."""

import pytest

from harness import Database, fails
from support.steps import bodies

REFUSED = (
    "DROP TABLE app.parts",
    "DROP TABLE app.rest",
    "DROP SCHEMA app CASCADE",
    "DROP OWNED BY owner CASCADE",
    "DROP TYPE mood CASCADE",
    "TRUNCATE app.parts",
    "TRUNCATE app.rest",
    "ALTER TABLE chunks DROP body",
    "ALTER TABLE chunks RENAME TO old",
    "ALTER TABLE chunks ALTER body TYPE text USING ''",
    "ALTER TABLE chunks ADD n int GENERATED ALWAYS AS (body::int) STORED",
    "ALTER TABLE chunks ADD CHECK (body::int > 0)",
    "ALTER TABLE chunks VALIDATE CONSTRAINT positive",
    "ALTER TABLE chunks ADD x int CHECK (body::int > 0)",
    "CREATE INDEX ON chunks ((body::int))",
    "CREATE INDEX IF NOT EXISTS shouting ON chunks (id) WHERE shout(body)",
    "ALTER TABLE app.parts DETACH PARTITION app.rest",
    "ALTER TABLE app.parts ATTACH PARTITION loose FOR VALUES IN ('x')",
    "ALTER TYPE mood RENAME VALUE 'calm' TO 'cross'",
    "REFRESH MATERIALIZED VIEW totals",
)
AT_START_UP = """
    CREATE EXTENSION IF NOT EXISTS plpgsql; CREATE SCHEMA IF NOT EXISTS app;
    CREATE TABLE IF NOT EXISTS chunks (id int);
    CREATE TEMPORARY TABLE scratch (LIKE chunks); DROP TABLE scratch;
    CREATE INDEX IF NOT EXISTS by_words ON chunks USING gin (to_tsvector('english', body));
    CREATE INDEX IF NOT EXISTS chunks_pkey ON chunks ((body::int));
    ALTER TABLE chunks ADD IF NOT EXISTS seen timestamptz DEFAULT now(),
                       DROP IF EXISTS gone, ALTER body TYPE varchar;
    DROP TABLE loose
"""


@pytest.fixture
def world(kb: Database) -> Database:
    kb.sql("""
        CREATE SCHEMA app AUTHORIZATION owner;
        SELECT cc_accept_finding('materialized_view', 'public.totals', 'a count');
        CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM chunks; ALTER TABLE totals OWNER TO owner
    """)
    kb.owner.sql("""
        ALTER TABLE chunks ADD CONSTRAINT positive CHECK (id > 0) NOT VALID;
        CREATE TYPE mood AS ENUM ('calm');
        CREATE TABLE app.parts (collection_id text, mood mood) PARTITION BY LIST (collection_id);
        CREATE TABLE app.rest PARTITION OF app.parts DEFAULT; SELECT cc_protect('app.parts');
        CREATE TABLE loose (LIKE app.parts);
        CREATE FUNCTION shout(text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE
        AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$
    """)
    return kb


def test_it_is_refused_for_the_owner_and_for_a_superuser(world: Database) -> None:
    for client in world.owner, world.connect():
        for statement in REFUSED:
            with fails("42501", "protected table"), client.acting("admin") as c:
                c.sql(statement)
    for statement in (
        "DROP EXTENSION chunk_clearance CASCADE",
        "CREATE UNIQUE INDEX ON chunks (body)",
        "ALTER TABLE chunks ADD UNIQUE (body)",
        "ALTER TABLE chunks ADD FOREIGN KEY (id) REFERENCES chunks",
    ):
        with fails("42501", "identity"), world.connect().acting("admin") as c:
            c.sql(statement)
    assert bodies(world) == {"open", "secret"}


def test_what_frameworks_run_as_they_start_goes_on_working(world: Database) -> None:
    world.sql("DROP MATERIALIZED VIEW totals")
    with world.connect().acting("ana") as c:
        c.sql(AT_START_UP)
        assert bodies(c) == {"open"}


def test_test_mode_lifts_it(world: Database) -> None:
    world.sql("SELECT cc_set_test_mode(true)")
    with world.owner.acting("ana") as c:
        c.sql("TRUNCATE chunks; DROP TABLE app.parts")
    assert bodies(world) == set()
