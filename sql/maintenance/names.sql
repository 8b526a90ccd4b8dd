-- The names that protected tables have left, and the tables that take them.

-- Each such name that a relation has now.
CREATE VIEW cc.taken_name AS
SELECT v.*, c.oid::regclass AS relation, c.relkind
FROM cc.vacated_name v, LATERAL (
    -- Each name is looked up. A join could go through every relation that there is, after every command.
    SELECT c.oid, c.relkind FROM pg_class c
    WHERE c.relname = v.table_name
      AND c.relnamespace = (SELECT n.oid FROM pg_namespace n WHERE n.nspname = v.schema_name)
    OFFSET 0) c
WHERE v.state <> 'pattern';

-- Called before a command that may take a table's name away. If it does not, the table takes its own name back.
CREATE FUNCTION cc.vacate(relation regclass, new_state text DEFAULT 'vacant') RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_enforced(relation) AND cc.has_binding(relation) AND cc.protected_parent(relation) IS NULL
       AND NOT cc.is_stand_in(relation) THEN
        INSERT INTO cc.vacated_name AS v
        SELECT n.nspname, c.relname, to_jsonb(cc.binding_of(relation)), new_state
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation AND c.relpersistence <> 't'
        -- A table that is shut leaves the binding that it was waiting for.
        ON CONFLICT (schema_name, table_name) DO UPDATE
        SET state = new_state, binding = CASE WHEN cc.is_shut(relation) THEN v.binding ELSE excluded.binding END
        WHERE v.state <> 'pattern';
    END IF;
END $$;

-- Raises an error unless a binding that was made for another table suits this one.
CREATE FUNCTION cc.require_fit(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.read_fact(relation, f.fact, to_jsonb(binding) ->> f.fact)
    FROM unnest(cc.bound_facts(binding)) f(fact) WHERE f.fact <> 'kind';
    IF binding.parent IS NOT NULL THEN
        PERFORM cc.require_parent(relation, binding);
    END IF;
END $$;

-- Gives a table the binding that goes with its name. If that does not fit, the table is shut until it does.
CREATE FUNCTION cc.take_name(taken cc.taken_name, is_restoring boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    binding cc.binding := jsonb_populate_record(NULL::cc.binding, taken.binding);
    shown text := cc.quoted(taken.relation::text);
    is_new boolean := taken.state = 'vacant' AND NOT is_restoring;
BEGIN
    IF cc.is_enforced(taken.relation) AND cc.has_binding(taken.relation) AND NOT cc.is_shut(taken.relation) THEN
        PERFORM cc.release_name(taken.relation);
        RETURN;
    ELSIF taken.state = 'shut' AND NOT cc.is_shut(taken.relation) THEN
        -- A restore is under way, and the policies that shut this table are still to come.
        RETURN;
    END IF;
    BEGIN
        IF taken.binding = '{}' THEN
            binding := jsonb_populate_record(binding, cc.conventional_binding(taken.relation));
        END IF;
        PERFORM cc.require_fit(taken.relation, binding);
        IF taken.state <> 'altering' AND NOT is_restoring THEN
            PERFORM cc.refuse_finding(f, '') FROM cc.unbound_findings((taken.relation, binding, false)) f
            WHERE NOT cc.is_accepted(f.code, f.object);
        END IF;
        PERFORM cc.rebind(taken.relation, binding);
        IF taken.state <> 'altering' THEN
            RAISE NOTICE 'table % is protected by the binding that goes with its name', shown;
        END IF;
    EXCEPTION WHEN syntax_error_or_access_rule_violation OR data_exception OR invalid_schema_name THEN
        IF taken.state = 'altering' THEN
            RAISE;
        ELSIF NOT cc.is_shut(taken.relation) THEN
            PERFORM cc.install(taken.relation, cc.shut_binding());
            PERFORM cc.log(NULL, 'table.shut', 'table', taken.relation::text);
            RAISE WARNING 'table % is shut, because the binding that goes with its name does not fit it', shown
                USING DETAIL = SQLERRM, HINT = 'Call cc_protect() on it, or cc_unprotect() if anyone may read it.';
        END IF;
        UPDATE cc.vacated_name v SET state = 'shut'
        WHERE (v.schema_name, v.table_name) = (taken.schema_name, taken.table_name);
    END;
    PERFORM cc.require_closed(taken.relation, '{}') WHERE is_new;
END $$;

-- Called after each command.
CREATE FUNCTION cc.take_names(renames boolean, is_restoring boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    taken cc.taken_name;
BEGIN
    -- A dump says which of its tables are protected.
    IF NOT is_restoring AND EXISTS (SELECT FROM cc.vacated_name v WHERE v.state = 'pattern') THEN
        PERFORM cc.reserve_names(cc.newly_named_tables(renames));
    END IF;
    FOR taken IN
        SELECT * FROM cc.taken_name t
        WHERE t.relkind IN ('r', 'p')
          AND (t.state <> 'shut' OR EXISTS (SELECT FROM pg_event_trigger_ddl_commands() c
                                            WHERE c.objid IN (t.relation, to_regclass(t.binding ->> 'parent'))))
        -- Parents before those that follow them.
        ORDER BY (WITH RECURSIVE above(name) AS (
                      SELECT t.binding ->> 'parent'
                      UNION SELECT v.binding ->> 'parent' FROM above a JOIN cc.vacated_name v
                            ON format('%I.%I', v.schema_name, v.table_name) = a.name)
                  SELECT count(a.name) FROM above a), t.relation
    LOOP
        PERFORM cc.take_name(taken, is_restoring);
    END LOOP;
END $$;

CREATE FUNCTION cc.release_name(relation regclass) RETURNS void
LANGUAGE sql AS $$
    DELETE FROM cc.vacated_name v USING cc.taken_name t
    WHERE t.relation = release_name.relation AND (v.schema_name, v.table_name) = (t.schema_name, t.table_name)
$$;
