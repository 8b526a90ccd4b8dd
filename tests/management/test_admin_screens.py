"""What an admin screen or a sharing dialog asks."""

from harness import Cluster, Database, fails
from support.steps import apply, ask, assert_export_round_trips, mask, reads, run, run_as

ACL = "SELECT principal_id, ace_type, permissions FROM cc_acl('document:plan') WHERE inherited_from IS NULL"


def test_display_names_and_descriptions(drive: Database, cluster: Cluster) -> None:
    apply(
        drive,
        {
            "users": [{"id": "ana", "display_name": "Ana", "description": ""}],
            "groups": [{"id": "g", "description": "All"}],
        },
    )
    drive.operator.sql(
        "SELECT cc_describe('document:menu', 'Menu', 'Lunch'), cc_describe('document:pay', 'Pay')"
    )
    with fails("42501"):
        run(drive, "ana", "SELECT cc_describe('document:menu', 'Mine')")
    run(drive, "admin", "SELECT cc_describe('document:menu', description => ''), cc_describe('group:g', 'G')")
    query = "SELECT reference, display_name, description FROM cc_descriptions ORDER BY 1"
    assert run_as(drive, "ana", query) == [("document:menu", "Menu", None)]
    assert run_as(drive, "admin", query)[2:] == [("group:g", "G", "All"), ("user:ana", "Ana", None)]
    assert_export_round_trips(drive, cluster.database())


def test_the_matrix_of_a_scope(people: Database) -> None:
    people.operator.sql(
        "SELECT cc_create_compartment('a'), cc_create_compartment('b'),"
        "cc_create_scope('s', '{a}', 'internal')"
    )
    query = "SELECT * FROM cc_access_matrix(scope => 's')"
    assert run_as(people, "admin", query) == [
        ("a", True, True, False, False),
        ("b", False, False, False, False),
    ]
    with fails("42501"):
        run(people, "ana", query)


def test_own_capabilities_and_whom_to_share_with(drive: Database) -> None:
    assert ask(drive, "eve", "SELECT cc_capabilities()") == [["view", "search"]]
    assert ask(drive, "zed", "SELECT cc_capabilities(tenant => 'default')") == [[]]
    drive.operator.sql("""
        SELECT cc_create_group('mine'), cc_create_group('other'), cc_add_member('group:mine', 'user:eve');
        SELECT cc_create_unit('top'), cc_create_unit('low', 'top'), cc_add_member('unit:low', 'user:eve');
    """)
    query = "SELECT principal FROM cc_share_targets(tenant => 'default')"
    assert ask(drive, "eve", query) == ["group:mine", "unit:low", "unit:top"]
    assert (len(ask(drive, "admin", query)), ask(drive, "acme_admin", query)) == (4, [])


def test_removing_one_verb(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_allow('document:plan', 'user:ana', 'read, write', expires_at => '2999-01-01');
        SELECT cc_deny('document:plan', 'user:ana', 'write, delete');
        SELECT cc_allow('document:plan', 'user:bob', 2);
        SELECT cc_revoke('document:plan', 'user:ana', 'allow', permissions => 'write');
    """)
    assert drive.operator.sql(ACL) == [("ana", "deny", 6), ("ana", "allow", 1), ("bob", "allow", 2)]
    assert drive.operator.column("SELECT principal FROM cc_expiring") == ["user:ana"]
    drive.operator.sql("SELECT cc_revoke('document:plan', 'user:ana', permissions => 'read, delete')")
    drive.operator.sql("SELECT cc_revoke('document:plan', 'user:ana', 'deny', permissions => 'read, delete')")
    assert drive.operator.sql(ACL) == [("ana", "deny", 2), ("bob", "allow", 2)]


def test_set_acl_takes_what_cc_acl_gives_and_copies_nothing_down(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_allow('collection:team', 'user:eve', 'viewer'), cc_allow('document:plan', 'tenant', 'list');
        SELECT cc_allow('document:plan', 'user:ana', 'read', expires_at => '2999-01-01');
        SELECT cc_allow('document:plan', 'user:ana', 'list', expires_at => 'infinity');
        SELECT cc_allow('document:plan', 'user:bob', 'read');
        SELECT cc_set_acl('document:plan', (SELECT jsonb_agg(a) FROM cc_acl('document:plan') a
                                            WHERE principal_id IS DISTINCT FROM 'bob'));
    """)
    assert drive.operator.sql(ACL) == [(None, "allow", 16), ("ana", "allow", 1), ("ana", "allow", 16)]
    assert drive.operator.column("SELECT principal FROM cc_expiring") == ["user:ana"]
    listed = drive.operator.value("SELECT jsonb_agg(a) FROM cc_acl('document:plan') a")
    with fails("22023", "only cc_set_acl"):
        apply(drive, {"documents": [{"id": "plan", "collection": "team", "acl": listed}]})


