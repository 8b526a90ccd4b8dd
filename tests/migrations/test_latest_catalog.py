"""DDL goes by the latest catalog, at any isolation level and however it is sent."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from harness import Database, fails, wait_until

PROTECTED = "SELECT DISTINCT polrelid::regclass::text FROM pg_policy WHERE polname = 'cc_select' ORDER BY 1"
PARTED = "CREATE TABLE parts (collection_id text, year int) PARTITION BY LIST (year)"
PARTITION = "CREATE TABLE parts_1 PARTITION OF parts FOR VALUES IN (1)"


@pytest.mark.parametrize("isolation", ["repeatable read", "serializable"])
def test_ddl_under_an_old_snapshot(kb: Database, isolation: str) -> None:
    kb.owner.sql(f"{PARTED}; CREATE TABLE log (line text)")
    with kb.connect("owner").transaction(isolation) as c:
        assert c.column("TABLE log") == []
        kb.owner.sql("SELECT cc_protect('parts'); DROP TABLE chunks; INSERT INTO log VALUES ('later')")
        with fails("42501", "row security"), c.transaction():
            c.sql("ALTER TABLE parts DISABLE ROW LEVEL SECURITY")
        assert c.column("TABLE log") == []
        c.sql(f"{PARTITION}; CREATE TABLE chunks (document_id text, collection_id text)")
        assert c.column("TABLE log") == []
    assert kb.column(PROTECTED) == ["chunks", "parts", "parts_1"]


def test_cc_protect_under_an_old_snapshot(db: Database) -> None:
    db.owner.sql(PARTED)
    with db.connect("owner").transaction("repeatable read") as c:
        c.sql("SELECT 1")
        db.owner.sql(PARTITION)
        c.sql("SELECT cc_protect('parts')")
    assert db.column(PROTECTED) == ["parts", "parts_1"]


@pytest.mark.parametrize(
    ("first", "second", "isolation"),
    [
        ("SELECT cc_protect('parts')", PARTITION, "read committed"),
        ("SELECT cc_protect('parts')", f"DROP TABLE parts; {PARTED}; {PARTITION}", "read committed"),
        (PARTITION, "SELECT cc_protect('parts')", "repeatable read"),
    ],
)
def test_a_command_that_has_waited_for_another(db: Database, first: str, second: str, isolation: str) -> None:
    db.owner.sql(PARTED)
    late = db.connect("owner")
    with ThreadPoolExecutor() as pool:
        with db.owner.transaction() as c:
            c.sql(first)
            waiting = pool.submit(late.sql, f"BEGIN ISOLATION LEVEL {isolation}; {second}; COMMIT")
            wait_until(
                lambda: db.value("SELECT pg_blocking_pids(%s) <> '{}'", late.pid), "the second to wait"
            )
        waiting.result()
    assert db.column(PROTECTED) == ["parts", "parts_1"]


@pytest.mark.parametrize(
    ("command", "is_refused"),
    [
        (f"DROP TABLE parts; {PARTED}", False),
        (f"ALTER TABLE parts RENAME TO earlier; {PARTED}", False),
        ("ALTER TABLE parts DISABLE ROW LEVEL SECURITY", True),
        ("ALTER TABLE parts DISABLE TRIGGER USER", True),
    ],
)
def test_a_command_that_has_waited_for_a_writer_who_went_on_to_protect_the_table(
    db: Database, command: str, is_refused: bool
) -> None:
    db.owner.sql(PARTED)
    late = db.connect("owner")
    with ThreadPoolExecutor() as pool:
        with db.owner.transaction() as c:
            c.sql("DELETE FROM parts")
            waiting = pool.submit(late.sql, command)
            wait_until(lambda: db.value("SELECT pg_blocking_pids(%s) <> '{}'", late.pid), "the DDL to wait")
            c.sql("SELECT cc_protect('parts')")
        with fails("42501") if is_refused else nullcontext():
            waiting.result()
    assert "parts" in db.column(PROTECTED)


def test_what_explain_analyze_creates_is_checked_like_anything_else(kb: Database) -> None:
    with fails("42501", "this would open"):
        kb.sql("EXPLAIN ANALYZE CREATE MATERIALIZED VIEW copy AS TABLE chunks")
    columns = "SELECT 'plan' AS document_id, 'vault' AS collection_id"
    kb.owner.sql(f"PREPARE source AS {columns}; PREPARE creation AS {columns} INTO kb.base_4")
    kb.sql("CREATE SCHEMA kb AUTHORIZATION owner; SELECT cc_protect_schema('kb')")
    kb.owner.sql("DROP TABLE chunks")
    for made, command in enumerate(
        [
            f"CREATE TABLE chunks AS {columns}",
            f"{columns} INTO kb.base_2",
            "CREATE TABLE kb.base_3 AS EXECUTE source",
            "EXECUTE creation",
        ]
    ):
        kb.owner.sql(f"EXPLAIN (ANALYZE false) {command}")
        assert len(kb.column(PROTECTED)) == made
        assert kb.owner.column(f"EXPLAIN ANALYZE {command}")
        assert len(kb.column(PROTECTED)) == made + 1


def test_statistics_that_could_quote_a_hidden_row_need_a_transaction_with_no_identity(kb: Database) -> None:
    telling = "CREATE STATISTICS IF NOT EXISTS telling ON (body::int) FROM chunks"
    with fails("42501", "statistics"), kb.owner.acting("ana") as c:
        c.sql(telling)
    kb.owner.sql(telling)
    with kb.owner.acting("ana") as c:
        c.sql(f"{telling}; CREATE STATISTICS plain ON document_id, collection_id FROM chunks")
