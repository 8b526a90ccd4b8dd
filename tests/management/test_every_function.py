"""What each function and view gives to a role with no identity, and to an end user of another tenant.

Everything is aimed at the tenant `default`. The stranger is an ordinary role. The outsider is the admin of
`acme`, on a connection that is a service and an operator and owns the table. Whatever is added to the
extension needs a line here.
"""

import psycopg
import pytest

from cost.calls import VIEWS as TENANTS_VIEWS
from harness import Client, Database
from support.steps import export, ids

DENIED, UNKNOWN, NO_IDENTITY = "42501", "42704", "28000"
NOTHING: list[object] = []
HERE = "tenant => 'default'"
ROW = "(1, 'pay', 'wiki', NULL)::chunks"
KEY = "A" * 43
UUID = "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid"

# A call for each overload, with what the stranger and the outsider get: an SQLSTATE, or the first column.
FUNCTIONS: dict[str, tuple[object, object]] = {
    "cc_accept_catalog()": (DENIED, DENIED),
    "cc_accept_finding('no_index', 'public.chunks', 'why')": (DENIED, DENIED),
    "cc_accepted_findings()": (DENIED, DENIED),
    "cc_begin_maintenance('why')": (DENIED, DENIED),
    "cc_clear_identity() c WHERE c IS NULL": (NOTHING, DENIED),
    "cc_end_maintenance() c WHERE c IS NULL": (NOTHING, NOTHING),
    "cc_discard_catalog()": (DENIED, DENIED),
    "cc_flush()": (DENIED, DENIED),
    "cc_reopen_finding('no_index', 'public.chunks')": (DENIED, DENIED),
    "cc_set_test_mode(true)": (DENIED, DENIED),
    f"cc_access_matrix({HERE})": (NOTHING, NOTHING),
    f"cc_acl('collection:wiki', {HERE})": (DENIED, UNKNOWN),
    "cc_act_as('ana')": (DENIED, DENIED),
    "cc_act_as_nobody() c WHERE c IS NULL": (NOTHING, DENIED),
    f"cc_add_alias('ana', 'alias:a', {HERE})": (DENIED, DENIED),
    f"cc_add_member('group:g', 'user:bob', {HERE})": (DENIED, DENIED),
    "cc_admit('acme_admin', 'default')": (DENIED, DENIED),
    f"cc_allow('collection:wiki', 'tenant', 1, {HERE})": (DENIED, UNKNOWN),
    f"cc_allow('collection:wiki', 'tenant', 'read', {HERE})": (DENIED, UNKNOWN),
    f"cc_alter_role('staff', '{{}}', {HERE})": (DENIED, DENIED),
    f"cc_alter_scope('s', '{{}}', {HERE})": (DENIED, DENIED),
    "cc_alter_tenant('default', 'other')": (DENIED, DENIED),
    f"cc_alter_user('ana', enabled => false, {HERE})": (DENIED, DENIED),
    "cc_apply('{}'::json)": (DENIED, DENIED),
    "cc_apply('{}'::jsonb)": (DENIED, DENIED),
    "cc_apply('{}')": (DENIED, DENIED),
    "cc_cache_bytes() b WHERE b < 0": (NOTHING, NOTHING),
    f"cc_can('collection:wiki', 1, {HERE})": ([False], [False]),
    f"cc_can('collection:wiki', 'read', 'ana', {HERE})": (DENIED, UNKNOWN),
    f"cc_can_read({ROW})": ([False], [False]),
    f"cc_can_write({ROW})": ([False], [False]),
    f"cc_capabilities({HERE})": ([[]], [[]]),
    f"cc_count({HERE}) WHERE total > 0 OR visible_count > 0": (NOTHING, NOTHING),
    f"cc_create_collection('new', {HERE})": (DENIED, DENIED),
    f"cc_create_compartment('new', {HERE})": (DENIED, DENIED),
    f"cc_create_connection('new', {HERE})": (DENIED, DENIED),
    f"cc_create_document('new', 'wiki', {HERE})": (DENIED, UNKNOWN),
    f"cc_create_group('new', {HERE})": (DENIED, DENIED),
    f"cc_create_key('new', 'ana', {HERE})": (DENIED, DENIED),
    f"cc_create_role('new', '{{}}', {HERE})": (DENIED, DENIED),
    f"cc_create_scope('new', '{{c}}', 'public', {HERE})": (DENIED, DENIED),
    "cc_create_tenant('new')": (DENIED, DENIED),
    f"cc_create_unit('new', {HERE})": (DENIED, DENIED),
    f"cc_create_user('new', {HERE})": (DENIED, DENIED),
    "cc_declare_collections('chunks', 'id')": (DENIED, DENIED),
    "cc_declare_documents('chunks', 'id', 'id')": (DENIED, DENIED),
    "cc_declare_entries('chunks', 'id', 'id', 'id')": (DENIED, DENIED),
    "cc_declare_groups('chunks', 'id')": (DENIED, DENIED),
    "cc_declare_links('chunks', 'id', 'id')": (DENIED, DENIED),
    "cc_declare_members('chunks', 'id', 'id')": (DENIED, DENIED),
    "cc_declare_users('chunks', 'id')": (DENIED, DENIED),
    "cc_define_kind('new')": (DENIED, DENIED),
    f"cc_deny('collection:wiki', 'tenant', 1, {HERE})": (DENIED, UNKNOWN),
    f"cc_deny('collection:wiki', 'tenant', 'read', {HERE})": (DENIED, UNKNOWN),
    f"cc_describe('collection:wiki', 'x', {HERE})": (DENIED, UNKNOWN),
    "cc_doctor()": (DENIED, DENIED),
    f"cc_drop('collection:wiki', true, {HERE})": (DENIED, UNKNOWN),
    f"cc_effective_scope('ana', {HERE})": (DENIED, UNKNOWN),
    "cc_enforce('chunks')": (DENIED, DENIED),
    "cc_erase_user('ana')": (DENIED, DENIED),
    "cc_explain_row('notes', 1) WHERE gate <> 'identity'": (NOTHING, UNKNOWN),
    "cc_explain_row('notes', '1', 'ana')": (DENIED, UNKNOWN),
    f"cc_explain_row('files', {UUID}) WHERE gate <> 'identity'": (NOTHING, UNKNOWN),
    "cc_explain_table('chunks') WHERE NOT passed": (["identity"], ["tenant"]),
    "cc_expel('zed', 'default')": (DENIED, DENIED),
    f"cc_explain('collection:wiki', 1, {HERE}) WHERE gate <> 'identity'": (NOTHING, UNKNOWN),
    f"cc_explain('collection:wiki', 'read', 'ana', {HERE})": (DENIED, UNKNOWN),
    f"cc_export({HERE})": (DENIED, DENIED),
    f"cc_feature_level('chat', {HERE})": (["none"], ["none"]),
    f"cc_grant_access('wiki', 'tenant', 'manage', {HERE})": (DENIED, UNKNOWN),
    "cc_group_keys('{a}'::text[]) k WHERE k IS NULL": (NOTHING, NOTHING),
    f"cc_link('d', 'hr', {HERE})": (DENIED, UNKNOWN),
    f"cc_list(permissions => 1, {HERE})": (NOTHING, NOTHING),
    f"cc_list('wiki', 1, {HERE})": (NOTHING, UNKNOWN),
    f"cc_list(user_id => 'ana', {HERE})": (DENIED, UNKNOWN),
    "cc_login('wrong')": (NO_IDENTITY, NO_IDENTITY),
    "cc_login_token('wrong')": (NO_IDENTITY, NO_IDENTITY),
    **{
        f"cc_trust_issuer('i', '{{}}'::{t}, 'a', {HERE})": (DENIED, DENIED) for t in ("text", "json", "jsonb")
    },
    "cc_map_role('plain', 'ana')": (DENIED, DENIED),
    "cc_match('a', 'a')": ([True], [True]),
    f"cc_move('collection:hr', 'wiki', {HERE})": (DENIED, UNKNOWN),
    f"cc_move_to_top('unit:u', {HERE})": (DENIED, DENIED),
    "cc_permission_names(1)": ([["read"]], [["read"]]),
    f"cc_permissions('collection:wiki', {HERE})": ([0], [0]),
    "cc_preview('chunks')": (DENIED, DENIED),
    "cc_protect('chunks')": (DENIED, DENIED),
    "cc_protect_by('notes', 'chunks', '{id}')": (DENIED, DENIED),
    "cc_prune_audit_log('0')": (DENIED, DENIED),
    f"cc_readable({HERE})": (NOTHING, NOTHING),
    "cc_refresh_declarations()": (DENIED, DENIED),
    "cc_register_rows('chunks')": (DENIED, DENIED),
    f"cc_relabel('document:e', access_groups => '{{}}', {HERE})": (DENIED, DENIED),
    f"cc_release_id('group:g', {HERE})": (DENIED, DENIED),
    f"cc_remove_alias('ana', 'alias:s-1', {HERE})": (DENIED, DENIED),
    f"cc_remove_member('group:g', 'user:ana', {HERE})": (DENIED, DENIED),
    f"cc_report({HERE})": (DENIED, DENIED),
    f"cc_rename('user:ana', 'new', {HERE})": (DENIED, DENIED),
    f"cc_restrict('collection:hr', '{{}}', {HERE})": (DENIED, UNKNOWN),
    f"cc_revoke('collection:hr', 'user:ana', {HERE})": (DENIED, UNKNOWN),
    f"cc_set_acl('collection:hr', '[]'::json, {HERE})": (DENIED, UNKNOWN),
    f"cc_set_acl('collection:hr', '[]'::jsonb, {HERE})": (DENIED, UNKNOWN),
    f"cc_set_acl('collection:hr', '[]', {HERE})": (DENIED, UNKNOWN),
    "cc_set_up_citus()": (DENIED, DENIED),
    f"cc_set_default_access('hr', 'tenant', {HERE})": (DENIED, UNKNOWN),
    f"cc_set_feature('tenant', 'chat', false, {HERE})": (DENIED, DENIED),
    f"cc_set_feature('tenant', 'chat', 0, {HERE})": (DENIED, DENIED),
    f"cc_set_feature('tenant', 'chat', 'none', {HERE})": (DENIED, DENIED),
    f"cc_set_inheritance('collection:hr', false, {HERE})": (DENIED, UNKNOWN),
    "cc_set_indexed_filters('plain', true)": (DENIED, DENIED),
    "cc_set_option('log_reads', true)": (DENIED, DENIED),
    "cc_share_copy('notes', 1, '{zed}')": (NO_IDENTITY, UNKNOWN),
    "cc_share_copy('notes', '1', '{zed}')": (NO_IDENTITY, UNKNOWN),
    f"cc_share_copy('files', {UUID}, '{{zed}}')": (NO_IDENTITY, UNKNOWN),
    f"cc_share_targets({HERE})": (NOTHING, NOTHING),
    "cc_sharing_keys('{}'::jsonb) k WHERE k IS NULL": (NOTHING, NOTHING),
    f"cc_sync_external_user('wiki', 'x', '{{}}', {HERE})": (DENIED, DENIED),
    f"cc_take_ownership('collection:wiki', 'acme_admin', {HERE})": (DENIED, UNKNOWN),
    "cc_undeclare('teams')": (DENIED, DENIED),
    f"cc_unlink('e', 'hr', {HERE})": (DENIED, UNKNOWN),
    "cc_unmap_role('mapped')": (DENIED, DENIED),
    "cc_unprotect('chunks')": (DENIED, DENIED),
    "cc_protect_schema('public')": (DENIED, DENIED),
    "cc_protected_schemas()": (DENIED, DENIED),
    "cc_unprotect_schema('public')": (DENIED, DENIED),
    f"cc_unrestrict('document:e', {HERE})": (DENIED, UNKNOWN),
    f"cc_unset_feature('tenant', 'chat', {HERE})": (DENIED, DENIED),
    f"cc_who_can('collection:wiki', 1, {HERE})": (DENIED, UNKNOWN),
    f"cc_who_can('collection:wiki', 'read', {HERE})": (DENIED, UNKNOWN),
    "cc_whoami()": (NOTHING, ["acme_admin"]),
    **{
        f"cc_from_{name}('[]'::{of_type}{more}) d WHERE d IS NULL": (NOTHING, NOTHING)
        for name, more in {
            **dict.fromkeys(["scim", "graph_directory", "google_directory"], ""),
            **dict.fromkeys(["onyx", "elastic", "unstructured", "llamaindex", "langchain"], ", 'c'"),
            **dict.fromkeys(["drive", "graph", "confluence", "sddl"], ", 'c'"),
        }.items()
        for of_type in ("text", "json", "jsonb")
    },
}

