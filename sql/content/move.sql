-- Moving resources.

CREATE FUNCTION cc.move(reference text, parent text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    named cc.reference := cc.split(reference, 'collection', 'document', 'unit');
    tenant_id bigint := cc.tenant_for(tenant);
    target cc.resource;
    parent_id bigint;
    verbs text := CASE WHEN cc.is_only_loader() THEN 'delete' ELSE 'delete, change_permissions' END;
    given cc.resource_row;
BEGIN
    IF named.kind = 'unit' THEN
        PERFORM cc.move_unit(named.name, parent, tenant);
        RETURN;
    END IF;
    PERFORM cc.permitted(tenant_id, named, verbs);
    PERFORM cc.lock_structure(tenant_id, 'content');
    target := cc.editable(tenant_id, named, verbs);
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
    IF cc.has_identity() THEN
        PERFORM cc.require_if_widening(target, cc.leaves_restriction(target, parent_id),
                                       format('cc.leaves_restriction(%L, %L)', target, parent_id), all_below => true);
        PERFORM cc.require_on_heirs(target) WHERE target.inherits;
    END IF;
    IF cc.is_only_loader() THEN
        PERFORM cc.check_loaders_move(target, parent_id);
    END IF;
    given.parent := parent;
    given.cleared := CASE WHEN parent IS NULL THEN '{parent}'::text[] END;
    PERFORM cc.alter_resource(target, given);
END $$;

CREATE FUNCTION cc.cc_move(reference text, parent text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.move(reference, parent, tenant);
COMMENT ON FUNCTION cc.cc_move IS
    'Moves a resource into a collection, with the rows that name one it leaves; or a unit under another.';

CREATE FUNCTION cc.cc_move_to_top(reference text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.move(reference, NULL, tenant);
COMMENT ON FUNCTION cc.cc_move_to_top IS 'Moves a collection or a unit to the top level.';
