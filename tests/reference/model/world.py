"""Everything that a decision can depend on. Values are immutable, so a snapshot is a shallow copy."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any

READ, WRITE, DELETE, INGEST, LIST, READ_PERMISSIONS, CHANGE_PERMISSIONS, TAKE_OWNERSHIP = BITS = [
    1 << n for n in range(8)
]
MASKS = {"viewer": 49, "editor": 59, "manager": 127, "owner": 255}
SENSITIVITIES = ["public", "internal", "confidential", "restricted"]
CAPABILITIES = ("view", "search", "ingest", "manage", "graph_edit", "access")
ROLES = {
    "tenant_user": (),
    "tenant_viewer": ("view", "search"),
    "tenant_admin": CAPABILITIES,
    "partner_admin": CAPABILITIES,
    "super_admin": CAPABILITIES,
}

# A tenant and a reference, such as ("default", "group:legal").
Name = tuple[str, str]
# The facts that a table binds, or its references to parent rows.
Row = dict[str, Any]


@dataclass(frozen=True)
class User:
    tenant: str
    role: str
    email: str | None = None
    subject: str | None = None
    enabled: bool = True


@dataclass(frozen=True)
class Entry:
    principal: str
    allow: bool
    mask: int
    inheritable: bool


@dataclass(frozen=True)
class Resource:
    parent: str | None
    owner: str | None = None
    default_access: str | None = None
    label: tuple[str, str] | None = None
    access_groups: tuple[str, ...] = ()
    inherits: bool = True
    entries: tuple[Entry, ...] = ()


@dataclass(frozen=True)
class Binding:
    kind: str | None = None
    graph: bool = False
    require_registered: bool = False
    select_needs: int = READ
    parent: str | None = None
    references: tuple[str, ...] = ()
    readers_insert: bool = False


@dataclass(frozen=True)
class Request:
    """Who is asking, and what they bring."""

    user: str
    access_groups: tuple[str, ...] = ()
    integration: str | None = None
    external_user: str | None = None


@dataclass
class World:
    partners: dict[str, str | None] = field(default_factory=lambda: {"default": None})
    users: dict[str, User] = field(default_factory=dict)
    # By kind: a unit's parent, a scope's compartments and ceiling, a role's capabilities; else None.
    names: dict[Name, Any] = field(default_factory=dict)
    built_in: dict[tuple[str, str], tuple[str, ...]] = field(default_factory=dict)
    memberships: set[tuple[str, str, str]] = field(default_factory=set)
    features: dict[tuple[str, str, str], int] = field(default_factory=dict)
    external: dict[tuple[str, str, str], tuple[str, ...]] = field(default_factory=dict)
    resources: dict[Name, Resource] = field(default_factory=dict)
    tombstones: set[Name] = field(default_factory=set)
    bindings: dict[str, Binding] = field(default_factory=dict)
    rows: dict[str, dict[int, Row]] = field(default_factory=dict)

    def snapshot(self) -> "World":
        return World(**{name: copy(value) for name, value in vars(self).items()})

    def upward(self, tenant: str, reference: str | None) -> Iterator[tuple[str, Resource]]:
        """A resource, then each collection above it."""
        while reference is not None:
            resource = self.resources[tenant, reference]
            yield reference, resource
            reference = resource.parent

    def is_within(self, tenant: str, reference: str, top: str) -> bool:
        return any(above == top for above, _ in self.upward(tenant, reference))

    def label(self, tenant: str, reference: str | None) -> tuple[str, str] | None:
        return next((r.label for _, r in self.upward(tenant, reference) if r.label), None)

    def access_groups(self, tenant: str, reference: str | None) -> set[str]:
        return {group for _, r in self.upward(tenant, reference) for group in r.access_groups}

    def containing(self, tenant: str, start: set[str]) -> set[str]:
        """These references, and every group, unit, scope and role that holds one, however indirectly."""
        found = set(start)
        while True:
            more = {outer for t, outer, inner in self.memberships if t == tenant and inner in found}
            more |= {self.names[tenant, name] for name in found if name.startswith("unit:")} - {None}
            if more <= found:
                return found
            found |= more

    def passes_wall(self, user_id: str, tenant: str | None) -> bool:
        user = self.users.get(user_id)
        if user is None or tenant not in self.partners:
            return False
        partner = self.partners[user.tenant]
        return (
            user.tenant == tenant
            or user.role == "super_admin"
            or (user.role == "partner_admin" and partner is not None and partner == self.partners[tenant])
        )
