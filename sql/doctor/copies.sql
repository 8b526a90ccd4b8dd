-- Findings about open tables that look like copies of a protected one.

CREATE FUNCTION cc.column_list(relation regclass) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT format('%I %s', a.attname, a.atttypid) FROM pg_attribute a
             WHERE a.attrelid = relation AND a.attnum > 0 AND NOT a.attisdropped ORDER BY 1);

-- Whether a table has a column of text, JSON or vectors that is no part of a key.
CREATE FUNCTION cc.holds_content(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
    WHERE a.attrelid = relation AND a.attnum > 0 AND NOT a.attisdropped
      AND (t.typcategory = 'S' OR t.typname IN ('json', 'jsonb', 'tsvector', 'vector', 'halfvec', 'sparsevec', '_text',
                                                '_float4', '_float8', '_vector'))
      AND NOT EXISTS (SELECT FROM pg_constraint k
                      WHERE k.conrelid = relation AND k.contype IN ('f', 'p') AND a.attnum = ANY (k.conkey)));

-- It takes many tables at once, since finding those with the same columns is a pass over all that there are.
CREATE FUNCTION cc.copy_findings(tables cc.protected[]) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    WITH member AS (
        SELECT t.relation, t.handwritten, f.member FROM unnest(tables) t, cc.family(t.relation) f
    ), original AS MATERIALIZED (
        SELECT c.oid, c.relnamespace, c.relnatts, cc.column_list(c.oid) AS columns
        FROM unnest(tables) t, LATERAL (SELECT * FROM pg_class c WHERE c.oid = t.relation OFFSET 0) c
        WHERE c.relnatts > 1 AND cc.holds_content(c.oid)
    ), open AS MATERIALIZED (
        SELECT c.oid, c.relnamespace, c.relnatts, cc.column_list(c.oid) AS columns FROM pg_class c
        WHERE c.relkind IN ('r', 'p') AND NOT c.relrowsecurity AND NOT c.relispartition
          AND c.relnamespace = ANY (ARRAY(SELECT DISTINCT o.relnamespace FROM original o))
          AND EXISTS (SELECT FROM original)
    ), suspect(relation, rank, oid, sign, fix) AS (
        SELECT m.relation, 1, k.conrelid, 'holds text or vectors and references',
               CASE WHEN cardinality(k.conkey) = 1 AND k.confrelid = m.relation AND NOT m.handwritten THEN
                   format('SELECT %s.cc_protect_by(%L, %L, %L, %L);', cc.home_schema(), k.conrelid::regclass,
                          m.relation, ARRAY[own.attname], key.attname) END
        -- pg_constraint has no index on the table that a foreign key references.
        FROM member m, LATERAL (SELECT DISTINCT d.objid FROM cc.dependents('pg_class', m.member) d
                                WHERE d.classid = 'pg_constraint'::regclass) d,
             LATERAL (SELECT * FROM pg_constraint k WHERE k.oid = d.objid OFFSET 0) k
        JOIN pg_attribute own ON (own.attrelid, own.attnum) = (k.conrelid, k.conkey[1])
        JOIN pg_attribute key ON (key.attrelid, key.attnum) = (k.confrelid, k.confkey[1])
        WHERE k.confrelid = m.member AND k.contype = 'f' AND k.conparentid = 0 AND cc.holds_content(k.conrelid)
        UNION ALL
        -- A trigger's body names the table, or else its arguments do.
        SELECT g.relation, 2, c.oid, 'is filled by a trigger of', NULL
        FROM (SELECT DISTINCT m.relation, g.tgfoid, g.tgargs
              FROM member m, LATERAL (SELECT * FROM pg_trigger g WHERE g.tgrelid = m.member OFFSET 0) g
              WHERE NOT g.tgisinternal) g
        JOIN pg_proc p ON p.oid = g.tgfoid AND p.pronamespace <> 'cc'::regnamespace, LATERAL (
            SELECT n[1] FROM regexp_matches(p.prosrc, '\minto\s+(?:(?:"[^"]+"|\w+)[.])?("[^"]+"|\w+)', 'gi') n
            UNION
            SELECT n[1] FROM regexp_matches(encode(g.tgargs, 'escape'), '("[^"]+"|\w+)\\000', 'g') n) named(name)
        JOIN pg_class c ON c.relname = CASE WHEN starts_with(named.name, '"') THEN btrim(named.name, '"')
                                            ELSE lower(named.name) END::name
        UNION ALL
        SELECT o.oid::regclass, 3, c.oid, 'has the columns of', NULL FROM original o JOIN open c USING (relnamespace)
        WHERE o.columns <@ c.columns AND c.relnatts <= o.relnatts * 2
    )
    SELECT 'warning', 'open_copy', s.oid::regclass::text,
           format('table %s is not protected, and %s the protected table %s',
                  cc.quoted(s.oid::regclass::text), s.sign, cc.quoted(s.relation::text)), s.fix
    FROM (SELECT DISTINCT ON (s.relation, s.oid) s.* FROM suspect s ORDER BY s.relation, s.oid, s.rank) s,
         LATERAL (SELECT * FROM pg_class c WHERE c.oid = s.oid OFFSET 0) c
    WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND NOT c.relrowsecurity
      AND c.relnamespace NOT IN ('cc'::regnamespace, 'pg_catalog'::regnamespace)
      AND NOT cc.has_policies(c.oid, '{cc_select}') AND s.relation NOT IN (SELECT cc.ancestors(c.oid))
      -- A source of permissions has names for its text.
      AND NOT EXISTS (SELECT FROM cc.declarations_of(c.oid))
$$;
