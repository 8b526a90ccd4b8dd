"""The node keeps order, evaluates the query once and frees its memory, and no plan goes round it."""

import re

import pytest

from harness import Database
from search.corpus import (
    CROWDED,
    HNSW,
    NEAREST,
    OPEN,
    add_chunks,
    add_readers,
    assert_best,
    executed,
    ranking,
)

pytestmark = pytest.mark.pgvector

MINE = """
    SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana'), cc_create_collection('theirs')
"""


def test_rows_come_in_order_however_many_are_taken(db: Database) -> None:
    db.owner.sql(f"""{MINE}, setseed(0.1);
        CREATE TABLE chunks AS SELECT n AS id, 'mine' AS collection_id,
            ((random() * 4e9)::bigint::bit(32) || (random() * 4e9)::bigint::bit(32))::bit(64) AS bits
        FROM generate_series(1, 6000) n;
        -- So sparse a graph misses many rows.
        CREATE INDEX ON chunks USING hnsw (bits bit_hamming_ops) WITH (m = 3, ef_construction = 6);
        ANALYZE chunks;
        SELECT cc_protect('chunks')
    """)
    with db.acting("ana") as c:
        c.sql("SET LOCAL enable_hashagg = off; SET LOCAL enable_sort = off")
        query = "SELECT DISTINCT bits <~> 0::bit(64) FROM chunks ORDER BY 1 LIMIT 65"
        assert NEAREST in c.plan(query)
        distances = c.column(query)
        assert distances == sorted(set(distances)) and len(distances) > 20
        c.sql("DECLARE every CURSOR FOR SELECT bits <~> 0::bit(64) FROM chunks ORDER BY 1")
        distances = c.column("FETCH ALL every")
        assert distances == sorted(distances) and len(distances) == 6000


@pytest.mark.parametrize(("user", "point"), [("narrow", OPEN), ("wide", OPEN), ("wide", CROWDED)])
def test_the_query_vector_is_evaluated_once(library: Database, user: str, point: str) -> None:
    library.sql(f"""
        CREATE OR REPLACE FUNCTION embed() RETURNS vector STABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'called'; RETURN '{point}'; END $$
    """)
    with library.acting(user) as c:
        found = c.column("SELECT id FROM chunks ORDER BY embedding <-> embed() LIMIT 10")
        # As with no policy, each row returned has its distance computed too.
        assert len(c.notices) == 1 + 10
    assert_best(found, ranking(library, user, f"embedding <-> '{point}'"), 10)


def test_a_later_round_probes_more_lists(db: Database) -> None:
    db.owner.sql(f"""{MINE};
        CREATE TABLE chunks AS
        SELECT n AS id, CASE WHEN n <= 800 THEN 'theirs' ELSE 'mine' END AS collection_id,
            ARRAY[n, 0]::vector(2) AS embedding FROM generate_series(1, 20000) n;
        CREATE INDEX ON chunks USING ivfflat (embedding vector_l2_ops) WITH (lists = 100);
        ANALYZE chunks;
        SELECT cc_protect('chunks')
    """)
    query = "SELECT id FROM chunks ORDER BY embedding <-> '[0,0]' LIMIT 10"
    with db.acting("ana") as c:
        plan = executed(c, query)
        assert c.column(query) == list(range(801, 811))
    assert "Seq Scan" not in plan and re.search("embedding_idx.*loops=[23]", plan)


def test_an_iterative_scan_is_given_the_memory_for_its_depth(db: Database) -> None:
    add_readers(db)
    add_chunks(db, HNSW)
    db.sql("""
        ALTER TABLE chunks SET (autovacuum_enabled = off);
        UPDATE pg_class SET reltuples = reltuples * 100 WHERE oid = 'chunks'::regclass;
        CREATE FUNCTION tell(id int) RETURNS boolean STABLE LANGUAGE plpgsql AS $$ BEGIN
            RAISE NOTICE '% %',
                current_setting('hnsw.iterative_scan'), current_setting('hnsw.scan_mem_multiplier');
            RETURN true;
        END $$
    """)
    with db.acting("wide") as c:
        c.sql("SET LOCAL work_mem = '64kB'")
        c.sql(f"SELECT id FROM chunks WHERE tell(id) ORDER BY embedding <-> '{OPEN}' LIMIT 10")
        order, multiplier = c.notices[0].message.split()
    assert order == "relaxed_order" and float(multiplier) * 64 >= 8192

    # A rare condition would take it deeper than the LIMIT explains, within a multiple of work_mem.
    db.sql("UPDATE pg_class SET reltuples = reltuples * 10000 WHERE oid = 'chunks'::regclass")
    rare = f"SELECT id FROM chunks WHERE tell(id) AND id / id = 1 ORDER BY embedding <-> '{OPEN}' LIMIT 10"
    for work_mem, expected in [("64MB", "relaxed_order"), ("1MB", "off")]:
        with db.acting("wide") as c:
            c.sql(f"SET LOCAL work_mem = '{work_mem}'")
            assert len(c.column(rare)) == 10
            assert c.notices[0].message.split()[0] == expected


