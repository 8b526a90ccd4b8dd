-- Makes each function named cc.cc_* public. Running this file again changes nothing.
--
-- The private function runs with the extension's rights and fixed settings. Its public twin has the same name,
-- arguments and comment, and is the gateway in src/api/gateway.rs. Some arguments get overloads for other types.

-- Each row is an overload, which takes these types in place of text for these arguments.
CREATE OR REPLACE VIEW cc.overload(function, types) AS
SELECT f.name, jsonb_build_object(o.argument, t.name)
FROM (VALUES
    ('{cc_allow, cc_deny, cc_can, cc_explain, cc_who_can, cc_list}'::text[], 'permissions', '{integer}'::text[]),
    ('{cc_set_feature}', 'level', '{integer, boolean}'),
    ('{cc_apply}', 'document', '{json, jsonb}'),
    ('{cc_trust_issuer}', 'jwks', '{json, jsonb}'),
    ('{cc_set_acl}', 'entries', '{json, jsonb}'),
    ('{cc_share_copy, cc_explain_row}', 'key', '{bigint, uuid}')
) o(functions, argument, types), unnest(o.functions) f(name), unnest(o.types) t(name);

-- A function's arguments with some types replaced: how to declare them, and how to pass them on to the function.
CREATE OR REPLACE FUNCTION cc.arguments(function regprocedure, types jsonb, OUT declared text, OUT passed text)
LANGUAGE sql STABLE AS $$
    WITH argument AS (
        SELECT a.number, a.name, format_type(a.type, NULL) AS type, types ->> a.name AS other_type,
               pg_get_function_arg_default(p.oid, a.number::integer) AS default_value
        FROM pg_proc p, unnest(p.proargtypes::oid[], p.proargnames[:p.pronargs]) WITH ORDINALITY a(type, name, number)
        WHERE p.oid = function
    )
    -- A replaced argument loses its default, and so do those before it, or a call without it would be ambiguous.
    SELECT string_agg(format('%I %s%s', a.name, coalesce(a.other_type, a.type),
                             CASE WHEN a.number > ALL (SELECT r.number FROM argument r WHERE r.other_type IS NOT NULL)
                                  THEN ' DEFAULT ' || a.default_value END), ', ' ORDER BY a.number),
           string_agg(format('$%s::%s', a.number, a.type), ', ' ORDER BY a.number)
    FROM argument a
$$;

CREATE OR REPLACE PROCEDURE cc.publish(private regprocedure)
LANGUAGE plpgsql AS $$
DECLARE
    f pg_proc := (SELECT p FROM pg_proc p WHERE p.oid = private);
    public_name text := format('%s.%I',
        (SELECT e.extnamespace::regnamespace FROM pg_extension e WHERE e.extname = 'chunk_clearance'), f.proname);
    traits text := format('RETURNS %s %s', pg_get_function_result(private),
                          CASE f.provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END);
    overload record;
    twin regprocedure;
BEGIN
    EXECUTE format('ALTER FUNCTION %s SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
                    SET row_security = on SET standard_conforming_strings = on', private);
    -- A connection keeps its plans, and one that was made for a small table must serve when that has grown.
    -- Only what reads whole tables may scan them.
    IF f.proname <> ALL ('{cc_doctor, cc_accept_finding, cc_report, cc_preview, cc_register_rows, cc_protect,
                           cc_protect_by, cc_enforce, cc_refresh_declarations, cc_prune_audit_log, cc_flush,
                           cc_protect_schema}')
       AND NOT starts_with(f.proname, 'cc_declare_') THEN
        EXECUTE format('ALTER FUNCTION %s SET enable_seqscan = off', private);
    END IF;
    EXECUTE format('CREATE OR REPLACE FUNCTION %s(%s) %s AS %L, %L LANGUAGE c',
                   public_name, pg_get_function_arguments(private), traits, 'MODULE_PATHNAME', 'cc_gateway');
    FOR overload IN SELECT a.* FROM cc.overload o, cc.arguments(private, o.types) a WHERE o.function = f.proname LOOP
        EXECUTE format('CREATE OR REPLACE FUNCTION %s(%s) %s LANGUAGE sql BEGIN ATOMIC SELECT * FROM %1$s(%4$s); END',
                       public_name, overload.declared, traits, overload.passed);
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
CREATE OR REPLACE FUNCTION @extschema@.cc_list(
    permissions integer, page_size integer DEFAULT 100, after text DEFAULT NULL,
    user_id text DEFAULT NULL, tenant text DEFAULT NULL, access_groups text[] DEFAULT NULL
) RETURNS TABLE (resource text, resource_type text, resource_id text, granted integer,
                 total bigint, visible_count bigint)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM @extschema@.cc_list(NULL, permissions::text, page_size, after, user_id, tenant, access_groups);
END;
COMMENT ON FUNCTION @extschema@.cc_list(integer, integer, text, text, text, text[]) IS
    'A page of the resources at the top level.';
