-- The steps of cc_apply. Each hands one batch of a manifest, all of one tenant, to the write path.

CREATE TYPE cc.header AS (
    tenant text, tenants text[], kinds text[], within text, mirror boolean, prune boolean, removes boolean,
    allow_uncovered boolean, source text, as_of timestamptz, stale_after text, notes json, mentions jsonb,
    source_assumed boolean, pushed boolean, unread boolean, adopt boolean, global_uids boolean, flattened boolean,
    reusable_ids boolean, force boolean,
    writer integer, -- in the tenant at hand
    locks boolean -- whether it locks all that it lists, or only what it changes
);

CREATE FUNCTION cc.name_hash(kind text, name text) RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN hashtextextended(name COLLATE "C", hashtext(kind COLLATE "C"));

-- Whether another transaction has changed one of these things since a snapshot.
CREATE FUNCTION cc.any_changed(tenant bigint, since pg_snapshot, hashes bigint[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT cc.name_hash(l.kind, l.name) FROM cc.logged_by_others(tenant, since) l
                   INTERSECT SELECT unnest(hashes));
END $$;

-- Before things of one kind are compared with a manifest. Nobody else may change them before the commit, whether or not
-- the manifest does. A source's mirror needs no such thing: its rules are its own, and the tenant's lock keeps them.
CREATE FUNCTION cc.hold_listed(header cc.header, tenant bigint, kind text, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF header.mirror AND header.source IS NOT NULL THEN
        RETURN;
    ELSIF header.locks AND kind IN ('collection', 'document') THEN
        PERFORM FROM (SELECT unnest(names) COLLATE "C" ORDER BY 1) n(name), LATERAL (
            SELECT FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, n.name) FOR NO KEY UPDATE) r;
    ELSIF header.locks THEN
        PERFORM FROM (SELECT unnest(names) COLLATE "C" ORDER BY 1) n(name), LATERAL (
            SELECT FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, kind, n.name) FOR NO KEY UPDATE) e;
    END IF;
    PERFORM cc.note_premise(tenant, format('cc.any_changed(%s, %L, $1)', tenant, pg_current_snapshot()), 'false',
                            ARRAY(SELECT cc.name_hash(kind, n.name) FROM (SELECT unnest(names)) n(name)));
END $$;

-- The same for rows of any kinds, which it returns.
CREATE FUNCTION cc.held_rows(header cc.header, tenant bigint, batch text) RETURNS cc.entity_row[]
LANGUAGE plpgsql AS $$
DECLARE
    rows cc.entity_row[] := cc.rows_from(batch, NULL::cc.entity_row[]);
BEGIN
    PERFORM cc.hold_listed(header, tenant, (g.given).kind, array_agg((g.given).id))
    FROM (SELECT unnest(rows)) g(given) GROUP BY (g.given).kind ORDER BY (g.given).kind DESC;
    RETURN rows;
END $$;

-- Whether another transaction has created something since a snapshot that a manifest would prune, were it not listed.
CREATE FUNCTION cc.any_created(tenant bigint, since pg_snapshot, kinds text[], top bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (
        SELECT FROM cc.logged_by_others(tenant, since) l
        WHERE l.kind = ANY (kinds) AND l.action = l.kind || '.created' AND (top IS NULL OR cc.lies_in(
            ARRAY(SELECT r.id FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, l.kind, l.name)), top)));
END $$;

-- After the hand's pruning, which began at a snapshot. What is created once a mirror has returned does not fail it.
CREATE FUNCTION cc.rely_on_pruning(header cc.header, tenant bigint, since pg_snapshot) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    top bigint := cc.find_collection(cc.find_tenant(header.tenant), header.within);
BEGIN
    IF header.source IS NOT NULL THEN
        RETURN;
    ELSIF NOT header.mirror THEN
        PERFORM cc.note_premise(tenant, format('cc.any_created(%s, %L, %L, %L)', tenant, since, header.kinds, top),
                                'false');
    ELSIF cc.any_created(tenant, since, header.kinds, top) THEN
        RAISE SQLSTATE 'CCRDO';
    END IF;
