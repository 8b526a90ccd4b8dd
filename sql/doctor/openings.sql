-- The one check that DDL leaves no table open.
--
-- An opening is one of the doctor's errors that PostgreSQL's catalogs alone show. They are listed before and after each
-- command that may make one. What is new, and was not accepted, is mended or refused.

-- Some tables, and all that they are part of.
CREATE FUNCTION cc.with_ancestors(tables oid[]) RETURNS regclass[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(SELECT DISTINCT cc.ancestors(t) FROM unnest(tables) t);
END $$;

-- Those that are at some tables, which come with all that they are part of. Accepted ones are included.
CREATE FUNCTION cc.openings_at(among regclass[], indirect boolean DEFAULT true) RETURNS cc.finding[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(
        SELECT f
        FROM (SELECT root, array_agg(m) AS members FROM unnest(among) m, cc.roots_above(m) root
              GROUP BY root ORDER BY root) g,
             LATERAL (SELECT t FROM cc.protection_of(g.root) t WHERE 'draft' <> ALL ((t.binding).flags) OFFSET 0) p,
             cc.opening_findings(p.t, g.members) f
        WHERE f.severity = 'error'
        UNION ALL
        SELECT f FROM cc.reader_findings(among, of_drafts => false, indirect => indirect) f);
END $$;

-- Those that belong to no protected table.
CREATE FUNCTION cc.database_openings() RETURNS cc.finding[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(SELECT f FROM cc.leakproof_findings() f UNION ALL SELECT f FROM cc.name_findings() f);
END $$;

-- Those of the whole families of some tables or, with NULL, all that there are.
CREATE FUNCTION cc.family_openings(tables oid[]) RETURNS cc.finding[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF tables IS NULL THEN
        RETURN cc.family_openings(ARRAY(SELECT t.relation FROM cc.protected_roots() t)) || cc.database_openings();
    END IF;
    RETURN cc.openings_at(cc.with_ancestors(ARRAY(SELECT f.member FROM unnest(tables) t, cc.family(t) f)));
END $$;

-- All that a view, a rule or a routine can make.
CREATE FUNCTION cc.reader_openings() RETURNS cc.finding[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(SELECT f FROM cc.reader_findings(NULL, of_drafts => false) f) || cc.database_openings();
END $$;

-- Calls one of those functions as of the latest commits. It keeps no lock, or two commands on one table would wait for
-- each other.
CREATE FUNCTION cc.latest_openings(call text) RETURNS cc.finding[]
LANGUAGE plpgsql AS $$
DECLARE
    openings cc.finding[];
BEGIN
    openings := cc.as_owner('cc.accepted_finding'::regclass, format('SELECT %s::text', call), true);
    RAISE SQLSTATE 'CCTRY';
EXCEPTION WHEN SQLSTATE 'CCTRY' THEN
    RETURN openings;
END $$;

CREATE FUNCTION cc.current_openings(tables oid[]) RETURNS cc.finding[]
LANGUAGE sql
RETURN cc.latest_openings(format('cc.family_openings(%L)', tables));

-- The tables at which a command on some tables can make an opening: those, any that it has `created`, and all above
-- them. Their partitions and children count only if it changes what protects them, or `renames` something.
CREATE FUNCTION cc.concerned_tables(tag text, tables oid[], created oid[], renames boolean DEFAULT false)
RETURNS regclass[] LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    whole oid[] := tables;
BEGIN
    IF renames THEN
        whole := tables;
    ELSIF tag IN ('CREATE TABLE', 'GRANT') OR tag = 'ALTER TABLE' AND cardinality(tables) = 1 THEN
        whole := '{}';
    ELSIF tag = 'ALTER TABLE' THEN
        -- The table that it alters comes first. A partitioned one gains a partition, and any other gains parents.
        whole := CASE (SELECT c.relkind FROM pg_class c WHERE c.oid = tables[1]) WHEN 'p' THEN tables[2:]
                 ELSE tables[:1] END;
    END IF;
    RETURN cc.with_ancestors(tables || created || ARRAY(SELECT f.member::oid FROM unnest(whole) t, cc.family(t) f));
END $$;

-- For the end of a command: the tables that it has created. A name may also have come to mean another table while the
-- command waited for a lock, so if it has linked others than those `named`, their whole family is given too.
CREATE FUNCTION cc.created_tables(named oid[] DEFAULT NULL) RETURNS oid[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT c.objid FROM pg_event_trigger_ddl_commands() c WHERE c.command_tag = 'CREATE TABLE'
        UNION ALL
        SELECT f.member FROM pg_event_trigger_ddl_commands() c, cc.family(CASE
            WHEN named IS NOT NULL AND c.command_tag = 'ALTER TABLE' AND cc.links_tables(c.command) AND NOT EXISTS (
                SELECT FROM unnest(named) n, LATERAL (SELECT * FROM pg_inherits i WHERE i.inhrelid = n OFFSET 0) i
                WHERE i.inhparent = ANY (named)) THEN c.objid END) f);
END $$;

-- The openings of the kinds that a command can make, where it can make them.
CREATE FUNCTION cc.command_openings(command cc.command, created oid[]) RETURNS cc.finding[]
LANGUAGE plpgsql AS $$
BEGIN
    IF command.tables IS NOT NULL THEN
        RETURN cc.latest_openings(format(
            'cc.openings_at(cc.concerned_tables(%L, %L, %L, %L), %L)', command.tag, command.tables, created,
            command.renames,
            -- What reaches a table indirectly changes only with its name, its relatives or its protection.
            command.tag NOT IN ('ALTER TABLE', 'GRANT') OR command.renames OR created <> '{}'
            OR command.tag = 'ALTER TABLE' AND cardinality(command.tables) > 1));
    ELSIF command.tag ~ '^(CREATE|ALTER) (FUNCTION|PROCEDURE|ROUTINE|VIEW|MATERIALIZED VIEW|RULE)$' THEN
        RETURN cc.latest_openings('cc.reader_openings()');
    END IF;
    RETURN cc.current_openings(NULL);
END $$;

CREATE FUNCTION cc.new_openings(openings cc.finding[], known cc.finding[]) RETURNS cc.finding[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT f FROM unnest(openings) f
             WHERE (ARRAY[f.code, f.object] IN (SELECT ARRAY[k.code, k.object] FROM unnest(known) k)) IS NOT true
               AND NOT cc.is_accepted(f.code, f.object));

-- Closes an opening, if that takes away nothing but the way around the policies. Says whether it did.
CREATE FUNCTION cc.mend(finding cc.finding) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    -- The fix for a chain of views alters the innermost, which has a finding of its own.
    IF finding.code = 'view' AND starts_with(finding.fix, format('ALTER VIEW %s SET', finding.object))
       OR finding.code = 'foreign_partition' THEN
        PERFORM cc.as_owner(finding.object::regclass, finding.fix, true);
    ELSIF finding.code = 'cascade' THEN
        PERFORM cc.as_owner(k.conrelid, finding.fix, true) FROM pg_constraint k
        WHERE k.contype = 'f' AND format('%I ON %s', k.conname, k.conrelid::regclass) = finding.object;
    ELSIF finding.code = 'unprotected_parent' THEN
        PERFORM cc.adopt_binding(finding.object::regclass);
        RETURN cc.has_binding(finding.object::regclass);
    ELSE
        RETURN false;
    END IF;
    PERFORM cc.log(NULL, 'finding.closed', finding.code, finding.object, jsonb_build_object('fix', finding.fix));
    IF finding.code = 'view' THEN
        RAISE NOTICE 'view % now has security_invoker, so the policies apply to whoever queries it',
            cc.quoted(finding.object);
    ELSE
        RAISE WARNING 'closed a way around the policies: %', finding.problem
            USING DETAIL = 'This was run: ' || finding.fix, HINT = cc.remedies() ->> finding.code;
    END IF;
    RETURN true;
EXCEPTION WHEN syntax_error_or_access_rule_violation OR dependent_objects_still_exist OR object_in_use
            OR data_exception OR feature_not_supported OR integrity_constraint_violation THEN
    RETURN false;
END $$;

-- The codes of the findings that can be accepted before they exist, each with what to do otherwise.
CREATE FUNCTION cc.remedies() RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN jsonb_build_object(
    'view', 'Give the view security_invoker = true, or an owner whom row security binds.',
    'rule', 'Use a trigger, or give the table an owner whom row security binds.',
    'materialized_view', 'Use a view, or a table that is protected too.',
    'definer_function', 'Make it SECURITY INVOKER, or give it an owner whom row security binds.',
    'cascade', 'Leave out the foreign key''s action, or have the table follow that parent with cc_protect_by().',
    'bypassing_role', 'Use a role that does not have BYPASSRLS.',
    'powerful_login', 'Log in as a role that has only privileges on tables.',
    'foreign_partition', 'Grant nothing on the partition: its rows are reached through the parent.',
    'unprotected_parent', 'Call cc_protect() on the parent first.',
    'policy_widens', 'Drop that policy, make it RESTRICTIVE, or call cc_protect() on the table.',
    'policy_not_restrictive', 'Put its condition into the table''s permissive policies.',
    'leakproof', 'Leave the function as it is. cc_set_indexed_filters() lets a role''s filters use their indexes.',
    'name_taken', 'Protect the tables that it reads first, or give it another name.',
    'unbound_column', 'Pass that fact to cc_protect(): the column to bind it, or '''' to leave it out. '
                      'To add such a column, pass '''' first, and bind the column once it is filled.',
    'fallible_binding', 'Bind an expression that cannot fail: names are compared as text, so ->> needs no cast. '
                        'Or index the expression first, so that the table takes no row on which it fails.',
    'protection_altered', 'Call cc_protect() to change its binding, or cc_unprotect() to open it.',
    'not_forced', 'Call cc_unprotect() to open it.');

CREATE FUNCTION cc.refuse_finding(finding cc.finding, lead text) RETURNS void
LANGUAGE sql
RETURN cc.fail(CASE WHEN finding.code IN ('unbound_column', 'fallible_binding') THEN '22023' ELSE '42501' END,
               lead || finding.problem,
               concat(cc.remedies() ->> finding.code || ' ', format(
                   'If it is intended, an operator can first call cc_accept_finding(%L, %L, ''the reason'').',
                   finding.code, finding.object)));

-- For a table that is being protected: closes what openings it can, and refuses the others unless they are `known`.
CREATE FUNCTION cc.require_closed(relation regclass, known cc.finding[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    openings cc.finding[] := cc.new_openings(cc.current_openings(ARRAY[relation]), '{}');
BEGIN
    -- The caller may not own the parent.
    IF (SELECT bool_or(cc.mend(f)) FROM unnest(openings) f WHERE f.code <> 'unprotected_parent') THEN
        openings := cc.current_openings(ARRAY[relation]);
    END IF;
    PERFORM cc.refuse_finding(f, format('cannot protect table %s: ', cc.quoted(relation::text)))
    FROM unnest(cc.new_openings(openings, known)) f
    -- Roles belong to the cluster, as one for backups does. The other two are steps on the way to distributing a table.
    WHERE f.code NOT IN ('bypassing_role', 'not_colocated', 'citus_not_set_up');
END $$;

-- Before a command: the openings that it may leave as they are, as JSON. That is null if it cannot make any.
CREATE FUNCTION cc.known_openings(described text) RETURNS text
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET row_security = on SET jit = off AS $$
DECLARE
    command cc.command := json_populate_record(NULL::cc.command, described::json);
BEGIN
    IF command.plain_name IS NOT NULL THEN
        IF NOT EXISTS (SELECT FROM cc.vacated_name v WHERE v.table_name = command.plain_name)
           AND NOT cc.may_have_indirect_readers() THEN
            RETURN 'null';
        END IF;
    ELSIF command.tag = 'GRANT' AND command.tables IS NULL THEN
        IF NOT EXISTS (SELECT FROM pg_foreign_table)
           AND NOT EXISTS (SELECT FROM pg_roles r WHERE r.rolbypassrls AND NOT r.rolsuper) THEN
            RETURN 'null';
        END IF;
    END IF;
    RETURN to_json(cc.command_openings(command, '{}'));
END $$;

-- Whether a command's author would plainly want an opening of theirs closed, rather than the command refused.
CREATE FUNCTION cc.is_oversight(command cc.command, finding cc.finding) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE finding.code
        WHEN 'view' THEN command.tag IN ('CREATE VIEW', 'CREATE SCHEMA', 'CREATE POLICY', 'ALTER POLICY')
            AND NOT EXISTS (SELECT FROM pg_class c, pg_options_to_table(c.reloptions) o
                            WHERE c.oid = finding.object::regclass AND o.option_name = 'security_invoker')
        WHEN 'foreign_partition' THEN command.tag <> 'GRANT'
        ELSE finding.code = 'unprotected_parent' END;
END $$;

-- After a command.
CREATE FUNCTION cc.check_command(command cc.command) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    created oid[] := cc.created_tables(command.tables);
    openings cc.finding[] := cc.command_openings(command, created);
BEGIN
    IF (SELECT bool_or(cc.mend(f)) FROM unnest(cc.new_openings(openings, command.known)) f
        WHERE cc.is_oversight(command, f)) THEN
        openings := cc.command_openings(command, created);
    END IF;
    IF command.renames THEN
        -- An opening that only has a new name is the same one, and stays accepted if it was.
        WITH gone AS (
            SELECT k.code, k.object, row_number() OVER (PARTITION BY k.code ORDER BY k.object) AS place
            FROM (SELECT k.code, k.object FROM unnest(command.known) k
                  EXCEPT SELECT f.code, f.object FROM unnest(openings) f) k
        ), come AS (
            SELECT f.code, f.object, row_number() OVER (PARTITION BY f.code ORDER BY f.object) AS place
            FROM (SELECT f.code, f.object FROM unnest(openings) f
                  EXCEPT SELECT k.code, k.object FROM unnest(command.known) k) f
        ), carried AS (
            UPDATE cc.accepted_finding a SET object = c.object FROM gone g JOIN come c USING (code, place)
            WHERE (a.code, a.object) = (g.code, g.object) AND NOT cc.is_accepted(c.code, c.object)
        )
        SELECT command.known || array_agg((NULL, c.code, c.object, NULL, NULL)::cc.finding) INTO command.known
        FROM gone g JOIN come c USING (code, place);
    END IF;
    PERFORM cc.refuse_finding(f, 'this would open a protected table: ')
    FROM unnest(cc.new_openings(openings, command.known)) f
    WHERE f.code <> 'bypassing_role' OR command.tag IN ('GRANT', 'ALTER TABLE');
END $$;

-- After a materialized view's query has read protected rows. Its text need not show that, as with ts_stat.
CREATE FUNCTION cc.refuse_filled_view() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.refuse_finding(f, 'this would open a protected table: ')
    FROM unnest(cc.new_openings(ARRAY(
        SELECT ('error', 'materialized_view', c.objid::regclass::text,
                format('the materialized view %s is filled from its rows', cc.quoted(c.objid::regclass::text)),
                NULL)::cc.finding
        FROM pg_event_trigger_ddl_commands() c WHERE c.object_type = 'materialized view'),
        cc.latest_openings('cc.reader_openings()'))) f;
END $$;

-- For an update of the extension, which must not stop: closes what it can of the openings that a database has, and
-- names the rest. A foreign key keeps its action, on which the running application may rely.
CREATE FUNCTION cc.close_openings() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    relation regclass;
    finding cc.finding;
BEGIN
    FOR relation IN
        SELECT DISTINCT c.oid FROM cc.handwritten_policy h JOIN pg_class c ON c.oid = h.polrelid
        WHERE c.relpersistence <> 't' AND cc.is_handwritten(c.oid) AND NOT cc.is_secured(c.oid)
    LOOP
        BEGIN
            PERFORM cc.secure_handwritten(relation);
        EXCEPTION WHEN syntax_error_or_access_rule_violation OR data_exception OR feature_not_supported THEN
            RAISE WARNING 'the policy of table % could not be put into effect', cc.quoted(relation::text)
                USING DETAIL = SQLERRM, HINT = cc.call_on('cc_enforce', relation);
        END;
    END LOOP;
    PERFORM cc.mend(f) FROM unnest(cc.new_openings(cc.current_openings(NULL), '{}')) f WHERE f.code <> 'cascade';
    FOREACH finding IN ARRAY cc.new_openings(cc.current_openings(NULL) || ARRAY(
        SELECT f FROM cc.lost_binding_findings() f UNION ALL SELECT f FROM cc.login_findings() f), '{}')
    LOOP
        CONTINUE WHEN finding.severity <> 'error';
        RAISE WARNING '%', finding.problem
            USING HINT = coalesce(finding.fix, cc.remedies() ->> finding.code, 'See cc_doctor().');
    END LOOP;
    FOR relation IN SELECT t.relation FROM cc.protected_roots() t LOOP
        BEGIN
            FOR finding IN SELECT f.* FROM cc.protection_of(relation) p, cc.fallible_findings(p) f
                           WHERE NOT cc.is_accepted(f.code, f.object) LOOP
                RAISE WARNING '%', finding.problem USING HINT = cc.remedies() ->> finding.code;
            END LOOP;
        -- Looking into a binding runs a part of it, which is the owner's code.
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'the binding of table % fails', cc.quoted(relation::text) USING DETAIL = SQLERRM;
        END;
    END LOOP;
END $$;
