"""`ORDER BY distance LIMIT k` gives min(k, visible) rows, whatever surrounds it."""

import pytest

from harness import Database
from search.corpus import CROWDED, NEAREST, OPEN, READERS, assert_best, executed, ranking
from support.ddl import anonymous

pytestmark = pytest.mark.pgvector

DISTANCE = f"embedding <-> '{OPEN}'"
SEARCH = f"SELECT id FROM chunks ORDER BY {DISTANCE}"
SETTINGS = "SELECT name, setting, source FROM pg_settings WHERE name ~ '^(hnsw|ivfflat)[.]' ORDER BY 1"

every_reader = pytest.mark.parametrize("user", READERS)
every_table = pytest.mark.parametrize("table", ["chunks", "listed", "unindexed"])


@every_table
@pytest.mark.parametrize("point", [OPEN, CROWDED])
def test_a_reader_of_fifty_rows_gets_their_true_ten(library: Database, table: str, point: str) -> None:
    distance = f"embedding <-> '{point}'"
    with library.acting("narrow") as c:
        c.sql("SET LOCAL hnsw.max_scan_tuples = 1")
        found = c.column(f"SELECT id FROM {table} ORDER BY {distance} LIMIT 10")
    assert found == ranking(library, "narrow", distance, table)[:10]


@every_table
@pytest.mark.parametrize("user", ["tenth", "wide"])
def test_hidden_rows_that_crowd_the_query_do_not_shorten_the_answer(
    library: Database, table: str, user: str
) -> None:
    distance = f"embedding <-> '{CROWDED}'"
    with library.acting(user) as c:
        c.sql("SET LOCAL hnsw.max_scan_tuples = 1")
        found = c.column(f"SELECT id FROM {table} ORDER BY {distance} LIMIT 10")
    assert_best(found, ranking(library, user, distance, table), 10)


@every_table
def test_a_wide_reader_searches_only_the_vector_index(library: Database, table: str) -> None:
    query = f"SELECT id FROM {table} ORDER BY {DISTANCE} LIMIT 10"
    with library.acting("wide") as c:
        plan, found = executed(c, query), c.column(query)
    assert NEAREST in plan and f"{table}_embedding_idx" in plan
    assert "Seq Scan" not in plan and "Bitmap" not in plan
    assert_best(found, ranking(library, "wide", DISTANCE, table), 10)


def test_a_narrow_reader_searches_only_the_bound_columns_index(library: Database) -> None:
    with library.acting("narrow") as c:
        plan = executed(c, f"{SEARCH} LIMIT 10")
    assert "chunks_collection_id_idx" in plan
    assert "Seq Scan" not in plan and "chunks_embedding_idx" not in plan


@every_table
def test_no_grant_and_no_identity_find_nothing(library: Database, table: str) -> None:
    query = f"SELECT id FROM {table} ORDER BY {DISTANCE} LIMIT 10"
    with library.acting("nobody") as c:
        assert c.column(query) == []
    assert anonymous(library.app).sql(query) == []


@every_reader
@pytest.mark.parametrize("k", [0, 1, 51, 300, 1500])
def test_any_limit_is_filled(library: Database, user: str, k: int) -> None:
    with library.acting(user) as c:
        found = c.column(f"{SEARCH} LIMIT {k}")
    assert_best(found, ranking(library, user, DISTANCE), k)


@every_reader
@pytest.mark.parametrize("limit", ["", "LIMIT ALL", "LIMIT NULL", "LIMIT 9223372036854775807"])
def test_without_a_limit_every_visible_row_comes_in_order(library: Database, user: str, limit: str) -> None:
    with library.acting(user) as c:
        found = c.sql(f"SELECT {DISTANCE}, id FROM chunks ORDER BY 1 {limit}")
    assert sorted(id for _, id in found) == sorted(ranking(library, user, DISTANCE))
    assert found == sorted(found, key=lambda row: row[0])


@every_reader
@pytest.mark.parametrize("table", ["chunks", "listed"])
@pytest.mark.parametrize("where", ["topic = 3", "id < 2000", "md5(id::text) < '04'", f"{DISTANCE} > 0.8"])
def test_further_conditions_still_fill_the_limit(
    library: Database, user: str, table: str, where: str
) -> None:
    with library.acting(user) as c:
        found = c.column(f"SELECT id FROM {table} WHERE {where} ORDER BY {DISTANCE} LIMIT 10")
    assert_best(found, ranking(library, user, DISTANCE, table, where), 10, recall=0.5)


