"""The benchmark's server, and the databases on it, each loaded when first needed."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bench.contenders import CLEARANCE, Connection, create_roles
from bench.manifest import manifest
from bench.world import BIGINT, Naming, Numbers, Size, World
from throwaway import Installation, Server, Settings

SETTINGS: Settings = {
    "shared_buffers": "3GB",
    "work_mem": "64MB",
    "maintenance_work_mem": "1GB",
    "max_parallel_maintenance_workers": 2,
    "max_parallel_workers_per_gather": 0,
    "random_page_cost": 1.1,
    "jit": False,
    "fsync": False,
    "max_wal_size": "8GB",
    "checkpoint_timeout": "1h",
}

_STARTED = time.monotonic()


def say(text: str) -> None:
    print(f"[{time.monotonic() - _STARTED:4.0f} s] {text}", file=sys.stderr, flush=True)


def kept_name(which: str) -> str:
    """Each checkout has its own installation, and so needs its own servers."""
    return f"bench-{which}-{hashlib.sha256(bytes(Installation.of().bindir)).hexdigest()[:8]}"


@contextmanager
def serving(which: str, settings: Settings, *, keep: bool) -> Iterator[Server]:
    if not keep:
        with Server.create(settings=settings) as server:
            yield server
        return
    if (kept := Server.find(kept_name(which))) is None:
        kept = Server.create(settings=settings, name=kept_name(which))
        kept.stay()
    elif kept.pid is None:
        kept.start()
    try:
        yield kept
    finally:
        say(f"the server stays at {kept.url()} until --stop")


@dataclass(frozen=True)
class Data:
    """What one database holds."""

    name: str
    add_tables: Callable[[Connection, World], None]
    own_acls: float = 0.05
    naming: Naming = BIGINT
    scale: int = 1
    has_rivals: bool = True


@dataclass(frozen=True)
class Place:
    """A loaded database, and a superuser's connection to it."""

    server: Server
    name: str
    world: World
    admin: Connection


_world = cache(World)


class Site:
    def __init__(self, server: Server, size: Size, *, keep: bool = False) -> None:
        self.server, self.size, self._keep = server, size, keep
        scripts = Path(server.installation.config("sharedir"), "extension").glob("chunk_clearance--*.sql")
        self.release = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(scripts))).hexdigest()
        with server.connect() as admin:
            create_roles(admin)

    def second_server(self, settings: Settings) -> AbstractContextManager[Server]:
        """For a section that needs other settings."""
        return serving("second", settings, keep=self._keep)

    def world(self, own_acls: float = 0.05, scale: int = 1) -> World:
        return _world(replace(self.size, documents=self.size.documents * scale), own_acls)

    @contextmanager
    def open(self, data: Data) -> Iterator[Place]:
        """The database's comment says that it is loaded, and with which SQL script of the extension."""
        name, world = f"{self.size.name}_{data.name}", self.world(data.own_acls, data.scale)
        with self.server.connect() as admin:
            comment = "SELECT shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = %s"
            (loaded_with,) = admin.execute(comment, [name]).fetchone() or (None,)
        if loaded_with is None:
            self._create(name)
        with self.server.connect(name) as admin:
            if loaded_with != self.release:
                say(f"loading {name}")
                if loaded_with is None:
                    data.add_tables(admin, world)
                    if data.has_rivals:
                        _add_rules(admin, world)
                install(admin)
                admin.execute("SELECT FROM cc_apply(%s)", [json.dumps(manifest(world, data.naming))])
                settle(admin)
                admin.execute(f"COMMENT ON DATABASE {name} IS '{self.release}'")
            yield Place(self.server, name, world, admin)

    @contextmanager
    def scratch(self) -> Iterator[Place]:
        """A database that has only the extension, for work that changes it."""
        name = f"{self.size.name}_scratch"
        self._create(name)
        with self.server.connect(name) as admin:
            install(admin)
            yield Place(self.server, name, self.world(), admin)

    def _create(self, name: str) -> None:
        with self.server.connect() as admin:
            admin.execute(f"DROP DATABASE IF EXISTS {name} (FORCE)")
            admin.execute(f"CREATE DATABASE {name}")


def settle(admin: Connection) -> None:
    """Does now the background work that would otherwise fall in a measurement."""
    admin.execute("VACUUM (FREEZE, ANALYZE)")
    admin.execute("CHECKPOINT")


def install(admin: Connection) -> None:
    admin.execute("DROP EXTENSION IF EXISTS chunk_clearance CASCADE")
    admin.execute(f"CREATE EXTENSION chunk_clearance; GRANT cc_service TO {CLEARANCE.role}")


def create_table(
    admin: Connection, table: str, columns: Mapping[str, Numbers], vectors: NDArray[np.float32] | None = None
) -> None:
    """Makes a table of bigint columns, and then `embedding` if there are vectors, by binary COPY."""
    definitions = [f"{name} bigint NOT NULL" for name in columns]
    fields: list[tuple[str, object]] = [(">i2", len(columns) + (vectors is not None))]
    for values in columns.values():
        fields += [(">i4", 8), (">i8", values)]
    if vectors is not None:
        width = vectors.shape[1]
        definitions.append(f"embedding vector({width})")
        fields += [(">i4", 4 + 4 * width), (">i2", width), (">i2", 0), (f"({width},)>f4", vectors)]
    rows = np.zeros(len(next(iter(columns.values()))), np.dtype(",".join(layout for layout, _ in fields)))
    for number, (_, content) in enumerate(fields):
        rows[f"f{number}"] = content
    admin.execute(f"CREATE TABLE {table} ({', '.join(definitions)})")
    with admin.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
        copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8))
        for start in range(0, len(rows), 4096):
            copy.write(rows[start : start + 4096].tobytes())
        copy.write(b"\xff\xff")


def _add_rules(admin: Connection, world: World) -> None:
    def for_each_user(table: str, column: str, values: Mapping[int, Numbers]) -> None:
        users = np.repeat(list(values), [len(some) for some in values.values()])
        create_table(admin, table, {"user_id": users, column: np.concatenate(list(values.values()))})

    size = world.size
    admin.execute("CREATE SCHEMA rules")
    measured = [*range(size.rotating_users), *world.readers.values()]
    for_each_user("rules.grants", "document", {u: np.flatnonzero(world.readable(u)) for u in measured})
    for_each_user("rules.belongs", "principal", {u: np.array(world.principals(u)) for u in range(size.users)})
    create_table(
        admin, "rules.entry", dict(zip(("resource", "principal", "deny"), world.entries.T, strict=True))
    )
    above = np.where(world.inherits, world.parent, -1)
    for table, ids in (("document", np.arange(size.documents)), ("collection", world.collections)):
        create_table(admin, f"rules.{table}", {"id": ids, "above": above[ids]})
    admin.execute(Path(__file__).with_name("rules.sql").read_text())
