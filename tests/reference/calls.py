"""Random management calls."""

from typing import Any

from reference.choices import COMMON_EMAIL, POOLS, TAGS, USERS, Choices, addresses
from reference.listings import random_apply
from reference.logins import ISSUER
from reference.model.directory import LEVELS
from reference.model.rows import KINDS
from reference.model.world import CAPABILITIES, PRUNED, ROLES, SENSITIVITIES
from reference.steps import Call

# How often a history makes each call.
WEIGHTS = {
    "allow": 10,
    "deny": 7,
    "revoke": 4,
    "set_acl": 2,
    "set_inheritance": 3,
    "set_default_access": 2,
    "take_ownership": 3,
    "move": 6,
    "drop": 6,
    "create_collection": 4,
    "create_document": 6,
    "add_member": 8,
    "remove_member": 4,
    "create_user": 2,
    "alter_user": 5,
    "create_group": 1,
    "create_unit": 1,
    "create_scope": 1,
    "alter_scope": 2,
    "create_role": 1,
    "alter_role": 2,
    "set_feature": 2,
    "sync_external_user": 1,
    "restrict": 3,
    "unrestrict": 3,
    "link": 4,
    "unlink": 2,
    "relabel": 3,
    "add_alias": 3,
    "remove_alias": 1,
    "admit": 3,
    "expel": 1,
    "release_id": 1,
    "apply": 24,
}
# The same for a history that has keys and tokens. Those that drop something are calls of cc_drop.
CREDENTIALS = {"create_key": 8, "drop_key": 3, "trust_issuer": 2, "drop_issuer": 0.5, "promote": 2}


def random_call(c: Choices, tenant: str, function: str, kind: str | None = None) -> Call:
    """`kind` is that of the world's sharing table."""
    if function == "apply":
        return Call(function, tenant, random_apply(c, tenant))
    if function in CREDENTIALS:
        return _credential(c, tenant, function)
    return Call(function, tenant, _content(c, tenant, function) or _directory(c, tenant, function, kind))


def _credential(c: Choices, tenant: str, function: str) -> Call:
    match function:
        case "create_key":
            c.key_names.append(f"key{len(c.key_names)}")
            service = c.chance(0.3)
            user = {} if service and c.chance(0.6) else {"user_id": c.user(tenant)}
            terms = {"service": service, "read_only": c.chance(0.25)} | c.expiry()
            return Call(function, tenant, {"name": c.key_names[-1]} | user | terms)
        case "drop_key":
            key = c.world.keys.get(name := c.key_name())
            return Call("drop", key.tenant if key else tenant, {"reference": f"key:{name}", "purge": False})
        case "trust_issuer":
            c.key_ids.append(f"id{len(c.key_ids)}")
            kept = [id for id in sorted(c.world.issuers.get(tenant, ())) if c.chance(0.6)]
            return Call(function, tenant, {"key_ids": [*kept[-2:], c.key_ids[-1]]})
        case "drop_issuer":
            return Call("drop", tenant, {"reference": f"issuer:{ISSUER}", "purge": False})
    role = c.choice(["super_admin", "partner_admin", "tenant_admin", "tenant_admin", "tenant_viewer"])
    return Call("alter_user", tenant, {"id": c.user(tenant), "role": role})


def _content(c: Choices, tenant: str, function: str) -> dict[str, Any] | None:
    resource = c.resource(tenant)
    match function:
        case "allow" if c.chance(0.25) and (held := _entries(c, tenant)):
            # Stating an allow again is where something can be left out.
            resource, principal = c.choice(held)
            return {"resource": resource, "principal": principal} | c.terms()
        case "allow" | "deny":
            return {"resource": resource, "principal": c.grantee(tenant)} | c.terms()
        case "revoke":
            resource, principal = c.choice([*_entries(c, tenant), (resource, c.principal(tenant))])
            return {
                "resource": resource,
                "principal": principal,
                "ace_type": c.choice([None, "allow", "deny"]),
            }
        case "set_acl":
            named = c.some((principal for r, principal in _entries(c, tenant) if r == resource), 3)
            named += [c.grantee(tenant) for _ in range(c.randint(0, 3))]
            return {"resource": resource, "entries": c.acl(named)}
        case "restrict":
            return {"resource": resource, "principals": [c.principal(tenant) for _ in range(c.randint(0, 5))]}
        case "unrestrict":
            restricted = [r for (t, r), v in c.world.resources.items() if t == tenant and v.restrictions]
            return {"resource": c.choice([*restricted, resource])}
        case "link" | "unlink":
            links = [
                (r, k) for (t, r), v in c.world.resources.items() if t == tenant for k in sorted(v.links)
            ]
            if function == "unlink" and links and c.chance(0.9):
                document, collection = (r.partition(":")[2].removesuffix(PRUNED) for r in c.choice(links))
                return {"document": document, "collection": collection}
            return {"document": c.name(tenant, "document"), "collection": c.name(tenant, "collection")}
        case "relabel":
            label = {"compartment": c.name(tenant, "compartment"), "sensitivity": c.choice(SENSITIVITIES)}
            marks: list[dict[str, Any]] = [
                label,
                {"sensitivity": label["sensitivity"]},
                {"access_groups": c.some(TAGS, 2)},
            ]
            return {"resource": resource} | c.choice([*marks, {"compartment": "", "access_groups": []}])
        case "set_inheritance":
            return {"resource": resource, "inherit_from_parent": c.chance(0.4)}
        case "set_default_access":
            access = c.choice(["tenant", "restricted", ""])
            return {"collection": c.name(tenant, "collection"), "default_access": access}
        case "take_ownership":
            return {"resource": resource, "new_owner": c.user(tenant)}
        case "move" if c.chance(0.2):
            return {"reference": c.reference(tenant, "unit"), "parent": c.name(tenant, "unit")}
        case "move":
            return {"reference": resource, "parent": c.name(tenant, "collection")}
        case "drop":
            kinds = ["document"] * 4 + ["collection", "group", "group", "unit", "user", "scope", "role"]
            return {"reference": c.reference(tenant, *kinds), "purge": c.chance(0.6)}
        case "create_collection":
            place = {"parent": c.name(tenant, "collection")} if c.chance(0.7) else {}
            default = {"default_access": c.choice([None, None, "tenant", "tenant", "restricted"])}
            return {"id": c.unused_name(tenant, "collection")} | place | default | _marks(c, tenant, 0.2)
        case "create_document":
            place = {"collection": c.name(tenant, "collection")}
            return {"id": c.unused_name(tenant, "document")} | place | _marks(c, tenant, 0.1)
    return None


