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

CREATE FUNCTION cc.copy_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    WITH member AS (
        SELECT f.member FROM cc.family(t.relation) f
    ), suspect(rank, oid, sign, fix) AS (
        SELECT 1, k.conrelid, 'holds text or vectors and references',
               CASE WHEN cardinality(k.conkey) = 1 AND k.confrelid = t.relation AND NOT t.handwritten THEN
                   format('SELECT %s.cc_protect_by(%L, %L, %L, %L);', cc.home_schema(), k.conrelid::regclass,
                          t.relation, ARRAY[own.attname], key.attname) END
        FROM member m JOIN pg_constraint k ON k.confrelid = m.member AND k.contype = 'f' AND k.conparentid = 0
        JOIN pg_attribute own ON (own.attrelid, own.attnum) = (k.conrelid, k.conkey[1])
        JOIN pg_attribute key ON (key.attrelid, key.attnum) = (k.confrelid, k.confkey[1])
        WHERE cc.holds_content(k.conrelid)
        UNION ALL
        -- A trigger's body names the table, or else its arguments do.
        SELECT 2, c.oid, 'is filled by a trigger of', NULL
        FROM (SELECT DISTINCT g.tgfoid, g.tgargs FROM member m JOIN pg_trigger g ON g.tgrelid = m.member
              WHERE NOT g.tgisinternal) g
        JOIN pg_proc p ON p.oid = g.tgfoid AND p.pronamespace <> 'cc'::regnamespace, LATERAL (
            SELECT n[1] FROM regexp_matches(p.prosrc, '\minto\s+(?:(?:"[^"]+"|\w+)[.])?("[^"]+"|\w+)', 'gi') n
            UNION
            SELECT n[1] FROM regexp_matches(encode(g.tgargs, 'escape'), '("[^"]+"|\w+)\\000', 'g') n) named(name)
        JOIN pg_class c ON c.relname = CASE WHEN starts_with(named.name, '"') THEN btrim(named.name, '"')
                                            ELSE lower(named.name) END::name
        UNION ALL
        SELECT 3, c.oid, 'has the columns of', NULL
        FROM pg_class own JOIN pg_class c ON c.relnamespace = own.relnamespace
        WHERE own.oid = t.relation AND c.relkind IN ('r', 'p') AND NOT c.relrowsecurity AND NOT c.relispartition
          AND cc.holds_content(own.oid) AND (SELECT cc.column_list(own.oid)) <@ cc.column_list(c.oid)
          AND c.relnatts <= own.relnatts * 2 AND own.relnatts > 1
    )
    SELECT 'warning', 'open_copy', s.oid::regclass::text,
           format('table %s is not protected, and %s the protected table %s',
                  cc.quoted(s.oid::regclass::text), s.sign, cc.quoted(t.relation::text)), s.fix
    FROM (SELECT DISTINCT ON (s.oid) s.* FROM suspect s ORDER BY s.oid, s.rank) s
    JOIN pg_class c ON c.oid = s.oid JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND NOT c.relrowsecurity
      AND n.nspname NOT IN ('cc', 'pg_catalog') AND NOT cc.has_policies(c.oid, '{cc_select}')
      AND s.oid NOT IN (SELECT m.member::oid FROM member m)
      -- A source of permissions has names for its text.
      AND NOT EXISTS (SELECT FROM cc.declarations_of(c.oid))
$$;
