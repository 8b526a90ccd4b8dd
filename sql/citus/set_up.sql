-- Setting a Citus cluster up, and the workers that join it later.

-- A database that is not part of a cluster has none of these.
CREATE FUNCTION cc.cluster_triggers() RETURNS TABLE (relation regclass, name name, definition text)
LANGUAGE sql STABLE AS $$
    SELECT t.relation, g.name, format('CREATE TRIGGER %I ' || g.body, g.name, t.relation)
    FROM cc.shipped_table t, (VALUES
        (false, 'ship_inserts', 'AFTER INSERT ON %s REFERENCING NEW TABLE new_rows'),
        (false, 'ship_updates', 'AFTER UPDATE ON %s REFERENCING OLD TABLE old_rows NEW TABLE new_rows'),
        (false, 'ship_deletes', 'AFTER DELETE ON %s REFERENCING OLD TABLE old_rows'),
        (false, 'ship_no_truncation', 'BEFORE TRUNCATE ON %s'),
        (false, 'ship_no_replica', 'AFTER INSERT OR UPDATE OR DELETE ON %s FOR EACH ROW'),
        (true, 'refuse_on_worker', 'BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s')) w(on_worker, name, event),
        LATERAL (SELECT w.name::name, format('%s EXECUTE FUNCTION cc.%s()', w.event,
                        CASE WHEN w.on_worker THEN 'refuse_on_worker' ELSE 'note_for_workers' END)) g(name, body)
    WHERE w.on_worker = cc.is_worker()
    UNION ALL
    SELECT 'cc.outbox'::regclass, 'ship', 'CREATE CONSTRAINT TRIGGER ship AFTER INSERT ON cc.outbox INITIALLY DEFERRED
                                           FOR EACH ROW EXECUTE FUNCTION cc.ship_at_commit()'
    WHERE NOT cc.is_worker()
$$;

CREATE FUNCTION cc.install_cluster_triggers() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    wanted record;
BEGIN
    FOR wanted IN
        SELECT w.*, g.tgenabled FROM cc.cluster_triggers() w
        LEFT JOIN pg_trigger g ON (g.tgrelid, g.tgname) = (w.relation, w.name)
        WHERE g.tgenabled IS NULL OR g.tgenabled = 'D'
    LOOP
        PERFORM cc.as_owner(wanted.relation, wanted.definition, true) WHERE wanted.tgenabled IS NULL;
        PERFORM cc.as_owner(wanted.relation, format(
            'ALTER TABLE %s ENABLE %s TRIGGER %I', wanted.relation,
            CASE wanted.name WHEN 'ship_no_replica' THEN 'REPLICA' ELSE 'ALWAYS' END, wanted.name), true);
    END LOOP;
END $$;

-- An update of the extension has taken them off.
SELECT cc.install_cluster_triggers() FROM cc.cluster;

-- Called as the inbox reaches a new worker, which it does before any shard. See src/citus/ddl.rs.
CREATE FUNCTION cc.on_new_inbox(relation oid, event text, trigger_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
    -- The worker's copy of the table comes earlier than its shard, whose trigger has the shard's id in its name.
    PERFORM cc.catch_up() WHERE trigger_name <> 'receive';
END $$;

CREATE FUNCTION cc.require_coordinator() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF to_regclass('pg_catalog.pg_dist_node') IS NULL THEN
        PERFORM cc.fail('55000', 'this database does not have Citus', 'Run CREATE EXTENSION citus first.');
    ELSIF cc.is_worker() THEN
        PERFORM cc.fail('0A000', 'this server is a Citus worker', 'Connect to the coordinator.');
    ELSIF NOT EXISTS (SELECT FROM pg_dist_node n WHERE n.groupid = 0) THEN
        PERFORM cc.fail('55000', 'the workers do not know their coordinator',
                        'Call citus_set_coordinator_host() first.');
    ELSIF current_setting('transaction_isolation') <> 'read committed' THEN
        PERFORM cc.fail('0A000', 'cc_set_up_citus needs READ COMMITTED',
                        'Call it in a transaction at that isolation level.');
    END IF;
END $$;

-- The catalog has the secret in it, so the workers log no statement that brings it.
CREATE FUNCTION cc.send_catalog() RETURNS void
LANGUAGE plpgsql SET citus.propagate_set_commands = local SET citus.log_remote_commands = off AS $$
BEGIN
    SET LOCAL log_statement = none;
    SET LOCAL log_min_duration_statement = -1;
    SET LOCAL log_min_duration_sample = -1;
    SET LOCAL log_min_error_statement = panic;
    SET LOCAL log_parameter_max_length = 0;
    EXECUTE 'INSERT INTO cc_citus.inbox VALUES ($1, true)' USING cc.pack_catalog();
-- Once a subtransaction ends, Citus no longer repeats its settings on new connections, whose role may not set them.
EXCEPTION WHEN OTHERS THEN
    RAISE;
END $$;

CREATE FUNCTION cc.cc_set_up_citus() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_operator();
    IF NOT cc.caller_is_superuser() THEN
        PERFORM cc.fail('42501', 'only a superuser may set up Citus', 'Call it as a superuser, on the coordinator.');
    END IF;
    PERFORM cc.require_coordinator(), cc.ship();
    -- Nobody changes permissions between the copy and the commit.
    EXECUTE (SELECT format('LOCK %s IN SHARE ROW EXCLUSIVE MODE', string_agg(t.relation::text, ', ' ORDER BY t.name))
             FROM cc.shipped_table t);
    PERFORM cc.install_cluster_triggers();
    INSERT INTO cc.cluster SELECT concat(gen_random_uuid(), gen_random_uuid(), gen_random_uuid())
    WHERE NOT EXISTS (SELECT FROM cc.cluster);

    PERFORM set_config('citus.multi_shard_modify_mode', 'sequential', true),
            set_config('citus.enable_unsafe_triggers', 'on', false);
    EXECUTE format('ALTER DATABASE %I SET citus.enable_unsafe_triggers = on', current_database());
    -- Citus plans some statements without loading it.
    PERFORM cc.preload_library();
    IF cc.is_distributed(to_regclass('cc_citus.inbox')) IS NOT TRUE THEN
        -- A dump brings it back as a local table.
        IF to_regnamespace('cc_citus') IS NULL THEN
            CREATE SCHEMA cc_citus;
        ELSE
            DROP TABLE IF EXISTS cc_citus.inbox;
        END IF;
        -- Citus copies a table to a new worker while it is in use only if it has a key.
        CREATE TABLE cc_citus.inbox (message text PRIMARY KEY, is_whole boolean);
        PERFORM create_reference_table('cc_citus.inbox');
        CREATE TRIGGER receive BEFORE INSERT ON cc_citus.inbox FOR EACH ROW EXECUTE FUNCTION cc.receive();
        GRANT USAGE ON SCHEMA cc_citus TO PUBLIC;
        GRANT INSERT ON cc_citus.inbox TO PUBLIC;
    END IF;
    PERFORM cc.send_catalog();
    -- An update of the extension has left these as they were.
    PERFORM cc.install(t.relation, cc.binding_of(t.relation))
    FROM unnest(ARRAY(SELECT t FROM cc.protected_roots() t JOIN cc.outdated_permit o USING (relation))) t
    WHERE NOT t.handwritten AND cc.is_distributed(t.relation);
    PERFORM cc.add_load_guards();
    PERFORM cc.log(NULL, 'citus.set_up', NULL, NULL);
END $$;
COMMENT ON FUNCTION cc.cc_set_up_citus IS
    'On a Citus coordinator: copies the permissions to the workers, and from then on keeps them there.';
