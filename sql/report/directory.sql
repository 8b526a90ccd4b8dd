-- The report's sections about people, scopes, keys and sources.

-- Of another tenant's user, only the id is shown.
CREATE FUNCTION cc.html_user(tenant bigint, user_id bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT concat(cc.html_text(u.name),
                          CASE WHEN u.tenant = tenant THEN rtrim(cc.html_aside(cc.html_text(u.display_name))) END)
            FROM cc.entity u WHERE u.id = user_id);
END $$;

CREATE FUNCTION cc.html_seats(tenant bigint, seats cc.seat[]) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT cc.html_row(
        CASE WHEN u.tenant = html_seats.tenant
             THEN concat(cc.html_name(u.name, u.display_name, u.description),
                         cc.html_line(cc.html_aside(cc.html_text(u.email))))
             ELSE cc.html_name(u.name) END,
        concat(cc.html_text(s.role),
               CASE WHEN s.standing = 'guest' THEN cc.html_badge('warning', 'guest') END,
               CASE WHEN u.tenant <> html_seats.tenant THEN cc.html_badge('warning', 'of another tenant') END,
               CASE WHEN cc.role_in(html_seats.tenant, u.id, false) IS NULL
                    THEN cc.html_badge('error', 'disabled') END),
        cc.html_texts(ARRAY(
            SELECT e.kind || ':' || e.name FROM unnest(cc.principals(u.id)) p, cc.entity_of(p) e
            WHERE e.tenant = html_seats.tenant AND e.kind IN ('group', 'unit', 'scope', 'role')
            ORDER BY 1 LIMIT 21), 20))
    FROM unnest(seats) WITH ORDINALITY s JOIN cc.entity u ON u.id = s.id ORDER BY s.ordinality);

CREATE FUNCTION cc.report_people(tenant bigint, most cc.report_limits) RETURNS text
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    headings text[] := '{User, Role, "Groups, units, scopes and roles"}';
    admins cc.seat[] := ARRAY(
        SELECT s FROM (SELECT s FROM cc.seats(tenant) s WHERE cc.skips_acls(s.role) OR cc.crosses_tenants(s.role)
                       ORDER BY cc.skips_acls(s.role) DESC, s.standing, s.name COLLATE "C" LIMIT most.users) f(s)
        WHERE cc.passes_wall(tenant, (s).id) LIMIT most.items + 1);
    others cc.seat[] := ARRAY(
        SELECT s FROM cc.seats(tenant) s WHERE NOT (cc.skips_acls(s.role) OR cc.crosses_tenants(s.role))
        ORDER BY s.standing, s.name COLLATE "C" LIMIT most.items + 1);
BEGIN
    RETURN cc.html_section('Admins', 'Users who skip ACLs here, or whose role crosses tenants.', headings,
                           cc.html_seats(tenant, admins), most.items, 'See cc_users and cc_admissions.')
        || cc.html_section('Other users', 'Guests first. Memberships include those through other groups.', headings,
                           cc.html_seats(tenant, others), most.items, 'See cc_users and cc_admissions.');
END $$;

CREATE FUNCTION cc.html_matrix(tenant text, scope text) RETURNS text
LANGUAGE sql STABLE AS $$
    SELECT format('<table><thead><tr><th></th><th>%s</th></tr></thead><tbody>%s</tbody></table>%s',
                  array_to_string(cc.sensitivities(), ' </th><th>'), array_to_string(lines[:30], ''),
                  CASE WHEN cardinality(lines) > 30 THEN cc.html_line(cc.html_aside('and more: see cc_scopes')) END)
    FROM (SELECT ARRAY(
        SELECT format('<tr><th> %s </th>%s</tr>', cc.html_text(m.compartment), (
            SELECT string_agg(CASE WHEN c.is_open THEN '<td class="good">open </td>' ELSE '<td>&ndash;</td>' END,
                              '' ORDER BY c.number)
            FROM unnest(ARRAY[m.public, m.internal, m.confidential, m.restricted]) WITH ORDINALITY c(is_open, number)))
        FROM cc.cc_access_matrix(tenant => tenant, scope => scope) m WHERE m.public LIMIT 31) OFFSET 0) matrix(lines)
$$;

