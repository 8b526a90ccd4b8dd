"""A statement that skips rows for want of an identity says so, and what it skipped cannot be dropped."""

import pytest

from harness import Database, fails
from support.steps import bodies

SKIPS = [
    "UPDATE chunks SET content = body",
    "UPDATE chunks SET content = 'x'",
    "DELETE FROM chunks",
    "INSERT INTO spare SELECT body FROM chunks",
    "INSERT INTO spare SELECT body FROM window_on_chunks",
    "UPDATE spare SET body = (SELECT max(body) FROM chunks)",
    "WITH moved AS (DELETE FROM chunks RETURNING body) SELECT * FROM moved",
    "MERGE INTO chunks USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET content = body",
    "CREATE TABLE copy AS TABLE chunks",
    "SELECT body INTO copy FROM chunks",
    "CREATE MATERIALIZED VIEW copy AS SELECT id FROM chunks",
    "COPY chunks TO STDOUT",
    "COPY (SELECT body FROM chunks) TO STDOUT",
    "DO $$ BEGIN UPDATE chunks SET content = body; END $$",
]
DROPS = [
    "ALTER TABLE chunks DROP body CASCADE",
    "DROP TABLE chunks CASCADE",
    "DROP OWNED BY owner CASCADE",
    "ALTER TABLE chunks RENAME TO old; DROP TABLE old CASCADE",
    "SELECT cc_unprotect('chunks'); DROP TABLE chunks CASCADE",
]


@pytest.fixture
def migrating(kb: Database) -> Database:
    kb.owner.sql("""
        ALTER TABLE chunks ADD content text; CREATE TABLE spare (body text);
        CREATE VIEW window_on_chunks AS TABLE chunks
    """)
    return kb


def execute(client, statement):
    client.messages.clear()
    if statement.startswith("COPY"):
        with client.connection.cursor().copy(statement) as rows:
            assert list(rows) == []
    else:
        client.sql(statement)


def test_each_write_or_copy_warns_and_then_nothing_can_be_dropped(migrating):
    for statement in SKIPS:
        c = migrating.connect("owner")
        with c.transaction(rollback=True):
            execute(c, statement)
        assert ["skips every row" in w.message and "chunks" in w.message for w in c.warnings] == [True], (
            statement
        )
        for drop in DROPS:
            with fails("55000", "skipped its rows"):
                c.sql(drop)
    assert bodies(migrating) == {"open", "secret"}
    migrating.connect("owner").sql("DROP TABLE chunks CASCADE")


def test_require_identity_refuses_every_kind_of_statement(migrating):
    migrating.owner.sql("SET cc.require_identity = on")
    for statement in [*SKIPS, "SELECT FROM chunks", "INSERT INTO chunks SELECT 3 WHERE false"]:
        with fails("28000"):
            execute(migrating.owner, statement)
    with migrating.owner.acting("ana") as c:
        assert c.affected("UPDATE chunks SET content = 'x'") == 1


def test_nothing_is_said_where_no_row_is_skipped_for_want_of_an_identity(migrating):
    c = migrating.owner
    c.sql("CREATE TABLE empty (collection_id text, body text); SELECT cc_protect('empty')")
    c.sql("CREATE TABLE notes (chunk int, body text); SELECT cc_protect_by('notes', 'chunks', '{chunk}')")
    c.messages.clear()
    c.sql(
        "UPDATE empty SET body = 'x'; UPDATE notes SET body = 'x';"
        "CREATE TABLE bare AS TABLE chunks WITH NO DATA"
    )
    c.sql("EXPLAIN UPDATE chunks SET content = body")
    assert bodies(c) == set()
    with c.transaction():
        assert c.value("SELECT count(*) FROM chunks") == 0
    with c.acting("ana"):
        c.sql("UPDATE chunks SET content = body")
    migrating.sql("UPDATE chunks SET content = body")
    assert c.warnings == migrating.warnings == []
    c.sql("DROP TABLE empty, notes, chunks CASCADE")


