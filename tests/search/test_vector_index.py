"""Searching a cc_nearest index: each type and distance, and each kind of query."""

import pytest

from harness import Cluster, Database, fails
from search.coded import DIMENSIONS, INDEX, add_chunks, assert_searches, fetched, fill, nodes, vectors
from search.corpus import HNSW, NEAREST, add_readers, assert_best, ranking
from support.ddl import anonymous

POINT = vectors(1, seed=10**6)[0]
DISTANCE = f"embedding <-> '{POINT}'"
QUERY = f"SELECT id FROM chunks ORDER BY {DISTANCE} LIMIT 10"

needs_pgvector = pytest.mark.pgvector
once = pytest.mark.newest_only


@pytest.fixture
def indexed(db: Database) -> Database:
    add_readers(db)
    add_chunks(db)
    db.owner.sql(INDEX)
    return db


def test_the_extension_has_the_index_with_or_without_pgvector(cluster: Cluster) -> None:
    db = cluster.database(extension=False)
    db.sql("CREATE SCHEMA own; CREATE EXTENSION chunk_clearance SCHEMA own; CREATE TABLE t (a text, b int)")
    with fails("42804", "must be a vector or a halfvec, not text"):
        db.sql("CREATE INDEX ON t USING cc_nearest (a own.cc_l2_ops, b)")
    if db.server.installation.has_extension("vector"):
        db.sql("CREATE SCHEMA late; CREATE EXTENSION vector SCHEMA late; ALTER TABLE t ADD v late.vector(3)")
        db.sql(
            "CREATE INDEX ON t USING cc_nearest (v own.cc_l2_ops, b); INSERT INTO t VALUES ('', 1, '[1,2,3]')"
        )


@needs_pgvector
def test_an_index_that_cannot_work_is_refused(db: Database) -> None:
    db.sql("CREATE TABLE t (loose vector, long vector(4097), fine vector(3), fact text)")
    for state, message, columns in [
        ("22023", "must declare its dimensions", "(loose cc_l2_ops)"),
        ("54000", "at most 4096 dimensions, not 4097", "(long cc_l2_ops)"),
        ("22023", "needs cc_cosine_ops", "(fine, fact)"),
        ("22023", "needs cc_cosine_ops", "(fine cc_l2_ops, fact cc_l2_ops)"),
        ("22023", "no storage parameters", "(fine cc_l2_ops) WITH (lists = 3)"),
    ]:
        with fails(state, message):
            db.sql(f"CREATE INDEX ON t USING cc_nearest {columns}")


@needs_pgvector
@pytest.mark.parametrize("of", ["vector", pytest.param("halfvec", marks=once)])
def test_each_type_and_distance(db: Database, of: str) -> None:
    add_readers(db)
    add_chunks(db, of=f"{of}({DIMENSIONS})")
    distances = {"cosine": "<=>", "l2": "<->", "ip": "<#>"}
    for name in distances:
        db.sql(f"CREATE INDEX by_{name} ON chunks USING cc_nearest (embedding cc_{name}_ops, collection_id)")
    for name, operator in distances.items():
        assert_searches(db, f"embedding {operator}", f"by_{name}")
    with db.acting("wide") as c:
        if db.server.installation.pgvector_version() >= (0, 7):
            assert NEAREST not in c.plan(QUERY.replace("<->", "<+>"))
        for order in ("DESC", "NULLS FIRST", f", embedding <-> '{vectors(1)[0]}'"):
            assert NEAREST not in c.plan(QUERY.replace("LIMIT", f"{order} LIMIT"))


