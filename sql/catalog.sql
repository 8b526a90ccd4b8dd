-- The tables. src/catalog/records/ reads them by the names of columns and indexes. A new column goes last.
--
-- An update skips this file: make each change in the newest upgrade script too, and put no function or view here.
--
-- They start empty and hold nothing derived from other rows, so a dump or a subscription copies them as they are, in any order.
-- There are no foreign keys: writers lock what they refer to, and a dropped name stays as a tombstone.
--
-- The columns `writer`, `writers` and `grantors` say whose a rule is: see write/writers.sql. Their defaults are for
-- what an earlier release stored.

CREATE SCHEMA cc;
COMMENT ON SCHEMA cc IS 'Private to chunk_clearance. Use the cc_* functions and views.';

CREATE SEQUENCE cc.id;

-- The tenant "default" has the id 0, and a row only once it has had a partner.
CREATE TABLE cc.tenant (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    name text COLLATE "C" NOT NULL,
    partner text COLLATE "C",
    dropped boolean NOT NULL DEFAULT false
);
-- A dropped tenant's row stays for good, since the audit log refers to it.
CREATE UNIQUE INDEX tenant_name ON cc.tenant (name) WHERE NOT dropped;

-- Built-in roles whose capabilities an operator has changed.
CREATE TABLE cc.builtin_role (
    tenant bigint,
    role text COLLATE "C",
    capabilities integer NOT NULL,
    PRIMARY KEY (tenant, role)
);

-- Everything in the directory that has a name.
CREATE TABLE cc.entity (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    tenant bigint NOT NULL,
    kind text COLLATE "C" NOT NULL, -- user, group, unit, scope, role, compartment, key, or an implicit principal's type
    name text COLLATE "C" NOT NULL,
    dropped boolean NOT NULL DEFAULT false,
    -- users
    role text COLLATE "C",
    enabled boolean,
    email text COLLATE "C",
    subject text COLLATE "C",
    -- scopes
    compartments bigint[],
    ceiling text COLLATE "C",
    -- roles
    capabilities integer,
    -- Why it is not there, if not because it was dropped: "pruned" can come back, and "awaited" is named by a mirror.
    state text COLLATE "C",
    refused boolean NOT NULL DEFAULT false,
    uid text COLLATE "C",
    -- Rows may still carry the name from an earlier holder.
    shadowed boolean NOT NULL DEFAULT false,
    -- users, as references
    aliases text[] COLLATE "C",
    local_names text[] COLLATE "C", -- the names that a tenant's admin gave, which count in no other tenant
    guest boolean NOT NULL DEFAULT false,
    display_name text,
    description text,
    holder bigint NOT NULL DEFAULT 0, -- the user to whom a personal key's name belongs
    former_names text[] COLLATE "C", -- a user's, through which denies still reach them
    writer integer NOT NULL DEFAULT 0,
    writers jsonb,
    grantors bigint[], -- the role's writers, if not just `writer`
    reused_at timestamptz, -- when its id passed to it from another, whom earlier tokens mean by that id
    attributes jsonb, -- see sql/sync/directory.sql
    shared_names text[] COLLATE "C", -- see sql/write/shared_names.sql
    CONSTRAINT entity_name UNIQUE (tenant, kind, name, holder)
);
CREATE UNIQUE INDEX entity_user_name ON cc.entity (name) WHERE kind = 'user' AND NOT dropped;
CREATE INDEX entity_dropped_user ON cc.entity (name) WHERE kind = 'user' AND dropped;
CREATE INDEX entity_refused ON cc.entity (tenant) WHERE refused;
CREATE INDEX entity_role ON cc.entity (role) WHERE role IS NOT NULL;
CREATE INDEX entity_aliases ON cc.entity USING gin (aliases) WITH (fastupdate = off) WHERE aliases IS NOT NULL;
CREATE INDEX entity_compartments ON cc.entity USING gin (compartments) WITH (fastupdate = off)
WHERE compartments IS NOT NULL;
CREATE INDEX entity_subject ON cc.entity (subject) WHERE subject IS NOT NULL;
-- lower() folds only ASCII here, so other addresses share one key.
CREATE INDEX entity_email ON cc.entity ((CASE WHEN octet_length(email) = length(email) THEN lower(email) ELSE '' END))
WHERE email IS NOT NULL;

-- Users of other tenants whom an operator has let past a wall.
CREATE TABLE cc.admission (
    user_id bigint,
    tenant bigint,
    role text COLLATE "C" NOT NULL,
    guest boolean NOT NULL,
    PRIMARY KEY (user_id, tenant)
);
CREATE INDEX admission_tenant ON cc.admission (tenant);

