-- Findings about the labels of resources, and the rules of documents.

CREATE FUNCTION cc.label_findings() RETURNS SETOF cc.finding
LANGUAGE sql AS $$
    SELECT 'warning', 'uncovered_label', format('%s/%s', cc.entity_name(l.compartment), l.sensitivity),
           format('no scope of tenant %s opens the label %s, %s, so nobody can read the %s resources that have it',
                  cc.quoted(cc.tenant_name(l.tenant)), cc.quoted(cc.entity_name(l.compartment)), l.sensitivity,
                  l.count),
           NULL
    FROM (SELECT r.tenant, r.compartment, r.sensitivity, count(*) FROM cc.resource r
          WHERE r.compartment IS NOT NULL AND NOT r.dropped GROUP BY 1, 2, 3 OFFSET 0) l
    WHERE NOT cc.is_covered(l.tenant, l.compartment, l.sensitivity)
    UNION ALL
    SELECT 'warning', 'unlabelled_connection', 'collection:' || c.name,
           format('collection %s is open to tenant %s and has no label, which the option require_connection_labels '
                  'asks for', cc.quoted(c.name), cc.quoted(cc.tenant_name(c.tenant))), NULL
    FROM cc.unlabelled_connections(ARRAY(SELECT r.id FROM cc.resource r WHERE r.default_access = 'tenant')) c
    WHERE cc.is_on('require_connection_labels')
    UNION ALL
    SELECT 'warning', 'unenforced_document_rule', t.relation::text,
           format('table %s binds no document, so the denies, labels and restrictions of %s documents of tenant %s '
                  'hide none of its rows; bind one with cc_protect(), or pass document => '''' if its rows are of none',
                  cc.quoted(t.relation::text), cardinality(d.ids), cc.quoted(cc.tenant_name(d.tenant))), NULL
    FROM cc.documentless_tables() t, (
        SELECT r.tenant, array_agg(r.id) AS ids FROM cc.resource r
        WHERE r.kind = 'document' AND NOT r.dropped AND EXISTS (SELECT FROM cc.documentless_tables())
          AND cc.has_own_limits(r)
        GROUP BY r.tenant) d
    WHERE CASE WHEN (t.binding).tenant IS NULL AND d.tenant <> 0 THEN false
               WHEN NOT cc.binds_any_document() THEN true
               WHEN cc.has_rows_in_reach(t.relation) THEN cc.has_rows_around(t, d.tenant, d.ids) END
$$;
