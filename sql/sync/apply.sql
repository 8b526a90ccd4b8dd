-- cc_apply: reads a manifest in batches, runs each batch's step, prunes, and reports from the audit log.

CREATE FUNCTION cc.apply_batch(header cc.header, tenant bigint, step text, rows text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    mode cc.mode := cc.mode_of(header);
BEGIN
    CASE step
        WHEN 'sources' THEN
            PERFORM cc.apply_sources(tenant, header, rows::json);
        WHEN 'compartments' THEN
            PERFORM cc.write_entities(tenant, mode, cc.held_rows(header, tenant, rows), header.writer);
        WHEN 'admissions' THEN
            PERFORM cc.write_admission(tenant, mode, g, header.writer)
            FROM unnest(cc.rows_from(rows, NULL::cc.entity_row[])) g;
        WHEN 'containers' THEN
            PERFORM cc.apply_containers(tenant, mode, header.writer, cc.resolved_rows(header, tenant, rows));
        WHEN 'collections', 'documents' THEN
            PERFORM cc.apply_resources(header, tenant, rtrim(step, 's'), cc.rows_from(rows, NULL::cc.resource_row[]));
        WHEN 'external_users' THEN
            PERFORM cc.write_external_users(tenant, mode, cc.rows_from(rows, NULL::cc.external_user_row[]));
        ELSE
            PERFORM cc.held_rows(header, tenant, rows);
            PERFORM cc.apply_gone(tenant, mode, step, rows::json);
    END CASE;
END $$;

-- Takes the locks of the tenants that a manifest names, in one order for everyone.
CREATE FUNCTION cc.lock_tenants(names text[]) RETURNS void
LANGUAGE sql AS $$
    SELECT cc.lock_structure(t.id, 'directory', 'content'), cc.rely_on_holders(t.id)
    FROM (SELECT t.id FROM cc.tenants t WHERE t.name = ANY (names) ORDER BY t.id OFFSET 0) t
$$;

-- Applies a manifest, and returns its header. What changed is in the audit log, after the entry `since`.
CREATE FUNCTION cc.apply(
    document text, default_tenant text, mirror boolean, prune boolean, force boolean, since bigint, attempt cc.attempt
) RETURNS cc.header LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    batch record;
    header cc.header;
    tenant_id bigint;
    tenants bigint[];
    tenant_names text[];
    has_closed boolean;
    unpruned pg_snapshot;
    listed bigint[] := '{}';
    restated bigint[] := '{}';
    names cc.listed_name[] := '{}';
    removed bigint[] := '{}';
    clashes cc.new_names[] := '{}';
    feed cc.feed;
BEGIN
    FOR batch IN
        SELECT b.step, b.tenant, b.rows FROM cc.read_manifest(document, default_tenant, mirror, prune) b
    LOOP
        CASE batch.step
            WHEN 'header' THEN
                header := json_populate_record(header, batch.rows::json);
                header.locks := attempt.locks;
                header.force := force;
                PERFORM cc.lock_tenants(header.tenants);
                PERFORM cc.limit_waits(attempt.patience) WHERE header.mirror AND attempt.patience IS NOT NULL;
                IF header.source IS NOT NULL THEN
                    header := cc.begin_sync(document, header);
                END IF;
                has_closed := EXISTS (SELECT FROM cc.entity e WHERE e.refused)
                           OR EXISTS (SELECT FROM cc.resource r WHERE r.refused);
            WHEN 'tenants' THEN
                -- First those that exist, in the one order, and then those that are new.
                tenant_names := ARRAY(SELECT g.id FROM json_to_recordset(batch.rows::json) g(id text));
                PERFORM cc.lock_tenants(tenant_names);
                PERFORM cc.apply_tenants(cc.mode_of(header), batch.rows::json);
                PERFORM cc.lock_tenants(tenant_names);
                PERFORM cc.note_sync(t.id, header) FROM cc.tenants t
                WHERE t.name = ANY (tenant_names) AND cc.writer_in(t.id, header) = cc.by_unknown();
            WHEN 'kinds' THEN PERFORM cc.apply_kinds(cc.mode_of(header), batch.rows::json);
            ELSE
                tenant_id := cc.find_tenant(batch.tenant);
                IF tenant_id = -1 THEN
                    CONTINUE WHEN batch.tenant = header.tenant;
                    PERFORM cc.report(NULL, cc.mode_of(header), g.place, g.kind, g.id,
                                      cc.unknown('tenant', batch.tenant, '.tenant'))
                    FROM json_to_recordset(batch.rows::json) g(place text, kind text, id text);
                    CONTINUE;
                END IF;
                header.writer := cc.writer_in(tenant_id, header);
                IF header.flattened AND NOT header.reusable_ids AND batch.step IN ('collections', 'documents') THEN
                    feed := cc.read_feed(header, tenant_id, rtrim(batch.step, 's'), batch.rows, feed);
                    batch.rows := feed.rows;
                END IF;
                IF header.adopt AND batch.step NOT IN ('removed', 'dropped') THEN
                    PERFORM cc.hand_over(cc.listed_ids(tenant_id, batch.rows, false), w.writer, header.writer)
                    FROM (SELECT cc.by_hand()
                          UNION SELECT s.id::integer FROM cc.source s WHERE s.tenant = tenant_id
                              AND s.forgotten) w(writer);
                END IF;
                IF batch.step = 'users' THEN
                    clashes := array_cat(clashes, (cc.store_entities(
                        tenant_id, cc.mode_of(header), cc.resolved_rows(header, tenant_id, batch.rows),
                        header.writer)).clashes);
                ELSE
                    PERFORM cc.attempt_batch(header, attempt, tenant_id, batch.step, batch.rows);
                END IF;
                IF batch.step = 'removed' THEN
                    removed := array_cat(removed, cc.listed_ids(tenant_id, batch.rows, false));
                    PERFORM cc.disable_leavers(tenant_id, header.writer, cc.listed_ids(tenant_id, batch.rows, false))
                    WHERE header.pushed;
                ELSIF batch.step NOT IN ('dropped', 'sources') THEN
                    IF header.prune OR header.removes THEN
                        listed := array_cat(listed, cc.listed_ids(tenant_id, batch.rows, false));
                    END IF;
                    IF header.prune AND batch.step IN ('admissions', 'containers', 'external_users') THEN
                        names := array_cat(names, ARRAY(
                            SELECT (tenant_id, g.kind, g.parent, g.id)::cc.listed_name
                            FROM json_to_recordset(batch.rows::json) g(kind text, parent text, id text)
                            WHERE g.id IS NOT NULL));
                    END IF;
                    IF has_closed THEN
                        restated := array_cat(restated, cc.listed_ids(tenant_id, batch.rows, true));
                    END IF;
                END IF;
        END CASE;
    END LOOP;

    IF cc.find_tenant(header.tenant) = -1 THEN
        PERFORM cc.raise(cc.unknown('tenant', header.tenant), '$.tenant');
    END IF;
    IF header.flattened AND NOT header.reusable_ids THEN
        PERFORM cc.follow_feed(header, feed);
        listed := array_cat(listed, cc.kept_by_feed(header, feed));
        removed := cc.removed_by_feed(header, removed);
    END IF;
    tenants := ARRAY(SELECT t.id FROM cc.tenants t WHERE t.name = ANY (header.tenants));
    IF header.prune OR removed <> '{}' THEN
        -- Whoever is adding to a collection that goes is waited for, before what lies in it is listed.
        PERFORM cc.lock_doomed_resources(r.tenant, cc.mode_of(header), array_agg(r.id))
        FROM unnest(removed) d, cc.resource_of(d) r WHERE r.kind = 'collection' GROUP BY r.tenant;
        unpruned := pg_current_snapshot();
        PERFORM cc.prune(header, tenants, listed, names, removed);
        PERFORM cc.rely_on_pruning(header, t, unpruned) FROM unnest(tenants) t WHERE header.prune;
    END IF;
    PERFORM cc.recover_rows(t) FROM unnest(tenants) t WHERE header.mirror;
    PERFORM cc.refuse_clashes(cc.mode_of(header), clashes);
    IF has_closed OR header.source IS NOT NULL THEN
        PERFORM cc.reopen(t, cc.writer_in(t, header), restated, since) FROM unnest(tenants) t;
    END IF;
    RETURN header;
END $$;

CREATE FUNCTION cc.cc_apply(
    document text, dry_run boolean DEFAULT false, prune boolean DEFAULT false, tenant text DEFAULT NULL,
    mirror boolean DEFAULT false, force boolean DEFAULT false
) RETURNS TABLE (action text, resource_type text, resource_id text, in_tenant text, details jsonb)
LANGUAGE plpgsql SET work_mem = '256MB' SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
DECLARE
    since bigint;
    header cc.header;
BEGIN
    PERFORM cc.require_operator();
    BEGIN
        since := nextval('cc.audit_id_seq');
        header := cc.apply_undisturbed(document,
                                       (cc.tenant_name(cc.administered(tenant)), mirror, prune, force, since));
        -- What is left out here is summed up by an "altered", or goes with a "dropped" or a "created".
        RETURN QUERY
        SELECT a.action, a.resource_type, a.resource_id, t.name, a.details
        FROM cc.logged_since(since) a LEFT JOIN cc.tenants t ON t.id = a.tenant
        WHERE a.action NOT IN ('ownership.transferred', 'inheritance.changed', 'default_access.changed')
          AND NOT a.details ? 'with'
        ORDER BY a.id;
        RETURN QUERY
        SELECT 'noted', n.resource_type, n.resource_id, header.tenant,
               jsonb_build_object('path', n.path, 'reason', n.reason)
        FROM json_to_recordset(header.notes) n(path text, reason text, resource_type text, resource_id text);
        IF prune AND NOT header.prune THEN
            RETURN QUERY SELECT 'noted', NULL, NULL, header.tenant,
                '{"path": "$.incomplete", "reason": "the listing is incomplete, so nothing was pruned"}'::jsonb;
        END IF;
        IF dry_run THEN
            RAISE SQLSTATE 'CCDRY';
        END IF;
    EXCEPTION
        -- The rows already returned outlive the rollback.
        WHEN SQLSTATE 'CCDRY' THEN NULL;
    END;
END $$;
COMMENT ON FUNCTION cc.cc_apply IS
    'Makes the directory, resources and ACLs match a JSON document, atomically, and returns each change. '
    'A mirror applies what it can, and closes the rest.';