-- A unit is a member of its parent. Here and below, a dormant row names something pruned, and comes back with it.
CREATE TABLE cc.membership (
    member bigint,
    container bigint,
    expires_at timestamptz NOT NULL DEFAULT 'infinity',
    dormant boolean NOT NULL DEFAULT false,
    writer integer NOT NULL DEFAULT 0,
    PRIMARY KEY (member, container, writer)
);
-- With the whole key, so that one row is found at once whichever index the planner takes.
CREATE INDEX membership_container ON cc.membership (container, member, writer);
-- Whether a writer other than the hand states any of a container's members.
CREATE INDEX membership_written ON cc.membership (container, writer) WHERE writer > 1;

-- Members that are named by an alias or a domain, as a reference in its stored spelling.
CREATE TABLE cc.alias (
    tenant bigint,
    alias text COLLATE "C",
    unit bigint, -- or a group
    expires_at timestamptz NOT NULL DEFAULT 'infinity',
    dormant boolean NOT NULL DEFAULT false,
    writer integer NOT NULL DEFAULT 0,
    PRIMARY KEY (tenant, alias, unit, writer)
);
CREATE INDEX alias_unit ON cc.alias (unit, alias);
CREATE INDEX alias_written ON cc.alias (unit, writer) WHERE writer > 1;

CREATE TABLE cc.key (
    id bigint PRIMARY KEY, -- its entity
    hash bytea NOT NULL UNIQUE,
    user_id bigint,
    service boolean NOT NULL,
    expires_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    created_by bigint,
    parent bigint, -- the personal key through which it was made
    read_only boolean NOT NULL DEFAULT false,
    issuer bigint -- of the token through which it was made
);
CREATE INDEX key_user ON cc.key (user_id);
CREATE INDEX key_parent ON cc.key (parent) WHERE parent IS NOT NULL;

-- The identity providers whose tokens a tenant trusts. src/token/keys.rs gives each key its form.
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

CREATE TABLE cc.mapping (
    db_role text COLLATE "C" PRIMARY KEY,
    user_id bigint NOT NULL
);

CREATE TABLE cc.external_user (
    integration bigint,
    name text COLLATE "C",
    groups text[] COLLATE "C" NOT NULL,
    PRIMARY KEY (integration, name)
);

CREATE TABLE cc.feature (
    tenant bigint,
    key text COLLATE "C",
    principal bigint, -- a group, or 0 for the tenant's default
    level text COLLATE "C" NOT NULL,
    PRIMARY KEY (tenant, key, principal)
);
CREATE INDEX feature_principal ON cc.feature (principal, tenant);

CREATE TABLE cc.kind (
    name text COLLATE "C" PRIMARY KEY,
    create_needs text NOT NULL,
    publish_needs text NOT NULL
);

CREATE TABLE cc.option (
    name text COLLATE "C" PRIMARY KEY,
    enabled boolean NOT NULL
);

-- A dropped resource keeps only its name. A pruned one keeps all that it had, with its parent as last_parent.
CREATE TABLE cc.resource (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    tenant bigint NOT NULL,
    kind text COLLATE "C" NOT NULL, -- collection or document
    name text COLLATE "C" NOT NULL,
    dropped boolean NOT NULL DEFAULT false,
    parent bigint,
    owner bigint,
    inherits boolean NOT NULL DEFAULT true,
    default_access text COLLATE "C",
    compartment bigint,
    sensitivity text COLLATE "C",
    access_groups text[] COLLATE "C", -- its own, sorted; NULL for none
    state text COLLATE "C", -- why it is not there, if not because it was dropped: "pruned" or "refused"
    refused boolean NOT NULL DEFAULT false,
    uid text COLLATE "C",
    restricted_to bigint[], -- see cc.lists_in
    last_parent bigint,
    purged_by bigint,
    display_name text,
    description text,
    -- Whether the next two indexes hold all that decides it, apart from its entries, links and `grantors`.
    plain boolean NOT NULL GENERATED ALWAYS AS (
        NOT (dropped OR refused) AND num_nonnulls(default_access, compartment, access_groups, restricted_to) = 0) STORED,
    writer integer NOT NULL DEFAULT 0,
    writers jsonb,
    grantors bigint[], -- the owner's writers, then -1, then those of default_access, if not just `writer`
    filled boolean NOT NULL DEFAULT false, -- a source lists this collection's documents
    has_grantors boolean NOT NULL GENERATED ALWAYS AS (grantors IS NOT NULL) STORED,
    CONSTRAINT resource_name UNIQUE (tenant, kind, name)
    INCLUDE (id, parent, owner, inherits, plain, filled, has_grantors, writer)
);
CREATE INDEX resource_parent ON cc.resource (parent, kind, name)
INCLUDE (id, owner, inherits, plain, filled, has_grantors, writer);
CREATE INDEX resource_last_parent ON cc.resource (last_parent) WHERE last_parent IS NOT NULL;
CREATE INDEX resource_owner ON cc.resource (owner) WHERE owner IS NOT NULL;
CREATE INDEX resource_open ON cc.resource (tenant) WHERE default_access = 'tenant';
CREATE INDEX resource_labelled ON cc.resource (compartment) WHERE compartment IS NOT NULL;
CREATE INDEX resource_refused ON cc.resource (tenant) WHERE refused;
CREATE INDEX resource_restricted ON cc.resource USING gin (restricted_to) WITH (fastupdate = off)
WHERE restricted_to IS NOT NULL;

