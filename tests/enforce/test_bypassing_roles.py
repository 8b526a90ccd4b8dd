"""An identity binds the roles, views, functions and cascades that row security leaves alone."""

import pytest

from harness import Client, Database, fails
from support.ddl import unwatched
from support.steps import bodies, force_parallel, ids


@pytest.fixture(params=["superuser", "bypassrls"])
def mighty(request: pytest.FixtureRequest, kb: Database) -> Client:
    if request.param == "superuser":
        return kb.connect()
    kb.sql("CREATE ROLE mighty LOGIN BYPASSRLS IN ROLE owner")
    return kb.connect("mighty")


READS = [
    "SELECT body FROM chunks",
    "SELECT body FROM (SELECT * FROM chunks OFFSET 0) c",
    "WITH c AS MATERIALIZED (TABLE chunks) SELECT body FROM c",
    "SELECT body FROM chunks WHERE id < 2 UNION ALL SELECT body FROM chunks WHERE id >= 2",
    "SELECT (SELECT string_agg(body, '') FROM chunks)",
    "SELECT b FROM unnest('{open, secret}'::text[]) b WHERE EXISTS (SELECT FROM chunks WHERE body = b)",
    "SELECT max(body) FROM chunks",
    "SELECT body FROM chunks TABLESAMPLE bernoulli (100)",
    "SELECT body FROM merged()",
    "SELECT body FROM atomic()",
    "SELECT body FROM procedural()",
]


def test_every_read_is_filtered_and_a_cached_plan_follows_the_identity(kb, mighty):
    kb.sql("""
        CREATE FUNCTION merged() RETURNS SETOF chunks STABLE LANGUAGE sql AS 'SELECT * FROM chunks';
        CREATE FUNCTION atomic() RETURNS SETOF chunks STABLE BEGIN ATOMIC SELECT * FROM chunks; END;
        CREATE FUNCTION procedural() RETURNS SETOF chunks LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY TABLE chunks; END'
    """)
    for number, query in enumerate(READS):
        mighty.sql(f"PREPARE q{number} AS {query}")
        for _ in range(2):
            assert "secret" in "".join(mighty.column(f"EXECUTE q{number}")), query
            for user, body in ("ana", "open"), ("bob", "secret"):
                with mighty.acting(user) as c:
                    assert c.column(f"EXECUTE q{number}") == c.column(query) == [body], query
    assert mighty.warnings == []


def test_copy_to_is_filtered_and_copy_from_refused(mighty):
    def copied(statement):
        with mighty.connection.cursor().copy(statement) as copy:
            return list(copy.rows())

    with mighty.acting("ana"):
        assert copied("COPY chunks TO STDOUT") == [("1", "guide", "wiki", "open")]
        assert copied("COPY chunks (body, id) TO STDOUT") == [("open", "1")]
        assert copied("COPY (SELECT body FROM chunks) TO STDOUT") == [("open",)]
    with fails("0A000", "cc_begin_maintenance"), mighty.acting("ana"):
        copied("COPY chunks FROM STDIN")
    assert len(copied("COPY chunks TO STDOUT")) == 2


def test_a_parallel_scan_is_filtered_and_row_security_off_changes_nothing(mighty):
    force_parallel(mighty)
    mighty.sql("SET row_security = off")
    with mighty.acting("ana") as c:
        assert "Gather" in c.plan("TABLE chunks")
        assert bodies(c) == {"open"}


def test_no_function_of_the_query_meets_a_hidden_row(kb, mighty):
    kb.sql("""CREATE FUNCTION tell(text) RETURNS boolean COST 0.0001 LANGUAGE plpgsql
              AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$""")
    with mighty.acting("ana") as c:
        c.sql("SELECT FROM (TABLE chunks UNION ALL TABLE chunks) c WHERE tell(body)")
        c.sql("DELETE FROM chunks WHERE tell(body)")
    assert {notice.message for notice in mighty.notices} == {"open"}


