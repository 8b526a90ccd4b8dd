-- Database roles that are mapped to users.

-- The libraries that a role's connections to this database start with, apart from ours.
CREATE FUNCTION cc.other_libraries(db_role oid) RETURNS text
LANGUAGE sql STABLE
RETURN regexp_replace(coalesce(
    (SELECT o.option_value
     FROM pg_db_role_setting s LEFT JOIN pg_database d ON d.oid = s.setdatabase, pg_options_to_table(s.setconfig) o
     WHERE s.setrole IN (db_role, 0) AND (s.setdatabase = 0 OR d.datname = current_database())
       AND o.option_name = 'session_preload_libraries'
     ORDER BY s.setrole = 0, s.setdatabase = 0 LIMIT 1),
    current_setting('session_preload_libraries')), '(^|, )chunk_clearance$', '');

-- A mapping holds a name, so that it survives a dump. The role itself gets a privilege on cc.structure that allows
-- nothing: DROP ROLE then fails, and a later role with that name lacks it. Its connections load the library as they
-- start, since they make no call that would.
CREATE FUNCTION cc.mark_role(db_role text, is_mapped boolean) RETURNS void
-- Citus fails on FROM CURRENT when it may pass DDL on, and its workers map no role.
LANGUAGE plpgsql SET citus.enable_ddl_propagation = off AS $$
DECLARE
    marked regrole := to_regrole(quote_ident(db_role));
    alter_role text := format('ALTER ROLE %s IN DATABASE %I', marked, current_database());
    own text := current_setting('session_preload_libraries');
    libraries text := concat_ws(', ', nullif(cc.other_libraries(marked), ''),
                                CASE WHEN is_mapped THEN 'chunk_clearance' END);
BEGIN
    IF marked IS NULL OR cc.is_worker() THEN
        RETURN;
    END IF;
    -- Two changes to one table's privileges would collide.
    PERFORM pg_advisory_xact_lock('cc.mapping'::regclass::oid::integer, 0);
    EXECUTE format(CASE WHEN is_mapped THEN 'GRANT REFERENCES ON cc.structure TO %s'
                        ELSE 'REVOKE REFERENCES ON cc.structure FROM %s' END, marked);
    IF libraries = own AND NOT is_mapped THEN
        EXECUTE alter_role || ' RESET session_preload_libraries';
    ELSE
        PERFORM set_config('session_preload_libraries', libraries, true);
        EXECUTE alter_role || ' SET session_preload_libraries FROM CURRENT';
        PERFORM set_config('session_preload_libraries', own, true);
    END IF;
END $$;

-- A trigger, so that a mapping which arrives from a dump or a publisher is marked too.
CREATE FUNCTION cc.keep_role_marked() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM cc.mark_role(coalesce(NEW.db_role, OLD.db_role), TG_OP <> 'DELETE');
    RETURN NULL;
END $$;

CREATE TRIGGER mark AFTER INSERT OR UPDATE OR DELETE ON cc.mapping FOR EACH ROW EXECUTE FUNCTION cc.keep_role_marked();
ALTER TABLE cc.mapping ENABLE ALWAYS TRIGGER mark;

CREATE FUNCTION cc.cc_map_role(db_role text, user_id text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    person cc.entity;
    can_bypass boolean := (SELECT cc.can_bypass(r.rolname) FROM pg_roles r WHERE r.rolname::text = db_role);
    was jsonb := (SELECT jsonb_build_object('user_id', cc.entity_name(m.user_id)) FROM cc.mapping m
                  WHERE m.db_role = db_role);
BEGIN
    PERFORM cc.require_operator();
    person := cc.managed_user(user_id, tenant);
    IF can_bypass IS NULL THEN
        PERFORM cc.fail_unknown('database role', db_role);
    ELSIF can_bypass THEN
        PERFORM cc.fail('22023', format('role %s can bypass row security, and so cannot be mapped', cc.quoted(db_role)),
                        'Map a role that is no superuser, does not have BYPASSRLS, and cannot become one that does.');
    END IF;
    INSERT INTO cc.mapping VALUES (db_role, person.id)
    ON CONFLICT ON CONSTRAINT mapping_pkey DO UPDATE SET user_id = person.id;
    PERFORM cc.log(person.tenant, 'db_role.mapped', 'db_role', db_role,
                   jsonb_build_object('user_id', user_id, 'was', was));
END $$;
COMMENT ON FUNCTION cc.cc_map_role IS 'Makes every connection that logs in as a database role that user, with no call.';

CREATE FUNCTION cc.cc_unmap_role(db_role text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    mapped bigint;
BEGIN
    PERFORM cc.require_operator();
    DELETE FROM cc.mapping m WHERE m.db_role = db_role RETURNING m.user_id INTO mapped;
    IF NOT FOUND THEN
        PERFORM cc.fail('42704', format('database role %s is not mapped', cc.quoted(db_role)),
                        'See the view cc_mapped_roles.');
    END IF;
    PERFORM cc.log((SELECT e.tenant FROM cc.entity e WHERE e.id = mapped), 'db_role.unmapped', 'db_role', db_role,
                   jsonb_build_object('user_id', cc.entity_name(mapped)));
END $$;
COMMENT ON FUNCTION cc.cc_unmap_role IS 'Removes a database role''s mapping.';
