"""The six gates, for one user in one tenant."""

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
    World,
)


class Standing:
    """What a request amounts to in a tenant. The world must not change while this is in use."""

    def __init__(self, world: World, request: Request | None, tenant: str) -> None:
        self.world, self.tenant = world, tenant
        user = world.users.get(request.user) if request else None
        self.inside = bool(request and user and user.enabled and world.passes_wall(request.user, tenant))
        self._granted: dict[tuple[str, int], bool] = {}
        if not (request and user and self.inside):
            self.admin = False
            return

        self.user = request.user
        self.admin = user.role in ("super_admin", "tenant_admin")
        names = {f"user:{request.user}"}
        if user.tenant == tenant:
            names.add("tenant")
            names |= {f"email:{user.email.lower()}"} if user.email else set()
            names |= {f"subject:{user.subject}"} if user.subject else set()
        self.principals = world.containing(tenant, names)
        self.scopes = [world.names[tenant, p] for p in self.principals if p.startswith("scope:")]
        self.capabilities = set(world.built_in.get((tenant, user.role), ROLES[user.role])).union(
            *(world.names[tenant, p] for p in self.principals if p.startswith("role:"))
        )
        self.brings = set(request.access_groups)
        if request.integration and request.external_user:
            synchronised = world.external.get((user.tenant, request.integration, request.external_user), ())
            self.brings |= {f"user-{request.external_user}", *(f"group-{name}" for name in synchronised)}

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
        """Gates 4 to 6."""
        if (reference, bit) not in self._granted:
            self._granted[reference, bit] = (
                not (bit == INGEST and reference.startswith("document:"))
                and self.cleared(self.world.label(self.tenant, reference), bit)
                and self.brings_one(self.world.access_groups(self.tenant, reference), bit)
                and self.acl_allows(reference, bit)
            )
        return self._granted[reference, bit]

    def cleared(self, label: tuple[str, str] | None, bit: int) -> bool:
        if label is None or (self.admin and bit != READ):
            return True
        return any(covers(scope, label) for scope in self.scopes)

    def brings_one(self, groups: set[str], bit: int) -> bool:
        return bit != READ or not groups or bool(groups & self.brings)

    def acl_allows(self, reference: str, bit: int) -> bool:
        if self.admin or self.world.resources[self.tenant, reference].owner == self.user:
            return True
        default = None
        for name, resource in self.world.upward(self.tenant, reference):
            verdicts = [
                entry.allow
                for entry in resource.entries
                if entry.mask & bit
                and entry.principal in self.principals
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
        return max(of_groups, default=levels.get("tenant", 0))


def covers(scope: tuple[tuple[str, ...], str], label: tuple[str, str]) -> bool:
    compartments, ceiling = scope
    return label[0] in compartments and SENSITIVITIES.index(ceiling) >= SENSITIVITIES.index(label[1])
