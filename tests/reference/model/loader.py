"""The calls of a loader, who registers, moves and drops documents, and grants and lifts nothing."""

from dataclasses import replace
from typing import Any

from reference.model.credentials import Credentials
from reference.model.directory import need, specified
from reference.model.rows import deciding_resource
from reference.model.world import PRUNED, Resource

CALLS = ("create_document", "move", "drop")


class Loader(Credentials):
    def create_document(self, id: str, collection: str, **facts: Any) -> None:
        before, reference, home = self.before, f"document:{id}", f"collection:{collection}"
        name = (self.tenant, reference)
        need("owner" not in facts, "to name no owner")
        super().create_document(id, collection, **facts)
        need(self._is_as_strict(reference, before, home), "to add no way in")
        for _, binding, row in self._rows():
            if row.get("document") == id:
                was = deciding_resource(before, replace(binding, require_registered=False), row)
                need(was in (None, home), "the collection that its rows name")
        if old := before.pruned.get(name):
            specified((self.tenant, old.parent) in before.resources)
            need(old.inherits and name not in before.refused, "a document that someone could read")
            need(not self._lifts(old, home), "to lose no limit")
            need(not old.label or self.world.labels(self.tenant, reference), "to lose no label")
        # A tombstone may hide rows, or stand for what a mirror refused.
        self.may_refuse |= name in before.tombstones

    def move(self, reference: str, parent: str) -> None:
        need(reference.startswith("document:"), "a document")
        super().move(reference, parent)
        need(
            not self._lifts(self.before.resources[self.tenant, reference], f"collection:{parent}"),
            "to lift nothing",
        )

    def drop(self, reference: str, purge: bool) -> None:
        before, name = self.before, (self.tenant, reference)
        need(reference.startswith("document:"), "a document")
        specified(name not in before.tombstones)
        super().drop(reference, purge)
        old = before.resources[name]
        is_covered = before.labels(*name) or before.access_groups(*name)
        if is_covered or self._has_limits(old) or name in before.refused or self._lifts(old, None):
            self.world.pruned[name] = old

    def _has_limits(self, document: Resource) -> bool:
        denies = any(not e.allow and self.world.in_force(e.expires_at) for e in document.entries)
        return denies or bool(document.restrictions) or not document.inherits

    def _lifts(self, document: Resource, destination: str | None) -> bool:
        """Whether it would leave a restriction or a deny above it, or meet a nearer allow."""
        world = self.before
        was, now = (dict(world.handing_down(self.tenant, home)) for home in (document.parent, destination))

        def gives_way(holder: str) -> bool:
            nearer = [now[name] for name in list(now)[: list(now).index(holder)] if name not in was]
            specified(not any(str(r.owner).endswith(PRUNED) for r in nearer))
            return any(r.owner or world.hands_down(r, allow=True) for r in nearer)

        return self._leaves_restriction(document.parent, destination) or (
            document.inherits
            and any(
                name not in now or gives_way(name)
                for name, r in was.items()
                if world.hands_down(r, allow=False)
            )
        )
