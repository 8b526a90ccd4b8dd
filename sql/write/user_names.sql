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

-- What someone answers to by having these names: each of them, and the domain of an email.
CREATE FUNCTION cc.with_domains(names text[]) RETURNS SETOF text
LANGUAGE sql IMMUTABLE ROWS 4 AS $$
    SELECT unnest(names) UNION SELECT 'domain:' || m[1] FROM unnest(names) n, regexp_match(n, '^email:.*@(.*)$') m
    WHERE m IS NOT NULL
$$;

-- Whether a deny names one of these principals, or a group or a unit that holds one.
CREATE FUNCTION cc.is_denied_through(principals bigint[]) RETURNS boolean
LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM cc.with_containers(principals) c,
                    LATERAL (SELECT * FROM cc.ace a WHERE a.principal = c AND a.ace_type = 'deny' OFFSET 0) a
        WHERE NOT a.dormant AND a.expires_at > cc.now())
$$;

-- The names that a user has lost while a deny reached them by it, after a change. Such a name still denies and gives
-- nothing, so that no change of address lifts a deny.
CREATE FUNCTION cc.former_names(old cc.entity, new cc.entity) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    has text[] := cc.names_of(new);
BEGIN
    IF new.former_names IS NULL AND cc.names_of(old) <@ has THEN
        RETURN NULL;
    END IF;
    RETURN cc.as_set(ARRAY(
        SELECT unnest(new.former_names)
        UNION
        SELECT lost FROM unnest(cc.names_of(old)) lost WHERE cc.is_denied_through(ARRAY(
            SELECT p.id
            FROM (SELECT cc.with_domains(ARRAY[lost]) EXCEPT SELECT cc.with_domains(has)) n(reference),
                 (SELECT old.tenant UNION SELECT a.tenant FROM cc.admission a WHERE a.user_id = old.id) t(id), LATERAL (
                SELECT cc.find_entity(t.id, split_part(n.reference, ':', 1), substring(n.reference FROM ':(.*)'))
                UNION ALL
                SELECT a.unit FROM cc.alias a
                WHERE (a.tenant, a.alias) = (t.id, n.reference) AND a.expires_at > cc.now()) p(id)))
        EXCEPT
        SELECT unnest(has)));
END $$;

-- The users who have a name in a tenant. It is given in its stored spelling.
CREATE FUNCTION cc.holders_of(tenant bigint, kind text, name text) RETURNS SETOF cc.entity
LANGUAGE plpgsql STABLE ROWS 1 AS $$
#variable_conflict use_variable
DECLARE
    reference text := kind || ':' || name;
BEGIN
    RETURN QUERY
    SELECT u.* FROM (
        SELECT * FROM cc.entity e WHERE e.aliases @> ARRAY[reference] COLLATE "C"
        UNION ALL
        SELECT * FROM cc.entity e WHERE kind = 'subject' AND e.subject = name
        UNION ALL
        SELECT * FROM cc.entity e
        WHERE kind = 'email' AND e.email IS NOT NULL AND cc.normalise('email', e.email) = name
          AND CASE WHEN octet_length(e.email) = length(e.email) THEN lower(e.email) ELSE '' END IN (name, '')
        OFFSET 0) u
    WHERE NOT u.dropped AND (u.tenant = tenant OR (reference = ANY (u.local_names)) IS NOT TRUE AND EXISTS (
        SELECT FROM cc.admission a WHERE (a.user_id, a.tenant) = (u.id, tenant)));
END $$;

