"""Confluence's spaces and pages, from the API's JSON to a reader's rows."""

from converters.mirror import Mirror


def space(*users):
    read = {"key": "read", "targetType": "space"}
    results = [{"principal": {"type": "user", "id": f"id-of-{name}"}, "operation": read} for name in users]
    return {"id": "98", "key": "ENG", "permissions": {"results": results, "_links": {}}}


def page(name, *ancestors, users=(), groups=()):
    lists = {
        "user": [{"accountId": f"id-of-{user}"} for user in users],
        "group": [{"id": group} for group in groups],
    }
    read = {
        kind: {"results": found, "start": 0, "limit": 200, "size": len(found)}
        for kind, found in lists.items()
    }
    return {
        "id": name,
        "type": "page",
        "status": "current",
        "space": {"id": 98, "key": "ENG"},
        "ancestors": [{"id": ancestor} for ancestor in ancestors],
        "restrictions": {"read": {"operation": "read", "restrictions": read}},
    }


def test_a_reader_needs_the_space_and_every_restriction_above(mirror: Mirror) -> None:
    readers = {
        "home": "ana ben cy",
        "parent": "ana ben",
        "child": "ben",
        "leaf": "ben",
        "file": "ben",
        "own": "",
    }
    mirror.store(*readers)
    pages = [
        page("leaf", "home", "parent", "child"),
        page("child", "home", "parent", users=["ben", "cy"]),
        page("parent", "home", groups=["eng"]),
        page("own", "home", users=["oli"]),
        page("home"),
        {"id": "file", "type": "attachment", "container": {"id": "child"}},
    ]
    assert mirror.apply("confluence", [space("ana", "ben", "cy"), {"results": pages}]) == []
    assert {name: mirror.readers(name) for name in readers} == readers
    mirror.apply("confluence", page("parent", "home"))
    assert mirror.readers("leaf") == "ben cy"
    mirror.apply("confluence", space("ana", "cy"))
    assert mirror.readers("leaf") == "cy"


def test_a_page_with_no_word_of_its_restriction_closes_all_below_it(mirror: Mirror) -> None:
    mirror.store("parent", "child", "new", "other")
    mirror.apply("confluence", [space("ana"), page("parent"), page("child", "parent"), page("other")])
    bare = [{**page(name), "restrictions": None} for name in ("parent", "new")]
    assert mirror.apply("confluence", bare) == [("refused", "new"), ("refused", "parent")]
    assert [mirror.readers(name) for name in ("parent", "child", "new", "other")] == ["", "", "", "ana"]
    mirror.apply("confluence", [page("parent"), page("new")])
    assert [mirror.readers(name) for name in ("parent", "child", "new")] == ["ana"] * 3


def test_a_page_is_closed_until_its_ancestors_and_its_space_are_known(mirror: Mirror) -> None:
    mirror.db.operator.sql("SELECT cc_create_connection('root')")
    mirror.store("home", "child")
    assert mirror.apply("confluence", [page("home"), page("child", "folder")]) == [("refused", "child")]
    assert mirror.readers("home") == ""
    mirror.apply("confluence", space("ana", "ben"))
    assert (mirror.readers("home"), mirror.readers("child")) == ("ana ben", "")
    mirror.apply("confluence", [{**page("folder", users=["ben"]), "type": "folder"}, page("child", "folder")])
    assert mirror.readers("child") == "ben"


def test_a_whole_listing_of_pages_keeps_their_space_and_closes_orphans(mirror: Mirror) -> None:
    mirror.store("kept", "gone", "orphan")
    mirror.apply("confluence", [space("ana"), page("kept"), page("gone"), page("orphan", "gone")])
    mirror.apply("confluence", {"results": [page("kept")], "_links": {"next": "/more"}}, complete=True)
    assert mirror.readers("gone") == "ana"
    listing = {"results": [page("kept"), page("orphan", "gone")], "_links": {}}
    assert ("refused", "orphan") in mirror.apply("confluence", listing, complete=True)
    assert [mirror.readers(name) for name in ("kept", "gone", "orphan")] == ["ana", "", ""]


