"""An operator who edits everyone's things. An edit holds, or it is refused and changes nothing."""

import psycopg

from harness import fails
from reference.company.drive import ROOT
from reference.company.ledger import HAND, NOBODY, Rule, id_of, kind_of
from reference.company.office import GROUPS, PAPERS, SHELVES, USERS, Office
from reference.tables import literal

NOT_THE_HANDS = "55000"
# The calls that state each kind of rule, and that take it away.
CALLS = {
    "allow": ("cc_allow({subject}, {value}, 'viewer')", "cc_revoke({subject}, {value})"),
    "deny": ("cc_deny({subject}, {value}, 'viewer')", "cc_revoke({subject}, {value}, 'deny')"),
    "only": ("cc_restrict({subject}, string_to_array({value}, ' '))", "cc_unrestrict({subject})"),
    "link": ("cc_link({id}, {other})", "cc_unlink({id}, {other})"),
    "member": ("cc_add_member({subject}, {value})", "cc_remove_member({subject}, {value})"),
    "name": ("cc_add_alias({id}, {value})", "cc_remove_alias({id}, {value})"),
    "disabled": ("cc_alter_user({id}, enabled => false)", "cc_alter_user({id}, enabled => true)"),
    "former": ("", "cc_remove_alias({id}, {value}, lift_denies => true)"),
}


def _call(rule: Rule, states: bool) -> str:
    parts = {
        "subject": rule.subject,
        "value": rule.value,
        "id": id_of(rule.subject),
        "other": id_of(rule.value),
    }
    return "SELECT " + CALLS[rule.kind][not states].format(**{k: literal(v) for k, v in parts.items()})


