"""The PostgreSQL that `pgrx-config/with-server` was given, for the tests of an extension that only it has."""

import os
from pathlib import Path

from throwaway import Installation
from throwaway.installation import from_environment
from throwaway.process import run


def files_to_ignore(extension: str) -> list[str]:
    """For `collect_ignore_glob`, in the `conftest.py` of that extension's tests."""
    return [] if os.environ.get("CC_GIVEN_EXTENSION") == extension else ["*"]


def installation() -> Installation:
    bindir = Path(from_environment("CC_GIVEN_BINDIR"))
    version = run([bindir / "pg_config", "--version"]).stdout
    return Installation(int(version.split()[1].partition(".")[0]), bindir)
