"""Tokens that Node's `jose` signed, and tokens through the client packages and the recipe for PostgREST."""

import asyncio
import json
import sys
import time
from uuid import uuid4

import asyncpg
import psycopg
import pytest
import sqlalchemy

import chunk_clearance.asyncpg
import chunk_clearance.sqlalchemy
from chunk_clearance import current_identity, with_token
from chunk_clearance.psycopg import Connection
from clients.examples import CHECKOUT, PYTHON_PACKAGE, add_node_package, node_project, recipe, run
from harness import fails
from identity.test_tokens import ISSUER, bearing, refusal, seen, token, trust
from support.steps import force_parallel, ids

pytestmark = pytest.mark.newest_only

READ = "SELECT id FROM chunks ORDER BY id"
OID, GROUP = "0b5e7a52-6c1d-4f0e-9a57-3f1f6a8d2c44", str(uuid4())
KEYCLOAK = {"iss": ISSUER, "aud": ["rag", "account"], "sub": OID, "typ": "Bearer", "azp": "web"}

# The claims that name the user and the groups, the header's `typ`, and a token's claims.
PROVIDERS = {
    "Entra": (
        ("oid", "groups"),
        "JWT",
        {"iss": ISSUER, "aud": "rag", "sub": "pairwise", "oid": OID, "tid": str(uuid4()), "ver": "2.0"}
        | {"nbf": int(time.time()), "groups": [GROUP, *(str(uuid4()) for _ in range(199))]},
    ),
    "Auth0": (
        ("sub", "https://example.test/groups"),
        "at+jwt",
        {"iss": ISSUER, "aud": ["rag", f"{ISSUER}/userinfo"], "sub": "auth0|65f1", "scope": "openid"}
        | {"https://example.test/groups": [GROUP]},
    ),
    "Keycloak": (
        ("sub", "realm_access.roles"),
        "JWT",
        KEYCLOAK | {"realm_access": {"roles": [GROUP, "uma"]}},
    ),
}


def node(command, **given):
    with node_project(CHECKOUT / "tests/clients/node", "node-package") as project:
        add_node_package(project)
        return json.loads(run("node", "tokens.js", command, json.dumps(given), cwd=project))


@pytest.mark.parametrize("provider", PROVIDERS)
def test_joses_tokens_hold_while_their_keys_rotate(library, provider):
    (user_claim, groups_claim), typ, claims = PROVIDERS[provider]
    library.operator.sql("SELECT cc_alter_user('ana', subject => %s)", claims[user_claim])
    library.operator.sql(f"""
        SELECT cc_create_group('{GROUP}'), cc_allow('collection:ops', 'group:{GROUP}', 'read');
        SELECT cc_deny('collection:wiki', 'group:{GROUP}', 'read')
    """)
    keys = [
        {
            "header": {"alg": alg, "kid": alg, "typ": typ},
            # Entra's RSA keys state no algorithm.
            "jwk": {"kid": alg, "use": "sig"} | ({} if alg == "RS256" else {"alg": alg}),
        }
        for alg in ("RS256", "PS256", "ES256", "EdDSA", "Ed25519")
    ]
    signed = node("sign", keys=keys, claims=[claims, claims | {"aud": "other"}])
    for number in range(len(signed)):
        current = signed[number : number + 2]
        trust(library, *(key["jwk"] for key in current), more=f", NULL, '{user_claim}', '{groups_claim}'")
        for key in signed:
            good, misdirected = key["tokens"]
            assert seen(library, good) == [2, 3] if key in current else "signature" in refusal(library, good)
            assert "trusted" in refusal(library, misdirected)


def test_the_size_limit_is_32_kb(library):
    trust(library)
    sized = {len(text): text for text in (token(exp=2**32, pad="x" * n) for n in range(24340, 24440))}
    fits, over = max(n for n in sized if n <= 32768), min(n for n in sized if n > 32768)
    assert over - fits <= 2 and seen(library, sized[fits]) == [1, 2]
    assert "longer than 32 kB" in refusal(library, sized[over])


def test_many_tokens_take_only_a_part_of_the_cache(library):
    library.sql("ALTER ROLE plain SET cc.cache_size = '1MB'")
    trust(library)
    c, sizes = library.connect("plain"), []
    for number in range(80):
        with bearing(c, token(exp=2**32, jti=number, pad="x" * 20000)):
            sizes.append(c.value("SELECT cc_cache_bytes()"))
    assert max(sizes) - sizes[0] < 200_000


