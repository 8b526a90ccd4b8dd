"""For each kind of write: its SQL, and what the model expects of it."""

import json
from dataclasses import dataclass, field

from reference.logins import trust_arguments
from reference.model.credentials import Credentials
from reference.model.directory import Refused, Unspecified, need
from reference.model.loader import CALLS, Loader
from reference.model.rows import Rows
from reference.model.world import Request, World
from reference.steps import Call, Delete, Insert, Lock, Sweep, Update, Write
from reference.tables import Table, call

NO_IDENTITY, DENIED = "28000", "42501"
READ_ONLY_ROW, HIDDEN_CONFLICT = "a row that may only be read", "a conflict with a hidden row"
# These are made in the tenant of the user whom this argument names.
ABOUT_A_USER = {
    "alter_user": "id",
    "add_alias": "user_id",
    "remove_alias": "user_id",
    "create_key": "user_id",
}


@dataclass
class Expectation:
    sql: str
    after: World
    # Why it must be refused, if it must.
    refusal: str = ""
    # The error that it must then be, where the rules name one.
    sqlstate: str = ""
    may_refuse: bool = False
    # Set if the rules do not say what it leaves behind.
    unspecified: bool = False
    # Why it must report an element as refused, if it must.
    closes: str = ""
    # The ids that it gives to new users.
    renewed: set[str] = field(default_factory=set)
    # The rows that it touches, and the number that had to be decided.
    touched: set[int] = field(default_factory=set)
    decisions: int = 1


def expect(world: World, tables: dict[str, Table], request: Request | None, action: Write) -> Expectation:
    if isinstance(action, Call):
        return _call(world, request, action)
    expected = _row_write(world, tables[action.table], Rows(world, request), action)
    return expected if request else Expectation(expected.sql, world, "no identity", NO_IDENTITY)


def _row_write(world: World, table: Table, may: Rows, action: Write) -> Expectation:
    """A write meets the rows that the user can read, and fails at one that they may not change."""
    name, after = table.name, world.snapshot()
    rows = world.rows[name]
    after.rows[name] = dict(rows)

    if isinstance(action, Sweep):
        sql = f"DELETE FROM {name}" if action.command == "DELETE" else f"UPDATE {name} SET body = 'swept'"
        touches = may.deletes if action.command == "DELETE" else may.updates
        met = may.visible(name)
        forbidden = {key for key in met if not touches(name, rows[key])}
        if action.careful:
            sql, met = f"{sql} WHERE id <> ALL (ARRAY{sorted(forbidden)}::int[])", met - forbidden
        sql += " RETURNING id" if action.returning else ""
        if met & forbidden:
            return Expectation(sql, world, READ_ONLY_ROW, DENIED, decisions=len(rows))
        return Expectation(sql, world, touched=met, decisions=len(rows))

    assert not isinstance(action, Call)
    key = action.key
    found = key in rows and may.selects(name, rows[key])
    if isinstance(action, Insert):
        sql = table.insert({key: action.row}) + (" ON CONFLICT DO NOTHING" if action.if_absent else "")
        if not may.inserts(name, action.row):
            return Expectation(sql, world, "the row")
        if key in rows and action.if_absent:
            return Expectation(sql, world) if found else Expectation(sql, world, HIDDEN_CONFLICT, DENIED)
        after.rows[name][key] = action.row
        is_free = key not in rows and not _is_referenced(world, name, key)
        return Expectation(sql, after, "" if is_free else "the key", touched={key})

    if isinstance(action, Delete):
        sql, touches = f"DELETE FROM {name} WHERE id = {key}", may.deletes
        after.rows[name].pop(key, None)
    elif isinstance(action, Lock):
        sql, touches = f"SELECT id FROM {name} WHERE id = {key} FOR {action.strength}", may.updates
    else:
        new = after.rows[name][key] = rows.get(key, dict.fromkeys(table.types)) | action.changes
        columns = [f"{c} = {v}" for c, v in table.stored(new).items() if c in action.changes or table.in_json]
        sql, touches = f"UPDATE {name} SET {', '.join(['body = id', *columns])} WHERE id = {key}", may.updates
    if not found:
        return Expectation(sql, world)
    if not touches(name, rows[key]):
        return Expectation(sql, world, READ_ONLY_ROW, DENIED)
    # A WHERE clause makes PostgreSQL apply the SELECT policy to the new row as well.
    if isinstance(action, Update) and not (may.changes(name, rows[key], new) and may.selects(name, new)):
        return Expectation(sql, world, "the new row")
    return Expectation(sql, after, touched={key})


def _is_referenced(world: World, parent: str, key: int) -> bool:
    """Inserting a key that dangling rows carry would expose them."""
    followers = (world.rows[name] for name, binding in world.bindings.items() if binding.parent == parent)
    return any(key in row.values() for rows in followers for row in rows.values())


def _call(world: World, request: Request | None, action: Call) -> Expectation:
    user = world.users.get(action.arguments.get(ABOUT_A_USER.get(action.function, ""), ""))
    tenant = user.tenant if user else action.tenant
    arguments = action.arguments | ({} if action.function == "create_tenant" else {"tenant": tenant})
    if "entries" in arguments:
        arguments["entries"] = json.dumps(arguments["entries"])
    if action.function == "trust_issuer":
        arguments = trust_arguments(tenant, **action.arguments)
    sql = f"SELECT {call(action.function, arguments)}"
    if action.function == "apply":
        sql = f"SELECT min(details->>'reason') FROM {call('apply', arguments)} WHERE action = 'refused'"
    expected = Expectation(sql, world.snapshot())
    manager = (Loader if action.by_loader else Credentials)(expected.after, request, tenant)
    try:
        need(not action.by_loader or action.function in CALLS, "more than a loader")
        getattr(manager, action.function)(**action.arguments)
        manager.finish()
    except Refused as refusal:
        expected.refusal = str(refusal)
    except Unspecified:
        expected.unspecified = True
    expected.may_refuse, expected.closes = manager.may_refuse, manager.closes
    expected.renewed = manager.new_users
    return expected
