-- Dropping users, groups and the rest of the directory.

-- A problem if the loss of an entity would open something.
CREATE FUNCTION cc.guarding_problem(entity cc.entity) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF entity.kind = 'compartment'
       AND EXISTS (SELECT FROM cc.resource r WHERE r.compartment = entity.id AND NOT r.dropped) THEN
        RETURN cc.in_use(entity.kind, entity.name, 'resources are labelled with it', 'Drop those resources first.');
    ELSIF entity.kind IN ('group', 'unit')
        AND EXISTS (SELECT FROM cc.with_containers(ARRAY[entity.id]) c, LATERAL (
                        SELECT * FROM cc.entries a WHERE a.principal = c AND a.ace_type = 'deny' OFFSET 0) a,
                        cc.resource_of(a.resource) r
                    WHERE NOT r.dropped)
        AND EXISTS (SELECT FROM cc.with_members(ARRAY[entity.id]) m, cc.entity_of(m) e
                    WHERE e.kind = 'user' AND NOT e.dropped
                       OR e.kind = 'group' AND cc.tokens_name_groups(entity.tenant)
                       OR EXISTS (SELECT FROM cc.members a
                                  WHERE a.container = m AND a.alias IS NOT NULL AND a.in_force OFFSET 0))
    THEN
        RETURN cc.in_use(entity.kind, entity.name, 'a deny reaches its members through it',
                         'Revoke the deny first, or call cc_drop() with purge => true to lift it.');
    ELSIF entity.kind IN ('group', 'unit') THEN
        -- The groups above it and below it are not locked.
        PERFORM cc.note_premise(entity.tenant, format('(cc.guarding_problem(%L)).code', entity), NULL);
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION cc.drop_entity(named cc.reference, purge boolean, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    entity cc.entity;
    ids bigint[];
    problem cc.problem;
BEGIN
    entity := cc.locked_entity(named, tenant);
    ids := ARRAY(SELECT e.id FROM cc.with_members(ARRAY[entity.id]) m, cc.entity_of(m) e
                 WHERE e.id = entity.id OR entity.kind = 'unit' AND e.kind = 'unit');
    PERFORM FROM cc.entity e WHERE e.id = ANY (ids) FOR UPDATE;
    PERFORM cc.require_current(entity.tenant, 'directory', 'content');
    PERFORM cc.refuse_if_listed(e.kind, e.name, e.writer, e.writers,
                                CASE e.kind WHEN 'user' THEN 'disable the user with cc_alter_user()' END)
    FROM cc.entity e WHERE e.id = ANY (ids);
    IF cardinality(ids) > 1 AND NOT purge THEN
        PERFORM cc.fail_in_use(entity.kind, entity.name, 'it still has units below it',
                               'Move them first, or pass purge => true to drop them too.');
    END IF;
    problem := cc.guarding_problem(entity);
    IF problem.code IS NOT NULL AND (NOT purge OR entity.kind = 'compartment') THEN
        PERFORM cc.raise(problem);
    ELSIF problem.code IS NOT NULL THEN
        PERFORM cc.require_capabilities(entity.tenant, 'access');
    END IF;
    PERFORM cc.retire_entities(ids);
END $$;
