"""Nobody can confer more than their own role."""

import pytest

from harness import Database, fails
from support.steps import ask, ids, logged_in, run

CROSSING = ["super_admin", "partner_admin"]


def refused(db: Database, user: str, *calls: str) -> None:
    for call in calls:
        with fails("42501"):
            run(db, user, f"SELECT {call}")


@pytest.mark.parametrize("role", CROSSING)
def test_only_a_super_admin_creates_alters_drops_or_keys_a_role_that_crosses(
    people: Database, role: str
) -> None:
    people.operator.sql("SELECT cc_create_user('high', %s), cc_create_key('theirs', 'high')", role)
    people.operator.sql("SELECT cc_create_user('peer', 'partner_admin')")
    calls = (
        f"cc_create_user('new', '{role}')",
        f"cc_create_user('newer', ' {role.upper()} ')",
        f"cc_alter_user('ana', '{role}')",
        f"cc_alter_user('admin', '{role}')",
        "cc_create_key('k', 'high')",
        "cc_drop('key:theirs')",
        "cc_alter_user('high', email => 'a@example.com')",
        "cc_alter_user('high', enabled => false)",
        "cc_alter_user('high', 'tenant_viewer')",
        "cc_drop('user:high')",
    )
    for user in ("admin", "peer", "ana"):
        refused(people, user, *calls)
    for call in calls:
        run(people, "root", f"SELECT {call}")


def test_an_admin_confers_their_own_role_in_their_own_tenant_only(people: Database) -> None:
    run(
        people,
        "admin",
        "SELECT cc_create_user('second', 'tenant_admin'), cc_alter_user('ana', 'tenant_admin')",
    )
    refused(people, "admin", "cc_create_user('third', 'tenant_admin', 'acme')")
    refused(people, "admin", "cc_create_key('k', service => true, tenant => 'acme')")
    refused(people, "partner", "cc_create_user('third', 'tenant_admin')", "cc_create_key('k', 'acme_admin')")


def test_no_capability_makes_an_admin(library: Database) -> None:
    refused(
        library,
        "ana",
        "cc_alter_user('ana', 'tenant_admin')",
        "cc_create_user('puppet')",
        "cc_create_role('mine', '{view}')",
        "cc_alter_role('staff', '{graph_edit}')",
        "cc_add_member('role:staff', 'user:admin')",
        "cc_create_key('k', 'admin')",
        "cc_create_key('k', service => true)",
    )


def test_built_in_roles_are_not_reached_as_custom_ones(people: Database) -> None:
    for sqlstate, call in (
        ("22023", "cc_add_member('role:super_admin', 'user:admin')"),
        ("42710", "cc_create_role('Super_Admin', '{view}')"),
        ("42501", "cc_alter_role('tenant_user', '{view}')"),
        ("42501", """cc_apply('{"users": [{"id": "admin", "role": "super_admin"}]}')"""),
        ("42501", "cc_map_role('plain', 'root')"),
        ("42501", "cc_alter_tenant('acme', 'other')"),
    ):
        with fails(sqlstate):
            run(people, "admin", f"SELECT {call}")


@pytest.mark.parametrize("role", CROSSING)
def test_a_service_key_never_becomes_a_role_that_crosses(library: Database, role: str) -> None:
    (key,) = ask(library, "admin", "SELECT cc_create_key('bot', 'ana', service => true)")
    with logged_in(library.plain, key) as c:
        library.operator.sql("SELECT cc_alter_user('ana', %s)", role)
        assert ids(c) == []
        assert c.sql("SELECT * FROM cc_users") == []
    for user in ("ana", None):
        with fails("42501"), logged_in(library.plain, key, on_behalf_of=user):
            pass
    with fails("42501"):
        library.operator.sql("SELECT cc_create_key('k', 'ana', service => true)")


