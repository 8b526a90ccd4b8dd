-- External users, and who the current user is.

CREATE TYPE cc.external_user_row AS (place text, id text, refused text, parent text, groups text[]);

-- A row that is refused leaves its person with no groups.
CREATE FUNCTION cc.write_external_users(tenant bigint, mode cc.mode, rows cc.external_user_row[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    events cc.event[];
BEGIN
    PERFORM cc.report(tenant, mode, g.place, 'external_user', g.id,
                      CASE WHEN g.refused IS NULL THEN cc.unknown('collection', g.parent, '.integration')
                           ELSE cc.problem('22023', g.refused, NULL) END)
    FROM unnest(rows) g WHERE g.refused IS NOT NULL OR cc.find_collection(tenant, g.parent) IS NULL;
    WITH written AS (
        INSERT INTO cc.external_user AS x
        SELECT c.id, g.id, coalesce(cc.as_set(g.groups), '{}')
        FROM unnest(rows) g, cc.find_collection(tenant, g.parent) c(id)
        WHERE c.id IS NOT NULL AND g.id IS NOT NULL
        ON CONFLICT ON CONSTRAINT external_user_pkey DO UPDATE SET groups = excluded.groups
        WHERE x.groups <> excluded.groups
        RETURNING x.*)
    SELECT array_agg(('external_user.synced', 'external_user', w.name, jsonb_strip_nulls(jsonb_build_object(
        'integration', cc.resource_name(w.integration), 'groups', w.groups,
        'was', (SELECT jsonb_build_object('groups', x.groups) FROM cc.external_user x
                WHERE (x.integration, x.name) = (w.integration, w.name)))))::cc.event)
    INTO events FROM written w;
    PERFORM cc.log_all(tenant, events);
END $$;

CREATE FUNCTION cc.cc_sync_external_user(integration text, external_user text, groups text[], tenant text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    collection cc.resource;
BEGIN
    PERFORM cc.require_operator(), cc.valid_id('external_user', external_user);
    collection := cc.hold_collection(cc.administered(tenant), integration);
    PERFORM cc.write_external_users(collection.tenant, 'alter', ARRAY[
        (NULL, external_user, NULL, integration, cc.valid_ids('groups', groups))::cc.external_user_row]);
END $$;
COMMENT ON FUNCTION cc.cc_sync_external_user IS 'Replaces the groups that a person has in an integration.';

CREATE FUNCTION cc.cc_whoami() RETURNS TABLE (user_id text, tenant text, source text, access_groups text[])
LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT e.name, cc.tenant_name(cc.find_tenant(NULL)), cc.identity_source(), cc.brought_groups()
    FROM cc.entity e WHERE e.id = cc.current_user_id()
$$;
COMMENT ON FUNCTION cc.cc_whoami IS 'The current identity, or no row.';