END $$;

CREATE FUNCTION cc.mode_of(header cc.header) RETURNS cc.mode
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN (header).mirror THEN 'mirror'::cc.mode ELSE 'apply'::cc.mode END;

CREATE FUNCTION cc.features_of(tenant bigint, principal bigint) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (SELECT jsonb_object_agg(f.key, f.level) FROM cc.feature f
        WHERE (f.tenant, f.principal) = (features_of.tenant, features_of.principal));

-- Makes these the features that a group or the tenant sets.
CREATE FUNCTION cc.apply_features(tenant bigint, principal bigint, features jsonb) RETURNS void
LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
DECLARE
    had jsonb := cc.relied(tenant, cc.features_of(tenant, principal),
                           format('cc.features_of(%s, %s)', tenant, principal));
BEGIN
    PERFORM CASE WHEN w.value IS NULL THEN cc.cc_unset_feature(reference, h.key, tenant_name)
                 ELSE cc.cc_set_feature(reference, w.key, w.value, tenant_name) END
    FROM jsonb_each_text(features) w FULL JOIN jsonb_each_text(had) h ON h.key = w.key,
         cc.principal_reference(principal) reference, cc.tenant_name(tenant) tenant_name
    WHERE w.value IS DISTINCT FROM h.value;
END $$;

CREATE FUNCTION cc.apply_tenants(mode cc.mode, rows json) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    given record;
    old record;
BEGIN
    FOR given IN
        SELECT * FROM json_to_recordset(rows)
            g(place text, id text, cleared text[], refused text, partner text, features jsonb)
    LOOP
        SELECT t.id, t.partner INTO old FROM cc.tenants t WHERE t.name = given.id;
        IF given.refused IS NOT NULL THEN
            PERFORM cc.report(old.id, mode, given.place, 'tenant', given.id, cc.problem('22023', given.refused, NULL));
            CONTINUE;
        ELSIF old.id IS NULL THEN
            PERFORM cc.cc_create_tenant(given.id, given.partner);
        ELSIF old.partner IS DISTINCT FROM cc.patched('partner', given.cleared, given.partner, old.partner) THEN
            PERFORM cc.cc_alter_tenant(given.id, coalesce(given.partner, ''));
        END IF;
        PERFORM cc.apply_features(cc.find_tenant(given.id), 0, given.features);
    END LOOP;
END $$;

CREATE FUNCTION cc.apply_kinds(mode cc.mode, rows json) RETURNS void
LANGUAGE sql AS $$
    SELECT CASE
        WHEN g.refused IS NOT NULL
            THEN cc.report(NULL, mode, g.place, 'kind', g.id, cc.problem('22023', g.refused, NULL))
        WHEN cc.is_builtin_kind(g.id) THEN cc.report(NULL, mode, g.place, 'kind', g.id, cc.taken('built-in kind', g.id))
        ELSE cc.cc_define_kind(g.id, g.create_needs, g.publish_needs) END
    FROM json_to_recordset(rows) g(place text, id text, refused text, create_needs text, publish_needs text)
$$;

