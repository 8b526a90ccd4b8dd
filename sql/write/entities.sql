-- Writing the directory's entries: users, groups, units, scopes, roles, compartments and the names of keys.

CREATE TYPE cc.entity_row AS (
    place text, kind text, id text, cleared text[], refused text, uid text, display_name text, description text,
    reused boolean, local_names cc.reference[], former_names cc.reference[], -- what an export says of these states
    holder bigint, -- the user of a personal key
    -- users
    role text, enabled boolean, guest boolean, email text, subject text, aliases cc.reference[],
    vouched text, -- an alias that the caller confirms, whether or not the user has it already
    lifted text, -- a name by which no deny is to reach the user any longer
    -- scopes and roles
    compartments text[], max_sensitivity text, capabilities text[],
    -- For the other writers: a unit's parent, members and features.
    parent text, members cc.member_row[], add_members cc.member_row[], remove_members cc.member_row[], features jsonb,
    -- What else a call has to log.
    details jsonb,
    attributes jsonb, name_changes jsonb, incomplete boolean, untyped_members boolean, -- see sql/sync/directory.sql
    partial boolean, -- it changes some fields, and does not say that the thing is there
    writers jsonb, -- as an export gives them
    withdrawn boolean -- its writer lists it no longer
);

CREATE FUNCTION cc.entity_row(kind text, id text, details jsonb DEFAULT NULL) RETURNS cc.entity_row
LANGUAGE plpgsql STABLE AS $$
DECLARE
    given cc.entity_row;
BEGIN
    given.kind := kind;
    given.id := cc.valid_id(kind || ' id', id);
    given.details := details;
    RETURN given;
END $$;

CREATE FUNCTION cc.entity_problem(tenant bigint, mode cc.mode, given cc.entity_row, old cc.entity) RETURNS cc.problem
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF given.refused IS NOT NULL THEN
        RETURN cc.problem('22023', given.refused, NULL);
    ELSIF mode = 'create' AND NOT old.dropped THEN
        RETURN cc.taken(given.kind, given.id);
    ELSIF mode = 'alter' AND old.dropped IS NOT false THEN
        RETURN cc.unknown(given.kind, given.id);
    ELSIF given.kind = 'user' AND old.dropped IS NOT false THEN
        IF EXISTS (SELECT FROM cc.entity e WHERE e.kind = 'user' AND e.name = given.id AND NOT e.dropped) THEN
            RETURN CASE mode WHEN 'create' THEN cc.taken(given.kind, given.id) ELSE
                cc.problem('42710', format('user %s already exists in another tenant', cc.quoted(given.id)),
                           'User ids are unique in the database. List the user under "admissions".', '.id') END;
        ELSIF mode = 'create' AND old.id IS NULL AND NOT cc.is_super_admin() THEN
            -- A name that another tenant dropped is still that tenant's to restore.
            IF EXISTS (SELECT FROM cc.entity e
                       WHERE e.kind = 'user' AND e.name = given.id AND e.dropped AND cc.is_tombstone(e)
                         AND cc.tenant_name(e.tenant) IS NOT NULL) THEN
                RETURN cc.taken(given.kind, given.id);
            END IF;
        END IF;
    END IF;
    IF given.aliases IS NULL AND given.compartments IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT cc.wrong_kind(a.kind, cc.alias_kinds(), format('.aliases[%s]', a.number - 1))
            FROM unnest(given.aliases) WITH ORDINALITY a(kind, name, number) WHERE a.kind <> ALL (cc.alias_kinds())
            UNION ALL
            SELECT cc.unknown('compartment', c.name, format('.compartments[%s]', c.number - 1))
            FROM unnest(given.compartments) WITH ORDINALITY c(name, number)
            WHERE cc.find_entity(tenant, 'compartment', c.name) IS NULL
            LIMIT 1);
END $$;

-- Whether an entity is the trace of one that existed.
CREATE FUNCTION cc.is_tombstone(entity cc.entity) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN (entity).dropped AND ((entity).state IS DISTINCT FROM 'awaited' OR (entity).shadowed);

