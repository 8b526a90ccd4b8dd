-- Lets integers and uuids stand for ids, in every public function that has an argument named as below.
--
-- The overloads made here never run: the planner rewrites a call of one to the function that takes text. See
-- src/api/ids.rs. Their only job is to let PostgreSQL resolve the call, and each call to exactly one of them.
-- Three things shape them. Drivers send strings with no type, which "any" refuses. `anycompatible` takes those, but
-- only one argument can have it. And overloads that differ only in an argument that was left out are ambiguous.
-- Arrays get none: beside text[], any other type would make an untyped array ambiguous.

-- PostgreSQL prefers any plain type that fits to one of these.
CREATE DOMAIN cc.text_id AS text;
CREATE DOMAIN cc.integer_id AS bigint;
CREATE DOMAIN cc.uuid_id AS uuid;

CREATE FUNCTION cc.ids_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_ids_support' LANGUAGE c STRICT;

-- The arguments of a public function. An id is "early" if no optional argument comes before it, and otherwise "late".
CREATE FUNCTION cc.parameters(function regprocedure)
RETURNS TABLE (number bigint, name text, type text, default_value text, id text)
LANGUAGE sql STABLE AS $$
    SELECT a.number, a.name, format_type(a.type, NULL), pg_get_function_arg_default(p.oid, a.number::integer),
           CASE WHEN a.type <> 'text'::regtype OR (p.proname, a.name) = ('cc_apply', 'document')
                  -- These name columns.
                  OR p.proname ~ '^cc_(protect|declare)'
                  OR a.name NOT IN ('id', 'new_id', 'user_id', 'owner', 'new_owner', 'on_behalf_of', 'external_user',
                                    'tenant', 'partner', 'parent', 'collection', 'integration', 'document') THEN NULL
                WHEN a.number <= p.pronargs - p.pronargdefaults + 1 THEN 'early' ELSE 'late' END
    FROM pg_proc p, unnest(p.proargtypes::oid[], p.proargnames[:p.pronargs]) WITH ORDINALITY a(type, name, number)
    WHERE p.oid = function
$$;

-- A function's overloads. Each gives the new types of some arguments. An argument of the type "none" is left out,
-- and one that is named as "first" moves to the front.
CREATE FUNCTION cc.id_overloads(function regprocedure) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    f pg_proc := (SELECT p FROM pg_proc p WHERE p.oid = function);
    early text[] := ARRAY(SELECT p.name FROM cc.parameters(function) p WHERE p.id = 'early' ORDER BY p.number);
    late text[] := ARRAY(SELECT p.name FROM cc.parameters(function) p WHERE p.id = 'late' ORDER BY p.number);
    first record;
    takes_json boolean := EXISTS (SELECT FROM pg_proc p WHERE (p.proname, p.pronamespace) = (f.proname, f.pronamespace)
                                                          AND p.proargtypes[0] = 'jsonb'::regtype);
    mixes jsonb[] := ARRAY['{}'::jsonb];
    early_id text;
    for_late jsonb;
