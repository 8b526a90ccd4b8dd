-- Dropping and pruning entities and resources. Both leave a tombstone, and what is pruned keeps all that it had.

-- Takes entities out of everything that names them. With `only_dormant`, what a mirror has stated since stays.
CREATE FUNCTION cc.unname(ids bigint[], only_dormant boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM cc.membership m
    WHERE m.member = ANY (ids) AND (m.dormant OR NOT only_dormant) OR m.container = ANY (ids);
    DELETE FROM cc.alias a WHERE a.unit = ANY (ids);
    DELETE FROM cc.feature f WHERE f.principal = ANY (ids);
    DELETE FROM cc.admission a WHERE a.user_id = ANY (ids);
    DELETE FROM cc.ace a WHERE a.principal = ANY (ids) AND (a.dormant OR NOT only_dormant);
    UPDATE cc.resource r SET owner = NULL WHERE r.owner = ANY (ids);
    UPDATE cc.resource r SET restricted_to = ARRAY(SELECT p FROM unnest(r.restricted_to) p WHERE p <> ALL (ids))
    WHERE r.restricted_to && ids;
END $$;

-- These keys, and those that were made through them.
CREATE FUNCTION cc.with_derived_keys(keys bigint[]) RETURNS bigint[]
LANGUAGE sql STABLE
RETURN ARRAY(WITH RECURSIVE derived(id) AS (
    SELECT k.id FROM cc.key k WHERE k.id = ANY (keys) OR k.user_id = ANY (keys)
    UNION SELECT k.id FROM derived d, LATERAL (SELECT * FROM cc.key k WHERE k.parent = d.id OFFSET 0) k)
    TABLE derived);

-- The same, locked. Whoever makes a key holds the one through which they came in, so no more can be made.
CREATE FUNCTION cc.lock_derived_keys(ids bigint[]) RETURNS bigint[]
LANGUAGE plpgsql AS $$
DECLARE
    locked bigint[] := '{}';
    keys bigint[];
BEGIN
    LOOP
        keys := cc.with_derived_keys(ids);
        EXIT WHEN NOT EXISTS (SELECT unnest(keys) EXCEPT SELECT unnest(locked));
        PERFORM FROM cc.entity e WHERE e.id = ANY (keys) ORDER BY e.id FOR UPDATE;
        locked := keys;
    END LOOP;
    IF cc.has_fixed_snapshot() THEN
        PERFORM cc.note_premise(e.tenant, format('cc.with_derived_keys($1) <@ %L', keys), 'true', ids)
        FROM cc.entity_of(ids[1]) e;
    END IF;
    RETURN keys;
END $$;

-- A role that was mapped to a dropped user stays mapped, to nobody, so that it gains no other way in.
CREATE FUNCTION cc.retire_entities(ids bigint[], pruning boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    -- The keys of a pruned user wait for their return.
    keys bigint[] := CASE WHEN pruning THEN '{}' ELSE cc.lock_derived_keys(ids) END;
    -- A compartment has nothing to come back with.
    pruned bigint[] := ARRAY(SELECT e.id FROM cc.entity e
                             WHERE pruning AND e.id = ANY (ids) AND e.kind <> 'compartment');
    dropped_ids bigint[] := ARRAY(SELECT unnest(ids || keys) EXCEPT SELECT unnest(pruned));
BEGIN
    PERFORM cc.release_names(ids);
    PERFORM cc.log_naming(ids, are_back => false);
    PERFORM cc.log_all(e.tenant, array_agg((e.kind || '.dropped', e.kind, e.name, CASE WHEN e.holder <> 0 THEN
                jsonb_build_object('user_id', cc.entity_name(e.holder)) END)::cc.event ORDER BY e.id))
    FROM cc.entity e WHERE e.id = ANY (pruned || dropped_ids) AND NOT e.dropped AND NOT cc.is_implicit(e.kind)
    GROUP BY e.tenant;
    IF pruned <> '{}' THEN
        UPDATE cc.membership m SET dormant = true WHERE m.member = ANY (pruned) OR m.container = ANY (pruned);
        UPDATE cc.alias a SET dormant = true WHERE a.unit = ANY (pruned);
        UPDATE cc.ace a SET dormant = true WHERE a.principal = ANY (pruned);
        UPDATE cc.entity e SET dropped = true, state = 'pruned', refused = false,
                               writers = nullif(e.writers - 'refused', '{}')
        WHERE e.id = ANY (pruned);
    END IF;
    IF dropped_ids = '{}' THEN
        RETURN;
    END IF;
    DELETE FROM cc.key k WHERE k.id = ANY (keys);
    PERFORM cc.outlive(dropped_ids, only_dormant => false), cc.unname(dropped_ids);
    IF EXISTS (SELECT FROM cc.entity e WHERE e.id = ANY (dropped_ids) AND e.kind = 'compartment') THEN
        UPDATE cc.entity s
        SET compartments = ARRAY(SELECT c FROM unnest(s.compartments) c WHERE c <> ALL (ids) ORDER BY c)
        WHERE s.compartments && ids;
    END IF;
    UPDATE cc.entity e
    SET dropped = true, state = NULL, refused = false, uid = NULL, shadowed = false, role = NULL, enabled = NULL,
        guest = false, email = NULL, subject = NULL, aliases = NULL, local_names = NULL, former_names = NULL,
        compartments = NULL, ceiling = NULL, capabilities = NULL, display_name = NULL, description = NULL,
        writers = NULL, grantors = NULL, attributes = NULL
    WHERE e.id = ANY (dropped_ids);
END $$;

-- Brings back what named these entities when they were pruned, unless it also names something that still is.
CREATE FUNCTION cc.wake(ids bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
BEGIN
    UPDATE cc.membership m SET dormant = false
    WHERE m.dormant AND (m.member = ANY (ids) OR m.container = ANY (ids))
      AND NOT EXISTS (SELECT FROM cc.entity e WHERE e.id IN (m.member, m.container) AND e.state = 'pruned' OFFSET 0);
    UPDATE cc.alias a SET dormant = false WHERE a.dormant AND a.unit = ANY (ids);
    UPDATE cc.ace a SET dormant = false WHERE a.dormant AND a.principal = ANY (ids);
    PERFORM cc.log_naming(ids, are_back => true);
END $$;

-- `how` is "pruned"; "dropped"; "purged", after which the caller may use the id again; "replaced" by something with
-- another uid, which keeps the denies of other writers; or "renewed" by a call, which keeps them all.
-- A purge with no identity is noted as that of the user 0.
-- What a declared table states stays on the tombstone, and waits for the id to return.
CREATE FUNCTION cc.retire_resources(ids bigint[], how text, writer integer DEFAULT cc.by_hand()) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.log_all(r.tenant, array_agg((r.kind || '.dropped', r.kind, r.name,
                CASE WHEN how <> 'pruned' THEN cc.last_state(r) END)::cc.event ORDER BY r.id))
    FROM cc.resource r WHERE r.id = ANY (ids) AND NOT r.dropped GROUP BY r.tenant;
    IF how = 'pruned' THEN
        UPDATE cc.resource r
        SET dropped = true, state = 'pruned', refused = false, parent = NULL, last_parent = r.parent,
            writers = nullif(r.writers - 'refused', '{}')
        WHERE r.id = ANY (ids) AND (NOT r.dropped OR r.state IS NOT NULL);
        RETURN;
    END IF;
    DELETE FROM cc.ace a
    WHERE a.resource = ANY (ids) AND NOT (how = 'renewed' AND a.ace_type = 'deny')
      AND NOT (how = 'replaced' AND a.ace_type = 'deny' AND NOT cc.may_replace(writer, a.writer))
      AND a.writer <> cc.by_declaration();
    -- Those who wrote the denies that stay list it no longer.
    PERFORM cc.hand_over(ids, w.writer, cc.by_unknown())
    FROM (SELECT DISTINCT a.writer FROM cc.ace a WHERE how = 'renewed' AND a.resource = ANY (ids)) w
    WHERE cc.is_source(w.writer);
    DELETE FROM cc.link l WHERE l.document = ANY (ids) OR l.collection = ANY (ids);
    IF EXISTS (SELECT FROM cc.external_user x WHERE x.integration = ANY (ids)) THEN
        DELETE FROM cc.external_user x WHERE x.integration = ANY (ids);
    END IF;
    UPDATE cc.resource r
    SET dropped = true, state = NULL, refused = false, uid = NULL, parent = NULL, last_parent = NULL, owner = NULL,
        inherits = true, default_access = NULL, compartment = NULL, sensitivity = NULL, access_groups = NULL,
        restricted_to = NULL, display_name = NULL, description = NULL, writers = NULL, grantors = NULL, filled = false,
        purged_by = CASE how WHEN 'purged' THEN coalesce(cc.current_user_id(), 0) END
    WHERE r.id = ANY (ids) AND how NOT IN ('replaced', 'renewed');
END $$;
