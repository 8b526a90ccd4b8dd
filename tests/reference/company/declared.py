"""The application's own tables. A row is a rule, but for a disabling and a restriction, which are columns."""

from reference.company.ledger import DECLARATION, Rule, id_of, kind_of
from reference.company.office import GROUPS, PAPERS, SHELVES, USERS, Office
from reference.tables import literal

TABLES = """
    CREATE TABLE things (kind text, id text, home text, active boolean, readers text[]);
    CREATE TABLE rules (kind text, subject text, value text)"""
DECLARATIONS = """
    SELECT cc_declare_users('things', 'id', enabled => 'active', filter => $$kind = 'user'$$),
        cc_declare_groups('things', 'id', filter => $$kind = 'group'$$),
        cc_declare_collections('things', 'id', restricted_to => 'readers', filter => $$kind = 'collection'$$),
        cc_declare_documents('things', 'id', 'home', restricted_to => 'readers',
                             filter => $$kind = 'document'$$),
        cc_declare_members('rules', 'subject', 'value', filter => $$kind = 'member'$$),
        cc_declare_links('rules', 'substr(subject, 10)', 'substr(value, 12)', filter => $$kind = 'link'$$),
        cc_declare_entries('rules', 'subject', 'value', $$'viewer'$$, 'kind',
                           filter => $$kind IN ('allow', 'deny')$$)"""
IN_COLUMNS = ("listed", "disabled", "only")


class Declared:
    writer = DECLARATION

    def __init__(self, office: Office) -> None:
        self.o = office
        self.rules = {Rule("listed", SHELVES[2]), Rule("allow", SHELVES[2], "tenant")}

    def set_up(self) -> None:
        o = self.o
        o.sql(TABLES, "owner")
        for rule in sorted(self.rules):
            if rule.kind == "listed" or rule.kind not in IN_COLUMNS:
                o.sql(self._insert(rule), "owner")
        o.sql(DECLARATIONS, "owner")
        o.ledger.restate(DECLARATION, set(self.rules))

    def act(self) -> None:
        o, present = self.o, self.o.ledger.present()
        removable = sorted(self.rules - {Rule("listed", SHELVES[2])})
        if removable and o.chance(len(removable) / 30):
            return self._remove(o.choice(removable))
        if o.chance(0.3):
            return self.list_again(o.choice([*USERS, *GROUPS, *PAPERS]))
        subjects = sorted(s for s in present if "@" not in s and s != "collection:0Root")
        rule = o.rule(o.choice([s for s in subjects if s in (*GROUPS, *PAPERS, *SHELVES)] * 2 + subjects))
        if rule.kind in IN_COLUMNS and Rule("listed", rule.subject) in self.rules:
            self.rules = {r for r in self.rules if r[:2] != rule[:2]} | {rule}
            self._run(self._update(rule.subject))
        elif rule.kind not in (*IN_COLUMNS, "name") and rule not in self.rules:
            self.rules.add(rule)
            self._run(self._insert(rule))

    def list_again(self, subject: str) -> None:
        if (rule := Rule("listed", subject)) not in self.rules:
            self.rules.add(rule)
            self._run(self._insert(rule))

    def touch(self) -> None:
        """Changes nothing."""
        self.o.sql("UPDATE things SET id = id; UPDATE rules SET value = value", "owner")

    def _remove(self, rule: Rule) -> None:
        self.rules.remove(rule)
        if rule.kind == "listed":
            self.rules -= {r for r in self.rules if r.subject == rule.subject and r.kind in IN_COLUMNS}
            self._run(f"DELETE FROM things WHERE kind || ':' || id = {literal(rule.subject)}")
        elif rule.kind in IN_COLUMNS:
            self._run(self._update(rule.subject))
        else:
            self._run(f"DELETE FROM rules WHERE (kind, subject, value) = ({', '.join(map(literal, rule))})")

    def _columns(self, subject: str) -> str:
        only = [rule.value.split() for rule in self.rules if rule[:2] == ("only", subject)]
        readers = f"ARRAY{only[0]}" if only else "NULL"
        return f"{Rule('disabled', subject) not in self.rules}, {readers}"

    def _insert(self, rule: Rule) -> str:
        if rule.kind != "listed":
            return f"INSERT INTO rules VALUES ({', '.join(map(literal, rule))})"
        place = (kind_of(rule.subject), id_of(rule.subject), id_of(PAPERS.get(rule.subject, "")))
        return f"INSERT INTO things VALUES ({', '.join(map(literal, place))}, {self._columns(rule.subject)})"

    def _update(self, subject: str) -> str:
        columns = self._columns(subject)
        return (
            f"UPDATE things SET (active, readers) = ({columns}) WHERE kind || ':' || id = {literal(subject)}"
        )

    def _run(self, statement: str) -> None:
        self.o.sql(statement, "owner")
        self.o.ledger.restate(DECLARATION, set(self.rules))
        self.o.counts["declared rows changed"] += 1
