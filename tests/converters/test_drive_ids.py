"""Ids that two drives share: the root of each library of a site, and the alias of each My Drive."""

from converters.mirror import Mirror
from converters.test_drive import file, user
from converters.test_feeds import bare, delta
from converters.test_graph import person


def item(drive, name, *people, parent="ROOT", facet="file"):
    place = {"driveId": drive} | ({} if facet == "root" else {"id": parent})
    return {"id": name, facet: {}, "parentReference": place, "permissions": [person(p) for p in people]}


def root(drive, *people):
    return item(drive, "ROOT", *people, facet="root")


def test_each_library_keeps_its_own_root(mirror: Mirror) -> None:
    names = ("one", "two", "late")
    mirror.store(*names)
    mirror.db.operator.sql("SELECT cc_create_collection('one'), cc_restrict('collection:one', '{group:eng}')")
    for drive in ("one", "two", "one", "two"):
        pages = delta(root(drive, "ana", "cy"), item(drive, drive, "ana", "cy"))
        assert mirror.apply("graph", pages, collection=drive, complete=True) == []
    assert mirror.apply("graph", delta(item("two", "late", "ana", "cy")), collection="two") == []
    assert [mirror.readers(name) for name in names] == ["ana", "ana cy", "ana cy"]
    mirror.apply("graph", delta(root("two", "cy")), collection="two")
    assert [mirror.readers(name) for name in names] == ["ana", "cy", "cy"]


def test_two_libraries_may_share_a_collection(mirror: Mirror) -> None:
    mirror.store("one", "two")
    pages = [delta(root(drive, "ana", "ben"), item(drive, drive, "ana", "ben")) for drive in ("one", "two")]
    for call in (pages[1], pages, pages[::-1]):
        assert mirror.apply("graph", call) == []
    mirror.apply("graph", root("one", "ana"))
    mirror.apply("graph", root("two", "ben"))
    assert (mirror.readers("one"), mirror.readers("two")) == ("ana", "ben")


def test_two_peoples_drives_keep_their_own_root(mirror: Mirror) -> None:
    mirror.store("ana", "ben")
    for name in ("ana", "ben", "ana"):
        pages = {"files": [file(name, user(name), parent="root")]}
        assert mirror.apply("drive", pages, collection=f"of {name}", complete=True) == []
    assert (mirror.readers("ana"), mirror.readers("ben")) == ("ana", "ben")


def test_a_file_id_of_two_drives_opens_to_neither_until_it_is_purged(mirror: Mirror) -> None:
    for name, second in [("apart", "other"), ("beside", "root")]:
        mirror.store(name)
        first = item("one", name, "ana")
        mirror.apply("graph", first)
        assert mirror.apply("graph", item("two", name, "ben"), collection=second) == [("refused", name)]
        assert mirror.readers(name) == ""
        mirror.apply("graph", first)
        assert mirror.readers(name) == ""
        mirror.db.operator.sql("SELECT cc_drop(%s, purge => true)", f"document:{name}")
        mirror.apply("graph", first)
        mirror.store(name)
        assert mirror.readers(name) == "ana"
    mirror.store("together")
    mirror.apply("graph", [item("one", "together", "ana"), item("two", "together", "ben")])
    mirror.apply("graph", item("one", "together", "ana"))
    assert mirror.readers("together") == ""


def test_what_an_earlier_release_stored_under_a_root_is_still_revoked(mirror: Mirror) -> None:
    mirror.store("a", "b")
    acl = [
        {
            "principal_type": "alias",
            "principal_id": f"id-of-{name}",
            "ace_type": "allow",
            "permissions": "read",
        }
        for name in ("ana", "ben")
    ]
    earlier = {"inherit_from_parent": False, "acl": acl}
    stored = {
        "collections": [{"id": "root"}, {"id": "ROOT", "uid": "ROOT", "parent": "root", **earlier}],
        "documents": [{"id": name, "uid": name, "collection": "ROOT", **earlier} for name in ("a", "b")],
    }
    mirror.db.operator.sql("SELECT cc_apply(%s)", stored)
    mirror.db.sql("UPDATE cc.resource SET writer = 0; UPDATE cc.ace SET writer = 0")
    assert mirror.apply("graph", delta(bare(item("one", "b")))) == [("noted", "b")]
    assert mirror.readers("b") == "ana ben"
    assert mirror.apply("graph", delta(root("one", "ana"))) == []
    assert (mirror.readers("a"), mirror.readers("b")) == ("ana", "ana")


def test_a_library_takes_back_what_an_earlier_release_left_under_anothers_root(mirror: Mirror) -> None:
    mirror.store("a")
    places = {"ROOT": "two", "box": "ROOT"}
    stored = {
        "collections": [{"id": "two"}, *({"id": n, "uid": n, "parent": at} for n, at in places.items())],
        "documents": [{"id": "a", "uid": "a", "collection": "box"}],
    }
    mirror.db.operator.sql("SELECT cc_apply(%s)", stored)
    mirror.db.sql("UPDATE cc.resource SET writer = 0")
    pages = delta(root("one"), item("one", "box", facet="folder"), item("one", "a", "ana", parent="box"))
    assert mirror.apply("graph", pages, collection="one", complete=True) == []
    assert mirror.apply("graph", delta(root("two")), collection="two", complete=True) == []
    assert mirror.readers("a") == "ana"
