"""Each way in which a scan could show what it meets: a hidden value must do just what an unknown one does."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness import Client, Database, fails
from hidden.worlds import FUNCTIONS
from throwaway import wait_until

ONLY_BITMAPS = "SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off"
ONLY_INDEXES = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off"


class Notes:
    """Every hundredth row is Ana's, of the kind `memo`. The others are hidden, and of the kind `secret`."""

    def __init__(self, db: Database) -> None:
        self.db = db
        db.owner.sql(f"""
            SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
            SELECT cc_create_collection('theirs');
            {FUNCTIONS};
            CREATE TABLE notes AS
            SELECT id, CASE id % 100 WHEN 0 THEN 'mine' ELSE 'theirs' END AS collection_id, 'eu' AS region,
                   CASE id % 100 WHEN 0 THEN 'memo' ELSE 'secret' END AS kind,
                   id % 50 AS n, point(id, 0) AS place
            FROM generate_series(1, 3000) id;
            SELECT cc_protect('notes');
            GRANT SELECT, UPDATE ON notes TO plain
        """)
        self.key = db.operator.value("SELECT cc_create_key('agent', 'ana')")

    def add(self, *statements: str) -> None:
        self.db.sql("; ".join([*statements, "ANALYZE notes"]))

    def agent(self, settings: str = "") -> Client:
        c = self.db.plain
        c.sql("ROLLBACK; BEGIN")
        c.sql("SELECT cc_login(%s)", self.key)
        c.sql(f"SET LOCAL jit = off; {settings}")
        return c

    def outcome(self, query: str, settings: str = "") -> tuple[object, int]:
        """The rows or the error, and the number of notices."""
        c = self.agent(settings)
        c.messages.clear()
        try:
            return c.sql(query), len(c.messages)
        except psycopg.Error as error:
            return error.diag.message_primary, len(c.messages)

    def assert_silent(self, query: str, settings: str = "", step: str = "") -> None:
        """A hidden row's kind does just what an unknown one does, and a visible row's does something else."""
        assert step in self.agent(settings).plan(query.format("secret"))
        hidden, absent, shown = (
            self.outcome(query.format(kind), settings) for kind in ("secret", "zebra", "memo")
        )
        assert hidden == absent != shown


@pytest.fixture
def notes(db: Database) -> Notes:
    return Notes(db)


def test_a_filter_that_could_show_a_row_waits_for_the_check(notes: Notes) -> None:
    notes.add("CREATE COLLATION old (provider = libc, locale = 'C')")
    for then in [
        "(SELECT fail(true))",
        "say(true)",
        "n = (SELECT n FROM o)",
        "ARRAY[ARRAY[n], '{{1, 2}}'] IS NULL",
        "kind COLLATE old = 'x' OR say(true)",
    ]:
        for table in ("notes", "notes TABLESAMPLE SYSTEM (100)"):
            notes.assert_silent(f"SELECT id FROM {table} WHERE CASE WHEN kind = '{{}}' THEN {then} END")
    clashing = '(SELECT *, kind COLLATE "C" AS a, region COLLATE "POSIX" AS b FROM notes) s'
    notes.assert_silent(f"SELECT id FROM {clashing} WHERE kind = '{{}}' AND a < b")


def test_an_inert_filter_still_comes_first(notes: Notes) -> None:
    c = notes.agent("SET LOCAL plan_cache_mode = force_generic_plan")
    c.sql("PREPARE q(text) AS SELECT id FROM notes WHERE kind = $1 AND n = say(0)")
    plan = c.plan("EXECUTE q('memo')")
    assert plan.index("kind = $1") < plan.index("cc.allows") < plan.index("say(0)")


def test_a_condition_of_a_join_waits_for_the_check(notes: Notes) -> None:
    notes.add("CREATE INDEX ON notes (n)")
    trap = "CASE WHEN c.kind = '{}' AND o.n > 0 THEN (SELECT fail(true)) END"
    query = f"SELECT id FROM o JOIN notes c ON c.n = o.zero AND {trap}"
    settings = f"{ONLY_INDEXES}; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off"
    notes.assert_silent(query, settings, "Index Cond: (n = o.zero)")


