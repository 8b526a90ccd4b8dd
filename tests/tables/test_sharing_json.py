"""The access_control value on a row, and its owner."""

import json

import pytest

from harness import Database, fails
from support.ddl import anonymous
from support.steps import ask, run, seen

TYPES = ["json", "jsonb", "text"]


def shared(db: Database, *values: object, column_type: str = "jsonb") -> None:
    """Makes `notes`, with a row of ana's for each value, numbered from 1. Text is stored as it is."""
    db.owner.sql(f"""
        CREATE TABLE notes (id serial PRIMARY KEY, owner_id text, access_control {column_type}, body text);
        SELECT cc_protect('notes');
    """)
    for value in values:
        text = json.dumps(value) if isinstance(value, dict) else value
        db.sql("INSERT INTO notes (owner_id, access_control) VALUES ('ana', %s)", text)


def writable(db: Database, user: str) -> list[int]:
    rows = ask(db, user, "SELECT id FROM notes WHERE cc_can_write(notes) ORDER BY id")
    for write in "UPDATE notes SET body = 'edited'", "DELETE FROM notes":
        with db.acting(user) as c, c.transaction(rollback=True):
            assert sorted(c.column(f"{write} WHERE id = ANY (%s::int[]) RETURNING id", rows)) == rows
        for other in set(seen(db, user, "notes")) - set(rows):
            with fails("42501"):
                run(db, user, f"{write} WHERE id = %s", other)
    return rows


@pytest.mark.parametrize("column_type", TYPES)
def test_who_reads_and_who_writes(people: Database, column_type: str) -> None:
    people.operator.sql("""
        SELECT cc_create_group('sales'), cc_create_group('reps'), cc_create_unit('emea');
        SELECT cc_add_member('group:sales', 'group:reps'), cc_add_member('group:reps', 'user:bob');
        SELECT cc_add_member('unit:emea', 'user:eve');
    """)
    shared(
        people,
        None,
        "null",
        {},
        {"read": {"user_ids": ["bob"]}},
        {"read": {"group_ids": ["sales"]}, "write": {"org_unit_ids": ["emea"]}},
        {"read": {"tenant": True}, "write": {"group_ids": ["sales"]}},
        {"read": {"tenant": False, "user_ids": [], "group_ids": ["bob", "emea", "Sales"]}},
        column_type=column_type,
    )
    everything = [1, 2, 3, 4, 5, 6, 7]
    for user, reads, writes in (
        ("ana", everything, everything),
        ("admin", everything, everything),
        ("root", everything, everything),
        ("bob", [1, 2, 4, 5, 6], [6]),
        ("eve", [1, 2, 5, 6], [5]),
        ("partner", [], []),
        ("acme_admin", [], []),
    ):
        assert (seen(people, user, "notes"), writable(people, user)) == (reads, writes), user
    assert anonymous(people.owner).sql("SELECT * FROM notes") == []


def test_naming_someone_does_not_take_them_through_the_wall(people: Database) -> None:
    people.operator.sql(
        "SELECT cc_create_group('sales', 'acme'), cc_add_member('group:sales', 'user:partner')"
    )
    shared(people, {"write": {"user_ids": ["zed", "partner"]}}, {"read": {"group_ids": ["sales"]}})
    assert seen(people, "zed", "notes") == []
    assert seen(people, "partner", "notes") == [1]


@pytest.mark.parametrize("column_type", TYPES)
def test_numeric_ids_and_escapes_are_read_as_text(people: Database, column_type: str) -> None:
    users = ["42", "12345678901234567890123", "Zoë 李😀"]
    people.operator.sql("SELECT cc_create_user(u) FROM unnest(%s::text[]) u", users)
    values = ({"read": {"user_ids": [name]}} for name in (42, 12345678901234567890123, users[2]))
    shared(people, *values, column_type=column_type)
    assert [seen(people, user, "notes") for user in users] == [[1], [2], [3]]


def test_text_may_have_a_byte_order_mark_and_crlf(people: Database) -> None:
    shared(people, '\ufeff{\r\n\t"read": {"user_ids": ["bob"]}\r\n}\r\n', column_type="text")
    assert (seen(people, "bob", "notes"), seen(people, "eve", "notes")) == ([1], [])


MALFORMED = [
    "[]",
    "true",
    '"null"',
    '{"read": true}',
    '{"read": ["bob"]}',
    '{"read": {"user_ids": "bob"}}',
    '{"read": {"user_ids": ["bob", null]}}',
    '{"read": {"user_ids": ["bob"], "users": []}}',
    '{"read": {"tenant": "false"}}',
    '{"read": {"tenant": true}, "deny": {"user_ids": ["bob"]}}',
    '{"write": {"tenant": true}}',
]
MALFORMED_TEXT = [
    "",
    " ",
    "NULL",
    '{"read": {"tenant": true}',
    "null {}",
    '{"read": {}, "read": {"tenant": true}}',
]


