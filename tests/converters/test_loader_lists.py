"""The readers' lists of Onyx, Elastic's connectors, unstructured-ingest, LlamaIndex and LangChain."""

import json
from typing import Any

import pytest

from converters.mirror import Mirror
from harness import fails

CY, TEAM = "3f2a9c1e-0000-4000-8000-00000000c1c1", "7c9d1e2f-aaaa-4bbb-8ccc-0d1e2f3a4b5c"


@pytest.fixture
def mirror(mirror: Mirror) -> Mirror:
    """Cy also has an object id, and the group with the object id TEAM holds Ben."""
    mirror.db.operator.sql(
        "SELECT cc_add_alias('cy', %s), cc_create_group(%s), cc_add_member(%s, 'user:ben')",
        f"alias:{CY}",
        TEAM,
        f"group:{TEAM}",
    )
    mirror.store("a", "b", "c")
    return mirror


def langchain(source: str, *identities: str) -> dict[str, Any]:
    metadata = {"source": source, "authorized_identities": list(identities)}
    return {"id": None, "page_content": "text", "metadata": metadata}


def onyx(id: str, emails: list[str], groups: list[str], is_public: bool = False) -> dict[str, Any]:
    access = {"external_user_emails": emails, "external_user_group_ids": groups, "is_public": is_public}
    return {"doc_id": id, "external_access": access}


def elastic_user(name: str, *names: str) -> dict[str, Any]:
    email = f"email:{name}@example.com"
    query = {"template": {"params": {"access_control": [email, *names]}, "source": "{}"}}
    return {"_id": f"{name}@example.com", "identity": {"email": email}, "query": query}


def test_each_loaders_list_names_people_as_the_directory_does(mirror: Mirror) -> None:
    read = [{"update": {"users": ["ana@example.com"]}}, {"read": {"users": [CY], "groups": [TEAM]}}]
    data_source = {"record_locator": {"file_id": "a"}, "permissions_data": read}
    sharepoint = {"file_id": "a", "allowed_user_ids": [CY.upper(), None], "allowed_group_ids": [TEAM]}
    for loader, record, readers in (
        ("onyx", onyx("a", ["Cy@example.com"], ["google_drive_eng@example.com"]), "ana ben cy"),
        ("onyx", onyx("a", [], ["domain:partner.org", "eng"]), "oli"),
        ("onyx", {"id": "a", **onyx("a", [], [], True)["external_access"]}, "ana ben cy"),
        ("elastic", {"_id": "a", "_allow_access_control": [f"user_id:{CY}", f"group:{TEAM}"]}, "ben cy"),
        ("elastic", {"id": "a", "_allow_access_control": ["user:ana@example.com", "anyone", None]}, "ana"),
        ("elastic", {"_id": "a", "_allow_access_control": ["group:eng"], "is_public": True}, ""),
        ("unstructured", [{"element_id": "e", "metadata": {"data_source": data_source}}], "ben cy"),
        ("llamaindex", {"id_": "n", "metadata": {"file_id": "a", "allowed_siteUser_ids": ["6"]}}, ""),
        ("unstructured", {"id": "e", "record_id": "a", "permissions_data": json.dumps(read)}, "ben cy"),
        ("langchain", langchain("a", "eng@example.com", "oli@partner.org"), "ana ben oli"),
        ("llamaindex", {"id_": "n", "metadata": sharepoint}, "ben cy"),
        ("llamaindex", {"id_": "n", "metadata": {"file_id": "a"}}, ""),
        ("langchain", langchain("a", "cy@example.com"), "cy"),
        ("langchain", langchain("a"), ""),
    ):
        assert mirror.apply(loader, [record]) == [], record
        assert mirror.readers("a") == readers, record


def test_only_the_caller_can_give_a_chunk_another_documents_id(mirror: Mirror) -> None:
    metadata = {"source": "a", "document_id": "b", "authorized_identities": ["ana@example.com"]}
    mirror.apply("langchain", [metadata, {"metadata": metadata}, {"document_id": "c", "metadata": metadata}])
    assert [mirror.readers(id) for id in "abc"] == ["ana", "", "ana"]


def test_the_metadata_of_onyxs_document_says_nothing_of_its_readers(mirror: Mirror) -> None:
    authors = {"metadata": {"doc_id": "b", "is_public": "true", "external_user_emails": ["cy@example.com"]}}
    access = onyx("a", ["ana@example.com"], [])["external_access"]
    mirror.apply("onyx", [{"id": "a", "external_access": access, **authors}])
    mirror.apply("onyx", [{"id": "c", "external_access": None, **authors}])
    assert [mirror.readers(id) for id in "abc"] == ["ana", "", ""]


