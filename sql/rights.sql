-- Who may manage what. An end user's rights are checked against the latest committed state, whatever their snapshot,
-- and again at the commit.

CREATE FUNCTION cc.require_operator() RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF cc.has_reader() THEN
        PERFORM cc.fail('42501', 'only an operator may do this, and not while an identity is set',
                        'Call it as a member of cc_operator, in a transaction with no identity.');
    ELSIF NOT cc.is_operator() THEN
        PERFORM cc.fail('42501', 'only an operator may do this', 'Call it as a superuser or a member of cc_operator.');
    END IF;
END $$;

CREATE FUNCTION cc.require_manager() RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT (cc.has_identity() OR cc.is_operator()) THEN
        PERFORM cc.fail_loader('do this') WHERE cc.is_only_loader();
        PERFORM cc.fail('42501', 'not permitted with no identity',
                        'Set an identity with cc_act_as() or cc_login(), or call it as a member of cc_operator.');
    END IF;
END $$;

-- Whether the caller acts as a member of cc_loader, with no identity and no operator's rights.
CREATE FUNCTION cc.is_only_loader() RETURNS boolean
LANGUAGE sql STABLE
RETURN NOT (cc.has_reader() OR cc.is_operator()) AND pg_has_role(cc.caller_role(), 'cc_loader', 'MEMBER');

CREATE FUNCTION cc.fail_loader(act text, hint text DEFAULT 'Ask an operator.') RETURNS void
LANGUAGE sql
RETURN cc.fail('42501', 'a loader may not ' || act, hint,
               'A loader registers, moves and drops documents. It grants nothing, and lifts nothing.');

CREATE FUNCTION cc.refuse_read_only() RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF cc.current_key_id() IS NULL THEN
        RETURN;
    ELSIF (SELECT k.read_only FROM cc.key k WHERE k.id = cc.current_key_id()) THEN
        PERFORM cc.fail('42501', 'this key is read-only',
                        'Make the change with another key, or through the application.');
    END IF;
END $$;

-- Notes a condition on the end user's rights in a tenant. Their own tenant can take those away too.
CREATE FUNCTION cc.rely_on_rights(tenant bigint, condition text, ids bigint[] DEFAULT NULL) RETURNS void
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    home bigint := (SELECT e.tenant FROM cc.entity e WHERE e.id = cc.current_user_id());
BEGIN
    -- In test mode, the identity may be another by then.
    PERFORM cc.note_premise(tenant, format('cc.in_test_mode() AND cc.current_user_id() IS DISTINCT FROM %L OR %s',
                                           cc.current_user_id(), condition), 'true', ids);
    IF home <> tenant THEN
        PERFORM cc.note_premise(home, 'true', 'true');
    END IF;
END $$;

