-- Rules on documents that a protected table cannot enforce, since it does not say which document a row is of.

-- Whether a document has a rule of its own that keeps out someone whom its collection lets in.
CREATE FUNCTION cc.has_own_limits(document cc.resource) RETURNS boolean
LANGUAGE sql STABLE
RETURN num_nonnulls((document).compartment, (document).access_groups, (document).restricted_to) > 0
    OR NOT (document).inherits OR (document).refused OR (document).state IS NOT DISTINCT FROM 'refused'
    OR EXISTS (SELECT FROM cc.ace a
               WHERE a.resource = (document).id AND a.ace_type = 'deny' AND a.expires_at > cc.now());

-- The tables whose rows a collection decides, with no word from an operator that they are of no document.
CREATE FUNCTION cc.documentless_tables() RETURNS SETOF cc.protected
LANGUAGE sql STABLE ROWS 2 AS $$
    SELECT * FROM cc.protected_roots('{collection}', none_of => '{document, without_document, of_collections}')
$$;

CREATE FUNCTION cc.binds_any_document() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.protected_roots('{document}', hold => false));

-- Whether a table has rows in a collection that one of these documents lies in.
CREATE FUNCTION cc.has_rows_around(t cc.protected, tenant bigint, documents bigint[]) RETURNS boolean
LANGUAGE sql
RETURN cc.has_rows(t, cc.in_tenant(t, tenant) || ' AND ' || cc.carries(t, 'collection', ARRAY(
    SELECT DISTINCT (l.resource).name
    FROM (SELECT DISTINCT r.parent FROM unnest(documents) d, cc.resource_of(d) r) p, cc.lineage(p.parent) l)));

-- Whether a table has a column that is named like a document's id.
CREATE FUNCTION cc.names_documents(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_attribute a
               WHERE a.attrelid = relation AND a.attname ~* '(^|_)(doc|document|file)_?(id|uid|uuid|key|ref)$');

-- Refuses new limits on documents where a table that binds none seems to hold their rows: it has such a column, or it
-- has rows around them and no other table could enforce the limits.
CREATE FUNCTION cc.require_enforceable(tenant bigint, documents bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.fail('55000',
        format('table %s binds no document, so this rule would hide none of its rows', cc.quoted(t.relation::text)),
        'Bind its column with cc_protect(..., document => ''<column>''), or put the rule on a collection. '
        'If its rows are of no document, pass document => ''''.')
    FROM cc.documentless_tables() t
    WHERE CASE WHEN cc.names_documents(t.relation) THEN (t.binding).tenant IS NOT NULL OR tenant = 0
               WHEN NOT cc.binds_any_document() THEN cc.has_rows_around(t, tenant, documents) END;
END $$;
