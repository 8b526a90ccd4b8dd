"""`ignore_system_indexes`, which any client may set, changes no answer, and gets past no guard."""

from harness import Database, fails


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


def test_a_guard_that_would_fire_before_the_tables_own_trigger_refuses(collections: Database) -> None:
    db = collections
    db.owner.sql("""
        CREATE TABLE chunks (collection_id text, year int) PARTITION BY LIST (year);
        CREATE TABLE rest PARTITION OF chunks DEFAULT; INSERT INTO chunks VALUES ('wiki', 1);
        SELECT cc_protect('chunks')
    """)
    update, options = "UPDATE chunks SET year = year + 1", "-c ignore_system_indexes=on"
    with db.connect("app", options=options).acting("ana") as c:
        assert c.affected(update) == 1
    db.owner.sql("""
        CREATE TRIGGER later BEFORE UPDATE ON rest FOR EACH ROW
        EXECUTE FUNCTION suppress_redundant_updates_trigger()
    """)
    with fails("55000", "out of order"), db.connect("app", options=options).acting("ana") as c:
        c.sql(update)
    with db.acting("ana") as c:
        assert c.affected(update) == 1
