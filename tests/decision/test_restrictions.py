"""Restrictions: only these, at the resource and at every collection above it."""

import pytest

from harness import Database, fails
from support.steps import apply, ask, logged, mask, reads, refusing_gates, run


@pytest.fixture
def site(drive: Database) -> Database:
    """Every member may read `team`."""
    drive.operator.sql("SELECT cc_allow('collection:team', 'tenant', 'viewer')")
    return drive


def who(db: Database, document: str) -> list[str]:
    return db.operator.column("SELECT * FROM cc_who_can(%s, 'read') ORDER BY 1", f"document:{document}")


def test_a_user_must_pass_the_list_at_every_level(site: Database) -> None:
    site.operator.sql("""
        SELECT cc_create_group('upper'), cc_add_member('group:upper', 'user:ana');
        SELECT cc_add_member('group:upper', 'user:bob');
        SELECT cc_restrict('collection:team', '{group:upper}');
        SELECT cc_restrict('document:pay', '{user:bob, user:eve}');
    """)
    assert [reads(site, user) for user in ("ana", "bob", "eve")] == ["menu plan", "menu pay plan", "menu"]
    assert refusing_gates(site, "eve", "document:pay") == ["restriction"]
    site.operator.sql(
        "SELECT cc_set_inheritance('document:pay', false), cc_allow('document:pay', 'tenant', 1)"
    )
    assert who(site, "pay") == ["bob"]
    site.operator.sql("SELECT cc_unrestrict('collection:team')")
    assert who(site, "pay") == ["bob", "eve"]
    assert logged(site, "restriction.removed") == [("team", {"was": ["group:upper"]})]


def test_it_covers_rows_of_documents_that_are_not_registered(site: Database) -> None:
    site.sql("INSERT INTO chunks VALUES ('loose', 'loose', 'hr')")
    site.operator.sql("SELECT cc_restrict('collection:team', '{user:bob}')")
    query = "SELECT id FROM chunks WHERE id = 'loose'"
    assert (ask(site, "ana", query), ask(site, "bob", query)) == ([], ["loose"])


def test_it_grants_nothing_and_an_empty_list_admits_nobody(drive: Database) -> None:
    drive.operator.sql(
        "SELECT cc_restrict('document:plan', '{user:ana}'), cc_restrict('collection:wiki', '{}')"
    )
    assert (reads(drive, "ana"), reads(drive, "admin")) == ("", "pay")


def test_it_binds_owners_on_every_verb_and_admins_on_read(site: Database) -> None:
    site.operator.sql(
        "SELECT cc_take_ownership('collection:hr', 'ana'), cc_restrict('collection:hr', '{user:bob}')"
    )
    assert (mask(site, "ana", "collection:hr"), mask(site, "admin", "collection:hr")) == (0, 254)
    with fails("42501"):
        run(site, "ana", "INSERT INTO chunks VALUES ('new', 'new', 'hr')")
    run(site, "admin", "SELECT cc_unrestrict('collection:hr')")
    run(site, "ana", "INSERT INTO chunks VALUES ('new', 'new', 'hr')")


def test_dropping_its_last_principal_leaves_it_closed(site: Database) -> None:
    site.operator.sql(
        "SELECT cc_restrict('document:plan', '{user:eve}'), cc_drop('user:eve'), cc_create_user('eve')"
    )
    assert who(site, "plan") == []


def test_changing_one_needs_change_permissions(site: Database) -> None:
    site.operator.sql(
        "SELECT cc_restrict('document:pay', '{tenant}'), cc_allow('collection:team', 'user:bob', 'manager')"
    )
    for call in ("cc_restrict('document:pay', '{user:ana, user:bob}')", "cc_unrestrict('document:pay')"):
        with fails("42501"):
            run(site, "ana", f"SELECT {call}")
        run(site, "bob", f"SELECT {call}")


@pytest.mark.parametrize(
    ("sqlstate", "principals"),
    [("42704", "{user:nobody}"), ("42704", "{user:zed}"), ("22023", "{access_group:a}"), ("22004", "{NULL}")],
)
def test_a_list_that_cannot_stand_changes_nothing(site: Database, sqlstate: str, principals: str) -> None:
    with fails(sqlstate):
        site.operator.sql("SELECT cc_restrict('document:pay', %s)", principals)
    assert site.operator.sql("SELECT * FROM cc_restrictions") == []


def test_in_json_null_removes_it_and_leaving_it_out_keeps_it(site: Database) -> None:
    for given, expected in (
        ({"restricted_to": ["user:bob"]}, "menu"),
        ({}, "menu"),
        ({"restricted_to": None}, "menu pay plan"),
        ({"restricted_to": []}, "menu"),
    ):
        apply(site, {"collections": [{"id": "team", **given}]})
        assert reads(site, "ana") == expected
