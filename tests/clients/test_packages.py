"""The Node package's own tests, and installing both packages from a built file and from git."""

import json
import shutil
import sys
import tomllib

import pytest

from clients.examples import CHECKOUT, add_node_package, node_project, run

pytestmark = pytest.mark.newest_only


def test_node_postgres(kb):
    with node_project(CHECKOUT / "tests/clients/node", "node-package") as project:
        add_node_package(project)
        output = run(
            "node",
            "--test",
            "--test-reporter=tap",
            "package.test.js",
            cwd=project,
            DATABASE_URL=kb.url("app"),
        )
    assert "# pass 8" in output


@pytest.fixture
def repository(tmp_path):
    root = tmp_path / "repository"
    shutil.copytree(CHECKOUT / "clients", root / "clients")
    shutil.copy(CHECKOUT / "package.json", root)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Add"],
    ):
        run("git", *command, cwd=root)
    return root


def test_the_packages_have_the_extensions_version():
    version = tomllib.loads((CHECKOUT / "Cargo.toml").read_text())["package"]["version"]
    assert json.loads((CHECKOUT / "package.json").read_text())["version"] == version
    assert (
        tomllib.loads((CHECKOUT / "clients/python/pyproject.toml").read_text())["project"]["version"]
        == version
    )


@pytest.mark.parametrize("source", ["file", "git"])
def test_pip_installs_it(repository, tmp_path, source):
    pip, offline = (sys.executable, "-m", "pip"), ("--no-index", "--no-deps", "--no-build-isolation")
    wanted = f"git+file://{repository}#subdirectory=clients/python"
    if source == "file":
        run(*pip, "wheel", *offline, repository / "clients/python", cwd=tmp_path)
        (wanted,) = tmp_path.glob("*.whl")
    run(*pip, "install", *offline, "--target", tmp_path / "site", wanted)
    where = run(
        sys.executable,
        "-c",
        "import chunk_clearance.psycopg as m; print(m.__file__)",
        PYTHONPATH=tmp_path / "site",
    )
    assert where.startswith(str(tmp_path)) and (tmp_path / "site/chunk_clearance/py.typed").exists()


@pytest.mark.parametrize("source", ["file", "git"])
def test_npm_installs_it(repository, tmp_path, source):
    wanted = f"git+file://{repository}"
    if source == "file":
        run("npm", "pack", repository, cwd=tmp_path)
        (wanted,) = tmp_path.glob("*.tgz")
    (tmp_path / "package.json").write_text("{}")
    run("npm", "install", "--offline", "--no-audit", "--no-fund", wanted, cwd=tmp_path)
    assert (
        run("node", "-p", "Object.keys(require('chunk-clearance')).join()", cwd=tmp_path)
        == "actingAs,stream,withIdentity,withToken\n"
    )
    assert (tmp_path / "node_modules/chunk-clearance/clients/node/types.d.cts").exists()
