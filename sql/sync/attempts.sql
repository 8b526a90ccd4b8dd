-- Getting a manifest through beside other writers, and a mirror past whatever one element does.
--
-- An attempt that loses a race is rolled back, and the next ones shut the tenants' gates, so that rivals run out. A
-- mirror also waits only so long for a transaction that stays open, and then does without what it can.

CREATE TYPE cc.attempt AS (
    locks boolean, -- as in the header
    patience double precision, -- a mirror's, for cc.limit_waits; NULL is the caller's
    passes_over boolean, -- whether a mirror leaves out the documents that others are registering
    isolates boolean -- whether it looks for the element that fails a batch
);

CREATE FUNCTION cc.halves(elements jsonb) RETURNS SETOF jsonb
LANGUAGE sql IMMUTABLE AS $$
    SELECT jsonb_path_query_array(elements, p, jsonb_build_object('half', jsonb_array_length(elements) / 2))
    FROM unnest(ARRAY['strict $[0 to $half - 1]', 'strict $[$half to last]']::jsonpath[]) p
$$;

-- Locks what is to be pruned, with all below it. A mirror waits only so long, and returns the collections that others
-- are still adding to.
CREATE FUNCTION cc.lock_doomed_resources(tenant bigint, mode cc.mode, ids bigint[]) RETURNS bigint[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
    lock_timeout text;
    collections bigint[];
    locked bigint[] := '{}';
BEGIN
    BEGIN
        lock_timeout := CASE mode WHEN 'mirror' THEN cc.limit_waits(3) ELSE current_setting('lock_timeout') END;
        PERFORM cc.lock_subtree(tenant, ids), set_config('lock_timeout', lock_timeout, true);
        RETURN '{}';
    EXCEPTION WHEN lock_not_available THEN
        IF mode <> 'mirror' THEN
            RAISE;
        END IF;
    END;
    PERFORM cc.require_current(tenant, 'content');
    collections := ARRAY(SELECT s.id FROM cc.subtree(ids) s WHERE s.kind = 'collection');
    locked := ARRAY(SELECT r.id FROM cc.resource r WHERE r.id = ANY (collections) FOR UPDATE SKIP LOCKED);
    -- That includes any which has been added since the first look.
    RETURN ARRAY(SELECT s.id FROM cc.subtree(ids) s WHERE s.kind = 'collection' EXCEPT SELECT unnest(locked));
END $$;

-- The same for entities, of which it returns those that others are still naming.
CREATE FUNCTION cc.lock_doomed_entities(mode cc.mode, ids bigint[]) RETURNS bigint[]
LANGUAGE plpgsql AS $$
DECLARE
    lock_timeout text;
BEGIN
    lock_timeout := CASE mode WHEN 'mirror' THEN cc.limit_waits(3) ELSE current_setting('lock_timeout') END;
    PERFORM FROM cc.entity e WHERE e.id = ANY (ids) ORDER BY e.id FOR UPDATE;
    PERFORM set_config('lock_timeout', lock_timeout, true);
    RETURN '{}';
EXCEPTION WHEN lock_not_available THEN
    IF mode <> 'mirror' THEN
        RAISE;
    END IF;
    RETURN ARRAY(SELECT unnest(ids)
                 EXCEPT SELECT * FROM (SELECT e.id FROM cc.entity e WHERE e.id = ANY (ids) FOR UPDATE SKIP LOCKED) l);
END $$;

-- Those of these ids that an open transaction is giving to a document. Only the unique index can tell.
CREATE FUNCTION cc.being_registered(tenant bigint, ids jsonb) RETURNS SETOF text
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    BEGIN
        PERFORM cc.limit_waits(0);
        INSERT INTO cc.resource (tenant, kind, name, dropped)
        SELECT tenant, 'document', n, true FROM jsonb_array_elements_text(ids) n ON CONFLICT DO NOTHING;
        RAISE SQLSTATE 'CCTRY';
    EXCEPTION
        WHEN SQLSTATE 'CCTRY' THEN RETURN;
        WHEN lock_not_available THEN NULL;
    END;
    IF jsonb_array_length(ids) = 1 THEN
        RETURN NEXT ids ->> 0;
    ELSE
        RETURN QUERY SELECT n FROM cc.halves(ids) h, cc.being_registered(tenant, h) n;
    END IF;
END $$;

-- A batch of documents without those, where that lifts no limit: a source's collection gives nothing to a document
-- that only the hand has registered, and any other gives what the element would have left as it is.
CREATE FUNCTION cc.without_contested(header cc.header, tenant bigint, rows text) RETURNS text
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    contested text[] := ARRAY(SELECT * FROM cc.being_registered(tenant, (
        SELECT coalesce(jsonb_agg(g.id), '[]') FROM unnest(cc.rows_from(rows, NULL::cc.resource_row[])) g
        WHERE g.id IS NOT NULL AND NOT EXISTS (
            SELECT FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, 'document', g.id) AND NOT r.dropped
            OFFSET 0)
          AND (num_nonnulls(g.refused, g.compartment, g.access_groups, g.restricted_to) = 0
               AND g.inherit_from_parent IS NOT false
               AND NOT EXISTS (SELECT FROM unnest(g.acl) e WHERE e.ace_type = 'deny')
               OR cc.is_source(header.writer)
              AND EXISTS (SELECT FROM cc.resource_of(cc.find_collection(tenant, g.parent)) c
                          WHERE c.filled AND c.writer = header.writer)))));
