-- Writing the entries of ACLs.

CREATE TYPE cc.entry_row AS (
    principal_type text, principal_id text, ace_type text, permissions text, inherit_to_children boolean,
    expires_at timestamptz, inherited boolean, writer text -- as an export names it
);

CREATE TYPE cc.acl_change AS (
    place text, resource bigint, kind text, name text, is_new boolean, entries cc.entry_row[]);

-- The entries that count. The others are as if absent.
CREATE VIEW cc.entries AS
SELECT a.* FROM cc.ace a
WHERE NOT a.dormant AND a.expires_at > cc.now() AND (a.writer <> cc.by_doubt() OR a.ace_type = 'deny');

-- One principal's stored entries on a resource. It names the whole key, since the planner may take either index.
-- The subquery keeps it from the index of denies, in which it would read all of the resource's.
CREATE FUNCTION cc.entries_of(tenant bigint, resource bigint, principal bigint, ace_type text) RETURNS SETOF cc.ace
LANGUAGE sql STABLE AS $$
    SELECT * FROM cc.ace a
    WHERE (a.tenant, a.resource, a.principal) = (entries_of.tenant, entries_of.resource, entries_of.principal)
      AND a.ace_type IN (coalesce(entries_of.ace_type, 'allow'), (SELECT coalesce(entries_of.ace_type, 'deny')))
$$;

-- An entry, as the audit log gives it.
CREATE FUNCTION cc.entry_details(entry cc.ace, principal text, permissions integer) RETURNS jsonb
LANGUAGE sql STABLE
RETURN CASE (entry).expires_at WHEN 'infinity'
    THEN jsonb_build_object('ace_type', (entry).ace_type, 'principal', principal, 'permissions', permissions,
                            'inherit_to_children', (entry).inheritable)
    ELSE jsonb_build_object('ace_type', (entry).ace_type, 'principal', principal, 'permissions', permissions,
                            'inherit_to_children', (entry).inheritable, 'expires_at', (entry).expires_at) END;

CREATE FUNCTION cc.entry_problem(tenant bigint, on_kind text, given cc.entry_row, principal bigint) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF given.principal_id IS NULL AND given.principal_type <> 'tenant' THEN
        RETURN cc.problem('22023', 'missing field "principal_id"', 'Only the principal_type tenant stands alone.');
    ELSIF given.principal_type = 'tenant' AND given.principal_id IS NOT NULL
          AND given.principal_id <> cc.tenant_name(tenant) THEN
        RETURN cc.problem('22023', 'an entry cannot name another tenant',
                          'Leave out principal_id: the principal tenant is the resource''s own.', '.principal_id');
    ELSIF principal IS NULL THEN
        RETURN cc.unknown(given.principal_type, given.principal_id, '.principal_id');
    ELSIF on_kind = 'document' AND cc.mask(given.permissions, true) & cc.mask('ingest', false) <> 0 THEN
        RETURN cc.problem('22023', 'INVALID_ACE: ingest cannot be granted or denied on a document',
                          'Leave out ingest (8), use a named mask such as editor, or put the entry on the collection.',
                          '.permissions');
    END IF;
    RETURN NULL;
END $$;

-- Refuses the changes that have an entry with a problem, and returns the rest. Many changes have few `samples`: entries
-- that differ in their principal or their verbs. If those are sound on a document, all are.
CREATE FUNCTION cc.sound_acls(
    tenant bigint, mode cc.mode, changes cc.acl_change[], ids jsonb, of_principal bigint, samples cc.entry_row[]
) RETURNS cc.acl_change[] LANGUAGE plpgsql AS $$
DECLARE
    change cc.acl_change;
    given cc.entry_row;
    number integer;
    problem cc.problem;
    refused bigint[] := '{}';
    principal bigint;
    shared bigint[] := cc.shared_among(tenant, mode, ids, of_principal);
