-- Reading and changing the entries of an ACL.

CREATE FUNCTION cc.principal_in(reference text) RETURNS cc.reference
LANGUAGE sql STABLE
RETURN cc.split(reference, VARIADIC cc.people_kinds() || '{access_group, principal}');

-- The resource whose permissions a call changes, locked.
CREATE FUNCTION cc.acl_target(resource text, tenant text, principal cc.reference DEFAULT NULL) RETURNS cc.resource
LANGUAGE plpgsql AS $$
BEGIN
    RETURN cc.editable(cc.tenant_for(tenant, cc.user_in(principal)), cc.resource_reference(resource),
                       'change_permissions');
END $$;

CREATE FUNCTION cc.acl_of(target cc.resource, entries cc.entry_row[], place text DEFAULT NULL) RETURNS cc.acl_change[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY[(place, (target).id, (target).kind, (target).name, false, entries)::cc.acl_change];

-- What the hand writes, where a call gives these entries in place of those that a resource has, or has for a principal
-- and a type. Each verb of another writer's entry must be among them, and stays that writer's.
CREATE FUNCTION cc.hands_part(target cc.resource, entries cc.entry_row[], of_principal bigint, of_type text)
RETURNS cc.entry_row[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    stored cc.ace[] := ARRAY(
        SELECT a::cc.ace
        FROM (SELECT * FROM cc.ace a WHERE of_principal IS NULL AND a.resource = target.id AND NOT a.dormant
              UNION ALL SELECT * FROM cc.entries_of(target.tenant, target.id, of_principal, of_type)) a
        WHERE a.expires_at > cc.now() AND a.writer <> cc.by_doubt());
    other record;
    kept cc.entry_row[] := '{}';
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(stored) a WHERE a.writer <> cc.by_hand()) THEN
        RETURN entries;
    END IF;
    FOR other IN
        WITH given AS MATERIALIZED (
            SELECT e.*, cc.mask(e.permissions, target.kind = 'document') AS mask,
                   coalesce(of_principal, cc.known_principal(target.tenant, e.principal_type, e.principal_id))
                       AS principal
            FROM unnest(entries) WITH ORDINALITY e
        ), pair AS (
            SELECT g.ordinality, g.mask, a.ordinality AS number, a.permissions, a.writer
            FROM given g JOIN unnest(stored) WITH ORDINALITY a ON (a.principal, a.ace_type) = (g.principal, g.ace_type)
            WHERE (g.inherit_to_children = a.inheritable) IS NOT false AND (g.expires_at = a.expires_at) IS NOT false)
        SELECT g.ordinality, NULL::cc.ace AS entry, g.mask & ~CASE WHEN g.writer = 'hand' THEN 0 ELSE
                   coalesce(bit_or(p.permissions), 0)
                   & ~coalesce(bit_or(p.permissions) FILTER (WHERE p.writer = cc.by_hand()), 0) END AS mask
        FROM given g LEFT JOIN pair p USING (ordinality) GROUP BY g.ordinality, g.mask, g.writer
        UNION ALL
        SELECT NULL, stored[a.ordinality], a.permissions & coalesce(bit_or(p.mask), 0)
        FROM unnest(stored) WITH ORDINALITY a LEFT JOIN pair p ON p.number = a.ordinality
        WHERE a.writer <> cc.by_hand() GROUP BY a.ordinality, a.permissions
        ORDER BY 1
    LOOP
        IF other.ordinality IS NOT NULL THEN
            CONTINUE WHEN other.mask = 0;
            kept := kept || jsonb_populate_record(entries[other.ordinality],
                                                  jsonb_build_object('permissions', other.mask, 'writer', NULL));
        ELSIF cc.may_replace(cc.by_hand(), (other.entry).writer) THEN
            CONTINUE WHEN other.mask = 0;
            kept := kept || (SELECT (coalesce(e.kind, 'tenant'), e.name, a.ace_type, other.mask, a.inheritable,
                                     a.expires_at, a.inherited, cc.writer_name(a.writer))::cc.entry_row
                             FROM (SELECT (other.entry).*) a LEFT JOIN cc.entity_of(a.principal) e ON true);
        ELSIF other.mask <> (other.entry).permissions THEN
            PERFORM cc.leave_to(a.writer, format('the %s for %s on %s %s', a.ace_type,
                                                 cc.quoted(cc.principal_reference(a.principal)), target.kind,
                                                 cc.quoted(target.name)),
                                EXISTS (SELECT FROM unnest(stored) h
                                        WHERE (h.principal, h.ace_type, h.writer)
                                            = (a.principal, a.ace_type, cc.by_hand())
                                          AND h.permissions & a.permissions & ~other.mask <> 0),
                                CASE a.ace_type WHEN 'allow' THEN 'overrule it with cc_deny()' END)
            FROM (SELECT (other.entry).*) a;
        END IF;
    END LOOP;
    RETURN kept;
END $$;

-- Adds to a principal's entry or, with `replace`, makes it their only one of its type.
CREATE FUNCTION cc.put_entry(resource text, principal text, tenant text, entry cc.entry_row,
                             replace boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    named cc.reference := cc.principal_in(principal);
    target cc.resource := cc.acl_target(resource, tenant, named);
    principal_id bigint := cc.principal_id(target.tenant, 'alter', named.kind, named.name);
    entries cc.entry_row[];
BEGIN
    entry.principal_type := named.kind;
    entry.principal_id := named.name;
    entries := ARRAY[entry];
    IF cc.has_identity() THEN
        PERFORM cc.require_if_widening(target, cc.outranks_deny(target, entries),
                                       format('cc.outranks_deny(%L, %L)', target, entries));
    END IF;
    IF replace THEN
        entry.writer := 'hand';
        entries := cc.hands_part(target, ARRAY[entry], principal_id, entry.ace_type);
    ELSIF entry.ace_type = 'allow' AND entry.expires_at IS NOT NULL THEN
        -- An end cuts short only the hand's own allow.
        PERFORM cc.leave_to(max(a.writer), format('a longer allow for %s on %s', cc.quoted(put_entry.principal),
                                                  cc.quoted(put_entry.resource)), true, 'overrule it with cc_deny()')
        FROM cc.entries_of(target.tenant, target.id, principal_id, 'allow') a
        WHERE a.expires_at > entry.expires_at AND NOT cc.may_replace(cc.by_hand(), a.writer)
          AND cc.mask(entry.permissions, target.kind = 'document') & ~a.permissions = 0
        HAVING count(*) > 0;
        entries := cc.allows_with(target, principal_id, entry);
        replace := true;
    END IF;
    PERFORM cc.write_entries(target.tenant, 'alter', cc.acl_of(target, entries), replace, principal_id,
                             entry.ace_type);
END $$;

CREATE FUNCTION cc.cc_allow(
    resource text, principal text, permissions text, inherit_to_children boolean DEFAULT NULL, tenant text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.put_entry(resource, principal, tenant,
                    (NULL, NULL, 'allow', permissions, inherit_to_children, expires_at, NULL, NULL));
COMMENT ON FUNCTION cc.cc_allow IS
    'Adds permissions to a principal''s allow entry on a resource. An end or an inheritance that is left out is kept.';

CREATE FUNCTION cc.cc_deny(
    resource text, principal text, permissions text, inherit_to_children boolean DEFAULT true, tenant text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.put_entry(resource, principal, tenant,
                    (NULL, NULL, 'deny', permissions, inherit_to_children, expires_at, NULL, NULL));
COMMENT ON FUNCTION cc.cc_deny IS 'Adds permissions to a principal''s deny entry on a resource.';

CREATE FUNCTION cc.cc_revoke(
    resource text, principal text, ace_type text DEFAULT NULL, tenant text DEFAULT NULL, permissions text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    named cc.reference := cc.principal_in(principal);
    target cc.resource := cc.acl_target(resource, tenant, named);
    principal_id bigint := cc.named_principal(target.tenant, named);
    mask integer := cc.mask(permissions, target.kind = 'document');
    kept cc.entry_row[] := '{}';
BEGIN
    IF ace_type IS NULL AND EXISTS (SELECT FROM cc.entries_of(target.tenant, target.id, principal_id, 'deny') a
                                    WHERE a.expires_at > cc.now()
                                      AND a.permissions & coalesce(mask, 255) <> 0) THEN
        RAISE NOTICE 'the deny for % stays', cc.quoted(principal) USING HINT = 'To lift it, pass ace_type => ''deny''.';
    END IF;
    ace_type := coalesce(cc.keyword('ace_type', ace_type), 'allow');
    IF ace_type = 'deny' AND cc.has_identity() THEN
        PERFORM cc.require_on_heirs(target)
        WHERE EXISTS (SELECT FROM cc.entries_of(target.tenant, target.id, principal_id, 'deny') a
                      WHERE a.inheritable AND a.expires_at > cc.now()
                        AND a.permissions & coalesce(mask, 255) <> 0);
    END IF;
    IF mask IS NOT NULL THEN
        kept := ARRAY(
            SELECT (named.kind, named.name, a.ace_type, a.permissions & ~mask, a.inheritable,
                    a.expires_at, NULL, NULL)::cc.entry_row
            FROM cc.entries_of(target.tenant, target.id, principal_id, ace_type) a WHERE a.permissions & ~mask <> 0);
        IF kept <> '{}' AND cc.principal_id(target.tenant, 'alter', named.kind, named.name) IS NULL THEN
            PERFORM cc.fail_unknown(named.kind, named.name);
        END IF;
    END IF;
    kept := cc.hands_part(target, kept, principal_id, ace_type);
    PERFORM cc.write_entries(target.tenant, 'alter', cc.acl_of(target, kept), true, principal_id, ace_type);
END $$;
COMMENT ON FUNCTION cc.cc_revoke IS
    'Removes a principal''s allows from a resource or, with ace_type, their denies: whole, or only some verbs.';

CREATE FUNCTION cc.cc_grant_access(
    collection text, principal text, level text, tenant text DEFAULT NULL, expires_at timestamptz DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    entry cc.entry_row;
    mask text := CASE lower(btrim(level) COLLATE "C")
        WHEN 'read' THEN 'viewer' WHEN 'write' THEN 'editor' WHEN 'manage' THEN 'manager'
    END;
BEGIN
    IF mask IS NULL THEN
        PERFORM cc.fail('22023', format('invalid level %s', cc.quoted(level)), 'Valid values are read, write, manage.');
    END IF;
    entry.ace_type := 'allow';
    entry.permissions := mask;
    entry.expires_at := expires_at;
    PERFORM cc.put_entry('collection:' || collection, principal, tenant, entry, replace => true);
END $$;
COMMENT ON FUNCTION cc.cc_grant_access IS
    'Sets a principal''s allow on a collection to read, write or manage, in place of any other.';

CREATE FUNCTION cc.cc_set_acl(resource text, entries text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.acl_target(resource, tenant);
    rows cc.entry_row[] := ARRAY(
        SELECT e
        FROM jsonb_array_elements(cc.read_acl(entries)::jsonb) j,
             jsonb_populate_record(NULL::cc.entry_row, j - '{writer, inherited}'::text[]) e
        WHERE NOT j ? 'is_inherited');
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.require_if_widening(target,
                                       cc.lifts_inheritable_deny(target, rows) OR cc.outranks_deny(target, rows),
                                       format('cc.outranks_deny(%L, %L)', target, rows));
    END IF;
    rows := cc.hands_part(target, rows, NULL, NULL);
    PERFORM cc.write_entries(target.tenant, 'alter', cc.acl_of(target, rows, '$'), replace => true);
END $$;
COMMENT ON FUNCTION cc.cc_set_acl IS 'Replaces a resource''s own entries with those in a JSON array.';

-- These two are for showing what src/model/decide.rs does in a collection that a source fills.
CREATE FUNCTION cc.is_firm(ace_type text, writer integer, filled boolean, lister integer) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN filled AND ace_type = 'deny' AND writer <> cc.by_doubt() AND NOT (writer = lister AND cc.is_source(lister));

CREATE FUNCTION cc.awaits_listing(target cc.resource) RETURNS boolean
LANGUAGE sql STABLE
RETURN (target).kind = 'document' AND (target).writer = cc.by_hand()
   AND EXISTS (SELECT FROM cc.resource_of((target).parent) p WHERE p.filled AND cc.is_source(p.writer));

CREATE FUNCTION cc.cc_acl(resource text, tenant text DEFAULT NULL) RETURNS TABLE (
    principal_type text, principal_id text, ace_type text, permissions integer, permission_names text[],
    inherit_to_children boolean, inherited_from text, expires_at timestamptz, writers text[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.permitted(cc.tenant_for(tenant), cc.resource_reference(resource), 'read_permissions');
    reach integer := CASE WHEN cc.awaits_listing(target) THEN 0
                          ELSE (SELECT max(h.distance) FROM cc.handing_down(target.id) h) END;
BEGIN
    RETURN QUERY
    WITH chain AS (SELECT (l.resource).*, l.distance FROM cc.lineage(target.id) l)
    SELECT coalesce(e.kind, 'tenant'), e.name, a.ace_type, a.permissions,
           @extschema@.cc_permission_names(a.permissions),
           a.inheritable,
           CASE WHEN c.distance = 0 THEN NULL
                WHEN cc.has_identity() AND cc.granted(c.tenant, c.kind, c.name, NULL, false) = 0 THEN '(hidden)'
                ELSE c.name END,
           nullif(a.expires_at, 'infinity'), cc.writer_names(a.writers)
    FROM chain c CROSS JOIN LATERAL (
        SELECT a.principal, a.ace_type, a.inheritable, a.expires_at, bit_or(a.permissions) AS permissions,
               array_agg(a.writer) AS writers
        FROM cc.entries a
        WHERE a.resource = c.id AND (a.inheritable OR c.distance = 0)
          AND (c.distance <= reach OR cc.is_firm(a.ace_type, a.writer, c.filled, c.writer))
        GROUP BY 1, 2, 3, 4) a
    LEFT JOIN cc.entity_of(a.principal) e ON true
    ORDER BY c.distance > 0 AND a.ace_type = 'deny' AND c.filled AND a.writers <> ARRAY[c.writer] DESC, c.distance,
             a.ace_type DESC, 1, 2, a.inheritable, a.expires_at;
END $$;
COMMENT ON FUNCTION cc.cc_acl IS 'A resource''s own and inherited entries, in the order in which they decide.';
