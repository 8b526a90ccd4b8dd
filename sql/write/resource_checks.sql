-- The checks of a change to resources that look beyond the row: at the tree, and at the rows of protected tables.

-- A change that cannot be made, and the mode in which to say so.
CREATE TYPE cc.bad_change AS (change cc.resource_change, problem cc.problem, mode cc.mode);

CREATE FUNCTION cc.lacks_uid(mode cc.mode, change cc.resource_change) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN cc.is_sync(mode) AND ((change).stored).refused AND ((change).stored).uid IS NOT NULL
   AND ((change).given).uid IS NULL;

-- Changes that have a problem of their own, or a new uid over old rows. Leaving the uid out does not undo that.
CREATE FUNCTION cc.row_problems(tenant bigint, mode cc.mode, kind text, changes cc.resource_change[])
RETURNS cc.bad_change[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT (c, c.problem, mode)::cc.bad_change FROM unnest(changes) c WHERE (c.problem).code IS NOT NULL
        UNION ALL
        -- No later manifest could pass until the rows are purged, so this fails no sync, mirror or not.
        SELECT (c, cc.problem('2BP01', format('rows remain of the earlier %s with the id %s, whose uid differs',
                                              kind, cc.quoted((c.given).id)),
                              'Remove them with cc_drop() and purge => true, and apply it again.', '.uid'),
                'mirror')::cc.bad_change
        FROM unnest(changes) c
        WHERE CASE WHEN (c.problem).code IS NULL AND (c.stored).uid <> (c.given).uid
                   THEN cc.has_rows_below(tenant, (c.stored).id) END
        UNION ALL
        SELECT (c, cc.problem('22023', format('%s %s is closed, and only a listing with its uid opens it', kind,
                                              cc.quoted((c.given).id)),
                              'Give its uid, which shows whether its rows are still its own.', '.uid'),
                'mirror')::cc.bad_change
        FROM unnest(changes) c
        WHERE CASE WHEN (c.problem).code IS NULL AND cc.lacks_uid(mode, c)
                   THEN cc.has_rows_below(tenant, (c.stored).id) END);
END $$;

