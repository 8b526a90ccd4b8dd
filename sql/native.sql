-- The functions of the library. src/api/ says what each private one does.

-- Policies and plans

CREATE FUNCTION cc.allows_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_allows_support' LANGUAGE c STRICT;
CREATE FUNCTION cc.row_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_row_support' LANGUAGE c STRICT;
CREATE FUNCTION cc.match_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_match_support' LANGUAGE c STRICT;
CREATE FUNCTION cc.allows(shape text, VARIADIC facts "any") RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_allows' LANGUAGE c STABLE PARALLEL SAFE COST 3 SUPPORT cc.allows_support;
CREATE FUNCTION cc.permits_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_permits_support' LANGUAGE c STRICT;
CREATE FUNCTION cc.permits(tableoid oid, depends_on boolean) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_permits' LANGUAGE c STABLE PARALLEL SAFE SUPPORT cc.permits_support;
CREATE FUNCTION cc.row_allows(chunk anyelement, question text) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_row_allows' LANGUAGE c STABLE PARALLEL SAFE COST 100 SUPPORT cc.row_support;
CREATE FUNCTION cc.candidates(shape text, fact text, witness anyarray) RETURNS anyarray
AS 'MODULE_PATHNAME', 'cc_candidates' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.parent_keys(parent text, key text, witness anyarray) RETURNS anyarray
AS 'MODULE_PATHNAME', 'cc_parent_keys' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.parent_keys_of(follower regclass, reader regrole, witness anyarray) RETURNS anyarray
AS 'MODULE_PATHNAME', 'cc_parent_keys_of' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.index_query(tsquery) RETURNS tsquery
AS 'MODULE_PATHNAME', 'cc_index_query' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.fence_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_fence_support' LANGUAGE c STRICT;
CREATE FUNCTION cc.fence() RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_fence' LANGUAGE c STABLE PARALLEL SAFE SUPPORT cc.fence_support;
CREATE FUNCTION cc.keep(slot text, operand anyelement) RETURNS anyelement
AS 'MODULE_PATHNAME', 'cc_keep' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.is_kept(slot text) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_is_kept' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.kept(slot text, witness anyelement) RETURNS anyelement
AS 'MODULE_PATHNAME', 'cc_kept' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.demand(is_allowed boolean, relation regclass, verb text) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_demand' LANGUAGE c VOLATILE;
CREATE FUNCTION cc.sees_conflicts(tableoid oid, new_row "any") RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_sees_conflicts' LANGUAGE c VOLATILE;
CREATE FUNCTION cc.is_guarded(relation oid) RETURNS boolean
AS 'MODULE_PATHNAME', 'is_guarded_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.guard_new_key() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_guard_new_key' LANGUAGE c;
CREATE FUNCTION cc.is_author(author "any") RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_is_author' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION cc.note_edit() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_note_edit' LANGUAGE c;
CREATE FUNCTION cc.take_edits(relation oid) RETURNS text
AS 'MODULE_PATHNAME', 'take_edits_wrapper' LANGUAGE c STRICT;
CREATE FUNCTION cc.guard() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_guard' LANGUAGE c;

CREATE FUNCTION @extschema@.cc_can_read(chunk anyelement) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_can_read' LANGUAGE c STABLE PARALLEL SAFE COST 100 SUPPORT cc.row_support;
COMMENT ON FUNCTION @extschema@.cc_can_read IS
    'Whether the current user may read a row, by its table''s binding or else its conventional columns.';

CREATE FUNCTION @extschema@.cc_can_write(chunk anyelement) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_can_write' LANGUAGE c STABLE PARALLEL SAFE COST 100 SUPPORT cc.row_support;
COMMENT ON FUNCTION @extschema@.cc_can_write IS
    'Whether the current user may update a row, which needs read and write.';