@every_reader
def test_an_offset_page_is_full(library: Database, user: str) -> None:
    with library.acting(user) as c:
        found = c.column(f"{SEARCH} LIMIT 10 OFFSET 35")
    assert_best(found, ranking(library, user, DISTANCE)[35:], 10, recall=0.5)


@every_reader
@pytest.mark.parametrize(
    "query",
    [
        f"SELECT id FROM ({SEARCH} LIMIT 25) best",
        f"SELECT id FROM ({SEARCH}) ranked LIMIT 25",
        f"WITH best AS MATERIALIZED ({SEARCH} LIMIT 25) SELECT id FROM best",
        f"WITH ranked AS MATERIALIZED ({SEARCH}) SELECT id FROM ranked LIMIT 25",
        f"SELECT unnest(ARRAY({SEARCH} LIMIT 25))",
        f"{SEARCH} LIMIT (SELECT 25)",
        f"{SEARCH} FETCH FIRST 25 ROWS WITH TIES",
        f"{SEARCH}, id LIMIT 25",
        f"SELECT id FROM chunks ORDER BY embedding <-> (SELECT '{OPEN}'::vector) LIMIT 25",
        f"SELECT id FROM (SELECT id, rank() OVER (ORDER BY {DISTANCE}) FROM chunks) r WHERE rank <= 25",
        f"SELECT id FROM chunks JOIN generate_series(0, 6) topic USING (topic) ORDER BY {DISTANCE} LIMIT 25",
        f"SELECT id FROM chunks JOIN (SELECT id FROM listed) l USING (id) ORDER BY {DISTANCE} LIMIT 25",
    ],
    ids=range(12),
)
def test_a_search_inside_a_larger_query_is_full(library: Database, user: str, query: str) -> None:
    with library.acting(user) as c:
        found = c.column(query)
    assert_best(found, ranking(library, user, DISTANCE), 25)


@every_reader
def test_a_join_that_drops_most_rows_still_fills_the_limit(library: Database, user: str) -> None:
    kept = "(SELECT id FROM listed WHERE md5(id::text) < '08') kept"
    with library.acting(user) as c:
        c.sql("SET LOCAL enable_sort = off")
        query = f"SELECT id FROM chunks JOIN {kept} USING (id) ORDER BY {DISTANCE} LIMIT 10"
        assert NEAREST in c.plan(query)
        found = c.column(query)
    assert_best(found, ranking(library, user, DISTANCE, where="md5(id::text) < '08'"), 10)


@every_reader
def test_a_lateral_search_starts_afresh_for_each_outer_row(library: Database, user: str) -> None:
    questions = [(OPEN, 1), (CROWDED, 2), (OPEN, 3)]
    values = ", ".join(f"('{point}'::vector, {topic})" for point, topic in questions)
    with library.acting(user) as c:
        found = c.sql(f"""
            SELECT q.topic, best.id FROM (VALUES {values}) q (point, topic), LATERAL (
                SELECT id FROM chunks WHERE topic = q.topic ORDER BY embedding <-> q.point LIMIT 5
            ) best
        """)
    for point, topic in questions:
        ranked = ranking(library, user, f"embedding <-> '{point}'", where=f"topic = {topic}")
        assert_best([id for asked, id in found if asked == topic], ranked, 5, recall=0.6)


@every_reader
def test_every_column_comes_from_the_row_that_was_found(library: Database, user: str) -> None:
    columns = f"id, ctid, xmin, tableoid, chunks::text, {DISTANCE}"
    with library.acting(user) as c:
        found = c.sql(f"SELECT {columns} FROM chunks ORDER BY {DISTANCE} LIMIT 5")
    assert len(found) == 5
    assert found == [library.row(f"SELECT {columns} FROM chunks WHERE id = {row[0]}") for row in found]


