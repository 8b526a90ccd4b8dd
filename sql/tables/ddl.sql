-- The application's migrations. None is refused: after each command, a declaration whose table has changed is read
-- again, or closed until it fits.

CREATE FUNCTION cc.review_declarations() RETURNS void
LANGUAGE plpgsql SET quote_all_identifiers = off AS $$
DECLARE
    d cc.declaration;
    keys uuid[] := '{}';
    names text[] := '{}';
BEGIN
    FOR d IN SELECT * FROM cc.declaration x WHERE x.layout IS DISTINCT FROM cc.layout_of(x) ORDER BY x.id LOOP
        -- A restore creates the triggers after the rows, and must find everything as it left it.
        CONTINUE WHEN d.layout IS NOT NULL AND d.problem IS NULL AND EXISTS (
            SELECT FROM cc.source_triggers(cc.declared_table(d)) t
            WHERE t.member = cc.declared_table(d) AND t.enabled IS NULL);
        BEGIN
            keys := keys || cc.reread(d);
        EXCEPTION
            WHEN transaction_rollback OR lock_not_available THEN RAISE;
            WHEN OTHERS THEN keys := keys || cc.close_declaration(d, SQLERRM);
        END;
        names := names || d.name;
    END LOOP;
    IF names <> '{}' THEN
        PERFORM cc.settle(keys, 'declaration.reviewed', array_to_string(names, ', '));
        PERFORM cc.remove_idle_triggers();
    END IF;
END $$;

CREATE FUNCTION cc.reread_declarations() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE cc.declaration d SET layout = NULL;
    PERFORM cc.review_declarations();
END $$;

-- The events are those of cc.on_ddl.
CREATE FUNCTION cc.declarations_on_ddl(relation oid, event text, object_name text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM cc.declaration) OR cc.is_sent_the_catalog() THEN
        RETURN;
    ELSIF event = 'retype' THEN
        -- USING can change every value and leave the type as it was.
        UPDATE cc.declaration d SET layout = NULL
        WHERE d.id IN (SELECT x.id FROM cc.declarations_of(relation) x) AND object_name = ANY (d.words);
    ELSIF event = 'alter TRIGGER' THEN
        UPDATE cc.declaration d SET layout = NULL
        WHERE d.id IN (SELECT x.id FROM cc.declarations_of(relation) x)
          AND object_name IN (SELECT t.name FROM cc.source_trigger t);
    ELSIF event = 'create TRIGGER' THEN
        -- A table that is restored under a declared name has been given its triggers already.
        PERFORM cc.alter_source(format('DROP TRIGGER %I ON %s', g.tgname, relation::regclass)) FROM pg_trigger g
        WHERE (g.tgrelid, g.tgname, g.tgfoid) = (relation, object_name, 'cc.follow_table'::regproc);
    ELSIF event = 'sql_drop' THEN
        -- One command can drop a column and add another of the same name.
        UPDATE cc.declaration d SET layout = NULL WHERE d.id IN (
            SELECT x.id FROM pg_event_trigger_dropped_objects() o
            JOIN pg_namespace n ON n.nspname = o.address_names[1]
            JOIN pg_class c ON (c.relnamespace, c.relname) = (n.oid, o.address_names[2]), cc.declarations_of(c.oid) x
            WHERE o.object_type = 'table column' AND o.address_names[3] = ANY (x.words)
               OR o.object_type = 'trigger' AND o.address_names[3] IN (SELECT t.name FROM cc.source_trigger t));
    ELSIF event = 'ddl_command_end' THEN
        PERFORM cc.review_declarations();
        -- ENABLE TRIGGER ALL leaves them asleep while session_replication_role is replica.
        PERFORM cc.alter_source(string_agg(format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', g.tgrelid::regclass,
                                                  g.tgname), '; '))
        FROM pg_trigger g
        WHERE g.tgrelid = ANY (ARRAY(SELECT c.objid FROM pg_event_trigger_ddl_commands() c
                                     WHERE c.command_tag = 'ALTER TABLE'))
          AND g.tgfoid = 'cc.follow_table'::regproc AND g.tgenabled IN ('O', 'R');
    END IF;
END $$;