BEGIN
    SELECT * INTO first FROM cc.parameters(function) p WHERE p.number = 1;
    -- Each mix of early ids that are text and that are not.
    FOREACH early_id IN ARRAY early LOOP
        CONTINUE WHEN late <> '{}' AND early_id = first.name;
        mixes := mixes || ARRAY(SELECT m || jsonb_build_object(early_id, '"any"') FROM unnest(mixes) m);
    END LOOP;
    IF late = '{}' THEN
        RETURN QUERY SELECT unnest(mixes[2:]);
        RETURN;
    END IF;

    -- Late ids keep their defaults, so the first argument's type has to tell these overloads from the function.
    for_late := (SELECT jsonb_object_agg(l, '"any"') FROM unnest(late) l);
    IF takes_json THEN
        RETURN QUERY SELECT m || for_late || jsonb_build_object(first.name, 'anycompatible')
                     FROM unnest(mixes) m WHERE first.type = 'text';
    ELSIF f.proname = 'cc_list' AND first.type = 'text' THEN
        -- cc_list(1) gives permissions, which leaves a collection only these types.
        RETURN QUERY SELECT for_late || jsonb_build_object(first.name, t, 'user_id', 'anycompatible')
                     FROM unnest('{cc.text_id, bigint, uuid}'::text[]) t;
    ELSIF first.type = 'text' THEN
        RETURN QUERY
        SELECT m || for_late || jsonb_build_object(
            first.name, t, (SELECT l FROM unnest(late) l ORDER BY l <> 'integration', l <> 'tenant', l LIMIT 1),
            'anycompatible')
        FROM unnest(mixes) m, unnest('{cc.text_id, cc.integer_id, cc.uuid_id}'::text[]) t
        WHERE first.id IS NOT NULL OR t = 'cc.text_id';
    END IF;

    -- Where they fit, these win over those above, and so every late id can be an untyped string.
    IF cardinality(late) > 1 OR takes_json OR first.type = 'regclass' THEN
        RETURN QUERY SELECT unnest(mixes[2:]);
    END IF;
    IF first.id IS NOT NULL AND (cardinality(late) > 1 OR first.default_value IS NOT NULL) THEN
        RETURN QUERY
        SELECT m || jsonb_build_object(first.name, t)
                 || CASE cardinality(late) WHEN 1 THEN jsonb_build_object(late[1], 'anycompatible') ELSE '{}' END
        FROM unnest(mixes) m, unnest('{smallint, integer, bigint, uuid}'::text[]) t
        WHERE f.proname <> 'cc_list';
    END IF;

    -- Where the first argument may be left out, or cannot tell them apart, a late id takes its place.
    IF first.default_value IS NOT NULL OR first.type = 'integer' THEN
        RETURN QUERY
        -- No other argument stays text, or a call by position could prefer this overload.
        SELECT (SELECT jsonb_object_agg(p.name, 'cc.text_id') FROM cc.parameters(function) p WHERE p.type = 'text')
               || jsonb_build_object('first', late[n], late[n], t)
               || coalesce((SELECT jsonb_object_agg(e, 'none') FROM unnest(early) e), '{}')
               || coalesce((SELECT jsonb_object_agg(l, 'anycompatible') FROM unnest(late[n + 1:]) l), '{}')
        FROM generate_subscripts(late, 1) n, unnest('{cc.integer_id, cc.uuid_id}'::text[]) t;
    END IF;
    -- These keep a smallint, and then an untyped value, from being ambiguous as the permissions of cc_list.
    IF first.type = 'integer' THEN
        RETURN NEXT '{"permissions": "smallint"}';
        RETURN NEXT '{"permissions": "cc.text_id", "page_size": "integer", "after": "text"}';
    END IF;
END $$;

CREATE PROCEDURE cc.publish_id_overload(function regprocedure, types jsonb)
LANGUAGE plpgsql AS $$
DECLARE
    f pg_proc := (SELECT p FROM pg_proc p WHERE p.oid = function);
    signature text;
    declared text;
BEGIN
    -- A changed argument loses its default, unless it is a late id in its own place, or another has moved.
    SELECT string_agg(a.type, ', ' ORDER BY NOT a.is_first, a.number),
           string_agg(concat(quote_ident(a.name), ' ', a.type, ' DEFAULT ' || a.default_value), ', '
                      ORDER BY NOT a.is_first, a.number)
    INTO signature, declared
    FROM (SELECT p.number, p.name, coalesce(types ->> p.name, p.type) AS type, m.is_first,
                 CASE WHEN m.is_first THEN NULL
                      WHEN p.id = 'late' AND types ? p.name THEN 'NULL'
                      WHEN NOT types ? p.name OR types ? 'first' THEN p.default_value END AS default_value
          FROM cc.parameters(function) p,
               LATERAL (SELECT p.name IS NOT DISTINCT FROM types ->> 'first') m(is_first)) a
    WHERE a.type <> 'none';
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
