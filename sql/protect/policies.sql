-- Putting a binding on a table as policies and triggers, and taking it off.

CREATE FUNCTION cc.refuse_truncate() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (row_security_active(TG_RELID) OR cc.has_reader()) AND NOT cc.in_test_mode()
       AND NOT cc.in_maintenance(TG_RELID) AND cc.is_guarded(TG_RELID) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('cannot truncate the protected table %s', to_json(TG_TABLE_NAME)),
            DETAIL = 'TRUNCATE would remove rows that you may not delete.',
            HINT = 'Use DELETE, or cc_drop() with purge => true. An operator can call cc_begin_maintenance() first.';
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION cc.refuse_key_change() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF cc.is_guarded(TG_RELID) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'a key that other rows follow cannot be changed', HINT = 'Insert a row with the new key.';
    END IF;
    RETURN NEW;
END $$;

CREATE FUNCTION cc.refuse_trigger_order(relation oid, unused text, also_unused text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cc.fail('55000', format('cannot check a write to table %s, whose triggers fire out of order',
                                    cc.quoted(relation::regclass::text)),
                    'Connect without ignore_system_indexes.');
END $$;

CREATE FUNCTION cc.refuse_other_owner(relation oid, owner text, unused text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cc.fail('28000', format('code that runs for role %s cannot reach table %s of another owner',
                                    cc.quoted(owner), cc.quoted(relation::regclass::text)),
                    'Give the tables one owner, or link them with cc_protect_by() or a foreign key.',
                    'In a purge or a move, a table''s triggers run with no identity, and see all rows of its '
                    'owner''s tables.');
END $$;

CREATE FUNCTION cc.policy_names() RETURNS name[]
LANGUAGE sql IMMUTABLE
RETURN '{cc_permit, cc_select, cc_insert, cc_update, cc_delete, cc_shut}'::name[] || cc.write_guard_names();

CREATE FUNCTION cc.trigger_names() RETURNS name[]
LANGUAGE sql IMMUTABLE
RETURN '{cc_truncate, cc_guard, ~cc_guard_move, ~cc_guard_key, ~cc_guard_new_key,
         cc_guard_load, cc_audit_graph, cc_audit_edit}'::name[];

-- Tables with a policy of ours, and not merely one of the user's that has the same name.
CREATE VIEW cc.bound_relation AS
SELECT DISTINCT p.polrelid::regclass AS relation FROM pg_policy p
WHERE starts_with(p.polname, 'cc_') AND p.polname <> ALL (cc.write_guard_names()) AND EXISTS (
    SELECT FROM pg_depend d
    WHERE (d.classid, d.objid) = (p.tableoid, p.oid)
      -- Every table's policies depend on that function, so it must not be what the index is searched for.
      AND ((d.refclassid, d.refobjid) = ('pg_proc'::regclass, 'cc.allows'::regproc)) IS true OFFSET 0);

CREATE FUNCTION cc.policies_use(relation regclass, column_name name) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_attribute a
    JOIN pg_depend d ON (d.refclassid, d.refobjid, d.refobjsubid) = ('pg_class'::regclass, a.attrelid, a.attnum)
    JOIN pg_policy p ON (d.classid, d.objid) = (p.tableoid, p.oid)
    WHERE (a.attrelid, a.attname) = (relation, column_name) AND p.polname = ANY (cc.policy_names()));

-- The policies and triggers that the extension put on a table, and whether each is still in force.
CREATE FUNCTION cc.fixtures(relation regclass) RETURNS TABLE (kind text, name name, enabled boolean)
LANGUAGE sql STABLE AS $$
    SELECT 'POLICY', p.polname, p.polroles = '{0}' AND NOT p.polpermissive AND NOT EXISTS (
        SELECT FROM (VALUES (p.polqual), (p.polwithcheck)) c(tree)
        WHERE pg_get_expr(c.tree, p.polrelid)
              !~ '^(cc[.]allows[(]|[(]cc[.]allows[(].* AND ([(]EXISTS |[(]?cc[.]follows[(]))')
    FROM pg_policy p
    WHERE p.polrelid = relation AND p.polname = ANY (cc.policy_names())
      AND (p.polname = ANY ('cc_shut'::name || cc.write_guard_names())
           OR EXISTS (SELECT FROM cc.bound_relation b WHERE b.relation = fixtures.relation))
    UNION ALL
    SELECT 'TRIGGER', g.tgname, g.tgenabled = 'A' FROM pg_trigger g JOIN pg_proc f ON f.oid = g.tgfoid
    WHERE g.tgrelid = relation AND f.pronamespace = 'cc'::regnamespace
