"""Tables beside a protected one: those of a protected schema, and those that look like copies."""

import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen

ROWS = "SELECT * FROM (VALUES ('wiki', 'open'), ('vault', 'secret')) v(collection_id, body)"
COPIES = "SELECT object, fix FROM cc_doctor() WHERE code = 'open_copy'"


@pytest.fixture
def bases(collections: Database) -> Database:
    collections.sql("CREATE SCHEMA kb AUTHORIZATION owner; GRANT USAGE ON SCHEMA kb TO app")
    return collections


def test_a_table_whose_name_matches_is_protected_however_it_gets_that_name(bases: Database) -> None:
    bases.owner.sql(f"CREATE TABLE kb.base_0 AS {ROWS}; SELECT cc_protect_schema('kb', 'base%')")
    bases.owner.sql(f"""
        CREATE TABLE kb.base_1 AS {ROWS};
        CREATE TABLE kb.draft AS {ROWS}; ALTER TABLE kb.draft RENAME TO base_2;
        CREATE TABLE base_3 AS {ROWS}; ALTER TABLE base_3 SET SCHEMA kb;
        CREATE TABLE kb.base_4 (LIKE kb.base_1) PARTITION BY LIST (body);
        CREATE TABLE kb.base_5 PARTITION OF kb.base_4 DEFAULT;
        CREATE TABLE kb.settings AS {ROWS}
    """)
    bases.sql(f"INSERT INTO kb.base_4 {ROWS}")
    assert [bodies_seen(bases, "ana", f"kb.base_{n}") for n in range(6)] == [{"open"}] * 6
    assert bodies(bases.app, "kb.settings") == {"open", "secret"}


def test_one_with_no_facts_is_shut_until_it_has_them_or_is_unprotected(bases: Database) -> None:
    bases.operator.sql("SELECT cc_protect_schema('kb')")
    bases.owner.sql("CREATE TABLE kb.a AS SELECT 'open' AS body; CREATE TABLE kb.b AS SELECT 'open' AS body")
    assert bodies_seen(bases, "admin", "kb.a") == set()
    bases.owner.sql("ALTER TABLE kb.a ADD collection_id text DEFAULT 'wiki'")
    assert (bodies_seen(bases, "ana", "kb.a"), bodies_seen(bases, "bob", "kb.a")) == ({"open"}, set())
    bases.owner.sql("SELECT cc_unprotect('kb.b'); ALTER TABLE kb.b ADD x int")
    assert bodies(bases.app, "kb.b") == {"open"}


def test_a_template_gives_its_binding_and_the_rule_can_be_seen_and_undone(bases: Database) -> None:
    rows = ROWS.replace("collection_id", "folder")
    bases.owner.sql(f"""
        CREATE TABLE kb.first (folder text); SELECT cc_protect('kb.first', collection => 'folder');
        SELECT cc_protect_schema('kb', template => 'kb.first'); CREATE TABLE kb.second AS {rows}
    """)
    listed = "SELECT schema_name, pattern, binding ->> 'collection' FROM cc_protected_schemas()"
    assert bases.operator.sql(listed) == [("kb", "%", "folder")]
    bases.operator.sql("SELECT cc_unprotect_schema('kb')")
    bases.owner.sql(f"CREATE TABLE kb.third AS {rows}")
    assert (bodies_seen(bases, "ana", "kb.second"), bodies(bases.app, "kb.third")) == (
        {"open"},
        {"open", "secret"},
    )
    for client, sqlstate, call in (
        (bases.app, "42501", "cc_protect_schema('kb')"),
        (bases.app, "42501", "cc_protected_schemas()"),
        (bases.operator, "42501", "cc_protect_schema('kb')"),
        (bases.owner, "42501", "cc_protect_schema('public', template => 'kb.first')"),
        (bases.owner, "22023", "cc_protect_schema('cc')"),
        (bases.owner, "22023", "cc_protect_schema('kb', 'third')"),
        (bases.owner, "22023", r"cc_protect_schema('kb', '%\')"),
        (bases.owner, "42704", "cc_protect_schema('nowhere')"),
        (bases.owner, "42704", "cc_unprotect_schema('kb')"),
    ):
        with fails(sqlstate):
            client.sql(f"SELECT {call}")


def test_open_tables_that_look_like_copies_are_named(wiki: Database) -> None:
    wiki.owner.sql("""
        CREATE TABLE pieces (chunk int REFERENCES chunks, body text);
        CREATE TABLE hits (chunk int REFERENCES chunks, n int);
        CREATE TABLE twin (LIKE chunks); CREATE TABLE "Log" (was jsonb); CREATE TABLE unrelated (body text);
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO public."Log" VALUES (to_jsonb(OLD)); RETURN NULL; END $$;
        CREATE TRIGGER keep AFTER DELETE ON chunks FOR EACH ROW EXECUTE FUNCTION keep();
        SELECT cc_protect('chunks')
    """)
    found = dict(wiki.operator.sql(COPIES))
    assert found.keys() == {"public.pieces", "public.twin", 'public."Log"'}
    assert len(wiki.owner.warnings) == 3
    wiki.owner.sql(f"""{found["public.pieces"]} SELECT cc_protect('twin'); DROP TRIGGER keep ON chunks""")
    assert wiki.operator.sql(COPIES) == []


def test_a_renamed_schema_keeps_its_rule(bases: Database) -> None:
    bases.sql("SELECT cc_protect_schema('kb'); ALTER SCHEMA kb RENAME TO library")
    bases.owner.sql(f"CREATE TABLE library.books AS {ROWS}")
    assert bodies_seen(bases, "ana", "library.books") == {"open"}


def test_a_covered_table_cannot_be_part_of_an_open_one(bases: Database) -> None:
    bases.sql("SELECT cc_protect_schema('kb')")
    bases.owner.sql("CREATE TABLE whole (collection_id text, body text) PARTITION BY LIST (body)")
    part = "CREATE TABLE kb.part PARTITION OF whole DEFAULT"
    with fails("42501", "its parent first"):
        bases.owner.sql(part)
    bases.owner.sql(f"SELECT cc_protect('whole'); {part}")
    bases.sql(f"INSERT INTO whole {ROWS}")
    assert bodies_seen(bases, "ana", "kb.part") == {"open"}
    bases.owner.sql(f"""
        CREATE TABLE kb.log (LIKE whole) PARTITION BY LIST (body); SELECT cc_unprotect('kb.log');
        CREATE TABLE kb.log_1 PARTITION OF kb.log DEFAULT; INSERT INTO kb.log {ROWS}
    """)
    assert bodies(bases.app, "kb.log_1") == {"open", "secret"}
