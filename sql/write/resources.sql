-- Writing collections and documents.

CREATE TYPE cc.resource_row AS (
    place text, id text, cleared text[], refused text, uid text, parent text, owner text, default_access text,
    inherit_from_parent boolean, compartment text, sensitivity text, access_groups text[], restricted_to cc.reference[],
    also_in text[], acl cc.entry_row[], display_name text, description text, filled boolean,
    also_restricted_to jsonb, writers jsonb, withdrawn boolean, partial boolean -- the last three as in cc.entity_row
);

-- `stored` is the catalog's row for the name, if any. `old` is the same if the row keeps what that had, and else NULL.
-- `wanted` is what the row gives, with ids in place of names, and `new` is the result.
CREATE TYPE cc.resource_change AS (
    given cc.resource_row, stored cc.resource, old cc.resource, wanted cc.resource, new cc.resource, problem cc.problem
);

CREATE FUNCTION cc.merged_resource(old cc.resource, wanted cc.resource, cleared text[]) RETURNS cc.resource
LANGUAGE sql IMMUTABLE
RETURN ((wanted).id, (wanted).tenant, (wanted).kind, (wanted).name, false,
        cc.patched('parent', cleared, (wanted).parent, coalesce((old).parent, (old).last_parent)),
        cc.patched('owner', cleared, (wanted).owner, (old).owner),
        coalesce((wanted).inherits, (old).inherits, true),
        cc.patched('default_access', cleared, (wanted).default_access, (old).default_access),
        cc.patched('compartment', cleared, (wanted).compartment, (old).compartment),
        cc.patched('compartment', cleared, (wanted).sensitivity, (old).sensitivity),
        nullif(coalesce((wanted).access_groups, (old).access_groups), '{}'),
        NULL, coalesce((old).refused, false), coalesce((wanted).uid, (old).uid),
        cc.patched('restricted_to', cleared, (wanted).restricted_to, (old).restricted_to), NULL, NULL,
        nullif(cc.patched('display_name', cleared, (wanted).display_name, (old).display_name), ''),
        nullif(cc.patched('description', cleared, (wanted).description, (old).description), ''),
        (old).plain, coalesce((old).writer, (wanted).writer), (old).writers, (old).grantors,
        coalesce((wanted).filled, (old).filled, false), (old).has_grantors)::cc.resource;

-- Whether a change has other writers to reckon with.
CREATE FUNCTION cc.has_other_writers(writer integer, stored cc.resource, given cc.resource_row) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN (stored).writer <> writer OR (stored).writers IS NOT NULL OR (given).writers IS NOT NULL;

-- A restriction with a row's further lists.
CREATE FUNCTION cc.with_further_lists(tenant bigint, mode cc.mode, first bigint[], lists jsonb) RETURNS bigint[]
LANGUAGE sql
RETURN first || ARRAY(SELECT unnest(-1::bigint || ARRAY(
    SELECT DISTINCT cc.principal_id(tenant, mode, p.kind, p.name)
    FROM jsonb_to_recordset(l.list) p(kind text, name text)
    WHERE p.kind = ANY (cc.people_kinds() || '{tenant}') ORDER BY 1)) FROM jsonb_array_elements(lists) l(list));

-- The first name in a row's restriction or links that cannot stand.
CREATE FUNCTION cc.list_problem(tenant bigint, mode cc.mode, given cc.resource_row, old cc.resource, ids jsonb)
RETURNS cc.problem LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT CASE WHEN p.kind = ANY (cc.people_kinds()) THEN cc.unknown(p.kind, p.name, f.field)
                        ELSE cc.wrong_kind(p.kind, cc.people_kinds(), f.field) END
            FROM unnest(given.restricted_to) WITH ORDINALITY p(kind, name, number),
                 format('.restricted_to[%s]', p.number - 1) f(field)
            WHERE cc.id_in(ids, p.kind, p.name) IS NULL
            UNION ALL
            SELECT cc.shared_name(p.kind, p.name, format('.restricted_to[%s]', p.number - 1))
            FROM unnest(given.restricted_to) WITH ORDINALITY p(kind, name, number)
            WHERE CASE WHEN mode <> 'mirror' AND (cc.id_in(ids, p.kind, p.name) = ANY (old.restricted_to)) IS NOT true
                       THEN cc.is_shared(tenant, p.kind, p.name) END
            UNION ALL
            SELECT cc.unknown('collection', c.name, format('.also_in[%s]', c.number - 1))
            FROM unnest(given.also_in) WITH ORDINALITY c(name, number) WHERE cc.find_collection(tenant, c.name) IS NULL
            LIMIT 1);
