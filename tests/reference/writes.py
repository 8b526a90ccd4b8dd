"""For each kind of write: its SQL, and what the model expects of it."""

import json
from dataclasses import dataclass, field

from reference.model.directory import Refused, Unspecified, need
from reference.model.loader import CALLS, Loader
from reference.model.mirror import Mirror
from reference.model.rows import Rows
from reference.model.world import Request, World
from reference.steps import Call, Delete, Insert, Sweep, Update, Write
from reference.tables import Table, call

# These are made in the tenant of the user whom this argument names.
ABOUT_A_USER = {"alter_user": "id", "add_alias": "user_id", "remove_alias": "user_id"}


@dataclass
class Expectation:
    sql: str
    after: World
    # Why it must be refused, if it must.
    refusal: str = ""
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
    name, may, after = action.table, Rows(world, request), world.snapshot()
    table, rows = tables[name], world.rows[name]
    after.rows[name] = dict(rows)

    if isinstance(action, Sweep):
        sql = f"DELETE FROM {name}" if action.command == "DELETE" else f"UPDATE {name} SET body = 'swept'"
        touches = may.deletes if action.command == "DELETE" else may.updates
        touched = {key for key, row in rows.items() if touches(name, row)}
        if action.returning:
            sql, touched = f"{sql} RETURNING id", {key for key in touched if may.selects(name, rows[key])}
        return Expectation(sql, world, touched=touched, decisions=len(rows))

    key = action.key
    if isinstance(action, Insert):
        after.rows[name][key] = action.row
        allowed = may.inserts(name, action.row) and key not in rows and not _is_referenced(world, name, key)
        return Expectation(
            table.insert({key: action.row}), after, "" if allowed else "the row", touched={key}
        )

    # A WHERE clause makes PostgreSQL apply the SELECT policy as well, to the old row and to the new.
    found = key in rows and may.selects(name, rows[key])
    if isinstance(action, Delete):
        sql = f"DELETE FROM {name} WHERE id = {key}"
        if not (found and may.deletes(name, rows[key])):
            return Expectation(sql, world)
        del after.rows[name][key]
        return Expectation(sql, after, touched={key})

    assert isinstance(action, Update)
    new = after.rows[name][key] = rows.get(key, dict.fromkeys(table.types)) | action.changes
    columns = [f"{c} = {v}" for c, v in table.stored(new).items() if c in action.changes or table.in_json]
    sql = f"UPDATE {name} SET {', '.join(['body = id', *columns])} WHERE id = {key}"
    if not (found and may.updates(name, rows[key])):
        return Expectation(sql, world)
    allowed = may.changes(name, rows[key], new) and may.selects(name, new)
    return Expectation(sql, after, "" if allowed else "the new row", touched={key})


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
    sql = f"SELECT {call(action.function, arguments)}"
    if action.function == "apply":
        sql = f"SELECT min(details->>'reason') FROM {call('apply', arguments)} WHERE action = 'refused'"
    expected = Expectation(sql, world.snapshot())
    manager = (Loader if action.by_loader else Mirror)(expected.after, request, action.tenant)
    try:
        need(not action.by_loader or action.function in CALLS, "more than a loader")
        getattr(manager, action.function)(**action.arguments)
    except Refused as refusal:
        expected.refusal = str(refusal)
    except Unspecified:
        expected.unspecified = True
    expected.may_refuse, expected.closes = manager.may_refuse, manager.closes
    expected.renewed = manager.new_users
    return expected
