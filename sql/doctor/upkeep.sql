-- Findings about the database as a whole, and those that an operator has accepted.

CREATE FUNCTION cc.leakproof_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    -- The functions that are leakproof from the start were all written by initdb's first transaction.
    SELECT 'error', 'leakproof', p.oid::regprocedure::text,
           format('the built-in function %s was marked LEAKPROOF, so a query can run it on hidden rows',
                  cc.quoted(p.oid::regprocedure::text)),
           format('ALTER FUNCTION pg_catalog.%I(%s) NOT LEAKPROOF;', p.proname, oidvectortypes(p.proargtypes))
    FROM pg_proc p WHERE p.oid < 16384 AND p.proleakproof AND p.xmin::text <> '1'
$$;

-- Whether a view reads protected tables, through any chain of others, and no table besides.
CREATE FUNCTION cc.reads_only_protected(view regclass) RETURNS boolean
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE used(oid, relkind) AS (
        SELECT c.oid, c.relkind FROM pg_class c WHERE c.oid = view
        UNION
        SELECT c.oid, c.relkind FROM used u JOIN pg_rewrite w ON w.ev_class = u.oid AND u.relkind = 'v'
        JOIN cc.dependencies('pg_rewrite', w.oid) d ON d.refclassid = 'pg_class'::regclass
        JOIN pg_class c ON c.oid = d.refobjid)
    SELECT coalesce(bool_and(cc.is_enforced(u.oid)), false) FROM used u WHERE u.relkind IN ('r', 'p', 'm', 'f')
$$;

CREATE FUNCTION cc.name_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'name_taken', t.relation::text,
           format('%s has the name of a protected table that is gone, and is not protected',
                  cc.quoted(t.relation::text)),
           NULL
    FROM cc.taken_name t WHERE t.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT cc.reads_only_protected(t.relation)
$$;

CREATE FUNCTION cc.database_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'test_mode', current_database()::text,
           'test mode is on: a transaction can change its identity, and protected tables can be truncated',
           format('SELECT %s.cc_set_test_mode(false);', cc.home_schema())
    FROM cc.test_mode
    UNION ALL
    SELECT 'error', 'protection_altered', g.evtname::text,
           format('the event trigger %s does not fire in every session, so DDL can open a table',
                  cc.quoted(g.evtname)),
           format('ALTER EVENT TRIGGER %I ENABLE ALWAYS;', g.evtname)
    FROM pg_event_trigger g JOIN pg_proc f ON f.oid = g.evtfoid
    WHERE f.pronamespace = 'cc'::regnamespace AND g.evtenabled <> 'A'
    UNION ALL
    SELECT 'error', 'protection_altered', 'event_triggers',
           'the setting event_triggers is off, so DDL can open a table', NULL
    WHERE current_setting('event_triggers', true) = 'off'
    UNION ALL
    SELECT 'warning', 'shut', t.relation::text,
           format('table %s is shut, since the binding that goes with its name does not fit; '
                  'call cc_protect() or cc_unprotect()',
                  cc.quoted(t.relation::text)),
           NULL
    FROM cc.protected_roots('{tenant}') t WHERE cc.is_shut(t.relation)
    UNION ALL
    SELECT 'warning', 'standing_maintenance', coalesce(r.rolname, current_database())::text,
           format('every connection %s starts in maintenance',
                  coalesce('of role ' || cc.quoted(r.rolname), 'to the database')),
           format('ALTER ROLE %s %sRESET cc.maintenance;', coalesce(quote_ident(r.rolname), 'ALL'),
                  'IN DATABASE ' || quote_ident(d.datname) || ' ')
    FROM pg_db_role_setting s LEFT JOIN pg_roles r ON r.oid = s.setrole LEFT JOIN pg_database d ON d.oid = s.setdatabase
    WHERE (d.oid IS NULL OR d.datname = current_database())
      AND EXISTS (SELECT FROM unnest(s.setconfig) c WHERE c ~ '^cc[.]maintenance=.')
$$;

CREATE FUNCTION cc.cc_accept_finding(code text, object text, reason text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    IF btrim(reason) = '' THEN
        PERFORM cc.fail('22023', 'reason cannot be empty', 'Say why it is intended. It goes into the audit log.');
    ELSIF code = 'test_mode' THEN
        PERFORM cc.fail('22023', 'the doctor always reports test mode', 'Leave it out where you read the findings.');
    END IF;
    DELETE FROM cc.accepted_finding a WHERE (a.code, a.object) = (code, object);
    IF cc.remedies() ? code THEN
        -- DDL would refuse to make it, so it need not exist yet.
        NULL;
    ELSIF NOT EXISTS (SELECT FROM cc.cc_doctor() f WHERE (f.code, f.object) = (code, object)) THEN
        PERFORM cc.fail('42704', format('the doctor has no finding %s about %s', cc.quoted(code), cc.quoted(object)),
                        'Give the code and the object as cc_doctor() shows them.');
    END IF;
    INSERT INTO cc.accepted_finding VALUES (code, object, reason);
    PERFORM cc.log(NULL, 'finding.accepted', code, object, jsonb_build_object('reason', reason));
END $$;
COMMENT ON FUNCTION cc.cc_accept_finding IS
    'Says that a finding is intended, so that DDL may make it and the doctor leaves it out.';

CREATE FUNCTION cc.cc_reopen_finding(code text, object text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    DELETE FROM cc.accepted_finding a WHERE (a.code, a.object) = (code, object);
    IF NOT FOUND THEN
        PERFORM cc.fail('42704', format('no finding %s about %s was accepted', cc.quoted(code), cc.quoted(object)),
                        'cc_accepted_findings() lists those that were.');
    END IF;
    PERFORM cc.log(NULL, 'finding.reopened', code, object);
END $$;
COMMENT ON FUNCTION cc.cc_reopen_finding IS 'Makes the doctor report an accepted finding again.';

CREATE FUNCTION cc.cc_accepted_findings() RETURNS TABLE (code text, object text, reason text)
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM cc.require_operator();
    RETURN QUERY SELECT * FROM cc.accepted_finding a ORDER BY a.code, a.object;
END $$;
COMMENT ON FUNCTION cc.cc_accepted_findings IS 'The findings that the doctor leaves out, each with its reason.';
