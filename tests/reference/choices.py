"""Random names, rows and requests. They are drawn from small pools, so that they often collide."""

from collections.abc import Iterable
from random import Random
from typing import Any, TypeVar
from uuid import UUID

from reference.model.world import BITS, MASKS, SENSITIVITIES, Request, Row, Token, World
from reference.tables import Table, fits

T = TypeVar("T")

PARTNERS = {"acme": "north", "bolt": "north", "solo": None}
USERS = ["ana", "bo", "cy", "di", "ed", "flo", "gus", "O'Hara", "Ana", "7", "zoë", "root"]
POOLS = {
    "group": ["legal", "sales", "data", "Legal", "42", "ana"],
    "unit": ["emea", "paris", "backend", "legal"],
    "scope": ["narrow", "wide", "third"],
    "role": ["curator", "linker"],
    "compartment": ["hr", "law", "ops"],
}
TAGS = ["red", "blue", "Red", "user-x1", "group-staff"]
DOMAINS = ["Example.com", "example.org", "mail.example.com"]
ALIASES = ["alias:S-1", "alias:s-1", "alias:S-2", "subject:other", "email:Desk@mail.example.com"]
# Anyone may be given this email, so that two users come to share it.
COMMON_EMAIL = "Common@example.net"
# Far enough from today that no history sees one pass.
EXPIRIES = [
    "2001-02-03T04:05:06Z",
    "2001-02-03T04:05:06Z",
    "2801-01-01T00:00:00Z",
    "2902-01-01T00:00:00+02:00",
]
MALFORMED_SHARING = [
    [],
    "all",
    {"read": ["ana"]},
    {"read": {"user_ids": "ana"}},
    {"read": {"tenant": "true"}},
]
MALFORMED_GROUPS = ["red", {"red": True}, 3, ["red", 3], [["red"]]]


