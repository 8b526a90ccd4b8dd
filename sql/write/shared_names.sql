-- Names that several users of a tenant have. A mirror accepts them, and they grant nothing but keep their denies.
-- One exception: a user keeps their own email against those who have it only as an alias.
--
-- cc.entity.shared_names has those that a user gets nothing by, each after its tenant's id and a space.

CREATE FUNCTION cc.shared_in(tenant bigint, reference text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN tenant::text || ' ' || reference;

-- The holders of these names whose shared_names are wrong, were those who are `leaving` gone.
CREATE FUNCTION cc.unsettled_names(tenant bigint, names text[], leaving bigint[] DEFAULT '{}')
RETURNS TABLE (id bigint, name text, reference text, is_shared boolean) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT h.id, h.name, n.reference, h.is_shared FROM unnest(names) n(reference), LATERAL (
        SELECT u.id, u.name, u.is_noted,
               count(*) OVER () > 1 AND NOT (u.is_own AND count(*) FILTER (WHERE u.is_own) OVER () = 1) AS is_shared
        FROM (SELECT DISTINCT u.id, u.name, (cc.spelled('email', u.email) = n.reference) IS true AS is_own,
                     (cc.shared_in(tenant, n.reference) = ANY (u.shared_names)) IS true AS is_noted
              FROM cc.holders_of(tenant, split_part(n.reference, ':', 1), substring(n.reference FROM ':(.*)')) u
              WHERE u.id <> ALL (leaving)) u) h
    WHERE h.is_shared <> h.is_noted;
END $$;

CREATE FUNCTION cc.settle_names(tenant bigint, names text[], leaving bigint[] DEFAULT '{}') RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    holder record;
    mark text;
    events cc.event[] := '{}';
BEGIN
    FOR holder IN SELECT * FROM cc.unsettled_names(tenant, names, leaving) u ORDER BY u.id, u.reference LOOP
        mark := cc.shared_in(tenant, holder.reference);
        UPDATE cc.entity e
        SET shared_names = cc.as_set(CASE WHEN holder.is_shared THEN array_append(e.shared_names, mark)
                                          ELSE array_remove(e.shared_names, mark) END)
        WHERE e.id = holder.id;
        events := array_append(events, (CASE WHEN holder.is_shared THEN 'alias.shared' ELSE 'alias.unshared' END,
                                        'user', holder.name, jsonb_build_object('alias', holder.reference))::cc.event);
    END LOOP;
    IF cardinality(events) > 0 THEN
        PERFORM cc.log_all(tenant, events);
        PERFORM cc.note_premise(tenant, format('EXISTS (SELECT FROM cc.unsettled_names(%s, %L))', tenant, names),
                                'false', of_directory => true);
    END IF;
END $$;

-- The tenants in which a user's names count.
CREATE FUNCTION cc.tenants_of(user_id bigint, home bigint) RETURNS SETOF bigint
LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT home UNION SELECT a.tenant FROM cc.admission a WHERE a.user_id = tenants_of.user_id
$$;

-- After these changes of names.
CREATE FUNCTION cc.settle_changes(changes cc.new_names[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE cc.entity e
    SET shared_names = cc.as_set(ARRAY(SELECT s FROM unnest(e.shared_names) s
                                       WHERE substring(s FROM ' (.*)') = ANY (cc.names_of(e))))
    WHERE e.id = ANY (ARRAY(SELECT (c.new).id FROM unnest(changes) c WHERE (c.old).shared_names IS NOT NULL));
    PERFORM cc.settle_names(t, array_agg(DISTINCT n))
    FROM unnest(changes) c, cc.tenants_of((c.new).id, (c.new).tenant) t,
         unnest(cc.names_of(c.old) || cc.names_of(c.new)) n GROUP BY t;
END $$;

-- Before users leave a tenant, or all of theirs: a name may be left to one holder.
CREATE FUNCTION cc.release_names(ids bigint[], tenant bigint DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.settle_names(t, array_agg(DISTINCT n), ids)
    FROM unnest(ids) i, cc.entity_of(i) u, cc.tenants_of(u.id, u.tenant) t, unnest(cc.names_of(u)) n
    WHERE u.kind = 'user' AND NOT u.dropped AND t = coalesce(tenant, t)
      AND CASE WHEN cc.shared_in(t, n) = ANY (u.shared_names) THEN true
               WHEN n = cc.spelled('email', u.email)
                   THEN EXISTS (SELECT FROM cc.entity o WHERE o.aliases @> ARRAY[n] COLLATE "C" OFFSET 0) END
    GROUP BY t;
    UPDATE cc.entity e
    SET shared_names = cc.as_set(ARRAY(SELECT s FROM unnest(e.shared_names) s
                                       WHERE NOT starts_with(s, cc.shared_in(tenant, ''))))
    WHERE e.id = ANY (ids) AND e.shared_names IS NOT NULL;
END $$;

-- Whether a grant by a name is to be refused. A mirror's is kept, and holds once the name is one user's.
CREATE FUNCTION cc.bars_grant(tenant bigint, mode cc.mode, kind text, name text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT cc.is_shared(tenant, kind, name) THEN
        RETURN false;
    ELSIF mode = 'mirror' THEN
        PERFORM cc.settle_names(tenant, ARRAY[cc.spelled(kind, name)]);
    END IF;
    RETURN mode <> 'mirror';
END $$;

-- Which of some principals are barred. `ids` is as cc.principal_ids gives it, or else there is only `one`.
CREATE FUNCTION cc.shared_among(tenant bigint, mode cc.mode, ids jsonb, one bigint) RETURNS bigint[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    named cc.entity;
BEGIN
    IF one IS NOT NULL THEN
        SELECT * INTO named FROM cc.entity e WHERE e.id = one AND e.kind IN ('email', 'subject');
        IF NOT FOUND THEN
            RETURN '{}';
        END IF;
        PERFORM cc.rely_on_holders(tenant);
        RETURN ARRAY(SELECT one WHERE cc.bars_grant(tenant, mode, named.kind, named.name));
    END IF;
    RETURN ARRAY(SELECT i.value::bigint FROM jsonb_each_text(ids) i
                 WHERE CASE WHEN split_part(i.key, ':', 1) IN ('email', 'subject')
                            THEN cc.bars_grant(tenant, mode, split_part(i.key, ':', 1),
                                               substring(i.key FROM ':(.*)')) END);
END $$;
