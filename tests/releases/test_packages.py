"""Each way of installing puts a working extension into a PostgreSQL that has never had it."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Database, Installation, Server
from operations.replication import PSQL
from releases.trees import CHECKOUT, commit_checkout, make, private_postgres, run

pytestmark = [pytest.mark.newest_only, pytest.mark.timeout(1800)]

# Run after the README's example, whatever that is: a bound role gets one of two rows.
CHECK = """
    CREATE ROLE package_reader LOGIN IN ROLE cc_service;
    CREATE TABLE package_rows AS SELECT unnest('{shown, hidden}'::text[]) AS collection_id;
    GRANT SELECT ON package_rows TO package_reader;
    SELECT cc_create_user('package'), cc_create_connection('shown'), cc_create_collection('hidden');
    SELECT cc_protect('package_rows');
"""


@pytest.fixture
def postgres() -> Iterator[Installation]:
    with private_postgres() as installation:
        yield installation


def assert_runs_the_readme(postgres: Installation) -> None:
    example = re.findall(r"^```sql\n(.*?)^```", (CHECKOUT / "README.md").read_text(), re.M | re.S)[0]
    with Server.create(postgres, settings={"fsync": False}) as server, Database(server, "postgres") as db:
        db.run(*PSQL, stdin=example)

        assert db.sql("SELECT FROM cc_protected_tables")
        db.sql(CHECK)
        with db.connect("package_reader").acting("package") as c:
            assert c.column("TABLE package_rows") == ["shown"]


def test_the_deb_runs_the_readme(postgres: Installation, tmp_path: Path) -> None:
    make(CHECKOUT, "package", postgres, f"DIST={tmp_path}")
    (deb,) = tmp_path.glob("*.deb")
    root, prefix = tmp_path / "root", postgres.bindir.parent

    run("dpkg-deb", "--extract", deb, root)
    run("cp", "--recursive", "--no-clobber", f"{root}{prefix}/.", prefix)

    assert run("dpkg-deb", "--field", deb, "Package") == f"postgresql-{postgres.major}-chunk-clearance\n"
    assert_runs_the_readme(postgres)


def test_the_tarball_runs_the_readme_on_another_installation(postgres: Installation, tmp_path: Path) -> None:
    make(CHECKOUT, "package", Installation.of(), f"DIST={tmp_path}")
    (tarball,) = tmp_path.glob("*.tar.gz")

    run("tar", "--extract", "--file", tarball, "--directory", tmp_path, "--strip-components=1")
    for file in (tmp_path / "lib").iterdir():
        shutil.copy(file, postgres.config("pkglibdir"))
    for file in (tmp_path / "extension").iterdir():
        shutil.copy(file, Path(postgres.config("sharedir"), "extension"))

    assert (tmp_path / "LICENSE").is_file()
    assert_runs_the_readme(postgres)


def test_an_install_from_a_git_url_runs_the_readme(postgres: Installation, tmp_path: Path) -> None:
    commit_checkout(tmp_path / "origin.git")
    clone = tmp_path / "a clone"
    run("git", "clone", "--quiet", (tmp_path / "origin.git").as_uri(), clone)

    make(clone, "install", postgres)

    assert run("git", "-C", clone, "status", "--porcelain", "--ignored") == ""
    shutil.rmtree(clone)
    assert_runs_the_readme(postgres)
