-- cc_apply: stages the document in temporary tables, runs each step on it as a set, and reports from the audit log.

CREATE FUNCTION cc.stage(document text, default_tenant text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- Documents lie apart, so that the steps for everything else need not read them.
    CREATE TEMPORARY TABLE cc_staged (LIKE cc.item) PARTITION BY LIST (kind);
    CREATE TEMPORARY TABLE cc_staged_documents PARTITION OF pg_temp.cc_staged FOR VALUES IN ('document');
    CREATE TEMPORARY TABLE cc_staged_others PARTITION OF pg_temp.cc_staged DEFAULT;
    CREATE TEMPORARY VIEW cc_items AS
        SELECT i.*, t.id AS tenant_id FROM pg_temp.cc_staged i JOIN cc.tenants t ON t.name = i.tenant;
    CREATE TEMPORARY TABLE cc_placed (
        kind text COLLATE "C", position integer, part text, part_position integer,
        id bigint, tenant bigint, name text COLLATE "C",
        parent_name text COLLATE "C", owner_name text, compartment_name text, is_new boolean, moves boolean,
        parent bigint, owner bigint, inherits boolean, default_access text COLLATE "C", compartment bigint,
        sensitivity text COLLATE "C", access_groups text[] COLLATE "C");
    INSERT INTO pg_temp.cc_staged SELECT * FROM cc.read_manifest(document, default_tenant);
    ANALYZE pg_temp.cc_staged_documents, pg_temp.cc_staged_others;

    PERFORM cc.reject('22023', cc.path(i), format('%s %s is listed twice', i.kind, cc.quoted(i.name)),
                      'List each thing once.')
    FROM (SELECT s.kind, s.name, max(s.position) AS position, NULL::text AS part, NULL::integer AS part_position
          FROM pg_temp.cc_staged s WHERE s.part IS NULL AND s.kind <> 'dropped'
          GROUP BY s.name, s.kind, CASE WHEN s.kind <> 'user' THEN s.tenant END,
                   CASE s.kind WHEN 'external_user' THEN s.parent END
          HAVING count(*) > 1) i;
END $$;

-- Leaves a tombstone for each name under "dropped" that is not in use.
CREATE FUNCTION cc.apply_tombstones() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    kinds CONSTANT text[] := '{collection, document, user, group, unit, scope, role, compartment}';
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.cc_items i WHERE i.kind = 'dropped') THEN
        RETURN;
    END IF;
    PERFORM cc.reject('22023', cc.path(i, 'reference'), format('invalid kind %s', cc.quoted(i.target_kind)),
                      format('Valid kinds are %s.', array_to_string(kinds, ', ')))
    FROM pg_temp.cc_items i WHERE i.kind = 'dropped' AND i.target_kind <> ALL (kinds);
    WITH resources AS (
        INSERT INTO cc.resource (tenant, kind, name, dropped)
        SELECT i.tenant_id, i.target_kind, i.name, true FROM pg_temp.cc_items i
        WHERE i.kind = 'dropped' AND i.target_kind = ANY (kinds[:2])
        ON CONFLICT DO NOTHING RETURNING tenant, kind, name
    ), entities AS (
        INSERT INTO cc.entity (tenant, kind, name, dropped)
        SELECT i.tenant_id, i.target_kind, i.name, true FROM pg_temp.cc_items i
        WHERE i.kind = 'dropped' AND i.target_kind = ANY (kinds[3:])
        ON CONFLICT DO NOTHING RETURNING tenant, kind, name
    )
    INSERT INTO cc.audit (tenant, action, resource_type, resource_id)
    SELECT t.tenant, t.kind || '.dropped', t.kind, t.name FROM (TABLE resources UNION ALL TABLE entities) t;
END $$;