def test_writes_are_checked(kb, mighty):
    for refused in (
        "INSERT INTO chunks VALUES (3, NULL, 'vault')",
        "WITH n AS (INSERT INTO chunks VALUES (3, NULL, 'vault')) SELECT",
        "INSERT INTO chunks VALUES (2, NULL, 'wiki') ON CONFLICT (id) DO UPDATE SET body = 'mine'",
        "INSERT INTO chunks VALUES (2, NULL, 'wiki') ON CONFLICT DO NOTHING",
        "MERGE INTO chunks USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT VALUES (3, NULL, 'vault')",
        "UPDATE chunks SET collection_id = 'vault'",
        "UPDATE chunks SET document_id = 'other'",
    ):
        with fails("42501"), mighty.acting("ana") as c:
            c.sql(refused)
    with mighty.acting("ana") as c:
        assert c.column("INSERT INTO chunks VALUES (3, NULL, 'wiki') RETURNING id") == [3]
        assert c.affected(
            "INSERT INTO chunks VALUES (3, NULL, 'wiki') ON CONFLICT (id) DO UPDATE SET body = ''"
        )
        assert c.affected("UPDATE chunks SET body = 'new'") == 2
        assert (
            c.affected("MERGE INTO chunks USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET body = ''")
            == 2
        )
        assert c.affected("DELETE FROM chunks") == 2
    assert bodies(kb) == {"secret"}


def test_rows_that_follow_rows_are_filtered(kb, mighty):
    kb.owner.sql("CREATE TABLE notes (id int, chunk int); CREATE INDEX ON notes (chunk)")
    kb.owner.sql("INSERT INTO notes SELECT n, least(n, 2) FROM generate_series(1, 2000) n; ANALYZE notes")
    kb.owner.sql("SELECT cc_protect_by('notes', 'chunks', '{chunk}')")
    with mighty.acting("ana") as c:
        assert ids(c, "notes") == [1]
        assert c.affected("DELETE FROM notes") == 1
    with fails("42501"), mighty.acting("ana") as c:
        c.sql("INSERT INTO notes VALUES (0, 2)")


def test_a_tables_own_policies_stay_bypassed_and_a_handwritten_one_binds(collections):
    db = collections
    db.owner.sql("""
        CREATE TABLE chunks (collection_id text, body text);
        INSERT INTO chunks VALUES ('wiki', 'open'), ('vault', 'secret');
        CREATE TABLE own AS TABLE chunks;
        ALTER TABLE chunks ENABLE ROW LEVEL SECURITY;
        CREATE POLICY apps ON chunks TO app USING (true);
        SELECT cc_protect('chunks');
        CREATE POLICY readers ON own USING (cc_can_read(own));
        ALTER TABLE own ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY
    """)
    with db.connect().acting("ana") as c:
        assert bodies(c) == bodies(c, "own") == {"open"}


def test_an_owners_function_never_runs_with_a_superusers_rights(collections):
    collections.owner.sql("""
        CREATE FUNCTION folder(text) RETURNS text IMMUTABLE LANGUAGE sql RETURN $1;
        CREATE TABLE chunks (path text, body text);
        INSERT INTO chunks VALUES ('wiki', 'open');
        SELECT cc_protect('chunks', collection => 'folder(path)')
    """)
    with fails("42501", "could redefine"), collections.connect().acting("ana") as c:
        bodies(c)
    with collections.acting("ana") as c:
        assert bodies(c) == {"open"}


def test_a_statement_that_is_under_way_cannot_come_under_an_identity(kb):
    with fails("42501", "before the identity"):
        kb.connect().sql("SELECT cc_act_as('ana'), (SELECT max(body) FROM chunks)")
    loop = """DO $$ DECLARE r record; c CURSOR FOR TABLE chunks;
              BEGIN OPEN c; PERFORM cc_act_as('ana'); FETCH c INTO r; END $$"""
    for client in kb, kb.connect():
        with fails("42501", "before the identity"):
            client.sql(loop)
    assert kb.connect().column(
        "SELECT cc_act_as('ana'); DECLARE c CURSOR FOR SELECT body FROM chunks; FETCH ALL c"
    ) == ["open"]


