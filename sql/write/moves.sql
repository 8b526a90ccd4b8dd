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

-- Locks what is to move, and returns what lay above each place that it leaves. NULL if nothing moves.
CREATE FUNCTION cc.prepare_moves(tenant bigint, changes cc.resource_change[]) RETURNS jsonb
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    movers bigint[];
    origins bigint[];
BEGIN
    SELECT array_agg((c.wanted).id), array_agg(DISTINCT m.origin) INTO movers, origins
    FROM cc.moves_in(changes) m, unnest(m.movers) c;
    IF movers IS NULL THEN
        RETURN NULL;
    END IF;
    PERFORM cc.lock_subtree(tenant, movers);
    RETURN (SELECT jsonb_object_agg(coalesce(o, 0), jsonb_build_object(
        'cover', cc.cover_of(o), 'above', ARRAY(SELECT (l.resource).id FROM cc.lineage(o) l)::text))
        FROM unnest(origins) o);
END $$;

-- Gives the rows that a move has stranded a collection that their documents are now in, if it can.
-- Where it cannot, a mirror leaves them hidden, and any other move fails.
CREATE FUNCTION cc.rehome_rows(
    tenant bigint, mode cc.mode, mover cc.resource_change, t cc.protected, documents text[], left_behind text, home text
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    details jsonb := jsonb_build_object('documents', documents, 'from', left_behind, 'to', home);
    condition text := concat_ws(' AND ', cc.in_tenant(t, tenant), cc.carries(t, 'document', documents),
                                cc.carries(t, 'collection', ARRAY[left_behind]));
    reason text := 'the collection is bound to an expression';
    moved bigint;
BEGIN
    IF cc.column_type(t.relation, (t.binding).collection) IS NOT NULL THEN
        PERFORM cc.require_own_privilege(t.relation, 'UPDATE');
        BEGIN
            moved := cc.rewrite_rows(t, condition, format('%s = %L', (t.binding).collection, home));
            IF cc.has_rows(t, condition) OR NOT cc.has_rows(t, cc.carries(t, 'collection', ARRAY[home])) THEN
                RAISE data_exception;
            END IF;
            PERFORM cc.log(tenant, 'rows.moved', 'table', t.relation::text,
                           details || jsonb_build_object('rows', moved));
            RETURN;
        EXCEPTION WHEN OTHERS THEN
            IF starts_with(SQLSTATE, '40') OR SQLSTATE IN ('55P03', '53200') THEN
                RAISE;
            END IF;
            -- The server's own message may quote a row.
            reason := format('updating the column failed with SQLSTATE %s', SQLSTATE);
        END;
    END IF;
    IF mode <> 'mirror' THEN
        PERFORM cc.raise(cc.problem('2BP01',
            format('moving %s %s would strand rows of %s that name a collection it leaves: %s', (mover.wanted).kind,
                   cc.quoted((mover.given).id), cc.quoted(t.relation::text), reason),
            'Delete those rows, move it, and insert them again; '
            'or bind the collection to a column that can hold the new id.'), (mover.given).place);
    END IF;
    PERFORM cc.log(tenant, 'rows.stranded', 'table', t.relation::text,
                   details || jsonb_build_object('reason', reason || ', so the rows stay hidden'));
END $$;

-- After moves: only a mirror may change what covers a resource, and rows follow their documents.
CREATE FUNCTION cc.check_moves(tenant bigint, mode cc.mode, changes cc.resource_change[], before jsonb) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    move record;
    was cc.cover;
    is_now cc.cover;
    stray record;
    mover cc.resource_change;
BEGIN
    FOR move IN SELECT m.*, before -> coalesce(m.origin, 0)::text AS above FROM cc.moves_in(changes) m LOOP
        was := jsonb_populate_record(NULL::cc.cover, move.above -> 'cover');
        is_now := cc.cover_of(move.destination);
        PERFORM cc.raise(cc.problem('22023', format('moving %s %s would change its label or access groups',
                                                    (c.wanted).kind, cc.quoted((c.given).id)),
                                    'An operator can reclassify it with cc_relabel(), or move it by a mirror.'),
                         (c.given).place)
        FROM unnest(move.movers) c
        WHERE mode <> 'mirror'
          AND (was.labels, cc.as_set(was.access_groups || (c.old).access_groups))
            IS DISTINCT FROM (is_now.labels, cc.as_set(is_now.access_groups || (c.old).access_groups));

        FOR stray IN
            SELECT p.protected, (p.collection).name AS collection,
                   array_agg(p.document ORDER BY p.document) AS documents
            FROM cc.stray_pairs(tenant,
                cc.documents_in(ARRAY(SELECT (c.wanted).id FROM unnest(move.movers) c)),
                ARRAY(SELECT cc.resource_name(unnest((move.above ->> 'above')::bigint[]))), 'move') p
            GROUP BY 1, 2
        LOOP
            SELECT c.* INTO mover FROM unnest(move.movers) c ORDER BY (c.given).id = stray.documents[1] DESC LIMIT 1;
            PERFORM cc.rehome_rows(tenant, mode, mover, stray.protected, array_agg(d.name ORDER BY d.name),
                                   stray.collection, cc.resource_name(d.parent))
            FROM unnest(stray.documents) n, LATERAL (
                SELECT * FROM cc.resource d WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', n) OFFSET 0) d
            GROUP BY d.parent;
        END LOOP;
    END LOOP;
END $$;