CREATE TABLE cc.link (
    document bigint,
    collection bigint,
    writer integer NOT NULL DEFAULT 0,
    PRIMARY KEY (document, collection, writer)
);
CREATE INDEX link_collection ON cc.link (collection, document);

CREATE TABLE cc.ace (
    resource bigint,
    principal bigint, -- an entity, or 0 for the tenant
    ace_type text COLLATE "C",
    inheritable boolean,
    permissions integer NOT NULL CHECK (permissions BETWEEN 1 AND 255),
    tenant bigint NOT NULL,
    expires_at timestamptz NOT NULL DEFAULT 'infinity',
    dormant boolean NOT NULL DEFAULT false,
    writer integer NOT NULL DEFAULT 0,
    inherited boolean, -- whether its source says that it is a copy of a folder's
    CONSTRAINT ace_pkey PRIMARY KEY (resource, principal, ace_type, inheritable, expires_at, writer)
        INCLUDE (permissions)
);
CREATE INDEX ace_principal ON cc.ace (principal, tenant, ace_type, resource)
INCLUDE (inheritable, expires_at, permissions, writer);
CREATE INDEX ace_denying ON cc.ace (resource) WHERE ace_type = 'deny';

-- Every access group that a resource has had. A name may repeat: a unique key would make its first users queue.
CREATE TABLE cc.access_group (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    tenant bigint NOT NULL,
    name text COLLATE "C" NOT NULL
);
CREATE INDEX access_group_name ON cc.access_group (tenant, name);

-- The systems that cc_apply mirrors.
CREATE TABLE cc.source (
    tenant bigint,
    name text COLLATE "C",
    as_of timestamptz,
    synced_at timestamptz NOT NULL,
    stale_after interval, -- NULL for never
    id bigint, -- as a writer, once it has been one
    lapses_at timestamptz NOT NULL DEFAULT now() + interval '7 days',
    states_stale_after boolean,
    assumed boolean, -- whether only converters have named it, or NULL if none has written for it
    forgotten boolean NOT NULL DEFAULT false,
    PRIMARY KEY (tenant, name)
);
CREATE UNIQUE INDEX source_id ON cc.source (id);

-- Which rows of the application's own tables are users, entries and so on. See sql/tables/.
CREATE TABLE cc.declaration (
    id bigint PRIMARY KEY DEFAULT nextval('cc.id'),
    name text COLLATE "C" NOT NULL UNIQUE,
    section text COLLATE "C" NOT NULL,
    schema_name name NOT NULL,
    table_name name NOT NULL,
    expressions jsonb NOT NULL,
    words name[] NOT NULL, -- the identifiers in those, among which are the columns that they use
    owner name NOT NULL, -- empty until a dump of the schema has made its table
    author name NOT NULL,
    -- Of the table when it was last read in full. NULL asks for it to be read again. So do "unread", which has no facts
    -- yet, and "ahead", whose facts a restore has brought before the rows.
    layout text,
    problem text -- why it is closed
);

-- A thing that declared rows name, or a part of one: one member of a group, one principal's entries on a resource.
CREATE TABLE cc.declared_key (
    key uuid PRIMARY KEY,
    thing uuid, -- for a part
    tenant text COLLATE "C" NOT NULL,
    kind text COLLATE "C" NOT NULL,
    name text COLLATE "C" NOT NULL,
    part text COLLATE "C",
    declared boolean NOT NULL -- whether it is there because a row said so
);
CREATE INDEX declared_key_thing ON cc.declared_key (thing) WHERE thing IS NOT NULL;

