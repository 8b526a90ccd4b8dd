-- What a change to a declaration, or to a whole table, would stop holding back.
--
-- Whoever deletes or updates a declared row means that row. Other changes must not lift a deny, a restriction or a
-- disabling in passing. These functions look at the counts after such a change, before the catalog follows.

-- The fields of a user or a resource that can take access away, where they do.
CREATE FUNCTION cc.restraints_in(fact jsonb) RETURNS TABLE (field text, value jsonb)
LANGUAGE sql IMMUTABLE AS $$
    SELECT f.key, f.value FROM jsonb_each(fact) f
    WHERE CASE WHEN f.key IN ('enabled', 'inherit_from_parent') THEN f.value = 'false'
               WHEN f.key = 'guest' THEN f.value = 'true'
               WHEN f.key = 'access_groups' THEN f.value NOT IN ('null', '[]')
               ELSE f.key IN ('restricted_to', 'compartment', 'sensitivity', 'parent') AND f.value <> 'null' END
$$;

-- Whether a deny names a group or a unit, or one that it is part of.
CREATE FUNCTION cc.is_denied_somewhere(tenant text, kind text, name text) RETURNS boolean
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE above(id) AS (
        SELECT e.id FROM cc.tenants t JOIN cc.entity e ON (e.tenant, e.kind, e.name) = (t.id, $2, $3) WHERE t.name = $1
        UNION SELECT m.container FROM above a JOIN cc.membership m ON m.member = a.id)
    SELECT EXISTS (SELECT FROM above p JOIN cc.entries a ON a.principal = p.id
                   WHERE a.ace_type = 'deny' AND a.expires_at > cc.now())
$$;

-- One such rule, among these keys, that a declaration has stopped stating and that no other row states. NULL if none.
CREATE FUNCTION cc.lost_restraint(d cc.declaration, keys uuid[]) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        WITH spent AS MATERIALIZED (
            SELECT f.*, ARRAY(SELECT o.fact FROM cc.declared_fact o
                              WHERE o.key = f.key AND o.about = f.about AND o.rows > 0) AS remaining
            FROM cc.counted_fact f WHERE f.key = ANY (keys) AND f.declaration = d.id AND f.rows = 0)
        SELECT format('the deny for %s on %s', cc.quoted(s.part), cc.quoted(s.kind || ':' || s.name)) FROM spent s
        WHERE s.about = 'part' AND s.fact ->> 'ace_type' = 'deny' AND s.fact <> ALL (s.remaining)
          AND coalesce((s.fact ->> 'expires_at')::timestamptz > cc.now(), true)
        UNION ALL
        SELECT format('the member %s of %s, which is denied', cc.quoted(m.part), cc.quoted(m.kind || ':' || m.name))
        FROM (SELECT s.tenant, s.kind, s.name, min(s.part) AS part FROM spent s
              WHERE s.about = 'part' AND s.kind IN ('group', 'unit') AND s.fact <> ALL (s.remaining) GROUP BY 1, 2, 3) m
        WHERE cc.is_denied_somewhere(m.tenant, m.kind, m.name)
        UNION ALL
        -- A thing whose rows are all gone is pruned, which opens nothing. A field that is not stated keeps its value.
        SELECT format('the value of %s for %s', r.field, cc.quoted(s.kind || ':' || s.name))
        FROM spent s, cc.restraints_in(CASE s.about WHEN 'thing' THEN s.fact END) r
        WHERE EXISTS (SELECT FROM unnest(s.remaining) n(fact)
                      WHERE n.fact -> r.field <> r.value
                         OR n.fact -> 'cleared' ? replace(r.field, 'sensitivity', 'compartment'))
        LIMIT 1);
END $$;

CREATE FUNCTION cc.refuse_lifting(d cc.declaration, keys uuid[], hint text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.fail('2BP01', format('cannot remove or change declaration %s: that would lift %s', cc.quoted(d.name),
                                    lost), hint)
    FROM cc.lost_restraint(d, keys) lost WHERE lost IS NOT NULL;
END $$;

CREATE FUNCTION cc.warn_of_lifting(d cc.declaration, keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    lost text := cc.lost_restraint(d, keys);
BEGIN
    IF lost IS NOT NULL THEN
        RAISE WARNING 'declaration % no longer states %', cc.quoted(d.name), lost
            USING HINT = 'The audit log has every change that this made.';
    END IF;
END $$;

-- TRUNCATE lifts every rule of a table at once, so that takes an operator. A publisher has checked its own.
CREATE FUNCTION cc.check_truncation(d cc.declaration, keys uuid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.in_test_mode() OR cc.lost_restraint(d, keys) IS NULL THEN
        RETURN;
    ELSIF NOT cc.is_subscription_worker() AND (cc.has_reader()
        OR NOT pg_has_role(coalesce(nullif(current_setting('role'), 'none'), session_user), 'cc_operator', 'MEMBER'))
    THEN
        PERFORM cc.fail('42501', format('cannot truncate table %s: that would lift denies',
                                        cc.quoted(cc.declared_table(d)::text)),
                        'Delete the rows that are meant to go, or truncate it as an operator, with no identity.');
    END IF;
    PERFORM cc.warn_of_lifting(d, keys);
END $$;