BEGIN
    IF cardinality(changes) > 1 AND shared = '{}' AND samples IS NOT NULL THEN
        IF NOT EXISTS (SELECT FROM unnest(samples) s WHERE (cc.entry_problem(
                           tenant, 'document', s, cc.id_in(ids, s.principal_type, s.principal_id))).code IS NOT NULL)
                               THEN
            RETURN changes;
        END IF;
    END IF;
    FOREACH change IN ARRAY changes LOOP
        number := 0;
        FOREACH given IN ARRAY change.entries LOOP
            principal := coalesce(of_principal, cc.id_in(ids, given.principal_type, given.principal_id));
            problem := cc.entry_problem(tenant, change.kind, given, principal);
            IF principal = ANY (shared) AND given.ace_type = 'allow' THEN
                IF NOT EXISTS (SELECT FROM cc.entries_of(tenant, change.resource, principal, 'allow')) THEN
                    problem := cc.shared_name(given.principal_type, given.principal_id, '.principal_id');
                END IF;
            END IF;
            IF problem.code IS NOT NULL THEN
                PERFORM cc.reject(tenant, mode, change.place || '[' || number || ']', change.kind, change.name,
                                  problem);
                refused := array_append(refused, change.resource);
            END IF;
            number := number + 1;
        END LOOP;
    END LOOP;
    IF cardinality(refused) = 0 THEN
        RETURN changes;
    END IF;
    RETURN ARRAY(SELECT c FROM unnest(changes) c WHERE c.resource NOT IN (SELECT unnest(refused)));
END $$;

-- Adds the entries given or, with `replace`, makes them the writer's only ones. Either way it looks no further than
-- one principal and one type of theirs, where those are given. A caller that gives a principal has taken its own lock.
CREATE FUNCTION cc.write_entries(
    tenant bigint, mode cc.mode, changes cc.acl_change[], replace boolean, of_principal bigint DEFAULT NULL,
    of_type text DEFAULT NULL, writer integer DEFAULT cc.by_hand()
) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    samples cc.entry_row[];
    ids jsonb;
    difference record;
    entry cc.ace;
    principal text;
    touched bigint[] := '{}';
    gone cc.ace[] := '{}';
    first_entries cc.ace[] := '{}';
    further_entries cc.ace[] := '{}';
    removals cc.event[] := '{}';
    additions cc.event[] := '{}';
    denying bigint[] := '{}';
    takes_over boolean := false;
    doubted bigint[] := '{}';
