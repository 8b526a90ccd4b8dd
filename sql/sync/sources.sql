-- When each source last synced, so that an old snapshot cannot undo a new one, and a stopped source grants nothing.

CREATE FUNCTION cc.default_stale_after() RETURNS interval
LANGUAGE sql IMMUTABLE
RETURN interval '7 days';

-- NULL is never. PostgreSQL has no infinite interval before 17.
CREATE FUNCTION cc.read_stale_after(written text, place text) RETURNS interval
LANGUAGE plpgsql STABLE AS $$
DECLARE
    stale_after interval;
BEGIN
    IF lower(btrim(written) COLLATE "C") IN ('infinity', '+infinity') THEN
        RETURN NULL;
    END IF;
    stale_after := written;
    IF cc.now() + stale_after <= cc.now() THEN
        RAISE data_exception;
    END IF;
    RETURN stale_after;
EXCEPTION WHEN data_exception THEN
    PERFORM cc.raise(cc.problem('22023', format('invalid interval %s', cc.quoted(written)),
                                'Give a length of time, such as "2 hours", or "infinity".'), place);
    RETURN NULL;
END $$;

-- Release 0.2.0 stored its own default of a day as if it had been asked for.
CREATE FUNCTION cc.states_stale_after(source cc.source) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN coalesce((source).states_stale_after, (source).stale_after <> '1 day', false);

-- For showing a source's two columns.
CREATE FUNCTION cc.stale_after_of(stale_after interval, is_stated boolean) RETURNS interval
LANGUAGE sql STABLE
RETURN CASE WHEN is_stated IS NULL AND stale_after = '1 day' THEN interval '7 days'
            WHEN stale_after IS NULL
                THEN (CASE WHEN current_setting('server_version_num')::integer >= 170000 THEN 'infinity' END)::interval
            ELSE stale_after END;

-- A number that no source has. It follows from the name, so that the first syncs of two tenants do not race for one.
CREATE FUNCTION cc.new_source_id(tenant bigint, name text) RETURNS integer
LANGUAGE plpgsql STABLE AS $$
DECLARE
    free integer := hashtextextended(name COLLATE "C", tenant) & ((1 << 30) - 1);
BEGIN
    WHILE NOT cc.is_source(free) OR EXISTS (SELECT FROM cc.source s WHERE s.id = free) LOOP
        free := free + 1;
    END LOOP;
    RETURN free;
END $$;

CREATE FUNCTION cc.store_source(source cc.source) RETURNS void
LANGUAGE sql AS $$
    INSERT INTO cc.source AS s SELECT (source).*
    ON CONFLICT ON CONSTRAINT source_pkey DO UPDATE
    SET (as_of, synced_at, stale_after, id, lapses_at, states_stale_after, assumed, forgotten)
      = (excluded.as_of, excluded.synced_at, excluded.stale_after, excluded.id, excluded.lapses_at,
         excluded.states_stale_after, excluded.assumed, excluded.forgotten)
$$;

CREATE FUNCTION cc.refuse_old_snapshot(source cc.source, header cc.header) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF header.as_of < source.as_of THEN
        PERFORM cc.fail('55000',
                        format('the document is older than the last one applied for source %s', cc.quoted(source.name)),
                        'Read the source again, and pause its feed of changes while a whole listing is read. '
                        'If its clock was wrong, forget the source with cc_drop().',
                        format('It is as of %s, and the last was as of %s.', header.as_of, source.as_of));
    -- What only removes brings nothing back.
    ELSIF header.as_of IS NULL AND source.as_of IS NOT NULL
          AND NOT (header.pushed OR header.removes AND header.kinds = '{}') THEN
        PERFORM cc.fail('55000',
                        format('the document has no as_of, and source %s has sent one', cc.quoted(source.name)),
                        'Give the time at which the job started to read, so that an old run cannot undo a newer one.');
    END IF;
END $$;

