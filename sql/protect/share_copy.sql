-- Sharing by copy.

-- The statement that copies the rows `which`. `changes` gives new values, as SQL, by the quoted names of their columns.
CREATE FUNCTION cc.copy_statement(relation regclass, which text, changes jsonb) RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT format('INSERT INTO %1$s (%2$s) OVERRIDING SYSTEM VALUE SELECT %3$s FROM %1$s WHERE %4$s',
                  relation, string_agg(name, ', '), string_agg(coalesce(changes ->> name, name), ', '), which)
    FROM pg_attribute a, quote_ident(a.attname) name
    WHERE a.attrelid = relation AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated = ''
      AND (a.attidentity = '' OR changes ? name));

-- A key is chosen beforehand, as the caller may not read the copy and so cannot have it returned.
CREATE FUNCTION cc.next_key(relation regclass, key_column text) RETURNS text
LANGUAGE sql
RETURN (
    SELECT CASE
        WHEN a.attidentity <> '' THEN nextval(pg_get_serial_sequence(relation::text, a.attname))::text
        WHEN a.atthasdef THEN cc.as_owner(relation, format('SELECT (%s)::text', pg_get_expr(d.adbin, d.adrelid)), false)
        ELSE gen_random_uuid()::text END
    FROM pg_attribute a LEFT JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
    WHERE a.attrelid = relation AND quote_ident(a.attname) = key_column);

CREATE FUNCTION cc.require_copyable(t cc.protected, key_column text) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    key pg_attribute := (SELECT a FROM pg_attribute a
                         WHERE a.attrelid = t.relation AND quote_ident(a.attname) = key_column);
    problem text;
BEGIN
    problem := CASE
        WHEN cc.is_distributed(t.relation) THEN 'Citus has distributed it'
        WHEN cc.column_type(t.relation, (t.binding).access_control) IS NULL
            OR cc.column_type(t.relation, (t.binding).owner) IS NULL
            THEN 'access_control and owner must both be bound to columns'
        WHEN key_column IS NULL THEN 'it needs a primary key of one column'
        WHEN NOT key.atthasdef AND key.attidentity = ''
            AND key.atttypid NOT IN ('uuid'::regtype, 'text'::regtype, 'varchar'::regtype)
            THEN 'its primary key needs a default, or the type uuid or text'
        WHEN EXISTS (SELECT FROM pg_depend d JOIN pg_policy p ON d.classid = 'pg_policy'::regclass AND p.oid = d.objid
                     WHERE (p.polrelid, p.polname) = (t.relation, 'cc_select')
                       AND (d.refobjid, d.refobjsubid) = (t.relation, key.attnum))
            THEN 'its primary key is a bound fact, which a copy must keep' END;
    IF problem IS NOT NULL THEN
        PERFORM cc.fail('22023', format('cannot copy rows of %s: %s', cc.quoted(t.relation::text), problem),
                        'Change the table or its binding, or share the row through access_control.');
    END IF;
END $$;

