"""`ignore_system_indexes`, which any client may set, changes no answer."""

from harness import Database


def test_a_partial_index_of_the_catalog_keeps_its_predicate(collections: Database) -> None:
    db = collections
    db.sql("""
        SELECT cc_create_tenant('acme'); SELECT cc_drop('tenant:acme'); SELECT cc_create_tenant('acme');
        SELECT cc_create_group('zed'), cc_create_user('zed', tenant => 'acme');
        SELECT cc_create_collection('wiki', owner => 'zed', tenant => 'acme')
    """)
    db.owner.sql("""
        CREATE TABLE chunks (tenant_id text, collection_id text, body text);
        INSERT INTO chunks VALUES ('default', 'wiki', 'open'), ('default', 'vault', 'secret'),
                                  ('acme', 'wiki', 'far');
        SELECT cc_protect('chunks')
    """)
    with db.connect("app", options="-c ignore_system_indexes=on") as c:
        for user, expected in ("ana", ["open"]), ("zed", ["far"]):
            with c.acting(user):
                assert c.column("SELECT body FROM chunks") == expected
