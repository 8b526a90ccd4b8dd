"""The part that Django and SQLAlchemy share: a statement on a DB-API connection."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from threading import Lock
from typing import Any

from ._preamble import Preamble
from .identity import Token, current_identity


class Guard:
    """One for each connection."""

    def __init__(self) -> None:
        self._preamble = Preamble()
        self._busy = Lock()

    @contextmanager
    def statement(self, connection: Any, driver: Any, sql: str) -> Iterator[None]:
        """`driver` is the connection of psycopg, psycopg2 or asyncpg that `connection` is, or adapts."""
        if not self._busy.acquire(blocking=False):
            raise RuntimeError(
                "two requests are using one database connection; give each its own, from a pool"
            )
        try:
            is_asyncpg = hasattr(driver, "is_in_transaction")
            in_transaction = driver.is_in_transaction() if is_asyncpg else driver.info.transaction_status != 0
            call = self._preamble.before(sql, in_transaction=in_transaction, dollars=is_asyncpg)
            if call is None:
                yield
                return
            is_needed = connection.autocommit and not in_transaction
            with closing(_cursor(connection, driver)) as cursor, _transaction(cursor, needed=is_needed):
                cursor.execute(*call)
                self._preamble.sent(call)
                yield
        finally:
            self._busy.release()


def _cursor(connection: Any, driver: Any) -> Any:
    """Some cursors, and Django's by default, write parameters into the SQL, which the server may then log."""
    if not isinstance(current_identity(), Token) or hasattr(driver, "is_in_transaction"):
        return connection.cursor()
    if hasattr(driver, "pgconn"):
        import psycopg

        if isinstance(driver, psycopg.Connection):
            return psycopg.Cursor(driver)
        if not issubclass(driver.cursor_factory, psycopg.AsyncClientCursor):
            return connection.cursor()
    raise RuntimeError(
        "this driver would write the token into the SQL; use psycopg 3's own cursors, or asyncpg"
    )


@contextmanager
def _transaction(cursor: Any, *, needed: bool) -> Iterator[None]:
    if not needed:
        yield
        return
    try:
        cursor.execute("BEGIN")
        yield
    except BaseException:
        with suppress(Exception):
            cursor.execute("ROLLBACK")
        raise
    cursor.execute("COMMIT")
