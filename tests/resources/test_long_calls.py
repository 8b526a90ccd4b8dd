"""A long call stops at a timeout, and a deep input does not reach the end of the stack.

Each long input ends in a fault. A call that went on to the end would report that, so no test needs a clock.
"""

import pytest

from harness import Database, fails

# The call, and the start, the repeated part and the end of its input.
LONG = {
    "sections": ("cc_apply(%s)", '{"users": [', "0,", "!"),
    "members": ("cc_apply(%s)", '{"groups": [{"id": "g", "members": [', '"user:u",', "7]}]}"),
    "acl": (
        "cc_set_acl('collection:c', %s)",
        "[",
        '{"principal_type":"tenant","ace_type":"allow","permissions":1},',
        "!",
    ),
    "pages": ("cc_from_drive(%s, 'c')", "", "{}", "!"),
    "page": ("cc_from_graph(%s, 'c')", '{"other": [', "{},", "0]}"),
}


@pytest.mark.parametrize("name", LONG)
def test_a_timeout_stops_a_parser(db: Database, name: str) -> None:
    call, start, part, end = LONG[name]
    c = db.operator
    c.sql("SELECT cc_create_collection('c')")
    with fails("22023"):
        c.sql(f"SELECT {call}", start + part + end)
    with fails("57014"), c.transaction():
        c.sql("SET LOCAL statement_timeout = 50")
        c.sql(f"SELECT {call % '(%s || repeat(%s, %s) || %s)'}", start, part * 1000, 8000 // len(part), end)


@pytest.mark.parametrize(
    "call",
    [
        "cc_apply(%s)",
        """cc_apply('{"users": [' || %s || ']}')""",
        """cc_set_acl('collection:c', '[{"permissions": ' || %s || '}]')""",
        "cc_from_scim(%s)",
        """cc_from_drive('{"files": ' || %s || '}', 'c')""",
    ],
)
def test_deep_nesting_is_refused(db: Database, call: str) -> None:
    db.operator.sql("SELECT cc_create_collection('c')")
    with fails("22023"):
        db.operator.sql(f"SELECT {call}", '[{"a":' * 100_000 + "0" + "}]" * 100_000)
