"""cc_can_read and cc_can_write, in queries and in hand-written policies."""

import pytest

from harness import Database, fails
from support.ddl import anonymous
from support.steps import bodies, bodies_seen, run, run_as


@pytest.fixture
def own(kb: Database) -> Database:
    """The chunks, guarded by hand-written policies in place of a binding."""
    kb.owner.sql("""
        SELECT cc_unprotect('chunks');
        ALTER TABLE chunks ENABLE ROW LEVEL SECURITY;
        CREATE POLICY reading ON chunks FOR SELECT USING (cc_can_read(chunks));
        CREATE POLICY editing ON chunks FOR UPDATE USING (cc_can_write(chunks))
    """)
    return kb


def test_hand_written_policies_decide_by_the_conventional_columns(own: Database) -> None:
    own.sql("SELECT cc_allow('collection:vault', 'user:ana', 'viewer')")
    assert (bodies_seen(own, "ana"), bodies_seen(own, "bob"), bodies(anonymous(own.app))) == (
        {"open", "secret"},
        {"secret"},
        set(),
    )
    assert run(own, "ana", "UPDATE chunks SET body = 'x' WHERE id = 1") == 1
    with fails("42501"):
        run(own, "ana", "UPDATE chunks SET body = 'x'")


def test_the_plan_names_the_bound_columns_and_not_the_whole_row(own: Database) -> None:
    for query in ("SELECT id FROM chunks", "UPDATE chunks SET id = 0"):
        with own.acting("ana") as c:
            plan = c.plan(query, options="VERBOSE, COSTS OFF")
        assert "chunks.document_id, chunks.collection_id" in plan
        assert "chunks.*" not in plan
        assert "cc_can_" not in plan