@needs_pgvector
@once
@pytest.mark.parametrize("dimensions", [1, 700, 4096])
def test_any_number_of_dimensions(db: Database, dimensions: int) -> None:
    add_readers(db)
    db.owner.sql(f"CREATE TABLE chunks (id int, collection_id text, embedding vector({dimensions}))")
    # Embeddings fill few of their dimensions.
    row = f"""SELECT i, 'c' || i % 4, (array_fill(0::real, ARRAY[{max(0, dimensions - 6)}])
        || ARRAY(SELECT random()::real FROM generate_series(1, {min(6, dimensions)}) WHERE i > 0))::vector"""
    db.sql(f"SELECT setseed(0.1); INSERT INTO chunks {row} FROM generate_series(1, 400) i; {INDEX}")
    db.sql(f"INSERT INTO chunks {row} FROM generate_series(401, 560) i")
    db.owner.sql("ANALYZE chunks; SELECT cc_protect('chunks')")
    for like in (2, 556):
        distance = f"embedding <-> '{db.value(f'SELECT embedding::text FROM chunks WHERE id = {like}')}'"
        query = f"SELECT id FROM chunks ORDER BY {distance} LIMIT 5"
        with db.acting("wide") as c:
            assert_best(c.column(query), ranking(db, "wide", distance), 5, recall=0.8)
            assert fetched(c, query)[1] == 0


@needs_pgvector
@once
@pytest.mark.parametrize("is_built_first", [False, True])
def test_a_large_common_direction_costs_nothing(db: Database, is_built_first: bool) -> None:
    add_readers(db)
    add_chunks(db, rows=0 if is_built_first else 3000, common=30)
    distances = {"cosine": "<=>", "l2": "<->"}
    for name in distances:
        db.sql(f"CREATE INDEX by_{name} ON chunks USING cc_nearest (embedding cc_{name}_ops, collection_id)")
    if is_built_first:
        fill(db, 3000, common=30)
        db.sql("ANALYZE chunks")
    for name, operator in distances.items():
        assert_searches(db, f"embedding {operator}", f"by_{name}", common=30)
        query = f"SELECT id FROM chunks ORDER BY embedding {operator} '{vectors(1, common=30)[0]}' LIMIT 10"
        with db.acting("wide") as c:
            # Codes that were not centred would all be alike, and all 1,500 visible rows would be fetched.
            assert fetched(c, query, f"by_{name}")[0] < 150


@needs_pgvector
def test_a_grant_and_a_revoke_hold_at_once_and_write_nothing_to_the_index(indexed: Database) -> None:
    db, hidden = indexed, f"SELECT id FROM chunks WHERE id % 2 = 1 ORDER BY ({DISTANCE}) + 0 LIMIT 1"
    target = db.value(hidden)
    point = db.value("SELECT embedding::text FROM chunks WHERE id = %s", target)
    query = f"SELECT id FROM chunks ORDER BY embedding <-> (SELECT '{point}'::vector) LIMIT 10"
    contents = "CHECKPOINT; SELECT md5(pg_read_binary_file(pg_relation_filepath('coded')))"
    before = db.value(contents)
    for change, is_seen in [("SELECT", False), ("SELECT cc_allow", True), ("SELECT cc_deny", False)]:
        if change != "SELECT":
            db.operator.sql(f"{change}('collection:c{target % 400}', 'user:wide', 'viewer')")
        with db.acting("wide") as c:
            assert (target in c.column(query)) == is_seen
            assert fetched(c, query)[1] == 0
    assert db.value(contents) == before
    with db.acting("nobody") as c:
        assert c.column(QUERY) == []
    assert anonymous(db.app).sql(QUERY) == []


