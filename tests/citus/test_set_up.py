"""cc_set_up_citus, the order of protecting and distributing, and what is refused."""

import pytest

from citus.world import (
    ALL,
    CHUNKS,
    DISTRIBUTE,
    PEOPLE,
    PROTECT,
    VAULT,
    WIKI,
    a_shard,
    alter_a_shard,
    findings,
    ids,
    seen,
    seen_by_nobody,
)
from harness import fails
from support.ddl import accept


@pytest.mark.parametrize(
    "how", ["create_distributed_table('chunks', 'id')", "create_reference_table('chunks')"]
)
@pytest.mark.parametrize("first", ["protected", "distributed"])
def test_a_table_is_protected_before_or_after_it_is_distributed(db, first, how):
    db.owner.sql(CHUNKS)
    steps = [(db.owner, PROTECT), (db, f"SELECT {how}")]
    for client, statement in steps if first == "protected" else reversed(steps):
        client.sql(statement)
    assert (seen(db, "ana"), seen(db, "bo"), seen_by_nobody(db.app), seen_by_nobody(db.owner), ids(db)) == (
        WIKI,
        VAULT,
        [],
        [],
        ALL,
    )
    assert findings(db) == set()
    (fix,) = db.column("SELECT fix FROM cc_doctor() WHERE code = 'local_rows'")
    db.sql(fix)
    assert "local_rows" not in db.column("SELECT code FROM cc_doctor()")
    db.owner.sql("SELECT cc_unprotect('chunks')")
    assert ids(db.app) == ALL


def test_an_owner_distributes_a_protected_table_that_is_empty(db):
    db.owner.sql(f"CREATE TABLE chunks (id int, collection_id text); {PROTECT}")
    db.owner.sql("SELECT create_distributed_table('chunks', 'id')")
    db.sql("INSERT INTO chunks VALUES (1, 'vault'), (2, 'wiki')")
    assert (seen(db, "ana"), seen_by_nobody(db.owner), findings(db)) == ([2], [], set())


def test_an_owner_distributes_protected_rows_in_maintenance(db):
    db.owner.sql(f"{CHUNKS}; {PROTECT}")
    with fails("28000", "cc_begin_maintenance"):
        db.owner.sql(DISTRIBUTE)
    db.owner.sql("SELECT cc_begin_maintenance('distributing')")
    db.owner.sql(DISTRIBUTE)
    assert (ids(db.owner), seen(db, "ana")) == (ALL, WIKI)


def test_before_the_set_up_nothing_is_read_and_after_it_all_is_there(nodes):
    db = nodes.database(set_up=False)
    db.owner.sql(f"{PEOPLE}; {CHUNKS}; {PROTECT}")
    db.sql("SET citus.enable_unsafe_triggers = on")
    db.sql(DISTRIBUTE)
    with fails("55000", "cc_set_up_citus"):
        seen(db, "ana")
    with fails("55000", "cc_set_up_citus"):
        db.connect("app").sql("SELECT id FROM chunks WHERE id = 2")
    with fails("55000", "cc_set_up_citus"):
        db.owner.sql(PROTECT)
    with fails("42501", "superuser"):
        db.operator.sql("SELECT cc_set_up_citus()")
    with fails("0A000", "coordinator"):
        nodes.on(nodes.workers[0], db.name).sql("SELECT cc_set_up_citus()")
    for _ in range(2):
        db.sql("SELECT cc_set_up_citus()")
        assert (seen(db, "ana"), findings(db)) == (WIKI, set())


def test_a_policy_of_the_tables_own_widens_nothing(spread):
    spread.owner.sql("CREATE POLICY everyone ON chunks USING (true)")
    assert (seen(spread, "ana"), seen_by_nobody(spread.app)) == (WIKI, [])
    with fails("42501", "permissive on the shards"):
        spread.owner.sql("CREATE POLICY few ON chunks AS RESTRICTIVE USING (id < 10)")
    assert (seen(spread, "ana"), findings(spread)) == (WIKI, set())


def test_a_table_with_a_restrictive_policy_of_its_own_is_not_distributed(db):
    db.owner.sql(f"{CHUNKS}; {PROTECT}; CREATE POLICY few ON chunks AS RESTRICTIVE USING (id < 10)")
    with fails("42501", "permissive on the shards"):
        db.sql(DISTRIBUTE)
    assert seen(db, "ana") == WIKI[:4]
    accept(db, "policy_not_restrictive", "few ON public.chunks")
    db.sql(DISTRIBUTE)
    assert seen(db, "ana") == WIKI