@every_reader
def test_a_null_query_vector_still_gives_k_visible_rows(library: Database, user: str) -> None:
    with library.acting(user) as c:
        found = c.column("SELECT id FROM chunks ORDER BY embedding <-> (SELECT NULL::vector) LIMIT 10")
    assert len(set(found) & set(ranking(library, user, DISTANCE))) == len(found) == 10


@every_reader
def test_a_cursor_reaches_every_visible_row_once(library: Database, user: str) -> None:
    with library.acting(user) as c:
        c.sql(f"DECLARE best CURSOR FOR {SEARCH}")
        first, rest = c.column("FETCH 10 best"), c.column("FETCH ALL best")
    ranked = ranking(library, user, DISTANCE)
    assert_best(first, ranked, 10)
    assert sorted(first + rest) == sorted(ranked)


@every_reader
def test_a_scrolling_cursor_goes_back_over_the_same_rows(library: Database, user: str) -> None:
    with library.acting(user) as c:
        c.sql(f"DECLARE best SCROLL CURSOR FOR {SEARCH} LIMIT 20")
        forward, backward = c.column("FETCH ALL best"), c.column("FETCH BACKWARD ALL best")
    assert_best(forward, ranking(library, user, DISTANCE), 20)
    assert backward == forward[::-1]


@every_table
@pytest.mark.parametrize("first", ["wide", "narrow", "nobody"])
def test_one_generic_plan_serves_every_reader(library: Database, table: str, first: str) -> None:
    app = library.app
    app.sql("SET plan_cache_mode = force_generic_plan")
    app.sql(f"PREPARE best (vector, int) AS SELECT id FROM {table} ORDER BY embedding <-> $1 LIMIT $2")
    with app.acting(first):
        app.sql(f"EXECUTE best ('{OPEN}', 10)")
    for user, k in [("narrow", 10), ("wide", 10), ("tenth", 60), ("narrow", 60)]:
        with app.acting(user):
            found = app.column(f"EXECUTE best ('{OPEN}', {k})")
        assert_best(found, ranking(library, user, DISTANCE, table), k)
    with app.acting("wide"):
        assert f"{table}_embedding_idx" in executed(app, f"EXECUTE best ('{OPEN}', 10)")


@pytest.mark.parametrize("table", ["chunks", "listed"])
def test_pgvectors_settings_are_left_as_they_were(library: Database, table: str) -> None:
    with library.acting("wide") as c:
        c.sql(f"SELECT '{OPEN}'::vector; SET LOCAL hnsw.ef_search = 17")
        before = c.sql(SETTINGS)
        c.sql(f"DECLARE best CURSOR FOR SELECT id FROM {table} ORDER BY embedding <-> '{CROWDED}' LIMIT 50")
        assert len(c.sql("FETCH 5 best")) == 5
        assert c.sql(SETTINGS) == before != []


def test_pgvectors_settings_survive_a_search_that_fails(library: Database) -> None:
    with library.acting("wide") as c:
        c.sql(f"SELECT '{OPEN}'::vector; SET LOCAL hnsw.ef_search = 17")
        c.sql(f"""
            DO $$ BEGIN
                PERFORM id FROM chunks WHERE 1 / (topic - 3) < 5 ORDER BY {DISTANCE} LIMIT 50;
                RAISE 'the search did not fail';
            EXCEPTION WHEN division_by_zero THEN END $$
        """)
        assert c.value("SHOW hnsw.ef_search") == "17"


@every_reader
def test_search_needs_no_bitmap_scans(library: Database, user: str) -> None:
    with library.acting(user) as c:
        c.sql("SET LOCAL enable_bitmapscan = off")
        plan, found = executed(c, f"{SEARCH} LIMIT 10"), c.column(f"{SEARCH} LIMIT 10")
    assert_best(found, ranking(library, user, DISTANCE), 10)
    assert "Seq Scan" not in plan


@every_reader
def test_turning_index_scans_off_gives_an_exact_search(library: Database, user: str) -> None:
    with library.acting(user) as c:
        c.sql("SET LOCAL enable_indexscan = off")
        plan, found = executed(c, f"{SEARCH} LIMIT 10"), c.column(f"{SEARCH} LIMIT 10")
    assert "chunks_embedding_idx" not in plan
    assert found == ranking(library, user, DISTANCE)[:10]
