-- Changing ids, and letting rows match an id that was used before.

CREATE FUNCTION cc.rename_tenant(name text, new_id text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
BEGIN
    PERFORM cc.require_operator();
    tenant_id := cc.administered(name);
    IF tenant_id = 0 THEN
        PERFORM cc.fail('22023', 'the tenant "default" cannot be renamed', 'Create another tenant.');
    ELSIF cc.find_tenant(new_id) <> -1 THEN
        PERFORM cc.raise(cc.taken('tenant', new_id));
    END IF;
    PERFORM cc.lock_structure(tenant_id, 'directory');
    PERFORM cc.rename_on_rows(tenant_id, (t, 'tenant', (t.binding).tenant, cc.in_tenant(t, tenant_id)),
                              'tenant', name, new_id)
    FROM cc.protected_roots('{tenant}') t;
    UPDATE cc.tenant t SET name = new_id WHERE t.id = tenant_id;
    PERFORM cc.log(tenant_id, 'tenant.renamed', 'tenant', new_id, jsonb_build_object('from', name));
END $$;

-- Takes a name for an entity. What a mirror has said of that name then holds for it.
CREATE FUNCTION cc.claim_name(entity cc.entity, name text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    namesake cc.entity := (SELECT e FROM cc.entity e
                           WHERE (e.tenant, e.kind, e.name) = (entity.tenant, entity.kind, name));
    problem cc.problem := cc.entity_problem(entity.tenant, 'create', cc.entity_row(entity.kind, name), namesake);
BEGIN
    IF problem.code IS NOT NULL THEN
        PERFORM cc.raise(problem);
    ELSIF entity.kind = 'role' AND cc.builtin_role_named(name) IS NOT NULL THEN
        PERFORM cc.raise(cc.taken('built-in role', name));
    ELSIF cc.is_tombstone(namesake) AND cc.has_namings(namesake) THEN
        PERFORM cc.fail('2BP01', format('rows still name an earlier %s with the id %s', entity.kind, cc.quoted(name)),
                        'Delete those rows or hand them over first.');
    ELSIF namesake.id IS NOT NULL THEN
        IF namesake.state IS DISTINCT FROM 'awaited' THEN
            namesake := cc.await_anew(namesake);
        END IF;
        PERFORM cc.repoint(namesake.id, entity.id);
        UPDATE cc.entity e SET reused_at = namesake.reused_at WHERE e.id = entity.id;
        DELETE FROM cc.entity e WHERE e.id = namesake.id;
    END IF;
END $$;

-- A source or a declared table would go on using the old id, and its revokes would miss.
CREATE FUNCTION cc.refuse_if_named(entity cc.entity) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.refuse_if_listed(entity.kind, entity.name, entity.writer, entity.writers, NULL);
    PERFORM cc.raise(cc.written_by(n.writer, format('a rule that names %s %s', entity.kind, cc.quoted(entity.name))))
    FROM (SELECT a.writer FROM cc.ace a WHERE a.principal = entity.id
          UNION SELECT m.writer FROM cc.members m WHERE m.member = entity.id
          UNION SELECT m.writer FROM cc.members m WHERE m.container = entity.id AND m.writer > cc.by_hand()
          UNION SELECT unnest(cc.writers_of(r.writer, r.writers, 'owner')) FROM cc.resource r WHERE r.owner = entity.id
          UNION SELECT unnest(cc.writers_of(r.writer, r.writers, 'compartment')) FROM cc.resource r
                WHERE r.compartment = entity.id
          UNION SELECT l.writer FROM cc.resource r, cc.restrictions_of(r) l
                WHERE r.restricted_to @> ARRAY[entity.id] AND entity.id = ANY (l.principals)) n
    WHERE NOT cc.may_replace(cc.by_hand(), n.writer);
END $$;

CREATE FUNCTION cc.cc_rename(reference text, new_id text, tenant text DEFAULT NULL, user_id text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    named cc.reference := cc.split(reference, 'user', 'group', 'unit', 'scope', 'role', 'compartment', 'key', 'tenant');
    entity cc.entity;
BEGIN
    PERFORM cc.require_manager(), cc.refuse_read_only(), cc.valid_id(named.kind || ' id', new_id);
    IF named.kind = 'tenant' THEN
        PERFORM cc.rename_tenant(named.name, new_id);
        RETURN;
    ELSIF named.kind = 'key' THEN
        entity := cc.entity_of(cc.managed_key(named.name, tenant, user_id));
        PERFORM cc.claim_key_name(entity.tenant, new_id, CASE WHEN NOT k.service THEN k.user_id END)
        FROM cc.key k WHERE k.id = entity.id;
    ELSE
        entity := cc.locked_entity(named, tenant);
        IF NOT cc.is_super_admin() AND EXISTS (SELECT FROM cc.admission a WHERE a.user_id = entity.id) THEN
            PERFORM cc.fail('42501', format('another tenant has admitted user %s', cc.quoted(entity.name)),
                            'Ask an operator.');
        END IF;
        PERFORM cc.refuse_if_named(entity), cc.refuse_renaming_for_tokens(entity), cc.claim_name(entity, new_id);
        -- Rows that an earlier holder of the id left are not this one's to take along.
        PERFORM cc.rename_on_rows(entity.tenant, n, entity.kind, entity.name, new_id)
        FROM cc.namings(entity) n WHERE NOT entity.shadowed;
    END IF;
    UPDATE cc.entity e SET name = new_id, shadowed = false WHERE e.id = entity.id;
    INSERT INTO cc.entity (tenant, kind, name, dropped) SELECT entity.tenant, entity.kind, entity.name, true
    WHERE entity.kind <> 'key';
    PERFORM cc.log(t.id, entity.kind || '.renamed', entity.kind, new_id,
                   jsonb_build_object('from', entity.name, 'user_id', cc.entity_name(entity.holder)))
    FROM (SELECT entity.tenant UNION SELECT a.tenant FROM cc.admission a WHERE a.user_id = entity.id) t(id);
    PERFORM cc.lift_doubts(e.tenant, ARRAY[e]) FROM cc.entity_of(entity.id) e WHERE e.kind = 'group';
EXCEPTION WHEN unique_violation THEN
    PERFORM cc.raise(cc.taken(named.kind, new_id));
END $$;
COMMENT ON FUNCTION cc.cc_rename IS
    'Gives anything in the directory a new id. It keeps all that it had, and rows that carry the old id are updated.';

CREATE FUNCTION cc.cc_release_id(reference text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    entity cc.entity := cc.locked_entity(cc.split(reference, 'user', 'group', 'unit'), tenant);
BEGIN
    IF entity.shadowed AND entity.kind = 'user' AND NOT cc.is_super_admin() AND EXISTS (
        SELECT FROM cc.entity e WHERE e.kind = 'user' AND e.name = entity.name AND e.dropped AND cc.is_tombstone(e)
        UNION ALL SELECT FROM cc.admission a WHERE a.user_id = entity.id)
    THEN
        PERFORM cc.fail('42501', 'releasing this id concerns another tenant', 'Ask an operator.');
    ELSIF entity.shadowed THEN
        UPDATE cc.entity e SET shadowed = false WHERE e.id = entity.id;
        PERFORM cc.log(entity.tenant, 'id.released', entity.kind, entity.name);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_release_id IS
    'Lets rows match a user, group or unit whose id they carried before it was created again.';
