"""Declared tables, sources and the hand each keep to their own rules."""

import pytest

from harness import fails
from source_tables.application import AT_FIRST, DECLARATIONS, findings, readers

ANA_READS = {"principal_type": "user", "principal_id": "ana", "ace_type": "allow", "permissions": "read"}


def mirror(db, **sections):
    db.operator.sql("SELECT cc_apply(%s, mirror => true, prune => true)", {"source": "other", **sections})


def writers(db, resource):
    query = (
        "SELECT principal_id, ace_type, writers FROM cc_acl(%s) WHERE inherited_from IS NULL ORDER BY 1, 2"
    )
    return db.operator.sql(query, resource)


def test_the_hand_takes_back_nothing_that_rows_state_and_its_own_rules_hold(app):
    for edit in (
        "cc_revoke('document:f1', 'user:ana')",
        "cc_set_acl('document:f1', '[]')",
        "cc_remove_member('group:sales', 'user:ben')",
        "cc_move('document:f2', 'deals')",
        "cc_rename('user:ana', 'anna')",
        "cc_drop('user:cleo')",
    ):
        with fails("55000", "declared table"):
            app.operator.sql(f"SELECT {edit}")

    app.owner.sql("""
        SELECT cc_alter_user('ben', enabled => false), cc_allow('document:f1', 'user:ana', 'read'),
               cc_deny('document:f2', 'user:cleo', 'read');
        UPDATE people SET active = false; UPDATE people SET active = true;
        DELETE FROM grants WHERE principal = 'user:ana';
        INSERT INTO grants VALUES ('document:f2', 'user:cleo');
        SELECT cc_refresh_declarations();
    """)
    assert readers(app) == {"ana": {"f1"}}
    assert findings(app) == []


def test_a_sync_neither_replaces_nor_prunes_what_is_declared(app):
    app.owner.sql("INSERT INTO grants VALUES ('document:f2', 'user:ana', 'read', 'deny')")
    files = [{"id": id, "collection": "wiki", "acl": [ANA_READS]} for id in ("f1", "f2")]
    mirror(app, users=[{"id": "dan"}], groups=[{"id": "sales", "members": []}], documents=files)
    assert readers(app) == AT_FIRST
    assert findings(app) == []

    app.owner.sql("DELETE FROM grants WHERE principal = 'user:ana'")
    assert readers(app) == {"ana": {"f1", "f2"}, "ben": {"f3"}}


def test_a_thing_that_another_lists_keeps_what_other_rows_say_of_it(app):
    app.owner.sql("""
        INSERT INTO shortcuts VALUES ('f1', 'deals'); INSERT INTO team_members VALUES ('sales', 'cleo');
        INSERT INTO grants VALUES ('document:f1', 'user:cleo', 'read', 'deny');
    """)
    mirror(
        app, users=[{"id": "ben"}], groups=[{"id": "sales"}], documents=[{"id": "f1", "collection": "wiki"}]
    )
    app.owner.sql("DELETE FROM files WHERE id = 'f1'; DELETE FROM teams; DELETE FROM people WHERE id = 'ben'")

    assert readers(app) == {"ana": {"f1"}, "ben": {"f1", "f3"}, "cleo": {"f3"}}
    assert writers(app, "document:f1") == [
        ("ana", "allow", ["declaration"]),
        ("cleo", "deny", ["declaration"]),
    ]
    assert findings(app) == []


def test_each_opens_only_what_it_has_closed(app):
    f1 = {"id": "f1", "collection": "wiki"}
    mirror(app, documents=[f1])
    app.owner.sql("ALTER TABLE grants RENAME level TO other")
    mirror(app, documents=[f1])
    assert readers(app) == {}

    mirror(app, documents=[f1 | {"acl": "nonsense"}])
    app.owner.sql("ALTER TABLE grants RENAME other TO level")
    assert readers(app) == {"ben": {"f3"}}

    mirror(app, documents=[f1])
    assert readers(app) == AT_FIRST


