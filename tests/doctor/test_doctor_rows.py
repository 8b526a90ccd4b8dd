"""cc_doctor on rows that nobody can read, on missing indexes, and on set-ups with nothing wrong."""

import pytest

from harness import Database

UUID = "00000000-0000-0000-0000-000000000001"


def findings(db: Database) -> list[tuple[str, ...]]:
    return db.operator.sql("SELECT code, problem FROM cc_doctor()")


def test_sound_tables_of_every_kind_draw_no_finding_and_no_warning(wiki: Database) -> None:
    wiki.owner.sql(f"""
        SELECT cc_protect('chunks'), cc_create_compartment('legal'), cc_create_tenant('acme');
        SELECT cc_create_document(d, 'wiki') FROM unnest('{{7, {UUID}}}'::text[]) d;

        CREATE TABLE by_number (document_id bigint PRIMARY KEY); INSERT INTO by_number VALUES (7);
        SELECT cc_protect('by_number', require_registered => true, select_needs => 'list');
        CREATE TABLE by_both (document_id uuid, connection_id varchar(20));
        CREATE INDEX ON by_both (document_id); CREATE INDEX ON by_both (connection_id, document_id);
        INSERT INTO by_both VALUES ('{UUID}', 'wiki'), (NULL, 'wiki'),
                                   ('{UUID}', NULL), (gen_random_uuid(), 'wiki');
        SELECT cc_protect('by_both');
        CREATE TABLE by_expression (meta json); CREATE INDEX ON by_expression ((meta ->> 'source'));
        INSERT INTO by_expression VALUES ('{{"source": "7"}}');
        SELECT cc_protect('by_expression', document => $$meta ->> 'source'$$, collection => $$'wiki'$$);

        SELECT cc_create_scope('Legal', '{{legal}}', 'public');
        CREATE TYPE level AS ENUM ('public', 'internal');
        CREATE TABLE labelled (compartment text, sensitivity level);
        INSERT INTO labelled VALUES ('legal', 'public');
        CREATE TABLE tagged (access_groups text[]); INSERT INTO tagged VALUES (NULL), ('{{}}'), ('{{a, b}}');
        CREATE TABLE tagged_json (access_groups jsonb);
        INSERT INTO tagged_json VALUES ('null'), ('[]'), ('["a"]');
        SELECT cc_protect('labelled'), cc_protect('tagged'), cc_protect('tagged_json');

        CREATE TABLE shared (id int PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO shared VALUES (1, 'ana', NULL), (2, 'ana', '{{}}');
        CREATE TABLE notes (parent int PRIMARY KEY REFERENCES shared ON DELETE CASCADE);
        INSERT INTO notes VALUES (1);
        CREATE TABLE edges (a int REFERENCES shared, b int UNIQUE REFERENCES shared, PRIMARY KEY (a, b));
        INSERT INTO edges VALUES (1, 2);
        SELECT cc_protect('shared', kind => 'knowledge');
        SELECT cc_protect_by('notes', 'shared', '{{parent}}');
        SELECT cc_protect_by('edges', 'shared', '{{a, b}}', graph => true);

        CREATE TABLE parts (tenant_id text, collection_id text) PARTITION BY LIST (tenant_id);
        CREATE INDEX ON parts (collection_id);
        CREATE TABLE part_1 PARTITION OF parts FOR VALUES IN ('default');
        INSERT INTO parts VALUES ('default', 'wiki');
        SELECT cc_protect('parts');
        CREATE TABLE part_2 PARTITION OF parts FOR VALUES IN ('acme');

        CREATE TABLE own (collection_id text PRIMARY KEY);
        CREATE POLICY mine ON own USING (cc_can_read(own));
        ALTER TABLE own ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    """)
    assert wiki.owner.warnings == []
    assert wiki.operator.value("SELECT count(*) FROM cc_protected_tables WHERE enforced") == 14
    assert findings(wiki) == []


def test_views_and_functions_that_leak_nothing_draw_no_finding(wiki: Database) -> None:
    wiki.owner.sql("""
        SELECT cc_protect('chunks');
        CREATE VIEW owned AS TABLE chunks;
        CREATE FUNCTION owned() RETURNS SETOF chunks SECURITY DEFINER LANGUAGE sql AS 'TABLE chunks'
    """)
    wiki.sql("""
        CREATE VIEW invoked WITH (security_invoker = on) AS TABLE chunks;
        CREATE VIEW over_invoked AS TABLE invoked;
        CREATE VIEW over_owned AS TABLE owned;
        CREATE FUNCTION invoked() RETURNS SETOF chunks LANGUAGE sql AS 'TABLE chunks';
        CREATE FUNCTION unrelated() RETURNS text SECURITY DEFINER LANGUAGE sql AS $$ SELECT 'chunks_total' $$;
        CREATE ROLE backup BYPASSRLS;
        GRANT SELECT ON invoked, over_invoked, over_owned TO app
    """)
    with wiki.acting("ana") as c:
        for source in "owned", "owned()", "invoked", "invoked()", "over_invoked", "over_owned":
            assert c.column(f"SELECT body FROM {source}") == ["open"]
    assert findings(wiki) == []


