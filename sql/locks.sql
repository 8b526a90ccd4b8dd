-- Taking turns within a tenant. Nothing here waits for another tenant, or fails because of one.

-- Refuses to go on in a transaction whose snapshot misses a tenant's changes to the directory or the content.
CREATE FUNCTION cc.require_current(tenant bigint, VARIADIC topics text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    changes text;
    seen text;
BEGIN
    IF current_setting('transaction_isolation') NOT IN ('repeatable read', 'serializable') THEN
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
    IF tenant = 0 THEN
        LOCK cc.structure IN ROW SHARE MODE;
    ELSE
        PERFORM FROM cc.tenant t WHERE t.id = tenant FOR SHARE;
    END IF;
END $$;
