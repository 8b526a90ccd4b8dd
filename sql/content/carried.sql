-- Which resources the rows of protected tables name, and that this stays so until a change commits.

-- The condition that a row is in no foreign partition or child, and so has an xmin. NULL if the table has none such.
CREATE FUNCTION cc.stored_here(relation regclass) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_foreign_table) THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT format('tableoid <> ALL (%L::oid[])', array_agg(f.member::oid)) FROM cc.family(relation) f
            WHERE f.relkind = 'f' HAVING count(*) > 0);
END $$;

-- Who wrote the rows that meet a condition, leaving out transactions before `horizon`. NULL if there is no such row.
CREATE FUNCTION cc.recent_writers(t cc.protected, condition text, horizon xid) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    here text := cc.stored_here(t.relation);
    writers text[];
BEGIN
    writers := cc.as_owner(t.relation, format(
        'SELECT coalesce(array_agg(DISTINCT xmin::text) FILTER (WHERE age(xmin) <= age(%L::xid)), ''{}'')::text
         FROM %s WHERE (%s) AND %s HAVING count(*) > 0', horizon, t.relation, condition, coalesce(here, 'true')), true);
    IF writers IS NULL AND here IS NOT NULL THEN
        RETURN CASE WHEN cc.has_rows(t, condition) THEN '{}'::text[] END;
    END IF;
    RETURN writers;
END $$;

CREATE FUNCTION cc.written_by(t cc.protected, condition text, writers text[]) RETURNS text
LANGUAGE sql STABLE
RETURN format('(%s) AND CASE WHEN %s THEN xmin::text = ANY (%L::text[]) END',
              condition, coalesce(cc.stored_here(t.relation), 'true'), writers);

-- Whether any of these rows is hidden from everyone, because what it names has gone or its document lies elsewhere.
-- With `exactly`, a row must name the very collection that its document is in.
CREATE FUNCTION cc.has_stranded(tenant bigint, facts cc.facts[], exactly boolean) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (
        SELECT FROM unnest(facts) f
        LEFT JOIN LATERAL (SELECT * FROM cc.resource d
                           WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', f.document) OFFSET 0) d ON true
        LEFT JOIN LATERAL (SELECT * FROM cc.resource c
                           WHERE (c.tenant, c.kind, c.name) = (tenant, 'collection', f.collection) OFFSET 0) c ON true
        WHERE d.dropped OR c.dropped OR CASE WHEN d.id IS NOT NULL AND f.collection <> '' THEN
            exactly AND c.id <> d.parent
            OR NOT cc.lies_in(d.parent || ARRAY(SELECT l.collection FROM cc.link l WHERE l.document = d.id), c.id) END);
END $$;

-- Returns whether rows meet a condition, and notes that no other transaction may add one that is `unwanted`:
-- "any", one that names "another" collection than its document's, or one that would be "stranded".
CREATE FUNCTION cc.rely_on_rows(tenant bigint, t cc.protected, condition text, unwanted text, is_arrival boolean)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    horizon xid := pg_snapshot_xmin(pg_current_snapshot())::xid;
    writers text[];
BEGIN
    -- Its rows have the transaction ids of other servers.
    IF cc.is_distributed(t.relation) THEN
        RETURN cc.has_rows(t, condition);
    END IF;
    writers := cc.recent_writers(t, condition, horizon);
    PERFORM cc.note_row_premise(tenant, t.relation, is_arrival, format(
        'cc.has_new_rows(%s, %L, %L, %L, %L, %L, %L)', tenant, t.relation::oid, t.binding, condition, unwanted, horizon,
        coalesce(writers, '{}')));
    RETURN writers IS NOT NULL;
END $$;

-- That premise's question. This transaction may since have dropped the table, or renamed what the condition uses.
CREATE FUNCTION cc.has_new_rows(
    tenant bigint, relation oid, binding cc.binding, condition text, unwanted text, horizon xid, known text[]
) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    t cc.protected := (relation, binding, false);
    writers text[];
BEGIN
    -- A setting too can change how a binding reads, and must excuse nothing.
    IF NOT EXISTS (SELECT FROM cc.protection_of(t.relation) p WHERE p.binding = t.binding) AND EXISTS (
        SELECT FROM pg_locks l
        WHERE (l.relation, l.pid, l.mode) = (t.relation, pg_backend_pid(), 'AccessExclusiveLock'))
    THEN
        RETURN false;
    END IF;
    writers := ARRAY(SELECT w FROM unnest(cc.recent_writers(t, condition, horizon)) w WHERE NOT cc.is_own(w::xid)
                     EXCEPT SELECT unnest(known));
    IF writers = '{}' OR unwanted = 'any' THEN
        RETURN writers <> '{}';
    END IF;
    RETURN cc.has_stranded(tenant, ARRAY(SELECT f FROM cc.facts_of(t, cc.written_by(t, condition, writers)) f),
                           exactly => unwanted = 'another');
END $$;

-- The other side's question: whether others have, since a snapshot, dropped or moved what this transaction's rows name,
-- or registered it in one of the tenants `unregistered`, so that those rows could not be inserted now.
CREATE FUNCTION cc.has_lost_rows(relations oid[], since pg_snapshot, unregistered bigint[]) RETURNS boolean
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    changed record;
    t cc.protected;
    condition text;
    writers text[];
    facts cc.facts[];
BEGIN
    FOR changed IN
        SELECT c.tenant, array_agg(c.name) FILTER (WHERE c.kind = 'document') AS documents,
               array_agg(c.name) FILTER (WHERE c.action = 'collection.dropped') AS collections,
               array_agg(cc.find_collection(c.tenant, c.name)) FILTER (WHERE c.action = 'collection.moved') AS movers
        FROM (SELECT * FROM cc.departed_since(since)
              UNION ALL
              SELECT u, l.* FROM unnest(unregistered) u, cc.logged_by_others(u, since) l
              WHERE l.action = 'document.created') c
        GROUP BY c.tenant
    LOOP
        FOR t IN SELECT p.* FROM unnest(relations) r, cc.protection_of(r) p LOOP
            -- The tenant may have gone too.
            condition := format('%s AND (%s OR %s)',
                                coalesce((SELECT cc.carries(t, 'tenant', ARRAY[x.name]) FROM cc.tenant x
                                          WHERE x.id = changed.tenant AND x.dropped), cc.in_tenant(t, changed.tenant)),
                                cc.carries(t, 'document', changed.documents || cc.documents_in(changed.movers)),
                                cc.carries(t, 'collection', coalesce(changed.collections, '{}')));
            writers := ARRAY(SELECT w FROM unnest(cc.recent_writers(t, condition, pg_snapshot_xmin(since)::xid)) w
                             WHERE cc.is_own(w::xid));
            CONTINUE WHEN writers = '{}';
            facts := ARRAY(SELECT f FROM cc.facts_of(t, cc.written_by(t, condition, writers)) f);
            IF cc.has_stranded(changed.tenant, facts, exactly => false) OR cc.has_identity()
               AND cc.count_allowed(t, facts, 'insert', NULL) < (SELECT sum(f.rows) FROM unnest(facts) f) THEN
                RETURN true;
            END IF;
        END LOOP;
    END LOOP;
    RETURN false;
END $$;

-- The collections that rows name together with these documents. `among` narrows them. One that was never registered
-- has only its name. `change` is "arrival" or "move" if that is what rests on the answer.
CREATE FUNCTION cc.carried_pairs(tenant bigint, documents text[], among text[] DEFAULT NULL, change text DEFAULT NULL)
RETURNS TABLE (protected cc.protected, document text, collection cc.resource) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    condition text;
BEGIN
    IF documents = '{}' THEN
        RETURN;
    END IF;
    FOREACH protected IN ARRAY ARRAY(
        SELECT t FROM cc.protected_roots('{document, collection}', tenant => tenant, documents => documents) t)
    LOOP
        condition := concat_ws(' AND ', cc.in_tenant(protected, tenant), cc.carries(protected, 'document', documents),
                               CASE WHEN among IS NOT NULL THEN cc.carries(protected, 'collection', among) END);
        -- Usually there are none, which is cheaper to learn.
        CONTINUE WHEN NOT CASE WHEN change IS NULL THEN cc.has_rows(protected, condition) ELSE cc.rely_on_rows(
            tenant, protected, condition,
            -- See cc.refuse_laundering and cc.check_loaders_documents.
            CASE WHEN change = 'move' THEN 'stranded' WHEN cc.has_identity() THEN 'any'
                 WHEN cc.is_only_loader() THEN 'another' ELSE 'stranded' END,
            is_arrival => change = 'arrival') END;
        RETURN QUERY
        SELECT protected, f.document, coalesce(
            (SELECT c FROM cc.resource c WHERE (c.tenant, c.kind, c.name) = (tenant, 'collection', f.collection)),
            jsonb_populate_record(NULL::cc.resource, jsonb_build_object('name', f.collection)))
        FROM (SELECT DISTINCT f.document, f.collection FROM cc.facts_of(protected, condition) f
              WHERE f.collection <> '') f;
    END LOOP;
END $$;

-- Those pairs in which the document does not lie in the collection. Such rows are not that document's.
CREATE FUNCTION cc.stray_pairs(tenant bigint, documents text[], among text[] DEFAULT NULL, change text DEFAULT NULL)
RETURNS TABLE (protected cc.protected, document text, collection cc.resource) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT p.* FROM cc.carried_pairs(tenant, documents, among, change) p,
         LATERAL (SELECT * FROM cc.resource d
                  WHERE (d.tenant, d.kind, d.name) = (tenant, 'document', p.document) OFFSET 0) d
    -- A plain tombstone does not say where its document lay.
    WHERE (NOT d.dropped OR d.state IS NOT NULL) AND NOT cc.lies_in(
        coalesce(d.parent, d.last_parent) || ARRAY(SELECT l.collection FROM cc.link l WHERE l.document = d.id),
        (p.collection).id);
END $$;

-- The rows that belong to some resources, in each table that has any. Nobody else may add one before the commit.
CREATE FUNCTION cc.rows_of(tenant bigint, ids bigint[]) RETURNS cc.row_set[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    documents text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'document');
    collections text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'collection');
    sets cc.row_set[];
BEGIN
    sets := ARRAY(
        WITH strays AS MATERIALIZED (
            SELECT (p.protected).relation, format('(%s AND %s) IS NOT TRUE',
                       cc.carries(p.protected, 'collection', ARRAY[(p.collection).name]),
                       cc.carries(p.protected, 'document', array_agg(p.document))) AS spared
            FROM cc.stray_pairs(tenant, documents) p
            WHERE (p.collection).id IS NULL
               OR (p.collection).id <> ALL (ids) AND (NOT (p.collection).dropped OR (p.collection).state IS NOT NULL)
            GROUP BY p.protected, (p.collection).name)
        SELECT (t, concat_ws(' AND ', cc.in_tenant(t, tenant),
                             format('(%s OR %s)', cc.carries(t, 'document', documents),
                                    cc.carries(t, 'collection', collections)),
                             (SELECT string_agg(s.spared, ' AND ') FROM strays s
                              WHERE s.relation = t.relation)))::cc.row_set
        FROM cc.protected_roots(any_of => CASE collections WHEN '{}' THEN '{document}'::text[]
                                                           ELSE '{document, collection}' END, tenant => tenant) t);
    RETURN ARRAY(SELECT s FROM unnest(sets) s
                 WHERE cc.rely_on_rows(tenant, s.protected, s.condition, 'any', is_arrival => false));
END $$;

CREATE FUNCTION cc.has_any_rows(sets cc.row_set[]) RETURNS boolean
LANGUAGE sql
RETURN EXISTS (SELECT FROM unnest(sets) s WHERE cc.has_rows(s.protected, s.condition));

-- If it has, further rows change nothing, so the premises are rolled back.
CREATE FUNCTION cc.has_rows_below(tenant bigint, top bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(cc.rows_of(tenant, ARRAY(SELECT s.id FROM cc.subtree(ARRAY[top]) s))) > 0 THEN
        RAISE SQLSTATE 'CCTRY';
    END IF;
    RETURN false;
EXCEPTION WHEN SQLSTATE 'CCTRY' THEN
    RETURN true;
END $$;
