-- The views. Anyone may query them, and sees what they may manage or list.
--
-- A UNION ALL stands in a subquery. At the top of a view the planner would flatten it, barrier and all.

-- Only a condition on the name gets inside. One on the id would leave the planner a row from each half of cc.tenants.
CREATE VIEW cc.named_tenant AS SELECT DISTINCT ON (t.name) t.* FROM cc.tenants t;

-- The planner expects few rows to pass a comparison with 1, so it goes from these tenants to their rows by index.
CREATE VIEW cc.managed_tenant AS
SELECT t.* FROM cc.named_tenant t
WHERE ((SELECT cc.is_operator()) OR t.id = ANY ((SELECT cc.administered_tenants())::bigint[]))::integer = 1;

-- The tenants in which the caller may know of content and of its permissions.
CREATE VIEW cc.inspected_tenant AS
SELECT t.* FROM cc.named_tenant t
WHERE ((SELECT cc.is_operator())
       OR t.id = ANY ((SELECT cc.administered_with('{view, access}'))::bigint[]))::integer = 1;

-- Whether the caller is a loader, as operators are. A loader knows of every resource.
CREATE VIEW cc.caller AS
SELECT cc.is_operator() OR NOT cc.has_reader() AND pg_has_role('cc_loader', 'MEMBER') AS is_loader;

-- The tenants in which the caller may have any verb.
CREATE VIEW cc.reached_tenant AS
SELECT t.* FROM cc.named_tenant t
WHERE ((SELECT is_loader FROM cc.caller) OR t.id = ANY ((SELECT cc.reached_tenants())::bigint[]))::integer = 1;

CREATE VIEW cc.managed_entity AS
SELECT e.*, t.name AS tenant_name FROM cc.entity e JOIN cc.managed_tenant t ON t.id = e.tenant WHERE NOT e.dropped;

CREATE VIEW cc.managed_member AS
SELECT e.kind || ':' || e.name AS container,
       coalesce(m.alias, (SELECT i.kind || ':' || i.name FROM cc.entity i WHERE i.id = m.member)) AS member,
       m.expires_at, e.tenant_name, m.writers
FROM cc.managed_entity e, LATERAL (
    SELECT m.member, m.alias, max(m.expires_at) AS expires_at, array_agg(m.writer) AS writers FROM cc.members m
    WHERE m.container = e.id AND m.in_force GROUP BY m.member, m.alias) m
WHERE e.kind IN ('group', 'unit', 'scope', 'role');

CREATE VIEW @extschema@.cc_tenants WITH (security_barrier) AS
SELECT t.name AS id, t.partner FROM cc.managed_tenant t;
COMMENT ON VIEW @extschema@.cc_tenants IS 'Tenants and their partners.';

CREATE VIEW @extschema@.cc_users WITH (security_barrier) AS
SELECT e.name AS id, e.tenant_name AS tenant, e.role, e.email, e.subject, e.enabled, e.guest,
       coalesce(e.former_names, '{}') AS former_names,
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (cc.writers_of(e.writer, e.writers, 'listed'))
             ORDER BY 1) AS writers,
       CASE WHEN e.enabled THEN '{}' ELSE
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (cc.writers_of(e.writer, e.writers, 'enabled'))
             ORDER BY 1) END AS disabled_by,
       ARRAY(SELECT substring(s FROM ' (.*)') FROM unnest(e.shared_names) s
             WHERE starts_with(s, e.tenant::text || ' ')) AS shared_names
FROM cc.managed_entity e WHERE e.kind = 'user';
COMMENT ON VIEW @extschema@.cc_users IS 'Users.';

CREATE VIEW @extschema@.cc_groups WITH (security_barrier) AS
SELECT e.name AS id, e.tenant_name AS tenant,
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (cc.writers_of(e.writer, e.writers, 'listed'))
             ORDER BY 1) AS writers
FROM cc.managed_entity e WHERE e.kind = 'group';
COMMENT ON VIEW @extschema@.cc_groups IS 'Groups.';

CREATE VIEW @extschema@.cc_units WITH (security_barrier) AS
SELECT e.name AS id, e.tenant_name AS tenant, p.name AS parent,
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (cc.writers_of(e.writer, e.writers, 'listed'))
             ORDER BY 1) AS writers
