"""Each rule has one writer, and no writer undoes another's."""

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, assert_export_round_trips, entry, export, mirror, reads

PAY = {"id": "pay", "collection": "hr"}
EVERYTHING = {
    "users": [
        {"id": "kim", "email": "kim@example.com", "aliases": ["alias:k"]},
        {"id": "eve", "enabled": False},
    ],
    "groups": [{"id": "crew", "members": ["user:kim", "user:ana"]}],
    "units": [{"id": "top"}, {"id": "low", "parent": "top"}],
    "collections": [{"id": "files"}],
    "documents": [
        {
            "id": "memo",
            "collection": "files",
            "owner": "kim",
            "inherit_from_parent": False,
            "also_in": ["team"],
            "restricted_to": ["group:crew"],
            "acl": [entry("user:ana", "viewer"), entry("user:bob", "read", "deny")],
        }
    ],
}


def sync(db, source="a", prune=False, **sections):
    return apply(db, {"source": source, "mirror": True, **sections}, prune=prune, force=True)


@pytest.fixture
def synced(drive):
    sync(drive, **EVERYTHING)
    drive.sql("INSERT INTO chunks VALUES ('memo', 'memo', 'files')")
    return drive


@pytest.mark.parametrize(
    ("stated", "unstated"),
    [
        ({"documents": [PAY | {"acl": [entry("user:bob", "viewer")]}]}, {"documents": [PAY | {"acl": []}]}),
        (
            {"groups": [{"id": "payroll", "members": ["user:bob"]}]},
            {"groups": [{"id": "payroll", "members": []}]},
        ),
        (
            {"groups": [{"id": "payroll", "members": ["alias:b"]}]},
            {"groups": [{"id": "payroll", "members": []}]},
        ),
        ({"users": [{"id": "bob", "aliases": ["alias:boss"]}]}, {"users": [{"id": "bob", "aliases": []}]}),
        ({"documents": [PAY | {"also_in": ["wiki"]}]}, {"documents": [PAY | {"also_in": []}]}),
    ],
)
def test_a_grant_holds_while_any_writer_states_it(drive, stated, unstated):
    drive.operator.sql("""
        SELECT cc_create_group('payroll'), cc_add_alias('bob', 'alias:b');
        SELECT cc_allow('document:pay', 'group:payroll', 'viewer');
        SELECT cc_allow('document:pay', 'alias:boss', 'viewer')
    """)
    writers = [{"source": "a"}, {}, {"source": "b"}]
    for writer in writers:
        apply(drive, writer | stated)
        assert apply(drive, writer | stated) == []
    for writer in writers:
        assert reads(drive, "bob") == "menu pay"
        apply(drive, writer | unstated)
        assert apply(drive, writer | unstated) == []
    assert reads(drive, "bob") == "menu"


def test_limits_by_hand_hold_through_syncs_until_the_hand_lifts_them(synced):
    for limit, lift in [
        ("cc_deny('document:memo', 'user:ana', 'read')", "cc_revoke('document:memo', 'user:ana', 'deny')"),
        ("cc_restrict('document:memo', '{user:bob}')", "cc_unrestrict('document:memo')"),
        ("cc_alter_user('ana', enabled => false)", "cc_alter_user('ana', enabled => true)"),
    ]:
        synced.operator.sql(f"SELECT {limit}")
        sync(
            synced,
            **EVERYTHING | {"users": [*EVERYTHING["users"], {"id": "ana", "enabled": True}]},
            prune=True,
        )
        assert "memo" not in reads(synced, "ana") + reads(synced, "bob")
        synced.operator.sql(f"SELECT {lift}")
        assert reads(synced, "ana") == "memo menu"


