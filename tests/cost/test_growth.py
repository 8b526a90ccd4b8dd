"""Management's work follows its job. Work is counted, never timed: see work.py."""

from collections.abc import Iterator

import pytest

from cost.bulk import cases
from cost.calls import FEW, FEW_ONCE_ANALYSED, WHOLE, made_for
from cost.work import TABLES, grow, work
from harness import Cluster, Database


@pytest.fixture(scope="module")
def unattended() -> Iterator[Cluster]:
    """A server on which only the test gathers statistics."""
    with Cluster(settings={"autovacuum": False}) as cluster:
        yield cluster


@pytest.fixture
def empty(unattended: Cluster) -> Database:
    db = unattended.database()
    db.sql(TABLES)
    return db


@pytest.mark.parametrize("analysed", [False, pytest.param(True, marks=pytest.mark.newest_only)])
def test_a_call_pays_for_neither_the_rest_of_its_tenant_nor_another(empty: Database, analysed: bool) -> None:
    """The connection still has the plans that it made while everything was small, until the last ANALYZE."""
    calls = [made_for(call, "large") for call in FEW + FEW_ONCE_ANALYSED * analysed]
    calls += [made_for(call, "small") for call in WHOLE]

    def measure() -> dict[tuple[str, str | None], int]:
        return {(statement, user): work(empty, statement, user=user) for statement, user in calls}

    empty.sql("SELECT cc_create_user('outsider')")
    grow(empty, "small", 8)
    grow(empty, "large", 8)
    if analysed:
        empty.sql("VACUUM ANALYZE")
    before = measure()
    grow(empty, "large", 1000)
    grown = measure()
    empty.sql("VACUUM ANALYZE")

    for after in grown, measure():
        # An index may have gained a level.
        grew = {call: (before[call], done) for call, done in after.items() if done > 2 * before[call] + 500}
        assert not grew, str(grew)


@pytest.fixture(scope="module")
def reused(unattended: Cluster) -> Database:
    """For tests that roll everything back."""
    db = unattended.database()
    db.sql(TABLES)
    return db


@pytest.mark.newest_only
@pytest.mark.parametrize("case", cases(1))
def test_more_things_are_as_much_more_work(reused: Database, case: str) -> None:
    def measure(size: int) -> int:
        first, statement = cases(size)[case]
        with reused.transaction(rollback=True):
            reused.sql(first or "SELECT")
            return work(reused, statement)

    reused.sql("VACUUM ANALYZE")

    assert measure(30) * 11 > measure(180)
