"""psycopg 3: a pool, an identity for each transaction, and a denied write."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from psycopg import Connection
from psycopg.errors import InsufficientPrivilege, InvalidAuthorizationSpecification
from psycopg_pool import ConnectionPool

pool = ConnectionPool(os.environ["DATABASE_URL"], min_size=2, open=True)


@contextmanager
def acting_as(user: str) -> Iterator[Connection]:
    with pool.connection() as connection, connection.transaction():
        connection.execute("SELECT cc_act_as(%s)", [user])
        yield connection


for user in ("ana", "ben"):
    try:
        with acting_as(user) as connection:
            connection.execute("INSERT INTO notes VALUES ('handbook', %s)", [f"Note by {user}"])
        print(f"{user} wrote a note")
    except InsufficientPrivilege:
        print(f"{user} may not write")

for user in ("ana", "ben"):
    with acting_as(user) as connection:
        rows = connection.execute("SELECT body FROM notes ORDER BY body")
        print(f"{user} reads:", ", ".join(body for (body,) in rows))

try:
    with pool.connection() as connection:
        connection.execute("SELECT body FROM notes")
except InvalidAuthorizationSpecification as error:
    print(f"with no identity: error {error.sqlstate}")

pool.close()
