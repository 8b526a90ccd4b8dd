"""Databases that differ only in the rows that nobody may read, and a role that has no indexed filters."""

from collections import Counter
from dataclasses import dataclass

import psycopg

from harness import Client, Cluster, Database

# Enough pages that a bitmap of the hidden rows is lossy under the least work_mem.
ROWS = 6000

# What the hidden rows of each world hold. The queries ask for the first. The last world has no hidden row.
HIDDEN = [("secret", 777), ("public", 333), None]

COLUMNS = """
    id int NOT NULL, collection_id text, region text, kind text, code text, body text,
    n int, month int, span int4range, tags int[], words tsvector
"""
INDEXES = [
    "(id)",
    "(kind)",
    "(n)",
    "(month, kind) INCLUDE (collection_id)",
    "USING hash (code)",
    "USING brin (month) WITH (pages_per_range = 1)",
    "USING spgist (body)",
    "USING gist (span)",
    "(id) WHERE kind = 'secret'",
]
TABLES = {
    "plain": ["USING gin (words)"],
    "parted": ["USING gist (words)", "(collection_id)"],
    "follower": ["USING gin (words)"],
    "shared": ["USING gist (words)"],
}
# In `far`, the index lacks the fact, so its sieve meets hidden rows.
VECTOR_TABLES = {
    "near": "USING cc_nearest (embedding cc_l2_ops, collection_id, kind, n)",
    "far": "USING cc_nearest (embedding cc_l2_ops, kind, n)",
    "graph": "USING hnsw (embedding vector_l2_ops) WITH (m = 4, ef_construction = 8)",
}

# What a user can make. The low cost puts them before the check, as far as PostgreSQL is concerned.
FUNCTIONS = """
    CREATE FUNCTION say(anyelement) RETURNS anyelement STABLE PARALLEL SAFE COST 1 LANGUAGE plpgsql
    AS $$ BEGIN RAISE NOTICE 'called'; RETURN $1; END $$;
    CREATE FUNCTION fail(anyelement) RETURNS anyelement STABLE PARALLEL SAFE COST 1 LANGUAGE plpgsql
    AS $$ BEGIN IF current_query() NOT LIKE 'EXPLAIN%' THEN RAISE 'failed'; END IF; RETURN $1; END $$;
    CREATE DOMAIN noted AS text CHECK (say(VALUE) IS NOT NULL);
    CREATE TABLE o AS
    SELECT n, 0 AS zero, (ARRAY['memo', 'secret', 'note'])[n] AS kind FROM generate_series(1, 3) n;
    GRANT SELECT ON o TO PUBLIC; ANALYZE o
"""


@dataclass
class Outcome:
    plan: str
    rows: Counter[str]
    notices: Counter[str]
    error: tuple[str | None, str | None] | None
    # Those of the notices that planning sends, as it estimates each path that it weighs.
    planning: Counter[str]


@dataclass
class World:
    """Ana reads one row in a hundred, and Bo four in ten."""

    db: Database
    keys: dict[str, str]

    @property
    def client(self) -> Client:
        return self.db.plain

    def run(self, user: str, query: str, before: str = "") -> Outcome:
        c, plan, rows, error, planning = self.client, "", [], None, Counter[str]()
        try:
            with c.transaction(rollback=True):
                c.sql("SELECT cc_login(%s)", self.keys[user])
                c.sql(f"DEALLOCATE ALL; SET LOCAL jit = off; {before}")
                c.messages.clear()
                plan = c.plan(query)
                planning.update(said.message for said in c.messages)
                c.messages.clear()
                rows = c.sql(query)
        except psycopg.Error as raised:
            error = (raised.sqlstate, raised.diag.message_primary)
        notices = Counter(said.message for said in c.messages)
        return Outcome(plan, Counter(map(repr, rows)), notices, error, planning)


def make(cluster: Cluster, hidden: tuple[str, int] | None) -> World:
    db = cluster.database()
    word, number = hidden or ("", 0)
    db.owner.sql(f"""
        SELECT cc_create_user('ana'), cc_create_user('bo');
        SELECT cc_create_role('writer', '{{view, search, ingest, manage}}');
        SELECT cc_add_member('role:writer', 'user:ana'), cc_create_collection('mine', owner => 'ana');
        SELECT cc_create_collection('ours', owner => 'bo'), cc_create_collection('theirs');
        {FUNCTIONS};
        CREATE TEMP TABLE source AS
        SELECT id, place AS collection_id, 'eu' AS region, word AS kind, word AS code,
               word || ' ' || id AS body,
               n, n AS month, int4range(n, n + 1) AS span, array_fill(n, ARRAY[length(word)]) AS tags,
               to_tsvector('simple', word) AS words
        FROM generate_series(1, {ROWS}) id,
        LATERAL (SELECT CASE WHEN id % 100 = 0 THEN 'mine'
                             WHEN id % 5 IN (1, 3) THEN 'ours' ELSE 'theirs' END) p(place),
        LATERAL (SELECT CASE place WHEN 'theirs' THEN '{word}'
                                   ELSE (ARRAY['memo', 'note', 'mail'])[id % 3 + 1] END,
                        CASE place WHEN 'theirs' THEN {number} ELSE id % 7 END) v(word, n)
        WHERE word <> '';
        CREATE TABLE plain ({COLUMNS}, PRIMARY KEY (id)) WITH (fillfactor = 10);
        CREATE TABLE parted ({COLUMNS}) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (2000);
        CREATE TABLE high PARTITION OF parted DEFAULT;
        CREATE TABLE follower ({COLUMNS});
        CREATE TABLE shared ({COLUMNS})
    """)
    for table, own in TABLES.items():
        db.owner.sql(f"INSERT INTO {table} SELECT * FROM source ORDER BY id")
        db.sql("; ".join(f"CREATE INDEX ON {table} {index}" for index in [*INDEXES, *own]))
    db.owner.sql("""
        SELECT cc_protect('plain'), cc_protect('parted'), cc_protect('shared');
        SELECT cc_protect_by('follower', 'plain', '{id}');
        CREATE POLICY a_region ON shared AS RESTRICTIVE USING (region = 'eu')
    """)
    tables = list(TABLES)
    if db.value("SELECT to_regtype('vector') IS NOT NULL"):
        tables += VECTOR_TABLES
        for table, index in VECTOR_TABLES.items():
            db.owner.sql(f"""
                CREATE TABLE {table} AS
                SELECT *, ARRAY[id % 31, id / 31 % 17, id / 527]::vector(3) AS embedding
                FROM source ORDER BY id;
                CREATE INDEX ON {table} {index}; CREATE INDEX ON {table} (collection_id);
                SELECT cc_protect('{table}')
            """)
    db.sql(f"GRANT SELECT, UPDATE, DELETE ON {', '.join(tables)} TO plain")
    db.sql(f"VACUUM ANALYZE {', '.join(tables)}")
    keys = {user: db.operator.value("SELECT cc_create_key(%s, %s)", user, user) for user in ("ana", "bo")}
    return World(db, keys)
