"""Under a limit a call gives its answer or error 53200, and its connection is as good as new afterwards."""

from collections.abc import Iterator

import psycopg
import pytest

from harness import Client, Cluster, Database, fails
from resources.limits import COUNTED, limited

DOCUMENTS = 10_000

# Texts, which the server reads without copying more than once.
INPUTS = """
    CREATE TABLE input (name text, body text);
    ALTER TABLE input ALTER body SET STORAGE external;
    INSERT INTO input
    SELECT 'manifest', format('{"users": [%s]}', string_agg(format('{"id": "new-%s"}', n), ','))
    FROM generate_series(1, 10000) n
    UNION ALL
    SELECT 'drive', format('{"files": [%s]}', string_agg(format('{"id": "f%s", "permissions": []}', n), ','))
    FROM generate_series(1, 10000) n
    UNION ALL
    SELECT 'numbers', format('{"files": [], "other": [%s0]}', repeat('0,', 300000))
    UNION ALL
    SELECT 'sharing', format('{"read": {"user_ids": [%s"ana"]}}', repeat('"someone",', 200000))
    UNION ALL
    SELECT 'long', repeat('x', 4000000);
"""

# Each number takes sixteen times the room once it has been parsed.
CONVERT = """
    SELECT cc_from_drive('{"files": [], "other": [' || repeat('0,', %s) || '0]}', 'drive') -> 'within'
"""


def text(name: str) -> str:
    return f"(SELECT body FROM input WHERE name = '{name}')"


# Each call, with the user whom it is made for, if any.
CALLS = {
    "apply": (None, f"SELECT count(*) FROM cc_apply({text('manifest')})"),
    "convert": (None, f"SELECT jsonb_array_length(cc_from_drive({text('drive')}, 'drive') -> 'documents')"),
    "wide page": (None, f"SELECT cc_from_drive({text('numbers')}, 'drive')"),
    "long id": (None, f"SELECT cc_can('document:' || {text('long')}, 'read', 'ana')"),
    "long user": (None, f"SELECT cc_act_as({text('long')})"),
    "long token": (None, f"SELECT cc_login_token({text('long')})"),
    "long verb": (None, f"SELECT cc_can('document:d2', {text('long')}, 'ana')"),
    "many groups": (
        None,
        "SELECT cc_can('document:d2', 'read', 'ana', access_groups => array_fill('g'::text, '{400000}'))",
    ),
    "export": (None, "SELECT length(cc_export()::text)"),
    "sharing": ("ana", "SELECT count(*) FROM notes"),
    "scan": ("ana", "SELECT count(*) FROM chunks"),
    "candidates": ("ana", "SELECT cardinality(cc.candidates('read document', 'document', NULL::text[]))"),
    "readable": ("ana", "SELECT md5(r::text) FROM cc_readable() r"),
    "listing": ("ana", "SELECT resource, visible_count FROM cc_list('c0', page_size => 3)"),
    "search": ("ana", "SELECT id FROM chunks ORDER BY embedding <-> '[1, 2, 3]' LIMIT 1"),
    "sort": (
        "ana",
        "SELECT count(*) FROM (SELECT FROM chunks ORDER BY embedding <-> '[1, 2, 3]' LIMIT 4500) s",
    ),
    "build": (None, "CREATE INDEX ON chunks USING cc_nearest (embedding cc_l2_ops, document_id)"),
    "insert": (None, "INSERT INTO chunks SELECT * FROM chunks LIMIT 2000"),
}


