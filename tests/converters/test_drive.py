"""Google Drive's files, from the API's JSON to a reader's rows."""

from converters.mirror import Mirror

FOLDER = "application/vnd.google-apps.folder"


def user(name, **more):
    return {
        "kind": "drive#permission",
        "type": "user",
        "role": "reader",
        "emailAddress": f"{name}@example.com",
        **more,
    }


def file(name, *permissions, parent="my-drive", **more):
    return {"id": name, "mimeType": "text/plain", "parents": [parent], "permissions": permissions, **more}


def test_each_kind_of_share_reaches_its_people(mirror: Mirror) -> None:
    shares = {
        "user": (user("CY", role="owner"), "cy"),
        "group": (user("eng", type="group"), "ana ben"),
        "guest": (user("", emailAddress="oli@partner.org"), "oli"),
        "domain": (user("", type="domain", domain="partner.org", allowFileDiscovery=True), "oli"),
        "public": (user("", type="anyone", allowFileDiscovery=True), "ana ben cy"),
        "lapsed": (user("ana", expirationTime="2020-01-01T00:00:00.000Z"), ""),
        "lapsing": (user("ana", expirationTime="2090-01-01T00:00:00.000Z"), "ana"),
        "unknown": (user("ana", role="approver"), ""),
    }
    mirror.store(*shares)
    files = [file(name, permission) for name, (permission, _) in shares.items()]
    assert mirror.apply("drive", {"files": files}) == [("noted", "unknown")]
    assert {name: mirror.readers(name) for name in shares} == {name: who for name, (_, who) in shares.items()}


def test_a_link_opens_only_for_a_request_that_brings_it_and_only_in_its_domain(mirror: Mirror) -> None:
    mirror.store("any", "ours")
    for_domain = {"type": "domain", "domain": "example.com", "role": "reader", "allowFileDiscovery": False}
    mirror.apply(
        "drive", [file("any", {"type": "anyone", "role": "reader"}), file("ours", for_domain, user("cy"))]
    )
    assert (mirror.readers("any"), mirror.readers("ours", access_groups=["link:any"])) == ("", "cy")
    assert mirror.readers("any", access_groups=["link:any"]) == "ana ben cy oli"
    assert mirror.readers("ours", access_groups=["link:ours"]) == "ana ben cy"
    mirror.apply("drive", file("ours", user("", emailAddress="oli@partner.org")))
    assert mirror.readers("ours", access_groups=["link:ours"]) == "oli"


def test_a_missing_list_keeps_a_known_file_and_closes_a_new_one(mirror: Mirror) -> None:
    mirror.db.operator.sql("SELECT cc_create_connection('root')")
    mirror.store("known", "new")
    mirror.store("unlisted", collection="team")
    mirror.apply(
        "drive", [file("team", user("ben"), mimeType=FOLDER), file("known", user("ana"), parent="team")]
    )
    bare = [{"id": name, "parents": ["team"]} for name in ("known", "new")]
    assert mirror.apply("drive", {"files": bare}) == [("noted", "known"), ("noted", "new")]
    assert [mirror.readers(name) for name in ("known", "new", "unlisted")] == ["ana", "", ""]
    mirror.apply("drive", file("known", parent="team"))
    assert mirror.readers("known") == ""


def test_a_file_may_come_a_page_before_its_folder_and_still_lies_under_the_root(mirror: Mirror) -> None:
    mirror.db.operator.sql(
        "SELECT cc_create_collection('root'), cc_restrict('collection:root', '{group:eng}')"
    )
    mirror.store("a")
    assert (
        mirror.apply(
            "drive", {"files": [file("a", user("ana"), user("cy"), parent="inner")], "nextPageToken": "t"}
        )
        == []
    )
    assert mirror.readers("a") == "ana"
    mirror.apply("drive", {"files": [file("inner", user("ben"), parent="outer", mimeType=FOLDER)]})
    mirror.apply("drive", file("a", user("ana"), parent="inner"))
    assert mirror.db.value("SELECT parent FROM cc_resources WHERE id = 'inner'") == "outer"
    assert mirror.readers("a") == "ana"


def test_only_a_whole_listing_prunes_and_only_under_its_root(mirror: Mirror) -> None:
    mirror.store("a", "b", "gone", "other")
    mirror.apply("drive", file("other", user("ana"), parent="other-drive"), collection="elsewhere")
    mirror.apply("drive", [file(name, user("ana")) for name in ("a", "b", "gone")])
    first, last = (
        {"files": [file("a", user("ana"))], "nextPageToken": "t"},
        {"files": [file("b", user("ana"))]},
    )
    for pages, complete in [
        (last, False),
        (first, True),
        ([first, {**last, "incompleteSearch": True}], True),
    ]:
        mirror.apply("drive", pages, complete=complete)
        assert mirror.readers("gone") == "ana"
    mirror.apply("drive", [first, last], complete=True)
    assert [mirror.readers(name) for name in ("a", "b", "gone", "other")] == ["ana", "ana", "", "ana"]


def test_changes_unshare_remove_and_restore(mirror: Mirror) -> None:
    names = ("unshared", "trashed", "deleted", "untouched")
    mirror.store(*names)
    mirror.apply("drive", [file(name, user("ana")) for name in names])
    changes = [
        {"fileId": "unshared", "removed": False, "file": file("unshared", user("ben"))},
        {"fileId": "trashed", "removed": False, "file": file("trashed", user("ana"), trashed=True)},
        {"fileId": "deleted", "removed": True},
        {"fileId": "never seen", "removed": True},
    ]
    assert mirror.apply("drive", {"changes": changes, "newStartPageToken": "9"}, complete=True) == []
    assert [mirror.readers(name) for name in names] == ["ben", "", "", "ana"]
    mirror.apply("drive", file("trashed", user("ana"), trashed=False))
    assert mirror.readers("trashed") == "ana"


def test_a_file_that_moves_to_another_drive_loses_its_old_readers(mirror: Mirror) -> None:
    mirror.store("a")
    mirror.apply("drive", file("a", user("ana")))
    mirror.apply("drive", file("a", user("ben"), parent="other-drive"), collection="elsewhere")
    assert mirror.readers("a") == "ben"


def test_changes_may_be_saved_without_their_pages(mirror: Mirror) -> None:
    mirror.store("a", "b")
    mirror.apply("drive", [file("a", user("ana")), file("b", user("ana"))])
    changes = [{"fileId": "a", "removed": True}, {"kind": "drive#change", "file": file("b", user("cy"))}]
    assert mirror.apply("drive", changes) == []
    assert mirror.apply("drive", {"newStartPageToken": "7"}, complete=True) == []
    assert (mirror.readers("a"), mirror.readers("b")) == ("", "cy")
