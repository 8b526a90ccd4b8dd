"""No error, notice or lock of a user's depends on a hidden row."""

import pytest
from psycopg.errors import StatementTooComplex

from harness import Database, fails

# Its match recurses too deep, but only on a vector that has the first word.
DEEP = "(%s || ' & (x' || repeat(' <-> x', 16000) || ')')::tsquery"
OURS = "SELECT cc_protect('pages')"
THEIRS = (
    "ALTER TABLE pages ENABLE ROW LEVEL SECURITY; CREATE POLICY mine ON pages USING (collection_id = 'mine')"
)
VECTOR = "to_tsvector('english', body)"


@pytest.fixture
def pages(db: Database) -> Database:
    """One row is hidden, and `to_tsvector` sends a notice about its last word."""
    db.owner.sql(f"""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        SELECT cc_create_collection('theirs');
        CREATE TABLE pages (id int, collection_id text, body text, words tsvector);
        INSERT INTO pages SELECT n, 'mine', 'invoice ' || n FROM generate_series(1, 2000) n;
        INSERT INTO pages VALUES (0, 'theirs', 'acme merger x ' || repeat('QUJD', 600));
        UPDATE pages SET words = {VECTOR}
    """)
    return db


def test_no_function_is_marked_leakproof(db: Database) -> None:
    marked = """
        SELECT proname FROM pg_proc p JOIN pg_depend d ON d.objid = p.oid
        JOIN pg_extension e ON e.oid = d.refobjid
        WHERE extname = 'chunk_clearance' AND proleakproof
    """
    assert db.column(marked) == []


@pytest.mark.parametrize("method", ["gin", "gist"])
@pytest.mark.parametrize(
    ("policy", "match"),
    [(OURS, "{} @@ {}"), (OURS, "cc_match({}, {})"), (THEIRS, "cc_match({}, {})")],
    ids=["operator", "function", "other policy"],
)
def test_an_index_finds_candidates_and_the_policy_comes_first(
    pages: Database, method: str, policy: str, match: str
) -> None:
    pages.owner.sql(f"CREATE INDEX by_body ON pages USING {method} ({VECTOR}); ANALYZE pages; {policy}")
    queries = [
        "phraseto_tsquery('english', '{}')",
        "phraseto_tsquery('{}')",
        "(SELECT phraseto_tsquery('{}'))",
    ]
    with pages.acting("ana") as c:
        c.sql("SET LOCAL enable_seqscan = off; SET LOCAL default_text_search_config = english")
        for query in queries:
            hidden, shown = (
                match.format(VECTOR, query.format(words)) for words in ("acme merger", "invoice 7")
            )
            for condition, ids in [(hidden, []), (shown, [7]), (f"{hidden} OR {shown}", [7])]:
                assert "by_body" in c.plan(f"SELECT id FROM pages WHERE {condition}"), condition
                assert c.column(f"SELECT id FROM pages WHERE {condition}") == ids
            # The index knows no positions, so only the match itself can refuse this.
            assert (
                c.column(f"SELECT id FROM pages WHERE {match.format(VECTOR, query.format('7 invoice'))}")
                == []
            )
        assert c.notices == []


@pytest.mark.parametrize("index", ["", "CREATE INDEX ON pages USING gin (words)"], ids=["scan", "gin"])
@pytest.mark.parametrize("match", ["words @@ {}", "cc_match(words, {})"])
def test_a_deep_query_fails_only_on_a_visible_row(pages: Database, index: str, match: str) -> None:
    pages.owner.sql(f"{index}; ANALYZE pages; {OURS}")

    def outcome(query: str, word: str) -> object:
        try:
            with pages.acting("ana") as c:
                c.sql("SET LOCAL enable_seqscan = off; SET LOCAL jit = off")
                return c.column(query, word)
        except StatementTooComplex:
            return "too deep"

    for given in (DEEP, f"(SELECT {DEEP})"):
        query = f"SELECT id FROM pages WHERE {match.format(given)}"
        # With some compilers, PostgreSQL's estimate for a constant overflows first, whatever the rows.
        is_planned = given != DEEP or outcome(f"EXPLAIN {query}", "globex") != "too deep"
        assert outcome(query, "acm") == outcome(query, "globex") == ([] if is_planned else "too deep")
        assert outcome(query, "invoic") == "too deep"


