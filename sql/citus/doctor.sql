-- Findings about a Citus cluster.

-- Until the cluster is set up, nobody reads a distributed table.
CREATE FUNCTION cc.has_rows_in_reach(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN NOT cc.is_distributed(relation) OR EXISTS (SELECT FROM cc.cluster);

-- Those that the coordinator can tell by itself, for one table.
CREATE FUNCTION cc.distribution_findings(t cc.protected) RETURNS SETOF cc.finding
LANGUAGE plpgsql STABLE AS $$
DECLARE
    shown text := cc.quoted(t.relation::text);
BEGIN
    IF cc.is_distributed((t.binding).parent::regclass) THEN
        RETURN QUERY
        SELECT 'error', 'not_colocated', t.relation::text,
               format('table %s follows a distributed table; call cc_enforce() on it, then distribute it by its '
                      'reference, colocated with its parent', shown), NULL
        WHERE NOT cc.is_colocated(t.relation, t.binding);
    END IF;
    IF NOT cc.is_distributed(t.relation) THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT 'error', 'citus_not_set_up', t.relation::text,
           format('table %s is distributed, and its workers have no permissions', shown),
           format('SELECT %s.cc_set_up_citus();', cc.home_schema())
    WHERE NOT cc.has_rows_in_reach(t.relation)
    UNION ALL
    SELECT 'error', 'policy_not_restrictive', format('%I ON %s', p.polname, p.polrelid::regclass),
           format('Citus makes the restrictive policy %s permissive on the shards of table %s, so it holds no row back',
                  cc.quoted(p.polname), shown), NULL
    FROM cc.family(t.relation) f JOIN pg_policy p ON p.polrelid = f.member
    WHERE NOT p.polpermissive AND p.polname <> ALL (cc.policy_names())
    UNION ALL
    SELECT 'warning', 'local_rows', t.relation::text,
           format('the coordinator still stores the rows that table %s had, and no purge reaches them', shown),
           format('SELECT truncate_local_data_after_distributing_table(%L);', t.relation)
    WHERE EXISTS (SELECT FROM cc.family(t.relation) f WHERE pg_relation_size(f.member) > 0);
END $$;

-- For a transaction that has distributed tables. The other errors are steps on the way.
CREATE FUNCTION cc.check_distributions() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.refuse_finding(f, 'this would open a protected table: ')
    FROM unnest(ARRAY(SELECT p.logicalrelid FROM pg_dist_partition p WHERE age(p.xmin) <= 0)) relation,
         cc.protection_of(relation) t, cc.distribution_findings(t) f
    WHERE f.code = 'policy_not_restrictive' AND NOT cc.is_accepted(f.code, f.object);
END $$;

-- Runs where the shard is, and takes no lock.
CREATE FUNCTION cc.is_whole_shard(shard regclass) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
RETURN (SELECT c.relrowsecurity AND c.relforcerowsecurity
               AND (SELECT count(*) = 4 FROM pg_policy p
                    WHERE p.polrelid = shard AND p.polname = ANY (cc.policy_names()) AND NOT p.polpermissive
                      AND p.polroles = '{0}'
                      AND EXISTS (SELECT FROM pg_depend d WHERE (d.classid, d.objid) = (p.tableoid, p.oid)
                                                            AND d.refobjid = 'cc.allows'::regproc))
               AND (c.relkind = 'p' OR EXISTS (SELECT FROM pg_trigger g
                                               WHERE g.tgrelid = shard AND g.tgfoid = 'cc.guard'::regproc))
               AND NOT EXISTS (SELECT FROM pg_trigger g JOIN pg_proc f ON f.oid = g.tgfoid
                               WHERE g.tgrelid = shard AND f.pronamespace = 'cc'::regnamespace
                                 AND g.tgenabled NOT IN ('O', 'A'))
        FROM pg_class c WHERE c.oid = shard);

-- Those for which it asks the workers.
CREATE FUNCTION cc.cluster_findings() RETURNS SETOF cc.finding
LANGUAGE plpgsql AS $$
DECLARE
    set_up text := format('SELECT %s.cc_set_up_citus();', cc.home_schema());
    question text;
BEGIN
    IF NOT EXISTS (SELECT FROM cc.cluster) OR cc.is_worker() THEN
        RETURN;
    END IF;
    -- This transaction's own shipments are on other connections than those that ask.
    SELECT format('SELECT EXISTS (SELECT FROM cc.cluster) AND NOT EXISTS (
                       SELECT FROM unnest(%L::cc.shipment[]) c LEFT JOIN cc.shipment s USING (slot)
                       WHERE c.version > coalesce(s.version, 0))', array_agg(s))
    INTO question FROM cc.shipment s WHERE age(s.xmin) > 0;
    RETURN QUERY
    SELECT 'error', 'citus_not_set_up', current_database()::text,
           'a trigger or the table that takes changes of permissions to the workers is off or missing', set_up
    WHERE cc.is_distributed(to_regclass('cc_citus.inbox')) IS NOT TRUE
       OR EXISTS (SELECT w.relation, w.name FROM cc.cluster_triggers() w
                  EXCEPT SELECT g.tgrelid, g.tgname FROM pg_trigger g WHERE g.tgenabled <> 'D')
    UNION ALL
    SELECT 'error', CASE WHEN w.success THEN 'worker_behind' ELSE 'worker_unreachable' END,
           format('%s:%s', w.nodename, w.nodeport),
           CASE WHEN w.success THEN 'the worker lacks changes of permissions, so it refuses to answer'
                ELSE format('the worker does not answer, so permissions cannot be changed: %s', w.result) END,
           CASE WHEN w.success THEN set_up END
    FROM run_command_on_workers(question) w JOIN pg_dist_node n USING (nodename, nodeport)
    -- A new worker is sent the permissions with its first shard.
    WHERE NOT w.success OR w.result <> 't' AND n.groupid IN (SELECT p.groupid FROM pg_dist_placement p)
    UNION ALL
    SELECT DISTINCT 'error', 'shard_altered', t.relation::text,
           format('row security, a policy or a trigger is off or missing on a shard of table %s, on %s:%s',
                  cc.quoted(t.relation::text), s.nodename, s.nodeport), cc.call_on('cc_enforce', t.relation)
    FROM (SELECT t.relation, f.member FROM cc.protected_roots() t, cc.family(t.relation) f
          WHERE cc.is_distributed(f.member) AND cc.is_enforced(t.relation) OFFSET 0) t,
         run_command_on_placements(t.member, 'SELECT cc.is_whole_shard($cc$%s$cc$)') s
    WHERE s.success AND s.result <> 't';
END $$;