@needs_pgvector
def test_pages_that_a_reader_skipped_are_read_once_a_document_on_them_is_shared(db: Database) -> None:
    db.owner.sql(
        f"CREATE TABLE chunks (id int, collection_id text, topic int, embedding vector({DIMENSIONS}))"
    )
    fill(db, 4000)
    db.owner.sql("ALTER TABLE chunks RENAME collection_id TO document_id; UPDATE chunks SET document_id = id")
    db.owner.sql("SELECT cc_protect('chunks'); ANALYZE chunks")
    db.owner.sql(INDEX.replace("collection_id", "document_id"))
    documents = [{"id": str(n), "collection": "hers" if n % 7 < 2 else "other"} for n in range(1, 4001)]
    manifest = {
        "users": [{"id": "ana"}],
        "collections": [{"id": "hers"}, {"id": "other"}],
        "documents": documents,
    }
    db.operator.sql("SELECT FROM cc_apply(%s)", manifest)
    db.operator.sql("SELECT cc_allow('collection:hers', 'user:ana', 'viewer')")
    point = db.value("SELECT embedding::text FROM chunks WHERE id = 4")
    query = f"SELECT id FROM chunks ORDER BY embedding <-> '{point}' LIMIT 10"

    for change, is_found in [
        ("cc_create_document('new', 'other')", False),
        ("cc_allow('document:4', 'user:ana', 'viewer')", True),
        ("cc_revoke('document:4', 'user:ana')", False),
        ("cc_move('document:4', 'hers')", True),
    ]:
        with db.acting("ana") as c:
            fetched(c, query)
        db.operator.sql(f"SELECT {change}")
        with db.acting("ana") as c:
            found = c.column(query)
        assert (len(found), 4 in found) == (10, is_found), change


@needs_pgvector
def test_one_prepared_plan_serves_every_reader_and_query(indexed: Database) -> None:
    app = indexed.app
    app.sql("SET plan_cache_mode = force_generic_plan")
    app.sql("PREPARE search(vector, int) AS SELECT id FROM chunks ORDER BY embedding <-> $1 LIMIT $2")
    for user, point, k in zip(
        ["wide", "narrow", "tenth", "wide"], vectors(4, seed=5), [3, 10, 7, 25], strict=True
    ):
        with app.acting(user):
            query = f"EXECUTE search('{point}', {k})"
            assert_best(app.column(query), ranking(indexed, user, f"embedding <-> '{point}'"), k, recall=0.8)
            assert user != "wide" or fetched(app, query)[1] == 0
    with app.acting("wide"):
        assert len(app.column("EXECUTE search(NULL, 4)")) == 4
    with fails("22000", "different vector dimensions"), app.acting("wide"):
        app.sql("EXECUTE search('[1,2]', 4)")


@needs_pgvector
def test_further_conditions_still_give_all_the_rows(indexed: Database) -> None:
    # The first leaves out the query's own topic.
    for where in ["topic <> 1", "topic = 3", "mod(id, 50) = 0", "id + 0 < 12", "false"]:
        with indexed.acting("wide") as c:
            found = c.column(QUERY.replace("ORDER", f"WHERE {where} ORDER"))
        assert_best(found, ranking(indexed, "wide", DISTANCE, where=where), 10, recall=0.8)


@needs_pgvector
def test_only_a_leakproof_condition_is_tested_inside_the_index(indexed: Database) -> None:
    indexed.sql("""
        CREATE FUNCTION peek(text) RETURNS boolean IMMUTABLE COST 0.01 LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', $1; RETURN $1 < 'c3'; END $$;
        DELETE FROM chunks WHERE collection_id = 'c2'
    """)
    with indexed.acting("wide") as c:
        assert fetched(c, QUERY.replace("ORDER", "WHERE collection_id > 'c200' ORDER"))[1] == 0
        # Its answers are not kept for the next statement.
        assert_best(c.column(QUERY), ranking(indexed, "wide", DISTANCE), 10, recall=0.8)
        c.sql(QUERY.replace("ORDER", "WHERE peek(collection_id) ORDER"))
        seen = {notice.message for notice in c.notices}
    assert seen and seen <= {f"c{number}" for number in range(0, 400, 2)} - {"c2"}


