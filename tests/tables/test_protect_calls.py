"""cc_protect and cc_unprotect, and a binding's life through later DDL."""

import pytest
from psycopg.sql import SQL, Identifier, Literal

from harness import Database, fails
from support.ddl import anonymous
from support.steps import bodies, bodies_seen, run, run_as

SECURITY = """
    SELECT relrowsecurity, relforcerowsecurity, relfilenode, relacl::text,
           ARRAY(SELECT p::text FROM pg_policy p WHERE polrelid = c.oid ORDER BY 1),
           ARRAY(SELECT tgname FROM pg_trigger WHERE tgrelid = c.oid ORDER BY 1)
    FROM pg_class c WHERE relname = 'notes'
"""

BAD_FACTS = [
    "missing",
    "id::numeric",
    "body::char(3)",
    "ctid::text",
    "chunks::text",
    "random()::text",
    "current_user::text",
    "(SELECT 'wiki')",
    "max(body)",
    "lag(body) OVER ()",
    "unnest(ARRAY[body])",
    "body, body",
    "body FROM chunks",
    "body; SELECT 1",
    "body) OR (true",
    "$1",
    "chunks.*",
    "*",
    " ",
]


def test_with_no_fact_given_it_binds_the_conventional_columns_and_says_which(kb: Database) -> None:
    kb.owner.messages.clear()
    kb.owner.sql("""
        CREATE TABLE notes (tenant_id text, connection_id text, document text, body text);
        INSERT INTO notes VALUES ('default', 'wiki', '', 'open'), ('other', 'wiki', '', 'foreign');
        SELECT cc_protect('notes')
    """)
    (notice,) = kb.owner.notices
    assert [name in notice.text for name in ("tenant_id", "connection_id", "document")] == [True, True, False]
    assert (bodies_seen(kb, "ana", "notes"), bodies_seen(kb, "bob", "notes")) == ({"open"}, set())


def test_a_fact_must_be_one_immutable_expression_of_a_valid_type(kb: Database) -> None:
    for fact in BAD_FACTS:
        with fails("22023") as e:
            kb.owner.sql("SELECT cc_protect('chunks', collection => %s)", fact)
        assert e.hint, fact
    assert bodies_seen(kb, "ana") == {"open"}


def test_calling_again_changes_the_binding_in_cached_plans_too(kb: Database) -> None:
    kb.sql(
        "SELECT cc_create_document('moved', 'vault'); UPDATE chunks SET document_id = 'moved' WHERE id = 1"
    )
    kb.app.sql("PREPARE everything AS SELECT body FROM chunks")
    for binding, expected in [("document => ''", ["open"]), ("document => 'document_id'", [])]:
        kb.owner.sql(f"SELECT cc_protect('chunks', {binding})")
        with kb.app.acting("ana") as c:
            assert c.column("EXECUTE everything") == expected


def test_unprotect_puts_the_table_back_as_it_was_and_neither_call_rewrites_it(db: Database) -> None:
    db.owner.sql("CREATE TABLE notes AS SELECT 'wiki' AS collection_id, 'note' AS body")
    for step in (
        "SELECT",
        "ALTER TABLE notes FORCE ROW LEVEL SECURITY",
        "ALTER TABLE notes ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY own ON notes USING (body <> '')",
        "ALTER TABLE notes NO FORCE ROW LEVEL SECURITY",
    ):
        db.owner.sql(step)
        before = db.row(SECURITY)
        db.owner.sql("SELECT cc_protect('notes'); SELECT cc_protect('notes', select_needs => 'list')")
        assert db.row(SECURITY)[:3] == (True, True, before[2])
        assert bodies(anonymous(db.owner), "notes") == set()
        db.owner.sql("SELECT cc_unprotect('notes')")
        assert db.row(SECURITY) == before, step


