"""The harness keeps its promises. Other tests would pass for the wrong reasons if it did not."""

import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from check_routines import findings
from harness import Cluster, Database, Server, fails, wait_until
from throwaway import ServerError
from throwaway.process import parent_of


def test_login_roles_are_bound_by_row_security_and_hold_only_their_own_powers(db: Database) -> None:
    powers = """
        SELECT rolsuper OR rolbypassrls,
               pg_has_role('cc_service', 'USAGE'), pg_has_role('cc_operator', 'USAGE')
        FROM pg_roles WHERE rolname = current_user
    """
    assert db.app.row(powers) == (False, True, False)
    assert db.operator.row(powers)[::2] == (False, True)
    assert db.owner.row(powers) == (False, True, True)
    assert db.plain.row(powers) == (False, False, False)


def test_the_owners_tables_are_granted_to_app_but_not_to_plain(db: Database) -> None:
    db.owner.sql("CREATE TABLE notes (id serial, facts jsonb)")
    assert db.app.affected("INSERT INTO notes (facts) VALUES (%s)", {"a": 1}) == 1
    assert db.app.dicts("SELECT * FROM notes") == [{"id": 1, "facts": {"a": 1}}]
    with fails("42501", "notes"):
        db.plain.sql("SELECT * FROM notes")


def test_fails_gives_the_parts_of_the_error(db: Database) -> None:
    with fails("22023") as error:
        db.sql("DO $$ BEGIN RAISE 'm' USING ERRCODE = '22023', DETAIL = 'd', HINT = 'h'; END $$")
    assert (error.message, error.detail, error.hint) == ("m", "d", "h")


@pytest.mark.parametrize("query", ["SELECT 1", "SELECT 1 / 0"])
def test_fails_accepts_neither_success_nor_another_error(db: Database, query: str) -> None:
    with pytest.raises(AssertionError, match="expected 42501"), fails("42501"):
        db.sql(query)


def test_notices_and_warnings_are_kept_apart(db: Database) -> None:
    assert db.value("DO $$ BEGIN RAISE NOTICE 'n'; RAISE WARNING 'w'; END $$; SELECT '100%'") == "100%"
    assert [notice.message for notice in db.notices] == ["n"]
    assert [warning.message for warning in db.warnings] == ["w"]


def test_reset_drops_new_roles_and_notices_changes_to_the_standard_ones(cluster: Cluster) -> None:
    cluster.database().sql(
        "CREATE ROLE visitor IN ROLE cc_service; CREATE TABLE t (); GRANT ALL ON t TO visitor"
    )
    assert cluster.reset()
    cluster.database().sql("GRANT cc_operator TO plain")
    assert not cluster.reset()


@pytest.mark.pgvector
def test_pgvector_is_ready(db: Database) -> None:
    assert db.value("SELECT '[0,3]'::vector <-> '[4,0]'") == 5


@pytest.mark.postgres_fdw
def test_postgres_fdw_reaches_another_database(cluster: Cluster, db: Database) -> None:
    remote = cluster.database()
    remote.sql("CREATE TABLE t AS SELECT 7 AS n")
    db.sql(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER remote FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '127.0.0.1', port '{cluster.server.port}', dbname '{remote.name}');
        CREATE USER MAPPING FOR CURRENT_USER SERVER remote;
        CREATE FOREIGN TABLE t (n int) SERVER remote;
    """)
    assert db.value("SELECT n FROM t") == 7


def test_a_standby_follows_its_primary_and_can_be_promoted(db: Database) -> None:
    with db.server.standby() as standby, Database(standby, db.name) as replica:
        db.sql("CREATE TABLE t AS SELECT 1 AS n")
        standby.catch_up_with(db.server)
        assert replica.value("SELECT n FROM t") == 1
        standby.promote()
        assert replica.affected("DELETE FROM t") == 1


def test_a_killed_server_recovers_what_was_committed() -> None:
    with Server.create() as server:
        with Database(server, "postgres") as db:
            db.sql("CREATE TABLE t AS SELECT 1 AS n")
            server.kill(db.pid)
        server.crash()
        assert server.pid is None
        server.start({"work_mem": "5MB"})
        with Database(server, "postgres") as db:
            assert db.row("SELECT n, current_setting('work_mem') FROM t") == (1, "5MB")


def test_kill_refuses_a_process_that_is_not_a_backend(db: Database) -> None:
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander, pytest.raises(ServerError):
        db.server.kill(bystander.pid)


def test_a_server_stops_when_the_process_that_made_it_is_killed() -> None:
    program = "import throwaway; s = throwaway.Server.create(); print(s.pid, s.directory); input()"
    command = [sys.executable, "-u", "-c", program]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as maker:
        assert maker.stdout
        pid, directory = maker.stdout.readline().strip().split(maxsplit=1)
        maker.kill()
    wait_until(lambda: parent_of(int(pid)) is None, "the server to stop")
    wait_until(lambda: not Path(directory).exists(), "its files to go")


def test_a_server_told_to_stay_is_found_again_and_asks_for_its_password() -> None:
    program = (
        "import throwaway; s = throwaway.Server.create(password='a b'); s.stay(); print(s.directory.name)"
    )
    name = subprocess.check_output([sys.executable, "-c", program], text=True).strip()
    server = Server.find(name)
    assert server
    with server:
        assert server.run("psql", "-XAtc", "SELECT 1").stdout == "1\n"
        with pytest.raises(psycopg.OperationalError, match="password"):
            server.connect(password="wrong")
    assert Server.find(name) is None


@pytest.mark.distribution
def test_the_lint_of_routines_finds_a_wrong_name_on_a_path_that_never_runs(db: Database) -> None:
    db.sql("""
        SET check_function_bodies = off;
        CREATE FUNCTION cc.faulty_sql() RETURNS text LANGUAGE sql AS 'SELECT e.nmae FROM cc.entity e';
        CREATE PROCEDURE cc.faulty() LANGUAGE plpgsql AS 'BEGIN IF false THEN PERFORM cc.gone(); END IF; END';
        RESET check_function_bodies;
    """)

    assert [found for found in findings(db.connection) if "faulty" in found] == [
        "cc.faulty(), line 1: error function cc.gone() does not exist",
        "cc.faulty_sql(): column e.nmae does not exist",
    ]
