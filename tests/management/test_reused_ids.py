"""An id that is used again is not the same thing."""

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, ask, assert_export_round_trips, ids, run, seen


@pytest.fixture
def notes(people: Database) -> Database:
    people.owner.sql("""
        CREATE TABLE notes (id int, owner_id text, access_control jsonb);
        INSERT INTO notes VALUES (1, 'eve', '{}'), (2, 'ana', '{"read": {"user_ids": ["eve"]}}'),
                                 (3, 'ana', '{"read": {"group_ids": ["g"]}}'), (4, 'ana', NULL);
        SELECT cc_protect('notes'), cc_create_group('g'), cc_add_member('group:g', 'user:bob');
    """)
    return people


def test_a_newcomer_gets_none_of_a_leavers_rows_until_an_admin_says_so(notes: Database) -> None:
    notes.operator.sql("SELECT cc_drop('user:eve'), cc_create_user('eve')")
    assert "rows still name" in notes.operator.warnings[0].message
    assert seen(notes, "eve", "notes") == [4]
    assert "user:eve" in notes.operator.column("SELECT object FROM cc_doctor() WHERE code = 'reused_id'")
    with fails("42501"):
        run(notes, "eve", "SELECT cc_release_id('user:eve')")
    run(notes, "admin", "SELECT cc_release_id('user:eve')")
    assert seen(notes, "eve", "notes") == [1, 2, 4]


def test_the_same_goes_for_groups_and_for_a_uid_that_differs(notes: Database) -> None:
    notes.operator.sql(
        "SELECT cc_drop('group:g'), cc_create_group('g'), cc_add_member('group:g', 'user:bob')"
    )
    assert seen(notes, "bob", "notes") == [4]
    apply(notes, {"users": [{"id": "eve", "uid": "1"}]})
    assert seen(notes, "eve", "notes") == [1, 2, 4]
    apply(notes, {"users": [{"id": "eve", "uid": "2"}]})
    assert seen(notes, "eve", "notes") == [4]


def test_a_newcomer_in_another_tenant_gets_them_neither_by_role_nor_by_admission(notes: Database) -> None:
    notes.operator.sql("SELECT cc_drop('user:eve'), cc_create_user('eve', 'partner_admin', 'acme')")
    assert seen(notes, "eve", "notes") == []
    notes.operator.sql("SELECT cc_alter_user('eve', 'tenant_viewer'), cc_admit('eve', 'default')")
    assert seen(notes, "eve", "notes") == [4]
    notes.operator.sql("SELECT cc_expel('eve', 'default')")
    with fails("42501"):
        run(notes, "acme_admin", "SELECT cc_release_id('user:eve')")
    notes.operator.sql("SELECT cc_release_id('user:eve')")
    with fails("2BP01"):
        notes.operator.sql("SELECT cc_admit('eve', 'default')")


def test_an_id_that_no_row_names_is_simply_free(notes: Database) -> None:
    notes.operator.sql("SELECT cc_drop('user:bob'), cc_create_user('bob')")
    notes.sql("INSERT INTO notes VALUES (5, 'bob', '{}')")
    assert (seen(notes, "bob", "notes"), notes.operator.warnings) == ([4, 5], [])


def test_whoever_purged_a_resource_may_use_its_id_again(drive: Database) -> None:
    drive.operator.sql("SELECT cc_allow('collection:team', 'tenant', 'manager')")
    run(drive, "ana", "SELECT cc_drop('document:plan', purge => true)")
    with fails("42501"):
        run(drive, "bob", "SELECT cc_create_document('plan', 'team')")
    run(
        drive,
        "ana",
        "SELECT cc_create_document('plan', 'team'); INSERT INTO chunks VALUES ('2', 'plan', 'team')",
    )
    assert ask(drive, "bob", "SELECT id FROM chunks WHERE document_id = 'plan'") == ["2"]


def test_a_document_id_that_rows_carry_elsewhere_is_refused(drive: Database) -> None:
    drive.sql("INSERT INTO chunks VALUES ('a', 'report', 'wiki'), ('b', 'report', 'team')")
    with fails("42501", "rows already carry"):
        drive.operator.sql("SELECT cc_create_document('report', 'team')")
    with fails("42501", "$.documents[0]"):
        apply(drive, {"documents": [{"id": "report", "collection": "team"}]})
    assert seen(drive, "eve") == ["a", "menu"]


@pytest.mark.parametrize("reference", ["document:pay", "collection:hr"])
def test_a_purge_spares_rows_that_carry_the_id_under_another_collection(
    drive: Database, reference: str
) -> None:
    drive.sql(
        "INSERT INTO chunks VALUES ('other', 'pay', 'wiki'), ('above', 'pay', 'team'), ('bare', 'pay', NULL)"
    )
    drive.operator.sql("SELECT cc_drop(%s, purge => true)", reference)
    assert ids(drive) == ["menu", "other", "plan"]


def test_an_export_keeps_what_is_withheld(notes: Database, cluster: Cluster) -> None:
    notes.operator.sql("""
        SELECT cc_drop('user:eve'), cc_create_user('eve'), cc_admit('zed', 'default');
        SELECT cc_create_collection('c');
        SELECT cc_allow('collection:c', 'email:boss@example.com', 'read');
    """)
    run(notes, "acme_admin", "SELECT cc_alter_user('zed', email => 'boss@example.com')")
    fresh = cluster.database()
    assert_export_round_trips(notes, fresh)
    fresh.owner.sql("CREATE TABLE notes AS SELECT 1 AS id, 'eve' AS owner_id; SELECT cc_protect('notes')")
    assert seen(fresh, "eve", "notes") == []
    assert not fresh.value("SELECT cc_can('collection:c', 'read', 'zed', 'default')")
