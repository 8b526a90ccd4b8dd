-- Walking the tree of collections.

-- A resource, at distance 0, and the collections above it. For one that is pruned, those that were.
CREATE FUNCTION cc.lineage(start bigint) RETURNS TABLE (resource cc.resource, distance integer)
LANGUAGE plpgsql STABLE ROWS 5 AS $$
#variable_conflict use_variable
DECLARE
    next_id bigint := start;
BEGIN
    distance := 0;
    WHILE next_id IS NOT NULL AND distance <= cc.max_depth() LOOP
        SELECT * INTO resource FROM cc.resource r WHERE r.id = next_id;
        RETURN NEXT;
        next_id := coalesce(resource.parent, resource.last_parent);
        distance := distance + 1;
    END LOOP;
END $$;

-- What covers a resource: the labels and the access groups on it and above it. Only a mirror brings several labels.
-- `labels` has each as a pair, and the first two fields have the nearest.
CREATE TYPE cc.cover AS (compartment bigint, sensitivity text, access_groups text[], labels jsonb);

CREATE FUNCTION cc.cover_of(resource_id bigint) RETURNS cc.cover
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT ((array_agg(r.compartment ORDER BY l.distance) FILTER (WHERE r.compartment IS NOT NULL))[1],
                    (array_agg(r.sensitivity ORDER BY l.distance) FILTER (WHERE r.compartment IS NOT NULL))[1],
                    cc.as_set(array_agg(g) FILTER (WHERE g IS NOT NULL)),
                    coalesce(jsonb_agg(DISTINCT jsonb_build_array(r.compartment, r.sensitivity))
                             FILTER (WHERE r.compartment IS NOT NULL), '[]'))::cc.cover
            FROM cc.lineage(resource_id) l CROSS JOIN LATERAL (SELECT (l.resource).*) r
            LEFT JOIN unnest(r.access_groups) g ON true);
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

-- The ids of the documents that lie in these subtrees, or are linked into them. A pruned one keeps its links,
-- and is left out.
CREATE FUNCTION cc.documents_in(tops bigint[]) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT DISTINCT d.name FROM cc.subtree(tops) s, LATERAL (
    SELECT s.name WHERE s.kind = 'document'
    UNION ALL
    SELECT r.name FROM cc.link l, cc.resource_of(l.document) r
    WHERE s.kind = 'collection' AND l.collection = s.id AND NOT r.dropped) d);

-- Locks a subtree so that nothing can be added to it, and returns its ids.
CREATE FUNCTION cc.lock_subtree(tenant bigint, tops bigint[]) RETURNS bigint[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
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
    PERFORM cc.require_current(tenant, 'content');
    RETURN locked;
END $$;

-- Locks resources by a real update, so that a transaction whose snapshot misses this change cannot make one of its own.
-- One update is enough: each further one would lengthen the chain of versions that every lookup follows.
CREATE FUNCTION cc.touch_resources(ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    resource_id bigint;
BEGIN
    FOREACH resource_id IN ARRAY ids LOOP
        UPDATE cc.resource r SET inherits = r.inherits WHERE r.id = resource_id AND NOT cc.is_own(r.xmin);
    END LOOP;
END $$;

-- The same, to change their entries. Those who write declared entries only keep a resource from going, so that they do
-- not wait for one another. It takes a stronger lock to wait for them, and an old snapshot does not notice theirs.
CREATE FUNCTION cc.lock_acls(tenant bigint, ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF ids <> '{}' AND EXISTS (SELECT FROM cc.declaration d WHERE d.section = 'entries') THEN
        PERFORM FROM cc.resource r WHERE r.id = ANY (ids) ORDER BY r.id FOR UPDATE;
        PERFORM cc.require_current(tenant, 'content');
    END IF;
    PERFORM cc.touch_resources(ids);
END $$;

CREATE FUNCTION cc.find_collection(tenant bigint, name text) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT r.id FROM cc.resource r
            WHERE (r.tenant, r.kind, r.name) = (tenant, 'collection', name) AND NOT r.dropped);
END $$;

-- Whether a collection is one of these, or lies above one.
CREATE FUNCTION cc.lies_in(homes bigint[], collection bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF collection = ANY (homes) THEN
        RETURN true;
    END IF;
    RETURN EXISTS (SELECT FROM unnest(homes) h, cc.lineage(h) l WHERE (l.resource).id = collection);
END $$;

-- Those of many resources that are a collection, or lie below it.
CREATE FUNCTION cc.those_in(ids bigint[], collection bigint) RETURNS SETOF bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE up(start, id, distance) AS (
        SELECT DISTINCT i, i, 0 FROM unnest(ids) i
        UNION ALL
        SELECT u.start, (SELECT coalesce(r.parent, r.last_parent) FROM cc.resource r WHERE r.id = u.id), u.distance + 1
        FROM up u WHERE u.id <> collection AND u.distance < cc.max_depth())
    SELECT u.start FROM up u WHERE u.id = collection;
END $$;

-- The resource that has a name, even if it is pruned.
CREATE FUNCTION cc.resource_named(tenant bigint, kind text, name text) RETURNS SETOF cc.resource
LANGUAGE sql STABLE AS $$
    SELECT * FROM cc.resource r
    WHERE (r.tenant, r.kind, r.name) = (resource_named.tenant, resource_named.kind, resource_named.name)
      AND (NOT r.dropped OR r.state = 'pruned') OFFSET 0
$$;

CREATE FUNCTION cc.resource_name(id bigint) RETURNS text
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (SELECT r.name FROM cc.resource r WHERE r.id = resource_name.id);
END $$;

-- A collection that the caller may add to, kept from being dropped or moved until the transaction ends.
CREATE FUNCTION cc.hold_collection(tenant bigint, name text) RETURNS cc.resource
LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
DECLARE
    reference cc.reference := ('collection'::text, cc.valid_id('collection id', name));
    collection cc.resource := cc.permitted(tenant, reference, 'ingest');
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.rely_on_verbs(collection, 'ingest');
    END IF;
    PERFORM FROM cc.resource r WHERE r.id = collection.id FOR KEY SHARE;
    -- What moves or relabels a collection above only locks this one, which an old snapshot does not notice.
    IF cc.has_fixed_snapshot() THEN
        PERFORM cc.note_premise(tenant, format('cc.cover_of(%s)', collection.id), cc.cover_of(collection.id)::text);
    END IF;
    RETURN cc.permitted(tenant, reference, 'ingest');
END $$;

CREATE FUNCTION cc.require_top_level(tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_manager();
    IF cc.has_identity() AND (cc.own_role(tenant) IS NULL
                              OR 'manage' <> ALL (cc.capability_names(cc.capabilities_in(tenant, NULL, true)))) THEN
        PERFORM cc.fail('42501', 'a collection at the top level needs the capability manage',
                        'Choose a parent on which you have ingest.');
    END IF;
    PERFORM cc.hold_tenant(tenant);
END $$;
