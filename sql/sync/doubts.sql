-- A source's deny for a SID that nobody here has may mean anyone. Until the SID is known, doubt denies the same to all.

-- Whether a name is a SID that a person could have. Those of the system, of services and of applications are not.
CREATE FUNCTION cc.is_personal_sid(name text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN name COLLATE "C" ~ '^S-1(-[0-9]+){2,}$'
   AND name COLLATE "C" !~ '^S-1-(0-0|5-(7|9|12|17|18|19|20|33)|(5-(80|82|83|84|90|96)|15|16)-.*)$';

-- An account that was pruned, or that has lost the name, still shows whose the SID was.
CREATE FUNCTION cc.is_known_sid(tenant bigint, sid text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    names text[] COLLATE "C" := ARRAY[cc.spelled('alias', sid)];
BEGIN
    RETURN EXISTS (SELECT FROM cc.entity g WHERE (g.tenant, g.kind, g.name) = (tenant, 'group', sid)
                                             AND (NOT g.dropped OR g.state = 'pruned'))
        OR EXISTS (SELECT FROM cc.holders_of(tenant, 'alias', sid))
        OR EXISTS (SELECT FROM (SELECT * FROM cc.entity u WHERE u.aliases @> names OFFSET 0) u WHERE u.tenant = tenant)
        OR EXISTS (SELECT FROM cc.entity u WHERE (u.tenant, u.kind) = (tenant, 'user') AND u.former_names @> names);
END $$;

-- The sources' denies on these resources whose SIDs are unknown.
CREATE FUNCTION cc.unknown_denies(tenant bigint, resources bigint[]) RETURNS TABLE (entry cc.ace, sid text)
LANGUAGE sql STABLE AS $$
    WITH denies AS MATERIALIZED (
        SELECT ROW(a.*)::cc.ace AS a FROM (SELECT DISTINCT unnest(resources)) r(id),
                      LATERAL (SELECT * FROM cc.ace a WHERE a.resource = r.id AND a.ace_type = 'deny' OFFSET 0) a
        WHERE cc.is_source(a.writer) AND a.expires_at > cc.now()),
    unknown AS MATERIALIZED (
        SELECT e.id, e.name FROM (SELECT DISTINCT (d.a).principal FROM denies d) p, cc.entity_of(p.principal) e
        WHERE CASE WHEN e.kind IN ('alias', 'group') AND cc.is_personal_sid(e.name)
                   THEN NOT cc.is_known_sid(unknown_denies.tenant, e.name) END)
    SELECT d.a, u.name FROM denies d JOIN unknown u ON u.id = (d.a).principal
$$;

CREATE FUNCTION cc.has_doubts(tenant bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM cc.ace a
                   WHERE (a.principal, a.tenant, a.ace_type, a.writer) = (0, has_doubts.tenant, 'deny', cc.by_doubt()));
END $$;

-- One of doubt's denies that has to change.
CREATE TYPE cc.doubt_change AS (
    resource bigint, inheritable boolean, expires_at timestamptz, wanted integer, sids text, kind text, name text);

-- Makes doubt's denies on these resources what the sources' call for.
CREATE FUNCTION cc.review_doubts(tenant bigint, resources bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    changes cc.doubt_change[];
    doubt cc.doubt_change;
    entry cc.ace;
    events cc.event[] := '{}';
BEGIN
    changes := ARRAY(
        SELECT (s.resource, s.inheritable, s.expires_at, s.wanted, s.sids, r.kind, r.name)::cc.doubt_change FROM (
            SELECT s.resource, s.inheritable, s.expires_at, bit_or(s.wanted) AS wanted, max(s.was) AS was,
                   string_agg(DISTINCT s.sid, ', ') AS sids
            FROM (SELECT (u.entry).resource, (u.entry).inheritable, (u.entry).expires_at, (u.entry).permissions,
                         NULL::integer, u.sid
                  FROM cc.unknown_denies(tenant, resources) u
                  UNION ALL
                  SELECT a.resource, a.inheritable, a.expires_at, NULL, a.permissions, NULL
                  FROM unnest(resources) r, LATERAL (SELECT * FROM cc.entries_of(tenant, r, 0, 'deny') OFFSET 0) a
                  WHERE a.writer = cc.by_doubt()) s(resource, inheritable, expires_at, wanted, was, sid)
            GROUP BY 1, 2, 3) s, cc.resource_of(s.resource) r
        WHERE s.wanted IS DISTINCT FROM s.was ORDER BY s.resource);
    IF changes = '{}' THEN
        RETURN;
    END IF;
    PERFORM cc.lock_acls(tenant, ARRAY(SELECT c.resource FROM unnest(changes) c));
    FOREACH doubt IN ARRAY changes LOOP
        DELETE FROM cc.ace a
        WHERE (a.tenant, a.resource, a.principal, a.ace_type, a.inheritable, a.expires_at, a.writer)
            = (tenant, doubt.resource, 0, 'deny', doubt.inheritable, doubt.expires_at, cc.by_doubt())
        RETURNING a.* INTO entry;
        IF FOUND THEN
            events := array_append(events, ('ace.removed', doubt.kind, doubt.name,
                                            cc.entry_details(entry, 'tenant', entry.permissions))::cc.event);
        END IF;
        CONTINUE WHEN doubt.wanted IS NULL;
        INSERT INTO cc.ace AS a (resource, principal, ace_type, inheritable, permissions, tenant, expires_at, writer)
        VALUES (doubt.resource, 0, 'deny', doubt.inheritable, doubt.wanted, tenant, doubt.expires_at, cc.by_doubt())
        RETURNING a.* INTO entry;
        events := array_append(events, ('ace.added', doubt.kind, doubt.name,
                                        cc.entry_details(entry, 'tenant', entry.permissions))::cc.event);
        events := array_append(events, ('noted', doubt.kind, doubt.name, jsonb_build_object(
            'reason', format('nobody here has %s, so its deny is taken to hold for all', doubt.sids),
            'hint', 'Give a user that alias, or create a group with that id: an empty one if the account is gone.'
        ))::cc.event);
    END LOOP;
    PERFORM cc.log_all(tenant, events);
END $$;

-- Once users or groups have come to a tenant, or have new names.
CREATE FUNCTION cc.lift_doubts(tenant bigint, arrivals cc.entity[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    sids text[] := ARRAY(SELECT n FROM unnest(arrivals) e, LATERAL (
                             SELECT e.name WHERE e.kind = 'group'
                             UNION ALL SELECT substring(a FROM '^alias:(.*)') FROM unnest(e.aliases) a) s(n)
                         WHERE starts_with(n, 'S-1-'));
BEGIN
    PERFORM cc.review_doubts(t.id, ARRAY(
        SELECT DISTINCT a.resource FROM unnest(sids) n, unnest('{alias, group}'::text[]) k,
        LATERAL (SELECT * FROM cc.entity p WHERE (p.tenant, p.kind, p.name) = (t.id, k, n) OFFSET 0) p,
        LATERAL (SELECT * FROM cc.ace a WHERE (a.principal, a.tenant, a.ace_type) = (p.id, t.id, 'deny') OFFSET 0) a))
    FROM (SELECT tenant UNION SELECT a.tenant FROM unnest(arrivals) e, cc.admission a WHERE a.user_id = e.id) t(id)
    WHERE sids <> '{}' AND cc.has_doubts(t.id);
END $$;