-- Changes that give an id to a new document while rows carry it for another. `arrivals` are the new ids.
CREATE FUNCTION cc.claimed_ids(tenant bigint, mode cc.mode, changes cc.resource_change[], arrivals text[])
RETURNS cc.bad_change[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    carriers jsonb;
BEGIN
    SELECT jsonb_object_agg(p.document, p.collections::text) INTO carriers FROM (
        SELECT p.document, array_agg((p.collection).id) AS collections
        -- Such a row that comes later is hidden, as it would be had a mirror refused the document.
        FROM cc.carried_pairs(tenant, arrivals, change => CASE WHEN mode <> 'mirror' THEN 'arrival' END) p
        WHERE NOT (p.collection).dropped GROUP BY p.document) p;
    IF carriers IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN ARRAY(
        SELECT (c, cc.problem('42501', format('rows already carry the document id %s', cc.quoted((c.given).id)),
                              'They lie under a collection that the document would not be in. '
                              'Give it another id, or delete those rows.'), mode)::cc.bad_change
        FROM unnest(changes) c
        WHERE EXISTS (
            SELECT FROM unnest((carriers ->> (c.given).id)::bigint[]) carrier
            WHERE carrier <> (c.wanted).parent AND NOT cc.lies_in(
                (c.wanted).parent || ARRAY(SELECT cc.find_collection(tenant, l) FROM unnest((c.given).also_in) l),
                carrier)));
END $$;

-- Reports changes that cannot be made, and returns their ids.
CREATE FUNCTION cc.refuse_changes(tenant bigint, kind text, bad cc.bad_change[]) RETURNS bigint[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    one cc.bad_change;
    given cc.resource_row;
    refused bigint[] := '{}';
BEGIN
    FOREACH one IN ARRAY coalesce(bad, '{}') LOOP
        given := (one.change).given;
        -- What is another source's is left alone.
        PERFORM CASE (one.problem).code WHEN '55006'
            THEN cc.report(tenant, one.mode, given.place, kind, given.id, one.problem)
                     ELSE cc.reject(tenant, one.mode, given.place, kind, given.id, one.problem) END;
        -- A purge then spares the rows that carry the id under other collections.
        UPDATE cc.resource r SET last_parent = cc.find_collection(tenant, given.parent)
        WHERE (r.tenant, r.kind, r.name) = (tenant, kind, given.id) AND r.state = 'refused';
        IF ((one.change).stored).state = 'pruned' AND ((one.change).stored).uid <> given.uid THEN
            UPDATE cc.resource r SET refused = true WHERE r.id = ((one.change).stored).id;
        END IF;
        refused := array_append(refused, ((one.change).wanted).id);
    END LOOP;
    RETURN refused;
END $$;

-- Adds to `refused` the collections that cannot take their place in the tree.
CREATE FUNCTION cc.refuse_misplaced(tenant bigint, mode cc.mode, changes cc.resource_change[], refused bigint[])
RETURNS bigint[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    fault record;
    proposed cc.placement[];
    is_nested boolean;
BEGIN
    -- A collection that is refused may be the parent of others.
    LOOP
        SELECT array_agg(((c.new).id, (c.new).parent, (c.given).place, (c.given).id)::cc.placement),
               bool_or((c.new).parent IS NOT NULL)
        INTO proposed, is_nested
        FROM unnest(changes) c
        WHERE (c.wanted).id NOT IN (SELECT unnest(refused))
          AND ((c.old).dropped IS NOT false OR (c.old).parent IS DISTINCT FROM (c.new).parent);
        EXIT WHEN is_nested IS NOT true;
        FOR fault IN
            SELECT (m.placement).*, m.problem FROM cc.misplaced('collection', proposed) m
            UNION ALL
            SELECT p.*, cc.problem('42704', 'its parent collection does not exist', 'List that too.', '.parent')
            FROM unnest(proposed) p
            WHERE p.parent NOT IN (SELECT q.id FROM unnest(proposed) q)
              AND NOT EXISTS (SELECT FROM cc.resource r WHERE r.id = p.parent AND NOT r.dropped OFFSET 0)
        LOOP
            PERFORM cc.reject(tenant, mode, fault.place, 'collection', fault.name, fault.problem);
            refused := array_append(refused, fault.id);
        END LOOP;
        EXIT WHEN NOT FOUND;
    END LOOP;
    RETURN refused;
END $$;

-- After labels are written: only a mirror puts one below another, and a document's own is one that some scope opens.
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
        SELECT (c.new).kind, (c.new).parent, (c.new).compartment, (c.new).sensitivity,
               (c.given).compartment AS given, array_agg(c) AS changes
        FROM unnest(changes) c
        WHERE CASE WHEN (c.old).dropped THEN num_nonnulls((c.new).compartment, (c.new).access_groups) > 0
                   WHEN (c.old).refused OR mode = 'mirror' AND (c.old).parent <> (c.new).parent
                       THEN (c.new).compartment IS NOT NULL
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
            WHEN above.compartment IS NOT NULL AND mode <> 'mirror'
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
        IF label.kind = 'document' AND label.given IS NOT NULL AND NOT cc.is_sync(mode) THEN
            PERFORM cc.note_premise(tenant, format('cc.is_covered(%s, %s, %L)', tenant, label.compartment,
                                                   label.sensitivity), 'true');
        END IF;
        PERFORM cc.reject(tenant, mode, (c.given).place, label.kind, (c.given).id, problem)
        FROM unnest(label.changes) c WHERE problem.code IS NOT NULL;
        IF label.given IS NOT NULL AND problem.code IS NULL AND allow_uncovered IS NOT TRUE
           AND NOT cc.is_covered(tenant, label.compartment, label.sensitivity) THEN
            RAISE WARNING 'no scope opens the label %, %', cc.quoted(label.given), label.sensitivity
            USING HINT = 'Nobody can read what it covers until one does. See cc_create_scope().';
        END IF;
    END LOOP;
END $$;

-- The collections, of these and below them, that are open to their tenant and that no label covers.
CREATE FUNCTION cc.unlabelled_connections(tops bigint[]) RETURNS SETOF cc.resource
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT r.* FROM cc.resource r
    WHERE r.default_access = 'tenant' AND NOT r.dropped AND r.compartment IS NULL
      AND r.tenant IN (SELECT t.tenant FROM cc.resource t WHERE t.id = ANY (tops))
      AND (SELECT bool_or((l.resource).id = ANY (tops)) AND count((l.resource).compartment) = 0
           FROM cc.lineage(r.id) l);
END $$;

-- Under the option require_connection_labels, no change may make one of those.
CREATE FUNCTION cc.check_connections(tenant bigint, mode cc.mode, changes cc.resource_change[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    ids bigint[];
BEGIN
    IF NOT cc.is_on('require_connection_labels') THEN
        ids := ARRAY(SELECT (c.new).id FROM unnest(changes) c);
        PERFORM cc.note_premise(tenant, 'CASE WHEN cc.is_on(''require_connection_labels'')
            THEN EXISTS (SELECT FROM cc.unlabelled_connections($1)) ELSE false END', 'false', ids);
        RETURN;
    END IF;
    PERFORM cc.reject(tenant, mode, (c.given).place, 'collection', (c.given).id, cc.problem('22023',
        format('collection %s would leave content open to the tenant with no label', cc.quoted((c.given).id)),
        'The option require_connection_labels is on. Give it a compartment and a sensitivity.'))
    FROM unnest(changes) c
    WHERE CASE WHEN (c.old).refused OR ((c.new).parent, (c.new).default_access, (c.new).compartment, false)
                    IS DISTINCT FROM ((c.old).parent, (c.old).default_access, (c.old).compartment, (c.old).dropped)
               THEN EXISTS (SELECT FROM cc.unlabelled_connections(ARRAY[(c.new).id])) END;
END $$;
