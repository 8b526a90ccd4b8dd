-- The JSON of cc_apply and cc_set_acl as rows, and errors that point back into it.

-- One element of a section or, with `part`, of a list inside that element.
CREATE TYPE cc.item AS (
    kind text COLLATE "C",        -- user, document, ...; "header" for the top level; "section" for each section present
    position integer,
    part text COLLATE "C",        -- members, features or acl
    part_position integer,
    tenant text COLLATE "C",
    name text COLLATE "C",        -- for the header, the tenant if the JSON names it; for a section, its kind
    given text[],                 -- the optional fields that were given, even as null
    parent text COLLATE "C",      -- also a document's collection, an integration, or the header's "within"
    owner text COLLATE "C",
    target_kind text COLLATE "C", -- of a member, a principal or a dropped reference
    target text COLLATE "C",      -- a member, principal, feature key, compartment, partner, or publish_needs
    word text COLLATE "C",        -- a role, default_access, ace_type, level, or create_needs
    sensitivity text COLLATE "C",
    email text COLLATE "C",
    subject text COLLATE "C",
    flag boolean,                 -- enabled, inherit_from_parent, inherit_to_children, or allow_uncovered
    bits integer,                 -- permissions or capabilities
    names text[] COLLATE "C"      -- compartments, access groups or external groups
);

CREATE FUNCTION cc.read_manifest(document text, default_tenant text) RETURNS SETOF cc.item
AS 'MODULE_PATHNAME', 'cc_read_manifest' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION cc.read_acl(entries text, resource_kind text) RETURNS SETOF cc.item
AS 'MODULE_PATHNAME', 'cc_read_acl' LANGUAGE c IMMUTABLE STRICT;

CREATE FUNCTION cc.path(item record, field text DEFAULT NULL) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN concat('$', CASE item.kind WHEN 'header' THEN NULL WHEN 'dropped' THEN format('.dropped[%s]', item.position)
                                      ELSE format('.%ss[%s]', item.kind, item.position) END,
                  '.' || item.part || '[' || item.part_position || ']', '.' || field);
END $$;

CREATE FUNCTION cc.reject(code text, place text, problem text, hint text) RETURNS void
LANGUAGE sql
RETURN cc.fail(code, concat(problem, ' at ' || place), hint);

CREATE FUNCTION cc.reject_unknown(place text, kind text, name text) RETURNS void
LANGUAGE sql
RETURN cc.reject('42704', place, format('%s %s does not exist', kind, cc.quoted(name)),
                 'Ids are exact: case, spaces and the form of accents count. '
                 'Check the spelling and the tenant, or add it to the document.');

-- What each tenant can name: its own entities, and the users of others who pass its wall.
CREATE VIEW cc.nameable AS
SELECT e.tenant, e.kind, e.name, e.id FROM cc.entity e WHERE NOT e.dropped
UNION ALL
SELECT t.id, e.kind, e.name, e.id FROM cc.entity e JOIN cc.tenants t ON t.id <> e.tenant
WHERE e.kind = 'user' AND cc.crosses_tenants(e.role) AND cc.passes_wall(t.id, e.id);
CREATE INDEX entity_crossing ON cc.entity (id) WHERE role IN ('super_admin', 'partner_admin');

CREATE FUNCTION cc.find_principal(tenant bigint, kind text, name text) RETURNS bigint
LANGUAGE sql STABLE
RETURN CASE WHEN kind = 'tenant' THEN 0 ELSE (
    SELECT n.id FROM cc.nameable n
    WHERE (n.tenant, n.kind, n.name) = (find_principal.tenant, find_principal.kind, find_principal.name)) END;

-- Refuses an entry of an ACL that cannot stand.
CREATE FUNCTION cc.check_entry(entry record, place text, tenant_id bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF entry.target IS NULL AND entry.target_kind <> 'tenant' THEN
        PERFORM cc.reject('22023', place, 'missing field "principal_id"',
                          'Only the principal_type tenant stands alone.');
    ELSIF entry.target_kind = 'tenant' AND entry.target <> cc.tenant_name(tenant_id) THEN
        PERFORM cc.reject('22023', place || '.principal_id', 'an entry cannot name another tenant',
                          'Leave out principal_id: the principal tenant is the resource''s own.');
    ELSIF cc.find_principal(tenant_id, entry.target_kind, entry.target) IS NULL THEN
        PERFORM cc.reject_unknown(place || '.principal_id', entry.target_kind, entry.target);
    ELSIF entry.kind = 'document' AND entry.bits & cc.mask('ingest', false) <> 0 THEN
        PERFORM cc.fail_invalid_ace(place || '.permissions');
    END IF;
END $$;
