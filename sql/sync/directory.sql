-- The steps of cc_apply for tenants and the things in them. Each reads the temporary view cc_items.

CREATE FUNCTION cc.apply_tenants() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM CASE
        WHEN t.id IS NULL THEN cc.cc_create_tenant(i.name, i.target)
        WHEN 'partner' = ANY (i.given) AND t.partner IS DISTINCT FROM i.target
            THEN cc.cc_alter_tenant(i.name, coalesce(i.target, '')) END
    FROM pg_temp.cc_staged i LEFT JOIN cc.tenants t ON t.name = i.name WHERE i.kind = 'tenant' AND i.part IS NULL;

    PERFORM cc.reject_unknown(cc.path(i, 'tenant'), 'tenant', i.tenant) FROM pg_temp.cc_staged i
    WHERE i.part IS NULL AND i.tenant NOT IN (SELECT t.name FROM cc.tenants t);
    PERFORM cc.hold_tenant(t.id) FROM cc.tenants t
    WHERE t.name IN (SELECT i.tenant FROM pg_temp.cc_staged i WHERE i.part IS NULL);

    PERFORM cc.reject('42710', cc.path(i, 'id'), format('the kind %s is built in', cc.quoted(i.name)),
                      'Choose another id.')
    FROM pg_temp.cc_staged i JOIN cc.builtin_kinds() b ON b.name = lower(btrim(i.name)) WHERE i.kind = 'kind';
    PERFORM cc.cc_define_kind(i.name, i.word, i.target) FROM pg_temp.cc_staged i WHERE i.kind = 'kind';
END $$;

-- Creates or updates the entities of some kinds.
CREATE FUNCTION cc.apply_entities(VARIADIC kinds text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.cc_items i WHERE i.kind = ANY (kinds)) THEN
        RETURN;
    END IF;
    PERFORM cc.reject('42710', cc.path(i, 'id'), format('user %s already exists in another tenant', cc.quoted(i.name)),
                      'User ids are unique in the database. Choose another id.')
    FROM pg_temp.cc_items i
    JOIN cc.entity e ON e.kind = 'user' AND e.name = i.name AND e.tenant <> i.tenant_id AND NOT e.dropped
    WHERE i.kind = 'user' AND i.kind = ANY (kinds);
    PERFORM cc.reject_unknown(cc.path(i, format('compartments[%s]', c.number - 1)), 'compartment', c.name)
    FROM pg_temp.cc_items i, unnest(i.names) WITH ORDINALITY c(name, number)
    WHERE i.kind = 'scope' AND i.kind = ANY (kinds) AND cc.find_principal(i.tenant_id, 'compartment', c.name) IS NULL;

    DELETE FROM cc.entity e USING pg_temp.cc_items i
    WHERE e.dropped AND (e.kind, e.name) = (i.kind, i.name)
      AND (e.tenant = i.tenant_id OR e.kind = 'user') AND i.kind = ANY (kinds);

    WITH wanted AS (
        SELECT e.id AS old_id, i.tenant_id AS tenant, i.kind, i.name,
               CASE i.kind WHEN 'user' THEN coalesce(i.word, e.role, 'tenant_viewer') END AS role,
               CASE i.kind WHEN 'user' THEN coalesce(i.flag, e.enabled, true) END AS enabled,
               CASE WHEN 'email' = ANY (i.given) THEN i.email ELSE e.email END AS email,
               CASE WHEN 'subject' = ANY (i.given) THEN i.subject ELSE e.subject END AS subject,
               CASE i.kind WHEN 'scope' THEN cc.hold_compartments(i.tenant_id, i.names) END AS compartments,
               i.sensitivity AS ceiling, i.bits AS capabilities, i.names
        FROM pg_temp.cc_items i LEFT JOIN cc.entity e ON (e.tenant, e.kind, e.name) = (i.tenant_id, i.kind, i.name)
        WHERE i.kind = ANY (kinds) AND i.part IS NULL AND (i.kind <> 'role' OR cc.builtin_role_named(i.name) IS NULL)
    ), written AS (
        INSERT INTO cc.entity AS e
            (tenant, kind, name, role, enabled, email, subject, compartments, ceiling, capabilities)
        SELECT w.tenant, w.kind, w.name, w.role, w.enabled, w.email, w.subject,
               w.compartments, w.ceiling, w.capabilities
        FROM wanted w LEFT JOIN cc.entity e ON e.id = w.old_id
        WHERE e.id IS NULL OR (w.role, w.enabled, w.email, w.subject, w.compartments, w.ceiling, w.capabilities)
                IS DISTINCT FROM (e.role, e.enabled, e.email, e.subject, e.compartments, e.ceiling, e.capabilities)
        ON CONFLICT ON CONSTRAINT entity_name DO UPDATE
        SET (role, enabled, email, subject, compartments, ceiling, capabilities) = (excluded.role, excluded.enabled,
            excluded.email, excluded.subject, excluded.compartments, excluded.ceiling, excluded.capabilities)
        RETURNING e.tenant, e.kind, e.name
    )
    INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
    SELECT w.tenant, w.kind || CASE WHEN w.old_id IS NULL THEN '.created' ELSE '.altered' END, w.kind, w.name,
           jsonb_strip_nulls(jsonb_build_object(
               'role', w.role, 'enabled', w.enabled, 'email', w.email, 'subject', w.subject, 'compartments', w.names,
               'max_sensitivity', w.ceiling, 'capabilities', cc.capability_names(w.capabilities)))
    FROM written JOIN wanted w USING (tenant, kind, name);
    -- Later steps are planned by these numbers.
    IF (SELECT count(*) FROM pg_temp.cc_items i WHERE i.kind = ANY (kinds)) > 1000 THEN
        ANALYZE cc.entity;
    END IF;