def resource_id(number: int) -> str:
    """Integers, UUIDs and text, with spellings that differ only as text."""
    uuid = str(UUID(int=(number // 8 + 1) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128))
    other = str(UUID(int=number))
    whole = number // 8
    return [
        str(whole),
        uuid,
        str(-whole - 1),
        other,
        f"0{whole}",
        uuid.upper(),
        f"a:é'{whole}",
        str(2**40 + whole),
    ][number % 8]


def addresses(user: str) -> dict[str, Any]:
    number = USERS.index(user)
    return {"email": f"User{number}@{DOMAINS[number % 2]}", "subject": f"sub|{user}"}


class Choices(Random):
    """Most choices suit `world`. A few name what is not there, has gone, or lies in another tenant."""

    def __init__(self, seed: int, documents: int) -> None:
        super().__init__(seed)
        self.ids = {
            "document": [resource_id(n) for n in range(documents * 3 // 2)],
            "collection": [resource_id(n) for n in range(20)],
        }
        self.world = World()
        # The names of the keys that calls have set out to make, and the ids of the issuer's signing keys.
        self.key_names: list[str] = []
        self.key_ids: list[str] = []
        self._live: tuple[World | None, dict[tuple[str, str, str], list[str]]] = (None, {})

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def some(self, items: Iterable[T], most: int, least: int = 0) -> list[T]:
        pool = list(items)
        return self.sample(pool, min(len(pool), self.randint(least, most)))

    def tenant(self) -> str:
        return "default" if self.chance(0.5) else self.choice(list(self.world.partners))

    def user(self, tenant: str) -> str:
        inside = [user for user in self.world.users if self.world.passes_wall(user, tenant)]
        return self.choice(inside if inside and self.chance(0.9) else USERS)

    def name(self, tenant: str, kind: str, type_: str = "text") -> str:
        if kind == "user":
            return self.user(tenant)
        if self._live[0] is not self.world:
            self._live = (self.world, {})
        live = self._live[1]
        if (tenant, kind, type_) not in live:
            known = self.world.resources if kind in self.ids else self.world.names
            names = (r.partition(":")[2] for t, r in known if t == tenant and r.startswith(f"{kind}:"))
            live[tenant, kind, type_] = [name for name in names if fits(name, type_)]
        if live[tenant, kind, type_] and self.chance(0.92):
            return self.choice(live[tenant, kind, type_])
        return self.any_name(kind, type_)

    def any_name(self, kind: str, type_: str = "text") -> str:
        while not fits(name := self.choice(self.ids.get(kind) or POOLS[kind]), type_):
            pass
        return name

    def unused_name(self, tenant: str, kind: str) -> str:
        """A dropped name, if there is one, as often as not."""
        dropped = sorted(r for t, r in self.world.tombstones if t == tenant and r.startswith(f"{kind}:"))
        if dropped and self.chance(0.5):
            return self.choice(dropped).partition(":")[2]
        for _ in range(4):
            name = self.any_name(kind)
            if all((tenant, f"{kind}:{name}") not in d for d in (self.world.names, self.world.resources)):
                break
        return name

    def reference(self, tenant: str, *kinds: str) -> str:
        kind = self.choice(kinds)
        return kind if kind == "tenant" else f"{kind}:{self.name(tenant, kind)}"

    def resource(self, tenant: str) -> str:
        return self.reference(tenant, "collection", "collection", "document")

    def principal(self, tenant: str) -> str:
        if self.chance(0.2):
            return self.address(tenant)
        return self.reference(tenant, "user", "user", "group", "group", "unit", "tenant")

    def grantee(self, tenant: str) -> str:
        return f"access_group:{self.choice(TAGS)}" if self.chance(0.07) else self.principal(tenant)

    def alias(self, tenant: str) -> str:
        known = addresses(self.user(tenant))
        return self.choice([*ALIASES, f"email:{known['email'].swapcase()}", f"subject:{known['subject']}"])

    def address(self, tenant: str) -> str:
        known = addresses(self.user(tenant))
        domain = self.choice(DOMAINS).swapcase()
        email = COMMON_EMAIL if self.chance(0.2) else known["email"]
        return self.choice([self.alias(tenant), f"email:{email}", f"domain:{domain}"])

    def expiry(self) -> dict[str, Any]:
        return {"expires_at": self.choice(EXPIRIES)} if self.chance(0.25) else {}

    def terms(self) -> dict[str, Any]:
        inheritance = {"inherit_to_children": self.chance(0.65)} if self.chance(0.7) else {}
        return {"permissions": self.permissions()} | inheritance | self.expiry()

    def acl(self, principals: Iterable[str]) -> list[dict[str, Any]]:
        return [
            dict(zip(("principal_type", "principal_id"), principal.split(":"), strict=False))
            | {"ace_type": self.choice(["allow", "allow", "deny"])}
            | self.terms()
            for principal in principals
        ]

    def permissions(self) -> Any:
        return self.choice(
            [*MASKS, 1, 1, self.choice(BITS), self.randint(1, 255), self.randint(1, 255) & ~8 or 1]
        )

    def request(self, tenant: str) -> Request:
        user, groups = self.user(tenant), tuple(self.some(TAGS[:3], 2))
        home = self.world.users[user].tenant if user in self.world.users else None
        integrations = [integration for t, integration, _ in self.world.external if t == home]
        if integrations and self.chance(0.3):
            return Request(user, groups, self.choice(integrations), self.choice(["x1", "x2"]))
        if self.chance(0.12):
            walls = [other for other in self.world.partners if self.world.passes_wall(user, other)]
            return Request(user, groups, tenant=self.choice(walls or [tenant]))
        return Request(user, groups)

    def key_name(self) -> str:
        live = list(self.world.keys)
        return self.choice(live if live and self.chance(0.9) else self.key_names or ["none"])

    def bearer(self, tenant: str) -> Request:
        """A request with a key or a token."""
        if self.chance(0.35):
            trusted = sorted(self.world.issuers.get(tenant, ()))
            key_id = self.choice(trusted if trusted and self.chance(0.9) else self.key_ids or ["none"])
            groups = tuple(self.some(POOLS["group"], 2)) if self.chance(0.5) else ()
            paths = (*groups[1:], "/" + "/".join(self.some(POOLS["group"], 3, least=1)))
            expires_at = EXPIRIES[0 if self.chance(0.1) else -1]
            claim = self.choices([groups, paths, None], [4, 1, 1])[0]
            return Request(self.user(tenant), token=Token(key_id, expires_at, claim))
        name = self.key_name()
        key = self.world.keys.get(name)
        if key and key.service:
            return Request(self.user(key.tenant), tuple(self.some(TAGS[:3], 2)), key=name)
        return Request(key.user if key and key.user and self.chance(0.95) else self.user(tenant), key=name)

    def sharing(self, tenant: str) -> Any:
        def side() -> dict[str, Any]:
            kinds = self.some({"user_ids": "user", "group_ids": "group", "org_unit_ids": "unit"}.items(), 2)
            names = {key: [self.name(tenant, kind) for _ in range(self.randint(0, 2))] for key, kind in kinds}
            return {key: [int(n) if n.isdigit() else n for n in ids] for key, ids in names.items()}

        if self.chance(0.15):
            public = {"read": {"tenant": self.chance(0.7)}, "write": side()}
            return self.choice([None, public, self.choice(MALFORMED_SHARING)])
        return {key: side() for key in self.some(["read", "write"], 2)}

    def row(self, table: Table, tenant: str) -> Row:
        row = {fact: self.fact(table, tenant, fact) for fact in table.types}
        document = (tenant, f"document:{row.get('document')}")
        if "collection" in row and document in self.world.resources and self.chance(0.85):
            above = [
                name.partition(":")[2]
                for name, _ in self.choice(sorted(self.world.paths(*document), key=lambda path: path[1][0]))
            ][1:]
            row["collection"] = self.choice(
                [c for c in above if fits(c, table.types["collection"])] or [None]
            )
        return row

    def fact(self, table: Table, tenant: str, fact: str) -> Any:
        type_ = table.types[fact]
        if self.chance(0.04):
            return None
        if table.binding.parent:
            return self.randint(1, len(self.world.rows.get(table.binding.parent, ())) + 5)
        match fact:
            case "tenant":
                return tenant if self.chance(0.96) else "nowhere"
            case "document" if self.chance(0.2):
                return self.any_name(fact, type_)
            case "sensitivity":
                return "secret" if type_ == "text" and self.chance(0.05) else self.choice(SENSITIVITIES)
            case "access_groups" if self.chance(0.06):
                return self.choice(MALFORMED_GROUPS) if type_ == "jsonb" else ["red", None]
            case "access_groups":
                return self.some(TAGS, 2, least=self.chance(0.85))
            case "access_control":
                return self.sharing(tenant)
            case "owner":
                return self.user(tenant)
        return self.name(tenant, fact, type_)
