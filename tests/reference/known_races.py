"""Pairs of transactions in which one changes what the other has read.

`$T` is the argument that names the tenant, and `#` a number. Both are new for each run.
"""

import json
from dataclasses import dataclass
from typing import Any

from reference.logins import ISSUER, trust_arguments
from reference.tables import call, literal

BASE = """
    cc_create_tenant('t#'), cc_create_user('ana#', 'tenant_admin', $T), cc_create_user('bo#', $T),
    cc_create_collection('top', $T), cc_create_collection('low', 'top', $T), cc_create_group('staff', $T)
"""


# Both sides have begun. Then each turn is a side's call, or its commit.
Turns = tuple[int, ...]
ONE_FIRST, OTHER_FIRST, OVERTAKEN, OVERTAKING = (0, 1, 0, 1), (1, 0, 1, 0), (0, 1, 1, 0), (1, 0, 0, 1)
# These are races only for a snapshot that is fixed.
ONE_UNSEEN, OTHER_UNSEEN = (0, 0, 1, 1), (1, 1, 0, 0)


@dataclass(frozen=True)
class Side:
    """`who` is a database role, or `user:`, `key:` or `token:` and a name."""

    sql: str
    who: str = "operator"


@dataclass(frozen=True)
class Race:
    setup: str
    one: Side
    other: Side
    # Makes what a race has left behind show in an export.
    afterwards: str = ""
    # The interleaving in which it would go wrong. `make test` tries only that.
    telling: Turns = ONE_FIRST


def entry(principal: str, ace_type: str) -> dict[str, str]:
    named = zip(("principal_type", "principal_id"), principal.split(":"), strict=False)
    return dict(named) | {"ace_type": ace_type, "permissions": "read"}


def apply(*, more: str = "mirror => true", long: bool = False, **sections: Any) -> str:
    padding = "repeat(' ', 300000) || " if long else ""
    return f"cc_apply({padding}{literal(json.dumps(sections))}::text, {more}, $T)"


def trust(key_id: str, tenant: str = "t#") -> str:
    return call("trust_issuer", trust_arguments("t#", [key_id]) | {"tenant": tenant})


def by(user: str, sql: str) -> Side:
    return Side(sql, f"user:{user}#")


DENY_BO = "cc_deny('collection:top', 'user:bo#', 'read', $T)"
ALL_BUT_BO = [{"id": "top", "acl": [entry("tenant", "allow"), entry("user:bo#", "deny")]}]
CLEAR_TOP = Side("cc_set_acl('collection:top', '[]', $T)")
CY = "cc_create_user('cy#', 'tenant_admin', 't#')"
ABLE_BO = """cc_create_role('able', '{view,search,access,ingest,manage}', $T),
             cc_add_member('role:able', 'user:bo#', $T)"""
BO_MANAGES = f"{ABLE_BO}, cc_allow('collection:top', 'user:bo#', 'manager', $T)"
PAPER = "cc_create_document('paper', 'low', $T)"
BO_LACKS_PAPER = f"{BO_MANAGES}, {PAPER}, cc_deny('document:paper', 'user:bo#', 'change_permissions', $T)"
ANAS_KEY = "cc_create_key('first', 'ana#')"
MAIL = "cc_alter_user('bo#', email => 'desk@example.com')"
PRUNE_BO = apply(removed=[{"reference": "user:bo#"}])

