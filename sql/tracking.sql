-- Makes the catalog's tables part of a dump, and their changes known to every reader's cache.

DO $$
DECLARE
    tracked record;
BEGIN
    FOR tracked IN
        SELECT c.oid::regclass AS relation,
               CASE WHEN c.relkind = 'S' OR c.relname IN ('audit', 'access_group', 'source',
                                                          'declaration', 'declared_key', 'declared_fact') THEN NULL
                    WHEN c.relname IN ('resource', 'ace', 'link') THEN 'content'
                    ELSE 'directory' END AS topic
        FROM pg_class c
        WHERE c.relnamespace = 'cc'::regnamespace AND c.relkind IN ('r', 'S')
          AND c.relname NOT IN ('generation', 'journal', 'structure')
        ORDER BY c.relname
    LOOP
        PERFORM pg_extension_config_dump(tracked.relation, '');
        -- The token goes first, so that nothing can see a change without it.
        IF tracked.topic = 'content' THEN
            EXECUTE format('CREATE TRIGGER note BEFORE INSERT OR UPDATE OR DELETE ON %1$s
                                FOR EACH ROW EXECUTE FUNCTION cc.note_change();
                            CREATE TRIGGER note_all BEFORE TRUNCATE ON %1$s EXECUTE FUNCTION cc.note_change();
                            ALTER TABLE %1$s ENABLE ALWAYS TRIGGER note, ENABLE ALWAYS TRIGGER note_all',
                           tracked.relation);
        ELSIF tracked.topic = 'directory' THEN
            -- Logical replication fires only row triggers.
            EXECUTE format('CREATE TRIGGER touch BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %1$s
                                EXECUTE FUNCTION cc.touch();
                            CREATE TRIGGER touch_replica AFTER INSERT OR UPDATE OR DELETE ON %1$s
                                FOR EACH ROW EXECUTE FUNCTION cc.touch();
                            ALTER TABLE %1$s ENABLE ALWAYS TRIGGER touch, ENABLE REPLICA TRIGGER touch_replica',
                           tracked.relation);
        END IF;
    END LOOP;
END $$;