-- An entity with a row's changes.
CREATE FUNCTION cc.merged_entity(tenant bigint, mode cc.mode, writer integer, given cc.entity_row, old cc.entity)
RETURNS cc.entity LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    new cc.entity := old;
    former text[];
BEGIN
    IF old.id IS NULL THEN
        new.tenant := tenant;
        new.kind := given.kind;
        new.name := given.id;
        new.refused := false;
        new.shadowed := false;
        new.holder := coalesce(given.holder, 0);
        new.writer := writer;
    END IF;
    new.dropped := false;
    new.state := NULL;
    new.uid := coalesce(given.uid, old.uid);
    new.shadowed := new.shadowed OR given.reused IS true;
    new.display_name := nullif(cc.patched('display_name', given.cleared, given.display_name, old.display_name), '');
    new.description := nullif(cc.patched('description', given.cleared, given.description, old.description), '');
    new.guest := coalesce(given.guest, old.guest, false);
    -- Aliases that come with no attributes leave the old ones meaningless.
    IF given.attributes <> '{}' THEN
        new.attributes := coalesce(old.attributes, '{}') || jsonb_build_object(writer, given.attributes);
    ELSIF num_nonnulls(given.attributes, given.aliases) > 0 THEN
        new.attributes := nullif(old.attributes - writer::text, '{}');
    END IF;
    CASE given.kind
        WHEN 'user' THEN
            new.role := coalesce(given.role, old.role, cc.default_role());
            new.enabled := coalesce(given.enabled, old.enabled, true);
            new.email := cc.patched('email', given.cleared, given.email, old.email);
            new.subject := cc.patched('subject', given.cleared, given.subject, old.subject);
            IF given.aliases IS NOT NULL THEN
                new.aliases := cc.as_set(ARRAY(SELECT cc.spelled(a.kind, a.name) FROM unnest(given.aliases) a));
            END IF;
            IF given.local_names IS NOT NULL THEN
                new.local_names := cc.as_set(ARRAY(SELECT cc.spelled(a.kind, a.name) FROM unnest(given.local_names) a));
            END IF;
            IF given.former_names IS NOT NULL THEN
                new.former_names := cc.as_set(
                    ARRAY(SELECT cc.spelled(a.kind, a.name) FROM unnest(given.former_names) a));
            END IF;
        WHEN 'scope' THEN
            new.ceiling := coalesce(given.max_sensitivity, old.ceiling);
            IF given.compartments IS NOT NULL THEN
                new.compartments := ARRAY(SELECT DISTINCT (cc.hold(tenant, 'compartment', c)).id
                                          FROM unnest(given.compartments) c ORDER BY 1);
            END IF;
        WHEN 'role' THEN new.capabilities := coalesce(cc.capability_mask(given.capabilities), old.capabilities);
        ELSE NULL;
    END CASE;
    IF new.writer <> writer OR num_nonnulls(old.writers, given.writers) > 0 THEN
        new := cc.shared_entity(mode, writer, given, old, new);
    END IF;
    IF num_nonnulls(new.former_names, old.email, old.subject, old.aliases) > 0 THEN
        former := CASE WHEN cc.names_of(old) <@ cc.names_of(new) THEN cc.former_names(old, new)
                       ELSE cc.relied(tenant, cc.former_names(old, new),
                                      format('cc.former_names(%L, %L)', old, new)) END;
        new.former_names := nullif(array_remove(former, given.lifted), '{}');
    END IF;
    RETURN new;
END $$;

-- What a change replaced: the fields that differ, as they were.
CREATE FUNCTION cc.replaced_fields(old cc.entity, new cc.entity) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT jsonb_object_agg(CASE f.key WHEN 'ceiling' THEN 'max_sensitivity' ELSE f.key END, CASE f.key
            WHEN 'compartments'
                THEN to_jsonb(ARRAY(SELECT cc.entity_name(c) FROM unnest(old.compartments) c ORDER BY 1))
            WHEN 'capabilities' THEN to_jsonb(cc.capability_names(old.capabilities))
            ELSE f.value END)
        FROM jsonb_each(to_jsonb(old) - '{aliases, local_names, former_names, shadowed, writer, writers, grantors,
                                         attributes}'::text[]) f
        WHERE f.value <> to_jsonb(new) -> f.key);
END $$;

