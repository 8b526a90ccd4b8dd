"""Every kind of dump restores with errors fatal, to a database that answers the same."""

from pathlib import Path

import pytest

from harness import Cluster, Database, Server
from operations.aftermath import assert_carries_on
from operations.replication import PSQL
from operations.world import World, ids_for


def copy_plain(source: Database, target: Database, *options: str) -> None:
    target.run(*PSQL, stdin=source.run("pg_dump", *options).stdout)


@pytest.mark.parametrize("options", [(), ("--inserts",)], ids=["copy", "inserts"])
def test_a_plain_dump_restores(cluster: Cluster, db: Database, options: tuple[str, ...]) -> None:
    world = World.load(db)
    restored = cluster.database(extension=False)

    copy_plain(db, restored, *options)

    assert world.answers(restored) == world.answers(db)
    assert_carries_on(restored, world)


@pytest.mark.parametrize(
    ("dump", "restore"),
    [
        pytest.param(["--format=custom"], ["--single-transaction"], id="custom"),
        pytest.param(["--format=directory", "--jobs=3"], ["--jobs=3"], id="parallel"),
        pytest.param(["--format=directory", "--inserts"], ["--jobs=3"], id="parallel inserts"),
    ],
)
def test_an_archive_restores(
    cluster: Cluster, db: Database, tmp_path: Path, dump: list[str], restore: list[str]
) -> None:
    world = World.load(db)
    restored = cluster.database(extension=False)

    db.run("pg_dump", *dump, "--file", tmp_path / "dump")
    restored.run("pg_restore", "--exit-on-error", *restore, "--dbname", restored.name, tmp_path / "dump")

    assert world.answers(restored) == world.answers(db)
    assert_carries_on(restored, world)


def test_a_clean_restore_takes_an_open_connection_back(db: Database, tmp_path: Path) -> None:
    world = World.load(db)
    before = world.answers(db)
    db.run("pg_dump", "--format=custom", "--file", tmp_path / "dump")
    db.operator.sql("SELECT cc_revoke('document:salaries', 'group:temps', 'deny')")
    assert "salaries" in ids_for(db, "bo")

    db.run("pg_restore", "--exit-on-error", "--clean", "--if-exists", "--dbname", db.name, tmp_path / "dump")

    assert ids_for(db, "bo") == ["open", "wiki"]
    assert world.answers(db) == before


def test_an_extension_in_another_schema_restores(cluster: Cluster) -> None:
    source, restored = cluster.database(extension=False), cluster.database(extension=False)
    for database in (source, restored):
        database.sql(f'ALTER DATABASE {database.name} SET search_path = public, "Access rules"')
    source.sql("""
        CREATE SCHEMA "Access rules";
        GRANT USAGE ON SCHEMA "Access rules" TO PUBLIC;
        CREATE EXTENSION chunk_clearance SCHEMA "Access rules";
        GRANT CREATE ON SCHEMA public TO owner;
        ALTER DEFAULT PRIVILEGES FOR ROLE owner GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO app;
    """)
    world = World.load(source)

    copy_plain(source, restored)

    assert world.answers(restored) == world.answers(source)
    assert_carries_on(restored, world)


@pytest.mark.newest_only
def test_pg_dumpall_restores_to_a_new_server(db: Database) -> None:
    world = World.load(db)
    # pg_dumpall recreates even the role that restores it.
    script = db.run("pg_dumpall").stdout.replace("CREATE ROLE postgres;", "")

    with Server.create(settings={"fsync": False}) as server:
        server.run(*PSQL, stdin=script)

        with Database(server, db.name) as restored:
            assert world.answers(restored) == world.answers(db)
            assert_carries_on(restored, world)


def test_renamed_tables_and_columns_restore(cluster: Cluster, db: Database) -> None:
    world = World.load(db)
    db.owner.sql("""
        ALTER TABLE chunks RENAME collection_id TO "Folder";
        ALTER TABLE notes RENAME TO memos;
        ALTER TABLE comments RENAME note TO memo;
    """)
    restored = cluster.database(extension=False)

    copy_plain(db, restored)

    assert world.answers(restored) == world.answers(db)
    assert ids_for(restored, "ana", "comments") == ["emea", "public"]


def test_a_role_that_row_security_binds_cannot_make_a_dump_that_lacks_rows(db: Database) -> None:
    World.load(db)

    dump = db.run("pg_dump", "--table=chunks", role="owner", check=False)

    assert dump.returncode != 0
    assert "row-level security" in dump.stderr


def test_a_backup_role_needs_no_superuser(cluster: Cluster, db: Database) -> None:
    world = World.load(db)
    db.sql("CREATE ROLE backup LOGIN BYPASSRLS IN ROLE pg_read_all_data")
    restored = cluster.database(extension=False)

    restored.run(*PSQL, stdin=db.run("pg_dump", role="backup").stdout)

    assert world.answers(restored) == world.answers(db)


def test_a_dump_holds_no_secret(db: Database) -> None:
    world = World.load(db)

    dump = db.run("pg_dump").stdout

    assert "laptop" in dump
    assert world.personal_key.removeprefix("cck_") not in dump


def test_a_copy_of_a_database_is_independent(cluster: Cluster, db: Database) -> None:
    world = World.load(db)
    before = world.answers(db)
    db.close()
    cluster.server.run("createdb", "--template", db.name, "twin")

    with Database(cluster.server, "twin") as twin, Database(cluster.server, db.name) as original:
        assert_carries_on(twin, world)
        assert world.answers(original) == before


def test_an_owner_in_maintenance_dumps_every_row_of_their_own_table(db: Database) -> None:
    World.load(db)
    dump = ("pg_dump", "--enable-row-security", "--data-only", "--table=chunks")

    refused = db.run(*dump, role="owner", check=False)
    assert refused.returncode != 0
    assert "identity" in refused.stderr
    in_maintenance = f"--dbname=dbname={db.name} options='-c cc.maintenance=backup'"
    assert "salaries" in db.run(*dump, in_maintenance, role="owner").stdout
