"""Protecting a table that is in use: drafting, registering, previewing, enforcing, undoing and loading."""

import pytest

from harness import Client, Database, fails
from support.ddl import anonymous

DRAFT = (
    "SELECT cc_protect('chunks', document => $$meta ->> 'source'$$, collection => 'folder', enforce => false)"
)

STATE = """
    SELECT relrowsecurity, relforcerowsecurity, relfilenode, relacl,
           ARRAY(SELECT p::text FROM pg_policies p WHERE tablename = relname ORDER BY 1),
           ARRAY(SELECT tgname FROM pg_trigger WHERE tgrelid = c.oid ORDER BY 1),
           (SELECT array_agg((ctid, xmin)::text ORDER BY ctid) FROM chunks)
    FROM pg_class c WHERE oid = 'chunks'::regclass
"""


@pytest.fixture
def live(db: Database) -> Database:
    db.owner.sql("""
        CREATE TABLE chunks (folder text, meta jsonb);
        CREATE INDEX ON chunks (folder); CREATE INDEX ON chunks ((meta ->> 'source'));
        INSERT INTO chunks SELECT f, jsonb_build_object('source', s) FROM (VALUES
            ('wiki', 'a'), ('wiki', 'a'), ('wiki', 'b'), ('wiki', NULL), ('hr', 'c'),
            ('wiki', 'twice'), ('hr', 'twice'), (NULL, 'loose')) v(f, s);
        SELECT cc_create_user('ana'), cc_create_user('ben'), cc_create_user('admin', 'tenant_admin')
    """)
    return db


def count(client: Client) -> int:
    return client.value("SELECT count(*) FROM chunks")


def test_a_draft_changes_nothing_for_the_application(live: Database) -> None:
    live.owner.sql(DRAFT)
    assert live.app.affected("UPDATE chunks SET folder = 'moved'") == 8
    assert live.app.affected("INSERT INTO chunks VALUES ('new')") == 1
    assert live.operator.value("SELECT enforced FROM cc_protected_tables") is False
    live.owner.sql("SELECT cc_enforce('chunks')")
    assert count(anonymous(live.app)) == 0


def test_a_draft_is_refused_where_it_would_lift_or_add_protection(live: Database) -> None:
    live.owner.sql("ALTER TABLE chunks ENABLE ROW LEVEL SECURITY")
    with fails("22023", "would be enforced"):
        live.owner.sql(DRAFT)
    live.owner.sql("SELECT cc_protect('chunks', collection => 'folder')")
    with fails("22023", "would lift"):
        live.owner.sql(DRAFT)


def test_registering_creates_what_is_missing_and_leaves_the_rest(live: Database) -> None:
    live.owner.sql(f"{DRAFT}; SELECT cc_create_collection('hr', default_access => 'restricted')")
    assert live.owner.row("SELECT * FROM cc_register_rows('chunks', default_access => 'tenant')") == (1, 3)
    assert live.owner.sql("SELECT id, parent, default_access FROM cc_resources ORDER BY id") == [
        ("a", "wiki", None),
        ("b", "wiki", None),
        ("c", "hr", None),
        ("hr", None, "restricted"),
        ("wiki", None, "tenant"),
    ]
    assert live.owner.row("SELECT * FROM cc_register_rows('chunks')") == (0, 0)
    assert live.owner.row("SELECT * FROM cc_register_rows('chunks', collection => 'inbox')") == (1, 1)
    assert live.owner.value("SELECT parent FROM cc_resources WHERE id = 'loose'") == "inbox"


def test_registering_can_leave_documents_to_their_collections(live: Database) -> None:
    live.owner.sql(DRAFT)
    assert live.owner.row("SELECT * FROM cc_register_rows('chunks', with_documents => false)") == (2, 0)


def test_registering_does_not_revive_what_was_dropped(live: Database) -> None:
    live.owner.sql("""
        SELECT cc_create_collection('hr'), cc_create_document('a', 'hr');
        SELECT cc_drop('collection:hr', purge => true)
    """)
    live.owner.sql(f"{DRAFT}; SELECT cc_register_rows('chunks')")
    assert {"a", "c", "hr"}.isdisjoint(live.owner.column("SELECT id FROM cc_resources"))


def test_registering_passes_over_a_name_that_cannot_be_an_id(live: Database) -> None:
    live.owner.sql("INSERT INTO chunks VALUES ('wiki', jsonb_build_object('source', repeat('x', 2001)))")
    live.owner.sql(DRAFT)
    assert live.owner.row("SELECT * FROM cc_register_rows('chunks')") == (2, 3)


