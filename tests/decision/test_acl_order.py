"""Entries, inheritance, default_access, groups and owners."""

import pytest

from harness import Database, fails
from support.steps import mask, run_as

TOP, MID, DOC = "collection:top", "collection:mid", "document:doc"
VERBS = [
    "read",
    "write",
    "delete",
    "ingest",
    "list",
    "read_permissions",
    "change_permissions",
    "take_ownership",
]


@pytest.fixture
def tree(staff: Database) -> Database:
    """top > mid > doc, with no entries. ana is in the group team."""
    staff.sql("""
        SELECT cc_create_collection('top'), cc_create_collection('mid', 'top'),
               cc_create_document('doc', 'mid'),
               cc_create_group('team'), cc_add_member('group:team', 'user:ana')
    """)
    return staff


def masks(db: Database, user: str = "ana") -> list[int]:
    return [mask(db, user, resource) for resource in (TOP, MID, DOC)]


def allow(db: Database, resource: str, principal: str, permissions: str | int, inherit: bool = True) -> None:
    db.sql("SELECT cc_allow(%s, %s, %s, %s)", resource, principal, permissions, inherit)


def deny(db: Database, resource: str, principal: str, permissions: str | int, inherit: bool = True) -> None:
    db.sql("SELECT cc_deny(%s, %s, %s, %s)", resource, principal, permissions, inherit)


def test_permissions_are_verbs_named_masks_or_numbers(
    tree: Database,
) -> None:
    spellings: dict[str | int, int] = {verb: 1 << bit for bit, verb in enumerate(VERBS)}
    spellings |= {"viewer": 49, "editor": 59, "manager": 127, "owner": 255}
    spellings |= {" READ ,List ": 17, "49": 49, 131: 131, "viewer, write": 51}
    for spelling, bits in spellings.items():
        tree.sql("SELECT cc_revoke(%s, 'user:ana')", TOP)
        allow(tree, TOP, "user:ana", spelling)
        assert masks(tree) == [bits, bits, bits & ~8], spelling
    assert masks(tree, "bob") == [0, 0, 0]
    assert tree.plain.row("SELECT cc_permission_names(255), cc_permission_names(0)") == (VERBS, [])


def test_a_request_for_several_bits_needs_them_all(tree: Database) -> None:
    allow(tree, TOP, "user:ana", "read")
    allow(tree, DOC, "group:team", "list")
    query = "SELECT cc_can(%s, 'read, list'), cc_can(%s, 17), cc_can(%s, 19), cc_can('document:none', 'read')"
    assert run_as(tree, "ana", query, DOC, MID, DOC) == [(True, False, False, False)]


def test_a_document_refuses_ingest_spelled_out_and_drops_it_from_a_named_mask(tree: Database) -> None:
    for permissions in (8, 59, "255", "ingest", "viewer, INGEST"):
        for add in (allow, deny):
            with fails("22023", "INVALID_ACE"):
                add(tree, DOC, "user:ana", permissions)
    allow(tree, DOC, "user:ana", "editor")
    assert tree.column("SELECT permissions FROM cc_acl(%s)", DOC) == [51]
    assert mask(tree, "admin", DOC) == 247


def test_on_one_resource_a_deny_beats_an_allow_bit_by_bit_whoever_it_names(tree: Database) -> None:
    allow(tree, TOP, "user:ana", "viewer")
    deny(tree, TOP, "tenant", "read")
    assert masks(tree) == [48, 48, 48]


def test_a_nearer_entry_beats_a_farther_one(tree: Database) -> None:
    deny(tree, TOP, "user:ana", "read, write")
    allow(tree, MID, "group:team", "read, write")
    deny(tree, DOC, "tenant", "write")
    assert masks(tree) == [0, 3, 1]


def test_an_entry_without_inherit_to_children_stays_on_its_resource(tree: Database) -> None:
    allow(tree, TOP, "user:ana", "read")
    allow(tree, TOP, "user:ana", "write", inherit=False)
    deny(tree, MID, "user:ana", "read", inherit=False)
    assert masks(tree) == [3, 0, 1]


