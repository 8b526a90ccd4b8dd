"""cc_list, cc_readable, cc_who_can and the views."""

import pytest

from harness import Database, fails
from support.steps import ask, run

EVERY_TENTH = [f"document:{n:03}" for n in range(10, 251, 10)]


@pytest.fixture
def shelf(library: Database) -> Database:
    """`hr` holds 250 documents. eve may list it, and view every tenth."""
    library.operator.sql("""
        SELECT cc_create_document(to_char(n, 'FM000'), 'hr') FROM generate_series(1, 250) n;
        SELECT cc_allow('document:' || to_char(n, 'FM000'), 'user:eve', 'viewer')
        FROM generate_series(10, 250, 10) n;
        SELECT cc_allow('collection:hr', 'user:eve', 'list', inherit_to_children => false);
    """)
    return library


def test_pages_are_full_and_carry_both_counts(shelf: Database) -> None:
    pages, after = [], None
    with shelf.acting("eve") as c:
        while page := c.dicts("SELECT * FROM cc_list('hr', page_size => 10, after => %s)", after):
            assert {(row["total"], row["visible_count"], row["granted"]) for row in page} == {(250, 25, 49)}
            pages.append([row["resource"] for row in page])
            after = pages[-1][-1]
    assert pages == [EVERY_TENTH[:10], EVERY_TENTH[10:20], EVERY_TENTH[20:]]


def test_readable_is_never_truncated(shelf: Database) -> None:
    assert ask(shelf, "ana", "SELECT count(*) FROM cc_readable()") == [252]
    expected = ["collection:wiki", *EVERY_TENTH]
    assert sorted(ask(shelf, "eve", "SELECT resource FROM cc_readable()")) == expected
    assert sorted(shelf.app.column("SELECT resource FROM cc_readable('eve')")) == expected


def test_a_page_crosses_from_collections_to_documents_of_the_same_id(library: Database) -> None:
    library.operator.sql("SELECT cc_create_collection('a:b', 'wiki'), cc_create_document('a:b', 'wiki')")
    page = "SELECT resource FROM cc_list('wiki', page_size => 1, after => %s)"
    assert ask(library, "eve", page, None) == ["collection:a:b"]
    assert ask(library, "eve", page, "collection:a:b") == ["document:a:b"]
    assert ask(library, "eve", page, "document:a:b") == []


def test_the_total_needs_list_on_the_collection(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_document('a', 'hr'), cc_create_document('b', 'hr');
        SELECT cc_allow('document:a', 'user:eve', 'list'), cc_allow('collection:hr', 'user:eve', 'ingest');
    """)
    with library.acting("eve") as c:
        assert c.sql("SELECT resource_id, total, visible_count FROM cc_list('hr')") == [("a", None, 1)]
        assert c.sql("SELECT resource_id, total, visible_count FROM cc_list()") == [("wiki", None, 1)]
    assert ask(library, "admin", "SELECT total FROM cc_list()") == [3] * 3


def test_a_list_can_ask_for_other_permissions(library: Database) -> None:
    library.operator.sql("SELECT cc_allow('collection:hr', 'user:ana', 'write')")
    for permissions, names in (
        ("'read'", ["hr", "wiki"]),
        ("3", ["hr"]),
        ("'Read, Write'", ["hr"]),
        ("'owner'", []),
    ):
        assert ask(library, "ana", f"SELECT resource_id FROM cc_list(permissions => {permissions})") == names
    for arguments in ("permissions => 0", "page_size => 0", "after => 'hr'"):
        with fails("22023"):
            ask(library, "ana", f"SELECT resource FROM cc_list({arguments})")


def test_a_hidden_collection_answers_like_a_missing_one(library: Database) -> None:
    for call in ("cc_list('{}')", "cc_who_can('collection:{}', 'read')"):
        errors = set()
        for name in ("hr", "xx"):
            with fails("42704") as e:
                ask(library, "eve", f"SELECT {call.format(name)}")
            errors.add(e.text.replace(f'"{name}"', ""))
        assert len(errors) == 1


def test_only_their_admin_or_a_service_lists_for_another_user(library: Database) -> None:
    for call in ("cc_list(user_id => 'ana')", "cc_readable('ana')"):
        query = f"SELECT resource_id FROM {call} ORDER BY 1"
        assert ask(library, "admin", query) == library.app.column(query) == ["hr", "wiki"]
        for user, sqlstate in (("bob", "42501"), ("partner", "42501"), ("acme_admin", "42704")):
            with fails(sqlstate):
                ask(library, user, query)


def test_who_can_gives_every_user_who_passes_every_gate(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'internal');
        SELECT cc_create_connection('deeds', 'legal', 'internal');
        SELECT cc_deny('collection:deeds', 'user:bob', 'read');
        SELECT cc_add_member('scope:Legal', 'user:' || u, 'default')
        FROM unnest('{ana, bob, eve, partner}'::text[]) u;
        SELECT cc_alter_user('eve', enabled => false);
    """)
    who = "SELECT * FROM cc_who_can('collection:deeds', %s)"
    assert ask(library, "ana", who, "read") == ["ana"]
    assert ask(library, "ana", who, 16) == ["admin", "ana", "bob", "root"]
    library.operator.sql("SELECT cc_allow('collection:deeds', 'user:partner', 'read', tenant => 'default')")
    assert library.operator.column(who, "read") == ["ana", "partner"]


