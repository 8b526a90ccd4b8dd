"""Management's work follows its job. Work is counted, never timed: see work.py."""

import pytest

from cost.bulk import cases
from cost.calls import FEW, FEW_ONCE_ANALYSED, WHOLE, made_for
from cost.work import TABLES, Cost, cost, grow, work
from harness import Cluster, Database


@pytest.fixture
def empty(counted: Cluster) -> Database:
    db = counted.database()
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
def reused(counted: Cluster) -> Database:
    """For tests that roll everything back."""
    db = counted.database()
    db.sql(TABLES)
    return db


@pytest.mark.newest_only
@pytest.mark.parametrize("case", cases(1))
def test_more_things_are_as_much_more_work(reused: Database, case: str) -> None:
    def measure(size: int) -> Cost:
        first, statement = cases(size)[case]
        return cost(reused, statement, first=first)

    reused.sql("VACUUM ANALYZE")
    few, many = measure(30), measure(180)

    assert many.work < 11 * few.work
    # No hash table is made for the millions of rows that the planner may expect.
    assert max(few.megabytes, many.megabytes) < 32


def test_pruning_200_users_takes_a_few_megabytes(empty: Database) -> None:
    empty.sql("SELECT count(cc_create_user('u' || n)) FROM generate_series(1, 200) n")

    assert (
        cost(empty, """SELECT * FROM cc_apply('{"users": [{"id": "u1"}]}', prune => true)""").megabytes < 10
    )


@pytest.mark.parametrize(
    ("loop", "least"),
    [
        ("PERFORM count(*) FROM pg_proc", 3000),
        ("PERFORM cc.has_binding('chunks') FROM generate_series(1, 500)", 500),
        ("PERFORM (held.a, n)", 100),
    ],
    ids=["a catalog", "a native function", "an array"],
)
def test_the_count_sees_what_is_read_called_and_copied(reused: Database, loop: str, least: int) -> None:
    def repeated(body: str) -> int:
        return work(
            reused,
            f"""DO $$ DECLARE held record; BEGIN
                SELECT array_fill(1, '{{30000}}') AS a, 0 INTO held; FOR n IN 1..20 LOOP {body}; END LOOP;
            END $$""",
        )

    assert repeated(loop) - repeated("NULL") > 20 * least
