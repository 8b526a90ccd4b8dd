"""A job mirrors a changing source late, in part, twice and out of order. The source says who may read."""

import os
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import pytest

from harness import Database, fails
from reference.source import IDS, Source, State, Thing, element, id_of, kind_of, lineage, may_open
from reference.tables import literal

# `CC_MIRROR_SEEDS=200` makes a long run of it.
SEEDS = range(int(os.environ.get("CC_MIRROR_SEEDS", "2")))
SYNCS = 40
START = datetime.now(UTC) - timedelta(days=1)
PEOPLE = [f"user:{number}" for number in range(IDS["user"])]
UNKNOWN = Thing("unknown")


class Job:
    def __init__(self, db: Database, seed: int) -> None:
        self.db, self.source = db, Source(seed)
        self.snapshots = [self.source.state]
        self.newest_sent = 0
        # What the syncs so far have said of the source, when each thing was last listed, and what has left.
        self.applied: State = {}
        self.listed_at: dict[str, int] = {}
        self.left: dict[str, tuple[str, int]] = {}
        self.counts: Counter[str] = Counter()
        db.owner.sql("CREATE TABLE chunks (document_id text, collection_id text, uid text)")
        db.owner.sql("SELECT cc_protect('chunks')")

    def let_time_pass(self) -> None:
        for _ in range(self.source.randint(1, 3)):
            for _ in range(self.source.randint(1, 3)):
                self.source.change()
            self.snapshots.append(self.source.state)

    def sync_carelessly(self) -> None:
        c = self.source
        moment = c.randrange(max(0, self.newest_sent - 1), len(self.snapshots))
        state, last = self.snapshots[moment], self.snapshots[self.newest_sent]
        way = c.choice(["complete", "incomplete", "within", "delta"])
        if moment < self.newest_sent:
            with fails("55000"):
                self._send(self._document(moment, state), prune=True)
            way = "too old"
        elif way == "complete":
            self._sync(moment, state, set(self.applied) - set(state))
        elif way == "incomplete":
            self._sync(moment, {r: t for r, t in state.items() if c.random() < 0.6}, set(), incomplete=True)
        elif way == "delta":
            changed = {r: thing for r, thing in state.items() if last.get(r) != thing}
            gone = set(last) - set(state)
            self._sync(moment, changed, gone, removed=[{"reference": r} for r in sorted(gone)])
        else:
            folder = c.choice([r for r in state if kind_of(r) == "collection" and r in self.applied])
            below, was_below = (
                {r for r in s if folder in lineage(s, r)} - {folder} for s in (state, self.applied)
            )
            listed = {r: thing for r, thing in state.items() if r in below}
            self._sync(moment, listed, was_below - below, within=id_of(folder))
        self.counts[way] += 1
        allowed, read = self._allowed(), self._read()
        assert read - allowed == set()
        self.counts["rows read"] += len(read)

    def sync_cleanly(self) -> None:
        self.source.mend()
        state = self.source.state
        self.snapshots.append(state)
        moment = len(self.snapshots) - 1
        while refused := self._sync(moment, state, set(self.applied) - set(state)):
            # The one thing to do by hand: purge what is left of the earlier holder of an id.
            reused = [reference for reference, why in refused.items() if why["path"].endswith(".uid")]
            assert reused, refused
            self._purge(reused[0])
        assert self.applied == state
        assert self._read() == self._allowed()

    def _purge(self, reference: str) -> None:
        print(f"SELECT cc_drop('{reference}', purge => true);")
        self.db.operator.sql("SELECT cc_drop(%s, purge => true)", reference)
        self.counts["purges"] += 1
        assert self.counts["purges"] < SYNCS
        self.applied = {r: t for r, t in self.applied.items() if reference not in lineage(self.applied, r)}
        self.left.pop(reference, None)

    def _sync(self, moment: int, listed: State, gone: set[str], **more: Any) -> dict[str, Any]:
        """Returns what was refused, and the first reason for each."""
        document = self._document(moment, listed) | more
        rows = self._send(document, prune="removed" not in more)
        refused = {reference: details for action, reference, details in rows[::-1] if action == "refused"}
        assert {r for r, thing in listed.items() if thing.flaw} <= set(refused)
        if not refused and self.source.random() < 0.3:
            assert self._send(document, prune="removed" not in more) == []
            self.counts["repeated"] += 1
        self.counts["refused"] += len(refused)
        self.newest_sent = moment
        self._note(listed, gone, set(refused), more.get("within"))
        self._ingest()
        return refused

    def _note(self, listed: State, gone: set[str], refused: set[str], within: str | None) -> None:
        self.counts["syncs"] += 1
        now, before = self.counts["syncs"], dict(self.applied)
        accepted = {r: thing for r, thing in listed.items() if r not in refused}
        for reference, thing in accepted.items():
            if self._last_uid(reference) not in (None, thing.uid):
                # What was said of the id before its last holder left was said of them.
                until = now if reference in before else self.left[reference][1]
                for other in self.applied:
                    if self.listed_at.get(other, 0) < until:
                        self.applied[other] = self.applied[other].renamed(reference, None)
                self.counts["ids used again"] += 1
        self.applied |= accepted
        self.listed_at |= dict.fromkeys(accepted, now)
        for reference in refused & {*listed, *before}:
            is_outside = (
                within and reference in before and f"collection:{within}" not in lineage(before, reference)
            )
            if reference in before and not is_outside:
                self.applied[reference] = replace(self.applied[reference], flaw={"refused": True})
        leaving = {r for r in self.applied if (gone - refused) & set(lineage(self.applied, r))} - set(
            accepted
        )
        for reference in leaving:
            self.left[reference] = (self.applied.pop(reference).uid, now)

    def _last_uid(self, reference: str) -> str | None:
        return (
            self.applied[reference].uid if reference in self.applied else self.left.get(reference, [None])[0]
        )

    def _ingest(self) -> None:
        """A file is indexed once, under the folder that it is then in."""
        indexed = set(self.db.sql("SELECT document_id, uid FROM chunks"))
        for reference, thing in self.applied.items():
            is_ready = kind_of(reference) == "document" and not thing.flaw and thing.parent in self.applied
            if is_ready and (id_of(reference), thing.uid) not in indexed:
                self.db.sql(
                    "INSERT INTO chunks VALUES (%s, %s, %s)",
                    id_of(reference),
                    id_of(str(thing.parent)),
                    thing.uid,
                )

    def _document(self, moment: int, listed: State) -> dict[str, Any]:
        shuffled = self.source.sample(list(listed.items()), len(listed))
        sections = {f"{kind}s": [element(r, t) for r, t in shuffled if kind_of(r) == kind] for kind in IDS}
        return sections | {"source": "files", "as_of": (START + timedelta(minutes=moment)).isoformat()}

    def _send(self, document: dict[str, Any], prune: bool) -> list[tuple[Any, ...]]:
        # pytest shows these if the test fails.
        print(f"SELECT * FROM cc_apply({literal(document)}, prune => {prune}, mirror => true);")
        return self.db.operator.sql(
            "SELECT action, resource_type || ':' || resource_id, details"
            " FROM cc_apply(%s, prune => %s, mirror => true) WHERE action <> 'noted'",
            document,
            prune,
        )

    def _allowed(self) -> set[tuple[str, str, str]]:
        return {
            (person, document, uid)
            for document, uid in self.db.sql("SELECT document_id, uid FROM chunks")
            if self.applied.get(f"document:{document}", UNKNOWN).uid == uid
            for person in PEOPLE
            if may_open(self.applied, person, f"document:{document}")
        }

    def _read(self) -> set[tuple[str, str, str]]:
        read = set()
        for user in self.db.operator.column("SELECT id FROM cc_users"):
            with self.db.acting(user) as c:
                read |= {
                    (f"user:{user}", id, uid) for id, uid in c.sql("SELECT document_id, uid FROM chunks")
                }
        return read


@pytest.mark.newest_only
@pytest.mark.parametrize("seed", SEEDS)
def test_nobody_reads_what_the_last_applied_state_denies(db: Database, seed: int) -> None:
    job = Job(db, seed)
    job.sync_cleanly()

    for number in range(1, SYNCS + 1):
        job.let_time_pass()
        job.sync_carelessly() if number % 5 else job.sync_cleanly()

    reached = [
        "complete",
        "incomplete",
        "within",
        "delta",
        "refused",
        "repeated",
        "ids used again",
        "rows read",
    ]
    assert [name for name in reached if not job.counts[name]] == []
