-- A small database that uses every kind of binding and fills every table of the catalog. Run it as a superuser.

DO $$ BEGIN CREATE ROLE analyst LOGIN; EXCEPTION WHEN duplicate_object THEN NULL; END $$;

SELECT cc_create_tenant('acme', 'reseller'), cc_alter_tenant('default', 'reseller');
SELECT cc_create_user('ana', email => 'Ana@example.org'), cc_create_user('bo'), cc_create_user('cy'),
       cc_create_user('zoë', tenant => 'acme'), cc_create_user('off'), cc_create_user('boss', 'tenant_admin'),
       cc_create_user('partner', 'partner_admin'), cc_create_user('mute', 'tenant_user'), cc_create_user('gone');
SELECT cc_alter_user('off', enabled => false), cc_drop('user:gone');
SELECT cc_alter_role('tenant_user', '{view}');

SELECT cc_create_group('staff'), cc_create_group('lawyers'), cc_create_group('temps');
SELECT cc_add_member('group:staff', m) FROM unnest('{group:lawyers, group:temps, user:off, user:mute}'::text[]) m;
SELECT cc_add_member('group:lawyers', 'user:ana'), cc_add_member('group:temps', 'user:bo');
SELECT cc_create_unit('emea'), cc_create_unit('paris', 'emea');
SELECT cc_add_member('unit:paris', 'email:ana@example.org');
SELECT cc_create_role('curator', '{ingest, manage, access, graph_edit}');
SELECT cc_add_member('role:curator', 'group:lawyers');
SELECT cc_create_compartment('legal');
SELECT cc_create_scope('Legal', '{legal}', 'confidential');
SELECT cc_add_member('scope:Legal', 'group:lawyers');
SELECT cc_define_kind('notes', 'workspace.notes'), cc_set_feature('group:lawyers', 'workspace.notes', 'write');
SELECT cc_set_option('log_reads', false);

SELECT cc_create_collection('wiki'), cc_create_collection('private', 'wiki', owner => 'cy'),
       cc_create_connection('contracts', 'legal', 'confidential'), cc_create_connection('chat', access_groups => '{group-eng}'),
       cc_create_connection('open'), cc_create_connection('open', tenant => 'acme');
SELECT cc_create_document('salaries', 'wiki'), cc_create_document('withdrawn', 'wiki');
SELECT cc_allow('collection:wiki', 'group:staff', 'editor'), cc_deny('document:salaries', 'group:temps', 'read'),
       cc_set_inheritance('collection:private', false), cc_drop('document:withdrawn'),
       cc_allow('collection:open', 'user:partner', 'viewer', tenant => 'acme');
SELECT cc_sync_external_user('chat', 'U1', '{eng}');
SELECT cc_map_role('analyst', 'bo');
SELECT cc_create_user('visitor', tenant => 'acme');
SELECT cc_admit('visitor', 'default', guest => true);
SELECT cc_create_collection('archive'), cc_create_document('minutes', 'wiki');
SELECT cc_link('minutes', 'archive');
SELECT count(*) FROM cc_apply('{"source": "directory", "groups": [{"id": "mirrored"}]}');
SELECT count(*) FROM cc_apply((SELECT json_build_object('groups', json_agg(json_build_object('id', 'team ' || n)))
                               FROM generate_series(1, 20) n));

SET ROLE owner;

CREATE TABLE teams (id text PRIMARY KEY);
INSERT INTO teams VALUES ('declared');
SELECT cc_declare_groups('teams', 'id');

SELECT cc_trust_issuer('https://login.example.test', json_build_object('keys', json_build_array(
    json_build_object('kty', 'OKP', 'crv', 'Ed25519', 'x', repeat('A', 43)))), 'rag');