# The rows of each view that concern `default`. Neither caller gets any.
VIEWS = {
    **dict.fromkeys(
        TENANTS_VIEWS,
        "tenant IS DISTINCT FROM 'acme'",
    ),
    **dict.fromkeys(["cc_kinds", "cc_mapped_roles", "cc_options", "cc_protected_tables"], "true"),
    "cc_declarations": "true",
    "cc_indexed_filters": "true",
    "cc_tenants": "id <> 'acme'",
}

# What policies and views call as the role that queries, and so anyone may call.
INTERNALS: dict[str, tuple[object, object]] = {
    "administered_tenants() t WHERE 0 = ANY (t)": (NOTHING, NOTHING),
    "administered_with('{view}') t WHERE 0 = ANY (t)": (NOTHING, NOTHING),
    "allows('read collection', 'wiki'::text)": ([False], [False]),
    "any_id_in('7')": (["7"], ["7"]),
    "builtin_kinds() WHERE name = 'reports'": (NOTHING, NOTHING),
    "builtin_roles() WHERE role = 'staff'": (NOTHING, NOTHING),
    "by_doubt()": ([3], [3]),
    "candidates('read collection tenant', 'collection', NULL::text[])": ([[]], [[]]),
    "capability_names(1)": ([["view"]], [["view"]]),
    "writers_of(1, NULL, 'listed')": ([[1]], [[1]]),
    "lists_in(NULL)": (NOTHING, NOTHING),
    "stale_after_of('1 hour', true) s WHERE s IS NULL": (NOTHING, NOTHING),
    "convert_pages('scim', '[]', NULL, false, NULL, NULL, NULL, NULL, NULL) d WHERE d IS NULL": (
        NOTHING,
        NOTHING,
    ),
    "current_key_id()": ([None], [None]),
    "current_user_id() u WHERE u IS NULL": ([None], NOTHING),
    "demand(true, 'public.chunks', 'update')": ([True], [True]),
    "follows(0, 'public.chunks', 'id', 'read', 1)": ("55000", "55000"),
    "has_identity()": ([False], [True]),
    "has_reader()": ([False], [True]),
    "in_maintenance()": ([False], [False]),
    "in_test_mode()": ([False], [False]),
    "index_query('a')": (["'a'"], ["'a'"]),
    "is_author('ana'::text)": ([False], [False]),
    "is_guarded('public.chunks'::regclass)": ([True], [True]),
    "is_operator()": ([False], [False]),
    "may_list(0, 'collection', 'wiki')": ([False], [False]),
    "may_read_acl(0, 'collection', 'wiki')": ([False], [False]),
    "now() t WHERE t IS NULL": (NOTHING, NOTHING),
    "parent_keys('public.chunks', 'id', NULL::int[])": ("28000", [[]]),
    # Only the planner may call these.
    "keep('1', 5)": (DENIED, DENIED),
    "is_kept('1')": (DENIED, DENIED),
    "kept('1', NULL::int)": (DENIED, DENIED),
    "parent_keys_of('public.chunks', 'plain', NULL::int[])": (DENIED, DENIED),
    "parent_shard(0, 0)": ([None], [None]),
    "permits('public.chunks'::regclass, true)": ([False], [False]),
    # No more than pg_policy shows to anyone.
    "protected_tables() ORDER BY relation": (["chunks", "notes", "files"],) * 2,
    "reached_tenants() t WHERE 0 = ANY (t)": (NOTHING, NOTHING),
    "renamed_in_sharing('{}', 'user', 'a', 'b')": (["{}"], ["{}"]),
    f"row_allows({ROW}, 'read')": ([False], [False]),
    "sees_conflicts(0, 1)": (DENIED, DENIED),
    "table_of_shard(0)": ([None], [None]),
}

