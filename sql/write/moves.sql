-- What a move does to the label that covers a resource, and to the rows that name it.

-- What is to move, from where and to where. Something pruned that comes back elsewhere moves too.
CREATE FUNCTION cc.moves_in(changes cc.resource_change[])
RETURNS TABLE (origin bigint, destination bigint, movers cc.resource_change[]) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT m.* FROM (
        SELECT coalesce((c.old).parent, (c.old).last_parent), (c.new).parent, array_agg(c)
        FROM unnest(changes) c WHERE NOT (c.old).dropped OR (c.old).state = 'pruned'
        GROUP BY 1, 2) m(origin, destination)
    WHERE m.origin IS DISTINCT FROM m.destination;
END $$;

-- What lies above each place that something is to leave. NULL if nothing moves. The caller holds the tenant's lock.
CREATE FUNCTION cc.prepare_moves(tenant bigint, changes cc.resource_change[]) RETURNS jsonb
LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT jsonb_object_agg(coalesce(m.origin, 0), jsonb_build_object(
        'cover', cc.cover_of(m.origin), 'above', ARRAY(SELECT (l.resource).id FROM cc.lineage(m.origin) l)::text))
        FROM (SELECT DISTINCT m.origin FROM cc.moves_in(changes) m) m);
END $$;

-- Rows of one table that name a collection which their documents have left, and the one that those are now in.
CREATE TYPE cc.strays AS (protected cc.protected, documents text[], left_behind text, home text);

