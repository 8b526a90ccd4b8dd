"""No reader gets a row until a restore has brought the whole catalog, and then every reader does."""

import re
from pathlib import Path

import pytest

from harness import Cluster, Database, fails
from operations.replication import PSQL
from operations.restores import SET_UP, archive, assert_open, assert_shut, choosing, fill, restore
from operations.world import ids, ids_for

FORMS = pytest.mark.parametrize("form", [(), ("--inserts",)], ids=["copy", "inserts"])
DENIES = "TABLE DATA cc ace "


@pytest.fixture
def source(db: Database) -> Database:
    fill(db)
    return db


@pytest.fixture
def target(cluster: Cluster) -> Database:
    return cluster.database(extension=False)


@FORMS
def test_tables_are_shut_until_the_last_part_comes(source, target, tmp_path, form) -> None:
    dump = archive(source, tmp_path, *form)
    restore(target, dump, choosing(source, dump, DENIES, keep=False))

    assert_shut(target, "cc.ace")
    with fails("55000"):
        target.operator.sql("SELECT cc_can('collection:inquiry', 'read', 'ana')")
    with fails("55000", "cc_discard_catalog"):
        target.operator.sql("SELECT cc_create_user('cy')")

    restore(target, dump, choosing(source, dump, DENIES, keep=True))

    assert_open(target)
    target.operator.sql("SELECT cc_create_user('cy')")
    assert target.sql("TABLE cc.arrival") == []


def test_a_table_whose_copy_fails_is_missing(source, target) -> None:
    script = source.run("pg_dump").stdout.replace("\tdeny\t", "\tdeny\tgarbled\t")

    assert "ERROR" in target.run("psql", "--no-psqlrc", stdin=script).stderr

    assert_shut(target, "cc.ace")


def test_one_lost_insert_is_noticed(source, target) -> None:
    source.operator.sql("SELECT cc_allow('collection:lobby', 'user:bo', 'editor')")
    script = source.run("pg_dump", "--inserts").stdout

    target.run(*PSQL, stdin=re.sub(r"INSERT INTO cc.ace .*'deny'.*", "", script))

    assert_shut(target, "cc.ace")


def test_a_dump_that_left_a_table_out_is_noticed(source, target, tmp_path) -> None:
    restore(target, archive(source, tmp_path, "--exclude-table-data=cc.ace"))

    assert_shut(target, "cc.ace")


def test_the_audit_log_is_not_waited_for(source, target, tmp_path) -> None:
    restore(target, archive(source, tmp_path, "--exclude-table-data=cc.audit*"))

    assert_open(target)


@FORMS
def test_the_counts_may_come_last(source, target, tmp_path, form) -> None:
    dump = archive(source, tmp_path, *form)

    restore(target, dump, choosing(source, dump, "about_dump", keep=False))
    assert_open(target)
    restore(target, dump, choosing(source, dump, "about_dump", keep=True))

    assert_open(target)


def test_an_earlier_dump_of_inserts_is_shut_until_its_sequence_is_set(source, target, tmp_path) -> None:
    dump = archive(source, tmp_path, "--inserts", "--exclude-table-data=cc.about_dump")
    rest = "TABLE DATA cc resource |SEQUENCE SET"

    restore(target, dump, choosing(source, dump, rest, keep=False))
    assert_shut(target, "a restore has not brought")
    restore(target, dump, choosing(source, dump, rest, keep=True))

    assert_open(target)


def test_a_dump_of_the_first_release_lacks_tables_and_is_whole(source, target) -> None:
    later = [
        "about_dump",
        "admission",
        "declaration",
        "declared_fact",
        "declared_key",
        "issuer",
        "link",
        "source",
    ]
    script = source.run("pg_dump", *(f"--exclude-table-data=cc.{table}" for table in later)).stdout
    # Its entries had no such columns.
    columns = r", dormant, writer, inherited(\) FROM stdin;\n.*deny.*)\tf\t1\t\\N\n"
    script, edits = re.subn(columns, r"\1\n", script)
    assert edits == 1

    target.run(*PSQL, stdin=script)

    assert_open(target)


def test_a_later_dump_that_lacks_those_tables_is_not(source, target, tmp_path) -> None:
    restore(target, archive(source, tmp_path, "--exclude-table-data=cc.(about_dump|admission|link)"))

    assert_shut(target, "cc.admission, cc.link")