-- Notes a sync of a manifest's source in a tenant, whose lock the caller holds.
CREATE FUNCTION cc.note_sync(tenant bigint, header cc.header) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    source cc.source := (SELECT s FROM cc.source s WHERE (s.tenant, s.name) = (tenant, header.source));
    fresh_at timestamptz := least(header.as_of, cc.now());
BEGIN
    PERFORM cc.refuse_old_snapshot(source, header);
    IF header.unread AND source.id IS NOT NULL THEN
        RETURN;
    END IF;
    -- One change makes up for none of the listings that were missed.
    IF header.pushed AND header.stale_after IS NULL AND source.id IS NOT NULL AND source.lapses_at <= cc.now()
       AND NOT cc.states_stale_after(source) THEN
        RAISE WARNING 'source % has stopped, and grants nothing until it is listed again', cc.quoted(source.name)
            USING HINT = 'Apply a listing. If only pushes will follow it, give it the stale_after "infinity".';
        source.as_of := coalesce(header.as_of, source.as_of);
        source.forgotten := false;
        PERFORM cc.store_source(source);
        RETURN;
    END IF;
    source.states_stale_after := header.stale_after IS NOT NULL OR cc.states_stale_after(source);
    IF header.stale_after IS NOT NULL THEN
        source.stale_after := cc.read_stale_after(header.stale_after, '$.stale_after');
    ELSIF NOT source.states_stale_after THEN
        source.stale_after := CASE WHEN NOT header.pushed THEN cc.default_stale_after() END;
    END IF;
    -- A list of people that is no mirror has the date of its last edit, and is as fresh as its last application.
    IF NOT (header.mirror OR source.states_stale_after OR header.kinds = '{}'
            OR header.kinds && '{collection, document}') THEN
        fresh_at := cc.now();
    END IF;
    source.tenant := tenant;
    source.name := header.source;
    source.id := coalesce(source.id, cc.new_source_id(tenant, header.source));
    source.as_of := coalesce(header.as_of, source.as_of);
    source.synced_at := cc.now();
    source.lapses_at := coalesce(fresh_at + source.stale_after, 'infinity');
    source.assumed := CASE WHEN num_nonnulls(header.source_assumed, source.assumed) > 0
                           THEN header.source_assumed IS true AND source.assumed IS NOT false END;
    source.forgotten := false;
    PERFORM cc.store_source(source);
END $$;

-- Who writes a manifest's rules in a tenant.
CREATE FUNCTION cc.writer_in(tenant bigint, header cc.header) RETURNS integer
LANGUAGE sql STABLE
RETURN CASE WHEN (header).source IS NULL THEN cc.by_hand()
    ELSE cc.writer_named(tenant, 'source:' || (header).source) END;

-- The converter's source that already lists what a converter's manifest is about: its `within`, or the first element of
-- one that is pushed. The manifest's own source comes before any other.
CREATE FUNCTION cc.present_source(document text, header cc.header) RETURNS cc.source
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant bigint := cc.find_tenant(header.tenant);
    listers integer[] := (SELECT cc.writers_of(r.writer, r.writers, 'listed')
                          FROM cc.resource_of(cc.find_collection(tenant, header.within)) r);
BEGIN
    IF header.source_assumed AND header.pushed AND header.within IS NULL THEN
        SELECT cc.writers_of(e.writer, e.writers, 'listed') INTO listers
        FROM cc.read_manifest(document, header.tenant, true, false) b,
             unnest(CASE WHEN b.step IN ('users', 'containers', 'removed')
                    THEN cc.listed_ids(tenant, b.rows, false) END) i,
             cc.entity_of(i) e
        LIMIT 1;
    END IF;
    RETURN (SELECT s FROM cc.source s
            WHERE s.id = ANY (listers) AND NOT s.forgotten AND num_nulls(s.assumed, header.source_assumed) = 0
            ORDER BY s.name <> header.source, s.name LIMIT 1);
END $$;

