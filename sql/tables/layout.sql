-- The application's own tables as the source of permissions.
--
-- A statement's changed rows are turned into facts (read.sql), which are counted (count.sql). Whatever those facts are
-- about is then written afresh from the counts (settle.sql). So no write reads the application's table, and the order
-- in which its triggers fire does not matter.
--
-- A declaration goes by names, as the application's own queries do, and nothing in the table depends on it. This file
-- says what those names mean at present.

CREATE FUNCTION cc.declared_table(d cc.declaration) RETURNS regclass
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE (n.nspname, c.relname) = (d.schema_name, d.table_name));
END $$;

CREATE FUNCTION cc.declared_columns(d cc.declaration) RETURNS SETOF pg_attribute
LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation regclass := cc.declared_table(d);
BEGIN
    RETURN QUERY SELECT * FROM pg_attribute a
                 WHERE a.attrelid = relation AND a.attnum > 0 AND a.attname = ANY (d.words) ORDER BY a.attname;
END $$;

-- The declarations that a table's rows count for: its own, and those of the tables that it is part of.
CREATE FUNCTION cc.declarations_of(relation regclass) RETURNS SETOF cc.declaration
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE above(oid) AS (
        SELECT relation::oid UNION SELECT i.inhparent FROM above a JOIN pg_inherits i ON i.inhrelid = a.oid)
    SELECT d.* FROM cc.declaration d WHERE (d.schema_name, d.table_name) IN (
        SELECT (SELECT n.nspname FROM pg_namespace n WHERE n.oid = c.relnamespace), c.relname
        FROM pg_class c WHERE c.oid = ANY (ARRAY(TABLE above)))
    ORDER BY d.id;
END $$;

-- The triggers that follow a table. Logical replication fires only row triggers, and a row trigger on a partitioned
-- table would be copied to partitions that have their own.
CREATE VIEW cc.source_trigger(name, event, clauses, of_rows) AS
SELECT t.name::name, t.event, t.clauses || coalesce(
           ' WHEN (current_setting(''session_replication_role'') ' || t.comparison || ' ''replica'')', ''), t.of_rows
FROM (VALUES ('cc_source_insert', 'AFTER INSERT', 'REFERENCING NEW TABLE AS new_rows', '<>', false),
             ('cc_source_update', 'AFTER UPDATE', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows', '<>',
              false),
             ('cc_source_delete', 'AFTER DELETE', 'REFERENCING OLD TABLE AS old_rows', '<>', false),
             ('cc_source_truncate', 'BEFORE TRUNCATE', '', NULL, false),
             ('cc_source_replica', 'AFTER INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', '=', true)
) t(name, event, clauses, comparison, of_rows);

-- Each of those that a table and its partitions should have. `enabled` is as in pg_trigger, or NULL if it is missing.
CREATE FUNCTION cc.source_triggers(relation regclass)
RETURNS TABLE (member regclass, name name, event text, clauses text, enabled "char") LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT f.member, t.name, t.event, t.clauses, (
        SELECT g.tgenabled FROM pg_trigger g
        WHERE (g.tgrelid, g.tgname) = (f.member, t.name) AND g.tgfoid = 'cc.follow_table'::regproc)
    FROM cc.family(relation) f JOIN cc.source_trigger t ON f.relkind = 'r' OR f.relkind = 'p' AND NOT t.of_rows;
END $$;

