"""cc_apply: what it creates, changes, keeps and prunes."""

import pytest

from harness import Database, fails
from support.steps import apply, entry, export, ids, seen

DRIVE = {
    "documents": [{"id": "plan", "collection": "team", "acl": [entry("user:kim", "read", "deny")]}],
    "collections": [
        {"id": "team", "parent": "drive"},
        {"id": "drive", "acl": [entry("group:all", "viewer")]},
    ],
    "groups": [{"id": "all", "members": ["group:core", "user:kim"]}, {"id": "core", "members": ["user:lee"]}],
    "users": [{"id": "kim"}, {"id": "lee"}],
}


@pytest.fixture
def drive(db: Database) -> Database:
    db.owner.sql("""
        CREATE TABLE chunks (id int, document_id text, collection_id text);
        INSERT INTO chunks VALUES (1, 'plan', NULL), (2, NULL, 'team');
        SELECT cc_protect('chunks');
    """)
    apply(db, DRIVE)
    return db


def names(db: Database, view: str = "cc_resources") -> list[str]:
    return db.operator.column(f"SELECT id FROM {view} ORDER BY 1")


def test_one_call_mirrors_a_source_in_any_order(drive: Database) -> None:
    assert (seen(drive, "lee"), seen(drive, "kim")) == ([1, 2], [2])


def test_a_second_apply_changes_and_logs_nothing(drive: Database) -> None:
    log = ids(drive.operator, "cc_audit_log")
    with drive.operator.transaction():
        assert apply(drive, DRIVE) == apply(drive, DRIVE, prune=True) == []
    assert ids(drive.operator, "cc_audit_log") == log


def test_a_dry_run_reports_the_same_changes_and_makes_none(drive: Database) -> None:
    document = {"users": [{"id": "kim", "enabled": False}, {"id": "new"}], "documents": []}
    before = (export(drive), ids(drive.operator, "cc_audit_log"))
    with drive.operator.transaction():
        planned = apply(drive, document, dry_run=True, prune=True, force=True)
        assert drive.operator.value("SELECT cc_can('document:plan', 'read', 'lee')")
    assert (export(drive), ids(drive.operator, "cc_audit_log")) == before
    assert planned == apply(drive, document, prune=True, force=True)
    assert planned == [
        ("document.dropped", "plan"),
        ("user.altered", "kim"),
        ("user.created", "new"),
        ("user.dropped", "lee"),
    ]


def test_a_failure_at_the_end_undoes_the_start(drive: Database) -> None:
    before = export(drive)
    with fails("42704"):
        apply(drive, {"users": [{"id": "new"}], "documents": [{"id": "d", "collection": "missing"}]})
    assert export(drive) == before


def test_a_field_left_out_is_kept_and_null_clears_it(drive: Database) -> None:
    user = {"id": "kim", "role": "tenant_user", "email": "k@example.com", "subject": "s", "enabled": False}
    team = {"id": "team", "owner": "lee", "default_access": "tenant", "inherit_from_parent": False}
    apply(drive, {"users": [user], "collections": [team]})
    bare = {
        "users": [{"id": "kim"}],
        "groups": [{"id": "all"}],
        "collections": [{"id": "team"}, {"id": "drive"}],
    }
    assert apply(drive, bare) == []
    apply(
        drive,
        {
            "users": [{"id": "kim", "email": None}],
            "collections": [{"id": "team", "owner": None, "default_access": None}],
        },
    )
    assert drive.operator.row("SELECT email, subject FROM cc_users WHERE id = 'kim'") == (None, "s")
    assert seen(drive, "lee") == []


def test_a_list_that_is_given_replaces(drive: Database) -> None:
    document = {
        "groups": [{"id": "all", "members": ["user:kim"], "features": {"a": True, "b": 1}}],
        "documents": [{"id": "plan", "collection": "team", "acl": []}],
    }
    assert apply(drive, document) == [
        ("ace.removed", "plan"),
        ("feature.set", "a"),
        ("feature.set", "b"),
        ("member.removed", "all"),
    ]
    assert (seen(drive, "lee"), seen(drive, "kim")) == ([], [1, 2])
    assert apply(drive, {"groups": [{"id": "all", "features": {"b": "access"}}]}) == [("feature.unset", "a")]


def test_an_entry_can_narrow(drive: Database) -> None:
    apply(drive, {"collections": [{"id": "drive", "acl": [entry("group:all", "list")]}]})
    assert seen(drive, "lee") == []


def test_a_changed_parent_is_a_move_even_into_something_new(drive: Database) -> None:
    document = {"collections": [{"id": "attic"}], "documents": [{"id": "plan", "collection": "attic"}]}
    assert apply(drive, document) == [("collection.created", "attic"), ("document.moved", "plan")]
    assert seen(drive, "lee") == [2]


