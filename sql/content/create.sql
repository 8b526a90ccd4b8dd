-- Creating collections and documents.

CREATE FUNCTION cc.require_reviver(tenant bigint, kind text, name text) RETURNS void
LANGUAGE sql
RETURN CASE WHEN NOT cc.is_admin(tenant) THEN
    cc.fail('42501', format('%s %s was dropped, and only an admin may use its id again', kind, cc.quoted(name)),
            'Choose another id.') END;

-- An end user may register an id that rows already carry only if those rows are theirs to open or hide,
-- and keep their label and access groups. `had` is what covered the id before it was pruned.
CREATE FUNCTION cc.refuse_laundering(resource cc.resource, had cc.cover) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    decider cc.resource;
BEGIN
    FOR decider IN
        SELECT c.* FROM cc.protected_roots() t
        CROSS JOIN cc.facts_of(t,
            cc.in_tenant(t, resource.tenant) || ' AND ' || cc.carries(t, resource.kind, ARRAY[resource.name])) f
        LEFT JOIN cc.resource c ON resource.kind = 'document' AND NOT c.dropped
                               AND (c.tenant, c.kind, c.name) = (resource.tenant, 'collection', f.collection)
        WHERE to_jsonb(t.binding) ->> resource.kind IS NOT NULL
    LOOP
        IF (num_nonnulls(had.compartment, had.access_groups) > 0 AND had IS DISTINCT FROM cc.cover_of(resource.id))
           OR NOT (CASE WHEN decider.id IS NULL THEN cc.is_admin(resource.tenant) ELSE
            cc.granted(decider.tenant, decider.kind, decider.name, NULL, true)
                & cc.mask('change_permissions', false) <> 0
            AND cc.cover_of(decider.id) IS NOT DISTINCT FROM cc.cover_of(resource.id) END)
        THEN
            PERFORM cc.fail('42501', format('rows already carry the %s id %s', resource.kind, cc.quoted(resource.name)),
                'Register an id before inserting its rows, or ask an operator.',
                'Registering it would change who reads them. That needs change_permissions on them, '
                'and cannot change their label or access groups.');
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION cc.note_access_groups(tenant_id bigint, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO cc.access_group (tenant, name) SELECT tenant_id, n FROM unnest(names) n
    WHERE NOT EXISTS (SELECT FROM cc.access_group g WHERE g.tenant = tenant_id AND g.name = n COLLATE "C");
END $$;

CREATE FUNCTION cc.add_resource(
    kind text, name text, parent text, default_access text, owner text, compartment text, sensitivity text,
    access_groups text[], tenant text
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    new cc.resource;
    had cc.cover;
BEGIN
    new.tenant := cc.tenant_for(tenant, owner);
    IF parent IS NULL THEN
        PERFORM cc.require_top_level(new.tenant);
    END IF;
    new.parent := (cc.hold_collection(new.tenant, parent)).id;
    new.kind := kind;
    new.name := cc.valid_id(kind || ' id', name);
    new.default_access := cc.keyword('default_access', default_access);
    new.sensitivity := cc.keyword('sensitivity', sensitivity);
    new.access_groups := cc.valid_ids('access_groups', access_groups);

    IF cc.has_identity() AND owner <> cc.entity_name(cc.current_user_id()) AND NOT cc.is_admin(new.tenant) THEN
        PERFORM cc.fail('42501', 'a resource that you create is yours',
                        'Leave out owner, and call cc_take_ownership() afterwards.');
    END IF;
    IF owner IS NULL AND cc.has_identity() THEN
        owner := cc.entity_name(cc.current_user_id());
    END IF;
    new.owner := (cc.hold(new.tenant, 'user', owner)).id;

    IF num_nonnulls(compartment, sensitivity) = 1 THEN
        PERFORM cc.fail('22023', 'compartment and sensitivity go together', 'Give both arguments, or neither.');
    ELSIF compartment IS NOT NULL THEN
        new.compartment := (cc.hold(new.tenant, 'compartment', compartment)).id;
        IF (cc.cover_of(new.parent)).compartment IS NOT NULL THEN
            PERFORM cc.fail('22023', format('%s %s cannot have a label of its own', kind, cc.quoted(name)),
                            'Leave out the label, or choose a collection with none.',
                            'A label above it already covers it.');
        ELSIF kind = 'document' AND NOT cc.is_covered(new.tenant, new.compartment, new.sensitivity) THEN
            PERFORM cc.fail('22023', format('no scope could read a document labelled %s, %s',
                                            cc.quoted(compartment), new.sensitivity),
                            'Create or widen a scope that covers the label first, or choose a lower sensitivity.');
        END IF;
    END IF;
    IF kind = 'collection' THEN
        PERFORM cc.check_depth(kind, count(*)::integer + 1) FROM cc.lineage(new.parent);
    END IF;

    IF EXISTS (SELECT FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (new.tenant, kind, name) AND r.dropped) THEN
        PERFORM cc.require_reviver(new.tenant, kind, name);
        DELETE FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (new.tenant, kind, name) AND r.dropped
        RETURNING r.compartment, r.sensitivity, r.access_groups INTO had;
    END IF;
    INSERT INTO cc.resource AS r
        (tenant, kind, name, parent, owner, default_access, compartment, sensitivity, access_groups)
    VALUES (new.tenant, kind, name, new.parent, new.owner, new.default_access,
            new.compartment, new.sensitivity, new.access_groups)
    ON CONFLICT DO NOTHING RETURNING r.id INTO new.id;
    IF NOT FOUND THEN
        PERFORM cc.fail_taken(kind, name);
    ELSIF cc.has_identity() THEN
        PERFORM cc.refuse_laundering(new, had);
    END IF;
    IF new.access_groups IS NOT NULL THEN
        PERFORM cc.note_access_groups(new.tenant, new.access_groups);
    END IF;
    PERFORM cc.log(new.tenant, kind || '.created', kind, name, jsonb_build_object(
        'parent', parent, 'owner', owner, 'default_access', new.default_access, 'compartment', compartment,
        'sensitivity', new.sensitivity, 'access_groups', new.access_groups));
END $$;

CREATE FUNCTION cc.cc_create_collection(
    id text, parent text DEFAULT NULL, default_access text DEFAULT NULL, owner text DEFAULT NULL,
    compartment text DEFAULT NULL, sensitivity text DEFAULT NULL, access_groups text[] DEFAULT NULL,
    tenant text DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.add_resource('collection', id, parent, default_access, owner,
                       compartment, sensitivity, access_groups, tenant);
COMMENT ON FUNCTION cc.cc_create_collection IS 'Creates a collection, which holds documents and other collections.';

CREATE FUNCTION cc.cc_create_connection(
    id text, compartment text DEFAULT NULL, sensitivity text DEFAULT NULL, access_groups text[] DEFAULT NULL,
    tenant text DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.add_resource('collection', id, NULL, 'tenant', NULL, compartment, sensitivity, access_groups, tenant);
COMMENT ON FUNCTION cc.cc_create_connection IS
    'Creates a collection that is open to the tenant, so that labels and access groups decide who reads it.';

CREATE FUNCTION cc.cc_create_document(
    id text, collection text, owner text DEFAULT NULL, compartment text DEFAULT NULL, sensitivity text DEFAULT NULL,
    access_groups text[] DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.add_resource('document', id, collection, NULL, owner, compartment, sensitivity, access_groups, tenant);
COMMENT ON FUNCTION cc.cc_create_document IS
    'Registers a document, so that it can have an ACL, a label or access groups of its own.';
