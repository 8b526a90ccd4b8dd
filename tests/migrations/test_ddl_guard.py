"""DDL does not open a protected table, and neither does replacing the table."""

import pytest

from harness import Database, fails
from support.ddl import accept, anonymous
from support.steps import bodies, bodies_seen, run

OPENINGS = [
    "ALTER TABLE chunks DISABLE ROW LEVEL SECURITY",
    "ALTER TABLE IF EXISTS ONLY public.chunks ADD x int, NO FORCE ROW LEVEL SECURITY",
    "ALTER TABLE chunks DISABLE TRIGGER USER",
    "ALTER TABLE chunks DISABLE TRIGGER cc_guard",
    "ALTER TABLE chunks ENABLE REPLICA TRIGGER cc_truncate",
    "ALTER POLICY cc_select ON chunks USING (true)",
    "ALTER POLICY cc_delete ON chunks TO plain",
    "ALTER POLICY cc_select ON chunks RENAME TO mine",
    "ALTER TRIGGER cc_guard ON chunks RENAME TO mine",
    "CREATE OR REPLACE TRIGGER cc_guard BEFORE UPDATE ON chunks FOR EACH ROW"
    " EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    "CREATE POLICY cc_select ON chunks USING (true)",
    *(
        f"DROP POLICY cc_{name} ON chunks CASCADE"
        for name in ("select", "insert", "update", "delete", "permit")
    ),
    "DROP TRIGGER cc_guard ON chunks",
    "DROP TRIGGER IF EXISTS cc_truncate ON chunks",
    "ALTER TABLE chunks DROP document_id CASCADE",
    "DO $$ BEGIN EXECUTE 'ALTER TABLE chunks DISABLE ROW LEVEL SECURITY'; END $$",
]
FRESH = """
    CREATE TABLE fresh (id int PRIMARY KEY, document_id text, collection_id text, body text);
    INSERT INTO fresh VALUES (1, 'guide', 'wiki', 'open'), (2, 'plan', 'vault', 'secret')
"""
ASIDE = "CREATE SCHEMA aside AUTHORIZATION owner; GRANT USAGE ON SCHEMA aside TO app"


def findings(db: Database) -> set[str]:
    return set(db.column("SELECT code FROM cc_doctor()")) - {"no_index", "open_copy"}


def test_an_owner_cannot_open_a_table_from_a_new_connection(kb):
    for statement in OPENINGS:
        with fails("42501", "protected table") as e:
            kb.connect("owner").sql(statement)
        assert "cc_unprotect" in e.hint
    with fails("42501"):
        kb.sql(f"SET ROLE owner; {OPENINGS[0]}")
    assert (bodies_seen(kb, "ana"), findings(kb)) == ({"open"}, set())


def test_nor_can_a_superuser_or_maintenance_unless_it_is_accepted_or_a_draft(kb):
    maintainer = kb.connect("owner")
    maintainer.sql("SELECT cc_begin_maintenance('repair')")
    for statement in OPENINGS:
        for client in kb, maintainer:
            with fails("42501", "protected table"):
                client.sql(statement)
    with kb.transaction(rollback=True):
        accept(kb, "protection_altered", "public.chunks")
        kb.sql("ALTER TABLE chunks DISABLE TRIGGER cc_guard")
    kb.owner.sql("SELECT cc_unprotect('chunks'), cc_protect('chunks', enforce => false)")
    kb.owner.sql(f"{OPENINGS[0]}; DROP POLICY cc_select ON chunks")
    assert bodies(kb.app) == {"open", "secret"}


def test_the_owners_own_policies_and_triggers_are_theirs_to_change(kb):
    kb.owner.sql("""
        CREATE POLICY mine ON chunks AS RESTRICTIVE USING (true); ALTER POLICY mine ON chunks USING (id > 0);
        CREATE TRIGGER mine BEFORE UPDATE ON chunks FOR EACH ROW
            EXECUTE FUNCTION suppress_redundant_updates_trigger();
        ALTER TABLE chunks DISABLE TRIGGER mine, ENABLE ROW LEVEL SECURITY, ALTER body TYPE varchar;
        DROP POLICY mine ON chunks; DROP TRIGGER mine ON chunks; DROP POLICY IF EXISTS cc_select ON missing;
        ALTER TABLE IF EXISTS missing DISABLE ROW LEVEL SECURITY;
        DROP TABLE IF EXISTS missing, nowhere.missing;
        CREATE TABLE other (id int); CREATE POLICY cc_select ON other USING (true);
        DROP POLICY cc_select ON other
    """)
    assert (bodies_seen(kb, "ana"), findings(kb)) == ({"open"}, set())