CREATE FUNCTION @extschema@.cc_group_keys(access_groups anyelement) RETURNS text[]
AS 'MODULE_PATHNAME', 'cc_group_keys' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION @extschema@.cc_group_keys IS
    'The expression for a GIN index that finds rows by their access groups.';

CREATE FUNCTION @extschema@.cc_sharing_keys(access_control anyelement) RETURNS text[]
AS 'MODULE_PATHNAME', 'cc_sharing_keys' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION @extschema@.cc_sharing_keys IS
    'The expression for a GIN index that finds rows by their sharing JSON.';

CREATE FUNCTION @extschema@.cc_match(tsvector, tsquery) RETURNS boolean
AS 'ts_match_vq' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE SUPPORT cc.match_support;
COMMENT ON FUNCTION @extschema@.cc_match IS
    'The operator @@, able to use its index under row security.';

-- Identity

CREATE FUNCTION @extschema@.cc_act_as(
    user_id text, access_groups text[] DEFAULT NULL, integration text DEFAULT NULL, external_user text DEFAULT NULL,
    tenant text DEFAULT NULL
) RETURNS void
AS 'MODULE_PATHNAME', 'act_as_user_wrapper' LANGUAGE c;
COMMENT ON FUNCTION @extschema@.cc_act_as IS
    'Says who is asking, until the transaction ends. For members of cc_service.';

CREATE FUNCTION @extschema@.cc_act_as_nobody() RETURNS void
AS 'MODULE_PATHNAME', 'act_as_nobody_wrapper' LANGUAGE c;
COMMENT ON FUNCTION @extschema@.cc_act_as_nobody IS
    'Says that the transaction''s reader is anonymous, and so gets no rows, whatever the role.';

CREATE FUNCTION @extschema@.cc_login_token(token text) RETURNS void
AS 'MODULE_PATHNAME', 'login_token_wrapper' LANGUAGE c;
COMMENT ON FUNCTION @extschema@.cc_login_token IS
    'Verifies a JWT and sets the identity from it, until the transaction ends. Send it as a bound parameter.';

CREATE FUNCTION cc.read_jwks(jwks text) RETURNS text[]
AS 'MODULE_PATHNAME', 'read_jwks_wrapper' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION cc.current_token() RETURNS TABLE (issuer bigint, expires bigint, has_groups boolean)
AS 'MODULE_PATHNAME', 'current_token_wrapper' LANGUAGE c STABLE ROWS 1;
CREATE FUNCTION cc.seal(user_id bigint, key bigint, access_groups text[], integration text, external_user text,
                        is_read_only boolean)
RETURNS void
AS 'MODULE_PATHNAME', 'seal_wrapper' LANGUAGE c;
CREATE FUNCTION cc.caller_role() RETURNS oid
AS 'MODULE_PATHNAME', 'caller_role_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.has_identity() RETURNS boolean
AS 'MODULE_PATHNAME', 'has_identity_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.has_reader() RETURNS boolean
AS 'MODULE_PATHNAME', 'has_reader_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.is_operator() RETURNS boolean
AS 'MODULE_PATHNAME', 'is_operator_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.current_user_id() RETURNS bigint
AS 'MODULE_PATHNAME', 'current_user_id_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.current_key_id() RETURNS bigint
AS 'MODULE_PATHNAME', 'current_key_id_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.identity_source() RETURNS text
AS 'MODULE_PATHNAME', 'identity_source_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.brought_groups() RETURNS text[]
AS 'MODULE_PATHNAME', 'brought_groups_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.reached_tenants() RETURNS bigint[]
AS 'MODULE_PATHNAME', 'reached_tenants_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.administered_tenants() RETURNS bigint[]
AS 'MODULE_PATHNAME', 'administered_tenants_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.administered_with(capabilities text[]) RETURNS bigint[]
AS 'MODULE_PATHNAME', 'administered_with_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.is_admin_everywhere() RETURNS boolean
AS 'MODULE_PATHNAME', 'is_admin_everywhere_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.confined_tenant() RETURNS bigint
AS 'MODULE_PATHNAME', 'confined_tenant_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.key_is_valid(key bigint) RETURNS boolean
AS 'MODULE_PATHNAME', 'key_is_valid_wrapper' LANGUAGE c STABLE STRICT;

