"""A server prepared for tests: the login roles, and a template database that has the extension."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import psycopg
from psycopg.sql import SQL, Identifier

from harness.client import Client
from harness.database import Database
from throwaway import Installation, Server, Settings

TEMPLATE = "cc_template"

# Nothing here survives a power cut, but a killed server still recovers: the kernel keeps its writes.
SETTINGS: Settings = {"fsync": False, "full_page_writes": False, "log_checkpoints": False}

ROLES = """
    CREATE ROLE app LOGIN IN ROLE cc_service;
    CREATE ROLE operator LOGIN IN ROLE cc_operator;
    CREATE ROLE owner LOGIN IN ROLE cc_service, cc_operator;
    CREATE ROLE plain LOGIN;

    GRANT CREATE ON SCHEMA public TO owner;
    ALTER DEFAULT PRIVILEGES FOR ROLE owner GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO app, operator;
    ALTER DEFAULT PRIVILEGES FOR ROLE owner GRANT USAGE ON SEQUENCES TO app, operator;
"""

# What a test can change that dropping its database does not undo.
SHARED_STATE = """
    SELECT r::text FROM pg_authid r
    UNION ALL SELECT m::text FROM pg_auth_members m
    UNION ALL SELECT s::text FROM pg_db_role_setting s
    UNION ALL SELECT p::text FROM pg_parameter_acl p
    UNION ALL SELECT name || '=' || setting FROM pg_file_settings
    ORDER BY 1
"""


class Cluster:
    """Starts a server, and hands out fresh databases on it."""

    def __init__(
        self,
        installation: Installation | int | None = None,
        *,
        settings: Settings | None = None,
        initdb: Sequence[str] = (),
    ) -> None:
        self.server = Server.create(installation, settings={**SETTINGS, **(settings or {})}, initdb=initdb)
        self._numbers = itertools.count(1)
        self._handed_out: list[Database] = []
        with ExitStack() as unless_prepared:
            unless_prepared.push(self.server)
            self._prepare()
            unless_prepared.pop_all()

    def database(self, *, extension: bool = True, options: str = "") -> Database:
        """A new database. `options` are further clauses of CREATE DATABASE."""
        name = f"test_{next(self._numbers)}"
        template = TEMPLATE if extension else "template0"
        with self._admin() as admin:
            # Without fsync, copying the files costs less than logging each page.
            admin.sql(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY FILE_COPY {options}")
        self._handed_out.append(Database(self.server, name))
        return self._handed_out[-1]

    def reset(self) -> bool:
        """Drops every database and role made since the start. False if the server is still not as new."""
        self._close_connections()
        try:
            with self._admin() as admin:
                for name in set(admin.column("SELECT datname FROM pg_database")) - self._databases:
                    admin.sql(SQL("DROP DATABASE {} (FORCE)").format(Identifier(name)))
                for name in set(admin.column("SELECT rolname FROM pg_roles")) - self._roles:
                    admin.sql(SQL("DROP ROLE {}").format(Identifier(name)))
                return admin.column(SHARED_STATE) == self._shared_state
        except psycopg.Error:
            return False

    def destroy(self) -> None:
        self._close_connections()
        self.server.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._close_connections()
        self.server.__exit__(kind, error, trace)

    def _prepare(self) -> None:
        with self._admin() as admin:
            admin.sql(f"CREATE DATABASE {TEMPLATE}")
            with Database(self.server, TEMPLATE) as template:
                if self.server.installation.has_extension("vector"):
                    template.sql("CREATE EXTENSION vector")
                template.sql("CREATE EXTENSION chunk_clearance")
                template.sql(ROLES)
                # The install script rewrites its functions' rows, and every test would copy the dead ones.
                template.sql("VACUUM FULL pg_proc")
            self._databases = set(admin.column("SELECT datname FROM pg_database"))
            self._roles = set(admin.column("SELECT rolname FROM pg_roles"))
            self._shared_state = admin.column(SHARED_STATE)

    def _admin(self) -> Client:
        return Client(self.server.connect())

    def _close_connections(self) -> None:
        while self._handed_out:
            self._handed_out.pop().close()
