-- Widening access needs the right over all that it widens.

-- Refuses an end user who lacks a verb on any of these resources, without saying on which.
CREATE FUNCTION cc.require_on_all(ids bigint[], verb text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF cc.has_identity() AND EXISTS (
        SELECT FROM cc.resource r
        WHERE r.id = ANY (ids) AND cc.granted(r.tenant, r.kind, r.name, NULL, true) & cc.mask(verb, false) = 0)
    THEN
        PERFORM cc.fail('42501', format('this needs %s on everything in the collection', verb), 'Ask an admin.');
    END IF;
END $$;

-- For a change to what a resource hands down. Entries reach what inherits through it, and a restriction `all_below`.
CREATE FUNCTION cc.require_on_heirs(target cc.resource, all_below boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF target.kind = 'document' OR NOT cc.has_identity() THEN
        RETURN;
    END IF;
    PERFORM cc.lock_subtree(target.tenant, ARRAY[target.id]);
    PERFORM cc.require_on_all(ARRAY(
        WITH RECURSIVE heirs AS (
            SELECT target.id
            UNION ALL
            SELECT r.id FROM heirs h JOIN cc.resource r ON r.parent = h.id AND (r.inherits OR all_below))
        TABLE heirs), 'change_permissions');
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

-- Whether a list of entries leaves out a verb of an inheritable deny, or ends it sooner.
CREATE FUNCTION cc.lifts_inheritable_deny(target cc.resource, entries cc.entry_row[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM cc.entries a
    WHERE a.resource = (target).id AND a.ace_type = 'deny' AND a.inheritable AND a.permissions & ~(
        SELECT coalesce(bit_or(cc.mask(e.permissions, false)), 0) FROM unnest(entries) e
        WHERE e.ace_type = 'deny' AND e.inherit_to_children IS NOT false AND (e.expires_at >= a.expires_at) IS NOT false
          AND cc.spelled(e.principal_type, e.principal_id) = cc.principal_reference(a.principal)) <> 0);

-- Whether a restriction would admit someone whom the resource's own leaves out. NULL lifts it.
CREATE FUNCTION cc.widens_restriction(target cc.resource, principals cc.reference[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN (target).restricted_to IS NOT NULL AND (principals IS NULL OR EXISTS (
    SELECT FROM unnest(principals) p, LATERAL (SELECT CASE p.kind WHEN 'tenant' THEN 0 ELSE
        cc.find_entity((target).tenant, p.kind, cc.normalise(p.kind, p.name)) END) n(id)
    WHERE NOT EXISTS (SELECT FROM cc.with_containers(ARRAY[n.id]) c WHERE c = ANY ((target).restricted_to))
      AND NOT (0 = ANY ((target).restricted_to) AND EXISTS (
          SELECT FROM cc.entity_of(n.id) u WHERE u.kind = 'user' AND u.tenant = (target).tenant AND NOT u.guest))));

-- Whether moving a resource takes it out from under a restriction, or a collection that a sync has closed.
CREATE FUNCTION cc.leaves_restriction(target cc.resource, destination bigint) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.lineage((target).parent) l
               WHERE ((l.resource).restricted_to IS NOT NULL OR (l.resource).refused)
                 AND (l.resource).id NOT IN (SELECT (n.resource).id FROM cc.lineage(destination) n));

-- Whether one cover lets in nobody whom another keeps out. Any one access group will do, so fewer are stricter.
CREATE FUNCTION cc.is_as_strict(cover cc.cover, other cc.cover) RETURNS boolean
LANGUAGE sql STABLE
RETURN (((other).compartment IS NULL OR (cover).compartment = (other).compartment
         AND cc.sensitivity_rank((cover).sensitivity) >= cc.sensitivity_rank((other).sensitivity))
        AND ((other).access_groups IS NULL OR (cover).access_groups <@ (other).access_groups)) IS true;
