-- Checking ids and references.

-- Sorted and without repeats; NULL if there are none.
CREATE FUNCTION cc.as_set(names text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE STRICT
RETURN (SELECT array_agg(DISTINCT n COLLATE "C" ORDER BY n COLLATE "C") FROM unnest(names) n);

CREATE FUNCTION cc.valid_ids(argument text, ids text[]) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF EXISTS (SELECT FROM unnest(ids) i WHERE cc.valid_id('an element of ' || argument, i) IS NULL) THEN
        PERFORM cc.fail('22004', format('argument "%s" cannot contain NULL', argument), 'Remove the NULL element.');
    END IF;
    RETURN cc.as_set(ids);
END $$;

CREATE TYPE cc.reference AS (kind text, name text);

-- Splits a reference to one of these kinds. "principal" among them admits the bare word "tenant".
CREATE FUNCTION cc.split(reference text, VARIADIC kinds text[]) RETURNS cc.reference
LANGUAGE plpgsql STABLE AS $$
DECLARE
    colon integer := strpos(reference, ':');
    kind text := lower(btrim(split_part(reference, ':', 1)) COLLATE "C");
BEGIN
    IF colon = 0 AND kind = 'tenant' AND 'principal' = ANY (kinds) THEN
        RETURN ('tenant'::text, NULL::text);
    ELSIF colon = 0 OR kind = 'principal' OR kind <> ALL (kinds) THEN
        PERFORM cc.fail('22023', format('invalid reference %s', cc.quoted(reference)), format('Use one of: %s.', (
            SELECT string_agg(CASE k WHEN 'principal' THEN 'tenant' ELSE k || ':<id>' END, ', ')
            FROM unnest(kinds) k)));
    END IF;
    RETURN (kind, cc.valid_id(kind || ' id', substr(reference, colon + 1)));
END $$;

CREATE FUNCTION cc.user_in(reference cc.reference) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN (reference).kind = 'user' THEN (reference).name END;

CREATE FUNCTION cc.resource_reference(reference text) RETURNS cc.reference
LANGUAGE sql STABLE
RETURN cc.split(reference, 'collection', 'document');

-- The kinds of a user's other names.
CREATE FUNCTION cc.alias_kinds() RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN '{email, subject, alias}'::text[];

-- The kinds that a restriction may name, besides the tenant. An entry may name an access group too.
CREATE FUNCTION cc.people_kinds() RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN '{user, group, unit}'::text[] || cc.alias_kinds() || '{domain}'::text[];

-- A reference as text, in its stored spelling.
CREATE FUNCTION cc.spelled(kind text, name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE kind WHEN 'tenant' THEN kind ELSE kind || ':' || cc.normalise(kind, name) END;

-- One of the extension's functions, as SQL.
CREATE FUNCTION cc.public_name(function_name text) RETURNS text
LANGUAGE sql STABLE
RETURN format('%s.%I', (SELECT e.extnamespace::regnamespace FROM pg_extension e WHERE e.extname = 'chunk_clearance'),
              function_name);
