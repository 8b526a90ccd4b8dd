-- The audit log.

ALTER TABLE cc.audit ALTER db_role SET DEFAULT pg_get_userbyid(cc.caller_role());

CREATE TYPE cc.event AS (action text, resource_type text, resource_id text, details jsonb);

-- Every change passes through here, so this is also where a read-only key is stopped.
CREATE FUNCTION cc.log_all(tenant bigint, events cc.event[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE
    actor text := cc.entity_name(cc.current_user_id());
    key_name text := cc.entity_name(cc.current_key_id());
    db_role text := pg_get_userbyid(cc.caller_role());
BEGIN
    IF key_name IS NOT NULL THEN
        PERFORM cc.refuse_read_only();
    END IF;
    INSERT INTO cc.audit (tenant, actor, db_role, key_name, action, resource_type, resource_id, details)
    SELECT tenant, actor, db_role, key_name, e.action, e.resource_type, e.resource_id, coalesce(e.details, '{}')
    FROM unnest(events) e;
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
