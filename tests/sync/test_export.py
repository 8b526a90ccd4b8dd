"""cc_export, and applying what it gives."""

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, ask, entry, export, ids, run

TABLE = """
    CREATE TABLE chunks (id int, tenant_id text, document_id text, collection_id text);
    INSERT INTO chunks VALUES (1, 'default', NULL, 'wiki'), (2, 'default', 'gone', 'wiki'), (3, 'default',
        'memo', NULL),
        (4, 'default', NULL, 'deeds'), (5, 'default', NULL, 'crm'), (6, 'acme', NULL, 'wiki'), (7, 'default',
            'own', NULL);
    SELECT cc_protect('chunks');
"""
EVERYTHING = """
    SELECT cc_create_group('all'), cc_create_group('a:b'), cc_create_group('old'), cc_drop('group:old');
    SELECT cc_add_member('group:all', 'group:a:b'), cc_add_member('group:a:b', 'user:ana');
    SELECT cc_create_unit('top'), cc_create_unit('low', 'top');
    SELECT cc_add_member('unit:low', 'email:Bob@example.com');
    SELECT cc_add_member('unit:top', 'subject:s|1');
    SELECT cc_alter_user('bob', email => 'BOB@example.com', subject => 's');
    SELECT cc_create_role('keeper', '{access, manage}'), cc_create_role('idle', '{}');
    SELECT cc_add_member('role:keeper', 'group:all');
    SELECT cc_alter_role('tenant_viewer', '{search}', 'acme'), cc_alter_user('eve', enabled => false);
    SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'restricted');
    SELECT cc_create_scope('None', '{}', 'public');
    SELECT cc_add_member('scope:Legal', 'group:all');
    SELECT cc_set_feature('tenant', 'chat', 'read'), cc_set_feature('group:all', 'chat', false);
    SELECT cc_define_kind('reports', 'x', 'admins');
    SELECT cc_create_connection('wiki'), cc_create_connection('wiki', tenant => 'acme');
    SELECT cc_create_connection('deeds', 'legal', 'internal');
    SELECT cc_create_connection('crm', access_groups => '{group-eng}');
    SELECT cc_create_collection('hr', 'wiki', 'restricted', 'ana'), cc_create_document('memo', 'hr');
    SELECT cc_create_document('gone', 'wiki'), cc_drop('document:gone');
    SELECT cc_create_document('own', 'wiki', 'bob', 'legal', 'restricted');
    SELECT cc_alter_scope('Legal', max_sensitivity => 'internal');
    SELECT cc_allow('document:memo', 'unit:top', 'editor'), cc_set_inheritance('document:memo', false);
    SELECT cc_deny('collection:wiki', 'group:all', 'read', false);
    SELECT cc_allow('collection:hr', 'tenant', 'list');
    SELECT cc_allow('collection:wiki', 'user:partner', 'viewer', tenant => 'default');
    SELECT cc_sync_external_user('crm', 'u1', '{eng}'), cc_sync_external_user('wiki', 'u1', '{}');
"""


@pytest.fixture
def full(people: Database) -> Database:
    people.owner.sql(EVERYTHING + TABLE)
    return people


def answers(db: Database) -> dict[str, object]:
    resources = db.operator.sql("SELECT resource_type || ':' || id, tenant FROM cc_resources ORDER BY 1, 2")
    found: dict[str, object] = {}
    for user, tenant in db.operator.sql("SELECT id, tenant FROM cc_users"):
        request = {"integration": "crm", "external_user": "u1"} if tenant == "default" else {}
        with db.acting(user, **request) as c:
            masks = [c.value("SELECT cc_permissions(%s, tenant => %s)", *resource) for resource in resources]
            found[user] = (ids(c), masks, c.value("SELECT cc_feature_level('chat')"))
    return found


def test_export_then_apply_on_an_empty_database_gives_the_same_answers(
    full: Database, cluster: Cluster
) -> None:
    empty = cluster.database()
    apply(empty, export(full))
    empty.owner.sql(TABLE)
    assert answers(empty) == answers(full)
    assert answers(empty)["bob"][0] == [1, 3, 5]
    assert export(empty) == export(full)
    assert empty.operator.sql("SELECT * FROM cc_kinds") == full.operator.sql("SELECT * FROM cc_kinds")


def test_applying_an_export_where_it_came_from_changes_nothing(full: Database) -> None:
    for tenant in (None, "default", "acme"):
        assert apply(full, export(full, tenant), prune=True) == []


