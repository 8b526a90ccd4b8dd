"""Narrow readers use an index and wide readers a filter, and every plan gives the same rows."""

import re
from dataclasses import dataclass, field

import pytest

from harness import Client, Database
from search.corpus import executed
from support.ddl import anonymous

ROWS = 8000
SCAN = "SELECT id, body FROM chunks"
NARROW, WIDE = range(8, 9), range(0, 200, 2)


@dataclass
class Bound:
    """One binding. `value` is the fact of a row in part `n` of 200; `grant` opens that part to user `u`."""

    column: str
    value: str
    binding: str
    create: str
    grant: str
    index: str = "(fact)"
    brings: dict[str, list[str]] = field(default_factory=dict)


def resource(kind: str, column: str, name: str, value: str = "", fact: str = "fact") -> Bound:
    parent = ", 'all'" if kind == "document" else ""
    return Bound(
        column,
        value or f"({name})::{column}",
        f"{kind} => $${fact}$$",
        f"cc_create_{kind}(({name})::text{parent})",
        f"cc_allow('{kind}:' || ({name}), 'user:' || u, 'viewer')",
        f"(({fact}))",
    )


UUID = "md5(n::text)::uuid"
BINDINGS = {
    **{f"document {type}": resource("document", type, "n") for type in ("smallint", "integer", "bigint")},
    **{f"document {type}": resource("document", type, "'d' || n") for type in ("text", "varchar(40)")},
    "document uuid": resource("document", "uuid", UUID),
    "document numbers as text": resource("document", "text", "n - 100"),
    "document uuids as text": resource("document", "text", UUID),
    "document in JSON": resource("document", "jsonb", "n", "jsonb_build_object('of', n)", "fact->>'of'"),
    "collection text": resource("collection", "text", "'c' || n"),
    "collection uuid": resource("collection", "uuid", UUID),
    "label": Bound(
        "text",
        "'c' || n",
        "compartment => 'fact', sensitivity => 'level'",
        "cc_create_compartment('c' || n), cc_create_scope('s' || n, ARRAY['c' || n], 'internal')",
        "cc_add_member('scope:s' || n, 'user:' || u)",
    ),
    "access groups": Bound(
        "text[]",
        "ARRAY['g' || n]",
        "access_groups => 'fact'",
        "n",
        "n",
        "USING gin (cc_group_keys(fact))",
        {"narrow": [f"g{n}" for n in NARROW], "wide": [f"g{n}" for n in WIDE]},
    ),
    "sharing": Bound(
        "jsonb",
        "jsonb_build_object('read', jsonb_build_object('group_ids', ARRAY['g' || n]))",
        "access_control => 'fact'",
        "cc_create_group('g' || n)",
        "cc_add_member('group:g' || n, 'user:' || u)",
        "USING gin (cc_sharing_keys(fact))",
    ),
}


def build(db: Database, bound: Bound) -> None:
    db.operator.sql(f"""
        SELECT cc_create_user('narrow'), cc_create_user('wide'), cc_create_collection('all');
        SELECT {bound.create} FROM generate_series(0, 199) n;
        SELECT {bound.grant} FROM unnest(ARRAY{list(NARROW)}) n, unnest(ARRAY['narrow']) u;
        SELECT {bound.grant} FROM unnest(ARRAY{list(WIDE)}) n, unnest(ARRAY['wide']) u
    """)
    db.owner.sql(f"""
        CREATE TABLE chunks (id int PRIMARY KEY, fact {bound.column}, level text, body text);
        INSERT INTO chunks SELECT id, {bound.value}, 'internal', repeat('x', 100)
        FROM generate_series(0, {ROWS - 1}) id, mod(id, 200) n;
        CREATE INDEX by_fact ON chunks {bound.index};
        ANALYZE chunks;
        SELECT cc_protect('chunks', {bound.binding})
    """)


def rows_in(parts: range) -> list[int]:
    return [id for id in range(ROWS) if id % 200 in parts]


def ids(client: Client, query: str = SCAN) -> list[int]:
    return sorted(row[0] for row in client.sql(query))


def assert_narrow(client: Client, expected: list[int]) -> None:
    plan = client.plan(SCAN)
    assert "cc.candidates(" in plan and "Seq Scan" not in plan
    assert ids(client) == expected


def assert_wide(client: Client, expected: list[int]) -> None:
    assert "Seq Scan" in client.plan(SCAN)
    assert ids(client) == expected


@pytest.mark.parametrize("name", BINDINGS)
def test_a_narrow_reader_uses_the_index_and_a_wide_one_a_filter(db: Database, name: str) -> None:
    bound = BINDINGS[name]
    build(db, bound)
    with db.acting("narrow", access_groups=bound.brings.get("narrow")) as c:
        assert_narrow(c, rows_in(NARROW))
    with db.acting("wide", access_groups=bound.brings.get("wide")) as c:
        assert_wide(c, rows_in(WIDE))


