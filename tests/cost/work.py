"""A tenant of any size, and a count of the work that a statement does."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import Client
from support.steps import entry

# Tuples and pages read, those of PostgreSQL's catalogs too, and calls of functions, native ones too.
WORK = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid) + pg_stat_get_xact_blocks_fetched(oid))::bigint
           + (SELECT coalesce(sum(pg_stat_get_xact_function_calls(oid)), 0)::bigint FROM pg_proc
              WHERE oid >= 16384)
    FROM pg_class WHERE relkind IN ('r', 'i', 't') AND NOT relname ^@ 'generation'
"""

TABLES = """
    CREATE TABLE chunks (id text PRIMARY KEY, tenant_id text, collection_id text, document_id text);
    CREATE INDEX ON chunks (collection_id); CREATE INDEX ON chunks (document_id);
    CREATE INDEX ON chunks (tenant_id);
    SELECT cc_protect('chunks')
"""


@dataclass(frozen=True)
class Cost:
    # WORK, and the kilobytes that were copied: see copies.c.
    work: int
    # How far the backend's own memory rose at its peak.
    megabytes: float


def cost(c: Client, statement: str, *parameters: object, user: str | None = None, first: str = "") -> Cost:
    """What a statement costs, in a transaction that runs `first` and is rolled back."""
    process = Path("/proc", str(c.pid))

    copies = Path(c.value("SHOW tests.copies"), str(c.pid))

    def count() -> int:
        read_and_called: int = c.value(WORK)
        return read_and_called + int.from_bytes(copies.read_bytes(), sys.byteorder) // 1024

    def megabytes(field: str) -> float:
        sizes = dict(re.findall(r"(\w+):\s+(\d+) kB", (process / "status").read_text()))
        return (int(sizes[field]) - int(sizes["RssShmem"]) - int(sizes["RssFile"])) / 1024

    with c.transaction(rollback=True):
        c.sql(f"SET LOCAL track_functions = 'all'; {first}")
        if user:
            c.sql("SELECT cc_act_as(%s)", user)
        # Counting is work too, and more the first time.
        _, earlier, before = (count() for _ in range(3))
        # This sets the peak to the present size.
        (process / "clear_refs").write_text("5")
        size = megabytes("VmRSS")
        c.sql(statement, *parameters)
        peak = megabytes("VmHWM")
        return Cost(count() - before - (before - earlier), peak - size)


def work(c: Client, statement: str, *parameters: object, user: str | None = None) -> int:
    return cost(c, statement, *parameters, user=user).work


def manifest(t: str, size: int) -> dict[str, Any]:
    """`size` of each thing. The first few of each are the same at any size, and nothing later names them."""

    def each(prefix: str, fields: Any) -> list[dict[str, Any]]:
        return [{"id": f"{t}-{prefix}{n}", **fields(n)} for n in range(size)]

    def user(n: int) -> str:
        return f"user:{t}-u{n}"

    def document(n: int) -> dict[str, Any]:
        return {
            "collection": f"{t}-c{n}",
            "owner": f"{t}-u{n}",
            "acl": [
                entry(user(n), "viewer", expires_at="2999-01-01"),
                entry(f"group:{t}-g{n}", "write", "deny"),
            ],
            "also_in": [f"{t}-c{n ^ 1}"],
            "restricted_to": [user(n)],
            "display_name": "A document",
            "access_groups": [f"{letter}{n}" for letter in "abcd" if n > 5],
        }

    return {
        "tenant": t,
        "tenants": [{"id": t}],
        "users": [
            {"id": f"{t}-admin", "role": "tenant_admin"},
            *each("u", lambda n: {"email": f"{t}{n}@example.org", "aliases": [f"alias:{t}{n}"]}),
        ],
        "groups": each(
            "g",
            lambda n: {
                "members": [user(n), f"email:x{n}@{t}"],
                "features": {f"f{n + f}": "read" for f in range(4)},
            },
        ),
        "units": each("n", lambda n: {"members": [user(n)], "parent": f"{t}-n{n - 1}" if n % 2 else None}),
        "compartments": each("k", lambda n: {}),
        "scopes": each(
            "s",
            lambda n: {"compartments": [f"{t}-k{n}"], "max_sensitivity": "internal", "members": [user(n)]},
        ),
        "roles": each("r", lambda n: {"capabilities": ["ingest", "manage", "access"], "members": [user(n)]}),
        "collections": each(
            "c",
            lambda n: {"parent": f"{t}-c{n - 1}" if n % 2 else None, "acl": [entry(user(n), "owner")]},
        ),
        "documents": each("d", document),
        "external_users": each("x", lambda n: {"integration": f"{t}-c{n}", "groups": [f"a{n}"]}),
    }


def grow(c: Client, t: str, size: int) -> None:
    c.sql("SELECT count(*) FROM cc_apply(%s)", manifest(t, size))
    c.sql(f"""
        SELECT count(cc_create_key('{t}-key' || n, '{t}-u' || n)) FROM generate_series(0, {size - 1}) n
        WHERE n >= (SELECT count(*) FROM cc_keys WHERE tenant = '{t}');
        INSERT INTO chunks SELECT '{t}' || n, '{t}', '{t}-c' || n, '{t}-d' || n
        FROM generate_series(0, {size - 1}) n ON CONFLICT DO NOTHING;
        ANALYZE chunks
    """)