def test_an_equality_that_is_merged_with_a_policys_waits_for_the_check(notes: Notes) -> None:
    notes.add(
        "CREATE INDEX ON notes (kind)",
        "CREATE POLICY a_region ON notes AS RESTRICTIVE USING (region = current_setting('app.region'))",
    )
    query = "SELECT id FROM notes WHERE kind = '{}' AND region = say('eu'::text)"
    notes.assert_silent(query, f"{ONLY_INDEXES}; SET LOCAL app.region = eu", "One-Time Filter")


def test_another_policy_that_could_fail_waits_for_the_check(notes: Notes) -> None:
    notes.add(
        "CREATE INDEX ON notes (kind)",
        "CREATE POLICY a_level ON notes AS RESTRICTIVE USING (n <= region::int)",
    )
    notes.assert_silent("SELECT id FROM notes WHERE kind = '{}'")


def test_asking_for_the_current_schema_is_not_inert(notes: Notes) -> None:
    """With the temporary schema first in the path, it creates that."""
    notes.add(f"REVOKE TEMPORARY ON DATABASE {notes.db.name} FROM PUBLIC")
    query = "SELECT id FROM public.notes WHERE CASE WHEN kind = '{}' THEN current_schema IS NULL END"
    outcomes = []
    for kind in ("secret", "zebra", "memo"):
        c = notes.agent("SET LOCAL plan_cache_mode = force_generic_plan; DEALLOCATE ALL")
        c.sql(f"SET LOCAL search_path = pg_temp; PREPARE q AS {query.format(kind)}")
        try:
            outcomes.append(c.sql("EXECUTE q"))
        except psycopg.errors.InsufficientPrivilege:
            outcomes.append("refused")
    assert outcomes == [[], [], "refused"]


def test_a_variable_that_cannot_be_read_fails_whatever_the_rows(notes: Notes) -> None:
    notes.add("""
        CREATE FUNCTION probe(word text, is_broken boolean) RETURNS bigint LANGUAGE plpgsql AS $$
        DECLARE r record;
        BEGIN
            IF is_broken THEN SELECT 1 AS other INTO r; ELSE SELECT 0 AS wanted INTO r; END IF;
            RETURN (SELECT count(*) FROM notes WHERE CASE WHEN kind = word THEN n = r.wanted END);
        END $$
    """)
    generic = "SET LOCAL plan_cache_mode = force_generic_plan"
    for kind in ("secret", "zebra"):
        assert notes.outcome("SELECT probe('memo', false)", generic) == ([(30,)], 0)
        assert "has no field" in str(notes.outcome(f"SELECT probe('{kind}', true)", generic))


@pytest.mark.parametrize(
    ("index", "settings"),
    [("hash (kind)", ONLY_INDEXES), ("hash (kind)", ONLY_BITMAPS), ("brin (kind)", ONLY_BITMAPS)],
)
def test_a_recheck_evaluates_no_operand(notes: Notes, index: str, settings: str) -> None:
    """Each range of the BRIN index has visible rows too, and is read only for a kind between its bounds."""
    notes.add(f"CREATE INDEX by_kind ON notes USING {index}")
    query = "SELECT id FROM notes WHERE kind = say('{}'::text)"
    notes.assert_silent(query, settings, "by_kind" if settings == ONLY_BITMAPS else "")


def test_an_intersection_starts_no_operand_late(notes: Notes) -> None:
    notes.add(
        "UPDATE notes SET kind = 'k' || id % 40 WHERE id % 100 > 1",
        "UPDATE notes SET n = id % 7",
        # With no statistics, every value gets the same plan.
        "ALTER TABLE notes ALTER kind SET STATISTICS 0, ALTER n SET STATISTICS 0",
        "CREATE INDEX ON notes (kind)",
        "CREATE INDEX ON notes (n)",
    )
    settings = f"{ONLY_BITMAPS}; SET LOCAL cpu_tuple_cost = 10"
    notes.assert_silent(
        "SELECT id FROM notes WHERE kind = '{}' AND n = (SELECT say(1))", settings, "BitmapAnd"
    )
    notes.assert_silent("SELECT id FROM notes WHERE kind = (SELECT '{}') AND n = (SELECT say(1))", settings)


