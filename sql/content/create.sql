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
           OR NOT (CASE WHEN decider.id IS NULL THEN cc.is_admin_with(resource.tenant, 'access') ELSE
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

CREATE FUNCTION cc.add_resource(
    kind text, name text, parent text, default_access text, owner text, compartment text, sensitivity text,
    access_groups text[], tenant text
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.tenant_for(tenant, owner);
    me text := cc.entity_name(cc.current_user_id());
    given cc.resource_row;
    gone cc.resource;
    had cc.cover;
BEGIN
    IF parent IS NULL THEN
        PERFORM cc.require_top_level(tenant_id);
    END IF;
    given.parent := (cc.hold_collection(tenant_id, parent)).name;
    given.id := cc.valid_id(kind || ' id', name);
    given.default_access := cc.keyword('default_access', default_access);
    given.compartment := cc.valid_id('compartment id', compartment);
    given.sensitivity := cc.keyword('sensitivity', sensitivity);
    given.access_groups := cc.valid_ids('access_groups', access_groups);
    given.owner := coalesce(cc.valid_id('user id', owner), me);

    IF cc.has_identity() THEN
        IF owner <> me AND NOT cc.is_admin_with(tenant_id, 'access') THEN
            PERFORM cc.fail('42501', 'a resource that you create is yours',
                            'Leave out owner, and call cc_take_ownership() afterwards.');
        END IF;
        SELECT * INTO gone FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant_id, kind, name) AND r.dropped
        FOR NO KEY UPDATE;
        IF FOUND AND gone.purged_by IS DISTINCT FROM cc.current_user_id() THEN
            PERFORM cc.require_reviver(tenant_id, kind, name);
            had := cc.cover_of(gone.id);
        END IF;
    END IF;
    PERFORM cc.write_resources(tenant_id, 'create', kind, ARRAY[given]);
    IF cc.has_identity() THEN
        PERFORM cc.refuse_laundering(r, had) FROM cc.resource r
        WHERE (r.tenant, r.kind, r.name) = (tenant_id, kind, name);
    END IF;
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
