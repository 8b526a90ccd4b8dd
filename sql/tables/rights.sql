-- Who may write a declared table.

-- A declared table that a role can write: itself or a part of it, through a view or a rule, or by a cascade.
CREATE FUNCTION cc.declared_table_open_to(role name) RETURNS regclass
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        WITH RECURSIVE way(declared, relation, rights) AS (
            SELECT t, t::oid, 'INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER'
            FROM cc.declaration d, cc.declared_table(d) t WHERE t IS NOT NULL
            UNION
            SELECT w.declared, n.* FROM way w, LATERAL (
                SELECT i.inhrelid, w.rights FROM pg_inherits i WHERE i.inhparent = w.relation
                UNION ALL
                SELECT c.confrelid, concat_ws(', ', CASE WHEN c.confdeltype IN ('c', 'n', 'd') THEN 'DELETE' END,
                                              CASE WHEN c.confupdtype IN ('c', 'n', 'd') THEN 'UPDATE' END)
                FROM pg_constraint c WHERE c.conrelid = w.relation AND c.contype = 'f'
                UNION ALL
                SELECT r.ev_class, 'INSERT, UPDATE, DELETE' FROM pg_depend p JOIN pg_rewrite r ON r.oid = p.objid
                WHERE (p.classid, p.refclassid, p.refobjid) = ('pg_rewrite'::regclass, 'pg_class'::regclass, w.relation)
                  AND r.ev_class <> w.relation AND pg_relation_is_updatable(r.ev_class, false) <> 0) n(relation, rights)
            WHERE n.rights <> '')
        SELECT w.declared FROM way w, string_to_table(w.rights, ', ') p,
                               (SELECT r.oid FROM pg_roles r WHERE pg_has_role(role, r.oid, 'MEMBER') OFFSET 0) r
        WHERE CASE WHEN p IN ('INSERT', 'UPDATE') THEN has_any_column_privilege(r.oid, w.relation, p)
                   ELSE has_table_privilege(r.oid, w.relation, p) END
        ORDER BY 1 LIMIT 1);
END $$;

-- Whoever writes a declared table grants as an operator does, so a role that runs its user's own SQL must not be able
-- to. cc.is_confined refuses it a key or a token. This is for one that is mapped, or was given the privilege since.
CREATE FUNCTION cc.refuse_confined_writer() RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM cc.refuse_read_only();
    IF cc.identity_source() IN ('personal_key', 'service_key', 'token', 'mapped_role') THEN
        PERFORM cc.fail('42501', format('role %s is confined to one user, and may write no declared table',
                                        cc.quoted(r.rolname)),
                        format('Make the change through the application, or a SECURITY DEFINER function. '
                               'If this role runs no SQL but your own, call '
                               'cc_accept_finding(''powerful_login'', %L, reason).', quote_ident(r.rolname)))
        FROM pg_roles r
        WHERE r.rolname = session_user AND CASE
            WHEN NOT r.rolsuper AND NOT EXISTS (SELECT FROM cc.accepted_finding a
                                                WHERE (a.code, a.object) = ('powerful_login', quote_ident(r.rolname)))
            THEN cc.declared_table_open_to(r.rolname) IS NOT NULL END;
    END IF;
END $$;
