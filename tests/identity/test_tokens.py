"""cc_trust_issuer and cc_login_token, with tokens from PyJWT."""

import base64
import hmac
import json
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from harness import Client, Database, fails
from support.steps import force_parallel, ids, logged_in, run

ISSUER = "https://login.example.test/v2.0"


@cache
def private_key(alg: str, kid: str) -> Any:
    if alg.startswith("ES"):
        return ec.generate_private_key(ec.SECP256R1() if alg == "ES256" else ec.SECP384R1())
    if alg == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(65537, 2048) if alg == "RS256" else private_key("RS256", kid)


def jwk(alg: str = "ES256", kid: str = "1") -> dict[str, Any]:
    public = jwt.get_algorithm_by_name(alg).to_jwk(private_key(alg, kid).public_key(), as_dict=True)
    return {**public, "kid": kid, **({"alg": alg} if alg.startswith(("PS", "RS384", "RS512")) else {})}


def token(alg: str = "ES256", kid: str = "1", headers: dict[str, Any] | None = None, **claims: object) -> str:
    given = {"iss": ISSUER, "aud": "rag", "sub": "ana", "exp": time.time() + 3600, **claims}
    payload = json.dumps({name: value for name, value in given.items() if value is not None}).encode()
    return jwt.PyJWS().encode(payload, private_key(alg, kid), alg, {"kid": kid, **(headers or {})})


def trust(db: Database, *keys: dict[str, Any], more: str = "") -> None:
    db.operator.sql(f"SELECT cc_trust_issuer(%s, %s, 'rag' {more})", ISSUER, {"keys": list(keys or [jwk()])})


@contextmanager
def bearing(client: Client, text: str | None) -> Iterator[Client]:
    with client.transaction():
        client.sql("SELECT cc_login_token(%s)", text)
        yield client


def seen(db: Database, text: str) -> list[int]:
    with bearing(db.plain, text) as c:
        return ids(c)


def refusal(db: Database, text: str | None) -> str:
    with fails("28000") as error, bearing(db.plain, text):
        pass
    return error.detail


def encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def test_each_algorithm_gives_its_user_on_a_plain_connection(library: Database) -> None:
    algorithms = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"]
    trust(library, {"kty": "oct", "k": "c2VjcmV0"}, {"kty": "new"}, *map(jwk, algorithms))
    for alg in algorithms:
        assert (seen(library, token(alg)), seen(library, token(alg, sub="bob"))) == ([1, 2], [1, 3])
    with bearing(library.plain, token(aud=["other", "rag"], headers={"typ": "at+jwt"})) as c:
        force_parallel(c)
        assert (c.row("SELECT user_id, source FROM cc_whoami()"), ids(c)) == (("ana", "token"), [1, 2])
        with fails("42501"), c.transaction():
            c.sql("SELECT cc_login_token(%s)", token(sub="bob"))
    assert ids(library.plain) == []


def test_every_bad_token_is_28000_and_reaches_no_log(library: Database) -> None:
    trust(library, jwk(), jwk("RS256"))
    library.operator.sql(
        "SELECT cc_alter_user('eve', enabled => false), cc_alter_user('admin', subject => 'bob')"
    )
    header, claims, signature = token().split(".")
    unsigned = f"{encoded(json.dumps({'alg': 'HS256'}).encode())}.{claims}"
    as_secret = hmac.digest(json.dumps(jwk()).encode(), unsigned.encode(), "sha256")
    mark = library.server.log_position()
    for reason, text in (
        ("compact form", None),
        ("compact form", f"{header}.{claims}"),
        ("longer", token(padding="x" * 33000)),
        ("signature", f"{header}.{token(sub='admin').split('.')[1]}.{signature}"),
        ("signature", f"{encoded(json.dumps({'alg': 'none'}).encode())}.{claims}."),
        ("signature", f"{unsigned}.{encoded(as_secret)}"),
        ("signature", token(kid="2", headers={"kid": "1", "jwk": jwk(kid="2")})),
        ("signature", jwt.encode({"iss": ISSUER, "aud": "rag"}, private_key("RS256", "1"), "PS256")),
        ("extension", token(headers={"crit": ["b64"], "b64": True})),
        ("purpose", token(headers={"typ": "logout+jwt"})),
        ("trusted", token(iss=ISSUER + "/")),
        ("trusted", token(aud="other")),
        ("trusted", token(aud=None)),
        ("no expiry", token(exp=None)),
        ("expired", token(exp=time.time() - 1)),
        ("not valid yet", token(nbf=time.time() + 600)),
        ("names its user", token(sub=None)),
        ("No user", token(sub="Ana")),
        ("No user", token(sub="zed")),
        ("No user", token(sub="a\0" * 3000)),
        ("Several", token(sub="bob")),
        ("disabled", token(sub="eve")),
        ("crosses", token(sub="root")),
    ):
        assert reason in refusal(library, text), reason
    assert "eyJ" not in library.server.log(mark)
    assert seen(library, token(nbf=time.time() + 20)) == [1, 2]


