"""Installs an earlier release, loads data, and upgrades it to a later one."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from harness import Cluster, Database, Installation
from operations.replication import PSQL
from operations.world import USERS, Answers, World, ids_for
from releases.definitions import definitions, fixtures
from releases.trees import RELEASES, install_release, make, private_postgres, release_of

# The earlier release's own, since it must use only what that release had.
SCRIPT = "tests/operations/world.sql"

STORED = Path(__file__).with_name("stored")

# Scripts there that each get a database and a dump of their own, and the first release that can run each.
VARIANTS = {"openings": "0.1.0", "vector_index": "0.2.0"}

UPDATE = "ALTER EXTENSION chunk_clearance UPDATE"
FORMATS = ("plain", "custom")

# A source tree, or another way to install the later release.
Later = Path | Callable[[Installation], None]


class Upgrade:
    """A server that has the later release installed, and a database still at the earlier one."""

    def __init__(self, cluster: Cluster, earlier: Path, later: Later, scratch: Path) -> None:
        self._server = cluster.server
        self.installation = cluster.server.installation
        self._numbers = itertools.count()
        self.version = release_of(earlier)
        with cluster.database() as stored:
            self._stored = stored.name
            self.world = self._load(stored, earlier)
            self._answers = self.world.answers(stored)
            self._dumps = {name: dump(stored, name, scratch) for name in FORMATS}

        for name, since in VARIANTS.items():
            if self.has(since):
                self._server.run("createdb", "--template", self._stored, name)
                with Database(self._server, name) as variant:
                    variant.sql((STORED / f"{name}.sql").read_text())
                    self._dumps[name] = dump(variant, "custom", scratch)

        # Connections that go on with the earlier library.
        self.lingering = self.copy()
        self.lingering.sql("LOAD 'chunk_clearance'")
        with self.lingering.app.acting("bo") as c:
            c.sql("TABLE chunks")
        self.lingering_analyst = self.lingering.connect("analyst")
        self.lingering_analyst.sql("PREPARE chunks AS TABLE chunks; EXECUTE chunks")
        for user in USERS:
            ids_for(self.lingering, user)
        self.lingering.operator.sql("SELECT cc_can('collection:wiki', 'read', 'ana')")
        if isinstance(later, Path):
            make(later, "install", self.installation)
        else:
            later(self.installation)

        with cluster.database() as fresh:
            fresh.sql("DROP EXTENSION chunk_clearance; CREATE EXTENSION chunk_clearance")
            self._load(fresh, earlier)
            self._definitions = definitions(fresh) | fixtures(fresh)

    def _load(self, db: Database, earlier: Path) -> World:
        """The release's own world, and then what users could add to it by that release."""
        world = World.load(db, earlier / SCRIPT)
        for version in RELEASES:
            if self.has(version):
                db.sql((STORED / f"{version}.sql").read_text())
        return world

    def has(self, version: str) -> bool:
        """Whether the earlier tree is that release or a later one. A scratch tree counts as none."""
        return self.version in list(RELEASES)[list(RELEASES).index(version) :]

    def copy(self, template: str | None = None) -> Database:
        """Connects to a copy of the database that is not yet upgraded."""
        name = f"copy_{next(self._numbers)}"
        self._server.run("createdb", "--template", template or self._stored, name)
        return Database(self._server, name)

    def run(self, variant: str | None = None) -> Database:
        """Upgrades a copy of the database, and connects to it."""
        db = self.copy(variant)
        db.sql(UPDATE)
        return db

    def restore(self, dump: str) -> Database:
        """Restores one of the dumps that were taken under the earlier release, and connects to it."""
        db = self.copy("template0")
        restore(db, self._dumps[dump])
        return db

    def faults(self, upgraded: Database) -> list[str]:
        """The answers that have changed, and the definitions that differ from a fresh install's."""
        return self.changed_answers(upgraded) + self.other_definitions(upgraded)

    def changed_answers(self, upgraded: Database) -> list[str]:
        earlier = _with_new_defaults(_as_known_to(self._answers, self._answers))
        return _differences(earlier, _as_known_to(earlier, self.world.answers(upgraded)))

    def other_definitions(self, upgraded: Database) -> list[str]:
        return _differences(self._definitions, definitions(upgraded) | fixtures(upgraded))


@contextmanager
def upgrade(earlier: Path, later: Later) -> Iterator[Upgrade]:
    with private_postgres() as postgres, TemporaryDirectory() as scratch:
        install_release(earlier, postgres)
        with Cluster(postgres) as cluster:
            prepared = Upgrade(cluster, earlier, later, Path(scratch))
            with prepared.lingering:
                yield prepared


def dump(db: Database, file_format: str, directory: Path) -> Path:
    file = directory / f"{db.name}.{file_format}"
    db.run("pg_dump", f"--format={file_format}", "--file", file)
    return file


def restore(db: Database, file: Path) -> None:
    """Fails at the first error."""
    if file.suffix == ".plain":
        db.run(*PSQL, "--file", file)
    else:
        db.run("pg_restore", "--exit-on-error", "--dbname", db.name, file)


def _as_known_to(earlier: Answers, later: Answers) -> Answers:
    """Leaves out the views, columns and fields that the later release has added."""
    known = {question: later[question] for question in earlier if question in later}
    for question, rows in known.items():
        if earlier[question] and isinstance(columns := earlier[question][0], dict):
            known[question] = [{name: row[name] for name in row if name in columns} for row in rows]
    return known | {"export": _without_writers(known["export"])}


def _with_new_defaults(earlier: Answers) -> Answers:
    """As the changelog says, integrations are confined, and a source has a week where it had a day."""
    options = {"confine_external_groups": True} | {row["name"]: row["value"] for row in earlier["cc_options"]}
    later = earlier | {"cc_options": [{"name": name, "value": on} for name, on in sorted(options.items())]}
    if "cc_sources" in earlier:
        later["cc_sources"] = [
            row | {"stale_after": timedelta(days=7)} if row["stale_after"] == timedelta(days=1) else row
            for row in earlier["cc_sources"]
        ]
    return later


def _without_writers(exported: Any) -> Any:
    if isinstance(exported, list):
        return [_without_writers(part) for part in exported]
    if not isinstance(exported, dict):
        return exported
    known = {
        name: _without_writers(part) for name, part in exported.items() if name not in ("writer", "writers")
    }
    return known["member"] if list(known) == ["member"] else known


def _differences(expected: Mapping[str, Any], found: Mapping[str, Any]) -> list[str]:
    return [
        f"{name}: expected {expected.get(name)!r}, found {found.get(name)!r}"
        for name in sorted({*expected, *found})
        if expected.get(name) != found.get(name)
    ]
