"""The three ways to set an identity, as SQL, and the issuer that signs a history's tokens."""

import hashlib
import json
from dataclasses import asdict
from functools import cache
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reference.model.world import Request, World, end_of
from reference.tables import call

# Each tenant trusts it for an audience of its own name.
ISSUER = "https://issuer.example"


@cache
def _signing_key(id: str) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(hashlib.sha256(id.encode()).digest())


def trust_arguments(tenant: str, key_ids: list[str]) -> dict[str, Any]:
    algorithm = jwt.get_algorithm_by_name("EdDSA")
    keys = [algorithm.to_jwk(_signing_key(id).public_key(), as_dict=True) | {"kid": id} for id in key_ids]
    jwks = json.dumps({"keys": keys})
    return {"issuer": ISSUER, "jwks": jwks, "audience": tenant, "tenant": tenant, "groups_claim": "groups"}


def login(world: World, request: Request, secrets: dict[str, str]) -> str:
    """`secrets` has every key that the server ever made, revoked or rolled back since or not."""
    if token := request.token:
        claims = {
            "iss": ISSUER,
            "aud": world.users[request.user].tenant,
            "sub": request.user,
            "exp": int(end_of(token.expires_at).timestamp()),
        } | ({} if token.groups is None else {"groups": list(token.groups)})
        signed = jwt.encode(claims, _signing_key(token.key_id), "EdDSA", {"kid": token.key_id})
        return f"SELECT {call('login_token', {'token': signed})}"
    brought = {name: value for name, value in asdict(request).items() if value and name != "user"}
    if request.key:
        brought |= {"key": secrets.get(request.key, "cck_unknown"), "on_behalf_of": request.user}
        return f"SELECT {call('login', brought)}"
    return f"SELECT {call('act_as', {'user_id': request.user} | brought)}"
