"""Mirrors who may read the files of a Linux folder, by their modes and POSIX ACLs.

Usage: DATABASE_URL=… python posix_folder.py FOLDER COLLECTION

Run it as an account that can list every folder. A user's id here is their login name.
"""

import errno
import hashlib
import os
import pwd
import stat
import struct
import sys
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg.types.json import Jsonb

READ, SEARCH = 4, 1
NAMED_USER, OWNING_GROUP, NAMED_GROUP = 0x02, 0x04, 0x08


class Account(NamedTuple):
    name: str
    uid: int
    gids: frozenset[int]


class Check(NamedTuple):
    """Who has one permission on one file or folder. The first class that someone is in decides."""

    users: tuple[tuple[int, bool], ...]
    groups: tuple[tuple[int, bool], ...]
    others: bool

    def passes(self, account: Account) -> bool:
        as_user = [allowed for uid, allowed in self.users if uid == account.uid]
        by_group = [allowed for gid, allowed in self.groups if gid in account.gids]
        return as_user[0] if as_user else any(by_group) if by_group else self.others


def attribute(path: Path, name: str) -> bytes:
    try:
        return os.getxattr(path, name, follow_symlinks=False)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.ENOTSUP):
            return b""
        raise


def check_of(path: Path, status: os.stat_result, bit: int) -> Check:
    if attribute(path, "system.nfs4_acl"):
        raise OSError(errno.ENOTSUP, "it has an NFSv4 ACL")
    mask = status.st_mode >> 3 & 7
    # With an ACL, the group's bits of the mode are its mask. Linux does not read an ACL whose mask is empty.
    acl = list(struct.iter_unpack("<HHI", attribute(path, "system.posix_acl_access")[4:])) if mask else []
    users = [(status.st_uid, bool(status.st_mode >> 6 & bit))]
    users += [(uid, bool(bits & mask & bit)) for tag, bits, uid in acl if tag == NAMED_USER]
    groups = [
        (gid if tag == NAMED_GROUP else status.st_gid, bool(bits & mask & bit))
        for tag, bits, gid in acl or [(OWNING_GROUP, mask, 0)]
        if tag in (OWNING_GROUP, NAMED_GROUP)
    ]
    return Check(tuple(users), tuple(groups), bool(status.st_mode & bit))


def id_of(path: Path) -> str:
    """The `document_id` of a file's chunks: its real path, spelled so that it is text and fits."""
    name = os.fsencode(path).replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return name if len(name.encode()) <= 1900 else "sha256:" + hashlib.sha256(name.encode()).hexdigest()


def scan(folder: Path, collection: str, accounts: list[Account]) -> dict[str, Any]:
    """A document for cc_apply. Files whose checks are the same share a group, which holds those who pass."""
    document: dict[str, Any] = {
        "source": collection,
        "as_of": datetime.now(UTC).isoformat(),
        "within": collection,
        "mirror": True,
        "reusable_ids": True,
        "groups": [],
        "collections": [{"id": collection}],
        "documents": [],
    }

    @cache
    def readers(checks: frozenset[Check]) -> list[dict[str, str]]:
        group = f"{collection}/{hashlib.sha256(repr(sorted(checks)).encode()).hexdigest()[:32]}"
        members = [f"user:{a.name}" for a in accounts if all(check.passes(a) for check in checks)]
        document["groups"].append({"id": group, "members": members})
        return [
            {
                "principal_type": "group",
                "principal_id": group,
                "ace_type": "allow",
                "permissions": "read, list",
            }
        ]

    top = folder.resolve(strict=True)
    waiting = [(top, collection, frozenset(check_of(above, above.stat(), SEARCH) for above in top.parents))]
    while waiting:
        path, parent, way = waiting.pop()
        element = {"id": id_of(path), "inherit_from_parent": False}
        status = None
        try:
            status = path.lstat()
            # A symbolic link is left out. Each name of a hard link is a document, with its own way to it.
            if stat.S_ISREG(status.st_mode):
                acl = readers(way | {check_of(path, status, READ)})
                document["documents"].append({**element, "collection": parent, "acl": acl})
            elif stat.S_ISDIR(status.st_mode):
                way |= {check_of(path, status, SEARCH)}
                children = [(child, id_of(path), way) for child in path.iterdir()]
                waiting += children
                # An empty mount point then lists nothing, and cc_apply refuses to prune everything.
                if children and id_of(path) != collection:
                    document["collections"].append({**element, "parent": parent})
        except FileNotFoundError:
            pass  # It has just been deleted.
        except OSError as error:
            # It is closed with all below it, and nothing is pruned. With no status it may be of either kind.
            document["incomplete"] = True
            refused = {"id": id_of(path), "refused": f"it could not be read: {error.strerror}"}
            if id_of(path) == collection:
                document["collections"] = [refused]
            elif not (status and stat.S_ISREG(status.st_mode)):
                document["collections"].append(refused)
            if not (status and stat.S_ISDIR(status.st_mode)):
                document["documents"].append({**refused, "collection": parent})
    return document


def mirror(connection: psycopg.Connection, document: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Applies a scan, and returns what it could not apply."""
    query = """SELECT resource_id, details ->> 'reason' FROM cc_apply(%s, prune => true)
               WHERE action IN ('noted', 'refused')"""
    return connection.execute(query, [Jsonb(document)]).fetchall()


if __name__ == "__main__":
    people = [
        Account(user.pw_name, user.pw_uid, frozenset(os.getgrouplist(user.pw_name, user.pw_gid)))
        for user in pwd.getpwall()
    ]
    with psycopg.connect(os.environ["DATABASE_URL"]) as database:
        for resource, reason in mirror(database, scan(Path(sys.argv[1]), sys.argv[2], people)):
            print(resource or "the scan", reason, sep=": ", file=sys.stderr)
