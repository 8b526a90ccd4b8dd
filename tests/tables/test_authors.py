"""Rows that follow a parent and have an author, and copies that bring their followers."""

import pytest

from harness import Database, fails
from support.steps import ask, ids, run, seen


@pytest.fixture
def channel(people: Database) -> Database:
    """ana and bob read channel 1, and have each written in it. ana also wrote in 2, now closed."""
    people.owner.sql("""
        CREATE TABLE channels (id serial PRIMARY KEY, owner_id text, access_control jsonb);
        CREATE TABLE messages (id serial PRIMARY KEY, channel int, "by whom" text, body text);
        CREATE TABLE files (message int, name text);
        INSERT INTO channels (owner_id, access_control) VALUES ('eve', NULL), ('eve', '{}');
        INSERT INTO messages (channel, "by whom") VALUES (1, 'ana'), (1, 'bob'), (2, 'ana'), (1, NULL);
        INSERT INTO files VALUES (1, 'a'), (3, 'b');
        SELECT cc_protect('channels');
        SELECT cc_protect_by('messages', 'channels', '{channel}', readers_insert => true,
                             author => 'by whom');
        SELECT cc_protect_by('files', 'messages', '{message}');
    """)
    return people


def test_an_author_edits_and_deletes_their_own_while_they_read_the_parent(channel: Database) -> None:
    assert seen(channel, "ana", "messages") == [1, 2, 4]
    for query in (
        "UPDATE messages SET body = 'x' WHERE cc_can_write(messages) RETURNING id",
        "SELECT id FROM messages WHERE cc_can_write(messages)",
    ):
        assert (ask(channel, "ana", query), sorted(ask(channel, "eve", query))) == ([1], [1, 2, 3, 4])
    with fails("42501"):
        run(channel, "bob", "DELETE FROM files")
    with fails("42501"):
        run(channel, "ana", "DELETE FROM messages")
    assert run(channel, "ana", "DELETE FROM files") == 1
    run(channel, "ana", "DELETE FROM messages WHERE id = 1")
    assert ids(channel, "messages") == [2, 3, 4]


def test_a_reader_writes_only_as_themselves(channel: Database) -> None:
    insert = """INSERT INTO messages (channel, "by whom") VALUES (%s, %s)"""
    run(channel, "ana", insert, 1, "ana")
    for facts in ((1, "bob"), (1, None), (2, "ana")):
        with fails("42501"):
            run(channel, "ana", insert, *facts)
    with fails("42501"):
        run(channel, "eve", """UPDATE messages SET "by whom" = 'eve'""")


def test_a_newcomer_with_an_authors_id_is_not_the_author(channel: Database) -> None:
    channel.operator.sql("SELECT cc_drop('user:bob'), cc_create_user('bob')")
    with fails("42501"):
        run(channel, "bob", "DELETE FROM messages WHERE id = 2")


def test_the_author_must_be_a_column_that_can_hold_an_id(channel: Database) -> None:
    channel.owner.sql("ALTER TABLE files ADD size float")
    for author in ("nothing", "lower(name)", "size"):
        with fails("22023"):
            channel.owner.sql("SELECT cc_protect_by('files', 'messages', '{message}', author => %s)", author)


def test_a_copy_can_bring_the_rows_that_follow_it(channel: Database) -> None:
    (bare,) = ask(channel, "eve", "SELECT new_key::int FROM cc_share_copy('channels', 2, '{bob}')")
    (full,) = ask(channel, "eve", "SELECT new_key::int FROM cc_share_copy('channels', 2, '{bob}', true)")
    query = "SELECT name FROM messages m LEFT JOIN files ON message = m.id WHERE channel = %s"
    assert [ask(channel, "bob", query, key) for key in (bare, full, 2)] == [[], ["b"], []]
    assert [ask(channel, "eve", query, key) for key in (full, 2)] == [[], ["b"]]
    channel.owner.sql("REVOKE INSERT ON files FROM app")
    with fails("42501", "files"):
        run(channel, "eve", "SELECT cc_share_copy('channels', 2, '{bob}', true)")