CREATE FUNCTION cc.strays_of(tenant bigint, documents text[], among text[], change text) RETURNS SETOF cc.strays
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT p.protected, array_agg(p.document ORDER BY p.document), (p.collection).name COLLATE "default",
           cc.resource_name(d.parent)
    FROM cc.stray_pairs(tenant, documents, among, change) p, LATERAL (
        SELECT * FROM cc.resource d WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', p.document) OFFSET 0) d
    WHERE NOT d.dropped GROUP BY p.protected, (p.collection).name, d.parent;
END $$;

CREATE FUNCTION cc.details_of_strays(strays cc.strays) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('documents', (strays).documents, 'from', (strays).left_behind, 'to', (strays).home);

-- Raises what a table's deferred constraints would raise at the commit, and leaves them deferred.
CREATE FUNCTION cc.try_deferred_constraints(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.as_owner(relation, format('SET CONSTRAINTS %s IMMEDIATE', string_agg(DISTINCT
        format('%s.%I', c.connamespace::regnamespace, c.conname), ', ')), false)
    FROM cc.family(relation) f JOIN pg_trigger g ON g.tgrelid = f.member AND g.tgdeferrable
    JOIN pg_constraint c ON c.oid = g.tgconstraint HAVING count(*) > 0;
    RAISE SQLSTATE 'CCTRY';
EXCEPTION WHEN SQLSTATE 'CCTRY' THEN
    NULL;
END $$;

-- Gives such rows their documents' collection. Returns why it could not, if so. Whoever `returns_to_them` is held up by
-- nothing in the table.
CREATE FUNCTION cc.rehome_rows(tenant bigint, strays cc.strays, returns_to_them boolean) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    t cc.protected := strays.protected;
    condition text := concat_ws(' AND ', cc.in_tenant(t, tenant), cc.carries(t, 'document', strays.documents),
                                cc.carries(t, 'collection', ARRAY[strays.left_behind]));
    lock_timeout text;
    moved bigint;
BEGIN
    IF cc.column_type(t.relation, (t.binding).collection) IS NULL THEN
        RETURN 'the collection is bound to an expression';
    END IF;
    PERFORM cc.require_own_privilege(t.relation, 'UPDATE');
    BEGIN
        lock_timeout := CASE WHEN returns_to_them THEN cc.limit_waits(0.5) END;
        moved := cc.rewrite_rows(t, condition, format('%s = %L', (t.binding).collection, strays.home));
        IF cc.has_rows(t, condition) OR NOT cc.has_rows(t, cc.carries(t, 'collection', ARRAY[strays.home])) THEN
            RAISE data_exception;
        ELSIF returns_to_them THEN
            PERFORM cc.try_deferred_constraints(t.relation), set_config('lock_timeout', lock_timeout, true);
        END IF;
        PERFORM cc.log(tenant, 'rows.moved', 'table', t.relation::text,
                       cc.details_of_strays(strays) || jsonb_build_object('rows', moved));
        RETURN NULL;
    EXCEPTION WHEN OTHERS OR assert_failure THEN
        IF cc.is_passing(SQLSTATE) AND NOT returns_to_them OR SQLSTATE = '40001' AND cc.has_fixed_snapshot() THEN
            RAISE;
        END IF;
        -- The server's own message may quote a row.
        RETURN format('updating the column failed with SQLSTATE %s', SQLSTATE);
    END;
END $$;

-- After a mirror's move, the rows that name what lay `above` follow their documents, or stay hidden.
CREATE FUNCTION cc.follow_movers(
    tenant bigint, movers bigint[], above bigint[], returns_to_them boolean, change text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    strays cc.strays;
    reason text;
    table_name text;
BEGIN
    FOR strays IN
        SELECT * FROM cc.strays_of(tenant, cc.documents_in(movers), ARRAY(SELECT cc.resource_name(unnest(above))),
                                   change)
    LOOP
        table_name := (strays.protected).relation;
        reason := cc.rehome_rows(tenant, strays, returns_to_them);
        PERFORM cc.log(tenant, 'rows.stranded', 'table', table_name, cc.details_of_strays(strays)
                       || jsonb_build_object('reason', reason || ', so the rows stay hidden'))
        WHERE reason IS NOT NULL AND NOT EXISTS (
            SELECT FROM cc.audit a
            WHERE (a.tenant, a.xact, a.action) = (tenant, pg_current_xact_id(), 'rows.stranded')
              AND a.resource_id = table_name AND a.details @> cc.details_of_strays(strays));
    END LOOP;
END $$;

-- Tries again for the rows that earlier moves have stranded. The log has those, and which have been recovered.
CREATE FUNCTION cc.recover_rows(tenant bigint) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    stranded cc.audit;
    lock_timeout text;
BEGIN
    FOR stranded IN
        WITH entry AS MATERIALIZED (
            SELECT * FROM cc.audit a WHERE a.tenant = tenant AND a.action IN ('rows.stranded', 'rows.recovered'))
        SELECT * FROM entry e
        WHERE e.action = 'rows.stranded' AND e.details ->> 'reason' LIKE 'updating %'
          AND to_jsonb(e.id) NOT IN (SELECT r.details -> 'entry' FROM entry r WHERE r.details ? 'entry')
        ORDER BY e.id
    LOOP
        lock_timeout := cc.limit_waits(0);
        IF NOT EXISTS (
            SELECT FROM cc.strays_of(tenant, ARRAY(SELECT jsonb_array_elements_text(stranded.details -> 'documents')),
                                     ARRAY[stranded.details ->> 'from'], NULL) s
            HAVING count(cc.rehome_rows(tenant, s, returns_to_them => true)) > 0)
        THEN
            PERFORM cc.log(tenant, 'rows.recovered', 'table', stranded.resource_id,
                           jsonb_build_object('entry', stranded.id));
        END IF;
        PERFORM set_config('lock_timeout', lock_timeout, true);
    END LOOP;
END $$;

-- A mirror checks nothing below what it moves, so it waits for nobody who is adding there. Nor do their rows fail it:
-- those follow at its commit. Citus is past the point where a distributed table could be read by then.
CREATE FUNCTION cc.finish_mirrored_moves(tenant bigint, changes cc.resource_change[], before jsonb, is_declared boolean)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tables regclass[] := ARRAY(SELECT t.relation FROM cc.protected_roots('{document, collection}', tenant => tenant) t);
    has_remedy boolean := NOT EXISTS (SELECT FROM unnest(tables) t WHERE cc.is_distributed(t));
    movers bigint[];
    above bigint[];
BEGIN
    PERFORM cc.require_current(tenant, 'content');
    FOR movers, above IN
        SELECT ARRAY(SELECT (c.wanted).id FROM unnest(m.movers) c),
               (before -> coalesce(m.origin, 0)::text ->> 'above')::bigint[]
        FROM cc.moves_in(changes) m WHERE tables <> '{}'
    LOOP
        -- The next mirror returns to what this one leaves. No write to a declared table does, so that fails instead.
        PERFORM cc.note_remedy(t, format('SELECT cc.follow_movers(%s, $1, %L, %L)', tenant, above, NOT is_declared),
                               movers)
        FROM unnest(tables) t WHERE has_remedy;
        PERFORM cc.follow_movers(tenant, movers, above, NOT is_declared, CASE WHEN NOT has_remedy THEN 'move' END);
    END LOOP;
END $$;

-- After moves: only a mirror may change what covers a resource, and rows follow their documents.
CREATE FUNCTION cc.check_moves(
    tenant bigint, mode cc.mode, changes cc.resource_change[], before jsonb, is_declared boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    move record;
    was cc.cover;
    is_now cc.cover;
    strays cc.strays;
    reason text;
BEGIN
    IF mode = 'mirror' THEN
        PERFORM cc.finish_mirrored_moves(tenant, changes, before, is_declared);
        RETURN;
    END IF;
    PERFORM cc.lock_subtree(tenant, ARRAY(SELECT (c.wanted).id FROM cc.moves_in(changes) m, unnest(m.movers) c));
    FOR move IN SELECT m.*, before -> coalesce(m.origin, 0)::text AS above FROM cc.moves_in(changes) m LOOP
        was := jsonb_populate_record(NULL::cc.cover, move.above -> 'cover');
        is_now := cc.cover_of(move.destination);
        PERFORM cc.raise(cc.problem('22023', format('moving %s %s would change its label or access groups',
                                                    (c.wanted).kind, cc.quoted((c.given).id)),
                                    'An operator can reclassify it with cc_relabel(), or move it by a mirror.'),
                         (c.given).place)
        FROM unnest(move.movers) c
        WHERE (was.labels, cc.as_set(was.access_groups || (c.old).access_groups))
            IS DISTINCT FROM (is_now.labels, cc.as_set(is_now.access_groups || (c.old).access_groups));

        FOR strays IN
            SELECT * FROM cc.strays_of(tenant, cc.documents_in(ARRAY(SELECT (c.wanted).id FROM unnest(move.movers) c)),
                                       ARRAY(SELECT cc.resource_name(unnest((move.above ->> 'above')::bigint[]))),
                                       'move')
        LOOP
            reason := cc.rehome_rows(tenant, strays, returns_to_them => false);
            CONTINUE WHEN reason IS NULL;
            PERFORM cc.raise(cc.problem('2BP01',
                format('moving %s %s would strand rows of %s that name a collection it leaves: %s', (c.wanted).kind,
                       cc.quoted((c.given).id), cc.quoted((strays.protected).relation::text), reason),
                'Delete those rows, move it, and insert them again; '
                'or bind the collection to a column that can hold the new id.'), (c.given).place)
            FROM (SELECT * FROM unnest(move.movers) c ORDER BY (c.given).id = strays.documents[1] DESC LIMIT 1) c;
        END LOOP;
    END LOOP;
END $$;
