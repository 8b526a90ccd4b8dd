-- cc_report.

CREATE FUNCTION cc.html_tile(number bigint, noun text) RETURNS text
LANGUAGE sql STABLE
RETURN format('<div><b>%s</b> %s%s</div>', cc.html_number(number), noun, CASE WHEN number <> 1 THEN 's' END);

-- What the sections on content leave out, if anything.
CREATE FUNCTION cc.report_omissions(
    review cc.reviewed[], collections bigint, all_documents boolean, users_checked integer
) RETURNS text LANGUAGE sql STABLE
RETURN '<p class="notice"><b>This is a summary</b>, and a search finds only what it shows. ' || (
    SELECT nullif(concat_ws(' ',
        CASE WHEN count(r.path) < collections THEN
            format('It shows the top %s of %s.',
                   cc.html_number(count(r.path)), cc.html_count(collections, 'collection')) END,
        CASE WHEN NOT all_documents THEN
            format('It shows only %s of the documents with rules of their own.',
                   cc.html_number(count(*) - count(r.path))) END,
        'It checks only the first ' || cc.html_count(users_checked, 'user') || ', guests first.',
        'It leaves ' || cc.html_count(nullif(count(*) - count(r.readers), 0), 'resource') || ' unchecked.',
        CASE WHEN bool_or(r.readers > cardinality(r.explained)) THEN 'It counts more readers than it names.' END), '')
    FROM unnest(review) r) || ' cc_who_can() and cc_readable() give whole answers.</p>';

CREATE FUNCTION cc.report_tenant(tenant bigint, name text, most cc.report_limits) RETURNS text
LANGUAGE plpgsql STABLE SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    seats cc.seat[] := ARRAY(
        SELECT s FROM cc.seats(tenant) s ORDER BY s.standing, s.name COLLATE "C" LIMIT most.users + 1);
    all_users boolean := cardinality(seats) <= most.users;
    users cc.seat[] := ARRAY(
        SELECT s FROM unnest(seats[:most.users]) s WHERE cc.role_in(tenant, s.id, false) IS NOT NULL);
    -- Enough that a list cut here is also cut, and says so, after those that were checked are sifted.
    openings cc.opening[] := ARRAY(SELECT cc.openings(tenant, most.collections + most.documents + most.items + 1));
    documents bigint[] := ARRAY(SELECT cc.exceptional_documents(tenant, openings, most.documents + 1));
    review cc.reviewed[] := ARRAY(SELECT cc.review(tenant, users, documents, most));
    people record;
    content record;
BEGIN
    SELECT count(*) FILTER (WHERE s.standing = 'member') AS members,
           count(*) FILTER (WHERE s.standing = 'guest') AS guests
    INTO people FROM cc.seats(tenant) s;
    SELECT count(*) FILTER (WHERE r.kind = 'collection') AS collections,
           count(*) FILTER (WHERE r.kind = 'document') AS documents
    INTO content FROM cc.resource r WHERE r.tenant = tenant AND NOT r.dropped;
    RETURN concat(
        '<h2>Tenant ', cc.html_text(name), '</h2><div class="tiles">',
        cc.html_tile(people.members, 'member'), cc.html_tile(people.guests, 'guest'),
        cc.html_tile(content.collections, 'collection'), cc.html_tile(content.documents, 'document'),
        cc.html_tile((SELECT count(*) FROM cc.entity e WHERE e.tenant = tenant AND e.kind = 'key' AND NOT e.dropped),
                     'key'),
        '</div>',
        cc.report_omissions(review, content.collections,
                            cardinality(documents) = (SELECT count(*) FROM unnest(review) r WHERE r.kind = 'document'),
                            CASE WHEN NOT all_users THEN most.users END),
        -- A scope's matrix is computed for every compartment.
        cc.report_scopes(tenant, (SELECT least(most.items, 1 + most.decisions / 4 / (1 + count(*)))::integer
                                  FROM cc.entity e WHERE e.tenant = tenant AND e.kind = 'compartment')),
        cc.report_resources(tenant, review, all_users),
        cc.report_open(tenant, review, openings,
                       (SELECT count(*) FROM unnest(users) u WHERE u.standing = 'member'), most.items),
        cc.report_unread(tenant, review, (SELECT u.id FROM unnest(users) u
                                          ORDER BY cc.skips_acls(u.role), u.standing <> 'member', u.name LIMIT 1),
                         all_users, most.items),
        cc.report_people(tenant, most),
        cc.report_keys(tenant, most.items),
        cc.report_expiring(name, most.items),
        cc.report_sources(name, most.items),
        cc.report_refused(tenant, most.items));
END $$;

-- The findings about syncs and labels name tenants, so a page about one tenant has none of them.
CREATE FUNCTION cc.report_findings(of_one_tenant boolean, rows_read integer, most integer) RETURNS text
LANGUAGE sql
RETURN '<h2>The database</h2>' || cc.html_section('The doctor''s findings',
    concat('Faults in the set-up, from the first ', cc.html_number(rows_read), ' rows of each table. '
           'cc_doctor() reads them all',
           CASE WHEN of_one_tenant THEN ', and adds its findings about syncs and labels' END, '.'),
    '{Finding, Problem, Fix}',
    ARRAY(SELECT cc.html_row(
              concat(cc.html_badge(f.severity, f.severity), cc.html_name(f.code, NULL, f.object)),
              cc.html_text(f.problem), '<code>' || cc.html_text(f.fix) || '</code>')
          FROM (SELECT * FROM cc.open_findings(rows_read)
                EXCEPT SELECT * FROM cc.sync_findings() WHERE of_one_tenant
                EXCEPT SELECT * FROM cc.label_findings() WHERE of_one_tenant) f
          ORDER BY f.severity, f.code, f.object, f.problem LIMIT most + 1),
    most, 'See cc_doctor().');

CREATE FUNCTION cc.cc_report(tenant text DEFAULT NULL) RETURNS text
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    every_tenant boolean := tenant IS NULL AND cc.is_operator();
    tenants bigint := CASE WHEN every_tenant THEN (SELECT count(*) FROM cc.tenants) ELSE 1 END;
    shown integer := least(tenants, 20);
    -- The tenants on a page share its limits.
    most cc.report_limits := (10000 / shown, 1000 / shown, 200 / shown, 500 / shown, 1500000 / shown, 20000 / shown);
BEGIN
    PERFORM cc.require_capabilities(tenant_id, 'view', 'access');
    RETURN cc.report_page(
        format('%s, at %s, for %s', cc.html_text(current_database()), cc.html_time(cc.now()),
               coalesce(cc.html_text(cc.entity_name(cc.current_user_id())), 'an operator')),
        concat(
            CASE WHEN tenants > shown THEN format(
                '<p class="notice"><b>This is a summary</b>. It shows %s of %s. '
                'Pass cc_report() a tenant for any other.</p>',
                shown, cc.html_count(tenants, 'tenant')) END,
            (SELECT string_agg(cc.report_tenant(t.id, t.name, most), '' ORDER BY t.name)
             FROM (SELECT * FROM cc.tenants t WHERE every_tenant OR t.id = tenant_id ORDER BY t.name LIMIT shown) t),
            CASE WHEN cc.is_operator() THEN cc.report_findings(NOT every_tenant, 10000, 500) END));
END $$;
COMMENT ON FUNCTION cc.cc_report IS 'A self-contained HTML page for an access review: who reads what, and why.';
