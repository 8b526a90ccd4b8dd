"""Migrations, partitions, dumps and replication leave things right or closed, and are never refused."""

import pytest

from harness import Cluster, wait_until
from source_tables.application import AT_FIRST, DECLARATIONS, ROWS, TABLES, allowed, findings, readers

REVOKE = "DELETE FROM grants WHERE principal = 'user:ana'"


def assert_followed(db):
    assert readers(db) == allowed(db)
    assert findings(db) == []
    db.owner.sql(REVOKE + "; INSERT INTO grants VALUES ('document:f2', 'user:cleo', 'read', 'allow')")
    assert "ana" not in readers(db)
    assert readers(db) == allowed(db)


@pytest.mark.parametrize(
    "migration",
    [
        "ALTER TABLE grants ADD note text; ALTER TABLE people DROP bio",
        "ALTER TABLE grants ALTER principal TYPE varchar(50)",
        "ALTER TABLE grants ALTER resource TYPE text USING replace(resource, 'f1', 'f2')",
        "ALTER TABLE people DROP active, ADD active boolean DEFAULT false",
        "DROP TRIGGER cc_source_delete ON grants",
        "ALTER TRIGGER cc_source_delete ON grants RENAME TO other",
        "ALTER TABLE grants ENABLE TRIGGER ALL",
        "CREATE TABLE new (LIKE grants); INSERT INTO new TABLE grants LIMIT 1; DROP TABLE grants;"
        "ALTER TABLE new RENAME TO grants",
        "ALTER TABLE grants RENAME TO old; CREATE TABLE grants AS TABLE old; DELETE FROM old",
        "CREATE TABLE more () INHERITS (grants); INSERT INTO more VALUES ('document:f3', 'user:ana')",
    ],
)
def test_a_table_that_still_fits_is_still_followed(app, migration):
    app.owner.sql(migration)
    assert_followed(app)


@pytest.mark.parametrize(
    ("away", "back"),
    [
        ("ALTER TABLE grants RENAME principal TO who", "ALTER TABLE grants RENAME who TO principal"),
        ("ALTER TABLE grants DROP effect", "ALTER TABLE grants ADD effect text DEFAULT 'allow'"),
        ("ALTER TABLE grants RENAME TO shares", "ALTER TABLE shares RENAME TO grants"),
        ("ALTER TABLE grants SET UNLOGGED", "ALTER TABLE grants SET LOGGED"),
        (
            "CREATE TABLE above (LIKE grants); ALTER TABLE grants INHERIT above",
            "ALTER TABLE grants NO INHERIT above",
        ),
        (
            "ALTER TABLE grants DISABLE TRIGGER USER; UPDATE grants SET resource = 'document:f2'",
            "ALTER TABLE grants ENABLE TRIGGER USER",
        ),
        ("ALTER TABLE people RENAME id TO name", "ALTER TABLE people RENAME name TO id"),
        ("ALTER TABLE files RENAME id TO name", "ALTER TABLE files RENAME name TO id"),
        ("ALTER TABLE folders RENAME id TO name", "ALTER TABLE folders RENAME name TO id"),
    ],
)
def test_one_that_does_not_is_closed_until_it_does(app, away, back):
    app.operator.sql("SELECT cc_create_key('kept', 'ana')")
    app.owner.sql(away)
    assert readers(app) == {}
    assert any("is closed" in warning.text for warning in app.owner.warnings)
    assert "declaration_closed" in dict(findings(app))

    app.owner.sql(back)
    assert_followed(app)
    assert app.column("SELECT name FROM cc_keys") == ["kept"]


def test_a_closed_table_takes_writes_and_opens_when_it_is_declared_anew(app):
    app.owner.sql("ALTER TABLE team_members RENAME person TO who; UPDATE team_members SET who = 'cleo'")
    assert readers(app) == {"ana": {"f1"}}

    app.owner.sql(
        "SELECT cc_declare_members('team_members', $$'group:' || team$$, $$'user:' || who$$, "
        "name => 'members')"
    )
    assert readers(app) == {"ana": {"f1"}, "cleo": {"f3"}}


