"""Seeded bad input to every parser: an answer or a documented error, and never a fault or a crash."""

import json
import random
from collections.abc import Callable
from typing import Any

import pytest

from harness import Client, Database
from safety.fuzzing import survive

SCRAPS = [
    *" \t\n:,'\"\\{}[]()%$-+.0é😀\u202e\u0130",
    *("", "null", "NULL", "--", "/*", "\\u0000", "\\ud800", "1e999", "-1", "256", "4294967297", "9" * 40),
    *("tenant", "read", "x" * 2001, "[" * 3000, '{"a":' * 300),
]
VALUES = [
    None,
    True,
    0,
    -1,
    1.5,
    2**64,
    "",
    " ",
    "ana",
    "user:ana",
    "group:g",
    "wiki",
    "a\0b",
    "x" * 2001,
    [],
    {},
]

ACL = [
    {"principal_type": "group", "principal_id": "g", "ace_type": "allow", "permissions": ["read", "list"]},
    {"principal_type": "tenant", "ace_type": "deny", "permissions": 2, "inherit_to_children": False},
]
SHARING = {
    "read": {"group_ids": ["g"], "tenant": False},
    "write": {"user_ids": ["ana", 7], "org_unit_ids": []},
}
MANIFEST = {
    "version": 1,
    "tenant": "default",
    "tenants": [{"id": "acme", "partner": "p", "features": {"f": True}}],
    "kinds": [{"id": "k", "create_needs": "f"}],
    "compartments": [{"id": "legal"}],
    "users": [{"id": "ana", "role": "tenant_user", "email": "a@b", "enabled": True}],
    "groups": [{"id": "g", "members": ["user:ana"], "features": {"f": 2}}],
    "units": [{"id": "u", "members": ["email:a@b"]}, {"id": "v", "parent": "u"}],
    "scopes": [{"id": "s", "compartments": ["legal"], "max_sensitivity": "internal", "members": ["group:g"]}],
    "roles": [{"id": "r", "capabilities": ["view"], "members": ["user:ana"]}],
    "collections": [{"id": "wiki", "acl": ACL}, {"id": "sub", "parent": "wiki", "access_groups": ["a"]}],
    "documents": [
        {"id": "d", "collection": "sub", "compartment": "legal", "sensitivity": "public", "owner": "ana"}
    ],
    "external_users": [{"id": "x", "integration": "wiki", "groups": ["a"]}],
    "dropped": [{"reference": "document:old"}],
}


def mangled(rng: random.Random, text: str) -> str:
    for _ in range(rng.choice([0, 1, 1, 2])):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(SCRAPS) + text[at + rng.choice([0, 0, 1, 3]) :]
    return text


