-- What DDL may do under an identity. It cannot be held to one user's rows, so what reaches them all is refused.

CREATE FUNCTION cc.is_in_request() RETURNS boolean
LANGUAGE sql STABLE
RETURN cc.has_reader() AND NOT cc.in_test_mode();

-- `action` goes before the table's name.
CREATE FUNCTION cc.fail_in_request(shown text, action text) RETURNS void
LANGUAGE sql
RETURN cc.fail('42501', format('cannot %s the protected table %s while an identity is set', action, cc.quoted(shown)),
               'Run it in a transaction with no identity, as a migration does. To remove a user''s rows, use DELETE.',
               'The command would reach rows that the user may not read or change.');

CREATE FUNCTION cc.refuse_in_request(relation regclass, action text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_in_request() THEN
        -- A foreign partition, or a child that no event trigger saw, has no mark of its own.
        PERFORM cc.fail_in_request(relation::text, action)
        WHERE EXISTS (SELECT FROM cc.ancestors(relation) a WHERE cc.is_enforced(a));
    END IF;
END $$;

-- By whatever cascade they went.
CREATE FUNCTION cc.refuse_drops_in_request() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.fail_in_request(t.object_identity, 'drop')
    FROM pg_event_trigger_dropped_objects() t JOIN pg_event_trigger_dropped_objects() g
         ON g.object_type = 'trigger' AND g.address_names = t.address_names || 'cc_truncate'::text
    WHERE t.object_type = 'table';
    PERFORM cc.refuse_in_request(o.objid, 'drop a column of')
    FROM pg_event_trigger_dropped_objects() o WHERE o.object_type = 'table column';
END $$;

-- The error of a foreign key quotes no row to a role that row security binds.
CREATE FUNCTION cc.refuse_validation_in_request(relation regclass, constraint_name text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.refuse_in_request(relation, 'check a constraint on') FROM pg_constraint k
    WHERE (k.conrelid, k.conname::text) = (relation, constraint_name) AND NOT k.convalidated
      AND (k.contype <> 'f' OR cc.bypasses(cc.caller_role()));
END $$;

-- Before a command that renames an enum's value, or checks all of a domain's.
CREATE FUNCTION cc.refuse_type_in_request(altered oid) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.refuse_in_request(u.attrelid, 'alter the type of a column of') FROM (
        WITH RECURSIVE holding(oid) AS (
            SELECT altered
            UNION SELECT t.oid FROM holding h JOIN pg_type t ON h.oid IN (t.typbasetype, t.typelem))
        SELECT DISTINCT a.attrelid FROM holding h JOIN pg_attribute a ON a.atttypid = h.oid AND h.oid <> 0) u;
END $$;

-- It would keep one user's rows in place of everyone's.
CREATE FUNCTION cc.refuse_refresh_in_request(view regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.refuse_in_request((i.protected).relation, 'refresh a materialized view of')
    FROM cc.indirect_findings(NULL::regclass[]) i
    WHERE ((i.finding).code, (i.finding).object) = ('materialized_view', view::text);
END $$;
