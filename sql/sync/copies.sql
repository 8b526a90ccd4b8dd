-- The copies of a folder's allows that the items below it have in a flattened source, and how they are taken away.
--
-- While a folder's new list is awaited its copies are doubt's, so they grant nothing and can be given back.

-- What holds for the items in a folder. Readers are named as by cc.reader_key.
CREATE TYPE cc.descent AS (
    readers jsonb, -- whom they may have from above, and until when
    lost jsonb, -- whom a folder above has lost, and on which page; "*" is anyone
    page bigint, -- of the last change above
    is_awaited boolean
);

-- A reader, in a form that a folder and its items share. Each has a link of its own, so those go by their scope.
CREATE FUNCTION cc.reader_key(resource cc.resource, principal bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    name text := (SELECT e.name FROM cc.entity e WHERE e.id = principal AND e.kind = 'access_group');
BEGIN
    IF starts_with(name, 'link:') THEN
        RETURN coalesce((SELECT 'link-in:' || string_agg(DISTINCT s, ',')
                         FROM unnest(cc.principal_references(array_remove(resource.restricted_to, -1))) s
                         WHERE resource.kind = 'document' AND (s = 'tenant' OR starts_with(s, 'domain:'))), 'link');
    END IF;
    RETURN CASE WHEN starts_with(name, 'link-in:') THEN name ELSE principal::text END;
END $$;

CREATE FUNCTION cc.own_allows(writer integer, resource bigint) RETURNS SETOF cc.ace
LANGUAGE sql STABLE AS $$
    SELECT * FROM (SELECT * FROM cc.ace a WHERE a.resource = own_allows.resource OFFSET 0) a
    WHERE a.ace_type = 'allow' AND cc.may_replace(own_allows.writer, a.writer)
$$;

-- Whom a source lets into a folder, and until when. `or_may` adds those who are in doubt.
CREATE FUNCTION cc.folder_readers(writer integer, folder cc.resource, or_may boolean DEFAULT false) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT coalesce(jsonb_object_agg(r.key, r.ends), '{}') FROM (
        SELECT cc.reader_key(folder, a.principal), max(a.expires_at) FROM cc.own_allows(writer, folder.id) a
        WHERE a.writer <> cc.by_doubt() OR or_may GROUP BY 1) r(key, ends));
END $$;

