-- Tenants and partners.

CREATE FUNCTION cc.cc_create_tenant(id text, partner text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
BEGIN
    PERFORM cc.require_operator(), cc.valid_id('tenant id', id), cc.valid_id('partner', partner);
    INSERT INTO cc.tenant AS t (name, partner) SELECT id, partner WHERE id <> 'default'
    ON CONFLICT DO NOTHING RETURNING t.id INTO tenant_id;
    IF NOT FOUND THEN
        PERFORM cc.raise(cc.taken('tenant', id));
    END IF;
    PERFORM cc.log(tenant_id, 'tenant.created', 'tenant', id, jsonb_build_object('partner', partner));
END $$;
COMMENT ON FUNCTION cc.cc_create_tenant IS 'Creates a tenant, optionally of a partner.';

-- A tenant's partner, which nobody else may change before the commit. The tenant "default" may have no row to lock.
CREATE FUNCTION cc.held_partner(tenant bigint) RETURNS text
LANGUAGE plpgsql STRICT AS $$
BEGIN
    PERFORM FROM cc.tenant t WHERE t.id = tenant FOR NO KEY UPDATE;
    RETURN cc.relied(tenant, (SELECT t.partner FROM cc.tenant t WHERE t.id = tenant),
                     format('SELECT t.partner FROM cc.tenant t WHERE t.id = %s', tenant));
END $$;

CREATE FUNCTION cc.cc_alter_tenant(id text, partner text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
    was jsonb;
BEGIN
    PERFORM cc.require_operator();
    tenant_id := cc.administered(id);
    PERFORM cc.hold_tenant(tenant_id);
    was := jsonb_build_object('partner', cc.held_partner(tenant_id));
    partner := cc.valid_id('partner', nullif(partner, ''));
    INSERT INTO cc.tenant VALUES (tenant_id, id, partner)
    ON CONFLICT ON CONSTRAINT tenant_pkey DO UPDATE SET partner = partner;
    PERFORM cc.log(tenant_id, 'tenant.altered', 'tenant', id, jsonb_build_object('partner', partner, 'was', was));
END $$;
COMMENT ON FUNCTION cc.cc_alter_tenant IS 'Gives a tenant to a partner, or to none if the partner is empty.';
