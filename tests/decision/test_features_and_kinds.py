"""Feature levels, and what each kind of shared row needs of them."""

import psycopg
import pytest

from harness import Database, fails
from support.steps import ask, run, seen

ANYONE, ADMINS = "anyone", "admins"
KINDS = {
    **{
        kind: (f"workspace.{kind}", f"sharing.public_{kind}")
        for kind in ("agents", "knowledge", "prompts", "tools", "databases", "glossaries")
    },
    "guardrails": ("workspace.guardrails", ANYONE),
    "agent_flows": ("workspace.agent_flows", ADMINS),
    "schedules": ("features.scheduled_tasks", ANYONE),
    "projects": (ANYONE, ANYONE),
    None: (ANYONE, ANYONE),
    "channels": (ADMINS, ADMINS),
    "reports": ("custom.create", "custom.publish"),
}


def level(db: Database, user: str) -> str:
    (own,) = ask(db, user, "SELECT cc_feature_level('chat')")
    assert db.app.value("SELECT cc_feature_level('chat', %s)", user) == own
    return own


def table_of(db: Database, kind: str | None) -> None:
    db.owner.sql("CREATE TABLE items (id int, owner_id text, access_control jsonb, body text)")
    db.owner.sql("SELECT cc_protect('items', kind => %s)", kind)


def test_the_level_is_the_highest_group_then_the_default_then_none(people: Database) -> None:
    assert level(people, "ana") == "none"
    people.operator.sql("""
        SELECT cc_create_group(g) FROM unnest('{low, high, inner, silent}'::text[]) g;
        SELECT cc_add_member('group:low', 'user:ana'), cc_add_member('group:low', 'user:bob');
        SELECT cc_add_member('group:high', 'group:inner'), cc_add_member('group:inner', 'user:ana');
        SELECT cc_add_member('group:silent', 'user:eve');
        SELECT cc_set_feature('tenant', 'chat', 'read'), cc_set_feature('group:low', 'chat', 'none');
        SELECT cc_set_feature('group:high', 'chat', 'access'), cc_set_feature('group:silent', 'other', 3);
    """)
    assert [level(people, user) for user in ("ana", "bob", "eve", "zed")] == [
        "access",
        "none",
        "read",
        "none",
    ]
    people.operator.sql("SELECT cc_unset_feature('group:low', 'chat'), cc_drop('group:high')")
    assert level(people, "ana") == level(people, "bob") == "read"


def test_admins_have_write_and_the_disabled_have_none(people: Database) -> None:
    assert [level(people, user) for user in ("admin", "root", "partner")] == ["write", "write", "none"]
    people.operator.sql("""
        SELECT cc_set_feature('tenant', 'chat', 'write');
        SELECT cc_alter_user('admin', enabled => false), cc_alter_user('ana', enabled => false);
    """)
    assert [level(people, user) for user in ("admin", "ana", "bob")] == ["none", "none", "write"]


def test_a_level_is_a_name_a_number_or_a_boolean(people: Database) -> None:
    for given, name in (
        ("true", "write"),
        ("false", "none"),
        ("1", "access"),
        ("'2'", "read"),
        ("0", "none"),
        ("' WRITE '", "write"),
    ):
        run(people, "admin", f"SELECT cc_set_feature('tenant', 'chat', {given})")
        assert level(people, "ana") == name
    for arguments in (
        "'tenant', 'chat', 4",
        "'tenant', 'chat', 'all'",
        "'user:ana', 'chat', 1",
        "'tenant', '', 1",
    ):
        with fails("22023"):
            people.operator.sql(f"SELECT cc_set_feature({arguments})")
    with fails("42501"):
        run(people, "ana", "SELECT cc_set_feature('tenant', 'chat', true)")


def succeeds(db: Database, user: str, statement: str) -> bool:
    try:
        with db.acting(user) as c, c.transaction(rollback=True):
            return c.affected(statement) == 1
    except psycopg.errors.InsufficientPrivilege:
        return False


