-- Changes the tables of 0.1.0 into those of 0.2.0. All else comes from the install script: see update.sql.

SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL standard_conforming_strings = on;

DO $$
BEGIN
    CREATE FUNCTION cc.begin_update() RETURNS void AS 'MODULE_PATHNAME', 'begin_update_wrapper' LANGUAGE c;
EXCEPTION WHEN undefined_function THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = 'this connection has loaded an earlier library of chunk_clearance',
        HINT = 'Update in a new connection. If the library is in shared_preload_libraries, restart the server first.';
END $$;
SELECT cc.begin_update();
DROP FUNCTION cc.begin_update;
CALL cc_update.remove_code();

-- The tables, with their indexes, constraints and data. None of the extension's functions or views can be used here.

-- A connection that still has the library of 0.1.0 would overlook what later releases store. It reads this table before
-- any other, and fails at a row with another type. Every change to the catalog leaves a row.
ALTER TABLE cc.generation ALTER topic TYPE varchar COLLATE "C";

CREATE TABLE cc.vacated_name (
    schema_name name,
    table_name name,
    binding jsonb NOT NULL,
    state text COLLATE "C" NOT NULL,
    PRIMARY KEY (schema_name, table_name)
);

CREATE TABLE cc.cluster (secret text PRIMARY KEY);

CREATE TABLE cc.shipment (
    slot bigint PRIMARY KEY,
    version bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 200);

CREATE UNLOGGED TABLE cc.outbox (
    relation name NOT NULL,
    rows text NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 200);

CREATE TABLE cc.accepted_finding (
    code text COLLATE "C",
    object text COLLATE "C",
    reason text NOT NULL,
    PRIMARY KEY (code, object)
);

CREATE TABLE cc.indexed_filters ();
CREATE TABLE cc.test_mode (enabled boolean PRIMARY KEY DEFAULT true);

ALTER TABLE cc.entity
    ADD state text COLLATE "C", ADD refused boolean NOT NULL DEFAULT false, ADD uid text COLLATE "C",
    ADD shadowed boolean NOT NULL DEFAULT false, ADD aliases text[] COLLATE "C", ADD local_names text[] COLLATE "C",
    ADD guest boolean NOT NULL DEFAULT false, ADD display_name text, ADD description text,
    ADD holder bigint NOT NULL DEFAULT 0,
    DROP CONSTRAINT entity_name, ADD CONSTRAINT entity_name UNIQUE (tenant, kind, name, holder);
DROP INDEX cc.entity_user_name, cc.entity_crossing;
CREATE UNIQUE INDEX entity_user_name ON cc.entity (name) WHERE kind = 'user' AND NOT dropped;
CREATE INDEX entity_dropped_user ON cc.entity (name) WHERE kind = 'user' AND dropped;
CREATE INDEX entity_refused ON cc.entity (tenant) WHERE refused;
CREATE INDEX entity_aliases ON cc.entity USING gin (aliases) WITH (fastupdate = off) WHERE aliases IS NOT NULL;
CREATE INDEX entity_subject ON cc.entity (subject) WHERE subject IS NOT NULL;
CREATE INDEX entity_email ON cc.entity ((CASE WHEN octet_length(email) = length(email) THEN lower(email) ELSE '' END))
WHERE email IS NOT NULL;

CREATE TABLE cc.admission (
    user_id bigint, tenant bigint, role text COLLATE "C" NOT NULL, guest boolean NOT NULL,
    PRIMARY KEY (user_id, tenant));

ALTER TABLE cc.membership
    ADD expires_at timestamptz NOT NULL DEFAULT 'infinity', ADD dormant boolean NOT NULL DEFAULT false;
ALTER TABLE cc.alias
    ADD expires_at timestamptz NOT NULL DEFAULT 'infinity', ADD dormant boolean NOT NULL DEFAULT false;
ALTER TABLE cc.key ADD parent bigint, ADD read_only boolean NOT NULL DEFAULT false, ADD issuer bigint;

CREATE TABLE cc.issuer (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    tenant bigint NOT NULL,
    name text COLLATE "C" NOT NULL,
    audience text COLLATE "C" NOT NULL,
    keys text[] NOT NULL,
    user_claim text NOT NULL,
    groups_claim text,
    CONSTRAINT issuer_name UNIQUE (name, tenant)
);

DROP INDEX cc.resource_parent, cc.ace_principal;

ALTER TABLE cc.resource
    ADD state text COLLATE "C", ADD refused boolean NOT NULL DEFAULT false, ADD uid text COLLATE "C",
    ADD restricted_to bigint[], ADD last_parent bigint, ADD purged_by bigint, ADD display_name text,
    ADD description text;
