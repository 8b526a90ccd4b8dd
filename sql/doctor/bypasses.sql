-- Findings about the ways in which PostgreSQL goes around row security.

CREATE FUNCTION cc.bypasses(role oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT r.rolsuper OR r.rolbypassrls FROM pg_roles r WHERE r.oid = role);

-- Every view, materialized view and rule that reads a table, through any chain of others.
-- `culprit` is the rule nearest the table: its owner's rights, or the invoker's, decide whether row security applies.
CREATE FUNCTION cc.readers_of(relation regclass) RETURNS TABLE (reader regclass, culprit oid)
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE uses AS (
        SELECT DISTINCT d.refobjid AS used, w.ev_class AS reader, w.oid AS rule
        FROM pg_depend d JOIN pg_rewrite w ON d.classid = 'pg_rewrite'::regclass AND w.oid = d.objid
        WHERE d.refclassid = 'pg_class'::regclass AND (d.refobjid <> w.ev_class OR w.ev_type <> '1' AND d.deptype = 'n')
    ), chain AS (
        SELECT u.reader, u.rule FROM cc.family(relation) f JOIN uses u ON u.used = f.member
        UNION
        SELECT u.reader, c.rule
        FROM chain c JOIN pg_class v ON v.oid = c.reader AND v.relkind IN ('v', 'm') JOIN uses u ON u.used = c.reader
    )
    SELECT c.reader::regclass, c.rule FROM chain c
$$;

CREATE FUNCTION cc.view_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT DISTINCT 'error', CASE w.ev_type WHEN '1' THEN 'view' ELSE 'rule' END, r.reader::text,
           format('%s reaches %s with the rights of %s, who bypasses row security', cc.quoted(r.reader::text),
                  cc.quoted(t.relation::text), cc.quoted(pg_get_userbyid(v.relowner))),
           CASE w.ev_type WHEN '1' THEN format('ALTER VIEW %s SET (security_invoker = true);', v.oid::regclass)
                          ELSE format('DROP RULE IF EXISTS %I ON %s;', w.rulename, v.oid::regclass) END
    FROM cc.readers_of(t.relation) r JOIN pg_rewrite w ON w.oid = r.culprit JOIN pg_class v ON v.oid = w.ev_class
    WHERE v.relkind <> 'm' AND cc.bypasses(v.relowner)
      AND (SELECT c.relkind FROM pg_class c WHERE c.oid = r.reader) <> 'm'
      AND NOT (w.ev_type = '1' AND EXISTS (
          SELECT FROM pg_options_to_table(v.reloptions) o
          WHERE o.option_name = 'security_invoker' AND o.option_value::boolean))
$$;

-- Spares most databases the search below.
CREATE FUNCTION cc.may_have_indirect_readers() RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_rewrite w WHERE w.ev_class >= 16384
                      AND (SELECT c.relkind FROM pg_class c WHERE c.oid = w.ev_class) = 'm')
        OR EXISTS (SELECT FROM pg_proc p
                   WHERE p.oid >= 16384 AND p.prosecdef AND p.pronamespace <> 'cc'::regnamespace
                     AND cc.bypasses(p.proowner));
END $$;

-- Materialized views and definer functions that reach a table through any chain of views and functions.
-- PostgreSQL does not record what a function's body reads, so bodies are searched for names. One that is built at run
-- time is missed.
CREATE FUNCTION cc.indirect_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE routine AS MATERIALIZED (
        SELECT p.oid, p.proname, p.prosecdef, p.proowner,
               -- A comment is cut to its first character. Strings and quoted names are matched too, and put back.
               regexp_replace(lower(coalesce(pg_get_function_sqlbody(p.oid), p.prosrc)),
                              $r$('[^']*'|"[^"]*")|(-)-[^\n']*(?=\n|$)|(/)\*(?:[^*']|\*+[^*/'])*\*+/$r$,
                              E'\\1\\2\\3', 'g') AS body
        FROM pg_proc p
        WHERE p.oid >= 16384 AND p.prolang NOT IN (12, 13) AND p.prokind IN ('f', 'p')
          AND NOT EXISTS (SELECT FROM pg_depend d
                          WHERE (d.classid, d.objid, d.deptype) = ('pg_proc'::regclass, p.oid, 'e'))
    ), reaching(catalog, oid, name) AS (
        SELECT c.tableoid, c.oid, c.relname FROM cc.family(t.relation) f JOIN pg_class c ON c.oid = f.member
        UNION
        SELECT further.* FROM reaching r, LATERAL (
            SELECT 'pg_proc'::regclass::oid, p.oid, p.proname FROM routine p
            WHERE p.body ~ format('%s(?<![[:alnum:]_])%s(?![[:alnum:]_])',
                                  -- What can come before a table's name. A word in a message is none.
                                  CASE r.catalog WHEN 'pg_class'::regclass THEN
                                      '([^[:alnum:]_[:space:]]|from|join|into|update|table|using|only|truncate|copy)[[:space:]]*'
                                  END,
                                  regexp_replace(replace(lower(r.name), '"', '""'), '([^[:alnum:]_])', E'\\\\\\1', 'g'))
            UNION ALL
            SELECT v.tableoid, v.oid, v.relname
            FROM pg_depend d JOIN pg_rewrite w ON d.classid = 'pg_rewrite'::regclass AND w.oid = d.objid
            JOIN pg_class v ON v.oid = w.ev_class AND v.relkind IN ('v', 'm')
            WHERE (d.refclassid, d.refobjid) = (r.catalog, r.oid)) further
    )
    SELECT 'error', 'materialized_view', m.oid::regclass::text,
           format('the materialized view %s keeps a copy of rows of %s, with no row security',
                  cc.quoted(m.oid::regclass::text), cc.quoted(t.relation::text)),
           format('DROP MATERIALIZED VIEW IF EXISTS %s CASCADE;', m.oid::regclass)
    FROM reaching r JOIN pg_class m ON (m.tableoid, m.oid) = (r.catalog, r.oid) WHERE m.relkind = 'm'
    UNION ALL
    SELECT 'error', 'definer_function', p.oid::regprocedure::text,
           format('the SECURITY DEFINER function %s can read %s as %s, who bypasses row security',
                  cc.quoted(p.oid::regprocedure::text), cc.quoted(t.relation::text),
                  cc.quoted(pg_get_userbyid(p.proowner))),
           format('ALTER ROUTINE %s SECURITY INVOKER;', p.oid::regprocedure)
    FROM reaching r JOIN routine p ON r.catalog = 'pg_proc'::regclass AND p.oid = r.oid
    WHERE p.prosecdef AND cc.bypasses(p.proowner)