BEGIN
    PERFORM cc.report(tenant, 'mirror', g.place, 'document', g.id, cc.problem(
        '55P03', 'a transaction that is still open is registering it, so it was left out',
        'List it again once that transaction has ended.'))
    FROM json_to_recordset(rows::json) g(place text, id text) WHERE g.id IN (SELECT unnest(contested));
    RETURN (SELECT json_agg(e.value) FROM json_array_elements(rows::json) e
            WHERE (e.value ->> 'id' IN (SELECT unnest(contested))) IS NOT true);
END $$;

-- Whether an error can be put down to an element. One that exceeds a limit of the server's may do so alone.
CREATE FUNCTION cc.may_be_of_an_element(code text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN NOT (cc.is_passing(code) OR cc.is_race(code)) OR starts_with(code, '54');

-- A batch in which each element that fails by itself is one to refuse. All that this tries is rolled back.
CREATE FUNCTION cc.with_failures_refused(header cc.header, tenant bigint, step text, elements jsonb) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    code text;
BEGIN
    BEGIN
        PERFORM cc.apply_batch(header, tenant, step, elements::text);
        RAISE SQLSTATE 'CCTRY';
    EXCEPTION
        WHEN SQLSTATE 'CCTRY' THEN RETURN elements;
        WHEN OTHERS OR assert_failure THEN
            IF NOT cc.may_be_of_an_element(SQLSTATE) THEN
                RAISE;
            END IF;
            code := SQLSTATE;
    END;
    IF jsonb_array_length(elements) > 1 THEN
        RETURN (SELECT jsonb_agg(e.value) FROM cc.halves(elements) h,
                     jsonb_array_elements(cc.with_failures_refused(header, tenant, step, h)) e);
    END IF;
    -- The server's own message may quote a row.
    RETURN jsonb_build_array(
        (SELECT jsonb_object_agg(f.key, f.value) FROM jsonb_each(elements -> 0) f
         WHERE f.key IN ('place', 'kind', 'id', 'parent', 'uid'))
        || jsonb_build_object('refused', format('applying it failed with SQLSTATE %s', code)));
END $$;

CREATE FUNCTION cc.attempt_batch(header cc.header, attempt cc.attempt, tenant bigint, step text, rows text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF attempt.passes_over AND step = 'documents' THEN
        rows := cc.without_contested(header, tenant, rows);
    END IF;
    IF attempt.isolates AND rows IS NOT NULL THEN
        rows := cc.with_failures_refused(header, tenant, step, rows::jsonb);
    END IF;
    PERFORM cc.apply_batch(header, tenant, step, rows) WHERE rows IS NOT NULL;
END $$;

-- What cc_apply was asked. What it changes is in the audit log, after the entry `since`.
CREATE TYPE cc.sync_call AS (default_tenant text, mirror boolean, prune boolean, force boolean, since bigint);

-- One attempt. If another could do better, `failure` is why this one was rolled back: "race", "wait" or "element".
-- `header` is as read, in any case, and is passed on to save reading it again.
CREATE FUNCTION cc.try_to_apply(
    document text, call cc.sync_call, attempt cc.attempt, INOUT header cc.header, OUT failure text
) LANGUAGE plpgsql AS $$
DECLARE
    lock_timeout text := current_setting('lock_timeout');
BEGIN
    header := cc.apply(document, call.default_tenant, call.mirror, call.prune, call.force, call.since, attempt);
    IF NOT cc.premises_hold() THEN
        RAISE SQLSTATE 'CCRDO';
    END IF;
    PERFORM set_config('lock_timeout', lock_timeout, true) WHERE header.mirror;
EXCEPTION WHEN OTHERS OR assert_failure THEN
    IF header.tenant IS NULL THEN
        header := (SELECT json_populate_record(header, b.rows::json)
                   FROM cc.read_manifest(document, call.default_tenant, call.mirror, call.prune) b
                   WHERE b.step = 'header');
    END IF;
    failure := CASE WHEN cc.is_race(SQLSTATE) AND (header.mirror OR SQLSTATE <> '42710') THEN 'race'
                    WHEN NOT header.mirror THEN NULL
                    WHEN SQLSTATE = '55P03' AND attempt.patience IS NOT NULL THEN 'wait'
                    WHEN cc.may_be_of_an_element(SQLSTATE) AND NOT attempt.isolates THEN 'element' END;
    IF failure IS NULL THEN
        RAISE;
    END IF;
END $$;

-- The attempt to make after a failure.
CREATE FUNCTION cc.next_attempt(attempt cc.attempt, failure text) RETURNS cc.attempt
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF failure = 'element' THEN
        attempt.isolates := true;
    ELSIF failure = 'race' THEN
        PERFORM cc.fail_overtaken() WHERE cc.has_fixed_snapshot();
        attempt.locks := NOT attempt.passes_over;
    ELSIF attempt.patience > 1 THEN
        attempt.passes_over := true;
        attempt.locks := false;
    END IF;
    RETURN attempt;
END $$;

CREATE FUNCTION cc.fail_overtaken() RETURNS void
LANGUAGE sql
RETURN cc.fail('40001', 'could not serialize access due to a concurrent change to what the document lists',
               'Retry the transaction.');

-- Applies a manifest, and returns its header. Locking a row is a write, and would keep its other writers waiting until
-- the end, so a long manifest locks only what it changes until it has lost a race.
CREATE FUNCTION cc.apply_undisturbed(document text, call cc.sync_call) RETURNS cc.header
LANGUAGE plpgsql AS $$
DECLARE
    most_locked_bytes CONSTANT integer := 256 * 1024;
    attempt cc.attempt := (octet_length(document) <= most_locked_bytes, 0.5::float8, false, false);
    tried record := cc.try_to_apply(document, call, attempt, NULL);
BEGIN
    IF tried.failure = 'element' THEN
        attempt := cc.next_attempt(attempt, tried.failure);
        tried := cc.try_to_apply(document, call, attempt, tried.header);
    END IF;
    FOR round IN 1..3 LOOP
        EXIT WHEN tried.failure IS NULL;
        BEGIN
            attempt := cc.next_attempt(attempt, tried.failure);
            attempt.patience := 3;
            PERFORM cc.shut_gate(t.id)
            FROM (SELECT t.id FROM cc.tenants t WHERE t.name = ANY ((tried.header).tenants) ORDER BY t.id OFFSET 0) t;
            FOR number IN 1..5 LOOP
                tried := cc.try_to_apply(document, call, attempt, tried.header);
                IF tried.failure IS NULL THEN
                    RETURN tried.header;
                END IF;
                EXIT WHEN tried.failure = 'wait' AND attempt.passes_over;
                attempt := cc.next_attempt(attempt, tried.failure);
            END LOOP;
            RAISE SQLSTATE 'CCRDO';
        -- What it needs is held by someone who stays, or who waits for one at the gate. So that opens while it waits.
        EXCEPTION WHEN SQLSTATE 'CCRDO' OR deadlock_detected THEN
            attempt.patience := NULL;
        END;
        tried := cc.try_to_apply(document, call, attempt, tried.header);
    END LOOP;
    PERFORM cc.fail_overtaken() WHERE tried.failure IS NOT NULL;
    RETURN tried.header;
END $$;
