"""Memory follows work_mem and the LIMIT, and not the size of a table."""

import pytest

from harness import Database
from resources.limits import limited
from search.coded import nodes

SEARCH = "SELECT id FROM chunks ORDER BY embedding <#> '[1]'"


def add_chunks(db: Database, rows: int, embedding: str) -> None:
    db.owner.sql(f"""
        SELECT cc_create_user('ana'), cc_create_collection('c1', owner => 'ana'), cc_create_collection('c0');
        CREATE TABLE chunks AS
        SELECT id, 'c' || sign(id % 10) AS collection_id, ({embedding})::vector(1) AS embedding
        FROM generate_series(1, {rows}) id;
        CREATE INDEX coded ON chunks USING cc_nearest (embedding cc_ip_ops, collection_id);
        ANALYZE chunks;
        SELECT cc_protect('chunks')
    """)


@pytest.mark.pgvector
@pytest.mark.parametrize("limit", [10, 100_000])
def test_an_exact_search_keeps_no_more_than_its_limit_or_work_mem(db: Database, limit: int) -> None:
    add_chunks(db, 160_000, "NULL")
    with db.acting("ana") as c:
        c.sql("SET LOCAL work_mem = 256; SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL jit = off")
        query = f"SELECT count(*) FROM ({SEARCH} LIMIT {limit}) s"
        c.sql("SET LOCAL enable_sort = off")
        assert "Nearest Permitted" in c.plan(query)
        with limited(db, c, 2):
            assert c.value(query) == limit


@pytest.mark.pgvector
@pytest.mark.parametrize("work_mem", [64, 4096])
def test_rows_past_those_that_were_kept_come_once_and_in_order(db: Database, work_mem: int) -> None:
    """Distances tie, and are negative, positive and NULL."""
    add_chunks(db, 6000, "CASE WHEN id % 7 > 0 THEN ARRAY[id % 11 - 5] END")
    rank = dict(db.sql("SELECT id, rank() OVER (ORDER BY (embedding <#> '[1]') + 0) FROM chunks"))
    visible = [row for row in range(1, 6001) if row % 10]
    # The node knows of no limit here but the first, and the filter makes it go on to the last row.
    with db.acting("ana") as c:
        c.sql(f"SET LOCAL work_mem = {work_mem}; SET LOCAL enable_sort = off")
        for query in (f"{SEARCH} LIMIT 5900", f"SELECT * FROM ({SEARCH}) s WHERE random() < 2 LIMIT 5900"):
            assert "Nearest Permitted" in c.plan(query)
            found = c.column(query)
            assert sorted(found) == visible
            assert found == sorted(found, key=rank.get)
        again = f"SELECT count(*) FROM generate_series(1, 3) n, LATERAL ({SEARCH} LIMIT 2000 + n) s"
        assert c.value(again) == 6006
    assert db.sql("SELECT FROM pg_ls_tmpdir()") == []


@pytest.mark.pgvector
@pytest.mark.min_version(18)
def test_explain_counts_a_search_of_the_index(db: Database) -> None:
    add_chunks(db, 6000, "ARRAY[id]")
    with db.acting("ana") as c:
        scans = [node for node in nodes(c, f"{SEARCH} LIMIT 2") if node.get("Index Name") == "coded"]
    assert [scan["Index Searches"] for scan in scans] == [1]


@pytest.mark.slow
@pytest.mark.pgvector
def test_a_build_keeps_to_maintenance_work_mem(db: Database) -> None:
    db.sql("""
        CREATE TABLE chunks AS
        SELECT repeat(id::text, 40) AS document_id, ARRAY[id % 97, id % 89, id % 83]::vector(3) AS embedding
        FROM generate_series(1, 100000) id;
        CREATE INDEX ON chunks USING cc_nearest (embedding cc_l2_ops) WHERE false;
        SET maintenance_work_mem = '2MB'
    """)
    with limited(db, db, 8):
        db.sql("CREATE INDEX coded ON chunks USING cc_nearest (embedding cc_l2_ops, document_id)")
    assert db.value("SELECT reltuples FROM pg_class WHERE relname = 'coded'") == 100_000


def test_a_listing_that_outgrows_work_mem_is_kept_a_part_at_a_time(db: Database) -> None:
    names = [f"d{number:04}" for number in range(2600)]
    db.operator.sql(
        "SELECT count(*) FROM cc_apply(%s)",
        {
            "users": [{"id": "ana"}],
            "collections": [{"id": "c", "owner": "ana"}],
            "documents": [{"id": name, "collection": "c"} for name in names],
        },
    )
    db.operator.sql("SELECT cc_deny('document:d2047', 'user:ana', 'list')")
    page = "SELECT resource_id, total, visible_count FROM cc_list('c', page_size => 500, after => %s)"
    with db.acting("ana") as c:
        whole = c.sql("SELECT resource_id, total, visible_count FROM cc_list('c', page_size => 5000)")
    assert len(whole) >= 2599
    with db.connect("app").acting("ana") as c:
        c.sql("SET LOCAL work_mem = 64")
        assert c.sql(page, None) == whole[:500]
        for start in (500, 1548, 1549, 2049, 2500, 1549, 1, len(whole)):
            assert c.sql(page, f"document:{whole[start - 1][0]}") == whole[start : start + 500]
        assert c.sql(page, None) == whole[:500]


