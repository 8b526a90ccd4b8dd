"""Each invalid call gives its SQLSTATE and a hint, and changes nothing."""

from collections.abc import Iterator
from typing import Any

import pytest

from harness import Cluster, Database, Message, fails

SETUP = """
    SELECT cc_create_tenant('acme'), cc_create_user('ana'), cc_create_group('team'), cc_create_group('all'),
           cc_add_member('group:all', 'group:team'), cc_create_role('staff', '{view}'),
           cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'internal'),
           cc_create_collection('wiki'), cc_create_connection('law', 'legal', 'internal'),
           cc_create_document('doc', 'wiki'), cc_allow('collection:wiki', 'user:ana', 'viewer');
    CREATE TABLE chunks (collection_id text, body text, n int);
    INSERT INTO chunks VALUES ('wiki', 'open'), ('law', 'secret');
    SELECT cc_protect('chunks', document => '');
    CREATE TABLE bare (body text);
    CREATE TABLE half (sensitivity text);
    CREATE TABLE mistyped (document_id numeric);
    CREATE VIEW recent AS TABLE chunks
"""

# A valid call of each function. Every argument shown is required.
VALID = {
    "cc_protect": ["'chunks'"],
    "cc_unprotect": ["'chunks'"],
    "cc_can": ["'document:doc'", "'read'"],
    "cc_permissions": ["'document:doc'"],
    "cc_permission_names": ["1"],
    "cc_explain": ["'document:doc'", "'read'"],
    "cc_act_as": ["'ana'"],
    "cc_create_tenant": ["'new'"],
    "cc_create_user": ["'new'"],
    "cc_alter_user": ["'ana'"],
    "cc_create_group": ["'new'"],
    "cc_create_role": ["'new'", "'{view}'"],
    "cc_alter_role": ["'staff'", "'{view}'"],
    "cc_create_compartment": ["'new'"],
    "cc_create_scope": ["'new'", "'{legal}'", "'public'"],
    "cc_alter_scope": ["'Legal'"],
    "cc_add_member": ["'group:team'", "'user:ana'"],
    "cc_remove_member": ["'group:all'", "'group:team'"],
    "cc_create_collection": ["'new'"],
    "cc_create_connection": ["'new'"],
    "cc_create_document": ["'new'", "'wiki'"],
    "cc_allow": ["'document:doc'", "'user:ana'", "'read'"],
    "cc_deny": ["'document:doc'", "'user:ana'", "'read'"],
    "cc_revoke": ["'collection:wiki'", "'user:ana'"],
    "cc_acl": ["'document:doc'"],
    "cc_set_inheritance": ["'document:doc'", "false"],
    "cc_take_ownership": ["'document:doc'", "'ana'"],
    "cc_drop": ["'document:doc'"],
}
CREATORS = [function for function in VALID if function.startswith("cc_create_")]
TENANTLESS = {"cc_protect", "cc_unprotect", "cc_permission_names", "cc_act_as", "cc_create_tenant"}
QUESTIONS = {"cc_can", "cc_permissions", "cc_explain"}


def call(function: str, position: int, argument: str) -> str:
    """The valid call, with one argument replaced or one added."""
    arguments = VALID[function]
    return f"{function}({', '.join([*arguments[:position], argument, *arguments[position + 1 :]])})"


def adding(function: str, argument: str) -> str:
    return call(function, len(VALID[function]), argument)


BAD_MASKS = ["0", "256", "-1", "'0'", "'257'", "''", "'raed'", "'read,'", "'read list'", "'1.5'"]
ON_RESOURCES = [
    "cc_allow",
    "cc_deny",
    "cc_revoke",
    "cc_acl",
    "cc_set_inheritance",
    "cc_take_ownership",
    "cc_drop",
]
ON_PRINCIPALS = ["cc_allow", "cc_deny", "cc_revoke"]
ON_MEMBERS = ["cc_add_member", "cc_remove_member"]

