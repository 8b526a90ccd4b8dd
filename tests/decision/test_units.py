"""Organisational units, through sharing JSON and through ACLs."""

import pytest

from harness import Database, fails
from support.steps import run, seen


@pytest.fixture
def org(people: Database) -> Database:
    """company > engineering > backend, and sales. Each has a note and a chunk that bear its name."""
    people.owner.sql("""
        SELECT cc_create_unit('company'), cc_create_unit('engineering', 'company');
        SELECT cc_create_unit('backend', 'engineering'), cc_create_unit('sales', 'company');
        CREATE TABLE notes AS SELECT id, 'admin'::text AS owner_id,
            jsonb_build_object('read', jsonb_build_object('org_unit_ids', ARRAY[id])) AS access_control
        FROM cc_units;
        CREATE TABLE chunks AS SELECT id, id AS collection_id FROM notes;
        SELECT cc_create_collection(id), cc_allow('collection:' || id, 'unit:' || id, 'viewer') FROM notes;
        SELECT cc_protect('notes'), cc_protect('chunks');
    """)
    return people


def units_of(db: Database, user: str) -> list[str]:
    units = seen(db, user, "notes")
    assert seen(db, user) == units
    return units


def test_a_member_counts_in_every_unit_above_and_in_none_below(org: Database) -> None:
    org.operator.sql(
        "SELECT cc_add_member('unit:backend', 'user:ana'), cc_add_member('unit:company', 'user:bob')"
    )
    assert units_of(org, "ana") == ["backend", "company", "engineering"]
    assert units_of(org, "bob") == ["company"]
    assert units_of(org, "eve") == []


def test_an_email_matches_in_any_case_now_or_later(org: Database) -> None:
    org.operator.sql("""
        SELECT cc_alter_user('ana', email => 'ZOË@example.com');
        SELECT cc_add_member('unit:sales', 'email:zoë@Example.COM');
        SELECT cc_add_member('unit:company', 'email:New@example.com');
        SELECT cc_create_user('new', email => 'new@EXAMPLE.com');
    """)
    assert (units_of(org, "ana"), units_of(org, "new")) == (["company", "sales"], ["company"])
    org.operator.sql("""
        SELECT cc_alter_user('ana', email => 'other@example.com');
        SELECT cc_remove_member('unit:company', 'email:NEW@example.com');
    """)
    assert units_of(org, "ana") == units_of(org, "new") == []


def test_a_subject_matches_exactly(org: Database) -> None:
    org.operator.sql("""
        SELECT cc_add_member('unit:company', 'subject:oidc:Abc');
        SELECT cc_alter_user('ana', subject => 'oidc:Abc'), cc_alter_user('bob', subject => 'oidc:abc');
        SELECT cc_alter_user('eve', email => 'oidc:Abc');
    """)
    assert [units_of(org, user) for user in ("ana", "bob", "eve")] == [["company"], [], []]


def test_an_email_matches_only_users_of_the_tenant(org: Database) -> None:
    org.operator.sql("""
        SELECT cc_add_member('unit:company', 'email:it@example.com');
        SELECT cc_alter_user(u, email => 'it@example.com') FROM unnest('{ana, partner}'::text[]) u;
    """)
    assert (units_of(org, "ana"), units_of(org, "partner")) == (["company"], [])


def test_users_cannot_join_a_unit_by_changing_their_own_email(org: Database) -> None:
    for call in (
        "cc_alter_user('eve', email => 'it@example.com')",
        "cc_add_member('unit:sales', 'user:eve')",
    ):
        with fails("42501"):
            run(org, "eve", f"SELECT {call}")


def test_a_unit_moves_with_its_members(org: Database) -> None:
    run(org, "admin", "SELECT cc_add_member('unit:backend', 'user:ana'), cc_move('unit:backend', 'sales')")
    assert units_of(org, "ana") == ["backend", "company", "sales"]
    run(org, "admin", "SELECT cc_move_to_top('unit:sales')")
    assert units_of(org, "ana") == ["backend", "sales"]
    with fails("42501"):
        run(org, "ana", "SELECT cc_move('unit:backend', 'engineering')")


def test_what_a_unit_refuses(org: Database) -> None:
    org.operator.sql("SELECT cc_create_group('g'), cc_create_unit('abroad', tenant => 'acme')")
    for sqlstate, call in (
        ("42P19", "cc_move('unit:company', 'backend')"),
        ("42P19", "cc_move('unit:sales', 'sales')"),
        ("42704", "cc_move('unit:sales', 'abroad')"),
        ("42704", "cc_add_member('unit:sales', 'user:zed', 'default')"),
        ("22023", "cc_add_member('unit:sales', 'group:g')"),
        ("22023", "cc_add_member('unit:sales', 'unit:backend')"),
        ("22023", "cc_add_member('role:staff', 'email:it@example.com')"),
        ("2BP01", "cc_drop('unit:engineering')"),
    ):
        with fails(sqlstate):
            org.operator.sql(f"SELECT {call}")


def test_a_deny_that_reaches_an_email_keeps_its_unit_from_being_dropped(org: Database) -> None:
    org.operator.sql("""
        SELECT cc_deny('collection:sales', 'unit:engineering', 'read');
        SELECT cc_add_member('unit:backend', 'email:later@example.com');
    """)
    with fails("2BP01"):
        org.operator.sql("SELECT cc_drop('unit:backend')")
    org.operator.sql("SELECT cc_drop('unit:backend', purge => true)")


def test_units_nest_256_deep(db: Database) -> None:
    db.operator.sql("SELECT cc_create_unit(n::text, nullif(n - 1, 0)::text) FROM generate_series(1, 256) n")
    db.operator.sql("SELECT cc_create_unit('spare')")
    for call in ("cc_create_unit('257', '256')", "cc_move('unit:1', 'spare')"):
        with fails("54000"):
            db.operator.sql(f"SELECT {call}")