@pytest.mark.parametrize(
    "promotion",
    [
        "cc_alter_user('ana', 'super_admin')",
        """cc_apply('{"users": [{"id": "ana", "role": "super_admin"}]}')""",
    ],
)
def test_a_key_that_an_admin_made_does_not_rise_with_its_user(people: Database, promotion: str) -> None:
    (planted,) = ask(people, "admin", "SELECT cc_create_key('planted', 'ana')")
    (own,) = ask(people, "ana", "SELECT cc_create_key('own')")
    people.operator.sql(f"SELECT {promotion}")
    with fails("28000"), logged_in(people.plain, planted):
        pass
    with logged_in(people.plain, own) as c:
        assert "zed" in c.column("SELECT id FROM cc_users")


@pytest.fixture
def weakened(people: Database) -> Database:
    """The admin lacks `search`. The role `readers` has it, and the group `inner` holds that from afar."""
    people.operator.sql("""
        SELECT cc_alter_role('tenant_admin', '{view, ingest, manage, graph_edit, access}');
        SELECT cc_create_role('readers', '{search}'), cc_create_role('writers', '{ingest}');
        SELECT cc_create_group('outer'), cc_create_group('inner'), cc_create_group('mine');
        SELECT cc_add_member('role:readers', 'group:outer'), cc_add_member('group:outer', 'group:inner');
        SELECT cc_add_member('group:mine', 'user:admin'), cc_create_user('guest', 'tenant_user');
    """)
    return people


def test_an_admin_does_not_confer_a_capability_that_they_lack(weakened: Database) -> None:
    refused(
        weakened,
        "admin",
        "cc_create_role('more', '{search}')",
        "cc_alter_role('writers', '{ingest, search}')",
        "cc_alter_role('tenant_admin', '{search}')",
        "cc_add_member('role:readers', 'user:admin')",
        "cc_add_member('group:inner', 'user:guest')",
        "cc_add_member('group:inner', 'group:mine')",
        "cc_create_user('puppet')",
        "cc_alter_user('guest', 'tenant_viewer')",
        "cc_alter_user('admin', 'tenant_viewer')",
        "cc_create_key('k', 'ana')",
        "cc_create_key('k', service => true)",
    )
    for call in (
        "cc_create_role('more', '{manage}')",
        "cc_add_member('role:writers', 'user:guest')",
        "cc_create_user('puppet', 'tenant_user')",
        "cc_create_key('k', 'guest')",
        "cc_remove_member('group:outer', 'group:inner')",
    ):
        run(weakened, "admin", f"SELECT {call}")


def test_disabling_a_user_does_not_let_an_admin_make_a_key_for_them(weakened: Database) -> None:
    run(weakened, "admin", "SELECT cc_alter_user('ana', enabled => false)")
    with fails("42501"), weakened.acting("admin") as c:
        c.sql("SELECT cc_create_key('k', 'ana')")
        c.sql("SELECT cc_alter_user('ana', enabled => true)")


def test_an_old_snapshot_does_not_keep_a_demoted_admin_conferring(people: Database) -> None:
    with fails("42501"), people.acting("root", isolation="repeatable read") as c:
        assert "zed" in c.column("SELECT id FROM cc_users")
        people.operator.sql("SELECT cc_alter_user('root', 'tenant_admin')")
        c.sql("SELECT cc_create_user('heir', 'super_admin')")


def test_an_old_snapshot_does_not_hide_a_promotion(people: Database) -> None:
    with fails("40001"), people.acting("admin", isolation="repeatable read") as c:
        assert "ana" in c.column("SELECT id FROM cc_users")
        people.operator.sql("SELECT cc_alter_user('ana', 'super_admin')")
        c.sql("SELECT cc_create_key('k', 'ana')")


def test_an_operators_connection_adds_nothing_to_an_identity(people: Database) -> None:
    for client in (people.owner, people.connect()):
        with fails("42501"), client.acting("admin") as c:
            c.sql("SELECT cc_create_user('heir', 'super_admin')")
