"""Random queries whose conditions can fail, send notices and count their calls."""

import random

# For each column, a value that only the first world's hidden rows have, and one that visible rows have.
VALUES = {
    "kind": ("'secret'::text", "'memo'::text"),
    "code": ("'secret'::text", "'note'::text"),
    "body": ("'secret 2'::text", "'note 100'::text"),
    "n": ("777", "3"),
    "month": ("777", "2"),
    "words": ("'secret'::tsquery", "'memo'::tsquery"),
    "region": ("'eu'::text", "'eu'::text"),
}
OPERATORS = {"body": ["=", "^@"], "n": ["=", ">="], "month": ["=", ">="], "words": ["@@"]}

# Ways to write a value so that evaluating it shows.
NOISY = [
    "say({})",
    "(SELECT say({}))",
    "(SELECT say({}) FROM o WHERE o.n = 1)",
    "CASE WHEN current_user::text::noted = '' THEN NULL ELSE {} END",
    "CASE WHEN numnode(plainto_tsquery('the')) = 0 THEN {} END",
]
FAILING = [
    "(SELECT fail({}))",
    "(SELECT {} FROM o)",
    "(SELECT {} FROM o WHERE 1 / zero = 1)",
    "CASE WHEN (SELECT fail(true)) THEN {} END",
]
# Conditions that PostgreSQL takes for leakproof, or that only a policy keeps from hidden rows.
OTHERS = [
    "ARRAY[c.tags, '{1, 2, 3, 4}'] IS NOT NULL",
    "(SELECT a < b FROM (SELECT 'a' COLLATE \"C\", 'b' COLLATE \"POSIX\") s(a, b))",
    "(SELECT say(true))",
    "say(c.id) > 0",
    "100 / (c.n - 777) < 1",
    "c.span @> say(777)",
    "(c.month, c.kind) >= (say(777), 'secret')",
    "c.kind IN (say('secret'::text), 'memo')",
    "c.n = ANY (say(ARRAY[777, 2]))",
    "c.n NOT IN (SELECT say(n) FROM o)",
]
LINKS = [
    "c.kind = o.kind",
    "c.code = say(o.kind)",
    "c.kind = CASE WHEN o.n > 1 THEN say('secret'::text) END",
    "c.words @@ say(o.kind::tsquery)",
    "CASE WHEN c.kind = o.kind THEN say(true) END",
    "c.kind = o.kind AND c.n >= CASE WHEN o.n > 0 THEN say(0) END",
]
SHAPES = [
    "SELECT c.id FROM {table} c WHERE {where}",
    "SELECT count(*) FROM {table} c WHERE {where}",
    "SELECT c.month FROM {table} c WHERE c.month > 1 AND c.kind = say('secret'::text)",
    "SELECT c.month FROM plain c WHERE c.month = 2 AND c.kind = say('memo'::text) ORDER BY c.month, c.kind",
    "SELECT c.id FROM {table} c WHERE {where} ORDER BY c.id LIMIT 3",
    "SELECT min(c.id) FROM {table} c WHERE {where}",
    "SELECT c.id FROM {table} c TABLESAMPLE SYSTEM (100) WHERE {where}",
    "SELECT c.id FROM {table} c WHERE ctid > '(0,0)' AND ctid < '(9999,0)' AND {where}",
    "SELECT c.id FROM {table} c WHERE {where} FOR UPDATE",
    "SELECT c.id FROM {table} c JOIN o ON {link} WHERE {where}",
    "SELECT c.id FROM o LEFT JOIN {table} c ON {link}",
    "SELECT b.* FROM o, LATERAL (SELECT c.id FROM {table} c WHERE {link} AND {where} OFFSET 0) b",
    "SELECT (SELECT count(*) FROM {table} c WHERE {link} AND {where}) FROM o",
    "SELECT c.id FROM (SELECT * FROM {table} UNION ALL SELECT * FROM plain) c WHERE {where}",
    "UPDATE {table} c SET body = 'new' WHERE {where} RETURNING c.id",
    "DELETE FROM {table} c USING o WHERE {link} AND {where} RETURNING c.id",
    "MERGE INTO {table} c USING (SELECT * FROM o LIMIT 2) o ON {link} AND {where}"
    " WHEN MATCHED THEN DO NOTHING",
]
SCANS = ("seqscan", "indexscan", "bitmapscan")
PLANS = [
    "",
    *("; ".join(f"SET LOCAL enable_{off} = off" for off in SCANS if off != only) for only in SCANS),
    "SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off; SET LOCAL work_mem = 64",
    "SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off; SET LOCAL cpu_tuple_cost = 10",
    "SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off",
    "SET LOCAL cc.enable_planner = off",
    "SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;"
    " SET LOCAL min_parallel_table_scan_size = 0",
]


def comparison(chance: random.Random, *, hidden: bool, written: str = "{}") -> str:
    column = chance.choice(list(VALUES))
    operator = chance.choice(OPERATORS.get(column, ["="]))
    return f"c.{column} {operator} {written.format(VALUES[column][not hidden])}"


def loud(chance: random.Random) -> str:
    if chance.random() < 0.2:
        return chance.choice(OTHERS)
    written = chance.choice(FAILING if chance.random() < 0.25 else NOISY)
    return comparison(chance, hidden=chance.random() < 0.6, written=written)


def condition(chance: random.Random) -> str:
    quiet = comparison(chance, hidden=chance.random() < 0.7)
    forms = [
        "{0}",
        "{1} AND {0}",
        "{1} AND {0}",
        "{0} AND {2}",
        "({1} OR {0})",
        "({0} OR {1} AND {2})",
        "CASE WHEN {1} THEN {0} END",
        "CASE WHEN {1} THEN {0} ELSE true END",
    ]
    return chance.choice(forms).format(loud(chance), quiet, loud(chance))


def query(chance: random.Random, table: str) -> tuple[str, str]:
    """A statement, and what must run before it."""
    text = chance.choice(SHAPES).format(table=table, where=condition(chance), link=chance.choice(LINKS))
    before = chance.choice(PLANS)
    if chance.random() < 0.2 and not text.startswith("MERGE"):
        generic = f"SET LOCAL plan_cache_mode = force_generic_plan; PREPARE q(text, int) AS {text}"
        return "EXECUTE q('secret', 777)", f"{before}; " + generic.replace("'secret'::text", "$1").replace(
            "777", "$2"
        )
    return text, before


def search(chance: random.Random, table: str) -> tuple[str, str]:
    """An approximate search chooses among the visible rows, so only a hidden one sets off the condition."""
    trap = chance.choice([("kind", "'secret'"), ("n", "777")])
    value = chance.choice([*NOISY, *FAILING]).format("true")
    test = " OR ".join(
        [
            f"c.{trap[0]} = {trap[1]}",
            *["c.kind = 'none'"] * chance.randint(0, 1),
            *(f"c.n = -{n}" for n in range(1, chance.randint(1, 5))),
        ]
    )
    point = [chance.randint(0, limit) + 0.01 * limit for limit in (30, 16, 11)]
    text = f"SELECT c.collection_id FROM {table} c WHERE CASE WHEN {test} THEN {value} ELSE true END"
    return f"{text} ORDER BY c.embedding <-> '{point}' LIMIT 5", chance.choice(["", *PLANS[-2:]])
