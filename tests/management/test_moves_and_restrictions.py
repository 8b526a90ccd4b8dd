"""A restriction binds what does not inherit too, so a move that lifts one changes who reads all of that."""

from harness import Database, fails


def test_lifting_a_restriction_needs_change_permissions_on_all_that_it_bound(db: Database) -> None:
    db.operator.sql("""
        SELECT cc_create_user('ana'), cc_create_user('out');
        SELECT cc_create_role('filer', '{access, ingest, manage}');
        SELECT cc_add_member('role:filer', 'user:ana');
        SELECT cc_create_collection(id) FROM unnest('{closed, open}'::text[]) id;
        SELECT cc_create_collection(id, 'closed') FROM unnest('{box, shelf}'::text[]) id;
        SELECT cc_create_document('secret', 'box'), cc_restrict('collection:closed', '{user:ana}');
        SELECT cc_set_inheritance('document:secret', false), cc_allow('document:secret', 'user:out', 'read');
        SELECT cc_allow('collection:' || id, 'user:ana', 255) FROM unnest('{closed, open}'::text[]) id
    """)
    may_read = "SELECT cc_can('document:secret', 'read', 'out')"
    with db.acting("ana") as c:
        c.sql("SELECT cc_move('collection:box', 'shelf')")
    with fails("42501", "on everything"), db.acting("ana") as c:
        c.sql("SELECT cc_move('collection:box', 'open')")
    assert db.operator.value(may_read) is False

    db.operator.sql("SELECT cc_allow('document:secret', 'user:ana', 'change_permissions')")
    with db.acting("ana") as c:
        c.sql("SELECT cc_move('collection:box', 'open')")
    assert db.operator.value(may_read) is True
