"""What must still work in a copy of world.sql's database that has become the one in use."""

from harness import Database, fails
from operations.world import World, ids_for


def assert_carries_on(db: Database, world: World) -> None:
    """New names get new ids, changes reach open connections, and every guard is still up."""
    db.operator.sql("SELECT cc_create_user('newcomer'), cc_create_document('new', 'wiki')")
    assert ids_for(db, "newcomer") == ["open"]
    db.operator.sql("SELECT cc_add_member('group:temps', 'user:newcomer')")
    assert ids_for(db, "newcomer") == ["open", "wiki"]

    with db.acting("ana") as c:
        assert c.affected("INSERT INTO chunks VALUES ('new', 'new', 'wiki')") == 1
    with fails("42501"), db.acting("bo") as c:
        c.sql("INSERT INTO chunks VALUES ('refused', 'new', 'wiki')")
    with fails("42501", "cannot be changed"), db.acting("ana") as c:
        c.sql("UPDATE chunks SET document_id = 'unregistered' WHERE id = 'salaries'")
    with fails("42501"):
        db.owner.sql("TRUNCATE titles")
    with fails("42501"):
        db.app.sql("SELECT * FROM cc.key")
    with fails("28000"):
        db.plain.sql("SELECT cc_login(%s)", world.revoked_key)

    db.owner.sql("CREATE TABLE parts_rest PARTITION OF parts DEFAULT")
    db.sql("INSERT INTO parts VALUES ('stray', 'unknown', 'open')")
    assert ids_for(db, "ana", "parts_rest") == []

    db.operator.sql("SELECT cc_revoke('collection:wiki', 'group:staff')")
    assert ids_for(db, "newcomer") == ["open"]
    assert db.operator.value("SELECT action FROM cc_audit_log ORDER BY id DESC LIMIT 1") == "ace.removed"

    db.owner.sql("SELECT cc_unprotect('narrowed'), cc_unprotect('titles')")
    assert ids_for(db, "zoë", "narrowed") == ["private", "wiki"]
    assert ids_for(db, "zoë", "titles") == ["private", "wiki"]
