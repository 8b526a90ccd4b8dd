-- Findings about a table's rows and indexes.

CREATE FUNCTION cc.unreadable(relation regclass, found numeric, most bigint, cause text) RETURNS text
LANGUAGE sql STABLE
RETURN format('nobody can read %s of the %srows of %s: %s',
              found, 'first ' || most || ' ', cc.quoted(relation::text), cause);

-- Counts the rows whose names or label resolve to nothing, among the first `most` or among all.
CREATE FUNCTION cc.unresolved_findings(t cc.protected, most bigint) RETURNS SETOF cc.finding
LANGUAGE plpgsql AS $$
DECLARE
    b cc.binding := t.binding;
BEGIN
    RETURN QUERY
    SELECT 'warning', 'unresolved_rows', t.relation::text,
           cc.unreadable(t.relation, sum(f.rows), most, cause),
           CASE WHEN cause = 'their collection is not registered' THEN cc.call_on('cc_register_rows', t.relation) END
    FROM cc.facts_of(t, 'true', most) f
    LEFT JOIN cc.tenants n ON n.name = CASE WHEN b.tenant IS NULL THEN 'default' ELSE f.tenant END
    LEFT JOIN cc.entity l ON (l.tenant, l.kind, l.name) = (n.id, 'compartment', f.compartment) AND NOT l.dropped,
    LATERAL (SELECT CASE WHEN coalesce(b.document, b.collection) IS NOT NULL THEN
        cc.naming_fault(n.id, f.document, f.collection,
                        'require_registered' = ANY (b.flags)) END OFFSET 0) names(fault),
    LATERAL (SELECT CASE
        WHEN n.id IS NULL THEN 'their tenant is NULL or unknown'
        WHEN names.fault IS NOT NULL THEN names.fault
        WHEN b.compartment IS NOT NULL
         AND (l.id IS NULL OR coalesce(f.sensitivity, '') <> ALL (cc.sensitivities()))
            THEN 'their label is NULL or unknown'
        WHEN b.compartment IS NOT NULL AND NOT cc.is_covered(n.id, l.id, f.sensitivity)
            THEN 'no scope opens their label'
        WHEN f.access_groups IS NOT NULL AND @extschema@.cc_group_keys(f.access_groups) = '{}'
            THEN 'their access groups are not a list of names'
        END) why(cause)
    WHERE cause IS NOT NULL GROUP BY cause;
END $$;

CREATE FUNCTION cc.dangling_findings(t cc.protected, most bigint) RETURNS SETOF cc.finding
LANGUAGE plpgsql AS $$
DECLARE
    b cc.binding := t.binding;
    dangling bigint;
BEGIN
    -- Only an owner of both tables sees all of both.
    IF b.parent IS NOT NULL AND cc.is_colocated(t.relation, b)
       AND (SELECT count(DISTINCT c.relowner) FROM pg_class c
            WHERE c.oid IN (t.relation, b.parent::regclass)) = 1 THEN
        dangling := cc.as_owner(t.relation, format(
            'SELECT count(*)::text FROM %s child WHERE %s',
            -- Citus cannot join a sample.
            CASE WHEN cc.is_distributed(t.relation) THEN t.relation::text
                 ELSE format('(SELECT * FROM %s LIMIT %L)', t.relation, most) END, (
            SELECT string_agg(format('NOT EXISTS (SELECT FROM %s parent WHERE parent.%s%s = child.%s)',
                                     b.parent, b.parent_key,
                                     ' COLLATE ' || nullif(k.attcollation, 0)::regcollation, ref), ' OR ')
            FROM unnest(b.refs) ref
            JOIN pg_attribute k ON k.attrelid = b.parent::regclass AND quote_ident(k.attname) = b.parent_key)), true);
    END IF;
    RETURN QUERY
    SELECT 'warning', 'unresolved_rows', t.relation::text,
           cc.unreadable(t.relation, dangling, most, 'a reference is NULL or has no parent row'), NULL
    WHERE dangling > 0;
END $$;

