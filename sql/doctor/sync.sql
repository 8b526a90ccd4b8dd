-- Findings about what syncs have left.

CREATE FUNCTION cc.sync_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'warning', 'source_stopped', s.name,
           format('source %s of tenant %s was last applied as of %s, so its later revokes do not hold here',
                  cc.quoted(s.name), cc.quoted(t.name), least(s.as_of, s.synced_at))
           || CASE WHEN s.id IS NULL THEN '' WHEN s.lapses_at > cc.now() THEN ', and its allows will lapse at '
               || s.lapses_at
                   ELSE ', and its allows have lapsed' END, NULL
    FROM cc.source s JOIN cc.tenants t ON t.id = s.tenant
    -- After a day by default, and else halfway. A forgotten source is reported while it has allows to lose.
    WHERE s.lapses_at - CASE WHEN s.states_stale_after THEN s.stale_after / 2
                             ELSE cc.default_stale_after() - interval '1 day' END < cc.now()
      AND CASE WHEN s.forgotten
               THEN EXISTS (SELECT FROM cc.entries a WHERE a.writer = s.id AND a.ace_type = 'allow')
                 OR EXISTS (SELECT FROM cc.members m WHERE m.writer = s.id AND m.in_force) ELSE true END
    UNION ALL
    SELECT 'warning', 'source_ahead', s.name,
           format('source %s of tenant %s is as of %s, so every sync until then will be refused',
                  cc.quoted(s.name), cc.quoted(t.name), s.as_of),
           format('SELECT %s(%L, tenant => %L);', cc.public_name('cc_drop'), 'source:' || s.name, t.name)
    FROM cc.source s JOIN cc.tenants t ON t.id = s.tenant WHERE s.as_of > cc.now() + interval '1 hour'
    UNION ALL
    SELECT 'warning', 'refused', c.kind || ':' || c.name,
           format('%s %s of tenant %s is closed, since a sync could not apply it; the audit log says why',
                  c.kind, cc.quoted(c.name), cc.quoted(t.name)), NULL
    FROM (SELECT e.tenant, e.kind, e.name FROM cc.entity e WHERE e.refused
          UNION ALL SELECT r.tenant, r.kind, r.name FROM cc.resource r WHERE r.refused OR r.state = 'refused') c
    JOIN cc.tenants t ON t.id = c.tenant
    UNION ALL
    SELECT * FROM cc.doubt_findings()
    UNION ALL
    SELECT 'warning', 'list_awaited', 'collection:' || r.name,
           format('the sharing of collection %s of tenant %s has changed, so nothing below it grants what it inherits '
                  'until a sync brings its permissions', cc.quoted(r.name), cc.quoted(t.name)), NULL
    FROM cc.tenants t, cc.awaiting_lists(t.id) a, cc.resource_of(a) r WHERE NOT r.dropped
    UNION ALL
    SELECT 'warning', 'reused_id', e.kind || ':' || e.name,
           format('rows named an earlier %s with the id %s, so no row''s owner or sharing matches the present one; '
                  'deal with those rows before you run the fix', e.kind, cc.quoted(e.name)),
           format('SELECT %s(%L, %L);', cc.public_name('cc_release_id'), e.kind || ':' || e.name, t.name)
    FROM cc.entity e JOIN cc.tenants t ON t.id = e.tenant WHERE e.shadowed AND NOT e.dropped
    UNION ALL
    SELECT 'warning', 'shared_external_name', t.name,
           format('two integrations of tenant %s use the name %s, and each one''s opens the other''s content',
                  cc.quoted(t.name), cc.quoted(min(shared.name))),
           format('SELECT %s(''confine_external_groups'', true);', cc.public_name('cc_set_option'))
    FROM (SELECT c.tenant, n.name FROM cc.external_user x JOIN cc.resource c ON c.id = x.integration AND NOT c.dropped,
                 LATERAL (SELECT 'user-' || x.name UNION ALL SELECT 'group-' || unnest(x.groups)) n(name)
          GROUP BY c.tenant, n.name HAVING min(x.integration) <> max(x.integration)) shared
    JOIN cc.tenants t ON t.id = shared.tenant WHERE NOT cc.is_on('confine_external_groups') GROUP BY t.name
$$;

CREATE FUNCTION cc.doubt_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'warning', 'unknown_sid', u.sid,
           format('nobody in tenant %s has the SID %s, so its deny holds for all on %s resources, such as %s; '
                  'give a user that alias or mirror that group, or run the fix if the account is gone',
                  cc.quoted(t.name), u.sid, count(DISTINCT r.id), cc.quoted(min(r.name))),
           format('SELECT %s(%L, tenant => %L);', cc.public_name('cc_create_group'), u.sid, t.name)
    FROM cc.tenants t,
         cc.unknown_denies(t.id, ARRAY(
             SELECT a.resource FROM cc.ace a
             WHERE (a.principal, a.tenant, a.ace_type, a.writer) = (0, t.id, 'deny', cc.by_doubt()))) u,
         cc.resource_of((u.entry).resource) r
    WHERE NOT r.dropped GROUP BY t.name, u.sid
$$;
