"""A company's drive: a seeded world in which every document has an owner and entries of its own."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bench.contenders import Connection, create_roles, guard
from bench.databases import SETTINGS, create_table, install, say, settle
from bench.world import SEED, Flags, Numbers
from throwaway import Server

USERS, GROUPS, GROUPS_EACH = 5000, 300, 6
TREES, DEEPEST, DOCUMENTS_A_FOLDER = 200, 8, 50
CHUNKS_EACH, WORDS = 2, 1000
# Chunk `id` has the word `id % WORDS`, and is of document `id / CHUNKS_EACH`. User `d % USERS` owns `d`.
NAME = "'d' || md5({}::text)"
DEFAULTS = {"fsync": False}


class Drive:
    def __init__(self, documents: int) -> None:
        random, folders = np.random.default_rng(SEED), documents // DOCUMENTS_A_FOLDER
        self.documents = documents
        self.groups_of = np.argsort(random.random((USERS, GROUPS)))[:, :GROUPS_EACH]
        roots = np.arange(min(TREES, folders // DEEPEST))
        self.levels = [roots, *np.array_split(np.arange(len(roots), folders), DEEPEST - 1)]
        self.parent = np.full(folders, -1)
        for above, level in zip(self.levels, self.levels[1:], strict=False):
            self.parent[level] = random.choice(above, len(level))
        # -1 stands for no group, and for no user.
        self.shared_with = np.where(random.random(folders) < 1 / 3, random.integers(GROUPS, size=folders), -1)
        self.folder = random.integers(folders, size=documents)
        self.named = random.integers(USERS, size=(documents, 3))
        self.named[np.arange(3) > random.integers(3, size=(documents, 1))] = -1

    def open_folders(self, user: int) -> Flags:
        is_open = np.isin(self.shared_with, self.groups_of[user])
        for level in self.levels[1:]:
            is_open[level] |= is_open[self.parent[level]]
        return is_open

    def may_read(self, user: int, documents: Numbers) -> Flags:
        """Every contender must agree with this."""
        is_named = (self.named[documents] == user).any(axis=1)
        allowed: Flags = (
            self.open_folders(user)[self.folder[documents]] | is_named | (documents % USERS == user)
        )
        return allowed

    @cached_property
    def groups_above(self) -> list[list[int]]:
        """For each folder, the groups that it or a folder above it is shared with."""
        groups: list[list[int]] = []
        for parent, group in zip(self.parent.tolist(), self.shared_with.tolist(), strict=True):
            groups.append((groups[parent] if parent >= 0 else []) + [group] * (group >= 0))
        return groups

    @cached_property
    def members(self) -> list[Numbers]:
        return [np.flatnonzero((self.groups_of == group).any(axis=1)) for group in range(GROUPS)]

    def readable(self, user: int) -> str:
        """The ids of all that a user may read, in order, as an array."""
        numbers = np.flatnonzero(self.may_read(user, np.arange(self.documents))).tolist()
        digests = (hashlib.md5(b"%d" % number, usedforsecurity=False).hexdigest() for number in numbers)
        return "{" + ",".join(sorted(f"d{digest}" for digest in digests)) + "}"

    def principals(self, user: int) -> str:
        """A user as the flattened table knows them."""
        return "{" + ",".join(map(str, [user, *(USERS + self.groups_of[user])])) + "}"


def _directory_and_folders(drive: Drive) -> dict[str, object]:
    def folder(number: int) -> dict[str, object]:
        parent, group = int(drive.parent[number]), int(drive.shared_with[number])
        entry = {"principal_type": "group", "principal_id": f"g{group}", "ace_type": "allow"}
        acl = [{**entry, "permissions": "viewer"}] * (group >= 0)
        return {"id": f"c{number}", "acl": acl} | ({"parent": f"c{parent}"} if parent >= 0 else {})

    return {
        "users": [{"id": str(user)} for user in [*range(USERS), "bystander"]],
        "groups": [
            {"id": f"g{group}", "members": [f"user:{user}" for user in members]}
            for group, members in enumerate(drive.members)
        ],
        "collections": [folder(number) for number in range(len(drive.parent))],
    }


def _add_tables(admin: Connection, drive: Drive) -> None:
    named = {name: drive.named[:, place] for place, name in enumerate(("first", "second", "third"))}
    create_table(admin, "source", {"d": np.arange(drive.documents), "folder": drive.folder, **named})
    pairs = [(folder, USERS + group) for folder, groups in enumerate(drive.groups_above) for group in groups]
    create_table(admin, "shared", dict(zip(("folder", "principal"), np.array(pairs).T, strict=True)))
    admin.execute(f"""
        CREATE TABLE chunks AS
        SELECT id, {NAME.format(f"(id / {CHUNKS_EACH})")} AS document_id, repeat(md5(id::text), 3) AS body,
               ('w' || id % {WORDS})::tsvector AS words
        FROM (SELECT id FROM generate_series(0::bigint, {drive.documents * CHUNKS_EACH - 1}) id
              ORDER BY hashint8(id)) s;
        ALTER TABLE chunks ADD PRIMARY KEY (id);
        CREATE INDEX ON chunks (document_id);
        CREATE INDEX ON chunks USING gin (words);

        CREATE TABLE flat AS
        SELECT {NAME.format("d")} AS document_id,
               (array_remove(ARRAY[d % {USERS}, first, second, third], -1) || groups)::int[] AS principals
        FROM source
        LEFT JOIN (SELECT folder, array_agg(principal) AS groups FROM shared GROUP BY 1) g USING (folder)
        ORDER BY d;
        ALTER TABLE flat ADD PRIMARY KEY (document_id);
        CREATE INDEX ON flat USING gin (principals);
    """)


def _add_catalog(admin: Connection, drive: Drive) -> None:
    """The documents go straight into the catalog's tables, as a restore puts them."""
    install(admin)
    admin.execute("SELECT FROM cc_apply(%s)", [json.dumps(_directory_and_folders(drive))])
    admin.execute(f"""
        CREATE TEMP TABLE base AS SELECT nextval('cc.id') AS id;
        SELECT setval('cc.id', id + {drive.documents}) FROM base;
        ANALYZE;
        INSERT INTO cc.resource (id, tenant, kind, name, parent, owner)
        SELECT base.id + d, 0, 'document', {NAME.format("d")}, f.id, u.id
        FROM base, source
        JOIN cc.resource f ON f.kind = 'collection' AND f.name = 'c' || folder
        JOIN cc.entity u ON u.kind = 'user' AND u.name = (d % {USERS})::text
        ORDER BY d;
        INSERT INTO cc.ace (resource, principal, ace_type, inheritable, permissions, tenant)
        SELECT DISTINCT base.id + d, u.id, 'allow', true, (SELECT max(permissions) FROM cc.ace), 0
        FROM base, source, LATERAL (VALUES (first), (second), (third)) n (number)
        JOIN cc.entity u ON u.kind = 'user' AND u.name = number::text
        ORDER BY 1, 2;
    """)
    guard(admin, "chunks", "document => 'document_id'")


