-- Following a source whose items list what they inherit, and whose feed names only the folder that changed.
-- What lies below that folder, and is not listed since, loses the readers that the folder no longer gives.

-- A listed item that may be such a folder, with what was stored of it. `feed` is as in src/model/manifest/feed.rs.
CREATE TYPE cc.feed_item AS (
    kind text, name text, has_acl boolean, feed jsonb, parent bigint, was_placed boolean, readers jsonb
);

-- What a manifest's batches have said so far. `rows` is the last of them, as it is to be applied.
CREATE TYPE cc.feed AS (rows text, names jsonb, items cc.feed_item[], with_acl text[], in_place text[]);

-- Reads a batch of resources, before it is applied.
CREATE FUNCTION cc.read_feed(header cc.header, tenant bigint, kind text, batch text, feed cc.feed) RETURNS cc.feed
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    rows cc.feed_row[] := cc.rows_from(batch, NULL::cc.feed_row[]);
    top bigint := cc.find_collection(tenant, header.within);
    changes jsonb;
BEGIN
    IF tenant <> cc.find_tenant(header.tenant) THEN
        PERFORM cc.raise(cc.problem('22023', 'a flattened document has the resources of one tenant',
                                    'Send one for each tenant.'), rows[1].place);
    ELSIF kind = 'collection' THEN
        feed.names := cc.second_names(header, tenant, rows);
    END IF;
    IF NOT header.global_uids THEN
        changes := cc.compare_drives(header, tenant, kind, rows, feed.names);
    END IF;
    IF kind = 'collection' THEN
        SELECT nullif(coalesce(changes, '{}') || coalesce(jsonb_object_agg(g.place, jsonb_build_object(
                   'parent', coalesce(feed.names -> (g.feed ->> 'under'), g.feed -> 'under'))), '{}'), '{}')
        INTO changes FROM unnest(rows) g
        WHERE g.feed ->> 'under' IS NOT NULL AND NOT EXISTS (
            SELECT FROM cc.resource_named(tenant, kind, coalesce(feed.names ->> g.id, g.id)) r
            WHERE r.uid IS NOT NULL OR coalesce(r.parent, r.last_parent) <> top);
    END IF;
    feed.rows := batch;
    IF num_nonnulls(feed.names, changes) > 0 THEN
        feed.rows := cc.renamed_rows(batch, kind, feed.names, changes);
        rows := cc.rows_from(feed.rows, NULL::cc.feed_row[]);
    END IF;

    feed.with_acl := feed.with_acl || ARRAY(SELECT kind || ':' || g.id FROM unnest(rows) g WHERE g.acl IS NOT NULL);
    feed.in_place := feed.in_place
                  || ARRAY(SELECT g.id FROM unnest(rows) g WHERE g.parent IS NULL AND kind = 'collection');
    feed.items := feed.items || ARRAY(
        SELECT (kind, g.id, g.acl IS NOT NULL, jsonb_strip_nulls(coalesce(g.feed, '{}')),
                coalesce(r.parent, r.last_parent),
                -- A folder that pages have only named lies in the collection, or in its drive, for want of a place.
                kind = 'document' OR s.readers <> '{}'
                    OR r.uid IS NOT NULL AND coalesce(r.parent, r.last_parent) <> top,
                s.readers)::cc.feed_item
        FROM unnest(rows) g LEFT JOIN cc.resource_named(tenant, kind, g.id) r ON true
        LEFT JOIN LATERAL (SELECT cc.folder_readers(header.writer, r, or_may => true)
                           WHERE kind = 'collection' AND r.id IS NOT NULL OFFSET 0) s(readers) ON true
        WHERE g.refused IS NULL AND (r.id IS NOT NULL OR g.feed IS NOT NULL)
          -- A folder that is only named does not change.
          AND (g.feed IS NOT NULL OR CASE kind WHEN 'document' THEN g.acl IS NULL
                                               ELSE num_nonnulls(g.acl, g.parent) > 0 END));
    RETURN feed;
END $$;

-- Whom a folder let in on earlier pages of the manifest, and no longer does.
CREATE FUNCTION cc.readers_on_the_way(feed jsonb, folder cc.resource) RETURNS jsonb
LANGUAGE sql AS $$
    SELECT coalesce(jsonb_object_agg(
        cc.reader_key(folder, cc.principal_id((folder).tenant, 'mirror', e.principal_type, e.principal_id)),
        coalesce(e.expires_at, 'infinity') ORDER BY e.expires_at), '{}')
    FROM jsonb_to_recordset(feed -> 'had') e(principal_type text, principal_id text, expires_at timestamptz)
$$;

