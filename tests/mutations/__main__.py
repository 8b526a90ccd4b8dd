"""Breaks one rule of the extension at a time, in a scratch copy, and expects a test to fail."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from mutations.mutation import CHECKOUT, Mutation, areas
from reference.shrink import DISAGREED

# pgrx-config/with-server sets these.
GIVEN, GIVEN_BINDIR = os.environ.get("CC_GIVEN_EXTENSION"), os.environ.get("CC_GIVEN_BINDIR")
CAUGHT, MISSED, NOT_RUN = "caught", "MISSED", "not run"
# The mutation says nothing about the tests: it does not build, or they fail without it.
INVALID = "INVALID"

Result = subprocess.CompletedProcess[str]


class Copy:
    """A scratch copy of the checkout, which has its own installed extension."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.is_in_given_server = False
        shutil.copytree(CHECKOUT, root, ignore=shutil.ignore_patterns(".git", "dist", "target"))

    def run(self, *command: str) -> Result:
        # With this checkout's settings left out, everything that runs is the copy's.
        environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTEST_ADDOPTS")}
        environment |= {"PROFILE": "quick", "DESTDIR": "", "COLUMNS": "300", "CC_SHRINK_SECONDS": "0"}
        return subprocess.run(
            command, cwd=self.root, env=environment, text=True, capture_output=True, check=False
        )

    def build(self, for_given_server: bool) -> Result:
        built = self.run("pgrx-config/dev")
        if built.returncode or not for_given_server:
            return built
        self.is_in_given_server = True
        return self.run("pgrx-config/install", f"{GIVEN_BINDIR}/pg_config")

    def compare(self) -> Result:
        return self.run("pgrx-config/run", "python", "-m", "reference", "--quick", "--jobs=1")

    def pytest(self, *arguments: str) -> Result:
        return self.run("pgrx-config/run", "pytest", "--quiet", "--tb=no", "-rfEp", *arguments)


def reported(result: Result, outcome: str) -> list[str]:
    """The lines of pytest's summary that have this outcome, each beginning with a node id."""
    return re.findall(rf"^(?:{outcome}) (.*)", result.stdout, re.MULTILINE)


def has_test(lines: Iterable[str], test: str) -> bool:
    return any(re.match(rf"{re.escape(test)}($|[ \[/]|::)", line) for line in lines)


def unsound(copy: Copy, mutations: list[Mutation]) -> dict[Mutation, str]:
    """Runs every test once with nothing broken. Returns the mutations whose tests do not pass even so."""
    if (built := copy.build(any(mutation.given_extension for mutation in mutations))).returncode:
        sys.exit(f"the build fails with nothing broken:\n{built.stderr}")
    found: dict[Mutation, str] = {}
    compared = [mutation for mutation in mutations if not mutation.caught_by]
    if compared and (result := copy.compare()).returncode:
        print(result.stdout[:2000], result.stderr, file=sys.stderr)
        found |= dict.fromkeys(compared, "the comparison fails with nothing broken")
    if tests := sorted({test for mutation in mutations for test in mutation.caught_by}):
        result = copy.pytest(*tests)
        if result.returncode not in (0, 1):
            sys.exit(f"pytest cannot run the tests:\n{result.stdout[-2000:]}{result.stderr}")
        passed, failed = reported(result, "PASSED"), reported(result, "FAILED|ERROR")
        for mutation in mutations:
            for test in mutation.caught_by:
                if has_test(failed, test) or not has_test(passed, test):
                    found[mutation] = f"{test} does not pass with nothing broken"
    return found


def judge(copy: Copy, mutation: Mutation) -> tuple[str, str]:
    """The verdict on a mutation that is in place, and the evidence for it."""
    if (built := copy.build(bool(mutation.given_extension))).returncode:
        return INVALID, f"the build failed:\n{built.stderr[-2000:]}"
    if mutation.caught_by:
        result = copy.pytest("--exitfirst", *mutation.caught_by)
        # An error in a fixture, as when the extension cannot be created, is not a test that failed.
        if failed := reported(result, "FAILED"):
            return CAUGHT, failed[0]
    else:
        result = copy.compare()
        if result.returncode == DISAGREED:
            return CAUGHT, next(line for line in result.stdout.splitlines() if " agrees: " not in line)
    if result.returncode:
        return INVALID, f"the tests could not run:\n{result.stdout[-1000:]}{result.stderr[-1000:]}"
    return MISSED, "the tests passed"


def attempt(copy: Copy, mutation: Mutation) -> tuple[str, str]:
    path = copy.root / mutation.path
    original = path.read_text()
    try:
        broken = mutation.applied_to(original)
    except ValueError as error:
        return INVALID, str(error)
    try:
        path.write_text(broken)
        return judge(copy, mutation)
    finally:
        path.write_text(original)


def chosen() -> dict[int, Mutation]:
    listed = [(area, mutation) for area, mutations in areas().items() for mutation in mutations]
    parser = argparse.ArgumentParser(prog="python -m mutations", description=__doc__)
    parser.add_argument("which", nargs="*", metavar="AREA or NUMBER", help="by default, all")
    parser.add_argument(
        "--list", action="store_true", help="print the numbers and the rules, and run nothing"
    )
    options = parser.parse_args()
    if unknown := set(options.which) - {*areas(), *(str(number + 1) for number in range(len(listed)))}:
        parser.error(f"{min(unknown)} is not one of {', '.join(areas())}, or 1 to {len(listed)}")
    numbered = {
        number: (area, mutation)
        for number, (area, mutation) in enumerate(listed, 1)
        if not options.which or {area, str(number)} & set(options.which)
    }
    if options.list:
        for number, (area, mutation) in numbered.items():
            print(f"{number:>2} {area}: {mutation.rule}")
        sys.exit(0)
    return {number: mutation for number, (_, mutation) in numbered.items()}


def main() -> int:
    mutations = chosen()
    runnable = [mutation for mutation in mutations.values() if mutation.given_extension in (None, GIVEN)]
    verdicts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        copy = Copy(Path(scratch, "checkout"))
        try:
            excluded = unsound(copy, runnable)
            for number, mutation in mutations.items():
                started = time.monotonic()
                if mutation not in runnable:
                    verdict, evidence = (
                        NOT_RUN,
                        f"it needs {mutation.given_extension}: see pgrx-config/with-server",
                    )
                elif mutation in excluded:
                    verdict, evidence = INVALID, excluded[mutation]
                else:
                    verdict, evidence = attempt(copy, mutation)
                verdicts[verdict] += 1
                seconds = time.monotonic() - started
                print(f"{number:>2} {verdict}: {mutation.rule} ({seconds:.0f} s)\n   {evidence}", flush=True)
        finally:
            # That server outlives the run, so it gets this checkout's own build back.
            if copy.is_in_given_server:
                subprocess.run([CHECKOUT / "pgrx-config/install", f"{GIVEN_BINDIR}/pg_config"], check=True)
    print(f"Of {len(mutations)} broken rules:", ", ".join(f"{n} {name}" for name, n in verdicts.items()))
    return int(verdicts[MISSED] + verdicts[INVALID] > 0)


if __name__ == "__main__":
    sys.exit(main())
