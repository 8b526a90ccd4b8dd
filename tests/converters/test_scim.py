"""A directory that follows SCIM, seen through what its people read."""

import pytest

from converters.mirror import Mirror, scim_group, scim_user


@pytest.fixture(autouse=True)
def content(mirror: Mirror) -> None:
    """`plan` is for the group, `mail` for Ana's address, and `outside` for all but the group."""
    entries = {
        "plan": [("group", "eng", "allow")],
        "mail": [("email", "ana@example.com", "allow")],
        "outside": [("group", "eng", "deny"), ("tenant", None, "allow")],
    }
    fields = ("principal_type", "principal_id", "ace_type")
    documents = [
        {
            "id": name,
            "collection": "c",
            "acl": [dict(zip(fields, e, strict=True), permissions=1) for e in acl],
        }
        for name, acl in entries.items()
    ]
    mirror.db.operator.sql("SELECT cc_apply(%s)", {"collections": [{"id": "c"}], "documents": documents})
    mirror.store(*entries)


def patch(mirror: Mirror, target: str, **operation: object) -> object:
    request = {"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": [operation]}
    return mirror.apply("scim", request, target=target)


def test_groups_may_contain_each_other(mirror: Mirror) -> None:
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("ana ben", "cy")
    assert mirror.apply("scim", [scim_group("eng", "ana", "ops"), scim_group("ops", "cy", "eng")]) == []
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("ana cy", "ben")


def test_a_patch_changes_only_the_members_that_it_names(mirror: Mirror) -> None:
    patch(mirror, "group:eng", op="Add", path="members", value=[{"value": "cy"}])
    assert mirror.readers("plan") == "ana ben cy"
    patch(mirror, "group:eng", op="Remove", path="members", value=[{"value": "ana"}, {"value": "nobody"}])
    assert mirror.readers("plan") == "ben cy"
    patch(mirror, "group:eng", op="remove", path='members[value eq "ben"]')
    assert mirror.readers("plan") == "cy"
    patch(mirror, "group:eng", op="remove", path="members")
    assert mirror.readers("plan") == ""


def test_an_unreadable_removal_closes_the_group_until_it_is_sent_whole(mirror: Mirror) -> None:
    assert patch(mirror, "group:eng", op="remove", path='members[display sw "A"]') == [("refused", "eng")]
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("", "cy")
    patch(mirror, "group:eng", op="add", path="members", value=[{"value": "cy"}])
    assert "ana" not in mirror.readers("plan")
    mirror.apply("scim", scim_group("eng", "ben"))
    assert mirror.readers("plan") == "ben"


def test_entras_text_for_false_disables_a_user(mirror: Mirror) -> None:
    patch(mirror, "user:ana", op="Replace", path="active", value="False")
    assert mirror.readers("plan") == "ben"
    patch(mirror, "user:ana", op="replace", value={"active": True})
    assert (mirror.readers("plan"), mirror.readers("mail")) == ("ana ben", "ana")


def test_an_address_goes_with_whoever_has_it(mirror: Mirror) -> None:
    patch(mirror, "user:ana", op="Replace", path='emails[type eq "work"].value', value="ana.b@example.com")
    assert mirror.readers("mail") == ""
    mirror.apply("scim", scim_user("cy", emails=[{"value": "cy@example.com"}, {"value": "ANA@example.com"}]))
    assert mirror.readers("mail") == "cy"
    mirror.apply("scim", scim_user("cy", emails=None))
    assert mirror.readers("mail") == ""


def test_only_a_whole_listing_prunes_and_only_its_own_kind(mirror: Mirror) -> None:
    first, last = (
        {"totalResults": 2, "startIndex": n, "itemsPerPage": 1, "Resources": [scim_user(name)]}
        for n, name in enumerate(["ben", "cy"], 1)
    )
    for pages, complete in [(first, True), (last, True), ([first, last], False)]:
        mirror.apply("scim", pages, complete=complete)
        assert mirror.readers("plan") == "ana ben"
    mirror.apply("scim", [first, last], complete=True)
    assert mirror.readers("plan") == "ben"


def test_a_deleted_user_is_pruned_though_a_group_still_names_them(mirror: Mirror) -> None:
    mirror.apply("scim", [scim_user("ben"), scim_group("eng", "ana", "ben")], complete=True)
    assert mirror.readers("plan") == "ben"


def test_a_late_change_of_name_does_not_bring_back_a_deleted_user(mirror: Mirror) -> None:
    mirror.apply("scim", {"method": "DELETE"}, target="user:ana")
    patch(mirror, "user:ana", op="Replace", path="displayName", value="Ana")
    patch(mirror, "user:ana", op="Replace", value={"externalId": "new", "active": True})
    assert mirror.readers("plan") == "ben"


