"""A coordinator and its workers, on loopback."""

import itertools
from contextlib import ExitStack
from typing import Self

from psycopg.sql import SQL, Identifier

from harness import Database
from harness.cluster import ROLES
from support.given import installation
from throwaway import Server, Settings
from throwaway.process import HOST

SETTINGS: Settings = {
    "shared_preload_libraries": "citus",
    "citus.shard_count": 4,
    "citus.local_hostname": HOST,
    "citus.enable_statistics_collection": False,
    "wal_level": "logical",
    "fsync": False,
    "full_page_writes": False,
    "log_checkpoints": False,
}


class Nodes:
    """Starts servers, and hands out fresh databases that span the first three. Any further one is spare."""

    def __init__(self, servers: int = 3, settings: Settings | None = None) -> None:
        self._stack = ExitStack()
        self._numbers = itertools.count(1)
        self._opened: list[Database] = []
        self.servers = [
            self._stack.enter_context(
                Server.create(installation(), settings={**SETTINGS, **(settings or {})})
            )
            for _ in range(servers)
        ]
        self.server, *self.workers = self.servers[:3]

    def empty_database(self) -> Database:
        """A superuser's connection to the coordinator of a database that has only Citus."""
        name = f"test_{next(self._numbers)}"
        for server in self.servers:
            with Database(server, "postgres") as admin:
                admin.sql(f"CREATE DATABASE {name}")
            with Database(server, name) as node:
                node.sql("CREATE EXTENSION citus")
        db = self.on(self.server, name)
        db.sql("SELECT citus_set_coordinator_host(%s, %s)", HOST, self.server.port)
        for worker in self.workers:
            db.sql("SELECT citus_add_node(%s, %s)", HOST, worker.port)
        return db

    def database(self, *, set_up: bool = True) -> Database:
        """The same with the extension, and the roles of `harness`."""
        db = self.empty_database()
        db.sql("CREATE EXTENSION vector")
        db.sql("CREATE EXTENSION chunk_clearance")
        for statement in ROLES.split(";")[:-1]:
            db.sql(statement)
        if set_up:
            db.sql("SELECT cc_set_up_citus()")
        return db

    def on(self, server: Server, name: str) -> Database:
        self._opened.append(Database(server, name))
        return self._opened[-1]

    def reset(self) -> None:
        """Drops every database and role."""
        while self._opened:
            self._opened.pop().close()
        for server in self.servers:
            if server.pid is None:
                server.start()
            with Database(server, "postgres") as admin:
                for name in admin.column("SELECT datname FROM pg_database WHERE datname ~ '^test_'"):
                    admin.sql(f"DROP DATABASE {name} (FORCE)")
                for name in admin.column("SELECT rolname FROM pg_roles WHERE rolname !~ '^(pg_|postgres$)'"):
                    admin.sql(SQL("DROP ROLE {}").format(Identifier(name)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._opened:
            self._opened.pop().close()
        self._stack.close()
