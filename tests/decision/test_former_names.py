"""No change of a user's email, subject or alias lifts a deny, and a name grants to one person."""

import json

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, assert_export_round_trips, entry, mirror, reads, run

NEW = json.dumps({"users": [{"id": "ana", "email": "ana@new.example", "subject": None, "aliases": []}]})
BY_CALLS = (
    "cc_alter_user('ana', email => 'ana@new.example', subject => ''), cc_remove_alias('ana', 'alias:A')"
)


@pytest.fixture
def named(drive: Database) -> Database:
    """ana has three names. By her email she is in `old`, and reads `plan`."""
    drive.operator.sql("""
        SELECT cc_alter_user('ana', email => 'Ana@old.example', subject => 's');
        SELECT cc_add_alias('ana', 'alias:A');
        SELECT cc_create_group('old'), cc_add_member('group:old', 'email:ana@old.example');
        SELECT cc_allow('document:plan', 'email:ana@old.example', 'read');
        SELECT cc_allow('document:plan', 'group:old', 'read');
    """)
    return drive


@pytest.mark.parametrize("change", [BY_CALLS, f"cc_apply('{NEW}')", f"cc_apply('{NEW}', mirror => true)"])
def test_a_lost_name_keeps_its_denies_and_none_of_its_allows(named: Database, change: str) -> None:
    denied = ["email:ana@old.example", "domain:old.example", "subject:s", "alias:A", "group:old"]
    for number, principal in enumerate(denied):
        named.operator.sql("SELECT cc_create_document(%s, 'wiki')", str(number))
        named.operator.sql("SELECT cc_deny(%s, %s, 'read')", f"document:{number}", principal)
    readable = "SELECT resource_id FROM cc_readable(%s) WHERE resource_type = 'document'"
    assert named.operator.column(readable, "ana") == ["menu", "plan"]
    for _ in range(2):
        named.operator.sql(f"SELECT {change}")
        assert named.operator.column(readable, "ana") == ["menu"]
    assert named.operator.column(readable, "bob") == ["0", "1", "2", "3", "4", "menu"]


def test_a_declared_email_that_changes_stays_denied(drive: Database) -> None:
    drive.owner.sql("""
        CREATE TABLE accounts (id text, email text); INSERT INTO accounts VALUES ('cy', 'cy@old.example');
        SELECT cc_declare_users('accounts', 'id', email => 'email');
    """)
    assert reads(drive, "cy") == "menu"
    drive.operator.sql("SELECT cc_deny('collection:wiki', 'email:cy@old.example', 'read')")
    drive.app.sql("UPDATE accounts SET email = 'cy@new.example'")
    assert reads(drive, "cy") == ""


def test_only_a_denied_name_is_kept_and_it_can_be_lifted(named: Database, cluster: Cluster) -> None:
    former = "SELECT former_names FROM cc_users WHERE id = 'ana'"
    lift = "SELECT cc_remove_alias('ana', 'alias:A', lift_denies => true)"
    named.operator.sql(f"SELECT cc_deny('collection:wiki', 'alias:A', 'read'), {BY_CALLS}")
    assert named.operator.value(former) == ["alias:A"]
    assert_export_round_trips(named, cluster.database())
    named.operator.sql("SELECT cc_alter_role('tenant_admin', '{view, search}')")
    with fails("42501", "access"):
        run(named, "admin", lift)
    named.operator.sql(lift)
    assert (named.operator.value(former), reads(named, "ana")) == ([], "menu")


@pytest.mark.parametrize("kind", ["email", "subject"])
def test_a_name_that_two_users_have_takes_a_deny_and_no_grant(drive: Database, kind: str) -> None:
    name = f"{kind}:jo@example.com"
    drive.operator.sql(
        f"SELECT cc_alter_user(u, {kind} => 'jo@example.com') FROM unnest('{{ana, bob}}'::text[]) u"
    )
    drive.operator.sql("SELECT cc_create_group('g'), cc_deny('collection:wiki', %s, 'read')", name)
    grants = [
        "SELECT cc_allow('collection:team', %s, 'read')",
        "SELECT cc_add_member('group:g', %s)",
        "SELECT cc_restrict('collection:team', ARRAY[%s])",
    ]
    for grant in grants:
        with fails("42710", "several users"):
            drive.operator.sql(grant, name)
    document = {"collections": [{"id": "hr", "acl": [entry(name, "read")]}]}
    with fails("42710", "$.collections[0].acl[0]"):
        apply(drive, document)
    assert mirror(drive, document) == {}
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("", "")

    drive.operator.sql(f"SELECT cc_alter_user('bob', {kind} => '')")
    for grant in grants:
        drive.operator.sql(grant, name)
    assert mirror(drive, document) == {}
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("pay plan", "")
