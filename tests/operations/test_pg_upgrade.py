"""pg_upgrade carries the extension, the bindings and the permissions to a newer PostgreSQL."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from harness import Cluster, Database, Installation, Server
from operations.aftermath import assert_carries_on
from operations.world import World
from releases.definitions import definitions
from throwaway import ServerError

OLDER = int(os.environ["CC_OLDER_PG"])


@pytest.fixture
def older() -> Installation:
    """Installed here if this run was for the newest version alone."""
    try:
        return Installation.of(OLDER)
    except ServerError:
        dev = Path(__file__).parents[2] / "pgrx-config/dev"
        subprocess.run([dev], env={**os.environ, "PG": str(OLDER)}, check=True)
        return Installation.of(OLDER)


def ungrouped(texts: dict[str, str]) -> dict[str, str]:
    """Printing an expression and parsing it again can change its redundant parentheses."""
    return {name: re.sub("[()]", "", text) for name, text in texts.items()}


@pytest.mark.newest_only
@pytest.mark.timeout(900)
def test_pg_upgrade_keeps_every_answer(older: Installation, db: Database) -> None:
    with (
        Cluster(older, initdb=["--data-checksums"]) as old,
        Server.create(settings={"fsync": False}, start=False) as new,
    ):
        source = old.database()
        world = World.load(source)
        before = world.answers(source)
        old.server.stop()

        new.run_as_server(
            "pg_upgrade",
            "--no-sync",
            f"--username={source.connection.info.user}",
            *(f"--old-bindir={older.bindir}", f"--old-datadir={old.server.data}"),
            *(f"--new-datadir={new.data}", f"--old-port={old.server.port}", f"--new-port={new.port}"),
        )
        new.start()

        with Database(new, source.name) as upgraded:
            assert world.answers(upgraded) == before
            World.load(db)  # It maps a role, which takes a grant.
            assert ungrouped(definitions(upgraded)) == ungrouped(definitions(db))
            assert_carries_on(upgraded, world)
