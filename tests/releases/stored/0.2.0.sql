-- The same, with what 0.2.0 added: declarations, expiry, and integers for ids.

SET ROLE owner;

CREATE TABLE people (id integer PRIMARY KEY, active boolean);
CREATE TABLE shares (id text PRIMARY KEY, person integer, project text, revoked boolean DEFAULT false);
INSERT INTO people VALUES (1, true), (2, true), (3, false), (4, true);
INSERT INTO shares VALUES ('a', 1, 'wiki'), ('b', 2, 'wiki'), ('c', 3, 'wiki'), ('d', 4, 'wiki');
SELECT cc_declare_users('people', 'id', enabled => 'active');
SELECT cc_declare_entries('shares', $$'collection:' || project$$, $$'user:' || person::text$$, $$'viewer'$$,
                          filter => 'NOT revoked');
SELECT cc_alter_user('4', enabled => false);

SELECT cc_allow('collection:archive', 'user:cy', 'viewer', expires_at => '2999-01-01 00:00Z');

CREATE VIEW wiki_readers AS SELECT p.id FROM people p WHERE cc_can('collection:wiki', 'read', p.id);

RESET ROLE;

-- A mirror that last synced long ago.
SELECT FROM cc_apply('{"source": "crm", "as_of": "2020-01-01", "mirror": true,
    "users": [{"id": "mia", "aliases": ["alias:m"]}, {"id": "max"}], "groups": [{"id": "sellers", "members": ["user:mia"]}],
    "collections": [{"id": "crm"}], "documents": [
        {"id": "by-entry", "collection": "crm", "acl": [{"principal_type": "user", "principal_id": "mia", "ace_type": "allow", "permissions": 1}]},
        {"id": "by-group", "collection": "crm", "acl": [{"principal_type": "group", "principal_id": "sellers", "ace_type": "allow", "permissions": 1}]},
        {"id": "by-alias", "collection": "crm", "acl": [{"principal_type": "alias", "principal_id": "m", "ace_type": "allow", "permissions": 1}]},
        {"id": "by-owner", "collection": "crm", "owner": "mia"}, {"id": "by-listing", "collection": "crm", "owner": "mia"}]}');
