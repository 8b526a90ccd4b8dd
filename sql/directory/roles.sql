-- Custom roles, and the capabilities of the built-in ones.

CREATE FUNCTION cc.builtin_role_named(name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (SELECT b.role FROM cc.builtin_roles() b WHERE b.role = lower(btrim(name) COLLATE "C"));

CREATE FUNCTION cc.cc_create_role(name text, capabilities text[], tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    role cc.entity := cc.new_entity(cc.administered(tenant), 'role', name);
BEGIN
    IF cc.builtin_role_named(name) IS NOT NULL THEN
        PERFORM cc.fail_taken('built-in role', name);
    END IF;
    role.capabilities := cc.capability_mask(capabilities);
    PERFORM cc.require_holding(role.tenant, role.capabilities);
    PERFORM cc.add_entity(role);
    PERFORM cc.log(role.tenant, 'role.created', 'role', name,
                   jsonb_build_object('capabilities', cc.capability_names(role.capabilities)));
END $$;
COMMENT ON FUNCTION cc.cc_create_role IS 'Creates a custom role, whose capabilities add to those of its members.';

CREATE FUNCTION cc.cc_alter_role(name text, capabilities text[], tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    builtin text := cc.builtin_role_named(name);
    mask integer := cc.capability_mask(capabilities);
    custom cc.entity;
BEGIN
    IF builtin IS NOT NULL THEN
        PERFORM cc.require_operator(), cc.hold_tenant(tenant_id);
        INSERT INTO cc.builtin_role VALUES (tenant_id, builtin, mask)
        ON CONFLICT ON CONSTRAINT builtin_role_pkey DO UPDATE SET capabilities = mask;
    ELSE
        custom := cc.hold(tenant_id, 'role', name);
        PERFORM cc.require_holding(tenant_id, mask & ~custom.capabilities);
        UPDATE cc.entity e SET capabilities = mask WHERE e.id = custom.id;
    END IF;
    PERFORM cc.log(tenant_id, 'role.altered', 'role', coalesce(builtin, name),
                   jsonb_build_object('capabilities', cc.capability_names(mask)));
END $$;
COMMENT ON FUNCTION cc.cc_alter_role IS
    'Replaces the capabilities of a custom role or, for an operator, of a built-in one in a tenant.';