@pytest.mark.parametrize(
    "edit",
    [
        "cc_revoke('document:memo', 'user:ana')",
        "cc_revoke('document:memo', 'user:ana', permissions => 'read')",
        "cc_revoke('document:memo', 'user:bob', 'deny')",
        "cc_set_acl('document:memo', '[]')",
        "cc_remove_member('group:crew', 'user:ana')",
        "cc_remove_alias('kim', 'alias:k')",
        "cc_alter_user('kim', email => 'other@example.com')",
        "cc_alter_user('kim', email => '')",
        "cc_alter_user('eve', enabled => true)",
        "cc_unrestrict('document:memo')",
        "cc_unlink('memo', 'team')",
        "cc_set_inheritance('document:memo', true)",
        "cc_take_ownership('document:memo', 'ana')",
        "cc_move('document:memo', 'wiki')",
        "cc_move_to_top('unit:low')",
        "cc_rename('user:kim', 'kit')",
        "cc_rename('user:bob', 'rob')",
        "cc_rename('group:crew', 'team')",
        "cc_drop('user:kim')",
        "cc_drop('document:memo')",
        """cc_apply('{"users": [{"id": "kim", "email": "other@example.com"}]}')""",
    ],
)
def test_an_edit_by_hand_that_a_sync_would_undo_is_refused_until_the_source_is_forgotten(synced, edit):
    with fails("55000", 'source "a"'):
        synced.operator.sql(f"SELECT {edit}")
    synced.operator.sql("SELECT cc_drop('source:a')")
    synced.sql("DELETE FROM chunks WHERE id = 'memo'")
    before = export(synced)
    synced.operator.sql(f"SELECT {edit}")
    assert export(synced) != before


def test_an_acl_that_is_read_and_set_again_leaves_the_sources_entries_to_it(synced):
    synced.operator.sql("""
        SELECT cc_allow('document:memo', 'user:ana', 'write');
        SELECT cc_set_acl('document:memo', (SELECT jsonb_agg(a) FROM cc_acl('document:memo') a))
    """)
    own = "SELECT permissions, writers FROM cc_acl('document:memo') WHERE principal_id = 'ana'"
    assert synced.operator.sql(own) == [(51, ["hand", "source:a"])]
    sync(synced, documents=[{"id": "memo", "collection": "files", "acl": []}])
    assert synced.operator.sql(own) == [(2, ["hand"])]


def test_a_revoke_of_what_a_source_states_too_takes_the_hands_away_and_says_so(synced):
    synced.operator.sql(
        "SELECT cc_allow('document:memo', 'user:ana', 'viewer'), cc_revoke('document:memo', 'user:ana')"
    )
    assert "still holds" in synced.operator.warnings[-1].message
    sync(synced, documents=[{"id": "memo", "collection": "files", "acl": []}])
    assert reads(synced, "ana") == "menu"


def test_a_writer_prunes_only_what_it_alone_lists(synced):
    sync(synced, "b", users=[{"id": "kim", "email": "k@b.example"}], groups=[{"id": "site"}])
    assert (
        apply(
            synced,
            {"users": [{"id": u} for u in ("ana", "bob", "eve", "admin", "root")], "groups": []},
            prune=True,
        )
        == []
    )
    changes = sync(synced, users=[], groups=[], prune=True)
    assert [change for change in changes if change[0].endswith("dropped")] == [("group.dropped", "crew")]
    users = "SELECT id, email, enabled, writers FROM cc_users WHERE id IN ('kim', 'eve') ORDER BY 1"
    # A deletion in one system enables nobody.
    assert synced.operator.sql(users) == [("eve", None, False, ["hand"]), ("kim", None, True, ["source:b"])]
    assert synced.operator.sql("SELECT alias, writers FROM cc_aliases") == [
        ("email:k@b.example", ["source:b"])
    ]
    assert sync(synced, users=[], groups=[], prune=True) == []


def test_a_deleted_folder_that_holds_anothers_document_only_stops_granting(synced):
    sync(synced, collections=[{"id": "files", "acl": [entry("user:bob", "viewer")]}])
    synced.operator.sql(
        "SELECT cc_create_document('note', 'files'), cc_allow('document:note', 'user:ana', 'viewer')"
    )
    synced.sql("INSERT INTO chunks VALUES ('note', 'note', 'files')")
    gone = {"removed": [{"reference": "collection:files"}]}
    assert sync(synced, **gone) == [("ace.removed", "files"), ("document.dropped", "memo")]
    assert sync(synced, **gone) == []
    assert (reads(synced, "ana"), reads(synced, "bob")) == ("menu note", "menu")


