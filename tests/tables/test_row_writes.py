"""What INSERT, UPDATE, DELETE, upserts, MERGE and COPY need on a protected table."""

import pytest

from harness import Database, fails
from support.ddl import anonymous
from support.steps import bodies, bodies_seen, run, run_as

UPSERT = "INSERT INTO chunks VALUES (%s, 'guide', 'wiki', 'new') ON CONFLICT (id) DO UPDATE SET body = 'new'"
MERGE = """
    MERGE INTO chunks c USING (VALUES (%s)) s(id) ON c.id = s.id
    WHEN MATCHED THEN UPDATE SET body = 'merged'
    WHEN NOT MATCHED THEN INSERT VALUES (s.id, 'guide', 'wiki', 'added')
"""


def grant_bob(db: Database, permissions: str) -> None:
    db.sql("SELECT cc_revoke('collection:vault', 'user:bob'), cc_revoke('collection:wiki', 'user:bob')")
    db.sql("SELECT cc_allow('collection:wiki', 'user:bob', %s)", permissions)


def test_insert_needs_ingest_on_the_collection(kb: Database) -> None:
    insert = "INSERT INTO chunks VALUES (3, 'notes', 'wiki', 'new')"
    grant_bob(kb, "247")
    with fails("42501"):
        run(kb, "bob", insert)
    grant_bob(kb, "ingest")
    assert run(kb, "bob", insert) == 1


def test_insert_needs_read_and_write_on_a_registered_document(kb: Database) -> None:
    kb.sql("SELECT cc_create_document('guide', 'wiki')")
    insert = "INSERT INTO chunks VALUES (3, 'guide', 'wiki', 'new')"
    for lacking in "253", "write":
        grant_bob(kb, lacking)
        with fails("42501"):
            run(kb, "bob", insert)
    grant_bob(kb, "read, write")
    assert run(kb, "bob", insert) == 1


def test_nobody_inserts_a_row_that_would_be_hidden_from_everyone(kb: Database) -> None:
    kb.sql("SELECT cc_create_document('plan', 'vault')")
    for facts in ("NULL, NULL", "'new', 'nowhere'", "'plan', 'wiki'"):
        with fails("42501"):
            run(kb, "admin", f"INSERT INTO chunks VALUES (3, {facts}, 'new')")
    assert run(kb, "admin", "INSERT INTO chunks VALUES (3, 'plan', 'vault', 'new')") == 1


@pytest.mark.parametrize(
    ("statement", "verb"), [("UPDATE chunks SET body = 'x'", "write"), ("DELETE FROM chunks", "delete")]
)
def test_a_change_needs_read_too_even_with_no_where_clause(kb: Database, statement: str, verb: str) -> None:
    other = "delete" if verb == "write" else "write"
    grant_bob(kb, verb)
    assert run(kb, "bob", statement) == 0
    grant_bob(kb, f"read, ingest, {other}")
    with fails("42501"):
        run(kb, "bob", statement)
    grant_bob(kb, f"read, {verb}")
    assert run(kb, "bob", statement) == 1
    assert "secret" in bodies(kb)


def test_rows_need_the_capability_that_a_document_would(kb: Database) -> None:
    kb.sql("SELECT cc_alter_role('staff', '{}')")
    with fails("42501"):
        run(kb, "ana", "UPDATE chunks SET body = 'x'")
    kb.sql("SELECT cc_alter_role('staff', '{manage}')")
    assert run(kb, "ana", "UPDATE chunks SET body = 'x'") == 1
    with fails("42501"):
        run(kb, "ana", "INSERT INTO chunks VALUES (3, 'notes', 'wiki', 'new')")
    kb.sql("SELECT cc_alter_role('staff', '{ingest}')")
    assert run(kb, "ana", "UPDATE chunks SET body = 'y'") == 1
    assert run(kb, "ana", "DELETE FROM chunks") == 1