def test_partitions_and_followers_are_guarded_too(kb):
    kb.owner.sql("""
        CREATE TABLE notes (chunk int) PARTITION BY LIST (chunk);
        CREATE TABLE rest PARTITION OF notes DEFAULT;
        SELECT cc_protect_by('notes', 'chunks', '{chunk}')
    """)
    for statement in "ALTER TABLE rest DISABLE ROW LEVEL SECURITY", "DROP TABLE chunks CASCADE":
        with fails("42501", "protected table"):
            kb.owner.sql(statement)
    kb.owner.sql("DROP TABLE rest; DROP TABLE chunks, notes")


@pytest.mark.parametrize(
    "swap",
    [
        "DROP TABLE chunks; ALTER TABLE fresh RENAME TO chunks",
        "DROP TABLE chunks; CREATE TABLE chunks AS TABLE fresh",
        "DROP TABLE chunks; SELECT * INTO chunks FROM fresh",
        "ALTER TABLE chunks RENAME TO old; ALTER TABLE fresh RENAME TO chunks; DROP TABLE old",
        "ALTER INDEX chunks RENAME TO old; ALTER TABLE fresh RENAME TO chunks",
        "ALTER TABLE chunks SET SCHEMA aside; CREATE TABLE chunks AS TABLE fresh",
        "CREATE TABLE aside.chunks AS TABLE fresh; DROP TABLE chunks; "
        "ALTER TABLE aside.chunks SET SCHEMA public",
        "SELECT cc_protect('fresh', enforce => false); DROP TABLE chunks; ALTER TABLE fresh RENAME TO chunks",
    ],
)
def test_a_table_that_takes_the_name_is_protected_again(kb, swap):
    kb.sql(ASIDE)
    kb.owner.sql(FRESH)
    for statement in swap.split("; "):
        kb.connect("owner").sql(statement)
    kb.sql("GRANT ALL ON chunks TO app")
    assert (bodies_seen(kb, "ana"), bodies(anonymous(kb.app)), findings(kb)) == ({"open"}, set(), set())
    assert run(kb, "ana", "INSERT INTO chunks VALUES (3, 'new', 'wiki', 'new')") == 1


@pytest.mark.parametrize(
    "removal", ["DROP SCHEMA aside CASCADE", "ALTER SCHEMA aside RENAME TO old", "DROP OWNED BY owner"]
)
def test_so_is_one_in_a_schema_that_is_replaced(kb, removal):
    kb.sql(
        f"{ASIDE}; ALTER TABLE chunks SET SCHEMA aside; CREATE SCHEMA next; SET search_path = next; {FRESH}"
    )
    kb.sql(f"ALTER TABLE fresh RENAME TO chunks; {removal}; ALTER SCHEMA next RENAME TO aside")
    kb.sql("GRANT USAGE ON SCHEMA aside TO app; GRANT SELECT ON aside.chunks TO app")
    assert bodies_seen(kb, "ana", "aside.chunks") == {"open"}


def test_the_drop_is_audited_with_who_did_it(kb):
    kb.owner.sql("DROP TABLE chunks")
    last = """SELECT action, resource_id, db_role, details ->> 'collection'
              FROM cc_audit_log ORDER BY id DESC LIMIT 1"""
    assert kb.row(last) == ("table.dropped", "public.chunks", "owner", "collection_id")