FROM cc.managed_entity e LEFT JOIN cc.membership m ON m.member = e.id AND NOT m.dormant
LEFT JOIN cc.entity p ON p.id = m.container
WHERE e.kind = 'unit';
COMMENT ON VIEW @extschema@.cc_units IS 'Organisational units.';

CREATE VIEW @extschema@.cc_compartments WITH (security_barrier) AS
SELECT e.name, e.tenant_name AS tenant FROM cc.managed_entity e WHERE e.kind = 'compartment';
COMMENT ON VIEW @extschema@.cc_compartments IS 'Compartments.';

CREATE VIEW @extschema@.cc_scopes WITH (security_barrier) AS
SELECT e.name, e.tenant_name AS tenant,
       ARRAY(SELECT c.name FROM cc.entity c WHERE c.id = ANY (e.compartments) ORDER BY 1) AS compartments,
       e.ceiling AS max_sensitivity
FROM cc.managed_entity e WHERE e.kind = 'scope';
COMMENT ON VIEW @extschema@.cc_scopes IS 'Scopes.';

CREATE VIEW @extschema@.cc_roles WITH (security_barrier) AS
SELECT * FROM (
    SELECT b.role COLLATE "C" AS name, t.name AS tenant, cc.capability_names(b.capabilities) AS capabilities,
           true AS built_in
    FROM cc.builtin_capabilities b JOIN cc.managed_tenant t ON t.id = b.tenant
    UNION ALL
    SELECT e.name, e.tenant_name, cc.capability_names(e.capabilities), false AS built_in
    FROM cc.managed_entity e WHERE e.kind = 'role'
) u;
COMMENT ON VIEW @extschema@.cc_roles IS 'Built-in and custom roles, with their capabilities in each tenant.';

CREATE VIEW @extschema@.cc_members WITH (security_barrier) AS
SELECT m.container, m.member, m.tenant_name AS tenant, nullif(m.expires_at, 'infinity') AS expires_at,
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (m.writers) ORDER BY 1) AS writers
FROM cc.managed_member m;
COMMENT ON VIEW @extschema@.cc_members IS 'Direct memberships, as references.';

CREATE VIEW @extschema@.cc_features WITH (security_barrier) AS
SELECT coalesce('group:' || g.name, 'tenant') AS principal, f.key, f.level, t.name AS tenant
FROM cc.feature f JOIN cc.managed_tenant t ON t.id = f.tenant
LEFT JOIN LATERAL (SELECT * FROM cc.entity g WHERE g.id = f.principal OFFSET 0) g ON true
WHERE g.dropped IS NOT true;
COMMENT ON VIEW @extschema@.cc_features IS 'The feature levels that groups and tenants set.';

CREATE VIEW @extschema@.cc_keys WITH (security_barrier) AS
SELECT e.name, e.tenant_name AS tenant, (SELECT u.name FROM cc.entity u WHERE u.id = k.user_id) AS user_id, k.service,
       k.created_at, k.expires_at, k.read_only,
       EXISTS (WITH RECURSIVE line AS (
                   SELECT k.user_id, k.parent
                   UNION
                   SELECT p.user_id, p.parent
                   FROM line l, LATERAL (SELECT * FROM cc.key p WHERE p.id = l.parent OFFSET 0) p)
               SELECT FROM line l
               WHERE (SELECT u.dropped OR u.refused OR NOT u.enabled FROM cc.entity u WHERE u.id = l.user_id)
       ) AS suspended
FROM (SELECT e.id, e.name, e.tenant_name FROM cc.managed_entity e WHERE e.kind = 'key'
      UNION
      SELECT e.id, e.name, t.name
      FROM cc.key k JOIN cc.entity u ON u.id = k.user_id JOIN cc.entity e ON e.id = k.id
      JOIN cc.tenants t ON t.id = e.tenant
      WHERE NOT k.service AND u.enabled AND k.user_id = (SELECT cc.current_user_id() WHERE cc.current_key_id() IS NULL)
     ) e, LATERAL (SELECT * FROM cc.key k WHERE k.id = e.id OFFSET 0) k;
