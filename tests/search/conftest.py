"""A database of vectors that is built once, for the tests that only read."""

from collections.abc import Iterator

import pytest

from harness import Cluster, Database

pytest.register_assert_rewrite("search.corpus")

from search.corpus import HNSW, add_chunks, add_readers  # noqa: E402


@pytest.fixture(scope="package")
def loaded() -> Iterator[Database]:
    with Cluster() as cluster:
        db = cluster.database()
        add_readers(db)
        add_chunks(db, HNSW, "(collection_id)", rows=20_000)
        add_chunks(db, HNSW, rows=8000, table="unindexed")
        lists = "USING ivfflat (embedding vector_l2_ops) WITH (lists = 20)"
        add_chunks(db, lists, "(collection_id)", rows=20_000, table="listed")
        yield db


@pytest.fixture
def library(loaded: Database) -> Iterator[Database]:
    """New connections to `chunks` (HNSW), `listed` (IVFFlat) and `unindexed` (no btree on the collection)."""
    with Database(loaded.server, loaded.name) as db:
        yield db
