"""Settings and the read log hold inside a parallel query."""

import pytest

from harness import Client, Database, fails

pytestmark = pytest.mark.usefixtures("functions")


@pytest.fixture
def functions(db: Database) -> None:
    body = "STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM chunks); END'"
    db.owner.sql(f"""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        CREATE TABLE chunks AS SELECT 'mine' AS collection_id;
        CREATE TABLE other AS SELECT generate_series(1, 1000) AS n;
        SELECT cc_protect('chunks');
        CREATE FUNCTION in_leader() RETURNS bigint PARALLEL RESTRICTED {body};
        CREATE FUNCTION in_worker() RETURNS bigint PARALLEL SAFE {body}
    """)


def parallel(db: Database) -> Client:
    """A connection that has not loaded the library, and gives all that it can to a worker."""
    c = db.connect("app")
    force = "force_parallel_mode" if c.connection.info.server_version < 160000 else "debug_parallel_query"
    c.sql(f"SET {force} = on; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0")
    c.sql("SET min_parallel_table_scan_size = 0; SET cc.require_identity = off")
    return c


@pytest.mark.parametrize("function", ["in_leader", "in_worker"])
def test_a_setting_survives_loading_the_library_in_a_parallel_query(db: Database, function: str) -> None:
    c = parallel(db)
    for query in (f"SELECT count(*), {function}() FROM other", f"SELECT {function}()", "TABLE chunks"):
        c.sql(query)
    assert (c.value("SHOW cc.require_identity"), c.warnings) == ("off", [])
    c.sql("RESET cc.require_identity")
    with fails("28000"):
        c.sql(f"SELECT {function}()")
    with c.acting("ana"):
        assert c.value(f"SELECT {function}()") == 1


@pytest.mark.parametrize("function", ["in_leader", "in_worker"])
def test_an_identity_set_before_the_library_is_loaded_never_holds(db: Database, function: str) -> None:
    c = parallel(db)
    user = db.value("SELECT id FROM cc.entity WHERE name = 'ana'")
    c.sql("SELECT set_config('cc.identity', %s, false)", f'{{"user": {user}, "access_groups": []}}')
    # A worker that starts with the library loaded refuses the setting outright.
    with fails("42501", "cc.identity"):
        c.sql(f"SELECT count(*), {function}() FROM other")
    assert c.value("SELECT in_worker()") == 0


@pytest.mark.parametrize("query", ["SELECT in_worker()", "SELECT count(*) FROM chunks"])
def test_a_workers_read_is_logged_once(db: Database, query: str) -> None:
    db.operator.sql("SELECT cc_set_option('log_reads', true)")
    mark = db.server.log_position()
    with parallel(db).acting("ana") as c:
        assert "Gather" in c.plan(query)
        assert c.value(query) == 1
    (line,) = (line for line in db.server.log(mark).splitlines() if "cc.read" in line)
    assert '"user_id":"ana"' in line
