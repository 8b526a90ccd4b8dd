"""No table is both protected and a hypertable, and no continuous aggregate holds protected rows."""

import pytest

from harness import Database, fails
from releases.trees import CHECKOUT, RELEASES, export, install_release, make
from releases.upgrade import UPDATE, dump, restore
from support import given
from support.ddl import accept

COLUMNS = "(at timestamptz NOT NULL DEFAULT now(), id int, collection_id text)"
TABLE = f"CREATE TABLE chunks {COLUMNS}"
ROWS = "INSERT INTO chunks (id, collection_id) VALUES (1, 'wiki'), (2, 'vault')"
PEOPLE = """
    SELECT cc_create_user('ana'), cc_create_collection('wiki'), cc_create_collection('vault');
    SELECT cc_allow('collection:wiki', 'user:ana', 'editor')
"""
CONVERT = "SELECT create_hypertable('chunks', 'at', migrate_data => true)"
PROTECT = "SELECT cc_protect('chunks')"
BY_HAND = "CREATE POLICY mine ON chunks USING (cc_can_read(chunks))"
REFUSED = ("0A000", "both protected and a hypertable")
EVENTS = """
    CREATE TABLE events (at timestamptz NOT NULL, id int)
    WITH (tsdb.hypertable, tsdb.partition_column = 'at');
    INSERT INTO events VALUES (now(), 1), (now(), 2)
"""
AGGREGATE = """
    CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous) AS
    SELECT time_bucket('1 day', e.at), c.collection_id, count(*)
    FROM events e JOIN chunks c USING (id) GROUP BY 1, 2
"""


@pytest.fixture
def db(cluster) -> Database:
    db = cluster.database()
    db.sql(f"CREATE EXTENSION timescaledb; {PEOPLE}")
    return db


def findings(db: Database) -> set[str]:
    return set(db.column("SELECT code FROM cc_doctor() WHERE severity = 'error'"))


def assert_is_protected_and_plain(db: Database) -> None:
    with db.acting("ana") as c:
        assert c.column("SELECT id FROM chunks") == [1]
    assert db.value("SELECT count(*) FROM chunks") == 2
    assert db.column("SELECT hypertable_name FROM timescaledb_information.hypertables") in ([], ["events"])
    assert findings(db) == set()


@pytest.mark.parametrize("protect", [PROTECT, BY_HAND])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_hypertable_cannot_be_protected(db, protect, is_compressed):
    db.owner.sql(f"{TABLE}; {ROWS}; {CONVERT}")
    if is_compressed:
        db.owner.sql("ALTER TABLE chunks SET (timescaledb.compress)")
        db.owner.sql("SELECT compress_chunk(show_chunks('chunks'))")
    with fails(*REFUSED):
        db.owner.sql(protect)
    assert db.app.value("SELECT count(*) FROM chunks") == 2


def test_a_chunk_cannot_be_protected(db):
    db.owner.sql(f"{TABLE}; {ROWS}; {CONVERT}")
    with fails("0A000", "chunk"):
        db.owner.sql("SELECT cc_protect(show_chunks('chunks'))")


@pytest.mark.parametrize("protect", [PROTECT, BY_HAND])
@pytest.mark.parametrize("first", ["timescaledb", "the table"])
def test_a_protected_table_cannot_become_one(cluster, protect, first):
    db = cluster.database()
    steps = [(db, "CREATE EXTENSION timescaledb"), (db.owner, f"{PEOPLE}; {TABLE}; {protect}")]
    for client, statement in steps if first == "timescaledb" else reversed(steps):
        client.sql(statement)
    for role in ("owner", "postgres"):
        with db.connect(role) as new, new.transaction(), fails(*REFUSED), new.transaction():
            new.sql(CONVERT)
    db.sql(ROWS)
    with fails(*REFUSED):
        db.connect().sql(CONVERT)
    assert_is_protected_and_plain(db)


def test_no_row_reaches_a_chunk_where_the_library_was_not_loaded(db):
    db.owner.sql(f"{TABLE}; {PROTECT}")
    db.sql(f"ALTER DATABASE {db.name} RESET session_preload_libraries")
    db.sql(ROWS)
    with fails(*REFUSED):
        db.connect().sql(CONVERT)
    db.sql("TRUNCATE chunks")
    db.connect().sql(CONVERT)
    with fails(*REFUSED):
        db.connect().sql(ROWS)
    assert findings(db) == {"hypertable"}


