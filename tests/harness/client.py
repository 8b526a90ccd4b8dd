"""A connection with terse ways to query it, and what the server says back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import psycopg
from psycopg.errors import Diagnostic
from psycopg.sql import SQL, Composed, Identifier
from psycopg.types.json import JsonbDumper

Query = str | SQL | Composed


@dataclass
class Message:
    """An error, warning or notice. A part that the server did not send is empty."""

    severity: str = ""
    sqlstate: str = ""
    message: str = ""
    detail: str = ""
    hint: str = ""
    context: str = ""

    @classmethod
    def of(cls, diagnostic: Diagnostic) -> Self:
        return cls(
            diagnostic.severity_nonlocalized or "",
            diagnostic.sqlstate or "",
            diagnostic.message_primary or "",
            diagnostic.message_detail or "",
            diagnostic.message_hint or "",
            diagnostic.context or "",
        )

    @property
    def text(self) -> str:
        """Every part that a client can read, for checking that something is or is not revealed."""
        return "\n".join(part for part in (self.message, self.detail, self.hint, self.context) if part)


@contextmanager
def fails(sqlstate: str, containing: str = "") -> Iterator[Message]:
    """Expects the block to raise this SQLSTATE. The message is filled in when the block ends."""
    caught = Message()
    try:
        yield caught
    except psycopg.Error as error:
        vars(caught).update(vars(Message.of(error.diag)))
        assert caught.sqlstate == sqlstate, f"expected {sqlstate}, got {caught.sqlstate}: {error}"
        assert containing in caught.text, f"expected {containing!r} in: {caught.text}"
    else:
        raise AssertionError(f"expected {sqlstate}, but nothing failed")


class Client:
    """One connection, in autocommit mode. Parameters follow the query, one for each `%s`."""

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self.connection = connection
        self.messages: list[Message] = []
        connection.add_notice_handler(lambda diagnostic: self.messages.append(Message.of(diagnostic)))
        connection.adapters.register_dumper(dict, JsonbDumper)

    def execute(self, query: Query, *parameters: object) -> psycopg.Cursor[Any]:
        """The cursor, on the last statement's result. Without parameters there may be several statements."""
        cursor = self.connection.cursor()
        cursor.execute(query, parameters or None)
        while cursor.nextset():
            pass
        return cursor

    def sql(self, query: Query, *parameters: object) -> list[tuple[Any, ...]]:
        """The rows, as tuples; none for a statement that returns none."""
        cursor = self.execute(query, *parameters)
        return [] if cursor.description is None else cursor.fetchall()

    def dicts(self, query: Query, *parameters: object) -> list[dict[str, Any]]:
        cursor = self.execute(query, *parameters)
        names = [column.name for column in cursor.description or ()]
        return [dict(zip(names, row, strict=True)) for row in cursor]

    def row(self, query: Query, *parameters: object) -> tuple[Any, ...]:
        rows = self.sql(query, *parameters)
        assert len(rows) == 1, f"expected one row, got {len(rows)}: {rows[:5]}"
        return rows[0]

    def value(self, query: Query, *parameters: object) -> Any:
        (value,) = self.row(query, *parameters)
        return value

    def column(self, query: Query, *parameters: object) -> list[Any]:
        return [value for (value,) in self.sql(query, *parameters)]

    def affected(self, query: Query, *parameters: object) -> int:
        """How many rows an INSERT, UPDATE or DELETE touched."""
        return self.execute(query, *parameters).rowcount

    def plan(self, query: str, *parameters: object, options: str = "COSTS OFF") -> str:
        return "\n".join(self.column(f"EXPLAIN ({options}) {query}", *parameters))

    @contextmanager
    def transaction(self, isolation: str | None = None, *, rollback: bool = False) -> Iterator[Self]:
        """Commits unless the block raises or `rollback` is set. Inside another, it is a savepoint."""
        with self.connection.transaction(force_rollback=rollback):
            if isolation:
                self.sql(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
            yield self

    @contextmanager
    def acting(self, user_id: str, *, isolation: str | None = None, **arguments: object) -> Iterator[Self]:
        """A transaction on this connection that begins with `cc_act_as(user_id, name => value, …)`."""
        named = [SQL(", {} => %s").format(Identifier(name)) for name in arguments]
        with self.transaction(isolation):
            self.sql(SQL("SELECT cc_act_as(%s{})").format(Composed(named)), user_id, *arguments.values())
            yield self

    @property
    def notices(self) -> list[Message]:
        return [message for message in self.messages if message.severity == "NOTICE"]

    @property
    def warnings(self) -> list[Message]:
        return [message for message in self.messages if message.severity == "WARNING"]

    @property
    def pid(self) -> int:
        return self.connection.info.backend_pid

    def close(self) -> None:
        self.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
