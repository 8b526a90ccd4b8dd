"""Random statements give the same rows, order, SQLSTATE and notices with `cc.enable_planner` on and off.

Every ORDER BY is total, and every search is one that the node answers exactly. A failure prints SQL to paste.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

import psycopg
import pytest

from harness import Client, Cluster, Database
from server.keys import add_key_types

STATEMENTS = 120
ROWS, DOCUMENTS = 1200, 120

# A reader sees the documents whose number is a multiple of this. Each row has its document's number in `n`.
STEP = {"narrow": 40, "tenth": 10, "wide": 2}

COLUMNS = "i AS id, n, i % 7 AS topic, to_tsvector('simple', 'w' || i % 31 || ' v' || i % 5) AS words"
COLUMNS += ", jsonb_build_object('file', 'f' || i % 97) AS meta, ARRAY['t' || i % 89] AS tags"
SOURCE = f"generate_series(1, {ROWS}) i, LATERAL (SELECT i % {DOCUMENTS} + 1 AS n) d"
OPTIMISATIONS = ["cc.candidates", "cc.parent_keys_of", "cc.index_query", "words_idx", "Gather"]
FILTER_INDEXES = ["meta_idx", "tags_idx", "file_idx", "checked_idx"]


@dataclass
class World:
    db: Database
    tables: list[str]
    has_vectors: bool


@pytest.fixture(scope="module")
def world() -> Iterator[World]:
    with Cluster(settings={"jit": False, "autovacuum": False}) as cluster:
        db = cluster.database()
        has_vectors = db.server.installation.has_extension("vector")
        add_readers(db)
        tables = add_tables(db, has_vectors)
        yield World(db, tables, has_vectors)


def add_readers(db: Database) -> None:
    def acl(number: int) -> list[dict[str, object]]:
        entry = {"principal_type": "user", "ace_type": "allow", "permissions": "editor"}
        return [{**entry, "principal_id": user} for user, step in STEP.items() if number % step == 0]

    db.operator.sql(
        "SELECT cc_apply(%s)",
        {
            "users": [{"id": user} for user in [*STEP, "nobody"]],
            "roles": [
                {
                    "id": "editors",
                    "capabilities": ["ingest", "manage"],
                    "members": [f"user:{u}" for u in STEP],
                }
            ],
            "collections": [
                {"id": name, "acl": acl(n)}
                for n in range(1, DOCUMENTS + 1)
                for name in (str(n), f"00000000-0000-0000-0000-{n:012}")
            ],
        },
    )


def add_tables(db: Database, has_vectors: bool) -> list[str]:
    tables: list[str] = []

    def add(name: str, column: str, protect: str, index: str = "fact") -> None:
        vector = ", ARRAY[i, 0]::vector(2) AS embedding" if has_vectors else ""
        db.owner.sql(f"""
            CREATE TABLE {name} AS SELECT {COLUMNS}, {column}{vector} FROM {SOURCE};
            CREATE UNIQUE INDEX ON {name} (id);
            CREATE INDEX ON {name} ({index});
            CREATE INDEX ON {name} USING gin (words);
            CREATE INDEX ON {name} USING gin (meta jsonb_path_ops);
            CREATE INDEX ON {name} USING gin (tags);
            CREATE INDEX {name}_file_idx ON {name} ((meta ->> 'file') text_pattern_ops);
            CREATE INDEX {name}_checked_idx ON {name} USING hash (checked(n, id));
            {f"CREATE INDEX ON {name} USING ivfflat (embedding) WITH (lists = 1);" if has_vectors else ""}
            ANALYZE {name};
            {protect};
            CREATE FUNCTION of_{name}(t int) RETURNS SETOF {name} STABLE SECURITY DEFINER LANGUAGE sql
            AS 'SELECT * FROM {name} WHERE topic <> t';
            CREATE FUNCTION open_{name}(t int) RETURNS refcursor SECURITY DEFINER LANGUAGE plpgsql AS $$
            DECLARE c refcursor := 'c';
            BEGIN OPEN c FOR SELECT id FROM {name} WHERE topic <> t ORDER BY id; RETURN c; END $$;
            CREATE VIEW view_{name} WITH (security_barrier = {len(tables) % 2 == 0}) AS SELECT * FROM {name}
        """)
        tables.append(name)

    # The setting decides only whether it complains, so it can be indexed.
    db.owner.sql("""
        CREATE FUNCTION checked(n int, id int) RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql
        AS $$ BEGIN
            IF mod(n, current_setting('test.step', true)::int) <> 0 THEN
                RAISE NOTICE 'saw a hidden row';
            END IF;
            RETURN id / 12;
        END $$
    """)
    keys = add_key_types(db)
    uuid = "('00000000-0000-0000-0000-' || lpad(n::text, 12, '0'))::uuid"
    facts = ["n::smallint", "n::bigint", "n::positive", "n::text", 'n::varchar(9) COLLATE "C"', uuid]
    facts += ["n::caseless"] * any(key.key == "caseless" for key in keys)
    for number, fact in enumerate(facts):
        add(f"own{number}", f"{fact} AS fact", f"SELECT cc_protect('own{number}', collection => 'fact')")
    bound = "SELECT cc_protect('nested', collection => $$(fact ->> 'c')::int$$)"
    add("nested", "jsonb_build_object('c', n) AS fact", bound, "((fact ->> 'c')::int)")
    policy = """
        ALTER TABLE by_hand ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY own ON by_hand USING (cc_can_read(by_hand))
    """
    add("by_hand", "n AS collection_id", policy, "collection_id")
    for number, key in enumerate(keys):
        db.owner.sql(f"""
            CREATE TABLE parent{number} (id {key.key} PRIMARY KEY, collection_id int);
            INSERT INTO parent{number} SELECT {key.value}, n FROM generate_series(1, {DOCUMENTS}) n;
            ANALYZE parent{number};
            SELECT cc_protect('parent{number}')
        """)
        of, collate, collation = key.reference.partition(" COLLATE ")
        follow = f"SELECT cc_protect_by('follower{number}', 'parent{number}', '{{fact}}')"
        add(f"follower{number}", f"({key.reference_value})::{of}{collate}{collation} AS fact", follow)
    db.owner.sql("""
        CREATE FUNCTION seen(n int, step int) RETURNS boolean COST 0.001 PARALLEL SAFE LANGUAGE plpgsql
        AS $$ BEGIN IF mod(n, step) <> 0 THEN RAISE NOTICE 'saw a hidden row'; END IF; RETURN true; END $$
    """)
    return tables


def condition(random: Random, row: str, step: int, depth: int = 0) -> str:
    word, low = f"w{random.randrange(31)}", random.randrange(ROWS)
    if depth < 2 and random.random() < 0.4:
        left, right = (condition(random, row, step, depth + 1) for _ in range(2))
        return f"({left} {random.choice(['AND', 'OR', 'AND NOT'])} {right})"
    return random.choice(
        [
            "true",
            f"{row}.topic <> {random.randrange(7)}",
            f"{row}.id BETWEEN {low} AND {low + random.choice([5, 300])}",
            f"{row}.words @@ '{word}'::tsquery",
            f"cc_match({row}.words, '{word} <-> v{random.randrange(5)}')",
            f"plainto_tsquery('{word}') @@ {row}.words",
            f"cc_match({row}.words, (SELECT '{word} | !v1'::tsquery))",
            f"{row}.meta ->> 'file' {random.choice(['=', 'LIKE', '^@'])} 'f{random.randrange(97)}'",
            f"{row}.meta @> jsonb_build_object('file', 'f{random.randrange(97)}')",
            f"{row}.tags && '{{t{random.randrange(89)}, t1}}'",
            f"checked({row}.n, {row}.id) {random.choice(['= {}', 'IN ({}, 9)']).format(low // 12)}",
            f"seen({row}.n, {step})",
            # It fails on any hidden row.
            f"1 / (mod({row}.n, {step}) = 0)::int = 1",
        ]
    )


def statement(random: Random, world: World, step: int) -> list[str]:
    """One or more statements, all of whose results count."""
    one, other = random.choice(world.tables), random.choice(world.tables)
    source = random.choice([one, one, one, f"view_{one}", f"of_{one}({random.randrange(7)})"])
    a, b = condition(random, "a", step), condition(random, "b", step)
    rows, limit = f"FROM {source} a WHERE {a}", random.choice([1, 5, 40, "ALL"])
    join, check = (
        random.choice(["JOIN", "LEFT JOIN", "FULL JOIN"]),
        random.choice(["cc_can_read", "cc_can_write"]),
    )
    changed = "WITH changed AS ({}) SELECT * FROM changed ORDER BY 1"
    forms = [
        [f"SELECT id {rows} ORDER BY id DESC LIMIT {limit}"],
        [f"SELECT DISTINCT topic, n {rows} ORDER BY 1, 2"],
        [f"SELECT topic, count(*), sum(id) {rows} GROUP BY ROLLUP (topic) ORDER BY 1"],
        [
            f"SELECT a.id, b.id, {check}(b) FROM (SELECT * {rows}) a"
            f" {join} {other} b ON b.id = a.id + 120 ORDER BY 1, 2"
        ],
        [
            f"SELECT a.id, b.id FROM {source} a JOIN {other} b USING (n)"
            f" WHERE {a} AND {b} ORDER BY 1, 2 LIMIT 200"
        ],
        [
            f"SELECT id {rows} AND {random.choice(['', 'NOT'])} EXISTS"
            f" (SELECT FROM {other} b WHERE b.id = a.id AND {b}) ORDER BY 1"
        ],
        [f"SELECT t, (SELECT count(*) {rows} AND topic = t) FROM generate_series(0, 3) t ORDER BY 1"],
        [f"SELECT id {rows} EXCEPT SELECT id FROM {other} b WHERE {b} ORDER BY 1"],
        [
            f"SELECT q::text, id FROM unnest('{{w3, w4 & v1}}'::tsquery[]) q,"
            f" {source} a WHERE words @@ q ORDER BY 1, 2"
        ],
        [f"SELECT id, {check}(a) FROM {one} a WHERE {a} ORDER BY 1 FOR UPDATE"],
        [f"SELECT 1 / (topic - 3) {rows} ORDER BY id"],
        [
            f"DECLARE c SCROLL CURSOR FOR SELECT id {rows} ORDER BY id",
            "FETCH 7 c",
            "FETCH BACKWARD 3 c",
            "FETCH ALL c",
        ],
        [f"SELECT open_{one}({random.randrange(7)})", "FETCH 3 c", "FETCH ALL c"],
        [
            changed.format(f"UPDATE {one} a SET topic = 9 WHERE {a} RETURNING id, {check}(a)"),
            f"SELECT sum(topic) FROM {one}",
        ],
        [changed.format(f"DELETE FROM {one} a USING {other} b WHERE a.id = b.id AND {a} RETURNING a.id")],
        [
            f"INSERT INTO {one} SELECT * FROM {one} a WHERE {a} ON CONFLICT (id) DO UPDATE SET topic = 9",
            f"SELECT sum(topic) FROM {one}",
        ],
        [f"UPDATE {one} a SET id = 1 WHERE {a}"],
    ]
    if world.has_vectors:
        distance = f"a.embedding <-> '[{random.randrange(ROWS)}.25, 0]'"
        forms += [
            [f"SELECT id {rows} ORDER BY {distance} LIMIT {limit}"],
            [f"SELECT DISTINCT {distance} {rows} ORDER BY 1 LIMIT {limit}"],
            [f"SELECT a.id FROM {one} a JOIN {other} b USING (id) WHERE {b} ORDER BY {distance} LIMIT 5"],
            [
                f"SELECT x, id FROM generate_series(1, 900, 400) x, LATERAL (SELECT id {rows}"
                " ORDER BY embedding <-> ARRAY[x + 0.25, 0]::vector LIMIT 3) best ORDER BY 1, 2"
            ],
        ]
    return random.choice(forms)


def preamble(random: Random, user: str) -> str:
    isolation = random.choice(["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
    settings = [
        f"enable_{node} = off"
        for node in ("seqscan", "bitmapscan", "hashjoin", "sort")
        if random.random() < 0.25
    ]
    settings.append(f"test.step = {STEP.get(user, 1000)}")
    if random.random() < 0.2:
        settings += ["parallel_setup_cost = 0", "parallel_tuple_cost = 0", "min_parallel_table_scan_size = 0"]
    identity = f"SELECT cc_act_as('{user}')" if user else "SET LOCAL cc.require_identity = off"
    return ";".join([f"BEGIN ISOLATION LEVEL {isolation}", identity, *(f"SET LOCAL {s}" for s in settings)])


def outcome(c: Client, start: str, statements: list[str]) -> tuple[list[object], list[str]]:
    results: list[object] = []
    c.messages.clear()
    c.sql(start)
    try:
        results.extend(c.sql(each) for each in statements)
    except psycopg.Error as error:
        results.append(error.sqlstate)
    c.sql("ROLLBACK")
    return results, [message.text for message in c.messages]


def test_every_table_shows_each_reader_their_rows(world: World) -> None:
    for user, step in STEP.items():
        with world.db.acting(user) as c:
            for table in world.tables:
                assert c.row(f"SELECT count(*), max(mod(n, {step})) FROM {table}") == (ROWS // step, 0), table


@pytest.mark.parametrize("seed", range(4))
def test_the_planner_changes_nothing(world: World, seed: int) -> None:
    random, c = Random(seed), world.db.app
    met: Counter[str] = Counter()
    for _ in range(STATEMENTS):
        user = random.choice([*STEP, *STEP, "nobody", ""])
        start, statements = preamble(random, user), statement(random, world, STEP.get(user, 1000))
        script = ";\n".join([start, *statements])
        on, off = (
            outcome(c, f"{start}; SET LOCAL cc.enable_planner = {value}", statements)
            for value in ("on", "off")
        )
        assert on == off, script
        assert not any("hidden row" in message for message in on[1]), script
        # Only the statements that are made to fail may.
        failure = on[0][-1] if isinstance(on[0][-1], str) else None
        assert failure is None or (failure, True) in [
            ("22012", "1 / (topic" in script),
            ("23505", "SET id" in script),
            ("42501", any(write in script for write in ("UPDATE", "DELETE"))),
        ], script
        met["failures" if failure else "rows"] += bool(on[0][-1])
        plans = [
            str(outcome(c, f"{start}; SET LOCAL cc.enable_planner = {value}", [f"EXPLAIN {statements[0]}"]))
            for value in ("on", "off")
        ]
        met.update(word for word in [*OPTIMISATIONS, *FILTER_INDEXES, "Nearest"] if word in plans[0])
        assert not any(word in plans[1] for word in [*OPTIMISATIONS[:-1], *FILTER_INDEXES, "Nearest"]), script
    assert all(met[word] for word in [*OPTIMISATIONS, *FILTER_INDEXES, "failures"]), met
    assert met["rows"] > STATEMENTS / 3 and (met["Nearest"] or not world.has_vectors), met
