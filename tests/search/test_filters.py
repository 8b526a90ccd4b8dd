"""A query's own filters keep their indexes, and never meet a hidden row."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Cluster, Database, fails, wait_until
from search.corpus import NEAREST, STEP, add_readers, executed
from support.ddl import anonymous
from support.steps import force_parallel

TABLE = """
    CREATE TYPE mood AS ENUM ('rare', 'usual');
    CREATE TABLE pages (id int, collection_id text, meta jsonb, tags text[], body text, title varchar(40),
        mood mood);
"""
ROWS = """
    INSERT INTO {name}
    SELECT id, 'c' || mod(id, 400),
        jsonb_build_object('n', k, 'k' || k, k, 'is', k = 99) || jsonb_strip_nulls(jsonb_build_object(
            'file', 'f' || nullif(k, 97))),
        ARRAY['t' || k], 'Page of ' || md5(k::text), 'title ' || k || '.',
        CASE k WHEN 99 THEN 'rare' ELSE 'usual' END::mood
    FROM generate_series(0, 5999) id, mod(id, 301) k
"""
WORD = "ac627ab1ccbdb62ec96e702f07f6425b"  # md5('99')
FILE, CONTAINS = "meta ->> 'file' = 'f99'", """meta @> '{"file": "f99"}'"""

FILTERS = {
    "((meta ->> 'file'))": [
        FILE,
        "'f99' = meta ->> 'file'",
        "meta ->> 'file' IN ('f99', 'f98')",
        "meta ->> 'file' = 'f99' OR meta ->> 'file' = 'f98'",
        "meta ->> 'file' = (SELECT 'f99')",
        "meta ->> 'file' IS NULL",
    ],
    "(collection_id, (meta ->> 'file'))": [
        f"(collection_id, meta ->> 'file') > ('c0', '') AND collection_id = 'c0' AND {FILE}"
    ],
    "((meta ->> 'file')) INCLUDE (meta, collection_id, id)": [FILE],
    "((meta ->> 'file')) WHERE meta ? 'k99'": [f"meta ? 'k99' AND {FILE}"],
    "USING hash ((meta #>> '{file}'))": ["meta #>> '{file}' = 'f99'"],
    "((meta -> 'file'))": ["""meta -> 'file' = '"f99"'"""],
    "(((meta ->> 'n')::numeric))": ["(meta ->> 'n')::numeric BETWEEN 98.5 AND 99"],
    "(((meta ->> 'is')::boolean))": ["(meta ->> 'is')::boolean", "(meta ->> 'is')::boolean IS TRUE"],
    "(mood)": ["mood = 'rare'"],
    "USING gin (meta)": [CONTAINS, "meta ? 'k99'", "meta ?| '{k99, k98}'", "meta ?& '{k99, n}'"],
    "USING gin (meta jsonb_path_ops)": [
        CONTAINS,
        """'{"n": 99}' <@ meta""",
        "meta @? '$.n ? (@ == 99)'",
        "meta @@ '$.n == 99'",
        """meta @> ANY (ARRAY['{"n": 99}', '{"n": 98}']::jsonb[])""",
    ],
    "USING gin (tags)": ["tags @> '{t99}'", "tags && '{t99, t98}'", "tags <@ '{t99, other}'"],
    "(title varchar_pattern_ops)": ["title LIKE 'title 99.%'", "title ~ '^title 99[.]'"],
    "USING spgist (lower(title))": ["starts_with(lower(title), 'title 99')"],
}
PATTERNS = [f"body LIKE '%{WORD[:9]}%'", f"body ILIKE '%{WORD[:9].upper()}%'", f"body ~* '{WORD[:9]}'"]
SIMILAR = [f"body % '{WORD}'", f"'{WORD}' <% body", f"body %>> '{WORD}'"]
CONTRIB = {
    "USING gin (body gin_trgm_ops)": PATTERNS + SIMILAR,
    "USING gist (body gist_trgm_ops)": PATTERNS + SIMILAR,
    "USING gin (upper(title) gin_trgm_ops)": ["upper(title) LIKE upper('%le 99.%')"],
    "((title::citext))": ["title::citext = 'TITLE 99.'"],
    "USING gin ((ARRAY[mod(id, 301)]) gin__int_ops)": ["ARRAY[mod(id, 301)] @> '{99}'"],
}


@pytest.fixture(scope="module")
def loaded() -> Iterator[Database]:
    with Cluster(settings={"jit": False, "autovacuum": False}) as cluster:
        db = cluster.database()
        add_readers(db)
        db.owner.sql(f"""
            {TABLE}
            {ROWS.format(name="pages")};
            SELECT cc_protect('pages');
            SELECT cc_allow('collection:c' || n, 'user:wide', 'delete') FROM generate_series(0, 398, 2) n
        """)
        for extension in ("pg_trgm", "citext", "intarray", "ltree"):
            if db.server.installation.has_extension(extension):
                db.sql(f"CREATE EXTENSION {extension}")
        yield db


@pytest.fixture
def pages(loaded: Database) -> Iterator[Database]:
    """Its index `by_filter` and its table `other` are dropped afterwards."""
    with Database(loaded.server, loaded.name) as db:
        yield db
    loaded.sql("""
        SELECT cc_unprotect(relation) FROM cc_protected_tables WHERE relation::text = 'other';
        DROP INDEX IF EXISTS by_filter;
        DROP TABLE IF EXISTS other
    """)


def add_index(db: Database, definition: str) -> None:
    db.sql(f"CREATE INDEX by_filter ON pages {definition}; ANALYZE pages")


def expected(db: Database, user: str, condition: str, table: str = "pages") -> list[int]:
    """Found with no policy and no index."""
    visible = f"mod(id, {STEP[user]}) = 0"
    return db.column(f"SELECT id FROM {table} WHERE CASE WHEN {visible} THEN {condition} END ORDER BY id")


def uses_index(plan: str) -> bool:
    return "by_filter" in plan and "Index Cond" in plan


@pytest.mark.parametrize(
    "index", [*FILTERS, *(pytest.param(index, marks=pytest.mark.contrib) for index in CONTRIB)]
)
def test_a_filter_uses_its_index(pages: Database, index: str) -> None:
    add_index(pages, index)
    for condition in (FILTERS | CONTRIB)[index]:
        query, rows = f"SELECT id FROM pages WHERE {condition}", expected(pages, "wide", condition)
        assert rows != []
        for setting in ("enable_bitmapscan", "enable_indexscan")["gin" in index :]:
            with pages.acting("wide") as c:
                c.sql(f"SET LOCAL enable_seqscan = off; SET LOCAL {setting} = off")
                assert uses_index(c.plan(query)), condition
                assert sorted(c.column(query)) == rows, condition
        with pages.acting("narrow") as c:
            assert sorted(c.column(query)) == [id for id in rows if id % STEP["narrow"] == 0]
        assert anonymous(pages.app).sql(query) == []


@pytest.mark.parametrize(
    ("index", "condition"), [("((meta ->> 'file'))", FILE), ("USING gin (meta)", CONTAINS)]
)
def test_every_kind_of_statement_uses_it(pages: Database, index: str, condition: str) -> None:
    add_index(pages, index)
    rows, c = expected(pages, "wide", condition), pages.app
    for statement in (
        f"SELECT id FROM pages WHERE {condition} LIMIT 20",
        f"SELECT id FROM pages WHERE {condition} FOR UPDATE",
        f"UPDATE pages SET body = '' WHERE {condition}",
        f"DELETE FROM pages WHERE {condition}",
        f"MERGE INTO pages USING (SELECT) s ON {condition} WHEN MATCHED THEN DELETE",
    ):
        with c.transaction(rollback=True):
            c.sql("SELECT cc_act_as('wide')")
            assert uses_index(c.plan(statement)), statement
            assert c.affected(statement) == len(rows)


@pytest.mark.parametrize(
    ("index", "condition"),
    [
        ("((meta ->> 'file'))", "meta ->> 'file' = {}"),
        ("USING gin (meta)", "meta @> jsonb_build_object('file', {})"),
    ],
)
def test_a_generic_plan_and_a_join_use_it(pages: Database, index: str, condition: str) -> None:
    add_index(pages, index)
    pages.app.sql("SET plan_cache_mode = force_generic_plan")
    pages.app.sql(f"PREPARE find (text) AS SELECT id FROM pages WHERE {condition.format('$1')} ORDER BY id")
    joined = (
        f"SELECT id FROM (VALUES ('f99'), ('none')) v(f) JOIN pages ON {condition.format('f')} ORDER BY id"
    )
    for user in STEP:
        with pages.app.acting(user) as c:
            for query in ("EXECUTE find ('f99')", joined):
                assert uses_index(c.plan(query))
                assert c.column(query) == expected(pages, user, FILE) != []


@pytest.mark.parametrize("parallel", [False, True])
def test_each_partition_uses_its_own(pages: Database, parallel: bool) -> None:
    pages.owner.sql(f"""
        CREATE TABLE other (LIKE pages) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF other FOR VALUES FROM (0) TO (3000);
        CREATE TABLE high (mood mood, title varchar(40), body text, tags text[], meta jsonb,
            collection_id text, id int);
        ALTER TABLE other ATTACH PARTITION high DEFAULT;
        {ROWS.format(name="other")};
        CREATE INDEX ON other ((meta ->> 'file'));
        CREATE INDEX ON other USING gin (tags);
        ANALYZE other;
        SELECT cc_protect('other')
    """)
    for condition, scans in ((FILE, 2), (f"{FILE} OR tags @> '{{t98}}'", 4)):
        query = f"SELECT id FROM other WHERE {condition}"
        with pages.acting("wide") as c:
            if parallel:
                force_parallel(c)
                c.sql("SET LOCAL min_parallel_index_scan_size = 0; SET LOCAL cpu_tuple_cost = 1")
            assert (c.plan(query).count("Index Cond"), "Gather" in c.plan(query)) == (scans, parallel)
            assert sorted(c.column(query)) == expected(pages, "wide", condition, "other")


@pytest.mark.pgvector
@pytest.mark.parametrize(
    ("index", "condition"), [("((meta ->> 'file'))", FILE), ("USING gin (meta)", CONTAINS)]
)
@pytest.mark.parametrize(
    "vectors", ["ivfflat (embedding) WITH (lists = 20)", "cc_nearest (embedding cc_l2_ops, collection_id)"]
)
def test_a_vector_search_uses_it(pages: Database, index: str, condition: str, vectors: str) -> None:
    pages.owner.sql("CREATE TABLE other (id int, collection_id text, meta jsonb, embedding vector(2))")
    pages.sql(f"""
        INSERT INTO other SELECT id, collection_id, meta, ARRAY[id, 0] FROM pages;
        CREATE INDEX by_filter ON other {index};
        CREATE INDEX ON other USING {vectors};
        ANALYZE other;
        SELECT cc_protect('other')
    """)
    query = f"SELECT id FROM other WHERE {condition} ORDER BY embedding <-> '[0, 0]' LIMIT 5"
    with pages.acting("wide") as c:
        for setting in ("on", "off"):
            c.sql(f"SET LOCAL enable_sort = {setting}")
            assert uses_index(executed(c, query)) and "Seq Scan" not in executed(c, query)
            assert c.column(query) == expected(pages, "wide", condition)[:5]
        assert NEAREST in c.plan(query)


@pytest.mark.contrib
def test_a_search_in_order_of_similarity_uses_it(pages: Database) -> None:
    add_index(pages, "USING gist (body gist_trgm_ops)")
    query = f"SELECT id FROM pages WHERE body %> '{WORD}' ORDER BY body <->> '{WORD}' LIMIT 50"
    with pages.acting("wide") as c:
        c.sql("SET LOCAL enable_sort = off")
        assert uses_index(c.plan(query)) and "Order By" in c.plan(query)
        assert sorted(c.column(query)) == expected(pages, "wide", FILE)


@pytest.mark.contrib
def test_an_operator_that_could_fail_inside_an_index_is_not_given_to_it(pages: Database) -> None:
    add_index(pages, "USING gist (text2ltree(meta ->> 'file'))")
    query = "SELECT id FROM pages WHERE text2ltree(meta ->> 'file') ~ 'f99'"
    assert uses_index(pages.plan(query))
    with pages.acting("wide") as c:
        assert not uses_index(c.plan(query))


def test_a_comparison_of_rows_tells_nothing_of_a_hidden_key(pages: Database) -> None:
    """It fails at the second column, and only if the first is equal."""
    pages.owner.sql("""
        CREATE TYPE pair AS (word text, number int);
        CREATE TABLE other AS SELECT 'c1' AS collection_id, ('secret', 1)::pair AS pair;
        CREATE INDEX ON other (pair);
        SELECT cc_protect('other')
    """)
    guess = "(SELECT ROW('secret'::text, 'x'::text))"
    query = f"SET LOCAL enable_seqscan = off; SELECT FROM other WHERE pair = {guess}"
    with fails("42804"), pages.transaction():
        pages.sql(query)
    with pages.acting("wide") as c:
        assert c.sql(query) == []


# `told` sends a notice of each value that it meets, once the table has been made.
LOUD = """
    CREATE OR REPLACE FUNCTION told(id int, value text) RETURNS text IMMUTABLE LANGUAGE plpgsql
    AS $$ BEGIN RAISE NOTICE '%', id; RETURN value; END $$;
    SET client_min_messages = warning;
    CREATE TABLE other WITH (fillfactor = 10) AS
    SELECT id, collection_id, meta ->> 'file' AS file, body FROM pages;
    CREATE INDEX by_filter ON other {};
    GRANT ALL ON other TO app;
    ANALYZE other;
    SELECT cc_protect('other')
