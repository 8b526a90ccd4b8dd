"""The users and groups of Microsoft Graph and of Google, seen through what they read."""

import pytest

from converters.mirror import Mirror
from harness import Database, fails

SID = "S-1-5-21-1-2-3-"
METADATA = "https://graph.microsoft.com/v1.0/$metadata#"


@pytest.fixture
def empty(db: Database) -> Mirror:
    db.owner.sql("CREATE TABLE chunks (document_id text, collection_id text); SELECT cc_protect('chunks')")
    return Mirror(db)


# Microsoft Graph


def page(kind: str, *items: object, link: str | None = None) -> dict[str, object]:
    links = {f"@odata.{link}": f"https://graph.microsoft.com/v1.0/{kind}/delta?$token=t"} if link else {}
    return {"@odata.context": METADATA + kind, "value": list(items), **links}


def delta(kind: str, *items: object) -> dict[str, object]:
    return page(kind, *items, link="deltaLink")


def account(name: str, **properties: object) -> dict[str, object]:
    address = f"{name}@example.com"
    return {"id": name, "accountEnabled": True, "userType": "Member", "mail": address, **properties}


def member(name: str, of_type: str = "user", removed: bool = False) -> dict[str, object]:
    mark = {"@removed": {"reason": "deleted"}} if removed else {}
    return {"@odata.type": f"#microsoft.graph.{of_type}", "id": name, **mark}


USERS = page(
    "users",
    account("ana", proxyAddresses=["SMTP:ana@example.com", "smtp:al@example.com", "SIP:ben@example.com"]),
    account("ben", onPremisesSecurityIdentifier=SID + "1104"),
    account("cy"),
    account(
        "oli", userType=None, mail="oli@partner.org", userPrincipalName="oli_partner.org#EXT#@example.com"
    ),
)
GROUPS = page(
    "groups",
    {"id": "eng", "members": {"value": [member("ana"), member("web", "group")]}, "owners": [member("cy")]},
    {
        "id": "web",
        "members": [member("ben"), member("pc", "device")],
        "onPremisesSecurityIdentifier": SID + "2201",
    },
)


@pytest.fixture
def entra(empty: Mirror) -> Mirror:
    """`plan` is for Eng, which holds Ana and Web, which holds Ben. `outside` is for all but Web."""
    assert empty.apply("graph_directory", [USERS, GROUPS], complete=True) == []
    empty.share("group:eng", "tenant")
    empty.db.operator.sql("SELECT cc_deny('document:tenant', 'group:web', 'read')")
    return empty


def seen(mirror: Mirror) -> list[str]:
    return list(mirror.readers_of("group:eng", "tenant").values())


def test_graphs_people_match_what_sharepoint_and_windows_name(entra: Mirror) -> None:
    grantees = {
        "user": {"user": {"id": "ben"}},
        "group": {"group": {"id": "eng"}},
        "owners": {"siteUser": {"loginName": "c:0o.c|federateddirectoryclaimprovider|eng_o"}},
        "address": {"siteUser": {"loginName": "i:0#.f|membership|al@example.com"}},
        "staff": {"siteUser": {"loginName": "c:0-.f|rolemanager|spo-grid-all-users/t"}},
    }
    files = [
        {"id": name, "file": {}, "permissions": [{"roles": ["read"], "grantedToV2": who}]}
        for name, who in grantees.items()
    ]
    entra.apply("graph", {"value": files}, collection="site")
    shares = {"sid": f"D:(A;;FR;;;{SID}1104)", "denied": f"D:(D;;FR;;;{SID}2201)(A;;FR;;;AU)"}
    entra.apply("sddl", [{"path": path, "sddl": sddl} for path, sddl in shares.items()], collection="files")
    entra.store(*grantees, *shares)
    entra.share("domain:example.com", "email:ben@example.com")
    assert entra.readers_of(*grantees, *shares, "domain:example.com", "email:ben@example.com") == {
        "user": "ben",
        "group": "ana ben",
        "owners": "cy",
        "address": "ana",
        "staff": "ana ben cy",
        "sid": "ben",
        "denied": "ana cy",
        "domain:example.com": "ana ben cy",
        "email:ben@example.com": "ben",
    }
    assert entra.changes("graph_directory", [USERS, GROUPS], complete=True) == []
    assert entra.changes("graph_directory", USERS, complete=True) == []