def test_a_pages_total_when_nothing_on_it_is_visible(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_allow('collection:team', 'user:ana', 'list', inherit_to_children => false);
        SELECT cc_allow('collection:team', 'user:bob', 'read', inherit_to_children => false);
    """)
    assert ask(drive, "ana", "SELECT resource FROM cc_list('team')") == []
    assert [run_as(drive, user, "SELECT * FROM cc_count('team')") for user in ("ana", "bob")] == [
        [(2, 0)],
        [(None, 0)],
    ]


def test_an_admin_previews_their_own_tenant(people: Database) -> None:
    people.owner.sql("""
        CREATE TABLE notes (tenant_id text, owner_id text);
        INSERT INTO notes VALUES ('acme', 'zed'), ('acme', 'other'), ('default', 'ana');
        SELECT cc_protect('notes');
    """)
    query = "SELECT * FROM cc_preview('notes')"
    assert run_as(people, "acme_admin", query) == [("acme_admin", 2, 2), ("partner", 0, 2), ("zed", 1, 2)]
    with fails("42501"):
        run(people, "zed", query)
    with fails("42704"):
        run(people, "acme_admin", "SELECT cc_preview('notes', '{ana}')")


def test_questions_take_the_access_groups_that_a_request_would_bring(drive: Database) -> None:
    drive.operator.sql("SELECT cc_relabel('collection:wiki', access_groups => '{a}')")
    for query in (
        "SELECT 1 WHERE cc_can('document:menu', 'read', 'eve', access_groups => %s)",
        "SELECT 1 WHERE cc_permissions('document:menu', 'eve', access_groups => %s) & 1 = 1",
        "SELECT 1 FROM cc_explain('document:menu', 1, 'eve', access_groups => %s) HAVING bool_and(passed)",
        "SELECT 1 FROM cc_who_can('document:menu', 'read', access_groups => %s) WHERE user_id = 'eve'",
        "SELECT 1 FROM cc_readable('eve', access_groups => %s) WHERE resource_id = 'menu'",
        "SELECT 1 FROM cc_list('wiki', 'read', user_id => 'eve', access_groups => %s)",
        "SELECT 1 FROM cc_preview('chunks', '{eve}', access_groups => %s) WHERE visible_rows = 1",
    ):
        assert [ask(drive, "admin", query, groups) for groups in ("{a}", "{b}", None)] == [[1], [], []], query
        with fails("42501"):
            run(drive, "eve", query, "{a}")


def test_an_option_makes_every_connection_carry_a_label(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_create_compartment('c'), cc_create_scope('s', '{c}', 'public');
        SELECT cc_set_option('require_connection_labels', true), cc_create_connection('good', 'c', 'public');
        SELECT cc_create_collection('below', 'good', 'tenant'), cc_take_ownership('collection:wiki', 'ana');
    """)
    for call in (
        "cc_create_connection('bare')",
        "cc_set_default_access('hr', 'tenant')",
        "cc_relabel('collection:good', '')",
        """cc_apply('{"collections": [{"id": "bare", "default_access": "tenant"}]}')""",
    ):
        with fails("22023", "require_connection_labels"):
            drive.operator.sql(f"SELECT {call}")
    query = "SELECT object FROM cc_doctor() WHERE code = 'unlabelled_connection'"
    assert (drive.operator.column(query), reads(drive, "eve")) == (["collection:wiki"], "menu")


def test_a_label_that_no_scope_opens_is_warned_of(db: Database) -> None:
    db.sql("""
        SELECT cc_create_compartment('c'), cc_create_connection('vault', 'c', 'restricted');
        CREATE TABLE notes AS SELECT 'c' AS compartment, 'internal' AS sensitivity;
        SELECT cc_protect('notes');
    """)
    assert "no scope opens the label" in db.warnings[0].message
    query = "SELECT object FROM cc_doctor() WHERE problem ~ 'no scope' ORDER BY 1"
    assert db.column(query) == ["c/restricted", "public.notes"]
    db.sql("SELECT cc_create_scope('s', '{c}', 'restricted')")
    assert db.column(query) == []


def test_rows_that_describe_collections_need_what_collections_do(drive: Database) -> None:
    drive.owner.sql("""
        CREATE TABLE folders AS SELECT 'team' AS collection_id, 'Team' AS name;
        SELECT cc_protect('folders', of_collections => true);
        SELECT cc_allow('collection:team', 'tenant', 'manager');
        SELECT cc_create_role('uploader', '{ingest}'), cc_add_member('role:uploader', 'user:eve');
    """)
    assert [mask(drive, user, "collection:team") >> 1 & 1 for user in ("eve", "ana")] == [0, 1]
    with fails("42501"):
        run(drive, "eve", "UPDATE folders SET name = 'New'")
    assert run(drive, "ana", "UPDATE folders SET name = 'New'") == 1


def test_the_doctor_finds_an_owner_that_is_not_bound(db: Database) -> None:
    db.owner.sql("CREATE TABLE agents (user_id text, access_control jsonb); SELECT cc_protect('agents')")
    query = "SELECT object FROM cc_doctor() WHERE code = 'no_owner'"
    assert db.operator.column(query) == ["public.agents"]
    db.owner.sql("SELECT cc_protect('agents', owner => 'user_id', access_control => 'access_control')")
    assert db.operator.column(query) == []
