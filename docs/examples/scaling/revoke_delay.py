"""Measures how long after a revoke commits a standby and a subscriber stop returning the row.

Usage: pgrx-config/run python docs/examples/scaling/revoke_delay.py
"""

import statistics
import time
from pathlib import Path

from harness import Client, Cluster, Database
from throwaway import Settings

HERE = Path(__file__).parent
ROUNDS = 500
TABLE = """
    CREATE TABLE chunks (collection_id text);
    INSERT INTO chunks VALUES ('wiki');
    SELECT cc_protect('chunks');
"""


def poll_until(reader: Client, visible: bool) -> None:
    deadline = time.monotonic() + 60
    while reader.value("SELECT EXISTS (SELECT FROM chunks)") != visible:
        if time.monotonic() > deadline:
            raise TimeoutError("the change did not arrive in 60 s")


def delays(source: Database, copy: Database) -> list[float]:
    """Milliseconds from the return of each revoke's commit to the return of the first read that it denies."""
    found = []
    with copy.acting("ana") as reader:
        for _ in range(ROUNDS):
            source.operator.sql("SELECT cc_allow('collection:wiki', 'user:ana', 'viewer')")
            poll_until(reader, visible=True)
            source.operator.sql("SELECT cc_revoke('collection:wiki', 'user:ana')")
            committed = time.perf_counter()
            poll_until(reader, visible=False)
            found.append((time.perf_counter() - committed) * 1000)
    return found


def report(name: str, samples: list[float]) -> None:
    percentiles = statistics.quantiles(samples, n=100)
    print(f"| {name} | {percentiles[49]:.1f} | {percentiles[98]:.1f} | {max(samples):.1f} |")


def main() -> None:
    settings: Settings = {"fsync": True, "full_page_writes": True, "wal_retrieve_retry_interval": "100ms"}
    with Cluster(settings={**settings, "wal_level": "logical"}) as cluster:
        source = cluster.database()
        source.owner.sql(TABLE + "SELECT cc_create_user('ana'), cc_create_collection('wiki')")
        print("| Reader on | Median, ms | 99th percentile | Longest |\n| --- | ---: | ---: | ---: |")
        report("the primary", delays(source, source))

        with cluster.server.standby() as standby, Database(standby, source.name) as replica:
            report("a standby", delays(source, replica))

        with Cluster(settings=settings) as other:
            subscriber = other.database()
            subscriber.owner.sql(TABLE)
            psql = ("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1")
            source.run(*psql, "--file", HERE / "publish.sql")
            subscriber.run(
                *psql, "--set=name=copy", f"--set=publisher={source.url()}", "-f", HERE / "subscribe.sql"
            )
            report("a subscriber", delays(source, subscriber))


if __name__ == "__main__":
    main()
