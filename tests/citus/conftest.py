"""These tests run under `make test-citus`, which names a PostgreSQL that has Citus."""

from collections.abc import Iterator

import pytest

from citus.nodes import Nodes
from citus.world import CHUNKS, DISTRIBUTE, PEOPLE, PROTECT
from harness import Database
from support import given

collect_ignore_glob = given.files_to_ignore("citus")


@pytest.fixture(scope="session")
def started() -> Iterator[Nodes]:
    with Nodes(servers=4) as nodes:
        yield nodes


@pytest.fixture
def nodes(started: Nodes) -> Iterator[Nodes]:
    """A coordinator, two workers and a spare server, none of which may crash."""
    marks = [server.log_position() for server in started.servers]
    yield started
    started.reset()
    logs = [server.log(mark) for server, mark in zip(started.servers, marks, strict=True)]
    print(*(log[-3000:] for log in logs), sep="\n-----\n")
    assert not any("was terminated by signal" in log for log in logs)


@pytest.fixture
def db(nodes: Nodes) -> Database:
    db = nodes.database()
    db.operator.sql(PEOPLE)
    return db


@pytest.fixture
def spread(db: Database) -> Database:
    """`chunks`, distributed by id and protected."""
    for statement in (CHUNKS, DISTRIBUTE, PROTECT):
        db.owner.sql(statement)
    return db
