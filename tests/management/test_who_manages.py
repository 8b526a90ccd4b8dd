"""Which database roles and which end users may make each call."""

import pytest

from harness import Database, fails
from support.steps import mask, run_as

OPERATORS_ONLY = [
    "cc_create_tenant('new')",
    "cc_alter_role('tenant_user', '{view}')",
    "cc_drop('tenant:acme', true)",
]
ADMINS_ONLY = [
    "cc_create_user('new')",
    "cc_alter_user('ana', 'tenant_admin')",
    "cc_create_group('new')",
    "cc_create_role('new', '{view}')",
    "cc_alter_role('staff', '{view}')",
    "cc_create_compartment('new')",
    "cc_create_scope('new', '{}', 'public')",
    "cc_alter_scope('new', '{new}')",
    "cc_add_member('scope:new', 'user:ana')",
    "cc_remove_member('role:staff', 'user:bob')",
    *(f"cc_drop('{kind}:new')" for kind in ("user", "group", "role", "scope", "compartment")),
]
BY_VERB = {
    "cc_create_document('new', 'vault')": 8,
    "cc_create_collection('new', 'vault')": 8,
    "* FROM cc_acl('collection:vault')": 32,
    "cc_allow('collection:vault', 'user:bob', 'read')": 64,
    "cc_deny('collection:vault', 'user:bob', 'read')": 64,
    "cc_revoke('collection:vault', 'user:bob')": 64,
    "cc_set_inheritance('collection:vault', false)": 64,
    "cc_take_ownership('collection:vault', 'bob')": 128,
    "cc_drop('collection:vault', true)": 4,
}
QUESTIONS = [
    "cc_can('collection:wiki', 'read', %s)",
    "cc_permissions('collection:wiki', %s)",
    "* FROM cc_explain('collection:wiki', 'read', %s)",
    "* FROM cc_effective_scope(%s)",
    "* FROM cc_access_matrix(%s)",
]


@pytest.fixture
def ranks(collections: Database) -> Database:
    """Adds the users root and partner to default, and the tenant acme with its admin, outsider."""
    collections.sql("""
        SELECT cc_create_user('root', 'super_admin'), cc_create_user('partner', 'partner_admin'),
               cc_create_tenant('acme'), cc_create_user('outsider', 'tenant_admin', 'acme')
    """)
    return collections


def test_with_no_identity_only_operators_manage(ranks: Database) -> None:
    for call in [*OPERATORS_ONLY, *ADMINS_ONLY, *BY_VERB, "cc_create_connection('top')"]:
        for client in (ranks.app, ranks.plain):
            with fails("42501"):
                client.sql(f"SELECT {call}")
        ranks.operator.sql(f"SELECT {call}")


def test_with_an_identity_the_database_roles_powers_do_not_count(ranks: Database) -> None:
    for client in (ranks.owner, ranks.connect()):
        for user, calls in [("root", OPERATORS_ONLY), ("ana", ADMINS_ONLY)]:
            for call in calls:
                with fails("42501"), client.acting(user):
                    client.sql(f"SELECT {call}")


def test_a_role_manages_as_whatever_set_role_made_it(ranks: Database) -> None:
    client = ranks.connect()
    with fails("42501"):
        client.sql("SET ROLE app; SELECT cc_create_group('new')")
    client.sql("SET ROLE operator; SELECT cc_create_group('new')")


def test_only_the_tenants_admins_manage_its_directory(ranks: Database) -> None:
    for call in (f"SELECT {call[:-1]}, tenant => 'default')" for call in ADMINS_ONLY):
        for user in ("bob", "partner", "outsider"):
            with fails("42501"):
                run_as(ranks, user, call)
        run_as(ranks, "admin", call)
    run_as(
        ranks, "root", "SELECT cc_create_group('new', 'acme'), cc_alter_user('outsider', enabled => false)"
    )


def test_only_a_super_admin_makes_or_changes_users_who_cross_tenants(ranks: Database) -> None:
    for call in (
        "cc_create_user('a', 'super_admin')",
        "cc_create_user('b', 'partner_admin')",
        "cc_alter_user('bob', 'partner_admin')",
        "cc_alter_user('root', email => 'root@example.test')",
        "cc_alter_user('partner', enabled => false)",
        "cc_alter_user('a', 'tenant_user')",
        "cc_drop('user:b')",
        "cc_alter_user('admin', 'super_admin')",
    ):
        with fails("42501"):
            run_as(ranks, "admin", f"SELECT {call}")
        run_as(ranks, "root", f"SELECT {call}")


def test_an_admin_cannot_confer_a_capability_that_they_lack(ranks: Database) -> None:
    ranks.sql("""SELECT cc_alter_role('tenant_admin', '{view, access}'), cc_create_role('weak', '{}'),
                        cc_create_group('team'), cc_add_member('role:staff', 'group:team')""")
    for call in (
        "cc_create_role('new', '{search}')",
        "cc_alter_role('weak', '{search}')",
        "cc_add_member('role:staff', 'user:admin')",
        "cc_add_member('group:team', 'user:admin')",
        "cc_create_user('new', 'tenant_viewer')",
    ):
        with fails("42501"):
            run_as(ranks, "admin", f"SELECT {call}")
    run_as(ranks, "admin", "SELECT cc_create_role('new', '{view}'), cc_create_user('new', 'tenant_user')")


