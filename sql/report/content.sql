-- The report's sections about collections and documents.

CREATE FUNCTION cc.html_resource(resource_id bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    resource cc.resource := (SELECT r FROM cc.resource r WHERE r.id = resource_id);
BEGIN
    RETURN concat(cc.html_name(resource.name, resource.display_name, resource.description),
                  cc.html_line(cc.html_aside(
                      resource.kind || ' in ' || cc.html_text(cc.resource_name(resource.parent)))));
END $$;

CREATE FUNCTION cc.html_documents_in(collection bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    total bigint := (SELECT count(*) FROM cc.resource r WHERE r.parent = collection AND r.kind = 'document');
BEGIN
    RETURN CASE WHEN total > 0 THEN format(
        '<details><summary>%s</summary>%s</details>', cc.html_count(total, 'document'),
        cc.html_aside(cc.html_list(ARRAY(
            SELECT concat_ws(' ', cc.html_text(r.name), cc.html_text(r.display_name))
            FROM (SELECT r.name, r.display_name FROM cc.resource r WHERE r.parent = collection AND r.kind = 'document'
                  ORDER BY r.name LIMIT 11) r), 10))) END;
END $$;

CREATE FUNCTION cc.html_entry(entry cc.ace, on_document boolean) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN cc.html_line(concat(
        CASE entry.ace_type WHEN 'allow' THEN cc.html_badge('good', 'allow') ELSE cc.html_badge('error', 'deny') END,
        cc.html_text(cc.principal_reference(entry.principal)),
        ' ' || (SELECT cc.html_text(e.display_name) FROM cc.entity e
                WHERE (e.id, e.tenant) = (entry.principal, entry.tenant)),
        cc.html_aside(concat_ws('; ',
            coalesce((SELECT m FROM unnest('{viewer, editor, manager, owner}'::text[]) m
                      WHERE cc.mask(m, on_document) = entry.permissions),
                     array_to_string(@extschema@.cc_permission_names(entry.permissions), ', ')),
            CASE WHEN NOT (entry.inheritable OR on_document) THEN 'not inherited' END,
            'until ' || cc.html_time(entry.expires_at)))));
END $$;

-- The label and access groups that cover a resource, and what is written on it.
CREATE FUNCTION cc.html_rules(reviewed cc.reviewed) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    resource cc.resource := (SELECT r FROM cc.resource r WHERE r.id = reviewed.id);
    cover cc.cover := reviewed.cover;
BEGIN
    RETURN coalesce(nullif(concat(
        cc.html_line(nullif(concat(
            CASE WHEN resource.refused THEN cc.html_badge('error', 'refused by a sync') END,
            cc.html_badge('plain', cc.html_text(cc.entity_name(cover.compartment) || '/' || cover.sensitivity)),
            cc.html_badge('plain', 'default_access ' || resource.default_access),
            CASE WHEN NOT resource.inherits THEN cc.html_badge('warning', 'does not inherit') END), '')),
        cc.html_line(cc.html_aside('access groups') || cc.html_texts(cover.access_groups, 10)),
        (SELECT string_agg(cc.html_line(cc.html_badge('warning', 'restricted to') || coalesce(
                    cc.html_texts(cc.principal_references(l.principals[:11]), 10), 'nobody')), '' ORDER BY l.number)
         FROM cc.lists_in(resource.restricted_to) l),
        cc.html_line(cc.html_aside('owner') || cc.html_text(cc.entity_name(resource.owner))),
        cc.html_line(cc.html_aside('also in') || cc.html_texts(ARRAY(
            SELECT c.name FROM cc.link l JOIN cc.resource c ON c.id = l.collection AND NOT c.dropped
            WHERE l.document = resource.id GROUP BY l.collection, c.name ORDER BY l.collection LIMIT 11), 10)),
        cc.html_list(ARRAY(
            SELECT cc.html_entry(ROW(a.*)::cc.ace, resource.kind = 'document') FROM cc.entries a
            WHERE a.resource = resource.id ORDER BY a.ace_type DESC, a.principal LIMIT 21), 20, '')), ''),
        cc.html_aside('none of its own'));
END $$;

CREATE FUNCTION cc.html_reader_count(reviewed cc.reviewed, all_users boolean) RETURNS text
LANGUAGE sql STABLE
RETURN concat(
    CASE WHEN (reviewed).readers IS NULL THEN cc.html_badge('warning', 'not checked')
         WHEN (reviewed).readers > 0 THEN
             format('<b>%s%s</b>', CASE WHEN NOT all_users THEN 'at least ' END,
                    cc.html_count((reviewed).readers, 'reader'))
         WHEN NOT all_users THEN cc.html_badge('warning', 'none of those checked')
         WHEN (reviewed).open_ended THEN '<b>0 readers</b>'
         ELSE cc.html_badge('error', 'nobody') END,
    CASE WHEN (reviewed).readers IS NOT NULL
         THEN cc.html_aside('if the request brings ' || cc.html_text((reviewed).brought[1])) END,
    cc.html_badge('warning', cc.html_count(cardinality((reviewed).guests), 'guest')),
    CASE WHEN (reviewed).open_ended THEN cc.html_badge('warning', 'other access groups may change this') END);

-- Readers, grouped by the decision's reasons. A reason ends with the user's own chain of groups, which is taken off
-- for the grouping, and shown if there is a group in between.
CREATE FUNCTION cc.html_readers(tenant bigint, reviewed cc.reviewed) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN concat((
        WITH reader AS (
            SELECT u.name, cc.html_user(tenant, u.id) || coalesce(w.chains, '') AS markup, w.reason
            FROM (SELECT id, cc.entity_name(id) COLLATE "C" AS name FROM unnest(reviewed.explained) id OFFSET 0) u,
            LATERAL (
                SELECT string_agg(g.shared, '; ' ORDER BY g.gate) AS reason,
                       string_agg(rtrim(cc.html_aside(cc.html_text(chain))), '' ORDER BY g.gate)
                           FILTER (WHERE chain LIKE '% > % > %') AS chains
                FROM (SELECT g.gate, g.reason, split_part(g.reason, ' (user:' || u.name || ' > ', 1) AS shared
                      FROM cc.reasons(tenant, reviewed.kind, reviewed.name, u.id, cc.mask('read', false), false,
                                      reviewed.brought) g
                      WHERE g.gate = 'acl' OR g.gate = 'clearance' AND (reviewed.cover).compartment IS NOT NULL) g,
                     substr(g.reason, length(g.shared) + 2) chain) w
        ), grouped AS (
            SELECT r.reason, count(*) AS size, string_agg(r.markup, ', ' ORDER BY r.name) AS names
            FROM reader r GROUP BY r.reason)
        SELECT string_agg(format('<div class="reason">%s%s</div>',
                   CASE WHEN g.size <= 10 THEN cc.html_line(g.names)
                        ELSE format('<details><summary>%s </summary>%s </details>',
                                    cc.html_count(g.size, 'user'), g.names) END,
                   cc.html_aside(cc.html_text(g.reason))), '' ORDER BY g.size DESC, g.reason)
        FROM grouped g),
        cc.html_line(cc.html_badge('warning',
            cc.html_number(nullif(reviewed.readers - cardinality(reviewed.explained), 0)) || ' more, not named here')));
END $$;

CREATE FUNCTION cc.report_resources(tenant bigint, review cc.reviewed[], all_users boolean) RETURNS text
LANGUAGE sql STABLE AS $$
    WITH item AS (
        SELECT r.kind, cc.html_row(
            concat(repeat('<div class="branch">', indent), cc.html_resource(r.id), cc.html_documents_in(r.id),
                   repeat('</div>', indent)),
            cc.html_rules(r), cc.html_line(cc.html_reader_count(r, all_users)) || cc.html_readers(tenant, r)) AS markup
        FROM unnest(review) r, least(coalesce(cardinality(r.path), 1) - 1, 8) indent)
    SELECT cc.html_section('Collections', 'A document has its collection''s readers, unless it has rules of its own.',
                           '{Collection, Rules, "Who reads it, and why"}',
                           ARRAY(SELECT i.markup FROM item i WHERE i.kind = 'collection'), cardinality(review), NULL)
        || cc.html_section('Documents with own rules', 'These may have other readers than their collections.',
                           '{Document, Rules, "Who reads it, and why"}',
                           ARRAY(SELECT i.markup FROM item i WHERE i.kind = 'document'), cardinality(review), NULL)
$$;

-- Opening a resource to the tenant is the usual way to let its label or access groups decide. So where it has those,
-- that alone does not list it.
CREATE FUNCTION cc.report_open(tenant bigint, review cc.reviewed[], openings cc.opening[], members bigint, most integer)
RETURNS text LANGUAGE sql STABLE
RETURN cc.html_section('Open to everyone or guests',
    'What a guest or nine members in ten read, and what is opened to the tenant, a domain or a link. '
    'What inherits from these is open too.',
    '{Resource, Opened to, Enabled members who read it, Guests who read it}',
    ARRAY(SELECT cc.html_row(
              cc.html_resource(coalesce(r.id, o.resource)),
              cc.html_texts(cc.principal_references(o.principals[:11]), 10),
              concat(coalesce(cc.html_number(r.members) || ' of ' || cc.html_number(report_open.members),
                              cc.html_badge('warning', 'not checked')),
                     CASE WHEN r.members > 0 THEN cc.html_aside('bringing ' || cc.html_text(r.brought[1])) END),
              cc.html_list(ARRAY(SELECT cc.html_user(tenant, g) FROM unnest(r.guests[:21]) g), 20))
          FROM unnest(review) WITH ORDINALITY r FULL JOIN unnest(openings) WITH ORDINALITY o ON o.resource = r.id
          WHERE r.guests IS NOT NULL OR 0 <> ANY (o.principals)
             OR o.resource IS NOT NULL AND r.readers IS NULL
             OR (r.cover).access_groups IS NULL AND (o.resource IS NOT NULL AND (r.cover).compartment IS NULL
                                                     OR r.members >= greatest(0.9 * report_open.members, 1))
          ORDER BY r.ordinality, o.ordinality LIMIT most + 1),
    most, 'See cc_resources and cc_acl().');

-- `example` is the user whose refusal is given as the reason.
CREATE FUNCTION cc.report_unread(tenant bigint, review cc.reviewed[], example bigint, all_users boolean, most integer)
RETURNS text LANGUAGE sql STABLE
RETURN cc.html_section('Read by nobody',
    'Of the collections and documents above, those that nobody reads, or only admins.',
    '{Resource, Readers, Why}',
    ARRAY(SELECT cc.html_row(
              cc.html_resource(r.id),
              CASE r.readers WHEN 0 THEN cc.html_reader_count(r, all_users)
                   ELSE cc.html_badge('warning',
                                      concat('only admins', CASE WHEN NOT all_users THEN ', of those checked' END))
              END,
              CASE WHEN example IS NULL THEN 'the tenant has no enabled user' ELSE
                  cc.html_aside('for ' || cc.html_text(cc.entity_name(example)) || ':') || cc.html_text((
                      SELECT string_agg(g.reason, '; ')
                      FROM cc.reasons(tenant, r.kind, r.name, example, cc.mask('read', false), false, r.brought) g
                      WHERE NOT g.passed)) END)
          FROM unnest(review) r WHERE r.readers = r.admins AND NOT r.open_ended
          ORDER BY r.readers > 0, r.path, r.name LIMIT most + 1),
    most, 'Search for "nobody" to find the rest.');
