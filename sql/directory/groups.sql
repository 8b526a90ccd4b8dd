-- Groups, units, and membership of anything.

CREATE FUNCTION cc.cc_create_group(id text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.write_entities(cc.administered(tenant), 'create', ARRAY[cc.entity_row('group', id)]);
END $$;
COMMENT ON FUNCTION cc.cc_create_group IS 'Creates a group, which holds users and groups.';

CREATE FUNCTION cc.cc_create_unit(id text, parent text DEFAULT NULL, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
    parent_id bigint;
    ids bigint[];
BEGIN
    PERFORM cc.lock_structure(tenant_id, 'directory') WHERE parent IS NOT NULL;
    parent_id := (cc.hold(tenant_id, 'unit', parent)).id;
    ids := cc.write_entities(tenant_id, 'create',
                             ARRAY[cc.entity_row('unit', id, jsonb_build_object('parent', parent))]);
    IF parent_id IS NOT NULL THEN
        PERFORM cc.write_unit_parents(tenant_id, 'create', ARRAY[(ids[1], parent_id, NULL, id)::cc.placement]);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_create_unit IS
    'Creates an organisational unit. Its members count as members of every unit above it.';

-- Taking someone out of a group or a unit lifts the denies that reach them through it.
CREATE FUNCTION cc.require_lifting(tenant bigint, container bigint) RETURNS void
LANGUAGE sql
RETURN CASE WHEN NOT cc.is_admin_with(tenant, 'access')
             AND cc.relied(tenant, cc.is_denied_through(ARRAY[container]), 'cc.is_denied_through($1)', ARRAY[container])
            THEN cc.require_capabilities(tenant, 'access') END;

CREATE FUNCTION cc.move_unit(name text, parent text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
BEGIN
    PERFORM cc.lock_structure(tenant_id, 'directory');
    PERFORM cc.require_lifting(tenant_id, m.container) FROM cc.membership m
    WHERE m.member = cc.find_entity(tenant_id, 'unit', move_unit.name);
    PERFORM cc.write_unit_parents(tenant_id, 'alter', ARRAY[
        ((cc.hold(tenant_id, 'unit', name)).id, (cc.hold(tenant_id, 'unit', parent)).id, NULL, name)::cc.placement]);
END $$;

-- Changes to one membership take turns by the member, so that those to one large group do not queue. Where that is no
-- user of the tenant, they do so by the container. A sync locks users and then containers, as this does.
CREATE FUNCTION cc.lock_membership(holder cc.entity, member cc.reference) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    key cc.member_key;
BEGIN
    PERFORM FROM cc.entity e
    WHERE member.kind = 'user' AND (e.tenant, e.kind, e.name) = (holder.tenant, 'user', member.name) AND NOT e.dropped
    FOR NO KEY UPDATE;
    IF FOUND THEN
        PERFORM FROM cc.entity e WHERE e.id = holder.id FOR SHARE;
    ELSE
        PERFORM FROM cc.entity e WHERE e.id = holder.id FOR NO KEY UPDATE;
    END IF;
    -- An old snapshot does not notice those locks, and a declared table does not lock the member.
    IF cc.has_fixed_snapshot() OR EXISTS (SELECT FROM cc.declaration d WHERE d.section = 'members') THEN
        key := cc.key_of_member(holder.tenant, member.kind, member.name, cc.by_hand());
        PERFORM cc.note_premise(holder.tenant, format('cc.end_of_membership(%s, %s, %L) IS NOT DISTINCT FROM %L',
                                                      holder.tenant, holder.id, key,
                                                      -- This form does not depend on DateStyle.
                                                      to_json(cc.end_of_membership(holder.tenant, holder.id, key))
                                                      #>> '{}'), 'true');
    END IF;
END $$;

-- What the members of a container get from the roles that it is, or is in.
CREATE FUNCTION cc.capabilities_through(container bigint) RETURNS integer
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT bit_or(e.capabilities) FROM cc.with_containers(ARRAY[container]) c, cc.entity_of(c) e);
END $$;

-- `field` is add_members or remove_members.
CREATE FUNCTION cc.change_member(container text, member text, tenant text, field text, expires_at timestamptz)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    outside cc.reference := cc.split(container, 'group', 'scope', 'role', 'unit');
    inside cc.reference := cc.split(member, VARIADIC cc.member_kinds(outside.kind));
    tenant_id bigint := cc.administered(tenant, cc.user_in(inside));
    holder cc.entity;
BEGIN
    IF outside.kind = 'role' AND cc.builtin_role_named(outside.name) IS NOT NULL THEN
        PERFORM cc.raise(cc.builtin_role_has_no_members());
    ELSIF field = 'add_members' AND inside.kind = 'group' AND outside.kind = 'group' THEN
        PERFORM cc.lock_structure(tenant_id, 'directory');
    END IF;
    holder := cc.hold(tenant_id, outside.kind, outside.name);
    PERFORM cc.valid_id(inside.kind, cc.normalise(inside.kind, inside.name));
    PERFORM cc.lock_membership(holder, inside);
    IF field = 'add_members' AND inside.kind IN ('email', 'subject') THEN
        PERFORM cc.rely_on_holders(tenant_id);
    END IF;
    -- An end lifts a deny only if it cuts short a membership that is there.
    IF cc.has_identity() AND (field = 'remove_members'
                              OR expires_at < cc.end_of_membership(
                                  tenant_id, holder.id,
                                      cc.key_of_member(tenant_id, inside.kind, inside.name, cc.by_hand())))
    THEN
        PERFORM cc.require_lifting(tenant_id, holder.id);
    END IF;
    IF field = 'remove_members' THEN
        PERFORM cc.named_principal(tenant_id, inside);
    ELSIF cc.has_identity() THEN
        PERFORM cc.require_holding(holder.tenant, cc.relied(tenant_id, cc.capabilities_through(holder.id),
                                                            format('cc.capabilities_through(%s)', holder.id)));
    END IF;
    IF expires_at IS NOT NULL THEN
        -- An end cuts short only the hand's own membership.
        PERFORM cc.leave_to(max(m.writer), format('a longer membership of %s in %s', cc.quoted(member),
                                                  cc.quoted(container)), true, 'keep them out with cc_deny()')
        FROM cc.key_of_member(tenant_id, inside.kind, inside.name, NULL) k,
             cc.memberships_of(tenant_id, holder.id, k.member, k.alias) m
        WHERE m.expires_at > expires_at AND NOT cc.may_replace(cc.by_hand(), m.writer) HAVING count(*) > 0;
    END IF;
    PERFORM cc.write_members(tenant_id, 'alter', ARRAY[(
        NULL, holder.id, holder.kind, holder.name, field,
        ARRAY[(inside.kind, inside.name, expires_at, NULL)::cc.member_row]
    )::cc.member_change]);
END $$;

CREATE FUNCTION cc.cc_add_member(container text, member text, tenant text DEFAULT NULL,
                                 expires_at timestamptz DEFAULT NULL)
RETURNS void LANGUAGE sql
RETURN cc.change_member(container, member, tenant, 'add_members', expires_at);
COMMENT ON FUNCTION cc.cc_add_member IS
    'Adds a member to a group, scope, custom role or unit. An end that is left out is kept.';

CREATE FUNCTION cc.cc_remove_member(container text, member text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE sql
RETURN cc.change_member(container, member, tenant, 'remove_members', NULL);
COMMENT ON FUNCTION cc.cc_remove_member IS 'Removes a direct member from a group, scope, custom role or unit.';
