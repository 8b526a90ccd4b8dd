"""Leaving something out of a call never widens access."""

import json

import pytest

from harness import Database
from support.steps import apply, entry, export, mirror, reads

FAR, NEAR = "2999-01-01", "2888-01-01"


def allows(db: Database, resource: str = "collection:team") -> set[tuple[int, int | None, bool]]:
    """The verbs of each of ana's allows, the year in which it ends, and whether it is inherited."""
    query = """
        SELECT permissions, extract(year FROM expires_at + '1 day')::int, inherit_to_children FROM cc_acl(%s)
        WHERE principal_id = 'ana' AND ace_type = 'allow' AND inherited_from IS NULL
    """
    return set(db.operator.sql(query, resource))


def allow(db: Database, verbs: str, end: str | None = None) -> None:
    db.operator.sql("SELECT cc_allow('collection:team', 'user:ana', %s::text, expires_at => %s)", verbs, end)


def listing(*entries: object) -> dict[str, object]:
    return {"collections": [{"id": "team", "acl": list(entries)}]}


EDITOR = json.dumps([entry("user:ana", "editor")])


@pytest.mark.parametrize(
    "call",
    [
        "cc_allow('collection:team', 'user:ana', 'editor')",
        "cc_allow('collection:team', 'user:ana', 10)",
        "cc_grant_access('team', 'user:ana', 'write')",
        f"cc_set_acl('collection:team', '{EDITOR}')",
        f"""cc_apply('{{"collections": [{{"id": "team", "acl": {EDITOR}}}]}}')""",
    ],
)
def test_a_new_level_keeps_the_end_and_the_inheritance(drive: Database, call: str) -> None:
    drive.operator.sql(
        f"SELECT cc_allow('collection:team', 'user:ana', 'viewer', false, expires_at => '{FAR}')"
    )
    drive.operator.sql(f"SELECT {call}")
    assert allows(drive) == {(59, 2999, False)}
    assert reads(drive, "ana") == "menu"


def test_an_end_that_is_given_replaces_that_of_the_same_grant(drive: Database) -> None:
    for end, year in ((None, None), (FAR, 2999), (NEAR, 2888), (None, 2888), (FAR, 2999), ("infinity", None)):
        allow(drive, "viewer", end)
        assert allows(drive) == {(49, year, True)}
    allow(drive, "viewer", "2001-01-01")
    assert reads(drive, "ana") == "menu"
    allow(drive, "viewer")
    assert (allows(drive), reads(drive, "ana")) == ({(49, None, True)}, "menu pay plan")


def test_lending_more_verbs_leaves_a_lasting_grant_alone(drive: Database) -> None:
    allow(drive, "viewer")
    for end in (FAR, NEAR):
        allow(drive, "editor", end)
    allow(drive, "read")
    assert allows(drive) == {(49, None, True), (59, 2888, True)}
    assert apply(drive, export(drive)) == []
    drive.operator.sql("SELECT cc_grant_access('team', 'user:ana', 'read')")
    assert allows(drive) == {(49, None, True)}


def test_json_removes_an_end_by_null_and_a_mirror_states_all(drive: Database) -> None:
    allow(drive, "viewer", FAR)
    assert apply(drive, listing(entry("user:ana", "viewer"))) == []
    apply(drive, listing(entry("user:ana", "viewer", expires_at=None)))
    assert allows(drive) == {(49, None, True)}
    allow(drive, "viewer", FAR)
    mirror(drive, listing(entry("user:ana", "viewer")))
    assert allows(drive) == {(49, None, True)}


def test_a_copy_of_an_acl_has_its_ends(drive: Database) -> None:
    allow(drive, "list")
    allow(drive, "viewer", FAR)
    drive.operator.sql("SELECT cc_set_acl('collection:hr', jsonb_agg(a)) FROM cc_acl('collection:team') a")
    assert allows(drive, "collection:hr") == allows(drive) == {(16, None, True), (49, 2999, True)}


