"""cc_explain gives a row for each gate, and tells an end user no more than they could see anyway."""

import pytest

from harness import Client, Database
from support.steps import mask

GATES = ["identity", "tenant", "capability", "clearance", "access_groups", "acl"]


@pytest.fixture
def memo(staff: Database) -> Database:
    """A labelled document that ana reads through nested groups and an entry two levels up."""
    staff.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Counsel', '{legal}', 'internal'),
               cc_create_group('company'), cc_create_group('team'),
               cc_add_member('group:company', 'group:team'),
               cc_add_member('group:team', 'user:ana'), cc_add_member('scope:Counsel', 'group:team'),
               cc_create_collection('merger', compartment => 'legal', sensitivity => 'internal'),
               cc_create_collection('drafts', 'merger'), cc_create_document('memo', 'drafts'),
               cc_allow('collection:merger', 'group:company', 'viewer')
    """)
    return staff


def explain(client: Client, user: str | None = None) -> dict[str, tuple[bool, str]]:
    query = "SELECT gate, passed, reason FROM cc_explain('document:memo', 'read', %s, 'default')"
    return {gate: (passed, reason) for gate, passed, reason in client.sql(query, user)}


def refusing(client: Client, user: str | None) -> list[str]:
    return [gate for gate, (passed, _) in explain(client, user).items() if not passed]


def test_there_is_a_row_for_each_verb_and_gate_and_they_add_up_to_the_decision(memo: Database) -> None:
    rows = memo.app.sql("SELECT verb, gate FROM cc_explain('document:memo', 17, 'ana')")
    assert rows == [(verb, gate) for verb in ("read", "list") for gate in GATES]
    for user in ("ana", "bob", "admin"):
        query = "SELECT verb FROM cc_explain('document:memo', 255, %s) GROUP BY verb HAVING bool_and(passed)"
        granted = memo.value("SELECT cc_permission_names(%s)", mask(memo, user, "document:memo"))
        assert set(memo.app.column(query, user)) == set(granted)


def test_it_names_the_deciding_scope_and_entry_and_the_group_path(memo: Database) -> None:
    gates = explain(memo.operator, "ana")
    assert "Counsel" in gates["clearance"][1]
    acl = gates["acl"][1]
    assert all(word in acl for word in ("allow", "merger", "group:company", "group:team"))
    memo.sql("SELECT cc_deny('collection:drafts', 'group:team', 'read')")
    passed, acl = explain(memo.operator, "ana")["acl"]
    assert not passed
    assert all(word in acl for word in ("deny", "drafts", "group:team"))
    assert "merger" not in acl


def test_it_blames_exactly_the_gate_that_refuses(memo: Database) -> None:
    assert refusing(memo.operator, "ana") == []
    assert refusing(memo.operator, None) == ["identity"]
    for gate, change in {
        "identity": "cc_alter_user('ana', enabled => false)",
        "capability": "cc_alter_user('ana', 'tenant_user'), cc_drop('role:staff')",
        "clearance": "cc_alter_scope('Counsel', max_sensitivity => 'public')",
        "access_groups": """cc_drop('document:memo'),
                            cc_create_document('memo', 'drafts', access_groups => '{x}')""",
        "acl": "cc_set_inheritance('document:memo', false)",
    }.items():
        with memo.operator.transaction(rollback=True) as c:
            c.sql(f"SELECT {change}")
            assert refusing(c, "ana") == [gate]
    memo.sql("SELECT cc_create_tenant('acme'), cc_create_user('outsider', 'tenant_admin', 'acme')")
    assert refusing(memo.operator, "outsider")[0] == "tenant"


def test_an_end_user_learns_only_what_list_and_read_permissions_show(memo: Database) -> None:
    def told() -> str:
        with memo.acting("ana") as c:
            return " ".join(reason for _, reason in explain(c).values())

    assert all(word in told() for word in ("legal", "merger", "company"))
    memo.sql("SELECT cc_deny('collection:merger', 'user:ana', 'owner', inherit_to_children => false)")
    assert ("company" in told(), "merger" in told()) == (True, False)
    with memo.acting("ana") as c:
        assert "merger" not in str(c.sql("SELECT * FROM cc_acl('document:memo')"))
    memo.sql("SELECT cc_deny('document:memo', 'user:ana', 'read_permissions')")
    assert ("legal" in told(), "company" in told()) == (True, False)
    memo.sql("SELECT cc_deny('document:memo', 'user:ana', 'list')")
    assert "legal" not in told()