MEMBERS = """
    SELECT d.objid FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
    WHERE e.extname = 'chunk_clearance' AND d.deptype = 'e' AND d.classid = %s::regclass
"""


@pytest.fixture
def target(library: Database) -> Database:
    """`default` has something to show in every view."""
    library.sql("CREATE ROLE mapped")
    library.owner.sql(f"""
        SELECT cc_create_group('g'), cc_add_member('group:g', 'user:ana'), cc_create_unit('u');
        SELECT cc_create_compartment('c'), cc_create_scope('s', '{{c}}', 'public');
        SELECT cc_add_member('scope:s', 'group:g');
        SELECT cc_create_document('d', 'wiki'), cc_create_document('e', 'wiki', access_groups => '{{a}}');
        SELECT cc_set_feature('tenant', 'chat', true), cc_create_key('k', 'ana'), cc_define_kind('reports');
        SELECT cc_sync_external_user('wiki', 'x', '{{a}}'), cc_map_role('mapped', 'ana');
        SELECT cc_add_alias('ana', 'alias:s-1'), cc_admit('zed', 'default'), cc_link('e', 'hr');
        SELECT cc_restrict('document:e', '{{user:ana}}');
        SELECT cc_allow('document:e', 'user:ana', 1, expires_at => '3000-1-1');
        SELECT cc_trust_issuer('i', '{{"keys": [{{"kty": "OKP", "crv": "Ed25519", "x": "{KEY}"}}]}}', 'a');
        SELECT cc_describe('group:g', 'G'), cc_apply('{{"source": "drive"}}');
        SELECT cc_set_indexed_filters('mapped', true);
        CREATE TABLE notes (id serial PRIMARY KEY, owner_id text, access_control jsonb);
        CREATE TABLE files (id uuid PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO notes VALUES (DEFAULT, 'ana'); INSERT INTO files VALUES ({UUID}, 'ana');
        CREATE TABLE teams (id text); SELECT cc_declare_groups('teams', 'id', name => 'teams');
        GRANT ALL ON notes, files TO plain;
        SELECT cc_protect('notes'), cc_protect('files');
    """)
    return library


