"""How a row's document, collection and label are read, whatever their types."""

import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen, run, run_as

UUID = "0a1b2c3d-0000-4000-8000-00000000000"


@pytest.fixture
def cleared(staff: Database) -> Database:
    """ana's scope opens legal up to internal. bob has no scope."""
    staff.sql("""
        SELECT cc_create_compartment('legal'), cc_create_compartment('sales'),
               cc_create_scope('Legal', '{legal}', 'internal'), cc_add_member('scope:Legal', 'user:ana')
    """)
    return staff


def test_a_registered_document_decides_and_otherwise_the_collection(kb: Database) -> None:
    kb.sql("""
        SELECT cc_create_collection('folder', 'wiki'), cc_create_document('shared', 'vault'),
               cc_allow('document:shared', 'user:ana', 'read'), cc_create_document('denied', 'wiki'),
               cc_deny('document:denied', 'user:ana', 'read'), cc_create_document('deep', 'folder');
        INSERT INTO chunks VALUES
            (3, 'shared', 'vault', 'shared'), (4, 'denied', 'wiki', 'denied'),
            (5, NULL, 'wiki', 'no document'),
            (6, 'deep', NULL, 'no collection'), (7, 'deep', 'nowhere', 'unknown collection'),
            (8, 'deep', 'wiki', 'far below'), (9, 'shared', 'wiki', 'not below'), (10, NULL, NULL, 'neither'),
            (11, 'stray', 'nowhere', 'both unknown'), (12, 'wiki', NULL, 'wrong kind')
    """)
    readable = {"open", "shared", "no document", "no collection", "far below"}
    assert bodies_seen(kb, "ana") == readable
    assert bodies_seen(kb, "admin") == readable | {"secret", "denied"}


def test_require_registered_stops_the_collection_from_deciding(kb: Database) -> None:
    kb.sql("INSERT INTO chunks VALUES (3, NULL, 'wiki', 'null'); SELECT cc_create_document('guide', 'wiki')")
    kb.owner.sql("SELECT cc_protect('chunks', require_registered => true)")
    assert bodies_seen(kb, "admin") == bodies_seen(kb, "ana") == {"open"}
    with fails("42501"):
        run(kb, "ana", "INSERT INTO chunks VALUES (4, 'new', 'wiki', 'new')")
    assert run(kb, "ana", "INSERT INTO chunks VALUES (4, 'guide', 'wiki', 'new')") == 1


def test_select_needs_list_opens_reading_but_not_writing(kb: Database) -> None:
    kb.owner.sql("SELECT cc_protect('chunks', select_needs => ' List ')")
    kb.sql("""SELECT cc_allow('collection:vault', 'user:ana', 'list, write, delete'),
                     cc_deny('collection:wiki', 'user:ana', 'list')""")
    assert bodies_seen(kb, "ana") == {"secret"}
    with fails("42501"):
        run(kb, "ana", "UPDATE chunks SET body = 'x' WHERE id = 2")
    with fails("42501"):
        run(kb, "ana", "DELETE FROM chunks WHERE id = 2")


def test_every_id_type_serves_for_every_fact_by_its_text_form(db: Database) -> None:
    db.owner.sql(
        "CREATE DOMAIN ident AS bigint; CREATE DOMAIN nested AS ident; CREATE DOMAIN slug AS varchar(9)"
    )
    values = {
        "text": ("a", "A"),
        "varchar(20)": ("b", "b "),
        "uuid": (f"{UUID}a", f"{UUID}b"),
        "smallint": ("-32768", "32767"),
        "integer": ("0", "-2147483648"),
        "bigint": ("-9223372036854775808", "9223372036854775807"),
        "nested": ("4294967297", "1"),
        "slug": ("007", "7"),
    }
    for n, (of, (known, other)) in enumerate(values.items()):
        user, table = f"user{n}", f"t{n}"
        db.owner.sql(f"""
            SELECT cc_create_tenant(id), cc_create_user('{user}', tenant => id),
                   cc_create_compartment(id, id),
                   cc_create_scope('s', ARRAY[id], 'public', id), cc_add_member('scope:s', 'user:{user}'),
                   cc_create_connection(id, tenant => id), cc_create_document(id, id, tenant => id)
            FROM (VALUES ('{known}')) v(id);
            CREATE TABLE {table} (tenant_id {of}, document_id {of}, collection_id {of}, compartment {of},
                                  sensitivity text DEFAULT 'public', body text);
            INSERT INTO {table} (tenant_id, document_id, collection_id, compartment, body) VALUES
                ('{known}', '{known}', NULL, '{known}', 'by document'),
                ('{known}', '{other}', '{known}', '{known}', 'by collection'),
                ('{known}', '{other}', '{other}', '{known}', 'other resource'),
                ('{known}', '{known}', '{known}', '{other}', 'other compartment'),
                ('{other}', '{known}', '{known}', '{known}', 'other tenant');
            SELECT cc_protect('{table}')
        """)
        assert bodies_seen(db, user, table) == {"by document", "by collection"}, of
        db.operator.sql("SELECT cc_drop(%s, true, %s)", f"collection:{known}", known)
        assert bodies(db, table) == {"other resource", "other tenant"}, of


