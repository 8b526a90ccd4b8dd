-- Findings about a table's own policies, triggers and relatives.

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

-- How to write an index's column for an expression of a binding. NULL if that is the same in every row.
CREATE FUNCTION cc.index_key(relation oid, expression text) RETURNS text
AS 'MODULE_PATHNAME', 'cc_index_key' LANGUAGE c STABLE STRICT;

-- Whether the planner takes a key column of an index for such an expression.
CREATE FUNCTION cc.index_has(relation oid, index oid, expression text, as_first boolean) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_index_has' LANGUAGE c STABLE STRICT;

-- A table's indexes that hold all its rows.
CREATE FUNCTION cc.whole_indexes(relation regclass) RETURNS SETOF pg_index
LANGUAGE sql STABLE AS $$
    SELECT * FROM pg_index i WHERE i.indrelid = relation AND i.indisvalid AND i.indpred IS NULL OFFSET 0
$$;

-- What the extension put on a table is not in force.
CREATE FUNCTION cc.fixture_findings(t cc.protected) RETURNS SETOF cc.finding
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
          OR NOT EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = m.relation AND p.polpermissive OFFSET 0)
          OR EXISTS (SELECT FROM cc.outdated_permit o WHERE o.relation = m.relation OFFSET 0))
    UNION ALL
    SELECT 'error', 'not_forced', m::text,
           format('row security on table %s is not both enabled and forced, or its writes are not guarded',
                  cc.quoted(m::text)),
           cc.call_on('cc_enforce', t.relation)
    FROM cc.unsecured_members(t.relation) m WHERE t.handwritten
$$;

-- `members` are the tables of its family to look at, here and in the other findings that take them.
CREATE FUNCTION cc.policy_findings(t cc.protected, members regclass[]) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    WITH member AS (
        SELECT m AS relation, (SELECT c.relkind FROM pg_class c WHERE c.oid = m), cc.quoted(m::text) AS shown
        FROM unnest(members) m)
    SELECT 'error', 'policy_widens', format('%I ON %s', p.polname, m.relation),
           format('the permissive policy %s widens the one that calls cc_can_read on table %s',
                  cc.quoted(p.polname), m.shown),
           format('DROP POLICY %I ON %s;', p.polname, m.relation)
    FROM member m, LATERAL (SELECT * FROM pg_policy p WHERE p.polrelid = m.relation OFFSET 0) p
    WHERE t.handwritten AND p.polpermissive AND p.polcmd IN ('*', 'r')
      AND NOT EXISTS (SELECT FROM cc.handwritten_policy h WHERE h.oid = p.oid OFFSET 0)
      AND NOT EXISTS (SELECT FROM cc.handwritten_policy h
                      WHERE h.polrelid = m.relation AND NOT h.polpermissive AND h.polcmd IN ('*', 'r') OFFSET 0)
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
    FROM member m, LATERAL (SELECT * FROM pg_inherits i WHERE i.inhrelid = m.relation OFFSET 0) i
    WHERE CASE WHEN t.relation NOT IN (SELECT cc.ancestors(i.inhparent))
               THEN NOT EXISTS (SELECT FROM cc.protection_of(i.inhparent)) END
$$;

CREATE FUNCTION cc.unbound_findings(t cc.protected, members regclass[] DEFAULT NULL) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'unbound_column', format('%I ON %s', u.column_name, t.relation),
           format('the column %s of table %s is not bound as the fact %s, so it holds no row back',
                  cc.quoted(u.column_name), cc.quoted(t.relation::text), u.fact),
           CASE WHEN (t.binding).parent IS NULL THEN
               format('SELECT %s.cc_protect(%L, %s);', cc.home_schema(), t.relation,
                      string_agg(format('%s => %L', u.fact, u.column_name), ', ') OVER ()) END
    -- A child may have columns that its parent lacks.
    FROM (SELECT DISTINCT c.* FROM unnest(coalesce(members, cc.members_of(t.relation))) m,
               cc.unbound_columns(m, t.binding) c
          WHERE m = t.relation OR NOT (SELECT r.relispartition FROM pg_class r WHERE r.oid = m)) u
    WHERE (t.binding).tenant IS DISTINCT FROM (cc.shut_binding()).tenant
$$;

CREATE FUNCTION cc.fallible_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'fallible_binding', t.relation::text,
           format('the fact %s of table %s is bound to %s, which can fail on a hidden row and quote it',
                  fact, cc.quoted(t.relation::text), cc.quoted(to_jsonb(t.binding) ->> fact)), NULL
    FROM unnest(cc.bound_facts(t.binding)) fact
    WHERE cc.can_fail(t.relation, fact)
      -- An index on it keeps such rows out of the table.
      AND EXISTS (SELECT FROM cc.family(t.relation) f WHERE NOT EXISTS (
          SELECT FROM cc.whole_indexes(f.member) i
          WHERE cc.index_has(f.member, i.indexrelid, to_jsonb(t.binding) ->> fact, as_first => false) OFFSET 0))
$$;

-- Tables that have lost the policy that held their binding, and so are no longer known as protected.
CREATE FUNCTION cc.lost_binding_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'binding_lost', r.relation::text,
           format('table %s was protected, and its policy cc_select is missing or altered; call cc_protect() again',
                  cc.quoted(r.relation::text)),
           NULL
    FROM (TABLE cc.bound_relation
          UNION SELECT g.tgrelid FROM pg_trigger g WHERE g.tgfoid = 'cc.refuse_truncate'::regproc
          UNION SELECT p.polrelid FROM pg_policy p WHERE p.polname = 'cc_shut') r(relation)
    WHERE NOT cc.has_binding(r.relation) AND cc.protected_parent(r.relation) IS NULL
      AND (r.relation IN (TABLE cc.bound_relation)
           OR NOT EXISTS (SELECT FROM cc.ancestors(r.relation) a WHERE cc.is_handwritten(a)))
$$;
