"""Personal keys, service keys and cc_login."""

from contextlib import suppress

import pytest
from psycopg.errors import InsufficientPrivilege, InvalidName, UndefinedObject

from harness import Database, fails, wait_until
from support.steps import ask, ids, logged_in, run


def personal_key(db: Database, user: str, name: str = "laptop") -> str:
    return db.operator.value("SELECT cc_create_key(%s, %s)", name, user)


def service_key(db: Database, user: str | None = None) -> str:
    return db.operator.value("SELECT cc_create_key('bot', %s, service => true)", user)


def test_a_personal_key_is_its_user_for_one_transaction(library: Database) -> None:
    with logged_in(library.plain, personal_key(library, "ana")) as c:
        assert ids(c) == [1, 2]
        assert c.row("SELECT user_id, tenant FROM cc_whoami()") == ("ana", "default")
    assert ids(library.plain) == []
    assert library.plain.sql("SELECT * FROM cc_whoami()") == []
    assert library.plain.warnings == []


def test_a_personal_key_names_nobody_else_and_brings_no_groups(library: Database) -> None:
    key = personal_key(library, "admin")
    for arguments in (
        {"on_behalf_of": "bob"},
        {"on_behalf_of": "nobody"},
        {"access_groups": ["finance"]},
        {"integration": "wiki", "external_user": "u1"},
    ):
        with fails("42501"), logged_in(library.plain, key, **arguments):
            pass


def test_a_service_key_becomes_the_named_user_or_else_its_own(library: Database) -> None:
    key = service_key(library, "eve")
    for user, rows in (("ana", [1, 2]), ("bob", [1, 3]), (None, [1])):
        with logged_in(library.plain, key, on_behalf_of=user) as c:
            assert ids(c) == rows
            assert c.value("SELECT user_id FROM cc_whoami()") == (user or "eve")


def test_a_service_key_with_no_user_of_its_own_must_name_one(library: Database) -> None:
    with fails("28000", "on_behalf_of"), logged_in(library.plain, service_key(library)):
        pass


def test_to_a_service_key_another_tenants_user_does_not_exist(library: Database) -> None:
    key = service_key(library, "eve")
    for user in ("zed", "partner", "nobody"):
        with fails("42704", user), logged_in(library.plain, key, on_behalf_of=user):
            pass


def test_wrong_expired_and_revoked_keys_get_one_error(people: Database) -> None:
    revoked, orphaned = personal_key(people, "ana"), personal_key(people, "bob", "phone")
    expired = people.operator.value("SELECT cc_create_key('old', 'ana', expires_at => now())")
    people.operator.sql("SELECT cc_drop('key:laptop'), cc_drop('user:bob'), cc_create_user('bob')")
    errors = set()
    for key in (revoked, orphaned, expired, "wrong", "", revoked[:-1]):
        with fails("28000") as e, logged_in(people.plain, key):
            pass
        errors.add(e.text)
    assert len(errors) == 1
    with fails("22004"):
        people.plain.sql("SELECT cc_login(NULL)")


def test_a_revoke_holds_from_the_next_statement(library: Database) -> None:
    with logged_in(library.plain, personal_key(library, "ana")) as c:
        assert ids(c) == [1, 2]
        library.operator.sql("SELECT cc_drop('key:laptop')")
        assert ids(c) == []


def test_a_key_expires_within_a_transaction(library: Database) -> None:
    key = library.operator.value("SELECT cc_create_key('brief', 'ana', expires_at => now() + '1 hour')")
    with logged_in(library.plain, key) as c:
        assert ids(c) == [1, 2]
        library.sql("UPDATE cc.key SET expires_at = clock_timestamp() + '200 ms'")
        wait_until(lambda: ids(c) == [], "the key to expire", timeout=10)


def test_an_old_snapshot_does_not_let_a_revoked_key_manage(people: Database) -> None:
    with fails("42501"), logged_in(people.plain, personal_key(people, "admin"), "repeatable read") as c:
        assert "ana" in c.column("SELECT id FROM cc_users")
        people.operator.sql("SELECT cc_drop('key:laptop')")
        c.sql("SELECT cc_create_user('successor', 'tenant_admin')")


