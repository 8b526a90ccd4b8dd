-- Keeping a table shut while its policies are not all there.
--
-- A restore gives a table FORCE as it creates it, and much later its triggers, then its policies and ENABLE in any
-- order. With --clean it first drops the policies one by one. Row security with no permissive policy shows no rows,
-- and cc_permit is false until the other four are there. So a further policy, cc_shut, is needed only beside a
-- permissive policy of the user's own. It does not depend on the extension.

CREATE FUNCTION cc.shut_by_policy(relation regclass, is_shut boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF is_shut <> cc.has_policies(relation, '{cc_shut}') THEN
        PERFORM cc.as_owner(relation, format(
            CASE WHEN is_shut THEN 'CREATE POLICY cc_shut ON %s AS RESTRICTIVE USING (false)'
                 ELSE 'DROP POLICY cc_shut ON %s' END, relation), true);
    END IF;
END $$;

CREATE FUNCTION cc.has_own_permissive_policy(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = relation AND p.polpermissive AND p.polname <> 'cc_permit');

-- After a restore has created or dropped one of a table's policies, or created a trigger.
CREATE FUNCTION cc.follow_restored_fixture(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    is_written boolean := EXISTS (SELECT FROM cc.handwritten_policy h WHERE h.polrelid = relation);
BEGIN
    IF NOT cc.is_enforced(relation) THEN
        -- An earlier release left such a table as its owner wrote it.
        PERFORM cc.secure_handwritten(relation) WHERE is_written AND cc.is_handwritten(relation)
           AND EXISTS (SELECT FROM pg_event_trigger_ddl_commands() c WHERE c.command_tag = 'CREATE POLICY');
    ELSIF cc.has_policies(relation, '{cc_select, cc_insert, cc_update, cc_delete}')
       OR is_written AND cc.has_policies(relation, cc.write_guard_names()) THEN
        PERFORM cc.shut_by_policy(relation, false) FROM pg_class c WHERE c.oid = relation AND c.relforcerowsecurity;
        PERFORM cc.add_load_guard(relation);
    ELSIF cc.has_own_permissive_policy(relation)
          -- The partitions of a handwritten table get its triggers, and no policy.
          AND NOT EXISTS (SELECT FROM pg_inherits i WHERE i.inhrelid = relation AND cc.is_handwritten(i.inhparent)) THEN
        PERFORM cc.shut_by_policy(relation, true);
    END IF;
END $$;

-- After a restore's FORCE. Nothing tells yet whether the table is a protected one, but any other gets its ENABLE too.
CREATE FUNCTION cc.follow_restored_force(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_class c WHERE c.oid = relation AND c.relrowsecurity) THEN
        RETURN;
    END IF;
    PERFORM cc.as_owner(relation, format('ALTER TABLE ONLY %s ENABLE ROW LEVEL SECURITY', relation), true);
    IF NOT cc.bypasses(cc.caller_role()) THEN
        -- The owner has yet to load the rows. cc_shut marks the table, so that it is forced again.
        PERFORM cc.as_owner(relation, format('ALTER TABLE ONLY %s NO FORCE ROW LEVEL SECURITY', relation), true);
        PERFORM cc.shut_by_policy(relation, true);
    END IF;
END $$;

CREATE FUNCTION cc.follow_restored_enable(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.has_policies(relation, '{cc_shut}')
       AND NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = relation AND c.relforcerowsecurity) THEN
        PERFORM cc.as_owner(relation, format('ALTER TABLE ONLY %s FORCE ROW LEVEL SECURITY', relation), true);
        PERFORM cc.shut_by_policy(relation, false);
        PERFORM cc.follow_restored_fixture(relation);
    END IF;
END $$;

-- Before DROP ... CASCADE of `holder`, which is a kind and a name. If that takes the extension, the checks go too.
CREATE FUNCTION cc.before_cascade(holder text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    relation regclass;
BEGIN
    FOR relation IN
        SELECT g.tgrelid FROM pg_extension e JOIN pg_namespace n ON n.oid = e.extnamespace, pg_trigger g
        WHERE e.extname = 'chunk_clearance' AND g.tgfoid = 'cc.refuse_truncate'::regproc
          AND holder IN ('extension ' || e.extname, 'schema ' || n.nspname, 'role ' || pg_get_userbyid(e.extowner))
          AND NOT pg_is_other_temp_schema((SELECT c.relnamespace FROM pg_class c WHERE c.oid = g.tgrelid))
    LOOP
        PERFORM cc.refuse_in_request(relation, 'drop the extension that guards');
        PERFORM cc.shut_by_policy(relation, true) WHERE cc.has_own_permissive_policy(relation);
    END LOOP;
END $$;
