"""Making the openings that DDL refuses, as a database of an earlier release may have them."""

from collections.abc import Iterator
from contextlib import contextmanager

from harness import Client

TRIGGERS = "SELECT evtname FROM pg_event_trigger WHERE evtfoid = 'cc.watch_ddl'::regproc"


@contextmanager
def unwatched(superuser: Client) -> Iterator[None]:
    """Turns off the check on DDL, for every connection to the database."""
    names = superuser.column(TRIGGERS)
    superuser.sql("; ".join(f"ALTER EVENT TRIGGER {name} DISABLE" for name in names))
    yield
    superuser.sql("; ".join(f"ALTER EVENT TRIGGER {name} ENABLE ALWAYS" for name in names))


def anonymous(client: Client) -> Client:
    """The same connection, on which a statement with no identity now meets no rows, and no error."""
    client.sql("SET cc.require_identity = off")
    return client


def accept(operator: Client, code: str, name: str) -> None:
    operator.sql("SELECT cc_accept_finding(%s, %s, 'intended')", code, name)