-- Whom a folder and those that were above it have let in, before the manifest or since. `earlier` has what was stored
-- of the folders that it lists, by their ids.
CREATE FUNCTION cc.earlier_readers(writer integer, folder bigint, earlier jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    readers jsonb := '{}';
    stored cc.resource;
BEGIN
    FOR step IN 0..cc.max_depth() LOOP
        SELECT * INTO stored FROM cc.resource r WHERE r.id = folder;
        EXIT WHEN NOT FOUND;
        readers := cc.all_readers(readers, cc.folder_readers(writer, stored, or_may => true));
        IF earlier ? folder::text THEN
            readers := cc.all_readers(readers, earlier -> folder::text -> 'readers');
            readers := cc.all_readers(readers, cc.readers_on_the_way(earlier -> folder::text -> 'feed', stored));
        END IF;
        folder := CASE WHEN earlier ? folder::text THEN (earlier -> folder::text ->> 'parent')::bigint
                       ELSE coalesce(stored.parent, stored.last_parent) END;
    END LOOP;
    RETURN readers;
END $$;

-- Why an item's change reaches what lies below it, or NULL if it does not. "outdated" is what has changed since its own
-- list, "lost" whom it may have lost, and "page" when.
CREATE FUNCTION cc.feed_change(writer integer, was cc.feed_item, item cc.resource, earlier jsonb) RETURNS jsonb
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    page bigint := coalesce((was.feed ->> 'changed_on')::bigint, 0);
    is_reported boolean := coalesce((was.feed ->> 'reported')::boolean, false);
    has_moved boolean := coalesce(was.parent <> item.parent AND (was.was_placed OR is_reported), false)
                         AND was.feed -> 'top' IS DISTINCT FROM 'true';
    outdated text := coalesce(was.feed ->> 'outdated', CASE WHEN has_moved AND NOT was.has_acl THEN 'place' END);
    had jsonb := coalesce(was.readers, '{}');
    has jsonb := '{}';
    may_be_anyone boolean;
BEGIN
    IF outdated IS NULL THEN
        IF item.kind = 'document' OR NOT was.has_acl THEN
            RETURN NULL;
        END IF;
        has := cc.folder_readers(writer, item);
        IF has = had AND had <> '{}' AND NOT (is_reported OR has_moved OR was.feed ?| '{had, recheck}') THEN
            RETURN NULL;
        END IF;
    END IF;
    -- With no earlier list of the folder, or of the one that the item has left, nothing shows what came from there.
    may_be_anyone := item.kind = 'collection' AND had = '{}' AND NOT was.feed ? 'had'
                     AND (is_reported OR has_moved);
    IF outdated = 'place' THEN
        may_be_anyone := may_be_anyone OR was.feed ? 'outdated' OR '{}' = coalesce(
            earlier -> was.parent::text -> 'readers',
            (SELECT cc.folder_readers(writer, p, or_may => true) FROM cc.resource_of(was.parent) p));
        had := '{}';
    END IF;
    had := cc.all_readers(had, cc.readers_on_the_way(was.feed, item));
    IF outdated <> 'place' AND item.kind = 'collection' THEN
        had := cc.all_readers(had, cc.folder_readers(writer, item));
    END IF;
    -- What a folder gains is not handed down, so an item may have a reader that its own folder's list never showed.
    IF is_reported OR has_moved OR outdated IS NOT NULL OR NOT has ?& ARRAY(SELECT jsonb_object_keys(had)) THEN
        had := cc.all_readers(had, cc.earlier_readers(writer, was.parent, earlier));
    END IF;
    RETURN jsonb_build_object('outdated', outdated, 'page', page, 'lost', (
        SELECT coalesce(jsonb_object_agg(l.key, page), '{}') FROM (
            SELECT cc.loss_key(h.key) FROM jsonb_each_text(had) h
            WHERE h.value::timestamptz > cc.reads_until(has, h.key)
            UNION SELECT '*' WHERE may_be_anyone) l(key)));
END $$;

CREATE FUNCTION cc.listed_on(pages jsonb, item cc.resource) RETURNS bigint
LANGUAGE sql STABLE
RETURN coalesce((pages ->> ((item).kind || ':' || (item).name))::bigint, -1);

-- Brings an item, and all below it, in line with the `changes` to them and with what comes from `above`.
-- `pages` has the page that listed each item. What is pruned is included, since it can come back without a list.
CREATE FUNCTION cc.hand_down(writer integer, changes jsonb, pages jsonb, item cc.resource, above cc.descent)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    change jsonb := changes -> item.id::text;
    outdated text := change ->> 'outdated';
    page bigint := cc.listed_on(pages, item);
    below cc.descent := above;
    own jsonb;
    child cc.resource;
    files cc.copy_holder[] := '{}';
    others cc.resource[] := '{}';
BEGIN
    IF change IS NOT NULL THEN
        below.page := greatest(above.page, (change ->> 'page')::bigint);
        below.is_awaited := false;
        below.lost := above.lost || (SELECT coalesce(jsonb_object_agg(l.key, l.value), '{}')
                                     FROM jsonb_each(change -> 'lost') l
                                     WHERE (l.value < above.lost -> l.key) IS NOT true);
    END IF;
    IF outdated = 'place' THEN
        below.readers := (SELECT cc.folder_readers(writer, p) FROM cc.resource_of(item.parent) p);
        PERFORM cc.narrow_copies(item.tenant, writer, ARRAY[(item, -1)::cc.copy_holder], below);
    ELSIF outdated IS NOT NULL THEN
        PERFORM cc.change_allows(item.tenant, writer, ARRAY(
            SELECT (a, NULL, NULL)::cc.allow_change FROM cc.own_allows(writer, item.id) a
            WHERE a.inherited IS NOT false OR outdated = 'sharing' AND a.writer <> cc.by_doubt()));
        PERFORM cc.await_list(item) WHERE item.kind = 'collection';
    ELSIF page < above.page THEN
        PERFORM cc.narrow_copies(item.tenant, writer, ARRAY[(item, page)::cc.copy_holder], above);
    END IF;
    IF item.kind = 'document' THEN
        RETURN;
    END IF;

    own := cc.folder_readers(writer, item);
    IF cc.awaits_list(item.id) THEN
        below.readers := own;
        below.is_awaited := true;
    ELSIF outdated IS NULL AND (change IS NOT NULL OR page >= above.page) THEN
        below.readers := own;
    ELSE
        below.readers := cc.all_readers(own, below.readers);
    END IF;
    FOR child IN
        SELECT * FROM cc.resource r WHERE r.parent = item.id
        UNION ALL
        SELECT * FROM cc.resource r WHERE r.last_parent = item.id
    LOOP
        IF child.kind = 'collection' OR changes ? child.id::text THEN
            others := array_append(others, child);
        ELSIF cc.listed_on(pages, child) < below.page THEN
            files := array_append(files, (child, cc.listed_on(pages, child))::cc.copy_holder);
        END IF;
    END LOOP;
    PERFORM cc.narrow_copies(item.tenant, writer, files, below) WHERE files <> '{}';
    FOREACH child IN ARRAY others LOOP
        PERFORM cc.hand_down(writer, changes, pages, child, below);
    END LOOP;
END $$;

-- Once a manifest's resources are applied, takes away what its changes imply.
CREATE FUNCTION cc.follow_feed(header cc.header, feed cc.feed) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    tenant bigint := cc.find_tenant(header.tenant);
    writer integer := cc.writer_in(tenant, header);
    top bigint := cc.find_collection(tenant, header.within);
    earlier jsonb;
    changes jsonb;
    pages jsonb;
BEGIN
    PERFORM cc.end_doubt(tenant, feed.with_acl);
    SELECT coalesce(jsonb_object_agg(r.id, to_jsonb(i)), '{}')
    INTO earlier FROM unnest(feed.items) i, cc.resource_named(tenant, i.kind, i.name) r WHERE i.readers IS NOT NULL;
    SELECT jsonb_object_agg(c.id, c.change) INTO changes
    FROM (SELECT r.id, cc.feed_change(writer, i, r, earlier)
          FROM unnest(feed.items) i, cc.resource_named(tenant, i.kind, i.name) r OFFSET 0) c(id, change)
    WHERE CASE WHEN c.change IS NOT NULL THEN header.within IS NULL OR cc.lies_in(ARRAY[c.id], top) END;
    -- Of two values for a key, the later counts.
    SELECT jsonb_object_agg(p.key, p.page) INTO pages FROM (
        SELECT unnest(feed.with_acl), 1::bigint << 32
        UNION ALL
        SELECT i.kind || ':' || i.name, (i.feed ->> 'listed_on')::bigint FROM unnest(feed.items) i
        WHERE i.feed ? 'listed_on' AND i.has_acl) p(key, page)
    WHERE changes IS NOT NULL;
    PERFORM cc.hand_down(writer, changes, coalesce(pages, '{}'), r, ('{}', '{}', -1, false))
    FROM jsonb_object_keys(changes) c, cc.resource_of(c::bigint) r
    WHERE NOT EXISTS (SELECT FROM cc.lineage(r.parent) l WHERE changes ? (l.resource).id::text);
    PERFORM cc.note_possible_readers(tenant, writer, feed.with_acl);
END $$;

-- What a manifest keeps without listing it: all that lies above a folder that it leaves in its place.
CREATE FUNCTION cc.kept_by_feed(header cc.header, feed cc.feed) RETURNS bigint[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT (l.resource).id
             FROM unnest((feed).in_place) n, cc.lineage(cc.find_collection(cc.find_tenant((header).tenant), n)) l
             WHERE (header).prune AND n <> (header).within);

-- What it removes: an item goes with its folder, although an earlier page has listed it.
CREATE FUNCTION cc.removed_by_feed(header cc.header, removed bigint[]) RETURNS bigint[]
LANGUAGE sql STABLE
RETURN removed || ARRAY(
    SELECT s.id FROM cc.subtree(ARRAY(
        SELECT d FROM unnest(removed) d
        WHERE cc.lies_in(ARRAY[d], cc.find_collection(cc.find_tenant((header).tenant), (header).within)))) s
    EXCEPT SELECT unnest(removed));
