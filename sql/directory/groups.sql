-- Groups, units, and membership of anything.

-- These entities and everything that holds them.
CREATE FUNCTION cc.with_containers(ids bigint[]) RETURNS SETOF bigint
LANGUAGE sql STABLE ROWS 20 AS $$
    WITH RECURSIVE above(id) AS (
        SELECT unnest(ids)
        UNION
        SELECT m.container FROM above a, LATERAL (SELECT * FROM cc.membership m WHERE m.member = a.id OFFSET 0) m)
    SELECT * FROM above
$$;

-- These entities and everything in them.
CREATE FUNCTION cc.with_members(ids bigint[]) RETURNS SETOF bigint
LANGUAGE sql STABLE ROWS 100 AS $$
    WITH RECURSIVE below(id) AS (
        SELECT unnest(ids)
        UNION
        SELECT m.member FROM below b, LATERAL (SELECT * FROM cc.membership m WHERE m.container = b.id OFFSET 0) m)
    SELECT * FROM below
$$;

-- Refuses a cycle among a tenant's units, or too deep a tree.
CREATE FUNCTION cc.check_units(tenant bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM CASE WHEN d.depth IS NULL THEN cc.fail_cycle('unit', cc.entity_name(d.node))
                 ELSE cc.check_depth('unit', d.depth) END
    FROM (SELECT array_agg(m.member) AS units, array_agg(m.container) AS parents
          FROM cc.entity e JOIN cc.membership m ON m.member = e.id WHERE e.tenant = tenant AND e.kind = 'unit') edges,
         cc.deepest(edges.units, edges.parents) d;
END $$;

CREATE FUNCTION cc.cc_create_group(id text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
BEGIN
    PERFORM cc.add_entity(cc.new_entity(tenant_id, 'group', id));
    PERFORM cc.log(tenant_id, 'group.created', 'group', id);
END $$;
COMMENT ON FUNCTION cc.cc_create_group IS 'Creates a group, which holds users and groups.';

CREATE FUNCTION cc.cc_create_unit(id text, parent text DEFAULT NULL, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
    parent_id bigint := (cc.hold(tenant_id, 'unit', parent)).id;
    unit_id bigint := cc.add_entity(cc.new_entity(tenant_id, 'unit', id));
BEGIN
    IF parent_id IS NOT NULL THEN
        PERFORM cc.lock_structure('directory');
        INSERT INTO cc.membership VALUES (unit_id, parent_id);
        PERFORM cc.check_depth('unit', count(*)::integer) FROM cc.with_containers(ARRAY[unit_id]);
    END IF;
    PERFORM cc.log(tenant_id, 'unit.created', 'unit', id, jsonb_build_object('parent', parent));
END $$;
COMMENT ON FUNCTION cc.cc_create_unit IS
    'Creates an organisational unit. Its members count as members of every unit above it.';

CREATE FUNCTION cc.move_unit(name text, parent text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tenant_id bigint := cc.administered(tenant);
    unit_id bigint := (cc.hold(tenant_id, 'unit', name)).id;
    parent_id bigint := (cc.hold(tenant_id, 'unit', parent)).id;
BEGIN
    PERFORM cc.lock_structure('directory');
    DELETE FROM cc.membership m WHERE m.member = unit_id;
    INSERT INTO cc.membership SELECT unit_id, parent_id WHERE parent_id IS NOT NULL;
    PERFORM cc.check_units(tenant_id);
    PERFORM cc.log(tenant_id, 'unit.moved', 'unit', name, jsonb_build_object('parent', parent));
END $$;

CREATE FUNCTION cc.member_kinds(container_kind text) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN CASE container_kind WHEN 'unit' THEN ARRAY['user', 'email', 'subject'] ELSE ARRAY['user', 'group'] END;

-- Resolves the arguments of cc_add_member and cc_remove_member. The member is an entity or an alias.
CREATE FUNCTION cc.membership_of(
    container text, member text, tenant text, OUT holder cc.entity, OUT held cc.entity, OUT alias text
) LANGUAGE plpgsql AS $$
DECLARE
    outside cc.reference := cc.split(container, 'group', 'scope', 'role', 'unit');
    inside cc.reference := cc.split(member, VARIADIC cc.member_kinds(outside.kind));
    tenant_id bigint := cc.administered(tenant, cc.user_in(inside));
BEGIN
    IF outside.kind = 'role' AND cc.builtin_role_named(outside.name) IS NOT NULL THEN
        PERFORM cc.fail('22023', 'a built-in role has no members to add or remove',
                        'Use cc_alter_user(id, role => ...).');
    END IF;
    holder := cc.hold(tenant_id, outside.kind, outside.name);
    CASE inside.kind
        WHEN 'email' THEN alias := 'email:' || cc.valid_id('email', cc.fold_case(inside.name));
        WHEN 'subject' THEN alias := 'subject:' || inside.name;
        ELSE held := cc.hold(tenant_id, inside.kind, inside.name);
    END CASE;
END $$;

CREATE FUNCTION cc.cc_add_member(container text, member text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    link record := cc.membership_of(container, member, tenant);
    holder cc.entity := link.holder;
    held cc.entity := link.held;
BEGIN
    IF cc.has_identity() THEN
        PERFORM cc.require_holding(holder.tenant, bit_or(e.capabilities))
        FROM cc.with_containers(ARRAY[holder.id]) c JOIN cc.entity e ON e.id = c;
    END IF;
    IF held.kind = 'group' AND holder.kind = 'group' THEN
        PERFORM cc.lock_structure('directory');
        IF held.id IN (SELECT cc.with_containers(ARRAY[holder.id])) THEN
            PERFORM cc.fail_cycle('group', held.name);
        END IF;
    END IF;
    IF link.alias IS NULL THEN
        INSERT INTO cc.membership VALUES (held.id, holder.id) ON CONFLICT DO NOTHING;
    ELSE
        INSERT INTO cc.alias VALUES (holder.tenant, link.alias, holder.id) ON CONFLICT DO NOTHING;
    END IF;
    IF FOUND THEN
        PERFORM cc.log(holder.tenant, 'member.added', holder.kind, holder.name,
                       jsonb_build_object('member', coalesce(link.alias, held.kind || ':' || held.name)));
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_add_member IS 'Adds a member to a group, scope, custom role or unit.';

CREATE FUNCTION cc.cc_remove_member(container text, member text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    link record := cc.membership_of(container, member, tenant);
    holder cc.entity := link.holder;
    held cc.entity := link.held;
BEGIN
    IF link.alias IS NULL THEN
        DELETE FROM cc.membership m WHERE (m.member, m.container) = (held.id, holder.id);
    ELSE
        DELETE FROM cc.alias a WHERE (a.tenant, a.alias, a.unit) = (holder.tenant, link.alias, holder.id);
    END IF;
    IF FOUND THEN
        PERFORM cc.log(holder.tenant, 'member.removed', holder.kind, holder.name,
                       jsonb_build_object('member', coalesce(link.alias, held.kind || ':' || held.name)));
    ELSE
        -- An old snapshot may simply not see the membership.
        PERFORM cc.require_fresh('directory');
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_remove_member IS 'Removes a direct member from a group, scope, custom role or unit.';
