"""Each kind of change is noticed by a warm cache.

A random history seldom reads the very rows that a change affects. Here the model picks a reader who must
see a difference, and that reader looks before and after it.
"""

from harness import Cluster
from reference.calls import WEIGHTS, random_call
from reference.histories import History, Size, witness
from reference.model.world import Request
from reference.runner import SERIALIZABLE, Runner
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
        if not (expected.refusal or expected.unspecified) and (
            found := witness(world, expected.after, world.users)
        ):
            return call, *found
    raise AssertionError(f"no cc_{function} changes what anyone reads")


def test_a_change_shows_when_it_commits_and_never_after_a_rollback(two_phase: Cluster) -> None:
    runner = Runner(two_phase)
    history = History(runner, seed=6, size=Size(documents=30, rows=60, steps=0))
    history.furnish()
    history.fill([table for table in history.tables if table.name in TABLES])

    for number, function in enumerate(FUNCTIONS):
        call, read, request = change_that_shows(history, function)
        # Connection 0 writes, 3 has the default cache, 2 a small one and 1 none.
        here, elsewhere, old, serial = (Step(read, request, connection) for connection in (0, 3, 2, 1))
        begin, commit, rollback = (Step(Control(command)) for command in ("BEGIN", "COMMIT", "ROLLBACK"))
        undo = [Step(Control("SAVEPOINT")), Step(call), here, Step(Control("ROLLBACK TO")), here]
        prepare = [begin, Step(call), Step(Control("PREPARE TRANSACTION")), here, elsewhere]
        # Every other change is committed in two phases, and one snapshot is taken between them.
        snapshot = [Step(Control("BEGIN", SERIALIZABLE), connection=1), serial]
        in_two = [*prepare, old, *snapshot, Step(Control("COMMIT PREPARED")), serial]
        change = [*in_two, Step(Control("COMMIT"), connection=1), serial] if number % 2 else [Step(call)]
        for step in [
            *(here, begin, Step(call), here, elsewhere, rollback, here, elsewhere),
            *(begin, *undo, commit, here),
            *([] if number % 2 else [*prepare, Step(Control("ROLLBACK PREPARED")), here, elsewhere]),
            *(Step(Control("BEGIN", "REPEATABLE READ"), connection=2), old),
            *(Step(Control("BEGIN", "READ COMMITTED"), connection=3), elsewhere),
            *(*change, here, elsewhere, old),
            *(Step(Control("COMMIT"), connection=2), Step(Control("COMMIT"), connection=3), old),
        ]:
            runner.run(step)

    assert runner.counts["rollbacks of changes"] == 2 * len(FUNCTIONS)
    assert runner.counts["rollback prepared"] == (len(FUNCTIONS) + 1) // 2
    assert runner.counts["commit prepared"] == len(FUNCTIONS) // 2
