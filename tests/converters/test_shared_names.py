"""Names that a mirror gives to several users."""

import pytest

from converters.mirror import Mirror, scim_user
from harness import fails

DESK = "email:desk@example.com"


def at_desk(name: str, of_type: str = "other") -> dict[str, object]:
    own = [] if of_type == "work" else [{"value": f"{name}@example.com", "type": "work"}]
    return scim_user(name, emails=[*own, {"value": "Desk@example.com", "type": of_type}])


def test_a_shared_address_grants_nothing_keeps_its_denies_and_closes_nobody(mirror: Mirror) -> None:
    names = [DESK, "tenant", "domain:example.com", "group:desk"]
    mirror.share(*names)
    mirror.db.operator.sql("SELECT cc_apply(%s)", {"groups": [{"id": "desk", "members": [DESK]}]})
    mirror.apply("scim", at_desk("ana"))
    assert list(mirror.readers_of(*names).values()) == ["ana", "ana ben cy", "ana ben cy", "ana"]

    assert mirror.apply("scim", at_desk("ben")) == []
    assert list(mirror.readers_of(*names).values()) == ["", "ana ben cy", "ana ben cy", ""]
    assert mirror.changes("scim", [at_desk("ana"), at_desk("ben")]) == []
    assert mirror.db.column("SELECT id FROM cc_users WHERE %s = ANY (shared_names) ORDER BY 1", DESK) == [
        "ana",
        "ben",
    ]
    assert mirror.db.sql("SELECT * FROM cc_apply(cc_export())") == []

    mirror.db.operator.sql("SELECT cc_deny('document:tenant', %s, 'read')", DESK)
    assert mirror.readers("tenant") == "cy"
    with fails("42710"):
        mirror.db.operator.sql("SELECT cc_allow('document:tenant', %s, 'read')", DESK)


@pytest.mark.parametrize(
    ("pages", "target"),
    [
        pytest.param(scim_user("ben"), None, marks=pytest.mark.slow),
        ({"Operations": [{"op": "remove", "path": 'emails[type eq "other"]'}]}, "user:ben"),
        ({"method": "DELETE"}, "user:ben"),
    ],
    ids=["put", "patch", "delete"],
)
def test_it_grants_again_once_only_one_has_it(mirror: Mirror, pages: object, target: str | None) -> None:
    mirror.share(DESK)
    for _ in range(2):
        mirror.apply("scim", [at_desk("ana"), at_desk("ben")])
        assert mirror.readers(DESK) == ""
        mirror.apply("scim", pages, target=target)
        assert mirror.readers(DESK) == "ana"


def test_a_user_keeps_their_own_email_against_anothers_second_address(mirror: Mirror) -> None:
    mirror.share(DESK)
    for changed, readers in [
        ([at_desk("ben"), at_desk("ana", "work")], "ana"),
        (at_desk("ben", "work"), ""),
        (at_desk("ana"), "ben"),
        (scim_user("ben", emails=[{"value": "desk@example.com", "type": "home"}]), ""),
    ]:
        assert mirror.apply("scim", changed) == []
        assert mirror.readers(DESK) == readers


def test_a_share_with_an_address_that_two_have_closes_nothing_else(mirror: Mirror) -> None:
    mirror.apply("scim", [at_desk("ana", "work"), at_desk("ben", "work")])
    acl = [{"principal_type": "tenant", "ace_type": "allow", "permissions": "read"}]
    restricted = {"id": "plan", "collection": "c", "acl": acl, "restricted_to": [DESK, "user:cy"]}
    mirror.db.operator.sql(
        "SELECT cc_apply(%s)", {"mirror": True, "collections": [{"id": "c"}], "documents": [restricted]}
    )
    mirror.store("plan")
    assert mirror.readers("plan") == "cy"
    mirror.apply("scim", scim_user("ben"))
    assert mirror.readers("plan") == "ana cy"


def test_an_external_id_that_two_have_names_neither(mirror: Mirror) -> None:
    mirror.share("alias:smith", "tenant")
    assert mirror.apply("scim", [scim_user(name, externalId="smith") for name in ("ana", "ben")]) == []
    assert mirror.readers_of("alias:smith", "tenant") == {"alias:smith": "", "tenant": "ana ben cy"}


@pytest.mark.slow
def test_an_address_that_is_shared_in_one_tenant_grants_in_another(mirror: Mirror) -> None:
    mirror.share(DESK)
    mirror.apply("scim", at_desk("ana"))
    mirror.db.operator.sql("""
        SELECT cc_create_tenant('acme'), cc_admit('ana', 'acme');
        SELECT cc_create_collection('joint', tenant => 'acme');
        SELECT cc_allow('collection:joint', 'email:desk@example.com', 'viewer', tenant => 'acme')""")
    mirror.apply("scim", at_desk("zed"), tenant="acme")
    can = "SELECT cc_can('collection:joint', 'read', u, 'acme') FROM unnest('{ana,zed}'::text[]) u"
    assert (mirror.readers(DESK), mirror.db.column(can)) == ("ana", [False, False])
    mirror.db.operator.sql("SELECT cc_expel('ana', 'acme')")
    assert mirror.db.column(can) == [False, True]
