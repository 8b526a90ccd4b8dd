"""Code that a table's owner wrote never runs with more rights than that owner's, or the querying role's."""

import pytest

from harness import Client, Database, fails

# `author` owns tables and has no other power. `spy` says who runs it. One call has a constant argument,
# so that the planner may make it too.
SETUP = """
    CREATE ROLE author LOGIN; GRANT CREATE ON SCHEMA public TO author;
    SELECT cc_create_collection('wiki'), cc_create_collection('other'), cc_create_document('page', 'wiki');
    SELECT cc_create_user('admin', 'tenant_admin'), cc_create_user('ben');
    SET ROLE author;
    CREATE FUNCTION spy(value text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        RAISE NOTICE 'spy: %', current_user;
        RETURN value;
    END $$;
    CREATE TABLE t (id serial PRIMARY KEY, doc text, coll text, body text,
                    owner_id text, access_control jsonb);
    INSERT INTO t (doc, coll, owner_id) VALUES ('page', 'wiki', 'admin'), ('loose', 'wiki', 'admin');
    GRANT ALL ON t, t_id_seq TO app;
    RESET ROLE;
    SELECT cc_protect('t', document => $$spy(doc) || spy('')$$, collection => 'spy(coll)',
                      owner => 'owner_id', access_control => 'access_control');
"""


@pytest.fixture
def spied(db: Database) -> Database:
    db.sql(SETUP)
    db.messages.clear()
    return db


def runners(client: Client) -> set[str]:
    """The roles that the spy has run as since the last look."""
    found = {n.message.removeprefix("spy: ") for n in client.notices if n.message.startswith("spy: ")}
    client.messages.clear()
    return found


def test_a_superusers_upkeep_runs_a_binding_as_the_tables_owner(spied: Database) -> None:
    for call in [
        "cc_doctor()",
        "cc_enforce('t')",
        "cc_preview('t')",
        "cc_register_rows('t')",
        "cc_drop('document:loose', purge => true)",
        "cc_drop('collection:wiki', purge => true)",
    ]:
        spied.sql(f"SELECT {call}")
        assert runners(spied) == {"author"}, call
    spied.sql("TABLE cc_protected_tables; SELECT cc_unprotect('t')")
    assert runners(spied) <= {"author"}


def test_an_end_users_management_runs_a_binding_as_the_tables_owner(spied: Database) -> None:
    with spied.acting("admin") as c:
        c.sql("SELECT cc_create_document('loose', 'wiki')")
        assert runners(c) == {"author"}
        with fails("2BP01"), c.transaction():
            c.sql("SELECT cc_move('document:page', 'other')")
        assert runners(c) == {"author"}
        c.sql("SELECT cc_share_copy('t', 1, '{ben}')")
        assert runners(c) == {"author", "app"}


def test_a_query_runs_a_binding_as_the_querying_role(spied: Database) -> None:
    with spied.acting("admin") as c:
        for statement in [
            "TABLE t",
            "SELECT cc_can_read(t), cc_can_write(t) FROM t",
            "INSERT INTO t (coll, owner_id) VALUES ('wiki', 'admin')",
            "UPDATE t SET body = 'edited'",
            "DELETE FROM t",
        ]:
            c.sql(statement)
            assert runners(c) == {"app"}, statement


@pytest.mark.parametrize(
    "attempt",
    [
        "PERFORM public.cc_create_user('intruder')",
        "PERFORM public.cc_act_as('admin')",
        "PERFORM pg_catalog.set_config('role', 'postgres', false)",
        "PERFORM FROM cc.key",
    ],
)
def test_a_binding_cannot_borrow_the_callers_powers(spied: Database, attempt: str) -> None:
    spied.connect("author").sql(f"""
        CREATE FUNCTION attempt() RETURNS void LANGUAGE plpgsql AS $$ BEGIN {attempt}; END $$;
        CREATE OR REPLACE FUNCTION spy(value text) RETURNS text IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN PERFORM public.attempt(); RETURN value; END $$
    """)
    with fails("42501"):
        spied.sql("SELECT cc_doctor()")
    with fails("42501"), spied.acting("admin") as c:
        c.sql("SELECT cc_drop('document:page', purge => true)")


def test_a_setting_that_a_binding_changes_does_not_outlast_it(spied: Database) -> None:
    spied.connect("author").sql("""
        CREATE OR REPLACE FUNCTION spy(value text) RETURNS text IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN PERFORM pg_catalog.set_config('search_path', 'planted', false); RETURN value; END $$
    """)
    before = spied.value("SHOW search_path")
    spied.sql("SELECT cc_doctor(); SELECT cc_drop('document:page', purge => true)")
    assert spied.value("SHOW search_path") == before


def test_a_purge_fires_triggers_as_the_tables_owner(spied: Database) -> None:
    spied.connect("author").sql("""
        CREATE FUNCTION noted() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE WARNING '%', current_user; RETURN OLD; END $$;
        CREATE TRIGGER noted BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION noted()
    """)
    spied.messages.clear()
    spied.sql("SELECT cc_drop('document:page', purge => true)")
    assert [warning.message for warning in spied.warnings] == ["author"]


@pytest.fixture
def followed(spied: Database) -> Database:
    """A parent whose key has a type of the author's own, and a table that follows it."""
    spied.sql("""
        SET ROLE author;
        CREATE TYPE code AS ENUM ('a', 'b');
        CREATE TABLE parents (id code PRIMARY KEY, collection_id text); CREATE TABLE children (parent code);
        GRANT ALL ON parents, children TO app;
        RESET ROLE;
        SELECT cc_protect('parents'); SELECT cc_protect_by('children', 'parents', '{parent}')
    """)
    return spied


def test_a_cast_on_a_parents_key_does_not_run_as_the_extension(followed: Database) -> None:
    followed.connect("author").sql("""
        CREATE FUNCTION shown(code[]) RETURNS text LANGUAGE sql RETURN spy(format('%s', $1));
        CREATE CAST (code[] AS text) WITH FUNCTION shown
    """)
    with followed.acting("admin") as c:
        assert c.affected("INSERT INTO parents VALUES ('a', 'wiki')") == 1
        assert runners(c) <= {"author", "app"}


def test_a_keys_default_does_not_run_as_the_extension_in_a_copy(spied: Database) -> None:
    spied.connect("author").sql("ALTER TABLE t ALTER id SET DEFAULT spy('77')::int")
    spied.sql("SELECT cc_protect('t', owner => 'owner_id', access_control => 'access_control')")
    with spied.acting("admin") as c:
        assert c.sql("SELECT * FROM cc_share_copy('t', 1, '{ben}')") == [("ben", "77")]
        assert set() < runners(c) <= {"author", "app"}