@pytest.mark.parametrize(
    "drift",
    [
        """cc_create_user('new'), cc_add_member('group:all', 'user:new'),
           cc_add_member('unit:top', 'user:ana'),
           cc_allow('collection:hr', 'user:bob', 1), cc_set_feature('tenant', 'more', 3),
               cc_move_to_top('unit:low'),
           cc_take_ownership('collection:wiki', 'bob'), cc_set_default_access('hr', 'tenant'),
               cc_drop('scope:Legal'),
           cc_alter_tenant('acme', ''), cc_alter_user('ana', 'tenant_admin', 'a@example.com'),
           cc_move('document:memo', 'wiki'), cc_sync_external_user('crm', 'u2', '{eng}')""",
        "cc_alter_role('tenant_user', '{search}')",
    ],
    ids=["directory and content", "built-in role"],
)
def test_applying_a_kept_export_with_prune_undoes_drift(full: Database, drift: str) -> None:
    kept = export(full)
    full.operator.sql(f"SELECT {drift}")
    apply(full, kept, prune=True)
    assert export(full) | {"dropped": None} == kept | {"dropped": None}


def test_an_admin_exports_their_own_tenant_and_it_stands_alone(full: Database, cluster: Cluster) -> None:
    full.operator.sql("SELECT cc_create_key('laptop', 'zed')")
    (document,) = ask(full, "acme_admin", "SELECT cc_export()")
    assert [user["id"] for user in document["users"]] == ["acme_admin", "partner", "zed"]
    assert [tenant["id"] for tenant in document["tenants"]] == ["acme"]
    assert "laptop" not in str(document)
    empty = cluster.database()
    apply(empty, document)
    assert export(empty, "acme") == document
    for user in ("zed", "partner", "admin"):
        with fails("42501"):
            run(full, user, "SELECT cc_export('acme')")


def test_an_empty_database_exports_and_applies(db: Database) -> None:
    assert apply(db, export(db), prune=True) == []


LISTING = {
    "source": "crm",
    "users": [{"id": "kim"}, {"id": "lee", "email": "lee@example.com"}],
    "collections": [{"id": "files"}],
    "documents": [
        {"id": id, "collection": "files", "acl": [entry("tenant", "viewer")]} for id in ("memo", "note")
    ],
}


def may_read(db, user, document):
    return db.operator.value("SELECT cc_can('document:' || %s, 'read', %s)", document, user)


@pytest.mark.parametrize(
    "limit",
    [
        "cc_alter_user('lee', enabled => false)",
        "cc_deny('document:memo', 'user:lee', 'read'), cc_deny('document:note', 'tenant', 'read')",
        "cc_create_group('g'), cc_add_member('group:g', 'user:lee'),"
        " cc_deny('collection:files', 'group:g', 'read')",
        "cc_restrict('document:note', '{user:kim}')",
    ],
)
def test_what_was_pruned_under_a_limit_comes_back_shut_after_an_export(db, cluster, limit):
    apply(db, LISTING)
    db.operator.sql(f"SELECT {limit}")
    apply(db, LISTING | {"users": LISTING["users"][:1], "documents": LISTING["documents"][:1]}, prune=True)
    copy = cluster.database()
    apply(copy, export(db))
    assert export(copy) == export(db)
    apply(copy, LISTING)
    assert (may_read(copy, "lee", "note"), may_read(copy, "kim", "memo")) == (False, True)
    copy.operator.sql("""
        SELECT cc_alter_user('lee', enabled => true), cc_unrestrict('document:note');
        SELECT cc_revoke('collection:files', 'group:g', 'deny') FROM cc_groups
    """)
    assert may_read(copy, "lee", "note")


def test_no_sync_lifts_a_declared_limit_that_came_without_its_table(db, cluster):
    apply(db, LISTING | {"users": LISTING["users"][:1]})
    db.sql("""
        CREATE TABLE people AS SELECT 'lee' AS id, false AS active;
        CREATE TABLE bans AS SELECT 'document:note' AS document, 'user:kim' AS person;
        SELECT cc_declare_users('people', 'id', enabled => 'active'),
               cc_declare_entries('bans', 'document', 'person', $$'read'$$, ace_type => $$'deny'$$)
    """)
    copy = cluster.database()
    apply(copy, export(db))
    apply(copy, LISTING | {"users": [{"id": "kim"}, {"id": "lee", "enabled": True}]}, prune=True)
    asked = [("kim", "memo"), ("kim", "note"), ("lee", "memo")]
    assert [may_read(copy, *pair) for pair in asked] == [True, False, False]
