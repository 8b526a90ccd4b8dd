"""Openings that a command's text does not plainly show, and text that only looks like one."""

from harness import fails
from support.steps import bodies_seen

DEFINER = "CREATE FUNCTION f() RETURNS void SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN {} END $$"


def test_a_materialized_view_that_runs_a_query_from_a_string_is_refused(kb):
    words = "CREATE MATERIALIZED VIEW words AS SELECT word FROM ts_stat('SELECT to_tsvector({}) FROM {}')"
    with fails("42501", "materialized view"):
        kb.sql(words.format("body", "public.chunks"))
    kb.sql(words.format("''lamp''", "(SELECT) s"))
    assert kb.column("TABLE words") == ["lamp"]


def test_a_definer_function_may_mention_the_table_in_a_comment_or_a_message(kb):
    for body in "-- not from chunks\n", "/* from chunks */", "RAISE NOTICE 'no chunks yet';":
        kb.sql(DEFINER.format(body) + "; DROP FUNCTION f")
    for body in (
        "PERFORM '--' FROM chunks;",
        "PERFORM FROM /* all */ chunks;",
        'PERFORM FROM (SELECT) s,"chunks";',
        "EXECUTE 'DELETE FROM ' || 'chunks';",
    ):
        with fails("42501", "SECURITY DEFINER"):
            kb.sql(DEFINER.format(body))


def test_a_child_cannot_bring_a_conventional_column_that_nothing_binds(kb):
    with fails("22023", "tenant_id"):
        kb.owner.sql("CREATE TABLE part (tenant_id text) INHERITS (chunks)")
    kb.owner.sql("CREATE TABLE part (page int) INHERITS (chunks)")
    kb.sql("INSERT INTO part VALUES (3, NULL, 'vault', 'secret'), (4, NULL, 'wiki', 'open')")
    assert bodies_seen(kb, "ana", "part") == {"open"}