def test_partitions_are_protected_as_they_come(db):
    db.owner.sql("CREATE TABLE chunks (id int, collection_id text) PARTITION BY RANGE (id)")
    db.owner.sql("CREATE TABLE low PARTITION OF chunks FOR VALUES FROM (0) TO (20)")
    db.owner.sql("SELECT create_distributed_table('chunks', 'id')")
    db.owner.sql(PROTECT)
    db.owner.sql("CREATE TABLE high PARTITION OF chunks FOR VALUES FROM (20) TO (99)")
    db.sql("INSERT INTO chunks SELECT n, (ARRAY['wiki', 'vault'])[n % 2 + 1] FROM generate_series(1, 40) n")
    assert (seen(db, "ana"), seen(db, "ana", "high"), findings(db)) == (WIKI, WIKI[9:], set())


def test_distributing_anew_keeps_the_rows_and_the_protection(spread):
    anew = "SELECT alter_distributed_table('chunks', shard_count => 6)"
    with fails("28000", "no identity"):
        spread.owner.sql(anew)
    for statement in (anew, "SELECT undistribute_table('chunks')"):
        spread.sql(statement)
        assert (ids(spread), seen(spread, "ana"), seen_by_nobody(spread.owner), findings(spread)) == (
            ALL,
            WIKI,
            [],
            set(),
        )


def test_ddl_cannot_open_a_table_or_a_shard(nodes, spread):
    worker, shard = a_shard(nodes, spread)
    for client, table in ((spread.owner, "chunks"), (worker.owner, shard)):
        client.sql("SET citus.enable_manual_changes_to_shards = on")
        with fails("42501", "protected table"):
            client.sql(f"ALTER TABLE {table} DISABLE ROW LEVEL SECURITY")
        with fails("42501", "protected table"):
            client.sql(f"DROP POLICY cc_select ON {table}")
        with fails("42501" if table == "chunks" else "55000", "protected table"):
            client.sql(f"TRUNCATE {table}")
    assert seen(spread, "ana") == WIKI


def test_the_doctor_finds_and_mends_an_altered_shard(nodes, spread):
    alter_a_shard(nodes, spread, "DISABLE ROW LEVEL SECURITY")
    spread.sql(spread.value("SELECT fix FROM cc_doctor() WHERE code = 'shard_altered'"))
    assert (seen(spread, "ana"), findings(spread)) == (WIKI, set())


@pytest.mark.parametrize("first", ["declared", "distributed"])
def test_a_source_of_permissions_stays_on_the_coordinator(db, first):
    db.owner.sql("CREATE TABLE people (id text PRIMARY KEY)")
    steps = ["SELECT cc_declare_users('people', 'id')", "SELECT create_distributed_table('people', 'id')"]
    allowed, refused = steps if first == "declared" else reversed(steps)
    db.owner.sql(allowed)
    with fails("0A000", "source of permissions"):
        db.owner.sql(refused)


@pytest.mark.parametrize("order", [1, -1])
def test_a_handwritten_policy_is_refused(db, order):
    policy = "CREATE POLICY mine ON chunks USING (cc_can_read(chunks))"
    allowed, refused = (DISTRIBUTE, policy)[::order]
    db.owner.sql(f"{CHUNKS}; {allowed}")
    with fails("0A000", "cannot call cc_can_read"):
        db.sql(refused)


def test_shards_on_the_coordinator_are_protected_too(nodes, db):
    db.sql("SELECT citus_set_node_property('127.0.0.1', %s, 'shouldhaveshards', true)", nodes.server.port)
    for statement in (CHUNKS, DISTRIBUTE, PROTECT):
        db.owner.sql(statement)
    assert nodes.server.port in db.column(
        "SELECT nodeport FROM citus_shards WHERE table_name = 'chunks'::regclass"
    )
    with db.acting("ana") as c:
        assert [n for n in ALL if c.sql("SELECT FROM chunks WHERE id = %s", n)] == ids(c) == WIKI
    db.operator.sql("SELECT cc_drop('collection:vault', purge => true)")
    assert (ids(db), seen_by_nobody(db.app), findings(db)) == (WIKI, [], set())
    assert db.value("SELECT count(*) FROM cc_protected_tables") == 1
