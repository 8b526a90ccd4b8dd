-- Writing collections and documents.

CREATE TYPE cc.resource_row AS (
    place text, id text, cleared text[], refused text, uid text, parent text, owner text, default_access text,
    inherit_from_parent boolean, compartment text, sensitivity text, access_groups text[], restricted_to cc.reference[],
    also_in text[], acl cc.entry_row[], display_name text, description text
);

-- `stored` is the catalog's row for the name, if any. `old` is the same if the row keeps what that had, and else NULL.
-- `wanted` is what the row gives, with ids in place of names.
CREATE TYPE cc.resource_change AS (
    given cc.resource_row, stored cc.resource, old cc.resource, wanted cc.resource, problem cc.problem
);

CREATE FUNCTION cc.merged_parent(old cc.resource, wanted cc.resource, cleared text[]) RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN cc.patched('parent', cleared, (wanted).parent, coalesce((old).parent, (old).last_parent));

CREATE FUNCTION cc.parent_after(change cc.resource_change) RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN cc.merged_parent((change).old, (change).wanted, ((change).given).cleared);

CREATE FUNCTION cc.merged_resource(old cc.resource, wanted cc.resource, cleared text[]) RETURNS cc.resource
LANGUAGE sql IMMUTABLE
RETURN ((wanted).id, (wanted).tenant, (wanted).kind, (wanted).name, false,
        cc.merged_parent(old, wanted, cleared),
        cc.patched('owner', cleared, (wanted).owner, (old).owner),
        coalesce((wanted).inherits, (old).inherits, true),
        cc.patched('default_access', cleared, (wanted).default_access, (old).default_access),
        cc.patched('compartment', cleared, (wanted).compartment, (old).compartment),
        cc.patched('compartment', cleared, (wanted).sensitivity, (old).sensitivity),
        nullif(coalesce((wanted).access_groups, (old).access_groups), '{}'),
        NULL, coalesce((old).refused, false), coalesce((wanted).uid, (old).uid),
        cc.patched('restricted_to', cleared, (wanted).restricted_to, (old).restricted_to), NULL, NULL,
        nullif(cc.patched('display_name', cleared, (wanted).display_name, (old).display_name), ''),
        nullif(cc.patched('description', cleared, (wanted).description, (old).description), ''), (old).plain)::cc.resource;

CREATE FUNCTION cc.result_of(change cc.resource_change) RETURNS cc.resource
LANGUAGE sql IMMUTABLE
RETURN cc.merged_resource((change).old, (change).wanted, ((change).given).cleared);

-- The first name in a row's restriction or links that cannot stand.
CREATE FUNCTION cc.list_problem(tenant bigint, given cc.resource_row, ids jsonb) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT CASE WHEN p.kind = ANY (cc.people_kinds()) THEN cc.unknown(p.kind, p.name, f.field)
                        ELSE cc.wrong_kind(p.kind, cc.people_kinds(), f.field) END
            FROM unnest(given.restricted_to) WITH ORDINALITY p(kind, name, number),
                 format('.restricted_to[%s]', p.number - 1) f(field)
            WHERE cc.id_in(ids, p.kind, p.name) IS NULL
            UNION ALL
            SELECT cc.unknown('collection', c.name, format('.also_in[%s]', c.number - 1))
            FROM unnest(given.also_in) WITH ORDINALITY c(name, number) WHERE cc.find_collection(tenant, c.name) IS NULL
            LIMIT 1);
END $$;

-- Compares rows with the catalog. `ids` has the principals and compartments that they name, and `arriving` the
-- collections among the rows that are not there yet.
CREATE FUNCTION cc.resource_changes(tenant bigint, mode cc.mode, kind text, rows cc.resource_row[], ids jsonb,
                                    arriving jsonb)
