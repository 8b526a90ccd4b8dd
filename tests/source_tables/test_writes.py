"""A write to a declared table holds from the next statement, and never fails for our sake."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import fails, wait_until
from source_tables.application import AT_FIRST, DECLARATIONS, ROWS, TABLES, allowed, findings, readers


def test_rows_that_are_there_already_count(db):
    db.owner.sql(TABLES + ROWS + DECLARATIONS)

    assert readers(db) == AT_FIRST
    assert findings(db) == []


def test_a_change_holds_in_its_own_transaction_and_rolls_back_with_it(app):
    with app.acting("ana") as c:
        c.sql("SAVEPOINT before; UPDATE grants SET resource = 'document:f2' WHERE principal = 'user:ana'")
        assert c.column("TABLE chunks") == ["f2"]
        c.sql("ROLLBACK TO before")
        assert c.column("TABLE chunks") == ["f1"]


def test_anyone_who_may_write_the_table_is_followed_and_the_log_says_who(app):
    app.sql("GRANT ALL ON grants TO plain")

    app.plain.sql("DELETE FROM grants WHERE principal = 'user:ana'")
    with app.acting("cleo") as c:
        c.sql("INSERT INTO grants VALUES ('document:f2', 'user:cleo')")

    assert readers(app) == {"ben": {"f3"}, "cleo": {"f2"}}
    assert app.value(
        "SELECT details FROM cc_audit_log WHERE action = 'declaration.followed' ORDER BY id DESC LIMIT 1"
    ) == {"user": "cleo", "login": "app"}


def test_a_grant_stays_until_the_last_row_that_states_it_goes(app):
    app.owner.sql(
        "INSERT INTO grants VALUES ('document:f1', 'user:ana', 'viewer'), ('document:f1', 'user:ana', 'read')"
    )
    for remaining in (2, 1, 0):
        app.owner.sql(
            "DELETE FROM grants WHERE ctid = (SELECT min(ctid) FROM grants WHERE principal = 'user:ana')"
        )
        assert ("ana" in readers(app)) == (remaining > 0)


def test_denies_expiry_and_entries_made_by_hand_go_together(app):
    app.owner.sql("""
        CREATE TABLE passes (file text, "Who" text[], until timestamptz);
        SELECT cc_declare_entries('passes', $$'document:' || file$$, 'Who', '1', expires_at => 'until');
        SET timezone = 'Asia/Tokyo';
        INSERT INTO passes VALUES ('f2', '{user:ana, user:ben}', '2999-01-01'),
                                  ('f1', '{user:ben}', '2001-01-01');
        INSERT INTO grants VALUES ('document:f3', 'user:ben', 'read', 'deny');
        SELECT cc_allow('document:f2', 'user:cleo', 'read');
    """)
    assert readers(app) == {"ana": {"f1", "f2"}, "ben": {"f2"}, "cleo": {"f2"}}

    app.owner.sql("SET timezone = 'America/Lima'; SET datestyle = German; DELETE FROM passes")
    assert readers(app) == {"ana": {"f1"}, "cleo": {"f2"}}


def test_an_update_of_other_columns_does_nothing(app):
    logged = app.value("SELECT count(*) FROM cc_audit_log")
    app.owner.sql("UPDATE people SET bio = 'new', active = true")
    assert app.value("SELECT count(*) FROM cc_audit_log") == logged


@pytest.mark.parametrize(
    "row",
    [
        "'document:f1', 'user:ben', 'nonsense', 'deny'",
        "'document:f1', 'user:ben', NULL, 'deny'",
        "'document:f1', 'user:ben', 'read', NULL",
        "'document:f1', 'user:ben', 'ingest', 'deny'",
        "'document:f1', 'ben', 'read', 'deny'",
        "'document:f1', 'user:', 'read', 'deny'",
        "'document:f1', 'user:' || repeat('x', 5000), 'read', 'deny'",
    ],
)
def test_a_row_that_cannot_be_applied_closes_what_it_names_until_it_goes(app, row):
    app.owner.sql(f"INSERT INTO grants VALUES ({row}), ('document:f2', 'user:cleo', 'read', 'allow')")
    assert readers(app) == {"ben": {"f3"}, "cleo": {"f2"}}
    assert findings(app) == [("declaration_faults", "grants"), ("refused", "document:f1")]

    app.owner.sql("DELETE FROM grants WHERE effect IS DISTINCT FROM 'allow'")
    assert readers(app) == {**AT_FIRST, "cleo": {"f2"}}
    assert findings(app) == []


def test_a_row_that_names_nothing_is_only_reported(app):
    app.owner.sql("""
        INSERT INTO grants VALUES ('f1', 'tenant'), ('user:ana', 'tenant'),
                                  (NULL, 'tenant'), ('tenant', 'tenant');
        INSERT INTO people VALUES (''), (repeat('x', 2500));
    """)
    assert readers(app) == AT_FIRST
    assert findings(app) == [("declaration_faults", "grants"), ("declaration_faults", "people")]


def test_an_expression_that_fails_closes_only_its_row(app):
    app.owner.sql("""
        SELECT cc_declare_users('people', 'id', name => 'people',
                                enabled => 'bio IS NULL OR 1 / length(bio) >= 0');
        UPDATE people SET bio = CASE id WHEN 'ana' THEN '' ELSE 'text' END;
    """)
    assert readers(app) == {"ben": {"f3"}}

    app.owner.sql("UPDATE people SET bio = NULL")
    assert readers(app) == AT_FIRST


def test_if_the_catalog_cannot_be_written_the_write_stands_and_its_subject_is_closed(app):
    app.owner.sql("""
        SELECT cc_create_document('f4', 'wiki');
        INSERT INTO grants VALUES ('document:f4', 'user:ana'), ('document:f4', 'user:ben');
    """)
    app.sql("""
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END';
        CREATE TRIGGER broken BEFORE DELETE ON cc.ace EXECUTE FUNCTION refuse();
    """)
    assert app.owner.affected("DELETE FROM grants WHERE principal = 'user:ana'") == 2
    app.sql("DROP TRIGGER broken ON cc.ace; UPDATE files SET owner = 'ana' WHERE id = 'f1'")
    assert readers(app) == {"ben": {"f3"}}

    app.operator.sql("SELECT cc_refresh_declarations('grants')")
    assert readers(app) == {"ana": {"f1"}, "ben": {"f3", "f4"}}
    assert findings(app) == []


def test_a_cascade_within_one_table(app):
    app.owner.sql("""
        ALTER TABLE folders ADD FOREIGN KEY (parent) REFERENCES folders ON DELETE CASCADE;
        ALTER TABLE files ADD FOREIGN KEY (folder) REFERENCES folders ON DELETE CASCADE;
        INSERT INTO folders VALUES ('c', 'b'), ('b', 'a'), ('a', 'deals');
        INSERT INTO files VALUES ('f4', 'c'), ('f5', 'a');
        DELETE FROM folders WHERE id = 'deals';
    """)
    assert app.column("SELECT id FROM cc_resources ORDER BY 1") == ["f1", "f2", "wiki"]


def test_two_rows_that_disagree_close_the_thing(app):
    app.owner.sql("ALTER TABLE files DROP CONSTRAINT files_pkey; INSERT INTO files VALUES ('f1', 'deals')")
    assert readers(app) == {"ben": {"f3"}}

    app.owner.sql("DELETE FROM files WHERE (id, folder) = ('f1', 'wiki')")
    assert readers(app) == {"ana": {"f1"}, "ben": {"f1", "f3"}}


def test_folders_that_contain_each_other_are_closed_until_either_moves_out(app):
    app.owner.sql("UPDATE folders SET parent = 'wiki' WHERE id = 'deals'")
    app.owner.sql("UPDATE folders SET parent = 'deals' WHERE id = 'wiki'")
    assert readers(app) == {}

    app.owner.sql("UPDATE folders SET parent = NULL WHERE id = 'deals'")
    assert readers(app) == {"ana": {"f1"}, "ben": {"f1", "f2", "f3"}}


def test_copy_upsert_merge_and_cascades(app):
    app.owner.sql("ALTER TABLE files ADD FOREIGN KEY (folder) REFERENCES folders ON DELETE CASCADE")
    with app.owner.connection.cursor().copy("COPY grants (resource, principal) FROM STDIN") as copy:
        copy.write("collection:wiki\tuser:cleo\ncollection:wiki\tuser:dan\n")
    app.owner.sql("""
        INSERT INTO people VALUES ('ana', false), ('dan', true)
        ON CONFLICT (id) DO UPDATE SET active = excluded.active;
        MERGE INTO files f USING (VALUES ('f2'), ('f4')) n(id) ON f.id = n.id
        WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (n.id, 'wiki');
        DELETE FROM folders WHERE id = 'deals';
    """)
    assert readers(app) == {"cleo": {"f1", "f4"}, "dan": {"f1", "f4"}}
    assert findings(app) == []


def test_a_trigger_of_the_application_may_undo_the_write(app):
    app.owner.sql("""
        CREATE FUNCTION undo() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN DELETE FROM grants WHERE principal = NEW.principal; RETURN NULL; END';
        CREATE TRIGGER undo AFTER INSERT ON grants FOR EACH ROW EXECUTE FUNCTION undo();
        INSERT INTO grants VALUES ('collection:wiki', 'tenant');
    """)
    assert readers(app) == AT_FIRST
    assert findings(app) == []


def test_a_user_moves_between_tenants_and_a_missing_tenant_is_found(db):
    db.owner.sql("""
        CREATE TABLE people (id int, org text);
        SELECT cc_create_tenant('a'), cc_create_tenant('b');
        SELECT cc_declare_users('people', 'id', tenant => 'org');
        INSERT INTO people VALUES (1, 'a'), (2, 'b'), (3, 'c');
        UPDATE people SET org = translate(org, 'ab', 'ba');
        SELECT cc_create_tenant('c');
    """)
    assert db.sql("SELECT id, tenant FROM cc_users ORDER BY 1") == [("1", "b"), ("2", "a")]
    assert findings(db) == [("declaration_drift", "users from public.people")]


def random_write(rng):
    user, team, folder, file = (f"{prefix}{rng.randint(1, 4)}" for prefix in "utdf")
    above = rng.choice(["NULL", *(f"'d{n}'" for n in range(1, int(folder[1])))])
    resource = rng.choice([f"collection:{folder}", f"document:{file}"])
    principal = rng.choice([f"user:{user}", f"group:{team}"] * 4 + ["tenant"])
    table, row, changes = rng.choice(
        [
            ("people", f"'{user}', {rng.random() < 0.8}", "active = excluded.active"),
            ("teams", f"'{team}', nullif('t{rng.randint(1, 4)}', '{team}')", "parent = excluded.parent"),
            ("folders", f"'{folder}', {above}", "parent = excluded.parent"),
            (
                "files",
                f"'{file}', '{folder}', {rng.choice(['NULL', repr(user)])}",
                "folder = excluded.folder, owner = excluded.owner",
            ),
            ("team_members", f"'{team}', '{user}'", None),
            ("shortcuts", f"'{file}', '{folder}'", None),
            ("grants", f"'{resource}', '{principal}'", None),
        ]
    )
    chance = rng.random()
    if chance < 0.03:
        return f"TRUNCATE {table}"
    if chance < 0.25:
        return f"DELETE FROM {table} t WHERE hashtext(t::text || '{chance}') & 3 = 0"
    return f"INSERT INTO {table} VALUES ({row})" + (
        f" ON CONFLICT (id) DO UPDATE SET {changes}" if changes else ""
    )


@pytest.mark.parametrize(("seed", "mode"), [(1, "origin"), (2, "replica")])
def test_any_order_of_writes_gives_what_the_tables_allow(db, seed, mode):
    db.owner.sql(TABLES + DECLARATIONS)
    writer, rng, history, seen = db.connect(), random.Random(seed), [], 0
    writer.sql(f"SET session_replication_role = {mode}")
    for _ in range(250):
        history.append(random_write(rng))
        writer.sql(history[-1])
        expected = allowed(db)
        assert readers(db) == expected, ";\n".join(history)
        seen += bool(expected)
    assert seen > 20
    assert [code for code, _ in findings(db) if code != "refused"] == []


def test_writers_who_share_the_same_things_with_different_people_do_not_wait(app):
    first, second = app.connect("app"), app.connect("app")
    second.sql("SET lock_timeout = '1s'")
    with first.transaction(), second.transaction():
        for c, user, order in ((first, "ben", ("f1", "f2")), (second, "cleo", ("f2", "f1"))):
            for file in order:
                c.sql("INSERT INTO grants VALUES (%s, %s)", f"document:{file}", f"user:{user}")
        first.sql(
            "INSERT INTO team_members VALUES ('sales', 'ana'); INSERT INTO files VALUES ('f4', 'deals')"
        )
        second.sql(
            "INSERT INTO team_members VALUES ('sales', 'cleo'); INSERT INTO files VALUES ('f5', 'deals')"
        )
    assert readers(app) == allowed(app)


@pytest.mark.parametrize(
    "pair",
    [
        ("DELETE FROM grants WHERE level = 'viewer'", "DELETE FROM grants WHERE level = 'read'"),
        ("INSERT INTO teams VALUES ('new')", "INSERT INTO team_members VALUES ('new', 'cleo')"),
        ("INSERT INTO folders VALUES ('new')", "INSERT INTO files VALUES ('f4', 'new', 'ana')"),
        ("INSERT INTO files VALUES ('f4', 'wiki')", "INSERT INTO grants VALUES ('document:f4', 'tenant')"),
        ("INSERT INTO people VALUES ('dan')", "INSERT INTO grants VALUES ('document:f2', 'user:dan')"),
        ("DELETE FROM folders WHERE id = 'deals'", "INSERT INTO files VALUES ('f4', 'deals', 'ana')"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_writers_who_race_end_as_if_they_had_taken_turns(app, pair, order):
    app.owner.sql(
        "INSERT INTO grants VALUES ('document:f1', 'user:ana', 'read'), "
        "('document:f2', 'group:new', 'editor')"
    )
    first, second = app.connect("app"), app.connect("app")
    waiter, (early, late) = second.pid, pair[::order]
    with ThreadPoolExecutor() as pool:
        with first.transaction():
            first.sql(early)
            racing = pool.submit(second.sql, late)
            wait_until(
                lambda: racing.done() or app.value("SELECT pg_blocking_pids(%s)", waiter), "the second writer"
            )
        racing.result()
    assert readers(app) == allowed(app)


@pytest.mark.parametrize(
    ("other", "ours"),
    [
        ("DELETE FROM grants", "INSERT INTO grants VALUES ('document:f1', 'user:ana', 'list')"),
        ("INSERT INTO teams VALUES ('new')", "INSERT INTO team_members VALUES ('new', 'ben')"),
        ("INSERT INTO team_members VALUES ('new', 'ben')", "INSERT INTO teams VALUES ('new')"),
    ],
)
def test_an_old_snapshot_cannot_miss_a_change_to_the_same_thing(app, other, ours):
    app.owner.sql("INSERT INTO team_members VALUES ('new', 'ana')")
    with fails("40001"), app.app.transaction("repeatable read"):
        app.app.sql("SELECT")
        app.owner.sql(other)
        app.app.sql(ours)


def test_an_old_snapshot_is_no_obstacle_to_other_changes(app):
    with app.app.transaction("repeatable read"):
        app.app.sql("SELECT")
        app.owner.sql("INSERT INTO grants VALUES ('document:f1', 'user:ben')")
        app.app.sql("""
            INSERT INTO teams VALUES ('new'); INSERT INTO team_members VALUES ('new', 'cleo');
            INSERT INTO files VALUES ('f4', 'wiki'); INSERT INTO grants VALUES ('document:f1', 'group:new');
        """)
    assert readers(app) == allowed(app)


def test_a_snapshot_older_than_the_declaration_cannot_write_past_it(db):
    db.owner.sql(TABLES + ROWS)
    with fails("40001"), db.app.transaction("repeatable read"):
        db.app.sql("SELECT")
        db.owner.sql(DECLARATIONS)
        db.app.sql("DELETE FROM grants")
    with db.app.transaction("repeatable read"):
        db.app.sql("DELETE FROM grants")
    assert readers(db) == {}
