"""Mirrors the users and groups of an LDAP directory, and prints what changed. Run it on a schedule.

It needs ldap3 and psycopg, and LDAP_URL, LDAP_BASE, LDAP_USER, LDAP_PASSWORD and an operator's DATABASE_URL.
"""

import os
import re
import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import ldap3
import psycopg
from psycopg.types.json import Jsonb

Entry = dict[str, list[str]]

PAGING, PAGE_SIZE = "1.2.840.113556.1.4.319", 500
LOCKS = ["pwdAccountLockedTime", "nsAccountLock", "shadowExpire"]
GROUPS = "(|(objectClass=groupOfNames)(objectClass=groupOfUniqueNames)(objectClass=posixGroup))"


def search(ldap: ldap3.Connection, base: str, query: str, fields: list[str]) -> Iterator[tuple[str, Entry]]:
    """Every match with its DN. A search that fails or stops short raises, so that nothing is pruned."""
    cookie = None
    while cookie != b"":
        ldap.search(base, query, attributes=fields, paged_size=PAGE_SIZE, paged_cookie=cookie)
        found = ldap.response or []
        if ldap.result["result"] != 0 or any(item["type"] != "searchResEntry" for item in found):
            raise SystemExit(f"the search for {query} is not whole: {ldap.result['description']}")
        for item in found:
            raw = item["raw_attributes"]
            yield item["dn"].lower(), {field: [v.decode() for v in raw.get(field) or []] for field in fields}
        cookie = ldap.result.get("controls", {}).get(PAGING, {}).get("value", {}).get("cookie", b"")


def is_locked(entry: Entry) -> bool:
    today = datetime.now(UTC).timestamp() // 86400
    has_expired = any(0 <= int(day) <= today for day in entry["shadowExpire"])
    return (
        has_expired or bool(entry["pwdAccountLockedTime"]) or "true" in map(str.lower, entry["nsAccountLock"])
    )


def user(entry: Entry) -> dict[str, object]:
    return {
        "id": entry["uid"][0],
        "uid": entry["entryUUID"][0],  # Whoever gets a leaver's login gets nothing of theirs.
        "enabled": not is_locked(entry),
        "email": next(iter(entry["mail"]), None),
        "aliases": [f"email:{address}" for address in entry["mail"][1:]],
    }


def read(ldap: ldap3.Connection, base: str) -> dict[str, object]:
    started = datetime.now(UTC).isoformat()
    fields = ["uid", "entryUUID", "mail", "gidNumber", *LOCKS]
    people = dict(search(ldap, base, "(&(|(objectClass=person)(objectClass=account))(uid=*))", fields))
    fields = ["cn", "entryUUID", "gidNumber", "member", "uniqueMember", "memberUid"]
    groups = dict(search(ldap, base, GROUPS, fields))

    names = {dn: f"user:{entry['uid'][0]}" for dn, entry in people.items()}
    names |= {dn: f"group:{entry['cn'][0]}" for dn, entry in groups.items()}
    by_primary_group: dict[str, list[str]] = {}
    for dn, entry in people.items():
        for number in entry["gidNumber"]:
            by_primary_group.setdefault(number, []).append(names[dn])

    def group(entry: Entry) -> dict[str, Any]:
        # A uniqueMember may have a serial number after its DN.
        listed = [re.sub("#'[01]*'b$", "", dn.lower()) for dn in entry["member"] + entry["uniqueMember"]]
        members = [names[dn] for dn in listed if dn in names] + [f"user:{uid}" for uid in entry["memberUid"]]
        members += [name for number in entry["gidNumber"] for name in by_primary_group.get(number, [])]
        return {
            "id": entry["cn"][0],
            "uid": entry["entryUUID"][0],
            "members": members,
            # Only a POSIX group can be empty. Any other has members that this account may not read.
            "incomplete": not listed and not entry["gidNumber"],
        }

    by_name: dict[str, dict[str, Any]] = {}
    for one in map(group, groups.values()):
        first = by_name.setdefault(one["id"], one)
        if first is not one:
            # Neither grants, and a deny for the name reaches the members of both.
            first |= {"refused": "several groups have this cn", "members": first["members"] + one["members"]}
            first.pop("uid", None)

    return {
        "source": "ldap",
        "as_of": started,
        "users": list(map(user, people.values())),
        "groups": list(by_name.values()),
    }


def main() -> None:
    # ldap3 checks no certificate unless it is told to.
    server = ldap3.Server(
        os.environ["LDAP_URL"], get_info=ldap3.NONE, tls=ldap3.Tls(validate=ssl.CERT_REQUIRED)
    )
    account = os.environ["LDAP_USER"], os.environ["LDAP_PASSWORD"]
    with ldap3.Connection(server, *account, auto_bind=True, auto_referrals=False) as ldap:
        document = read(ldap, os.environ["LDAP_BASE"])
    with psycopg.connect(os.environ["DATABASE_URL"]) as database:
        apply = "SELECT action, resource_id, details FROM cc_apply(%s, mirror => true, prune => true)"
        for change in database.execute(apply, [Jsonb(document)]):
            print(*change)


if __name__ == "__main__":
    main()