INVALID = {
    "22004": [
        *(call(function, position, "NULL") for function in VALID for position in range(len(VALID[function]))),
        *(call(function, 1, "NULL::int") for function in ("cc_can", "cc_explain")),
        call("cc_allow", 2, "NULL::int"),
        adding("cc_deny", "inherit_to_children => NULL"),
        adding("cc_drop", "purge => NULL"),
        *(
            call(f, 1, "'{NULL}'")
            for f in ("cc_create_role", "cc_alter_role", "cc_create_scope", "cc_alter_scope")
        ),
        *(adding(f, "access_groups => '{a, NULL}'") for f in ("cc_act_as", "cc_create_connection")),
    ],
    "22023": [
        *(
            call(function, 0, "''")
            for function in [*CREATORS, "cc_act_as", "cc_alter_user", "cc_alter_scope"]
        ),
        *(
            call(function, 0, reference)
            for function in [*ON_RESOURCES, *QUESTIONS]
            for reference in ("'doc'", "'document:'", "'file:doc'")
        ),
        *(call(f, 1, who) for f in ON_PRINCIPALS for who in ("'ana'", "'scope:Legal'", "'tenant:default'")),
        *(call(function, 2, mask) for function in ("cc_allow", "cc_deny") for mask in BAD_MASKS),
        *(call(function, 1, mask) for function in ("cc_can", "cc_explain") for mask in BAD_MASKS),
        *(call(function, 2, "'ingest'") for function in ("cc_allow", "cc_deny")),
        *(call(f, 0, box) for f in ON_MEMBERS for box in ("'team'", "'user:ana'", "'role:tenant_admin'")),
        *(call(f, 1, who) for f in ON_MEMBERS for who in ("'tenant'", "'scope:Legal'", "'access_group:a'")),
        *(f"cc_protect('{table}')" for table in ("bare", "half", "mistyped", "recent", "pg_class")),
        adding("cc_protect", "compartment => 'body'"),
        adding("cc_protect", "compartment => 'body', sensitivity => 'n'"),
        adding("cc_protect", "require_registered => true"),
        *(
            f"{function}({row})"
            for function in ("cc_can_read", "cc_can_write")
            for row in ("1", "ROW('x')::bare")
        ),
        "cc_permission_names(256)",
        "cc_permission_names(-1)",
        adding("cc_act_as", "external_user => 'x'"),
        adding("cc_act_as", "access_groups => ARRAY['']"),
        adding("cc_create_connection", "compartment => 'legal'"),
        adding("cc_create_collection", "sensitivity => 'public'"),
        adding("cc_create_collection", "'law', compartment => 'legal', sensitivity => 'public'"),
        adding("cc_create_document", "compartment => 'legal', sensitivity => 'restricted'"),
        "cc_drop('tenant:default')",
        "cc_drop('role:tenant_admin')",
    ],
    "42704": [
        *(adding(function, "tenant => 'none'") for function in VALID.keys() - TENANTLESS - QUESTIONS),
        *(call(function, 0, "'document:Doc'") for function in ON_RESOURCES),
        *(
            call(function, 0, "'none'")
            for function in ("cc_act_as", "cc_alter_user", "cc_alter_role", "cc_alter_scope")
        ),
        *(call(f, 1, who) for f in [*ON_PRINCIPALS, *ON_MEMBERS] for who in ("'user:Ana'", "'group:none'")),
        *(call(f, 0, f"'{kind}:none'") for f in ON_MEMBERS for kind in ("group", "scope", "role")),
        *(call(function, 1, "'{legal, none}'") for function in ("cc_create_scope", "cc_alter_scope")),
        *(call(f, 1, "'none'") for f in ("cc_create_collection", "cc_create_document", "cc_take_ownership")),
        *(adding(function, "owner => 'none'") for function in ("cc_create_collection", "cc_create_document")),
        *(adding(function, "user_id => 'none'") for function in QUESTIONS),
        *(f"cc_drop('{kind}:none')" for kind in ("user", "group", "scope", "role", "compartment", "tenant")),
        "cc_effective_scope('none')",
        "cc_access_matrix('none')",
        "cc_explain('document:none', 'read', 'ana')",
        "cc_create_connection('new', 'none', 'public')",
        "cc_create_document('new', 'doc')",
        "cc_unprotect('bare')",
    ],
    "42710": [
        "cc_create_tenant('acme')",
        "cc_create_tenant('default')",
        "cc_create_user('ana')",
        "cc_create_user('ana', tenant => 'acme')",
        "cc_create_group('team')",
        "cc_create_role('staff', '{}')",
        "cc_create_role('Tenant_Admin', '{}')",
        "cc_create_compartment('legal')",
        "cc_create_scope('Legal', '{}', 'public')",
        "cc_create_collection('law')",
        "cc_create_connection('wiki')",
        "cc_create_document('doc', 'law')",
    ],
    "2BP01": ["cc_drop('collection:wiki')", "cc_drop('collection:law')", "cc_drop('compartment:legal')"],
    "42P19": ["cc_add_member('group:team', 'group:team')", "cc_add_member('group:team', 'group:all')"],
    "54000": [
        *(call(function, 0, "repeat('é', 1000) || 'x'") for function in [*CREATORS, "cc_act_as"]),
        adding("cc_act_as", "ARRAY(SELECT generate_series(0, 10000)::text)"),
        adding("cc_create_connection", "access_groups => ARRAY[repeat('x', 2001)]"),
    ],
}

