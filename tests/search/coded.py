"""Chunks under a cc_nearest index, with enough dimensions that their codes matter."""

import re

import numpy as np

from harness import Client, Database
from search.corpus import NEAREST, READERS, STEP, assert_best, ranking

DIMENSIONS = 24
TOPICS = 7
INDEX = "CREATE INDEX coded ON chunks USING cc_nearest (embedding cc_l2_ops, collection_id)"


def vectors(count: int, dimensions: int = DIMENSIONS, seed: int = 0, common: float = 0) -> list[str]:
    """Row `i` lies near topic `i % TOPICS`. All share a direction that is `common` times their spread."""
    topics = np.random.default_rng(99).standard_normal((TOPICS, dimensions))
    noise = np.random.default_rng(seed).standard_normal((count, dimensions))
    points = common + topics[np.arange(1, count + 1) % TOPICS] + noise
    return [str(point) for point in points.round(3).tolist()]


def fill(client: Client, rows: int, first: int = 1, table: str = "chunks", **shape: float) -> None:
    """The rows of a collection are inserted together, as the chunks of a document are."""
    client.sql(
        f"""INSERT INTO {table} (id, collection_id, topic, embedding)
            SELECT i, 'c' || mod(i, 400), mod(i, {TOPICS}), v::vector
            FROM unnest(%s::text[]) WITH ORDINALITY u(v, n), CAST(n + {first - 1} AS int) i ORDER BY 2""",
        vectors(rows, seed=first, **shape),
    )


def add_chunks(db: Database, rows: int = 2000, of: str = f"vector({DIMENSIONS})", **shape: float) -> None:
    db.owner.sql(f"CREATE TABLE chunks (id int PRIMARY KEY, collection_id text, topic int, embedding {of})")
    fill(db, rows, **shape)
    db.owner.sql("ANALYZE chunks; SELECT cc_protect('chunks')")


def nodes(client: Client, query: str) -> list[dict]:
    """The nodes of the plan that ran."""
    pending, found = [client.value(f"EXPLAIN (ANALYZE, FORMAT JSON) {query}")[0]["Plan"]], []
    while pending:
        found.append(node := pending.pop())
        pending += node.get("Plans", [])
    return [node for node in found if node["Actual Loops"]]


def fetched(client: Client, query: str, index: str = "coded") -> tuple[int, int]:
    """The rows fetched through the index that passed, and those that failed. No other scan may run."""
    ran = nodes(client, query)
    searches = [node for node in ran if node.get("Custom Plan Provider", "?") in NEAREST]
    scans = [
        scan for search in searches for scan in search["Plans"] if scan in ran and "Relation Name" in scan
    ]
    assert scans and all(re.search(index, scan.get("Index Name", "")) for scan in scans), scans
    passed, failed = (
        sum(round(scan.get(key, 0) * scan["Actual Loops"]) for scan in scans)
        for key in ("Actual Rows", "Rows Removed by Filter")
    )
    return passed, failed


def assert_searches(
    db: Database, operator: str = "embedding <->", index: str = "coded", k: int = 10, **shape: float
) -> None:
    """Each reader gets the nearest rows. For one who sees half, the index passes over the others."""
    for point in vectors(2, seed=10**6, **shape):
        distance = f"{operator} '{point}'"
        query = f"SELECT id FROM chunks ORDER BY {distance} LIMIT {k}"
        for user in READERS:
            with db.acting(user) as c:
                found = c.column(query)
                assert STEP[user] > 2 or fetched(c, query, index)[1] == 0
            assert_best(found, ranking(db, user, distance), k, recall=0.8)
