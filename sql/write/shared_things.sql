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
            SELECT a.alias, 'true' AS value FROM jsonb_array_elements_text(nullif(thing -> 'aliases', 'null')) a(alias)
            UNION ALL
            SELECT 'listed' AS key, 'true' AS value WHERE thing -> 'dropped' = 'false' OR thing ->> 'state' = 'pruned') r);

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
                   UNION SELECT 'sensitivity' AS f WHERE given -> 'cleared' ? 'compartment') s(f));

-- The entries for the audit log, if a writer has come to list a thing that others do, or has stopped.
CREATE FUNCTION cc.lister_events(kind text, name text, was integer[], is_now integer[]) RETURNS cc.event[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT (d.action, kind, name,
                     jsonb_build_object('writer', d.element, 'listed_by', cc.writer_names(is_now)))::cc.event
             FROM cc.differences('writer', cc.writer_names(was), cc.writer_names(is_now)) d
             WHERE cc.by_unknown() <> ALL (was));