-- What those rows say, and how many say it.
CREATE TABLE cc.declared_fact (
    key uuid,
    declaration bigint,
    digest uuid,
    rows bigint NOT NULL,
    about text COLLATE "C" NOT NULL, -- thing, link, part or fault
    fact jsonb NOT NULL,
    needs uuid, -- the collection that it names
    PRIMARY KEY (key, declaration, digest)
);
CREATE INDEX declared_fact_needs ON cc.declared_fact (needs) WHERE needs IS NOT NULL;

CREATE TABLE cc.audit (
    id bigserial PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT statement_timestamp(),
    xact xid8 NOT NULL DEFAULT pg_current_xact_id(),
    tenant bigint,
    actor text,
    db_role text NOT NULL,
    key_name text,
    action text NOT NULL,
    resource_type text,
    resource_id text,
    details jsonb NOT NULL DEFAULT '{}'
);
CREATE INDEX audit_tenant ON cc.audit (tenant, xact);
CREATE INDEX audit_stranded ON cc.audit (tenant) WHERE action IN ('rows.stranded', 'rows.recovered');
CREATE INDEX audit_departure ON cc.audit (xact)
WHERE action IN ('document.dropped', 'document.moved', 'collection.dropped', 'collection.moved');

-- Entries of the log that were written together and have one action. They are compressed as one.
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
CREATE INDEX audit_pack_departure ON cc.audit_pack (xact)
WHERE action IN ('document.dropped', 'document.moved', 'collection.dropped', 'collection.moved');

-- A plan is made before its tenant is known. Statistics that show one large tenant would have it read whole tables,
-- so they say what the planner assumes without any.
ALTER TABLE cc.entity ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.resource ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.feature ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.access_group ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.admission ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.audit ALTER tenant SET (n_distinct = 200);
ALTER TABLE cc.audit_pack ALTER tenant SET (n_distinct = 200);

-- A name that a protected table has left, and the binding for the next table that takes it.
CREATE TABLE cc.vacated_name (
    schema_name name,
    table_name name,
    binding jsonb NOT NULL,
    state text COLLATE "C" NOT NULL, -- vacant, altering (within one command) or shut
    PRIMARY KEY (schema_name, table_name)
);

CREATE TABLE cc.accepted_finding (
    code text COLLATE "C",
    object text COLLATE "C",
    reason text NOT NULL,
    PRIMARY KEY (code, object)
);

-- Never has a row. A role that has REFERENCES on it gets indexed filters: see sql/filters.sql.
CREATE TABLE cc.indexed_filters ();

-- Has a row while test mode is on.
CREATE TABLE cc.test_mode (enabled boolean PRIMARY KEY DEFAULT true);

-- The tables that a restore has brought, or that a subscription has not, until all are there. See sql/restore/.
CREATE TABLE cc.arrival (
    name name,
    state text COLLATE "C", -- copied, inserting, refused or awaited
    rows bigint,
    process integer,
    PRIMARY KEY (name, state)
);

-- How many rows each table has in the dump that is being restored. Its name puts it first in a dump.
CREATE TABLE cc.about_dump (counts jsonb PRIMARY KEY);

-- See src/catalog/generation.rs. Every statement reads all of it, so it is vacuumed eagerly.
CREATE TABLE cc.generation (
    slot uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    topic varchar COLLATE "C" NOT NULL, -- not text, which stops the library of 0.1.0 from reading the catalog
    token uuid NOT NULL DEFAULT gen_random_uuid(),
    origin bigint NOT NULL,
    run uuid,
    changes bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 200);

-- See src/catalog/journal.rs.
CREATE TABLE cc.journal (
    slot uuid,
    position bigint,
    resource bigint NOT NULL, -- or a user
    PRIMARY KEY (slot, position)
) WITH (fillfactor = 50);

-- Has a row once Citus is set up, on every server of the cluster. See src/citus/envelope.rs.
CREATE TABLE cc.cluster (secret text PRIMARY KEY);

-- See src/citus/shipment.rs.
CREATE TABLE cc.shipment (
    slot bigint PRIMARY KEY,
    version bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 200);

-- The rows that this transaction has changed and not yet sent to Citus workers. None is ever committed.
CREATE UNLOGGED TABLE cc.outbox (
    relation name NOT NULL,
    rows text NOT NULL -- an array of them, as they were or as they are
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 200);

-- Never has a row. Its lock stands for that of the tenant "default", which may have no row: see cc.lock_structure.
CREATE TABLE cc.structure ();

-- With no key, even deleting nothing would fail under a publication of all tables.
ALTER TABLE cc.indexed_filters REPLICA IDENTITY FULL;
ALTER TABLE cc.structure REPLICA IDENTITY FULL;
