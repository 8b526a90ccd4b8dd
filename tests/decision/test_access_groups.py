"""Access groups on collections, documents and rows, and the external users who bring them."""

import pytest

from harness import Database, fails
from support.steps import ask, ids, logged_in, run, seen


@pytest.fixture
def tagged(library: Database) -> Database:
    """Chunk 4 is in `crm`, tagged sales; 5 is below it, tagged emea too; 6 and 7 are tagged in `wiki`."""
    library.sql("""
        SELECT cc_create_connection('crm', access_groups => '{sales}');
        SELECT cc_create_document('deal', 'crm', access_groups => '{emea}');
        SELECT cc_create_document('mine', 'wiki', access_groups => '{user-u1}');
        SELECT cc_create_document('ours', 'wiki', access_groups => '{group-eng, board}');
        INSERT INTO chunks VALUES (4, 'lead', 'crm'), (5, 'deal', 'crm'), (6, 'mine', NULL), (7, 'ours',
            NULL);
    """)
    return library


def test_a_request_needs_one_of_the_groups_on_or_above_a_resource(tagged: Database) -> None:
    for groups, rows in (
        (None, [1]),
        ([], [1]),
        (["sales"], [1, 4, 5]),
        (["emea"], [1, 5]),
        (["Sales", "sales ", "unheard of"], [1]),
        (["board", "emea"], [1, 5, 7]),
    ):
        assert seen(tagged, "eve", access_groups=groups) == rows, groups


def test_groups_grant_nothing_that_the_acl_refuses(tagged: Database) -> None:
    tagged.operator.sql("SELECT cc_deny('document:deal', 'user:eve', 'read')")
    assert seen(tagged, "eve", access_groups=["sales", "emea"]) == [1, 4]
    assert seen(tagged, "zed", access_groups=["sales"]) == []


def test_groups_bind_admins_and_owners_on_read_only(tagged: Database) -> None:
    tagged.operator.sql("SELECT cc_take_ownership('collection:crm', 'eve')")
    for user in ("admin", "root", "eve"):
        assert 4 not in seen(tagged, user)
        assert ask(tagged, user, "SELECT cc_permissions('collection:crm')") == [254]
        assert ask(tagged, user, "SELECT cc_permissions('collection:crm')", access_groups=["sales"]) == [255]
    assert run(tagged, "eve", "INSERT INTO chunks VALUES (8, NULL, 'crm')") == 1
    delete = "DELETE FROM chunks WHERE id = 8"
    assert [run(tagged, "eve", delete, access_groups=tags) for tags in ([], ["sales"])] == [0, 1]


def test_groups_flow_down_through_broken_inheritance(tagged: Database) -> None:
    tagged.sql("""
        SELECT cc_create_collection('notes', 'crm', 'tenant'), cc_set_inheritance('collection:notes', false);
        INSERT INTO chunks VALUES (8, NULL, 'notes');
    """)
    assert seen(tagged, "eve") == [1]
    assert seen(tagged, "eve", access_groups=["sales"]) == [1, 4, 5, 8]


def test_names_are_created_on_first_use_and_outlive_their_resource(tagged: Database) -> None:
    tagged.operator.sql("SELECT cc_drop('collection:crm', purge => true)")
    names = "SELECT name FROM cc_access_groups ORDER BY 1"
    assert ask(tagged, "admin", names) == ["board", "emea", "group-eng", "sales", "user-u1"]
    assert ask(tagged, "acme_admin", names) == ask(tagged, "ana", names) == []


def test_a_question_about_another_user_brings_no_groups(tagged: Database) -> None:
    with tagged.acting("admin", access_groups=["sales"]) as c:
        assert c.row("SELECT cc_can('collection:crm', 1), cc_can('collection:crm', 1, 'eve')") == (
            True,
            False,
        )
        assert "collection:crm" in c.column("SELECT resource FROM cc_readable()")
        assert "collection:crm" not in c.column("SELECT resource FROM cc_readable('eve')")
        assert c.sql("SELECT * FROM cc_who_can('collection:crm', 'read')") == []


def test_an_external_user_brings_their_id_and_their_groups_in_that_integration(tagged: Database) -> None:
    tagged.operator.sql("SELECT cc_sync_external_user('wiki', 'u2', '{eng, sales}')")
    assert seen(tagged, "eve", integration="wiki", external_user="u1") == [1, 6]
    assert seen(tagged, "eve", integration="wiki", external_user="u2") == [1, 7]
    assert seen(tagged, "eve", integration="crm", external_user="u2") == [1]
    with tagged.acting("eve", access_groups=["emea"], integration="wiki", external_user="u2") as c:
        assert ids(c) == [1, 5, 7]
        brought = c.value("SELECT access_groups FROM cc_whoami()")
        assert sorted(brought) == ["emea", "group-eng", "group-sales", "user-u2"]


def test_a_sync_replaces_the_groups_from_the_next_statement(tagged: Database) -> None:
    tagged.operator.sql("SELECT cc_sync_external_user('wiki', 'u1', '{eng}')")
    with tagged.acting("eve", integration="wiki", external_user="u1") as c:
        assert ids(c) == [1, 6, 7]
        tagged.operator.sql("SELECT cc_sync_external_user('wiki', 'u1', '{}')")
        assert ids(c) == [1, 6]


