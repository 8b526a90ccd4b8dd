"""A source of plain documents. It lists people, groups and papers that the other writers list too."""

from typing import Any

from reference.company.ledger import WIKI, Rule, id_of, kind_of
from reference.company.office import GROUPS, PAPERS, SHELVES, USERS, Office
from reference.tables import literal

# It always lists these, so that no listing would prune everything.
LASTING = [*SHELVES[:2], USERS[0], GROUPS[0], min(PAPERS)]
# No source fills the operator's collection.
PASSING = [*USERS[1:], *GROUPS[1:], *(paper for paper, shelf in PAPERS.items() if shelf != SHELVES[-1])]


def element(subject: str, rules: set[Rule]) -> dict[str, Any]:
    def values(kind: str) -> list[str]:
        return sorted(rule.value for rule in rules if rule.kind == kind)

    fields: dict[str, Any] = {"id": id_of(subject)}
    if kind_of(subject) == "user":
        return fields | {"enabled": not values("disabled"), "aliases": values("name")}
    if kind_of(subject) == "group":
        return fields | {"members": values("member")}
    fields["restricted_to"] = next((only.split() for only in values("only")), None)
    fields["acl"] = [
        dict(zip(("principal_type", "principal_id"), principal.split(":"), strict=False))
        | {"ace_type": kind, "permissions": "viewer"}
        for kind in ("allow", "deny")
        for principal in values(kind)
    ]
    if subject in PAPERS:
        return fields | {"collection": id_of(PAPERS[subject]), "also_in": [id_of(c) for c in values("link")]}
    return fields | {"parent": id_of(SHELVES[0]) if subject == SHELVES[1] else None}


class Wiki:
    writer = WIKI

    def __init__(self, office: Office) -> None:
        self.o = office
        self.pages: dict[str, set[Rule]] = {subject: set() for subject in LASTING}
        self.told: dict[str, set[Rule]] = {}
        self.pages[SHELVES[0]].add(Rule("allow", SHELVES[0], "tenant"))
        office.ledger.makers |= dict.fromkeys(SHELVES[:2], WIKI)

    def act(self) -> None:
        o = self.o
        for subject in o.some({*LASTING, *PASSING}, 3, least=1):
            if subject in self.pages and subject not in LASTING and o.chance(0.4):
                self.pages = {
                    other: rules - {Rule("member", other, subject)}
                    for other, rules in self.pages.items()
                    if other != subject
                }
            else:
                self._write(subject)
        if WIKI not in o.ledger.stopped:
            self.list_all() if o.chance(0.4) else self.follow()

    def follow(self) -> None:
        changed = [subject for subject, rules in self.pages.items() if self.told.get(subject) != rules]
        removed = [{"reference": subject} for subject in self.told if subject not in self.pages]
        self.o.apply(literal(self._document(changed) | {"removed": removed} | self.o.dated(WIKI)))
        self._tell()

    def list_all(self, stops: bool = False) -> None:
        self.listing(stops)
        self._tell()
        self.o.ledger.has_listed_all(WIKI)

    def listing(self, stops: bool = False) -> list[tuple[Any, ...]]:
        return self.o.apply(literal(self._document(list(self.pages)) | self.o.dated(WIKI, stops)), prune=True)

    def list_again(self, subject: str) -> None:
        self.pages.setdefault(subject, set())

    def _write(self, subject: str) -> None:
        o = self.o
        rules = [o.rule(subject) for _ in range(o.randint(0, 1 if kind_of(subject) == "user" else 3))]
        # One writer has one restriction on a resource.
        self.pages[subject] = set({rule.kind == "only" or rule: rule for rule in rules}.values())

    def _document(self, subjects: list[str]) -> dict[str, Any]:
        self.o.shuffle(subjects)
        return {
            f"{kind}s": [element(s, self.pages[s]) for s in subjects if kind_of(s) == kind]
            for kind in ("user", "group", "collection", "document")
        }

    def _tell(self) -> None:
        ledger = self.o.ledger
        ledger.restate(WIKI, {Rule("listed", subject) for subject in self.pages}.union(*self.pages.values()))
        ledger.filled |= {PAPERS.get(s, s) for s in self.pages if s in PAPERS or s in SHELVES}
        self.told = dict(self.pages)