CREATE TYPE level AS ENUM ('public', 'internal', 'confidential', 'restricted');
CREATE TABLE chunks (id text PRIMARY KEY, document_id text, collection_id text);
CREATE TABLE registered (id text PRIMARY KEY, document_id text, collection_id text);
CREATE TABLE titles (id text PRIMARY KEY, collection_id text);
CREATE TABLE "Odd ""name""" (id text PRIMARY KEY, dropped int, "Meta data" jsonb);
ALTER TABLE "Odd ""name""" DROP dropped;
CREATE TABLE labelled (id text PRIMARY KEY, compartment varchar(20), sensitivity level, access_groups text[]);
CREATE TABLE notes (id text PRIMARY KEY, owner_id text, access_control jsonb);
CREATE TABLE comments (id text PRIMARY KEY, note text REFERENCES notes);
CREATE TABLE edges (id text PRIMARY KEY, source text, target text);
CREATE TABLE parts (id text, tenant_id text, collection_id text) PARTITION BY LIST (tenant_id);
CREATE TABLE parts_default PARTITION OF parts FOR VALUES IN ('default');
CREATE TABLE handwritten (id text PRIMARY KEY, collection_id text);
CREATE TABLE narrowed (id text PRIMARY KEY, collection_id text);
CREATE TABLE draft (id text PRIMARY KEY, collection_id text);
CREATE INDEX ON chunks (document_id);
CREATE INDEX ON chunks (collection_id);
CREATE INDEX ON labelled USING gin (cc_group_keys(access_groups));
CREATE INDEX ON notes USING gin (cc_sharing_keys(access_control));

SELECT cc_protect('chunks'), cc_protect('registered', require_registered => true),
       cc_protect('titles', select_needs => 'list'),
       cc_protect('"Odd ""name"""', collection => $$"Meta data"->>'source'$$),
       cc_protect('labelled'), cc_protect('notes', kind => 'notes'), cc_protect('parts'),
       cc_protect('draft', enforce => false);
SELECT cc_protect_by('comments', 'notes', '{note}', readers_insert => true),
       cc_protect_by('edges', 'chunks', '{source, target}', graph => true);
CREATE TABLE parts_acme PARTITION OF parts FOR VALUES IN ('acme');
ALTER TABLE handwritten ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON handwritten USING (cc_can_read(handwritten));
ALTER TABLE narrowed ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON narrowed USING (id <> 'retracted');
SELECT cc_protect('narrowed');
GRANT SELECT ON chunks TO plain, analyst;
CREATE TABLE vacated (collection_id text);
SELECT cc_protect('vacated');
DROP TABLE vacated;
SELECT cc_accept_finding('draft', 'public.draft', 'It stays a draft.');

RESET ROLE;

INSERT INTO chunks VALUES
    ('wiki', 'unregistered', 'wiki'), ('salaries', 'salaries', 'wiki'), ('withdrawn', 'withdrawn', 'wiki'),
    ('private', NULL, 'private'), ('contracts', NULL, 'contracts'), ('chat', NULL, 'chat'), ('open', NULL, 'open');
INSERT INTO registered SELECT * FROM chunks;
INSERT INTO titles VALUES ('wiki', 'wiki'), ('private', 'private');
INSERT INTO "Odd ""name""" VALUES ('wiki', '{"source": "wiki"}'), ('private', '{"source": "private"}');
INSERT INTO labelled VALUES
    ('internal', 'legal', 'internal', NULL), ('restricted', 'legal', 'restricted', NULL), ('tagged', 'legal', 'public', '{x}');
INSERT INTO notes VALUES
    ('public', 'cy', NULL), ('private', 'cy', '{}'), ('emea', 'cy', '{"read": {"org_unit_ids": ["emea"]}}');
INSERT INTO comments SELECT id, id FROM notes;
INSERT INTO edges VALUES ('wiki-open', 'wiki', 'open'), ('wiki-salaries', 'wiki', 'salaries'), ('wiki-private', 'wiki', 'private');
INSERT INTO parts VALUES ('ours', 'default', 'open'), ('theirs', 'acme', 'open');
INSERT INTO handwritten SELECT * FROM titles;
INSERT INTO narrowed SELECT * FROM titles UNION ALL VALUES ('retracted', 'wiki');
INSERT INTO draft SELECT * FROM titles;
