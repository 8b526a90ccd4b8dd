"""Each limit works at its edge, and is refused just past it."""

import random

import pytest

from harness import Database, fails

# 2,000 bytes that do not compress, so that an index has to hold them all.
LONGEST = "".join(map(chr, random.Random(1).choices(range(0x10000, 0x2FFFF), k=500)))
TOO_LONG = LONGEST + "x"

# In order: a call may use what an earlier one made. Each takes the id as $1.
NAMING = [
    "cc_create_tenant($1)",
    "cc_create_tenant('acme', partner => $1)",
    "cc_create_user($1)",
    "cc_create_user('ben', email => $1)",
    "cc_alter_user('ben', subject => $1)",
    "cc_create_group($1)",
    "cc_create_group('g', tenant => $1)",
    "cc_create_unit($1)",
    "cc_create_unit('u', parent => $1)",
    "cc_add_member('unit:u', 'email:' || $1)",
    "cc_add_member('unit:u', 'subject:' || $1)",
    "cc_add_member('group:' || $1, 'user:ben')",
    "cc_create_role($1, '{view}')",
    "cc_create_compartment($1)",
    "cc_create_scope($1, '{}', 'public')",
    "cc_create_scope('s', ARRAY[$1], 'public')",
    "cc_create_collection($1)",
    "cc_create_connection('c', access_groups => ARRAY[$1])",
    "cc_create_document($1, 'c')",
    "cc_create_document('d', $1)",
    "cc_allow('document:' || $1, 'tenant', 'read')",
    "cc_can('document:' || $1, 'read', 'ben')",
    "cc_can('document:d', 'read', $1)",
    "cc_list($1)",
    "cc_create_key($1, 'ben')",
    "cc_set_feature('tenant', $1, 'read')",
    "cc_define_kind($1)",
    "cc_define_kind('k', $1)",
    "cc_sync_external_user('c', $1, '{}')",
    "cc_sync_external_user('c', 'x', ARRAY[$1])",
    "cc_apply(jsonb_build_object('users', jsonb_build_array(jsonb_build_object('id', $1))))",
    "cc_set_acl('document:d', jsonb_build_array(jsonb_build_object("
    "'principal_type', 'user', 'principal_id', $1, 'ace_type', 'allow', 'permissions', 1)))",
    "cc_act_as($1)",
    "cc_act_as('ben', ARRAY[$1])",
    "cc_act_as('ben', integration => 'c', external_user => $1)",
    "cc_drop('document:' || $1)",
]


def test_every_id_has_from_1_to_2000_bytes(db: Database) -> None:
    for call in NAMING:
        query = f"SELECT {call.replace('$1', '%s::text')}"
        with fails("54000"):
            db.owner.sql(query, TOO_LONG)
        # An empty email or subject means none.
        if "email =>" not in call and "subject =>" not in call:
            with fails("22023"):
                db.owner.sql(query, "")
        db.owner.sql(query, LONGEST)


def test_the_longest_ids_decide_rows_and_a_longer_one_is_not_cut_to_match(db: Database) -> None:
    db.owner.sql("CREATE TABLE chunks (n int, collection_id text, access_groups text[])")
    db.owner.sql(
        "CREATE INDEX ON chunks (collection_id);"
        "CREATE INDEX ON chunks USING gin (cc_group_keys(access_groups))"
    )
    db.owner.sql("SELECT cc_create_user(%s), cc_create_connection(%s)", LONGEST, LONGEST)
    for row in (1, LONGEST, [LONGEST]), (2, TOO_LONG, None), (3, LONGEST, [TOO_LONG]):
        db.owner.sql("INSERT INTO chunks VALUES (%s, %s, %s)", *row)
    db.owner.sql("SELECT cc_protect('chunks')")
    with db.acting(LONGEST, access_groups=[LONGEST]) as c:
        assert c.column("SELECT n FROM chunks") == [1]


@pytest.mark.parametrize("kind", ["collection", "unit"])
def test_folders_and_units_nest_256_deep(db: Database, kind: str) -> None:
    chain = [{"id": f"n{depth}", "parent": f"n{depth - 1}" if depth > 1 else None} for depth in range(1, 258)]
    with fails("54000"):
        db.operator.sql("SELECT cc_apply(%s)", {f"{kind}s": chain})
    db.operator.sql("SELECT cc_apply(%s)", {f"{kind}s": chain[:256]})

    db.operator.sql(f"SELECT cc_create_{kind}('sibling', 'n255')")
    with fails("54000"):
        db.operator.sql(f"SELECT cc_create_{kind}('deeper', 'n256')")

    db.operator.sql(f"SELECT cc_create_{kind}('top'), cc_create_{kind}('below', 'top')")
    with fails("54000"):
        db.operator.sql(f"SELECT cc_move('{kind}:top', 'n255')")
    db.operator.sql(f"SELECT cc_move('{kind}:top', 'n254')")


def test_a_grant_reaches_down_256_folders_and_up_256_units(wiki: Database) -> None:
    chain = [{"id": f"n{depth}", "parent": f"n{depth - 1}" if depth > 1 else None} for depth in range(1, 257)]
    wiki.operator.sql("SELECT cc_apply(%s)", {"collections": chain, "units": chain})
    wiki.owner.sql("""
        SELECT cc_create_document('page', 'n256'), cc_allow('collection:n1', 'unit:n1', 'read');
        SELECT cc_create_user('ben'), cc_add_member('unit:n256', 'user:ben');
        INSERT INTO chunks VALUES (3, 'n256', 'deep'); SELECT cc_protect('chunks')
    """)
    assert wiki.operator.column("SELECT * FROM cc_who_can('document:page', 'read')") == ["ben"]
    for user, bodies in ("ben", ["deep"]), ("ana", ["open"]):
        with wiki.acting(user) as c:
            assert c.column("SELECT body FROM chunks") == bodies


def test_a_request_brings_10000_access_groups(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE tagged (access_groups text[]);
        INSERT INTO tagged VALUES ('{g0}'), ('{g9999}'), ('{g10000}');
        SELECT cc_protect('tagged'), cc_create_user('ana')
    """)
    key = db.operator.value("SELECT cc_create_key('k', service => true)")
    groups = [f"g{n}" for n in range(10_001)]
    db.owner.sql("GRANT SELECT ON tagged TO plain")
    for client, call, *first in (db.app, "cc_act_as('ana', %s)"), (db.plain, "cc_login(%s, 'ana', %s)", key):
        with fails("54000"):
            client.sql(f"SELECT {call}", *first, groups)
        with client.transaction() as c:
            c.sql(f"SELECT {call}", *first, groups[:-1])
            assert c.column("SELECT access_groups[1] FROM tagged") == ["g0", "g9999"]


@pytest.mark.newest_only
def test_one_document_to_apply_has_256_megabytes(db: Database) -> None:
    document = '{"users": [{"id": "ana"}]}'.ljust(1024)
    query = "SELECT action FROM cc_apply(repeat(repeat(' ', 1024), 256 * 1024 - 1) || %s)"
    with fails("54000"):
        db.operator.sql(query, document + " ")
    assert db.operator.column(query, document) == ["user.created"]
