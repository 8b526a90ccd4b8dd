"""No route that is open to an end user exposes or hides rows that are not theirs, or changes a label."""

import pytest

from harness import Database, fails
from support.steps import apply, ids, run, seen


@pytest.fixture
def world(library: Database) -> Database:
    """eve owns the collection `mine`, and ana holds the one scope."""
    library.operator.sql("""
        SELECT cc_create_collection('mine', owner => 'eve'), cc_create_compartment('legal');
        SELECT cc_create_scope('Legal', '{legal}', 'restricted'), cc_add_member('scope:Legal', 'user:ana');
    """)
    return library


def refused(db: Database, user: str, statement: str, sqlstate: str = "42501", **request: object) -> None:
    with fails(sqlstate):
        run(db, user, statement, **request)


def test_registering_a_document_needs_change_permissions_on_its_rows(world: Database) -> None:
    world.operator.sql("SELECT cc_allow('collection:hr', 'user:eve', 'ingest')")
    for document, collection in (("pay", "mine"), ("pay", "hr"), ("home", "mine")):
        refused(world, "eve", f"SELECT cc_create_document('{document}', '{collection}')")
    run(world, "eve", "SELECT cc_create_document('fresh', 'hr')")
    assert seen(world, "eve") == [1]
    world.operator.sql("SELECT cc_allow('collection:hr', 'user:eve', 'change_permissions')")
    run(world, "eve", "SELECT cc_create_document('pay', 'hr')")
    assert seen(world, "eve") == [1, 2]


def test_registering_looks_at_every_table_and_every_type_of_id(world: Database) -> None:
    uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    world.owner.sql(f"""
        CREATE TABLE numbered AS SELECT 42::bigint AS document_id;
        CREATE TABLE keyed AS SELECT '{uuid}'::uuid AS document_id;
        CREATE TABLE nested AS SELECT '{{"source": "a.pdf"}}'::jsonb AS meta;
        CREATE TABLE own_policy AS SELECT 'b.pdf' AS document_id;
        CREATE POLICY mine ON own_policy USING (cc_can_read(own_policy));
        SELECT cc_protect('numbered'), cc_protect('keyed'), cc_protect('nested', $$meta->>'source'$$);
    """)
    for document in ("42", uuid, "a.pdf", "b.pdf"):
        refused(world, "eve", f"SELECT cc_create_document('{document}', 'mine')")
    run(world, "eve", "SELECT cc_create_document('042', 'mine'), cc_create_document(upper(%s), 'mine')", uuid)
    with world.acting("eve") as c:
        assert c.sql("SELECT * FROM numbered") == c.sql("SELECT * FROM keyed") == []


def test_registering_a_collection_that_rows_carry_needs_an_admin(world: Database) -> None:
    world.sql("INSERT INTO chunks VALUES (4, NULL, 'legacy')")
    for call in (
        "cc_create_collection('legacy')",
        "cc_create_collection('legacy', 'mine')",
        "cc_create_connection('legacy')",
    ):
        refused(world, "eve", f"SELECT {call}")
    run(world, "admin", "SELECT cc_create_connection('legacy')")
    assert seen(world, "eve") == [1, 4]


def test_registering_sees_rows_that_are_newer_than_the_snapshot(world: Database) -> None:
    with fails("42501"), world.acting("eve", isolation="repeatable read") as c:
        assert ids(c) == [1]
        world.sql("INSERT INTO chunks VALUES (4, 'late', 'hr')")
        c.sql("SELECT cc_create_document('late', 'mine')")


def test_registering_cannot_loosen_a_label_or_access_groups(world: Database) -> None:
    world.sql("""
        SELECT cc_create_collection('vault', owner => 'ana', compartment => 'legal',
            sensitivity => 'restricted');
        SELECT cc_create_collection('desk', owner => 'ana', access_groups => '{y}');
        INSERT INTO chunks VALUES (4, 'deed', 'vault'), (5, 'memo', 'desk');
    """)
    for user in ("ana", "admin"):
        for arguments in (
            "'deed', 'desk'",
            "'memo', 'desk', access_groups => '{x}'",
        ):
            refused(world, user, f"SELECT cc_create_document({arguments})")
    run(world, "ana", "SELECT cc_create_document('deed', 'vault')")