def test_a_service_key_brings_groups_and_external_users(tagged: Database) -> None:
    key = tagged.operator.value("SELECT cc_create_key('widget', 'eve', service => true)")
    with logged_in(tagged.plain, key, access_groups=["emea"], integration="wiki", external_user="u1") as c:
        assert ids(c) == [1, 5, 6]
    with logged_in(tagged.plain, key) as c:
        assert ids(c) == [1]


def test_a_recreated_integration_has_no_external_users(tagged: Database) -> None:
    tagged.operator.sql("SELECT cc_sync_external_user('crm', 'u2', '{eng}')")
    tagged.operator.sql("SELECT cc_set_option('confine_external_groups', false)")
    assert seen(tagged, "eve", integration="crm", external_user="u2") == [1, 7]
    tagged.operator.sql("SELECT cc_drop('collection:crm', true), cc_create_connection('crm')")
    assert seen(tagged, "eve", integration="crm", external_user="u2") == [1]


def test_a_bad_request_is_refused(tagged: Database) -> None:
    many = [str(n) for n in range(9_999)]
    assert seen(tagged, "eve", access_groups=[*many, "emea"]) == [1, 5]
    for sqlstate, request in (
        ("54000", {"access_groups": [*many, "emea", "sales"]}),
        ("22004", {"access_groups": ["emea", None]}),
        ("22023", {"integration": "wiki"}),
        ("22023", {"external_user": "u1"}),
        ("42704", {"integration": "missing", "external_user": "u1"}),
    ):
        with fails(sqlstate):
            seen(tagged, "eve", **request)
    with fails("42704"):
        tagged.operator.sql("SELECT cc_sync_external_user('missing', 'u1', '{}')")


JSON_ROWS = """(1, NULL), (2, '[]'), (3, '["a"]'), (4, '["b", "\\u00e9"]'),
               (5, '"a"'), (6, '{"a": 1}'), (7, '["a", null]'), (8, '[["a"]]')"""
ARRAY_ROWS = "(1, NULL), (2, '{}'), (3, '{a}'), (4, '{b, é}'), (5, '{a, NULL}'), (6, '{{a}}')"


@pytest.mark.parametrize("column_type", ["text[]", "varchar[]", "json", "jsonb"])
def test_a_rows_groups_are_open_if_empty_and_hide_it_if_malformed(people: Database, column_type: str) -> None:
    people.owner.sql(f"""
        CREATE TABLE chunks (id int, access_groups {column_type});
        INSERT INTO chunks VALUES {JSON_ROWS if "json" in column_type else ARRAY_ROWS};
        SELECT cc_protect('chunks');
    """)
    for user in ("ana", "admin"):
        assert seen(people, user) == [1, 2]
        assert seen(people, user, access_groups=["a"]) == [1, 2, 3]
        assert seen(people, user, access_groups=["é", "z"]) == [1, 2, 4]


def test_a_row_must_pass_its_own_groups_and_its_resources(tagged: Database) -> None:
    tagged.owner.sql("""
        CREATE TABLE notes (id int, collection_id text, meta jsonb);
        INSERT INTO notes VALUES (1, 'crm', '{"groups": ["vip"]}'), (2, 'crm', '{}');
        SELECT cc_protect('notes', collection => 'collection_id', access_groups => $$meta->'groups'$$);
    """)
    assert seen(tagged, "eve", "notes", access_groups=["vip"]) == []
    assert seen(tagged, "eve", "notes", access_groups=["sales"]) == [2]
    assert seen(tagged, "eve", "notes", access_groups=["sales", "vip"]) == [1, 2]


def test_an_integrations_groups_open_only_its_content_unless_that_is_turned_off(db: Database) -> None:
    db.owner.sql("""
        SELECT cc_create_user('visitor'), cc_create_connection('a'), cc_create_connection('b');
        SELECT cc_create_collection('below', 'a'), cc_sync_external_user('a', '7', '{team}');
        SELECT cc_sync_external_user('b', '8', '{team}');
        CREATE TABLE tagged (id int, collection_id text, access_groups text[]);
        INSERT INTO tagged VALUES (1, 'a', '{group-team}'), (2, 'below', '{user-7}'),
                                  (3, 'b', '{group-team}'), (4, 'b', '{user-7}'), (5, 'b', '{brought}');
        SELECT cc_protect('tagged');
    """)
    request = {"integration": "a", "external_user": "7", "access_groups": ["brought"]}
    option = "SELECT value FROM cc_options WHERE name = 'confine_external_groups'"
    assert (seen(db, "visitor", "tagged", **request), db.operator.value(option)) == ([1, 2, 5], True)
    assert db.operator.sql("SELECT FROM cc_doctor() WHERE code = 'shared_external_name'") == []
    db.operator.sql("SELECT cc_set_option('confine_external_groups', false)")
    assert (seen(db, "visitor", "tagged", **request), db.operator.value(option)) == ([1, 2, 3, 4, 5], False)
    db.operator.sql(db.operator.value("SELECT fix FROM cc_doctor() WHERE code = 'shared_external_name'"))
    assert seen(db, "visitor", "tagged", **request) == [1, 2, 5]
