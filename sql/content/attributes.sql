-- Changing a resource's inheritance, default access, owner, restriction, label and links.

CREATE FUNCTION cc.alter_resource(target cc.resource, given cc.resource_row) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    given.id := target.name;
    PERFORM cc.write_resources(target.tenant, 'alter', target.kind, ARRAY[given]);
END $$;

CREATE FUNCTION cc.cc_set_inheritance(resource text, inherit_from_parent boolean, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource := cc.acl_target(resource, tenant);
    given cc.resource_row;
BEGIN
    -- Restoring it lets in whoever is allowed above, and breaking it lifts the denies there.
    IF cc.has_identity() AND target.inherits <> inherit_from_parent THEN
        PERFORM cc.require_if_widening(target, inherit_from_parent OR cc.inherits_deny(target),
                                       format('cc.inherits_deny(%L)', target));
    END IF;
    given.inherit_from_parent := inherit_from_parent;
    PERFORM cc.alter_resource(target, given);
END $$;
COMMENT ON FUNCTION cc.cc_set_inheritance IS
    'Breaks or restores the inheritance of entries. Labels and access groups flow down regardless.';

CREATE FUNCTION cc.cc_set_default_access(collection text, default_access text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource := cc.acl_target('collection:' || collection, tenant);
    given cc.resource_row;
BEGIN
    given.default_access := cc.keyword('default_access', nullif(default_access, ''));
    given.cleared := CASE default_access WHEN '' THEN '{default_access}'::text[] END;
    IF cc.has_identity() THEN
        PERFORM cc.require_if_widening(target, cc.opens_by_default(target, given.default_access),
                                       format('cc.opens_by_default(%L, %L)', target, given.default_access));
    END IF;
    PERFORM cc.alter_resource(target, given);
END $$;
COMMENT ON FUNCTION cc.cc_set_default_access IS
    'Sets a collection''s default_access to tenant or restricted, or unstates it if empty.';

CREATE FUNCTION cc.cc_take_ownership(resource text, new_owner text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource := cc.editable(cc.tenant_for(tenant, new_owner), cc.resource_reference(resource),
                                      'take_ownership');
    given cc.resource_row;
BEGIN
    given.owner := cc.valid_id('user id', new_owner);
    -- A collection's owner is allowed everything on all that inherits through it.
    IF cc.has_identity() AND target.kind = 'collection' AND new_owner IS DISTINCT FROM cc.entity_name(target.owner) THEN
        PERFORM cc.require_on_all(cc.lock_heirs(target, false), 'take_ownership');
    END IF;
    PERFORM cc.alter_resource(target, given);
END $$;
COMMENT ON FUNCTION cc.cc_take_ownership IS 'Hands a resource to a new owner.';

CREATE FUNCTION cc.cc_restrict(resource text, principals text[], tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource := cc.acl_target(resource, tenant);
    given cc.resource_row;
BEGIN
    IF array_position(ARRAY(SELECT unnest(principals)), NULL) IS NOT NULL THEN
        PERFORM cc.fail('22004', 'argument "principals" cannot contain NULL', 'Remove the NULL element.');
    END IF;
    given.restricted_to := ARRAY(SELECT cc.split(p, VARIADIC cc.people_kinds() || '{principal}')
                                 FROM unnest(principals) p);
    IF cc.has_identity() THEN
        PERFORM cc.require_if_widening(target, cc.widens_restriction(target, given.restricted_to),
                                       format('cc.widens_restriction(%L, %L)', target, given.restricted_to),
                                       all_below => true);
    END IF;
    PERFORM cc.alter_resource(target, given);
END $$;
COMMENT ON FUNCTION cc.cc_restrict IS
    'Admits only these principals to a resource and all below it. It grants nothing by itself.';

CREATE FUNCTION cc.cc_unrestrict(resource text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource := cc.acl_target(resource, tenant);
    given cc.resource_row;
BEGIN
    PERFORM cc.require_on_heirs(target, all_below => true) WHERE cc.widens_restriction(target, NULL);
    given.cleared := '{restricted_to}';
    PERFORM cc.alter_resource(target, given);
END $$;
COMMENT ON FUNCTION cc.cc_unrestrict IS 'Removes a resource''s own restriction.';

CREATE FUNCTION cc.cc_relabel(
    resource text, compartment text DEFAULT NULL, sensitivity text DEFAULT NULL, access_groups text[] DEFAULT NULL,
    tenant text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource;
    given cc.resource_row;
BEGIN
    PERFORM cc.require_operator();
    PERFORM cc.lock_structure(cc.tenant_for(tenant), 'content');
    target := cc.acl_target(resource, tenant);
    -- Nobody may add something labelled below it meanwhile.
    PERFORM cc.lock_subtree(target.tenant, ARRAY[target.id]);
    IF compartment = '' AND coalesce(sensitivity, '') = '' OR sensitivity = '' AND compartment IS NULL THEN
        given.cleared := '{compartment}';
    ELSIF num_nonnulls(compartment, sensitivity) > 0 THEN
        given.compartment := coalesce(cc.valid_id('compartment id', compartment), cc.entity_name(target.compartment));
        given.sensitivity := coalesce(cc.keyword('sensitivity', sensitivity), target.sensitivity);
    END IF;
    IF access_groups IS NOT NULL THEN
        given.access_groups := coalesce(cc.valid_ids('access_groups', access_groups), '{}');
    END IF;
    PERFORM cc.alter_resource(target, given);
END $$;
COMMENT ON FUNCTION cc.cc_relabel IS
    'Changes what is given of a resource''s own label and access groups. An empty value clears them. For operators.';

CREATE FUNCTION cc.cc_link(document text, collection text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target cc.resource := cc.acl_target('document:' || document, tenant);
    place cc.resource := cc.hold_collection(target.tenant, collection);
BEGIN
    PERFORM cc.write_links(target.tenant, target.id, target.name, cc.linked_collections(target.id) || place.name,
                           cc.by_hand(), cc.link_writers(target.id) - ('also_in:' || place.name));
END $$;
COMMENT ON FUNCTION cc.cc_link IS 'Puts a document in a further collection, whose readers may then read and list it.';

CREATE FUNCTION cc.cc_unlink(document text, collection text, tenant text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    target cc.resource := cc.acl_target('document:' || document, tenant);
    linked text[] := cc.linked_collections(target.id);
BEGIN
    -- Taking a link away needs no right on its collection. Naming any other must not show whether that exists.
    IF cc.valid_id('collection id', collection) <> ALL (linked) THEN
        PERFORM cc.permitted(target.tenant, ('collection'::text, collection), 'list');
    END IF;
    PERFORM cc.leave_to(l.writer, format('the link of document %s into %s', cc.quoted(document), cc.quoted(collection)),
                        collection = ANY (cc.linked_collections(target.id, cc.by_hand())))
    FROM cc.link l WHERE (l.document, l.collection) = (target.id, cc.find_collection(target.tenant, collection))
                     AND NOT cc.may_replace(cc.by_hand(), l.writer);
    PERFORM cc.write_links(target.tenant, target.id, target.name, array_remove(linked, collection), cc.by_hand(),
                           cc.link_writers(target.id));
END $$;
COMMENT ON FUNCTION cc.cc_unlink IS 'Takes a document out of a collection that it was linked into.';