@needs_pgvector
def test_other_shapes_of_query(indexed: Database) -> None:
    db, ranked = indexed, ranking(indexed, "wide", DISTANCE)
    db.owner.sql(
        "CREATE TABLE questions AS SELECT n, v::vector FROM unnest(%s::text[]) WITH ORDINALITY u(v, n)",
        vectors(3),
    )
    with db.acting("wide") as c:
        for query in [
            f"SELECT id FROM chunks ORDER BY '{POINT}' <-> embedding LIMIT 10",
            f"SELECT id FROM chunks ORDER BY {DISTANCE}, id LIMIT 10",
            f"{QUERY} FOR UPDATE",
        ]:
            assert_best(c.column(query), ranked, 10, recall=0.8)
            assert fetched(c, query)[0] > 0
        assert_best(c.column(f"{QUERY} OFFSET 5"), ranked[4:], 10, recall=0.7)
        # The filter above the search takes more rows than the LIMIT.
        more = f"""SELECT id FROM (SELECT id FROM chunks ORDER BY {DISTANCE} OFFSET 0) s
                   WHERE mod(id, 7) = 1 LIMIT 30"""
        assert_best(c.column(more), [id for id in ranked if id % 7 == 1], 30)
        lateral = """SELECT n, ARRAY(SELECT id FROM chunks WHERE collection_id > 'c' || n
                                     ORDER BY embedding <-> v LIMIT 5) FROM questions"""
        for (n, found), point in zip(c.sql(lateral), vectors(3), strict=True):
            expected = ranking(db, "wide", f"embedding <-> '{point}'", where=f"collection_id > 'c{n}'")
            assert_best(found, expected, 5, recall=0.8)
        assert fetched(c, lateral)[0] > 0
        assert c.column(f"SELECT id FROM chunks ORDER BY {DISTANCE}") == ranked
        for setting in ("enable_indexscan", "cc.enable_planner"):
            c.sql(f"SET LOCAL {setting} = off")
            assert "coded" not in c.plan(QUERY) and c.column(QUERY) == ranked[:10]
            c.sql(f"RESET {setting}")
    # With no check to ask, the index is not used.
    db.sql("SET enable_seqscan = off")
    assert "coded" not in db.plan(QUERY) + db.plan("SELECT count(*) FROM chunks WHERE collection_id IS NULL")


@needs_pgvector
@once
def test_rows_with_no_distance_come_last_and_huge_ones_are_found(db: Database) -> None:
    add_readers(db)
    add_chunks(db)
    zero, huge = str([0] * DIMENSIONS), str([1e30] * DIMENSIONS)
    odd = "INSERT INTO chunks VALUES (%s, 'c0', 0, %s), (%s + 400, 'c0', 0, NULL), (%s + 800, 'c0', 0, %s)"
    db.sql(odd, 4000, zero, 4000, 4000, huge)
    for name in ("cosine", "ip"):
        db.sql(f"CREATE INDEX by_{name} ON chunks USING cc_nearest (embedding cc_{name}_ops, collection_id)")
    db.sql(odd, 6000, zero, 6000, 6000, huge)
    ones = str([1] * DIMENSIONS)
    with db.acting("wide") as c:
        query = f"SELECT id FROM chunks ORDER BY embedding <#> '{ones}' LIMIT 2"
        assert sorted(c.column(query)) == [4800, 6800] and fetched(c, query, "by_ip")
        assert len(c.column(f"SELECT id FROM chunks ORDER BY embedding <=> '{zero}' LIMIT 10")) == 10
    with db.acting("narrow") as c:
        found = c.column(f"SELECT id FROM chunks ORDER BY embedding <=> '{POINT}' LIMIT 20")
    assert len(found) == 11 and set(found[-2:]) == {4400, 6400}


@needs_pgvector
@once
def test_the_cheapest_way_is_chosen_as_the_query_runs(indexed: Database) -> None:
    indexed.sql(f"CREATE INDEX graph ON chunks {HNSW}; CREATE INDEX narrow ON chunks (collection_id)")
    app = indexed.app
    app.sql(f"SET plan_cache_mode = force_generic_plan; PREPARE search AS {QUERY}")
    for user, index in [("wide", "coded"), ("narrow", "narrow")]:
        with app.acting(user):
            assert all(name in app.plan("EXECUTE search") for name in ("graph", "coded", "narrow"))
            assert {node["Index Name"] for node in nodes(app, "EXECUTE search") if "Index Name" in node} == {
                index
            }
