"""Runs steps on the server and on the model together, and raises at the first difference.

Any number of transactions may be open, but one writes at a time: a single thread drives them all, and
must never wait for a lock. A step that cannot be taken in the present state is passed over.
"""

from collections import Counter
from typing import Any

import psycopg

from harness import Cluster
from reference import plans
from reference.logins import login
from reference.model.content import RIGHT_OVER_ALL
from reference.model.directory import NOT_THE_HANDS
from reference.model.rows import Rows
from reference.model.world import Request, World
from reference.questions import ask
from reference.session import BYPASSING, CONFINED, Session, Transaction, Transcript
from reference.steps import (
    Ask,
    Call,
    Control,
    Disagreement,
    Protect,
    Read,
    Step,
    Sweep,
    Transplant,
    Write,
    agree,
)
from reference.tables import Table, literal
from reference.writes import NO_IDENTITY, Expectation, expect

REFUSALS = {"42501", "42704", "42710", "22023", "2BP01", "42P19", "23505", "28000", "55000"}
SERIALIZATION_FAILURE = "40001"
NEW_DATABASE, SUPERUSER = -1, -2
# A history prepares transactions, and a deadlock is one way for a race to end.
SETTINGS: dict[str, int | str] = {"max_prepared_transactions": 1, "deadlock_timeout": "20ms"}
# With no serializable writer, such a reader is never cancelled.
SERIALIZABLE = "SERIALIZABLE READ ONLY"


def _credential(world: World, request: Request) -> str:
    if request.token:
        if not world.in_force(request.token.expires_at):
            return "expired token"
        if not world.accepts(request):
            return "token that does not hold"
        groups = request.token.groups
        return (
            "token with no groups claim"
            if groups is None
            else "token with a path"
            if "/" in "".join(groups)
            else "token"
        )
    if not request.key:
        return "cc_act_as"
    if (key := world.keys.get(request.key)) is None:
        return "revoked key"
    if not world.in_force(key.expires_at):
        return "expired key"
    if world.is_suspended(key):
        return "suspended key"
    if not world.accepts(request):
        return "key that is not the user's"
    return "read-only key" if key.read_only else "service key" if key.service else "personal key"


