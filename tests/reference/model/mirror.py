"""`cc_apply`, for a document that lists or removes one thing."""

from dataclasses import replace
from typing import Any

from reference.model.content import Manager
from reference.model.directory import Refused, need, specified
from reference.model.world import DOUBT, HAND, PRUNED, ROLES, Admission, Resource, User, canonical

SECTIONS = {"users": "user", "groups": "group", "collections": "collection", "documents": "document"}
ROWS_REMAIN = "rows of an earlier holder of the id remain"


class Close(Exception):
    """The element gets a `refused` row and is closed, with or without `mirror`."""


class Mirror(Manager):
    # Why the element was refused, if it was.
    closes = ""

    def apply(self, document: dict[str, Any], mirror: bool) -> None:
        need(self.request is None, "an operator")
        self.mirroring = mirror
        (section,) = set(document) & {*SECTIONS, "removed"}
        (element,) = document[section]
        reference = element.get("reference") or f"{SECTIONS[section]}:{element['id']}"
        if reference.startswith("user:"):
            homes = {t for t, name in self.world.pruned if name == reference}
            homes |= {user.tenant for id, user in self.world.users.items() if f"user:{id}" == reference}
            specified(homes <= {self.tenant})
        try:
            if section == "removed":
                self._prune(reference)
            else:
                self._list(reference, element)
        except (Refused, Close) as refusal:
            if isinstance(refusal, Refused) and not mirror:
                raise
            self.may_refuse |= not mirror
            vars(self.world).update(vars(self.before.snapshot()))
            self.closes = str(refusal)
            self._close(reference, element)

    def need_names(self, *references: str) -> None:
        """A mirror keeps what names a principal that does not exist."""
        awaitable = ("user:", "group:", "unit:") if self.mirroring else ()
        self.world.awaited |= {(self.tenant, r) for r in references if r.startswith(awaitable)}
        super().need_names(*(r for r in references if not r.startswith(awaitable)))

    def _need_one_person(self, reference: str, is_named_already: bool) -> None:
        if self.mirroring and not reference.startswith("subject:"):
            specified(
                not self.world.is_shared(self.tenant, canonical(reference)) or self._is_at_home(reference)
            )
        else:
            super()._need_one_person(reference, is_named_already)

    def _is_at_home(self, name: str) -> bool:
        """Whether no user who is admitted from another tenant has it."""
        world = self.world
        return not any(
            canonical(name) in user.names and (self.tenant, f"user:{id}") in world.admissions
            for id, user in world.users.items()
            if user.tenant != self.tenant
        )

    def _store(self, reference: str) -> tuple[dict[Any, Any], Any]:
        """Where such a thing is kept, and its key there."""
        kind, _, id = reference.partition(":")
        if kind == "user":
            return self.world.users, id
        return self.world.names if kind == "group" else self.world.resources, (self.tenant, reference)

    def _close(self, reference: str, element: dict[str, Any]) -> None:
        store, key = self._store(reference)
        name = (self.tenant, reference)
        if key not in store and store is self.world.names:
            # It must exist for its denies to reach anyone.
            self._list(reference, {})
        if "refused" not in element and self.closes != ROWS_REMAIN:
            # It is left open what becomes of the sound part of a refused element, and of a refused label.
            changes = set(element) - {"id"}
            if (
                key in store
                and store[key]
                and f"collection:{element.get('collection')}" == getattr(store[key], "parent", None)
            ):
                changes.discard("collection")
            specified(
                name not in self.world.pruned and "label" not in self.closes and "person" not in self.closes
            )
            specified(len(changes) == 1 if key in store else "ingest" not in self.closes)
        if name in self.world.pruned and store is self.world.resources and self.closes != ROWS_REMAIN:
            specified(element.get("uid") in (None, self.world.uids.get(name)) or name not in self.world.uids)
        if key in store or (name in self.world.pruned and self.closes == ROWS_REMAIN):
            self.world.refused.add((self.tenant, reference))
        elif store is self.world.resources:
            # Else its rows would be decided by their collection.
            self.world.tombstones.add((self.tenant, reference))
            self.world.refused_in[name] = f"collection:{element.get('collection', element.get('parent'))}"

    def _prune(self, reference: str) -> None:
        world = self.world
        store, key = self._store(reference)
        specified(key in store)
        if store is world.names:
            carries = self._carries_deny(reference)
            specified(carries == self.may_refuse and (self.mirroring or not carries))
            self.may_refuse = False
            need(not carries, "no deny that reaches anyone through it")
        for each in self._subtree(reference) if store is world.resources else [reference]:
            name = (self.tenant, each)
            world.pruned[name] = store.pop(self._store(each)[1])
            world.tombstones.add(name)
            world.purged_by.pop(name, None)
            world.refused.discard(name)
            world.rewrite(self.tenant, each, each + PRUNED)

    def _list(self, reference: str, element: dict[str, Any]) -> None:
        world, name = self.world, (self.tenant, reference)
        need("refused" not in element, "no converter's refusal")
        store, key = self._store(reference)
        if "uid" in element and world.uids.get(name, element["uid"]) != element["uid"]:
            self._replace(reference)
        elif "uid" not in element and name in world.uids and name in world.refused:
            self._need_no_rows(reference)
        if store is world.users and self._may_be_another(reference, element):
            self._begin_in_doubt(reference)
        is_new = key not in store and name not in world.pruned
        if name in world.pruned:
            store[key] = world.pruned.pop(name)
            world.tombstones.discard(name)
            world.rewrite(self.tenant, reference + PRUNED, reference)
        elif is_new:
            self._begin_afresh(reference)
        # A few more members say nothing of the list that was refused.
        if "add_members" not in element:
            world.refused.discard(name)
        if "uid" in element:
            world.uids[name] = element["uid"]

        if store is world.users:
            self._list_user(key, element)
        elif store is world.names:
            self._list_group(reference, element)
        else:
            self._list_resource(reference, element, is_new)

    def _may_be_another(self, reference: str, element: dict[str, Any]) -> bool:
        """Whether a pruned user's id returns with an email that they did not have, and not with their uid."""
        name = (self.tenant, reference)
        old = self.world.pruned.get(name)
        is_same = "uid" in element and element["uid"] == self.world.uids.get(name)
        is_other = (
            old and old.email and canonical(f"email:{element.get('email', old.email)}") not in old.names
        )
        return bool(is_other and not is_same)

    def _begin_in_doubt(self, reference: str) -> None:
        """The new holder has every deny that reached the old one, and none of their grants."""
        world, mention = self.world, reference + PRUNED
        old = world.pruned[self.tenant, reference]
        for store in (world.resources, world.pruned):
            for name, r in store.items():
                if isinstance(r, Resource) and r.mentions(mention):
                    kept = (
                        replace(e, principal=reference) if not e.allow and e.principal == mention else e
                        for e in r.entries
                    )
                    store[name] = replace(r, entries=tuple(kept))
        for (tenant, outer, inner, _), end in list(world.memberships.items()):
            if (
                inner == mention
                and (tenant, outer) in world.names
                and world.is_denied_through(tenant, {outer})
            ):
                world.memberships[tenant, outer, reference, DOUBT] = end
        is_disabled = not old.enabled and HAND in world.writers(self.tenant, reference, "enabled")
        self._begin_afresh(reference)
        id, new = (
            reference.partition(":")[2],
            User(self.tenant, "tenant_viewer", former_names=old.former_names),
        )
        world.users[id] = replace(self._still_denied(id, old, new), enabled=not is_disabled)

    def _need_no_rows(self, reference: str) -> None:
        """A resource with rows stays closed while it is in doubt whether they are its own."""
        store, key = self._store(reference)
        if store is self.world.resources:
            kind, _, id = reference.partition(":")
            specified(key not in store or len(self._subtree(reference)) == 1)
            rows = [row for _, _, row in self._rows() if row.get(kind) == id]
            if rows:
                specified(kind == "collection" or not all(self._is_foreign(self.before, row) for row in rows))
                raise Close(ROWS_REMAIN)

    def _replace(self, reference: str) -> None:
        """The id now means something else."""
        store, key = self._store(reference)
        self._need_no_rows(reference)
        self.world.pruned.pop((self.tenant, reference), None)
        if key in store:
            del store[key]
            self._forget(reference)

    def _list_user(self, id: str, element: dict[str, Any]) -> None:
        world = self.world
        fields = {field: element[field] for field in ("role", "email", "enabled") if field in element}
        need(fields.get("role", "tenant_viewer") in ROLES, "a role")
        old = world.users.pop(id, User(self.tenant, "tenant_viewer"))
        user = replace(old, **fields)
        if "aliases" in element:
            aliases = frozenset(map(canonical, element["aliases"]))
            specified(not aliases & (replace(user, aliases=frozenset()).names | user.local_names))
            user = replace(user, aliases=aliases)
        others = self._others(id, {self.tenant}, residents=True)
        taken = {name for other in others for name in user.names & other.names}
        # Whether a user who is refused for a name keeps that name is left open.
        if self.mirroring:
            # One who returns may also meet a user who was admitted meanwhile.
            near = {name for other in self._others(id, {self.tenant}) for name in user.names & other.names}
            specified(not any(name.startswith("subject:") for name in near))
            # A mirror may give two users one email or alias.
            world.users[id] = replace(old, aliases=old.aliases | taken)
        else:
            specified(not (taken and (taken & old.names or self._shares_email(id, user))))
        self._store_user(id, user)
        specified(not self.may_refuse and ("email" not in element or not user.local_names))
        world.users[id] = self._still_denied(
            id, old, replace(user, local_names=user.local_names & user.names)
        )
        if element.get("guest"):
            world.admissions[self.tenant, f"user:{id}"] = Admission(user.role, guest=True)
        elif "guest" in element:
            world.admissions.pop((self.tenant, f"user:{id}"), None)

    def _shares_email(self, id: str, user: User) -> bool:
        return bool(user.email) and any(
            other.email == user.email for other in self._others(id, {self.tenant})
        )

    def _list_group(self, group: str, element: dict[str, Any]) -> None:
        world = self.world
        world.names[self.tenant, group] = None
        held = {m[:3] for m in world.memberships}
        ends = {
            m: self._kept_end(group, m)
            for _, outer, m in held
            if outer == group and self._is_member(group, m)
        }
        if "members" in element:
            world.memberships = {
                m: v
                for m, v in world.memberships.items()
                if m[:2] != (self.tenant, group) or not self._is_own(m[3])
            }
        for listed in element.get("members", element.get("add_members", ())):
            terms = listed if isinstance(listed, dict) else {"member": listed}
            member = canonical(terms["member"])
            self.need_names(member)
            # What a mirror leaves of the rest of the list is left open.
            is_shared = member.startswith("subject:") and world.is_shared(self.tenant, member)
            specified(member in ends or not (self.mirroring and is_shared))
            self._need_one_person(member, member in ends)
            kept = None if self.mirroring and "members" in element else ends.get(member)
            self._end_memberships(group, member)
            world.memberships[self.tenant, group, member, self.writer] = terms.get("expires_at", kept)
            in_cycle = member in world.containing(self.tenant, {group})
            was_listed = (self.tenant, group, member) in held
            specified(self.mirroring or not in_cycle or not (was_listed or "expires_at" in terms))
            need(self.mirroring or not in_cycle, "no cycle")

    def _list_resource(self, reference: str, element: dict[str, Any], is_new: bool) -> None:
        world, tenant = self.world, self.tenant
        old = world.resources.setdefault((tenant, reference), Resource(None))
        was_live = not is_new and (tenant, reference) in self.before.resources
        parent = old.parent
        if place := element.get("collection", element.get("parent")):
            parent = f"collection:{place}"
            need((tenant, parent) in world.resources, "a parent")
            need(parent != reference and not world.is_within(tenant, parent, reference), "no cycle")
        specified(parent is None or (tenant, parent) in self.before.resources)
        links = (
            frozenset(f"collection:{id}" for id in element["also_in"]) if "also_in" in element else old.links
        )
        specified(parent not in links)
        if "also_in" in element:
            need(all((tenant, link) in world.resources for link in links), "collections to link to")
        self._set(reference, parent=parent, links=links)

        self._mark(
            reference,
            **{f: element[f] for f in ("compartment", "sensitivity", "access_groups") if f in element},
        )
        label = world.resources[tenant, reference].label
        if label and world.labels(tenant, parent) and not self.mirroring:
            # Where a mirror has put one label below another, both hold.
            need(label == old.label and parent == old.parent, "no label above")
            specified("compartment" not in element and was_live)
        if not self.mirroring and label != old.label:
            self._need_one_label(reference)
        if "acl" in element:
            theirs = [e for e in old.entries if not self._is_own(e.writer)]
            self._set(reference, entries=(*theirs, *self._entries(reference, element["acl"])))
        if "restricted_to" in element:
            self._restrict(reference, element["restricted_to"])
        if "default_access" in element:
            self._set(reference, default_access=element["default_access"])
        if "owner" in element:
            self.need_names(f"user:{element['owner']}")
            self._set(reference, owner=element["owner"])

        if not self.mirroring and not is_new:
            # What a plain apply refuses of these, `move` and 0.1.0's tests already cover.
            new = world.resources[tenant, reference]
            specified((old.parent, old.label, old.links) == (new.parent, new.label, new.links))
            specified(set(old.access_groups) == set(new.access_groups))
        if is_new:
            self._need_own_id(reference)
        elif not was_live:
            specified(old.parent == parent and old.links == links)
        elif old.parent != parent:
            specified(old.links == links)
            self._follow_with_rows()
