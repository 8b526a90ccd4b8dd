"""An imaginary file store that a job mirrors. It has its own access check, and shares nothing with model/."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from random import Random
from typing import Any

ROOT = "collection:root"
# Ids are few, so that they are soon used again.
IDS = {"user": 6, "group": 5, "collection": 7, "document": 14}
LAPSED, LASTING = "2001-01-01T00:00:00Z", "2801-01-01T00:00:00Z"
# Ways in which an element comes out wrong.
FLAWS: dict[str, list[dict[str, Any]]] = {
    "user": [{"role": "pope"}, {"enabled": "perhaps"}, {"aliases": ["nickname"]}],
    "group": [{"members": "everyone"}, {"members": ["robot:7"]}, {"members": [{"member": 3}]}],
    "collection": [{"acl": None}, {"parent": "nowhere"}, {"restricted_to": [""]}, {"colour": "red"}],
    "document": [
        {"collection": "nowhere"},
        {"inherit_from_parent": "sometimes"},
        {"acl": [{"principal_type": "tenant", "ace_type": "allow", "permissions": "peek"}]},
        {"acl": [{"principal_type": "tenant", "ace_type": "allow", "permissions": 1, "expires_at": "soon"}]},
    ],
}


@dataclass(frozen=True)
class Share:
    principal: str
    allow: bool
    expires_at: str | None = None


@dataclass(frozen=True)
class Thing:
    """A person, a group, a folder or a file."""

    uid: str
    active: bool = True
    members: frozenset[str] = frozenset()
    parent: str | None = None
    shares: tuple[Share, ...] = ()
    inherits: bool = True
    only: frozenset[str] | None = None
    flaw: dict[str, Any] | None = None

    def renamed(self, old: str, new: str | None) -> "Thing":
        """With each mention of `old` changed, or gone."""

        def fix(names: frozenset[str]) -> frozenset[str]:
            return frozenset(filter(None, (new if name == old else name for name in names)))

        shares = [replace(s, principal=new or "") if s.principal == old else s for s in self.shares]
        return replace(
            self,
            members=fix(self.members),
            parent=(new or "lost") if self.parent == old else self.parent,
            shares=tuple(share for share in shares if share.principal),
            only=self.only and fix(self.only),
        )


# By reference, such as `document:3`.
State = dict[str, Thing]


def kind_of(reference: str) -> str:
    return reference.partition(":")[0]


def id_of(reference: str) -> str:
    return reference.partition(":")[2]


def lineage(state: State, reference: str | None) -> Iterator[str]:
    """An item and the folders above it. It ends short of the root if one is missing."""
    for _ in state:
        if reference is None or reference not in state:
            return
        yield reference
        reference = state[reference].parent


def may_open(state: State, person: str, file: str) -> bool:
    """The nearest share that names the person decides. Nothing flawed is trusted to give access."""
    path = list(lineage(state, file))
    if person not in state or not state[person].active or state[person].flaw or ROOT not in path:
        return False

    def names(trusted_only: bool) -> set[str]:
        found = {person, "tenant", f"email:{state[person].uid}@example.com"}
        for _ in range(IDS["group"]):
            found |= {r for r, t in state.items() if t.members & found and not (trusted_only and t.flaw)}
        return found

    trusted, every = names(trusted_only=True), names(trusted_only=False)
    items = [state[reference] for reference in path]
    if any(item.flaw or (item.only is not None and not item.only & trusted) for item in items):
        return False
    for item in items:
        shares = [share for share in item.shares if share.expires_at != LAPSED]
        if any(not share.allow and share.principal in every for share in shares):
            return False
        if any(share.allow and share.principal in trusted for share in shares):
            return True
        if not item.inherits:
            break
    return False


def element(reference: str, thing: Thing) -> dict[str, Any]:
    """As a connector would write it for `cc_apply`."""
    kind = kind_of(reference)
    fields: dict[str, Any] = {"id": id_of(reference), "uid": thing.uid}
    if kind == "user":
        fields |= {"email": f"{thing.uid}@Example.com", "enabled": thing.active}
    elif kind == "group":
        fields["members"] = sorted(thing.members)
    else:
        fields |= {
            "parent" if kind == "collection" else "collection": thing.parent and id_of(thing.parent),
            "inherit_from_parent": thing.inherits,
            "restricted_to": None if thing.only is None else sorted(thing.only),
            "acl": [
                dict(zip(("principal_type", "principal_id"), share.principal.split(":"), strict=False))
                | {"ace_type": "allow" if share.allow else "deny", "permissions": "viewer"}
                | {"expires_at": share.expires_at}
                for share in thing.shares
            ],
        }
    return fields | (thing.flaw or {})


class Source(Random):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._uids = (f"u{number}" for number in count())
        self.state: State = {ROOT: Thing("root", shares=(Share("tenant", allow=True),))}
        self._bin: State = {}
        for kind, ids in IDS.items():
            for _ in range(ids * 2 // 3):
                self._create(kind)

    def change(self) -> None:
        self.state = dict(self.state)
        kind = self.choice(["user", "group", "group", "collection", "collection", "document", "document"])
        reference = self._one(kind)
        if reference in (None, ROOT) or self.random() < 0.2:
            return self._create(kind)
        assert reference
        changes = [
            self._edit,
            self._move,
            self._rename,
            self._delete,
            self._reuse,
            self._restore,
            self._spoil,
        ]
        self.choices(changes, [6, 4, 1, 2, 1, 2, 1])[0](reference)

    def mend(self) -> None:
        """Nothing is flawed, or names a missing group: a deny would keep that from being pruned."""
        self.state = {reference: replace(thing, flaw=None) for reference, thing in self.state.items()}
        for group in {f"group:{n}" for n in range(IDS["group"])} - set(self.state):
            self.state = {reference: thing.renamed(group, None) for reference, thing in self.state.items()}

    def _one(self, kind: str) -> str | None:
        return self.choice([r for r in self.state if kind_of(r) == kind] or [None])

    def _free(self, kind: str) -> str | None:
        return self.choice([r for n in range(IDS[kind]) if (r := f"{kind}:{n}") not in self.state] or [None])

    def _principals(self, most: int) -> list[str]:
        """A few are people or groups that are yet to be created."""

        def one() -> str | None:
            kind = self.choice(["user", "group"])
            reference = self._one(kind) if self.random() < 0.9 else self._free(kind)
            if kind == "user" and reference in self.state and self.random() < 0.3:
                return f"email:{self.state[reference].uid}@example.com"
            return reference

        return list(filter(None, (one() for _ in range(self.randint(0, most)))))

    def _create(self, kind: str, reference: str | None = None) -> None:
        if reference := reference or self._free(kind):
            parent = self._one("collection") if kind in ("collection", "document") else None
            self.state[reference] = Thing(next(self._uids), parent=parent)
            self._edit(reference)

    def _edit(self, reference: str) -> None:
        thing = replace(self.state[reference], flaw=None)
        if kind_of(reference) == "user":
            thing = replace(thing, active=self.random() < 0.85)
        elif kind_of(reference) == "group":
            thing = replace(thing, members=frozenset(self._principals(5)))
        else:
            shares = tuple(
                Share(principal, self.random() < 0.6, self.choice([None, None, None, LAPSED, LASTING]))
                for principal in self._principals(3)
            )
            only = frozenset(self._principals(6)) if self.random() < 0.15 else None
            thing = replace(thing, shares=shares, inherits=self.random() < 0.8, only=only)
        self.state[reference] = thing

    def _move(self, reference: str) -> None:
        folder = self._one("collection")
        if self.state[reference].parent and reference not in lineage(self.state, folder):
            self.state[reference] = replace(self.state[reference], parent=folder)

    def _rename(self, reference: str) -> None:
        if new := self._free(kind_of(reference)):
            self.state = {
                new if r == reference else r: t.renamed(reference, new) for r, t in self.state.items()
            }

    def _delete(self, reference: str) -> None:
        doomed = {r: thing for r, thing in self.state.items() if reference in lineage(self.state, r)}
        self._bin |= doomed
        self.state = {r: t.renamed(reference, None) for r, t in self.state.items() if r not in doomed}

    def _reuse(self, reference: str) -> None:
        self._delete(reference)
        self._create(kind_of(reference), reference)

    def _restore(self, _: str) -> None:
        if candidates := [r for r in self._bin if r not in self.state]:
            reference = self.choice(candidates)
            thing = self._bin.pop(reference)
            if thing.parent and thing.parent not in self.state:
                thing = replace(thing, parent=ROOT)
            self.state[reference] = thing

    def _spoil(self, reference: str) -> None:
        self._edit(reference)
        flaw = self.choice([*FLAWS[kind_of(reference)], {"refused": "the source would not say"}])
        self.state[reference] = replace(self.state[reference], flaw=flaw)