def test_another_spelling_of_a_number_or_a_uuid_is_another_id(staff: Database) -> None:
    spellings = ["07", "+7", " 7", "7.0", f"{UUID}f".upper(), f"{UUID}f".replace("-", "")]
    staff.sql("SELECT cc_create_connection(id) FROM unnest(%s::text[]) id", spellings)
    staff.owner.sql(f"""
        CREATE TABLE numbers AS SELECT 7 AS collection_id, 'number' AS body;
        CREATE TABLE uuids AS SELECT '{UUID}f'::uuid AS collection_id, 'uuid' AS body;
        SELECT cc_protect('numbers'), cc_protect('uuids')
    """)
    assert bodies_seen(staff, "ana", "numbers") == bodies_seen(staff, "ana", "uuids") == set()
    staff.sql("SELECT cc_drop('collection:' || id, true) FROM unnest(%s::text[]) id", spellings)
    staff.sql("SELECT cc_create_connection('7'), cc_create_connection(%s)", f"{UUID}f")
    assert (bodies_seen(staff, "ana", "numbers"), bodies_seen(staff, "ana", "uuids")) == (
        {"number"},
        {"uuid"},
    )


def test_a_long_id_that_is_stored_compressed_or_out_of_line_still_matches(staff: Database) -> None:
    staff.owner.sql("""
        CREATE TABLE chunks (collection_id text, body text, padding text) WITH (toast_tuple_target = 128);
        ALTER TABLE chunks ALTER padding SET STORAGE PLAIN;
        INSERT INTO chunks VALUES (repeat('a', 2000), 'open', repeat(' ', 999)),
                                  (repeat('a', 100000), 'too long', '');
        SELECT cc_create_connection(repeat('a', 2000)), cc_protect('chunks')
    """)
    assert bodies_seen(staff, "ana") == {"open"}
    assert run(staff, "admin", "UPDATE chunks SET collection_id = repeat('a', 2000)") == 1


@pytest.mark.parametrize("of", ["text", "level", "graded"])
def test_a_rows_own_label_must_pass(cleared: Database, of: str) -> None:
    cleared.owner.sql(f"""
        CREATE TYPE level AS ENUM ('restricted', 'secret', 'internal', 'confidential', 'public');
        CREATE DOMAIN graded AS level;
        CREATE TABLE chunks (compartment text, sensitivity {of}, body text);
        INSERT INTO chunks VALUES
            ('legal', 'public', 'public'), ('legal', 'internal', 'internal'),
            ('legal', 'confidential', 'high'),
            ('legal', 'restricted', 'highest'), ('sales', 'public', 'sales'), ('legal', 'secret', 'unknown'),
            ('Legal', 'public', 'misspelt'), (NULL, 'public', 'null'), ('legal', NULL, 'null'),
            (NULL, NULL, '');
        SELECT cc_protect('chunks')
    """)
    assert bodies_seen(cleared, "ana") == {"public", "internal"}
    assert bodies_seen(cleared, "bob") == bodies_seen(cleared, "admin") == set()
    for label in ("'legal', 'confidential'", "'sales', 'public'", "'legal', 'secret'", "NULL, NULL"):
        with fails("42501"):
            run(cleared, "ana", f"INSERT INTO chunks VALUES ({label})")
    assert run(cleared, "ana", "INSERT INTO chunks VALUES ('legal', 'internal')") == 1
    with fails("42501"):
        run(cleared, "ana", "UPDATE chunks SET sensitivity = 'public'")
    assert run(cleared, "admin", "DELETE FROM chunks") == 0
    assert run(cleared, "ana", "DELETE FROM chunks") == 3