def test_parallel_workers_find_a_restore_whole(source, target, tmp_path) -> None:
    dump = archive(source, tmp_path, "--inserts")
    restore(target, dump, "--schema-only")
    restore(target, dump, "--data-only")
    setting = "debug_parallel_query" if target.server.installation.major >= 16 else "force_parallel_mode"

    with target.acting("ana") as c:
        c.sql(f"SET LOCAL {setting} = on")
        assert "Gather" in c.plan("SELECT id FROM chunks")
        assert ids(c) == ["menu"]


def test_sections_restore_one_by_one(source, target, tmp_path) -> None:
    dump = archive(source, tmp_path)

    restore(target, dump, "--section=pre-data")
    assert target.sql("TABLE chunks") == []
    restore(target, dump, "--section=data")
    assert ids_for(target, "ana") == []
    restore(target, dump, "--section=post-data")

    assert_open(target)


@FORMS
@pytest.mark.parametrize("options", [(), ("--disable-triggers",), ("--disable-triggers", "--jobs=3")])
def test_data_restores_into_a_copy_of_the_schema(source, target, tmp_path, form, options) -> None:
    source.operator.sql("SELECT cc_set_option('log_reads', true), cc_define_kind('notes', 'workspace.notes')")
    dump = archive(source, tmp_path, *form)
    restore(target, dump, "--schema-only")

    restore(target, dump, "--data-only", *options)

    assert_open(target)
    assert target.sql("TABLE cc_options") == source.sql("TABLE cc_options")
    target.sql("SET session_replication_role = replica; DELETE FROM cc.ace")
    assert ids_for(target, "ana") == ["complaint", "menu"]


def test_disabled_triggers_hide_no_missing_table(source, target, tmp_path) -> None:
    dump = archive(source, tmp_path)
    restore(target, dump, "--schema-only")

    restore(target, dump, "--data-only", "--disable-triggers", choosing(source, dump, DENIES, keep=False))

    assert_shut(target, "cc.ace")


@FORMS
def test_a_restore_into_a_database_with_users_changes_none_and_shuts_it(
    cluster, source, tmp_path, form
) -> None:
    seeded = cluster.database()
    seeded.operator.sql("SELECT cc_create_user('ana', 'tenant_admin'), cc_set_option('log_reads', true)")
    before = seeded.value("SELECT cc_export()")
    dump = archive(source, tmp_path, *form)

    assert "cc_discard_catalog" in restore(seeded, dump, check=False)

    assert_shut(seeded, "already had permissions")
    with fails("42501"):
        seeded.app.sql("SELECT cc_accept_catalog()")
    with fails("42501"):
        seeded.app.sql("SELECT cc_discard_catalog()")
    with seeded.transaction(rollback=True):
        seeded.sql("SELECT cc_accept_catalog()")
        assert seeded.value("SELECT cc_export()") == before

    seeded.operator.sql("SELECT cc_discard_catalog()")
    restore(seeded, dump, "--data-only", "--schema=cc")
    assert_open(seeded)


def test_in_one_transaction_such_a_restore_leaves_no_trace(source, tmp_path) -> None:
    dump = archive(source, tmp_path, "--exclude-table-data=cc.audit*")

    assert "has its own" in restore(source, dump, "--data-only", "--single-transaction", check=False)

    assert_open(source)


def test_an_open_connection_is_shut_and_opened(source, tmp_path) -> None:
    dump = archive(source, tmp_path)
    with source.acting("ana") as c:
        assert ids(c) == ["menu"]
        restore(source, dump, "--data-only", "--schema=cc", check=False)
        with fails("55000"), c.transaction():
            ids(c)
        source.operator.sql("SELECT cc_accept_catalog()")
        assert ids(c) == ["menu"]
    assert source.value("SELECT action FROM cc_audit_log ORDER BY id DESC LIMIT 1") == "catalog.accepted"


@FORMS
def test_what_migrations_made_is_no_obstacle(cluster, source, tmp_path, form) -> None:
    migrated = cluster.database()
    migrated.owner.sql(SET_UP + "SELECT cc_set_option('allow_sign_up', true)")

    restore(migrated, archive(source, tmp_path, *form), "--data-only")

    assert_open(migrated)
    assert migrated.sql("SELECT * FROM cc_audit_log WHERE id > 0") == source.sql("TABLE cc_audit_log")
    assert (
        migrated.value("SELECT action FROM cc_audit_log WHERE id < 0 ORDER BY id DESC LIMIT 1")
        == "option.set"
    )
    assert migrated.column("SELECT name FROM cc_options WHERE value") == ["confine_external_groups"]


