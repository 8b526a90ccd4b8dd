-- Writing memberships: those of groups, units, scopes and roles, and a unit's of its parent.

CREATE TYPE cc.member_row AS (kind text, name text, expires_at timestamptz, writer text);

-- `field` says what is done: "members" replaces them, "add_members" adds and "remove_members" removes.
CREATE TYPE cc.member_change AS (
    place text, container bigint, kind text, name text, field text, members cc.member_row[]);

-- A member is an entity or an alias.
CREATE TYPE cc.member_key AS (member bigint, alias text COLLATE "C", expires_at timestamptz, writer integer);

-- All memberships but a unit's of its parent. Those that are not `in_force` are as if absent.
CREATE VIEW cc.members AS
SELECT u.*, NOT u.dormant AND u.expires_at > cc.now() AS in_force FROM (
    SELECT m.container, m.member, NULL::text COLLATE "C" AS alias, m.expires_at, m.dormant, m.writer
    FROM cc.membership m
    WHERE (SELECT e.kind FROM cc.entity e WHERE e.id = m.member) <> 'unit'
    UNION ALL
    SELECT a.unit, NULL::bigint AS member, a.alias, a.expires_at, a.dormant, a.writer FROM cc.alias a) u;

CREATE FUNCTION cc.member_kinds(container_kind text) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN CASE container_kind WHEN 'group' THEN array_remove(cc.people_kinds(), 'unit')
                           WHEN 'unit' THEN array_remove(array_remove(cc.people_kinds(), 'unit'), 'group')
                           ELSE '{user, group}' END;

-- These entities and everything that holds them.
CREATE FUNCTION cc.with_containers(ids bigint[]) RETURNS SETOF bigint
LANGUAGE sql STABLE ROWS 20 AS $$
    WITH RECURSIVE above(id) AS (
        SELECT unnest(ids)
        UNION
        SELECT m.container FROM above a, LATERAL (SELECT * FROM cc.membership m WHERE m.member = a.id OFFSET 0) m
        WHERE NOT m.dormant AND m.expires_at > cc.now())
    SELECT * FROM above
$$;

-- These entities and everything in them.
CREATE FUNCTION cc.with_members(ids bigint[]) RETURNS SETOF bigint
LANGUAGE sql STABLE ROWS 100 AS $$
    WITH RECURSIVE below(id) AS (
        SELECT unnest(ids)
        UNION
        SELECT m.member FROM below b, LATERAL (SELECT * FROM cc.membership m WHERE m.container = b.id OFFSET 0) m
        WHERE NOT m.dormant AND m.expires_at > cc.now())
    SELECT * FROM below
$$;

-- The groups that contain one another, at or above these. Those on one cycle have the same `cycle`.
CREATE FUNCTION cc.group_cycles(groups bigint[]) RETURNS TABLE (node bigint, cycle bigint)
LANGUAGE sql STABLE AS $$
    SELECT n.node, n.cycle
    FROM (SELECT array_agg(m.member) AS members, array_agg(m.container) AS containers
          FROM cc.with_containers(groups) g, LATERAL (SELECT * FROM cc.membership m WHERE m.member = g OFFSET 0) m
          WHERE NOT m.dormant AND m.expires_at > cc.now()) graph,
         cc.nesting(graph.members, graph.containers) n
    WHERE n.cycle IS NOT NULL
$$;

CREATE FUNCTION cc.member_event(action text, kind text, name text, member cc.member_key) RETURNS cc.event
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (action, kind, name, jsonb_strip_nulls(jsonb_build_object(
        'member', coalesce(member.alias, cc.principal_reference(member.member)),
        'expires_at', nullif(member.expires_at, 'infinity'))));
END $$;

