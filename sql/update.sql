-- The steps that every upgrade script shares. This file is part of the library: see src/api/update.rs.
--
-- An upgrade script changes only tables. Before that, remove_code() takes out the earlier release's code. After it,
-- install_code() runs the new release's install script, all but catalog.sql. What users can depend on, or grant,
-- is replaced where it stands.

-- The earlier release's event triggers go first, so that none of its code runs.
DO $$
DECLARE
    name name;
BEGIN
    FOR name IN
        SELECT g.evtname FROM pg_event_trigger g JOIN pg_depend d ON (d.classid, d.objid) = (g.tableoid, g.oid)
        JOIN pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid)
        WHERE d.deptype = 'e' AND e.extname = 'chunk_clearance'
    LOOP
        EXECUTE format('DROP EVENT TRIGGER %I', name);
    END LOOP;
END $$;

CREATE SCHEMA cc_update;

-- Runs a statement as if no extension script were running. What it creates is not the extension's, and what it grants
-- is dumped.
CREATE FUNCTION cc_update.outside_extension(statement text) RETURNS void
AS '$libdir/chunk_clearance', 'outside_extension_wrapper' LANGUAGE c STRICT;

CREATE VIEW cc_update.extension AS
SELECT e.oid, e.extversion AS version, e.extnamespace::regnamespace AS schema
FROM pg_extension e WHERE e.extname = 'chunk_clearance';

-- The extension's code, each object with what CREATE OR REPLACE must find unchanged.
CREATE VIEW cc_update.code AS
WITH member AS (
    SELECT d.classid, d.objid FROM pg_depend d JOIN cc_update.extension e ON e.oid = d.refobjid
    WHERE d.refclassid = 'pg_extension'::regclass AND d.deptype = 'e'
), object(oid, kind, schema, name, identity, shape, owner, acl) AS (
    SELECT p.oid, 'ROUTINE', p.pronamespace, p.proname, p.oid::regprocedure::text,
           concat_ws(' ', pg_get_function_identity_arguments(p.oid), pg_get_function_result(p.oid)),
           p.proowner, coalesce(p.proacl, acldefault('f', p.proowner))
    FROM member m JOIN pg_proc p ON (p.tableoid, p.oid) = (m.classid, m.objid)
    UNION ALL
    SELECT c.oid, 'VIEW', c.relnamespace, c.relname, c.oid::regclass::text,
           (SELECT string_agg(format('NULL::%s%s AS %I', format_type(a.atttypid, a.atttypmod),
                                     ' COLLATE ' || nullif(a.attcollation, 0)::regcollation, a.attname),
                              ', ' ORDER BY a.attnum)
            FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0),
           c.relowner, coalesce(c.relacl, acldefault('r', c.relowner))
    FROM member m JOIN pg_class c ON (c.tableoid, c.oid) = (m.classid, m.objid) WHERE c.relkind = 'v'
    UNION ALL
    SELECT t.oid, 'TYPE', t.typnamespace, t.typname, t.oid::regtype::text, NULL, NULL, NULL
    FROM member m JOIN pg_type t ON (t.tableoid, t.oid) = (m.classid, m.objid)
    WHERE t.typtype IN ('d', 'e') OR EXISTS (SELECT FROM pg_class c WHERE c.oid = t.typrelid AND c.relkind = 'c')
    UNION ALL
    SELECT g.oid, 'TRIGGER', NULL, g.tgname, format('%I ON %s', g.tgname, g.tgrelid::regclass), NULL, NULL, NULL
    FROM pg_trigger g
    WHERE ('pg_class'::regclass::oid, g.tgrelid) IN (TABLE member)
      AND ('pg_proc'::regclass::oid, g.tgfoid) IN (TABLE member)
)
SELECT o.*, coalesce(o.schema <> 'cc'::regnamespace, false) AS is_public
FROM object o WHERE o.schema IS DISTINCT FROM 'cc_update'::regnamespace;

