-- API keys. A secret is 244 random bits, so a plain hash protects it at rest.

CREATE FUNCTION cc.key_hash(secret text) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(convert_to(secret, 'UTF8'));

-- A stolen key must not be able to make itself a successor.
CREATE FUNCTION cc.require_own_keys(tenant bigint) RETURNS void
LANGUAGE sql
RETURN CASE WHEN cc.current_key_id() IS NOT NULL OR cc.own_role(tenant) IS NULL THEN
    cc.fail('42501', 'only an enabled user who did not come in by a key may manage their own keys',
            'Do it through the application, or ask an admin.') END;

-- A personal key's name is its user's, and a service key's is the tenant's. A revoked key's name is free.
CREATE FUNCTION cc.is_key_name_taken(tenant bigint, name text, holder bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (SELECT FROM cc.entity e JOIN cc.key k ON k.id = e.id
                   WHERE (e.tenant, e.kind, e.name) = (tenant, 'key', name)
                     AND (k.service OR holder IS NULL OR k.user_id = holder));
END $$;

CREATE FUNCTION cc.claim_key_name(tenant bigint, name text, holder bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF cc.relied(tenant, cc.is_key_name_taken(tenant, name, holder),
                 format('cc.is_key_name_taken(%s, %L, %L)', tenant, name, holder)) THEN
        PERFORM cc.raise(cc.taken('key', name));
    END IF;
    DELETE FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, 'key', name) AND e.dropped;
END $$;

-- Whoever revokes the caller's key, or their token's issuer, then waits to see the new key and revokes that too.
CREATE FUNCTION cc.hold_credential(issuer bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM cc.entity e WHERE e.id = cc.current_key_id() AND cc.identity_source() = 'personal_key' FOR KEY SHARE;
    PERFORM FROM cc.issuer i WHERE i.id = issuer FOR KEY SHARE;
END $$;

-- Locks a key that the caller has found by its name.
CREATE FUNCTION cc.locked_key(id bigint, name text) RETURNS bigint
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM FROM cc.entity e WHERE (e.id, e.name) = (id, name) AND NOT e.dropped FOR UPDATE;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('key', name);
    END IF;
    RETURN id;
END $$;

CREATE FUNCTION cc.cc_create_key(
    name text, user_id text DEFAULT NULL, service boolean DEFAULT false, tenant text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, read_only boolean DEFAULT false
) RETURNS text LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    secret text := 'cck_' || replace(gen_random_uuid()::text || gen_random_uuid()::text, '-', '');
    me cc.entity := (SELECT e FROM cc.entity e WHERE e.id = cc.current_user_id());
    person cc.entity;
    parent cc.key;
    token record;
    tenant_id bigint;
    given cc.entity_row;
BEGIN
    PERFORM cc.require_manager();
    SELECT * INTO token FROM cc.current_token();
    PERFORM cc.hold_credential(token.issuer);
    IF NOT service AND coalesce(user_id, me.name) = me.name AND cc.tenant_for(tenant) = me.tenant THEN
        PERFORM cc.require_own_keys(me.tenant);
        person := cc.hold(me.tenant, 'user', me.name);
    ELSIF user_id IS NOT NULL THEN
        person := cc.managed_user(user_id, tenant);
        PERFORM cc.require_holding(person.tenant, cc.capabilities_in(person.tenant, person.id, true));
    ELSIF NOT service THEN
        PERFORM cc.fail('22023', 'a personal key needs a user of its tenant', 'Give user_id, or service => true.');
    END IF;
    tenant_id := coalesce(person.tenant, cc.administered(tenant));
    IF service THEN
        PERFORM cc.refuse_for_service_key(person.role);
        -- It can become any user of the tenant, and so confers all that they have.
        PERFORM cc.require_holding(tenant_id, bit_or(held.capabilities)) FROM (
            SELECT b.capabilities FROM cc.builtin_capabilities b
            WHERE b.tenant = tenant_id AND NOT cc.crosses_tenants(b.role)
            UNION ALL
            SELECT e.capabilities FROM cc.entity e
            WHERE e.tenant = tenant_id AND e.kind = 'role' AND NOT e.dropped) held;
    END IF;
    IF token.has_groups AND (service OR person.id = me.id) THEN
        PERFORM cc.fail('42501', 'a token that may bring groups cannot make a key that acts as its user',
                        'The key would escape the denies that name those groups. Ask an admin.');
    ELSIF token.issuer IS NOT NULL THEN
        expires_at := least(expires_at,
                            timestamptz '2000-01-01Z' + least(token.expires, 3e17) * interval '1 microsecond');
    ELSIF cc.identity_source() = 'personal_key' THEN
        SELECT * INTO parent FROM cc.key k WHERE k.id = cc.current_key_id();
        expires_at := least(expires_at, parent.expires_at);
    END IF;
    given := cc.entity_row('key', name, jsonb_build_object(
        'user_id', person.name, 'service', service, 'expires_at', expires_at, 'read_only', nullif(read_only, false)));
    given.holder := CASE WHEN NOT service THEN person.id END;
    PERFORM cc.claim_key_name(tenant_id, name, given.holder);
    INSERT INTO cc.key (id, hash, user_id, service, expires_at, created_by, parent, read_only, issuer)
    VALUES ((cc.write_entities(tenant_id, 'create', ARRAY[given]))[1],
            cc.key_hash(secret), person.id, service, expires_at, me.id, parent.id, read_only, token.issuer);
    RETURN secret;
END $$;
COMMENT ON FUNCTION cc.cc_create_key IS 'Creates a personal key or a service key, and returns its secret, once.';

CREATE FUNCTION cc.refuse_for_service_key(role text) RETURNS void
LANGUAGE sql
RETURN CASE WHEN cc.crosses_tenants(role) THEN
    cc.fail('42501', 'a service key cannot act for a user whose role crosses tenants',
            'Give that user a personal key.') END;

-- A key that the caller may revoke: their own of that name, unless they name its user.
CREATE FUNCTION cc.managed_key(name text, tenant text, user_id text) RETURNS bigint
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.tenant_for(tenant, user_id);
    named cc.key[] := ARRAY(SELECT k FROM cc.entity e JOIN cc.key k ON k.id = e.id
                            WHERE (e.tenant, e.kind, e.name) = (tenant_id, 'key', name)
                              AND (user_id IS NULL OR user_id = (SELECT u.name FROM cc.entity_of(k.user_id) u)));
    key_id bigint := (SELECT k.id FROM unnest(named) k WHERE NOT k.service AND k.user_id = cc.current_user_id());
BEGIN
    IF key_id IS NOT NULL THEN
        PERFORM cc.require_own_keys(tenant_id);
        RETURN cc.locked_key(key_id, name);
    END IF;
    PERFORM cc.administered(tenant, user_id);
    IF named = '{}' THEN
        PERFORM cc.fail_unknown('key', name);
    ELSIF cardinality(named) > 1 THEN
        PERFORM cc.fail('22023', format('several users have a key named %s', cc.quoted(name)),
                        'Say whose with user_id. The view cc_keys lists them.');
    END IF;
    key_id := (named[1]).id;
    PERFORM cc.require_rank(u.role) FROM cc.key k JOIN cc.entity u ON u.id = k.user_id
    WHERE k.id = key_id AND NOT k.service;
    RETURN cc.locked_key(key_id, name);
END $$;

CREATE FUNCTION cc.can_bypass(role name) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_roles r WHERE (r.rolsuper OR r.rolbypassrls) AND pg_has_role(role, r.oid, 'MEMBER'));

-- It goes by what the role's roles own, so that a login does not pay for every table.
CREATE FUNCTION cc.owns_protected_table(role name) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_roles r, LATERAL (
            SELECT d.objid FROM pg_shdepend d
            WHERE (d.refclassid, d.refobjid, d.deptype, d.classid)
                = ('pg_authid'::regclass, r.oid, 'o', 'pg_class'::regclass)
              AND d.dbid = (SELECT b.oid FROM pg_database b WHERE b.datname = current_database())
            UNION ALL
            -- PostgreSQL does not record what its own roles own.
            SELECT c.oid FROM pg_class c WHERE r.oid < 16384 AND c.relowner = r.oid OFFSET 0) owned
        WHERE pg_has_role(role, r.oid, 'MEMBER') AND cc.has_policies(owned.objid, '{cc_select}'));