def outcome(client: Client, source: str) -> object:
    try:
        with client.transaction():
            return [row[0] for row in client.sql(f"SELECT * FROM {source}")]
    except psycopg.Error as error:
        return error.sqlstate


def outcomes(db: Database, source: str) -> tuple[object, object]:
    with db.owner.acting("acme_admin") as outsider:
        return outcome(db.plain, source), outcome(outsider, source)


def called(calls: dict[str, tuple[object, object]]) -> list[str]:
    return sorted(call.partition("(")[0] for call in calls)


def test_every_public_function_and_view_has_a_line(db: Database) -> None:
    """The overloads for other types of id stand for the functions that take text."""
    functions = f"""
        SELECT proname FROM pg_proc
        WHERE oid IN ({MEMBERS}) AND pronamespace <> 'cc'::regnamespace AND prosrc <> 'cc_ids'
    """
    views = f"SELECT relname FROM pg_class WHERE oid IN ({MEMBERS}) AND relnamespace <> 'cc'::regnamespace"
    assert sorted(db.column(functions, "pg_proc")) == called(FUNCTIONS)
    assert sorted(db.column(views, "pg_class")) == sorted(VIEWS)


@pytest.mark.parametrize("role", ["plain", "owner"])
def test_everything_open_in_the_private_schema_has_a_line(db: Database, role: str) -> None:
    """Trigger functions cannot be called, and have tests of their own."""
    functions = """
        SELECT proname FROM pg_proc WHERE pronamespace = 'cc'::regnamespace
        AND has_function_privilege(%s, oid, 'EXECUTE') AND prorettype <> 'trigger'::regtype
    """
    relations = """
        SELECT relname FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND CASE relkind
            WHEN 'S' THEN has_sequence_privilege(%s, oid, 'USAGE, SELECT, UPDATE')
            ELSE has_any_column_privilege(%s, oid, 'SELECT, INSERT, UPDATE, REFERENCES')
                 OR has_table_privilege(%s, oid, 'DELETE, TRUNCATE, TRIGGER') END
    """
    assert sorted(db.column(functions, role)) == called(INTERNALS)
    assert db.column(relations, role, role, role) == []
    assert not db.value("SELECT has_schema_privilege(%s, 'cc', 'CREATE')", role)


