-- The tables of the catalog, as a restore or a subscription brings them.
--
-- src/api/upkeep.rs tells those from other writes.
-- A dump has a COPY for every table, even an empty one, and a statement that fails takes its note with it.

CREATE FUNCTION cc.is_subscription_worker() RETURNS boolean
AS 'MODULE_PATHNAME', 'is_subscription_worker_wrapper' LANGUAGE c STABLE;
-- Those that the client's statement names, or NULL unless that is a COPY.
CREATE FUNCTION cc.copied_columns() RETURNS text[]
AS 'MODULE_PATHNAME', 'copied_columns_wrapper' LANGUAGE c STABLE;

CREATE FUNCTION cc.fail_restore(message text) RETURNS void
LANGUAGE sql
RETURN cc.fail('55000', message,
               'Restore into an empty database, or with --clean. Or have an operator call cc_discard_catalog() first.');

-- Whether a restore's own rows, in declared tables, are the source of all that the catalog has.
CREATE FUNCTION cc.follows_only_a_restore() RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT EXISTS (SELECT FROM cc.audit) AND NOT EXISTS (
            SELECT FROM (SELECT a.xact FROM cc.audit a UNION ALL SELECT p.xact FROM cc.audit_pack p) a
            WHERE a.xact NOT IN (SELECT r.xact FROM cc.audit r
                                 WHERE r.resource_type = 'declaration' AND r.details ? 'restoring')));

-- Notes that a restore has met permissions that are not its own, and lets it bring none.
CREATE FUNCTION cc.refuse_restore(name name) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO cc.arrival (name, state) VALUES (refuse_restore.name, 'refused') ON CONFLICT DO NOTHING;
    RAISE WARNING 'this database already has permissions, so every protected table is shut'
        USING DETAIL = 'Those of the dump are not restored.', HINT = (cc.catalog_problem()).remedy;
END $$;

CREATE FUNCTION cc.is_restore_refused() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.arrival a WHERE a.state = 'refused');

-- What migrations have logged here goes below the ids of a dump's audit log. Only they have used the sequence yet.
CREATE FUNCTION cc.set_earlier_entries_apart() RETURNS void
LANGUAGE sql AS $$
    UPDATE cc.audit a SET id = a.id - (SELECT max(x.id) + 1 - least(min(x.id), 0) FROM cc.audit x)
    WHERE a.id > 0 AND pg_sequence_last_value('cc.audit_id_seq') IS NOT NULL
      AND NOT EXISTS (SELECT FROM cc.audit x WHERE x.tenant IS NOT NULL)
$$;

