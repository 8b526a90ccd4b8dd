"""What a database can have many of, and the calls that meet each. A call may begin with its user."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from support.steps import entry

COLUMNS = "(id int, tenant_id text, collection_id text, document_id text, owner_id text, body text)"

# What every dimension starts from.
START = f"""
    SELECT count(*) FROM cc_apply('{{
        "users": [{{"id": "ana", "role": "tenant_admin"}}, {{"id": "bob"}}, {{"id": "cy"}}],
        "groups": [{{"id": "team", "members": ["user:bob"]}}],
        "roles": [{{"id": "author", "capabilities": ["ingest", "manage", "access"],
                   "members": ["user:bob"]}}],
        "collections": [{{"id": "wiki", "default_access": "tenant", "owner": "bob"}}, {{"id": "attic"}}],
        "documents": [{{"id": "plan", "collection": "wiki"}}]}}');
    CREATE TABLE chunks {COLUMNS}; ALTER TABLE chunks ADD PRIMARY KEY (id);
    CREATE INDEX ON chunks (collection_id); CREATE INDEX ON chunks (document_id);
    CREATE INDEX ON chunks (tenant_id);
    INSERT INTO chunks VALUES (1, 'default', 'wiki', 'plan', 'cy');
    SELECT cc_protect('chunks');
    CREATE TABLE loose {COLUMNS};
    CREATE TABLE notes (chunk int);
    -- With a vacated name, each command looks for a table that has taken it.
    CREATE TABLE gone (tenant_id text); SELECT cc_protect('gone'); DROP TABLE gone;
    -- These make the guard search the bodies of functions.
    CREATE TABLE settings (name text);
    CREATE MATERIALIZED VIEW kept AS TABLE settings;
    CREATE FUNCTION setting() RETURNS text LANGUAGE sql SECURITY DEFINER
        AS 'SELECT name FROM public.settings';
"""


@dataclass(frozen=True)
class Dimension:
    size: int
    # The statements that take the database from one size to another.
    grow: Callable[[range], str]
    # Calls whose job does not grow.
    same: list[str]
    # Calls whose job does. `#` stands for the size.
    linear: list[str]
    # Commands of which PostgreSQL's own part may grow, and the extension's may not.
    guarded: list[str] = field(default_factory=list)
    start: str = ""


def each(statements: str) -> Callable[[range], str]:
    return lambda numbers: "".join(f"BEGIN; {statements}; COMMIT;".replace("#", str(n)) for n in numbers)


def applied(manifest: Callable[[range], dict[str, Any]]) -> Callable[[range], str]:
    return lambda numbers: f"SELECT count(*) FROM cc_apply('{json.dumps(manifest(numbers))}')"


def calls(*expressions: str) -> list[str]:
    return [f"SELECT * FROM {expression}" for expression in expressions]


QUESTIONS = [
    *calls("cc_can('document:plan', 'read', 'bob')", "cc_explain('document:plan', 'read', 'bob')"),
    *calls("cc_list('wiki', user_id => 'bob')", "cc_explain_row('chunks', 1, 'bob')"),
    "bob: SELECT * FROM chunks WHERE id = 1",
]
WHO_CAN = calls("cc_who_can('document:plan', 'read')")
SHARING = [
    *calls("cc_allow('collection:wiki', 'user:cy', 'viewer')", "cc_deny('document:plan', 'user:cy', 'read')"),
    *calls("cc_revoke('collection:wiki', 'user:cy')", "cc_set_acl('document:plan', '[]')"),
    *calls("cc_add_member('group:team', 'user:cy')", "cc_remove_member('group:team', 'user:bob')"),
]
REGISTERING = [
    *calls("cc_create_document('new', 'wiki')"),
    *calls("""cc_apply('{"documents": [{"id": "new", "collection": "wiki"}]}')"""),
]
AS_OWNER = ["bob: SELECT cc_create_document('new', 'wiki')"]
REMOVING = [
    *calls("cc_move('document:plan', 'attic')", "cc_drop('document:plan', true)"),
    *calls("cc_drop('collection:wiki', true)"),
    *calls(
        """cc_apply('{"within": "wiki", "documents": [{"id": "new", "collection": "wiki"}]}',
                    prune => true)"""
    ),
]
RENAMING = calls("cc_rename('user:cy', 'cyd')")
# These read the whole audit log, and the names of the tenant's other users.
ERASING = calls("cc_erase_user('cy', 'ana')", "cc_erase_user('cy', purge => true)")
PEOPLE = RENAMING + ERASING
EXPORT = calls("cc_export()", "cc_apply(cc_export(), prune => true)")
REVIEW = calls("cc_doctor()", "cc_report()")
LOGIN = calls("cc.power_of('plain')")

ELSEWHERE = [
    "ALTER TABLE chunks ADD note text",
    "ALTER TABLE chunks RENAME TO pieces",
    "GRANT SELECT ON chunks TO plain",
    "CREATE VIEW excerpts AS SELECT body FROM chunks",
    "CREATE FUNCTION one() RETURNS int LANGUAGE sql AS 'SELECT 1'",
    "CREATE FUNCTION two() RETURNS int LANGUAGE sql SECURITY DEFINER AS 'SELECT 2'",
    "CREATE TABLE more (name text)",
]
ALONE = [*calls("cc_unprotect('chunks')"), "DROP TABLE chunks"]
# These look through all tables for open ones that have the same columns.
PROTECTING = calls("cc_protect('loose')", "cc_protect_by('notes', 'chunks', '{chunk}')")

# The two steps of an update that visit every table.
UPDATE = [
    "SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL jit = off;"
    "SELECT cc.install(t.relation, t.binding) FROM unnest(ARRAY(SELECT t FROM cc.protected_roots() t)) t",
    "SELECT cc.close_openings()",
]

PARTS = f"""
    CREATE TABLE parts {COLUMNS} PARTITION BY LIST (id); ALTER TABLE parts ADD PRIMARY KEY (id);
    CREATE INDEX ON parts (collection_id); CREATE INDEX ON parts (document_id);
    CREATE TABLE outside (LIKE parts INCLUDING INDEXES);
