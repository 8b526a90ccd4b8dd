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
            and world.is_active(request.user)
            and world.accepts(request)
            and world.reaches(request, tenant)
        )
        self._granted: dict[tuple[str, int], bool] = {}
        if not (request and user and role and self.inside):
            self.admin = False
            return

        if user.tenant == tenant and not world.is_current(tenant, f"user:{request.user}", "role"):
            role = "tenant_viewer" if role == "tenant_admin" else role
        self.user = request.user
        self.verbs = MASKS["viewer" if world.is_read_only(request) else "owner"]
        self.admin = role in ("super_admin", "tenant_admin")
        self.brings = set(request.access_groups)
        # These count only in their integration, and below it.
        self.external: set[str] = set()
        self.integration = f"collection:{request.integration}" if user.tenant == tenant else None
        if request.integration and request.external_user:
            synchronised = world.external.get((user.tenant, request.integration, request.external_user), ())
            self.external = {f"user-{request.external_user}", *(f"group-{name}" for name in synchronised)}

        names = {f"user:{request.user}", *(f"access_group:{group}" for group in self.brings)}
        admission = world.admissions.get((tenant, f"user:{request.user}"))
        self.guest = bool(admission and admission.guest)
        # A deny for the tenant holds for everyone who is inside it.
        denying = {"tenant", *(f"access_group:{group}" for group in self.external)}
        if user.tenant == tenant or admission:
            known = with_domains(user.names if user.tenant == tenant else user.names - user.local_names)
            names |= known - world.shared_names(request.user)
            names |= set() if self.guest else {"tenant"}
            denying |= known | with_domains(user.former_names)
        claimed = request.token.groups if request.token else ()
        if claimed is None:
            denying |= {name for t, name in world.names if t == tenant and name.startswith("group:")}
        denying |= {part for path in claimed or () for part in _parts(path) if (tenant, part) in world.names}
        for group in (f"group:{id}" for id in claimed or ()):
            if (tenant, group) in world.names:
                (denying if (tenant, group) in world.refused else names).add(group)
        self.principals = world.containing(tenant, names, granting=True)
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
            home, *linked = self.world.current_paths(self.tenant, reference)
            ways = [home, *linked] if bit in (READ, LIST) else [home]
            self._granted[reference, bit] = (
                bool(bit & self.verbs)
                and not (bit == INGEST and reference.startswith("document:"))
                and self.admitted(home, bit)
                and not self.is_firmly_denied(home, bit)
                and any(
                    self.acl_allows(way, bit)
                    and self.admitted(way, bit)
                    and not self.is_firmly_denied(way, bit)
                    for way in ways
                )
            )
        return self._granted[reference, bit]

    def admitted(self, path: Path, bit: int) -> bool:
        """The gates that no entry overrides."""
        return (
            all((self.tenant, name) not in self.world.refused for name, _ in path)
            and all(self.cleared(r.label, bit) for _, r in path)
            and all(self.is_among(only, bit) for _, r in path for only in r.lists)
            and self.brings_one({group for _, r in path for group in r.access_groups}, bit, path)
        )

    def is_among(self, only: frozenset[str], bit: int) -> bool:
        return (self.admin and bit != READ) or bool(only & self.principals)

    def owns(self, reference: str, resource: Resource) -> bool:
        return resource.owner == self.user and self.world.is_current(self.tenant, reference, "owner")

    def is_firmly_denied(self, path: Path, bit: int) -> bool:
        return not (self.admin or self.owns(*path[0])) and any(
            entry.mask & bit
            and entry.principal in self.denied_as
            and self.world.is_firm(self.tenant, name, entry)
            for name, resource in path[1:]
            for entry in self.world.hands_down(resource, allow=False)
        )

    def cleared(self, label: tuple[str, str] | None, bit: int) -> bool:
        if label is None or (self.admin and bit != READ):
            return True
        return any(covers(scope, label) for scope in self.scopes)

    def brings_one(self, groups: set[str], bit: int, path: Path) -> bool:
        return bit != READ or not groups or bool(groups & self.brought_to(path))

    def brought_to(self, path: Path) -> set[str]:
        return self.brings | (self.external if any(name == self.integration for name, _ in path) else set())

    def acl_allows(self, path: Path, bit: int) -> bool:
        reference, itself = path[0]
        if self.admin or self.owns(reference, itself):
            return True
        default = None
        for depth, (name, resource) in enumerate(path):
            allowed = self.principals | {f"access_group:{group}" for group in self.brought_to(path[depth:])}
            verdicts = [
                entry.allow
                for entry in resource.entries
                if entry.mask & bit
                and entry.principal in (allowed if entry.allow else self.denied_as)
                and self.world.in_force(entry.expires_at)
                and (not entry.allow or self.world.grants(self.tenant, entry.writer))
                and (entry.inheritable or name == reference)
            ]
            if self.owns(name, resource):
                verdicts.append(True)
            if verdicts:
                return all(verdicts)
            if resource.default_access != "tenant" or self.world.is_current(
                self.tenant, name, "default_access"
            ):
                default = default or resource.default_access
            if not resource.inherits or self.world.awaits_listing(self.tenant, path):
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


def _parts(path: str) -> set[str]:
    """The groups that a path such as `/eng/web` may mean: each run of its parts."""
    parts = path.strip("/").split("/") if "/" in path else []
    runs = ["/".join(parts[start:end]) for end in range(len(parts) + 1) for start in range(end)]
    return {f"group:{slash}{run}" for run in runs for slash in ("", "/")}


def covers(scope: tuple[tuple[str, ...], str], label: tuple[str, str]) -> bool:
    compartments, ceiling = scope
    return label[0] in compartments and SENSITIVITIES.index(ceiling) >= SENSITIVITIES.index(label[1])
