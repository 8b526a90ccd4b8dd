-- Declared rows that have outlived what they name.
--
-- A row names a user by an id, which may pass to someone else while the row stays. Its grant was the earlier holder's,
-- so it is void from then on. A row that is written later counts, and so does every deny.
--
-- The marks are facts of no declaration. On a part, one has the digest of a fact, and how many of its rows are void.
-- On a resource, one has a reference that is void as its owner and in its restriction.

CREATE FUNCTION cc.void_parts(keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO cc.declared_fact AS m (key, declaration, digest, rows, about, fact)
    SELECT f.key, 0, f.digest, sum(f.rows), 'void', 'null' FROM cc.declared_fact f
    WHERE f.key = ANY (keys) AND f.about = 'part' AND f.fact ->> 'ace_type' IS DISTINCT FROM 'deny'
    GROUP BY f.key, f.digest HAVING sum(f.rows) > 0
    ON CONFLICT ON CONSTRAINT declared_fact_pkey DO UPDATE SET rows = excluded.rows;
END $$;

-- Before cc.unname takes entities out of what names them.
CREATE FUNCTION cc.outlive(ids bigint[], only_dormant boolean) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM cc.declaration) THEN
        RETURN;
    END IF;
    UPDATE cc.ace a SET dormant = false
    WHERE only_dormant AND a.principal = ANY (ids) AND a.dormant
      AND (a.writer, a.ace_type) = (cc.by_declaration(), 'deny');
    PERFORM cc.void_parts(cc.lock_keys(ARRAY(
        SELECT cc.key_of(cc.tenant_name(r.tenant), r.kind, r.name, cc.principal_reference(a.principal))
        FROM cc.ace a, cc.resource_of(a.resource) r
        WHERE a.principal = ANY (ids) AND a.writer = cc.by_declaration() AND (a.dormant OR NOT only_dormant)
        UNION
        SELECT cc.key_of(cc.tenant_name(c.tenant), c.kind, c.name, coalesce(m.alias, cc.principal_reference(m.member)))
        FROM (SELECT * FROM cc.members m WHERE m.member = ANY (ids) AND (m.dormant OR NOT only_dormant)
              UNION ALL SELECT * FROM cc.members m WHERE m.container = ANY (ids)) m, cc.entity_of(m.container) c
        WHERE m.writer = cc.by_declaration())));
    INSERT INTO cc.declared_fact (key, declaration, digest, rows, about, fact)
    SELECT f.key, 0, cc.digest(n.reference), 1, 'void', n.reference
    FROM (SELECT * FROM cc.resource r WHERE r.owner = ANY (ids)
          UNION ALL SELECT * FROM cc.resource r WHERE r.restricted_to && ids) r,
         LATERAL (SELECT * FROM cc.declared_fact f
                  WHERE f.key = cc.key_of(cc.tenant_name(r.tenant), r.kind, r.name) AND f.about = 'thing' OFFSET 0) f,
         cc.named_by_resource(f.fact) n(reference)
    WHERE n.reference IN (SELECT jsonb_build_object('kind', e.kind, 'name', e.name)
                          FROM cc.entity e WHERE e.id = ANY (ids))
    ON CONFLICT DO NOTHING;
END $$;

CREATE FUNCTION cc.named_by_resource(fact jsonb) RETURNS SETOF jsonb
LANGUAGE sql STABLE AS $$
    SELECT jsonb_build_object('kind', 'user', 'name', fact -> 'owner') WHERE fact ->> 'owner' IS NOT NULL
    UNION ALL SELECT jsonb_array_elements(nullif(fact -> 'restricted_to', 'null'))
$$;

-- What a resource's row says, apart from the references that are void.
CREATE FUNCTION cc.without_void(fact jsonb, void jsonb[]) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF jsonb_build_object('kind', 'user', 'name', fact -> 'owner') = ANY (void) THEN
        fact := fact - 'owner'
             || jsonb_build_object('cleared', coalesce(nullif(fact -> 'cleared', 'null'), '[]') || '["owner"]');
    END IF;
    IF fact ->> 'restricted_to' IS NOT NULL THEN
        fact := fact || jsonb_build_object('restricted_to', ARRAY(
            SELECT p.value FROM jsonb_array_elements(fact -> 'restricted_to') p WHERE p.value <> ALL (void)));
    END IF;
    RETURN fact;
END $$;

-- Takes the marks off as their rows go. Where rows say the same, the void ones are taken to go last.
CREATE FUNCTION cc.forget_void(keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE cc.declared_fact m SET rows = least(m.rows, (
        SELECT greatest(sum(f.rows), 0) FROM cc.declared_fact f
        WHERE f.key = m.key AND CASE f.about WHEN 'part' THEN f.digest = m.digest
                                             WHEN 'thing' THEN m.fact IN (SELECT cc.named_by_resource(f.fact)) END))
    WHERE m.key = ANY (keys) AND m.declaration = 0;
END $$;

-- After a whole table is read again. Other expressions give other digests, and the rows are the same.
CREATE FUNCTION cc.keep_void(keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.void_parts(ARRAY(
        SELECT m.key FROM cc.declared_fact m WHERE m.key = ANY (keys) AND m.declaration = 0 AND NOT EXISTS (
            SELECT FROM cc.declared_fact f
            WHERE (f.key, f.digest, f.about) = (m.key, m.digest, 'part') AND f.rows > 0 OFFSET 0)));
END $$;
