"""cc_relabel."""

import pytest

from harness import Database, fails
from support.steps import logged, reads, run


@pytest.fixture
def cleared(drive: Database) -> Database:
    """Every member may read `team`, and ana's scope opens `legal` up to internal."""
    drive.operator.sql("""
        SELECT cc_allow('collection:team', 'tenant', 'viewer'), cc_create_compartment('legal');
        SELECT cc_create_scope('Legal', '{legal}', 'internal'), cc_add_member('scope:Legal', 'user:ana');
    """)
    return drive


def test_an_operator_relabels_and_no_row_is_rewritten(cleared: Database) -> None:
    versions = cleared.sql("SELECT xmin::text, ctid FROM chunks")
    for arguments, ana, bob in (
        ("'legal', 'internal'", "menu pay plan", "menu"),
        ("sensitivity => 'restricted'", "menu", "menu"),
        ("'', access_groups => '{a}'", "menu", "menu pay plan"),
        ("access_groups => '{}'", "menu pay plan", "menu pay plan"),
    ):
        cleared.operator.sql(f"SELECT cc_relabel('collection:team', {arguments})")
        assert (reads(cleared, "ana"), reads(cleared, "bob", access_groups=["a"])) == (ana, bob)
    assert cleared.sql("SELECT xmin::text, ctid FROM chunks") == versions
    was = {"compartment": "legal", "sensitivity": "internal"}
    assert logged(cleared, "collection.relabelled")[1] == (
        "team",
        {**was, "sensitivity": "restricted", "was": was},
    )


def test_no_end_user_does(cleared: Database) -> None:
    for user in ("admin", "root"):
        with fails("42501"):
            run(cleared, user, "SELECT cc_relabel('document:plan', access_groups => '{a}')")


def test_a_path_keeps_at_most_one_whole_label(cleared: Database) -> None:
    cleared.operator.sql("SELECT cc_relabel('collection:hr', 'legal', 'internal')")
    for call in (
        "'collection:team', 'legal', 'public'",
        "'document:pay', 'legal', 'public'",
        "'document:plan', 'legal'",
        "'document:plan', 'legal', 'restricted'",
    ):
        with fails("22023"):
            cleared.operator.sql(f"SELECT cc_relabel({call})")
