"""What a statement reads of the catalog follows the rows that it meets. Work is counted, not timed."""

from collections.abc import Callable

import pytest

from harness import Client, Database

DOCUMENTS, FOLDERS, CROWD = 4000, 40, 300
EVERY = range(DOCUMENTS)
NAMES_READ_AHEAD = 128


def entry(user: str, ace_type: str = "allow") -> dict[str, str]:
    return {"principal_type": "user", "principal_id": user, "ace_type": ace_type, "permissions": "viewer"}


def anas(number: int) -> bool:
    """Her folder but for what denies her, and what is shared with her elsewhere."""
    return number % 7 != 0 if number % FOLDERS == 0 else number % 101 == 0


@pytest.fixture(autouse=True)
def drive(db: Database) -> None:
    def acl(number: int) -> list[dict[str, str]]:
        is_exception = anas(number) != (number % FOLDERS == 0)
        return [entry("bob"), *[entry("ana", "allow" if anas(number) else "deny")] * is_exception]

    manifest = {
        "users": [{"id": user} for user in ["ana", "bob", *(f"u{n}" for n in range(CROWD))]],
        "groups": [{"id": "team", "members": ["user:ana"]}],
        "collections": [{"id": f"c{n}"} for n in range(FOLDERS)],
        "documents": [{"id": f"d{n}", "collection": f"c{n % FOLDERS}", "acl": acl(n)} for n in EVERY],
    }
    db.operator.sql("SELECT FROM cc_apply(%s)", manifest)
    # The documents do not all fit.
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '512kB'")
    db.operator.sql("SELECT cc_allow('collection:c0', 'group:team', 'viewer')")
    db.owner.sql(f"""
        CREATE TABLE chunks AS
        SELECT id, 'd' || id AS document_id FROM generate_series(0, {DOCUMENTS - 1}) id;
        CREATE INDEX ON chunks (id); ANALYZE chunks; SELECT cc_protect('chunks')
    """)


Work = Callable[[str, str], tuple[list[int], int, int]]


@pytest.fixture
def work(db: Database) -> Work:
    return worker(db)


def worker(db: Database) -> Work:
    """Runs queries on one connection. Gives each one's rows, and its scans and rows of the catalog."""
    c: Client = db.connect("app")
    relations = db.column("""
        SELECT oid FROM pg_class
        WHERE relnamespace = 'cc'::regnamespace AND relkind IN ('r', 'i')
          AND relname !~ '^(generation|journal)'
    """)
    counts = """
        SELECT sum(pg_stat_get_xact_numscans(r))::int, sum(pg_stat_get_xact_tuples_returned(r))::int
        FROM unnest(%s::oid[]) r
    """

    def run(user: str, query: str) -> tuple[list[int], int, int]:
        with c.transaction():
            scans, rows = c.row(counts, relations)
            c.sql("SELECT cc_act_as(%s)", user)
            found = c.column(query)
            scans_after, rows_after = c.row(counts, relations)
        return found, scans_after - scans, rows_after - rows

    return run


def by_key(number: int) -> str:
    return f"SELECT id FROM chunks WHERE id = {number}"


SCAN = "SELECT id FROM chunks ORDER BY id + 0"


def test_no_read_by_key_pays_for_the_ones_before_it(work: Work) -> None:
    work("ana", by_key(0))
    for number in range(1, 700):
        found, scans, rows = work("ana", by_key(number))
        assert found == [number] * anas(number)
        assert scans <= 4
        assert rows <= 5


@pytest.mark.parametrize("cache_size", ["512kB", "16MB"])
def test_entries_are_not_read_where_they_could_only_add(db: Database, cache_size: str) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '{cache_size}'")
    db.sql("DELETE FROM cc.ace WHERE ace_type = 'deny'")
    work = worker(db)
    work("ana", by_key(0))
    assert work("ana", by_key(40)) == ([40], 1, 1)
    assert work("ana", by_key(101))[0] == [101]

    db.operator.sql(
        "SELECT cc_deny('document:d40', 'group:team', 'read'), cc_deny('document:d80', 'user:u0', 'read')"
    )
    db.operator.sql("SELECT cc_deny('document:d120', 'user:ana', 'read')")
    assert [work("ana", by_key(number))[0] for number in (40, 80, 120, 160)] == [[], [80], [], [160]]


def test_a_readers_list_outlasts_changes(db: Database, work: Work) -> None:
    hers = list(filter(anas, EVERY))
    # An index scan makes the whole list.
    db.owner.sql("""
        CREATE TABLE indexed AS SELECT id, 'd' || id % 4000 AS document_id FROM generate_series(0, 99999) id;
        CREATE INDEX ON indexed (document_id); ANALYZE indexed; SELECT cc_protect('indexed')
    """)
    assert work("ana", "SELECT DISTINCT id % 4000 FROM indexed ORDER BY 1")[0] == hers
    db.operator.sql("SELECT cc_allow('collection:c0', 'user:u0', 'viewer')")
    db.operator.sql(
        "SELECT cc_allow('document:d1', 'user:ana', 'viewer'), cc_deny('document:d40', 'user:ana', 'read')"
    )

    found, _, rows = work("ana", SCAN)
    assert found == sorted({*hers, 1} - {40})
    assert rows < 30


