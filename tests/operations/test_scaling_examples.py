"""The examples of docs/scaling.md that need no shards."""

import runpy
from contextlib import ExitStack

import pytest
from psycopg_pool import ConnectionPool

from harness import Cluster, Database, fails, wait_until
from operations.replication import EXAMPLES, run_example
from operations.world import World, ids_for

Servers = runpy.run_path(str(EXAMPLES / "standbys.py"))["Servers"]


@pytest.mark.newest_only
def test_reads_take_turns_on_the_standbys_that_have_every_revoke() -> None:
    with Cluster() as cluster, ExitStack() as stack:
        db = cluster.database()
        World.load(db)
        primary = db.server
        current, lagging = (stack.enter_context(primary.standby()) for _ in range(2))
        pools = [
            stack.enter_context(ConnectionPool(server.url(db.name, "app"), min_size=1))
            for server in (primary, current, lagging)
        ]
        servers = Servers(pools[0], pools[1:])

        def read() -> tuple[int, list[str]]:
            with servers.reading("bo") as connection:
                return connection.info.port, [
                    id for (id,) in connection.execute("SELECT id FROM chunks ORDER BY 1")
                ]

        assert [read(), read()] == [(current.port, ["open", "wiki"]), (lagging.port, ["open", "wiki"])]

        paused = stack.enter_context(Database(lagging, db.name))
        paused.sql("SELECT pg_wal_replay_pause()")
        wait_until(lambda: paused.value("SELECT pg_get_wal_replay_pause_state()") == "paused", "the pause")
        with servers.writing("boss") as connection:
            connection.execute("SELECT cc_revoke('collection:wiki', 'group:staff')")
        current.catch_up_with(primary)

        assert ids_for(paused, "bo") == ["open", "wiki"]
        assert [read(), read()] == [(current.port, ["open"]), (primary.port, ["open"])]


@pytest.fixture
def partitioned(db: Database) -> Database:
    run_example(db, "partitions.sql", role="owner")
    for user, tenant in (("ana", "acme"), ("bo", "globex"), ("cy", "default")):
        db.sql(
            "SELECT cc_create_user(%s, tenant => %s), cc_create_connection('open', tenant => %s)",
            user,
            tenant,
            tenant,
        )
        db.sql("SELECT cc_create_collection('closed', tenant => %s)", tenant)
        db.sql(
            """INSERT INTO chunks
               SELECT %s, n, CASE n %% 2 WHEN 0 THEN 'open' ELSE 'closed' END, '', ARRAY[n, 0, 0]
               FROM generate_series(1, 300) n""",
            tenant,
        )
    db.sql("ANALYZE chunks")
    return db


@pytest.mark.pgvector
def test_a_tenants_search_reads_only_its_partition(partitioned: Database) -> None:
    query = """
        SELECT tenant_id, id FROM chunks WHERE tenant_id = (SELECT tenant FROM cc_whoami())
        ORDER BY embedding <-> '[0,0,0]' LIMIT 2
    """

    with partitioned.acting("ana") as c:
        assert c.sql(query) == [("acme", 2), ("acme", 4)]
        scans = [line for line in c.plan(query, options="ANALYZE").splitlines() if " on chunks_" in line]

    executed = [line for line in scans if "never executed" not in line]
    assert executed
    assert all("chunks_acme" in line for line in executed)


@pytest.mark.pgvector
def test_the_tenant_wall_holds_without_the_filter_and_in_each_partition(partitioned: Database) -> None:
    with partitioned.acting("bo") as c:
        assert c.sql("SELECT tenant_id, count(*) FROM chunks GROUP BY 1") == [("globex", 150)]
        assert c.value("SELECT count(*) FROM chunks_globex") == 150
        assert c.sql("TABLE chunks_acme") == c.sql("TABLE chunks_others") == []
    with fails("42501"), partitioned.acting("bo") as c:
        c.sql("INSERT INTO chunks_acme VALUES ('acme', 0, 'open', '', '[0,0,0]')")
    assert partitioned.sql("SELECT * FROM cc_doctor() WHERE severity = 'error'") == []
