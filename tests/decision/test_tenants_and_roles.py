"""The tenant wall, partners, built-in roles and capabilities."""

import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen, mask, run, run_as

TENANTS = ["default", "acme", "beta", "rival", "solo"]


@pytest.fixture
def tenants(db: Database) -> Database:
    """Each tenant has an open collection wiki and a row in it. Each built-in role has a user in acme."""
    db.owner.sql("""
        SELECT cc_create_tenant('acme', 'north'), cc_create_tenant('beta', 'north'),
               cc_create_tenant('rival', 'south'), cc_create_tenant('solo');
        SELECT cc_create_user(r, r, 'acme')
        FROM unnest('{super_admin, partner_admin, tenant_admin, tenant_viewer, tenant_user}'::text[]) r;
        CREATE TABLE chunks (tenant_id text, collection_id text, body text)
    """)
    db.sql(
        """INSERT INTO chunks SELECT t, 'wiki', t
           FROM unnest(%s::text[]) t, cc_create_connection('wiki', tenant => t)""",
        TENANTS,
    )
    db.owner.sql("SELECT cc_protect('chunks')")
    return db


def test_each_built_in_role_passes_its_walls(tenants: Database) -> None:
    assert bodies_seen(tenants, "super_admin") == set(TENANTS)
    assert bodies_seen(tenants, "tenant_admin") == bodies_seen(tenants, "tenant_viewer") == {"acme"}
    assert bodies_seen(tenants, "tenant_user") == set()


def test_each_built_in_role_has_its_capabilities_and_only_admins_skip_acls(tenants: Database) -> None:
    users = ["super_admin", "partner_admin", "tenant_admin", "tenant_viewer", "tenant_user", "usual"]
    tenants.sql(
        "SELECT cc_create_user('usual', tenant => 'acme'), cc_create_collection('x', tenant => 'acme')"
    )
    assert [mask(tenants, user, "collection:x") for user in users] == [255, 0, 255, 0, 0, 0]
    tenants.sql("SELECT cc_allow('collection:x', 'tenant', 'owner', tenant => 'acme')")
    assert [mask(tenants, user, "collection:x") for user in users] == [255, 255, 255, 17, 0, 17]


def test_a_partner_admin_needs_an_entry_in_the_partners_other_tenants(tenants: Database) -> None:
    tenants.sql("SELECT cc_allow('collection:wiki', 'tenant', 'viewer', tenant => 'beta')")
    assert bodies_seen(tenants, "partner_admin") == {"acme"}
    tenants.sql("SELECT cc_allow('collection:wiki', 'user:partner_admin', 'read', tenant => 'beta')")
    assert bodies_seen(tenants, "partner_admin") == {"acme", "beta"}
    tenants.sql("SELECT cc_alter_tenant('beta', 'south')")
    assert bodies_seen(tenants, "partner_admin") == {"acme"}


def test_a_demoted_user_loses_what_they_owned_behind_another_wall(tenants: Database) -> None:
    tenants.sql("SELECT cc_take_ownership('collection:wiki', 'partner_admin', tenant => 'beta')")
    assert mask(tenants, "partner_admin", "collection:wiki", "beta") == 255
    tenants.sql("SELECT cc_alter_user('partner_admin', role => 'tenant_admin')")
    assert mask(tenants, "partner_admin", "collection:wiki", "beta") == 0
    assert bodies_seen(tenants, "partner_admin") == {"acme"}


def test_a_user_is_named_only_inside_a_wall_that_they_pass(tenants: Database) -> None:
    tenants.sql("""SELECT cc_create_user('lone', 'partner_admin', 'solo'), cc_create_group('g', 'default'),
                          cc_create_group('g', 'beta'), cc_create_group('g', 'rival')""")
    for call in (
        "cc_allow('collection:wiki', 'user:' || %s, 'read', tenant => %s)",
        "cc_take_ownership('collection:wiki', %s, tenant => %s)",
        "cc_create_collection('new', owner => %s, tenant => %s)",
        "cc_add_member('group:g', 'user:' || %s, %s)",
    ):
        for user, tenant in [("tenant_admin", "beta"), ("partner_admin", "rival"), ("lone", "default")]:
            with fails("42704"):
                tenants.operator.sql(f"SELECT {call}", user, tenant)
        tenants.operator.sql(f"SELECT {call}", "partner_admin", "beta")


