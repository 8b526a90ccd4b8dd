-- Dropping collections and documents, with their rows.

CREATE FUNCTION cc.retire_resources(ids bigint[], rows_may_stay boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO cc.audit (tenant, actor, key_name, action, resource_type, resource_id)
    SELECT r.tenant, (SELECT cc.entity_name(cc.current_user_id())), (SELECT cc.entity_name(cc.current_key_id())),
           r.kind || '.dropped', r.kind, r.name
    FROM cc.resource r WHERE r.id = ANY (ids) AND NOT r.dropped;
    DELETE FROM cc.ace a WHERE a.resource = ANY (ids);
    IF EXISTS (SELECT FROM cc.external_user x WHERE x.integration = ANY (ids)) THEN
        DELETE FROM cc.external_user x WHERE x.integration = ANY (ids);
    END IF;
    WITH above AS MATERIALIZED (
        SELECT p.parent, cc.cover_of(p.parent) AS cover
        FROM (SELECT DISTINCT r.parent FROM cc.resource r WHERE r.id = ANY (ids) AND rows_may_stay) p)
    UPDATE cc.resource r
    SET dropped = true, parent = NULL, owner = NULL, inherits = true, default_access = NULL,
        compartment = coalesce(was.compartment, (a.cover).compartment),
        sensitivity = coalesce(was.sensitivity, (a.cover).sensitivity),
        access_groups = cc.as_set(was.access_groups || (a.cover).access_groups)
    FROM unnest(ids) i(id) LEFT JOIN cc.resource was ON was.id = i.id AND rows_may_stay
    LEFT JOIN above a ON a.parent = was.parent
    WHERE r.id = i.id;
END $$;

CREATE FUNCTION cc.drop_resource(named cc.reference, purge boolean, tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    -- An admin may purge the rows that a pruned resource left behind.
    top bigint := (SELECT r.id FROM cc.resource r
                   WHERE (r.tenant, r.kind, r.name) = (tenant, named.kind, named.name) AND r.dropped AND purge
                     AND cc.is_admin(tenant));
    ids bigint[] := cc.lock_subtree(ARRAY[coalesce(top, (cc.editable(tenant, named, 'delete')).id)]);
    documents text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'document');
    collections text[] := ARRAY(SELECT r.name FROM cc.resource r WHERE r.id = ANY (ids) AND r.kind = 'collection');
    doomed cc.row_set[] := ARRAY(
        SELECT (t, format('%s AND (%s OR %s)', cc.in_tenant(t, tenant), cc.carries(t, 'document', documents),
                          cc.carries(t, 'collection', collections)))::cc.row_set
        FROM cc.protected_roots() t WHERE num_nonnulls((t.binding).document, (t.binding).collection) > 0);
BEGIN
    IF NOT purge AND (cardinality(ids) > 1
                      OR EXISTS (SELECT FROM unnest(doomed) d WHERE cc.has_rows(d.protected, d.condition))) THEN
        PERFORM cc.fail_in_use(named.kind, named.name, 'it still has children or rows',
                               'Remove them first, or pass purge => true to delete them too.');
    ELSIF purge AND top IS NULL THEN
        PERFORM cc.require_on_all(ids, 'delete');
    END IF;
    IF purge AND NOT cc.is_admin(tenant) AND EXISTS (
        SELECT FROM unnest(doomed) d, LATERAL (SELECT array_agg(f) AS facts, sum(f.rows) AS rows
                                               FROM cc.facts_of(d.protected, d.condition) f) found
        WHERE cc.count_allowed(d.protected, found.facts, 'purge', NULL) < found.rows)
    THEN
        PERFORM cc.fail('42501', 'this needs delete on every row that it would remove', 'Ask an admin.');
    END IF;
    IF purge THEN
        PERFORM cc.purge(doomed, tenant);
    END IF;
    PERFORM cc.retire_resources(ids);
END $$;
