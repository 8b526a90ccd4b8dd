"""Policies and triggers run functions of schema cc as the querying role, so anyone can call those wrongly."""

import itertools
import random

from harness import Database
from safety.fuzzing import REFUSALS, survive

NEEDS = ["read", "list", "insert", "update", "updated", "delete", "purge", "", "document"]
FACTS = ["document", "collection", "tenant", "compartment", "sensitivity", "access_groups", "access_control"]
FACTS += ["owner", "kind"]
FLAGS = ["graph", "follows", "require_registered", "draft"]

NAMES = ["'wiki'::text", "NULL::text", "'default'::varchar"]
ARRAYS = ["'{a,NULL}'::text[]", "'{{a},{b}}'::text[]", "'{}'::int[]", "NULL::uuid[]", "'{}'::point[]"]
ROWS = ["c", "c.body", "ROW(1)", "NULL::chunks", "(SELECT v FROM v)", "(SELECT p FROM pg_am p LIMIT 1)"]
VALUES = [*NAMES, *ARRAYS, *ROWS, "1", "1::int8", "1.5", "'{}'::jsonb", "'[1'::text", "'x'", "NULL"]

# The server's own words for a call that fits no function, and for a table, column or cast that is not there.
MISTAKES = {"42804", "42883", "42P01", "42703", "42602", "42846", "42809", "22P02"}


def condition(rng: random.Random) -> str:
    pick = rng.choice
    facts = rng.sample(FACTS, rng.randint(0, 3))
    words = " ".join([pick(NEEDS), *facts, *rng.sample(FLAGS, rng.randint(0, 1))])
    shape = pick([f"'{words}'"] * 9 + ["NULL", "c.body"])
    values = [pick(pick([NAMES, VALUES])) for _ in range(max(1, len(facts) + pick([0, 0, 1, -1])))]
    table = pick(["'chunks'", "'v'", "'cc.key'", "'chunks_pkey'", "'nothing'", "''", "'a b; --'", "NULL"])
    column = pick(["'id'", "'body'", "'ctid'", "'hash'", "'id FROM chunks p) --'", "NULL"])
    calls = {
        f"cc.allows({shape}, {', '.join(values)})": 4,
        f"cc.allows({shape}, VARIADIC {pick(ARRAYS)})": 1,
        f"cc.row_allows({pick(ROWS)}, {shape})": 2,
        f"cc.candidates({shape}, '{pick(facts or FACTS)}', {pick(ARRAYS)}) IS NULL": 2,
        f"cc.candidates({shape}, NULL, NULL::text[]) IS NULL": 0.2,
        f"cc.parent_keys({table}, {column}, {pick(ARRAYS)}) IS NULL": 2,
        f"cc.may_list({pick([0, -1, 99])}, '{pick(FACTS)}', {pick(NAMES)})": 1,
        f"cc.is_guarded({pick([0, 1259, 4_000_000_000])})": 0.5,
        f"cc.capability_names({pick([0, -1, 64, 2**31 - 1])}) IS NULL": 0.5,
        f"{pick(['cc_can_read', 'cc_can_write'])}({pick(VALUES)})": 1,
        f"{pick(['cc_group_keys', 'cc_sharing_keys'])}({pick(VALUES)}) IS NULL": 1,
    }
    return rng.choices(list(calls), list(calls.values()))[0]


def test_wrong_arguments_show_nothing_and_break_nothing(wiki: Database) -> None:
    wiki.owner.sql("SELECT cc_protect('chunks'); CREATE VIEW v AS TABLE chunks")

    def attempt(given: str) -> None:
        with wiki.acting("ana") as c:
            assert set(c.column(f"SELECT body FROM chunks c WHERE {given}")) <= {"open"}

    rng = random.Random(1)
    survive(attempt, [condition(rng) for _ in range(1200)], REFUSALS | MISTAKES)


def test_well_formed_calls_tell_a_user_nothing_hidden(wiki: Database) -> None:
    wiki.owner.sql("SELECT cc_protect('chunks')")
    with wiki.acting("ana") as c:
        assert c.value("SELECT cc.candidates('read collection', 'collection', NULL::text[])") == ["wiki"]
        assert c.value("SELECT cc.parent_keys('chunks', 'body', NULL::text[])") == ["open"]
        for name, answer in ("wiki", True), ("vault", False), ("nothing", False):
            assert c.value("SELECT cc.may_list(0, 'collection', %s)", name) is answer


def test_trigger_functions_on_the_wrong_events_and_tables(wiki: Database) -> None:
    wiki.owner.sql("SELECT cc_protect('chunks'); CREATE TABLE bare AS SELECT 1 AS id")
    functions = wiki.column("""
        SELECT oid::regproc::text FROM pg_proc
        WHERE pronamespace = 'cc'::regnamespace AND prorettype = 'trigger'::regtype
          AND has_function_privilege('plain', oid, 'EXECUTE') ORDER BY 1
    """)
    events = {
        "INSERT": "INSERT INTO {} VALUES (3)",
        "UPDATE": "UPDATE {} SET id = id",
        "DELETE": "DELETE FROM {}",
    }

    def attempt(given: tuple[str, ...]) -> None:
        function, when, event, level, table = given
        with wiki.owner.transaction(rollback=True), wiki.owner.acting("ana") as c:
            c.sql(f"CREATE TRIGGER t {when} {event} ON {table} FOR {level} EXECUTE FUNCTION {function}()")
            c.sql(events[event].format(table))

    levels, tables = ["ROW", "STATEMENT"], ["chunks", "bare"]
    survive(attempt, itertools.product(functions, ["BEFORE", "AFTER"], events, levels, tables))
