-- Pruning: dropping what a manifest does not list, or lists as removed, so that it can come back.

-- What a manifest listed that has no id of its own: external users, admissions and built-in roles.
CREATE TYPE cc.listed_name AS (tenant bigint, kind text COLLATE "C", parent text COLLATE "C", name text COLLATE "C");

-- Those of these things that go when a writer stops listing them. It withdraws from those that another lists too.
-- `restated` are the containers whose members it has just given.
CREATE FUNCTION cc.given_up(tenant bigint, writer integer, ids bigint[], restated bigint[] DEFAULT '{}')
RETURNS bigint[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    own bigint[];
    resources bigint[];
    entities bigint[];
BEGIN
    SELECT coalesce(array_agg(t.id) FILTER (WHERE NOT is_shared), '{}'),
           array_agg(t.id) FILTER (WHERE is_shared AND t.is_resource),
           array_agg(t.id) FILTER (WHERE is_shared AND NOT t.is_resource)
    INTO own, resources, entities
    FROM (SELECT r.id, r.writer, r.writers, true FROM cc.resource r WHERE r.id = ANY (ids)
          UNION ALL SELECT e.id, e.writer, e.writers, false FROM cc.entity e WHERE e.id = ANY (ids)
         ) t(id, writer, writers, is_resource),
         LATERAL (SELECT t.writers IS NOT NULL
                  AND cc.others_of(writer, t.writer, t.writers, 'listed') <> '{}') s(is_shared)
    WHERE cc.lists(writer, t.writer, t.writers);
    PERFORM cc.withdraw_resources(tenant, writer, resources, is_final => true) WHERE resources IS NOT NULL;
    PERFORM cc.withdraw_entities(writer, entities, restated) WHERE entities IS NOT NULL;
    RETURN own;
END $$;

-- Prunes resources. A collection that would keep children stays. If it is a source's, and they are other writers', it
-- only stops granting. Otherwise a mirror closes it.
CREATE FUNCTION cc.prune_resources(tenant bigint, mode cc.mode, ids bigint[], writer integer) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    busy bigint[] := cc.lock_doomed_resources(tenant, mode, ids);
    staying bigint[] := ARRAY(SELECT s.id FROM cc.subtree(ids) s EXCEPT SELECT unnest(ids));
    above bigint[];
    emptied bigint[];
BEGIN
    SELECT coalesce(array_agg(a.id), '{}'), coalesce(array_agg(a.id) FILTER (WHERE NOT a.holds_own), '{}')
    INTO above, emptied
    FROM (SELECT (l.resource).id, bool_or(p.is_own) AS holds_own
          FROM (SELECT r.parent, bool_or(NOT cc.is_source(writer) OR cc.lists(writer, r.writer, r.writers)) AS is_own
                FROM cc.resource r WHERE r.id = ANY (staying) GROUP BY r.parent
                UNION ALL SELECT unnest(busy), NOT cc.is_source(writer)) p, cc.lineage(p.parent) l
          GROUP BY 1) a
    WHERE a.id IN (SELECT unnest(ids));
    PERFORM cc.reject(tenant, mode, CASE mode WHEN 'mirror' THEN '$.collections' END, r.kind, r.name, cc.in_use(
        r.kind, r.name, 'it still has children that would not be pruned',
        'List it, or include both "collections" and "documents" and leave out its children too.'))
    FROM cc.resource r WHERE r.id = ANY (ARRAY(SELECT unnest(above) EXCEPT SELECT unnest(emptied)));
    PERFORM cc.withdraw_resources(tenant, writer, emptied, is_final => false) WHERE emptied <> '{}';
    PERFORM cc.retire_resources(ARRAY(SELECT unnest(ids) EXCEPT SELECT unnest(above)), 'pruned');
END $$;

-- Prunes entities. One whose loss would open something stays, and a mirror closes it.
CREATE FUNCTION cc.prune_entities(header cc.header, ids bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    mode cc.mode := cc.mode_of(header);
    guard record;
    kept bigint[] := '{}';
    busy bigint[] := cc.lock_doomed_entities(mode, ids);
BEGIN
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
        SELECT * FROM (SELECT e.*, CASE WHEN e.id <> ALL (busy) THEN cc.guarding_problem(e) ELSE
                           cc.in_use(e.kind, e.name, 'an open transaction names it', 'Prune it again later.')
                       END AS problem FROM cc.entity e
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

-- What a writer lists in a tenant of some kinds, and a manifest has not `listed`.
CREATE FUNCTION cc.left_out(tenant bigint, writer integer, kinds text[], top bigint, listed bigint[]) RETURNS bigint[]
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT t.id FROM (
            SELECT s.id, s.tenant, s.kind, s.writer, s.writers FROM cc.subtree(ARRAY[top]) s WHERE s.id <> top
            UNION ALL
            SELECT r.id, r.tenant, r.kind, r.writer, r.writers FROM cc.resource r WHERE top IS NULL AND NOT r.dropped
            UNION ALL
            -- The directory lies in no collection, so "within" leaves it alone,
            SELECT e.id, e.tenant, e.kind, e.writer, e.writers FROM cc.entity e WHERE top IS NULL AND NOT e.dropped
            UNION ALL
            -- but for the groups that a source has named after that collection.
            SELECT e.id, e.tenant, e.kind, e.writer, e.writers FROM cc.resource_of(top) c, cc.entity e
            WHERE 'group' = ANY (kinds) AND cc.is_source(writer) AND NOT e.dropped
              AND (e.tenant, e.kind, e.writer) = (tenant, 'group', writer)
              AND e.name >= c.name || '/' AND e.name < c.name || '0') t
        WHERE t.tenant = tenant AND t.kind = ANY (kinds) AND cc.lists(writer, t.writer, t.writers)
        EXCEPT SELECT unnest(listed));
END $$;

-- The kinds of these things, with documents and collections as one.
CREATE FUNCTION cc.kinds_among(ids bigint[]) RETURNS text[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
BEGIN
    RETURN ARRAY(SELECT 'resources' WHERE EXISTS (SELECT FROM unnest(ids) i, cc.resource_of(i))
                 UNION ALL SELECT 'users'
                 WHERE EXISTS (SELECT FROM cc.entity e WHERE e.id = ANY (ids) AND e.kind = 'user'));
END $$;

-- A problem if a listing has come back empty, as one does from an API that has lost its rights.
CREATE FUNCTION cc.empty_listing(listed bigint[], left_out bigint[]) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN (SELECT cc.problem('55000', format('the document lists no %s, so it would prune them all', k.kind),
                          'If the source really has none, pass force => true.')
        FROM (SELECT unnest(cc.kinds_among(left_out)) WHERE left_out <> '{}'
              EXCEPT SELECT unnest(cc.kinds_among(listed)) WHERE left_out <> '{}'
              UNION ALL SELECT 'elements' AS kind WHERE left_out <> '{}' AND listed = '{}') k(kind) LIMIT 1);

-- What is `removed`, with all below it that the manifest does not list.
CREATE FUNCTION cc.with_all_below(removed bigint[], top bigint, listed bigint[]) RETURNS bigint[]
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
BEGIN
    RETURN ARRAY(
        (SELECT s.id FROM cc.subtree(ARRAY(SELECT r.id FROM cc.resource r WHERE r.id = ANY (removed)
                                              AND (top IS NULL OR cc.lies_in(ARRAY[r.id], top)))) s
         EXCEPT (SELECT unnest(listed) EXCEPT SELECT unnest(removed)))
        UNION SELECT e.id FROM cc.entity e WHERE e.id = ANY (removed));
END $$;

-- These things, but for those that a declared table lists, which are reported.
CREATE FUNCTION cc.undeclared(tenant bigint, mode cc.mode, ids bigint[]) RETURNS bigint[]
LANGUAGE plpgsql STRICT SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    thing record;
    declared bigint[] := '{}';
    source integer;
BEGIN
    FOR thing IN
        SELECT * FROM (SELECT r.id, r.kind, r.name, r.writer, r.writers FROM cc.resource r WHERE r.id = ANY (ids)
                       UNION ALL SELECT e.id, e.kind, e.name, e.writer, e.writers FROM cc.entity e
                       WHERE e.id = ANY (ids)) t
        WHERE cc.by_declaration() = ANY (cc.writers_of(t.writer, t.writers, 'listed'))
    LOOP
        PERFORM cc.report(tenant, mode, '$.removed', thing.kind, thing.name,
                          cc.written_by(cc.by_declaration(), thing.kind || ' ' || cc.quoted(thing.name)));
        declared := declared || thing.id;
    END LOOP;
    FOR source IN
        SELECT DISTINCT unnest(cc.others_of(cc.by_hand(), t.writer, t.writers, 'listed'))
        FROM (SELECT r.writer, r.writers FROM cc.resource r WHERE r.id = ANY (ids)
              UNION SELECT e.writer, e.writers FROM cc.entity e WHERE e.id = ANY (ids)) t
    LOOP
        CONTINUE WHEN NOT cc.is_source(source);
        RAISE WARNING 'what is removed comes back if % lists it again', cc.writer_in_words(source)
            USING HINT = 'If it is gone there, name that source. To keep it shut, disable it or restrict it.';
    END LOOP;
    RETURN ARRAY(SELECT unnest(ids) EXCEPT SELECT unnest(declared));
END $$;

-- Prunes what is `removed` and, if the manifest asks, what it has not `listed` of the kinds whose sections it has,
-- in the tenants that it names.
CREATE FUNCTION cc.prune(header cc.header, tenants bigint[], listed bigint[], names cc.listed_name[], removed bigint[])
RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(cc.find_tenant(header.tenant), header.within);
    mode cc.mode := cc.mode_of(header);
    gone bigint[] := '{}';
    problem cc.problem;
    batch record;
    ids bigint[];
    entities bigint[] := '{}';
BEGIN
    IF header.within IS NOT NULL AND top IS NULL THEN
        PERFORM cc.report(cc.find_tenant(header.tenant), mode, '$', 'collection', header.within,
                          cc.unknown('collection', header.within, '.within'));
        RETURN;
    END IF;
    IF header.prune THEN
        gone := ARRAY(SELECT unnest(cc.left_out(t, cc.writer_in(t, header), header.kinds, top, listed))
                      FROM unnest(tenants) t EXCEPT SELECT unnest(removed));
        problem := CASE WHEN NOT header.force THEN cc.empty_listing(array_remove(listed, top), gone) END;
        IF problem.code IS NULL THEN
            PERFORM cc.prune_names(header, tenants, top, names);
        ELSE
            -- A mirror goes on for the sake of whatever else it brings.
            PERFORM cc.report(tenants[1], CASE WHEN array_remove(listed, top) || removed = '{}' THEN 'apply'
                              ELSE mode END,
                              '$', NULL, NULL, problem);
            gone := '{}';
        END IF;
    END IF;
    removed := cc.with_all_below(removed, top, listed);
    FOR batch IN
        -- The hand may remove what a source lists, as for a deletion that the source does not report.
        SELECT t.tenant, t.is_resource, array_agg(t.id) FILTER (WHERE NOT is_overruled) AS own,
               array_agg(t.id) FILTER (WHERE is_overruled) AS overruled
        FROM (SELECT r.id, r.tenant, r.writer, r.writers, true FROM cc.resource r WHERE r.id = ANY (gone || removed)
              UNION ALL
              SELECT e.id, e.tenant, e.writer, e.writers, false FROM cc.entity e WHERE e.id = ANY (gone || removed)
             ) t(id, tenant, writer, writers, is_resource),
             LATERAL (SELECT header.source IS NULL AND t.id IN (SELECT unnest(removed))) o(is_overruled)
        GROUP BY t.tenant, t.is_resource ORDER BY t.is_resource DESC, t.tenant
    LOOP
        ids := cc.given_up(batch.tenant, cc.writer_in(batch.tenant, header), batch.own, listed)
            || cc.undeclared(batch.tenant, mode, batch.overruled);
        IF batch.is_resource THEN
            PERFORM cc.prune_resources(batch.tenant, mode, ids, cc.writer_in(batch.tenant, header));
        ELSE
            entities := entities || ids;
        END IF;
    END LOOP;
    IF entities <> '{}' THEN
        PERFORM cc.prune_entities(header, entities);
    END IF;
END $$;
