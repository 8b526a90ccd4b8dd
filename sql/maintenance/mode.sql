-- Maintenance: see src/maintenance/mode.rs.

CREATE FUNCTION cc.log_maintenance(relation oid, action text, reason text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cc.log(NULL, action, 'table', relation::regclass::text, jsonb_build_object('reason', reason));
END $$;

CREATE FUNCTION cc.cc_begin_maintenance(reason text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF btrim(reason) = '' THEN
        PERFORM cc.fail('22023', 'reason cannot be empty', 'Say what the work is. It goes into the audit log.');
    END IF;
    PERFORM cc.set_maintenance(reason);
END $$;
COMMENT ON FUNCTION cc.cc_begin_maintenance IS
    'Lets a loader reach every row until the transaction block ends or, outside one, until cc_end_maintenance().';

CREATE FUNCTION cc.cc_end_maintenance() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('cc.maintenance', '', false);
END $$;
COMMENT ON FUNCTION cc.cc_end_maintenance IS 'Puts this connection under the policies again.';
