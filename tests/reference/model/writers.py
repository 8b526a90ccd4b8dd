"""Each rule has its writers. A writer replaces only its own, and a rule holds while any of them states it.

Entries, memberships and restrictions carry their writer. The other rules are those of `_rules`, and
`World.said` has their writers. What is left when one of several writers gives a thing up is for company/.
"""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from reference.model.directory import NOT_THE_HANDS, need, specified
from reference.model.mirror import Mirror
from reference.model.world import DOUBT, HAND, PRUNED, ROLES, Resource, User, canonical

STALE_AFTER = {"1 day": timedelta(days=1), "infinity": None}


class Writers(Mirror):
    # A document leaves another's rule alone, where a call is refused.
    is_document = False

    def apply(self, document: dict[str, Any], mirror: bool) -> None:
        self.writer, self.is_document = document.get("source", HAND), True
        super().apply(document, mirror)
        if self.writer != HAND:
            name = (self.tenant, self.writer)
            self.world.forgotten.discard(name)
            time = STALE_AFTER[document["stale_after"]]
            start = datetime.fromisoformat(document["as_of"])
            self.world.lapses[name] = (start + time).isoformat() if time else None

    def alter_user(self, id: str, **changes: Any) -> None:
        self._managed_user(id)
        super().alter_user(id, **self._own_part(f"user:{id}", changes))

    def add_alias(self, user_id: str, alias: str) -> None:
        super().add_alias(user_id, alias)
        self._settle(f"user:{user_id}", canonical(alias), True)

    def remove_alias(self, user_id: str, alias: str, lift_denies: bool = False) -> None:
        self._managed_user(user_id)
        if self._settle(f"user:{user_id}", canonical(alias), None):
            super().remove_alias(user_id, alias, lift_denies)
        else:
            self.may_refuse |= lift_denies

    def link(self, document: str, collection: str) -> None:
        super().link(document, collection)
        self._settle(f"document:{document}", f"collection:{collection}", True)

    def unlink(self, document: str, collection: str) -> None:
        super().unlink(document, collection)
        if not self._settle(f"document:{document}", f"collection:{collection}", None):
            self._set(f"document:{document}", links=self._need(f"document:{document}").links)

    def set_default_access(self, collection: str, default_access: str) -> None:
        reference = f"collection:{collection}"
        stays = self._need(reference).default_access or ""
        holds = self._settle(reference, "default_access", default_access or None)
        super().set_default_access(collection, default_access if holds else stays)

    def take_ownership(self, resource: str, new_owner: str) -> None:
        super().take_ownership(resource, new_owner)
        self._settle(resource, "owner", new_owner)

    def move(self, reference: str, parent: str) -> None:
        super().move(reference, parent)
        if not reference.startswith("unit:"):
            self._settle(reference, "parent", f"collection:{parent}")

    def drop(self, reference: str, purge: bool) -> None:
        is_there = (self.tenant, reference) in self.world.resources
        doomed = self._subtree(reference) if is_there else {reference}
        # A purge of a resource holds, since its rows are gone whoever lists it again.
        if (self.tenant, reference) not in self.world.tombstones and not (is_there and purge):
            need(not any(map(self._others_of, doomed)), NOT_THE_HANDS)
        super().drop(reference, purge)

    def _register(self, reference: str, *place: Any, **facts: Any) -> None:
        specified((self.tenant, reference) not in self.world.pruned or not self._others_of(reference))
        super()._register(reference, *place, **facts)

    def _prune(self, reference: str) -> None:
        is_there = (self.tenant, reference) in self.world.resources
        doomed = self._subtree(reference) if is_there else [reference]
        # The hand may report a deletion that its source does not.
        specified(self.writer == HAND or not any(map(self._others_of, doomed)))
        super()._prune(reference)

    def _close(self, reference: str, element: dict[str, Any]) -> None:
        name = (self.tenant, reference)
        is_known = self._thing(reference) is not None
        specified(self.writer == HAND or is_known or reference.startswith("group:"))
        # Whether one writer's fault closes what only others list is left open.
        specified(not is_known or self.writer in self.world.writers(*name))
        closers = self._closers(reference)
        super()._close(reference, element)
        self._say(reference, "refused", closers | {self.writer})

    def _list(self, reference: str, element: dict[str, Any]) -> None:
        world, name = self.world, (self.tenant, reference)
        listers = self._others_of(reference) if self._thing(reference) is not None else frozenset()
        first = world.source_of(*name) if self._thing(reference) is not None else None
        if name in world.pruned or element.get("uid") not in (None, world.uids.get(name, element.get("uid"))):
            specified(not listers)
        if self.writer != HAND and listers - {HAND}:
            # Which of several sources ends the doubt over a group's members is for company/.
            specified(not any((m[0], m[1], m[3]) == (*name, DOUBT) for m in world.memberships))
        closers = self._closers(reference)
        said = dict(world.said)
        element = self._own_part(reference, element)
        settled = {
            key: world.said.get(key) for key in {*said, *world.said} if said.get(key) != world.said.get(key)
        }

        super()._list(reference, element)

        # What is new has begun with no writers.
        for (_, _, rule), writers in settled.items():
            self._say(reference, rule, writers or frozenset())
        if closers:
            world.refused.add(name)
            specified("add_members" not in element)
            self._say(reference, "refused", closers)
        self._say(reference, "listed", listers | {self.writer})
        first = first if first in listers or self.writer == first else None
        self._say(reference, "first", frozenset([first or self.writer]))
        if self.writer != HAND and "collection" in element:
            home = f"collection:{element['collection']}"
            if (self.tenant, home) not in world.filled:
                self._say(home, "filled", frozenset([self.writer]))
            world.filled.add((self.tenant, home))

    def _closers(self, reference: str) -> frozenset[str]:
        """The other sources whose syncs have closed it. What the hand has closed, any writer opens."""
        is_closed = (self.tenant, reference) in self.before.refused
        return self._others_of(reference, "refused") - {HAND} if is_closed else frozenset()

    def _own_part(self, reference: str, fields: dict[str, Any]) -> dict[str, Any]:
        """The fields as they take effect beside what others have written."""
        fields, had = dict(fields), self._rules(reference)
        values: dict[str, Callable[[Any], Any]] = {
            "role": lambda role: None if role == "tenant_viewer" else role,
            "enabled": lambda enabled: None if enabled else "disabled",
            "owner": lambda owner: owner,
        }
        need(fields.get("role", "tenant_viewer") in ROLES, "a role")
        self.need_names(*([f"user:{fields['owner']}"] if "owner" in fields else []))
        for field in set(values) & set(fields):
            if not self._settle(reference, field, values[field](fields[field])):
                specified(field != "role" or self.mirroring or not self.is_document)
                del fields[field]
        for field, rule in (("collection", "parent"), ("parent", "parent"), ("default_access",) * 2):
            if field in fields:
                value = f"collection:{fields[field]}" if rule == "parent" else fields[field]
                specified(had.get(rule) in (None, value) or not self._others_of(reference, rule))
                self._settle(reference, rule, value)
        for field, prefix in (("aliases", ""), ("also_in", "collection:")):
            if field in fields:
                given = {canonical(prefix + name) for name in fields[field]}
                rules = sorted(given | {rule for rule in had if ":" in rule})
                kept = [r for r in rules if not self._settle(reference, r, r in given or None) or r in given]
                specified(not any((self.tenant, rule) in self.world.pruned for rule in had))
                fields[field] = [rule.removeprefix(prefix) for rule in kept]
        return fields

    def _settle(self, reference: str, rule: str, value: Any) -> bool:
        """The writer states a rule, or with None takes it back. False if another's value stays."""
        had = self._rules(reference).get(rule)
        others = self._others_of(reference, rule) if had else frozenset()
        if not others or had == value:
            self._say(reference, rule, others | ({self.writer} if value else set()))
            return True
        was_own = others != self.before.writers(self.tenant, reference, rule)
        if self.writer == HAND and not self.mirroring:
            is_left_out = self.is_document and rule not in ("role", "owner")
            need(is_left_out or (was_own and not value), NOT_THE_HANDS)
        self._say(reference, rule, others)
        return False

    def _say(self, reference: str, rule: str, writers: frozenset[str]) -> None:
        self.world.said.pop((self.tenant, reference, rule), None)
        if writers - {HAND}:
            self.world.said[self.tenant, reference, rule] = writers

    def _others_of(self, reference: str, rule: str = "listed") -> frozenset[str]:
        return frozenset(w for w in self.before.writers(self.tenant, reference, rule) if not self._is_own(w))

    def _thing(self, reference: str) -> Any:
        world, name = self.before, (self.tenant, reference)
        if reference.startswith("group:"):
            return reference if name in world.names or name in world.pruned else None
        user = world.users.get(reference.removeprefix("user:")) if reference.startswith("user:") else None
        return user or world.resources.get(name) or world.pruned.get(name)

    def _rules(self, reference: str) -> dict[str, Any]:
        """Those that differ from the default, with their values."""
        rules: dict[str, Any] = {}
        if isinstance(thing := self._thing(reference), User):
            rules = {"role": thing.role != "tenant_viewer" and thing.role}
            rules |= {"enabled": not thing.enabled and "disabled"} | dict.fromkeys(thing.aliases, True)
        elif isinstance(thing, Resource):
            named = {"parent": thing.parent, "owner": thing.owner, "default_access": thing.default_access}
            rules = {rule: value and value.removesuffix(PRUNED) for rule, value in named.items()}
            rules |= {link.removesuffix(PRUNED): True for link in thing.links}
        return {rule: value for rule, value in rules.items() if value}
