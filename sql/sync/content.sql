-- The steps of cc_apply for collections, documents and their ACLs.

-- Refuses resources of one kind that name something unknown, or that restate a label or access groups differently.
CREATE FUNCTION cc.check_resources(of_kind text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM CASE
        WHEN i.owner IS NOT NULL AND o.id IS NULL THEN cc.reject_unknown(cc.path(i, 'owner'), 'user', i.owner)
        WHEN (i.target IS NULL) <> (i.sensitivity IS NULL)
            THEN cc.reject('22023', cc.path(i), 'compartment and sensitivity go together',
                           'Give both fields, or neither.')
        WHEN i.target IS NOT NULL AND c.id IS NULL
            THEN cc.reject_unknown(cc.path(i, 'compartment'), 'compartment', i.target)
        WHEN r.id IS NOT NULL AND (c.id IS NOT NULL
                                   AND (c.id, i.sensitivity) IS DISTINCT FROM (r.compartment, r.sensitivity)
                                   OR i.names IS NOT NULL AND cc.as_set(i.names) IS DISTINCT FROM r.access_groups)
            THEN cc.reject('22023', cc.path(i),
                           format('the label and access groups of %s %s cannot change', i.kind, cc.quoted(i.name)),
                           'To reclassify it, drop it with purge and load it again.') END
    FROM pg_temp.cc_items i
    LEFT JOIN cc.nameable o ON (o.tenant, o.kind, o.name) = (i.tenant_id, 'user', i.owner)
    LEFT JOIN cc.entity c ON (c.tenant, c.kind, c.name) = (i.tenant_id, 'compartment', i.target) AND NOT c.dropped
    LEFT JOIN cc.resource r ON (r.tenant, r.kind, r.name) = (i.tenant_id, i.kind, i.name) AND NOT r.dropped
    WHERE i.kind = of_kind AND i.part IS NULL AND num_nonnulls(i.owner, i.target, i.sensitivity, i.names) > 0;
END $$;

-- Fills the temporary table cc_placed with what each resource of one kind should be, and gives the new ones their ids.
CREATE FUNCTION cc.place_resources(of_kind text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    TRUNCATE pg_temp.cc_placed;
    INSERT INTO pg_temp.cc_placed
    SELECT i.kind, i.position, NULL, NULL, coalesce(r.id, nextval('cc.id')),
           i.tenant_id, i.name, i.parent, i.owner, i.target,
           r.id IS NULL,
           r.id IS NOT NULL AND (i.kind = 'document' OR 'parent' = ANY (i.given)) AND r.parent IS DISTINCT FROM p.id
                         OR r.id IS NOT NULL AND i.parent IS NOT NULL AND p.id IS NULL,
           p.id, CASE WHEN 'owner' = ANY (i.given) THEN o.id ELSE r.owner END, coalesce(i.flag, r.inherits, true),
           CASE WHEN 'default_access' = ANY (i.given) THEN i.word ELSE r.default_access END,
           c.id, i.sensitivity, cc.as_set(i.names)
    FROM pg_temp.cc_items i
    LEFT JOIN cc.resource r ON (r.tenant, r.kind, r.name) = (i.tenant_id, of_kind, i.name) AND NOT r.dropped
    LEFT JOIN cc.resource p ON (p.tenant, p.kind, p.name) = (i.tenant_id, 'collection', i.parent) AND NOT p.dropped
    LEFT JOIN cc.nameable o ON (o.tenant, o.kind, o.name) = (i.tenant_id, 'user', i.owner)
    LEFT JOIN cc.entity c ON (c.tenant, c.kind, c.name) = (i.tenant_id, 'compartment', i.target)
    WHERE i.kind = of_kind AND i.part IS NULL;
    ANALYZE pg_temp.cc_placed;

    -- A collection's parent may be new too.
    UPDATE pg_temp.cc_placed w SET parent = p.id FROM pg_temp.cc_placed p
    WHERE of_kind = 'collection' AND w.parent IS NULL AND (p.tenant, p.name) = (w.tenant, w.parent_name);
    PERFORM cc.reject_unknown(cc.path(w, CASE of_kind WHEN 'document' THEN 'collection' ELSE 'parent' END),
                              'collection', w.parent_name)
    FROM pg_temp.cc_placed w WHERE w.parent IS NULL AND w.parent_name IS NOT NULL;
END $$;

CREATE FUNCTION cc.apply_resources(of_kind text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    allow_uncovered boolean := (SELECT i.flag FROM pg_temp.cc_items i WHERE i.kind = 'header');
    created bigint;
    moves record;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.cc_items i WHERE i.kind = of_kind) THEN
        RETURN;
    END IF;
    PERFORM cc.check_resources(of_kind);
    PERFORM cc.place_resources(of_kind);

    DELETE FROM cc.resource r USING pg_temp.cc_placed w
    WHERE w.is_new AND r.dropped AND (r.tenant, r.kind, r.name) = (w.tenant, of_kind, w.name);
    INSERT INTO cc.resource
        (id, tenant, kind, name, parent, owner, inherits, default_access, compartment, sensitivity, access_groups)
    SELECT w.id, w.tenant, w.kind, w.name, w.parent, w.owner, w.inherits, w.default_access,
           w.compartment, w.sensitivity, w.access_groups
    FROM pg_temp.cc_placed w WHERE w.is_new;
    GET DIAGNOSTICS created = ROW_COUNT;
    IF created > 1000 THEN
        -- Later steps are planned by these numbers.
        ANALYZE cc.resource (id, tenant, kind, name, dropped, parent);
    END IF;
    INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
    SELECT w.tenant, w.kind || '.created', w.kind, w.name, CASE
        WHEN num_nonnulls(w.owner, w.default_access, w.compartment, w.access_groups, nullif(w.inherits, true)) = 0
            THEN jsonb_build_object('parent', w.parent_name)
        ELSE jsonb_strip_nulls(jsonb_build_object(
            'parent', w.parent_name, 'owner', w.owner_name,
            'default_access', w.default_access, 'compartment', w.compartment_name,
            'sensitivity', w.sensitivity, 'access_groups', w.access_groups, 'inherit_from_parent', w.inherits)) END
    FROM pg_temp.cc_placed w WHERE w.is_new;
    PERFORM cc.note_access_groups(w.tenant, array_agg(DISTINCT g))
    FROM pg_temp.cc_placed w, unnest(w.access_groups) g WHERE w.access_groups IS NOT NULL GROUP BY w.tenant;

    WITH altered AS (
        UPDATE cc.resource r SET (owner, inherits, default_access) = (w.owner, w.inherits, w.default_access)
        FROM pg_temp.cc_placed w
        WHERE r.id = w.id AND NOT w.is_new
          AND (r.owner, r.inherits, r.default_access) IS DISTINCT FROM (w.owner, w.inherits, w.default_access)
        RETURNING r.*)
    INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
    SELECT a.tenant, a.kind || '.altered', a.kind, a.name,
           jsonb_build_object('owner', cc.entity_name(a.owner), 'inherit_from_parent', a.inherits,
                              'default_access', a.default_access)
    FROM altered a;

    SELECT array_agg(w.id) AS ids, array_agg(w.parent) AS parents, array_agg(cc.path(w)) AS places INTO moves
    FROM pg_temp.cc_placed w WHERE w.moves;
    IF moves.ids IS NOT NULL THEN
        PERFORM cc.lock_subtree(moves.ids);
        PERFORM cc.relocate(moves.ids, moves.parents, moves.places);
    END IF;
    IF of_kind = 'collection' THEN
        PERFORM cc.reject_nesting(of_kind, cc.resource_name(n.node), n.depth)
        FROM cc.nesting(ARRAY(SELECT w.id FROM pg_temp.cc_placed w WHERE w.is_new)) n;
    END IF;

    -- Each distinct label in each collection is checked once.
    PERFORM CASE
        WHEN (cc.cover_of(l.parent)).compartment IS NOT NULL
            THEN cc.reject('22023', cc.path(l, 'compartment'), 'a label above already covers the ' || of_kind,
                           'Leave out the label, or choose a collection with none.')
        WHEN of_kind = 'document' AND allow_uncovered IS NOT TRUE
            AND NOT cc.is_covered(l.tenant, l.compartment, l.sensitivity)
            THEN cc.reject('22023', cc.path(l, 'sensitivity'), 'no scope could read the document',
                           'Add or widen a scope that covers the label, or set "allow_uncovered": true.') END
    FROM (SELECT DISTINCT ON (w.parent, w.compartment, w.sensitivity) w.* FROM pg_temp.cc_placed w
          WHERE w.is_new AND w.compartment IS NOT NULL ORDER BY w.parent, w.compartment, w.sensitivity, w.position) l;

    PERFORM cc.apply_acls(of_kind);
END $$;

-- With "within", refuses any listed resource that exists outside that collection.
CREATE FUNCTION cc.check_within() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    top cc.resource := cc.within();
BEGIN
    IF EXISTS (SELECT FROM pg_temp.cc_items i WHERE i.kind = 'header' AND i.parent IS NOT NULL) THEN
        PERFORM cc.reject('22023', cc.path(i),
                          format('%s %s lies outside the collection named by "within"', i.kind, cc.quoted(i.name)),
                          'If two sources use the same ids, give each a prefix.')
        FROM pg_temp.cc_items i
        JOIN cc.resource r ON (r.tenant, r.kind, r.name) = (i.tenant_id, i.kind, i.name) AND NOT r.dropped
        WHERE i.part IS NULL AND NOT EXISTS (SELECT FROM cc.subtree(ARRAY[top.id]) s WHERE s.id = r.id);
    END IF;
END $$;

-- The collection that "within" names, if it exists.
CREATE FUNCTION cc.within() RETURNS cc.resource
LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT r FROM pg_temp.cc_items i
            JOIN cc.resource r ON (r.tenant, r.kind, r.name) = (i.tenant_id, 'collection', i.parent)
            WHERE i.kind = 'header' AND NOT r.dropped);
END $$;

-- An ACL that is given replaces the one there.
CREATE FUNCTION cc.apply_acls(of_kind text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.cc_items i
                   WHERE i.kind = of_kind AND i.part IS NULL AND 'acl' = ANY (i.given)) THEN
        RETURN;
    END IF;
    PERFORM cc.check_entry(i, cc.path(i), i.tenant_id)
    FROM pg_temp.cc_items i
    LEFT JOIN cc.nameable n ON (n.tenant, n.kind, n.name) = (i.tenant_id, i.target_kind, i.target)
    WHERE i.kind = of_kind AND i.part = 'acl'
      AND (n.id IS NULL AND (i.target_kind <> 'tenant' OR i.target IS NOT NULL)
           OR i.kind = 'document' AND i.bits & cc.mask('ingest', false) <> 0);

    WITH wanted AS (
        SELECT w.id AS resource, coalesce(n.id, 0) AS principal, i.word AS ace_type, i.flag AS inheritable,
               bit_or(i.bits) AS permissions
        FROM pg_temp.cc_items i JOIN pg_temp.cc_placed w ON w.position = i.position
        LEFT JOIN cc.nameable n ON (n.tenant, n.kind, n.name) = (i.tenant_id, i.target_kind, i.target)
        WHERE i.kind = of_kind AND i.part = 'acl' GROUP BY 1, 2, 3, 4
    ), present AS (
        SELECT a.* FROM pg_temp.cc_items i JOIN pg_temp.cc_placed w ON w.position = i.position
        JOIN cc.ace a ON a.resource = w.id
        WHERE i.kind = of_kind AND i.part IS NULL AND 'acl' = ANY (i.given) AND NOT w.is_new
    ), change AS (
        SELECT resource, principal, ace_type, inheritable, p.permissions AS was, w.permissions AS is_now
        FROM wanted w FULL JOIN present p USING (resource, principal, ace_type, inheritable)
        WHERE w.permissions IS DISTINCT FROM p.permissions
    ), touched AS (
        -- As cc.editable does.
        UPDATE cc.resource r SET inherits = r.inherits
        WHERE r.id IN (SELECT w.id FROM change c JOIN pg_temp.cc_placed w ON w.id = c.resource WHERE NOT w.is_new)
    ), removed AS (
        DELETE FROM cc.ace a USING change c
        WHERE c.is_now IS NULL AND (a.resource, a.principal, a.ace_type, a.inheritable)
                                 = (c.resource, c.principal, c.ace_type, c.inheritable)
    ), written AS (
        INSERT INTO cc.ace SELECT c.resource, c.principal, c.ace_type, c.inheritable, c.is_now, w.tenant
        FROM change c JOIN pg_temp.cc_placed w ON w.id = c.resource WHERE c.is_now IS NOT NULL
        ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE SET permissions = excluded.permissions
    )
    INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
    SELECT w.tenant, step.action, w.kind, w.name,
           jsonb_build_object('principal', coalesce(e.kind || ':' || e.name, 'tenant'), 'ace_type', c.ace_type,
                              'permissions', step.permissions, 'inherit_to_children', c.inheritable)
    FROM change c JOIN pg_temp.cc_placed w ON w.id = c.resource LEFT JOIN cc.entity e ON e.id = c.principal,
         LATERAL (VALUES ('ace.removed', c.was), ('ace.added', c.is_now)) step(action, permissions)
    WHERE step.permissions IS NOT NULL;
END $$;
