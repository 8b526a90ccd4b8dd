"""cc_erase_user."""

import pytest

from harness import Database, fails
from support.steps import apply, ask, ids, logged_in, reads, run

TRACES = r"quentin|qt-old|\m7788\M|s-1-99|q\. tarbuck"


@pytest.fixture
def lived(drive: Database) -> Database:
    """quentin has had other names, owns `plan` and a note, and has been busy."""
    drive.sql("CREATE ROLE quentin_bi")
    drive.owner.sql("""
        SELECT cc_create_user('qt-old', email => 'quentin@old.test', subject => '7788');
        SELECT cc_create_key('quentins laptop', 'qt-old'), cc_allow('document:pay', 'user:qt-old', 'read');
        SELECT cc_rename('user:qt-old', 'quentin'), cc_alter_user('quentin', email => 'Quentin@new.test');
        SELECT cc_add_alias('quentin', 'alias:S-1-99'), cc_describe('user:quentin', 'Q. Tarbuck');
        SELECT cc_add_member('role:staff', 'user:quentin'), cc_take_ownership('document:plan', 'quentin');
        SELECT cc_create_group('g'), cc_add_member('group:g', 'email:quentin@old.test');
        SELECT cc_allow('collection:hr', 'email:quentin@new.test', 'read');
        SELECT cc_restrict('collection:hr', '{user:quentin, user:ana}'), cc_admit('quentin', 'acme');
        SELECT cc_map_role('quentin_bi', 'quentin'), cc_unmap_role('quentin_bi');
        CREATE TABLE notes (id int PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO notes VALUES (1, 'quentin', '{}'),
                                 (2, 'ana', '{"write": {"user_ids": ["quentin", "bob"]}}');
        CREATE TABLE comments (id int, note int, author text);
        INSERT INTO comments VALUES (1, 2, 'quentin'), (2, 2, 'ana');
        SELECT cc_protect('notes'), cc_protect_by('comments', 'notes', '{note}', author => 'author');
    """)
    run(
        drive,
        "quentin",
        """UPDATE notes SET access_control = '{"read": {"user_ids": ["quentin"]}}' WHERE id = 1""",
    )
    (key,) = ask(drive, "quentin", "SELECT cc_create_key('quentins phone')")
    with logged_in(drive.plain, key) as c:
        c.sql("SELECT cc_allow('document:plan', 'user:bob', 'viewer')")
    return drive


def traces(db: Database) -> list[str]:
    tables = db.column(
        "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND relkind = 'r'"
    )
    query = "SELECT t::text FROM {} t WHERE t::text ~* %s"
    return [row for table in [*tables, "notes", "comments"] for row in db.column(query.format(table), TRACES)]


@pytest.mark.parametrize("dropped_before", [False, True])
def test_no_name_of_theirs_is_left_and_the_log_still_holds_together(
    lived: Database, dropped_before: bool
) -> None:
    entries = ids(lived.operator, "cc_audit_log")
    if dropped_before:
        lived.operator.sql("SELECT cc_drop('user:quentin')")
    pseudonym = lived.operator.value("SELECT cc_erase_user('quentin', new_owner => 'eve')")
    assert traces(lived) == []
    assert ids(lived.operator, "cc_audit_log")[: len(entries)] == entries
    of_theirs = "SELECT action FROM cc_audit_log WHERE actor_user_id = %s ORDER BY id"
    assert lived.operator.column(of_theirs, pseudonym) == ["row.reshared", "key.created", "ace.added"]
    assert lived.sql("SELECT owner_id FROM notes WHERE id = 1") == [("eve",)]
    assert lived.value("SELECT access_control FROM notes WHERE id = 2") == {"write": {"user_ids": ["bob"]}}
    assert lived.column("SELECT author FROM comments ORDER BY id") == [pseudonym, "ana"]
    assert reads(lived, "eve") == ("menu" if dropped_before else "menu plan")


def test_purge_deletes_what_is_theirs_alone(lived: Database) -> None:
    lived.operator.sql(
        "SELECT cc_take_ownership('collection:team', 'quentin'), cc_take_ownership('document:pay', 'ana')"
    )
    lived.operator.sql("SELECT cc_erase_user('quentin', purge => true)")
    assert (ids(lived), ids(lived, "notes"), ids(lived, "comments"), traces(lived)) == (
        ["menu", "pay"],
        [2],
        [2],
        [],
    )


def test_an_earlier_holder_of_the_id_keeps_their_entries(people: Database) -> None:
    people.operator.sql(
        "SELECT cc_drop('user:eve'), cc_create_user('eve'), cc_create_group('eve'), cc_erase_user('eve')"
    )
    query = "SELECT action FROM cc_audit_log WHERE resource_id = 'eve' ORDER BY id"
    assert people.operator.column(query) == ["user.created", "user.dropped", "group.created"]


