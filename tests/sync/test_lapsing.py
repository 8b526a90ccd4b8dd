"""A source that stops stops granting. Its denies stay."""

from datetime import UTC, datetime, timedelta

import pytest

from harness import fails, wait_until
from support.steps import apply, entry, export, reads

PAY = {"id": "pay", "collection": "hr"}
ALLOW = {"documents": [PAY | {"acl": [entry("user:bob", "viewer")]}]}


def ago(**time):
    return (datetime.now(UTC) - timedelta(**time)).isoformat()


def sync(db, **fields):
    return apply(db, {"source": "s", "mirror": True, **fields})


def findings(db):
    return db.operator.column("SELECT code FROM cc_doctor() WHERE code LIKE 'source%'")


@pytest.mark.parametrize(
    "grant",
    [
        ALLOW,
        {"documents": [PAY | {"owner": "bob"}]},
        {"documents": [PAY | {"also_in": ["wiki"]}]},
        {"collections": [{"id": "hr", "default_access": "tenant"}]},
        {"groups": [{"id": "payroll", "members": ["user:bob"]}]},
        {"groups": [{"id": "payroll", "members": ["alias:b"]}]},
        {"users": [{"id": "bob", "role": "tenant_admin"}]},
    ],
)
def test_each_kind_of_grant_lapses_and_holds_again_at_the_next_sync(drive, grant):
    drive.operator.sql("""
        SELECT cc_create_group('payroll'), cc_allow('document:pay', 'group:payroll', 'viewer');
        SELECT cc_add_alias('bob', 'alias:b')
    """)
    sync(drive, as_of=ago(days=8), **grant)
    assert reads(drive, "bob") == "menu"
    assert sync(drive, as_of=ago(days=6)) == []
    assert "pay" in reads(drive, "bob")
    sync(drive, as_of=ago(days=5), stale_after="4 days")
    assert reads(drive, "bob") == "menu"


def test_a_warm_reader_loses_an_allow_at_its_time_with_no_write(drive):
    sync(drive, **ALLOW)
    assert reads(drive, "bob") == "menu pay"
    sync(drive, stale_after="0.3 seconds")
    wait_until(
        lambda: drive.operator.value("SELECT lapses_at < clock_timestamp() FROM cc_sources"), "the lapse"
    )
    assert reads(drive, "bob") == "menu"
    assert 'source "s" has stopped' in drive.operator.value(
        "SELECT reason FROM cc_explain('document:pay', 'read', 'bob') WHERE NOT passed"
    )


def test_denies_and_what_other_writers_grant_outlast_it(drive):
    drive.operator.sql("""
        SELECT cc_create_group('barred'), cc_deny('document:menu', 'group:barred', 'read');
        SELECT cc_take_ownership('document:plan', 'eve')
    """)
    sync(
        drive,
        as_of=ago(days=8),
        groups=[{"id": "barred", "members": ["user:bob"]}],
        documents=[
            {"id": "menu", "collection": "wiki", "acl": [entry("user:ana", "read", "deny")]},
            {"id": "plan", "collection": "team"},
        ],
    )
    assert [reads(drive, user) for user in ("ana", "bob", "eve")] == ["", "", "menu plan"]


def test_neither_forgetting_a_source_nor_an_export_nor_an_error_page_revives_it(drive, cluster):
    sync(drive, as_of=ago(days=8), **ALLOW)
    sync(drive, as_of=ago(days=0), unread=True)
    drive.operator.sql("SELECT cc_drop('source:s')")
    copy = cluster.database()
    apply(copy, export(drive))
    for db in (drive, copy):
        assert not db.operator.value("SELECT cc_can('document:pay', 'read', 'bob')")


def test_the_doctor_warns_long_before(drive):
    sync(drive, as_of=ago(days=2), **ALLOW)
    assert (findings(drive), reads(drive, "bob")) == (["source_stopped"], "menu pay")
    sync(drive, as_of=ago(hours=2))
    assert findings(drive) == []


def test_an_import_and_what_is_pushed_never_lapse_unless_a_time_was_stated(drive):
    sync(drive, as_of=ago(days=900), stale_after="infinity", **ALLOW)
    sync(drive, as_of=ago(days=800))
    sync(drive, source="pushed", pushed=True)
    sync(drive, source="stated", stale_after="1 hour")
    sync(drive, source="stated", pushed=True)
    assert reads(drive, "bob") == "menu pay"
    assert drive.operator.column("SELECT source FROM cc_sources WHERE lapses_at IS NOT NULL") == ["stated"]


def test_a_push_revives_no_source_whose_listings_have_stopped(drive):
    sync(drive, as_of=ago(days=8), **ALLOW)
    sync(drive, pushed=True, users=[{"id": "ana", "enabled": False}])
    assert (reads(drive, "ana"), reads(drive, "bob"), findings(drive)) == ("", "menu", ["source_stopped"])
    sync(drive, as_of=ago(days=7), stale_after="1 day")
    sync(drive, pushed=True)
    assert reads(drive, "bob") == "menu pay"


def test_a_plain_list_of_people_is_as_fresh_as_its_last_application(drive):
    drive.operator.sql(
        "SELECT cc_create_group('payroll'), cc_allow('document:pay', 'group:payroll', 'viewer')"
    )
    apply(
        drive, {"source": "s", "as_of": ago(days=90), "groups": [{"id": "payroll", "members": ["user:bob"]}]}
    )
    assert reads(drive, "bob") == "menu pay"


@pytest.mark.parametrize("written", ["soon", "0", "-1 day", "-infinity", "999999 years"])
def test_a_stale_after_that_is_no_length_of_time_is_refused(drive, written):
    with fails("22023", "$.stale_after"):
        sync(drive, stale_after=written)


def test_a_preview_tells_a_lapsed_member_from_one_by_hand(drive):
    drive.operator.sql("""
        SELECT cc_create_group('payroll'), cc_allow('document:pay', 'group:payroll', 'viewer');
        SELECT cc_add_member('group:payroll', 'user:ana')
    """)
    sync(drive, as_of=ago(days=8), groups=[{"id": "payroll", "members": ["user:bob"]}])
    seen = "SELECT user_id, visible_rows FROM cc_preview('chunks', '{ana, bob}') ORDER BY 1"
    assert drive.owner.sql(seen) == [("ana", 2), ("bob", 1)]