ALTER TABLE cc.resource
    ADD plain boolean NOT NULL GENERATED ALWAYS AS (
        NOT (dropped OR refused) AND num_nonnulls(default_access, compartment, access_groups, restricted_to) = 0) STORED,
    DROP CONSTRAINT resource_name,
    ADD CONSTRAINT resource_name UNIQUE (tenant, kind, name) INCLUDE (id, parent, owner, inherits, plain);
CREATE INDEX resource_parent ON cc.resource (parent, kind, name) INCLUDE (id, owner, inherits, plain);
CREATE INDEX resource_refused ON cc.resource (tenant) WHERE refused;
CREATE INDEX resource_restricted ON cc.resource USING gin (restricted_to) WITH (fastupdate = off)
WHERE restricted_to IS NOT NULL;

CREATE TABLE cc.link (document bigint, collection bigint, PRIMARY KEY (document, collection));
CREATE INDEX link_collection ON cc.link (collection, document);

ALTER TABLE cc.ace
    ADD expires_at timestamptz NOT NULL DEFAULT 'infinity', ADD dormant boolean NOT NULL DEFAULT false,
    DROP CONSTRAINT ace_pkey,
    ADD CONSTRAINT ace_pkey PRIMARY KEY (resource, principal, ace_type, inheritable, expires_at) INCLUDE (permissions);
CREATE INDEX ace_principal ON cc.ace (principal, tenant, ace_type, resource)
INCLUDE (inheritable, expires_at, permissions);
CREATE INDEX ace_denying ON cc.ace (resource) WHERE ace_type = 'deny';

CREATE TABLE cc.declaration (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    name text COLLATE "C" NOT NULL UNIQUE,
    section text COLLATE "C" NOT NULL,
    schema_name name NOT NULL,
    table_name name NOT NULL,
    expressions jsonb NOT NULL,
    words name[] NOT NULL,
    owner name NOT NULL,
    author name NOT NULL,
    layout text,
    problem text
);

CREATE TABLE cc.declared_key (
    key uuid PRIMARY KEY,
    thing uuid,
    tenant text COLLATE "C" NOT NULL,
    kind text COLLATE "C" NOT NULL,
    name text COLLATE "C" NOT NULL,
    part text COLLATE "C",
    declared boolean NOT NULL
);
CREATE INDEX declared_key_thing ON cc.declared_key (thing) WHERE thing IS NOT NULL;

CREATE TABLE cc.declared_fact (
    key uuid,
    declaration bigint,
    digest uuid,
    rows bigint NOT NULL,
    about text COLLATE "C" NOT NULL,
    fact jsonb NOT NULL,
    needs uuid,
    PRIMARY KEY (key, declaration, digest)
);
CREATE INDEX declared_fact_needs ON cc.declared_fact (needs) WHERE needs IS NOT NULL;

CREATE TABLE cc.source (
    tenant bigint, name text COLLATE "C", as_of timestamptz, synced_at timestamptz NOT NULL,
    stale_after interval NOT NULL, PRIMARY KEY (tenant, name));

CREATE INDEX key_user ON cc.key (user_id);
CREATE INDEX key_parent ON cc.key (parent) WHERE parent IS NOT NULL;
CREATE INDEX admission_tenant ON cc.admission (tenant);
CREATE INDEX entity_role ON cc.entity (role) WHERE role IS NOT NULL;
CREATE INDEX feature_principal ON cc.feature (principal, tenant);
CREATE INDEX resource_labelled ON cc.resource (compartment) WHERE compartment IS NOT NULL;
CREATE INDEX entity_compartments ON cc.entity USING gin (compartments) WITH (fastupdate = off)
WHERE compartments IS NOT NULL;
DROP INDEX cc.membership_container, cc.alias_unit;
CREATE INDEX membership_container ON cc.membership (container, member);
CREATE INDEX alias_unit ON cc.alias (unit, alias);
CREATE INDEX audit_tenant ON cc.audit (tenant, xact);

CREATE TABLE cc.audit_pack (
    last_id bigint PRIMARY KEY,
    first_id bigint NOT NULL,
    at timestamptz NOT NULL DEFAULT statement_timestamp(),
    xact xid8 NOT NULL DEFAULT pg_current_xact_id(),
    tenant bigint,
    actor text,
    db_role text NOT NULL,
    key_name text,
    action text NOT NULL,
    resource_type text,
    ids bigint[] NOT NULL,
    resource_ids text[] NOT NULL,
    details jsonb[] NOT NULL
);
CREATE INDEX audit_pack_tenant ON cc.audit_pack (tenant, xact);

ALTER TABLE cc.entity ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.resource ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.feature ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.access_group ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.admission ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.audit ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.audit_pack ALTER tenant SET (n_distinct = 200);

-- The end of the tables.

CALL cc_update.install_code();
DROP SCHEMA cc_update CASCADE;
