-- Following the writes to declared tables.

-- Runs DDL that the event triggers leave alone.
CREATE FUNCTION cc.alter_source(statement text) RETURNS void
LANGUAGE plpgsql STRICT AS $$
BEGIN
    PERFORM cc.as_owner('cc.declaration'::regclass, statement, true);
END $$;

CREATE FUNCTION cc.install_source_triggers(relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.alter_source(string_agg(concat(
        CASE WHEN t.enabled IS NULL
            THEN format('CREATE OR REPLACE TRIGGER %I %s ON %s %s EXECUTE FUNCTION cc.follow_table(); ',
                                                t.name, t.event, t.member, t.clauses) END,
        format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', t.member, t.name)), '; '))
    FROM cc.source_triggers(relation) t WHERE t.enabled IS DISTINCT FROM 'A';
END $$;

-- Takes the triggers off tables that are no longer declared. They also come off a table with a foreign partition, to
-- which PostgreSQL would not let anyone write.
CREATE FUNCTION cc.remove_idle_triggers(only_from regclass DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.alter_source(string_agg(format('DROP TRIGGER %I ON %s', g.tgname, g.tgrelid::regclass), '; '))
    FROM (SELECT * FROM pg_trigger g WHERE g.tgfoid = 'cc.follow_table'::regproc OFFSET 0) g
    WHERE (SELECT c.relpersistence FROM pg_class c WHERE c.oid = g.tgrelid) <> 't'
      AND (only_from IS NULL OR g.tgrelid IN (SELECT f.member FROM cc.family(only_from) f))
      AND (NOT EXISTS (SELECT FROM cc.declarations_of(g.tgrelid))
           OR EXISTS (SELECT FROM cc.family(g.tgrelid) f WHERE f.relkind = 'f'));
END $$;

-- Counts a declaration's facts afresh from its table, and returns the keys to settle.
CREATE FUNCTION cc.reread(d cc.declaration) RETURNS uuid[]
LANGUAGE plpgsql AS $$
DECLARE
    relation regclass := cc.declared_table(d);
    keys uuid[];
    facts cc.fact[];
BEGIN
    PERFORM cc.require_followable(d);
    EXECUTE format('LOCK %s IN SHARE ROW EXCLUSIVE MODE', relation);
    PERFORM cc.require_current(t.id, 'directory', 'content') FROM cc.tenants t;
    PERFORM cc.install_source_triggers(relation);
    keys := cc.withdraw_facts(d.id);
    FOR facts IN SELECT cc.table_facts(d) LOOP
        keys := keys || cc.count_facts(d.id, facts);
    END LOOP;
    PERFORM cc.keep_void(keys);
    UPDATE cc.declaration x SET problem = NULL, layout = cc.layout_of(d),
                                owner = (SELECT pg_get_userbyid(c.relowner) FROM pg_class c WHERE c.oid = relation)
    WHERE x.id = d.id;
    RETURN keys;
END $$;

-- Stops following a declaration, and closes all that it has spoken of. If a new row of it could take access away, what
-- that row could be about is closed too. Returns the keys to settle.
CREATE FUNCTION cc.close_declaration(d cc.declaration, problem text) RETURNS uuid[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    kinds text[] := CASE WHEN d.section = 'documents' THEN '{collection}'
                         WHEN d.expressions ? 'ace_type' THEN '{collection, document}' END;
BEGIN
    UPDATE cc.declaration x SET problem = problem, layout = cc.layout_of(d) WHERE x.id = d.id;
    IF d.problem IS DISTINCT FROM problem THEN
        RAISE WARNING 'declaration % is closed: %', cc.quoted(d.name), cc.quoted(problem)
            USING HINT = 'What it declared gives no access until the table fits it again, or it is declared anew. '
                         'To take the table as it is, call cc_refresh_declarations().';
    END IF;
    IF d.problem IS NOT NULL THEN
        RETURN '{}';
    END IF;
    RETURN cc.count_facts(d.id, ARRAY(
        SELECT (t.tenant, t.kind, t.name, NULL, cc.digest('"closed"'), 1, 'fault',
                '"its declaration is closed"')::cc.fact
        FROM (SELECT f.tenant, f.kind, f.name FROM cc.counted_fact f
              WHERE f.declaration = d.id AND f.kind <> 'declaration'
              UNION SELECT k.tenant, k.kind, k.name FROM cc.declared_key k
              WHERE k.declared AND k.kind = ANY (kinds)
              -- A new member of a group would escape its denies.
              UNION SELECT cc.tenant_name(r.tenant), r.kind, r.name
              FROM cc.entries a JOIN cc.entity e ON e.id = a.principal JOIN cc.resource r ON r.id = a.resource
              WHERE d.section = 'members' AND a.ace_type = 'deny' AND e.kind IN ('group', 'unit') AND NOT r.dropped
                AND (r.tenant = 0 OR d.expressions ? 'tenant')) t));
END $$;

-- A subscriber that is sent the permissions has none to work out, and must not write them.
CREATE FUNCTION cc.is_sent_the_catalog() RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN cc.uncopied_tables() IS NOT NULL;
END $$;

-- Any role can give its session the settings of a restore, so only a superuser's count here.
CREATE FUNCTION cc.is_in_restore() RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT cc.session_is_restoring() THEN
        RETURN false;
    END IF;
    RETURN (SELECT r.rolsuper FROM pg_roles r WHERE r.rolname = session_user);
END $$;

-- Whether a statement's rows are to be counted. Those that a restore brings along with their facts are not.
CREATE FUNCTION cc.is_to_count(d cc.declaration, operation text, level text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF d.layout = 'ahead' THEN
        IF operation = 'INSERT' AND cc.is_in_restore() THEN
            -- One COPY brings all of a plain table, so that can be checked against its facts.
            IF level = 'STATEMENT' AND cc.copied_columns() IS NOT NULL
               AND (SELECT count(*) = 1 FROM cc.family(cc.declared_table(d))) THEN
                PERFORM cc.settle(cc.reread(d), 'declaration.read', d.name) WHERE cc.uncounted_facts(d) > 0;
            END IF;
            RETURN false;
        END IF;
        UPDATE cc.declaration x SET layout = NULL WHERE x.id = d.id;
    ELSIF d.layout = 'unread' THEN
        PERFORM cc.fail('55000', format('declaration %s has not read its table', cc.quoted(d.name)),
                        'Have an operator call cc_refresh_declarations().') WHERE NOT cc.is_in_restore();
        RETURN false;
    END IF;
    RETURN true;
END $$;

-- Called when a restore has brought the catalog. A table that has its triggers already may get its rows only now.
CREATE FUNCTION cc.await_declared_rows() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE cc.declaration d SET layout = 'ahead'
    WHERE d.problem IS NULL AND d.layout IS DISTINCT FROM 'unread'
      AND EXISTS (SELECT FROM cc.source_triggers(cc.declared_table(d)) t WHERE t.enabled IS NOT NULL);
END $$;

-- Its settings are those of cc.table_facts, and of a public function.
CREATE FUNCTION cc.follow_table() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET row_security = on
SET standard_conforming_strings = on SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres SET TimeZone = UTC
SET extra_float_digits = 1 SET bytea_output = hex SET array_nulls = on SET quote_all_identifiers = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    added text := CASE WHEN TG_OP IN ('INSERT', 'UPDATE') THEN CASE TG_LEVEL WHEN 'ROW' THEN '(SELECT ($1).*)'
        ELSE 'new_rows' END END;
    removed text := CASE WHEN TG_OP = 'TRUNCATE' THEN 'ONLY ' || TG_RELID::regclass
                         WHEN TG_OP <> 'INSERT' THEN CASE TG_LEVEL WHEN 'ROW' THEN '(SELECT ($2).*)'
                             ELSE 'old_rows' END END;
    d cc.declaration;
    batch jsonb;
    counted uuid[];
    keys uuid[] := '{}';
    names text[] := '{}';
    is_declared boolean := false;
BEGIN
    IF TG_NAME NOT IN (SELECT t.name FROM cc.source_trigger t) OR cc.is_sent_the_catalog() THEN
        RETURN NULL;
    ELSIF EXISTS (SELECT FROM cc.arrival) THEN
        IF cc.is_in_restore() THEN
            RETURN NULL;
        ELSIF NOT cc.open_if_whole() THEN
            PERFORM cc.require_whole();
        END IF;
    END IF;
    IF cc.has_reader() THEN
        PERFORM cc.refuse_confined_writer();
    END IF;
    IF cc.has_fixed_snapshot() THEN
        -- A snapshot that is older than a declaration would write past it.
        PERFORM cc.require_unchanged('SELECT array_agg(d.xmin::text ORDER BY d.id)::text FROM cc.declaration d');
    END IF;
    FOR d IN SELECT * FROM cc.declarations_of(TG_RELID) LOOP
        is_declared := true;
        CONTINUE WHEN d.problem IS NOT NULL;
        CONTINUE WHEN d.layout IN ('ahead', 'unread') AND NOT cc.is_to_count(d, TG_OP, TG_LEVEL);
        counted := '{}';
        BEGIN
            PERFORM cc.require_trusted_owner(d);
            IF TG_OP = 'TRUNCATE' THEN
                -- It removes rows that this transaction's snapshot may not see.
                FOR batch IN SELECT * FROM cc.latest_batches(TG_RELID, cc.batches_query(d, NULL, removed)) LOOP
                    counted := counted || cc.count_facts(d.id, cc.declared_facts(d, batch));
                END LOOP;
            ELSE
                FOR batch IN EXECUTE cc.batches_query(d, added, removed) USING NEW, OLD LOOP
                    counted := counted || cc.count_facts(d.id, cc.declared_facts(d, batch));
                END LOOP;
            END IF;
        EXCEPTION WHEN OTHERS THEN
            IF cc.is_passing(SQLSTATE) THEN
                RAISE;
            END IF;
            counted := cc.close_declaration(d, SQLERRM);
        END;
        IF TG_OP = 'TRUNCATE' THEN
            PERFORM cc.check_truncation(d, counted);
        END IF;
        IF counted <> '{}' THEN
            keys := keys || counted;
            names := names || d.name;
        END IF;
    END LOOP;
    IF keys <> '{}' THEN
        PERFORM cc.settle(keys, 'declaration.followed', array_to_string(names, ', '));
    ELSIF NOT is_declared AND NOT cc.is_in_restore() AND TG_TABLE_SCHEMA !~ '^pg_temp_' THEN
        PERFORM cc.fail('55000', format('table %s was declared, and this database lacks the declaration',
                                        cc.quoted(TG_RELID::regclass::text)),
                        'Declare it again. If its rows are to grant and deny nothing, drop its triggers cc_source_*.',
                        'A dump of one table, or of the schema of an earlier release, has only its triggers.');
    END IF;
    RETURN NULL;
END $$;
