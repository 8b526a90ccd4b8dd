"""Keyword search keeps its GIN index under row security."""

import pytest

from harness import Cluster, Database
from search.corpus import STEP, add_readers
from support.ddl import anonymous

BUILT_INS = """
    SELECT p::text FROM pg_proc p WHERE pronamespace = 'pg_catalog'::regnamespace
    UNION ALL SELECT o::text FROM pg_operator o WHERE oprnamespace = 'pg_catalog'::regnamespace ORDER BY 1
"""


def add_pages(db: Database) -> None:
    add_readers(db)
    db.owner.sql("""
        CREATE TABLE pages (id int, collection_id text, body text,
            words tsvector GENERATED ALWAYS AS (to_tsvector('simple', body)) STORED);
        INSERT INTO pages SELECT id, 'c' || mod(id, 400), 'common w' || mod(id, 301)
        FROM generate_series(0, 5999) id;
        CREATE INDEX by_words ON pages USING gin (words);
        ANALYZE pages;
        SELECT cc_protect('pages')
    """)


def matches(user: str, word: int = 99) -> list[int]:
    return [id for id in range(word, 6000, 301) if id % STEP[user] == 0]


@pytest.mark.parametrize(
    "condition",
    [
        "cc_match(words, 'w99')",
        "cc_match(words, websearch_to_tsquery('simple', 'common w99'))",
        "cc_match(words, plainto_tsquery('w99'))",
        "cc_match(words, 'w99') OR cc_match(words, 'absent')",
        "words @@ 'w99'::tsquery",
        "words @@ plainto_tsquery('w99')",
        "to_tsquery('simple', 'common <-> w99') @@ words",
    ],
)
def test_a_match_uses_the_index(db: Database, condition: str) -> None:
    add_pages(db)
    query = f"SELECT id FROM pages WHERE {condition} ORDER BY id"
    for user in STEP:
        with db.acting(user) as c:
            assert "Bitmap Index Scan on by_words" in c.plan(query)
            assert c.column(query) == matches(user) != []
    assert anonymous(db.app).sql(query) == []


@pytest.mark.parametrize("condition", ["cc_match(words, q)", "words @@ q"])
def test_a_query_from_another_relation_uses_the_index(db: Database, condition: str) -> None:
    add_pages(db)
    query = f"SELECT id FROM pages, plainto_tsquery('w99') q WHERE {condition} ORDER BY ts_rank(words, q), id"
    with db.acting("wide") as c:
        assert "by_words" in c.plan(query)
        assert c.column(query) == matches("wide")


@pytest.mark.parametrize("condition", ["cc_match(words, $1)", "words @@ $1"])
def test_a_generic_plan_uses_the_index(db: Database, condition: str) -> None:
    add_pages(db)
    db.app.sql("SET plan_cache_mode = force_generic_plan")
    db.app.sql(f"PREPARE find (tsquery) AS SELECT id FROM pages WHERE {condition} ORDER BY id")
    for user, word in [("wide", 5), ("narrow", 99), ("tenth", 7)]:
        with db.app.acting(user) as c:
            assert "by_words" in c.plan(f"EXECUTE find ('w{word}')")
            assert c.column(f"EXECUTE find ('w{word}')") == matches(user, word)


def test_cc_match_uses_an_index_on_an_expression(db: Database) -> None:
    add_pages(db)
    db.owner.sql("CREATE INDEX by_body ON pages USING gin (to_tsvector('english', body)); ANALYZE pages")
    query = "SELECT id FROM pages WHERE cc_match(to_tsvector('english', body), 'w99') ORDER BY id"
    with db.acting("wide") as c:
        assert c.column(query) == matches("wide")
        assert "by_body" in c.plan(query)


def test_a_function_beside_the_match_sees_no_hidden_row(db: Database) -> None:
    add_pages(db)
    db.owner.sql("""
        CREATE FUNCTION shown(id int) RETURNS boolean COST 0.0001 LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', id; RETURN true; END $$
    """)
    with db.acting("wide") as c:
        c.sql("SELECT FROM pages WHERE shown(id) AND words @@ 'w99'::tsquery")
        assert sorted(int(notice.message) for notice in c.notices) == matches("wide")


def test_cc_match_answers_as_the_operator_does(db: Database) -> None:
    answers = db.app.sql("""
        SELECT cc_match(v, q), v @@ q
        FROM unnest('{"a:1A b:2", "", NULL}'::tsvector[]) v,
            unnest('{a, !a, a:B, "b <-> a", NULL}'::tsquery[]) q
    """)
    assert set(answers) == {(True, True), (False, False), (None, None)}


def test_no_built_in_function_or_operator_is_altered(cluster: Cluster) -> None:
    db = cluster.database()
    add_pages(db)
    with db.acting("wide") as c:
        assert c.column("SELECT id FROM pages WHERE words @@ 'w99'::tsquery ORDER BY id") == matches("wide")
    assert db.column(BUILT_INS) == cluster.database(extension=False).column(BUILT_INS)
