-- Findings about the labels of resources.

CREATE FUNCTION cc.label_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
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
$$;
