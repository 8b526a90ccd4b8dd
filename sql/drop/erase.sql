-- Erasing a person: their things go or are handed over, and their names leave the catalog and the audit log.

-- The ids that a user has had, each with the stretch of the audit log in which it meant them.
CREATE FUNCTION cc.past_ids(person cc.entity) RETURNS TABLE (name text, stretch int8range)
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    until bigint;
    began cc.audit_entry;
BEGIN
    name := person.name;
    WHILE name IS NOT NULL LOOP
        SELECT * INTO began FROM cc.audit_entry a
        WHERE (a.tenant, a.resource_type, a.resource_id) = (person.tenant, 'user', name) AND (a.id < until) IS NOT false
          AND a.action IN ('user.renamed', 'user.created') AND NOT a.details ? 'restored'
        ORDER BY a.id DESC LIMIT 1;
        -- A mirror may have named them before that, but not before the id's last holder went.
        stretch := int8range((
            SELECT max(a.id) FROM cc.audit_entry a
            WHERE a.id < began.id AND a.resource_type = 'user' AND a.action IN ('user.dropped', 'user.renamed')
              AND CASE a.action WHEN 'user.dropped' THEN a.resource_id WHEN 'user.renamed' THEN a.details ->> 'from' END
                  = name), until, '(]');
        RETURN NEXT;
        until := (SELECT max(a.id) FROM cc.audit_entry a
                  WHERE a.id >= began.id AND (a.xact, a.action, a.resource_id) = (began.xact, 'user.renamed', name)
                    AND a.details = began.details);
        EXIT WHEN until >= upper(stretch) - 1;
        name := CASE began.action WHEN 'user.renamed' THEN began.details ->> 'from' END;
    END LOOP;
END $$;

-- JSON with a user's id and their other names replaced, wherever they stand for that user.
CREATE FUNCTION cc.scrubbed(value jsonb, key text, id text, names text[], pseudonym text) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    string text := value #>> '{}';
    name text;
BEGIN
    IF jsonb_typeof(value) = 'object' THEN
        RETURN (SELECT coalesce(jsonb_object_agg(f.key, cc.scrubbed(f.value, f.key, id, names, pseudonym)), '{}')
                FROM jsonb_each(value) f);
    ELSIF jsonb_typeof(value) = 'array' THEN
        RETURN to_jsonb(ARRAY(SELECT cc.scrubbed(e, key, id, names, pseudonym) FROM jsonb_array_elements(value) e));
    ELSIF string = ANY (names || ('user:' || id)) THEN
        RETURN to_jsonb('user:' || pseudonym);
    ELSIF string = id AND key IN ('owner', 'from', 'to', 'user', 'user_id', 'user_ids', 'recipient') THEN
        RETURN to_jsonb(pseudonym);
    ELSIF key = 'reason' THEN
        FOREACH name IN ARRAY names || ARRAY[id, 'user:' || id] LOOP
            string := replace(string, cc.quoted(name), cc.quoted(pseudonym));
        END LOOP;
        RETURN to_jsonb(string);
    END IF;
    RETURN value;
END $$;