def test_a_deny_with_an_end_shortens_no_other(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_deny('collection:wiki', 'user:ana', 'read');
        SELECT cc_deny('collection:wiki', 'user:ana', 'read', expires_at => '2001-01-01');
    """)
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("", "menu")


@pytest.mark.parametrize("member", ["user:ana", "email:ana@example.com"])
def test_a_membership_that_is_stated_again_keeps_its_end(drive: Database, member: str) -> None:
    ends = "SELECT expires_at IS NOT NULL FROM cc_members WHERE container = 'group:g'"
    drive.operator.sql(
        "SELECT cc_create_group('g'), cc_add_member('group:g', %s, expires_at => %s)", member, FAR
    )
    drive.operator.sql("SELECT cc_add_member('group:g', %s)", member)
    for field in ("members", "add_members"):
        assert apply(drive, {"groups": [{"id": "g", field: [member]}]}) == []
    assert drive.operator.value(ends)
    apply(drive, {"groups": [{"id": "g", "members": [{"member": member, "expires_at": None}]}]})
    assert not drive.operator.value(ends)


@pytest.mark.parametrize("verbs", [None, "read, list"])
def test_a_revoke_lifts_a_deny_only_when_told_to(drive: Database, verbs: str | None) -> None:
    revoke = "SELECT cc_revoke('collection:wiki', 'user:ana', %s, permissions => %s)"
    drive.operator.sql("""
        SELECT cc_deny('collection:wiki', 'user:ana', 'read'), cc_allow('collection:wiki', 'user:ana', 'list')
    """)
    drive.operator.sql(revoke, None, verbs)
    assert (allows(drive, "collection:wiki"), reads(drive, "ana")) == (set(), "")
    assert "ace_type => 'deny'" in drive.operator.notices[-1].hint
    drive.operator.sql(revoke, "deny", verbs)
    assert reads(drive, "ana") == "menu"


def test_setting_an_acl_keeps_the_deny_for_someone_pruned(drive: Database) -> None:
    drive.operator.sql("SELECT cc_deny('collection:wiki', 'user:ana', 'read')")
    apply(drive, {"removed": [{"reference": "user:ana"}]})
    drive.operator.sql("SELECT cc_set_acl('collection:wiki', '[]')")
    apply(drive, {"users": [{"id": "ana"}]})
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("", "menu")


@pytest.mark.parametrize("user", ["ana", "zed"])
def test_admitting_again_keeps_the_role_and_the_guest(drive: Database, user: str) -> None:
    seat = "SELECT role, guest FROM cc_admissions"
    drive.operator.sql("SELECT cc_admit(%s, 'default', 'tenant_user', guest => true)", user)
    drive.operator.sql("SELECT cc_admit(%s, 'default')", user)
    assert drive.operator.row(seat) == ("tenant_user", True)
    drive.operator.sql("SELECT cc_admit(%s, 'default', 'tenant_viewer')", user)
    assert reads(drive, user) == ""
    drive.operator.sql("SELECT cc_admit(%s, 'default', guest => false)", user)
    assert reads(drive, user) == "menu"


def test_defining_a_kind_again_keeps_its_other_need(db: Database) -> None:
    needs = "SELECT create_needs, publish_needs FROM cc_kinds WHERE name = 'memo'"
    db.operator.sql("SELECT cc_define_kind('memo', 'admins', 'admins'), cc_define_kind('memo', 'memos')")
    apply(db, {"kinds": [{"id": "memo"}]})
    assert db.operator.row(needs) == ("memos", "admins")
    db.operator.sql("SELECT cc_define_kind('memo', publish_needs => 'anyone')")
    assert db.operator.row(needs) == ("memos", "anyone")


def test_pruning_gives_a_built_in_role_no_capability_back(people: Database) -> None:
    people.operator.sql("SELECT cc_alter_role('tenant_viewer', '{view, ingest}')")
    apply(people, {"roles": []}, prune=True)
    assert people.operator.value("SELECT cc_capabilities('ana')") == ["view"]


def test_the_views_show_what_a_copy_would_lose(people: Database) -> None:
    people.operator.sql("""
        SELECT cc_admit('ana', 'default', guest => true), cc_create_key('k', 'ana', read_only => true)
    """)
    assert people.operator.column("SELECT id FROM cc_users WHERE guest") == ["ana"]
    assert people.operator.value("SELECT read_only FROM cc_keys")


@pytest.mark.parametrize(
    "call",
    ["cc_allow('collection:team', 'user:ana', 'viewer')", "cc_grant_access('team', 'user:ana', 'read')"],
)
def test_verbs_of_several_allows_take_the_narrowest_inheritance(drive: Database, call: str) -> None:
    drive.operator.sql(f"""
        SELECT cc_allow('collection:team', 'user:ana', 'list', true);
        SELECT cc_allow('collection:team', 'user:ana', 'read', false);
        SELECT {call};
    """)
    can = "SELECT cc_can(%s, 'read', 'ana')"
    assert [drive.value(can, r) for r in ("collection:team", "document:plan")] == [True, False]