END $$;

CREATE FUNCTION cc.apply_directory() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.apply_entities('compartment');
    PERFORM cc.apply_entities('user', 'group', 'unit', 'scope', 'role');
    PERFORM cc.drop_outranked_keys(ARRAY(
        SELECT cc.find_principal(i.tenant_id, 'user', i.name) FROM pg_temp.cc_items i
        WHERE i.kind = 'user' AND cc.crosses_tenants(i.word)));

    PERFORM cc.reject('22023', cc.path(i), 'a built-in role has no members', 'Give each user their role under "users".')
    FROM pg_temp.cc_items i WHERE i.kind = 'role' AND i.part = 'members' AND cc.builtin_role_named(i.name) IS NOT NULL;
    PERFORM cc.cc_alter_role(b.role, cc.capability_names(i.bits), i.tenant)
    FROM pg_temp.cc_items i
    JOIN cc.builtin_capabilities b ON b.tenant = i.tenant_id AND b.role = cc.builtin_role_named(i.name)
    WHERE i.kind = 'role' AND i.part IS NULL AND b.capabilities <> i.bits;
END $$;

CREATE FUNCTION cc.apply_features() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM CASE WHEN w.level IS NULL THEN cc.cc_unset_feature(h.reference, h.key, h.tenant)
                 ELSE cc.cc_set_feature(w.reference, w.key, w.level, w.tenant) END
    FROM (SELECT i.tenant, CASE i.kind WHEN 'tenant' THEN 'tenant' ELSE 'group:' || i.name END AS reference,
                 i.target AS key, i.word AS level
          FROM pg_temp.cc_items i WHERE i.kind IN ('tenant', 'group') AND i.part = 'features') w
    FULL JOIN (SELECT i.tenant, cc.principal_reference(f.principal) COLLATE "C" AS reference, f.key, f.level
               FROM pg_temp.cc_items i
               JOIN cc.feature f
                   ON (f.tenant, f.principal) = (i.tenant_id, cc.find_principal(i.tenant_id, i.kind, i.name))
               WHERE i.kind IN ('tenant', 'group') AND 'features' = ANY (i.given)) h USING (tenant, reference, key)
    WHERE w.level IS DISTINCT FROM h.level;
END $$;

CREATE FUNCTION cc.apply_external_users() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.reject_unknown(cc.path(i, 'integration'), 'collection', i.parent) FROM pg_temp.cc_items i
    WHERE i.kind = 'external_user' AND NOT EXISTS (
        SELECT FROM cc.resource c
        WHERE (c.tenant, c.kind, c.name) = (i.tenant_id, 'collection', i.parent) AND NOT c.dropped);
    IF EXISTS (SELECT FROM pg_temp.cc_items i WHERE i.kind = 'external_user') THEN
        WITH written AS (
            INSERT INTO cc.external_user AS x
            SELECT c.id, i.name, coalesce(cc.as_set(i.names), '{}')
            FROM pg_temp.cc_items i
            JOIN cc.resource c ON (c.tenant, c.kind, c.name) = (i.tenant_id, 'collection', i.parent)
            WHERE i.kind = 'external_user'
            ON CONFLICT ON CONSTRAINT external_user_pkey DO UPDATE SET groups = excluded.groups
            WHERE x.groups <> excluded.groups
            RETURNING x.*)
        INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
        SELECT c.tenant, 'external_user.synced', 'external_user', w.name,
               jsonb_build_object('integration', c.name, 'groups', w.groups)
        FROM written w JOIN cc.resource c ON c.id = w.integration;
    END IF;
END $$;