def test_each_call_on_a_resource_needs_its_own_verb(ranks: Database) -> None:
    regrant = "SELECT cc_revoke('collection:vault', 'user:ana'), cc_allow('collection:vault', 'user:ana', %s)"
    for call, bit in BY_VERB.items():
        ranks.sql(regrant, 255 - bit)
        with fails("42501"):
            run_as(ranks, "ana", f"SELECT {call}")
        ranks.sql(regrant, bit)
        run_as(ranks, "ana", f"SELECT {call}")


def test_a_top_level_collection_needs_the_capability_manage(ranks: Database) -> None:
    ranks.sql("SELECT cc_alter_role('staff', '{ingest, access}'), cc_alter_role('tenant_admin', '{ingest}')")
    for user in ("ana", "admin", "outsider"):
        with fails("42501"):
            run_as(ranks, user, "SELECT cc_create_collection('new', tenant => 'default')")
    run_as(ranks, "partner", "SELECT cc_create_collection('new')")
    assert mask(ranks, "partner", "collection:new") == 255


@pytest.mark.parametrize("user", ["ana", "outsider"])
def test_a_resource_with_no_bit_answers_like_one_that_does_not_exist(ranks: Database, user: str) -> None:
    for call in [*BY_VERB, "* FROM cc_explain('collection:vault', 'read')"]:
        hidden = f"SELECT {call[:-1]}, tenant => 'default')"
        errors = []
        for query in (hidden, hidden.replace("vault", "vacuum")):
            with fails("42704") as e:
                run_as(ranks, user, query)
            errors.append(e.text.replace("vacuum", "vault"))
        assert errors[0] == errors[1]


def test_another_tenants_users_and_its_existence_stay_hidden_from_an_admin(ranks: Database) -> None:
    for sqlstate, call, real in [
        ("42704", "cc_alter_user(%s, enabled => false)", "ana"),
        ("42704", "cc_drop('user:' || %s)", "ana"),
        ("42704", "cc_can('collection:wiki', 'read', %s)", "ana"),
        ("42501", "cc_create_group('g', %s)", "default"),
        ("42501", "cc_create_collection('c', tenant => %s)", "default"),
    ]:
        errors = []
        for name in (real, "missing"):
            with fails(sqlstate) as e:
                run_as(ranks, "outsider", f"SELECT {call}", name)
            errors.append(e.text.replace("missing", real))
        assert errors[0] == errors[1]


def test_only_a_users_admin_or_a_service_with_no_identity_asks_about_them(ranks: Database) -> None:
    for question in (f"SELECT {question}" for question in QUESTIONS):
        answer = ranks.app.sql(question, "ana")
        for user in ("admin", "root"):
            assert run_as(ranks, user, question, "ana") == answer
        run_as(ranks, "ana", question, "ana")
        for about in ("ana", "nobody"):
            with fails("42501"):
                ranks.plain.sql(question, about)
            for user in ("bob", "partner"):
                with fails("42501"):
                    run_as(ranks, user, question, about)


def test_a_question_about_another_user_brings_no_access_groups(ranks: Database) -> None:
    ranks.sql("SELECT cc_create_connection('tagged', access_groups => '{x}')")
    with ranks.acting("admin", access_groups=["x"]) as c:
        query = "SELECT cc_can('collection:tagged', 'read'), cc_can('collection:tagged', 'read', 'ana')"
        assert c.row(query) == (True, False)


@pytest.mark.parametrize(
    ("user", "revoke", "call"),
    [
        ("admin", "cc_alter_user('admin', 'tenant_viewer')", "cc_alter_user('admin', 'tenant_admin')"),
        ("root", "cc_alter_user('root', 'tenant_admin')", "cc_create_user('new', 'super_admin')"),
        ("ana", "cc_deny('collection:wiki', 'user:ana', 64)", "cc_allow('collection:wiki', 'tenant', 1)"),
        ("ana", "cc_remove_member('role:staff', 'user:ana')", "cc_create_collection('new')"),
    ],
)
def test_an_old_snapshot_cannot_undo_a_revoke(ranks: Database, user: str, revoke: str, call: str) -> None:
    with ranks.acting(user, isolation="repeatable read") as c:
        with c.transaction(rollback=True):
            c.sql(f"SELECT {call}")
        ranks.sql(f"SELECT {revoke}")
        with fails("42501"), c.transaction():
            c.sql(f"SELECT {call}")


@pytest.mark.parametrize(
    ("meanwhile", "call"),
    [
        (
            "cc_allow('collection:wiki', 'user:ana', 'read', false)",
            "cc_revoke('collection:wiki', 'user:ana')",
        ),
        ("cc_add_member('role:staff', 'user:admin')", "cc_remove_member('role:staff', 'user:admin')"),
        ("cc_set_inheritance('collection:wiki', false)", "cc_set_inheritance('collection:wiki', true)"),
    ],
)
def test_a_change_under_an_old_snapshot_is_never_silently_lost(
    collections: Database, meanwhile: str, call: str
) -> None:
    with fails("40001"), collections.operator.transaction("repeatable read") as c:
        c.sql("SELECT")
        collections.sql(f"SELECT {meanwhile}")
        c.sql(f"SELECT {call}")
