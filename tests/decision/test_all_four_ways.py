"""Clearance, ACLs, access groups and sharing JSON on one table."""

from itertools import product

from harness import Database, fails
from support.steps import ask, run, seen


def test_a_row_must_pass_all_four(library: Database) -> None:
    library.owner.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'internal');
        SELECT cc_add_member('scope:Legal', 'user:ana'), cc_grant_access('hr', 'user:ana', 'manage');
        CREATE TABLE notes (id int, collection_id text, sensitivity text, access_groups text[],
            access_control jsonb,
                            owner_id text DEFAULT 'bob', compartment text DEFAULT 'legal', body text);
        SELECT cc_protect('notes');
    """)
    # For each way, what lets ana through and then what stops her: four binary digits of the row's id.
    ways = (("hr", "ops"), ("internal", "restricted"), (["a"], ["b"]), ({"write": {"user_ids": ["ana"]}}, {}))
    for number, facts in enumerate(product(*ways)):
        library.sql("INSERT INTO notes VALUES (%s, %s, %s, %s, %s)", number, *facts)

    assert seen(library, "ana", "notes") == []
    assert seen(library, "ana", "notes", access_groups=["a"]) == [0]
    for write in (
        "UPDATE notes SET body = 'x' RETURNING id",
        "SELECT id FROM notes WHERE cc_can_write(notes)",
    ):
        assert ask(library, "ana", write, access_groups=["a"]) == [0]

    insert = "INSERT INTO notes VALUES (99, %s, %s, NULL, '{}', %s)"
    for facts in (("ops", "internal", "ana"), ("hr", "restricted", "ana"), ("hr", "internal", "bob")):
        with fails("42501"):
            run(library, "ana", insert, *facts)

    # An admin skips the ACL and the sharing, and neither the label nor the groups.
    assert seen(library, "admin", "notes", access_groups=["a", "b"]) == []
    library.operator.sql("SELECT cc_add_member('scope:Legal', 'user:admin')")
    assert seen(library, "admin", "notes", access_groups=["a"]) == [0, 1, 8, 9]

    assert seen(library, "ana", "notes", access_groups=["a", "b"]) == [0, 2]
    library.operator.sql("SELECT cc_alter_scope('Legal', max_sensitivity => 'restricted')")
    assert seen(library, "ana", "notes", access_groups=["a"]) == [0, 4]
    library.operator.sql("SELECT cc_grant_access('ops', 'user:ana', 'read')")
    assert seen(library, "ana", "notes", access_groups=["a"]) == [0, 4, 8, 12]
    with fails("42501"):
        run(library, "ana", "DELETE FROM notes", access_groups=["a"])
    assert run(library, "ana", "DELETE FROM notes WHERE collection_id = 'hr'", access_groups=["a"]) == 2