def test_a_rows_label_and_its_resource_must_both_pass(cleared: Database) -> None:
    cleared.owner.sql("""
        SELECT cc_create_connection('open'), cc_create_connection('deals', 'sales', 'public');
        CREATE TABLE chunks (collection_id text, level text, body text);
        INSERT INTO chunks VALUES ('open', 'public', 'both'), ('open', 'restricted', 'resource only'),
                                  ('deals', 'public', 'label only');
        SELECT cc_protect('chunks', collection => 'collection_id', compartment => $$'legal'$$,
                          sensitivity => 'level')
    """)
    assert bodies_seen(cleared, "ana") == {"both"}


def test_every_fact_may_be_an_expression(cleared: Database) -> None:
    cleared.owner.sql("""
        SELECT cc_create_connection('wiki'), cc_create_document('7', 'wiki'),
               cc_set_inheritance('document:7', false), cc_allow('collection:wiki', 'user:ana', 'write');
        CREATE TABLE chunks (path text, meta jsonb, rank int, body text);
        INSERT INTO chunks VALUES
            ('default/wiki', '{"id": 1, "area": "LEGAL"}', 2, 'open'),
            ('default/wiki', '{"id": 7, "area": "LEGAL"}', 2, 'closed document'),
            ('default/wiki', '{"id": 1, "area": "LEGAL"}', 3, 'too high'),
            ('default/wiki', '{"id": 1}', 1, 'no compartment'),
            ('other/wiki', '{"id": 1, "area": "LEGAL"}', 1, 'other tenant');
        CREATE INDEX ON chunks (((meta->>'id')::int));
        SELECT cc_protect('chunks',
            document => $$(chunks.meta->>'id')::int$$, tenant => $$split_part(path, '/', 1)$$,
            collection => $$split_part(path, '/', 2) COLLATE "C" -- the folder$$,
            compartment => $$lower(meta->>'area')$$,
            sensitivity => $$CASE WHEN rank % 3 = 0 THEN 'restricted' ELSE 'internal' END$$)
    """)
    assert bodies_seen(cleared, "ana") == {"open"}
    assert run(cleared, "ana", "UPDATE chunks SET rank = 1") == 1
    cleared.operator.sql("SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(cleared) == {"other tenant"}


def test_an_expression_means_what_it_meant_to_whoever_bound_it(kb: Database) -> None:
    kb.sql("CREATE SCHEMA first AUTHORIZATION owner; CREATE SCHEMA second AUTHORIZATION app")
    kb.app.sql("CREATE FUNCTION second.folder(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN 'wiki'")
    kb.owner.sql("""
        CREATE FUNCTION first.folder(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN $1;
        SET search_path = first, public;
        SELECT cc_protect('chunks', collection => 'folder(collection_id)')
    """)
    assert run_as(kb, "ana", "SET LOCAL search_path = second, public; SELECT body FROM chunks") == [("open",)]
    kb.operator.sql("SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(kb) == {"secret"}


@pytest.mark.parametrize("storage", ["STORED", pytest.param("VIRTUAL", marks=pytest.mark.min_version(18))])
@pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
def test_a_generated_column_is_a_fact_like_any(
    collections: Database, storage: str, partitioned: bool
) -> None:
    db = collections
    layout = "PARTITION BY LIST (body); CREATE TABLE rest PARTITION OF chunks DEFAULT" if partitioned else ""
    db.owner.sql(f"""
        CREATE TABLE chunks (
            path text, body text, collection_id text GENERATED ALWAYS AS (split_part(path, '/', 1)) {storage}
        ) {layout};
        INSERT INTO chunks VALUES ('wiki/a', 'open'), ('vault/a', 'secret');
        SELECT cc_protect('chunks')
    """)
    assert run_as(db, "ana", "SELECT body, cc_can_write(chunks) FROM chunks") == [("open", True)]
    assert run(db, "ana", "UPDATE chunks SET path = 'wiki/b'") == 1
    assert run(db, "ana", "INSERT INTO chunks VALUES ('wiki/c', 'new')") == 1
    with fails("42501"):
        run(db, "ana", "INSERT INTO chunks VALUES ('vault/c', 'new')")
    with fails("42501"):
        run(db, "admin", "UPDATE chunks SET path = 'wiki/a' WHERE body = 'secret'")
    db.operator.sql("SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(db) == {"secret"}