def test_a_delta_changes_only_what_it_names(entra: Mirror) -> None:
    names = ["email:al@example.com", "email:ana@example.com", f"alias:{SID}1104"]
    entra.share(*names, "group:eng_o")
    changes = [
        {"id": "ana", "proxyAddresses": []},
        {"id": "ben", "jobTitle": "Chef"},
        {"id": "new", "mail": "n@x"},
    ]
    entra.apply(
        "graph_directory", [delta("users", *changes), delta("groups", {"id": "web", "displayName": "W"})]
    )
    assert [*entra.readers_of(*names).values(), *seen(entra)] == ["", "ana", "ben", "ana ben", "ana cy"]
    assert entra.db.sql("SELECT FROM cc_users WHERE id = 'new'") == []

    web = {"id": "web", "members@delta": [member("ben", removed=True), member("cy")]}
    entra.apply("graph_directory", delta("groups", web))
    assert seen(entra) == ["ana cy", "ana ben"]

    gone = {"@removed": {"reason": "changed"}}
    entra.apply(
        "graph_directory", delta("users", {"id": "ana", **gone}, {"id": "ben", "accountEnabled": False})
    )
    assert seen(entra) == ["cy", ""]
    entra.apply("graph_directory", delta("groups", {"id": "eng", **gone}))
    assert entra.readers_of("group:eng", "group:eng_o") == {"group:eng": "", "group:eng_o": ""}
    entra.apply("graph_directory", [delta("users", account("ana")), delta("groups", {"id": "eng"})])
    assert seen(entra) == ["ana cy", "ana"]


@pytest.mark.slow
def test_a_first_delta_gathers_a_groups_members_from_all_its_pages(entra: Mirror) -> None:
    first = page("groups", {"id": "web", "members@delta": [member("ana")]}, link="nextLink")
    eng = {"id": "eng", "members@delta": [member("web", "group")]}
    last = delta("groups", eng, {"id": "web", "members@delta": [member("cy")]})
    entra.apply("graph_directory", first, complete=True)
    assert seen(entra) == ["ana", "cy"]
    entra.apply("graph_directory", [first, last], complete=True)
    assert seen(entra) == ["ana cy", "ben"]


CROWD = [member("cy"), *(member(f"u{n}") for n in range(19))]


@pytest.mark.parametrize(
    ("pages", "arguments"),
    [
        (
            page("groups", {"id": "web", "members": page("directoryObjects", member("cy"), link="nextLink")}),
            {},
        ),
        pytest.param(page("groups(members())", {"id": "web", "members": CROWD}), {}, marks=pytest.mark.slow),
        pytest.param(page("directoryObjects", member("cy")), {"target": "group:web"}, marks=pytest.mark.slow),
        ([page("directoryObjects", member("cy")), {"error": {}}], {"target": "group:web", "complete": True}),
    ],
    ids=["cut short", "expanded", "not said to be whole", "failed"],
)
def test_part_of_a_groups_members_lifts_no_deny(
    entra: Mirror, pages: object, arguments: dict[str, object]
) -> None:
    assert entra.apply("graph_directory", pages, **arguments) == [("noted", "web")]
    assert seen(entra) == ["ana cy", "ana"]
    entra.apply("graph_directory", page("directoryObjects", member("cy")), target="group:web", complete=True)
    assert seen(entra) == ["ana cy", "ana ben"]


def test_a_listing_that_cannot_tell_who_is_disabled_opens_nothing(entra: Mirror) -> None:
    plain = page("users", {"id": "ana", "userPrincipalName": "ana@example.com"})
    assert entra.apply("graph_directory", plain) == [("refused", "ana")]
    assert not entra.db.value("SELECT cc_can('document:tenant', 'read', 'ana')")


def test_pages_that_go_to_the_wrong_call_are_an_error(empty: Mirror) -> None:
    for converter, pages, remedy in [
        ("graph_directory", page("directoryObjects", member("cy")), "pass target"),
        ("google_directory", {"kind": "admin#directory#members"}, "pass target"),
        ("graph", USERS, "cc_from_graph_directory"),
        ("drive", {"kind": "admin#directory#user", "id": "1"}, "cc_from_google_directory"),
    ]:
        with fails("22023", remedy):
            empty.apply(converter, pages)


# Google


def google_user(name: str, **fields: object) -> dict[str, object]:
    return {
        "id": name,
        "primaryEmail": f"{name}@example.com",
        "customerId": "C01",
        "suspended": False,
        **fields,
    }