def test_a_catalog_too_large_for_hashes_is_listed_by_a_long_scan(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '64kB'")
    found, scans, _ = worker(db)("ana", SCAN)
    assert found == list(filter(anas, EVERY))
    assert scans < DOCUMENTS / 4


def test_a_catalog_that_fits_is_read_a_little_at_a_time(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} RESET cc.cache_size")
    work = worker(db)
    work("ana", by_key(0))
    for number in range(1, 700):
        found, _, rows = work("ana", by_key(number))
        assert found == [number] * anas(number)
        assert rows <= 5 + NAMES_READ_AHEAD
    assert work("ana", by_key(3960))[:2] == ([3960], 1)


def test_a_narrow_readers_scan_does_not_look_every_row_up(work: Work) -> None:
    found, scans, rows = work("ana", SCAN)
    assert found == list(filter(anas, EVERY))
    assert scans < DOCUMENTS / 8
    assert rows < DOCUMENTS / 4


def test_a_list_that_does_not_fit_hides_nothing(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '128kB'")
    work = worker(db)
    assert work("bob", SCAN)[0] == list(EVERY)
    assert work("u0", SCAN)[0] == []


def test_a_change_to_one_user_or_document_leaves_the_others_cached(db: Database, work: Work) -> None:
    assert work("ana", by_key(40))[0] == work("bob", by_key(40))[0] == [40]
    assert work("u1", by_key(40))[0] == []
    db.operator.sql(
        "SELECT cc_add_member('group:team', 'user:u1'), cc_deny('document:d80', 'user:ana', 'read')"
    )
    db.operator.sql("SELECT cc_create_user('newcomer')")
    work("bob", by_key(40))

    assert work("ana", by_key(40)) == ([40], 0, 0)
    assert work("ana", by_key(80))[0] == work("newcomer", by_key(40))[0] == []
    assert work("u1", by_key(40))[0] == [40]
    db.operator.sql("SELECT cc_remove_member('group:team', 'user:u1')")
    assert work("u1", by_key(40))[0] == []


def test_a_long_acl_is_searched_for_the_asker_alone(db: Database, work: Work) -> None:
    for resource, ace_type, step in (("collection:c1", "allow", 1), ("document:d1", "deny", 2)):
        users = f"generate_series(0, {CROWD - 1}, {step}) n"
        db.operator.sql(f"SELECT cc_{ace_type}('{resource}', 'user:u' || n, 'viewer') FROM {users}")
    work("ana", by_key(1))
    for user in range(CROWD - 4, CROWD):
        found, _, rows = work(f"u{user}", by_key(1))
        assert found == [1] * (user % 2)
        assert rows < 20


def test_unregistered_documents_are_not_each_looked_up(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} RESET cc.cache_size")
    work = worker(db)
    db.owner.sql(f"""
        CREATE TABLE pages AS SELECT id, 'p' || id AS document_id, 'c' || id % 2 AS collection_id
        FROM generate_series(0, {DOCUMENTS - 1}) id;
        SELECT cc_protect('pages')
    """)
    query = "SELECT id FROM pages ORDER BY id"
    found, scans, _ = work("ana", query)
    assert found == list(EVERY[::2])
    assert scans < DOCUMENTS / 8
    db.operator.sql("SELECT cc_create_document('p3998', 'c0'), cc_deny('document:p3998', 'user:ana', 'read')")
    assert work("ana", query)[0] == list(EVERY[::2])[:-1]


def test_a_search_rules_out_most_documents_and_none_that_arrived_since(db: Database, work: Work) -> None:
    """It meets too few rows to pay for a list. The second reader gets the first one's hashes."""
    db.operator.sql("""
        SELECT cc_create_collection('inner', 'c1'), cc_create_document('d4000', 'inner');
        SELECT cc_create_user('eva'), cc_add_member('group:team', 'user:eva')
    """)
    db.sql("INSERT INTO chunks VALUES (-1, 'd4000'), (-2, 'd4001')")
    query = "SELECT id FROM chunks WHERE id < 1500 ORDER BY id DESC"
    found, scans, _ = work("ana", query)
    assert found == list(filter(anas, EVERY[1499::-1]))
    assert scans < 1500 / 4

    db.operator.sql("SELECT cc_move('document:d1', 'c0')")
    assert work("eva", query)[0] == [*EVERY[1480:0:-FOLDERS], 1, 0]
    db.operator.sql("SELECT cc_move('collection:inner', 'c0'), cc_create_document('d4001', 'c0')")
    assert work("eva", query)[0] == [*EVERY[1480:0:-FOLDERS], 1, 0, -1, -2]


def test_a_search_makes_a_filter_where_no_hashes_can_be_kept(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '48kB'")
    found, scans, rows = worker(db)("ana", "SELECT id FROM chunks WHERE id < 1500 ORDER BY id DESC")
    assert found == list(filter(anas, EVERY[1499::-1]))
    assert scans < 1500 / 4
    assert rows < 1500


@pytest.mark.parametrize("cache_size", ["48kB", "512kB"])
def test_a_filter_holds_to_its_snapshot_though_its_index_has_other_versions(
    db: Database, cache_size: str
) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '{cache_size}'")
    query, before = "SELECT id FROM chunks WHERE id < 1500 ORDER BY id + 0", set(filter(anas, range(1500)))
    old = db.connect("app")
    with old.transaction("repeatable read"):
        old.sql("SELECT cc_act_as('ana')")
        db.operator.sql("SELECT cc_move('document:d1401', 'c0'), cc_move('document:d1440', 'c1')")
        assert old.column(query) == sorted(before)
        assert worker(db)("ana", query)[0] == sorted(before - {1440} | {1401})
