-- A security barrier lets a query's leakproof conditions meet a view's hidden rows, although some can show that they
-- have. So each public view is put behind a call of cc.fence, which lets in only the inert ones: see src/planner/fence.rs.
DO $$
DECLARE
    view regclass;
BEGIN
    FOR view IN
        SELECT c.oid FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid JOIN pg_class c ON c.oid = d.objid
        WHERE e.extname = 'chunk_clearance' AND (d.refclassid, d.classid, d.deptype) = (e.tableoid, c.tableoid, 'e')
          AND c.relkind = 'v' AND c.relnamespace = e.extnamespace AND starts_with(c.relname, 'cc_')
    LOOP
        EXECUTE format('CREATE OR REPLACE VIEW %s WITH (security_barrier) AS SELECT v.* FROM (%s) v, cc.fence()',
                       view, rtrim(pg_get_viewdef(view), ';'));
    END LOOP;
END $$;
