-- Counting the facts of declared tables.
--
-- Writers take turns by the rows of cc.declared_key, much as a foreign key would make them. A key is locked by whoever
-- changes its facts. The thing that a part belongs to, and a collection that a fact names, are only kept from coming or
-- going. So two transactions that give one document to two people do not wait for each other.

CREATE FUNCTION cc.fail_concurrent_declaration() RETURNS void
LANGUAGE sql
RETURN cc.fail('40001', 'could not serialize access due to a concurrent change to declared permissions',
               'Retry the transaction.');

-- Refuses to go on unless a query of the catalog gives the same text under this snapshot as under the latest.
CREATE FUNCTION cc.require_unchanged(query text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    seen text;
BEGIN
    EXECUTE query INTO seen;
    IF seen IS DISTINCT FROM cc.as_owner('cc.declaration'::regclass, query, true) THEN
        PERFORM cc.fail_concurrent_declaration();
    END IF;
END $$;

-- Locks by a real update, so that a transaction whose snapshot misses this change cannot make one of its own.
CREATE FUNCTION cc.lock_keys(keys uuid[]) RETURNS uuid[]
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE cc.declared_key k SET declared = k.declared WHERE k.key = ANY (keys);
    RETURN keys;
END $$;

-- Adds facts to the counts, and returns their keys. A count can be negative for a moment: the trigger for a statement
-- fires after those for the statements that it caused.
CREATE FUNCTION cc.count_facts(declaration bigint, facts cc.fact[]) RETURNS uuid[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    held uuid[];
    keys uuid[];
BEGIN
    WITH named AS MATERIALIZED (
        SELECT cc.key_of(n.tenant, n.kind, n.name) AS key, n.* FROM (
            SELECT f.tenant, f.kind, f.name FROM unnest(facts) f WHERE f.about = 'part'
            UNION SELECT f.tenant, 'collection', f.fact ->> 'parent' FROM unnest(facts) f
                WHERE f.fact ->> 'parent' IS NOT NULL) n
    ), added AS (
        INSERT INTO cc.declared_key SELECT n.key, NULL, n.tenant, n.kind, n.name, NULL, false FROM named n
        WHERE NOT EXISTS (SELECT FROM cc.declared_key k
                          WHERE k.key = n.key OFFSET 0) ORDER BY n.key ON CONFLICT DO NOTHING)
    SELECT array_agg(n.key) INTO held FROM named n;
    PERFORM FROM cc.declared_key k WHERE k.key = ANY (held) ORDER BY k.key FOR KEY SHARE;

    -- The insert below would not notice that a key which such a snapshot sees has been deleted since.
    IF cc.has_fixed_snapshot() THEN
        PERFORM cc.lock_keys(ARRAY(SELECT cc.key_of(f.tenant, f.kind, f.name, f.part) FROM unnest(facts) f));
    END IF;
    WITH locked AS (
        INSERT INTO cc.declared_key AS k
        SELECT cc.key_of(f.tenant, f.kind, f.name, f.part), CASE WHEN f.part IS NOT NULL
            THEN cc.key_of(f.tenant, f.kind, f.name) END,
               f.tenant, f.kind, f.name, f.part, bool_or(f.about = 'thing')
        FROM unnest(facts) f GROUP BY f.tenant, f.kind, f.name, f.part ORDER BY 1
        ON CONFLICT ON CONSTRAINT declared_key_pkey DO UPDATE
        SET declared = k.declared OR excluded.declared RETURNING k.key)
    SELECT ARRAY(TABLE locked) INTO keys;

    INSERT INTO cc.declared_fact AS c
    SELECT cc.key_of(f.tenant, f.kind, f.name, f.part), declaration, f.digest, f.rows, f.about, f.fact,
           CASE WHEN f.fact ->> 'parent' IS NOT NULL THEN cc.key_of(f.tenant, 'collection', f.fact ->> 'parent') END
    FROM unnest(facts) f
    ON CONFLICT ON CONSTRAINT declared_fact_pkey DO UPDATE
    SET (rows, about, fact, needs) = (c.rows + excluded.rows, excluded.about, excluded.fact, excluded.needs);
    RETURN keys;
END $$;

CREATE VIEW cc.counted_fact AS
SELECT f.key, f.declaration, k.tenant, k.kind, k.name, k.part, f.digest, f.rows, f.about, f.fact
FROM cc.declared_fact f, LATERAL (SELECT * FROM cc.declared_key k WHERE k.key = f.key OFFSET 0) k;

-- Takes back all that a declaration has said, and returns the keys.
CREATE FUNCTION cc.withdraw_facts(declaration bigint) RETURNS uuid[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    RETURN cc.count_facts(declaration, ARRAY(
        SELECT (f.tenant, f.kind, f.name, f.part, f.digest, -f.rows, f.about, f.fact)::cc.fact
        FROM cc.counted_fact f WHERE f.declaration = declaration));
END $$;

-- Forgets facts that no row states any more, once the catalog has followed.
CREATE FUNCTION cc.forget_spent(keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.forget_void(keys);
    DELETE FROM cc.declared_fact f WHERE f.key = ANY (keys) AND f.rows = 0;
    DELETE FROM cc.declared_key k WHERE k.key = ANY (keys) AND k.part IS NOT NULL
        AND NOT EXISTS (SELECT FROM cc.declared_fact f WHERE f.key = k.key OFFSET 0);
END $$;
