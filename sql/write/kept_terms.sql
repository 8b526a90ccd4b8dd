-- What an allow keeps of the stored ones, where a call leaves its end or its inheritance out.
--
-- A deny keeps nothing: with no end and inherited, it is at its widest. A mirror states what its source has in full.

-- An allow with both terms stated. It takes them from its writer's allow that has all its verbs, or else the
-- narrowest of theirs. With `states_ends`, the caller has given the end of another, so new verbs have none.
CREATE FUNCTION cc.with_kept_terms(
    tenant bigint, resource bigint, on_kind text, principal bigint, given cc.entry_row, states_ends boolean,
    writer integer DEFAULT cc.by_hand()
) RETURNS cc.entry_row LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    mask integer;
    held cc.ace[];
BEGIN
    IF given.ace_type = 'deny' OR num_nulls(given.inherit_to_children, given.expires_at) = 0 OR given.writer <> 'hand'
        THEN
        RETURN given;
    END IF;
    held := ARRAY(SELECT a FROM cc.entries_of(tenant, resource, principal, 'allow') a
                  WHERE NOT a.dormant AND a.expires_at > cc.now() AND cc.may_replace(writer, a.writer));
    IF held <> '{}' THEN
        mask := cc.mask(given.permissions, on_kind = 'document');
        SELECT coalesce(given.inherit_to_children, bool_or(a.inheritable) FILTER (WHERE mask & ~a.permissions = 0),
                        bool_and(a.inheritable))
        INTO given.inherit_to_children FROM unnest(held) a;
        SELECT coalesce(given.expires_at,
                        max(a.expires_at) FILTER (WHERE mask & ~a.permissions = 0
                                                    AND a.inheritable >= given.inherit_to_children),
                        min(a.expires_at) FILTER (WHERE NOT states_ends OR mask & a.permissions <> 0))
        INTO given.expires_at FROM unnest(held) a;
    END IF;
    RETURN given;
END $$;

-- The same for all the entries of some changes. `ids` and `of_principal` are as in cc.write_entries.
CREATE FUNCTION cc.acls_with_kept_terms(
    tenant bigint, changes cc.acl_change[], ids jsonb, of_principal bigint, writer integer
) RETURNS cc.acl_change[] LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    change cc.acl_change;
    result cc.acl_change[] := '{}';
BEGIN
    FOREACH change IN ARRAY changes LOOP
        IF change.is_new THEN
            NULL;
        ELSIF of_principal IS NOT NULL THEN
            change.entries := ARRAY(
                SELECT cc.with_kept_terms(tenant, change.resource, change.kind, of_principal, e, false, writer)
                FROM unnest(change.entries) e);
        ELSIF EXISTS (SELECT FROM cc.ace a
                      WHERE a.resource = change.resource AND NOT (a.inheritable AND a.expires_at = 'infinity')) THEN
            change.entries := ARRAY(
                SELECT cc.with_kept_terms(tenant, change.resource, change.kind, p.id, e,
                                          bool_or(e.expires_at IS NOT NULL) OVER (PARTITION BY p.id, e.ace_type),
                                              writer)
                FROM unnest(change.entries) e, cc.id_in(ids, e.principal_type, e.principal_id) p(id));
        END IF;
        result := array_append(result, change);
    END LOOP;
    RETURN result;
END $$;

-- A principal's allows by hand, once one is added that states its end. Its verbs leave a temporary allow that has them
-- all, and a lasting one that has just those. Any other stays, so that more verbs can be lent for a while.
CREATE FUNCTION cc.allows_with(target cc.resource, principal bigint, given cc.entry_row) RETURNS cc.entry_row[]
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    mask integer := cc.mask(given.permissions, target.kind = 'document');
BEGIN
    given := cc.with_kept_terms(target.tenant, target.id, target.kind, principal, given, true);
    RETURN given || ARRAY(
        SELECT (given.principal_type, given.principal_id, a.ace_type, k.permissions, a.inheritable,
                a.expires_at, a.inherited, cc.writer_name(a.writer))::cc.entry_row
        FROM cc.entries_of(target.tenant, target.id, principal, 'allow') a, LATERAL (SELECT CASE
            WHEN a.inheritable = coalesce(given.inherit_to_children, true)
             AND (a.permissions = mask OR a.expires_at < 'infinity' AND mask & ~a.permissions = 0)
            THEN a.permissions & ~mask ELSE a.permissions END) k(permissions)
        WHERE k.permissions <> 0 AND a.expires_at > cc.now() AND cc.may_replace(cc.by_hand(), a.writer));
END $$;
