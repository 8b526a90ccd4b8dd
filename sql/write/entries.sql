-- Writing the entries of ACLs.

CREATE TYPE cc.entry_row AS (
    principal_type text, principal_id text, ace_type text, permissions text, inherit_to_children boolean,
    expires_at timestamptz
);

CREATE TYPE cc.acl_change AS (
    place text, resource bigint, kind text, name text, is_new boolean, entries cc.entry_row[]);

-- One entry's permissions before and after. An entry is known by all its attributes but those.
CREATE TYPE cc.entry_change AS (kind text, name text, is_new boolean, entry cc.ace, was integer, given integer);

-- The entries that count. The others are as if absent.
CREATE VIEW cc.entries AS
SELECT a.* FROM cc.ace a WHERE NOT a.dormant AND a.expires_at > statement_timestamp();

-- An entry's own attributes, as the audit log and an export give them.
CREATE FUNCTION cc.entry_attributes(entry cc.ace) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_strip_nulls(jsonb_build_object('ace_type', (entry).ace_type, 'inherit_to_children', (entry).inheritable,
                                            'expires_at', nullif((entry).expires_at, 'infinity')));

CREATE FUNCTION cc.entry_problem(tenant bigint, on_kind text, given cc.entry_row, principal bigint) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN CASE
    WHEN (given).principal_id IS NULL AND (given).principal_type <> 'tenant'
        THEN cc.problem('22023', 'missing field "principal_id"', 'Only the principal_type tenant stands alone.')
    WHEN (given).principal_type = 'tenant' AND (given).principal_id IS NOT NULL
     AND (given).principal_id <> cc.tenant_name(tenant)
        THEN cc.problem('22023', 'an entry cannot name another tenant',
                        'Leave out principal_id: the principal tenant is the resource''s own.', '.principal_id')
    WHEN principal IS NULL THEN cc.unknown((given).principal_type, (given).principal_id, '.principal_id')
    WHEN cc.mask((given).permissions, on_kind = 'document') & cc.mask('ingest', false) <> 0 AND on_kind = 'document'
        THEN cc.problem('22023', 'INVALID_ACE: ingest cannot be granted or denied on a document',
                        'Leave out ingest (8), use a named mask such as editor, or put the entry on the collection.',
                        '.permissions') END;

-- Adds the entries given or, with `replace`, makes them the only ones. Either way it looks no further than one
-- principal and one type, where those are given. A caller that gives a principal has taken its own lock.
CREATE FUNCTION cc.write_entries(
    tenant bigint, mode cc.mode, changes cc.acl_change[], replace boolean, of_principal bigint DEFAULT NULL,
    of_type text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    ids jsonb;
    fault record;
    refused bigint[] := '{}';
    differences cc.entry_change[];
    gone cc.ace;
BEGIN
    ids := cc.principal_ids(tenant, mode, ARRAY(
        SELECT DISTINCT (e.principal_type, e.principal_id)::cc.reference FROM unnest(changes) c, unnest(c.entries) e));
    FOR fault IN
        SELECT * FROM (
            SELECT c.place || '[' || e.number - 1 || ']' AS place, c.resource, c.kind, c.name,
                   cc.entry_problem(tenant, c.kind, e.entry,
                                    cc.id_in(ids, (e.entry).principal_type, (e.entry).principal_id)) AS problem
            FROM unnest(changes) c,
                LATERAL (SELECT unnest(c.entries), generate_subscripts(c.entries, 1)) e(entry, number)
            OFFSET 0) f
        WHERE (f.problem).code IS NOT NULL
    LOOP
        PERFORM cc.reject(tenant, mode, fault.place, fault.kind, fault.name, fault.problem);
        refused := array_append(refused, fault.resource);
    END LOOP;

    SELECT array_agg((d.kind, d.name, d.is_new,
                      (d.resource, d.principal, d.ace_type, d.inheritable,
                       CASE WHEN replace THEN d.given ELSE d.given | coalesce(d.was, 0) END, tenant, d.expires_at,
                       d.dormant)::cc.ace, d.was, d.given)::cc.entry_change)
    INTO differences
    FROM (
        SELECT c.resource, c.kind, c.name, c.is_new, e.*
        FROM unnest(changes) c, LATERAL (
            SELECT s.principal, s.ace_type, s.inheritable, s.expires_at, bit_or(s.given) AS given, max(s.was) AS was,
                   bool_or(s.dormant) AS dormant
            FROM (SELECT cc.id_in(ids, e.principal_type, e.principal_id), e.ace_type COLLATE "C",
                         coalesce(e.inherit_to_children, true), coalesce(e.expires_at, 'infinity'),
                         cc.mask(e.permissions, c.kind = 'document'), NULL::integer, false
                  FROM unnest(c.entries) e
                  UNION ALL
                  SELECT a.principal, a.ace_type, a.inheritable, a.expires_at, NULL, a.permissions, a.dormant
                  FROM cc.ace a
                  WHERE NOT c.is_new AND a.resource = c.resource AND a.ace_type = coalesce(of_type, a.ace_type)
                    AND a.principal BETWEEN coalesce(of_principal, 0) AND coalesce(of_principal, 9223372036854775807)
            ) s(principal, ace_type, inheritable, expires_at, given, was, dormant)
            GROUP BY 1, 2, 3, 4) e
        WHERE c.resource NOT IN (SELECT unnest(refused))) d
    WHERE CASE WHEN replace THEN d.given IS DISTINCT FROM d.was OR d.dormant
        ELSE d.given & ~coalesce(d.was, 0) <> 0 END;
    IF differences IS NULL THEN
        RETURN;
    END IF;

    IF cc.is_sync(mode) AND of_principal IS NULL THEN
        PERFORM cc.touch_resources(ARRAY(SELECT DISTINCT (d.entry).resource FROM unnest(differences) d
                                         WHERE NOT d.is_new));
    END IF;
    FOR gone IN SELECT (d.entry).* FROM unnest(differences) d WHERE d.given IS NULL LOOP
        DELETE FROM cc.ace a
        WHERE (a.resource, a.principal, a.ace_type, a.inheritable, a.expires_at)
            = (gone.resource, gone.principal, gone.ace_type, gone.inheritable, gone.expires_at);
    END LOOP;
    INSERT INTO cc.ace SELECT (d.entry).* FROM unnest(differences) d WHERE d.given IS NOT NULL
    ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE SET permissions = excluded.permissions, dormant = false;

    PERFORM cc.log_all(tenant, ARRAY(
        SELECT (step.action, d.kind, d.name, cc.entry_attributes(d.entry) || jsonb_build_object(
            'principal', coalesce((SELECT e.kind || ':' || e.name FROM cc.entity e WHERE e.id = (d.entry).principal),
                                  'tenant'),
            'permissions', step.permissions))::cc.event
        FROM unnest(differences) d, LATERAL (VALUES
            ('ace.removed', CASE WHEN replace AND NOT (d.entry).dormant AND (d.entry).expires_at > statement_timestamp()
                                 THEN d.was END),
            ('ace.added', d.given)) step(action, permissions)
        WHERE step.permissions IS NOT NULL AND d.given IS DISTINCT FROM d.was
        ORDER BY step.action DESC));
END $$;
