-- Looking at, and deleting, the rows of protected tables, hidden ones too.
--
-- A binding's expressions are the table owner's SQL, so they only ever run through cc.as_owner.

-- The condition that a fact's text form is one of these names, written so that an index on the fact serves.
CREATE FUNCTION cc.carries(t cc.protected, fact text, names text[]) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    expression text := to_jsonb(t.binding) ->> fact;
    fact_type regtype := cc.fact_type(t.relation, fact);
BEGIN
    IF fact_type = 'uuid'::regtype THEN
        names := ARRAY(SELECT n FROM unnest(names) n
                       WHERE n COLLATE "C" ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$');
    ELSIF fact_type IN ('smallint'::regtype, 'integer'::regtype, 'bigint'::regtype) THEN
        names := ARRAY(
            SELECT n FROM unnest(names) n,
                 (SELECT 2::numeric ^ (8 * p.typlen - 1) FROM pg_type p WHERE p.oid = fact_type) b(bound)
            WHERE CASE WHEN n COLLATE "C" ~ '^(0|-?[1-9][0-9]{0,18})$'
                       THEN n::numeric >= -bound AND n::numeric < bound END);
    ELSIF expression IS NOT NULL AND names <> '{}' THEN
        -- The second test is exact under any collation.
        RETURN format('((%1$s) = ANY (%2$L::text[]) AND (%1$s) COLLATE "C" = ANY (%2$L::text[]))', expression, names);
    END IF;
    RETURN CASE WHEN expression IS NULL OR names = '{}' THEN 'false'
                ELSE format('(%s) = ANY (%L::%s[])', expression, names, fact_type) END;
END $$;

CREATE FUNCTION cc.in_tenant(t cc.protected, tenant_id bigint) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN (t.binding).tenant IS NULL THEN (tenant_id = 0)::text
            ELSE cc.carries(t, 'tenant', ARRAY[cc.tenant_name(tenant_id)]) END;

CREATE FUNCTION cc.has_rows(t cc.protected, condition text) RETURNS boolean
LANGUAGE sql
RETURN cc.as_owner(t.relation,
                   format('SELECT ''found''::text FROM %s WHERE %s LIMIT 1', t.relation, condition), true) IS NOT NULL;

-- A distinct combination of facts, as text, and how many rows have it.
CREATE TYPE cc.facts AS (
    document text COLLATE "C", collection text COLLATE "C", tenant text COLLATE "C", compartment text COLLATE "C",
    sensitivity text, access_groups text, access_control text, owner text COLLATE "C", rows bigint
);

-- The names of the facts that a table binds, in the order that cc.allows takes them.
CREATE FUNCTION cc.bound_facts(binding cc.binding) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT fact FROM unnest(cc.fact_names()) fact
             WHERE fact <> 'kind' AND to_jsonb(binding) ->> fact IS NOT NULL);

