"""A cc_nearest index passes over hidden rows under each kind of binding, and the doctor asks for one."""

import pytest

from harness import Database
from search.coded import DIMENSIONS, INDEX, add_chunks, assert_searches, fetched, fill, vectors
from search.corpus import HNSW, add_readers, assert_best, ranking
from search.test_scan_plans import BINDINGS, UUID, WIDE, Bound, resource

pytestmark = pytest.mark.pgvector

DISTANCE = f"embedding <-> '{vectors(1, seed=10**6)[0]}'"
QUERY = f"SELECT id FROM chunks ORDER BY {DISTANCE} LIMIT 10"
COLUMNS = f"id int, collection_id text, topic int, embedding vector({DIMENSIONS})"

KINDS = {
    **{
        name: BINDINGS[name]
        for name in (
            "document smallint",
            "document varchar(40)",
            "document in JSON",
            "label",
            "access groups",
            "sharing",
        )
    },
    "collection uuid": resource("collection", "uuid", UUID),
    "collation": resource("collection", "text", "'c' || n", fact='fact COLLATE "C"'),
    "owner": Bound("text", "CASE n % 2 WHEN 0 THEN 'wide' END", "owner => 'fact'", "n", "n"),
    "tenant": Bound(
        "text", "CASE n % 2 WHEN 0 THEN 'default' ELSE 'other' END", "tenant => 'fact'", "n", "n"
    ),
}


def fixes(db: Database, code: str = "no_vector_index") -> list[str]:
    return db.operator.column("SELECT fix FROM cc_doctor() WHERE code = %s", code)


def pretend_large(db: Database, *tables: str) -> None:
    db.sql("UPDATE pg_class SET reltuples = 20000 WHERE relname = ANY (%s)", list(tables))


def follow_the_doctor(db: Database) -> None:
    pretend_large(db, "chunks")
    (fix,) = fixes(db)
    db.owner.sql(fix.replace("cosine", "l2").replace("INDEX", "INDEX coded"))
    pretend_large(db, "chunks")
    assert fixes(db) == []
    db.sql("ANALYZE chunks")


@pytest.mark.newest_only
@pytest.mark.parametrize("name", KINDS)
def test_the_doctors_index_passes_over_hidden_rows(db: Database, name: str) -> None:
    bound = KINDS[name]
    db.operator.sql(f"""
        SELECT cc_create_user('wide'), cc_create_collection('all');
        SELECT {bound.create} FROM generate_series(0, 199) n;
        SELECT {bound.grant} FROM unnest(ARRAY{list(WIDE)}) n, unnest(ARRAY['wide']) u
    """)
    db.owner.sql(
        f"CREATE TABLE chunks (id int, fact {bound.column}, level text, embedding vector({DIMENSIONS}))"
    )
    insert = f"""INSERT INTO chunks SELECT id, {bound.value}, 'internal', v::vector
                 FROM unnest(%s::text[]) WITH ORDINALITY u(v, id), mod(id, 200) n"""
    db.sql(insert.replace("n % 2", "mod(n, 2)"), vectors(1000))
    db.owner.sql(f"SELECT cc_protect('chunks', {bound.binding})")
    follow_the_doctor(db)
    db.sql("UPDATE chunks SET embedding = embedding + embedding WHERE id > 800")
    db.sql("VACUUM chunks")

    with db.acting("wide", access_groups=bound.brings.get("wide")) as c:
        assert_best(c.column(QUERY), ranking(db, "wide", DISTANCE), 10, recall=0.8)
        assert fetched(c, QUERY)[1] == 0


def test_a_table_that_follows_another(db: Database) -> None:
    add_readers(db)
    db.owner.sql(f"CREATE TABLE shelves (name text PRIMARY KEY); CREATE TABLE chunks ({COLUMNS})")
    db.sql("INSERT INTO shelves SELECT 'c' || i FROM generate_series(0, 399) i")
    fill(db, 1500)
    db.owner.sql("""
        SELECT cc_protect('shelves', collection => 'name');
        SELECT cc_protect_by('chunks', 'shelves', '{collection_id}')
    """)
    follow_the_doctor(db)
    assert_searches(db)
    with db.acting("wide") as c:
        assert "coded" in c.plan(QUERY, options="ANALYZE, VERBOSE")
        gone = c.column(QUERY)[0]
    db.sql("DELETE FROM shelves WHERE name = %s", f"c{gone % 400}")
    with db.acting("wide") as c:
        assert gone not in c.column(QUERY) and fetched(c, QUERY)[1] == 0


