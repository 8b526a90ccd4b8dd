-- Choosing whom and what a report checks, and asking the decision about each pair.
--
-- The catalog is scanned a fixed number of times. All other work is bounded by a cc.report_limits.

CREATE TYPE cc.report_limits AS (
    users integer,
    collections integer,
    documents integer,
    items integer, -- in each other list
    decisions integer,
    reasons integer
);

-- A standing is member, guest or outsider. An outsider's role crosses tenants, though perhaps not into this one.
CREATE TYPE cc.seat AS (id bigint, name text, role text, standing text);

CREATE FUNCTION cc.seats(tenant bigint) RETURNS SETOF cc.seat
LANGUAGE sql STABLE AS $$
    SELECT u.id, u.name,
           CASE WHEN cc.crosses_tenants(u.role) AND cc.skips_acls(u.role) THEN u.role ELSE coalesce(a.role, u.role) END,
           CASE WHEN u.tenant <> seats.tenant AND a.role IS NULL THEN 'outsider'
                WHEN coalesce(a.guest, u.guest) THEN 'guest' ELSE 'member' END
    FROM cc.users_near(tenant) u
    LEFT JOIN cc.admission a ON (a.user_id, a.tenant) = (u.id, seats.tenant) AND u.tenant <> seats.tenant
$$;

-- The upper levels of the tree. A path holds each ancestor's place among its siblings.
CREATE FUNCTION cc.upper_collections(tenant bigint, most integer) RETURNS TABLE (id bigint, path bigint[])
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE tree(id, path) AS (
        (SELECT r.id, ARRAY[row_number() OVER (ORDER BY r.name)] FROM cc.resource r
         WHERE r.tenant = upper_collections.tenant AND r.kind = 'collection' AND NOT r.dropped
           -- The index of parents has every tenant's top level.
           AND (r.parent IS NULL) IS true
         ORDER BY r.name LIMIT most)
        UNION ALL
        SELECT c.id, t.path || c.place FROM tree t, LATERAL (
            SELECT r.id, row_number() OVER (ORDER BY r.name) FROM cc.resource r
            WHERE r.parent = t.id AND r.kind = 'collection' AND NOT r.dropped ORDER BY r.name LIMIT most) c(id, place))
    SELECT * FROM tree LIMIT most
$$;

-- The entries that allow read to people who are not named one by one, or to a guest.
CREATE FUNCTION cc.wide_entries(tenant bigint) RETURNS TABLE (resource bigint, principal bigint)
LANGUAGE sql STABLE AS $$
    SELECT a.resource, a.principal
    FROM (SELECT 0::bigint
          UNION ALL SELECT e.id FROM cc.entity e
                    WHERE e.tenant = wide_entries.tenant AND e.kind IN ('domain', 'access_group')
          UNION ALL SELECT s.id FROM cc.seats(tenant) s WHERE s.standing = 'guest') p(id)
    JOIN cc.entries a ON (a.principal, a.tenant, a.ace_type) = (p.id, wide_entries.tenant, 'allow')
    WHERE a.permissions & cc.mask('read', false) <> 0
$$;

-- A resource with such entries, or with default_access tenant.
CREATE TYPE cc.opening AS (resource bigint, principals bigint[]);

CREATE FUNCTION cc.openings(tenant bigint, most integer) RETURNS SETOF cc.opening
LANGUAGE sql STABLE AS $$
    SELECT r.id, array_agg(DISTINCT w.principal)
    FROM (SELECT * FROM cc.wide_entries(tenant)
          UNION ALL
          SELECT r.id, 0 FROM cc.resource r WHERE r.tenant = openings.tenant AND r.default_access = 'tenant') w
    JOIN cc.resource_of(w.resource) r ON NOT r.dropped
    GROUP BY r.kind, r.id ORDER BY r.kind, r.id LIMIT most
$$;

