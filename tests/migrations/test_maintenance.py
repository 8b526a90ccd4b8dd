"""In maintenance a loader reaches every row, and nobody else gains anything."""

import psycopg
import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen, force_parallel

BEGIN = "SELECT cc_begin_maintenance('backfill')"
ALL = {"open", "secret"}


def audited(db: Database) -> list[tuple[str, ...]]:
    return db.sql("""
        SELECT resource_id, db_role, details ->> 'reason' FROM cc_audit_log
        WHERE action = 'table.maintained' ORDER BY id
    """)


def test_it_spans_transactions_on_one_connection_and_is_audited_once(kb):
    c = kb.owner
    c.sql("PREPARE everything AS SELECT body FROM chunks")
    with fails("28000"):
        c.sql("EXECUTE everything")
    c.sql(BEGIN)
    for _ in range(2):
        with c.transaction():
            assert set(c.column("EXECUTE everything")) == ALL
            assert c.affected("UPDATE chunks SET body = body") == 2
    with fails("28000"):
        bodies(kb.connect("owner"))
    assert audited(kb) == [("public.chunks", "owner", "backfill")]
    c.sql("SELECT cc_end_maintenance()")
    with fails("28000"):
        c.sql("EXECUTE everything")


def test_it_can_be_set_for_a_transaction_or_in_the_connection_string(kb):
    with kb.owner.transaction():
        kb.owner.sql("SET LOCAL cc.maintenance = 'one'")
        assert bodies(kb.owner) == ALL
    with fails("28000"):
        bodies(kb.owner)
    with psycopg.connect(kb.url("operator"), options="-c cc.maintenance=two") as worker:
        assert worker.execute("UPDATE chunks SET body = 'x'").rowcount == 2
    assert [reason for *_, reason in audited(kb)] == ["one", "two"]


def test_a_use_that_is_rolled_back_or_read_only_is_in_the_server_log(kb):
    mark = kb.server.log_position()
    kb.owner.sql(BEGIN)
    kb.owner.sql("BEGIN READ ONLY; SELECT FROM chunks; COMMIT; BEGIN; SELECT FROM chunks; ROLLBACK")
    assert (kb.server.log(mark).count('"cc.maintenance"'), audited(kb)) == (1, [])
    kb.owner.sql("SELECT FROM chunks")
    assert len(audited(kb)) == 1


def test_nobody_else_can_use_it(kb):
    kb.owner.sql("""
        CREATE FUNCTION everything() RETURNS SETOF text SECURITY DEFINER
            LANGUAGE sql AS 'SELECT body FROM chunks';
        CREATE VIEW owners AS TABLE chunks; GRANT TRUNCATE ON chunks TO app
    """)
    with fails("42501"):
        kb.app.sql(BEGIN)
    kb.app.sql("SET cc.maintenance = 'mine'")
    for statement in (
        "TABLE chunks",
        "EXPLAIN TABLE chunks",
        "TABLE owners",
        "SELECT everything()",
        "DELETE FROM chunks",
        "INSERT INTO chunks VALUES (3)",
        "TRUNCATE chunks",
        "COPY chunks FROM STDIN",
    ):
        with fails("42501", "only a loader"):
            kb.app.sql(statement)
    with fails("22023"):
        kb.owner.sql("SELECT cc_begin_maintenance(' ')")
    assert audited(kb) == []


def test_a_plan_made_in_maintenance_serves_no_identity_and_no_former_operator(kb):
    kb.sql("CREATE ROLE job LOGIN IN ROLE app, cc_operator")
    c = kb.connect("job")
    c.sql(BEGIN)
    c.sql("PREPARE everything AS SELECT body FROM chunks; EXECUTE everything")
    with fails("42501", "identity"), c.acting("ana"):
        c.sql("EXECUTE everything")
    kb.sql("REVOKE cc_operator FROM job")
    with fails("42501", "only a loader"):
        c.sql("EXECUTE everything")


def test_setting_it_in_the_middle_of_a_statement_does_not_get_past_the_triggers(kb):
    with fails("42501"), kb.owner.acting("ana") as c:
        c.sql("UPDATE chunks SET document_id = set_config('cc.maintenance', 'other', true)")


