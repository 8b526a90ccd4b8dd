-- cc_doctor.

-- What DDL can bring about around some members of one table's family, apart from cc.reader_findings. Every command
-- that may do so runs this twice: see openings.sql.
CREATE FUNCTION cc.opening_findings(t cc.protected, members regclass[]) RETURNS SETOF cc.finding
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT * FROM cc.policy_findings(t, members)
    UNION ALL SELECT * FROM cc.unbound_findings(t, members)
    UNION ALL SELECT * FROM cc.distribution_findings(t)
    UNION ALL SELECT * FROM cc.timescale_findings(t)
    UNION ALL SELECT * FROM cc.cascade_findings(t, members)
    UNION ALL SELECT * FROM cc.role_findings(t, members);
END $$;

-- Everything about some tables. `most` bounds the rows that are read of each.
CREATE FUNCTION cc.findings(tables cc.protected[], most bigint) RETURNS SETOF cc.finding
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    t cc.protected;
    members regclass[];
BEGIN
    FOREACH t IN ARRAY tables LOOP
        members := cc.members_of(t.relation);
        RETURN QUERY
        SELECT * FROM cc.fixture_findings(t)
        UNION ALL SELECT * FROM cc.opening_findings(t, members)
        UNION ALL SELECT * FROM cc.fallible_findings(t)
        UNION ALL SELECT * FROM cc.index_findings(t)
        UNION ALL SELECT * FROM cc.vector_findings(t)
        UNION ALL SELECT * FROM cc.owner_findings(t)
        UNION ALL SELECT * FROM cc.dangling_findings(t, most) WHERE cc.has_rows_in_reach(t.relation)
        -- Foreign partitions are another server's to answer for, and it may be out of reach.
        UNION ALL SELECT * FROM cc.unresolved_findings(t, most)
                  WHERE cc.has_rows_in_reach(t.relation)
                    AND (most IS NULL OR NOT EXISTS (SELECT FROM cc.family(t.relation) f WHERE f.relkind = 'f'));
    END LOOP;
    RETURN QUERY SELECT * FROM cc.copy_findings(tables);
    members := ARRAY(SELECT f.member FROM unnest(tables) p, cc.family(p.relation) f);
    RETURN QUERY SELECT * FROM cc.reader_findings(members, of_drafts => true);
END $$;

-- Every finding that has not been accepted.
CREATE FUNCTION cc.open_findings(most bigint) RETURNS SETOF cc.finding
LANGUAGE sql AS $$
    SELECT * FROM (
        SELECT * FROM cc.findings(ARRAY(SELECT t FROM cc.protected_roots() t), most)
        UNION SELECT * FROM cc.lost_binding_findings()
        UNION SELECT * FROM cc.login_findings()
        UNION SELECT * FROM cc.leakproof_findings()
        UNION SELECT * FROM cc.name_findings()
        UNION SELECT * FROM cc.database_findings()
        UNION SELECT * FROM cc.sync_findings()
        UNION SELECT * FROM cc.declaration_findings()
        UNION SELECT * FROM cc.label_findings()
        UNION SELECT * FROM cc.cluster_findings()
    ) f
    WHERE NOT cc.is_accepted(f.code, f.object)
    ORDER BY 1, 2, 3, 4
$$;

CREATE FUNCTION cc.cc_doctor() RETURNS TABLE (severity text, code text, object text, problem text, fix text)
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_operator();
    -- The other checks need the permissions.
    RETURN QUERY SELECT * FROM cc.catalog_findings();
    IF NOT FOUND THEN
        RETURN QUERY SELECT * FROM cc.open_findings(NULL);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_doctor IS
    'Finds the ways around the policies, rows that nobody can read and missing indexes, '
    'each with the SQL that mends it.';
