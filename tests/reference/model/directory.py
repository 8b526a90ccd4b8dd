"""Management calls on the directory. A method is named after its SQL function, and takes its arguments."""

from dataclasses import replace
from typing import Any

from reference.model.decision import Standing
from reference.model.world import CAPABILITIES, ROLES, Request, User, World

LEVELS = ["none", "access", "read", "write"]
ABOVE_TENANTS = ("super_admin", "partner_admin")


class Refused(Exception):
    """The rules forbid the call."""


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

    def create_tenant(self, id: str, partner: str | None = None) -> None:
        need(self.request is None and id not in self.world.partners, "an operator and a new id")
        self.world.partners[id] = partner

    def create_user(self, id: str, role: str, email: str | None = None, subject: str | None = None) -> None:
        self.need_admin(role)
        self._confers()
        need(id not in self.world.users, "a new id")
        self.world.users[id] = User(self.tenant, role, email, subject)

    def alter_user(self, id: str, **changes: Any) -> None:
        need(id in self.world.users, "a user")
        user = self.world.users[id]
        self.tenant, self.who = user.tenant, Standing(self.before, self.request, user.tenant)
        self.need_admin(user.role, changes.get("role"))
        self._confers()
        self.world.users[id] = replace(user, **changes)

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

    def add_member(self, container: str, member: str) -> None:
        membership = self._membership(container, member)
        self._confers()
        need(member not in self.world.containing(self.tenant, {container}), "no cycle")
        self.world.memberships.add(membership)

    def remove_member(self, container: str, member: str) -> None:
        self.world.memberships.discard(self._membership(container, member))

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
        self.world.names[self.tenant, reference] = f"unit:{parent}"

    def drop_name(self, reference: str, purge: bool) -> None:
        world = self.world
        self.need_names(reference)
        kind, _, name = reference.partition(":")
        if kind == "user":
            need(world.users[name].tenant == self.tenant, "a user of the tenant")
            self.need_admin(world.users.pop(name).role)
        else:
            self.need_admin()
            need(purge or not self._carries_deny(reference), "no deny that reaches anyone through it")
            # Left open by the rules, and read as for a collection: only a purge takes what lies below.
            for (tenant, unit), parent in self.before.names.items():
                if tenant == self.tenant and parent == reference:
                    need(purge, "no units below it")
                    self.drop_name(unit, purge)
            del world.names[self.tenant, reference]

        def gone(tenant: str, *references: str) -> bool:
            return (kind == "user" or tenant == self.tenant) and reference in references

        world.memberships = {m for m in world.memberships if not gone(*m)}
        world.features = {key: level for key, level in world.features.items() if not gone(*key)}
        for (tenant, key), resource in world.resources.items():
            world.resources[tenant, key] = replace(
                resource,
                owner=None if gone(tenant, f"user:{resource.owner}") else resource.owner,
                entries=tuple(e for e in resource.entries if not gone(tenant, e.principal)),
            )

    def need_admin(self, *roles: str | None) -> None:
        need(self.tenant in self.world.partners, "a tenant")
        if self.request:
            need(self.who.admin, "an admin")
            if set(roles) & set(ABOVE_TENANTS):
                need(self.before.users[self.request.user].role == "super_admin", "a super_admin")

    def _confers(self) -> None:
        """Nobody can confer more than their own role. What that bars an admin who lacks a capability from
        is left open."""
        self.may_refuse |= self.who.admin and self.who.capabilities != set(CAPABILITIES)

    def need_names(self, *references: str) -> None:
        for reference in references:
            kind, _, name = reference.partition(":")
            if kind == "user":
                need(self.world.passes_wall(name, self.tenant), f"{reference} inside the wall")
            elif kind not in ("tenant", "email", "subject"):
                need((self.tenant, reference) in self.world.names, reference)

    def _create(self, reference: str, value: Any) -> None:
        self.need_admin()
        need((self.tenant, reference) not in self.world.names, "a new name")
        self.world.names[self.tenant, reference] = value

    def _membership(self, container: str, member: str) -> tuple[str, str, str]:
        self.need_admin()
        self.need_names(container, member)
        return self.tenant, container, member.lower() if member.startswith("email:") else member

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
        if not any(not e.allow and e.principal in above for e in entries):
            return False
        # Whether "anyone" counts disabled users, or addresses that match nobody yet, is left open.
        self.may_refuse = True
        standings = (Standing(world, Request(user), self.tenant) for user in world.users)
        return any(s.inside and reference in s.principals for s in standings)
