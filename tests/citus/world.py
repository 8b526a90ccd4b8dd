"""Two readers, and 40 chunks that take turns between their collections."""

from citus.nodes import Nodes
from harness import Client, Database, fails
from support.ddl import unwatched

PEOPLE = """
    SELECT cc_create_user('ana'), cc_create_user('bo');
    SELECT cc_create_collection('wiki'), cc_create_collection('vault');
    SELECT cc_create_role('editors', '{ingest, manage, access}'), cc_add_member('role:editors', 'user:ana');
    SELECT cc_allow('collection:wiki', 'user:ana', 'manager');
    SELECT cc_allow('collection:vault', 'user:bo', 'viewer')
"""
CHUNKS = """
    CREATE TABLE chunks (id int PRIMARY KEY, collection_id text, document_id text, body text);
    INSERT INTO chunks SELECT n, CASE n % 2 WHEN 0 THEN 'wiki' ELSE 'vault' END, 'd' || n % 4, 'text'
    FROM generate_series(1, 40) n;
    CREATE INDEX ON chunks (collection_id);
    CREATE INDEX ON chunks (document_id)
"""
DISTRIBUTE = """
    SELECT create_distributed_table('chunks', 'id');
    SELECT truncate_local_data_after_distributing_table('chunks')
"""
PROTECT = "SELECT cc_protect('chunks')"
WIKI, VAULT, ALL = list(range(2, 41, 2)), list(range(1, 41, 2)), list(range(1, 41))


def ids(client: Client, table: str = "chunks") -> list[int]:
    return client.column(f"SELECT id FROM {table} ORDER BY id")


def seen(db: Database, user: str, table: str = "chunks") -> list[int]:
    with db.acting(user) as c:
        return ids(c, table)


def seen_by_nobody(client: Client, table: str = "chunks") -> list[int]:
    """With no identity it is an error, until the reader is said to be anonymous."""
    with fails("28000"):
        ids(client, table)
    with client.transaction():
        client.sql("SELECT cc_act_as_nobody()")
        return ids(client, table)


def findings(db: Database) -> set[str]:
    return set(db.operator.column("SELECT code FROM cc_doctor() WHERE severity = 'error'"))


def a_shard(nodes: Nodes, db: Database, table: str = "chunks") -> tuple[Database, str]:
    """A superuser's connection to the first worker, and the name of a shard there."""
    worker = nodes.workers[0]
    shard = db.value(
        "SELECT min(shard_name) FROM citus_shards WHERE table_name = %s::regclass AND nodeport = %s",
        table,
        worker.port,
    )
    return nodes.on(worker, db.name), shard


def alter_a_shard(nodes: Nodes, db: Database, how: str) -> None:
    """Does to one shard of `chunks` what DDL refuses."""
    worker, shard = a_shard(nodes, db)
    worker.sql("SET citus.enable_manual_changes_to_shards = on")
    with unwatched(worker):
        worker.sql(f"ALTER TABLE {shard} {how}")


def copied_out(client: Client, table: str = "chunks") -> list[int]:
    with client.connection.cursor().copy(f"COPY {table} (id) TO STDOUT") as copy:
        return sorted(int(row[0]) for row in copy.rows())


def copy_in(client: Client, table: str, *rows: tuple[int, str]) -> None:
    with client.connection.cursor().copy(f"COPY {table} (id, collection_id) FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)