-- Starts a sync in the tenants that exist, and returns its header. A caller who names a converter's source only at
-- times means one source all along.
CREATE FUNCTION cc.begin_sync(document text, header cc.header) RETURNS cc.header
LANGUAGE plpgsql AS $$
DECLARE
    present cc.source := cc.present_source(document, header);
BEGIN
    IF header.source_assumed THEN
        header.source := coalesce(present.name, header.source);
    END IF;
    PERFORM cc.note_sync(t.id, header) FROM cc.tenants t WHERE t.name = ANY (header.tenants);
    header.writer := cc.writer_in(cc.find_tenant(header.tenant), header);
    -- A feed never lists again the folders that an earlier release stored.
    PERFORM cc.fill(header, top.tenant, top.name || ARRAY(
        SELECT r.name FROM cc.subtree(ARRAY[top.id]) s, cc.resource_of(s.id) r
        WHERE s.kind = 'collection' AND s.writer = cc.by_unknown()))
    FROM cc.resource_of(cc.find_collection(cc.find_tenant(header.tenant), header.within)) top
    WHERE 'document' = ANY (header.kinds) AND NOT top.filled;
    IF present.assumed AND present.name <> header.source AND header.within IS NOT NULL THEN
        PERFORM cc.hand_over(cc.lock_subtree(present.tenant, ARRAY[top]) || cc.pruned_below(ARRAY(
                                 SELECT s.id FROM cc.subtree(ARRAY[top]) s)),
                             present.id::integer, cc.writer_in(present.tenant, header))
        FROM cc.find_collection(present.tenant, header.within) top;
        PERFORM cc.forget_source(present.tenant, present.name);
    END IF;
    RETURN header;
END $$;

-- The sources of an export, whose rules come with it. One that syncs here keeps its own clock.
CREATE FUNCTION cc.apply_sources(tenant bigint, header cc.header, rows json) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    given record;
    old cc.source;
    new cc.source;
BEGIN
    FOR given IN
        SELECT * FROM json_to_recordset(rows)
            g(place text, id text, refused text, as_of timestamptz, stale_after text, lapses_at timestamptz)
        WHERE header.source IS NULL
    LOOP
        IF given.refused IS NOT NULL THEN
            PERFORM cc.report(tenant, cc.mode_of(header), given.place, 'source', given.id,
                              cc.problem('22023', given.refused, NULL));
            CONTINUE;
        END IF;
        old := (SELECT s FROM cc.source s WHERE (s.tenant, s.name) = (tenant, given.id));
        new := (tenant, given.id, given.as_of, coalesce(old.synced_at, cc.now()),
                CASE WHEN given.stale_after IS NULL THEN cc.default_stale_after()
                     ELSE cc.read_stale_after(given.stale_after, given.place || '.stale_after') END,
                coalesce(old.id, cc.new_source_id(tenant, given.id)), coalesce(given.lapses_at, 'infinity'),
                given.stale_after IS NOT NULL, NULL, true);
        PERFORM cc.store_source(new) WHERE old.name IS NULL OR old.forgotten AND new.lapses_at <> old.lapses_at;
    END LOOP;
END $$;

-- Its rules stay, and lapse when they would have. The hand may now change them.
CREATE FUNCTION cc.forget_source(tenant bigint, name text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    UPDATE cc.source s SET forgotten = true, as_of = NULL
    WHERE (s.tenant, s.name) = (tenant, name) AND (NOT s.forgotten OR s.as_of IS NOT NULL);
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('source', name);
    END IF;
    PERFORM cc.log(tenant, 'source.dropped', 'source', name);
END $$;

CREATE FUNCTION cc.drop_source(name text, tenant text) RETURNS void
LANGUAGE sql AS $$
    SELECT cc.require_operator();
    SELECT cc.lock_structure(cc.administered(tenant), 'directory', 'content');
    SELECT cc.forget_source(cc.administered(tenant), name);
$$;
