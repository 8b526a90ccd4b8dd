-- Dropping collections and documents, with their rows.

-- The pruned resources that last lay below these. Their rows are still there.
CREATE FUNCTION cc.pruned_below(ids bigint[]) RETURNS bigint[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE below(id) AS (
            SELECT unnest(ids)
            UNION
            SELECT r.id FROM below b, LATERAL (SELECT * FROM cc.resource r WHERE r.last_parent = b.id OFFSET 0) r
            WHERE r.dropped)
        TABLE below EXCEPT SELECT unnest(ids));
END $$;

CREATE FUNCTION cc.drop_resource(named cc.reference, purge boolean, tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    top bigint;
    ids bigint[];
    pruned bigint[];
    doomed cc.row_set[];
    by_loader boolean := cc.is_only_loader();
BEGIN
    -- An admin may purge the rows that a pruned resource left behind.
    SELECT r.id INTO top FROM cc.resource r
    WHERE (r.tenant, r.kind, r.name) = (tenant, named.kind, named.name) AND r.dropped AND purge
      AND (cc.is_admin_with(tenant, 'manage')
           OR named.kind = 'document' AND (by_loader OR cc.is_admin_with(tenant, 'ingest')));
    -- Only someone with the right may keep a tenant's syncs waiting. Drops do not wait for one another.
    -- A sync does not hold the collections that it adds to. It notices when a document goes.
    PERFORM cc.permitted(tenant, named, 'delete') WHERE top IS NULL;
    PERFORM cc.refuse_read_only();
    PERFORM cc.share_structure(tenant) WHERE named.kind = 'collection';
    SELECT r.id INTO top FROM cc.resource r WHERE r.id = top AND r.dropped;
    ids := cc.lock_subtree(tenant, ARRAY[coalesce(top, (cc.editable(tenant, named, 'delete')).id)]);
    -- What was pruned below loses its rows and keeps its rules, in case a source lists it again.
    IF named.kind = 'collection' THEN
        pruned := cc.pruned_below(ids);
        PERFORM FROM cc.resource r WHERE r.id = ANY (pruned) ORDER BY r.id FOR UPDATE;
        pruned := cc.pruned_below(ids);
    END IF;
    -- A purge holds: the rows are gone, even if the resource is listed again.
    PERFORM cc.refuse_if_listed(r.kind, r.name, r.writer, r.writers, 'shut it with cc_restrict()')
    FROM cc.resource r WHERE r.id = ANY (ids) AND NOT purge;
    doomed := cc.rows_of(tenant, ids || pruned);
    IF NOT purge AND (cardinality(ids) > 1 OR cc.has_any_rows(doomed)) THEN
        PERFORM cc.fail_in_use(named.kind, named.name, 'it still has children or rows',
                               'Remove them first, or pass purge => true to delete them too.');
    ELSIF purge THEN
        PERFORM cc.require_on_all(ids, 'delete') WHERE top IS NULL;
        PERFORM cc.require_on_rows(tenant, doomed) WHERE NOT by_loader;
        PERFORM cc.purge(doomed, tenant);
    END IF;
    IF by_loader THEN
        PERFORM cc.retire_for_loader(ids[1], purge);
    ELSE
        PERFORM cc.retire_resources(ids, CASE WHEN purge THEN 'purged' ELSE 'dropped' END);
    END IF;
END $$;

-- Refuses an end user who may not delete all of these rows. An admin may delete those that nobody can read, too.
CREATE FUNCTION cc.require_on_rows(tenant bigint, doomed cc.row_set[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF cc.is_admin(tenant) THEN
        PERFORM cc.require_capabilities(tenant, 'graph_edit') FROM unnest(doomed) d
        WHERE CASE WHEN 'graph' = ANY (((d.protected).binding).flags) THEN cc.has_rows(d.protected, d.condition) END;
    ELSIF EXISTS (
        SELECT FROM unnest(doomed) d, LATERAL (SELECT array_agg(f) AS facts, sum(f.rows) AS rows
                                               FROM cc.facts_of(d.protected, d.condition) f) found
        WHERE cc.count_allowed(d.protected, found.facts, 'purge', NULL) < found.rows)
    THEN
        PERFORM cc.fail('42501', 'this needs delete on every row that it would remove', 'Ask an admin.');
    END IF;
END $$;
