"""A policy that calls cc_can_read takes effect, and gives no right to write."""

import pytest

from harness import Database, fails
from support.steps import bodies, bodies_seen, run

WRITES = (
    "UPDATE chunks SET body = 'x' WHERE id = 2",
    "DELETE FROM chunks WHERE id = 2",
    "INSERT INTO chunks VALUES (3, 'vault', 'new')",
)


@pytest.fixture
def own(wiki: Database) -> Database:
    """ana manages the row "open", and may only read "secret"."""
    wiki.owner.sql("""
        CREATE POLICY readers ON chunks USING (cc_can_read(chunks));
        SELECT cc_create_user('bob'), cc_allow('collection:vault', 'user:ana', 'viewer')
    """)
    return wiki


def test_it_binds_the_owner_and_a_reader_writes_nothing(own: Database) -> None:
    with own.owner.acting("bob") as c:
        assert bodies(c) == set()
    assert bodies_seen(own, "ana") == {"open", "secret"}
    for write in (*WRITES, "UPDATE chunks SET collection_id = 'vault' WHERE id = 1"):
        with fails("42501"):
            run(own, "ana", write)
    with fails("42501", "cannot truncate"):
        own.owner.sql("TRUNCATE chunks")
    assert run(own, "ana", "INSERT INTO chunks VALUES (3, 'wiki', 'new')") == 1
    assert run(own, "ana", "DELETE FROM chunks WHERE collection_id = 'wiki'") == 2
    assert own.row("SELECT enforced, handwritten FROM cc_protected_tables") == (True, True)
    assert own.sql("SELECT * FROM cc_doctor()") == []


def test_only_cc_unprotect_opens_it(own: Database) -> None:
    for opening in (
        "ALTER TABLE chunks DISABLE ROW LEVEL SECURITY",
        "CREATE POLICY everyone ON chunks USING (true)",
        "ALTER POLICY readers ON chunks USING (true)",
        "DROP POLICY cc_guard_delete ON chunks",
        "DROP POLICY readers ON chunks; CREATE POLICY everyone ON chunks USING (true)",
        """CREATE POLICY narrow ON chunks AS RESTRICTIVE USING (cc_can_read(chunks));
           ALTER POLICY readers ON chunks USING (true); DROP POLICY narrow ON chunks""",
        "ALTER TABLE chunks RENAME collection_id TO folder",
        "ALTER TABLE chunks DROP collection_id CASCADE",
    ):
        with fails("42501"):
            own.sql(opening)
    own.owner.sql("DROP POLICY readers ON chunks")
    assert bodies_seen(own, "ana") == set()
    own.owner.sql("CREATE POLICY readers ON chunks FOR SELECT USING (cc_can_read(chunks))")
    assert bodies_seen(own, "ana") == {"open", "secret"}
    own.owner.sql("SELECT cc_unprotect('chunks')")
    assert (bodies(own.app), own.sql("TABLE pg_policies")) == ({"open", "secret"}, [])


def test_writes_follow_columns_that_are_added_or_retyped(own: Database) -> None:
    own.owner.sql("SELECT cc_create_document('a', 'wiki')")
    own.owner.sql("ALTER TABLE chunks ALTER collection_id TYPE varchar(9), ADD document_id text DEFAULT 'a'")
    own.owner.sql("SELECT cc_deny('document:a', 'user:ana', 'delete')")
    assert run(own, "ana", "UPDATE chunks SET body = 'x' WHERE id = 1") == 1
    with fails("42501"):
        run(own, "ana", "DELETE FROM chunks WHERE id = 1")


def test_a_policy_that_asks_about_another_tables_row_needs_the_right_to_write_that(own: Database) -> None:
    own.owner.sql("""
        CREATE TABLE notes AS SELECT id AS chunk, body FROM (VALUES (1, 'mine'), (2, 'theirs')) v(id, body);
        CREATE POLICY readers ON notes
        USING (EXISTS (SELECT FROM chunks c WHERE c.id = chunk AND cc_can_read(c)))
    """)
    assert (bodies_seen(own, "ana", "notes"), bodies_seen(own, "bob", "notes")) == ({"mine", "theirs"}, set())
    with fails("42501"):
        run(own, "ana", "INSERT INTO notes VALUES (2, 'new')")
    assert run(own, "ana", "DELETE FROM notes WHERE chunk = 1") == 1


def test_its_partitions_cannot_be_read_by_name(own: Database) -> None:
    own.owner.sql("""
        CREATE TABLE parts (collection_id text, body text) PARTITION BY LIST (collection_id);
        CREATE INDEX ON parts (collection_id);
        CREATE POLICY readers ON parts USING (cc_can_read(parts));
        CREATE TABLE rest PARTITION OF parts DEFAULT
    """)
    run(own, "ana", "INSERT INTO parts VALUES ('wiki', 'open')")
    assert (bodies_seen(own, "ana", "parts"), bodies_seen(own, "bob", "rest")) == ({"open"}, set())
    assert own.sql("SELECT * FROM cc_doctor()") == []


def test_it_comes_back_after_cc_protect_and_cc_unprotect(own: Database) -> None:
    own.owner.sql("SELECT cc_protect('chunks'); SELECT cc_unprotect('chunks')")
    assert (bodies_seen(own, "ana"), bodies_seen(own, "bob")) == ({"open", "secret"}, set())
    with fails("42501"):
        run(own, "ana", WRITES[2])
