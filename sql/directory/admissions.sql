-- Guests, and users in several tenants.

-- A problem if a name that a user would bring into a tenant is another's there.
CREATE FUNCTION cc.admission_conflict(tenant bigint, person cc.entity) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.name_conflict(tenant, person,
                        ARRAY(SELECT unnest(cc.names_of(person)) EXCEPT SELECT unnest((person).local_names)));

-- Lets a user past a tenant's wall, or makes them a guest or a member of their own. NULL keeps a value.
CREATE FUNCTION cc.write_admission(tenant bigint, mode cc.mode, given cc.entity_row,
                                   writer integer DEFAULT cc.by_hand()) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    person cc.entity;
    old cc.admission;
    new cc.admission;
    namesake cc.entity;
    problem cc.problem;
BEGIN
    SELECT * INTO person FROM cc.entity e WHERE e.kind = 'user' AND e.name = given.id AND NOT e.dropped FOR KEY SHARE;
    SELECT * INTO old FROM cc.admission a WHERE (a.user_id, a.tenant) = (person.id, tenant);
    SELECT * INTO namesake FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, 'user', given.id) AND e.dropped;
    problem := CASE
        WHEN given.refused IS NOT NULL THEN cc.problem('22023', given.refused, NULL)
        WHEN person.id IS NULL THEN cc.unknown('user', given.id, '.id')
        WHEN cc.crosses_tenants(given.role)
            THEN cc.problem('22023', format('nobody can be admitted as a %s', given.role),
                            'Valid values are tenant_user, tenant_viewer, tenant_admin.', '.role')
        WHEN old.tenant IS NOT NULL OR person.tenant = tenant THEN NULL
        WHEN NOT person.shadowed AND cc.is_tombstone(namesake) AND cc.has_namings(namesake)
            THEN cc.problem('2BP01', format('rows still name an earlier user with the id %s', cc.quoted(given.id)),
                            'Delete those rows or hand them over first.')
        ELSE cc.admission_conflict(tenant, person)
        END;
    IF problem.code IS NOT NULL THEN
        PERFORM cc.report(tenant, mode, given.place, 'admission', given.id, problem),
                cc.expel(tenant, ARRAY[person.id]);
    ELSIF person.tenant = tenant THEN
        given.kind := 'user';
        PERFORM cc.write_entities(tenant, mode, ARRAY[given], writer);
    ELSE
        new := (person.id, tenant, coalesce(given.role, old.role, cc.default_role()),
                coalesce(given.guest, old.guest, false));
        IF old.tenant IS NULL THEN
            PERFORM cc.note_premise(tenant, format(
                        'SELECT (cc.admission_conflict(%s, e)).code FROM cc.entity_of(%s) e', tenant, person.id), NULL),
                    cc.note_premise(person.tenant, 'true', 'true');
        END IF;
        IF new IS DISTINCT FROM old THEN
            INSERT INTO cc.admission SELECT (new).*
            ON CONFLICT ON CONSTRAINT admission_pkey DO UPDATE SET role = new.role, guest = new.guest;
            PERFORM cc.log(tenant, 'user.admitted', 'user', given.id,
                           jsonb_build_object('role', new.role, 'guest', new.guest, 'was', CASE WHEN old IS NOT NULL
                                              THEN jsonb_build_object('role', old.role, 'guest', old.guest) END));
        END IF;
        PERFORM cc.lift_doubts(tenant, ARRAY[person]) WHERE old.tenant IS NULL;
        -- What a mirror has said of them here now holds.
        IF namesake.state = 'awaited' THEN
            PERFORM cc.repoint(namesake.id, person.id);
            DELETE FROM cc.entity e WHERE e.id = namesake.id;
        END IF;
    END IF;
END $$;

CREATE FUNCTION cc.expel(tenant bigint, users bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    gone bigint;
BEGIN
    PERFORM cc.release_names(
        ARRAY(SELECT a.user_id FROM cc.admission a WHERE a.tenant = tenant AND a.user_id = ANY (users)), tenant);
    FOR gone IN DELETE FROM cc.admission a WHERE a.tenant = tenant AND a.user_id = ANY (users) RETURNING a.user_id LOOP
        PERFORM cc.log(tenant, 'user.expelled', 'user', cc.entity_name(gone));
    END LOOP;
END $$;

CREATE FUNCTION cc.cc_admit(user_id text, tenant text, role text DEFAULT NULL, guest boolean DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant);
    given cc.entity_row := cc.entity_row('user', user_id);
    person cc.entity;
BEGIN
    SELECT * INTO person FROM cc.entity e WHERE e.kind = 'user' AND e.name = user_id AND NOT e.dropped;
    given.role := cc.keyword('role', role);
    given.guest := guest;
    IF person.tenant = tenant_id THEN
        PERFORM cc.require_conferrable(tenant_id, nullif(given.role, (cc.managed_user(user_id, tenant)).role));
    ELSE
        PERFORM cc.require_operator(), cc.lock_structure(tenant_id, 'directory');
    END IF;
    PERFORM cc.write_admission(tenant_id, 'alter', given);
END $$;
COMMENT ON FUNCTION cc.cc_admit IS
    'Lets a user into a tenant with a role there, as a member or as a guest. For another tenant, operators only.';

CREATE FUNCTION cc.cc_expel(user_id text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint;
    person cc.entity;
BEGIN
    PERFORM cc.require_operator();
    tenant_id := cc.administered(tenant);
    person := cc.administered_user(user_id, NULL);
    IF person.tenant = tenant_id THEN
        PERFORM cc.fail('22023', format('that is the own tenant of user %s', cc.quoted(user_id)),
                        'Disable or drop the user. '
                        'To make a guest a member again, call cc_admit() with guest => false.');
    END IF;
    PERFORM cc.lock_structure(tenant_id, 'directory'), cc.expel(tenant_id, ARRAY[person.id]);
END $$;
COMMENT ON FUNCTION cc.cc_expel IS 'Undoes cc_admit for another tenant than the user''s own.';
