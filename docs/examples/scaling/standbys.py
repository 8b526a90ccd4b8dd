"""Spreads reads over streaming standbys, and never uses one that lacks a change made through this object."""

import itertools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from psycopg import Connection
from psycopg_pool import ConnectionPool


class Servers:
    def __init__(self, primary: ConnectionPool, standbys: Sequence[ConnectionPool]) -> None:
        self._primary = primary
        self._standbys = itertools.cycle(standbys)
        # With several application processes, keep this where all of them read it.
        self._needed = 0
        self._lock = threading.Lock()

    @contextmanager
    def writing(self, user_id: str) -> Iterator[Connection[Any]]:
        """A transaction on the primary. Reads that start after it ends see what it did."""
        with self._primary.connection() as connection:
            with connection.transaction():
                connection.execute("SELECT cc_act_as(%s)", [user_id])
                yield connection
            with self._lock:
                self._needed = _position(connection, "pg_current_wal_flush_lsn")

    @contextmanager
    def reading(self, user_id: str) -> Iterator[Connection[Any]]:
        """A transaction on the next standby, or on the primary if that standby is behind."""
        with self._up_to_date() as connection:
            connection.execute("SELECT cc_act_as(%s)", [user_id])
            yield connection

    @contextmanager
    def _up_to_date(self) -> Iterator[Connection[Any]]:
        with next(self._standbys).connection() as standby:
            if _position(standby, "pg_last_wal_replay_lsn") >= self._needed:
                yield standby
                return
        with self._primary.connection() as primary:
            yield primary


def _position(connection: Connection[Any], function: str) -> int:
    """A position in the write-ahead log, in bytes."""
    return int(connection.execute(f"SELECT {function}() - '0/0'").fetchall()[0][0])
