"""A token that its connection has seen before, beside `cc_act_as`."""

import json
from dataclasses import replace
from uuid import UUID

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm

from bench.contenders import CLEARANCE, Contender, guard
from bench.databases import Site
from bench.results import Section, milliseconds
from bench.tables import BY_DOCUMENT, INHERITED
from bench.timing import connected, expect, interleave, on_one_core
from bench.world import CHUNKS_PER_DOCUMENT

ACT_AS = replace(CLEARANCE, title="`cc_act_as`")
TOKEN = replace(CLEARANCE, title="`cc_login_token`", identify="SELECT cc_login_token($1)")
CONTENDERS = (ACT_AS, TOKEN)
WIDE = 0.5
QUERY = "SELECT id FROM chunks WHERE id = $1"


def tokens(site: Site) -> Section:
    section = Section(
        "Tokens",
        "A prepared read by key, with an RS256 token that its connection has verified before.",
    )
    key = rsa.generate_private_key(65537, 2048)
    jwks = json.dumps({"keys": [RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)]})
    with site.open(INHERITED) as place, on_one_core(place.server):
        guard(place.admin, "chunks", BY_DOCUMENT)
        place.admin.execute("SELECT cc_trust_issuer('bench', %s, 'rag', groups_claim => 'groups')", [jwks])
        size, reader = place.world.size, place.world.readers[WIDE]
        readable = place.world.readable(reader)

        def measure(token: str) -> dict[str, float]:
            def run(contender: Contender, number: int) -> float:
                id = number % (size.documents * CHUNKS_PER_DOCUMENT)
                seconds, found = sessions[contender].read(token if contender is TOKEN else reader, QUERY, id)
                expect(found, [id] if readable[id // CHUNKS_PER_DOCUMENT] else [], contender.title)
                return seconds

            with connected(place, CONTENDERS, prepared=True) as sessions:
                return milliseconds(interleave(CONTENDERS, run, size.rounds * 200))

        for count in (0, 10, 200):
            groups = [str(UUID(int=number)) for number in range(count)]
            claims = {"iss": "bench", "aud": "rag", "sub": str(reader), "exp": 2**32, "groups": groups}
            token = jwt.encode(claims, key, "RS256")
            case, ms = f"{count} groups, {len(token):,} bytes", measure(token)
            section.record(case, ms)
            section.at_most(1.2, case, "time ÷ `cc_act_as`", ms[TOKEN.title] / ms[ACT_AS.title])
        place.admin.execute("SELECT cc_drop('issuer:bench')")
    return section
