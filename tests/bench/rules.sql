-- What the hand-written policies read. It runs after these tables are loaded:
--   rules.grants (user_id, document)              the flat answer, precomputed
--   rules.belongs (user_id, principal)            each user and all their groups, already transitive
--   rules.entry (resource, principal, deny)
--   rules.document, rules.collection (id, above)  `above` is -1 at the top and where inheritance is broken

ALTER TABLE rules.grants ADD PRIMARY KEY (user_id, document);
ALTER TABLE rules.entry ALTER deny TYPE boolean USING deny = 1;
ALTER TABLE rules.entry ADD PRIMARY KEY (resource, principal, deny);
CREATE INDEX ON rules.entry (principal) INCLUDE (resource, deny);
ALTER TABLE rules.document ADD PRIMARY KEY (id) INCLUDE (above);
CREATE INDEX ON rules.document (above) INCLUDE (id);
CREATE INDEX ON rules.collection (above) INCLUDE (id);

CREATE TABLE rules.member AS SELECT user_id, array_agg(principal) AS principals FROM rules.belongs GROUP BY 1;
ALTER TABLE rules.member ADD PRIMARY KEY (user_id);

-- Every entry that reaches a collection, with how far above it is written.
CREATE TABLE rules.inherited AS
WITH RECURSIVE up AS (
    SELECT id AS collection, id AS ancestor, above, 1 AS distance FROM rules.collection
    UNION ALL
    SELECT up.collection, c.id, c.above, up.distance + 1 FROM up JOIN rules.collection c ON c.id = up.above
)
SELECT up.collection, up.distance, e.principal, e.deny FROM up JOIN rules.entry e ON e.resource = up.ancestor;
CREATE INDEX ON rules.inherited (collection, distance, deny DESC) INCLUDE (principal);

CREATE FUNCTION rules.principals() RETURNS bigint[] STABLE PARALLEL SAFE LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT principals FROM rules.member WHERE user_id = current_setting('app.user')::bigint);
END $$;

-- Works down from the user's entries. Best when the query reads many documents.
CREATE FUNCTION rules.readable() RETURNS bigint[] STABLE PARALLEL SAFE LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    mine bigint[] := rules.principals();
    first_collection bigint := (SELECT max(id) + 1 FROM rules.document);
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE stated AS (
            SELECT resource, bool_or(deny) AS deny FROM rules.entry WHERE principal = ANY (mine) GROUP BY 1
        ), open AS (
            SELECT resource AS id FROM stated WHERE NOT deny AND resource >= first_collection
            UNION ALL
            SELECT c.id FROM open JOIN rules.collection c ON c.above = open.id
            WHERE c.id NOT IN (SELECT resource FROM stated)
        )
        SELECT resource FROM stated WHERE NOT deny AND resource < first_collection
        UNION ALL
        SELECT id FROM rules.document
        WHERE above = ANY (ARRAY(TABLE open)) AND id NOT IN (SELECT resource FROM stated));
END $$;

-- Works up from one document. Best when the query reads few.
CREATE FUNCTION rules.may_read(document bigint, above bigint, mine bigint[]) RETURNS boolean
STABLE PARALLEL SAFE LANGUAGE plpgsql AS $$
BEGIN
    -- "+ 0" keeps the array out of the index condition: a resource has fewer entries than a user has groups.
    RETURN NOT coalesce(
        (SELECT bool_or(deny) FROM rules.entry WHERE resource = document AND principal + 0 = ANY (mine)),
        (SELECT deny FROM rules.inherited WHERE collection = above AND principal + 0 = ANY (mine)
         ORDER BY distance, deny DESC LIMIT 1),
        true);
END $$;

GRANT USAGE ON SCHEMA rules TO PUBLIC;