def test_nobody_escapes_a_deny_by_joining_its_group_while_the_members_are_closed(app):
    app.owner.sql("""
        INSERT INTO teams VALUES ('barred');
        INSERT INTO grants VALUES ('document:f1', 'group:barred', 'viewer', 'deny');
        ALTER TABLE team_members RENAME person TO who;
    """)
    app.owner.sql("INSERT INTO team_members VALUES ('barred', 'ana')")
    assert readers(app) == {}

    app.owner.sql(
        "DELETE FROM team_members WHERE team = 'barred'; ALTER TABLE team_members RENAME who TO person"
    )
    assert (readers(app), findings(app)) == (AT_FIRST, [])


def test_a_stranger_who_takes_the_name_declares_nothing(app):
    app.sql("GRANT CREATE ON SCHEMA public TO plain")
    app.sql("CREATE TABLE copy AS TABLE grants; GRANT ALL ON copy TO plain")
    app.owner.sql("DROP TABLE grants")
    app.plain.sql("CREATE TABLE grants AS TABLE copy")
    assert readers(app) == {}


def test_a_changed_function_or_enum_is_read_again(app):
    app.owner.sql("""
        CREATE TYPE effect AS ENUM ('allow', 'deny');
        ALTER TABLE grants ALTER effect DROP DEFAULT, ALTER effect TYPE effect USING effect::effect;
        CREATE FUNCTION is_in(text) RETURNS boolean IMMUTABLE RETURN true;
        SELECT cc_declare_users('people', 'id', filter => 'is_in(id)', name => 'people');
        CREATE OR REPLACE FUNCTION is_in(text) RETURNS boolean IMMUTABLE RETURN $1 <> 'ben';
    """)
    assert readers(app) == {"ana": {"f1"}}

    app.owner.sql("ALTER TYPE effect RENAME VALUE 'allow' TO 'maybe'")
    assert readers(app) == {}


@pytest.mark.min_version(18)
def test_a_generated_column_that_is_redefined_is_read_again(app):
    app.owner.sql("""
        ALTER TABLE people ADD able boolean GENERATED ALWAYS AS (true) STORED;
        SELECT cc_declare_users('people', 'id', enabled => 'able', name => 'people');
        ALTER TABLE people ALTER able SET EXPRESSION AS (id = 'ben');
    """)
    assert readers(app) == {"ben": {"f3"}}


def test_partitions_are_followed_as_they_come_and_go(app):
    app.owner.sql("""
        ALTER TABLE grants RENAME TO first;
        CREATE TABLE grants (LIKE first INCLUDING DEFAULTS) PARTITION BY LIST (principal);
        ALTER TABLE grants ATTACH PARTITION first DEFAULT;
        CREATE TABLE second PARTITION OF grants FOR VALUES IN ('user:cleo');
    """)
    assert readers(app) == AT_FIRST
    for statement in [
        "INSERT INTO second VALUES ('document:f2', 'user:cleo')",
        "UPDATE grants SET principal = 'user:cleo' WHERE principal = 'user:ana'",
        "ALTER TABLE grants DETACH PARTITION second",
        "ALTER TABLE grants ATTACH PARTITION second FOR VALUES IN ('user:cleo')",
        "TRUNCATE first",
        "SET session_replication_role = replica; DELETE FROM grants WHERE resource = 'document:f1'",
        "DROP TABLE second",
    ]:
        before = readers(app)
        app.connect().sql(statement)
        assert readers(app) == allowed(app) != before, statement
        assert findings(app) == []


@pytest.mark.parametrize("jobs", ["1", "3"])
def test_a_dump_restores_whole(app, cluster, tmp_path, jobs):
    app.owner.sql("ALTER TABLE files ADD FOREIGN KEY (folder) REFERENCES folders")
    restored = cluster.database(extension=False)
    app.run("pg_dump", "-Fc", "-f", str(tmp_path / "dump"))
    restored.run("pg_restore", "--exit-on-error", "-j", jobs, "-d", restored.name, str(tmp_path / "dump"))

    assert readers(restored) == AT_FIRST
    assert restored.sql("TABLE cc_audit_log") == app.sql("TABLE cc_audit_log")
    assert_followed(restored)


