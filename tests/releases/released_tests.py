"""Runs each release's own tests of the public interface, taken from git, on this checkout's extension.

It is `make test-released`, and also the plugin through which it changes what pytest does there.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from releases.trees import CHECKOUT, RELEASED, export

# Tests that are about something other than the public interface, by the start of their names.
OTHER_SUBJECTS = (
    # The release's own scripts and manual.
    "tests/bench/",
    "tests/releases/",
    "tests/test_",
    # Private functions.
    "tests/safety/test_fuzz_private.py",
    # That the tests have a case for everything in the extension, which stops being so with any addition.
    "tests/access/test_every_function.py::test_every_public_function_and_view_has_a_line",
    "tests/access/test_every_function.py::test_everything_open_in_the_private_schema_has_a_line",
    "tests/safety/test_fuzz_interface.py::test_any_call_works_or_gives_a_documented_error",
    "tests/operations/test_logical_replication.py::test_the_example_publishes_every_table_that_decides",
    "tests/operations/test_standby.py::test_no_function_that_only_reads_is_left_out_here",
    "tests/operations/test_world.py::test_the_world_fills_every_table_of_the_catalog",
)

# Those that the upgrade notes name, because they expect a result that has been corrected.
# Text in brackets narrows an entry to the cases whose names contain it.
CORRECTED = re.findall(r"`(tests/\S+\.py::\w+(?:\[[^`]*\])?)`", (CHECKOUT / "docs/upgrading.md").read_text())

# For each of those that ran, whether any of its cases failed.
_failed: dict[str, bool] = {}


def corrections(nodeid: str) -> list[str]:
    test, _, case = nodeid.partition("[")
    entries = ((entry, *entry.removesuffix("]").partition("[")) for entry in CORRECTED)
    return [entry for entry, name, _, part in entries if name == test and part in case]


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid.startswith(OTHER_SUBJECTS)])
    items[:] = [item for item in items if not item.nodeid.startswith(OTHER_SUBJECTS)]
    for item in items:
        if corrections(item.nodeid):
            item.add_marker(pytest.mark.xfail(reason="corrected: see docs/upgrading.md", strict=False))


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    for name in corrections(report.nodeid):
        _failed[name] = _failed.get(name, False) or not report.passed


def pytest_sessionfinish(session: pytest.Session) -> None:
    needless = [name for name, failed in _failed.items() if not failed]
    if needless and not hasattr(session.config, "workerinput"):
        print("\ndocs/upgrading.md lists as corrected, but these pass:", *needless, sep="\n")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def passes(revision: str) -> bool:
    with TemporaryDirectory() as directory:
        tree = export(CHECKOUT, revision, Path(directory, "tree"))
        # The release's scripts would put its own servers and extension into the cache.
        shutil.rmtree(tree / "pgrx-config")
        (tree / "pgrx-config").symlink_to(CHECKOUT / "pgrx-config")
        shutil.rmtree(tree / "tests/releases")
        (tree / "tests/releases").symlink_to(CHECKOUT / "tests/releases")
        paths = os.pathsep.join(str(tree / path) for path in (".", "tests", "pgrx-config"))
        options = ["-p", "releases.released_tests", "--ignore=tests/releases", "--dist=worksteal"]
        options += [
            f"--numprocesses={os.environ.get('WORKERS', 2)}",
            *shlex.split(os.environ.get("TESTS", "")),
        ]
        environment = os.environ | {"PYTHONPATH": paths}
        return subprocess.run(["pytest", *options], cwd=tree, env=environment, check=False).returncode == 0


if __name__ == "__main__":
    if failed := [revision for revision in RELEASED if not passes(revision)]:
        sys.exit(f"error: the tests of {', '.join(failed)} failed")
