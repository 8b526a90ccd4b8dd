-- The names by which others refer to a user: aliases, and the id that rows carry.

-- A user's aliases, email and subject, as references in their stored spelling.
CREATE FUNCTION cc.names_of(person cc.entity) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN array_remove(coalesce((person).aliases, '{}')
                    || ARRAY[cc.spelled('email', (person).email), cc.spelled('subject', (person).subject)], NULL);

-- The names that count only in a user's own tenant, after a change. Otherwise its admins could give someone whom
-- another tenant has admitted any address that it trusts, or take away one that it denies.
CREATE FUNCTION cc.local_names(old cc.entity, new cc.entity, vouched text) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    had text[] := cc.names_of(old);
    has text[] := cc.names_of(new);
    is_trusted boolean := cc.is_super_admin();
BEGIN
    IF is_trusted AND old.local_names IS NULL THEN
        RETURN NULL;
    ELSIF NOT is_trusted AND NOT had <@ array_cat(has, old.local_names)
          AND EXISTS (SELECT FROM cc.admission a WHERE a.user_id = old.id) THEN
        PERFORM cc.fail('42501', format('another tenant has admitted user %s under that name', cc.quoted(old.name)),
                        'Ask an operator.');
    END IF;
    RETURN cc.as_set(ARRAY(
        SELECT n FROM unnest(has) n
        WHERE CASE WHEN is_trusted THEN n = ANY (old.local_names) AND n IS DISTINCT FROM vouched
                   ELSE n = ANY (old.local_names) OR n <> ALL (had) END));
END $$;

-- A problem if one of these names of a user is another's in a tenant.
-- Two users may share an email or a subject for as long as nothing is granted or denied by it.
CREATE FUNCTION cc.name_conflict(tenant bigint, person cc.entity, names text[]) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (
        SELECT cc.problem('42710', format('another user of the tenant has the alias %s', cc.quoted(n.reference)),
                          'An alias is one person. Take it from the other user first.')
        FROM unnest(names) n(reference), split_part(n.reference, ':', 1) k(kind),
             substr(n.reference, length(k.kind) + 2) v(name),
        LATERAL (
            SELECT e FROM cc.entity e WHERE e.aliases @> ARRAY[n.reference] COLLATE "C"
            UNION ALL
            SELECT e FROM cc.entity e WHERE k.kind = 'subject' AND e.subject = v.name
            UNION ALL
            SELECT e FROM cc.entity e
            WHERE k.kind = 'email' AND e.email IS NOT NULL AND cc.normalise('email', e.email) = v.name
              AND CASE WHEN octet_length(e.email) = length(e.email) THEN lower(e.email) ELSE '' END IN (v.name, '')
        ) other(e)
        WHERE (other.e).id <> person.id AND NOT (other.e).dropped
          AND ((other.e).tenant = tenant OR (n.reference = ANY ((other.e).local_names)) IS NOT TRUE AND EXISTS (
              SELECT FROM cc.admission a WHERE (a.user_id, a.tenant) = ((other.e).id, tenant)))
          AND (n.reference = ANY (person.aliases || (other.e).aliases)
               OR cc.find_entity(tenant, k.kind, v.name) IS NOT NULL
               OR EXISTS (SELECT FROM cc.alias a WHERE a.tenant = tenant AND a.alias = n.reference))
        LIMIT 1);
END $$;

CREATE TYPE cc.new_names AS (place text, old cc.entity, new cc.entity);

-- Checks and logs changes of names, once all are written, so that two users can swap one.
CREATE FUNCTION cc.check_new_names(tenant bigint, mode cc.mode, changes cc.new_names[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    change cc.new_names;
    added text[];
    problem cc.problem;
BEGIN
    FOREACH change IN ARRAY changes LOOP
        added := cc.names_of(change.new);
        IF NOT ((change.old).dropped OR (change.old).refused) THEN
            added := ARRAY(SELECT unnest(added) EXCEPT SELECT unnest(cc.names_of(change.old))
                           UNION (SELECT unnest((change.new).aliases) EXCEPT SELECT unnest((change.old).aliases)));
        END IF;
        problem := cc.name_conflict(tenant, change.new, added);
        IF problem.code IS NULL AND (change.old).id IS NOT NULL THEN
            SELECT p.* INTO problem FROM cc.admission a, cc.name_conflict(a.tenant, change.new, ARRAY(
                SELECT unnest(added) EXCEPT SELECT unnest((change.new).local_names))) p
            WHERE a.user_id = (change.new).id AND p.code IS NOT NULL;
        END IF;
        IF problem.code IS NOT NULL THEN
            PERFORM cc.reject(tenant, mode, change.place, 'user', (change.new).name, problem);
        END IF;
        IF (change.new).aliases IS DISTINCT FROM (change.old).aliases THEN
            PERFORM cc.log(tenant, d.action, 'user', (change.new).name, jsonb_build_object('alias', d.alias))
            FROM cc.differences('alias', (change.old).aliases, (change.new).aliases) d(action, alias);
        END IF;
    END LOOP;
END $$;

-- Whether rows name an entity as their owner or in their sharing.
CREATE FUNCTION cc.is_named_on_rows(entity cc.entity, warn boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    is_named boolean := EXISTS (
        SELECT FROM cc.protected_roots() t
        WHERE CASE WHEN entity.kind IN ('user', 'group', 'unit')
                    AND num_nonnulls((t.binding).owner, (t.binding).access_control) > 0 THEN cc.has_rows(t, format(
            '%s AND (%s OR %s)',
            CASE WHEN cc.crosses_tenants(entity.role) THEN 'true' ELSE cc.in_tenant(t, entity.tenant) END,
            CASE entity.kind WHEN 'user' THEN cc.carries(t, 'owner', ARRAY[entity.name]) ELSE 'false' END,
            coalesce(cc.public_name('cc_sharing_keys') || '(' || (t.binding).access_control || ') && '
                     || quote_literal(ARRAY[entity.kind || ':' || entity.name]), 'false'))) END);
BEGIN
    IF is_named AND warn THEN
        RAISE WARNING 'rows still name an earlier % with the id %', entity.kind, cc.quoted(entity.name)
        USING DETAIL = 'No row''s owner or sharing will match the new one.',
              HINT = 'Delete those rows or hand them over, or decide that they are the new one''s. '
                     'Then call cc_release_id().';
    END IF;
    RETURN is_named;
END $$;

CREATE FUNCTION cc.cc_release_id(reference text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    named cc.reference := cc.split(reference, 'user', 'group', 'unit');
    entity cc.entity := CASE named.kind WHEN 'user' THEN cc.managed_user(named.name, tenant)
                                        ELSE cc.hold(cc.administered(tenant), named.kind, named.name) END;
BEGIN
    IF entity.shadowed THEN
        UPDATE cc.entity e SET shadowed = false WHERE e.id = entity.id;
        PERFORM cc.log(entity.tenant, 'id.released', entity.kind, entity.name);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_release_id IS
    'Lets rows match a user, group or unit whose id they carried before it was created again.';
