"""Widening needs the right over all that it widens. Tightening needs it on the resource alone."""

import json

import pytest

from harness import Database, fails
from support.steps import apply, entry, mirror, reads, run, seen

DENY = json.dumps([entry("user:ana", "manager"), entry("user:eve", "read", "deny")])
ALLOW = json.dumps([entry("user:eve", "read")])
ENDING = json.dumps(
    [entry("user:ana", "manager"), entry("user:eve", "read", "deny", expires_at="2999-01-01")]
)


@pytest.fixture
def folder(drive: Database) -> Database:
    """ana manages `team`, which is restricted, but not the document `pay` that lies below it."""
    drive.operator.sql("""
        SELECT cc_create_group('leads'), cc_add_member('group:leads', 'user:ana');
        SELECT cc_allow('collection:team', 'user:ana', 'manager');
        SELECT cc_deny('collection:team', 'user:eve', 'read');
        SELECT cc_deny('document:pay', 'user:ana', 'change_permissions');
        SELECT cc_restrict('collection:team', '{group:leads, user:eve}');
        SELECT cc_allow('document:pay', 'user:bob', 'viewer');
    """)
    return drive


@pytest.mark.parametrize(
    "call",
    [
        "cc_unrestrict('collection:team')",
        "cc_restrict('collection:team', '{group:leads, user:bob}')",
        "cc_restrict('collection:team', '{tenant}')",
        "cc_revoke('collection:team', 'user:eve', 'deny')",
        "cc_set_acl('collection:team', '[]')",
        f"cc_set_acl('collection:team', '{ENDING}')",
        "cc_set_inheritance('collection:hr', false)",
        "cc_set_default_access('team', 'tenant')",
        "cc_allow('collection:hr', 'user:eve', 'read')",
        "cc_allow('collection:hr', 'tenant', 'viewer')",
        "cc_grant_access('hr', 'user:eve', 'read')",
        f"cc_set_acl('collection:hr', '{ALLOW}')",
    ],
)
def test_lifting_needs_the_right_on_everything_below(folder: Database, call: str) -> None:
    with fails("42501", "change_permissions on everything") as e:
        run(folder, "ana", f"SELECT {call}")
    assert "pay" not in e.text
    assert reads(folder, "bob") == "menu"
    folder.operator.sql("SELECT cc_revoke('document:pay', 'user:ana', 'deny')")
    run(folder, "ana", f"SELECT {call}")


@pytest.mark.parametrize(
    "call",
    [
        "cc_restrict('collection:team', '{group:leads}')",
        "cc_restrict('collection:team', '{user:ana}')",
        "cc_restrict('collection:hr', '{user:ana}')",
        "cc_deny('collection:team', 'user:bob', 'read')",
        "cc_set_default_access('team', 'restricted')",
        "cc_revoke('collection:team', 'user:ana', permissions => 'write')",
        f"cc_set_acl('collection:team', '{DENY}')",
    ],
)
def test_tightening_needs_no_more_than_the_resource(folder: Database, call: str) -> None:
    run(folder, "ana", f"SELECT {call}")
    assert (reads(folder, "ana"), reads(folder, "bob")) == ("menu pay plan", "menu")


def test_a_restriction_reaches_past_a_broken_inheritance_and_a_deny_does_not(folder: Database) -> None:
    folder.operator.sql("SELECT cc_set_inheritance('document:pay', false)")
    run(folder, "ana", "SELECT cc_revoke('collection:team', 'user:eve', 'deny')")
    with fails("42501"):
        run(folder, "ana", "SELECT cc_unrestrict('collection:team')")


@pytest.mark.parametrize(
    "call",
    [
        "cc_remove_member('group:banned', 'user:eve')",
        "cc_add_member('group:banned', 'user:eve', expires_at => now())",
        "cc_move_to_top('unit:temps')",
    ],
)
def test_an_admin_lifts_a_deny_only_with_the_capability_access(drive: Database, call: str) -> None:
    drive.operator.sql("""
        SELECT cc_create_group('banned'), cc_create_unit('outside'), cc_create_unit('temps', 'outside');
        SELECT cc_add_member('group:banned', 'user:eve'), cc_add_member('unit:temps', 'user:eve');
        SELECT cc_deny('collection:wiki', p, 'read') FROM unnest('{group:banned, unit:outside}'::text[]) p;
        SELECT cc_alter_role('tenant_admin', '{view, search}');
    """)
    with fails("42501", "capability access"):
        run(drive, "admin", f"SELECT {call}")
    drive.operator.sql("SELECT cc_alter_role('tenant_admin', '{view, search, access}')")
    run(drive, "admin", f"SELECT {call}")


def test_whoever_manages_a_collection_may_label_a_document_whose_rows_came_first(kb: Database) -> None:
    kb.sql("""
        SELECT cc_create_compartment('hr'), cc_create_scope('HR', '{hr}', 'restricted');
        SELECT cc_add_member('scope:HR', 'user:ana'), cc_allow('collection:wiki', 'user:bob', 'editor');
    """)
    register = "SELECT cc_create_document('guide', 'wiki', compartment => 'hr', sensitivity => 'internal')"
    with fails("42501", "rows already carry"):
        run(kb, "bob", register)
    run(kb, "ana", register)
    assert (seen(kb, "ana"), seen(kb, "bob")) == ([1], [2])


