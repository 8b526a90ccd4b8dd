-- Findings about the ways in which PostgreSQL goes around row security.

CREATE FUNCTION cc.bypasses(role oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT r.rolsuper OR r.rolbypassrls FROM pg_roles r WHERE r.oid = role);

-- Of a table and those above it, the ones that may be protected and are not part of another that is.
CREATE FUNCTION cc.roots_above(relation regclass) RETURNS SETOF regclass
LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT a FROM cc.ancestors(relation) a
    WHERE cc.has_any_policy(a) AND cc.protected_parent(a) IS NULL
      AND NOT pg_is_other_temp_schema((SELECT c.relnamespace FROM pg_class c WHERE c.oid = a))
$$;

-- Whether a dependency of a rule is a relation that it reads or writes, and not merely the one that it belongs to.
CREATE FUNCTION cc.is_used_by_rule(d pg_depend, on_relation oid, event "char") RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN (d).classid = 'pg_rewrite'::regclass AND (d).refclassid = 'pg_class'::regclass
       AND ((d).refobjid <> on_relation OR event <> '1' AND (d).deptype = 'n');

-- The rules and views that run with the rights of someone who bypasses row security, apart from the extension's views.
CREATE VIEW cc.bypassing_rule AS
SELECT w.oid, w.rulename, w.ev_type, w.ev_class, v.relowner
FROM pg_rewrite w, LATERAL (
    SELECT v.oid, v.relkind, v.relowner, v.reloptions FROM pg_class v WHERE v.oid = w.ev_class OFFSET 0) v
WHERE w.ev_class >= 16384 AND v.relkind <> 'm' AND CASE
    WHEN w.ev_type = '1' AND EXISTS (
        SELECT FROM cc.dependencies('pg_class', v.oid) d
        WHERE d.deptype = 'e' AND d.refobjid = (SELECT x.oid FROM pg_extension x WHERE x.extname = 'chunk_clearance')
        UNION ALL
        SELECT FROM pg_options_to_table(v.reloptions) o
        WHERE o.option_name = 'security_invoker' AND o.option_value::boolean) THEN false
    ELSE cc.bypasses(v.relowner) END;

-- Every view and rule that reaches a protected table through such a one, by any chain of others. The rule nearest the
-- table decides whether row security applies. `among` narrows the tables that they reach, here and below.
CREATE FUNCTION cc.view_findings(among regclass[]) RETURNS TABLE (protected cc.protected, finding cc.finding)
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE chain(reader, root, rulename, is_view, culprit, owner) AS (
        SELECT b.ev_class, root, b.rulename, b.ev_type = '1', b.ev_class::regclass, b.relowner
        FROM cc.bypassing_rule b, cc.dependencies('pg_rewrite', b.oid) d, cc.roots_above(d.refobjid) root
        WHERE cc.is_used_by_rule(d, b.ev_class, b.ev_type) AND (among IS NULL OR d.refobjid IN (SELECT unnest(among)))
        UNION
        SELECT w.ev_class, c.root, c.rulename, c.is_view, c.culprit, c.owner
        FROM chain c, cc.dependents('pg_class', c.reader) d,
             LATERAL (SELECT * FROM pg_rewrite w WHERE w.oid = d.objid OFFSET 0) w
        WHERE (SELECT v.relkind FROM pg_class v WHERE v.oid = c.reader) IN ('v', 'm')
          AND cc.is_used_by_rule(d, w.ev_class, w.ev_type)
    )
    SELECT t, ('error', CASE WHEN c.is_view THEN 'view' ELSE 'rule' END, c.reader::regclass::text,
               format('%s reaches %s with the rights of %s, who bypasses row security',
                      cc.quoted(c.reader::regclass::text), cc.quoted(t.relation::text),
                      cc.quoted(pg_get_userbyid(c.owner))),
               CASE WHEN c.is_view THEN format('ALTER VIEW %s SET (security_invoker = true);', c.culprit)
                    ELSE format('DROP RULE IF EXISTS %I ON %s;', c.rulename, c.culprit) END)::cc.finding
    FROM chain c, cc.protection_of(c.root) t
    WHERE (SELECT v.relkind FROM pg_class v WHERE v.oid = c.reader) <> 'm'
$$;

-- The routines whose bodies can be read, and are not an extension's.
CREATE VIEW cc.users_routine AS
SELECT p.tableoid AS catalog, p.oid, p.proname, p.prosecdef, p.proowner, p.pronamespace, p.prosrc FROM pg_proc p
WHERE p.oid >= 16384 AND p.prolang NOT IN (12, 13) AND p.prokind IN ('f', 'p')
  AND NOT EXISTS (SELECT FROM cc.dependencies('pg_proc', p.oid) d WHERE d.deptype = 'e' OFFSET 0);

