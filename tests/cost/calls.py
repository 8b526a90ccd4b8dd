"""Calls, by what their cost may follow. `@` stands for a tenant. A call may begin with its user."""

import re

IN = "tenant => '@'"

# These concern a few things, and cost the same in a tenant of any size.
FEW = [
    *(
        f"SELECT {call.removesuffix(')')}, {IN})"
        for call in [
            "cc_acl('document:@-d0')",
            "cc_add_alias('@-u0', 'alias:new')",
            "cc_add_member('group:@-g0', 'group:@-g1')",
            "cc_add_member('group:@-g0', 'user:@-u1')",
            "cc_add_member('unit:@-n0', 'email:new@example.org')",
            "cc_admit('outsider')",
            "cc_allow('collection:@-c0', 'group:@-g1', 'viewer')",
            "cc_alter_role('@-r0', '{view}')",
            "cc_alter_role('tenant_user', '{view}')",
            "cc_alter_scope('@-s0', max_sensitivity => 'public')",
            "cc_alter_user('@-u0', 'super_admin', 'new@example.org')",
            """cc_apply('{"documents": [{"id": "new", "collection": "@-c0"}], "users": [{"id": "new"}]}')""",
            """cc_apply('{"within": "@-c2", "documents": []}', prune => true, force => true)""",
            """cc_apply('{"removed": [{"reference": "user:@-u2"}]}', mirror => true)""",
            """cc_apply('{"removed": [{"reference": "collection:@-c2"}]}')""",
            "cc_can('document:@-d0', 'read', '@-u0')",
            "cc_capabilities('@-u0')",
            "cc_count('@-c0', user_id => '@-u0')",
            "cc_create_collection('new', '@-c0')",
            "cc_create_compartment('new')",
            "cc_create_connection('new', '@-k0', 'public')",
            "cc_create_document('new', '@-c0', '@-u0', '@-k0', 'public', '{a}')",
            "cc_create_group('new')",
            "cc_create_key('new', '@-u0')",
            "cc_create_role('new', '{view}')",
            "cc_create_scope('new', '{@-k0}', 'public')",
            "cc_create_unit('new', '@-n0')",
            "cc_create_user('new', email => 'new@example.org', subject => 'new')",
            "cc_deny('document:@-d0', 'domain:example.org', 'read')",
            "cc_describe('group:@-g0', 'New')",
            "cc_drop('collection:@-c0', true)",
            "cc_drop('compartment:@-k0')",
            "cc_drop('document:@-d0', true)",
            "cc_drop('group:@-g0', true)",
            "cc_drop('key:@-key0')",
            "cc_drop('role:@-r0')",
            "cc_drop('scope:@-s0')",
            "cc_drop('unit:@-n0', true)",
            "cc_drop('user:@-u0')",
            "cc_effective_scope('@-u0')",
            "cc_explain('document:@-d0', 'read', '@-u0')",
            "cc_feature_level('f0', '@-u0')",
            "cc_grant_access('@-c0', 'user:@-u1', 'read')",
            "cc_link('@-d0', '@-c2')",
            "cc_list('@-c0', user_id => '@-u0')",
            "cc_move('collection:@-c0', '@-c2')",
            "cc_move('unit:@-n0', '@-n2')",
            "cc_move_to_top('unit:@-n1')",
            "cc_permissions('document:@-d0', '@-u0')",
            "cc_readable('@-u0')",
            "cc_relabel('collection:@-c0', '@-k0', 'public')",
            "cc_release_id('user:@-u0')",
            "cc_remove_alias('@-u0', 'alias:@0')",
            "cc_remove_member('group:@-g0', 'user:@-u0')",
            "cc_rename('group:@-g0', 'new')",
            "cc_rename('user:@-u0', 'new')",
            "cc_restrict('collection:@-c0', '{user:@-u0}')",
            "cc_revoke('document:@-d0', 'user:@-u0')",
            "cc_set_acl('document:@-d0', '[]')",
            "cc_set_default_access('@-c0', 'tenant')",
            "cc_set_feature('group:@-g0', 'new', true)",
            "cc_set_inheritance('document:@-d0', false)",
            "cc_share_targets('@-u0')",
            "cc_sync_external_user('@-c0', '@-x0', '{new}')",
            "cc_take_ownership('document:@-d0', '@-u1')",
            "cc_unlink('@-d0', '@-c1')",
            "cc_unrestrict('document:@-d0')",
            "cc_unset_feature('group:@-g0', 'f0')",
        ]
    ),
    "SELECT cc_explain_row('chunks', '@0', '@-u0')",
    "SELECT * FROM cc_users WHERE id = '@-u0'",
    "SELECT * FROM cc_resources WHERE id = '@-d0'",
    "@-u0: SELECT cc_whoami()",
    "@-u0: SELECT cc_access_matrix()",
    "@-u0: SELECT cc_create_document('new', '@-c0')",
    "@-u0: SELECT cc_allow('collection:@-c0', 'user:@-u1', 'viewer')",
    "@-u0: SELECT cc_create_key('new')",
    "@-admin: SELECT cc_add_member('role:@-r0', 'user:@-u1')",
    "@-admin: SELECT cc_move('collection:@-c0', '@-c2')",
]

# With no statistics at all, the planner may go by tenant here.
FEW_ONCE_ANALYSED = ["SELECT * FROM cc_audit_log WHERE id BETWEEN 1000000 AND 1000100"]

VIEWS = [
    "cc_access_groups",
    "cc_admissions",
    "cc_aliases",
    "cc_audit_log",
    "cc_compartments",
    "cc_descriptions",
    "cc_expiring",
    "cc_external_users",
    "cc_features",
    "cc_groups",
    "cc_issuers",
    "cc_keys",
    "cc_links",
    "cc_members",
    "cc_resources",
    "cc_restrictions",
    "cc_roles",
    "cc_scopes",
    "cc_sources",
    "cc_units",
    "cc_users",
]

# These concern a whole tenant, and no other.
WHOLE = [
    *(f"SELECT * FROM {view} WHERE tenant = '@'" for view in VIEWS),
    *(f"@-admin: SELECT * FROM {view}" for view in VIEWS),
    "@-u0: SELECT * FROM cc_resources",
    "@-admin: SELECT cc_report()",
    "SELECT cc_rename('tenant:@', 'new')",
    f"SELECT cc_access_matrix('@-u0', {IN})",
    "SELECT cc_apply(cc_export('@'), prune => true)",
    f"""SELECT cc_apply('{{"collections": [], "documents": []}}', prune => true, force => true, {IN})""",
    f"""SELECT cc_apply('{{"users": [], "groups": []}}', prune => true, mirror => true, force => true,
                        {IN})""",
    f"SELECT cc_create_key('new', service => true, {IN})",
    "SELECT cc_drop('tenant:@', true)",
    "SELECT cc_export('@')",
    f"SELECT cc_list(user_id => '@-u0', {IN})",
    f"SELECT cc_preview('chunks', '{{@-u0}}', {IN})",
    f"SELECT cc_share_targets('@-admin', {IN})",
    f"SELECT cc_who_can('document:@-d0', 'read', {IN})",
]


def made_for(call: str, tenant: str) -> tuple[str, str | None]:
    """The statement, and the user."""
    user, _, statement = re.sub("@(?!example)", tenant, call).partition("SELECT")
    return "SELECT" + statement, user.removesuffix(": ") or None
