-- Compartments and scopes.

CREATE FUNCTION cc.cc_create_compartment(name text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
BEGIN
    PERFORM cc.add_entity(cc.new_entity(tenant_id, 'compartment', name));
    PERFORM cc.log(tenant_id, 'compartment.created', 'compartment', name);
END $$;
COMMENT ON FUNCTION cc.cc_create_compartment IS 'Creates a compartment, which labels and scopes can then name.';

CREATE FUNCTION cc.hold_compartments(tenant bigint, names text[]) RETURNS bigint[]
LANGUAGE sql STRICT
RETURN ARRAY(SELECT (cc.hold(tenant, 'compartment', n)).id
             FROM unnest(cc.valid_ids('compartments', names)) n ORDER BY 1);

CREATE FUNCTION cc.cc_create_scope(name text, compartments text[], max_sensitivity text, tenant text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    scope cc.entity := cc.new_entity(cc.administered(tenant), 'scope', name);
BEGIN
    scope.ceiling := cc.keyword('sensitivity', max_sensitivity);
    scope.compartments := cc.hold_compartments(scope.tenant, compartments);
    PERFORM cc.add_entity(scope);
    PERFORM cc.log(scope.tenant, 'scope.created', 'scope', name,
                   jsonb_build_object('compartments', compartments, 'max_sensitivity', scope.ceiling));
END $$;
COMMENT ON FUNCTION cc.cc_create_scope IS 'Creates a scope, which opens its compartments up to a sensitivity.';

CREATE FUNCTION cc.cc_alter_scope(
    name text, compartments text[] DEFAULT NULL, max_sensitivity text DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    scope cc.entity := cc.hold(cc.administered(tenant), 'scope', name);
    new_compartments bigint[] := cc.hold_compartments(scope.tenant, compartments);
    new_ceiling text := cc.keyword('sensitivity', max_sensitivity);
BEGIN
    UPDATE cc.entity e
    SET compartments = coalesce(new_compartments, e.compartments), ceiling = coalesce(new_ceiling, e.ceiling)
    WHERE e.id = scope.id;
    PERFORM cc.log(scope.tenant, 'scope.altered', 'scope', name,
                   jsonb_build_object('compartments', compartments, 'max_sensitivity', new_ceiling));
END $$;
COMMENT ON FUNCTION cc.cc_alter_scope IS 'Replaces the compartments of a scope, its ceiling, or both.';

-- Whether any scope could read a label.
CREATE FUNCTION cc.is_covered(tenant bigint, compartment bigint, sensitivity text) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM cc.entity s
    WHERE s.tenant = is_covered.tenant AND s.kind = 'scope' AND NOT s.dropped AND compartment = ANY (s.compartments)
      AND cc.sensitivity_rank(s.ceiling) >= cc.sensitivity_rank(sensitivity));
