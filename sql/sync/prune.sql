-- Pruning: dropping what a manifest does not list, or lists as removed, so that it can come back.

-- What a manifest listed that has no id of its own: external users, admissions and built-in roles.
CREATE TYPE cc.listed_name AS (tenant bigint, kind text COLLATE "C", parent text COLLATE "C", name text COLLATE "C");

-- Prunes resources. A collection that would keep children stays, and a mirror closes it.
CREATE FUNCTION cc.prune_resources(tenant bigint, mode cc.mode, ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    staying bigint[] := ARRAY(SELECT unnest(cc.lock_subtree(tenant, ids)) EXCEPT SELECT unnest(ids));
    above bigint[] := ARRAY(
        SELECT (l.resource).id FROM (SELECT DISTINCT r.parent FROM cc.resource r WHERE r.id = ANY (staying)) p,
                                    cc.lineage(p.parent) l
        INTERSECT SELECT unnest(ids));
BEGIN
    PERFORM cc.reject(tenant, mode, CASE mode WHEN 'mirror' THEN '$.collections' END, r.kind, r.name, cc.in_use(
        r.kind, r.name, 'it still has children that would not be pruned',
        'List it, or include both "collections" and "documents" and leave out its children too.'))
    FROM cc.resource r WHERE r.id = ANY (above);
    PERFORM cc.retire_resources(ARRAY(SELECT unnest(ids) EXCEPT SELECT unnest(above)), 'pruned');
END $$;

-- Prunes entities. One whose loss would open something stays, and a mirror closes it.
CREATE FUNCTION cc.prune_entities(header cc.header, ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    mode cc.mode := cc.mode_of(header);
    guard record;
    kept bigint[] := '{}';
BEGIN
    PERFORM FROM cc.entity e WHERE e.id = ANY (ids) FOR UPDATE;
    -- Were this accepted, the same manifest would fail the next time.
    PERFORM cc.raise(cc.problem('2BP01', format('%s %s would be pruned, and is named', e.kind, cc.quoted(e.name)),
                                'List it in its section, or remove the mention.'),
                     m.value ->> (e.kind || ':' || e.name))
    FROM cc.entity e, jsonb_each(header.mentions) m
    WHERE e.id = ANY (ids) AND m.value ? (e.kind || ':' || e.name)
      AND (e.kind = 'user' OR m.key = cc.tenant_name(e.tenant));
    -- Users go first: a deny that reached only them guards nothing.
    PERFORM cc.retire_entities(ARRAY(SELECT e.id FROM cc.entity e WHERE e.id = ANY (ids) AND e.kind = 'user'),
                               pruning => true);
    FOR guard IN
        SELECT * FROM (SELECT e.*, cc.guarding_problem(e) AS problem FROM cc.entity e
                       WHERE e.id = ANY (ids) AND NOT e.dropped OFFSET 0) g WHERE (g.problem).code IS NOT NULL
    LOOP
        PERFORM cc.reject(guard.tenant, mode, CASE mode WHEN 'mirror' THEN format('$.%ss', guard.kind) END, guard.kind,
                          guard.name, guard.problem);
        kept := array_append(kept, guard.id);
    END LOOP;
    PERFORM cc.retire_entities(ARRAY(SELECT e.id FROM cc.entity e WHERE e.id = ANY (ids) AND NOT e.dropped
                                     EXCEPT SELECT unnest(kept)),
                               pruning => true);
END $$;

-- Prunes what has no id of its own.
CREATE FUNCTION cc.prune_names(header cc.header, tenants bigint[], top bigint, listed cc.listed_name[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    gone record;
BEGIN
    FOR gone IN
        SELECT c.tenant, c.name AS integration, x.name
        FROM (SELECT * FROM cc.resource_of(top)
              UNION ALL
              SELECT * FROM cc.resource c WHERE top IS NULL AND c.tenant = ANY (tenants) AND c.kind = 'collection') c,
             LATERAL (SELECT * FROM cc.external_user x WHERE x.integration = c.id OFFSET 0) x
        WHERE 'external_user' = ANY (header.kinds) AND c.tenant = ANY (tenants) AND NOT c.dropped
        EXCEPT SELECT l.tenant, l.parent, l.name FROM unnest(listed) l WHERE l.kind = 'external_user'
    LOOP
        DELETE FROM cc.external_user x
        WHERE (x.integration, x.name) = (cc.find_collection(gone.tenant, gone.integration), gone.name);
        PERFORM cc.log(gone.tenant, 'external_user.dropped', 'external_user', gone.name,
                       jsonb_build_object('integration', gone.integration));
    END LOOP;
    IF top IS NULL THEN
        PERFORM cc.expel(a.tenant, ARRAY[a.user_id]) FROM cc.admission a, cc.entity_of(a.user_id) u
        WHERE 'admission' = ANY (header.kinds) AND a.tenant = ANY (tenants) AND NOT u.dropped
          AND (a.tenant, u.name) NOT IN (SELECT l.tenant, l.name FROM unnest(listed) l WHERE l.kind = 'admission');
        -- A built-in role loses the capabilities that it was given, and regains none.
        PERFORM cc.cc_alter_role(b.role, cc.capability_names(b.capabilities & usual.capabilities),
                                 cc.tenant_name(b.tenant))
        FROM cc.builtin_role b
        JOIN cc.builtin_roles() usual ON usual.role = b.role AND b.capabilities & ~usual.capabilities <> 0
        WHERE 'role' = ANY (header.kinds) AND b.tenant = ANY (tenants) AND NOT EXISTS (
            SELECT FROM unnest(listed) l
            WHERE l.kind = 'role' AND l.tenant = b.tenant AND cc.builtin_role_named(l.name) = b.role);
    END IF;
END $$;

-- Prunes what is `removed` and, if the manifest asks, what it has not `listed` of the kinds whose sections it has,
-- in the tenants that it names.
CREATE FUNCTION cc.prune(header cc.header, tenants bigint[], listed bigint[], names cc.listed_name[], removed bigint[])
RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    top bigint := cc.find_collection(cc.find_tenant(header.tenant), header.within);
    kinds text[] := CASE WHEN header.prune THEN header.kinds ELSE '{}' END;
    entities bigint[];
BEGIN
    IF header.within IS NOT NULL AND top IS NULL THEN
        PERFORM cc.report(cc.find_tenant(header.tenant), cc.mode_of(header), '$', 'collection', header.within,
                          cc.unknown('collection', header.within, '.within'));
        RETURN;
    END IF;
    PERFORM cc.prune_resources(r.tenant, cc.mode_of(header), array_agg(r.id)) FROM (
        (SELECT s.id FROM cc.subtree(ARRAY[top]) s WHERE s.id <> top AND s.kind = ANY (kinds) AND kinds <> '{}'
         UNION ALL
         SELECT r.id FROM cc.resource r
         WHERE top IS NULL AND r.tenant = ANY (tenants) AND r.kind = ANY (kinds) AND NOT r.dropped
         UNION ALL
         SELECT s.id FROM cc.subtree(ARRAY(SELECT r.id FROM cc.resource r
                                           WHERE r.id = ANY (removed)
                                             AND (top IS NULL OR cc.lies_in(ARRAY[r.id], top)))) s)
        EXCEPT (SELECT unnest(listed) EXCEPT SELECT unnest(removed))) d,
        cc.resource_of(d.id) r
    GROUP BY r.tenant;
    IF header.prune THEN
        PERFORM cc.prune_names(header, tenants, top, names);
    END IF;
    -- The directory lies in no collection, so "within" leaves it alone.
    entities := ARRAY(SELECT e.id FROM cc.entity e
                      WHERE top IS NULL AND e.tenant = ANY (tenants) AND e.kind = ANY (kinds) AND NOT e.dropped
                      EXCEPT SELECT unnest(listed)
                      UNION SELECT e.id FROM cc.entity e WHERE e.id = ANY (removed));
    IF entities <> '{}' THEN
        PERFORM cc.prune_entities(header, entities);
    END IF;
END $$;
