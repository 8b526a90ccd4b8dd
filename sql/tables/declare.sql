-- cc_declare_users and its kin. Their fields are columns or expressions, as in cc_protect.

-- An expression as the caller wrote it, in a form that is safe to build into SQL.
CREATE FUNCTION cc.read_expression(relation regclass, field text, written text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    detail text;
BEGIN
    IF EXISTS (SELECT FROM pg_attribute a
               WHERE a.attrelid = relation AND a.attname::text = written AND a.attnum > 0) THEN
        RETURN quote_ident(written);
    END IF;
    -- The rules are those of a bound fact, but for the type, which num_nulls() hides. That would take a list too.
    PERFORM cc.parse_fact(relation, 'document', format(E'CASE WHEN (%s\n) IS NULL THEN 1 END', written));
    RETURN substring(cc.parse_fact(relation, 'document', format(E'pg_catalog.num_nulls((%s\n))', written))
                     FROM '^num_nulls\((.*)\)$');
EXCEPTION WHEN syntax_error_or_access_rule_violation OR feature_not_supported OR data_exception
    OR invalid_schema_name THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    PERFORM cc.fail('22023', format('cannot declare %s as %s', field, cc.quoted(written)),
                    'Give the name of a column, or one immutable expression over the row''s columns. '
                    'A constant needs quotes of its own, and a number or a uuid needs ::text before ||.',
                    concat_ws(' ', SQLERRM, nullif(detail, '')));
END $$;

-- The expressions of a declaration: those that the caller wrote, and the earlier ones that they left out.
CREATE FUNCTION cc.declared_expressions(section text, relation regclass, written jsonb, earlier jsonb) RETURNS jsonb
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    required text[] := (SELECT ARRAY[s.subject, s.object, 'permissions', 'collection'] FROM cc.declarable s
                        WHERE s.section = section);
    expressions jsonb := '{}';
    field record;
BEGIN
    written := jsonb_strip_nulls(written);
    FOR field IN SELECT * FROM jsonb_each_text(coalesce(earlier, '{}') || written) LOOP
        CONTINUE WHEN field.value = '' AND field.key <> ALL (required);
        BEGIN
            expressions := expressions
                || jsonb_build_object(field.key, coalesce(cc.read_expression(relation, field.key, field.value), ''));
        EXCEPTION WHEN invalid_parameter_value THEN
            PERFORM cc.fail('22023', format('cannot keep %s as %s', field.key, cc.quoted(field.value)),
                            format('Give %s a new expression, or pass %1$s => '''' to drop it.', field.key))
            WHERE NOT written ? field.key;
            RAISE;
        END;
    END LOOP;
    RETURN expressions;
END $$;

CREATE FUNCTION cc.declare(section text, relation regclass, name text, written jsonb) RETURNS text
LANGUAGE plpgsql SET quote_all_identifiers = off SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres AS $$
#variable_conflict use_variable
DECLARE
    d cc.declaration;
    earlier cc.declaration;
    keys uuid[];
BEGIN
    PERFORM cc.require_table_owner(relation);
    SELECT n.nspname, c.relname, pg_get_userbyid(c.relowner) INTO d.schema_name, d.table_name, d.owner
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation;
    d.name := coalesce(cc.valid_id('declaration name', name), format('%s from %s', section, relation));
    SELECT * INTO earlier FROM cc.declaration x WHERE x.name = d.name;
    d.expressions := cc.declared_expressions(section, relation, written,
                                             CASE earlier.section WHEN section THEN earlier.expressions END);
    d.words := ARRAY(
        SELECT DISTINCT coalesce(replace(m[1], '""', '"'), m[2])::name FROM jsonb_each_text(d.expressions) e,
             regexp_matches(e.value,
                 $words$'(?:[^']|'')*'|::[a-z_0-9]+(?![.a-z_0-9])|"((?:[^"]|"")+)"|([a-z_][a-z_0-9]*)$words$, 'g') m
        WHERE num_nonnulls(m[1], m[2]) > 0);

    INSERT INTO cc.declaration AS x (name, section, schema_name, table_name, expressions, words, owner, author)
    VALUES (d.name, section, d.schema_name, d.table_name, d.expressions, d.words, d.owner,
            pg_get_userbyid(cc.caller_role()))
    ON CONFLICT ON CONSTRAINT declaration_name_key DO UPDATE
    SET (section, schema_name, table_name, expressions, words, owner, author)
      = (excluded.section, excluded.schema_name, excluded.table_name, excluded.expressions, excluded.words,
         excluded.owner,
         excluded.author)
    RETURNING x.* INTO d;
    PERFORM cc.log(NULL, 'declaration.set', 'declaration', d.name,
                   jsonb_build_object('declares', section, 'table', relation::text, 'expressions', d.expressions));
    keys := cc.reread(d);
    IF earlier.id IS NOT NULL THEN
        PERFORM cc.refuse_lifting(d, keys, CASE
            WHEN earlier.section <> section THEN 'Choose another name, or call cc_undeclare() first.'
            ELSE 'If that is meant, call cc_undeclare() with force => true first, in the same transaction.' END);
    END IF;
    PERFORM cc.take_up_rules(d, earlier);
    PERFORM cc.settle(keys, 'declaration.read', d.name);
    PERFORM cc.remove_idle_triggers(t) FROM cc.declared_table(earlier) t WHERE t IS NOT NULL;
    PERFORM cc.warn_of_faults(d);
    RETURN d.name;
END $$;

CREATE FUNCTION cc.warn_of_faults(d cc.declaration) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    faults record := cc.faults_of(d);
BEGIN
    IF faults.rows > 0 THEN
        RAISE WARNING 'declaration % cannot apply % of its rows', cc.quoted(d.name), faults.rows
            USING DETAIL = faults.example, HINT = 'What they name is closed until they are corrected.';
    END IF;
END $$;

CREATE FUNCTION cc.faults_of(d cc.declaration, OUT rows bigint, OUT example text)
LANGUAGE sql STABLE AS $$
    SELECT sum(abs(f.rows))::bigint, min(format('For %s %s: %s.', f.kind, cc.quoted(f.name), f.fact #>> '{}'))
    FROM cc.counted_fact f WHERE f.declaration = d.id AND f.about = 'fault' AND f.rows <> 0
$$;

CREATE FUNCTION cc.cc_declare_users(
    relation regclass, id text, role text DEFAULT NULL, enabled text DEFAULT NULL, email text DEFAULT NULL,
    subject text DEFAULT NULL, guest text DEFAULT NULL, filter text DEFAULT NULL, name text DEFAULT NULL,
    tenant text DEFAULT NULL, uid text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('users', relation, name, jsonb_build_object(
        'id', id, 'role', role, 'enabled', enabled, 'email', email, 'subject', subject, 'guest', guest,
        'filter', filter, 'tenant', tenant, 'uid', uid))
$$;
COMMENT ON FUNCTION cc.cc_declare_users IS 'Declares that a table''s rows are users.';

CREATE FUNCTION cc.cc_declare_groups(
    relation regclass, id text, filter text DEFAULT NULL, name text DEFAULT NULL, tenant text DEFAULT NULL,
    uid text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('groups', relation, name, jsonb_build_object(
        'id', id, 'filter', filter, 'tenant', tenant, 'uid', uid))
$$;
COMMENT ON FUNCTION cc.cc_declare_groups IS 'Declares that a table''s rows are groups.';

CREATE FUNCTION cc.cc_declare_members(
    relation regclass, container text, member text, expires_at text DEFAULT NULL, filter text DEFAULT NULL,
    name text DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('members', relation, name, jsonb_build_object(
        'container', container, 'member', member, 'expires_at', expires_at, 'filter', filter, 'tenant', tenant))
$$;
COMMENT ON FUNCTION cc.cc_declare_members IS 'Declares that a table''s rows are memberships.';

CREATE FUNCTION cc.cc_declare_collections(
    relation regclass, id text, parent text DEFAULT NULL, owner text DEFAULT NULL, default_access text DEFAULT NULL,
    inherit_from_parent text DEFAULT NULL, compartment text DEFAULT NULL, sensitivity text DEFAULT NULL,
    access_groups text DEFAULT NULL, restricted_to text DEFAULT NULL, filter text DEFAULT NULL,
    name text DEFAULT NULL, tenant text DEFAULT NULL, uid text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('collections', relation, name, jsonb_build_object(
        'id', id, 'parent', parent, 'owner', owner, 'default_access', default_access,
        'inherit_from_parent', inherit_from_parent, 'compartment', compartment, 'sensitivity', sensitivity,
        'access_groups', access_groups, 'restricted_to', restricted_to, 'filter', filter, 'tenant', tenant,
        'uid', uid))
$$;
COMMENT ON FUNCTION cc.cc_declare_collections IS 'Declares that a table''s rows are collections.';

CREATE FUNCTION cc.cc_declare_documents(
    relation regclass, id text, collection text, owner text DEFAULT NULL, inherit_from_parent text DEFAULT NULL,
    compartment text DEFAULT NULL, sensitivity text DEFAULT NULL, access_groups text DEFAULT NULL,
    restricted_to text DEFAULT NULL, filter text DEFAULT NULL, name text DEFAULT NULL, tenant text DEFAULT NULL,
    uid text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('documents', relation, name, jsonb_build_object(
        'id', id, 'collection', collection, 'owner', owner, 'inherit_from_parent', inherit_from_parent,
        'compartment', compartment, 'sensitivity', sensitivity, 'access_groups', access_groups,
        'restricted_to', restricted_to, 'filter', filter, 'tenant', tenant, 'uid', uid))
$$;
COMMENT ON FUNCTION cc.cc_declare_documents IS 'Declares that a table''s rows are documents.';

CREATE FUNCTION cc.cc_declare_links(
    relation regclass, document text, collection text, filter text DEFAULT NULL, name text DEFAULT NULL,
    tenant text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('links', relation, name, jsonb_build_object(
        'document', document, 'collection', collection, 'filter', filter, 'tenant', tenant))
$$;
COMMENT ON FUNCTION cc.cc_declare_links IS 'Declares that a table''s rows link documents into further collections.';

CREATE FUNCTION cc.cc_declare_entries(
    relation regclass, resource text, principal text, permissions text, ace_type text DEFAULT NULL,
    inherit_to_children text DEFAULT NULL, expires_at text DEFAULT NULL, filter text DEFAULT NULL,
    name text DEFAULT NULL, tenant text DEFAULT NULL
) RETURNS text LANGUAGE sql AS $$
    SELECT cc.declare('entries', relation, name, jsonb_build_object(
        'resource', resource, 'principal', principal, 'permissions', permissions, 'ace_type', ace_type,
        'inherit_to_children', inherit_to_children, 'expires_at', expires_at, 'filter', filter, 'tenant', tenant))
$$;
COMMENT ON FUNCTION cc.cc_declare_entries IS 'Declares that a table''s rows are the entries of ACLs.';

CREATE FUNCTION cc.declaration_named(name text) RETURNS cc.declaration
LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
DECLARE
    d cc.declaration;
BEGIN
    SELECT * INTO d FROM cc.declaration x WHERE x.name = name;
    IF NOT FOUND THEN
        PERFORM cc.fail('42704', format('declaration %s does not exist', cc.quoted(name)),
                        'The view cc_declarations lists them.');
    END IF;
    RETURN d;
END $$;

CREATE FUNCTION cc.cc_undeclare(name text, keep boolean DEFAULT false, force boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    d cc.declaration;
    keys uuid[];
BEGIN
    PERFORM cc.require_operator();
    d := cc.declaration_named(name);
    IF cc.declared_table(d) IS NOT NULL AND d.problem IS NULL THEN
        EXECUTE format('LOCK %s IN SHARE ROW EXCLUSIVE MODE', cc.declared_table(d));
    END IF;
    PERFORM cc.require_current(t.id, 'directory', 'content') FROM cc.tenants t;
    PERFORM cc.leave_to_hand(d.id) WHERE keep;
    keys := cc.withdraw_facts(d.id);
    IF keep THEN
        PERFORM cc.forget_spent(keys);
        UPDATE cc.declared_key k SET declared = false WHERE k.key = ANY (keys) AND k.declared
            AND NOT EXISTS (SELECT FROM cc.declared_fact f WHERE f.key = k.key AND f.about = 'thing');
    ELSE
        PERFORM cc.refuse_lifting(d, keys, 'Pass keep => true to keep what it declared, or force => true to lift it.')
        WHERE NOT force;
        PERFORM cc.settle(keys, 'declaration.withdrawn', name);
    END IF;
    IF EXISTS (SELECT FROM cc.declared_fact f WHERE f.declaration = d.id AND f.rows <> 0) THEN
        PERFORM cc.fail('55000', format('cannot take back what %s declared', cc.quoted(name)),
                        'Try again, or pass keep => true.', (cc.faults_of(d)).example);
    END IF;
    DELETE FROM cc.declared_fact f WHERE f.declaration = d.id;
    DELETE FROM cc.declaration x WHERE x.id = d.id;
    PERFORM cc.log(NULL, 'declaration.dropped', 'declaration', name,
                   jsonb_build_object('declares', d.section, 'keep', keep, 'force', nullif(force, false)));
    PERFORM cc.remove_idle_triggers(t) FROM cc.declared_table(d) t WHERE t IS NOT NULL;
END $$;
COMMENT ON FUNCTION cc.cc_undeclare IS
    'Stops following a table, and takes back what its rows declared unless that is to be kept.';

CREATE FUNCTION cc.cc_refresh_declarations(name text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET quote_all_identifiers = off AS $$
#variable_conflict use_variable
DECLARE
    d cc.declaration;
    reread uuid[];
    keys uuid[] := '{}';
BEGIN
    PERFORM cc.require_operator();
    PERFORM cc.declaration_named(name);
    FOR d IN SELECT * FROM cc.declaration x WHERE x.name = name OR name IS NULL ORDER BY x.id LOOP
        reread := cc.reread(CASE d.owner WHEN '' THEN cc.adopt_declaration(d) ELSE d END);
        keys := keys || reread;
        PERFORM cc.warn_of_lifting(d, reread), cc.warn_of_faults(d);
    END LOOP;
    -- Some things stay after their rows have gone, for as long as their loss would open something.
    PERFORM cc.settle(keys || cc.lock_keys(ARRAY(
        SELECT k.key FROM cc.declared_key k
        WHERE k.declared AND NOT EXISTS (SELECT FROM cc.declared_fact f WHERE f.key = k.key))),
        'declaration.read', name);
END $$;
COMMENT ON FUNCTION cc.cc_refresh_declarations IS
    'Reads declared tables in full, and makes the permissions match them.';

CREATE VIEW @extschema@.cc_declarations WITH (security_barrier) AS
SELECT d.name, d.section AS declares, format('%I.%I', d.schema_name, d.table_name) AS relation, d.expressions, d.problem
FROM cc.declaration d WHERE (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_declarations IS 'The tables that permissions come from. One with a problem is closed.';
