-- Giving the rules that declared rows state to another writer. Nobody's access changes, so nothing is logged.

-- The stored things that a declaration's rows are about. NULL is any declaration.
CREATE FUNCTION cc.things_spoken_of(declaration bigint)
RETURNS TABLE (key uuid, id bigint, tenant text, kind text, name text) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN QUERY
    SELECT cc.key_of(n.tenant, n.kind, n.name), s.id, n.tenant COLLATE "default", n.kind COLLATE "default",
           n.name COLLATE "default"
    FROM (SELECT DISTINCT f.tenant, f.kind, f.name FROM cc.counted_fact f
          WHERE (f.declaration = declaration) IS NOT false) n
    JOIN cc.tenants t ON t.name = n.tenant,
    LATERAL (SELECT * FROM cc.stored_thing s WHERE (s.tenant, s.kind, s.name) = (t.id, n.kind, n.name) OFFSET 0) s;
END $$;

-- Makes `later` a writer of those entries, members and links of `earlier` that a declaration states. `earlier` keeps
-- those that another declaration states, and the hand keeps its denies.
CREATE FUNCTION cc.reassign_parts(declaration bigint, earlier integer, later integer) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    part record;
BEGIN
    FOR part IN
        SELECT a.*, a.permissions & s.given AS given, a.permissions & (~s.given | s.kept) AS kept
        FROM cc.things_spoken_of(declaration) t,
             LATERAL (SELECT * FROM cc.ace a WHERE a.resource = t.id AND a.writer = earlier OFFSET 0) a, LATERAL (
            SELECT bit_or(m.mask) FILTER (WHERE (f.declaration = declaration) IS NOT false) AS given,
                   coalesce(bit_or(m.mask) FILTER (WHERE f.declaration <> declaration), 0) AS kept
            FROM cc.declared_fact f,
                 jsonb_populate_record(NULL::cc.entry_row, CASE f.about WHEN 'part' THEN f.fact END) e,
                 cc.mask(e.permissions, t.kind = 'document') m(mask)
            WHERE f.key = cc.key_of(t.tenant, t.kind, t.name, cc.principal_reference(a.principal)) AND f.rows > 0
              AND (e.ace_type, coalesce(e.inherit_to_children, true), coalesce(e.expires_at, 'infinity'))
                = (a.ace_type, a.inheritable, a.expires_at)) s
        WHERE a.permissions & s.given <> 0 AND (earlier, a.ace_type) <> (cc.by_hand(), 'deny')
    LOOP
        INSERT INTO cc.ace AS a
            (resource, principal, ace_type, inheritable, permissions, tenant, expires_at, dormant, writer)
        VALUES (part.resource, part.principal, part.ace_type, part.inheritable, part.given, part.tenant,
                part.expires_at, part.dormant, later)
        ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE SET permissions = a.permissions | excluded.permissions;
        DELETE FROM cc.ace a WHERE (a.resource, a.principal, a.ace_type, a.inheritable, a.expires_at, a.writer)
            = (part.resource, part.principal, part.ace_type, part.inheritable, part.expires_at, earlier)
            AND part.kept = 0;
        UPDATE cc.ace a SET permissions = part.kept
        WHERE (a.resource, a.principal, a.ace_type, a.inheritable, a.expires_at, a.writer)
            = (part.resource, part.principal, part.ace_type, part.inheritable, part.expires_at, earlier);
    END LOOP;

    FOR part IN
        SELECT m.*, cc.find_tenant(t.tenant) AS tenant, s.is_kept
        FROM cc.things_spoken_of(declaration) t,
             LATERAL (SELECT * FROM cc.members m WHERE m.container = t.id AND m.writer = earlier OFFSET 0) m, LATERAL (
            SELECT bool_or(f.declaration <> declaration) IS true AS is_kept FROM cc.declared_fact f
            WHERE f.key = cc.key_of(t.tenant, t.kind, t.name, coalesce(m.alias, cc.principal_reference(m.member)))
              AND f.about = 'part' AND f.rows > 0
            HAVING bool_or((f.declaration = declaration) IS NOT false)) s
    LOOP
        IF part.alias IS NULL THEN
            INSERT INTO cc.membership AS m VALUES (part.member, part.container, part.expires_at, part.dormant, later)
            ON CONFLICT ON CONSTRAINT membership_pkey
            DO UPDATE SET expires_at = greatest(m.expires_at, part.expires_at);
        ELSE
            INSERT INTO cc.alias AS a
            VALUES (part.tenant, part.alias, part.container, part.expires_at, part.dormant, later)
            ON CONFLICT ON CONSTRAINT alias_pkey DO UPDATE SET expires_at = greatest(a.expires_at, part.expires_at);
        END IF;
        PERFORM cc.remove_members(part.tenant, part.container,
                                  ARRAY[(part.member, part.alias, NULL, earlier)::cc.member_key])
        WHERE NOT part.is_kept;
    END LOOP;

    FOR part IN
        SELECT l.*, s.is_kept
        FROM cc.things_spoken_of(declaration) t,
             LATERAL (SELECT * FROM cc.link l WHERE l.document = t.id AND l.writer = earlier OFFSET 0) l, LATERAL (
            SELECT bool_or(f.declaration <> declaration) IS true AS is_kept FROM cc.declared_fact f
            WHERE f.key = t.key AND f.about = 'link' AND f.rows > 0
              AND f.fact ->> 'parent' = cc.resource_name(l.collection)
            HAVING bool_or((f.declaration = declaration) IS NOT false)) s
    LOOP
        INSERT INTO cc.link VALUES (part.document, part.collection, later) ON CONFLICT DO NOTHING;
        DELETE FROM cc.link l
        WHERE (l.document, l.collection, l.writer) = (part.document, part.collection, earlier) AND NOT part.is_kept;
    END LOOP;
