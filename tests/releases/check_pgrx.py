"""cargo-pgrx gives the same extension as `make install`. `make test-pgrx` runs this; `make test` does not."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Cluster, Installation
from operations.aftermath import assert_carries_on
from releases.definitions import definitions
from releases.trees import CHECKOUT, RELEASED, export, make, private_postgres, run
from releases.upgrade import upgrade

pytestmark = pytest.mark.timeout(3600)


def cargo_pgrx(postgres: Installation, *arguments: str | Path) -> str:
    return run(CHECKOUT / "pgrx-config/cargo-pgrx", postgres.program("pg_config"), *arguments)


def files(postgres: Installation) -> dict[str, Path]:
    return {file.name: file for file in Path(postgres.config("sharedir")).glob("extension/chunk_clearance*")}


def by_install(postgres: Installation, _: Path) -> None:
    cargo_pgrx(postgres, "install", "--pg-config", postgres.program("pg_config"))


def by_run(postgres: Installation, _: Path) -> None:
    # Even with --install-only it ends by running psql, on a port of its own. This one connects nowhere.
    psql = postgres.program("psql")
    psql.unlink()
    psql.symlink_to("/bin/true")
    cargo_pgrx(postgres, "run", f"pg{postgres.major}", "--install-only")


def by_package(postgres: Installation, directory: Path) -> None:
    cargo_pgrx(postgres, "package", "--pg-config", postgres.program("pg_config"), "--out-dir", directory)
    prefix = postgres.bindir.parent
    run("cp", "--recursive", "--no-clobber", f"{directory}{prefix}/.", prefix)


def by_schema(postgres: Installation, _: Path) -> None:
    make(CHECKOUT, "install", postgres)
    (script,) = (file for name, file in files(postgres).items() if name.count("--") == 1)
    script.write_text(cargo_pgrx(postgres, "schema", f"pg{postgres.major}"))


def extension(postgres: Installation) -> dict[str, str]:
    """What CREATE EXTENSION makes, and every file but the install script, to which pgrx adds comments."""
    texts = {
        name: "" if name.count("--") == 1 else file.read_text() for name, file in files(postgres).items()
    }
    with Cluster(postgres) as cluster:
        return texts | definitions(cluster.database())


@pytest.fixture(scope="module")
def made() -> Iterator[dict[str, str]]:
    with private_postgres() as postgres:
        make(CHECKOUT, "install", postgres)
        yield extension(postgres)


@pytest.mark.parametrize("install", [by_install, by_package, by_run, by_schema])
def test_the_extension_is_the_same(made: dict[str, str], install, tmp_path: Path) -> None:
    with private_postgres() as postgres:
        install(postgres, tmp_path)

        assert extension(postgres) == made


def test_it_updates_the_last_release(tmp_path: Path) -> None:
    earlier = export(CHECKOUT, RELEASED[-1], tmp_path / "release")
    with upgrade(earlier, lambda postgres: by_install(postgres, tmp_path)) as prepared, prepared.run() as db:
        assert prepared.faults(db) == []
        assert_carries_on(db, prepared.world)
