-- Ids that two drives share. A folder gets a second name. A file's rows carry only its id, so it is closed.
--
-- Where ids are unique only within a drive, a uid is "<drive>/<id>".

-- As much of a resource's row as this file and feeds.sql read.
CREATE TYPE cc.feed_row AS (place text, id text, uid text, parent text, refused text, acl json, feed jsonb);

CREATE FUNCTION cc.drive_in(uid text, id text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN right(uid, length(id) + 1) = '/' || id THEN left(uid, -length(id) - 1) END;

-- The name that a folder has here. The first drive to list an id keeps it, and a second name is kept once it is given.
CREATE FUNCTION cc.folder_name(header cc.header, tenant bigint, top bigint, given cc.feed_row) RETURNS text
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    -- A converter qualifies an id itself if its pages have it in two drives.
    id text := coalesce(CASE WHEN given.id = given.uid THEN substring(given.id FROM '/(.*)') END, given.id);
    drive text := cc.drive_in(given.uid, id);
    holder cc.resource := (SELECT r FROM cc.resource_named(tenant, 'collection', id) r);
    own text;
BEGIN
    IF given.id = header.within THEN
        RETURN given.id;
    END IF;
    SELECT r.name INTO own
    FROM unnest(ARRAY[drive || '/' || id, header.within || '/' || id]) n, cc.resource_named(tenant, 'collection', n) r
    WHERE (cc.drive_in(r.uid, id) <> drive) IS NOT true AND cc.lies_in(ARRAY[r.id], top) LIMIT 1;
    IF FOUND OR holder.id IS NULL THEN
        RETURN coalesce(own, given.id);
    ELSIF cc.lies_in(ARRAY[holder.id], top) THEN
        RETURN CASE WHEN holder.uid = given.uid THEN id WHEN cc.drive_in(holder.uid, id) <> drive THEN given.uid
                    ELSE given.id END;
    END IF;
    -- One that is listed in a folder has moved here, if it is known to be the same. An earlier release took it to be.
    IF given.parent <> header.within AND given.feed -> 'top' IS DISTINCT FROM 'true' AND holder.uid IN (given.uid, id)
       AND given.uid IS NOT NULL AND (header.global_uids OR holder.writer = cc.by_unknown()) THEN
        RETURN given.id;
    END IF;
    RETURN CASE given.id WHEN id THEN header.within || '/' || id ELSE given.id END;
END $$;

-- The folders of a batch that have another name here, by the name that it gives.
CREATE FUNCTION cc.second_names(header cc.header, tenant bigint, rows cc.feed_row[]) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(tenant, header.within);
BEGIN
    RETURN (
        WITH listed AS MATERIALIZED (
            SELECT g AS given, g.id, g.uid, r.id AS holder, r.uid AS holders_uid
            FROM unnest(rows) g LEFT JOIN cc.resource_named(tenant, 'collection', g.id) r ON true
            WHERE header.within IS NOT NULL)
        SELECT jsonb_object_agg(n.id, n.name) FROM (
            SELECT l.id, cc.folder_name(header, tenant, top, l.given) AS name FROM listed l
            -- Any other has the name that it is given.
            WHERE strpos(l.id, '/') > 0 OR l.uid <> l.holders_uid
               OR l.holder IS NOT NULL AND l.holder NOT IN (SELECT cc.those_in(ARRAY(SELECT holder FROM listed), top))
               OR l.uid <> l.id AND EXISTS (SELECT FROM cc.resource_named(tenant, 'collection', l.uid))
               OR EXISTS (SELECT FROM cc.resource_named(tenant, 'collection', header.within || '/' || l.id))
            OFFSET 0) n
        WHERE n.name <> n.id);
END $$;

-- Compares the drives in a batch's uids with those stored. Returns what to change in its rows, by their places, with
-- null for a row that is left out.
CREATE FUNCTION cc.compare_drives(header cc.header, tenant bigint, kind text, rows cc.feed_row[], names jsonb)
RETURNS jsonb LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(tenant, header.within);
    pair record;
    is_inside boolean;
    places text[] := '{}';
    changes jsonb[] := '{}';
BEGIN
    FOR pair IN
        SELECT g.place, g.id, g.uid, r AS stored, cc.drive_in(g.uid, g.id) AS drive,
               cc.drive_in(r.uid, g.id) AS stored_drive
        FROM unnest(rows) g, cc.resource_named(tenant, kind, coalesce(names ->> g.id, g.id)) r
        WHERE r.uid <> g.uid OR r.uid = g.id AND r.uid = g.uid AND r.writer <> header.writer
    LOOP
        CONTINUE WHEN pair.drive IS NULL AND pair.uid <> pair.id
                   OR pair.stored_drive IS NULL AND (pair.stored).uid <> pair.id;
        is_inside := cc.lies_in(ARRAY[(pair.stored).id], top);
        IF pair.stored_drive IS NULL AND pair.drive IS DISTINCT FROM '*'
           AND (is_inside OR (pair.stored).writer = cc.by_unknown()) THEN
            UPDATE cc.resource r SET uid = pair.uid WHERE r.id = (pair.stored).id AND r.uid <> pair.uid;
        ELSIF pair.drive IS NULL AND pair.stored_drive <> '*' AND is_inside THEN
            places := array_append(places, pair.place);
            changes := array_append(changes, jsonb_build_object('uid', (pair.stored).uid));
        ELSIF kind = 'document' THEN
            -- No drive has this uid, so none can open the rows again. Once they are purged, the id is free.
            UPDATE cc.resource r SET uid = '*/' || pair.id WHERE r.id = (pair.stored).id AND r.uid <> '*/' || pair.id;
            CONTINUE WHEN (pair.stored).dropped;
            PERFORM cc.reject(tenant, cc.mode_of(header), pair.place, kind, pair.id, cc.problem(
                '22023', format('two drives have a file with the id %s', cc.quoted(pair.id)),
                'Its rows may be those of either. Remove them with cc_drop() and purge => true, '
                'and leave one of the files out of its pages.', '.uid'));
            places := array_append(places, pair.place);
            changes := array_append(changes, 'null');
        END IF;
    END LOOP;
    RETURN (SELECT jsonb_object_agg(c.place, c.change) FROM unnest(places, changes) c(place, change));
END $$;

-- A batch with those changes, and with its folders' names here.
CREATE FUNCTION cc.renamed_rows(batch text, kind text, names jsonb, changes jsonb) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT coalesce(jsonb_agg(
            r.value || jsonb_strip_nulls(jsonb_build_object(
                'id', CASE kind WHEN 'collection' THEN names -> (r.value ->> 'id') END,
                'parent', names -> (r.value ->> 'parent')))
            || coalesce(changes -> (r.value ->> 'place'), '{}') ORDER BY r.ordinality), '[]')::text
        FROM jsonb_array_elements(batch::jsonb) WITH ORDINALITY r
        WHERE changes -> (r.value ->> 'place') IS DISTINCT FROM 'null');
