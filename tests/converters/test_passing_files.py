"""The two ways in docs/sources.md to pass a file, with files as people save them."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from harness import Database

pytestmark = pytest.mark.newest_only

DOCS = Path(__file__).parents[2] / "docs"
PROGRAM = DOCS / "examples/python/apply_file.py"
TEXT = '{\n  "users": [{"id": "zoë"}, {"id": "o\'neil\\\\:x"}]\n}\n'
USERS = ["o'neil\\:x", "zoë"]
WINDOWS = TEXT.replace("\n", "\r\n")


def snippet(language: str) -> str:
    (found,) = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / "sources.md").read_text(), re.M | re.S)
    return found


def applied(db: Database) -> list[str]:
    users = db.column('SELECT id FROM cc_users ORDER BY id COLLATE "C"')
    db.sql("SELECT cc_drop('user:' || id) FROM unnest(%s::text[]) id", users)
    return users


def test_psql_applies_utf_8_and_refuses_what_it_cannot_read(db: Database) -> None:
    def psql(data: bytes, reader: str = "cat") -> str:
        with tempfile.NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            Path(file.name).chmod(0o644)
            script = snippet("pgsql").replace("cat access.json", f"{reader} {file.name}")
            return db.run("psql", "-X", role="operator", stdin=script, check=False).stderr

    for data in (TEXT.encode(), WINDOWS.encode("utf-8-sig")):
        assert (psql(data), applied(db)) == ("", USERS)
    for encoding in ("utf-16", "cp1252"):
        assert re.search("invalid (multibyte character|byte sequence)", psql(WINDOWS.encode(encoding)))
        assert applied(db) == []
    assert (psql(WINDOWS.encode("utf-16"), "iconv -f UTF-16 -t UTF-8"), applied(db)) == ("", USERS)


def test_the_program_applies_utf_16_too(db: Database, tmp_path: Path) -> None:
    assert snippet("python") in PROGRAM.read_text()
    file = tmp_path / "access.json"
    for encoding in ("utf-8-sig", "utf-16"):
        file.write_bytes(WINDOWS.encode(encoding))
        subprocess.run([sys.executable, "-Xutf8", PROGRAM, db.url("operator"), file], check=True)
        assert applied(db) == USERS