def test_a_policy_of_the_users_that_has_a_name_of_ours_is_not_destroyed(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE notes (collection_id text, body text);
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY cc_select ON notes FOR SELECT USING (cc_can_read(notes) AND body <> 'draft')
    """)
    before = db.row(SECURITY)
    with fails("42710"):
        db.owner.sql("SELECT cc_protect('notes')")
    assert db.row(SECURITY) == before


def test_binding_needs_an_operator_who_owns_the_table_and_has_no_identity(kb: Database) -> None:
    kb.sql(
        "CREATE TABLE notes (collection_id text); ALTER TABLE notes OWNER TO app; SELECT cc_protect('notes')"
    )
    for function in ("cc_protect", "cc_unprotect"):
        with fails("42501", "owner"):
            kb.operator.sql(f"SELECT {function}('chunks')")
        with fails("42501", "operator"):
            kb.app.sql(f"SELECT {function}('notes')")
        with fails("42501", "identity"), kb.owner.acting("admin") as c:
            c.sql(f"SELECT {function}('chunks')")
    kb.sql("CREATE ROLE deployer LOGIN IN ROLE owner")
    kb.connect("deployer").sql("SELECT cc_unprotect('chunks')")
    assert bodies(kb.app) == {"open", "secret"}


def test_a_binding_follows_renames_and_a_move_to_another_schema(kb: Database) -> None:
    kb.sql("CREATE SCHEMA rag AUTHORIZATION owner; GRANT USAGE ON SCHEMA rag TO app")
    assert bodies_seen(kb, "ana") == {"open"}
    kb.owner.sql("""
        ALTER TABLE chunks RENAME collection_id TO folder;
        ALTER TABLE chunks ADD collection_id text DEFAULT 'wiki';
        ALTER TABLE chunks RENAME TO pieces;
        ALTER TABLE pieces SET SCHEMA rag
    """)
    assert run_as(kb, "ana", "SELECT body, cc_can_write(p) FROM rag.pieces p") == [("open", True)]
    assert run(kb, "ana", "UPDATE rag.pieces SET collection_id = 'vault'") == 1
    with fails("42501"):
        run(kb, "admin", "UPDATE rag.pieces SET folder = 'vault'")
    run_as(kb, "ana", "SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(kb, "rag.pieces") == {"secret"}
    kb.owner.sql("SELECT cc_unprotect('rag.pieces')")
    assert bodies(kb.app, "rag.pieces") == {"secret"}


def test_a_dropped_table_holds_no_resource(kb: Database) -> None:
    assert len(kb.operator.sql("TABLE cc_protected_tables")) == 1
    kb.owner.sql("DROP TABLE chunks")
    assert kb.operator.sql("TABLE cc_protected_tables") == []
    kb.operator.sql("SELECT cc_drop('collection:wiki')")


@pytest.mark.parametrize("name", ["Mixed Case", "select", "a\"b'c\\ %s $$ ;.文", "r", "g", "rows"])
def test_names_that_need_quoting_work_throughout(collections: Database, name: str) -> None:
    db = collections
    names = {"name": Identifier(name), "text": Literal(name), "table": Identifier(name, name)}

    def statement(template: str) -> str:
        return SQL(template).format(**names).as_string(db.connection)

    db.sql(statement("CREATE SCHEMA {name} AUTHORIZATION owner; GRANT USAGE ON SCHEMA {name} TO app"))
    db.owner.sql(
        statement("""
            CREATE TABLE {table} ({name} text, doc text, body text) PARTITION BY LIST ({name});
            SELECT cc_protect(format('%1$I.%1$I', {text})::regclass, collection => {text}, document => 'doc');
            CREATE TABLE {name} PARTITION OF {table} DEFAULT
        """)
    )
    db.sql(statement("INSERT INTO {table} VALUES ('wiki', 'a', 'open'), ('vault', 'b', 'secret')"))
    assert (
        bodies_seen(db, "ana", statement("{table}"))
        == bodies_seen(db, "ana", statement("{name}"))
        == {"open"}
    )
    assert run(db, "ana", statement("UPDATE {table} SET body = 'x'")) == 1
    run_as(db, "ana", "SELECT cc_create_document('a', 'wiki'), cc_drop('collection:wiki', purge => true)")
    assert bodies(db, statement("{table}")) == {"secret"}
