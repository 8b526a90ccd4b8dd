"""Every way of writing is checked or refused, wherever the shards lie and whoever acts for the user."""

import psycopg
import pytest

from citus.world import ALL, PROTECT, WIKI, copied_out, copy_in, findings, ids, seen
from harness import Client, Database, fails

SHELF = list(range(41, 49))
NEW = list(range(101, 109))
COLUMNS = "(id int PRIMARY KEY, collection_id text, body text)"
BY_ID = "SELECT create_distributed_table('chunks', 'id')"
PARTITIONED = f"""
    CREATE TABLE chunks {COLUMNS} PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF chunks FOR VALUES FROM (0) TO (105);
    CREATE TABLE high PARTITION OF chunks DEFAULT
"""
# Each gives the servers that may have shards, and how the table comes to be Citus's.
LAYOUTS = {
    "workers": ("workers", BY_ID),
    "coordinator": ("coordinator", BY_ID),
    "everywhere": ("both", BY_ID),
    "partitioned": ("both", BY_ID),
    "reference": ("both", "SELECT create_reference_table('chunks')"),
    "local": ("workers", "SELECT citus_add_local_table_to_metadata('chunks')"),
    "schema on a worker": ("workers", "SELECT citus_schema_distribute('own')"),
    "schema on the coordinator": ("coordinator", "SELECT citus_schema_distribute('own')"),
}

SERIES = "SELECT n, '{0}' FROM generate_series(101, 108) n"
STAGED = "SELECT id, '{0}' FROM staged"
VALUES = ", ".join(f"({n}, '{{0}}')" for n in NEW)
MERGE = "MERGE INTO chunks c USING {} ON c.id = s.id WHEN NOT MATCHED THEN INSERT VALUES (s.id, '{{0}}')"
# Each adds the rows NEW to a collection.
INSERTS = [
    "; ".join(f"INSERT INTO chunks VALUES ({n}, '{{0}}')" for n in NEW),
    f"INSERT INTO chunks VALUES {VALUES}",
    f"INSERT INTO chunks VALUES {VALUES} ON CONFLICT DO NOTHING",
    f"INSERT INTO chunks VALUES {VALUES} ON CONFLICT (id) DO UPDATE SET body = 'new'",
    f"INSERT INTO chunks {SERIES}",
    f"INSERT INTO chunks {SERIES} RETURNING id",
    f"INSERT INTO chunks {SERIES} ON CONFLICT DO NOTHING",
    f"INSERT INTO chunks {STAGED}",
    f"INSERT INTO chunks {STAGED} ORDER BY id LIMIT 8",
    "INSERT INTO chunks SELECT other, '{0}' FROM staged",
    f"WITH few AS MATERIALIZED ({SERIES}) INSERT INTO chunks TABLE few",
    f"WITH added AS (INSERT INTO chunks {SERIES}) SELECT 1",
    f"WITH added AS (INSERT INTO chunks VALUES {VALUES} RETURNING id) SELECT count(*) FROM added",
    f"DO $$BEGIN INSERT INTO chunks {SERIES}; END$$",
    f"EXPLAIN ANALYZE INSERT INTO chunks VALUES {VALUES}",
    f"PREPARE adding AS INSERT INTO chunks {SERIES}; EXECUTE adding",
]
# Citus refuses a MERGE whose tables have policies, unless it runs on the coordinator alone.
MERGES = [
    MERGE.format("staged s"),
    MERGE.format("(SELECT other AS id FROM staged) s"),
    MERGE.format("generate_series(101, 108) s(id)"),
    "MERGE INTO chunks c USING generate_series(1, 48) s(id) ON c.id = s.id WHEN MATCHED THEN DELETE",
]
# Each changes or removes the row that has an id.
CHANGES = [
    "UPDATE chunks SET body = 'new' WHERE id = {0}",
    "UPDATE chunks SET body = 'new' WHERE id + 0 = {0}",
    "DELETE FROM chunks WHERE id = {0}",
    "DELETE FROM chunks WHERE id IN (SELECT {0} FROM generate_series(1, 2))",
    "WITH gone AS (DELETE FROM chunks WHERE id + 0 = {0} RETURNING id) SELECT id FROM gone",
    "SELECT id FROM chunks WHERE id = {0} FOR UPDATE",
]


