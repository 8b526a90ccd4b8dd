"""A call and cc_apply make the same change, and log it under the same action."""

import pytest

from harness import Database
from support.steps import apply, entry, export

PLAN = {"id": "plan", "collection": "team"}
ROUTES = {
    "ownership.transferred": (
        "cc_take_ownership('document:plan', 'ana')",
        {"documents": [{**PLAN, "owner": "ana"}]},
    ),
    "inheritance.changed": (
        "cc_set_inheritance('document:plan', false)",
        {"documents": [{**PLAN, "inherit_from_parent": False}]},
    ),
    "default_access.changed": (
        "cc_set_default_access('team', 'tenant')",
        {"collections": [{"id": "team", "default_access": "tenant"}]},
    ),
    "ace.added": (
        "cc_allow('document:plan', 'user:ana', 3)",
        {"documents": [{**PLAN, "acl": [entry("user:ana", 3)]}]},
    ),
    "restriction.set": (
        "cc_restrict('document:plan', '{tenant}')",
        {"documents": [{**PLAN, "restricted_to": ["tenant"]}]},
    ),
    "link.added": ("cc_link('plan', 'wiki')", {"documents": [{**PLAN, "also_in": ["wiki"]}]}),
    "member.removed": (
        "cc_remove_member('role:staff', 'user:bob')",
        {
            "roles": [
                {
                    "id": "staff",
                    "capabilities": ["ingest", "manage", "access"],
                    "remove_members": ["user:bob"],
                }
            ]
        },
    ),
    "alias.added": ("cc_add_alias('ana', 'alias:1')", {"users": [{"id": "ana", "aliases": ["alias:1"]}]}),
    "user.admitted": ("cc_admit('zed', 'default')", {"admissions": [{"id": "zed"}]}),
}


@pytest.mark.parametrize("action", ROUTES)
def test_both_routes_agree(drive: Database, action: str) -> None:
    call, document = ROUTES[action]
    outcomes = []
    drive.operator.sql("SELECT cc_prune_audit_log('0')")
    for route in (lambda: drive.operator.sql(f"SELECT {call}"), lambda: apply(drive, document)):
        with drive.operator.transaction(rollback=True):
            route()
            query = "SELECT resource_type, resource_id, tenant, details FROM cc_audit_log WHERE action = %s"
            outcomes.append((drive.operator.row(query, action), export(drive)))
    assert outcomes[0] == outcomes[1]


def test_no_route_makes_a_temporary_table(drive: Database) -> None:
    with drive.connect("operator") as operator:
        for call, document in ROUTES.values():
            operator.sql(
                f"SELECT {call}, cc_apply(%s, prune => true, dry_run => true, mirror => true)", document
            )
        assert operator.value("SELECT pg_my_temp_schema()") == 0
