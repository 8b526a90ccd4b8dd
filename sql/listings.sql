-- Lists of resources and of users. None is ever cut short.

-- Where in a listing the page after a resource starts.
CREATE FUNCTION cc.page_start(listing bigint[], after cc.reference) RETURNS integer
LANGUAGE plpgsql STABLE AS $$
DECLARE
    low integer := 4;
    high integer := cardinality(listing) + 1;
    middle integer;
    child bigint;
BEGIN
    WHILE low < high AND after.name IS NOT NULL LOOP
        middle := (low + high) / 2;
        child := listing[middle];
        IF (SELECT (r.kind, r.name) > (after.kind, after.name) FROM cc.resource r WHERE r.id = child) THEN
            high := middle;
        ELSE
            low := middle + 1;
        END IF;
    END LOOP;
    RETURN low;
END $$;

-- Three counts of the children of a collection or of the top level: all, the visible ones, and those of them that are
-- passed over. Then come the ids of the next visible ones: the page after `after`, and as many more as fit in work_mem.
-- Counting takes a check of each child, so a listing that is longer than a page is kept for the next.
CREATE FUNCTION cc.listing(
    tenant bigint, parent bigint, person bigint, groups text[], collection_mask integer, document_mask integer,
    as_operator boolean, page_size integer, after cc.reference
) RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    question text := (tenant, parent, person, groups, collection_mask, document_mask, as_operator)::text;
    listing bigint[] := cc.kept_listing(question);
    start integer;
BEGIN
    IF listing[2] = cardinality(listing) - 3 THEN
        RETURN listing;
    ELSIF listing IS NOT NULL THEN
        start := cc.page_start(listing, after);
        IF (listing[3] = 0 OR start > 4)
           AND (page_size <= cardinality(listing) - start + 1 OR listing[3] + cardinality(listing) - 3 = listing[2]) THEN
            RETURN listing;
        END IF;
    END IF;
    WITH child AS MATERIALIZED (
        SELECT r.id, r.kind, r.name, after.name IS NOT NULL AND (r.kind, r.name) <= (after.kind, after.name) AS is_passed,
               as_operator OR CASE r.kind WHEN 'document' THEN document_mask ELSE collection_mask END
                              & ~cc.granted(tenant, r.kind, r.name, person, false, groups) = 0 AS is_visible
        FROM (SELECT r.id, r.kind, r.name FROM cc.resource r WHERE r.parent = parent
              UNION ALL
              SELECT r.id, r.kind, r.name
              FROM (SELECT DISTINCT l.document FROM cc.link l WHERE l.collection = parent) l,
                  cc.resource_of(l.document) r
              WHERE r.parent <> parent
              UNION ALL
              SELECT r.id, r.kind, r.name FROM cc.resource r
              WHERE parent IS NULL AND r.parent IS NULL AND r.kind = 'collection' AND r.tenant = tenant
                AND NOT r.dropped) r
    ), counts AS (
        SELECT count(*) AS total, count(*) FILTER (WHERE c.is_visible) AS visible,
               count(*) FILTER (WHERE c.is_visible AND c.is_passed) AS passed,
               -- An id takes about 32 bytes on its way into an array.
               greatest(page_size, pg_size_bytes(current_setting('work_mem')) / 32) AS most
        FROM child c
    )
    SELECT ARRAY[n.total, n.visible, CASE WHEN n.visible > n.most THEN n.passed ELSE 0 END]
           || ARRAY(SELECT c.id FROM child c WHERE c.is_visible AND NOT (n.visible > n.most AND c.is_passed)
                    ORDER BY c.kind, c.name LIMIT n.most)
    INTO listing FROM counts n;
    PERFORM cc.keep_listing(question, listing) WHERE listing[1] > page_size;
    RETURN listing;
END $$;

-- A page, with its counts on each row. An empty page is one row that has only the counts.
CREATE FUNCTION cc.page(
    collection text, permissions text, page_size integer, after text, user_id text, tenant text, access_groups text[]
) RETURNS TABLE (resource text, resource_type text, resource_id text, granted integer,
                 total bigint, visible_count bigint)
LANGUAGE plpgsql STABLE ROWS 100 AS $$
#variable_conflict use_variable
DECLARE
    person bigint := cc.subject(user_id);
    tenant_id bigint := cc.asked_tenant(tenant, user_id);
    as_operator boolean := person IS NULL AND cc.is_operator();
    collection_mask integer := cc.mask(coalesce(permissions, 'list'), false);
    document_mask integer := cc.mask(coalesce(permissions, 'list'), true);
    last cc.reference := CASE WHEN after IS NOT NULL THEN cc.resource_reference(after) END;
    groups text[] := cc.supposed_groups(tenant_id, access_groups);
    parent_id bigint;
    shows_total boolean := NOT cc.has_identity() OR cc.is_admin_with(tenant_id, 'view');
    listing bigint[];
    start integer;
    ids bigint[];