def test_rows_that_nobody_can_read_are_counted_by_cause(wiki: Database) -> None:
    wiki.owner.sql("""
        SELECT cc_create_user('root', 'super_admin'), cc_create_compartment('legal');
        SELECT cc_create_scope('all', '{legal}', 'restricted'), cc_add_member('scope:all', 'user:root');
        SELECT cc_create_document('page', 'wiki'), cc_create_collection('gone'), cc_drop('collection:gone');
        CREATE TABLE t (document_id text, collection_id text DEFAULT 'wiki', tenant_id text DEFAULT 'default',
                        compartment text DEFAULT 'legal', sensitivity text DEFAULT 'public',
                        access_groups jsonb);
        CREATE INDEX ON t (document_id); CREATE INDEX ON t (collection_id);
        INSERT INTO t (document_id) VALUES ('page'), ('unregistered'), (NULL);
        INSERT INTO t (tenant_id) VALUES (NULL), ('nobody');
        INSERT INTO t (collection_id) VALUES ('gone'), ('new'), (NULL), ('');
        INSERT INTO t (document_id, collection_id) VALUES ('page', 'vault');
        INSERT INTO t (compartment, sensitivity)
        VALUES ('nothing', 'public'), ('legal', 'Public'), ('legal', NULL);
        INSERT INTO t (access_groups) VALUES ('"sales"'), ('[1]');
        SELECT cc_protect('t')
    """)
    with wiki.acting("root") as c:
        assert c.value("SELECT count(*) FROM t") == 3
    counts = {problem.split(": ")[1]: int(problem.split()[3]) for _, problem in findings(wiki)}
    assert counts == {
        "their tenant is NULL or unknown": 2,
        "their document or collection was dropped": 1,
        "their collection is not registered": 1,
        "they name no registered document, and no collection decides for them": 2,
        "their document does not lie in their collection": 1,
        "their label is NULL or unknown": 3,
        "their access groups are not a list of names": 2,
    }
    assert len(wiki.owner.warnings) == len(counts)


def test_the_fix_for_an_unregistered_collection_registers_it_and_opens_it_to_admins_alone(
    wiki: Database,
) -> None:
    wiki.owner.sql("INSERT INTO chunks VALUES (3, 'new', 'lost'); SELECT cc_protect('chunks')")
    wiki.owner.sql("SELECT cc_create_user('admin', 'tenant_admin')")
    wiki.owner.sql(wiki.operator.value("SELECT fix FROM cc_doctor() WHERE code = 'unresolved_rows'"))
    assert findings(wiki) == []
    for user, rows in ("admin", ["lost"]), ("ana", []):
        with wiki.acting(user) as c:
            assert c.column("SELECT body FROM chunks WHERE id = 3") == rows


def test_rows_that_follow_no_parent_are_counted(wiki: Database) -> None:
    wiki.owner.sql("""
        CREATE TABLE notes (chunk int UNIQUE); INSERT INTO notes VALUES (1), (2), (99), (NULL);
        SELECT cc_protect('chunks'); SELECT cc_protect_by('notes', 'chunks', '{chunk}')
    """)
    ((code, problem),) = findings(wiki)
    assert code == "unresolved_rows" and 'read 2 of the rows of "public.notes"' in problem


@pytest.mark.parametrize(
    "fact",
    [
        "a",
        "b",
        "m ->> 'source'",
        "split_part(m ->> 'n', '/', 1)",
        "lower(b) || a",
        'a COLLATE "C"',
        "b::text",
        "coalesce(a, b)",
    ],
)
def test_the_fix_for_a_missing_index_is_recognised(db: Database, fact: str) -> None:
    db.owner.sql("CREATE TABLE t (a text, b varchar, m jsonb); CREATE INDEX ON t (a) WHERE b = 'partial'")
    db.owner.sql("SELECT cc_protect('t', document => %s)", fact)
    (warning,) = db.owner.warnings
    assert [code for code, _ in findings(db)] == ["no_index"]
    db.owner.sql(warning.hint)
    assert findings(db) == []


def test_other_facts_need_an_index_only_once_the_table_is_large(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE t (tenant_id text, access_groups text[], access_control jsonb, owner_id text);
        SELECT cc_protect('t')
    """)
    assert findings(db) == []
    db.sql("INSERT INTO t SELECT 'default' FROM generate_series(1, 10001); ANALYZE t")
    fixes = db.operator.column("SELECT fix FROM cc_doctor() WHERE code = 'no_index'")
    assert len(fixes) == 4
    db.owner.sql("".join(fixes))
    assert findings(db) == []
