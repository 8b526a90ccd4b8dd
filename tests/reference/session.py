"""One connection of a history: what it sends, and what the model knows of its transaction."""

from dataclasses import dataclass
from typing import Any

import psycopg

from harness import Database
from reference.model.world import Request, World
from reference.steps import agree

# Stands for the superuser, whom only an identity binds.
BYPASSING = "DEFAULT"
# The database role and cc.cache_size of each connection. `owner` owns the tables and is an operator.
CONNECTIONS = [
    ("owner", "DEFAULT"),
    ("owner", "0"),
    ("owner", "'48kB'"),
    ("app", "DEFAULT"),
    (BYPASSING, "DEFAULT"),
]
# One more, which only makes the calls of a loader.
LOADER = len(CONNECTIONS)
# And two on which a key or a token is the only way in.
BEARERS = (LOADER + 1, LOADER + 2)
CONFINED = "plain"

# The connection, and a statement.
Transcript = list[tuple[int, str]]


@dataclass
class Transaction:
    savepoints: list[World | None]
    request: Request | None = None
    read_only: bool = False
    # Set under REPEATABLE READ and SERIALIZABLE.
    snapshot: World | None = None
    # Set once it has written.
    changed: World | None = None


class Session:
    def __init__(self, db: Database, number: int, transcript: Transcript) -> None:
        self.number, self.transcript = number, transcript
        others = [("cc_loader", "DEFAULT"), (CONFINED, "DEFAULT"), (CONFINED, "0")]
        self.role, self.cache_size = [*CONNECTIONS, *others][number]
        # Whoever has logged in as a superuser is not confined.
        self.client = db.connect(CONFINED) if self.role == CONFINED else db.connect()
        self.transaction: Transaction | None = None
        self.prepared: set[str] = set()
        self.run(f"SET cc.cache_size = {self.cache_size}; SET SESSION AUTHORIZATION {self.role}")

    def run(self, sql: str) -> psycopg.Cursor[Any]:
        self.transcript.append((self.number, sql))
        return self.client.execute(sql)

    def values(self, sql: str) -> set[Any]:
        """One column, in which nothing may come twice."""
        values = [value for (value,) in self.run(sql).fetchall()]
        agree("the number of rows", len(values), len(set(values)))
        return set(values)
