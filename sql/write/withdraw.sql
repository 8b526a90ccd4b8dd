-- A writer gives up things that stay: another lists them too, or has something in them. What it granted goes. What it
-- denied or limited stays, for anyone to lift, since a deletion in one system must open nothing that another shares.
-- Declared entries, links and members stay as they are, since rows of their own state them.

CREATE FUNCTION cc.withdraw_grants(tenant bigint, writer integer, ids bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
BEGIN
    IF writer = cc.by_declaration() THEN
        RETURN;
    END IF;
    PERFORM cc.write_entries(tenant, 'mirror', ARRAY(
        SELECT (NULL, r.id, r.kind, r.name, false, '{}')::cc.acl_change FROM cc.resource r WHERE r.id = ANY (ids)),
        replace => true, of_type => 'allow', writer => writer);
    PERFORM cc.write_links(tenant, r.id, r.name, '{}', writer) FROM cc.resource r
    WHERE r.id = ANY (ids) AND EXISTS (SELECT FROM cc.link l WHERE l.document = r.id OFFSET 0);
END $$;

-- Unless `is_final`, the writer still lists them, so as to prune them once they are empty.
CREATE FUNCTION cc.withdraw_resources(tenant bigint, writer integer, ids bigint[], is_final boolean) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.write_resources(tenant, 'mirror', r.kind, array_agg(jsonb_populate_record(
                NULL::cc.resource_row, jsonb_build_object(
                    'id', r.name, 'uid', r.uid, 'withdrawn', is_final,
                    'cleared', ARRAY['owner', CASE r.default_access WHEN 'tenant' THEN 'default_access' END]))),
            allow_uncovered => true, writer => writer)
    FROM cc.resource r WHERE r.id = ANY (ids) GROUP BY r.kind;
    PERFORM cc.withdraw_grants(tenant, writer, ids);
    PERFORM cc.hand_over(ids, writer, cc.by_unknown()) WHERE is_final;
END $$;

-- Ends a writer's memberships in these entities, and of these entities in any container but those `restated`.
-- The members of a group that is given up keep its denies.
CREATE FUNCTION cc.withdraw_memberships(writer integer, ids bigint[], restated bigint[] DEFAULT '{}') RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    change record;
BEGIN
    FOR change IN
        SELECT c.tenant, c.id, c.kind, c.name,
               array_agg((m.member, m.alias, m.expires_at, writer)::cc.member_key ORDER BY m.member,
                         m.alias) AS members,
               c.id IN (SELECT unnest(ids)) AS is_given_up
        FROM (SELECT m.* FROM unnest(ids) i, LATERAL (SELECT * FROM cc.members m WHERE m.container = i OFFSET 0) m
              UNION
              SELECT m.* FROM unnest(ids) i, LATERAL (SELECT * FROM cc.members m WHERE m.member = i OFFSET 0) m
              WHERE m.container NOT IN (SELECT unnest(restated))) m, cc.entity_of(m.container) c
        WHERE m.writer = writer AND writer <> cc.by_declaration() GROUP BY c.tenant, c.id, c.kind, c.name
    LOOP
        PERFORM cc.log_all(change.tenant, ARRAY(
            SELECT cc.member_event('member.removed', change.kind, change.name, k)
            FROM unnest(cc.remove_members(change.tenant, change.id, change.members)) k));
        IF change.is_given_up AND cc.is_denied_through(ARRAY[change.id]) THEN
            PERFORM cc.add_members(change.tenant, 'mirror', change.id, ARRAY(
                SELECT (k.member, k.alias, k.expires_at, cc.by_doubt())::cc.member_key FROM unnest(change.members) k));
        END IF;
    END LOOP;
END $$;

-- Disables those of these users whom a source deletes and only the hand would keep. No later listing speaks of them.
CREATE FUNCTION cc.disable_leavers(tenant bigint, writer integer, ids bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.write_entities(tenant, 'mirror', array_agg(jsonb_populate_record(
                NULL::cc.entity_row, jsonb_build_object('kind', e.kind, 'id', e.name, 'enabled', false))), writer)
    FROM cc.entity e
    WHERE e.id = ANY (ids) AND e.kind = 'user' AND cc.lists(writer, e.writer, e.writers)
      AND cc.others_of(writer, e.writer, e.writers, 'listed') = ARRAY[cc.by_hand()]
    HAVING count(*) > 0;
END $$;

-- A uid means something to its writer alone: the next to give another would take the entity for someone new. So it
-- makes way for that of a system that lists the entity, and otherwise stays the writer's, who may yet reuse the id.
CREATE FUNCTION cc.withdraw_entities(writer integer, ids bigint[], restated bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    with_uids bigint[] := ARRAY(SELECT e.id FROM cc.entity e WHERE e.id = ANY (ids) AND e.uid IS NOT NULL
                                  AND writer = ANY (cc.writers_of(e.writer, e.writers, 'uid')));
BEGIN
    PERFORM cc.write_entities(e.tenant, 'mirror', array_agg(cc.without_earlier_grants(jsonb_populate_record(
                NULL::cc.entity_row, jsonb_build_object('kind', e.kind, 'id', e.name, 'withdrawn', true)), e.role)),
                    writer)
    FROM cc.entity e WHERE e.id = ANY (ids) GROUP BY e.tenant;
    PERFORM cc.withdraw_memberships(writer, ids, restated);
    PERFORM cc.hand_over(ids, writer, cc.by_unknown());
    UPDATE cc.entity e SET (uid, writers) = (
        SELECT CASE WHEN k.keepers <> '{}' THEN e.uid END,
               nullif(jsonb_strip_nulls(e.writers || jsonb_build_object('uid', nullif(k.keepers, '{}'))), '{}')
        FROM (SELECT coalesce(nullif(array_remove(cc.writers_of(e.writer, e.writers, 'uid'), cc.by_unknown()), '{}'),
                              ARRAY(SELECT writer WHERE e.writer = cc.by_hand()))) k(keepers))
    WHERE e.id = ANY (with_uids);
END $$;