def test_it_needs_an_operator_and_a_choice(lived: Database) -> None:
    with fails("42501"):
        run(lived, "admin", "SELECT cc_erase_user('quentin', purge => true)")
    for sqlstate, more in (("2BP01", ""), ("42704", ", 'nobody'"), ("22023", ", 'quentin'")):
        with fails(sqlstate):
            lived.operator.sql(f"SELECT cc_erase_user('quentin'{more})")


def test_a_purge_keeps_a_collection_that_holds_anothers_row(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE notes (id int, collection_id text, owner_id text);
        INSERT INTO notes VALUES (1, 'joint', 'bob'), (2, 'joint', 'ana');
        INSERT INTO notes VALUES (3, 'own', 'bob'), (4, 'own', NULL);
        SELECT cc_create_collection(c, owner => 'bob') FROM unnest('{joint, own}'::text[]) c;
        SELECT cc_protect('notes'), cc_erase_user('bob', purge => true);
    """)
    assert people.column("SELECT id FROM notes") == [2]
    assert people.column("SELECT id FROM cc_resources") == ["joint"]


def test_erasing_waits_for_declared_rows_and_takes_external_users(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE accounts (id text, email text); INSERT INTO accounts VALUES ('kim', 'kim@example.com');
        SELECT cc_declare_users('accounts', 'id', email => 'email'), cc_create_connection('drive');
        SELECT cc_sync_external_user('drive', u, '{finance}') FROM unnest('{Kim@example.com, lee}'::text[]) u;
    """)
    with fails("2BP01", "users from"):
        db.operator.sql("SELECT cc_erase_user('kim')")
    db.owner.sql("DELETE FROM accounts")
    db.operator.sql("SELECT cc_erase_user('kim')")
    assert db.column("SELECT external_user FROM cc_external_users") == ["lee"]
    for table in db.column(
        "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND relkind = 'r'"
    ):
        assert db.column(f"SELECT t::text FROM {table} t WHERE t::text ~* 'kim'") == []


