"""Compartments, sensitivities, scopes and labels."""

import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen, mask, run, run_as

LEVELS = ["public", "internal", "confidential", "restricted"]


@pytest.fixture
def labelled(staff: Database) -> Database:
    """A connection and a row for each label in legal and sales, both named like "legal/public"."""
    staff.sql("SELECT cc_create_compartment('legal'), cc_create_compartment('sales')")
    staff.owner.sql("CREATE TABLE chunks (document_id text, connection_id text, body text)")
    staff.sql(
        """
        INSERT INTO chunks SELECT NULL, c || '/' || s, c || '/' || s
        FROM unnest('{legal, sales}'::text[]) c, unnest(%s::text[]) s,
             cc_create_connection(c || '/' || s, c, s)
        """,
        LEVELS,
    )
    staff.owner.sql("SELECT cc_protect('chunks')")
    return staff


def give_scope(db: Database, user: str, name: str, compartments: list[str], ceiling: str) -> None:
    db.sql("SELECT cc_create_scope(%s, %s, %s)", name, compartments, ceiling)
    db.sql("SELECT cc_add_member(%s, %s)", f"scope:{name}", f"user:{user}")


def test_a_scope_opens_its_compartments_up_to_its_ceiling(labelled: Database) -> None:
    give_scope(labelled, "ana", "Legal", ["legal"], "public")
    for rank, ceiling in enumerate(LEVELS):
        labelled.sql("SELECT cc_alter_scope('Legal', max_sensitivity => %s)", ceiling)
        assert bodies_seen(labelled, "ana") == {f"legal/{level}" for level in LEVELS[: rank + 1]}
    labelled.sql("SELECT cc_alter_scope('Legal', '{sales}')")
    assert bodies_seen(labelled, "ana") == {f"sales/{level}" for level in LEVELS}
    labelled.sql("SELECT cc_alter_scope('Legal', '{}')")
    assert bodies_seen(labelled, "ana") == bodies_seen(labelled, "bob") == set()


def test_scopes_never_lend_each_other_their_ceilings(labelled: Database) -> None:
    give_scope(labelled, "ana", "Low", ["legal"], "public")
    give_scope(labelled, "ana", "High", ["sales"], "restricted")
    assert bodies_seen(labelled, "ana") == {"legal/public"} | {f"sales/{level}" for level in LEVELS}


def test_one_more_scope_only_widens(labelled: Database) -> None:
    give_scope(labelled, "ana", "High", ["legal"], "internal")
    give_scope(labelled, "ana", "Low", ["legal", "sales"], "public")
    assert bodies_seen(labelled, "ana") == {"legal/public", "legal/internal", "sales/public"}


def test_a_scope_reaches_users_through_nested_groups(labelled: Database) -> None:
    labelled.sql("""
        SELECT cc_create_scope('Legal', '{legal}', 'public'), cc_create_group('outer'),
               cc_create_group('inner'),
               cc_add_member('scope:Legal', 'group:outer'), cc_add_member('group:outer', 'group:inner'),
               cc_add_member('group:inner', 'user:ana')
    """)
    assert (bodies_seen(labelled, "ana"), bodies_seen(labelled, "bob")) == ({"legal/public"}, set())
    labelled.sql("SELECT cc_remove_member('scope:Legal', 'group:outer')")
    assert bodies_seen(labelled, "ana") == set()


def test_clearance_binds_an_owner_on_every_verb_and_an_admin_on_read_only(labelled: Database) -> None:
    resource = "collection:legal/internal"
    labelled.sql("SELECT cc_take_ownership(%s, 'ana')", resource)
    assert (mask(labelled, "ana", resource), mask(labelled, "admin", resource)) == (0, 254)
    give_scope(labelled, "ana", "Legal", ["legal"], "internal")
    labelled.sql("SELECT cc_add_member('scope:Legal', 'user:admin')")
    assert (mask(labelled, "ana", resource), mask(labelled, "admin", resource)) == (255, 255)


def test_an_admin_with_no_scope_changes_labelled_rows_only_by_purge(labelled: Database) -> None:
    assert bodies_seen(labelled, "admin") == set()
    assert run(labelled, "admin", "UPDATE chunks SET body = 'x'") == 0
    assert run(labelled, "admin", "DELETE FROM chunks") == 0
    run_as(labelled, "admin", "SELECT cc_drop('collection:legal/public', purge => true)")
    assert len(bodies(labelled)) == 7