-- Documents whose readers may differ from their collection's, the most unusual first.
CREATE FUNCTION cc.exceptional_documents(tenant bigint, openings cc.opening[], most integer) RETURNS SETOF bigint
LANGUAGE sql STABLE AS $$
    -- Each join is a probe from the tenant's own resources, so that no plan reads another's.
    WITH document AS MATERIALIZED (
        SELECT r.id, r.parent, r.owner, r.refused OR NOT r.inherits
                   OR num_nonnulls(r.compartment, r.access_groups, r.restricted_to) > 0 AS is_unusual
        FROM cc.resource r WHERE r.tenant = exceptional_documents.tenant AND r.kind = 'document' AND NOT r.dropped
    ), collection AS MATERIALIZED (
        SELECT r.id FROM cc.resource r WHERE r.tenant = exceptional_documents.tenant AND r.kind = 'collection')
    SELECT f.id FROM (
        (SELECT d.id, 1 FROM document d WHERE d.id IN (SELECT o.resource FROM unnest(openings) o))
        UNION ALL
        (SELECT d.id, 2 FROM document d WHERE d.is_unusual ORDER BY d.id LIMIT most)
        UNION ALL
        (SELECT d.id, 3 FROM document d
         WHERE d.id IN (SELECT l.document FROM collection c,
                        LATERAL (SELECT l.document FROM cc.link l WHERE l.collection = c.id OFFSET 0) l)
         ORDER BY d.id LIMIT most)
        UNION ALL
        (SELECT d.id, 4 FROM (SELECT d.id FROM document d ORDER BY d.id OFFSET 0) d
         WHERE EXISTS (SELECT FROM cc.entries a WHERE a.resource = d.id OFFSET 0) ORDER BY d.id LIMIT most)
        UNION ALL
        (SELECT d.id, 5 FROM document d
         WHERE d.parent IN (SELECT c.id FROM collection c WHERE EXISTS (
                                SELECT FROM cc.entries a WHERE a.resource = c.id AND NOT a.inheritable OFFSET 0))
         ORDER BY d.id LIMIT most)
        UNION ALL
        (SELECT d.id, 6 FROM document d WHERE d.owner IS NOT NULL ORDER BY d.id LIMIT most)
    ) f(id, rank) GROUP BY f.id ORDER BY min(f.rank), f.id LIMIT most
$$;

-- What one decision about a resource costs, as a multiple of the usual. It is `open_ended` if access groups other than
-- its own may change who reads it: those that an entry names, or that a collection has into which it is linked.
CREATE FUNCTION cc.weigh(resources bigint[]) RETURNS TABLE (id bigint, weight bigint, open_ended boolean)
LANGUAGE sql STABLE AS $$
    WITH above AS MATERIALIZED (
        SELECT r.id, (l.resource).id AS ancestor,
               coalesce(cardinality((l.resource).restricted_to), 0)
                   + coalesce(cardinality((l.resource).access_groups), 0) AS names,
               -- Only the first few links are followed.
               home.link = 5 OR home.link > 0 AND (l.resource).access_groups IS NOT NULL AS open_ended
        FROM unnest(resources) r(id), LATERAL (
            SELECT r.id, 0 UNION ALL
            (SELECT k.collection, row_number() OVER () FROM cc.link k WHERE k.document = r.id LIMIT 5)) home(id, link),
            cc.lineage(home.id) l
    ), acl AS MATERIALIZED (
        SELECT g.below, g.open_ended OR a.open_ended AS open_ended,
               g.names + a.entries + 20 * (SELECT count(*) FROM cc.link k WHERE k.document = g.ancestor) AS size
        FROM (SELECT b.ancestor, b.names, b.open_ended, array_agg(b.id) AS below FROM above b GROUP BY 1, 2, 3) g,
        LATERAL (
            SELECT count(*) AS entries, bool_or(e.kind = 'access_group') AS open_ended
            FROM cc.entries a LEFT JOIN cc.entity_of(a.principal) e ON true WHERE a.resource = g.ancestor) a)
    SELECT b.id, 1 + sum(4 + a.size)::bigint / 100, coalesce(bool_or(a.open_ended), false)
    FROM acl a, unnest(a.below) b(id) GROUP BY b.id
$$;

