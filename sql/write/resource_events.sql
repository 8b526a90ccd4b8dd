-- What the audit log says of a change to a resource.

CREATE FUNCTION cc.event_on(resource cc.resource, action text, details jsonb) RETURNS cc.event
LANGUAGE sql IMMUTABLE
RETURN (action, (resource).kind, (resource).name, details)::cc.event;

CREATE FUNCTION cc.creation_details(mode cc.mode, given cc.resource_row, old cc.resource, new cc.resource) RETURNS jsonb
LANGUAGE sql STABLE
RETURN CASE WHEN cc.is_sync(mode) AND num_nonnulls((new).owner, (new).default_access, (new).compartment, (new).uid,
                                                   (new).access_groups, nullif((new).inherits, true), (old).state) = 0
    THEN jsonb_build_object('parent', (given).parent)
    ELSE jsonb_strip_nulls(jsonb_build_object(
        'parent', (given).parent, 'owner', (given).owner, 'default_access', (new).default_access,
        'compartment', (given).compartment, 'sensitivity', (new).sensitivity, 'access_groups', (new).access_groups,
        'inherit_from_parent', CASE WHEN cc.is_sync(mode) THEN (new).inherits END, 'uid', (given).uid,
        'restored', CASE (old).state WHEN 'pruned' THEN true END)) END;

CREATE FUNCTION cc.label_details(resource cc.resource) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('compartment', cc.entity_name((resource).compartment), 'sensitivity', (resource).sensitivity,
                          'access_groups', (resource).access_groups);

-- A source fills a collection in passing, so cc_apply does not return that.
CREATE FUNCTION cc.filling_event(collection cc.resource) RETURNS cc.event
LANGUAGE sql STABLE
RETURN CASE WHEN (collection).filled THEN cc.event_on(collection, 'collection.filled', '{"with": "sync"}')
            ELSE cc.event_on(collection, 'collection.unfilled', '{}') END;

-- Each change to a resource that was there, under its own action.
CREATE FUNCTION cc.resource_events(mode cc.mode, old cc.resource, new cc.resource) RETURNS cc.event[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    old_owner text := cc.entity_name(old.owner);
    new_owner text := cc.entity_name(new.owner);
    events cc.event[] := '{}';
BEGIN
    IF old_owner IS DISTINCT FROM new_owner THEN
        events := events || cc.event_on(new, 'ownership.transferred',
                                        jsonb_strip_nulls(jsonb_build_object('from', old_owner, 'to', new_owner)));
    END IF;
    IF old.inherits <> new.inherits THEN
        events := events || cc.event_on(new, 'inheritance.changed',
                                        jsonb_build_object('inherit_from_parent', new.inherits));
    END IF;
    IF old.default_access IS DISTINCT FROM new.default_access THEN
        events := events || cc.event_on(new, 'default_access.changed', jsonb_strip_nulls(jsonb_build_object(
            'default_access', new.default_access, 'was', jsonb_build_object('default_access', old.default_access))));
    END IF;
    -- A sync sums those three up too.
    IF cc.is_sync(mode) AND cardinality(events) > 0 THEN
        events := events || cc.event_on(new, new.kind || '.altered', jsonb_build_object(
            'owner', new_owner, 'inherit_from_parent', new.inherits, 'default_access', new.default_access));
    END IF;
    IF old.parent IS DISTINCT FROM new.parent THEN
        events := events || cc.event_on(new, new.kind || '.moved', jsonb_strip_nulls(jsonb_build_object(
            'parent', cc.resource_name(new.parent),
            'was', jsonb_build_object('parent', cc.resource_name(old.parent)))));
    END IF;
    IF (old.compartment, old.sensitivity, old.access_groups)
       IS DISTINCT FROM (new.compartment, new.sensitivity, new.access_groups) THEN
        events := events || cc.event_on(new, new.kind || '.relabelled', jsonb_strip_nulls(
            cc.label_details(new) || jsonb_build_object('was', cc.label_details(old))));
    END IF;
    IF (old.display_name, old.description) IS DISTINCT FROM (new.display_name, new.description) THEN
        events := events || cc.event_on(new, new.kind || '.described', jsonb_build_object(
            'display_name', new.display_name, 'description', new.description));
    END IF;
    IF old.uid IS DISTINCT FROM new.uid THEN
        events := events || cc.event_on(new, 'uid.set', jsonb_build_object('uid', new.uid));
    END IF;
    IF old.filled <> new.filled THEN
        events := events || cc.filling_event(new);
    END IF;
    IF (old.writer, old.writers) IS DISTINCT FROM (new.writer, new.writers) THEN
        events := events || cc.lister_events(new.kind, new.name, cc.writers_of(old.writer, old.writers, 'listed'),
                                             cc.writers_of(new.writer, new.writers, 'listed'));
    END IF;
    RETURN events;
END $$;

CREATE FUNCTION cc.restriction_event(old cc.resource, new cc.resource) RETURNS cc.event
LANGUAGE sql STABLE
RETURN (CASE WHEN (new).restricted_to IS NULL THEN 'restriction.removed' ELSE 'restriction.set' END,
        (new).kind, (new).name,
        jsonb_strip_nulls(jsonb_build_object('principals', cc.restriction_details((new).restricted_to),
                                             'was', cc.restriction_details((old).restricted_to))))::cc.event;