-- Refuses to prune entities that the document refers to without listing them.
CREATE FUNCTION cc.refuse_if_named(entities bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.reject('2BP01', cc.path(i), format('%s %s would be pruned, and is named', e.kind, cc.quoted(e.name)),
                      'List it in its section, or remove the mention.')
    FROM pg_temp.cc_items i, LATERAL (
        VALUES (i.target_kind, i.target), ('user', i.owner), (i.kind, i.parent)
        UNION ALL SELECT 'compartment', unnest(i.names) WHERE i.kind = 'scope') named(kind, name)
    JOIN cc.entity e ON (e.kind, e.name) = (named.kind, named.name)
    WHERE e.id = ANY (entities) AND (e.tenant = i.tenant_id OR e.kind = 'user');
END $$;

-- Drops what the document does not list, of the kinds whose sections it has, in the tenants that it names.
CREATE FUNCTION cc.prune() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    header record;
    kinds text[] := ARRAY(SELECT s.name FROM pg_temp.cc_staged s WHERE s.kind = 'section');
    tenants bigint[] := ARRAY(SELECT DISTINCT i.tenant_id FROM pg_temp.cc_items i
                              WHERE i.kind <> 'header' OR i.name IS NOT NULL);
    top bigint := (cc.within()).id;
    resources bigint[];
    entities bigint[];
BEGIN
    SELECT * INTO header FROM pg_temp.cc_items i WHERE i.kind = 'header';
    IF tenants = '{}' THEN
        tenants := ARRAY[header.tenant_id];
    END IF;
    IF header.parent IS NOT NULL AND top IS NULL THEN
        PERFORM cc.reject_unknown('$.within', 'collection', header.parent);
    END IF;

    resources := ARRAY(
        SELECT r.id FROM (SELECT * FROM cc.subtree(ARRAY[top]) s WHERE s.id <> top
                          UNION ALL
                          SELECT * FROM cc.resource r
                          WHERE top IS NULL AND r.tenant = ANY (tenants) AND NOT r.dropped) r
        WHERE r.kind = ANY (kinds)
          AND NOT EXISTS (SELECT FROM pg_temp.cc_items i
                          WHERE (i.tenant_id, i.kind, i.name) = (r.tenant, r.kind, r.name)));
    PERFORM cc.fail_in_use('collection', cc.resource_name(r.parent), 'it still has children that would not be pruned',
                           'List it, or include both "collections" and "documents" and leave out its children too.')
    FROM (SELECT unnest(cc.lock_subtree(resources)) EXCEPT SELECT unnest(resources)) kept(id)
    JOIN cc.resource r USING (id);
    IF resources <> '{}' THEN
        PERFORM cc.retire_resources(resources, rows_may_stay => true);
    END IF;

    IF 'external_user' = ANY (kinds) THEN
        WITH gone AS (
            DELETE FROM cc.external_user x USING cc.resource c
            WHERE c.id = x.integration AND c.tenant = ANY (tenants) AND (top IS NULL OR c.id = top) AND NOT EXISTS (
                SELECT FROM pg_temp.cc_items i
                WHERE (i.kind, i.tenant_id, i.parent, i.name) = ('external_user', c.tenant, c.name, x.name))
            RETURNING c.tenant, c.name AS integration, x.name)
        INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
        SELECT g.tenant, 'external_user.dropped', 'external_user', g.name,
               jsonb_build_object('integration', g.integration)
        FROM gone g;
    END IF;

    -- The directory lies in no collection, so "within" leaves it alone.
    entities := ARRAY(
        SELECT e.id FROM cc.entity e
        WHERE top IS NULL AND e.tenant = ANY (tenants) AND e.kind = ANY (kinds) AND NOT e.dropped
          AND NOT EXISTS (SELECT FROM pg_temp.cc_items i
                          WHERE (i.tenant_id, i.kind, i.name) = (e.tenant, e.kind, e.name))
        FOR UPDATE OF e);
    IF top IS NULL AND 'role' = ANY (kinds) THEN
        PERFORM cc.cc_alter_role(b.role, cc.capability_names(usual.capabilities), cc.tenant_name(b.tenant))
        FROM cc.builtin_role b
        JOIN cc.builtin_roles() usual ON usual.role = b.role AND usual.capabilities <> b.capabilities
        WHERE b.tenant = ANY (tenants) AND NOT EXISTS (
            SELECT FROM pg_temp.cc_items i
            WHERE i.kind = 'role' AND i.tenant_id = b.tenant AND cc.builtin_role_named(i.name) = b.role);
    END IF;
    IF entities <> '{}' THEN
        PERFORM cc.refuse_if_named(entities);
        -- Users go first: a deny that reached only them guards nothing.
        PERFORM cc.retire_entities(ARRAY(SELECT e.id FROM cc.entity e WHERE e.id = ANY (entities) AND e.kind = 'user'));
        PERFORM cc.refuse_if_guarding(e, false) FROM cc.entity e WHERE e.id = ANY (entities) AND e.kind <> 'user';
        PERFORM cc.retire_entities(entities);
    END IF;
END $$;

CREATE FUNCTION cc.cc_apply(document text, dry_run boolean DEFAULT false, prune boolean DEFAULT false,
                            tenant text DEFAULT NULL)
RETURNS TABLE (action text, resource_type text, resource_id text, in_tenant text, details jsonb)
LANGUAGE plpgsql SET work_mem = '256MB' SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
DECLARE
    first_entry bigint;
BEGIN
    PERFORM cc.require_operator();
    BEGIN
        PERFORM cc.stage(document, cc.tenant_name(cc.administered(tenant)));
        PERFORM cc.lock_structure('directory', 'content');
        first_entry := nextval('cc.audit_id_seq');
        PERFORM cc.apply_tenants();
        PERFORM cc.apply_directory();
        PERFORM cc.apply_members();
        PERFORM cc.apply_unit_parents();
        PERFORM cc.check_directory_nesting();
        PERFORM cc.apply_features();
        PERFORM cc.check_within();
        PERFORM cc.apply_resources('collection');
        PERFORM cc.apply_resources('document');
        PERFORM cc.check_within();
        PERFORM cc.apply_external_users();
        PERFORM cc.apply_tombstones();
        IF prune THEN
            PERFORM cc.prune();
        END IF;
        DROP VIEW pg_temp.cc_items;
        DROP TABLE pg_temp.cc_staged, pg_temp.cc_placed;
        RETURN QUERY
        SELECT a.action, a.resource_type, a.resource_id, t.name, a.details
        FROM cc.audit a LEFT JOIN cc.tenants t ON t.id = a.tenant
        WHERE a.id > first_entry AND a.xact = pg_current_xact_id() ORDER BY a.id;
        IF dry_run THEN
            RAISE SQLSTATE 'CCDRY';
        END IF;
    EXCEPTION
        -- The rows already returned outlive the rollback.
        WHEN SQLSTATE 'CCDRY' THEN NULL;
        WHEN unique_violation THEN
            PERFORM cc.fail('42710', 'another transaction has just created something that the document lists',
                            'Apply it again.');
    END;
END $$;
COMMENT ON FUNCTION cc.cc_apply IS
    'Makes the directory, resources and ACLs match a JSON document, atomically, and returns each change.';