def test_a_kept_operand_follows_each_start_of_its_scan(notes: Notes) -> None:
    notes.add("CREATE INDEX ON notes USING brin (id) WITH (pages_per_range = 1)")
    either = """
        id = CASE WHEN o.n = 1 THEN say(100) WHEN o.n = 2 THEN say(200) ELSE say(300) END
        OR id = CASE WHEN o.n = 1 THEN say(1000) WHEN o.n = 3 THEN say(3000) END
    """
    query = f"SELECT ARRAY(SELECT id FROM notes WHERE {either} ORDER BY id) FROM o"
    c = notes.agent(ONLY_BITMAPS)
    assert "cc.keep" in c.plan(query)
    c.sql(f"DECLARE a CURSOR FOR {query}; DECLARE b CURSOR FOR {query}")
    rows = [c.value(f"FETCH {cursor}") for cursor in "aababb"]
    assert rows == [[100, 1000], [200], [100, 1000], [300, 3000], [200], [300, 3000]]


def test_a_row_that_changes_during_a_wait_meets_the_operand_afresh(notes: Notes) -> None:
    notes.add(
        "CREATE INDEX ON notes USING brin (n)",
        "SELECT cc_create_role('writer', '{view, search, ingest, manage}')",
        "SELECT cc_add_member('role:writer', 'user:ana')",
    )
    query = "SELECT id FROM notes WHERE n = say(0) AND id < 400 ORDER BY id FOR UPDATE"
    db, c = notes.db, notes.agent(ONLY_BITMAPS)
    assert "cc.keep" in c.plan(query)
    with ThreadPoolExecutor() as pool:
        with db.transaction():
            db.sql("UPDATE notes SET n = 1 WHERE id = 100; UPDATE notes SET kind = 'new' WHERE id = 200")
            rows = pool.submit(c.column, query)
            wait_until(lambda: rows.done() or db.value("SELECT pg_blocking_pids(%s)", c.pid), "the wait")
        assert rows.result() == [200, 300]


def test_only_the_planner_keeps_a_value(db: Database) -> None:
    for call in ("cc.keep('1', 5)", "cc.kept('1', NULL::text)", "cc.is_kept('1')"):
        with fails("42501", "only the planner"):
            db.sql(f"SELECT {call}")


def estimate(c: Client, condition: str) -> int:
    return c.value(f"EXPLAIN (FORMAT JSON) SELECT FROM notes WHERE {condition}")[0]["Plan"]["Plan Rows"]


def test_estimates_know_hidden_values_only_for_a_role_with_indexed_filters(notes: Notes) -> None:
    notes.add(
        "CREATE INDEX ON notes (id)",
        "CREATE INDEX ON notes (upper(kind))",
        "CREATE STATISTICS together (mcv) ON kind, region FROM notes",
    )
    pairs = [
        ("kind = 'secret'", "kind = 'zebra'"),
        ("kind > 's'", "kind > 't'"),
        ("n < 45", "n < 5"),
        ("upper(kind) = 'SECRET'", "upper(kind) = 'ZEBRA'"),
        ("kind = 'secret' AND region = 'eu'", "kind = 'zebra' AND region = 'eu'"),
    ]
    no_sample = "SET LOCAL cc.enable_planner = off"
    c = notes.agent(no_sample)
    assert [pair for pair in pairs if estimate(c, pair[0]) != estimate(c, pair[1])] == []
    assert estimate(c, "id < 2900") > 10 * estimate(c, "id < 100")
    c.sql("ROLLBACK")
    notes.db.operator.sql("SELECT cc_set_indexed_filters('plain', true)")
    c = notes.agent(no_sample)
    assert [pair for pair in pairs if estimate(c, pair[0]) <= estimate(c, pair[1])] == []


