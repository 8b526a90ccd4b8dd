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
    IF NOT replace AND entry.ace_type = 'allow' AND entry.expires_at IS NOT NULL THEN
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
RETURN cc.put_entry(resource, principal, tenant, (NULL, NULL, 'allow', permissions, inherit_to_children, expires_at));
COMMENT ON FUNCTION cc.cc_allow IS
    'Adds permissions to a principal''s allow entry on a resource. An end or an inheritance that is left out is kept.';

CREATE FUNCTION cc.cc_deny(
    resource text, principal text, permissions text, inherit_to_children boolean DEFAULT true, tenant text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.put_entry(resource, principal, tenant, (NULL, NULL, 'deny', permissions, inherit_to_children, expires_at));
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
                    a.expires_at)::cc.entry_row
            FROM cc.entries_of(target.tenant, target.id, principal_id, ace_type) a WHERE a.permissions & ~mask <> 0);
        IF kept <> '{}' AND cc.principal_id(target.tenant, 'alter', named.kind, named.name) IS NULL THEN
            PERFORM cc.fail_unknown(named.kind, named.name);
        END IF;
    END IF;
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
        FROM jsonb_array_elements(cc.read_acl(entries)::jsonb) j, jsonb_populate_record(NULL::cc.entry_row, j) e
        WHERE NOT j ? 'is_inherited');
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.require_if_widening(target,
                                       cc.lifts_inheritable_deny(target, rows) OR cc.outranks_deny(target, rows),
                                       format('cc.outranks_deny(%L, %L)', target, rows));
    END IF;
    PERFORM cc.write_entries(target.tenant, 'alter', cc.acl_of(target, rows, '$'), replace => true);
END $$;
COMMENT ON FUNCTION cc.cc_set_acl IS 'Replaces a resource''s own entries with those in a JSON array.';

CREATE FUNCTION cc.cc_acl(resource text, tenant text DEFAULT NULL) RETURNS TABLE (
    principal_type text, principal_id text, ace_type text, permissions integer, permission_names text[],
    inherit_to_children boolean, inherited_from text, expires_at timestamptz
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.permitted(cc.tenant_for(tenant), cc.resource_reference(resource), 'read_permissions');
BEGIN
    RETURN QUERY
    WITH chain AS (SELECT (l.resource).*, l.distance FROM cc.lineage(target.id) l)
    SELECT coalesce(e.kind, 'tenant'), e.name, a.ace_type, a.permissions,
           @extschema@.cc_permission_names(a.permissions),
           a.inheritable,
           CASE WHEN c.distance = 0 THEN NULL
                WHEN cc.has_identity() AND cc.granted(c.tenant, c.kind, c.name, NULL, false) = 0 THEN '(hidden)'
                ELSE c.name END,
           nullif(a.expires_at, 'infinity')
    FROM chain c JOIN cc.entries a ON a.resource = c.id AND (a.inheritable OR c.distance = 0)
    LEFT JOIN cc.entity_of(a.principal) e ON true
    WHERE c.distance <= ALL (SELECT broken.distance FROM chain broken WHERE NOT broken.inherits)
    ORDER BY c.distance, a.ace_type DESC, 1, 2, a.inheritable, a.expires_at;
END $$;
COMMENT ON FUNCTION cc.cc_acl IS 'A resource''s own and inherited entries, in the order in which they decide.';
