"""The option log_reads."""

import json
from pathlib import Path
from typing import Any

import pytest

from harness import Database, fails, wait_until
from support.steps import ids, logged_in, run, seen
from throwaway import Server


@pytest.fixture
def logged(library: Database) -> Database:
    library.operator.sql("SELECT cc_set_option('log_reads', true)")
    return library


def reads(db: Database, mark: int) -> list[dict[str, Any]]:
    lines = (line for line in db.server.log(mark).splitlines() if '"cc.read"' in line)
    return [json.loads(line[line.index("{") :]) for line in lines]


def test_nothing_is_logged_unless_the_option_is_on(library: Database) -> None:
    mark = library.server.log_position()
    seen(library, "ana")
    for user, value in (("bob", True), ("eve", False)):
        library.operator.sql("SELECT cc_set_option(' LOG_READS ', %s)", value)
        seen(library, user)
    assert [line["user_id"] for line in reads(library, mark)] == ["bob"]


def test_a_line_names_the_user_the_key_the_role_and_the_tables(logged: Database) -> None:
    logged.owner.sql("""
        CREATE TABLE notes (collection_id text); CREATE TABLE open (id int);
        SELECT cc_protect('notes'); GRANT SELECT ON notes, open TO plain;
    """)
    key, mark = (
        logged.operator.value("SELECT cc_create_key('bot', service => true)"),
        logged.server.log_position(),
    )
    with logged_in(logged.plain, key, on_behalf_of="ana") as c:
        c.sql("SELECT FROM open")
        c.sql("SELECT FROM chunks a, chunks b, notes, open")
    (line,) = reads(logged, mark)
    assert (line["user_id"], line["key_name"], line["db_role"]) == ("ana", "bot", "plain")
    assert line["tables"] == ["public.chunks", "public.notes"]


def test_each_way_of_reading_gives_one_line(logged: Database) -> None:
    logged.owner.sql("""
        CREATE VIEW wrapped AS SELECT * FROM chunks;
        CREATE FUNCTION counted() RETURNS bigint LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT count(*) FROM chunks); END';
        CREATE TABLE pages AS SELECT n AS chunk FROM generate_series(1, 3) n;
        SELECT cc_protect_by('pages', 'chunks', '{chunk}');
    """)
    with logged.acting("admin") as c:
        c.sql("PREPARE again AS SELECT * FROM chunks")
        for statement in (
            "EXECUTE again",
            "EXECUTE again",
            "SELECT * FROM wrapped",
            "SELECT counted()",
            "SELECT * FROM pages",
            "DECLARE walk CURSOR FOR SELECT * FROM chunks; FETCH walk; FETCH walk; CLOSE walk",
            "CREATE TEMP TABLE kept AS SELECT * FROM chunks",
            "UPDATE chunks SET body = 'x' RETURNING *",
            "EXPLAIN ANALYZE SELECT * FROM chunks",
            "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;"
            "SELECT count(*) FROM chunks",
        ):
            mark = logged.server.log_position()
            c.sql(statement)
            assert [line["user_id"] for line in reads(logged, mark)] == ["admin"], statement


def test_the_first_statement_of_a_connection_is_logged(logged: Database) -> None:
    logged.operator.sql("SELECT cc_map_role('plain', 'ana')")
    for role, statement, user in (
        ("plain", "SELECT * FROM chunks", "ana"),
        ("plain", "COPY chunks TO STDOUT", "ana"),
        ("app", "SET cc.require_identity = off; SELECT * FROM chunks", None),
    ):
        mark = logged.server.log_position()
        logged.run("psql", "-c", statement, role=role)
        assert [line["user_id"] for line in reads(logged, mark)] == [user], statement


def test_no_connection_switches_it_off(logged: Database) -> None:
    with fails("42501"):
        logged.app.sql("SELECT cc_set_option('log_reads', false)")
    with fails("42501"):
        run(logged, "root", "SELECT cc_set_option('log_reads', false)")
    with fails("22023", "log_reads"):
        logged.operator.sql("SELECT cc_set_option('log_read', false)")
    mark = logged.server.log_position()
    with logged.connect("app", options="-c cc.log_reads=off").acting("ana") as c:
        ids(c)
    assert len(reads(logged, mark)) == 1


def test_an_id_cannot_break_the_line(logged: Database) -> None:
    user = 'x"}\nLOG:  {"user_id": "李 %s'
    logged.operator.sql("SELECT cc_create_user(%s)", user)
    mark = logged.server.log_position()
    seen(logged, user)
    assert [line["user_id"] for line in reads(logged, mark)] == [user]


def test_no_secret_reaches_either_log(logged: Database) -> None:
    mark = logged.server.log_position()
    key = logged.operator.value("SELECT cc_create_key('laptop', 'admin')")
    with logged_in(logged.plain, key) as c:
        c.sql("SELECT cc_create_group('g')")
    logged.plain.sql(f"BEGIN; SELECT cc_login('{key}'); SELECT * FROM chunks; COMMIT")
    with fails("42501") as refused, logged_in(logged.plain, key, on_behalf_of="ana"):
        pass
    with fails("28000") as wrong, logged_in(logged.plain, key + " "):
        pass
    audit = logged.operator.value("SELECT string_agg(a::text, '') FROM cc_audit_log a")
    assert [line["key_name"] for line in reads(logged, mark)] == ["laptop"]
    assert key[-20:] not in logged.server.log(mark) + audit + refused.text + wrong.text


def test_reads_on_a_standby_are_logged_there(logged: Database) -> None:
    with logged.server.standby() as standby, Database(standby, logged.name) as replica:
        mark = standby.log_position()
        assert seen(replica, "ana") == [1, 2]
        logged.operator.sql("SELECT cc_set_option('log_reads', false)")
        standby.catch_up_with(logged.server)
        assert seen(replica, "bob") == [1, 3]
        assert [(line["user_id"], line["db_role"]) for line in reads(replica, mark)] == [("ana", "app")]


@pytest.mark.newest_only
def test_the_manuals_view_of_the_read_log() -> None:
    view = (Path(__file__).parents[2] / "docs/examples/read_log.sql").read_text()
    settings = {"logging_collector": True, "log_destination": "jsonlog"}
    with Server.create(settings=settings) as server, Database(server, "postgres") as db:
        db.sql("""
            CREATE EXTENSION chunk_clearance; CREATE TABLE notes (owner_id text);
            GRANT SELECT ON notes TO cc_service;
            SELECT cc_protect('notes'), cc_create_user('a "b"'), cc_set_option('log_reads', true);
        """)
        db.sql(view)
        with fails("22P02"):
            db.sql("""SELECT '{"event":"cc.read"}'::int""")
        db.sql("""BEGIN; SET LOCAL ROLE cc_service; SELECT cc_act_as('a "b"'); TABLE notes; COMMIT""")
        query = "SELECT user_id, tables FROM read_log WHERE db_role = 'cc_service'"
        wait_until(lambda: db.sql(query) == [('a "b"', ["public.notes"])], "the line to be written")