"""
ROW = "INSERT INTO parts VALUES (#, 'default', 'wiki', 'plan', 'cy')"
PARTITION = f"CREATE TABLE parts_# PARTITION OF parts FOR VALUES IN (#); {ROW}"
NESTED = f"""
    CREATE TABLE parts_# PARTITION OF parts FOR VALUES IN (#) PARTITION BY HASH (id);
    CREATE TABLE parts_#_0 PARTITION OF parts_# FOR VALUES WITH (MODULUS 1, REMAINDER 0); {ROW}
"""
ONE_PARTITION = [
    "CREATE TABLE parts_new PARTITION OF parts FOR VALUES IN (-1)",
    "ALTER TABLE parts ATTACH PARTITION outside FOR VALUES IN (-1)",
    "ALTER TABLE parts DETACH PARTITION parts_0",
    "ALTER TABLE parts_0 RENAME TO parts_first",
    "GRANT SELECT ON parts_0 TO plain",
    "DROP TABLE parts_0",
]
ALL_PARTITIONS = [
    *calls(
        "cc_protect('parts', owner => '')",
        "cc_enforce('parts')",
        "cc_protect_by('notes', 'parts', '{chunk}')",
    ),
    *calls("cc_unprotect('parts')", "cc_protected_tables"),
    "ALTER TABLE parts ADD note text",
    "DROP TABLE parts",
    "bob: SELECT * FROM parts",
]


def partitioned(size: int, partition: str) -> Dimension:
    return Dimension(
        size,
        each(partition),
        start=PARTS + "SELECT cc_protect('parts')",
        same=QUESTIONS
        + WHO_CAN
        + SHARING
        + EXPORT
        + LOGIN
        + ALONE
        + ["bob: SELECT * FROM parts WHERE id = 0", "bob: SELECT * FROM chunks"],
        linear=ALL_PARTITIONS + PROTECTING + REGISTERING + AS_OWNER + REMOVING + PEOPLE + REVIEW + UPDATE,
        guarded=ONE_PARTITION + ELSEWHERE,
    )


def named(prefix: str, numbers: range) -> list[dict[str, Any]]:
    return [{"id": f"{prefix}{n}"} for n in numbers]


def everyone(kind: str, numbers: range) -> list[str]:
    return [f"{kind}:{kind[0]}{n}" for n in range(numbers.stop)]


def tenant(name: str) -> dict[str, list[dict[str, Any]]]:
    """One that has the same ids as every other."""
    return {
        "tenants": [{"id": name}],
        "users": [{"id": f"{name}-user", "tenant": name, "email": "bob@example.org"}],
        "groups": [{"id": "team", "tenant": name, "members": [f"user:{name}-user"]}],
        "collections": [
            {"id": "wiki", "tenant": name, "acl": [entry("group:team", "viewer")]},
            {"id": "attic", "tenant": name},
        ],
        "documents": [{"id": "plan", "tenant": name, "collection": "wiki"}],
    }


def tenants(numbers: range) -> str:
    sections = {section: [row for n in numbers for row in tenant(f"t{n}")[section]] for section in tenant("")}
    return f"""
        SELECT count(*) FROM cc_apply('{json.dumps(sections)}');
        INSERT INTO chunks SELECT n + 2, 't' || n, 'wiki', 'plan'
        FROM generate_series({numbers.start}, {numbers.stop - 1}) n;
        ANALYZE chunks
    """


ACL = """(SELECT json_agg(json_build_object('principal_type', 'user', 'ace_type', '{}',
                                            'principal_id', '{}' || n, 'permissions', 'write'))
          FROM generate_series(0, # - 1) n)"""
MEMBERS = """cc_apply((SELECT json_build_object('groups', json_build_array(json_build_object(
                 'id', '{}', '{}', json_agg('user:u' || n)))) FROM generate_series(0, # - 1) n))"""
PRUNE_USERS = """cc_apply('{"users": [{"id": "ana"}, {"id": "bob"}, {"id": "cy"}]}', prune => true)"""

DIMENSIONS = {
    "partitions": partitioned(6, PARTITION),
    "nested partitions": partitioned(3, NESTED),
    "partitions under a handwritten policy": Dimension(
        6,
        each(PARTITION),
        start=PARTS + "CREATE POLICY own ON parts USING (cc_can_read(parts))",
        same=[],
        linear=[*calls("cc_enforce('parts')", "cc_doctor()"), "ALTER POLICY own ON parts TO app"],
        guarded=ONE_PARTITION,
    ),
    "partitions of a parent and of its follower": Dimension(
        5,
        each(
            PARTITION
            + "; CREATE TABLE marks_# PARTITION OF marks FOR VALUES IN (#); INSERT INTO marks VALUES (#)"
        ),
        start=PARTS
        + """CREATE TABLE marks (part int) PARTITION BY LIST (part); CREATE INDEX ON marks (part);
             SELECT cc_protect('parts'), cc_protect_by('marks', 'parts', '{part}')""",
        same=[],
        linear=calls("cc_enforce('parts')", "cc_enforce('marks')", "cc_doctor()") + REMOVING + UPDATE,
        guarded=[*ONE_PARTITION, "CREATE TABLE marks_new PARTITION OF marks FOR VALUES IN (-1)"],
    ),
    "protected tables": Dimension(
        8,
        each(f"""
            CREATE TABLE chunks_# {COLUMNS}; CREATE INDEX ON chunks_# (document_id);
            INSERT INTO chunks_# TABLE chunks; SELECT cc_protect('chunks_#')
        """),
        same=QUESTIONS + WHO_CAN + SHARING + EXPORT + LOGIN + ALONE + ELSEWHERE,
        linear=PROTECTING + REGISTERING + AS_OWNER + REMOVING + PEOPLE + REVIEW + UPDATE,
    ),
    "tables that cannot hold the document": Dimension(
        2,
        each("""
            CREATE TABLE shared_# (access_groups text[]); SELECT cc_protect('shared_#');
            CREATE TABLE folders_# (collection_id text);
            SELECT cc_protect('folders_#', document => '', collection => 'collection_id');
            CREATE TABLE numbered_# (collection_id text, document_id bigint); SELECT cc_protect('numbered_#');
            CREATE TABLE theirs_# (collection_id text, document_id text);
            SELECT cc_protect('theirs_#', 'document_id', 'collection_id', tenant => $$'other'$$)
        """),
        same=REGISTERING + AS_OWNER + SHARING + RENAMING + calls("cc_move('document:plan', 'attic')"),
        linear=[],
    ),
    "followers of one table": Dimension(
        8,
        each("""
            CREATE TABLE notes_# (chunk int); CREATE INDEX ON notes_# (chunk); INSERT INTO notes_# VALUES (1);
            SELECT cc_protect_by('notes_#', 'chunks', '{chunk}')
        """),
        same=[*QUESTIONS, *SHARING, *REGISTERING, *AS_OWNER, *LOGIN, "bob: SELECT * FROM notes_0"],
        linear=calls("cc_unprotect('notes_0')", "cc_enforce('chunks')")
        + PROTECTING
        + REMOVING
        + PEOPLE
        + REVIEW
        + UPDATE,
        guarded=[*ELSEWHERE, "ALTER TABLE notes_0 ADD note text", "DROP TABLE notes_0"],
    ),
    "members of one group": Dimension(
        200,
        applied(
            lambda n: {"users": named("u", n), "groups": [{"id": "team", "add_members": everyone("user", n)}]}
        ),
        start="SELECT cc_allow('collection:wiki', 'group:team', 'editor')",
        same=QUESTIONS
        + SHARING
        + REGISTERING
        + AS_OWNER
        + REMOVING
        + RENAMING
        + calls("cc_rename('group:team', 'crew')", "cc_drop('user:u0')"),
        linear=WHO_CAN
        + EXPORT
        + REVIEW
        + ERASING
        + calls(MEMBERS.format("new", "members"), MEMBERS.format("team", "remove_members"), PRUNE_USERS)
        + calls("cc_drop('group:team')", """cc_apply('{"groups": [{"id": "team", "members": []}]}')""")
        + calls("""cc_apply('{"groups": [{"id": "new"}]}', prune => true)"""),
    ),
    "entries on one resource": Dimension(
        120,
        applied(
            lambda n: {
                "users": named("u", n) + named("v", n),
                "collections": [
                    {
                        "id": "wiki",
                        "acl": [
                            entry(u, "write", kind) for u in everyone("user", n) for kind in ("allow", "deny")
                        ],
                    }
                ],
            }
        ),
        same=QUESTIONS
        + SHARING
        + REGISTERING
        + AS_OWNER
        + RENAMING
        + calls("cc_drop('user:u0')", "cc_drop('document:plan', true)")
        + ["bob: SELECT cc_allow('collection:wiki', 'user:cy', 'viewer')"],
        linear=WHO_CAN
        + EXPORT
        + REVIEW
        + ERASING
        + REMOVING
        + calls(
            "cc_acl('document:plan')",
            f"cc_set_acl('collection:attic', {ACL.format('allow', 'u')})",
            PRUNE_USERS,
        )
        + calls("cc_set_acl('collection:wiki', '[]')")
        + [f"bob: SELECT cc_set_acl('collection:wiki', {ACL.format('deny', 'u')})"]
        + [f"bob: SELECT cc_set_acl('collection:drafts', {ACL.format('allow', 'v')})"],
        start="SELECT cc_create_collection('drafts', 'wiki', owner => 'bob')",
    ),
    "groups of one user": Dimension(
        120,
        applied(
            lambda n: {
                "groups": [group | {"members": ["user:bob"]} for group in named("g", n)],
                # Each has more entries than are kept in the cache.
                "collections": [
                    {
                        "id": f"c{c}",
                        "acl": [entry(group, "viewer") for group in everyone("group", range(101))],
                    }
                    for c in n[::120]
                ],
            }
        ),
        same=SHARING
        + REGISTERING
        + REMOVING
        + RENAMING
        + calls("cc_drop('group:g0')", "cc_can('collection:c0', 'read', 'cy')"),
        linear=QUESTIONS
        + WHO_CAN
        + AS_OWNER
        + EXPORT
        + REVIEW
        + ERASING
        + calls(
            "cc_list(user_id => 'bob')",
            "cc_readable('bob')",
            "cc_share_targets('bob')",
            "cc_drop('user:bob')",
        )
        + calls("cc_rename('user:bob', 'rob')", "cc_erase_user('bob', 'ana')")
        + ["SELECT cc_can('collection:' || id, 'read', 'bob') FROM cc_resources WHERE starts_with(id, 'c')"],
    ),
    "tenants that use the same ids": Dimension(
        20,
        tenants,
        same=QUESTIONS
        + WHO_CAN
        + SHARING
        + REGISTERING
        + AS_OWNER
        + REMOVING
        + RENAMING
        + calls("cc_export('t0')", "cc_apply(cc_export('t0'), prune => true)", "cc_drop('tenant:t0', true)")
        + calls("cc_rename('tenant:t0', 'first')", "cc_rename('group:team', 'crew')")
        + [
            "ana: SELECT cc_report()",
            "t0-user: SELECT * FROM cc_list()",
            "t0-user: SELECT * FROM cc_readable()",
        ],
        linear=EXPORT
        + REVIEW
        + ERASING
        + calls("cc_protect('chunks', owner => '')", "cc_register_rows('chunks')"),
    ),
}
