"""The writers take random turns. After each, everyone's rows are compared with the ledger."""

from collections.abc import Callable
from typing import Any

from harness import Cluster
from reference.company import shown
from reference.company.declared import Declared
from reference.company.directory import Directory
from reference.company.drive import FLAVOURS, TOP, Drive, is_root
from reference.company.hand import Hand
from reference.company.ledger import DECLARATION, HAND, LIMITS, View, id_of
from reference.company.office import PAPERS, SHELVES, USERS, Office
from reference.company.wiki import Wiki
from reference.tables import literal

Source = Directory | Drive | Wiki
CHUNKS = "CREATE TABLE chunks (document_id text, collection_id text); SELECT cc_protect('chunks')"
# Every so many turns, each writer says all that it has to say.
ROUND = 25


class Company:
    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.cluster = cluster
        self.o = o = Office(cluster.database(), seed)
        self.directory, self.drive, self.wiki = (
            Directory(o),
            Drive(o, FLAVOURS[seed % len(FLAVOURS)]),
            Wiki(o),
        )
        self.sources: list[Source] = [self.directory, self.drive, self.wiki]
        self.declared, self.hand = Declared(o), Hand(o)
        # The collection that each document's row names.
        self.rows: dict[str, str] = {}
        o.ledger.parents |= PAPERS | {SHELVES[1]: SHELVES[0]}

    def live(self, rounds: int) -> None:
        o = self.o
        o.sql(CHUNKS, "owner")
        self.declared.set_up()
        self.hand.set_up()
        for source in self.sources * 2:
            source.list_all()
            self._check()
        turns: dict[Callable[[], None], int] = {
            self.drive.act: 7,
            self.directory.act: 5,
            self.wiki.act: 4,
            self.declared.act: 6,
            self.hand.act: 12,
            self._register_early: 1,
            self._stop_or_come_back: 2,
        }
        for number in range(rounds):
            for turn in o.choices(list(turns), list(turns.values()), k=ROUND):
                turn()
                self._check()
            if number % 2:
                self._settle()
            elif number == (rounds - 1) * 2 // 3:
                self._transplant()

    def _register_early(self) -> None:
        """A worker registers a new file before the drive's feed has named it."""
        file, folder = self.drive.add_file()
        if set(self.o.ledger.upward(folder)) <= self.o.ledger.present() and not is_root(folder):
            self.hand.register(file, folder)

    def _stop_or_come_back(self) -> None:
        o = self.o
        stopped = [source for source in self.sources if source.writer in o.ledger.stopped]
        if not stopped:
            o.choice(self.sources).list_all(stops=True)
            o.counts["sources that stopped"] += 1
        for source in stopped:
            # A provider does not push again what was missed.
            source.list_all() if isinstance(source, Directory) or o.chance(0.5) else source.follow()
            o.counts["sources that came back"] += 1

    def _settle(self) -> None:
        """After whole listings exactly the right people read, and no writer has anything left to change."""
        o, ledger = self.o, self.o.ledger
        for source in self.sources:
            source.list_all()
            self._check()
        for file in sorted(set(self.drive.files()) & ledger.present()):
            if ledger.writers("listed", file) == {HAND}:
                self.hand.unlist(file)
        # What a writer has left behind is in doubt until it speaks of that thing again.
        for subject in sorted(self.hand.untidy() - ledger.present()):
            self.declared.list_again(subject)
        for writer in (*self.sources, self.declared):
            for subject in sorted({rule.subject for rule in ledger.unsure[writer.writer]}):
                writer.list_again(subject)
        for source in self.sources:
            source.list_all()
        self.hand.tidy()
        assert self._check() == 0, ledger.unsure
        o.counts["exact comparisons"] += 1

        for source in o.sample(self.sources, len(self.sources)):
            self._writes_nothing(source.listing)
        self._writes_nothing(self.declared.touch)
        # Nobody has undone a declared row, so there is no drift to repair.
        assert o.sql("SELECT problem FROM cc_doctor() WHERE code = 'declaration_drift'") == []

    def _writes_nothing(self, sync: Callable[[], list[tuple[Any, ...]] | None]) -> None:
        before = self.o.stored()
        rows = sync()
        assert not rows, rows
        written = self.o.stored() ^ before
        assert not written, sorted(written)
        self.o.counts["syncs that wrote nothing"] += 1

    def _transplant(self) -> None:
        """Carries on in a fresh database that has the export."""
        o, ledger = self.o, self.o.ledger
        read, export = self._read(), o.db.operator.value("SELECT cc_export()")
        o.db, self.rows = self.cluster.database(), {}
        print("-- In a fresh database:")
        o.sql(CHUNKS, "owner")
        o.sql(f"SELECT count(*) FROM cc_apply({literal(export)})")
        self._ingest()
        assert self._read() == read
        o.counts["exports applied"] += 1

        # An export has nothing of what is pruned but its name.
        absent = ledger.ever_listed - ledger.present()
        lost = {r for r in ledger.sure[HAND] if absent & {r.subject, *r.value.split()} and r.kind != "only"}
        ledger.restate(HAND, ledger.sure[HAND] - lost)
        ledger.unsure[HAND] |= lost
        # Where no table is declared yet, a declaration's limits arrive as the hand's.
        limits = {rule for rule in ledger.sure[DECLARATION] if rule.kind in LIMITS}
        ledger.unsure[HAND] |= limits - ledger.sure[HAND]
        self.declared.set_up()
        for source in self.sources:
            source.list_all()
        self._check()

    def _ingest(self) -> None:
        """A file is indexed as soon as it is made, whether or not a sync has listed it."""
        rows = PAPERS | dict.fromkeys(self.drive.files(), TOP)
        if new := [f"('{id_of(d)}', '{id_of(c)}')" for d, c in rows.items() if d not in self.rows]:
            self.o.sql(f"INSERT INTO chunks VALUES {', '.join(new)}", "superuser")
        self.rows = rows

    def _read(self) -> set[tuple[str, str]]:
        read, db = set(), self.o.db
        for id in db.operator.column("SELECT id FROM cc_users"):
            with db.acting(id) as c:
                read |= {(f"user:{id}", f"document:{d}") for d in c.column("SELECT document_id FROM chunks")}
        return read

    def _check(self) -> int:
        """Returns the number of decisions that could go either way."""
        self._ingest()
        views = (View(self.o.ledger, most=True), View(self.o.ledger, most=False))
        most, least = ({(u, d) for u in USERS for d in view.readable(u, self.rows)} for view in views)
        read = self._read()
        assert not read - most, f"read, and denied: {self._why(read - most)}"
        assert not least - read, f"hidden, and allowed: {self._why(least - read)}"
        shown.compare(self.o)
        self.o.counts.update(
            {
                "decisions": len(USERS) * len(self.rows),
                "rows read": len(read),
                "open decisions": len(most - least),
            }
        )
        return len(most - least)

    def _why(self, wrong: set[tuple[str, str]]) -> str:
        ledger, (user, document) = self.o.ledger, min(wrong)
        about = {user, *ledger.upward(document), *View(ledger, most=False).denied_as(user)}
        rules = [
            f"{writer}{mark}: {' '.join(rule)}"
            for mark, store in (("", ledger.sure), (", unsure", ledger.unsure))
            for writer, stated in store.items()
            for rule in sorted(stated)
            if rule.subject in about
        ]
        return "\n".join(
            [str(sorted(wrong)), f"{list(ledger.upward(document))}, stopped: {ledger.stopped}", *rules]
        )
