-- cc_export: the document that cc_apply takes.
-- Every field is stated, and every list is sorted, so that diffs are small.

-- A user who no longer passes the tenant's wall is left out: naming them has no effect, and cc_apply would refuse it.
CREATE FUNCTION cc.can_name(tenant bigint, entity cc.entity) RETURNS boolean
LANGUAGE sql STABLE
RETURN (entity).tenant = tenant OR cc.passes_wall(tenant, (entity).id);

-- An entry that names no writer is the hand's. Such a member is that of the first who lists the container.
CREATE FUNCTION cc.export_writer(writer integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.writer_name(nullif(writer, cc.by_hand()));

-- An element's "writers": who lists it, the first of whom has its other rules, and who has those that are not theirs.
CREATE FUNCTION cc.export_writers(first integer, writers jsonb, of_links jsonb DEFAULT NULL) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    writers := nullif(writers - 'refused', '{}');
    IF first = cc.by_hand() AND writers IS NULL AND of_links IS NULL THEN
        RETURN '{}';
    END IF;
    RETURN jsonb_build_object('writers', coalesce(of_links, '{}') || (
        SELECT jsonb_object_agg(r.rule, ARRAY(
            SELECT cc.writer_name(w.id) FROM unnest(cc.writers_of(first, writers, r.rule)) WITH ORDINALITY w(id, number)
            ORDER BY CASE r.rule WHEN 'restricted_to' THEN w.number END, w.id <> first,
                cc.writer_name(w.id) COLLATE "C"))
        FROM (SELECT 'listed' UNION SELECT jsonb_object_keys(writers)) r(rule)));
END $$;

CREATE FUNCTION cc.export_restriction(resource cc.resource) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT jsonb_strip_nulls(jsonb_build_object('restricted_to', s.lists -> 0,
                                                        'also_restricted_to', nullif(s.lists - 0, '[]')))
            FROM (SELECT jsonb_agg(cc.principal_references(ARRAY(
                             SELECT p FROM unnest(l.principals) p LEFT JOIN cc.entity_of(p) e ON true
                             WHERE p = 0 OR cc.can_name(resource.tenant, e))) ORDER BY l.number)
                  FROM cc.lists_in(resource.restricted_to) l) s(lists));
END $$;

CREATE FUNCTION cc.export_members(container cc.entity) RETURNS jsonb[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT CASE WHEN m.expires_at = 'infinity' AND m.writer = container.writer THEN to_jsonb(reference)
                    ELSE jsonb_strip_nulls(jsonb_build_object(
                        'member', reference, 'expires_at', nullif(m.expires_at, 'infinity'),
                        'writer', cc.writer_name(nullif(m.writer, container.writer)))) END
        FROM cc.members m LEFT JOIN cc.entity_of(m.member) e ON true,
             coalesce(m.alias, e.kind || ':' || e.name) reference
        WHERE m.container = container.id AND m.in_force AND (e.id IS NULL OR cc.can_name(container.tenant, e))
        ORDER BY reference COLLATE "C", cc.export_writer(m.writer) COLLATE "C");
END $$;

-- The fields of any element that are left out where they are not used.
CREATE FUNCTION cc.export_extras(uid text, refused boolean, display_name text, description text) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_strip_nulls(jsonb_build_object('uid', uid, 'refused', CASE WHEN refused THEN 'a sync refused it' END,
                                            'display_name', display_name, 'description', description));

CREATE FUNCTION cc.export_features(tenant bigint, principal bigint) RETURNS jsonb
LANGUAGE sql STABLE SET plan_cache_mode = force_generic_plan
RETURN (SELECT coalesce(jsonb_object_agg(f.key, f.level), '{}') FROM cc.feature f
        WHERE (f.tenant, f.principal) = (export_features.tenant, export_features.principal));

