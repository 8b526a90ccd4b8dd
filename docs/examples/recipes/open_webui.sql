-- Makes Open WebUI's sharing hold for other programs that read its chunks. Run it as a superuser, in its database.
-- It is one transaction, so on a layout that it does not fit it changes nothing. It can be run again.

BEGIN;
SET LOCAL client_min_messages = warning;
CREATE EXTENSION IF NOT EXISTS chunk_clearance;

-- Open WebUI sets no identity, and goes on checking its own requests. The other programs connect as "assistant".
DO $$
DECLARE
    webui text := (SELECT relowner::regrole FROM pg_class WHERE oid = 'document_chunk'::regclass);
BEGIN
    EXECUTE format('ALTER ROLE %s BYPASSRLS', webui);
    IF to_regrole('assistant') IS NULL THEN
        CREATE ROLE assistant LOGIN;
    END IF;
END $$;
GRANT cc_service TO assistant;
GRANT SELECT ON document_chunk TO assistant;

-- The files in a list of attachments, each between a prefix and a suffix.
CREATE OR REPLACE FUNCTION open_webui_files(attachments jsonb, prefix text, suffix text) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(SELECT prefix || (file ->> 'id') || suffix
             FROM jsonb_array_elements(CASE jsonb_typeof(attachments) WHEN 'array' THEN attachments END) file
             WHERE file ->> 'type' = 'file' AND jsonb_typeof(file -> 'id') = 'string');

-- People
SELECT cc_declare_users('"user"', 'id', name => 'webui users', enabled => $$role IN ('admin', 'user')$$,
                        role => $$CASE role WHEN 'admin' THEN 'tenant_admin' END$$);
SELECT cc_declare_groups('"group"', 'id', name => 'webui groups');
SELECT cc_declare_members('"group"', $$'group:' || parent_group_id$$, $$'group:' || id$$, name => 'webui subgroups');
SELECT cc_declare_members('group_member', $$'group:' || group_id$$, $$'user:' || user_id$$, name => 'webui members');

-- Whatever is shared and can hold files is a collection.
SELECT cc_declare_collections('knowledge', $$'knowledge:' || id$$, owner => 'user_id', name => 'webui knowledge');
SELECT cc_declare_collections('model', $$'model:' || id$$, owner => 'user_id', name => 'webui models');
SELECT cc_declare_collections('folder', $$'folder:' || id$$, owner => 'user_id', name => 'webui folders',
                              parent => $$'folder:' || nullif(parent_id, '')$$);
SELECT cc_declare_collections('chat', $$'shared_chat:' || id$$, owner => 'user_id', name => 'webui chats',
                              parent => $$'folder:' || nullif(folder_id, '')$$,
                              filter => 'share_id IS NOT NULL OR folder_id IS NOT NULL');
-- A group or direct channel goes by its members, and any other by its owner and its grants.
SELECT cc_declare_collections('channel',
                              $$CASE WHEN type IN ('group', 'dm') THEN 'conversation:' ELSE 'channel:' END || id$$,
                              owner => $$CASE WHEN type IN ('group', 'dm') THEN NULL ELSE user_id END$$,
                              filter => 'deleted_at IS NULL AND archived_at IS NULL', name => 'webui channels');
SELECT cc_declare_entries('channel_member', $$'collection:conversation:' || channel_id$$, $$'user:' || user_id$$,
                          $$'read, list'$$, filter => 'is_active', name => 'webui channel members');
SELECT cc_declare_entries('access_grant', $$'collection:' || resource_type || ':' || resource_id$$,
                          $$CASE WHEN principal_type = 'user' AND principal_id = '*' THEN 'tenant'
                                 ELSE principal_type || ':' || principal_id END$$,
                          $$'read, list'$$, name => 'webui grants',
                          filter => $$permission = 'read' AND principal_type IN ('user', 'group')
                                      AND resource_type IN (
                                          'knowledge', 'model', 'folder', 'shared_chat', 'channel')$$);

-- Each collection_name of a chunk is a document: a knowledge base, a user's memories, or a file.
SELECT count(*) FROM cc_apply('{"collections": [{"id": "open-webui"}]}');
SELECT cc_declare_documents('knowledge', 'id', $$'knowledge:' || id$$, name => 'webui knowledge chunks');
SELECT cc_declare_documents('"user"', $$'user-memory-' || id$$, $$'open-webui'$$, owner => 'id',
                            name => 'webui memories');
SELECT cc_declare_documents('file', $$'file-' || id$$, $$'open-webui'$$, owner => 'user_id', name => 'webui files');
SELECT cc_declare_links('knowledge_file', $$'file-' || file_id$$, $$'knowledge:' || knowledge_id$$,
                        name => 'webui knowledge files');
SELECT cc_declare_links('chat_file', $$'file-' || file_id$$, $$'shared_chat:' || chat_id$$, name => 'webui chat files');
SELECT cc_declare_links('channel_file', $$'file-' || file_id$$,
                        $$ARRAY['channel:' || channel_id, 'conversation:' || channel_id]$$,
                        name => 'webui channel files');
SELECT cc_declare_links('model', $$open_webui_files(meta::jsonb -> 'knowledge', 'file-', '')$$, $$'model:' || id$$,
                        name => 'webui model files');

-- A note shares only the files of its own owner. So a file may be read by a group named after it and its owner, and the
-- readers of a note join the groups named after its attachments and the note's owner.
SELECT cc_declare_groups('file', $$'noted:' || id || ':' || user_id$$, name => 'webui noted files');
SELECT cc_declare_entries('file', $$'document:file-' || id$$, $$'group:noted:' || id || ':' || user_id$$,
                          $$'read, list'$$, name => 'webui noted file readers');
SELECT cc_declare_groups('note', $$'note:' || id$$, name => 'webui notes');
SELECT cc_declare_members('note', $$open_webui_files(data::jsonb -> 'files', 'group:noted:', ':' || user_id)$$,
                          $$'group:note:' || id$$, name => 'webui note files');
SELECT count(*) FROM cc_apply('{"groups": [{"id": "open-webui:everyone"}]}');
SELECT cc_declare_members('"user"', $$'group:open-webui:everyone'$$, $$'user:' || id$$, name => 'webui everyone');
SELECT cc_declare_members('access_grant', $$'group:note:' || resource_id$$,
                          $$CASE WHEN principal_type = 'user' AND principal_id = '*' THEN 'group:open-webui:everyone'
                                 ELSE principal_type || ':' || principal_id END$$, name => 'webui note grants',
                          filter => $$permission = 'read' AND principal_type IN ('user', 'group')
                                      AND resource_type = 'note'$$);

-- It would warn of the role that bypasses row security.
SET LOCAL client_min_messages = error;
SELECT cc_protect('document_chunk', document => 'collection_name');
SELECT cc_accept_finding(code, object, 'Open WebUI checks its own requests') FROM cc_doctor()
WHERE code = 'bypassing_role'
  AND object = (SELECT relowner::regrole::text FROM pg_class WHERE oid = 'document_chunk'::regclass);
COMMIT;