"""
TOLD = "told(id, file) = 'f99'"


def met(db: Database, statement: str, *settings: str) -> set[int]:
    """The rows that `told` meets, for the wide reader."""
    with db.acting("wide") as c:
        c.sql(";".join(f"SET LOCAL {setting}" for setting in ("enable_seqscan = off", *settings)))
        assert uses_index(c.plan(statement))
        c.messages.clear()
        c.sql(statement)
        return {int(notice.message) for notice in c.notices}


@pytest.mark.parametrize(
    ("index", "condition", "setting"),
    [
        ("USING hash (told(id, file))", TOLD, "enable_bitmapscan = off"),
        ("USING hash (told(id, file))", TOLD, "enable_indexscan = off"),
        ("USING brin (told(id, file))", TOLD, "enable_indexscan = off"),
        ("USING brin (told(id, file))", f"{TOLD} OR told(id, file) IS NULL", "enable_indexscan = off"),
        (
            "USING hash (lower(file)) WHERE told(id, file) > ''",
            "lower(file) = 'f99' AND told(id, file) > ''",
            "jit = off",
        ),
        (
            "USING gin (to_jsonb_of(told(id, file)) jsonb_path_ops)",
            """to_jsonb_of(told(id, file)) @> '"f99"'""",
            "jit = off",
        ),
    ],
)
def test_a_recheck_waits_for_the_policy(pages: Database, index: str, condition: str, setting: str) -> None:
    pages.owner.sql(
        "CREATE OR REPLACE FUNCTION to_jsonb_of(text) RETURNS jsonb IMMUTABLE RETURN to_jsonb($1)"
    )
    pages.sql(LOUD.format(index))
    rows = met(pages, f"SELECT FROM other WHERE {condition}", setting)
    assert rows >= set(expected(pages, "wide", FILE)) and {id % STEP["wide"] for id in rows} == {0}


@pytest.mark.parametrize("planner", ["on", "off"])
def test_so_does_the_predicate_of_a_partial_index(pages: Database, planner: str) -> None:
    """PostgreSQL itself would recheck it first, in place of the query's own condition."""
    pages.sql(LOUD.format(f"USING brin (id) WHERE {TOLD}"))
    rows = met(pages, f"SELECT FROM other WHERE {TOLD} AND id > 0", f"cc.enable_planner = {planner}")
    assert {id % STEP["wide"] for id in rows} == {0}


