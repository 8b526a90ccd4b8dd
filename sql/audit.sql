-- The audit log, and the options.

ALTER TABLE cc.audit ALTER db_role SET DEFAULT pg_get_userbyid(cc.caller_role());

CREATE FUNCTION cc.log(tenant bigint, action text, resource_type text, resource_id text, details jsonb DEFAULT '{}')
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    INSERT INTO cc.audit (tenant, actor, key_name, action, resource_type, resource_id, details)
    VALUES (tenant, (SELECT e.name FROM cc.entity e WHERE e.id = cc.current_user_id()),
            (SELECT e.name FROM cc.entity e WHERE e.id = cc.current_key_id()),
            action, resource_type, resource_id, jsonb_strip_nulls(details));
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

CREATE FUNCTION cc.cc_set_option(name text, value boolean) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    IF lower(btrim(name) COLLATE "C") <> 'log_reads' THEN
        PERFORM cc.fail('22023', format('invalid option %s', cc.quoted(name)), 'The one valid option is log_reads.');
    END IF;
    INSERT INTO cc.option VALUES ('log_reads', value)
    ON CONFLICT ON CONSTRAINT option_pkey DO UPDATE SET enabled = value;
    PERFORM cc.log(NULL, 'option.set', 'option', 'log_reads', jsonb_build_object('value', value));
END $$;
COMMENT ON FUNCTION cc.cc_set_option IS
    'Sets an option for the whole database. log_reads logs each read of a protected table.';