RETURNS SETOF cc.resource_change LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT g.given, s.stored, o.old, w.wanted, CASE
        WHEN (g.given).refused IS NOT NULL THEN cc.problem('22023', (g.given).refused, NULL)
        WHEN (g.given).owner IS NOT NULL AND (w.wanted).owner IS NULL THEN cc.unknown('user', (g.given).owner, '.owner')
        WHEN ((g.given).compartment IS NULL) <> ((g.given).sensitivity IS NULL) THEN cc.half_a_label()
        WHEN (g.given).compartment IS NOT NULL AND (w.wanted).compartment IS NULL
            THEN cc.unknown('compartment', (g.given).compartment, '.compartment')
        WHEN mode = 'create' AND NOT (s.stored).dropped THEN cc.taken(kind, (g.given).id)
        WHEN mode = 'apply' AND NOT (o.old).dropped
         AND ((w.wanted).compartment IS NOT NULL AND ((w.wanted).compartment, (w.wanted).sensitivity)
                                                     IS DISTINCT FROM ((o.old).compartment, (o.old).sensitivity)
              OR (w.wanted).access_groups <> coalesce((o.old).access_groups, '{}'))
            THEN cc.problem('22023',
                            format('the label and access groups of %s %s cannot change', kind, cc.quoted((g.given).id)),
                            'Use cc_relabel(), or mirror => true.')
        WHEN (g.given).parent IS NOT NULL AND (w.wanted).parent IS NULL
            THEN cc.unknown('collection', (g.given).parent,
                            CASE kind WHEN 'document' THEN '.collection' ELSE '.parent' END)
        WHEN (g.given).restricted_to IS NOT NULL OR (g.given).also_in IS NOT NULL
            THEN cc.list_problem(tenant, g.given, ids) END
    FROM (SELECT unnest(rows)) g(given),
    LATERAL (SELECT (SELECT r FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, (g.given).id))
             OFFSET 0) s(stored),
    -- What was pruned comes back, unless its uid shows that the id now means something else.
    LATERAL (SELECT CASE WHEN ((s.stored).uid <> (g.given).uid) IS NOT TRUE
                          AND (NOT (s.stored).dropped OR cc.is_sync(mode)) THEN s.stored END OFFSET 0) o(old),
    LATERAL (SELECT (
        coalesce((s.stored).id, cc.id_in(arriving, kind, (g.given).id), nextval('cc.id')),
        tenant, kind, (g.given).id, NULL,
        coalesce((SELECT p.id FROM cc.resource p
                  WHERE (p.tenant, p.kind, p.name) = (tenant, 'collection', (g.given).parent) AND NOT p.dropped),
                 cc.id_in(arriving, 'collection', (g.given).parent)),
        cc.id_in(ids, 'user', (g.given).owner), (g.given).inherit_from_parent, (g.given).default_access,
        cc.id_in(ids, 'compartment', (g.given).compartment), (g.given).sensitivity,
        CASE WHEN (g.given).access_groups IS NOT NULL THEN coalesce(cc.as_set((g.given).access_groups), '{}') END,
        NULL, NULL, (g.given).uid,
        CASE WHEN (g.given).restricted_to IS NOT NULL THEN ARRAY(
            SELECT DISTINCT cc.id_in(ids, p.kind, p.name) FROM unnest((g.given).restricted_to) p ORDER BY 1) END,
        NULL, NULL, (g.given).display_name, (g.given).description, NULL)::cc.resource OFFSET 0) w(wanted);
END $$;

