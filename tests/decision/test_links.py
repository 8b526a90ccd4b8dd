"""One document in several collections."""

import pytest

from harness import Database, fails
from support.steps import apply, ask, ids, mask, reads, run


@pytest.fixture
def linked(drive: Database) -> Database:
    """`pay` is also in `shelf`, which bob manages."""
    drive.operator.sql("""
        SELECT cc_create_collection('shelf'), cc_allow('collection:shelf', 'user:bob', 'manager');
        SELECT cc_link('pay', 'shelf')
    """)
    return drive


def test_a_link_gives_read_and_list_and_no_more(linked: Database) -> None:
    assert (reads(linked, "bob"), reads(linked, "ana")) == ("menu pay", "menu")
    assert ask(linked, "bob", "SELECT cc_permission_names(cc_permissions('document:pay'))") == [
        ["read", "list"]
    ]
    assert ask(linked, "bob", "SELECT resource FROM cc_list('shelf')") == ["document:pay"]
    with fails("42501"):
        run(linked, "bob", "DELETE FROM chunks WHERE id = 'pay'")
    linked.operator.sql("SELECT cc_unlink('pay', 'shelf')")
    assert (reads(linked, "bob"), mask(linked, "bob", "document:pay")) == ("menu", 0)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("cc_deny('collection:team', 'user:bob', 'read')", "menu pay"),
        ("cc_deny('document:pay', 'user:bob', 'read')", "menu"),
        ("cc_set_inheritance('document:pay', false)", "menu"),
        ("cc_restrict('collection:team', '{user:ana}')", "menu"),
        ("cc_restrict('collection:shelf', '{user:ana}')", "menu"),
        ("cc_relabel('collection:team', access_groups => '{a}')", "menu"),
        ("cc_relabel('collection:shelf', access_groups => '{a}')", "menu"),
        ("cc_create_compartment('c'), cc_relabel('collection:team', 'c', 'public')", "menu"),
    ],
)
def test_what_holds_through_a_link(linked: Database, call: str, expected: str) -> None:
    assert reads(linked, "bob") == "menu pay"
    linked.operator.sql(f"SELECT {call}")
    assert reads(linked, "bob") == expected


def test_a_row_may_name_any_of_its_collections(linked: Database) -> None:
    linked.sql("INSERT INTO chunks VALUES ('pay 2', 'pay', 'shelf'), ('pay 3', 'pay', 'wiki')")
    linked.operator.sql("SELECT cc_allow('collection:hr', 'user:ana', 'viewer')")
    for user in ("ana", "bob"):
        assert ask(linked, user, "SELECT id FROM chunks WHERE document_id = 'pay' ORDER BY 1") == [
            "pay",
            "pay 2",
        ]


def test_dropping_a_linked_collection_leaves_the_document(linked: Database) -> None:
    linked.operator.sql("SELECT cc_allow('collection:hr', 'user:ana', 'viewer')")
    run(linked, "bob", "SELECT cc_drop('collection:shelf', purge => true)")
    assert (ids(linked), reads(linked, "ana"), reads(linked, "bob")) == (
        ["menu", "pay", "plan"],
        "menu pay",
        "menu",
    )


def test_linking_needs_change_permissions_and_ingest(linked: Database) -> None:
    linked.operator.sql("SELECT cc_allow('document:plan', 'user:bob', 'viewer')")
    with fails("42501"):
        run(linked, "bob", "SELECT cc_link('plan', 'shelf')")
    linked.operator.sql("SELECT cc_allow('document:plan', 'user:bob', 'change_permissions')")
    with fails("42501"):
        run(linked, "bob", "SELECT cc_link('plan', 'wiki')")
    run(linked, "bob", "SELECT cc_link('plan', 'shelf')")
    assert ask(linked, "bob", "SELECT document FROM cc_links ORDER BY 1") == ["pay", "plan"]
    assert ask(linked, "ana", "SELECT document FROM cc_links") == []


def test_also_in_replaces_the_links(linked: Database) -> None:
    document = {"documents": [{"id": "pay", "collection": "hr", "also_in": ["wiki", "hr"]}]}
    assert apply(linked, document) == [("link.added", "pay"), ("link.removed", "pay")]
    assert (apply(linked, document), reads(linked, "eve")) == ([], "menu pay")
    with fails("42704", "$.documents[0].also_in[0]"):
        apply(linked, {"documents": [{"id": "pay", "collection": "hr", "also_in": ["nowhere"]}]})


def test_moving_a_linked_collection_sends_the_documents_rows_home(linked: Database) -> None:
    linked.sql(
        "SELECT cc_move('collection:shelf', 'wiki'); INSERT INTO chunks VALUES ('pay 2', 'pay', 'wiki')"
    )
    linked.operator.sql("SELECT cc_move_to_top('collection:shelf')")
    assert linked.value("SELECT collection_id FROM chunks WHERE id = 'pay 2'") == "hr"


def test_a_pruned_documents_rows_do_not_hold_up_a_move(linked: Database) -> None:
    linked.sql(
        "SELECT cc_move('collection:shelf', 'wiki'); INSERT INTO chunks VALUES ('pay 2', 'pay', 'wiki')"
    )
    apply(linked, {"removed": [{"reference": "document:pay"}]})
    linked.operator.sql("SELECT cc_move_to_top('collection:shelf')")
    assert linked.value("SELECT collection_id FROM chunks WHERE id = 'pay 2'") == "wiki"
    assert reads(linked, "bob") == "menu"