def test_a_disabled_users_key_reads_nothing_until_they_are_enabled(library: Database) -> None:
    key = personal_key(library, "ana")
    for enabled, rows in ((False, []), (True, [1, 2])):
        library.operator.sql("SELECT cc_alter_user('ana', enabled => %s)", enabled)
        with logged_in(library.plain, key) as c:
            assert ids(c) == rows


def test_secrets_differ_whatever_the_seed_and_are_not_stored(people: Database) -> None:
    keys = []
    for name in ("one", "two"):
        people.operator.sql("SELECT setseed(0.5)")
        keys.append(personal_key(people, "ana", name))
    assert keys[0] != keys[1]
    dump = people.run("pg_dump").stdout
    assert "key.created" in dump
    for key in keys:
        assert len(key) >= 40
        assert key[-20:] not in dump
        assert key[-20:].encode().hex() not in dump


def test_the_stored_hash_is_no_key(people: Database) -> None:
    personal_key(people, "ana")
    for stored in people.row("SELECT hash::text, encode(hash, 'hex') FROM cc.key"):
        with fails("28000"), logged_in(people.plain, stored):
            pass


def test_an_identity_cannot_be_swapped_by_key(people: Database) -> None:
    ana, bot = personal_key(people, "ana"), service_key(people)
    with fails("42501"), logged_in(people.plain, ana) as c:
        c.sql("SELECT cc_login(%s, 'bob')", bot)
    with fails("42501"), logged_in(people.plain, bot, on_behalf_of="ana") as c:
        c.sql("SELECT cc_login(%s, 'ana', '{finance}')", bot)
    with fails("42501", "already"), logged_in(people.connect(), ana) as c:
        c.sql("SELECT cc_act_as('bob')")
    with fails("42501", "already"), people.connect().acting("bob") as c:
        c.sql("SELECT cc_login(%s)", ana)


ESCAPES = [
    "SELECT cc_act_as('bob')",
    "SELECT set_config('cc.user_id', 'bob', true)",
    "SET LOCAL ROLE app",
    "SET LOCAL SESSION AUTHORIZATION owner",
    "SET LOCAL row_security = off; SELECT * FROM chunks",
    "RESET ALL",
    "ALTER TABLE chunks DISABLE ROW LEVEL SECURITY",
    "CREATE POLICY wide ON chunks USING (true)",
    "SELECT cc_unprotect('chunks')",
    "SELECT cc_allow('collection:ops', 'user:ana', 'read')",
    "SELECT cc_alter_user('ana', 'tenant_admin')",
    "SELECT cc_map_role('plain', 'bob')",
    "SELECT cc_login(cc_create_key('mine', 'bob'))",
    "SELECT cc.seal(id, NULL, NULL, NULL, NULL, false) FROM generate_series(1, 9) id",
    "UPDATE cc.entity SET role = 'tenant_admin'",
    "UPDATE chunks SET collection_id = 'wiki'",
    "CREATE TEMP TABLE entity (id bigint); SET LOCAL search_path = pg_temp, public",
]


def test_arbitrary_sql_on_a_role_with_no_powers_gets_only_its_users_rows(library: Database) -> None:
    key = personal_key(library, "ana")
    library.sql("ANALYZE chunks")
    for statement in ESCAPES:
        with logged_in(library.plain, key) as c:
            with suppress(InsufficientPrivilege, InvalidName, UndefinedObject), c.transaction():
                c.sql(statement)
            assert ids(c) == [1, 2], statement
    with logged_in(library.plain, key) as c:
        assert c.sql("SELECT * FROM pg_stats WHERE tablename = 'chunks' OR schemaname = 'cc'") == []
        with c.connection.cursor().copy("COPY chunks (id) TO STDOUT") as copy:
            assert sorted(copy.rows()) == [("1",), ("2",)]


