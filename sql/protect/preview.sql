-- cc_preview. Checking each row for each user would take their product, so it checks one of those that are alike.
--
-- Rows are alike if they differ only in the people whom they or their documents name. A user who is named by none of
-- them gets one answer for all.

-- All that decides a row but the people whom it names, and those people's ids.
CREATE FUNCTION cc.likeness(binding cc.binding, facts cc.facts, OUT likeness text, OUT named bigint[])
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    users text[] := array_remove(ARRAY[facts.owner], NULL);
    sharing text[];
    document cc.resource;
    rules text;
BEGIN
    IF binding.access_control IS NOT NULL THEN
        SELECT users || array_agg(substr(k, 6)) FILTER (WHERE starts_with(k, 'user:')),
               array_agg(k ORDER BY k COLLATE "C") FILTER (WHERE NOT starts_with(k, 'user:'))
        INTO users, sharing FROM unnest(@extschema@.cc_sharing_keys(facts.access_control)) k;
    END IF;
    IF facts.document IS NOT NULL THEN
        SELECT r.* INTO document FROM cc.resource r
        WHERE r.tenant = CASE WHEN binding.tenant IS NULL THEN 0
                              ELSE (SELECT t.id FROM cc.tenants t WHERE t.name = facts.tenant) END
          AND (r.kind, r.name) = ('document', facts.document);
    END IF;
    IF document.id IS NOT NULL THEN
        SELECT array_agg(a.principal) FILTER (WHERE is_person) || document.owner,
               (to_jsonb(document) - '{id, name, owner, uid, display_name, description}'::text[],
                array_agg(to_jsonb(a) - 'resource') FILTER (WHERE is_person IS NOT true),
                ARRAY(SELECT (l.collection, l.writer) FROM cc.link l WHERE l.document = document.id))::text
        INTO named, rules
        FROM cc.entries a LEFT JOIN LATERAL (SELECT e.kind = ANY (cc.alias_kinds() || '{user}')
                                             FROM cc.entity_of(a.principal) e) p(is_person) ON true
        WHERE a.resource = document.id;
    END IF;
    IF cardinality(users) > 0 THEN
        named := named || ARRAY(SELECT e.id FROM cc.entity e
                                WHERE e.kind = 'user' AND e.name = ANY (users) AND NOT e.dropped);
    END IF;
    named := coalesce(array_remove(named, NULL), '{}');
    likeness := (facts.collection, facts.tenant, facts.compartment, facts.sensitivity, facts.access_groups, sharing,
                 facts.document IS NULL, rules)::text;
END $$;

CREATE FUNCTION cc.standing_for(facts cc.facts, rows numeric) RETURNS cc.facts
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    facts.rows := rows;
    RETURN facts;
END $$;

-- The checks whose sum is what a user sees. Everyone has the two parts with no `person`: one row for each set of like
-- rows, in `anonymous` if none of the set names anyone. A person's own part takes back the sets that name them, by a
-- negative count, and checks those rows one by one.
CREATE FUNCTION cc.preview_checks(binding cc.binding, facts cc.facts[], people bigint[])
RETURNS TABLE (person bigint, anonymous boolean, checks cc.facts[])
LANGUAGE sql STABLE SET enable_nestloop = off AS $$
    WITH fact AS MATERIALIZED (
        SELECT f.fact, f.named, dense_rank() OVER (ORDER BY f.likeness) AS kind, row_number() OVER alike AS number,
               sum((f.fact).rows) OVER alike AS all_rows, bool_and(f.named = '{}') OVER alike AS anonymous
        FROM (SELECT g.fact, l.likeness COLLATE "C", l.named
              FROM (SELECT unnest(facts)) g(fact), cc.likeness(binding, g.fact) l) f
        WINDOW alike AS (PARTITION BY f.likeness)
    ), naming AS MATERIALIZED (
        SELECT n.*, f.fact, row_number() OVER (PARTITION BY n.person, n.kind ORDER BY n.number) AS position
        FROM (SELECT DISTINCT p.person, f.kind, f.number
              FROM (SELECT f.kind, f.number, unnest(f.named) AS principal FROM fact f) f
              JOIN (SELECT p AS person, unnest(cc.principals(p)) AS principal FROM unnest(people) p) p
                  USING (principal)) n
        JOIN fact f USING (kind, number)
    ), named_kind AS MATERIALIZED (
        SELECT n.person, n.kind, sum((n.fact).rows) AS rows,
               count(*) FILTER (WHERE n.number = n.position) + 1 AS first_unnamed
        FROM naming n GROUP BY n.person, n.kind
    )
    SELECT c.person, c.anonymous, array_agg(c.fact) FROM (
        SELECT NULL::bigint, f.anonymous, cc.standing_for(f.fact, f.all_rows) FROM fact f WHERE f.number = 1
        UNION ALL
        SELECT k.person, false, cc.standing_for(f.fact, -f.all_rows)
        FROM named_kind k JOIN fact f ON (f.kind, f.number) = (k.kind, 1)
        UNION ALL
        SELECT n.person, false, n.fact FROM naming n
        UNION ALL
        SELECT k.person, false, cc.standing_for(f.fact, f.all_rows - k.rows)
        FROM named_kind k JOIN fact f ON (f.kind, f.number) = (k.kind, k.first_unnamed)
    ) c(person, anonymous, fact) GROUP BY c.person, c.anonymous