def test_a_second_dump_does_not_complete_the_first(cluster, source, target, tmp_path) -> None:
    other = cluster.database()
    other.operator.sql("SELECT cc_create_user('eve')")
    dump = archive(source, tmp_path)
    restore(target, dump, choosing(source, dump, DENIES, keep=False))

    restore(target, archive(other, tmp_path), "--data-only", check=False)

    assert_shut(target, "two dumps")


def test_accepting_a_part_gives_no_rule_to_a_new_user(source, target, tmp_path) -> None:
    source.operator.sql("SELECT cc_create_collection('vault'), cc_create_user('cfo')")
    source.operator.sql("SELECT cc_allow('collection:vault', 'user:cfo', 'viewer')")
    dump = archive(source, tmp_path)
    restore(target, dump, choosing(source, dump, "TABLE DATA cc entity |SEQUENCE SET", keep=False))

    target.operator.sql("SELECT cc_accept_catalog()")
    target.operator.sql("SELECT cc_create_user(n::text) FROM generate_series(1, 10) n")

    assert not target.value(
        "SELECT bool_or(cc_can('collection:vault', 'read', n::text)) FROM generate_series(1, 10) n"
    )


def test_a_whole_catalog_cannot_be_discarded(source) -> None:
    with fails("55000", "--clean"):
        source.operator.sql("SELECT cc_discard_catalog()")
    assert_open(source)


def test_copies_of_a_shut_database_are_shut(cluster, source, target, tmp_path) -> None:
    dump = archive(source, tmp_path)
    restore(target, dump, choosing(source, dump, DENIES, keep=False))
    dumped = cluster.database(extension=False)

    restore(dumped, archive(target, tmp_path))
    target.close()
    cluster.server.run("createdb", "--template", target.name, "twin")

    assert_shut(dumped, "did not have them all")
    with Database(cluster.server, "twin") as twin:
        assert_shut(twin, "cc.ace")


@pytest.mark.newest_only
def test_a_standby_is_shut_for_as_long_as_its_primary(source, target, tmp_path) -> None:
    dump = archive(source, tmp_path)
    restore(target, dump, choosing(source, dump, DENIES, keep=False))

    with target.server.standby() as standby, Database(standby, target.name) as replica:
        with fails("55000", "cc.ace"):
            ids_for(replica, "ana")
        restore(target, dump, choosing(source, dump, DENIES, keep=True))
        standby.catch_up_with(target.server)
        assert ids_for(replica, "ana") == ["menu"]


@pytest.mark.parametrize("options", [(), ("--single-transaction",), ("--jobs=2",)])
def test_a_clean_restore_replaces_the_permissions_though_a_newer_table_stays(
    source: Database, tmp_path: Path, options: tuple[str, ...]
) -> None:
    dump = archive(source, tmp_path)
    source.owner.sql("""
        CREATE TABLE notes (LIKE chunks INCLUDING ALL);
        INSERT INTO notes VALUES ('witness', 'inquiry');
        SELECT cc_protect('notes'), cc_revoke('collection:inquiry', 'user:ana', 'deny'),
               cc_set_option('allow_sign_up', true);
    """)
    assert ids_for(source, "ana", "notes") == ["witness"]

    assert "emptied" in restore(source, dump, "--clean", "--if-exists", "--verbose", *options)

    assert_open(source)
    assert (ids_for(source, "ana", "notes"), ids_for(source, "bo", "notes")) == ([], ["witness"])
    assert source.column("SELECT name FROM cc_options WHERE value") == ["confine_external_groups"]
    source.operator.sql("SELECT cc_create_user('cy')")


def test_only_a_superusers_restore_empties_the_catalog(source) -> None:
    with fails("2BP01"):
        source.sql("DROP EXTENSION chunk_clearance")
    with fails("42501"):
        source.connect("owner", options="-c search_path= -c check_function_bodies=off").sql(
            "DROP EXTENSION chunk_clearance"
        )
    assert_open(source)
