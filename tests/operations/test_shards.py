"""The sharded example of docs/scaling.md: two shards behind postgres_fdw, subscribed to the permissions."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pytest

from harness import Client, Cluster, Database, fails
from operations.replication import SETTINGS, catch_up, run_example
from throwaway import HOST

pytestmark = [pytest.mark.pgvector, pytest.mark.postgres_fdw]

PASSWORD = "only for this test"
NEAREST = "SELECT id FROM nearest('[0,0,0]', 5)"


@dataclass
class Fleet:
    coordinator: Database
    shards: list[Database]

    @contextmanager
    def acting(self, user: str) -> Iterator[Client]:
        """Rolled back, so that the tests can share the rows."""
        with self.coordinator.app.transaction(rollback=True) as c:
            c.sql("SELECT act_everywhere_as(%s)", user)
            yield c

    def change(self, query: str) -> None:
        self.coordinator.operator.sql(query)
        catch_up(self.coordinator, *self.shards)


def require_password(shard: Database) -> None:
    """postgres_fdw lets only superusers connect without one."""
    shard.sql(f"ALTER ROLE app PASSWORD '{PASSWORD}'")
    rules = shard.server.data / "pg_hba.conf"
    rules.write_text(f"host all app {HOST}/32 scram-sha-256\n{rules.read_text()}")
    shard.sql("SELECT pg_reload_conf()")


@pytest.fixture(scope="module")
def fleet() -> Iterator[Fleet]:
    """Chunks 1 to 2000, in order of distance. ana reads every hundredth, and bo the rest."""
    with ExitStack() as stack:
        coordinator, *shards = (stack.enter_context(Cluster(settings=SETTINGS)).database() for _ in range(3))
        coordinator.operator.sql("""
            SELECT cc_create_user('ana'), cc_create_user('bo'), cc_create_user('cy');
            SELECT cc_create_collection('rare', owner => 'ana');
            SELECT cc_create_collection('common', owner => 'bo');
            SELECT cc_alter_role('tenant_viewer', '{view, search, ingest}');
        """)
        run_example(coordinator, "publish.sql")
        addresses: dict[str, object] = {}
        for n, shard in enumerate(shards):
            require_password(shard)
            run_example(shard, "subscribe.sql", name=f"shard_{n}", publisher=coordinator.url())
            run_example(shard, "shard.sql")
            addresses |= {f"host{n}": HOST, f"port{n}": shard.server.port, f"database{n}": shard.name}
        run_example(coordinator, "coordinator.sql", password=PASSWORD, **addresses)

        for user, collection, remainder in (("ana", "rare", "= 0"), ("bo", "common", "> 0")):
            with coordinator.app.transaction() as c:
                c.sql("SELECT act_everywhere_as(%s)", user)
                c.sql(f"""INSERT INTO chunks SELECT n, '{collection}', '', ARRAY[n, 0, 0]
                          FROM generate_series(1, 2000) n WHERE n % 100 {remainder}""")
        yield Fleet(coordinator, shards)


def test_each_user_gets_their_own_nearest_rows_from_both_shards(fleet: Fleet) -> None:
    assert all(shard.value("SELECT count(DISTINCT collection_id) FROM chunks") == 2 for shard in fleet.shards)

    with fleet.acting("ana") as c:
        assert c.column(NEAREST) == [100, 200, 300, 400, 500]
        assert c.value("SELECT count(*) FROM chunks") == 20
    with fleet.acting("bo") as c:
        assert c.column(NEAREST) == [1, 2, 3, 4, 5]


def test_the_shards_sort_and_limit(fleet: Fleet) -> None:
    with fleet.acting("ana") as c:
        plan = c.plan(NEAREST, options="VERBOSE")

    remote = [line for line in plan.splitlines() if "Remote SQL" in line]
    assert len(remote) == 2
    assert all("ORDER BY" in line and "LIMIT" in line for line in remote)


def test_the_shards_forget_the_identity_with_the_transaction(fleet: Fleet) -> None:
    with fleet.coordinator.app.transaction() as c:
        c.sql("SELECT act_everywhere_as('ana')")
        assert c.column(NEAREST)

    for table in ("chunks", "chunks_0"):
        with fails("28000"):
            c.sql(f"TABLE {table}")


def test_the_shards_refuse_a_second_identity(fleet: Fleet) -> None:
    with fails("42501", "already has an identity"), fleet.acting("ana") as c:
        c.sql("INSERT INTO identity_0 VALUES ('bo')")


def test_the_shards_decide_writes(fleet: Fleet) -> None:
    with fleet.acting("ana") as c:
        assert c.affected("DELETE FROM chunks WHERE id <= 300") == 3
    with fails("42501"), fleet.acting("ana") as c:
        c.sql("INSERT INTO chunks VALUES (0, 'common', '', '[0,0,0]')")


def test_a_grant_and_its_revoke_reach_every_shard(fleet: Fleet) -> None:
    fleet.change("SELECT cc_allow('collection:rare', 'user:cy', 'viewer')")
    with fleet.acting("cy") as c:
        assert c.value("SELECT count(*) FROM chunks") == 20

    fleet.change("SELECT cc_revoke('collection:rare', 'user:cy')")
    with fleet.acting("cy") as c:
        assert c.value("SELECT count(*) FROM chunks") == 0
