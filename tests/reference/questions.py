"""Holds the functions that answer questions to the model that the rows are held to."""

from typing import Any

from reference.model.decision import Standing
from reference.model.world import BITS, INGEST, LIST, READ, Request, World, canonical
from reference.session import Session
from reference.steps import Ask, agree
from reference.tables import call, literal

PAGE = 7


def ask(session: Session, world: World, request: Request | None, action: Ask) -> int:
    """Returns the number of answers compared."""
    tenant, mask = action.tenant, action.mask
    if tenant not in world.partners or not (request or world.passes_wall(action.user, tenant)):
        return 0
    who = Standing(world, request or Request(action.user), tenant)
    about = {"tenant": tenant} if request else {"user_id": action.user, "tenant": tenant}
    rest = ", ".join(f"{name} => {literal(value)}" for name, value in about.items())
    granted = {r: who.permissions(r) for t, r in world.resources if t == tenant}
    asked = {r: granted.get(r, 0) for r in action.resources}
    each = f"FROM unnest({literal(action.resources)}) r"

    rows = session.run(f"SELECT r, cc_permissions(r, {rest}) {each}").fetchall()
    agree("cc_permissions", set(rows), set(asked.items()))
    can = session.values(f"SELECT r {each} WHERE cc_can(r, {mask}, {rest})")
    agree("cc_can", can, {r for r, bits in asked.items() if bits & mask == mask})
    readable = session.values(f"SELECT resource FROM {call('readable', about | {'as_filter': False})}")
    agree("cc_readable", readable, {r for r, bits in granted.items() if bits & READ})
    _filter(session, world, about, readable)
    answers = 2 * len(asked) + len(granted)

    shown = [r for r in action.resources if r in granted and (granted[r] or not request)]
    for resource in shown[:3]:
        verbs = mask & ~INGEST or READ
        explain = call("explain", {"resource": resource, "permissions": verbs} | about)
        (passed,) = session.values(f"SELECT bool_and(passed) FROM {explain}")
        agree("cc_explain", passed, granted[resource] & verbs == verbs)
        answers += 1
        if not request and session.role == "owner":
            answers += _who_can(session, world, tenant, resource, verbs)
            answers += _acl(session, world, tenant, resource)
        if resource.startswith("collection:") and granted[resource] & LIST:
            children = {
                r: b
                for r, b in granted.items()
                if resource in (world.resources[tenant, r].parent, *world.resources[tenant, r].links)
            }
            listing = {"collection": resource.partition(":")[2], "permissions": verbs} | about
            _list(session, listing, children, verbs)
            answers += len(children)
    return answers


def _filter(session: Session, world: World, about: dict[str, str], readable: set[str]) -> None:
    """As a filter, it leaves out each collection that holds a hidden document."""
    tenant = about["tenant"]
    hidden = [
        r for t, r in world.resources if t == tenant and r.startswith("document:") and r not in readable
    ]
    whole = readable - {name for r in hidden for path in world.paths(tenant, r) for name, _ in path}
    for table, rows in world.rows.items():
        for row in rows.values():
            document = (tenant, f"document:{row.get('document')}")
            is_hidden = document in world.tombstones or (
                document not in world.resources
                and (
                    world.bindings[table].require_registered
                    or (
                        row.get("document")
                        and (tenant, f"collection:{row.get('collection')}") in world.filled
                    )
                )
            )
            if is_hidden and row.get("tenant", "default") == tenant:
                whole.discard(f"collection:{row.get('collection')}")
    listed = session.values(f"SELECT resource FROM {call('readable', about)}")
    registered = {r for r in listed if (tenant, r) in world.resources or (tenant, r) in world.tombstones}
    if any(t == tenant and r.startswith("document:") for t, r in world.tombstones):
        # So it may one that held a document which has gone.
        whole -= {r for r in whole - registered if r.startswith("collection:")}
    agree("cc_readable as a filter", registered, whole)


def _who_can(session: Session, world: World, tenant: str, resource: str, mask: int) -> int:
    standings = {user: Standing(world, Request(user), tenant) for user in world.users}
    bits = [bit for bit in BITS if bit & mask]
    passing = {user for user, who in standings.items() if all(who.can(resource, bit) for bit in bits)}
    question = call("who_can", {"resource": resource, "permissions": mask, "tenant": tenant})
    agree("cc_who_can", session.values(f"SELECT user_id FROM {question}"), passing)
    return len(standings)


def _acl(session: Session, world: World, tenant: str, resource: str) -> int:
    """Bit by bit, since the rules do not say which entries are merged."""
    bits = [bit for bit in BITS if bit != INGEST]
    expected = set()
    path, is_inherited = list(world.upward(tenant, resource)), True
    for name, above in path:
        source = "" if name == resource else name.partition(":")[2]
        expected |= {
            (e.principal, e.allow, e.inheritable, source, bit)
            for e in above.entries
            for bit in bits
            if e.mask & bit and (e.inheritable or not source) and world.in_force(e.expires_at)
            if is_inherited or world.is_firm(tenant, name, e)
        }
        is_inherited &= above.inherits and not world.awaits_listing(tenant, path)
    question = call("acl", {"resource": resource, "tenant": tenant})
    rows = session.run(
        "SELECT concat_ws(':', principal_type, principal_id), ace_type = 'allow', inherit_to_children,"
        f" coalesce(inherited_from, ''), permissions FROM {question}"
    )
    listed = {(canonical(p), *rest, bit) for p, *rest, mask in rows for bit in bits if mask & bit}

    def applies(entry: tuple[Any, ...]) -> bool:
        """Whether an entry for someone absent is shown is left open."""
        kind, _, id = entry[0].partition(":")
        if kind == "user":
            return world.passes_wall(id, tenant)
        return kind not in ("group", "unit") or (tenant, entry[0]) in world.names

    agree("cc_acl", set(filter(applies, listed)), set(filter(applies, expected)))
    return len(expected)


def _list(session: Session, arguments: dict[str, object], children: dict[str, int], mask: int) -> None:
    expected = {(r, bits) for r, bits in children.items() if bits & mask == mask}
    size = max(PAGE, len(expected) // 3)
    listed: list[tuple[str, int]] = []
    while len(listed) <= len(expected):
        question = call("list", arguments | {"page_size": size, "after": listed[-1][0] if listed else None})
        page = session.run(f"SELECT resource, granted, total, visible_count FROM {question}").fetchall()
        for row in page:
            agree("cc_list's total and visible_count", row[2:], (len(children), len(expected)))
        listed += [row[:2] for row in page]
        if len(page) < size:
            break
    agree("cc_list", sorted(listed), sorted(expected))