$$;

-- What one table of a family must have. The state flags in its binding are its own.
CREATE FUNCTION cc.wanted_fixtures(relation regclass, binding cc.binding) RETURNS TABLE (name text, definition text)
LANGUAGE sql STABLE AS $$
    WITH target AS (
        SELECT c.*, to_jsonb(binding) AS full_binding,
               to_jsonb(binding) || jsonb_build_object('flags', ARRAY(
                   SELECT f FROM unnest(binding.flags) f
                   WHERE f NOT IN ('was_enabled', 'was_forced', 'draft'))) AS rules
        FROM pg_class c WHERE c.oid = relation
    ), followed AS (
        SELECT string_agg(format('OLD.%1$s IS DISTINCT FROM NEW.%1$s', k), ' OR ' ORDER BY k) AS changed
        FROM cc.followed_keys(relation) k
    )
    -- The check is restrictive, so that no other policy can widen it. PostgreSQL then needs a permissive one too;
    -- where the table's own were already in force, they go on serving, and go on narrowing. Ours is true only beside
    -- the other four: see src/maintenance/permit.rs. It mentions the check so that a DROP ... CASCADE of a column,
    -- a parent or the extension takes it too.
    SELECT p.name, format('CREATE POLICY %I ON %s %s', p.name, relation, p.body)
    FROM target t, LATERAL (VALUES
        ('cc_select', format('AS RESTRICTIVE FOR SELECT USING (%s)',
                             cc.condition(t.full_binding, t.relname, binding.select_needs))),
        ('cc_insert', format('AS RESTRICTIVE FOR INSERT WITH CHECK (%s)', cc.condition(t.rules, t.relname, 'insert'))),
        ('cc_update', format('AS RESTRICTIVE FOR UPDATE USING (%s) WITH CHECK (%s)',
                             cc.condition(t.rules, t.relname, 'update'), cc.condition(t.rules, t.relname, 'updated'))),
        ('cc_delete', format('AS RESTRICTIVE FOR DELETE USING (%s)', cc.condition(t.rules, t.relname, 'delete'))),
        ('cc_permit', format('USING (cc.permits(tableoid, %s))', cc.condition(t.rules, t.relname, 'read')))
    ) p(name, body)
    WHERE p.name <> 'cc_permit' OR 'was_enabled' <> ALL (binding.flags)
       OR NOT EXISTS (SELECT FROM pg_policy o
                      WHERE o.polrelid = relation AND o.polpermissive AND o.polname <> 'cc_permit')
    UNION ALL
    -- cc.wake_triggers has them fire whatever session_replication_role says. They let a subscription's changes through.
    SELECT g.name, format('CREATE TRIGGER %I %s ON %s %s', g.name, g.event, relation, g.body)
    FROM target t, followed k, LATERAL (VALUES
        ('cc_truncate', 'BEFORE TRUNCATE', 'EXECUTE FUNCTION cc.refuse_truncate()', true),
        -- After, to see what the table's own triggers made of the row.
        ('cc_guard', 'AFTER UPDATE', 'FOR EACH ROW EXECUTE FUNCTION cc.guard()', t.relkind = 'r'),
        -- An update that moves a row to another partition fires no trigger after it. Triggers fire in the order of
        -- their names, so those with a tilde see the final row.
        ('~cc_guard_move', 'BEFORE UPDATE', 'FOR EACH ROW EXECUTE FUNCTION cc.guard()',
         t.relkind = 'r' AND t.relispartition),
        ('~cc_guard_key', 'BEFORE UPDATE',
         format('FOR EACH ROW WHEN (%s) EXECUTE FUNCTION cc.refuse_key_change()', k.changed),
         t.relkind = 'r' AND k.changed IS NOT NULL),
        ('~cc_guard_new_key', 'BEFORE INSERT', 'FOR EACH ROW EXECUTE FUNCTION cc.guard_new_key()',
         t.relkind = 'r' AND k.changed IS NOT NULL),
        -- See loads.sql.
        ('cc_guard_load', 'BEFORE INSERT', 'FOR EACH ROW EXECUTE FUNCTION cc.guard_load()',
         t.relkind = 'r' AND cc.guards_loads())
        UNION ALL
        SELECT w.name, w.event, w.body, w.wanted AND 'graph' = ANY (binding.flags) FROM cc.graph_triggers(t.relkind) w
    ) g(name, event, body, wanted)
    WHERE g.wanted AND 'draft' <> ALL (binding.flags)
