"""An identity provider that pushes SCIM's PATCH, POST, PUT and DELETE, and is listed now and then."""

from dataclasses import dataclass, replace
from typing import Any

from reference.company.ledger import DIRECTORY, HAND, Rule, id_of, kind_of
from reference.company.office import GROUPS, USERS, Office, names_of

SCHEMAS = "urn:ietf:params:scim:schemas:core:2.0"


@dataclass(frozen=True)
class Record:
    """A person or a group."""

    email: str = ""
    active: bool = True
    guest: bool = False
    members: frozenset[str] = frozenset()


def address_of(group: str) -> str:
    return f"{id_of(group)}@example.com"


class Directory:
    writer = DIRECTORY

    def __init__(self, office: Office) -> None:
        self.o = office
        self.records: dict[str, Record] = {}
        # The groups whose members its last listing left out.
        self.unlisted: set[str] = set()
        self.were_members: set[str] = set()
        # What the database was last told.
        self.told: dict[str, Record] = {}
        for reference in [*USERS[:-1], *GROUPS[::-1]]:
            self._add(reference)

    def act(self) -> None:
        o = self.o
        is_in_step = self.told == self.records and not self.unlisted
        reference = o.choice([*USERS[1:], *GROUPS[1:], *GROUPS])
        # SCIM uses no id twice, so one that returns is restored. Its groups must then be said again.
        is_in_step &= reference in self.records or reference not in self.were_members
        operation = self._change(reference)
        if DIRECTORY in o.ledger.stopped:
            return
        if not is_in_step or o.chance(0.15):
            return self.list_all()
        if operation and kind_of(reference) == "user" and o.chance(0.4):
            return self._list_without_members()
        named: dict[str, Any] = {"source": id_of(DIRECTORY)}
        if reference not in self.records:
            way, document = (
                "DELETE",
                o.convert("scim", {"method": "DELETE"}, more={}, target=reference, **named),
            )
        elif operation and o.chance(0.8):
            body = {"Operations": [operation]}
            way, document = "PATCH", o.convert("scim", body, more={}, target=reference, **named)
        else:
            way, document = "PUT", o.convert("scim", self._resource(reference), more={}, **named)
        o.apply(document)
        o.counts[f"directory: {way}"] += 1
        self._tell()
        if (
            way == "DELETE"
            and kind_of(reference) == "user"
            and o.ledger.writers("listed", reference) == {HAND}
        ):
            # A leaver whom only the hand keeps is disabled, for anyone to lift.
            o.ledger.unsure[DIRECTORY].add(Rule("disabled", reference))
        elif way == "DELETE" and kind_of(reference) == "group":
            # It does not name the group that stands for the address.
            o.ledger.unsure[DIRECTORY] |= _address_rules(reference)

    def list_all(self, stops: bool = False) -> None:
        self.unlisted = set()
        self.listing(stops)
        self._tell()
        self.o.ledger.has_listed_all(DIRECTORY)

    def _list_without_members(self) -> None:
        self.unlisted = set(self.o.some(set(GROUPS) & set(self.records), 2, least=1))
        self.listing()
        self._tell()
        self.o.counts["directory: groups with no members"] += 1

    def listing(self, stops: bool = False) -> list[tuple[Any, ...]]:
        o = self.o
        resources = [self._resource(r) for r in o.sample(sorted(self.records), len(self.records))]
        pages = [
            {
                "totalResults": len(resources),
                "startIndex": start + 1,
                "Resources": resources[start : start + 4],
            }
            for start in range(0, len(resources), 4)
        ]
        more = o.dated(DIRECTORY, stops)
        return o.apply(o.convert("scim", pages, more=more, complete=True, source=more["source"]), prune=True)

    def list_again(self, subject: str) -> None:
        if (subject := subject.removesuffix("@example.com")) not in self.records:
            self._add(subject)

    def _add(self, reference: str) -> None:
        o = self.o
        if kind_of(reference) == "user":
            email = names_of(reference)[o.choice([1, 1, 2])]
            self.records[reference] = Record(email, guest=o.chance(0.15))
        else:
            members = {o.member(reference) for _ in range(4)} & set(self.records)
            self.records[reference] = Record(members=frozenset(members))

    def _change(self, reference: str) -> dict[str, Any] | None:
        """Returns the operation of a PATCH that says so, if there is one."""
        o, old = self.o, self.records.get(reference)
        if old is None:
            self._add(reference)
            return None
        if reference != GROUPS[0] and o.chance(0.2):
            del self.records[reference]
            self.were_members |= {reference} & {m for record in self.records.values() for m in record.members}
            self.records = {r: replace(v, members=v.members - {reference}) for r, v in self.records.items()}
            return None
        if kind_of(reference) == "group":
            member = o.choice(
                [m for m in (o.member(reference), *o.some(old.members, 1)) if m in self.records] or USERS[:1]
            )
            self.records[reference] = replace(old, members=old.members ^ {member})
            if member in old.members and o.chance(0.5):
                return {"op": "remove", "path": f'members[value eq "{id_of(member)}"]'}
            change = "Remove" if member in old.members else "Add"
            return {"op": change, "path": "members", "value": [_member(member)]}
        if not old.active or o.chance(0.5):
            self.records[reference] = replace(old, active=not old.active)
            return {"op": "Replace", "path": "active", "value": str(not old.active)}
        (email,) = set(names_of(reference)[1:3]) - {old.email}
        self.records[reference] = replace(old, email=email)
        return {"op": "Replace", "path": 'emails[type eq "work"].value', "value": id_of(email)}

    def _resource(self, reference: str) -> dict[str, Any]:
        record, id = self.records[reference], id_of(reference)
        if kind_of(reference) == "group":
            members = [_member(member) for member in sorted(record.members)]
            return {
                "schemas": [f"{SCHEMAS}:Group"],
                "id": id,
                "externalId": address_of(reference),
            } | ({} if reference in self.unlisted else {"members": members})
        return {
            "schemas": [f"{SCHEMAS}:User"],
            "id": id,
            "userName": id,
            "externalId": id_of(names_of(reference)[0]),
            "active": record.active,
            "userType": "Guest" if record.guest else "Member",
            "emails": [{"type": "work", "value": id_of(record.email)}],
        }

    def _tell(self) -> None:
        rules = set()
        for reference, record in self.records.items():
            rules.add(Rule("listed", reference))
            if kind_of(reference) == "group":
                kind = "doubted" if reference in self.unlisted else "member"
                rules |= _address_rules(reference)
                rules |= {Rule(kind, reference, member) for member in record.members}
            else:
                rules |= {Rule("name", reference, name) for name in (names_of(reference)[0], record.email)}
                rules |= set() if record.active else {Rule("disabled", reference)}
                rules |= {Rule("guest", reference)} if record.guest else set()
        self.o.ledger.restate(DIRECTORY, rules)
        self.told = dict(self.records)


def _address_rules(group: str) -> set[Rule]:
    address = f"group:{address_of(group)}"
    return {Rule("listed", address), Rule("member", address, group)}


def _member(reference: str) -> dict[str, str]:
    return {"value": id_of(reference), "type": kind_of(reference).title()}
