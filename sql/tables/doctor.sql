-- Findings about declared tables.

-- How many facts differ between a table and the counts.
CREATE FUNCTION cc.uncounted_facts(d cc.declaration) RETURNS bigint
LANGUAGE sql AS $$
    SELECT count(*) FROM (
        SELECT FROM (SELECT f.digest, f.rows FROM (SELECT cc.table_facts(d)) b(facts), unnest(b.facts) f
                     UNION ALL SELECT f.digest, -f.rows FROM cc.declared_fact f WHERE f.declaration = d.id) f
        GROUP BY f.digest HAVING sum(f.rows) <> 0) f
$$;

-- How many changes the catalog needs to match the counts. They are made and rolled back, which a standby cannot do.
CREATE FUNCTION cc.unsettled_changes(d cc.declaration) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    since bigint;
    changes bigint := 0;
BEGIN
    IF NOT current_setting('transaction_read_only')::boolean THEN
        since := nextval('cc.audit_id_seq');
        PERFORM cc.settle_keys(ARRAY(
            SELECT DISTINCT f.key FROM cc.declared_fact f WHERE f.declaration = d.id));
        changes := (SELECT count(*) FROM cc.logged_since(since) a
                    WHERE a.action <> 'refused' OR a.resource_type = 'tenant');
    END IF;
    RAISE SQLSTATE 'CCDRY';
EXCEPTION WHEN SQLSTATE 'CCDRY' THEN
    RETURN changes;
END $$;

CREATE FUNCTION cc.drift_of(d cc.declaration) RETURNS text
LANGUAGE plpgsql SET quote_all_identifiers = off AS $$
DECLARE
    differences bigint;
BEGIN
    IF EXISTS (SELECT FROM cc.source_triggers(cc.declared_table(d)) t WHERE t.enabled IS DISTINCT FROM 'A') THEN
        RETURN 'a trigger that follows its table is missing or not always enabled';
    END IF;
    -- A write that commits between the two reads looks like drift, so it is looked for twice.
    differences := cc.uncounted_facts(d);
    IF differences > 0 AND cc.uncounted_facts(d) > 0 THEN
        RETURN format('its table changed unseen (differences: %s)', differences);
    END IF;
    differences := cc.unsettled_changes(d);
    RETURN CASE WHEN differences > 0 THEN
        format('what it declared was changed by other means, or its tenant was missing (differences: %s)',
               differences) END;
EXCEPTION WHEN OTHERS THEN
    IF cc.is_passing(SQLSTATE) THEN
        RAISE;
    END IF;
    RETURN format('it could not be checked: %s', SQLERRM);
END $$;

CREATE FUNCTION cc.declaration_findings() RETURNS SETOF cc.finding
LANGUAGE sql AS $$
    SELECT 'warning', 'declaration_closed', d.name,
           format('declaration %s is not followed, and what it declared is closed: %s', cc.quoted(d.name), d.problem),
           NULL
    FROM cc.declaration d WHERE d.problem IS NOT NULL
    UNION ALL
    SELECT 'warning', 'declaration_faults', d.name,
           format('declaration %s cannot apply %s of its rows. %s', cc.quoted(d.name), f.rows, f.example), NULL
    FROM cc.declaration d, cc.faults_of(d) f WHERE d.problem IS NULL AND f.rows > 0
    UNION ALL
    SELECT 'error', 'declaration_drift', d.name, format('declaration %s does not hold: %s', cc.quoted(d.name), drift),
           format('SELECT %s(%L);', cc.public_name('cc_refresh_declarations'), d.name)
    FROM (SELECT d FROM cc.declaration d
          WHERE d.problem IS NULL AND NOT cc.is_sent_the_catalog() OFFSET 0) o(open), LATERAL (SELECT (o.open).*) d,
         cc.drift_of(o.open) drift
    WHERE drift IS NOT NULL
    UNION ALL
    SELECT 'warning', 'declaration_lost', t.relation::text,
           format('table %s refuses writes until it is declared again: it has the triggers of a declaration that this '
                  'database lacks', cc.quoted(t.relation::text)), NULL
    FROM (SELECT DISTINCT g.tgrelid::regclass FROM pg_trigger g WHERE g.tgfoid = 'cc.follow_table'::regproc) t(relation)
    JOIN pg_class c ON c.oid = t.relation
    WHERE c.relpersistence <> 't' AND NOT cc.is_sent_the_catalog()
      AND NOT EXISTS (SELECT FROM cc.declarations_of(t.relation))
$$;