-- A resource in the report. `readers` and what follows it are NULL if it was not checked.
CREATE TYPE cc.reviewed AS (
    id bigint, kind text, name text, path bigint[], cover cc.cover, open_ended boolean,
    brought text[], -- what each request is taken to bring: one of its access groups, if it has any
    readers bigint, members bigint, admins bigint, guests bigint[],
    explained bigint[] -- the readers to show, each with a reason
);

CREATE FUNCTION cc.review(tenant bigint, users cc.seat[], documents bigint[], most cc.report_limits)
RETURNS SETOF cc.reviewed LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    -- All users on fewer resources tell a reviewer more than some users on all.
    affordable integer := most.decisions / greatest(cardinality(users), 1);
BEGIN
    documents := documents[:least(most.documents, affordable / 4)];
    RETURN QUERY
    WITH picked AS MATERIALIZED (
        SELECT * FROM cc.upper_collections(tenant, least(most.collections, affordable - cardinality(documents)))
                      WITH ORDINALITY c(id, path, turn)
        UNION ALL
        SELECT d.id, NULL, 4 * d.turn FROM unnest(documents) WITH ORDINALITY d(id, turn)
    ), weighed AS MATERIALIZED (
        SELECT * FROM cc.weigh(ARRAY(SELECT p.id FROM picked p))
    ), subject AS MATERIALIZED (
        SELECT p.*, r.kind, r.name, cover, w.weight, w.open_ended, cover.access_groups[:1] AS brought,
               w.weight * CASE WHEN cover.access_groups IS NULL THEN 1 ELSE 3 END AS cost,
               r.owner || ARRAY(SELECT a.principal FROM cc.entries a WHERE a.resource = r.id LIMIT 20) AS named
        FROM picked p JOIN weighed w ON w.id = p.id, cc.resource_of(p.id) r, cc.cover_of(r.id) cover
    ), checked AS MATERIALIZED (
        SELECT s.id, s.kind, s.name, s.named, s.weight, s.brought
        FROM (SELECT s.*, sum(s.cost) OVER (ORDER BY s.turn, s.id) AS spent FROM subject s
              WHERE s.cost <= affordable / 4) s
        WHERE s.spent <= affordable
    ), answer AS MATERIALIZED (
        -- One user at a time, so that each is loaded once however small the cache is.
        SELECT c.id, c.weight, count(*) AS readers, count(*) FILTER (WHERE u.standing = 'member') AS members,
               count(*) FILTER (WHERE u.is_admin) AS admins,
               array_agg(u.id) FILTER (WHERE u.standing = 'guest') AS guests,
               array_agg(u.id) FILTER (WHERE c.is_named) || array_agg(u.id) FILTER (WHERE NOT c.is_named) AS ids
        FROM (SELECT u.id, u.standing, cc.skips_acls(u.role) AS is_admin FROM unnest(users) u OFFSET 0) u, LATERAL (
            SELECT c.id, c.weight, (u.id = ANY (c.named)) IS TRUE AS is_named FROM checked c
            WHERE cc.granted(tenant, c.kind, c.name, u.id, false, c.brought) & cc.mask('read', false) <> 0
            OFFSET 0) c
        GROUP BY c.id, c.weight
    ), ration AS MATERIALIZED (
        SELECT CASE WHEN sum(a.readers * a.weight) <= most.reasons THEN most.users
                    ELSE greatest(1, most.reasons / sum(a.weight)) END::integer AS reasons
        FROM answer a
    )
    SELECT s.id, s.kind COLLATE "default", s.name COLLATE "default", s.path, s.cover, s.open_ended, s.brought,
           coalesce(a.readers, c.none), coalesce(a.members, c.none), coalesce(a.admins, c.none), a.guests,
           a.ids[:(SELECT r.reasons FROM ration r)]
    FROM subject s LEFT JOIN (SELECT c.id, 0::bigint AS none FROM checked c) c ON c.id = s.id
    LEFT JOIN answer a ON a.id = s.id
    ORDER BY s.path, s.name;
END $$;
