"""Only a write to its own row, or an operator who insists, lifts a declared deny or disabling."""

import pytest

from harness import fails
from source_tables.application import findings, readers

HELD_BACK = {"ben": {"f1", "f2", "f3"}}
DENY = "INSERT INTO grants VALUES ('collection:wiki', 'user:cleo', 'viewer', 'deny')"


@pytest.fixture
def app(app):
    """By hand, everyone may read the wiki. The tables hold back ana, as a member of a group, cleo and dan."""
    app.owner.sql(f"""
        {DENY};
        INSERT INTO people VALUES ('dan', false);
        INSERT INTO teams VALUES ('barred', NULL), ('interns', 'barred');
        INSERT INTO team_members VALUES ('interns', 'ana');
        DELETE FROM grants WHERE principal = 'user:ana';
        SELECT cc_allow('collection:wiki', 'tenant', 'viewer');
        SELECT cc_deny('collection:wiki', 'group:barred', 'viewer');
    """)
    assert readers(app) == HELD_BACK
    app.owner.messages.clear()
    return app


@pytest.mark.parametrize(("name", "freed"), [("grants", "cleo"), ("members", "ana"), ("nesting", "ana")])
def test_undeclaring_lifts_a_deny_only_by_force(app, name, freed):
    with fails("2BP01", "force => true"):
        app.operator.sql("SELECT cc_undeclare(%s)", name)
    with app.transaction(rollback=True):
        app.sql("SELECT cc_undeclare(%s, keep => true)", name)
        assert not app.value("SELECT cc_can('document:f1', 'read', %s)", freed)

    app.operator.sql("SELECT cc_undeclare(%s, force => true)", name)
    assert readers(app)[freed] == {"f1", "f2"}


@pytest.mark.parametrize("name", ["people", "teams", "folders", "files"])
def test_undeclaring_things_frees_nobody(app, name):
    app.operator.sql("SELECT cc_undeclare(%s)", name)
    assert set(readers(app)) <= {"ben"}


@pytest.mark.parametrize(
    ("column", "value"),
    [("restricted_to text[]", "'{user:cleo}'"), ("access_groups text[]", "'{vpn}'")],
)
def test_a_migration_lifts_no_restriction(app, column, value):
    field = column.split()[0]
    app.owner.sql(f"""
        ALTER TABLE folders ADD {column};
        UPDATE folders SET {field} = {value} WHERE id = 'deals';
        SELECT cc_declare_collections('folders', 'id', {field} => '{field}', name => 'folders');
    """)
    assert readers(app) == {"ben": {"f1", "f2"}}

    app.owner.sql(f"ALTER TABLE folders DROP {field}, ADD {column}")

    assert readers(app) == {}
    assert field in app.operator.value("SELECT problem FROM cc_declarations WHERE name = 'folders'")


def test_a_deny_that_another_table_states_is_no_obstacle(app):
    app.owner.sql("""
        CREATE TABLE moved AS TABLE grants;
        SELECT cc_declare_entries('moved', 'resource', 'principal', 'level', ace_type => 'effect');
        SELECT cc_undeclare('grants');
    """)
    assert readers(app) == HELD_BACK


def test_declaring_again_keeps_what_it_leaves_out(app):
    app.owner.sql("""
        SELECT cc_declare_entries('grants', 'resource', 'principal', 'level', name => 'grants');
        SELECT cc_declare_users('people', 'id', name => 'people');
        INSERT INTO people VALUES ('eve', false);
    """)
    assert readers(app) == HELD_BACK
    assert app.owner.warnings == []


GRANTS = "cc_declare_entries('grants', 'resource', 'principal', 'level', name => 'grants', %s)"


@pytest.mark.parametrize(
    ("name", "call", "freed"),
    [
        ("grants", GRANTS % "ace_type => ''", "cleo"),
        ("grants", GRANTS % "filter => $$effect <> 'deny'$$", "cleo"),
        ("people", "cc_declare_users('people', 'id', enabled => 'true', name => 'people')", "dan"),
    ],
)
def test_declaring_again_lifts_nothing(app, name, call, freed):
    with fails("2BP01", "force => true"):
        app.owner.sql(f"SELECT {call}")
    assert readers(app) == HELD_BACK

    app.owner.sql(f"SELECT cc_undeclare('{name}', force => true); SELECT {call}")
    assert readers(app)[freed] == {"f1", "f2"}


def test_a_field_that_is_no_longer_declared_keeps_its_value(app):
    app.owner.sql("SELECT cc_declare_users('people', 'id', enabled => '', name => 'people')")
    assert readers(app) == HELD_BACK

    app.operator.sql("SELECT cc_alter_user('dan', enabled => true)")
    assert readers(app)["dan"] == {"f1", "f2"}


