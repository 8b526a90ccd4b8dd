"""Lifted policies open no more than the purpose needs, and are back once it has ended."""

import pytest

from harness import Database, fails
from support.ddl import anonymous
from support.steps import ask, run

PURGE = "SELECT cc_drop('document:scrap', purge => true)"
BODIES = "ARRAY(SELECT DISTINCT body FROM public.chunks ORDER BY 1)"


@pytest.fixture
def kb(kb: Database) -> Database:
    """ana may purge the document scrap. The owner's own policy hides the row "draft" from everyone."""
    kb.sql("""
        SELECT cc_create_document('scrap', 'wiki', owner => 'ana');
        INSERT INTO chunks VALUES (3, 'scrap', 'wiki', 'open'), (4, 'guide', 'wiki', 'draft')
    """)
    kb.owner.sql(f"""
        CREATE POLICY published ON chunks AS RESTRICTIVE USING (body <> 'draft');
        CREATE FUNCTION bodies() RETURNS text[] LANGUAGE plpgsql SECURITY DEFINER
        SET search_path = public SET plan_cache_mode = force_generic_plan AS $$ BEGIN RETURN {BODIES}; END $$
    """)
    return kb


def on_delete(kb: Database, code: str, table: str = "chunks", when: str = "AFTER") -> None:
    kb.owner.sql(f"""
        CREATE FUNCTION react() RETURNS trigger LANGUAGE plpgsql AS $f$
        DECLARE kept refcursor := 'kept'; BEGIN {code}; RETURN OLD; END $f$;
        CREATE TRIGGER react {when} DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION react()
    """)


@pytest.mark.parametrize("ending", ["NULL", "RAISE 'no'"])
def test_what_a_purge_has_planned_serves_nobody_else(kb: Database, ending: str) -> None:
    on_delete(kb, f"RAISE NOTICE '%', bodies(); {ending}")
    with kb.app.acting("ana") as c:
        assert c.value("SELECT bodies()") == ["open"]
        c.sql(f"DO $$ BEGIN EXECUTE $q${PURGE}$q$; EXCEPTION WHEN raise_exception THEN END $$")
        # The owner's trigger works on all rows, whatever the connection had planned before.
        assert "{draft,open,secret}" in [notice.message for notice in c.notices]
        assert c.value("SELECT bodies()") == ["open"]
    assert anonymous(kb.app).value("SELECT bodies()") == []


def test_a_statement_that_a_purge_has_only_prepared_gets_its_policies(kb: Database) -> None:
    on_delete(kb, f"EXECUTE 'PREPARE later AS SELECT {BODIES}'")
    kb.owner.sql("SET search_path = pg_catalog, public, pg_temp")
    with kb.owner.acting("ana") as c:
        c.sql(PURGE)
    assert anonymous(kb.owner).value("EXECUTE later") == []


def test_a_cursor_that_a_purge_has_opened_ends_with_it(kb: Database) -> None:
    on_delete(kb, "OPEN kept SCROLL FOR SELECT * FROM unnest(bodies()); MOVE kept")
    with fails("55000", "kept"), kb.app.acting("ana") as c:
        c.sql(PURGE)
        c.sql("FETCH ALL kept")


def test_a_cursor_of_maintenance_is_not_read_after_it(kb: Database) -> None:
    with fails("28000"), kb.owner.transaction() as c:
        c.sql("SELECT cc_begin_maintenance('export'); DECLARE plain CURSOR FOR SELECT body FROM chunks")
        assert c.column("FETCH plain") == ["open"]
        c.sql("SELECT cc_end_maintenance(); FETCH plain")


