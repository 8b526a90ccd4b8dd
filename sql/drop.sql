-- Dropping anything. A dropped name leaves a tombstone.

CREATE FUNCTION cc.fail_in_use(kind text, name text, problem text, hint text) RETURNS void
LANGUAGE sql
RETURN cc.fail('2BP01', format('cannot drop %s %s: %s', kind, cc.quoted(name), problem), hint);

CREATE FUNCTION cc.retire_resources(ids bigint[], rows_may_stay boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO cc.audit (tenant, actor, key_name, action, resource_type, resource_id)
    SELECT r.tenant, (SELECT cc.entity_name(cc.current_user_id())), (SELECT cc.entity_name(cc.current_key_id())),
           r.kind || '.dropped', r.kind, r.name
    FROM cc.resource r WHERE r.id = ANY (ids) AND NOT r.dropped;
    DELETE FROM cc.ace a WHERE a.resource = ANY (ids);
    IF EXISTS (SELECT FROM cc.external_user x WHERE x.integration = ANY (ids)) THEN
        DELETE FROM cc.external_user x WHERE x.integration = ANY (ids);
    END IF;
    WITH above AS MATERIALIZED (
        SELECT p.parent, cc.cover_of(p.parent) AS cover
        FROM (SELECT DISTINCT r.parent FROM cc.resource r WHERE r.id = ANY (ids) AND rows_may_stay) p)
    UPDATE cc.resource r
    SET dropped = true, parent = NULL, owner = NULL, inherits = true, default_access = NULL,
        compartment = coalesce(was.compartment, (a.cover).compartment), sensitivity = coalesce(was.sensitivity, (a.cover).sensitivity),
        access_groups = cc.as_set(was.access_groups || (a.cover).access_groups)
    FROM unnest(ids) i(id) LEFT JOIN cc.resource was ON was.id = i.id AND rows_may_stay
    LEFT JOIN above a ON a.parent = was.parent
    WHERE r.id = i.id;
END $$;

-- A role that was mapped to a dropped user stays mapped, to nobody, so that it gains no other way in.
CREATE FUNCTION cc.retire_entities(ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    ids := ids || ARRAY(SELECT k.id FROM cc.key k WHERE k.user_id = ANY (ids));
    PERFORM cc.log(e.tenant, e.kind || '.dropped', e.kind, e.name) FROM cc.entity e WHERE e.id = ANY (ids) AND NOT e.dropped;
    DELETE FROM cc.membership m WHERE m.member = ANY (ids) OR m.container = ANY (ids);
    DELETE FROM cc.alias a WHERE a.unit = ANY (ids);
    DELETE FROM cc.feature f WHERE f.principal = ANY (ids);
    DELETE FROM cc.key k WHERE k.id = ANY (ids);
    DELETE FROM cc.ace a WHERE a.principal = ANY (ids);
    UPDATE cc.resource r SET owner = NULL WHERE r.owner = ANY (ids);
    IF EXISTS (SELECT FROM cc.entity e WHERE e.id = ANY (ids) AND e.kind = 'compartment') THEN
        UPDATE cc.entity s SET compartments = ARRAY(SELECT c FROM unnest(s.compartments) c WHERE c <> ALL (ids) ORDER BY c)
        WHERE s.compartments && ids;
    END IF;
    UPDATE cc.entity e
    SET dropped = true, role = NULL, enabled = NULL, email = NULL, subject = NULL, compartments = NULL, ceiling = NULL,
        capabilities = NULL
    WHERE e.id = ANY (ids);
END $$;

-- Refuses to drop an entity whose loss would open something.
CREATE FUNCTION cc.refuse_if_guarding(entity cc.entity, purge boolean) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF entity.kind = 'compartment' AND EXISTS (SELECT FROM cc.resource r WHERE r.compartment = entity.id AND NOT r.dropped) THEN
        PERFORM cc.fail_in_use(entity.kind, entity.name, 'resources are labelled with it', 'Drop those resources first.');
    ELSIF entity.kind IN ('group', 'unit') AND NOT purge
        AND EXISTS (SELECT FROM cc.with_containers(ARRAY[entity.id]) c JOIN cc.ace a ON a.principal = c AND a.ace_type = 'deny')
        AND EXISTS (SELECT FROM cc.with_members(ARRAY[entity.id]) m JOIN cc.entity e ON e.id = m
                    WHERE e.kind = 'user' OR EXISTS (SELECT FROM cc.alias a WHERE a.unit = m))
    THEN
        PERFORM cc.fail_in_use(entity.kind, entity.name, 'a deny reaches its members through it',
                               'Revoke the deny first, or call cc_drop() with purge => true to lift it.');
    END IF;
END $$;

CREATE FUNCTION cc.drop_entity(named cc.reference, purge boolean, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    entity cc.entity;
    ids bigint[];
BEGIN
    IF named.kind = 'key' THEN
        PERFORM cc.retire_entities(ARRAY[cc.managed_key(named.name, tenant)]);
        RETURN;
    ELSIF named.kind = 'user' THEN
        entity := cc.managed_user(named.name, tenant);
    ELSIF named.kind = 'role' AND cc.builtin_role_named(named.name) IS NOT NULL THEN
        PERFORM cc.administered(tenant);
        PERFORM cc.fail('22023', 'a built-in role cannot be dropped', 'An operator can change it with cc_alter_role().');
    ELSE
        entity := cc.hold(cc.administered(tenant), named.kind, named.name);
    END IF;
    PERFORM cc.lock_structure('directory');
    ids := ARRAY(SELECT e.id FROM cc.with_members(ARRAY[entity.id]) m JOIN cc.entity e ON e.id = m
                 WHERE e.id = entity.id OR entity.kind = 'unit' AND e.kind = 'unit');
    PERFORM FROM cc.entity e WHERE e.id = ANY (ids) FOR UPDATE;
    PERFORM cc.require_fresh('directory'), cc.require_fresh('content');
    IF cardinality(ids) > 1 AND NOT purge THEN
        PERFORM cc.fail_in_use(entity.kind, entity.name, 'it still has units below it',
                               'Move them first, or pass purge => true to drop them too.');
    END IF;
    PERFORM cc.refuse_if_guarding(entity, purge);
    PERFORM cc.retire_entities(ids);
END $$;

CREATE FUNCTION cc.drop_resource(named cc.reference, purge boolean, tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    -- An admin may purge the rows that a pruned resource left behind.
    top bigint := (SELECT r.id FROM cc.resource r
                   WHERE (r.tenant, r.kind, r.name) = (tenant, named.kind, named.name) AND r.dropped AND purge
                     AND cc.is_admin(tenant));
    ids bigint[] := cc.lock_subtree(ARRAY[coalesce(top, (cc.editable(tenant, named, 'delete')).id)]);
    documents text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'document');
    collections text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'collection');
    doomed cc.row_set[] := ARRAY(
        SELECT (t, format('%s AND (%s OR %s)', cc.in_tenant(t, tenant), cc.carries(t, 'document', documents),
                          cc.carries(t, 'collection', collections)))::cc.row_set
        FROM cc.protected_roots() t WHERE num_nonnulls((t.binding).document, (t.binding).collection) > 0);
BEGIN
    IF NOT purge AND (cardinality(ids) > 1 OR EXISTS (SELECT FROM unnest(doomed) d WHERE cc.has_rows(d.protected, d.condition))) THEN
        PERFORM cc.fail_in_use(named.kind, named.name, 'it still has children or rows',
                               'Remove them first, or pass purge => true to delete them too.');
    ELSIF purge AND top IS NULL THEN
        PERFORM cc.require_on_all(ids, 'delete');
    END IF;
    IF purge AND NOT cc.is_admin(tenant) AND EXISTS (
        SELECT FROM unnest(doomed) d, LATERAL (SELECT array_agg(f) AS facts, sum(f.rows) AS rows
                                               FROM cc.facts_of(d.protected, d.condition) f) found
        WHERE cc.count_allowed(d.protected, found.facts, 'purge', NULL) < found.rows)
    THEN
        PERFORM cc.fail('42501', 'this needs delete on every row that it would remove', 'Ask an admin.');
    END IF;
    IF purge THEN
        PERFORM cc.purge(doomed, tenant);
    END IF;
    PERFORM cc.retire_resources(ids);
END $$;

CREATE FUNCTION cc.drop_tenant(name text, purge boolean) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
    doomed cc.row_set[];
    resources bigint[];
    entities bigint[];
BEGIN
    PERFORM cc.require_operator();
    tenant_id := cc.administered(name);
    IF tenant_id = 0 THEN
        PERFORM cc.fail('22023', 'the tenant "default" cannot be dropped', 'Drop what is in it.');
    END IF;
    PERFORM cc.lock_structure('directory');
    PERFORM FROM cc.tenant t WHERE t.id = tenant_id FOR UPDATE;
    PERFORM cc.require_fresh('directory');
    resources := cc.lock_subtree(ARRAY(SELECT r.id FROM cc.resource r WHERE r.tenant = tenant_id AND r.parent IS NULL AND NOT r.dropped));
    entities := ARRAY(SELECT e.id FROM cc.entity e WHERE e.tenant = tenant_id AND NOT e.dropped FOR UPDATE);
    doomed := ARRAY(SELECT (t, cc.in_tenant(t, tenant_id))::cc.row_set FROM cc.protected_roots() t);
    IF purge THEN
        PERFORM cc.purge(doomed, tenant_id);
    ELSIF resources || entities <> '{}' OR EXISTS (SELECT FROM unnest(doomed) d WHERE cc.has_rows(d.protected, d.condition)) THEN
        PERFORM cc.fail_in_use('tenant', name, 'it still has users, resources or rows',
                               'Remove them first, or pass purge => true to delete them too.');
    END IF;
    PERFORM cc.retire_resources(resources);
    PERFORM cc.retire_entities(entities);
    DELETE FROM cc.feature f WHERE f.tenant = tenant_id;
    DELETE FROM cc.builtin_role b WHERE b.tenant = tenant_id;
    DELETE FROM cc.access_group g WHERE g.tenant = tenant_id;
    UPDATE cc.tenant t SET dropped = true, partner = NULL WHERE t.id = tenant_id;
    PERFORM cc.log(tenant_id, 'tenant.dropped', 'tenant', name);
END $$;

CREATE FUNCTION cc.drop_kind(name text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    IF EXISTS (SELECT FROM cc.protected_roots() t WHERE (t.binding).kind = name) THEN
        PERFORM cc.fail_in_use('kind', name, 'a table is bound to it', 'Protect that table with another kind first.');
    END IF;
    DELETE FROM cc.kind k WHERE k.name = name;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('custom kind', name);
    END IF;
    PERFORM cc.log(NULL, 'kind.dropped', 'kind', name);
END $$;

CREATE FUNCTION cc.cc_drop(reference text, purge boolean DEFAULT false, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    named cc.reference := cc.split(reference, 'collection', 'document', 'user', 'group', 'unit', 'scope', 'role',
                                   'compartment', 'key', 'tenant', 'kind');
BEGIN
    PERFORM cc.require_manager();
    CASE named.kind
        WHEN 'collection', 'document' THEN
            -- Drops do not wait for one another, only for a cc_apply that may be building on what they remove.
            LOCK cc.structure IN ROW SHARE MODE;
            PERFORM cc.drop_resource(named, purge, cc.tenant_for(tenant));
        WHEN 'tenant' THEN PERFORM cc.drop_tenant(named.name, purge);
        WHEN 'kind' THEN PERFORM cc.drop_kind(named.name);
        ELSE PERFORM cc.drop_entity(named, purge, tenant);
    END CASE;
END $$;
COMMENT ON FUNCTION cc.cc_drop IS 'Drops anything by its reference. purge also deletes its children, and its rows in every protected table.';
