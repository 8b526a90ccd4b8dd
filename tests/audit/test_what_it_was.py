"""Every change of access is in its own tenant's log, with what it replaced."""

import pytest

from harness import Database, fails
from support.steps import apply, logged, run


def test_a_change_says_what_it_replaced(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_create_compartment('c'), cc_create_scope('s', '{c}', 'public');
        SELECT cc_set_feature('tenant', 'f', 'read');
        SELECT cc_create_unit('top'), cc_create_unit('u', 'top'), cc_sync_external_user('wiki', 'x', '{a}');
    """)
    for call, was in (
        ("cc_alter_user('ana', 'tenant_admin')", {"role": "tenant_viewer"}),
        ("cc_alter_scope('s', '{}', 'internal')", {"compartments": ["c"], "max_sensitivity": "public"}),
        ("cc_alter_role('staff', '{}')", {"capabilities": ["ingest", "manage", "access"]}),
        ("cc_alter_role('tenant_viewer', '{}')", {"capabilities": ["view", "search"]}),
        ("cc_alter_tenant('acme', '')", {"partner": "reseller"}),
        ("cc_set_feature('tenant', 'f', 'none')", {"level": "read"}),
        ("cc_move_to_top('unit:u')", {"parent": "top"}),
        ("cc_set_default_access('wiki', '')", {"default_access": "tenant"}),
        ("cc_sync_external_user('wiki', 'x', '{}')", {"groups": ["a"]}),
        ("cc_drop('document:plan', true)", {"parent": "team", "inherit_from_parent": True}),
    ):
        drive.operator.sql(f"SELECT {call}")
        assert (
            drive.operator.value("SELECT details -> 'was' FROM cc_audit_log ORDER BY id DESC LIMIT 1") == was
        ), call


@pytest.mark.parametrize("how", ["dropped", "pruned"])
def test_what_goes_with_a_user_is_logged_where_it_was(drive: Database, how: str) -> None:
    drive.operator.sql("""
        SELECT cc_admit('zed', 'default'), cc_add_member('role:staff', 'user:zed', 'default');
        SELECT cc_allow('document:plan', 'user:zed', 3, tenant => 'default');
        SELECT cc_take_ownership('document:pay', 'zed', 'default');
        SELECT cc_restrict('document:menu', '{user:zed}');
    """)
    if how == "dropped":
        drive.operator.sql("SELECT cc_drop('user:zed')")
    else:
        assert apply(drive, {"removed": [{"reference": "user:zed", "tenant": "acme"}]}) == [
            ("user.dropped", "zed")
        ]
    query = """
        SELECT action, resource_id, tenant FROM cc_audit_log WHERE details ->> 'with' = 'user:zed' ORDER BY 1
    """
    assert drive.operator.sql(query) == [
        ("ace.removed", "plan", "default"),
        ("member.removed", "staff", "default"),
        ("ownership.transferred", "pay", "default"),
        ("restriction.set", "menu", "default"),
        ("user.expelled", "zed", "default"),
    ]
    assert logged(drive, "ace.removed")[0][1]["permissions"] == 3


@pytest.mark.parametrize("partitioned", [False, True])
def test_resharing_a_row(people: Database, partitioned: bool) -> None:
    columns = "id int PRIMARY KEY, tenant_id text, owner_id text, access_control jsonb, body text"
    partition = "PARTITION BY LIST (id); CREATE TABLE part PARTITION OF notes DEFAULT"
    people.owner.sql(f"""
        CREATE TABLE notes ({columns}) {partition if partitioned else ""};
        INSERT INTO notes VALUES (7, 'acme', 'zed', '{{}}'); SELECT cc_protect('notes');
    """)
    run(people, "zed", "UPDATE notes SET body = 'x', access_control = '{ }'")
    run(people, "root", "UPDATE notes SET access_control = NULL")
    query = """
        SELECT tenant, actor_user_id, db_role, resource_id, details
        FROM cc_audit_log WHERE action = 'row.reshared'
    """
    details = {
        "key": "7",
        "owner": "zed",
        "access_control": None,
        "was": {"owner": "zed", "access_control": {}},
    }
    assert people.operator.sql(query) == [("acme", "root", "app", "public.notes", details)]


def test_a_graph_edit_has_its_rows_keys_and_their_tenant(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE nodes (id int PRIMARY KEY, tenant_id text); CREATE TABLE edges (source int, target int);
        SELECT cc_protect('nodes', graph => true);
        SELECT cc_protect_by('edges', 'nodes', '{source, target}', graph => true);
    """)
    run(people, "root", "INSERT INTO nodes VALUES (1, 'acme'), (2, 'default'), (3, 'acme')")
    run(
        people,
        "root",
        """
        DO $$ BEGIN INSERT INTO nodes VALUES (4, 'acme'), (1, 'acme');
        EXCEPTION WHEN unique_violation THEN END $$;
        INSERT INTO edges VALUES (1, 3);
    """,
    )
    with fails("42501"):
        run(people, "ana", "DELETE FROM nodes")
    query = """
        SELECT tenant, resource_id, details -> 'keys'
        FROM cc_audit_log WHERE action = 'graph.edited' ORDER BY id
    """
    assert people.operator.sql(query) == [
        ("acme", "public.nodes", ["1", "3"]),
        ("default", "public.nodes", ["2"]),
        ("acme", "public.edges", [["1", "3"]]),
    ]
