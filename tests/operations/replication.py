"""Runs the examples in docs/examples/scaling, and waits for subscribers."""

import itertools
from pathlib import Path

from harness import Database, wait_until

EXAMPLES = Path(__file__).parents[2] / "docs/examples/scaling"
PSQL = ("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1")

# Otherwise a subscription's first copy pauses for seconds between tables.
SETTINGS = {
    "wal_level": "logical",
    "wal_retrieve_retry_interval": "20ms",
    "max_logical_replication_workers": 6,
}

_marks = itertools.count()


def run_example(db: Database, script: str, role: str = "postgres", **variables: object) -> None:
    assignments = [f"--set={name}={value}" for name, value in variables.items()]
    db.run(*PSQL, *assignments, "--file", EXAMPLES / script, role=role)


def catch_up(publisher: Database, *subscribers: Database) -> None:
    """Commits a change that decides nothing, and waits for it to arrive."""
    mark = f"mark {next(_marks)}"
    publisher.sql("INSERT INTO cc.access_group (tenant, name) VALUES (0, %s)", mark)
    arrived = """
        SELECT FROM cc.access_group
        WHERE name = %s AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r'))
    """
    wait_until(lambda: all(db.sql(arrived, mark) for db in subscribers), "the subscribers to catch up")
