-- The application's migrations. None is refused: after each command, a declaration whose table has changed is read
-- again. It is closed if the table no longer fits, or has lost a rule that held someone back.

-- Gives a declaration that came with a dump of the schema its owner, once the dump has made all its table's triggers.
-- A table with no rows has been read by that. Returns the declaration as it then is.
CREATE FUNCTION cc.adopt_declaration(d cc.declaration) RETURNS cc.declaration
LANGUAGE plpgsql AS $$
DECLARE
    relation regclass := cc.declared_table(d);
    owner_name name := (SELECT pg_get_userbyid(c.relowner) FROM pg_class c WHERE c.oid = relation);
BEGIN
    IF pg_has_role(cc.caller_role(), 'cc_operator', 'MEMBER')
       AND (SELECT bool_and(t.enabled IS NOT NULL) FROM cc.source_triggers(relation) t) THEN
        d.owner := owner_name;
        d.author := owner_name;
        -- No query, since its owner may not have the dump's grants yet.
        IF (SELECT sum(pg_relation_size(f.member)) = 0 FROM cc.family(relation) f) THEN
            d.layout := cc.layout_of(d);
        END IF;
        UPDATE cc.declaration x SET (owner, author, layout) = (d.owner, d.author, d.layout)
        -- Another connection of a parallel restore may be replacing it.
        WHERE x.id = (SELECT o.id FROM cc.declaration o WHERE o.id = d.id AND o.owner = '' FOR UPDATE SKIP LOCKED);
    END IF;
    RETURN d;
END $$;

CREATE FUNCTION cc.review_declarations() RETURNS void
LANGUAGE plpgsql SET quote_all_identifiers = off AS $$
DECLARE
    d cc.declaration;
    reread uuid[];
    keys uuid[] := '{}';
    names text[] := '{}';
BEGIN
    FOR d IN SELECT * FROM cc.declaration x WHERE x.layout IS DISTINCT FROM cc.layout_of(x) ORDER BY x.id LOOP
        IF d.owner = '' THEN
            d := cc.adopt_declaration(d);
            CONTINUE WHEN d.layout IS DISTINCT FROM 'unread' OR d.owner = '';
        END IF;
        -- A restore creates the triggers after the rows, and must find everything as it left it.
        CONTINUE WHEN d.layout IN ('ahead', 'unread') AND cc.is_in_restore();
        CONTINUE WHEN d.layout IS NOT NULL AND d.problem IS NULL AND EXISTS (
            SELECT FROM cc.source_triggers(cc.declared_table(d)) t
            WHERE t.member = cc.declared_table(d) AND t.enabled IS NULL);
        BEGIN
            reread := cc.reread(d);
            PERFORM cc.fail('55000', format('its table has lost %s', lost), 'Call cc_refresh_declarations().')
            FROM cc.lost_restraint(d, reread) lost WHERE lost IS NOT NULL AND NOT cc.in_test_mode();
            keys := keys || reread;
        EXCEPTION WHEN OTHERS THEN
            IF cc.is_passing(SQLSTATE) THEN
                RAISE;
            END IF;
            keys := keys || cc.close_declaration(d, SQLERRM);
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
    UPDATE cc.declaration d SET layout = NULL WHERE d.owner <> '';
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
        WHERE d.id IN (SELECT x.id FROM cc.declarations_of(relation) x) AND d.owner <> ''
          AND object_name IN (SELECT t.name FROM cc.source_trigger t);
    ELSIF event = 'create TRIGGER' THEN
        -- A table that is restored under a declared name has been given its triggers already.
        PERFORM cc.alter_source(format('DROP TRIGGER %I ON %s', g.tgname, relation::regclass)) FROM pg_trigger g
        WHERE (g.tgrelid, g.tgname, g.tgfoid) = (relation, object_name, 'cc.follow_table'::regproc);
        -- A dump of INSERTs has nothing else to say that the catalog is all there.
        PERFORM cc.open_if_whole()
        WHERE object_name IN (SELECT t.name FROM cc.source_trigger t) AND cc.is_in_restore()
          AND EXISTS (SELECT FROM cc.arrival a WHERE a.state = 'inserting') AND NOT EXISTS (SELECT FROM cc.about_dump);
        -- One that was closed may have the rows that it lacked now.
        UPDATE cc.declaration d SET layout = NULL
        WHERE d.id IN (SELECT x.id FROM cc.declarations_of(relation) x) AND d.problem IS NOT NULL
          AND object_name IN (SELECT t.name FROM cc.source_trigger t);
    ELSIF event = 'sql_drop' THEN
        -- One command can drop a column and add another of the same name.
        UPDATE cc.declaration d SET layout = NULL WHERE d.id IN (
            SELECT x.id FROM pg_event_trigger_dropped_objects() o
            JOIN pg_namespace n ON n.nspname = o.address_names[1]
            JOIN pg_class c ON (c.relnamespace, c.relname) = (n.oid, o.address_names[2]), cc.declarations_of(c.oid) x
            WHERE o.object_type = 'table column' AND o.address_names[3] = ANY (x.words)
               OR o.object_type = 'trigger' AND o.address_names[3] IN (SELECT t.name FROM cc.source_trigger t));
    ELSIF event = 'ddl_command_end' THEN
        PERFORM cc.review_declarations() WHERE NOT EXISTS (SELECT FROM cc.arrival);
        -- ENABLE TRIGGER ALL leaves them asleep while session_replication_role is replica.
        PERFORM cc.alter_source(string_agg(format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', g.tgrelid::regclass,
                                                  g.tgname), '; '))
        FROM pg_trigger g
        WHERE g.tgrelid = ANY (ARRAY(SELECT c.objid FROM pg_event_trigger_ddl_commands() c
                                     WHERE c.command_tag = 'ALTER TABLE'))
          AND g.tgfoid = 'cc.follow_table'::regproc AND g.tgenabled IN ('O', 'R');
    END IF;
END $$;
