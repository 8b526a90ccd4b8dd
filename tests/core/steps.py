"""Steps that the tests of this folder share."""

from typing import Any

from harness import Client, Database


def bodies(client: Client, table: str = "chunks") -> set[str]:
    return set(client.column(f"SELECT body FROM {table}"))


def seen(db: Database, user: str, table: str = "chunks", **arguments: Any) -> set[str]:
    """The bodies of the rows that a user reads."""
    with db.acting(user, **arguments) as c:
        return bodies(c, table)


def run_as(db: Database, user: str, query: str, *parameters: object) -> list[tuple[Any, ...]]:
    with db.acting(user) as c:
        return c.sql(query, *parameters)


def written(db: Database, user: str, query: str) -> int:
    """How many rows a user's statement touches."""
    with db.acting(user) as c:
        return c.affected(query)


def mask(db: Database, user: str, resource: str, tenant: str | None = None) -> int:
    with db.acting(user) as c:
        return int(c.value("SELECT cc_permissions(%s, tenant => %s)", resource, tenant))


def force_parallel(client: Client) -> None:
    """Makes workers, and not the leader, scan tables of any size."""
    client.sql("""
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
        SET max_parallel_workers_per_gather = 2; SET parallel_leader_participation = off
    """)
