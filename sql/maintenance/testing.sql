-- What applications' own test suites need, under a switch that only a superuser can turn on.

-- A copy of a template database keeps the switch, and a dump does not.
SELECT pg_extension_config_dump('cc.test_mode', 'WHERE false');

CREATE FUNCTION cc.cc_set_test_mode(enabled boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT cc.caller_is_superuser() THEN
        PERFORM cc.fail('42501', 'only a superuser may set test mode',
                        'Call it as a superuser, in a database for tests.');
    END IF;
    DELETE FROM cc.test_mode;
    INSERT INTO cc.test_mode SELECT WHERE enabled;
    PERFORM cc.log(NULL, 'option.set', 'option', 'test_mode', jsonb_build_object('value', enabled));
END $$;
COMMENT ON FUNCTION cc.cc_set_test_mode IS
    'For a database of tests: lets a transaction change its identity, and lets protected tables be truncated.';

CREATE FUNCTION cc.cc_flush() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    relation regclass;
BEGIN
    PERFORM cc.require_operator();
    IF NOT cc.in_test_mode() THEN
        PERFORM cc.fail('42501', 'cc_flush needs test mode',
                        'In a database for tests, have a superuser call cc_set_test_mode(true).');
    END IF;
    -- What a migration sets up stays.
    FOR relation IN
        SELECT t.relation FROM cc.dumped_table t WHERE NOT t.is_set_up
        UNION ALL VALUES ('cc.audit'::regclass), ('cc.audit_pack')
    LOOP
        EXECUTE format('DELETE FROM %s', relation);
    END LOOP;
    PERFORM cc.reread_declarations();
    PERFORM cc.log(NULL, 'catalog.flushed', NULL, NULL);
END $$;
COMMENT ON FUNCTION cc.cc_flush IS
    'In test mode, forgets every tenant, user, resource and permission, and the audit log.';
