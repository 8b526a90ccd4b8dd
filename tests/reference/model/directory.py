"""Management calls on the directory. A method is named after its SQL function, and takes its arguments."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from reference.model.decision import Standing
from reference.model.rows import people_in
from reference.model.world import (
    ABOVE_TENANTS,
    ADDRESSES,
    CAPABILITIES,
    DOUBT,
    HAND,
    PRUNED,
    ROLES,
    Admission,
    Name,
    Request,
    User,
    World,
    canonical,
    end_of,
    with_domains,
)

LEVELS = ["none", "access", "read", "write"]
NOT_THE_HANDS = "a rule that the hand wrote"


class Refused(Exception):
    """The rules forbid the call."""


class Unspecified(Exception):
    """The rules do not say what the call leaves behind, so a history passes over it."""


def specified(condition: object) -> None:
    if not condition:
        raise Unspecified


def need(condition: object, what: str) -> None:
    if not condition:
        raise Refused(f"it needs {what}")


class Directory:
    """One call, by an end user or else an operator. It changes `world`, even if it is then refused."""

    def __init__(self, world: World, request: Request | None, tenant: str) -> None:
        self.world, self.request, self.tenant = world, request, tenant
        self.before = world.snapshot()
        self.who = Standing(self.before, request, tenant)
        # Set where the rules allow the call, yet leave the server free to refuse it.
        self.may_refuse = False
        self.new_users: set[str] = set()
        self.writer = HAND

    def create_tenant(self, id: str, partner: str | None = None) -> None:
        need(self.request is None and id not in self.world.partners, "an operator and a new id")
        self.world.partners[id] = partner

    def create_user(self, id: str, role: str, email: str | None = None, subject: str | None = None) -> None:
        self.need_admin(role)
        self._confers()
        need(id not in self.world.users, "a new id")
        # The id may be kept for a user whom another tenant has pruned; from an admin, if it dropped them.
        kept = self.world.tombstones if self.request else self.world.pruned
        self.may_refuse |= any(name == f"user:{id}" and t != self.tenant for t, name in kept)
        self._begin_afresh(f"user:{id}")
        self._store_user(id, User(self.tenant, role, email, subject))

    def alter_user(self, id: str, **changes: Any) -> None:
        self._store_user(id, replace(self._managed_user(id, changes.get("role")), **changes))
        self._confers()

    def add_alias(self, user_id: str, alias: str) -> None:
        user = self._managed_user(user_id)
        specified(canonical(alias) not in user.names)
        self._store_user(user_id, replace(user, aliases=user.aliases | {canonical(alias)}))
        self._confers()

    def remove_alias(self, user_id: str, alias: str, lift_denies: bool = False) -> None:
        user = self._managed_user(user_id)
        specified(canonical(alias) in user.aliases or canonical(alias) not in user.names)
        self._store_user(user_id, replace(user, aliases=user.aliases - {canonical(alias)}))
        if lift_denies:
            need(not self.request or "access" in self.who.capabilities, "the access capability")
            user = self.world.users[user_id]
            self.world.users[user_id] = replace(user, former_names=user.former_names - {canonical(alias)})

    def admit(self, user_id: str, guest: bool | None = None, role: str | None = None) -> None:
        world, name = self.world, (self.tenant, f"user:{user_id}")
        need(user_id in world.users, "a user")
        user = world.users[user_id]
        need(role not in ABOVE_TENANTS, "a tenant's role")
        # What is left out is kept.
        old = world.admissions.get(name, Admission("tenant_viewer", guest=False))
        guest = old.guest if guest is None else guest
        role = role or (user.role if user.tenant == self.tenant else old.role)
        if user.tenant == self.tenant:
            self.need_admin(user.role)
            specified(role == user.role)
            self._confers()
        else:
            need(self.request is None and self.tenant in world.partners, "an operator and a tenant")
            self.may_refuse = any(user.names & other.names for other in self._others(user_id, {self.tenant}))
            # An id that was released in one tenant may be an earlier holder's in this one.
            self.may_refuse |= (user.tenant, name[1]) not in world.withheld and any(
                name[1] in people_in(row) for rows in world.rows.values() for row in rows.values()
            )
        world.admissions[name] = Admission(role, guest)
        if user.tenant == self.tenant and not guest:
            del world.admissions[name]

    def expel(self, user_id: str) -> None:
        need(user_id in self.world.users, "a user")
        specified(self.world.users[user_id].tenant != self.tenant)
        need(self.request is None and self.tenant in self.world.partners, "an operator and a tenant")
        self.may_refuse = self.world.admissions.pop((self.tenant, f"user:{user_id}"), None) is None

    def release_id(self, reference: str) -> None:
        self.need_admin()
        self.need_names(reference)
        kind, _, name = reference.partition(":")
        specified(kind != "user" or self.world.users[name].tenant == self.tenant)
        self.may_refuse = self.request is not None
        # A user's id may concern another tenant's rows.
        self.may_refuse |= kind == "user" and bool(self.request)
        self.world.withheld.discard((self.tenant, reference))

    def create_group(self, id: str) -> None:
        self._create(f"group:{id}", None)

    def create_compartment(self, name: str) -> None:
        self._create(f"compartment:{name}", None)

    def create_unit(self, id: str, parent: str | None = None) -> None:
        self.need_names(*([f"unit:{parent}"] if parent else []))
        self._create(f"unit:{id}", parent and f"unit:{parent}")

    def create_role(self, name: str, capabilities: list[str]) -> None:
        self._confers()
        self._create(f"role:{name}", tuple(capabilities))

    def alter_role(self, name: str, capabilities: list[str]) -> None:
        self._confers()
        self.need_admin()
        if name in ROLES:
            need(self.request is None, "an operator")
            self.world.built_in[self.tenant, name] = tuple(capabilities)
        else:
            self.need_names(f"role:{name}")
            self.world.names[self.tenant, f"role:{name}"] = tuple(capabilities)

    def create_scope(self, name: str, compartments: list[str], max_sensitivity: str) -> None:
        self.need_names(*(f"compartment:{c}" for c in compartments))
        self._create(f"scope:{name}", (tuple(compartments), max_sensitivity))

    def alter_scope(self, name: str, compartments: list[str], max_sensitivity: str) -> None:
        self.need_admin()
        self.need_names(f"scope:{name}", *(f"compartment:{c}" for c in compartments))
        self.world.names[self.tenant, f"scope:{name}"] = (tuple(compartments), max_sensitivity)

    def add_member(self, container: str, member: str, expires_at: str | None = None) -> None:
        self.need_admin()
        self.need_names(container, member)
        self._confers()
        if expires_at:
            self._need_to_lift(container)
        self._need_one_person(member, self._is_member(container, member))
        expires_at = expires_at or self._kept_end(container, member)
        if member in self.world.containing(self.tenant, {container}):
            is_known = bool(self._memberships(container, member))
            need(is_known or not self.world.in_force(expires_at), "no cycle")
            self.may_refuse = True
        self._end_memberships(container, member)
        self.world.memberships[self.tenant, container, canonical(member), self.writer] = expires_at

    def remove_member(self, container: str, member: str) -> None:
        self.need_admin()
        self.need_names(container)
        self._need_to_lift(container)
        held = self._memberships(container, member) | self._memberships(container, member + PRUNED)
        self.need_removable(member, bool(held))
        self._need_own({m[3]: end for m, end in held.items()}.items())
        for end in ("", PRUNED):
            self._end_memberships(container, member + end)

    def set_feature(self, principal: str, key: str, level: str) -> None:
        self.need_admin()
        self.need_names(principal)
        self.world.features[self.tenant, principal, key] = LEVELS.index(level)

    def sync_external_user(self, integration: str, external_user: str, groups: list[str]) -> None:
        need(self.request is None, "an operator")
        need((self.tenant, f"collection:{integration}") in self.world.resources, "an integration")
        self.world.external[self.tenant, integration, external_user] = tuple(groups)

    def move_unit(self, reference: str, parent: str) -> None:
        self.need_admin()
        self.need_names(reference, f"unit:{parent}")
        need(reference not in self.world.containing(self.tenant, {f"unit:{parent}"}), "no cycle")
        if old_parent := self.world.names[self.tenant, reference]:
            self._need_to_lift(old_parent)
        self.world.names[self.tenant, reference] = f"unit:{parent}"

    def drop_name(self, reference: str, purge: bool) -> None:
        world = self.world
        self.need_names(reference)
        kind, _, name = reference.partition(":")
        if kind == "user":
            need(world.users[name].tenant == self.tenant, "a user of the tenant")
            self._managed_user(name)
            del world.users[name]
        else:
            self.need_admin()
            need(purge or not self._carries_deny(reference), "no deny that reaches anyone through it")
            # Left open by the rules, and read as for a collection: only a purge takes what lies below.
            for (tenant, unit), parent in self.before.names.items():
                if tenant == self.tenant and parent == reference:
                    need(purge, "no units below it")
                    self.drop_name(unit, purge)
            del world.names[self.tenant, reference]
        self._forget(reference)

    def need_admin(self, *roles: str | None) -> None:
        need(self.tenant in self.world.partners, "a tenant")
        if self.request:
            need(self.who.admin, "an admin")
            if set(roles) & set(ABOVE_TENANTS):
                is_super = self.before.users[self.request.user].role == "super_admin"
                need(is_super and not self.request.tenant, "a super_admin who is not confined to a tenant")

    def _confers(self) -> None:
        """Nobody can confer more than their own role. What that bars an admin who lacks a capability from
        is left open."""
        self.may_refuse |= self.who.admin and self.who.capabilities != set(CAPABILITIES)

    def _need_to_lift(self, container: str) -> None:
        if self.request and self.before.is_denied_through(self.tenant, {container}):
            need("access" in self.who.capabilities, "the access capability, to lift a deny")

    def _need_one_person(self, reference: str, is_named_already: bool) -> None:
        need(is_named_already or not self.world.is_shared(self.tenant, canonical(reference)), "one person")

    def _is_own(self, writer: str) -> bool:
        return writer in (self.writer, DOUBT) or (
            self.writer == HAND and (self.tenant, writer) in self.world.forgotten
        )

    def _need_own(self, rules: Iterable[tuple[str, str | None]]) -> None:
        """The hand takes back what others state only if it stated that too. A rule is a writer and an end."""
        rules = list(rules)
        if theirs := [end for writer, end in rules if not self._is_own(writer)]:
            own = [end for writer, end in rules if self._is_own(writer)]
            need(own or not any(map(self.world.in_force, theirs)), NOT_THE_HANDS)
            self.may_refuse |= not any(map(self.world.in_force, own))

    def _memberships(self, container: str, member: str) -> dict[tuple[str, str, str, str], str | None]:
        """Each writer's."""
        name = (self.tenant, container, canonical(member))
        return {m: end for m, end in self.world.memberships.items() if m[:3] == name}

    def _end_memberships(self, container: str, member: str) -> None:
        for membership in self._memberships(container, member):
            if self._is_own(membership[3]):
                del self.world.memberships[membership]

    def _is_member(self, container: str, member: str) -> bool:
        return any(map(self.world.in_force, self._memberships(container, member).values()))

    def _kept_end(self, container: str, member: str) -> str | None:
        """The end of a membership that is stated again with none."""
        ends = [end for m, end in self._memberships(container, member).items() if self._is_own(m[3])]
        return max(filter(self.world.in_force, ends), key=end_of, default=None)

    def need_names(self, *references: str) -> None:
        for reference in references:
            kind, _, name = reference.partition(":")
            if kind == "user":
                need(self.world.passes_wall(name, self.tenant), f"{reference} inside the wall")
            elif kind not in ("tenant", "access_group", *ADDRESSES):
                need((self.tenant, reference) in self.world.names, reference)

    def need_removable(self, reference: str, mentioned: bool) -> None:
        """A mention of someone awaited can be taken away. Of someone pruned or expelled, that is open."""
        if not mentioned and (self.tenant, reference) in self.world.awaited:
            self.may_refuse = True
        elif not mentioned:
            self.need_names(reference)
        kind, _, id = reference.partition(":")
        self.may_refuse |= any(name == reference for _, name in self.world.pruned)
        self.may_refuse |= (
            kind == "user" and id in self.world.users and not self.world.passes_wall(id, self.tenant)
        )

    def _create(self, reference: str, value: Any) -> None:
        self.need_admin()
        need((self.tenant, reference) not in self.world.names, "a new name")
        self._begin_afresh(reference)
        self.world.names[self.tenant, reference] = value

    def _forget(self, reference: str) -> None:
        world, name = self.world, (self.tenant, reference)
        for end in ("", PRUNED):
            world.rewrite(self.tenant, reference + end, None)
        world.tombstones.add(name)
        world.pruned.pop(name, None)
        world.refused.discard(name)
        world.withheld.discard(name)
        self._forget_writers(name)

    def _forget_writers(self, name: Name) -> None:
        self.world.said = {key: writers for key, writers in self.world.said.items() if key[:2] != name}
        self.world.filled.discard(name)

    def _begin_afresh(self, reference: str) -> None:
        """A new thing has nothing of an earlier one's. Only what a mirror has kept for it holds."""
        world, is_user = self.world, reference.startswith("user:")
        self.new_users |= {reference.partition(":")[2]} if is_user else set()
        earlier = {name for name in world.tombstones if name[1] == reference}
        for name in earlier if is_user else earlier & {(self.tenant, reference)}:
            world.tombstones.discard(name)
            self._forget_writers(name)
            for store in (world.pruned, world.uids, world.purged_by):
                store.pop(name, None)
            world.rewrite(self.tenant, reference + PRUNED, None)
            if any(
                reference in people_in(row) and (is_user or row.get("tenant", "default") == self.tenant)
                for rows in world.rows.values()
                for row in rows.values()
            ):
                world.withheld.add((self.tenant, reference))

    def _managed_user(self, id: str, role: str | None = None) -> User:
        need(id in self.world.users, "a user")
        user = self.world.users[id]
        self.tenant, self.who = user.tenant, Standing(self.before, self.request, user.tenant)
        self.need_admin(user.role, role)
        # No admin gains anything in another tenant through a user whom they manage.
        self.may_refuse |= bool(self.request and self._tenants_of(id) - {user.tenant})
        return user

    def _store_user(self, id: str, user: User) -> None:
        old = self.world.users.get(id, User(user.tenant, user.role))
        given = user.names - old.names
        for other in self._others(id, {user.tenant}, residents=True):
            # Two users may have one email, for as long as nothing names it.
            for name in given & other.names:
                need(name not in user.aliases | other.aliases and not self._is_named(name), "a free name")
        self.may_refuse |= any(
            given & o.names for o in self._others(id, self._tenants_of(id) | {user.tenant})
        )
        local = old.local_names | given if self.request else old.local_names
        self.world.users[id] = self._still_denied(id, old, replace(user, local_names=local & user.names))

    def _is_named(self, name: str) -> bool:
        world = self.world
        resources = [r for (t, _), r in world.resources.items() if t == self.tenant]
        return (
            any(name in only for r in resources for only in r.lists)
            or any(e.principal == name and world.in_force(e.expires_at) for r in resources for e in r.entries)
            or len(world.containing(self.tenant, {name})) > 1
        )

    def _still_denied(self, id: str, old: User, new: User) -> User:
        """No change of a name lifts a deny."""
        lost = {
            name
            for name in old.names - new.names
            for tenant in self._tenants_of(id) | {new.tenant}
            if self.world.is_denied_through(tenant, with_domains({name}) - with_domains(new.names))
        }
        return replace(new, former_names=(new.former_names | lost) - new.names)

    def _tenants_of(self, user_id: str) -> set[str]:
        return {tenant for tenant, user in self.world.admissions if user == f"user:{user_id}"}

    def _others(self, user_id: str, tenants: set[str], residents: bool = False) -> list[User]:
        return [
            user
            for id, user in self.world.users.items()
            if id != user_id
            and (user.tenant in tenants or (not residents and self._tenants_of(id) & tenants))
        ]

    def _values(self, prefix: str) -> list[Any]:
        return [
            v for (t, name), v in self.world.names.items() if t == self.tenant and name.startswith(prefix)
        ]

    def _carries_deny(self, reference: str) -> bool:
        if not reference.startswith(("group:", "unit:")):
            return False
        world = self.world
        above = world.containing(self.tenant, {reference})
        entries = [e for (t, _), r in world.resources.items() if t == self.tenant for e in r.entries]
        if not any(not e.allow and e.principal in above and world.in_force(e.expires_at) for e in entries):
            return False
        # Whether "anyone" counts disabled users, or addresses that match nobody yet, is left open.
        self.may_refuse = True
        if reference.startswith("group:") and self.tenant in world.issuers:
            # A token may put anyone in it.
            return True
        standings = (Standing(world, Request(user), self.tenant) for user in world.users)
        return any(s.inside and reference in s.denied_as for s in standings)