END $$;

-- The rules of an entity or a resource, which is given as JSON.
CREATE FUNCTION cc.rule_names(thing jsonb) RETURNS SETOF text
LANGUAGE sql STABLE AS $$
    SELECT jsonb_object_keys(cc.rules_of(thing))
    UNION ALL SELECT 'restricted_to' WHERE thing ->> 'restricted_to' IS NOT NULL
$$;

-- The same for the fields of a declaration's things: those that its rows state and that limit nobody, or else those
-- that they do not state. The things are to be settled next, which puts their writers in order.
CREATE FUNCTION cc.reassign_fields(declaration bigint, earlier integer, later integer, are_stated boolean) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    WITH changed AS MATERIALIZED (
        SELECT t.id, coalesce(s.writers, '{}') || c.writers AS writers
        FROM cc.things_spoken_of(declaration) t,
             LATERAL (SELECT cc.stated_columns(f.fact) || '{listed}'::text[] AS rules FROM cc.declared_fact f
                      WHERE (f.key, f.declaration, f.about) = (t.key, declaration, 'thing') AND f.rows > 0 LIMIT 1) f,
             LATERAL (SELECT to_jsonb(e), e.writer, e.writers FROM cc.entity_of(t.id) e
                      UNION ALL
                      SELECT to_jsonb(r), r.writer, r.writers FROM cc.resource_of(t.id) r) s(thing, writer, writers),
             LATERAL (SELECT cc.with_writer_replaced(jsonb_object_agg(r, cc.writers_of(s.writer, s.writers, r)),
                                                     earlier, later) AS writers
                      FROM cc.rule_names(s.thing) r
                      WHERE (r = ANY (f.rules)) = are_stated AND NOT (are_stated AND cc.is_limit(r))
                        AND earlier = ANY (cc.writers_of(s.writer, s.writers, r))) c
        WHERE c.writers IS NOT NULL
    ), entities AS (
        UPDATE cc.entity e SET writers = c.writers FROM changed c WHERE e.id = c.id)
    UPDATE cc.resource r SET writers = c.writers FROM changed c WHERE r.id = c.id;
END $$;

-- After a declaration has read its table. A field that it no longer states is the hand's from now on. If it takes the
-- place of one whose rules were kept, it takes back the grants among them, or deleting a row would revoke nothing.
CREATE FUNCTION cc.take_up_rules(d cc.declaration, earlier cc.declaration) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT d.expressions ?& ARRAY(SELECT jsonb_object_keys(earlier.expressions)) THEN
        PERFORM cc.reassign_fields(d.id, cc.by_declaration(), cc.by_hand(), are_stated => false);
    ELSIF earlier.id IS NULL AND EXISTS (
        SELECT FROM cc.audit a
        WHERE a.tenant IS NULL AND a.action = 'declaration.dropped'
          AND a.details @> jsonb_build_object('keep', true, 'declares', d.section))
    THEN
        PERFORM cc.reassign_parts(d.id, cc.by_hand(), cc.by_declaration()),
                cc.reassign_fields(d.id, cc.by_hand(), cc.by_declaration(), are_stated => true);
    END IF;
END $$;

-- Makes what only this declaration states the hand's. What it has closed stays so, for anyone to open.
CREATE FUNCTION cc.leave_to_hand(declaration bigint) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
    closed record;