-- All that decides which rows a declaration has and what they say, in terms that a dump keeps.
CREATE FUNCTION cc.layout_of(d cc.declaration) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation regclass := cc.declared_table(d);
BEGIN
    RETURN cc.digest(jsonb_build_array(
        ARRAY(SELECT concat_ws(' ', f.member, c.relkind, c.relpersistence, pg_get_userbyid(c.relowner),
                               (SELECT count(*) FROM pg_inherits i WHERE i.inhrelid = c.oid)) COLLATE "C"
              FROM cc.family(relation) f, LATERAL (SELECT * FROM pg_class c WHERE c.oid = f.member OFFSET 0) c
              ORDER BY 1),
        ARRAY(SELECT concat_ws(' ', a.attname, format_type(a.atttypid, a.atttypmod), a.attcollation::regcollation, (
                  SELECT pg_get_expr(g.adbin, g.adrelid) FROM pg_attrdef g
                  WHERE (g.adrelid, g.adnum) = (a.attrelid, a.attnum) AND a.attgenerated <> ''
              ), ARRAY(
                  SELECT e.enumlabel FROM pg_enum e
                  WHERE e.enumtypid IN (a.atttypid, (SELECT t.typelem FROM pg_type t WHERE t.oid = a.atttypid))
                  ORDER BY e.enumsortorder))
              FROM cc.declared_columns(d) a),
        ARRAY(SELECT concat_ws(' ', p.oid::regprocedure, p.prosrc, pg_get_function_sqlbody(p.oid)) COLLATE "C"
              FROM pg_proc p
              WHERE p.proname = ANY (d.words) AND p.pronamespace <> 'pg_catalog'::regnamespace
                AND p.pronamespace IN (SELECT n.oid FROM pg_namespace n WHERE n.nspname = ANY (d.words)) ORDER BY 1),
        EXISTS (SELECT FROM cc.source_triggers(relation) t WHERE t.enabled = 'D')));
END $$;

-- The expressions run as the table's owner. So a new owner must be a role whose rights their author has, and whoever
-- else takes the table's name must be an operator.
CREATE FUNCTION cc.require_trusted_owner(d cc.declaration) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation regclass := cc.declared_table(d);
    owner_id oid := (SELECT c.relowner FROM pg_class c WHERE c.oid = relation);
BEGIN
    IF relation IS NULL THEN
        PERFORM cc.fail('42P01',
                        format('table %s does not exist', cc.quoted(format('%I.%I', d.schema_name, d.table_name))),
                        'Create it, or declare another table under the same name.');
    ELSIF pg_get_userbyid(owner_id) <> d.owner AND (
        pg_has_role(to_regrole(quote_ident(d.author)), owner_id, 'USAGE')
        AND (d.problem IS NULL OR pg_has_role(owner_id, 'cc_operator', 'MEMBER'))) IS NOT TRUE
    THEN
        PERFORM cc.fail('42501',
                        format('table %s has another owner than it was declared with', cc.quoted(relation::text)),
                        'Declare it again, as an operator who owns it.');
    END IF;
END $$;

-- Raises an error unless every change to a declared table can be followed.
CREATE FUNCTION cc.require_followable(d cc.declaration) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation regclass := cc.declared_table(d);
BEGIN
    PERFORM cc.require_trusted_owner(d);
    PERFORM cc.fail('22023', format('%s is not an ordinary, logged table', cc.quoted(f.member::text)),
                    'The rows of views and of foreign, temporary and unlogged tables change with no trigger to say so.')
    FROM cc.family(relation) f JOIN pg_class c ON c.oid = f.member
    WHERE c.relkind NOT IN ('r', 'p') OR c.relpersistence <> 'p';
    PERFORM cc.fail('22023', format('table %s is part of another table', cc.quoted(relation::text)),
                    'Declare that table.')
    FROM pg_inherits i WHERE i.inhrelid IN (SELECT f.member FROM cc.family(relation) f)
                         AND i.inhparent NOT IN (SELECT f.member FROM cc.family(relation) f);
    PERFORM cc.fail('22023', format('column %s is virtual, so triggers cannot read it', cc.quoted(a.attname)),
                    'Use its expression instead.')
    FROM cc.declared_columns(d) a WHERE a.attgenerated = 'v';
    PERFORM cc.fail('55000', format('trigger %s of table %s is disabled', t.name, cc.quoted(t.member::text)),
                    'Enable it.')
    FROM cc.source_triggers(relation) t WHERE t.enabled = 'D';
END $$;
