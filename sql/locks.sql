-- What makes concurrent changes end as some serial order would. Nothing here waits for another tenant.
--
-- A writer locks a row before it reads what that row stands for. What no lock keeps, because there is no row or because
-- its other writers must not wait, it notes as a premise. Those are checked at the commit: see src/catalog/premises.rs.

CREATE FUNCTION cc.has_fixed_snapshot() RETURNS boolean
LANGUAGE sql STABLE
RETURN current_setting('transaction_isolation') IN ('repeatable read', 'serializable');

-- Whether an error tells of the moment, and not of the data: of a connection, the transaction's state, a rival, a lack
-- of room, a limit, an operator, or the machine. Whoever catches one must close nothing for it.
CREATE FUNCTION cc.is_passing(code text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN left(code, 2) IN ('08', '25', '40', '53', '54', '57', '58', '72', 'F0', 'HV', 'XX')
    OR code IN ('55P03', '55006');

-- Whether the write path has lost to another transaction, so that it may pass if it starts again: that one has taken a
-- name, dropped what was found, changed what was compared (CCRDO), or closed a circle of locks.
CREATE FUNCTION cc.is_race(code text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN code IN ('23505', '42710', 'CCRDO', '40P01');

-- Waits for no lock longer than this many times deadlock_timeout, nor than the caller would. Returns the lock_timeout
-- to put back. One who waits for less than that whole time gives way before a deadlock is found.
CREATE FUNCTION cc.limit_waits(share double precision) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    was text := current_setting('lock_timeout');
    most interval := least(nullif(was::interval, '0'), current_setting('deadlock_timeout')::interval * share, '1 day');
BEGIN
    PERFORM set_config('lock_timeout', greatest(round(extract(epoch FROM most) * 1000), 1)::text, true);
    RETURN was;
END $$;

-- A transaction passes a tenant's gate before it first creates anything there, or takes the tenant's lock. A sync that
-- has lost a race shuts the gate until it commits. That waits for nobody who is past it, and leaves no other rival.
CREATE FUNCTION cc.pass_gate(tenant bigint) RETURNS void
AS 'MODULE_PATHNAME', 'pass_gate_wrapper' LANGUAGE c STRICT;
CREATE FUNCTION cc.shut_gate(tenant bigint) RETURNS void
AS 'MODULE_PATHNAME', 'shut_gate_wrapper' LANGUAGE c STRICT;

-- Refuses to go on in a transaction whose snapshot misses a tenant's changes to the directory or the content.
CREATE FUNCTION cc.require_current(tenant bigint, VARIADIC topics text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    changes text;
    seen text;
BEGIN
    IF NOT cc.has_fixed_snapshot() THEN
        RETURN;
    END IF;
    BEGIN
        PERFORM cc.require_fresh(topic) FROM unnest(topics) topic;
    EXCEPTION WHEN serialization_failure THEN
        -- The tokens do not say whose change it was. The audit log does, and cc.as_owner reads its latest state.
        changes := format('SELECT count(*)::text
                           FROM (SELECT a.tenant, a.xact FROM cc.audit a
                                 UNION ALL SELECT p.tenant, p.xact FROM cc.audit_pack p) a
                           WHERE a.tenant = %s AND a.xact >= %L',
                          tenant, pg_snapshot_xmin(pg_current_snapshot()));
        EXECUTE changes INTO seen;
        IF seen <> cc.as_owner('cc.audit'::regclass, changes, true) THEN
            RAISE;
        END IF;
    END;
END $$;

-- Changes that could form a cycle take turns, and must see the turns before theirs.
CREATE FUNCTION cc.lock_structure(tenant bigint, VARIADIC topics text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.pass_gate(tenant);
    IF tenant = 0 THEN
        LOCK cc.structure IN EXCLUSIVE MODE;
    ELSE
        PERFORM FROM cc.tenant t WHERE t.id = tenant FOR NO KEY UPDATE;
    END IF;
    PERFORM cc.hold_tenant(tenant), cc.require_current(tenant, VARIADIC topics);
END $$;

-- Waits for those changes, and keeps them waiting, but not others who call this.
CREATE FUNCTION cc.share_structure(tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.pass_gate(tenant);
    IF tenant = 0 THEN
        LOCK cc.structure IN ROW SHARE MODE;
    ELSE
        PERFORM FROM cc.tenant t WHERE t.id = tenant FOR SHARE;
    END IF;
END $$;

-- `question` is an expression, in which $1 is `ids`. The tenant -1 stands for the whole database.
-- A question `of_directory` is not asked again while others change only resources and their entries.
CREATE FUNCTION cc.note_premise(
    tenant bigint, question text, answer text, ids bigint[] DEFAULT NULL, of_directory boolean DEFAULT false
) RETURNS void AS 'MODULE_PATHNAME', 'note_premise_wrapper' LANGUAGE c STABLE;
-- A question about a table's rows, whose answer must be false. An arrival is a new document.
CREATE FUNCTION cc.note_row_premise(tenant bigint, relation oid, is_arrival boolean, question text) RETURNS void
AS 'MODULE_PATHNAME', 'note_row_premise_wrapper' LANGUAGE c STABLE;
-- A statement, in which $1 is `ids`, that deals with the rows which others add to a table before the commit.
CREATE FUNCTION cc.note_remedy(relation oid, statement text, ids bigint[]) RETURNS void
AS 'MODULE_PATHNAME', 'note_remedy_wrapper' LANGUAGE c STRICT;
CREATE FUNCTION cc.premises_hold() RETURNS boolean
AS 'MODULE_PATHNAME', 'premises_hold_wrapper' LANGUAGE c;

-- Returns an answer, which must still be that to the question when the transaction commits.
CREATE FUNCTION cc.relied(tenant bigint, answer anyelement, question text, ids bigint[] DEFAULT NULL) RETURNS anyelement
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM cc.note_premise(tenant, question, answer::text, ids);
    RETURN answer;
END $$;

CREATE FUNCTION cc.answer_to(question text, ids bigint[]) RETURNS text
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET jit = off SET standard_conforming_strings = on AS $$
DECLARE
    answer text;
BEGIN
    EXECUTE format('SELECT (%s)::text', question) INTO answer USING ids;
    RETURN answer;
END $$;

-- The transaction may have an identity by now, which a remedy sets aside.
CREATE FUNCTION cc.run_remedy(statement text, ids bigint[]) RETURNS void
LANGUAGE plpgsql SET jit = off SET standard_conforming_strings = on AS $$
BEGIN
    PERFORM cc.as_owner('cc.audit'::regclass, replace(statement, '$1', quote_literal(ids)), false);
END $$;

-- Whether this transaction has done more in a tenant than to add resources. Those that have not commit side by side.
CREATE FUNCTION cc.may_undo_premises(tenant bigint) RETURNS boolean
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_variable
BEGIN
    RETURN tenant = -1 OR EXISTS (
        SELECT FROM (SELECT a.tenant, a.xact, a.action FROM cc.audit a
                     UNION ALL SELECT p.tenant, p.xact, p.action FROM cc.audit_pack p) a
        WHERE a.tenant = tenant AND a.xact = pg_current_xact_id()
          AND a.action NOT IN ('document.created', 'collection.created'));
END $$;

-- The ranges of transactions that a snapshot does not see.
CREATE FUNCTION cc.unseen_by(since pg_snapshot) RETURNS TABLE (first xid8, last xid8)
LANGUAGE sql STABLE AS $$
    SELECT x, x FROM pg_snapshot_xip(since) x
    UNION ALL SELECT pg_snapshot_xmax(since), pg_snapshot_xmax(pg_current_snapshot())
$$;

-- What other transactions have logged in a tenant, and a snapshot does not see.
CREATE FUNCTION cc.logged_by_others(tenant bigint, since pg_snapshot)
RETURNS TABLE (action text, kind text, name text) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    first xid8;
    last xid8;
    own xid8 := pg_current_xact_id_if_assigned();
BEGIN
    FOR first, last IN SELECT * FROM cc.unseen_by(since) LOOP
        RETURN QUERY
        SELECT a.action, a.resource_type, unnest(a.resource_ids)
        FROM (SELECT a.xmin, a.tenant, a.xact, a.action, a.resource_type, ARRAY[a.resource_id] FROM cc.audit a
              UNION ALL
              SELECT p.xmin, p.tenant, p.xact, p.action, p.resource_type, p.resource_ids FROM cc.audit_pack p
             ) a(writer, tenant, xact, action, resource_type, resource_ids)
        WHERE a.tenant = tenant AND a.xact BETWEEN first AND last AND a.xact IS DISTINCT FROM own
          -- A restored entry has another server's transaction id, which this one may reach later.
          AND age(a.writer) <= age(first::xid);
    END LOOP;
END $$;

-- The same for the resources that they have dropped or moved, in any tenant. The indexes *_departure have those.
CREATE FUNCTION cc.departed_since(since pg_snapshot)
RETURNS TABLE (tenant bigint, action text, kind text, name text) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    first xid8;
    last xid8;
    own xid8 := pg_current_xact_id_if_assigned();
BEGIN
    FOR first, last IN SELECT * FROM cc.unseen_by(since) LOOP
        RETURN QUERY
        SELECT a.tenant, a.action, a.resource_type, unnest(a.resource_ids)
        FROM (SELECT a.xmin, a.tenant, a.xact, a.action, a.resource_type, ARRAY[a.resource_id] FROM cc.audit a
              UNION ALL
              SELECT p.xmin, p.tenant, p.xact, p.action, p.resource_type, p.resource_ids FROM cc.audit_pack p
             ) a(writer, tenant, xact, action, resource_type, resource_ids)
        WHERE a.action IN ('document.dropped', 'document.moved', 'collection.dropped', 'collection.moved')
          AND a.xact BETWEEN first AND last AND a.xact IS DISTINCT FROM own AND age(a.writer) <= age(first::xid);
    END LOOP;
END $$;
