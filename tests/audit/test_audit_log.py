"""The audit log."""

from harness import Database, fails
from support.steps import ask, logged_in, run

# Each call, with the action and the id of an entry that it must leave.
CHANGES = [
    ("cc_create_tenant('t')", "tenant.created", "t"),
    ("cc_alter_tenant('t', 'p')", "tenant.altered", "t"),
    ("cc_create_user('u')", "user.created", "u"),
    ("cc_alter_user('u', enabled => true)", "user.altered", "u"),
    ("cc_create_group('g')", "group.created", "g"),
    ("cc_add_member('group:g', 'user:u')", "member.added", "g"),
    ("cc_remove_member('group:g', 'user:u')", "member.removed", "g"),
    ("cc_create_unit('top'), cc_create_unit('n')", "unit.created", "n"),
    ("cc_add_member('unit:n', 'email:a@example.com')", "member.added", "n"),
    ("cc_move('unit:n', 'top')", "unit.moved", "n"),
    ("cc_create_role('r', '{view}')", "role.created", "r"),
    ("cc_alter_role('r', '{search}')", "role.altered", "r"),
    ("cc_alter_role('tenant_user', '{view}')", "role.altered", "tenant_user"),
    ("cc_create_compartment('c')", "compartment.created", "c"),
    ("cc_create_scope('s', '{c}', 'public')", "scope.created", "s"),
    ("cc_alter_scope('s', max_sensitivity => 'internal')", "scope.altered", "s"),
    ("cc_set_feature('group:g', 'f', true)", "feature.set", "f"),
    ("cc_unset_feature('group:g', 'f')", "feature.unset", "f"),
    ("cc_define_kind('k')", "kind.defined", "k"),
    ("cc_create_key('key', 'u')", "key.created", "key"),
    ("cc_map_role('plain', 'u')", "db_role.mapped", "plain"),
    ("cc_unmap_role('plain')", "db_role.unmapped", "plain"),
    ("cc_set_indexed_filters('plain', true)", "indexed_filters.set", "plain"),
    ("cc_create_connection('a')", "collection.created", "a"),
    ("cc_create_collection('b')", "collection.created", "b"),
    ("cc_create_document('d', 'a')", "document.created", "d"),
    ("cc_sync_external_user('a', 'x', '{g}')", "external_user.synced", "x"),
    ("cc_allow('document:d', 'user:u', 1)", "ace.added", "d"),
    ("cc_deny('document:d', 'group:g', 1)", "ace.added", "d"),
    ("cc_revoke('document:d', 'user:u')", "ace.removed", "d"),
    ("cc_set_acl('document:d', '[]')", "ace.removed", "d"),
    ("cc_grant_access('a', 'user:u', 'read')", "ace.added", "a"),
    ("cc_set_inheritance('document:d', false)", "inheritance.changed", "d"),
    ("cc_set_default_access('b', 'tenant')", "default_access.changed", "b"),
    ("cc_take_ownership('document:d', 'u')", "ownership.transferred", "d"),
    ("cc_move('document:d', 'b')", "document.moved", "d"),
    ("""cc_apply('{"users": [{"id": "v"}]}')""", "user.created", "v"),
    ("cc_protect('notes', document => '')", "table.protected", "public.notes"),
    ("cc_protect_by('pages', 'notes', '{id}')", "table.protected", "public.pages"),
    ("cc_unprotect('pages')", "table.unprotected", "public.pages"),
    ("cc_set_option('log_reads', false)", "option.set", "log_reads"),
    ("cc_drop('collection:b', true)", "document.dropped", "d"),
    ("cc_drop('user:u')", "key.dropped", "key"),
    *(
        (f"cc_drop('{kind}:{name}')", f"{kind}.dropped", name)
        for kind, name in zip(
            ["group", "unit", "role", "scope", "compartment", "kind", "collection", "tenant"],
            "gnrsckat",
            strict=True,
        )
    ),
]
LAST = "SELECT * FROM cc_audit_log ORDER BY id DESC LIMIT 1"


def test_every_change_is_logged_in_its_own_transaction(db: Database) -> None:
    c = db.owner
    c.sql("CREATE TABLE notes (id int PRIMARY KEY, collection_id text); CREATE TABLE pages (id int)")
    with c.transaction(rollback=True):
        for call, action, name in CHANGES:
            last = c.value("SELECT coalesce(max(id), 0) FROM cc_audit_log")
            c.sql(f"SELECT {call}")
            added = c.sql("SELECT action, resource_id, db_role FROM cc_audit_log WHERE id > %s", last)
            assert (action, name, "owner") in added, call
        assert db.operator.sql(LAST) == []
    assert c.sql(LAST) == []


