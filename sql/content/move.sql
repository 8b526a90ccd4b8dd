-- Moving resources.

-- Refuses a move after which rows would name a collection that their document no longer lies in.
CREATE FUNCTION cc.refuse_stranding(moved cc.resource, was_above bigint[], place text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    left_behind text[] := ARRAY(
        SELECT cc.resource_name(gone) FROM (
            SELECT unnest(was_above) EXCEPT SELECT (l.resource).id FROM cc.lineage(moved.id) l) g(gone));
    documents text[] := ARRAY(SELECT s.name FROM cc.subtree(ARRAY[moved.id]) s WHERE s.kind = 'document');
    t cc.protected;
BEGIN
    FOR t IN SELECT * FROM cc.protected_roots() LOOP
        IF cc.has_rows(t, concat_ws(' AND ', cc.in_tenant(t, moved.tenant), cc.carries(t, 'document', documents),
                                    cc.carries(t, 'collection', left_behind))) THEN
            PERFORM cc.reject('2BP01', place,
                format('moving %s %s would strand rows that name a collection it leaves',
                       moved.kind, cc.quoted(moved.name)),
                'Delete those rows, move it, and insert them again; '
                'or have rows name only the document, or a collection that it stays in.');
        END IF;
    END LOOP;
END $$;

-- Gives resources new parents, all at once. The caller holds the structure's lock.
-- `places` are their paths in a document, for errors.
CREATE FUNCTION cc.relocate(ids bigint[], parents bigint[], places text[] DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    before jsonb := (
        SELECT jsonb_object_agg(r.id, jsonb_build_object(
            'place', m.place, 'cover', cc.cover_of(r.id), 'label_above', (cc.cover_of(r.parent)).compartment,
            'above', ARRAY(SELECT (l.resource).id FROM cc.lineage(r.parent) l)::text))
        FROM unnest(ids, places) m(id, place) JOIN cc.resource r ON r.id = m.id);
    moved cc.resource;
    was jsonb;
BEGIN
    UPDATE cc.resource r SET parent = m.parent FROM unnest(ids, parents) m(id, parent) WHERE r.id = m.id;
    PERFORM CASE WHEN places IS NOT NULL THEN cc.reject_nesting('collection', cc.resource_name(n.node), n.depth)
                 WHEN n.depth IS NULL THEN cc.fail_cycle('collection', cc.resource_name(n.node))
                 ELSE cc.check_depth('collection', n.depth) END
    FROM cc.nesting(ids) n;
    FOR moved IN SELECT * FROM cc.resource r WHERE r.id = ANY (ids) LOOP
        was := before -> moved.id::text;
        IF was -> 'cover' <> to_jsonb(cc.cover_of(moved.id))
           OR (was ->> 'label_above')::bigint IS DISTINCT FROM (cc.cover_of(moved.parent)).compartment THEN
            PERFORM cc.reject('22023', was ->> 'place',
                            format('moving %s %s would change its label or access groups',
                                   moved.kind, cc.quoted(moved.name)),
                            'To reclassify it, drop it with purge and load it again.');
        END IF;
        PERFORM cc.refuse_stranding(moved, (was ->> 'above')::bigint[], was ->> 'place');
        PERFORM cc.log(moved.tenant, moved.kind || '.moved', moved.kind, moved.name,
                       jsonb_build_object('parent', cc.resource_name(moved.parent)));
    END LOOP;
END $$;

-- Refuses an end user who lacks a verb on any of these resources, without saying on which.
CREATE FUNCTION cc.require_on_all(ids bigint[], verb text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.has_identity() AND EXISTS (
        SELECT FROM cc.resource r
        WHERE r.id = ANY (ids) AND cc.granted(r.tenant, r.kind, r.name, NULL, true) & cc.mask(verb, false) = 0)
    THEN
        PERFORM cc.fail('42501', format('this needs %s on everything in the collection', verb), 'Ask an admin.');
    END IF;
END $$;

CREATE FUNCTION cc.move(reference text, parent text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    named cc.reference := cc.split(reference, 'collection', 'document', 'unit');
    tenant_id bigint := cc.tenant_for(tenant);
    target cc.resource;
    parent_id bigint;
BEGIN
    IF named.kind = 'unit' THEN
        PERFORM cc.move_unit(named.name, parent, tenant);
        RETURN;
    END IF;
    PERFORM cc.permitted(tenant_id, named, 'delete, change_permissions');
    PERFORM cc.lock_structure('content');
    target := cc.editable(tenant_id, named, 'delete, change_permissions');
    IF parent IS NULL AND named.kind = 'document' THEN
        PERFORM cc.fail('22023', 'a document must lie in a collection', 'Use cc_move() with a collection.');
    ELSIF parent IS NULL THEN
        PERFORM cc.require_top_level(tenant_id);
    END IF;
    parent_id := (cc.hold_collection(tenant_id, parent)).id;
    IF parent_id IS NOT DISTINCT FROM target.parent THEN
        RETURN;
    END IF;
    PERFORM cc.lock_subtree(ARRAY[target.id]);
    -- The move changes who reads everything that inherits through the resource.
    PERFORM cc.require_on_all(ARRAY(
        WITH RECURSIVE heirs AS (
            SELECT target.id WHERE target.inherits
            UNION ALL
            SELECT r.id FROM heirs h JOIN cc.resource r ON r.parent = h.id AND r.inherits)
        TABLE heirs), 'change_permissions');
    PERFORM cc.relocate(ARRAY[target.id], ARRAY[parent_id]);
END $$;

CREATE FUNCTION cc.cc_move(reference text, parent text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.move(reference, parent, tenant);
COMMENT ON FUNCTION cc.cc_move IS 'Moves a resource into a collection, or a unit under another.';

CREATE FUNCTION cc.cc_move_to_top(reference text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.move(reference, NULL, tenant);
COMMENT ON FUNCTION cc.cc_move_to_top IS 'Moves a collection or a unit to the top level.';