-- A sync logs all that an entity now is, and a call what it was given.
CREATE FUNCTION cc.entity_event(mode cc.mode, given cc.entity_row, old cc.entity, new cc.entity) RETURNS cc.event
LANGUAGE sql STABLE
RETURN ((new).kind || CASE WHEN NOT (old).dropped THEN '.altered' ELSE '.created' END, (new).kind, (new).name,
    jsonb_strip_nulls(coalesce((given).details, '{}') || jsonb_build_object(
        'role', CASE mode WHEN 'alter' THEN (given).role ELSE (new).role END,
        'enabled', CASE WHEN cc.is_sync(mode) THEN (new).enabled ELSE (given).enabled END,
        'email', CASE mode WHEN 'alter' THEN (given).email ELSE (new).email END,
        'subject', CASE mode WHEN 'alter' THEN (given).subject ELSE (new).subject END,
        'former_names', CASE WHEN (new).former_names IS DISTINCT FROM (old).former_names
                             THEN coalesce((new).former_names, '{}') END,
        'guest', CASE WHEN (new).guest OR (old).guest THEN (new).guest END, 'uid', (given).uid,
        'compartments', (given).compartments, 'max_sensitivity', (given).max_sensitivity,
        'capabilities', cc.capability_names((new).capabilities),
        'display_name', (given).display_name, 'description', (given).description,
        'was', CASE WHEN NOT (old).dropped THEN cc.replaced_fields(old, new) END,
        'restored', CASE (old).state WHEN 'pruned' THEN true END)))::cc.event;

-- What holds of a user's row although it is refused.
CREATE FUNCTION cc.only_limits(given cc.entity_row) RETURNS cc.entity_row
LANGUAGE sql STABLE
RETURN jsonb_populate_record(NULL::cc.entity_row, jsonb_build_object(
    'place', (given).place, 'kind', (given).kind, 'id', (given).id, 'partial', true,
    'enabled', nullif((given).enabled, true), 'guest', nullif((given).guest, false)));

-- Whether a pruned id returns with another writer's uid, or with an email that its user did not have and no uid that
-- says that it is still they.
CREATE FUNCTION cc.may_be_another(given cc.entity_row, old cc.entity) RETURNS boolean
LANGUAGE sql STABLE
RETURN coalesce((old).uid <> (given).uid,
                (old).email IS NOT NULL AND cc.spelled('email', (given).email) <> ALL (cc.names_of(old)));

-- Gives each row's id, or NULL where a mirror refused the row; and the users who now have another's name.
CREATE FUNCTION cc.store_entities(
    tenant bigint, mode cc.mode, rows cc.entity_row[], writer integer, OUT ids bigint[], OUT clashes cc.new_names[]
) LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    given cc.entity_row;
    old cc.entity;
    new cc.entity;
    problem cc.problem;
    created cc.entity[] := '{}';
    inserted bigint;
    returned bigint[] := '{}';
    promoted bigint[] := '{}';
    with_sids cc.entity[] := '{}';
    renamed cc.new_names[] := '{}';
    events cc.event[] := '{}';
