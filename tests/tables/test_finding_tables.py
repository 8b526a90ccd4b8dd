"""Calls that look for rows go by a connection's list of tables, and miss none that could hold them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Database, fails, wait_until

LATE = "CREATE TABLE late (collection_id text, document_id text); INSERT INTO late VALUES ('wiki', 'plan');"
PURGE = "SELECT cc_drop('document:plan', purge => true)"


@pytest.fixture
def listed(db: Database) -> Database:
    """The operator's connection has made its list."""
    db.owner.sql("CREATE TABLE chunks (collection_id text, document_id text); SELECT cc_protect('chunks')")
    db.operator.sql("SELECT cc_create_collection('wiki'), cc_create_document('plan', 'wiki')")
    return db


def left_by_purge(db: Database, table: str) -> int:
    db.operator.sql(PURGE)
    rows: int = db.value(f"SELECT count(*) FROM {table}")
    db.operator.sql("SELECT cc_create_document('plan', 'wiki')")
    return rows


@pytest.mark.parametrize(
    "protection", ["SELECT cc_protect('late')", "CREATE POLICY own ON late USING (cc_can_read(late))"]
)
def test_a_purge_reaches_a_table_from_when_it_is_protected_until_it_is_not(
    listed: Database, protection: str
) -> None:
    listed.owner.sql(LATE)
    assert left_by_purge(listed, "late") == 1
    listed.owner.sql(protection)
    assert left_by_purge(listed, "late") == 0
    listed.owner.sql("SELECT cc_unprotect('late'); INSERT INTO late VALUES ('wiki', 'plan')")
    assert left_by_purge(listed, "late") == 1


def test_it_reaches_one_that_was_protected_after_its_snapshot_or_after_many_other_changes(
    listed: Database,
) -> None:
    with listed.operator.transaction("repeatable read"):
        listed.operator.sql("SELECT 1")
        listed.owner.sql("CREATE TABLE busy ()")
        listed.owner.sql(
            "DO 'BEGIN FOR n IN 1..1100 LOOP ALTER TABLE busy SET (fillfactor = 50); END LOOP; END'"
        )
        listed.owner.sql(LATE + "SELECT cc_protect('late')")
        listed.operator.sql(PURGE)

    assert listed.value("SELECT count(*) FROM late") == 0


def test_the_list_follows_a_rollback_and_a_detached_partition(listed: Database) -> None:
    listed.sql("""
        CREATE TABLE parts (collection_id text, document_id text) PARTITION BY LIST (collection_id);
        CREATE TABLE part PARTITION OF parts DEFAULT; SELECT cc_protect('parts');
        INSERT INTO parts VALUES ('wiki', 'plan')
    """)
    with listed.transaction(rollback=True):
        listed.sql("SELECT cc_unprotect('parts'), cc_drop('document:plan')")
    with fails("2BP01", "still has"):
        listed.sql("SELECT cc_drop('document:plan')")

    listed.sql("ALTER TABLE parts DETACH PARTITION part;" + PURGE)

    assert listed.value("SELECT count(*) FROM part") == 0


@pytest.mark.parametrize(
    ("of", "document", "tenant", "bound"),
    [
        ("bigint", "7", "default", "''"),
        ("uuid", "0a0a0a0a-0a0a-0a0a-0a0a-0a0a0a0a0a0a", "default", "''"),
        ("text", "7", "acme", "$$'acme'$$"),
        ("text", "memo", "12", "'12'"),
        ("text", "memo", "acme", "$$lower('ACME')$$"),
    ],
)
def test_a_table_of_some_ids_or_of_one_tenant_counts_for_those(
    db: Database, of: str, document: str, tenant: str, bound: str
) -> None:
    collections = [{"id": "wiki"}, {"id": "attic"}]
    db.sql("SELECT cc_apply(%s)", {"tenant": tenant, "tenants": [{"id": tenant}], "collections": collections})
    db.sql(f"""
        CREATE TABLE few (collection_id text, document_id {of});
        INSERT INTO few VALUES ('wiki', '{document}');
        SELECT cc_protect('few', 'document_id', 'collection_id', {bound})
    """)

    with fails("42501", "rows already carry"):
        db.sql("SELECT cc_create_document(%s, 'attic', tenant => %s)", document, tenant)
    db.sql("SELECT cc_create_document(%s, 'wiki', tenant => %s)", document, tenant)
    db.sql("SELECT cc_drop(%s, true, %s)", f"document:{document}", tenant)

    assert db.value("SELECT count(*) FROM few") == 0


