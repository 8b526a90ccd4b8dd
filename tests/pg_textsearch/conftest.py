"""These tests run only under `make test-pg-textsearch`."""

from collections.abc import Iterator

import pytest

from harness import Cluster, Database
from support import given

collect_ignore_glob = given.files_to_ignore("pg_textsearch")


@pytest.fixture
def library() -> Iterator[Database]:
    with Cluster(given.installation(), settings={"shared_preload_libraries": "pg_textsearch"}) as cluster:
        db = cluster.database()
        db.sql("CREATE EXTENSION pg_textsearch")
        yield db
