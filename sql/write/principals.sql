-- Turning the names in a row into the ids of entities, some of which may not exist yet.

-- Makes whatever names one entity name another.
CREATE FUNCTION cc.repoint(old_id bigint, new_id bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM cc.entity e WHERE e.id = old_id FOR UPDATE;
    WITH moved AS (DELETE FROM cc.ace a WHERE a.principal = old_id RETURNING a)
    INSERT INTO cc.ace AS a
    SELECT n.* FROM moved m, jsonb_populate_record(m.a, jsonb_build_object('principal', new_id)) n
    ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE SET permissions = excluded.permissions, dormant = excluded.dormant;
    WITH moved AS (DELETE FROM cc.membership m WHERE m.member = old_id RETURNING m.*)
    INSERT INTO cc.membership (member, container, expires_at, dormant, writer)
    SELECT new_id, m.container, m.expires_at, m.dormant, m.writer FROM moved m ON CONFLICT DO NOTHING;
    UPDATE cc.resource r SET owner = new_id WHERE r.owner = old_id;
    UPDATE cc.resource r SET restricted_to = array_replace(r.restricted_to, old_id, new_id)
    WHERE r.restricted_to @> ARRAY[old_id];
END $$;

-- Frees a dropped or pruned entity's name for another holder, who starts with nothing but what a mirror has stated
-- since. The id is new, since an open transaction or a mapped role may still hold the old one.
CREATE FUNCTION cc.await_anew(gone cc.entity) RETURNS cc.entity
LANGUAGE plpgsql AS $$
DECLARE
    awaited cc.entity;
BEGIN
    PERFORM cc.outlive(ARRAY[gone.id], only_dormant => true) WHERE gone.state = 'pruned';
    DELETE FROM cc.entity e WHERE e.id = gone.id AND e.dropped AND e.state IS NOT DISTINCT FROM gone.state;
    INSERT INTO cc.entity AS e (tenant, kind, name, dropped, state, shadowed, reused_at)
    VALUES (gone.tenant, gone.kind, gone.name, true, 'awaited', true, date_trunc('second', statement_timestamp()))
    ON CONFLICT DO NOTHING RETURNING e.* INTO awaited;
    IF NOT FOUND THEN
        PERFORM cc.raise(cc.taken(gone.kind, gone.name));
    ELSIF gone.state = 'pruned' THEN
        PERFORM cc.require_current(gone.tenant, 'directory', 'content');
        PERFORM cc.retire_entities(cc.with_derived_keys(ARRAY[gone.id]));
        PERFORM cc.unname(ARRAY[gone.id], only_dormant => true);
        PERFORM cc.repoint(gone.id, awaited.id);
    END IF;
    RETURN awaited;
END $$;

-- The same where the next holder may be the same person. They get no grant of the last one's, and every deny: those
-- that named the user, their groups or their other names, and a disabling by hand. Those two come with the record.
CREATE FUNCTION cc.await_in_doubt(gone cc.entity) RETURNS cc.entity
LANGUAGE plpgsql AS $$
DECLARE
    awaited cc.entity;
BEGIN
    UPDATE cc.ace a SET dormant = false WHERE a.principal = gone.id AND a.ace_type = 'deny';
    INSERT INTO cc.membership (member, container, expires_at, writer)
    SELECT m.member, m.container, max(m.expires_at), cc.by_doubt() FROM cc.membership m, cc.entity_of(m.container) c
    WHERE m.member = gone.id AND NOT c.dropped AND cc.is_denied_through(ARRAY[c.id]) GROUP BY m.member, m.container
    ON CONFLICT ON CONSTRAINT membership_pkey DO UPDATE SET dormant = false;
    awaited := cc.await_anew(gone);
    awaited.former_names := gone.former_names;
    awaited.former_names := cc.former_names(gone, awaited);
    IF NOT gone.enabled AND cc.by_hand() = ANY (cc.writers_of(gone.writer, gone.writers, 'enabled')) THEN
        awaited.enabled := false;
        awaited.writers := jsonb_build_object('enabled', ARRAY[cc.by_hand()]);
    END IF;
    RETURN awaited;
END $$;

-- Keeps an entity from being dropped, renamed or replaced until the transaction ends. False if that came first.
CREATE FUNCTION cc.hold_as(tenant bigint, id bigint, name text, dropped boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    home bigint;
BEGIN
    SELECT e.tenant INTO home FROM cc.entity e WHERE (e.id, e.name, e.dropped) = (id, name, dropped) FOR KEY SHARE;
    IF home <> tenant THEN
        PERFORM cc.note_premise(tenant, format('cc.passes_wall(%s, %s)', tenant, id), 'true');
    END IF;
    RETURN home IS NOT NULL;
END $$;

-- The id of a principal, which is then held, or NULL if it does not exist. For a mirror, such a one is awaited.
CREATE FUNCTION cc.principal_id(tenant bigint, mode cc.mode, kind text, name text) RETURNS bigint
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    is_implicit boolean := cc.is_implicit(kind);
    found_id bigint;
    gone cc.entity;
BEGIN
    IF kind = 'tenant' THEN
        RETURN 0;
    END IF;
    name := cc.normalise(kind, name);
    found_id := cc.find_entity(tenant, kind, name);
    IF found_id IS NOT NULL THEN
        RETURN CASE WHEN cc.hold_as(tenant, found_id, name, false) THEN found_id
                    ELSE cc.principal_id(tenant, mode, kind, name) END;
    ELSIF name IS NULL OR NOT (is_implicit OR mode = 'mirror' AND kind <> 'compartment') THEN
        RETURN NULL;
    END IF;
    INSERT INTO cc.entity (tenant, kind, name, dropped, state)
    VALUES (tenant, kind, name, NOT is_implicit, CASE WHEN NOT is_implicit THEN 'awaited' END)
    ON CONFLICT DO NOTHING RETURNING id INTO found_id;
    IF FOUND THEN
        RETURN found_id;
    END IF;
    SELECT * INTO gone FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, kind, name) FOR KEY SHARE;
    IF NOT FOUND THEN
        RETURN cc.principal_id(tenant, mode, kind, name);
    ELSIF gone.dropped AND gone.state IS NULL THEN
        gone := cc.await_anew(gone);
    END IF;
    RETURN gone.id;
END $$;

-- The same for many, each looked up once: an object with a key "kind:name" for each, spelled as it was given.
CREATE FUNCTION cc.principal_ids(tenant bigint, mode cc.mode, named cc.reference[]) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    one cc.reference;
    keys text[] := '{}';
    ids text[] := '{}';
BEGIN
    IF cc.is_sync(mode) AND cardinality(named) > 1 THEN
        -- Most are there already, in this tenant and under this spelling. Drops wait for the tenant's lock.
        RETURN (SELECT jsonb_object_agg(concat(n.kind, ':', n.name), coalesce(
                    (SELECT e.id FROM cc.entity e
                     WHERE (e.tenant, e.kind, e.name) = (principal_ids.tenant, n.kind, n.name) AND NOT e.dropped),
                    cc.principal_id(tenant, mode, n.kind, n.name))::text)
                FROM unnest(named) n);
    END IF;
    FOREACH one IN ARRAY coalesce(named, '{}') LOOP
        IF one.kind IN ('email', 'subject') THEN
            PERFORM cc.rely_on_holders(tenant);
        END IF;
        keys := array_append(keys, concat(one.kind, ':', one.name));
        ids := array_append(ids, cc.principal_id(tenant, mode, one.kind, one.name)::text);
    END LOOP;
    RETURN jsonb_object(keys, ids);
END $$;

CREATE FUNCTION cc.id_in(ids jsonb, kind text, name text) RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN (ids ->> (kind || ':' || coalesce(name, '')))::bigint;

-- The id of a principal that is being taken out of an ACL or a group. One that is awaited, pruned or expelled counts,
-- as long as something in the tenant names it.
CREATE FUNCTION cc.removable_id(tenant bigint, kind text, name text) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN coalesce(cc.find_entity(tenant, kind, name), (
        SELECT e.id FROM (
            SELECT * FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, kind, name)
            UNION ALL
            SELECT * FROM cc.entity e WHERE kind = 'user' AND e.kind = 'user' AND e.name = name AND NOT e.dropped) e
        WHERE e.state = 'awaited' OR EXISTS (SELECT FROM cc.ace a WHERE (a.principal, a.tenant) = (e.id, tenant))
           OR EXISTS (SELECT FROM cc.membership m, cc.entity_of(m.container) c
                      WHERE m.member = e.id AND c.tenant = tenant)
        LIMIT 1));
END $$;

-- The same for a call, to which any other is unknown.
CREATE FUNCTION cc.named_principal(tenant bigint, principal cc.reference) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    found_id bigint := cc.removable_id(tenant, principal.kind, cc.normalise(principal.kind, principal.name));
BEGIN
    IF principal.kind = 'tenant' THEN
        RETURN 0;
    ELSIF found_id IS NULL AND NOT cc.is_implicit(principal.kind) THEN
        PERFORM cc.fail_unknown(principal.kind, principal.name);
    ELSIF NOT cc.is_implicit(principal.kind) THEN
        -- What names it may be on its way to another id.
        PERFORM FROM cc.entity e
        WHERE (e.id, e.name) = (found_id, principal.name) AND (NOT e.dropped OR e.state IS NOT NULL) FOR KEY SHARE;
        IF NOT FOUND AND found_id IS DISTINCT FROM cc.removable_id(tenant, principal.kind, principal.name) THEN
            RETURN cc.named_principal(tenant, principal);
        END IF;
    END IF;
    RETURN coalesce(found_id, -1);
END $$;
