-- Turning rows of a declared table into facts. The same row must always give the same facts, or deleting it would not
-- take them back: so expressions are immutable, and the settings that shape values as text are fixed.

CREATE FUNCTION cc.digest(value jsonb) RETURNS uuid
LANGUAGE sql STABLE
RETURN encode(substr(sha256(convert_to(value::text, getdatabaseencoding())), 1, 16), 'hex')::uuid;

CREATE FUNCTION cc.key_of(tenant text, kind text, name text, part text DEFAULT NULL) RETURNS uuid
LANGUAGE sql STABLE
RETURN cc.digest(jsonb_build_array(tenant, kind, name, part));

-- For each thing that can be declared: the field that names what a row is about, the kinds that this may be, the field
-- without which a row says nothing, and the section of a manifest that checks it.
CREATE VIEW cc.declarable AS
SELECT * FROM (VALUES
    ('users', 'id', '{user}'::text[], 'id', 'thing', 'users'),
    ('groups', 'id', '{group}', 'id', 'thing', 'groups'),
    ('collections', 'id', '{collection}', 'id', 'thing', 'collections'),
    ('documents', 'id', '{document}', 'id', 'thing', 'documents'),
    ('links', 'document', '{document}', 'collection', 'link', 'collections'),
    ('members', 'container', '{group, unit, scope, role}', 'member', 'part', 'groups'),
    ('entries', 'resource', '{collection, document}', 'principal', 'part', 'collections')
) d(section, subject, kinds, object, about, checked_as);

-- A query that gives batches of rows as JSON. Each row is a count, and then the declared columns as text.
-- `added` and `removed` are what to select from. Rows that are in both cancel out.
CREATE FUNCTION cc.batches_query(d cc.declaration, added text, removed text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    -- format() calls a type's output function, where a cast could be anybody's code.
    columns text := (
        SELECT string_agg(format('CASE num_nulls(t.%1$I) WHEN 0 THEN format(''%%s'', t.%1$I) END COLLATE "C"',
                                 a.attname), ', ')
        FROM cc.declared_columns(d) a);
BEGIN
    RETURN format(
        'SELECT jsonb_agg(r.row) AS batch FROM (
             SELECT sum(r.sign)::text || r.columns AS row, row_number() OVER () / 10000 AS number
             FROM (%s) r(sign, columns) GROUP BY r.columns HAVING sum(r.sign) <> 0) r GROUP BY r.number',
        concat_ws(' UNION ALL ', format('SELECT 1, ARRAY[%s]::text[] FROM ', columns) || added || ' t',
                                 format('SELECT -1, ARRAY[%s]::text[] FROM ', columns) || removed || ' t'));
END $$;

CREATE FUNCTION cc.typed_expression(section text, field text, expression text) RETURNS text
LANGUAGE sql STABLE
RETURN format(CASE
    WHEN field IN ('enabled', 'guest', 'inherit_from_parent', 'inherit_to_children') THEN '(%s)::boolean IS TRUE'
    WHEN field IN ('container', 'member', 'resource', 'principal', 'permissions', 'document') THEN 'coalesce(%s)'
    WHEN field = 'collection' AND section = 'links' THEN 'coalesce(%s)'
    WHEN field = 'role' THEN 'coalesce((%s)::text, ' || quote_literal(cc.default_role()) || ')'
    WHEN field = 'access_groups' THEN 'coalesce((%s)::text[], ''{}'')'
    WHEN field = 'restricted_to' THEN '(%s)::text[]'
    WHEN field = 'expires_at' THEN 'nullif((%s)::timestamptz, ''infinity'')'
    ELSE '(%s)::text' END, expression);

-- Evaluates expressions on a batch, as the table's owner. Each element of the result is a count and an object.
CREATE FUNCTION cc.evaluate(d cc.declaration, expressions jsonb, batch jsonb) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    columns text := (
        SELECT string_agg(format(', (r.value ->> %s)::%s%s AS %I', a.ordinality, format_type(a.atttypid, a.atttypmod),
                                 ' COLLATE ' || nullif(a.attcollation, 0)::regcollation, a.attname), '')
        FROM cc.declared_columns(d) WITH ORDINALITY a);
    fields text := (SELECT string_agg(format('%L, %s', e.key, cc.typed_expression(d.section, e.key, e.value)), ', ')
                    FROM jsonb_each_text(expressions - 'filter') e);
BEGIN
    -- No column of a table can be called ctid.
    RETURN coalesce(cc.as_owner(cc.declared_table(d), format(
        'SELECT jsonb_agg(jsonb_build_array(t.ctid, jsonb_build_object(%s)))::text
         FROM (SELECT (r.value ->> 0)::bigint AS ctid %s FROM jsonb_array_elements(%L) r OFFSET 0) t WHERE (%s)',
        fields, columns, batch, coalesce(expressions ->> 'filter', 'true')), true), '[]');
