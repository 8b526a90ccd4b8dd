-- What the client examples work on. Run it as a superuser, in a database that has chunk_clearance.

CREATE TABLE notes (collection_id text NOT NULL, body text NOT NULL);
INSERT INTO notes VALUES ('handbook', 'Holidays'), ('payroll', 'Salaries');
SELECT cc_protect('notes');

-- Ana edits both collections. Ben only reads the handbook.
SELECT cc_create_user('ana'), cc_create_user('ben');
SELECT cc_create_role('author', '{ingest}'), cc_add_member('role:author', 'user:ana');
SELECT cc_create_collection('handbook', default_access => 'tenant'), cc_create_collection('payroll');
SELECT cc_allow('collection:handbook', 'user:ana', 'editor'), cc_allow('collection:payroll', 'user:ana', 'editor');

CREATE ROLE notes_app LOGIN IN ROLE cc_service;
GRANT SELECT, INSERT ON notes TO notes_app;
