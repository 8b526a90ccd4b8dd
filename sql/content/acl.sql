-- Entries, inheritance and ownership.

CREATE FUNCTION cc.resource_reference(reference text) RETURNS cc.reference
LANGUAGE sql STABLE
RETURN cc.split(reference, 'collection', 'document');

CREATE FUNCTION cc.principal_in(reference text) RETURNS cc.reference
LANGUAGE sql STABLE
RETURN cc.split(reference, 'user', 'group', 'unit', 'principal');

CREATE FUNCTION cc.fail_invalid_ace(place text) RETURNS void
LANGUAGE sql
RETURN cc.fail('22023',
               'INVALID_ACE: ingest cannot be granted or denied on a document' || coalesce(' at ' || place, ''),
               'Leave out ingest (8), use a named mask such as editor, or put the entry on the collection.');

CREATE FUNCTION cc.ace_details(principal bigint, ace_type text, permissions integer, inheritable boolean) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('principal', cc.principal_reference(principal), 'ace_type', ace_type,
                          'permissions', permissions, 'inherit_to_children', inheritable);

-- The resource whose ACL a call changes, and the principal that it names.
CREATE FUNCTION cc.entry_for(resource text, principal text, tenant text,
                             OUT target cc.resource, OUT principal_id bigint)
LANGUAGE plpgsql AS $$
DECLARE
    named cc.reference := cc.principal_in(principal);
BEGIN
    target := cc.editable(cc.tenant_for(tenant, cc.user_in(named)), cc.resource_reference(resource),
                          'change_permissions');
    principal_id := cc.hold_principal(target.tenant, named);
END $$;

CREATE FUNCTION cc.add_entry(resource text, principal text, ace_type text, permissions text,
                             inheritable boolean, tenant text)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    entry record := cc.entry_for(resource, principal, tenant);
    target cc.resource := entry.target;
    mask integer := cc.mask(permissions, target.kind = 'document');
BEGIN
    IF target.kind = 'document' AND mask & cc.mask('ingest', false) <> 0 THEN
        PERFORM cc.fail_invalid_ace(NULL);
    END IF;
    INSERT INTO cc.ace AS a VALUES (target.id, entry.principal_id, ace_type, inheritable, mask, target.tenant)
    ON CONFLICT ON CONSTRAINT ace_pkey DO UPDATE SET permissions = a.permissions | mask
    WHERE a.permissions & mask <> mask;
    IF FOUND THEN
        PERFORM cc.log(target.tenant, 'ace.added', target.kind, target.name,
                       cc.ace_details(entry.principal_id, ace_type, mask, inheritable));
    END IF;
END $$;

