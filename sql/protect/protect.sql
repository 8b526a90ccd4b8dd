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
    followed jsonb := (SELECT jsonb_object_agg(p::oid, ARRAY(SELECT cc.followed_keys(p) ORDER BY 1))
                       FROM unnest(parents) p WHERE p IS NOT NULL);
BEGIN
    IF binding.select_needs IS NULL THEN
        PERFORM cc.uninstall(m) FROM unnest(ARRAY(SELECT f.member FROM cc.family(relation) f WHERE f.relkind <> 'f')) m;
        PERFORM cc.log(NULL, 'table.unprotected', 'table', relation::text);
    ELSE
        PERFORM cc.require_distributable(relation, binding);
        PERFORM cc.install(relation, binding);
        PERFORM cc.log(NULL, 'table.protected', 'table', relation::text, to_jsonb(binding));
    END IF;
    PERFORM cc.install(p, cc.binding_of(p)) FROM (SELECT DISTINCT unnest(parents)) d(p)
    WHERE cc.has_binding(p) AND to_jsonb(ARRAY(SELECT cc.followed_keys(p) ORDER BY 1)) <> followed -> p::oid::text;
    PERFORM cc.release_name(relation) WHERE NOT cc.is_shut(relation);
END $$;

-- The same for a call, which leaves no opening and warns of the doctor's other findings. An enforced table that has
-- one already does not become less safe for being bound again.
CREATE FUNCTION cc.bind(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    earlier cc.binding := cc.earlier_binding(relation);
    known cc.finding[] := CASE WHEN cc.is_enforced(relation) THEN cc.current_openings(ARRAY[relation]) ELSE '{}' END;
    finding cc.finding;
BEGIN
    PERFORM cc.require_documents_bound(relation, binding);
    PERFORM cc.rebind(relation, binding);
    IF to_jsonb(earlier) - 'flags' <> to_jsonb(binding) - 'flags' OR 'draft' = ANY (earlier.flags) THEN
        PERFORM cc.refuse_finding(f, format('cannot protect table %s: ', cc.quoted(relation::text)))
        FROM cc.protection_of(relation) t, unnest(cc.new_openings(
            ARRAY(SELECT u FROM cc.unbound_findings(t) u UNION ALL SELECT u FROM cc.fallible_findings(t) u), '{}')) f;
    END IF;
    PERFORM cc.require_closed(relation, known);
    FOR finding IN
        SELECT f.* FROM cc.protection_of(relation) t, cc.findings(ARRAY[t], 1000) f
        WHERE f.code <> 'draft' AND NOT cc.is_accepted(f.code, f.object)
    LOOP
        RAISE WARNING '%', finding.problem USING HINT = coalesce(finding.fix, 'See cc_doctor().');
    END LOOP;
END $$;

-- Refuses to put one kind of binding in the place of another, or one parent in the place of another.
CREATE FUNCTION cc.require_same_parent(relation regclass, parent regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    earlier cc.binding := cc.earlier_binding(relation);
BEGIN
    IF cc.is_enforced(relation) AND (earlier.parent IS NOT NULL OR cc.bound_facts(earlier) <> '{}')
       AND earlier.parent::regclass IS DISTINCT FROM parent THEN
        PERFORM cc.fail('22023', format('table %s would no longer %s', cc.quoted(relation::text), coalesce(
                            'follow ' || cc.quoted(earlier.parent),
                            'bind ' || array_to_string(cc.bound_facts(earlier), ', '))),
                        'If you mean that, call cc_unprotect() first, in the same transaction.');
    END IF;
END $$;

CREATE FUNCTION cc.cc_protect(
    relation regclass, document text DEFAULT NULL, collection text DEFAULT NULL, tenant text DEFAULT NULL,
    compartment text DEFAULT NULL, sensitivity text DEFAULT NULL, access_groups text DEFAULT NULL,
    access_control text DEFAULT NULL, owner text DEFAULT NULL, kind text DEFAULT NULL, graph boolean DEFAULT NULL,
    require_registered boolean DEFAULT NULL, select_needs text DEFAULT NULL, enforce boolean DEFAULT true,
    of_collections boolean DEFAULT NULL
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
    PERFORM cc.require_same_parent(relation, NULL);
    binding := cc.with_facts(relation, cc.earlier_binding(relation), given);
    kind := nullif(coalesce(kind, binding.kind), '');
    binding.kind := (SELECT k.name FROM cc.kinds k
                     WHERE k.name = kind OR k.built_in AND k.name = lower(btrim(kind) COLLATE "C"));
    binding.select_needs := lower(btrim(coalesce(select_needs, binding.select_needs)) COLLATE "C");
    binding.flags := cc.with_flag(cc.with_flag(binding.flags, 'graph', graph), 'draft', NOT enforce);
    binding.flags := cc.with_flag(cc.with_flag(binding.flags, 'require_registered', require_registered),
                                  'of_collections', of_collections);
    IF num_nonnulls(binding.compartment, binding.sensitivity) = 1 THEN
        PERFORM cc.fail('22023', 'compartment and sensitivity go together',
                        'Bind both facts, or neither. A fact may be a constant.');
    ELSIF binding.select_needs NOT IN ('read', 'list') THEN
        PERFORM cc.fail('22023', format('invalid select_needs %s', cc.quoted(select_needs)),
                        'Valid values are read, list.');
    ELSIF 'require_registered' = ANY (binding.flags) AND binding.document IS NULL THEN
        PERFORM cc.fail('22023', 'require_registered needs a document',
                        'Bind the fact document, or pass require_registered => false.');
    ELSIF 'of_collections' = ANY (binding.flags)
          AND (binding.collection IS NULL OR binding.document IS NOT NULL OR 'graph' = ANY (binding.flags)) THEN
        PERFORM cc.fail('22023', 'of_collections needs a collection, and no document or graph',
                        'Bind the fact collection with document => '''', or pass of_collections => false.');
    ELSIF kind IS NOT NULL AND binding.kind IS NULL THEN
        PERFORM cc.fail('22023', format('invalid kind %s', cc.quoted(kind)), format(
            'Valid values are %s. cc_define_kind() adds more.', (SELECT string_agg(k.name, ', ') FROM cc.kinds k)));
    ELSIF kind IS NOT NULL AND num_nonnulls(binding.access_control, binding.owner) = 0 THEN
        PERFORM cc.fail('22023', 'a kind needs sharing', 'Bind access_control and owner, or pass kind => ''''.');
    ELSIF NOT enforce AND cc.is_enforced(relation) THEN
        PERFORM cc.fail('22023', 'a draft would lift the protection that the table has',
                        'Call cc_unprotect() first if you mean that.');
    END IF;
    IF NOT EXISTS (SELECT FROM jsonb_each_text(given) g WHERE g.value <> '') THEN
        RAISE NOTICE 'binding %', (SELECT string_agg(format('%s to %s', fact, to_jsonb(binding) ->> fact), ', ')
                                   FROM unnest(cc.bound_facts(binding)) fact);
    END IF;
    PERFORM cc.bind(relation, binding);
END $$;
COMMENT ON FUNCTION cc.cc_protect IS
    'Binds a table''s facts, given or conventional, and enforces them. It keeps what it is not told to change.';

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
    relation regclass, parent regclass, columns text[], parent_key text DEFAULT NULL, graph boolean DEFAULT NULL,
    readers_insert boolean DEFAULT NULL, author text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    binding cc.binding;
BEGIN
    PERFORM cc.require_table_owner(relation), cc.require_table_owner(parent);
    PERFORM cc.lock_table(parent), cc.lock_table(relation);
    IF (cc.binding_of(relation)).parent::regclass = parent THEN
        binding := cc.binding_of(relation);
    END IF;
    author := nullif(coalesce(author, (parse_ident(binding.author))[1]), '');
    binding.select_needs := 'read';
    binding.flags := cc.with_flag(cc.with_flag(coalesce(binding.flags, '{follows}'), 'graph', graph),
                                  'readers_insert', readers_insert);
    binding.flags := cc.with_flag(binding.flags, 'authored', author IS NOT NULL);
    binding.parent := parent::text;
    binding.parent_key := coalesce(quote_ident(parent_key), binding.parent_key, cc.primary_key(parent));
    binding.refs := ARRAY(SELECT quote_ident(c) FROM unnest(cc.valid_ids('columns', columns)) c);
    binding.author := quote_ident(author);
    PERFORM cc.require_parent(relation, binding), cc.require_same_parent(relation, parent);
    IF author IS NOT NULL AND ('graph' = ANY (binding.flags) OR cc.column_type(relation, binding.author) IS NULL) THEN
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
    IF cc.is_handwritten(relation) THEN
        PERFORM cc.secure_handwritten(relation);
        PERFORM cc.require_closed(relation, cc.current_openings(ARRAY[relation]));
        RETURN;
    ELSIF NOT cc.has_binding(relation) THEN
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
DECLARE
    policy name;
BEGIN
    PERFORM cc.require_table_owner(relation);
    PERFORM cc.lock_table(relation);
    IF NOT EXISTS (SELECT FROM cc.fixtures(relation)) AND NOT cc.is_handwritten(relation) THEN
        PERFORM cc.fail_unprotected(relation);
    END IF;
    PERFORM cc.fail('2BP01', format('table %s follows this one', cc.quoted(f.relation::text)),
                    'Unprotect that table first.')
    FROM cc.followers(cc_unprotect.relation) f;
    IF cc.is_handwritten(relation) THEN
        FOREACH policy IN ARRAY ARRAY(SELECT h.polname FROM cc.handwritten_policy h WHERE h.polrelid = relation) LOOP
            PERFORM cc.as_owner(relation, format('DROP POLICY %I ON %s', policy, relation), true);
            RAISE NOTICE 'dropped policy %', cc.quoted(policy);
        END LOOP;
    END IF;
    PERFORM cc.rebind(relation, NULL);
    -- It goes back to the policy that it had before cc_protect.
    PERFORM cc.secure_handwritten(relation) WHERE cc.is_handwritten(relation);
END $$;
COMMENT ON FUNCTION cc.cc_unprotect IS 'Removes a table''s binding, and puts its row security back as it was.';
