-- cc_protect and its kin.

-- Checks that the caller may bind a table.
CREATE FUNCTION cc.require_table_owner(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    class pg_class := (SELECT c FROM pg_class c WHERE c.oid = relation);
    name text := cc.quoted(relation::text);
BEGIN
    PERFORM cc.require_operator();
    IF class.oid IS NULL OR class.relkind NOT IN ('r', 'p')
       OR class.relnamespace IN ('cc'::regnamespace, 'pg_catalog'::regnamespace) THEN
        PERFORM cc.fail('22023', format('%s is not a table that can be protected', name),
                        'Protect an ordinary or a partitioned table. For a view, protect the tables that it reads.');
    ELSIF NOT pg_has_role(cc.caller_role(), class.relowner, 'USAGE') THEN
        PERFORM cc.fail('42501', format('must be owner of table %s', name),
                        'Call it as a role that both owns the table and is an operator.');
    ELSIF cc.protected_parent(relation) IS NOT NULL THEN
        PERFORM cc.fail('22023', format('table %s is part of the protected table %s',
                                        name, cc.quoted(cc.root_of(relation)::text)),
                        'Call it on that table.');
    END IF;
END $$;

CREATE FUNCTION cc.lock_table(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_distributed(relation) THEN
        -- Each worker gets one connection, the owner's. Two would wait for each other's locks.
        PERFORM set_config('citus.multi_shard_modify_mode', 'sequential', true);
        PERFORM cc.as_owner(relation, format('LOCK TABLE %s', relation), true);
    ELSE
        EXECUTE format('LOCK TABLE %s', relation);
    END IF;
END $$;

-- A fact as the caller wrote it, in a form that is safe to build into SQL.
CREATE FUNCTION cc.read_fact(relation regclass, fact text, written text) RETURNS text
LANGUAGE plpgsql STRICT AS $$
BEGIN
    RETURN cc.parse_fact(relation, fact, written);
EXCEPTION WHEN syntax_error_or_access_rule_violation OR feature_not_supported OR data_exception OR invalid_schema_name
            OR program_limit_exceeded THEN
    IF SQLSTATE IN ('42501', '22023') THEN
        RAISE;
    END IF;
    PERFORM cc.fail('22023', format('cannot bind %s to %s', fact, cc.quoted(written)),
                    'A fact is the name of a column, or one immutable expression over the row''s columns.',
                    cc.quoted(SQLERRM));
END $$;

-- Installs a binding, or removes it, and keeps the triggers on the tables that it follows or followed in step.
CREATE FUNCTION cc.rebind(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    parents regclass[] := ARRAY[(cc.binding_of(relation)).parent, binding.parent];
BEGIN
    IF binding.select_needs IS NULL THEN
        PERFORM cc.uninstall(m) FROM unnest(ARRAY(SELECT f.member FROM cc.family(relation) f WHERE f.relkind <> 'f')) m;
        PERFORM cc.log(NULL, 'table.unprotected', 'table', relation::text);
    ELSE
        PERFORM cc.require_distributable(relation, binding);
        PERFORM cc.install(relation, binding);
        PERFORM cc.log(NULL, 'table.protected', 'table', relation::text, to_jsonb(binding));
    END IF;
    PERFORM cc.install(p, cc.binding_of(p)) FROM (SELECT DISTINCT unnest(parents)) d(p) WHERE cc.has_binding(p);
    PERFORM cc.release_name(relation) WHERE NOT cc.is_shut(relation);
END $$;

-- The same, with a warning for each of the doctor's findings.
CREATE FUNCTION cc.bind(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    finding record;
BEGIN
    PERFORM cc.rebind(relation, binding);
    FOR finding IN
        SELECT f.* FROM cc.protected_roots() t, cc.findings(t, 1000) f
        WHERE t.relation = bind.relation AND f.code <> 'draft'
          AND (f.code, f.object) NOT IN (SELECT a.code, a.object FROM cc.accepted_finding a)
    LOOP
        RAISE WARNING '%', finding.problem USING HINT = coalesce(finding.fix, 'See cc_doctor().');
    END LOOP;
END $$;

CREATE FUNCTION cc.cc_protect(
    relation regclass, document text DEFAULT NULL, collection text DEFAULT NULL, tenant text DEFAULT NULL,
    compartment text DEFAULT NULL, sensitivity text DEFAULT NULL, access_groups text DEFAULT NULL,
    access_control text DEFAULT NULL, owner text DEFAULT NULL, kind text DEFAULT NULL, graph boolean DEFAULT false,
    require_registered boolean DEFAULT false, select_needs text DEFAULT NULL, enforce boolean DEFAULT true,
    of_collections boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    given jsonb := jsonb_strip_nulls(jsonb_build_object(
        'document', document, 'collection', collection, 'tenant', tenant, 'compartment', compartment,
        'sensitivity', sensitivity, 'access_groups', access_groups, 'access_control', access_control, 'owner', owner));
    binding cc.binding;
BEGIN
    PERFORM cc.require_table_owner(relation);
    PERFORM cc.lock_table(relation);
    binding := jsonb_populate_record(binding, CASE WHEN given = '{}' THEN cc.conventional_binding(relation) ELSE
        (SELECT jsonb_object_agg(g.key, cc.read_fact(relation, g.key, g.value)) FROM jsonb_each_text(given) g) END);
    binding.kind := (SELECT k.name FROM cc.kinds k
                     WHERE k.name = kind OR k.built_in AND k.name = lower(btrim(kind) COLLATE "C"));
    binding.select_needs := lower(btrim(coalesce(select_needs, 'read')) COLLATE "C");
    binding.flags := array_remove(ARRAY[CASE WHEN graph THEN 'graph' END, CASE WHEN NOT enforce THEN 'draft' END,
                                        CASE WHEN require_registered THEN 'require_registered' END,
                                        CASE WHEN of_collections THEN 'of_collections' END], NULL);
    IF num_nonnulls(binding.compartment, binding.sensitivity) = 1 THEN
        PERFORM cc.fail('22023', 'compartment and sensitivity go together',
                        'Bind both facts, or neither. A fact may be a constant.');
    ELSIF binding.select_needs NOT IN ('read', 'list') THEN
        PERFORM cc.fail('22023', format('invalid select_needs %s', cc.quoted(select_needs)),
                        'Valid values are read, list.');
    ELSIF require_registered AND binding.document IS NULL THEN
        PERFORM cc.fail('22023', 'require_registered needs a document',
                        'Bind the fact document, or leave out require_registered.');
    ELSIF of_collections AND (binding.collection IS NULL OR binding.document IS NOT NULL OR graph) THEN
        PERFORM cc.fail('22023', 'of_collections needs a collection, and no document or graph',
                        'Bind the fact collection alone, or leave out of_collections.');
    ELSIF kind IS NOT NULL AND binding.kind IS NULL THEN
        PERFORM cc.fail('22023', format('invalid kind %s', cc.quoted(kind)), format(
            'Valid values are %s. cc_define_kind() adds more.', (SELECT string_agg(k.name, ', ') FROM cc.kinds k)));
    ELSIF kind IS NOT NULL AND num_nonnulls(binding.access_control, binding.owner) = 0 THEN
        PERFORM cc.fail('22023', 'a kind needs sharing', 'Bind access_control and owner, or leave out kind.');
    ELSIF NOT enforce AND cc.has_binding(relation) AND 'draft' <> ALL ((cc.binding_of(relation)).flags) THEN
        PERFORM cc.fail('22023', 'a draft would lift the protection that the table has',
                        'Call cc_unprotect() first if you mean that.');
    END IF;
    IF given = '{}' THEN
        RAISE NOTICE 'binding %', (SELECT string_agg(format('%s to %s', fact, to_jsonb(binding) ->> fact), ', ')
                                   FROM unnest(cc.bound_facts(binding)) fact);
    END IF;
    PERFORM cc.bind(relation, binding);
END $$;
COMMENT ON FUNCTION cc.cc_protect IS
    'Binds a table''s facts, given or conventional, and enforces them on every read and write.';

-- Checks that a table can follow the parent that a binding names.
CREATE FUNCTION cc.require_parent(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    parent regclass := binding.parent;
    above regclass := parent;
    ref text;
BEGIN
    WHILE above IS NOT NULL LOOP
        IF above = relation THEN
            PERFORM cc.fail('42P19', format('table %s would follow itself', cc.quoted(relation::text)),
                            'Protect one of the tables with cc_protect().');
        END IF;
        above := (cc.binding_of(above)).parent;
    END LOOP;
    IF NOT cc.has_binding(parent) THEN
        PERFORM cc.fail('22023', format('the parent %s is not protected', cc.quoted(parent::text)),
                        'Call cc_protect() on it first.');
    END IF;
    -- If a key could repeat, anyone who may insert a parent could claim another's rows.
    IF NOT EXISTS (
        SELECT FROM pg_index i JOIN pg_attribute a ON (a.attrelid, a.attnum) = (i.indrelid, i.indkey[0])
        WHERE i.indrelid = parent AND i.indisunique AND i.indimmediate AND i.indisvalid AND i.indnkeyatts = 1
          AND i.indpred IS NULL AND a.attgenerated = '' AND quote_ident(a.attname) = binding.parent_key)
    THEN
        PERFORM cc.fail('22023', format('the parent %s has no such unique key of one column', cc.quoted(parent::text)),
                        'Give parent_key: a column that is not generated, with a unique index of its own.');
    ELSIF binding.refs = '{}' THEN
        PERFORM cc.fail('22023', 'columns cannot be empty', 'Name each column that references the parent.');
    END IF;
    FOREACH ref IN ARRAY binding.refs LOOP
        IF cc.column_type(relation, ref) IS NULL THEN
            PERFORM cc.fail('22023', format('table %s has no column %s', cc.quoted(relation::text), cc.quoted(ref)),
                            'Name each column that references the parent.');
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION cc.cc_protect_by(
    relation regclass, parent regclass, columns text[], parent_key text DEFAULT NULL, graph boolean DEFAULT false,
    readers_insert boolean DEFAULT false, author text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    binding cc.binding;
BEGIN
    PERFORM cc.require_table_owner(relation), cc.require_table_owner(parent);
    PERFORM cc.lock_table(parent), cc.lock_table(relation);
    binding.select_needs := 'read';
    binding.flags := array_remove(ARRAY['follows', CASE WHEN graph THEN 'graph' END,
                                        CASE WHEN readers_insert THEN 'readers_insert' END,
                                        CASE WHEN author IS NOT NULL THEN 'authored' END], NULL);
    binding.parent := parent::text;
    binding.parent_key := coalesce(quote_ident(parent_key), cc.primary_key(parent));
    binding.refs := ARRAY(SELECT quote_ident(c) FROM unnest(cc.valid_ids('columns', columns)) c);
    binding.author := quote_ident(author);
    PERFORM cc.require_parent(relation, binding);
    IF author IS NOT NULL AND (graph OR cc.column_type(relation, binding.author) IS NULL) THEN
        PERFORM cc.fail('22023', 'author must be a column, of a table that is not a graph',
                        'Name the column that holds the id of the user who wrote each row.');
    END IF;
    -- It may have the types that an owner may.
    PERFORM cc.read_fact(relation, 'owner', author);
    BEGIN
        PERFORM cc.bind(relation, binding);
    EXCEPTION WHEN undefined_function THEN
        PERFORM cc.fail('22023', 'a column cannot be compared with the parent''s key',
                        'Give them the same type.', SQLERRM);
    END;
END $$;
COMMENT ON FUNCTION cc.cc_protect_by IS
    'Makes each row of a table as readable and as writable as all the parent rows that it references.';

CREATE FUNCTION cc.cc_enforce(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    binding cc.binding;
BEGIN
    PERFORM cc.require_table_owner(relation);
    PERFORM cc.lock_table(relation);
    IF NOT cc.has_binding(relation) THEN
        PERFORM cc.fail_unprotected(relation);
    END IF;
    binding := cc.binding_of(relation);
    binding.flags := array_remove(binding.flags, 'draft');
    PERFORM cc.bind(relation, binding);
END $$;
COMMENT ON FUNCTION cc.cc_enforce IS
    'Enforces a table''s draft binding, or restores policies and triggers that were altered.';

CREATE FUNCTION cc.cc_unprotect(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_table_owner(relation);
    PERFORM cc.lock_table(relation);
    IF NOT EXISTS (SELECT FROM cc.fixtures(relation)) THEN
        PERFORM cc.fail_unprotected(relation);
    END IF;
    PERFORM cc.fail('2BP01', format('table %s follows this one', cc.quoted(f.relation::text)),
                    'Unprotect that table first.')
    FROM cc.followers(cc_unprotect.relation) f;
    PERFORM cc.bind(relation, NULL);
END $$;
COMMENT ON FUNCTION cc.cc_unprotect IS 'Removes a table''s binding, and puts its row security back as it was.';
