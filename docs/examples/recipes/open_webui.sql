-- Open WebUI's knowledge bases, for other programs that read its database. Run it as a superuser.

CREATE EXTENSION chunk_clearance;

-- Open WebUI sets no identity, and goes on checking its own requests.
ALTER ROLE open_webui BYPASSRLS;

-- Call it again whenever users or groups change.
CREATE PROCEDURE sync_open_webui_directory() LANGUAGE sql AS $$
    SELECT cc_apply(jsonb_build_object(
        'users', (SELECT coalesce(jsonb_agg(jsonb_build_object(
            'id', id,
            'role', CASE role WHEN 'admin' THEN 'tenant_admin' ELSE 'tenant_viewer' END,
            'enabled', role IN ('admin', 'user'))), '[]') FROM "user"),
        'groups', (SELECT coalesce(jsonb_agg(jsonb_build_object(
            'id', g.id,
            'members', ARRAY(SELECT 'user:' || u.id FROM "user" u WHERE g.user_ids::jsonb ? u.id))), '[]') FROM "group" g)
    ), prune => true);
$$;
CALL sync_open_webui_directory();

SELECT cc_protect('knowledge', owner => 'user_id', access_control => 'access_control');
SELECT cc_protect_by('document_chunk', 'knowledge', '{collection_name}');

CREATE ROLE assistant LOGIN IN ROLE cc_service;
GRANT SELECT ON knowledge, document_chunk TO assistant;
