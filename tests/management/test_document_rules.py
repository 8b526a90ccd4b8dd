"""A rule on a document that no protected table can enforce."""

import pytest

from harness import Database, fails
from support.steps import entry, mirror, seen

FINDINGS = "SELECT object FROM cc_doctor() WHERE code = 'unenforced_document_rule'"


@pytest.fixture
def by_collection(wiki: Database) -> Database:
    wiki.owner.sql("""
        SELECT cc_protect('chunks'), cc_create_document('1', 'wiki');
        SELECT cc_create_collection('empty'), cc_create_document('later', 'empty');
    """)
    return wiki


@pytest.mark.parametrize(
    "rule",
    [
        "cc_deny('document:1', 'user:ana', 'read')",
        "cc_restrict('document:1', '{}')",
        "cc_set_inheritance('document:1', false)",
        "cc_relabel('document:1', access_groups => '{staff}')",
        """cc_apply('{"documents": [{"id": "1", "collection": "wiki", "restricted_to": []}]}')""",
    ],
)
def test_it_is_refused_until_the_table_binds_a_document(by_collection: Database, rule: str) -> None:
    with fails("55000", "document => "):
        by_collection.operator.sql(f"SELECT {rule}")
    by_collection.owner.sql("SELECT cc_protect('chunks', document => 'id', collection => 'collection_id')")
    by_collection.operator.sql(f"SELECT {rule}")
    assert (seen(by_collection, "ana"), by_collection.operator.column(FINDINGS)) == ([], [])


def test_the_doctor_reports_what_cannot_be_refused(by_collection: Database) -> None:
    by_collection.operator.sql("SELECT cc_allow('document:1', 'user:ana', 'read')")
    assert by_collection.operator.column(FINDINGS) == []
    by_collection.operator.sql("SELECT cc_deny('document:later', 'user:ana', 'read')")
    assert by_collection.operator.column(FINDINGS) == ["public.chunks"]
    listed = {"id": "1", "collection": "wiki", "acl": [entry("user:ana", "read", "deny")]}
    assert mirror(by_collection, {"documents": [listed]}) == {}
