-- Makes the catalog's tables part of a dump, and their changes known to every reader's cache.

-- See src/api/upkeep.rs. Their triggers are made in sql/restore/.
CREATE FUNCTION cc.watch_rows() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_watch_rows' LANGUAGE c;
CREATE FUNCTION cc.watch_restore() RETURNS event_trigger
AS 'MODULE_PATHNAME', 'cc_watch_restore' LANGUAGE c;
CREATE FUNCTION cc.watch_functions() RETURNS event_trigger
AS 'MODULE_PATHNAME', 'cc_watch_functions' LANGUAGE c;
CREATE FUNCTION cc.session_is_restoring() RETURNS boolean
AS 'MODULE_PATHNAME', 'session_is_restoring_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.deciding_tables() RETURNS text[]
AS 'MODULE_PATHNAME', 'deciding_tables_wrapper' LANGUAGE c IMMUTABLE;
CREATE FUNCTION cc.uncopied_tables() RETURNS text[]
AS 'MODULE_PATHNAME', 'uncopied_tables_wrapper' LANGUAGE c STABLE;

DO $$
DECLARE
    tracked record;
BEGIN
    FOR tracked IN
        SELECT c.oid::regclass AS relation, c.relname <> 'arrival' AS is_dumped,
               CASE WHEN c.relkind = 'S' OR c.relname IN ('audit', 'audit_pack', 'access_group',
                                                          'declaration', 'declared_key', 'declared_fact') THEN NULL
                    WHEN c.relname IN ('resource', 'ace', 'link') THEN 'note_change'
                    ELSE 'touch' END AS noted_by
        FROM pg_class c
        WHERE c.relnamespace = 'cc'::regnamespace AND c.relkind IN ('r', 'S')
          AND c.relname NOT IN ('generation', 'journal', 'structure', 'cluster', 'shipment', 'outbox')
        ORDER BY c.relname
    LOOP
        PERFORM pg_extension_config_dump(tracked.relation, '') WHERE tracked.is_dumped;
        CONTINUE WHEN tracked.noted_by IS NULL;
        -- The token goes first, so that nothing can see a change without it. Logical replication fires these too.
        EXECUTE format('CREATE TRIGGER note BEFORE INSERT OR UPDATE OR DELETE ON %1$s
                            FOR EACH ROW EXECUTE FUNCTION cc.%2$I();
                        CREATE TRIGGER note_all BEFORE TRUNCATE ON %1$s EXECUTE FUNCTION cc.%2$I();
                        ALTER TABLE %1$s ENABLE ALWAYS TRIGGER note, ENABLE ALWAYS TRIGGER note_all',
                       tracked.relation, tracked.noted_by);
    END LOOP;
END $$;
