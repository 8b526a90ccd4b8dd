"""Changes of permissions on the workers, and workers that come, go and fall behind."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from citus.world import ALL, VAULT, WIKI, a_shard, findings, ids, seen, seen_by_nobody
from harness import fails

REVOKE = "SELECT cc_revoke('collection:wiki', 'user:ana')"
ALLOW = "SELECT cc_allow('collection:wiki', 'user:ana', 'viewer')"


def test_a_revoke_holds_at_the_next_statement_and_a_rollback_leaves_nothing(spread):
    with spread.acting("ana") as c:
        for _ in range(20):
            assert ids(c) == WIKI
            spread.operator.sql(REVOKE)
            assert ids(c) == []
            with spread.operator.transaction(rollback=True):
                spread.operator.sql(f"{ALLOW}; SET CONSTRAINTS ALL IMMEDIATE")
                assert ids(c) == []
            assert ids(c) == []
            spread.operator.sql(ALLOW)


@pytest.mark.parametrize("isolation", ["read committed", "repeatable read"])
def test_a_transaction_sees_its_own_changes(spread, isolation):
    with spread.acting("ana", isolation=isolation) as c:
        with c.transaction(rollback=True):
            c.sql("SELECT cc_deny('collection:wiki', 'user:ana', 'read')")
            assert ids(c) == []
        assert ids(c) == WIKI
        c.sql("SELECT cc_allow('collection:wiki', 'user:bo', 'viewer')")
        assert (ids(c), seen(spread, "bo")) == (WIKI, VAULT)
        spread.operator.sql("SELECT cc_create_user('cy'), cc_create_collection('more')")
    assert seen(spread, "bo") == ALL


def test_a_connection_that_lacks_the_transactions_changes_refuses(spread):
    with fails("55000", "sequential"), spread.acting("ana") as c:
        c.sql("SET LOCAL citus.force_max_query_parallelization = on")
        assert ids(c) == WIKI
        c.sql("SELECT cc_deny('collection:wiki', 'user:ana', 'read')")
        ids(c)


def test_names_can_be_swapped(spread):
    with spread.operator.transaction():
        for old, new in (("ana", "x"), ("bo", "ana"), ("x", "bo")):
            spread.operator.sql("SELECT cc_rename(%s, %s)", f"user:{old}", new)
    spread.operator.sql("SELECT cc_map_role('app', 'ana')")
    assert ids(spread.app) == VAULT


def test_writers_at_once_leave_the_workers_equal_and_fail_no_reader(nodes, spread):
    done = threading.Event()

    def write(number):
        with spread.connect("operator") as c:
            c.sql("SELECT cc_create_user(%s)", f"u{number}")
            for turn in range(40):
                for user in (f"user:u{number}", "user:bo"):
                    call = (
                        "cc_allow('collection:wiki', %s, 1)"
                        if turn % 3
                        else "cc_revoke('collection:wiki', %s)"
                    )
                    c.sql(f"SELECT {call}", user)

    def read():
        while not done.is_set():
            assert seen(spread, "ana") == WIKI

    with ThreadPoolExecutor() as pool:
        reader = pool.submit(read)
        try:
            list(pool.map(write, range(3)))
        finally:
            done.set()
        reader.result()
    export = "SELECT cc_export()"
    assert [nodes.on(worker, spread.name).value(export) for worker in nodes.workers] == [
        spread.value(export)
    ] * 2


@pytest.mark.parametrize("cure", ["SELECT cc_set_up_citus()", "SELECT cc_create_user('cy')"])
def test_a_worker_that_missed_a_revoke_refuses_until_it_catches_up(nodes, spread, cure):
    worker, inbox = a_shard(nodes, spread, "cc_citus.inbox")
    worker.sql(f"SET citus.enable_manual_changes_to_shards = on; ALTER TABLE {inbox} DISABLE TRIGGER USER")
    spread.operator.sql(REVOKE)
    worker.sql(f"ALTER TABLE {inbox} ENABLE TRIGGER USER")
    with fails("55000", "lacks changes"):
        seen(spread, "ana")
    assert findings(spread) == {"worker_behind"}
    spread.sql(cure)
    assert (seen(spread, "ana"), seen(spread, "bo"), findings(spread)) == ([], VAULT, set())


def test_a_change_that_would_not_be_sent_is_refused(spread):
    for statement in (f"SET LOCAL session_replication_role = replica; {REVOKE}", "TRUNCATE cc.ace"):
        with fails("0A000", "could not reach"), spread.transaction():
            spread.sql(statement)
    spread.sql("ALTER TABLE cc.ace DISABLE TRIGGER ship_deletes")
    spread.sql(spread.value("SELECT fix FROM cc_doctor() WHERE code = 'citus_not_set_up'"))
    spread.sql(REVOKE)
    assert seen(spread, "ana") == []


def test_the_doctor_finds_a_worker_that_is_down_and_has_no_protected_shard(nodes, db):
    nodes.workers[0].stop("immediate")
    assert findings(db) == {"worker_unreachable"}


def test_a_worker_that_is_down_gives_errors(nodes, spread):
    nodes.workers[0].stop("immediate")
    with fails("08006"):
        seen(spread, "ana")
    with fails("08006"):
        spread.connect("operator").sql(REVOKE)
    with fails("08006", str(nodes.workers[0].port)):
        findings(spread)
    nodes.workers[0].start()
    assert seen(spread, "ana") == WIKI
    spread.connect("operator").sql(REVOKE)
    assert seen(spread, "ana") == []


@pytest.mark.parametrize("mode", ["block_writes", "force_logical"])
def test_a_new_worker_needs_no_call(nodes, spread, mode):
    spread.owner.sql(
        "CREATE TABLE notes (id int PRIMARY KEY); INSERT INTO notes SELECT generate_series(1, 40)"
    )
    spread.owner.sql("SELECT create_distributed_table('notes', 'id')")
    spread.owner.sql("SELECT cc_protect_by('notes', 'chunks', '{id}')")
    spare = nodes.servers[3]
    spread.sql("SELECT citus_add_node('127.0.0.1', %s)", spare.port)
    spread.operator.sql("SELECT cc_allow('collection:vault', 'user:ana', 'viewer')")
    assert findings(spread) == set()
    spread.sql("SELECT citus_drain_node('127.0.0.1', %s, %s)", nodes.workers[0].port, mode)
    assert spare.port in spread.column(
        "SELECT nodeport FROM citus_shards WHERE table_name = 'chunks'::regclass"
    )
    assert (seen(spread, "ana"), seen(spread, "bo", "notes"), seen_by_nobody(spread.app)) == (ALL, VAULT, [])
    spread.operator.sql(REVOKE)
    spread.sql(
        "SELECT citus_set_node_property('127.0.0.1', %s, 'shouldhaveshards', true)", nodes.workers[0].port
    )
    spread.sql("SELECT rebalance_table_shards(shard_transfer_mode => %s)", mode)
    assert (seen(spread, "ana"), ids(spread), findings(spread)) == (VAULT, ALL, set())


def test_an_owner_who_moves_a_shard_loses_no_row(nodes, spread):
    _, shard = a_shard(nodes, spread)
    move = "SELECT citus_move_shard_placement(%s, '127.0.0.1', %s, '127.0.0.1', %s, 'block_writes')"
    with fails("55000", "superuser"):
        spread.owner.sql(move, int(shard.rpartition("_")[2]), *(worker.port for worker in nodes.workers))
    assert ids(spread) == ALL
