"""What all the writers have in common: the names, the dice, the clock and the way to the database."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from random import Random
from typing import Any

from harness import Database
from reference.company.ledger import Ledger, Rule, id_of, kind_of
from reference.tables import literal

USERS = [f"user:{id}" for id in ("ana", "ben", "cy", "di", "ed", "flo")]
# A group holds only later ones.
GROUPS = [f"group:{id}" for id in ("staff", "eng", "web", "temps")]
# The wiki makes the first two, a declaration the third and the operator the last.
SHELVES = ["collection:wiki", "collection:howto", "collection:projects", "collection:desk"]
PAPERS = {f"document:paper{n}": SHELVES[n % 4] for n in range(10)}
# The tables that hold rules. A row that is written again gets a new place.
RULES = " UNION ALL ".join(
    f"SELECT '{table}', ctid::text, xmin::text, r::text FROM cc.{table} r"
    for table in ("entity", "membership", "alias", "resource", "ace", "link", "audit", "audit_pack")
)


def names_of(user: str) -> list[str]:
    """An object id, two addresses and a SID. Nobody else ever has them."""
    id = id_of(user)
    return [f"alias:oid-{id}", f"email:{id}@example.com", f"email:{id}@example.org", f"alias:S-1-{id}"]


class Office(Random):
    def __init__(self, db: Database, seed: int) -> None:
        super().__init__(seed)
        self.db, self.ledger = db, Ledger()
        self.counts: Counter[str] = Counter()
        self._now = datetime.now(UTC) - timedelta(days=1)
        self._heard: set[str] = set()

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def some(self, items: Iterable[str], most: int, least: int = 0) -> list[str]:
        pool = sorted(items)
        return self.sample(pool, min(len(pool), self.randint(least, most)))

    def principal(self) -> str:
        user = self.choice(USERS)
        return self.choice([user, user, *self.sample(GROUPS, 2), self.choice(names_of(user)), "tenant"])

    def member(self, group: str) -> str:
        return self.choice([*USERS, *GROUPS[GROUPS.index(group) + 1 :]])

    def rule(self, subject: str) -> Rule:
        """Something that any writer might say. Often another has said it already."""
        kinds = ("name", "disabled", "member", "allow", "deny", "link")
        said = [
            rule
            for rule in self.ledger.rules()
            if rule.subject == subject and rule.kind in kinds and "@" not in rule.value
        ]
        if said and self.chance(0.3):
            return self.choice(sorted(said))
        if kind_of(subject) == "user":
            alias = self.choice([name for name in names_of(subject) if kind_of(name) == "alias"])
            return Rule("disabled", subject) if self.chance(0.12) else Rule("name", subject, alias)
        if kind_of(subject) == "group":
            return Rule("member", subject, self.member(subject))
        kind = self.choices(["allow", "deny", "only", "link"], [12, 4, 1, 3 * (subject in PAPERS)])[0]
        if kind == "only":
            return Rule(kind, subject, " ".join(sorted({self.principal() for _ in range(4)})))
        if kind == "link":
            return Rule(kind, subject, self.choice([shelf for shelf in SHELVES if shelf != PAPERS[subject]]))
        while (principal := self.principal()) == "tenant" and kind == "deny":
            pass
        return Rule(kind, subject, principal)

    def sql(self, statement: str, role: str = "operator") -> list[tuple[Any, ...]]:
        # pytest shows these if the test fails.
        print(f"{statement};")
        return (self.db if role == "superuser" else getattr(self.db, role)).sql(statement)

    def dated(self, writer: str, stops: bool = False) -> dict[str, Any]:
        """The clock is a day behind, so a source that is stale after an hour has stopped."""
        self._now += timedelta(seconds=1)
        if writer not in self._heard:
            # Its first listing was fetched more than the default of a week ago.
            self._heard.add(writer)
            self.ledger.stopped.add(writer)
            return {"source": id_of(writer), "as_of": (self._now - timedelta(days=7)).isoformat()}
        (self.ledger.stopped.add if stops else self.ledger.stopped.discard)(writer)
        after = "1 hour" if stops else "7 days"
        return {"source": id_of(writer), "as_of": self._now.isoformat(), "stale_after": after}

    def apply(self, document: str, prune: bool = False) -> list[tuple[Any, ...]]:
        """`document` is SQL. Only a group that has gone may be refused: a deny can keep it here."""
        rows = self.sql(
            "SELECT action, resource_type || ':' || resource_id, details"
            f" FROM cc_apply({document}, prune => {prune}, mirror => true) WHERE action <> 'noted'"
        )
        self.counts["syncs"] += 1
        refused = [row for row in rows if row[0] == "refused"]
        assert all(kind_of(name) == "group" and "deny" in why["reason"] for _, name, why in refused), refused
        self.counts["groups that a deny kept"] += len(refused)
        return rows

    def convert(self, converter: str, *arguments: Any, more: dict[str, Any], **named: Any) -> str:
        given = [*map(literal, arguments), *(f"{name} => {literal(value)}" for name, value in named.items())]
        return f"cc_from_{converter}({', '.join(given)}) || {literal(more)}"

    def stored(self) -> set[tuple[Any, ...]]:
        return set(self.db.sql(RULES))