def test_chunks_that_differ_let_in_only_those_on_every_list(mirror: Mirror) -> None:
    chunks = [
        onyx("a", ["ana@example.com", "ben@example.com"], []),
        {"doc_id": "a", "external_access": None},
        onyx("a", [], [], True),
        onyx("a", ["ana@example.com", "cy@example.com"], []),
        *[onyx("b", ["cy@example.com"], [])] * 3,
    ]
    for order in (chunks, chunks[::-1]):
        assert mirror.apply("onyx", order) == [("noted", "a")]
        assert (mirror.readers("a"), mirror.readers("b")) == ("ana", "cy")


def test_a_missing_list_opens_nothing_and_is_not_an_empty_one(mirror: Mirror) -> None:
    mirror.apply("langchain", [langchain("a", "ana@example.com")])
    for loader, field, more in (
        ("elastic", "_id", {}),
        ("unstructured", "record_id", {"permissions_data": [{}]}),
        ("unstructured", "record_id", {"permissions_data": [{"mode": 33188}]}),
        ("langchain", "source", {"external_user_emails": [], "is_public": True}),
    ):
        assert mirror.apply(loader, [{field: id, **more} for id in "ab"]) == [("noted", "a"), ("noted", "b")]
        assert (mirror.readers("a"), mirror.readers("b")) == ("ana", "")
    assert mirror.apply("langchain", [{"source": "a", "authorized_identities": {}}]) == [("noted", "a")]
    assert mirror.readers("a") == ""
    with fails("22023", "a record with source"):
        mirror.apply("langchain", [{"metadata": {"document_id": "a", "authorized_identities": []}}])


def test_elastics_users_fill_groups_that_open_only_its_collection(mirror: Mirror) -> None:
    def hits(*documents: dict[str, Any], total: int = 0) -> dict[str, Any]:
        found = [{"_id": document["_id"], "_source": document} for document in documents]
        return {"hits": {"total": {"value": total or len(found)}, "hits": found}}

    a = {"_id": "a", "_allow_access_control": ["group:eng@example.com", "role_key:admins"]}
    b = {"_id": "b", "_allow_access_control": ["sid:S-1-5-21-7"]}
    cy = elastic_user("cy", "group:eng@example.com", "sid:S-1-5-21-7")
    assert mirror.apply("elastic", [hits(a, b), hits(cy, elastic_user("ana"))], complete=True) == []
    mirror.apply("langchain", [langchain("c", "eng@example.com")], collection="other")
    assert [mirror.readers(id) for id in "abc"] == ["ana ben cy", "cy", "ana ben"]

    mirror.apply("elastic", [hits(a, total=2)], complete=True)
    assert mirror.readers("b") == "cy"
    with fails("22023", "same call"):
        mirror.apply("elastic", [elastic_user("cy")])
    mirror.apply("elastic", [a, b, elastic_user("cy")])
    assert [mirror.readers(id) for id in "ab"] == ["ana ben", ""]


def test_onyxs_groups_come_before_or_after_their_documents(mirror: Mirror) -> None:
    document = onyx("a", [], ["confluence_designers"])
    mirror.apply("onyx", [document])
    mirror.apply("onyx", [{"id": "Designers", "user_emails": ["cy@example.com"]}], complete=True)
    assert mirror.readers("a") == "cy"
    mirror.apply(
        "onyx", [{"id": "others", "user_emails": []}], complete=True, collection="root2", source="root"
    )
    mirror.apply("onyx", [document], complete=True)
    assert mirror.readers("a") == "cy"
    mirror.apply("onyx", [{"id": "others", "user_emails": []}], complete=True)
    assert mirror.readers("a") == ""
    mirror.apply("onyx", [{"id": "Designers", "user_emails": ["cy@example.com"]}])
    assert mirror.readers("a") == "cy"
    mirror.apply("onyx", [document, {"id": "others", "user_emails": []}], complete=True)
    assert mirror.readers("a") == ""


def test_a_sites_group_has_the_name_that_graphs_converter_gives_it(mirror: Mirror) -> None:
    files = [{"file_id": "a", "drive_id": "b!x"}, {"file_id": "b"}]
    mirror.apply("llamaindex", [{**file, "allowed_siteGroup_ids": ["3"]} for file in files])
    mirror.db.operator.sql("""
        SELECT cc_create_group('b!x/3'), cc_add_member('group:b!x/3', 'user:ana');
        SELECT cc_create_group('root/3'), cc_add_member('group:root/3', 'user:ben');
    """)
    assert [mirror.readers(id) for id in "ab"] == ["ana", "ben"]
