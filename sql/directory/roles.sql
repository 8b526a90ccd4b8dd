-- Custom roles, and the capabilities of the built-in ones.

CREATE FUNCTION cc.builtin_role_named(name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (SELECT b.role FROM cc.builtin_roles() b WHERE b.role = lower(btrim(name) COLLATE "C"));

CREATE FUNCTION cc.builtin_role_has_no_members() RETURNS cc.problem
LANGUAGE sql IMMUTABLE
RETURN cc.problem('22023', 'a built-in role has no members',
                  'Give it to each user, as in cc_alter_user(id, role => ...).');

CREATE FUNCTION cc.put_role(tenant bigint, mode cc.mode, name text, capabilities text[], had integer) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    given cc.entity_row := cc.entity_row('role', name);
BEGIN
    given.capabilities := capabilities;
    PERFORM cc.require_holding(tenant, cc.capability_mask(capabilities) & ~had);
    PERFORM cc.write_entities(tenant, mode, ARRAY[given]);
END $$;

CREATE FUNCTION cc.cc_create_role(name text, capabilities text[], tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
BEGIN
    IF cc.builtin_role_named(name) IS NOT NULL THEN
        PERFORM cc.raise(cc.taken('built-in role', name));
    END IF;
    PERFORM cc.put_role(tenant_id, 'create', name, capabilities, 0);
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
    was jsonb := (SELECT jsonb_build_object('capabilities', cc.capability_names(b.capabilities))
                  FROM cc.builtin_capabilities b WHERE b.tenant = tenant_id AND b.role = builtin);
BEGIN
    IF builtin IS NULL THEN
        custom := cc.hold(tenant_id, 'role', name);
        SELECT * INTO custom FROM cc.entity e WHERE e.id = custom.id FOR NO KEY UPDATE;
        PERFORM cc.put_role(tenant_id, 'alter', name, capabilities, custom.capabilities);
        RETURN;
    END IF;
    PERFORM cc.require_operator(), cc.hold_tenant(tenant_id);
    INSERT INTO cc.builtin_role VALUES (tenant_id, builtin, mask)
    ON CONFLICT ON CONSTRAINT builtin_role_pkey DO UPDATE SET capabilities = mask;
    PERFORM cc.log(tenant_id, 'role.altered', 'role', builtin,
                   jsonb_build_object('capabilities', cc.capability_names(mask), 'was', was));
END $$;
COMMENT ON FUNCTION cc.cc_alter_role IS
    'Replaces the capabilities of a custom role or, for an operator, of a built-in one in a tenant.';