$$;

-- Puts one table back as it was.
CREATE FUNCTION cc.uninstall(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    flags text[] := (cc.binding_of(relation)).flags;
    fixture record;
BEGIN
    -- With the binding lost, row security was on before only if something else needs it.
    IF flags IS NULL AND EXISTS (SELECT FROM cc.fixtures(relation)) THEN
        flags := ARRAY(SELECT unnest('{was_enabled, was_forced}'::text[]) FROM pg_policy p
                       WHERE p.polrelid = relation AND p.polname NOT IN (SELECT f.name FROM cc.fixtures(relation) f));
    END IF;
    FOR fixture IN SELECT * FROM cc.fixtures(relation) LOOP
        PERFORM cc.as_owner(relation, format('DROP %s %I ON %s', fixture.kind, fixture.name, relation), true);
    END LOOP;
    IF flags IS NOT NULL THEN
        -- This reaches no child, and TimescaleDB would refuse ONLY.
        PERFORM cc.as_owner(relation, format(
            'ALTER TABLE %s %s ROW LEVEL SECURITY, %s ROW LEVEL SECURITY', relation,
            CASE WHEN 'was_enabled' = ANY (flags) THEN 'ENABLE' ELSE 'DISABLE' END,
            CASE WHEN 'was_forced' = ANY (flags) THEN 'FORCE' ELSE 'NO FORCE' END), true);
    END IF;
END $$;

-- Gives a table and all its partitions a binding, in place of any other. Foreign partitions cannot have one.
CREATE FUNCTION cc.install(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    flags text[] := array_remove(array_remove(binding.flags, 'was_enabled'), 'was_forced');
    member regclass;
    definition text;
BEGIN
    PERFORM cc.require_no_hypertable(relation);
    FOREACH member IN ARRAY ARRAY(SELECT f.member FROM cc.family(relation) f WHERE f.relkind <> 'f') LOOP
        PERFORM cc.uninstall(member);
        PERFORM cc.fail('42710',
                        format('table %s has a policy of its own named %s', cc.quoted(member::text), p.polname),
                        'Rename it with ALTER POLICY.')
        FROM pg_policy p WHERE p.polrelid = member AND p.polname = ANY (cc.policy_names());
        SELECT flags || array_remove(ARRAY[CASE WHEN c.relrowsecurity THEN 'was_enabled' END,
                                           CASE WHEN c.relforcerowsecurity THEN 'was_forced' END], NULL)
        INTO binding.flags FROM pg_class c WHERE c.oid = member;
        IF binding.flags @> '{draft, was_enabled}' THEN
            PERFORM cc.fail('22023', format('table %s already has row security, so a draft would be enforced',
                                            cc.quoted(member::text)),
                            'Protect it in a transaction, call cc_preview(), and roll back.');
        END IF;
        FOREACH definition IN ARRAY ARRAY(SELECT w.definition FROM cc.wanted_fixtures(member, binding) w) LOOP
            PERFORM cc.as_owner(member, definition, true);
        END LOOP;
        IF 'draft' <> ALL (flags) THEN
            PERFORM cc.wake_triggers(member);
            PERFORM cc.as_owner(member,
                format('ALTER TABLE ONLY %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', member), true);
        END IF;
    END LOOP;
END $$;

-- In 0.1.0 cc_permit was "true OR check", which opens a table that has lost its other policies.
CREATE VIEW cc.outdated_permit AS
SELECT p.oid, p.polrelid::regclass AS relation
FROM pg_policy p
WHERE p.polname = 'cc_permit' AND starts_with(pg_get_expr(p.polqual, p.polrelid), '(true OR ')
  AND EXISTS (SELECT FROM cc.bound_relation b WHERE b.relation = p.polrelid OFFSET 0);

-- Brings that policy up to date as it arrives from a dump.
CREATE FUNCTION cc.update_permit(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.as_owner(relation, format(
        'ALTER POLICY cc_permit ON %s USING (cc.permits(tableoid, %s))', relation,
        substring(pg_get_expr(p.polqual, p.polrelid) FROM '^[(]true OR (.*)[)]$')), true)
    FROM pg_policy p, LATERAL (SELECT FROM cc.outdated_permit o WHERE o.oid = p.oid OFFSET 0) o
    WHERE (p.polrelid, p.polname) = (relation, 'cc_permit');
END $$;
