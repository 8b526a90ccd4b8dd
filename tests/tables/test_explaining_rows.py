"""cc_explain_row, cc_explain_table, and why an insert is refused."""

from itertools import product

import pytest

from harness import Client, Database, fails
from support.steps import ask, run, seen


@pytest.fixture
def notes(library: Database) -> Database:
    """A row for each way to pass or fail the four gates, and `pages` that follow them."""
    library.owner.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'internal');
        SELECT cc_add_member('scope:Legal', 'user:ana'), cc_grant_access('hr', 'user:ana', 'manage');
        CREATE TABLE notes (id int PRIMARY KEY, collection_id text, sensitivity text, access_groups text[],
            access_control jsonb, owner_id text DEFAULT 'bob', compartment text DEFAULT 'legal',
            document_id text DEFAULT 'loose', tenant_id text DEFAULT 'default');
        CREATE TABLE pages (note int);
        INSERT INTO pages VALUES (0), (8), (99);
        SELECT cc_protect('notes'), cc_protect_by('pages', 'notes', '{note}');
    """)
    ways = (("hr", "ops"), ("internal", "restricted"), (["a"], ["b"]), ({"read": {"user_ids": ["ana"]}}, {}))
    for number, facts in enumerate(product(*ways)):
        library.sql("INSERT INTO notes VALUES (%s, %s, %s, %s, %s)", number, *facts)
    return library


def refusing(client: Client, key: object, table: str = "notes") -> list[str]:
    return client.column(
        "SELECT gate FROM cc_explain_row(%s, %s, 'ana', '{a}') WHERE NOT passed", table, str(key)
    )


def test_it_names_exactly_the_gates_that_refuse(notes: Database) -> None:
    for number in range(16):
        gates = ["acl", "row_label", "row_tags", "row_sharing"]
        assert refusing(notes.app, number) == [gate for bit, gate in enumerate(gates) if number & 8 >> bit]
    reasons = dict(notes.app.sql("SELECT gate, reason FROM cc_explain_row('notes', 0, 'ana', '{a}')"))
    assert reasons["names"] == "document:loose is not registered, so collection:hr decides"
    assert reasons["row_sharing"] == "the row is shared with user:ana"
    assert "allow entry for user:ana" in reasons["acl"]


def test_rows_that_nobody_reads_and_rows_that_follow(notes: Database) -> None:
    notes.sql(
        "UPDATE notes SET collection_id = 'typo' WHERE id = 1;"
        "UPDATE notes SET tenant_id = 'acme' WHERE id = 2"
    )
    assert (refusing(notes.app, 1), refusing(notes.app, 2)) == (["names", "row_sharing"], ["tenant"])
    assert [refusing(notes.app, f"(0,{line})", "pages") for line in (1, 2, 3)] == [
        [],
        ["parent", "acl"],
        ["parent"],
    ]
    with fails("22023", "ctid"):
        refusing(notes.app, 0, "pages")


def test_a_hidden_row_is_explained_only_to_its_tenants_admins(notes: Database) -> None:
    query = "SELECT bool_and(passed) FROM cc_explain_row('notes', %s::text)"
    assert seen(notes, "ana", "notes", access_groups=["a"]) == [0]
    assert ask(notes, "ana", query, "0", access_groups=["a"]) == [True]
    assert ask(notes, "admin", query, "8") == [False]
    for user, key in (("ana", "8"), ("ana", "99"), ("ana", "x"), ("acme_admin", "0")):
        with fails("42704", "does not exist"):
            run(notes, user, query, key, access_groups=["a"])
    with fails("42501"):
        notes.plain.sql("SELECT cc_explain_row('chunks', 2, 'ana')")


def test_an_application_asks_why_it_sees_nothing(library: Database) -> None:
    query = "SELECT gate FROM cc_explain_table('chunks') WHERE NOT passed"
    library.operator.sql(
        "SELECT cc_create_user('mute', 'tenant_user'), cc_deny('collection:wiki', 'user:eve', 1)"
    )
    assert library.app.column(query) == ["identity"]
    assert [ask(library, user, query) for user in ("ana", "eve", "zed", "mute")] == [
        [],
        ["acl"],
        ["tenant"],
        ["capability", "acl"],
    ]


def test_a_refused_insert_gives_its_one_reason(notes: Database) -> None:
    insert = "INSERT INTO notes VALUES (50, %s, %s, %s::text[], '{}', %s)"
    details = []
    for user, facts, reason in (
        ("zed", ("hr", "internal", None, "zed"), "tenant"),
        ("ana", ("ops", "internal", None, "ana"), "document or collection"),
        ("ana", ("nowhere", "internal", None, "ana"), "document or collection"),
        ("ana", ("hr", "restricted", None, "ana"), "label"),
        ("ana", ("hr", "internal", "{NULL}", "ana"), "access groups"),
        ("ana", ("hr", "internal", None, "bob"), "owner"),
    ):
        with fails("42501") as error:
            run(notes, user, insert, *facts)
        assert reason in error.detail
        details.append(error.text)
    assert details[1] == details[2]
    notes.operator.sql("SELECT cc_remove_member('role:staff', 'user:ana')")
    with fails("42501", "lacks the capability ingest"):
        run(notes, "ana", insert, "hr", "internal", None, "ana")