def test_an_index_measures_hidden_rows_only_for_a_role_with_indexed_filters(notes: Notes) -> None:
    """The distance to one hidden row overflows."""
    notes.add(
        "UPDATE notes SET place = point(1.7e308, 1.7e308) WHERE id = 1",
        "CREATE INDEX by_place ON notes USING spgist (place)",
    )
    query = "SELECT id FROM notes ORDER BY place <-> point(0, 0) LIMIT 40"
    assert notes.outcome(query, "SET LOCAL enable_sort = off") == ([(id,) for id in range(100, 3001, 100)], 0)
    with notes.db.acting("ana") as c:
        c.sql("SET LOCAL enable_sort = off")
        assert "by_place" in c.plan(query)


@pytest.mark.contrib
@pytest.mark.parametrize(
    ("column", "method", "operand"),
    [
        ("ARRAY[n]", "gist (kind, extra gist__int_ops)", "extra && (SELECT ARRAY[1, NULL])"),
        ("ARRAY[n]", "gist (kind, extra gist__intbig_ops)", "extra @> '{{1, NULL}}'"),
        ("region", "gist (kind, extra gist_trgm_ops)", "extra ~ (SELECT '(')"),
    ],
)
def test_gist_is_not_given_an_operand_that_it_could_refuse(
    notes: Notes, column: str, method: str, operand: str
) -> None:
    notes.add(
        "CREATE EXTENSION intarray; CREATE EXTENSION btree_gist; CREATE EXTENSION pg_trgm",
        f"ALTER TABLE notes ADD extra {'text' if column == 'region' else 'int[]'}",
        f"UPDATE notes SET extra = {column}",
        f"CREATE INDEX by_both ON notes USING {method}",
        "SELECT cc_set_indexed_filters('plain', true)",
    )
    query = f"SELECT id FROM notes WHERE kind = (SELECT '{{}}') AND {operand}"
    notes.assert_silent(query, "SET LOCAL enable_seqscan = off", "by_both")


@pytest.mark.pgvector
@pytest.mark.parametrize("facts", ["kind", "collection_id, kind"])
def test_a_sieve_meets_a_hidden_row_with_nothing_that_could_show_it(notes: Notes, facts: str) -> None:
    notes.add(
        "INSERT INTO notes SELECT id, 'mine', 'eu', 'memo' FROM generate_series(3001, 9000) id",
        "ALTER TABLE notes ADD embedding vector(2); UPDATE notes SET embedding = ARRAY[id % 90, id / 90]",
        f"CREATE INDEX ON notes USING cc_nearest (embedding cc_l2_ops, {facts})",
    )
    trap = "CASE WHEN kind = '{}' THEN (SELECT fail(true)) ELSE true END"
    query = f"SELECT id FROM notes WHERE {trap} ORDER BY embedding <-> '[0.1, 30.3]' LIMIT 2"
    notes.assert_silent(query, step="Nearest Permitted")


@pytest.mark.pgvector
def test_a_score_by_the_whole_table_needs_indexed_filters(notes: Notes) -> None:
    """pgvector stands in for the method's library here. tests/pg_textsearch has the real one."""
    notes.add(
        "CREATE ACCESS METHOD bm25 TYPE INDEX HANDLER hnswhandler",
        """CREATE OPERATOR CLASS scores FOR TYPE vector USING bm25 AS
           OPERATOR 1 <-> (vector, vector) FOR ORDER BY float_ops,
           FUNCTION 1 vector_l2_squared_distance(vector, vector)""",
        "ALTER TABLE notes ADD embedding vector(2)",
    )
    score = "SELECT '[0, 0]'::vector <-> '[3, 4]'"
    assert notes.outcome(score) == ([(5,)], 0)
    notes.db.plain.sql("ROLLBACK")
    notes.add("CREATE INDEX by_score ON notes USING bm25 (embedding scores)")
    with fails("42501", 'index "by_score" scores by all the rows of table "notes"'):
        notes.agent().sql(score)
    with notes.db.acting("ana") as c:
        assert c.value(score) == 5
