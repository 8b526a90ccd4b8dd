-- Who may call and read what. Public functions are open to all, and check the caller themselves.

-- Start from nothing, whatever ALTER DEFAULT PRIVILEGES has granted. An update leaves alone the schema, the tables and
-- the public objects that already have their initial privileges, and so keeps what users have granted and revoked.
DO $$
DECLARE
    grantees text := (
        SELECT concat_ws(', ', 'PUBLIC', string_agg(DISTINCT g.grantee::regrole::text, ', '))
        FROM pg_default_acl d, aclexplode(d.defaclacl) g
        WHERE g.grantee NOT IN (0, (SELECT r.oid FROM pg_roles r WHERE r.rolname = current_user)));
    member record;
BEGIN
    FOR member IN
        SELECT k.kind, o.identity, o.schema = 'cc' AS is_private
        FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid, pg_identify_object(d.classid, d.objid, 0) o
        JOIN (VALUES ('schema', 'SCHEMA'), ('table', 'TABLE'), ('view', 'TABLE'), ('sequence', 'SEQUENCE'),
                     ('function', 'ROUTINE'), ('procedure', 'ROUTINE'), ('aggregate', 'ROUTINE')) k(type, kind)
            USING (type)
        WHERE e.extname = 'chunk_clearance' AND d.refclassid = e.tableoid AND d.deptype = 'e'
          AND (o.schema = 'cc' AND k.kind = 'ROUTINE'
               OR NOT EXISTS (SELECT FROM pg_init_privs i WHERE (i.classoid, i.objoid) = (d.classid, d.objid)))
    LOOP
        IF member.is_private OR member.kind <> 'ROUTINE' THEN
            EXECUTE format('REVOKE ALL ON %s %s FROM %s', member.kind, member.identity, grantees);
        END IF;
        IF member.is_private IS NOT TRUE THEN
            EXECUTE format('GRANT %s ON %s %s TO PUBLIC',
                           CASE member.kind WHEN 'SCHEMA' THEN 'USAGE' WHEN 'TABLE' THEN 'SELECT' ELSE 'EXECUTE' END,
                           member.kind, member.identity);
        END IF;
    END LOOP;
END $$;

-- Policies, triggers and views run these as the role that queries. None tells that role more than its own rights.
GRANT EXECUTE ON FUNCTION
    cc.allows, cc.permits, cc.row_allows, cc.candidates, cc.parent_keys, cc.parent_keys_of, cc.index_query,
    cc.keep, cc.is_kept, cc.kept, cc.demand, cc.sees_conflicts, cc.is_guarded,
    cc.guard, cc.refuse_truncate, cc.refuse_key_change, cc.guard_new_key, cc.audit_graph, cc.note_edit,
    cc.guard_load, cc.is_author, cc.renamed_in_sharing,
    cc.now, cc.by_doubt, cc.in_maintenance, cc.in_test_mode, cc.has_identity, cc.has_reader,
    cc.is_operator, cc.administered_tenants, cc.current_user_id, cc.current_key_id, cc.may_list, cc.protected_tables,
    cc.convert_pages,
    cc.any_id_in,
    cc.reached_tenants,
    cc.follow_table,
    cc.follows, cc.table_of_shard, cc.parent_shard,
    cc.administered_with, cc.may_read_acl, cc.capability_names, cc.builtin_roles, cc.builtin_kinds,
    cc.writers_of, cc.lists_in, cc.stale_after_of
TO PUBLIC;
