"""The members and the restrictions of Google's shared drives."""

from converters.mirror import Mirror
from converters.test_drive import file, user
from converters.test_feeds import own


def member(name, **more):
    details = [{"permissionType": "member", "inherited": True, "inheritedFrom": "0D"}]
    return user(name, permissionDetails=details, **more)


def drive(*members, **restrictions):
    listed = {"permissions": {"permissions": members}} if members else {}
    return {"kind": "drive#drive", "id": "0D", "restrictions": restrictions, **listed}


def change(state):
    return {"changes": [{"changeType": "drive", "driveId": "0D", "removed": False, "drive": state}]}


GUEST = {"emailAddress": "oli@partner.org"}


def test_a_changed_drive_keeps_only_the_members_that_it_then_lists(mirror: Mirror) -> None:
    mirror.store("a")
    mirror.apply("drive", file("a", member("ana"), member("ben"), own("cy"), parent="unlisted"))
    assert mirror.apply("drive", change(drive())) == [("noted", "0D")]
    assert mirror.readers("a") == "cy"
    mirror.apply("drive", drive(own("ana"), own("", **GUEST)))
    assert mirror.readers("a") == "ana cy"
    assert mirror.apply("drive", change(drive(own("ben")))) == []
    assert mirror.readers("a") == "cy"
    mirror.apply("drive", {"changes": [{"changeType": "drive", "driveId": "0D", "removed": True}]})
    assert mirror.readers("a") == ""


def test_members_only_holds_through_later_listings_until_it_is_lifted(mirror: Mirror) -> None:
    mirror.store("a")
    files = {"files": [file("a", member("eng", type="group"), own("cy"), parent="unlisted", driveId="0D")]}
    mirror.apply("drive", files)
    mirror.apply("drive", {"drives": [drive(driveMembersOnly=True)]}, complete=True)
    assert mirror.readers("a") == "ana ben"
    for pages, complete in [(files, False), (files, True), (drive(), False)]:
        mirror.apply("drive", pages, complete=complete)
        assert mirror.readers("a") == "ana ben"
    mirror.apply("drive", drive(driveMembersOnly=False))
    assert mirror.readers("a") == "ana ben cy"


def test_domain_users_only_admits_the_drives_domain_or_else_only_its_own_members(mirror: Mirror) -> None:
    mirror.store("a")
    files = {"files": [file("a", member("ana"), member("", **GUEST), own("cy"), parent="0D")]}
    mirror.apply("drive", files)
    members = (own("ana", role="organizer"), own("", **GUEST))
    for state, arguments, readers in [
        (drive(domainUsersOnly=True), {}, "ana"),
        (drive(domainUsersOnly=True), {"domain": "Partner.org, other.org"}, "oli"),
        (drive(*members, domainUsersOnly=True), {}, "ana cy"),
        (drive(driveMembersOnly=True), {}, "ana"),
        (drive(domainUsersOnly=False), {}, "ana oli"),
    ]:
        mirror.apply("drive", state, **arguments)
        assert mirror.apply("drive", files, complete=True) == []
        assert mirror.readers("a") == readers


def test_a_drive_that_is_its_own_collection_is_restricted_too(mirror: Mirror) -> None:
    mirror.store("a")
    members = (own("ana", role="organizer"), own("", **GUEST))
    mirror.apply(
        "drive", file("a", member("ana"), member("", **GUEST), own("cy"), parent="0D"), collection="0D"
    )
    for members_only, domain_only, readers in [
        (True, True, "ana"),
        (True, False, "ana oli"),
        (False, True, "ana cy"),
        (False, False, "ana cy oli"),
    ]:
        state = drive(*members, driveMembersOnly=members_only, domainUsersOnly=domain_only)
        mirror.apply("drive", state, collection="0D")
        assert mirror.readers("a") == readers
