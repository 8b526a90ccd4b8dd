-- Creating collections and documents.

CREATE FUNCTION cc.require_reviver(tenant bigint, kind text, name text) RETURNS void
LANGUAGE sql
RETURN CASE WHEN NOT cc.is_admin(tenant) THEN
    cc.fail('42501', format('%s %s was dropped, and only an admin may use its id again', kind, cc.quoted(name)),
            'Choose another id.') END;

-- An end user may register an id that rows already carry only if those rows are theirs to open or hide,
-- and it may tighten their label and access groups but not loosen them.
CREATE FUNCTION cc.refuse_laundering(resource cc.resource) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    decider cc.resource;
BEGIN
    FOR decider IN
        SELECT c.* FROM cc.protected_roots(ARRAY[resource.kind], tenant => resource.tenant,
                                           documents => CASE resource.kind WHEN 'document' THEN ARRAY[resource.name] END) t
        CROSS JOIN cc.facts_of(t,
            cc.in_tenant(t, resource.tenant) || ' AND ' || cc.carries(t, resource.kind, ARRAY[resource.name])) f
        LEFT JOIN cc.resource c ON resource.kind = 'document' AND NOT c.dropped
                               AND (c.tenant, c.kind, c.name) = (resource.tenant, 'collection', f.collection)
    LOOP
        PERFORM cc.rely_on_verbs(decider, 'change_permissions') WHERE decider.id IS NOT NULL;
        IF NOT (CASE WHEN decider.id IS NULL THEN cc.is_admin_with(resource.tenant, 'access') ELSE
            cc.granted(decider.tenant, decider.kind, decider.name, NULL, true)
                & cc.mask('change_permissions', false) <> 0
            AND cc.is_as_strict(cc.cover_of(resource.id), cc.cover_of(decider.id)) END)
        THEN
            PERFORM cc.fail('42501', format('rows already carry the %s id %s', resource.kind, cc.quoted(resource.name)),
                'Ask someone who may change the permissions of their collection, or an operator.',
                'Registering it would change who reads them. That needs change_permissions on them, '
                'and cannot loosen their label or access groups.');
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
    by_loader boolean := cc.is_only_loader();
    place cc.resource;
    created cc.resource;
BEGIN
    IF by_loader AND (kind = 'collection' OR owner IS NOT NULL) THEN
        PERFORM cc.fail_loader(CASE kind WHEN 'collection' THEN 'create a collection' ELSE 'name an owner' END);
    END IF;
    IF parent IS NULL THEN
        PERFORM cc.require_top_level(tenant_id);
    END IF;
    PERFORM cc.pass_gate(tenant_id);
    place := cc.hold_collection(tenant_id, parent);
    given.parent := place.name;
    given.id := cc.valid_id(kind || ' id', name);
    given.default_access := cc.keyword('default_access', default_access);
    given.compartment := cc.valid_id('compartment id', compartment);
    given.sensitivity := cc.keyword('sensitivity', sensitivity);
    given.access_groups := cc.valid_ids('access_groups', access_groups);
    given.owner := coalesce(cc.valid_id('user id', owner), me);

    IF owner <> me AND NOT cc.is_admin_with(tenant_id, 'access') THEN
        PERFORM cc.fail('42501', 'a resource that you create is yours',
                        'Leave out owner, and call cc_take_ownership() afterwards.');
    END IF;
    SELECT * INTO gone FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant_id, kind, name) AND r.dropped
    FOR NO KEY UPDATE;
    IF FOUND THEN
        IF by_loader THEN
            PERFORM cc.check_loaders_revival(gone, place.id);
        ELSIF (gone.purged_by = cc.current_user_id()) IS NOT true THEN
            PERFORM cc.require_reviver(tenant_id, kind, name);
        END IF;
        -- What was pruned keeps its label and access groups for its rows, and against a loader in any case.
        had := cc.cover_of(gone.id);
        IF cc.is_as_strict(NULL, had) OR NOT (by_loader OR cc.has_rows_below(tenant_id, gone.id)) THEN
            had := NULL;
        END IF;
    END IF;
    PERFORM cc.write_resources(tenant_id, 'create', kind, ARRAY[given]);
    IF cc.is_operator() AND had IS NULL THEN
        RETURN;
    END IF;
    SELECT * INTO created FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant_id, kind, name);
    IF NOT cc.is_as_strict(cc.cover_of(created.id), had) THEN
        PERFORM cc.fail('42501', format('%s %s had a label or access groups that it would lose', kind, cc.quoted(name)),
                        'Give it the same again. An operator can then change them with cc_relabel().');
    ELSIF by_loader THEN
        PERFORM cc.fail_loader('add a way into a collection that has access groups', 'Leave out access_groups.')
        WHERE NOT cc.is_as_strict(cc.cover_of(created.id), cc.cover_of(place.id));
        PERFORM cc.check_loaders_documents(tenant_id, ARRAY[name]);
    ELSIF cc.has_identity() THEN
        PERFORM cc.refuse_laundering(created);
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
