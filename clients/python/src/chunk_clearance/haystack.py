"""Haystack's pgvector store, with each call run as the current user."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from haystack_integrations.document_stores import pgvector
from psycopg.rows import dict_row, tuple_row

from .psycopg import AsyncConnection, Connection

__all__ = ["PgvectorDocumentStore"]


def _own_cursor(connection_name: str, row_factory: Any, caller: Callable[[], Any]) -> property:
    """The stock store has one cursor for all its callers, so one could fetch the rows of another's query."""

    def get(store: Any) -> Any:
        connection = getattr(store, connection_name)
        if connection is None:
            return None
        cursors = vars(store).setdefault("_cursors", WeakKeyDictionary()).setdefault(caller(), {})
        if row_factory not in cursors or cursors[row_factory].connection is not connection:
            cursors[row_factory] = connection.cursor(row_factory=row_factory)
        return cursors[row_factory]

    return property(get, lambda store, shared_cursor: None)


class PgvectorDocumentStore(pgvector.PgvectorDocumentStore):  # type: ignore[misc]
    _cursor = _own_cursor("_connection", tuple_row, threading.current_thread)
    _dict_cursor = _own_cursor("_connection", dict_row, threading.current_thread)
    _async_cursor = _own_cursor("_async_connection", tuple_row, asyncio.current_task)
    _async_dict_cursor = _own_cursor("_async_connection", dict_row, asyncio.current_task)

    def _create_connection(self) -> Connection[Any]:
        return Connection.connect(self.connection_string.resolve_value() or "")

    async def _create_connection_async(self) -> AsyncConnection[Any]:
        return await AsyncConnection.connect(self.connection_string.resolve_value() or "")