-- Whether something that is pruned would come back under a limit that its own source does not state.
CREATE FUNCTION cc.is_barred(resource cc.resource) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM (SELECT a.writer FROM cc.ace a
                     WHERE a.resource = resource.id AND a.ace_type = 'deny' AND a.expires_at > cc.now()
                     UNION ALL SELECT l.writer FROM cc.restrictions_of(resource) l
                     UNION ALL SELECT unnest(cc.writers_of(resource.writer, resource.writers, 'compartment'))
                     WHERE resource.compartment IS NOT NULL) w
        WHERE NOT cc.may_replace(resource.writer, w.writer));
END $$;

CREATE FUNCTION cc.is_barred(person cc.entity) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN NOT person.enabled AND cc.others_of(person.writer, person.writer, person.writers, 'enabled') <> '{}'
        OR EXISTS (
            SELECT FROM cc.with_containers(person.id || ARRAY(
                       SELECT m.container FROM cc.membership m
                       WHERE m.member = person.id AND NOT cc.may_replace(person.writer, m.writer))) p,
                   LATERAL (SELECT * FROM cc.ace a WHERE a.principal = p AND a.ace_type = 'deny' OFFSET 0) a
            WHERE a.expires_at > cc.now());
END $$;

-- Every element of every section but "kinds".
CREATE VIEW cc.exported (section, tenant, name, element) AS
SELECT 'tenants', t.id, t.name,
       jsonb_build_object('id', t.name, 'partner', t.partner, 'features', cc.export_features(t.id, 0))
FROM cc.tenants t
UNION ALL
SELECT e.kind || 's', e.tenant, e.name,
       jsonb_build_object('id', e.name) || cc.export_extras(e.uid, e.refused, e.display_name, e.description)
       || cc.export_writers(e.writer, e.writers) || CASE WHEN e.shadowed THEN '{"reused": true}'::jsonb ELSE '{}' END
       || CASE e.kind
    WHEN 'user' THEN jsonb_build_object('role', e.role, 'email', e.email, 'subject', e.subject, 'enabled', e.enabled)
                     || jsonb_strip_nulls(jsonb_build_object('aliases', e.aliases, 'guest', nullif(e.guest, false),
                            'former_names', e.former_names,
                            'local_names', (SELECT e.local_names FROM cc.admission a WHERE a.user_id = e.id LIMIT 1)))
    WHEN 'compartment' THEN '{}'
    ELSE jsonb_build_object('members', cc.export_members(e)) || CASE e.kind
        WHEN 'group' THEN jsonb_build_object('features', cc.export_features(e.tenant, e.id))
        WHEN 'unit' THEN jsonb_build_object(
            'parent', (SELECT cc.entity_name(m.container) FROM cc.membership m WHERE m.member = e.id AND NOT m.dormant))
        WHEN 'role' THEN jsonb_build_object('capabilities', cc.capability_names(e.capabilities))
        WHEN 'scope' THEN jsonb_build_object('max_sensitivity', e.ceiling,
            'compartments', ARRAY(SELECT c.name FROM cc.entity c WHERE c.id = ANY (e.compartments) ORDER BY 1)) END END