END $$;

-- Compares a row with the catalog, which has `stored` under its name and `parent` under that of its collection.
-- `ids` has the principals and compartments that it names, and `arriving` the collections that come with it.
CREATE FUNCTION cc.resource_change(
    tenant bigint, mode cc.mode, kind text, given cc.resource_row, stored cc.resource, parent bigint, ids jsonb,
    arriving jsonb, writer integer, fills boolean
) RETURNS cc.resource_change LANGUAGE plpgsql AS $$
DECLARE
    -- What was pruned comes back, unless its uid shows that the id now means something else.
    old cc.resource := CASE WHEN (stored.uid <> given.uid) IS NOT true AND (NOT stored.dropped OR cc.is_sync(mode))
                            THEN stored END;
    wanted cc.resource := (
        coalesce(stored.id, cc.id_in(arriving, kind, given.id), nextval('cc.id')), tenant, kind, given.id, NULL,
        coalesce(parent, cc.id_in(arriving, 'collection', given.parent)), cc.id_in(ids, 'user', given.owner),
        given.inherit_from_parent, given.default_access, cc.id_in(ids, 'compartment', given.compartment),
        given.sensitivity, NULL, NULL, NULL, given.uid, NULL, NULL, NULL, given.display_name, given.description, NULL,
        writer, NULL, NULL, CASE WHEN fills THEN true WHEN writer = cc.by_hand() THEN given.filled END, NULL
    )::cc.resource;
    problem cc.problem;
    change cc.resource_change;
BEGIN
    IF given.access_groups IS NOT NULL THEN
        wanted.access_groups := coalesce(cc.as_set(given.access_groups), '{}');
    END IF;
    IF given.restricted_to IS NOT NULL THEN
        wanted.restricted_to := ARRAY(SELECT DISTINCT cc.id_in(ids, p.kind, p.name) FROM unnest(given.restricted_to) p
                                      ORDER BY 1);
        IF given.also_restricted_to IS NOT NULL THEN
            wanted.restricted_to := array_remove(
                cc.with_further_lists(tenant, mode, wanted.restricted_to, given.also_restricted_to), NULL);
        END IF;
    END IF;
    -- A new resource under a pruned id gets none of the old one's grants, and keeps its limits.
    IF mode = 'create' AND stored.state = 'pruned' THEN
        wanted.restricted_to := stored.restricted_to;
        wanted.inherits := stored.inherits;
        wanted.default_access := coalesce(given.default_access, nullif(stored.default_access, 'tenant'));
    END IF;
    IF given.refused IS NOT NULL THEN
        problem := cc.problem('22023', given.refused, NULL);
    ELSIF given.also_restricted_to IS NOT NULL AND given.restricted_to IS NULL THEN
        problem := cc.problem('22023', 'also_restricted_to needs restricted_to', 'Put the first list there.');
    ELSIF given.owner IS NOT NULL AND wanted.owner IS NULL THEN
        problem := cc.unknown('user', given.owner, '.owner');
    ELSIF (given.compartment IS NULL) <> (given.sensitivity IS NULL) THEN
        problem := cc.half_a_label();
    ELSIF given.compartment IS NOT NULL AND wanted.compartment IS NULL THEN
        problem := cc.unknown('compartment', given.compartment, '.compartment');
    ELSIF mode = 'create' AND NOT stored.dropped THEN
        problem := cc.taken(kind, given.id);
    ELSIF mode = 'apply' AND NOT old.dropped AND (
        wanted.compartment IS NOT NULL
        AND (wanted.compartment, wanted.sensitivity) IS DISTINCT FROM (old.compartment, old.sensitivity)
        OR wanted.access_groups <> coalesce(old.access_groups, '{}'))
    THEN
        problem := cc.problem('22023',
                              format('the label and access groups of %s %s cannot change', kind, cc.quoted(given.id)),
                              'Use cc_relabel(), or mirror => true.');
    ELSIF given.parent IS NOT NULL AND wanted.parent IS NULL THEN
        problem := cc.unknown('collection', given.parent,
                              CASE kind WHEN 'document' THEN '.collection' ELSE '.parent' END);
    ELSIF given.restricted_to IS NOT NULL OR given.also_in IS NOT NULL THEN
        problem := cc.list_problem(tenant, mode, given, old, ids);
    END IF;
    given.acl := NULL;
    change := (given, stored, old, wanted, cc.merged_resource(old, wanted, given.cleared), problem);
    IF problem.code IS NULL AND cc.has_other_writers(writer, stored, given) THEN
        RETURN cc.shared_resource(mode, change);
    END IF;
    RETURN change;
