-- The checks of a change to resources that look beyond the row: at the tree, and at the rows of protected tables.

-- Changes that give an id to something new while rows carry it for something else.
CREATE FUNCTION cc.claimed_ids(tenant bigint, kind text, changes cc.resource_change[])
RETURNS TABLE (change cc.resource_change, problem cc.problem) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    homes jsonb;
    claimed jsonb;
BEGIN
    IF kind = 'document' AND EXISTS (SELECT FROM cc.tables_binding_both()) THEN
        SELECT jsonb_object_agg((c.given).id, ((c.wanted).parent || ARRAY(
            SELECT cc.find_collection(tenant, l) FROM unnest((c.given).also_in) l))::text) INTO homes
        FROM unnest(changes) c
        WHERE (c.problem).code IS NULL AND (c.old).dropped IS NOT false AND (c.old).state IS DISTINCT FROM 'pruned';
    END IF;
    IF homes IS NOT NULL THEN
        SELECT jsonb_object_agg(p.document, true) INTO claimed
        FROM cc.carried_pairs(tenant, ARRAY(SELECT jsonb_object_keys(homes))) p
        WHERE NOT (p.collection).dropped AND NOT cc.lies_in((homes ->> p.document)::bigint[], (p.collection).id);
        RETURN QUERY
        SELECT c, cc.problem('42501', format('rows already carry the document id %s', cc.quoted((c.given).id)),
            'They lie under a collection that the document would not be in. Give it another id, or delete those rows.')
        FROM unnest(changes) c WHERE claimed ? (c.given).id;
    END IF;
END $$;

-- Reports the changes that cannot be made, and returns their ids.
CREATE FUNCTION cc.refused_changes(tenant bigint, mode cc.mode, kind text, changes cc.resource_change[]) RETURNS bigint[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    fault record;
    refused bigint[] := '{}';
    before integer;
    proposed cc.placement[];
BEGIN
    IF changes IS NULL THEN
        RETURN refused;
    END IF;
    FOR fault IN
        SELECT c AS change, c.problem, mode AS how FROM unnest(changes) c WHERE (c.problem).code IS NOT NULL
        UNION ALL
        -- No later manifest could pass until the rows are purged, so this fails no sync, mirror or not.
        SELECT c, cc.problem('2BP01', format('rows remain of the earlier %s with the id %s, whose uid differs',
                                             kind, cc.quoted((c.given).id)),
                             'Remove them with cc_drop() and purge => true, and apply it again.', '.uid'), 'mirror'
        FROM unnest(changes) c
        WHERE CASE WHEN (c.problem).code IS NULL AND (c.stored).uid <> (c.given).uid
                   THEN cc.has_rows_below(tenant, (c.stored).id) END
        UNION ALL
        SELECT i.change, i.problem, mode FROM cc.claimed_ids(tenant, kind, changes) i WHERE mode <> 'alter'
    LOOP
        PERFORM cc.reject(tenant, fault.how, ((fault.change).given).place, kind, ((fault.change).given).id, fault.problem);
        -- A purge then spares the rows that carry the id under other collections.
        UPDATE cc.resource r SET last_parent = cc.find_collection(tenant, ((fault.change).given).parent)
        WHERE (r.tenant, r.kind, r.name) = (tenant, kind, ((fault.change).given).id) AND r.state = 'refused';
        refused := array_append(refused, ((fault.change).wanted).id);
    END LOOP;

    -- A collection that is refused may be the parent of others.
    WHILE kind = 'collection' LOOP
        proposed := ARRAY(
            SELECT ((m.new).id, (m.new).parent, (c.given).place, (c.given).id)::cc.placement
            FROM unnest(changes) c, LATERAL (SELECT cc.result_of(c) OFFSET 0) m(new)
            WHERE (m.new).id NOT IN (SELECT unnest(refused))
              AND ((c.old).dropped IS NOT false OR (c.old).parent IS DISTINCT FROM (m.new).parent));
        EXIT WHEN NOT EXISTS (SELECT FROM unnest(proposed) p WHERE p.parent IS NOT NULL);
        before := cardinality(refused);
        FOR fault IN
            SELECT (m.placement).*, m.problem FROM cc.misplaced(kind, proposed) m
            UNION ALL
            SELECT p.*, cc.problem('42704', 'its parent collection does not exist', 'List that too.', '.parent')
            FROM unnest(proposed) p
            WHERE p.parent NOT IN (SELECT q.id FROM unnest(proposed) q)
              AND NOT EXISTS (SELECT FROM cc.resource r WHERE r.id = p.parent AND NOT r.dropped OFFSET 0)
        LOOP
            PERFORM cc.reject(tenant, mode, fault.place, kind, fault.name, fault.problem);
            refused := array_append(refused, fault.id);
        END LOOP;
        EXIT WHEN cardinality(refused) = before;
    END LOOP;
    RETURN refused;
END $$;

-- What is to move, from where and to where. Something pruned that comes back elsewhere moves too.
CREATE FUNCTION cc.moves_in(changes cc.resource_change[])
RETURNS TABLE (origin bigint, destination bigint, movers cc.resource_change[]) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT m.* FROM (
        SELECT coalesce((c.old).parent, (c.old).last_parent), (cc.result_of(c)).parent, array_agg(c)
        FROM unnest(changes) c WHERE NOT (c.old).dropped OR (c.old).state = 'pruned' GROUP BY 1, 2) m(origin, destination)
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
        'cover', cc.cover_of(o), 'above', ARRAY(SELECT (l.resource).id FROM cc.lineage(o) l)::text)) FROM unnest(origins) o);
