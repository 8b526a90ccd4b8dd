-- The trigger cc_guard_load, which a protected table has where the database has Citus or TimescaleDB.
--
-- Citus copies rows into a shard of the same server with no regard to its policies, and TimescaleDB routes them to
-- chunks that have none. Both fire the table's triggers, even on a connection that has not loaded the library.

CREATE FUNCTION cc.guard_load() RETURNS trigger AS 'MODULE_PATHNAME', 'cc_guard_load' LANGUAGE c;

CREATE FUNCTION cc.guards_loads() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_extension e WHERE e.extname IN ('citus', 'timescaledb'));

-- For an enforced table that was protected before the database had either.
CREATE FUNCTION cc.add_load_guard(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.guards_loads() AND NOT cc.is_hypertable(relation)
       AND NOT EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = relation AND g.tgfoid = 'cc.guard_load'::regproc) THEN
        -- See cc.wake_triggers for the role.
        PERFORM cc.as_owner(CASE WHEN cc.is_distributed(relation) THEN relation ELSE 'cc.vacated_name' END,
                            w.definition, true)
        FROM cc.wanted_fixtures(relation, cc.shut_binding()) w WHERE w.name = 'cc_guard_load';
        PERFORM cc.wake_triggers(relation);
    END IF;
END $$;

CREATE FUNCTION cc.add_load_guards() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.add_load_guard(relation)
    FROM unnest(ARRAY(SELECT g.tgrelid FROM pg_trigger g JOIN pg_class c ON c.oid = g.tgrelid
                      WHERE g.tgfoid = 'cc.refuse_truncate'::regproc
                        AND NOT pg_is_other_temp_schema(c.relnamespace))) relation
    WHERE cc.table_of_shard(relation) IS NULL;
END $$;

CREATE FUNCTION cc.on_new_extension() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on
SET jit = off AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() c
               WHERE c.object_type = 'extension' AND c.object_identity IN ('citus', 'timescaledb')) THEN
        PERFORM cc.add_load_guards(), cc.watch_timescale();
    END IF;
END $$;

CREATE EVENT TRIGGER cc_new_extension ON ddl_command_end WHEN TAG IN ('CREATE EXTENSION')
EXECUTE FUNCTION cc.on_new_extension();
ALTER EVENT TRIGGER cc_new_extension ENABLE ALWAYS;

-- Has every new connection to this database load the library as it starts, beside whatever else it loads.
CREATE FUNCTION cc.preload_library() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    libraries text[] := ARRAY(
        SELECT btrim(l.name, ' "') FROM unnest(string_to_array(coalesce(
            (SELECT o.option_value
             FROM pg_db_role_setting s JOIN pg_database d ON d.oid = s.setdatabase, pg_options_to_table(s.setconfig) o
             WHERE (s.setrole, d.datname, o.option_name) = (0, current_database(), 'session_preload_libraries')),
            -- The server's own list may lose it again.
            replace(current_setting('session_preload_libraries'), 'chunk_clearance', '')), ',')) l(name));
BEGIN
    IF 'chunk_clearance' <> ALL (libraries) THEN
        EXECUTE format('ALTER DATABASE %I SET session_preload_libraries = %s', current_database(), (
            SELECT string_agg(quote_literal(l), ', ') FROM unnest(libraries || '{chunk_clearance}') l WHERE l <> ''));
    END IF;
END $$;
