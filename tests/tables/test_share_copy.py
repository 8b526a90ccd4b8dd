"""Sharing by copy."""

from typing import Any

import pytest

from harness import Database, fails
from support.steps import run, seen


@pytest.fixture
def agents(people: Database) -> Database:
    """Row 1 is ana's, and bob may write it."""
    people.owner.sql("""
        CREATE TABLE agents (
            id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, owner_id text, access_control jsonb,
            "Body" text, size int GENERATED ALWAYS AS (length("Body")) STORED);
        INSERT INTO agents VALUES (DEFAULT, 'ana', '{"write": {"user_ids": ["bob"]}}', 'hello');
        SELECT cc_protect('agents');
    """)
    return people


def copy(db: Database, user: str, key: object, *recipients: str | None, **request: Any) -> dict[str, str]:
    with db.acting(user, **request) as c:
        return dict(c.sql("SELECT * FROM cc_share_copy('agents', %s, %s::text[])", key, list(recipients)))


def test_each_recipient_gets_a_private_independent_row_of_their_own(agents: Database) -> None:
    keys = {user: int(key) for user, key in copy(agents, "ana", 1, "eve", "bob", "eve").items()}
    assert seen(agents, "ana", "agents") == [1]
    assert seen(agents, "bob", "agents") == [1, keys["bob"]]
    run(agents, "ana", "DELETE FROM agents")
    with agents.acting("eve") as c:
        assert c.sql("SELECT * FROM agents") == [(keys["eve"], "eve", {}, "hello", 5)]
        assert c.affected("UPDATE agents SET access_control = NULL") == 1


def test_only_the_owner_or_an_admin_copies(agents: Database) -> None:
    with fails("42501"):
        copy(agents, "bob", 1, "eve")
    with fails("28000"):
        agents.owner.sql("SELECT cc_share_copy('agents', 1, '{eve}')")
    assert seen(agents, "eve", "agents") == []
    key = copy(agents, "admin", 1, "eve")["eve"]
    assert seen(agents, "eve", "agents") == [int(key)]


def test_a_hidden_row_answers_like_a_missing_one(agents: Database) -> None:
    with fails("42704") as hidden:
        copy(agents, "eve", 1, "eve")
    run(agents, "ana", "DELETE FROM agents")
    with fails("42704") as missing:
        copy(agents, "eve", 1, "eve")
    assert hidden.text == missing.text


def test_one_bad_recipient_means_no_copy_at_all(agents: Database) -> None:
    for sqlstate, recipient in (("42704", "nobody"), ("42704", "zed"), ("22004", None), ("22023", "")):
        with fails(sqlstate):
            copy(agents, "ana", 1, "bob", recipient)
    assert agents.value("SELECT count(*) FROM agents") == 1


def test_the_role_needs_the_privileges_that_reading_and_inserting_would(agents: Database) -> None:
    for privilege in ("INSERT", "SELECT"):
        agents.owner.sql(f"GRANT ALL ON agents TO app; REVOKE {privilege} ON agents FROM app")
        with fails("42501"):
            copy(agents, "ana", 1, "eve")


def test_a_copy_needs_the_feature_that_creating_does(agents: Database) -> None:
    agents.owner.sql("SELECT cc_protect('agents', kind => 'agents')")
    with fails("42501"):
        copy(agents, "ana", 1, "ana")
    agents.operator.sql("SELECT cc_set_feature('tenant', 'workspace.agents', true)")
    assert list(copy(agents, "ana", 1, "eve")) == ["eve"]


def test_a_copy_obeys_the_tables_own_policies(agents: Database) -> None:
    agents.owner.sql(
        """CREATE POLICY short ON agents AS RESTRICTIVE FOR INSERT WITH CHECK ("Body" <> 'hello')"""
    )
    with fails("42501"):
        run(agents, "ana", "INSERT INTO agents VALUES (DEFAULT, 'ana', '{}', 'hello')")
    with fails("42501"):
        copy(agents, "ana", 1, "ana")


@pytest.mark.parametrize(
    ("key_type", "key", "sharing_type"),
    [
        ("uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "json"),
        ("text", "it's \\ 李", "text"),
        ("serial", "7", "jsonb"),
    ],
)
def test_keys_of_each_type_get_a_new_value(
    people: Database, key_type: str, key: str, sharing_type: str
) -> None:
    people.owner.sql(f"""
        CREATE TABLE agents (id {key_type} PRIMARY KEY, owner_id text, access_control {sharing_type});
        SELECT cc_protect('agents');
    """)
    run(people, "ana", "INSERT INTO agents VALUES (%s, 'ana', '{}')", key)
    new_key = copy(people, "ana", key, "bob")["bob"]
    assert [str(row) for row in seen(people, "bob", "agents")] == [new_key] != [key]


def test_a_table_that_cannot_be_copied_says_why(library: Database) -> None:
    library.owner.sql("""
        CREATE TABLE agents (id int, owner_id text, access_control jsonb);
        CREATE TABLE open (id serial PRIMARY KEY, owner_id text, access_control jsonb);
        SELECT cc_protect('agents');
    """)
    for table, cause in (("agents", "primary key"), ("chunks", "access_control"), ("open", "bound")):
        with fails("22023", cause):
            run(library, "admin", "SELECT cc_share_copy(%s, 1, '{bob}')", table)