-- Answers

CREATE FUNCTION cc.may_read_acl(tenant bigint, kind text, name text) RETURNS boolean
AS 'MODULE_PATHNAME', 'may_read_acl_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.naming_fault(tenant bigint, document text, collection text, require_registered boolean) RETURNS text
AS 'MODULE_PATHNAME', 'naming_fault_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.role_in(tenant bigint, user_id bigint, latest boolean) RETURNS text
AS 'MODULE_PATHNAME', 'role_in_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.passes_wall(tenant bigint, user_id bigint) RETURNS boolean
AS 'MODULE_PATHNAME', 'passes_wall_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.capabilities_in(tenant bigint, user_id bigint, latest boolean) RETURNS integer
AS 'MODULE_PATHNAME', 'capabilities_in_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.principals(user_id bigint) RETURNS bigint[]
AS 'MODULE_PATHNAME', 'principals_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.denying_principals(user_id bigint) RETURNS bigint[]
AS 'MODULE_PATHNAME', 'denying_principals_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.granted(tenant bigint, kind text, name text, user_id bigint, latest boolean,
                           access_groups text[] DEFAULT NULL) RETURNS integer
AS 'MODULE_PATHNAME', 'granted_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.may_list(tenant bigint, kind text, name text) RETURNS boolean
AS 'MODULE_PATHNAME', 'may_list_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.readable(tenant bigint, user_id bigint, access_groups text[] DEFAULT NULL)
RETURNS TABLE (kind text, name text)
AS 'MODULE_PATHNAME', 'readable_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.feature_level(tenant bigint, user_id bigint, key text) RETURNS text
AS 'MODULE_PATHNAME', 'feature_level_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.reasons(tenant bigint, kind text, name text, user_id bigint, verbs integer, for_end_user boolean,
                           access_groups text[] DEFAULT NULL)
RETURNS TABLE (verb text, gate text, passed boolean, reason text)
AS 'MODULE_PATHNAME', 'reasons_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.allows_user(user_id bigint, access_groups text[], shape text, VARIADIC facts "any") RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_allows_user' LANGUAGE c STABLE;
CREATE FUNCTION cc.failing_gates(user_id bigint, access_groups text[], shape text, VARIADIC facts "any") RETURNS text
AS 'MODULE_PATHNAME', 'cc_failing_gates' LANGUAGE c STABLE;

-- Vocabulary

CREATE FUNCTION @extschema@.cc_permission_names(mask integer) RETURNS text[]
AS 'MODULE_PATHNAME', 'permission_names_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION @extschema@.cc_permission_names IS
    'The verbs in a mask.';

