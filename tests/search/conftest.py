"""A database of vectors that is built once, for the tests that only read."""

from collections.abc import Iterator

import pytest

from harness import Cluster, Database
from search.corpus import HNSW, add_chunks, add_readers


@pytest.fixture(scope="package")
def loaded() -> Iterator[Database]:
    with Cluster() as cluster:
        db = cluster.database()
        add_readers(db)
        add_chunks(db, HNSW, "(collection_id)", rows=20_000)
        add_chunks(db, HNSW, rows=8000, table="unindexed")
        add_chunks(db, "(collection_id)", rows=20_000, table="listed")
        # pgvector's k-means cannot be seeded. With one row for each list it has no choice of centres.
        db.sql("""
            CREATE TEMPORARY TABLE kept AS TABLE listed;
            TRUNCATE listed;
            INSERT INTO listed SELECT * FROM kept WHERE id <= 20;
            CREATE INDEX ON listed USING ivfflat (embedding vector_l2_ops) WITH (lists = 20);
            INSERT INTO listed SELECT * FROM kept WHERE id > 20;
            ANALYZE listed;
        """)
        yield db


@pytest.fixture
def library(loaded: Database) -> Iterator[Database]:
    """New connections to `chunks` (HNSW), `listed` (IVFFlat) and `unindexed` (no btree on the collection)."""
    with Database(loaded.server, loaded.name) as db:
        yield db