def test_an_index_is_given_a_query_only_if_the_stack_has_room_for_it(db: Database) -> None:
    given = "SELECT cc.index_query(q) = q FROM CAST('x' || repeat(' <-> !x', %s) AS tsquery) q"
    assert [db.value(given, depth) for depth in (0, 1000, 15000)] == [True, True, False]
    db.sql("SET max_stack_depth = '200kB'")
    assert [db.value(given, depth) for depth in (10, 1000)] == [True, False]
    assert db.value(
        f"SELECT bool_and(v @@ cc.index_query({DEEP})) FROM unnest('{{a, b, \"\"}}'::tsvector[]) v", "y"
    )


def test_the_planners_sample_keeps_what_it_meets_to_itself(db: Database) -> None:
    db.owner.sql("""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        CREATE FUNCTION place(folder text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF folder = 'loud' THEN RAISE WARNING 'secret'; ELSIF folder = 'bad' THEN RAISE 'secret'; END IF;
            RETURN folder;
        END $$;
        CREATE TABLE notes (id int PRIMARY KEY, folder text);
        SELECT cc_protect('notes', collection => 'place(folder)')
    """)
    db.sql("""
        INSERT INTO notes SELECT n, CASE WHEN n <= 200 THEN 'mine' WHEN n % 2 = 0 THEN 'loud' ELSE 'bad' END
        FROM generate_series(1, 8000) n;
        ANALYZE notes;
    """)
    mark = db.server.log_position()
    with db.acting("ana") as c:
        assert c.value("SELECT count(*) FROM notes WHERE id <= 200") == 200
        assert (c.messages, c.value("SHOW client_min_messages")) == ([], "notice")
    assert "secret" not in db.server.log(mark)


def test_the_planners_sample_takes_no_predicate_lock(db: Database) -> None:
    db.owner.sql("""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        CREATE TABLE notes (id int PRIMARY KEY, collection_id text);
        INSERT INTO notes SELECT n, 'mine' FROM generate_series(1, 20000) n;
        ANALYZE notes;
        SELECT cc_protect('notes')
    """)
    locks = []
    for planner in ("on", "off"):
        with db.acting("ana", isolation="serializable") as c:
            c.sql(
                f"SET LOCAL cc.enable_planner = {planner}; SELECT * FROM notes WHERE id BETWEEN 1000 AND 1150"
            )
            held = "SELECT locktype, page, tuple, mode FROM pg_locks WHERE relation = %s::regclass"
            locks.append(set(db.sql(f"{held} AND pid = %s", "notes", c.pid)))
    assert locks[0] == locks[1] and "page" in {kind for kind, *_ in locks[0]}


@pytest.mark.parametrize("planner", ["on", "off"])
def test_an_upserts_condition_is_shielded_whatever_the_setting(db: Database, planner: str) -> None:
    db.owner.sql("""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        SELECT cc_create_collection('theirs');
        CREATE TABLE notes (id int PRIMARY KEY, collection_id text, body text);
        INSERT INTO notes VALUES (1, 'theirs', 'secret');
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON notes USING (cc_can_read(notes))
    """)
    with fails("42501") as refused, db.acting("ana") as c:
        c.sql(f"SET LOCAL cc.enable_planner = {planner}")
        c.sql(
            "INSERT INTO notes VALUES (1, 'mine') ON CONFLICT (id)"
            " DO UPDATE SET id = 1 WHERE notes.body::int > 0"
        )
    assert "secret" not in refused.text
