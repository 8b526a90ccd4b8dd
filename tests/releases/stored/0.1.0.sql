-- What users make beside world.sql, with no more than 0.1.0 has. Every later release loads it too.

SET ROLE owner;

CREATE TABLE embedded (id text PRIMARY KEY, collection_id text, embedding vector(2));
INSERT INTO embedded
SELECT n, CASE WHEN n % 50 = 0 THEN 'wiki' ELSE 'private' END, ARRAY[n, 0] FROM generate_series(1, 400) n;
CREATE INDEX ON embedded (collection_id);
CREATE INDEX embedded_hnsw ON embedded USING hnsw (embedding vector_l2_ops);
SELECT cc_protect('embedded');

CREATE VIEW wiki_acl AS SELECT * FROM cc_acl('collection:wiki');
CREATE VIEW staff_list AS
SELECT u.id, cc_can('document:salaries', 'read', u.id) AS sees_salaries
FROM cc_users u WHERE u.id IN ('ana', 'bo');
CREATE VIEW editable_chunks WITH (security_invoker) AS SELECT c.id FROM chunks c WHERE cc_can_write(c);

CREATE FUNCTION denied_on(resource text) RETURNS SETOF text STABLE
BEGIN ATOMIC
    SELECT a.principal_id FROM cc_acl(resource) a WHERE a.ace_type = 'deny';
END;
CREATE FUNCTION share_wiki(principal text) RETURNS void
BEGIN ATOMIC
    SELECT cc_allow('collection:wiki', principal, 'viewer');
END;
REVOKE ALL ON FUNCTION share_wiki FROM PUBLIC;
GRANT EXECUTE ON FUNCTION share_wiki TO operator;
REVOKE ALL ON wiki_acl FROM app;

RESET ROLE;
