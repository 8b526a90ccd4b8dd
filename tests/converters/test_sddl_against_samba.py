"""Seeded descriptors and tokens, decided by Samba and by cc_from_sddl, cc_apply and cc_can.

CC_SAMBA_DESCRIPTORS asks for a longer run, and `pytest -s` prints the counts.
"""

import json
import os
import random
import subprocess
from pathlib import Path

import pytest

from harness import Database

pytestmark = pytest.mark.newest_only

DESCRIPTORS = int(os.environ.get("CC_SAMBA_DESCRIPTORS", "200"))
DOMAIN = "S-1-5-21-7-8-9"
USERS = [f"{DOMAIN}-{1000 + n}" for n in range(20)]
GROUPS = [f"{DOMAIN}-513", f"{DOMAIN}-512", "S-1-5-32-544", *(f"{DOMAIN}-{2000 + n}" for n in range(9))]
LOGONS = ["S-1-5-2", "S-1-5-4", "S-1-5-32-545"]

# Samba leaves it to a file server to map generic rights, and 4.17 misreads FA, so it gets numbers.
RIGHTS = {
    "FA": 0x1F01FF,
    "GA": 0x1F01FF,
    "FR": 0x120089,
    "GR": 0x120089,
    "GXGR": 0x1200A9,
    "FW": 0x120116,
    "GW": 0x120116,
    "FX": 0x1200A0,
    "CCDCLC": 0x7,
    "DCLCRPCR": 0x116,
    "RCWD": 0x60000,
    "0x1301bf": 0x1301BF,
    "0x1": 0x1,
}
FLAGS = ["", "", "", "OICI", "OI", "CI", "OICINP", "OICIIO", "CIIO"]


def descriptor(rng, order):
    """The same descriptor as we get it, and as Samba does."""
    head = f"O:{rng.choice(USERS)}G:DU"
    if rng.random() < 0.02:
        return (f"{head}D:NO_ACCESS_CONTROL",) * 2
    trustees = [*rng.sample(USERS, 4), *GROUPS, "DU", "DA", "BA", "WD", "AU", "CO", "OW"]
    if order == "canonical":
        # The item's own denies and allows, then those of each folder above it.
        generations = [sorted(rng.choices("AAD", k=rng.randrange(5)), reverse=True) for _ in range(4)]
        kinds = [(kind, "ID" if n else "") for n, run in enumerate(generations) for kind in run]
    elif order == "any":
        kinds = [(rng.choice("AD"), rng.choice(["", "ID"])) for _ in range(rng.randrange(16))]
    else:
        trustees = [*USERS, *GROUPS, *(LOGONS if rng.random() < 0.5 else [])]
        kinds = [("AD"[n % 2], "") for n in range(rng.randrange(80))]
    aces = [
        (kind, rng.choice(FLAGS) + more, rng.choice(list(RIGHTS)), rng.choice(trustees))
        for kind, more in kinds
    ]
    head += "D:" + rng.choice(["", "P", "AI", "PAI"])
    return tuple(
        head + "".join(f"({kind};{flags};{spell(right)};;;{sid})" for kind, flags, right, sid in aces)
        for spell in (str, lambda right: hex(RIGHTS[right]))
    )


def samba_allows(descriptors, tokens):
    answer = subprocess.run(
        ["/usr/bin/python3", "-I", Path(__file__).with_name("samba_oracle.py")],
        input=json.dumps({"domain": DOMAIN, "descriptors": descriptors, "tokens": tokens}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return {
        (d, u) for d, row in enumerate(json.loads(answer.stdout)) for u, allowed in enumerate(row) if allowed
    }


@pytest.mark.parametrize("order", ["canonical", "any", "beyond the model"])
def test_we_never_allow_what_samba_denies(db: Database, order: str) -> None:
    rng = random.Random(order)
    tokens = [
        [sid, "S-1-1-0", "S-1-5-11", *rng.sample(GROUPS, rng.randrange(5)), rng.choice(LOGONS)]
        for sid in USERS
    ]
    ours, sambas = zip(*(descriptor(rng, order) for _ in range(DESCRIPTORS)), strict=True)
    directory = [{"id": f"u{u}", "userName": f"u{u}", "externalId": sid} for u, sid in enumerate(USERS)]
    for g, sid in enumerate(GROUPS):
        members = [{"value": f"u{u}"} for u, token in enumerate(tokens) if sid in token]
        directory.append({"id": f"g{g}", "externalId": sid, "members": members})
    items = [{"id": str(d), "sddl": sddl, "folder": d % 4 == 0} for d, sddl in enumerate(ours)]

    db.operator.sql("SELECT cc_apply(cc_from_scim(%s))", json.dumps(directory))
    reasons = db.operator.sql(
        """SELECT resource_id::int, details ->> 'reason'
           FROM cc_apply(cc_from_sddl(%s, 'share', domain_sid => %s))
           WHERE action IN ('noted', 'refused')""",
        json.dumps(items),
        DOMAIN,
    )
    reported, allowed = {d for d, _ in reasons}, set()
    for u in range(len(USERS)):
        with db.acting(f"u{u}") as c:
            question = """SELECT d FROM generate_series(0, %s - 1) d WHERE CASE mod(d, 4)
                WHEN 0 THEN cc_can('collection:' || d, 'list') ELSE cc_can('document:' || d, 'read') END"""
            allowed |= {(d, u) for d in c.column(question, DESCRIPTORS)}

    expected = samba_allows(sambas, tokens)
    total = DESCRIPTORS * len(USERS)
    print(f"{order}: {total - len(allowed ^ expected)} of {total} agree; Samba allows {len(expected)}")
    assert total / 10 < len(expected) < total * 9 / 10
    assert [(ours[d], tokens[u]) for d, u in sorted(allowed - expected)][:3] == []
    assert [(ours[d], tokens[u]) for d, u in sorted(expected - allowed) if d not in reported][:3] == []
    if order == "beyond the model":
        assert reported
    else:
        assert all("split over several ACEs" in reason for _, reason in reasons)
        assert len(reported) < DESCRIPTORS / 20