COMMENT ON VIEW @extschema@.cc_keys IS 'Keys, without their secrets.';

CREATE VIEW @extschema@.cc_resources WITH (security_barrier) AS
SELECT r.kind AS resource_type, r.name AS id, t.name AS tenant,
       CASE WHEN (SELECT is_loader FROM cc.caller) OR cc.may_list(p.tenant, p.kind, p.name) THEN p.name END AS parent,
       o.name AS owner, r.default_access, r.inherits AS inherit_from_parent, c.name AS compartment, r.sensitivity,
       coalesce(r.access_groups, '{}') AS access_groups,
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (cc.writers_of(r.writer, r.writers, 'listed'))
             ORDER BY 1) AS writers, r.filled
FROM cc.resource r JOIN cc.reached_tenant t ON t.id = r.tenant LEFT JOIN cc.resource p ON p.id = r.parent
LEFT JOIN cc.entity o ON o.id = r.owner AND o.state IS DISTINCT FROM 'pruned'
LEFT JOIN cc.entity c ON c.id = r.compartment
-- Naming the kinds lets the index find an id by itself.
WHERE r.kind IN ('collection', 'document') AND NOT r.dropped
  AND ((SELECT is_loader FROM cc.caller) OR cc.may_list(r.tenant, r.kind, r.name));
COMMENT ON VIEW @extschema@.cc_resources IS 'Collections and documents, each with its own label and access groups.';

CREATE VIEW @extschema@.cc_descriptions WITH (security_barrier) AS
SELECT * FROM (
    SELECT e.kind || ':' || e.name AS reference, e.display_name, e.description, e.tenant_name AS tenant
    FROM cc.managed_entity e WHERE num_nonnulls(e.display_name, e.description) > 0
    UNION ALL
    SELECT r.kind || ':' || r.name AS object, r.display_name, r.description, t.name
    FROM cc.resource r JOIN cc.reached_tenant t ON t.id = r.tenant
    WHERE num_nonnulls(r.display_name, r.description) > 0 AND NOT r.dropped
      AND ((SELECT cc.is_operator()) OR cc.may_list(r.tenant, r.kind, r.name))
) u;
COMMENT ON VIEW @extschema@.cc_descriptions IS 'Display names and descriptions.';

CREATE VIEW @extschema@.cc_aliases WITH (security_barrier) AS
SELECT e.name AS user_id, a.alias, e.tenant_name AS tenant,
       ARRAY(SELECT w.name FROM cc.writer w WHERE w.id = ANY (cc.writers_of(e.writer, e.writers, a.alias))
             ORDER BY 1) AS writers
FROM cc.managed_entity e, unnest(e.aliases) a(alias);
COMMENT ON VIEW @extschema@.cc_aliases IS 'Users'' other names.';

CREATE VIEW @extschema@.cc_admissions WITH (security_barrier) AS
SELECT * FROM (
    SELECT u.name AS user_id, t.name AS tenant, a.role, a.guest
    FROM cc.admission a JOIN cc.managed_tenant t ON t.id = a.tenant
    JOIN cc.entity u ON u.id = a.user_id AND NOT u.dropped
    UNION ALL
    SELECT e.name, e.tenant_name, e.role, true AS guest FROM cc.managed_entity e WHERE e.guest
) u;
COMMENT ON VIEW @extschema@.cc_admissions IS 'Users admitted from other tenants, and guests in their own.';

CREATE VIEW @extschema@.cc_restrictions WITH (security_barrier) AS
SELECT r.kind || ':' || r.name AS resource, t.name AS tenant, ARRAY(
    SELECT coalesce(e.kind || ':' || e.name, 'tenant') FROM unnest(l.principals) p LEFT JOIN cc.entity e ON e.id = p
    ORDER BY 1) AS principals,
       ARRAY(SELECT w.name FROM cc.writer w
             WHERE w.id = coalesce((cc.writers_of(r.writer, r.writers, 'restricted_to'))[l.number],
                                   r.writer)) AS writers
FROM cc.resource r JOIN cc.reached_tenant t ON t.id = r.tenant, cc.lists_in(r.restricted_to) l
WHERE r.restricted_to IS NOT NULL AND NOT r.dropped
  AND ((SELECT cc.is_operator()) OR cc.may_read_acl(r.tenant, r.kind, r.name));
