-- Asking what a user may do. These follow the statement's snapshot, as rows do.

CREATE FUNCTION cc.cc_permissions(
    resource text, user_id text DEFAULT NULL, tenant text DEFAULT NULL, access_groups text[] DEFAULT NULL
) RETURNS integer LANGUAGE plpgsql STABLE AS $$
DECLARE
    named cc.reference := cc.resource_reference(resource);
    tenant_id bigint := cc.asked_tenant(tenant, user_id);
BEGIN
    RETURN cc.granted(tenant_id, named.kind, named.name, cc.subject(user_id), false,
                      cc.supposed_groups(tenant_id, access_groups));
END $$;
COMMENT ON FUNCTION cc.cc_permissions IS 'The mask of the verbs that a user has on a resource.';

CREATE FUNCTION cc.cc_can(
    resource text, permissions text, user_id text DEFAULT NULL, tenant text DEFAULT NULL,
    access_groups text[] DEFAULT NULL
) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN cc.mask(permissions, (cc.resource_reference(resource)).kind = 'document')
           & ~cc.cc_permissions(resource, user_id, tenant, access_groups) = 0;
END $$;
COMMENT ON FUNCTION cc.cc_can IS
    'Whether a user has all of these permissions on a resource. False for an unknown resource.';

CREATE FUNCTION cc.identity_fault() RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN cc.has_identity()
            THEN 'the user is disabled, dropped or refused by a sync, or their key or token is no longer valid'
            ELSE 'no identity is set' END;