-- Replaces one id of a user, and the names of their keys and mapped roles, in a stretch of the log.
CREATE FUNCTION cc.scrub_log(
    tenant bigint, id text, stretch int8range, names text[], keys text[], roles text[], pseudonym text
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
DECLARE
    personal CONSTANT text[] := '{email, subject, former_names, uid, display_name, description}';
    spellings text[] := ARRAY(SELECT btrim(to_jsonb(n)::text, '"') FROM unnest(names || id) n);
    mentions bigint[];
    packs bigint[];
BEGIN
    SELECT array_agg(a.id), array_agg(DISTINCT a.last_id) INTO mentions, packs FROM cc.audit_entry a
    WHERE a.id <@ stretch AND (id IN (a.actor, a.resource_id) OR a.resource_id = ANY (keys || roles)
                               OR EXISTS (SELECT FROM unnest(spellings) s WHERE strpos(a.details::text, s) > 0));
    PERFORM cc.unpack_log(packs, mentions);
    UPDATE cc.audit a
    SET actor = CASE WHEN a.actor = id THEN pseudonym ELSE a.actor END,
        key_name = CASE WHEN a.actor = id AND a.key_name = ANY (keys) THEN pseudonym ELSE a.key_name END,
        db_role = CASE WHEN a.actor = id AND a.db_role = ANY (roles) THEN pseudonym ELSE a.db_role END,
        resource_id = CASE WHEN a.resource_type IN ('user', 'admission') AND a.resource_id = id
                             OR coalesce(a.details ->> 'user_id', id) = id AND a.tenant = tenant
                                AND a.resource_id = ANY (CASE a.resource_type WHEN 'key' THEN keys
                                                                              WHEN 'db_role' THEN roles END)
                           THEN pseudonym ELSE a.resource_id END,
        details = CASE
            -- In these, "from" and "to" are not users.
            WHEN a.action IN ('rows.moved', 'rows.stranded')
                OR a.action LIKE '%.renamed' AND a.resource_type NOT IN ('user', 'key')
                THEN a.details
            WHEN a.action = 'key.renamed' AND a.details ->> 'user_id' = id THEN jsonb_build_object('user_id', pseudonym)
            WHEN a.resource_type = 'user' AND a.resource_id = id THEN cc.scrubbed(
                a.details - personal || jsonb_strip_nulls(jsonb_build_object('was', (a.details -> 'was') - personal)),
                NULL, id, names || (a.details ->> 'alias'), pseudonym)
            ELSE cc.scrubbed(a.details, NULL, id, CASE WHEN a.tenant = tenant THEN names ELSE '{}' END, pseudonym) END
    WHERE a.id = ANY (mentions);
END $$;

-- Whether some rows, or any that follow them, have an owner or an author who is someone else.
CREATE FUNCTION cc.has_anothers_rows(t cc.protected, condition text, person cc.entity) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    maker text := coalesce((t.binding).owner, (t.binding).author);
BEGIN
    IF maker IS NOT NULL
       AND cc.has_rows(t, format('(%s) AND (%s)::text COLLATE "C" NOT IN ('''', %L)', condition, maker, person.name))
    THEN
        RETURN true;
    END IF;
    RETURN EXISTS (SELECT FROM cc.followers(t.relation) f
                   WHERE cc.has_anothers_rows(f, cc.following(t, condition, f), person));
END $$;

-- The resources to which anyone but a user, who has these names, may add content, or once could.
CREATE FUNCTION cc.open_to_others(person cc.entity, names text[]) RETURNS bigint[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    adding integer := cc.mask('write, ingest', false);
    near bigint[] := ARRAY(
        SELECT (h.resource).id FROM cc.resource r, cc.handing_down(r.id) h
        WHERE r.owner = person.id AND r.kind = 'collection');
BEGIN
    IF near = '{}' THEN
        RETURN near;
    END IF;
    names := names || ARRAY(SELECT 'user:' || p.name FROM cc.past_ids(person) p);
    RETURN ARRAY(
        SELECT r.id FROM cc.resource r WHERE r.id = ANY (near) AND r.owner <> person.id
        UNION
        SELECT a.resource FROM cc.ace a
        WHERE a.ace_type = 'allow' AND a.permissions & adding <> 0 AND a.principal <> person.id
          AND cc.principal_reference(a.principal) <> ALL (names)
        UNION
        SELECT r.id FROM cc.audit_entry a
        JOIN cc.resource r ON (r.tenant, r.kind, r.name) = (a.tenant, a.resource_type, a.resource_id)
        WHERE CASE WHEN a.action IN ('ace.added', 'ace.removed') AND a.details ->> 'ace_type' = 'allow'
                   THEN (a.details ->> 'permissions')::integer & adding <> 0
                        AND a.details ->> 'principal' <> ALL (names) END);
END $$;

-- Whether purging a resource would take anything that is, or may be, someone else's. What has no owner is a user's
-- only in a document of theirs, or in a collection of theirs that is not `joint`: one to which others could add.
CREATE FUNCTION cc.holds_anothers(top cc.resource, person cc.entity, joint boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    ids bigint[] := ARRAY(SELECT s.id FROM cc.subtree(ARRAY[top.id]) s);
    theirs text[];
BEGIN
    IF top.kind = 'collection' THEN
        ids := ids || cc.pruned_below(ids);
        IF EXISTS (SELECT FROM unnest(ids) i, cc.resource_of(i) r WHERE coalesce(r.owner <> person.id, joint))
           OR EXISTS (SELECT FROM (SELECT l.document FROM cc.link l WHERE l.collection = ANY (ids)
                                   EXCEPT SELECT unnest(ids)) l, cc.resource_of(l.document) r
                      WHERE r.owner IS DISTINCT FROM person.id) THEN
            RETURN true;
        END IF;
        theirs := ARRAY(SELECT r.name FROM unnest(ids) i, cc.resource_of(i) r WHERE joint AND r.kind = 'document');
    END IF;
    RETURN EXISTS (
        SELECT FROM unnest(cc.rows_of(top.tenant, ids)) s
        WHERE cc.has_anothers_rows(s.protected, s.condition, person) OR CASE WHEN joint THEN cc.has_rows(
            s.protected, format('(%s) AND (%s OR %s) IS NOT TRUE', s.condition,
                                cc.carries(s.protected, 'document', theirs),
                                cc.carries(s.protected, 'owner', ARRAY[person.name]))) END);
END $$;

-- The collections of a user's to which others could add: at their level, above it or below it.
CREATE FUNCTION cc.joint_collections(person cc.entity, names text[]) RETURNS SETOF bigint
LANGUAGE plpgsql STABLE AS $$
DECLARE
    open bigint[] := cc.open_to_others(person, names);
BEGIN
    RETURN QUERY
    SELECT c.id FROM cc.resource c, LATERAL (
        SELECT (h.resource).id FROM cc.handing_down(c.id) h
        UNION ALL
        SELECT r.id
        FROM (SELECT array_agg(s.id) AS ids FROM cc.subtree(ARRAY[c.id]) s) s,
             unnest(s.ids || cc.pruned_below(s.ids)) i, cc.resource_of(i) r
        WHERE r.kind = 'collection' OR r.owner IS DISTINCT FROM person.id) near
    WHERE c.owner = person.id AND c.kind = 'collection' AND near.id IN (SELECT unnest(open)) GROUP BY c.id;
END $$;

-- Hands over a user's collections and documents. With `purge`, those that hold nothing of anyone else's go instead.
CREATE FUNCTION cc.dispose_of_resources(person cc.entity, heir text, purge boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    owned cc.resource;
    given cc.resource_row;
    joint bigint[] := ARRAY(SELECT cc.joint_collections(person, cc.names_of(person)) WHERE purge);
    kept text[];
BEGIN
    given.owner := heir;
    FOR owned IN
        SELECT * FROM cc.resource r WHERE r.owner = person.id AND (purge OR NOT r.dropped) ORDER BY r.id DESC
    LOOP
        CONTINUE WHEN (SELECT r.owner FROM cc.resource r WHERE r.id = owned.id) IS DISTINCT FROM person.id;
        IF purge AND NOT cc.holds_anothers(owned, person, owned.id = ANY (joint)) THEN
            PERFORM cc.drop_resource((owned.kind, owned.name), true, owned.tenant);
        ELSIF heir IS NULL THEN
            kept := array_append(kept, cc.quoted(owned.kind || ':' || owned.name));
        ELSIF NOT owned.dropped THEN
            PERFORM cc.alter_resource(owned, given);
        END IF;
    END LOOP;
    IF kept IS NOT NULL THEN
        RAISE NOTICE 'kept, with no owner, what may hold the content of others: %', array_to_string(kept, ', ')
            USING HINT = 'Hand each over with cc_take_ownership(), or delete it with cc_drop() and purge => true.';
    END IF;
END $$;

-- The same for rows. What the user only wrote passes to nobody, and others' rows stop naming them.
CREATE FUNCTION cc.dispose_of_rows(person cc.entity, heir text, purge boolean, pseudonym text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.fail_in_use('user', person.name,
        format('others have written rows that follow theirs in %s', cc.quoted((n.protected).relation::text)),
        'Hand those rows over, with new_owner and no purge; or delete them first, with the rows that follow them.')
    FROM cc.namings(person) n
    WHERE CASE WHEN purge AND n.fact IN ('owner', 'author')
               THEN cc.has_anothers_rows(n.protected, n.condition, person) END;
    PERFORM cc.purge(ARRAY(SELECT (n.protected, n.condition)::cc.row_set FROM cc.namings(person) n
                           WHERE purge AND n.fact IN ('owner', 'author')), person.tenant);
    PERFORM cc.rename_on_rows(person.tenant, n, 'user', person.name, CASE
        WHEN n.fact = 'owner' THEN heir
        WHEN n.fact = 'author' AND cc.column_type((n.protected).relation, n.expression) IN ('text', 'character varying')
            THEN pseudonym END)
    FROM cc.namings(person) n;
END $$;

-- Refuses while a declared table names a user, since its next write would bring their names back.
CREATE FUNCTION cc.forget_declared(person cc.entity, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_name text := cc.tenant_name(person.tenant);
    declaration text;
BEGIN
    names := names || ('user:' || person.name);
    SELECT min(d.name) INTO declaration FROM cc.declaration d
    WHERE EXISTS (
        SELECT FROM cc.declared_fact f JOIN cc.declared_key k ON k.key = f.key
        WHERE f.declaration = d.id AND f.rows > 0 AND (
            (k.kind, k.name) = ('user', person.name) OR k.part = 'user:' || person.name
            OR f.fact ->> 'owner' = person.name
            OR k.tenant = tenant_name AND EXISTS (
                SELECT FROM (SELECT split_part(k.part, ':', 1), substring(k.part FROM ':(.*)')
                             UNION ALL
                             SELECT p ->> 'kind', p ->> 'name' FROM jsonb_path_query(f.fact, '$.restricted_to[*]') p
                            ) n(kind, name)
                WHERE CASE WHEN n.name IS NOT NULL THEN cc.spelled(n.kind, n.name) = ANY (names) END)));
    IF declaration IS NOT NULL THEN
        PERFORM cc.fail_in_use('user', person.name,
                               format('rows of the declaration %s name them', cc.quoted(declaration)),
                               'Delete or change those rows first. The view cc_declarations gives their table.');
    END IF;
    DELETE FROM cc.declared_key k WHERE k.key = cc.key_of(tenant_name, 'user', person.name);
END $$;

-- Removes the external users who have one of a person's names as their id, from the catalog and from the log.
-- A user id that is only a number is likelier to be someone else's in the other system.
CREATE FUNCTION cc.erase_external_users(person cc.entity, names text[], pseudonym text) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    ids text[] := ARRAY(SELECT substring(n FROM ':(.*)') FROM unnest(names) n WHERE n !~ '^user:[0-9]+$');
    events cc.event[];
    mentions bigint[];
    packs bigint[];
BEGIN
    WITH gone AS (
        DELETE FROM cc.external_user x USING cc.resource c
        WHERE c.id = x.integration AND c.tenant = person.tenant
          AND (x.name = ANY (ids) OR cc.spelled('email', x.name) = ANY (names))
        RETURNING c.name)
    SELECT array_agg(('external_user.dropped', 'external_user', pseudonym,
                      jsonb_build_object('integration', g.name))::cc.event)
    INTO events FROM gone g;
    PERFORM cc.log_all(person.tenant, events);
    SELECT array_agg(a.id), array_agg(DISTINCT a.last_id) INTO mentions, packs FROM cc.audit_entry a
    WHERE (a.tenant, a.resource_type) = (person.tenant, 'external_user')
      AND (a.resource_id = ANY (ids) OR cc.spelled('email', a.resource_id) = ANY (names));
    PERFORM cc.unpack_log(packs, mentions);
    UPDATE cc.audit a SET resource_id = pseudonym WHERE a.id = ANY (mentions);
END $$;

-- A tenant in which a user is or was, and the other names that they have had there. `names` are nobody else's now.
-- `unused` also leaves out others' former names, through which denies reach them, and the names of pruned users.
CREATE TYPE cc.presence AS (tenant bigint, is_live boolean, names text[], unused text[]);

-- All of those, with the user's own tenant first. A name that its admins gave has never counted in another.
CREATE FUNCTION cc.presences(person cc.entity) RETURNS SETOF cc.presence
LANGUAGE sql STABLE AS $$
    WITH logged AS MATERIALIZED (
        SELECT a.* FROM cc.past_ids(person) p JOIN cc.audit_entry a ON a.id <@ p.stretch AND a.resource_id = p.name
        WHERE a.resource_type = 'user'
    ), had(name, is_local) AS (
        SELECT n, n = ANY (person.local_names) FROM unnest(cc.names_of(person) || person.former_names) n
        UNION ALL
        SELECT n, d.is_new AND a.action <> 'alias.removed' AND num_nonnulls(a.actor, a.key_name) > 0 AND NOT EXISTS (
                   SELECT FROM cc.entity e
                   WHERE (e.kind, e.name, e.role) = ('user', a.actor, 'super_admin') AND NOT e.dropped)
        FROM logged a, LATERAL (VALUES (a.details, true), (a.details -> 'was', false)) d(fields, is_new),
             unnest(ARRAY[d.fields ->> 'alias', cc.spelled('email', d.fields ->> 'email'),
                          cc.spelled('subject', d.fields ->> 'subject')]) n
        WHERE n <> ALL (cc.names_of(person)) AND n IS NOT NULL
    ), place(tenant) AS (
        SELECT person.tenant
        UNION SELECT a.tenant FROM cc.admission a WHERE a.user_id = person.id
        UNION SELECT a.tenant FROM logged a WHERE a.action IN ('user.admitted', 'user.expelled')
    )
    SELECT p.tenant, NOT EXISTS (SELECT FROM cc.tenant t WHERE t.id = p.tenant AND t.dropped), own.names, ARRAY(
        SELECT unnest(own.names)
        EXCEPT
        SELECT unnest(cc.names_of(e) || e.former_names) FROM cc.entity e
        WHERE e.kind = 'user' AND e.id <> person.id AND (e.state = 'pruned' OR e.former_names IS NOT NULL)
          AND (e.tenant = p.tenant OR e.id IN (SELECT a.user_id FROM cc.admission a WHERE a.tenant = p.tenant)))
    FROM place p, LATERAL (SELECT ARRAY(
        SELECT h.name FROM had h GROUP BY h.name HAVING p.tenant = person.tenant OR bool_or(h.is_local) IS NOT true
        EXCEPT
        SELECT unnest(cc.names_of(e)) FROM cc.users_near(p.tenant) e
        WHERE e.id <> person.id AND cc.passes_wall(p.tenant, e.id)) OFFSET 0) own(names)
    ORDER BY p.tenant <> person.tenant, p.tenant
$$;

-- Removes the entries, memberships and places in restrictions that these names have in a tenant.
CREATE FUNCTION cc.erase_names(tenant bigint, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    ids bigint[] := ARRAY(
        SELECT e.id FROM cc.entity e
        WHERE e.tenant = tenant AND e.kind = ANY (cc.alias_kinds()) AND e.kind || ':' || e.name = ANY (names));
BEGIN
    PERFORM cc.log(tenant, 'member.removed', c.kind, c.name, jsonb_build_object('member', a.alias))
    FROM cc.alias a, cc.entity_of(a.unit) c WHERE a.tenant = tenant AND a.alias = ANY (names);
    DELETE FROM cc.alias a WHERE a.tenant = tenant AND a.alias = ANY (names);
    PERFORM cc.retire_entities(ids);
    DELETE FROM cc.entity e WHERE e.id = ANY (ids);
END $$;

CREATE FUNCTION cc.cc_erase_user(
    id text, new_owner text DEFAULT NULL, purge boolean DEFAULT false, tenant text DEFAULT NULL
) RETURNS text LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    person cc.entity;
    pseudonym text;
    presences cc.presence[];
    presence cc.presence;
    there cc.entity;
    selves cc.entity[];
    ids text[];
    keys text[];
    roles text[];
    past record;
BEGIN
    PERFORM cc.require_operator(), cc.valid_id('user id', id);
    SELECT * INTO person FROM cc.entity e
    WHERE e.kind = 'user' AND e.name = id AND (tenant IS NULL OR e.tenant = cc.administered(tenant))
    ORDER BY e.dropped, e.id DESC LIMIT 1;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('user', id);
    END IF;
    PERFORM cc.lock_structure(person.tenant, 'directory', 'content');
    SELECT * INTO person FROM cc.entity e WHERE e.id = person.id FOR UPDATE;
    presences := ARRAY(SELECT p FROM cc.presences(person) p);
    PERFORM cc.lock_structure(p.tenant, 'directory', 'content') FROM unnest(presences[2:]) p WHERE p.is_live;
    -- The rows of a tenant that they have left still name them, unless it has had another user with that id.
    selves := ARRAY[person];
    there := person;
    FOR there.tenant IN
        SELECT p.tenant FROM unnest(presences[2:]) p WHERE p.is_live AND NOT person.shadowed AND NOT EXISTS (
            SELECT FROM cc.entity e LEFT JOIN cc.admission a ON a.user_id = e.id
            WHERE (e.kind, e.name) = ('user', id) AND e.state IS DISTINCT FROM 'awaited'
              AND (p.tenant IN (e.tenant, a.tenant) OR e.id > person.id))
    LOOP
        selves := selves || there;
    END LOOP;
    IF new_owner = id THEN
        PERFORM cc.fail('22023', 'new_owner is the user who is being erased', 'Name someone else.');
    ELSIF person.shadowed AND cc.has_namings(person) THEN
        PERFORM cc.fail_in_use('user', id, 'rows name an earlier user with that id',
                               'Deal with those rows, or call cc_release_id() to count them as this user''s.');
    ELSIF new_owner IS NULL AND NOT purge AND (
        EXISTS (SELECT FROM unnest(selves) s WHERE cc.has_namings(s, '{owner}'))
        OR EXISTS (SELECT FROM cc.resource r WHERE r.owner = person.id AND NOT r.dropped)) THEN
        PERFORM cc.fail_in_use('user', id, 'they own resources or rows',
                               'Pass new_owner to hand those over, or purge => true to delete them.');
    END IF;
    PERFORM cc.hold(person.tenant, 'user', new_owner);
    pseudonym := 'erased-' || person.id;
    PERFORM cc.dispose_of_resources(person, new_owner, purge);
    PERFORM cc.dispose_of_rows(s, new_owner, purge, pseudonym) FROM unnest(selves) s;
    ids := ARRAY(SELECT 'user:' || p.name FROM cc.past_ids(person) p);
    FOREACH presence IN ARRAY presences LOOP
        there.tenant := presence.tenant;
        PERFORM cc.forget_declared(there, presence.unused) WHERE presence.is_live;
        PERFORM cc.erase_external_users(there, presence.names || ids, pseudonym),
                cc.erase_names(presence.tenant, presence.unused);
    END LOOP;
    PERFORM cc.retire_entities(ARRAY[person.id]);

    SELECT array_agg(a.resource_id) FILTER (WHERE a.resource_type = 'key'
                                              AND (a.details -> 'service' = 'true') IS NOT true),
           array_agg(a.resource_id) FILTER (WHERE a.resource_type = 'db_role')
    INTO keys, roles
    FROM cc.past_ids(person) p JOIN cc.audit_entry a ON a.id <@ p.stretch AND a.details ->> 'user_id' = p.name
    WHERE a.resource_type IN ('key', 'db_role');

    -- Their tombstones go too, apart from any that rows still carry.
    DELETE FROM cc.entity e
    WHERE e.tenant = person.tenant AND e.dropped AND (
        person.id IN (e.id, e.holder) OR e.kind = 'key' AND e.name = ANY (keys)
        OR CASE WHEN e.kind = 'user' AND e.state IS NULL AND e.name IN (SELECT p.name FROM cc.past_ids(person) p)
                THEN NOT cc.has_namings(e) END);
    FOR past IN
        SELECT i.name, i.stretch, p.tenant, p.unused
        FROM cc.past_ids(person) WITH ORDINALITY i, unnest(presences) WITH ORDINALITY p
        WHERE p.ordinality = 1 OR p.unused <> '{}' ORDER BY p.ordinality, i.ordinality
    LOOP
        PERFORM cc.scrub_log(past.tenant, past.name, past.stretch, past.unused, keys, roles, pseudonym)
        WHERE past.tenant = person.tenant;
        PERFORM cc.scrub_log(past.tenant, past.name, past.stretch, past.unused, NULL, NULL, pseudonym)
        WHERE past.tenant <> person.tenant;
    END LOOP;
    PERFORM cc.log(person.tenant, 'user.erased', 'user', pseudonym);
    RETURN pseudonym;
END $$;
COMMENT ON FUNCTION cc.cc_erase_user IS
    'Drops a user, hands over or deletes what they own, and replaces their names in the audit log by the pseudonym '
    'that it returns.';
