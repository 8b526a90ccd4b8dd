"""Whatever a converter makes of seeded damage, cc_apply takes: an error there would hold up every revoke."""

import json
import os
import random

import psycopg
import pytest

from converters.mirror import DIRECTORIES, Mirror, scim_group, scim_user

ROUNDS = int(os.environ.get("CC_FUZZ_ROUNDS", "40"))
ODD = [None, True, -1, "", " ", "root", "a", "b", "x" * 1984, "a@", "é@É", "a:b", "\0", "\n'\"\\", [], {}]

SHARE = {"role": "reader", "roles": ["read"], "expirationTime": "2031-01-01T00:00:00+15:59"}
LISTS = {"user": {"results": [{"accountId": "a"}]}, "group": {"results": [{"id": "b"}]}}
PAGE = {"spaceId": "9", "restrictions": {"read": {"restrictions": LISTS}}}
SAMPLES = {
    "scim": [
        scim_user("a"),
        scim_user("b"),
        scim_group("c", "a", "d", externalId="c@x"),
        scim_group("d", "c"),
    ],
    "graph_directory": [
        {
            "id": "a",
            "accountEnabled": True,
            "userType": "Member",
            "mail": "a@x",
            "proxyAddresses": ["smtp:b@x"],
        },
        {"id": "c", "mail": "c@x", "members": [{"id": "a"}], "owners@delta": [{"id": "b"}]},
        {"id": "b", "@removed": {}},
    ],
    "google_directory": [
        {"id": "a", "primaryEmail": "a@x", "aliases": ["b@x"], "customerId": "C", "suspended": False},
        {
            "id": "c",
            "email": "c@x",
            "members": [{"id": "C", "type": "CUSTOMER"}, {"id": "a", "email": "a@x"}],
        },
    ],
    "drive": [
        {"id": "a", "mimeType": "application/vnd.google-apps.folder", "parents": ["b"], "trashed": False},
        {"id": "c", "parents": ["a"], "permissions": [{**SHARE, "type": "user", "emailAddress": "a@x"}]},
        {"id": "d", "permissions": [{**SHARE, "type": "domain", "domain": "x"}]},
    ],
    "graph": [
        {"id": "a", "folder": {}, "parentReference": {"id": "b"}},
        {"id": "c", "permissions": [{**SHARE, "grantedToV2": {"user": {"id": "a"}}}]},
        {"id": "d", "deleted": {}},
    ],
    "confluence": [{"id": "a", "parentId": None, **PAGE}, {"id": "b", "parentId": "a", **PAGE}],
    "sddl": [
        {"id": "a", "parent": "c", "folder": True, "sddl": "D:(A;OI;FR;;;BA)(D;OI;FR;;;BG)(A;OI;FR;;;WD)"},
        {"id": "b", "parent": "a", "inherit": True, "uid": "b"},
    ],
}


def damaged(rng, value):
    if isinstance(value, dict):
        return {name: damaged(rng, field) for name, field in value.items()}
    if isinstance(value, list | tuple):
        return [damaged(rng, element) for element in value]
    return rng.choice(ODD) if rng.random() < 0.2 else value


@pytest.mark.newest_only
@pytest.mark.parametrize("converter", SAMPLES)
def test_a_converted_document_always_applies(mirror: Mirror, converter: str) -> None:
    rng = random.Random(converter)
    call = f"SELECT cc_from_{converter}(%s, {'NULL' if converter in DIRECTORIES else repr('root')}, %s)"
    applied = 0
    for _ in range(ROUNDS):
        pages = json.dumps(damaged(rng, SAMPLES[converter]))
        try:
            document = mirror.db.plain.value(call, pages, rng.random() < 0.5)
        except psycopg.errors.InvalidParameterValue:
            continue
        try:
            mirror.db.operator.sql("SELECT cc_apply(%s, prune => true)", document)
        except psycopg.Error as error:
            pytest.fail(f"{error}\n{json.dumps(document).replace('x' * 1984, 'x…')}")
        applied += 1
    assert applied > ROUNDS / 2
