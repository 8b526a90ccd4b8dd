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
    mirror.db.operator.sql("SELECT cc_apply(%s)", {"mirror": True, "removed": [{"reference": "user:ana"}]})
    patch(mirror, "user:ana", op="Replace", path="displayName", value="Ana")
    assert mirror.readers("plan") == "ben"