END $$;

-- What a role could do without a key or a token, and so after a COMMIT. NULL if they confine it.
CREATE FUNCTION cc.power_of(role name) RETURNS text
LANGUAGE sql STABLE
RETURN CASE
    WHEN cc.can_bypass(role) THEN 'can bypass row security'
    WHEN pg_has_role(role, 'cc_operator', 'MEMBER') THEN 'is an operator'
    WHEN pg_has_role(role, 'cc_loader', 'MEMBER') THEN 'is a loader'
    WHEN pg_has_role(role, 'cc_service', 'MEMBER') THEN 'is a service'
    WHEN cc.owns_protected_table(role) THEN 'owns a protected table' END;

-- Whether a role has no such power. One that has is refused, unless an operator has accepted that.
CREATE FUNCTION cc.is_confined(role name) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    power text := coalesce(cc.power_of(role),
                           'can write the declared table ' || cc.quoted(cc.declared_table_open_to(role)::text));
BEGIN
    IF power IS NOT NULL AND NOT EXISTS (
        SELECT FROM cc.accepted_finding a WHERE (a.code, a.object) = ('powerful_login', quote_ident(role)))
    THEN
        PERFORM cc.fail('42501', format('role %s %s, so no key or token confines it', cc.quoted(role), power),
                        format('Connect as a role that has only privileges on tables, and can write no declared one. '
                               'If this one runs no SQL but your own, call '
                               'cc_accept_finding(''powerful_login'', %L, reason).', quote_ident(role)),
                        'Its next transaction could do without one.');
    END IF;
    RETURN power IS NULL;
