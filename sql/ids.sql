-- Lets integers and uuids stand for ids, in every public function that has an argument named as below.
--
-- The overloads made here never run: the planner rewrites a call of one to the function that takes text. See
-- src/api/ids.rs. Their only job is to let PostgreSQL resolve each call to exactly one function. An overload takes
-- cc.any_id for each id. Where the function itself fits too, it wins by some argument for which it takes text,
-- because text is the preferred string type. So every call must give an argument in which the two differ.

DO $$
BEGIN
    CREATE TYPE cc.any_id;
    CREATE TYPE cc.table_name;
EXCEPTION WHEN duplicate_object THEN NULL; -- An update keeps them.
END $$;

CREATE FUNCTION cc.any_id_in(cstring) RETURNS cc.any_id AS 'textin' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.any_id_out(cc.any_id) RETURNS cstring AS 'textout' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.any_id_recv(internal) RETURNS cc.any_id AS 'textrecv' LANGUAGE internal STABLE STRICT;
CREATE FUNCTION cc.any_id_send(cc.any_id) RETURNS bytea AS 'textsend' LANGUAGE internal STABLE STRICT;
CREATE FUNCTION cc.table_name_in(cstring) RETURNS cc.table_name AS 'regclassin' LANGUAGE internal STABLE STRICT;
CREATE FUNCTION cc.table_name_out(cc.table_name) RETURNS cstring AS 'regclassout' LANGUAGE internal STABLE STRICT;

DO $$
BEGIN
    IF NOT (SELECT t.typisdefined FROM pg_type t WHERE (t.typnamespace, t.typname) = ('cc'::regnamespace, 'any_id')) THEN
        -- Text, to which integers and uuids are cast unasked, and so their arrays to its arrays.
        CREATE TYPE cc.any_id (INPUT = cc.any_id_in, OUTPUT = cc.any_id_out, RECEIVE = cc.any_id_recv,
                               SEND = cc.any_id_send, LIKE = text, CATEGORY = 'S');
        -- A regclass that counts as a preferred string, so that a table's name can decide between overloads.
        CREATE TYPE cc.table_name (INPUT = cc.table_name_in, OUTPUT = cc.table_name_out, LIKE = regclass,
                                   CATEGORY = 'S', PREFERRED = true);
    END IF;
END $$;

-- No cast leads out of these types unasked, so none changes the meaning of any other call.
CREATE CAST (smallint AS cc.any_id) WITH INOUT AS IMPLICIT;
CREATE CAST (integer AS cc.any_id) WITH INOUT AS IMPLICIT;
CREATE CAST (bigint AS cc.any_id) WITH INOUT AS IMPLICIT;
CREATE CAST (uuid AS cc.any_id) WITH INOUT AS IMPLICIT;
CREATE CAST (name AS cc.any_id) WITH INOUT AS IMPLICIT;
CREATE CAST (text AS cc.any_id) WITHOUT FUNCTION AS IMPLICIT;
CREATE CAST (varchar AS cc.any_id) WITHOUT FUNCTION AS IMPLICIT;
CREATE CAST (bpchar AS cc.any_id) WITH FUNCTION pg_catalog.text(bpchar) AS IMPLICIT;
CREATE CAST (cc.any_id AS text) WITHOUT FUNCTION;
CREATE CAST (regclass AS cc.table_name) WITHOUT FUNCTION AS IMPLICIT;
CREATE CAST (text AS cc.table_name) WITH FUNCTION pg_catalog.regclass(text) AS IMPLICIT;
CREATE CAST (varchar AS cc.table_name) WITH FUNCTION pg_catalog.regclass(text) AS IMPLICIT;
CREATE CAST (cc.table_name AS regclass) WITHOUT FUNCTION;

-- Each takes what its base type does, and loses to it.
CREATE DOMAIN cc.lesser_text AS text;
CREATE DOMAIN cc.lesser_json AS json;
CREATE DOMAIN cc.lesser_jsonb AS jsonb;
CREATE DOMAIN cc.lesser_bigint AS bigint;
CREATE DOMAIN cc.lesser_uuid AS uuid;
CREATE DOMAIN cc.lesser_regclass AS cc.table_name;

CREATE FUNCTION cc.ids_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_ids_support' LANGUAGE c STRICT;

-- The arguments of a public function, each id with the type that an overload takes for it.
CREATE FUNCTION cc.parameters(function regprocedure)
RETURNS TABLE (number bigint, name text, type text, default_value text, id_type text)
LANGUAGE sql STABLE AS $$
    SELECT a.number, a.name, format_type(a.type, NULL), pg_get_function_arg_default(p.oid, a.number::integer),
           -- The arguments of these name columns.
           CASE WHEN p.proname ~ '^cc_(protect|declare)' OR (p.proname, a.name) = ('cc_apply', 'document') THEN NULL
                WHEN a.type = 'text'::regtype
                 AND a.name IN ('id', 'new_id', 'user_id', 'owner', 'new_owner', 'on_behalf_of', 'external_user',
                                'tenant', 'partner', 'parent', 'collection', 'integration', 'document')
                THEN 'cc.any_id'
                WHEN a.type = 'text[]'::regtype AND a.name IN ('user_ids', 'recipients', 'groups', 'access_groups')
                THEN 'cc.any_id[]' END
    FROM pg_proc p, unnest(p.proargtypes::oid[], p.proargnames[:p.pronargs]) WITH ORDINALITY a(type, name, number)
    WHERE p.oid = function
$$;

