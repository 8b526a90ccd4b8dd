-- What a loader may do to documents. It writes no entry, and lifts nothing.
--
-- cc.permitted lets it add to any collection and remove any document. These are the limits on that.

-- Whether a deny that a document inherits would no longer reach it, or would give way to a nearer allow.
CREATE FUNCTION cc.leaves_deny(document cc.resource, origin bigint, destination bigint) RETURNS boolean
LANGUAGE sql STABLE AS $$
    WITH was AS (SELECT (h.resource).id FROM cc.handing_down(origin) h),
         is_now AS (SELECT (h.resource).id, (h.resource).owner, h.distance FROM cc.handing_down(destination) h)
    SELECT (document).inherits AND EXISTS (
        SELECT FROM was w LEFT JOIN is_now n USING (id)
        WHERE cc.hands_down(w.id, 'deny') AND (n.id IS NULL OR EXISTS (
            SELECT FROM is_now nearer WHERE nearer.distance < n.distance AND nearer.id NOT IN (TABLE was)
                                        AND (nearer.owner IS NOT NULL OR cc.hands_down(nearer.id, 'allow')))))
$$;

-- Whether a document would come out from under a restriction or a deny. The collections that have them are not locked.
CREATE FUNCTION cc.leaves_limits(document cc.resource, destination bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN cc.relied(document.tenant,
                     cc.leaves_restriction(document, destination)
                     OR cc.leaves_deny(document, document.parent, destination),
                     format('cc.leaves_limits(%L, %L)', document, destination));
END $$;

CREATE FUNCTION cc.check_loaders_move(document cc.resource, destination bigint) RETURNS void
LANGUAGE sql
RETURN CASE WHEN cc.leaves_limits(document, destination)
    THEN cc.fail_loader(format('move document %s out from under a restriction or a deny', cc.quoted((document).name)))
    END;

-- Before a loader uses a dropped id again. The new document keeps the old one's denies and restriction, and its label
-- and access groups are compared afterwards. Rows that the tombstone hides must stay hidden.
CREATE FUNCTION cc.check_loaders_revival(gone cc.resource, collection bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    remedy text := 'An operator brings it back as it was with cc_apply(). To replace its rows, leave it registered.';
BEGIN
    gone.parent := gone.last_parent;
    IF gone.refused OR gone.state = 'refused' THEN
        PERFORM cc.fail_loader(format('open document %s, which a sync has closed', cc.quoted(gone.name)), remedy);
    ELSIF NOT gone.inherits THEN
        PERFORM cc.fail_loader(
            format('register document %s anew, which inherits nothing and would have no reader', cc.quoted(gone.name)),
            remedy);
    ELSIF cc.leaves_limits(gone, collection) THEN
        PERFORM cc.fail_loader(
            format('register document %s out from under a restriction or a deny', cc.quoted(gone.name)),
            'Register it in the collection where it was.');
    ELSIF gone.purged_by IS DISTINCT FROM 0 AND cc.has_rows_below(gone.tenant, gone.id) THEN
        PERFORM cc.fail_loader(format('open the rows of the dropped document %s', cc.quoted(gone.name)),
                               'Remove them first, with cc_drop() and purge => true.');
    END IF;
END $$;

-- After a loader has registered documents: rows that a collection decided until now have the same readers, or fewer.
CREATE FUNCTION cc.check_loaders_documents(tenant bigint, documents text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.fail_loader(format('put document %s in another collection than its rows name', cc.quoted(d.name)),
                           'Register it in the collection that they name.')
    FROM cc.carried_pairs(tenant, documents) p,
         LATERAL (SELECT * FROM cc.resource d
                  WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', p.document) OFFSET 0) d
    WHERE NOT (p.collection).dropped AND (p.collection).id <> d.parent;
END $$;

-- Registers the documents that cc_register_rows has found, where their collections exist, and returns how many.
CREATE FUNCTION cc.register_for_loader(manifest json) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    batch record;
    missing jsonb := nullif(manifest::jsonb -> 'collections', 'null');
    registered bigint := 0;
BEGIN
    IF missing IS NOT NULL THEN
        PERFORM cc.fail_loader(format('create the collection %s, which rows name', cc.quoted(missing -> 0 ->> 'id')),
                               'Have an operator create it, or delete those rows.');
    END IF;
    FOR batch IN
        SELECT cc.find_tenant(d.tenant) AS tenant, array_agg(d.id) AS ids, array_agg(jsonb_populate_record(
                   NULL::cc.resource_row, jsonb_build_object('id', d.id, 'parent', d.collection))) AS rows
        FROM jsonb_to_recordset(nullif(manifest::jsonb -> 'documents', 'null')) d(id text, tenant text, collection text)
        GROUP BY d.tenant ORDER BY 1
    LOOP
        PERFORM cc.lock_structure(batch.tenant, 'content');
        -- One that has been registered meanwhile would be moved.
        PERFORM cc.raise(cc.taken(r.kind, r.name)) FROM cc.resource r
        WHERE (r.tenant, r.kind) = (batch.tenant, 'document') AND r.name = ANY (batch.ids);
        PERFORM cc.write_resources(batch.tenant, 'apply', 'document', batch.rows);
        PERFORM cc.check_loaders_documents(batch.tenant, batch.ids);
        registered := registered + cardinality(batch.ids);
    END LOOP;
    RETURN registered;
END $$;

-- What a loader drops keeps its rules, as if pruned, unless nothing limits it. Otherwise registering the id again
-- would lift them.
CREATE FUNCTION cc.retire_for_loader(document_id bigint, purged boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    document cc.resource := cc.resource_of(document_id);
BEGIN
    document.parent := coalesce(document.parent, document.last_parent);
    IF NOT (cc.has_own_limits(document) OR cc.leaves_limits(document, NULL)
            OR NOT cc.is_as_strict(NULL, cc.cover_of(document_id))) THEN
        PERFORM cc.retire_resources(ARRAY[document_id], CASE WHEN purged THEN 'purged' ELSE 'dropped' END);
    ELSE
        PERFORM cc.retire_resources(ARRAY[document_id], 'pruned') WHERE NOT document.dropped;
        UPDATE cc.resource r SET purged_by = 0 WHERE r.id = document_id AND purged;
    END IF;
END $$;
