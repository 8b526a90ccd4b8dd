-- Users.

-- Each built-in role's capabilities in each tenant.
CREATE VIEW cc.builtin_capabilities AS
SELECT t.id AS tenant, usual.role, coalesce(changed.capabilities, usual.capabilities) AS capabilities
FROM cc.tenants t CROSS JOIN cc.builtin_roles() usual
LEFT JOIN cc.builtin_role changed ON (changed.tenant, changed.role) = (t.id, usual.role COLLATE "C");

-- The capabilities of a built-in role in a tenant, which may have no row to lock.
CREATE FUNCTION cc.relied_capabilities(tenant bigint, role text) RETURNS integer
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN cc.relied(tenant,
                     (SELECT b.capabilities FROM cc.builtin_capabilities b WHERE b.tenant = tenant AND b.role = role),
                     format('cc.relied_capabilities(%s, %L)', tenant, role));
END $$;

CREATE FUNCTION cc.require_conferrable(tenant bigint, role text) RETURNS void
LANGUAGE plpgsql STABLE STRICT AS $$
#variable_conflict use_variable
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.require_rank(role), cc.require_holding(tenant, cc.relied_capabilities(tenant, role));
    END IF;
END $$;

-- The tenant in which a service may create this user at sign-up, or NULL if this is no sign-up.
CREATE FUNCTION cc.sign_up_tenant(id text, role text, tenant text) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
BEGIN
    IF cc.has_identity() OR cc.is_operator() OR NOT cc.is_on('allow_sign_up')
       OR NOT pg_has_role(cc.caller_role(), 'cc_service', 'MEMBER') THEN
        RETURN NULL;
    END IF;
    tenant_id := cc.find_tenant(tenant);
    PERFORM cc.note_premise(tenant_id, 'cc.is_on(''allow_sign_up'')', 'true');
    IF cc.skips_acls(role) OR cc.crosses_tenants(role) THEN
        PERFORM cc.fail('42501', format('a service cannot create a %s', role), 'Ask an operator.');
    END IF;
    PERFORM cc.require_reviver(tenant_id, 'user', id) FROM cc.entity e
    WHERE (e.tenant, e.kind, e.name) = (tenant_id, 'user', id) AND cc.is_tombstone(e);
    RETURN tenant_id;
END $$;

CREATE FUNCTION cc.cc_create_user(
    id text, role text DEFAULT NULL, tenant text DEFAULT NULL, email text DEFAULT NULL, subject text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := coalesce(cc.sign_up_tenant(id, cc.keyword('role', role), tenant), cc.administered(tenant));
    given cc.entity_row := cc.entity_row('user', id);
BEGIN
    given.role := coalesce(cc.keyword('role', role), cc.default_role());
    given.email := cc.valid_id('email', nullif(email, ''));
    given.subject := cc.valid_id('subject', nullif(subject, ''));
    PERFORM cc.require_conferrable(tenant_id, given.role);
    PERFORM cc.write_entities(tenant_id, 'create', ARRAY[given]);
END $$;
COMMENT ON FUNCTION cc.cc_create_user IS 'Creates a user, by default a tenant_viewer.';

-- A key that a lesser admin or a token made would rise with its user, so it goes when they come to cross tenants.
CREATE FUNCTION cc.outranked_keys(users bigint[]) RETURNS bigint[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT k.id FROM cc.key k CROSS JOIN cc.entity_of(k.user_id) u
        LEFT JOIN cc.entity_of(k.created_by) maker ON true
        WHERE k.user_id = ANY (users) AND NOT k.service AND cc.crosses_tenants(u.role)
          AND (k.issuer IS NOT NULL
               OR k.created_by <> k.user_id AND (maker.dropped OR maker.role IS DISTINCT FROM 'super_admin'))
        ORDER BY k.id);
END $$;

CREATE FUNCTION cc.drop_outranked_keys(users bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    outranked bigint[];
BEGIN
    -- Whoever is making a key for one of them holds that user.
    PERFORM FROM cc.entity e WHERE e.id = ANY (users) ORDER BY e.id FOR UPDATE;
    SELECT cc.relied(e.tenant, cc.outranked_keys(users), 'cc.outranked_keys($1)', users) INTO outranked
    FROM cc.entity_of(users[1]) e;
    IF outranked <> '{}' THEN
        PERFORM cc.retire_entities(outranked);
        RAISE NOTICE 'revoked % personal keys that a tenant_admin or a token had made for the promoted user',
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
    given cc.entity_row := cc.entity_row('user', id);
BEGIN
    given.role := cc.keyword('role', role);
    given.enabled := enabled;
    given.email := CASE WHEN email = '' THEN email ELSE cc.valid_id('email', email) END;
    given.subject := CASE WHEN subject = '' THEN subject ELSE cc.valid_id('subject', subject) END;
    given.cleared := ARRAY[CASE email WHEN '' THEN 'email' END, CASE subject WHEN '' THEN 'subject' END];
    PERFORM cc.require_conferrable(person.tenant, nullif(given.role, person.role));
    PERFORM cc.write_entities(person.tenant, 'alter', ARRAY[given]);
END $$;
COMMENT ON FUNCTION cc.cc_alter_user IS 'Changes what is given of a user. An empty email or subject clears it.';

CREATE FUNCTION cc.change_alias(user_id text, alias text, tenant text, adds boolean, lifts boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    named cc.reference := cc.split(alias, VARIADIC cc.alias_kinds());
    spelled text := cc.spelled(named.kind, named.name);
    person cc.entity;
    given cc.entity_row := cc.entity_row('user', user_id);
BEGIN
    -- Two calls that give out one alias take turns.
    PERFORM cc.lock_structure((cc.administered_user(user_id, tenant)).tenant, 'directory');
    person := cc.managed_user(user_id, tenant);
    given.aliases := ARRAY(
        SELECT cc.split(a, VARIADIC cc.alias_kinds())
        FROM unnest(array_remove(person.aliases, spelled) || CASE WHEN adds THEN ARRAY[spelled] END) a);
    given.vouched := CASE WHEN adds THEN spelled END;
    IF lifts THEN
        PERFORM cc.require_capabilities(person.tenant, 'access');
        PERFORM cc.fail('42501', format('another tenant has admitted user %s', cc.quoted(user_id)), 'Ask an operator.')
        WHERE NOT cc.is_super_admin() AND EXISTS (SELECT FROM cc.admission a WHERE a.user_id = person.id);
        given.lifted := spelled;
    END IF;
    IF NOT adds AND spelled = ANY (cc.names_of(person)) AND spelled <> ALL (coalesce(person.aliases, '{}')) THEN
        PERFORM cc.fail('22023', format('that is the user''s own %s', named.kind), 'Clear it with cc_alter_user().');
    END IF;
    PERFORM cc.write_entities(person.tenant, 'alter', ARRAY[given]);
END $$;

CREATE FUNCTION cc.cc_add_alias(user_id text, alias text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.change_alias(user_id, alias, tenant, true, false);
COMMENT ON FUNCTION cc.cc_add_alias IS 'Gives a user another name: email:, subject: or alias:.';

CREATE FUNCTION cc.cc_remove_alias(
    user_id text, alias text, tenant text DEFAULT NULL, lift_denies boolean DEFAULT false
) RETURNS void LANGUAGE sql
RETURN cc.change_alias(user_id, alias, tenant, false, lift_denies);
COMMENT ON FUNCTION cc.cc_remove_alias IS
    'Takes one of a user''s other names away. Denies still reach them by it, unless lift_denies is given.';
