"""Other names for people, domains, and shares by link."""

import pytest

from harness import Database, fails
from support.steps import apply, entry, logged, reads, run

WAYS = {
    "entry": "cc_allow('document:plan', %s, 'viewer')",
    "group": "cc_create_group('g'), cc_allow('document:plan', 'group:g', 1), cc_add_member('group:g', %s)",
    "restriction": "cc_allow('document:plan', 'tenant', 1), cc_restrict('document:plan', ARRAY[%s])",
}


@pytest.mark.parametrize("way", WAYS)
def test_a_name_matches_whoever_has_it_now_or_later(drive: Database, way: str) -> None:
    for named, had, near in (
        ("email:Émile@Example.com", "email:éMILE@example.COM", "email:emile@example.com"),
        ("subject:Ab", "subject:Ab", "subject:ab"),
        ("alias:S-1-5", "alias:S-1-5", "subject:S-1-5"),
        ("domain:Example.org", "email:a@EXAMPLE.org", "email:example.org@sub.example.org"),
    ):
        drive.operator.sql(f"SELECT {WAYS[way]}", named)
        drive.operator.sql("SELECT cc_add_alias('ana', %s), cc_add_alias('bob', %s)", had, near)
        assert (reads(drive, "ana"), reads(drive, "bob")) == ("menu plan", "menu")
        drive.operator.sql("SELECT cc_remove_alias('ana', %s), cc_remove_alias('bob', %s)", had, near)
        assert reads(drive, "ana") == "menu"
        if way == "group":
            drive.operator.sql("SELECT cc_drop('group:g')")
    assert logged(drive, "alias.added")[0] == ("ana", {"alias": "email:émile@example.com"})


def test_a_share_waits_for_its_account_and_a_deny_holds_by_any_name(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_allow('collection:team', 'email:new@example.com', 'viewer');
        SELECT cc_deny('document:pay', 'subject:77', 1);
        SELECT cc_create_user('new', email => 'NEW@example.com', subject => '77');
        SELECT cc_alter_user('zed', email => 'new@example.com');
    """)
    assert (reads(drive, "new"), reads(drive, "zed")) == ("menu plan", "")


def test_an_old_address_is_kept_as_an_alias(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_alter_user('ana', email => 'old@example.com');
        SELECT cc_allow('document:plan', 'email:old@example.com', 1);
        SELECT cc_add_alias('ana', 'email:old@example.com'), cc_alter_user('ana', email => 'new@example.com');
    """)
    assert reads(drive, "ana") == "menu plan"


def test_one_name_is_one_person(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_alter_user('ana', email => 'ana@example.com'), cc_add_alias('ana', 'email:a@example.com');
        SELECT cc_allow('document:plan', 'email:ana@example.com', 1);
    """)
    for call in (
        "cc_add_alias('bob', 'email:A@example.com')",
        "cc_add_alias('bob', 'email:ana@example.com')",
        "cc_alter_user('bob', email => 'a@example.com')",
        "cc_create_user('new', email => 'ANA@example.com')",
        """cc_apply('{"users": [{"id": "bob", "aliases": ["email:a@example.com"]}]}')""",
    ):
        with fails("42710"):
            drive.operator.sql(f"SELECT {call}")
    apply(drive, {"users": [{"id": "bob", "aliases": ["email:a@example.com"]}, {"id": "ana", "aliases": []}]})
    assert drive.operator.sql("SELECT user_id, alias FROM cc_aliases") == [("bob", "email:a@example.com")]


def test_only_admins_give_names(drive: Database) -> None:
    with fails("42501"):
        run(drive, "ana", "SELECT cc_add_alias('ana', 'email:boss@example.com')")
    with fails("42501"):
        run(drive, "admin", "SELECT cc_add_alias('root', 'email:boss@example.com')")
    run(drive, "admin", "SELECT cc_add_alias('ana', 'email:boss@example.com')")


def test_a_share_by_link_opens_to_whoever_brings_it_and_shuts_out_nobody(drive: Database) -> None:
    acl = [entry("user:ana", "viewer"), entry("access_group:link-1", "read")]
    apply(drive, {"documents": [{"id": "plan", "collection": "team", "acl": acl}]})
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("menu plan", "menu")
    assert reads(drive, "bob", access_groups=["link-1"]) == "menu plan"
    assert reads(drive, "bob", access_groups=["link-2"]) == "menu"
    assert reads(drive, "zed", access_groups=["link-1"]) == ""
    drive.operator.sql("SELECT cc_revoke('document:plan', 'access_group:link-1')")
    assert reads(drive, "bob", access_groups=["link-1"]) == "menu"
