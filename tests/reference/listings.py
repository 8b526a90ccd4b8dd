"""Random documents for `cc_apply`. Each lists or removes one thing; `source.py` sends whole systems."""

from typing import Any

from reference.choices import POOLS, TAGS, USERS, Choices, addresses
from reference.model.world import HAND, PRUNED, SENSITIVITIES, SOURCES

KINDS = ["user", "group", "group", "collection", "collection", "document", "document", "document"]
LONG_AGO = "2020-01-01T00:00:00Z"
# The model has no writers for these.
BY_HAND_ONLY = {"email", "guest", "compartment", "access_groups"}


def random_apply(c: Choices, tenant: str) -> dict[str, Any]:
    kind = c.choice(KINDS)
    id = c.name(tenant, kind)
    if c.chance(0.2):
        removed = {"removed": [{"reference": f"{kind}:{id}"}]}
        return {"document": removed | _header(c, tenant, f"{kind}:{id}"), "mirror": c.chance(0.7)}

    waiting = sorted(name for t, name in {*c.world.pruned, *c.world.refused} if t == tenant)
    if waiting and c.chance(0.4):
        kind, _, id = c.choice(waiting).partition(":")
    elif c.chance(0.12):
        id = c.choice(USERS) if kind == "user" else c.unused_name(tenant, kind)
    element: dict[str, Any] = {"id": id}
    header = _header(c, tenant, f"{kind}:{id}")
    if c.chance(0.07):
        element["refused"] = "the source would not say"
    else:
        fields = [f for f in _fields(c, tenant, kind, id) if not (header and BY_HAND_ONLY & set(f))]
        element |= {name: value for field in c.some(fields, 2) for name, value in field.items()}
        element |= {"uid": c.choice(["first", "first", "second"])} if c.chance(0.4) and not header else {}
        if kind == "document" and "collection" not in element:
            name = (tenant, f"document:{id}")
            known = c.world.resources.get(name) or c.world.pruned.get(name)
            element["collection"] = (
                known and (known.parent or "").partition(":")[2].removesuffix(PRUNED)
            ) or c.name(tenant, "collection")
    return {"document": {f"{kind}s": [element], "allow_uncovered": True} | header, "mirror": c.chance(0.85)}


def _header(c: Choices, tenant: str, reference: str) -> dict[str, Any]:
    """As often as not, the writer is one who lists the thing already. A source may be past its time."""
    writers = [HAND, HAND, *SOURCES] if c.chance(0.55) else sorted(c.world.writers(tenant, reference))
    if (source := c.choice(writers)) == HAND:
        return {}
    return {"source": source, "as_of": LONG_AGO, "stale_after": "1 day" if c.chance(0.25) else "infinity"}


def _fields(c: Choices, tenant: str, kind: str, id: str) -> list[dict[str, Any]]:
    """Some of what an element may say."""

    def perhaps_awaited(reference: str) -> str:
        return (
            c.choice([f"user:{c.choice(USERS)}", f"group:{c.choice(POOLS['group'])}"])
            if c.chance(0.3)
            else reference
        )

    if kind == "user":
        return [
            {"role": c.choice(["tenant_viewer", "tenant_viewer", "tenant_admin", "no such role"])},
            {"email": c.choice([addresses(id)["email"]] * 2 + [f"other.{addresses(id)['email']}"])},
            {"aliases": [c.alias(tenant) for _ in range(c.randint(0, 1))]},
            {"guest": c.chance(0.4)},
            {"enabled": c.chance(0.8)},
        ]
    if kind == "group":
        drawn = [c.reference(tenant, "user", "user", "group") for _ in range(c.randint(0, 4))]
        names = dict.fromkeys([*map(perhaps_awaited, drawn), *c.some([c.address(tenant)], 1)])
        members = [{"member": name} | expiry if (expiry := c.expiry()) else name for name in names]
        return [{c.choice(["members", "add_members"]): members}]

    only = [perhaps_awaited(c.principal(tenant)) for _ in range(c.randint(0, 5))]
    label = {"compartment": c.name(tenant, "compartment"), "sensitivity": c.choice(SENSITIVITIES)}
    fields: list[dict[str, Any]] = [
        {"collection" if kind == "document" else "parent": c.name(tenant, "collection")},
        {"acl": c.acl(perhaps_awaited(c.grantee(tenant)) for _ in range(c.randint(0, 4)))},
        {"restricted_to": c.choice([only, None])},
        {"owner": c.choice(USERS)},
        c.choice([label, {"compartment": None}, {"access_groups": c.some(TAGS, 1)}]),
    ]
    if kind == "document":
        fields.append({"also_in": sorted({c.name(tenant, "collection") for _ in range(c.randint(0, 2))})})
    else:
        fields.append({"default_access": c.choice(["tenant", "tenant", "restricted", None])})
    return fields
