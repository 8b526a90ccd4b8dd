"""cc_apply(mirror => true): whatever else a source sends, a revoke in the same document holds."""

from typing import Any

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, assert_export_round_trips, entry, logged, mirror, reads, refusing_gates

PLAN = {"id": "plan", "collection": "team"}
REVOKE = {"id": "readers", "members": ["user:ana"]}


@pytest.fixture
def shared(drive: Database) -> Database:
    """ana and bob read `team` through the group `readers`."""
    apply(
        drive,
        {
            "compartments": [{"id": "legal"}],
            "scopes": [{"id": "Legal", "compartments": ["legal"], "max_sensitivity": "internal"}],
            "groups": [{"id": "readers", "members": ["user:ana", "user:bob"]}],
            "collections": [{"id": "team", "acl": [entry("group:readers", "viewer")]}],
        },
    )
    return drive


# An element for `plan` that cannot be applied, and the path that is reported.
BAD_DOCUMENTS: list[tuple[dict[str, Any], str]] = [
    ({"collection": "nowhere"}, ".collection"),
    ({"collection": 5}, ".collection"),
    ({"acl": [entry("tenant", "fly")]}, ".acl[0].permissions"),
    ({"acl": [entry("tenant", "ingest")]}, ".acl[0].permissions"),
    ({"acl": [entry("planet:x", 1)]}, ".acl[0].principal_type"),
    ({"acl": [entry("user:" + "x" * 2001, 1)]}, ".acl[0].principal_id"),
    ({"acl": [entry("tenant", 1, expires_at="soon")]}, ".acl[0].expires_at"),
    ({"acl": {}}, ".acl"),
    ({"restricted_to": ["nobody"]}, ".restricted_to[0]"),
    ({"also_in": ["nowhere"]}, ".also_in[0]"),
    ({"compartment": "nowhere", "sensitivity": "public"}, ".compartment"),
    ({"compartment": "legal"}, ""),
    ({"colour": "red"}, ""),
    ({"refused": "the source said something new"}, ""),
]


def test_a_resource_that_cannot_be_applied_is_closed_until_it_can(shared: Database) -> None:
    for bad, path in BAD_DOCUMENTS:
        document = {"groups": [REVOKE], "documents": [{"id": "menu", "collection": "wiki"}, {**PLAN, **bad}]}
        (refused,) = mirror(shared, document)
        assert refused.startswith(f"$.documents[1]{path}"), bad
        assert [reads(shared, user) for user in ("ana", "bob", "admin")] == [
            "menu pay",
            "menu",
            "menu pay",
        ], bad
        assert refusing_gates(shared, "ana", "document:plan") != []
        assert (
            mirror(shared, {"groups": [{"id": "readers", "add_members": ["user:bob"]}], "documents": [PLAN]})
            == {}
        )
        assert reads(shared, "bob") == "menu pay plan", bad


def test_a_new_document_that_is_refused_does_not_fall_to_its_collection(shared: Database) -> None:
    shared.sql("INSERT INTO chunks VALUES ('new', 'new', 'wiki')")
    assert mirror(shared, {"documents": [{"id": "new", "collection": "wiki", "acl": [entry("tenant", 0)]}]})
    assert reads(shared, "eve") == "menu"
    assert shared.operator.column("SELECT object FROM cc_doctor() WHERE code = 'refused'") == ["document:new"]
    assert mirror(shared, {"documents": [{"id": "new", "collection": "wiki"}]}) == {}
    assert reads(shared, "eve") == "menu new"


def test_a_cycle_of_collections_is_refused_and_closes_all_below(shared: Database) -> None:
    assert list(mirror(shared, {"collections": [{"id": "team", "parent": "hr"}]})) == ["$.collections[0]"]
    assert reads(shared, "ana") == "menu"
    mirror(shared, {"collections": [{"id": "team"}]})
    assert reads(shared, "ana") == "menu pay plan"


def test_a_refused_user_or_group_gives_no_access_and_lifts_no_deny(shared: Database) -> None:
    shared.operator.sql("SELECT cc_deny('document:menu', 'group:readers', 'read')")
    document = {
        "users": [{"id": "eve", "role": "king"}],
        "groups": [{"id": "readers", "members": ["user:ana", 7]}],
    }
    assert len(mirror(shared, document)) == 2
    assert [reads(shared, user) for user in ("ana", "bob", "eve")] == ["", "", ""]
    mirror(shared, {"users": [{"id": "eve"}], "groups": [REVOKE]})
    assert [reads(shared, user) for user in ("ana", "bob", "eve")] == ["pay plan", "menu", "menu"]


@pytest.mark.parametrize(
    "more",
    [
        {"users": [{"id": "zed"}, {"id": ""}, 5, {}, {"id": "eve"}, {"id": "eve", "enabled": False}]},
        {"users": [{"id": "eve", "aliases": ["subject:1"]}, {"id": "new", "aliases": ["subject:1"]}]},
        {"users": [{"id": "new", "tenant": "nowhere"}]},
        {"units": [{"id": "a", "parent": "b"}, {"id": "b", "parent": "a"}, {"id": "c", "parent": "nowhere"}]},
        {"scopes": [{"id": "s", "compartments": ["nowhere"], "max_sensitivity": "public"}]},
        {"roles": [{"id": "tenant_admin", "capabilities": [], "members": ["user:eve"]}]},
        {"admissions": [{"id": "nobody"}]},
        {"external_users": [{"id": "x", "integration": "nowhere", "groups": []}]},
        {"kinds": [{"id": "agents"}]},
        {"removed": [{"reference": "planet:x"}]},
        {"within": "wiki", "documents": [PLAN]},
    ],
    ids=lambda more: next(iter(more)),
)
def test_nothing_in_another_section_holds_up_a_revoke(shared: Database, more: dict[str, object]) -> None:
    assert mirror(shared, {"groups": [REVOKE], **more}) != {}
    assert (reads(shared, "ana"), reads(shared, "bob")) == ("menu pay plan", "menu")


