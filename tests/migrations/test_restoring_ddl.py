"""A restore's DDL is let through, and after none of its statements does a reader get a hidden row."""

import re
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from harness import Cluster, Database, fails
from support.ddl import unwatched
from support.steps import bodies_seen, run

TABLES = ("chunks", "blocks", "own", "narrow")
ERRORS = "SELECT code FROM cc_doctor() WHERE severity = 'error' ORDER BY 1"


@pytest.fixture
def dump(kb: Database, tmp_path: Path) -> str:
    """Each table has a row "open" and a row "secret". Permissive policies sort before and after ours."""
    kb.sql(
        "".join(
            f"CREATE TABLE {t} AS TABLE chunks; ALTER TABLE {t} OWNER TO owner;"
            for t in (*TABLES[1:], "plain")
        )
    )
    kb.sql("GRANT ALL ON ALL TABLES IN SCHEMA public TO app")
    kb.owner.sql("""
        CREATE POLICY anyone ON blocks USING (true); CREATE POLICY whoever ON blocks USING (true);
        ALTER TABLE blocks ENABLE ROW LEVEL SECURITY; SELECT cc_protect('blocks');
        CREATE POLICY readers ON own USING (cc_can_read(own));
        CREATE POLICY readers ON narrow AS RESTRICTIVE USING (cc_can_read(narrow));
        CREATE POLICY anyone ON narrow USING (true);
        CREATE POLICY anyone ON plain USING (id = 1);
        ALTER TABLE plain ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY
    """)
    with unwatched(kb):
        kb.sql("CREATE VIEW v AS TABLE chunks; CREATE MATERIALIZED VIEW m AS TABLE chunks")
    kb.run("pg_dump", "--format=custom", "--inserts", f"--file={tmp_path / 'dump'}")
    return str(tmp_path / "dump")


def assert_whole(db: Database, *errors: str) -> None:
    assert [bodies_seen(db, "ana", table) for table in (*TABLES, "plain")] == [{"open"}] * 5
    assert db.column(ERRORS) == ["materialized_view", *errors]
    assert db.sql("SELECT FROM pg_policy WHERE polname = 'cc_shut'") == []
    assert db.value("SELECT bool_and(relforcerowsecurity) FROM pg_class WHERE relrowsecurity")


def test_no_statement_of_a_clean_restore_leaves_a_table_open(kb: Database, dump: str, tmp_path: Path) -> None:
    script = tmp_path / "script"
    kb.run("pg_restore", "--clean", f"--file={script}", dump)
    kb.sql("CREATE ROLE reader LOGIN IN ROLE pg_read_all_data")
    restorer, reader = kb.connect(), kb.connect("reader")
    statements = re.sub(r"(?m)^(--|\\).*", "", script.read_text()).split(";\n")
    for statement in statements:
        restorer.sql(statement + ";SELECT")
        for table in TABLES:
            with suppress(psycopg.Error):
                assert reader.sql(f"SELECT FROM {table}") == [], statement
    assert any("DROP POLICY cc_select" in statement for statement in statements)
    assert_whole(kb)


@pytest.mark.parametrize("option", ["--jobs=3", "--single-transaction", "--use-set-session-authorization"])
def test_a_restore_ends_with_the_tables_as_they_were(cluster: Cluster, dump: str, option: str) -> None:
    copy = cluster.database(extension=False)
    copy.sql("GRANT CREATE ON SCHEMA public TO owner")
    copy.run("pg_restore", "--exit-on-error", option, f"--dbname={copy.name}", dump)
    assert_whole(copy)


def test_rows_alone_are_restored_with_triggers_disabled(kb: Database, dump: str) -> None:
    kb.sql("TRUNCATE chunks")
    options = ("--exit-on-error", "--data-only", "--disable-triggers", "--table=chunks")
    kb.run("pg_restore", *options, f"--dbname={kb.name}", dump)
    assert_whole(kb, "view")


def test_the_settings_of_a_dump_do_not_let_row_security_be_turned_off(kb: Database) -> None:
    kb.owner.sql(
        "CREATE POLICY anyone ON chunks USING (true); SET check_function_bodies = off; SET search_path = ''"
    )
    with fails("42501"):
        kb.owner.sql("ALTER TABLE public.chunks DISABLE ROW LEVEL SECURITY")
    kb.owner.sql("DROP POLICY cc_select ON public.chunks")
    assert (bodies_seen(kb, "ana"), kb.column(ERRORS)) == (set(), ["binding_lost"])


def test_a_handwritten_policy_of_an_earlier_release_takes_effect(
    wiki: Database, cluster: Cluster, tmp_path: Path
) -> None:
    with unwatched(wiki):
        wiki.owner.sql("CREATE POLICY readers ON chunks USING (cc_can_read(chunks))")
    wiki.owner.sql("SELECT cc_allow('collection:vault', 'user:ana', 'viewer'), cc_create_user('bob')")
    wiki.run("pg_dump", "--format=custom", f"--file={tmp_path / 'dump'}")
    copy = cluster.database(extension=False)
    copy.run("pg_restore", "--exit-on-error", f"--dbname={copy.name}", str(tmp_path / "dump"))
    assert (bodies_seen(copy, "ana"), bodies_seen(copy, "bob")) == ({"open", "secret"}, set())
    with fails("42501"):
        run(copy, "ana", "DELETE FROM chunks")
