"""Each driver's example, run as its reader would run it."""

import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from clients.examples import CHECKOUT, EXAMPLES

pytestmark = pytest.mark.newest_only

OUTPUT = """\
ana wrote a note
ben may not write
ana reads: Holidays, Note by ana, Salaries
ben reads: Holidays, Note by ana
with no identity: 0 rows
"""


def run(*command, cwd=None, **environment):
    result = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def url(db):
    db.sql((EXAMPLES / "schema.sql").read_text())
    return db.url("notes_app")


@pytest.fixture
def node_project():
    """A copy of the example, so that node_modules is not in the checkout."""
    project = Path(os.environ["CC_HOME"], "node-example")
    with Path(os.environ["CC_HOME"], "locks", "node-example").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        shutil.copytree(
            EXAMPLES / "node", project, dirs_exist_ok=True, ignore=shutil.ignore_patterns("node_modules")
        )
        wanted = (project / "package-lock.json").read_text()
        stamp = project / "node_modules" / ".installed-from"
        if not stamp.exists() or stamp.read_text() != wanted:
            run("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", cwd=project)
            stamp.write_text(wanted)
        yield project


@pytest.mark.parametrize("script", ["with_psycopg.py", "with_sqlalchemy.py"])
def test_python(url, script):
    assert run(sys.executable, EXAMPLES / "python" / script, DATABASE_URL=url) == OUTPUT


def test_node_postgres(url, node_project):
    assert run("node", "index.js", cwd=node_project, DATABASE_URL=url) == OUTPUT


@pytest.mark.timeout(600)
def test_rust_postgres(url):
    script = """
        source pgrx-config/common.sh; source pgrx-config/rust.sh; use_rust
        cd docs/examples/rust && cargo run --locked --target-dir "$CC_HOME/target/example"
    """
    assert run("bash", "-c", script, cwd=CHECKOUT, DATABASE_URL=url) == OUTPUT
