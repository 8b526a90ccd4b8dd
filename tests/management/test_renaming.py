"""cc_rename."""

import pytest

from harness import Database, fails
from support.steps import export, logged, mirror, reads, run, seen


@pytest.fixture
def named(drive: Database) -> Database:
    """eve reads each row of `notes` in another way."""
    drive.owner.sql("""
        SELECT cc_create_group('g'), cc_add_member('group:g', 'user:eve'), cc_create_unit('u');
        SELECT cc_add_member('unit:u', 'user:eve'), cc_allow('collection:team', 'group:g', 'viewer');
        SELECT cc_create_compartment('c'), cc_create_scope('s', '{c}', 'public');
        SELECT cc_add_member('scope:s', 'group:g'), cc_deny('document:menu', 'user:eve', 'read');
        CREATE TABLE notes (id int, owner_id text, access_control json, compartment text DEFAULT 'c',
                            sensitivity text DEFAULT 'public');
        INSERT INTO notes VALUES (1, 'eve', '{}'), (2, 'ana', '{"read": {"user_ids": ["bob", "eve"]}}'),
            (3, 'ana', '{"write": {"group_ids": ["g"]}}'), (4, 'ana', '{"read": {"org_unit_ids": ["u"]}}'),
            (5, 'ana', '{"read": {"user_ids": ["g", "u"], "group_ids": ["eve"]}}');
        SELECT cc_protect('notes');
    """)
    return drive


@pytest.mark.parametrize("old", ["user:eve", "group:g", "unit:u", "compartment:c", "scope:s", "role:staff"])
def test_it_keeps_what_it_had_and_rows_follow(named: Database, old: str) -> None:
    run(named, "admin", "SELECT cc_rename(%s, 'it''s new')", old)
    kind, _, name = old.partition(":")
    user = "it's new" if kind == "user" else "eve"
    assert (reads(named, user), seen(named, user, "notes")) == ("pay plan", [1, 2, 3, 4])
    assert logged(named, f"{kind}.renamed") == [("it's new", {"from": name})]
    assert named.value("SELECT access_control::text NOT LIKE '%new%' FROM notes WHERE id = 5")


def test_whoever_takes_the_old_id_gets_nothing(named: Database) -> None:
    named.operator.sql("SELECT cc_rename('user:eve', 'eva'), cc_create_user('eve')")
    named.operator.sql("SELECT cc_add_member('scope:s', 'user:eve')")
    assert (reads(named, "eve"), seen(named, "eve", "notes")) == ("menu", [])


def test_a_rename_that_rows_cannot_follow_changes_nothing(named: Database) -> None:
    named.owner.sql("""
        CREATE TABLE nested AS SELECT '{"by": "eve"}'::jsonb AS meta;
        CREATE TABLE numbered AS SELECT 7 AS owner_id;
        SELECT cc_protect('nested', owner => $$meta ->> 'by'$$), cc_protect('numbered'), cc_create_user('7');
        SELECT cc_drop('user:bob');
    """)
    before = (export(named), named.sql("SELECT id, owner_id FROM notes"))
    for sqlstate, arguments in (
        ("2BP01", "'user:eve', 'eva'"),
        ("2BP01", "'user:7', 'seven'"),
        ("2BP01", "'user:7', '007'"),
        ("2BP01", "'user:ana', 'bob'"),
        ("42710", "'user:ana', 'eve'"),
        ("42710", "'user:ana', 'zed'"),
        ("42710", "'role:staff', 'tenant_admin'"),
        ("22023", "'role:tenant_admin', 'boss'"),
        ("22023", "'document:plan', 'x'"),
        ("22023", "'tenant:default', 'x'"),
    ):
        with fails(sqlstate):
            named.operator.sql(f"SELECT cc_rename({arguments})")
    assert (export(named), named.sql("SELECT id, owner_id FROM notes")) == before


def test_what_a_mirror_said_of_the_new_id_then_holds(named: Database) -> None:
    mirror(named, {"groups": [{"id": "g", "members": ["user:anna"]}]})
    named.operator.sql("SELECT cc_rename('user:ana', 'anna')")
    assert reads(named, "anna") == "menu pay plan"


def test_a_tenant_and_a_key(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE notes AS SELECT 1 AS id, 'acme' AS tenant_id;
        SELECT cc_protect('notes'), cc_create_key('old', 'zed');
    """)
    run(people, "zed", "SELECT cc_rename('key:old', 'new')")
    with fails("42501"):
        run(people, "acme_admin", "SELECT cc_rename('tenant:acme', 'apex')")
    people.operator.sql("SELECT cc_rename('tenant:acme', 'apex')")
    assert (seen(people, "zed", "notes"), seen(people, "ana", "notes")) == ([1], [])
    assert people.operator.sql("SELECT name, tenant FROM cc_keys") == [("new", "apex")]


def test_only_admins_rename_and_only_in_their_tenant(named: Database) -> None:
    named.operator.sql("SELECT cc_admit('zed', 'default')")
    for user, old in (("eve", "eve"), ("admin", "root"), ("acme_admin", "zed")):
        with fails("42501"):
            run(named, user, "SELECT cc_rename(%s, 'new')", f"user:{old}")
