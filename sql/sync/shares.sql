-- The folders of a file share: those that a listing only names, and those that it gives without what is in them.

-- A batch of collections, in which those that are `partial` change nothing that exists. Such a folder may also lie
-- above another share, which then has it: what is in it here goes straight into "within".
CREATE FUNCTION cc.with_named_folders(header cc.header, tenant bigint, rows cc.resource_row[])
RETURNS cc.resource_row[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(tenant, header.within);
    -- Whether each lies here, and whether it has its place.
    present jsonb := (
        SELECT coalesce(jsonb_object_agg(g.id, CASE
            WHEN NOT cc.lies_in(ARRAY[r.id], top) THEN 'elsewhere'
            WHEN r.dropped OR r.parent = top OR header.prune THEN 'unplaced' ELSE 'placed' END), '{}')
        FROM unnest(rows) g, LATERAL (
            SELECT * FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, 'collection', g.id) OFFSET 0) r
        WHERE g.partial AND (NOT r.dropped OR r.state = 'pruned'));
BEGIN
    RETURN ARRAY(
        SELECT jsonb_populate_record(g,
            CASE WHEN present ? g.id THEN '{"restricted_to": null}'::jsonb ELSE '{}' END
            || CASE WHEN present ->> g.parent = 'elsewhere' THEN jsonb_build_object('parent', header.within)
                    ELSE '{}' END
            -- Release 0.2.0 restricted no folder of a share, so such a restriction is an operator's.
            || CASE WHEN 'restricted_to' = ANY (g.cleared) AND EXISTS (
                        SELECT FROM cc.resource r, cc.restrictions_of(r) l
                        WHERE (r.tenant, r.kind, r.name) = (tenant, 'collection', g.id) AND l.writer = cc.by_unknown())
                    THEN jsonb_build_object('cleared', array_remove(g.cleared, 'restricted_to')) ELSE '{}' END)
        FROM unnest(rows) g WHERE coalesce(present ->> g.id, 'unplaced') = 'unplaced');
END $$;

-- An entry of a folder or of one of its layers. An expired one says what the folder hands down to files, where that is
-- not just what it has itself. `is_marked` is false for an earlier release's.
CREATE TYPE cc.folder_rule AS (reference text, ace_type text, is_handed_down boolean, is_marked boolean);

CREATE FUNCTION cc.handed_down(rules cc.folder_rule[], ace_type text) RETURNS SETOF cc.folder_rule
LANGUAGE sql STABLE AS $$
    SELECT * FROM unnest(rules) r
    WHERE r.ace_type = handed_down.ace_type
      AND r.is_handed_down = EXISTS (SELECT FROM unnest(rules) h WHERE h.is_handed_down)
$$;