-- What keeps or reads rows with no row security, by way of other views and functions too.
CREATE VIEW cc.indirect_reader AS
SELECT 'pg_class'::regclass::oid AS catalog, w.ev_class AS oid FROM pg_rewrite w
WHERE w.ev_class >= 16384 AND (SELECT c.relkind FROM pg_class c WHERE c.oid = w.ev_class) = 'm'
UNION ALL
SELECT p.catalog, p.oid FROM cc.users_routine p
WHERE p.prosecdef AND p.pronamespace <> 'cc'::regnamespace AND cc.bypasses(p.proowner);

-- Spares most databases any search when a function is created.
CREATE FUNCTION cc.may_have_indirect_readers() RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM cc.indirect_reader);
END $$;

CREATE TYPE cc.object AS (catalog oid, oid oid);

-- The relations and routines that a routine names. PostgreSQL does not record what a body reads, so its words are
-- looked up. A name that is built at run time is missed.
CREATE FUNCTION cc.named_by(routine oid) RETURNS cc.object[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    -- A comment is cut to its first character. Strings and quoted names are matched too, and put back.
    written text := (
        SELECT regexp_replace(coalesce(pg_get_function_sqlbody(p.oid), p.prosrc),
                              $r$('[^']*'|"[^"]*")|(-)-[^\n']*(?=\n|$)|(/)\*(?:[^*']|\*+[^*/'])*\*+/$r$,
                              E'\\1\\2\\3', 'g')
        FROM cc.users_routine p WHERE p.oid = routine);
    body text := lower(written);
BEGIN
    RETURN ARRAY(
        WITH word(text) AS (
            SELECT regexp_split_to_table(written, '[^[:alnum:]_]+')
            UNION SELECT regexp_split_to_table(written, '[^[:alnum:]_$\u0080-\U0010FFFF]+')
            -- Whatever stands between two quotes may be a name, however they pair up.
            UNION SELECT regexp_split_to_table(written, '["'']')
            UNION SELECT string_to_table(written, chr(39))
            UNION SELECT string_to_table(written, '$')
            -- As in an array's text, or after a schema in a string.
            UNION SELECT btrim(regexp_split_to_table(written, '[^[:alnum:]_ -]+'))
            UNION SELECT replace(string_to_table(replace(written, '""', chr(1)), '"'), chr(1), '"')
            UNION SELECT replace((regexp_matches(written, '"((?:[^"]|"")+)"', 'g'))[1], '""', '"')
        )
        SELECT (o.catalog, o.oid)::cc.object
        FROM (SELECT DISTINCT unnest(ARRAY[w.text, lower(w.text), lower(w.text COLLATE "C") COLLATE "default"])::name
              FROM word w WHERE octet_length(w.text) BETWEEN 1 AND 63) n(name), LATERAL (
            -- What can come before a table's name. A word in a message is none.
            SELECT c.tableoid, c.oid,
                   '([^[:alnum:]_[:space:]]|from|join|into|update|table|using|only|truncate|copy)[[:space:]]*'
            FROM pg_class c WHERE c.relname = n.name AND c.oid >= 16384 AND c.relkind IN ('r', 'p', 'f', 'v', 'm')
            UNION ALL
            SELECT p.catalog, p.oid, '' FROM cc.users_routine p WHERE p.proname = n.name OFFSET 0) o(catalog, oid, lead)
        WHERE CASE WHEN o.oid IS NOT NULL THEN body ~ format(
            '%s(?<![[:alnum:]_])%s(?![[:alnum:]_])', o.lead,
            regexp_replace(replace(lower(n.name::text COLLATE "default"), '"', '""'),
                           '([^[:alnum:]_])', E'\\\\\\1', 'g'))
        END);
END $$;

-- The relations and routines that a view or a routine uses.
CREATE FUNCTION cc.used_by(user_of cc.object) RETURNS cc.object[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF user_of.catalog = 'pg_proc'::regclass THEN
        RETURN cc.named_by(user_of.oid);
    END IF;
    RETURN ARRAY(
        SELECT DISTINCT (d.refclassid, d.refobjid)::cc.object FROM pg_rewrite w, cc.dependencies('pg_rewrite', w.oid) d
        WHERE w.ev_class = user_of.oid AND (SELECT v.relkind FROM pg_class v WHERE v.oid = user_of.oid) IN ('v', 'm')
          AND d.refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass));
END $$;

-- The relations that each indirect reader reaches. The search starts from the readers, and so meets no other table.
CREATE FUNCTION cc.indirect_reads() RETURNS TABLE (reader cc.object, relation regclass)
LANGUAGE plpgsql STABLE ROWS 5 SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    readers cc.object[] := ARRAY(SELECT (r.catalog, r.oid)::cc.object FROM cc.indirect_reader r);
    pending cc.object[] := readers;
    -- Each body is read once, however many lead to it.
    uses jsonb := '{}';
    found_now jsonb;