def test_a_tag_tightens_only_where_the_collection_has_none(kb: Database) -> None:
    kb.sql("SELECT cc_relabel('collection:vault', access_groups => '{staff}')")
    with fails("42501", "cannot loosen"):
        run(kb, "bob", "SELECT cc_create_document('plan', 'vault', access_groups => '{all}')")
    run(kb, "ana", "SELECT cc_create_document('guide', 'wiki', access_groups => '{staff}')")
    assert (seen(kb, "ana"), seen(kb, "ana", access_groups=["staff"])) == ([], [1])


def test_creating_a_pruned_document_again_does_not_shed_its_label(drive: Database) -> None:
    mirror(drive, {"documents": [{"id": "menu", "collection": "wiki", "access_groups": ["staff"]}]})
    apply(drive, {"removed": [{"reference": "document:menu"}]})
    with fails("42501", "cc_relabel"):
        drive.operator.sql("SELECT cc_create_document('menu', 'wiki')")
    drive.operator.sql("SELECT cc_create_document('menu', 'wiki', access_groups => '{staff}')")
    assert (reads(drive, "ana"), reads(drive, "ana", access_groups=["staff"])) == ("", "menu")


def test_an_allow_that_outranks_no_deny_needs_no_more_than_the_resource(folder: Database) -> None:
    folder.operator.sql("SELECT cc_deny('collection:team', 'user:bob', 'write')")
    folder.operator.sql("SELECT cc_allow('collection:hr', 'user:bob', 'write')")
    for arguments in ("'group:leads', 'read'", "'user:eve', 'list'", "'user:eve', 1, false", "'user:bob', 3"):
        run(folder, "ana", f"SELECT cc_allow('collection:hr', {arguments})")


def test_unstating_a_default_may_widen(folder: Database) -> None:
    folder.operator.sql("SELECT cc_set_default_access('hr', 'restricted')")
    run(folder, "ana", "SELECT cc_set_default_access('hr', ''), cc_set_default_access('hr', 'restricted')")
    folder.operator.sql("SELECT cc_set_default_access('team', 'tenant')")
    with fails("42501", "on everything"):
        run(folder, "ana", "SELECT cc_set_default_access('hr', '')")


def test_owning_a_collection_needs_the_right_to_own_its_heirs(drive: Database) -> None:
    take = "SELECT cc_take_ownership('collection:team', 'ana')"
    drive.operator.sql("SELECT cc_allow('collection:team', 'user:ana', 'owner', false)")
    with fails("42501", "take_ownership on everything"):
        run(drive, "ana", take)
    drive.operator.sql("SELECT cc_allow('collection:team', 'user:ana', 'take_ownership', true)")
    assert reads(drive, "ana") == "menu"
    run(drive, "ana", take)
    assert reads(drive, "ana") == "menu pay plan"


@pytest.mark.parametrize("call", ["cc_unrestrict('collection:box')", "cc_move('collection:box', 'wiki')"])
def test_a_linked_document_is_among_what_is_widened(drive: Database, call: str) -> None:
    drive.operator.sql("""
        SELECT cc_create_connection('box'), cc_link('pay', 'box');
        SELECT cc_restrict('collection:box', '{user:ana}');
        SELECT cc_allow(c, 'user:ana', 'manager') FROM unnest('{collection:box, collection:wiki}'::text[]) c;
    """)
    with fails("42501", "on everything"):
        run(drive, "ana", f"SELECT {call}")
    drive.operator.sql("SELECT cc_allow('document:pay', 'user:ana', 'manager')")
    run(drive, "ana", f"SELECT {call}")


def test_naming_a_member_whose_membership_ends_widens_a_restriction(folder: Database) -> None:
    restrict = "SELECT cc_restrict('collection:team', '{group:leads, user:bob}')"
    folder.operator.sql("SELECT cc_add_member('group:leads', 'user:bob', expires_at => '2999-01-01')")
    with fails("42501", "on everything"):
        run(folder, "ana", restrict)
    folder.operator.sql("SELECT cc_add_member('group:leads', 'user:bob', expires_at => 'infinity')")
    run(folder, "ana", restrict)


@pytest.mark.parametrize(
    ("limit", "readers"),
    [
        ("cc_deny(%s, 'user:ana', 'read')", ["bob", "eve"]),
        ("cc_restrict(%s, '{user:bob}')", ["bob"]),
        ("cc_set_inheritance(%s, false)", []),
    ],
)
@pytest.mark.parametrize("kind", ["collection", "document"])
def test_creating_a_pruned_id_again_keeps_its_limits_and_no_grant(
    drive: Database, kind: str, limit: str, readers: list[str]
) -> None:
    create, reference = f"SELECT cc_create_{kind}('old', 'wiki')", f"{kind}:old"
    drive.operator.sql(create)
    drive.operator.sql(f"SELECT {limit}, cc_allow(%s, 'user:bob', 'editor')", reference, reference)
    apply(drive, {"removed": [{"reference": reference}]})
    drive.operator.sql(create)
    who = "SELECT user_id FROM cc_who_can(%s, %s) WHERE user_id IN ('ana', 'bob', 'eve') ORDER BY 1"
    assert [drive.column(who, reference, verb) for verb in ("read", "write")] == [readers, []]


def test_creating_a_pruned_collection_again_keeps_it_restricted(drive: Database) -> None:
    drive.sql("INSERT INTO chunks VALUES ('old', NULL, 'old')")
    drive.operator.sql("SELECT cc_create_collection('old', 'wiki', 'restricted')")
    for default_access, expected in ((None, ["menu"]), ("tenant", ["menu", "old"])):
        apply(drive, {"removed": [{"reference": "collection:old"}]})
        drive.operator.sql("SELECT cc_create_collection('old', 'wiki', %s)", default_access)
        assert seen(drive, "ana") == expected
