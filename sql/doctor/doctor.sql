-- cc_doctor.

-- What DDL can bring about around one table. Every command that may do so runs this twice: see openings.sql.
CREATE FUNCTION cc.opening_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT * FROM cc.policy_findings(t)
    UNION ALL SELECT * FROM cc.unbound_findings(t)
    UNION ALL SELECT * FROM cc.distribution_findings(t)
    UNION ALL SELECT * FROM cc.cascade_findings(t)
    UNION ALL SELECT * FROM cc.role_findings(t);
    IF EXISTS (SELECT FROM cc.family(t.relation) f JOIN pg_depend d
               ON (d.refclassid, d.refobjid, d.classid) = ('pg_class'::regclass, f.member, 'pg_rewrite'::regclass)) THEN
        RETURN QUERY SELECT * FROM cc.view_findings(t);
    END IF;
    IF cc.may_have_indirect_readers() THEN
        RETURN QUERY SELECT * FROM cc.indirect_findings(t);
    END IF;
END $$;

-- Everything about one table. `most` bounds the rows that are read.
CREATE FUNCTION cc.findings(t cc.protected, most bigint) RETURNS SETOF cc.finding
LANGUAGE sql AS $$
    SELECT * FROM cc.fixture_findings(t)
    UNION ALL SELECT * FROM cc.opening_findings(t)
    UNION ALL SELECT * FROM cc.fallible_findings(t)
    UNION ALL SELECT * FROM cc.copy_findings(t)
    UNION ALL SELECT * FROM cc.index_findings(t)
    UNION ALL SELECT * FROM cc.vector_findings(t)
    UNION ALL SELECT * FROM cc.owner_findings(t)
    UNION ALL SELECT * FROM cc.dangling_findings(t, most) WHERE cc.has_rows_in_reach(t.relation)
    -- Foreign partitions are another server's to answer for, and it may be out of reach.
    UNION ALL SELECT * FROM cc.unresolved_findings(t, most)
              WHERE cc.has_rows_in_reach(t.relation)
                AND (most IS NULL OR NOT EXISTS (SELECT FROM cc.family(t.relation) f WHERE f.relkind = 'f'))
$$;

-- Every finding that has not been accepted.
CREATE FUNCTION cc.open_findings(most bigint) RETURNS SETOF cc.finding
LANGUAGE sql AS $$
    SELECT * FROM (
        SELECT f.* FROM cc.protected_roots() t, cc.findings(t, most) f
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