CREATE FUNCTION cc.all_readers(some_readers jsonb, others jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN others || (SELECT coalesce(jsonb_object_agg(r.key, r.value), '{}') FROM jsonb_each_text(some_readers) r
                  WHERE r.value::timestamptz > coalesce((others ->> r.key)::timestamptz, '-infinity'));

-- Until when readers include one. A link for anyone covers a link with a scope.
CREATE FUNCTION cc.reads_until(readers jsonb, key text) RETURNS timestamptz
LANGUAGE sql STABLE
RETURN greatest((readers ->> key)::timestamptz,
                CASE WHEN starts_with(key, 'link') THEN (readers ->> 'link')::timestamptz END, '-infinity');

-- The key under which a reader's loss is noted. To lose one link puts all in question.
CREATE FUNCTION cc.loss_key(key text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN starts_with(key, 'link') THEN 'link' ELSE key END;

-- A folder whose list is awaited has allows of doubt's that are no copies: the first only marks it.
CREATE FUNCTION cc.awaits_list(folder bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM cc.own_allows(cc.by_doubt(), folder) a
                   WHERE a.writer = cc.by_doubt() AND NOT a.inherited);
END $$;

CREATE FUNCTION cc.awaiting_lists(tenant bigint) RETURNS SETOF bigint
LANGUAGE sql STABLE AS $$
    SELECT a.resource FROM cc.ace a
    WHERE a.principal = (SELECT cc.find_entity(awaiting_lists.tenant, 'access_group', 'list-awaited'))
      AND a.writer = cc.by_doubt()
$$;

CREATE FUNCTION cc.await_list(folder cc.resource) RETURNS void
LANGUAGE sql AS $$
    INSERT INTO cc.ace (resource, principal, ace_type, inheritable, permissions, tenant, writer, inherited)
    SELECT (folder).id, cc.principal_id((folder).tenant, 'mirror', 'access_group', 'list-awaited'), 'allow', false,
           cc.mask('list', false), (folder).tenant, cc.by_doubt(), false
    WHERE NOT cc.awaits_list((folder).id)
$$;

-- The resources with these references.
CREATE FUNCTION cc.resources_named(tenant bigint, names text[]) RETURNS SETOF cc.resource
LANGUAGE sql STABLE AS $$
    SELECT r.* FROM unnest(names) n,
                    cc.resource_named(resources_named.tenant, split_part(n, ':', 1), substring(n FROM ':(.*)')) r
$$;

-- Items that have been given a list have nothing more in doubt.
CREATE FUNCTION cc.end_doubt(tenant bigint, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF EXISTS (SELECT FROM cc.awaiting_lists(tenant)) THEN
        PERFORM cc.store_allow_changes(tenant, ARRAY(
            SELECT (a, NULL, NULL)::cc.allow_change
            FROM cc.resources_named(tenant, names) r, cc.own_allows(cc.by_doubt(), r.id) a
            WHERE a.writer = cc.by_doubt()));
    END IF;
END $$;

-- Their readers may come from a folder whose list is awaited. It notes them, so that its list can show them to be lost.
CREATE FUNCTION cc.note_possible_readers(tenant bigint, writer integer, names text[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    awaiting bigint[] := ARRAY(SELECT cc.awaiting_lists(tenant));
BEGIN
    IF awaiting <> '{}' THEN
        INSERT INTO cc.ace (resource, principal, ace_type, inheritable, permissions, tenant, writer, inherited)
        SELECT DISTINCT (l.resource).id, unnest(p.principals), 'allow', false, cc.mask('list', false), tenant,
               cc.by_doubt(), false
        FROM (SELECT r.parent, array_agg(DISTINCT a.principal)
              FROM cc.resources_named(tenant, names) r, cc.own_allows(writer, r.id) a
              WHERE a.inherited IS NULL AND a.writer <> cc.by_doubt() GROUP BY r.parent) p(parent, principals),
             cc.lineage(p.parent) l
        WHERE (l.resource).id IN (SELECT unnest(awaiting))
        ON CONFLICT DO NOTHING;
    END IF;
END $$;

-- An allow, and who writes it until when from now on. With no writer it goes.
CREATE TYPE cc.allow_change AS (entry cc.ace, writer integer, ends timestamptz);

CREATE FUNCTION cc.store_allow_changes(tenant bigint, changes cc.allow_change[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    change cc.allow_change;
    entry cc.ace;
    item cc.resource;
    events cc.event[] := '{}';
BEGIN
    PERFORM cc.lock_acls(tenant, ARRAY(SELECT DISTINCT (c.entry).resource FROM unnest(changes) c ORDER BY 1));
    FOREACH change IN ARRAY changes LOOP
        entry := change.entry;
        DELETE FROM cc.ace a
        WHERE (a.tenant, a.resource, a.principal, a.ace_type, a.inheritable, a.expires_at, a.writer)
            = (tenant, entry.resource, entry.principal, entry.ace_type, entry.inheritable, entry.expires_at,
               entry.writer);
        CONTINUE WHEN NOT FOUND;
        SELECT * INTO item FROM cc.resource r WHERE r.id = entry.resource;
        IF NOT (item.dropped OR entry.dormant) AND entry.writer <> cc.by_doubt() AND entry.expires_at > cc.now() THEN
            events := array_append(events, cc.event_on(item, 'ace.removed', cc.entry_details(
                entry, cc.principal_reference(entry.principal), entry.permissions)));
        END IF;
        CONTINUE WHEN change.writer IS NULL;
        entry.writer := change.writer;
        entry.expires_at := change.ends;
        INSERT INTO cc.ace SELECT (entry).* ON CONFLICT DO NOTHING;
        IF FOUND AND NOT (item.dropped OR entry.dormant) AND entry.writer <> cc.by_doubt() THEN
            events := array_append(events, cc.event_on(item, 'ace.added', cc.entry_details(
                entry, cc.principal_reference(entry.principal), entry.permissions)));
        END IF;
    END LOOP;
    PERFORM cc.log_all(tenant, events);
END $$;

-- A file whose link has a scope is restricted to that scope and to those whom it names. Whoever stayed in that list
-- without an allow for good would come in by the link.
CREATE FUNCTION cc.confine_link(writer integer, file cc.resource, principals bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    links cc.ace[] := ARRAY(SELECT a FROM cc.own_allows(writer, file.id) a
                            WHERE starts_with(cc.reader_key(file, a.principal), 'link'));
    holders integer[] := cc.writers_of(file.writer, file.writers, 'restricted_to');
    wanted bigint[] := ARRAY(
        SELECT unnest(file.restricted_to) EXCEPT SELECT unnest(principals)
        UNION
        SELECT a.principal FROM cc.own_allows(writer, file.id) a
        WHERE a.principal = ANY (principals) AND a.writer <> cc.by_doubt() AND a.expires_at = 'infinity'
          AND NOT starts_with(cc.reader_key(file, a.principal), 'link')
        ORDER BY 1);
BEGIN
    IF wanted = file.restricted_to OR cc.others_of(writer, file.writer, file.writers, 'restricted_to') = holders
       OR links = '{}' AND NOT file.restricted_to @> wanted THEN
        RETURN;
    ELSIF -1 = ANY (file.restricted_to) THEN
        -- It has several lists, so the link goes instead.
        PERFORM cc.store_allow_changes(file.tenant, ARRAY(
            SELECT (a, NULL, NULL)::cc.allow_change FROM unnest(links) a));
        RETURN;
    END IF;
    UPDATE cc.resource r SET restricted_to = wanted WHERE r.id = file.id;
    PERFORM cc.log_all(file.tenant, ARRAY[cc.restriction_event(file, r)])
    FROM cc.resource r WHERE r.id = file.id AND NOT r.dropped;
END $$;

CREATE FUNCTION cc.change_allows(tenant bigint, writer integer, changes cc.allow_change[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF changes <> '{}' THEN
        PERFORM cc.store_allow_changes(tenant, changes);
        PERFORM cc.confine_link(writer, r, c.principals)
        FROM (SELECT (c.entry).resource, array_agg((c.entry).principal) FROM unnest(changes) c GROUP BY 1
             ) c(resource, principals), cc.resource_of(c.resource) r
        WHERE r.kind = 'document' AND r.restricted_to IS NOT NULL;
    END IF;
END $$;

-- An item, and the page that gave its entries. That is -1 if they are from an earlier sync.
CREATE TYPE cc.copy_holder AS (item cc.resource, page bigint);

-- Takes from items the copies that nothing above backs, and gives back those in doubt that something does. An allow
-- that may or may not be a copy counts as one if a folder above has lost its reader.
CREATE FUNCTION cc.narrow_copies(tenant bigint, writer integer, holders cc.copy_holder[], above cc.descent)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.change_allows(tenant, writer, ARRAY(
        SELECT CASE WHEN e.ends > cc.now() THEN (a, writer, least(a.expires_at, e.ends))::cc.allow_change
                    WHEN above.is_awaited THEN (a, cc.by_doubt(), a.expires_at)::cc.allow_change
                    ELSE (a, NULL, NULL)::cc.allow_change END
        FROM unnest(holders) h, cc.own_allows(writer, (h.item).id) a,
             LATERAL (SELECT cc.reader_key(h.item, a.principal) WHERE a.inherited IS NOT false OFFSET 0) k(key),
             LATERAL (SELECT cc.reads_until(above.readers, k.key)) e(ends)
        WHERE CASE WHEN a.writer = cc.by_doubt() THEN e.ends > cc.now() OR NOT above.is_awaited
                   WHEN a.expires_at <= e.ends THEN false
                   WHEN a.inherited THEN h.page < above.page
                   ELSE h.page < greatest((above.lost ->> cc.loss_key(k.key))::bigint, (above.lost ->> '*')::bigint)
              END));
END $$;