-- Removes memberships, and returns those that were in force.
CREATE FUNCTION cc.remove_members(tenant bigint, container bigint, members cc.member_key[]) RETURNS cc.member_key[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    gone cc.member_key;
    was_in_force boolean;
    removed cc.member_key[] := '{}';
BEGIN
    FOREACH gone IN ARRAY members LOOP
        IF gone.alias IS NULL THEN
            DELETE FROM cc.membership m WHERE (m.member, m.container, m.writer) = (gone.member, container, gone.writer)
            RETURNING m.expires_at, NOT m.dormant INTO gone.expires_at, was_in_force;
        ELSE
            DELETE FROM cc.alias a
            WHERE (a.tenant, a.alias, a.unit, a.writer) = (tenant, gone.alias, container, gone.writer)
            RETURNING a.expires_at, NOT a.dormant INTO gone.expires_at, was_in_force;
        END IF;
        IF was_in_force AND gone.expires_at > cc.now() THEN
            removed := array_append(removed, gone);
        END IF;
    END LOOP;
    RETURN removed;
END $$;

-- Adds members, or gives them their new expiry, and returns those for whom that changed anything.
CREATE FUNCTION cc.add_members(tenant bigint, mode cc.mode, container bigint, members cc.member_key[])
RETURNS cc.member_key[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    one cc.member_key;
    lay_dormant boolean;
    added cc.member_key[] := '{}';
BEGIN
    -- Entities come first, and aliases last. A subquery in RETURNING sees the row as it was.
    IF members[1].member IS NOT NULL THEN
        FOR one.member, one.alias, one.expires_at, one.writer, lay_dormant IN
            INSERT INTO cc.membership AS m (member, container, expires_at, writer)
            SELECT w.member, container, w.expires_at, w.writer FROM unnest(members) w
            WHERE w.member IS NOT NULL AND (NOT cc.is_sync(mode) OR (
                SELECT o.dormant FROM cc.membership o
                WHERE (o.member, o.container, o.writer, o.expires_at)
                    = (w.member, container, w.writer, w.expires_at)) IS NOT false)
            ON CONFLICT ON CONSTRAINT membership_pkey DO UPDATE SET expires_at = excluded.expires_at, dormant = false
            WHERE m.dormant OR m.expires_at <> excluded.expires_at
            RETURNING m.member, NULL::text, m.expires_at, m.writer, (
                SELECT o.dormant FROM cc.membership o
                WHERE (o.member, o.container, o.writer, o.expires_at) = (m.member, container, m.writer, m.expires_at))
        LOOP
            CONTINUE WHEN lay_dormant;
            added := array_append(added, one);
        END LOOP;
    END IF;
    IF members[cardinality(members)].alias IS NOT NULL THEN
        FOR one.member, one.alias, one.expires_at, one.writer, lay_dormant IN
            INSERT INTO cc.alias AS a (tenant, alias, unit, expires_at, writer)
            SELECT tenant, w.alias, container, w.expires_at, w.writer FROM unnest(members) w
            WHERE w.alias IS NOT NULL AND (NOT cc.is_sync(mode) OR (
                SELECT o.dormant FROM cc.alias o
                WHERE (o.tenant, o.alias, o.unit, o.writer, o.expires_at)
                    = (tenant, w.alias, container, w.writer, w.expires_at)) IS NOT false)
            ON CONFLICT ON CONSTRAINT alias_pkey DO UPDATE SET expires_at = excluded.expires_at, dormant = false
            WHERE a.dormant OR a.expires_at <> excluded.expires_at
            RETURNING NULL::bigint, a.alias, a.expires_at, a.writer, (
                SELECT o.dormant FROM cc.alias o
                WHERE (o.tenant, o.alias, o.unit, o.writer, o.expires_at)
                    = (tenant, a.alias, container, a.writer, a.expires_at))
        LOOP
            CONTINUE WHEN lay_dormant;
            added := array_append(added, one);
        END LOOP;
    END IF;
    RETURN added;
END $$;

-- One member's memberships of a container, by any writer.
CREATE FUNCTION cc.memberships_of(tenant bigint, container bigint, member bigint, alias text)
RETURNS TABLE (expires_at timestamptz, writer integer) LANGUAGE sql STABLE AS $$
    SELECT m.expires_at, m.writer FROM cc.membership m WHERE (m.member, m.container) = ($3, $2)
    UNION ALL
    SELECT a.expires_at, a.writer FROM cc.alias a WHERE (a.tenant, a.alias, a.unit) = ($1, $4, $2)
$$;

-- When a writer's membership that is in force ends, or NULL if there is none.
CREATE FUNCTION cc.end_of_membership(tenant bigint, container bigint, one cc.member_key) RETURNS timestamptz
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT max(m.expires_at) FROM cc.memberships_of(tenant, container, one.member, one.alias) m
            WHERE m.expires_at > cc.now() AND cc.may_replace(one.writer, m.writer));
END $$;

-- A member that may be taken out, as a key of that writer's.
CREATE FUNCTION cc.key_of_member(tenant bigint, kind text, name text, writer integer) RETURNS cc.member_key
LANGUAGE sql STABLE
RETURN (CASE WHEN NOT cc.is_implicit(kind) THEN cc.removable_id(tenant, kind, name) END,
        CASE WHEN cc.is_implicit(kind) THEN cc.spelled(kind, name) END, NULL, writer)::cc.member_key;

-- The members that a change names, in order. A member that cannot be one is a problem, and is left out.
CREATE FUNCTION cc.member_keys(tenant bigint, mode cc.mode, change cc.member_change, ids jsonb, writer integer)
RETURNS cc.member_key[] LANGUAGE plpgsql AS $$
DECLARE
    kinds text[] := cc.member_kinds(change.kind);
    given cc.member_row;
    member cc.member_key;
    field text;
    keys cc.member_key[] := '{}';
    members cc.member_row[] := change.members;
    is_new boolean;
BEGIN
    FOR number IN 1..cardinality(members) LOOP
        given := members[number];
        member := (cc.id_in(ids, given.kind, given.name),
                   CASE WHEN cc.is_implicit(given.kind) THEN cc.spelled(given.kind, given.name) END,
                   given.expires_at, writer);
        IF given.writer IS NOT NULL THEN
            is_new := coalesce(is_new, NOT EXISTS (SELECT FROM cc.members m WHERE m.container = change.container)
                                       AND (SELECT cc.is_own(e.xmin) FROM cc.entity e WHERE e.id = change.container));
            member.writer := cc.stating_writer(tenant, writer, given.writer, is_new);
            IF member.writer IS NULL AND NOT EXISTS (
                SELECT FROM cc.memberships_of(tenant, change.container, member.member, member.alias))
            THEN
                RAISE WARNING '% is not added to % %, since % no longer lists them',
                    cc.quoted(cc.spelled(given.kind, given.name)), change.kind, cc.quoted(change.name),
                    cc.writer_in_words(cc.writer_named(tenant, given.writer))
                    USING HINT = 'To add them by hand, give the member "writer": "hand".';
            END IF;
            CONTINUE WHEN member.writer IS NULL;
        END IF;
        -- An end that is left out is kept. A mirror's whole list states what its source has in full.
        IF member.expires_at IS NULL AND (mode <> 'mirror' OR change.field = 'add_members') THEN
            member.expires_at := cc.end_of_membership(tenant, change.container, member);
        END IF;
        member.expires_at := coalesce(member.expires_at, 'infinity');
        IF given.kind = ANY (kinds) AND given.kind IN ('email', 'subject')
           AND cc.bars_grant(tenant, mode, given.kind, given.name)
           AND cc.end_of_membership(tenant, change.container, member) IS NULL THEN
            PERFORM cc.reject(tenant, mode, change.place, change.kind, change.name,
                              cc.shared_name(given.kind, given.name, format('.%s[%s]', change.field, number - 1)));
        ELSIF given.kind = ANY (kinds) AND num_nonnulls(member.member, member.alias) > 0 THEN
            keys := array_append(keys, member);
        ELSE
            field := format('.%s[%s]', change.field, number - 1);
            PERFORM cc.reject(tenant, mode, change.place, change.kind, change.name, CASE
                WHEN given.kind = ANY (kinds) THEN cc.unknown(given.kind, given.name, field)
                ELSE cc.wrong_kind(given.kind, kinds, field) END);
        END IF;
    END LOOP;
    IF cardinality(keys) < 2 THEN
        RETURN keys;
    END IF;
    RETURN ARRAY(SELECT (k.member, k.alias, max(k.expires_at), k.writer)::cc.member_key FROM unnest(keys) k
                 GROUP BY k.member, k.alias, k.writer ORDER BY k.member, k.alias);
END $$;

-- Whether a writer's word ends the doubt over a container's members. Beside another, only that of whoever gave its uid.
CREATE FUNCTION cc.settles_doubt(writer integer, container bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN writer = cc.by_hand() OR (
        SELECT cc.others_of(writer, c.writer, c.writers, CASE WHEN c.uid IS NULL THEN 'listed' ELSE 'uid' END)
               <@ ARRAY[cc.by_hand()]
        FROM cc.entity_of(container) c);
END $$;

-- The memberships that a change takes out, of those that its writer may replace and that are not `wanted`: all of them,
-- or those of the members whom it names.
CREATE FUNCTION cc.leavers(tenant bigint, change cc.member_change, wanted cc.member_key[], writer integer)
RETURNS cc.member_key[] LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF change.field = 'members' THEN
        RETURN ARRAY(SELECT (k.member, k.alias, NULL, k.writer)::cc.member_key FROM (
            SELECT m.member, m.alias, m.writer FROM cc.members m WHERE m.container = change.container
            EXCEPT SELECT w.member, w.alias, w.writer FROM unnest(wanted) w) k
            WHERE CASE k.writer WHEN cc.by_doubt() THEN cc.settles_doubt(writer, change.container)
                                ELSE cc.may_replace(writer, k.writer) END);
    END IF;
    RETURN ARRAY(
        SELECT (k.member, k.alias, NULL, m.writer)::cc.member_key
        FROM (SELECT w.* FROM unnest(wanted) w
              UNION ALL
              SELECT k.* FROM unnest(change.members) n, cc.key_of_member(tenant, n.kind, n.name, NULL) k
              WHERE change.field = 'remove_members' AND n.kind <> 'unit') k,
             cc.memberships_of(tenant, change.container, k.member, k.alias) m
        WHERE m.writer IS DISTINCT FROM k.writer
          AND CASE m.writer WHEN cc.by_doubt() THEN cc.settles_doubt(writer, change.container)
                            ELSE cc.may_replace(writer, m.writer) END);
END $$;

-- Before members are removed by hand: another writer's would stay.
CREATE FUNCTION cc.refuse_others_members(tenant bigint, mode cc.mode, change cc.member_change) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.leave_to(m.other, format('the membership of %s in %s %s', cc.quoted(cc.spelled(n.kind, n.name)),
                                        change.kind, cc.quoted(change.name)),
                        m.was_own OR mode = 'mirror', 'keep them out with cc_deny()')
    FROM unnest(change.members) n, cc.key_of_member(tenant, n.kind, n.name, NULL) k, LATERAL (
        SELECT max(m.writer) FILTER (WHERE NOT is_own) AS other, bool_or(is_own) AS was_own
        FROM cc.memberships_of(tenant, change.container, k.member, k.alias) m,
             cc.may_replace(cc.by_hand(), m.writer) is_own
        WHERE m.expires_at > cc.now()) m
    WHERE m.other IS NOT NULL;
END $$;

CREATE FUNCTION cc.write_members(
    tenant bigint, mode cc.mode, changes cc.member_change[], writer integer DEFAULT cc.by_hand()
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    ids jsonb;
    change cc.member_change;
    first cc.member_row := changes[1].members[1];
    wanted cc.member_key[];
    removed cc.member_key[];
    joined cc.member_key[];
    one cc.member_key;
    event cc.event;
    events cc.event[] := '{}';
    nested cc.placement[] := '{}';
    cycles jsonb;
BEGIN
    IF cardinality(changes) > 1 OR cardinality(changes[1].members) > 1 THEN
        ids := cc.principal_ids(tenant, mode, ARRAY(
            SELECT (m.kind, m.name)::cc.reference FROM unnest(changes) c, unnest(c.members) m
            WHERE m.kind IN ('user', 'group') AND c.field <> 'remove_members' GROUP BY m.kind, m.name));
    ELSIF first.kind IN ('user', 'group') AND changes[1].field <> 'remove_members' THEN
        ids := cc.principal_ids(tenant, mode, ARRAY[(first.kind, first.name)::cc.reference]);
    END IF;
    FOREACH change IN ARRAY changes LOOP
        wanted := '{}';
        IF change.field <> 'remove_members' THEN
            wanted := cc.member_keys(tenant, mode, change, ids, writer);
        ELSIF writer = cc.by_hand() THEN
            PERFORM cc.refuse_others_members(tenant, mode, change);
        END IF;
        removed := cc.remove_members(tenant, change.container, cc.leavers(tenant, change, wanted, writer));
        -- An old snapshot may simply not see a membership.
        IF change.field = 'remove_members' AND cardinality(removed) < cardinality(change.members) THEN
            PERFORM cc.require_current(tenant, 'directory');
        END IF;
        joined := cc.add_members(tenant, mode, change.container, wanted);
        IF removed <> '{}' AND joined <> '{}' THEN
            -- A membership that only gets a known writer has not changed.
            SELECT ARRAY(SELECT r FROM unnest(removed) r
                         WHERE (coalesce(r.member, 0), coalesce(r.alias, '')) NOT IN (
                             SELECT coalesce(j.member, 0), coalesce(j.alias, '') FROM unnest(joined) j)),
                   ARRAY(SELECT j FROM unnest(joined) j
                         WHERE (coalesce(j.member, 0), coalesce(j.alias, ''), j.expires_at) NOT IN (
                             SELECT coalesce(r.member, 0), coalesce(r.alias, ''), r.expires_at FROM unnest(removed) r
                             WHERE r.writer <> cc.by_doubt()))
            INTO removed, joined;
        END IF;
        FOREACH one IN ARRAY removed LOOP
            events := array_append(events, cc.member_event('member.removed', change.kind, change.name, one));
        END LOOP;
        FOREACH one IN ARRAY joined LOOP
            event := cc.member_event('member.added', change.kind, change.name, one);
            events := array_append(events, event);
            IF change.kind = 'group' AND mode <> 'mirror' AND starts_with(event.details ->> 'member', 'group:') THEN
                nested := array_append(nested, (one.member, change.container, change.place,
                                                cc.entity_name(one.member))::cc.placement);
            END IF;
        END LOOP;
    END LOOP;
    IF cardinality(events) > 0 THEN
        PERFORM cc.log_all(tenant, events);
    END IF;
    -- A cycle that a mirror brought may stay. One through a new membership may not.
    IF nested <> '{}' THEN
        SELECT jsonb_object_agg(c.node, c.cycle) INTO cycles
        FROM cc.group_cycles(ARRAY(SELECT n.id FROM unnest(nested) n)) c;
        PERFORM cc.raise(cc.cyclic('group', n.name), n.place)
        FROM unnest(nested) n WHERE cycles -> n.id::text = cycles -> n.parent::text;
    END IF;
END $$;

-- Gives units new parents, all at once. The caller holds the tenant's lock.
CREATE FUNCTION cc.write_unit_parents(
    tenant bigint, mode cc.mode, moves cc.placement[], writer integer DEFAULT cc.by_hand()
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    fault record;
    refused bigint[];
    move cc.placement;
    old_parent bigint;
    events cc.event[] := '{}';
BEGIN
    FOR fault IN
        SELECT v.*, m.writer FROM unnest(moves) v,
               LATERAL (SELECT * FROM cc.membership m WHERE m.member = v.id OFFSET 0) m
        WHERE NOT cc.may_replace(writer, m.writer)
    LOOP
        PERFORM cc.tell_withheld(mode, writer, fault.place, 'unit', fault.name,
                                 ARRAY[('parent', fault.writer, true, false)::cc.withheld_rule]);
        moves := ARRAY(SELECT m FROM unnest(moves) m WHERE m.id <> fault.id);
    END LOOP;
    LOOP
        refused := '{}';
        FOR fault IN SELECT (m.placement).*, m.problem FROM cc.misplaced('unit', moves) m LOOP
            PERFORM cc.reject(tenant, mode, fault.place, 'unit', fault.name, fault.problem);
            refused := array_append(refused, fault.id);
        END LOOP;
        EXIT WHEN refused = '{}';
        moves := ARRAY(SELECT m FROM unnest(moves) m WHERE m.id NOT IN (SELECT unnest(refused)));
    END LOOP;
    FOREACH move IN ARRAY moves LOOP
        DELETE FROM cc.membership m WHERE m.member = move.id RETURNING m.container INTO old_parent;
        INSERT INTO cc.membership (member, container, writer)
        SELECT move.id, move.parent, writer WHERE move.parent IS NOT NULL;
        IF mode <> 'create' THEN
            events := array_append(events, ('unit.moved', 'unit', move.name, jsonb_strip_nulls(jsonb_build_object(
                'parent', cc.entity_name(move.parent),
                'was', jsonb_build_object('parent', cc.entity_name(old_parent)))))::cc.event);
        END IF;
    END LOOP;
    PERFORM cc.log_all(tenant, events);
END $$;