FROM cc.entity e WHERE NOT e.dropped AND e.kind <> 'key' AND NOT cc.is_implicit(e.kind)
UNION ALL
SELECT 'admissions', a.tenant, u.name, jsonb_build_object('id', u.name, 'role', a.role, 'guest', a.guest)
FROM cc.admission a JOIN cc.entity_of(a.user_id) u ON NOT u.dropped
UNION ALL
SELECT 'roles', b.tenant, b.role, jsonb_build_object('id', b.role, 'capabilities', cc.capability_names(b.capabilities))
FROM cc.builtin_role b JOIN cc.builtin_roles() usual ON usual.role = b.role AND usual.capabilities <> b.capabilities
UNION ALL
SELECT r.kind || 's', r.tenant, r.name,
       jsonb_build_object('id', r.name, 'owner', o.name, 'inherit_from_parent', r.inherits, 'acl', ARRAY(
           SELECT jsonb_strip_nulls(cc.entry_details(ROW(a.*)::cc.ace, NULL, NULL) || jsonb_build_object(
               'principal_type', coalesce(e.kind, 'tenant'), 'principal_id', e.name,
               'writer', cc.export_writer(a.writer), 'inherited', a.inherited,
               'permissions', array_to_string(@extschema@.cc_permission_names(a.permissions), ', ')))
           FROM cc.entries a LEFT JOIN cc.entity_of(a.principal) e ON true
           WHERE a.resource = r.id AND (a.principal = 0 OR cc.can_name(r.tenant, e)) AND a.writer <> cc.by_doubt()
           ORDER BY a.ace_type DESC, e.kind, e.name, a.inheritable, a.expires_at,
               cc.export_writer(a.writer) COLLATE "C"))
       || cc.export_extras(r.uid, r.refused, r.display_name, r.description)
       || jsonb_strip_nulls(jsonb_build_object('compartment', c.name, 'sensitivity', r.sensitivity,
                                               'access_groups', r.access_groups,
           'filled', nullif(r.filled, false),
           'also_in', CASE WHEN has_links THEN nullif(array_remove(cc.linked_collections(r.id), p.name), '{}') END))
       || CASE WHEN r.restricted_to IS NULL THEN '{}' ELSE cc.export_restriction(r) END
       || cc.export_writers(r.writer, r.writers, CASE WHEN has_links THEN cc.link_writers(r.id) END)
       || CASE r.kind WHEN 'document' THEN jsonb_build_object('collection', p.name)
                      ELSE jsonb_build_object('parent', p.name, 'default_access', r.default_access) END
FROM cc.resource r LEFT JOIN cc.resource_of(r.parent) p ON true LEFT JOIN cc.entity_of(r.compartment) c ON true
LEFT JOIN cc.entity_of(r.owner) o ON o.state IS DISTINCT FROM 'pruned' AND cc.can_name(r.tenant, o),
     LATERAL (SELECT EXISTS (SELECT FROM cc.link l WHERE l.document = r.id OFFSET 0) OFFSET 0) k(has_links)
WHERE NOT r.dropped
UNION ALL
SELECT 'sources', s.tenant, s.name, jsonb_strip_nulls(jsonb_build_object(
           'id', s.name, 'as_of', s.as_of, 'lapses_at', nullif(s.lapses_at, 'infinity'),
           'stale_after', CASE WHEN s.states_stale_after THEN coalesce(s.stale_after::text, 'infinity') END))
FROM cc.source s WHERE s.id IS NOT NULL
UNION ALL
SELECT 'external_users', c.tenant, x.name, jsonb_build_object('id', x.name, 'integration', c.name, 'groups', x.groups)
FROM cc.resource c, LATERAL (SELECT * FROM cc.external_user x WHERE x.integration = c.id OFFSET 0) x
WHERE c.kind = 'collection' AND NOT c.dropped
UNION ALL
SELECT 'dropped', d.tenant, d.reference,
       jsonb_strip_nulls(jsonb_build_object('reference', d.reference, 'barred', nullif(d.barred, false)))
FROM (SELECT r.tenant, r.kind || ':' || r.name, CASE r.state WHEN 'pruned' THEN cc.is_barred(r) END
      FROM cc.resource r WHERE r.dropped
      UNION ALL
      SELECT e.tenant, e.kind || ':' || e.name, CASE WHEN e.state = 'pruned' AND e.kind = 'user'
             THEN cc.is_barred(e) END
      FROM cc.entity e WHERE cc.is_tombstone(e) AND e.kind <> 'key') d(tenant, reference, barred);