@pytest.fixture(scope="module")
def world() -> Iterator[Database]:
    with Cluster(settings={"jit": False, "max_parallel_workers_per_gather": 0}) as cluster:
        db = cluster.database()
        manifest = {
            "users": [{"id": "ana"}],
            "collections": [{"id": "c0", "owner": "ana"}, {"id": "c1"}],
            "documents": [{"id": f"d{n}", "collection": f"c{n % 2}"} for n in range(DOCUMENTS)],
        }
        db.operator.sql("SELECT count(*) FROM cc_apply(%s)", manifest)
        db.owner.sql(INPUTS)
        db.owner.sql(f"""
            CREATE TABLE notes AS SELECT {text("sharing")}::json AS access_control;
            CREATE TABLE chunks AS
            SELECT id, 'd' || id AS document_id,
                   ARRAY[id % 31, id / 31 % 29, id / 899]::vector(3) AS embedding
            FROM generate_series(0, {DOCUMENTS - 1}) id;
            CREATE INDEX ON chunks USING cc_nearest (embedding cc_l2_ops, document_id);
            ANALYZE chunks;
            SELECT cc_protect('chunks'), cc_protect('notes');
        """)
        yield db
        assert "terminated by" not in db.server.log()


def outcome(client: Client, user: str | None, call: str) -> object:
    try:
        with client.transaction(rollback=True):
            if user:
                client.sql("SET LOCAL ROLE app")
                client.sql("SELECT cc_act_as(%s)", user)
            return client.sql(call)
    except psycopg.Error as error:
        assert not client.connection.closed, error
        return error.sqlstate


@pytest.mark.slow
@pytest.mark.pgvector
@pytest.mark.parametrize("limit", COUNTED)
@pytest.mark.parametrize("name", CALLS)
def test_any_call_under_any_limit(world: Database, name: str, limit: str) -> None:
    with world.connect() as c:
        expected = outcome(c, *CALLS[name])
    assert expected not in ("42883", "42601", "42703", "53200")
    outcomes = []
    for megabytes in (0, 0.3, 1, 2, 4, 8, 16, 32):
        with world.connect() as c:
            c.sql("SELECT cc_can('document:d2', 'read', 'ana'), '[1]'::vector")
            with limited(world, c, megabytes, limit):
                outcomes.append(outcome(c, *CALLS[name]))
            assert outcome(c, "ana", "SELECT id FROM chunks WHERE id < 5") == [(0,), (2,), (4,)]
            if outcomes[-1] == expected:
                break
            assert outcome(c, *CALLS[name]) == expected
    assert all(found in (expected, "53200") for found in outcomes), outcomes


@pytest.mark.parametrize("limit", COUNTED)
def test_a_refused_allocation_is_an_error_and_the_connection_goes_on(db: Database, limit: str) -> None:
    db.owner.sql("""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        SELECT cc_create_collection('other');
        CREATE TABLE chunks AS SELECT unnest('{mine, other}'::text[]) AS collection_id;
        SELECT cc_protect('chunks')
    """)
    c = db.owner
    assert c.value(CONVERT, 1) == "drive"
    with limited(db, c, 16, limit):
        for _ in range(2):
            with fails("53200", "chunk_clearance"):
                c.sql(CONVERT, 1_000_000)
            assert c.value(CONVERT, 1000) == "drive"
            with c.acting("ana"):
                assert c.column("TABLE chunks") == ["mine"]
    assert not list(db.server.data.glob("pgsql_tmp*"))


def test_a_block_can_double_under_a_limit_on_addresses(db: Database) -> None:
    c = db.owner
    assert c.value(CONVERT, 1) == "drive"
    with limited(db, c, 48, "as"), fails("53200", "chunk_clearance"):
        c.sql(CONVERT, 1_500_000)


def test_the_server_runs_out_in_small_pieces_under_our_frames(db: Database) -> None:
    """Its error is copied on its way through them, in the same memory that has just run out."""
    rows = """
        SELECT cardinality(cc.rows_from('[' || repeat('"{}",', %s) || '"{}"]', NULL::int4multirange[]))
    """
    assert db.value(rows, 1) == 2
    for megabytes in (9, 11, 13):
        with db.connect() as c:
            c.sql(rows, 1)
            with limited(db, c, megabytes), fails("53200"):
                c.sql(rows, 130_000)
            assert c.value(rows, 2) == 3