END $$;

-- Gives the rows that a move has stranded a collection that their documents are now in, if it can.
CREATE FUNCTION cc.rehome_rows(tenant bigint, t cc.protected, documents text[], left_behind text, home text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    details jsonb := jsonb_build_object('documents', documents, 'from', left_behind, 'to', home);
    condition text := concat_ws(' AND ', cc.in_tenant(t, tenant), cc.carries(t, 'document', documents),
                                cc.carries(t, 'collection', ARRAY[left_behind]));
    reason text := 'the collection is bound to an expression';
    moved bigint;
BEGIN
    IF cc.column_type(t.relation, (t.binding).collection) IS NOT NULL THEN
        BEGIN
            moved := cc.rewrite_rows(t, condition, format('%s = %L', (t.binding).collection, home));
            IF cc.has_rows(t, condition) OR NOT cc.has_rows(t, cc.carries(t, 'collection', ARRAY[home])) THEN
                RAISE data_exception;
            END IF;
            PERFORM cc.log(tenant, 'rows.moved', 'table', t.relation::text, details || jsonb_build_object('rows', moved));
            RETURN;
        EXCEPTION WHEN OTHERS THEN
            -- The server's own message may quote a row.
            reason := format('updating the column failed with SQLSTATE %s', SQLSTATE);
        END;
    END IF;
    PERFORM cc.log(tenant, 'rows.stranded', 'table', t.relation::text,
                   details || jsonb_build_object('reason', reason || ', so the rows stay hidden'));
END $$;

-- After moves: only a mirror may change what covers a resource, or leave rows that name a collection it has left.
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
        WHERE mode <> 'mirror' AND (was.compartment, was.sensitivity, cc.as_set(was.access_groups || (c.old).access_groups))
            IS DISTINCT FROM (is_now.compartment, is_now.sensitivity, cc.as_set(is_now.access_groups || (c.old).access_groups));

        FOR stray IN
            SELECT p.protected, (p.collection).name AS collection, array_agg(p.document ORDER BY p.document) AS documents
            FROM cc.stray_pairs(tenant,
                ARRAY(SELECT s.name FROM cc.subtree(ARRAY(SELECT (c.wanted).id FROM unnest(move.movers) c)) s
                      WHERE s.kind = 'document'),
                ARRAY(SELECT cc.resource_name(unnest((move.above ->> 'above')::bigint[])))) p
            GROUP BY 1, 2
        LOOP
            SELECT c.* INTO mover FROM unnest(move.movers) c ORDER BY (c.given).id = stray.documents[1] DESC LIMIT 1;
            IF mode <> 'mirror' THEN
                PERFORM cc.raise(cc.problem('2BP01',
                    format('moving %s %s would strand rows that name a collection it leaves',
                           (mover.wanted).kind, cc.quoted((mover.given).id)),
                    'Delete those rows, move it, and insert them again; '
                    'or have rows name only the document, or a collection that it stays in.'), (mover.given).place);
            END IF;
            PERFORM cc.rehome_rows(tenant, stray.protected, array_agg(d.name ORDER BY d.name), stray.collection, cc.resource_name(d.parent))
            FROM unnest(stray.documents) n, LATERAL (
                SELECT * FROM cc.resource d WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', n) OFFSET 0) d
            GROUP BY d.parent;
        END LOOP;
    END LOOP;
END $$;

-- After labels are written: there is one on any path, and a document's own is one that some scope opens.
CREATE FUNCTION cc.check_labels(tenant bigint, mode cc.mode, changes cc.resource_change[], allow_uncovered boolean)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    label record;
    above cc.cover;
    problem cc.problem;
BEGIN
    -- Each distinct label in each collection is checked once.
    FOR label IN
        SELECT (m.new).kind, (m.new).parent, (m.new).compartment, (m.new).sensitivity,
               (c.given).compartment AS given, array_agg(c) AS changes
        FROM unnest(changes) c, LATERAL (SELECT cc.result_of(c) OFFSET 0) m(new)
        WHERE CASE WHEN (c.old).dropped THEN num_nonnulls((m.new).compartment, (m.new).access_groups) > 0
                   WHEN (c.old).refused OR mode = 'mirror' AND (c.old).parent <> (m.new).parent
                       THEN (m.new).compartment IS NOT NULL
                   ELSE (c.wanted).compartment IS NOT NULL AND ((c.wanted).compartment, (c.wanted).sensitivity)
                        IS DISTINCT FROM ((c.old).compartment, (c.old).sensitivity) END
        GROUP BY 1, 2, 3, 4, 5
    LOOP
        above := cc.cover_of(label.parent);
        -- A tombstone from release 0.1.0 holds what covered it from above as if that were its own.
        UPDATE cc.resource r
        SET compartment = CASE WHEN above.compartment IS NULL OR label.given IS NOT NULL THEN r.compartment END,
            sensitivity = CASE WHEN above.compartment IS NULL OR label.given IS NOT NULL THEN r.sensitivity END,
            access_groups = CASE WHEN r.access_groups IS DISTINCT FROM above.access_groups THEN r.access_groups END
        WHERE r.id = ANY (ARRAY(SELECT (c.old).id FROM unnest(label.changes) c
                                WHERE (c.old).dropped AND (c.old).state IS NULL AND (c.given).access_groups IS NULL))
          AND (above.compartment IS NULL OR (above.compartment, above.sensitivity) = (r.compartment, r.sensitivity));
        problem := CASE
            WHEN label.given IS NULL THEN NULL
            WHEN above.compartment IS NOT NULL
                THEN cc.problem('22023', format('a label above already covers the %s', label.kind),
                                'Leave out the label, or choose a collection with none.', '.compartment')
            WHEN label.kind = 'document' AND allow_uncovered IS NOT TRUE
             AND NOT cc.is_covered(tenant, label.compartment, label.sensitivity)
                THEN cc.problem('22023', format('no scope could read a document labelled %s, %s',
                                                cc.quoted(label.given), label.sensitivity),
                                'Create or widen a scope that covers the label first, or choose a lower sensitivity. '
                                'cc_apply takes it with "allow_uncovered": true.', '.sensitivity')
            WHEN mode = 'alter' AND EXISTS (SELECT FROM cc.subtree(ARRAY[(label.changes[1].old).id]) s
                                            WHERE s.compartment IS NOT NULL AND s.id <> (label.changes[1].old).id)
                THEN cc.problem('22023', 'something in the collection has a label of its own',
                                'Clear that label first.') END;
        PERFORM cc.reject(tenant, mode, (c.given).place, label.kind, (c.given).id, problem)
        FROM unnest(label.changes) c WHERE problem.code IS NOT NULL;
    END LOOP;
END $$;
