-- Checking ids and references.

-- NULL passes, as an argument that was left out.
CREATE FUNCTION cc.valid_id(noun text, id text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF id = '' THEN
        PERFORM cc.fail('22023', format('%s cannot be empty', noun), 'An id has from 1 to 2000 bytes.');
    ELSIF octet_length(id) > 2000 THEN
        PERFORM cc.fail('54000', format('%s is longer than 2000 bytes', noun),
                        'Use a shorter id, such as a hash of the long one.');
    END IF;
    RETURN id;
END $$;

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
