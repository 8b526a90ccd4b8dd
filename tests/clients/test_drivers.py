"""Each driver's example, run as its reader would run it."""

import sys

import pytest

from clients.examples import CHECKOUT, EXAMPLES, node_project, run

pytestmark = pytest.mark.newest_only

OUTPUT = """\
ana wrote a note
ben may not write
ana reads: Holidays, Note by ana, Salaries
ben reads: Holidays, Note by ana
with no identity: error 28000
"""


@pytest.fixture
def url(db):
    db.sql((EXAMPLES / "schema.sql").read_text())
    return db.url("notes_app")


@pytest.mark.parametrize("script", ["with_psycopg.py", "with_sqlalchemy.py"])
def test_python(url, script):
    assert run(sys.executable, EXAMPLES / "python" / script, DATABASE_URL=url) == OUTPUT


def test_node_postgres(url):
    with node_project(EXAMPLES / "node", "node-example") as project:
        assert run("node", "index.js", cwd=project, DATABASE_URL=url) == OUTPUT


@pytest.mark.timeout(600)
def test_rust_postgres(url):
    script = """
        source pgrx-config/common.sh; source pgrx-config/rust.sh; use_rust
        cd docs/examples/rust && cargo run --locked --target-dir "$CC_HOME/target/example"
    """
    assert run("bash", "-c", script, cwd=CHECKOUT, DATABASE_URL=url) == OUTPUT
