"""A cluster through an upgrade, a restore, and shards that move while they are in use."""

import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from citus.nodes import Nodes, installation
from citus.world import (
    ALL,
    CHUNKS,
    DISTRIBUTE,
    PEOPLE,
    PROTECT,
    VAULT,
    WIKI,
    alter_a_shard,
    copied_out,
    findings,
    ids,
    seen,
    seen_by_nobody,
)
from harness import fails
from releases.trees import CHECKOUT, RELEASED, export, install_release, make
from releases.upgrade import UPDATE, dump, restore

REVOKE = "SELECT cc_revoke('collection:wiki', 'user:ana')"


@contextmanager
def installed(tree) -> Iterator[None]:
    install_release(tree, installation())
    try:
        yield
    finally:
        make(CHECKOUT, "install", installation())


def assert_protects(db):
    assert (seen(db, "ana"), seen(db, "bo"), seen_by_nobody(db.app), seen_by_nobody(db.owner)) == (
        WIKI,
        VAULT,
        [],
        [],
    )
    assert findings(db) == set()
    db.operator.sql(REVOKE)
    assert (seen(db, "ana"), ids(db)) == ([], ALL)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("was_distributed", [False, True])
@pytest.mark.parametrize("release", RELEASED, ids=lambda revision: revision[:7])
def test_a_release_upgrades_on_a_cluster(nodes: Nodes, release, was_distributed, tmp_path):
    with installed(export(CHECKOUT, release, tmp_path / "tree")):
        old = nodes.database(set_up=False)
        old.sql(PEOPLE)
        old.owner.sql(f"{CHUNKS}; {PROTECT}")
        if was_distributed:
            old.sql("SET citus.enable_unsafe_triggers = on")
            old.sql(DISTRIBUTE)
        old.close()
    db = nodes.on(nodes.server, old.name)
    db.sql(UPDATE)
    if was_distributed:
        with fails("55000", "cc_set_up_citus"):
            seen(db, "ana")
        assert findings(db) >= {"citus_not_set_up"}
    db.sql("SELECT cc_set_up_citus()")
    db = nodes.on(nodes.server, old.name)
    if not was_distributed:
        db.sql(DISTRIBUTE)
    assert_protects(db)


@pytest.mark.parametrize("file_format", ["plain", "custom"])
def test_a_dump_of_the_coordinator_restores_into_another_cluster(nodes, spread, file_format, tmp_path):
    file = dump(spread, file_format, tmp_path)
    db = nodes.empty_database()
    restore(db, file)
    # A dump has plain tables.
    assert (seen(db, "ana"), seen_by_nobody(db.app), ids(db)) == (WIKI, [], ALL)
    db.sql("SELECT cc_set_up_citus()")
    db = nodes.on(nodes.server, db.name)
    db.sql(DISTRIBUTE)
    assert_protects(db)


DRAIN = "SELECT citus_drain_node('127.0.0.1', %(port)s, '{}')"
SPLIT = "SELECT isolate_tenant_to_new_shard('chunks', 2, shard_transfer_mode => 'block_writes')"


@pytest.mark.parametrize(
    "steps",
    [[SPLIT, DRAIN.format("block_writes")], [DRAIN.format("force_logical")]],
    ids=["blocking", "logical"],
)
def test_shards_move_to_a_new_worker_while_rows_and_permissions_change(nodes, spread, steps):
    done, written = threading.Event(), []

    def write():
        with spread.connect("app") as c:
            for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count(100)):
                with c.acting("ana"):
                    c.sql("INSERT INTO chunks VALUES (%s, 'wiki', 'd0', 'new')", number)
                    c.sql("UPDATE chunks SET body = 'changed' WHERE id = %s", number)
                    c.sql("INSERT INTO chunks VALUES (-%s::int, 'wiki', 'd0', 'new')", number)
                    c.sql("DELETE FROM chunks WHERE id = -%s::int", number)
                written.append(number)

    def revoke_and_read():
        with spread.connect("operator") as operator, spread.connect("app") as c:
            while not done.is_set():
                for call, expected in (
                    ("cc_revoke('collection:vault', 'user:bo')", []),
                    ("cc_allow('collection:vault', 'user:bo', 'viewer')", VAULT),
                ):
                    operator.sql(f"SELECT {call}")
                    with c.acting("bo"):
                        assert ids(c) == expected

    spare = nodes.servers[3]
    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(write), pool.submit(revoke_and_read)]
        try:
            spread.sql("SELECT citus_add_node('127.0.0.1', %s)", spare.port)
            for step in steps:
                spread.sql(step % {"port": nodes.workers[0].port})
        finally:
            done.set()
        for job in jobs:
            job.result()
    assert written and (seen(spread, "ana"), seen(spread, "bo")) == (WIKI + written, VAULT)
    assert (spread.value("SELECT count(*) FROM chunks WHERE body = 'new'"), seen_by_nobody(spread.owner)) == (
        0,
        [],
    )
    assert nodes.on(spare, spread.name).value("SELECT cc_export()") == spread.value("SELECT cc_export()")
    assert findings(spread) == set()


def test_a_shard_that_a_move_left_unforced_refuses_its_owner(nodes, spread):
    alter_a_shard(nodes, spread, "NO FORCE ROW LEVEL SECURITY")

    with fails("55000", "not forced"), spread.owner.acting("ana") as c:
        ids(c)
    with fails("55000", "not forced"), spread.owner.acting("ana") as c:
        copied_out(c)
    assert (seen(spread, "ana"), findings(spread)) == (WIKI, {"shard_altered"})
    spread.owner.sql("SELECT cc_enforce('chunks')")
    assert (seen_by_nobody(spread.owner), findings(spread)) == ([], set())


def test_a_standby_of_the_coordinator_reads_only_what_is_not_protected(nodes, spread):
    spread.sql("CREATE TABLE open AS SELECT 1 AS id; GRANT SELECT ON open TO PUBLIC")
    spread.sql("SELECT create_distributed_table('open', 'id')")
    with nodes.server.standby() as standby:
        db = nodes.on(standby, spread.name)
        with fails("0A000", "standby"):
            seen(db, "ana")
        assert (seen(db, "ana", "open"), seen(spread, "ana")) == ([1], WIKI)
