"""A search is full in queries that reshape its plan: gates, subplans, locks and lateral references."""

import pytest

from harness import Database
from search.corpus import HNSW, NEAREST, OPEN, READERS, add_chunks, add_readers, assert_best, ranking

pytestmark = pytest.mark.pgvector

DISTANCE = f"embedding <-> '{OPEN}'"
BEST = f"ORDER BY {DISTANCE} LIMIT 10"

# Each keeps every row.
CONDITIONS = [
    "now() > '2000-01-01'",
    "current_setting('server_version') <> '' AND topic >= 0",
    "EXISTS (SELECT FROM listed)",
    "(SELECT count(*) FROM listed) >= 0",
    "topic >= (SELECT min(topic) FROM listed)",
    "topic NOT IN (SELECT generate_series(10, 20))",
    "(topic < 0 OR topic IN (SELECT generate_series(0, 6)))",
    "(topic < 0 OR EXISTS (SELECT FROM listed l WHERE l.id = chunks.id))",
    "(SELECT l.topic FROM listed l WHERE l.id = chunks.id) = topic",
    "random() < 2",
    "chunks IS NOT NULL",
    "tableoid = 'chunks'::regclass AND ctid <> '(0,0)'",
    "cc_can_read(chunks)",
]
QUERIES = [
    *(f"SELECT id FROM chunks WHERE {condition} {BEST}" for condition in CONDITIONS),
    f"SELECT id FROM (VALUES (1), (2)) v (n), LATERAL (SELECT id FROM chunks WHERE n = 2 {BEST}) best",
    f"SELECT id FROM generate_series(1, 2) n, LATERAL (SELECT id, n m FROM chunks WHERE n = 2 {BEST}) best",
    f"SELECT id, generate_series(1, 1) FROM chunks {BEST}",
    f"SELECT id, (SELECT count(*) FROM listed l WHERE l.id = chunks.id) FROM chunks {BEST}",
    f"SELECT id, random(), 1 - ({DISTANCE}) FROM chunks {BEST}",
    f"SELECT id FROM chunks {BEST} FOR UPDATE",
    f"SELECT id FROM chunks WHERE now() > '2000-01-01' {BEST} FOR SHARE SKIP LOCKED",
    f"SELECT DISTINCT ON ({DISTANCE}) id FROM chunks {BEST}",
    f"SELECT min(id) FROM chunks GROUP BY {DISTANCE} {BEST}",
    f"SELECT id, one FROM chunks LEFT JOIN (SELECT id, 1 AS one FROM listed) l USING (id) {BEST}",
    f"SELECT id FROM (SELECT id, coalesce(topic, 0) t, embedding FROM chunks) c"
    f" JOIN generate_series(0, 6) t USING (t) WHERE now() > '2000-01-01' {BEST}",
    "SELECT id FROM (SELECT *, true AS low FROM chunks UNION ALL SELECT *, false FROM chunks) u"
    f" WHERE (topic < 3) = low AND now() > '2000-01-01' {BEST}",
    f"SELECT id FROM chunks WHERE id IN (SELECT id FROM chunks {BEST}) {BEST}",
    f"SELECT c.id FROM (SELECT '{OPEN}'::vector AS point OFFSET 0) q,"
    " LATERAL (SELECT id, point FROM chunks ORDER BY embedding <-> point LIMIT 10) c",
    f"WITH q AS MATERIALIZED (SELECT '{OPEN}'::vector AS point)"
    " SELECT id FROM chunks ORDER BY embedding <-> (SELECT point FROM q) LIMIT 10",
    f"SELECT id FROM chunks ORDER BY '{OPEN}' <-> embedding LIMIT 10",
]


@pytest.mark.parametrize("query", QUERIES, ids=range(len(QUERIES)))
def test_the_answer_is_full_for_every_reader(library: Database, query: str) -> None:
    for user in READERS:
        with library.acting(user) as c:
            c.sql("SET LOCAL enable_sort = off; SET LOCAL jit = off")
            assert NEAREST in c.plan(query)
            found = [id for id, *_ in c.sql(query)]
        assert_best(found, ranking(library, user, DISTANCE), 10)


def test_a_parameter_that_switches_the_search_off_is_obeyed(library: Database) -> None:
    with library.acting("wide") as c:
        c.sql("SET LOCAL plan_cache_mode = force_generic_plan")
        c.sql(f"PREPARE best (boolean) AS SELECT id FROM chunks WHERE $1 {BEST}")
        assert NEAREST in c.plan("EXECUTE best (true)")
        assert [len(c.column(f"EXECUTE best ({on})")) for on in ("true", "false", "true")] == [10, 0, 10]


def test_another_policy_that_ignores_the_row_still_holds(db: Database) -> None:
    add_readers(db)
    add_chunks(db, HNSW)
    db.owner.sql("CREATE POLICY hours ON chunks AS RESTRICTIVE USING (current_setting('app.open')::boolean)")
    query = f"SELECT id FROM chunks {BEST}"
    for is_open, count in [("true", 10), ("false", 0)]:
        with db.acting("wide") as c:
            c.sql(f"SET LOCAL app.open = {is_open}")
            assert NEAREST in c.plan(query)
            assert len(c.column(query)) == count
