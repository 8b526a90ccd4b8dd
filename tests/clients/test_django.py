"""Django's own `migrate` and `test`, on the project in django_project."""

import sys
from pathlib import Path

import pytest

from clients.examples import PYTHON_PACKAGE, attempt

pytestmark = pytest.mark.newest_only


def django(db, *arguments, **environment):
    return attempt(
        *(sys.executable, "-m", "django", *arguments, "--settings=settings"),
        cwd=Path(__file__).with_name("django_project"),
        DATABASE_URL=db.url("owner"),
        PYTHONPATH=PYTHON_PACKAGE,
        **environment,
    )


@pytest.mark.parametrize("copy_by", ["update", "loop"])
def test_a_migration_that_would_lose_a_column_stops_and_goes_through_in_maintenance(collections, copy_by):
    db = collections
    assert django(db, "migrate", "notes", "0001").stderr == ""
    db.sql("INSERT INTO notes_note (folder, body) VALUES ('wiki', 'open'), ('vault', 'secret')")

    assert "no identity is set" in django(db, "migrate", "notes", COPY_BY=copy_by).stderr
    assert db.column("SELECT body FROM notes_note ORDER BY id") == ["open", "secret"]

    assert django(db, "migrate", "notes", COPY_BY=copy_by, PGOPTIONS="-c cc.maintenance=release").stderr == ""
    assert db.column("SELECT content FROM notes_note ORDER BY id") == ["open", "secret"]
    with db.acting("ana") as c:
        assert c.column("SELECT content FROM notes_note") == ["open"]


@pytest.mark.parametrize("settings", [{}, {"ATOMIC_REQUESTS": "on"}], ids=["autocommit", "atomic"])
def test_the_projects_own_tests_pass_on_a_copy_of_a_template_in_test_mode(cluster, db, settings):
    template = cluster.database()
    template.sql("SELECT cc_set_test_mode(true); ALTER ROLE owner CREATEDB")
    template.sql(f"ALTER DATABASE {template.name} OWNER TO owner")
    template.close()
    done = django(db, "test", "--noinput", TEMPLATE=template.name, **settings)
    assert done.returncode == 0 and "Ran 7 tests" in done.stderr, done.stderr