BEGIN
    ids := '{}';
    PERFORM cc.pass_gate(tenant) WHERE mode = 'create';
    PERFORM cc.hold_tenant(tenant);
    FOREACH given IN ARRAY rows LOOP
        SELECT * INTO old FROM cc.entity e
        WHERE (e.tenant, e.kind, e.name, e.holder) = (tenant, given.kind, given.id, coalesce(given.holder, 0));
        IF given.partial AND cc.is_tombstone(old) AND old.state IS DISTINCT FROM 'awaited' THEN
            ids := array_append(ids, NULL);
            CONTINUE;
        ELSIF old.uid <> given.uid AND NOT old.dropped THEN
            -- Two systems each have their own uid for one person.
            given.uid := CASE cc.others_of(writer, old.writer, old.writers, 'uid') WHEN '{}' THEN given.uid END;
        END IF;
        problem := cc.entity_problem(tenant, mode, given, old);
        IF problem.code IS NULL AND old.state = 'pruned' THEN
            problem := cc.outdated_export(tenant, writer, old.kind, old.name, given.writers);
        END IF;
        IF problem.code IS NULL AND old.id IS NOT NULL THEN
            IF cc.is_sync(mode) AND NOT (old.refused OR old.shadowed)
               AND cc.merged_entity(tenant, mode, writer, given, old) IS NOT DISTINCT FROM old THEN
                ids := array_append(ids, old.id);
                CONTINUE;
            END IF;
            -- Whoever held the lock may have changed it.
            SELECT * INTO old FROM cc.entity e WHERE (e.tenant, e.kind, e.name) = (tenant, given.kind, given.id)
            FOR NO KEY UPDATE;
            problem := cc.entity_problem(tenant, mode, given, old);
        END IF;
        IF problem.code IS NOT NULL THEN
            PERFORM cc.reject(tenant, mode, given.place, given.kind, given.id, problem);
            IF NOT old.dropped AND (NOT given.enabled OR given.guest) THEN
                PERFORM cc.store_entities(tenant, mode, ARRAY[cc.only_limits(given)], writer);
            END IF;
            ids := array_append(ids, NULL);
            CONTINUE;
        END IF;

        IF old.uid <> given.uid AND NOT old.dropped THEN
            PERFORM FROM cc.entity e WHERE e.id = old.id FOR UPDATE;
            PERFORM cc.retire_entities(ARRAY[old.id], pruning => true);
            SELECT * INTO old FROM cc.entity e WHERE e.id = old.id;
        END IF;
        IF old.dropped AND (old.state IS NULL OR old.state = 'pruned' AND (
            mode = 'create' OR old.uid <> given.uid AND cc.others_of(writer, old.writer, old.writers, 'uid') = '{}'))
        THEN
            old := cc.await_anew(old);
        ELSIF old.state = 'pruned' AND cc.may_be_another(given, old) THEN
            old := cc.await_in_doubt(old);
        ELSIF old.state = 'pruned' THEN
            PERFORM cc.withdraw_memberships(w, ARRAY[old.id])
            FROM unnest(cc.former_listers(writer, old.writer, old.writers)) w;
        END IF;

        new := cc.merged_entity(tenant, mode, writer, given, old);
        new.id := coalesce(old.id, nextval('cc.id'));
        IF new.kind = 'user' AND (old.id IS NULL OR old.state = 'awaited') AND NOT new.shadowed THEN
            -- The id's last holder may have been in another tenant.
            new.shadowed := EXISTS (SELECT FROM cc.entity e
                                    WHERE e.kind = 'user' AND e.name = new.name AND e.dropped AND cc.is_tombstone(e));
        END IF;
        IF new.shadowed AND given.reused IS NOT true THEN
            new.shadowed := cc.is_named_on_rows(new, warn => old.dropped IS NOT false);
        END IF;
        IF new.kind = 'user' AND (
            old.dropped OR old.refused OR given.vouched IS NOT NULL
            OR (new.email, new.subject, new.aliases) IS DISTINCT FROM (old.email, old.subject, old.aliases))
        THEN
            new.local_names := CASE WHEN given.local_names IS NULL THEN cc.local_names(old, new, given.vouched)
                                    ELSE new.local_names END;
            renamed := array_append(renamed, (given.place, old, new)::cc.new_names);
        END IF;

        IF old.id IS NULL THEN
            created := array_append(created, new);
        ELSIF new IS DISTINCT FROM old THEN
            UPDATE cc.entity e
            SET (dropped, state, uid, shadowed, role, enabled, guest, email, subject, aliases, local_names,
                 former_names, compartments, ceiling, capabilities, display_name, description, writer, writers,
                     grantors,
                 attributes)
              = (false, NULL, new.uid, new.shadowed, new.role, new.enabled, new.guest, new.email, new.subject,
                 new.aliases, new.local_names, new.former_names, new.compartments, new.ceiling, new.capabilities,
                 new.display_name, new.description, new.writer, new.writers, new.grantors, new.attributes)
            WHERE e.id = old.id;
            IF NOT old.dropped AND (new.writer, new.writers) IS DISTINCT FROM (old.writer, old.writers) THEN
                events := events
                    || cc.lister_events(new.kind, new.name, cc.writers_of(old.writer, old.writers, 'listed'),
                                                     cc.writers_of(new.writer, new.writers, 'listed'));
            END IF;
        END IF;
        IF new.aliases IS DISTINCT FROM old.aliases OR old.dropped IS NOT false AND starts_with(new.name, 'S-1-') THEN
            with_sids := array_append(with_sids, new);
        END IF;
        IF old.state = 'pruned' THEN
            returned := array_append(returned, old.id);
        END IF;
        IF cc.crosses_tenants(new.role) AND new.role <> old.role THEN
            promoted := array_append(promoted, old.id);
        END IF;
        -- A change of aliases alone has entries of its own.
        IF old.id IS NULL OR mode = 'alter' AND given.aliases IS NULL
           OR to_jsonb(new) - '{aliases, local_names, attributes, writer, writers, grantors}'::text[]
              IS DISTINCT FROM to_jsonb(old) - '{aliases, local_names, attributes, writer, writers, grantors}'::text[]
        THEN
            events := array_append(events, cc.entity_event(mode, given, old, new));
        END IF;
        ids := array_append(ids, new.id);
    END LOOP;

    IF cardinality(created) > 0 THEN
        INSERT INTO cc.entity SELECT * FROM unnest(created) ON CONFLICT DO NOTHING;
        GET DIAGNOSTICS inserted = ROW_COUNT;
        IF inserted < cardinality(created) THEN
            PERFORM cc.fail_outrun(mode, c.kind, c.name) FROM unnest(created) c
            WHERE NOT EXISTS (SELECT FROM cc.entity_of(c.id));
        END IF;
    END IF;
    PERFORM cc.log_all(tenant, events);
    IF returned <> '{}' THEN
        PERFORM cc.wake(returned);
    END IF;
    IF renamed <> '{}' THEN
        clashes := cc.note_new_names(renamed);
    END IF;
    IF with_sids <> '{}' THEN
        PERFORM cc.lift_doubts(tenant, with_sids);
    END IF;
    IF promoted <> '{}' THEN
        PERFORM cc.drop_outranked_keys(promoted);
    END IF;
