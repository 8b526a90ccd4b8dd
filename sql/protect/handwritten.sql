-- Tables with a policy of the user's own that calls cc_can_read or cc_can_write.
--
-- That policy says who reads. The table gets the row security and the triggers of any other, and three restrictive
-- policies, so that a policy FOR ALL lets nobody write what they may only read.

-- The conditions of those policies, for a table's conventional binding, which is NULL if it has none.
CREATE FUNCTION cc.write_guards(relation regclass, binding cc.binding) RETURNS SETOF text
LANGUAGE sql STABLE AS $$
    WITH written AS (
        SELECT p.polcmd, p.polroles, concat_ws(' AND ', e.qual, e.with_check) AS condition,
               concat(e.qual, e.with_check) LIKE ANY (ARRAY['%cc_can_read(' || own.row, '%cc_can_write(' || own.row])
               AS is_about_own_row
        FROM cc.handwritten_policy h JOIN pg_policy p USING (oid) JOIN pg_class c ON c.oid = p.polrelid,
             LATERAL (SELECT pg_get_expr(p.polqual, c.oid), pg_get_expr(p.polwithcheck, c.oid)) e(qual, with_check),
             LATERAL (SELECT regexp_replace(quote_ident(c.relname), '[%_\\]', '\\\&', 'g') || '.*)%') own(row)
        WHERE h.polrelid = relation
    ), summary AS (
        SELECT coalesce(bool_or(w.is_about_own_row), binding.select_needs IS NOT NULL) AS needs_binding,
               -- A policy that asks about another table's row asks, for a write, whether that row may be written.
               '(' || string_agg(replace(w.condition, 'cc_can_read(', 'cc_can_write('), ' OR ')
                      FILTER (WHERE w.polcmd = '*' AND NOT w.is_about_own_row) || ')' AS borrowed,
               (SELECT CASE WHEN 0 <> ALL (array_agg(r.role)) THEN string_agg(DISTINCT r.role::regrole::text, ', ')
                            ELSE 'PUBLIC' END
                FROM written x, unnest(x.polroles) r(role)) AS roles
        FROM written w
    ), condition AS (
        SELECT jsonb_object_agg(q.question, concat_ws(' AND ', s.borrowed, CASE
            WHEN NOT s.needs_binding THEN 'true'
            WHEN binding.select_needs IS NULL THEN 'false'
            ELSE cc.condition(to_jsonb(binding), '', q.question) END)) AS asking
        FROM summary s, unnest('{insert, update, updated, delete}'::text[]) q(question)
    )
    SELECT format('CREATE POLICY cc_guard_%1$s ON %2$s AS RESTRICTIVE FOR %1$s TO %3$s %4$s',
                  g.command, relation, s.roles, g.body)
    FROM summary s, condition c, LATERAL (VALUES
        ('insert', format('WITH CHECK (%s)', c.asking ->> 'insert')),
        ('update', format('USING (%s) WITH CHECK (%s)', c.asking ->> 'update', c.asking ->> 'updated')),
        ('delete', format('USING (%s)', c.asking ->> 'delete'))) g(command, body)
$$;

CREATE FUNCTION cc.drop_write_guards(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.as_owner(relation, string_agg(format('DROP POLICY %I ON %s', p.polname, relation), '; '), true)
    FROM pg_policy p WHERE p.polrelid = relation AND p.polname = ANY (cc.write_guard_names()) HAVING count(*) > 0;
END $$;

-- The tables of its family on which a handwritten policy has not taken effect. `among` narrows the search to those
-- tables, here and below.
CREATE FUNCTION cc.unsecured_members(relation regclass, among regclass[] DEFAULT NULL) RETURNS SETOF regclass
LANGUAGE sql STABLE AS $$
    SELECT f.member FROM unnest(coalesce(among, cc.members_of(relation))) f(member) JOIN pg_class c ON c.oid = f.member
    WHERE c.relkind <> 'f' AND NOT cc.has_binding(f.member) AND relation IN (SELECT cc.ancestors(f.member))
      AND NOT (c.relrowsecurity AND c.relforcerowsecurity
               AND EXISTS (SELECT FROM cc.fixtures(f.member) x WHERE x.name = 'cc_truncate' AND x.enabled)
               AND (f.member <> relation
                    OR cc.write_guard_names() <@ ARRAY(SELECT x.name FROM cc.fixtures(relation) x)))
$$;

-- Whether it has, and with every conventional column that the table has now.
CREATE FUNCTION cc.is_secured(relation regclass, among regclass[] DEFAULT NULL) RETURNS boolean
LANGUAGE sql STABLE
RETURN NOT EXISTS (SELECT FROM cc.unsecured_members(relation, among)) AND NOT EXISTS (
    SELECT FROM jsonb_each_text(cc.conventional_columns(relation)) c
    WHERE NOT cc.policies_use(relation, c.value::name));

CREATE FUNCTION cc.secure_handwritten(relation regclass, among regclass[] DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET quote_all_identifiers = off AS $$
#variable_conflict use_variable
DECLARE
    binding cc.binding := (SELECT t.binding FROM cc.protection_of(relation) t);
    member regclass;
    statement text;
BEGIN
    PERFORM cc.require_no_hypertable(relation);
    FOREACH member IN ARRAY ARRAY(SELECT cc.unsecured_members(relation, among)) LOOP
        FOREACH statement IN ARRAY
            ARRAY(SELECT regexp_replace(w.definition, '^CREATE', 'CREATE OR REPLACE')
                  FROM cc.wanted_fixtures(member, cc.shut_binding()) w WHERE w.name = ANY (cc.trigger_names()))
            || format('ALTER TABLE ONLY %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', member)
        LOOP
            CONTINUE WHEN starts_with(statement, 'ALTER') AND cc.is_accepted('not_forced', member::text);
            PERFORM cc.as_owner(member, statement, true);
        END LOOP;
        PERFORM cc.wake_triggers(member);
    END LOOP;
    PERFORM cc.drop_write_guards(relation);
    FOREACH statement IN ARRAY ARRAY(SELECT cc.write_guards(relation, binding)) LOOP
        PERFORM cc.as_owner(relation, statement, true);
    END LOOP;
END $$;
