-- Makes each function named cc.cc_* public.
--
-- The private function runs with the extension's rights and fixed settings. Its public twin has the same name,
-- arguments and comment, and is the gateway in src/api/gateway.rs. Some arguments get overloads for other types.

CREATE PROCEDURE cc.publish(private regprocedure)
LANGUAGE plpgsql AS $$
DECLARE
    f pg_proc := (SELECT p FROM pg_proc p WHERE p.oid = private);
    names text[] := f.proargnames[:f.pronargs];
    public_name text := format('%s.%I',
        (SELECT e.extnamespace::regnamespace FROM pg_extension e WHERE e.extname = 'chunk_clearance'), f.proname);
    arguments text := pg_get_function_arguments(private);
    traits text := format('RETURNS %s %s', pg_get_function_result(private),
                          CASE f.provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END);
    overload record;
    twin regprocedure;
BEGIN
    EXECUTE format('ALTER FUNCTION %s SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
                    SET row_security = on SET standard_conforming_strings = on', private);
    EXECUTE format('CREATE FUNCTION %s(%s) %s AS %L, %L LANGUAGE c',
                   public_name, arguments, traits, 'MODULE_PATHNAME', 'cc_gateway');
    FOR overload IN
        SELECT * FROM (VALUES
            ('cc_allow, cc_deny, cc_can, cc_explain, cc_who_can, cc_list', 'permissions', 'integer'),
            ('cc_set_feature', 'level', 'integer'), ('cc_set_feature', 'level', 'boolean'),
            ('cc_apply', 'document', 'json'), ('cc_apply', 'document', 'jsonb'),
            ('cc_set_acl', 'entries', 'json'), ('cc_set_acl', 'entries', 'jsonb'),
            ('cc_share_copy', 'key', 'bigint'), ('cc_share_copy', 'key', 'uuid')) o(functions, argument, type)
        WHERE f.proname = ANY (string_to_array(o.functions, ', '))
    LOOP
        -- The overloaded argument loses its default, and so do those before it,
        -- or a call without it would be ambiguous.
        EXECUTE format('CREATE FUNCTION %s(%s) %s LANGUAGE sql BEGIN ATOMIC SELECT * FROM %1$s(%4$s); END', public_name,
            replace(substring(arguments FROM format('^(.*%s) text', overload.argument)), ' DEFAULT NULL::text', '')
                || ' ' || overload.type
                || substring(arguments FROM format('%s text(?: DEFAULT NULL::text)?(.*)$', overload.argument)),
            traits,
            (SELECT string_agg('$' || n || CASE names[n] WHEN overload.argument THEN '::text' ELSE '' END,
                               ', ' ORDER BY n)
             FROM generate_subscripts(names, 1) n));
    END LOOP;
    FOR twin IN SELECT d.objid FROM pg_depend d JOIN pg_proc p ON d.classid = 'pg_proc'::regclass AND p.oid = d.objid
                WHERE d.deptype = 'e' AND p.proname = f.proname AND p.oid <> private
                  AND d.refobjid = (SELECT e.oid FROM pg_extension e WHERE e.extname = 'chunk_clearance')
    LOOP
        EXECUTE format('COMMENT ON FUNCTION %s IS %L', twin, obj_description(private, 'pg_proc'));
    END LOOP;
END $$;

DO $$
DECLARE
    private regprocedure;
BEGIN
    FOR private IN
        SELECT p.oid FROM pg_proc p
        WHERE p.pronamespace = 'cc'::regnamespace AND starts_with(p.proname, 'cc_') ORDER BY p.proname
    LOOP
        CALL cc.publish(private);
    END LOOP;
END $$;

-- cc_list(permissions => 1), with no collection, fits neither of the two above.
CREATE FUNCTION @extschema@.cc_list(
    permissions integer, page_size integer DEFAULT 100, after text DEFAULT NULL,
    user_id text DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS TABLE (resource text, resource_type text, resource_id text, granted integer,
                 total bigint, visible_count bigint)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM @extschema@.cc_list(NULL, permissions::text, page_size, after, user_id, tenant);
END;
COMMENT ON FUNCTION @extschema@.cc_list(integer, integer, text, text, text) IS
    'A page of the resources at the top level.';