# A call with a wrong keyword, and one of the valid words that its error must offer.
WRONG_KEYWORDS = {
    "cc_create_user('new', 'boss')": "tenant_viewer",
    "cc_alter_user('ana', 'staff')": "tenant_viewer",
    "cc_create_role('new', '{read}')": "graph_edit",
    "cc_alter_role('tenant_user', '{read}')": "graph_edit",
    "cc_create_scope('new', '{}', 'secret')": "confidential",
    "cc_alter_scope('Legal', max_sensitivity => '')": "confidential",
    "cc_create_connection('new', 'legal', 'secret')": "confidential",
    "cc_create_collection('new', default_access => 'public')": "restricted",
    "cc_allow('document:doc', 'tenant', 'admin')": "viewer",
    "cc_revoke('document:doc', 'tenant', 'both')": "deny",
    "cc_protect('chunks', select_needs => 'write')": "list",
    "cc_drop('table:chunks')": "collection",
}

TABLES = ["chunks", "pg_policy", "pg_trigger"]
TABLES += [
    f"cc.{name}" for name in ("tenant", "builtin_role", "entity", "membership", "resource", "ace", "audit")
]
STATE = " UNION ALL ".join(f"SELECT t::text FROM {table} t" for table in TABLES)


@pytest.fixture(scope="module")
def shared() -> Iterator[Database]:
    """One database for the whole file, since no test here may change it."""
    with Cluster() as cluster:
        db = cluster.database()
        db.owner.sql(SETUP)
        yield db


@pytest.fixture(scope="module")
def state(shared: Database) -> list[Any]:
    return shared.column(STATE)


def refusal(db: Database, state: list[Any], sqlstate: str, expression: str) -> Message:
    # The transaction goes on after the error and commits, as an application's may.
    with db.owner.transaction() as c:
        with fails(sqlstate) as error, c.transaction():
            c.sql(f"SELECT {expression}")
        c.sql("SELECT cc_act_as('ana')")
        assert c.column("SELECT body FROM chunks") == ["open"]
    assert db.column(STATE) == state
    assert error.hint[:1].isupper() or error.hint.startswith("cc_")
    assert error.hint.endswith(".")
    assert not error.message.removeprefix("INVALID_ACE")[0].isupper()
    assert len(error.message) < 300
    return error


def test_the_calls_that_the_invalid_ones_are_made_from_are_valid(shared: Database) -> None:
    for function, arguments in VALID.items():
        with shared.owner.transaction(rollback=True) as c:
            assert c.sql(f"SELECT {function}({', '.join(arguments)})") != []


@pytest.mark.parametrize(
    ("sqlstate", "expression"),
    [(code, expression) for code, calls in INVALID.items() for expression in sorted(calls)],
)
def test_an_invalid_call_is_refused(
    shared: Database, state: list[Any], sqlstate: str, expression: str
) -> None:
    error = refusal(shared, state, sqlstate, expression)
    if expression.endswith("tenant => 'none')"):
        assert 'tenant "none"' in error.message


@pytest.mark.parametrize(("expression", "valid"), WRONG_KEYWORDS.items())
def test_a_wrong_keyword_is_refused_with_the_valid_ones(
    shared: Database, state: list[Any], expression: str, valid: str
) -> None:
    assert valid in refusal(shared, state, "22023", expression).hint