def _entries(c: Choices, tenant: str) -> list[tuple[str, str]]:
    """The resource and the principal of each."""
    resources = c.world.resources.items()
    return [
        (r, e.principal.removesuffix(PRUNED)) for (t, r), v in resources if t == tenant for e in v.entries
    ]


def _marks(c: Choices, tenant: str, share: float) -> dict[str, Any]:
    marks: dict[str, Any] = {}
    if c.chance(0.3):
        marks["owner"] = c.user(tenant)
    if c.chance(share):
        marks |= {"compartment": c.name(tenant, "compartment"), "sensitivity": c.choice(SENSITIVITIES)}
    if c.chance(share * 0.7):
        marks["access_groups"] = c.some(TAGS, 2, least=1)
    return marks


def _directory(c: Choices, tenant: str, function: str, kind: str | None) -> dict[str, Any]:
    role = c.choice([*ROLES, *["tenant_viewer"] * 5])
    match function:
        case "create_user":
            user = c.choice([user for user in USERS if user not in c.world.users] or USERS)
            return {"id": user, "role": role} | dict(c.some(addresses(user).items(), 2))
        case "alter_user":
            user = c.user(tenant)
            changes = {"role": role, "enabled": c.chance(0.6)} | addresses(user)
            changes["email"] = c.choice([changes["email"], COMMON_EMAIL, COMMON_EMAIL, ""])
            return {"id": user} | dict(c.some(changes.items(), 2, least=1))
        case "add_alias":
            return {"user_id": c.user(tenant), "alias": c.alias(tenant)}
        case "remove_alias":
            names = [(id, n) for id, u in c.world.users.items() for n in sorted(u.aliases | u.former_names)]
            user, alias = c.choice([*names, (c.user(tenant), c.alias(tenant))])
            return {"user_id": user, "alias": alias, "lift_denies": c.chance(0.3)}
        case "admit":
            terms = {"role": role, "guest": c.chance(0.6)}
            return {"user_id": c.choice(USERS)} | dict(c.some(terms.items(), 2, least=c.choice([0, 2])))
        case "expel":
            admitted = [user.partition(":")[2] for t, user in c.world.admissions if t == tenant]
            return {"user_id": c.choice(admitted or USERS).removesuffix(PRUNED)}
        case "release_id":
            withheld = sorted(name for t, name in c.world.withheld if t == tenant)
            return {"reference": c.choice(withheld or [c.reference(tenant, "user", "group", "unit")])}
        case "create_group":
            return {"id": c.unused_name(tenant, "group")}
        case "create_unit":
            parent = c.name(tenant, "unit") if c.chance(0.7) else None
            return {"id": c.unused_name(tenant, "unit"), "parent": parent}
        case "create_scope" | "alter_scope":
            name = (c.name if function == "alter_scope" else c.unused_name)(tenant, "scope")
            compartments = c.some(POOLS["compartment"], 3, least=1)
            return {"name": name, "compartments": compartments, "max_sensitivity": c.choice(SENSITIVITIES)}
        case "create_role":
            return {"name": c.unused_name(tenant, "role"), "capabilities": c.some(CAPABILITIES, 6, least=2)}
        case "alter_role":
            name = c.choice([c.name(tenant, "role"), role])
            return {"name": name, "capabilities": c.some(CAPABILITIES, 6, least=3)}
        case "remove_member" | "add_member" if (function == "remove_member" or c.chance(0.15)) and (
            held := sorted(m for m in c.world.memberships if m[0] == tenant)
        ):
            _, container, member, _ = (name.removesuffix(PRUNED) for name in c.choice(held))
            return {"container": container, "member": member}
        case "add_member" | "remove_member":
            container = c.reference(tenant, "group", "group", "unit", "scope", "role")
            kind = container.partition(":")[0]
            member = c.reference(tenant, "user", "user", "user" if kind == "unit" else "group")
            if c.chance({"unit": 0.6, "group": 0.2}.get(kind, 0)):
                member = c.address(tenant)
            return {"container": container, "member": member} | (
                c.expiry() if function == "add_member" else {}
            )
        case "set_feature":
            key = c.choice([key for key in KINDS[kind] if "." in key] or ["workspace.other"])
            level = c.choice([*LEVELS, "write", "write"])
            return {"principal": c.reference(tenant, "group", "tenant"), "key": key, "level": level}
        case "sync_external_user":
            person = {"external_user": c.choice(["x1", "x2"]), "groups": c.some(["staff", "guests"], 2)}
            return {"integration": c.name(tenant, "collection")} | person
    raise ValueError(function)