-- The end of a reason for a refusal: the sources that have stopped, and have written of this resource or this user.
CREATE FUNCTION cc.word_of_lapses(tenant bigint, named cc.reference, person bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN coalesce((
        SELECT string_agg(format('; source %s has stopped, and grants nothing', cc.quoted(s.name)), '' ORDER BY s.name)
        FROM cc.source s
        WHERE s.tenant = tenant AND s.lapses_at <= cc.now() AND s.id IN (
            SELECT w.writer
            FROM cc.resource r, cc.lineage(r.id) l, LATERAL (
                SELECT (l.resource).writer UNION SELECT a.writer FROM cc.ace a WHERE a.resource = (l.resource).id) w
            WHERE (r.tenant, r.kind, r.name) = (tenant, named.kind, named.name)
            UNION
            SELECT m.writer FROM unnest(cc.principals(person)) p, LATERAL (
                SELECT * FROM cc.membership m WHERE m.member = p OFFSET 0) m)), '');
END $$;

CREATE FUNCTION cc.cc_explain(
    resource text, permissions text, user_id text DEFAULT NULL, tenant text DEFAULT NULL,
    access_groups text[] DEFAULT NULL
) RETURNS TABLE (verb text, gate text, passed boolean, reason text) LANGUAGE plpgsql STABLE ROWS 6 AS $$
DECLARE
    named cc.reference := cc.resource_reference(resource);
    mask integer := cc.mask(permissions, named.kind = 'document');
    person bigint := cc.subject(user_id);
    tenant_id bigint := cc.asked_tenant(tenant, user_id);
BEGIN
    IF person IS NULL AND cc.principals(NULL) = '{}' THEN
        RETURN QUERY SELECT unnest(@extschema@.cc_permission_names(mask)), 'identity', false,
            cc.identity_fault();
        RETURN;
    END IF;
    RETURN QUERY SELECT r.verb, r.gate, r.passed, r.reason || CASE
                     WHEN r.passed OR r.gate NOT IN ('acl', 'restriction', 'clearance', 'capability') THEN ''
                     ELSE cc.word_of_lapses(tenant_id, named, coalesce(person, cc.current_user_id())) END
                 FROM cc.reasons(tenant_id, named.kind, named.name, person, mask, cc.has_identity(),
                                 cc.supposed_groups(tenant_id, access_groups)) r
                 WHERE NOT cc.has_identity() OR cc.granted(tenant_id, named.kind, named.name, NULL, false) <> 0;
    IF NOT FOUND AND NOT cc.has_identity() THEN
        RETURN QUERY SELECT unnest(@extschema@.cc_permission_names(mask)), 'sync', false,
                            format('a sync could not apply %s:%s, which is closed until one does', r.kind, r.name)
        FROM cc.resource r WHERE (r.tenant, r.kind, r.name, r.state) = (tenant_id, named.kind, named.name, 'refused');
    END IF;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown(named.kind, named.name);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_explain IS 'Why a user has or lacks each of these permissions: a row for each gate.';

CREATE FUNCTION cc.cc_effective_scope(user_id text DEFAULT NULL, tenant text DEFAULT NULL)
RETURNS TABLE (compartment text, max_sensitivity text, scopes text[]) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    principals bigint[] := cc.principals(cc.subject(user_id));
    tenant_id bigint := cc.asked_tenant(tenant, user_id, '{}');
BEGIN
    RETURN QUERY
    SELECT c.name, (array_agg(s.ceiling ORDER BY cc.sensitivity_rank(s.ceiling) DESC))[1],
           array_agg(s.name ORDER BY s.name)
    FROM unnest(principals) p, cc.entity_of(p) s, unnest(s.compartments) opened, cc.entity_of(opened) c
    WHERE s.tenant = tenant_id AND cc.role_in(tenant_id, cc.subject(user_id), false) IS NOT NULL
    GROUP BY c.name ORDER BY c.name;
END $$;
COMMENT ON FUNCTION cc.cc_effective_scope IS
    'Each compartment that a user''s scopes open, how far, and through which scopes.';

CREATE FUNCTION cc.cc_access_matrix(user_id text DEFAULT NULL, tenant text DEFAULT NULL, scope text DEFAULT NULL)
RETURNS TABLE (compartment text, public boolean, internal boolean, confidential boolean, restricted boolean)
LANGUAGE plpgsql STABLE ROWS 10 AS $$
#variable_conflict use_variable
DECLARE
    person bigint := cc.subject(user_id);
    tenant_id bigint := CASE WHEN scope IS NULL THEN cc.asked_tenant(tenant, user_id, '{}')
                             ELSE cc.administered(tenant) END;
    scope_id bigint := cc.find_entity(tenant_id, 'scope', cc.valid_id('scope id', scope));
    -- Compartments that are closed to a user show only to those who may know of them.
    shows_closed boolean := coalesce(person, scope_id) IS NOT NULL OR cc.has_identity() AND cc.is_admin(tenant_id);
BEGIN
    IF num_nonnulls(user_id, scope) = 2 THEN
        PERFORM cc.fail('22023', 'a matrix is that of a user or of a scope', 'Leave out user_id or scope.');
    ELSIF scope IS NOT NULL AND scope_id IS NULL THEN
        PERFORM cc.fail_unknown('scope', scope);
    END IF;
    RETURN QUERY
    SELECT c.name, c.reach >= cc.sensitivity_rank('public'), c.reach >= cc.sensitivity_rank('internal'),
           c.reach >= cc.sensitivity_rank('confidential'), c.reach >= cc.sensitivity_rank('restricted')
    FROM (SELECT s.name, max(s.reach) AS reach FROM (
        SELECT s.compartment COLLATE "C", cc.sensitivity_rank(s.max_sensitivity)
        FROM cc.cc_effective_scope(user_id, tenant) s WHERE scope IS NULL
        UNION ALL
        SELECT cc.entity_name(unnest(e.compartments)), cc.sensitivity_rank(e.ceiling) FROM cc.entity_of(scope_id) e
        UNION ALL
        SELECT e.name, -1 FROM cc.entity e
        WHERE shows_closed AND e.tenant = tenant_id AND e.kind = 'compartment' AND NOT e.dropped
    ) s(name, reach) GROUP BY s.name) c
    ORDER BY c.name;
END $$;
COMMENT ON FUNCTION cc.cc_access_matrix IS
    'Which sensitivities a user''s scopes, or one scope, open in each compartment.';

CREATE FUNCTION cc.cc_capabilities(user_id text DEFAULT NULL, tenant text DEFAULT NULL) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    person bigint := cc.subject(user_id);
    tenant_id bigint := cc.asked_tenant(tenant, user_id, '{}');
BEGIN
    RETURN cc.capability_names(CASE WHEN cc.role_in(tenant_id, person, false) IS NULL THEN 0
                                    ELSE cc.capabilities_in(tenant_id, person, false) END);
END $$;
COMMENT ON FUNCTION cc.cc_capabilities IS 'The capabilities that a user''s roles give them in a tenant.';
