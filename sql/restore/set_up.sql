-- What migrations set up, as part of the schema: options, kinds, declarations, accepted findings and protected names.
--
-- A dump of the schema alone has no row of an extension's tables. So each such row is also a function that returns it,
-- and that is no member of the extension. Creating the function brings the row back. A dump's own rows replace it.

-- A row without what belongs to this database alone, or is for operators' eyes. NULL for one that lasts one command.
CREATE FUNCTION cc.portable_row(table_name name, stored jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN stored ->> 'state' IS DISTINCT FROM 'altering' THEN jsonb_build_object(
    table_name, stored - '{id, owner, author, layout, problem, reason}'::text[]) END;

CREATE FUNCTION cc.keeper_name(portable jsonb) RETURNS name
LANGUAGE sql STABLE STRICT
RETURN (SELECT format('kept_%s_%s', k, left(replace(cc.digest(portable)::text, '-', ''), 20))
        FROM jsonb_object_keys(portable) k);

CREATE VIEW cc.keeper AS
SELECT p.proname AS name FROM pg_proc p
WHERE p.proname >= 'kept_' AND p.proname < 'kept`' AND p.proname ~ '_[0-9a-f]{20}$' AND p.pronargs = 0
  AND p.pronamespace = 'cc'::regnamespace;

-- Each server of a Citus cluster keeps its own.
CREATE FUNCTION cc.replace_keeper(old_name name, portable jsonb) RETURNS void
LANGUAGE plpgsql SET citus.enable_ddl_propagation = off SET client_min_messages = warning AS $$
DECLARE
    new_name name := cc.keeper_name(portable);
BEGIN
    IF old_name IS DISTINCT FROM new_name THEN
        PERFORM cc.alter_source('DROP FUNCTION IF EXISTS cc.' || quote_ident(old_name) || '()');
    END IF;
    IF new_name IS NOT NULL AND to_regprocedure(format('cc.%I()', new_name)) IS NULL THEN
        PERFORM cc.alter_source(format('CREATE FUNCTION cc.%I() RETURNS jsonb LANGUAGE sql IMMUTABLE AS %L;
                                        ALTER FUNCTION cc.%1$I() DEPENDS ON EXTENSION chunk_clearance',
                                       new_name, format('SELECT %L::pg_catalog.jsonb', portable)));
        -- An update of the extension has made it a member.
        PERFORM cc.alter_source(format('ALTER EXTENSION chunk_clearance DROP FUNCTION cc.%I()', new_name))
        FROM pg_depend d
        WHERE (d.classid, d.objid) = ('pg_proc'::regclass, to_regprocedure(format('cc.%I()', new_name)))
          AND d.deptype = 'e';
    END IF;
END $$;

CREATE FUNCTION cc.portable_rows() RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    t cc.dumped_table;
BEGIN
    FOR t IN SELECT * FROM cc.dumped_table x WHERE x.is_set_up LOOP
        RETURN QUERY EXECUTE format('SELECT p FROM %s x, cc.portable_row($1, to_jsonb(x)) p WHERE p IS NOT NULL',
                                    t.relation) USING t.name;
    END LOOP;
END $$;

CREATE FUNCTION cc.keep_set_up_in_schema() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.replace_keeper(k.name, NULL) FROM cc.keeper k
    WHERE k.name NOT IN (SELECT cc.keeper_name(p) FROM cc.portable_rows() p);
    PERFORM cc.replace_keeper(NULL, p) FROM cc.portable_rows() p;
END $$;

CREATE FUNCTION cc.keep_in_schema() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
    was jsonb := CASE WHEN TG_OP IN ('UPDATE', 'DELETE') THEN cc.portable_row(TG_TABLE_NAME, to_jsonb(OLD)) END;
    is_now jsonb := CASE WHEN TG_OP IN ('UPDATE', 'INSERT') THEN cc.portable_row(TG_TABLE_NAME, to_jsonb(NEW)) END;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM cc.keep_set_up_in_schema();
    ELSIF was IS DISTINCT FROM is_now THEN
        PERFORM cc.replace_keeper(cc.keeper_name(was), is_now);
    END IF;
    RETURN NULL;
END $$;

-- Deletes the row that has the same name as this one.
CREATE FUNCTION cc.make_room(relation regclass, stored jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    names text[] := CASE WHEN stored ? 'name' THEN '{name}' ELSE '{code, object, schema_name, table_name}' END;
BEGIN
    EXECUTE format('DELETE FROM %s x WHERE %s', relation, (
        SELECT string_agg(format('x.%I = %L', s.key, s.value), ' AND ') FROM jsonb_each_text(stored) s
        WHERE s.key = ANY (names)));
END $$;

-- For the tables that a restore does not wait for, and so cannot empty before their first row.
CREATE FUNCTION cc.replace_kept_row() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
    PERFORM cc.make_room(TG_RELID, to_jsonb(NEW));
    RETURN NEW;
END $$;

DO $$
DECLARE
    t cc.dumped_table;
BEGIN
    FOR t IN SELECT * FROM cc.dumped_table x WHERE x.is_set_up LOOP
        EXECUTE format('CREATE TRIGGER keep AFTER INSERT OR UPDATE OR DELETE ON %1$s
                            FOR EACH ROW EXECUTE FUNCTION cc.keep_in_schema();
                        CREATE TRIGGER keep_all AFTER TRUNCATE ON %1$s EXECUTE FUNCTION cc.keep_in_schema();
                        ALTER TABLE %1$s ENABLE ALWAYS TRIGGER keep, ENABLE ALWAYS TRIGGER keep_all', t.relation);
        CONTINUE WHEN t.is_needed;
        EXECUTE format($sql$CREATE TRIGGER make_room BEFORE INSERT ON %1$s FOR EACH ROW
                                WHEN (current_setting('search_path') IN ('', '""'))
                                EXECUTE FUNCTION cc.replace_kept_row();
                            ALTER TABLE %1$s ENABLE ALWAYS TRIGGER make_room$sql$, t.relation);
    END LOOP;
END $$;

-- For an update from a release that had none.
SELECT cc.keep_set_up_in_schema();

CREATE FUNCTION cc.bring_back(portable jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    t cc.dumped_table := (SELECT x FROM cc.dumped_table x WHERE x.is_set_up AND portable ? x.name);
BEGIN
    IF t.name IS NULL OR portable IN (SELECT cc.portable_rows()) THEN
        RETURN;
    ELSIF cc.is_in_use() THEN
        PERFORM cc.refuse_restore(t.name) WHERE NOT cc.is_restore_refused();
        RETURN;
    END IF;
    PERFORM cc.make_room(t.relation, portable -> t.name);
    -- A declaration takes no id that a dump's rows may have. cc.adopt_declaration gives it the rest.
    EXECUTE format('INSERT INTO %1$s SELECT * FROM jsonb_populate_record(NULL::%1$s, $1)', t.relation)
    USING portable -> t.name || jsonb_build_object(
        'id', (SELECT least(min(d.id), 0) - 1 FROM cc.declaration d), 'owner', '', 'author', '', 'layout', 'unread',
        'reason', 'It was accepted in the database that this schema came from.');
END $$;

-- Called after a superuser has created a function in schema cc, outside our own code.
CREATE FUNCTION cc.on_new_function(unused oid, function_name text, also_unused text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
    portable jsonb;
BEGIN
    IF EXISTS (SELECT FROM cc.keeper k WHERE k.name::text = function_name) THEN
        EXECUTE format('SELECT cc.%I()', function_name) INTO portable;
        PERFORM cc.bring_back(portable);
    END IF;
END $$;

-- Called before another role tries to. The server would refuse too, and not say what is at stake.
CREATE FUNCTION cc.refuse_keeper(unused oid, function_name text, also_unused text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cc.fail('42501', 'only a superuser may restore options, kinds and declarations',
                    'Load this dump as a superuser, or run the migrations that made it.')
    WHERE starts_with(function_name, 'kept_');
END $$;

CREATE EVENT TRIGGER cc_check_set_up ON ddl_command_start WHEN TAG IN ('CREATE FUNCTION')
EXECUTE FUNCTION cc.watch_functions();
ALTER EVENT TRIGGER cc_check_set_up ENABLE ALWAYS;
CREATE EVENT TRIGGER cc_keep_set_up ON ddl_command_end WHEN TAG IN ('CREATE FUNCTION')
EXECUTE FUNCTION cc.watch_functions();
ALTER EVENT TRIGGER cc_keep_set_up ENABLE ALWAYS;
