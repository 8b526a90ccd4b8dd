"""A long call stops at a timeout, and a deep input does not reach the end of the stack.

Each long input ends in a fault, which a call that never looked for a cancel would report.
"""

import pytest
from psycopg.sql import SQL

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
    "verbs": ("cc_can('collection:c', %s)", "", "read,", "!"),
    "pages": ("cc_from_drive(%s, (SELECT 'c'))", "", "{}", "!"),
    "page": ("cc_from_graph(%s, (SELECT 'c'))", '{"other": [', "{},", "0]}"),
}


@pytest.mark.parametrize("name", LONG)
def test_a_timeout_stops_a_parser(db: Database, name: str) -> None:
    call, start, part, end = LONG[name]
    c = db.operator
    c.sql("SELECT cc_create_collection('c')")
    with fails("22023"):
        c.sql(f"SELECT {call}", start + part + end)
    text = SQL("({} || repeat({}, {}) || {})").format(start, part * 1000, 12_000 // len(part), end)
    with c.transaction(rollback=True):
        # The text is made as the cursor is planned, so the timeout falls in the call.
        c.sql(SQL(f"DECLARE long CURSOR FOR SELECT {call % '{}'}").format(text))
        c.sql("SET LOCAL statement_timeout = 20")
        with fails("57014"):
            c.sql("FETCH long")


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
