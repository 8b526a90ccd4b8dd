"""A drive whose access flows down its folders, and whose feed names only the item that was changed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from reference.company.directory import address_of
from reference.company.ledger import DRIVE, HAND, Rule, id_of, kind_of, listed_in
from reference.company.office import GROUPS, USERS, Office, names_of

TOP, ROOT = "collection:drive", "collection:0Root"
# Of everything in a My Drive. They have no account here.
OWNER = "email:owner@example.net"
# Only a shared drive says which permissions are inherited.
FLAVOURS = SHARED_DRIVE, SHAREPOINT, MY_DRIVE = "shared drive", "SharePoint", "My Drive"


def is_root(reference: str) -> bool:
    """A converter may add its drive's id to it."""
    return reference.endswith(id_of(ROOT))


@dataclass(frozen=True)
class Item:
    parent: str | None
    shares: frozenset[str]
    inherits: bool = True
    trashed: bool = False


class Drive:
    writer = DRIVE

    def __init__(self, office: Office, flavour: str) -> None:
        self.o, self.flavour = office, flavour
        self.items = {ROOT: Item(None, frozenset([self._grantee()]))}
        self._numbers = count()
        # What the next feed names.
        self.changed: list[str] = []
        # The readers that each item must still have here. One that may be missing here has no key.
        self.kept: dict[str, frozenset[str]] = {}
        self.sent: dict[str, tuple[str | None, frozenset[str]]] = {}
        for kind in ["collection"] * 5 + ["document"] * 10:
            self._create(kind)

    def files(self) -> list[str]:
        return [reference for reference in self.items if kind_of(reference) == "document"]

    def add_file(self) -> tuple[str, str]:
        """Returns it, and its folder."""
        self._create("document")
        return self.changed[-1], str(self.items[self.changed[-1]].parent)

    def act(self) -> None:
        o = self.o
        for _ in range(o.choice([1, 1, 2, 4])):
            self._change()
        if DRIVE not in o.ledger.stopped and o.chance(0.9):
            self.list_all() if o.chance(0.12) else self.follow()

    def follow(self) -> None:
        """Applies the feed, its pages together or one at a time."""
        o = self.o
        named = list(dict.fromkeys(self.changed[::-1]))[::-1]
        if self.flavour == SHAREPOINT:
            # A delta has the folders above as well.
            above = [r for each in named if self._is_live(each) for r in list(self._upward(each))[::-1]]
            named = list(dict.fromkeys([*(r for r in above if r not in named), *named]))
        pages = [named[start : start + 3] for start in range(0, len(named), 3)] or [[]]
        for call in [pages] if o.chance(0.6) else [[page] for page in pages]:
            self._send([self._page(page, feed=True, is_last=page is pages[-1]) for page in call])
            for page in call:
                self._note(page, folders=page)
        o.counts["drive: feeds"] += 1
        self._tell()

    def list_all(self, stops: bool = False) -> None:
        pages = self._shuffled()
        self.listing(stops, pages)
        # A folder that has changed may have done so after an earlier page was read.
        changed = [r for r in self.items if r in self.sent and self.sent[r] != self._seen(r)]
        self.kept = {}
        for page in pages:
            self._note(page, folders=[reference for reference in page if reference in changed], is_feed=False)
        self._tell()

    def listing(self, stops: bool = False, pages: list[list[str]] | None = None) -> list[tuple[Any, ...]]:
        pages = pages or self._shuffled()
        bodies = [self._page(page, feed=False, is_last=page is pages[-1]) for page in pages]
        return self._send(bodies, complete=True, stops=stops)

    def list_again(self, subject: str) -> None:
        """It lists all that it has."""

    def _shuffled(self) -> list[list[str]]:
        live = [reference for reference in self.items if self._is_live(reference)]
        self.o.shuffle(live)
        return [live[start : start + 7] for start in range(0, len(live), 7)]

    def _seen(self, reference: str) -> tuple[str | None, frozenset[str]]:
        return self.items[reference].parent, self._readers(reference)

    def _send(self, pages: list[Any], complete: bool = False, stops: bool = False) -> list[tuple[Any, ...]]:
        o, converter = self.o, "graph" if self.flavour == SHAREPOINT else "drive"
        more = o.dated(DRIVE, stops)
        document = o.convert(
            converter, pages, id_of(TOP), more=more, complete=complete, source=more["source"]
        )
        return o.apply(document, prune=complete)

    def _note(self, named: list[str], folders: list[str], is_feed: bool = True) -> None:
        """Below a folder, an item keeps the readers that the folder has, and those known to be its own."""
        ledger = self.o.ledger
        for folder in folders:
            for item in [r for r in self.kept if r not in named]:
                if not self._is_live(folder) and folder in ledger.upward(item):
                    del self.kept[item]
                elif folder in self._upward(item) or folder in ledger.upward(item):
                    own = self.items[item].shares if self.flavour == SHARED_DRIVE else frozenset()
                    if is_feed and kind_of(item) == "document" and item not in self.changed:
                        self.o.counts["drive: readers lost with a folder"] += len(
                            self.kept[item] - self._readers(item)
                        )
                    self.kept[item] &= (self._readers(folder) | own) & self._readers(item)
        for item in named:
            self.kept.pop(item, None)
            if self._is_live(item):
                self.kept[item] = self._readers(item)
                self.sent[item] = self._seen(item)

    def _tell(self) -> None:
        ledger, self.changed = self.o.ledger, []
        sure, every = {Rule("listed", TOP)}, set()
        self.kept = {r: readers for r, readers in self.kept.items() if self._is_live(r)}
        for reference, item in self.items.items():
            if self._is_live(reference):
                ledger.parents[reference] = item.parent or TOP
                readers = self._readers(reference) if kind_of(reference) == "document" else frozenset()
                itself = {Rule("listed", reference)}
                every |= itself | {Rule("allow", reference, reader) for reader in readers}
                sure |= {Rule("alone", reference)} | (itself if reference in self.kept else set())
                sure |= {Rule("allow", reference, r) for r in readers & self.kept.get(reference, frozenset())}
        # A deleted folder may stay for the sake of a file that the hand has registered.
        registered = listed_in(ledger.sure[HAND]) & set(self.items)
        every |= {
            Rule("listed", folder) for file in registered for folder in ledger.upward(ledger.parents[file])
        }
        ledger.restate(DRIVE, sure)
        ledger.unsure[DRIVE] = every - sure
        folders = {TOP, *(r for r in self.items if kind_of(r) == "collection")}
        ledger.filled |= folders
        ledger.makers |= dict.fromkeys(folders, DRIVE)
        ledger.ever_listed |= {rule.subject for rule in every}

    def _upward(self, reference: str | None) -> Iterator[str]:
        while reference:
            yield reference
            reference = self.items[reference].parent

    def _is_live(self, reference: str) -> bool:
        return not any(self.items[above].trashed for above in self._upward(reference))

    def _givers(self, reference: str) -> Iterator[str]:
        for above in self._upward(reference):
            yield above
            if not self.items[above].inherits:
                return

    def _readers(self, reference: str) -> frozenset[str]:
        return frozenset().union(*(self.items[above].shares for above in self._givers(reference)))

    def _grantee(self) -> str:
        o = self.o
        if o.chance(0.3):
            group = o.choice(GROUPS)
            return group if self.flavour == SHAREPOINT else f"group:{address_of(group)}"
        return names_of(o.choice(USERS))[0 if self.flavour == SHAREPOINT else o.choice([1, 1, 1, 2])]

    def _folder(self) -> str:
        folders = [r for r in self.items if kind_of(r) == "collection" and self._is_live(r)]
        return self.o.choice([*folders, *folders[-3:]])

    def _create(self, kind: str) -> None:
        reference = f"{kind}:{'dir' if kind == 'collection' else 'file'}{next(self._numbers)}"
        shares = frozenset(self._grantee() for _ in range(self.o.randint(0, 1 + (kind == "collection"))))
        self.items[reference] = Item(self._folder(), shares)
        self.changed.append(reference)

    def _change(self) -> None:
        o = self.o
        ways = {
            "share": 4,
            "unshare": 5,
            "move": 5,
            "limit": 1,
            "trash": 1,
            "restore": 2,
            "edit": 4,
            "add": 1,
        }
        way = o.choices(list(ways), list(ways.values()))[0]
        live = [reference for reference in self.files() if self._is_live(reference)]
        reference = o.choice(live) if live and (way == "edit" or o.chance(0.25)) else self._folder()
        if way == "restore":
            binned = [r for r, item in self.items.items() if item.trashed and self._is_live(str(item.parent))]
            reference = o.choice(binned or [reference])
        item = old = self.items[reference]
        match way:
            case "add":
                return self._create(o.choice(["document", "document", "collection"]))
            case "share":
                item = replace(item, shares=item.shares | {self._grantee()})
            case "unshare":
                item = replace(item, shares=item.shares - set(o.some(item.shares, 2, least=1)))
            case "move" if reference not in self._upward(folder := self._folder()):
                item = replace(item, parent=folder)
            case "limit" if kind_of(reference) == "collection" and item.parent:
                item = replace(item, inherits=not item.inherits)
            case "trash" | "restore" if item.parent:
                item = replace(item, trashed=way == "trash")
        self.items[reference] = item
        self.changed.append(reference)
        if kind_of(reference) == "collection" and item != old:
            o.counts[f"drive: {way} of a folder"] += 1

    def _page(self, references: list[str], feed: bool, is_last: bool) -> dict[str, Any]:
        if self.flavour == SHAREPOINT:
            link = "@odata.deltaLink" if is_last else "@odata.nextLink"
            return {"value": [self._drive_item(reference) for reference in references], link: "next"}
        more = {"newStartPageToken": "7"} if is_last and feed else {} if is_last else {"nextPageToken": "7"}
        if not feed:
            return {"files": [self._file(reference) for reference in references]} | more
        changes = [
            {
                "changeType": "file",
                "fileId": id_of(reference),
                "removed": False,
                "file": self._file(reference),
            }
            if self._is_live(reference) or self.o.chance(0.5)
            else {"changeType": "file", "fileId": id_of(reference), "removed": True}
            for reference in references
        ]
        return {"changes": changes} | more

    def _file(self, reference: str) -> dict[str, Any]:
        item = self.items[reference]
        permissions: list[dict[str, Any]] = []
        for reader in sorted(self._readers(reference)):
            kind = "group" if kind_of(reader) == "group" else "user"
            details = [
                {"permissionType": "member" if giver == ROOT else "file", "role": "reader"}
                | (
                    {"inherited": False}
                    if giver == reference
                    else {"inherited": True, "inheritedFrom": id_of(giver)}
                )
                for giver in self._givers(reference)
                if reader in self.items[giver].shares
            ]
            permission = {"type": kind, "role": "reader", "emailAddress": id_of(reader)}
            permissions.append(
                permission | ({"permissionDetails": details} if self.flavour == SHARED_DRIVE else {})
            )
        if self.flavour == MY_DRIVE:
            permissions.append({"type": "user", "role": "owner", "emailAddress": id_of(OWNER)})
        file: dict[str, Any] = {
            "id": id_of(reference),
            "mimeType": "text/plain"
            if kind_of(reference) == "document"
            else "application/vnd.google-apps.folder",
            "trashed": not self._is_live(reference),
            "inheritedPermissionsDisabled": not item.inherits,
            "permissions": permissions,
        }
        file |= {"parents": [id_of(item.parent)]} if item.parent else {}
        return file | ({"driveId": id_of(ROOT)} if self.flavour == SHARED_DRIVE else {})

    def _drive_item(self, reference: str) -> dict[str, Any]:
        parent = self.items[reference].parent
        item: dict[str, Any] = {
            "id": id_of(reference),
            "file" if kind_of(reference) == "document" else "folder": {},
            "parentReference": {"driveId": "b!one"} | ({"id": id_of(parent)} if parent else {}),
        }
        if not self._is_live(reference):
            return item | {"deleted": {"state": "deleted"}}
        permissions = [
            {
                "roles": ["read"],
                "grantedToV2": {"group" if kind_of(r) == "group" else "user": {"id": id_of(r)}},
            }
            for r in sorted(self._readers(reference))
        ]
        return item | {"permissions": {"value": permissions}} | ({} if parent else {"root": {}})