CREATE FUNCTION cc.keyword(noun text, word text) RETURNS text
AS 'MODULE_PATHNAME', 'keyword_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.sensitivity_rank(sensitivity text) RETURNS integer
AS 'MODULE_PATHNAME', 'sensitivity_rank_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.mask(permissions text, on_document boolean) RETURNS integer
AS 'MODULE_PATHNAME', 'mask_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.capability_mask(names text[]) RETURNS integer
AS 'MODULE_PATHNAME', 'capability_mask_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.capability_names(mask integer) RETURNS text[]
AS 'MODULE_PATHNAME', 'capability_names_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.builtin_roles() RETURNS TABLE (role text, capabilities integer)
AS 'MODULE_PATHNAME', 'builtin_roles_wrapper' LANGUAGE c IMMUTABLE ROWS 5;
CREATE FUNCTION cc.builtin_kinds() RETURNS TABLE (name text, create_needs text, publish_needs text)
AS 'MODULE_PATHNAME', 'builtin_kinds_wrapper' LANGUAGE c IMMUTABLE ROWS 11;
CREATE FUNCTION cc.sensitivities() RETURNS text[]
AS 'MODULE_PATHNAME', 'sensitivities_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.fact_names() RETURNS text[]
AS 'MODULE_PATHNAME', 'fact_names_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.default_role() RETURNS text
AS 'MODULE_PATHNAME', 'default_role_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.skips_acls(role text) RETURNS boolean
AS 'MODULE_PATHNAME', 'skips_acls_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.crosses_tenants(role text) RETURNS boolean
AS 'MODULE_PATHNAME', 'crosses_tenants_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.is_implicit(kind text) RETURNS boolean
AS 'MODULE_PATHNAME', 'is_implicit_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.normalise(kind text, name text) RETURNS text
AS 'MODULE_PATHNAME', 'normalise_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.max_depth() RETURNS integer
AS 'MODULE_PATHNAME', 'max_depth_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION cc.quoted(value text) RETURNS text
AS 'MODULE_PATHNAME', 'quoted_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
-- NULL passes, as an argument that was left out.
CREATE FUNCTION cc.valid_id(noun text, id text) RETURNS text
AS 'MODULE_PATHNAME', 'valid_id_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.unknown_text(kind text, name text) RETURNS TABLE (message text, hint text)
AS 'MODULE_PATHNAME', 'unknown_text_wrapper' LANGUAGE c IMMUTABLE STRICT ROWS 1;
CREATE FUNCTION cc.half_a_label_text() RETURNS TABLE (message text, hint text)
AS 'MODULE_PATHNAME', 'half_a_label_text_wrapper' LANGUAGE c IMMUTABLE ROWS 1;
CREATE FUNCTION cc.nesting(children bigint[], parents bigint[])
RETURNS TABLE (node bigint, cycle bigint, depth integer, height integer)
AS 'MODULE_PATHNAME', 'nesting_wrapper' LANGUAGE c IMMUTABLE STRICT;

-- Manifests

CREATE FUNCTION cc.read_acl(entries text) RETURNS text
AS 'MODULE_PATHNAME', 'read_acl_wrapper' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION cc.read_manifest(document text, tenant text, mirror boolean, prune boolean)
RETURNS TABLE (step text, tenant text, rows text)
AS 'MODULE_PATHNAME', 'read_manifest_wrapper' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION cc.rows_from(batch text, witness anyarray) RETURNS anyarray
AS 'MODULE_PATHNAME', 'cc_rows_from' LANGUAGE c STABLE;

-- Management

CREATE FUNCTION cc.is_own(writer xid) RETURNS boolean
AS 'MODULE_PATHNAME', 'is_own_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.kept_listing(question text) RETURNS bigint[]
AS 'MODULE_PATHNAME', 'cc_kept_listing' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.keep_listing(question text, listing bigint[]) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_keep_listing' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.between_support(internal) RETURNS internal
AS 'MODULE_PATHNAME', 'cc_between_support' LANGUAGE c STRICT;
CREATE FUNCTION cc.lies_between(value bigint, first bigint, last bigint) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE SUPPORT cc.between_support
RETURN value BETWEEN first AND last;

-- Bindings

CREATE FUNCTION cc.stored_binding(relation oid) RETURNS jsonb
AS 'MODULE_PATHNAME', 'stored_binding_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.conventional_binding(relation oid) RETURNS jsonb
AS 'MODULE_PATHNAME', 'conventional_binding_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.parse_fact(relation oid, fact text, expression text) RETURNS text
AS 'MODULE_PATHNAME', 'cc_parse_fact' LANGUAGE c STRICT;
CREATE FUNCTION cc.fact_type(relation oid, fact text) RETURNS oid
AS 'MODULE_PATHNAME', 'fact_type_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.condition(binding jsonb, row_name text, question text) RETURNS text
AS 'MODULE_PATHNAME', 'condition_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.as_owner(relation oid, statement text, restricted boolean) RETURNS text
AS 'MODULE_PATHNAME', 'cc_as_owner' LANGUAGE c;
CREATE FUNCTION cc.as_owner_unguarded(relation oid, statement text) RETURNS text
AS 'MODULE_PATHNAME', 'cc_as_owner_unguarded' LANGUAGE c;
CREATE FUNCTION cc.as_caller(statement text, recipient text) RETURNS text
AS 'MODULE_PATHNAME', 'cc_as_caller' LANGUAGE c;
CREATE FUNCTION cc.links_tables(pg_ddl_command) RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_links_tables' LANGUAGE c STABLE STRICT;

