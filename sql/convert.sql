-- The converters, which turn what another system's API returns into a document for cc_apply. They are in src/convert/.

CREATE FUNCTION cc.convert_pages(format text, pages text, subject text, complete boolean, source text, as_of text,
                                 tenant text, domain_sid text) RETURNS jsonb
AS 'MODULE_PATHNAME', 'convert_pages_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10000;

-- Each takes its pages as text, json or jsonb. A literal is text.
DO $$
DECLARE
    converter record;
    function_name text;
    pages_type text;
BEGIN
    FOR converter IN
        SELECT * FROM (VALUES
            ('scim', 'target text DEFAULT NULL', '', 'SCIM 2.0 users, groups, list responses or PATCH requests'),
            ('drive', 'collection text', '', 'Google Drive files and their permissions'),
            ('graph', 'collection text', '', 'Microsoft Graph drive items and their permissions'),
            ('confluence', 'collection text', '', 'Confluence spaces, pages and their restrictions'),
            ('sddl', 'collection text', ', domain_sid text DEFAULT NULL', 'Windows files and their SDDL')
        ) c(name, subject, extra, input)
    LOOP
        function_name := format('%s.%I', (SELECT e.extnamespace::regnamespace FROM pg_extension e
                                          WHERE e.extname = 'chunk_clearance'), 'cc_from_' || converter.name);
        FOREACH pages_type IN ARRAY '{text, json, jsonb}'::text[] LOOP
            EXECUTE format($create$
                CREATE OR REPLACE FUNCTION %s(pages %s, %s, complete boolean DEFAULT false, source text DEFAULT NULL,
                                              as_of timestamptz DEFAULT NULL, tenant text DEFAULT NULL%s)
                RETURNS jsonb LANGUAGE sql STABLE PARALLEL SAFE
                RETURN cc.convert_pages(%L, pages::text, $2, complete, source, to_jsonb(as_of) #>> '{}', tenant, %s)
                $create$, function_name, pages_type, converter.subject, converter.extra, converter.name,
                CASE converter.extra WHEN '' THEN 'NULL' ELSE 'domain_sid' END);
            EXECUTE format('COMMENT ON FUNCTION %s(%s, text, boolean, text, timestamptz, text%s) IS %L',
                           function_name, pages_type, CASE converter.extra WHEN '' THEN '' ELSE ', text' END,
                           format('Turns %s into a document for cc_apply.', converter.input));
        END LOOP;
    END LOOP;
END $$;