@pytest.fixture
def crowded(db: Database) -> Database:
    """With the least work_mem there is room for 1,024 candidates. Ana has 2,000, ben 40 and cy the rest."""
    place = {0: "ben", **dict.fromkeys(range(1, 300, 6), "ana")}
    documents = [{"id": f"d{n}", "collection": place.get(n % 300, "cy")} for n in range(12_000)]
    users = ["ana", "ben", "cy"]
    manifest = {
        "users": [{"id": user} for user in users],
        "collections": [{"id": user, "owner": user} for user in users],
        "documents": documents,
    }
    db.operator.sql("SELECT count(*) FROM cc_apply(%s)", manifest)
    db.owner.sql("""
        CREATE TABLE chunks AS SELECT n AS id, 'd' || n AS document_id FROM generate_series(0, 11999) n;
        CREATE TABLE notes AS SELECT id AS chunk FROM chunks;
        ALTER TABLE chunks ADD PRIMARY KEY (id);
        CREATE INDEX ON chunks (document_id); CREATE INDEX ON notes (chunk); ANALYZE chunks, notes;
        SELECT cc_protect('chunks'), cc_protect_by('notes', 'chunks', '{chunk}')
    """)
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = 64")
    return db


def test_a_scan_lists_only_the_candidates_that_fit(crowded: Database) -> None:
    c = crowded.connect("app")
    for table, function in [("chunks", "cc.candidates"), ("notes", "cc.parent_keys_of")]:
        for work_mem, is_listed in [(4096, True), (64, False)]:
            with c.acting("ana"):
                c.sql(f"SET LOCAL work_mem = {work_mem}")
                assert (function in c.plan(f"TABLE {table}")) == is_listed
                assert len(c.sql(f"TABLE {table}")) == 2000

        # A prepared statement follows its reader, either way.
        c.sql(f"SET work_mem = 64; PREPARE {table} AS TABLE {table}")
        for user, rows in [("ben", 40), ("cy", 9960), ("ben", 40)]:
            with c.acting(user):
                assert (function in c.plan(f"EXECUTE {table}")) == (user == "ben")
                assert len(c.sql(f"EXECUTE {table}")) == rows

    # A join by key lists nothing, and keeps its plan.
    c.sql("PREPARE one AS SELECT FROM chunks a JOIN chunks b ON b.id = a.id + 300 WHERE a.id = 0")
    plans = set()
    for user in ("cy", "ben"):
        with c.acting(user):
            plans.add(c.plan("EXECUTE one", options="COSTS"))
            assert len(c.sql("EXECUTE one")) == (user == "ben")
    assert len(plans) == 1


@pytest.mark.slow
@pytest.mark.pgvector
def test_a_sort_on_disk_serves_offsets_locks_joins_and_cursors(db: Database) -> None:
    """Distances tie, and some are NaN, which comes before NULL."""
    add_chunks(db, 4000, "CASE WHEN id % 7 > 0 THEN ARRAY[id % 11 - 5] END")
    db.owner.sql("CREATE INDEX ON chunks USING cc_nearest (embedding cc_cosine_ops, collection_id)")
    db.owner.sql("SELECT cc_create_role('writer', '{manage}'), cc_add_member('role:writer', 'user:ana')")
    search = "SELECT id, (embedding <=> '[1]')::text AS far FROM chunks ORDER BY embedding <=> '[1]'"
    with db.acting("ana") as c:
        c.sql("SET LOCAL cc.enable_planner = off")
        whole = c.sql(search)
    distances = [far for _, far in whole]
    assert set(distances) == {"0", "2", "NaN", None}

    def check(found: list, start: int, end: int) -> None:
        assert [far for _, far in found] == distances[start:end]
        assert len(set(found)) == len(found) and set(found) <= set(whole)

    with db.acting("ana") as c:
        c.sql("SET LOCAL work_mem = 64; SET LOCAL enable_sort = off")
        for rest, start, end in [("LIMIT 900 OFFSET 2500", 2500, 3400), ("LIMIT 1500 FOR UPDATE", 0, 1500)]:
            assert "Nearest Permitted" in c.plan(f"{search} {rest}")
            check(c.sql(f"{search} {rest}"), start, end)

        # Only rows far out have a partner.
        wanted = [row for row, far in whole if far is None][-3:]
        join = f"""
            SELECT id FROM chunks LEFT JOIN generate_series(1, 2) n ON n = id
            WHERE coalesce(n, id) = ANY (ARRAY{wanted}) ORDER BY embedding <=> '[1]' LIMIT 3
        """
        assert sorted(c.column(join)) == sorted(wanted)

        c.sql(f"DECLARE rest SCROLL CURSOR FOR {search} LIMIT 4000")
        with c.transaction(rollback=True):
            first = c.sql("FETCH 10 rest")
        check(first + c.sql("FETCH ALL rest"), 0, 3600)
        c.sql("MOVE ABSOLUTE 0 rest")
        check(c.sql("FETCH 2000 rest"), 0, 2000)
    assert db.sql("SELECT FROM pg_ls_tmpdir()") == []


@pytest.mark.slow
def test_an_export_is_unpacked_only_once(db: Database) -> None:
    documents = [{"id": f"d{n}", "collection": "c"} for n in range(20_000)]
    c = db.operator
    c.sql("SET jit = off")
    with db.connect() as other:
        other.sql("SELECT count(*) FROM cc_apply(%s)", {"collections": [{"id": "c"}], "documents": documents})
    with limited(db, c, 70):
        assert c.value("SELECT jsonb_array_length(cc_export() -> 'documents')") == 20_000
