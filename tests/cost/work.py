"""A tenant of any size, and a count of the work that a statement does."""

from typing import Any

from harness import Client
from support.steps import entry

WORK = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid) + pg_stat_get_xact_blocks_fetched(oid))::bigint
           + (SELECT coalesce(sum(pg_stat_get_xact_function_calls(oid)), 0)::bigint FROM pg_proc
              WHERE pronamespace = 'cc'::regnamespace)
    FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'i', 't') AND NOT relname ^@ 'generation'
"""

TABLES = """
    CREATE TABLE chunks (id text PRIMARY KEY, tenant_id text, collection_id text, document_id text);
    CREATE INDEX ON chunks (collection_id); CREATE INDEX ON chunks (document_id);
    CREATE INDEX ON chunks (tenant_id);
    SELECT cc_protect('chunks')
"""


def work(c: Client, statement: str, *parameters: object, user: str | None = None) -> int:
    """Tuples and pages read, and calls of the extension's functions. The statement is rolled back."""
    with c.transaction(rollback=True):
        c.sql("SET LOCAL track_functions = 'all'")
        if user:
            c.sql("SELECT cc_act_as(%s)", user)
        before = c.value(WORK)
        c.sql(statement, *parameters)
        done: int = c.value(WORK) - before
    return done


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
