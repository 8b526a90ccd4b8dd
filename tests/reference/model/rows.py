"""What one request may do to the rows of protected tables."""

from functools import cache
from typing import Any

from reference.model.decision import Standing
from reference.model.world import (
    DELETE,
    INGEST,
    LIST,
    READ,
    SENSITIVITIES,
    WRITE,
    Binding,
    Request,
    Row,
    World,
)

ANYONE, ADMINS = "anyone", "admins"
# The feature needed to create a row, and to make one public.
KINDS: dict[str | None, tuple[str, str]] = {
    **{
        kind: (f"workspace.{kind}", f"sharing.public_{kind}")
        for kind in ("agents", "knowledge", "prompts", "tools", "databases", "glossaries")
    },
    "guardrails": ("workspace.guardrails", ANYONE),
    "agent_flows": ("workspace.agent_flows", ADMINS),
    "schedules": ("features.scheduled_tasks", ANYONE),
    "projects": (ANYONE, ANYONE),
    None: (ANYONE, ANYONE),
    "channels": (ADMINS, ADMINS),
}
SHARED_WITH = {"user_ids": "user", "group_ids": "group", "org_unit_ids": "unit"}


def well_formed(sharing: Any) -> bool:
    def side(value: Any) -> bool:
        return isinstance(value, dict) and all(
            isinstance(ids, bool)
            if key == "tenant"
            else key in SHARED_WITH and isinstance(ids, list) and all(type(i) in (str, int) for i in ids)
            for key, ids in value.items()
        )

    return sharing is None or (
        isinstance(sharing, dict) and all(key in ("read", "write") and side(sharing[key]) for key in sharing)
    )


def named(sharing: Any, side: str) -> set[str]:
    if sharing is None:
        return {"tenant"} if side == "read" else set()
    lists = sharing.get(side, {}) if well_formed(sharing) else {}
    names = {f"{kind}:{i}" for key, kind in SHARED_WITH.items() for i in lists.get(key, ())}
    return names | ({"tenant"} if lists.get("tenant") else set())


def people_in(row: Row) -> set[str]:
    """The users, groups and units that a row names."""
    sharing = row.get("access_control")
    owner = {f"user:{row['owner']}"} if row.get("owner") else set()
    return owner | named(sharing, "read") | named(sharing, "write")


def _group_set(groups: Any) -> set[str] | None:
    """None if malformed."""
    if groups is None:
        return set()
    return set(groups) if isinstance(groups, list) and all(isinstance(g, str) for g in groups) else None


def deciding_resource(world: World, binding: Binding, row: Row) -> str | None:
    tenant = row.get("tenant", "default")
    document, collection = (
        None if row.get(fact) is None else f"{fact}:{row[fact]}" for fact in ("document", "collection")
    )
    if (tenant, document) in world.tombstones or (tenant, collection) in world.tombstones:
        return None
    if collection and (tenant, collection) not in world.resources:
        return None
    if document and (tenant, document) in world.resources:
        return document if collection is None or world.is_in(tenant, document, collection) else None
    is_unlisted = document and (tenant, collection) in world.filled
    return None if binding.require_registered or is_unlisted else collection


