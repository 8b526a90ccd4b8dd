-- Dropping users, groups and the rest of the directory.

-- A role that was mapped to a dropped user stays mapped, to nobody, so that it gains no other way in.
CREATE FUNCTION cc.retire_entities(ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    ids := ids || ARRAY(SELECT k.id FROM cc.key k WHERE k.user_id = ANY (ids));
    PERFORM cc.log(e.tenant, e.kind || '.dropped', e.kind, e.name)
    FROM cc.entity e WHERE e.id = ANY (ids) AND NOT e.dropped;
    DELETE FROM cc.membership m WHERE m.member = ANY (ids) OR m.container = ANY (ids);
    DELETE FROM cc.alias a WHERE a.unit = ANY (ids);
    DELETE FROM cc.feature f WHERE f.principal = ANY (ids);
    DELETE FROM cc.key k WHERE k.id = ANY (ids);
    DELETE FROM cc.ace a WHERE a.principal = ANY (ids);
    UPDATE cc.resource r SET owner = NULL WHERE r.owner = ANY (ids);
    IF EXISTS (SELECT FROM cc.entity e WHERE e.id = ANY (ids) AND e.kind = 'compartment') THEN
        UPDATE cc.entity s
        SET compartments = ARRAY(SELECT c FROM unnest(s.compartments) c WHERE c <> ALL (ids) ORDER BY c)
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
    IF entity.kind = 'compartment'
       AND EXISTS (SELECT FROM cc.resource r WHERE r.compartment = entity.id AND NOT r.dropped) THEN
        PERFORM cc.fail_in_use(entity.kind, entity.name, 'resources are labelled with it',
                               'Drop those resources first.');
    ELSIF entity.kind IN ('group', 'unit') AND NOT purge
        AND EXISTS (SELECT FROM cc.with_containers(ARRAY[entity.id]) c
                    JOIN cc.ace a ON a.principal = c AND a.ace_type = 'deny')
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
        PERFORM cc.fail('22023', 'a built-in role cannot be dropped',
                        'An operator can change it with cc_alter_role().');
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
