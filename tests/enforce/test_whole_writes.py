"""A write does all that it says, or fails."""

import pytest

from harness import Database, fails
from support.steps import ids, run, seen

CHANGES = [
    "UPDATE {} SET body = 'new'",
    "UPDATE {} SET body = 'new' WHERE id = 3",
    "DELETE FROM {}",
    "DELETE FROM {} c USING (VALUES (1), (3)) v(id) WHERE c.id = v.id RETURNING c.id",
    "WITH gone AS (DELETE FROM {}) SELECT",
    "SELECT FROM {} FOR UPDATE",
    "SELECT FROM {} FOR KEY SHARE",
    "SELECT count(*) FROM (SELECT FROM {} FOR SHARE SKIP LOCKED) c",
    "SELECT FROM (TABLE {}) c FOR NO KEY UPDATE",
    "MERGE INTO {} c USING (SELECT 3 AS id) s ON c.id = s.id WHEN MATCHED THEN DELETE",
]
LAYOUTS = {
    "plain": """
        CREATE TABLE t (id int PRIMARY KEY, collection_id text, body text); {fill}; SELECT cc_protect('t')""",
    "partitioned": """
        CREATE TABLE t (id int PRIMARY KEY, collection_id text, body text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (2);
        CREATE TABLE high (body text, collection_id text, id int NOT NULL);
        ALTER TABLE t ATTACH PARTITION high DEFAULT; {fill}; SELECT cc_protect('t')""",
    "follower": """
        CREATE TABLE folders (collection_id text PRIMARY KEY);
        INSERT INTO folders VALUES ('wiki'), ('vault'), ('lobby');
        CREATE TABLE t (id int PRIMARY KEY, folder text, body text); {fill};
        SELECT cc_protect('folders'); SELECT cc_protect_by('t', 'folders', '{{folder}}')""",
    "handwritten": """
        CREATE TABLE t (id int PRIMARY KEY, collection_id text, body text); {fill};
        CREATE POLICY r ON t FOR SELECT USING (cc_can_read(t));
        CREATE POLICY i ON t FOR INSERT WITH CHECK (cc_can_write(t));
        CREATE POLICY u ON t FOR UPDATE USING (cc_can_write(t));
        CREATE POLICY d ON t FOR DELETE USING (cc_can_write(t));
        ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY""",
}


@pytest.fixture(params=LAYOUTS)
def mixed(request: pytest.FixtureRequest, collections: Database) -> Database:
    """ana manages row 1, cannot see row 2, and may only read row 3."""
    collections.sql("SELECT cc_create_connection('lobby')")
    fill = "INSERT INTO t VALUES (1, 'wiki'), (2, 'vault'), (3, 'lobby')"
    collections.owner.sql(LAYOUTS[request.param].format(fill=fill))
    return collections


def test_a_row_that_may_only_be_read_fails_the_statement(mixed):
    for client in mixed.app, mixed.connect():
        for planner in "on", "off":
            client.sql(f"SET cc.enable_planner = {planner}")
            for change in CHANGES:
                with fails("42501"), client.acting("ana") as c:
                    c.sql(change.format("t"))
    assert mixed.sql("SELECT id, body FROM t ORDER BY id") == [(1, None), (2, None), (3, None)]


def test_only_the_rows_that_the_statement_reaches_count(mixed):
    with mixed.acting("ana") as c:
        assert c.column("SELECT id FROM t ORDER BY id + 0 LIMIT 1 FOR UPDATE") == [1]
        assert c.column("SELECT t.id FROM t JOIN t other ON other.id = t.id + 2 FOR UPDATE OF t") == [1]
        assert c.affected("UPDATE t SET body = 'new' WHERE id::text ~ '1|2'") == 1
        assert c.affected("UPDATE t SET body = 'new' FROM generate_series(1, 2) n WHERE n = id + 0") == 1
        assert c.affected("DELETE FROM t WHERE id = 2") == 0
    mixed.sql("DELETE FROM t WHERE id = 3")
    assert run(mixed, "ana", "UPDATE t SET body = 'newer'") == run(mixed, "ana", "DELETE FROM t") == 1
    assert ids(mixed, "t") == [2]


def test_do_nothing_skips_a_row_for_one_that_the_user_reads_and_for_no_other(mixed):
    insert = "INSERT INTO t SELECT unnest(%s::int[]), 'wiki' ON CONFLICT {} DO NOTHING"
    for target in "", "(id)":
        with fails("42501", "may not read") as error:
            run(mixed, "ana", insert.format(target), [4, 2])
        assert "vault" not in error.text
    assert run(mixed, "ana", insert.format(""), [0, 1, 3, 4, 4]) == 2
    assert seen(mixed, "ana", "t") == [0, 1, 3, 4]


def test_do_nothing_goes_by_every_kind_of_unique_key(collections):
    collections.owner.sql("""
        CREATE TABLE t (collection_id text, body text, live boolean, span int4range);
        ALTER TABLE t ADD EXCLUDE USING gist (span WITH &&);
        CREATE UNIQUE INDEX ON t (lower(body)) WHERE live;
        INSERT INTO t VALUES ('vault', 'Terms', true, '[1,5)');
        SELECT cc_protect('t')
    """)
    insert = "INSERT INTO t VALUES ('wiki', %s, %s, %s) ON CONFLICT DO NOTHING"
    for row in ("TERMS", True, None), ("Other", True, "[4,6)"):
        with fails("42501"):
            run(collections, "ana", insert, *row)
    assert run(collections, "ana", insert, "TERMS", False, "[5,6)") == 1
    with collections.operator.transaction() as c:
        c.sql("SELECT cc_begin_maintenance('load')")
        assert c.affected(insert, "terms", True, None) == 0


def test_a_plan_that_was_made_for_nobody_fails_for_a_viewer(mixed):
    mixed.app.sql("SET cc.require_identity = off; PREPARE clear AS DELETE FROM t")
    assert mixed.app.affected("EXECUTE clear") == 0
    with fails("42501", "cc_explain"), mixed.app.acting("ana") as c:
        c.sql("EXECUTE clear")


def test_a_handwritten_policy_for_reading_alone_skips_no_write(collections):
    collections.owner.sql("""
        CREATE TABLE own (collection_id text, body text); INSERT INTO own VALUES ('wiki', 'open');
        ALTER TABLE own ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY readers ON own FOR SELECT USING (cc_can_read(own))
    """)
    for statement in "UPDATE own SET body = body || '!'", "DELETE FROM own WHERE body = 'open'":
        with fails("42501"), collections.acting("ana") as c:
            c.sql(statement)
        with collections.acting("bob") as c:
            assert c.affected(statement) == 0
