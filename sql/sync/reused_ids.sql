-- Ids that may have come to mean something else: paths, and the numbers that every site counts for itself.

-- A uid such as 98, for the id 98 or space-98, does not show that what lies outside "within" is the same thing.
CREATE FUNCTION cc.repeats_id(uid text, id text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN id = uid OR right(id, length(uid) + 1) = '-' || uid;

-- Whether a row gives what a pruned resource had, as far as that decides who reads it or what lay below it.
CREATE FUNCTION cc.returns_as_it_was(writer integer, given cc.resource_row, stored cc.resource) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    read CONSTANT integer := cc.mask('read', false);
    had text[] := ARRAY(
        SELECT DISTINCT (a.ace_type, a.inheritable, a.expires_at, cc.principal_reference(a.principal))::text COLLATE "C"
        FROM cc.ace a
        WHERE a.resource = stored.id AND a.permissions & read <> 0 AND a.expires_at > cc.now()
          AND (a.writer IN (writer, cc.by_unknown()) OR cc.is_source(a.writer)) ORDER BY 1);
    has text[] := ARRAY(
        SELECT DISTINCT (e.ace_type, coalesce(e.inherit_to_children, true), coalesce(e.expires_at, 'infinity'),
                         cc.spelled(e.principal_type, e.principal_id))::text COLLATE "C"
        FROM unnest(given.acl) e
        WHERE cc.mask(e.permissions, false) & read <> 0 AND coalesce(e.expires_at, 'infinity') > cc.now() ORDER BY 1);
    admitted text[] := (SELECT cc.principal_references(r.principals) FROM cc.restrictions_of(stored) r
                        WHERE r.writer = writer OR cc.is_source(r.writer) LIMIT 1);
    admits text[] := ARRAY(SELECT cc.spelled(p.kind, p.name) FROM unnest(given.restricted_to) p);
BEGIN
    IF given.acl IS NOT NULL AND has <> had
       OR admitted IS NOT NULL AND ('restricted_to' = ANY (given.cleared) OR NOT admits <@ admitted)
       OR given.default_access = 'tenant' AND stored.default_access IS DISTINCT FROM 'tenant'
       OR given.owner <> coalesce(cc.entity_name(stored.owner), '') OR given.also_in <> '{}' THEN
        RETURN false;
    END IF;
    RETURN stored.kind = 'collection' AND had = '{}' AND admitted IS NULL
        OR (given.inherit_from_parent <> stored.inherits
            OR given.parent <> cc.resource_name(stored.last_parent)) IS NOT true;
END $$;

-- Whether a row would open the rows of an earlier file at its path to others than that had. A collection that returns
-- changed is let in, for the sake of what is new in it, and the documents that it had are marked as refused.
CREATE FUNCTION cc.takes_old_rows(writer integer, given cc.resource_row, stored cc.resource) RETURNS boolean
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    IF NOT stored.refused AND cc.returns_as_it_was(writer, given, stored) THEN
        RETURN false;
    ELSIF stored.kind = 'collection' THEN
        UPDATE cc.resource r SET refused = true
        WHERE r.id = ANY (cc.pruned_below(ARRAY[stored.id]))
          AND CASE WHEN r.kind = 'document' AND r.state = 'pruned' AND NOT r.refused
                   THEN cardinality(cc.rows_of(stored.tenant, ARRAY[r.id])) > 0 END;
        IF NOT (EXISTS (SELECT FROM unnest(given.acl) e
                        WHERE e.ace_type = 'allow' AND cc.mask(e.permissions, false) & cc.mask('read', false) <> 0)
                OR given.default_access = 'tenant' OR given.owner IS NOT NULL) IS true THEN
            RETURN false;
        END IF;
    END IF;
    RETURN cardinality(cc.rows_of(stored.tenant, ARRAY[stored.id])) > 0;
END $$;

-- Refuses the rows that would take over the rows of something else, or hang in another site's tree. Returns the rest.
CREATE FUNCTION cc.with_own_ids(header cc.header, tenant bigint, kind text, rows cc.resource_row[])
RETURNS cc.resource_row[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    top bigint := cc.find_collection(cc.find_tenant(header.tenant), header.within);
    is_numbered boolean := header.within IS NOT NULL AND header.mirror AND NOT header.global_uids
        AND EXISTS (SELECT FROM (SELECT unnest(rows)) g(given) WHERE cc.repeats_id((g.given).uid, (g.given).id));
    back record;
    stray record;
    problem cc.problem;
    refused text[] := '{}';
BEGIN
    IF NOT (header.reusable_ids OR is_numbered) THEN
        RETURN rows;
    END IF;
    FOR back IN
        SELECT (g.given).place, (g.given).id, (g.given).uid, g.given, r::cc.resource AS stored, r.id AS number,
               r.uid AS stored_uid
        FROM (SELECT unnest(rows)) g(given), LATERAL (
            SELECT * FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, kind, (g.given).id) OFFSET 0) r
        WHERE r.state = 'pruned' AND (g.given).refused IS NULL
          AND EXISTS (SELECT FROM cc.resource p WHERE p.last_parent IS NOT NULL)
    LOOP
        problem := CASE
            WHEN header.reusable_ids AND num_nulls(back.uid, back.stored_uid) > 0 THEN CASE
                WHEN cc.takes_old_rows(header.writer, back.given, back.stored) THEN cc.problem('2BP01', format(
                    'rows remain of an earlier %s with the id %s, which had other readers', kind, cc.quoted(back.id)),
                    'Remove them with cc_drop() and purge => true, and apply it again.', '.id') END
            WHEN is_numbered AND cc.repeats_id(back.uid, back.id) AND NOT cc.lies_in(ARRAY[back.number], top) THEN CASE
                WHEN cardinality(cc.rows_of(tenant, back.number || cc.pruned_below(ARRAY[back.number]))) > 0
                    THEN cc.outside_within(kind, back.id) END END;
        IF problem.code IS NOT NULL THEN
            PERFORM cc.report(tenant, 'mirror', back.place, kind, back.id, problem);
            refused := array_append(refused, back.place);
        END IF;
    END LOOP;
    FOR stray IN
        SELECT g.place, g.id FROM unnest(rows) g
        WHERE is_numbered AND cc.repeats_id(g.uid, g.id) AND g.place <> ALL (refused) AND g.parent IN (
            SELECT p.name FROM (SELECT DISTINCT g.parent FROM unnest(rows) g) p(name),
                               cc.find_collection(tenant, p.name) c
            WHERE CASE WHEN c IS NOT NULL THEN NOT cc.lies_in(ARRAY[c], top) END)
    LOOP
        PERFORM cc.reject(tenant, 'mirror', stray.place, kind, stray.id, cc.outside_within(kind, stray.id));
        refused := array_append(refused, stray.place);
    END LOOP;
    RETURN CASE WHEN refused = '{}' THEN rows
                ELSE ARRAY(SELECT g FROM unnest(rows) g WHERE g.place NOT IN (SELECT unnest(refused))) END;
END $$;
