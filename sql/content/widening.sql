-- Widening access needs the right over all that it widens.

CREATE FUNCTION cc.has_on_all(ids bigint[], verb text, latest boolean) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN NOT EXISTS (
        SELECT FROM cc.resource r
        WHERE r.id = ANY (ids) AND cc.granted(r.tenant, r.kind, r.name, NULL, latest) & cc.mask(verb, false) = 0);
END $$;

-- Refuses an end user who lacks a verb on any of these resources, without saying on which.
CREATE FUNCTION cc.require_on_all(ids bigint[], verb text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT cc.has_identity() THEN
        RETURN;
    END IF;
    PERFORM cc.rely_on_rights(r.tenant, format('cc.has_on_all($1, %L, false)', verb), ids)
    FROM cc.resource_of(ids[1]) r;
    IF NOT cc.has_on_all(ids, verb, true) THEN
        PERFORM cc.fail('42501', format('this needs %s on everything in the collection', verb), 'Ask an admin.');
    END IF;
END $$;

-- Locks a subtree, and returns what inherits through its top or, with `all_below`, all of it.
CREATE FUNCTION cc.lock_heirs(target cc.resource, all_below boolean) RETURNS bigint[]
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.lock_subtree(target.tenant, ARRAY[target.id]);
    -- A deny on a collection that a source fills reaches everything in it.
    all_below := all_below OR target.filled;
    RETURN ARRAY(
        WITH RECURSIVE heirs AS (
            SELECT target.id
            UNION ALL
            SELECT r.id FROM heirs h JOIN cc.resource r ON r.parent = h.id AND (r.inherits OR all_below))
        TABLE heirs);
END $$;

-- For a change to what a resource hands down. Entries reach what inherits through it, and a restriction `all_below`.
-- A linked document gets readers from there too, unless it inherits nothing.
CREATE FUNCTION cc.require_on_heirs(target cc.resource, all_below boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    heirs bigint[];
BEGIN
    IF target.kind = 'document' OR NOT cc.has_identity() THEN
        RETURN;
    END IF;
    heirs := cc.lock_heirs(target, all_below);
    PERFORM cc.require_on_all(heirs || ARRAY(
        SELECT d.id FROM cc.link l, cc.resource_of(l.document) d
        WHERE l.collection = ANY (heirs) AND d.inherits AND NOT d.dropped), 'change_permissions');
END $$;

-- The same for a change that `widens` only in some states of what lies around the resource, which is not locked.
-- `question` asks that again.
CREATE FUNCTION cc.require_if_widening(target cc.resource, widens boolean, question text,
                                       all_below boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF widens THEN
        PERFORM cc.require_on_heirs(target, all_below);
    ELSIF target.kind = 'collection' THEN
        PERFORM cc.note_premise(target.tenant, question, 'false');
    END IF;
END $$;

-- A collection, and those above it whose entries it inherits.
CREATE FUNCTION cc.handing_down(collection bigint) RETURNS TABLE (resource cc.resource, distance integer)
LANGUAGE sql STABLE ROWS 5 AS $$
    WITH chain AS (SELECT * FROM cc.lineage(collection))
    SELECT * FROM chain c WHERE c.distance <= ALL (SELECT b.distance FROM chain b WHERE NOT (b.resource).inherits)
$$;

CREATE FUNCTION cc.hands_down(collection bigint, ace_type text) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.entries a
               WHERE a.resource = collection AND a.ace_type = hands_down.ace_type AND a.inheritable);

CREATE FUNCTION cc.inherits_deny(target cc.resource) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.handing_down((target).parent) h WHERE cc.hands_down((h.resource).id, 'deny'));

-- Whether a list of entries leaves out a verb of an inheritable deny, or ends it sooner.
CREATE FUNCTION cc.lifts_inheritable_deny(target cc.resource, entries cc.entry_row[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM (
        SELECT d.permissions, d.is_stored, bit_or(d.permissions) FILTER (WHERE NOT d.is_stored) OVER (
            PARTITION BY d.principal ORDER BY d.expires_at DESC) AS kept
        FROM (SELECT cc.principal_reference(a.principal) COLLATE "C", a.permissions, a.expires_at, true
              FROM cc.entries a WHERE a.resource = (target).id AND a.ace_type = 'deny' AND a.inheritable
              UNION ALL
              SELECT cc.spelled(e.principal_type, e.principal_id), cc.mask(e.permissions, false),
                     coalesce(e.expires_at, 'infinity'), false
              FROM unnest(entries) e WHERE e.ace_type = 'deny' AND e.inherit_to_children IS NOT false
        ) d(principal, permissions, expires_at, is_stored)) d
    WHERE d.is_stored AND d.permissions & ~coalesce(d.kept, 0) <> 0);

-- The principal that a call names, or NULL if there is none yet.
CREATE FUNCTION cc.known_principal(tenant bigint, kind text, name text) RETURNS bigint
LANGUAGE sql STABLE
RETURN CASE kind WHEN 'tenant' THEN 0 ELSE cc.find_entity(tenant, kind, cc.normalise(kind, name)) END;

-- Whether two sets of principals may share a person. The tenant, an address and an access group may for anyone.
CREATE FUNCTION cc.may_overlap(one bigint[], other bigint[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT cc.with_members(one) INTERSECT SELECT cc.with_members(other))
    OR EXISTS (SELECT FROM cc.with_members(one || other) m LEFT JOIN cc.entity_of(m) e ON true
               WHERE e.id IS NULL OR cc.is_implicit(e.kind)
                  OR EXISTS (SELECT FROM cc.alias a WHERE a.unit = m OFFSET 0));

-- Whether these entries hand down a new allow that comes before a deny which the collection inherits.
CREATE FUNCTION cc.outranks_deny(target cc.resource, entries cc.entry_row[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    denies cc.ace[];
    given cc.entry_row;
    principal bigint;
    gained integer;
    principals bigint[] := '{}';
    gains integer[] := '{}';
BEGIN
    IF target.kind = 'document' OR NOT target.inherits THEN
        RETURN false;
    END IF;
    denies := ARRAY(SELECT a FROM cc.handing_down(target.parent) h, LATERAL (
                        SELECT * FROM cc.ace a WHERE a.resource = (h.resource).id AND a.ace_type = 'deny' OFFSET 0) a
                    WHERE a.inheritable AND NOT a.dormant
                      AND a.expires_at > cc.now());
    FOREACH given IN ARRAY entries LOOP
        CONTINUE WHEN cardinality(denies) = 0 OR given.ace_type <> 'allow';
        principal := cc.known_principal(target.tenant, given.principal_type, given.principal_id);
        given := cc.with_kept_terms(target.tenant, target.id, target.kind, principal, given, false);
        CONTINUE WHEN NOT given.inherit_to_children;
        gained := cc.mask(given.permissions, false) & ~(
            SELECT coalesce(bit_or(a.permissions), 0) FROM cc.entries_of(target.tenant, target.id, principal, 'allow') a
            WHERE a.inheritable AND NOT a.dormant AND a.expires_at >= coalesce(given.expires_at, 'infinity'));
        principals := array_append(principals, principal);
        gains := array_append(gains, gained);
    END LOOP;
    -- One verb at a time, so that no pair of an allow and a deny is visited.
    RETURN cardinality(gains) > 0 AND EXISTS (
        SELECT FROM generate_series(0, 7) verb, LATERAL (SELECT
            ARRAY(SELECT g.id FROM unnest(principals, gains) g(id, gained) WHERE g.gained >> verb & 1 = 1),
            ARRAY(SELECT d.principal FROM unnest(denies) d WHERE d.permissions >> verb & 1 = 1)
            OFFSET 0) p(allowed, denied)
        WHERE CASE WHEN p.allowed <> '{}' AND p.denied <> '{}' THEN cc.may_overlap(p.allowed, p.denied) END);
END $$;

-- Whether a collection would hand down the default_access tenant, and does not now. NULL unstates its own.
CREATE FUNCTION cc.opens_by_default(target cc.resource, default_access text) RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT coalesce(default_access, above.stated, '') = 'tenant'
           AND coalesce((target).default_access, above.stated, '') <> 'tenant'
        FROM (SELECT (array_agg((h.resource).default_access ORDER BY h.distance))[1]
              FROM cc.handing_down((target).parent) h
              WHERE (target).inherits AND (h.resource).default_access IS NOT NULL) above(stated));

-- Whether a restriction would admit someone whom one that it replaces leaves out, now or once a membership has ended.
-- NULL lifts them.
CREATE FUNCTION cc.widens_restriction(target cc.resource, principals cc.reference[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.restrictions_of(target) r WHERE cc.may_replace(cc.by_hand(), r.writer) AND (
    widens_restriction.principals IS NULL OR EXISTS (
    SELECT FROM unnest(widens_restriction.principals) p, cc.known_principal((target).tenant, p.kind, p.name) n(id)
    WHERE NOT EXISTS (
        WITH RECURSIVE above(id) AS (
            SELECT n.id
            UNION
            SELECT m.container FROM above a, LATERAL (SELECT * FROM cc.membership m WHERE m.member = a.id OFFSET 0) m
            WHERE NOT m.dormant AND m.expires_at = 'infinity' AND m.writer <> cc.by_doubt())
        SELECT FROM above a WHERE a.id = ANY (r.principals))
      AND NOT (0 = ANY (r.principals) AND EXISTS (
          SELECT FROM cc.entity_of(n.id) u WHERE u.kind = 'user' AND u.tenant = (target).tenant AND NOT u.guest)))));

-- Whether moving a resource takes it out from under a restriction, a collection that a sync has closed, or a deny on
-- one that a source fills.
-- A restriction is not left for one that names only principals of its list.
CREATE FUNCTION cc.leaves_restriction(target cc.resource, destination bigint) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.lineage((target).parent) l
               WHERE ((l.resource).restricted_to IS NOT NULL OR (l.resource).refused
                      OR (l.resource).filled AND cc.hands_down((l.resource).id, 'deny'))
                 AND NOT EXISTS (
                     SELECT FROM cc.lineage(destination) n
                     WHERE (n.resource).id = (l.resource).id
                        OR NOT ((l.resource).refused OR (l.resource).filled) AND -1 <> ALL ((l.resource).restricted_to)
                           AND (n.resource).restricted_to <@ (l.resource).restricted_to));

-- Whether one cover lets in nobody whom another keeps out. Any one access group will do, so fewer are stricter.
CREATE FUNCTION cc.is_as_strict(cover cc.cover, other cc.cover) RETURNS boolean
LANGUAGE sql STABLE
RETURN (NOT EXISTS (SELECT FROM jsonb_array_elements((other).labels) o WHERE NOT EXISTS (
            SELECT FROM jsonb_array_elements((cover).labels) c
            WHERE c -> 0 = o -> 0 AND cc.sensitivity_rank(c ->> 1) >= cc.sensitivity_rank(o ->> 1)))
        AND ((other).access_groups IS NULL OR (cover).access_groups <@ (other).access_groups)) IS true;