def test_arbitrary_sql_that_ends_the_transaction_is_left_with_nothing(library: Database) -> None:
    key, c = personal_key(library, "ana"), library.plain
    for ending in ("COMMIT", "ROLLBACK", "COMMIT AND CHAIN"):
        c.sql("BEGIN")
        c.sql("SELECT cc_login(%s)", key)
        assert c.sql(f"{ending}; SELECT id FROM chunks") == []
        with fails("42501"):
            c.sql("SELECT cc_act_as('bob')")
        c.sql("ROLLBACK")


@pytest.mark.parametrize(
    ("grant", "power"),
    [
        ("GRANT cc_service TO agent", "service"),
        ("GRANT cc_operator TO agent", "operator"),
        ("GRANT cc_loader TO agent", "loader"),
        ("ALTER ROLE agent NOINHERIT; GRANT app TO agent", "service"),
        ("ALTER TABLE chunks OWNER TO agent", "owns"),
        ("ALTER ROLE agent BYPASSRLS", "row security"),
    ],
)
def test_login_is_refused_on_a_role_that_could_do_without_it(
    library: Database, grant: str, power: str
) -> None:
    library.sql("CREATE ROLE agent LOGIN IN ROLE plain")
    agent, key = library.connect("agent"), personal_key(library, "ana")
    with logged_in(agent, key):
        assert ids(agent) == [1, 2]
    library.sql(grant)
    agent.sql("SET ROLE plain")
    with fails("42501", power), logged_in(agent, key):
        pass
    library.operator.sql("SELECT cc_accept_finding('powerful_login', 'agent', 'It runs only our own SQL.')")
    with logged_in(agent, key):
        assert ids(agent) == [1, 2]
    library.operator.sql("SELECT cc_reopen_finding('powerful_login', 'agent')")
    with fails("42501", power), logged_in(agent, key):
        pass


def test_a_superuser_may_try_any_key_but_a_read_only_one(library: Database) -> None:
    with logged_in(library.connect(), personal_key(library, "ana")) as c:
        assert ids(c) == [1, 2]
    key = library.value("SELECT cc_create_key('agent', 'ana', read_only => true)")
    with fails("42501", "bypass"), logged_in(library.connect(), key):
        pass


def test_a_statement_that_fails_with_a_key_in_its_text_stays_out_of_the_log(library: Database) -> None:
    key, mark = service_key(library), library.server.log_position()
    for sqlstate, statement in (
        ("42704", f"SELECT cc_login('{key}', on_behalf_of => 'nobody')"),
        ("22012", f"SELECT cc_login('{key}', 'ana'); SELECT 1 / 0"),
        ("42704", f"DO $$ BEGIN PERFORM cc_login('{key}', 'nobody'); END $$"),
        ("28000", "SELECT CC_LOGIN_TOKEN('eyJhbGciOiJFZERTQSJ9.secret.part')"),
        ("22012", "SELECT 'ordinary', 1 / 0"),
    ):
        with fails(sqlstate):
            library.connect("plain").sql(statement)
    log = library.server.log(mark)
    assert ("nobody" in log, "ordinary" in log, key in log, "secret" in log) == (True, True, False, False)


def test_login_outside_a_transaction_warns_and_leaves_nothing(library: Database) -> None:
    library.plain.sql("SELECT cc_login(%s)", personal_key(library, "ana"))
    assert ["transaction" in warning.text for warning in library.plain.warnings] == [True]
    assert ids(library.plain) == []


def test_users_make_list_and_revoke_their_own_keys_only(library: Database) -> None:
    (key,) = ask(library, "ana", "SELECT cc_create_key('laptop')")
    with logged_in(library.plain, key) as c:
        assert ids(c) == [1, 2]
    assert ask(library, "ana", "SELECT name FROM cc_keys") == ["laptop"]
    assert ask(library, "bob", "SELECT name FROM cc_keys") == []
    for call in ("cc_drop('key:laptop')", "cc_create_key('k', 'ana')", "cc_create_key('k', 'bob', true)"):
        with fails("42501"):
            run(library, "bob", f"SELECT {call}")
    run(library, "ana", "SELECT cc_drop('key:laptop')")
    with fails("28000"), logged_in(library.plain, key):
        pass


