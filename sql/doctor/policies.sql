-- Findings about a table's own policies, triggers and relatives.

CREATE TYPE cc.finding AS (severity text, code text, object text, problem text, fix text);

CREATE FUNCTION cc.home_schema() RETURNS regnamespace
LANGUAGE sql STABLE
RETURN (SELECT e.extnamespace FROM pg_extension e WHERE e.extname = 'chunk_clearance');

-- A call of one of the extension's functions on a table, as SQL.
CREATE FUNCTION cc.call_on(function_name text, relation regclass) RETURNS text
LANGUAGE sql STABLE
RETURN format('SELECT %s.%I(%L);', cc.home_schema(), function_name, relation);

-- The roles, and PUBLIC, that have been granted any of these privileges on a table or its columns.
-- Its owner is not among them.
CREATE FUNCTION cc.grantees(relation regclass, VARIADIC privileges text[]) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT string_agg(DISTINCT CASE g.grantee WHEN 0 THEN 'PUBLIC' ELSE g.grantee::regrole::text END, ', ')
        FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum <> 0,
             aclexplode(nullif(c.relacl || a.attacl, '{}')) g
        WHERE c.oid = relation AND g.grantee <> c.relowner AND g.privilege_type = ANY (privileges));

CREATE FUNCTION cc.policy_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    WITH member AS (
        SELECT f.member AS relation, c.*, cc.quoted(f.member::text) AS shown,
               'draft' = ANY ((t.binding).flags) AS is_draft
        FROM cc.family(t.relation) f JOIN pg_class c ON c.oid = f.member)
    SELECT 'warning', 'draft', m.relation::text, format('table %s has a draft binding, which is not enforced', m.shown),
           cc.call_on('cc_enforce', t.relation)
    FROM member m WHERE m.relation = t.relation AND m.is_draft
    UNION ALL
    SELECT 'error', 'protection_altered', m.relation::text,
           format('row security, a policy or a trigger of table %s is off or missing', m.shown),
           cc.call_on('cc_enforce', t.relation)
    FROM member m
    WHERE NOT t.handwritten AND NOT m.is_draft AND m.relkind <> 'f'
      AND (NOT (m.relrowsecurity AND m.relforcerowsecurity AND cc.has_binding(m.relation)) OR EXISTS (
          SELECT w.name FROM cc.wanted_fixtures(m.relation, t.binding) w WHERE w.name <> 'cc_permit'
          EXCEPT SELECT f.name FROM cc.fixtures(m.relation) f WHERE f.enabled)
          OR NOT EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = m.relation AND p.polpermissive)
          OR EXISTS (SELECT FROM cc.outdated_permit o WHERE o.relation = m.relation))
    UNION ALL
    SELECT 'error', 'not_forced', m.relation::text,
           format('row security on table %s is not both enabled and forced', m.shown),
           format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;', m.relation)
    FROM member m WHERE t.handwritten AND m.relkind <> 'f' AND NOT (m.relrowsecurity AND m.relforcerowsecurity)
    UNION ALL
    SELECT 'error', 'truncate', m.relation::text, format('table %s can be truncated past its policy', m.shown),
           format('REVOKE TRUNCATE ON %s FROM %s;', m.relation, g)
    FROM member m, cc.grantees(m.relation, 'TRUNCATE') g WHERE t.handwritten AND g IS NOT NULL
    UNION ALL
    SELECT 'error', 'policy_widens', format('%I ON %s', p.polname, m.relation),
           format('the permissive policy %s widens the one that calls cc_can_read on table %s',
                  cc.quoted(p.polname), m.shown),
           format('DROP POLICY %I ON %s;', p.polname, m.relation)
    FROM member m JOIN pg_policy p ON p.polrelid = m.relation
    WHERE t.handwritten AND p.polpermissive AND p.polcmd IN ('*', 'r')
      AND p.oid NOT IN (SELECT h.oid FROM cc.handwritten_policy h)
      AND NOT EXISTS (SELECT FROM cc.handwritten_policy h
                      WHERE h.polrelid = m.relation AND NOT h.polpermissive AND h.polcmd IN ('*', 'r'))
    UNION ALL
    SELECT 'warning', 'open_policy', format('%I ON %s', p.polname, m.relation),
           format('the policy %s would open every row of table %s if the extension were dropped',
                  cc.quoted(p.polname), m.shown),
           format('DROP POLICY %I ON %s; %s', p.polname, m.relation, cc.call_on('cc_enforce', t.relation))
    FROM member m JOIN pg_policy p ON p.polrelid = m.relation
    WHERE NOT t.handwritten AND p.polpermissive AND pg_get_expr(p.polqual, p.polrelid) = 'true'
    UNION ALL
    SELECT 'error', 'foreign_partition', m.relation::text,
           format('the foreign partition %s cannot have row security, and can be queried by name', m.shown),
           format('REVOKE ALL ON %s FROM %s;', m.relation, g)
    FROM member m, cc.grantees(m.relation, 'SELECT', 'INSERT', 'UPDATE', 'DELETE', 'TRUNCATE') g
    WHERE m.relkind = 'f' AND g IS NOT NULL
    UNION ALL
    SELECT 'error', 'unprotected_parent', i.inhparent::regclass::text,
           format('table %s is not protected, and shows the rows of its child %s',
                  cc.quoted(i.inhparent::regclass::text), m.shown), NULL
    FROM member m JOIN pg_inherits i ON i.inhrelid = m.relation
    WHERE i.inhparent NOT IN (SELECT p.relation FROM cc.protected_tables() p UNION SELECT o.relation FROM member o)
$$;

-- Tables that have lost the policy that held their binding, and so are no longer known as protected.
CREATE FUNCTION cc.lost_binding_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'binding_lost', r.relation::text,
           format('table %s was protected, and its policy cc_select is missing or altered; call cc_protect() again',
                  cc.quoted(r.relation::text)),
           NULL
    FROM (TABLE cc.bound_relation
          UNION SELECT g.tgrelid FROM pg_trigger g WHERE g.tgfoid = 'cc.refuse_truncate'::regproc) r(relation)
    WHERE NOT cc.has_binding(r.relation) AND cc.protected_parent(r.relation) IS NULL
$$;
