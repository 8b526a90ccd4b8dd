-- cc_readable: what a user may read, as a filter for a store outside the database.

-- Those of a user's readable collections that hold, at any depth, a registered document which is not among their
-- readable ones. A pruned document counts, since its rows stay.
CREATE FUNCTION cc.partly_readable(tenant bigint, collections text[], documents text[]) RETURNS text[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE below(id) AS (
            SELECT cc.find_collection(tenant, c) FROM unnest(collections) c
            UNION
            SELECT r.id FROM below b, LATERAL (
                SELECT r.id FROM cc.resource r WHERE r.parent = b.id AND r.kind = 'collection'
                UNION ALL
                SELECT r.id FROM cc.resource r WHERE r.last_parent = b.id AND (r.kind = 'collection') IS true
                OFFSET 0) r
        ), hiding AS (
            SELECT DISTINCT b.id FROM below b, LATERAL (
                SELECT r.name FROM cc.resource r WHERE r.parent = b.id AND r.kind = 'document'
                UNION ALL
                SELECT r.name FROM cc.resource r WHERE r.last_parent = b.id AND (r.kind = 'document') IS true
                UNION ALL
                SELECT r.name FROM cc.link l, cc.resource_of(l.document) r WHERE l.collection = b.id OFFSET 0) d
            WHERE d.name NOT IN (SELECT unnest(documents)))
        SELECT (l.resource).name FROM hiding h, cc.lineage(h.id) l INTERSECT SELECT unnest(collections));
END $$;

-- Those of a user's readable collections that rows name with a document which the tree does not place there, and which
-- hides them: one that is dropped or awaited, or one that is not registered where a table or a source
-- requires that.
CREATE FUNCTION cc.with_hidden_rows(tenant bigint, collections text[]) RETURNS text[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE
    tombstones text[] := ARRAY(SELECT r.name FROM cc.resource r
                               WHERE r.parent IS NULL AND r.kind = 'document' AND (r.tenant = tenant) IS true);
    filled text[] := ARRAY(SELECT r.name FROM unnest(collections) c, cc.resource_of(cc.find_collection(tenant, c)) r
                           WHERE r.filled);
BEGIN
    RETURN ARRAY(
        SELECT (p.collection).name FROM cc.carried_pairs(tenant, tombstones, collections) p
        UNION
        SELECT f.collection COLLATE "C"
        FROM unnest(ARRAY(SELECT t FROM cc.protected_roots('{collection, document}', tenant => tenant) t)) t,
             LATERAL (SELECT 'require_registered' = ANY ((t.binding).flags)) b(requires),
             LATERAL (SELECT CASE WHEN b.requires THEN collections ELSE filled END) c(names),
             LATERAL (SELECT * FROM cc.facts_of(t, cc.in_tenant(t, tenant) || ' AND '
                                                   || cc.carries(t, 'collection', c.names))
                      WHERE c.names <> '{}' OFFSET 0) f
        WHERE (b.requires OR f.document IS NOT NULL) AND NOT EXISTS (
            SELECT FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, 'document', f.document) OFFSET 0));
END $$;

-- The unregistered documents that rows name in these collections, of which the user may read every row.
CREATE FUNCTION cc.readable_unregistered(tenant bigint, collections text[], person bigint, groups text[])
RETURNS SETOF text LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tables cc.protected[] := ARRAY(
        SELECT t FROM cc.protected_roots('{document, collection}', tenant => tenant) t
        WHERE (t.binding).select_needs = 'read');
    t cc.protected;
    documents text[] := ARRAY(
        SELECT DISTINCT f.document
        FROM unnest(tables) p,
             cc.facts_of(p, cc.in_tenant(p, tenant) || ' AND ' || cc.carries(p, 'collection', collections)) f
        WHERE f.document <> '' AND NOT EXISTS (
            SELECT FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, 'document', f.document) OFFSET 0));
BEGIN
    FOREACH t IN ARRAY tables LOOP
        EXIT WHEN documents = '{}';
        EXECUTE format('SELECT ARRAY(SELECT unnest($4) EXCEPT
                                     SELECT document FROM unnest($1) WHERE NOT cc.allows_user($2, $3, %s))',
                       cc.check_arguments(t.binding, 'read'))
        INTO documents
        USING ARRAY(SELECT f FROM cc.facts_of(t, cc.in_tenant(t, tenant) || ' AND '
                                                 || cc.carries(t, 'document', documents)) f),
              person, groups, documents;
    END LOOP;
    RETURN QUERY SELECT unnest(documents);
END $$;

CREATE FUNCTION cc.cc_readable(
    user_id text DEFAULT NULL, tenant text DEFAULT NULL, access_groups text[] DEFAULT NULL,
    as_filter boolean DEFAULT true
) RETURNS TABLE (resource text, resource_type text, resource_id text) LANGUAGE plpgsql STABLE AS $$
DECLARE
    tenant_id bigint := cc.asked_tenant(tenant, user_id);
    person bigint := cc.subject(user_id);
    groups text[] := cc.supposed_groups(tenant_id, access_groups);
    collections text[];
    documents text[];
    partial text[];
BEGIN
    SELECT array_agg(r.name) FILTER (WHERE r.kind = 'collection'), array_agg(r.name) FILTER (WHERE r.kind = 'document')
    INTO collections, documents FROM cc.readable(tenant_id, person, groups) r;
    IF as_filter AND collections IS NOT NULL THEN
        partial := cc.partly_readable(tenant_id, collections, documents) || cc.with_hidden_rows(tenant_id, collections);
    END IF;
    IF partial <> '{}' THEN
        collections := ARRAY(SELECT unnest(collections) EXCEPT SELECT unnest(partial));
        documents := documents || ARRAY(SELECT cc.readable_unregistered(tenant_id, partial, person, groups));
    END IF;
    RETURN QUERY
    SELECT r.kind || ':' || r.name, r.kind, r.name
    FROM (SELECT 'collection', unnest(collections) UNION ALL SELECT 'document', unnest(documents)) r(kind, name)
    ORDER BY r.kind, r.name COLLATE "C";
END $$;
COMMENT ON FUNCTION cc.cc_readable IS
    'The resources of a tenant that a user may read. As a filter, a collection that holds a hidden document gives way '
    'to its other documents.';
