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


def test_a_scan_filters_where_the_readers_names_would_not_fit(db: Database) -> None:
    documents = [{"id": f"d{n}", "collection": "theirs" if n % 8 else "mine"} for n in range(12_000)]
    collections = [{"id": "mine", "owner": "ana"}, {"id": "theirs"}]
    manifest = {"users": [{"id": "ana"}], "collections": collections, "documents": documents}
    db.operator.sql("SELECT count(*) FROM cc_apply(%s)", manifest)
    db.owner.sql("""
        CREATE TABLE chunks AS SELECT 'd' || n AS document_id FROM generate_series(0, 11999) n;
        CREATE INDEX ON chunks (document_id); ANALYZE chunks; SELECT cc_protect('chunks')
    """)
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = 64")
    for work_mem, is_listed in [(4096, True), (64, False)]:
        with db.acting("ana") as c:
            c.sql(f"SET LOCAL work_mem = {work_mem}")
            assert ("cc.candidates" in c.plan("TABLE chunks")) == is_listed
            assert len(c.column("TABLE chunks")) == 1500
