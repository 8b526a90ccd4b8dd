"""A dump of the schema alone keeps what migrations set up."""

import re

import pytest

from harness import Cluster, Database, fails
from operations.replication import PSQL
from operations.restores import PERMISSIONS, SET_UP, assert_shut

DECLARE = """
    SELECT cc_declare_entries('blocks', $$'collection:' || folder$$, $$'user:' || person$$, $$'viewer'$$,
                              ace_type => $$'deny'$$, filter => $$person <> E'it''s \\\\ 100%'$$);
"""
MIGRATIONS = f"""
    {SET_UP}
    CREATE TABLE blocks (folder text, person text);
    {DECLARE}
    SELECT cc_set_option('confine_external_groups', true), cc_define_kind('notes', 'workspace.notes');
    CREATE TABLE draft (collection_id text);
    SELECT cc_protect('draft', enforce => false);
    SELECT cc_accept_finding('draft', 'public.draft', 'A private reason');
    CREATE TABLE gone (collection_id text);
    SELECT cc_protect('gone');
    DROP TABLE gone;
"""
# As Rails makes structure.sql.
SCHEMA_DUMP = ("pg_dump", "--schema-only", "--no-privileges", "--no-owner", "--no-comments")
SETTINGS = [
    "TABLE cc_options",
    "TABLE cc_declarations",
    "TABLE cc.kind",
    "TABLE cc.vacated_name",
    "SELECT code, object FROM cc_accepted_findings()",
]


def schema_of(db: Database) -> str:
    return re.sub(r"(?m)^\\(un)?restrict .*", "", db.run(*SCHEMA_DUMP).stdout)


def assert_blocks_hold(db: Database) -> None:
    db.sql("SELECT cc_create_user('ana'), cc_create_connection('case')")
    assert db.value("SELECT cc_can('collection:case', 'read', 'ana')")
    db.sql("INSERT INTO blocks VALUES ('case', 'ana')")
    assert not db.value("SELECT cc_can('collection:case', 'read', 'ana')")


@pytest.fixture
def source(db: Database) -> Database:
    db.owner.sql(MIGRATIONS + PERMISSIONS + "INSERT INTO blocks VALUES ('lobby', 'bo')")
    return db


@pytest.fixture
def copy(cluster: Cluster) -> Database:
    return cluster.database(extension=False)


@pytest.mark.parametrize("with_settings", [True, False])
def test_a_copy_has_what_migrations_set_up_and_no_permission(source, copy, with_settings) -> None:
    schema = schema_of(source)

    copy.run(*PSQL, stdin=schema if with_settings else re.sub(r".*set_config\('search_path'.*", "", schema))

    assert [copy.sql(query) for query in SETTINGS] == [source.sql(query) for query in SETTINGS]
    assert copy.sql("TABLE cc_users") == []
    assert "A private reason" not in schema
    assert schema_of(copy) == schema
    assert_blocks_hold(copy)
    assert copy.sql("SELECT code FROM cc_doctor() WHERE code LIKE 'decl%%'") == []


def test_what_was_taken_back_is_not_in_it(source, copy) -> None:
    source.sql("""
        SELECT cc_set_option('confine_external_groups', false), cc_reopen_finding('draft', 'public.draft'),
               cc_undeclare('entries from public.blocks', keep => true), cc_drop('kind:notes');
    """)
    source.sql("BEGIN; SELECT cc_set_option('allow_sign_up', true); ROLLBACK")

    copy.run(*PSQL, stdin=schema_of(source))

    assert [copy.sql(query) for query in SETTINGS] == [source.sql(query) for query in SETTINGS]
    assert copy.sql("SELECT FROM cc_options WHERE value") == []


def test_a_table_that_comes_without_its_declaration_refuses_writes(cluster, source) -> None:
    other = cluster.database()
    other.run(*PSQL, stdin=source.run("pg_dump", "--table=blocks").stdout)
    other.sql("CREATE TABLE teams (id text); SELECT cc_declare_groups('teams', 'id')")

    with fails("55000", "Declare it again"):
        other.sql("INSERT INTO blocks VALUES ('case', 'ana')")
    assert other.column("SELECT code FROM cc_doctor() WHERE code LIKE 'decl%%'") == ["declaration_lost"]

    other.sql(DECLARE)
    assert_blocks_hold(other)


def test_a_declared_table_that_comes_with_rows_and_no_catalog_is_read_before_it_is_written(
    source, copy
) -> None:
    copy.run(*PSQL, stdin=source.run("pg_dump", "--exclude-table-data=cc.*").stdout)

    with fails("55000", "cc_refresh_declarations"):
        copy.sql("INSERT INTO blocks VALUES ('case', 'ana')")

    copy.sql("SELECT cc_refresh_declarations()")
    assert_blocks_hold(copy)


def test_a_schema_does_not_change_the_options_of_a_database_in_use(cluster, source) -> None:
    live = cluster.database()
    live.sql("SELECT cc_create_user('ana')")

    live.run(*PSQL, stdin=source.run("pg_dump", "--schema-only").stdout)

    assert live.sql("SELECT FROM cc.option") == []
    assert_shut(live, "already had permissions")


def test_only_a_superuser_loads_what_migrations_set_up(cluster, source) -> None:
    prepared = cluster.database()

    refused = prepared.run(*PSQL, stdin=schema_of(source), role="owner", check=False)

    assert "as a superuser" in refused.stderr
    assert prepared.sql("TABLE cc_declarations") == []


def test_dropping_the_extension_leaves_nothing_behind(db: Database) -> None:
    db.sql("SELECT cc_set_option('log_reads', true)")

    db.sql("DROP EXTENSION chunk_clearance")

    assert db.value("SELECT to_regnamespace('cc')") is None
