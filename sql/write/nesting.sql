-- Keeping collections and units in trees that are not too deep.

-- Documents do not nest. A walk upwards meets none, and asking would lead the planner to the wrong index.
CREATE VIEW cc.tree_edge AS
SELECT r.id AS child, r.parent, r.kind = 'collection' AS nests FROM cc.resource r
UNION ALL
SELECT m.member, m.container, true FROM cc.membership m
WHERE NOT m.dormant AND (SELECT e.kind FROM cc.entity e WHERE e.id = m.member) = 'unit';

CREATE TYPE cc.placement AS (id bigint, parent bigint, place text, name text);

-- Those of these collections or units that cannot take their new parent, if all the others do.
-- Only the worst are given: without them the rest may fit.
CREATE FUNCTION cc.misplaced(kind text, proposed cc.placement[])
RETURNS TABLE (placement cc.placement, problem cc.problem)
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    leaf cc.placement := proposed[1];
    ancestor bigint := leaf.parent;
BEGIN
    -- One that has nothing below it need only count what lies above.
    IF cardinality(proposed) = 1 AND NOT EXISTS (SELECT FROM cc.tree_edge e WHERE e.parent = leaf.id AND e.nests) THEN
        FOR depth IN 1..cc.max_depth() LOOP
            IF ancestor IS NULL THEN
                RETURN;
            END IF;
            EXIT WHEN ancestor = leaf.id;
            ancestor := (SELECT e.parent FROM cc.tree_edge e WHERE e.child = ancestor);
        END LOOP;
    END IF;
    RETURN QUERY
    WITH RECURSIVE edge AS (
        SELECT p.id AS child, p.parent FROM unnest(proposed) p
    ), above AS (
        TABLE edge
        UNION
        SELECT e.child, e.parent
        FROM above a, LATERAL (SELECT * FROM cc.tree_edge e WHERE e.child = a.parent OFFSET 0) e
        WHERE e.child NOT IN (SELECT child FROM edge)
    ), below AS (
        TABLE edge
        UNION
        SELECT e.child, e.parent
        FROM below b, LATERAL (SELECT * FROM cc.tree_edge e WHERE e.parent = b.child AND e.nests OFFSET 0) e
        WHERE e.child NOT IN (SELECT child FROM edge)
    ), faults AS (
        SELECT jsonb_object_agg(n.node, f.fault) AS of_node, min(f.fault) AS worst
        FROM (SELECT array_agg(e.child) AS children, array_agg(e.parent) AS parents
              FROM (TABLE above UNION TABLE below) e WHERE e.parent IS NOT NULL) graph,
             cc.nesting(graph.children, graph.parents) n,
             LATERAL (SELECT CASE WHEN n.cycle IS NOT NULL THEN 1 WHEN n.depth > cc.max_depth() THEN 2
                                  WHEN n.depth + n.height - 1 > cc.max_depth() THEN 3 END) f(fault)
        WHERE f.fault IS NOT NULL AND n.node IN (SELECT child FROM edge) IS TRUE
    )
    SELECT p, CASE f.worst WHEN 1 THEN cc.cyclic(kind, p.name) ELSE
        cc.problem('54000', format('%ss cannot nest more than %s deep', kind, cc.max_depth()),
                   'Choose a parent nearer the top.') END
    FROM faults f, LATERAL unnest(CASE WHEN f.worst IS NOT NULL THEN proposed END) p
    WHERE (f.of_node ->> p.id::text)::integer = f.worst;
END $$;
