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
