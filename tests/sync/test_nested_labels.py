"""Only a mirror puts one label below another. Both then hold."""

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, assert_export_round_trips, mirror

READERS = "SELECT u FROM unnest('{ana, bob, eve}'::text[]) u WHERE cc_can('document:pay', 'read', u)"


def label(compartment: str) -> dict[str, str]:
    return {"compartment": compartment, "sensitivity": "internal"}


@pytest.fixture
def labelled(drive: Database) -> Database:
    """`team` is labelled. ana is cleared for `a` and `b`, bob for `a`, and eve for `b`."""
    drive.operator.sql("""
        SELECT cc_create_compartment(c), cc_create_scope(c, ARRAY[c], 'internal'),
               cc_add_member('scope:' || c, 'user:ana') FROM unnest('{a, b}'::text[]) c;
        SELECT cc_add_member('scope:a', 'user:bob'), cc_add_member('scope:b', 'user:eve');
        SELECT cc_allow('collection:team', 'tenant', 'viewer');
        SELECT cc_relabel('collection:team', 'b', 'internal');
    """)
    return drive


def test_a_mirror_and_an_export_carry_both(labelled: Database, cluster: Cluster) -> None:
    with fails("22023", "label above"):
        apply(labelled, {"collections": [{"id": "inner", "parent": "team"} | label("a")]})
    assert mirror(labelled, {"collections": [{"id": "hr"} | label("a")]}) == {}
    fresh = cluster.database()
    assert_export_round_trips(labelled, fresh)
    assert labelled.column(READERS) == fresh.column(READERS) == ["ana"]


def test_a_move_sheds_neither(labelled: Database) -> None:
    mirror(labelled, {"collections": [{"id": "hr"} | label("a"), {"id": "inner", "parent": "hr"}]})
    with fails("22023", "its label"):
        labelled.operator.sql("SELECT cc_move('document:pay', 'team')")
    labelled.operator.sql("SELECT cc_move('document:pay', 'inner')")
    assert labelled.column(READERS) == ["ana"]
