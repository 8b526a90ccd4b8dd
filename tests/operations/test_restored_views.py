"""A restore that gives views to a superuser opens no table. One that keeps owners leaves them alone."""

from pathlib import Path

import pytest

from harness import Cluster, Database
from operations.restores import archive, choosing, fill, restore

VIEWS = """
    ALTER TABLE chunks ADD PRIMARY KEY (id);
    CREATE TABLE own (collection_id text);
    CREATE POLICY readers ON own USING (cc_can_read(own));
    CREATE TABLE parted (collection_id text) PARTITION BY LIST (collection_id);
    CREATE TABLE part PARTITION OF parted DEFAULT;
    SELECT cc_protect('parted');
    CREATE TABLE free (id text);
    CREATE VIEW plain AS TABLE chunks;
    CREATE VIEW chained AS TABLE plain;
    CREATE VIEW keyed AS SELECT id, collection_id FROM chunks GROUP BY id;
    CREATE VIEW of_own AS TABLE own;
    CREATE VIEW of_part AS TABLE part;
    CREATE VIEW of_free AS TABLE free;
    CREATE VIEW meant AS TABLE chunks;
    SELECT cc_accept_finding('view', 'public.meant', 'For reports');
    CREATE FUNCTION counted() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM chunks);
    CREATE RULE copied AS ON INSERT TO free DO ALSO DELETE FROM chunks;
    GRANT SELECT ON chunks, plain, chained, keyed TO PUBLIC;
"""
CLOSED = ["keyed", "of_own", "of_part", "plain"]


def invokers(db: Database) -> list[str]:
    return db.column("""SELECT relname::text FROM pg_class WHERE 'security_invoker=true' = ANY (reloptions)
                        AND relnamespace = 'public'::regnamespace AND relname !~ '^cc_' ORDER BY 1""")


@pytest.fixture
def dump(db: Database, tmp_path: Path) -> Path:
    fill(db)
    db.owner.sql(VIEWS)
    return archive(db, tmp_path)


@pytest.fixture
def copy(cluster: Cluster) -> Database:
    return cluster.database(extension=False)


@pytest.mark.parametrize("option", ["--jobs=3", "--single-transaction"])
def test_views_that_a_superuser_gains_are_closed(dump: Path, copy: Database, option: str) -> None:
    said = restore(copy, dump, "--no-owner", "--verbose", option)

    assert invokers(copy) == CLOSED
    with copy.acting("ana") as c:
        assert [c.column(f"SELECT id FROM {view}") for view in ("plain", "chained", "keyed")] == [
            ["menu"]
        ] * 3
    assert 'function "public.counted()" can read' in said
    assert '"public.free" reaches "public.chunks"' in said


def test_so_they_are_in_a_schema_with_no_grants(dump: Path, copy: Database) -> None:
    restore(copy, dump, "--no-owner", "--no-privileges", "--schema-only")
    assert invokers(copy) == CLOSED


@pytest.mark.parametrize(
    ("late", "options"), [("RULE public keyed", ["--no-privileges"]), (" (plain|chained) ", [])]
)
def test_a_view_that_comes_after_the_policies_is_closed(
    dump: Path, copy: Database, late: str, options: list[str]
) -> None:
    for keep in (False, True):
        restore(copy, dump, "--no-owner", *options, choosing(copy, dump, late, keep=keep))
    assert invokers(copy) == CLOSED


def test_views_that_keep_their_owners_stay_as_they_were(dump: Path, copy: Database) -> None:
    for keep in (False, True):
        said = restore(copy, dump, "--verbose", choosing(copy, dump, " (plain|chained) ", keep=keep))
        assert "bypasses" not in said
    assert invokers(copy) == []


def test_a_rule_that_comes_after_the_policies_is_named(dump: Path, copy: Database) -> None:
    restore(copy, dump, "--no-owner", choosing(copy, dump, "RULE public free", keep=False))
    said = restore(copy, dump, "--verbose", choosing(copy, dump, "RULE public free", keep=True))
    assert '"public.free" reaches "public.chunks"' in said
