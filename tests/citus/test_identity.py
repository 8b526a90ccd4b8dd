"""Every source of identity reaches the workers, and nothing else does."""

import pytest

from citus.world import (
    ALL,
    CHUNKS,
    DISTRIBUTE,
    PROTECT,
    VAULT,
    WIKI,
    a_shard,
    copied_out,
    ids,
    seen,
    seen_by_nobody,
)
from harness import fails
from identity.test_tokens import bearing, token, trust

WHO = "SELECT DISTINCT id > 0 AND cc_can_read(chunks) FROM chunks"


def test_keys_tokens_and_mapped_roles(spread):
    spread.owner.sql("GRANT SELECT ON chunks TO plain")
    personal = spread.operator.value("SELECT cc_create_key('mine', 'ana')")
    service = spread.operator.value("SELECT cc_create_key('ours', service => true)")
    trust(spread)
    plain = spread.plain
    with plain.transaction():
        plain.sql("SELECT cc_login(%s)", personal)
        assert ids(plain) == WIKI
        spread.operator.sql("SELECT cc_drop('user:ana', purge => true)")
        assert ids(plain) == []
    with plain.transaction():
        plain.sql("SELECT cc_login(%s, on_behalf_of => 'bo')", service)
        assert ids(plain) == VAULT
    with bearing(plain, token(sub="bo")):
        assert (ids(plain), plain.column(WHO)) == (VAULT, [True])
    assert seen_by_nobody(plain) == []
    spread.operator.sql("SELECT cc_map_role('plain', 'bo')")
    # A first statement that Citus routes with no planning, outside a transaction block.
    assert spread.connect("plain").column("SELECT id FROM chunks WHERE id = 1") == [1]
    assert ids(plain) == VAULT


def test_access_groups_reach_the_workers(db):
    db.owner.sql("CREATE TABLE chunks (id int, access_groups text[])")
    db.owner.sql("INSERT INTO chunks VALUES (1, '{a}'), (2, '{b''$$}'), (3, NULL)")
    db.owner.sql("SELECT create_distributed_table('chunks', 'id'); SELECT cc_protect('chunks')")
    with db.acting("ana", access_groups=["b'$$", *map(str, range(9000))]) as c:
        assert ids(c) == [2, 3]


def test_an_identity_lasts_as_long_as_its_transaction(spread):
    app = spread.app
    with app.transaction():
        with fails("28000"), app.transaction():
            ids(app)
        with app.transaction(rollback=True):
            app.sql("SELECT cc_act_as('ana')")
            assert ids(app) == WIKI
        assert ids(app) == WIKI
        app.sql("SET LOCAL citus.propagate_set_commands = local")
        app.sql("RESET ALL")
        app.sql("SET LOCAL citus.force_max_query_parallelization = on")
        assert ids(app) == WIKI
    assert seen_by_nobody(app) == []
    app.sql("PREPARE one(int) AS SELECT id FROM chunks WHERE id = $1")
    for user, expected in [("ana", [2]), ("bo", [])] * 6:
        with app.acting(user):
            assert app.column("EXECUTE one(2)") == expected


def test_cursors_copies_subqueries_and_parallel_plans(spread):
    with spread.acting("ana") as c:
        c.sql("DECLARE all_rows CURSOR FOR SELECT id FROM chunks ORDER BY id")
        assert c.column("FETCH ALL all_rows") == WIKI
    with spread.acting("ana") as c, c.connection.cursor().copy("COPY chunks (id) TO STDOUT") as copy:
        assert sorted(int(row[0]) for row in copy.rows()) == WIKI
    with spread.acting("ana") as c:
        assert (
            c.value(
                "WITH few AS MATERIALIZED (SELECT id FROM chunks ORDER BY id LIMIT 3) SELECT sum(id) FROM few"
            )
            == 12
        )
    with spread.acting("ana") as c:
        c.sql("SET LOCAL citus.propagate_set_commands = local")
        for setting in ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"):
            c.sql(f"SET LOCAL {setting} = 0")
        c.sql("SET LOCAL parallel_leader_participation = off")
        assert ids(c) == WIKI
        assert "Gather" in c.plan("SELECT id FROM chunks")


def test_a_worker_serves_and_manages_nothing_by_itself(nodes, spread):
    worker, shard = a_shard(nodes, spread)
    spread.operator.sql("SELECT cc_map_role('operator', 'ana')")
    with fails("0A000", "coordinator"), worker.app.acting("ana"):
        pass
    for client in (worker.app, worker.operator):
        for table in (shard, "chunks"):
            with fails("55000", "no ticket"):
                ids(client, table)
    with fails("0A000", "coordinator"):
        worker.sql("SELECT cc_allow('collection:vault', 'user:ana', 'read')")
    for message, is_whole in (("junk", None), ("[]", True)):
        with fails("42501", "do not come from the coordinator"):
            spread.app.sql("INSERT INTO cc_citus.inbox VALUES (%s, %s)", message, is_whole)
    assert seen(spread, "ana") == WIKI


def test_a_read_is_logged_once_on_the_coordinator(nodes, spread):
    spread.operator.sql("SELECT cc_set_option('log_reads', true)")
    marks = [server.log_position() for server in nodes.servers]
    with spread.acting("ana") as c:
        c.sql("SELECT body FROM chunks WHERE id = 2")
        ids(c)
    counts = [server.log(mark).count('"cc.read"') for server, mark in zip(nodes.servers, marks, strict=True)]
    assert counts == [2, 0, 0, 0]


READS = [
    "SELECT id FROM chunks",
    "SELECT id FROM chunks WHERE id IN (SELECT id FROM chunks ORDER BY id LIMIT 99)",
    "SELECT c.id FROM chunks c JOIN chunks d ON c.id + 0 = d.id + 0 AND c.body = d.body",
    "SELECT id FROM every_chunk",
]


@pytest.mark.parametrize("preloads", [True, False])
@pytest.mark.parametrize("role", ["postgres", "backup"])
def test_an_identity_binds_a_role_that_bypasses_row_security(nodes, db, role, preloads):
    db.sql("SELECT citus_set_node_property('127.0.0.1', %s, 'shouldhaveshards', true)", nodes.server.port)
    for statement in (
        CHUNKS,
        DISTRIBUTE,
        PROTECT,
        "CREATE VIEW every_chunk WITH (security_invoker) AS TABLE chunks",
    ):
        db.owner.sql(statement)
    db.sql("CREATE ROLE backup LOGIN BYPASSRLS IN ROLE app")
    if not preloads:
        db.sql(f"ALTER DATABASE {db.name} RESET session_preload_libraries")
    client = db.connect(role)
    client.sql("SET citus.enable_repartition_joins = on")
    client.sql("PREPARE one(int) AS SELECT id FROM chunks WHERE id = $1")
    for call, expected in [("cc_act_as('ana')", WIKI), ("1", ALL), ("cc_act_as_nobody()", [])]:
        with client.transaction():
            client.sql(f"SELECT {call}")
            assert [sorted(client.column(read)) for read in READS] == [expected] * len(READS)
            assert not expected or copied_out(client) == expected
            for one in ("SELECT id FROM chunks WHERE id = {}", "EXECUTE one({})"):
                assert [number for number in ALL if client.sql(one.format(number))] == expected
