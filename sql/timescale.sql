-- TimescaleDB. A hypertable's chunks get its grants and none of its row security, so no hypertable is protected.
-- Its catalog is named only where it is there.

CREATE FUNCTION cc.has_timescale() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_extension e WHERE e.extname = 'timescaledb');

-- Nothing in create_hypertable() would load the library, which has to refuse it: see src/timescale.rs.
CREATE FUNCTION cc.watch_timescale() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.preload_library() WHERE cc.has_timescale();
END $$;

SELECT cc.watch_timescale();

CREATE FUNCTION cc.is_hypertable(relation regclass) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    answer boolean := false;
BEGIN
    IF cc.has_timescale() THEN
        EXECUTE 'SELECT EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                                JOIN _timescaledb_catalog.hypertable h
                                     ON (h.schema_name, h.table_name) = (n.nspname, c.relname)
                                WHERE c.oid = $1)' INTO answer USING relation;
    END IF;
    RETURN answer;
END $$;

CREATE FUNCTION cc.refuse_hypertable(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_hypertable(relation) THEN
        PERFORM cc.fail('0A000', format('table %s cannot be both protected and a hypertable', cc.quoted(relation::text)),
                        'Keep protected rows in an ordinary table, or in one that has PARTITION BY RANGE.',
                        'TimescaleDB gives its chunks no row security, and they can be queried by name.');
    END IF;
END $$;

-- Before a table is protected. A database that was made from a template has none of the template's settings.
CREATE FUNCTION cc.require_no_hypertable(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.has_timescale() THEN
        PERFORM cc.refuse_hypertable(relation), cc.preload_library();
    END IF;
END $$;

-- The continuous aggregates that join a table, each with the id of the hypertable that stores it.
CREATE FUNCTION cc.aggregates_of(relation regclass) RETURNS TABLE (hypertable integer, finding cc.finding)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    name text;
BEGIN
    FOR hypertable, name IN EXECUTE
        'SELECT DISTINCT a.mat_hypertable_id, format(''%I.%I'', a.user_view_schema, a.user_view_name)
         FROM _timescaledb_catalog.continuous_agg a
         JOIN pg_rewrite r ON r.ev_class = to_regclass(format(''%I.%I'', a.partial_view_schema, a.partial_view_name))
         JOIN pg_depend d ON (d.classid, d.objid, d.refclassid) = (r.tableoid, r.oid, ''pg_class''::regclass)
         WHERE d.refobjid IN (SELECT f.member FROM cc.family($1) f)' USING relation
    LOOP
        finding := ('error', 'materialized_view', name,
                    format('the continuous aggregate %s is filled from the rows of table %s',
                           cc.quoted(name), cc.quoted(relation::text)),
                    format('DROP MATERIALIZED VIEW %s;', name));
        RETURN NEXT;
    END LOOP;
END $$;

CREATE FUNCTION cc.timescale_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF cc.has_timescale() THEN
        RETURN QUERY
        SELECT 'error', 'hypertable', t.relation::text,
               format('table %s is a hypertable, whose chunks have no row security and can be queried by name; '
                      'move its rows to an ordinary or a partitioned table', cc.quoted(t.relation::text)), NULL
        WHERE cc.is_hypertable(t.relation)
           -- As a renaming starts, TimescaleDB's catalog has the new name already.
           OR EXISTS (SELECT FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid
                      WHERE i.inhparent = t.relation AND c.relnamespace = to_regnamespace('_timescaledb_internal'))
        UNION ALL
        SELECT (a.finding).* FROM cc.aggregates_of(t.relation) a;
    END IF;
END $$;

-- For a row on its way into a `chunk`, or for the `new` hypertables that have these ids.
CREATE FUNCTION cc.check_hypertables(relation oid, event text, ids text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on
SET jit = off AS $$
DECLARE
    made integer[] := string_to_array(ids, ',')::integer[];
    guarded regclass;
BEGIN
    IF event = 'chunk' THEN
        PERFORM cc.refuse_hypertable(a) FROM cc.ancestors(relation) a;
        RETURN;
    END IF;
    -- One that an earlier release let through lacks this trigger, and may be renamed on its way out.
    FOR guarded IN EXECUTE
        'SELECT g.tgrelid FROM _timescaledb_catalog.hypertable h
         JOIN pg_trigger g ON g.tgrelid = to_regclass(format(''%I.%I'', h.schema_name, h.table_name))
         WHERE h.id = ANY ($1) AND g.tgfoid = ''cc.guard_load''::regproc' USING made
    LOOP
        PERFORM cc.refuse_hypertable(guarded);
    END LOOP;
    PERFORM cc.refuse_finding(a.finding, 'this would open a protected table: ')
    FROM cc.protected_roots() t, cc.aggregates_of(t.relation) a
    WHERE a.hypertable = ANY (made) AND cc.is_enforced(t.relation)
      AND NOT cc.is_accepted((a.finding).code, (a.finding).object);
END $$;
