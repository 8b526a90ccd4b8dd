"""Databases that differ only in hidden rows give the same rows, errors, notices and counts of calls."""

import random
import re
from collections import Counter

import pytest

from hidden import queries
from hidden.worlds import TABLES, VECTOR_TABLES, Outcome, World

STEPS = [
    "Seq Scan",
    "Sample Scan",
    "Index Scan using",
    "Index Only Scan",
    "Bitmap Heap Scan",
    "BitmapAnd",
    "BitmapOr",
    "Nested Loop",
    "Gather",
    "cc.candidates",
    "cc.parent_keys_of",
    "cc.keep",
    "_words_idx",
]

# These scans give their rows in no fixed order, which decides how far a failing query gets.
UNORDERED = re.compile(r"Gather|Index Scan using \w+_(code|body|words|span)_idx")


def assert_same(first: Outcome, other: Outcome, case: object) -> None:
    assert (first.error, first.rows) == (other.error, other.rows), case
    if not (first.error and UNORDERED.search(first.plan)):
        assert first.notices == other.notices, case


def compare(worlds: list[World], seed: int, count: int) -> Counter[str]:
    chance, seen = random.Random(seed), Counter[str]()
    for _ in range(count):
        query, before = queries.query(chance, chance.choice(list(TABLES)))
        first, *others = (world.run("ana", query, before) for world in worlds)
        case = (seed, before, query, first.plan)
        assert first.error is None or first.error[0] in {"P0001", "21000", "22012", "2202E", "42P22"}, case
        for number, other in enumerate(others):
            # The size of a table chooses its plan, and that how many visible rows a condition meets.
            if (first.plan, first.planning) == (other.plan, other.planning):
                assert_same(first, other, case)
                seen[f"same plan {number}"] += 1
            elif not (first.error or other.error):
                assert first.rows == other.rows, case
        seen.update(step for step in STEPS if step in first.plan and first.plan == others[0].plan)
        seen.update(part for part in ("rows", "notices", "error") if getattr(first, part))
    assert min(seen["rows"], seen["notices"], seen["error"]) >= count / 20, seen
    assert seen["same plan 0"] >= 0.8 * count and seen["same plan 1"] >= 0.4 * count, seen
    return seen


def test_random_queries_agree(worlds: list[World]) -> None:
    seen = compare(worlds, 1, 300)
    assert [step for step in STEPS if not seen[step]] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 5))
def test_more_of_them_agree(worlds: list[World], seed: int) -> None:
    compare(worlds, seed, 700)


@pytest.mark.pgvector
def test_random_searches_agree(worlds: list[World]) -> None:
    chance, searches = random.Random(1), Counter[str]()
    for _ in range(90):
        user, table = chance.choice(["ana", "bo", "bo"]), chance.choice(list(VECTOR_TABLES))
        query, before = queries.search(chance, table)
        first, *others = (world.run(user, query, before) for world in worlds)
        searches[table] += "Nearest Permitted" in first.plan
        # Under some plans PostgreSQL evaluates a subquery before it reads a row.
        assert first.error or first.rows.total() == 5
        for other in others:
            if (first.plan, first.planning) == (other.plan, other.planning) or not before:
                assert_same(first, other, (user, before, query, first.plan))
    assert min(searches[table] for table in VECTOR_TABLES) >= 5