@pytest.mark.parametrize(
    "columns", ["'open' AS body", "'open' AS body, 1.5 AS document_id, 'wiki' AS collection_id"]
)
def test_a_table_that_the_binding_does_not_fit_is_shut_until_it_does(kb, columns):
    for _ in range(2):
        kb.owner.messages.clear()
        kb.owner.sql(f"DROP TABLE chunks; CREATE TABLE chunks AS SELECT {columns}")
        assert ["is shut" in warning.message for warning in kb.owner.warnings] == [True]
        assert bodies_seen(kb, "admin") == bodies(anonymous(kb.app)) == set()
        assert "shut" in findings(kb)
    with fails("42501"):
        kb.owner.sql(OPENINGS[0])
    kb.owner.sql("""
        ALTER TABLE chunks DROP IF EXISTS document_id, ADD document_id text,
                           ADD IF NOT EXISTS collection_id text DEFAULT 'wiki'
    """)
    assert (bodies_seen(kb, "ana"), findings(kb)) == ({"open"}, set())


def test_unprotecting_frees_the_name(kb):
    kb.owner.sql(
        "DROP TABLE chunks; CREATE TABLE chunks AS SELECT 'new' AS body; SELECT cc_unprotect('chunks')"
    )
    kb.owner.sql(
        "ALTER TABLE chunks ADD x int; DROP TABLE chunks; CREATE TABLE chunks AS SELECT 'new' AS body"
    )
    assert (bodies(kb.app), findings(kb)) == ({"new"}, set())


def test_a_table_that_comes_with_its_own_binding_keeps_it(kb):
    kb.owner.sql(f"{FRESH}; SELECT cc_protect('fresh', collection => $$'vault'$$, document => '')")
    kb.owner.sql("DROP TABLE chunks; ALTER TABLE fresh RENAME TO chunks")
    assert (bodies_seen(kb, "ana"), bodies_seen(kb, "bob")) == (set(), {"open", "secret"})


def test_a_follower_that_comes_back_before_its_parent_is_protected_with_it(kb):
    notes = "CREATE TABLE notes AS SELECT * FROM (VALUES (1, 'open'), (2, 'secret')) v(chunk, body)"
    kb.owner.sql(
        f"{notes}; SELECT cc_protect_by('notes', 'chunks', '{{chunk}}'); DROP TABLE notes, chunks; {notes}"
    )
    assert bodies_seen(kb, "ana", "notes") == set()
    kb.owner.sql(f"{FRESH}; ALTER TABLE fresh RENAME TO chunks")
    assert (bodies_seen(kb, "ana", "notes"), findings(kb)) == ({"open"}, set())


def test_a_table_with_a_further_conventional_column_is_shut_and_its_openings_are_closed(kb):
    kb.sql(f"{FRESH}; ALTER TABLE fresh ADD tenant_id text; CREATE VIEW v AS TABLE fresh")
    kb.sql("DROP TABLE chunks; ALTER TABLE fresh RENAME TO chunks; GRANT SELECT ON chunks, v TO app")
    assert (bodies_seen(kb, "admin"), bodies(anonymous(kb.app), "v")) == (set(), set())
    kb.sql("SELECT cc_protect('chunks', tenant => '')")
    assert (bodies_seen(kb, "ana", "v"), findings(kb)) == ({"open"}, set())


@pytest.mark.parametrize("options", [[], ["--jobs=2"]])
def test_a_dump_keeps_a_vacated_name_and_a_shut_table(kb, cluster, tmp_path, options):
    kb.owner.sql("""
        CREATE TABLE gone AS SELECT 'wiki' AS collection_id; SELECT cc_protect('gone');
        DROP TABLE gone, chunks;
        CREATE TABLE chunks (body text PRIMARY KEY)
    """)
    kb.sql("INSERT INTO chunks VALUES ('open')")
    kb.run("pg_dump", "--format=custom", f"--file={tmp_path / 'dump'}")
    copy = cluster.database(extension=False)
    copy.run("pg_restore", "--exit-on-error", f"--dbname={copy.name}", *options, str(tmp_path / "dump"))
    assert bodies_seen(copy, "admin") == set()
    copy.owner.sql("ALTER TABLE chunks ADD document_id text, ADD collection_id text DEFAULT 'wiki'")
    copy.sql(
        "CREATE TABLE gone AS SELECT 'wiki' AS collection_id, 'open' AS body; GRANT SELECT ON gone TO app"
    )
    for table in "chunks", "gone":
        assert (bodies_seen(copy, "ana", table), bodies_seen(copy, "bob", table)) == ({"open"}, set())


