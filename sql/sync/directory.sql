-- What a directory says in part: changes of names that do not give the old ones, and groups without all their members.
--
-- cc.entity.attributes has, for each writer, which attribute of its source holds which of the entity's names.

-- A name, and its attribute if that is known.
CREATE TYPE cc.held_name AS (attribute text, reference text);

CREATE FUNCTION cc.held_names(attributes jsonb) RETURNS SETOF cc.held_name
LANGUAGE sql IMMUTABLE ROWS 4 AS $$
    SELECT a.key, cc.spelled(split_part(n, ':', 1), substring(n FROM ':(.*)'))
    FROM jsonb_each(attributes) a, jsonb_array_elements_text(a.value) n
$$;

CREATE FUNCTION cc.as_attributes(held cc.held_name[]) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (SELECT coalesce(jsonb_object_agg(a.attribute, a.names), '{}') FROM (
            SELECT h.attribute, cc.as_set(array_agg(h.reference)) AS names FROM unnest(held) h
            WHERE h.attribute IS NOT NULL GROUP BY h.attribute) a);

-- The names that are held after some changes, and those that may or may not be.
CREATE FUNCTION cc.after_name_changes(INOUT held cc.held_name[], changes jsonb, OUT doubted text[])
LANGUAGE plpgsql STABLE AS $$
DECLARE
    change record;