@pytest.mark.parametrize("kind", KINDS)
def test_what_a_kind_needs_to_create_and_to_make_public(people: Database, kind: str | None) -> None:
    create, publish = KINDS[kind]
    people.operator.sql("SELECT cc_define_kind('reports', 'custom.create', 'custom.publish')")
    table_of(people, kind)
    people.sql("INSERT INTO items VALUES (1, 'ana', '{}')")

    def may(user: str) -> list[bool]:
        public = """'{"read": {"tenant": true}}'"""
        return [
            succeeds(people, user, statement)
            for statement in (
                "INSERT INTO items VALUES (2, 'ana', '{}')",
                "INSERT INTO items VALUES (2, 'ana', NULL)",
                f"INSERT INTO items VALUES (2, 'ana', {public})",
                "UPDATE items SET access_control = NULL",
                "UPDATE items SET access_control = 'null'",
                f"UPDATE items SET access_control = {public}",
            )
        ]

    features = {need for needs in KINDS.values() for need in needs} - {ANYONE, ADMINS}
    for held in (set(), features - {create}, features - {publish}, {create, publish} & features):
        people.operator.sql(
            "SELECT cc_set_feature('tenant', f, 2 + (f = ANY (%s))::int) FROM unnest(%s::text[]) f",
            list(held),
            list(features),
        )
        creates, publishes = (need in held | {ANYONE} for need in (create, publish))
        assert may("ana") == [creates] + [creates and publishes] * 2 + [publishes] * 3, held
        assert may("admin") == [True] * 6


def test_without_features_an_owner_still_edits_shares_by_name_and_deletes(people: Database) -> None:
    table_of(people, "agents")
    people.sql("INSERT INTO items VALUES (1, 'ana', NULL)")
    assert run(people, "ana", "UPDATE items SET body = 'edited'") == 1
    for value in (
        {"read": {"tenant": True}, "write": {"user_ids": ["bob"]}},
        {"read": {"user_ids": ["bob"]}},
    ):
        assert run(people, "ana", "UPDATE items SET access_control = %s", value) == 1
    assert (seen(people, "bob", "items"), seen(people, "eve", "items")) == ([1], [])
    assert run(people, "ana", "DELETE FROM items") == 1


def test_admins_alone_update_and_delete_channels(people: Database) -> None:
    table_of(people, "channels")
    people.sql("INSERT INTO items VALUES (1, 'ana', %s)", {"write": {"user_ids": ["bob"]}})
    for user, allowed in (("ana", False), ("bob", False), ("admin", True)):
        assert seen(people, user, "items") == [1]
        assert succeeds(people, user, "UPDATE items SET body = 'edited'") == allowed
        assert succeeds(people, user, "DELETE FROM items") == allowed


def test_features_are_those_of_the_rows_tenant(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE items (tenant_id text, owner_id text, access_control jsonb);
        SELECT cc_protect('items', kind => ' Agents ');
        SELECT cc_set_feature('tenant', 'workspace.agents', 3, 'acme');
    """)
    assert succeeds(people, "partner", "INSERT INTO items VALUES ('acme', 'partner', '{}')")
    assert not succeeds(people, "partner", "INSERT INTO items VALUES ('default', 'partner', '{}')")


def test_redefining_a_kind_holds_at_once_and_a_used_kind_stays(people: Database) -> None:
    people.operator.sql("SELECT cc_define_kind('reports')")
    table_of(people, "reports")
    assert succeeds(people, "ana", "INSERT INTO items VALUES (1, 'ana', NULL)")
    people.operator.sql("SELECT cc_define_kind('reports', 'admins')")
    assert not succeeds(people, "ana", "INSERT INTO items VALUES (1, 'ana', '{}')")
    for sqlstate, call in (
        ("2BP01", "cc_drop('kind:reports')"),
        ("42710", "cc_define_kind('agents')"),
        ("42710", "cc_define_kind('Agents')"),
        ("22023", "cc_protect('items', kind => 'missing')"),
    ):
        with fails(sqlstate):
            people.owner.sql(f"SELECT {call}")
