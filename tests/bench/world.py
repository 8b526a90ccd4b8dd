"""A seeded organisation: who is in which group, the tree of content, its ACLs, and who may read what.

Everything is a number. Principals are the users and then the groups. Resources are the documents and then the
collections. Document `d` lies in collection number `d % collections`.
"""

import hashlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]
Flags = NDArray[np.bool_]

SEED = 7
DEPTH = 5
CHUNKS_PER_DOCUMENT = 10
COMPARTMENTS = 100
SHARES = (0.001, 0.01, 0.1, 0.5)


@dataclass(frozen=True)
class Size:
    name: str
    documents: int
    collections: int
    users: int
    groups: int
    rotating_users: int
    vectors: int
    dimensions: int
    rounds: int
    # A contender that has used this much time on one case sits out the remaining rounds.
    patience_seconds: float
    window_seconds: float


FULL = Size("full", 100_000, 2000, 10_000, 1000, 1000, 200_000, 384, 15, 2.0, 2.0)
QUICK = Size("quick", 10_000, 1000, 2000, 500, 200, 20_000, 64, 5, 0.2, 0.4)


@dataclass(frozen=True)
class Naming:
    """How documents are named, in Python and in SQL over the number `d`."""

    of: Callable[[int], str]
    sql: str


def _digest(number: int) -> str:
    return hashlib.md5(str(number).encode(), usedforsecurity=False).hexdigest()


BIGINT = Naming(str, "d")
UUID = Naming(lambda d: str(uuid.UUID(_digest(d))), "md5(d::text)::uuid")
TEXT = Naming(lambda d: f"files/{_digest(d)}.pdf", "'files/' || md5(d::text) || '.pdf'")


def _forest(random: np.random.Generator, count: int) -> tuple[Numbers, list[Numbers]]:
    """Each node's parent (-1 at the top), and the nodes of each of DEPTH levels."""
    levels = np.split(np.arange(count), [max(1, int(count * end)) for end in (0.01, 0.04, 0.13, 0.4)])
    parent = np.full(count, -1)
    for above, level in pairwise(levels):
        parent[level] = random.choice(above, len(level))
    return parent, levels


class World:
    def __init__(self, size: Size, own_acls: float = 0.05) -> None:
        self.size = size
        self._random = np.random.default_rng(SEED)
        # The last users see a set share each. The one before them is never measured.
        self.readers = {share: size.users - 1 - place for place, share in enumerate(SHARES)}
        self.bystander = size.users - 1 - len(SHARES)
        self._entries: list[Numbers] = []
        self._add_directory()
        self._add_collections()
        for share in SHARES:
            self._open_collections(share)
        self._add_document_acls(own_acls)
        # Rows of (resource, principal, 1 for a deny).
        self.entries: Numbers = np.unique(np.concatenate(self._entries), axis=0)

    def principals(self, user: int) -> list[int]:
        found = {user}
        for group in self.groups_of[user]:
            while group >= 0:
                found.add(self.size.users + group)
                group = int(self.group_parent[group])
        return sorted(found)

    def readable(self, user: int) -> Flags:
        """For each document, whether the user may read it. Every contender must agree with this."""
        return self._decide(user, self.entries, documents=True)[: self.size.documents]

    def _decide(self, user: int, entries: Numbers, *, documents: bool) -> Flags:
        is_mine = np.zeros(self.size.users + self.size.groups, bool)
        is_mine[self.principals(user)] = True
        resource, _, deny = entries[is_mine[entries[:, 1]]].T
        # The extra place at the end is the missing parent, -1.
        allowed, stated = np.zeros((2, len(self.parent) + 1), bool)
        allowed[resource] = stated[resource] = True
        allowed[resource[deny == 1]] = False
        levels: list[Numbers | slice] = [*self.levels, slice(self.size.documents if documents else 0)]
        for level in levels:
            allowed[level] |= ~stated[level] & self.inherits[level] & allowed[self.parent[level]]
        return allowed[:-1]

    def _add(self, resources: Numbers, principals: Numbers | int, *, deny: bool = False) -> None:
        self._entries.append(np.column_stack(np.broadcast_arrays(resources, principals, int(deny))))

    def _some(self, among: Numbers, share: float) -> Numbers:
        return among[self._random.random(len(among)) < share]

    def _any_groups(self, count: int) -> Numbers:
        return self.size.users + self._random.integers(self._shared_groups, size=count)

    def _home_group(self, number: Numbers) -> Numbers:
        """The group that works in the collection of this number, or of this document or user."""
        return self._teams[number % self.size.collections % len(self._teams)]

    def _add_directory(self) -> None:
        size = self.size
        self._shared_groups = size.groups - DEPTH * len(SHARES)
        parent, levels = _forest(self._random, self._shared_groups)
        self._teams = levels[-1]
        users = np.arange(size.users)
        pairs = np.column_stack([self._home_group(users), self._random.choice(self._teams, size.users)])
        self.groups_of: list[list[int]] = [sorted(set(pair)) for pair in pairs.tolist()]
        # Each reader is at the bottom of a chain of groups of their own, so that their share can be set.
        self._chains: dict[float, Numbers] = {}
        for share, reader in self.readers.items():
            chain = len(parent) + np.arange(DEPTH)
            parent = np.concatenate([parent, [-1], chain[:-1]])
            self.groups_of[reader] = [int(chain[-1])]
            self._chains[share] = size.users + chain
        self.group_parent = parent

    def _add_collections(self) -> None:
        size = self.size
        parent, levels = _forest(self._random, size.collections)
        self.levels = [size.documents + level for level in levels]
        homes = size.documents + np.arange(size.documents) % size.collections
        self.parent: Numbers = np.concatenate([homes, np.where(parent < 0, -1, size.documents + parent)])
        self.collections: Numbers = np.concatenate(self.levels)
        self.inherits: Flags = np.ones(len(self.parent), bool)
        self.inherits[self._some(self.collections, 0.03)] = False
        self._add(self.collections, size.users + self._home_group(np.arange(size.collections)))
        for share, deny in ((0.5, False), (0.1, True)):
            chosen = self._some(self.collections, share)
            self._add(chosen, self._any_groups(len(chosen)), deny=deny)

    def _open_collections(self, share: float) -> None:
        """Denies a reader a few subtrees, then allows others, largest first, until they see their share."""
        reader, chain = self.readers[share], self._chains[share]
        wanted, first = max(1, round(share * self.size.collections)), len(self._entries)
        self._add(self._some(self.collections, 0.02), int(chain[2]), deny=True)
        seen = 0
        for collection in np.concatenate([self._random.permutation(level) for level in self.levels]):
            self._add(np.array([collection]), int(chain[0]))
            now = int(self._decide(reader, np.concatenate(self._entries[first:]), documents=False).sum())
            if seen < now <= wanted:
                seen = now
            else:
                self._entries.pop()
            if seen == wanted:
                return

    def _add_document_acls(self, own_acls: float) -> None:
        size = self.size
        own = self._some(np.arange(size.documents), own_acls)
        self._add(own, self._any_groups(len(own)))
        self._add(own, self._random.integers(self.bystander, size=len(own)))
        denying = self._some(own, 0.1)
        self._add(denying, self._any_groups(len(denying)), deny=True)
        apart = self._some(own, 0.5)
        self.inherits[apart] = False
        self._add(apart, size.users + self._home_group(apart))
        for share, chain in self._chains.items():
            self._add(self._random.choice(apart, round(share * len(apart)), replace=False), int(chain[1]))
            self._add(self._some(own, 0.01), int(chain[3]), deny=True)