def test_registering_waits_for_no_table_that_cannot_hold_the_document(listed: Database) -> None:
    listed.owner.sql("""
        CREATE TABLE tagged (access_groups text[]); SELECT cc_protect('tagged');
        CREATE TABLE numbered (collection_id text, document_id int); SELECT cc_protect('numbered');
        CREATE TABLE theirs (LIKE chunks);
        SELECT cc_protect('theirs', 'document_id', 'collection_id', $$'acme'$$)
    """)
    listed.operator.sql("SET lock_timeout = '50ms'")

    with listed.owner.transaction():
        listed.owner.sql("LOCK tagged, numbered, theirs")
        listed.operator.sql("SELECT cc_create_document('memo', 'wiki')")
        with fails("55P03"):
            listed.operator.sql("SELECT cc_create_document('7', 'wiki')")


def test_a_purge_of_several_partitions_spares_the_rows_that_lie_at_the_same_places(listed: Database) -> None:
    listed.sql("""
        CREATE TABLE parts (part int, collection_id text, document_id text) PARTITION BY LIST (part);
        CREATE TABLE one PARTITION OF parts FOR VALUES IN (1);
        CREATE TABLE two PARTITION OF parts FOR VALUES IN (2);
        INSERT INTO parts VALUES (1, 'wiki', 'plan'), (1, 'wiki', 'a'), (2, 'wiki', 'b'), (2, 'wiki', 'plan');
        SELECT cc_protect('parts')
    """)

    listed.operator.sql(PURGE)

    assert listed.column("SELECT document_id FROM parts ORDER BY 1") == ["a", "b"]


def test_a_key_does_not_confine_the_owner_of_a_database_that_owns_a_table(listed: Database) -> None:
    key = listed.value("SELECT cc_create_user('ana'); SELECT cc_create_key('own', 'ana')")
    listed.sql(f"ALTER DATABASE {listed.name} OWNER TO plain")
    listed.plain.sql("SELECT cc_login(%s)", key)

    listed.sql("ALTER TABLE chunks OWNER TO pg_database_owner")

    with fails("42501", "owns a protected table"):
        listed.connect("plain").sql("SELECT cc_login(%s)", key)


def test_a_temporary_table_counts_only_in_its_own_session(listed: Database) -> None:
    listed.sql(LATE.replace("TABLE", "TEMP TABLE") + "SELECT cc_protect('late')")

    listed.operator.sql("SELECT cc_create_document('memo', 'wiki'); SELECT cc_doctor()")
    assert left_by_purge(listed, "late") == 1

    listed.sql(PURGE)
    assert listed.value("SELECT count(*) FROM late") == 0


FAMILIES = """
    CREATE TABLE parts (LIKE chunks) PARTITION BY LIST (collection_id);
    CREATE TABLE middle PARTITION OF parts FOR VALUES IN ('wiki') PARTITION BY LIST (document_id);
    CREATE TABLE leaf PARTITION OF middle FOR VALUES IN ('plan');
    CREATE TABLE child () INHERITS (chunks);
    SELECT cc_protect('parts')
"""
ROWS = "INSERT INTO leaf VALUES ('wiki', 'plan'); INSERT INTO child VALUES ('wiki', 'plan')"
LEFT = "SELECT count(*) FROM (TABLE leaf UNION ALL TABLE child) r"