COMMENT ON VIEW @extschema@.cc_restrictions IS 'Each resource''s own restrictions, which must all pass.';

CREATE VIEW @extschema@.cc_links WITH (security_barrier) AS
SELECT d.name AS document, c.name AS collection, t.name AS tenant,
       ARRAY(SELECT w.name FROM cc.link o JOIN cc.writer w ON w.id = o.writer
             WHERE (o.document, o.collection) = (l.document, l.collection) ORDER BY 1) AS writers
FROM cc.link l JOIN cc.resource d ON d.id = l.document JOIN cc.resource c ON c.id = l.collection
JOIN cc.reached_tenant t ON t.id = d.tenant
WHERE NOT (d.dropped OR c.dropped) AND d.parent <> c.id
  AND l.writer = (SELECT min(o.writer) FROM cc.link o WHERE (o.document, o.collection) = (l.document, l.collection))
  AND ((SELECT cc.is_operator()) OR cc.may_list(d.tenant, d.kind, d.name) AND cc.may_list(c.tenant, c.kind, c.name));
COMMENT ON VIEW @extschema@.cc_links IS 'Documents, and the further collections that they are in.';

CREATE VIEW @extschema@.cc_expiring WITH (security_barrier) AS
SELECT * FROM (
    SELECT r.kind || ':' || r.name AS object, coalesce(e.kind || ':' || e.name, 'tenant') AS principal,
           a.ace_type AS kind, a.expires_at, t.name AS tenant
    FROM cc.resource r JOIN cc.inspected_tenant t ON t.id = r.tenant JOIN cc.entries a ON a.resource = r.id
    LEFT JOIN LATERAL (SELECT * FROM cc.entity e WHERE e.id = a.principal OFFSET 0) e ON true
    WHERE NOT r.dropped AND a.expires_at < 'infinity'
    UNION ALL
    SELECT m.container, m.member, 'member' AS kind, m.expires_at, m.tenant_name FROM cc.managed_member m
    WHERE m.expires_at < 'infinity'
) u;
COMMENT ON VIEW @extschema@.cc_expiring IS 'The entries and memberships that have an end, and have not reached it.';

CREATE VIEW @extschema@.cc_issuers WITH (security_barrier) AS
SELECT i.name AS issuer, t.name AS tenant, i.audience, i.user_claim, i.groups_claim,
       ARRAY(SELECT k::json ->> 'kid' FROM unnest(i.keys) k ORDER BY 1) AS key_ids
FROM cc.issuer i JOIN cc.managed_tenant t ON t.id = i.tenant;
COMMENT ON VIEW @extschema@.cc_issuers IS 'The identity providers whose tokens are trusted.';

CREATE VIEW @extschema@.cc_sources WITH (security_barrier) AS
SELECT s.name AS source, t.name AS tenant, s.as_of, s.synced_at,
       cc.stale_after_of(s.stale_after, s.states_stale_after) AS stale_after,
       nullif(s.lapses_at, 'infinity') AS lapses_at
FROM cc.source s JOIN cc.managed_tenant t ON t.id = s.tenant WHERE NOT s.forgotten;
COMMENT ON VIEW @extschema@.cc_sources IS 'When each source was last applied, as of when, and when its allows lapse.';

CREATE VIEW @extschema@.cc_access_groups WITH (security_barrier) AS
SELECT DISTINCT g.name, t.name AS tenant FROM cc.access_group g JOIN cc.managed_tenant t ON t.id = g.tenant
WHERE (SELECT cc.is_operator()) OR t.id = ANY ((SELECT cc.administered_with('{view}'))::bigint[]);
COMMENT ON VIEW @extschema@.cc_access_groups IS 'Every access group that a resource has had.';

