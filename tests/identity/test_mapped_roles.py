"""Database roles that are mapped to a user."""

import pytest

from harness import Client, Database, fails
from support.steps import ids, logged_in


@pytest.fixture
def analyst(library: Database) -> Client:
    """A connection mapped to ana, on a role that is also a service and an operator."""
    library.sql("CREATE ROLE analyst LOGIN IN ROLE app, operator")
    library.operator.sql("SELECT cc_map_role('analyst', 'ana')")
    return library.connect("analyst")


def test_a_mapped_role_is_its_user_with_no_call(analyst: Client) -> None:
    assert ids(analyst) == [1, 2]
    analyst.sql("DISCARD ALL")
    assert ids(analyst) == [1, 2]
    assert analyst.row("SELECT user_id, access_groups FROM cc_whoami()") == ("ana", [])


def test_psql_needs_no_call_either(library: Database, analyst: Client) -> None:
    assert library.run("psql", "-Atc", "SELECT id FROM chunks", role="analyst").stdout.split() == ["1", "2"]


def test_the_other_sources_are_refused(library: Database, analyst: Client) -> None:
    key = library.operator.value("SELECT cc_create_key('laptop', 'bob')")
    for user in ("bob", "ana"):
        with fails("42501"), analyst.acting(user):
            pass
    with fails("42501"), logged_in(analyst, key):
        pass


def test_only_the_users_rights_count(analyst: Client) -> None:
    for call in ("cc_create_user('new')", "cc_unmap_role('analyst')", "cc_can('collection:ops', 1, 'bob')"):
        with fails("42501"):
            analyst.sql(f"SELECT {call}")
    assert analyst.sql("SELECT * FROM cc_users") == []


def test_set_role_neither_sheds_nor_takes_a_mapping(library: Database, analyst: Client) -> None:
    analyst.sql("SET ROLE app")
    assert ids(analyst) == [1, 2]
    with fails("42501"), analyst.acting("bob"):
        pass

    library.sql("CREATE ROLE colleague LOGIN IN ROLE analyst")
    colleague = library.connect("colleague")
    colleague.sql("SET ROLE analyst")
    assert ids(colleague) == []


def test_remapping_and_unmapping_hold_in_an_open_connection(library: Database, analyst: Client) -> None:
    assert ids(analyst) == [1, 2]
    library.operator.sql("SELECT cc_map_role('analyst', 'bob')")
    assert ids(analyst) == [1, 3]
    library.operator.sql("SELECT cc_unmap_role('analyst')")
    assert ids(analyst) == []
    with analyst.acting("ana") as c:
        assert ids(c) == [1, 2]


def test_losing_the_user_opens_no_other_way_in(library: Database, analyst: Client) -> None:
    for change in ("cc_alter_user('ana', enabled => false)", "cc_drop('user:ana')", "cc_create_user('ana')"):
        library.operator.sql(f"SELECT {change}")
        assert ids(analyst) == []
        with fails("42501"), analyst.acting("bob"):
            pass
        with fails("42501"):
            analyst.sql("SELECT cc_create_user('new')")


def test_a_role_that_takes_a_mapped_name_is_nobody(library: Database, analyst: Client) -> None:
    analyst.close()
    library.sql("ALTER ROLE analyst RENAME TO reporter")
    assert ids(library.connect("reporter")) == []
    assert library.column("SELECT object FROM cc_doctor() WHERE code = 'stale_mapping'") == ["analyst"]
    library.sql("CREATE ROLE analyst LOGIN IN ROLE plain, reporter")
    assert ids(library.connect("analyst")) == []
    library.operator.sql("SELECT cc_map_role('analyst', 'bob')")
    assert ids(library.connect("analyst")) == [1, 3]


def test_a_role_is_unmapped_before_it_is_dropped_and_keeps_its_own_settings(library: Database) -> None:
    role, settings = 'Ana\'s "BI"', "SELECT setconfig FROM pg_db_role_setting WHERE setrole <> 0"
    name = library.value("SELECT quote_ident(%s)", role)
    library.sql(f"CREATE ROLE {name}")
    library.operator.sql("SELECT cc_map_role(%s, 'ana'), cc_map_role(%s, 'bob')", role, role)
    with fails("2BP01"):
        library.sql(f"DROP ROLE {name}")
    library.operator.sql("SELECT cc_unmap_role(%s)", role)
    assert library.sql(settings) == []
    library.sql(f"ALTER ROLE {name} IN DATABASE {library.name} SET session_preload_libraries = plpgsql")
    before = library.sql(settings)
    library.operator.sql("SELECT cc_map_role(%s, 'ana'), cc_unmap_role(%s)", role, role)
    assert library.sql(settings) == before
    library.sql(f"DROP ROLE {name}")


def test_a_connections_first_statement_is_bound_too(library: Database, analyst: Client) -> None:
    library.sql("""CREATE FUNCTION found() RETURNS SETOF chunks SECURITY DEFINER LANGUAGE plpgsql
                   AS $$ BEGIN RETURN QUERY EXECUTE 'TABLE chu' || 'nks'; END $$""")
    assert ids(library.connect("analyst"), "found()") == [1, 2]
    with fails("42501"):
        library.connect("analyst").sql("DELETE FROM chunks")
    library.sql("ALTER ROLE analyst BYPASSRLS")
    assert ids(library.connect("analyst")) == [1, 2]
    with fails("22023", "bypass"):
        library.operator.sql("SELECT cc_map_role('analyst', 'bob')")


def test_only_an_operator_maps_and_only_what_exists(people: Database) -> None:
    for sqlstate, call in (
        ("42704", "cc_map_role('missing', 'ana')"),
        ("42704", "cc_map_role('plain', 'missing')"),
        ("42704", "cc_unmap_role('plain')"),
        ("22023", f"cc_map_role('{people.value('SELECT current_user')}', 'ana')"),
    ):
        with fails(sqlstate):
            people.operator.sql(f"SELECT {call}")
    with fails("42501"), people.acting("root") as c:
        c.sql("SELECT cc_map_role('plain', 'ana')")
    assert people.operator.sql("SELECT * FROM cc_mapped_roles") == []