def test_rows_in_another_tenant_neither_block_nor_follow_a_registration(world: Database) -> None:
    run(world, "acme_admin", "SELECT cc_create_connection('hr'), cc_create_document('pay', 'hr')")
    assert (seen(world, "acme_admin"), seen(world, "ana")) == ([], [1, 2])


def test_dropping_a_document_does_not_hand_its_rows_to_the_collection(world: Database) -> None:
    world.operator.sql("""
        SELECT cc_create_document('home', 'wiki'), cc_deny('document:home', 'user:eve', 'read');
        SELECT cc_allow('document:home', 'user:eve', 'delete');
    """)
    refused(world, "eve", "SELECT cc_drop('document:home')", "2BP01")
    apply(world, {"documents": []}, prune=True, force=True)
    assert (seen(world, "eve"), seen(world, "admin")) == ([], [2, 3])


def test_only_an_admin_recreates_a_dropped_id(world: Database) -> None:
    run(world, "eve", "SELECT cc_create_document('d', 'mine'), cc_create_collection('c', 'mine')")
    run(world, "eve", "SELECT cc_drop('document:d'), cc_drop('collection:c')")
    for call in ("cc_create_document('d', 'mine')", "cc_create_collection('c', 'mine')"):
        refused(world, "eve", f"SELECT {call}")
        run(world, "admin", f"SELECT {call}")


@pytest.mark.parametrize("recreate", ["cc_create_connection('vault')", "cc_create_document('deed', 'wiki')"])
def test_recreating_a_pruned_id_does_not_strip_its_rows_of_their_label(
    world: Database, recreate: str
) -> None:
    world.sql("""
        SELECT cc_create_connection('vault', 'legal', 'restricted');
        SELECT cc_create_document('deed', 'wiki', compartment => 'legal', sensitivity => 'restricted');
        INSERT INTO chunks VALUES (4, NULL, 'vault'), (5, 'deed', 'wiki');
    """)
    apply(
        world, {"collections": [{"id": name} for name in ("wiki", "hr", "ops")], "documents": []}, prune=True
    )
    refused(world, "admin", f"SELECT {recreate}")


def test_a_purge_does_not_reach_what_its_caller_may_not_delete(world: Database) -> None:
    world.sql("""
        SELECT cc_create_document('theirs', 'mine', 'bob'), cc_set_inheritance('document:theirs', false);
        INSERT INTO chunks VALUES (4, 'theirs', 'mine');
    """)
    refused(world, "eve", "SELECT cc_drop('collection:mine', purge => true)")
    assert ids(world) == [1, 2, 3, 4]


def test_moving_needs_change_permissions_on_all_that_it_would_open(world: Database) -> None:
    world.operator.sql("SELECT cc_allow('collection:hr', 'user:eve', 'list, delete')")
    refused(world, "eve", "SELECT cc_move('collection:hr', 'mine')")
    world.operator.sql("""
        SELECT cc_create_document('pay', 'hr');
        SELECT cc_allow('collection:hr', 'user:eve', 'change_permissions', inherit_to_children => false);
    """)
    refused(world, "eve", "SELECT cc_move('collection:hr', 'mine')")
    assert seen(world, "eve") == [1]
    world.operator.sql("SELECT cc_allow('document:pay', 'user:eve', 'change_permissions')")
    run(world, "eve", "SELECT cc_move('collection:hr', 'mine')")
    assert seen(world, "eve") == [1, 2]


