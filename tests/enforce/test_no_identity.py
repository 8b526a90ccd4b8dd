"""A statement on a protected table with no identity is an error."""

import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen

STATEMENTS = [
    "SELECT count(*) FROM chunks",
    "SELECT FROM chunks WHERE false",
    "INSERT INTO chunks (id) VALUES (3)",
    "DELETE FROM spare WHERE NOT EXISTS (SELECT FROM chunks)",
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
    "COPY chunks TO STDOUT",
    "COPY (SELECT body FROM chunks) TO STDOUT",
    "DO $$ BEGIN UPDATE chunks SET content = body; END $$",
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


def test_every_kind_of_statement_is_refused(migrating):
    for statement in STATEMENTS:
        with fails("28000", "cc_begin_maintenance"):
            execute(migrating.connect("owner"), statement)
    assert bodies(migrating) == {"open", "secret"}


def test_the_hint_covers_an_identity_that_was_sent_under_autocommit(kb):
    kb.app.sql("SELECT cc_act_as('ana')")
    with fails("28000") as error:
        bodies(kb.app)
    assert "autocommit" in error.hint
    assert '"chunks"' in error.detail


def test_a_role_or_a_transaction_may_say_that_its_reader_is_anonymous(kb):
    with kb.app.transaction() as c:
        c.sql("SET LOCAL cc.require_identity = off")
        assert bodies(c) == set()
    with fails("28000"):
        bodies(kb.app)
    kb.sql("ALTER ROLE app SET cc.require_identity = off")
    assert bodies(kb.connect("app")) == set()
    with fails("42501"):
        kb.connect("app").sql("INSERT INTO chunks VALUES (3, NULL, 'wiki')")


def test_a_user_with_no_access_gets_no_rows_and_no_error(kb):
    kb.sql("SELECT cc_create_user('eve'), cc_alter_user('ana', enabled => false)")
    assert bodies_seen(kb, "eve") == bodies_seen(kb, "ana") == set()


def test_what_reads_no_row_needs_no_identity(kb):
    kb.owner.sql("EXPLAIN TABLE chunks; ANALYZE chunks; CREATE TABLE spare AS TABLE chunks WITH NO DATA")
    kb.owner.sql(
        "CREATE INDEX ON chunks (body); ALTER TABLE chunks ADD CHECK (id > 0), ALTER body SET NOT NULL"
    )
    assert bodies(kb.owner, "spare") == set()


@pytest.mark.parametrize("anonymous", ["SET LOCAL cc.require_identity = off", "SELECT cc_act_as_nobody()"])
def test_an_owner_cannot_migrate_as_an_anonymous_reader(migrating, anonymous):
    for statement in (
        "UPDATE chunks SET content = body",
        "INSERT INTO spare SELECT body FROM chunks",
        "CREATE TABLE copy AS TABLE chunks",
    ):
        with fails("28000", "cc_begin_maintenance"), migrating.owner.transaction() as c:
            c.sql(f"{anonymous}; {statement}")
    with migrating.owner.transaction() as c:
        c.sql(anonymous)
        assert bodies(c) == set()


@pytest.mark.parametrize("role", ["owner", None])
def test_nobody_has_none_of_the_roles_powers(kb, role):
    client = kb.connect(role) if role else kb.connect()
    for sqlstate, statement in (
        ("42501", "DROP TABLE chunks"),
        ("42501", "TRUNCATE chunks"),
        ("42501", "SELECT cc_begin_maintenance('backfill')"),
        ("42501", "SELECT cc_export()"),
        ("42501", "SELECT cc_drop('collection:vault', purge => true)"),
        ("28000", "CREATE TABLE copy AS TABLE chunks"),
    ):
        with fails(sqlstate), client.transaction() as c:
            c.sql(f"SELECT cc_act_as_nobody(); {statement}")
    with client.transaction() as c:
        assert c.sql("SELECT cc_act_as_nobody(); TABLE cc_resources") == []
    assert client.warnings == []
    client.sql("SELECT cc_act_as_nobody()")
    assert len(client.warnings) == 1
    assert client.sql("TABLE cc_resources") != []
