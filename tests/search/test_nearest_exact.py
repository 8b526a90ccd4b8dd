"""Only the first rows of an order are searched approximately. A query that needs more gets them all."""

import pytest

from harness import Database
from search.corpus import add_readers

pytestmark = pytest.mark.pgvector

DISTANCE = "embedding <-> q"
ORDERED = f"SELECT id, {DISTANCE} AS distance FROM {{table}} ORDER BY 2"
QUERIES = [
    f"SELECT min({DISTANCE}) FROM {{table}}",
    f"SELECT min({DISTANCE}) FROM {{table}} LIMIT 1",
    f"SELECT array_agg({DISTANCE} ORDER BY {DISTANCE}) FROM {{table}} LIMIT 1",
    f"SELECT count(*) OVER () FROM {{table}} ORDER BY {DISTANCE} LIMIT 1",
    f"SELECT lead({DISTANCE}, 500) OVER (ORDER BY {DISTANCE}) FROM {{table}} LIMIT 1",
    f"SELECT rank() OVER (ORDER BY {DISTANCE}) FROM {{table}} ORDER BY id LIMIT 1",
    f"SELECT count(*) OVER () FROM ({ORDERED}) s LIMIT 1",
    f"SELECT count(*) FROM generate_series(1, 12000) n"
    f" WHERE n < 0 OR n IN (SELECT id FROM ({ORDERED}) s) LIMIT 1",
    f"SELECT ARRAY(SELECT distance FROM ({ORDERED}) s LIMIT nullif(n, n))",
    f"SELECT EXISTS ({ORDERED} OFFSET 5999) LIMIT 1",
    f"SELECT ARRAY(SELECT {DISTANCE} FROM {{table}} ORDER BY 1 LIMIT ALL) LIMIT 1",
    f"SELECT ARRAY(SELECT {DISTANCE} FROM {{table}} ORDER BY 1 LIMIT nullif(n, n))",
]


@pytest.mark.parametrize(
    "index",
    [
        "hnsw (embedding vector_l2_ops) WITH (m = 2, ef_construction = 4)",
        "cc_nearest (embedding cc_l2_ops, collection_id)",
    ],
    ids=["hnsw", "cc_nearest"],
)
def test_a_query_that_is_no_top_k_is_exact(db: Database, index: str) -> None:
    add_readers(db)
    vector = "ARRAY(SELECT random() - 0.5 + 0 * n FROM generate_series(1, 32))::vector(32)"
    db.owner.sql(f"""
        SELECT setseed(0.25);
        CREATE TABLE chunks AS SELECT n AS id, 'c' || n % 2 AS collection_id, {vector} AS embedding
        FROM generate_series(1, 12000) n;
        CREATE TABLE visible AS SELECT * FROM chunks WHERE id % 2 = 0;
        CREATE TABLE questions AS SELECT n, {vector} AS q FROM generate_series(1, 4) n;
        CREATE INDEX ON chunks USING {index};
        ANALYZE chunks;
        SELECT cc_protect('chunks')
    """)
    with db.acting("wide") as c:
        c.sql("SET LOCAL enable_sort = off; SET LOCAL jit = off")
        for query in QUERIES:
            each = f"SELECT ({query}) FROM questions"
            assert c.column(each.format(table="chunks")) == c.column(each.format(table="visible")), query
        several = "SELECT id FROM {} ORDER BY embedding <-> unnest(ARRAY(SELECT q FROM questions)) LIMIT 3"
        assert c.column(several.format("chunks")) == c.column(several.format("visible"))
        ranked = f"SELECT row_number() OVER (ORDER BY {DISTANCE}) FROM chunks ORDER BY {DISTANCE} LIMIT 1"
        assert "Nearest Permitted" in c.plan(f"SELECT ({ranked}) FROM questions")
