-- Shards, and how a follower's lie beside its parent's. Citus's catalog is named only where Citus is there.

-- The distributed table of which this is a shard. A shard's name ends with its id.
CREATE FUNCTION cc.table_of_shard(shard oid) RETURNS oid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    id bigint := substring(shard::regclass::text FROM '_([0-9]{1,18})"?$');
BEGIN
    IF id IS NULL OR to_regclass('pg_catalog.pg_dist_shard') IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT s.logicalrelid FROM pg_dist_shard s WHERE s.shardid = id AND relation_is_a_known_shard(shard));
END $$;

-- The shard of a parent, on this server, that holds every row which a follower's shard can reference.
CREATE FUNCTION cc.parent_shard(shard oid, parent oid) RETURNS oid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF cc.table_of_shard(shard) IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT to_regclass(format('%s.%I', c.relnamespace::regnamespace, n.parts[cardinality(n.parts)]))
        FROM pg_dist_shard s JOIN pg_dist_partition f ON f.logicalrelid = s.logicalrelid,
             pg_dist_shard t JOIN pg_dist_partition p ON p.logicalrelid = t.logicalrelid
             JOIN pg_class c ON c.oid = p.logicalrelid,
             parse_ident(shard_name(t.logicalrelid, t.shardid)) n(parts)
        WHERE s.shardid = substring(shard::regclass::text FROM '_([0-9]+)"?$')::bigint AND t.logicalrelid = parent
          AND (p.repmodel = 't' OR p.colocationid = f.colocationid
                                   AND t.shardminvalue IS NOT DISTINCT FROM s.shardminvalue));
END $$;

-- Whether each row of a follower is on a server that has the parent rows which it references.
CREATE FUNCTION cc.is_colocated(relation regclass, binding cc.binding) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT cc.is_distributed(binding.parent::regclass) THEN
        RETURN NOT cc.is_distributed(relation);
    END IF;
    RETURN EXISTS (
        SELECT FROM pg_dist_partition f, pg_dist_partition p
        WHERE f.logicalrelid = relation AND p.logicalrelid = binding.parent::regclass
          AND (p.repmodel = 't' OR p.colocationid = f.colocationid AND CASE WHEN f.partkey IS NULL THEN true ELSE
                   quote_ident(column_to_column_name(f.logicalrelid, f.partkey)) = ALL (binding.refs) END));
END $$;

CREATE FUNCTION cc.require_distributable(relation regclass, binding cc.binding) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT cc.is_distributed(relation) AND cc.is_distributed(binding.parent::regclass) IS NOT TRUE THEN
        RETURN;
    ELSIF NOT EXISTS (SELECT FROM cc.cluster) THEN
        PERFORM cc.fail('55000', 'a distributed table cannot be protected yet',
                        'Have a superuser call cc_set_up_citus() on the coordinator.');
    ELSIF binding.parent IS NULL THEN
        RETURN;
    ELSIF 'graph' = ANY (binding.flags) THEN
        PERFORM cc.fail('0A000', 'a graph cannot follow a distributed table',
                        'Leave out graph, or bind the facts of its own rows with cc_protect().');
    ELSIF cc.is_distributed(relation) AND NOT cc.is_colocated(relation, binding) THEN
        PERFORM cc.fail('0A000', format('table %s is not colocated with its parent %s',
                                        cc.quoted(relation::text), cc.quoted(binding.parent)),
                        'Distribute it by its one reference, colocated with the parent, '
                        'or make the parent a reference table.');
    END IF;
END $$;

-- Citus takes a local table into its care by renaming it to a shard, and then renames and drops that one's triggers.
CREATE FUNCTION cc.is_becoming_shard(relation regclass) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    id bigint := pg_sequence_last_value(to_regclass('pg_catalog.pg_dist_shardid_seq'));
BEGIN
    RETURN id IS NOT NULL AND (cc.caller_is_superuser() OR cc.in_maintenance(relation)) AND EXISTS (
        SELECT FROM pg_class c JOIN cc.vacated_name v ON c.relname = format('%s_%s', v.table_name, id)
        WHERE c.oid = relation AND age(c.xmin) <= 0);
END $$;

-- Citus makes a table anew under its name and that name's hash, drops the original, and renames the new one.
CREATE FUNCTION cc.is_stand_in(relation regclass) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT cc.has_citus() THEN
        RETURN false;
    END IF;
    RETURN EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        JOIN cc.vacated_name v ON v.schema_name = n.nspname
        WHERE c.oid = relation AND c.relname = format('%s_%s', v.table_name, hashname(v.table_name) & 4294967295));
END $$;
