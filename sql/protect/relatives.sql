-- Partitions, children and parents that join a protected table.

-- Refuses a link by which rows would lose a part of their binding.
CREATE FUNCTION cc.require_same_binding(child regclass, parent regclass) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    above cc.binding := cc.binding_of(parent);
BEGIN
    PERFORM cc.fail('42501', format('the protected table %s is bound otherwise than %s, whose binding it would take',
                                    cc.quoted(f.member::text), cc.quoted(parent::text)),
                    'Give the two the same binding, or call cc_unprotect() on the first in this transaction.')
    FROM cc.family(child) f, cc.binding_of(f.member) b
    WHERE f.relkind = 'r' AND b.select_needs IS NOT NULL AND 'draft' <> ALL (b.flags) AND NOT cc.is_shut(f.member)
      AND pg_relation_size(f.member) > 0
      AND ('draft' = ANY (above.flags)
           OR NOT to_jsonb(above) @> (jsonb_strip_nulls(to_jsonb(b)) - 'flags')
           OR 'require_registered' = ANY (b.flags) AND 'require_registered' <> ALL (above.flags));
END $$;

-- Gives a partitioned table the binding of its only partition.
CREATE FUNCTION cc.adopt_binding(parent regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    children regclass[] := ARRAY(SELECT i.inhrelid FROM pg_inherits i WHERE i.inhparent = parent);
BEGIN
    IF cardinality(children) = 1 AND EXISTS (SELECT FROM pg_class c WHERE c.oid = parent AND c.relkind = 'p')
       AND cc.has_binding(children[1]) AND NOT EXISTS (SELECT FROM cc.followers(children[1])) THEN
        PERFORM cc.rebind(parent, cc.binding_of(children[1]));
        RAISE NOTICE 'table % is protected by the binding of its partition %',
            cc.quoted(parent::text), cc.quoted(children[1]::text);
    END IF;
END $$;

-- Protects the partitions and children that the current command has linked to a protected table, and those among
-- `named` that were linked while no event trigger fired. A restore links tables before it creates policies.
CREATE FUNCTION cc.protect_new_partitions(named oid[], is_restoring boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    link record;
BEGIN
    FOR link IN
        SELECT i.inhrelid::regclass AS child, i.inhparent::regclass AS parent
        FROM pg_event_trigger_ddl_commands() c, LATERAL (
            SELECT i.xmin, i.* FROM pg_inherits i WHERE i.inhrelid = c.objid
            UNION ALL
            SELECT i.xmin, i.* FROM pg_inherits i WHERE i.inhparent = c.objid OFFSET 0) i
        WHERE c.classid = 'pg_class'::regclass AND cc.links_tables(c.command)
          -- Those linked by this command, and not their many siblings, which the same transaction may have linked.
          AND age(i.xmin) <= 0
          AND (c.objid = i.inhrelid OR i.inhrelid = ANY (named) OR NOT cc.has_policies(i.inhrelid, '{cc_select}'))
        UNION
        SELECT i.inhrelid, i.inhparent FROM pg_inherits i
        WHERE i.inhrelid = ANY (named) AND NOT is_restoring
          AND NOT EXISTS (SELECT FROM pg_policy p
                          WHERE p.polrelid = i.inhrelid AND starts_with(p.polname, 'cc_') OFFSET 0)
    LOOP
        IF EXISTS (SELECT FROM pg_class c WHERE c.oid = link.child AND c.relkind IN ('r', 'p'))
           AND cc.has_binding(link.parent) THEN
            PERFORM cc.require_same_binding(link.child, link.parent) WHERE NOT is_restoring;
            PERFORM cc.install(link.child, cc.binding_of(link.parent));
        END IF;
    END LOOP;
END $$;