@pytest.mark.slow
def test_what_is_kept_is_the_hands_unless_another_declaration_states_it_too(app):
    app.owner.sql("""
        CREATE TABLE more AS SELECT 'document:f1' AS resource, 'user:ana' AS principal;
        SELECT cc_declare_entries('more', 'resource', 'principal', $$'read'$$);
        INSERT INTO shortcuts VALUES ('f2', 'deals');
        SELECT cc_undeclare(name, keep => true) FROM cc_declarations WHERE relation <> 'public.more';
    """)
    mirror(app, users=[{"id": "dan"}], groups=[{"id": "sales", "members": []}])
    assert readers(app) == {"ana": {"f1"}, "ben": {"f2", "f3"}}
    assert writers(app, "document:f1") == [("ana", "allow", ["declaration", "hand"])]
    assert writers(app, "collection:deals") == [("sales", "allow", ["hand"])]

    app.operator.sql("SELECT cc_unlink('f2', 'deals'), cc_drop('user:cleo')")
    assert readers(app) == AT_FIRST
    app.operator.sql("SELECT cc_remove_member('group:sales', 'user:ben')")
    assert readers(app) == {"ana": {"f1"}}


def test_declaring_again_takes_back_the_grants_that_were_kept_and_no_limit(app):
    app.owner.sql(f"""
        INSERT INTO grants VALUES ('document:f2', 'tenant', 'read', 'allow'),
                                  ('document:f2', 'user:ana', 'read', 'deny');
        SELECT cc_undeclare(name, keep => true) FROM cc_declarations;
        {DECLARATIONS}
        DELETE FROM grants WHERE principal = 'user:ana'; DELETE FROM team_members;
        DELETE FROM people WHERE id = 'cleo';
    """)
    assert readers(app) == {"ben": {"f2"}}
    assert findings(app) == []


@pytest.mark.slow
def test_what_a_closed_declaration_leaves_closed_can_be_opened(app):
    app.owner.sql("ALTER TABLE grants RENAME level TO other; SELECT cc_undeclare('grants', keep => true)")
    assert readers(app) == {}

    app.operator.sql("SELECT cc_refresh_declarations()")
    assert readers(app) == AT_FIRST


LOGINS = """
    ALTER TABLE people ADD email text; UPDATE people SET email = id || '@first.example';
    ALTER TABLE files ADD only_for text[];
    SELECT cc_declare_users('people', 'id', email => 'email', name => 'people'),
           cc_declare_documents('files', 'id', 'folder', restricted_to => 'only_for', name => 'files');
    INSERT INTO folders VALUES ('open');
    INSERT INTO files VALUES ('f4', 'wiki', 'ben', NULL), ('f5', 'open', NULL, '{user:ben}'),
                             ('f6', 'open', NULL, NULL);
    INSERT INTO grants VALUES ('document:f1', 'user:ben', 'viewer', 'allow'),
                              ('collection:open', 'tenant', 'viewer', 'allow'),
                              ('document:f6', 'user:ben', 'read', 'deny');
"""
REREAD = """SELECT cc_refresh_declarations(),
                   cc_declare_entries('grants', 'resource', 'principal', 'upper(level)', name => 'grants')"""