-- Maintenance

CREATE FUNCTION cc.watch_ddl() RETURNS event_trigger
AS 'MODULE_PATHNAME', 'cc_watch_ddl' LANGUAGE c;
CREATE FUNCTION cc.in_maintenance(relation oid DEFAULT NULL) RETURNS boolean
AS 'MODULE_PATHNAME', 'in_maintenance_wrapper' LANGUAGE c;
CREATE FUNCTION cc.set_maintenance(reason text) RETURNS void
AS 'MODULE_PATHNAME', 'set_maintenance_wrapper' LANGUAGE c STRICT;
CREATE FUNCTION cc.in_test_mode() RETURNS boolean
AS 'MODULE_PATHNAME', 'in_test_mode_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION @extschema@.cc_clear_identity() RETURNS void
AS 'MODULE_PATHNAME', 'clear_identity_wrapper' LANGUAGE c;
COMMENT ON FUNCTION @extschema@.cc_clear_identity IS
    'Makes sure that the transaction has no identity. Removing one needs test mode.';

-- Citus

CREATE FUNCTION cc.follows(tableoid oid, parent regclass, key text, question text, reference "any") RETURNS boolean
AS 'MODULE_PATHNAME', 'cc_follows' LANGUAGE c STABLE COST 500;
CREATE FUNCTION cc.is_distributed(relation oid) RETURNS boolean
AS 'MODULE_PATHNAME', 'is_distributed_wrapper' LANGUAGE c STABLE STRICT;
CREATE FUNCTION cc.has_citus() RETURNS boolean
AS 'MODULE_PATHNAME', 'has_citus_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.is_worker() RETURNS boolean
AS 'MODULE_PATHNAME', 'is_worker_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.is_relayed() RETURNS boolean
AS 'MODULE_PATHNAME', 'is_relayed_wrapper' LANGUAGE c STABLE;
CREATE FUNCTION cc.has_connection(process bigint, near text, near_port int, far text, far_port int) RETURNS boolean
AS 'MODULE_PATHNAME', 'has_connection_wrapper' LANGUAGE c STRICT;
CREATE FUNCTION cc.ship() RETURNS void
AS 'MODULE_PATHNAME', 'cc_ship' LANGUAGE c;
CREATE FUNCTION cc.ship_at_commit() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_ship' LANGUAGE c;
CREATE FUNCTION cc.open_shipment(sealed text) RETURNS text
AS 'MODULE_PATHNAME', 'open_shipment_wrapper' LANGUAGE c STRICT;

-- Upkeep

CREATE FUNCTION cc.touch() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_touch' LANGUAGE c;
CREATE FUNCTION cc.note_change() RETURNS trigger
AS 'MODULE_PATHNAME', 'cc_note_change' LANGUAGE c;
CREATE FUNCTION cc.require_fresh(topic text) RETURNS void
AS 'MODULE_PATHNAME', 'require_fresh_wrapper' LANGUAGE c STRICT;
CREATE FUNCTION @extschema@.cc_cache_bytes() RETURNS bigint
AS 'MODULE_PATHNAME', 'cache_bytes_wrapper' LANGUAGE c;
COMMENT ON FUNCTION @extschema@.cc_cache_bytes IS
    'The memory that the extension holds in this connection, in bytes.';
