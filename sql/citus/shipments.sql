-- Keeping each worker's copy of the catalog. src/citus/shipment.rs says when changes are sent.
--
-- They are inserted, sealed, into the reference table cc_citus.inbox. So Citus takes them to every worker within the
-- transaction, and there a trigger applies them and keeps no row. Rows travel as the text of an array.

-- The tables that the library reads.
CREATE VIEW cc.shipped_table AS
SELECT c.relname AS name, c.oid::regclass AS relation, k.key, k.columns
FROM pg_class c, LATERAL (
    SELECT string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum) FILTER (WHERE a.attnum = ANY (p.conkey)),
           string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum) FILTER (WHERE a.attgenerated = '')
    FROM pg_attribute a JOIN pg_constraint p ON (p.conrelid, p.contype) = (a.attrelid, 'p')
    WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) k(key, columns)
WHERE c.relnamespace = 'cc'::regnamespace AND k.columns IS NOT NULL
  AND c.relname NOT IN ('vacated_name', 'accepted_finding', 'arrival')
  AND c.oid IN (SELECT g.tgrelid FROM pg_trigger g
                WHERE g.tgfoid IN ('cc.touch'::regproc, 'cc.note_change'::regproc));

-- On the coordinator

CREATE FUNCTION cc.note_for_workers() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET datestyle = iso AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' OR TG_LEVEL = 'ROW' THEN
        PERFORM cc.fail('0A000', 'this change of permissions could not reach the Citus workers',
                        'Use the cc_* functions, with session_replication_role = origin.');
    END IF;
    IF TG_OP <> 'INSERT' THEN
        INSERT INTO cc.outbox SELECT TG_TABLE_NAME, array_agg(r)::text FROM old_rows r HAVING count(*) > 0;
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO cc.outbox SELECT TG_TABLE_NAME, array_agg(r)::text FROM new_rows r HAVING count(*) > 0;
    END IF;
    RETURN NULL;
END $$;

-- Raises the version of the slot that this transaction holds, or else of a free one.
CREATE FUNCTION cc.take_slot(held bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- cc.as_owner works on the latest rows, at any isolation level.
    PERFORM cc.as_owner('cc.shipment'::regclass, format(
        'WITH free AS (SELECT slot FROM cc.shipment ORDER BY slot <> %s, slot LIMIT 1 FOR UPDATE SKIP LOCKED),
              taken AS (UPDATE cc.shipment s SET version = version + 1 FROM free WHERE s.slot = free.slot)
         INSERT INTO cc.shipment SELECT nextval(''cc.id''), 1 WHERE NOT EXISTS (SELECT FROM free)', held), true);
END $$;

-- Empties the outbox. For each row that it names, a shipment has the row as it is now, or says that it is gone.
CREATE FUNCTION cc.pack_changes(slot bigint, versions text) RETURNS text
LANGUAGE plpgsql SET datestyle = iso SET jit = off AS $$
DECLARE
    t record;
    part json;
    parts json[];
BEGIN
    FOR t IN SELECT * FROM cc.shipped_table s WHERE s.name IN (SELECT o.relation FROM cc.outbox o) LOOP
        EXECUTE format(
            'SELECT json_build_object(''name'', $1, ''rows'', array_agg(n.whole) FILTER (WHERE n.found)::text,
                                      ''gone'', array_agg(c.whole) FILTER (WHERE n.found IS NULL)::text)
             FROM (SELECT DISTINCT ON (%2$s) %2$s, r::%1$s AS whole
                   FROM cc.outbox o, unnest(o.rows::%1$s[]) r WHERE o.relation = $1) c
             LEFT JOIN LATERAL (SELECT n AS whole, true AS found FROM %1$s n
                                WHERE (%2$s) = (c.%3$s) OFFSET 0) n ON true',
            t.relation, t.key, replace(t.key, ', ', ', c.'))
        INTO part USING t.name;
        parts := parts || part;
    END LOOP;
    DELETE FROM cc.outbox;
    RETURN json_build_object('slot', slot, 'versions', versions::json, 'tables', parts);
END $$;

-- All that a worker needs, from one snapshot.
CREATE FUNCTION cc.pack_catalog() RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET datestyle = iso AS $$
DECLARE
    name name;
    part json;
    parts json[];
BEGIN
    IF NOT EXISTS (SELECT FROM cc.cluster) THEN
        RETURN '';
    END IF;
    FOR name IN SELECT s.name FROM cc.shipped_table s UNION ALL VALUES ('cluster'), ('shipment') LOOP
        EXECUTE format('SELECT json_build_object(''name'', $1, ''rows'', array_agg(r)::text) FROM cc.%I r', name)
        INTO part USING name;
        parts := parts || part;
    END LOOP;
    RETURN to_json(parts);
END $$;

-- On a worker

-- While a worker applies what it was sent, its outbox has a row.
CREATE FUNCTION cc.refuse_on_worker() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM cc.outbox) THEN
        PERFORM cc.fail('0A000', 'permissions cannot be changed on a Citus worker', 'Connect to the coordinator.');
    END IF;
    RETURN NULL;
END $$;

-- Runs a statement on the latest state of the catalog, at any isolation level.
CREATE FUNCTION cc.on_latest(statement text) RETURNS text
LANGUAGE sql
RETURN cc.as_owner('cc.shipment'::regclass, statement, false);

-- The statement that inserts an array of rows.
CREATE FUNCTION cc.insertion(table_name name, rows text) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT format('INSERT INTO cc.%1$I (%2$s) SELECT %2$s FROM unnest(%3$L::cc.%1$I[])', table_name,
                      string_agg(quote_ident(a.attname), ', '), rows)
        FROM pg_attribute a
        WHERE a.attrelid = format('cc.%I', table_name)::regclass
          AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated = '');