-- The item that a collection is a layer of, or else itself. See src/convert/sddl/layers.rs.
CREATE FUNCTION cc.layered_item(name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN regexp_replace(name COLLATE "C", '\|[0-9]$', '');

-- Below a folder, takes the inherited allows of those whom it has `lost`, and adds the denies that it has `gained`.
CREATE FUNCTION cc.pass_down(tenant bigint, writer integer, folder bigint, lost text[], gained text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.write_entries(tenant, 'mirror', ARRAY(
        WITH RECURSIVE below(id, kind, name, lost, inherits) AS (
            SELECT folder, 'collection'::text COLLATE "C", NULL::text COLLATE "C", lost, true
            UNION ALL
            -- A folder's own allow is handed down in its turn. Nothing gets past one that has inherited nothing.
            SELECT r.id, r.kind, r.name, ARRAY(SELECT unnest(b.lost) EXCEPT SELECT unnest(own.allows)),
                   own.inherits OR r.name <> cc.layered_item(r.name) OR r.inherits
            FROM below b, LATERAL (SELECT * FROM cc.resource r WHERE r.parent = b.id OFFSET 0) r, LATERAL (
                SELECT bool_or(a.inherited IS NOT false) IS NOT false,
                       array_agg(cc.principal_reference(a.principal))
                           FILTER (WHERE a.ace_type = 'allow' AND NOT a.inherited AND a.expires_at = a.earliest
                                     AND r.name = cc.layered_item(r.name))
                FROM (SELECT a.*, min(a.expires_at) OVER () AS earliest FROM cc.ace a
                      WHERE a.resource = r.id AND a.writer IN (writer, cc.by_unknown())) a) own(inherits, allows)
            WHERE b.kind = 'collection' AND b.inherits)
        SELECT ('$', b.id, b.kind, b.name, false, ARRAY(
            SELECT (split_part(e.reference, ':', 1), substring(e.reference FROM ':(.*)'), e.ace_type,
                    e.permissions::text, e.inheritable, e.expires_at, e.inherited, NULL)::cc.entry_row
            FROM (SELECT cc.principal_reference(a.principal), a.ace_type, a.permissions, a.inheritable, a.expires_at,
                         a.inherited
                  FROM unnest(stored.entries) a
                  UNION
                  SELECT g, 'deny', a.permissions, a.inheritable, a.expires_at, true
                  FROM unnest(gained) g, unnest(stored.entries) a
                  WHERE a.ace_type = 'allow' AND a.inherited IS NOT false AND NOT EXISTS (
                      SELECT FROM unnest(stored.entries) o
                      WHERE o.ace_type = 'allow' AND NOT o.inherited AND cc.principal_reference(o.principal) = g)
                 ) e(reference, ace_type, permissions, inheritable, expires_at, inherited)
            WHERE NOT (e.ace_type = 'allow' AND e.inherited IS NOT false AND e.reference = ANY (b.lost))
        ))::cc.acl_change
        FROM below b, LATERAL (SELECT array_agg(a) FROM cc.ace a
                               WHERE a.resource = b.id AND a.writer IN (writer, cc.by_unknown())) stored(entries)
        WHERE b.id <> folder AND EXISTS (SELECT FROM unnest(stored.entries) a
                                         WHERE a.ace_type = 'allow' AND a.inherited IS NOT false)
    ), replace => true, writer => writer);
END $$;

-- Before a batch of collections is applied. Windows has copied each folder's change to what is below it, and the
-- listing may not say so. What it does list there is written afterwards.
CREATE FUNCTION cc.follow_folders(header cc.header, tenant bigint, rows cc.resource_row[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.pass_down(tenant, header.writer, f.id, change.lost, change.gained)
    FROM (SELECT cc.layered_item(g.id), array_remove(array_agg(CASE WHEN e.ace_type IS NOT NULL THEN (
                     cc.spelled(e.principal_type, e.principal_id), e.ace_type,
                     (e.expires_at < cc.now()) IS true, true)::cc.folder_rule END), NULL)
          FROM unnest(rows) g LEFT JOIN unnest(g.acl) e ON true
          WHERE g.acl IS NOT NULL GROUP BY 1 HAVING bool_or(g.id = cc.layered_item(g.id))) listed(name, has),
         cc.find_collection(tenant, listed.name) f(id),
         LATERAL (SELECT ARRAY(
             SELECT (cc.principal_reference(a.principal), a.ace_type, a.expires_at < cc.now(),
                     a.inherited IS NOT NULL)::cc.folder_rule
             FROM cc.lineage(f.id) l, LATERAL (SELECT * FROM cc.ace a WHERE a.resource = (l.resource).id OFFSET 0) a
             WHERE cc.layered_item((l.resource).name) = listed.name AND a.writer IN (header.writer, cc.by_unknown()))
             WHERE f.id IS NOT NULL OFFSET 0) stored(had),
         LATERAL (SELECT
             ARRAY((SELECT r.reference FROM unnest(stored.had) r WHERE r.ace_type = 'allow' AND NOT r.is_handed_down
                    EXCEPT SELECT r.reference FROM unnest(listed.has) r WHERE r.ace_type = 'allow')
                   UNION (SELECT r.reference FROM cc.handed_down(stored.had, 'allow') r WHERE r.is_marked
                          EXCEPT SELECT r.reference FROM cc.handed_down(listed.has, 'allow') r)),
             ARRAY(SELECT r.reference FROM cc.handed_down(listed.has, 'deny') r
                   EXCEPT SELECT r.reference FROM cc.handed_down(stored.had, 'deny') r) OFFSET 0) change(lost, gained)
    WHERE change.lost <> '{}' OR change.gained <> '{}';
END $$;