def test_returning_and_upserts_need_read(kb: Database) -> None:
    returning = "INSERT INTO chunks VALUES (3, 'guide', 'wiki', 'new') RETURNING body"
    grant_bob(kb, "ingest, write")
    with fails("42501"):
        run_as(kb, "bob", returning)
    with fails("42501"):
        run_as(kb, "bob", UPSERT, 1)
    assert run_as(kb, "ana", returning) == [("new",)]


def test_an_upsert_inserts_and_updates_but_never_overwrites_a_hidden_row(kb: Database) -> None:
    run_as(kb, "ana", UPSERT, 1)
    run_as(kb, "ana", UPSERT, 3)
    with fails("42501") as e:
        run_as(kb, "ana", UPSERT, 2)
    assert "secret" not in e.text
    assert kb.sql("SELECT id, body FROM chunks ORDER BY id") == [(1, "new"), (2, "secret"), (3, "new")]


def test_the_where_clause_of_an_upsert_never_sees_a_hidden_row(kb: Database) -> None:
    for condition in ("chunks.body::int = 0", "chunks.body = 'secret'", "chunks.body <> 'secret'"):
        with fails("42501") as e:
            run_as(kb, "ana", f"{UPSERT} WHERE {condition}", 2)
        assert "secret" not in e.text
    assert run_as(kb, "ana", f"{UPSERT} WHERE chunks.body = 'other' RETURNING id", 1) == []
    assert run_as(kb, "ana", f"{UPSERT} WHERE chunks.body = 'open' RETURNING id", 1) == [(1,)]


def test_the_where_clause_of_an_upsert_is_guarded_in_every_form_of_it(kb: Database) -> None:
    kb.sql("CREATE ROLE analyst LOGIN; GRANT ALL ON chunks TO analyst; SELECT cc_map_role('analyst', 'ana')")
    upsert = f"{UPSERT % 2} WHERE chunks.body::int = 0"
    for statement in (upsert, f"WITH u AS ({upsert}) SELECT", f"DO $$ BEGIN {upsert}; END $$"):
        # The first statement of a connection is planned before the library is loaded.
        with kb.connect("analyst") as c, fails("42501", "row-level security"):
            c.sql(statement)


def test_merge_inserts_and_updates_but_never_overwrites_a_hidden_row(kb: Database) -> None:
    run_as(kb, "ana", MERGE, 1)
    run_as(kb, "ana", MERGE, 3)
    with fails("23505"):
        run_as(kb, "ana", MERGE, 2)
    assert kb.sql("SELECT id, body FROM chunks ORDER BY id") == [(1, "merged"), (2, "secret"), (3, "added")]


def test_merge_changes_nothing_for_a_reader(kb: Database) -> None:
    grant_bob(kb, "viewer")
    with fails("42501"):
        run_as(kb, "bob", MERGE, 1)
    delete = "MERGE INTO chunks USING (SELECT) s ON id > 0 WHEN MATCHED THEN DELETE"
    with fails("42501"):
        run_as(kb, "bob", delete)
    assert run(kb, "ana", delete) == 1
    assert bodies(kb) == {"secret"}


def test_not_even_an_admin_changes_a_bound_fact(kb: Database) -> None:
    for statement in (
        "UPDATE chunks SET collection_id = 'wiki' WHERE id = 2",
        "UPDATE chunks SET document_id = 'other'",
        "UPDATE chunks SET document_id = NULL",
        "INSERT INTO chunks VALUES (2, 'x', 'wiki') ON CONFLICT (id) DO UPDATE SET collection_id = 'wiki'",
        "MERGE INTO chunks USING (SELECT) s ON id = 2 WHEN MATCHED THEN UPDATE SET collection_id = 'wiki'",
    ):
        with fails("42501") as e:
            run(kb, "admin", statement)
        assert e.hint
    assert run(kb, "admin", "UPDATE chunks SET collection_id = collection_id || '', id = id + 10") == 2