def google_group(name: str, *members: dict[str, str], **fields: object) -> dict[str, object]:
    listed = {"kind": "admin#directory#members"} | ({"members": members} if members else {})
    return {"id": f"id-{name}", "email": f"{name}@example.com", "members": listed, **fields}


GOOGLE_USERS = [
    google_user("ana", aliases=["al@example.com"], emails=[{"address": "private@home.org"}]),
    google_user("ben"),
    google_user("cy"),
    google_user("oli", isGuestUser=True, guestAccountInfo={"primaryGuestEmail": "oli@partner.org"}),
]
GOOGLE_GROUPS = [
    google_group("all", {"id": "C01", "type": "CUSTOMER"}),
    google_group(
        "web", {"id": "ben", "type": "USER"}, {"id": "9", "email": "oli@partner.org", "type": "USER"}
    ),
    google_group(
        "eng", {"id": "ana", "type": "USER"}, {"id": "id-web", "type": "GROUP"}, aliases=["dev@example.com"]
    ),
]


@pytest.fixture
def workspace(empty: Mirror) -> Mirror:
    for listing in ({"users": GOOGLE_USERS}, {"groups": GOOGLE_GROUPS}):
        assert empty.apply("google_directory", listing, complete=True) == []
    shares = {"all": "group", "dev": "group", "al": "user"}
    files = [
        {
            "id": name,
            "permissions": [{"type": of_type, "role": "reader", "emailAddress": f"{name}@example.com"}],
        }
        for name, of_type in shares.items()
    ]
    empty.apply("drive", {"files": files})
    empty.store(*shares)
    return empty


def test_googles_people_match_what_drive_names(workspace: Mirror) -> None:
    workspace.share("email:private@home.org", "domain:example.com")
    readers = workspace.readers_of("all", "dev", "al", "email:private@home.org", "domain:example.com")
    assert list(readers.values()) == ["ana ben cy", "ana ben oli", "ana", "", "ana ben cy"]
    assert (
        workspace.changes("google_directory", [{"users": GOOGLE_USERS}, {"groups": GOOGLE_GROUPS}], True)
        == []
    )

    workspace.apply(
        "google_directory", [google_user("ana", suspended=True), google_user("cy", archived=True)]
    )
    workspace.apply("google_directory", google_group("web"))
    assert workspace.readers_of("all", "dev") == {"all": "ben", "dev": ""}


def test_google_prunes_only_from_a_whole_listing_and_doubts_part_of_a_group(workspace: Mirror) -> None:
    first = {"users": GOOGLE_USERS[1:], "nextPageToken": "t"}
    workspace.apply("google_directory", [first, {"groups": GOOGLE_GROUPS}], complete=True)
    assert workspace.readers("all") == "ana ben cy"

    workspace.db.operator.sql("SELECT cc_deny('document:all', 'group:web@example.com', 'read')")
    workspace.apply(
        "google_directory", {"id": "id-web", "email": "web@example.com", "directMembersCount": "2"}
    )
    assert workspace.readers_of("all", "dev") == {"all": "ana cy", "dev": "ana"}
    members = {"members": [{"id": "cy", "type": "USER"}]}
    workspace.apply("google_directory", members, target="group:id-web", complete=True)
    assert workspace.readers_of("all", "dev") == {"all": "ana ben", "dev": "ana cy"}

    workspace.apply("google_directory", [first, {"kind": "admin#directory#users"}], complete=True)
    assert workspace.readers("all") == "ben"


def test_a_whole_listing_with_no_groups_prunes_the_last(empty: Mirror) -> None:
    users, no_groups = page("users", account("ana")), page("groups")
    empty.changes("graph_directory", [users, page("groups", {"id": "g", "members": [member("ana")]})])
    assert empty.changes("graph_directory", [users, no_groups]) == []
    assert empty.changes("graph_directory", [users, no_groups], complete=True) == ["group.dropped"]
    assert empty.changes("graph_directory", no_groups, complete=True) == []
    empty.changes("google_directory", {"users": [{"id": "ben", "primaryEmail": "ben@example.com"}]})
    for converter, nobody in (
        ("graph_directory", page("users")),
        ("google_directory", {"kind": "admin#directory#users"}),
    ):
        with fails("55000"):
            empty.changes(converter, nobody, complete=True)
