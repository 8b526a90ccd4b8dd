"""Descriptors that Samba makes from modes. Linux checks each folder on the way, and one class of a mode."""

import pytest

from converters.mirror import Mirror, scim_group

ANA, ENG = "S-1-22-1-1001", "S-1-22-2-100"


@pytest.fixture(autouse=True)
def accounts(mirror: Mirror) -> None:
    mirror.apply("scim", scim_group("eng", "ana", "ben", externalId=ENG))
    mirror.db.operator.sql("SELECT cc_add_alias('ana', %s)", f"alias:{ANA}")


def item(path, mode, owner=ANA, group=ENG, **fields):
    """Ana owns it, and its group has her and Ben."""
    rights = [(4, 0x120089), (2, 0x120116), (1, 0x1200A0)]
    aces = ""
    for digit, sid in zip(mode, [owner, group, "WD"], strict=True):
        mask = 0
        for bit, right in rights:
            mask |= right if int(digit) & bit else 0
        aces += f"(A;;{hex(mask) if mask else ''};;;{sid})"
    return {"path": path, "sddl": f"O:{owner}G:{group}D:P{aces}", **fields}


def test_a_file_needs_a_way_through_every_folder_above_it(mirror: Mirror) -> None:
    mirror.store("top/gap/sub/f")
    mirror.apply("sddl", item("top/gap/sub/f", "644"))
    assert mirror.readers("top/gap/sub/f") == ""
    mirror.apply("sddl", item("top/gap/sub", "711", folder=True))
    assert mirror.readers("top/gap/sub/f") == "ana ben cy"
    for mode, readers in [
        ("700", "ana"),
        ("754", "ana ben"),
        ("705", "ana"),
        ("711", "ana ben cy"),
        ("644", ""),
    ]:
        mirror.apply("sddl", item("top", mode, folder=True))
        assert mirror.readers("top/gap/sub/f") == readers, mode
        mirror.apply("sddl", item("top/gap/sub/f", "644"))
        assert mirror.readers("top/gap/sub/f") == readers, mode


def test_only_someones_first_class_counts(mirror: Mirror) -> None:
    mirror.store("f")
    for mode, readers in [("604", "ana cy"), ("044", "ben cy"), ("240", "ben"), ("644", "ana ben cy")]:
        assert mirror.apply("sddl", item("f", mode)) == []
        assert mirror.readers("f") == readers, mode


def test_a_windows_folder_is_no_barrier_and_a_samba_one_is_known_by_its_form(mirror: Mirror) -> None:
    mirror.store("d\\f")
    file = {"path": "d\\f", "sddl": "D:(A;;FR;;;AU)"}
    windows = {"path": "d", "folder": True, "sddl": "O:BAG:SYD:P(A;OICI;FA;;;BA)"}
    in_domain = item("FileSystem::d", "744", owner="S-1-5-21-1-2-3-1001", group="S-1-5-21-1-2-3-513")
    for listing, readers in [
        ([windows, file], "ana ben cy"),
        ([{**windows, "samba": True}], ""),
        ([windows], "ana ben cy"),
        ([in_domain], ""),
    ]:
        mirror.apply("sddl", listing)
        assert mirror.readers("d\\f") == readers, listing


def test_a_new_folder_at_a_private_ones_path_does_not_open_the_old_rows(mirror: Mirror) -> None:
    mirror.store("home/old")
    mirror.apply("sddl", [item("home", "700", folder=True), item("home/old", "644")])
    mirror.apply("sddl", item("other", "644"), complete=True)
    listing = [item("home", "755", folder=True), item("home/old", "644"), item("home/new", "644")]
    assert mirror.apply("sddl", listing) == [("refused", "home/old")]
    mirror.store("home/new")
    assert (mirror.readers("home/old"), mirror.readers("home/new")) == ("", "ana ben cy")


def test_what_belongs_to_system_is_not_taken_for_a_mode(mirror: Mirror) -> None:
    mirror.store("unlisted/f")
    sddl = "O:BAG:SYD:PAI(A;;FA;;;BA)(A;;FA;;;SY)(A;;FR;;;WD)"
    mirror.apply("sddl", {"path": "unlisted/f", "sddl": sddl})
    assert mirror.readers("unlisted/f") == "ana ben cy"
