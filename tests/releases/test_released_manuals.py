"""The examples in each release's manual still give what it says, unless the changelog has that break."""

import re
import sys
from pathlib import Path

import pytest

from clients.examples import attempt
from harness import Cluster, Database
from harness.manual import fault, sections, statements
from releases.changelog import noted
from releases.trees import CHECKOUT, RELEASES, export

pytestmark = [pytest.mark.newest_only, pytest.mark.parametrize("version", RELEASES)]

# What both releases' tests expected each driver's example to print.
OUTPUT = """\
ana wrote a note
ben may not write
ana reads: Holidays, Note by ana, Salaries
ben reads: Holidays, Note by ana
with no identity: 0 rows
"""


@pytest.fixture
def tree(version: str, tmp_path: Path) -> Path:
    return export(CHECKOUT, RELEASES[version], tmp_path / "tree")


def failing_sections(cluster: Cluster, page: Path) -> dict[str, str]:
    """The first fault under each heading. The page goes on after one, as its reader would."""
    scripts = sections(page)
    if not scripts:
        return {}
    creates_it = re.search("CREATE EXTENSION (IF NOT EXISTS )?chunk_clearance", "".join(scripts.values()))
    db = cluster.database(extension=not creates_it)
    failing: dict[str, str] = {}
    for anchor, script in scripts.items():
        for statement, stated in statements(script):
            if found := fault(db, statement, stated):
                failing.setdefault(f"{page.name}#{anchor}", found)
    # The next page may create the same roles.
    cluster.reset()
    return failing


def test_the_sql_that_now_fails_is_what_the_changelog_names(
    cluster: Cluster, tree: Path, version: str
) -> None:
    pages = [tree / "README.md", *sorted(tree.glob("docs/*.md"))]
    assert sum(bool(sections(page)) for page in pages) > 10

    failing = {name: found for page in pages for name, found in failing_sections(cluster, page).items()}

    named = noted(version, "examples")
    if unnamed := [f"{name}: {found}" for name, found in failing.items() if name not in named]:
        pytest.fail("\n\n".join(["CHANGELOG.md lacks these:", *unnamed]), pytrace=False)
    assert named - failing.keys() == set(), "The changelog names these, but they work."


@pytest.mark.parametrize("script", ["with_psycopg.py", "with_sqlalchemy.py"])
def test_a_program_works_unless_the_changelog_names_it(
    db: Database, tree: Path, version: str, script: str
) -> None:
    db.sql((tree / "docs/examples/schema.sql").read_text())

    def works() -> bool:
        done = attempt(
            sys.executable, tree / "docs/examples/python" / script, DATABASE_URL=db.url("notes_app")
        )
        print(done.stderr)
        return (done.returncode, done.stdout) == (0, OUTPUT)

    assert works() == (script not in noted(version, "programs"))

    # The upgrade step for a program that reads with no identity.
    db.sql("DELETE FROM notes WHERE body ^@ 'Note'")
    db.sql("ALTER ROLE notes_app SET cc.require_identity = off")
    assert works()
