"""A reference compares as its parent's key does, and finding the keys changes nothing but the time taken."""

import json

import pytest

from harness import Database, fails
from server.keys import Key, add_key_types
from support.ddl import accept

NARROW = "cc.parent_keys_of"
COUNT = "SELECT count(*) FROM chunks"


def add_family(db: Database, key: Key, docs: str = "docs") -> None:
    """Ana reads 4 of 200 documents, each of which has 10 chunks."""
    if db.value("SELECT to_regclass('chunks')"):
        db.sql("SELECT cc_unprotect('chunks'), cc_unprotect('docs'); DROP TABLE chunks, docs")
    db.owner.sql(f"""
        CREATE TABLE {docs} (id {key.key} PRIMARY KEY, collection_id text);
        CREATE TABLE chunks (doc {key.reference}, topic int);
        INSERT INTO {docs} SELECT {key.value}, CASE WHEN n <= 4 THEN 'mine' ELSE 'theirs' END
        FROM generate_series(1, 200) n;
        INSERT INTO chunks SELECT {key.reference_value}, t
        FROM generate_series(1, 200) n, generate_series(1, 10) t;
        CREATE INDEX ON chunks (doc);
        ANALYZE {docs}, chunks;
        SELECT cc_protect('{docs}'), cc_protect_by('chunks', '{docs}', '{{doc}}')
    """)


@pytest.fixture
def keys(db: Database) -> list[Key]:
    db.operator.sql("""
        SELECT cc_create_user('ana'), cc_create_user('ben');
        SELECT cc_create_role('writers', '{ingest, manage}'), cc_add_member('role:writers', 'user:ben');
        SELECT cc_create_collection('mine', owner => 'ana'), cc_create_collection('theirs', owner => 'ben')
    """)
    return add_key_types(db)


def test_every_key_finds_its_rows_with_and_without_the_index(db: Database, keys: list[Key]) -> None:
    narrowed = 0
    for key in keys:
        add_family(db, key)
        for planner in ("on", "off"):
            with db.acting("ana") as c:
                c.sql(f"SET LOCAL cc.enable_planner = {planner}")
                assert c.value(COUNT) == 40, key
                narrowed += NARROW in c.plan(COUNT)
    assert 12 <= narrowed <= len(keys)


def test_no_new_key_takes_over_rows_that_were_left_behind(db: Database, keys: list[Key]) -> None:
    for key in keys:
        add_family(db, key)
        db.sql("DELETE FROM docs WHERE collection_id = 'mine'")
        insert = "INSERT INTO docs SELECT {}, 'theirs' FROM (VALUES ({})) v (n)"
        for value in {key.value, key.reference_value}:
            with fails("42501", "already reference"), db.acting("ben") as c:
                c.sql(insert.format(value, 1))
        with db.acting("ben") as c:
            assert c.affected(insert.format(key.value, 201)) == 1
            assert c.affected(insert.format(key.reference_value, 9) + " ON CONFLICT DO NOTHING") == 0


def test_a_references_own_collation_does_not_widen_it(db: Database, keys: list[Key]) -> None:
    for key in (key for key in keys if key.key == "text"):
        add_family(db, key)
        db.sql("INSERT INTO docs VALUES ('K1', 'theirs')")
        with db.acting("ben") as c:
            assert c.value(COUNT) == 1960, key


def test_a_purge_takes_the_followers_of_every_key(db: Database, keys: list[Key]) -> None:
    for key in keys:
        add_family(db, key)
        with db.transaction(rollback=True):
            db.sql("SELECT cc_drop('collection:mine', purge => true)")
            assert db.value(COUNT) == 1960, key


def test_the_parents_schema_needs_no_usage(db: Database, keys: list[Key]) -> None:
    db.sql("CREATE SCHEMA private AUTHORIZATION owner")
    add_family(db, keys[0], "private.docs")
    with db.acting("ana") as c:
        assert NARROW in c.plan(COUNT)
        assert c.value(COUNT) == c.value(f"{COUNT} WHERE cc_can_read(chunks)") == 40


def test_the_keys_are_read_as_the_policy_reads_them(db: Database, keys: list[Key]) -> None:
    add_family(db, keys[0])
    db.owner.sql(f"""
        REVOKE ALL ON chunks FROM app;
        CREATE POLICY closed ON docs AS RESTRICTIVE TO app USING (false);
        CREATE VIEW counted AS {COUNT};
        CREATE FUNCTION opened() RETURNS refcursor SECURITY DEFINER LANGUAGE plpgsql
        AS $$ DECLARE c refcursor := 'c'; BEGIN OPEN c FOR {COUNT}; RETURN c; END $$
    """)
    with db.acting("ana") as c:
        assert NARROW in c.plan("TABLE counted")
        assert c.value("TABLE counted") == c.value("SELECT opened(); FETCH c") == 40
    with fails("42501", "only the planner"), db.acting("ana") as c:
        c.sql("SELECT cc.parent_keys_of('chunks', 'owner', NULL::int[])")


def test_a_scan_that_starts_many_times_reads_the_parent_once(db: Database, keys: list[Key]) -> None:
    add_family(db, keys[0])
    query = f"SELECT sum(({COUNT} WHERE topic = t)) FROM generate_series(1, 50) t"
    with db.acting("ana") as c:
        assert NARROW in c.plan(query)
        assert c.value(query) == 40
        assert c.value("SELECT pg_stat_get_xact_numscans('docs'::regclass)") <= 2


def test_each_read_of_the_keys_is_logged_once(db: Database, keys: list[Key]) -> None:
    add_family(db, keys[0])
    db.operator.sql("SELECT cc_set_option('log_reads', true)")
    for query, tables in [
        (COUNT, ["public.chunks", "public.docs"]),
        ("SELECT cc.parent_keys('docs', 'id', NULL::int[])", ["public.docs"]),
    ]:
        mark = db.server.log_position()
        with db.acting("ana") as c:
            c.sql(query)
        (line,) = (line for line in db.server.log(mark).splitlines() if "cc.read" in line)
        assert json.loads(line[line.index("{") :])["tables"] == tables


def test_an_owner_can_be_let_to_change_facts_for_one_statement(db: Database, keys: list[Key]) -> None:
    add_family(db, keys[0])
    move = "UPDATE public.docs SET collection_id = 'mine' WHERE id = 5"
    for function in "public.guarded()", "public.unguarded(regclass)":
        accept(db, "definer_function", function)
    db.sql(f"""
        CREATE FUNCTION guarded() RETURNS text SECURITY DEFINER
        RETURN cc.as_owner('docs'::regclass, $${move}$$, false);
        CREATE FUNCTION unguarded(t regclass) RETURNS text SECURITY DEFINER
        RETURN cc.as_owner_unguarded(t, $${move}$$)
    """)
    for call in ("guarded()", "unguarded('chunks')"):
        with fails("42501", "cannot be changed"):
            db.app.sql(f"SELECT {call}")
    db.app.sql("SELECT unguarded('docs')")
    with db.acting("ana") as c:
        assert c.value(COUNT) == 50