def test_the_tables_own_trigger_cannot_change_a_bound_fact_for_an_end_user(kb: Database) -> None:
    kb.owner.sql("""
        CREATE FUNCTION refile() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW.collection_id := 'wiki'; RETURN NEW; END $$;
        CREATE TRIGGER zz_refile BEFORE UPDATE ON chunks FOR EACH ROW EXECUTE FUNCTION refile()
    """)
    assert run(kb, "admin", "UPDATE chunks SET body = 'x' WHERE id = 1") == 1
    with fails("42501"):
        run(kb, "admin", "UPDATE chunks SET body = 'x' WHERE id = 2")


@pytest.mark.parametrize("table_owner", ["owner", "superuser"])
def test_a_foreign_keys_action_cannot_change_a_bound_fact_for_an_end_user(
    kb: Database, table_owner: str
) -> None:
    kb.sql("""
        CREATE TABLE files (id text PRIMARY KEY);
        INSERT INTO files VALUES ('guide'), ('plan');
        GRANT ALL ON files TO app;
        SELECT cc_accept_finding('cascade', 'chunks_document_id_fkey ON public.chunks', 'renames');
        ALTER TABLE chunks ADD FOREIGN KEY (document_id) REFERENCES files
            ON UPDATE CASCADE ON DELETE SET NULL;
        SELECT cc_create_document('guide', 'wiki'), cc_deny('document:guide', 'user:ana', 'read')
    """)
    if table_owner == "superuser":
        kb.sql("ALTER TABLE chunks OWNER TO CURRENT_USER")
    for statement in ("UPDATE files SET id = 'x' WHERE id = 'guide'", "DELETE FROM files WHERE id = 'guide'"):
        with fails("42501"):
            run(kb, "ana", statement)
    assert bodies_seen(kb, "ana") == set()


def test_only_the_bound_part_of_a_json_column_is_frozen(collections: Database) -> None:
    db = collections
    db.owner.sql("""
        CREATE TABLE chunks (meta jsonb, body text);
        INSERT INTO chunks VALUES ('{"source": "wiki"}', 'open');
        SELECT cc_protect('chunks', collection => $$meta->>'source'$$)
    """)
    assert run(db, "admin", """UPDATE chunks SET meta = meta || '{"page": 2}'""") == 1
    with fails("42501"):
        run(db, "admin", """UPDATE chunks SET meta = meta || '{"source": "vault"}'""")


def test_for_an_anonymous_reader_the_table_is_empty_and_unwritable_for_every_role(kb: Database) -> None:
    for client in map(anonymous, (kb.app, kb.operator, kb.owner)):
        assert bodies(client) == set()
        with fails("42501"):
            client.sql("INSERT INTO chunks VALUES (3, 'guide', 'wiki', 'new')")
    for write in "UPDATE chunks SET body = 'x'", "DELETE FROM chunks":
        assert kb.app.affected(write) == kb.operator.affected(write) == 0
        with fails("28000"):
            kb.owner.sql(write)
    assert bodies(kb) == {"open", "secret"}


def test_copy_to_gives_only_readable_rows(kb: Database) -> None:
    with kb.acting("ana") as c, c.connection.cursor().copy("COPY chunks (body) TO STDOUT") as copy:
        assert list(copy.rows()) == [("open",)]


def test_a_large_load_goes_through_a_staging_table(kb: Database) -> None:
    with fails("0A000"), kb.acting("ana") as c, c.connection.cursor().copy("COPY chunks FROM STDIN"):
        pass
    with kb.acting("ana") as c:
        c.sql("CREATE TEMP TABLE staging (LIKE chunks) ON COMMIT DROP")
        with c.connection.cursor().copy("COPY staging FROM STDIN") as copy:
            copy.write("".join(f"{n + 10}\td{n // 20}\twiki\tloaded\n" for n in range(100_000)))
        with fails("42501"), c.transaction():
            c.sql("INSERT INTO chunks SELECT id, document_id, 'vault', body FROM staging")
        assert c.affected("INSERT INTO chunks TABLE staging") == 100_000
    assert bodies_seen(kb, "bob") == {"secret"}
