-- Which resources the rows of protected tables name.

-- The collections that rows name together with these documents. `among` narrows them. One that was never registered
-- has only its name.
CREATE FUNCTION cc.carried_pairs(tenant bigint, documents text[], among text[] DEFAULT NULL)
RETURNS TABLE (protected cc.protected, document text, collection cc.resource) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    condition text;
BEGIN
    IF documents = '{}' THEN
        RETURN;
    END IF;
    FOREACH protected IN ARRAY ARRAY(
        SELECT t FROM cc.protected_roots('{document, collection}', tenant => tenant, documents => documents) t)
    LOOP
        condition := concat_ws(' AND ', cc.in_tenant(protected, tenant), cc.carries(protected, 'document', documents),
                               CASE WHEN among IS NOT NULL THEN cc.carries(protected, 'collection', among) END);
        -- Usually there are none, which is cheaper to learn.
        CONTINUE WHEN NOT cc.has_rows(protected, condition);
        RETURN QUERY
        SELECT protected, f.document, coalesce(
            (SELECT c FROM cc.resource c WHERE (c.tenant, c.kind, c.name) = (tenant, 'collection', f.collection)),
            jsonb_populate_record(NULL::cc.resource, jsonb_build_object('name', f.collection)))
        FROM (SELECT DISTINCT f.document, f.collection FROM cc.facts_of(protected, condition) f
              WHERE f.collection <> '') f;
    END LOOP;
END $$;

-- Those pairs in which the document does not lie in the collection. Such rows are not that document's.
CREATE FUNCTION cc.stray_pairs(tenant bigint, documents text[], among text[] DEFAULT NULL)
RETURNS TABLE (protected cc.protected, document text, collection cc.resource) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT p.* FROM cc.carried_pairs(tenant, documents, among) p,
         LATERAL (SELECT * FROM cc.resource d
                  WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', p.document) OFFSET 0) d
    -- A plain tombstone does not say where its document lay.
    WHERE (NOT d.dropped OR d.state IS NOT NULL) AND NOT cc.lies_in(
        coalesce(d.parent, d.last_parent) || ARRAY(SELECT l.collection FROM cc.link l WHERE l.document = d.id),
        (p.collection).id);
END $$;

-- The rows that belong to some resources, in each table.
CREATE FUNCTION cc.rows_of(tenant bigint, ids bigint[]) RETURNS cc.row_set[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    documents text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'document');
    collections text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'collection');
BEGIN
    RETURN ARRAY(
        WITH strays AS MATERIALIZED (
            SELECT (p.protected).relation, format('(%s AND %s) IS NOT TRUE',
                       cc.carries(p.protected, 'collection', ARRAY[(p.collection).name]),
                       cc.carries(p.protected, 'document', array_agg(p.document))) AS spared
            FROM cc.stray_pairs(tenant, documents) p
            WHERE (p.collection).id IS NULL
               OR (p.collection).id <> ALL (ids) AND (NOT (p.collection).dropped OR (p.collection).state IS NOT NULL)
            GROUP BY p.protected, (p.collection).name)
        SELECT (t, concat_ws(' AND ', cc.in_tenant(t, tenant),
                             format('(%s OR %s)', cc.carries(t, 'document', documents),
                                    cc.carries(t, 'collection', collections)),
                             (SELECT string_agg(s.spared, ' AND ') FROM strays s
                              WHERE s.relation = t.relation)))::cc.row_set
        FROM cc.protected_roots(any_of => CASE collections WHEN '{}' THEN '{document}'::text[]
                                                           ELSE '{document, collection}' END, tenant => tenant) t);
END $$;

CREATE FUNCTION cc.has_any_rows(sets cc.row_set[]) RETURNS boolean
LANGUAGE sql
RETURN EXISTS (SELECT FROM unnest(sets) s WHERE cc.has_rows(s.protected, s.condition));

CREATE FUNCTION cc.has_rows_below(tenant bigint, top bigint) RETURNS boolean
LANGUAGE sql
RETURN cc.has_any_rows(cc.rows_of(tenant, ARRAY(SELECT s.id FROM cc.subtree(ARRAY[top]) s)));