@pytest.mark.newest_only
def test_a_hand_written_policy_and_facts_that_the_index_lacks(db: Database) -> None:
    add_readers(db)
    db.owner.sql(f"CREATE TABLE chunks ({COLUMNS})")
    fill(db, 3000)
    db.owner.sql("""
        ANALYZE chunks; ALTER TABLE chunks ENABLE ROW LEVEL SECURITY;
        CREATE POLICY mine ON chunks USING (topic < 0 OR cc_can_read(chunks));
        CREATE INDEX bare ON chunks USING cc_nearest (embedding cc_l2_ops)
    """)
    with db.acting("wide") as c:
        assert_best(c.column(QUERY), ranking(db, "wide", DISTANCE), 10, recall=0.8)
        assert fetched(c, QUERY, "bare")[1] > 0
    db.owner.sql(INDEX.replace("collection_id", "collection_id, topic"))
    assert_searches(db)


@pytest.mark.newest_only
def test_facts_too_long_to_copy_are_left_to_the_policy(db: Database) -> None:
    db.operator.sql("SELECT cc_create_user('wide')")
    db.owner.sql(f"CREATE TABLE chunks (id int, access_groups text[], embedding vector({DIMENSIONS}))")
    db.sql(
        """INSERT INTO chunks
           SELECT id, ARRAY['g' || mod(id, 2)]
               || ARRAY(SELECT md5(n::text) FROM generate_series(1, 300) n WHERE mod(id, 5) = 0), v::vector
           FROM unnest(%s::text[]) WITH ORDINALITY u(v, id)""",
        vectors(1000),
    )
    db.owner.sql("SELECT cc_protect('chunks')")
    follow_the_doctor(db)
    with db.acting("wide", access_groups=["g0"]) as c:
        found = c.column(QUERY.replace("LIMIT 10", "LIMIT 20"))
        assert_best(found, ranking(db, "wide", DISTANCE), 20, recall=0.9)
        assert any(id % 5 == 0 for id in found) and fetched(c, QUERY)[1] > 0


def test_partitions(db: Database) -> None:
    add_readers(db)
    db.owner.sql(f"""
        CREATE TABLE chunks ({COLUMNS}) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF chunks FOR VALUES FROM (0) TO (1200);
        CREATE TABLE late (embedding vector({DIMENSIONS}), topic int, collection_id text, id int);
        ALTER TABLE chunks ATTACH PARTITION late FOR VALUES FROM (1200) TO (9000);
        SELECT cc_protect('chunks')
    """)
    fill(db, 2400)
    pretend_large(db, "early")
    (fix,) = fixes(db)
    db.owner.sql(f"{fix} ANALYZE chunks")
    assert_searches(db, "embedding <=>", "(early|late)_embedding")


@pytest.mark.newest_only
def test_the_doctor_follows_the_indexes_that_a_table_has(db: Database) -> None:
    add_readers(db)
    add_chunks(db, rows=10)
    half = f"(embedding::halfvec({DIMENSIONS}))"
    db.owner.sql(f"CREATE INDEX ON chunks {HNSW}; CREATE INDEX ON chunks USING hnsw ({half} halfvec_ip_ops)")
    db.owner.sql("CREATE INDEX ON chunks USING hnsw (embedding vector_l1_ops)")
    # It lacks the fact.
    db.owner.sql("CREATE INDEX ON chunks USING cc_nearest (embedding cc_l2_ops)")
    assert fixes(db) == []

    pretend_large(db, "chunks")
    wanted = fixes(db)
    assert sorted("halfvec" in fix and "cc_ip_ops" in fix for fix in wanted) == [False, True]
    db.owner.sql("".join(wanted))
    pretend_large(db, "chunks")
    assert fixes(db) == []
    db.sql("DROP INDEX chunks_embedding_idx, chunks_embedding_idx1, chunks_embedding_idx2")
    fill(db, 1500, first=11)
    db.sql("ANALYZE chunks")
    assert_searches(db, f"{half} <#>", "chunks_embedding_collection")


@pytest.mark.newest_only
def test_the_doctor_rebuilds_an_index_that_is_mostly_tail(db: Database) -> None:
    db.owner.sql("CREATE TABLE chunks (collection_id text, embedding vector(3)); SELECT cc_protect('chunks')")
    db.owner.sql(INDEX)
    # Four of these fill a page.
    insert = (
        "INSERT INTO chunks SELECT repeat('x', 1900) || n, ARRAY[n, 1, 2] FROM generate_series(1, 1100) n"
    )
    db.sql(insert)
    assert fixes(db, "outgrown_vector_index") == []
    db.sql(insert)
    (fix,) = fixes(db, "outgrown_vector_index")
    db.owner.sql(fix)
    assert fixes(db, "outgrown_vector_index") == []
