"""Seeded mixes of tables, conditions, query shapes and planner settings, against an unprotected copy."""

import random
from collections import Counter
from collections.abc import Iterator

import pytest

from harness import Cluster, Database
from search.corpus import COLUMNS, HNSW, NEAREST, OPEN, READERS, STEP, add_readers, fill

pytestmark = pytest.mark.pgvector

ROWS = 6000
WORDS = "words tsvector GENERATED ALWAYS AS (to_tsvector('simple', 'w' || id % 50 || ' t' || topic)) STORED"
INDEXES = ["(collection_id)", "(id)", "(topic)", "USING gin (words)"]
TABLES = {
    "plain": [HNSW],
    "parted": [HNSW],
    "follower": [HNSW],
    "listed": ["USING ivfflat (embedding vector_l2_ops) WITH (lists = 10)"],
    "partial": [HNSW, f"{HNSW} WHERE topic < 3", "(collection_id) WHERE topic = 2"],
}
CONDITIONS = [
    "true",
    "(SELECT true)",
    "now() > '2000-01-01'",
    "now() < '2000-01-01'",
    "c.topic = 2",
    "c.topic < 3",
    "c.topic = (SELECT 2)",
    "c.topic IN (SELECT topic FROM o)",
    "c.topic NOT IN (SELECT topic FROM o)",
    "c.id < 3000",
    "c.id IN (400, 800, 2, 3, 10)",
    "c.id < 100 OR c.topic = 4",
    "c.id < 50 OR EXISTS (SELECT FROM o WHERE o.topic = c.topic)",
    "c.collection_id IN ('c0', 'c10', 'c3')",
    "c.words @@ 'w0'",
    "c.words @@ 'w0' OR c.id = 10",
    "c.words @@ (SELECT words FROM o WHERE n = 1)",
    "cc_match(c.words, 'w10 | t3')",
]
LINKS = [
    "true",
    "o.n > 1",
    "c.topic = o.topic",
    "c.id > o.n * 1000",
    "c.collection_id = 'c' || o.n * 10",
    "c.words @@ o.words",
    "cc_match(c.words, o.words)",
]
BEST = f"ORDER BY c.embedding <-> '{OPEN}' LIMIT 10"
EACH = "FROM {table} c WHERE {where} AND {link}"
NEAR = "ORDER BY c.embedding <-> o.v"
QUERIES = [
    f"SELECT c.id, c::text FROM {{table}} c WHERE {{where}} {BEST} OFFSET 3",
    f"SELECT c.id FROM {{table}} c WHERE {{where}} {BEST} FOR UPDATE",
    f"SELECT c.id FROM {{table}} c JOIN o ON {{link}} WHERE {{where}} {BEST}",
    f"SELECT c.id FROM {{table}} c LEFT JOIN o ON {{link}} WHERE {{where}} {BEST}",
    f"SELECT c.id, k FROM o, LATERAL (SELECT c.*, o.n + c.id AS k {EACH}) c {BEST}",
    f"SELECT b.* FROM o LEFT JOIN LATERAL (SELECT c.id, o.n {EACH} {NEAR} LIMIT 4) b ON true",
    f"SELECT (SELECT c.id {EACH} {NEAR} LIMIT 1) FROM o",
    "SELECT c.id FROM {table} c WHERE {where}",
    "SELECT c.id FROM {table} c WHERE {where} ORDER BY c.collection_id, c.id LIMIT 20",
    "SELECT c.id FROM {table} c JOIN o ON {link} WHERE {where}",
    "SELECT c.id FROM {table} c JOIN {table} d USING (id) WHERE {where}",
    "SELECT min(c.id), max(c.collection_id) FROM {table} c WHERE {where}",
    f"SELECT b.* FROM o LEFT JOIN LATERAL (SELECT c.id, o.n {EACH}) b ON true",
]
PARALLEL = ["parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"]
SETTINGS = [
    *({f"enable_{step}": "off"} for step in ("sort", "seqscan", "bitmapscan", "hashjoin", "nestloop")),
    {"random_page_cost": "1"},
    {"work_mem": "64"},
    dict.fromkeys(PARALLEL, "0"),
]


@pytest.fixture(scope="module")
def tables() -> Iterator[Database]:
    with Cluster() as cluster:
        db = cluster.database()
        add_readers(db)
        for table, indexes in TABLES.items():
            partitioning = "PARTITION BY LIST (topic)" * (table == "parted")
            db.owner.sql(f"CREATE TABLE {table} ({COLUMNS}, {WORDS}) {partitioning}")
            if partitioning:
                db.owner.sql("CREATE TABLE low PARTITION OF parted FOR VALUES IN (0, 1, 2)")
                db.owner.sql("CREATE TABLE high PARTITION OF parted DEFAULT")
            fill(db, table, ROWS)
            for index in [*indexes, *INDEXES]:
                db.sql(f"CREATE INDEX ON {table} {index}")
        db.sql("CREATE TABLE unprotected AS TABLE plain; ALTER TABLE plain ADD PRIMARY KEY (id)")
        for table in TABLES:
            db.owner.sql(
                f"SELECT cc_protect_by('{table}', 'plain', '{{id}}')"
                if table == "follower"
                else f"SELECT cc_protect('{table}')"
            )
        db.sql(f"""
            CREATE TABLE o AS SELECT n, n AS topic, ('w' || n * 10)::tsquery AS words, '{OPEN}'::vector AS v
            FROM generate_series(0, 3) n;
            GRANT SELECT ON o TO PUBLIC; ANALYZE
        """)
        yield db


@pytest.mark.parametrize("seed", range(4))
def test_a_query_gives_the_readers_rows_and_a_search_as_many(tables: Database, seed: int) -> None:
    chance, seen = random.Random(seed), Counter[str]()
    for _ in range(150):
        user, table, query = chance.choice(READERS), chance.choice(list(TABLES)), chance.choice(QUERIES)
        where = " AND ".join(f"({one})" for one in chance.sample(CONDITIONS, chance.randint(1, 2)))
        parts = {"where": where, "link": chance.choice(LINKS)}
        settings = {name: value for some in chance.sample(SETTINGS, 2) for name, value in some.items()}
        visible = f"(SELECT * FROM unprotected WHERE mod(id, {STEP[user]}) = 0)"
        expected = tables.sql(query.format(table=visible, **parts))
        query = query.format(table=table, **parts)
        with tables.acting(user) as c:
            c.sql("; ".join(f"SET LOCAL {name} = {to}" for name, to in {"jit": "off", **settings}.items()))
            plan, found = c.plan(query), c.sql(query)
        seen.update(step for step in (NEAREST, "cc.candidates", "_words_idx") if step in plan)
        case = (user, settings, query)
        if "<->" in query:
            assert len(found) == len(expected), case
            assert all(id is None or id % STEP[user] == 0 for id, *_ in found), case
        else:
            assert Counter(found) == Counter(expected), case
    assert len(seen) == 3