def test_broken_inheritance_stops_allows_and_denies_after_that_resource(tree: Database) -> None:
    allow(tree, TOP, "user:ana", "write")
    deny(tree, TOP, "user:ana", "read")
    tree.sql("SELECT cc_set_default_access('mid', 'tenant')")
    assert masks(tree) == [2, 50, 50]
    tree.sql("SELECT cc_set_inheritance(%s, false)", MID)
    assert masks(tree) == [2, 49, 49]
    tree.sql("SELECT cc_set_inheritance(%s, true), cc_set_inheritance(%s, false)", MID, DOC)
    assert masks(tree) == [2, 50, 0]


def test_the_nearest_stated_default_access_decides_after_every_entry(staff: Database) -> None:
    staff.sql("""
        SELECT cc_create_collection('top', default_access => 'tenant'), cc_create_collection('plain', 'top'),
               cc_create_collection('mid', 'top', 'restricted'), cc_create_document('doc', 'mid'),
               cc_create_collection('reopened', 'mid', ' TENANT ')
    """)
    assert masks(staff) == [49, 0, 0]
    assert mask(staff, "ana", "collection:plain") == mask(staff, "ana", "collection:reopened") == 49
    allow(staff, TOP, "user:ana", "read")
    assert masks(staff) == [49, 1, 1]


def test_entries_add_bits_and_are_revoked_by_principal_and_type(tree: Database) -> None:
    for permissions in ("read", "list", "read"):
        allow(tree, TOP, "user:ana", permissions)
    allow(tree, TOP, "user:ana", "write", inherit=False)
    allow(tree, TOP, "user:bob", "read")
    deny(tree, TOP, "user:ana", "list")
    assert masks(tree) == [3, 1, 1]
    tree.sql("SELECT cc_revoke(%s, 'user:ana', ' Deny')", TOP)
    assert masks(tree) == [19, 17, 17]
    deny(tree, TOP, "user:ana", "list")
    tree.sql("SELECT cc_revoke(%s, 'user:ana', 'allow')", TOP)
    assert tree.sql("SELECT principal_id, ace_type FROM cc_acl(%s)", TOP) == [
        ("ana", "deny"),
        ("bob", "allow"),
    ]
    tree.sql("SELECT cc_revoke(%s, 'user:ana', 'deny'), cc_revoke(%s, 'user:ana', 'deny')", TOP, TOP)
    assert tree.column("SELECT principal_id FROM cc_acl(%s)", TOP) == ["bob"]


def test_the_acl_lists_what_reaches_a_resource_in_decision_order(tree: Database) -> None:
    allow(tree, TOP, "tenant", "list")
    allow(tree, TOP, "user:bob", "write", inherit=False)
    allow(tree, MID, "group:team", "read")
    deny(tree, MID, "user:bob", "read")
    allow(tree, DOC, "user:ana", "write", inherit=False)
    query = """SELECT principal_type, principal_id, ace_type, permissions, permission_names,
                      inherit_to_children, inherited_from FROM cc_acl(%s)"""
    entries = [
        ("user", "ana", "allow", 2, ["write"], False, None),
        ("user", "bob", "deny", 1, ["read"], True, "mid"),
        ("group", "team", "allow", 1, ["read"], True, "mid"),
        ("tenant", None, "allow", 16, ["list"], True, "top"),
    ]
    assert tree.operator.sql(query, DOC) == entries
    tree.sql("SELECT cc_set_inheritance(%s, false)", MID)
    assert tree.operator.sql(query, DOC) == entries[:3]


