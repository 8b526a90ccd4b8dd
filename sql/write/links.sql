-- Writing the links of documents into further collections.

-- With `of_writer`, only those that it may replace.
CREATE FUNCTION cc.linked_collections(document bigint, of_writer integer DEFAULT NULL) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(SELECT DISTINCT c.name
                 FROM cc.link l, LATERAL (SELECT * FROM cc.resource c WHERE c.id = l.collection OFFSET 0) c
                 WHERE l.document = linked_collections.document AND NOT c.dropped
                   AND (of_writer IS NULL OR cc.may_replace(of_writer, l.writer))
                 ORDER BY 1);
END $$;

-- Makes these the collections that a writer links a document into. Its home needs no link. `named` has the writers of
-- those that are another's, as an export does. Returns what there is to log.
CREATE FUNCTION cc.store_links(
    tenant bigint, document bigint, name text, collections text[], writer integer, named jsonb, is_new boolean
) RETURNS cc.event[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    home bigint := (SELECT r.parent FROM cc.resource r WHERE r.id = document);
    had cc.link[] := ARRAY(SELECT l FROM cc.link l WHERE l.document = document AND cc.may_replace(writer, l.writer));
    wanted cc.link[] := ARRAY(
        SELECT DISTINCT (document, f.id, w)::cc.link
        FROM unnest(collections) c, cc.find_collection(tenant, c) f(id),
             jsonb_array_elements_text(coalesce(named -> ('also_in:' || c), '[null]')) n,
             cc.stating_writer(tenant, writer, n, is_new) w
        WHERE f.id IS NOT NULL AND f.id IS DISTINCT FROM home AND w IS NOT NULL);
BEGIN
    IF wanted @> had AND had @> wanted THEN
        RETURN NULL;
    END IF;
    PERFORM cc.touch_resources(ARRAY[document]);
    DELETE FROM cc.link l WHERE l.document = document AND cc.may_replace(writer, l.writer) AND l <> ALL (wanted);
    -- A link that it had may have gone since, with its collection.
    INSERT INTO cc.link SELECT w.* FROM unnest(wanted) w WHERE w <> ALL (had) ON CONFLICT DO NOTHING;
    RETURN ARRAY(SELECT (d.action, 'document', name, jsonb_build_object('collection', d.element))::cc.event
                 FROM cc.differences(
                     'link', ARRAY(SELECT c.name FROM unnest(had) h, cc.resource_of(h.collection) c
                                   WHERE NOT c.dropped),
                     ARRAY(SELECT cc.resource_name(w.collection) FROM unnest(wanted) w)) d);
END $$;

-- The writers of a document's links, as an export gives them, where those are not just the hand.
CREATE FUNCTION cc.link_writers(document bigint) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT jsonb_object_agg('also_in:' || cc.resource_name(l.collection), cc.writer_names(l.writers))
            FROM (SELECT l.collection, array_agg(l.writer) AS writers FROM cc.link l
                  WHERE l.document = link_writers.document GROUP BY l.collection) l
            WHERE l.writers <> ARRAY[cc.by_hand()]);
END $$;

CREATE FUNCTION cc.write_links(
    tenant bigint, document bigint, name text, collections text[], writer integer, named jsonb DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.log_all(tenant, cc.store_links(tenant, document, name, collections, writer, named, false));
