"""cc_move on collections and documents."""

import pytest

from harness import Database, fails
from support.steps import run, seen


def test_a_move_changes_who_reads_and_rewrites_no_row(library: Database) -> None:
    library.sql("SELECT cc_create_document('memo', 'hr'); INSERT INTO chunks VALUES (4, 'memo', NULL)")
    versions = library.sql("SELECT xmin, ctid FROM chunks")
    library.operator.sql("SELECT cc_move('document:memo', 'ops')")
    assert (seen(library, "ana"), seen(library, "bob")) == ([1, 2], [1, 3, 4])
    library.operator.sql("SELECT cc_move('collection:ops', 'wiki')")
    assert seen(library, "eve") == [1, 3, 4]
    library.operator.sql("SELECT cc_move_to_top('collection:ops')")
    assert seen(library, "eve") == [1]
    assert library.sql("SELECT xmin, ctid FROM chunks") == versions


def test_a_move_needs_delete_change_permissions_and_ingest(library: Database) -> None:
    library.operator.sql("SELECT cc_create_document('memo', 'hr')")
    grants = [
        ("document:memo", "delete"),
        ("document:memo", "change_permissions"),
        ("collection:wiki", "ingest"),
    ]
    for resource, verb in grants:
        library.operator.sql("SELECT cc_allow(%s, 'user:ana', %s)", resource, verb)
    for resource, verb in grants:
        library.operator.sql("SELECT cc_deny(%s, 'user:ana', %s)", resource, verb)
        with fails("42501", verb):
            run(library, "ana", "SELECT cc_move('document:memo', 'wiki')")
        library.operator.sql("SELECT cc_revoke(%s, 'user:ana', 'deny')", resource)
    for call in ("cc_move('document:memo', 'ops')", "cc_move('collection:ops', 'wiki')"):
        with fails("42704", "ops"):
            run(library, "ana", f"SELECT {call}")
    run(library, "ana", "SELECT cc_move('document:memo', 'wiki')")
    assert library.operator.value("SELECT parent FROM cc_resources WHERE id = 'memo'") == "wiki"


def test_a_move_to_the_top_needs_manage(library: Database) -> None:
    library.operator.sql(
        "SELECT cc_create_collection('sub', 'hr', owner => 'ana'), cc_alter_role('staff', '{ingest, access}')"
    )
    with fails("42501"):
        run(library, "ana", "SELECT cc_move_to_top('collection:sub')")


@pytest.mark.parametrize("reference", ["document:pay", "collection:a"])
def test_rows_follow_a_move_and_one_that_would_strand_them_is_refused(
    library: Database, reference: str
) -> None:
    home = "SELECT collection_id FROM chunks WHERE id = 2"
    library.owner.sql("""
        SELECT cc_create_collection('a', 'hr'), cc_create_collection('b', 'hr');
        SELECT cc_create_document('pay', 'a');
        SELECT cc_allow('collection:' || c, 'user:eve', 'manager') FROM unnest('{hr, ops}'::text[]) c;
        CREATE TABLE notes AS SELECT '{"file": "pay", "folder": "hr"}'::jsonb AS meta;
        SELECT cc_protect('notes', document => $$meta ->> 'file'$$, collection => $$meta ->> 'folder'$$);
    """)
    run(library, "eve", "SELECT cc_move(%s, 'b')", reference)
    with fails("2BP01", "bound to an expression"):
        run(library, "eve", "SELECT cc_move(%s, 'ops')", reference)
    assert (library.value(home), seen(library, "ana")) == ("hr", [1, 2])
    library.sql("DELETE FROM notes")
    run(library, "eve", "SELECT cc_move(%s, 'ops')", reference)
    assert library.value(home) == ("ops" if reference == "document:pay" else "a")
    assert (seen(library, "ana"), seen(library, "bob")) == ([1], [1, 2, 3])


@pytest.mark.parametrize(
    "guard",
    ["compartment => 'legal', sensitivity => 'internal'", "access_groups => '{board}'"],
    ids=["label", "access groups"],
)
def test_a_move_never_changes_a_label_or_access_groups(library: Database, guard: str) -> None:
    library.operator.sql(f"""
        SELECT cc_create_compartment('legal'), cc_create_connection('a', {guard});
        SELECT cc_create_connection('twin', {guard});
        SELECT cc_create_connection('other', 'legal', 'public', '{{board, staff}}');
        SELECT cc_create_document('in', 'a'), cc_create_collection('sub', 'a');
        SELECT cc_create_document('out', 'wiki');
    """)
    for call in (
        "cc_move('document:in', 'wiki')",
        "cc_move('document:in', 'other')",
        "cc_move('document:out', 'a')",
        "cc_move_to_top('collection:sub')",
    ):
        with fails("22023"):
            library.operator.sql(f"SELECT {call}")
    library.operator.sql("SELECT cc_move('document:in', 'twin'), cc_move('collection:a', 'wiki')")


def test_a_label_further_down_keeps_a_collection_from_going_under_another(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_compartment('legal'), cc_create_connection('low', 'legal', 'public');
        SELECT cc_create_collection('high', 'hr', compartment => 'legal', sensitivity => 'restricted');
    """)
    for reference in ("collection:hr", "collection:high"):
        with fails("22023"):
            library.operator.sql("SELECT cc_move(%s, 'low')", reference)


def test_cycles_and_other_tenants_are_refused(library: Database) -> None:
    library.operator.sql(
        "SELECT cc_create_collection('sub', 'hr'), cc_create_connection('abroad', tenant => 'acme')"
    )
    for sqlstate, call in (
        ("42P19", "cc_move('collection:hr', 'sub')"),
        ("42P19", "cc_move('collection:hr', 'hr')"),
        ("42704", "cc_move('collection:hr', 'abroad')"),
        ("22023", "cc_move('user:ana', 'hr')"),
        ("22004", "cc_move('collection:sub', NULL)"),
    ):
        with fails(sqlstate):
            run(library, "root", f"SELECT {call}")


def test_the_error_for_a_cycle_names_no_hidden_collection(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_collection('secret'), cc_set_inheritance('collection:secret', false);
        SELECT cc_create_collection('top', owner => 'eve'), cc_move('collection:secret', 'top');
        SELECT cc_create_collection('low', 'secret', owner => 'eve');
    """)
    with fails("42P19") as e:
        run(library, "eve", "SELECT cc_move('collection:top', 'low')")
    assert "secret" not in e.text
