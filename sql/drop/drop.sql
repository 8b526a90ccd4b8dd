-- cc_drop, and dropping tenants and kinds. A dropped name leaves a tombstone.

CREATE FUNCTION cc.drop_tenant(name text, purge boolean) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
    doomed cc.row_set[];
    resources bigint[];
    entities bigint[];
BEGIN
    PERFORM cc.require_operator();
    tenant_id := cc.administered(name);
    IF tenant_id = 0 THEN
        PERFORM cc.fail('22023', 'the tenant "default" cannot be dropped', 'Drop what is in it.');
    END IF;
    PERFORM cc.lock_structure(tenant_id, 'directory');
    PERFORM FROM cc.tenant t WHERE t.id = tenant_id FOR UPDATE;
    PERFORM cc.require_current(tenant_id, 'directory');
    resources := cc.lock_subtree(tenant_id, ARRAY(
        SELECT r.id FROM cc.resource r WHERE r.tenant = tenant_id AND (r.parent IS NULL) IS true AND NOT r.dropped));
    entities := ARRAY(SELECT e.id FROM cc.entity e
                      WHERE e.tenant = tenant_id AND NOT e.dropped AND NOT cc.is_implicit(e.kind) FOR UPDATE);
    doomed := ARRAY(SELECT (t, cc.in_tenant(t, tenant_id))::cc.row_set FROM cc.protected_roots(tenant => tenant_id) t);
    PERFORM cc.rely_on_rows(tenant_id, d.protected, d.condition, 'any', is_arrival => false) FROM unnest(doomed) d;
    IF purge THEN
        PERFORM cc.purge(doomed, tenant_id);
    ELSIF resources || entities <> '{}' OR cc.has_any_rows(doomed) THEN
        PERFORM cc.fail_in_use('tenant', name, 'it still has users, resources or rows',
                               'Remove them first, or pass purge => true to delete them too.');
    END IF;
    -- What was pruned or awaited goes too.
    PERFORM cc.retire_resources(ARRAY(SELECT r.id FROM cc.resource r WHERE r.tenant = tenant_id), 'dropped');
    PERFORM cc.retire_entities(ARRAY(SELECT e.id FROM cc.entity e WHERE e.tenant = tenant_id));
    DELETE FROM cc.admission a WHERE a.tenant = tenant_id;
    DELETE FROM cc.issuer i WHERE i.tenant = tenant_id;
    DELETE FROM cc.source s WHERE s.tenant = tenant_id;
    DELETE FROM cc.feature f WHERE f.tenant = tenant_id;
    DELETE FROM cc.builtin_role b WHERE b.tenant = tenant_id;
    DELETE FROM cc.access_group g WHERE g.tenant = tenant_id;
    UPDATE cc.tenant t SET dropped = true, partner = NULL WHERE t.id = tenant_id;
    PERFORM cc.log(tenant_id, 'tenant.dropped', 'tenant', name);
END $$;

CREATE FUNCTION cc.drop_kind(name text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    IF EXISTS (SELECT FROM cc.protected_roots('{kind}', hold => false) t WHERE (t.binding).kind = name) THEN
        PERFORM cc.fail_in_use('kind', name, 'a table is bound to it', 'Protect that table with another kind first.');
    END IF;
    DELETE FROM cc.kind k WHERE k.name = name;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('custom kind', name);
    END IF;
    PERFORM cc.log(NULL, 'kind.dropped', 'kind', name);
END $$;

CREATE FUNCTION cc.cc_drop(
    reference text, purge boolean DEFAULT false, tenant text DEFAULT NULL, user_id text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    named cc.reference := cc.split(reference, 'collection', 'document', 'user', 'group', 'unit', 'scope', 'role',
                                   'compartment', 'key', 'tenant', 'kind', 'source', 'issuer');
BEGIN
    PERFORM cc.require_manager() WHERE NOT (named.kind = 'document' AND cc.is_only_loader());
    IF cc.valid_id('user id', user_id) IS NOT NULL AND named.kind <> 'key' THEN
        PERFORM cc.fail('22023', 'user_id says whose key to drop', 'Leave it out.');
    END IF;
    CASE named.kind
        WHEN 'key' THEN PERFORM cc.retire_entities(ARRAY[cc.managed_key(named.name, tenant, user_id)]);
        WHEN 'collection', 'document' THEN PERFORM cc.drop_resource(named, purge, cc.tenant_for(tenant));
        WHEN 'issuer' THEN PERFORM cc.drop_issuer(named.name, tenant);
        WHEN 'source' THEN PERFORM cc.drop_source(named.name, tenant);
        WHEN 'tenant' THEN PERFORM cc.drop_tenant(named.name, purge);
        WHEN 'kind' THEN PERFORM cc.drop_kind(named.name);
        ELSE PERFORM cc.drop_entity(named, purge, tenant);
    END CASE;
END $$;
COMMENT ON FUNCTION cc.cc_drop IS
    'Drops anything by its reference. purge also deletes its children, and its rows in every protected table.';