def test_names_are_looked_up_in_the_contents_tenant(tenants: Database) -> None:
    tenants.sql("""
        SELECT cc_create_compartment('legal', t), cc_create_scope('Legal', '{legal}', 'restricted', t),
               cc_create_connection('law', 'legal', 'public', tenant => t), cc_create_group('team', t),
               cc_allow('collection:wiki', 'group:team', 'write', tenant => t)
        FROM unnest('{acme, beta}'::text[]) t;
        SELECT cc_add_member('scope:Legal', 'user:super_admin'),
               cc_add_member('group:team', 'user:partner_admin')
    """)
    assert [mask(tenants, "super_admin", "collection:law", t) for t in ("acme", "beta")] == [255, 254]
    assert [mask(tenants, "partner_admin", "collection:wiki", t) for t in ("acme", "beta")] == [51, 0]
    with fails("42710"):
        tenants.sql("SELECT cc_create_user('tenant_user', tenant => 'beta')")


def test_an_omitted_tenant_is_the_current_users_else_the_named_users_else_default(tenants: Database) -> None:
    run_as(tenants, "tenant_admin", "SELECT cc_create_user('new'), cc_create_collection('a')")
    tenants.operator.sql("SELECT cc_create_collection('b', owner => 'new'), cc_create_collection('c')")
    tenants.operator.sql("SELECT cc_allow('collection:a', 'user:new', 'read')")
    assert [mask(tenants, "new", f"collection:{name}", "acme") for name in "ab"] == [1, 17]
    assert [mask(tenants, "super_admin", "collection:c", t) for t in ("default", "acme")] == [255, 0]
    assert tenants.app.value("SELECT cc_permissions('collection:a', 'new')") == 1


def test_a_row_with_a_null_or_unknown_tenant_is_hidden_from_everyone(tenants: Database) -> None:
    tenants.sql(
        "INSERT INTO chunks VALUES (NULL, 'wiki', 'null'), ('ACME', 'wiki', 'unknown'), ('', 'wiki', '')"
    )
    assert bodies_seen(tenants, "super_admin") == set(TENANTS)
    with fails("42501"):
        run(tenants, "super_admin", "INSERT INTO chunks VALUES (NULL, 'wiki', 'new')")


def test_with_no_tenant_bound_every_row_belongs_to_default(tenants: Database) -> None:
    tenants.owner.sql("SELECT cc_protect('chunks', tenant => ''), cc_create_user('local')")
    assert (bodies_seen(tenants, "local"), bodies_seen(tenants, "tenant_admin")) == (set(TENANTS), set())


def test_with_only_a_tenant_bound_the_wall_and_the_capabilities_decide(tenants: Database) -> None:
    tenants.owner.sql("SELECT cc_protect('chunks', collection => '')")
    assert bodies_seen(tenants, "partner_admin") == {"acme", "beta"}
    assert (bodies_seen(tenants, "tenant_viewer"), bodies_seen(tenants, "tenant_user")) == ({"acme"}, set())
    with fails("42501"):
        run(tenants, "tenant_viewer", "DELETE FROM chunks")
    for user, tenant in [("tenant_viewer", "acme"), ("tenant_admin", "beta")]:
        with fails("42501"):
            run(tenants, user, f"INSERT INTO chunks VALUES ('{tenant}')")
    with fails("42501"):
        run(tenants, "super_admin", "UPDATE chunks SET tenant_id = 'acme'")
    assert run(tenants, "tenant_admin", "INSERT INTO chunks VALUES ('acme')") == 1
    assert run(tenants, "tenant_admin", "DELETE FROM chunks") == 2