def test_whoever_came_in_by_a_key_does_not_manage_their_own_keys(people: Database) -> None:
    ana, admin, bot = personal_key(people, "ana"), personal_key(people, "admin", "desk"), service_key(people)
    for key, user, call in (
        (ana, None, "cc_create_key('successor')"),
        (ana, None, "cc_drop('key:laptop')"),
        (bot, "ana", "cc_create_key('successor', 'ana')"),
        (admin, None, "cc_create_key('successor', 'admin')"),
    ):
        with fails("42501"), logged_in(people.plain, key, on_behalf_of=user) as c:
            c.sql(f"SELECT {call}")


def test_an_admin_manages_the_keys_of_their_tenant(people: Database) -> None:
    run(people, "admin", "SELECT cc_create_key('for ana', 'ana'), cc_create_key('bot', service => true)")
    run(people, "acme_admin", "SELECT cc_create_key('bot', service => true)")
    with fails("42704"):
        run(people, "acme_admin", "SELECT cc_create_key('k', 'ana')")
    with fails("42710"):
        run(people, "admin", "SELECT cc_create_key('bot', 'bob')")
    run(people, "admin", "SELECT cc_drop('key:bot')")
    assert people.operator.sql("SELECT tenant, name, user_id, service FROM cc_keys ORDER BY 1") == [
        ("acme", "bot", None, True),
        ("default", "for ana", "ana", False),
    ]


def test_keys_work_on_a_standby(library: Database) -> None:
    key = personal_key(library, "ana")
    with library.server.standby() as standby, Database(standby, library.name) as replica:
        with logged_in(replica.plain, key) as c:
            assert ids(c) == [1, 2]
        library.operator.sql("SELECT cc_drop('key:laptop')")
        standby.catch_up_with(library.server)
        with fails("28000"), logged_in(replica.plain, key):
            pass


def test_each_user_names_their_own_keys_and_can_rotate_one(people: Database) -> None:
    old = personal_key(people, "ana")
    run(people, "bob", "SELECT cc_create_key('laptop')")
    with fails("42710"):
        run(people, "ana", "SELECT cc_create_key('laptop')")
    (new,) = ask(people, "ana", "SELECT cc_drop('key:laptop'); SELECT cc_create_key('laptop')")
    with fails("28000"), logged_in(people.plain, old):
        pass
    with fails("22023", "several users"):
        run(people, "admin", "SELECT cc_drop('key:laptop')")
    run(people, "admin", "SELECT cc_drop('key:laptop', user_id => 'bob')")
    with logged_in(people.plain, new):
        assert people.operator.sql("SELECT name, user_id FROM cc_keys") == [("laptop", "ana")]


def test_a_read_only_key_changes_no_row_and_no_permission(library: Database) -> None:
    key = library.operator.value("SELECT cc_create_key('agent', 'admin', read_only => true)")
    with logged_in(library.plain, key) as c:
        assert ids(c) == [1, 2, 3]
    for statement in (
        "UPDATE chunks SET body = 'x'",
        "DELETE FROM chunks",
        "INSERT INTO chunks VALUES (4, 'new', 'wiki')",
        "SELECT cc_allow('collection:hr', 'tenant', 'viewer')",
        "SELECT cc_create_group('g')",
        "SELECT cc_alter_user('ana', enabled => false)",
        "SELECT cc_create_key('other', 'ana')",
        "SELECT cc_set_feature('tenant', 'chat', true)",
        "SELECT cc_drop('collection:hr', purge => true)",
    ):
        with fails("42501"), logged_in(library.plain, key) as c:
            c.sql(statement)


