"""Everything that a decision can depend on. Values are immutable, so a snapshot is a shallow copy."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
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
ABOVE_TENANTS = ("super_admin", "partner_admin")
# The kinds of name that match whoever has them, and so need not exist.
ADDRESSES = ("email", "subject", "alias", "domain")
# Ends each mention of something that is pruned. Such a mention matches nothing, and waits for its return.
PRUNED = " (pruned)"
# The writer of whatever a call states, or a document that names no source. Any other writer is a source.
HAND = "hand"
SOURCES = ("hr", "wiki")
# But for this one, whose rules deny and never grant. Anyone may replace them.
DOUBT = "doubt"

# A tenant and a reference, such as ("default", "group:legal").
Name = tuple[str, str]
# The facts that a table binds, or its references to parent rows.
Row = dict[str, Any]


def canonical(reference: str) -> str:
    return reference.lower() if reference.startswith(("email:", "domain:")) else reference


def with_domains(names: Iterable[str]) -> set[str]:
    return {*names, *(f"domain:{name.rpartition('@')[2]}" for name in names if name.startswith("email:"))}


def end_of(expires_at: str | None) -> datetime:
    return datetime.fromisoformat(expires_at) if expires_at else datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class User:
    tenant: str
    role: str
    email: str | None = None
    subject: str | None = None
    enabled: bool = True
    aliases: frozenset[str] = frozenset()
    # The names that an admin gave, which count only at home.
    local_names: frozenset[str] = frozenset()
    # The names that they lost while a deny reached them by it. These deny, and give nothing.
    former_names: frozenset[str] = frozenset()

    @property
    def names(self) -> frozenset[str]:
        own = {"email": self.email, "subject": self.subject}
        return self.aliases | {canonical(f"{kind}:{name}") for kind, name in own.items() if name}


@dataclass(frozen=True)
class Admission:
    role: str
    guest: bool


@dataclass(frozen=True)
class Entry:
    principal: str
    allow: bool
    mask: int
    inheritable: bool
    expires_at: str | None = None
    writer: str = HAND


@dataclass(frozen=True)
class Resource:
    parent: str | None
    owner: str | None = None
    default_access: str | None = None
    label: tuple[str, str] | None = None
    access_groups: tuple[str, ...] = ()
    inherits: bool = True
    entries: tuple[Entry, ...] = ()
    # Each writer's list. All must pass.
    restrictions: frozenset[tuple[str, frozenset[str]]] = frozenset()
    links: frozenset[str] = frozenset()

    @property
    def lists(self) -> list[frozenset[str]]:
        return [only for _, only in self.restrictions]

    def mentions(self, reference: str) -> bool:
        named = (self.parent, f"user:{self.owner}", *self.links, *(p for only in self.lists for p in only))
        return reference in named or any(entry.principal == reference for entry in self.entries)


@dataclass(frozen=True)
class Binding:
    kind: str | None = None
    graph: bool = False
    require_registered: bool = False
    select_needs: int = READ
    parent: str | None = None
    references: tuple[str, ...] = ()
    readers_insert: bool = False
    # Whether a collection's id can be written where a row names its collection.
    can_name: Callable[[str], bool] = field(default=lambda _: False, compare=False, repr=False)


@dataclass(frozen=True)
class Key:
    tenant: str
    user: str | None
    service: bool
    read_only: bool
    expires_at: str | None
    # The end user who made it, as a reference; and the personal key or the tenant's issuer that let them in.
    maker: str | None
    parent: str | None
    issuer: str | None


@dataclass(frozen=True)
class Token:
    """It is for the tenant of the request's user."""

    key_id: str
    expires_at: str
    # None if it lacks the claim.
    groups: tuple[str, ...] | None = ()


@dataclass(frozen=True)
class Request:
    """Who is asking, and what they bring."""

    user: str
    access_groups: tuple[str, ...] = ()
    integration: str | None = None
    external_user: str | None = None
    # Confines it.
    tenant: str | None = None
    # With neither of these, the application vouches for the user.
    key: str | None = None
    token: Token | None = None


