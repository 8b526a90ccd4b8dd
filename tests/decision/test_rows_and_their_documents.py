"""What a registered document means for the rows that name it."""

import pytest

from harness import Database, fails
from support.steps import ids, run, seen


def test_a_row_in_an_unregistered_collection_is_not_the_documents(drive: Database) -> None:
    drive.sql(
        "INSERT INTO chunks VALUES ('other', 'menu', 'canteen'), ('none', 'menu', NULL), ('nil', 'menu', '')"
    )
    assert seen(drive, "ana") == ["menu", "nil", "none"]
    assert "other" not in seen(drive, "admin")
    with fails("42501"):
        run(drive, "admin", "INSERT INTO chunks VALUES ('more', 'menu', 'canteen')")
    drive.operator.sql("SELECT cc_drop('document:menu', purge => true)")
    assert ids(drive) == ["other", "pay", "plan"]


@pytest.mark.parametrize(
    "limit",
    ["cc_restrict('document:menu', '{user:ana}')", "cc_relabel('document:menu', access_groups => '{x}')"],
)
def test_adding_to_a_document_needs_reading_it(drive: Database, limit: str) -> None:
    run(drive, "admin", "INSERT INTO chunks VALUES ('second', 'menu', 'wiki')")
    drive.operator.sql(f"SELECT {limit}")
    with fails("42501", "read"):
        run(drive, "admin", "INSERT INTO chunks VALUES ('third', 'menu', 'wiki')")


def test_as_a_filter_cc_readable_gives_what_the_policies_give(drive: Database) -> None:
    drive.sql("""
        SELECT cc_allow('collection:team', 'user:ana', 'viewer'), cc_deny('document:pay', 'user:ana', 'read');
        SELECT cc_create_collection('vault');
        INSERT INTO chunks VALUES ('pay2', 'pay', 'team'), ('rota', 'rota', 'hr'), ('news', 'news', 'wiki');
    """)
    filtered = """
        SELECT id FROM chunks, (SELECT array_agg(resource) FROM cc_readable('ana')) f(r)
        WHERE 'collection:' || collection_id = ANY (r) OR 'document:' || document_id = ANY (r) ORDER BY id
    """
    assert drive.column(filtered) == seen(drive, "ana") == ["menu", "news", "plan", "rota"]
    folders = "SELECT resource_id FROM cc_readable('ana', as_filter => %s) WHERE resource_type = 'collection'"
    assert [drive.column(folders, flag) for flag in (True, False)] == [["wiki"], ["hr", "team", "wiki"]]

    # An id that a hidden row has too cannot be listed, and the rows of a pruned document stay.
    drive.sql("""
        INSERT INTO chunks VALUES ('rota2', 'rota', 'vault');
        SELECT cc_apply('{"removed": [{"reference": "document:menu"}]}');
    """)
    assert drive.column(filtered) == ["news", "plan"]


@pytest.mark.parametrize(
    ("hiding", "expected"),
    [
        ("SELECT cc_create_document('memo', 'wiki'); SELECT cc_drop('document:memo')", ["menu", "news"]),
        (
            "CREATE TABLE shares AS SELECT 'document:memo' AS r, 'user:bob' AS p, 'viewer' AS v;"
            "SELECT cc_declare_entries('shares', 'r', 'p', 'v')",
            ["menu", "news"],
        ),
        ("SELECT cc_protect('chunks', require_registered => true)", ["menu"]),
    ],
)
def test_the_filter_hides_rows_whose_document_is_not_in_the_tree(
    drive: Database, hiding: str, expected: list[str]
) -> None:
    drive.sql(hiding)
    listed = "SELECT resource FROM cc_readable('ana')"
    assert drive.column(listed) == ["collection:wiki", "document:menu"]
    drive.sql("INSERT INTO chunks VALUES ('memo', 'memo', 'wiki'), ('news', 'news', 'wiki')")
    assert seen(drive, "ana") == expected
    assert drive.column(listed) == [f"document:{id}" for id in expected]