@pytest.mark.parametrize("email", [pytest.param("first", marks=pytest.mark.slow), "second"])
def test_rows_that_outlive_a_user_give_nothing_to_the_next_with_that_login(app, email):
    app.owner.sql(LOGINS)
    before = readers(app)["ben"]
    assert before == {"f1", "f3", "f4", "f5"}

    app.owner.sql(f"""
        DELETE FROM people WHERE id = 'ben'; SELECT cc_refresh_declarations();
        INSERT INTO grants VALUES ('document:f2', 'user:ben');
        INSERT INTO people (id, email) VALUES ('ben', 'ben@{email}.example');
    """)
    expected = {"f2"} | (before if email == "first" else set())
    assert readers(app)["ben"] == expected
    assert findings(app) == []

    app.owner.sql("DELETE FROM grants WHERE effect = 'deny'")
    app.owner.sql(REREAD)
    for folder in ("open", "wiki"):
        app.owner.sql("UPDATE files SET folder = %s WHERE id = 'f4'", folder)
    assert readers(app)["ben"] == expected | {"f6"}

    app.owner.sql("""
        DELETE FROM team_members; INSERT INTO team_members VALUES ('sales', 'ben');
        INSERT INTO grants VALUES ('document:f1', 'user:ben', 'read');
        UPDATE files SET (owner, only_for) = (NULL, NULL);
        UPDATE files SET owner = 'ben' WHERE id = 'f4';
    """)
    assert readers(app)["ben"] == before | {"f2", "f6"}
    assert findings(app) == []


def test_a_uid_says_whether_an_id_means_the_same(app):
    app.owner.sql("""
        ALTER TABLE people ADD uid int DEFAULT 1, ADD email text DEFAULT 'old@a.example';
        ALTER TABLE teams ADD uid int DEFAULT 1; ALTER TABLE files ADD uid int DEFAULT 1;
        ALTER TABLE folders ADD uid int DEFAULT 1;
        UPDATE people SET email = id || '@a.example';
        SELECT cc_declare_users('people', 'id', email => 'email', uid => 'uid', name => 'people'),
               cc_declare_groups('teams', 'id', uid => 'uid', name => 'teams'),
               cc_declare_collections('folders', 'id', uid => 'uid', name => 'folders'),
               cc_declare_documents('files', 'id', 'folder', uid => 'uid', name => 'files');
        INSERT INTO grants VALUES ('document:f2', 'user:cleo');
        DELETE FROM people WHERE id = 'ana'; INSERT INTO people (id, email) VALUES ('ana', 'new@a.example');
    """)
    assert readers(app) == AT_FIRST | {"cleo": {"f2"}}

    app.sql("DELETE FROM chunks WHERE document_id = 'f2'")
    app.owner.sql("""
        UPDATE people SET uid = 2 WHERE id = 'ana'; UPDATE teams SET uid = 2;
        UPDATE files SET uid = 2 WHERE id = 'f2';
    """)
    app.sql("INSERT INTO chunks VALUES ('f2')")
    assert findings(app) == []
    app.owner.sql("SELECT cc_refresh_declarations()")
    assert readers(app) == {}


def test_rules_of_no_known_writer_are_claimed_where_rows_state_them(app):
    """As an update or a restore finds those of release 0.2.0."""
    app.owner.sql("INSERT INTO shortcuts VALUES ('f2', 'deals'), ('f1', 'deals')")
    app.sql("""
        UPDATE cc.ace SET writer = 0, permissions = permissions | 2; UPDATE cc.membership SET writer = 0;
        UPDATE cc.link SET writer = 0; UPDATE cc.resource SET writer = 0;
        UPDATE cc.entity SET writer = 0, enabled = CASE name WHEN 'ana' THEN false ELSE enabled END;
    """)
    before = readers(app), app.value("SELECT cc_permissions('document:f3', 'ben')")
    app.sql("SELECT cc.claim_declared_rules()")
    assert (readers(app), app.value("SELECT cc_permissions('document:f3', 'ben')")) == before

    f2 = {"id": "f2", "collection": "wiki", "also_in": []}
    mirror(
        app,
        users=[{"id": "dan"}],
        groups=[{"id": "sales", "members": []}],
        documents=[f2],
        collections=[{"id": "deals", "acl": []}],
    )
    app.owner.sql("UPDATE people SET active = false; UPDATE people SET active = true")
    assert readers(app) == before[0] == {"ben": {"f1", "f2", "f3"}}
    assert not app.value("SELECT cc_can('document:f3', 'write', 'ben')")