BEGIN
    doubted := '{}';
    FOR change IN
        SELECT c.op, c.attribute, c.kind,
               ARRAY(SELECT cc.spelled(n.kind, n.name)
                     FROM jsonb_to_recordset(c.names) n(kind text, name text)) AS names
        FROM jsonb_to_recordset(changes) c(op text, attribute text, kind text, names jsonb)
    LOOP
        IF change.op <> 'add' THEN
            SELECT coalesce(array_agg((h.attribute, h.reference)::cc.held_name) FILTER (WHERE NOT g.goes), '{}'),
                   doubted || array_agg(h.reference) FILTER (
                       WHERE g.goes AND (change.op = 'doubt' OR change.op = 'replace' AND NOT p.is_in))
            INTO held, doubted
            FROM unnest(held) h, LATERAL (
                SELECT starts_with(h.attribute || '.', change.attribute || '.') IS true,
                       coalesce(starts_with(change.attribute, h.attribute || '.'),
                                change.op = 'remove' OR starts_with(h.reference, change.kind || ':')) IS true
            ) p(is_in, may_be_in), LATERAL (
                SELECT (p.is_in OR p.may_be_in) AND (change.op <> 'remove' OR h.reference = ANY (change.names))
            ) g(goes);
        END IF;
        IF change.op <> 'remove' THEN
            held := held || ARRAY(SELECT (change.attribute, n)::cc.held_name FROM unnest(change.names) n);
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION cc.as_references(names text[]) RETURNS cc.reference[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(SELECT (split_part(n, ':', 1), substring(n FROM ':(.*)'))::cc.reference FROM unnest(cc.as_set(names)) n);

-- A user's row that says what its changes of names come to.
CREATE FUNCTION cc.with_user_names(writer integer, given cc.entity_row, old cc.entity) RETURNS cc.entity_row
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    states_email boolean := given.email IS NOT NULL OR ('email' = ANY (given.cleared)) IS true;
    own text := cc.spelled('email', old.email);
    had text[];
    has text[];
    result record;
BEGIN
    had := ARRAY(SELECT DISTINCT n.reference
                 FROM (SELECT a, a FROM unnest(old.aliases) a UNION SELECT own, 'email') n(reference, rule),
                      unnest(cc.writers_of(old.writer, old.writers, n.rule)) w
                 WHERE n.reference IS NOT NULL AND cc.may_replace(writer, w));
    result := cc.after_name_changes(ARRAY(
        SELECT (coalesce(a.attribute, CASE h WHEN 'alias:' || lower(old.name) THEN 'id' END), h)::cc.held_name
        FROM unnest(had) h LEFT JOIN cc.held_names(old.attributes -> writer::text) a ON a.reference = h
        WHERE (states_email AND h = own AND a.attribute IS NULL) IS NOT true), given.name_changes);
    has := ARRAY(SELECT h.reference FROM unnest(result.held) h);
    IF NOT states_email AND own = ANY (had) AND own <> ALL (has) THEN
        given.email := (SELECT substr(n, 7) FROM unnest(has) n
                        WHERE starts_with(n, 'email:') AND n <> ALL (had) LIMIT 1);
        given.cleared := given.cleared || CASE WHEN given.email IS NULL THEN '{email}'::text[] END;
    ELSIF states_email AND cc.spelled('email', given.email) <> ALL (has) THEN
        -- A later change has taken it away again.
        given.email := NULL;
        given.cleared := given.cleared || '{email}'::text[];
    END IF;
    own := CASE WHEN given.email IS NOT NULL OR 'email' = ANY (given.cleared) THEN cc.spelled('email', given.email)
                WHEN own = ANY (had) THEN own END;
    given.aliases := cc.as_references(array_remove(has, own));
    given.attributes := cc.as_attributes(result.held);
    IF result.doubted <> '{}' THEN
        given.former_names := cc.as_references(old.former_names || result.doubted);
    END IF;
    RETURN given;
END $$;

-- Leaves to a writer's memberships of a container only their denies: those of one member, or of all but `listed`.
CREATE FUNCTION cc.doubt_members(writer integer, container cc.entity, one bigint, listed text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    doubted cc.member_key[];
BEGIN
    WITH of_entities AS (
        DELETE FROM cc.membership m
        WHERE m.container = container.id AND m.member = coalesce(one, m.member)
          AND m.writer <> cc.by_doubt() AND cc.may_replace(writer, m.writer)
          AND (SELECT e.kind || ':' || e.name FROM cc.entity e WHERE e.id = m.member) NOT IN (SELECT unnest(listed))
        RETURNING m.*
    ), of_names AS (
        DELETE FROM cc.alias a
        WHERE one IS NULL AND a.unit = container.id AND a.writer <> cc.by_doubt() AND cc.may_replace(writer, a.writer)
          AND a.alias NOT IN (SELECT unnest(listed))
        RETURNING a.*
    ), entities_kept AS (
        INSERT INTO cc.membership AS d (member, container, expires_at, dormant, writer)
        SELECT m.member, m.container, max(m.expires_at), bool_and(m.dormant), cc.by_doubt() FROM of_entities m
        GROUP BY m.member, m.container
        ON CONFLICT ON CONSTRAINT membership_pkey DO UPDATE SET expires_at = greatest(d.expires_at, excluded.expires_at)
    ), names_kept AS (
        INSERT INTO cc.alias AS d (tenant, alias, unit, expires_at, dormant, writer)
        SELECT a.tenant, a.alias, a.unit, max(a.expires_at), bool_and(a.dormant), cc.by_doubt() FROM of_names a
        GROUP BY a.tenant, a.alias, a.unit
        ON CONFLICT ON CONSTRAINT alias_pkey DO UPDATE SET expires_at = greatest(d.expires_at, excluded.expires_at)
    )
    SELECT array_agg((k.member, k.alias, NULL, writer)::cc.member_key) INTO doubted
    FROM (SELECT m.member, NULL::text AS alias FROM of_entities m UNION SELECT NULL, a.alias FROM of_names a) k;
    IF doubted IS NOT NULL THEN
        PERFORM cc.log_all(container.tenant, ARRAY(
            SELECT cc.member_event('member.doubted', container.kind, container.name, k) FROM unnest(doubted) k));
    END IF;
END $$;

-- Takes a group out of those that stand for the names that it has lost, and returns its attributes.
-- As with a user's former name, the denies that reach it through one stay.
CREATE FUNCTION cc.leave_group_names(header cc.header, given cc.entity_row, old cc.entity) RETURNS jsonb
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    had cc.held_name[] := ARRAY(SELECT h FROM cc.held_names(old.attributes -> header.writer::text) h);
    held cc.held_name[] := ARRAY(SELECT h FROM cc.held_names(given.attributes) h);
    doubted text[] := '{}';
    lost cc.entity;
BEGIN
    IF given.name_changes IS NOT NULL THEN
        -- An earlier release stored no attributes, so its names are known only by their form.
        had := had || ARRAY(
            SELECT (NULL, 'group:' || c.name)::cc.held_name FROM cc.membership m, cc.entity_of(m.container) c
            WHERE m.member = old.id AND m.writer = cc.by_unknown() AND c.kind = 'group' AND c.uid IS NULL
              AND c.name ~ '@|^S-1-|^[0-9a-f-]{36}$');
        SELECT n.held, n.doubted INTO held, doubted FROM cc.after_name_changes(had, given.name_changes) n;
    END IF;
    FOR lost IN
        SELECT c.* FROM (SELECT h.reference FROM unnest(had) h EXCEPT SELECT h.reference FROM unnest(held) h) n,
            LATERAL (SELECT * FROM cc.entity c
                     WHERE (c.tenant, c.kind, c.name) = (old.tenant, 'group', substr(n.reference, 7)) OFFSET 0) c
        WHERE c.uid IS NULL
    LOOP
        IF 'group:' || lost.name = ANY (doubted)
           OR cc.relied(old.tenant, cc.is_denied_through(ARRAY[lost.id]), 'cc.is_denied_through($1)', ARRAY[lost.id])
        THEN
            PERFORM cc.doubt_members(header.writer, lost, old.id, '{}');
        ELSE
            PERFORM cc.write_members(old.tenant, cc.mode_of(header), ARRAY[(
                given.place, lost.id, lost.kind, lost.name, 'remove_members',
                ARRAY[jsonb_populate_record(NULL::cc.member_row, jsonb_build_object('kind', 'group', 'name', old.name))]
            )::cc.member_change], header.writer);
        END IF;
    END LOOP;
    RETURN cc.as_attributes(held);
END $$;

-- SCIM need not say whether a member is a user or a group. An id that only a directory's group has here means that.
CREATE FUNCTION cc.typed_members(tenant bigint, container text, members cc.member_row[]) RETURNS cc.member_row[]
LANGUAGE plpgsql STABLE STRICT AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT (CASE WHEN m.kind <> 'user' OR m.name = container THEN m.kind
                     WHEN (SELECT g.uid = g.name AND (NOT g.dropped OR g.state = 'pruned') FROM cc.entity g
                           WHERE (g.tenant, g.kind, g.name) = (tenant, 'group', m.name)) IS NOT true THEN 'user'
                     WHEN (SELECT u.state IS DISTINCT FROM 'awaited' FROM cc.entity u
                           WHERE (u.tenant, u.kind, u.name) = (tenant, 'user', m.name)) THEN 'user'
                     ELSE 'group' END, m.name, m.expires_at, m.writer)::cc.member_row
        FROM unnest(members) m);
END $$;

-- A new group may be the member that its writer took for a user who has not come. It gets that member's denies.
CREATE FUNCTION cc.doubt_awaited_member(tenant bigint, writer integer, name text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    INSERT INTO cc.membership (member, container, expires_at, writer)
    SELECT cc.principal_id(tenant, 'mirror', 'group', name), m.container, m.expires_at, cc.by_doubt()
    FROM cc.entity u, LATERAL (SELECT * FROM cc.membership m WHERE m.member = u.id OFFSET 0) m,
         cc.entity_of(m.container) c
    WHERE (u.tenant, u.kind, u.name, u.state) = (tenant, 'user', name, 'awaited')
      AND m.writer = writer AND c.kind = 'group' AND c.name <> name
    ON CONFLICT DO NOTHING;
END $$;

-- The held rows of a batch, as the write path takes them. What they put in doubt is already so.
CREATE FUNCTION cc.resolved_rows(header cc.header, tenant bigint, batch text) RETURNS cc.entity_row[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    given cc.entity_row;
    old cc.entity;
    resolved cc.entity_row[] := '{}';
    incomplete cc.entity_row[] := '{}';
BEGIN
    FOREACH given IN ARRAY cc.held_rows(header, tenant, batch) LOOP
        IF given.name_changes IS NOT NULL OR given.partial OR given.kind = 'group' AND given.attributes IS NOT NULL THEN
            SELECT * INTO old FROM cc.entity e
            WHERE (e.tenant, e.kind, e.name) = (tenant, given.kind, given.id) AND (e.uid <> given.uid) IS NOT true;
            IF given.kind = 'user' THEN
                -- Nobody has said whether someone who is not here is a guest, or disabled.
                CONTINUE WHEN given.partial AND old.dropped IS NOT false;
                given := CASE WHEN given.name_changes IS NULL THEN given
                              ELSE cc.with_user_names(header.writer, given, old) END;
            ELSIF given.name_changes IS NOT NULL
                  OR given.attributes <> coalesce(old.attributes -> header.writer::text, given.attributes) THEN
                given.attributes := cc.leave_group_names(header, given, old);
            END IF;
            IF given.kind = 'group' AND given.uid = given.id AND old.uid IS NULL AND header.mirror THEN
                PERFORM cc.doubt_awaited_member(tenant, header.writer, given.id);
            END IF;
        END IF;
        IF given.untyped_members THEN
            given.members := cc.typed_members(tenant, given.id, given.members);
            given.add_members := cc.typed_members(tenant, given.id, given.add_members);
        END IF;
        IF given.incomplete THEN
            given.add_members := given.members || given.add_members;
            given.members := NULL;
            incomplete := array_append(incomplete, given);
        END IF;
        resolved := array_append(resolved, given);
    END LOOP;
    -- Last, since a group that gives up a name in this document leaves no doubt behind.
    FOREACH given IN ARRAY incomplete LOOP
        PERFORM cc.doubt_members(header.writer, e, NULL,
                                 ARRAY(SELECT cc.spelled(m.kind, m.name) FROM unnest(given.add_members) m))
        FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, given.kind, given.id);
    END LOOP;
    RETURN resolved;
END $$;