def test_it_reaches_rows_that_nobody_can_read_by_any_plan(kb):
    kb.sql("""
        INSERT INTO chunks SELECT n, NULL, 'unregistered', 'lost' FROM generate_series(3, 3000) n;
        CREATE INDEX ON chunks (collection_id); ANALYZE chunks
    """)
    kb.owner.sql("""
        CREATE TABLE notes (chunk int, body text) PARTITION BY LIST (chunk);
        CREATE TABLE rest PARTITION OF notes DEFAULT; INSERT INTO notes VALUES (1), (-1), (NULL);
        CREATE TABLE mine AS SELECT 'vault' AS collection_id, 'secret' AS body;
        CREATE POLICY mine ON mine USING (cc_can_read(mine));
        ALTER TABLE mine ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        SELECT cc_protect_by('notes', 'chunks', '{chunk}')
    """)
    c = kb.operator
    c.sql(BEGIN)
    assert c.affected("UPDATE notes SET body = 'x'") == c.affected("INSERT INTO notes TABLE notes") == 3
    assert c.affected("UPDATE mine SET body = 'x'") == 1
    upsert = (
        "INSERT INTO chunks VALUES (1), (2) ON CONFLICT (id) DO UPDATE SET body = 'x' WHERE chunks.id = 2"
    )
    assert c.affected(upsert) == 1
    force_parallel(c)
    assert c.value("SELECT count(*) FROM chunks") == 3000
    assert c.affected("DELETE FROM notes") == 6


def test_it_changes_bound_facts_and_keys_that_rows_follow(kb):
    kb.owner.sql("CREATE TABLE notes (chunk int); SELECT cc_protect_by('notes', 'chunks', '{chunk}')")
    kb.operator.sql(f"{BEGIN}; UPDATE chunks SET collection_id = 'wiki', id = id + 10")
    assert bodies_seen(kb, "ana") == ALL


def test_a_tables_own_policies_stay_in_force(kb):
    kb.owner.sql("CREATE POLICY mine ON chunks AS RESTRICTIVE USING (id = 2)")
    kb.operator.sql(BEGIN)
    assert bodies(kb.operator) == {"secret"}


def test_copy_and_truncate(kb):
    c = kb.connect("owner")
    c.sql(BEGIN)
    c.sql("TRUNCATE chunks")
    with c.connection.cursor().copy("COPY chunks FROM STDIN") as copy:
        copy.write("1\ta\twiki\tnew\n2\tb\tvault\thidden\n")
    with fails("23505"), c.connection.cursor().copy("COPY chunks FROM STDIN") as copy:
        copy.write("1\ta\twiki\tagain\n")
    c.sql("SELECT cc_end_maintenance()")
    assert (bodies_seen(kb, "ana"), bodies(kb)) == ({"new"}, {"new", "hidden"})
    with fails("0A000"):
        c.sql("COPY chunks FROM STDIN")


def test_a_bound_columns_type_changes_and_the_tables_stay_protected(kb):
    c = kb.owner
    c.sql("CREATE TABLE notes AS SELECT id AS chunk, 'open' AS body FROM generate_series(1, 1) id")
    c.sql("SELECT cc_protect_by('notes', 'chunks', '{chunk}')")
    change = "ALTER TABLE chunks ALTER collection_id TYPE varchar(50), ALTER id TYPE bigint"
    with fails("0A000") as e:
        c.sql(change)
    assert "cc_begin_maintenance" in e.hint
    c.sql(BEGIN)
    c.sql(f"{change}; ALTER TABLE notes ALTER chunk TYPE bigint")
    with fails("22023", "numeric"):
        c.sql("ALTER TABLE chunks ALTER document_id TYPE numeric USING 1")
    assert bodies_seen(kb, "ana") == bodies_seen(kb, "ana", "notes") == {"open"}
    assert bodies_seen(kb, "bob", "notes") == set()
    assert kb.sql("SELECT code FROM cc_doctor() WHERE code <> 'no_index'") == []
    c.sql("SELECT cc_end_maintenance(), cc_unprotect('notes'), cc_unprotect('chunks')")
    assert bodies(kb.app) == ALL


@pytest.mark.parametrize("scope", ["ROLE owner", "ROLE owner IN DATABASE {}", "DATABASE {}"])
def test_the_doctor_reports_maintenance_that_never_ends(db, scope):
    db.sql(f"ALTER {scope.format(db.name)} SET cc.maintenance = 'always'")
    db.sql(db.value("SELECT fix FROM cc_doctor() WHERE code = 'standing_maintenance'"))
    assert db.sql("SELECT * FROM cc_doctor()") == []
