-- What DDL may do to a protected table. src/maintenance/ddl.rs says what each command is about to do.

-- A command that may open a table, and the openings that there were before it. `tables` is NULL if it may affect any.
-- `plain_name` is the name of a new view that reads only open tables, or '' for a function with its caller's rights.
CREATE TYPE cc.command AS (tag text, tables oid[], plain_name name, renames boolean, known cc.finding[]);

CREATE FUNCTION cc.caller_is_superuser() RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT r.rolsuper FROM pg_roles r WHERE r.oid = cc.caller_role());

-- Whether a table is protected, and not by a draft. Any of its marks is enough, as a command may have removed one.
CREATE FUNCTION cc.is_enforced(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_trigger g
               WHERE g.tgrelid = relation AND g.tgfoid IN ('cc.refuse_truncate'::regproc, 'cc.guard'::regproc))
    OR EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = relation AND p.polname = 'cc_select')
       AND coalesce('draft' <> ALL ((cc.binding_of(relation)).flags), false);

-- For a command on what the extension put on a table. It is refused before it runs, since it can remove the very
-- marks by which cc.check_command would know the table.
CREATE FUNCTION cc.refuse_alteration(relation regclass, action text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    code text;
BEGIN
    IF cc.is_enforced(relation) AND NOT (action LIKE '% trigger %' AND cc.is_becoming_shard(relation)) THEN
        code := CASE WHEN EXISTS (SELECT FROM cc.ancestors(relation) a WHERE cc.is_handwritten(a)) THEN 'not_forced'
                     ELSE 'protection_altered' END;
        PERFORM cc.fail('42501', format('cannot %s the protected table %s', action, cc.quoted(relation::text)), format(
            'To load or change rows, leave the triggers on and call cc_begin_maintenance(). Test mode lets fixtures '
            'disable them. %s If it is intended, an operator can first call cc_accept_finding(%L, %L, ''the reason'').',
            cc.remedies() ->> code, code, relation))
        WHERE action = 'disable the triggers of' AND NOT cc.is_accepted(code, relation::text);
        PERFORM cc.refuse_finding(
            ('error', code, relation::text,
             format('cannot %s the protected table %s', action, cc.quoted(relation::text)), NULL), '')
        WHERE NOT cc.is_accepted(code, relation::text);
    END IF;
END $$;

-- Has the extension's triggers on a table fire under session_replication_role = replica too. ENABLE TRIGGER ALL takes
-- that away, and the dump of an earlier release lacks it. One that is disabled stays so.
CREATE FUNCTION cc.wake_triggers(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- In a restore the table's owner may not have its schema's grants yet. Citus needs the owner's connections, and
    -- takes one statement at a time.
    PERFORM cc.as_owner(CASE WHEN cc.is_distributed(relation) THEN relation ELSE 'cc.vacated_name' END,
                        format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', relation, name), true)
    FROM unnest(ARRAY(
        SELECT g.tgname FROM pg_trigger g JOIN pg_proc f ON f.oid = g.tgfoid
        WHERE g.tgrelid = relation AND f.pronamespace = 'cc'::regnamespace AND CASE
            WHEN (SELECT c.relnamespace FROM pg_class c WHERE c.oid = relation) = 'cc'::regnamespace
            -- Those for Citus each fire in the sessions that they are meant for.
            THEN g.tgenabled IN ('O', 'R') AND g.tgname NOT IN (SELECT t.name FROM cc.cluster_triggers() t)
            ELSE g.tgenabled = 'O' AND g.tgname = ANY (cc.trigger_names()) END)) name;
END $$;

-- A trigger meets the rows that anyone writes, and in a purge it runs as the table's owner, past the policies. So the
-- privilege is not enough for a role that has no other way to those rows.
CREATE FUNCTION cc.check_new_trigger(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    caller oid := cc.caller_role();
BEGIN
    PERFORM cc.fail('42501', format('must be owner of the protected table %s to create a trigger on it',
                                    cc.quoted(relation::text)),
                    'Create it as the table''s owner, a member of that role, or an operator.',
                    'A trigger meets rows that you may not read.')
    FROM pg_class c
    WHERE c.oid = relation AND NOT pg_has_role(caller, c.relowner, 'MEMBER') AND NOT cc.bypasses(caller)
      AND NOT EXISTS (SELECT FROM unnest('{cc_service, cc_loader, cc_operator}'::name[]) r
                      WHERE pg_has_role(caller, r, 'MEMBER'))
      AND cc.is_enforced(relation);
END $$;

-- PostgreSQL will not change the type of a column that a policy uses. So the policies come off, and at the end of
-- the command the table takes its own name, and with that its binding, again.
CREATE FUNCTION cc.before_type_change(relation regclass, column_name name) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tables regclass[];
BEGIN
    IF NOT cc.is_enforced(relation) OR NOT cc.policies_use(relation, column_name) THEN
        RETURN;
    ELSIF cc.is_handwritten(relation) THEN
        -- They come back at the end of the command.
        PERFORM cc.drop_write_guards(relation);
        RETURN;
    ELSIF NOT cc.has_binding(relation) OR cc.protected_parent(relation) IS NOT NULL THEN
        RETURN;
    END IF;
    PERFORM cc.refuse_in_request(relation, 'alter the type of a column of');
    IF NOT cc.in_maintenance(relation) THEN
        PERFORM cc.fail('0A000', format('cannot alter type of column %s, which the policies of table %s use',
                                        cc.quoted(column_name), cc.quoted(relation::text)),
                        'Call cc_begin_maintenance() first. The table stays protected.');
    END IF;
    tables := relation || ARRAY(SELECT f.relation FROM cc.followers(relation) f);
    IF EXISTS (SELECT FROM pg_class c WHERE c.oid = ANY (tables) AND c.relpersistence = 't') THEN
        RETURN;
    END IF;
    PERFORM cc.vacate(t, CASE t WHEN relation THEN 'altering' ELSE 'vacant' END) FROM unnest(tables) t;
    PERFORM cc.uninstall(f.member) FROM unnest(tables) t, cc.family(t) f WHERE f.relkind <> 'f';
END $$;

-- A handwritten policy finds its facts by their columns' names.
CREATE FUNCTION cc.before_column_rename(relation regclass, column_name text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.has_policies(relation, '{cc_guard_delete}') AND cc.policies_use(relation, column_name::name) THEN
        PERFORM cc.fail('42501', format('cannot rename column %s, in which the policy of table %s finds the fact %s',
                                        cc.quoted(column_name), cc.quoted(relation::text), c.key),
                        'Call cc_protect() on the table first. Its binding follows a column that is renamed.')
        FROM jsonb_each_text(cc.conventional_columns(relation)) c WHERE c.value = column_name;
    END IF;
END $$;

CREATE FUNCTION cc.after_drop(is_restoring boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    dropped record;
BEGIN
    FOR dropped IN
        SELECT o.* FROM pg_event_trigger_dropped_objects() o
        WHERE o.object_type = 'table column'
           OR o.object_type = 'policy' AND o.address_names[3] = ANY (cc.policy_names())
           OR o.object_type = 'trigger' AND o.address_names[3] = ANY (cc.trigger_names())
        ORDER BY o.object_type
    LOOP
        IF cc.is_in_request() THEN
            PERFORM cc.refuse_drops_in_request();
        END IF;
        CONTINUE WHEN is_restoring OR dropped.object_type = 'table column';
        -- By name, since Citus hides its shards from queries on pg_class.
        PERFORM cc.refuse_alteration(r, format('drop %s %s of', dropped.object_type, dropped.address_names[3]))
        FROM to_regclass(format('%I.%I', dropped.address_names[1], dropped.address_names[2])) r
        -- A policy of the user's own may have such a name.
        WHERE r IS NOT NULL AND (dropped.object_type = 'trigger' OR NOT cc.has_policies(r, '{cc_guard_delete}')
                                 OR dropped.address_names[3] = ANY (cc.write_guard_names()));
    END LOOP;
    IF NOT EXISTS (SELECT FROM cc.vacated_name) THEN
        RETURN;
    END IF;
    -- However a shut table went, the next one under its name is not the same table.
    UPDATE cc.vacated_name v SET state = 'vacant' FROM pg_event_trigger_dropped_objects() o
    WHERE o.object_type = 'table' AND (v.schema_name, v.table_name, v.state) = (o.schema_name, o.object_name, 'shut');
    PERFORM cc.log(NULL, 'table.dropped', 'table', o.object_identity, v.binding)
    FROM pg_event_trigger_dropped_objects() o
    JOIN cc.vacated_name v ON (v.schema_name, v.table_name) = (o.schema_name, o.object_name)
    WHERE o.object_type = 'table';
END $$;

-- Brings what the extension puts on tables into step with a command that has linked them, or changed their policies
-- or columns.
CREATE FUNCTION cc.follow_command(command cc.command, is_restoring boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    member regclass;
    among regclass[];
BEGIN
    PERFORM cc.protect_new_partitions(command.tables, is_restoring);
    PERFORM cc.update_permit(t) FROM unnest(command.tables) t WHERE command.tag = 'CREATE POLICY';
    FOR member IN SELECT DISTINCT cc.ancestors(t) FROM unnest(command.tables) t WHERE NOT is_restoring LOOP
        CONTINUE WHEN NOT cc.is_handwritten(member)
                   OR EXISTS (SELECT FROM cc.bound_relation b WHERE b.relation = member);
        among := cc.concerned_tables(command.tag, command.tables, cc.created_tables());
        IF command.tag LIKE '% POLICY' OR command.tag LIKE '% TABLE' AND NOT cc.is_secured(member, among) THEN
            PERFORM cc.secure_handwritten(member, among);
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION cc.on_ddl(relation oid, event text, object_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET row_security = on SET jit = off AS $$
DECLARE
    fixture text := split_part(event, ' ', 2);
    is_restoring boolean := cc.session_is_restoring();
BEGIN
    PERFORM cc.declarations_on_ddl(relation, event, object_name);
    CASE
    WHEN event = 'ddl_command_end' THEN
        IF EXISTS (SELECT FROM cc.vacated_name) THEN
            PERFORM cc.take_names(object_name = 'renames', is_restoring);
        END IF;
    WHEN event = 'sql_drop' THEN
        PERFORM cc.after_drop(is_restoring);
    WHEN event = 'follow up' THEN
        PERFORM cc.follow_command(json_populate_record(NULL::cc.command, object_name::json), is_restoring);
    WHEN event = 'check' THEN
        PERFORM cc.check_command(json_populate_record(NULL::cc.command, object_name::json));
    WHEN event = 'loosen' THEN
        PERFORM cc.refuse_alteration(relation, 'turn off row security on');
    WHEN event = 'disable triggers' THEN
        -- pg_restore --disable-triggers does, and so do test runners that load fixtures.
        PERFORM cc.refuse_alteration(relation, 'disable the triggers of')
        WHERE NOT is_restoring AND NOT cc.in_test_mode();
    WHEN event = 'enable trigger' THEN
        PERFORM cc.refuse_alteration(relation, format('weaken trigger %s of', f.name)) FROM cc.fixtures(relation) f
        WHERE (f.kind, f.name::text) = ('TRIGGER', object_name) AND f.name = ANY (cc.trigger_names()) AND f.enabled;
    WHEN event = 'new trigger' THEN
        PERFORM cc.check_new_trigger(relation);
    WHEN event = 'wake triggers' THEN
        PERFORM cc.wake_triggers(relation);
    WHEN event = 'retype' THEN
        PERFORM cc.before_type_change(relation, object_name::name);
    WHEN event = 'rename column' THEN
        PERFORM cc.before_column_rename(relation, object_name);
    WHEN event = 'vacate' THEN
        PERFORM cc.refuse_in_request(relation, object_name);
        PERFORM cc.vacate(relation);
    WHEN event = 'vacate schema' THEN
        PERFORM cc.vacate(b.relation) FROM cc.bound_relation b JOIN pg_class c ON c.oid = b.relation
        JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE object_name IN ('', n.nspname) AND c.relpersistence <> 't';
    WHEN event = 'rename schema' THEN
        PERFORM cc.copy_patterns(object_name::json ->> 0, object_name::json ->> 1);
    WHEN event = 'filled' THEN
        PERFORM cc.refuse_filled_view();
    WHEN event = 'cascade' THEN
        PERFORM cc.before_cascade(object_name);
    WHEN event = 'table_rewrite' THEN
        -- For a new column's values or a column's new type, and not merely for other storage.
        IF pg_event_trigger_table_rewrite_reason() & 6 <> 0 THEN
            PERFORM cc.refuse_in_request(pg_event_trigger_table_rewrite_oid(), 'rewrite');
        END IF;
    WHEN event = 'all rows' THEN
        PERFORM cc.refuse_in_request(relation, object_name);
    WHEN event = 'validate' THEN
        PERFORM cc.refuse_validation_in_request(relation, object_name);
    WHEN event = 'all values' THEN
        PERFORM cc.refuse_type_in_request(relation);
    WHEN event = 'refresh' THEN
        PERFORM cc.refuse_refresh_in_request(relation);
    WHEN event = 'restored FORCE' THEN
        PERFORM cc.follow_restored_force(relation);
    WHEN event = 'restored ENABLE' THEN
        PERFORM cc.follow_restored_enable(relation);
    WHEN event = 'restored fixture' THEN
        PERFORM cc.follow_restored_fixture(relation);
    WHEN event = 'restored policy' THEN
        PERFORM cc.follow_restored_policy(relation, object_name);
    WHEN event = 'restored view' THEN
        PERFORM cc.follow_restored_view();
    WHEN event = 'restored rule' THEN
        PERFORM cc.follow_restored_rule();
    WHEN event = 'restored grant' THEN
        PERFORM cc.close_restored_views(ARRAY[relation]);
    WHEN object_name <> ALL (cc.policy_names() || cc.trigger_names())
      OR NOT EXISTS (SELECT FROM cc.fixtures(relation) f WHERE (f.kind, f.name) = (fixture, object_name))
    THEN
        NULL;
    WHEN starts_with(event, 'alter') THEN
        PERFORM cc.refuse_alteration(relation, format('alter %s %s of', lower(fixture), object_name));
    ELSE
        -- A table that is restored, or that Citus distributes anew, may have been protected by its name already.
        PERFORM cc.refuse_alteration(relation, format('replace %s %s of', lower(fixture), object_name))
        WHERE NOT is_restoring AND NOT (cc.has_citus() AND (cc.caller_is_superuser() OR cc.in_maintenance(relation)));
        PERFORM cc.as_owner(relation, format('DROP %s %I ON %s', fixture, object_name, relation::regclass), true);
    END CASE;
END $$;

CREATE EVENT TRIGGER cc_watch_start ON ddl_command_start EXECUTE FUNCTION cc.watch_ddl();
CREATE EVENT TRIGGER cc_watch_drop ON sql_drop EXECUTE FUNCTION cc.watch_ddl();
CREATE EVENT TRIGGER cc_watch_end ON ddl_command_end EXECUTE FUNCTION cc.watch_ddl();
CREATE EVENT TRIGGER cc_watch_rewrite ON table_rewrite EXECUTE FUNCTION cc.watch_ddl();
ALTER EVENT TRIGGER cc_watch_rewrite ENABLE ALWAYS;
ALTER EVENT TRIGGER cc_watch_start ENABLE ALWAYS;
ALTER EVENT TRIGGER cc_watch_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER cc_watch_end ENABLE ALWAYS;
