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

-- After a restore has created a policy.
CREATE FUNCTION cc.follow_restored_policy(relation regclass, policy_name text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.follow_restored_fixture(relation);
    IF policy_name = 'cc_select' OR policy_name <> ALL (cc.policy_names()) AND cc.is_handwritten(relation) THEN
        PERFORM cc.close_restored_table(relation);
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

-- The ways around the policies that a restore brings, as when --no-owner gives every view to a superuser.
--
-- A restore is never refused. A view is judged once its owner is settled: when the policies of a table that it reads
-- arrive, when it gets its query in a later step, and when it is granted. Accepted findings come earlier, as functions.
-- Nothing here locks another table, for the sake of parallel restores, or takes an id that the dump's audit log needs.

-- Gives security_invoker to those of some relations that are views, and read a protected table past row security.
CREATE FUNCTION cc.close_restored_views(relations oid[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    reader regclass;
BEGIN
    FOR reader IN
        SELECT DISTINCT r FROM unnest(relations) r,
             LATERAL (SELECT * FROM cc.bypassing_rule b WHERE b.ev_class = r AND b.ev_type = '1' OFFSET 0) b,
             cc.dependencies('pg_rewrite', b.oid) d
        WHERE CASE WHEN cc.is_used_by_rule(d, b.ev_class, b.ev_type) THEN cc.is_enforced(d.refobjid) END
        ORDER BY r
    LOOP
        CONTINUE WHEN cc.is_accepted('view', reader::text);
        BEGIN
            -- Its owner may not have its schema's grants yet.
            PERFORM cc.as_owner('cc.vacated_name'::regclass,
                                format('ALTER VIEW %s SET (security_invoker = true)', reader), true);
            RAISE WARNING 'view % now has security_invoker, because its owner bypasses row security',
                cc.quoted(reader::text) USING HINT = 'Whoever queries it needs privileges on the tables that it reads.';
        EXCEPTION WHEN syntax_error_or_access_rule_violation OR object_in_use OR feature_not_supported THEN
            RAISE WARNING 'view % reads a protected table past row security', cc.quoted(reader::text)
                USING DETAIL = SQLERRM, HINT = cc.remedies() ->> 'view';
        END;
    END LOOP;
END $$;

-- After CREATE VIEW. A new view may yet be given away. One that stood in for a view with a later dependency has been.
CREATE FUNCTION cc.follow_restored_view() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.close_restored_views(ARRAY(
        SELECT v.oid FROM pg_event_trigger_ddl_commands() c, pg_class v, pg_type t
        WHERE c.object_type = 'view' AND v.oid = c.objid AND t.oid = v.reltype AND NOT cc.is_own(t.xmin)));
END $$;

-- After CREATE RULE, which a parallel restore can run after the policies.
CREATE FUNCTION cc.follow_restored_rule() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    found_now record;
BEGIN
    FOR found_now IN
        SELECT DISTINCT b.ev_class::regclass::text AS reader, d.refobjid::regclass::text AS used, b.relowner
        FROM pg_event_trigger_ddl_commands() c, cc.bypassing_rule b, cc.dependencies('pg_rewrite', b.oid) d
        WHERE c.object_type = 'rule' AND b.oid = c.objid
          AND CASE WHEN cc.is_used_by_rule(d, b.ev_class, b.ev_type) THEN cc.is_enforced(d.refobjid) END
    LOOP
        CONTINUE WHEN cc.is_accepted('rule', found_now.reader);
        RAISE WARNING '% reaches % with the rights of %, who bypasses row security', cc.quoted(found_now.reader),
            cc.quoted(found_now.used), cc.quoted(pg_get_userbyid(found_now.relowner))
            USING HINT = cc.remedies() ->> 'rule';
    END LOOP;
END $$;

-- After the policy that protects a table: closes its views, and names what cannot be closed.
CREATE FUNCTION cc.close_restored_table(relation regclass) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    members regclass[] := ARRAY(SELECT f.member FROM cc.family(relation) f);
    finding cc.finding;
BEGIN
    PERFORM cc.close_restored_views(ARRAY(
        SELECT w.ev_class FROM unnest(members) m, cc.dependents('pg_class', m) d,
             LATERAL (SELECT * FROM pg_rewrite w WHERE w.oid = d.objid OFFSET 0) w
        WHERE d.classid = 'pg_rewrite'::regclass));
    IF EXISTS (SELECT FROM pg_inherits i WHERE i.inhrelid = relation) THEN
        RETURN;
    END IF;
    FOR finding IN SELECT * FROM cc.reader_findings(members, of_drafts => false) f WHERE f.code <> 'view' LOOP
        CONTINUE WHEN finding.severity <> 'error' OR cc.is_accepted(finding.code, finding.object);
        RAISE WARNING '%', finding.problem USING HINT = coalesce(cc.remedies() ->> finding.code, 'See cc_doctor().');
    END LOOP;
END $$;
