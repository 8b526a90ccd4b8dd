-- The rows of protected tables that carry the id of a user, a group, a unit or a compartment.

CREATE TYPE cc.naming AS (protected cc.protected, fact text, expression text, condition text);

-- Each place in which rows could name an entity, with the condition that they do. It covers the tenants that the
-- entity can reach, or else all.
CREATE FUNCTION cc.namings(entity cc.entity, everywhere boolean DEFAULT false) RETURNS SETOF cc.naming
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN QUERY
    SELECT t, f.fact, f.expression, format('(%s) AND %s', CASE
        WHEN everywhere OR cc.crosses_tenants(entity.role) OR f.fact = 'author' THEN 'true'
        ELSE (SELECT string_agg(cc.in_tenant(t, n.id), ' OR ')
              FROM (SELECT entity.tenant UNION SELECT a.tenant FROM cc.admission a
                    WHERE a.user_id = entity.id) n(id)) END,
        CASE f.fact
            WHEN 'author' THEN format('%s::text COLLATE "C" = %L', f.expression, entity.name)
            WHEN 'access_control' THEN format('%s(%s) && %L', cc.public_name('cc_sharing_keys'), f.expression,
                                              ARRAY[entity.kind || ':' || entity.name])
            ELSE cc.carries(t, f.fact, ARRAY[entity.name]) END)
    FROM cc.protected_roots(any_of => CASE entity.kind WHEN 'user' THEN '{owner, authored, access_control}'::text[]
                                                       WHEN 'compartment' THEN '{compartment}'
                                                       ELSE '{access_control}' END) t, LATERAL (VALUES
        ('owner', (t.binding).owner, '{user}'::text[]), ('author', (t.binding).author, '{user}'),
        ('access_control', (t.binding).access_control, '{user, group, unit}'),
        ('compartment', (t.binding).compartment, '{compartment}')) f(fact, expression, kinds)
    WHERE f.expression IS NOT NULL AND entity.kind = ANY (f.kinds);
END $$;

CREATE FUNCTION cc.has_namings(entity cc.entity, facts text[] DEFAULT NULL, everywhere boolean DEFAULT false)
RETURNS boolean LANGUAGE sql
RETURN EXISTS (SELECT FROM cc.namings(entity, everywhere) n
               WHERE CASE WHEN facts IS NULL OR n.fact = ANY (facts) THEN cc.has_rows(n.protected, n.condition) END);

-- Whether rows name an entity as their owner or author, or in their sharing. A user may come to reach any tenant.
CREATE FUNCTION cc.is_named_on_rows(entity cc.entity, warn boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    is_named boolean := entity.kind IN ('user', 'group', 'unit') AND cc.has_namings(entity, NULL, entity.kind = 'user');
BEGIN
    IF is_named AND warn THEN
        RAISE WARNING 'rows still name an earlier % with the id %', entity.kind, cc.quoted(entity.name)
        USING DETAIL = 'No row''s owner or sharing will match the new one.',
              HINT = 'Delete those rows or hand them over, or decide that they are the new one''s. '
                     'Then call cc_release_id().';
    END IF;
    RETURN is_named;
END $$;

-- Sharing JSON with one id replaced, or left out if there is no new one.
CREATE FUNCTION cc.renamed_in_sharing(sharing text, kind text, old_id text, new_id text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result jsonb := sharing;
    audience text;
    path text[];
BEGIN
    FOREACH audience IN ARRAY '{read, write}'::text[] LOOP
        path := ARRAY[audience, CASE kind WHEN 'unit' THEN 'org_unit_ids' ELSE kind || '_ids' END];
        CONTINUE WHEN jsonb_typeof(result #> path) IS DISTINCT FROM 'array';
        result := jsonb_set(result, path, to_jsonb(array_remove(ARRAY(
            SELECT CASE WHEN i #>> '{}' = old_id THEN to_jsonb(new_id) ELSE i END
            FROM jsonb_array_elements(result #> path) i), NULL)));
    END LOOP;
    RETURN result;
END $$;

-- Makes rows carry another id, or none, in place of an old one. They are logged under `tenant`.
CREATE FUNCTION cc.rename_on_rows(tenant bigint, n cc.naming, kind text, old_id text, new_id text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    relation regclass := (n.protected).relation;
    column_type text := cc.column_type(relation, n.expression);
    reason text := format('Its %s is bound to an expression.', n.fact);
    changed bigint;
BEGIN
    IF NOT cc.has_rows(n.protected, n.condition) THEN
        RETURN;
    ELSIF column_type IS NOT NULL THEN
        PERFORM cc.require_own_privilege(relation, 'UPDATE');
        BEGIN
            changed := cc.rewrite_rows(n.protected, n.condition, n.expression || ' = ' || CASE n.fact
                WHEN 'access_control' THEN format('cc.renamed_in_sharing(%s::text, %L, %L, %L)::%s',
                                                  n.expression, kind, old_id, new_id, column_type)
                ELSE quote_nullable(new_id) END);
            IF cc.has_rows(n.protected, n.condition) OR n.fact <> 'access_control' AND new_id IS NOT NULL
               AND NOT cc.has_rows(n.protected, format('%1$s = %2$L AND %1$s::text COLLATE "C" = %2$L',
                                                       n.expression, new_id)) THEN
                RAISE data_exception;
            END IF;
            PERFORM cc.log(tenant, 'rows.renamed', 'table', relation::text,
                           jsonb_build_object('fact', n.fact, 'rows', changed));
            RETURN;
        EXCEPTION WHEN data_exception OR integrity_constraint_violation OR raise_exception OR generated_always THEN
            -- The server's own message may quote a row.
            reason := format('Updating its %s failed with SQLSTATE %s.', n.fact, SQLSTATE);
        END;
    END IF;
    PERFORM cc.fail('2BP01', format('rows of %s carry the id %s', cc.quoted(relation::text), cc.quoted(old_id)),
                    'Change those rows yourself, after cc_begin_maintenance(), in the same transaction.', reason);
END $$;
