"""Every table can be read through every plan, and the plan that is forced is the one that runs."""

from dataclasses import replace

from harness import Cluster
from reference.histories import SMALL, History
from reference.model.rows import Rows
from reference.model.world import Request
from reference.plans import PLANS
from reference.runner import Runner
from reference.steps import Read, Step


def test_a_narrow_reader_gets_the_same_rows_from_each_plan(cluster: Cluster) -> None:
    runner = Runner(cluster)
    history = History(runner, seed=6, size=replace(SMALL, rows=400))
    history.furnish()
    history.fill(history.tables)
    world = runner.committed
    readers = [Request(user, tags) for user in world.users for tags in ((), ("blue",))]

    for table in history.tables:
        seen = {reader: len(Rows(world, reader).visible(table.name)) for reader in readers}
        narrowest = min((reader for reader in readers if seen[reader]), key=seen.__getitem__)
        runner.counts.clear()
        for plan in PLANS:
            # This compares the rows, and fails if a sequential, parallel or generic plan was not used.
            runner.run(Step(Read(table.name, plan), narrowest))
        assert runner.counts["plan: bitmap"] and runner.counts["plan: generic bitmap"], table.name