$$;

CREATE FUNCTION cc.cascade_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'cascade', format('%I ON %s', k.conname, k.conrelid::regclass),
           format('a change to %s cascades into %s past row security',
                  cc.quoted(k.confrelid::regclass::text), cc.quoted(k.conrelid::regclass::text)),
           format('ALTER TABLE %1$s DROP CONSTRAINT %2$I, ADD CONSTRAINT %2$I %3$s;', k.conrelid::regclass, k.conname,
                  -- Quoted names are matched too, and put back, so that nothing inside one is taken for an action.
                  regexp_replace(pg_get_constraintdef(k.oid),
                      '("[^"]*")| ON (?:UPDATE|DELETE) (?:CASCADE|SET (?:NULL|DEFAULT)(?: [(](?:"[^"]*"|[^)"])*[)])?)',
                      E'\\1', 'g'))
    FROM cc.family(t.relation) f JOIN pg_constraint k ON k.conrelid = f.member
    WHERE k.contype = 'f' AND k.conparentid = 0 AND (k.confdeltype NOT IN ('a', 'r') OR k.confupdtype NOT IN ('a', 'r'))
      -- Rows that follow one parent may go with it.
      AND (k.confrelid = (t.binding).parent::regclass AND ARRAY(
          SELECT quote_ident(a.attname) FROM pg_attribute a
          WHERE a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)) <@ (t.binding).refs) IS NOT TRUE
$$;

CREATE FUNCTION cc.role_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'bypassing_role', r.oid::regrole::text,
           format('role %s has BYPASSRLS and can reach the rows of %s',
                  cc.quoted(r.rolname), cc.quoted(t.relation::text)),
           format('ALTER ROLE %I NOBYPASSRLS;', r.rolname)
    FROM pg_roles r
    WHERE r.rolbypassrls AND NOT r.rolsuper AND EXISTS (
        SELECT FROM cc.family(t.relation) f
        WHERE has_any_column_privilege(r.oid, f.member, 'SELECT, UPDATE')
           OR has_table_privilege(r.oid, f.member, 'DELETE'))
$$;

-- Findings about the roles that applications and people connect as.
CREATE FUNCTION cc.login_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE application(role) AS (
        SELECT r.oid FROM pg_roles r
        WHERE r.rolname = 'cc_service' OR r.rolname::text IN (SELECT m.db_role FROM cc.mapping m)
        UNION
        SELECT m.member FROM application a JOIN pg_auth_members m ON m.roleid = a.role
    )
    SELECT 'error', 'bypassing_role', r.oid::regrole::text,
           format('role %s is a service or is mapped to a user, and bypasses row security', cc.quoted(r.rolname)),
           format('ALTER ROLE %I NOSUPERUSER NOBYPASSRLS;', r.rolname)
    FROM application a JOIN pg_roles r ON r.oid = a.role WHERE cc.bypasses(r.oid)
    UNION ALL
    SELECT 'error', 'bypassing_role', r.oid::regrole::text,
           format('role %s is a service or is mapped to a user, and can become %s, who bypasses row security',
                  cc.quoted(r.rolname), cc.quoted(b.rolname)),
           format('REVOKE %s FROM %I;', m.roleid::regrole, r.rolname)
    FROM application a JOIN pg_roles r ON r.oid = a.role AND NOT r.rolsuper JOIN pg_auth_members m ON m.member = r.oid
    JOIN pg_roles b ON cc.bypasses(b.oid)
        AND (b.oid = m.roleid OR NOT cc.bypasses(m.roleid) AND pg_has_role(m.roleid, b.oid, 'MEMBER'))
    UNION ALL
    SELECT 'warning', 'stale_mapping', m.db_role,
           format('the role %s that was mapped is gone, so the mapping holds for nobody', cc.quoted(m.db_role)),
           format('SELECT %s.cc_unmap_role(%L);', cc.home_schema(), m.db_role)
    FROM cc.mapping m
    -- See cc.mark_role.
    WHERE NOT EXISTS (SELECT FROM pg_class c, aclexplode(c.relacl) a JOIN pg_roles r ON r.oid = a.grantee
                      WHERE c.oid = 'cc.structure'::regclass AND a.privilege_type = 'REFERENCES'
                        AND r.rolname::text = m.db_role)
$$;