@pytest.mark.parametrize("column_type", TYPES)
def test_a_malformed_value_is_refused_on_write_and_private_if_stored(
    people: Database, column_type: str
) -> None:
    values = MALFORMED + (MALFORMED_TEXT if column_type == "text" else [])
    shared(people, *values, column_type=column_type)
    assert seen(people, "bob", "notes") == []
    assert len(seen(people, "ana", "notes")) == len(seen(people, "admin", "notes")) == len(values)

    run(people, "ana", "UPDATE notes SET access_control = NULL WHERE id = 1")
    assert seen(people, "bob", "notes") == [1]
    for user in ("ana", "admin"):
        for value in values:
            with fails("22023"):
                run(people, user, "INSERT INTO notes (owner_id, access_control) VALUES ('ana', %s)", value)
            with fails("22023"):
                run(people, user, "UPDATE notes SET access_control = %s WHERE id = 1", value)


def test_the_error_for_a_malformed_value_gives_the_path(people: Database) -> None:
    shared(people, {})
    with fails("22023", "$.read.group_ids[1]"):
        run(people, "ana", "UPDATE notes SET access_control = %s", {"read": {"group_ids": ["a", {}]}})


def test_a_stored_malformed_value_does_not_stop_its_owner_from_editing(people: Database) -> None:
    shared(people, '{"read": true}')
    assert writable(people, "ana") == [1]


def test_only_the_owner_or_an_admin_reshares(people: Database) -> None:
    shared(people, {"write": {"user_ids": ["bob"]}})
    wider = {"write": {"user_ids": ["bob", "eve"]}}
    for change, value in (("access_control", wider), ("access_control", None), ("owner_id", "bob")):
        with fails("42501"):
            run(people, "bob", f"UPDATE notes SET {change} = %s", value)
    assert seen(people, "eve", "notes") == []
    run(people, "ana", "UPDATE notes SET access_control = %s", wider)
    assert seen(people, "eve", "notes") == [1]
    run(people, "admin", "UPDATE notes SET access_control = '{}', owner_id = 'bob'")
    assert [seen(people, user, "notes") for user in ("ana", "bob", "eve")] == [[], [1], []]


def test_a_writer_may_save_the_whole_row_back(people: Database) -> None:
    shared(people, {"write": {"user_ids": ["bob"]}}, column_type="json")
    save = "UPDATE notes SET body = 'edited', owner_id = 'ana', access_control = %s WHERE id = 1"
    assert run(people, "bob", save, '{"write":{"user_ids":["bob"]}}') == 1


def test_an_owner_hands_a_row_over(people: Database) -> None:
    shared(people, {"read": {"user_ids": ["ana"]}})
    assert run(people, "ana", "UPDATE notes SET owner_id = 'bob' WHERE id = 1") == 1
    assert (writable(people, "ana"), writable(people, "bob")) == ([], [1])


def test_anyone_but_an_admin_inserts_only_as_the_owner(people: Database) -> None:
    shared(people)
    insert = "INSERT INTO notes (owner_id, access_control) VALUES (%s, %s)"
    for user, owner in (("bob", "ana"), ("bob", None), ("partner", "ana"), ("zed", "zed")):
        with fails("42501"):
            run(people, user, insert, owner, {"write": {"user_ids": [user]}})
    assert run(people, "bob", insert, "bob", {}) == run(people, "admin", insert, "ana", {}) == 1


def test_capabilities_count_only_when_a_resource_is_bound(library: Database) -> None:
    library.owner.sql("""
        SELECT cc_create_user('guest', 'tenant_user');
        CREATE TABLE free (id int, owner_id text, access_control jsonb);
        CREATE TABLE filed (id int, owner_id text, access_control jsonb, collection_id text);
        INSERT INTO filed VALUES (1, 'guest', NULL, 'wiki'), (2, 'ana', '{}', 'wiki'), (3, 'bob', NULL, 'hr');
        SELECT cc_protect('free'), cc_protect('filed');
    """)
    run(library, "guest", "INSERT INTO free VALUES (1, 'guest', '{}')")
    assert seen(library, "guest", "free") == [1]
    assert [seen(library, user, "filed") for user in ("guest", "ana", "bob")] == [[], [1, 2, 3], [1]]
    with fails("42501"):
        run(library, "ana", "UPDATE filed SET id = id WHERE id = 2")


def test_disabled_and_dropped_names_match_nobody(people: Database) -> None:
    people.operator.sql("SELECT cc_create_group('sales'), cc_add_member('group:sales', 'user:bob')")
    shared(people, {"read": {"group_ids": ["sales"]}})
    assert seen(people, "bob", "notes") == [1]
    people.operator.sql("SELECT cc_drop('group:sales'), cc_alter_user('ana', enabled => false)")
    assert seen(people, "bob", "notes") == seen(people, "ana", "notes") == []


def test_names_are_looked_up_in_the_rows_tenant(people: Database) -> None:
    people.owner.sql("""
        SELECT cc_create_group('sales'), cc_add_member('group:sales', 'user:bob');
        SELECT cc_create_group('sales', 'acme'), cc_add_member('group:sales', 'user:zed');
        CREATE TABLE notes (id int, tenant_id text, owner_id text, access_control jsonb);
        INSERT INTO notes SELECT n, t, 'ana', '{"read": {"group_ids": ["sales"]}}'
        FROM unnest('{default, acme, NULL, missing}'::text[]) WITH ORDINALITY u(t, n);
        SELECT cc_protect('notes');
    """)
    assert [seen(people, user, "notes") for user in ("ana", "bob", "zed", "root")] == [[1], [1], [2], [1, 2]]