CREATE FUNCTION cc.report_scopes(tenant bigint, most integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_section('Scopes', 'The labels that each scope opens. One scope must open both halves of a label.', NULL,
    ARRAY(SELECT format(E'<div class="item card">%s%s%s</div>\n', cc.html_name(s.name, s.display_name, s.description),
                        cc.html_matrix(cc.tenant_name(s.tenant), s.name),
                        cc.html_aside('Held by ' || coalesce(cc.html_texts(ARRAY(
                            SELECT cc.principal_reference(m.member) FROM cc.members m
                            WHERE m.container = s.id AND m.in_force GROUP BY m.member ORDER BY m.member LIMIT 21), 20),
                                'nobody')))
          FROM cc.entity s WHERE s.tenant = report_scopes.tenant AND s.kind = 'scope' AND NOT s.dropped
          ORDER BY s.name LIMIT most + 1),
    most, 'See cc_scopes.');

CREATE FUNCTION cc.report_keys(tenant bigint, most integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_section('Keys', 'A service key can act as any user of the tenant. A personal key acts as its own.',
    '{Key, Kind, User, Created, Expires}',
    ARRAY(SELECT cc.html_row(
              cc.html_name(e.name, e.display_name, e.description),
              concat(CASE WHEN k.service THEN cc.html_badge('warning', 'service')
                          ELSE cc.html_badge('plain', 'personal') END,
                     CASE WHEN k.read_only THEN cc.html_badge('plain', 'read-only') END),
              cc.html_text((SELECT u.name FROM cc.entity_of(k.user_id) u)), cc.html_time(k.created_at),
              concat(coalesce(cc.html_time(k.expires_at), 'never'),
                     CASE WHEN k.expires_at <= cc.now() THEN cc.html_badge('error', 'expired')
                          WHEN NOT cc.key_is_valid(k.id) THEN cc.html_badge('error', 'suspended') END))
          FROM cc.entity e, LATERAL (SELECT * FROM cc.key k WHERE k.id = e.id OFFSET 0) k
          WHERE e.tenant = report_keys.tenant AND e.kind = 'key'
          ORDER BY k.service DESC, e.name LIMIT most + 1),
    most, 'See cc_keys.');

CREATE FUNCTION cc.report_expiring(tenant text, most integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_section('Expiring',
    'Entries and memberships that will end, the soonest first. When a deny ends, access may widen.',
    '{On, Principal, Kind, Ends}',
    ARRAY(SELECT cc.html_row(cc.html_name(x.object), cc.html_text(x.principal), cc.html_text(x.kind),
                             concat(cc.html_time(x.expires_at),
                                    CASE WHEN x.expires_at < cc.now() + interval '30 days'
                                         THEN cc.html_badge('warning', 'within 30 days') END))
          FROM @extschema@.cc_expiring x WHERE x.tenant = report_expiring.tenant
          ORDER BY x.expires_at, x.object, x.principal LIMIT most + 1),
    most, 'See cc_expiring.');

CREATE FUNCTION cc.report_sources(tenant text, most integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_section('Sources', 'The systems that are mirrored here. A revoke in one holds only once it has synced.',
    '{Source, Last synced, As of, State}',
    ARRAY(SELECT cc.html_row(cc.html_name(s.source), cc.html_time(s.synced_at), cc.html_time(s.as_of),
                             CASE WHEN s.lapses_at <= cc.now()
                                  THEN cc.html_badge('error', 'stopped') ELSE cc.html_badge('good', 'current') END)
          FROM @extschema@.cc_sources s WHERE s.tenant = report_sources.tenant
          ORDER BY least(s.as_of, s.synced_at), s.source LIMIT most + 1),
    most, 'See cc_sources.');

CREATE FUNCTION cc.report_refused(tenant bigint, most integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_section('Refused by a sync', 'These are closed until a sync applies them. The audit log says why.',
    '{Id, Kind}',
    ARRAY(SELECT cc.html_row(cc.html_name(c.name), c.kind)
          FROM (SELECT e.kind, e.name FROM cc.entity e WHERE e.tenant = report_refused.tenant AND e.refused
                UNION ALL
                SELECT r.kind, r.name FROM cc.resource r
                WHERE r.tenant = report_refused.tenant AND (r.refused OR r.state = 'refused')
                ORDER BY 1, 2 LIMIT most + 1) c),
    most, 'See cc_audit_log.');