def test_what_each_function_gives(target: Database) -> None:
    before = (export(target), ids(target, "cc_audit_log"), ids(target))
    assert {call: outcomes(target, call) for call in FUNCTIONS} == FUNCTIONS
    assert {call: outcomes(target, f"cc.{call}") for call in INTERNALS} == INTERNALS
    assert (export(target), ids(target, "cc_audit_log"), ids(target)) == before


def test_another_tenant_answers_like_one_that_does_not_exist(target: Database) -> None:
    calls = [call for call in FUNCTIONS if HERE in call]
    nowhere = {call: outcomes(target, call.replace(HERE, "tenant => 'nowhere'")) for call in calls}
    assert nowhere == {call: FUNCTIONS[call] for call in calls}


def test_no_kind_of_thing_is_dropped_from_outside(target: Database) -> None:
    for name in [
        "user:ana",
        "group:g",
        "unit:u",
        "scope:s",
        "role:staff",
        "compartment:c",
        "key:k",
        "kind:reports",
        "tenant:default",
    ]:
        assert outcomes(target, f"cc_drop('{name}', true, {HERE})") == (DENIED, DENIED), name


def test_what_each_view_gives(target: Database) -> None:
    for view, condition in VIEWS.items():
        assert outcome(target.plain, view) == outcome(target.app, view) == NOTHING, view
        assert outcomes(target, f"{view} WHERE {condition}") == (NOTHING, NOTHING), view
        assert target.operator.sql(f"SELECT * FROM {view} WHERE {condition}") != [], view


