-- The steps of cc_apply for membership. A list of members that is given replaces the one there.

CREATE FUNCTION cc.apply_members() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    containers CONSTANT text[] := '{group, unit, scope, role}';
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.cc_items i WHERE i.kind = ANY (containers) AND 'members' = ANY (i.given)) THEN
        RETURN;
    END IF;
    PERFORM cc.reject('22023', cc.path(i), format('a %s cannot hold a %s', i.kind, cc.quoted(i.target_kind)),
                      format('Valid kinds are %s.', array_to_string(cc.member_kinds(i.kind), ', ')))
    FROM pg_temp.cc_items i
    WHERE i.kind = ANY (containers) AND i.part = 'members' AND i.target_kind <> ALL (cc.member_kinds(i.kind));
    PERFORM cc.reject_unknown(cc.path(i), i.target_kind, i.target) FROM pg_temp.cc_items i
    WHERE i.kind = ANY (containers) AND i.part = 'members' AND i.target_kind IN ('user', 'group')
      AND NOT EXISTS (SELECT FROM cc.nameable n
                      WHERE (n.tenant, n.kind, n.name) = (i.tenant_id, i.target_kind, i.target));

    WITH item AS (
        SELECT c.id AS container, i.* FROM pg_temp.cc_items i
        JOIN cc.entity c ON (c.tenant, c.kind, c.name) = (i.tenant_id, i.kind, i.name) WHERE i.kind = ANY (containers)
    ), restated AS (
        SELECT i.container FROM item i WHERE 'members' = ANY (i.given)
    ), wanted AS (
        SELECT DISTINCT n.id AS member, i.container
        FROM item i JOIN cc.nameable n ON (n.tenant, n.kind, n.name) = (i.tenant_id, i.target_kind, i.target)
    ), wanted_aliases AS (
        SELECT DISTINCT i.tenant_id, i.target_kind || ':' || i.target AS alias, i.container
        FROM item i WHERE i.target_kind IN ('email', 'subject')
    ), removed AS (
        DELETE FROM cc.membership m USING restated r, cc.entity e
        WHERE m.container = r.container AND e.id = m.member AND e.kind <> 'unit'
          AND NOT EXISTS (SELECT FROM wanted w WHERE (w.member, w.container) = (m.member, m.container))
        RETURNING m.*
    ), added AS (
        INSERT INTO cc.membership SELECT * FROM wanted ON CONFLICT DO NOTHING RETURNING *
    ), removed_aliases AS (
        DELETE FROM cc.alias a USING restated r
        WHERE a.unit = r.container
          AND NOT EXISTS (SELECT FROM wanted_aliases w WHERE (w.alias, w.container) = (a.alias, a.unit))
        RETURNING a.*
    ), added_aliases AS (
        INSERT INTO cc.alias SELECT * FROM wanted_aliases ON CONFLICT DO NOTHING RETURNING *
    )
    INSERT INTO cc.audit (tenant, action, resource_type, resource_id, details)
    SELECT c.tenant, change.action, c.kind, c.name, jsonb_build_object('member', change.member)
    FROM (SELECT 'member.removed', r.container, cc.principal_reference(r.member) FROM removed r
          UNION ALL SELECT 'member.added', a.container, cc.principal_reference(a.member) FROM added a
          UNION ALL SELECT 'member.removed', r.unit, r.alias FROM removed_aliases r
          UNION ALL SELECT 'member.added', a.unit, a.alias FROM added_aliases a) change(action, container, member)
    JOIN cc.entity c ON c.id = change.container;
END $$;

CREATE FUNCTION cc.apply_unit_parents() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    moved record;
BEGIN
    FOR moved IN
        SELECT i.*, u.id AS unit_id, cc.find_principal(i.tenant_id, 'unit', i.parent) AS parent_id
        FROM pg_temp.cc_items i JOIN cc.entity u ON (u.tenant, u.kind, u.name) = (i.tenant_id, i.kind, i.name)
        LEFT JOIN cc.membership m ON m.member = u.id
        WHERE i.kind = 'unit' AND 'parent' = ANY (i.given) AND i.parent IS DISTINCT FROM cc.entity_name(m.container)
    LOOP
        IF moved.parent IS NOT NULL AND moved.parent_id IS NULL THEN
            PERFORM cc.reject_unknown(cc.path(moved, 'parent'), 'unit', moved.parent);
        END IF;
        DELETE FROM cc.membership m WHERE m.member = moved.unit_id;
        INSERT INTO cc.membership SELECT moved.unit_id, moved.parent_id WHERE moved.parent_id IS NOT NULL;
        PERFORM cc.log(moved.tenant_id, 'unit.moved', 'unit', moved.name, jsonb_build_object('parent', moved.parent));
    END LOOP;
END $$;

-- Refuses a cycle, or nesting too deep, at the place in the document that names the thing.
CREATE FUNCTION cc.reject_nesting(of_kind text, of_name text, depth integer) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    place text := coalesce((SELECT min(cc.path(i)) FROM pg_temp.cc_items i
                            WHERE (i.kind, i.name) = (of_kind, of_name) AND i.part IS NULL),
                           format('$.%ss', of_kind));
BEGIN
    IF depth IS NULL THEN
        PERFORM cc.reject('42P19', place, format('%s %s would contain itself', of_kind, cc.quoted(of_name)),
                          'Remove the link that leads back to it.');
    ELSIF depth > 256 AND of_kind <> 'group' THEN
        PERFORM cc.reject('54000', place, format('%ss cannot nest more than 256 deep', of_kind),
                          'Choose a parent nearer the top.');
    END IF;
END $$;

CREATE FUNCTION cc.check_directory_nesting() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.reject_nesting(edges.kind, cc.entity_name(d.node), d.depth)
    FROM (SELECT e.kind, array_agg(m.member) AS members, array_agg(m.container) AS containers
          FROM cc.entity e JOIN cc.membership m ON m.member = e.id
          WHERE (e.tenant, e.kind)
              IN (SELECT i.tenant_id, i.kind FROM pg_temp.cc_items i WHERE i.kind IN ('group', 'unit'))
          GROUP BY e.kind) edges,
         cc.deepest(edges.members, edges.containers) d;
END $$;