def test_a_source_takes_no_other_sources_resource_unless_its_uid_is_global(synced):
    sync(synced, documents=[{"id": "memo", "collection": "files", "uid": "1"}])
    moved = {
        "id": "memo",
        "collection": "other",
        "uid": "1",
        "restricted_to": None,
        "acl": [entry("user:admin", 1)],
    }
    listing = {"collections": [{"id": "other"}], "documents": [moved]}
    for within in ({}, {"within": "other"}):
        assert ("refused", "memo") in sync(synced, "b", **listing | within)
        assert reads(synced, "ana") == "memo menu"
    assert ("document.moved", "memo") in sync(synced, "b", within="other", global_uids=True, **listing)
    assert reads(synced, "ana") == "menu"


def test_what_another_source_brings_back_has_none_of_the_first_ones_grants(synced):
    sync(synced, removed=[{"reference": "document:memo"}, {"reference": "user:kim"}])
    sync(synced, "b", users=[{"id": "kim"}], documents=[{"id": "memo", "collection": "files", "owner": None}])
    assert reads(synced, "ana") == "menu"
    assert synced.operator.column("SELECT member FROM cc_members WHERE container = 'group:crew'") == [
        "user:ana"
    ]


def test_only_the_writer_that_closed_something_opens_it(synced):
    assert mirror(synced, {"source": "a", "users": [{"id": "kim", "role": "pope", "enabled": False}]})
    for writer in ({}, {"source": "b"}):
        apply(synced, writer | {"users": [{"id": "kim"}]})
    sync(synced, users=[{"id": "kim", "partial": True, "display_name": "Kim"}])
    assert synced.operator.column("SELECT object FROM cc_doctor() WHERE code = 'refused'") == ["user:kim"]
    assert sync(synced, users=[{"id": "kim"}]) == [("user.reopened", "kim")]
    assert synced.operator.column("SELECT disabled_by FROM cc_users WHERE id = 'kim'") == [["source:a"]]


def test_a_source_adopts_what_its_job_wrote_before_it_had_a_name(drive):
    mirror(drive, {"documents": [PAY | {"acl": [entry("user:bob", "viewer")]}]})
    sync(drive, documents=[PAY | {"acl": []}])
    assert reads(drive, "bob") == "menu pay"
    sync(drive, adopt=True, documents=[PAY | {"acl": []}])
    assert reads(drive, "bob") == "menu"


@pytest.mark.parametrize("order", [1, -1])
def test_a_source_that_is_named_only_at_times_is_one_source(drive, order):
    first, second = [{"source": "hr", "source_assumed": True}, {"source": "named", "source_assumed": False}][
        ::order
    ]
    for source, acl in ((first, [entry("user:bob", "viewer")]), (second, [])):
        mirror(
            drive, source | {"within": "hr", "collections": [{"id": "hr"}], "documents": [PAY | {"acl": acl}]}
        )
        assert ("pay" in reads(drive, "bob")) == bool(acl)
    assert drive.operator.column("SELECT source FROM cc_sources") == ["named"]


def test_a_converter_and_a_source_that_is_none_are_never_taken_for_each_other(drive):
    sync(drive, "people", users=[{"id": "bob", "enabled": False}])
    drive.operator.sql(
        """SELECT cc_apply(cc_from_scim('{"id": "bob", "userName": "bob", "active": true}'))"""
    )
    assert reads(drive, "bob") == ""
    listing = {"within": "hr", "collections": [{"id": "hr"}], "documents": [PAY | {"acl": []}]}
    shared = listing | {"documents": [PAY | {"acl": [entry("user:ana", "viewer")]}]}
    sync(drive, "layout", **listing)
    sync(drive, "hr", source_assumed=True, **shared)
    for source in ("layout", "holds"):
        sync(drive, source, **listing)
    assert drive.operator.column(
        "SELECT writers FROM cc_acl('document:pay') WHERE inherited_from IS NULL"
    ) == [["source:hr"]]


@pytest.mark.parametrize("overlaps", [True, False])
def test_a_disabling_by_hand_outlives_a_change_of_directory(drive, overlaps):
    sync(drive, "a", users=[{"id": "kim", "uid": "a1"}])
    drive.operator.sql("SELECT cc_alter_user('kim', enabled => false)")
    if overlaps:
        sync(drive, "b", users=[{"id": "kim", "uid": "b1"}])
    sync(drive, "a", prune=True, users=[])
    sync(drive, "b", users=[{"id": "kim", "uid": "b1"}])
    assert reads(drive, "kim") == ""
    sync(drive, "b", users=[{"id": "kim", "uid": "b2"}])
    assert reads(drive, "kim") == "menu"