CREATE FUNCTION cc.load_catalog(packed text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    part record;
BEGIN
    LOCK cc.shipment IN EXCLUSIVE MODE;
    INSERT INTO cc.outbox VALUES ('', '');
    FOR part IN SELECT * FROM json_to_recordset(packed::json) p(name name, rows text) LOOP
        PERFORM cc.on_latest(format('DELETE FROM cc.%I', part.name));
        PERFORM cc.on_latest(cc.insertion(part.name, part.rows));
    END LOOP;
    DELETE FROM cc.outbox;
    PERFORM cc.install_cluster_triggers();
END $$;

-- Fetches what the coordinator has committed. The lock waits for the shipments that this worker has applied already.
CREATE FUNCTION cc.catch_up() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    answer record;
BEGIN
    LOCK cc.shipment IN EXCLUSIVE MODE;
    SELECT * INTO answer FROM run_command_on_coordinator('SELECT cc.pack_catalog()');
    IF answer.success IS NOT TRUE THEN
        PERFORM cc.fail('55000', 'a worker could not fetch the permissions from the coordinator',
                        'Let the workers connect to the coordinator as the owner of the extension.', answer.result);
    ELSIF answer.result <> '' THEN
        PERFORM cc.load_catalog(answer.result);
    END IF;
END $$;

-- Whether this worker has all that a shipment builds on, and not yet the shipment itself.
CREATE FUNCTION cc.is_next(slot bigint, versions json) RETURNS boolean
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    here jsonb := cc.on_latest('SELECT jsonb_object_agg(slot, version)::text FROM cc.shipment');
BEGIN
    RETURN (SELECT bool_and(CASE WHEN v.slot = slot THEN v.here = v.version - 1 ELSE v.here >= v.version END)
            FROM json_array_elements(versions) e, LATERAL (
                SELECT (e ->> 0)::bigint, (e ->> 1)::bigint, coalesce((here ->> (e ->> 0))::bigint, 0)
            ) v(slot, version, here));
END $$;

CREATE FUNCTION cc.apply_changes(t cc.shipped_table, rows text, gone text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    remove text := format('DELETE FROM %1$s WHERE (%2$s) IN (SELECT %2$s FROM unnest(%%L::%1$s[]))', t.relation, t.key);
    add text := cc.insertion(t.name, rows);
BEGIN
    PERFORM cc.on_latest(format(remove, gone)) WHERE gone IS NOT NULL;
    -- An update lets readers refresh their caches, where a deletion empties them.
    PERFORM cc.on_latest(format('%s ON CONFLICT (%s) DO UPDATE SET (%s) = ROW(excluded.%s)',
                                add, t.key, t.columns, replace(t.columns, ', ', ', excluded.')))
    WHERE rows IS NOT NULL;
EXCEPTION WHEN unique_violation THEN
    -- Rows have taken each other's names.
    PERFORM cc.on_latest(format(remove, gone)), cc.on_latest(format(remove, rows)), cc.on_latest(add);
END $$;

-- The trigger on each copy of the inbox. Only a superuser can send a whole catalog, which brings the secret.
CREATE FUNCTION cc.receive() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET jit = off AS $$
DECLARE
    shipment record;
BEGIN
    IF NOT cc.is_worker() THEN
        RETURN NULL;
    ELSIF NEW.is_whole AND (SELECT r.rolsuper FROM pg_roles r WHERE r.rolname = session_user) THEN
        PERFORM cc.load_catalog(NEW.message);
        RETURN NULL;
    END IF;
    PERFORM cc.catch_up() WHERE NOT EXISTS (SELECT FROM cc.cluster);
    SELECT * INTO shipment
    FROM json_to_record(cc.open_shipment(NEW.message)::json) s(slot bigint, versions json, tables json);
    IF NOT cc.is_next(shipment.slot, shipment.versions) THEN
        PERFORM cc.catch_up();
        PERFORM cc.fail('55000', 'a worker cannot apply these changes of permissions',
                        'Retry the transaction. If it fails again, call cc_set_up_citus().')
        WHERE NOT cc.is_next(shipment.slot, shipment.versions);
    END IF;
    PERFORM cc.on_latest(format(
        'INSERT INTO cc.shipment AS s VALUES (%s, 1) ON CONFLICT (slot) DO UPDATE SET version = s.version + 1',
        shipment.slot));
    INSERT INTO cc.outbox VALUES ('', '');
    PERFORM cc.apply_changes(t, p.rows, p.gone)
    FROM json_to_recordset(shipment.tables) p(name name, rows text, gone text) JOIN cc.shipped_table t USING (name);
    DELETE FROM cc.outbox;
    RETURN NULL;
END $$;