@pytest.mark.parametrize(
    "text", ["", "[]", '{"users": [', '{"users": 5}', '{"people": []}', '{"as_of": "soon"}']
)
def test_only_a_document_that_cannot_be_read_is_an_error(shared: Database, text: str) -> None:
    with fails("22023"):
        mirror(shared, text)


def test_a_principal_that_does_not_exist_is_kept_and_holds_once_it_does(
    shared: Database, cluster: Cluster
) -> None:
    acl = [entry("group:later", "viewer"), entry("user:new", "read", "deny")]
    document = {
        "groups": [{"id": "readers", "members": ["user:new", "group:later"]}],
        "documents": [
            {"id": "menu", "collection": "wiki", "acl": acl},
            {**PLAN, "restricted_to": ["user:new"]},
        ],
    }
    with fails("42704"):
        apply(shared, document)
    assert mirror(shared, document) == {}
    assert shared.operator.column("SELECT id FROM cc_groups") == ["readers"]
    with fails("42704"), shared.acting("new"):
        pass
    assert_export_round_trips(shared, cluster.database())
    shared.operator.sql(
        "SELECT cc_create_user('new'), cc_create_group('later'), cc_add_member('group:later', 'user:eve')"
    )
    assert [reads(shared, user) for user in ("new", "eve", "bob")] == ["pay plan", "menu pay", "menu"]


def test_groups_may_contain_each_other(shared: Database, cluster: Cluster) -> None:
    groups = [
        {"id": "readers", "members": ["group:east"]},
        {"id": "east", "members": ["group:west"]},
        {"id": "west", "members": ["group:east", "group:readers", "group:west", "user:eve"]},
    ]
    with fails("42P19"):
        apply(shared, {"groups": groups})
    assert mirror(shared, {"groups": groups}) == {}
    assert (reads(shared, "eve"), reads(shared, "bob")) == ("menu pay plan", "menu")
    shared.operator.sql("SELECT cc_add_member('group:east', 'user:bob')")
    assert reads(shared, "bob") == "menu pay plan"
    assert_export_round_trips(shared, cluster.database())


def test_a_mirror_relabels(shared: Database) -> None:
    labelled = {"documents": [{**PLAN, "compartment": "legal", "sensitivity": "internal"}]}
    with fails("22023"):
        apply(shared, labelled)
    for document, expected in (
        (labelled, "menu pay"),
        ({"documents": [PLAN]}, "menu pay"),
        ({"documents": [{**PLAN, "compartment": None, "sensitivity": None}]}, "menu pay plan"),
        ({"collections": [{"id": "hr", "access_groups": ["a"]}]}, "menu plan"),
        ({"collections": [{"id": "hr", "access_groups": []}]}, "menu pay plan"),
    ):
        assert (mirror(shared, document), reads(shared, "ana")) == ({}, expected)


def test_a_move_updates_the_rows_that_name_the_old_collection(shared: Database) -> None:
    shared.owner.sql("""
        CREATE TABLE nested AS SELECT 'plan' AS id, '{"in": "team"}'::jsonb AS meta;
        SELECT cc_protect('nested', document => 'id', collection => $$meta ->> 'in'$$);
    """)
    moved = {"documents": [{"id": "plan", "collection": "wiki"}, {"id": "menu", "collection": "hr"}]}
    with fails("2BP01"):
        apply(shared, moved)
    assert mirror(shared, moved) == {}
    assert shared.sql("SELECT id, collection_id FROM chunks ORDER BY 1") == [
        ("menu", "hr"),
        ("pay", "hr"),
        ("plan", "wiki"),
    ]
    assert reads(shared, "eve") == "plan"
    with shared.acting("ana") as c:
        assert c.sql("SELECT id FROM nested") == []
    ((table, details),) = logged(shared, "rows.stranded")
    assert "nested" in table and "expression" in details["reason"]


def test_a_dry_run_reports_refusals_and_closes_nothing(shared: Database) -> None:
    query = "SELECT action FROM cc_apply(%s, dry_run => true, mirror => true)"
    assert shared.operator.column(query, {"documents": [{**PLAN, "acl": 5}]}) == ["refused"]
    assert reads(shared, "ana") == "menu pay plan"


def test_only_a_whole_list_removes_the_end_of_a_membership(people: Database) -> None:
    people.operator.sql(
        "SELECT cc_create_group('g'), cc_add_member('group:g', 'user:ana', expires_at => '2999-01-01')"
    )
    for field, ending in (("add_members", ["user:ana"]), ("members", [])):
        assert mirror(people, {"groups": [{"id": "g", field: ["user:ana"]}]}) == {}
        assert people.operator.column("SELECT principal FROM cc_expiring") == ending


def test_one_source_does_not_end_the_doubt_that_another_has_of_a_group(drive):
    def sync(source, **group):
        apply(drive, {"source": source, "mirror": True, "groups": [{"id": "temps"} | group]})

    sync("directory", uid="1", members=["user:bob"])
    drive.operator.sql("SELECT cc_deny('document:menu', 'group:temps', 'read')")
    sync("directory", incomplete=True)
    sync("wiki", members=["user:bob"])
    sync("wiki", members=[])
    assert "menu" in reads(drive, "ana")
    assert "menu" not in reads(drive, "bob")
    sync("directory", members=[])
    assert "menu" in reads(drive, "bob")
