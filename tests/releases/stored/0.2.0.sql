-- The same, with what 0.2.0 added: the vector index, declarations, expiry, and integers for ids.

SET ROLE owner;

CREATE TABLE indexed (id text PRIMARY KEY, collection_id text, embedding vector(3));
INSERT INTO indexed
SELECT n, CASE WHEN n % 50 = 0 THEN 'wiki' ELSE 'private' END, ARRAY[n % 30, n / 30 % 20, n / 600]
FROM generate_series(0, 11999) n;
CREATE INDEX ON indexed (collection_id);
CREATE INDEX indexed_nearest ON indexed USING cc_nearest (embedding cc_l2_ops, collection_id);
ANALYZE indexed;
SELECT cc_protect('indexed');

CREATE TABLE people (id integer PRIMARY KEY, active boolean);
CREATE TABLE shares (id text PRIMARY KEY, person integer, project text, revoked boolean DEFAULT false);
INSERT INTO people VALUES (1, true), (2, true), (3, false);
INSERT INTO shares VALUES ('a', 1, 'wiki'), ('b', 2, 'wiki'), ('c', 3, 'wiki');
SELECT cc_declare_users('people', 'id', enabled => 'active');
SELECT cc_declare_entries('shares', $$'collection:' || project$$, $$'user:' || person::text$$, $$'viewer'$$,
                          filter => 'NOT revoked');

SELECT cc_allow('collection:archive', 'user:cy', 'viewer', expires_at => '2999-01-01 00:00Z');

CREATE VIEW wiki_readers AS SELECT p.id FROM people p WHERE cc_can('collection:wiki', 'read', p.id);

RESET ROLE;
