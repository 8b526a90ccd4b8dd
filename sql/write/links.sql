-- Writing the links of documents into further collections.

CREATE FUNCTION cc.linked_collections(document bigint) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(SELECT c.name
                 FROM cc.link l, LATERAL (SELECT * FROM cc.resource c WHERE c.id = l.collection OFFSET 0) c
                 WHERE l.document = linked_collections.document AND NOT c.dropped ORDER BY c.name);
END $$;

-- Makes these collections, which exist, the ones that a document is linked into. Its home needs no link.
-- Returns what there is to log.
CREATE FUNCTION cc.store_links(tenant bigint, document bigint, name text, collections text[]) RETURNS cc.event[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    home bigint := (SELECT r.parent FROM cc.resource r WHERE r.id = document);
    had bigint[] := ARRAY(SELECT l.collection FROM cc.link l WHERE l.document = document);
    wanted bigint[] := ARRAY(SELECT DISTINCT f.id FROM unnest(collections) c, cc.find_collection(tenant, c) f(id)
                             WHERE f.id IS NOT NULL AND f.id IS DISTINCT FROM home);
    was text[];
BEGIN
    IF wanted @> had AND had @> wanted THEN
        RETURN NULL;
    END IF;
    was := cc.linked_collections(document);
    PERFORM cc.touch_resources(ARRAY[document]);
    DELETE FROM cc.link l WHERE l.document = document AND l.collection <> ALL (wanted);
    -- A link that it had may have gone since, with its collection.
    INSERT INTO cc.link SELECT document, w FROM unnest(wanted) w WHERE w <> ALL (had) ON CONFLICT DO NOTHING;
    RETURN ARRAY(SELECT (d.action, 'document', name, jsonb_build_object('collection', d.element))::cc.event
                 FROM cc.differences('link', was, cc.linked_collections(document)) d);
END $$;

CREATE FUNCTION cc.write_links(tenant bigint, document bigint, name text, collections text[]) RETURNS void
LANGUAGE sql
RETURN cc.log_all(tenant, cc.store_links(tenant, document, name, collections));
