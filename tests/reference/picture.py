"""All that the views show of a catalog, and the same of a model's world, as sets of facts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from harness import Client
from reference.model.decision import Standing
from reference.model.directory import LEVELS
from reference.model.world import BITS, INGEST, PRUNED, Request, Resource, World, canonical, end_of

Fact = tuple[Any, ...]

RESOURCES = "(SELECT *, resource_type || ':' || id AS reference FROM cc_resources) r"
YEAR = "coalesce(extract(year FROM expires_at AT TIME ZONE 'UTC')::int, 9999)"
VIEWS = {
    "user": "tenant, id, role, lower(email), subject, enabled FROM cc_users",
    "former name": "id, unnest(former_names) FROM cc_users",
    "alias": "user_id, alias FROM cc_aliases",
    "admission": "tenant, user_id, guest FROM cc_admissions",
    "group": "tenant, id FROM cc_groups",
    "unit": "tenant, id, parent FROM cc_units",
    "scope": "tenant, name, unnest(compartments), max_sensitivity FROM cc_scopes",
    "role": "tenant, name, unnest(capabilities) FROM cc_roles WHERE NOT built_in",
    "member": f"tenant, container, member, {YEAR} FROM cc_members",
    "feature": "tenant, principal, key, level FROM cc_features",
    "key": "tenant, name, user_id, service, read_only FROM cc_keys",
    "signing key": "tenant, unnest(key_ids) FROM cc_issuers",
    "resource": "tenant, reference, parent, default_access, inherit_from_parent, compartment, sensitivity"
    f" FROM {RESOURCES}",
    "owner": f"tenant, reference, owner FROM {RESOURCES} WHERE owner IS NOT NULL",
    "access group": f"tenant, reference, unnest(access_groups) FROM {RESOURCES}",
    "restriction": "tenant, resource, unnest(principals || 'is restricted'::text) FROM cc_restrictions",
    "link": "tenant, document, collection FROM cc_links",
    "entry": "tenant, reference, concat_ws(':', principal_type, principal_id), ace_type = 'allow',"
    f" inherit_to_children, 1 << n, max({YEAR})"
    f" FROM {RESOURCES}, cc_acl(reference, tenant), generate_series(0, 7) n"
    " WHERE inherited_from IS NULL AND permissions & (1 << n) <> 0 GROUP BY 1, 2, 3, 4, 5, 6, 7",
    "verbs": f"r.tenant, reference, u.id, cc_permissions(reference, u.id, r.tenant) FROM {RESOURCES},"
    " cc_users u WHERE u.tenant = r.tenant",
}
# The place of the principal in the facts that name one.
PRINCIPAL = {"member": 3, "restriction": 3, "entry": 3}


def of_server(operator: Client) -> set[Fact]:
    return {fact for name, sql in VIEWS.items() for fact in operator.sql(f"SELECT '{name}', {sql}")}


def differences(server: set[Fact], world: World) -> list[str]:
    def is_settled(fact: Fact) -> bool:
        """Whether someone absent is shown where they are named is left open."""
        if fact[0] == "owner":
            return world.passes_wall(fact[3], fact[1])
        if fact[0] not in PRINCIPAL:
            return True
        kind, _, id = (principal := fact[PRINCIPAL[fact[0]]]).partition(":")
        if kind == "user":
            return world.passes_wall(id, fact[1])
        return kind not in ("group", "unit") or (fact[1], principal) in world.names

    model = set(_facts(world))
    return sorted(
        f"only the {'model' if fact in model else 'server'} has {fact}"
        for fact in filter(is_settled, server ^ model)
    )


def _year(expires_at: str | None) -> int:
    return end_of(expires_at).utctimetuple().tm_year


def _facts(world: World) -> Iterator[Fact]:
    for id, user in world.users.items():
        yield (
            "user",
            user.tenant,
            id,
            user.role,
            (user.email and user.email.lower()) or None,
            user.subject,
            user.enabled,
        )
        yield from (("former name", id, name) for name in user.former_names)
        yield from (("alias", id, alias) for alias in user.aliases)
    for (tenant, reference), admission in world.admissions.items():
        if not reference.endswith(PRUNED):
            yield "admission", tenant, _id(reference), admission.guest
    for (tenant, reference), value in world.names.items():
        kind, _, id = reference.partition(":")
        if kind in ("group", "unit"):
            yield (kind, tenant, id) if kind == "group" else (kind, tenant, id, value and _id(value))
        elif kind == "scope":
            yield from ((kind, tenant, id, compartment, value[1]) for compartment in value[0])
        elif kind == "role":
            yield from ((kind, tenant, id, capability) for capability in value)
    for (tenant, container, member, _), end in world.memberships.items():
        if (tenant, container) in world.names and world.in_force(end):
            yield "member", tenant, container, member, _year(end)
    for (tenant, principal, key), level in world.features.items():
        if not principal.endswith(PRUNED):
            yield "feature", tenant, principal, key, LEVELS[level]
    yield from (("key", k.tenant, name, k.user, k.service, k.read_only) for name, k in world.keys.items())
    yield from (("signing key", tenant, id) for tenant, ids in world.issuers.items() for id in ids)

    standings = {id: Standing(world, Request(id), user.tenant) for id, user in world.users.items()}
    for (tenant, reference), r in world.resources.items():
        name = (tenant, reference)
        label = r.label or (None, None)
        yield "resource", *name, r.parent and _id(r.parent), r.default_access, r.inherits, *label
        yield from [("owner", *name, r.owner)] if r.owner else ()
        yield from (("access group", *name, group) for group in r.access_groups)
        yield from (("restriction", *name, p) for only in r.lists for p in (*only, "is restricted"))
        for link in r.links - {r.parent}:
            yield from (
                [("link", tenant, _id(reference), _id(link))] if (tenant, link) in world.resources else ()
            )
        ends: dict[Fact, int] = {}
        for e in sorted(r.entries, key=lambda e: end_of(e.expires_at)):
            for bit in BITS if world.in_force(e.expires_at) else ():
                if e.mask & bit and not (bit == INGEST and reference.startswith("document:")):
                    ends[canonical(e.principal), e.allow, e.inheritable, bit] = _year(e.expires_at)
        yield from (("entry", *name, *entry, year) for entry, year in ends.items())
        for id, who in standings.items():
            yield from [("verbs", *name, id, who.permissions(reference))] if who.tenant == tenant else ()


def _id(reference: str) -> str:
    return reference.partition(":")[2]


def essence(world: World) -> World:
    """Equal for two worlds that differ only in the order of their entries, or in how those are divided."""

    def plain(thing: Any) -> Any:
        if not isinstance(thing, Resource):
            return thing
        masks: dict[Fact, int] = defaultdict(int)
        for e in thing.entries:
            masks[e.principal, e.allow, e.inheritable, e.expires_at, e.writer] |= e.mask
        return vars(thing) | {"entries": masks}

    resources, pruned = ({name: plain(r) for name, r in s.items()} for s in (world.resources, world.pruned))
    return replace(world, resources=resources, pruned=pruned)