-- A function's overloads. Each gives the new types of some arguments. The one that is named as "first" takes the
-- first place and is required. If it has moved there, the argument that it displaces is left out. "required"
-- counts further arguments that lose their defaults.
CREATE FUNCTION cc.id_overloads(function regprocedure) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    is_list boolean := (SELECT p.proname = 'cc_list' FROM pg_proc p WHERE p.oid = function);
    ids jsonb := (SELECT jsonb_object_agg(p.name, p.id_type) FROM cc.parameters(function) p WHERE p.id_type > '');
    texts jsonb := (SELECT jsonb_object_agg(p.name, 'cc.lesser_text') FROM cc.parameters(function) p
                    WHERE p.type = 'text');
    first record;
BEGIN
    SELECT * INTO first FROM cc.parameters(function) p WHERE p.number = 1;
    IF ids IS NULL OR first.type = 'text[]' OR (is_list AND first.type = 'text' AND first.default_value IS NULL) THEN
        RETURN;
    ELSIF first.type = 'integer' THEN
        -- cc_list(1) gives permissions. As the preferred integer type, oid keeps that from being a collection.
        RETURN NEXT texts || ids || jsonb_build_object(first.name, 'oid');
        -- These keep a smallint, and then an untyped value, from being ambiguous there.
        RETURN NEXT jsonb_build_object(first.name, 'smallint');
        RETURN NEXT jsonb_build_object(first.name, 'cc.lesser_text', 'required', 3);
    ELSIF first.default_value IS NULL THEN
        RETURN NEXT jsonb_build_object(first.name, 'cc.lesser_' || first.type) || ids;
        -- Nothing prefers regclass, so for an untyped name this one wins in the function's stead.
        RETURN QUERY SELECT jsonb_build_object(first.name, 'cc.table_name') WHERE first.type = 'regclass';
    ELSE
        -- Every argument is optional, so each overload requires one id.
        ids := ids || CASE WHEN is_list THEN '{"permissions": "cc.any_id"}' ELSE '{}' END::jsonb;
        RETURN QUERY
        SELECT texts || ids || jsonb_build_object('first', first.name, first.name, t)
        FROM unnest('{cc.lesser_text, smallint, integer, bigint, uuid}'::text[]) t
        WHERE NOT (is_list AND t IN ('smallint', 'integer'));
        -- With no first argument, it is the earliest id that is not a string. By position these lose to those above.
        RETURN QUERY
        SELECT texts || (ids - ARRAY(SELECT e.name FROM cc.parameters(function) e
                                     WHERE e.number < p.number AND e.id_type > ''))
               || jsonb_build_object('first', p.name, p.name, t)
        FROM cc.parameters(function) p, unnest('{cc.lesser_bigint, cc.lesser_uuid}'::text[]) t
        WHERE p.number > 1 AND p.id_type = 'cc.any_id';
    END IF;
END $$;

CREATE PROCEDURE cc.publish_id_overload(function regprocedure, types jsonb)
LANGUAGE plpgsql AS $$
DECLARE
    f pg_proc := (SELECT p FROM pg_proc p WHERE p.oid = function);
    front bigint := (SELECT p.number FROM cc.parameters(function) p WHERE p.name = types ->> 'first');
    signature text;
    declared text;
BEGIN
    -- A moved argument leaves an unused one behind, so that the rest keep their places.
    SELECT string_agg(a.type, ', ' ORDER BY a.number),
           string_agg(concat(quote_ident(a.name), ' ', a.type, ' DEFAULT ' || a.default_value), ', ' ORDER BY a.number)
    INTO signature, declared
    FROM (SELECT CASE p.number WHEN front THEN 1 WHEN 1 THEN coalesce(front, 1) ELSE p.number END AS number,
                 CASE WHEN p.number = 1 AND front > 1 THEN 'unused' ELSE p.name END AS name,
                 coalesce(types ->> p.name, p.type) AS type,
                 CASE WHEN p.number = front OR p.number <= (types -> 'required')::bigint THEN NULL
                      WHEN p.default_value ^@ 'NULL::' THEN 'NULL' ELSE p.default_value END AS default_value
          FROM cc.parameters(function) p) a;
    EXECUTE format('CREATE OR REPLACE FUNCTION %1$s.%2$I(%3$s) RETURNS %5$s %6$s PARALLEL %7$s SUPPORT cc.ids_support
                        AS %8$L, ''cc_ids'' LANGUAGE c;
                    COMMENT ON FUNCTION %1$s.%2$I(%4$s) IS ''The same, with integers or uuids for ids.''',
                   f.pronamespace::regnamespace, f.proname, declared, signature, pg_get_function_result(function),
                   CASE f.provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END,
                   CASE f.proparallel WHEN 's' THEN 'SAFE' ELSE 'UNSAFE' END, 'MODULE_PATHNAME');
END $$;

DO $$
DECLARE
    overload record;
BEGIN
    FOR overload IN
        SELECT p.oid, t.types
        FROM pg_extension e JOIN pg_depend d ON (d.refclassid, d.refobjid, d.deptype) = (e.tableoid, e.oid, 'e')
        JOIN pg_proc p ON (p.tableoid, p.oid) = (d.classid, d.objid),
             LATERAL (SELECT cc.id_overloads(p.oid)
                      WHERE p.pronamespace = e.extnamespace AND p.proname ^@ 'cc_' AND p.prosrc <> 'cc_ids') t(types)
        WHERE e.extname = 'chunk_clearance'
        ORDER BY p.oid::regprocedure::text, t.types
    LOOP
        CALL cc.publish_id_overload(overload.oid, overload.types);
    END LOOP;
END $$;
