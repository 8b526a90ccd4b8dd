-- Shards that are moved or split while they are written to.
--
-- Citus replays those writes through a subscription, as the table's owner, and PostgreSQL refuses to replay any under
-- row security. So the new shard spares its owner while the subscription is enabled, which ends before the shard is
-- used. Should that end fail, src/citus/ddl.rs keeps the owner out.

CREATE FUNCTION cc.admit_replayed_writes() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    shard record;
BEGIN
    FOR shard IN
        SELECT c.oid::regclass AS name, s.subenabled
        FROM pg_subscription s JOIN pg_subscription_rel r ON r.srsubid = s.oid JOIN pg_class c ON c.oid = r.srrelid
        WHERE s.subname ~ '^citus_shard_(move|split)_subscription_' AND c.relrowsecurity
          AND c.relforcerowsecurity = s.subenabled
          AND EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = c.oid AND p.polname = 'cc_select')
    LOOP
        EXECUTE format('ALTER TABLE %s %s FORCE ROW LEVEL SECURITY',
                       shard.name, CASE WHEN shard.subenabled THEN 'NO' END);
    END LOOP;
END $$;

CREATE EVENT TRIGGER cc_admit_replayed_writes ON ddl_command_end
WHEN TAG IN ('ALTER SUBSCRIPTION') EXECUTE FUNCTION cc.admit_replayed_writes();
ALTER EVENT TRIGGER cc_admit_replayed_writes ENABLE ALWAYS;
