"""The gates, for one user in one tenant."""

from reference.model.world import (
    BITS,
    DELETE,
    INGEST,
    LIST,
    MASKS,
    READ,
    ROLES,
    SENSITIVITIES,
    WRITE,
    Request,
    Resource,
    World,
    with_domains,
)

Path = list[tuple[str, Resource]]


class Standing:
    """What a request amounts to in a tenant. The world must not change while this is in use."""

    def __init__(self, world: World, request: Request | None, tenant: str) -> None:
        self.world, self.tenant = world, tenant
        user = world.users.get(request.user) if request else None
        role = world.role_in(request.user, tenant) if request else None
        self.inside = bool(
            request
            and user
            and role
            and user.enabled
            and (user.tenant, f"user:{request.user}") not in world.refused
            and world.accepts(request)
            and world.reaches(request, tenant)
        )
        self._granted: dict[tuple[str, int], bool] = {}
        if not (request and user and role and self.inside):
            self.admin = False
            return

        self.user = request.user
        self.verbs = MASKS["viewer" if world.is_read_only(request) else "owner"]
        self.admin = role in ("super_admin", "tenant_admin")
        self.brings = set(request.access_groups)
        if request.integration and request.external_user:
            synchronised = world.external.get((user.tenant, request.integration, request.external_user), ())
            self.brings |= {f"user-{request.external_user}", *(f"group-{name}" for name in synchronised)}

        names = {f"user:{request.user}", *(f"access_group:{group}" for group in self.brings)}
        admission = world.admissions.get((tenant, f"user:{request.user}"))
        self.guest = bool(admission and admission.guest)
        # A deny for the tenant holds for everyone who is inside it.
        denying = {"tenant"}
        if user.tenant == tenant or admission:
            names |= with_domains(user.names if user.tenant == tenant else user.names - user.local_names)
            names |= set() if self.guest else {"tenant"}
            denying |= with_domains(user.former_names)
        for group in (f"group:{id}" for id in (request.token.groups if request.token else ())):
            if (tenant, group) in world.names:
                (denying if (tenant, group) in world.refused else names).add(group)
        # A refused group gives no access, and lifts no deny.
        self.principals = world.containing(tenant, names, but_for_refused=True)
        self.denied_as = world.containing(tenant, names | denying)
        withheld = {name for t, name in world.withheld if t == tenant or name.startswith("user:")}
        self.shares_as = self.principals - withheld
        self.scopes = [world.names[tenant, p] for p in self.principals if p.startswith("scope:")]
        self.capabilities = set(world.built_in.get((tenant, role), ROLES[role])).union(
            *(world.names[tenant, p] for p in self.principals if p.startswith("role:"))
        )

    def permissions(self, reference: str) -> int:
        return sum(bit for bit in BITS if self.can(reference, bit))

    def can(self, reference: str, bit: int) -> bool:
        if not self.inside or (self.tenant, reference) not in self.world.resources:
            return False
        return self.capable(bit, reference.startswith("document:")) and self.granted(reference, bit)

    def capable(self, bit: int, on_document: bool) -> bool:
        if bit in (WRITE, DELETE):
            return "manage" in self.capabilities or (on_document and "ingest" in self.capabilities)
        return {READ: "search", INGEST: "ingest", LIST: "view"}.get(bit, "access") in self.capabilities

    def granted(self, reference: str, bit: int) -> bool:
        """The gates that depend on the resource."""
        if (reference, bit) not in self._granted:
            home, *linked = self.world.paths(self.tenant, reference)
            ways = [home, *linked] if bit in (READ, LIST) else [home]
            self._granted[reference, bit] = (
                bool(bit & self.verbs)
                and not (bit == INGEST and reference.startswith("document:"))
                and self.admitted(home, bit)
                and any(self.acl_allows(way, bit) and self.admitted(way, bit) for way in ways)
            )
        return self._granted[reference, bit]

    def admitted(self, path: Path, bit: int) -> bool:
        """The gates that no entry overrides."""
        return (
            all((self.tenant, name) not in self.world.refused for name, _ in path)
            and all(self.cleared(r.label, bit) and self.is_among(r.restricted_to, bit) for _, r in path)
            and self.brings_one({group for _, r in path for group in r.access_groups}, bit)
        )

    def is_among(self, only: frozenset[str] | None, bit: int) -> bool:
        return only is None or (self.admin and bit != READ) or bool(only & self.principals)

    def cleared(self, label: tuple[str, str] | None, bit: int) -> bool:
        if label is None or (self.admin and bit != READ):
            return True
        return any(covers(scope, label) for scope in self.scopes)

    def brings_one(self, groups: set[str], bit: int) -> bool:
        return bit != READ or not groups or bool(groups & self.brings)

    def acl_allows(self, path: Path, bit: int) -> bool:
        reference, itself = path[0]
        if self.admin or itself.owner == self.user:
            return True
        default = None
        for name, resource in path:
            verdicts = [
                entry.allow
                for entry in resource.entries
                if entry.mask & bit
                and entry.principal in (self.principals if entry.allow else self.denied_as)
                and self.world.in_force(entry.expires_at)
                and (entry.inheritable or name == reference)
            ]
            if resource.owner == self.user:
                verdicts.append(True)
            if verdicts:
                return all(verdicts)
            default = default or resource.default_access
            if not resource.inherits:
                break
        return default == "tenant" and "tenant" in self.principals and bool(bit & MASKS["viewer"])

    def feature(self, key: str) -> int:
        if self.admin:
            return 3
        levels = {
            p: level for (t, p, k), level in self.world.features.items() if (t, k) == (self.tenant, key)
        }
        of_groups = [level for p, level in levels.items() if p != "tenant" and p in self.principals]
        return max(of_groups, default=0 if self.guest else levels.get("tenant", 0))


def covers(scope: tuple[tuple[str, ...], str], label: tuple[str, str]) -> bool:
    compartments, ceiling = scope
    return label[0] in compartments and SENSITIVITIES.index(ceiling) >= SENSITIVITIES.index(label[1])
