-- Sharing by copy.

-- The statement that copies the row `which` for one recipient. It returns the new key and owner as a text[].
CREATE FUNCTION cc.copy_statement(t cc.protected, key_column text, which text, recipient text) RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT format('WITH copied AS (INSERT INTO %1$s (%2$s) SELECT %3$s FROM %1$s WHERE %4$s RETURNING *)
                   SELECT ARRAY[c.%5$s::text, c.%6$s::text]::text FROM copied c',
                  t.relation, string_agg(name, ', '), string_agg(value, ', '), which, key_column, (t.binding).owner)
    FROM pg_attribute a, quote_ident(a.attname) name, LATERAL (SELECT CASE name
        WHEN (t.binding).owner THEN quote_literal(recipient)
        WHEN (t.binding).access_control THEN quote_literal('{}')
        WHEN key_column THEN 'gen_random_uuid()'
        ELSE name END) v(value)
    WHERE a.attrelid = t.relation AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated = '' AND a.attidentity = ''
      AND NOT (name = key_column AND a.atthasdef));

CREATE FUNCTION cc.require_copyable(t cc.protected, key_column text) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    key pg_attribute := (SELECT a FROM pg_attribute a WHERE a.attrelid = t.relation AND quote_ident(a.attname) = key_column);
    problem text;
BEGIN
    problem := CASE
        WHEN cc.column_type(t.relation, (t.binding).access_control) IS NULL OR cc.column_type(t.relation, (t.binding).owner) IS NULL
            THEN 'access_control and owner must both be bound to columns'
        WHEN key_column IS NULL THEN 'it needs a primary key of one column'
        WHEN NOT key.atthasdef AND key.attidentity = '' AND key.atttypid NOT IN ('uuid'::regtype, 'text'::regtype, 'varchar'::regtype)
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

CREATE FUNCTION cc.cc_share_copy(relation regclass, key text, recipients text[]) RETURNS TABLE (recipient text, new_key text)
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    t cc.protected;
    key_column text := cc.primary_key(relation);
    me text := cc.entity_name(cc.current_user_id());
    which text;
    facts cc.facts;
    tenant_id bigint;
    copied text[];
BEGIN
    IF NOT cc.has_identity() THEN
        PERFORM cc.fail('28000', 'sharing by copy needs an identity', 'Call cc_act_as() or cc_login() first, in the same transaction.');
    ELSIF NOT coalesce(has_table_privilege(cc.caller_role(), relation, 'INSERT'), false) THEN
        PERFORM cc.fail('42501', format('permission denied for table %s', cc.quoted(relation::text)), 'Grant the role SELECT and INSERT on it.');
    END IF;
    t := (relation, cc.binding_of(relation), false);
    PERFORM cc.require_copyable(t, key_column);
    which := format('%s OPERATOR(pg_catalog.=) %L', key_column, key);
    IF cc.as_caller(format('SELECT ''found''::pg_catalog.text FROM %s r WHERE %s AND cc.row_allows(r.*, ''read'')', relation, which)) IS NULL THEN
        PERFORM cc.fail_unknown('row', key);
    END IF;
    -- From here on the row cannot change, so what is checked is what is copied.
    PERFORM cc.as_owner(relation, format('SELECT FROM %s WHERE %s FOR SHARE', relation, which), true);
    SELECT * INTO facts FROM cc.facts_of(t, which);
    tenant_id := cc.tenant_for(coalesce(facts.tenant, 'default'));
    IF cc.count_allowed(t, ARRAY[facts], 'read', NULL) = 0 OR NOT (facts.owner IS NOT DISTINCT FROM me OR cc.is_admin(tenant_id)) THEN
        PERFORM cc.fail('42501', 'only a row''s owner or an admin may share it by copy', 'Ask the owner.');
    END IF;
    facts.owner := me;
    facts.access_control := '{}';
    IF cc.count_allowed(t, ARRAY[facts], 'insert', NULL) = 0 THEN
        PERFORM cc.fail('42501', 'sharing by copy needs the right to insert such a row', 'cc_explain() says which gate refuses it.');
    END IF;

    FOREACH recipient IN ARRAY coalesce(cc.valid_ids('recipients', recipients), '{}') LOOP
        PERFORM cc.hold(tenant_id, 'user', recipient);
        copied := cc.as_owner(relation, cc.copy_statement(t, key_column, which, recipient), false);
        new_key := copied[1];
        IF copied[2] IS DISTINCT FROM recipient THEN
            PERFORM cc.fail('22023', format('the owner column did not keep the id %s', cc.quoted(recipient)),
                            'Check its type, and the table''s triggers.');
        END IF;
        PERFORM cc.refuse_adoption(f, cc.as_owner(relation, format(
            'SELECT array_agg(%s)::text FROM %s WHERE %s = %L', (f.binding).parent_key, relation, key_column, new_key), true))
        FROM cc.followers(relation) f;
        PERFORM cc.log(tenant_id, 'row.copied', 'table', relation::text,
                       jsonb_build_object('key', key, 'recipient', recipient, 'new_key', new_key));
        RETURN NEXT;
    END LOOP;
END $$;
COMMENT ON FUNCTION cc.cc_share_copy IS 'Gives each recipient a private copy of a row, and returns the new keys.';
