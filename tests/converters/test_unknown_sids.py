"""A deny for a SID that nobody has here."""

import pytest

from converters.mirror import Mirror, scim_group, scim_user

OLI, UNKNOWN = "S-1-5-21-1-2-3-1004", "S-1-5-21-1-2-3-2201"
DENYING = {"path": "f", "sddl": f"D:AI(D;;FA;;;{UNKNOWN})(A;;FR;;;{OLI})(A;ID;FR;;;AU)"}

ARRIVALS = {
    "alias": lambda mirror: mirror.db.operator.sql("SELECT cc_add_alias('cy', %s)", f"alias:{UNKNOWN}"),
    "group": lambda mirror: mirror.db.operator.sql(
        "SELECT cc_create_group(%s), cc_add_member(%s, 'user:cy')", UNKNOWN, f"group:{UNKNOWN}"
    ),
    "synced user": lambda mirror: mirror.apply("scim", scim_user("cy", externalId=UNKNOWN)),
    "synced group": lambda mirror: mirror.apply("scim", scim_group("temps", "cy", externalId=UNKNOWN)),
}


@pytest.fixture(autouse=True)
def chunk(mirror: Mirror) -> None:
    mirror.db.operator.sql("SELECT cc_add_alias('oli', %s)", f"alias:{OLI}")
    mirror.store("f")


def findings(mirror):
    return mirror.db.operator.sql("SELECT object, fix FROM cc_doctor() WHERE code = 'unknown_sid'")


@pytest.mark.parametrize(
    "arrival",
    [
        "alias",
        "synced group",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ["group", "synced user"]),
    ],
)
def test_it_holds_for_all_until_the_call_that_makes_the_sid_known(mirror: Mirror, arrival: str) -> None:
    assert mirror.apply("sddl", DENYING) == [("noted", "f")]
    assert mirror.db.operator.sql("SELECT * FROM cc_apply(cc_from_sddl(%s, 'root'))", DENYING) == []
    assert mirror.readers("f") == ""
    ARRIVALS[arrival](mirror)
    assert mirror.readers("f") == "ana ben oli"
    assert mirror.apply("sddl", {**DENYING, "path": "later"}) == []


def test_it_keeps_out_only_whom_it_could(mirror: Mirror) -> None:
    for aces, readers in [
        (f"(A;;FR;;;{OLI})(D;ID;FA;;;{UNKNOWN})(A;ID;FR;;;AU)", "oli"),
        (f"(D;;0x116;;;{UNKNOWN})(A;;FR;;;AU)", "ana ben cy"),
        (f"(D;;FA;;;{UNKNOWN})(A;;FR;;;AU)", ""),
        ("(D;;FA;;;AN)(D;;FA;;;SY)(A;;FR;;;AU)", "ana ben cy"),
    ]:
        mirror.apply("sddl", {"path": "f", "sddl": f"D:{aces}"})
        assert mirror.readers("f") == readers, aces


def test_the_doctor_names_the_sid_and_its_fix_is_for_an_account_that_is_gone(mirror: Mirror) -> None:
    mirror.apply("sddl", DENYING)
    [(sid, fix)] = findings(mirror)
    mirror.db.operator.sql(fix)
    assert (sid, findings(mirror), mirror.readers("f")) == (UNKNOWN, [], "ana ben cy oli")


def test_a_pruned_accounts_sid_is_still_known(mirror: Mirror) -> None:
    mirror.apply("scim", scim_user("cy", externalId=UNKNOWN))
    mirror.db.operator.sql("""SELECT cc_apply('{"source": "scim", "removed": [{"reference": "user:cy"}]}')""")
    assert (mirror.apply("sddl", DENYING), mirror.readers("f")) == ([], "ana ben oli")


@pytest.mark.slow
def test_an_admitted_user_makes_their_sid_known(mirror: Mirror) -> None:
    mirror.apply("sddl", DENYING)
    mirror.db.operator.sql("SELECT cc_create_tenant('other'), cc_create_user('dee', tenant => 'other')")
    mirror.db.operator.sql("SELECT cc_add_alias('dee', %s)", f"alias:{UNKNOWN}")
    assert mirror.readers("f") == ""
    mirror.db.operator.sql("SELECT cc_admit('dee', 'default')")
    assert mirror.readers("f") == "ana ben cy oli"