def test_a_damaged_token_is_never_accepted(library: Database) -> None:
    trust(library)
    good, rng = token(), random.Random(1)
    for _ in range(300):
        at = rng.randrange(len(good))
        refusal(library, good[:at] + rng.choice([c for c in 'Aq0.-_=" é' if c != good[at]]) + good[at + 1 :])


@pytest.mark.parametrize(
    ("claims", "names"),
    [
        ({"sub": "pairwise", "oid": "0b5e", "groups": ["g", "unknown"]}, "'oid', 'groups'"),
        ({"sub": "0b5e", "https://example.test/groups": ["g"]}, "NULL, 'https://example.test/groups'"),
        ({"sub": "0b5e", "realm_access": {"roles": ["g"]}}, "NULL, 'realm_access.roles'"),
    ],
    ids=["Entra", "Auth0", "Keycloak"],
)
def test_its_groups_allow_and_deny_for_that_request(
    library: Database, claims: dict[str, Any], names: str
) -> None:
    library.operator.sql("""
        SELECT cc_alter_user('ana', subject => '0b5e'), cc_create_group('g'), cc_create_group('outer');
        SELECT cc_add_member('group:outer', 'group:g'), cc_allow('collection:ops', 'group:outer', 'read');
        SELECT cc_deny('collection:wiki', 'group:g', 'read');
    """)
    trust(library, more=f", NULL, {names}")
    trust(library, jwk(), jwk(kid="2"))
    assert (seen(library, token(**claims)), seen(library, token(oid="ana"))) == ([2, 3], [2])
    with fails("42501"), bearing(library.plain, token(**claims)) as c:
        c.sql("SELECT cc_create_key('escape')")


def test_groups_that_were_left_out_or_cannot_be_read_refuse_it(library: Database) -> None:
    trust(library, more=", groups_claim => 'groups'")
    for claims in ({"_claim_names": {"groups": "src1"}}, {"hasgroups": True}, {"groups": [{"id": "g"}]}):
        assert "groups" in refusal(library, token(**claims))


@pytest.mark.parametrize("end", ["expiry", "withdrawal", "rotation", "promotion"])
def test_it_ends_at_the_next_statement_with_the_keys_made_through_it(library: Database, end: str) -> None:
    trust(library)
    expires = time.time() + (5 if end == "expiry" else 3600)
    text = token(exp=expires)
    with bearing(library.connect("plain"), text) as c:
        key = c.value("SELECT cc_create_key('derived')")
    with bearing(library.connect("plain"), text) as c:
        assert ids(c) == [1, 2]
        if end == "expiry":
            library.sql("SELECT pg_sleep_until(to_timestamp(%s))", expires + 0.01)
        elif end == "withdrawal":
            library.operator.sql("SELECT cc_drop(%s)", f"issuer:{ISSUER}")
        elif end == "rotation":
            trust(library, jwk(), jwk(kid="2"))
            assert ids(c) == seen(library, token(kid="2")) == [1, 2]
            trust(library, jwk(kid="2"))
        else:
            library.operator.sql("SELECT cc_alter_user('ana', 'super_admin')")
        assert ids(c) == []
    refusal(library, text)
    with fails("28000"), logged_in(library.plain, key):
        pass


def test_it_stays_in_its_tenant_and_within_its_roles_privileges(library: Database) -> None:
    trust(library)
    library.operator.sql("SELECT cc_trust_issuer(%s, %s, 'other', 'acme')", ISSUER, {"keys": [jwk()]})
    library.operator.sql("SELECT cc_admit('zed', 'default')")
    assert seen(library, token(aud="other", sub="zed")) == []
    assert "more than one tenant" in refusal(library, token(aud=["rag", "other"]))
    library.owner.sql("REVOKE DELETE ON chunks FROM plain")
    with fails("42501", "permission denied for table"), bearing(library.plain, token(sub="admin")) as c:
        c.sql("SELECT cc_drop('collection:hr', purge => true)")


def test_only_an_operator_trusts_an_issuer_and_only_with_public_keys(library: Database) -> None:
    with fails("42501"):
        run(library, "root", "SELECT cc_trust_issuer('i', %s, 'rag')", {"keys": [jwk()]})
    weak = jwt.get_algorithm_by_name("RS256").to_jwk(
        rsa.generate_private_key(65537, 1024).public_key(), as_dict=True
    )
    for key in (
        {**jwk(), "d": "AA"},
        {**jwk(), "use": "enc"},
        {**jwk(), "alg": "RS256"},
        {**jwk(), "x": "AA"},
        weak,
    ):
        with fails("22023", "$.keys"):
            trust(library, key)
    trust(library)
    with fails("42710"):
        trust(library, more=", 'acme'")
    assert library.operator.sql("SELECT issuer, key_ids FROM cc_issuers") == [(ISSUER, ["1"])]


def test_a_token_is_refused_on_a_role_that_could_do_without_it(library: Database) -> None:
    trust(library)
    with fails("42501", "is a service"), bearing(library.app, token()):
        pass
