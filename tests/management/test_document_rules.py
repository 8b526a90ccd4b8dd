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


def test_it_is_refused_before_the_rows_have_come(by_collection: Database) -> None:
    by_collection.owner.sql("ALTER TABLE chunks ADD doc_id text")
    deny = "SELECT cc_deny('document:later', 'user:ana', 'read')"
    with fails("55000", "document => "):
        by_collection.operator.sql(deny)
    by_collection.owner.sql("SELECT cc_protect('chunks', document => '')")
    by_collection.operator.sql(deny)


def test_another_table_excuses_only_one_with_no_column_like_a_documents_id(drive: Database) -> None:
    drive.owner.sql("CREATE TABLE digests (collection_id text, body text); SELECT cc_protect('digests')")
    drive.operator.sql("SELECT cc_deny('document:menu', 'user:ana', 'read')")
    drive.owner.sql("ALTER TABLE digests ADD doc_id text")
    deny = "SELECT cc_deny('document:menu', 'user:bob', 'read')"
    with fails("55000", "digests"):
        drive.operator.sql(deny)
    drive.owner.sql("SELECT cc_protect('digests', document => 'doc_id')")
    drive.operator.sql(deny)


def test_such_a_table_is_refused_when_it_comes_after_the_rule(drive: Database) -> None:
    drive.operator.sql("SELECT cc_deny('document:menu', 'user:ana', 'read')")
    drive.owner.sql("CREATE TABLE pages (collection_id text, file_id text)")
    with fails("22023", "document => "):
        drive.owner.sql("SELECT cc_protect('pages')")
    drive.owner.sql("SELECT cc_protect('pages', document => 'file_id', collection => 'collection_id')")
