"""A feed names only the folder that changed, and what lies below it loses what it had from there."""

from converters.mirror import Mirror
from converters.test_drive import FOLDER, file, user
from converters.test_graph import item, person

SHARED = {"@microsoft.graph.sharedChanged": "True"}
FOR_THE_ORGANIZATION = {"roles": ["read"], "link": {"scope": "organization", "type": "view"}}
OWNER = user("owner", role="owner")


def copy(name, **more):
    return user(name, permissionDetails=[{"permissionType": "file", "inherited": True}], **more)


def own(name, **more):
    return user(name, permissionDetails=[{"permissionType": "file", "inherited": False}], **more)


def folder(name, *permissions, **more):
    return file(name, OWNER, *permissions, mimeType=FOLDER, **more)


def changes(*files):
    return {"changes": [{"changeType": "file", "fileId": f["id"], "file": f} for f in files]}


def directory(name, *people, parent="top"):
    return item(name, *map(person, people), parent=parent, facet="folder")


def bare(listed):
    return {field: value for field, value in listed.items() if field != "permissions"}


def delta(*items):
    return {"value": items, "@odata.deltaLink": "next"}


def test_an_unshared_folder_takes_its_reader_from_all_below_and_leaves_other_shares(mirror: Mirror) -> None:
    names = ("near", "far", "direct", "regranted", "by hand", "beside", "relisted")
    mirror.store(*names)
    both = (copy("ana"), copy("ben"))
    tree = [
        folder("top", own("ana"), own("ben")),
        folder("inner", *both, parent="top"),
        folder("again", copy("ana"), own("ben"), parent="top"),
        file("near", *both, parent="top"),
        file("far", *both, parent="inner"),
        file("direct", copy("ana"), own("ben"), parent="inner"),
        file("regranted", *both, parent="again"),
        file("by hand", *both, parent="inner"),
        file("beside", *both, parent="elsewhere"),
        file("relisted", *both, parent="inner"),
    ]
    mirror.apply("drive", {"files": tree})
    mirror.db.operator.sql("SELECT cc_allow('document:by hand', 'user:ben', 'read')")
    feed = changes(file("relisted", user("ben"), parent="inner"), folder("top", own("ana")))
    logged = """SELECT resource_id FROM cc_apply(cc_from_drive(%s, 'root'))
                WHERE action = 'ace.removed' AND details ->> 'principal' = 'email:ben@example.com'
                ORDER BY 1"""
    assert mirror.db.operator.column(logged, feed) == ["by hand", "far", "inner", "near", "top"]
    assert [mirror.readers(name) for name in names] == ["ana", "ana", *["ana ben"] * 4, "ben"]
    assert mirror.db.operator.sql("SELECT * FROM cc_apply(cc_from_drive(%s, 'root'))", feed) == []


def test_a_list_that_marks_nothing_loses_whom_the_folder_or_those_above_it_had(mirror: Mirror) -> None:
    mirror.store("a")
    mirror.apply("graph", delta(directory("outer", "ana"), directory("inner", "ana", parent="outer")))
    mirror.apply("graph", delta({**directory("outer", "ana", "ben"), **SHARED}))
    mirror.apply("graph", delta(item("a", *map(person, ("ana", "ben", "cy")), parent="inner")))
    assert mirror.readers("a") == "ana ben cy"
    mirror.apply("graph", delta(directory("inner", "ana")))
    assert mirror.readers("a") == "ana cy"


def test_what_moves_without_a_list_keeps_only_what_its_new_place_gives(mirror: Mirror) -> None:
    names = ("moved", "carried", "renamed", "early")
    mirror.store(*names)
    shares = (copy("ana"), copy("ben"), own("cy"))
    tree = [
        folder("wide", own("ana"), own("ben")),
        folder("narrow", own("ana")),
        folder("box", copy("ana"), copy("ben"), parent="wide"),
        *(
            file(name, *shares, parent=at)
            for name, at in zip(names, ("wide", "box", "wide", "late"), strict=True)
        ),
    ]
    mirror.apply("drive", {"files": tree})
    moves = [file("moved", parent="narrow"), folder("box", parent="narrow"), file("renamed", parent="wide")]
    mirror.apply("drive", changes(*map(bare, moves)))
    mirror.apply("drive", {"files": [bare(folder("late", parent="wide"))]})
    assert [mirror.readers(name) for name in names] == ["ana cy", "ana cy", "ana ben cy", "ana ben cy"]


def test_an_end_and_a_link_follow_their_folder(mirror: Mirror) -> None:
    mirror.store("a", "b")
    anyone = copy("", type="anyone")
    ours = copy("", type="domain", domain="example.com")
    guest = copy("", emailAddress="oli@partner.org")
    tree = [
        folder("top", own("ana"), anyone, guest),
        file("a", copy("ana"), anyone, parent="top"),
        folder("inner", ours, guest, parent="top"),
        file("b", ours, guest, parent="inner"),
    ]
    mirror.apply("drive", {"files": tree})
    mirror.apply("drive", changes(folder("top", own("ana", expirationTime="2090-01-01T00:00:00Z"), anyone)))
    ends = "SELECT extract(year FROM expires_at) FROM cc_acl('document:a') WHERE principal_type = 'email'"
    assert mirror.db.operator.column(ends) == [2090]
    assert mirror.readers("a", access_groups=["link:a"]) == "ana ben cy oli"
    assert mirror.readers("b", access_groups=["link:b"]) == "ana ben cy"
    mirror.apply("drive", changes(folder("top", own("ana"), ours)))
    assert mirror.readers("a", access_groups=["link:a"]) == "ana"
    assert mirror.readers("b", access_groups=["link:b"]) == "ana ben cy"
    mirror.apply("drive", changes(folder("top", own("ana"))))
    assert mirror.readers("b", access_groups=["link:b"]) == ""


