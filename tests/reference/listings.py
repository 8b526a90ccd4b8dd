"""Random documents for `cc_apply`. Each lists or removes one thing; `source.py` sends whole systems."""

from typing import Any

from reference.choices import POOLS, TAGS, USERS, Choices, addresses
from reference.model.world import PRUNED, SENSITIVITIES

KINDS = ["user", "group", "group", "collection", "collection", "document", "document", "document"]


def random_apply(c: Choices, tenant: str) -> dict[str, Any]:
    kind = c.choice(KINDS)
    id = c.name(tenant, kind)
    if c.chance(0.2):
        return {"document": {"removed": [{"reference": f"{kind}:{id}"}]}, "mirror": c.chance(0.7)}

    waiting = sorted(name for t, name in {*c.world.pruned, *c.world.refused} if t == tenant)
    if waiting and c.chance(0.4):
        kind, _, id = c.choice(waiting).partition(":")
    elif c.chance(0.12):
        id = c.choice(USERS) if kind == "user" else c.unused_name(tenant, kind)
    element: dict[str, Any] = {"id": id}
    if c.chance(0.07):
        element["refused"] = "the source would not say"
    else:
        fields = _fields(c, tenant, kind, id)
        element |= {name: value for field in c.some(fields, 2) for name, value in field.items()}
        element |= {"uid": c.choice(["first", "first", "second"])} if c.chance(0.4) else {}
        if kind == "document" and "collection" not in element:
            name = (tenant, f"document:{id}")
            known = c.world.resources.get(name) or c.world.pruned.get(name)
            element["collection"] = (
                known and (known.parent or "").partition(":")[2].removesuffix(PRUNED)
            ) or c.name(tenant, "collection")
    return {"document": {f"{kind}s": [element], "allow_uncovered": True}, "mirror": c.chance(0.85)}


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
            {"email": addresses(id)["email"]},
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
    return fields
