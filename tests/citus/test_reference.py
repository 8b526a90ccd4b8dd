"""The comparison with the reference model, on a coordinator and two workers. `-s` shows the counts."""

from collections import Counter
from dataclasses import replace

import pytest

from reference import plans
from reference.histories import LARGE, MIRRORED, SMALL, History
from reference.model.rows import Rows
from reference.runner import Runner
from reference.steps import Call, Control, Delete, Insert, Lock, Protect, Sweep, Update, agree

DECISIONS = 1_000_000
ROUND = [replace(LARGE, rows=5000, steps=400), replace(SMALL, rows=400), replace(MIRRORED, rows=400)]

# Other tables are distributed by their id. `shared` is a reference table, and a graph cannot follow.
COLUMNS = {"by_document": "tenant", "labelled": "tenant", "notes": "chunk"}
REFERENCE, LEFT_OUT = "shared", "edges"
# These keep one connection to each worker. The others use many, and commit each change at once.
SEQUENTIAL = (0, 1)


class CitusRunner(Runner):
    """Leaves out old snapshots, PREPARE TRANSACTION, and NULL or a change in a distribution column."""

    def session(self, number):
        if number not in self.sessions:
            mode = "sequential" if number in SEQUENTIAL else "parallel"
            super().session(number).run(f"SET citus.multi_shard_modify_mode = {mode}")
            self.sessions[number].run("SET citus.propagate_set_commands = local")
        return self.sessions[number]

    def _run(self, step):
        action, session = step.action, self.session(step.connection)
        if isinstance(action, Control):
            command = "COMMIT" if action.command == "PREPARE TRANSACTION" else action.command
            step = replace(step, action=Control(command))
        elif isinstance(action, Lock) and action.table in COLUMNS:
            # Citus locks rows only where the query names their shard.
            return
        elif isinstance(action, Insert | Update) and (column := COLUMNS.get(action.table)):
            if isinstance(action, Update):
                if column in action.changes:
                    return
            elif action.row[column] is None or action.key in self.seen_by(session).rows[action.table]:
                return
        super()._run(step)
        if step.connection not in SEQUENTIAL and isinstance(
            action, Call | Insert | Update | Delete | Lock | Sweep
        ):
            self._control(session, Control("COMMIT"))

    def _protect(self, action: Protect):
        table, column = action.table, COLUMNS.get(action.table.name)
        if table.name == LEFT_OUT or table.binding.parent not in (None, *self.tables):
            return
        rows = {key: row for key, row in action.rows.items() if not column or row[column] is not None}
        *create, protect = table.create(rows)
        spread = f"SELECT create_distributed_table('{table.name}', '{column or 'id'}')"
        if table.name == REFERENCE:
            spread = f"SELECT create_reference_table('{table.name}')"
        for sql in create:
            self.session(0).run(sql.replace(" PRIMARY KEY", "") if column else sql)
        steps = [(self.db.sql, spread), (self.session(0).run, protect)]
        for run, sql in steps if table.binding.parent or len(self.tables) % 2 else reversed(steps):
            run(sql)
        self.tables[table.name] = table
        self.committed = self.committed.snapshot()
        self.committed.bindings[table.name], self.committed.rows[table.name] = table.binding, rows

    def _transplant(self):
        """In place of a new database, the shards of one worker move to the other."""
        self.db.sql("SELECT citus_drain_node('127.0.0.1', %s, 'block_writes')", self.cluster.workers[0].port)

    def _read(self, session, request, action):
        world, name = self.seen_by(session), action.table
        if not request:
            return self._read_with_no_identity(session, world, name)
        # Citus makes no generic plan for a query on many shards.
        plans.force(
            session, {"generic": "sequential", "generic bitmap": "bitmap"}.get(action.plan, action.plan)
        )
        visible = session.values(f"SELECT id FROM {name}")
        plans.release(session)
        agree(f"rows of {name}", visible, Rows(world, request).visible(name))
        kinds = ["row decisions", f"table: {name}"] + ["state: own changes"] * (world is not self.committed)
        self.counts.update(dict.fromkeys(kinds, len(world.rows[name])))
        self.counts["rows allowed"] += len(visible)


@pytest.mark.timeout(1800)
def test_a_million_row_decisions_agree(nodes):
    totals = Counter()
    while totals["row decisions"] < DECISIONS or totals["histories"] < len(ROUND):
        seed, runner = totals["histories"], CitusRunner(nodes)
        history = History(runner, seed, ROUND[seed % len(ROUND)])
        history.tables = [table for table in history.tables if table.name != LEFT_OUT]
        try:
            history.live()
        except AssertionError as error:
            error.add_note(
                f"seed {seed}:\n" + "\n".join(f"{n}: {sql:.300}" for n, sql in runner.transcript[-12:])
            )
            raise
        nodes.reset()
        totals += runner.counts + Counter(histories=1)
        print(f"seed {seed} agrees: {totals['row decisions']:,} row decisions so far", flush=True)
    print(*(f"{count:>12,}  {name}" for name, count in sorted(totals.items())), sep="\n")
    for kind in (
        "rows allowed",
        "row writes: done",
        "row writes: refused",
        "done: cc_drop",
        "state: own changes",
    ):
        assert totals[kind], kind