def test_groups_nest_to_any_depth_and_grants_flow_only_inward(tree: Database) -> None:
    tree.sql("""
        SELECT cc_create_group('g' || n) FROM generate_series(1, 300) n;
        SELECT cc_add_member('group:g' || n, 'group:g' || n + 1) FROM generate_series(1, 299) n;
        SELECT cc_add_member('group:g300', 'user:ana'), cc_add_member('group:g300', 'user:ana'),
               cc_add_member('group:g1', 'user:bob')
    """)
    allow(tree, TOP, "group:g1", "read")
    allow(tree, TOP, "group:g2", "list")
    assert (mask(tree, "ana", DOC), mask(tree, "bob", DOC)) == (17, 1)
    with fails("42P19"):
        tree.sql("SELECT cc_add_member('group:g300', 'group:g1')")
    tree.sql("SELECT cc_remove_member('group:g300', 'user:ana'), cc_remove_member('group:g300', 'user:ana')")
    assert mask(tree, "ana", DOC) == 0


def test_folders_nest_256_deep(staff: Database) -> None:
    staff.owner.sql("""
        SELECT cc_create_collection('f' || n, 'f' || nullif(n - 1, 0)) FROM generate_series(1, 256) n;
        SELECT cc_create_document('doc', 'f256'), cc_allow('collection:f1', 'user:ana', 'read');
        CREATE TABLE chunks AS SELECT 'doc' AS document_id, 'f1' AS collection_id;
        SELECT cc_protect('chunks')
    """)
    assert run_as(staff, "ana", "SELECT document_id FROM chunks") == [("doc",)]
    with fails("54000"):
        staff.sql("SELECT cc_create_collection('f257', 'f256')")


def test_an_admin_and_the_resources_owner_pass_a_deny(tree: Database) -> None:
    tree.sql("SELECT cc_take_ownership(%s, 'ana'), cc_allow(%s, 'tenant', 'owner')", DOC, TOP)
    deny(tree, DOC, "tenant", "owner")
    assert [mask(tree, user, DOC) for user in ("admin", "ana", "bob")] == [247, 247, 0]


def test_below_a_collection_its_owner_is_only_an_inheritable_allow(tree: Database) -> None:
    tree.sql("SELECT cc_take_ownership(%s, 'ana')", MID)
    deny(tree, TOP, "user:ana", "owner")
    assert masks(tree) == [0, 255, 247]
    deny(tree, DOC, "group:team", "read")
    deny(tree, MID, "group:team", "write")
    assert masks(tree) == [0, 255, 244]
    tree.sql("SELECT cc_set_inheritance(%s, false)", DOC)
    assert masks(tree) == [0, 255, 0]


def test_what_an_end_user_creates_is_theirs_until_they_hand_it_over(tree: Database) -> None:
    allow(tree, MID, "user:ana", "ingest")
    run_as(tree, "ana", "SELECT cc_create_document('mine', 'mid'), cc_create_connection('own')")
    with fails("42501"):
        run_as(tree, "ana", "SELECT cc_create_document('gift', 'mid', owner => 'bob')")
    assert (mask(tree, "ana", "document:mine"), mask(tree, "ana", "collection:own")) == (247, 255)
    run_as(tree, "ana", "SELECT cc_take_ownership('document:mine', 'bob')")
    assert (mask(tree, "ana", "document:mine"), mask(tree, "bob", "document:mine")) == (0, 247)


def test_ids_are_exact_of_any_unicode_and_split_at_the_first_colon(staff: Database) -> None:
    longest = staff.value("SELECT left(string_agg(md5(n::text), ''), 2000) FROM generate_series(1, 63) n")
    ids = [
        "Doc",
        "doc",
        " doc",
        "é",
        "e\u0301",
        "文書🙂",
        "https://a.test/b:c?d=%s",
        "o'\"\\{,}",
        "NULL",
        longest,
    ]
    staff.owner.sql("CREATE TABLE chunks (document_id text); SELECT cc_protect('chunks')")
    staff.sql("SELECT cc_create_collection('top')")
    for name in ids:
        staff.sql("SELECT cc_create_user(%s), cc_create_document(%s, 'top', %s)", name, name, name)
        staff.sql("INSERT INTO chunks VALUES (%s)", name)
    for name in ids:
        assert run_as(staff, name, "TABLE chunks") == [(name,)]
        staff.operator.sql("SELECT cc_drop(%s, purge => true)", f"document:{name}")
    assert staff.sql("TABLE chunks") == []