@pytest.fixture
def openings(kb: Database) -> Database:
    with unwatched(kb):
        kb.sql("""
            CREATE VIEW passages AS SELECT * FROM chunks;
            CREATE VIEW barred WITH (security_barrier) AS SELECT * FROM chunks WHERE id > 0;
            CREATE FUNCTION found() RETURNS SETOF chunks SECURITY DEFINER LANGUAGE plpgsql
            AS $$ BEGIN RETURN QUERY EXECUTE 'TABLE chu' || 'nks'; END $$;
            CREATE FUNCTION merged() RETURNS SETOF passages STABLE LANGUAGE sql AS 'TABLE passages';
            CREATE TABLE inbox (id int);
            CREATE RULE clear AS ON INSERT TO inbox DO ALSO DELETE FROM chunks WHERE chunks.id = NEW.id;
            CREATE TABLE folders (id text PRIMARY KEY);
            INSERT INTO folders VALUES ('wiki'), ('vault');
            ALTER TABLE chunks ADD FOREIGN KEY (collection_id) REFERENCES folders ON DELETE CASCADE;
            GRANT ALL ON passages, barred, inbox, folders TO app
        """)
    return kb


def test_a_superusers_views_functions_and_rules_are_filtered(openings):
    with openings.acting("ana") as c:
        assert bodies(c, "passages") == bodies(c, "barred") == bodies(c, "found()") == {"open"}
        assert (
            c.affected("UPDATE passages SET body = 'new'")
            == c.affected("UPDATE barred SET body = 'new'")
            == 1
        )
        c.sql("INSERT INTO inbox VALUES (2)")
    with fails("42501"), openings.acting("ana") as c:
        c.sql("INSERT INTO passages VALUES (3, NULL, 'vault')")
    with fails("42501", "security_invoker"), openings.acting("ana") as c:
        bodies(c, "merged()")
    assert bodies(openings) == {"new", "secret"}


def test_a_function_that_builds_the_tables_name_needs_an_identity_too(openings):
    with openings.app.acting("ana") as c:
        assert bodies(c, "found()") == {"open"}
    with fails("28000"):
        bodies(openings.app, "found()")
    openings.sql("SELECT cc_accept_finding('definer_function', 'public.found()', 'It feeds the index.')")
    assert bodies(openings.app, "found()") == {"open", "secret"}


@pytest.mark.parametrize("role", ["app", None])
def test_a_cascade_takes_only_rows_that_the_user_may_delete(openings, role):
    client = openings.connect(role) if role else openings.connect()
    with fails("42501", "delete a row"), client.acting("ana") as c:
        c.sql("DELETE FROM folders WHERE id = 'vault'")
    with client.acting("ana") as c:
        c.sql("DELETE FROM folders WHERE id = 'wiki'")
    assert bodies(openings) == {"secret"}


def test_a_foreign_key_still_finds_hidden_rows(kb):
    kb.owner.sql("CREATE TABLE marks (chunk int REFERENCES chunks)")
    for client in kb.app, kb.connect():
        with client.acting("ana") as c:
            c.sql("INSERT INTO marks VALUES (2)")
    with fails("23503"), kb.acting("bob") as c:
        c.sql("DELETE FROM chunks")


def test_a_relative_with_no_policies_is_refused(kb):
    with unwatched(kb):
        kb.sql("""
            CREATE TABLE part () INHERITS (chunks);
            INSERT INTO part VALUES (3, NULL, 'vault', 'secret');
            CREATE TABLE whole (LIKE chunks);
            ALTER TABLE chunks INHERIT whole;
            GRANT ALL ON part, whole TO app
        """)
    kb.app.sql("SELECT cc_cache_bytes()")
    for statement in (
        "TABLE part",
        "DELETE FROM part",
        "INSERT INTO part VALUES (4)",
        "TABLE whole",
        "DELETE FROM whole",
    ):
        kb.app.sql(f"DEALLOCATE ALL; PREPARE q AS {statement}")
        kb.app.plan("EXECUTE q")
        with fails("42501", "protected table"), kb.acting("ana") as c:
            c.sql(statement)
        with fails("42501", "protected table"), kb.app.acting("ana") as c:
            c.sql("EXECUTE q")
    with kb.acting("ana") as c:
        assert (bodies(c), bodies(c, "ONLY whole")) == ({"open"}, set())