BEGIN
    IF page_size < 1 THEN
        PERFORM cc.fail('22023', 'page_size must be at least 1', 'Pass a positive number, or leave it out for 100.');
    ELSIF person IS NULL AND NOT (as_operator OR cc.has_identity()) THEN
        RETURN;
    END IF;
    IF cc.valid_id('collection id', collection) IS NOT NULL THEN
        SELECT r.id, NOT cc.has_identity() OR cc.may_list(r.tenant, r.kind, r.name) INTO parent_id, shows_total
        FROM cc.resource r
        WHERE (r.tenant, r.kind, r.name) = (tenant_id, 'collection', collection) AND NOT r.dropped
          AND (NOT cc.has_identity() OR cc.granted(r.tenant, r.kind, r.name, NULL, false) <> 0);
        IF NOT FOUND THEN
            PERFORM cc.fail_unknown('collection', collection);
        END IF;
    END IF;
    listing := cc.listing(tenant_id, parent_id, person, groups, collection_mask, document_mask, as_operator, page_size,
                          last);
    start := cc.page_start(listing, last);
    ids := listing[start:start + least(page_size, cardinality(listing)) - 1];
    total := CASE WHEN shows_total THEN listing[1] END;
    visible_count := listing[2];
    RETURN QUERY
    SELECT r.kind || ':' || r.name, r.kind, r.name,
           CASE WHEN NOT as_operator AND r.id IS NOT NULL
                THEN cc.granted(r.tenant, r.kind, r.name, person, false, groups) END,
           total, visible_count
    FROM (SELECT) one
    LEFT JOIN (unnest(ids) i CROSS JOIN cc.resource_of(i) r) ON true
    ORDER BY r.kind, r.name;
END $$;

CREATE FUNCTION cc.cc_list(
    collection text DEFAULT NULL, permissions text DEFAULT NULL, page_size integer DEFAULT 100, after text DEFAULT NULL,
    user_id text DEFAULT NULL, tenant text DEFAULT NULL, access_groups text[] DEFAULT NULL
) RETURNS TABLE (resource text, resource_type text, resource_id text, granted integer,
                 total bigint, visible_count bigint)
LANGUAGE sql STABLE ROWS 100 AS $$
    SELECT * FROM cc.page(collection, permissions, page_size, after, user_id, tenant, access_groups) p
    WHERE p.resource IS NOT NULL
$$;
COMMENT ON FUNCTION cc.cc_list IS
    'A page of the resources in a collection, or at the top level. '
    'Pass the last row''s resource as after for the next.';

CREATE FUNCTION cc.cc_count(
    collection text DEFAULT NULL, permissions text DEFAULT NULL, user_id text DEFAULT NULL, tenant text DEFAULT NULL,
    access_groups text[] DEFAULT NULL
) RETURNS TABLE (total bigint, visible_count bigint) LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT p.total, p.visible_count FROM cc.page(collection, permissions, 1, NULL, user_id, tenant, access_groups) p
$$;
COMMENT ON FUNCTION cc.cc_count IS 'The two counts that cc_list gives, even where it would return no row.';

CREATE FUNCTION cc.cc_who_can(
    resource text, permissions text, tenant text DEFAULT NULL, access_groups text[] DEFAULT NULL
) RETURNS TABLE (user_id text) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.permitted(cc.tenant_for(tenant), cc.resource_reference(resource), 'read_permissions');
    mask integer := cc.mask(permissions, target.kind = 'document');
    groups text[] := cc.supposed_groups(target.tenant, access_groups);
BEGIN
    RETURN QUERY
    SELECT u.name FROM cc.users_near(target.tenant) u
    WHERE u.enabled AND mask & ~cc.granted(target.tenant, target.kind, target.name, u.id, false, groups) = 0
    ORDER BY u.name;
END $$;
COMMENT ON FUNCTION cc.cc_who_can IS 'Every user who has these permissions on a resource.';

CREATE FUNCTION cc.cc_share_targets(user_id text DEFAULT NULL, tenant text DEFAULT NULL)
RETURNS TABLE (principal text, display_name text, description text, is_member boolean) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    person bigint := cc.subject(user_id);
    tenant_id bigint := cc.asked_tenant(tenant, user_id, '{}');
    role text := cc.role_in(tenant_id, person, false);
    own bigint[] := cc.principals(person);
BEGIN
    RETURN QUERY
    SELECT e.kind || ':' || e.name, e.display_name, e.description, e.id = ANY (own)
    FROM (SELECT e.* FROM unnest(own) o, cc.entity_of(o) e WHERE NOT cc.skips_acls(role)
          UNION ALL
          SELECT * FROM cc.entity e WHERE cc.skips_acls(role)) e
    WHERE e.tenant = tenant_id AND e.kind IN ('group', 'unit') AND NOT e.dropped
    ORDER BY e.kind, e.name;
END $$;
COMMENT ON FUNCTION cc.cc_share_targets IS
    'The groups and units to offer in a user''s sharing dialog: their own or, for an admin, all.';
