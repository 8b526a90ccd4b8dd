"""Management calls on collections, documents and their ACLs."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple, replace
from functools import reduce
from itertools import takewhile
from operator import or_
from typing import Any

from reference.model.decision import Standing, covers
from reference.model.directory import Directory, need, specified
from reference.model.rows import Rows, deciding_resource
from reference.model.world import (
    ADDRESSES,
    CHANGE_PERMISSIONS,
    DELETE,
    HAND,
    INGEST,
    MASKS,
    PRUNED,
    TAKE_OWNERSHIP,
    Binding,
    Entry,
    Request,
    Resource,
    Row,
    World,
    canonical,
    end_of,
)

RIGHT_OVER_ALL = "the right over all that it widens"


class Manager(Directory):
    # A mirror states what its source has in full.
    mirroring = False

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
        named = [e for e in theirs if e.allow == (ace_type != "deny")]
        for entry in (e for e in named if not self._is_own(e.writer)):
            own = [e for e in named if self._is_own(e.writer) and e.mask & entry.mask]
            self._need_own((e.writer, e.expires_at) for e in (entry, *own))
        gone = [e for e in named if self._is_own(e.writer)]
        if any(not e.allow and e.inheritable and self.world.in_force(e.expires_at) for e in gone):
            self._need_heirs(resource)
        self._set(resource, entries=tuple(e for e in entries if e not in gone))

    def set_acl(self, resource: str, entries: list[dict[str, Any]]) -> None:
        old = self._need(resource, CHANGE_PERMISSIONS)
        new = self._entries(resource, entries)
        for deny in (e for e in self.world.hands_down(old, allow=False) if self._is_own(e.writer)):
            staying = [
                e.mask
                for e in new
                if (e.principal, e.allow, e.inheritable) == (deny.principal, False, True)
                and end_of(e.expires_at) >= end_of(deny.expires_at)
            ]
            if deny.mask & ~reduce(or_, staying, 0):
                self._need_heirs(resource)
        self._need_right_to_outrank(resource, new)
        waiting = [e for e in old.entries if not e.allow and e.principal.endswith(PRUNED)]
        if theirs := [e for e in old.entries if e.writer != HAND]:
            # A list that leaves out a source's entry would take it back.
            named = {e.principal for e in (*new, *old.entries) if e.writer == HAND}
            left_out = [e for e in theirs if e.principal not in named and not e.principal.endswith(PRUNED)]
            self._need_own((e.writer, e.expires_at) for e in left_out)
            specified(False)
        self._set(resource, entries=(*new, *waiting))

    def restrict(self, resource: str, principals: list[str]) -> None:
        lists = self._need(resource, CHANGE_PERMISSIONS).restrictions
        old = [only for writer, only in lists if self._is_own(writer)]
        self._restrict(resource, principals)
        if not all(self._is_admitted(canonical(p), only) for p in principals for only in old):
            self._need_heirs(resource, all_below=True)

    def unrestrict(self, resource: str) -> None:
        if lists := self._need(resource, CHANGE_PERMISSIONS).restrictions:
            self._need_own((writer, None) for writer, _ in lists)
            self._need_heirs(resource, all_below=True)
        self._restrict(resource, None)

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
        old = self._need(resource)
        self._mark(resource, **marks)
        label = self.world.resources[self.tenant, resource].label
        if label and label != old.label:
            self._need_one_label(resource)
        if label and resource.startswith("document:"):
            self.may_refuse = not any(covers(scope, label) for scope in self._values("scope:"))

    def set_inheritance(self, resource: str, inherit_from_parent: bool) -> None:
        old = self._need(resource, CHANGE_PERMISSIONS)
        above = self.world.handing_down(self.tenant, old.parent)
        lifts_deny = any(self.world.hands_down(r, allow=False) for _, r in above)
        if old.inherits != inherit_from_parent and (inherit_from_parent or lifts_deny):
            self._need_heirs(resource)
        self._set(resource, inherits=inherit_from_parent)

    def set_default_access(self, collection: str, default_access: str) -> None:
        reference = f"collection:{collection}"

        def is_open(world: World) -> bool:
            stated = (r.default_access for _, r in world.handing_down(self.tenant, reference))
            return next(filter(None, stated), None) == "tenant"

        self._need(reference, CHANGE_PERMISSIONS)
        self._set(reference, default_access=default_access or None)
        if is_open(self.world) and not is_open(self.before):
            self._need_heirs(reference)

    def take_ownership(self, resource: str, new_owner: str) -> None:
        old = self._need(resource, TAKE_OWNERSHIP)
        self.need_names(f"user:{new_owner}")
        for name in self._heirs(resource) if self.request and old.owner != new_owner else ():
            need(self.who.can(name, TAKE_OWNERSHIP), RIGHT_OVER_ALL)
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
        # A move changes the permissions of all that inherits through the resource,
        # and of all that it takes out from under a restriction.
        old = before.resources[tenant, reference]
        lifts_restriction = self._leaves_restriction(old.parent, f"collection:{parent}")
        if old.parent != f"collection:{parent}" and (old.inherits or lifts_restriction):
            self._need_heirs(reference, all_below=lifts_restriction)
        for name in self._subtree(reference):
            need({*before.labels(tenant, name)} == {*world.labels(tenant, name)}, "the same label")
        self.may_refuse |= {*before.labels(tenant, old.parent)} != {
            *world.labels(tenant, f"collection:{parent}")
        }
        need(
            before.access_groups(tenant, reference) == world.access_groups(tenant, reference),
            "the same groups",
        )
        need(self._follow_with_rows(), "to strand no row")
        for was, now in self._changed_rows():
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
        emptied = self._with_pruned(doomed)
        # Which rows are those of something that never was registered is left open.
        refused = {
            n[1] for n, place in world.refused_in.items() if n in world.tombstones and place in emptied
        }
        specified(not any(_carried(row) & refused for _, _, row in self._rows()))
        rows = [
            (table, binding, row)
            for table, binding, row in self._rows()
            if _carried(row) & emptied
            and (_collection(row) in emptied or not self._is_foreign(self.before, row))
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
            if purge:
                world.purged_by[self.tenant, name] = self.request.user if self.request else ""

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
        was_pruned = world.pruned.get(name)
        world.resources[name] = Resource(parent, owner, default_access, label, tuple(access_groups))
        if was_pruned:
            # It gets none of the old one's grants, and keeps its limits.
            self._set(
                reference,
                entries=tuple(e for e in was_pruned.entries if not e.allow),
                restrictions=was_pruned.restrictions,
                inherits=was_pruned.inherits,
            )
            if not default_access and was_pruned.default_access == "restricted":
                self._set(reference, default_access="restricted")
        self._begin_afresh(reference)
        self._need_own_id(reference)
        if was_pruned and (rows := [row for _, _, row in self._rows() if reference in _carried(row)]):
            # The rows of something pruned keep its label. With no home, it is open which are its own.
            self.may_refuse = True
            if was_pruned.label and any(_collection(row) in ("", reference) for row in rows):
                held = {label[0] for label in world.labels(self.tenant, reference)}
                need(was_pruned.label[0] in held, "the label that it had")

        for _, binding, row in self._rows() if self.request else ():
            if reference in _carried(row):
                self.may_refuse = True
                was, now = (deciding_resource(w, binding, row) for w in (self.before, world))
                if was != now and not self.who.admin:
                    need(was and self.who.can(was, CHANGE_PERMISSIONS), "change_permissions over its rows")
                    need(self._is_as_strict(reference, self.before, str(was)), "to loosen no access groups")

    def _is_as_strict(self, reference: str, world: World, other: str) -> bool:
        """Whether what covers a resource now lets in nobody whom that of another, in `world`, keeps out."""
        groups, had = (
            self.world.access_groups(self.tenant, reference),
            world.access_groups(self.tenant, other),
        )
        return not had or bool(groups and groups <= had)

    def _heirs(self, top: str, all_below: bool = False) -> set[str]:
        def inherits(name: str) -> bool:
            below = takewhile(lambda up: up[0] != top, self.world.upward(self.tenant, name))
            return all(r.inherits for _, r in below)

        # A deny on a filled collection reaches all that is in it.
        all_below |= (self.tenant, top) in self.world.filled
        return {name for name in self._subtree(top) if all_below or inherits(name)}

    def _has_heirs(self, top: str, all_below: bool = False) -> bool:
        """Whether the caller may change the permissions of all that gets readers through a resource."""
        heirs = self._heirs(top, all_below)
        resources = self.world.resources.items()
        linked = {name for (t, name), r in resources if t == self.tenant and r.inherits and r.links & heirs}
        return all(self.who.can(name, CHANGE_PERMISSIONS) for name in heirs | linked)

    def _need_heirs(self, top: str, all_below: bool = False) -> None:
        """Widening needs the right over all that it widens."""
        need(not self.request or self._has_heirs(top, all_below), RIGHT_OVER_ALL)

    def _need_right_to_outrank(self, resource: str, entries: tuple[Entry, ...]) -> None:
        """A new allow that comes before an inherited deny lifts it."""
        world, tenant = self.before, self.tenant
        if not self.request or self._has_heirs(resource):
            return
        (_, itself), *above = world.handing_down(tenant, resource)
        people = [who for id in world.users if (who := Standing(world, Request(id), tenant)).inside]
        for entry in (e for e in entries if e.allow and e.inheritable):
            held = [
                e.mask
                for e in world.hands_down(itself, allow=True)
                if e.principal == entry.principal and end_of(e.expires_at) >= end_of(entry.expires_at)
            ]
            for deny in (e for _, r in above for e in world.hands_down(r, allow=False)):
                if deny.mask & entry.mask & ~reduce(or_, held, 0):
                    freed = [
                        w for w in people if entry.principal in w.principals and deny.principal in w.denied_as
                    ]
                    need(not freed and entry.principal != deny.principal, RIGHT_OVER_ALL)
                    # Any but two users may come to stand for the same person.
                    self.may_refuse |= not all(e.principal.startswith("user:") for e in (entry, deny))

    def _leaves_restriction(self, origin: str | None, destination: str | None) -> bool:
        world, tenant = self.before, self.tenant
        staying = dict(world.upward(tenant, destination))
        lists = [only for r in staying.values() for only in r.lists]
        return any(
            (tenant, name) in world.refused
            or ((tenant, name) in world.filled and (r.lists or world.hands_down(r, allow=False)))
            or any(not any(only <= left for only in lists) for left in r.lists)
            for name, r in world.upward(tenant, origin)
            if name not in staying
        )

    def _restrict(self, resource: str, principals: list[str] | None) -> None:
        old = self.world.resources[self.tenant, resource]
        lists = {(writer, only) for writer, only in old.restrictions if not self._is_own(writer)}
        if principals is not None:
            self.need_names(*principals)
            for principal in principals:
                self._need_one_person(principal, any(canonical(principal) in only for only in old.lists))
            lists.add((self.writer, frozenset(map(canonical, principals))))
        self._set(resource, restrictions=frozenset(lists))

    def _is_admitted(self, principal: str, only: frozenset[str]) -> bool:
        """Whether a restriction already admits all whom a principal stands for, and with no end."""
        world, (kind, _, id) = self.before.snapshot(), principal.partition(":")
        world.memberships = {m: end for m, end in world.memberships.items() if end in (None, "infinity")}
        if kind in ADDRESSES:
            return principal in only
        is_member = kind == "user" and world.users[id].tenant == self.tenant
        is_member = is_member and (self.tenant, principal) not in world.admissions
        return bool(
            only & (world.containing(self.tenant, {principal}) | ({"tenant"} if is_member else set()))
        )

    def _follow_with_rows(self) -> bool:
        """A row that named a collection which its document has left now names the document's own.

        False if some row cannot.
        """
        world, all_followed = self.world, True
        for table, rows in self.before.rows.items():
            binding = world.bindings[table]
            for key, row in rows.items():
                was = deciding_resource(self.before, binding, row)
                if was and not deciding_resource(world, binding, row):
                    home = str(world.resources[self.tenant, was].parent).partition(":")[2]
                    if binding.can_name(home):
                        world.rows[table] = world.rows[table] | {key: row | {"collection": home}}
                    else:
                        all_followed = False
        return all_followed

    def _need_own_id(self, reference: str) -> None:
        rows = [row for _, _, row in self._rows() if reference == f"document:{row.get('document')}"]
        rows = [row for row in rows if (self.tenant, _collection(row)) in self.world.resources]
        need(not any(self._is_foreign(self.world, row) for row in rows), "no rows in another collection")

    def _is_foreign(self, world: World, row: Row) -> bool:
        """Whether a row carries a document's id under a collection that the document is not in.

        A purge spares it under a pruned or an unregistered collection too, since that may come.
        """
        document, collection = f"document:{row.get('document')}", _collection(row)
        name = (self.tenant, collection)
        if not collection or (name in world.tombstones and name not in world.pruned):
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
        added = self._entry(resource, principal, ace_type, **terms)
        self._need_right_to_outrank(resource, (added,))
        if added.allow and "expires_at" in terms:
            # Its verbs leave a temporary allow that has them all, and a lasting one that has just those.
            replaced = {
                (added.principal, True, e.inheritable, e.expires_at)
                for e in self._held(resource, added.principal)
                if e.inheritable == added.inheritable
                and (e.mask == added.mask or (e.expires_at and not added.mask & ~e.mask))
            }
            entries = tuple(
                replace(e, mask=e.mask & ~added.mask)
                if astuple(e)[:2] + astuple(e)[3:5] in replaced and self._is_own(e.writer)
                else e
                for e in entries
            )
        self._set(resource, entries=tuple(e for e in (*entries, added) if e.mask))

    def _held(self, resource: str, principal: str) -> list[Entry]:
        """The writer's allows for a principal that are in force. Those with the same terms are one."""
        masks: dict[tuple[bool, str | None], int] = defaultdict(int)
        for e in self.world.resources[self.tenant, resource].entries:
            if (
                e.allow
                and e.principal == principal
                and self.world.in_force(e.expires_at)
                and self._is_own(e.writer)
            ):
                masks[e.inheritable, e.expires_at] |= e.mask
        return [Entry(principal, True, mask, *terms) for terms, mask in masks.items()]

    def _entries(self, resource: str, acl: list[dict[str, Any]]) -> tuple[Entry, ...]:
        def named(entry: dict[str, Any]) -> str:
            return canonical(":".join(filter(None, (entry["principal_type"], entry.get("principal_id")))))

        ending = {named(e) for e in acl if e["ace_type"] == "allow" and "expires_at" in e}
        return tuple(
            self._entry(
                resource,
                named(entry),
                states_ends=named(entry) in ending,
                **{field: value for field, value in entry.items() if not field.startswith("principal")},
            )
            for entry in acl
        )

    def _entry(
        self,
        resource: str,
        principal: str,
        ace_type: str,
        permissions: int | str,
        inherit_to_children: bool | None = None,
        expires_at: str | None = None,
        states_ends: bool = False,
    ) -> Entry:
        self.need_names(principal)
        mask = MASKS[permissions] if isinstance(permissions, str) else permissions
        if resource.startswith("document:"):
            need(isinstance(permissions, str) or not mask & INGEST, "no ingest on a document")
            mask &= ~INGEST
        principal, allow = canonical(principal), ace_type == "allow"
        if allow:
            stored = self.world.resources[self.tenant, resource].entries
            self._need_one_person(principal, any(e.allow and e.principal == principal for e in stored))
        # An allow takes what is left out from the one that has all its verbs, or else from the narrowest.
        held = self._held(resource, principal) if allow and not self.mirroring else []
        whole = [e for e in held if not mask & ~e.mask]
        if inherit_to_children is None:
            inherit_to_children = (any if whole else all)(e.inheritable for e in whole or held)
        if expires_at is None:
            ends = [e.expires_at for e in whole if e.inheritable >= inherit_to_children]
            others = [e.expires_at for e in held if not states_ends or e.mask & mask]
            expires_at = max(ends, key=end_of) if ends else min(others, key=end_of, default=None)
        return Entry(principal, allow, mask, inherit_to_children, expires_at, self.writer)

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

    def _with_pruned(self, names: set[str]) -> set[str]:
        """What was pruned below them loses its rows too, and keeps its rules."""
        below = {
            name
            for (tenant, name), was in self.world.pruned.items()
            if tenant == self.tenant
            and isinstance(was, Resource)
            and str(was.parent).removesuffix(PRUNED) in names
        }
        return names if below <= names else self._with_pruned(names | below)

    def _rows(self) -> Iterator[tuple[str, Binding, Row]]:
        for table, rows in self.before.rows.items():
            for row in rows.values():
                if row.get("tenant", "default") == self.tenant:
                    yield table, self.world.bindings[table], row


def _collection(row: Row) -> str:
    return "" if row.get("collection") is None else f"collection:{row['collection']}"


def _carried(row: Row) -> set[str]:
    return {f"{fact}:{row[fact]}" for fact in ("document", "collection") if row.get(fact) is not None}
