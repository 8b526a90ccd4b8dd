"""Measures the bytes on disk, indexes included, of each kind of row in the catalog.

Usage: pgrx-config/run python docs/examples/scaling/catalog_size.py
"""

import random
import uuid

from harness import Cluster

USERS, GROUPS, GROUPS_PER_USER = 20_000, 200, 5
COLLECTIONS, DOCUMENTS = 200, 100_000
TABLES = {
    "user": "entity",
    "membership": "membership",
    "document": "resource",
    "entry": "ace",
}


def manifest() -> dict[str, object]:
    """Every id is a UUID as text, and each document has one entry."""
    rng = random.Random(1)

    def new_ids(count: int) -> list[str]:
        return [str(uuid.UUID(int=rng.getrandbits(128))) for _ in range(count)]

    users, groups, collections = new_ids(USERS), new_ids(GROUPS), new_ids(COLLECTIONS)
    members: dict[str, list[str]] = {group: [] for group in groups}
    for user in users:
        for group in rng.sample(groups, GROUPS_PER_USER):
            members[group].append(f"user:{user}")
    entry = {"principal_type": "group", "ace_type": "allow", "permissions": "viewer"}
    return {
        "users": [{"id": user, "email": f"{user[:13]}@example.org"} for user in users],
        "groups": [{"id": group, "members": members[group]} for group in groups],
        "collections": [{"id": collection} for collection in collections],
        "documents": [
            {
                "id": document,
                "collection": rng.choice(collections),
                "owner": rng.choice(users),
                "acl": [{**entry, "principal_id": rng.choice(groups)}],
            }
            for document in new_ids(DOCUMENTS)
        ],
    }


def show(name: str, rows: int, heap: int, indexes: int) -> None:
    sizes = " | ".join(f"{size / rows:.0f}" for size in (heap, indexes, heap + indexes))
    print(f"| {name} | {rows:,} | {sizes} |")


def main() -> None:
    with Cluster() as cluster:
        db = cluster.database()
        db.sql("SELECT count(*) FROM cc_apply(%s)", manifest())
        print(
            "| Row | Rows measured | Table, bytes | Indexes | Together |\n| --- | ---: | ---: | ---: | ---: |"
        )
        for name, table in TABLES.items():
            rows, heap, indexes = db.row(
                f"SELECT count(*), pg_table_size('cc.{table}'), pg_indexes_size('cc.{table}') FROM cc.{table}"
            )
            show(name, rows, heap, indexes)
        log = """
            SELECT (SELECT count(*) FROM cc_audit_log), sum(pg_table_size(t))::bigint,
                   sum(pg_indexes_size(t))::bigint
            FROM unnest('{cc.audit, cc.audit_pack}'::regclass[]) t
        """
        show("audit row, in a load", *db.row(log))


if __name__ == "__main__":
    main()
