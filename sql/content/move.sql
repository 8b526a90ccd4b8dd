-- Moving resources.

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
    lifts_restriction boolean;
    given cc.resource_row;
BEGIN
    IF named.kind = 'unit' THEN
        PERFORM cc.move_unit(named.name, parent, tenant);
        RETURN;
    END IF;
    PERFORM cc.permitted(tenant_id, named, 'delete, change_permissions');
    PERFORM cc.lock_structure(tenant_id, 'content');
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
    PERFORM cc.lock_subtree(tenant_id, ARRAY[target.id]);
    -- The move changes who reads everything that inherits through the resource. A restriction binds the rest too.
    lifts_restriction := EXISTS (
        SELECT FROM cc.lineage(target.parent) l
        WHERE (l.resource).restricted_to IS NOT NULL
          AND (l.resource).id NOT IN (SELECT (n.resource).id FROM cc.lineage(parent_id) n));
    PERFORM cc.require_on_all(ARRAY(
        WITH RECURSIVE heirs AS (
            SELECT target.id WHERE target.inherits OR lifts_restriction
            UNION ALL
            SELECT r.id FROM heirs h JOIN cc.resource r ON r.parent = h.id AND (r.inherits OR lifts_restriction))
        TABLE heirs), 'change_permissions');
    given.parent := parent;
    given.cleared := CASE WHEN parent IS NULL THEN '{parent}'::text[] END;
    PERFORM cc.alter_resource(target, given);
END $$;

CREATE FUNCTION cc.cc_move(reference text, parent text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.move(reference, parent, tenant);
COMMENT ON FUNCTION cc.cc_move IS 'Moves a resource into a collection, or a unit under another.';

CREATE FUNCTION cc.cc_move_to_top(reference text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.move(reference, NULL, tenant);
COMMENT ON FUNCTION cc.cc_move_to_top IS 'Moves a collection or a unit to the top level.';