def test_a_label_covers_everything_below_even_where_inheritance_is_broken(labelled: Database) -> None:
    labelled.sql("""
        SELECT cc_create_collection('folder', 'legal/internal'), cc_create_document('memo', 'folder'),
               cc_set_inheritance('collection:folder', false), cc_set_inheritance('document:memo', false),
               cc_allow('document:memo', 'tenant', 'viewer')
    """)
    give_scope(labelled, "ana", "Legal", ["legal"], "internal")
    assert (mask(labelled, "ana", "document:memo"), mask(labelled, "bob", "document:memo")) == (49, 0)


def test_clearance_grants_nothing_that_the_acl_does_not(labelled: Database) -> None:
    give_scope(labelled, "ana", "Legal", ["legal"], "restricted")
    labelled.sql("SELECT cc_create_collection('closed', compartment => 'legal', sensitivity => 'public')")
    assert mask(labelled, "ana", "collection:closed") == 0
    assert mask(labelled, "ana", "collection:legal/public") == 49


def test_nothing_below_a_label_takes_its_own(labelled: Database) -> None:
    give_scope(labelled, "ana", "All", ["legal", "sales"], "restricted")
    labelled.sql("SELECT cc_create_collection('folder', 'legal/internal')")
    for function in ("cc_create_collection", "cc_create_document"):
        with fails("22023"):
            labelled.sql(f"SELECT {function}('x', 'folder', compartment => 'sales', sensitivity => 'public')")


def test_an_upload_takes_a_label_only_if_one_single_scope_could_read_it(labelled: Database) -> None:
    upload = "SELECT cc_create_document('memo', 'uploads', compartment => 'legal', sensitivity => 'internal')"
    labelled.sql("""
        SELECT cc_create_connection('uploads'), cc_create_scope('Gone', '{legal}', 'restricted'),
               cc_drop('scope:Gone');
        INSERT INTO chunks VALUES ('memo', 'uploads', 'memo')
    """)
    give_scope(labelled, "bob", "Low", ["legal"], "public")
    give_scope(labelled, "bob", "High", ["sales"], "restricted")
    with fails("22023", "scope"):
        labelled.operator.sql(upload)
    give_scope(labelled, "ana", "Legal", ["legal"], "internal")
    labelled.operator.sql(upload)
    assert "memo" in bodies_seen(labelled, "ana") - bodies_seen(labelled, "bob")


def test_reclassifying_takes_a_purge_and_a_new_load(labelled: Database) -> None:
    give_scope(labelled, "ana", "Sales", ["sales"], "public")
    relabel = "SELECT cc_create_connection('legal/restricted', 'sales', 'public')"
    with fails("42710"):
        labelled.operator.sql(relabel)
    with fails("2BP01"):
        labelled.operator.sql("SELECT cc_drop('collection:legal/restricted')")
    labelled.operator.sql("SELECT cc_drop('collection:legal/restricted', purge => true)")
    labelled.operator.sql(relabel)
    assert bodies_seen(labelled, "ana") == {"sales/public"}
    run(labelled, "admin", "INSERT INTO chunks VALUES (NULL, 'legal/restricted', 'again')")
    assert bodies_seen(labelled, "ana") == {"sales/public", "again"}


def test_effective_scope_gives_each_compartments_highest_ceiling_and_its_scopes(labelled: Database) -> None:
    give_scope(labelled, "ana", "A", ["legal", "sales"], "public")
    give_scope(labelled, "ana", "B", ["legal"], "confidential")
    give_scope(labelled, "ana", "C", ["legal"], "internal")
    expected = [
        {"compartment": "legal", "max_sensitivity": "confidential", "scopes": ["A", "B", "C"]},
        {"compartment": "sales", "max_sensitivity": "public", "scopes": ["A"]},
    ]
    with labelled.acting("ana") as c:
        assert c.dicts("SELECT * FROM cc_effective_scope()") == expected
    assert labelled.app.dicts("SELECT * FROM cc_effective_scope('ana')") == expected
    assert labelled.app.sql("SELECT * FROM cc_effective_scope()") == []
    assert run_as(labelled, "admin", "SELECT * FROM cc_effective_scope()") == []
    labelled.sql("SELECT cc_alter_user('ana', enabled => false)")
    assert labelled.app.sql("SELECT * FROM cc_effective_scope('ana')") == []


def test_the_access_matrix_shows_closed_compartments_only_to_those_who_manage(labelled: Database) -> None:
    give_scope(labelled, "ana", "Legal", ["legal"], "internal")
    query = "SELECT compartment, public, internal, confidential, restricted FROM cc_access_matrix(%s)"
    legal, sales = ("legal", True, True, False, False), ("sales", False, False, False, False)
    assert labelled.operator.sql(query, "ana") == run_as(labelled, "admin", query, "ana") == [legal, sales]
    assert run_as(labelled, "ana", query, None) == run_as(labelled, "ana", query, "ana") == [legal]
    assert labelled.plain.sql(query, None) == []