@pytest.mark.parametrize(
    "reading", ["SELECT public.bodies()", "SELECT FROM public.shown", "SELECT public.opened(); FETCH kept"]
)
def test_one_owners_code_gets_no_rows_of_another(kb: Database, reading: str) -> None:
    kb.owner.sql("""
        CREATE VIEW shown AS TABLE chunks; GRANT SELECT ON shown TO operator;
        CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql SECURITY DEFINER
        AS $$ DECLARE kept refcursor := 'kept'; BEGIN OPEN kept FOR TABLE public.chunks; RETURN kept; END $$
    """)
    kb.sql("GRANT CREATE ON SCHEMA public TO operator")
    kb.operator.sql(f"""
        CREATE TABLE notes AS SELECT 'scrap' AS document_id; SELECT cc_protect('notes');
        CREATE FUNCTION peek() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN EXECUTE '{reading}'; RETURN OLD; END $$;
        CREATE TRIGGER peek AFTER DELETE ON notes EXECUTE FUNCTION peek()
    """)
    with fails("28000", 'chunks" of another owner'):
        run(kb, "ana", PURGE)
    kb.operator.sql("DROP TRIGGER peek ON notes")
    run(kb, "ana", PURGE)


def test_a_cascade_of_a_purge_lets_another_owners_trigger_read_its_own_tables(kb: Database) -> None:
    kb.sql("GRANT CREATE ON SCHEMA public TO operator")
    kb.operator.sql("""
        CREATE TABLE notes AS SELECT 'scrap' AS document_id; ALTER TABLE notes ADD PRIMARY KEY (document_id);
        GRANT REFERENCES ON notes TO owner
    """)
    kb.owner.sql("CREATE TABLE marks (note text REFERENCES notes ON DELETE CASCADE)")
    kb.owner.sql("INSERT INTO marks VALUES ('scrap')")
    kb.operator.sql("SELECT cc_protect('notes')")
    on_delete(kb, f"RAISE NOTICE '%', {BODIES}", "marks", "BEFORE")
    with kb.app.acting("ana") as c:
        c.sql(PURGE)
        assert "{draft,open,secret}" in [notice.message for notice in c.notices]
    assert kb.sql("TABLE marks") == []


def test_a_view_that_the_policies_bind_stays_bound_in_another_owners_purge(kb: Database) -> None:
    kb.sql("GRANT CREATE ON SCHEMA public TO operator")
    kb.operator.sql("CREATE VIEW shown AS TABLE chunks; GRANT SELECT ON shown TO owner")
    kb.owner.sql("""
        CREATE FUNCTION counted() RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER
        AS 'BEGIN RETURN (SELECT count(*) FROM public.shown); END'
    """)
    kb.operator.sql("""
        CREATE TABLE notes AS SELECT 'scrap' AS document_id; SELECT cc_protect('notes');
        CREATE FUNCTION peek() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'read %', counted(); RETURN OLD; END $$;
        CREATE TRIGGER peek AFTER DELETE ON notes EXECUTE FUNCTION peek()
    """)
    with kb.app.acting("ana") as c:
        c.sql(PURGE)
        assert "read 0" in [notice.message for notice in c.notices]


def test_a_role_with_only_privileges_adds_no_code_to_a_purge(kb: Database) -> None:
    trigger = "CREATE TRIGGER mine BEFORE UPDATE ON chunks FOR EACH ROW EXECUTE FUNCTION "
    trigger += "suppress_redundant_updates_trigger()"
    kb.sql("GRANT ALL ON chunks TO plain, app")
    with fails("42501", "must be owner"):
        kb.plain.sql(trigger)
    kb.app.sql(trigger)
    with kb.transaction() as c:
        c.sql("CREATE ROLE deployer NOINHERIT IN ROLE owner; GRANT ALL ON chunks TO deployer")
        c.sql(f"SET LOCAL ROLE deployer; {trigger.replace('mine', 'deployed')}; RESET ROLE")
        c.sql("DROP OWNED BY deployer; DROP ROLE deployer")


