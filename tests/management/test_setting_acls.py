"""cc_grant_access and cc_set_acl."""

import json

import pytest

from harness import Database, fails
from support.steps import entry, run, seen


def acl(db: Database, resource: str = "collection:hr") -> list[tuple[object, ...]]:
    columns = "principal_id, ace_type, permissions, inherit_to_children"
    return db.operator.sql(f"SELECT {columns} FROM cc_acl(%s) WHERE inherited_from IS NULL", resource)


def test_a_coarse_grant_sets_a_mask_and_can_lower_it(library: Database) -> None:
    for level, mask in (("manage", 127), (" Write ", 59), ("READ", 49)):
        library.operator.sql("SELECT cc_grant_access('hr', 'user:eve', %s)", level)
        assert acl(library) == [("ana", "allow", 49, True), ("eve", "allow", mask, True)]
    assert seen(library, "eve") == [1, 2]
    with fails("22023", "manage"):
        library.operator.sql("SELECT cc_grant_access('hr', 'user:eve', 'owner')")


def test_a_coarse_grant_lifts_no_deny(library: Database) -> None:
    library.operator.sql(
        "SELECT cc_deny('collection:hr', 'user:eve', 'read'), cc_grant_access('hr', 'user:eve', 'manage')"
    )
    library.operator.sql("SELECT cc_grant_access('hr', 'tenant', 'read')")
    assert (seen(library, "eve"), seen(library, "bob")) == ([1], [1, 2, 3])


@pytest.mark.parametrize(
    "call", ["cc_grant_access('hr', 'user:ana', 'read')", "cc_set_acl('collection:hr', '[]')"]
)
def test_both_need_change_permissions(library: Database, call: str) -> None:
    for user, sqlstate in (("ana", "42501"), ("eve", "42704")):
        with fails(sqlstate):
            run(library, user, f"SELECT {call}")
    library.operator.sql("SELECT cc_grant_access('hr', 'user:ana', 'manage')")
    run(library, "ana", f"SELECT {call}")
    assert not library.app.value("SELECT cc_can('collection:hr', 'change_permissions', 'ana')")


@pytest.mark.parametrize("cast", ["text", "json", "jsonb"])
def test_set_acl_replaces_the_entries(library: Database, cast: str) -> None:
    entries = [
        entry("tenant", "read"),
        entry("tenant", 16),
        entry("user:bob", ["read", "list"], "deny", inherit_to_children=False),
    ]
    library.operator.sql(f"SELECT cc_set_acl('collection:hr', %s::{cast})", json.dumps(entries))
    assert acl(library) == [("bob", "deny", 17, False), (None, "allow", 17, True)]
    assert (seen(library, "eve"), seen(library, "bob")) == ([1, 2], [1, 3])
    library.operator.sql("SELECT cc_set_acl('collection:hr', '[]')")
    assert seen(library, "ana") == [1]


def test_set_acl_takes_back_what_cc_acl_gave_and_logs_no_change(library: Database) -> None:
    library.operator.sql("SELECT cc_deny('collection:hr', 'tenant', 'write', false)")
    state = (acl(library), library.operator.value("SELECT max(id) FROM cc_audit_log"))
    library.operator.sql("""
        SELECT cc_set_acl('collection:hr', jsonb_agg(to_jsonb(a) - 'permission_names' - 'inherited_from'))
        FROM cc_acl('collection:hr') a
    """)
    assert (acl(library), library.operator.value("SELECT max(id) FROM cc_audit_log")) == state


def test_set_acl_reads_json_as_people_save_it(library: Database) -> None:
    library.operator.sql("SELECT cc_create_user('42')")
    fields = '"principal_type": "USER", "principal_id": 42, "ace_type": " Allow", "permissions": "Viewer"'
    saved = "\ufeff[\r\n{" + fields + "}\r\n]\r\n"
    library.operator.sql("SELECT cc_set_acl('collection:hr', %s)", saved)
    assert acl(library) == [("42", "allow", 49, True)]


def test_on_a_document_a_named_mask_loses_ingest_and_the_bit_is_refused(library: Database) -> None:
    library.operator.sql("SELECT cc_create_document('pay', 'hr')")
    set_acl = "SELECT cc_set_acl('document:pay', %s)"
    library.operator.sql(set_acl, json.dumps([entry("user:bob", "editor")]))
    for permissions in (59, "ingest", "editor, ingest"):
        with fails("22023", "INVALID_ACE") as e:
            library.operator.sql(set_acl, json.dumps([entry("user:bob", permissions)]))
        assert "$[0]" in e.text
    assert acl(library, "document:pay") == [("bob", "allow", 51, True)]


def test_a_bad_entry_is_named_by_its_path_and_changes_nothing(library: Database) -> None:
    for sqlstate, path, bad in (
        ("42704", "$[1]", entry("user:nobody", 1)),
        ("42704", "$[1]", entry("user:zed", 1)),
        ("22023", "$[1].principal_type", entry("scope:x", 1)),
        ("22023", "$[1].ace_type", entry("user:bob", 1, "maybe")),
        ("22023", "$[1].permissions", entry("user:bob", 0)),
        ("22023", "$[1].permissions", entry("user:bob", 256)),
        ("22023", "$[1].permissions", entry("user:bob", [])),
        ("22023", "$[1].inherit", entry("user:bob", 1, inherit=False)),
        ("22023", "$[1]", entry("user", 1)),
        ("22023", "$[1]", entry("tenant:acme", 1)),
        ("22023", "$[1]", None),
    ):
        with fails(sqlstate, path):
            library.operator.sql(
                "SELECT cc_set_acl('collection:hr', %s)", json.dumps([entry("user:eve", 1), bad])
            )
    for text in ("", "null", "{}", "[] []"):
        with fails("22023"):
            library.operator.sql("SELECT cc_set_acl('collection:hr', %s)", text)
    assert acl(library) == [("ana", "allow", 49, True)]