def test_parent_and_child_can_swap_in_one_call(drive: Database) -> None:
    apply(drive, {"units": [{"id": "a"}, {"id": "b", "parent": "a"}]})
    swapped = {
        "collections": [{"id": "drive", "parent": "team"}, {"id": "team", "parent": None}],
        "units": [{"id": "a", "parent": "b"}, {"id": "b", "parent": None}],
        "groups": [{"id": "core", "members": ["group:all"]}, {"id": "all", "members": []}],
    }
    apply(drive, swapped)
    assert apply(drive, swapped) == seen(drive, "lee") == []


def test_prune_touches_only_the_sections_and_tenants_named(drive: Database) -> None:
    acme = {"tenant": "acme", "tenants": [{"id": "acme"}], "users": [{"id": "zed"}, {"id": "yan"}]}
    apply(drive, acme)
    assert apply(drive, {"users": [{"id": "lee"}]}) == apply(drive, {}, prune=True) == []
    assert apply(drive, {"users": [{"id": "lee"}]}, prune=True) == [("user.dropped", "kim")]
    assert apply(drive, {"users": [{"id": "zed", "tenant": "acme"}]}, prune=True) == [("user.dropped", "yan")]
    drive.operator.sql("""SELECT cc_apply('{"users": []}', prune => true, tenant => 'acme', force => true)""")
    assert names(drive, "cc_users") == ["lee"]
    assert names(drive) == ["drive", "plan", "team"]


def test_prune_hides_rows_deletes_none_and_can_be_undone(drive: Database) -> None:
    apply(drive, {"collections": [{"id": "drive"}], "documents": []}, prune=True)
    assert (seen(drive, "lee"), ids(drive)) == ([], [1, 2])
    apply(drive, DRIVE)
    assert (seen(drive, "lee"), seen(drive, "kim")) == ([1, 2], [2])


def test_within_keeps_a_connector_to_its_own_subtree(drive: Database) -> None:
    apply(drive, {"collections": [{"id": "wiki"}], "documents": [{"id": "home", "collection": "wiki"}]})
    document = {"within": "drive", "users": [], "collections": [], "documents": []}
    assert apply(drive, document, prune=True, force=True) == [
        ("collection.dropped", "team"),
        ("document.dropped", "plan"),
    ]
    assert names(drive) == ["drive", "home", "wiki"]


def test_within_refuses_a_connector_that_would_take_anothers_document(drive: Database) -> None:
    apply(drive, {"collections": [{"id": "hr"}], "documents": [{"id": "42", "collection": "hr"}]})
    with fails("22023", "$.documents[0]"):
        apply(drive, {"within": "drive", "documents": [{"id": "42", "collection": "team"}]})


def test_prune_refuses_to_orphan_children_or_to_lift_a_deny(drive: Database) -> None:
    drive.operator.sql("SELECT cc_deny('collection:team', 'group:core', 'read')")
    for document in ({"collections": [{"id": "drive"}]}, {"groups": [{"id": "all"}]}):
        with fails("2BP01"):
            apply(drive, document, prune=True)


@pytest.mark.parametrize(
    "document",
    [
        {"users": [{"id": "lee"}], "groups": [{"id": "all", "members": ["user:kim"]}]},
        {"users": [{"id": "lee"}], "documents": [{"id": "plan", "collection": "team", "owner": "kim"}]},
        {"groups": [], "collections": [{"id": "drive", "acl": [entry("group:all", 1)]}, {"id": "team"}]},
        {"units": [{"id": "low", "parent": "top"}]},
    ],
    ids=["member", "owner", "principal", "parent unit"],
)
def test_prune_refuses_to_drop_what_the_document_itself_names(drive: Database, document: object) -> None:
    """Were it accepted, the same document would fail the next time."""
    apply(drive, {"units": [{"id": "top"}, {"id": "low", "parent": "top"}]})
    with fails("2BP01"):
        apply(drive, document, prune=True)


def test_external_users_are_synchronised_and_pruned(drive: Database) -> None:
    people = [{"id": name, "integration": "drive", "groups": ["eng"]} for name in ("u1", "u2")]
    apply(drive, {"external_users": people})
    assert apply(drive, {"external_users": people[:1]}, prune=True) == [("external_user.dropped", "u2")]
    with drive.acting("lee", integration="drive", external_user="u1") as c:
        assert "group-eng" in c.value("SELECT access_groups FROM cc_whoami()")


def test_thousands_of_documents_load_in_one_call(drive: Database) -> None:
    documents = [
        {"id": n, "collection": "team", "acl": [entry("user:kim", 1, "deny")] * (n % 2)} for n in range(3000)
    ]
    assert len(apply(drive, {"documents": documents})) == 4500
    assert drive.app.value("SELECT count(*) FROM cc_readable('kim') WHERE resource_type = 'document'") == 1500
