"""Seeded changes to a drive whose feed names only the item that changed, against its own answers."""

import random

import pytest

from converters.mirror import Mirror
from converters.test_drive import file
from converters.test_feeds import SHARED, bare, changes, copy, delta, folder, own
from converters.test_graph import item, person

STAFF = ("ana", "ben", "cy")


class Drive:
    """Folders are numbered, and each lies in one with a lower number."""

    def __init__(self, chance: random.Random, converter: str) -> None:
        self.chance, self.converter = chance, converter
        self.folders, self.files = [f"d{n}" for n in range(5)], [f"f{n}" for n in range(5)]
        self.parent = {name: self.some_place(name) for name in self.folders + self.files}
        self.shares = {name: {who for who in STAFF if chance.random() < 0.25} for name in self.parent}
        self.limited: set[str] = set()

    def some_place(self, name: str) -> str:
        return self.chance.choice(self.folders[: int(name[1])] or ["top"] if name[0] == "d" else self.folders)

    def readers(self, name: str) -> set[str]:
        if name == "top":
            return set()
        return self.shares[name] | (set() if name in self.limited else self.readers(self.parent[name]))

    def listed(self, name: str):
        people, at = sorted(self.readers(name)), self.parent[name]
        if self.converter == "graph":
            grants = map(person, ["owner", *people])
            return item(name, *grants, parent=at, facet="folder" if name in self.folders else "file")
        marked = [(own if who in self.shares[name] else copy)(who) for who in people]
        make = folder if name in self.folders else file
        return make(name, *marked, parent=at, inheritedPermissionsDisabled=name in self.limited)

    def page(self, *items):
        return delta(*items) if self.converter == "graph" else changes(*items)

    def change(self):
        name = self.chance.choice(self.folders * 2 + self.files)
        what = self.chance.choice(
            ["share", "share", "move", "limit"] if name in self.folders else ["edit", "move"]
        )
        if what == "share":
            self.shares[name] ^= {self.chance.choice(STAFF)}
        elif what == "move":
            self.parent[name] = self.some_place(name)
        elif what == "limit":
            self.limited ^= {name}
        reshared = self.converter == "graph" and what in ("share", "limit")
        listed = self.listed(name) | (SHARED if reshared else {})
        may_lack_its_list = reshared or what != "share"
        return self.page(bare(listed) if may_lack_its_list and self.chance.random() < 0.4 else listed)


@pytest.mark.slow
@pytest.mark.parametrize("converter", ["drive", "graph"])
def test_nobody_reads_what_the_drive_denies(mirror: Mirror, converter: str) -> None:
    def allowed():
        pairs = mirror.db.operator.sql(
            """SELECT f, u FROM unnest(%s::text[]) f, unnest(%s::text[]) u
               WHERE cc_can('document:' || f, 'read', u)""",
            drive.files,
            list(STAFF),
        )
        return set(pairs)

    def truth():
        return {(name, who) for name in drive.files for who in drive.readers(name)}

    for seed in range(25):
        drive = Drive(random.Random(seed), converter)
        mirror.apply(converter, drive.page(*map(drive.listed, drive.parent)))
        assert allowed() == truth(), seed
        for call in range(8):
            mirror.apply(converter, [drive.change() for _ in range(drive.chance.randint(1, 4))])
            assert allowed() <= truth(), (seed, call)
