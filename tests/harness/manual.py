"""Finds the SQL in a page of the manual, and checks it against what the page says.

Each page's ```sql blocks run in order, as a superuser, in a fresh database. ```pgsql blocks do not run.
A statement may be followed by what it gives, a comment for each row, with values as psql prints them:

    SELECT 1, true, NULL;   -- => 1 | t | NULL
    SELECT WHERE false;     -- => (no rows)
    SELECT 1 / 0;           -- => ERROR 22012: division by zero
"""

import re
from pathlib import Path

import psycopg

from harness.client import Client

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
TOKEN = re.compile(
    r"""--[^\n]* | /\*.*?\*/ | \bE'(?:[^'\\]|\\.)*' | '[^']*' | "[^"]*" | (\$[a-z_]*\$).*?\1
        | BEGIN\ ATOMIC.*?\bEND\b | \S""",
    re.VERBOSE | re.DOTALL,
)
RESULT = "-- => "


def anchor_of(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def sections(page: Path) -> dict[str, str]:
    """The SQL under each heading that has some, by the heading's anchor."""
    found: dict[str, str] = {}
    anchor = ""
    for part in re.finditer(rf"{BLOCK.pattern}|^#+ ([^\n]*)", page.read_text(), BLOCK.flags):
        if part[3]:
            anchor = anchor_of(part[3])
        elif part[1] == "sql":
            found[anchor] = found.get(anchor, "") + part[2]
    return found


def statements(script: str) -> list[tuple[str, list[str]]]:
    """Each statement, and the results that the comments after it state."""
    found: list[tuple[str, list[str]]] = []
    start = None
    for token in TOKEN.finditer(script):
        if token[0].startswith(RESULT):
            assert found and start is None, f"{token[0]!r} must follow a semicolon"
            found[-1][1].append(token[0].removeprefix(RESULT).strip())
        elif token[0] == ";":
            found.append((script[start : token.end()], []))
            start = None
        elif start is None and not token[0].startswith(("--", "/*")):
            start = token.start()
    assert start is None, f"no semicolon ends {script[start:]!r}"
    return found


def printed(client: Client, statement: str) -> list[str]:
    try:
        result = client.execute(statement).pgresult
    except psycopg.Error as error:
        return [f"ERROR {error.sqlstate}: {error.diag.message_primary}"]
    assert result is not None
    rows = [[result.get_value(r, c) for c in range(result.nfields)] for r in range(result.ntuples)]
    lines = [" | ".join("NULL" if value is None else value.decode() for value in row) for row in rows]
    return [line.strip() for line in lines] or ["(no rows)"]


def fault(client: Client, statement: str, stated: list[str]) -> str | None:
    """Runs a statement, and says how its outcome differs from the stated one, if it does."""
    got = printed(client, statement)
    if stated and stated[0].startswith("ERROR "):
        is_right = got[0].startswith(stated[0])
    else:
        is_right = not got[0].startswith("ERROR ") and (got == stated or not stated)
    return None if is_right else f"{statement}\nstated: {stated}\ngot: {got}"
