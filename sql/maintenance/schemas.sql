-- Schemas whose tables are protected from their creation.
--
-- Each rule is a row of cc.vacated_name with the state 'pattern'. A new table that matches gets a row of its own,
-- and takes that name as it would any other. The binding {} stands for the table's conventional columns.

-- Each open table that a rule covers, with the binding of the longest pattern.
CREATE FUNCTION cc.covered_tables(tables oid[])
RETURNS TABLE (relation regclass, schema_name name, table_name name, binding jsonb, is_child boolean)
LANGUAGE sql STABLE AS $$
    SELECT DISTINCT ON (c.oid) c.oid::regclass, n.nspname, c.relname, v.binding,
           EXISTS (SELECT FROM pg_inherits i WHERE i.inhrelid = c.oid)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN cc.vacated_name v ON v.state = 'pattern' AND v.schema_name = n.nspname AND c.relname LIKE v.table_name::text
    WHERE c.oid = ANY (tables) AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND NOT cc.is_enforced(c.oid)
    ORDER BY c.oid, length(v.table_name) DESC, v.table_name
$$;

-- Gives such a row to each of these tables that a rule covers. A partition or a child is protected through its parent.
CREATE FUNCTION cc.reserve_names(tables oid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO cc.vacated_name (schema_name, table_name, binding, state)
    SELECT t.schema_name, t.table_name, t.binding, 'vacant' FROM cc.covered_tables(tables) t WHERE NOT t.is_child
    ON CONFLICT DO NOTHING;
    PERFORM cc.fail('42501', format('table %s must be protected, and is part of a table that is not',
                                    cc.quoted(t.relation::text)),
                    'Call cc_protect() on its parent first, or give it a name that cc_protected_schemas() does not cover.')
    FROM cc.covered_tables(tables) t
    WHERE t.is_child AND NOT EXISTS (
        SELECT FROM cc.ancestors(t.relation) a
        WHERE cc.is_enforced(a) OR a IN (SELECT n.relation FROM cc.taken_name n)
           -- A rule covers it too, so it was opened on purpose.
           OR EXISTS (SELECT FROM cc.covered_tables(ARRAY[a]) c WHERE NOT c.is_child));
END $$;

-- Before a schema is renamed. Its rules then hold under both names.
CREATE FUNCTION cc.copy_patterns(old_name text, new_name text) RETURNS void
LANGUAGE sql AS $$
    INSERT INTO cc.vacated_name (schema_name, table_name, binding, state)
    SELECT new_name, v.table_name, v.binding, v.state FROM cc.vacated_name v
    WHERE (v.schema_name::text, v.state) = (old_name, 'pattern')
    ON CONFLICT DO NOTHING
$$;

-- The tables that the current command has created or, if it `renames`, given another name.
CREATE FUNCTION cc.newly_named_tables(renames boolean) RETURNS oid[]
LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT d.objid FROM pg_event_trigger_ddl_commands() d
        WHERE d.classid = 'pg_class'::regclass
          AND (renames OR d.command_tag IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO'))
        UNION
        SELECT c.oid FROM pg_event_trigger_ddl_commands() d JOIN pg_class c ON c.relnamespace = d.objid
        WHERE renames AND d.classid = 'pg_namespace'::regclass);
END $$;

CREATE FUNCTION cc.cc_protect_schema(schema_name text, pattern text DEFAULT '%', template regclass DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    schema pg_namespace := (SELECT n FROM pg_namespace n WHERE n.nspname::text = schema_name);
    binding cc.binding;
    taken cc.taken_name;
BEGIN
    PERFORM cc.require_operator();
    IF schema.oid IS NULL THEN
        PERFORM cc.fail_unknown('schema', schema_name);
    ELSIF schema_name ~ '^(pg_|(cc|cc_citus|information_schema)$)' THEN
        PERFORM cc.fail('22023', format('schema %s cannot be protected', cc.quoted(schema_name)),
                        'Name a schema that holds your own tables.');
    ELSIF pattern !~ '^([^\\]|\\.)*%([^\\]|\\.)*$' OR octet_length(pattern) > 63 THEN
        PERFORM cc.fail('22023', format('invalid pattern %s', cc.quoted(pattern)),
                        'Give a pattern for LIKE with a %, of at most 63 bytes. For one table, call cc_protect().');
    END IF;
    IF template IS NOT NULL THEN
        PERFORM cc.require_table_owner(template);
        binding := cc.earlier_binding(template);
        IF NOT cc.is_enforced(template) OR cc.bound_facts(binding) = '{}' AND binding.parent IS NULL THEN
            PERFORM cc.fail_unprotected(template);
        -- The template's expressions will run as the owners of those tables.
        ELSIF NOT pg_has_role(cc.caller_role(), schema.nspowner, 'USAGE') THEN
            PERFORM cc.fail('42501', format('must be owner of schema %s', cc.quoted(schema_name)),
                            'Call it as a role that owns the schema, or leave out the template.');
        END IF;
    END IF;
    DELETE FROM cc.vacated_name v WHERE (v.schema_name, v.table_name) = (schema.nspname, pattern::name);
    INSERT INTO cc.vacated_name (schema_name, table_name, binding, state)
    VALUES (schema.nspname, pattern, CASE WHEN template IS NULL THEN '{}' ELSE to_jsonb(binding) END, 'pattern');
    PERFORM cc.log(NULL, 'schema.protected', 'table', format('%I.%s', schema_name, pattern),
                   jsonb_build_object('template', template::text));
    PERFORM cc.reserve_names(ARRAY(
        SELECT c.oid FROM pg_class c WHERE c.relnamespace = schema.oid AND c.relname LIKE pattern));
    FOR taken IN
        SELECT * FROM cc.taken_name t
        WHERE (t.schema_name, t.state) = (schema.nspname, 'vacant') AND t.relkind IN ('r', 'p')
    LOOP
        PERFORM cc.require_table_owner(taken.relation), cc.lock_table(taken.relation), cc.take_name(taken, false);
    END LOOP;
END $$;
COMMENT ON FUNCTION cc.cc_protect_schema IS
    'Protects or shuts every table of a schema whose name matches a pattern, now and from its creation.';

CREATE FUNCTION cc.cc_unprotect_schema(schema_name text, pattern text DEFAULT '%') RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    DELETE FROM cc.vacated_name v
    WHERE (v.schema_name::text, v.table_name::text, v.state) = (schema_name, pattern, 'pattern');
    IF NOT FOUND THEN
        PERFORM cc.fail('42704', format('schema %s has no protected pattern %s',
                                        cc.quoted(schema_name), cc.quoted(pattern)),
                        'cc_protected_schemas() lists those that there are.');
    END IF;
    PERFORM cc.log(NULL, 'schema.unprotected', 'table', format('%I.%s', schema_name, pattern));
END $$;
COMMENT ON FUNCTION cc.cc_unprotect_schema IS
    'Leaves the later tables of a schema alone. Those that are protected stay so.';

CREATE FUNCTION cc.cc_protected_schemas() RETURNS TABLE (schema_name text, pattern text, binding jsonb)
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM cc.require_operator();
    RETURN QUERY SELECT v.schema_name::text, v.table_name::text, jsonb_strip_nulls(nullif(v.binding, '{}'))
                 FROM cc.vacated_name v WHERE v.state = 'pattern' ORDER BY 1, 2;
END $$;
COMMENT ON FUNCTION cc.cc_protected_schemas IS
    'The patterns of names whose tables are protected from their creation, each with its template''s binding.';
