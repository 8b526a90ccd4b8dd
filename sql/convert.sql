-- The converters, which turn what another system's API returns into a document for cc_apply. They are in src/convert/.

CREATE FUNCTION cc.convert_pages(format text, pages text, subject text, complete boolean, source text, as_of text,
                                 tenant text, extra text, stale_after text) RETURNS jsonb
AS 'MODULE_PATHNAME', 'convert_pages_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10000;

-- Each takes its pages as text, json or jsonb. A literal is text. So is stale_after, because an interval cannot be
-- infinite before PostgreSQL 17.
DO $$
DECLARE
    converter record;
    function_name text;
    pages_type text;
    arguments text;
BEGIN
    FOR converter IN
        SELECT * FROM (VALUES
            ('scim', 'target text DEFAULT NULL', NULL, 'SCIM 2.0 users, groups, list responses or PATCH requests'),
            ('graph_directory', 'target text DEFAULT NULL', NULL, 'Microsoft Graph users, groups and members'),
            ('google_directory', 'target text DEFAULT NULL', NULL, 'Google Workspace users, groups and members'),
            ('drive', 'collection text', 'domain text DEFAULT NULL', 'Google Drive files and their permissions'),
            ('graph', 'collection text', NULL, 'Microsoft Graph drive items and their permissions'),
            ('confluence', 'collection text', 'id_prefix text DEFAULT NULL',
             'Confluence spaces, pages and their restrictions'),
            ('onyx', 'collection text', NULL, 'the documents and groups of Onyx''s connectors'),
            ('elastic', 'collection text', NULL, 'the documents and users of Elastic''s connectors'),
            ('unstructured', 'collection text', NULL, 'the elements that unstructured-ingest gives'),
            ('llamaindex', 'collection text', NULL, 'the documents of LlamaIndex''s SharePoint reader'),
            ('langchain', 'collection text', NULL, 'the documents of LangChain''s Drive and SharePoint loaders'),
            ('sddl', 'collection text', 'domain_sid text DEFAULT NULL', 'Windows files and their SDDL')
        ) c(name, subject, extra, input)
    LOOP
        function_name := format('%s.%I', (SELECT e.extnamespace::regnamespace FROM pg_extension e
                                          WHERE e.extname = 'chunk_clearance'), 'cc_from_' || converter.name);
        FOREACH pages_type IN ARRAY '{text, json, jsonb}'::text[] LOOP
            arguments := concat_ws(', ', 'pages ' || pages_type, converter.subject, 'complete boolean DEFAULT false',
                                   'source text DEFAULT NULL', 'as_of timestamptz DEFAULT NULL',
                                   'tenant text DEFAULT NULL', converter.extra, 'stale_after text DEFAULT NULL');
            EXECUTE format($create$
                CREATE OR REPLACE FUNCTION %s(%s) RETURNS jsonb LANGUAGE sql STABLE PARALLEL SAFE
                RETURN cc.convert_pages(%L, pages::text, %s, complete, source, to_jsonb(as_of) #>> '{}', tenant, %s,
                                        stale_after)
                $create$, function_name, arguments, converter.name,
                coalesce(split_part(converter.subject, ' ', 1), 'NULL'),
                coalesce(split_part(converter.extra, ' ', 1), 'NULL'));
            EXECUTE format('COMMENT ON FUNCTION %s(%s) IS %L',
                           function_name, regexp_replace(arguments, ' DEFAULT \w+', '', 'g'),
                           format('Turns %s into a document for cc_apply.', converter.input));
        END LOOP;
    END LOOP;
END $$;
