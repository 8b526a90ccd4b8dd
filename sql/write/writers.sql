-- Who writes a rule: the hand, a declaration or a source. Each replaces only its own, and a rule holds while any does.
--
-- A writer is a number, as in src/model/writer.rs. A source's is its id.

-- An earlier release, or a writer that has left a limit behind. Anyone may replace its rules.
CREATE FUNCTION cc.by_unknown() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 0;
-- A call, or a manifest that names no source.
CREATE FUNCTION cc.by_hand() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 1;
-- Any of them: sql/tables/ counts what each says.
CREATE FUNCTION cc.by_declaration() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 2;
-- Its rules deny, and never grant.
CREATE FUNCTION cc.by_doubt() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 3;

CREATE FUNCTION cc.is_source(writer integer) RETURNS boolean LANGUAGE sql IMMUTABLE RETURN writer >= 16;

-- A source that an operator has dropped, or that came with an export and has not synced here.
CREATE FUNCTION cc.is_forgotten(writer integer) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM cc.source s WHERE s.id = writer AND s.forgotten);
END $$;

CREATE FUNCTION cc.may_replace(writer integer, other integer) RETURNS boolean
LANGUAGE sql STABLE
RETURN CASE WHEN other = writer OR other IN (cc.by_unknown(), cc.by_doubt()) THEN true
            WHEN writer = cc.by_hand() AND cc.is_source(other) THEN cc.is_forgotten(other)
            ELSE false END;

CREATE VIEW cc.writer AS
SELECT w.id::bigint, w.name COLLATE "C"
FROM (VALUES (0, 'unknown'), (1, 'hand'), (2, 'declaration'), (3, 'doubt')) w(id, name)
UNION ALL
SELECT s.id, 'source:' || s.name FROM cc.source s;

CREATE FUNCTION cc.writer_name(writer integer) RETURNS text
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (SELECT w.name FROM cc.writer w WHERE w.id = writer);
END $$;

CREATE FUNCTION cc.writer_names(writers integer[]) RETURNS text[]
LANGUAGE sql STABLE STRICT
RETURN ARRAY(SELECT DISTINCT cc.writer_name(w) COLLATE "C" FROM unnest(writers) w ORDER BY 1);

-- The writer that an export names. One that this database lacks is unknown.
CREATE FUNCTION cc.writer_named(tenant bigint, name text) RETURNS integer
LANGUAGE plpgsql STABLE STRICT AS $$
#variable_conflict use_variable
BEGIN
    RETURN coalesce(CASE name
        WHEN 'hand' THEN cc.by_hand()
        WHEN 'doubt' THEN cc.by_doubt()
        WHEN 'declaration' THEN (SELECT cc.by_declaration() FROM cc.declaration d LIMIT 1)
        ELSE (SELECT s.id::integer FROM cc.source s
              WHERE (s.tenant, s.name) = (tenant, substring(name FROM '^source:(.*)')))
        END, cc.by_unknown());
END $$;

