"""Entries that are written together are stored in packs, and the log reads as if they were not."""

import hashlib
import re

import pytest

from harness import Database, fails
from support.steps import ask, entry

COLUMNS = "action, resource_type, resource_id, details"
SIZES = """
    SELECT sum(pg_total_relation_size(oid)) FILTER (WHERE relname ^@ 'audit'),
           sum(pg_total_relation_size(oid)) FILTER (WHERE NOT relname ^@ 'audit')
    FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND relkind = 'r'
"""


def drive(documents: int) -> dict[str, object]:
    return {
        "collections": [{"id": "drive"}],
        "documents": [
            {
                "id": f"d{n}",
                "collection": "drive",
                "owner": "ana" if n == 7 else "bob",
                "acl": [entry("user:ana" if n % 10 == 0 else "user:eve", "viewer")],
            }
            for n in range(documents)
        ],
    }


def load(db: Database, documents: int) -> list[tuple[object, ...]]:
    """Leaves only the load in the log, and returns its changes."""
    db.operator.sql("SELECT cc_prune_audit_log('0')")
    changes = db.operator.sql(f"SELECT {COLUMNS} FROM cc_apply(%s)", drive(documents))
    assert db.value("SELECT count(*) FROM cc.audit") < 5
    return changes


def test_a_load_returns_and_logs_each_change_in_order(people: Database) -> None:
    changes = load(people, 1100)

    viewer = {"ace_type": "allow", "permissions": 49, "inherit_to_children": True}
    assert [change[:3] for change in changes] == [
        ("collection.created", "collection", "drive"),
        *((action, "document", f"d{n}") for action in ("document.created", "ace.added") for n in range(1100)),
    ]
    assert changes[8][3] == {"parent": "drive", "owner": "ana", "inherit_from_parent": True}
    assert changes[-1][3] == {**viewer, "principal": "user:eve"}
    logged = (
        f"SELECT {COLUMNS} FROM cc_audit_log WHERE (tenant, db_role) = ('default', 'operator') ORDER BY id"
    )
    assert people.operator.sql(logged) == changes
    assert people.operator.value("SELECT count(DISTINCT id) FROM cc_audit_log") == len(changes) + 1
    assert people.operator.value("SELECT cc_prune_audit_log('1 day')") == 0
    assert people.operator.value("SELECT cc_prune_audit_log('0')") == len(changes) + 2
    assert people.operator.column("SELECT action FROM cc_audit_log") == ["audit.pruned"]


@pytest.mark.parametrize("mostly", ["entries", "members"])
def test_a_load_writes_less_log_than_catalog(db: Database, mostly: str) -> None:
    names = [hashlib.sha256(bytes([n])).hexdigest()[:36] for n in range(100)]
    document: dict[str, object] = {"users": [{"id": name} for name in names], "collections": [{"id": "c"}]}
    if mostly == "entries":
        acl = [entry(f"user:{name}", "viewer") for name in names]
        document["documents"] = [{"id": name, "collection": "c", "acl": acl} for name in names]
    else:
        members = [f"user:{name}" for name in names[:10]]
        document["groups"] = [{"id": f"g{n}", "members": members} for n in range(600)]
    before = db.row(SIZES)

    db.operator.sql("SELECT count(*) FROM cc_apply(%s)", document)

    log, catalog = (after - earlier for after, earlier in zip(db.row(SIZES), before, strict=True))
    assert 0 < log < catalog * 2 / 3


def test_a_condition_on_ids_finds_them_and_opens_only_their_packs(people: Database) -> None:
    load(people, 3000)
    ids = people.column("SELECT id FROM cc_audit_log ORDER BY id")
    edge = people.value("SELECT min(last_id) FROM cc.audit_pack")

    for limit in (edge - 1, edge, edge + 1):
        for condition, expected in {
            f"id > {limit}": [i for i in ids if i > limit],
            f"id >= {limit}::bigint AND action <> ''": [i for i in ids if i >= limit],
            f"{limit} > id": [i for i in ids if i < limit],
            f"id = (SELECT {limit})": [limit],
            f"id <> {limit}": [i for i in ids if i != limit],
            f"id = {limit} OR id = {ids[-1]}": [limit, ids[-1]],
            f"id > length(action) + {limit} - length(action)": [i for i in ids if i > limit],
        }.items():
            assert people.column(f"SELECT id FROM cc_audit_log WHERE {condition} ORDER BY id") == expected
    plan = people.plan(f"SELECT * FROM cc_audit_log WHERE id >= {ids[-1]}", options="ANALYZE")
    assert re.findall(r"ProjectSet.*loops=(\d+)", plan) == ["1"]


def test_only_those_who_may_know_of_content_read_its_packs(people: Database) -> None:
    changes = load(people, 20)
    count = "SELECT count(*) FROM cc_audit_log WHERE resource_type IN ('document', 'collection')"

    assert [ask(people, user, count) for user in ("admin", "acme_admin", "ana")] == [[len(changes)], [0], [0]]
    people.operator.sql("SELECT cc_alter_role('tenant_admin', '{view}')")
    assert ask(people, "admin", count) == [0]


def test_an_erasure_reaches_into_packs_and_leaves_the_rest(people: Database) -> None:
    load(people, 40)
    log = "SELECT id, at, db_role, action, resource_id, details::text FROM cc_audit_log ORDER BY id LIMIT 82"
    before = people.sql(log)

    pseudonym = people.operator.value("SELECT cc_erase_user('ana', 'bob')")

    assert sum("ana" in row[-1] for row in before) == 5
    assert people.sql(log) == [(*row[:-1], row[-1].replace("ana", pseudonym)) for row in before]
    assert people.sql("SELECT FROM cc.audit_pack p WHERE p::text ~ 'ana'") == []


def test_a_fixed_snapshot_notices_a_change_that_wrote_only_packs(people: Database) -> None:
    with fails("40001"), people.operator.transaction("repeatable read") as c:
        c.sql("SELECT FROM cc_users")
        people.sql("SELECT FROM cc_apply(%s)", {"groups": [{"id": f"g{n}"} for n in range(20)]})
        c.sql("""SELECT cc_apply('{"groups": [{"id": "late"}]}')""")
