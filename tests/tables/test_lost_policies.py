"""No policy of ours opens a table when the others are lost, or copied as permissive ones."""

from contextlib import suppress
from itertools import combinations

import pytest
from psycopg.errors import InsufficientPrivilege

from harness import Database, fails
from support.ddl import anonymous, unwatched
from support.steps import bodies, bodies_seen, run

POLICIES = ("cc_select", "cc_insert", "cc_update", "cc_delete", "cc_permit")
COPY = """
    SELECT format('CREATE POLICY %%I ON copy AS %%s FOR %%s', 'copy_' || policyname,
                  coalesce(%s, permissive), cmd)
           || replace(concat(' USING (' || qual || ')', ' WITH CHECK (' || with_check || ')'),
                      tablename || '.chunk', 'copy.chunk')
    FROM pg_policies WHERE tablename = %s AND policyname = ANY (%s)
"""


@pytest.fixture
def world(kb: Database) -> Database:
    """eve may only read wiki. The table notes follows chunks."""
    kb.owner.sql("""
        SELECT cc_create_user('eve'), cc_allow('collection:wiki', 'user:eve', 'viewer');
        CREATE TABLE notes (chunk int, body text);
        INSERT INTO notes VALUES (1, 'open'), (2, 'secret');
        SELECT cc_protect_by('notes', 'chunks', '{chunk}')
    """)
    return kb


def copy(db: Database, table: str, policies: tuple[str, ...], kind: str | None) -> None:
    db.sql(f"""
        DROP TABLE IF EXISTS copy; CREATE TABLE copy AS TABLE {table};
        ALTER TABLE copy ENABLE ROW LEVEL SECURITY; GRANT ALL ON copy TO app
    """)
    for statement in db.column(COPY, kind, table, list(policies)):
        db.sql(statement)


@pytest.mark.parametrize("kind", ["PERMISSIVE", None])
@pytest.mark.parametrize(("table", "row"), [("chunks", "3, 'new', 'wiki', 'x'"), ("notes", "1, 'x'")])
def test_no_subset_of_the_policies_opens_a_row_or_lets_a_reader_write(world, table, row, kind):
    for policies in (subset for size in range(1, 6) for subset in combinations(POLICIES, size)):
        copy(world, table, policies, kind)
        readable = "cc_select" in policies if kind else policies == POLICIES
        assert bodies_seen(world, "eve", "copy") == ({"open"} if readable else set()), policies
        assert bodies(anonymous(world.app), "copy") == set()
        for write in "UPDATE copy SET body = 'x'", "DELETE FROM copy":
            with suppress(InsufficientPrivilege):
                assert run(world, "eve", write) == 0
        with fails("42501"):
            run(world, "eve", f"INSERT INTO copy VALUES ({row})")


def test_a_writer_still_writes_under_permissive_copies(world):
    copy(world, "chunks", POLICIES, "PERMISSIVE")
    assert run(world, "ana", "INSERT INTO copy VALUES (3, 'new', 'wiki', 'x')") == 1
    assert run(world, "ana", "UPDATE copy SET body = 'y'") == run(world, "ana", "DELETE FROM copy") == 2


@pytest.mark.parametrize(
    "change",
    [
        "DROP POLICY cc_select ON chunks",
        "ALTER POLICY cc_select ON chunks USING (true)",
        "ALTER POLICY cc_select ON chunks TO plain",
        "ALTER POLICY cc_update ON chunks WITH CHECK (true)",
    ],
)
def test_a_weakened_policy_shuts_the_table_in_prepared_plans_too(kb, change):
    kb.app.sql("PREPARE everything AS SELECT body FROM chunks")
    for expected in (["open"], []):
        with kb.app.acting("ana") as c:
            assert c.column("EXECUTE everything") == expected
        if expected:
            with unwatched(kb):
                kb.sql(change)


def test_a_scan_runs_one_check_for_each_row(world):
    with world.acting("ana") as c:
        plan = c.plan("SELECT * FROM chunks")
        assert (plan.count("cc.allows("), plan.count("permits")) == (1, 0)
        plan = c.plan("SELECT * FROM notes")
        assert (plan.count("follows"), plan.count("permits")) == (1, 0)


@pytest.mark.parametrize("table", ["chunks", "notes"])
def test_the_permit_of_the_first_release_is_updated_on_arrival_or_else_reported(world, table):
    query = "SELECT qual FROM pg_policies WHERE tablename = %s AND policyname = %s"
    current, check = (world.value(query, table, name) for name in ("cc_permit", "cc_select"))
    with unwatched(world):
        world.sql(f"DROP POLICY cc_permit ON {table}")
    world.sql(f"CREATE POLICY cc_permit ON {table} USING (true OR {check})")
    assert world.value(query, table, "cc_permit") == current

    with unwatched(world):
        world.sql(f"ALTER POLICY cc_permit ON {table} USING (true OR {check})")
    assert bodies_seen(world, "eve", table) == {"open"}
    world.owner.sql(world.value("SELECT fix FROM cc_doctor() WHERE code = 'protection_altered'"))
    assert world.value(query, table, "cc_permit") == current