def test_a_lossy_bitmap_waits_for_the_policy(pages: Database) -> None:
    pages.sql(LOUD.format("(told(id, file))"))
    pages.sql("INSERT INTO other SELECT * FROM other")
    query, settings = "SELECT FROM other WHERE told(id, file) > 'f'", ("enable_indexscan = off",)
    assert met(pages, query, *settings) == set()
    assert {id % STEP["wide"] for id in met(pages, query, *settings, "work_mem = 64")} == {0}


@pytest.mark.parametrize("setting", ["enable_bitmapscan = off", "enable_indexscan = off"])
@pytest.mark.parametrize("statement", ["DELETE FROM other WHERE {}", "SELECT FROM other WHERE {} FOR UPDATE"])
def test_a_row_that_was_hidden_during_a_wait_is_not_met(
    pages: Database, setting: str, statement: str
) -> None:
    """Both rows change under the statement's feet, and the second leaves the reader's collections."""
    pages.sql(LOUD.format("(told(id, file))"))
    kept, hidden, *_ = expected(pages, "wide", FILE)
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    with ThreadPoolExecutor() as pool:
        with pages.transaction():
            pages.sql(f"""
                UPDATE other SET body = '' WHERE id = {kept};
                UPDATE other SET collection_id = 'c1' WHERE id = {hidden}
            """)
            rows = pool.submit(met, pages, statement.format(TOLD), setting)
            wait_until(lambda: rows.done() or pages.value(waiting), "the statement to wait")
        assert rows.result() == {kept}
    assert pages.value(f"SELECT count(*) FROM other WHERE id = {hidden}") == 1