def test_a_source_that_reuses_an_id_which_the_hand_kept_names_someone_new(drive):
    drive.operator.sql("SELECT cc_allow('document:pay', 'user:bob', 'viewer')")
    sync(drive, "a", users=[{"id": "bob", "uid": "1"}])
    sync(drive, "a", prune=True, users=[])
    sync(drive, "b", users=[{"id": "bob", "uid": "b"}])
    assert reads(drive, "bob") == "menu pay"
    sync(drive, "a", users=[{"id": "bob", "uid": "2"}])
    assert reads(drive, "bob") == "menu"


def test_a_document_of_two_sources_is_closed_until_both_have_moved_it(drive):
    memo = {"id": "memo", "collection": "hr"}
    sync(drive, "a", documents=[memo | {"acl": [entry("user:bob", "viewer")]}])
    sync(drive, "b", documents=[memo | {"acl": [entry("user:ana", "viewer")]}])
    readers = "SELECT user_id FROM cc_who_can('document:memo', 'read') WHERE user_id IN ('ana', 'bob')"
    moved = memo | {"collection": "team"}
    for source, listed in (("a", moved | {"acl": []}), ("b", memo), ("b", moved)):
        sync(drive, source, documents=[listed])
        assert drive.operator.column(readers) == []
    sync(drive, "a", documents=[moved | {"acl": []}])
    assert drive.operator.column(readers) == ["ana"]


@pytest.mark.parametrize("gone", ["user:kim", "document:memo"])
def test_an_old_export_brings_back_nothing_that_its_source_has_pruned(synced, gone):
    old = export(synced)
    sync(synced, removed=[{"reference": gone}])
    with fails("55000", 'has been pruned by source "a"'):
        apply(synced, old)


def test_a_pushed_deletion_disables_a_user_whom_only_the_hand_keeps(drive):
    push = "SELECT action, details FROM cc_apply(cc_from_scim(%s, target => %s))"
    created = ('{"id": "bob", "userName": "bob", "active": true}', None)
    drive.operator.sql(push, *created)
    changes = dict(drive.operator.sql(push, '{"method": "DELETE"}', "user:bob"))
    assert changes["writer.removed"] == {"writer": "source:scim", "listed_by": ["hand"]}
    assert reads(drive, "bob") == ""
    drive.operator.sql(push, *created)
    assert reads(drive, "bob") == "menu"


@pytest.mark.parametrize(
    "call", ["cc_allow('document:memo', 'user:ana', 'read'", "cc_add_member('group:crew', 'user:ana'"]
)
def test_an_end_by_hand_says_that_a_sources_grant_outlasts_it(synced, call):
    warnings = []
    synced.operator.connection.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    synced.operator.sql(f"SELECT {call}, expires_at => now() + '1 hour')")
    assert [w.endswith('still holds, since source "a" states it') for w in warnings] == [True]


def test_a_closed_group_keeps_its_writer_through_an_export(drive, cluster):
    sync(drive, groups=[{"id": "web", "refused": "it would not say"}])
    copy = cluster.database()
    apply(copy, export(drive))
    assert copy.operator.value("SELECT writers FROM cc_groups WHERE id = 'web'") == ["source:a"]


def test_an_export_carries_the_writers_and_a_later_one_their_revokes(synced: Database, cluster: Cluster):
    synced.operator.sql("""
        SELECT cc_restrict('document:memo', '{user:ana, user:kim}'), cc_add_alias('kim', 'alias:own');
        SELECT cc_link('memo', 'team'), cc_add_member('group:crew', 'user:ana');
        SELECT cc_alter_user('kim', 'tenant_user')
    """)
    copy, twin = cluster.database(), cluster.database()
    assert_export_round_trips(synced, copy)
    apply(twin, export(synced))
    revoke = {
        "groups": [{"id": "crew", "members": []}],
        "documents": [{"id": "memo", "collection": "files", "acl": []}],
    }
    old = export(synced)
    sync(synced, **revoke)
    # Neither does an old export bring back what the source has revoked since.
    assert apply(synced, old) == []
    assert sync(twin, **revoke) == apply(copy, export(synced)) != []
    assert export(copy) == export(synced)