def test_a_shut_table_is_left_alone_until_a_restore_brings_its_policies(kb, cluster, tmp_path):
    kb.owner.sql("DROP TABLE chunks; CREATE TABLE chunks (body text)")
    kb.sql("INSERT INTO chunks VALUES ('open')")
    dump = str(tmp_path / "dump")
    kb.run("pg_dump", "--format=custom", f"--file={dump}")
    copy = cluster.database(extension=False)
    restore = ["pg_restore", "--exit-on-error", f"--dbname={copy.name}", dump]
    copy.run(*restore, "--section=pre-data", "--section=data")
    copy.sql("ALTER TABLE chunks ADD PRIMARY KEY (body)")
    assert copy.value("SELECT count(*) FROM pg_policy WHERE polrelid = 'chunks'::regclass") == 0
    copy.run(*restore, "--section=post-data")
    assert bodies_seen(copy, "admin") == set()


def test_the_name_of_a_shut_table_that_went_by_cascade_stays_guarded(kb):
    kb.owner.sql("DROP TABLE chunks; CREATE TYPE shape AS (body text); CREATE TABLE chunks OF shape")
    kb.owner.sql("DROP TYPE shape CASCADE; CREATE TABLE chunks AS SELECT 'open' AS body")
    kb.sql("GRANT SELECT ON chunks TO app")
    assert bodies_seen(kb, "admin") == set()


def test_names_that_need_quoting_stay_text(collections):
    name = '"a\'b\\ %s $$;"" x"'
    table = f"CREATE TABLE {name} AS SELECT 'wiki' AS {name}, 'open' AS body"
    c = collections.owner
    c.sql(table)
    c.sql("SELECT cc_protect(%s, collection => %s)", name, name)
    c.sql(f"DROP TABLE {name}; {table}")
    c.sql("SELECT cc_begin_maintenance(%s)", name)
    c.sql(f"ALTER TABLE {name} ALTER {name} TYPE varchar")
    assert [bodies_seen(collections, user, name) for user in ("ana", "bob")] == [{"open"}, set()]


def test_a_view_takes_the_name_only_over_protected_tables(kb):
    kb.owner.sql(f"{FRESH}; ALTER TABLE chunks RENAME TO old; CREATE VIEW spare AS TABLE fresh")
    for taking in (
        "CREATE VIEW chunks AS TABLE spare",
        "CREATE MATERIALIZED VIEW chunks AS TABLE fresh",
        "ALTER VIEW spare RENAME TO chunks",
        "CREATE VIEW chunks AS TABLE old; CREATE OR REPLACE VIEW chunks AS TABLE fresh",
    ):
        with fails("42501", "has the name of a protected table"):
            kb.owner.sql(taking)
    kb.owner.sql("CREATE VIEW chunks AS TABLE old")
    assert (bodies_seen(kb, "ana"), findings(kb)) == ({"open"}, set())


@pytest.mark.parametrize("before", ["SELECT", "DROP TABLE notes, chunks"])
@pytest.mark.parametrize("what", [["--table=chunks", "--table=notes"], []], ids=["tables", "database"])
def test_a_clean_restore_works_over_the_tables_or_their_vacated_names(kb, tmp_path, what, before):
    kb.owner.sql("CREATE TABLE notes AS SELECT 2 AS chunk, 'secret' AS body")
    kb.owner.sql("SELECT cc_protect_by('notes', 'chunks', '{chunk}')")
    dump = tmp_path / "dump"
    kb.run("pg_dump", "--format=custom", f"--file={dump}", *what)
    kb.sql(before)
    kb.run("pg_restore", "--clean", "--if-exists", "--exit-on-error", f"--dbname={kb.name}", str(dump))
    assert (bodies_seen(kb, "ana"), bodies_seen(kb, "ana", "notes"), findings(kb)) == ({"open"}, set(), set())
    assert bodies_seen(kb, "bob", "notes") == {"secret"}