@pytest.mark.parametrize("registrar", ["cc_operator", "cc_loader"])
def test_entries_wait_for_a_document_however_often_it_is_registered(app, registrar):
    app.owner.sql("""
        SELECT cc_create_collection('box'), cc_allow('collection:box', 'user:ben', 'viewer');
        INSERT INTO grants VALUES ('document:new', 'user:ben', 'viewer', 'deny');
        INSERT INTO grants VALUES ('document:new', 'user:ana', 'viewer', 'allow');
    """)
    client = app.connect()
    client.sql(f"SET SESSION AUTHORIZATION {registrar}")
    for _ in range(2):
        client.sql("SELECT cc_create_document('new', 'box')")
        assert app.column("SELECT user_id FROM cc_who_can('document:new', 'read')") == ["ana"]
        app.sql("SELECT cc_allow('document:new', 'user:cleo', 'viewer')")
        client.sql("SELECT cc_drop('document:new', purge => true)")


def test_what_cannot_be_kept_must_be_named(app):
    app.owner.sql("ALTER TABLE people RENAME active TO able")
    with fails("22023", "enabled => ''"):
        app.owner.sql("SELECT cc_declare_users('people', 'id', name => 'people')")

    app.owner.sql("SELECT cc_declare_users('people', 'id', enabled => 'able', name => 'people')")
    assert readers(app) == HELD_BACK


def test_its_name_cannot_be_taken_for_something_else(app):
    with fails("2BP01", "another name"):
        app.owner.sql("SELECT cc_declare_groups('teams', 'id', name => 'grants')")


@pytest.mark.parametrize(
    ("migration", "freed"),
    [
        ("ALTER TABLE grants RENAME TO old; CREATE TABLE grants (LIKE old)", "cleo"),
        ("ALTER TABLE grants DROP effect, ADD effect text DEFAULT 'allow'", "cleo"),
        ("ALTER TABLE grants ALTER effect TYPE text USING 'allow'", "cleo"),
        (
            "ALTER TABLE grants DISABLE TRIGGER ALL; TRUNCATE grants; ALTER TABLE grants ENABLE TRIGGER ALL",
            "cleo",
        ),
        ("DROP TABLE team_members; CREATE TABLE team_members (team text, person text)", "ana"),
        ("ALTER TABLE people DROP active, ADD active boolean DEFAULT true", "dan"),
    ],
)
def test_a_migration_that_loses_one_closes_the_declaration(app, migration, freed):
    app.sql(migration.replace("CREATE TABLE", "SET ROLE owner; CREATE TABLE") + "; RESET ROLE")

    assert freed not in readers(app)
    assert "declaration_closed" in dict(findings(app))

    app.operator.sql("SELECT cc_refresh_declarations()")
    assert readers(app)[freed] == {"f1", "f2"}
    assert "no longer states" in app.operator.warnings[0].text


def test_a_table_that_is_replaced_with_its_rows_stays_open(app):
    app.owner.sql("CREATE TABLE new AS TABLE grants; DROP TABLE grants; ALTER TABLE new RENAME TO grants")
    assert (readers(app), findings(app)) == (HELD_BACK, [])


def test_a_table_that_is_restored_into_place_opens_again(app, tmp_path):
    app.run("pg_dump", "-Fc", "-t", "grants", "-f", tmp_path / "dump")
    app.run("pg_restore", "--exit-on-error", "--clean", "-d", app.name, tmp_path / "dump")
    assert (readers(app), findings(app)) == (HELD_BACK, [])


def test_truncating_denies_takes_an_operator(app):
    app.owner.sql("GRANT TRUNCATE ON grants TO app")
    with fails("42501", "would lift denies"):
        app.app.sql("TRUNCATE grants")
    with fails("42501", "would lift denies"), app.transaction() as c:
        c.sql("SET LOCAL session_replication_role = replica; SET LOCAL ROLE app; TRUNCATE grants")
    with fails("42501", "would lift denies"), app.owner.acting("cleo") as c:
        c.sql("TRUNCATE grants")
    with fails("42501", "would lift denies"), app.owner.transaction() as c:
        c.sql("SELECT cc_act_as_nobody(); TRUNCATE grants")
    assert readers(app) == HELD_BACK

    app.owner.sql("TRUNCATE grants")
    assert "cleo" in readers(app)
    assert "no longer states" in app.owner.warnings[-1].text

    app.owner.sql("INSERT INTO grants VALUES ('document:f3', 'user:cleo')")
    app.app.sql("TRUNCATE grants")
    assert readers(app)["cleo"] == {"f1", "f2"}
