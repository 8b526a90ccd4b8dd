"""Citus's functions that make a table anew lose no row and open none, whoever calls them."""

import psycopg
import pytest

from citus.world import ALL, CHUNKS, DISTRIBUTE, PROTECT, WIKI, findings, ids, seen, seen_by_nobody

LOCAL = "SELECT citus_add_local_table_to_metadata('chunks')"
SCHEMA = "SELECT citus_schema_distribute('own')"
# What the table is first, and the call.
CONVERSIONS = [
    ("SELECT", "create_distributed_table('chunks', 'id')"),
    ("SELECT", "create_reference_table('chunks')"),
    ("SELECT", "citus_add_local_table_to_metadata('chunks')"),
    ("SELECT", "citus_schema_distribute('own')"),
    (LOCAL, "create_distributed_table('chunks', 'id')"),
    (LOCAL, "undistribute_table('chunks')"),
    (DISTRIBUTE, "undistribute_table('chunks')"),
    (DISTRIBUTE, "alter_distributed_table('chunks', shard_count => 5)"),
    (SCHEMA, "citus_schema_undistribute('own')"),
]
# The last two reach every row, and must succeed. The others may be refused.
CALLERS = [
    ("owner", "SELECT"),
    ("owner", "SET LOCAL cc.require_identity = off"),
    ("owner", "SELECT cc_act_as('ana')"),
    ("postgres", "SELECT cc_act_as('ana')"),
    ("postgres", "SELECT cc_act_as_nobody()"),
    ("owner", "SELECT cc_begin_maintenance('converting')"),
    ("postgres", "SELECT"),
]


@pytest.mark.parametrize(("first", "call"), CONVERSIONS)
def test_a_conversion_keeps_every_row_and_the_protection(nodes, db, first, call):
    db.sql("SELECT citus_set_node_property('127.0.0.1', %s, 'shouldhaveshards', true)", nodes.server.port)
    db.sql(f"ALTER DATABASE {db.name} SET search_path = own, public")
    for role, state in CALLERS:
        db.sql("DROP SCHEMA IF EXISTS own CASCADE")
        db.sql("CREATE SCHEMA own AUTHORIZATION owner; GRANT USAGE ON SCHEMA own TO PUBLIC")
        with db.connect("owner") as owner, db.connect() as superuser, db.connect(role) as caller:
            with owner.transaction():
                owner.sql(f"SELECT cc_begin_maintenance('loading'); {CHUNKS}; {PROTECT}")
            superuser.sql(first)
            try:
                with caller.transaction():
                    caller.sql(state)
                    caller.sql(f"SELECT {call}")
            except psycopg.Error as error:
                assert (role, state) in CALLERS[:-2] and error.sqlstate in ("28000", "42501", "0A000"), error
            assert (ids(superuser), seen(db, "ana", "own.chunks"), seen_by_nobody(owner)) == (ALL, WIKI, [])
            assert findings(db) == set()
