-- The index cc_nearest, which is in src/codes/. Nothing here names pgvector, which may be installed later or never.

CREATE FUNCTION cc.nearest_handler(internal) RETURNS index_am_handler
AS 'MODULE_PATHNAME', 'cc_nearest_handler' LANGUAGE c;

-- An update leaves these as they are, since users' indexes depend on them. It may rename the handler meanwhile.
DO $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_catalog.pg_am m JOIN pg_catalog.pg_proc p ON p.oid = m.amhandler
                   WHERE p.prosrc = 'cc_nearest_handler') THEN
        CREATE ACCESS METHOD cc_nearest TYPE INDEX HANDLER cc.nearest_handler;
        COMMENT ON ACCESS METHOD cc_nearest IS 'Nearest neighbours among the rows that the current user may read.';
        -- The library knows these by their names.
        CREATE OPERATOR CLASS @extschema@.cc_cosine_ops FOR TYPE anyelement USING cc_nearest AS STORAGE anyelement;
        CREATE OPERATOR CLASS @extschema@.cc_l2_ops FOR TYPE anyelement USING cc_nearest AS STORAGE anyelement;
        CREATE OPERATOR CLASS @extschema@.cc_ip_ops FOR TYPE anyelement USING cc_nearest AS STORAGE anyelement;
        CREATE OPERATOR CLASS @extschema@.cc_fact_ops DEFAULT FOR TYPE anyelement USING cc_nearest AS STORAGE anyelement;
    END IF;
END $$;

-- How many pages hold the rows that the build sorted into cells, and how many those inserted since.
CREATE FUNCTION cc.nearest_pages(index oid) RETURNS bigint[]
AS 'MODULE_PATHNAME', 'nearest_pages_wrapper' LANGUAGE c STRICT;