BEGIN
    PERFORM cc.reassign_parts(declaration, cc.by_declaration(), cc.by_hand());
    PERFORM cc.hand_over(ARRAY(
        SELECT t.id FROM cc.things_spoken_of(declaration) t
        WHERE (SELECT bool_and(f.declaration = declaration) FROM cc.declared_fact f
               WHERE f.key = t.key AND f.about = 'thing' AND f.rows > 0)), cc.by_declaration(), cc.by_hand());
    FOR closed IN
        SELECT s.id, nullif(jsonb_strip_nulls(s.writers || jsonb_build_object('refused', nullif(ARRAY(
                   SELECT w FROM unnest(cc.writers_of(NULL, s.writers, 'refused')) w WHERE cc.is_source(w)
                   UNION SELECT cc.by_declaration() FROM cc.declared_fact f
                   WHERE f.key = t.key AND f.about = 'fault' AND f.rows <> 0 AND f.declaration <> declaration),
                   '{}'))), '{}') AS writers
        FROM cc.things_spoken_of(declaration) t, LATERAL (SELECT * FROM cc.stored_thing s WHERE s.id = t.id OFFSET 0) s
        WHERE s.writers ? 'refused'
    LOOP
        UPDATE cc.entity e SET writers = closed.writers WHERE e.id = closed.id;
        UPDATE cc.resource r SET writers = closed.writers WHERE r.id = closed.id;
    END LOOP;
END $$;

-- The writers of a thing's rules, where those are not the declaration whose row is `fact`. A limit that the row denies
-- was put there by hand.
CREATE FUNCTION cc.earlier_writers(thing jsonb, fact jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    stated text[] := cc.stated_columns(fact);
    limits text[] := cc.stated_columns((SELECT jsonb_object_agg(r.field, r.value) FROM cc.restraints_in(fact) r));
BEGIN
    RETURN (SELECT jsonb_object_agg(r, ARRAY[CASE WHEN r = ANY (stated) THEN cc.by_hand() ELSE cc.by_unknown() END])
            FROM cc.rule_names(thing) r
            WHERE r <> 'listed' AND (r <> ALL (stated) OR cc.is_limit(r) AND r <> ALL (limits)));
END $$;

-- Release 0.2.0 knew no writers. After an update from it, or a restore of its dump, this finds the declarations' rules.
CREATE FUNCTION cc.claim_declared_rules() RETURNS void
LANGUAGE plpgsql SET jit = off AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM cc.declared_fact) OR cc.is_sent_the_catalog() OR EXISTS (
        SELECT FROM cc.stored_thing s WHERE s.writer <> cc.by_unknown()
        UNION ALL SELECT FROM cc.ace a WHERE a.writer <> cc.by_unknown()
        UNION ALL SELECT FROM cc.members m WHERE m.writer <> cc.by_unknown()
        UNION ALL SELECT FROM cc.link l WHERE l.writer <> cc.by_unknown())
    THEN
        RETURN;
    END IF;
    PERFORM cc.reassign_parts(NULL, cc.by_unknown(), cc.by_declaration());
    WITH spoken AS MATERIALIZED (
        SELECT t.id, f.* FROM cc.things_spoken_of(NULL) t, LATERAL (
            SELECT (array_agg(f.fact) FILTER (WHERE f.about = 'thing'))[1] AS fact,
                   CASE WHEN bool_or(f.about = 'fault') THEN jsonb_build_object('refused', ARRAY[cc.by_declaration()])
                        ELSE '{}' END AS closers
            FROM cc.declared_fact f WHERE f.key = t.key AND f.rows > 0 AND f.about IN ('thing', 'fault')
            HAVING count(*) > 0) f
    ), entities AS (
        UPDATE cc.entity e
        SET writer = CASE WHEN s.fact IS NULL THEN e.writer ELSE cc.by_declaration() END,
            writers = nullif(coalesce(cc.earlier_writers(to_jsonb(e), s.fact), '{}')
                             || CASE WHEN e.refused THEN s.closers ELSE '{}' END, '{}')
        FROM spoken s WHERE e.id = s.id AND NOT e.dropped)
    UPDATE cc.resource r
    SET writer = CASE WHEN s.fact IS NULL THEN r.writer ELSE cc.by_declaration() END,
        writers = nullif(coalesce(cc.earlier_writers(to_jsonb(r), s.fact), '{}')
                         || CASE WHEN r.refused THEN s.closers ELSE '{}' END, '{}')
    FROM spoken s WHERE r.id = s.id AND NOT r.dropped;
END $$;