@dataclass
class World:
    partners: dict[str, str | None] = field(default_factory=lambda: {"default": None})
    users: dict[str, User] = field(default_factory=dict)
    # By kind: a unit's parent, a scope's compartments and ceiling, a role's capabilities; else None.
    names: dict[Name, Any] = field(default_factory=dict)
    built_in: dict[tuple[str, str], tuple[str, ...]] = field(default_factory=dict)
    # A tenant, a container, a member and a writer; and when that ends.
    memberships: dict[tuple[str, str, str, str], str | None] = field(default_factory=dict)
    # By tenant and `user:` reference. In a user's own tenant, only `guest` counts.
    admissions: dict[Name, Admission] = field(default_factory=dict)
    features: dict[tuple[str, str, str], int] = field(default_factory=dict)
    external: dict[tuple[str, str, str], tuple[str, ...]] = field(default_factory=dict)
    resources: dict[Name, Resource] = field(default_factory=dict)
    tombstones: set[Name] = field(default_factory=set)
    # An empty name stands for a purge with no identity.
    purged_by: dict[Name, str] = field(default_factory=dict)
    # Users, groups and units that took an id which rows named already. They match no row's sharing.
    withheld: set[Name] = field(default_factory=set)
    # What each pruned thing was, what a mirror has closed, and the source's permanent ids.
    pruned: dict[Name, Any] = field(default_factory=dict)
    refused: set[Name] = field(default_factory=set)
    # Where a new resource that a mirror has refused would have lain.
    refused_in: dict[Name, str] = field(default_factory=dict)
    # The principals that a mirror has ever named.
    awaited: set[Name] = field(default_factory=set)
    uids: dict[Name, str] = field(default_factory=dict)
    # By tenant, thing and rule: its writers, where that is not just the hand. See writers.py.
    said: dict[tuple[str, str, str], frozenset[str]] = field(default_factory=dict)
    # When each source's allows lapse.
    lapses: dict[Name, str | None] = field(default_factory=dict)
    # The sources that came with an export, and have not synced since. The hand may change their rules.
    forgotten: set[Name] = field(default_factory=set)
    # The collections whose documents a source lists.
    filled: set[Name] = field(default_factory=set)
    keys: dict[str, Key] = field(default_factory=dict)
    # The ids of the signing keys that each tenant trusts, and of those that went with a dropped issuer.
    issuers: dict[str, frozenset[str]] = field(default_factory=dict)
    withdrawn: set[Name] = field(default_factory=set)
    bindings: dict[str, Binding] = field(default_factory=dict)
    rows: dict[str, dict[int, Row]] = field(default_factory=dict)
    now: datetime = field(default_factory=lambda: datetime.now(UTC))

    def snapshot(self) -> "World":
        return World(**{name: copy(value) for name, value in vars(self).items()})

    def exported(self) -> "World":
        """What an export carries. What is pruned or closed arrives as a tombstone, but for a group."""
        world = self.snapshot()
        for tenant, reference in self.pruned:
            world.rewrite(tenant, reference + PRUNED, None)
        world.pruned, world.purged_by, world.keys, world.issuers = {}, {}, {}, {}
        world.forgotten = {(t, source) for t in self.partners for source in SOURCES}
        for tenant, reference in self.resources:
            if any((tenant, above) in self.refused for above, _ in self.upward(tenant, reference)):
                del world.resources[tenant, reference]
                world.tombstones.add((tenant, reference))
                world.rewrite(tenant, reference, None)
        world.users = {id: u for id, u in self.users.items() if (u.tenant, f"user:{id}") not in self.refused}
        return world

    def in_force(self, expires_at: str | None) -> bool:
        return expires_at is None or self.now < datetime.fromisoformat(expires_at)

    def writers(self, tenant: str, reference: str, rule: str = "listed") -> frozenset[str]:
        """Of a rule that the thing has."""
        return self.said.get((tenant, reference, rule), frozenset([HAND]))

    def grants(self, tenant: str, writer: str) -> bool:
        return writer != DOUBT and self.in_force(self.lapses.get((tenant, writer)))

    def is_current(self, tenant: str, reference: str, rule: str) -> bool:
        """Whether a rule that grants has a writer who has not stopped."""
        return any(self.grants(tenant, writer) for writer in self.writers(tenant, reference, rule))

    def source_of(self, tenant: str, reference: str) -> str | None:
        """The first of the sources that list it."""
        return next(iter(self.said.get((tenant, reference, "first"), ())), None)

    def awaits_listing(self, tenant: str, path: list[tuple[str, Resource]]) -> bool:
        """Whether only the hand has registered a document in a collection that is a source's to fill."""
        return (
            path[0][0].startswith("document:")
            and not self.source_of(tenant, path[0][0])
            and (tenant, path[1][0]) in self.filled
            and bool(self.source_of(tenant, path[1][0]))
        )

    def is_firm(self, tenant: str, collection: str, entry: Entry) -> bool:
        """A deny on a filled collection holds for all in it, unless the source that filled it wrote it."""
        is_own = entry.writer in self.said.get((tenant, collection, "filled"), ())
        return (tenant, collection) in self.filled and not (entry.allow or is_own)

    def accepts(self, request: Request) -> bool:
        """Whether the request's key or token, if it has one, holds for its user."""
        user = self.users.get(request.user)
        if user is None:
            return False
        stays_at_home = user.role not in ABOVE_TENANTS
        if token := request.token:
            is_trusted = token.key_id in self.issuers.get(user.tenant, ())
            return is_trusted and self.in_force(token.expires_at) and stays_at_home
        if request.key is None:
            return True
        key = self.keys.get(request.key)
        if key is None or not self.in_force(key.expires_at) or self.is_suspended(key):
            return False
        if key.service:
            return key.tenant == user.tenant and stays_at_home
        return key.user == request.user and not request.access_groups

    def is_suspended(self, key: Key, is_used: bool = True) -> bool:
        """While its user is shut out, or the user of a key that it was made through.

        A disabled user logs in with their own personal key, and sees nothing.
        """
        if key.user is not None:
            user = self.users.get(key.user)
            if user is None or not ((is_used and not key.service) or self.is_active(key.user)):
                return True
        return key.parent is not None and self.is_suspended(self.keys[key.parent], is_used=False)

    def is_active(self, user_id: str) -> bool:
        user = self.users[user_id]
        return user.enabled and (user.tenant, f"user:{user_id}") not in self.refused

    def admits(self, request: Request) -> bool:
        """Whether a transaction can take this identity. Only a token is refused for a disabled user."""
        return self.accepts(request) and (not request.token or self.is_active(request.user))

    def reaches(self, request: Request, tenant: str) -> bool:
        """A key or a token reaches only its own tenant, unless its user crosses tenants by role."""
        user = self.users[request.user]
        if (request.key or request.token) and user.role not in ABOVE_TENANTS:
            return tenant == user.tenant
        return request.tenant in (None, tenant)

    def is_read_only(self, request: Request) -> bool:
        return request.key in self.keys and self.keys[request.key].read_only

    def upward(self, tenant: str, reference: str | None) -> Iterator[tuple[str, Resource]]:
        """A resource, then each collection above it."""
        while reference is not None:
            resource = self.resources[tenant, reference]
            yield reference, resource
            reference = resource.parent

    def is_within(self, tenant: str, reference: str, top: str) -> bool:
        return any(above == top for above, _ in self.upward(tenant, reference))

    def paths(self, tenant: str, reference: str) -> list[list[tuple[str, Resource]]]:
        """The way up from a resource through its home, then through each collection that it is linked to."""
        resource = self.resources[tenant, reference]
        parents = [resource.parent, *(link for link in resource.links if (tenant, link) in self.resources)]
        return [[(reference, resource), *self.upward(tenant, parent)] for parent in parents]

    def current_paths(self, tenant: str, reference: str) -> list[list[tuple[str, Resource]]]:
        """Those, but for the links that have lapsed."""
        home, *linked = self.paths(tenant, reference)
        return [home, *(way for way in linked if self.is_current(tenant, reference, way[1][0]))]

    def is_in(self, tenant: str, reference: str, top: str) -> bool:
        """Below `top`, at home or by a link."""
        return any(above == top for path in self.paths(tenant, reference) for above, _ in path)

    def labels(self, tenant: str, reference: str | None) -> list[tuple[str, str]]:
        """Only a mirror puts one label below another. Each then holds."""
        return [r.label for _, r in self.upward(tenant, reference) if r.label]

    def access_groups(self, tenant: str, reference: str | None) -> set[str]:
        return {group for _, r in self.upward(tenant, reference) for group in r.access_groups}

    def containing(self, tenant: str, start: set[str], *, granting: bool = False) -> set[str]:
        """These references, and every group, unit, scope and role that holds one, however indirectly.

        A refused group and a lapsed membership give no access, and lift no deny.
        """
        held = [
            (outer, inner)
            for (t, outer, inner, writer), expires_at in self.memberships.items()
            if t == tenant and (t, outer) in self.names and self.in_force(expires_at)
            if not (granting and ((t, outer) in self.refused or not self.grants(t, writer)))
        ]
        found = set(start)
        while True:
            more = {outer for outer, inner in held if inner in found}
            more |= {self.names[tenant, name] for name in found if name.startswith("unit:")} - {None}
            if more <= found:
                return found
            found |= more

    def handing_down(self, tenant: str, collection: str | None) -> Iterator[tuple[str, Resource]]:
        """A collection, and those above it whose entries it inherits."""
        for name, resource in self.upward(tenant, collection):
            yield name, resource
            if not resource.inherits:
                break

    def hands_down(self, resource: Resource, allow: bool) -> list[Entry]:
        return [
            e
            for e in resource.entries
            if e.allow == allow and e.inheritable and self.in_force(e.expires_at)
            if not e.principal.endswith(PRUNED)
        ]

    def is_denied_through(self, tenant: str, references: set[str]) -> bool:
        """A deny on something pruned counts, since that may come back."""
        above = self.containing(tenant, references)
        return any(
            not e.allow and e.principal in above and self.in_force(e.expires_at)
            for (t, _), r in (self.resources | self.pruned).items()
            if t == tenant and isinstance(r, Resource)
            for e in r.entries
        )

    def is_shared(self, tenant: str, name: str) -> bool:
        """Whether several users have an email or a subject there."""
        holders = [
            id
            for id, user in self.users.items()
            if name in user.names
            if user.tenant == tenant
            or ((tenant, f"user:{id}") in self.admissions and name not in user.local_names)
        ]
        return len(holders) > 1

    def shared_names(self, user_id: str) -> set[str]:
        """The emails and aliases that a mirror has given to another too. They deny, and give nothing.

        But an address stays its holder's if only they have it as their own email.
        """
        user = self.users[user_id]
        others = [u for id, u in self.users.items() if id != user_id and u.tenant == user.tenant]
        own = {canonical(f"email:{user.email}")} - {canonical(f"email:{other.email}") for other in others}
        return {n for other in others for n in user.names & other.names if not n.startswith("subject:")} - own

    def role_in(self, user_id: str, tenant: str) -> str | None:
        """None outside the wall."""
        user = self.users.get(user_id)
        if user is None or tenant not in self.partners:
            return None
        partner = self.partners[user.tenant]
        admission = self.admissions.get((tenant, f"user:{user_id}"))
        if user.tenant == tenant or user.role == "super_admin":
            return user.role
        if admission:
            return admission.role
        is_partner = user.role == "partner_admin" and partner is not None and partner == self.partners[tenant]
        return user.role if is_partner else None

    def passes_wall(self, user_id: str, tenant: str) -> bool:
        return self.role_in(user_id, tenant) is not None

    def rewrite(self, tenant: str, old: str, new: str | None) -> None:
        """Changes each mention of a reference, or removes it. A user's are changed in every tenant."""
        if old.startswith("document:"):
            return

        def fix(t: str, name: str) -> Any:
            return new if name == old and (t == tenant or old.startswith("user:")) else name

        def fix_all(t: str, names: frozenset[str]) -> frozenset[str]:
            return frozenset(filter(None, (fix(t, name) for name in names)))

        self.memberships = {
            (t, fix(t, outer), fix(t, inner), writer): expires_at
            for (t, outer, inner, writer), expires_at in self.memberships.items()
            if fix(t, outer) and fix(t, inner)
        }
        self.features = {(t, fix(t, p), key): v for (t, p, key), v in self.features.items() if fix(t, p)}
        self.admissions = {(t, fix(t, user)): v for (t, user), v in self.admissions.items() if fix(t, user)}
        self.external = {
            (t, fix(t, f"collection:{integration}").partition(":")[2], person): groups
            for (t, integration, person), groups in self.external.items()
            if fix(t, f"collection:{integration}")
        }
        for id, key in self.keys.items():
            if key.maker == old:
                self.keys[id] = replace(key, maker=new or "nobody")
        for store in (self.resources, self.pruned):
            for (t, name), r in store.items():
                if isinstance(r, Resource) and r.mentions(old):
                    owner = r.owner and fix(t, f"user:{r.owner}")
                    store[t, name] = replace(
                        r,
                        # With its parent gone for good, a pruned resource has no place to return to.
                        parent=r.parent and (fix(t, r.parent) or "collection:"),
                        owner=owner and owner.partition(":")[2],
                        entries=tuple(
                            replace(e, principal=p) for e in r.entries if (p := fix(t, e.principal))
                        ),
                        restrictions=frozenset((w, fix_all(t, only)) for w, only in r.restrictions),
                        links=fix_all(t, r.links),
                    )
