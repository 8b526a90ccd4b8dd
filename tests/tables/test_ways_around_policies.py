"""Ordinary DDL and ordinary queries that could get round a table's protection."""

import pytest

from harness import Database, fails
from support.ddl import unwatched
from support.steps import bodies, bodies_seen, run, run_as


def test_the_tables_owner_is_bound_like_anyone(kb: Database) -> None:
    with kb.owner.acting("ana") as c:
        assert bodies(c) == {"open"}
        assert c.affected("UPDATE chunks SET body = 'x'") == 1
    with fails("42501"), kb.owner.acting("ana") as c:
        c.sql("TRUNCATE chunks")
    with fails("42501"):
        kb.owner.sql("SET row_security = off; SELECT * FROM chunks")
    assert bodies(kb) == {"x", "secret"}


@pytest.mark.parametrize("when", ["before", "before, in force", "after"])
def test_a_permissive_policy_widens_nothing(kb: Database, when: str) -> None:
    if when != "after":
        kb.owner.sql("SELECT cc_unprotect('chunks')")
    kb.owner.sql("CREATE POLICY everyone ON chunks USING (true) WITH CHECK (true)")
    if when == "before, in force":
        kb.owner.sql("ALTER TABLE chunks ENABLE ROW LEVEL SECURITY")
    if when != "after":
        kb.owner.sql("SELECT cc_protect('chunks')")
    assert bodies_seen(kb, "ana") == {"open"}
    assert run(kb, "ana", "DELETE FROM chunks") == 1
    with fails("42501"):
        run(kb, "ana", "INSERT INTO chunks VALUES (3, 'plan', 'vault', 'new')")


def test_protecting_a_table_does_not_widen_the_policies_that_it_had(kb: Database) -> None:
    kb.owner.sql("""
        SELECT cc_unprotect('chunks');
        ALTER TABLE chunks ENABLE ROW LEVEL SECURITY;
        CREATE POLICY first_only ON chunks USING (id = 1);
        SELECT cc_protect('chunks')
    """)
    assert bodies_seen(kb, "admin") == {"open"}


@pytest.mark.parametrize("own", ["SELECT", "CREATE POLICY everyone ON chunks USING (true)"])
def test_dropping_the_extension_is_refused_and_with_cascade_leaves_the_table_closed(
    kb: Database, own: str
) -> None:
    kb.owner.sql(own)
    assert bodies_seen(kb, "ana") == {"open"}
    with fails("2BP01"):
        kb.sql("DROP EXTENSION chunk_clearance")
    kb.sql("DROP EXTENSION chunk_clearance CASCADE")
    assert bodies(kb.app) == bodies(kb.owner) == set()
    assert bodies(kb) == {"open", "secret"}
    kb.sql("CREATE EXTENSION chunk_clearance; SELECT cc_protect('chunks')")
    kb.sql("SELECT cc_create_collection('wiki'), cc_create_user('boss', 'tenant_admin')")
    assert bodies_seen(kb, "boss") == {"open"}


def test_dropping_a_bound_column_is_refused_and_unwatched_leaves_the_table_closed(kb: Database) -> None:
    with fails("2BP01"):
        kb.owner.sql("ALTER TABLE chunks DROP COLUMN document_id")
    with unwatched(kb):
        kb.sql("ALTER TABLE chunks DROP COLUMN document_id CASCADE")
    assert bodies(kb.app) == set()
    assert kb.app.affected("DELETE FROM chunks") == 0
    kb.owner.sql("SELECT cc_protect('chunks')")
    assert bodies_seen(kb, "ana") == {"open"}


def test_dropping_a_bindings_function_is_refused_and_unwatched_leaves_the_table_closed(kb: Database) -> None:
    kb.owner.sql("""
        CREATE FUNCTION tidy(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN btrim($1);
        SELECT cc_protect('chunks', collection => 'tidy(collection_id)')
    """)
    with fails("42501", "protected table"):
        kb.sql("DROP FUNCTION tidy CASCADE")
    with unwatched(kb):
        kb.sql("DROP FUNCTION tidy CASCADE")
    assert bodies(kb.app) == set()
    kb.owner.sql("SELECT cc_unprotect('chunks')")
    assert bodies(kb.app) == {"open", "secret"}