def test_the_preview_is_what_each_user_then_sees(live: Database) -> None:
    live.owner.sql(f"""
        {DRAFT}; SELECT cc_register_rows('chunks');
        SELECT cc_allow('collection:wiki', 'tenant', 'viewer'), cc_deny('document:a', 'user:ben', 'read')
    """)
    preview = live.owner.sql("SELECT * FROM cc_preview('chunks')")
    assert preview == [("admin", 7, 8), ("ana", 5, 8), ("ben", 3, 8)]
    live.owner.sql("SELECT cc_enforce('chunks')")
    for user, visible, _ in preview:
        with live.acting(user) as c:
            assert count(c) == visible
    assert live.owner.sql("SELECT * FROM cc_preview('chunks', '{ben}')") == [("ben", 3, 8)]


def test_only_an_operator_who_owns_the_table_may_adopt_it(live: Database) -> None:
    live.owner.sql(DRAFT)
    for function in "cc_preview", "cc_register_rows", "cc_enforce", "cc_unprotect":
        for client in live.operator, live.app:
            with fails("42501"):
                client.sql(f"SELECT {function}('chunks')")
        with fails("42501"), live.owner.acting("admin") as c:
            c.sql(f"SELECT {function}('chunks')")
        live.owner.sql(f"SELECT {function}('chunks')")


def test_registering_and_previewing_block_no_writer(live: Database) -> None:
    live.owner.sql(DRAFT)
    with live.owner.transaction():
        live.owner.sql("SELECT cc_register_rows('chunks'); SELECT cc_preview('chunks'); SELECT cc_doctor()")
        assert live.app.affected("SET lock_timeout = '1s'; UPDATE chunks SET meta = meta") == 8


def test_enforcing_gives_up_at_lock_timeout_and_changes_nothing(live: Database) -> None:
    live.owner.sql(f"{DRAFT}; SET lock_timeout = '20ms'")
    with live.app.transaction():
        assert count(live.app) == 8
        with fails("55P03"):
            live.owner.sql("SELECT cc_enforce('chunks')")
    assert count(live.app) == 8
    live.owner.sql("SELECT cc_enforce('chunks')")
    assert count(anonymous(live.app)) == 0


def test_protecting_reads_a_bounded_number_of_rows_under_its_lock(live: Database) -> None:
    live.owner.sql("INSERT INTO chunks SELECT 'wiki' FROM generate_series(1, 20000)")
    with live.connect("owner").transaction() as c:
        c.sql("SELECT cc_protect('chunks', collection => 'folder')")
        assert c.value("SELECT seq_tup_read FROM pg_stat_xact_user_tables WHERE relname = 'chunks'") <= 1000


@pytest.mark.parametrize(
    "before",
    [
        "",
        "CREATE POLICY own ON chunks USING (folder = 'hr'); ALTER TABLE chunks ENABLE ROW LEVEL SECURITY",
        "ALTER TABLE chunks ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
    ],
    ids=["plain", "own_policy", "shut"],
)
def test_unprotecting_puts_the_table_back_as_it_was(live: Database, before: str) -> None:
    live.owner.sql(before)
    state, visible = live.row(STATE), count(live.app)
    live.owner.sql("SELECT cc_protect('chunks', collection => 'folder', graph => true)")
    live.owner.sql("SELECT cc_protect('chunks', document => 'folder'); SELECT cc_enforce('chunks')")
    assert live.row(STATE) != state
    live.owner.sql("SELECT cc_unprotect('chunks')")
    assert (live.row(STATE), count(live.app)) == (state, visible)
    live.sql("DROP EXTENSION chunk_clearance")


def load(client: Client, folders: list[str]) -> int:
    client.sql("CREATE TEMPORARY TABLE incoming (LIKE chunks) ON COMMIT DROP")
    with client.connection.cursor().copy("COPY incoming (folder) FROM STDIN") as copy:
        copy.write("\n".join(folders))
    return client.affected("INSERT INTO chunks SELECT * FROM incoming")


def test_100000_rows_load_through_a_temporary_table_and_each_is_checked(live: Database) -> None:
    live.owner.sql("""
        TRUNCATE chunks; SELECT cc_protect('chunks', collection => 'folder');
        SELECT cc_create_role('loader', '{ingest}'), cc_add_member('role:loader', 'user:ana');
        SELECT cc_create_collection('wiki', owner => 'ana'), cc_create_collection('hr')
    """)
    with fails("0A000"), live.acting("ana") as c, c.connection.cursor().copy("COPY chunks FROM STDIN"):
        pass
    with fails("42501"), live.acting("ana") as c:
        load(c, ["wiki"] * 1000 + ["hr"])
    with live.acting("ana") as c:
        assert load(c, ["wiki"] * 100_000) == count(c) == 100_000
    with live.acting("ben") as c:
        assert count(c) == 0
