"""Where an exact search is dear, the index is followed past hidden rows, while its order can be trusted."""

import re
from collections.abc import Iterator

import pytest

from harness import Cluster, Database
from search.corpus import HNSW, OPEN, add_chunks, add_readers, assert_best, executed, ranking

pytestmark = pytest.mark.pgvector

# Some way into the hidden rows, and beyond them all.
BETWEEN = "[-0.42,0.2,0.1,-0.2,0.3,0.1]"
CROWDED = "[-3,0.2,0.1,-0.2,0.3,0.1]"


@pytest.fixture(scope="module")
def large() -> Iterator[Database]:
    """A table that the planner takes for 40 times its size."""
    with Cluster() as cluster:
        db = cluster.database()
        add_readers(db)
        add_chunks(db, rows=10_000)
        # The two clouds are made to touch. Across a gap, some random graphs never lead to the nearer one.
        db.sql("UPDATE chunks SET embedding = embedding + ARRAY[id % 2 - 0.5, 0, 0, 0, 0, 0]::vector")
        db.sql("VACUUM FULL chunks")
        db.sql(f"CREATE INDEX ON chunks {HNSW}; ANALYZE chunks")
        db.sql("ALTER TABLE chunks SET (autovacuum_enabled = off)")
        db.sql("UPDATE pg_class SET reltuples = reltuples * 40 WHERE oid = 'chunks'::regclass")
        yield db


def depth_of_tenth(db: Database, distance: str) -> int:
    ranks = f"SELECT id, rank() OVER (ORDER BY ({distance}) + 0) FROM chunks"
    return db.value(f"SELECT rank FROM ({ranks}) r WHERE id % 2 = 0 ORDER BY 1 OFFSET 9 LIMIT 1")


@pytest.mark.parametrize("most_visits", [1, 20_000])
@pytest.mark.parametrize(("point", "depths"), [(OPEN, range(1, 160)), (BETWEEN, range(320, 1500))])
def test_the_index_alone_reaches_past_some_hidden_rows(
    large: Database, point: str, depths: range, most_visits: int
) -> None:
    distance = f"embedding <-> '{point}'"
    assert depth_of_tenth(large, distance) in depths
    query = f"SELECT id FROM chunks ORDER BY {distance} LIMIT 10"
    with large.acting("wide") as c:
        c.sql(f"SET LOCAL hnsw.max_scan_tuples = {most_visits}")
        plan, found = executed(c, query), c.column(query)
        assert c.value("SHOW hnsw.max_scan_tuples") == str(most_visits)
    assert "chunks_embedding_idx" in plan and "Seq Scan" not in plan
    assert_best(found, ranking(large, "wide", distance), 10, recall=0.9)


def test_past_its_beam_the_index_goes_twice_as_deep_as_the_last_wanted_row(large: Database) -> None:
    distance = f"embedding <-> '{BETWEEN}'"
    with large.acting("wide") as c:
        plan = executed(c, f"SELECT id FROM chunks ORDER BY {distance} LIMIT 10")
    ((found, hidden),) = re.findall(r"(?s)embedding_idx.*?rows=(\d+).*?Removed by Filter: (\d+)", plan)
    # The index's order is rough, so the row can come a little before its true place.
    assert int(found) + int(hidden) >= 1.8 * depth_of_tenth(large, distance)


@pytest.mark.parametrize("where", ["true", "now() > '2000-01-01'"])
def test_rows_that_lie_too_deep_are_found_exactly(large: Database, where: str) -> None:
    distance = f"embedding <-> '{CROWDED}'"
    assert depth_of_tenth(large, distance) > 4000
    query = f"SELECT id FROM chunks WHERE {where} ORDER BY {distance} LIMIT 10"
    with large.acting("wide") as c:
        plan, found = executed(c, query), c.column(query)
    assert "Seq Scan" in plan
    assert found == ranking(large, "wide", distance)[:10]