@pytest.mark.parametrize("setting", ["enable_nestloop", "enable_hashjoin"])
def test_no_view_lets_a_filter_see_another_tenants_rows(target: Database, setting: str) -> None:
    target.operator.sql(
        "SELECT cc_create_role('theirs', '{view}'), cc_admit('bob', 'default', guest => true)"
    )
    with target.owner.acting("acme_admin") as c:
        c.sql(f"""
            SET LOCAL {setting} = off;
            CREATE FUNCTION pg_temp.show(anyelement) RETURNS boolean COST 0.001 LANGUAGE plpgsql STABLE AS $$
            BEGIN RAISE NOTICE '%', $1; RETURN true; END $$
        """)
        for view in VIEWS:
            column = target.value(
                "SELECT attname FROM pg_attribute WHERE attrelid = %s::regclass AND attnum = 1", view
            )
            c.messages.clear()
            shown = c.column(f"SELECT {column}::text FROM {view} WHERE pg_temp.show({column})")
            assert {notice.message for notice in c.notices} == set(shown), view


def test_the_internals_name_no_resource_to_a_user_who_has_no_bit_on_it(target: Database) -> None:
    target.operator.sql("SELECT cc_create_user('guest', 'tenant_user')")
    with target.acting("guest") as c:
        assert c.value("SELECT cc_permissions('collection:wiki')") == 0
        for shape in ("read collection", "list collection", "read owner", "read access_control"):
            for fact in ("collection", "document"):
                names = outcome(c, f"cc.candidates('{shape}', '{fact}', NULL::text[])")
                assert names == [[]] or isinstance(names, str), (shape, fact)
