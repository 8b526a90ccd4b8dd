-- Which roles, besides services, have their filters use indexes: see src/planner/filters.rs.
--
-- The choice is a privilege on an empty table. So it passes to a role's members, follows a rename, ends with the role,
-- and invalidates plans on standbys too.

CREATE VIEW @extschema@.cc_indexed_filters WITH (security_barrier) AS
SELECT CASE g.grantee WHEN 0 THEN 'public' ELSE pg_get_userbyid(g.grantee)::text COLLATE "default" END AS db_role
FROM pg_class c, aclexplode(c.relacl) g
WHERE c.oid = 'cc.indexed_filters'::regclass AND g.privilege_type = 'REFERENCES' AND g.grantee <> c.relowner
  AND (SELECT cc.is_operator());
COMMENT ON VIEW @extschema@.cc_indexed_filters IS 'Database roles, besides services, whose filters use indexes.';

CREATE FUNCTION cc.cc_set_indexed_filters(db_role text, enabled boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_operator();
    IF db_role <> 'public' AND NOT EXISTS (SELECT FROM pg_roles r WHERE r.rolname::text = db_role) THEN
        PERFORM cc.fail_unknown('database role', db_role);
    ELSIF NOT enabled AND db_role = 'cc_service' THEN
        PERFORM cc.fail('22023', 'a service always has indexed filters',
                        'To rule them out for a while, set cc.enable_planner to off.');
    END IF;
    -- Two changes of one table's privileges at once would fail.
    LOCK cc.indexed_filters IN SHARE UPDATE EXCLUSIVE MODE;
    EXECUTE format(CASE WHEN enabled THEN 'GRANT REFERENCES ON cc.indexed_filters TO %I'
                        ELSE 'REVOKE REFERENCES ON cc.indexed_filters FROM %I' END, db_role);
    PERFORM cc.log(NULL, 'indexed_filters.set', 'db_role', db_role, jsonb_build_object('value', enabled));
END $$;
COMMENT ON FUNCTION cc.cc_set_indexed_filters IS
    'Lets the filters of a database role and its members use indexes on protected tables, as those of services do.';
