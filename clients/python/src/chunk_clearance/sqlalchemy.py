"""Runs SQLAlchemy's statements as the current user: sync and async, with or without autocommit."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from sqlalchemy import Engine, event

from ._dbapi import Guard

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncEngine

__all__ = ["install"]


def install(engine: "Engine | AsyncEngine | type[Engine]" = Engine) -> None:
    """For one engine or, by default, every PostgreSQL engine, even one that a framework makes."""
    target = getattr(engine, "sync_engine", engine)
    for listener in do_execute, do_executemany, do_execute_no_params:
        if not event.contains(target, listener.__name__, listener):
            event.listen(target, listener.__name__, listener)


def _as_user(context: Any, statement: str) -> AbstractContextManager[None]:
    pooled = context.root_connection.connection
    try:
        guard: Guard = pooled.info.setdefault(__name__, Guard())
    except NotImplementedError:
        # A dialect's first queries, which ask about the server, come before the connection joins the pool.
        return nullcontext()
    return guard.statement(pooled.dbapi_connection, pooled.driver_connection, statement)


def _applies(context: Any) -> bool:
    return context is not None and context.dialect.name == "postgresql"


def do_execute(cursor: Any, statement: str, parameters: Any, context: Any) -> bool:
    if applies := _applies(context):
        with _as_user(context, statement):
            context.dialect.do_execute(cursor, statement, parameters, context)
    return applies


def do_executemany(cursor: Any, statement: str, parameters: Any, context: Any) -> bool:
    if applies := _applies(context):
        with _as_user(context, statement):
            context.dialect.do_executemany(cursor, statement, parameters, context)
    return applies


def do_execute_no_params(cursor: Any, statement: str, context: Any) -> bool:
    if applies := _applies(context):
        with _as_user(context, statement):
            context.dialect.do_execute_no_params(cursor, statement, context)
    return applies
