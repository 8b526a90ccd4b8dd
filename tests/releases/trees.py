"""Scratch git repositories, and private copies of PostgreSQL to install them into."""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import Installation

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ["CC_HOME"])

# What `make install` and the upgrade tests read.
SOURCES = (
    "Cargo.*",
    "LICENSE",
    "Makefile",
    "build.rs",
    "*.control",
    "pgrx-config",
    "sql",
    "src",
    "tests/operations",
)

# The git revision of each release, by its version, oldest first.
RELEASES = {
    version: revision
    for revision, version in re.findall(
        r"^(\w+) # (\S+)$", Path(__file__).with_name("released.txt").read_text(), re.M
    )
}
RELEASED = list(RELEASES.values())


def run(*command: str | Path) -> str:
    """Runs a command as from a shell, and not as part of the `make test` that may have started us."""
    outer = ("MAKE", "MFLAGS", "DESTDIR", "GIT_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(outer)}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, f"{command} failed:\n{result.stdout}{result.stderr}"
    return result.stdout


def commit_checkout(repository: Path) -> None:
    """Makes a repository whose one commit has the checkout's sources as they are now, committed or not."""
    run("git", "init", "--quiet", "--bare", repository)
    git = ("git", "-C", CHECKOUT, f"--git-dir={repository}", "--work-tree=.")
    run(*git, "add", "--", *SOURCES)
    author = ("-c", "user.name=tests", "-c", "user.email=tests@example.org", "-c", "commit.gpgsign=false")
    run(*git, *author, "commit", "--quiet", "--no-verify", "--message=Scratch")


def export(repository: Path, revision: str, tree: Path) -> Path:
    """Writes a revision's files into a new directory."""
    archive = tree.with_name(f"{tree.name}.tar")
    run("git", "-C", repository, "archive", f"--output={archive}", revision)
    tree.mkdir()
    run("tar", "--extract", "--file", archive, "--directory", tree)
    (tree / "REVISION").write_text(revision)
    return tree


def release_of(tree: Path) -> str | None:
    """The version of the release that an exported tree is, if it is one."""
    revision = (tree / "REVISION").read_text()
    return next((version for version in RELEASES if RELEASES[version] == revision), None)


@contextmanager
def private_postgres() -> Iterator[Installation]:
    """PostgreSQL $PG without the extension, where the account that runs servers can reach it."""
    major = Installation.of().major
    with TemporaryDirectory(dir=CACHE / "tmp") as directory:
        Path(directory).chmod(0o755)
        copy = Path(directory, "postgres")
        run(CHECKOUT / "pgrx-config/setup-postgres", copy)
        installation = Installation(major, copy / "bin")
        assert not installation.has_extension("chunk_clearance")
        yield installation


def make(tree: Path, target: str, postgres: Installation, *variables: str) -> None:
    run("make", "--directory", tree, target, f"PG_CONFIG={postgres.program('pg_config')}", *variables)


def install_release(tree: Path, postgres: Installation) -> None:
    """Builds for the pristine server, as 0.1.0's scripts would compile everything again for a copy.

    A release's files are kept, since even a build with nothing to do makes cargo forget the checkout's.
    """
    pristine = Installation(postgres.major, CACHE / "postgres" / str(postgres.major) / "bin")
    with TemporaryDirectory(dir=CACHE / "tmp") as scratch:
        staged = files = Path(scratch, "staged")
        if version := release_of(tree):
            files = (
                CACHE / "target" / str(postgres.major) / f"{version}-{os.environ.get('PROFILE') or 'release'}"
            )
        if not files.exists():
            # An earlier release's script would let apt upgrade packages. Today's has provided the tools.
            (tree / "pgrx-config/setup-system").write_text("#!/bin/sh\n")
            make(tree, "install", pristine, f"DESTDIR={staged}", f"C_INCLUDE_PATH={CACHE}/include")
            # Another worker may have got there first.
            with suppress(OSError):
                staged.rename(files)
        for place in ("pkglibdir", "sharedir"):
            run("cp", "--recursive", f"{files}{pristine.config(place)}/.", postgres.config(place))