@pytest.fixture
def cascade(kb: Database) -> Database:
    kb.owner.sql("""
        CREATE TABLE jobs (id int PRIMARY KEY);
        CREATE TABLE steps (job int REFERENCES jobs ON DELETE CASCADE);
        INSERT INTO jobs VALUES (1); INSERT INTO steps VALUES (1)
    """)
    return kb


def test_what_a_cascade_has_planned_serves_nobody_else(cascade: Database) -> None:
    on_delete(cascade, "PERFORM bodies()", "steps", "BEFORE")
    with cascade.transaction() as c:
        c.sql("DELETE FROM jobs; SET LOCAL ROLE app; SET LOCAL cc.require_identity = off")
        assert c.value("SELECT bodies()") == []
        c.sql("SELECT cc_act_as('ana')")
        assert c.value("SELECT bodies()") == ["open"]


def test_no_query_passes_for_a_foreign_keys_by_its_text(cascade: Database) -> None:
    query = "SELECT body FROM ONLY chunks x WHERE id OPERATOR(pg_catalog.=) 2 FOR KEY SHARE OF x"
    on_delete(cascade, f"RAISE NOTICE 'read %', ({query})", "steps", "BEFORE")
    with cascade.app.acting("ana") as c:
        c.sql("DELETE FROM jobs")
        assert c.notices[-1].message == "read <NULL>"


def test_no_table_passes_for_a_policys_by_its_alias(kb: Database) -> None:
    with fails("28000"):
        kb.app.sql('SELECT FROM chunks "cc parent"')


def test_only_the_validation_of_a_foreign_key_sees_all_rows(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE folders AS SELECT 'wiki' AS id; ALTER TABLE folders ADD PRIMARY KEY (id);
        ALTER TABLE chunks ADD FOREIGN KEY (collection_id) REFERENCES folders NOT VALID;
        CREATE FUNCTION peek() RETURNS boolean LANGUAGE plpgsql
        AS 'BEGIN PERFORM fk.collection_id FROM chunks fk LEFT JOIN folders pk ON pk.id = fk.collection_id;
                  RETURN true; END'
    """)
    with fails("28000"):
        kb.owner.sql("ALTER TABLE folders ADD CHECK (peek())")
    kb.owner.sql("DISCARD PLANS")
    with fails("28000"):
        # The cursors take the memory of the failed command's snapshot, so that the query gets another.
        kb.owner.sql("""DO $$ DECLARE c refcursor; d refcursor; BEGIN
            BEGIN ALTER TABLE chunks ADD body text; EXCEPTION WHEN duplicate_column THEN END;
            OPEN c FOR SELECT 1; OPEN d FOR SELECT 2;
            ASSERT peek();
        END $$""")
    assert ask(kb, "ana", "SELECT peek()") == [True]


@pytest.mark.parametrize("call", ["in_plpgsql()", "in_sql()", "query_to_xml($${}$$, true, true, '')"])
def test_a_function_that_alter_table_calls_validates_no_key(kb: Database, call: str) -> None:
    query = "SELECT c.body FROM chunks c LEFT JOIN words w ON w.word = c.body WHERE c.id = 2"
    kb.owner.sql(f"""
        CREATE TABLE words AS SELECT 'open' AS word; ALTER TABLE words ADD PRIMARY KEY (word);
        ALTER TABLE chunks ADD CONSTRAINT worded FOREIGN KEY (body) REFERENCES words NOT VALID;
        CREATE FUNCTION in_plpgsql() RETURNS text LANGUAGE plpgsql
        AS $$ DECLARE found text; BEGIN {query} INTO found; RETURN found; END $$;
        CREATE FUNCTION in_sql() RETURNS text LANGUAGE sql AS $$ {query} $$
    """)
    with fails("28000"):
        kb.owner.sql(f"ALTER TABLE words ADD taken text DEFAULT {call.format(query)}::text")
    with fails("23503"):
        kb.owner.sql("DO $$ BEGIN ALTER TABLE chunks VALIDATE CONSTRAINT worded; END $$")
