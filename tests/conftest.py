"""Fixtures for every test. tests/README.md describes them."""

import atexit
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Cluster, Database, Installation
from harness.selection import pytest_collection_modifyitems, pytest_configure, pytest_report_header
from support.worlds import collections, drive, kb, library, people, staff, wiki

pytest.register_assert_rewrite("search.corpus")

__all__ = [
    "collections",
    "drive",
    "kb",
    "library",
    "people",
    "pytest_collection_modifyitems",
    "pytest_configure",
    "pytest_report_header",
    "staff",
    "wiki",
]

CRASH = re.compile(r"was terminated by signal|PANIC:")

MEMORY = Path("/dev/shm")


@pytest.fixture(scope="session", autouse=True)
def servers_in_memory() -> None:
    """Where there is room. Each test makes and deletes hundreds of files, and a disk makes it wait."""
    if MEMORY.is_dir() and shutil.disk_usage(MEMORY).free >= 6 * 2**30:
        os.environ["CC_SERVERS"] = directory = tempfile.mkdtemp(prefix="chunk_clearance-", dir=MEMORY)
        Path(directory).chmod(0o711)
        atexit.register(shutil.rmtree, directory)


@pytest.fixture(scope="session")
def installation() -> Installation:
    return Installation.of()


@pytest.fixture(scope="session")
def idle_clusters() -> Iterator[list[Cluster]]:
    """Holds this worker's server between tests."""
    clusters: list[Cluster] = []
    yield clusters
    for cluster in clusters:
        cluster.destroy()


@pytest.fixture
def cluster(idle_clusters: list[Cluster]) -> Iterator[Cluster]:
    """This worker's server. It is replaced if the test leaves it changed, and must not crash."""
    cluster = idle_clusters.pop() if idle_clusters else Cluster()
    start = cluster.server.log_position()
    yield cluster

    as_new = cluster.reset()
    log = cluster.server.log(start)
    crashed = CRASH.search(log)
    if as_new and not crashed:
        idle_clusters.append(cluster)
    else:
        cluster.destroy()
    # pytest shows this only for a test that failed.
    print(log[-8000:], end="")
    if crashed:
        pytest.fail("a server process crashed during this test", pytrace=False)


@pytest.fixture
def db(cluster: Cluster) -> Database:
    """A fresh database with the extension, and with pgvector where the server has it."""
    return cluster.database()
