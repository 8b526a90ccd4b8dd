"""Each kind of change is noticed by a warm cache.

A random history seldom reads the very rows that a change affects. Here the model picks a reader who must
see a difference, and that reader looks before and after it.
"""

from harness import Cluster
from reference.calls import WEIGHTS, random_call
from reference.histories import History, Size, witness
from reference.model.world import Request
from reference.runner import Runner
from reference.steps import Call, Control, Read, Step
from reference.writes import expect

TABLES = ("by_bigint", "bigint_alone", "by_json", "labelled", "shared")
# The others change no reader's rows when they are made, or do so too seldom to be found by chance.
FUNCTIONS = sorted(
    set(WEIGHTS)
    - {"create_user", "create_group", "create_unit", "create_scope", "create_role"}
    - {"add_alias", "remove_alias", "expel", "release_id"}
    - {"set_feature", "sync_external_user"}
)


def change_that_shows(history: History, function: str) -> tuple[Call, Read, Request]:
    world = history.c.world = history.runner.committed
    for _ in range(300):
        call = random_call(history.c, "default", function)
        expected = expect(world, {}, None, call)
        if not expected.refusal and (found := witness(world, expected.after, world.users)):
            return call, *found
    raise AssertionError(f"no cc_{function} changes what anyone reads")


def test_a_change_shows_when_it_commits_and_never_after_a_rollback(cluster: Cluster) -> None:
    runner = Runner(cluster)
    history = History(runner, seed=6, size=Size(documents=30, rows=60, steps=0))
    history.furnish()
    history.fill([table for table in history.tables if table.name in TABLES])

    for function in FUNCTIONS:
        call, read, request = change_that_shows(history, function)
        # Connection 0 writes, 3 has the default cache and 2 a small one.
        here, elsewhere, old = (Step(read, request, connection) for connection in (0, 3, 2))
        begin, commit, rollback = (Step(Control(command)) for command in ("BEGIN", "COMMIT", "ROLLBACK"))
        undo = [Step(Control("SAVEPOINT")), Step(call), here, Step(Control("ROLLBACK TO")), here]
        for step in [
            *(here, begin, Step(call), here, elsewhere, rollback, here, elsewhere),
            *(begin, *undo, commit, here),
            *(Step(Control("BEGIN", "REPEATABLE READ"), connection=2), old),
            *(Step(Control("BEGIN", "READ COMMITTED"), connection=3), elsewhere),
            *(Step(call), here, elsewhere, old),
            *(Step(Control("COMMIT"), connection=2), Step(Control("COMMIT"), connection=3), old),
        ]:
            runner.run(step)

    assert runner.counts["rollbacks of changes"] == 2 * len(FUNCTIONS)
