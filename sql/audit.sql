-- The audit log.

ALTER TABLE cc.audit ALTER db_role SET DEFAULT pg_get_userbyid(cc.caller_role());

CREATE TYPE cc.event AS (action text, resource_type text, resource_id text, details jsonb);

-- The entries in packs.
CREATE VIEW cc.packed_entry AS
SELECT e.id, p.at, p.xact, p.tenant, p.actor, p.db_role, p.key_name, p.action, p.resource_type, e.resource_id,
       e.details, p.first_id, p.last_id
FROM cc.audit_pack p,
     LATERAL (SELECT unnest(p.ids), unnest(p.resource_ids), unnest(p.details)) e(id, resource_id, details);

-- Every entry. A condition on id, resource_id or details opens each pack that the other conditions leave.
CREATE VIEW cc.audit_entry AS
SELECT a.id, a.at, a.xact, a.tenant, a.actor, a.db_role, a.key_name, a.action, a.resource_type, a.resource_id,
       a.details, a.id AS first_id, a.id AS last_id
FROM cc.audit a
UNION ALL
TABLE cc.packed_entry;

-- What this transaction has logged since it drew an id.
CREATE FUNCTION cc.logged_since(since bigint) RETURNS SETOF cc.audit_entry
LANGUAGE sql STABLE AS $$
    SELECT * FROM cc.audit_entry a WHERE a.last_id > since AND (a.xact = pg_current_xact_id()) IS true
$$;

CREATE FUNCTION cc.log_many(tenant bigint, actor text, db_role text, key_name text, events cc.event[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE
    fewest_packed CONSTANT integer := 16;
    most_packed CONSTANT integer := 1000;
BEGIN
    IF cardinality(events) < fewest_packed THEN
        INSERT INTO cc.audit (tenant, actor, db_role, key_name, action, resource_type, resource_id, details)
        SELECT tenant, actor, db_role, key_name, e.action, e.resource_type, e.resource_id, coalesce(e.details, '{}')
        FROM unnest(events) e;
        RETURN;
    END IF;
    INSERT INTO cc.audit_pack (last_id, first_id, tenant, actor, db_role, key_name, action, resource_type, ids,
                               resource_ids, details)
    SELECT max(e.id), min(e.id), tenant, actor, db_role, key_name, e.action, e.resource_type, array_agg(e.id),
           array_agg(e.resource_id), array_agg(coalesce(e.details, '{}'))
    FROM (SELECT nextval('cc.audit_id_seq') AS id, e.* FROM unnest(events) WITH ORDINALITY e) e
    GROUP BY e.ordinality / most_packed, e.action, e.resource_type;
END $$;

-- Every change passes through here, so this is also where a read-only key is stopped.
CREATE FUNCTION cc.log_all(tenant bigint, events cc.event[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    actor text := cc.entity_name(cc.current_user_id());
    key_name text := cc.entity_name(cc.current_key_id());
    db_role text := pg_get_userbyid(cc.caller_role());
    event cc.event := events[1];
BEGIN
    IF key_name IS NOT NULL THEN
        PERFORM cc.refuse_read_only();
    END IF;
    IF cardinality(events) = 1 THEN
        INSERT INTO cc.audit (tenant, actor, db_role, key_name, action, resource_type, resource_id, details)
        VALUES (tenant, actor, db_role, key_name, event.action, event.resource_type, event.resource_id,
                coalesce(event.details, '{}'));
    ELSIF cardinality(events) > 1 THEN
        PERFORM cc.log_many(tenant, actor, db_role, key_name, events);
    END IF;
END $$;

-- Takes entries out of these packs, so that they can be changed.
CREATE FUNCTION cc.unpack_log(packs bigint[], wanted bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
BEGIN
    WITH opened AS (
        DELETE FROM cc.audit_pack p WHERE p.last_id = ANY (packs) RETURNING p.*
    ), entry AS (
        SELECT p.last_id, p.first_id, p.at, p.xact, p.tenant, p.actor, p.db_role, p.key_name, p.action, p.resource_type,
               e.*, e.id = ANY (wanted) AS is_wanted
        FROM opened p, unnest(p.ids, p.resource_ids, p.details) e(id, resource_id, details)
    ), unpacked AS (
        INSERT INTO cc.audit (id, at, xact, tenant, actor, db_role, key_name, action, resource_type, resource_id,
                              details)
        SELECT e.id, e.at, e.xact, e.tenant, e.actor, e.db_role, e.key_name, e.action, e.resource_type, e.resource_id,
               e.details
        FROM entry e WHERE e.is_wanted
    )
    INSERT INTO cc.audit_pack
    SELECT e.last_id, e.first_id, e.at, e.xact, e.tenant, e.actor, e.db_role, e.key_name, e.action, e.resource_type,
           array_agg(e.id), array_agg(e.resource_id), array_agg(e.details)
    FROM entry e WHERE NOT e.is_wanted GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10;
END $$;

CREATE FUNCTION cc.log(tenant bigint, action text, resource_type text, resource_id text, details jsonb DEFAULT '{}')
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.log_all(tenant, ARRAY[(action, resource_type, resource_id, jsonb_strip_nulls(details))::cc.event]);
END $$;

CREATE FUNCTION cc.cc_prune_audit_log(older_than interval) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    removed bigint;
BEGIN
    PERFORM cc.require_operator();
    IF older_than < interval '0' THEN
        PERFORM cc.fail('22023', 'older_than cannot be negative', 'Give an age, such as ''90 days''.');
    END IF;
    DELETE FROM cc.audit a WHERE statement_timestamp() - a.at > older_than;
    GET DIAGNOSTICS removed = ROW_COUNT;
    WITH gone AS (DELETE FROM cc.audit_pack p WHERE statement_timestamp() - p.at > older_than RETURNING p.ids)
    SELECT removed + coalesce(sum(cardinality(g.ids)), 0) INTO removed FROM gone g;
    PERFORM cc.log(NULL, 'audit.pruned', NULL, NULL, jsonb_build_object('older_than', older_than, 'removed', removed));
    RETURN removed;
END $$;
COMMENT ON FUNCTION cc.cc_prune_audit_log IS 'Deletes audit entries past an age, and returns how many.';

-- How one set became another, as the actions "<noun>.removed" and "<noun>.added".
CREATE FUNCTION cc.differences(noun text, was text[], is_now text[]) RETURNS TABLE (action text, element text)
LANGUAGE sql IMMUTABLE AS $$
    SELECT noun || '.removed', e FROM (SELECT unnest(was) EXCEPT SELECT unnest(is_now)) d(e)
    UNION ALL
    SELECT noun || '.added', e FROM (SELECT unnest(is_now) EXCEPT SELECT unnest(was)) d(e)
$$;