END $$;

-- Changes a resource that has a row, and returns what there is to log.
CREATE FUNCTION cc.update_resource(mode cc.mode, change cc.resource_change) RETURNS cc.event[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    old cc.resource;
    new cc.resource := change.new;
    writer integer := (change.wanted).writer;
BEGIN
    -- Whoever held the lock may have changed it.
    SELECT * INTO old FROM cc.resource r WHERE r.id = new.id FOR NO KEY UPDATE;
    IF old.dropped AND NOT (change.stored).dropped THEN
        PERFORM cc.fail_outrun(mode, old.kind, old.name) WHERE cc.is_sync(mode);
        PERFORM cc.fail_unknown(old.kind, old.name);
    ELSIF (change.stored).dropped AND NOT old.dropped THEN
        PERFORM cc.fail_outrun(mode, old.kind, old.name);
    ELSIF (change.old).id IS NULL THEN
        PERFORM cc.retire_resources(ARRAY[old.id], CASE mode WHEN 'create' THEN 'renewed' ELSE 'replaced' END, writer);
        old := NULL;
    ELSIF old IS DISTINCT FROM change.old THEN
        change := (change.given, old, old, change.wanted,
                   cc.merged_resource(old, change.wanted, (change.given).cleared), NULL::cc.problem);
        IF cc.has_other_writers(writer, old, change.given) THEN
            change := cc.shared_resource(mode, change);
            PERFORM cc.fail_outrun(mode, old.kind, old.name) WHERE (change.problem).code IS NOT NULL;
        END IF;
        new := change.new;
    END IF;
    IF old.state = 'pruned' THEN
        PERFORM cc.withdraw_grants(old.tenant, w, ARRAY[old.id]), cc.hand_over(ARRAY[old.id], w, cc.by_unknown())
        FROM unnest(cc.former_listers(writer, old.writer, old.writers)) w WHERE cc.is_source(w);
    END IF;
    IF new IS NOT DISTINCT FROM old THEN
        RETURN NULL;
    END IF;
    UPDATE cc.resource r
    SET (dropped, state, last_parent, purged_by, refused, parent, owner, inherits, default_access, compartment,
         sensitivity, access_groups, uid, restricted_to, display_name, description, writer, writers, grantors, filled)
      = (false, NULL, NULL, NULL, new.refused, new.parent, new.owner, new.inherits, new.default_access,
         new.compartment, new.sensitivity, new.access_groups, new.uid, new.restricted_to,
         new.display_name, new.description, new.writer, new.writers, new.grantors, new.filled)
    WHERE r.id = new.id;
    RETURN CASE WHEN NOT old.dropped THEN cc.resource_events(mode, old, new) END;
END $$;

-- Stores and logs changes that have passed their checks.
CREATE FUNCTION cc.store_resources(tenant bigint, mode cc.mode, changes cc.resource_change[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    change cc.resource_change;
    given cc.resource_row;
    old cc.resource;
    new cc.resource;
    created cc.resource[] := '{}';
    updates cc.resource_change[] := '{}';
    event cc.event;
    events cc.event[] := '{}';
    restrictions cc.event[] := '{}';
    tags text[] := '{}';
BEGIN
    FOREACH change IN ARRAY changes LOOP
        given := change.given;
        old := change.old;
        new := change.new;
        IF (change.stored).id IS NULL THEN
            created := array_append(created, new);
        ELSE
            updates := array_append(updates, change);
        END IF;
        IF old.dropped IS NOT false THEN
            events := array_append(events, (new.kind || '.created', new.kind, new.name,
                                            cc.creation_details(mode, given, old, new))::cc.event);
        END IF;
        IF old.restricted_to IS DISTINCT FROM new.restricted_to THEN
            restrictions := array_append(restrictions, cc.restriction_event(old, new));
        END IF;
        IF new.access_groups IS NOT NULL THEN
            tags := array_append(tags, new.access_groups::text);
        END IF;
    END LOOP;

    -- A sync leaves a race for a name to the unique index, which is cheaper.
    IF cardinality(created) > 0 AND cc.is_sync(mode) THEN
        INSERT INTO cc.resource (id, tenant, kind, name, dropped, parent, owner, inherits, default_access, compartment,
                                 sensitivity, access_groups, state, refused, uid, restricted_to, last_parent,
                                 purged_by, display_name, description, writer, writers, grantors, filled)
        SELECT n.id, n.tenant, n.kind, n.name, n.dropped, n.parent, n.owner, n.inherits, n.default_access,
               n.compartment, n.sensitivity, n.access_groups, n.state, n.refused, n.uid, n.restricted_to, n.last_parent,
               n.purged_by, n.display_name, n.description, n.writer, n.writers, n.grantors, n.filled
        FROM unnest(created) n;
    ELSIF cardinality(created) > 0 THEN
        INSERT INTO cc.resource (id, tenant, kind, name, dropped, parent, owner, inherits, default_access, compartment,
                                 sensitivity, access_groups, state, refused, uid, restricted_to, last_parent,
                                 purged_by, display_name, description, writer)
        VALUES (new.id, new.tenant, new.kind, new.name, new.dropped, new.parent, new.owner, new.inherits,
                new.default_access, new.compartment, new.sensitivity, new.access_groups, new.state, new.refused,
                new.uid, new.restricted_to, new.last_parent, new.purged_by, new.display_name, new.description,
                new.writer)
        ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            PERFORM cc.raise(cc.taken(new.kind, new.name));
        END IF;
    END IF;
    FOREACH change IN ARRAY updates LOOP
        FOREACH event IN ARRAY coalesce(cc.update_resource(mode, change), '{}') LOOP
            events := array_append(events, event);
        END LOOP;
    END LOOP;
    PERFORM cc.log_all(tenant, events || restrictions);
    IF cardinality(tags) > 0 THEN
        INSERT INTO cc.access_group (tenant, name)
        SELECT tenant, n FROM (SELECT DISTINCT unnest(t::text[]) FROM unnest(tags) t OFFSET 0) named(n)
        WHERE NOT EXISTS (SELECT FROM cc.access_group g WHERE g.tenant = tenant AND g.name = n COLLATE "C" OFFSET 0);
    END IF;
END $$;

-- The principals and compartments that rows name, as cc.principal_ids gives them.
CREATE FUNCTION cc.ids_named_by(tenant bigint, mode cc.mode, rows cc.resource_row[]) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    given cc.resource_row := rows[1];
    ids jsonb;
BEGIN
    IF cardinality(rows) = 1 AND num_nonnulls(given.compartment, given.restricted_to) = 0 THEN
        RETURN CASE WHEN given.owner IS NOT NULL
                    THEN cc.principal_ids(tenant, mode, ARRAY[('user', given.owner)::cc.reference]) END;
    END IF;
    ids := cc.principal_ids(tenant, mode, ARRAY(
        SELECT (r.kind, r.name)::cc.reference
        FROM (SELECT DISTINCT g.owner, g.compartment, g.restricted_to FROM unnest(rows) g) g,
             unnest(ARRAY[('user', g.owner), ('compartment', g.compartment)]::cc.reference[] || g.restricted_to) r
        WHERE r.kind = 'tenant' OR r.name IS NOT NULL AND r.kind = ANY (cc.people_kinds() || '{compartment}')
        GROUP BY r.kind, r.name));
    PERFORM cc.shared_among(tenant, mode, ids, NULL) WHERE mode = 'mirror';
    RETURN ids;
END $$;

-- With `fills`, the rows are collections whose documents a source lists.
CREATE FUNCTION cc.write_resources(
    tenant bigint, mode cc.mode, kind text, rows cc.resource_row[], allow_uncovered boolean DEFAULT false,
    writer integer DEFAULT cc.by_hand(), fills boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    ids jsonb := cc.ids_named_by(tenant, mode, rows);
    arriving jsonb;
    listed record;
    given cc.resource_row;
    change cc.resource_change;
    old cc.resource;
    new cc.resource;
    changes cc.resource_change[];
    acls cc.acl_change[];
    linked cc.resource_change[];
    refused bigint[] := '{}';
    placed jsonb;
    -- Which checks have anything to look at. Each costs a single call more than the write does.
    has_problems boolean;
    has_moves boolean;
    has_labels boolean;
    arrivals text[];
    limited bigint[];
BEGIN
    IF kind = 'collection' AND cc.is_sync(mode) THEN
        SELECT jsonb_object_agg('collection:' || g.id, coalesce((s.stored).id, nextval('cc.id'))) INTO arriving
        FROM unnest(rows) g,
        LATERAL (SELECT (SELECT r FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, g.id))
                 OFFSET 0) s(stored)
        WHERE g.refused IS NULL AND (s.stored).dropped IS NOT false;
    END IF;

    FOR listed IN
        SELECT g.given,
               (SELECT r FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, (g.given).id)) AS stored,
               (SELECT p.id FROM cc.resource p
                WHERE (p.tenant, p.kind, p.name) = (tenant, 'collection', (g.given).parent) AND NOT p.dropped) AS parent
        FROM (SELECT unnest(rows)) g(given)
    LOOP
        given := listed.given;
        change := cc.resource_change(tenant, mode, kind, given, listed.stored, listed.parent, ids, arriving, writer,
                                     fills);
        old := change.old;
        new := change.new;
        IF given.acl IS NOT NULL THEN
            acls := array_append(acls, (given.place || '.acl', new.id, kind, given.id, (change.stored).id IS NULL,
                                        given.acl)::cc.acl_change);
        END IF;
        IF given.also_in IS NOT NULL THEN
            linked := array_append(linked, change);
        END IF;
        -- One that is closed is checked again, although nothing in it may have changed.
        CONTINUE WHEN (change.problem).code IS NULL AND NOT old.refused AND new IS NOT DISTINCT FROM old;
        changes := array_append(changes, change);
        has_problems := has_problems OR (change.problem).code IS NOT NULL OR (change.stored).uid <> given.uid
            OR cc.lacks_uid(mode, change);
        has_moves := has_moves OR old.state = 'pruned' OR NOT old.dropped AND new.parent IS DISTINCT FROM old.parent;
        has_labels := has_labels OR num_nonnulls(new.compartment, old.compartment, old.access_groups) > 0;
        IF old.dropped IS NOT false AND old.state IS DISTINCT FROM 'pruned' AND (change.problem).code IS NULL THEN
            arrivals := array_append(arrivals, given.id);
        END IF;
        IF kind = 'document' AND mode <> 'mirror' AND (
            new.compartment IS NOT NULL AND old.compartment IS NULL
            OR new.access_groups IS NOT NULL AND old.access_groups IS NULL
            OR new.restricted_to IS NOT NULL AND old.restricted_to IS NULL
            OR NOT new.inherits AND old.inherits IS NOT false)
        THEN
            limited := array_append(limited, new.id);
        END IF;
    END LOOP;

    IF has_problems THEN
        refused := cc.refuse_changes(tenant, kind, cc.row_problems(tenant, mode, kind, changes));
    END IF;
    IF kind = 'document' AND arrivals IS NOT NULL THEN
        refused := refused || cc.refuse_changes(tenant, kind, cc.claimed_ids(tenant, mode, changes, arrivals));
    ELSIF kind = 'collection' AND (arrivals IS NOT NULL OR has_moves OR has_problems) THEN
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
        PERFORM cc.log_all(tenant, ARRAY(
            SELECT unnest(cc.store_links(tenant, (c.wanted).id, (c.given).id, (c.given).also_in, writer,
                                         (c.given).writers, (c.stored).id IS NULL))
            FROM unnest(linked) c WHERE (c.wanted).id NOT IN (SELECT unnest(refused))));
    END IF;
    IF placed IS NOT NULL THEN
        PERFORM cc.check_moves(tenant, mode, changes, placed, is_declared => writer = cc.by_declaration());
    END IF;
    IF changes IS NOT NULL AND has_labels THEN
        PERFORM cc.check_labels(tenant, mode, changes, allow_uncovered);
    END IF;
    IF kind = 'collection' AND changes IS NOT NULL THEN
        PERFORM cc.check_connections(tenant, mode, changes);
    END IF;
    IF limited IS NOT NULL THEN
        PERFORM cc.require_enforceable(tenant, limited);
    END IF;
    IF acls IS NOT NULL THEN
        PERFORM cc.write_entries(tenant, mode, acls, replace => true, writer => writer);
    END IF;
END $$;
