"""Chunks in 400 collections, and readers whose rows can be told from the id alone."""

from harness import Client, Database

NEAREST = "Custom Scan (Nearest Permitted)"

# A reader sees the rows whose id is a multiple of this.
STEP = {"narrow": 400, "tenth": 10, "wide": 2}
READERS = list(STEP)

# Even rows lie around OPEN. Odd rows, which nobody may read, lie around CROWDED.
OPEN = "[1.1,0.2,0.1,-0.2,0.3,0.1]"
CROWDED = "[-1.1,0.2,0.1,-0.2,0.3,0.1]"

COLUMNS = "id int NOT NULL, collection_id text, topic int, embedding vector(6)"
HNSW = "USING hnsw (embedding vector_l2_ops)"


def add_readers(db: Database) -> None:
    def acl(number: int) -> list[dict[str, object]]:
        entry = {"principal_type": "user", "ace_type": "allow", "permissions": "editor"}
        return [{**entry, "principal_id": user} for user, step in STEP.items() if number % step == 0]

    db.operator.sql(
        "SELECT cc_apply(%s)",
        {
            "users": [{"id": user} for user in [*READERS, "nobody"]],
            "roles": [{"id": "editors", "capabilities": ["manage"], "members": [f"user:{u}" for u in STEP]}],
            "collections": [{"id": f"c{number}", "acl": acl(number)} for number in range(400)],
        },
    )


def fill(db: Database, table: str, rows: int) -> None:
    db.sql(f"""
        SELECT setseed(0.5);
        INSERT INTO {table} (id, collection_id, topic, embedding)
        SELECT i, 'c' || i % 400, i % 7, ARRAY[
            1 - i % 2 * 2 + random() - 0.5,
            random() - 0.5, random() - 0.5, random() - 0.5, random() - 0.5, random() - 0.5
        ] FROM generate_series(1, {rows}) i
    """)


def add_chunks(db: Database, *indexes: str, rows: int = 4000, table: str = "chunks") -> None:
    db.owner.sql(f"CREATE TABLE {table} ({COLUMNS}, PRIMARY KEY (id))")
    fill(db, table, rows)
    for index in indexes:
        db.sql(f"CREATE INDEX ON {table} {index}")
    db.owner.sql(f"ANALYZE {table}; SELECT cc_protect('{table}')")


def ranking(db: Database, user: str, distance: str, table: str = "chunks", where: str = "true") -> list[int]:
    """Every row that the user may read, nearest first, found with no index and no policy."""
    visible = f"mod(id, {STEP[user]}) = 0"
    return db.column(f"SELECT id FROM {table} WHERE {visible} AND {where} ORDER BY ({distance}) + 0")


def assert_best(found: list[int], ranked: list[int], k: int, recall: float = 0.7) -> None:
    """`found` is min(k, visible) distinct visible rows, in order, and most are among the true k best."""
    assert set(found) <= set(ranked)
    assert len(found) == len(set(found)) == min(k, len(ranked))
    assert found == sorted(found, key=ranked.index)
    assert len(set(found) & set(ranked[:k])) >= recall * len(found)


def executed(client: Client, query: str) -> str:
    """The lines of the plan that ran."""
    plan = client.plan(query, options="ANALYZE, COSTS OFF, TIMING OFF")
    return "\n".join(line for line in plan.splitlines() if "never executed" not in line)
