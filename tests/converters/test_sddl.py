"""Windows files, from their descriptors to a reader's rows."""

import pytest

from converters.mirror import Mirror, scim_group

ANA, OLI, ENG = (f"S-1-5-21-1-2-3-{rid}" for rid in (1001, 1004, 2001))


@pytest.fixture(autouse=True)
def sids(mirror: Mirror) -> None:
    mirror.apply("scim", scim_group("eng", "ana", "ben", externalId=ENG))
    mirror.db.operator.sql(
        "SELECT cc_add_alias('ana', %s), cc_add_alias('oli', %s)", f"alias:{ANA}", f"alias:{OLI}"
    )


def test_a_file_follows_its_descriptor_as_it_changes(mirror: Mirror) -> None:
    path = r"\\files\hr\pay.xlsx"
    mirror.store(path, collection=r"\\files\hr")
    for sddl, readers in [
        (f"D:AI(A;;FR;;;{ANA})(D;ID;FA;;;{ENG})(A;ID;FR;;;AU)", "ana cy"),
        (f"D:AI(D;ID;FA;;;{ENG})(A;ID;FR;;;AU)", "cy"),
        (f"D:(A;;FR;;;{OLI})(D;;FR;;;{ANA})(A;;FR;;;{ENG})", "ben oli"),
        (f"O:{ANA}D:PAI", ""),
        (f"D:(D;;FR;;;WD)(A;;FR;;;{OLI})", ""),
        ("D:NO_ACCESS_CONTROL", "ana ben cy"),
        ("D:(D;;FR;;;DU)(A;;FR;;;WD)", ""),
        (f"D:(A;;GR;;;{ENG})", "ana ben"),
    ]:
        mirror.apply("sddl", {"FullName": path, "PSIsContainer": False, "Sddl": sddl})
        assert mirror.readers(path) == readers, sddl
    assert mirror.db.column("SELECT collection_id FROM chunks") == [r"\\files\hr"]


def test_a_folder_opens_only_the_files_that_are_known_to_inherit(mirror: Mirror) -> None:
    mirror.store("t/heir", "t/unread", "t/unlisted", collection="t")
    items = [
        {"path": "t", "folder": True, "sddl": f"D:P(A;CI;FA;;;WD)(A;OIIO;FR;;;{ENG})"},
        {"path": "t/heir", "inherit": True},
        {"path": "t/unread", "sddl": None},
    ]
    assert mirror.apply("sddl", items) == [("refused", "t/unread")]
    assert [mirror.readers(f"t/{name}") for name in ("heir", "unread", "unlisted")] == ["ana ben", "", ""]


def test_another_file_at_the_same_path_does_not_open_the_old_rows(mirror: Mirror) -> None:
    mirror.store("f")
    mirror.apply("sddl", {"path": "f", "uid": 1, "sddl": f"D:(A;;FR;;;{ANA})"})
    assert mirror.readers("f") == "ana"
    mirror.apply("sddl", {"path": "f", "uid": 2, "sddl": "D:(A;;FR;;;WD)"})
    assert mirror.readers("f") == ""