def test_a_token_in_use_reaches_no_log(library):
    trust(library)
    library.operator.sql("SELECT cc_set_option('log_reads', true)")
    text, mark = token(sub="admin"), library.server.log_position()
    with fails("42501"), bearing(library.plain, text) as c:
        force_parallel(c)
        assert ids(c) != []
        c.sql("SELECT cc_login_token(%s)", token())
    with bearing(library.plain, text) as c:
        c.sql("SELECT cc_create_group('made')")
    log, audit = library.server.log(mark), str(library.sql("TABLE cc_audit_log"))
    assert "cc.read" in log and "made" in audit
    assert not any(part in log + audit for part in text.split("."))


DJANGO = """
import django, json, sys
from django.conf import settings
from psycopg.conninfo import conninfo_to_dict
given = conninfo_to_dict(sys.argv[1])
database = {"ENGINE": "django.db.backends.postgresql", "NAME": given.pop("dbname"), "OPTIONS": given}
settings.configure(DATABASES={"default": database}, INSTALLED_APPS=["chunk_clearance.django"])
django.setup()
from django.db import Error, connection
from django.test import RequestFactory
from chunk_clearance.django import TokenMiddleware

def view(request):
    try:
        with connection.cursor() as cursor:
            cursor.execute("SELECT id FROM chunks ORDER BY id")
            return [row[0] for row in cursor]
    except Error as error:
        return error.__cause__.sqlstate

headers = [{"Authorization": f"Bearer {token}"} if token else {} for token in json.loads(sys.argv[2])]
print(json.dumps([TokenMiddleware(view)(RequestFactory().get("/", headers=each)) for each in headers]))
"""


def each(read):
    def with_each(db, tokens):
        for text in tokens:
            try:
                with with_token(text):
                    yield [row[0] for row in read(db)]
            except (psycopg.Error, asyncpg.PostgresError, sqlalchemy.exc.DBAPIError) as error:
                yield getattr(error, "orig", error).sqlstate

    return with_each


@each
def by_psycopg(db):
    with Connection.connect(db.url("plain"), autocommit=True) as c:
        return c.execute(READ).fetchall()


@each
def by_asyncpg(db):
    async def main():
        options = {"connection_class": chunk_clearance.asyncpg.Connection, "min_size": 1}
        async with asyncpg.create_pool(db.url("plain"), **options) as pool:
            return await pool.fetch(READ)

    return asyncio.run(main())


def on_engine(db, driver):
    engine = sqlalchemy.create_engine(db.url("plain", f"postgresql+{driver}"), poolclass=sqlalchemy.NullPool)
    chunk_clearance.sqlalchemy.install(engine)
    with engine.connect() as c:
        return c.execute(sqlalchemy.text(READ)).all()


def by_postgrest(db, tokens):
    db.sql("CREATE ROLE web_user; CREATE ROLE web_anon; GRANT web_user TO plain")
    db.sql(recipe("postgrest_token.sql"))
    for text in tokens:
        headers = json.dumps({"authorization": f"Bearer {text}"} if text else {})
        try:
            with db.plain.transaction("READ COMMITTED READ ONLY") as c:
                c.sql("SELECT set_config('request.headers', %s, true)", headers)
                c.sql("SELECT request.login_with_token()")
                yield c.column(READ)
        except psycopg.Error as error:
            yield error.sqlstate


CLIENTS = {
    "psycopg": by_psycopg,
    "asyncpg": by_asyncpg,
    "SQLAlchemy": each(lambda db: on_engine(db, "psycopg")),
    "Django": lambda db, tokens: json.loads(
        run(sys.executable, "-c", DJANGO, db.url("plain"), json.dumps(tokens), PYTHONPATH=PYTHON_PACKAGE)
    ),
    "node-postgres": lambda db, tokens: node("read", url=db.url("plain"), tokens=tokens),
    "PostgREST": by_postgrest,
}


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_reads_as_each_tokens_user_and_gets_none_logged(library, client):
    trust(library)
    mark, tokens = library.server.log_position(), [token(), None, token(exp=1), token(sub="bob")]
    assert list(CLIENTS[client](library, tokens)) == [[1, 2], [], "28000", [1, 3]]
    assert "token is not valid" in library.server.log(mark) and "eyJ" not in library.server.log(mark)


def test_the_python_package_shows_no_token_and_writes_none_into_sql(library):
    with with_token(token()):
        assert "eyJ" not in repr(current_identity())
        with pytest.raises(RuntimeError, match="write the token"):
            on_engine(library, "psycopg2")
    with pytest.raises(TypeError):
        with_token(b"bytes")
