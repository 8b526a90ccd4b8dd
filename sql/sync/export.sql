-- cc_export: the document that cc_apply takes.
-- Every field is stated, and every list is sorted, so that diffs are small.

-- A user who no longer passes the tenant's wall is left out: naming them has no effect, and cc_apply would refuse it.
CREATE FUNCTION cc.can_name(tenant bigint, entity cc.entity) RETURNS boolean
LANGUAGE sql STABLE
RETURN (entity).tenant = tenant OR cc.passes_wall(tenant, (entity).id);

CREATE FUNCTION cc.export_members(container cc.entity) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT e.kind || ':' || e.name FROM cc.membership m JOIN cc.entity e ON e.id = m.member
        WHERE m.container = container.id AND e.kind <> 'unit' AND cc.can_name(container.tenant, e)
        UNION ALL
        SELECT a.alias FROM cc.alias a WHERE a.unit = container.id
        ORDER BY 1);
END $$;

CREATE FUNCTION cc.export_features(tenant bigint, principal bigint) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (SELECT coalesce(jsonb_object_agg(f.key, f.level), '{}') FROM cc.feature f
        WHERE (f.tenant, f.principal) = (export_features.tenant, export_features.principal));

-- Every element of every section but "kinds".
CREATE VIEW cc.exported (section, tenant, name, element) AS
SELECT 'tenants', t.id, t.name,
       jsonb_build_object('id', t.name, 'partner', t.partner, 'features', cc.export_features(t.id, 0))
FROM cc.tenants t
UNION ALL
SELECT e.kind || 's', e.tenant, e.name, jsonb_build_object('id', e.name) || CASE e.kind
    WHEN 'user' THEN jsonb_build_object('role', e.role, 'email', e.email, 'subject', e.subject, 'enabled', e.enabled)
    WHEN 'compartment' THEN '{}'
    ELSE jsonb_build_object('members', cc.export_members(e)) || CASE e.kind
        WHEN 'group' THEN jsonb_build_object('features', cc.export_features(e.tenant, e.id))
        WHEN 'unit' THEN jsonb_build_object(
            'parent', (SELECT cc.entity_name(m.container) FROM cc.membership m WHERE m.member = e.id))
        WHEN 'role' THEN jsonb_build_object('capabilities', cc.capability_names(e.capabilities))
        WHEN 'scope' THEN jsonb_build_object('max_sensitivity', e.ceiling,
            'compartments', ARRAY(SELECT c.name FROM cc.entity c WHERE c.id = ANY (e.compartments) ORDER BY 1)) END END
FROM cc.entity e WHERE NOT e.dropped AND e.kind <> 'key'
UNION ALL
SELECT 'roles', b.tenant, b.role, jsonb_build_object('id', b.role, 'capabilities', cc.capability_names(b.capabilities))
FROM cc.builtin_role b JOIN cc.builtin_roles() usual ON usual.role = b.role AND usual.capabilities <> b.capabilities
UNION ALL
SELECT r.kind || 's', r.tenant, r.name,
       jsonb_build_object('id', r.name, 'owner', o.name, 'inherit_from_parent', r.inherits, 'acl', ARRAY(
           SELECT jsonb_strip_nulls(jsonb_build_object(
               'principal_type', coalesce(e.kind, 'tenant'), 'principal_id', e.name, 'ace_type', a.ace_type,
               'permissions', array_to_string(@extschema@.cc_permission_names(a.permissions), ', '),
               'inherit_to_children', a.inheritable))
           FROM cc.ace a LEFT JOIN cc.entity e ON e.id = a.principal
           WHERE a.resource = r.id AND (a.principal = 0 OR cc.can_name(r.tenant, e))
           ORDER BY a.ace_type DESC, e.kind, e.name, a.inheritable))
       || jsonb_strip_nulls(jsonb_build_object('compartment', c.name, 'sensitivity', r.sensitivity,
                                               'access_groups', r.access_groups))
       || CASE r.kind WHEN 'document' THEN jsonb_build_object('collection', p.name)
                      ELSE jsonb_build_object('parent', p.name, 'default_access', r.default_access) END
FROM cc.resource r LEFT JOIN cc.resource p ON p.id = r.parent LEFT JOIN cc.entity c ON c.id = r.compartment
LEFT JOIN cc.entity o ON o.id = r.owner AND cc.can_name(r.tenant, o)
WHERE NOT r.dropped
UNION ALL
SELECT 'external_users', c.tenant, x.name, jsonb_build_object('id', x.name, 'integration', c.name, 'groups', x.groups)
FROM cc.external_user x JOIN cc.resource c ON c.id = x.integration
UNION ALL
SELECT 'dropped', d.tenant, d.reference, jsonb_build_object('reference', d.reference)
FROM (SELECT r.tenant, r.kind || ':' || r.name FROM cc.resource r WHERE r.dropped
      UNION ALL
      SELECT e.tenant, e.kind || ':' || e.name FROM cc.entity e
      WHERE e.dropped AND e.kind <> 'key') d(tenant, reference);

CREATE FUNCTION cc.cc_export(tenant text DEFAULT NULL) RETURNS jsonb
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    everything boolean := tenant IS NULL AND cc.is_operator();
    document jsonb := '{"version": 1, "compartments": [], "users": [], "groups": [], "units": [], '
                      '"scopes": [], "roles": [],
                        "collections": [], "documents": [], "external_users": [], "dropped": []}';
BEGIN
    document := document || (
        SELECT jsonb_object_agg(s.section, s.elements) FROM (
            SELECT x.section, jsonb_agg(
                CASE WHEN everything AND x.section <> 'tenants' THEN x.element || jsonb_build_object('tenant', t.name)
                     ELSE x.element END
                ORDER BY t.name, x.name, x.element ->> 'integration' COLLATE "C") AS elements
            FROM cc.exported x JOIN cc.tenants t ON t.id = x.tenant
            WHERE everything OR x.tenant = tenant_id GROUP BY x.section) s);
    RETURN document || jsonb_strip_nulls(jsonb_build_object(
        'tenant', CASE WHEN NOT everything THEN cc.tenant_name(tenant_id) END,
        'kinds', (SELECT jsonb_agg(jsonb_build_object('id', k.name, 'create_needs', k.create_needs,
                                                      'publish_needs', k.publish_needs)
                                   ORDER BY k.name) FROM cc.kind k WHERE cc.is_operator()),
        'allow_uncovered', (SELECT true FROM (SELECT DISTINCT r.tenant, r.compartment, r.sensitivity FROM cc.resource r
                                              WHERE r.kind = 'document' AND r.compartment IS NOT NULL AND NOT r.dropped
                                                AND (everything OR r.tenant = tenant_id)) l
                            WHERE NOT cc.is_covered(l.tenant, l.compartment, l.sensitivity) LIMIT 1)));
END $$;
COMMENT ON FUNCTION cc.cc_export IS
    'One tenant, or for an operator who names none every tenant, as the JSON that cc_apply takes.';
