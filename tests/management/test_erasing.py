"""cc_erase_user."""

import pytest

from harness import Database, fails
from support.steps import ask, ids, logged_in, reads, run

TRACES = "quentin|qt-old|7788|s-1-99|q\\. tarbuck"


@pytest.fixture
def lived(drive: Database) -> Database:
    """quentin has had other names, owns `plan` and a note, and has been busy."""
    drive.sql("CREATE ROLE quentin_bi")
    drive.owner.sql("""
        SELECT cc_create_user('qt-old', email => 'quentin@old.test', subject => '7788');
        SELECT cc_create_key('quentins laptop', 'qt-old'), cc_allow('document:pay', 'user:qt-old', 'read');
        SELECT cc_rename('user:qt-old', 'quentin'), cc_alter_user('quentin', email => 'Quentin@new.test');
        SELECT cc_add_alias('quentin', 'alias:S-1-99'), cc_describe('user:quentin', 'Q. Tarbuck');
        SELECT cc_add_member('role:staff', 'user:quentin'), cc_take_ownership('document:plan', 'quentin');
        SELECT cc_create_group('g'), cc_add_member('group:g', 'email:quentin@old.test');
        SELECT cc_allow('collection:hr', 'email:quentin@new.test', 'read');
        SELECT cc_restrict('collection:hr', '{user:quentin, user:ana}'), cc_admit('quentin', 'acme');
        SELECT cc_map_role('quentin_bi', 'quentin'), cc_unmap_role('quentin_bi');
        CREATE TABLE notes (id int PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO notes VALUES (1, 'quentin', '{}'),
                                 (2, 'ana', '{"write": {"user_ids": ["quentin", "bob"]}}');
        CREATE TABLE comments (id int, note int, author text);
        INSERT INTO comments VALUES (1, 2, 'quentin'), (2, 2, 'ana');
        SELECT cc_protect('notes'), cc_protect_by('comments', 'notes', '{note}', author => 'author');
    """)
    run(
        drive,
        "quentin",
        """UPDATE notes SET access_control = '{"read": {"user_ids": ["quentin"]}}' WHERE id = 1""",
    )
    (key,) = ask(drive, "quentin", "SELECT cc_create_key('quentins phone')")
    with logged_in(drive.plain, key) as c:
        c.sql("SELECT cc_allow('document:plan', 'user:bob', 'viewer')")
    return drive


def traces(db: Database) -> list[str]:
    tables = db.column(
        "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND relkind = 'r'"
    )
    query = "SELECT t::text FROM {} t WHERE t::text ~* %s"
    return [row for table in [*tables, "notes", "comments"] for row in db.column(query.format(table), TRACES)]


@pytest.mark.parametrize("dropped_before", [False, True])
def test_no_name_of_theirs_is_left_and_the_log_still_holds_together(
    lived: Database, dropped_before: bool
) -> None:
    entries = ids(lived.operator, "cc_audit_log")
    if dropped_before:
        lived.operator.sql("SELECT cc_drop('user:quentin')")
    pseudonym = lived.operator.value("SELECT cc_erase_user('quentin', new_owner => 'eve')")
    assert traces(lived) == []
    assert ids(lived.operator, "cc_audit_log")[: len(entries)] == entries
    of_theirs = "SELECT action FROM cc_audit_log WHERE actor_user_id = %s ORDER BY id"
    assert lived.operator.column(of_theirs, pseudonym) == ["row.reshared", "key.created", "ace.added"]
    assert lived.sql("SELECT owner_id FROM notes WHERE id = 1") == [("eve",)]
    assert lived.value("SELECT access_control FROM notes WHERE id = 2") == {"write": {"user_ids": ["bob"]}}
    assert lived.column("SELECT author FROM comments ORDER BY id") == [pseudonym, "ana"]
    assert reads(lived, "eve") == ("menu" if dropped_before else "menu plan")


def test_purge_deletes_what_is_theirs_alone(lived: Database) -> None:
    lived.operator.sql(
        "SELECT cc_take_ownership('collection:team', 'quentin'), cc_take_ownership('document:pay', 'ana')"
    )
    lived.operator.sql("SELECT cc_erase_user('quentin', purge => true)")
    assert (ids(lived), ids(lived, "notes"), ids(lived, "comments"), traces(lived)) == (
        ["menu", "pay"],
        [2],
        [2],
        [],
    )


def test_an_earlier_holder_of_the_id_keeps_their_entries(people: Database) -> None:
    people.operator.sql(
        "SELECT cc_drop('user:eve'), cc_create_user('eve'), cc_create_group('eve'), cc_erase_user('eve')"
    )
    query = "SELECT action FROM cc_audit_log WHERE resource_id = 'eve' ORDER BY id"
    assert people.operator.column(query) == ["user.created", "user.dropped", "group.created"]


def test_it_needs_an_operator_and_a_choice(lived: Database) -> None:
    with fails("42501"):
        run(lived, "admin", "SELECT cc_erase_user('quentin', purge => true)")
    for sqlstate, more in (("2BP01", ""), ("42704", ", 'nobody'"), ("22023", ", 'quentin'")):
        with fails(sqlstate):
            lived.operator.sql(f"SELECT cc_erase_user('quentin'{more})")


def test_a_purge_keeps_a_collection_that_holds_anothers_row(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE notes (id int, collection_id text, owner_id text);
        INSERT INTO notes VALUES (1, 'joint', 'bob'), (2, 'joint', 'ana');
        INSERT INTO notes VALUES (3, 'own', 'bob'), (4, 'own', NULL);
        SELECT cc_create_collection(c, owner => 'bob') FROM unnest('{joint, own}'::text[]) c;
        SELECT cc_protect('notes'), cc_erase_user('bob', purge => true);
    """)
    assert people.column("SELECT id FROM notes") == [2]
    assert people.column("SELECT id FROM cc_resources") == ["joint"]


def test_erasing_waits_for_declared_rows_and_takes_external_users(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE accounts (id text, email text); INSERT INTO accounts VALUES ('kim', 'kim@example.com');
        SELECT cc_declare_users('accounts', 'id', email => 'email'), cc_create_connection('drive');
        SELECT cc_sync_external_user('drive', u, '{finance}') FROM unnest('{Kim@example.com, lee}'::text[]) u;
    """)
    with fails("2BP01", "users from"):
        db.operator.sql("SELECT cc_erase_user('kim')")
    db.owner.sql("DELETE FROM accounts")
    db.operator.sql("SELECT cc_erase_user('kim')")
    assert db.column("SELECT external_user FROM cc_external_users") == ["lee"]
    for table in db.column(
        "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND relkind = 'r'"
    ):
        assert db.column(f"SELECT t::text FROM {table} t WHERE t::text ~* 'kim'") == []


def test_a_purge_deletes_nothing_that_another_wrote_under_their_row(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE threads (id int PRIMARY KEY, owner_id text); INSERT INTO threads VALUES (1, 'bob');
        CREATE TABLE posts (thread int, writer text); INSERT INTO posts VALUES (1, 'bob'), (1, 'ana');
        SELECT cc_protect('threads'), cc_protect_by('posts', 'threads', '{thread}', author => 'writer');
    """)
    with fails("2BP01", "new_owner"):
        people.operator.sql("SELECT cc_erase_user('bob', purge => true)")
    people.sql("DELETE FROM posts WHERE writer = 'ana'")
    people.operator.sql("SELECT cc_erase_user('bob', purge => true)")
    assert people.sql("TABLE threads") == people.sql("TABLE posts") == []
