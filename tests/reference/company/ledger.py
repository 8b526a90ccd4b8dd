"""What each writer says, and who may therefore read. It shares nothing with the extension or with model/.

Where the extension is free to keep a rule or to lose it, the rule is *unsure*. So there are two answers: the
most that anyone may read, and the least that they must.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

HAND, DECLARATION = "hand", "declaration"
DIRECTORY, DRIVE, WIKI = "source:directory", "source:drive", "source:wiki"
# It keeps the names that people lost while a deny named them.
NOBODY = "nobody"
LIMITS = ("deny", "only", "disabled", "guest")
# What may be left of these, when they no longer grant.
DENYING = {"member": "held", "name": "former"}


class Rule(NamedTuple):
    """Of a user: `listed`, `disabled`, `guest`, `name`, and `former` for a name that only denies.

    Of a group: `listed`, `member`, `closed`, and two kinds of member whom it only denies: one who is `held`
    after its writer has given the group up, and one who is `doubted` while a listing leaves the members out.
    Of a resource: `listed`, `allow`, `deny`, `link`, `alone` if it inherits nothing, and `only` with
    principals that spaces part.
    """

    kind: str
    subject: str
    value: str = ""


def id_of(reference: str) -> str:
    return reference.partition(":")[2]


def kind_of(reference: str) -> str:
    return reference.partition(":")[0]


def listed_in(rules: Iterable[Rule]) -> set[str]:
    return {rule.subject for rule in rules if rule.kind == "listed"}


class Ledger:
    def __init__(self) -> None:
        self.sure: dict[str, set[Rule]] = defaultdict(set)
        self.unsure: dict[str, set[Rule]] = defaultdict(set)
        self.parents: dict[str, str] = {}
        # The source that made a collection, and the collections in which a source lists documents.
        self.makers: dict[str, str] = {}
        self.filled: set[str] = set()
        self.ever_listed: set[str] = set()
        self.stopped: set[str] = set()
        # Of each pruned thing, its last writer and what that one had said of it.
        self.pruned: dict[str, tuple[str, set[Rule]]] = {}

    def rules(self) -> set[Rule]:
        return set().union(*self.sure.values())

    def doubts(self) -> set[Rule]:
        return set().union(*self.unsure.values())

    def present(self) -> set[str]:
        return listed_in(self.rules())

    def writers(self, kind: str, subject: str, value: str | None = None) -> set[str]:
        return {
            writer
            for writer, rules in self.sure.items()
            if any(rule[:2] == (kind, subject) and value in (None, rule.value) for rule in rules)
        }

    def upward(self, reference: str | None) -> Iterator[str]:
        while reference:
            yield reference
            reference = self.parents.get(reference)

    def restate(self, writer: str, rules: set[Rule]) -> None:
        """These are now all that the writer says."""
        old, carried, every = self.sure[writer], self._carrying_denies(), self.rules()
        left, arrived = listed_in(old) - listed_in(rules), listed_in(rules) - listed_in(old)
        kept = {rule for rule in old if rule.kind in ("held", "closed") and rule.subject not in arrived}
        self.sure[writer] = rules | kept
        self.unsure[writer] = {
            rule for rule in self.unsure[writer] - rules if writer == HAND or rule.subject not in arrived
        }
        self.ever_listed |= arrived
        for subject in left - self.present():
            self.pruned[subject] = (writer, {rule for rule in old - rules if rule.subject == subject})
        for subject in arrived & set(self.pruned):
            last, had = self.pruned.pop(subject)
            # The hand undoes a pruning. What had been there is back until its writer is heard again.
            self.unsure[last] |= had if writer == HAND and last != HAND else set()

        # One who stops listing a thing grants nothing by it. Their limits may stay.
        for rule in old - rules:
            if rule.subject in left and rule.kind in LIMITS:
                self.unsure[writer].add(rule)
            elif rule.subject in left and rule.kind in ("member", "doubted"):
                self.sure[writer].add(rule._replace(kind="held"))
        # A group through which a deny reaches someone is closed, and not pruned.
        for group in {subject for subject in left - self.present() if kind_of(subject) == "group"}:
            self.sure[writer].add(Rule("closed", group))
        closed = {rule.subject for rule in self.rules() if rule.kind == "closed"} - self.present()
        needed = closed & carried & self._carrying_denies()
        for each, stated in self.sure.items():
            loose = {r for r in stated if r.kind in ("held", "closed") and r.subject not in needed}
            stated -= loose
            self.unsure[each] |= loose
        self._keep_denied_names(every)

    def has_listed_all(self, source: str) -> None:
        self.unsure[source] = {
            rule._replace(kind=DENYING.get(rule.kind, rule.kind))
            for rule in self.unsure[source]
            if rule.kind not in ("listed", "allow", "link")
        }

    def _carrying_denies(self) -> set[str]:
        """The groups through which a deny surely reaches someone."""
        view = View(self, most=True)
        denied = {r.value for r in self.rules() if r.kind == "deny" and r.subject in view.limiting}
        return {
            group
            for user in self.present()
            if kind_of(user) == "user" and not view.is_disabled(user)
            for group in view.denied_as(user)
            if kind_of(group) == "group" and view.above({group}, granting=False) & denied
        }

    def _keep_denied_names(self, before: set[Rule]) -> None:
        now = self.rules()
        for rule in (rule for rule in before - now if rule.kind == "name"):
            denies = {r for r in before | now | self.doubts() if (r.kind, r.value) == ("deny", rule.value)}
            lasting = listed_in(before) & listed_in(now)
            is_sure = rule.subject in lasting and any(r.subject in lasting for r in denies & before & now)
            if denies or rule.subject not in lasting:
                (self.sure if is_sure else self.unsure)[NOBODY].add(rule._replace(kind="former"))
        regained = {rule._replace(kind="former") for rule in now if rule.kind == "name"}
        self.sure[NOBODY] -= regained
        self.unsure[NOBODY] -= regained


class View:
    """With `most`, each unsure rule counts where it grants and not where it limits. Otherwise the reverse."""

    def __init__(self, ledger: Ledger, most: bool) -> None:
        self.ledger = ledger
        # By kind and subject: each value, with its writer.
        self.grants: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
        self.limits: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
        for store, sides in (
            (ledger.sure, (self.grants, self.limits)),
            (ledger.unsure, (self.grants if most else self.limits,)),
        ):
            for writer, rules in store.items():
                for rule in rules:
                    has_lapsed = writer in ledger.stopped and rule.kind in ("allow", "member", "link")
                    for side in sides:
                        if not (has_lapsed and side is self.grants):
                            side[rule[:2]].append((rule.value, writer))
        self.granting = {subject for kind, subject in self.grants if kind == "listed"}
        self.granting -= {subject for kind, subject in self.limits if kind == "closed"}
        self.limiting = {subject for kind, subject in self.limits if kind in ("listed", "closed")}

    def readable(self, user: str, rows: dict[str, str]) -> set[str]:
        """`rows` has the collection that each document's rows name."""
        if user not in self.granting or self.is_disabled(user):
            return set()
        names = {user, *_values(self.grants, "name", user)}
        names |= set() if _values(self.limits, "guest", user) else {"tenant"}
        allowed, denied = self.above(names, granting=True), self.denied_as(user)
        return {document for document, named in rows.items() if self._opens(document, named, allowed, denied)}

    def is_disabled(self, user: str) -> bool:
        return bool(_values(self.limits, "disabled", user))

    def denied_as(self, user: str) -> set[str]:
        names = _values(self.limits, "name", user) | _values(self.limits, "former", user)
        return self.above({user, "tenant", *names}, granting=False)

    def above(self, names: set[str], granting: bool) -> set[str]:
        side, kinds = (self.grants, ["member"]) if granting else (self.limits, ["member", "held", "doubted"])
        groups = [g for g in (self.granting if granting else self.limiting) if kind_of(g) == "group"]
        found = set(names)
        while more := {g for g in groups for kind in kinds if _values(side, kind, g) & found} - found:
            found |= more
        return found

    def _opens(self, document: str, named: str, allowed: set[str], denied: set[str]) -> bool:
        ledger = self.ledger
        if document not in ledger.ever_listed:
            path = list(ledger.upward(named))
            return (
                named not in ledger.filled
                and self._admits(path, allowed, denied)
                and self._decides(path, allowed, denied)
            )
        home = list(ledger.upward(document))
        links = _values(self.grants, "link", document)
        ways = [home, *([document, *ledger.upward(link)] for link in links)]
        return self._admits(home, allowed, denied) and any(
            self._admits(way, allowed, denied) and self._decides(way, allowed, denied) for way in ways
        )

    def _admits(self, path: list[str], allowed: set[str], denied: set[str]) -> bool:
        """Every restriction, and each deny on a filled collection that is not its own source's."""
        ledger = self.ledger
        return all(
            name in self.granting
            and all(allowed & set(only.split()) for only in _values(self.limits, "only", name))
            and not any(
                name in ledger.filled and principal in denied and writer != ledger.makers.get(name)
                for principal, writer in self.limits.get(("deny", name), ())
            )
            for name in path
        )

    def _decides(self, path: list[str], allowed: set[str], denied: set[str]) -> bool:
        """The nearest entry that names the person."""
        for name, parent in zip(path, [*path[1:], None], strict=True):
            if _values(self.limits, "deny", name) & denied:
                return False
            if _values(self.grants, "allow", name) & allowed:
                return True
            listers = {writer for _, writer in self.grants["listed", name]}
            is_unlisted = kind_of(name) == "document" and listers == {HAND} and parent in self.ledger.makers
            if is_unlisted or _values(self.limits, "alone", name):
                break
        return False


def _values(side: dict[tuple[str, str], list[tuple[str, str]]], kind: str, subject: str) -> set[str]:
    return {value for value, _ in side.get((kind, subject), ())}
