-- Finding tenants and entities by name, holding them, and adding them.

CREATE FUNCTION cc.tenant_name(tenant bigint) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT t.name FROM cc.tenants t WHERE t.id = tenant_name.tenant);

CREATE FUNCTION cc.entity_name(id bigint) RETURNS text
LANGUAGE sql STABLE STRICT
RETURN (SELECT e.name FROM cc.entity e WHERE e.id = entity_name.id);

CREATE FUNCTION cc.principal_reference(id bigint) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce((SELECT e.kind || ':' || e.name FROM cc.entity e WHERE e.id = principal_reference.id), 'tenant');

-- The tenant that a call means: the one given, else the current user's, else the named user's, else "default".
-- One that does not exist is -1, in which nothing is found and nobody has rights.
CREATE FUNCTION cc.find_tenant(tenant text, named_user text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF cc.valid_id('tenant', tenant) IS NOT NULL THEN
        RETURN coalesce((SELECT t.id FROM cc.tenants t WHERE t.name = tenant), -1);
    ELSIF cc.has_identity() THEN
        RETURN coalesce((SELECT e.tenant FROM cc.entity e WHERE e.id = cc.current_user_id()), -1);
    END IF;
    RETURN coalesce((SELECT e.tenant FROM cc.entity e
                     WHERE e.kind = 'user' AND e.name = named_user AND NOT e.dropped), 0);
END $$;

-- As above, with an error for those who may know which tenants exist.
CREATE FUNCTION cc.tenant_for(tenant text, named_user text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
DECLARE
    tenant_id bigint := cc.find_tenant(tenant, named_user);
BEGIN
    IF tenant_id = -1 AND cc.is_super_admin() THEN
        PERFORM cc.fail_unknown('tenant', tenant);
    END IF;
    RETURN tenant_id;
END $$;

-- Finds an entity, and keeps it from being dropped until the transaction ends. A user is found in every tenant
-- whose wall they pass.
CREATE FUNCTION cc.hold(tenant bigint, kind text, name text) RETURNS cc.entity
LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
DECLARE
    held cc.entity;
BEGIN
    PERFORM cc.valid_id(kind || ' id', name);
    IF kind = 'user' THEN
        SELECT * INTO held FROM cc.entity e
        WHERE e.kind = 'user' AND e.name = name AND NOT e.dropped
          AND (e.tenant = tenant OR cc.passes_wall(tenant, e.id))
        FOR KEY SHARE;
    ELSE
        SELECT * INTO held FROM cc.entity e
        WHERE e.tenant = tenant AND e.kind = kind AND e.name = name AND NOT e.dropped
        FOR KEY SHARE;
    END IF;
    IF held.id IS NULL THEN
        PERFORM cc.fail_unknown(kind, name);
    END IF;
    RETURN held;
END $$;

CREATE FUNCTION cc.hold_principal(tenant bigint, principal cc.reference) RETURNS bigint
LANGUAGE sql
RETURN CASE WHEN (principal).kind = 'tenant' THEN 0 ELSE (cc.hold(tenant, (principal).kind, (principal).name)).id END;

-- Keeps a tenant from being dropped until the transaction ends.
CREATE FUNCTION cc.hold_tenant(tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM FROM cc.tenant t WHERE t.id = tenant AND NOT t.dropped FOR KEY SHARE;
    IF NOT FOUND AND tenant <> 0 THEN
        PERFORM cc.fail('42704', 'the tenant does not exist', 'Check the spelling, or call cc_create_tenant().');
    END IF;
END $$;

-- Adds an entity in place of any tombstone. The caller fills in the columns of its kind.
CREATE FUNCTION cc.add_entity(entity cc.entity) RETURNS bigint
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.valid_id(entity.kind || ' id', entity.name), cc.hold_tenant(entity.tenant);
    IF entity.kind = 'user' THEN
        DELETE FROM cc.entity e WHERE e.dropped AND e.kind = 'user' AND e.name = entity.name;
    ELSE
        DELETE FROM cc.entity e
        WHERE e.dropped AND (e.tenant, e.kind, e.name) = (entity.tenant, entity.kind, entity.name);
    END IF;
    entity.id := nextval('cc.id');
    entity.dropped := false;
    INSERT INTO cc.entity SELECT (entity).* ON CONFLICT DO NOTHING;
    IF NOT FOUND THEN
        PERFORM cc.fail_taken(entity.kind, entity.name);
    END IF;
    RETURN entity.id;
END $$;

CREATE FUNCTION cc.new_entity(tenant bigint, kind text, name text) RETURNS cc.entity
LANGUAGE sql STABLE
RETURN jsonb_populate_record(NULL::cc.entity, jsonb_build_object('tenant', tenant, 'kind', kind, 'name', name));
