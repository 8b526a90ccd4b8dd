"""Guests, and users in several tenants."""

import pytest

from harness import Database, fails
from support.steps import apply, ask, ids, logged_in, reads, run, seen


def test_an_admitted_user_is_a_member_until_expelled(drive: Database) -> None:
    with fails("42704"):
        drive.operator.sql("SELECT cc_allow('document:plan', 'user:zed', 1, tenant => 'default')")
    drive.operator.sql(
        "SELECT cc_admit('zed', 'default'), cc_allow('document:plan', 'user:zed', 1, tenant => 'default')"
    )
    assert reads(drive, "zed") == "menu plan"
    assert "zed" in drive.operator.column("SELECT * FROM cc_who_can('document:plan', 'read')")
    drive.operator.sql("SELECT cc_expel('zed', 'default')")
    assert reads(drive, "zed") == ""


@pytest.mark.parametrize("user", ["zed", "eve"])
def test_a_guest_reads_only_what_names_them(drive: Database, user: str) -> None:
    drive.owner.sql(f"""
        CREATE TABLE notes (id int, owner_id text DEFAULT 'ana', access_control jsonb);
        INSERT INTO notes (id, access_control)
        VALUES (1, NULL), (2, '{{"read": {{"user_ids": ["{user}"]}}}}');
        SELECT cc_protect('notes'), cc_admit('{user}', 'default', guest => true);
        SELECT cc_allow('document:pay', 'tenant', 1);
        SELECT cc_allow('document:plan', 'user:{user}', 1, tenant => 'default');
    """)
    assert (reads(drive, user), seen(drive, user, "notes")) == ("plan", [2])
    drive.operator.sql("SELECT cc_admit(%s, 'default', guest => false)", user)
    assert (reads(drive, user), seen(drive, user, "notes")) == ("menu pay plan", [1, 2])


def test_the_role_is_that_of_each_tenant(drive: Database) -> None:
    drive.operator.sql("SELECT cc_admit('acme_admin', 'default'), cc_admit('zed', 'default', 'tenant_admin')")
    assert (reads(drive, "acme_admin"), reads(drive, "zed")) == ("menu", "menu pay plan")
    run(drive, "zed", "SELECT cc_create_group('g', 'default')")
    for user, tenant in (("zed", "acme"), ("acme_admin", "default")):
        with fails("42501"):
            run(drive, user, "SELECT cc_create_group('h', %s)", tenant)
    with fails("22023"):
        drive.operator.sql("SELECT cc_admit('zed', 'default', 'super_admin')")


def test_only_operators_admit_to_another_tenant(drive: Database) -> None:
    for user in ("admin", "acme_admin", "root"):
        with fails("42501"):
            run(drive, user, "SELECT cc_admit('zed', 'default')")
    run(drive, "admin", "SELECT cc_admit('eve', 'default', guest => true)")
    assert drive.operator.column("SELECT user_id FROM cc_admissions") == ["eve"]


def test_a_request_can_be_confined_to_one_tenant(drive: Database) -> None:
    drive.operator.sql("SELECT cc_admit('zed', 'default'), cc_create_connection('home', tenant => 'acme')")
    for user, expected in (("zed", "menu"), ("root", "menu pay plan")):
        assert (reads(drive, user, tenant="default"), reads(drive, user, tenant="acme")) == (expected, "")
    assert ask(drive, "zed", "SELECT tenant FROM cc_whoami()", tenant="default") == ["default"]
    assert ask(drive, "zed", "SELECT cc_can('collection:home', 1, tenant => 'acme')", tenant="default") == [
        False
    ]
    assert ask(drive, "root", "SELECT DISTINCT tenant FROM cc_users", tenant="acme") == ["acme"]
    with fails("42501"):
        run(drive, "root", "SELECT cc_create_group('g', 'default')", tenant="acme")