-- Stores and logs changes that have passed their checks.
CREATE FUNCTION cc.store_resources(tenant bigint, mode cc.mode, changes cc.resource_change[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    change cc.resource_change;
    old cc.resource;
    new cc.resource;
    events cc.event[] := '{}';
    tags text[];
BEGIN
    -- A sync leaves a race for a name to the unique index, which is cheaper.
    IF cc.is_sync(mode) THEN
        INSERT INTO cc.resource
        SELECT n.id, n.tenant, n.kind, n.name, n.dropped, n.parent, n.owner, n.inherits, n.default_access, n.compartment,
               n.sensitivity, n.access_groups, n.state, n.refused, n.uid, n.restricted_to, n.last_parent, n.purged_by,
               n.display_name, n.description
        FROM unnest(changes) c, LATERAL (SELECT cc.result_of(c) OFFSET 0) m(new),
             LATERAL (SELECT (m.new).*) n WHERE (c.stored).id IS NULL;
    ELSIF (changes[1].stored).id IS NULL THEN
        new := cc.result_of(changes[1]);
        INSERT INTO cc.resource
        VALUES (new.id, new.tenant, new.kind, new.name, new.dropped, new.parent, new.owner, new.inherits,
                new.default_access, new.compartment, new.sensitivity, new.access_groups, new.state, new.refused, new.uid,
                new.restricted_to, new.last_parent, new.purged_by, new.display_name, new.description)
        ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            PERFORM cc.raise(cc.taken(new.kind, new.name));
        END IF;
    END IF;

    FOREACH change IN ARRAY changes LOOP
        CONTINUE WHEN (change.stored).id IS NULL;
        -- Whoever held the lock may have changed it.
        SELECT * INTO old FROM cc.resource r WHERE r.id = (change.stored).id FOR NO KEY UPDATE;
        IF old.dropped AND NOT (change.stored).dropped THEN
            PERFORM cc.fail_unknown(old.kind, old.name);
        ELSIF (change.stored).dropped AND NOT old.dropped THEN
            PERFORM cc.raise(cc.taken(old.kind, old.name));
        ELSIF (change.old).id IS NULL THEN
            PERFORM cc.retire_resources(ARRAY[old.id], 'replaced');
            old := NULL;
        END IF;
        new := cc.merged_resource(old, change.wanted, (change.given).cleared);
        CONTINUE WHEN new IS NOT DISTINCT FROM old;
        UPDATE cc.resource r
        SET (dropped, state, last_parent, purged_by, refused, parent, owner, inherits, default_access, compartment,
             sensitivity, access_groups, uid, restricted_to, display_name, description)
          = (false, NULL, NULL, NULL, new.refused, new.parent, new.owner, new.inherits, new.default_access,
             new.compartment, new.sensitivity, new.access_groups, new.uid, new.restricted_to,
             new.display_name, new.description)
        WHERE r.id = new.id;
        IF NOT old.dropped THEN
            events := array_cat(events, cc.resource_events(mode, old, new));
        END IF;
    END LOOP;

    SELECT array_agg(((c.wanted).kind || '.created', (c.wanted).kind, (c.wanted).name,
                      cc.creation_details(mode, c.given, c.old, m.new))::cc.event)
           FILTER (WHERE (c.old).dropped IS NOT false)
           || events
           || array_agg(cc.restriction_event(c.old, m.new))
              FILTER (WHERE (c.old).restricted_to IS DISTINCT FROM (m.new).restricted_to),
           array_agg(DISTINCT (m.new).access_groups::text) FILTER (WHERE (m.new).access_groups IS NOT NULL)
    INTO events, tags FROM unnest(changes) c, LATERAL (SELECT cc.result_of(c) OFFSET 0) m(new);
    PERFORM cc.log_all(tenant, events);
    IF tags IS NOT NULL THEN
        INSERT INTO cc.access_group (tenant, name) SELECT DISTINCT tenant, n FROM unnest(tags) t, unnest(t::text[]) n
        WHERE NOT EXISTS (SELECT FROM cc.access_group g WHERE g.tenant = tenant AND g.name = n COLLATE "C" OFFSET 0);
    END IF;
END $$;

CREATE FUNCTION cc.write_resources(
    tenant bigint, mode cc.mode, kind text, rows cc.resource_row[], allow_uncovered boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    ids jsonb;
    arriving jsonb;
    changes cc.resource_change[];
    acls cc.acl_change[];
    linked cc.resource_change[];
    refused bigint[] := '{}';
    placed jsonb;
    -- Which checks have anything to look at. Each costs a single call more than the write does.
    has_problems boolean;
    has_arrivals boolean;
    has_moves boolean;
    has_labels boolean;
BEGIN
    IF cardinality(rows) > 1 OR num_nonnulls(rows[1].owner, rows[1].compartment, rows[1].restricted_to) > 0 THEN
        ids := cc.principal_ids(tenant, mode, ARRAY(
            SELECT DISTINCT r FROM unnest(rows) g,
                unnest(ARRAY[('user', g.owner), ('compartment', g.compartment)]::cc.reference[] || g.restricted_to) r
            WHERE num_nonnulls(g.owner, g.compartment, g.restricted_to) > 0
              AND (r.kind = 'tenant' OR r.name IS NOT NULL AND r.kind = ANY (cc.people_kinds() || '{compartment}'))));
    END IF;
    IF kind = 'collection' AND cc.is_sync(mode) THEN
        SELECT jsonb_object_agg('collection:' || g.id, coalesce((s.stored).id, nextval('cc.id'))) INTO arriving
        FROM unnest(rows) g,
        LATERAL (SELECT (SELECT r FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, g.id))
                 OFFSET 0) s(stored)
        WHERE g.refused IS NULL AND (s.stored).dropped IS NOT false;
    END IF;

    -- One that is closed is checked again, although nothing in it may have changed.
    SELECT array_agg(c) FILTER (WHERE (c.problem).code IS NOT NULL OR (c.old).refused IS NOT false
                                   OR cc.result_of(c) IS DISTINCT FROM c.old),
           array_agg(((c.given).place || '.acl', (c.wanted).id, kind, (c.given).id, (c.stored).id IS NULL,
                      (c.given).acl)::cc.acl_change) FILTER (WHERE (c.given).acl IS NOT NULL),
           array_agg(c) FILTER (WHERE (c.given).also_in IS NOT NULL),
           bool_or((c.problem).code IS NOT NULL OR (c.stored).uid <> (c.given).uid),
           bool_or((c.old).dropped IS NOT false),
           bool_or((c.old).state = 'pruned' OR NOT (c.old).dropped
                   AND ((c.wanted).parent <> coalesce((c.old).parent, 0) OR 'parent' = ANY ((c.given).cleared))),
           bool_or(num_nonnulls((c.wanted).compartment, (c.old).compartment, (c.old).access_groups) > 0)
    INTO changes, acls, linked, has_problems, has_arrivals, has_moves, has_labels
    FROM cc.resource_changes(tenant, mode, kind, rows, ids, arriving) c;

    IF has_problems THEN
        refused := cc.refuse_changes(tenant, kind, cc.row_problems(tenant, mode, kind, changes));
    END IF;
    IF kind = 'document' AND has_arrivals THEN
        refused := refused || cc.refuse_changes(tenant, kind, cc.claimed_ids(tenant, mode, changes));
    ELSIF kind = 'collection' AND (has_arrivals OR has_moves OR has_problems) THEN
        refused := cc.refuse_misplaced(tenant, mode, changes, refused);
    END IF;
    IF refused <> '{}' THEN
        changes := nullif(ARRAY(SELECT c FROM unnest(changes) c
                                WHERE (c.wanted).id NOT IN (SELECT unnest(refused))), '{}');
        acls := nullif(ARRAY(SELECT a FROM unnest(acls) a WHERE a.resource NOT IN (SELECT unnest(refused))), '{}');
    END IF;
    IF changes IS NOT NULL THEN
        placed := CASE WHEN has_moves THEN cc.prepare_moves(tenant, changes) END;
        PERFORM cc.store_resources(tenant, mode, changes);
    END IF;
    IF linked IS NOT NULL THEN
        PERFORM cc.write_links(tenant, (c.wanted).id, (c.given).id, (c.given).also_in)
        FROM unnest(linked) c WHERE (c.wanted).id NOT IN (SELECT unnest(refused));
    END IF;
    IF placed IS NOT NULL THEN
        PERFORM cc.check_moves(tenant, mode, changes, placed);
    END IF;
    IF changes IS NOT NULL AND has_labels THEN
        PERFORM cc.check_labels(tenant, mode, changes, allow_uncovered);
    END IF;
    IF kind = 'collection' AND changes IS NOT NULL AND cc.is_on('require_connection_labels') THEN
        PERFORM cc.check_connections(tenant, mode, changes);
    END IF;
    IF acls IS NOT NULL THEN
        PERFORM cc.write_entries(tenant, mode, acls, replace => true);
    END IF;
END $$;