CREATE FUNCTION cc.apply_builtin_roles(tenant bigint, mode cc.mode, rows cc.entity_row[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.report(tenant, mode, g.place, 'role', g.id,
                      CASE WHEN g.refused IS NULL THEN cc.builtin_role_has_no_members()
                           ELSE cc.problem('22023', g.refused, NULL) END)
    FROM unnest(rows) g WHERE g.refused IS NOT NULL OR cardinality(g.members || g.add_members) > 0;
    PERFORM cc.cc_alter_role(b.role, g.capabilities, cc.tenant_name(tenant))
    FROM unnest(rows) g, cc.builtin_role_named(g.id) b(role)
    WHERE cc.relied_capabilities(tenant, b.role) <> cc.capability_mask(g.capabilities);
END $$;

-- An export's members, each with its writer.
CREATE FUNCTION cc.with_first_writer(members cc.member_row[], writers jsonb) RETURNS cc.member_row[]
LANGUAGE sql STABLE
RETURN CASE WHEN writers IS NULL OR members IS NULL THEN members ELSE ARRAY(
    SELECT (m.kind, m.name, m.expires_at, coalesce(m.writer, writers -> 'listed' ->> 0))::cc.member_row
    FROM unnest(members) m) END;

-- Groups, units, scopes and roles, and then what they hold.
CREATE FUNCTION cc.apply_containers(tenant bigint, mode cc.mode, writer integer, rows cc.entity_row[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    builtin cc.entity_row[] := ARRAY(SELECT g FROM unnest(rows) g
                                     WHERE g.kind = 'role' AND cc.builtin_role_named(g.id) IS NOT NULL);
    given cc.entity_row;
    writable cc.entity_row[] := '{}';
    ids bigint[];
    moves cc.placement[] := '{}';
    parent_id bigint;
BEGIN
    PERFORM cc.apply_builtin_roles(tenant, mode, builtin);
    FOREACH given IN ARRAY rows LOOP
        CONTINUE WHEN given.kind = 'role' AND cc.builtin_role_named(given.id) IS NOT NULL;
        -- A refused group is created too, with the members that could be read, so that its denies reach them.
        IF given.refused IS NOT NULL AND given.kind IN ('group', 'unit') AND given.id IS NOT NULL THEN
            PERFORM cc.write_entities(tenant, mode, ARRAY[jsonb_populate_record(
                cc.entity_row(given.kind, given.id), jsonb_build_object('writers', given.writers))], writer);
            PERFORM cc.reject(tenant, mode, given.place, given.kind, given.id,
                              cc.problem('22023', given.refused, NULL));
            given.refused := NULL;
        END IF;
        writable := array_append(writable, given);
    END LOOP;
    ids := cc.write_entities(tenant, mode, writable, writer);

    PERFORM cc.write_members(tenant, mode, ARRAY(
        SELECT ((g.given).place, g.id, (g.given).kind, (g.given).id, list.field, list.members)::cc.member_change
        FROM (SELECT unnest(writable), unnest(ids)) g(given, id), LATERAL (VALUES
            ('members', cc.with_first_writer((g.given).members, (g.given).writers)),
            ('add_members', (g.given).add_members),
            ('remove_members', (g.given).remove_members)) list(field, members)
        WHERE g.id IS NOT NULL AND list.members IS NOT NULL), writer);
    FOR number IN 1..cardinality(writable) LOOP
        given := writable[number];
        IF given.kind = 'unit' AND ids[number] IS NOT NULL
            AND (given.parent IS NOT NULL OR 'parent' = ANY (given.cleared)) THEN
            parent_id := cc.find_entity(tenant, 'unit', given.parent);
            IF parent_id IS NULL AND given.parent IS NOT NULL THEN
                PERFORM cc.reject(tenant, mode, given.place, 'unit', given.id,
                                  cc.unknown('unit', given.parent, '.parent'));
            ELSIF parent_id IS DISTINCT FROM (SELECT m.container FROM cc.membership m
                                              WHERE m.member = ids[number] AND NOT m.dormant) THEN
                moves := array_append(moves, (ids[number], parent_id, given.place, given.id)::cc.placement);
            END IF;
        END IF;
        IF given.features IS NOT NULL THEN
            PERFORM cc.apply_features(tenant, ids[number], given.features);
        END IF;
    END LOOP;
    PERFORM cc.write_unit_parents(tenant, mode, moves, writer);
END $$;

CREATE FUNCTION cc.outside_within(kind text, name text, id bigint DEFAULT NULL) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('22023', format('%s %s lies outside the collection named by "within"', kind, cc.quoted(name)),
                  concat((SELECT format('It belongs to collection %s. If it is the same %s, sync into that. ',
                                        cc.quoted((l.resource).name), outside_within.kind)
                          FROM cc.lineage(id) l ORDER BY l.distance DESC LIMIT 1),
                         'If two sources use the same ids, give each a prefix.'));

-- The places of the rows whose resources lie outside "within".
CREATE FUNCTION cc.places_outside(header cc.header, tenant bigint, kind text, rows cc.resource_row[])
RETURNS TABLE (place text, id bigint, name text, is_same boolean, others integer[]) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(cc.find_tenant(header.tenant), header.within);
BEGIN
    RETURN QUERY
    WITH listed AS (
        SELECT g.place, r.id, r.name, r.parent, r.writer, r.writers,
               r.uid = g.uid AND (header.global_uids OR NOT cc.repeats_id(g.uid, g.id)) AS is_same
        FROM unnest(rows) g, LATERAL
        (SELECT * FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, g.id) OFFSET 0) r
        WHERE NOT r.dropped AND r.id IS DISTINCT FROM top)
    SELECT l.place, l.id, l.name, l.is_same, cc.others_of(header.writer, l.writer, l.writers, 'uid') FROM listed l
    WHERE coalesce(l.parent, 0) NOT IN (SELECT cc.those_in(ARRAY(SELECT p.parent FROM listed p GROUP BY 1), top));
END $$;

-- Notes that a source lists the documents of these collections.
CREATE FUNCTION cc.fill(header cc.header, tenant bigint, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(cc.find_tenant(header.tenant), header.within);
    events cc.event[];
BEGIN
    WITH filled AS (
        UPDATE cc.resource r
        SET (filled, writer, writers, grantors) = (SELECT true, f.writer, f.writers, f.grantors
                                                   FROM cc.filled_by(header.writer, r) f)
        WHERE r.id = ANY (ARRAY(
            SELECT c.id FROM unnest(names) n, LATERAL (
                SELECT * FROM cc.resource c WHERE (c.tenant, c.kind, c.name) = (tenant, 'collection', n) OFFSET 0) c
            WHERE CASE WHEN NOT (c.filled OR c.dropped) THEN top IS NULL OR cc.lies_in(ARRAY[c.id], top) END))
        RETURNING cc.filling_event(r) AS event)
    SELECT array_agg(f.event) INTO events FROM filled f;
    PERFORM cc.log_all(tenant, events) WHERE events IS NOT NULL;
END $$;

CREATE FUNCTION cc.apply_resources(header cc.header, tenant bigint, kind text, rows cc.resource_row[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    mode cc.mode := cc.mode_of(header);
    outside record;
    others text[] := '{}';
    homes text[];
    fills boolean := cc.is_source(header.writer) AND 'document' = ANY (header.kinds);
BEGIN
    PERFORM cc.hold_listed(header, tenant, kind, ARRAY(SELECT (g.given).id FROM (SELECT unnest(rows)) g(given)));
    IF header.within IS NOT NULL AND header.reusable_ids AND kind = 'collection' THEN
        rows := cc.with_named_folders(header, tenant, rows);
    END IF;
    IF header.within IS NOT NULL THEN
        -- What lies outside is another source's, and is left alone, unless its uid shows that it has moved here.
        FOR outside IN SELECT * FROM cc.places_outside(header, tenant, kind, rows) LOOP
            IF header.mirror AND outside.is_same AND (outside.others = '{}' OR header.global_uids) THEN
                PERFORM cc.hand_over(ARRAY(SELECT s.id FROM cc.subtree(ARRAY[outside.id]) s), w, header.writer)
                FROM unnest(outside.others) w WHERE cc.is_source(w);
                CONTINUE;
            END IF;
            PERFORM cc.report(tenant, mode, outside.place, kind, outside.name,
                              cc.outside_within(kind, outside.name, outside.id));
            others := array_append(others, outside.place);
        END LOOP;
    END IF;
    IF header.within IS NOT NULL AND (kind = 'collection' OR others <> '{}') THEN
        -- A page of a listing may name a folder before the page that places it.
        rows := ARRAY(
            SELECT CASE WHEN header.mirror AND kind = 'collection' AND g.parent IS NULL AND g.id <> header.within
                         AND NOT EXISTS (SELECT FROM cc.resource r
                                         WHERE (r.tenant, r.kind, r.name) = (tenant, kind, g.id)
                                         AND num_nonnulls(r.parent, r.last_parent) > 0 OFFSET 0)
                        THEN jsonb_populate_record(g, jsonb_build_object('parent', header.within)) ELSE g END
            FROM unnest(rows) g WHERE g.place NOT IN (SELECT unnest(others)));
    END IF;
    rows := cc.with_own_ids(header, tenant, kind, rows);
    IF header.flattened AND header.reusable_ids AND kind = 'collection' AND NOT header.prune THEN
        PERFORM cc.follow_folders(header, tenant, rows);
    END IF;
    IF kind = 'document' AND (fills OR header.within IS NOT NULL) THEN
        homes := ARRAY(SELECT DISTINCT (g.given).parent FROM (SELECT unnest(rows)) g(given));
        PERFORM cc.fill(header, tenant, homes) WHERE fills;
    END IF;
    PERFORM cc.write_resources(tenant, mode, kind, rows, header.allow_uncovered, header.writer,
                               fills AND kind = 'collection');
    IF header.within IS NOT NULL AND (kind = 'collection' OR cardinality(homes) > (
        SELECT count(*) FROM cc.those_in(
            ARRAY(SELECT r.id FROM unnest(homes) h, cc.resource_named(tenant, 'collection', h) r),
            cc.find_collection(cc.find_tenant(header.tenant), header.within))))
    THEN
        PERFORM cc.reject(tenant, mode, o.place, kind, o.name, cc.outside_within(kind, o.name, o.id))
        FROM cc.places_outside(header, tenant, kind, rows) o;
    END IF;
    -- A SID may have come in a transaction that overlapped the one that doubted it.
    IF cc.has_doubts(tenant) THEN
        PERFORM cc.review_doubts(tenant, ARRAY(
            SELECT (SELECT r.id FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, g.id))
            FROM unnest(rows) g WHERE EXISTS (SELECT FROM unnest(g.acl) e WHERE e.ace_type = 'deny')));
    END IF;
END $$;

-- "dropped" leaves a tombstone for each name that is not in use. So does "removed", for a resource.
CREATE FUNCTION cc.apply_gone(tenant bigint, mode cc.mode, step text, rows json) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    kinds CONSTANT text[] := '{collection, document, user, group, unit, scope, role, compartment}';
BEGIN
    PERFORM CASE
        WHEN g.refused IS NOT NULL
            THEN cc.report(tenant, mode, g.place, NULL, NULL, cc.problem('22023', g.refused, NULL))
        WHEN g.kind <> ALL (kinds)
            THEN cc.report(tenant, mode, g.place, NULL, g.id, cc.wrong_kind(g.kind, kinds, '.reference'))
        WHEN step = 'dropped' OR g.kind = 'document' THEN cc.bury(tenant, g.kind, g.id, g.barred) END
    FROM json_to_recordset(rows) g(place text, kind text, id text, refused text, barred boolean);
END $$;

-- The ids of what a batch lists that is there. With `in_full`, not those that it changes only in part.
CREATE FUNCTION cc.listed_ids(tenant bigint, rows text, in_full boolean) RETURNS bigint[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN array_remove(ARRAY(
        SELECT CASE
            WHEN g.kind IN ('collection', 'document') THEN
                (SELECT r.id FROM cc.resource r
                 WHERE (r.tenant, r.kind, r.name) = (tenant, g.kind, g.id) AND NOT r.dropped)
            ELSE (SELECT e.id FROM cc.entity e
                  WHERE (e.tenant, e.kind, e.name) = (tenant, g.kind, g.id) AND NOT e.dropped) END
        FROM unnest(cc.rows_from(rows, NULL::cc.entity_row[])) g
        WHERE NOT in_full OR g.partial IS NOT true
                         AND (g.members IS NOT NULL OR num_nonnulls(g.add_members, g.remove_members) = 0)), NULL);
END $$;
