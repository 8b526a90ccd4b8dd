"""A test's database, and its connections under each role."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus

from harness.client import Client
from throwaway import SUPERUSER, Server


def _open(server: Server, database: str, role: str, **options: Any) -> psycopg.Connection[Any]:
    # psycopg would prepare a query on its sixth run, and so change its plan behind the test's back.
    options.setdefault("prepare_threshold", None)
    return server.connect(database, role, **options)


class Database(Client):
    """A superuser's connection to one database, which opens further connections and closes them all."""

    def __init__(self, server: Server, name: str) -> None:
        super().__init__(_open(server, name, SUPERUSER))
        self.server = server
        self.name = name
        self._opened: list[Client] = []
        self._shared: dict[str, Client] = {}
        self._pool: list[Client] = []

    def connect(self, role: str = SUPERUSER, **options: Any) -> Client:
        """A new connection. The options are those of `psycopg.connect`."""
        client = Client(_open(self.server, self.name, role, **options))
        self._opened.append(client)
        return client

    @property
    def app(self) -> Client:
        return self._shared_connection("app")

    @property
    def operator(self) -> Client:
        return self._shared_connection("operator")

    @property
    def owner(self) -> Client:
        return self._shared_connection("owner")

    @property
    def plain(self) -> Client:
        return self._shared_connection("plain")

    @contextmanager
    def acting(  # type: ignore[override]
        self, user_id: str, *, isolation: str | None = None, **arguments: object
    ) -> Iterator[Client]:
        """A transaction as `app` for one end user.

        As in a pool, one connection serves user after user, and a nested block gets another.
        """
        idle = (c for c in self._pool if c.connection.info.transaction_status == TransactionStatus.IDLE)
        if (client := next(idle, None)) is None:
            client = self.connect("app")
            self._pool.append(client)
        client.messages.clear()
        with client.acting(user_id, isolation=isolation, **arguments):
            yield client

    def url(self, role: str = SUPERUSER, scheme: str = "postgresql") -> str:
        return self.server.url(self.name, role, scheme)

    def run(
        self, program: str, *arguments: str | Path, role: str = SUPERUSER, stdin: str = "", check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        """Runs a client such as psql or pg_dump against this database."""
        return self.server.run(program, *arguments, database=self.name, user=role, stdin=stdin, check=check)

    def reconnect(self) -> None:
        """After a restart. The other connections are opened again as they are used."""
        self.close()
        self._pool.clear()
        super().__init__(_open(self.server, self.name, SUPERUSER))

    def close(self) -> None:
        for client in self._opened:
            client.close()
        super().close()

    def _shared_connection(self, role: str) -> Client:
        if role not in self._shared or self._shared[role].connection.closed:
            self._shared[role] = self.connect(role)
        return self._shared[role]
