"""Short ways to ask what tests ask most."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from psycopg.sql import SQL, Composed, Identifier

from harness import Client, Database

Change = tuple[str, str]


def ids(client: Client, table: str = "chunks") -> list[Any]:
    return client.column(f"SELECT id FROM {table} ORDER BY id")


def seen(db: Database, user: str, table: str = "chunks", **request: Any) -> list[Any]:
    """The ids of the rows that a user reads."""
    with db.acting(user, **request) as c:
        return ids(c, table)


def run(db: Database, user: str, query: str, *parameters: object, **request: Any) -> int:
    """Commits one statement as a user, and returns how many rows it touched."""
    with db.acting(user, **request) as c:
        return c.affected(query, *parameters)


def ask(db: Database, user: str, query: str, *parameters: object, **request: Any) -> list[Any]:
    """The one column of a query that a user runs."""
    with db.acting(user, **request) as c:
        return c.column(query, *parameters)


@contextmanager
def logged_in(
    client: Client, key: str, isolation: str | None = None, **arguments: object
) -> Iterator[Client]:
    """A transaction that begins with `cc_login(key, name => value, …)`."""
    named = Composed([SQL(", {} => %s").format(Identifier(name)) for name in arguments])
    with client.transaction(isolation):
        client.sql(SQL("SELECT cc_login(%s{})").format(named), key, *arguments.values())
        yield client


def apply(
    db: Database, document: object, *, dry_run: bool = False, prune: bool = False, force: bool = False
) -> list[Change]:
    """Each change that `cc_apply` reports, as its action and the id that it concerns."""
    query = "SELECT action, resource_id FROM cc_apply(%s, %s, %s, force => %s)"
    return sorted(db.operator.sql(query, document, dry_run, prune, force))


def export(db: Database, tenant: str | None = None) -> dict[str, Any]:
    document: dict[str, Any] = db.operator.value("SELECT cc_export(%s)", tenant)
    return document


def entry(principal: str, permissions: object, ace_type: str = "allow", **more: object) -> dict[str, object]:
    """An ACL entry as JSON, for a principal such as `user:ana` or `tenant`."""
    kind, _, name = principal.partition(":")
    named = {"principal_id": name} if name else {}
    return {"principal_type": kind, **named, "ace_type": ace_type, "permissions": permissions, **more}


def bodies(client: Client, table: str = "chunks") -> set[str]:
    return set(client.column(f"SELECT body FROM {table}"))


def bodies_seen(db: Database, user: str, table: str = "chunks", **arguments: Any) -> set[str]:
    """The bodies of the rows that a user reads."""
    with db.acting(user, **arguments) as c:
        return bodies(c, table)


def run_as(db: Database, user: str, query: str, *parameters: object) -> list[tuple[Any, ...]]:
    with db.acting(user) as c:
        return c.sql(query, *parameters)


def mask(db: Database, user: str, resource: str, tenant: str | None = None) -> int:
    with db.acting(user) as c:
        return int(c.value("SELECT cc_permissions(%s, tenant => %s)", resource, tenant))


def force_parallel(client: Client) -> None:
    """Makes workers, and not the leader, scan tables of any size."""
    client.sql("""
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
        SET max_parallel_workers_per_gather = 2; SET parallel_leader_participation = off
    """)


def reads(db: Database, user: str, **request: Any) -> str:
    """The documents of `drive` that a user reads, once scans, index paths and questions agree."""
    here = "tenant => 'default'"
    with db.acting(user, **request) as c:
        c.sql("SET LOCAL enable_indexscan = off; SET LOCAL enable_bitmapscan = off")
        found = ids(c)
        c.sql("SET LOCAL enable_bitmapscan = on; SET LOCAL enable_seqscan = off")
        assert ids(c) == found
        readable = f"SELECT resource_id FROM cc_readable({here}) WHERE resource_type = 'document' ORDER BY 1"
        assert c.column(readable) == found
        for document in ids(db):
            assert c.value(f"SELECT cc_can(%s, 'read', {here})", f"document:{document}") == (
                document in found
            )
        for document in found:
            assert c.value(
                f"SELECT bool_and(passed) FROM cc_explain(%s, 'read', {here})", f"document:{document}"
            )
    return " ".join(found)


def mirror(db: Database, document: object, *, prune: bool = False) -> dict[str, str]:
    """Mirrors a document, and returns the reason for each JSON path that was refused."""
    query = """
        SELECT details ->> 'path', details ->> 'reason' FROM cc_apply(%s, prune => %s, mirror => true)
        WHERE action = 'refused'
    """
    return dict(db.operator.sql(query, document, prune))


def refusing_gates(db: Database, user: str, resource: str, verb: str = "read") -> list[str]:
    return db.operator.column(
        "SELECT gate FROM cc_explain(%s, %s, %s) WHERE NOT passed", resource, verb, user
    )


def logged(db: Database, action: str) -> list[tuple[Any, ...]]:
    """The resource id and the details of each audit entry with this action."""
    return db.operator.sql(
        "SELECT resource_id, details FROM cc_audit_log WHERE action = %s ORDER BY id", action
    )


def assert_export_round_trips(db: Database, fresh: Database) -> None:
    exported = export(db)
    assert apply(db, exported, prune=True) == []
    apply(fresh, exported)
    assert export(fresh) == export(db) == exported
