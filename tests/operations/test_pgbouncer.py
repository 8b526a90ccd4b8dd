"""Many users share a few server connections through PgBouncer in transaction mode."""

import random
import shutil
import subprocess
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psycopg
import pytest

from harness import Client, Database, fails, wait_until
from operations.world import ids
from throwaway import HOST, free_port, process

USERS = [f"user{n}" for n in range(40)]
Connect = Callable[..., Client]

CONFIGURATION = """
[databases]
one = host={host} port={server_port} dbname={database} pool_size=1
few = host={host} port={server_port} dbname={database} pool_size=3

[pgbouncer]
listen_addr = {host}
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = {users}
pool_mode = transaction
"""


@pytest.fixture
def pooled(db: Database) -> Iterator[Connect]:
    """Connects through PgBouncer, to a pool of `one` connection or a `few`. Each user reads one row."""
    db.sql("SELECT cc_create_user(u), cc_create_collection(u, owner => u) FROM unnest(%s::text[]) u", USERS)
    db.owner.sql("CREATE TABLE chunks (id text, collection_id text); SELECT cc_protect('chunks')")
    db.sql("INSERT INTO chunks SELECT u, u FROM unnest(%s::text[]) u", USERS)
    db.sql("GRANT SELECT ON chunks TO plain")

    port, directory = free_port(), db.server.directory
    users, configuration = directory / "pgbouncer.users", directory / "pgbouncer.ini"
    users.write_text('"app" ""\n"plain" ""\n')
    configuration.write_text(
        CONFIGURATION.format(host=HOST, port=port, server_port=db.server.port, database=db.name, users=users)
    )
    for file in (users, configuration):
        process.give_to_server_account(file)

    with ExitStack() as stack:

        def connect(pool: str = "one", role: str = "app") -> Client:
            url = f"postgresql://{role}@{HOST}:{port}/{pool}"
            return stack.enter_context(Client(psycopg.connect(url, autocommit=True, prepare_threshold=None)))

        def is_up() -> bool:
            with suppress(psycopg.OperationalError):
                return bool(connect())
            return False

        # The signal ends it even if this process is killed.
        command = [
            "setpriv",
            "--pdeathsig=TERM",
            shutil.which("pgbouncer") or "pgbouncer",
            "-q",
            configuration,
        ]
        bouncer = stack.enter_context(subprocess.Popen(command, cwd="/", **process.server_account()))
        stack.callback(bouncer.kill)
        wait_until(is_up, "PgBouncer to listen")
        yield connect


def backend(client: Client) -> int:
    return client.value("SELECT pg_backend_pid()")


def test_concurrent_users_each_get_only_their_own_rows(pooled: Connect) -> None:
    def serve(seed: int, client: Client) -> set[int]:
        backends = set()
        for user in random.Random(seed).choices(USERS, k=40):
            with client.acting(user):
                assert ids(client) == [user]
                backends.add(backend(client))
            with fails("28000"):
                ids(client)
        return backends

    clients = [pooled("few") for _ in range(12)]
    with ThreadPoolExecutor(len(clients)) as threads:
        backends = set().union(*threads.map(serve, range(len(clients)), clients))

    assert len(backends) <= 3


@pytest.mark.parametrize("ending", ["COMMIT", "ROLLBACK", "SELECT 1 / 0"])
def test_the_next_client_inherits_no_identity(pooled: Connect, ending: str) -> None:
    first, second = pooled(), pooled()
    first.sql("BEGIN; SELECT cc_act_as('user1')")
    assert ids(first) == ["user1"]
    shared = backend(first)

    try:
        first.sql(ending)
    except psycopg.errors.DivisionByZero:
        first.sql("ROLLBACK")

    assert backend(second) == shared
    with fails("28000"):
        ids(second)
    assert second.sql("SELECT * FROM cc_whoami()") == []


def test_a_client_that_vanishes_leaves_no_identity(pooled: Connect) -> None:
    first, second = pooled(), pooled()
    first.sql("BEGIN; SELECT cc_act_as('user1')")
    assert ids(first) == ["user1"]

    first.close()

    with fails("28000"):
        ids(second)


def test_a_plan_left_on_the_connection_serves_the_next_user_their_own_rows(pooled: Connect) -> None:
    first, second = pooled(), pooled()
    with first.acting("user1"):
        first.sql("PREPARE search AS SELECT id FROM chunks")
        assert first.column("EXECUTE search") == ["user1"]

    with second.acting("user2"):
        assert second.column("EXECUTE search") == ["user2"]
    with fails("28000"):
        second.sql("EXECUTE search")


def test_a_key_lasts_for_one_transaction_and_until_it_is_revoked(db: Database, pooled: Connect) -> None:
    key = db.operator.value("SELECT cc_create_key('laptop', 'user1')")
    first, second = pooled(role="plain"), pooled(role="plain")
    with first.transaction():
        first.sql("SELECT cc_login(%s)", key)
        assert ids(first) == ["user1"]
    with fails("28000"):
        ids(second)

    db.operator.sql("SELECT cc_drop('key:laptop')")

    with fails("28000"), first.transaction():
        first.sql("SELECT cc_login(%s)", key)


def test_a_revoke_reaches_a_pooled_connection_that_has_cached_the_grant(
    db: Database, pooled: Connect
) -> None:
    client = pooled()
    db.operator.sql("SELECT cc_allow('collection:user2', 'user:user1', 'viewer')")
    with client.acting("user1"):
        assert ids(client) == ["user1", "user2"]

    db.operator.sql("SELECT cc_revoke('collection:user2', 'user:user1')")

    with client.acting("user1"):
        assert ids(client) == ["user1"]
