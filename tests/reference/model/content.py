"""Management calls on collections, documents and their ACLs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

from reference.model.decision import covers
from reference.model.directory import Directory, need
from reference.model.rows import Rows, deciding_resource
from reference.model.world import (
    CHANGE_PERMISSIONS,
    DELETE,
    INGEST,
    MASKS,
    TAKE_OWNERSHIP,
    Binding,
    Entry,
    Resource,
    Row,
)


class Manager(Directory):
    def create_collection(self, id: str, parent: str | None = None, **facts: Any) -> None:
        self._register(f"collection:{id}", parent, **facts)

    def create_document(self, id: str, collection: str, **facts: Any) -> None:
        self._register(f"document:{id}", collection, **facts)

    def allow(self, resource: str, principal: str, permissions: int | str, inherit_to_children: bool) -> None:
        self._add(resource, principal, "allow", permissions, inherit_to_children)

    def deny(self, resource: str, principal: str, permissions: int | str, inherit_to_children: bool) -> None:
        self._add(resource, principal, "deny", permissions, inherit_to_children)

    def revoke(self, resource: str, principal: str, ace_type: str | None = None) -> None:
        entries = self._need(resource, CHANGE_PERMISSIONS).entries
        self.need_names(principal)
        kinds = {"allow": [True], "deny": [False], None: [True, False]}[ace_type]
        self._set(
            resource, entries=tuple(e for e in entries if e.principal != principal or e.allow not in kinds)
        )

    def set_acl(self, resource: str, entries: list[dict[str, Any]]) -> None:
        self._need(resource, CHANGE_PERMISSIONS)
        self._set(resource, entries=())
        for e in entries:
            principal = ":".join(filter(None, (e["principal_type"], e.get("principal_id"))))
            self._add(resource, principal, e["ace_type"], e["permissions"], e["inherit_to_children"])

    def set_inheritance(self, resource: str, inherit_from_parent: bool) -> None:
        self._need(resource, CHANGE_PERMISSIONS)
        self._set(resource, inherits=inherit_from_parent)

    def take_ownership(self, resource: str, new_owner: str) -> None:
        self._need(resource, TAKE_OWNERSHIP)
        self.need_names(f"user:{new_owner}")
        self._set(resource, owner=new_owner)

    def move(self, reference: str, parent: str) -> None:
        if reference.startswith("unit:"):
            return self.move_unit(reference, parent)
        before, world, tenant = self.before, self.world, self.tenant
        self._need(reference, DELETE, CHANGE_PERMISSIONS)
        self._need(f"collection:{parent}", INGEST)
        need(not world.is_within(tenant, f"collection:{parent}", reference), "no cycle")
        self._set(reference, parent=f"collection:{parent}")
        for name in self._subtree(reference):
            # No laundering: a move changes the permissions of all that inherits through the resource.
            if all(
                r.inherits for _, r in takewhile(lambda up: up[0] != reference, world.upward(tenant, name))
            ):
                self._need(name, CHANGE_PERMISSIONS)
            labels = [r.label for _, r in world.upward(tenant, name) if r.label]
            need(labels == list(filter(None, [before.label(tenant, name)])), "the same label")
        need(
            before.access_groups(tenant, reference) == world.access_groups(tenant, reference),
            "the same groups",
        )
        for _, binding, row in self._rows():
            was, now = (deciding_resource(w, binding, row) for w in (before, world))
            need(now or not was, "to strand no row")
            if now and not was:
                self._need(now, CHANGE_PERMISSIONS)
                self.may_refuse = True

    def drop(self, reference: str, purge: bool) -> None:
        if not reference.startswith(("collection:", "document:")):
            return self.drop_name(reference, purge)
        world = self.world
        # Left open by the rules: whoever may use a dropped name again may purge the rows that still carry it.
        if purge and (self.tenant, reference) in world.tombstones and (not self.request or self.who.admin):
            doomed = {reference}
        else:
            self._need(reference)
            doomed = self._subtree(reference)
            for name in doomed:
                self._need(name, DELETE)
        rows = [(table, binding, row) for table, binding, row in self._rows() if _carried(row) & doomed]
        need(purge or (len(doomed) == 1 and not rows), "no children and no rows")
        may = Rows(self.before, self.request)
        for table, _, row in rows:
            # "`delete` on everything removed" is read as covering each row, except for admins.
            need(not self.request or self.who.admin or may.allows(table, row, DELETE), "delete on each row")
            world.rows[table] = {key: kept for key, kept in world.rows[table].items() if kept is not row}
        for name in doomed:
            world.resources.pop((self.tenant, name), None)
            world.tombstones.add((self.tenant, name))
        world.external = {
            (t, integration, person): groups
            for (t, integration, person), groups in world.external.items()
            if (t, f"collection:{integration}") in world.resources
        }

    def _register(
        self,
        reference: str,
        parent: str | None,
        owner: str | None = None,
        default_access: str | None = None,
        compartment: str | None = None,
        sensitivity: str = "",
        access_groups: tuple[str, ...] = (),
    ) -> None:
        world, name = self.world, (self.tenant, reference)
        need(self.tenant in world.partners and name not in world.resources, "a tenant and a new id")
        parent = parent and f"collection:{parent}"
        if parent:
            self._need(parent, INGEST)
        elif self.request:
            need(self.who.inside and "manage" in self.who.capabilities, "the manage capability")
        if self.request:
            need(self.who.admin or name not in world.tombstones, "an admin, to use a dropped name")
            owner = self.request.user
        self.need_names(*([f"user:{owner}"] if owner else []))
        label = (compartment, sensitivity) if compartment else None
        if label:
            self.need_names(f"compartment:{compartment}")
            need(world.label(self.tenant, parent) is None, "no label above")
            if reference.startswith("document:"):
                need(any(covers(scope, label) for scope in self._values("scope:")), "a scope that covers it")
        world.resources[name] = Resource(parent, owner, default_access, label, tuple(access_groups))
        world.tombstones.discard(name)

        for _, binding, row in self._rows() if self.request else ():
            if reference in _carried(row):
                self.may_refuse = True
                was, now = (deciding_resource(w, binding, row) for w in (self.before, world))
                if was != now and not self.who.admin:
                    need(was and self.who.can(was, CHANGE_PERMISSIONS), "change_permissions over its rows")

    def _add(self, resource: str, principal: str, kind: str, permissions: int | str, inherit: bool) -> None:
        self._need(resource, CHANGE_PERMISSIONS)
        self.need_names(principal)
        mask = MASKS[permissions] if isinstance(permissions, str) else permissions
        if resource.startswith("document:"):
            need(isinstance(permissions, str) or not mask & INGEST, "no ingest on a document")
            mask &= ~INGEST
        entries = self.world.resources[self.tenant, resource].entries
        self._set(resource, entries=(*entries, Entry(principal, kind == "allow", mask, inherit)))

    def _need(self, reference: str, *bits: int) -> Resource:
        need((self.tenant, reference) in self.before.resources, reference)
        for bit in bits:
            need(self.request is None or self.who.can(reference, bit), f"bit {bit} on {reference}")
        return self.before.resources[self.tenant, reference]

    def _set(self, reference: str, **changes: Any) -> None:
        name = (self.tenant, reference)
        self.world.resources[name] = replace(self.world.resources[name], **changes)

    def _subtree(self, top: str) -> set[str]:
        return {r for t, r in self.world.resources if t == self.tenant and self.world.is_within(t, r, top)}

    def _rows(self) -> Iterator[tuple[str, Binding, Row]]:
        for table, rows in self.before.rows.items():
            for row in rows.values():
                if row.get("tenant", "default") == self.tenant:
                    yield table, self.world.bindings[table], row


def _carried(row: Row) -> set[str]:
    return {f"{fact}:{row[fact]}" for fact in ("document", "collection") if row.get(fact) is not None}
