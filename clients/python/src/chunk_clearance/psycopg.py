"""Connections for psycopg 3 that run each statement as the current user.

Threads or tasks may share one in autocommit mode, each with cursors of its own.
"""

import asyncio
import threading
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    aclosing,
    asynccontextmanager,
    contextmanager,
    nullcontext,
)
from typing import Any, Self, cast

import psycopg
from psycopg.pq import TransactionStatus
from psycopg.rows import Row
from psycopg.sql import Composable

from ._preamble import Call, Preamble
from .identity import Reader, current_reader, using

__all__ = ["AsyncConnection", "Connection"]


def _plan(connection: "Connection[Any] | AsyncConnection[Any]", query: object) -> tuple[Call | None, bool]:
    """The call to make before a query, and whether the two need a transaction of their own."""
    if isinstance(query, Composable):
        query = query.as_string(connection)
    elif isinstance(query, bytes):
        query = query.decode(errors="replace")
    is_idle = connection.info.transaction_status == TransactionStatus.IDLE
    call = connection._preamble.before(query if isinstance(query, str) else None, in_transaction=not is_idle)
    return call, call is not None and is_idle and connection.autocommit


class Connection(psycopg.Connection[Row]):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.cursor_factory, self.server_cursor_factory = _Cursor, _ServerCursor
        self._preamble, self._turn = Preamble(), threading.Lock()

    def commit(self) -> None:
        with self._turn:
            super().commit()

    def rollback(self) -> None:
        with self._turn:
            super().rollback()

    @contextmanager
    def _as_user(self, query: object) -> Iterator[None]:
        with self._turn:
            call, needs_transaction = _plan(self, query)
            with self.transaction() if needs_transaction else nullcontext():
                if call:
                    psycopg.Cursor(self).execute(call.sql.encode(), call.parameters)
                    self._preamble.sent(call)
                yield


def _as_user(cursor: psycopg.Cursor[Any], query: object) -> AbstractContextManager[None]:
    return cast(Connection[Any], cursor.connection)._as_user(query)


class _Cursor(psycopg.Cursor[Row]):
    def execute(self, query: Any, *arguments: Any, **options: Any) -> Self:
        with _as_user(self, query):
            return super().execute(query, *arguments, **options)

    def executemany(self, query: Any, *arguments: Any, **options: Any) -> None:
        with _as_user(self, query):
            super().executemany(query, *arguments, **options)

    def stream(self, query: Any, *arguments: Any, **options: Any) -> Iterator[Row]:
        with _as_user(self, query):
            yield from super().stream(query, *arguments, **options)

    @contextmanager
    def copy(self, statement: Any, *arguments: Any, **options: Any) -> Iterator[psycopg.Copy]:
        with _as_user(self, statement), super().copy(statement, *arguments, **options) as copy:
            yield copy


class _ServerCursor(psycopg.ServerCursor[Row]):
    """One with `withhold` outlives its transaction, and the server gives its rows only to its own user."""

    _reader: Reader = None

    def execute(self, query: Any, *arguments: Any, **options: Any) -> Self:
        self._reader = current_reader()
        with _as_user(self, query):
            return super().execute(query, *arguments, **options)

    @contextmanager
    def _fetching(self) -> Iterator[None]:
        with using(self._reader), _as_user(self, None) if self.withhold else nullcontext():
            yield

    def fetchone(self) -> Row | None:
        with self._fetching():
            return super().fetchone()

    def fetchmany(self, size: int = 0) -> list[Row]:
        with self._fetching():
            return super().fetchmany(size)

    def fetchall(self) -> list[Row]:
        with self._fetching():
            return super().fetchall()

    def scroll(self, value: int, mode: str = "relative") -> None:
        with self._fetching():
            super().scroll(value, mode)

    def __iter__(self) -> Iterator[Row]:  # type: ignore[override]
        while rows := self.fetchmany(self.itersize):
            yield from rows


class AsyncConnection(psycopg.AsyncConnection[Row]):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.cursor_factory, self.server_cursor_factory = _AsyncCursor, _AsyncServerCursor
        self._preamble, self._turn = Preamble(), asyncio.Lock()

    async def commit(self) -> None:
        async with self._turn:
            await super().commit()

    async def rollback(self) -> None:
        async with self._turn:
            await super().rollback()

    @asynccontextmanager
    async def _as_user(self, query: object) -> AsyncIterator[None]:
        async with self._turn:
            call, needs_transaction = _plan(self, query)
            async with self.transaction() if needs_transaction else nullcontext():
                if call:
                    await psycopg.AsyncCursor(self).execute(call.sql.encode(), call.parameters)
                    self._preamble.sent(call)
                yield


def _as_user_async(cursor: psycopg.AsyncCursor[Any], query: object) -> AbstractAsyncContextManager[None]:
    return cast(AsyncConnection[Any], cursor.connection)._as_user(query)


class _AsyncCursor(psycopg.AsyncCursor[Row]):
    async def execute(self, query: Any, *arguments: Any, **options: Any) -> Self:
        async with _as_user_async(self, query):
            return await super().execute(query, *arguments, **options)

    async def executemany(self, query: Any, *arguments: Any, **options: Any) -> None:
        async with _as_user_async(self, query):
            await super().executemany(query, *arguments, **options)

    async def stream(self, query: Any, *arguments: Any, **options: Any) -> AsyncIterator[Row]:
        rows = cast(AsyncGenerator[Row, None], super().stream(query, *arguments, **options))
        # The rows must be closed first, as they hold the connection that the transaction needs to end.
        async with _as_user_async(self, query), aclosing(rows):
            async for row in rows:
                yield row

    @asynccontextmanager
    async def copy(self, statement: Any, *arguments: Any, **options: Any) -> AsyncIterator[psycopg.AsyncCopy]:
        async with _as_user_async(self, statement), super().copy(statement, *arguments, **options) as copy:
            yield copy


class _AsyncServerCursor(psycopg.AsyncServerCursor[Row]):
    _reader: Reader = None

    async def execute(self, query: Any, *arguments: Any, **options: Any) -> Self:
        self._reader = current_reader()
        async with _as_user_async(self, query):
            return await super().execute(query, *arguments, **options)

    @asynccontextmanager
    async def _fetching(self) -> AsyncIterator[None]:
        with using(self._reader):
            async with _as_user_async(self, None) if self.withhold else nullcontext():
                yield

    async def fetchone(self) -> Row | None:
        async with self._fetching():
            return await super().fetchone()

    async def fetchmany(self, size: int = 0) -> list[Row]:
        async with self._fetching():
            return await super().fetchmany(size)

    async def fetchall(self) -> list[Row]:
        async with self._fetching():
            return await super().fetchall()

    async def scroll(self, value: int, mode: str = "relative") -> None:
        async with self._fetching():
            await super().scroll(value, mode)

    async def __aiter__(self) -> AsyncIterator[Row]:  # type: ignore[override]
        while rows := await self.fetchmany(self.itersize):
            for row in rows:
                yield row