def test_nobody_gets_no_rows_whatever_the_role(kb, mighty):
    force_parallel(mighty)
    mighty.sql("PREPARE q AS SELECT body FROM chunks; EXECUTE q")
    for client in mighty, kb.app:
        with client.transaction() as c:
            c.sql("SELECT cc_act_as_nobody()")
            assert bodies(c) == set()
            c.sql("SELECT cc_act_as('ana')")
            assert bodies(c) == {"open"}
    with mighty.transaction() as c:
        c.sql("SELECT cc_act_as_nobody()")
        assert c.column("EXECUTE q") == []
    assert len(mighty.column("EXECUTE q")) == 2


def test_a_function_cannot_set_an_identity_under_a_scan_that_reads_past_the_policies(kb):
    kb.sql("""CREATE FUNCTION as_ana() RETURNS boolean LANGUAGE plpgsql
              AS $$ BEGIN PERFORM cc_act_as('ana'); RETURN true; END $$""")
    with fails("42501", "before the identity"):
        kb.sql("DO $$ BEGIN PERFORM body FROM chunks WHERE as_ana(); END $$")
    with kb.transaction() as c:
        c.sql("DO $$ BEGIN PERFORM body FROM chunks; PERFORM as_ana(); END $$")
        assert bodies(c) == {"open"}


def test_accepting_one_definer_function_excuses_no_other(openings):
    openings.sql("SELECT cc_accept_finding('definer_function', 'public.other()', 'It feeds the index.')")
    openings.app.sql("SELECT cc_cache_bytes()")
    with fails("28000"):
        bodies(openings.app, "found()")


@pytest.mark.parametrize("statement", ["DELETE FROM chunks", "PERFORM FROM chunks FOR KEY SHARE"])
def test_a_trigger_that_fires_in_a_cascade_does_not_pass_for_the_foreign_key(kb, statement):
    kb.owner.sql(f"""
        CREATE TABLE jobs (id int PRIMARY KEY);
        CREATE TABLE steps (job int REFERENCES jobs ON DELETE CASCADE);
        INSERT INTO jobs VALUES (1); INSERT INTO steps VALUES (1);
        CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS $$
        DECLARE n int;
        BEGIN {statement}; GET DIAGNOSTICS n = ROW_COUNT; RAISE NOTICE '%', n; RETURN OLD; END $$;
        CREATE TRIGGER tidy BEFORE DELETE ON steps FOR EACH ROW EXECUTE FUNCTION tidy()
    """)
    kb.app.sql("SELECT cc_cache_bytes()")
    with fails("28000"):
        kb.app.sql("DELETE FROM jobs")
    with kb.app.acting("ana") as c:
        c.sql("DELETE FROM jobs")
    assert "secret" in bodies(kb)
    assert [notice.message for notice in kb.app.notices] == ["1"]


def test_a_definer_function_cannot_hand_out_a_cursor_or_load_the_library_to_get_past(kb):
    kb.sql("""CREATE FUNCTION opened(name text) RETURNS refcursor SECURITY DEFINER LANGUAGE plpgsql AS $$
              DECLARE c refcursor := 'c';
              BEGIN PERFORM cc_whoami();
              OPEN c FOR EXECUTE format('SELECT body FROM %I', name); RETURN c; END $$""")
    read, client = "SELECT opened('chunks'); FETCH ALL c", kb.connect("app")
    for _ in "first statement", "later one":
        with fails("28000"):
            client.sql(read)
    with client.acting("ana") as c:
        assert c.column(read) == ["open"]