END $$;

-- Whether an expression's error tells of one row, and not of the moment or of what the expression names.
CREATE FUNCTION cc.is_of_a_row(code text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN NOT cc.is_passing(code) AND left(code, 2) NOT IN ('0A', '3F', '42', '55');

-- As cc.evaluate, for all of a declaration's expressions. A row on which one fails is refused, by name if possible.
CREATE FUNCTION cc.evaluate_each(d cc.declaration, subject text, batch jsonb) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    half integer := jsonb_array_length(batch) / 2;
    refusal jsonb;
BEGIN
    BEGIN
        RETURN cc.evaluate(d, d.expressions, batch);
    EXCEPTION WHEN OTHERS OR assert_failure THEN
        IF NOT cc.is_of_a_row(SQLSTATE) THEN
            RAISE;
        END IF;
        -- The server's own message may quote the row.
        refusal := jsonb_build_object('refused', format('an expression failed with SQLSTATE %s', SQLSTATE));
    END;
    IF half > 0 THEN
        RETURN cc.evaluate_each(d, subject, jsonb_path_query_array(batch, 'strict $[0 to $half - 1]',
                                                                   jsonb_build_object('half', half)))
            || cc.evaluate_each(d, subject, jsonb_path_query_array(batch, 'strict $[$half to last]',
                                                                   jsonb_build_object('half', half)));
    END IF;
    BEGIN
        refusal := refusal || (cc.evaluate(d, (SELECT jsonb_object_agg(e.key, e.value) FROM jsonb_each(d.expressions) e
                                               WHERE e.key IN (subject, 'tenant')), batch) -> 0 -> 1);
    EXCEPTION WHEN OTHERS OR assert_failure THEN
        IF NOT cc.is_of_a_row(SQLSTATE) THEN
            RAISE;
        END IF;
        refusal := refusal || jsonb_build_object(subject, '');
    END;
    RETURN jsonb_build_array(jsonb_build_array((batch -> 0 ->> 0)::bigint, refusal));
END $$;

-- A row's values as an element of a manifest, with no id.
CREATE FUNCTION cc.as_element(section text, stated jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN CASE
    WHEN stated ? 'refused' THEN jsonb_build_object('refused', stated -> 'refused')
    WHEN section = 'links' THEN jsonb_build_object('parent', stated ->> 'collection')
    WHEN section = 'members'
        THEN jsonb_build_object('members', jsonb_build_array(stated - '{container, tenant}'::text[]))
    WHEN section = 'entries' THEN jsonb_build_object('acl', jsonb_build_array(
        jsonb_build_object('ace_type', 'allow', 'principal_type', split_part(stated ->> 'principal', ':', 1),
                           'principal_id', substring(stated ->> 'principal' FROM ':(.*)'))
        || (stated - '{resource, principal, tenant}'::text[])))
    ELSE stated - 'tenant' END;

-- An object once for each element of a field that is an array.
CREATE FUNCTION cc.for_each(fields jsonb, field text) RETURNS SETOF jsonb
LANGUAGE sql IMMUTABLE AS $$
    SELECT fields WHERE jsonb_typeof(fields -> field) IS DISTINCT FROM 'array'
    UNION ALL
    SELECT jsonb_set(fields, ARRAY[field], e.value)
    FROM jsonb_array_elements(CASE jsonb_typeof(fields -> field) WHEN 'array' THEN fields -> field END) e
$$;

CREATE TYPE cc.fact AS (tenant text, kind text, name text, part text, digest uuid, rows bigint, about text, fact jsonb);

-- What a batch says. A row that cannot be applied gives a fault: of what it names, or else of the declaration itself.
CREATE FUNCTION cc.declared_facts(d cc.declaration, batch jsonb) RETURNS cc.fact[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    form cc.declarable := (SELECT s FROM cc.declarable s WHERE s.section = d.section);
    evaluated jsonb := cc.evaluate_each(d, form.subject, batch);
BEGIN
    RETURN ARRAY(
        WITH stated AS MATERIALIZED (
            SELECT row_number() OVER () AS number, s.* FROM (
                SELECT v.fields, sum((e.value ->> 0)::bigint) AS rows
                FROM jsonb_array_elements(evaluated) e, cc.for_each(e.value -> 1, form.subject) s(fields),
                     cc.for_each(s.fields, form.object) v(fields)
                WHERE ('null' IN (v.fields -> form.subject, v.fields -> form.object, v.fields -> 'tenant')) IS NOT TRUE
                GROUP BY 1) s
            WHERE s.rows <> 0
        ), checked AS MATERIALIZED (
            -- The reader of manifests checks the values. An element's id is its number, and "removed" checks its name.
            SELECT b.step, r.value AS row FROM cc.read_manifest((
                SELECT json_build_object(
                    form.checked_as,
                    json_agg(cc.as_element(d.section, s.fields - CASE WHEN s.fields ->> 'expires_at' IS NULL
                                                                      THEN 'expires_at' ELSE '' END)
                             || jsonb_build_object('id', s.number::text)),
                    'removed', json_agg(json_build_object('reference', concat(
                        CASE WHEN form.about <> 'part' THEN form.kinds[1] || ':' END, s.fields ->> form.subject))
                        ORDER BY s.number))::text
                FROM stated s), 'default', true, false) b,
                jsonb_array_elements(CASE b.step WHEN 'header' THEN '[]' ELSE b.rows::jsonb END) r
        ), joined AS (
            SELECT (array_agg(u.fields) FILTER (WHERE u.fields IS NOT NULL))[1] AS fields, max(u.rows) AS rows,
                   (array_agg(u.row) FILTER (WHERE u.step = 'removed'))[1] AS subject,
                   (array_agg(u.row) FILTER (WHERE u.step <> 'removed'))[1] AS element
            FROM (SELECT s.number, s.fields, s.rows, NULL AS step, NULL AS row FROM stated s
                  UNION ALL
                  SELECT CASE c.step WHEN 'removed'
                      THEN split_part(split_part(c.row ->> 'place', '[', 2), ']', 1)::bigint + 1
                                     ELSE (c.row ->> 'id')::bigint END, NULL, NULL, c.step, c.row FROM checked c) u
            GROUP BY u.number
        ), judged AS MATERIALIZED (
            SELECT j.*, p.part, n.is_named, coalesce(
                j.fields ->> 'refused', j.subject ->> 'refused',
                CASE WHEN NOT n.is_named THEN (cc.wrong_kind(j.subject ->> 'kind', form.kinds, NULL)).message END,
                j.element ->> 'refused',
                CASE WHEN d.section = 'entries' THEN (cc.entry_problem(
                         0, j.subject ->> 'kind', jsonb_populate_record(NULL::cc.entry_row, p.part), 0)).message
                     WHEN d.section = 'members' AND p.part ->> 'kind' <> ALL (cc.member_kinds(j.subject ->> 'kind'))
                         THEN (cc.wrong_kind(p.part ->> 'kind', '{}', NULL)).message END) AS fault
            FROM joined j, LATERAL (SELECT coalesce(j.element -> 'acl', j.element -> 'members') -> 0) p(part),
                 LATERAL (SELECT j.subject ->> 'kind' = ANY (form.kinds)
                          AND j.subject ->> 'id' IS NOT NULL) n(is_named))
        SELECT (CASE WHEN j.is_named THEN coalesce(j.fields ->> 'tenant', 'default') ELSE 'default' END,
                CASE WHEN j.is_named THEN j.subject ->> 'kind' ELSE 'declaration' END,
                CASE WHEN j.is_named THEN j.subject ->> 'id' ELSE d.name END,
                CASE WHEN j.fault IS NULL AND form.about = 'part' THEN cc.spelled(
                    coalesce(j.part ->> 'principal_type', j.part ->> 'kind'),
                    coalesce(j.part ->> 'principal_id', j.part ->> 'name')) END,
                cc.digest(j.fields), j.rows, CASE WHEN j.fault IS NULL THEN form.about ELSE 'fault' END,
                coalesce(to_jsonb(j.fault), j.part, j.element - '{id, place}'::text[]))::cc.fact
        FROM judged j);
END $$;

-- The batches that a query of a table gives, from its latest rows, hidden ones too.
CREATE FUNCTION cc.latest_batches(relation regclass, query text) RETURNS SETOF jsonb
LANGUAGE sql AS $$
    SELECT b.value::jsonb
    FROM json_array_elements(cc.as_owner(relation, format('SELECT json_agg(b.batch)::text FROM (%s) b', query),
                                         true)::json) b
$$;

-- What the whole table says, by batches.
CREATE FUNCTION cc.table_facts(d cc.declaration) RETURNS SETOF cc.fact[]
LANGUAGE plpgsql SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres SET TimeZone = UTC SET extra_float_digits = 1
SET bytea_output = hex SET array_nulls = on SET quote_all_identifiers = off AS $$
DECLARE
    relation regclass := cc.declared_table(d);
    batch jsonb;
BEGIN
    PERFORM cc.require_trusted_owner(d), cc.evaluate(d, d.expressions, '[]');
    FOR batch IN SELECT * FROM cc.latest_batches(relation, cc.batches_query(d, relation::text, NULL)) LOOP
        RETURN NEXT cc.declared_facts(d, batch);
    END LOOP;
END $$;