def test_a_cheap_function_in_the_where_clause_never_sees_a_hidden_row(kb: Database) -> None:
    kb.owner.sql("""
        CREATE FUNCTION shout(text) RETURNS boolean LANGUAGE plpgsql COST 0.0000001
        AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$
    """)
    for statement in (
        "SELECT FROM chunks WHERE shout(body)",
        "SELECT FROM chunks WHERE id IN (1, 2) AND shout(body) FOR UPDATE",
        "SELECT FROM chunks a JOIN chunks b ON shout(b.body)",
        "SELECT FROM chunks WHERE shout(body) AND cc_can_read(chunks)",
        "UPDATE chunks SET body = body WHERE shout(body)",
        "MERGE INTO chunks USING (SELECT) s ON shout(body) WHEN MATCHED THEN DO NOTHING",
        "DELETE FROM chunks WHERE shout(body)",
    ):
        with kb.acting("ana") as c:
            c.sql(statement)
            assert {notice.message for notice in c.notices} == {"open"}, statement


def test_statistics_show_no_hidden_value(kb: Database) -> None:
    kb.sql("ANALYZE chunks")
    query = "SELECT attname FROM pg_stats WHERE tablename = 'chunks'"
    assert kb.sql(query) != []
    assert run_as(kb, "ana", query) == []


def test_index_bitmap_and_sequential_plans_give_the_same_rows(kb: Database) -> None:
    kb.sql("""
        SELECT cc_create_document('d7', 'wiki'), cc_deny('document:d7', 'user:ana', 'read'),
               cc_create_document('d8', 'vault'), cc_allow('document:d8', 'user:ana', 'read');
        INSERT INTO chunks SELECT n, 'd' || n % 50, (ARRAY['wiki', 'vault', NULL])[n % 3 + 1], 'x'
        FROM generate_series(3, 3000) n;
        CREATE INDEX ON chunks (collection_id, document_id, id);
    """)
    kb.sql("VACUUM ANALYZE chunks")
    expected = [1] + [
        n for n in range(3, 3001) if (n % 3 != 0 if n % 50 == 8 else n % 3 == 0 and n % 50 != 7)
    ]
    scans = {
        "seqscan": "Seq Scan",
        "indexscan": "Index Scan",
        "indexonlyscan": "Index Only Scan",
        "bitmapscan": "Bitmap Heap Scan",
    }
    for wanted, node in scans.items():
        query = "SELECT id FROM chunks WHERE id > 0" + (" AND body <> ''" if wanted == "indexscan" else "")
        with kb.acting("ana") as c:
            for scan in scans.keys() - {wanted}:
                c.sql(f"SET LOCAL enable_{scan} = off")
            if wanted == "indexonlyscan":
                c.sql("SET LOCAL enable_indexscan = on; SET LOCAL cpu_index_tuple_cost = 0")
                c.sql("SET LOCAL random_page_cost = 0")
            assert node in c.plan(query)
            assert sorted(c.column(query)) == expected, node


def test_protected_documents_and_chunks_join_without_recursion(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE documents (id text PRIMARY KEY, collection_id text, title text);
        INSERT INTO documents VALUES ('guide', 'wiki', 'Guide'), ('plan', 'vault', 'Plan');
        SELECT cc_protect('documents', document => 'id', collection => 'collection_id',
                          select_needs => 'list');
        SELECT cc_allow('collection:vault', 'user:ana', 'list')
    """)
    join = "SELECT title, body FROM documents d FULL JOIN chunks c ON c.document_id = d.id ORDER BY title"
    assert run_as(kb, "ana", join) == [("Guide", "open"), ("Plan", None)]
    assert run_as(kb, "bob", join) == [("Plan", "secret")]
