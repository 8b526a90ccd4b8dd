-- Compartments and scopes.

CREATE FUNCTION cc.cc_create_compartment(name text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.write_entities(cc.administered(tenant), 'create', ARRAY[cc.entity_row('compartment', name)]);
END $$;
COMMENT ON FUNCTION cc.cc_create_compartment IS 'Creates a compartment, which labels and scopes can then name.';

CREATE FUNCTION cc.put_scope(mode cc.mode, name text, compartments text[], max_sensitivity text, tenant text)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
    given cc.entity_row := cc.entity_row('scope', name);
BEGIN
    given.max_sensitivity := cc.keyword('sensitivity', max_sensitivity);
    PERFORM cc.valid_ids('compartments', compartments);
    given.compartments := CASE WHEN compartments IS NOT NULL THEN ARRAY(SELECT unnest(compartments)) END;
    PERFORM cc.write_entities(tenant_id, mode, ARRAY[given]);
END $$;

CREATE FUNCTION cc.cc_create_scope(name text, compartments text[], max_sensitivity text, tenant text DEFAULT NULL)
RETURNS void LANGUAGE sql
RETURN cc.put_scope('create', name, compartments, max_sensitivity, tenant);
COMMENT ON FUNCTION cc.cc_create_scope IS 'Creates a scope, which opens its compartments up to a sensitivity.';

CREATE FUNCTION cc.cc_alter_scope(
    name text, compartments text[] DEFAULT NULL, max_sensitivity text DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.put_scope('alter', name, compartments, max_sensitivity, tenant);
COMMENT ON FUNCTION cc.cc_alter_scope IS 'Replaces the compartments of a scope, its ceiling, or both.';

-- Whether any scope could read a label.
CREATE FUNCTION cc.is_covered(tenant bigint, compartment bigint, sensitivity text) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM cc.entity s
    WHERE (s.tenant = is_covered.tenant) IS true AND NOT s.dropped AND s.compartments @> ARRAY[compartment]
      AND cc.sensitivity_rank(s.ceiling) >= cc.sensitivity_rank(sensitivity));