def test_a_purge_stays_behind_its_tenants_wall(tenants: Database) -> None:
    run_as(tenants, "tenant_admin", "SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(tenants) == set(TENANTS) - {"acme"}


def test_dropping_a_tenant_needs_purge_and_a_new_one_of_that_name_starts_empty(tenants: Database) -> None:
    with fails("2BP01"):
        tenants.operator.sql("SELECT cc_drop('tenant:acme')")
    tenants.operator.sql("SELECT cc_drop('tenant:acme', purge => true), cc_create_tenant('acme')")
    assert bodies(tenants) == set(TENANTS) - {"acme"}
    with fails("42704"):
        bodies_seen(tenants, "tenant_admin")
    tenants.operator.sql("SELECT cc_create_user('tenant_admin', 'tenant_admin', 'acme')")
    assert mask(tenants, "tenant_admin", "collection:wiki") == 0


def test_each_verb_needs_its_capability_even_for_an_owner_or_an_admin(db: Database) -> None:
    db.sql("""
        SELECT cc_create_user('ana', 'tenant_user'), cc_create_user('admin', 'tenant_admin'),
               cc_create_role('extra', '{}'), cc_add_member('role:extra', 'user:ana'),
               cc_create_collection('top', owner => 'ana'), cc_create_document('doc', 'top', 'ana')
    """)
    opens = {
        "view": [16, 16],
        "search": [1, 1],
        "ingest": [8, 6],
        "manage": [6, 6],
        "graph_edit": [0, 0],
        " Access ": [224, 224],
    }
    for capability, expected in opens.items():
        db.sql("SELECT cc_alter_role(r, %s) FROM unnest('{extra, tenant_admin}'::text[]) r", [capability])
        for user in ("ana", "admin"):
            assert [mask(db, user, r) for r in ("collection:top", "document:doc")] == expected, capability


def test_custom_roles_add_up_through_users_and_groups(tenants: Database) -> None:
    run_as(
        tenants,
        "tenant_admin",
        """SELECT cc_create_role('auditor', '{access}'), cc_create_role('loader', '{ingest}'),
                  cc_create_group('team'), cc_add_member('group:team', 'user:tenant_viewer'),
                  cc_add_member('role:auditor', 'group:team'),
                  cc_add_member('role:loader', 'user:tenant_viewer'),
                  cc_allow('collection:wiki', 'tenant', 'owner')""",
    )
    assert mask(tenants, "tenant_viewer", "collection:wiki") == 249
    tenants.sql("SELECT cc_drop('role:auditor', tenant => 'acme')")
    assert mask(tenants, "tenant_viewer", "collection:wiki") == 25


def test_a_built_in_role_is_changed_in_one_tenant_only(tenants: Database) -> None:
    tenants.operator.sql("SELECT cc_create_user('other', tenant => 'beta')")
    tenants.operator.sql("SELECT cc_alter_role('tenant_viewer', '{view}', 'acme')")
    assert (bodies_seen(tenants, "tenant_viewer"), bodies_seen(tenants, "other")) == (set(), {"beta"})


def test_a_disabled_user_has_no_access_until_enabled_again(tenants: Database) -> None:
    tenants.sql("SELECT cc_alter_user('super_admin', enabled => false)")
    assert (bodies_seen(tenants, "super_admin"), mask(tenants, "super_admin", "collection:wiki")) == (
        set(),
        0,
    )
    with fails("42501"):
        run_as(tenants, "super_admin", "SELECT cc_alter_user('super_admin', enabled => true)")
    tenants.sql("SELECT cc_alter_user('super_admin', email => 'root@example.test')")
    assert bodies_seen(tenants, "super_admin") == set()
    tenants.sql("SELECT cc_alter_user('super_admin', enabled => true)")
    assert bodies_seen(tenants, "super_admin") == set(TENANTS)
