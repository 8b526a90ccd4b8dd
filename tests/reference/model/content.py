"""Management calls on collections, documents and their ACLs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

from reference.model.decision import covers
from reference.model.directory import Directory, need, specified
from reference.model.rows import Rows, deciding_resource
from reference.model.world import (
    CHANGE_PERMISSIONS,
    DELETE,
    INGEST,
    MASKS,
    PRUNED,
    TAKE_OWNERSHIP,
    Binding,
    Entry,
    Resource,
    Row,
    World,
    canonical,
)


class Manager(Directory):
    def create_collection(self, id: str, parent: str | None = None, **facts: Any) -> None:
        self._register(f"collection:{id}", parent, **facts)

    def create_document(self, id: str, collection: str, **facts: Any) -> None:
        self._register(f"document:{id}", collection, **facts)

    def allow(self, resource: str, principal: str, **terms: Any) -> None:
        self._add(resource, principal, "allow", **terms)

    def deny(self, resource: str, principal: str, **terms: Any) -> None:
        self._add(resource, principal, "deny", **terms)

    def revoke(self, resource: str, principal: str, ace_type: str | None = None) -> None:
        entries = self._need(resource, CHANGE_PERMISSIONS).entries
        theirs = [e for e in entries if e.principal.removesuffix(PRUNED) == canonical(principal)]
        self.need_removable(principal, bool(theirs))
        kinds = {"allow": [True], "deny": [False], None: [True, False]}[ace_type]
        self._set(resource, entries=tuple(e for e in entries if e not in theirs or e.allow not in kinds))

    def set_acl(self, resource: str, entries: list[dict[str, Any]]) -> None:
        self._need(resource, CHANGE_PERMISSIONS)
        self._set(resource, entries=self._entries(resource, entries))

    def restrict(self, resource: str, principals: list[str]) -> None:
        self._need(resource, CHANGE_PERMISSIONS)
        self.need_names(*principals)
        self._set(resource, restricted_to=frozenset(map(canonical, principals)))

    def unrestrict(self, resource: str) -> None:
        self._need(resource, CHANGE_PERMISSIONS)
        self._set(resource, restricted_to=None)

    def link(self, document: str, collection: str) -> None:
        reference, target = f"document:{document}", f"collection:{collection}"
        resource = self._need(reference, CHANGE_PERMISSIONS)
        self._need(target, INGEST)
        specified(target != resource.parent and not any(link.endswith(PRUNED) for link in resource.links))
        self._set(reference, links=resource.links | {target})
        self.may_refuse = any(now for _, now in self._changed_rows())

    def unlink(self, document: str, collection: str) -> None:
        reference, target = f"document:{document}", f"collection:{collection}"
        resource = self._need(reference, CHANGE_PERMISSIONS)
        self._need(target)
        specified(not any(link.endswith(PRUNED) for link in resource.links))
        specified(target != resource.parent and (not self.request or self.who.can(target, INGEST)))
        self._set(reference, links=resource.links - {target})
        self.may_refuse = any(was for was, _ in self._changed_rows())

    def relabel(self, resource: str, **marks: Any) -> None:
        need(self.request is None, "an operator")
        self._need(resource)
        self._mark(resource, **marks)
        self._need_one_label(resource)
        label = self.world.resources[self.tenant, resource].label
        if label and resource.startswith("document:"):
            self.may_refuse = not any(covers(scope, label) for scope in self._values("scope:"))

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
        specified(f"collection:{parent}" not in world.resources[tenant, reference].links)
        self._set(reference, parent=f"collection:{parent}")
        held, holding = (
            {name for name, r in state.upward(tenant, reference) if r.restricted_to is not None}
            for state in (before, world)
        )
        lifts_restriction = not held <= holding
        for name in self._subtree(reference):
            # No laundering: a move changes the permissions of all that inherits through the resource,
            # and of all that it takes out from under a restriction.
            below = takewhile(lambda up: up[0] != reference, world.upward(tenant, name))
            is_heir = world.resources[tenant, reference].inherits and all(r.inherits for _, r in below)
            if is_heir or lifts_restriction:
                self._need(name, CHANGE_PERMISSIONS)
            need(before.labels(tenant, name) == world.labels(tenant, name), "the same label")
        need(
            before.access_groups(tenant, reference) == world.access_groups(tenant, reference),
            "the same groups",
        )
        for was, now in self._changed_rows():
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
        rows = [
            (table, binding, row)
            for table, binding, row in self._rows()
            if _carried(row) & doomed
            and (_collection(row) in doomed or not self._is_foreign(self.before, row))
        ]
        need(purge or (len(doomed) == 1 and not rows), "no children and no rows")
        may = Rows(self.before, self.request)
        for table, _, row in rows:
            # "`delete` on everything removed" is read as covering each row, except for admins.
            need(not self.request or self.who.admin or may.allows(table, row, DELETE), "delete on each row")
            world.rows[table] = {key: kept for key, kept in world.rows[table].items() if kept is not row}
        for name in doomed:
            world.resources.pop((self.tenant, name), None)
            self._forget(name)
            world.purged_by.pop((self.tenant, name), None)
            if purge and self.request:
                world.purged_by[self.tenant, name] = self.request.user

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
            is_free = name not in world.tombstones or world.purged_by.get(name) == self.request.user
            need(self.who.admin or is_free, "an admin or its purger, to use a dropped name")
            owner = self.request.user
        self.need_names(*([f"user:{owner}"] if owner else []))
        label = (compartment, sensitivity) if compartment else None
        if label:
            self.need_names(f"compartment:{compartment}")
            need(not world.labels(self.tenant, parent), "no label above")
            if reference.startswith("document:"):
                need(any(covers(scope, label) for scope in self._values("scope:")), "a scope that covers it")
        world.resources[name] = Resource(parent, owner, default_access, label, tuple(access_groups))
        self._begin_afresh(reference)
        self._need_own_id(reference)

        for _, binding, row in self._rows() if self.request else ():
            if reference in _carried(row):
                self.may_refuse = True
                was, now = (deciding_resource(w, binding, row) for w in (self.before, world))
                if was != now and not self.who.admin:
                    need(was and self.who.can(was, CHANGE_PERMISSIONS), "change_permissions over its rows")

    def _need_own_id(self, reference: str) -> None:
        rows = [row for _, _, row in self._rows() if reference == f"document:{row.get('document')}"]
        rows = [row for row in rows if (self.tenant, _collection(row)) in self.world.resources]
        need(not any(self._is_foreign(self.world, row) for row in rows), "no rows in another collection")

    def _is_foreign(self, world: World, row: Row) -> bool:
        """Whether a row carries a document's id under a collection that the document is not in.

        A purge spares it under a pruned collection too, since that may come back.
        """
        document, collection = f"document:{row.get('document')}", _collection(row)
        if (self.tenant, collection) not in world.resources and (self.tenant, collection) not in world.pruned:
            return False
        if (self.tenant, document) not in world.resources:
            # With no home left, it is open which of a document's rows are its own.
            specified((self.tenant, document) not in world.tombstones)
            return False
        specified(not any(link.endswith(PRUNED) for link in world.resources[self.tenant, document].links))
        return not world.is_in(self.tenant, document, collection)

    def _changed_rows(self) -> Iterator[tuple[str | None, str | None]]:
        """What decided a row before the call and what does now, where they differ."""
        for _, binding, row in self._rows():
            was, now = (deciding_resource(w, binding, row) for w in (self.before, self.world))
            if was != now:
                yield was, now

    def _mark(self, reference: str, **marks: Any) -> None:
        """What is left out is kept. An empty compartment clears the label."""
        if "access_groups" in marks:
            self._set(reference, access_groups=tuple(marks["access_groups"]))
        old = self.world.resources[self.tenant, reference].label or (None, None)
        label = (marks.get("compartment", old[0]), marks.get("sensitivity", old[1]))
        if label[0]:
            self.need_names(f"compartment:{label[0]}")
        need(all(label) or not (marks.get("compartment") or marks.get("sensitivity")), "a whole label")
        self._set(reference, label=label if label[0] else None)

    def _need_one_label(self, top: str) -> None:
        for name in self._subtree(top):
            need(len(self.world.labels(self.tenant, name)) <= 1, "no label above")

    def _add(self, resource: str, principal: str, ace_type: str, **terms: Any) -> None:
        entries = self._need(resource, CHANGE_PERMISSIONS).entries
        self._set(resource, entries=(*entries, self._entry(resource, principal, ace_type, **terms)))

    def _entries(self, resource: str, acl: list[dict[str, Any]]) -> tuple[Entry, ...]:
        def one(principal_type: str, principal_id: str | None = None, **terms: Any) -> Entry:
            return self._entry(resource, ":".join(filter(None, (principal_type, principal_id))), **terms)

        return tuple(one(**entry) for entry in acl)

    def _entry(
        self,
        resource: str,
        principal: str,
        ace_type: str,
        permissions: int | str,
        inherit_to_children: bool,
        expires_at: str | None = None,
    ) -> Entry:
        self.need_names(principal)
        mask = MASKS[permissions] if isinstance(permissions, str) else permissions
        if resource.startswith("document:"):
            need(isinstance(permissions, str) or not mask & INGEST, "no ingest on a document")
            mask &= ~INGEST
        return Entry(canonical(principal), ace_type == "allow", mask, inherit_to_children, expires_at)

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


def _collection(row: Row) -> str:
    return "" if row.get("collection") is None else f"collection:{row['collection']}"


def _carried(row: Row) -> set[str]:
    return {f"{fact}:{row[fact]}" for fact in ("document", "collection") if row.get(fact) is not None}