@pytest.mark.parametrize(
    "leaving", ["parts DETACH PARTITION middle", "middle DETACH PARTITION leaf", "child NO INHERIT chunks"]
)
def test_a_purge_reaches_a_table_that_left_its_parent_while_it_waited(listed: Database, leaving: str) -> None:
    listed.owner.sql(FAMILIES)
    listed.sql(ROWS)
    waits = "SELECT EXISTS (SELECT FROM pg_locks WHERE pid = %s AND NOT granted)"
    pid = listed.operator.pid

    with ThreadPoolExecutor() as pool:
        with listed.owner.transaction():
            listed.owner.sql(f"ALTER TABLE {leaving}")
            purging = pool.submit(listed.operator.sql, PURGE)
            wait_until(lambda: listed.value(waits, pid), "the purge to wait")
        purging.result()

    assert listed.value(LEFT) == 0


def test_a_purge_reaches_a_partition_whose_detach_is_pending(listed: Database) -> None:
    listed.owner.sql(FAMILIES)
    listed.sql(ROWS)
    listed.owner.sql("SET lock_timeout = '50ms'")
    with listed.transaction():
        listed.sql("LOCK ONLY middle IN ACCESS SHARE MODE")
        with fails("55P03"):
            listed.owner.sql("ALTER TABLE middle DETACH PARTITION leaf CONCURRENTLY")
    assert listed.value("SELECT count(*) FROM parts") == 0

    listed.operator.sql(PURGE)

    assert listed.value(LEFT) == 0


def test_the_rows_of_a_foreign_partition_count_though_they_have_no_writer(listed: Database) -> None:
    listed.sql("""
        CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE TABLE parts (part int, LIKE chunks) PARTITION BY LIST (part); SELECT cc_protect('parts');
        CREATE TABLE near PARTITION OF parts FOR VALUES IN (1);
        CREATE FOREIGN TABLE far PARTITION OF parts FOR VALUES IN (2)
            SERVER files OPTIONS (program 'echo 2,wiki,memo', format 'csv');
        SELECT cc_create_collection('attic')
    """)

    with fails("42501", "rows already carry"):
        listed.operator.sql("SELECT cc_create_document('memo', 'attic')")
    with listed.operator.transaction():
        listed.operator.sql("SELECT cc_create_document('memo', 'wiki')")
        listed.sql("INSERT INTO parts VALUES (1, 'wiki', 'memo')")
    listed.sql("DELETE FROM near")
    with fails("2BP01", "still has"):
        listed.operator.sql("SELECT cc_drop('document:memo')")


@pytest.mark.parametrize(
    "keeper",
    [
        "CREATE RULE soft AS ON DELETE TO kept DO INSTEAD UPDATE kept SET gone = true WHERE id = OLD.id "
        "RETURNING kept.*",
        """
        CREATE TABLE echo (id int REFERENCES kept ON DELETE CASCADE); INSERT INTO echo SELECT id FROM kept;
        CREATE FUNCTION revive() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO public.kept VALUES (OLD.id, 'wiki', 'plan'); INSERT INTO public.echo VALUES (OLD.id);
            RETURN NULL;
        END $$;
        CREATE TRIGGER revive AFTER DELETE ON echo FOR EACH ROW EXECUTE FUNCTION revive()
        """,
    ],
    ids=["rule", "cascade"],
)
def test_a_purge_in_parts_ends_though_the_rows_stay(listed: Database, keeper: str) -> None:
    # Parts of two rows stand for those of 100,000.
    sizing = listed.value("SELECT pg_get_functiondef('cc.most_deleted_at_once'::regproc)")
    listed.sql(sizing.replace("greatest(100000,", "least(2,"))
    listed.owner.sql(f"""
        CREATE TABLE kept (id int PRIMARY KEY, LIKE chunks, gone boolean);
        INSERT INTO kept SELECT n, 'wiki', 'plan' FROM generate_series(1, 4) n;
        {keeper}; SELECT cc_protect('kept')
    """)
    assert listed.value("SELECT cc.most_deleted_at_once('kept')") == (None if "RULE" in keeper else 2)
    listed.operator.sql("SET statement_timeout = '20s'")

    with fails("2BP01", "survived the purge"):
        listed.operator.sql(PURGE)