-- The end user's role in a tenant, if they have one. They must keep it and its capabilities until the commit.
CREATE FUNCTION cc.own_role(tenant bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    role text := cc.role_in(tenant, NULL, true);
BEGIN
    IF role IS NOT NULL THEN
        PERFORM cc.rely_on_rights(tenant, format(
            'cc.role_in(%1$s, NULL, false) = %2$L AND %3$s & ~cc.capabilities_in(%1$s, NULL, false) = 0',
            tenant, role, cc.capabilities_in(tenant, NULL, true)));
    END IF;
    RETURN role;
END $$;

CREATE FUNCTION cc.rely_on_verbs(resource cc.resource, verbs text) RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM cc.rely_on_rights(resource.tenant, format('%s & ~cc.granted(%s, %L, %L, NULL, false) = 0',
                                                      cc.mask(verbs, false), resource.tenant, resource.kind,
                                                      resource.name));
END $$;

CREATE FUNCTION cc.is_admin(tenant bigint) RETURNS boolean
LANGUAGE sql STABLE
RETURN cc.is_operator() OR coalesce(cc.skips_acls(cc.own_role(tenant)), false);

CREATE FUNCTION cc.is_super_admin() RETURNS boolean
LANGUAGE sql STABLE
RETURN cc.is_operator() OR cc.is_admin_everywhere();

-- Capabilities bind admins too: what shows or changes content needs those that its verbs would.
CREATE FUNCTION cc.is_admin_with(tenant bigint, VARIADIC capabilities text[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN cc.is_operator()
    OR cc.is_admin(tenant) AND cc.capability_mask(capabilities) & ~cc.capabilities_in(tenant, NULL, true) = 0;

CREATE FUNCTION cc.require_capabilities(tenant bigint, VARIADIC capabilities text[]) RETURNS void
LANGUAGE sql
RETURN CASE WHEN NOT cc.is_admin_with(tenant, VARIADIC capabilities) THEN
    cc.fail('42501', format('this needs the capability %s', array_to_string(capabilities, ' and ')),
            'Capabilities bind admins too. Ask an operator.') END;

CREATE FUNCTION cc.fail_not_admin() RETURNS void
LANGUAGE sql
RETURN cc.fail('42501', 'only an admin of the tenant may do this', 'Ask a tenant_admin or an operator.');

-- The tenant that a call means, which the caller must administer.
CREATE FUNCTION cc.administered(tenant text, named_user text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
DECLARE
    tenant_id bigint := cc.tenant_for(tenant, named_user);
BEGIN
    PERFORM cc.require_manager();
    IF NOT cc.is_admin(tenant_id) THEN
        PERFORM cc.fail_not_admin();
    END IF;
    RETURN tenant_id;
END $$;

CREATE FUNCTION cc.require_rank(role text) RETURNS void
LANGUAGE sql
RETURN CASE WHEN cc.crosses_tenants(role) AND NOT cc.is_super_admin() THEN
    cc.fail('42501', format('only a super_admin may manage a %s', role), 'Ask a super_admin or an operator.') END;

-- A user of whom the caller is an admin. User ids are unique, so a super_admin need not name the tenant.
CREATE FUNCTION cc.administered_user(user_id text, tenant text) RETURNS cc.entity
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    tenant_id bigint := cc.administered(tenant, cc.valid_id('user id', user_id));
    person cc.entity;
BEGIN
    SELECT * INTO person FROM cc.entity e
    WHERE e.kind = 'user' AND e.name = user_id AND NOT e.dropped
      AND (e.tenant = tenant_id OR tenant IS NULL AND cc.is_super_admin());
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('user', user_id);
    END IF;
    RETURN person;
END $$;

-- As above, to change them. Their rank is read under a lock, so that a promotion cannot slip past.
CREATE FUNCTION cc.managed_user(user_id text, tenant text) RETURNS cc.entity
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    person cc.entity := cc.administered_user(user_id, tenant);
BEGIN
    SELECT * INTO person FROM cc.entity e WHERE (e.id, e.name) = (person.id, user_id) AND NOT e.dropped
    FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('user', user_id);
    END IF;
    PERFORM cc.require_rank(person.role);
    RETURN person;
END $$;

-- An entity that the caller manages, with its tenant's lock. A sync locks the tenant and then its users, as this does.
CREATE FUNCTION cc.locked_entity(named cc.reference, tenant text) RETURNS cc.entity
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.lock_structure(CASE named.kind WHEN 'user' THEN (cc.administered_user(named.name, tenant)).tenant
                                              ELSE cc.administered(tenant) END, 'directory');
    IF named.kind = 'user' THEN
        RETURN cc.managed_user(named.name, tenant);
    ELSIF named.kind = 'role' AND cc.builtin_role_named(named.name) IS NOT NULL THEN
        PERFORM cc.fail('22023', 'a built-in role cannot be dropped or renamed',
                        'An operator can change it with cc_alter_role().');
    END IF;
    RETURN cc.hold(cc.administered(tenant), named.kind, named.name);
END $$;

-- Nobody can confer more than their own role.
CREATE FUNCTION cc.require_holding(tenant bigint, capabilities integer) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    lacking integer := capabilities & ~cc.capabilities_in(tenant, NULL, true);
BEGIN
    IF cc.has_identity() AND lacking <> 0 THEN
        PERFORM cc.fail('42501', 'not permitted to confer a capability that you lack', 'Ask an operator.',
                        format('It would confer: %s.', array_to_string(cc.capability_names(lacking), ', ')));
    END IF;
END $$;

-- The user whom a question is about. NULL is the current identity, with the access groups that it brings.
CREATE FUNCTION cc.subject(user_id text) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    person bigint := (SELECT e.id FROM cc.entity e
                      WHERE e.kind = 'user' AND e.name = cc.valid_id('user id', user_id) AND NOT e.dropped);
BEGIN
    IF user_id IS NULL OR person = cc.current_user_id() THEN
        RETURN NULL;
    ELSIF cc.has_identity() THEN
        RETURN (cc.administered_user(user_id, NULL)).id;
    ELSIF NOT (cc.is_operator() OR pg_has_role(cc.caller_role(), 'cc_service', 'MEMBER')) THEN
        PERFORM cc.fail('42501', 'not permitted to ask about a user',
                        'Call it as a member of cc_service or cc_operator, or as an admin of that user.');
    ELSIF person IS NULL THEN
        PERFORM cc.fail_unknown('user', user_id);
    END IF;
    RETURN person;
END $$;

-- The tenant that a question means. Nothing is found behind a wall that the asker does not pass. Nor is it of another
-- user, unless the asker is an admin there with these capabilities.
CREATE FUNCTION cc.asked_tenant(tenant text, user_id text, capabilities text[] DEFAULT '{view, access}') RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
DECLARE
    tenant_id bigint := cc.find_tenant(tenant, user_id);
BEGIN
    IF cc.has_identity() AND NOT (CASE WHEN user_id <> cc.entity_name(cc.current_user_id())
                                       THEN cc.is_admin_with(tenant_id, VARIADIC capabilities)
                                       ELSE cc.passes_wall(tenant_id, cc.current_user_id()) END) THEN
        RETURN -1;
    END IF;
    RETURN tenant_id;
END $$;

-- The access groups that a question supposes. Asking about some tells what they open, so a plain user may not.
CREATE FUNCTION cc.supposed_groups(tenant bigint, access_groups text[]) RETURNS text[]
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    IF cc.has_identity() AND NOT cc.is_admin_with(tenant, 'view', 'access') THEN
        PERFORM cc.fail('42501', 'only an admin or a service may ask what access groups would open',
                        'Leave out access_groups, to ask about those that this request brings.');
    END IF;
    RETURN coalesce(cc.valid_ids('access_groups', access_groups), '{}');
END $$;

-- A resource on which the caller has these verbs. To an end user with no verb on it, it does not exist.
-- A loader may add to any collection, and remove any document.
CREATE FUNCTION cc.permitted(tenant bigint, reference cc.reference, verbs text) RETURNS cc.resource
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    resource cc.resource;
    granted integer := 255;
    lacking integer;
BEGIN
    IF NOT ((reference.kind, verbs) IN (('collection', 'ingest'), ('document', 'delete')) AND cc.is_only_loader()) THEN
        PERFORM cc.require_manager();
    END IF;
    SELECT * INTO resource FROM cc.resource r
    WHERE (r.tenant, r.kind, r.name) = (tenant, reference.kind, reference.name) AND NOT r.dropped;
    IF cc.has_identity() THEN
        granted := cc.granted(tenant, reference.kind, reference.name, NULL, true);
    END IF;
    lacking := cc.mask(verbs, false) & ~granted;
    IF resource.id IS NULL OR granted = 0 THEN
        PERFORM cc.fail_unknown(reference.kind, reference.name);
    ELSIF lacking <> 0 THEN
        PERFORM cc.refuse_read_only() WHERE verbs NOT IN ('read', 'list', 'read_permissions');
        PERFORM cc.fail('42501',
            format('this needs %s on %s %s', array_to_string(@extschema@.cc_permission_names(lacking), ' and '),
                   reference.kind, cc.quoted(reference.name)),
            'cc_explain() says which gate refuses it.');
    END IF;
    RETURN resource;
END $$;

-- As above, and locked against other changes until the transaction ends.
CREATE FUNCTION cc.editable(tenant bigint, reference cc.reference, verbs text) RETURNS cc.resource
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    resource cc.resource := cc.permitted(tenant, reference, verbs);
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.refuse_read_only(), cc.rely_on_verbs(resource, verbs);
    END IF;
    PERFORM cc.lock_acls(tenant, ARRAY[resource.id]);
    -- Whoever held the lock may have taken the right away.
    RETURN cc.permitted(tenant, reference, verbs);
END $$;
