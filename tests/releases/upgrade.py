"""Installs an earlier release, loads data, and upgrades it to a later one."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harness import Cluster, Database
from operations.world import Answers, World
from releases.definitions import definitions, fixtures
from releases.trees import make, private_postgres

# The earlier release's own, since it must use only what that release had.
SCRIPT = "tests/operations/world.sql"


class Upgrade:
    """A server that has the later release installed, and a database still at the earlier one."""

    def __init__(self, cluster: Cluster, earlier: Path, later: Path) -> None:
        self._server = cluster.server
        self.installation = cluster.server.installation
        self._numbers = itertools.count()
        with cluster.database() as stored:
            self._stored = stored.name
            self.world = World.load(stored, earlier / SCRIPT)
            self._answers = self.world.answers(stored)

        cluster.server.stop()
        make(later, "install", self.installation)
        cluster.server.start()

        with cluster.database() as fresh:
            fresh.sql("DROP EXTENSION chunk_clearance; CREATE EXTENSION chunk_clearance")
            World.load(fresh, earlier / SCRIPT)
            self._definitions = definitions(fresh) | fixtures(fresh)

    def run(self) -> Database:
        """Upgrades a copy of the database, and connects to it."""
        name = f"upgraded_{next(self._numbers)}"
        self._server.run("createdb", "--template", self._stored, name)
        db = Database(self._server, name)
        db.sql("ALTER EXTENSION chunk_clearance UPDATE")
        return db

    def faults(self, upgraded: Database) -> list[str]:
        """The answers that have changed, and the definitions that differ from a fresh install's."""
        answers = _as_known_to(self._answers, self.world.answers(upgraded))
        found = definitions(upgraded) | fixtures(upgraded)
        return _differences(self._answers, answers) + _differences(self._definitions, found)


@contextmanager
def upgrade(earlier: Path, later: Path) -> Iterator[Upgrade]:
    """Each is a source tree."""
    with private_postgres() as postgres:
        make(earlier, "install", postgres)
        with Cluster(postgres) as cluster:
            yield Upgrade(cluster, earlier, later)


def _as_known_to(earlier: Answers, later: Answers) -> Answers:
    """Leaves out the views and columns that the later release has added."""
    known = {question: later[question] for question in earlier if question in later}
    for question, rows in known.items():
        if earlier[question] and isinstance(columns := earlier[question][0], dict):
            known[question] = [{name: row[name] for name in row if name in columns} for row in rows]
    return known


def _differences(expected: Mapping[str, Any], found: Mapping[str, Any]) -> list[str]:
    return [
        f"{name}: expected {expected.get(name)!r}, found {found.get(name)!r}"
        for name in sorted({*expected, *found})
        if expected.get(name) != found.get(name)
    ]