-- Whether a tenant has something that only a mirror can bring.
CREATE FUNCTION cc.needs_mirror(tenant bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (SELECT FROM cc.entity e WHERE e.tenant = tenant AND (e.refused OR e.state IS NOT NULL AND (
            EXISTS (SELECT FROM cc.entries a WHERE a.principal = e.id OFFSET 0)
            OR EXISTS (SELECT FROM cc.members m WHERE m.member = e.id AND m.in_force OFFSET 0)
            OR EXISTS (SELECT FROM cc.resource r WHERE r.restricted_to @> ARRAY[e.id] AND NOT r.dropped)
            OR e.state = 'awaited'
               AND EXISTS (SELECT FROM cc.resource r WHERE r.owner = e.id AND NOT r.dropped OFFSET 0))))
        OR EXISTS (SELECT FROM cc.users_near(tenant) u, unnest(u.shared_names) s
                   WHERE starts_with(s, cc.shared_in(tenant, '')))
        OR EXISTS (SELECT FROM cc.resource r WHERE r.tenant = tenant AND r.refused)
        OR EXISTS (SELECT FROM (SELECT DISTINCT r.parent FROM cc.resource r
                                WHERE r.tenant = tenant AND r.kind IN ('collection', 'document')
                                  AND (r.compartment IS NOT NULL) IS true AND NOT r.dropped OFFSET 0) p
                   WHERE (cc.cover_of(p.parent)).compartment IS NOT NULL)
        OR EXISTS (SELECT FROM cc.group_cycles(ARRAY(SELECT e.id FROM cc.entity e
                                                     WHERE e.tenant = tenant AND e.kind = 'group')));
END $$;

CREATE FUNCTION cc.cc_export(tenant text DEFAULT NULL) RETURNS jsonb
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_custom_plan SET IntervalStyle = iso_8601 AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    everything boolean := tenant IS NULL AND cc.is_operator();
    document jsonb := '{"version": 1, "compartments": [], "users": [], "groups": [], "units": [], '
                      '"scopes": [], "roles": [],
                        "collections": [], "documents": [], "external_users": [], "dropped": []}';
    sections text;
BEGIN
    PERFORM cc.require_capabilities(tenant_id, 'view', 'access');
    -- They are joined as text, since each step on a jsonb unpacks all of it, at ten times its size.
    sections := (
        SELECT string_agg(format(', "%s": [%s]', s.section, s.elements), '') FROM (
            SELECT x.section, string_agg(
                CASE WHEN everything AND x.section <> 'tenants' THEN x.element || jsonb_build_object('tenant', t.name)
                     ELSE x.element END::text, ','
                ORDER BY t.name, x.name, x.element ->> 'integration' COLLATE "C") AS elements
            FROM cc.exported x JOIN cc.tenants t ON t.id = x.tenant
            WHERE everything OR x.tenant = tenant_id GROUP BY x.section) s);
    document := document || jsonb_strip_nulls(jsonb_build_object(
        'tenant', CASE WHEN NOT everything THEN cc.tenant_name(tenant_id) END,
        'mirror', (SELECT true FROM cc.tenants t
                   WHERE CASE WHEN everything OR t.id = tenant_id THEN cc.needs_mirror(t.id) END LIMIT 1),
        'kinds', (SELECT jsonb_agg(jsonb_build_object('id', k.name, 'create_needs', k.create_needs,
                                                      'publish_needs', k.publish_needs)
                                   ORDER BY k.name) FROM cc.kind k WHERE cc.is_operator()),
        'allow_uncovered', (SELECT true FROM (SELECT DISTINCT r.tenant, r.compartment, r.sensitivity FROM cc.resource r
                                              WHERE r.kind = 'document' AND r.compartment IS NOT NULL AND NOT r.dropped
                                                AND (everything OR r.tenant = tenant_id)) l
                            WHERE NOT cc.is_covered(l.tenant, l.compartment, l.sensitivity) LIMIT 1)));
    -- Of two equal keys, the later counts.
    RETURN (left(document::text, -1) || sections || '}')::jsonb;
END $$;
COMMENT ON FUNCTION cc.cc_export IS
    'One tenant, or for an operator who names none every tenant, as the JSON that cc_apply takes.';