class Runner:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.committed = World()
        # What a prepared transaction would commit. It holds its locks, so nobody else writes.
        self.prepared: World | None = None
        self.tables: dict[str, Table] = {}
        # Of every key that the server has made, by name.
        self.secrets: dict[str, str] = {}
        self.history: list[Step] = []
        self.transcript: Transcript = []
        self.counts: Counter[str] = Counter()
        self._open_database()

    def run(self, step: Step) -> None:
        self.history.append(step)
        try:
            self._run(step)
        except psycopg.Error as error:
            raise Disagreement(f"error {error.sqlstate}", str(error)) from None

    def session(self, number: int) -> Session:
        if number not in self.sessions:
            self.sessions[number] = Session(self.db, number, self.transcript)
        return self.sessions[number]

    def seen_by(self, session: Session) -> World:
        transaction = session.transaction
        return (transaction and (transaction.changed or transaction.snapshot)) or self.committed

    def writer(self) -> Session | None:
        return next((s for s in self.sessions.values() if s.transaction and s.transaction.changed), None)

    def may_write(self, session: Session) -> bool:
        read_only = session.transaction and session.transaction.read_only
        return not (self.prepared or read_only) and self.writer() in (None, session)

    def finish_prepared(self, command: str = "ROLLBACK PREPARED") -> None:
        """A database cannot be dropped while it has a prepared transaction."""
        if self.prepared:
            self.db.sql(f"{command} 'history'")
            self.committed = self.prepared if command == "COMMIT PREPARED" else self.committed
            self.prepared = None
            self.counts[command.lower()] += 1

    def _open_database(self) -> None:
        self.db = self.cluster.database()
        self.sessions: dict[int, Session] = {}
        self._by_owner = self.db.value("SELECT 'cc.resource_owner'::regclass::oid")

    def _run(self, step: Step) -> None:
        action, session = step.action, self.session(step.connection)
        if isinstance(action, Control):
            return self._control(session, action)
        if isinstance(action, Protect | Transplant):
            self._control(session, Control("COMMIT PREPARED"))
            for other in self.sessions.values():
                self._control(other, Control("COMMIT"))
            return self._protect(action) if isinstance(action, Protect) else self._transplant()
        if not isinstance(action, Call | Ask) and action.table not in self.tables:
            return

        alone = session.transaction is None
        self._control(session, Control("BEGIN"))
        transaction = session.transaction
        assert transaction
        if self._identify(session, transaction, step.request):
            if isinstance(action, Read):
                self._read(session, transaction.request, action)
            elif isinstance(action, Ask):
                self.counts["answers"] += ask(session, self.seen_by(session), transaction.request, action)
            elif self.may_write(session):
                self._write(session, transaction, action)
        if alone:
            self._control(session, Control("COMMIT"))

    def _control(self, session: Session, action: Control) -> None:
        command, transaction = action.command, session.transaction
        if command.endswith(" PREPARED"):
            if self.prepared:
                self.transcript.append((SUPERUSER, f"{command} 'history'"))
            self.finish_prepared(command)
        elif transaction is None:
            if command == "BEGIN":
                # The first query fixes the snapshot.
                session.run(
                    f"BEGIN ISOLATION LEVEL {action.isolation}; SELECT" if action.isolation else command
                )
                fixed = action.isolation in ("REPEATABLE READ", SERIALIZABLE)
                session.transaction = Transaction(
                    [], read_only=action.isolation == SERIALIZABLE, snapshot=self.committed if fixed else None
                )
        elif command == "PREPARE TRANSACTION" and transaction.changed:
            session.run("PREPARE TRANSACTION 'history'")
            self.prepared, session.transaction = transaction.changed, None
        elif command in ("COMMIT", "ROLLBACK"):
            session.run(command)
            if transaction.changed and command == "COMMIT":
                self.committed = transaction.changed
            self.counts["rollbacks of changes"] += bool(transaction.changed and command == "ROLLBACK")
            session.transaction = None
        elif command == "SAVEPOINT":
            session.run("SAVEPOINT s")
            transaction.savepoints.append(transaction.changed)
        elif command == "RELEASE" and transaction.savepoints:
            session.run("RELEASE s")
            transaction.savepoints.pop()
        elif command == "ROLLBACK TO" and transaction.savepoints:
            session.run("ROLLBACK TO s")
            self.counts["rollbacks of changes"] += transaction.changed is not transaction.savepoints[-1]
            transaction.changed = transaction.savepoints[-1]

    def _identify(self, session: Session, transaction: Transaction, request: Request | None) -> bool:
        if request and not transaction.request:
            if (session.role == CONFINED) != bool(request.key or request.token):
                return False
            world = self.seen_by(session)
            user = world.users.get(request.user)
            integration = request.integration and f"collection:{request.integration}"
            if not user or (integration and (user.tenant, integration) not in world.resources):
                return False
            if request.tenant and not world.passes_wall(request.user, request.tenant):
                return False
            refusal = "" if world.admits(request) else "a key or a token that holds"
            expected = Expectation(login(world, request, self.secrets), world, refusal)
            self.counts[f"logins: {_credential(world, request)}"] += 1
            if not self._attempt(session, "login", expected, stale=False, undo=False):
                return False
            transaction.request = request
        return bool(transaction.request) or session.role != CONFINED

    def _protect(self, action: Protect) -> None:
        table = action.table
        if table.name in self.tables or table.binding.parent not in (None, *self.tables):
            return
        for sql in table.create(action.rows):
            self.session(0).run(sql)
        self.session(0).run(f"GRANT SELECT, INSERT, UPDATE, DELETE ON {table.name} TO {CONFINED}")
        self.tables[table.name] = table
        self.committed = self.committed.snapshot()
        self.committed.bindings[table.name] = table.binding
        self.committed.rows[table.name] = action.rows

    def _transplant(self) -> None:
        ((document,),) = self.session(0).run("SELECT cc_export()::text").fetchall()
        self.transcript.append((NEW_DATABASE, ""))
        self._open_database()
        self.session(0).run(f"SELECT count(*) FROM cc_apply({literal(document)}::jsonb)")
        self.committed = self.committed.exported()
        tables, self.tables = self.tables, {}
        for table in tables.values():
            self._protect(Protect(table, self.committed.rows[table.name]))
        self.counts["exports applied"] += 1

    def _read(self, session: Session, request: Request | None, action: Read) -> None:
        world, name = self.seen_by(session), action.table
        if not request:
            return self._read_with_no_identity(session, world, name)
        plans.force(session, action.plan)
        sql = plans.query(session, name, action.plan)
        # Only the listing of what a reader may read uses this index.
        scans = f"SELECT pg_stat_get_xact_numscans({self._by_owner})"
        scans_before = session.client.value(scans)
        visible = session.values(sql)
        if action.plan == "sequential":
            self.counts["scans that listed the reader's resources"] += (
                session.client.value(scans) > scans_before
            )
        agree(f"rows of {name}", visible, Rows(world, request).visible(name))

        plan = plans.observe(session, sql, action.plan)
        if action.plan in ("sequential", "parallel", "generic") and not world.bindings[name].parent:
            agree("the plan", plan, action.plan)
        plans.release(session)
        kinds = ["row decisions", f"plan: {plan}", f"table: {name}", f"cache size: {session.cache_size}"]
        if request.user in world.users and world.users[request.user].former_names:
            kinds.append("reader: with a former name")
        if session.role == BYPASSING:
            kinds.append("role: superuser")
        if session.role == CONFINED:
            kinds.append(f"reader: {_credential(world, request)}")
        if plan.endswith(("index", "bitmap")):
            kinds.append(f"narrowed: {name}")
        if world is not self.committed:
            kinds.append("state: own changes" if session is self.writer() else "state: old snapshot")
        elif self.prepared:
            kinds.append("state: another's prepared changes")
        elif self.writer():
            kinds.append("state: another's uncommitted changes")
        self.counts.update(dict.fromkeys(kinds, len(world.rows[name])))
        self.counts["rows allowed"] += len(visible)

    def _read_with_no_identity(self, session: Session, world: World, name: str) -> None:
        sql = f"SELECT id FROM {name}"
        self.counts["reads with no identity"] += 1
        if session.role == BYPASSING:
            return agree(f"rows of {name}", session.values(sql), set(world.rows[name]))
        expected = Expectation(sql, world, "no identity", NO_IDENTITY)
        self._attempt(session, f"read of {name}", expected, stale=False, undo=False)

    def _write(self, session: Session, transaction: Transaction, action: Write) -> None:
        request = transaction.request
        is_call = isinstance(action, Call)
        stale = not transaction.changed and self.seen_by(session) is not self.committed
        if (stale and not is_call) or (not request and session.role == ("app" if is_call else BYPASSING)):
            return
        latest = transaction.changed or self.committed
        expected = expect(latest, self.tables, request, action)
        # An open transaction's identity is the dropped user, and the model knows users only by name.
        acting = {
            s.transaction.request.user
            for s in self.sessions.values()
            if s.transaction and s.transaction.request
        }
        if expected.unspecified or acting & expected.renewed:
            return
        # From an old snapshot, a call must be refused if the latest state forbids it. It is then undone.
        undo = stale or isinstance(action, Sweep)
        expected.may_refuse |= stale
        subject = f"cc_{action.function}" if isinstance(action, Call) else f"write to {action.table}"
        cursor = self._attempt(session, subject, expected, stale=stale, undo=undo)

        if cursor and not is_call:
            if cursor.description:
                agree(subject, {key for (key,) in cursor}, expected.touched)
            agree(subject, cursor.rowcount, len(expected.touched))
        if cursor and subject == "cc_apply" and not stale:
            ((reason,),) = cursor.fetchall()
            if bool(reason) != bool(expected.closes):
                raise Disagreement("a refused element", f"server: {reason!r}, model: {expected.closes!r}")
        if cursor and isinstance(action, Call) and action.function == "create_key":
            ((self.secrets[action.arguments["name"]],),) = cursor.fetchall()
        if cursor and not undo:
            transaction.changed = expected.after
        outcome = "done" if cursor and (is_call or expected.touched) else "refused"
        if isinstance(action, Call):
            self.counts[f"done: cc_{action.function}"] += outcome == "done"
            self.counts["elements refused"] += bool(cursor and expected.closes)
            callers = "end users" if request else "loaders" if action.by_loader else "operators"
            self.counts[f"calls by {callers}: {outcome}"] += 1
            self.counts["moves that rows followed"] += bool(
                cursor and action.function == "move" and expected.after.rows != latest.rows
            )
            self.counts["keys revoked with something else"] += bool(
                cursor and len(latest.keys) - len(expected.after.keys) > ("key:" in expected.sql)
            )
            self.counts["widenings refused"] += RIGHT_OVER_ALL in expected.refusal
            self.counts["changes to a source's rules refused"] += NOT_THE_HANDS in expected.refusal
        else:
            self.counts[f"row writes: {outcome}"] += 1
            self.counts.update([f"refused for {expected.refusal}"] if expected.sqlstate else [])
            self.counts["row decisions"] += expected.decisions
            self.counts["rows allowed"] += len(expected.touched) if cursor else 0

    def _attempt(
        self, session: Session, subject: str, expected: Expectation, *, stale: bool, undo: bool
    ) -> psycopg.Cursor[Any] | None:
        """A savepoint is taken only when needed, since ending one could hide a stale cache."""
        if not (expected.refusal or expected.may_refuse or undo):
            return session.run(expected.sql)
        session.run("SAVEPOINT attempt")
        try:
            cursor = session.run(expected.sql)
        except psycopg.Error as error:
            known = error.sqlstate in REFUSALS or (stale and error.sqlstate == SERIALIZATION_FAILURE)
            known = known and expected.sqlstate in ("", error.sqlstate)
            if not (known and (expected.refusal or expected.may_refuse)):
                raise
            session.run("ROLLBACK TO attempt; RELEASE attempt")
            return None
        if expected.refusal:
            raise Disagreement(subject, f"the server allowed it, but the model refuses: {expected.refusal}")
        session.run("ROLLBACK TO attempt; RELEASE attempt" if undo else "RELEASE attempt")
        return cursor