def test_memory_stays_flat_as_a_followers_search_is_repeated(db: Database) -> None:
    db.owner.sql(f"""{MINE};
        CREATE TABLE docs (id int PRIMARY KEY, collection_id text);
        INSERT INTO docs SELECT n, 'mine' FROM generate_series(0, 49) n;
        CREATE TABLE chunks AS SELECT n AS id, n % 50 AS doc, ARRAY[n, 0]::vector(2) AS e
        FROM generate_series(1, 3000) n;
        CREATE INDEX ON chunks USING hnsw (e vector_l2_ops);
        ANALYZE docs, chunks;
        SELECT cc_protect('docs'), cc_protect_by('chunks', 'docs', '{{doc}}')
    """)
    db.sql("""
        CREATE FUNCTION used() RETURNS bigint SECURITY DEFINER
        RETURN (SELECT sum(used_bytes) FROM pg_backend_memory_contexts
                WHERE name IN ('ExecutorState', 'ExprContext'))
    """)
    query = """
        SELECT used() FROM generate_series(1, 1500) n,
            LATERAL (SELECT id FROM chunks ORDER BY e <-> ARRAY[n, 1]::vector LIMIT 1) best
        WHERE mod(n + id * 0, 500) = 0
    """
    with db.acting("ana") as c:
        assert NEAREST in c.plan(query)
        _, second, third = c.column(query)
    assert third - second < 10_000


def test_no_approximate_path_goes_round_the_node(db: Database) -> None:
    add_readers(db)
    add_chunks(db, HNSW)
    db.sql("CREATE ACCESS METHOD renamed TYPE INDEX HANDLER hnswhandler")
    db.sql("""
        CREATE OPERATOR CLASS renamed_ops FOR TYPE vector USING renamed AS
        OPERATOR 1 <-> (vector, vector) FOR ORDER BY float_ops,
        FUNCTION 1 vector_l2_squared_distance(vector, vector)
    """)
    db.owner.sql("""
        CREATE TABLE aliased AS SELECT * FROM chunks WITH NO DATA;
        CREATE TABLE by_hand (LIKE chunks INCLUDING INDEXES);
        CREATE TABLE unguarded (LIKE chunks INCLUDING INDEXES);
        CREATE INDEX ON aliased USING renamed (embedding renamed_ops);
        ALTER TABLE by_hand ENABLE ROW LEVEL SECURITY;
        CREATE POLICY mine ON by_hand USING (EXISTS (SELECT FROM chunks c WHERE c.id = by_hand.id));
        SELECT cc_protect('aliased')
    """)
    db.sql(
        ";".join(f"INSERT INTO {t} TABLE chunks; ANALYZE {t}" for t in ("aliased", "by_hand", "unguarded"))
    )
    distance = f"embedding <-> '{CROWDED}'"
    for planner in ("on", "off"):
        for source in (
            f"aliased ORDER BY {distance}",
            f"by_hand ORDER BY {distance}",
            f"chunks ORDER BY {distance}, embedding <-> '{OPEN}'",
            f"unguarded WHERE cc_can_read(unguarded) AND EXISTS (SELECT FROM chunks) ORDER BY {distance}",
            f"unguarded JOIN (SELECT id FROM chunks LIMIT 1) one (first) ON true"
            f" WHERE cc_can_read(unguarded) ORDER BY {distance}",
        ):
            with db.acting("tenth") as c:
                c.sql(f"SET LOCAL cc.enable_planner = {planner}; SET LOCAL enable_sort = off; SET jit = off")
                found = c.column(f"SELECT id FROM {source} LIMIT 10")
            assert_best(found, ranking(db, "tenth", distance), 10)


def test_null_and_zero_vectors_come_last(db: Database) -> None:
    db.owner.sql(f"""{MINE};
        CREATE TABLE chunks (id int, collection_id text, e vector(2));
        INSERT INTO chunks VALUES (1, 'mine', NULL), (2, 'mine', '[0,0]'), (3, 'mine', '[1,1]');
        INSERT INTO chunks SELECT n, 'theirs', ARRAY[n, 1] FROM generate_series(4, 2000) n;
        CREATE INDEX ON chunks USING hnsw (e vector_cosine_ops);
        ANALYZE chunks;
        SELECT cc_protect('chunks')
    """)
    query = "SELECT id FROM chunks ORDER BY e <=> '[1,0]' LIMIT 5"
    with db.acting("ana") as c:
        assert NEAREST in c.plan(query)
        assert c.column(query) == [3, 2, 1]
