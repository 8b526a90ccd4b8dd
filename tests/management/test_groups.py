"""Who may change the members of a group."""

from harness import Database, fails
from support.steps import reads, run


def test_only_cutting_a_denied_membership_short_needs_the_capability_access(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_create_group('banned'), cc_deny('collection:wiki', 'group:banned', 'read');
        SELECT cc_alter_role('tenant_admin', '{view, search}'), cc_alter_user('bob', email => 'bob@x.test');
    """)
    add = "SELECT cc_add_member('group:banned', %s, expires_at => %s)"
    for member in ("user:eve", "email:Bob@x.test"):
        for end in ("2998-01-01", "2998-01-01", "2999-01-01"):
            run(drive, "admin", add, member, end)
        with fails("42501", "capability access"):
            run(drive, "admin", add, member, "2998-01-01")
    assert [reads(drive, user) for user in ("ana", "bob", "eve")] == ["menu", "", ""]
