-- Merging a row into a user, a group or another entity that has other writers.

-- A user's row that takes away the names and the admin's role that it does not give.
CREATE FUNCTION cc.without_earlier_grants(given cc.entity_row, role text) RETURNS cc.entity_row
LANGUAGE plpgsql STABLE AS $$
BEGIN
    given.role := coalesce(given.role, CASE WHEN cc.skips_acls(role) OR cc.crosses_tenants(role)
                           THEN cc.default_role() END);
    given.aliases := coalesce(given.aliases, '{}');
    given.cleared := given.cleared || ARRAY[CASE WHEN given.email IS NULL THEN 'email' END,
                                            CASE WHEN given.subject IS NULL THEN 'subject' END];
    RETURN given;
END $$;

-- An entity with those of a row's changes that its writer may make, given `new`, which has them all.
CREATE FUNCTION cc.shared_entity(mode cc.mode, writer integer, given cc.entity_row, old cc.entity, new cc.entity)
RETURNS cc.entity LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    was jsonb := CASE old.state WHEN 'pruned' THEN cc.before_return(writer, to_jsonb(old)) ELSE to_jsonb(old) END;
    stated text[];
    name record;
    earlier text[];
    further text;
    named jsonb := CASE writer WHEN cc.by_hand() THEN given.writers END;
    result record;
BEGIN
    given.members := NULL;
    IF old.state = 'pruned' AND old.kind = 'user' AND cc.former_listers(writer, old.writer, old.writers) <> '{}' THEN
        given := cc.without_earlier_grants(given, old.role);
        new.role := coalesce(given.role, new.role);
        new.email := given.email;
        new.subject := given.subject;
        new.aliases := CASE WHEN given.aliases <> '{}' THEN new.aliases END;
    END IF;
    stated := cc.stated_columns(to_jsonb(given)) || given.vouched
        || CASE WHEN cc.is_sync(mode) AND given.aliases IS NOT NULL THEN old.aliases
                ELSE ARRAY(SELECT unnest(old.aliases) EXCEPT SELECT unnest(new.aliases)) END;
    -- An address that cannot be the user's own, since another writer gave them one, is a further name of theirs.
    FOR name IN
        SELECT * FROM (VALUES ('email', given.email, old.email), ('subject', given.subject, old.subject))
            n(kind, new, old)
        WHERE writer <> cc.by_hand() AND num_nulls(n.new, n.old) = 0
          AND cc.others_of(writer, (was ->> 'writer')::integer, nullif(was -> 'writers', 'null'), n.kind) <> '{}'
    LOOP
        earlier := ARRAY(SELECT a FROM unnest(old.aliases) a
                         WHERE given.aliases IS NULL AND starts_with(a, name.kind || ':')
                           AND writer = ANY (cc.writers_of(old.writer, old.writers, a)));
        further := nullif(cc.spelled(name.kind, name.new), cc.spelled(name.kind, name.old));
        stated := stated || earlier || further;
        new.aliases := array_remove(ARRAY(SELECT unnest(new.aliases) EXCEPT SELECT unnest(earlier)) || further, NULL);
    END LOOP;
    IF mode <> 'alter' AND given.partial IS NOT true THEN
        stated := stated || '{listed}'::text[];
    END IF;
    result := cc.restate(new.tenant, writer, was, to_jsonb(new)
                         || jsonb_build_object('dropped', given.withdrawn IS true),
                         stated, named);
    PERFORM cc.tell_withheld(mode, writer, given.place, new.kind, new.name, result.withheld)
    WHERE given.withdrawn IS NULL;
    new.aliases := cc.as_set(ARRAY(SELECT r FROM jsonb_object_keys(result.writers) r WHERE r LIKE '%:%'));
    RETURN jsonb_populate_record(new, cc.kept_columns(was, result.withheld)
                                      || cc.packed_writers(result.writers, (was ->> 'writer')::integer, '{role}'));
END $$;