CREATE FUNCTION cc.facts_of(t cc.protected, condition text, most bigint DEFAULT NULL) RETURNS SETOF cc.facts
LANGUAGE plpgsql AS $$
DECLARE
    facts text[] := cc.bound_facts(t.binding);
    -- Citus loses a cast from varchar, unless an operator is applied to it.
    columns text := (
        SELECT string_agg(format('(%s(%s)::text || '''') COLLATE "C" AS %I',
            CASE WHEN cc.fact_type(t.relation, fact) IN ('text[]'::regtype, 'varchar[]'::regtype) THEN 'to_json' END,
            to_jsonb(t.binding) ->> fact, fact), ', ')
        FROM unnest(facts) fact);
BEGIN
    IF columns IS NOT NULL THEN
        RETURN QUERY SELECT * FROM json_populate_recordset(NULL::cc.facts, cc.as_owner(t.relation, format(
            'SELECT json_agg(g)::text
             FROM (SELECT r.*, count(*) AS rows FROM (SELECT %s FROM %s WHERE %s LIMIT %L) r GROUP BY %s) g',
            columns, t.relation, condition, most, array_to_string(facts, ', ')), true)::json);
    END IF;
END $$;

-- The last arguments of cc.allows_user and its kin, for a row of cc.facts.
CREATE FUNCTION cc.check_arguments(binding cc.binding, need text) RETURNS text
LANGUAGE sql STABLE
RETURN concat_ws(', ', quote_literal(array_to_string(
                     need || cc.bound_facts(binding) || CASE WHEN (binding).kind IS NOT NULL THEN 'kind' END
                     || (binding).flags, ' ')),
                 array_to_string(cc.bound_facts(binding), ', '), quote_literal((binding).kind) || '::text');

-- How many of these rows a user may read, list or purge. A NULL user is the current identity.
CREATE FUNCTION cc.count_allowed(
    t cc.protected, facts cc.facts[], need text, user_id bigint, groups text[] DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    allowed bigint;
BEGIN
    EXECUTE format('SELECT coalesce(sum(rows), 0) FROM unnest($1) WHERE cc.allows_user($2, $3, %s)',
                   cc.check_arguments(t.binding, need))
    INTO allowed USING facts, user_id, groups;
    RETURN allowed;
END $$;

CREATE FUNCTION cc.base_type(declared oid) RETURNS oid
LANGUAGE sql STABLE
RETURN (WITH RECURSIVE t AS (SELECT p.oid, p.typbasetype FROM pg_type p WHERE p.oid = declared
                             UNION ALL SELECT p.oid, p.typbasetype FROM t JOIN pg_type p ON p.oid = t.typbasetype)
        SELECT t.oid FROM t WHERE t.typbasetype = 0);

-- The condition that a follower's row references any of these keys, given as an array's text.
CREATE FUNCTION cc.references_any(follower cc.protected, keys text) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT string_agg(format('%s%s = ANY (%L::%s[])', ref,
                                 -- All deterministic collations agree, and the reference's own has the index.
                                 CASE WHEN EXISTS (SELECT FROM pg_collation c WHERE NOT c.collisdeterministic
                                                   AND c.oid IN (k.attcollation, r.attcollation))
                                      THEN ' COLLATE ' || k.attcollation::regcollation END,
                                 coalesce(keys, '{}'), format_type(cc.base_type(k.atttypid), -1)), ' OR ')
        FROM unnest((follower.binding).refs) ref
        JOIN pg_attribute k ON k.attrelid = (follower.binding).parent::regclass
                           AND quote_ident(k.attname) = (follower.binding).parent_key
        LEFT JOIN pg_attribute r ON r.attrelid = follower.relation AND quote_ident(r.attname) = ref);

-- The condition that a follower's row references one of some rows of its parent.
CREATE FUNCTION cc.following(parent cc.protected, condition text, follower cc.protected) RETURNS text
LANGUAGE sql
RETURN cc.references_any(follower, cc.as_owner((parent).relation, format(
    'SELECT array_agg(%s)::text FROM %s WHERE %s',
    ((follower).binding).parent_key, (parent).relation, condition), true));

-- Where some rows lie, once they are locked. An UPDATE or a DELETE may queue deferred triggers, and so cannot be
-- restricted: it is given this condition, which evaluates nothing that the table's owner wrote. NULL if there are none.
CREATE FUNCTION cc.locked_places(t cc.protected, condition text, most bigint DEFAULT NULL) RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
    -- A distributed table has no places, and its condition is evaluated on a worker, in a session of the owner's.
    IF cc.is_distributed(t.relation) THEN
        RETURN CASE WHEN cc.has_rows(t, condition) THEN condition END;
    END IF;
    -- One condition serves all partitions, since each statement is planned for all of them.
    RETURN cc.as_owner(t.relation, format($query$
        SELECT CASE WHEN min(r.tableoid) = max(r.tableoid)
            THEN format('tableoid = %%L::oid AND ctid = ANY (%%L::tid[])', min(r.tableoid), array_agg(r.ctid))
            ELSE format('ctid = ANY (%%L::tid[])
                         AND (tableoid, ctid) IN (SELECT * FROM unnest(%%L::oid[], %%L::tid[]))',
                        array_agg(DISTINCT r.ctid), array_agg(r.tableoid), array_agg(r.ctid)) END
        FROM (SELECT tableoid, ctid FROM %s WHERE %s LIMIT %L FOR UPDATE) r HAVING count(*) > 0
    $query$, t.relation, condition, most), true);
END $$;

CREATE FUNCTION cc.require_privilege(relation regclass, privilege text) RETURNS void
LANGUAGE sql
RETURN CASE WHEN NOT coalesce(has_table_privilege(cc.caller_role(), relation, privilege), false) THEN
    cc.fail('42501', format('permission denied for table %s', cc.quoted(relation::text)),
            format('This needs %s on it.', privilege)) END;

-- A connection that came in by a personal key, a token or a mapped role runs its user's own SQL, so its role's
-- privileges are all that bound it. Through the extension it changes no rows that it could not change itself.
CREATE FUNCTION cc.require_own_privilege(relation regclass, privilege text) RETURNS void
LANGUAGE sql
RETURN CASE WHEN cc.identity_source() IN ('personal_key', 'token', 'mapped_role')
            THEN cc.require_privilege(relation, privilege) END;

-- Changes a bound column of some rows, and returns how many.
CREATE FUNCTION cc.rewrite_rows(t cc.protected, condition text, assignment text) RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT cc.as_owner_unguarded(t.relation, format(
                'WITH changed AS (UPDATE %s SET %s WHERE %s RETURNING 1) SELECT count(*)::text FROM changed',
                t.relation, assignment, place))::bigint
            FROM cc.locked_places(t, condition) place WHERE place IS NOT NULL);
END $$;

-- How many rows one DELETE may take, as each place needs about 320 bytes. NULL is all, where parts could end otherwise:
-- if foreign keys lead both to and from the table, or it has a rule or a trigger of its own on DELETE.
CREATE FUNCTION cc.most_deleted_at_once(relation regclass) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_rewrite w WHERE w.ev_class = relation AND w.ev_type = '4') THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT greatest(100000, pg_size_bytes(current_setting('work_mem')) / 320)
        FROM cc.family(relation) f, LATERAL (
            SELECT g.tgfoid, g.tgtype & 8 <> 0 AS on_delete,
                   (SELECT p.pronamespace FROM pg_proc p WHERE p.oid = g.tgfoid) AS home
            FROM pg_trigger g WHERE g.tgrelid = f.member OFFSET 0) g
        HAVING (bool_or(g.on_delete AND g.home = 'pg_catalog'::regnamespace)
                AND bool_or(g.tgfoid = 'pg_catalog."RI_FKey_check_ins"'::text::regproc)
                OR bool_or(g.on_delete AND g.home NOT IN ('pg_catalog'::regnamespace, 'cc'::regnamespace))
               ) IS NOT true);
END $$;

-- Deletes rows, and the rows that follow them. Returns how many in all.
CREATE FUNCTION cc.delete_rows(t cc.protected, condition text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    follower cc.protected;
    most bigint := cc.most_deleted_at_once(t.relation);
    place text;
    gone bigint;
    remaining bigint;
    deleted bigint := 0;
BEGIN
    FOR follower IN SELECT * FROM cc.followers(t.relation) LOOP
        deleted := deleted + cc.delete_rows(follower, cc.following(t, condition, follower));
    END LOOP;
    LOOP
        place := cc.locked_places(t, condition, most);
        IF place IS NULL THEN
            RETURN deleted;
        END IF;
        PERFORM cc.require_own_privilege(t.relation, 'DELETE');
        gone := cc.as_owner(t.relation, format(
            'WITH gone AS (DELETE FROM %s WHERE %s RETURNING 1) SELECT count(*)::text FROM gone',
            t.relation, place), false)::bigint;
        deleted := deleted + gone;
        EXIT WHEN gone IS DISTINCT FROM most;
        -- Counted once, so that rows which keep coming back cannot keep this going.
        remaining := coalesce(remaining - gone, cc.as_owner(
            t.relation, format('SELECT count(*)::text FROM %s WHERE %s', t.relation, condition), true)::bigint);
        EXIT WHEN remaining < 0;
    END LOOP;
    IF cc.has_rows(t, condition) THEN
        PERFORM cc.fail('2BP01', format('rows of %s survived the purge', cc.quoted(t.relation::text)),
                        'Disable any trigger or rule that keeps deleted rows, and stop writers from adding to them.');
    END IF;
    RETURN deleted;
END $$;

CREATE TYPE cc.row_set AS (protected cc.protected, condition text);

-- Deletes rows from several tables, in an order that the foreign keys between them allow.
CREATE FUNCTION cc.purge(doomed cc.row_set[], tenant_id bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    one cc.row_set;
    blocked cc.row_set[];
    deleted bigint;
BEGIN
    WHILE cardinality(doomed) > 0 LOOP
        blocked := '{}';
        FOREACH one IN ARRAY doomed LOOP
            BEGIN
                deleted := cc.delete_rows(one.protected, one.condition);
                IF deleted > 0 THEN
                    PERFORM cc.log(tenant_id, 'rows.purged', 'table', (one.protected).relation::text,
                                   jsonb_build_object('rows', deleted));
                END IF;
            EXCEPTION WHEN foreign_key_violation OR restrict_violation THEN
                blocked := blocked || one;
            END;
        END LOOP;
        IF cardinality(blocked) = cardinality(doomed) THEN
            -- The server's own error would quote a hidden row's key.
            PERFORM cc.fail('2BP01', format('a foreign key still refers to rows of %s',
                                            cc.quoted((blocked[1].protected).relation::text)),
                            'Delete the referring rows first, '
                            'or make their table follow this one with cc_protect_by().');
        END IF;
        doomed := blocked;
    END LOOP;
END $$;