END $$;

CREATE FUNCTION cc.write_entities(tenant bigint, mode cc.mode, rows cc.entity_row[],
                                  writer integer DEFAULT cc.by_hand())
RETURNS bigint[] LANGUAGE plpgsql AS $$
DECLARE
    stored record := cc.store_entities(tenant, mode, rows, writer);
BEGIN
    IF stored.clashes <> '{}' THEN
        PERFORM cc.refuse_clashes(mode, stored.clashes);
    END IF;
    RETURN stored.ids;
END $$;

-- Leaves a tombstone for a name that is not in use.
-- What `is_barred` comes back disabled, or restricted to nobody, until the hand lifts that.
CREATE FUNCTION cc.bury(tenant bigint, kind text, name text, is_barred boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF is_barred AND kind IN ('collection', 'document') THEN
        INSERT INTO cc.resource (tenant, kind, name, dropped, state, restricted_to, writers)
        VALUES (tenant, kind, name, true, 'pruned', '{}', jsonb_build_object('restricted_to', ARRAY[cc.by_hand()]))
        ON CONFLICT DO NOTHING;
    ELSIF is_barred AND kind = 'user' THEN
        INSERT INTO cc.entity (tenant, kind, name, dropped, state, role, enabled, writers)
        SELECT tenant, kind, name, true, 'pruned', cc.default_role(), false,
               jsonb_build_object('enabled', ARRAY[cc.by_hand()])
        WHERE cc.find_entity(tenant, kind, name) IS NULL ON CONFLICT DO NOTHING;
    ELSIF kind IN ('collection', 'document') THEN
        INSERT INTO cc.resource (tenant, kind, name, dropped) VALUES (tenant, kind, name, true) ON CONFLICT DO NOTHING;
    ELSE
        INSERT INTO cc.entity (tenant, kind, name, dropped) SELECT tenant, kind, name, true
        WHERE cc.find_entity(tenant, kind, name) IS NULL ON CONFLICT DO NOTHING;
    END IF;
    IF FOUND THEN
        PERFORM cc.log(tenant, kind || '.dropped', kind, name);
    END IF;
END $$;