def test_a_named_source_deletes_only_its_own(mirror: Mirror) -> None:
    mirror.apply("scim", scim_group("eng", "cy"), source="okta")
    assert mirror.readers("plan") == "ana ben cy"
    mirror.apply("scim", {"method": "DELETE"}, target="group:eng", source="okta")
    assert mirror.readers("plan") == "ana ben"


def other(name: str, of_type: str) -> dict[str, str]:
    return {"value": f"{name}@example.com", "type": of_type}


def test_a_patch_takes_away_just_the_name_that_its_attribute_held(mirror: Mirror) -> None:
    def names() -> list[str]:
        return [name for name, readers in mirror.readers_of(*shared).items() if readers == "cy"]

    shared = [f"email:{name}@example.com" for name in ("cy", "desk", "home", "new")]
    shared += ["alias:id-of-cy", "alias:next", "alias:by-hand"]
    mirror.apply(
        "scim", scim_user("cy", emails=[other("cy", "work"), other("desk", "other"), other("home", "home")])
    )
    mirror.db.operator.sql("SELECT cc_add_alias('cy', 'alias:by-hand')")
    mirror.share(*shared)
    expected = set(names())
    assert expected == set(shared) - {"email:new@example.com", "alias:next"}

    for operation, lost, gained in [
        ({"op": "Replace", "path": "externalId", "value": "next"}, ["alias:id-of-cy"], ["alias:next"]),
        ({"op": "Remove", "path": 'emails[type eq "other"].value'}, [shared[1]], []),
        ({"op": "Replace", "path": "active", "value": "True"}, [], []),
        (
            {"op": "replace", "value": {'emails[type eq "home"].value': "new@example.com"}},
            [shared[2]],
            [shared[3]],
        ),
        ({"op": "add", "path": "emails", "value": [other("desk", "other")]}, [], [shared[1]]),
        ({"op": "remove", "path": 'emails[value eq "CY@example.com"]'}, [shared[0]], []),
        ({"op": "replace", "path": "emails", "value": [other("cy", "work")]}, shared[1:4], [shared[0]]),
        ({"op": "remove", "path": "externalId"}, ["alias:next"], []),
    ]:
        assert patch(mirror, "user:cy", **operation) == []
        expected = expected - set(lost) | set(gained)
        assert set(names()) == expected, operation


def test_an_address_that_a_patch_may_have_removed_only_denies(mirror: Mirror) -> None:
    patch(mirror, "user:ana", op="remove", path='emails[display co "old"]')
    patch(mirror, "user:ana", op="replace", path="active", value=True)
    assert (mirror.readers("plan"), mirror.readers("mail")) == ("ana ben", "")
    mirror.db.operator.sql("SELECT cc_deny('document:plan', 'email:ana@example.com', 'read')")
    assert mirror.readers("plan") == "ben"
    mirror.apply("scim", scim_user("ana"))
    assert mirror.readers("mail") == "ana"


def test_a_refused_patch_still_disables_and_no_later_patch_opens(mirror: Mirror) -> None:
    operations = [{"op": "move"}, {"op": "replace", "value": {"members": [], "active": False}}]
    assert mirror.apply("scim", {"Operations": operations}, target="user:ana") == [("refused", "ana")]
    assert mirror.db.value("SELECT enabled FROM cc_users WHERE id = 'ana'") is False
    patch(mirror, "user:ana", op="replace", path="active", value=True)
    assert not mirror.db.value("SELECT cc_can('document:plan', 'read', 'ana')")
    mirror.apply("scim", scim_user("ana"))
    assert mirror.readers("plan") == "ana ben"


def test_someone_whom_entra_invited_is_a_guest_until_it_says_otherwise(mirror: Mirror) -> None:
    emails = [{"value": "cy@partner.org", "type": "work"}]
    for marked in (
        {"userName": "cy_partner.org#EXT#@example.com"},
        {"userName": "cy@partner.org", "externalId": "cy_partner.org#EXT#"},
        {"userName": "c.y@partner.org", "externalId": "c.y_partner.org"},
        {"userName": "cy_partner.org@example.com", "userType": "Employee"},
    ):
        mirror.apply("scim", scim_user("cy", emails=emails, **marked))
        assert mirror.readers("outside") == ""
        mirror.apply("scim", scim_user("cy", emails=emails))
        patch(mirror, "user:cy", op="remove", path="userType")
        assert mirror.readers("outside") == ""
        mirror.apply("scim", scim_user("cy", emails=emails, **marked | {"userType": "Member"}))
        assert mirror.readers("outside") == "cy"