RACES = {
    "an_applied_acl": Race(
        DENY_BO, Side(apply(collections=ALL_BUT_BO, more="mirror => false")), CLEAR_TOP, telling=OTHER_FIRST
    ),
    "an_acl_in_a_long_mirror": Race(
        DENY_BO, Side(apply(collections=ALL_BUT_BO, long=True)), CLEAR_TOP, telling=OTHER_FIRST
    ),
    "a_listed_user": Race(
        "",
        Side(apply(users=[{"id": "bo#", "enabled": True}, {"id": "new#"}], long=True)),
        Side("cc_alter_user('bo#', enabled => false)"),
        telling=OVERTAKEN,
    ),
    "listed_members": Race(
        "",
        Side(apply(groups=[{"id": "staff", "members": ["user:ana#"]}])),
        Side("cc_add_member('group:staff', 'user:bo#', $T)"),
        telling=OTHER_FIRST,
    ),
    "listed_features": Race(
        "",
        Side(apply(groups=[{"id": "staff", "features": {"a": "read"}}])),
        Side("cc_set_feature('group:staff', 'b', 'write', $T)"),
        telling=OVERTAKEN,
    ),
    "two_mirrors": Race(
        "",
        Side(apply(collections=ALL_BUT_BO, documents=[], more="mirror => true, prune => true")),
        Side(apply(collections=[{"id": "top", "acl": []}], documents=[{"id": "new", "collection": "top"}])),
        telling=OTHER_FIRST,
    ),
    "pruning": Race(
        "",
        Side(
            apply(
                collections=[{"id": id} for id in ("top", "low", "new")], documents=[], more="prune => true"
            )
        ),
        Side(PAPER),
        telling=OVERTAKEN,
    ),
    "a_removed_collection": Race(
        "", Side(apply(removed=[{"reference": "collection:top"}])), Side(PAPER), telling=OTHER_FIRST
    ),
    "a_deny_for_someone_pruned": Race(
        PRUNE_BO, Side(apply(collections=ALL_BUT_BO)), Side("cc_create_user('bo#', tenant => 't#')")
    ),
    "admins_who_demote_each_other": Race(
        CY,
        by("ana", "cc_alter_user('cy#', 'tenant_viewer')"),
        by("cy", "cc_alter_user('ana#', 'tenant_viewer')"),
    ),
    "managers_who_deny_each_other": Race(
        f"""{ABLE_BO}, cc_create_user('cy#', tenant => 't#'), cc_add_member('role:able', 'user:cy#', $T),
            cc_allow('collection:top', 'user:bo#', 'manager', $T),
            cc_allow('collection:top', 'user:cy#', 'manager', $T)""",
        by("bo", "cc_deny('collection:top', 'user:cy#', 'change_permissions')"),
        by("cy", "cc_deny('collection:low', 'user:bo#', 'read')"),
    ),
    "registering_while_the_right_goes": Race(
        BO_MANAGES, by("bo", "cc_create_document('paper', 'low')"), CLEAR_TOP, telling=OVERTAKEN
    ),
    "a_right_on_an_heir": Race(
        f"""{BO_MANAGES}, {PAPER}, cc_deny('document:paper', 'group:staff', 'change_permissions', $T),
            cc_deny('collection:low', 'user:ana#', 'read', $T)""",
        by("bo", "cc_revoke('collection:low', 'user:ana#', 'deny')"),
        Side("cc_add_member('group:staff', 'user:bo#', $T)"),
        telling=OVERTAKEN,
    ),
    "an_allow_below_a_new_deny": Race(
        BO_LACKS_PAPER,
        by("bo", "cc_allow('collection:low', 'user:ana#', 'read')"),
        Side("cc_deny('collection:top', 'user:ana#', 'read', $T)"),
        telling=OVERTAKEN,
    ),
    "a_loaders_move_and_a_new_deny": Race(
        f"{PAPER}, cc_create_collection('side', $T)",
        Side("cc_move('document:paper', 'side', $T)", "cc_loader"),
        Side(DENY_BO),
        telling=OVERTAKEN,
    ),
    "a_deny_above_a_group_that_is_being_dropped": Race(
        """cc_create_group('inner', $T), cc_add_member('group:staff', 'group:inner', $T),
           cc_add_member('group:inner', 'user:bo#', $T)""",
        Side("cc_drop('group:inner', $T)"),
        Side("cc_deny('collection:top', 'group:staff', 'read', $T)"),
        telling=OVERTAKEN,
    ),
    "a_label_that_no_scope_will_open": Race(
        "cc_create_compartment('hr', $T), cc_create_scope('all', '{hr}', 'restricted', $T)",
        Side("cc_create_document('paper', 'low', compartment => 'hr', sensitivity => 'internal', $T)"),
        Side("cc_alter_scope('all', max_sensitivity => 'public', $T)"),
        telling=OVERTAKEN,
    ),
    "a_group_that_is_gaining_a_capability": Race(
        "cc_create_role('able', '{manage}', $T), cc_alter_role('tenant_admin', '{view,search}', $T)",
        by("ana", "cc_add_member('group:staff', 'user:bo#')"),
        Side("cc_add_member('role:able', 'group:staff', $T)"),
        telling=OVERTAKEN,
    ),
    "a_built_in_role_that_is_gaining_one": Race(
        "cc_alter_role('tenant_admin', '{view,search}', $T)",
        by("ana", "cc_create_user('new#')"),
        Side("cc_alter_role('tenant_viewer', '{view,search,manage}', $T)"),
        telling=OVERTAKEN,
    ),
    "a_label_below_a_new_label": Race(
        "cc_create_compartment('hr', $T), cc_create_scope('all', '{hr}', 'restricted', $T)",
        Side("cc_create_document('paper', 'low', compartment => 'hr', sensitivity => 'public', $T)"),
        Side("cc_relabel('collection:top', 'hr', 'internal', $T)"),
        telling=OTHER_UNSEEN,
    ),
    "a_link_and_a_dropped_collection": Race(
        f"{PAPER}, cc_create_collection('a', $T), cc_create_collection('b', $T), cc_link('paper', 'a', $T)",
        Side("cc_link('paper', 'b', $T)"),
        Side("cc_drop('collection:a', $T)"),
        afterwards=apply(collections=[{"id": "a"}]),
        telling=OTHER_FIRST,
    ),
    "the_end_of_a_membership": Race(
        "",
        Side("cc_add_member('group:staff', 'user:bo#', $T, expires_at => '2801-01-01Z')"),
        Side("cc_add_member('group:staff', 'user:bo#', $T)"),
    ),
    "a_membership_that_has_gone": Race(
        "cc_add_member('group:staff', 'user:bo#', $T, expires_at => '2801-01-01Z')",
        Side("cc_remove_member('group:staff', 'user:bo#', $T)"),
        Side("cc_add_member('group:staff', 'user:bo#', $T), cc_create_group('more', $T)"),
        telling=ONE_UNSEEN,
    ),
    "one_named_email_for_two": Race(
        "cc_allow('collection:top', 'email:desk@example.com', 'read', $T)",
        Side(MAIL),
        Side("cc_alter_user('ana#', email => 'desk@example.com')"),
    ),
    "a_grant_to_an_email_that_is_being_shared": Race(
        "cc_alter_user('ana#', email => 'desk@example.com')",
        Side(MAIL),
        Side("cc_allow('collection:top', 'email:desk@example.com', 'read', $T)"),
    ),
    "an_alias_and_an_admission": Race(
        """cc_create_user('far#', email => 'desk@example.com'),
           cc_allow('collection:top', 'email:desk@example.com', 'read', $T)""",
        Side(MAIL),
        Side("cc_admit('far#', 't#')"),
    ),
    "a_deny_for_a_name_that_is_being_lost": Race(
        MAIL,
        Side("cc_alter_user('bo#', email => 'new@example.org')"),
        Side("cc_deny('collection:top', 'email:desk@example.com', 'read', $T)"),
        telling=OVERTAKEN,
    ),
    "a_revoke_and_a_rename": Race(
        apply(collections=[{"id": "top", "acl": [entry("group:crew", "allow")]}]),
        Side("cc_rename('group:staff', 'crew', $T)"),
        Side("cc_revoke('collection:top', 'group:crew', $T)"),
    ),
    "a_capability_that_is_being_taken_from_a_role": Race(
        "cc_create_role('able', '{view,manage}', $T), cc_alter_role('tenant_admin', '{view,search}', $T)",
        Side("cc_alter_role('able', '{view}', $T)"),
        by("ana", "cc_alter_role('able', '{search,manage}')"),
    ),
    "the_needs_of_a_kind": Race(
        "",
        Side("cc_define_kind('kind#', create_needs => 'admins')"),
        Side("cc_define_kind('kind#', publish_needs => 'admins')"),
    ),
    "a_key_from_a_key_that_is_being_revoked": Race(
        ANAS_KEY, Side("cc_create_key('second', 'bo#')", "key:first"), Side("cc_drop('key:first', $T)")
    ),
    "a_key_from_the_key_of_a_user_who_is_being_dropped": Race(
        ANAS_KEY, Side("cc_create_key('second', 'bo#')", "key:first"), Side("cc_drop('user:ana#', $T)")
    ),
    "a_key_from_a_token_whose_issuer_goes": Race(
        trust("one"),
        Side("cc_create_key('second', 'bo#')", "token:ana#"),
        Side(f"cc_drop('issuer:{ISSUER}', $T)"),
    ),
    "a_key_for_a_user_who_is_being_dropped": Race(
        "", Side("cc_create_key('second', 'bo#')"), Side("cc_drop('user:bo#', $T)")
    ),
    "a_key_for_a_user_who_is_being_promoted": Race(
        trust("one"),
        Side("cc_create_key('second')", "token:bo#"),
        Side("cc_alter_user('bo#', 'super_admin')"),
    ),
    "one_name_for_two_keys": Race(
        "", Side("cc_create_key('same', 'bo#')"), Side("cc_create_key('same', service => true, $T)")
    ),
    "a_listed_partner": Race(
        "cc_alter_tenant('t#', 'north')",
        Side(apply(tenants=[{"id": "t#", "partner": "north"}]).replace(", $T", "")),
        Side("cc_alter_tenant('t#', 'south')"),
        telling=OTHER_FIRST,
    ),
    "an_admin_whose_partner_loses_the_tenant": Race(
        """cc_alter_tenant('t#', 'p#'), cc_create_tenant('u#', 'p#'),
           cc_create_user('pat#', 'partner_admin', 'u#')""",
        by("pat", "cc_create_group('more', $T)"),
        Side("cc_alter_tenant('t#', '')"),
        telling=OVERTAKEN,
    ),
    "one_audience_for_two_tenants": Race(
        "cc_create_tenant('u#')", Side(trust("one")), Side(trust("one", "u#"))
    ),
}

