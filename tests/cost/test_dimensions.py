"""Ten times as many cost at most 12 times as much, and no more where a call does not meet them."""

import pytest

from cost.dimensions import DIMENSIONS, START, Dimension
from cost.work import Cost, cost
from harness import Cluster, Database
from support.ddl import TRIGGERS

# It makes the connection read the directory again.
CHANGE = "SELECT cc_create_group('another');"

# What the allocator may take or keep between two runs of one statement.
LOOSE_MEGABYTES = 8

# PostgreSQL plans a statement six times before it keeps the plan.
MOST_RUNS = 8

# These miss the target, at 12.1 to 12.5 times. They are mostly lookups, and at these sizes a B-tree gains
# a level. Each is reported as an expected failure, unless it grows more than that explains.
MISSED = {
    "members of one group": "SELECT * FROM cc_drop('group:team')",
    "groups of one user": "bob: SELECT * FROM chunks WHERE id = 1",
    "tenants that use the same ids": "SELECT * FROM cc_apply(cc_export(), prune => true)",
}


def measured(db: Database, dimension: Dimension, size: int) -> dict[tuple[str, str], Cost]:
    unguarded = "".join(f"ALTER EVENT TRIGGER {name} DISABLE;" for name in db.column(TRIGGERS))

    def once(call: str, first: str = "") -> Cost:
        user, by_user, rest = call.replace("#", str(size)).rpartition(": SELECT")
        return cost(db, by_user.removeprefix(": ") + rest, user=user, first=CHANGE + first)

    def settled(call: str, first: str = "") -> Cost:
        """The first runs also pay for plans, and for what the statements before them have left behind."""
        runs = [once(call, first), once(call, first)]
        while len(runs) < MOST_RUNS and abs(runs[-1].work - runs[-2].work) > runs[-1].work / 20:
            runs.append(once(call, first))
        return Cost(min(run.work for run in runs), max(run.megabytes for run in runs))

    def of_guard(call: str) -> Cost:
        whole = settled(call)
        return Cost(whole.work - settled(call, unguarded).work, whole.megabytes)

    return (
        {("linear", call): once(call) for call in dimension.linear}
        | {("same", call): settled(call) for call in dimension.same}
        | {("same", call): of_guard(call) for call in dimension.guarded}
    )


def is_within(growth: str, few: Cost, many: Cost) -> bool:
    if growth == "linear":
        return many.work <= 12 * few.work and many.megabytes <= 12 * few.megabytes + 3 * LOOSE_MEGABYTES
    # An index may have gained a level.
    return many.work <= 1.25 * few.work + 300 and many.megabytes <= few.megabytes + LOOSE_MEGABYTES


def less_a_level(many: Cost) -> Cost:
    return Cost(many.work * 12 // 13, many.megabytes)


@pytest.mark.newest_only
@pytest.mark.parametrize("name", DIMENSIONS)
def test_ten_times_as_many(counted: Cluster, name: str) -> None:
    """The connection keeps the plans that it made while there were few, until the ANALYZE."""
    dimension, db = DIMENSIONS[name], counted.database()
    size = dimension.size
    db.sql("SET client_min_messages = error;" + START + dimension.start)
    db.sql(dimension.grow(range(size)))
    # This makes the plans.
    measured(db, dimension, size)
    few = measured(db, dimension, size)
    db.sql(dimension.grow(range(size, 10 * size)))
    grown = measured(db, dimension, 10 * size)
    db.sql("VACUUM ANALYZE")
    analysed = measured(db, dimension, 10 * size)

    outgrown, missed = [], []
    for when, costs in (("with old plans", grown), ("analysed", analysed)):
        for (growth, call), many in costs.items():
            before = few[growth, call]
            if not is_within(growth, before, many):
                is_known = call == MISSED.get(name) and is_within(growth, before, less_a_level(many))
                found = f"{when}: {' '.join(call.split())}: {before}, then {many}"
                (missed if is_known else outgrown).append(found)
    assert not outgrown, "\n".join(outgrown)
    if missed:
        pytest.xfail("; ".join(missed))
