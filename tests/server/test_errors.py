"""An error that passes through the library keeps its SQLSTATE and its fields, and the library adds none."""

import psycopg
import pytest

from harness import Client, Database

WORLD = """
    SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
    CREATE FUNCTION charge(value anyelement) RETURNS anyelement STABLE LANGUAGE plpgsql AS $$ BEGIN
        IF current_setting('app.spent', true) = 'yes' THEN
            RAISE SQLSTATE 'PT402' USING MESSAGE = 'spent', DETAIL = 'all', HINT = 'pay',
                CONSTRAINT = 'quota', TABLE = 'plans', COLUMN = 'calls';
        END IF;
        RETURN value;
    END $$;
    CREATE FUNCTION fixed(value text) RETURNS text IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN public.charge(value); END';
    CREATE FUNCTION charged() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN PERFORM public.charge(1); RETURN OLD; END';
    CREATE TABLE docs (id int PRIMARY KEY, folder text);
    CREATE TABLE chunks (id int, doc int);
    INSERT INTO docs SELECT n, CASE WHEN n < 5 THEN 'mine' END FROM generate_series(1, 200) n;
    INSERT INTO chunks SELECT n, n % 200 + 1 FROM generate_series(1, 2000) n;
    CREATE INDEX ON chunks (doc);
    ANALYZE docs, chunks;
    SELECT cc_protect('docs', collection => 'fixed(folder)'), cc_protect_by('chunks', 'docs', '{doc}')
"""


def assert_whole(c: Client, query: str) -> None:
    with pytest.raises(psycopg.Error) as raised, c.transaction():
        c.sql("SET LOCAL app.spent = yes")
        c.sql(query)
    error = raised.value.diag
    fields = (
        error.message_detail,
        error.message_hint,
        error.constraint_name,
        error.table_name,
        error.column_name,
    )
    assert (error.sqlstate, *fields) == ("PT402", "all", "pay", "quota", "plans", "calls"), query
    assert (error.context or "").count("function charge(anyelement)") + (error.context or "").count(
        "function public.charge(anyelement)"
    ) == 1


def test_from_a_binding_or_a_condition(db: Database) -> None:
    db.owner.sql(WORLD)
    with db.acting("ana") as c:
        for query in (
            "SELECT count(*) FROM docs",
            "SELECT count(*) FROM chunks",
            "SELECT cc_can_read(charge_free) FROM (SELECT (1, 'mine')::docs AS charge_free OFFSET 0) r",
            "SELECT cc_can_read((1, 'mine')::docs)",
            "SELECT cc_can_read((1, 1)::chunks)",
            "SELECT cc.parent_keys('docs', 'id', NULL::int[])",
            "EXPLAIN SELECT FROM docs WHERE id > charge(1)",
        ):
            assert_whole(c, query)
        assert c.value("SELECT count(*) FROM chunks") == 40


def test_from_a_trigger_or_a_management_function(db: Database) -> None:
    db.owner.sql(WORLD)
    assert_whole(db.operator, "SELECT cc_drop('collection:mine', purge => true)")
    assert_whole(db.owner, "SELECT cc_protect('docs', collection => $$folder || fixed('')$$)")
    db.owner.sql("""
        SELECT cc_protect('docs', collection => 'folder');
        CREATE TRIGGER charged BEFORE DELETE ON chunks FOR EACH ROW EXECUTE FUNCTION charged()
    """)
    assert_whole(db.operator, "SELECT cc_drop('collection:mine', purge => true)")


@pytest.mark.pgvector
def test_from_inside_a_search(db: Database) -> None:
    db.owner.sql(f"""{WORLD};
        CREATE TABLE points AS SELECT n AS id, 'mine' AS collection_id, ARRAY[n, 0]::vector(2) AS e
        FROM generate_series(1, 2000) n;
        CREATE INDEX ON points USING hnsw (e vector_l2_ops);
        ANALYZE points;
        SELECT cc_protect('points')
    """)
    with db.acting("ana") as c:
        for query in (
            "SELECT charge(id) FROM points ORDER BY e <-> '[0,0]' LIMIT 3",
            "SELECT id FROM points WHERE charge(id) > 0 ORDER BY e <-> '[0,0]' LIMIT 3",
            "SELECT id FROM points ORDER BY e <-> (SELECT charge('[0,0]'::vector)) LIMIT 3",
        ):
            assert "Nearest Permitted" in c.plan(query)
            assert_whole(c, query)


def test_a_condition_may_be_as_deep_as_without_the_library(db: Database) -> None:
    db.owner.sql(f"{WORLD}; CREATE TABLE open AS SELECT 1 AS id")
    deep = "id" + " + 1" * 2000
    with db.acting("ana") as c:
        c.sql("SET LOCAL jit = off")
        assert [c.value(f"SELECT count(*) FROM {table} WHERE {deep} > 0") for table in ("open", "docs")] == [
            1,
            4,
        ]