TABLES = """
    CREATE TABLE files (id text, folder text, tenant text);
    CREATE TABLE grants (resource text, principal text, effect text, tenant text);
    CREATE TABLE members (team text, person text, ends timestamptz, tenant text);
    SELECT cc_declare_documents('files', 'id', 'folder', tenant => 'tenant'),
           cc_declare_entries('grants', 'resource', 'principal', '''read''', 'effect', tenant => 'tenant'),
           cc_declare_members('members', 'team', 'person', 'ends', tenant => 'tenant');
"""
DECLARED_DENY = Side("INSERT INTO grants VALUES ('collection:top', 'user:bo#', 'deny', 't#')")
DECLARED_RACES = {
    "a_declared_document_and_a_drop": Race(
        "", Side("INSERT INTO files VALUES ('paper', 'low', 't#')"), Side("cc_drop('collection:low', $T)")
    ),
    "a_declared_entry_and_an_edit": Race(
        "",
        DECLARED_DENY,
        Side(f"cc_set_acl('collection:top', '{json.dumps([entry('user:bo#', 'allow')])}', $T)"),
    ),
    "a_declared_entry_and_a_mirror": Race(
        "",
        DECLARED_DENY,
        Side(apply(collections=[{"id": "top", "acl": [entry("user:bo#", "allow")]}])),
        telling=OVERTAKEN,
    ),
    "a_declared_member_and_a_drop": Race(
        "cc_deny('collection:top', 'group:staff', 'read', $T)",
        Side("INSERT INTO members VALUES ('group:staff', 'user:bo#', NULL, 't#')"),
        Side("cc_drop('group:staff', $T)"),
    ),
    "a_declared_end": Race(
        "",
        Side("INSERT INTO members VALUES ('group:staff', 'user:bo#', '2801-01-01Z', 't#')"),
        Side("cc_add_member('group:staff', 'user:bo#', $T)"),
    ),
}

