"""What all the converters have in common."""

import json

import pytest

from converters.mirror import Mirror, scim_user
from harness import Database, fails

CALLS = {"scim": "", "drive": ", 'c'", "graph": ", 'c'", "confluence": ", 'c'", "sddl": ", 'c'"}


def test_anyone_converts_text_json_jsonb_or_a_literal_in_a_read_only_transaction(db: Database) -> None:
    item = """'{"id": "it''s \\"é\\"", "userName": "x"}'"""
    db.plain.sql("SET default_transaction_read_only = on")
    for name, more in CALLS.items():
        calls = [f"cc_from_{name}({item}{cast}{more})" for cast in ("", "::text", "::json", "::jsonb")]
        first, *others = db.plain.row(f"SELECT {', '.join(calls)}")
        assert others == [first] * 3
        assert (first.get("users") or first["documents"])[0]["id"] == 'it\'s "é"'


@pytest.mark.parametrize(
    ("call", "sqlstate", "text"),
    [
        ("cc_from_drive(NULL, 'c')", "22004", '"pages"'),
        ("cc_from_drive('[]', NULL)", "22004", '"collection"'),
        ("cc_from_drive('[]', 'c', NULL)", "22004", '"complete"'),
        ("cc_from_drive('[]', '')", "22023", "collection cannot be empty"),
        ("cc_from_graph('<html>', 'c')", "22023", "line 1 column 1"),
        ("""cc_from_graph('{"error": {"code": "throttled"}}', 'c')""", "22023", "an error from the source"),
        ("""cc_from_graph('[{"files": []}]', 'c')""", "22023", 'at $[0]: expected a page with "value"'),
        ("""cc_from_scim('{"Operations": []}')""", "22023", "pass target"),
        ("""cc_from_scim('{"Operations": []}', 'ana')""", "22023", "invalid target"),
        ("cc_from_sddl('[]', 'c', domain_sid => 'CORP')", "22023", "invalid domain_sid"),
        ("cc_from_sddl(repeat('[', 100000) || repeat(']', 100000), 'c')", "22023", "recursion limit"),
        ("""cc_from_drive('"' || repeat('x', 34000000) || '"', 'c')""", "54000", "32 MB"),
    ],
)
def test_bad_input_names_its_cause(db: Database, call: str, sqlstate: str, text: str) -> None:
    with fails(sqlstate, text):
        db.plain.sql(f"SELECT {call}")


def test_an_old_listing_cannot_undo_a_new_one(mirror: Mirror) -> None:
    mirror.db.operator.sql("SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'")
    mirror.apply("scim", scim_user("ana", active=False), source="idp", as_of="2024-02-01 12:00Z")
    with fails("55000"):
        mirror.apply("scim", scim_user("ana"), source="idp", as_of="2024-01-02 12:00Z")
    assert mirror.db.value("SELECT enabled FROM cc_users WHERE id = 'ana'") is False


def test_a_document_goes_to_its_tenant_and_a_second_apply_changes_nothing(db: Database) -> None:
    db.operator.sql("SELECT cc_create_tenant('acme')")
    pages = json.dumps({"path": "t/f", "sddl": "D:(A;;FR;;;BA)(D;;FR;;;BG)(A;;FR;;;WD)"})
    apply = """SELECT DISTINCT in_tenant
               FROM cc_apply(cc_from_sddl(%s, 'share', true, tenant => 'acme'), prune => true)"""
    assert db.operator.column(apply, pages) == ["acme"]
    assert db.operator.column(apply, pages) == []
