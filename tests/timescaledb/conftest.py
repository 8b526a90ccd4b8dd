"""These tests run under `make test-timescaledb`, which names a PostgreSQL that has TimescaleDB."""

from collections.abc import Iterator

import pytest

from harness import Cluster
from support import given

collect_ignore_glob = given.files_to_ignore("timescaledb")


@pytest.fixture(scope="session")
def started() -> Iterator[Cluster]:
    settings = {"shared_preload_libraries": "timescaledb", "timescaledb.max_background_workers": 0}
    with Cluster(given.installation(), settings=settings) as cluster:
        yield cluster


@pytest.fixture
def cluster(started: Cluster) -> Iterator[Cluster]:
    mark = started.server.log_position()
    yield started
    started.reset()
    assert "was terminated by signal" not in started.server.log(mark)
