"""Windows files, from their descriptors to a reader's rows."""

import json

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
        (f"D:(D;;GW;;;{ENG})(A;;FR;;;AU)", "cy"),
        (f"D:(D;;0x116;;;{ENG})(A;;FR;;;AU)", "ana ben cy"),
        (f"D:(A;;0x1;;;{ENG})", ""),
        (f"D:(A;;0x1;;;{ENG})(A;;0x120088;;;{ANA})(A;;0x120088;;;{OLI})", "ana"),
        (f"D:(A;;FW;;;{ANA})(D;ID;FW;;;{ENG})(A;ID;FR;;;AU)", "ana cy"),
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


def test_the_output_of_get_acl_is_taken_as_it_is(mirror: Mirror) -> None:
    def acl(path, aces):
        return {"Path": f"Microsoft.PowerShell.Core\\FileSystem::{path}", "Sddl": f"O:BAG:SYD:AI{aces}"}

    for share, sid, readers in [("hr", ANA, "ana"), ("eng", ENG, "ana ben")]:
        folder = f"D:\\shares\\{share}"
        items = [acl(folder, f"(A;OICI;FR;;;{sid})"), acl(f"{folder}\\f", f"(A;ID;FR;;;{sid})")]
        problems = "SELECT * FROM cc_apply(cc_from_sddl(%s, %s)) WHERE action IN ('noted', 'refused')"
        assert mirror.db.operator.sql(problems, "\ufeff" + json.dumps(items), share) == []
        mirror.store(f"{folder}\\f", collection=folder)
        assert mirror.readers(f"{folder}\\f") == readers


def folder(path, aces):
    return {"path": path, "folder": True, "sddl": f"D:AI{aces}"}


def file(path, aces, **fields):
    return {"path": path, "sddl": f"D:AI{aces}", **fields}


@pytest.mark.parametrize(
    ("before", "after", "heirs"),
    [
        pytest.param("(A;OICI;FR;;;{ENG})", "", "", marks=pytest.mark.slow),
        ("(A;OICI;FR;;;{ENG})", "(A;;FR;;;{ENG})", ""),
        pytest.param("(A;OICIIO;FR;;;{ENG})", "(A;;FR;;;BA)", "", marks=pytest.mark.slow),
        pytest.param(
            "(A;OICI;FR;;;{ENG})", "(D;OICI;FW;;;{ANA})(A;OICI;FR;;;{ENG})", "ben", marks=pytest.mark.slow
        ),
        ("(A;OICI;FR;;;{ENG})", "(D;OIIO;FR;;;{ANA})(A;OICI;FR;;;{ENG})", "ben"),
        pytest.param(
            "(A;OICI;FR;;;{ENG})", "(D;OICI;FR;;;S-1-5-21-9)(A;OICI;FR;;;{ENG})", "", marks=pytest.mark.slow
        ),
        pytest.param(
            "(A;OICI;FR;;;{ENG})", "(D;;FR;;;{ANA})(A;OICI;FR;;;{ENG})", "ana ben", marks=pytest.mark.slow
        ),
        pytest.param(
            "(A;OICIID;FR;;;{ENG})",
            "(A;OICI;FR;;;BA)(D;OICIID;FR;;;{OLI})(A;OICIID;FR;;;{ENG})",
            "ana ben",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_folder_that_is_listed_alone_takes_its_heirs_along(
    mirror: Mirror, before: str, after: str, heirs: str
) -> None:
    before, after = (aces.format(ANA=ANA, OLI=OLI, ENG=ENG) for aces in (before, after))
    inherited = f"(A;ID;FR;;;{ENG})"
    items = [
        folder("t", before),
        file("t/heir", inherited),
        folder("t/sub", f"(A;;FR;;;{ENG})(A;OICIID;FR;;;{ENG})"),
        file("t/sub/heir", inherited),
        file("t/own", f"(A;;FR;;;{ENG})"),
        folder("t/protected", f"(A;OICI;FR;;;{ENG})"),
        file("t/protected/f", inherited),
    ]
    files = ["t/heir", "t/sub/heir", "t/own", "t/protected/f"]
    mirror.store(*files)
    mirror.apply("sddl", items)
    mirror.apply("sddl", folder("t", after))
    assert [mirror.readers(name) for name in files] == [heirs, heirs, "ana ben", "ana ben"]
    for again in [folder("t", after), file("t/own", f"(A;;FR;;;{ENG})")]:
        assert mirror.db.operator.sql("SELECT * FROM cc_apply(cc_from_sddl(%s, 'root'))", again) == []


def test_a_file_does_not_open_the_folder_that_could_not_be_read(mirror: Mirror) -> None:
    mirror.store("t/f")
    for item, readers in [
        (folder("t", ""), None),
        (file("t/f", "(A;;FR;;;AU)"), "ana ben cy"),
        ({"path": "t", "folder": True}, ""),
        (file("t/f", "(A;;FR;;;AU)"), ""),
        (folder("t", ""), "ana ben cy"),
    ]:
        mirror.apply("sddl", item)
        assert readers in (None, mirror.readers("t/f")), item


def test_an_operators_restriction_from_an_earlier_release_stays(mirror: Mirror) -> None:
    mirror.store("t/f")
    items = [folder("t", ""), file("t/f", "(A;;FR;;;AU)")]
    mirror.apply("sddl", items)
    mirror.db.operator.sql("SELECT cc_restrict('collection:t', '{user:ana}')")
    mirror.db.sql("UPDATE cc.resource SET writer = 0, writers = NULL")
    for _ in range(2):
        mirror.apply("sddl", items)
        assert mirror.readers("t/f") == "ana"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (f"(A;;FR;;;{ANA})", "(A;;FR;;;AU)"),
        pytest.param(f"(A;;FR;;;{ANA})", "", marks=pytest.mark.slow),
        pytest.param(f"(D;;FR;;;{ENG})(A;;FR;;;AU)", "(A;;FR;;;AU)", marks=pytest.mark.slow),
        (f"(A;;FR;;;{OLI})(D;;FR;;;{ANA})(A;;FR;;;{ENG})", f"(A;;FR;;;{OLI})(D;;FR;;;{ANA})(A;;FR;;;AU)"),
    ],
)
def test_a_new_file_at_a_pruned_path_waits_until_the_old_rows_are_gone(
    mirror: Mirror, old: str, new: str
) -> None:
    mirror.store("t/f", "t/same")
    mirror.apply("sddl", [file(f"t/{name}", old) for name in ("f", "same", "empty")])
    readers = mirror.readers("t/same")
    mirror.apply("sddl", file("other", ""), complete=True)
    listing = [file("t/f", new), file("t/same", old), file("t/empty", new)]
    assert mirror.apply("sddl", listing) == [("refused", "t/f")]
    assert (mirror.readers("t/f"), mirror.readers("t/same")) == ("", readers)
    for fields in [{}, {"uid": 7}]:
        assert mirror.apply("sddl", file("t/f", "(A;;FR;;;AU)", **fields)) == [("refused", "t/f")]
        assert mirror.readers("t/f") == ""
    mirror.db.operator.sql("SELECT cc_drop('document:t/f', purge => true)")
    assert mirror.apply("sddl", file("t/f", "(A;;FR;;;AU)")) == []
    mirror.store("t/f")
    assert mirror.readers("t/f") == "ana ben cy"