def without_members(name: str) -> dict[str, object]:
    return {field: value for field, value in scim_group(name).items() if field != "members"}


def test_a_group_with_no_members_attribute_denies_those_it_had_and_grants_to_those_added(
    mirror: Mirror,
) -> None:
    assert mirror.apply("scim", without_members("eng")) == [("noted", "eng")]
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("", "cy")
    assert mirror.changes("scim", without_members("eng")) == []
    patch(mirror, "group:eng", op="add", path="members", value=[{"value": "cy"}, {"value": "ben"}])
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("ben cy", "")
    patch(mirror, "group:eng", op="remove", path='members[value eq "ana"]')
    assert mirror.readers("outside") == "ana"
    mirror.apply("scim", without_members("eng"))
    mirror.apply("scim", scim_group("eng"))
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("", "ana ben cy")


def test_a_group_that_is_created_bare_is_filled_by_patch(mirror: Mirror) -> None:
    mirror.apply("scim", without_members("ops") | {"externalId": "ops@example.com"})
    mirror.share("group:ops@example.com")
    patch(mirror, "group:ops", op="Add", path="members", value=[{"value": "cy"}])
    assert mirror.readers("group:ops@example.com") == "cy"


@pytest.mark.parametrize("by_patch", [False, True])
def test_a_groups_former_name_stops_granting_and_keeps_its_denies(mirror: Mirror, by_patch: bool) -> None:
    old, new = "group:eng@example.com", "group:dev@example.com"
    mirror.share(old, new)
    mirror.db.operator.sql("SELECT cc_deny('document:mail', %s, 'read')", old)
    if by_patch:
        patch(mirror, "group:eng", op="Replace", path="externalId", value="dev@example.com")
    else:
        mirror.apply("scim", scim_group("eng", "ana", "ben", externalId="dev@example.com"))
    assert mirror.readers_of(old, new, "mail") == {old: "", new: "ana ben", "mail": ""}
    mirror.apply("scim", scim_group("ops", "cy", externalId="eng@example.com"))
    assert mirror.readers_of(old, "mail") == {old: "cy", "mail": ""}


def test_a_patch_takes_away_names_that_an_earlier_release_stored(mirror: Mirror) -> None:
    names = ["group:eng@example.com", "alias:id-of-ana", "mail", "plan"]
    mirror.share(*names[:2])
    mirror.db.sql("UPDATE cc.entity SET writer = 0, attributes = NULL; UPDATE cc.membership SET writer = 0")
    patch(mirror, "group:eng", op="Replace", path="externalId", value="dev@example.com")
    patch(mirror, "user:ana", op="Replace", path='emails[type eq "work"].value', value="al@example.com")
    assert list(mirror.readers_of(*names).values()) == ["", "ana", "", "ana ben"]
    patch(mirror, "user:ana", op="Remove", path="externalId")
    assert mirror.readers(names[1]) == ""


def test_a_member_of_no_type_may_be_a_group_that_another_call_lists(mirror: Mirror) -> None:
    mirror.apply("scim", scim_group("eng", "ana", "ops"))
    mirror.apply("scim", scim_group("ops", "cy"))
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("ana", "ben")
    mirror.apply("scim", scim_group("eng", "ana", "ops"))
    assert (mirror.readers("plan"), mirror.readers("outside")) == ("ana cy", "ben")
    assert mirror.changes("scim", scim_group("eng", "ana", "ops")) == []
    for op, readers in (("Remove", ("ana", "ben cy")), ("Add", ("ana cy", "ben"))):
        patch(mirror, "group:eng", op=op, path="members", value=[{"$ref": None, "value": "ops"}])
        assert (mirror.readers("plan"), mirror.readers("outside")) == readers
    # A stated type holds, and so does a user's id.
    mirror.apply("scim", scim_group("eng") | {"members": [{"value": "ops", "type": "User"}]})
    assert mirror.readers("plan") == ""
    mirror.apply("scim", scim_group("ben", "cy"))
    mirror.apply("scim", scim_group("eng", "ben"))
    assert mirror.readers("plan") == "ben"


def test_an_address_may_show_that_a_user_was_invited(mirror: Mirror) -> None:
    assert mirror.readers("outside") == "cy"
    mirror.apply("scim", scim_user("cy", emails=[{"value": "cy_partner.org#EXT#@example.com"}]))
    assert mirror.readers("outside") == ""