END $$;

CREATE FUNCTION cc.cc_login(
    key text, on_behalf_of text DEFAULT NULL, access_groups text[] DEFAULT NULL, integration text DEFAULT NULL,
    external_user text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    hash bytea := cc.key_hash(key);
    known record;
    person cc.entity;
BEGIN
    SELECT k.id, k.service, k.user_id, k.read_only, e.tenant INTO known FROM cc.key k JOIN cc.entity e ON e.id = k.id
    WHERE k.hash = hash AND cc.key_is_valid(k.id);
    IF NOT FOUND THEN
        PERFORM cc.require_whole();
        PERFORM cc.fail('28000', 'the key is not valid',
                        'It may be wrong, expired or revoked, or its user pruned or disabled. Ask for a new one.');
    END IF;
    IF known.service AND cc.valid_id('on_behalf_of', on_behalf_of) IS NOT NULL THEN
        SELECT * INTO person FROM cc.entity e
        WHERE e.kind = 'user' AND e.name = on_behalf_of AND e.tenant = known.tenant AND NOT e.dropped;
        IF NOT FOUND THEN
            PERFORM cc.fail_unknown('user', on_behalf_of);
        END IF;
    ELSE
        SELECT * INTO person FROM cc.entity e WHERE e.id = known.user_id;
        IF NOT FOUND THEN
            PERFORM cc.fail('28000', 'this service key has no user of its own', 'Name one with on_behalf_of.');
        END IF;
    END IF;
    IF known.service THEN
        PERFORM cc.refuse_for_service_key(person.role);
    ELSIF on_behalf_of <> person.name OR access_groups <> '{}' OR num_nonnulls(integration, external_user) > 0 THEN
        PERFORM cc.fail('42501', 'a personal key acts only as its own user, and brings no access groups',
                        'Use a service key.');
    END IF;
    PERFORM cc.seal(person.id, known.id, access_groups, integration, external_user, known.read_only);
END $$;
COMMENT ON FUNCTION cc.cc_login IS
    'Sets the identity from a key, until the transaction ends. Send the key as a bound parameter.';