class Rows:
    """The world must not change while this is in use."""

    def __init__(self, world: World, request: Request | None) -> None:
        self.world = world
        self.standing = cache(lambda tenant: Standing(world, request, tenant))

    def visible(self, table: str) -> set[int]:
        return {key for key, row in self.world.rows[table].items() if self.selects(table, row)}

    def selects(self, table: str, row: Row) -> bool:
        return self.allows(table, row, self.world.bindings[table].select_needs)

    def deletes(self, table: str, row: Row) -> bool:
        return self.allows(table, row, READ) and self.allows(table, row, DELETE)

    def updates(self, table: str, row: Row) -> bool:
        return self.allows(table, row, READ) and self.allows(table, row, WRITE)

    def inserts(self, table: str, row: Row) -> bool:
        binding = self.world.bindings[table]
        if binding.parent:
            return self.allows(table, row, READ) and (
                binding.readers_insert or self.allows(table, row, WRITE)
            )
        if not self.allows(table, row, INGEST):
            return False
        if "access_control" not in row:
            return True
        who = self.standing(row.get("tenant", "default"))
        create, publish = KINDS[binding.kind]
        return (
            well_formed(row["access_control"])
            and self._has(who, create)
            and ("tenant" not in named(row["access_control"], "read") or self._has(who, publish))
        )

    def changes(self, table: str, old: Row, new: Row) -> bool:
        """Whether a row that may be updated may be given these facts."""
        changed = {fact for fact in old if old[fact] != new[fact]}
        # Access groups are a set: the same ones in another order are no change.
        if _group_set(old.get("access_groups")) == _group_set(new.get("access_groups")):
            changed.discard("access_groups")
        if not changed <= {"access_control", "owner"}:
            return False
        if not changed:
            return True
        who = self.standing(old.get("tenant", "default"))
        was_public, is_public = ("tenant" in named(row["access_control"], "read") for row in (old, new))
        return (
            (who.admin or f"user:{old['owner']}" in who.shares_as)
            and ("access_control" not in changed or well_formed(new["access_control"]))
            and (was_public or not is_public or self._has(who, KINDS[self.world.bindings[table].kind][1]))
        )

    def allows(self, table: str, row: Row, bit: int, graph: bool = False) -> bool:
        """Every bound fact must pass. INGEST stands for adding the row."""
        binding = self.world.bindings[table]
        graph = graph or binding.graph
        if binding.parent:
            parents = [self.world.rows[binding.parent].get(row[column]) for column in binding.references]
            # "Writable" is read verb by verb, so deleting a row needs `delete` on its parents.
            return all(p is not None and self.allows(binding.parent, p, bit, graph) for p in parents)

        who = self.standing(row.get("tenant", "default"))
        if not (who.inside and bit & who.verbs):
            return False
        has_resource = "document" in row or "collection" in row
        asked = bit
        if has_resource:
            resource = deciding_resource(self.world, binding, row)
            if resource is None:
                return False
            places = {name for way in self.world.current_paths(who.tenant, resource) for name, _ in way}
            if row.get("collection") is not None and f"collection:{row['collection']}" not in places:
                return False
            if bit == INGEST and resource.startswith("document:"):
                asked = WRITE
                if not who.can(resource, READ):
                    return False
            if not who.granted(resource, asked):
                return False
        elif not self._names_guest(who, row):
            return False
        if graph and bit not in (READ, LIST):
            if "graph_edit" not in who.capabilities:
                return False
        elif (has_resource or "access_control" not in row) and not who.capable(asked, on_document=True):
            return False
        return (
            self._label_passes(who, row, bit)
            and self._groups_pass(who, binding, row, bit)
            and self._sharing_passes(who, binding, row, bit)
        )

    def _names_guest(self, who: Standing, row: Row) -> bool:
        """With no resource, a guest gets only what names them: a scope, sharing, or a tag that they bring."""
        if not who.guest or who.admin or {"compartment", "access_control"} & set(row):
            return True
        return bool((_group_set(row.get("access_groups")) or set()) & who.brings)

    def _label_passes(self, who: Standing, row: Row, bit: int) -> bool:
        if "compartment" not in row:
            return True
        known = (who.tenant, f"compartment:{row['compartment']}") in self.world.names
        label = (row["compartment"], row["sensitivity"])
        return known and label[1] in SENSITIVITIES and who.cleared(label, bit)

    def _groups_pass(self, who: Standing, binding: Binding, row: Row, bit: int) -> bool:
        resource = deciding_resource(self.world, binding, row)
        groups = _group_set(row.get("access_groups"))
        # "Hides the row" is read as: from every verb, though the gate itself is on `read` only.
        return groups is not None and who.brings_one(
            groups, bit, list(self.world.upward(who.tenant, resource))
        )

    def _sharing_passes(self, who: Standing, binding: Binding, row: Row, bit: int) -> bool:
        if "access_control" not in row or who.admin:
            return True
        if binding.kind == "channels" and bit in (WRITE, DELETE):
            return False
        owns = f"user:{row['owner']}" in who.shares_as
        if owns or bit == INGEST:
            return owns
        names = named(row["access_control"], "write")
        if bit in (READ, LIST):
            names |= named(row["access_control"], "read")
        return bool(names & who.shares_as)

    def _has(self, who: Standing, need: str) -> bool:
        return who.admin or need == ANYONE or (need != ADMINS and who.feature(need) == 3)