$$;

-- The same for two users only if every rule treats them alike, but a row's own owner and sharing.
CREATE FUNCTION cc.user_likeness(person cc.entity) RETURNS text
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
    principals bigint[] := array_remove(cc.principals(person.id), person.id);
BEGIN
    IF EXISTS (SELECT FROM cc.ace a WHERE a.principal = person.id)
       OR EXISTS (SELECT FROM cc.resource r WHERE r.owner = person.id)
       OR EXISTS (SELECT FROM cc.resource r WHERE r.restricted_to @> ARRAY[person.id])
       OR EXISTS (SELECT FROM cc.admission a WHERE a.user_id = person.id) THEN
        RETURN person.id::text;
    END IF;
    RETURN (person.tenant, cc.role_in(person.tenant, person.id, false), person.enabled, person.guest, person.refused,
            ARRAY(SELECT unnest(principals) ORDER BY 1),
            ARRAY(SELECT unnest(cc.denying_principals(person.id)) ORDER BY 1))::text;
END $$;

CREATE FUNCTION cc.cc_preview(
    relation regclass, user_ids text[] DEFAULT NULL, tenant text DEFAULT NULL, access_groups text[] DEFAULT NULL
) RETURNS TABLE (user_id text, visible_rows bigint, total_rows bigint) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    t cc.protected;
    -- NULL is every tenant.
    tenant_id bigint := CASE WHEN tenant IS NOT NULL OR cc.has_identity() THEN cc.administered(tenant) END;
    groups text[];
    people bigint[];
    facts cc.facts[];
    need text;
    part record;
    anonymous cc.facts[];
    others cc.facts[];
    counted bigint[] := '{}';
    counts bigint[] := '{}';
    own jsonb;
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.require_capabilities(tenant_id, 'view', 'access'), cc.require_privilege(relation, 'SELECT');
        t := cc.with_own_facts(relation, cc.binding_of(relation));
        -- A draft is its owner's business, and a table with no tenant column is the tenant "default"'s.
        PERFORM cc.require_operator() WHERE 'draft' = ANY ((t.binding).flags);
        PERFORM cc.fail_not_admin() WHERE (t.binding).tenant IS NULL AND tenant_id <> 0;
    ELSE
        t := cc.adoptable(relation);
    END IF;
    need := (t.binding).select_needs;
    groups := cc.supposed_groups(coalesce(tenant_id, 0), access_groups);
    people := CASE WHEN user_ids IS NULL
        THEN ARRAY(SELECT e.id FROM cc.entity e
                   WHERE e.kind = 'user' AND NOT e.dropped AND (tenant_id IS NULL OR e.tenant = tenant_id))
        ELSE ARRAY(SELECT coalesce(cc.subject(u), cc.current_user_id())
                   FROM unnest(cc.valid_ids('user_ids', user_ids)) u) END;
    facts := ARRAY(SELECT f FROM cc.facts_of(t, CASE WHEN tenant_id IS NULL THEN 'true'
                                                     ELSE cc.in_tenant(t, tenant_id) END) f);
    total_rows := (SELECT coalesce(sum(f.rows), 0) FROM unnest(facts) f);
    FOR part IN SELECT * FROM cc.preview_checks(t.binding, facts, people) LOOP
        IF part.person IS NOT NULL THEN
            counted := array_append(counted, part.person);
            counts := array_append(counts, cc.count_allowed(t, part.checks, need, part.person, groups));
        ELSIF part.anonymous THEN
            anonymous := part.checks;
        ELSE
            others := part.checks;
        END IF;
    END LOOP;
    own := jsonb_object(counted::text[], counts::text[]);
    RETURN QUERY
    SELECT u.name, alike.rows + coalesce((own ->> u.id::text)::bigint, 0)
                   + CASE WHEN others IS NULL THEN 0 ELSE cc.count_allowed(t, others, need, u.id, groups) END,
           total_rows
    FROM (SELECT array_agg(e.id) AS ids, array_agg(e.name) AS names,
                 cc.count_allowed(t, anonymous, need, min(e.id), groups) AS rows
          FROM (SELECT DISTINCT unnest(people)) p(id), cc.entity_of(p.id) e
          GROUP BY cc.user_likeness(e) COLLATE "C") alike,
         unnest(alike.ids, alike.names) u(id, name)
    ORDER BY u.name COLLATE "C";
END $$;
COMMENT ON FUNCTION cc.cc_preview IS
    'How many of a table''s rows each user would see. An admin gets their own tenant''s.';