-- Copies the rows that follow one parent row, and that the caller reads, so that they follow its copy.
-- A table with several references, or a graph, links rows that are not being copied, and is left out.
CREATE FUNCTION cc.copy_followers(parent regclass, old_key text, new_key text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    f cc.protected;
    key_column text;
    place record;
    changes jsonb;
    own_key text;
BEGIN
    FOR f IN SELECT * FROM cc.followers(parent) c
             WHERE cardinality((c.binding).refs) = 1 AND 'graph' <> ALL ((c.binding).flags)
    LOOP
        PERFORM cc.require_privilege(f.relation, 'INSERT');
        IF (f.binding).parent_key IS DISTINCT FROM cc.primary_key(parent) THEN
            PERFORM cc.fail('22023', format('cannot copy rows of %s: they do not refer to the primary key',
                                            cc.quoted(f.relation::text)), 'Leave out with_followers.');
        END IF;
        key_column := cc.primary_key(f.relation);
        FOR place IN SELECT * FROM json_to_recordset(cc.as_caller(format(
            'SELECT pg_catalog.json_agg(r)::pg_catalog.text
             FROM (SELECT tableoid AS part, ctid AS tid, %s AS key FROM %s WHERE %s ORDER BY 3, 1, 2) r',
            coalesce(key_column, 'NULL') || '::pg_catalog.text', f.relation,
            cc.references_any(f, ARRAY[old_key]::text)), NULL)::json) r(part oid, tid text, key text)
        LOOP
            own_key := CASE WHEN key_column = (f.binding).refs[1] THEN new_key
                            WHEN key_column IS NOT NULL THEN cc.next_key(f.relation, key_column) END;
            changes := jsonb_build_object((f.binding).refs[1], quote_literal(new_key))
                       || CASE WHEN own_key IS NULL THEN '{}'
                       ELSE jsonb_build_object(key_column, quote_literal(own_key)) END;
            -- The caller may not write to the copy, so the table's owner does.
            PERFORM cc.as_owner(f.relation, cc.copy_statement(f.relation, format(
                'tableoid = %L::oid AND ctid = %L::tid AND %s', place.part, place.tid,
                cc.references_any(f, ARRAY[old_key]::text)), changes), false);
            PERFORM cc.copy_followers(f.relation, place.key, own_key) WHERE own_key IS NOT NULL;
        END LOOP;
    END LOOP;
END $$;

CREATE FUNCTION cc.cc_share_copy(relation regclass, key text, recipients text[], with_followers boolean DEFAULT false)
RETURNS TABLE (recipient text, new_key text)
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    t cc.protected;
    key_column text := cc.primary_key(relation);
    me text := cc.entity_name(cc.current_user_id());
    which text;
    is_visible boolean;
    facts cc.facts;
    tenant_id bigint;
BEGIN
    IF NOT cc.has_identity() THEN
        PERFORM cc.fail('28000', 'sharing by copy needs an identity',
                        'Call cc_act_as() or cc_login() first, in the same transaction.');
    END IF;
    PERFORM cc.require_privilege(relation, 'INSERT');
    t := (relation, cc.binding_of(relation), false);
    PERFORM cc.require_copyable(t, key_column);
    which := format('%s OPERATOR(pg_catalog.=) %L', key_column, key);
    BEGIN
        is_visible := cc.as_caller(format('SELECT ''found''::pg_catalog.text FROM %s r
                                           WHERE %s AND cc.row_allows(r.*, ''read'')',
                                          relation, which), NULL) IS NOT NULL;
    EXCEPTION WHEN data_exception THEN
        -- The key is no value of its column's type.
        is_visible := false;
    END;
    IF NOT is_visible THEN
        PERFORM cc.fail_unknown('row', key);
    END IF;
    -- From here on the row cannot change, so what is checked is what is copied.
    PERFORM cc.as_owner(relation, format('SELECT FROM %s WHERE %s FOR SHARE', relation, which), true);
    SELECT * INTO facts FROM cc.facts_of(t, which);
    tenant_id := cc.tenant_for(coalesce(facts.tenant, 'default'));
    IF cc.count_allowed(t, ARRAY[facts], 'read', NULL) = 0
       OR NOT (facts.owner IS NOT DISTINCT FROM me OR cc.is_admin(tenant_id)) THEN
        PERFORM cc.fail('42501', 'only a row''s owner or an admin may share it by copy', 'Ask the owner.');
    END IF;

    FOREACH recipient IN ARRAY coalesce(cc.valid_ids('recipients', recipients), '{}') LOOP
        PERFORM cc.hold(tenant_id, 'user', recipient);
        new_key := cc.next_key(relation, key_column);
        PERFORM cc.as_caller(cc.copy_statement(relation, which, jsonb_build_object(
            (t.binding).owner, quote_literal(recipient), (t.binding).access_control, quote_literal('{}'),
            key_column, quote_literal(new_key))), recipient);
        IF NOT cc.has_rows(t, format('%s = %L AND %s', key_column, new_key,
                                     cc.carries(t, 'owner', ARRAY[recipient]))) THEN
            PERFORM cc.fail('22023', format('the copy for %s did not keep its key and owner', cc.quoted(recipient)),
                            'Check the type of the owner column, and the table''s triggers.');
        END IF;
        PERFORM cc.copy_followers(relation, key, new_key) WHERE with_followers;
        PERFORM cc.log(tenant_id, 'row.copied', 'table', relation::text,
                       jsonb_build_object('key', key, 'recipient', recipient, 'new_key', new_key));
        RETURN NEXT;
    END LOOP;
END $$;
COMMENT ON FUNCTION cc.cc_share_copy IS 'Gives each recipient a private copy of a row, and returns the new keys.';
