-- Making the catalog say what the counted facts say, through the write path, as a mirror. The caller holds the keys.

CREATE VIEW cc.stored_thing AS
SELECT e.tenant, e.kind, e.name, e.id, e.dropped, e.refused, e.state, NULL::bigint AS parent, e.uid, e.writer, e.writers
FROM cc.entity e
UNION ALL
SELECT r.tenant, r.kind, r.name, r.id, r.dropped, r.refused, r.state, r.parent, r.uid, r.writer, r.writers
FROM cc.resource r;

-- What the facts say of a thing, and what the catalog has.
CREATE TYPE cc.declared_thing AS (
    key uuid, kind text, name text, place text, fact jsonb, links text[], fault text, is_gone boolean,
    is_restated boolean,
    id bigint, is_there boolean, refused boolean, state text, parent bigint, uid text,
    is_shared boolean -- whether another writer lists it
);

CREATE FUNCTION cc.declared_things(tenant bigint, keys uuid[]) RETURNS cc.declared_thing[]
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT (k.key, k.kind, k.name, (SELECT d.name FROM cc.declaration d WHERE d.id = f.declaration),
                CASE WHEN f.fault IS NULL OR k.kind = 'group'
                    THEN CASE WHEN f.void IS NULL THEN f.facts[1] ELSE cc.without_void(f.facts[1], f.void) END END,
                CASE WHEN f.has_links
                    THEN ARRAY(SELECT c FROM unnest(f.links) c WHERE cc.find_collection(tenant, c) IS NOT NULL) END,
                coalesce(f.fault, CASE WHEN f.facts[1] <> ANY (f.facts)
                         THEN 'two rows say different things about it' END),
                k.declared AND f.facts IS NULL AND f.fault IS NULL, f.facts IS NOT NULL
                    OR f.had_fault AND NOT k.declared,
                s.id, s.dropped IS false, s.refused IS true, s.state, s.parent, s.uid,
                s.dropped IS false AND s.writers IS NOT NULL
                    AND cc.others_of(cc.by_declaration(), s.writer, s.writers, 'listed') <> '{}')::cc.declared_thing
        FROM cc.declared_key k, LATERAL (
            SELECT array_agg(f.fact) FILTER (WHERE f.about = 'thing' AND f.rows > 0) AS facts,
                   array_agg(f.fact ->> 'parent') FILTER (WHERE f.about = 'link' AND f.rows > 0) AS links,
                   array_agg(f.fact) FILTER (WHERE f.about = 'void') AS void,
                   min(f.fact #>> '{}') FILTER (WHERE f.about = 'fault' AND f.rows <> 0) AS fault,
                   bool_or(f.about = 'link') AS has_links, bool_or(f.about = 'fault') AS had_fault,
                   coalesce(min(f.declaration) FILTER (WHERE f.about = 'fault' AND f.rows <> 0),
                            min(nullif(f.declaration, 0))) AS declaration
            FROM cc.declared_fact f WHERE f.key = k.key) f
        LEFT JOIN LATERAL (SELECT * FROM cc.stored_thing s
                           WHERE (s.tenant, s.kind, s.name) = (tenant, k.kind, k.name) OFFSET 0) s ON true
        WHERE k.key = ANY (keys) AND k.part IS NULL);
END $$;

CREATE FUNCTION cc.row_of(thing cc.declared_thing) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (thing).fact || jsonb_build_object('id', (thing).name, 'place', (thing).place, 'also_in', (thing).links);

