-- The one check that DDL leaves no table open.

-- For an update of the extension: names the openings that a database already has.
CREATE FUNCTION cc.close_openings() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    finding record;
BEGIN
    FOR finding IN SELECT * FROM cc.open_findings(0) f WHERE f.severity = 'error' LOOP
        RAISE WARNING '%', finding.problem USING HINT = coalesce(finding.fix, 'See cc_doctor().');
    END LOOP;
END $$;