-- Two users may share an email or a subject for as long as nothing is granted by it. This refuses the grant.
CREATE FUNCTION cc.is_shared(tenant bigint, kind text, name text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF kind NOT IN ('email', 'subject') THEN
        RETURN false;
    END IF;
    RETURN (SELECT min(u.id) < max(u.id) FROM cc.holders_of(tenant, kind, cc.normalise(kind, name)) u) IS true;
END $$;

-- Whether another transaction has changed a user of a tenant since a snapshot, and one of their names is now shared.
CREATE FUNCTION cc.has_new_sharer(tenant bigint, since pg_snapshot) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (
        SELECT FROM (SELECT tenant UNION SELECT u.tenant FROM cc.admission a, cc.entity_of(a.user_id) u
                                         WHERE a.tenant = tenant) home(id),
                    cc.logged_by_others(home.id, since) l,
                    LATERAL (SELECT * FROM cc.entity u
                             WHERE l.kind = 'user' AND u.kind = 'user' AND u.name = l.name COLLATE "C" AND NOT u.dropped
                             OFFSET 0) u,
                    unnest(cc.names_of(u)) n
        WHERE cc.is_shared(tenant, split_part(n, ':', 1), substring(n FROM ':(.*)')));
END $$;

-- Before asking cc.is_shared, however often. This premise costs what others have done, and not what the caller grants.
CREATE FUNCTION cc.rely_on_holders(tenant bigint) RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM cc.note_premise(tenant, format('cc.has_new_sharer(%s, %L)', tenant, pg_current_snapshot()), 'false',
                            of_directory => true);
END $$;

CREATE FUNCTION cc.shared_name(kind text, name text, field text) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('42710', format('several users of the tenant have the %s %s', kind, cc.quoted(name)),
                  'Name the user whom you mean, or first take it from the others with cc_alter_user().', field);

-- And this refuses the second user: a problem if one of these names of theirs is another's in a tenant.
CREATE FUNCTION cc.name_conflict(tenant bigint, person cc.entity, names text[]) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (
        SELECT cc.problem('42710', format('another user of the tenant has the alias %s', cc.quoted(n.reference)),
                          'An alias is one person. Take it from the other user first.')
        FROM unnest(names) n(reference), split_part(n.reference, ':', 1) k(kind),
             substr(n.reference, length(k.kind) + 2) v(name), cc.holders_of(tenant, k.kind, v.name) other
        WHERE other.id <> person.id
          AND (n.reference = ANY (person.aliases || other.aliases)
               OR cc.find_entity(tenant, k.kind, v.name) IS NOT NULL
               OR EXISTS (SELECT FROM cc.alias a WHERE a.tenant = tenant AND a.alias = n.reference))
        LIMIT 1);
END $$;

CREATE TYPE cc.new_names AS (place text, old cc.entity, new cc.entity);

CREATE FUNCTION cc.added_names(change cc.new_names) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    has text[] := cc.names_of(change.new);
BEGIN
    IF has = '{}' OR ((change.old).dropped OR (change.old).refused) IS NOT false THEN
        RETURN has;
    END IF;
    RETURN ARRAY(SELECT unnest(has) EXCEPT SELECT unnest(cc.names_of(change.old))
                 UNION (SELECT unnest((change.new).aliases) EXCEPT SELECT unnest((change.old).aliases)));
END $$;

-- A problem if one of these names of a user is another's, in their own tenant or in one that admits them.
CREATE FUNCTION cc.clash_of(person cc.entity, names text[], is_new boolean) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
DECLARE
    problem cc.problem;
BEGIN
    IF names = '{}' THEN
        RETURN NULL;
    END IF;
    problem := cc.name_conflict(person.tenant, person, names);
    IF problem.code IS NULL AND NOT is_new THEN
        SELECT p.* INTO problem FROM cc.admission a, cc.name_conflict(a.tenant, person, ARRAY(
            SELECT unnest(names) EXCEPT SELECT unnest(person.local_names))) p
        WHERE a.user_id = person.id AND p.code IS NOT NULL;
    END IF;
    RETURN problem;
END $$;

-- Each element of `names` is the text of an array, for the user at that place.
CREATE FUNCTION cc.any_clash(users bigint[], names text[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM unnest(users, names) n(id, names), cc.entity_of(n.id) u
                   WHERE (cc.clash_of(u, n.names::text[], false)).code IS NOT NULL);
END $$;

-- Those changes in one tenant that clash. The others must not do so at the commit either.
CREATE FUNCTION cc.clashes_among(changes cc.new_names[]) RETURNS cc.new_names[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    change cc.new_names;
    added text[];
    clashes cc.new_names[] := '{}';
    users bigint[] := '{}';
    names text[] := '{}';
BEGIN
    FOREACH change IN ARRAY changes LOOP
        added := cc.added_names(change);
        CONTINUE WHEN added = '{}';
        IF (cc.clash_of(change.new, added, (change.old).id IS NULL)).code IS NOT NULL THEN
            clashes := array_append(clashes, change);
        ELSE
            users := array_append(users, (change.new).id);
            names := array_append(names, added::text);
        END IF;
    END LOOP;
    IF users <> '{}' THEN
        PERFORM cc.note_premise((change.new).tenant, format('cc.any_clash($1, %L)', names), 'false', users);
    END IF;
    RETURN clashes;
END $$;

-- Logs changes of names in one tenant, and returns those that clash, or that may change who gets something by a shared
-- name. All are written by now, so two users can swap one.
CREATE FUNCTION cc.note_new_names(changes cc.new_names[]) RETURNS cc.new_names[]
LANGUAGE plpgsql AS $$
DECLARE
    change cc.new_names;
    clashes cc.new_names[] := cc.clashes_among(changes);
    event cc.event;
    events cc.event[] := '{}';
BEGIN
    FOREACH change IN ARRAY changes LOOP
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
    RETURN clashes || ARRAY(
        SELECT c FROM unnest(changes) c
        WHERE NOT (c.old).dropped AND (c.old).id NOT IN (SELECT (x.new).id FROM unnest(clashes) x)
          AND ((c.old).email IS DISTINCT FROM (c.new).email OR NOT cc.names_of(c.old) <@ cc.names_of(c.new)));
END $$;

-- Refuses those that still clash. A sync calls this last, since it may prune whoever had the name.
-- A mirror refuses only for a subject, by which people log in. Its other names may be shared.
CREATE FUNCTION cc.refuse_clashes(mode cc.mode, clashes cc.new_names[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(clashes) > 0 THEN
        PERFORM cc.reject((c.new).tenant, mode, c.place, 'user', (c.new).name, p)
        FROM unnest(clashes) c, cc.clash_of(c.new, ARRAY(
            SELECT n FROM unnest(cc.added_names(c)) n WHERE mode <> 'mirror' OR starts_with(n, 'subject:')
        ), (c.old).id IS NULL) p WHERE p.code IS NOT NULL;
        PERFORM cc.settle_changes(clashes);
    END IF;
END $$;