CREATE FUNCTION cc.cc_allow(
    resource text, principal text, permissions text, inherit_to_children boolean DEFAULT true, tenant text DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.add_entry(resource, principal, 'allow', permissions, inherit_to_children, tenant);
COMMENT ON FUNCTION cc.cc_allow IS 'Adds permissions to a principal''s allow entry on a resource.';

CREATE FUNCTION cc.cc_deny(
    resource text, principal text, permissions text, inherit_to_children boolean DEFAULT true, tenant text DEFAULT NULL
) RETURNS void LANGUAGE sql
RETURN cc.add_entry(resource, principal, 'deny', permissions, inherit_to_children, tenant);
COMMENT ON FUNCTION cc.cc_deny IS 'Adds permissions to a principal''s deny entry on a resource.';

-- Makes `wanted` the entries of a resource, among those of one principal and type, or of all.
CREATE FUNCTION cc.replace_entries(target cc.resource, principal bigint, ace_type text, wanted cc.ace[]) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    changed cc.ace;
BEGIN
    FOR changed IN
        DELETE FROM cc.ace a
        WHERE a.resource = target.id AND (principal IS NULL OR a.principal = principal)
          AND (ace_type IS NULL OR a.ace_type = ace_type) AND NOT EXISTS (SELECT FROM unnest(wanted) w WHERE w = a)
        RETURNING a.*
    LOOP
        PERFORM cc.log(target.tenant, 'ace.removed', target.kind, target.name,
                       cc.ace_details(changed.principal, changed.ace_type, changed.permissions, changed.inheritable));
    END LOOP;
    FOR changed IN INSERT INTO cc.ace AS a SELECT * FROM unnest(wanted) ON CONFLICT DO NOTHING RETURNING a.* LOOP
        PERFORM cc.log(target.tenant, 'ace.added', target.kind, target.name,
                       cc.ace_details(changed.principal, changed.ace_type, changed.permissions, changed.inheritable));
    END LOOP;
END $$;

CREATE FUNCTION cc.cc_revoke(resource text, principal text, ace_type text DEFAULT NULL, tenant text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    entry record := cc.entry_for(resource, principal, tenant);
BEGIN
    PERFORM cc.replace_entries(entry.target, entry.principal_id, cc.keyword('ace_type', ace_type), '{}');
END $$;
COMMENT ON FUNCTION cc.cc_revoke IS 'Removes a principal''s entries from a resource, or only the allows or the denies.';

CREATE FUNCTION cc.cc_grant_access(collection text, principal text, level text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    entry record := cc.entry_for('collection:' || collection, principal, tenant);
    target cc.resource := entry.target;
    mask text := CASE lower(btrim(level) COLLATE "C")
        WHEN 'read' THEN 'viewer' WHEN 'write' THEN 'editor' WHEN 'manage' THEN 'manager'
    END;
BEGIN
    IF mask IS NULL THEN
        PERFORM cc.fail('22023', format('invalid level %s', cc.quoted(level)), 'Valid values are read, write, manage.');
    END IF;
    PERFORM cc.replace_entries(target, entry.principal_id, 'allow',
        ARRAY[(target.id, entry.principal_id, 'allow', true, cc.mask(mask, false), target.tenant)::cc.ace]);
END $$;
COMMENT ON FUNCTION cc.cc_grant_access IS
    'Sets a principal''s allow on a collection to read, write or manage, in place of any other.';

CREATE FUNCTION cc.cc_set_acl(resource text, entries text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.editable(cc.tenant_for(tenant), cc.resource_reference(resource), 'change_permissions');
    items cc.item[] := ARRAY(SELECT i FROM cc.read_acl(entries, target.kind) i);
BEGIN
    PERFORM cc.check_entry(i, format('$[%s]', i.part_position), target.tenant)
    FROM unnest(items) i;
    PERFORM cc.replace_entries(target, NULL, NULL, ARRAY(
        SELECT (target.id, e.principal, e.word, e.flag, bit_or(e.bits), target.tenant)::cc.ace
        FROM (SELECT i.*, cc.hold_principal(target.tenant, (i.target_kind, i.target)) AS principal
              FROM unnest(items) i) e
        GROUP BY e.principal, e.word, e.flag));
END $$;
COMMENT ON FUNCTION cc.cc_set_acl IS 'Replaces a resource''s own entries with those in a JSON array.';

CREATE FUNCTION cc.cc_acl(resource text, tenant text DEFAULT NULL) RETURNS TABLE (
    principal_type text, principal_id text, ace_type text, permissions integer, permission_names text[],
    inherit_to_children boolean, inherited_from text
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
                ELSE c.name END
    FROM chain c JOIN cc.ace a ON a.resource = c.id AND (a.inheritable OR c.distance = 0)
    LEFT JOIN cc.entity e ON e.id = a.principal
    WHERE c.distance <= ALL (SELECT broken.distance FROM chain broken WHERE NOT broken.inherits)
    ORDER BY c.distance, a.ace_type DESC, 1, 2, a.inheritable;
END $$;
COMMENT ON FUNCTION cc.cc_acl IS 'A resource''s own and inherited entries, in the order in which they decide.';

CREATE FUNCTION cc.cc_set_inheritance(resource text, inherit_from_parent boolean, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.editable(cc.tenant_for(tenant), cc.resource_reference(resource), 'change_permissions');
BEGIN
    IF target.inherits <> inherit_from_parent THEN
        UPDATE cc.resource r SET inherits = inherit_from_parent WHERE r.id = target.id;
        PERFORM cc.log(target.tenant, 'inheritance.changed', target.kind, target.name,
                       jsonb_build_object('inherit_from_parent', inherit_from_parent));
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_set_inheritance IS
    'Breaks or restores the inheritance of entries. Labels and access groups flow down regardless.';

CREATE FUNCTION cc.cc_set_default_access(collection text, default_access text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource :=
        cc.editable(cc.tenant_for(tenant), cc.resource_reference('collection:' || collection), 'change_permissions');
BEGIN
    default_access := cc.keyword('default_access', nullif(default_access, ''));
    IF target.default_access IS DISTINCT FROM default_access THEN
        UPDATE cc.resource r SET default_access = default_access WHERE r.id = target.id;
        PERFORM cc.log(target.tenant, 'default_access.changed', target.kind, target.name,
                       jsonb_build_object('default_access', default_access));
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_set_default_access IS
    'Sets a collection''s default_access to tenant or restricted, or unstates it if empty.';

CREATE FUNCTION cc.cc_take_ownership(resource text, new_owner text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource :=
        cc.editable(cc.tenant_for(tenant, new_owner), cc.resource_reference(resource), 'take_ownership');
    owner_id bigint := (cc.hold(target.tenant, 'user', new_owner)).id;
BEGIN
    IF target.owner IS DISTINCT FROM owner_id THEN
        UPDATE cc.resource r SET owner = owner_id WHERE r.id = target.id;
        PERFORM cc.log(target.tenant, 'ownership.transferred', target.kind, target.name,
                       jsonb_build_object('from', cc.entity_name(target.owner), 'to', new_owner));
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_take_ownership IS 'Hands a resource to a new owner.';
