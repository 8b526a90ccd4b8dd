-- Findings about a table's vector indexes.

-- The whole and valid indexes on a table that order vectors, by any access method. `distance` is NULL unless
-- cc_nearest has it too.
CREATE FUNCTION cc.vector_indexes(relation regclass)
RETURNS TABLE (index regclass, is_ours boolean, vector text, dimensions integer, distance text)
LANGUAGE sql STABLE AS $$
    SELECT i.indexrelid::regclass, m.amhandler = 'cc.nearest_handler'::regproc,
           pg_get_indexdef(i.indexrelid, 1, false), a.atttypmod,
           substring(o.opcname FROM '^(?:cc|vector|halfvec)_(cosine|l2|ip)_ops$')
    FROM cc.whole_indexes(relation) i JOIN pg_opclass o ON o.oid = i.indclass[0] JOIN pg_am m ON m.oid = o.opcmethod
    JOIN pg_attribute a ON (a.attrelid, a.attnum) = (i.indexrelid, 1)
    WHERE m.amname IN ('hnsw', 'ivfflat') OR m.amhandler = 'cc.nearest_handler'::regproc
$$;

CREATE FUNCTION cc.vector_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $body$
    WITH member AS (
        SELECT f.member, c.reltuples FROM cc.family(t.relation) f JOIN pg_class c ON c.oid = f.member WHERE f.relkind = 'r'
    ), index AS (
        SELECT m.member, i.* FROM member m, cc.vector_indexes(m.member) i
    ), fact AS (
        SELECT f.expression, k.key, min(f.position) AS position
        FROM unnest(ARRAY[(t.binding).document, (t.binding).collection, (t.binding).tenant, (t.binding).compartment,
                          (t.binding).sensitivity, (t.binding).access_groups, (t.binding).access_control,
                          (t.binding).owner, (t.binding).author] || (t.binding).refs)
             WITH ORDINALITY f(expression, position), cc.index_key(t.relation, f.expression) k(key)
        WHERE k.key IS NOT NULL GROUP BY 1, 2
    ), searched AS (
        SELECT i.vector, i.distance FROM index i
        WHERE i.distance IS NOT NULL AND (i.is_ours OR i.dimensions BETWEEN 1 AND 4096)
        UNION
        -- With no index to say which distance is used, cosine is the likeliest.
        SELECT quote_ident(a.attname), 'cosine'
        FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid JOIN pg_proc p ON p.oid = y.typinput
        WHERE a.attrelid = t.relation AND p.prosrc IN ('vector_in', 'halfvec_in') AND a.atttypmod BETWEEN 1 AND 4096
          AND NOT EXISTS (SELECT FROM index)
    )
    SELECT 'warning', 'no_vector_index', t.relation::text,
           format('table %s has no cc_nearest index on %s and its facts, so a search by %s distance is slow for a '
                  'reader who sees part of it', cc.quoted(t.relation::text), cc.quoted(s.vector), s.distance),
           string_agg(DISTINCT format(
               'CREATE INDEX ON %s USING cc_nearest ((%s) %s.cc_%s_ops%s);', cc.indexed_through(t, m.member), s.vector,
               cc.home_schema(), s.distance,
               (SELECT string_agg(format(', (%s)', f.key), '' ORDER BY f.position) FROM fact f)), ' ')
    FROM searched s, member m
    WHERE NOT EXISTS (
        SELECT FROM cc.vector_indexes(m.member) i
        WHERE i.is_ours AND (i.vector, i.distance) = (s.vector, s.distance) AND NOT EXISTS (
            SELECT FROM fact f WHERE NOT cc.index_has(m.member, i.index, f.expression, as_first => false)) OFFSET 0)
    GROUP BY s.vector, s.distance HAVING sum(m.reltuples) > 10000
    UNION ALL
    SELECT 'warning', 'outgrown_vector_index', i.index::text,
           format('%s%% of index %s was added after it was built, and every search reads all of that',
                  100 * n.pages[2] / (n.pages[1] + n.pages[2]), cc.quoted(i.index::text)),
           format('REINDEX INDEX CONCURRENTLY %s;', i.index)
    FROM index i, cc.nearest_pages(i.index) n(pages)
    WHERE n.pages[2] > greatest(500, n.pages[1] / 8)
$body$;
