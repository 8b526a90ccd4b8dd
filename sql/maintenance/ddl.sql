-- What DDL may do to a protected table. src/maintenance/ddl.rs says what each command is about to do.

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

CREATE FUNCTION cc.refuse_opening(relation regclass, action text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_enforced(relation) AND NOT cc.caller_is_superuser() AND NOT cc.in_maintenance(relation) THEN
        PERFORM cc.fail('42501', format('cannot %s the protected table %s', action, cc.quoted(relation::text)),
                        'Call cc_protect() to change its binding, or cc_unprotect() to open it. '
                        'For a migration, call cc_begin_maintenance() first.');
    END IF;
END $$;

-- PostgreSQL will not change the type of a column that a policy uses. So the policies come off, and at the end of
-- the command the table takes its own name, and with that its binding, again.
CREATE FUNCTION cc.before_type_change(relation regclass, column_name name) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tables regclass[];
BEGIN
    IF NOT cc.is_enforced(relation) OR NOT cc.has_binding(relation) OR cc.protected_parent(relation) IS NOT NULL
       OR NOT EXISTS (
           SELECT FROM pg_attribute a
           JOIN pg_depend d ON (d.refclassid, d.refobjid, d.refobjsubid) = ('pg_class'::regclass, a.attrelid, a.attnum)
           JOIN pg_policy p ON (d.classid, d.objid) = (p.tableoid, p.oid)
           WHERE (a.attrelid, a.attname) = (relation, column_name) AND p.polname = ANY (cc.policy_names()))
    THEN
        RETURN;
    ELSIF NOT cc.in_maintenance(relation) THEN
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

CREATE FUNCTION cc.after_drop() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    dropped record;
BEGIN
    FOR dropped IN
        SELECT o.* FROM pg_event_trigger_dropped_objects() o
        WHERE o.object_type IN ('table', 'table column', 'policy', 'trigger') ORDER BY o.object_type DESC
    LOOP
        IF dropped.object_type IN ('policy', 'trigger') THEN
            -- By name, since Citus hides its shards from queries on pg_class.
            PERFORM cc.refuse_opening(r, format('drop %s %s of', dropped.object_type, dropped.address_names[3]))
            FROM to_regclass(format('%I.%I', dropped.address_names[1], dropped.address_names[2])) r
            WHERE r IS NOT NULL
              AND dropped.address_names[3] = ANY (CASE dropped.object_type WHEN 'policy' THEN cc.policy_names()
                                                                           ELSE cc.trigger_names() END);
        END IF;
    END LOOP;
    -- However a shut table went, the next one under its name is not the same table.
    UPDATE cc.vacated_name v SET state = 'vacant' FROM pg_event_trigger_dropped_objects() o
    WHERE o.object_type = 'table' AND (v.schema_name, v.table_name, v.state) = (o.schema_name, o.object_name, 'shut');
    PERFORM cc.log(NULL, 'table.dropped', 'table', o.object_identity, v.binding)
    FROM pg_event_trigger_dropped_objects() o
    JOIN cc.vacated_name v ON (v.schema_name, v.table_name) = (o.schema_name, o.object_name)
    WHERE o.object_type = 'table';
END $$;

CREATE FUNCTION cc.on_ddl(relation oid, event text, object_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET row_security = on SET jit = off AS $$
DECLARE
    fixture text := split_part(event, ' ', 2);
BEGIN
    PERFORM cc.declarations_on_ddl(relation, event, object_name);
    CASE
    WHEN event = 'ddl_command_end' THEN
        IF EXISTS (SELECT FROM cc.vacated_name) THEN
            PERFORM cc.take_names();
        END IF;
    WHEN event = 'sql_drop' THEN
        PERFORM cc.after_drop();
    WHEN event = 'loosen' THEN
        PERFORM cc.refuse_opening(relation, 'turn off row security on');
    WHEN event = 'disable triggers' THEN
        PERFORM cc.refuse_opening(relation, 'disable the triggers of');
    WHEN event = 'retype' THEN
        PERFORM cc.before_type_change(relation, object_name::name);
    WHEN event = 'vacate' THEN
        PERFORM cc.vacate(relation);
    WHEN event = 'vacate schema' THEN
        PERFORM cc.vacate(b.relation) FROM cc.bound_relation b JOIN pg_class c ON c.oid = b.relation
        JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE object_name IN ('', n.nspname) AND c.relpersistence <> 't';
    WHEN object_name <> ALL (cc.policy_names() || cc.trigger_names())
      OR NOT EXISTS (SELECT FROM cc.fixtures(relation) f WHERE (f.kind, f.name) = (fixture, object_name))
    THEN
        NULL;
    WHEN starts_with(event, 'alter') THEN
        PERFORM cc.refuse_opening(relation, format('alter %s %s of', lower(fixture), object_name));
    ELSE
        -- A table that is restored under a name that was protected has been protected already.
        PERFORM cc.refuse_opening(relation, format('replace %s %s of', lower(fixture), object_name));
        PERFORM cc.as_owner(relation, format('DROP %s %I ON %s', fixture, object_name, relation::regclass), true);
    END CASE;
END $$;

CREATE EVENT TRIGGER cc_watch_start ON ddl_command_start EXECUTE FUNCTION cc.watch_ddl();
CREATE EVENT TRIGGER cc_watch_drop ON sql_drop EXECUTE FUNCTION cc.watch_ddl();
CREATE EVENT TRIGGER cc_watch_end ON ddl_command_end EXECUTE FUNCTION cc.watch_ddl();
ALTER EVENT TRIGGER cc_watch_start ENABLE ALWAYS;
ALTER EVENT TRIGGER cc_watch_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER cc_watch_end ENABLE ALWAYS;
