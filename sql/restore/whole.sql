-- Whether the catalog is whole and of one origin. While it is not, nobody reads by it, and nothing changes it.
--
-- A restore or a subscription brings it table by table, and arrival.sql notes each in cc.arrival. That table is emptied
-- when all have come. src/catalog/wholeness.rs asks here only if it has a row, or a subscription lacks a table.

-- The tables that a dump brings. A restore waits for those that are `needed`. Migrations fill those that are `set_up`.
CREATE VIEW cc.dumped_table AS
SELECT c.oid::regclass AS relation, c.relname AS name,
       c.relname NOT IN ('vacated_name', 'accepted_finding') AS is_needed,
       c.relname IN ('option', 'kind', 'declaration', 'vacated_name', 'accepted_finding') AS is_set_up
FROM pg_extension e,
     LATERAL (SELECT c.oid, c.relname, c.relkind FROM pg_class c WHERE c.oid = ANY (e.extconfig) OFFSET 0) c
WHERE e.extname = 'chunk_clearance' AND c.relkind = 'r'
  AND c.relname NOT IN ('about_dump', 'audit', 'audit_pack', 'indexed_filters', 'test_mode');

-- A query for the number of rows in each needed table, as one object.
CREATE FUNCTION cc.counting_query() RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT format('SELECT pg_catalog.jsonb_build_object(%s) AS counts',
                      string_agg(format('%L, (SELECT pg_catalog.count(*) FROM cc.%1$I)', t.name), ', ' ORDER BY t.name))
        FROM cc.dumped_table t WHERE t.is_needed);

-- A dump takes those numbers as the row of cc.about_dump, under its own snapshot. That calls no function of ours.
SELECT pg_extension_config_dump('cc.about_dump', format(
    $$WHERE false UNION ALL
      SELECT CASE WHEN EXISTS (SELECT FROM cc.arrival a WHERE a.state = 'refused'
                               OR ARRAY(SELECT d.counts FROM cc.about_dump d) <> ARRAY[c.counts])
                  THEN c.counts || '{"unfinished": true}' ELSE c.counts END
      FROM (%s) c$$, cc.counting_query()));

CREATE FUNCTION cc.row_counts() RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    counts jsonb;
BEGIN
    EXECUTE cc.counting_query() INTO counts;
    RETURN counts;
END $$;

CREATE FUNCTION cc.has_row(relation regclass) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    has_row boolean;
BEGIN
    EXECUTE format('SELECT EXISTS (SELECT FROM %s)', relation) INTO has_row;
    RETURN has_row;
END $$;

-- Whether the catalog has more than migrations set up.
CREATE FUNCTION cc.is_in_use() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.dumped_table t WHERE NOT t.is_set_up AND cc.has_row(t.relation));

CREATE FUNCTION cc.last_id() RETURNS bigint
LANGUAGE sql STABLE
RETURN greatest((SELECT max(x.id) FROM cc.entity x), (SELECT max(x.id) FROM cc.resource x),
                (SELECT max(x.id) FROM cc.tenant x), (SELECT max(x.id) FROM cc.issuer x),
                (SELECT max(x.id) FROM cc.access_group x), (SELECT max(x.id) FROM cc.declaration x));

-- A dump made with --inserts has no statement for an empty table, and before 0.3.0 it has no counts. Its rows are all
-- there once it has set the sequence, and each of its connections has gone on to something else.
CREATE FUNCTION cc.inserts_have_ended() RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT s.is_called AND s.last_value >= coalesce(cc.last_id(), 0) OR NOT cc.is_in_use() FROM cc.id s)
   AND NOT EXISTS (SELECT FROM cc.arrival a, pg_stat_get_activity(a.process) p
                   WHERE a.state = 'inserting' AND p.query ~ '^\s*INSERT INTO "?cc"?\.');

-- The needed tables that a restore has not brought in full, or has brought from another dump than the first.
CREATE FUNCTION cc.unrestored_tables() RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    expected jsonb := (SELECT d.counts FROM cc.about_dump d);
    counts jsonb;
BEGIN
    IF NOT EXISTS (SELECT FROM cc.arrival a WHERE a.state = 'inserting') THEN
        RETURN ARRAY(
            SELECT t.name::text FROM cc.dumped_table t LEFT JOIN cc.arrival a ON (a.name, a.state) = (t.name, 'copied')
            WHERE t.is_needed AND (a.rows = coalesce((expected ->> t.name)::bigint, a.rows)) IS NOT TRUE
            ORDER BY t.name);
    ELSIF expected IS NULL THEN
        RETURN CASE WHEN cc.inserts_have_ended() THEN '{}' ELSE '{id}' END;
    END IF;
    counts := cc.row_counts();
    RETURN ARRAY(
        SELECT e.key FROM jsonb_each(expected) e
        WHERE e.value <> counts -> e.key OR e.value <> '0' AND e.key NOT IN (SELECT a.name::text FROM cc.arrival a)
        ORDER BY e.key);
