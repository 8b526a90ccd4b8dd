-- Logging changes to rows. src/protect/row_audit.rs notices them.

-- Anyone may put a trigger on a temporary table, and must not write to the log that way.
CREATE FUNCTION cc.is_audited(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN cc.has_binding(relation) AND (SELECT c.relpersistence <> 't' FROM pg_class c WHERE c.oid = relation);

CREATE FUNCTION cc.log_resharing(relation regclass, tenant text, details jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_audited(relation) THEN
        PERFORM cc.log_all(cc.find_tenant(tenant),
                           ARRAY[('row.reshared', 'table', cc.root_of(relation)::text, details)::cc.event]);
    END IF;
END $$;

-- The tenant of each of a table's places: the values of its tenant fact or, for a follower, of its first reference.
-- NULL if all its rows are in the tenant "default".
CREATE FUNCTION cc.tenants_at(binding cc.binding, places text[]) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    above cc.binding := cc.binding_of(binding.parent::regclass);
    parents jsonb;
    tenants jsonb;
BEGIN
    IF binding.parent IS NULL THEN
        RETURN CASE WHEN binding.tenant IS NOT NULL THEN jsonb_object(places, places) END;
    ELSIF cc.tenants_at(above, '{}') IS NULL THEN
        RETURN NULL;
    ELSIF places = '{}' THEN
        RETURN '{}';
    END IF;
    parents := cc.as_owner(binding.parent::regclass, format(
        'SELECT jsonb_object_agg(place, (SELECT (%s)::text FROM %s WHERE %s = "cc places".place::%s))::text
         FROM unnest(%L::text[]) "cc places"(place)',
        coalesce(above.tenant, above.refs[1]), binding.parent, binding.parent_key,
        cc.column_type(binding.parent::regclass, binding.parent_key), places), true);
    tenants := cc.tenants_at(above,
                             ARRAY(SELECT DISTINCT p.value FROM jsonb_each_text(parents) p WHERE p.value IS NOT NULL));
    RETURN (SELECT jsonb_object_agg(p.key, tenants -> p.value) FROM jsonb_each_text(parents) p);
END $$;

-- One entry for each tenant whose graph a statement has changed, or more if it has over 10,000 keys.
CREATE FUNCTION cc.audit_graph() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
    binding cc.binding := cc.binding_of(TG_RELID);
    edits json := cc.take_edits(TG_RELID);
    tenants jsonb;
BEGIN
    IF ('graph' = ANY (binding.flags)) IS NOT TRUE OR NOT cc.is_audited(TG_RELID) THEN
        RETURN NULL;
    END IF;
    tenants := cc.tenants_at(binding, ARRAY(SELECT DISTINCT e.place FROM json_to_recordset(edits) e(place text)
                                            WHERE e.place IS NOT NULL));
    -- The role is the one that issued the statement, which this function's own hides from cc.log.
    INSERT INTO cc.audit (tenant, actor, key_name, db_role, action, resource_type, resource_id, details)
    SELECT g.tenant, cc.entity_name(cc.current_user_id()), cc.entity_name(cc.current_key_id()),
           coalesce(nullif(current_setting('role'), 'none'), session_user), 'graph.edited', 'table',
           TG_RELID::regclass::text,
           jsonb_build_object('operation', g.operation, 'keys', jsonb_agg(g.key ORDER BY g.number))
    FROM (SELECT CASE WHEN tenants IS NULL THEN 0 ELSE t.id END AS tenant, e.*
          FROM ROWS FROM (json_to_recordset(edits) AS (operation text, key jsonb, place text))
               WITH ORDINALITY e(operation, key, place, number)
          -- An edge that goes with its node has no tenant left to find, and is logged under the user's.
          LEFT JOIN cc.tenants t ON t.name = coalesce(tenants ->> e.place, (
              SELECT cc.tenant_name(u.tenant) FROM cc.entity u WHERE u.id = cc.current_user_id()))) g
    GROUP BY g.tenant, g.operation, g.number / 10000 ORDER BY min(g.number);
    RETURN NULL;
END $$;

-- The argument tells this statement trigger from that of release 0.1.0, which had no row trigger beside it.
CREATE FUNCTION cc.graph_triggers(relkind "char") RETURNS TABLE (name text, event text, body text, wanted boolean)
LANGUAGE sql IMMUTABLE AS $$
    VALUES ('cc_audit_graph', 'AFTER INSERT OR UPDATE OR DELETE', 'EXECUTE FUNCTION cc.audit_graph(''rows'')', true),
           ('cc_audit_edit', 'AFTER INSERT OR UPDATE OR DELETE', 'FOR EACH ROW EXECUTE FUNCTION cc.note_edit()',
            relkind = 'r')
$$;

-- Brings that trigger up to date as it arrives from a dump.
CREATE FUNCTION cc.update_graph_triggers() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
    PERFORM cc.as_owner(r.oid, format('CREATE OR REPLACE TRIGGER %I %s ON %s %s',
                                      w.name, w.event, r.oid::regclass, w.body), true)
    FROM pg_event_trigger_ddl_commands() c JOIN pg_trigger g ON (c.classid, c.objid) = (g.tableoid, g.oid)
    JOIN pg_class r ON r.oid = g.tgrelid, cc.graph_triggers(r.relkind) w
    WHERE g.tgfoid = 'cc.audit_graph'::regproc AND g.tgnargs = 0 AND g.tgname = 'cc_audit_graph' AND w.wanted;
END $$;

CREATE EVENT TRIGGER cc_update_graph_triggers ON ddl_command_end
WHEN TAG IN ('CREATE TRIGGER') EXECUTE FUNCTION cc.update_graph_triggers();
ALTER EVENT TRIGGER cc_update_graph_triggers ENABLE ALWAYS;
