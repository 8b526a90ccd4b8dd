-- Merging a row into a resource that has other writers, each with a restriction of their own.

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
