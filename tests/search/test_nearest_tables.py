"""Nearest-neighbour search on each kind of index and table."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Database, wait_until
from search.corpus import (
    COLUMNS,
    CROWDED,
    HNSW,
    NEAREST,
    OPEN,
    READERS,
    add_chunks,
    add_readers,
    assert_best,
    fill,
    ranking,
)

pytestmark = pytest.mark.pgvector

DISTANCE = f"embedding <-> '{OPEN}'"
HALF = "(embedding::halfvec(6))"


@pytest.fixture(autouse=True)
def readers(db: Database) -> None:
    add_readers(db)


def assert_full_for_everyone(db: Database, table: str = "chunks", operator: str = "embedding <->") -> None:
    for point in (OPEN, CROWDED):
        distance = f"{operator} '{point}'"
        query = f"SELECT id FROM {table} ORDER BY {distance} LIMIT 8"
        for user in READERS:
            with db.acting(user) as c:
                found = c.column(query)
                assert user != "wide" or NEAREST in c.plan(query)
            assert_best(found, ranking(db, user, distance, table), 8, recall=1 if user == "narrow" else 0.5)


@pytest.mark.parametrize(
    ("index", "operator"),
    [
        ("hnsw (embedding vector_cosine_ops)", "embedding <=>"),
        ("hnsw (embedding vector_ip_ops)", "embedding <#>"),
        ("hnsw (embedding vector_l1_ops)", "embedding <+>"),
        (f"hnsw ({HALF} halfvec_l2_ops)", f"{HALF} <->"),
        ("ivfflat (embedding vector_cosine_ops) WITH (lists = 8)", "embedding <=>"),
        ("ivfflat (embedding vector_ip_ops) WITH (lists = 8)", "embedding <#>"),
        (f"ivfflat ({HALF} halfvec_l2_ops) WITH (lists = 8)", f"{HALF} <->"),
    ],
)
def test_each_distance_operator(db: Database, index: str, operator: str) -> None:
    add_chunks(db, f"USING {index}", "(collection_id)")
    assert_full_for_everyone(db, operator=operator)


def test_a_halfvec_column(db: Database) -> None:
    add_chunks(db)
    db.sql("ALTER TABLE chunks ALTER embedding TYPE halfvec(6)")
    db.sql(f"CREATE INDEX ON chunks {HNSW.replace('vector_', 'halfvec_')}; ANALYZE chunks")
    assert_full_for_everyone(db)


def test_binary_quantisation_fills_the_limit(db: Database) -> None:
    bits = "(binary_quantize(embedding)::bit(6))"
    add_chunks(db, f"USING hnsw ({bits} bit_hamming_ops)")
    for user in READERS:
        with db.acting(user) as c:
            found = c.sql(f"SELECT {bits} <~> '011010', id FROM chunks ORDER BY 1 LIMIT 9")
        assert len({id for _, id in found} & set(ranking(db, user, DISTANCE))) == len(found) == 9
        assert found == sorted(found, key=lambda row: row[0])


def test_partitions_through_their_parent_and_by_name(db: Database) -> None:
    db.owner.sql(f"""
        CREATE TABLE chunks ({COLUMNS}) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF chunks FOR VALUES FROM (0) TO (3000);
        CREATE TABLE late (embedding vector(6), topic int, collection_id text, id int NOT NULL);
        ALTER TABLE chunks ATTACH PARTITION late FOR VALUES FROM (3000) TO (9000);
        CREATE TABLE vacant PARTITION OF chunks DEFAULT
    """)
    fill(db, "chunks", 6000)
    db.owner.sql(f"CREATE INDEX ON chunks {HNSW}; CREATE INDEX ON chunks (collection_id); ANALYZE chunks")
    db.owner.sql("SELECT cc_protect('chunks')")
    assert_full_for_everyone(db)
    assert_full_for_everyone(db, "late")


def test_a_table_that_follows_another(db: Database) -> None:
    db.owner.sql(f"""
        CREATE TABLE shelves (name text PRIMARY KEY); CREATE TABLE chunks ({COLUMNS})
    """)
    db.sql("INSERT INTO shelves SELECT 'c' || i FROM generate_series(0, 399) i")
    fill(db, "chunks", 4000)
    db.owner.sql(f"""
        CREATE INDEX ON chunks {HNSW}; CREATE INDEX ON chunks (collection_id); ANALYZE chunks, shelves;
        SELECT cc_protect('shelves', collection => 'name');
        SELECT cc_protect_by('chunks', 'shelves', '{{collection_id}}')
    """)
    assert_full_for_everyone(db)


@pytest.mark.parametrize(
    "policies",
    [
        ["USING (cc_can_read(chunks))"],
        ["USING (true)", "AS RESTRICTIVE USING (cc_can_read(chunks))"],
        ["USING (id > 0 AND cc_can_read(chunks))"],
        ["USING (id < 0 OR cc_can_read(chunks))"],
        ["USING (cc_can_read(chunks))", "USING (id < 0)"],
    ],
    ids=["alone", "restrictive", "and", "or", "beside another"],
)
def test_a_hand_written_policy(db: Database, policies: list[str]) -> None:
    db.owner.sql(f"CREATE TABLE chunks ({COLUMNS})")
    fill(db, "chunks", 4000)
    db.owner.sql(
        f"CREATE INDEX ON chunks {HNSW}; ANALYZE chunks; ALTER TABLE chunks ENABLE ROW LEVEL SECURITY"
    )
    db.operator.sql("SELECT cc_accept_finding('policy_widens', 'mine_1 ON public.chunks', 'It adds no row.')")
    for number, policy in enumerate(policies):
        db.owner.sql(f"CREATE POLICY mine_{number} ON chunks {policy}")
    assert_full_for_everyone(db)


def test_a_table_that_was_never_analysed(db: Database) -> None:
    db.owner.sql(f"""
        CREATE TABLE chunks ({COLUMNS}) WITH (autovacuum_enabled = off);
        CREATE INDEX ON chunks {HNSW}; SELECT cc_protect('chunks')
    """)
    fill(db, "chunks", 3200)
    assert_full_for_everyone(db)


def test_a_security_invoker_view(db: Database) -> None:
    add_chunks(db, HNSW)
    db.owner.sql("CREATE VIEW shown WITH (security_invoker) AS SELECT id, embedding FROM chunks")
    assert_full_for_everyone(db, "shown")


def test_rows_with_no_embedding_come_last(db: Database) -> None:
    add_chunks(db, HNSW)
    db.sql("UPDATE chunks SET embedding = NULL WHERE id > 12; ANALYZE chunks")
    with db.acting("wide") as c:
        found = c.column(f"SELECT id FROM chunks ORDER BY {DISTANCE} LIMIT 10")
    assert found[:6] == ranking(db, "wide", DISTANCE)[:6]
    assert len({id for id in found[6:] if id > 12 and id % 2 == 0}) == 4


def test_dead_rows_around_the_query_do_not_shorten_the_answer(db: Database) -> None:
    add_chunks(db, HNSW)
    db.sql(f"DELETE FROM chunks WHERE {DISTANCE} < 0.7 AND mod(id, 400) > 0")
    assert_full_for_everyone(db)


def test_an_update_of_the_nearest_rows(db: Database) -> None:
    add_chunks(db, HNSW)
    with db.acting("tenth") as c:
        changed = c.column(f"""
            UPDATE chunks SET topic = -1 WHERE id IN (SELECT id FROM chunks ORDER BY {DISTANCE} LIMIT 10)
            RETURNING id
        """)
    ranked = ranking(db, "tenth", DISTANCE)
    assert_best(sorted(changed, key=ranked.index), ranked, 10)


@pytest.mark.parametrize(
    ("change", "stays"), [("topic = 50", True), ("topic = -1", False), ("collection_id = 'c1'", False)]
)
def test_for_update_checks_a_row_again_after_waiting_for_it(db: Database, change: str, stays: bool) -> None:
    add_chunks(db, HNSW)
    query = f"SELECT id, topic FROM chunks WHERE topic >= 0 ORDER BY {DISTANCE} LIMIT 5 FOR UPDATE"
    reader, writer = db.app, db.connect()
    with reader.acting("wide"):
        assert NEAREST in reader.plan(query)
        (nearest, _), *_ = reader.sql(query)
    with reader.acting("wide"), ThreadPoolExecutor(1) as pool:
        with writer.transaction():
            writer.sql(f"UPDATE chunks SET {change} WHERE id = {nearest}")
            waiting = pool.submit(reader.sql, query)
            wait_until(lambda: db.value("SELECT pg_blocking_pids(%s)", reader.pid), "the search to wait")
        found = dict(waiting.result())
    assert found.get(nearest) == (50 if stays else None)
    assert len(found) == 5 and all(id % 2 == 0 for id in found)


def test_a_revoke_holds_for_a_prepared_search(db: Database) -> None:
    add_chunks(db, HNSW)
    db.app.sql(f"PREPARE best AS SELECT collection_id FROM chunks ORDER BY {DISTANCE} LIMIT 10")
    with db.app.acting("wide") as c:
        nearest = c.column("EXECUTE best")[0]
        db.operator.sql("SELECT cc_revoke(%s, 'user:wide')", f"collection:{nearest}")
        found = c.column("EXECUTE best")
    assert len(found) == 10 and nearest not in found