def test_who_can_needs_read_permissions(library: Database) -> None:
    library.operator.sql("SELECT cc_allow('collection:hr', 'user:eve', 'read, list')")
    with fails("42501"):
        ask(library, "eve", "SELECT cc_who_can('collection:hr', 'read')")


def test_cc_resources_shows_what_may_be_listed_and_no_hidden_parent(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_document('pay', 'hr'), cc_allow('document:pay', 'user:eve', 'list');
        SELECT cc_allow('collection:ops', 'user:eve', 'read');
        SELECT cc_create_connection('abroad', tenant => 'acme');
    """)
    with library.acting("eve") as c:
        assert c.sql("SELECT id, parent FROM cc_resources ORDER BY 1") == [("pay", None), ("wiki", None)]
    assert ask(library, "ana", "SELECT parent FROM cc_resources WHERE id = 'pay'") == ["hr"]
    assert ask(library, "admin", "SELECT id FROM cc_resources ORDER BY 1") == ["hr", "ops", "pay", "wiki"]
    assert library.operator.value("SELECT count(*) FROM cc_resources") == 5


def test_directory_views_show_what_the_caller_manages_and_nothing_dropped(people: Database) -> None:
    run(people, "admin", "SELECT cc_drop('user:eve')")
    users = "SELECT id FROM cc_users ORDER BY 1"
    assert ask(people, "admin", users) == ["admin", "ana", "bob", "root"]
    assert ask(people, "ana", users) == ask(people, "partner", users) == people.app.column(users) == []
    assert len(ask(people, "root", users)) == len(people.operator.column(users)) == 7
    with people.owner.acting("ana") as c:
        assert c.column(users) == []


def test_the_views_report_what_was_set(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_compartment('b'), cc_create_compartment('a');
        SELECT cc_create_scope('S', '{b, a}', 'Internal');
        SELECT cc_create_unit('top'), cc_create_unit('low', 'top');
        SELECT cc_add_member('unit:low', 'email:A@example.com');
        SELECT cc_set_feature('tenant', 'chat', 2), cc_sync_external_user('wiki', 'u1', '{y, x, y}');
    """)
    for query, rows in {
        "* FROM cc_scopes": [("S", "default", ["a", "b"], "internal")],
        "id, parent FROM cc_units ORDER BY 1": [("low", "top"), ("top", None)],
        "member FROM cc_members WHERE container LIKE 'unit:%'": [("email:a@example.com",)],
        "capabilities FROM cc_roles WHERE NOT built_in": [(["ingest", "manage", "access"],)],
        "* FROM cc_features": [("tenant", "chat", "read", "default")],
        "* FROM cc_external_users": [("wiki", "u1", ["x", "y"], "default")],
        "relation::text, document, collection, enforced FROM cc_protected_tables": [
            ("chunks", "document_id", "collection_id", True)
        ],
    }.items():
        assert library.operator.sql(f"SELECT {query}") == rows, query
