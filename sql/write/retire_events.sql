-- What the audit log says of all that goes with something dropped or pruned, or comes back with it.

-- Logs the entries, memberships, ownerships and restrictions that name some entities, each in its own tenant.
CREATE FUNCTION cc.log_naming(ids bigint[], are_back boolean) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
    change text := CASE WHEN are_back THEN '.added' ELSE '.removed' END;
BEGIN
    PERFORM cc.log_all(n.tenant, array_agg((n.action, n.kind, n.name, jsonb_strip_nulls(
                n.details || jsonb_build_object('with', e.kind || ':' || e.name)))::cc.event))
    FROM unnest(ids) i, cc.entity_of(i) e, LATERAL (
        SELECT r.tenant, 'ace' || change AS action, r.kind, r.name,
               cc.entry_details(ROW(a.*)::cc.ace, e.kind || ':' || e.name, a.permissions) AS details
        FROM cc.entries a, LATERAL (SELECT * FROM cc.resource r WHERE r.id = a.resource OFFSET 0) r
        WHERE a.principal = e.id AND NOT r.dropped
        UNION ALL
        SELECT c.tenant, 'member' || change, c.kind, c.name, jsonb_build_object(
            'member', coalesce(m.alias, cc.principal_reference(m.member)),
            'expires_at', nullif(m.expires_at, 'infinity'))
        FROM (SELECT * FROM cc.members m WHERE m.container = e.id
              UNION ALL
              SELECT * FROM cc.members m WHERE m.member = e.id AND m.container NOT IN (SELECT unnest(ids))) m,
             cc.entity_of(m.container) c
        WHERE m.in_force
        UNION ALL
        SELECT r.tenant, 'ownership.transferred', r.kind, r.name,
               jsonb_build_object(CASE WHEN are_back THEN 'to' ELSE 'from' END, e.name)
        FROM cc.resource r WHERE r.owner = e.id AND NOT r.dropped
        UNION ALL
        SELECT a.tenant, CASE WHEN are_back THEN 'user.admitted' ELSE 'user.expelled' END, e.kind, e.name,
               jsonb_build_object('role', a.role, 'guest', a.guest)
        FROM cc.admission a WHERE a.user_id = e.id
    ) n
    WHERE NOT e.dropped GROUP BY n.tenant;

    -- A restriction is logged once, with the first of those whom it names.
    PERFORM cc.log_all(r.tenant, array_agg(('restriction.set', r.kind, r.name, jsonb_build_object(
                CASE WHEN are_back THEN 'principals' ELSE 'was' END, cc.restriction_details(r.restricted_to),
                CASE WHEN are_back THEN 'was' ELSE 'principals' END, cc.restriction_details(ARRAY(
                    SELECT p FROM unnest(r.restricted_to) p WHERE p NOT IN (SELECT unnest(ids)))),
                'with', named.first))::cc.event))
    FROM (SELECT r.id, min(e.kind || ':' || e.name) AS first
          FROM unnest(ids) i, cc.entity_of(i) e,
               LATERAL (SELECT r.id FROM cc.resource r WHERE r.restricted_to @> ARRAY[e.id] OFFSET 0) r
          WHERE NOT e.dropped GROUP BY r.id) named, cc.resource_of(named.id) r
    WHERE NOT r.dropped GROUP BY r.tenant;
END $$;

-- What a resource had when it was dropped.
CREATE FUNCTION cc.last_state(resource cc.resource) RETURNS jsonb
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
BEGIN
    RETURN jsonb_strip_nulls(jsonb_build_object('was', cc.label_details(resource) || jsonb_build_object(
        'parent', cc.resource_name(resource.parent), 'owner', cc.entity_name(resource.owner),
        'default_access', resource.default_access, 'inherit_from_parent', resource.inherits,
        'restricted_to', cc.restriction_details(resource.restricted_to),
        'acl', (SELECT jsonb_agg(cc.entry_details(ROW(a.*)::cc.ace, cc.principal_reference(a.principal), a.permissions))
                FROM cc.entries a WHERE a.resource = resource.id))));
END $$;
