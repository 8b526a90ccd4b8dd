-- Makes the catalog's tables part of a dump, and their changes known to every reader's cache.

DO $$
DECLARE
    tracked record;
BEGIN
    FOR tracked IN
        SELECT c.oid::regclass AS relation,
               CASE WHEN c.relkind = 'S' OR c.relname IN ('audit', 'access_group') THEN NULL
                    WHEN c.relname IN ('resource', 'ace') THEN 'content'
                    ELSE 'directory' END AS topic
        FROM pg_class c
        WHERE c.relnamespace = 'cc'::regnamespace AND c.relkind IN ('r', 'S')
          AND c.relname NOT IN ('generation', 'structure')
        ORDER BY c.relname
    LOOP
        PERFORM pg_extension_config_dump(tracked.relation, '');
        CONTINUE WHEN tracked.topic IS NULL;
        -- The token goes first, so that nothing can see a change without it.
        EXECUTE format('CREATE TRIGGER touch BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s
                        EXECUTE FUNCTION cc.touch(%L)', tracked.relation, tracked.topic);
        -- Logical replication fires only row triggers.
        EXECUTE format('CREATE TRIGGER touch_replica AFTER INSERT OR UPDATE OR DELETE ON %s
                        FOR EACH ROW EXECUTE FUNCTION cc.touch(%L)', tracked.relation, tracked.topic);
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER touch, ENABLE REPLICA TRIGGER touch_replica',
                       tracked.relation);
    END LOOP;
END $$;
