-- When each source last synced, so that an old snapshot cannot undo a new one.

-- The caller holds the tenant's lock.
CREATE FUNCTION cc.refuse_stale_sync(tenant bigint, header cc.header) RETURNS void
LANGUAGE sql AS $$
    SELECT cc.fail('55000', format('the document is older than the last one applied for source %s', cc.quoted(s.name)),
                   'Read the source again. If its clock was wrong, forget the source with cc_drop().',
                   format('It is as of %s, and the last was as of %s.', header.as_of, s.as_of))
    FROM cc.source s WHERE (s.tenant, s.name) = (refuse_stale_sync.tenant, header.source) AND header.as_of < s.as_of
$$;

CREATE FUNCTION cc.note_sync(tenant bigint, header cc.header) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    stale_after interval;
BEGIN
    BEGIN
        stale_after := header.stale_after;
    EXCEPTION WHEN data_exception THEN
        PERFORM cc.raise(cc.problem('22023', format('invalid interval %s', cc.quoted(header.stale_after)),
                                    'Give a length of time, such as "2 hours".'), '$.stale_after');
    END;
    INSERT INTO cc.source AS s VALUES (tenant, header.source, header.as_of, cc.now(),
                                       coalesce(stale_after, '1 day'))
    ON CONFLICT ON CONSTRAINT source_pkey DO UPDATE
    SET as_of = coalesce(header.as_of, s.as_of), synced_at = excluded.synced_at,
        stale_after = coalesce(stale_after, s.stale_after);
END $$;

CREATE FUNCTION cc.drop_source(name text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.require_operator();
    PERFORM cc.lock_structure(cc.administered(tenant), 'directory', 'content');
    DELETE FROM cc.source s WHERE (s.tenant, s.name) = (cc.administered(tenant), name);
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('source', name);
    END IF;
    PERFORM cc.log(cc.administered(tenant), 'source.dropped', 'source', name);
END $$;
