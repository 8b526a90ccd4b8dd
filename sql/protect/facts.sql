-- Which facts a call of cc_protect binds.

CREATE FUNCTION cc.can_fail(relation oid, fact text) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_can_fail' LANGUAGE c STABLE STRICT;

-- A table's conventional columns that a binding neither uses nor was told to leave out.
CREATE FUNCTION cc.unbound_columns(relation regclass, binding cc.binding) RETURNS TABLE (fact text, column_name text)
LANGUAGE sql STABLE AS $$
    SELECT c.key, c.value FROM jsonb_each_text(cc.conventional_columns(relation)) c
    WHERE to_jsonb(binding) ->> c.key IS NULL AND 'without_' || c.key <> ALL (binding.flags)
      AND NOT EXISTS (SELECT FROM jsonb_each_text(to_jsonb(binding) - 'kind') b WHERE b.value = quote_ident(c.value))
      AND quote_ident(c.value) <> ALL (coalesce(binding.refs, '{}'))
      -- A parent row stands for a row's resource, tenant and owner.
      AND (binding.parent IS NULL OR c.key NOT IN ('document', 'collection', 'tenant', 'owner'))
$$;

-- Sets or clears a flag. NULL leaves it as it is.
CREATE FUNCTION cc.with_flag(flags text[], flag text, is_set boolean) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN is_set THEN array_remove(flags, flag) || flag WHEN NOT is_set THEN array_remove(flags, flag)
            ELSE flags END;

-- What a further call starts from: the table's binding, or an empty one.
CREATE FUNCTION cc.earlier_binding(relation regclass) RETURNS cc.binding
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF cc.has_binding(relation) AND NOT cc.is_shut(relation) THEN
        RETURN cc.binding_of(relation);
    END IF;
    RETURN jsonb_populate_record(NULL::cc.binding, '{"select_needs": "read", "flags": []}');
END $$;

-- A binding with the facts that a call gives, of which '' unbinds one. If it binds none, it gains conventional columns.
CREATE FUNCTION cc.with_facts(relation regclass, binding cc.binding, given jsonb) RETURNS cc.binding
LANGUAGE plpgsql AS $$
DECLARE
    named record;
BEGIN
    FOR named IN SELECT * FROM jsonb_each_text(given) LOOP
        binding := jsonb_populate_record(binding, jsonb_build_object(
            named.key, cc.read_fact(relation, named.key, nullif(named.value, ''))));
        binding.flags := cc.with_flag(binding.flags, 'without_' || named.key, named.value = '');
    END LOOP;
    IF NOT EXISTS (SELECT FROM jsonb_each_text(given) g WHERE g.value <> '') THEN
        SELECT (jsonb_populate_record(binding, coalesce(
            jsonb_object_agg(u.fact, cc.read_fact(relation, u.fact, u.column_name)), '{}'))).*
        INTO binding FROM cc.unbound_columns(relation, binding) u;
    END IF;
    IF cc.bound_facts(binding) = '{}' THEN
        PERFORM cc.conventional_binding(relation) WHERE given = '{}';
        PERFORM cc.fail('22023', format('no fact of table %s would be bound', cc.quoted(relation::text)),
                        'Bind at least one fact, or call cc_unprotect() if anyone may read the table.');
    END IF;
    RETURN binding;
END $$;

-- Refuses to bind by collection alone while some document is closed to people whom its collection admits, and no
-- table's rows would be held to that, or this one has a column like a document's id.
CREATE FUNCTION cc.require_documents_bound(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    earlier cc.binding := cc.earlier_binding(relation);
BEGIN
    IF binding.document IS NOT NULL OR binding.collection IS NULL
       OR binding.flags && '{without_document, of_collections}'
       OR earlier.collection IS NOT NULL AND 'draft' <> ALL (earlier.flags)
       OR cc.binds_any_document() AND NOT cc.names_documents(relation) THEN
        RETURN;
    END IF;
    PERFORM cc.fail('22023',
                    format('table %s binds no document, so the rules of document %s would hide none of its rows',
                           cc.quoted(relation::text), cc.quoted(r.name)),
                    'Bind the fact document, or pass document => '''' if its rows belong to no document.')
    FROM cc.resource r
    WHERE r.kind = 'document' AND NOT r.dropped AND cc.has_own_limits(r) LIMIT 1;
END $$;