def test_a_small_tenant_uses_the_index_and_a_large_one_a_filter(db: Database) -> None:
    db.owner.sql(f"""
        SELECT cc_create_tenant(t), cc_create_user(t, tenant => t) FROM unnest(ARRAY['small', 'large']) t;
        CREATE TABLE chunks AS SELECT id, CASE mod(id, 200) WHEN 8 THEN 'small' ELSE 'large' END AS tenant_id,
            repeat('x', 100) AS body FROM generate_series(0, {ROWS - 1}) id;
        CREATE INDEX ON chunks (tenant_id); ANALYZE chunks; SELECT cc_protect('chunks')
    """)
    with db.acting("small") as c:
        assert_narrow(c, rows_in(NARROW))
    with db.acting("large") as c:
        assert_wide(c, [id for id in range(ROWS) if id % 200 != 8])


def test_two_indexes_find_rows_decided_by_their_document_or_their_collection(db: Database) -> None:
    db.owner.sql(f"""
        SELECT cc_create_user('ana'), cc_create_collection('c' || 0);
        SELECT cc_create_collection('c' || n) FROM generate_series(1, 199) n;
        SELECT cc_create_document('9', 'c9'), cc_create_document('208', 'c8');
        SELECT cc_allow('collection:c8', 'user:ana', 'read'), cc_allow('document:9', 'user:ana', 'read'),
            cc_deny('document:208', 'user:ana', 'read');
        CREATE TABLE chunks AS SELECT id, nullif(id, 408) AS document_id,
            'c' || mod(id, 200) AS collection_id, repeat('x', 100) AS body
        FROM generate_series(0, {ROWS - 1}) id;
        CREATE INDEX ON chunks (document_id); CREATE INDEX ON chunks (collection_id);
        ANALYZE chunks; SELECT cc_protect('chunks')
    """)
    with db.acting("ana") as c:
        assert_narrow(c, sorted({9, *rows_in(NARROW)} - {208}))


def test_a_narrow_reader_of_a_table_that_follows_another_uses_its_index(db: Database) -> None:
    build(db, BINDINGS["collection text"])
    db.owner.sql(f"""
        CREATE TABLE notes AS SELECT id, mod(id, {ROWS}) AS chunk, repeat('x', 100) AS body
        FROM generate_series(0, {ROWS * 4 - 1}) id;
        CREATE INDEX by_chunk ON notes (chunk); ANALYZE notes;
        SELECT cc_protect_by('notes', 'chunks', '{{chunk}}')
    """)
    with db.acting("narrow") as c:
        assert ids(c, "SELECT id, body FROM notes") == [id for id in range(ROWS * 4) if id % 200 == 8]
        assert "by_chunk" in executed(c, "SELECT id, body FROM notes")


def test_estimates_follow_the_reader(db: Database) -> None:
    build(db, BINDINGS["document bigint"])
    for user, least, most in [("narrow", 1, ROWS * 0.03), ("wide", ROWS * 0.35, ROWS * 0.65)]:
        with db.acting(user) as c:
            estimate = re.findall(r"rows=(\d+)", c.plan(SCAN, options="COSTS"))[0]
        assert least <= int(estimate) <= most


def test_a_read_by_key_uses_the_primary_key(db: Database) -> None:
    build(db, BINDINGS["document bigint"])
    for user in ("narrow", "wide"):
        with db.acting(user) as c:
            plan = c.plan(f"{SCAN} WHERE id = 8")
            assert "chunks_pkey" in plan and "cc.candidates(" not in plan
            assert ids(c, f"{SCAN} WHERE id IN (8, 9)") == [8]


PLANS = {
    "Index Scan using by_fact": "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off",
    "Bitmap Heap Scan": "SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off",
    "Seq Scan": "SET LOCAL enable_indexscan = off; SET LOCAL enable_bitmapscan = off",
    "Parallel Seq Scan": "SET LOCAL enable_indexscan = off; SET LOCAL enable_bitmapscan = off",
    "Parallel Bitmap Heap Scan": "SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off",
}
WORKERS_ONLY = """
    SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0; SET LOCAL cpu_tuple_cost = 10;
    SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL min_parallel_index_scan_size = 0;
    SET LOCAL parallel_leader_participation = off
"""


@pytest.mark.parametrize("name", ["document bigint", "collection text", "label"])
def test_every_plan_gives_each_reader_their_own_rows(db: Database, name: str) -> None:
    build(db, BINDINGS[name])
    app = db.app
    for node, settings in PLANS.items():
        with app.acting("narrow"):
            app.sql(settings)
            if node.startswith("Parallel"):
                app.sql(WORKERS_ONLY)
            app.sql(f"DEALLOCATE ALL; PREPARE scan AS {SCAN}")
            assert node in app.plan("EXECUTE scan")
            assert ids(app, "EXECUTE scan") == rows_in(NARROW)
        with app.acting("wide"):
            assert node in app.plan("EXECUTE scan")
            assert ids(app, "EXECUTE scan") == rows_in(WIDE)
        assert anonymous(app).sql("EXECUTE scan") == []


def test_a_prepared_index_plan_sees_a_grant_and_a_revoke(db: Database) -> None:
    build(db, BINDINGS["document bigint"])
    with db.acting("narrow") as c:
        c.sql(f"PREPARE scan AS {SCAN}")
        assert "cc.candidates(" in executed(c, "EXECUTE scan")
        db.operator.sql("SELECT cc_allow('document:9', 'user:narrow', 'read')")
        assert ids(c, "EXECUTE scan") == rows_in(range(8, 10))
        db.operator.sql("SELECT cc_revoke('document:8', 'user:narrow')")
        assert ids(c, "EXECUTE scan") == rows_in(range(9, 10))