BEGIN
    IF of_principal IS NULL THEN
        samples := ARRAY(
            SELECT ((e.entry).principal_type, (e.entry).principal_id, NULL, (e.entry).permissions, NULL, NULL, NULL,
                    NULL)::cc.entry_row
            FROM (SELECT unnest((c.change).entries) FROM (SELECT unnest(changes)) c(change)) e(entry)
            GROUP BY (e.entry).principal_type, (e.entry).principal_id, (e.entry).permissions);
        ids := cc.principal_ids(tenant, mode, ARRAY(
            SELECT (s.principal_type, s.principal_id)::cc.reference FROM unnest(samples) s
            GROUP BY s.principal_type, s.principal_id));
    END IF;
    changes := cc.sound_acls(tenant, mode, changes, ids, of_principal, samples);
    IF mode <> 'mirror' THEN
        changes := cc.acls_with_kept_terms(tenant, changes, ids, of_principal, writer);
    END IF;

    -- An entry is known by all its attributes but its permissions.
    FOR difference IN
        SELECT c.kind, c.name, c.is_new, e.reference, e.given, e.was,
               (c.resource, e.principal, e.ace_type, e.inheritable,
                CASE WHEN replace THEN e.given ELSE e.given | coalesce(e.was, 0) END, tenant, e.expires_at,
                e.dormant, e.writer, e.inherited)::cc.ace AS entry
        FROM unnest(changes) c, LATERAL (
            SELECT s.principal, s.ace_type, s.inheritable, s.expires_at, s.writer, bit_or(s.given) AS given,
                   max(s.was) AS was, bool_or(s.dormant) AS dormant, max(s.reference) AS reference,
                   bool_and(s.inherited) AS inherited, bool_and(s.was_inherited) AS was_inherited
            FROM (SELECT coalesce(of_principal, cc.id_in(ids, e.principal_type, e.principal_id)),
                         e.ace_type COLLATE "C", coalesce(e.inherit_to_children, true),
                         coalesce(e.expires_at, 'infinity'),
                         cc.stating_writer(tenant, writer, e.writer, c.is_new, e.ace_type = 'deny'),
                         cc.mask(e.permissions, c.kind = 'document'), NULL::integer, false,
                         cc.spelled(e.principal_type, e.principal_id) COLLATE "C", e.inherited, NULL::boolean
                  FROM unnest(c.entries) e
                  UNION ALL
                  SELECT a.principal, a.ace_type, a.inheritable, a.expires_at, a.writer, NULL, a.permissions, a.dormant,
                         NULL, NULL, a.inherited
                  FROM (SELECT * FROM cc.ace a
                        WHERE of_principal IS NULL AND NOT c.is_new AND a.resource = c.resource
                          AND (a.ace_type = of_type) IS NOT false
                          -- Neither cc_acl nor an export shows these, so a list made from one cannot mean to lift them.
                          AND NOT (a.dormant AND a.ace_type = 'deny' AND (mode = 'alter' OR a.writer = cc.by_hand()))
                        UNION ALL
                        SELECT * FROM cc.entries_of(tenant, c.resource, of_principal, of_type) a
                        WHERE of_principal IS NOT NULL) a
                  WHERE a.writer <> cc.by_doubt() AND cc.may_replace(writer, a.writer)
            ) s(principal, ace_type, inheritable, expires_at, writer, given, was, dormant, reference, inherited,
                was_inherited)
            GROUP BY 1, 2, 3, 4, 5) e
        WHERE e.writer <> cc.by_doubt()
          AND CASE WHEN replace THEN e.given IS DISTINCT FROM e.was OR e.dormant
                                  OR e.inherited IS DISTINCT FROM e.was_inherited
                   ELSE e.given & ~coalesce(e.was, 0) <> 0 END
    LOOP
        entry := difference.entry;
        IF difference.is_new THEN
            first_entries := array_append(first_entries, entry);
        ELSE
            touched := array_append(touched, entry.resource);
            IF difference.given IS NULL THEN
                gone := array_append(gone, entry);
                takes_over := takes_over OR entry.writer <> writer;
            ELSE
                further_entries := array_append(further_entries, entry);
            END IF;
        END IF;
        IF entry.ace_type = 'deny' AND cc.is_source(entry.writer) THEN
            doubted := array_append(doubted, entry.resource);
        END IF;
        CONTINUE WHEN difference.given = difference.was;
        IF entry.ace_type = 'deny' AND difference.kind = 'document'
           AND difference.given & ~coalesce(difference.was, 0) <> 0 THEN
            denying := array_append(denying, entry.resource);
        END IF;
        principal := coalesce(difference.reference, cc.principal_reference(entry.principal));
        IF replace AND difference.was IS NOT NULL AND NOT entry.dormant
           AND entry.expires_at > cc.now() THEN
            removals := array_append(removals, ('ace.removed', difference.kind, difference.name,
                                                cc.entry_details(entry, principal, difference.was))::cc.event);
        END IF;
        IF difference.given IS NOT NULL THEN
            additions := array_append(additions, ('ace.added', difference.kind, difference.name,
                                                  cc.entry_details(entry, principal, difference.given))::cc.event);
        END IF;
    END LOOP;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- Only the hand's entries have writers who do not take turns already.
    IF of_principal IS NULL AND (mode = 'apply' OR mode = 'mirror' AND writer = cc.by_hand()) THEN
        PERFORM cc.touch_resources(touched);
    END IF;
    FOREACH entry IN ARRAY gone LOOP
        DELETE FROM cc.ace a
        WHERE (a.tenant, a.resource, a.principal, a.ace_type, a.inheritable, a.expires_at, a.writer)
            = (tenant, entry.resource, entry.principal, entry.ace_type, entry.inheritable, entry.expires_at,
               entry.writer);
    END LOOP;
    -- Nobody else can see a new resource, so its entries meet no conflict.
    IF cardinality(first_entries) > 0 THEN
        INSERT INTO cc.ace SELECT * FROM unnest(first_entries);
    END IF;
    IF cardinality(further_entries) > 0 THEN
        INSERT INTO cc.ace SELECT * FROM unnest(further_entries)
        ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE
        SET permissions = excluded.permissions, dormant = false, inherited = excluded.inherited;
    END IF;
    IF takes_over THEN
        -- An entry that only gets a known writer has not changed.
        SELECT ARRAY(SELECT r FROM unnest(removals) r
                     EXCEPT ALL SELECT ('ace.removed', a.resource_type, a.resource_id, a.details)::cc.event
                                FROM unnest(additions) a),
               ARRAY(SELECT a FROM unnest(additions) a
                     EXCEPT ALL SELECT ('ace.added', r.resource_type, r.resource_id, r.details)::cc.event
                                FROM unnest(removals) r)
        INTO removals, additions;
    END IF;
    PERFORM cc.log_all(tenant, removals || additions);
    IF doubted <> '{}' THEN
        PERFORM cc.review_doubts(tenant, doubted);
    END IF;
    IF denying <> '{}' AND mode <> 'mirror' THEN
        PERFORM cc.require_enforceable(tenant, denying);
    END IF;
END $$;