@pytest.mark.parametrize(
    "loop",
    [
        "BEGIN; SELECT id, body FROM chunks; COMMIT",
        "DO $$ DECLARE r record; BEGIN FOR r IN SELECT body FROM chunks LOOP END LOOP; END $$",
    ],
)
def test_a_read_that_may_feed_a_write_guards_the_columns_that_it_asked_for(migrating, loop):
    migrating.owner.messages.clear()
    migrating.owner.sql(loop)
    assert migrating.owner.warnings == []
    for drop in DROPS[:2]:
        with fails("55000"):
            migrating.owner.sql(drop)
    migrating.owner.sql("ALTER TABLE chunks DROP content CASCADE")


def test_partitions_are_guarded_with_their_table(collections):
    c = collections.owner
    c.sql("""
        CREATE TABLE chunks (collection_id text, body text) PARTITION BY LIST (collection_id);
        CREATE TABLE rest PARTITION OF chunks DEFAULT; INSERT INTO chunks VALUES ('wiki', 'open');
        SELECT cc_protect('chunks'); CREATE TABLE copy AS TABLE chunks
    """)
    with fails("55000"):
        c.sql("DROP TABLE rest")
    c = collections.connect("owner")
    c.sql("UPDATE rest SET body = ''")
    with fails("55000"):
        c.sql("ALTER TABLE chunks DROP body")


def test_the_migration_goes_through_when_it_is_run_again_in_maintenance(migrating):
    c = migrating.owner
    c.sql("UPDATE chunks SET content = body")
    c.sql(
        "SELECT cc_begin_maintenance('rename body'); UPDATE chunks SET content = body;"
        "SELECT cc_end_maintenance()"
    )
    c.sql("ALTER TABLE chunks DROP body CASCADE")
    assert migrating.column("SELECT content FROM chunks ORDER BY id") == ["open", "secret"]


KEY = "ALTER TABLE chunks ADD CONSTRAINT in_folder FOREIGN KEY (collection_id) REFERENCES folders"


@pytest.mark.parametrize("user", [None, "ana"])
@pytest.mark.parametrize(
    "validation", [KEY, f"{KEY} NOT VALID; ALTER TABLE chunks VALIDATE CONSTRAINT in_folder"]
)
def test_a_foreign_key_is_validated_over_all_rows(kb, validation, user):
    kb.owner.sql("CREATE TABLE folders (id text PRIMARY KEY); INSERT INTO folders VALUES ('wiki')")
    statement = f"SELECT cc_act_as('{user}'); {validation}" if user else validation
    with fails("23503") as e:
        kb.connect("owner").sql(statement)
    assert "vault" not in e.text
    kb.owner.sql(f"INSERT INTO folders VALUES ('vault'); {statement}")
    assert kb.value("SELECT convalidated FROM pg_constraint WHERE conname = 'in_folder'")
    assert kb.owner.sql("SELECT fk.body FROM chunks fk LEFT JOIN folders pk ON true") == []
    kb.owner.sql("DROP TABLE chunks")


def test_a_foreign_key_finds_hidden_rows_of_the_table_that_it_references(kb):
    kb.owner.sql(
        "CREATE TABLE votes AS SELECT 2 AS chunk; ALTER TABLE votes ADD FOREIGN KEY (chunk) REFERENCES chunks"
    )
    with fails("23503"):
        kb.owner.sql(
            "CREATE TABLE lost AS SELECT 3 AS chunk;"
            "ALTER TABLE lost ADD FOREIGN KEY (chunk) REFERENCES chunks"
        )


def test_a_foreign_key_is_validated_over_a_partition_that_joins(collections):
    c = collections.owner
    c.sql("""
        CREATE TABLE folders (id text PRIMARY KEY); CREATE TABLE rest AS SELECT 'vault' AS collection_id;
        CREATE TABLE chunks (collection_id text REFERENCES folders) PARTITION BY LIST (collection_id);
        SELECT cc_protect('rest'), cc_protect('chunks')
    """)
    with fails("23503"):
        c.sql("ALTER TABLE chunks ATTACH PARTITION rest DEFAULT")