def test_an_admin_gains_nothing_elsewhere_through_a_user_whom_they_manage(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_add_alias('zed', 'email:zed@acme.test'), cc_admit('zed', 'default');
        SELECT cc_allow('document:pay', 'email:boss@example.com', 1);
        SELECT cc_deny('document:menu', 'domain:acme.test', 1);
        SELECT cc_allow('document:plan', 'user:zed', 1, tenant => 'default');
    """)
    for call in ("cc_create_key('own', 'zed')", "cc_create_key('bot', 'zed', service => true)"):
        (key,) = ask(drive, "acme_admin", f"SELECT {call}")
        with logged_in(drive.plain, key) as c:
            assert ids(c) == []
    run(drive, "acme_admin", "SELECT cc_alter_user('zed', 'tenant_admin', email => 'boss@example.com')")
    with fails("42501"):
        run(drive, "acme_admin", "SELECT cc_remove_alias('zed', 'email:zed@acme.test')")
    assert reads(drive, "zed") == "plan"
    assert ask(drive, "acme_admin", "SELECT resource FROM cc_readable('zed', 'default')") == []
    with fails("42704"):
        run(drive, "admin", "SELECT cc_alter_user('zed', enabled => false)")


def test_admissions_in_json_are_pruned_with_their_section(drive: Database) -> None:
    apply(drive, {"admissions": [{"id": "zed"}]})
    apply(drive, {"groups": []}, prune=True)
    assert reads(drive, "zed") == "menu"
    assert apply(drive, {"admissions": []}, prune=True) == [("user.expelled", "zed")]
    assert reads(drive, "zed") == ""


@pytest.mark.parametrize("guest", ["ana", "zed"])
def test_a_deny_for_the_tenant_holds_for_a_guest(drive: Database, guest: str) -> None:
    drive.operator.sql("SELECT cc_admit(%s, 'default', guest => true)", guest)
    drive.operator.sql("SELECT cc_allow('collection:team', %s, 1, tenant => 'default')", f"user:{guest}")
    assert reads(drive, guest) == "pay plan"
    drive.operator.sql("SELECT cc_deny('collection:hr', 'tenant', 'viewer')")
    assert reads(drive, guest) == "plan"


def test_where_no_resource_decides_a_guest_gets_only_what_names_them(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE walled (id int PRIMARY KEY, tenant_id text); INSERT INTO walled VALUES (1, 'default');
        CREATE TABLE tagged (id int, access_groups text[]);
        INSERT INTO tagged VALUES (1, NULL), (2, '{}'), (3, '{x}');
        CREATE TABLE labelled (id int, compartment text, sensitivity text);
        INSERT INTO labelled VALUES (1, 'hr', 'public'), (2, 'hr', 'internal');
        SELECT cc_protect('walled'), cc_protect('tagged'), cc_protect('labelled');
        SELECT cc_create_compartment('hr'), cc_create_scope('HR', '{hr}', 'public');
        SELECT cc_add_member('scope:HR', 'user:ana');
        SELECT cc_create_role('author', '{ingest}'), cc_add_member('role:author', 'user:ana');
        SELECT cc_set_feature('tenant', 'workspace.prompts', true), cc_admit('ana', 'default', guest => true);
    """)
    assert [seen(people, user, "walled") for user in ("ana", "bob", "partner", "root")] == [[], [1], [1], [1]]
    assert [seen(people, "ana", "tagged", access_groups=tags) for tags in ([], ["x"])] == [[], [3]]
    assert (seen(people, "bob", "tagged"), seen(people, "ana", "labelled")) == ([1, 2], [1])
    with fails("42501", "guest"):
        run(people, "ana", "INSERT INTO walled VALUES (2, 'default')")
    assert "guest" in people.operator.value(
        "SELECT reason FROM cc_explain_row('walled', 1, 'ana') WHERE NOT passed"
    )
    levels = (
        "SELECT cc_feature_level('workspace.prompts', 'ana'), cc_feature_level('workspace.prompts', 'bob')"
    )
    assert people.operator.row(levels) == ("none", "write")