def test_a_key_made_through_a_personal_key_ends_with_it(library: Database) -> None:
    first = library.operator.value("SELECT cc_create_key('first', 'admin', expires_at => '2999-01-01')")
    with logged_in(library.plain, first) as c:
        second = c.value("SELECT cc_create_key('second', 'ana', expires_at => '3999-01-01')")
        third = c.value("SELECT cc_create_key('third', 'ana', service => true)")
    assert library.operator.column("SELECT DISTINCT extract(year FROM expires_at) FROM cc_keys") == [2999]
    with logged_in(library.plain, second) as c:
        assert ids(c) == [1, 2]
        library.operator.sql("SELECT cc_drop('key:first')")
        assert ids(c) == []
    with fails("28000"), logged_in(library.plain, third):
        pass
    assert library.operator.column("SELECT name FROM cc_keys") == []


def test_a_purge_by_a_personal_key_needs_the_privilege_to_delete(library: Database) -> None:
    key = personal_key(library, "admin")
    library.owner.sql("REVOKE DELETE ON chunks FROM plain")
    with fails("42501", "permission denied for table"), logged_in(library.plain, key) as c:
        c.sql("SELECT cc_drop('collection:hr', purge => true)")
    library.owner.sql("GRANT DELETE ON chunks TO plain")
    with logged_in(library.plain, key) as c:
        c.sql("SELECT cc_drop('collection:hr', purge => true)")
    assert ids(library) == [1, 3]


@pytest.mark.parametrize("way", ["pruned", "disabled"])
def test_keys_are_suspended_while_their_user_is_away(library: Database, way: str) -> None:
    def sync(**sections: object) -> None:
        library.operator.sql("SELECT cc_apply(%s, mirror => true)", {"source": "hr", **sections})

    boss = {"id": "boss", "uid": "1", "role": "tenant_admin", "enabled": True}
    sync(users=[boss])
    own, bot = personal_key(library, "boss"), service_key(library, "boss")
    with logged_in(library.plain, own) as c:
        derived = c.value("SELECT cc_create_key('derived', 'ana')")
        c.sql("SELECT cc_create_key('spare', service => true)")
    unrelated = personal_key(library, "ana", "phone")
    with logged_in(library.plain, bot, on_behalf_of="ana") as c:
        assert ids(c) == [1, 2]
        if way == "pruned":
            sync(removed=[{"reference": "user:boss"}])
        else:
            sync(users=[{**boss, "enabled": False}])
        assert ids(c) == []
    for key in (bot, derived, own) if way == "pruned" else (bot, derived):
        with fails("28000"), logged_in(library.plain, key, on_behalf_of=None if key == own else "ana"):
            pass
    suspended = "SELECT name FROM cc_keys WHERE suspended ORDER BY 1"
    assert library.operator.column(suspended) == ["bot", "derived", "laptop", "spare"]
    with fails("42710"):
        service_key(library)
    library.operator.sql("SELECT cc_drop('key:spare'), cc_rename('key:laptop', 'old', user_id => 'boss')")

    sync(users=[boss])
    assert library.operator.column(suspended) == []
    for key in (bot, derived, unrelated):
        with logged_in(library.plain, key, on_behalf_of="ana") as c:
            assert ids(c) == [1, 2]
    sync(removed=[{"reference": "user:boss"}])
    sync(users=[{**boss, "uid": "2"}])
    assert library.operator.column("SELECT name FROM cc_keys") == ["phone"]


def test_a_key_that_a_lesser_admin_made_does_not_return_with_a_promoted_user(library: Database) -> None:
    def sync(**sections: object) -> None:
        library.operator.sql("SELECT cc_apply(%s)", {"source": "hr", **sections})

    sync(users=[{"id": "kim"}])
    with library.acting("admin") as c:
        key = c.value("SELECT cc_create_key('planted', 'kim')")
    sync(removed=[{"reference": "user:kim"}])
    sync(users=[{"id": "kim", "role": "super_admin"}])
    with fails("28000"), logged_in(library.plain, key):
        pass
