-- What must hold before anything is created.

-- Nothing in the schema that the extension goes into may capture a name used below.
SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
DECLARE
    role_name text;
BEGIN
    IF getdatabaseencoding() <> 'UTF8' THEN
        RAISE feature_not_supported USING
            MESSAGE = 'chunk_clearance needs a database with the encoding UTF8',
            DETAIL = format('Ids may be any Unicode, and this database has the encoding %s.', getdatabaseencoding()),
            HINT = 'Create the database with ENCODING ''UTF8''.';
    END IF;
    -- Roles belong to the cluster: another database may have made them, and they outlive the extension.
    FOREACH role_name IN ARRAY ARRAY['cc_service', 'cc_operator', 'cc_loader'] LOOP
        IF to_regrole(role_name) IS NULL THEN
            EXECUTE format('CREATE ROLE %I NOLOGIN', role_name);
        END IF;
    END LOOP;
END $$;