CREATE FUNCTION cc.is_limit(rule text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN rule = ANY ('{enabled, guest, inherits, restricted_to, compartment, sensitivity, access_groups}');

-- Who writes a rule that a manifest of `writer` lists, and may say is another's. Only the hand speaks for others, and
-- for one that still writes here only where the thing `is_new`. NULL if the rule is not to be written.
-- A limit of a declaration that this database lacks becomes the hand's, so that no sync lifts it.
CREATE FUNCTION cc.stating_writer(
    tenant bigint, writer integer, named text, is_new boolean, is_limit boolean DEFAULT false
) RETURNS integer LANGUAGE sql STABLE
RETURN CASE WHEN named IS NULL OR writer <> cc.by_hand() THEN writer
            WHEN named = 'declaration' AND is_limit AND cc.writer_named(tenant, named) = cc.by_unknown() THEN writer
            WHEN is_new OR cc.may_replace(writer, cc.writer_named(tenant, named)) THEN cc.writer_named(tenant, named)
       END;

-- An entity or a resource has the first of those who list it as `writer`, and all its rules are that one's unless
-- `writers` names others for them. These are the writers of one rule that it has.
CREATE FUNCTION cc.writers_of(first integer, writers jsonb, rule text) RETURNS integer[]
LANGUAGE sql IMMUTABLE
RETURN coalesce(translate(writers ->> rule, '[]', '{}')::integer[], ARRAY[first]);

-- Those of them whom a writer may not replace.
CREATE FUNCTION cc.others_of(writer integer, first integer, writers jsonb, rule text) RETURNS integer[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF writers -> rule IS NULL THEN
        RETURN CASE WHEN cc.may_replace(writer, first) THEN '{}' ELSE ARRAY[first] END;
    END IF;
    RETURN ARRAY(SELECT w FROM unnest(cc.writers_of(first, writers, rule)) w WHERE NOT cc.may_replace(writer, w));
END $$;

-- Whether a writer lists a thing, or may act as if it did.
CREATE FUNCTION cc.lists(writer integer, first integer, writers jsonb) RETURNS boolean
LANGUAGE sql STABLE
RETURN CASE WHEN writers IS NULL THEN cc.may_replace(writer, first)
            ELSE cc.others_of(writer, first, writers, 'listed') <> cc.writers_of(first, writers, 'listed') END;

CREATE FUNCTION cc.writer_in_words(writer integer) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN cc.is_source(writer) THEN 'source ' || cc.quoted(substr(cc.writer_name(writer), 8))
            WHEN writer = cc.by_declaration() THEN 'a declared table' ELSE 'the hand' END;

-- The refusal of a change by hand that a rule's writer would undo. `remedy` is a change by hand that holds.
CREATE FUNCTION cc.written_by(writer integer, rule text, remedy text DEFAULT NULL) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('55000', format('%s is written by %s', rule, cc.writer_in_words(writer)),
                  concat('Change it there', ', or ' || remedy, '.'));

-- The hand takes back a rule that another writer states. That is refused, unless the hand had stated it too.
CREATE FUNCTION cc.leave_to(writer integer, rule text, was_own boolean, remedy text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    problem cc.problem := cc.written_by(writer, rule, remedy);
BEGIN
    IF NOT was_own THEN
        PERFORM cc.raise(problem);
    END IF;
    RAISE WARNING '% still holds, since % states it', rule, cc.writer_in_words(writer) USING HINT = problem.hint;
END $$;

CREATE FUNCTION cc.with_writer_replaced(writers jsonb, earlier integer, later integer) RETURNS jsonb
LANGUAGE sql STABLE STRICT
RETURN (SELECT jsonb_object_agg(r.key, CASE r.key
            WHEN 'restricted_to' THEN replaced ELSE ARRAY(SELECT DISTINCT unnest(replaced) ORDER BY 1) END)
        FROM jsonb_each(writers) r, array_replace(cc.writers_of(NULL, writers, r.key), earlier, later) replaced);

CREATE FUNCTION cc.hand_over_parts(ids bigint[], earlier integer, later integer) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
BEGIN
    WITH moved AS (DELETE FROM cc.ace a WHERE a.resource = ANY (ids) AND a.writer = earlier RETURNING a)
    INSERT INTO cc.ace AS a
    SELECT n.* FROM moved m, jsonb_populate_record(m.a, jsonb_build_object('writer', later)) n
    ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE SET permissions = a.permissions | excluded.permissions;
    WITH moved AS (DELETE FROM cc.link l WHERE l.document = ANY (ids) AND l.writer = earlier RETURNING l.*)
    INSERT INTO cc.link SELECT m.document, m.collection, later FROM moved m ON CONFLICT DO NOTHING;
    WITH moved AS (DELETE FROM cc.membership m WHERE m.container = ANY (ids) AND m.writer = earlier RETURNING m.*)
    INSERT INTO cc.membership SELECT m.member, m.container, m.expires_at, m.dormant, later FROM moved m
    ON CONFLICT DO NOTHING;
    WITH moved AS (DELETE FROM cc.alias a WHERE a.unit = ANY (ids) AND a.writer = earlier RETURNING a.*)
    INSERT INTO cc.alias SELECT m.tenant, m.alias, m.unit, m.expires_at, m.dormant, later FROM moved m
    ON CONFLICT DO NOTHING;
END $$;

-- Makes one writer's rules another's: those of these entities and resources, with their members, entries and links
-- unless declared rows state those.
CREATE FUNCTION cc.hand_over(ids bigint[], earlier integer, later integer) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
BEGIN
    PERFORM cc.hand_over_parts(ids, earlier, later) WHERE earlier <> cc.by_declaration();
    UPDATE cc.resource r
    SET (writer, grantors, writers) = (CASE r.writer WHEN earlier THEN later ELSE r.writer END,
                                      array_replace(r.grantors, earlier::bigint, later::bigint),
                                      cc.with_writer_replaced(r.writers, earlier, later))
    WHERE r.id = ANY (ids) AND (r.writer = earlier OR r.writers <> cc.with_writer_replaced(r.writers, earlier, later));
    UPDATE cc.entity e
    SET (writer, grantors, writers) = (CASE e.writer WHEN earlier THEN later ELSE e.writer END,
                                      array_replace(e.grantors, earlier::bigint, later::bigint),
                                      cc.with_writer_replaced(e.writers, earlier, later))
    WHERE e.id = ANY (ids) AND (e.writer = earlier OR e.writers <> cc.with_writer_replaced(e.writers, earlier, later));
END $$;

-- Refuses to drop or rename by hand what another writer lists, and would bring back.
CREATE FUNCTION cc.refuse_if_listed(kind text, name text, first integer, writers jsonb, remedy text) RETURNS void
LANGUAGE sql AS $$
    SELECT cc.raise(cc.written_by(w, kind || ' ' || cc.quoted(name), remedy))
    FROM unnest(cc.others_of(cc.by_hand(), first, writers, 'listed')) w
$$;
