"""The steps in sql/update.sql, tried on a scratch release that changes something of every kind."""

import re
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Database, fails
from operations.aftermath import assert_carries_on
from operations.world import ids_for
from releases.trees import CHECKOUT, RELEASED, commit_checkout, export
from releases.upgrade import UPDATE, Upgrade, dump, restore, upgrade
from support.ddl import unwatched

pytestmark = pytest.mark.timeout(1800)

# Code that only the earlier tree has.
EARLIER = """
CREATE TYPE cc.scratch_pair AS (a integer);
CREATE FUNCTION cc.scratch_pair() RETURNS cc.scratch_pair LANGUAGE sql RETURN ROW(1)::cc.scratch_pair;
CREATE FUNCTION cc.scratch_trigger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE FUNCTION cc.cc_scratch(a text, b text DEFAULT 'b') RETURNS text LANGUAGE sql RETURN a || b;
CREATE FUNCTION cc.cc_scratch_gone() RETURNS integer LANGUAGE sql RETURN 1;
CREATE FUNCTION cc.cc_scratch_rows(id text) RETURNS TABLE (a text) LANGUAGE sql STABLE AS 'SELECT id';
CREATE VIEW @extschema@.cc_scratch_view AS SELECT (ROW(1)::cc.scratch_pair).a;
"""

# What takes its place in the later tree.
LATER = """
CREATE TYPE cc.scratch_pair AS (b text, a integer);
CREATE FUNCTION cc.scratch_pair() RETURNS text LANGUAGE sql RETURN 'pair';
CREATE FUNCTION cc.cc_scratch(a text, b text DEFAULT 'b', c text DEFAULT 'c') RETURNS text LANGUAGE sql
RETURN a || b || c;
CREATE FUNCTION cc.cc_scratch_rows(id text, tenant text DEFAULT 't') RETURNS TABLE (a text, b text)
LANGUAGE sql STABLE AS 'SELECT id, tenant';
CREATE VIEW @extschema@.cc_scratch_view AS SELECT (('b', 1)::cc.scratch_pair).a, 2 AS b;
CREATE VIEW @extschema@.cc_scratch_notes AS SELECT n.name FROM cc.scratch_note n;
"""

# What the later tree adds to catalog.sql, and to its upgrade script.
TABLES = """
ALTER TABLE cc.structure ADD scratch text;
ALTER TABLE cc.audit ALTER key_name TYPE text COLLATE "default";
CREATE INDEX audit_scratch ON cc.audit (at);
CREATE TABLE cc.scratch_note (name text PRIMARY KEY);
"""

# What the report must name, a piece of the upgrade script, and what takes its place.
FAULTY = {
    "column cc.structure.scratch": ("scratch text", "scratch varchar"),
    "index cc.audit_scratch": ("CREATE INDEX", "--"),
    "bo reads chunks": ("CREATE INDEX", "DELETE FROM cc.ace WHERE ace_type = 'deny'; CREATE INDEX"),
    "grants on cc_users": ("DROP SCHEMA", "REVOKE ALL ON public.cc_users FROM PUBLIC; DROP SCHEMA"),
    "trigger note on cc.entity": ("DROP SCHEMA", "ALTER TABLE cc.entity DISABLE TRIGGER note; DROP SCHEMA"),
    "function cc.scratch_pair()": ("DROP SCHEMA", "ALTER FUNCTION cc.scratch_pair STRICT; DROP SCHEMA"),
}

OWN_OBJECTS = """
    CREATE VIEW own_view AS SELECT cc_scratch('a') AS scratch, (SELECT count(*) FROM cc_users) AS users;
    CREATE FUNCTION own_function() RETURNS text BEGIN ATOMIC SELECT cc_scratch(b => 'B', a => 'A'); END;
    CREATE VIEW own_rows AS
    SELECT * FROM cc_scratch_rows('x') t(by_text), cc_scratch_rows(7) n(by_number), cc_scratch_view;
    REVOKE SELECT ON cc_scratch_view FROM PUBLIC;
    REVOKE EXECUTE ON FUNCTION cc_scratch, cc_export(text) FROM PUBLIC;
    GRANT EXECUTE ON FUNCTION cc_scratch, cc_export(text) TO operator WITH GRANT OPTION;
    REVOKE SELECT ON cc_users FROM PUBLIC;
    GRANT SELECT (id) ON cc_users TO operator;
    GRANT SELECT ON cc.audit TO analyst;
"""


def scratch_tree(repository: Path, tree: Path, code: str) -> Path:
    export(repository, "HEAD", tree)
    (tree / "sql/scratch.sql").write_text(code)
    files = tree / "sql/install.list"
    files.write_text(files.read_text().replace("\npublish.sql\n", "\nscratch.sql\npublish.sql\n"))
    return tree


def release(tree: Path) -> None:
    """Makes a tree the next release. Only its last number changes, so that it needs no other library."""
    pattern = re.compile(r'(name = "chunk_clearance"\nversion = )"(.*)"')
    ((_, version),) = pattern.findall((tree / "Cargo.toml").read_text())
    later = version.rpartition(".")[0] + ".999"
    for file in (tree / "Cargo.toml", tree / "Cargo.lock"):
        file.write_text(pattern.sub(rf'\1"{later}"', file.read_text()))
    with (tree / "sql/catalog.sql").open("a") as catalog:
        catalog.write(TABLES)
    (newest,) = tree.glob(f"sql/chunk_clearance--*--{version}.sql")
    script, found = re.subn(r"(?s)-- The tables.*-- The end of the tables\.", TABLES, newest.read_text())
    assert found == 1
    (tree / f"sql/chunk_clearance--{version}--{later}.sql").write_text(script)


