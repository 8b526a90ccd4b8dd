-- Users.

-- Each built-in role's capabilities in each tenant.
CREATE VIEW cc.builtin_capabilities AS
SELECT t.id AS tenant, usual.role, coalesce(changed.capabilities, usual.capabilities) AS capabilities
FROM cc.tenants t CROSS JOIN cc.builtin_roles() usual
LEFT JOIN cc.builtin_role changed ON (changed.tenant, changed.role) = (t.id, usual.role COLLATE "C");

CREATE FUNCTION cc.require_conferrable(tenant bigint, role text) RETURNS void
LANGUAGE plpgsql STABLE STRICT AS $$
#variable_conflict use_variable
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.require_rank(role), cc.require_holding(tenant, b.capabilities)
        FROM cc.builtin_capabilities b WHERE b.tenant = tenant AND b.role = role;
    END IF;
END $$;

CREATE FUNCTION cc.cc_create_user(
    id text, role text DEFAULT NULL, tenant text DEFAULT NULL, email text DEFAULT NULL, subject text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    person cc.entity := cc.new_entity(cc.administered(tenant), 'user', id);
BEGIN
    person.role := coalesce(cc.keyword('role', role), 'tenant_viewer');
    person.enabled := true;
    person.email := cc.valid_id('email', nullif(email, ''));
    person.subject := cc.valid_id('subject', nullif(subject, ''));
    PERFORM cc.require_conferrable(person.tenant, person.role);
    PERFORM cc.add_entity(person);
    PERFORM cc.log(person.tenant, 'user.created', 'user', id,
                   jsonb_build_object('role', person.role, 'email', person.email, 'subject', person.subject));
END $$;
COMMENT ON FUNCTION cc.cc_create_user IS 'Creates a user, by default a tenant_viewer.';

-- A key that a lesser admin made for a user would rise with them, so it goes when they come to cross tenants.
CREATE FUNCTION cc.drop_outranked_keys(users bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    outranked bigint[] := ARRAY(
        SELECT k.id FROM cc.key k JOIN cc.entity u ON u.id = k.user_id
        LEFT JOIN cc.entity maker ON maker.id = k.created_by
        WHERE k.user_id = ANY (users) AND NOT k.service AND cc.crosses_tenants(u.role)
          AND k.created_by <> k.user_id AND maker.role IS DISTINCT FROM 'super_admin');
BEGIN
    IF outranked <> '{}' THEN
        PERFORM cc.retire_entities(outranked);
        RAISE NOTICE 'revoked % personal keys that a tenant_admin had made for the promoted user',
            cardinality(outranked);
    END IF;
END $$;

CREATE FUNCTION cc.cc_alter_user(
    id text, role text DEFAULT NULL, email text DEFAULT NULL, subject text DEFAULT NULL, enabled boolean DEFAULT NULL,
    tenant text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    person cc.entity := cc.managed_user(id, tenant);
BEGIN
    role := cc.keyword('role', role);
    PERFORM cc.require_conferrable(person.tenant, nullif(role, person.role)),
            cc.valid_id('email', nullif(email, '')), cc.valid_id('subject', nullif(subject, ''));
    UPDATE cc.entity e
    SET role = coalesce(role, e.role), enabled = coalesce(enabled, e.enabled),
        email = nullif(coalesce(email, e.email), ''), subject = nullif(coalesce(subject, e.subject), '')
    WHERE e.id = person.id;
    PERFORM cc.log(person.tenant, 'user.altered', 'user', id,
                   jsonb_build_object('role', role, 'email', email, 'subject', subject, 'enabled', enabled));
    PERFORM cc.drop_outranked_keys(ARRAY[person.id]);
END $$;
COMMENT ON FUNCTION cc.cc_alter_user IS 'Changes what is given of a user. An empty email or subject clears it.';