CHUNKS = """
    CREATE TABLE chunks (id text PRIMARY KEY, document_id text, collection_id text, tenant_id text);
    GRANT ALL ON chunks TO PUBLIC;
    SELECT cc_protect('chunks');
"""
BO_WRITES = f"{BO_MANAGES}, {PAPER}, cc_create_collection('side', $T)"
CHUNK = by("bo", "INSERT INTO chunks VALUES ('c#', 'paper', 'low', 't#')")
LOOSE_CHUNK = by("bo", "INSERT INTO chunks VALUES ('c#', 'loose', 'low', 't#')")
PURGE = Side("cc_drop('document:paper', purge => true, $T)")
CY_INGESTS = """cc_create_user('cy#', tenant => 't#'), cc_add_member('role:able', 'user:cy#', $T),
                cc_allow('collection:top', 'user:cy#', 'read, ingest', $T)"""
ROWS_AND_CHANGES = {
    "a_drop": (CHUNK, Side("cc_drop('document:paper', $T)")),
    "a_purge": (CHUNK, PURGE),
    "a_purge_beside_an_upsert": (
        by("bo", f"{CHUNK.sql} ON CONFLICT (id) DO UPDATE SET id = excluded.id"),
        PURGE,
    ),
    "a_purged_collection": (LOOSE_CHUNK, Side("cc_drop('collection:top', purge => true, $T)")),
    "a_purged_tenant": (CHUNK, Side("cc_drop('tenant:t#', purge => true)")),
    "a_move": (CHUNK, Side("cc_move('document:paper', 'side', $T)")),
    "a_move_by_a_mirror": (CHUNK, Side(apply(documents=[{"id": "paper", "collection": "side"}]))),
    "a_moved_collection": (
        by("bo", "INSERT INTO chunks VALUES ('c#', 'paper', 'top', 't#')"),
        Side("cc_move('collection:low', 'side', $T)"),
    ),
    "a_registration_elsewhere": (LOOSE_CHUNK, Side("cc_create_document('loose', 'side', $T)")),
    "an_adoption": (
        by("cy", LOOSE_CHUNK.sql.replace("loose", "cys")),
        by("dee", "cc_create_document('cys', 'low')"),
    ),
}
ROW_RACES = {
    f"{name}_{order}_a_row": Race(
        f"{BO_WRITES}, {CY_INGESTS}, {CY_INGESTS.replace('cy#', 'dee#')}", row, change, telling=telling
    )
    for name, (row, change) in ROWS_AND_CHANGES.items()
    for order, telling in (("after", ONE_FIRST), ("before", OVERTAKEN))
}