@pytest.fixture(scope="module")
def trees(tmp_path_factory: pytest.TempPathFactory) -> tuple[Path, Path]:
    directory = tmp_path_factory.mktemp("scratch")
    commit_checkout(directory / "git")
    later = scratch_tree(directory / "git", directory / "later", LATER)
    release(later)
    return scratch_tree(directory / "git", directory / "earlier", EARLIER), later


@pytest.fixture(scope="module")
def scratch(trees: tuple[Path, Path]) -> Iterator[Upgrade]:
    with upgrade(*trees) as prepared:
        yield prepared


def test_all_code_comes_from_the_install_script(scratch: Upgrade) -> None:
    with scratch.run() as db:
        assert scratch.faults(db) == []
        assert db.plain.value("SELECT cc_scratch('a')") == "abc"
        assert_carries_on(db, scratch.world)


@pytest.mark.newest_only
def test_one_update_passes_through_several_releases(trees: tuple[Path, Path], tmp_path: Path) -> None:
    with upgrade(export(CHECKOUT, RELEASED[0], tmp_path / "first"), trees[1]) as chain, chain.run() as db:
        assert chain.faults(db) == []
        assert_carries_on(db, chain.world)


def assert_own_objects_hold(db: Database) -> None:
    assert db.row("SELECT scratch, users > 0, own_function() FROM own_view") == ("abc", True, "ABc")
    assert db.row("TABLE own_rows") == ("x", "7", 1)
    assert db.row("SELECT * FROM cc_scratch_rows(7), cc_scratch_view") == ("7", "t", 1, 2)
    assert db.operator.value("SELECT cc_scratch('a', c => 'C')") == "abC"
    assert db.operator.value(
        "SELECT has_function_privilege('cc_scratch'::regproc, 'EXECUTE WITH GRANT OPTION')"
    )
    assert "ana" in db.operator.column("SELECT id FROM cc_users")
    assert db.connect("analyst").value("SELECT count(*) FROM cc.audit") > 0
    for refused in (
        "cc_scratch('a')",
        "own_function()",
        "cc_export()",
        "id FROM cc_users",
        "b FROM cc_scratch_view",
    ):
        with fails("42501", "permission denied"):
            db.owner.sql(f"SELECT {refused}")


def test_users_objects_and_grants_outlive_the_update_and_a_later_dump(
    scratch: Upgrade, tmp_path: Path
) -> None:
    with scratch.copy() as db, scratch.copy("template0") as restored:
        db.sql(OWN_OBJECTS)
        db.sql(UPDATE)

        named = sorted(re.findall(r"own_\w+", warning.detail) for warning in db.warnings)
        assert named == [["own_function", "own_view"], ["own_rows"], ["own_rows"]]
        assert_own_objects_hold(db)
        restore(restored, dump(db, "plain", tmp_path))
        assert_own_objects_hold(restored)


def test_an_extension_in_a_schema_of_its_own_is_updated_there(scratch: Upgrade) -> None:
    with scratch.copy() as earlier, scratch.copy("template0") as db:
        version = earlier.value("SELECT extversion FROM pg_extension WHERE extname = 'chunk_clearance'")
        db.sql(f"""
            CREATE SCHEMA "Odd name";
            CREATE EXTENSION chunk_clearance SCHEMA "Odd name" VERSION '{version}';
            CREATE VIEW own AS SELECT "Odd name".cc_scratch('a');
            {UPDATE}
        """)

        assert db.row("""SELECT "Odd name".cc_scratch('b'), * FROM own""") == ("bbc", "abc")


@pytest.mark.parametrize(
    "definition",
    [
        "VIEW own AS SELECT cc_scratch_gone()",
        "TABLE own (pair cc.scratch_pair)",
    ],
)
def test_an_update_that_would_break_a_users_object_stops(scratch: Upgrade, definition: str) -> None:
    with scratch.copy() as db:
        db.sql(f"CREATE {definition}")

        with fails("2BP01", "cannot update chunk_clearance") as error:
            db.sql(UPDATE)

        assert "public.own" in error.detail
        assert ids_for(db, "bo") == ["open", "wiki"]
        db.sql(f"DROP {definition.split()[0]} own; {UPDATE}")


def test_policies_and_triggers_are_made_afresh(scratch: Upgrade) -> None:
    with scratch.copy() as db:
        with unwatched(db):
            db.sql("""
                CREATE TRIGGER cc_scratch AFTER INSERT ON chunks EXECUTE FUNCTION cc.scratch_trigger();
                DROP POLICY cc_delete ON parts_acme;
            """)
        db.sql("SET session_replication_role = replica")
        db.sql(UPDATE)

        assert scratch.faults(db) == []


def test_a_draft_does_not_lift_row_security_that_its_owner_turned_on(scratch: Upgrade) -> None:
    with scratch.copy() as db:
        db.owner.sql("ALTER TABLE draft ENABLE ROW LEVEL SECURITY")
        before = ids_for(db, "bo", "draft")
        db.sql(UPDATE)

        assert ids_for(db, "bo", "draft") == before == ["wiki"]


@pytest.mark.newest_only
@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_upgrade_script_is_caught(scratch: Upgrade, fault: str) -> None:
    (file,) = Path(scratch.installation.config("sharedir")).glob("extension/chunk_clearance--*--*.999.sql")
    script = file.read_text()
    file.write_text(script.replace(*FAULTY[fault]))
    try:
        with scratch.run() as db:
            assert fault in [found.partition(":")[0] for found in scratch.faults(db)]
    finally:
        file.write_text(script)
