-- Finding tenants and entities by name, and holding them.

CREATE FUNCTION cc.tenant_name(tenant bigint) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT t.name FROM cc.tenants t WHERE t.id = tenant_name.tenant);

-- For joins that must go by index, whatever the statistics say.
CREATE FUNCTION cc.entity_of(id bigint) RETURNS SETOF cc.entity
LANGUAGE sql STABLE AS $$
    SELECT * FROM cc.entity e WHERE e.id = entity_of.id OFFSET 0
$$;

CREATE FUNCTION cc.resource_of(id bigint) RETURNS SETOF cc.resource
LANGUAGE sql STABLE AS $$
    SELECT * FROM cc.resource r WHERE r.id = resource_of.id OFFSET 0
$$;

-- A tenant's users, those whom it has admitted, and those whose role may take them there.
CREATE FUNCTION cc.users_near(tenant bigint) RETURNS SETOF cc.entity
LANGUAGE sql STABLE AS $$
    SELECT * FROM cc.entity u WHERE u.tenant = users_near.tenant AND u.kind = 'user' AND NOT u.dropped
    UNION ALL
    SELECT u.* FROM cc.builtin_roles() b,
                    LATERAL (SELECT * FROM cc.entity u WHERE u.role = b.role COLLATE "C" OFFSET 0) u
    WHERE cc.crosses_tenants(b.role) AND u.tenant <> users_near.tenant AND NOT u.dropped
    UNION ALL
    SELECT u.* FROM cc.admission a, cc.entity_of(a.user_id) u
    WHERE a.tenant = users_near.tenant AND u.tenant <> a.tenant AND NOT (u.dropped OR cc.crosses_tenants(u.role))
$$;

CREATE FUNCTION cc.entity_name(id bigint) RETURNS text
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (SELECT e.name FROM cc.entity e WHERE e.id = entity_name.id AND e.state IS DISTINCT FROM 'pruned');
END $$;

CREATE FUNCTION cc.principal_reference(id bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((SELECT e.kind || ':' || e.name FROM cc.entity e WHERE e.id = principal_reference.id), 'tenant');
END $$;

CREATE FUNCTION cc.principal_references(ids bigint[]) RETURNS text[]
LANGUAGE sql STABLE STRICT
RETURN ARRAY(SELECT cc.principal_reference(id) COLLATE "C" FROM unnest(ids) id ORDER BY 1);

-- The tenant that a call means: the one given, else the request's, else the named user's, else "default".
-- One that does not exist is -1, in which nothing is found and nobody has rights.
CREATE FUNCTION cc.find_tenant(tenant text, named_user text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF cc.valid_id('tenant', tenant) IS NOT NULL THEN
        RETURN coalesce((SELECT t.id FROM cc.tenants t WHERE t.name = tenant), -1);
    ELSIF cc.has_identity() THEN
        RETURN coalesce(cc.confined_tenant(), (SELECT e.tenant FROM cc.entity e WHERE e.id = cc.current_user_id()), -1);
    ELSIF named_user IS NULL THEN
        RETURN 0;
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

-- The entity that a name means in a tenant, if any. A user is found in every tenant whose wall they pass.
CREATE FUNCTION cc.find_entity(tenant bigint, kind text, name text) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT AS $$
#variable_conflict use_variable
BEGIN
    IF kind = 'user' THEN
        RETURN (SELECT e.id FROM cc.entity e
                WHERE e.kind = 'user' AND e.name = name AND NOT e.dropped
                  AND (e.tenant = tenant OR cc.passes_wall(tenant, e.id)));
    END IF;
    RETURN (SELECT e.id FROM cc.entity e WHERE e.tenant = tenant AND e.kind = kind AND e.name = name AND NOT e.dropped);
END $$;

-- As above, and kept from being dropped until the transaction ends. An unknown name is an error.
CREATE FUNCTION cc.hold(tenant bigint, kind text, name text) RETURNS cc.entity
LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
DECLARE
    found_id bigint := cc.find_entity(tenant, kind, cc.valid_id(kind || ' id', name));
    held cc.entity;
BEGIN
    SELECT * INTO held FROM cc.entity e WHERE (e.id, e.name) = (found_id, name) AND NOT e.dropped FOR KEY SHARE;
    IF NOT FOUND THEN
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
