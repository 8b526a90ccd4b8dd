"""Entries and memberships that end."""

import pytest

from harness import Database, fails
from support.steps import apply, entry, export, ids, logged, reads

PAST, FUTURE = "'2001-01-01Z'", "'2999-01-01Z'"
SOON = "clock_timestamp() + interval '1 second'"
WAIT = "SELECT pg_sleep_until(max(expires_at)) FROM cc_expiring"


def test_an_expired_entry_is_as_if_absent(drive: Database) -> None:
    drive.operator.sql(f"""
        SELECT cc_allow('collection:team', 'user:ana', 'viewer', expires_at => {FUTURE});
        SELECT cc_allow('collection:team', 'user:bob', 49, expires_at => {PAST});
        SELECT cc_deny('document:pay', 'user:ana', 'read', expires_at => {FUTURE});
        SELECT cc_deny('document:menu', 'user:ana', 'read', expires_at => {PAST});
    """)
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("menu plan", "menu")
    assert drive.operator.column("SELECT principal_id FROM cc_acl('collection:team')") == ["ana"]
    assert drive.operator.sql("SELECT object, kind FROM cc_expiring ORDER BY 1") == [
        ("collection:team", "allow"),
        ("document:pay", "deny"),
    ]
    assert logged(drive, "ace.added")[0][1]["expires_at"].startswith("2999-01-01")


def test_entries_that_differ_in_expiry_are_separate(drive: Database) -> None:
    drive.operator.sql(f"""
        SELECT cc_allow('document:plan', 'user:ana', 'list');
        SELECT cc_allow('document:plan', 'user:ana', 'read', expires_at => {PAST});
        SELECT cc_allow('document:plan', 'user:ana', 'write', expires_at => {FUTURE});
    """)
    assert drive.operator.column("SELECT permission_names FROM cc_acl('document:plan')") == [
        ["write"],
        ["list"],
    ]
    assert reads(drive, "ana") == "menu"
    drive.operator.sql("SELECT cc_revoke('document:plan', 'user:ana')")
    assert drive.operator.sql("SELECT * FROM cc_acl('document:plan')") == []


@pytest.mark.parametrize("member", ["user:ana", "group:inner", "email:ana@example.com", "domain:example.com"])
def test_a_membership_ends_and_can_begin_again(drive: Database, member: str) -> None:
    drive.operator.sql("""
        SELECT cc_create_group('g'), cc_create_group('inner'), cc_add_member('group:inner', 'user:ana');
        SELECT cc_alter_user('ana', email => 'ana@example.com');
        SELECT cc_allow('document:plan', 'group:g', 'viewer');
    """)
    for end, expected in ((FUTURE, "menu plan"), (PAST, "menu"), ("NULL", "menu plan"), (PAST, "menu")):
        drive.operator.sql(f"SELECT cc_add_member('group:g', %s, expires_at => {end})", member)
        assert reads(drive, "ana") == expected
    assert drive.operator.sql("SELECT * FROM cc_members WHERE container = 'group:g'") == []


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
def test_the_end_comes_with_no_write_in_kept_plans_and_kept_checks(drive: Database, isolation: str) -> None:
    drive.owner.sql("""
        CREATE FUNCTION permitted(c chunks) RETURNS boolean LANGUAGE plpgsql
        AS 'BEGIN RETURN cc_can_read(c); END';
        SELECT cc_create_group('g'), cc_allow('document:pay', 'group:g', 'viewer');
    """)
    kept = """
        SELECT permitted(('x', 'plan', 'team')), permitted(('x', 'pay', 'hr')),
               permitted(('x', 'menu', 'wiki'))
    """
    with drive.acting("ana") as c:
        c.sql("PREPARE rows AS SELECT id FROM chunks ORDER BY id")
    drive.operator.sql(f"""
        SELECT cc_allow('document:plan', 'user:ana', 'viewer', expires_at => {SOON}),
               cc_add_member('group:g', 'user:ana', expires_at => {SOON}),
               cc_deny('document:menu', 'user:ana', 'read', expires_at => {SOON})
    """)
    with drive.acting("ana", isolation=isolation) as c:
        before = (c.column("EXECUTE rows"), c.row(kept))
        in_time = drive.operator.value("SELECT count(*) = 3 FROM cc_expiring")
        drive.operator.sql(WAIT)
        assert (c.column("EXECUTE rows"), c.row(kept), ids(c)) == (["menu"], (False, False, True), ["menu"])
    # A busy machine may not have asked within the second.
    assert before == (["pay", "plan"], (True, True, False)) or not in_time


def test_expiry_in_json(drive: Database) -> None:
    members = [{"member": "user:bob", "expires_at": "2001-01-01"}, {"member": "user:eve", "expires_at": None}]
    acl = [entry("user:ana", "viewer", expires_at="2999-01-01T02:00:00+02:00"), entry("group:g", "viewer")]
    document = {
        "groups": [{"id": "g", "members": members}],
        "documents": [{"id": "plan", "collection": "team", "acl": acl}],
    }
    apply(drive, document)
    assert [reads(drive, user) for user in ("ana", "bob", "eve")] == ["menu plan", "menu", "menu plan"]
    assert apply(drive, document) == []
    drive.operator.sql("SET TIME ZONE 'Asia/Tokyo'")
    assert drive.operator.value(f"SELECT expires_at = {FUTURE} FROM cc_expiring")
    assert apply(drive, export(drive)) == []
    assert drive.operator.value(f"SELECT expires_at = {FUTURE} FROM cc_expiring")


@pytest.mark.parametrize("time", ["soon", "2030-02-30", "", 5, "now", "2030-01-01T25:00:00Z"])
def test_a_time_that_cannot_be_read_is_refused_with_its_path(drive: Database, time: object) -> None:
    with fails("22023", "$.collections[0].acl[0].expires_at"):
        apply(drive, {"collections": [{"id": "team", "acl": [entry("tenant", 1, expires_at=time)]}]})


@pytest.mark.newest_only
def test_the_end_comes_on_a_standby(drive: Database) -> None:
    with drive.server.standby() as standby, Database(standby, drive.name) as replica:
        drive.operator.sql(f"SELECT cc_allow('document:plan', 'user:ana', 'viewer', expires_at => {SOON})")
        standby.catch_up_with(drive.server)
        with replica.acting("ana") as c:
            before, in_time = ids(c), replica.value("SELECT count(*) = 1 FROM cc_expiring")
            replica.sql(WAIT)
            assert ids(c) == ["menu"]
    assert before == ["menu", "plan"] or not in_time