CREATE VIEW @extschema@.cc_external_users WITH (security_barrier) AS
SELECT c.name AS integration, x.name AS external_user, x.groups, t.name AS tenant
FROM cc.external_user x JOIN cc.resource c ON c.id = x.integration JOIN cc.tenants t ON t.id = c.tenant
WHERE NOT c.dropped AND (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_external_users IS 'The groups synchronised for each person in each integration.';

CREATE VIEW @extschema@.cc_mapped_roles WITH (security_barrier) AS
SELECT m.db_role, u.name AS user_id FROM cc.mapping m LEFT JOIN cc.entity u ON u.id = m.user_id AND NOT u.dropped
WHERE (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_mapped_roles IS 'Database roles that are mapped to users.';

CREATE VIEW @extschema@.cc_kinds WITH (security_barrier) AS
SELECT k.* FROM cc.kinds k WHERE (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_kinds IS 'The kinds of shared row, and what each needs.';

CREATE VIEW @extschema@.cc_options WITH (security_barrier) AS
SELECT coalesce(n.name, o.name COLLATE "default") AS name, coalesce(o.enabled, n.by_default) AS value
FROM (VALUES ('log_reads', false), ('confine_external_groups', true)) n(name, by_default)
FULL JOIN cc.option o USING (name)
WHERE (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_options IS
    'The options log_reads and confine_external_groups, and any other that has been set.';

CREATE VIEW @extschema@.cc_protected_tables WITH (security_barrier) AS
SELECT t.relation, b.document, b.collection, b.tenant, b.compartment, b.sensitivity, b.access_groups, b.access_control,
       b.owner, b.kind, 'graph' = ANY (b.flags) AS graph, 'require_registered' = ANY (b.flags) AS require_registered,
       b.select_needs, b.parent, b.parent_key, b.refs AS columns, 'readers_insert' = ANY (b.flags) AS readers_insert,
       c.relrowsecurity AND c.relforcerowsecurity AS enforced, t.handwritten
FROM cc.protected_tables() t JOIN pg_class c ON c.oid = t.relation, LATERAL (SELECT (t.binding).*) b
WHERE (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_protected_tables IS 'Protected tables and partitions, with their bindings.';

-- The tenants whose log the caller may read, dropped ones too. An admin's capabilities bind what they learn of content.
CREATE VIEW cc.audited_tenant AS
SELECT t.id, t.name, CASE
    WHEN (SELECT cc.is_operator()) OR t.id = ANY ((SELECT cc.administered_with('{view, access}'))::bigint[]) THEN '{}'
    ELSE '{collection, document, table, external_user}'::text[] END AS hidden_types
FROM (SELECT t.id, t.name FROM cc.tenant t WHERE t.id <> 0 UNION ALL SELECT 0 AS id, 'default' AS name) t
WHERE ((SELECT cc.is_operator()) OR t.id = ANY ((SELECT cc.administered_tenants())::bigint[]))::integer = 1;

CREATE VIEW @extschema@.cc_audit_log WITH (security_barrier) AS
SELECT * FROM (
    SELECT a.id, a.at, a.actor AS actor_user_id, a.db_role, a.key_name, t.name AS tenant, a.action, a.resource_type,
           a.resource_id, a.details
    FROM cc.audit a
    JOIN cc.audited_tenant t ON t.id = a.tenant AND coalesce(a.resource_type, '') <> ALL (t.hidden_types)
    -- This says nothing new, but tips a planner with no statistics towards the index.
    WHERE a.tenant BETWEEN t.id AND t.id
    UNION ALL
    SELECT a.id, a.at, a.actor, a.db_role, a.key_name, t.name, a.action, a.resource_type, a.resource_id, a.details
    FROM cc.packed_entry a
    JOIN cc.audited_tenant t ON t.id = a.tenant AND coalesce(a.resource_type, '') <> ALL (t.hidden_types)
    WHERE cc.lies_between(a.id, a.first_id, a.last_id)
    UNION ALL
    SELECT a.id, a.at, a.actor, a.db_role, a.key_name, NULL AS tenant, a.action, a.resource_type, a.resource_id,
           a.details
    FROM cc.audit_entry a
    WHERE (SELECT cc.is_operator()) AND (a.tenant IS NULL OR a.tenant = -1)
      AND cc.lies_between(a.id, a.first_id, a.last_id)
) u;
COMMENT ON VIEW @extschema@.cc_audit_log IS 'Every change to the directory, resources, ACLs, keys and bindings.';
