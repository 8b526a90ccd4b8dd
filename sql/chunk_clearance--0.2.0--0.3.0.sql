-- Changes the tables of 0.2.0 into those of catalog.sql. All else comes from the install script: see update.sql.

SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL standard_conforming_strings = on;

DO $$
BEGIN
    CREATE FUNCTION cc.begin_update() RETURNS void AS 'MODULE_PATHNAME', 'begin_update_wrapper' LANGUAGE c;
    PERFORM cc.begin_update();
    -- This fails unless the library is the release that the update ends at.
    PERFORM cc_update.outside_extension('SELECT') FROM pg_available_extensions x
    WHERE x.name = 'chunk_clearance' AND x.default_version = x.installed_version;
EXCEPTION WHEN undefined_function OR object_not_in_prerequisite_state THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = 'this connection has loaded an earlier library of chunk_clearance',
        HINT = 'Update in a new connection. If the library is in shared_preload_libraries, restart the server first.';
END $$;
DROP FUNCTION cc.begin_update;
CALL cc_update.remove_code();

-- The tables, with their indexes, constraints and data. None of the extension's functions or views can be used here.

ALTER TABLE cc.entity ADD former_names text[] COLLATE "C";
CREATE INDEX resource_last_parent ON cc.resource (last_parent) WHERE last_parent IS NOT NULL;
CREATE INDEX audit_stranded ON cc.audit (tenant) WHERE action IN ('rows.stranded', 'rows.recovered');
CREATE INDEX audit_departure ON cc.audit (xact)
WHERE action IN ('document.dropped', 'document.moved', 'collection.dropped', 'collection.moved');
CREATE INDEX audit_pack_departure ON cc.audit_pack (xact)
WHERE action IN ('document.dropped', 'document.moved', 'collection.dropped', 'collection.moved');

CREATE TABLE cc.arrival (name name, state text COLLATE "C", rows bigint, process integer, PRIMARY KEY (name, state));
CREATE TABLE cc.about_dump (counts jsonb PRIMARY KEY);
ALTER TABLE cc.indexed_filters REPLICA IDENTITY FULL;
ALTER TABLE cc.structure REPLICA IDENTITY FULL;

ALTER TABLE cc.entity ADD writer integer NOT NULL DEFAULT 0, ADD writers jsonb, ADD grantors bigint[];
ALTER TABLE cc.entity ADD reused_at timestamptz;
ALTER TABLE cc.entity ADD attributes jsonb, ADD shared_names text[] COLLATE "C";
DROP INDEX cc.membership_container, cc.resource_parent, cc.ace_principal;
ALTER TABLE cc.membership ADD writer integer NOT NULL DEFAULT 0,
    DROP CONSTRAINT membership_pkey, ADD PRIMARY KEY (member, container, writer);
CREATE INDEX membership_container ON cc.membership (container, member, writer);
CREATE INDEX membership_written ON cc.membership (container, writer) WHERE writer > 1;
ALTER TABLE cc.alias ADD writer integer NOT NULL DEFAULT 0,
    DROP CONSTRAINT alias_pkey, ADD PRIMARY KEY (tenant, alias, unit, writer);
CREATE INDEX alias_written ON cc.alias (unit, writer) WHERE writer > 1;
ALTER TABLE cc.link ADD writer integer NOT NULL DEFAULT 0,
    DROP CONSTRAINT link_pkey, ADD PRIMARY KEY (document, collection, writer);
ALTER TABLE cc.ace ADD writer integer NOT NULL DEFAULT 0, ADD inherited boolean, DROP CONSTRAINT ace_pkey,
    ADD CONSTRAINT ace_pkey PRIMARY KEY (resource, principal, ace_type, inheritable, expires_at, writer)
    INCLUDE (permissions);
CREATE INDEX ace_principal ON cc.ace (principal, tenant, ace_type, resource)
INCLUDE (inheritable, expires_at, permissions, writer);
ALTER TABLE cc.resource DROP CONSTRAINT resource_name, ADD writer integer NOT NULL DEFAULT 0, ADD writers jsonb,
    ADD grantors bigint[], ADD filled boolean NOT NULL DEFAULT false;
ALTER TABLE cc.resource ADD has_grantors boolean NOT NULL GENERATED ALWAYS AS (grantors IS NOT NULL) STORED,
    ADD CONSTRAINT resource_name UNIQUE (tenant, kind, name)
    INCLUDE (id, parent, owner, inherits, plain, filled, has_grantors, writer);
CREATE INDEX resource_parent ON cc.resource (parent, kind, name)
INCLUDE (id, owner, inherits, plain, filled, has_grantors, writer);
ALTER TABLE cc.source ALTER stale_after DROP NOT NULL, ADD id bigint,
    ADD lapses_at timestamptz NOT NULL DEFAULT now() + interval '7 days', ADD states_stale_after boolean,
    ADD assumed boolean, ADD forgotten boolean NOT NULL DEFAULT false;
CREATE UNIQUE INDEX source_id ON cc.source (id);

-- The end of the tables.

CALL cc_update.install_code();
-- A mapping now holds only for a role that is marked. In a chain of updates, only the last has the code for that.
SELECT cc_update.outside_extension('SELECT cc.mark_role(m.db_role, true) FROM cc.mapping m')
WHERE to_regproc('cc.mark_role') IS NOT NULL;
SELECT cc_update.outside_extension('SELECT cc.claim_declared_rules()')
WHERE to_regproc('cc.claim_declared_rules') IS NOT NULL;
DROP SCHEMA cc_update CASCADE;