def test_an_entry_says_who_did_what_through_which_key(library: Database) -> None:
    key = library.operator.value("SELECT cc_create_key('bot', service => true)")
    with logged_in(library.plain, key, on_behalf_of="admin") as c:
        c.sql("SELECT cc_deny('collection:hr', 'user:bob', 'read, list', false)")
    (entry,) = library.operator.dicts(LAST)
    assert list(entry)[:2] == ["id", "at"]
    assert list(entry.items())[2:] == [
        ("actor_user_id", "admin"),
        ("db_role", "plain"),
        ("key_name", "bot"),
        ("tenant", "default"),
        ("action", "ace.added"),
        ("resource_type", "collection"),
        ("resource_id", "hr"),
        (
            "details",
            {"principal": "user:bob", "ace_type": "deny", "permissions": 17, "inherit_to_children": False},
        ),
    ]


def test_bulk_entries_name_the_actor_too_and_outlive_them(library: Database) -> None:
    key = library.operator.value("SELECT cc_create_key('desk', 'admin')")
    with logged_in(library.plain, key) as c:
        c.sql("SELECT cc_drop('collection:hr', purge => true)")
    library.operator.sql("SELECT cc_drop('user:admin')")
    assert library.operator.sql(
        "SELECT action, db_role, key_name FROM cc_audit_log WHERE actor_user_id = 'admin' ORDER BY 1"
    ) == [("collection.dropped", "plain", "desk"), ("rows.purged", "plain", "desk")]


def test_an_admin_reads_their_own_tenants_entries(people: Database) -> None:
    run(people, "root", "SELECT cc_create_group('g', 'acme')")
    tenants = "SELECT DISTINCT tenant FROM cc_audit_log ORDER BY 1"
    for user, expected in (
        ("admin", ["default"]),
        ("acme_admin", ["acme"]),
        ("root", ["acme", "default"]),
        ("partner", []),
        ("ana", []),
    ):
        assert ask(people, user, tenants) == expected, user
    assert ask(people, "acme_admin", "SELECT actor_user_id FROM cc_audit_log WHERE resource_id = 'g'") == [
        "root"
    ]


def test_a_recreated_tenant_does_not_inherit_the_log(people: Database) -> None:
    people.operator.sql("""
        SELECT cc_drop('tenant:acme', true), cc_create_tenant('acme'),
            cc_create_user('next', 'tenant_admin', 'acme')
    """)
    assert ask(people, "next", "SELECT resource_id FROM cc_audit_log ORDER BY id") == ["acme", "next"]


def test_the_entries_of_a_tenant_keep_its_name_when_it_is_recreated(people: Database) -> None:
    people.operator.sql("SELECT cc_drop('tenant:acme', true), cc_create_tenant('acme')")
    assert people.operator.column("SELECT DISTINCT tenant FROM cc_audit_log WHERE resource_id = 'zed'") == [
        "acme"
    ]


def test_a_filter_does_not_see_another_tenants_entries(people: Database) -> None:
    with people.acting("acme_admin") as c:
        c.sql("""
            CREATE FUNCTION pg_temp.show(text) RETURNS boolean COST 0.001 LANGUAGE plpgsql AS $$
            BEGIN RAISE NOTICE '%', $1; RETURN true; END $$;
            SELECT FROM cc_audit_log WHERE pg_temp.show(resource_id);
            SELECT FROM cc_users WHERE pg_temp.show(id);
        """)
        assert {notice.message for notice in c.notices} == {"acme", "zed", "acme_admin", "partner"}


def test_the_log_is_append_only(people: Database) -> None:
    for statement in ("DELETE FROM cc.audit", "UPDATE cc.audit SET actor = 'x'", "TRUNCATE cc.audit"):
        with fails("42501"):
            people.owner.sql(statement)
    assert not people.value("SELECT has_table_privilege('owner', 'cc_audit_log', 'INSERT, UPDATE, DELETE')")


def test_an_ordinary_role_cannot_add_entries_with_a_trigger_of_its_own(db: Database) -> None:
    db.plain.sql("CREATE TEMP TABLE nodes (id int)")
    db.plain.sql("CREATE TRIGGER borrowed AFTER INSERT ON nodes EXECUTE FUNCTION cc.audit_graph()")
    assert db.plain.affected("INSERT INTO nodes VALUES (1)") == 1
    assert db.operator.sql(LAST) == []


def test_an_operator_prunes_by_age_and_that_is_logged(people: Database) -> None:
    before = people.operator.value("SELECT count(*) FROM cc_audit_log")
    people.sql("UPDATE cc.audit SET at = at - interval '100 days' WHERE resource_id IN ('ana', 'bob')")
    with fails("42501"):
        run(people, "root", "SELECT cc_prune_audit_log('90 days')")
    with fails("22023"):
        people.operator.sql("SELECT cc_prune_audit_log('-1 day')")
    assert people.operator.value("SELECT cc_prune_audit_log('90 days')") == 2
    assert people.operator.value("SELECT count(*) FROM cc_audit_log") == before - 1
    assert people.operator.dicts(LAST)[0]["action"] == "audit.pruned"
