"""A mirror may put a label below another. A reader must clear both, also once the id is registered again."""

from harness import fails
from support.steps import mirror

READERS = "SELECT u FROM unnest('{ana, bob, eve}'::text[]) u WHERE cc_can('document:pay', 'read', u)"


def test_registering_a_pruned_document_again_loses_neither_label(drive):
    drive.operator.sql("""
        SELECT cc_create_compartment(c), cc_create_scope(c, ARRAY[c], 'restricted'),
               cc_add_member('scope:' || c, 'user:ana') FROM unnest('{a, b}'::text[]) c;
        SELECT cc_add_member('scope:a', 'user:bob'), cc_add_member('scope:b', 'user:eve');
        SELECT cc_allow('collection:team', 'tenant', 'viewer'), cc_relabel('collection:team', 'b', 'internal')
    """)
    pay = {"id": "pay", "collection": "hr", "compartment": "a", "sensitivity": "confidential"}
    mirror(drive, {"documents": [pay]})
    assert drive.operator.column(READERS) == ["ana"]
    mirror(drive, {"removed": [{"reference": "document:pay"}]})
    with fails("42501", "would lose"):
        drive.operator.sql("SELECT cc_create_document('pay', 'hr')")
    mirror(drive, {"documents": [pay]})
    assert drive.operator.column(READERS) == ["ana"]