-- A table that is shared by row, whose owners would not read their own private rows.
CREATE FUNCTION cc.owner_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'warning', 'no_owner', t.relation::text,
           format('table %s binds sharing and no owner; if its column %s holds the owner, bind that too',
                  cc.quoted(t.relation::text), cc.quoted(a.attname)), NULL
    FROM pg_attribute a
    WHERE a.attrelid = t.relation AND (t.binding).access_control IS NOT NULL AND (t.binding).owner IS NULL
      AND a.attname IN ('owner_id', 'owner', 'user_id', 'author_id', 'creator_id', 'created_by') AND NOT a.attisdropped
    ORDER BY a.attnum LIMIT 1
$$;

-- The table on which to create an index for a member. A partition gets its parent's indexes, and a child does not.
CREATE FUNCTION cc.indexed_through(t cc.protected, member regclass) RETURNS regclass
LANGUAGE sql STABLE
RETURN CASE WHEN (SELECT c.relispartition FROM pg_class c WHERE c.oid = member) THEN (t).relation ELSE member END;

-- An index on a resource or a reference always matters: registering and dropping look rows up by it.
-- One on another fact matters only to reading a large table that binds no resource.
CREATE FUNCTION cc.index_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $body$
    WITH size AS (
        SELECT sum(c.reltuples) > 10000 AND coalesce((t.binding).document, (t.binding).collection) IS NULL AS matters
        FROM cc.family(t.relation) f JOIN pg_class c ON c.oid = f.member WHERE f.relkind = 'r'
    ), wanted(method, expression, compared) AS (
        SELECT 'btree', unnest(ARRAY[(t.binding).document, (t.binding).collection]), NULL::oid
        UNION
        -- A reference is compared as its parent's key is. All deterministic collations agree.
        SELECT 'btree', unnest((t.binding).refs), (
            SELECT c.oid FROM pg_attribute k JOIN pg_collation c ON c.oid = k.attcollation AND NOT c.collisdeterministic
            WHERE k.attrelid = (t.binding).parent::regclass AND quote_ident(k.attname) = (t.binding).parent_key)
        UNION
        SELECT w.method, w.expression, NULL
        FROM size s, (SELECT e.extnamespace::regnamespace::text FROM pg_extension e
                      WHERE e.extname = 'chunk_clearance') x(schema), LATERAL (VALUES
            ('btree', (t.binding).tenant), ('btree', (t.binding).compartment),
            ('btree', CASE WHEN (t.binding).access_control IS NOT NULL THEN (t.binding).owner END),
            ('gin', x.schema || '.cc_group_keys(' || (t.binding).access_groups || ')'),
            ('gin', x.schema || '.cc_sharing_keys(' || (t.binding).access_control || ')')) w(method, expression)
        WHERE s.matters
    )
    SELECT 'warning', 'no_index', t.relation::text,
           format('table %s has no index on %s, so a reader who sees little still scans it all',
                  cc.quoted(t.relation::text), cc.quoted(w.expression)),
           string_agg(DISTINCT format('CREATE INDEX ON %s USING %s ((%s)%s);', cc.indexed_through(t, f.member),
                                      w.method, w.key, ' COLLATE ' || w.compared::regcollation), ' ')
    FROM (SELECT w.*, cc.index_key(t.relation, w.expression) AS key FROM wanted w OFFSET 0) w, cc.family(t.relation) f
    WHERE w.key IS NOT NULL
      AND (f.relkind = 'r' OR f.member = t.relation AND cardinality(cc.members_of(t.relation)) = 1)
      AND NOT EXISTS (
          SELECT FROM cc.whole_indexes(f.member) i
          WHERE CASE WHEN w.method = (SELECT m.amname FROM pg_opclass o JOIN pg_am m ON m.oid = o.opcmethod
                                      WHERE o.oid = i.indclass[0])
                      AND i.indcollation[0] = coalesce(w.compared, i.indcollation[0])
                     THEN cc.index_has(f.member, i.indexrelid, w.expression, as_first => true) END OFFSET 0)
    GROUP BY w.method, w.expression
$body$;