@pytest.mark.parametrize("schema", ["app", "public"], ids=["before the catalog", "after it"])
@pytest.mark.parametrize(
    ("form", "options"), [((), ()), ((), ("--disable-triggers",)), (("--inserts",), ())], ids=str
)
def test_rows_restore_into_a_copy_of_the_schema_and_count_once(cluster, tmp_path, schema, form, options):
    source, restored = cluster.database(), cluster.database(extension=False)
    for db in (source, restored):
        db.sql(f"ALTER DATABASE {db.name} SET search_path = {schema}, public")
    source.sql(f"""
        CREATE SCHEMA IF NOT EXISTS {schema};
        GRANT ALL ON SCHEMA {schema} TO owner, app;
        ALTER DEFAULT PRIVILEGES FOR ROLE owner GRANT SELECT ON TABLES TO app;
    """)
    source.owner.sql(TABLES + DECLARATIONS + ROWS)
    source.run("pg_dump", "-Fc", *form, "-f", tmp_path / "dump")

    for part in (["--schema-only"], ["--data-only", *options]):
        restored.run("pg_restore", "--exit-on-error", *part, "-d", restored.name, tmp_path / "dump")

    restored.sql(f"SET search_path = {schema}, public")
    assert readers(restored) == AT_FIRST
    assert_followed(restored)


def test_rows_of_a_later_dump_are_followed_right_after_a_restore(app, cluster, tmp_path):
    restored = cluster.database(extension=False)
    app.run("pg_dump", "-Fc", "-f", tmp_path / "dump")
    for part in ("--schema-only", "--data-only"):
        restored.run("pg_restore", "--exit-on-error", part, "-d", restored.name, tmp_path / "dump")
    app.owner.sql(
        "DELETE FROM grants; INSERT INTO grants VALUES ('document:f1', 'user:ana', 'viewer', 'deny')"
    )

    restored.run("psql", "--no-psqlrc", stdin=app.run("pg_dump", "--data-only", "-t", "grants").stdout)

    assert readers(restored) == {"ben": {"f3"}}


def test_rows_that_are_restored_alone_are_followed(app):
    seeds = app.run("pg_dump", "--data-only", "-t", "grants").stdout
    app.owner.sql("DELETE FROM grants")

    app.run("psql", "--no-psqlrc", stdin=seeds)

    assert readers(app) == AT_FIRST
    assert_followed(app)


def test_one_table_restores_into_place(app, tmp_path):
    app.run("pg_dump", "-Fc", "-t", "grants", "-f", str(tmp_path / "dump"))
    app.owner.sql(REVOKE)
    app.run("pg_restore", "--exit-on-error", "--clean", "-d", app.name, str(tmp_path / "dump"))

    assert readers(app) == AT_FIRST
    assert_followed(app)


@pytest.mark.newest_only
def test_a_subscriber_follows_the_tables_that_it_is_sent():
    with Cluster(18, settings={"wal_level": "logical"}) as cluster:
        origin, copy = cluster.database(), cluster.database()
        origin.owner.sql(TABLES + ROWS)
        origin.sql("ALTER TABLE grants REPLICA IDENTITY FULL")
        origin.sql("CREATE PUBLICATION p FOR TABLE people, teams, team_members, folders, files, grants")
        origin.sql("SELECT pg_create_logical_replication_slot('s', 'pgoutput')")
        copy.owner.sql(TABLES + DECLARATIONS)
        copy.sql(
            f"CREATE SUBSCRIPTION s CONNECTION '{origin.url()}' PUBLICATION p WITH (create_slot = false)"
        )
        wait_until(lambda: readers(copy) == AT_FIRST, "the first copy")

        origin.sql(REVOKE)
        wait_until(lambda: readers(copy) == {"ben": {"f3"}}, "the revoke")
        origin.sql("TRUNCATE team_members")
        wait_until(lambda: readers(copy) == {}, "the truncation")
        copy.sql("DROP SUBSCRIPTION s")
