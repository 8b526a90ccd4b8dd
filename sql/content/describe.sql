-- Display names and descriptions. They play no part in any decision.

CREATE FUNCTION cc.cc_describe(
    reference text, display_name text DEFAULT NULL, description text DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    named cc.reference := cc.split(reference, 'collection', 'document', 'user', 'group', 'unit', 'scope', 'role',
                                   'compartment');
    given jsonb := jsonb_build_object('kind', named.kind, 'id', named.name, 'display_name', display_name,
                                      'description', description);
BEGIN
    IF named.kind IN ('collection', 'document') THEN
        PERFORM cc.alter_resource(cc.editable(cc.tenant_for(tenant), named, 'write'),
                                  jsonb_populate_record(NULL::cc.resource_row, given));
    ELSE
        PERFORM cc.write_entities(
            CASE named.kind WHEN 'user' THEN (cc.managed_user(named.name, tenant)).tenant
                            ELSE cc.administered(tenant) END,
            'alter', ARRAY[jsonb_populate_record(NULL::cc.entity_row, given)]);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_describe IS
    'Changes what is given of a display name and a description. An empty value clears it.';
