"""cc_preview checks one of the rows and users that are alike, and counts what each user's query does."""

import json
import random

import pytest

from cost.work import work
from harness import Cluster, Database
from support.steps import apply, ask, entry

USERS = [f"u{n}" for n in range(16)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shared_by_row", [False, True])
def test_it_counts_what_each_user_reads(db: Database, seed: int, shared_by_row: bool) -> None:
    rng = random.Random(seed)
    named = USERS[:8]
    principals = [
        *(f"user:{u}" for u in named[:5]),
        "group:g0",
        "group:g1",
        "email:u7@x",
        "domain:x",
        "tenant",
    ]

    def maybe(chance: float, **fields: object) -> dict[str, object]:
        return fields if rng.random() < chance else {}

    def rules() -> dict[str, object]:
        acl = [entry(p, "viewer", rng.choice(["allow", "allow", "deny"])) for p in rng.sample(principals, 2)]
        return (
            maybe(0.5, acl=acl[: rng.randint(1, 2)])
            | maybe(0.3, owner=rng.choice(named))
            | maybe(0.1, inherit_from_parent=False)
            | maybe(0.1, restricted_to=[rng.choice(["user:u8", "group:g1"])])
        )

    unusual = {
        "u9": {"enabled": False},
        "u10": {"guest": True},
        "u11": {"role": "tenant_admin"},
        "u7": {"email": "u7@x"},
    }
    apply(
        db,
        {
            "users": [{"id": u, **unusual.get(u, {})} for u in USERS],
            "groups": [
                {"id": f"g{n}", "members": [f"user:{u}" for u in rng.sample(USERS, 6)]} for n in range(2)
            ],
            "collections": [
                {"id": "c0", "default_access": "tenant"},
                *({"id": f"c{n}", **rules()} for n in (1, 2, 3)),
            ],
            "documents": [
                {"id": f"d{n}", "collection": f"c{n % 3}", **rules(), **maybe(0.1, also_in=["c3"])}
                for n in range(90)
            ],
            "dropped": [{"reference": "document:d95"}],
        },
    )
    own = ", owner_id text, access_control jsonb" * shared_by_row
    db.owner.sql(f"CREATE TABLE chunks (collection_id text, document_id text{own})")
    for n in rng.choices(range(110), k=200):
        sharing = rng.choice(
            [None, {}, {"read": {"user_ids": [rng.choice(USERS)]}}, {"write": {"group_ids": ["g0"]}}]
        )
        facts = [
            f"c{n % (3 if n < 80 else 4)}",
            f"d{n}",
            *[rng.choice(USERS), json.dumps(sharing)] * shared_by_row,
        ]
        db.owner.sql(f"INSERT INTO chunks VALUES ({', '.join(['%s'] * len(facts))})", *facts)
    db.owner.sql("SELECT cc_protect('chunks')")

    previewed = db.owner.sql("SELECT * FROM cc_preview('chunks')")

    count = "SELECT count(*) FROM chunks"
    assert previewed == [(u, 0 if u == "u9" else ask(db, u, count)[0], 200) for u in sorted(USERS)]
    assert len({visible for _, visible, _ in previewed}) > 5


@pytest.mark.parametrize("world", ["unregistered", "a collection each", "own entries", "own rows"])
def test_ten_times_the_users_and_rows_are_ten_times_the_work(counted: Cluster, world: str) -> None:
    db = counted.database()

    def preview(size: int) -> int:
        documents = [
            {
                "id": f"d{n}",
                "collection": "c0",
                "owner": f"u{n % size}",
                "acl": [entry(f"user:u{n // 3}", "viewer")],
            }
            for n in range(size * 3)
        ]
        collections = size if world == "a collection each" else 1
        apply(
            db,
            {
                "users": [{"id": f"u{n}"} for n in range(size)],
                "collections": [{"id": f"c{n}", "default_access": "tenant"} for n in range(collections)],
                "documents": documents * (world == "own entries"),
            },
        )
        own = f""", 'u' || n % {size} AS owner_id,
                  jsonb_build_object('read', jsonb_build_object('user_ids', ARRAY['u' || n / 3]))
                  AS access_control"""
        db.sql(f"""
            CREATE TABLE t{size} AS
            SELECT 'c' || n % {collections} AS collection_id, 'd' || n AS document_id
                   {own * (world == "own rows")}
            FROM generate_series(0, {size * 3 - 1}) n
        """)
        return work(db, f"SELECT * FROM cc_preview('t{size}')")

    assert preview(30) * 13 > preview(300)
