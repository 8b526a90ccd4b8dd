-- Feature levels, and the kinds of shared row.

CREATE FUNCTION cc.cc_set_feature(principal text, key text, level text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    principal_id bigint := cc.hold_principal(tenant_id, cc.split(principal, 'group', 'principal'));
    was jsonb := (SELECT jsonb_build_object('level', f.level) FROM cc.feature f
                  WHERE (f.tenant, f.key, f.principal) = (tenant_id, key, principal_id));
BEGIN
    level := cc.keyword('level', level);
    PERFORM cc.hold_tenant(tenant_id);
    INSERT INTO cc.feature VALUES (tenant_id, cc.valid_id('feature key', key), principal_id, level)
    ON CONFLICT ON CONSTRAINT feature_pkey DO UPDATE SET level = level;
    PERFORM cc.log(tenant_id, 'feature.set', 'feature', key,
                   jsonb_build_object('principal', cc.principal_reference(principal_id), 'level', level, 'was', was));
END $$;
COMMENT ON FUNCTION cc.cc_set_feature IS 'Sets a feature''s level for a group, or the default for the tenant.';

CREATE FUNCTION cc.cc_unset_feature(principal text, key text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    principal_id bigint := cc.hold_principal(tenant_id, cc.split(principal, 'group', 'principal'));
    was jsonb;
BEGIN
    DELETE FROM cc.feature f
    WHERE (f.tenant, f.key, f.principal) = (tenant_id, cc.valid_id('feature key', key), principal_id)
    RETURNING jsonb_build_object('level', f.level) INTO was;
    IF FOUND THEN
        PERFORM cc.log(tenant_id, 'feature.unset', 'feature', key,
                       jsonb_build_object('principal', cc.principal_reference(principal_id), 'was', was));
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_unset_feature IS 'Removes a group''s level for a feature, or the tenant''s default.';

CREATE FUNCTION cc.cc_feature_level(key text, user_id text DEFAULT NULL, tenant text DEFAULT NULL) RETURNS text
LANGUAGE sql STABLE
RETURN cc.feature_level(cc.asked_tenant(tenant, user_id, '{}'), cc.subject(user_id), cc.valid_id('feature key', key));
COMMENT ON FUNCTION cc.cc_feature_level IS 'A user''s level for a feature: none, access, read or write.';

CREATE VIEW cc.kinds AS
SELECT b.name COLLATE "C", b.create_needs, b.publish_needs, true AS built_in FROM cc.builtin_kinds() b
UNION ALL
SELECT k.name, k.create_needs, k.publish_needs, false FROM cc.kind k;

CREATE FUNCTION cc.is_builtin_kind(name text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN lower(btrim(name) COLLATE "C") IN (SELECT b.name FROM cc.builtin_kinds() b);

-- A feature's key, or one of two keywords.
CREATE FUNCTION cc.requirement(needs text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN lower(btrim(needs) COLLATE "C") IN ('anyone', 'admins') THEN lower(btrim(needs) COLLATE "C")
            ELSE coalesce(cc.valid_id('feature key', needs), 'anyone') END;

CREATE FUNCTION cc.needs_of_kind(name text) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (SELECT to_jsonb(k) - 'name' FROM cc.kind k WHERE k.name = needs_of_kind.name);

CREATE FUNCTION cc.cc_define_kind(name text, create_needs text DEFAULT NULL, publish_needs text DEFAULT NULL)
RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    was jsonb := cc.relied(-1, cc.needs_of_kind(name), format('cc.needs_of_kind(%L)', name));
BEGIN
    PERFORM cc.require_operator();
    IF cc.is_builtin_kind(name) THEN
        PERFORM cc.raise(cc.taken('built-in kind', name));
    END IF;
    create_needs := cc.requirement(coalesce(create_needs, was ->> 'create_needs'));
    publish_needs := cc.requirement(coalesce(publish_needs, was ->> 'publish_needs'));
    INSERT INTO cc.kind AS k VALUES (cc.valid_id('kind', name), create_needs, publish_needs)
    ON CONFLICT ON CONSTRAINT kind_pkey DO UPDATE SET create_needs = create_needs, publish_needs = publish_needs
    WHERE (k.create_needs, k.publish_needs) <> (create_needs, publish_needs);
    IF FOUND THEN
        PERFORM cc.log(NULL, 'kind.defined', 'kind', name,
                       jsonb_build_object('create_needs', create_needs, 'publish_needs', publish_needs, 'was', was));
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_define_kind IS
    'Defines a kind of shared row, or changes what is given of it. Each need is a feature''s key, anyone or admins.';
