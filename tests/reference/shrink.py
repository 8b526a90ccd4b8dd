"""Cuts a failing history down, and writes it out as SQL."""

import os
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from harness import Cluster
from harness.cluster import ROLES
from reference.histories import History, Size
from reference.runner import NEW_DATABASE, SUPERUSER, Runner
from reference.steps import Ask, Disagreement, Protect, Read, Step, Sweep

T = TypeVar("T")

SECONDS = float(os.environ.get("CC_SHRINK_SECONDS", 120))
# The exit status for a disagreement, as against a run that could not finish.
DISAGREED = 3


def compare(cluster: Cluster, seed: int, size: Size, seconds: float = SECONDS) -> Counter[str]:
    """Lives one history and returns its counts. A disagreement is shrunk for at most `seconds`."""
    runner = Runner(cluster)
    try:
        History(runner, seed, size).live()
    except Disagreement as first:
        runner.finish_prepared()
        smallest = Shrinker(cluster, runner, first, seconds).shrink()
        raise Disagreement(f"seed {seed}, {size}", f"{smallest.failure}\n\n{smallest.script()}") from None
    finally:
        cluster.reset()
    return runner.counts


def reduce(items: list[T], still_fails: Callable[[list[T]], bool]) -> list[T]:
    """Removes ever shorter runs of items, until no single one can go."""
    length = max(1, len(items) // 2)
    while True:
        before = len(items)
        for end in range(before, 0, -length):
            candidate = items[: max(0, end - length)] + items[end:]
            if still_fails(candidate):
                items = candidate
        if length == 1 and len(items) == before:
            return items
        length = max(1, length // 2)


class Shrinker:
    """Holds the smallest run found that ends in the same disagreement."""

    def __init__(self, cluster: Cluster, runner: Runner, failure: Disagreement, seconds: float) -> None:
        self.cluster, self.runner, self.failure = cluster, runner, failure
        self.deadline = time.monotonic() + seconds

    def shrink(self) -> "Shrinker":
        last = self.runner.history[-1].action
        self._drop(lambda step: isinstance(step.action, Read | Ask | Sweep))
        self._drop(lambda step: _table(step) not in (None, getattr(last, "table", None)))
        tenant = getattr(last, "tenant", "default")
        self._drop(lambda step: getattr(step.action, "tenant", tenant) != tenant)
        *steps, final = self.runner.history
        reduce(steps, lambda fewer: self._fails([*fewer, final]))
        for position in range(len(self.runner.history)):
            self._shrink_rows(position)
        *steps, final = self.runner.history
        reduce(steps, lambda fewer: self._fails([*fewer, final]))
        self._fails([replace(step, connection=final.connection) for step in self.runner.history])
        self._fails([replace(step, connection=0) for step in self.runner.history])
        return self

    def script(self) -> str:
        lines = ["-- As a superuser, in an empty database. The last statement is the one that disagrees."]
        lines += ["CREATE EXTENSION chunk_clearance;", *(line.strip() for line in ROLES.splitlines() if line)]
        current = None
        for connection, sql in self.runner.transcript:
            if connection == NEW_DATABASE:
                lines.append("-- Go on in another empty database, with the same extension and privileges.")
                continue
            if connection != current:
                lines.append(
                    "-- As a superuser:" if connection == SUPERUSER else f"-- On connection {connection}:"
                )
            current = connection
            lines.append(f"{sql};")
        return "\n".join(lines)

    def _drop(self, unwanted: Callable[[Step], bool]) -> None:
        *steps, final = self.runner.history
        self._fails([*(step for step in steps if not unwanted(step)), final])

    def _shrink_rows(self, position: int) -> None:
        steps = self.runner.history
        if position < len(steps) and isinstance(action := steps[position].action, Protect):

            def fails_with(keys: list[int]) -> bool:
                fewer = Step(Protect(action.table, {key: action.rows[key] for key in keys}))
                return self._fails([*steps[:position], fewer, *steps[position + 1 :]])

            reduce(list(action.rows), fails_with)

    def _fails(self, steps: list[Step]) -> bool:
        if time.monotonic() > self.deadline:
            return False
        self.cluster.reset()
        runner = Runner(self.cluster)
        try:
            for step in steps:
                runner.run(step)
        except Disagreement as failure:
            if failure.subject == self.failure.subject and len(runner.history) == len(steps):
                self.runner, self.failure = runner, failure
                return True
        finally:
            runner.finish_prepared()
        return False


def _table(step: Step) -> str | None:
    action = step.action
    return action.table.name if isinstance(action, Protect) else getattr(action, "table", None)
