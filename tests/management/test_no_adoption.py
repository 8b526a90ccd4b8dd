"""No laundering through parent rows: a new parent must not adopt the rows that carry its key."""

import pytest

from harness import Database, fails
from support.steps import ids, run, seen

NEW = "INSERT INTO bases VALUES (%s, 'eve', '{}')"


def follow(db: Database, key_type: str = "int", orphan: str = "404", partitioned: bool = False) -> None:
    db.owner.sql(f"""
        CREATE TABLE bases (id {key_type} PRIMARY KEY, owner_id text, access_control jsonb)
        {"PARTITION BY RANGE (id)" * partitioned};
        CREATE TABLE chunks (id int, base {key_type});
        INSERT INTO chunks VALUES (1, '{orphan}');
        SELECT cc_protect('bases'), cc_protect_by('chunks', 'bases', '{{base}}');
    """)


def test_no_statement_inserts_a_key_that_rows_carry(people: Database) -> None:
    follow(people)
    run(people, "eve", NEW, 1)
    for statement in (
        "INSERT INTO bases VALUES (2, 'eve', '{}'), (404, 'eve', '{}')",
        "INSERT INTO bases VALUES (404, 'eve', '{}') ON CONFLICT DO NOTHING",
        "INSERT INTO bases VALUES (1, 'eve', '{}') ON CONFLICT (id) DO UPDATE SET id = 404",
        "MERGE INTO bases USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT VALUES (404, 'eve', '{}')",
        "WITH added AS (INSERT INTO bases VALUES (404, 'eve', '{}')) SELECT * FROM chunks",
        "UPDATE bases SET id = 404",
    ):
        for user in ("eve", "admin"):
            with fails("42501"):
                run(people, user, statement)
    assert seen(people, "eve") == []


@pytest.mark.parametrize(
    ("key_type", "key", "settings"),
    [
        ("text", 'a"b,\\{NULL}', "standard_conforming_strings = off"),
        ("char(8)", "abc", "search_path = pg_temp, public"),
        ("numeric", "1.50", "row_security = on"),
        ("float8", "0.123456789", "extra_float_digits = -10"),
        ("timestamptz", "2026-01-02 03:04:05+00", "datestyle = 'SQL'; SET LOCAL timezone = 'Asia/Shanghai'"),
    ],
)
def test_neither_the_keys_type_nor_a_setting_hides_the_rows_from_the_check(
    people: Database, key_type: str, key: str, settings: str
) -> None:
    follow(people, key_type, key)
    with fails("42501"), people.acting("eve") as c:
        c.sql(f"SET LOCAL {settings}")
        c.sql(NEW, key)


def test_a_partition_of_the_parent_is_guarded_too(people: Database) -> None:
    follow(people, partitioned=True)
    people.owner.sql("CREATE TABLE later PARTITION OF bases DEFAULT")
    for table in ("bases", "later"):
        with fails("42501"):
            run(people, "eve", NEW.replace("bases", table), 404)
    assert run(people, "eve", NEW, 1) == 1


def test_a_writer_does_not_become_the_owner_by_deleting_and_reinserting(people: Database) -> None:
    follow(people)
    people.sql("INSERT INTO bases VALUES (404, 'ana', %s)", {"write": {"user_ids": ["eve"]}})
    for statements in (
        "DELETE FROM bases; INSERT INTO bases VALUES (404, 'eve', NULL)",
        "WITH gone AS (DELETE FROM bases RETURNING id) INSERT INTO bases SELECT id, 'eve', NULL FROM gone",
    ):
        with fails("42501"):
            run(people, "eve", statements)
    assert (seen(people, "ana"), seen(people, "bob")) == ([1], [])


def test_rows_newer_than_the_snapshot_count(people: Database) -> None:
    follow(people)
    with fails("42501"), people.acting("eve", isolation="repeatable read") as c:
        assert ids(c) == []
        people.sql("INSERT INTO chunks VALUES (2, 7)")
        c.sql(NEW, 7)


def test_a_copy_does_not_take_a_key_that_rows_carry(people: Database) -> None:
    follow(people)
    people.owner.sql("ALTER TABLE bases ALTER id SET DEFAULT 404")
    run(people, "eve", NEW, 1)
    with fails("42501"):
        run(people, "eve", "SELECT cc_share_copy('bases', 1, '{eve}')")


def test_the_rows_are_not_read_before_the_check_refuses(people: Database) -> None:
    """A function in the inserting statement sees the new parent before any trigger after the statement."""
    follow(people)
    with fails("42501"), people.acting("eve") as c:
        c.sql("""
            CREATE FUNCTION pg_temp.show() RETURNS int LANGUAGE plpgsql AS $$
            BEGIN RAISE NOTICE '%', ARRAY(SELECT id FROM chunks); RETURN 1; END $$
        """)
        c.sql("INSERT INTO bases VALUES (404, 'eve', '{}') RETURNING pg_temp.show()")
    assert "{1}" not in [notice.message for notice in c.notices]


def test_the_check_runs_no_code_of_a_tables_owner_as_a_superuser(people: Database) -> None:
    people.owner.sql("""
        CREATE TYPE shelf AS ENUM ('a', 'b');
        CREATE FUNCTION shelves_text(shelf[]) RETURNS text LANGUAGE plpgsql AS $$
        BEGIN RAISE NOTICE '%', current_setting('is_superuser') = 'on'
                                OR (SELECT rolsuper FROM pg_roles WHERE rolname = current_user);
              RETURN format('%s', $1); END $$;
        CREATE CAST (shelf[] AS text) WITH FUNCTION shelves_text;
    """)
    follow(people, "shelf", "a")
    with people.acting("eve") as c:
        assert c.affected(NEW, "b") == 1
        assert "t" not in [notice.message for notice in c.notices]