def test_a_change_of_sharing_without_a_list_suspends_until_the_list_comes(mirror: Mirror) -> None:
    names = ("a", "b", "c")
    mirror.store(*names)
    both = (person("ana"), person("ben"))
    tree = [
        directory("outer", "ana", "ben"),
        directory("inner", "ana", "ben", parent="outer"),
        item("a", *both, person("cy"), parent="outer"),
        item("b", *both, parent="inner"),
        item("c", *both, parent="outer"),
    ]
    mirror.apply("graph", delta(*tree))
    mirror.apply("graph", delta(*({**bare(tree[n]), **SHARED} for n in (0, 1, 4))))
    assert [mirror.readers(name) for name in names] == ["cy", "", ""]
    mirror.apply("graph", directory("outer", "ana"))
    assert [mirror.readers(name) for name in names] == ["ana cy", "", ""]
    mirror.apply("graph", directory("inner", "ben", parent="outer"))
    assert [mirror.readers(name) for name in names] == ["ana cy", "ben", ""]


def test_limiting_a_folder_shuts_out_whoever_came_from_above(mirror: Mirror) -> None:
    mirror.store("a", "b")
    shares, limited = (copy("ana"), own("ben")), {"inheritedPermissionsDisabled": True}
    tree = [folder("top", own("ana")), *(folder(name, *shares, parent="top") for name in ("A", "B"))]
    files = [file(name.lower(), copy("ana"), copy("ben"), parent=name) for name in ("A", "B")]
    mirror.apply("drive", {"files": tree + files})
    assert (mirror.readers("a"), mirror.readers("b")) == ("ana ben", "ana ben")
    mirror.apply("drive", changes({**tree[1], **limited}, {**bare(tree[2]), **limited}))
    assert (mirror.readers("a"), mirror.readers("b")) == ("ben", "ben")


def test_pages_sent_together_do_what_they_do_apart(mirror: Mirror) -> None:
    def story(n):
        def paper(name, parent):
            return item(n + name, person("ana"), person("ben"), parent=n + parent)

        def place(name, *people, parent="top"):
            return directory(n + name, *(people or ("ana", "ben")), parent=n + parent)

        stored = [place("old"), place("between", parent="old"), place("bin"), place("deep", parent="bin")]
        papers = {"1": "new", "2": "between", "3": "deep", "4": "brief", "5": "other", "6": "other"}
        first = [place("new"), place("brief"), place("other"), *(paper(*p) for p in papers.items())]
        deleted = [{"id": n + name, "deleted": {}} for name in ("bin", "brief")]
        second = [place("new", "ana"), place("old", "ana"), *deleted, bare(paper("5", "new"))]
        return delta(*stored), [delta(*first), delta(*second), delta(paper("7", "new"))]

    for n in ("apart", "together"):
        mirror.store(*(f"{n}{number}" for number in range(1, 8)))
        stored, pages = story(n)
        for call in [stored, *(pages if n == "apart" else [pages])]:
            mirror.apply("graph", call, collection=n)
        readers = [mirror.readers(f"{n}{number}") for number in range(1, 8)]
        assert readers == ["ana", "ana", "", "", "ana", "ana ben", "ana ben"], n


def test_a_trashed_file_comes_back_without_what_its_folder_has_lost(mirror: Mirror) -> None:
    mirror.store("a")
    listed = item("a", person("ana"), person("ben"), FOR_THE_ORGANIZATION, parent="box")
    box = item("box", person("ana"), person("ben"), FOR_THE_ORGANIZATION, facet="folder")
    for page in (delta(box, listed), {"id": "a", "deleted": {}}, directory("box", "ana"), bare(listed)):
        mirror.apply("graph", page)
    assert mirror.readers("a", access_groups=["link:a"]) == "ana"


def test_a_share_that_names_its_origin_follows_it_past_a_folder_that_is_not_listed(mirror: Mirror) -> None:
    mirror.store("a", "b")
    from_above = user("ana", permissionDetails=[{"inherited": True, "inheritedFrom": "high"}])
    mirror.apply("drive", file("a", from_above, own("ben"), parent="low", driveId="0D"))
    mirror.apply("drive", changes(folder("high", parent="0D", driveId="0D")))
    granted = {**person("ana"), "inheritedFrom": {"id": "upper"}}
    mirror.apply("graph", item("b", granted, person("ben"), parent="lower"), collection="site")
    mirror.apply("graph", directory("upper"), collection="site")
    assert (mirror.readers("a"), mirror.readers("b")) == ("ben", "ben")


def test_what_is_listed_while_its_folders_list_is_awaited_still_follows_that_list(mirror: Mirror) -> None:
    mirror.store("a")
    mirror.apply("graph", directory("box", "ana"))
    mirror.apply("graph", {**bare(directory("box")), **SHARED})
    mirror.apply("graph", item("a", person("ana"), person("ben"), parent="box"))
    assert mirror.readers("a") == "ana ben"
    mirror.apply("graph", {**directory("box", "ana"), **SHARED})
    assert mirror.readers("a") == "ana"


def test_a_listing_takes_no_share_from_a_file_that_comes_before_its_folder(mirror: Mirror) -> None:
    mirror.store("a")
    limited = folder("box", user("ana"), parent="top", inheritedPermissionsDisabled=True)
    pages = [file("a", user("ana"), user("ben"), parent="box"), limited, folder("top", user("ben"))]
    for _ in range(2):
        mirror.apply("drive", pages, complete=True)
        assert mirror.readers("a") == "ana ben"
