"""A `connection_class` for asyncpg that runs each statement as the current user."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import asyncpg

from ._preamble import Preamble
from .identity import current_reader, using

__all__ = ["Connection"]

Method = TypeVar("Method", bound=Callable[..., Awaitable[Any]])


def _as_user(method: Method, *, takes_sql: bool = True) -> Method:
    @wraps(method)
    async def run(connection: "Connection", *arguments: Any, **options: Any) -> Any:
        # asyncpg calls its own public methods, as when a transaction begins.
        if connection._task is asyncio.current_task():
            return await method(connection, *arguments, **options)
        async with connection._turn(arguments[0] if arguments and takes_sql else None):
            return await method(connection, *arguments, **options)

    return cast(Method, run)


class Connection(asyncpg.Connection):
    """Cursors and prepared statements have an identity only within `transaction()`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._preamble = Preamble()
        self._task: asyncio.Task[Any] | None = None

    execute = _as_user(asyncpg.Connection.execute)
    executemany = _as_user(asyncpg.Connection.executemany)
    fetch = _as_user(asyncpg.Connection.fetch)
    fetchmany = _as_user(asyncpg.Connection.fetchmany)
    fetchrow = _as_user(asyncpg.Connection.fetchrow)
    fetchval = _as_user(asyncpg.Connection.fetchval)
    copy_from_query = _as_user(asyncpg.Connection.copy_from_query)
    copy_from_table = _as_user(asyncpg.Connection.copy_from_table, takes_sql=False)

    async def reset(self, *, timeout: float | None = None) -> None:
        with using(None):
            await super().reset(timeout=timeout)  # type: ignore[no-untyped-call]

    @asynccontextmanager
    async def _turn(self, sql: str | None) -> AsyncIterator[None]:
        if self._task is not None:
            raise RuntimeError(
                "two requests are using one database connection; give each its own, from a pool"
            )
        self._task = asyncio.current_task()
        try:
            was_idle = not self.is_in_transaction()  # type: ignore[no-untyped-call]
            call = self._preamble.before(sql, in_transaction=not was_idle, dollars=True)
            async with self.transaction() if call and was_idle else nullcontext():
                if call:
                    await self.execute(call.sql, *call.parameters)
                    self._preamble.sent(call)
                yield
        finally:
            self._task = None

    def transaction(
        self, *, isolation: str | None = None, readonly: bool = False, deferrable: bool = False
    ) -> "_Transaction":
        return _Transaction(self, isolation, readonly, deferrable)  # type: ignore[no-untyped-call]


class _Transaction(asyncpg.transaction.Transaction):
    """Sets the identity as it begins, for the cursors and prepared statements within."""

    async def start(self) -> None:
        await super().start()
        if current_reader() is not None and self._connection._task is None:
            try:
                await self._connection.execute("SELECT")
            except BaseException:
                await super().__aexit__(BaseException, None, None)  # type: ignore[no-untyped-call]
                raise
