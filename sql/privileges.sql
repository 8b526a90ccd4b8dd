-- Who may call and read what. Public functions are open to all, and check the caller themselves.

-- Start from nothing, whatever ALTER DEFAULT PRIVILEGES has granted.
DO $$
DECLARE
    grantees text := (
        SELECT concat_ws(', ', 'PUBLIC', string_agg(DISTINCT g.grantee::regrole::text, ', '))
        FROM pg_default_acl d, aclexplode(d.defaclacl) g
        WHERE g.grantee NOT IN (0, (SELECT r.oid FROM pg_roles r WHERE r.rolname = current_user)));
    member record;
BEGIN
    EXECUTE format('REVOKE ALL ON SCHEMA cc FROM %s', grantees);
    EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA cc FROM %s', grantees);
    EXECUTE format('REVOKE ALL ON ALL SEQUENCES IN SCHEMA cc FROM %s', grantees);
    EXECUTE format('REVOKE ALL ON ALL ROUTINES IN SCHEMA cc FROM %s', grantees);
    FOR member IN
        SELECT o.type, o.identity
        FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid, pg_identify_object(d.classid, d.objid, 0) o
        WHERE e.extname = 'chunk_clearance' AND d.deptype = 'e' AND o.schema <> 'cc' AND o.type IN ('view', 'function')
    LOOP
        IF member.type = 'view' THEN
            EXECUTE format('REVOKE ALL ON %s FROM %s', member.identity, grantees);
            EXECUTE format('GRANT SELECT ON %s TO PUBLIC', member.identity);
        ELSE
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', member.identity);
        END IF;
    END LOOP;
END $$;

-- Policies, triggers and views run these as the role that queries. None tells that role more than its own rights.
GRANT USAGE ON SCHEMA cc TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    cc.allows, cc.row_allows, cc.candidates, cc.parent_keys, cc.is_guarded,
    cc.guard, cc.refuse_truncate, cc.refuse_key_change, cc.guard_new_key, cc.audit_graph,
    cc.is_operator, cc.administered_tenants, cc.current_user_id, cc.current_key_id, cc.may_list, cc.protected_tables,
    cc.capability_names, cc.builtin_roles, cc.builtin_kinds
TO PUBLIC;