def test_a_copy_keeps_every_other_fact(world: Database) -> None:
    world.owner.sql("""
        CREATE TABLE notes (id serial PRIMARY KEY, tenant_id text DEFAULT 'acme',
            collection_id text DEFAULT 'wiki',
            compartment text, sensitivity text DEFAULT 'public', access_groups text[], owner_id text,
                access_control jsonb);
        INSERT INTO notes VALUES (DEFAULT, 'default', 'hr', 'legal', 'restricted', '{board}', 'ana', NULL);
        SELECT cc_protect('notes');
    """)
    share = "SELECT cc_share_copy('notes', 1, '{eve}')"
    refused(world, "ana", share, access_groups=["board"])
    world.operator.sql("SELECT cc_allow('collection:hr', 'user:ana', 'ingest')")
    refused(world, "ana", share, "42704")
    refused(world, "admin", share, "42704", access_groups=["board"])
    run(world, "ana", share, access_groups=["board"])
    facts = "SELECT tenant_id, collection_id, compartment, sensitivity, access_groups FROM notes"
    assert world.sql(facts) == [("default", "hr", "legal", "restricted", ["board"])] * 2
    assert seen(world, "eve", "notes", access_groups=["board"]) == []


CHANGES = [
    "document_id = 'other'",
    "document_id = NULL",
    "collection_id = 'wiki'",
    "tenant_id = 'acme'",
    "compartment = 'sales'",
    "sensitivity = 'public'",
    "access_groups = NULL",
    "access_groups = '{board, all}'",
]


@pytest.mark.parametrize("partitioned", [False, True])
def test_updating_upserting_and_merging_change_no_fact(world: Database, partitioned: bool) -> None:
    world.owner.sql(f"""
        CREATE TABLE notes (id int PRIMARY KEY, document_id text, collection_id text, tenant_id text,
            compartment text, sensitivity text,
                access_groups text[]) {"PARTITION BY LIST (id)" * partitioned};
        {"CREATE TABLE one PARTITION OF notes FOR VALUES IN (1);" * partitioned}
        {"CREATE TABLE rest PARTITION OF notes DEFAULT;" * partitioned}
        INSERT INTO notes VALUES (1, 'memo', 'hr', 'default', 'legal', 'restricted', '{{board}}');
        SELECT cc_protect('notes'), cc_create_compartment('sales');
        SELECT cc_alter_scope('Legal', '{{legal, sales}}');
        SELECT cc_add_member('scope:Legal', 'user:root', 'default');
    """)
    for change in CHANGES:
        for statement in (
            f"UPDATE notes SET {change}",
            f"UPDATE notes SET id = 2, {change}",
            f"INSERT INTO notes SELECT * FROM notes ON CONFLICT (id) DO UPDATE SET {change}",
            f"MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET {change}",
        ):
            refused(world, "root", statement, access_groups=["board"])
    assert run(world, "root", "UPDATE notes SET id = 2", access_groups=["board"]) == 1


def test_a_fact_inside_a_column_cannot_be_updated_either(world: Database) -> None:
    world.owner.sql("""
        CREATE TABLE notes AS SELECT 1 AS id, '{"in": "hr"}'::jsonb AS meta;
        SELECT cc_protect('notes', collection => $$meta->>'in'$$);
    """)
    refused(world, "admin", """UPDATE notes SET meta = '{"in": "wiki"}'""")
    assert run(world, "admin", """UPDATE notes SET meta = meta || '{"page": 2}'""") == 1


def test_an_upsert_does_not_take_over_a_hidden_row(world: Database) -> None:
    upsert = "INSERT INTO chunks VALUES (2, NULL, 'mine') ON CONFLICT (id) DO UPDATE SET"
    for change in ("collection_id = excluded.collection_id", "body = 'x' RETURNING *"):
        refused(world, "eve", f"{upsert} {change}")
    assert world.row("SELECT * FROM chunks WHERE id = 2") == (2, "pay", "hr", None)


def test_a_writer_does_not_reshare_by_upsert_or_merge(world: Database) -> None:
    world.owner.sql("""
        CREATE TABLE notes (id int PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO notes VALUES (1, 'ana', '{"write": {"user_ids": ["eve"]}}');
        SELECT cc_protect('notes');
    """)
    for change in ("owner_id = 'eve'", "access_control = NULL"):
        refused(
            world,
            "eve",
            f"INSERT INTO notes VALUES (1, 'eve', '{{}}') ON CONFLICT (id) DO UPDATE SET {change}",
        )
        refused(
            world, "eve", f"MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET {change}"
        )