def test_a_purge_deletes_nothing_that_another_wrote_under_their_row(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE threads (id int PRIMARY KEY, owner_id text); INSERT INTO threads VALUES (1, 'bob');
        CREATE TABLE posts (thread int, writer text); INSERT INTO posts VALUES (1, 'bob'), (1, 'ana');
        SELECT cc_protect('threads'), cc_protect_by('posts', 'threads', '{thread}', author => 'writer');
    """)
    with fails("2BP01", "new_owner"):
        people.operator.sql("SELECT cc_erase_user('bob', purge => true)")
    people.sql("DELETE FROM posts WHERE writer = 'ana'")
    people.operator.sql("SELECT cc_erase_user('bob', purge => true)")
    assert people.sql("TABLE threads") == people.sql("TABLE posts") == []


def prune(db: Database, *references: str) -> None:
    apply(db, {"removed": [{"reference": reference} for reference in references]})


@pytest.fixture
def folder(people: Database) -> Database:
    """bob owns `mine`, with his document `cv` (row 1) and a row that has no owner (2). `top` is above it."""
    people.owner.sql("""
        CREATE TABLE chunks (id int, collection_id text, document_id text); SELECT cc_protect('chunks');
        SELECT cc_create_collection('top'), cc_create_collection('mine', 'top', owner => 'bob');
        SELECT cc_create_document('cv', 'mine', owner => 'bob'), cc_create_collection('other');
    """)
    people.sql("INSERT INTO chunks VALUES (1, 'mine', 'cv'), (2, 'mine', 'loose')")
    return people


@pytest.mark.parametrize(
    ("setup", "left"),
    [
        ("cc_allow('collection:mine', 'user:ana', 'viewer')", []),
        (
            "cc_allow('collection:mine', 'user:bob', 'editor'),"
            " cc_allow('document:cv', 'user:ana', 'editor')",
            [],
        ),
        ("cc_create_document('loose', 'mine')", []),
        ("cc_allow('collection:top', 'tenant', 'editor'), cc_set_inheritance('collection:mine', false)", []),
        ("cc_allow('collection:mine', 'user:ana', 'editor')", [2]),
        ("cc_allow('collection:mine', 'user:ana', 'editor'), cc_revoke('collection:mine', 'user:ana')", [2]),
        ("cc_allow('collection:top', 'tenant', 'editor')", [2]),
        ("cc_take_ownership('collection:top', 'ana')", [2]),
        ("cc_create_document('loose', 'mine'), cc_allow('document:loose', 'user:ana', 'editor')", [2]),
        ("cc_create_document('guide', 'other'), cc_link('guide', 'mine')", [2]),
    ],
)
def test_a_purge_takes_what_has_no_owner_only_if_nobody_else_could_have_put_it_there(
    folder: Database, setup: str, left: list[int]
) -> None:
    folder.operator.sql(f"SELECT {setup}")
    folder.operator.sql("SELECT cc_erase_user('bob', purge => true)")
    assert ids(folder) == left
    assert ("mine" in ids(folder, "cc_resources")) == bool(left)


def test_a_joint_collection_goes_if_all_in_it_is_theirs(folder: Database) -> None:
    folder.operator.sql("""
        SELECT cc_allow('collection:mine', 'user:ana', 'editor');
        SELECT cc_create_document('loose', 'mine', owner => 'bob');
        SELECT cc_erase_user('bob', purge => true);
    """)
    assert (ids(folder), ids(folder, "cc_resources")) == ([], ["other", "top"])


@pytest.mark.parametrize(("owner", "left"), [("ana", [2, 3]), ("bob", [])])
def test_a_purge_goes_by_the_owner_of_a_pruned_document(
    folder: Database, owner: str, left: list[int]
) -> None:
    folder.operator.sql(
        "SELECT cc_create_collection('sub', 'mine'), cc_create_document('old', 'sub', owner => %s)", owner
    )
    folder.sql("INSERT INTO chunks VALUES (3, NULL, 'old')")
    prune(folder, "document:old", "collection:sub")
    folder.operator.sql("SELECT cc_erase_user('bob', purge => true)")
    assert ids(folder) == left


@pytest.mark.parametrize("denied", ["email:kim@x.test", "group:banned"])
@pytest.mark.parametrize("pruned", [False, True])
def test_erasing_a_names_later_holder_lifts_no_deny_on_the_earlier(
    drive: Database, denied: str, pruned: bool
) -> None:
    drive.operator.sql("""
        SELECT cc_alter_user('eve', email => 'kim@x.test');
        SELECT cc_create_group('banned'), cc_add_member('group:banned', 'email:kim@x.test');
    """)
    drive.operator.sql("SELECT cc_deny('collection:wiki', %s, 'read')", denied)
    if pruned:
        prune(drive, "user:eve")
    else:
        drive.operator.sql("SELECT cc_alter_user('eve', email => 'eve@x.test')")
    drive.operator.sql("""
        SELECT cc_create_user('kim', email => 'kim@x.test'), cc_add_alias('kim', 'alias:S-7');
        SELECT cc_allow('collection:team', 'alias:S-7', 'viewer'), cc_erase_user('kim');
    """)
    apply(drive, {"users": [{"id": "eve"}]})
    assert (reads(drive, "eve"), reads(drive, "ana")) == ("", "menu")
    assert drive.operator.sql("SELECT * FROM cc_acl('collection:team')") == []


@pytest.mark.parametrize("before", ["NULL", "cc_expel('quentin', 'acme')", "cc_drop('user:quentin')"])
def test_erasing_reaches_the_tenants_that_admitted_them(lived: Database, before: str) -> None:
    lived.owner.sql("""
        SELECT cc_create_connection('jira', tenant => 'acme'), cc_create_group('crew', 'acme');
        SELECT cc_allow('collection:jira', e, 'editor', tenant => 'acme'),
               cc_add_member('group:crew', e, 'acme')
        FROM unnest('{email:quentin@new.test, email:quentin@old.test,
                      alias:S-1-99, email:lee@x.test}'::text[]) e;
        SELECT cc_sync_external_user('jira', u, '{g}', tenant => 'acme')
        FROM unnest('{quentin, quentin@new.test, lee}'::text[]) u;
        CREATE TABLE memos (id int, tenant_id text, owner_id text);
        INSERT INTO memos VALUES (1, 'acme', 'quentin'), (2, 'acme', 'zed'); SELECT cc_protect('memos');
    """)
    lived.operator.sql(f"SELECT {before}")
    lived.operator.sql("SELECT cc_erase_user('quentin', purge => true)")
    assert (traces(lived), ids(lived, "memos")) == ([], [2])
    assert lived.column("SELECT external_user FROM cc_external_users") == ["lee"]
    assert lived.column("SELECT member FROM cc_members WHERE container = 'group:crew'") == [
        "email:lee@x.test"
    ]


def test_a_name_that_their_own_admin_gave_is_not_erased_elsewhere(people: Database) -> None:
    people.operator.sql("""
        SELECT cc_admit('bob', 'acme'), cc_create_connection('jira', tenant => 'acme');
        SELECT cc_deny('collection:jira', 'email:' || n || '@acme.test', 'read', tenant => 'acme')
        FROM unnest('{ceo, cfo}'::text[]) n;
    """)
    for name in ("ceo", "cfo"):
        run(people, "admin", "SELECT cc_alter_user('bob', email => %s)", f"{name}@acme.test")
    people.operator.sql("SELECT cc_erase_user('bob')")
    assert people.operator.value("SELECT count(*) FROM cc_acl('collection:jira', 'acme')") == 2