-- `t` is all NULL for cc.about_dump.
CREATE FUNCTION cc.before_restoring(t cc.dumped_table, is_copy boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.is_restore_refused() THEN
        PERFORM cc.fail_restore('cannot restore permissions into a database that has its own') WHERE cc.is_in_use();
        PERFORM cc.forget_arrivals();
    END IF;
    IF t.is_needed IS false OR NOT is_copy AND EXISTS (SELECT FROM cc.arrival a WHERE a.name = t.name) THEN
        RETURN;
    ELSIF (SELECT NOT EXISTS (SELECT FROM cc.arrival) AND cc.is_in_use()) THEN
        PERFORM cc.lock_arrivals();
        IF EXISTS (SELECT FROM cc.arrival a WHERE a.state <> 'refused') THEN
            NULL;
        ELSIF cc.follows_only_a_restore() THEN
            PERFORM cc.empty_catalog(true);
        ELSE
            -- An error here would take the note with it. The next table has one.
            PERFORM cc.refuse_restore(t.name) WHERE t.name IS NOT NULL;
            RETURN;
        END IF;
    ELSIF NOT EXISTS (SELECT FROM cc.arrival) THEN
        PERFORM cc.set_earlier_entries_apart();
    END IF;
    IF t.is_set_up THEN
        EXECUTE format('DELETE FROM %s', t.relation);
    ELSIF is_copy AND t.name IS NOT NULL AND cc.has_row(t.relation) THEN
        PERFORM cc.fail_restore(format('cannot restore %s a second time', t.relation));
    END IF;
END $$;

CREATE FUNCTION cc.after_restoring(relation regclass, table_name name, is_copy boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    row_count bigint;
    emptied regclass;
BEGIN
    IF NOT is_copy AND EXISTS (SELECT FROM cc.arrival a WHERE (a.name, a.state) = (table_name, 'inserting')) THEN
        RETURN;
    ELSIF is_copy THEN
        EXECUTE format('SELECT count(*) FROM %s', relation) INTO row_count;
    END IF;
    PERFORM cc.lock_arrivals();
    IF table_name = 'about_dump' AND NOT EXISTS (SELECT FROM cc.arrival) THEN
        -- A parallel restore can bring the counts after all that they count.
        DELETE FROM cc.about_dump d WHERE d.counts = cc.row_counts();
        IF FOUND OR NOT EXISTS (SELECT FROM cc.about_dump) THEN
            RETURN;
        END IF;
        PERFORM cc.refuse_restore(table_name) WHERE cc.is_in_use();
    END IF;
    IF cc.is_restore_refused() THEN
        EXECUTE format('DELETE FROM %s x WHERE cc.is_own(x.xmin)', relation);
        RETURN;
    END IF;
    INSERT INTO cc.arrival VALUES (table_name, CASE WHEN is_copy THEN 'copied' ELSE 'inserting' END, row_count,
                                   pg_backend_pid())
    ON CONFLICT ON CONSTRAINT arrival_pkey DO UPDATE SET rows = excluded.rows;
    IF table_name = 'ace' AND is_copy AND 'dormant' <> ALL (cc.copied_columns()) THEN
        -- The dump is of 0.1.0, which had none of these.
        INSERT INTO cc.arrival (name, state, rows)
        SELECT n, 'copied', 0
        FROM unnest('{admission, declaration, declared_fact, declared_key, issuer, link, source}'::name[]) n
        ON CONFLICT DO NOTHING;
    ELSIF table_name = 'about_dump' AND NOT is_copy THEN
        -- No statement will come to replace what migrations put in these.
        FOR emptied IN
            SELECT t.relation FROM cc.dumped_table t
            WHERE t.is_set_up AND (SELECT bool_and(d.counts -> t.name = '0') FROM cc.about_dump d)
        LOOP
            EXECUTE format('DELETE FROM %s', emptied);
        END LOOP;
    END IF;
    PERFORM cc.open_if_whole() WHERE is_copy;
END $$;

-- The subscription knows which tables it has copied, but forgets that if it is dropped.
CREATE FUNCTION cc.on_first_copy(t cc.dumped_table, moment text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF moment = 'before' AND t.is_set_up THEN
        EXECUTE format('DELETE FROM %s', t.relation);
    ELSIF t.name::text <> ALL (cc.deciding_tables()) THEN
        RETURN;
    ELSIF moment = 'before' THEN
        PERFORM cc.fail('55000', format('cannot copy %s, which already has rows here', t.relation),
                        'Drop the subscription, have an operator call cc_discard_catalog(), and subscribe again.')
        WHERE cc.has_row(t.relation);
    ELSE
        PERFORM cc.lock_arrivals();
        DELETE FROM cc.arrival a WHERE a.state = 'awaited';
        INSERT INTO cc.arrival (name, state)
        SELECT o.name, 'awaited' FROM cc.dumped_table o
        WHERE o.name::text = ANY (cc.deciding_tables()) AND o.name <> t.name AND NOT EXISTS (
            SELECT FROM pg_subscription_rel s WHERE s.srrelid = o.relation AND s.srsubstate IN ('f', 's', 'r'));
    END IF;
END $$;

-- `moment` is before or after. `means` is COPY, INSERT or subscription.
CREATE FUNCTION cc.on_arrival(relation oid, moment text, means text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    t cc.dumped_table := (SELECT x FROM cc.dumped_table x WHERE x.relation = relation);
BEGIN
    IF means = 'subscription' THEN
        PERFORM cc.on_first_copy(t, moment) WHERE t.name IS NOT NULL;
    ELSIF moment = 'before' THEN
        PERFORM cc.before_restoring(t, means = 'COPY');
    ELSIF t.is_needed IS NOT false THEN
        PERFORM cc.after_restoring(relation, coalesce(t.name, 'about_dump'), means = 'COPY');
    END IF;
END $$;

DO $$
DECLARE
    t record;
BEGIN
    FOR t IN
        SELECT x.relation, x.is_needed FROM cc.dumped_table x UNION ALL VALUES ('cc.about_dump'::regclass, false)
    LOOP
        EXECUTE format('CREATE TRIGGER watch BEFORE INSERT %2$s ON %1$s EXECUTE FUNCTION cc.watch_rows();
                        CREATE TRIGGER watch_end AFTER INSERT ON %1$s EXECUTE FUNCTION cc.watch_rows();
                        ALTER TABLE %1$s ENABLE ALWAYS TRIGGER watch, ENABLE ALWAYS TRIGGER watch_end',
                       t.relation, CASE WHEN t.is_needed THEN 'OR UPDATE OR DELETE' END);
    END LOOP;
END $$;

-- A restore with --clean drops the extension, unless something that is not in the dump depends on it. Then the catalog
-- is emptied instead, so that the dump's permissions replace it all the same.
CREATE FUNCTION cc.empty_if_needed() RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    dependent text;
BEGIN
    WITH RECURSIVE ours(classid, objid) AS (
        SELECT e.tableoid, e.oid FROM pg_extension e WHERE e.extname = 'chunk_clearance'
        UNION
        SELECT d.classid, d.objid FROM ours o JOIN pg_depend d ON (d.refclassid, d.refobjid) = (o.classid, o.objid)
        WHERE d.deptype <> 'n')
    SELECT min(pg_describe_object(d.classid, d.objid, 0)) INTO dependent
    FROM ours o JOIN pg_depend d ON (d.refclassid, d.refobjid) = (o.classid, o.objid)
    WHERE (d.classid, d.objid) NOT IN (TABLE ours);
    IF dependent IS NOT NULL THEN
        PERFORM cc.empty_catalog(false);
        DELETE FROM cc.test_mode;
        RAISE WARNING 'extension chunk_clearance is emptied and not dropped, because % depends on it', dependent
            USING DETAIL = 'Tables that are not in the dump stay protected, under the permissions of the dump.';
    END IF;
    RETURN dependent IS NOT NULL;
END $$;

CREATE EVENT TRIGGER cc_keep_catalog ON ddl_command_start
WHEN TAG IN ('ALTER TABLE', 'CREATE POLICY', 'DROP EXTENSION') EXECUTE FUNCTION cc.watch_restore();
ALTER EVENT TRIGGER cc_keep_catalog ENABLE ALWAYS;

-- A subscriber that is sent the audit log gives its own entries ids far above the publisher's.
CREATE FUNCTION cc.set_own_entries_apart() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    own_ids CONSTANT bigint := 1::bigint << 52;
BEGIN
    IF coalesce(pg_sequence_last_value('cc.audit_id_seq'), 0) >= own_ids
       OR NOT EXISTS (SELECT FROM pg_subscription_rel s WHERE s.srrelid = 'cc.audit'::regclass) THEN
        RETURN;
    ELSIF EXISTS (SELECT FROM pg_subscription_rel s WHERE (s.srrelid, s.srsubstate) = ('cc.audit'::regclass, 'i')) THEN
        UPDATE cc.audit a SET id = a.id + own_ids;
        UPDATE cc.audit_pack p SET last_id = p.last_id + own_ids, first_id = p.first_id + own_ids,
                                   ids = ARRAY(SELECT id + own_ids FROM unnest(p.ids) id);
    END IF;
    PERFORM setval('cc.audit_id_seq', own_ids + nextval('cc.audit_id_seq'));
END $$;

CREATE FUNCTION cc.watch_subscriptions() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_EVENT = 'ddl_command_end' THEN
        PERFORM cc.set_own_entries_apart();
        PERFORM cc.advance_sequences();
    ELSIF EXISTS (SELECT FROM cc.arrival) AND cc.open_if_whole() THEN
        -- The publisher's changes would have put a finished restore's counts in doubt.
        NULL;
    ELSIF TG_TAG = 'DROP SUBSCRIPTION' AND cc.is_in_use() THEN
        INSERT INTO cc.arrival (name, state) SELECT n, 'awaited' FROM unnest(cc.uncopied_tables()) n
        ON CONFLICT DO NOTHING;
    END IF;
END $$;

CREATE EVENT TRIGGER cc_subscription_start ON ddl_command_start
WHEN TAG IN ('CREATE SUBSCRIPTION', 'ALTER SUBSCRIPTION', 'DROP SUBSCRIPTION')
EXECUTE FUNCTION cc.watch_subscriptions();
CREATE EVENT TRIGGER cc_subscription_end ON ddl_command_end
WHEN TAG IN ('CREATE SUBSCRIPTION', 'ALTER SUBSCRIPTION', 'DROP SUBSCRIPTION')
EXECUTE FUNCTION cc.watch_subscriptions();
ALTER EVENT TRIGGER cc_subscription_start ENABLE ALWAYS;
ALTER EVENT TRIGGER cc_subscription_end ENABLE ALWAYS;