def test_attachments_comments_and_replies_follow_their_page(mirror: Mirror) -> None:
    below = ["child", "att1", "comment", "reply", "remark"]
    mirror.store(*below)
    pages = [space("ana", "ben", "cy"), page("open"), page("private", users=["ana"]), page("moving", "open")]
    mirror.apply("confluence", [*pages, page("child", "open", "moving")])
    for results in [
        [{"id": "att1", "pageId": "child"}, {"id": "comment", "pageId": "child"}],
        [{"id": "reply", "parentCommentId": "comment"}, {"id": "remark", "attachmentId": "att1"}],
    ]:
        assert mirror.apply("confluence", {"results": results}) == []
    for change, readers in [
        (page("moving", "open"), "ana ben cy"),
        (page("moving", "open", groups=["eng"]), "ana ben"),
        (page("moving", "private"), "ana"),
        (page("moving", "unknown"), ""),
        (page("moving"), "ana ben cy"),
        ({"id": "moving", "status": "trashed"}, ""),
    ]:
        mirror.apply("confluence", change)
        assert {mirror.readers(name) for name in below} == {readers}, change


def test_two_sites_that_count_from_the_same_numbers_keep_apart(mirror: Mirror) -> None:
    def second(*pages, space_id="98", **arguments):
        content = [{**one, "space": {"id": space_id}} for one in pages]
        listing = [{**space("ben"), "id": space_id}, *content]
        return mirror.apply("confluence", listing, collection="second", **arguments)

    mirror.store("live", "gone", "below", "b/live")
    mirror.apply("confluence", [space("ana"), page("live"), page("gone"), page("below", "gone")])
    mirror.apply("confluence", {"id": "gone", "status": "trashed"})
    # As an earlier release stored them.
    mirror.db.sql("UPDATE cc.resource SET writer = 0, writers = NULL; UPDATE cc.ace SET writer = 0")
    for space_id in ["98", "99"]:
        pages = [page("live"), page("gone"), page("below", "gone"), page("new", "live")]
        refused = {name for _, name in second(*pages, space_id=space_id, complete=True)}
        assert {"live", "gone", "below", "new"} <= refused
        assert [mirror.readers(name) for name in ("live", "gone", "below")] == ["ana", "", ""]
    assert second(page("live"), id_prefix="b/") == []
    assert mirror.apply("confluence", [space("ana"), page("gone"), page("new", "live")]) == []
    assert [mirror.readers(name) for name in ("live", "gone", "b/live")] == ["ana", "ana", "ben"]


def test_a_page_does_not_open_its_closed_space(mirror: Mirror) -> None:
    mirror.store("home")
    mirror.apply("confluence", [space("ana"), page("home")])
    closing = {"source": "root", "mirror": True, "collections": [{"id": "space-98", "refused": "unread"}]}
    mirror.db.operator.sql("SELECT cc_apply(%s)", closing)
    mirror.apply("confluence", page("home"))
    assert mirror.readers("home") == ""


def test_a_blog_post_is_known_by_what_it_holds(mirror: Mirror) -> None:
    mirror.store("post", "file", "lost")
    bare = [{"id": id, "spaceId": "98", "restrictions": page(id)["restrictions"]} for id in ("post", "lost")]
    viewer = {
        "operationKey": "read",
        "targetType": "space",
        "subject": {"type": "known", "username": "id-of-ana"},
    }
    pages = [space() | {"permissions": [viewer]}, *bare, {"results": [{"id": "file", "blogPostId": "post"}]}]
    assert mirror.apply("confluence", pages) == [("refused", "lost")]
    assert [mirror.readers(id) for id in ("post", "file", "lost")] == ["ana", "ana", ""]