@pytest.mark.contrib
@pytest.mark.parametrize("method", ["gin", "gist"])
def test_a_bad_pattern_fails_only_on_a_visible_row(pages: Database, method: str) -> None:
    """A match fails when it reaches the last backslash. The statistics hold the hidden words too."""
    pages.owner.sql(f"""
        CREATE TABLE other AS
        SELECT 'c1' AS collection_id, 'merger plans' AS body FROM generate_series(1, 200);
        INSERT INTO other VALUES ('c0', 'public plans');
        CREATE INDEX by_filter ON other USING {method} (body {method}_trgm_ops);
        ANALYZE other;
        SELECT cc_protect('other')
    """)
    query = "SELECT FROM other WHERE body ILIKE '%{}\\'"
    for setting in ("enable_bitmapscan", "enable_indexscan")[method == "gin" :]:
        with pages.acting("wide") as c:
            c.sql(f"SET LOCAL enable_seqscan = off; SET LOCAL {setting} = off")
            assert uses_index(c.plan(query.format("merger"))) and c.sql(query.format("merger")) == []
    with fails("22025"), pages.acting("wide") as c:
        c.sql(query.format("public"))


def test_an_operator_chooses_for_other_roles_and_kept_plans_follow(db: Database) -> None:
    add_readers(db)
    db.sql('CREATE ROLE "web users"; GRANT "web users" TO plain')
    db.owner.sql(f"""
        {TABLE}
        {ROWS.format(name="pages")};
        SELECT cc_protect('pages');
        CREATE VIEW owners AS TABLE pages;
        GRANT SELECT ON pages, owners TO plain;
        SELECT cc_map_role('plain', 'wide')
    """)
    add_index(db, "((meta ->> 'file'))")
    db.plain.sql(f"PREPARE find AS SELECT id FROM pages WHERE {FILE} ORDER BY id")
    for client, change, is_indexed in (
        (db, "SELECT", False),
        (db.operator, "SELECT cc_set_indexed_filters('web users', true)", True),
        (db, 'REVOKE "web users" FROM plain', False),
        (db.operator, "SELECT cc_set_indexed_filters('public', true)", True),
        (db.operator, "SELECT cc_set_indexed_filters('public', false)", False),
        (db, "GRANT cc_service TO plain", True),
        (db, "REVOKE cc_service FROM plain; GRANT pg_read_all_data, pg_write_all_data TO plain", False),
    ):
        client.sql(change)
        assert uses_index(db.plain.plan("EXECUTE find")) == is_indexed, change
        assert uses_index(db.plain.plan(f"SELECT FROM owners WHERE {FILE}")) == is_indexed, change
        assert db.plain.column("EXECUTE find") == expected(db, "wide", FILE)
    assert db.operator.column("TABLE cc_indexed_filters") == ["web users"]
    assert (
        'GRANT REFERENCES ON TABLE cc.indexed_filters TO "web users"'
        in db.run("pg_dump", "--schema-only").stdout
    )
    for sqlstate, client, role in (
        ("42501", db.app, "app"),
        ("42704", db, "nobody"),
        ("22023", db, "cc_service"),
    ):
        with fails(sqlstate):
            client.sql("SELECT cc_set_indexed_filters(%s, false)", role)


def test_a_table_under_another_policy_is_left_alone(pages: Database) -> None:
    pages.owner.sql("CREATE TABLE other (LIKE pages)")
    pages.sql("""
        INSERT INTO other TABLE pages;
        CREATE INDEX by_filter ON other ((meta ->> 'file'));
        ANALYZE other;
        ALTER TABLE other ENABLE ROW LEVEL SECURITY;
        CREATE POLICY even ON other USING (mod(id, 2) = 0)
    """)
    with pages.acting("wide") as c:
        assert not uses_index(c.plan(f"SELECT FROM other WHERE {FILE} AND cc_can_read(other)"))