@pytest.mark.parametrize(
    "reserve", [f"{TABLE}; {PROTECT}; DROP TABLE chunks", "SELECT cc_protect_schema('public', 'chunk%')"]
)
def test_a_hypertable_cannot_take_a_protected_name(db, reserve):
    db.sql(reserve)
    options = "WITH (tsdb.hypertable, tsdb.partition_column = 'at', tsdb.columnstore = false)"
    for statement in (
        f"{TABLE} {options}",
        f"{TABLE}; {CONVERT}",
        f"CREATE TABLE other {COLUMNS} {options}; ALTER TABLE other RENAME TO chunks",
    ):
        with fails(*REFUSED):
            db.connect("owner").sql(statement)
    with fails("0A000"):
        db.connect("owner").sql(f"{TABLE} WITH (tsdb.hypertable, tsdb.partition_column = 'at')")
    db.owner.sql(TABLE)
    db.sql(ROWS)
    assert_is_protected_and_plain(db)


def test_a_continuous_aggregate_cannot_join_a_protected_table(db):
    db.owner.sql(f"{EVENTS}; {TABLE}; {ROWS}; {PROTECT}")
    for role, ending in [("postgres", ""), ("owner", "WITH NO DATA")]:
        with fails("42501", "continuous aggregate"):
            db.connect(role).sql(f"{AGGREGATE} {ending}")
    assert_is_protected_and_plain(db)
    accept(db, "materialized_view", "public.daily")
    db.owner.sql(f"{AGGREGATE} WITH NO DATA")


def test_a_table_that_a_continuous_aggregate_joins_cannot_be_protected(db):
    db.owner.sql(f"{EVENTS}; {TABLE}; {ROWS}")
    db.owner.sql(AGGREGATE)
    with fails("42501", "continuous aggregate"):
        db.owner.sql(PROTECT)


def test_other_hypertables_work_beside_a_protected_table(db):
    db.owner.sql(f"{TABLE}; {ROWS}; {PROTECT}; {EVENTS}")
    db.owner.sql("SELECT compress_chunk(show_chunks('events'))")
    db.owner.sql(
        "CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous) AS"
        " SELECT time_bucket('1 day', at), count(*) FROM events GROUP BY 1"
    )
    with db.acting("ana") as c:
        assert c.column("SELECT id FROM events JOIN chunks USING (id)") == [1]
    assert db.owner.column("SELECT count FROM daily") == [2]
    assert_is_protected_and_plain(db)


def test_a_table_is_guarded_when_it_comes_from_a_database_without_timescaledb(cluster, tmp_path):
    plain, db = cluster.database(), cluster.database(extension=False)
    plain.owner.sql(f"{PEOPLE}; {TABLE}; {ROWS}; {PROTECT}")
    db.sql("CREATE EXTENSION timescaledb")
    restore(db, dump(plain, "custom", tmp_path))
    with fails(*REFUSED):
        db.connect().sql(CONVERT)
    assert_is_protected_and_plain(db)


@pytest.mark.timeout(1800)
def test_an_update_names_a_protected_hypertable_and_lets_its_rows_move(cluster, tmp_path):
    db = cluster.database(extension=False)
    install_release(export(CHECKOUT, RELEASES["0.2.0"], tmp_path / "tree"), given.installation())
    try:
        with db.connect() as old:
            old.sql("CREATE EXTENSION timescaledb; CREATE EXTENSION chunk_clearance")
            old.sql(f"{PEOPLE}; {TABLE}; {ROWS}; {PROTECT}; {CONVERT}; GRANT SELECT ON chunks TO app")
    finally:
        make(CHECKOUT, "install", given.installation())
    db = Database(db.server, db.name)
    db.sql(UPDATE)
    assert any("is a hypertable" in warning.message for warning in db.warnings)
    assert "hypertable" in findings(db)
    db.sql("ALTER TABLE chunks RENAME TO old")
    db.sql(f"{TABLE}; INSERT INTO chunks TABLE old; GRANT SELECT ON chunks TO app")
    db.sql("SELECT cc_unprotect('old'); DROP TABLE old")
    assert_is_protected_and_plain(db)
    db.close()