class Hand:
    writer = HAND

    def __init__(self, office: Office) -> None:
        self.o, self.ledger = office, office.ledger

    def set_up(self) -> None:
        self.o.sql(f"SELECT cc_create_collection('{id_of(SHELVES[-1])}')")
        self.ledger.restate(HAND, {Rule("listed", SHELVES[-1])})
        self.state(Rule("allow", SHELVES[-1], "tenant"))

    def act(self) -> None:
        o, ledger = self.o, self.ledger
        subjects = sorted(s for s in ledger.present() if "@" not in s and s != ROOT)
        way = o.choices(["state", "take", "take own", "list", "unlist", "take over"], [10, 4, 4, 2, 1, 2])[0]
        if way == "state":
            rule = o.rule(o.choice(subjects + [s for s in subjects if kind_of(s) != "document"]))
            if self._can_name(rule):
                self.state(rule)
        elif way.startswith("take") and way != "take over":
            pool = ledger.sure[HAND] if way == "take own" else ledger.rules()
            rules = [r for r in pool if r.kind in CALLS and r.kind != "former" and self._can_name(r)]
            rules = [r for r in rules if not (r.kind == "name" and kind_of(r.value) == "email")]
            kinds = sorted({rule.kind for rule in rules})
            for kind in o.some(kinds, 1, least=1):
                self.take(o.choice(sorted(rule for rule in rules if rule.kind == kind)))
        elif way == "list":
            self._list(o.choice([*USERS, *GROUPS, *PAPERS]))
        elif way == "unlist":
            own = [s for s in subjects if ledger.writers("listed", s) == {HAND} and s not in SHELVES]
            for subject in o.some([s for s in own if kind_of(s) != "group"], 1, least=1):
                self.unlist(subject)
        else:
            self._take_over(o.choice([s for s in subjects if HAND not in ledger.writers("listed", s)]))

    def state(self, rule: Rule) -> None:
        self.o.sql(_call(rule, states=True))
        self.o.counts["hand: rules that another states too"] += bool(self.ledger.writers(*rule) - {HAND})
        self._forget(rule)
        self.ledger.restate(HAND, self.ledger.sure[HAND] | {rule})

    def take(self, rule: Rule) -> None:
        o, ledger = self.o, self.ledger
        writers = ledger.writers(rule.kind, rule.subject, None if rule.kind == "only" else rule.value)
        if HAND in writers:
            o.db.operator.messages.clear()
            o.sql(_call(rule, states=False))
            assert o.db.operator.warnings or writers == {HAND}, "the rule stays, and nothing says so"
            o.counts["hand: warned that a rule stays"] += writers != {HAND}
        elif any(_is_like(rule, other) for other in ledger.doubts()):
            self._try(_call(rule, states=False))
        else:
            with fails(NOT_THE_HANDS):
                o.sql(_call(rule, states=False))
            o.counts[f"hand: refused to take away: {rule.kind}"] += 1
        self._forget(rule)

    def register(self, file: str, folder: str) -> None:
        self.o.sql(f"SELECT cc_create_document('{id_of(file)}', '{id_of(folder)}')")
        self.ledger.parents[file] = folder
        self.ledger.restate(HAND, self.ledger.sure[HAND] | {Rule("listed", file)})
        self.o.counts["hand: files registered before their sync"] += 1

    def untidy(self) -> set[str]:
        """What must be there for `tidy` to name it."""
        return {
            name
            for rule in self.ledger.unsure[HAND] | self.ledger.unsure[NOBODY]
            for name in self._named(rule)
        }

    def tidy(self) -> None:
        """Takes away what may be left of its own rules, and of lost names."""
        ledger = self.ledger
        for rule in sorted(ledger.unsure[HAND] | ledger.unsure[NOBODY]):
            if rule.kind in CALLS and self._can_name(rule):
                self._try(_call(rule, states=False))
                self._forget(rule)
                ledger.unsure[NOBODY].discard(rule)
                ledger.sure[NOBODY].discard(rule)

    def _forget(self, rule: Rule) -> None:
        ledger = self.ledger
        ledger.unsure[HAND] = {other for other in ledger.unsure[HAND] if not _is_like(rule, other)}
        ledger.restate(HAND, {other for other in ledger.sure[HAND] if not _is_like(rule, other)})

    def _try(self, statement: str) -> None:
        try:
            self.o.sql(statement)
        except psycopg.Error as error:
            assert error.sqlstate == NOT_THE_HANDS, error

    def _named(self, rule: Rule) -> set[str]:
        names = {rule.subject, *rule.value.split()}
        return {name for name in names if name in (*USERS, *GROUPS, *PAPERS)}

    def _can_name(self, rule: Rule) -> bool:
        """A call names only what is there."""
        is_open = rule.subject != ROOT and "@" not in rule.subject
        present = self.ledger.present()
        return is_open and {*self.ledger.upward(rule.subject), *self._named(rule)} <= present

    def _list(self, subject: str) -> None:
        place = {"collection": id_of(PAPERS[subject])} if subject in PAPERS else {}
        document = {f"{kind_of(subject)}s": [{"id": id_of(subject)} | place]}
        self.o.sql(f"SELECT count(*) FROM cc_apply({literal(document)})")
        self.ledger.restate(HAND, self.ledger.sure[HAND] | {Rule("listed", subject)})

    def unlist(self, subject: str) -> None:
        ledger = self.ledger
        self.o.sql(f"SELECT count(*) FROM cc_apply({literal({'removed': [{'reference': subject}]})})")
        own = {rule for rule in ledger.sure[HAND] if rule.subject == subject}
        ledger.restate(HAND, ledger.sure[HAND] - own)
        ledger.unsure[HAND] |= own - {Rule("listed", subject)}

    def _take_over(self, subject: str) -> None:
        """What only others list is theirs to rename, move and drop."""
        calls = [f"cc_drop({literal(subject)})"]
        if kind_of(subject) in ("user", "group"):
            calls.append(f"cc_rename({literal(subject)}, 'other')")
        if kind_of(subject) == "document" and PAPERS.get(subject) != SHELVES[-1]:
            calls.append(f"cc_move({literal(subject)}, '{id_of(SHELVES[-1])}')")
        with fails(NOT_THE_HANDS):
            self.o.sql(f"SELECT {self.o.choice(calls)}")
        self.o.counts["hand: refused to rename, move or drop"] += 1


def _is_like(one: Rule, other: Rule) -> bool:
    """A writer has one restriction on a resource."""
    return one == other or one[:2] == other[:2] == ("only", one.subject)