BEGIN
    WHILE pending <> '{}' LOOP
        found_now := (SELECT jsonb_object_agg(p::text, cc.used_by(p)::text) FROM unnest(pending) p);
        uses := uses || found_now;
        pending := ARRAY(SELECT DISTINCT u FROM jsonb_each_text(found_now) f, unnest(f.value::cc.object[]) u
                         WHERE NOT uses ? u::text);
    END LOOP;
    RETURN QUERY
    WITH RECURSIVE reach(reader, used) AS (
        SELECT r, r FROM unnest(readers) r
        UNION
        SELECT r.reader, u FROM reach r, unnest((uses ->> r.used::text)::cc.object[]) u)
    SELECT r.reader, (r.used).oid::regclass FROM reach r WHERE (r.used).catalog = 'pg_class'::regclass;
END $$;

-- Materialized views and definer functions that reach a protected table through any chain of views and functions.
CREATE FUNCTION cc.indirect_findings(among regclass[]) RETURNS TABLE (protected cc.protected, finding cc.finding)
LANGUAGE sql STABLE AS $$
    SELECT t, CASE (r.reader).catalog WHEN 'pg_class'::regclass THEN (
        'error', 'materialized_view', o.view::text,
        format('the materialized view %s keeps a copy of rows of %s, with no row security',
               cc.quoted(o.view::text), cc.quoted(t.relation::text)),
        format('DROP MATERIALIZED VIEW IF EXISTS %s CASCADE;', o.view))::cc.finding
    ELSE (
        'error', 'definer_function', o.routine::text,
        format('the SECURITY DEFINER function %s can read %s as %s, who bypasses row security',
               cc.quoted(o.routine::text), cc.quoted(t.relation::text),
               cc.quoted((SELECT pg_get_userbyid(p.proowner) FROM pg_proc p WHERE p.oid = o.routine))),
        format('ALTER ROUTINE %s SECURITY INVOKER;', o.routine))::cc.finding END
    FROM (SELECT DISTINCT r.reader, root FROM cc.indirect_reads() r, cc.roots_above(r.relation) root
          WHERE among IS NULL OR r.relation IN (SELECT unnest(among))) r,
         cc.protection_of(r.root) t,
         LATERAL (SELECT (r.reader).oid::regclass, (r.reader).oid::regprocedure) o(view, routine)
$$;

-- Those of views and rules and, if asked, the `indirect` ones. They are found from the views and the routines, whatever
-- the number of tables.
CREATE FUNCTION cc.reader_findings(among regclass[], of_drafts boolean, indirect boolean DEFAULT true)
RETURNS SETOF cc.finding LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY SELECT (f.finding).* FROM cc.view_findings(among) f
                 WHERE of_drafts OR 'draft' <> ALL (((f.protected).binding).flags);
    IF indirect THEN
        RETURN QUERY SELECT (f.finding).* FROM cc.indirect_findings(among) f
                     WHERE of_drafts OR 'draft' <> ALL (((f.protected).binding).flags);
    END IF;
END $$;

CREATE FUNCTION cc.cascade_findings(t cc.protected, members regclass[]) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'cascade', format('%I ON %s', k.conname, k.conrelid::regclass),
           format('a change to %s cascades into %s past row security',
                  cc.quoted(k.confrelid::regclass::text), cc.quoted(k.conrelid::regclass::text)),
           format('ALTER TABLE %1$s DROP CONSTRAINT %2$I, ADD CONSTRAINT %2$I %3$s;', k.conrelid::regclass, k.conname,
                  -- Quoted names are matched too, and put back, so that nothing inside one is taken for an action.
                  regexp_replace(pg_get_constraintdef(k.oid),
                      '("[^"]*")| ON (?:UPDATE|DELETE) (?:CASCADE|SET (?:NULL|DEFAULT)(?: [(](?:"[^"]*"|[^)"])*[)])?)',
                      E'\\1', 'g'))
    FROM unnest(members) m, LATERAL (SELECT * FROM pg_constraint k WHERE k.conrelid = m OFFSET 0) k
    WHERE k.contype = 'f' AND k.conparentid = 0 AND (k.confdeltype NOT IN ('a', 'r') OR k.confupdtype NOT IN ('a', 'r'))
      -- Rows that follow one parent may go with it.
      AND (k.confrelid = (t.binding).parent::regclass AND ARRAY(
          SELECT quote_ident(a.attname) FROM pg_attribute a
          WHERE a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)) <@ (t.binding).refs) IS NOT TRUE
$$;

CREATE FUNCTION cc.role_findings(t cc.protected, members regclass[]) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'bypassing_role', r.oid::regrole::text,
           format('role %s has BYPASSRLS and can reach the rows of %s',
                  cc.quoted(r.rolname), cc.quoted(t.relation::text)),
           format('ALTER ROLE %I NOBYPASSRLS;', r.rolname)
    FROM pg_roles r
    WHERE r.rolbypassrls AND NOT r.rolsuper AND EXISTS (
        SELECT FROM unnest(members) m
        WHERE has_any_column_privilege(r.oid, m, 'SELECT, UPDATE') OR has_table_privilege(r.oid, m, 'DELETE'))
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
