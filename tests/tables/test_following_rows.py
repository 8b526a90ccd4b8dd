"""Tables whose rows follow parent rows."""

import pytest

from harness import Database, fails
from support.ddl import anonymous
from support.steps import ask, ids, run, seen


@pytest.fixture
def bases(people: Database) -> Database:
    """Base 1 is ana's, read by eve and written by bob; base 2 is bob's alone. Chunks follow them."""
    people.owner.sql("""
        CREATE TABLE bases (id int PRIMARY KEY, slug text UNIQUE, owner_id text, access_control jsonb);
        CREATE TABLE chunks (id int PRIMARY KEY, base int, body text);
        INSERT INTO bases VALUES (1, 'one', 'ana',
            '{"read": {"user_ids": ["eve"]}, "write": {"user_ids": ["bob"]}}'),
                                 (2, 'two', 'bob', '{}');
        INSERT INTO chunks VALUES (10, 1), (20, 2), (30, NULL), (40, 404);
        SELECT cc_protect('bases'), cc_protect_by('chunks', 'bases', '{base}');
    """)
    return people


def test_a_row_is_readable_when_its_parent_is(bases: Database) -> None:
    for user, rows in (("ana", [10]), ("eve", [10]), ("bob", [10, 20]), ("admin", [10, 20]), ("zed", [])):
        assert seen(bases, user) == rows, user
    assert ids(anonymous(bases.owner)) == []


def test_resharing_the_parent_holds_from_the_next_statement(bases: Database) -> None:
    with bases.acting("eve") as c:
        assert ids(c) == [10]
        run(bases, "ana", "UPDATE bases SET access_control = '{}'")
        assert ids(c) == []


def test_a_row_is_writable_when_its_parent_is(bases: Database) -> None:
    assert ask(bases, "eve", "SELECT cc_can_write(chunks) FROM chunks") == [False]
    with fails("42501"):
        run(bases, "eve", "UPDATE chunks SET body = 'x'")
    with fails("42501"):
        run(bases, "eve", "DELETE FROM chunks")
    for user, base in (("eve", 1), ("ana", 2), ("admin", None), ("admin", 404)):
        with fails("42501"):
            run(bases, user, "INSERT INTO chunks VALUES (11, %s)", base)
    assert ask(bases, "bob", "INSERT INTO chunks VALUES (11, 1) RETURNING id") == [11]
    assert run(bases, "ana", "UPDATE chunks SET body = 'x'") == 2
    assert run(bases, "admin", "DELETE FROM chunks") == 3


def test_whole_row_checks_agree_for_a_role_that_bypasses_row_security(bases: Database) -> None:
    with bases.connect().acting("eve") as c:
        assert c.sql("SELECT id, cc_can_write(c) FROM chunks c WHERE cc_can_read(c)") == [(10, False)]


def test_a_reference_cannot_be_changed(bases: Database) -> None:
    for user in ("bob", "admin"):
        with fails("42501"):
            run(bases, user, "UPDATE chunks SET base = 2 WHERE id = 10")
        assert run(bases, user, "UPDATE chunks SET base = 1, id = 10 WHERE id = 10") == 1


def test_a_chain_follows_to_its_root(bases: Database) -> None:
    bases.owner.sql("""
        CREATE TABLE vectors (id int, chunk int);
        INSERT INTO vectors SELECT n + 1, n FROM generate_series(10, 40, 10) n;
        SELECT cc_protect_by('vectors', 'chunks', '{chunk}');
    """)
    assert [seen(bases, user, "vectors") for user in ("eve", "bob", "zed")] == [[11], [11, 21], []]
    with fails("42501"):
        run(bases, "eve", "INSERT INTO vectors VALUES (12, 10)")
    with fails("42501"):
        run(bases, "eve", "DELETE FROM vectors")
    assert run(bases, "bob", "INSERT INTO vectors VALUES (12, 10)") == 1
    assert run(bases, "ana", "DELETE FROM vectors") == 2


def test_with_readers_insert_a_reader_adds_rows_and_changes_none(bases: Database) -> None:
    bases.owner.sql("SELECT cc_protect_by('chunks', 'bases', '{base}', readers_insert => true)")
    assert ask(bases, "eve", "INSERT INTO chunks VALUES (11, 1) RETURNING id") == [11]
    with fails("42501"):
        run(bases, "eve", "UPDATE chunks SET body = 'x'")
    with fails("42501"):
        run(bases, "eve", "DELETE FROM chunks")
    for values in ("(21, 2)", "(10, 1) ON CONFLICT (id) DO UPDATE SET body = 'x'"):
        with fails("42501"):
            run(bases, "eve", f"INSERT INTO chunks VALUES {values}")


def test_another_unique_column_can_be_the_key(bases: Database) -> None:
    bases.owner.sql("""
        CREATE TABLE files (id int, "Base" text);
        INSERT INTO files VALUES (1, 'one'), (2, 'two');
        SELECT cc_protect_by('files', 'bases', '{Base}', parent_key => 'slug');
    """)
    assert (seen(bases, "eve", "files"), seen(bases, "bob", "files")) == ([1], [1, 2])


def test_a_parent_that_may_only_be_listed_opens_nothing(library: Database) -> None:
    library.owner.sql("""
        CREATE TABLE pages AS SELECT n AS id, n AS chunk FROM generate_series(1, 3) n;
        SELECT cc_protect('chunks', select_needs => 'list'), cc_protect_by('pages', 'chunks', '{chunk}');
        SELECT cc_allow('collection:hr', 'user:eve', 'list');
    """)
    assert (seen(library, "eve"), seen(library, "eve", "pages")) == ([1, 2], [1])


def test_permissive_policies_widen_nothing(bases: Database) -> None:
    bases.sql("CREATE POLICY wide ON bases USING (true); CREATE POLICY wide ON chunks USING (true)")
    assert seen(bases, "eve") == [10]


def test_a_purge_takes_the_rows_that_follow(library: Database) -> None:
    library.owner.sql("""
        CREATE TABLE pages (id int, chunk int REFERENCES chunks);
        INSERT INTO pages VALUES (1, 1), (2, 2);
        SELECT cc_protect_by('pages', 'chunks', '{chunk}');
        SELECT cc_drop('collection:hr', purge => true);
    """)
    assert ids(library, "pages") == [1]


def test_bindings_that_could_not_hold_are_refused(bases: Database) -> None:
    bases.owner.sql("CREATE TABLE loose (id int PRIMARY KEY)")
    for sqlstate, call in (
        ("42P19", "cc_protect_by('bases', 'chunks', '{id}')"),
        ("42P19", "cc_protect_by('chunks', 'chunks', '{base}')"),
        ("22023", "cc_protect_by('chunks', 'loose', '{base}')"),
        ("22023", "cc_protect_by('chunks', 'bases', '{body}', 'owner_id')"),
        ("22023", "cc_protect_by('chunks', 'bases', '{body}')"),
        ("22023", "cc_protect_by('chunks', 'bases', '{missing}')"),
        ("22023", "cc_protect_by('chunks', 'bases', '{}')"),
        ("2BP01", "cc_unprotect('bases')"),
    ):
        with fails(sqlstate):
            bases.owner.sql(f"SELECT {call}")
    assert seen(bases, "eve") == [10]
