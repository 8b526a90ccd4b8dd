-- Adopting the extension on a table that already has rows.

CREATE FUNCTION cc.with_own_facts(relation regclass, binding cc.binding) RETURNS cc.protected
LANGUAGE plpgsql AS $$
BEGIN
    IF binding.select_needs IS NULL THEN
        PERFORM cc.fail_unprotected(relation);
    ELSIF binding.parent IS NOT NULL THEN
        PERFORM cc.fail('22023', format('table %s has no facts of its own', cc.quoted(relation::text)),
                        'Call it on the table that it follows.');
    END IF;
    RETURN (relation, binding, false);
END $$;

-- A table of the caller's, with its binding or else its conventional one.
CREATE FUNCTION cc.adoptable(relation regclass) RETURNS cc.protected
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_table_owner(relation);
    RETURN cc.with_own_facts(relation, jsonb_populate_record(
        NULL::cc.binding, coalesce(cc.stored_binding(relation), cc.conventional_binding(relation))));
END $$;

CREATE FUNCTION cc.cc_register_rows(
    relation regclass, collection text DEFAULT NULL, default_access text DEFAULT NULL,
    with_documents boolean DEFAULT true
) RETURNS TABLE (collections bigint, documents bigint) LANGUAGE plpgsql ROWS 1 AS $$
#variable_conflict use_variable
DECLARE
    by_loader boolean := cc.is_only_loader();
    t cc.protected := CASE WHEN by_loader THEN cc.with_own_facts(relation, cc.binding_of(relation))
                           ELSE cc.adoptable(relation) END;
    manifest json;
BEGIN
    IF by_loader AND default_access IS NOT NULL THEN
        PERFORM cc.fail_loader('give default_access', 'Leave it out.');
    END IF;
    IF (t.binding).collection IS NULL AND ((t.binding).document IS NULL OR collection IS NULL) THEN
        PERFORM cc.fail('22023', 'the rows name no collection',
                        'Bind a collection; or bind a document, and pass a collection to put them in.');
    END IF;
    PERFORM cc.valid_id('collection id', collection), cc.keyword('default_access', default_access);
    WITH named AS (
        SELECT n.id AS tenant_id, n.name AS tenant, nullif(f.document, '') AS document,
               coalesce(nullif(f.collection, ''), collection) AS parent
        FROM cc.facts_of(t, 'true') f
        JOIN cc.tenants n ON n.name = CASE WHEN (t.binding).tenant IS NULL THEN 'default' ELSE f.tenant END
    ), placed AS (
        SELECT n.*, c.id AS parent_id FROM named n
        LEFT JOIN cc.resource c ON (c.tenant, c.kind, c.name) = (n.tenant_id, 'collection', n.parent)
        WHERE octet_length(n.parent) <= 2000 AND c.dropped IS NOT TRUE
    )
    SELECT json_build_object(
        'collections', (SELECT json_agg(json_build_object('id', p.parent, 'tenant', p.tenant,
                                                          'default_access', default_access))
                        FROM (SELECT DISTINCT p.tenant, p.parent FROM placed p WHERE p.parent_id IS NULL) p),
        -- A document whose rows name several collections stays unregistered: each collection decides for its rows.
        'documents', (SELECT json_agg(json_build_object('id', d.document, 'tenant', d.tenant,
                                                        'collection', d.parent)) FROM (
            SELECT p.tenant, p.document, min(p.parent) AS parent FROM placed p
            WHERE with_documents AND octet_length(p.document) <= 2000
              AND NOT EXISTS (SELECT FROM cc.resource r
                              WHERE (r.tenant, r.kind, r.name) = (p.tenant_id, 'document', p.document))
            GROUP BY p.tenant, p.document HAVING min(p.parent) = max(p.parent)) d))
    INTO manifest;
    IF by_loader THEN
        RETURN QUERY SELECT 0::bigint, cc.register_for_loader(manifest);
        RETURN;
    END IF;
    RETURN QUERY SELECT count(*) FILTER (WHERE a.action = 'collection.created'),
                        count(*) FILTER (WHERE a.action = 'document.created')
                 FROM cc.cc_apply(manifest::text) a;
END $$;
COMMENT ON FUNCTION cc.cc_register_rows IS
    'Creates the collections and documents that a table''s rows name, and returns how many of each.';
