"""Capabilities bind admins wherever content or its permissions show."""

import pytest

from harness import Database, fails
from support.steps import apply, ask, ids, run

SHOWING_CONTENT = [
    "SELECT id FROM cc_resources",
    "SELECT resource FROM cc_readable('ana')",
    "SELECT resource FROM cc_list(user_id => 'ana')",
    "SELECT 1 WHERE cc_can('document:menu', 'read', 'ana')",
    "SELECT 1 WHERE cc_permissions('document:menu', 'ana') > 0",
    "SELECT resource_id FROM cc_audit_log WHERE resource_type IN ('collection', 'document', 'table')",
    "SELECT object FROM cc_expiring",
    "SELECT name FROM cc_access_groups",
]


def test_an_admin_with_no_capability_learns_nothing_of_content(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_allow('document:plan', 'user:ana', 1, expires_at => '2999-1-1');
        SELECT cc_create_document('tagged', 'wiki', access_groups => '{a}');
    """)
    assert [query for query in SHOWING_CONTENT if not ask(drive, "admin", query)] == []
    drive.operator.sql("SELECT cc_alter_role('tenant_admin', '{}')")
    assert [query for query in SHOWING_CONTENT if ask(drive, "admin", query)] == []
    for sqlstate, call in (
        ("42501", "cc_export()"),
        ("42704", "cc_explain('document:menu', 'read', 'ana')"),
        ("42704", "cc_who_can('document:menu', 'read')"),
        ("42704", "cc_acl('document:plan')"),
    ):
        with fails(sqlstate):
            run(drive, "admin", f"SELECT {call}")
    assert "ana" in ask(drive, "admin", "SELECT id FROM cc_users")


@pytest.mark.parametrize(
    ("capabilities", "left"), [("{view}", ["menu", "pay", "plan"]), ("{ingest}", ["menu", "pay"])]
)
def test_purging_what_was_pruned_needs_the_capability_to_delete(
    drive: Database, capabilities: str, left: list[str]
) -> None:
    apply(drive, {"removed": [{"reference": "document:plan"}]})
    drive.operator.sql("SELECT cc_alter_role('tenant_admin', %s)", capabilities)
    if "plan" in left:
        with fails("42704"):
            run(drive, "admin", "SELECT cc_drop('document:plan', purge => true)")
    else:
        run(drive, "admin", "SELECT cc_drop('document:plan', purge => true)")
    assert ids(drive) == left