CREATE FUNCTION cc.prune_things(tenant bigint, things cc.declared_thing[], kind text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    ids bigint[] := ARRAY(SELECT t.id FROM unnest(things) t
                          WHERE t.is_gone AND t.kind = kind AND (t.is_there OR t.state = 'refused'));
    header cc.header;
BEGIN
    IF ids = '{}' THEN
        RETURN;
    ELSIF kind = 'document' THEN
        PERFORM cc.retire_resources(cc.given_up(tenant, cc.by_declaration(), ids), 'pruned');
    ELSIF kind = 'collection' THEN
        -- cc_apply does not hold the collections that it adds to.
        PERFORM cc.share_structure(tenant);
        PERFORM cc.prune_resources(tenant, 'mirror', cc.given_up(tenant, cc.by_declaration(), ids),
                                   cc.by_declaration());
    ELSE
        header.mirror := true;
        PERFORM cc.prune_entities(header, cc.given_up(tenant, cc.by_declaration(), ids));
    END IF;
END $$;

-- A sync counts on the tenant's lock to keep what its rows name. A declared table does not take that, so it holds each.
CREATE FUNCTION cc.write_declared_resources(tenant bigint, kind text, rows cc.resource_row[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM FROM (SELECT DISTINCT unnest(g.parent || g.also_in) COLLATE "C" FROM unnest(rows) g ORDER BY 1) n(name),
                 LATERAL (SELECT FROM cc.resource r
                          WHERE (r.tenant, r.kind, r.name) = (tenant, 'collection', n.name) FOR KEY SHARE) r;
    PERFORM cc.ids_named_by(tenant, 'alter', rows);
    PERFORM cc.write_resources(tenant, 'mirror', kind, rows, true, cc.by_declaration());
END $$;

CREATE FUNCTION cc.write_things(tenant bigint, things cc.declared_thing[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    since bigint := nextval('cc.audit_id_seq');
    batch record;
BEGIN
    PERFORM cc.prune_things(tenant, things, 'user');
    -- A document that is not there has no links, and gets them with its row.
    PERFORM cc.write_links(tenant, t.id, t.name,
                           CASE WHEN t.is_there AND (t.is_shared OR NOT t.is_gone) THEN t.links ELSE '{}' END,
                           cc.by_declaration())
    FROM unnest(things) t WHERE t.links IS NOT NULL AND t.id IS NOT NULL;
    FOR batch IN
        SELECT t.kind, jsonb_agg(t.row) AS rows
        FROM (SELECT t.kind, cc.row_of(t) AS row, row_number() OVER () AS number FROM unnest(things) t
              WHERE t.fact IS NOT NULL) t
        GROUP BY t.kind, CASE t.kind WHEN 'document' THEN t.number / 25000 END
        ORDER BY array_position('{user, group, collection, document}', t.kind)
    LOOP
        IF batch.kind IN ('user', 'group') THEN
            PERFORM cc.write_entities(tenant, 'mirror',
                                      ARRAY(SELECT g FROM jsonb_populate_recordset(NULL::cc.entity_row, batch.rows) g),
                                      cc.by_declaration());
        ELSE
            PERFORM cc.write_declared_resources(
                tenant, batch.kind, ARRAY(SELECT g FROM jsonb_populate_recordset(NULL::cc.resource_row, batch.rows) g));
        END IF;
    END LOOP;
    PERFORM cc.reject(tenant, 'mirror', t.place, t.kind, t.name, cc.problem('22023', t.fault, NULL))
    FROM unnest(things) t WHERE t.fault IS NOT NULL;
    IF EXISTS (SELECT FROM unnest(things) t WHERE t.is_gone) THEN
        PERFORM cc.prune_things(tenant, things, k) FROM unnest('{document, collection, group}'::text[]) k;
    END IF;
    IF EXISTS (SELECT FROM unnest(things) t WHERE t.refused)
       OR EXISTS (SELECT FROM cc.logged_since(since) a WHERE a.action = 'refused') THEN
        PERFORM cc.reopen(tenant, cc.by_declaration(), ARRAY(
            SELECT t.id FROM unnest(things) t WHERE t.is_restated AND t.fault IS NULL OR t.is_gone AND t.is_shared
        ), since);
    END IF;
END $$;

-- Settles the things among these keys. `arrived` are those that have come or opened, and `next` are others that may now
-- come out differently.
CREATE FUNCTION cc.settle_things(tenant bigint, keys uuid[], OUT arrived uuid[], OUT next uuid[])
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    needed uuid[] := ARRAY(SELECT f.needs FROM cc.declared_fact f WHERE f.key = ANY (keys) AND f.needs IS NOT NULL);
    things cc.declared_thing[];
    changing uuid[];
    tenant_name text;
    moves boolean;
    gone uuid[];
    replaced uuid[];
    left_behind bigint[];
BEGIN
    PERFORM FROM cc.declared_key k WHERE k.key = ANY (needed) ORDER BY k.key FOR KEY SHARE;
    IF cc.has_fixed_snapshot() THEN
        PERFORM cc.require_unchanged(format(
            'SELECT array_agg((s.dropped, s.refused) ORDER BY k.key)::text FROM cc.declared_key k,
             LATERAL (SELECT * FROM cc.stored_thing s
                      WHERE (s.tenant, s.kind, s.name) = (%s, k.kind, k.name) OFFSET 0) s
             WHERE k.key = ANY (%L)', tenant, keys || needed));
    END IF;
    things := cc.declared_things(tenant, keys);
    IF things = '{}' THEN
        RETURN;
    END IF;
    PERFORM cc.pass_gate(tenant) FROM unnest(things) t WHERE t.fact IS NOT NULL AND NOT t.is_there LIMIT 1;
    changing := ARRAY(SELECT t.key FROM unnest(things) t
                      WHERE t.is_gone OR t.is_restated AND (t.refused OR NOT t.is_there));
    PERFORM FROM cc.declared_key k WHERE k.key = ANY (changing) ORDER BY k.key FOR UPDATE;
    IF cc.has_fixed_snapshot() AND changing <> '{}' THEN
        PERFORM cc.require_unchanged(format(
            'SELECT array_agg(w.version ORDER BY w.version)::text FROM (
                 SELECT k.xmin::text FROM cc.declared_key k WHERE k.thing = ANY (%1$L)
                 UNION SELECT f.xmin::text FROM cc.declared_fact f WHERE f.needs = ANY (%1$L)) w(version)', changing));
    END IF;
    moves := EXISTS (SELECT FROM unnest(things) t WHERE t.kind = 'collection' AND t.is_there AND t.fact ? 'parent'
                                                    AND t.fact ->> 'parent'
                                                    IS DISTINCT FROM cc.resource_name(t.parent));
    IF moves THEN
        PERFORM cc.lock_structure(tenant, 'content');
    END IF;
    -- The write path voids the rows of a user or a group that is replaced.
    replaced := ARRAY(SELECT t.key FROM unnest(things) t
                      WHERE t.kind IN ('collection', 'document') AND t.uid <> t.fact ->> 'uid'
                        AND NOT (t.refused OR t.is_shared));
    PERFORM cc.void_parts(cc.lock_keys(ARRAY(SELECT k.key FROM cc.declared_key k WHERE k.thing = ANY (replaced))))
    WHERE replaced <> '{}';
    PERFORM cc.write_things(tenant, things);

    SELECT replaced
           || array_agg(t.key) FILTER (WHERE NOT s.dropped AND (NOT t.is_there OR t.refused AND NOT s.refused)),
           array_agg(t.key) FILTER (WHERE t.is_gone AND (s.dropped OR t.is_shared)),
           array_agg(DISTINCT t.parent) FILTER (WHERE t.parent IS DISTINCT FROM s.parent)
    INTO arrived, gone, left_behind
    FROM unnest(things) t, LATERAL (SELECT * FROM cc.stored_thing s
                                    WHERE (s.tenant, s.kind, s.name) = (tenant, t.kind, t.name) OFFSET 0) s;
    IF gone IS NOT NULL THEN
        UPDATE cc.declared_key k SET declared = false WHERE k.key = ANY (gone);
    END IF;
    -- What waited for a collection; a collection that was kept for its children; one that would have contained itself.
    tenant_name := cc.tenant_name(tenant);
    next := ARRAY(
        SELECT f.key FROM cc.declared_fact f WHERE f.needs = ANY (arrived)
        UNION
        SELECT cc.key_of(tenant_name, r.kind, r.name) FROM cc.resource r WHERE r.id = ANY (left_behind) AND r.refused
        UNION
        SELECT cc.key_of(tenant_name, r.kind, r.name) FROM cc.resource r
        WHERE left_behind IS NOT NULL AND (moves OR EXISTS (SELECT FROM unnest(things) t WHERE t.kind = 'collection'))
          AND r.tenant = tenant AND r.refused AND r.kind = 'collection');
END $$;

-- `facts` are those that hold.
CREATE VIEW cc.declared_part AS
SELECT k.key, k.kind, k.name, k.part, split_part(k.part, ':', 1) AS part_kind,
       substring(k.part FROM ':(.*)') AS part_name, f.*
FROM cc.declared_key k, LATERAL (
    SELECT coalesce(jsonb_agg(f.fact) FILTER (WHERE f.holds), '[]') AS facts, count(*) > 0 AS has_rows
    FROM (SELECT (array_agg(f.fact) FILTER (WHERE f.about = 'part'))[1] AS fact,
                 sum(CASE f.about WHEN 'part' THEN f.rows ELSE -f.rows END) > 0 AS holds
          FROM cc.declared_fact f WHERE f.key = k.key AND f.rows > 0 GROUP BY f.digest) f
    WHERE f.fact IS NOT NULL) f
WHERE k.part IS NOT NULL;

-- Members wait for their container. A membership that has lain dormant since its member was pruned stays so, or the
-- next holder of the id would get it.
CREATE FUNCTION cc.settle_members(tenant bigint, keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    changes cc.member_change[];
    asleep cc.membership[];
BEGIN
    SELECT array_agg((NULL, e.id, p.kind, p.name, p.field, p.members)::cc.member_change) INTO changes
    FROM (SELECT p.kind, p.name, CASE p.facts WHEN '[]' THEN 'remove_members' ELSE 'add_members' END AS field,
                 array_agg((p.part_kind, p.part_name, coalesce(m.expires_at, 'infinity'), NULL)::cc.member_row)
                     AS members
          FROM (SELECT * FROM cc.declared_part p
                WHERE p.key = ANY (keys) AND p.kind NOT IN ('collection', 'document')
                  -- Whoever is in doubt through a void row stays so until it goes.
                  AND (p.facts <> '[]' OR NOT p.has_rows) OFFSET 0) p
          LEFT JOIN jsonb_to_recordset(p.facts) m(expires_at timestamptz) ON true GROUP BY 1, 2, 3) p,
         LATERAL (SELECT * FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, p.kind, p.name) FOR SHARE) e
    WHERE NOT e.dropped OR p.field = 'remove_members';
    IF changes IS NOT NULL THEN
        PERFORM cc.principal_ids(tenant, 'alter', ARRAY(
            SELECT DISTINCT (m.kind, m.name)::cc.reference FROM unnest(changes) c, unnest(c.members) m
            WHERE c.field = 'add_members' AND m.kind IN ('user', 'group')));
        PERFORM cc.rely_on_holders(tenant)
        WHERE EXISTS (SELECT FROM unnest(changes) c, unnest(c.members) m WHERE m.kind IN ('email', 'subject'));
        asleep := ARRAY(
            SELECT o FROM unnest(changes) c, unnest(c.members) m,
                 LATERAL (SELECT * FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, m.kind, m.name)
                          OFFSET 0) e,
                 LATERAL (SELECT * FROM cc.membership o WHERE (o.member, o.container) = (e.id, c.container) OFFSET 0) o
            WHERE e.state = 'pruned' AND o.dormant);
        PERFORM cc.write_members(tenant, 'mirror', changes, cc.by_declaration());
        IF asleep <> '{}' THEN
            UPDATE cc.membership m SET dormant = true FROM unnest(asleep) o
            WHERE (m.member, m.container, m.writer) = (o.member, o.container, cc.by_declaration());
        END IF;
    END IF;
END $$;

-- Entries for a resource that is not there go on a tombstone, which hides its rows until it comes.
-- Allows stay dormant as memberships do.
CREATE FUNCTION cc.settle_entries(tenant bigint, keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    parts cc.declared_part[] := ARRAY(SELECT p FROM cc.declared_part p
                                      WHERE p.key = ANY (keys) AND p.kind IN ('collection', 'document'));
    awaited record;
    principal record;
    principal_id bigint;
    asleep bigint[];
BEGIN
    IF parts = '{}' THEN
        RETURN;
    END IF;
    FOR awaited IN
        SELECT * FROM (SELECT DISTINCT p.kind, p.name FROM unnest(parts) p WHERE p.facts <> '[]') p
        WHERE NOT EXISTS (SELECT FROM cc.resource r
                          WHERE (r.tenant, r.kind, r.name) = (tenant, p.kind, p.name) OFFSET 0)
    LOOP
        PERFORM cc.bury(tenant, awaited.kind, awaited.name);
        -- As after a purge, no row is an earlier holder's. So a loader may register it.
        UPDATE cc.resource r SET purged_by = 0
        WHERE (r.tenant, r.kind, r.name) = (tenant, awaited.kind, awaited.name) AND r.dropped AND cc.is_own(r.xmin);
    END LOOP;
    FOR principal IN
        SELECT p.part_kind, p.part_name, array_agg((NULL, r.id, p.kind, p.name, false, ARRAY(
                   SELECT e FROM jsonb_populate_recordset(NULL::cc.entry_row, p.facts) e))::cc.acl_change) AS changes
        FROM unnest(parts) p,
            LATERAL (SELECT * FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, p.kind, p.name)
                     FOR KEY SHARE) r
        GROUP BY 1, 2 ORDER BY 1, 2
    LOOP
        principal_id := cc.principal_id(tenant, 'mirror', principal.part_kind, principal.part_name);
        asleep := ARRAY(SELECT a.resource FROM cc.entity_of(principal_id) e, unnest(principal.changes) c,
                                               cc.entries_of(tenant, c.resource, e.id, 'allow') a
                        WHERE e.state = 'pruned' AND a.dormant AND a.writer = cc.by_declaration());
        PERFORM cc.write_entries(tenant, 'mirror', principal.changes, replace => true, of_principal => principal_id,
                                 writer => cc.by_declaration());
        IF asleep <> '{}' THEN
            UPDATE cc.ace a SET dormant = true
            WHERE a.resource = ANY (asleep)
              AND (a.principal, a.ace_type, a.writer) = (principal_id, 'allow', cc.by_declaration());
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION cc.keys_by_tenant(keys uuid[]) RETURNS TABLE (tenant bigint, name text, its_keys uuid[], users uuid[])
LANGUAGE sql STABLE AS $$
    SELECT (SELECT t.id FROM cc.tenants t WHERE t.name = k.tenant), k.tenant, array_agg(k.key),
           array_agg(k.key) FILTER (WHERE k.kind = 'user')
    FROM cc.declared_key k WHERE k.key = ANY (keys) GROUP BY k.tenant ORDER BY k.tenant
$$;

CREATE FUNCTION cc.settle_keys(keys uuid[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
    batch record;
    settled record;
    waiting uuid[];
    parts uuid[];
BEGIN
    -- A user leaves one tenant before joining another.
    PERFORM cc.prune_things(b.tenant, cc.declared_things(b.tenant, b.users), 'user')
    FROM cc.keys_by_tenant(keys) b WHERE b.users IS NOT NULL AND cardinality(b.its_keys) < cardinality(keys);
    FOR batch IN SELECT * FROM cc.keys_by_tenant(keys) LOOP
        IF batch.tenant IS NULL THEN
            PERFORM cc.report(NULL, 'mirror', NULL, 'tenant', batch.name, cc.unknown('tenant', batch.name));
            CONTINUE;
        END IF;
        waiting := batch.its_keys;
        parts := batch.its_keys;
        LOOP
            settled := cc.settle_things(batch.tenant, waiting);
            parts := parts || ARRAY(SELECT k.key FROM cc.declared_key k WHERE k.thing = ANY (settled.arrived));
            EXIT WHEN coalesce(settled.next, '{}') = '{}';
            waiting := cc.lock_keys(settled.next);
        END LOOP;
        PERFORM cc.settle_members(batch.tenant, parts), cc.settle_entries(batch.tenant, parts);
        PERFORM cc.forget_spent(parts);
    END LOOP;
END $$;

-- As above, again after a lost race. If the write path cannot take them at all, what the keys are about is closed.
CREATE FUNCTION cc.settle_or_close(keys uuid[], cause cc.event) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    most_attempts CONSTANT integer := 5;
    problem cc.problem;
    failed record;
    since bigint;
BEGIN
    PERFORM cc.log_all(NULL, ARRAY[cause]);
    FOR attempt IN 1..most_attempts LOOP
        BEGIN
            PERFORM cc.settle_keys(keys);
            RETURN;
        EXCEPTION WHEN OTHERS THEN
            -- A deadlock that comes again is over what earlier statements hold.
            CONTINUE WHEN cc.is_race(SQLSTATE) AND NOT cc.has_fixed_snapshot()
                      AND attempt < CASE SQLSTATE WHEN '40P01' THEN 2 ELSE most_attempts END;
            IF cc.is_passing(SQLSTATE) THEN
                RAISE;
            ELSIF cc.is_race(SQLSTATE) THEN
                PERFORM cc.fail_concurrent_declaration();
            END IF;
            problem := cc.problem(SQLSTATE, SQLERRM, 'Call cc_refresh_declarations().');
            EXIT;
        END;
    END LOOP;
    -- These faults keep it closed until the table is read again.
    FOR failed IN
        SELECT f.declaration, array_agg(DISTINCT (f.tenant, f.kind, f.name, NULL, cc.digest('"failed"'), 1, 'fault',
                                                  to_jsonb(problem.message))::cc.fact) AS facts
        FROM cc.counted_fact f WHERE f.key = ANY (keys) AND f.about <> 'void' GROUP BY f.declaration
    LOOP
        PERFORM cc.count_facts(failed.declaration, failed.facts);
    END LOOP;
    since := nextval('cc.audit_id_seq');
    PERFORM cc.reject(t.id, 'mirror', cause.resource_id, k.kind, k.name, problem)
    FROM (SELECT DISTINCT k.tenant, k.kind, k.name FROM cc.declared_key k WHERE k.key = ANY (keys)) k
    JOIN cc.tenants t ON t.name = k.tenant;
    PERFORM cc.reopen(b.tenant, cc.by_declaration(), '{}', since) FROM cc.keys_by_tenant(keys) b;
END $$;

-- A declared table speaks with an operator's authority, whoever writes to it. So this sets the identity aside, and the
-- entry that it logs first says who that was.
CREATE FUNCTION cc.settle(keys uuid[], action text, name text, details jsonb DEFAULT '{}') RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    details := jsonb_strip_nulls(details || jsonb_build_object('user', cc.entity_name(cc.current_user_id()), 'login',
                                                               session_user, 'restoring',
                                                               nullif(cc.is_in_restore(), false)));
    PERFORM cc.as_owner('cc.declaration'::regclass, format('SELECT cc.settle_or_close(%L, %L)', keys,
                                                           (action, 'declaration', name, details)::cc.event), false);
END $$;