@dataclass(frozen=True)
class Company:
    """A loaded drive."""

    server: Server
    name: str
    drive: Drive


def load(server: Server, documents: int, release: str) -> Company:
    """Loads a drive, unless the server has it for this release's SQL."""
    company = Company(server, f"drive_{documents}", Drive(documents))
    with server.connect() as admin:
        create_roles(admin)
        comment = "SELECT shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = %s"
        (loaded_with,) = admin.execute(comment, [company.name]).fetchone() or (None,)
        if loaded_with is None:
            admin.execute(f"DROP DATABASE IF EXISTS {company.name}")
            admin.execute(f"CREATE DATABASE {company.name}")
    if loaded_with != release:
        say(f"loading {company.name}")
        with _roomy(server), server.connect(company.name) as admin:
            if loaded_with is None:
                _add_tables(admin, company.drive)
            _add_catalog(admin, company.drive)
            settle(admin)
            admin.execute(f"COMMENT ON DATABASE {company.name} IS '{release}'")
    return company


def warm(company: Company) -> None:
    """Brings the database into the operating system's cache, which may have let go of what was not in use."""
    with company.server.connect() as admin:
        ((oid, data),) = admin.execute(
            "SELECT oid, current_setting('data_directory') FROM pg_database WHERE datname = %s",
            [company.name],
        )
    for path in Path(data, "base", str(oid)).iterdir():
        with path.open("rb", buffering=0) as file:
            while file.read(2**20):
                pass


@contextmanager
def _roomy(server: Server) -> Iterator[None]:
    server.restart(SETTINGS)
    try:
        yield
    finally:
        server.settings = {name: value for name, value in server.settings.items() if name not in SETTINGS}
        server.restart(DEFAULTS)
