"""The ways to guard a table. Each is a login role with its own policy on the same table."""

import re
from dataclasses import dataclass
from typing import Any

import psycopg

Connection = psycopg.Connection[Any]


@dataclass(frozen=True)
class Contender:
    title: str
    role: str
    # `{}` is the column that names the document.
    policy: str = ""
    identify: str = "SELECT set_config('app.user', $1, true)"


_GRANTED = "SELECT document FROM rules.grants WHERE user_id = (SELECT current_setting('app.user')::bigint)"

NO_POLICY = Contender("No policy", "no_policy")
CLEARANCE = Contender("chunk_clearance", "clearance", identify="SELECT cc_act_as($1)")
FLAT_IN = Contender("Flat `IN`", "flat_in", f"{{}} IN ({_GRANTED})")
FLAT_ANY = Contender("Flat `= ANY`", "flat_any", f"{{}} = ANY (ARRAY({_GRANTED}))")
SQL_SET = Contender("SQL, as a set", "sql_set", "{} = ANY ((SELECT rules.readable())::bigint[])")
SQL_EACH = Contender(
    "SQL, by document",
    "sql_each",
    "EXISTS (SELECT FROM rules.document d"
    " WHERE d.id = {} AND rules.may_read(d.id, d.above, (SELECT rules.principals())))",
)
SIMPLEST = Contender("Simplest policy", "simplest", "{}::text <> '-' || current_setting('app.user')")

FACTS = [
    "document",
    "collection",
    "tenant",
    "compartment",
    "sensitivity",
    "access_groups",
    "access_control",
    "owner",
]

RIVALS = (FLAT_IN, FLAT_ANY, SQL_SET, SQL_EACH)
EVERYONE = (NO_POLICY, CLEARANCE, *RIVALS)


def create_roles(admin: Connection) -> None:
    existing = {name for (name,) in admin.execute("SELECT rolname FROM pg_roles")}
    for contender in (*EVERYONE, SIMPLEST):
        if contender.role not in existing:
            bypass = "BYPASSRLS" if contender is NO_POLICY else ""
            admin.execute(f"CREATE ROLE {contender.role} LOGIN {bypass} IN ROLE pg_read_all_data")
    for rival in RIVALS:
        admin.execute(f"ALTER ROLE {rival.role} SET hnsw.iterative_scan = strict_order")


def guard(admin: Connection, table: str, binding: str, rivals_column: str = "") -> None:
    """Protects a table afresh. `binding` is the arguments of `cc_protect`."""

    def policies() -> list[str]:
        named = "SELECT quote_ident(polname) FROM pg_policy WHERE polrelid = %s::regclass"
        return [name for (name,) in admin.execute(named, [table])]

    reason = "Each contender has its own policies."
    admin.execute("SELECT cc_accept_finding('protection_altered', %s, %s)", [f"public.{table}", reason])
    for policy in policies():
        admin.execute(f"DROP POLICY {policy} ON {table}")
    admin.execute(f"ALTER TABLE {table} DISABLE ROW LEVEL SECURITY")
    unbound = "".join(f", {fact} => ''" for fact in FACTS if not re.search(rf"\b{fact} =>", binding))
    admin.execute(f"SELECT cc_protect('{table}', {binding}{unbound})")
    for policy in policies():
        admin.execute(f"ALTER POLICY {policy} ON {table} TO {CLEARANCE.role}")
    for rival in RIVALS if rivals_column else ():
        add_policy(admin, table, rival, rivals_column)


def add_policy(admin: Connection, table: str, contender: Contender, column: str) -> None:
    role, rule = contender.role, contender.policy.format(column)
    admin.execute(f"DROP POLICY IF EXISTS {role} ON {table}")
    admin.execute(f"CREATE POLICY {role} ON {table} FOR SELECT TO {role} USING ({rule})")