def reshaped(rng: random.Random, value: Any) -> Any:
    """The value with one part replaced, removed or repeated."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.05:
        return rng.choice(VALUES)
    copy = value.copy()
    key = rng.choice(list(copy)) if isinstance(copy, dict) else rng.randrange(len(copy))
    if (choice := rng.random()) < 0.1:
        del copy[key]
    elif choice < 0.2 and isinstance(copy, list):
        copy.append(copy[key])
    else:
        copy[key] = reshaped(rng, copy[key])
    return copy


def texts(count: int, *seeds: str) -> list[str]:
    rng = random.Random(1)
    return [mangled(rng, rng.choice(seeds)) for _ in range(count)]


def documents(count: int, seed: Any) -> list[str]:
    rng = random.Random(1)
    return texts(count // 4, json.dumps(seed)) + [
        json.dumps(reshaped(rng, seed)) for _ in range(count * 3 // 4)
    ]


def undone(client: Client, query: str) -> Callable[[Any], object]:
    def attempt(given: Any) -> None:
        with client.transaction(rollback=True):
            client.sql(query, given)

    return attempt


@pytest.fixture
def world(wiki: Database) -> Database:
    wiki.operator.sql("SELECT cc_create_group('g'), cc_create_unit('u'), cc_create_document('d', 'wiki')")
    return wiki


def test_references(world: Database) -> None:
    references = texts(
        120, "user:ana", "group:g", "unit:u", "document:d", "collection:wiki", "tenant", "email:a@b"
    )
    for call in [
        "cc_can(%s, 'read', 'ana')",
        "cc_allow('document:d', %s, 'read')",
        "cc_add_member('unit:u', %s)",
        "cc_move(%s, 'vault')",
        "cc_drop(%s)",
    ]:
        survive(undone(world.operator, f"SELECT {call}"), references)


def test_permissions(world: Database) -> None:
    permissions = texts(300, "viewer", "read, list", "49", " Owner ", "ingest", "255")
    for call in (
        "cc_allow('document:d', 'tenant', %s::text)",
        "cc_explain('collection:wiki', %s::text, 'ana')",
    ):
        survive(undone(world.operator, f"SELECT {call}"), permissions)
    for call in "cc_can('document:d', %s::int, 'ana')", "cc_permission_names(%s::int)":
        survive(undone(world.operator, f"SELECT {call}"), [-(2**31), -1, 0, 1, 255, 256, 2**31 - 1, None])


def test_acls(world: Database) -> None:
    survive(undone(world.operator, "SELECT cc_set_acl('document:d', %s::text)"), documents(400, ACL))


@pytest.mark.newest_only
def test_documents_to_apply(world: Database) -> None:
    query = "SELECT cc_apply(%s::text, prune => true)"
    survive(undone(world.operator, query), documents(160, MANIFEST))


def test_sharing_values_are_refused_on_write_or_private_once_stored(world: Database) -> None:
    world.owner.sql("""
        CREATE TABLE t (owner_id text, access_control text); SELECT cc_protect('t'), cc_create_user('ben');
        CREATE INDEX ON t USING gin (cc_sharing_keys(access_control))
    """)
    values = documents(400, SHARING) + texts(100, '{"read": {"tenant": true}}', "null")
    accepted = set()

    def write(value: str) -> None:
        with world.acting("ana") as c:
            c.sql("INSERT INTO t VALUES ('ana', %s)", value)
        accepted.add(value)

    survive(write, values, {"22023", "54000"})
    world.sql("INSERT INTO t SELECT 'ana', unnest(%s::text[])", values)
    with world.acting("ben") as c:
        assert set() < set(c.column("SELECT access_control FROM t")) <= accepted
    with world.acting("ana") as c:
        assert set(c.column("SELECT access_control FROM t")) == set(values)


def test_a_stored_access_group_value_opens_a_row_only_as_a_list_of_names(world: Database) -> None:
    def opens(value: str) -> bool:
        try:
            groups = json.loads(value)
            names = isinstance(groups, list) and all(
                isinstance(g, str) and g.encode() is not None for g in groups
            )
        except (ValueError, RecursionError):
            return False
        return groups in (None, []) or (names and "sales" in groups)

    values = documents(600, ["sales", "legal"])
    world.owner.sql(
        "CREATE TABLE t (access_groups text); CREATE INDEX ON t USING gin (cc_group_keys(access_groups))"
    )
    world.owner.sql("INSERT INTO t SELECT unnest(%s::text[])", values)
    world.owner.sql("SELECT cc_protect('t'); SELECT cc_doctor()")
    with world.acting("ana", access_groups=["sales"]) as c:
        assert set(c.column("TABLE t")) == set(filter(opens, values))


def test_fact_expressions(world: Database) -> None:
    world.owner.sql("CREATE TABLE t (a text, n int, m jsonb)")
    facts = texts(60, "a", "m ->> 'k'", "(m #>> '{a,b}')::int", "coalesce(a, n::text)", "'wiki'")
    facts += ["a; DROP TABLE t", "a FROM t", "a, a", "a AS b", "a UNION SELECT a", "a INTO x", "DEFAULT", ""]
    facts += ["*", "t.*", "t", "ctid", "$1", "NULL", "x.y.z.w.v", "a COLLATE nothing", "ROW(a)", "1 / 0"]
    facts += ["(SELECT 'x')", "max(a)", "grouping(a)", "rank() OVER ()", "unnest(ARRAY[a])", "now()::text"]
    facts += ["'99999999999'::int", "E'\\xff'", "(" * 20000 + "a" + ")" * 20000, "a" + " || a" * 20000]
    survive(undone(world.owner, "SELECT cc_protect('t', document => %s)"), facts, {"22023", "54000"})