def lay_out(db: Database, layout: str) -> None:
    """ana may change the wiki and read the shelf. The vault is hidden from her."""
    servers, distribute = LAYOUTS[layout]
    db.sql(
        "SELECT citus_set_node_property(nodename, nodeport, 'shouldhaveshards',"
        " %s = 'both' OR (%s = 'workers') = (groupid > 0)) FROM pg_dist_node ORDER BY groupid",
        servers,
        servers,
    )
    db.operator.sql(
        "SELECT cc_create_collection('shelf'), cc_allow('collection:shelf', 'user:ana', 'viewer')"
    )
    db.sql("CREATE SCHEMA own AUTHORIZATION owner; GRANT USAGE ON SCHEMA own TO PUBLIC")
    for client in (db, db.app, db.owner):
        client.sql("SET search_path = own, public")
    db.owner.sql(PARTITIONED if layout == "partitioned" else f"CREATE TABLE chunks {COLUMNS}")
    db.owner.sql("""
        INSERT INTO chunks SELECT n, CASE WHEN n > 40 THEN 'shelf' WHEN n % 2 = 0 THEN 'wiki' ELSE 'vault' END
        FROM generate_series(1, 48) n
    """)
    db.owner.sql(PROTECT)
    db.sql(distribute)
    db.owner.sql(
        "CREATE TABLE public.staged AS SELECT n AS id, 209 - n AS other FROM generate_series(101, 108) n"
    )
    db.owner.sql("SELECT create_distributed_table('staged', 'id')")


def attempt(client: Client, statement: str) -> tuple[int, list[int]] | str:
    """As ana, and then undone: the count of rows and the ids that she reads, or 42501, or another error."""
    client.sql("DEALLOCATE ALL")
    try:
        with client.transaction(rollback=True):
            client.sql("SELECT cc_act_as('ana')")
            return client.affected(statement), ids(client)
    except psycopg.Error as error:
        return "42501" if error.sqlstate == "42501" else str(error)[:150]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_write_is_checked(db, layout):
    lay_out(db, layout)
    wrong = []

    def expect(client, statement, is_right):
        if not is_right(outcome := attempt(client, statement)):
            wrong.append((client.value("SELECT current_user"), statement[:130], outcome))

    def is_refused(outcome):
        return outcome == "42501"

    for client in (db.app, db):
        for statement in INSERTS:
            expect(client, statement.format("wiki"), lambda done: done[1] == WIKI + SHELF + NEW)
            expect(client, statement.format("shelf"), is_refused)
        for statement in CHANGES:
            expect(client, statement.format(2), lambda done: done[0] == 1)
            expect(client, statement.format(1), lambda done: done == (0, WIKI + SHELF))
            expect(client, statement.format(41), is_refused)
        for statement in MERGES:
            expect(client, statement.format("shelf"), lambda done: done == "42501" or "MERGE" in done)
        for number in (1, 3, 5, 7):
            for action in ("DO NOTHING", "(id) DO UPDATE SET body = 'new'"):
                expect(
                    client, f"INSERT INTO chunks VALUES ({number}, 'wiki') ON CONFLICT {action}", is_refused
                )
        expect(
            client, "INSERT INTO chunks VALUES (2, 'wiki') ON CONFLICT DO NOTHING", lambda done: done[0] == 0
        )
        expect(client, f"INSERT INTO chunks {SERIES}".format("wiki"), lambda done: done[0] == len(NEW))
        for statement in ("DELETE FROM chunks", "UPDATE chunks SET body = ''", "TRUNCATE chunks"):
            expect(client, statement, is_refused)
        with fails("0A000", "COPY FROM"), Client.acting(client, "ana"):
            copy_in(client, "chunks", (101, "shelf"))
    assert not wrong, "\n".join(map(str, wrong))
    for statement in (INSERTS[1], INSERTS[4], CHANGES[2]):
        with fails("28000"):
            db.app.sql(statement.format(2))
    assert (ids(db), findings(db)) == (ALL + SHELF, set())


@pytest.mark.parametrize("layout", ["coordinator", "everywhere", "local"])
def test_a_loader_copies_in_maintenance_and_nobody_else_does(db, layout):
    lay_out(db, layout)
    db.sql("CREATE ROLE loader LOGIN IN ROLE cc_loader; GRANT INSERT, SELECT ON chunks TO loader")
    loader, rows = db.connect("loader"), [(number, "vault") for number in NEW]
    for client in (loader, db.app, db.owner):
        with fails("0A000", "COPY FROM"), client.transaction():
            copy_in(client, "own.chunks", *rows)
        with fails("28000"):
            copied_out(client, "own.chunks")
    with loader.transaction():
        loader.sql("SELECT cc_begin_maintenance('loading')")
        copy_in(loader, "own.chunks", *rows[:4])
        assert (
            loader.affected("INSERT INTO own.chunks SELECT n, 'vault' FROM generate_series(105, 108) n") == 4
        )
        assert copied_out(loader, "own.chunks") == ALL + SHELF + NEW
    assert seen(db, "ana", "own.chunks") == WIKI + SHELF


