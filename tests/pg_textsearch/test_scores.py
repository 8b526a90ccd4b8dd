"""A BM25 score counts hidden rows, so only a role with indexed filters gets one."""

from harness import Database, fails

QUERY = "to_bm25query('budget', 'by_words')"
SEARCHES = [
    f"SELECT body FROM pages ORDER BY body <@> {QUERY} LIMIT 5",
    "SELECT body FROM pages ORDER BY body <@> 'budget' LIMIT 5",
    f"SELECT body FROM pages WHERE body <@> {QUERY} < 0",
    f"SELECT body FROM (VALUES ('lunch budget')) v(body) WHERE body <@> {QUERY} < 0",
    "EXECUTE search",
]


def test_a_score_is_refused_until_an_operator_allows_it(library: Database) -> None:
    library.owner.sql("""
        SELECT cc_create_user('ana'), cc_create_collection('mine', owner => 'ana');
        SELECT cc_create_collection('theirs');
        CREATE TABLE pages (collection_id text, body text);
        INSERT INTO pages VALUES ('mine', 'lunch budget');
        INSERT INTO pages SELECT 'theirs', 'budget cuts' FROM generate_series(1, 200);
        CREATE INDEX by_words ON pages USING bm25 (body) WITH (text_config = 'english');
        SELECT cc_protect('pages');
        GRANT SELECT (body), INSERT ON pages TO plain
    """)
    key, agent = library.operator.value("SELECT cc_create_key('agent', 'ana')"), library.plain
    agent.sql(f"SET plan_cache_mode = force_generic_plan; PREPARE search AS {SEARCHES[0]}")

    def ask(query: str) -> list[str]:
        with agent.transaction():
            agent.sql("SELECT cc_login(%s)", key)
            return agent.column(query)

    for is_allowed in (False, True, False):
        library.operator.sql("SELECT cc_set_indexed_filters('plain', %s)", is_allowed)
        for query in SEARCHES:
            if is_allowed:
                assert ask(query) == ["lunch budget"]
            else:
                with fails("42501", "scores by all the rows"):
                    ask(query)
        assert ask("SELECT body FROM pages") == ["lunch budget"]
    with library.acting("ana") as c:
        assert c.column(SEARCHES[0]) == ["lunch budget"]


def test_a_role_that_cannot_query_the_protected_table_still_scores_another(library: Database) -> None:
    library.owner.sql("""
        CREATE TABLE pages (collection_id text, body text);
        CREATE TABLE help AS SELECT 'budget' AS body;
        CREATE INDEX ON pages USING bm25 (body) WITH (text_config = 'english');
        CREATE INDEX by_words ON help USING bm25 (body) WITH (text_config = 'english');
        SELECT cc_protect('pages');
        GRANT SELECT ON help TO plain
    """)
    library.plain.sql("SELECT cc_act_as_nobody()")
    assert library.plain.value(f"SELECT body <@> {QUERY} FROM help") < 0
