"""cc_list keeps a listing between its pages, and never past a change."""

import pytest

from harness import Database, wait_until
from support.steps import apply, ask, entry

PAGE = "SELECT resource_id || ' ' || visible_count FROM cc_list('c', page_size => 2, after => 'document:d0')"


@pytest.fixture
def paged(staff: Database) -> Database:
    """ana has read a page of five documents, which she sees through a group."""
    apply(
        staff,
        {
            "groups": [{"id": "g", "members": ["user:ana"]}],
            "collections": [
                {
                    "id": "c",
                    "acl": [entry("tenant", "list", inherit_to_children=False), entry("group:g", "viewer")],
                },
                {"id": "other", "default_access": "tenant"},
            ],
            "documents": [{"id": f"d{n}", "collection": "c"} for n in range(5)]
            + [{"id": "d11", "collection": "other"}],
        },
    )
    assert ask(staff, "ana", PAGE) == ["d1 5", "d2 5"]
    return staff


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("cc_deny('document:d1', 'user:ana', 'list')", ["d2 4", "d3 4"]),
        ("cc_remove_member('group:g', 'user:ana')", []),
        ("cc_link('d11', 'c')", ["d1 6", "d11 6"]),
    ],
)
def test_the_next_page_follows_a_change(paged: Database, change: str, expected: list[str]) -> None:
    paged.operator.sql(f"SELECT {change}")
    assert ask(paged, "ana", PAGE) == expected


def test_it_follows_the_transactions_own_changes_and_their_rollback(paged: Database) -> None:
    with paged.acting("admin") as c:
        assert c.column(PAGE) == ["d1 5", "d2 5"]
        with c.transaction(rollback=True):
            c.sql("SELECT cc_drop('document:d1')")
            assert c.column(PAGE) == ["d2 4", "d3 4"]
        assert c.column(PAGE) == ["d1 5", "d2 5"]


def test_a_listing_serves_only_the_same_question_of_the_same_asker(paged: Database) -> None:
    assert ask(paged, "bob", PAGE) == []
    assert ask(paged, "ana", PAGE.replace("'c'", "'c', 'write'")) == []
    paged.operator.sql("SELECT cc_relabel('document:d1', access_groups => '{secret}')")
    readable = PAGE.replace("'c'", "'c', 'read'")
    assert ask(paged, "ana", readable, access_groups=["secret"]) == ["d1 5", "d2 5"]
    assert ask(paged, "ana", readable) == ["d2 4", "d3 4"]
    for user, expected in ("ana", ["d1 5", "d2 5"]), ("bob", []):
        assert paged.app.column(PAGE.replace("'c'", f"'c', user_id => '{user}'")) == expected


def test_a_listing_ends_with_the_entry_that_opened_it(paged: Database) -> None:
    paged.operator.sql("SELECT cc_allow('collection:c', 'user:bob', 'viewer', expires_at => now() + '2 s')")
    assert ask(paged, "bob", PAGE) == ["d1 5", "d2 5"]
    wait_until(lambda: ask(paged, "bob", PAGE) == [], "the entry to expire")