def test_a_connection_that_has_not_loaded_the_library_copies_nothing(db):
    lay_out(db, "coordinator")
    db.sql("ALTER ROLE app SET session_preload_libraries = plpgsql")
    app = db.connect("app")
    with fails("0A000", "COPY FROM"), app.transaction():
        copy_in(app, "own.chunks", (101, "vault"))
    assert ids(db) == ALL + SHELF


def test_a_shard_of_the_coordinator_is_checked_under_its_own_name(db):
    lay_out(db, "local")
    shard = db.value("SELECT shard_name FROM citus_shards WHERE table_name = 'chunks'::regclass")
    shard = db.value("SELECT %s::regclass::text", shard)
    for client in (db.owner, db):
        client.sql("SET citus.enable_manual_changes_to_shards = on")
        assert attempt(client, f"INSERT INTO {shard} VALUES (101, 'wiki')") == (1, [*WIKI, *SHELF, 101])
        for statement in (
            f"INSERT INTO {shard} VALUES (101, 'shelf')",
            f"DELETE FROM {shard}",
            f"TRUNCATE {shard}",
        ):
            assert attempt(client, statement) == "42501"
    with fails("42501", "shard"):
        db.owner.sql(f"TRUNCATE {shard}")
    # This copies the rows that its caller reads into their own table, and asks for no right to write.
    with fails("0A000", "COPY FROM"), db.app.acting("ana") as c:
        c.sql("SELECT worker_copy_table_to_node(%s, nodeid) FROM pg_dist_node WHERE groupid = 0", shard)
    assert ids(db) == ALL + SHELF
    db.owner.sql("SELECT cc_begin_maintenance('emptying'); TRUNCATE chunks")
    assert ids(db) == []


def test_a_worker_writes_nothing_by_itself(nodes, db):
    lay_out(db, "workers")
    worker = nodes.on(nodes.workers[0], db.name)
    worker.app.sql("SET search_path = own, public")
    for statement in (INSERTS[1], INSERTS[4], INSERTS[7], CHANGES[1], CHANGES[2]):
        with fails("55000", "no ticket"):
            worker.app.sql(statement.format(2))
    with fails("0A000"), worker.app.transaction():
        copy_in(worker.app, "chunks", *((number, "wiki") for number in NEW))
    assert ids(db) == ALL + SHELF


def test_a_delegated_function_runs_for_the_user(db):
    lay_out(db, "workers")
    db.owner.sql("""
        CREATE FUNCTION has(key int) RETURNS boolean LANGUAGE plpgsql
        AS $$BEGIN RETURN EXISTS (SELECT FROM own.chunks WHERE id = key); END$$;
        CREATE FUNCTION put(key int, place text) RETURNS bigint LANGUAGE plpgsql
        AS $$BEGIN INSERT INTO own.chunks VALUES (key, place); RETURN inet_server_port(); END$$
    """)
    for function in ("put(int, text)", "has(int)"):
        db.owner.sql(
            "SELECT create_distributed_function(%s, 'key', 'chunks', force_delegation => true)", function
        )
    with db.app.acting("ana") as c:
        assert c.value("SELECT put(101, 'wiki')") != db.server.port
    with db.app.acting("ana") as c:
        assert (c.value("SELECT has(1)"), c.value("SELECT has(2)")) == (False, True)
    assert attempt(db.app, "SELECT put(102, 'shelf')") == "42501"
    with fails("55000", "no ticket"):
        db.app.sql("SELECT put(102, 'wiki')")
    with fails("0A000", "coordinator"), db.transaction():
        db.sql("SELECT cc_act_as('ana')")
        db.sql("SELECT has(1)")
    assert ids(db) == [*ALL, *SHELF, 101]


@pytest.mark.parametrize("layout", ["schema on the coordinator", "local"])
def test_a_write_with_no_condition_passes_over_a_local_shards_hidden_rows(db, layout):
    lay_out(db, layout)
    db.sql("DELETE FROM chunks WHERE id > 40")
    # She may write to them, and still may not read them.
    db.operator.sql("SELECT cc_allow('collection:vault', 'user:ana', 'write, delete')")
    for client in (db.app, db):
        assert attempt(client, "UPDATE chunks SET body = 'new'") == (len(WIKI), WIKI)
        assert attempt(client, "DELETE FROM chunks") == (len(WIKI), [])


def test_citus_plans_no_write_to_a_local_shard_by_itself(db):
    """No wrong result is known to follow if it does, but the hooks that come before planning are skipped."""
    lay_out(db, "coordinator")

    def takes_short_cut(statement):
        with Client.acting(db.app, "ana") as c:
            c.sql("SET LOCAL client_min_messages = debug2")
            c.messages.clear()
            c.sql(statement)
            return any("created local execution plan" in said.message for said in c.messages)

    assert takes_short_cut("SELECT FROM chunks WHERE id = 2")
    assert not takes_short_cut("UPDATE chunks SET body = 'new' WHERE id = 2")
