-- An entity or a resource that several writers speak of. Most have one writer, and never come here.
--
-- Its rules are that it is listed, each alias, and each column that differs from its default. A column has one value,
-- which is that of whoever gave it one first. So a limit such as a disabling holds while anyone states it.

-- The rules of an entity or a resource, which is given as JSON, with their values.
CREATE FUNCTION cc.rules_of(thing jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (SELECT coalesce(jsonb_object_agg(r.key, r.value), '{}') FROM (
            SELECT f.key, f.value FROM jsonb_each(thing) f
            WHERE CASE WHEN f.key IN ('enabled', 'inherits') THEN f.value = 'false'
                       WHEN f.key = 'guest' THEN f.value = 'true'
                       WHEN f.key = 'role' THEN f.value #>> '{}' <> cc.default_role()
                       ELSE f.value <> 'null' AND f.key = ANY (
                           '{uid, email, subject, compartments, ceiling, capabilities, parent, owner, default_access,
                             compartment, sensitivity, access_groups, display_name, description}') END
            UNION ALL
            SELECT a.alias, 'true' FROM jsonb_array_elements_text(nullif(thing -> 'aliases', 'null')) a(alias)
            UNION ALL
            SELECT 'listed', 'true' WHERE thing -> 'dropped' = 'false' OR thing ->> 'state' = 'pruned') r);

-- A statement that does not take effect, since `other` states the rule. It `differs`, or else it takes the rule back.
CREATE TYPE cc.withheld_rule AS (rule text, other integer, differs boolean, was_own boolean);

-- The writers of each rule, once `writer` has stated some of them as they are in `new`. `named` is what an export says
-- of their writers.
CREATE FUNCTION cc.restate(
    tenant bigint, writer integer, old jsonb, new jsonb, stated text[], named jsonb,
    OUT writers jsonb, OUT withheld cc.withheld_rule[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    had jsonb := cc.rules_of(old);
    has jsonb := cc.rules_of(new);
    first integer := old ->> 'writer';
    map jsonb := nullif(old -> 'writers', 'null');
    rule text;
    holders integer[];
    others integer[];
    stating integer[] := ARRAY[writer];
BEGIN
    writers := jsonb_strip_nulls(jsonb_build_object('refused', map -> 'refused'));
    withheld := '{}';
    FOR rule IN SELECT jsonb_object_keys(had || has) LOOP
        holders := CASE WHEN had ? rule THEN cc.writers_of(first, map, rule) ELSE '{}' END;
        IF rule = ANY (stated) OR NOT had ? rule THEN
            others := CASE WHEN had ? rule THEN cc.others_of(writer, first, map, rule) ELSE '{}' END;
            IF named IS NOT NULL THEN
                stating := array_remove(ARRAY(
                    SELECT cc.stating_writer(tenant, writer, n, NOT had ? 'listed', cc.is_limit(rule))
                    FROM jsonb_array_elements_text(coalesce(named -> rule,
                                                            jsonb_build_array(named -> 'listed' -> 0))) n),
                    NULL);
            END IF;
            IF had -> rule = has -> rule THEN
                holders := coalesce(nullif(others || stating, '{}'), holders);
            ELSIF others = '{}' AND NOT has ? rule THEN
                holders := '{}';
            ELSIF others = '{}' AND stating <> '{}' THEN
                holders := stating;
            ELSE
                withheld := withheld || (rule, others[1], has ? rule, others <> holders)::cc.withheld_rule;
                holders := coalesce(nullif(others, '{}'), holders);
            END IF;
        END IF;
        IF holders <> '{}' THEN
            writers := writers || jsonb_build_object(rule, ARRAY(SELECT DISTINCT unnest(holders) ORDER BY 1));
        END IF;
    END LOOP;
END $$;

-- Those as they are stored. A source comes first among the listers, and the hand last. The source that has "filled" a
-- collection stands before any other, since the first's denies give way to nearer allows. `granting` are the rules that
-- lapse with a source.
CREATE FUNCTION cc.packed_writers(writers jsonb, first integer, granting text[]) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    SELECT w INTO first FROM unnest(cc.writers_of(first, writers, 'listed')) w
    ORDER BY cc.is_source(w) DESC, w = cc.by_hand(), w = first DESC, w DESC LIMIT 1;
    IF cc.is_source(first) THEN
        first := (cc.writers_of(first, writers, 'filled'))[1];
    END IF;
    RETURN jsonb_build_object(
        'writer', first,
        'writers', (SELECT jsonb_object_agg(r.key, r.value) FROM jsonb_each(writers) r
                    WHERE r.key = 'refused' OR ARRAY[first] @> cc.writers_of(NULL, writers, r.key) IS false
                       OR r.key = 'filled' AND first <> ALL (cc.writers_of(first, writers, 'listed'))),
        'grantors', (SELECT trim_array(array_agg(w.id ORDER BY g.number, w.place), 1)
                     FROM unnest(granting) WITH ORDINALITY g(rule, number),
                          unnest(cc.writers_of(first, writers, g.rule) || -1) WITH ORDINALITY w(id, place)
                     HAVING bool_or(w.id NOT IN (first, -1))));
END $$;

-- The sources and declarations that had given up something pruned, and lose their rules if another brings it back.
CREATE FUNCTION cc.former_listers(writer integer, first integer, writers jsonb) RETURNS integer[]
LANGUAGE sql STABLE
RETURN CASE writer WHEN cc.by_hand() THEN '{}'
                   ELSE array_remove(cc.others_of(writer, first, writers, 'listed'), cc.by_hand()) END;

-- Such a thing as the writer that brings it back finds it.
CREATE FUNCTION cc.before_return(writer integer, old jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    map jsonb := coalesce(nullif(old -> 'writers', 'null'), '{}') || '{"parent": [0]}';
    other integer;
BEGIN
    IF writer <> cc.by_hand() THEN
        FOREACH other IN ARRAY cc.former_listers(writer, (old ->> 'writer')::integer, map) LOOP
            map := cc.with_writer_replaced(map, other, cc.by_unknown());
            old := old || CASE old ->> 'writer' WHEN other::text THEN '{"writer": 0}' ELSE '{}' END::jsonb;
        END LOOP;
        map := map || '{"listed": [0]}';
    END IF;
    RETURN old || jsonb_build_object('writers', map);
END $$;

-- A problem if an export would bring back, with their old grants, something that its writers have pruned here since.
CREATE FUNCTION cc.outdated_export(tenant bigint, writer integer, kind text, name text, named jsonb) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN (SELECT cc.problem('55000', format('%s %s has been pruned by %s', kind, cc.quoted(name),
                                          cc.writer_in_words(max(cc.writer_named(tenant, n)))),
                          'List it there again. To bring it back by hand, leave out its "writers".')
        FROM jsonb_array_elements_text(named -> 'listed') n
        HAVING bool_and(cc.stating_writer(tenant, writer, n, false) IS NULL));

CREATE FUNCTION cc.rule_in_words(rule text, kind text, name text) RETURNS text
LANGUAGE sql STABLE
RETURN format('the %s of %s %s', CASE
    WHEN rule LIKE '%:%' THEN 'name ' || cc.quoted(rule)
    ELSE coalesce('{"enabled": "disabling", "guest": "status as a guest", "inherits": "broken inheritance",
                    "parent": "place",
                    "ceiling": "max_sensitivity"}'::jsonb ->> rule, rule) END, kind, cc.quoted(name));

-- Says that statements have no effect. By hand that is an error, except where a manifest only leaves another's name or
-- limit out, as each writer's does.
CREATE FUNCTION cc.tell_withheld(
    mode cc.mode, writer integer, place text, kind text, name text, withheld cc.withheld_rule[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    one cc.withheld_rule;
    rule text;
BEGIN
    FOREACH one IN ARRAY withheld LOOP
        CONTINUE WHEN one.other IS NULL OR one.rule = 'listed';
        rule := cc.rule_in_words(one.rule, kind, name);
        IF writer <> cc.by_hand() THEN
            CONTINUE WHEN NOT one.differs;
            RAISE NOTICE '% stays as % wrote it', rule, cc.writer_in_words(one.other);
        ELSIF NOT one.differs AND one.was_own OR mode = 'mirror'
              OR mode = 'apply' AND (one.rule IN ('enabled', 'guest', 'inherits') OR one.rule LIKE '%:%') THEN
            PERFORM cc.leave_to(one.other, rule, was_own => true);
        ELSE
            PERFORM cc.raise(cc.written_by(one.other, rule), place);
        END IF;
    END LOOP;
END $$;

-- The columns that those leave as they were.
CREATE FUNCTION cc.kept_columns(old jsonb, withheld cc.withheld_rule[]) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (SELECT coalesce(jsonb_object_agg(w.rule, old -> w.rule), '{}') FROM unnest(withheld) w WHERE old ? w.rule);

-- The columns that a row gives or clears.
CREATE FUNCTION cc.stated_columns(given jsonb) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT coalesce('{"inherit_from_parent": "inherits", "max_sensitivity": "ceiling"}'::jsonb ->> f, f)
             FROM (SELECT jsonb_object_keys(jsonb_strip_nulls(given))
                   UNION SELECT jsonb_array_elements_text(nullif(given -> 'cleared', 'null'))
                   UNION SELECT 'sensitivity' WHERE given -> 'cleared' ? 'compartment') s(f));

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

-- The lists of a restriction, which must all pass. They are stored as one, with -1 between them.
CREATE FUNCTION cc.lists_in(restricted_to bigint[]) RETURNS TABLE (number bigint, principals bigint[])
LANGUAGE sql IMMUTABLE STRICT ROWS 1 AS $$
    SELECT l.number, array_remove(array_agg(l.id ORDER BY l.id), -1)
    FROM (SELECT p.id, count(*) FILTER (WHERE p.id = -1) OVER (ORDER BY p.place) AS number
          FROM unnest(-1::bigint || restricted_to) WITH ORDINALITY p(id, place)) l
    GROUP BY l.number ORDER BY l.number
$$;

CREATE FUNCTION cc.restrictions_of(resource cc.resource)
RETURNS TABLE (number bigint, principals bigint[], writer integer) LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT l.*, coalesce(((resource).writers -> 'restricted_to' ->> (l.number::integer - 1))::integer,
                         (resource).writer)
    FROM cc.lists_in((resource).restricted_to) l
$$;

-- As the audit log gives it: references, or a list of them for each of several lists.
CREATE FUNCTION cc.restriction_details(restricted_to bigint[]) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    IF -1 <> ALL (restricted_to) THEN
        RETURN to_jsonb(cc.principal_references(restricted_to));
    END IF;
    RETURN (SELECT jsonb_agg(cc.principal_references(l.principals) ORDER BY l.number)
            FROM cc.lists_in(restricted_to) l);
END $$;

-- A resource's restriction, and the writer of each list, with a row's lists in place of its writer's.
CREATE FUNCTION cc.shared_restriction(
    mode cc.mode, given cc.resource_row, stored cc.resource, wanted cc.resource, keeps_own boolean,
    OUT restricted_to bigint[], OUT writers integer[]
) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    list record;
BEGIN
    IF mode = 'alter' AND 'restricted_to' = ANY (given.cleared) THEN
        PERFORM cc.leave_to(max(r.writer) FILTER (WHERE NOT is_own),
                            cc.rule_in_words('restriction', stored.kind, stored.name), bool_or(is_own))
        FROM cc.restrictions_of(stored) r, cc.may_replace(wanted.writer, r.writer) is_own HAVING NOT bool_and(is_own);
    END IF;
    FOR list IN
        SELECT r.* FROM cc.restrictions_of(stored) r WHERE keeps_own OR NOT cc.may_replace(wanted.writer, r.writer)
        UNION ALL
        SELECT l.*, w FROM cc.lists_in(wanted.restricted_to) l, cc.stating_writer(wanted.tenant, wanted.writer,
            coalesce(given.writers -> 'restricted_to' ->> (l.number::integer - 1), given.writers -> 'listed' ->> 0),
            stored.dropped IS NOT false, is_limit => true) w
        WHERE w IS NOT NULL
        ORDER BY 3, 1
    LOOP
        restricted_to := CASE WHEN writers IS NULL THEN list.principals
                              ELSE restricted_to || -1::bigint || list.principals END;
        writers := writers || list.writer;
    END LOOP;
END $$;

-- Why a source or a declaration cannot apply a resource beside its other writers, if a statement is withheld.
CREATE FUNCTION cc.disagreement(new cc.resource, withheld cc.withheld_rule) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN CASE
    WHEN NOT (withheld).differs THEN NULL
    WHEN (withheld).rule IN ('parent', 'uid') AND (withheld).other <> cc.by_hand() AND NOT (withheld).was_own
        THEN cc.problem('55006', format('%s has another %s with the id %s', cc.writer_in_words((withheld).other),
                                        (new).kind, cc.quoted((new).name)),
                        'If two sources use the same ids, give each a prefix.', '.id')
    WHEN (withheld).rule IN ('parent', 'uid', 'compartment', 'sensitivity', 'access_groups')
      OR (withheld).rule = 'default_access' AND (new).default_access <> 'tenant'
        THEN cc.problem('55000', format('%s differs from what %s wrote',
                                        cc.rule_in_words((withheld).rule, (new).kind, (new).name),
                                        cc.writer_in_words((withheld).other)), 'Make the two agree.') END;

-- A closed resource as a writer finds it who changes its place or its label: those who have closed it stand in the way
-- no longer. Two who had agreed could otherwise never agree on anything new.
CREATE FUNCTION cc.without_closers(writer integer, old jsonb, new jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN old || jsonb_build_object('writers', old -> 'writers' || coalesce((
    SELECT jsonb_object_agg(rule, ARRAY[writer])
    FROM unnest('{parent, compartment, sensitivity, access_groups}'::text[]) rule,
         cc.writers_of((old ->> 'writer')::integer, old -> 'writers', rule) holders
    WHERE old -> rule <> new -> rule AND writer = ANY (holders)
      AND holders <@ (cc.writers_of(writer, old -> 'writers', 'refused') || writer)), '{}'));

-- The writers of a resource, with the source that has filled it if that is known.
CREATE FUNCTION cc.with_filler(writers jsonb, VARIADIC candidates integer[]) RETURNS jsonb
LANGUAGE sql STABLE
RETURN writers || coalesce((SELECT jsonb_build_object('filled', ARRAY[c]) FROM unnest(candidates) c
                            WHERE cc.is_source(c) LIMIT 1), '{}');

-- A collection once a source has filled it.
CREATE FUNCTION cc.filled_by(writer integer, collection cc.resource) RETURNS cc.resource
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF collection.writer = writer THEN
        RETURN collection;
    ELSIF NOT cc.is_source(collection.writer) THEN
        collection.writers := nullif(cc.with_filler(coalesce(collection.writers, '{}'), writer), '{}');
        RETURN collection;
    END IF;
    RETURN jsonb_populate_record(collection, cc.packed_writers(cc.with_filler(
        (cc.restate(collection.tenant, writer, to_jsonb(collection), to_jsonb(collection), '{}', NULL)).writers
        || (SELECT jsonb_strip_nulls(jsonb_build_object('restricted_to', array_agg(r.writer ORDER BY r.number)))
            FROM cc.restrictions_of(collection) r), writer), collection.writer, '{owner, default_access}'));
END $$;

-- A change with those parts of it that its writer may make, given `change.new`, which has them all.
CREATE FUNCTION cc.shared_resource(mode cc.mode, change cc.resource_change) RETURNS cc.resource_change
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    given cc.resource_row := change.given;
    stored cc.resource := change.stored;
    new cc.resource := change.new;
    writer integer := (change.wanted).writer;
    -- Another resource under a live one's id is compared with that, so that its other writers are heard.
    old cc.resource := CASE WHEN stored.dropped OR cc.others_of(writer, stored.writer, stored.writers, 'uid') = '{}'
                            THEN change.old ELSE stored END;
    was jsonb;
    result record;
    restriction record;
BEGIN
    IF stored.state = 'pruned' AND given.writers IS NOT NULL THEN
        change.problem := cc.outdated_export(new.tenant, writer, new.kind, new.name, given.writers);
        IF (change.problem).code IS NOT NULL THEN
            RETURN change;
        END IF;
    END IF;
    old.parent := coalesce(old.parent, old.last_parent);
    was := CASE old.state WHEN 'pruned' THEN cc.before_return(writer, to_jsonb(old)) ELSE to_jsonb(old) END;
    IF old.state = 'pruned' AND cc.former_listers(writer, old.writer, old.writers) <> '{}' THEN
        new.owner := (change.wanted).owner;
        new.default_access := coalesce(given.default_access, nullif(new.default_access, 'tenant'));
        given.cleared := given.cleared
            || ARRAY['owner', CASE old.default_access WHEN 'tenant' THEN 'default_access' END];
    END IF;
    IF old.writers ? 'refused' THEN
        was := cc.without_closers(writer, was, to_jsonb(new));
    END IF;
    -- A worker may register a document before its source has said where it lies.
    IF writer <> cc.by_hand() AND cc.others_of(writer, old.writer, old.writers, 'parent') = ARRAY[cc.by_hand()]
       AND (given.parent IS NOT NULL
            AND (old.parent = new.parent OR EXISTS (SELECT FROM cc.resource_of(old.parent) p WHERE p.filled))
            OR writer = cc.by_declaration() AND (given.parent IS NOT NULL OR 'parent' = ANY (given.cleared))) THEN
        was := was || jsonb_build_object('writers', coalesce(nullif(was -> 'writers', 'null'), '{}')
                                         || '{"parent": [0]}');
    END IF;
    result := cc.restate(new.tenant, writer, was, to_jsonb(new)
                         || jsonb_build_object('dropped', given.withdrawn IS true),
                         cc.stated_columns(to_jsonb(given)) || CASE WHEN mode <> 'alter' THEN '{listed}'::text[] END,
                         CASE writer WHEN cc.by_hand() THEN given.writers END);
    IF writer <> cc.by_hand() OR mode = 'mirror' THEN
        change.problem := (SELECT p FROM unnest(result.withheld) w, cc.disagreement(new, w) p
                           WHERE p.code IS NOT NULL AND w.other IS NOT NULL ORDER BY p.code DESC LIMIT 1);
        IF (change.problem).code IS NOT NULL THEN
            RETURN change;
        END IF;
    END IF;
    PERFORM cc.tell_withheld(mode, writer, given.place, new.kind, new.name, result.withheld)
    WHERE given.withdrawn IS NULL;
    new := jsonb_populate_record(new, cc.kept_columns(was, result.withheld));
    IF new.filled THEN
        result.writers := cc.with_filler(
            result.writers,
            CASE WHEN old.filled
                 THEN nullif((cc.writers_of((was ->> 'writer')::integer, was -> 'writers', 'filled'))[1],
                             CASE WHEN given.withdrawn THEN writer END) END,
            CASE WHEN (change.wanted).filled THEN cc.stating_writer(
                new.tenant, writer, coalesce(given.writers -> 'filled', given.writers -> 'listed') ->> 0, true) END);
    END IF;
    IF mode <> 'create' THEN
        restriction := cc.shared_restriction(
            mode, given, stored, change.wanted,
            old.id IS NOT NULL AND given.restricted_to IS NULL AND ('restricted_to' = ANY (given.cleared)) IS NOT true);
        new.restricted_to := restriction.restricted_to;
        result.writers := jsonb_strip_nulls(result.writers || jsonb_build_object('restricted_to', restriction.writers));
    END IF;
    change.new := jsonb_populate_record(new, cc.packed_writers(result.writers, old.writer, '{owner, default_access}'));
    RETURN change;
END $$;

-- The entries for the audit log, if a writer has come to list a thing that others do, or has stopped.
CREATE FUNCTION cc.lister_events(kind text, name text, was integer[], is_now integer[]) RETURNS cc.event[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT (d.action, kind, name,
                     jsonb_build_object('writer', d.element, 'listed_by', cc.writer_names(is_now)))::cc.event
             FROM cc.differences('writer', cc.writer_names(was), cc.writer_names(is_now)) d
             WHERE cc.by_unknown() <> ALL (was));