-- Drops those of the objects that nothing else depends on. It never cascades, so it cannot take anything of a user's.
CREATE PROCEDURE cc_update.drop_unused(objects cc_update.code[])
LANGUAGE plpgsql AS $$
DECLARE
    object cc_update.code;
    in_use cc_update.code[] := '{}';
BEGIN
    FOREACH object IN ARRAY ARRAY(SELECT o FROM unnest(objects) o ORDER BY o.oid DESC) LOOP
        BEGIN
            EXECUTE format('DROP %s %s', object.kind, object.identity);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            in_use := in_use || object;
        END;
    END LOOP;
    IF cardinality(in_use) < cardinality(objects) THEN
        CALL cc_update.drop_unused(in_use);
    END IF;
END $$;

-- The objects as they are named now, if they still exist.
CREATE FUNCTION cc_update.remaining(objects cc_update.code[]) RETURNS cc_update.code[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT c::cc_update.code FROM cc_update.code c
             WHERE (c.kind, c.oid) IN (SELECT o.kind, o.oid FROM unnest(objects) o));

CREATE PROCEDURE cc_update.remove_code()
LANGUAGE plpgsql AS $$
DECLARE
    object cc_update.code;
    private cc_update.code[] := ARRAY(SELECT c FROM cc_update.code c WHERE NOT c.is_public);
BEGIN
    -- Emptied, a view holds on to no column, type or function.
    FOR object IN SELECT * FROM cc_update.code c WHERE c.kind = 'VIEW' LOOP
        EXECUTE format('CREATE OR REPLACE VIEW %s AS SELECT %s WHERE false', object.identity, object.shape);
    END LOOP;
    CALL cc_update.drop_unused(private);
END $$;