END $$;

CREATE FUNCTION cc.listed_tables(names text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN 'cc.' || array_to_string(names, ', cc.');

-- Why the catalog is not whole, and the remedy. Both are NULL if it is.
CREATE FUNCTION cc.catalog_problem(OUT problem text, OUT remedy text)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    way_out CONSTANT text := 'An operator can call cc_discard_catalog() and restore the data of schema cc again, '
                             'or call cc_accept_catalog() to go on with the permissions as they are.';
    missing text[] := cc.uncopied_tables();
BEGIN
    IF missing <> '{}' THEN
        problem := format('this subscriber has not copied %s', cc.listed_tables(missing));
        remedy := 'Wait for the first copy to finish. If the publication lacks a table, add it there, '
                  'and run ALTER SUBSCRIPTION ... REFRESH PUBLICATION.';
        RETURN;
    END IF;
    -- While there is a subscription, it knows better.
    missing := ARRAY(SELECT a.name::text FROM cc.arrival a WHERE a.state = 'awaited' AND missing IS NULL ORDER BY 1);
    IF missing <> '{}' THEN
        problem := format('a subscription ended before it had copied %s', cc.listed_tables(missing));
        remedy := 'An operator can call cc_discard_catalog() and subscribe again, '
                  'or call cc_accept_catalog() to go on with the permissions as they are.';
    ELSIF EXISTS (SELECT FROM cc.arrival a WHERE a.state = 'refused') THEN
        problem := 'a dump was restored into a database that already had permissions';
        remedy := 'Those are unchanged. Restore into an empty database, or with --clean. ' || way_out;
    ELSIF (SELECT count(*) FROM cc.about_dump) > 1 THEN
        problem := 'two dumps were restored into one database';
        remedy := way_out;
    ELSIF EXISTS (SELECT FROM cc.about_dump d WHERE d.counts ? 'unfinished') THEN
        problem := 'they were dumped from a database that did not have them all';
        remedy := 'Restore another dump. ' || way_out;
    ELSIF EXISTS (SELECT FROM cc.arrival a WHERE a.state <> 'awaited') THEN
        missing := cc.unrestored_tables();
        IF missing <> '{}' THEN
            problem := format('a restore has not brought %s', cc.listed_tables(missing));
            remedy := 'Wait for the restore to finish. If it has stopped, restore what is missing. ' || way_out;
        END IF;
    END IF;
END $$;

CREATE FUNCTION cc.require_whole() RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    PERFORM cc.fail('55000', 'the permissions are not all there: ' || p.problem, p.remedy)
    FROM cc.catalog_problem() p WHERE p.problem IS NOT NULL;
END $$;

CREATE FUNCTION cc.catalog_findings() RETURNS SETOF cc.finding
LANGUAGE sql STABLE AS $$
    SELECT 'error', 'catalog_incomplete', current_database()::text,
           format('every protected table is shut, because the permissions are not all there: %s. %s',
                  p.problem, p.remedy), NULL
    FROM cc.catalog_problem() p WHERE p.problem IS NOT NULL
$$;

-- No new id may be one that a row already has. A dump sets its sequences last, and a subscription never does.
CREATE FUNCTION cc.advance_sequences(last_id bigint DEFAULT cc.last_id()) RETURNS void
LANGUAGE sql AS $$
    SELECT setval(n.sequence, n.id)
    FROM (VALUES ('cc.id'::regclass, last_id),
                 ('cc.audit_id_seq', greatest((SELECT max(a.id) FROM cc.audit a),
                                              (SELECT max(p.last_id) FROM cc.audit_pack p)))) n(sequence, id)
    WHERE n.id > coalesce(pg_sequence_last_value(n.sequence), 0)
$$;

-- Whoever changes cc.arrival takes turns, so that the last of several connections sees the work of all.
CREATE FUNCTION cc.lock_arrivals() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    LOCK cc.arrival IN SHARE UPDATE EXCLUSIVE MODE;
END $$;

CREATE FUNCTION cc.forget_arrivals() RETURNS void
LANGUAGE sql AS $$
    SELECT cc.lock_arrivals();
    DELETE FROM cc.arrival;
    DELETE FROM cc.about_dump;
$$;

-- Ends a restore that has brought everything. Readers need not wait for this, but have less to check afterwards.
CREATE FUNCTION cc.open_if_whole() RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    IF (cc.catalog_problem()).problem IS NOT NULL THEN
        RETURN false;
    END IF;
    PERFORM cc.forget_arrivals();
    PERFORM cc.advance_sequences(), cc.await_declared_rows(), cc.claim_declared_rules();
    RETURN true;
END $$;

-- Called before our own functions write a needed table, if the catalog may not be whole or is a subscriber's.
CREATE FUNCTION cc.before_change(relation oid, unused text, also_unused text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    IF cc.is_worker()
       OR NOT EXISTS (SELECT FROM cc.dumped_table t WHERE t.relation = before_change.relation AND t.is_needed) THEN
        RETURN;
    ELSIF cc.is_sent_the_catalog() THEN
        PERFORM cc.fail('0A000', 'permissions cannot be changed on a subscriber',
                        'Change them on the publisher. To manage them here from now on, drop the subscription.');
    ELSIF NOT cc.open_if_whole() THEN
        PERFORM cc.require_whole();
    END IF;
END $$;

CREATE FUNCTION cc.cc_accept_catalog() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    problem text := (cc.catalog_problem()).problem;
BEGIN
    PERFORM cc.require_operator();
    IF problem IS NULL THEN
        RETURN;
    ELSIF cc.is_sent_the_catalog() THEN
        PERFORM cc.require_whole();
    END IF;
    PERFORM cc.forget_arrivals();
    -- A rule whose user or resource never came must not pass to a new one.
    PERFORM cc.advance_sequences(greatest(
        cc.last_id(), (SELECT max(greatest(x.resource, x.principal, x.tenant)) FROM cc.ace x),
        (SELECT max(greatest(x.member, x.container)) FROM cc.membership x), (SELECT max(x.unit) FROM cc.alias x),
        (SELECT max(greatest(x.user_id, x.tenant)) FROM cc.admission x), (SELECT max(x.user_id) FROM cc.mapping x),
        (SELECT max(greatest(x.id, x.user_id)) FROM cc.key x), (SELECT max(x.principal) FROM cc.feature x),
        (SELECT max(greatest(x.document, x.collection)) FROM cc.link x), (SELECT max(x.tenant) FROM cc.entity x),
        (SELECT max(greatest(x.tenant, x.owner, x.compartment, (SELECT max(p) FROM unnest(x.restricted_to) p)))
         FROM cc.resource x)));
    PERFORM cc.log(NULL, 'catalog.accepted', NULL, NULL, jsonb_build_object('problem', problem));
    PERFORM cc.keep_set_up_in_schema(), cc.reread_declarations();
END $$;
COMMENT ON FUNCTION cc.cc_accept_catalog IS
    'After a restore that stopped or was refused: opens the protected tables under the permissions as they are.';

-- Leaves the catalog as CREATE EXTENSION made it, with or without what migrations have set up.
CREATE FUNCTION cc.empty_catalog(keep_set_up boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    relation regclass;
BEGIN
    PERFORM cc.forget_arrivals();
    FOR relation IN SELECT t.relation FROM cc.dumped_table t WHERE NOT (t.is_set_up AND keep_set_up)
                    UNION ALL VALUES ('cc.audit'::regclass), ('cc.audit_pack')
    LOOP
        EXECUTE format('DELETE FROM %s', relation);
    END LOOP;
    -- Its id would be drawn again, and its facts are gone.
    UPDATE cc.declaration d SET id = -d.id - (SELECT max(abs(x.id)) FROM cc.declaration x) WHERE d.id > 0;
    UPDATE cc.declaration d SET layout = 'unread', problem = NULL;
    PERFORM cc.alter_source('ALTER SEQUENCE cc.id RESTART; ALTER SEQUENCE cc.audit_id_seq RESTART');
END $$;

CREATE FUNCTION cc.cc_discard_catalog() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    problem text := (cc.catalog_problem()).problem;
BEGIN
    PERFORM cc.require_operator();
    IF problem IS NULL THEN
        PERFORM cc.fail('55000', 'the permissions are whole, so they are not discarded',
                        'To replace them with those of a dump, restore it with --clean.');
    ELSIF cc.is_sent_the_catalog() THEN
        PERFORM cc.fail('55000', 'a subscription is still bringing the permissions', 'Drop the subscription first.');
    END IF;
    PERFORM cc.empty_catalog(true);
    -- An entry in the audit log would take an id that the restore needs.
    RAISE LOG 'chunk_clearance: role % discarded the permissions of database %, because %',
              pg_get_userbyid(cc.caller_role()), current_database(), problem;
END $$;
COMMENT ON FUNCTION cc.cc_discard_catalog IS
    'After a restore that stopped or was refused: deletes all permissions and the audit log, for the next restore.';
