-- The other names of a user: emails, subjects and aliases.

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

-- A problem if a name that a user has just got is another's, in their own tenant or in one that admits them.
CREATE FUNCTION cc.clash(change cc.new_names) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
DECLARE
    added text[] := cc.names_of(change.new);
    problem cc.problem;
BEGIN
    IF added = '{}' THEN
        RETURN NULL;
    ELSIF NOT ((change.old).dropped OR (change.old).refused) THEN
        added := ARRAY(SELECT unnest(added) EXCEPT SELECT unnest(cc.names_of(change.old))
                       UNION (SELECT unnest((change.new).aliases) EXCEPT SELECT unnest((change.old).aliases)));
    END IF;
    problem := cc.name_conflict((change.new).tenant, change.new, added);
    IF problem.code IS NULL AND (change.old).id IS NOT NULL THEN
        SELECT p.* INTO problem FROM cc.admission a, cc.name_conflict(a.tenant, change.new, ARRAY(
            SELECT unnest(added) EXCEPT SELECT unnest((change.new).local_names))) p
        WHERE a.user_id = (change.new).id AND p.code IS NOT NULL;
    END IF;
    RETURN problem;
END $$;

-- Logs changes of names in one tenant, and returns those that clash. All are written by now,
-- so two users can swap one.
CREATE FUNCTION cc.note_new_names(changes cc.new_names[]) RETURNS cc.new_names[]
LANGUAGE plpgsql AS $$
DECLARE
    change cc.new_names;
    clashes cc.new_names[] := '{}';
    event cc.event;
    events cc.event[] := '{}';
BEGIN
    FOREACH change IN ARRAY changes LOOP
        IF (cc.clash(change)).code IS NOT NULL THEN
            clashes := array_append(clashes, change);
        END IF;
        IF (change.new).aliases IS DISTINCT FROM (change.old).aliases THEN
            FOR event IN
                SELECT d.action, 'user', (change.new).name, jsonb_build_object('alias', d.alias)
                FROM cc.differences('alias', (change.old).aliases, (change.new).aliases) d(action, alias)
            LOOP
                events := array_append(events, event);
            END LOOP;
        END IF;
    END LOOP;
    IF cardinality(events) > 0 THEN
        PERFORM cc.log_all((change.new).tenant, events);
    END IF;
    RETURN clashes;
END $$;

-- Refuses those that still clash. A sync calls this last, since it may prune whoever had the name.
CREATE FUNCTION cc.refuse_clashes(mode cc.mode, clashes cc.new_names[]) RETURNS void
LANGUAGE sql AS $$
    SELECT cc.reject((c.new).tenant, mode, c.place, 'user', (c.new).name, p)
    FROM unnest(clashes) c, cc.clash(c) p WHERE p.code IS NOT NULL
$$;