-- The install script of a version, from wherever the server finds the extension.
CREATE FUNCTION cc_update.install_script(version text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    file text := format('chunk_clearance--%s.sql', version);
    directory text;
    script text;
BEGIN
    FOREACH directory IN ARRAY
        string_to_array(coalesce(nullif(current_setting('extension_control_path', true), ''), '$system'), ':')
    LOOP
        directory := replace(directory, '$system', (SELECT c.setting FROM pg_config c WHERE c.name = 'SHAREDIR'));
        script := pg_read_file(format('%s/extension/%s', directory, file), 0, 100000000, true);
        IF script IS NOT NULL THEN
            RETURN script;
        END IF;
    END LOOP;
    RAISE undefined_file USING MESSAGE = format('the update of chunk_clearance cannot find %s', file),
                               HINT = 'Install all the files of the extension, and update again.';
END $$;

-- Stands in for a COMMENT on a public function's bare name, which the overloads that remain would make ambiguous.
CREATE PROCEDURE cc_update.describe(function name, comment text)
LANGUAGE plpgsql AS $$
DECLARE
    object cc_update.code;
BEGIN
    FOR object IN SELECT * FROM cc_update.code c WHERE c.is_public AND c.kind = 'ROUTINE' AND c.name = function LOOP
        EXECUTE format('COMMENT ON FUNCTION %s IS %L', object.identity, comment);
    END LOOP;
END $$;

-- Runs the install script, all but its tables, over the objects that remain.
CREATE PROCEDURE cc_update.run_code()
LANGUAGE plpgsql AS $$
DECLARE
    extension cc_update.extension := (SELECT e FROM cc_update.extension e);
    script text := cc_update.install_script(extension.version);
    file text;
    detail text;
BEGIN
    script := regexp_replace(script, '^CREATE (?=FUNCTION|PROCEDURE|VIEW)', 'CREATE OR REPLACE ', 'gn');
    script := regexp_replace(script, '^CREATE (UNIQUE )?INDEX ', '\&IF NOT EXISTS ', 'gn');
    -- A domain that a public function takes remains, and so does any cast of it.
    script := regexp_replace(script, '(?w)^CREATE (DOMAIN|CAST)[^;]*;',
                             'DO $once$ BEGIN \& EXCEPTION WHEN duplicate_object THEN NULL; END $once$;', 'g');
    script := regexp_replace(script, $r$(?w)^COMMENT ON FUNCTION @extschema@\.(\w+) IS((?:\s*'[^']*')+);$r$,
                             $r$CALL cc_update.describe('\1', \2);$r$, 'g');
    script := replace(script, 'MODULE_PATHNAME', '$libdir/chunk_clearance');
    script := replace(script, '@extschema@', extension.schema::text);
    FOREACH file IN ARRAY (string_to_array(E'\n' || script, E'\n-- File: '))[2:] LOOP
        CONTINUE WHEN starts_with(file, E'catalog.sql\n');
        BEGIN
            EXECUTE '-- ' || file;
        EXCEPTION WHEN OTHERS THEN
            -- Raised afresh, or its context would quote the whole file.
            GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
            RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM,
                DETAIL = ltrim(format('%s The update was running %s.', detail, split_part(file, E'\n', 1)));
        END;
    END LOOP;
END $$;

-- Frees the objects' names. Each stays in its schema, by which cc.uninstall knows the extension's triggers.
CREATE PROCEDURE cc_update.set_aside(objects cc_update.code[])
LANGUAGE plpgsql AS $$
DECLARE
    object cc_update.code;
BEGIN
    -- A function's identity names its arguments' types, so those go last.
    FOR object IN SELECT * FROM unnest(objects) o ORDER BY o.kind = 'TYPE', o.kind = 'VIEW' LOOP
        EXECUTE format('ALTER %s %s RENAME TO %I', object.kind, object.identity,
                       format('old_%s_%s', object.name, object.oid));
    END LOOP;
END $$;

-- Whether CREATE OR REPLACE can turn one object into the other. A view may gain columns at the end.
CREATE FUNCTION cc_update.can_become(earlier cc_update.code, later cc_update.code) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN (later).identity = (earlier).identity
   AND ((later).shape = (earlier).shape OR (later).kind = 'VIEW' AND starts_with((later).shape, (earlier).shape || ', '));

-- The objects that the install script cannot replace where they stand, found by a trial that is rolled back.
CREATE FUNCTION cc_update.outdated() RETURNS cc_update.code[]
LANGUAGE plpgsql AS $$
DECLARE
    -- A domain or an enum that remains is the type of a column or of a public function's argument, and is kept.
    earlier cc_update.code[] := ARRAY(
        SELECT c FROM cc_update.code c
        WHERE c.kind <> 'TYPE' OR EXISTS (SELECT FROM pg_type t WHERE t.oid = c.oid AND t.typtype = 'c'));
    later cc_update.code[];
BEGIN
    BEGIN
        CALL cc_update.set_aside(earlier);
        CALL cc_update.run_code();
        later := ARRAY(SELECT c FROM cc_update.code c);
        RAISE SQLSTATE 'CCTRY';
    EXCEPTION WHEN SQLSTATE 'CCTRY' THEN
        RETURN ARRAY(SELECT e FROM unnest(earlier) e
                     WHERE NOT EXISTS (SELECT FROM unnest(later) l WHERE cc_update.can_become(e, l)));
    END;
END $$;

-- The public object that takes an outdated one's place: a view of its name, or a function with further arguments or
-- further columns. Overloads can differ in the names of their arguments alone, so those count.
CREATE FUNCTION cc_update.successor(object cc_update.code) RETURNS cc_update.code
LANGUAGE sql STABLE
RETURN (
    SELECT c::cc_update.code FROM cc_update.code c
    WHERE (c.kind, c.schema, c.name) = (object.kind, object.schema, object.name)
      AND (c.kind = 'VIEW' OR EXISTS (
          SELECT FROM pg_proc n, pg_proc o
          WHERE n.oid = c.oid AND o.oid = object.oid AND n.pronargs - n.pronargdefaults <= o.pronargs
            AND starts_with(n.proargtypes::text || ' ', ltrim(o.proargtypes::text || ' '))
            AND (o.pronargs = 0 OR n.proargnames[:o.pronargs] IS NOT DISTINCT FROM o.proargnames[:o.pronargs]))));

CREATE PROCEDURE cc_update.copy_privileges(source cc_update.code, target cc_update.code)
LANGUAGE plpgsql AS $$
DECLARE
    object text := concat(CASE target.kind WHEN 'ROUTINE' THEN 'ROUTINE ' END, target.identity);
    statement text;
BEGIN
    FOR statement IN
        SELECT format(s.template, a.privilege_type, object,
                      CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END,
                      CASE WHEN a.is_grantable THEN 'WITH GRANT OPTION' END)
        FROM (VALUES (1, target.acl, target.owner, 'REVOKE %s ON %s FROM %s'),
                     (2, source.acl, source.owner, 'GRANT %s ON %s TO %s %s')) s(step, acl, owner, template),
             aclexplode(nullif(s.acl, '{}')) a
        WHERE a.grantee <> s.owner ORDER BY s.step
    LOOP
        PERFORM cc_update.outside_extension(statement);
    END LOOP;
END $$;

-- Gives every protected table this release's policies and triggers.
CREATE PROCEDURE cc_update.refresh_tables()
LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    secured regclass[] := ARRAY(SELECT c.oid FROM pg_class c WHERE c.relrowsecurity);
    relation regclass;
BEGIN
    -- Citus updates its workers after the coordinator, so cc_set_up_citus() refreshes the tables that are on them.
    FOREACH relation IN ARRAY ARRAY(
        SELECT t.relation FROM cc.protected_roots() t
        WHERE NOT t.handwritten AND NOT cc.is_distributed(t.relation) AND cc.table_of_shard(t.relation) IS NULL
          AND NOT cc.is_hypertable(t.relation))
    LOOP
        PERFORM cc_update.outside_extension(format('SELECT cc.install(%1$L, cc.binding_of(%1$L))', relation));
    END LOOP;
    -- A draft on a table whose owner has since turned row security on must not turn it off.
    FOR relation IN SELECT c.oid FROM pg_class c WHERE c.oid = ANY (secured) AND NOT c.relrowsecurity LOOP
        EXECUTE format('ALTER TABLE ONLY %s ENABLE ROW LEVEL SECURITY', relation);
    END LOOP;
END $$;

-- Drops the outdated objects. A function that a user's own object calls becomes theirs, and calls its successor.
CREATE PROCEDURE cc_update.retire(outdated cc_update.code[])
LANGUAGE plpgsql AS $$
DECLARE
    remaining cc_update.code[] := cc_update.remaining(outdated);
    object record;
    dependents text;
BEGIN
    FOR object IN
        SELECT r.oid, r.schema::regnamespace, r.name, s.name AS successor, p.provolatile,
               (SELECT string_agg(quote_ident(a.name), ', ' ORDER BY a.number)
                FROM unnest(p.proargnames[p.pronargs + 1:]) WITH ORDINALITY a(name, number)) AS columns,
               (SELECT string_agg(concat(quote_ident(nullif(p.proargnames[n], '')) || ' => ', '$', n), ', ' ORDER BY n)
                FROM generate_series(1, p.pronargs) n) AS arguments
        FROM unnest(outdated) o JOIN unnest(remaining) r USING (kind, oid) JOIN pg_proc p ON p.oid = r.oid,
             cc_update.successor(o) s
        WHERE o.kind = 'ROUTINE' AND o.is_public AND s.oid IS NOT NULL
    LOOP
        EXECUTE format('CREATE OR REPLACE FUNCTION %s.%I(%s) RETURNS %s %s
                        BEGIN ATOMIC SELECT %s FROM %1$s.%7$I(%s); END',
                       object.schema, object.name, pg_get_function_arguments(object.oid),
                       pg_get_function_result(object.oid),
                       CASE object.provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END,
                       coalesce(object.columns, '*'), object.successor, object.arguments);
    END LOOP;
    CALL cc_update.drop_unused(remaining);
    remaining := cc_update.remaining(outdated);
    FOR object IN
        SELECT o.identity AS was, r.identity, o.kind = 'ROUTINE' AND o.is_public AND s.oid IS NOT NULL AS forwards,
               CASE o.kind WHEN 'ROUTINE' THEN 'pg_proc' WHEN 'VIEW' THEN 'pg_class' ELSE 'pg_type' END::regclass AS class,
               o.oid
        FROM unnest(outdated) o JOIN unnest(remaining) r USING (kind, oid), cc_update.successor(o) s
        ORDER BY o.oid DESC
    LOOP
        SELECT string_agg(DISTINCT pg_describe_object(d.classid, d.objid, 0), ', ') INTO dependents
        FROM pg_depend d WHERE (d.refclassid, d.refobjid, d.deptype) = (object.class::oid, object.oid, 'n');
        IF NOT object.forwards THEN
            RAISE dependent_objects_still_exist USING
                MESSAGE = format('cannot update chunk_clearance: other objects depend on %s, which changes', object.was),
                DETAIL = format('These depend on it: %s.', dependents),
                HINT = 'Drop them, update, and create them again.';
        END IF;
        EXECUTE format('ALTER EXTENSION chunk_clearance DROP FUNCTION %s', object.identity);
        RAISE WARNING '% has gained arguments or columns, so what depends on it now calls it through %',
                      object.was, object.identity
        USING DETAIL = format('These depend on it: %s.', dependents),
              HINT = 'They keep working. Once you have created them again, you can drop that function.';
    END LOOP;
END $$;

-- A stored query lists its columns, so it no longer fits the row type of a view that has gained some.
CREATE PROCEDURE cc_update.name_unfit_functions()
LANGUAGE plpgsql SET check_function_bodies = on AS $$
DECLARE
    unfit record;
BEGIN
    FOR unfit IN
        SELECT p.oid, c.identity FROM cc_update.code c JOIN pg_class v ON c.kind = 'VIEW' AND v.oid = c.oid
        JOIN pg_proc p ON p.prorettype = v.reltype WHERE p.prosqlbody IS NOT NULL
    LOOP
        BEGIN
            PERFORM fmgr_sql_validator(unfit.oid);
        EXCEPTION WHEN invalid_function_definition THEN
            RAISE WARNING '% has gained columns, which % does not return', unfit.identity, unfit.oid::regprocedure
            USING HINT = 'Create that function again. Until then it fails.';
        END;
    END LOOP;
END $$;

CREATE PROCEDURE cc_update.install_code()
LANGUAGE plpgsql AS $$
DECLARE
    outdated cc_update.code[];
    object cc_update.code;
    successor cc_update.code;
BEGIN
    -- In a chain of upgrade scripts only the last has code to install: the library is that release's.
    IF (SELECT x.default_version = x.installed_version FROM pg_available_extensions x WHERE x.name = 'chunk_clearance')
    THEN
        outdated := cc_update.outdated();
        CALL cc_update.set_aside(outdated);
        CALL cc_update.run_code();
        FOREACH object IN ARRAY outdated LOOP
            successor := cc_update.successor(object);
            IF object.is_public AND successor.oid IS NOT NULL THEN
                CALL cc_update.copy_privileges(object, successor);
            END IF;
        END LOOP;
        CALL cc_update.refresh_tables();
        PERFORM cc_update.outside_extension('SELECT cc.close_openings()');
        CALL cc_update.retire(outdated);
        CALL cc_update.name_unfit_functions();
    END IF;
END $$;
