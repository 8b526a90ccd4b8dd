-- Walking the tree of collections.

-- A resource, at distance 0, and the collections above it.
CREATE FUNCTION cc.lineage(start bigint) RETURNS TABLE (resource cc.resource, distance integer)
LANGUAGE plpgsql STABLE ROWS 5 AS $$
#variable_conflict use_variable
DECLARE
    next_id bigint := start;
BEGIN
    distance := 0;
    -- The bound also ends a walk round a cycle that is about to be refused.
    WHILE next_id IS NOT NULL AND distance <= 257 LOOP
        SELECT * INTO resource FROM cc.resource r WHERE r.id = next_id;
        RETURN NEXT;
        next_id := resource.parent;
        distance := distance + 1;
    END LOOP;
END $$;

-- What covers a resource: the one label, and all the access groups, on it and above it.
CREATE TYPE cc.cover AS (compartment bigint, sensitivity text, access_groups text[]);

CREATE FUNCTION cc.cover_of(resource_id bigint) RETURNS cc.cover
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT (max((l.resource).compartment), max((l.resource).sensitivity),
                    cc.as_set(array_agg(g) FILTER (WHERE g IS NOT NULL)))::cc.cover
            FROM cc.lineage(resource_id) l LEFT JOIN unnest((l.resource).access_groups) g ON true);
END $$;

-- These resources and all below them.
CREATE FUNCTION cc.subtree(tops bigint[]) RETURNS SETOF cc.resource
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE below AS (
        SELECT r.* FROM cc.resource r WHERE r.id = ANY (tops)
        UNION
        SELECT r.* FROM below b, LATERAL (SELECT * FROM cc.resource r WHERE r.parent = b.id OFFSET 0) r
        WHERE b.kind = 'collection')
    SELECT * FROM below
$$;

-- Locks a subtree so that nothing can be added to it, and returns its ids.
CREATE FUNCTION cc.lock_subtree(tops bigint[]) RETURNS bigint[]
LANGUAGE plpgsql AS $$
DECLARE
    locked bigint[] := '{}';
    present bigint[];
BEGIN
    -- Whoever we wait for may be adding to it.
    LOOP
        present := ARRAY(SELECT s.id FROM cc.subtree(tops) s ORDER BY 1);
        EXIT WHEN present = locked;
        PERFORM FROM cc.resource r WHERE r.id = ANY (present) ORDER BY r.id FOR UPDATE;
        locked := present;
    END LOOP;
    PERFORM cc.require_fresh('content');
    RETURN locked;
END $$;

-- The longest chain of collections through any of these, as cc.deepest gives it.
CREATE FUNCTION cc.nesting(collections bigint[]) RETURNS TABLE (node bigint, depth integer)
LANGUAGE sql STABLE ROWS 1 AS $$
    WITH RECURSIVE above AS (
        SELECT r.id, r.parent FROM cc.resource r WHERE r.id = ANY (collections) AND r.kind = 'collection'
        UNION
        SELECT r.* FROM above a, LATERAL (SELECT r.id, r.parent FROM cc.resource r WHERE r.id = a.parent OFFSET 0) r
    ), below AS (
        SELECT r.id, r.parent FROM cc.resource r WHERE r.id = ANY (collections) AND r.kind = 'collection'
        UNION
        SELECT r.* FROM below b, LATERAL (
            SELECT r.id, r.parent FROM cc.resource r WHERE r.parent = b.id AND r.kind = 'collection' OFFSET 0) r
    )
    SELECT d.* FROM (SELECT array_agg(e.id) AS ids, array_agg(e.parent) AS parents
                     FROM (TABLE above UNION TABLE below) e WHERE e.parent IS NOT NULL) edges,
                    cc.deepest(edges.ids, edges.parents) d
$$;

CREATE FUNCTION cc.resource_name(id bigint) RETURNS text
LANGUAGE sql STABLE STRICT
RETURN (SELECT r.name FROM cc.resource r WHERE r.id = resource_name.id);

-- A collection that the caller may add to, kept from being dropped or moved until the transaction ends.
CREATE FUNCTION cc.hold_collection(tenant bigint, name text) RETURNS cc.resource
LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
DECLARE
    reference cc.reference := ('collection'::text, cc.valid_id('collection id', name));
    collection cc.resource := cc.permitted(tenant, reference, 'ingest');
BEGIN
    PERFORM FROM cc.resource r WHERE r.id = collection.id FOR KEY SHARE;
    RETURN cc.permitted(tenant, reference, 'ingest');
END $$;

CREATE FUNCTION cc.require_top_level(tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_manager();
    IF cc.has_identity() AND 'manage' <> ALL (cc.capability_names(cc.capabilities_in(tenant, NULL, true))) THEN
        PERFORM cc.fail('42501', 'a collection at the top level needs the capability manage',
                        'Choose a parent on which you have ingest.');
    END IF;
    PERFORM cc.hold_tenant(tenant);
END $$;