def test_a_hand_written_policy_counts_for_purge_and_require_identity(own: Database) -> None:
    with fails("28000"):
        own.app.sql("SET cc.require_identity = on; TABLE chunks")
    with fails("2BP01"):
        own.operator.sql("SELECT cc_drop('collection:wiki')")
    own.operator.sql("SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(own) == {"secret"}


def test_in_a_query_they_follow_the_binding_as_it_changes(kb: Database) -> None:
    kb.sql("SELECT cc_allow('collection:vault', 'user:ana', 'list, write')")
    c = kb.connect()
    c.sql("PREPARE verdicts AS SELECT cc_can_read(c), cc_can_write(c) FROM chunks c ORDER BY id")
    assert anonymous(c).sql("EXECUTE verdicts") == [(False, False)] * 2
    for binding, second in [
        ("select_needs => 'read'", []),
        ("select_needs => 'list'", [(True, False)]),
        ("collection => $$'wiki'$$, document => ''", [(True, True)]),
    ]:
        kb.owner.sql(f"SELECT cc_protect('chunks', {binding})")
        with c.acting("ana"):
            assert c.sql("EXECUTE verdicts") == [(True, True), *second]


def test_a_row_may_come_from_anywhere_that_has_the_tables_type(kb: Database) -> None:
    kb.owner.sql("""
        CREATE VIEW drafts AS SELECT * FROM (VALUES ('wiki'), ('vault')) v(collection_id);
        CREATE FUNCTION chunk_in(text) RETURNS chunks LANGUAGE plpgsql
        AS $$ BEGIN RETURN (0, NULL, $1, '')::chunks; END $$
    """)
    for query in (
        "SELECT cc_can_read(drafts) FROM drafts",
        "SELECT cc_can_read((0, NULL, collection_id, '')::chunks) FROM drafts",
        "SELECT cc_can_read(chunk_in(collection_id)) FROM drafts",
        "SELECT cc_can_write(chunk_in(collection_id)) FROM drafts",
        "SELECT cc_can_read(c) FROM drafts d, chunk_in(d.collection_id) c",
        "SELECT cc_can_read(c.*) FROM drafts LEFT JOIN chunks c USING (collection_id) ORDER BY c.id",
        "SELECT (SELECT cc_can_read(d)) FROM drafts d",
    ):
        assert run_as(kb, "ana", query) == [(True,), (False,)], query


def test_a_missing_row_is_never_readable_even_under_a_constant_binding(kb: Database) -> None:
    kb.owner.sql("SELECT cc_protect('chunks', collection => $$coalesce(collection_id, 'wiki')$$)")
    query = "SELECT cc_can_read(c) FROM generate_series(1, 2) n LEFT JOIN chunks c ON c.id = n ORDER BY n"
    assert run_as(kb, "ana", query) == [(True,), (False,)]
    assert run_as(kb, "ana", "SELECT cc_can_read(NULL::chunks)") == [(False,)]


def test_returning_and_triggers_can_ask_about_the_row(kb: Database) -> None:
    kb.owner.sql("""
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW.body := cc_can_write(NEW); RETURN NEW; END $$;
        CREATE TRIGGER note BEFORE INSERT ON chunks FOR EACH ROW EXECUTE FUNCTION note();
        SELECT cc_allow('collection:vault', 'user:ana', 'read, ingest')
    """)
    insert = (
        "INSERT INTO chunks VALUES (3, '', 'wiki'), (4, '', 'vault') RETURNING body, cc_can_write(chunks)"
    )
    assert run_as(kb, "ana", insert) == [("true", True), ("false", False)]


either_way = pytest.mark.parametrize("planner", ["on", "off"])


@either_way
@pytest.mark.parametrize("storage", ["STORED", pytest.param("VIRTUAL", marks=pytest.mark.min_version(18))])
@pytest.mark.parametrize("when", ["BEFORE", "AFTER"])
def test_a_triggers_row_has_its_generated_facts(kb: Database, planner: str, storage: str, when: str) -> None:
    kb.owner.sql(f"""
        CREATE TABLE tagged (
            metadata jsonb, access_groups jsonb GENERATED ALWAYS AS (metadata -> 'groups') {storage});
        CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', cc_can_read(NEW); RETURN NEW; END $$;
        CREATE TRIGGER tell {when} INSERT ON tagged FOR EACH ROW EXECUTE FUNCTION tell()
    """)
    with kb.acting("ana") as c:
        c.sql(f"SET LOCAL cc.enable_planner = {planner}")
        c.sql("""INSERT INTO tagged VALUES ('{"groups": ["premium"]}'), ('{}')""")
        assert [notice.message for notice in c.notices] == ["f", "t"]
        assert c.column("SELECT cc_can_read(tagged) FROM tagged") == [False, True]
        assert not c.value("""SELECT cc_can_read(('{"groups": ["premium"]}', NULL)::tagged)""")


def test_a_views_row_is_checked_however_large_its_table(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE raw AS SELECT (ARRAY['wiki', 'vault'])[n % 2 + 1] AS folder
        FROM generate_series(1, 1000) n;
        CREATE VIEW named AS SELECT folder AS collection_id FROM raw;
        ANALYZE raw
    """)
    assert run_as(kb, "ana", "SELECT count(*) FROM named WHERE cc_can_read(named)") == [(500,)]


@either_way
def test_a_row_that_is_grouped_away_or_never_comes_is_not_checked(kb: Database, planner: str) -> None:
    kb.owner.sql("""
        SELECT cc_protect('chunks', collection => $$coalesce(collection_id, 'wiki')$$);
        CREATE TABLE unbound (n int)
    """)
    with kb.acting("ana") as c:
        c.sql(f"SET LOCAL cc.enable_planner = {planner}")
        assert c.column("SELECT cc_can_read(c) FROM chunks c GROUP BY ROLLUP (c) ORDER BY 1") == [False, True]
        assert c.column("SELECT cc_can_read(unbound) FROM unbound") == []


@either_way
@pytest.mark.min_version(18)
def test_an_inserts_old_row_is_missing(kb: Database, planner: str) -> None:
    kb.owner.sql("SELECT cc_protect('chunks', collection => $$coalesce(collection_id, 'wiki')$$)")
    with kb.acting("ana") as c:
        c.sql(f"SET LOCAL cc.enable_planner = {planner}")
        assert c.row("INSERT INTO chunks VALUES (3) RETURNING cc_can_read(old), cc_can_read(new)") == (
            False,
            True,
        )
