"""Microsoft Graph's drive items, from the API's JSON to a reader's rows."""

from converters.mirror import Mirror, scim_group

TEAM = "7d1e0c52-55aa-4c0e-9f10-3b6f0a9e21c4"


def grant(**identity):
    return {"id": "p", "roles": ["write"], "grantedToV2": identity}


def person(name):
    return grant(user={"id": f"id-of-{name}", "displayName": name})


def item(name, *permissions, parent="top", facet="file"):
    return {
        "id": name,
        facet: {},
        "parentReference": {"driveId": "b!x", "id": parent},
        "permissions": {"value": permissions},
    }


def test_grantees_meet_the_people_and_groups_of_scim(mirror: Mirror) -> None:
    mirror.apply("scim", scim_group("team", "ben", "cy", externalId=TEAM.upper()))
    owners = {"loginName": f"c:0o.c|federateddirectoryclaimprovider|{TEAM}_o"}
    shares = {
        "user": (person("ana"), "ana"),
        "left": (grant(user={"id": "id-of-an-earlier-ana", "email": "ana@example.com"}), ""),
        "group": (grant(group={"id": TEAM}), "ben cy"),
        "owners": (grant(group={"id": TEAM}, siteUser=owners), ""),
        "site": (grant(siteGroup={"id": "5", "loginName": "Members"}), "cy"),
        "staff": (grant(siteUser={"loginName": "c:0-.f|rolemanager|spo-grid-all-users/t"}), "ana ben cy"),
        "invited": ({"roles": ["read"], "invitation": {"email": "oli@partner.org"}}, "oli"),
        "lapsed": ({**person("ana"), "expirationDateTime": "2020-01-01T00:00:00Z"}, ""),
        "forever": ({**person("ana"), "expirationDateTime": "0001-01-01T00:00:00+00:00"}, "ana"),
        "existing": ({"roles": ["read"], "link": {"scope": "existingAccess"}}, ""),
    }
    mirror.store(*shares)
    mirror.db.operator.sql("SELECT cc_create_group('b!x/5'), cc_add_member('group:b!x/5', 'user:cy')")
    assert (
        mirror.apply("graph", {"value": [item(name, permission) for name, (permission, _) in shares.items()]})
        == []
    )
    assert {name: mirror.readers(name) for name in shares} == {name: who for name, (_, who) in shares.items()}


def test_a_link_for_the_organization_is_not_for_guests(mirror: Mirror) -> None:
    mirror.store("a")
    mirror.apply("graph", item("a", {"roles": ["read"], "link": {"scope": "organization", "type": "view"}}))
    assert (mirror.readers("a"), mirror.readers("a", access_groups=["link:a"])) == ("", "ana ben cy")


def test_a_delta_removes_a_folder_with_all_that_has_not_moved_out(mirror: Mirror) -> None:
    names = ("inside", "moved", "untouched")
    mirror.store(*names)
    start = [
        item("top", person("cy"), facet="root"),
        item("old", person("cy"), facet="folder"),
        item("inside", person("ana"), parent="old"),
        item("moved", person("ana"), parent="old"),
        item("untouched", person("ana")),
    ]
    assert mirror.apply("graph", {"value": start, "@odata.deltaLink": "1"}, complete=True) == []
    assert [mirror.readers(name) for name in names] == ["ana"] * 3
    changes = [{"id": "old", "deleted": {"state": "deleted"}}, item("moved", person("ben"))]
    assert mirror.apply("graph", {"value": changes, "@odata.deltaLink": "2"}) == []
    assert [mirror.readers(name) for name in names] == ["", "ben", "ana"]
