"""Writes, followers, purges, the checks against laundering and searches, across shards."""

import random

import pytest

from citus.world import ALL, CHUNKS, DISTRIBUTE, PROTECT, VAULT, WIKI, findings, ids, seen, seen_by_nobody
from harness import fails

NOTES = """
    CREATE TABLE notes (id int, chunk int, body text);
    INSERT INTO notes SELECT n, n FROM generate_series(1, 40) n
"""
FOLLOW = "SELECT cc_protect_by('notes', 'chunks', '{chunk}')"
SPREAD_NOTES = "SELECT create_distributed_table('notes', 'chunk', colocate_with => 'chunks')"


def test_writes_are_checked_on_each_shard(spread):
    with spread.acting("ana") as c:
        assert c.affected("UPDATE chunks SET body = 'new'") == 20
        assert c.affected("DELETE FROM chunks WHERE id > 36") == 2
        assert c.affected("INSERT INTO chunks VALUES (50, 'wiki'), (51, 'wiki'), (52, 'wiki')") == 3
    for statement in (
        "INSERT INTO chunks VALUES (60, 'wiki'), (61, 'vault')",
        "UPDATE chunks SET document_id = 'other'",
        "INSERT INTO chunks VALUES (1, 'wiki') ON CONFLICT (id) DO UPDATE SET body = 'mine'",
    ):
        with fails("42501"), spread.acting("ana") as c:
            c.sql(statement)
    with fails("28000"):
        spread.app.sql("INSERT INTO chunks VALUES (60, 'wiki')")
    assert ids(spread) == [*range(1, 38), 39, 50, 51, 52]


@pytest.mark.parametrize("role", ["app", "owner"])
def test_a_document_and_its_rows_come_in_one_transaction(spread, role):
    with spread.connect(role).acting("ana") as c:
        # As Citus does by itself when a worker is slow.
        c.sql("SET LOCAL citus.force_max_query_parallelization = on")
        c.sql("SELECT cc_create_document('memo', 'wiki'), cc_allow('document:memo', 'user:bo', 'viewer')")
        c.sql("INSERT INTO chunks VALUES (50, 'wiki', 'memo'), (51, 'wiki', 'memo'), (52, 'wiki', 'memo')")
    assert seen(spread, "bo") == [*VAULT, 50, 51, 52]


def test_maintenance_reaches_every_shard_and_ends(spread):
    owner = spread.owner
    owner.sql("SELECT cc_begin_maintenance('reload')")
    assert owner.affected("UPDATE chunks SET collection_id = 'vault'") == 40
    owner.sql("TRUNCATE chunks")
    with owner.connection.cursor().copy("COPY chunks (id, collection_id) FROM STDIN") as copy:
        for n in ALL:
            copy.write_row((n, "wiki"))
    owner.sql("SELECT cc_end_maintenance()")
    assert (seen_by_nobody(owner), seen(spread, "ana")) == ([], ALL)
    assert "table.maintained" in spread.column("SELECT action FROM cc_audit_log")
    with fails("42501", "operator"):
        spread.app.sql("SET cc.maintenance = 'mine'; SELECT FROM chunks WHERE id = 1")


def test_a_migration_skips_no_row_in_silence(spread):
    spread.owner.sql("SET cc.require_identity = off")
    for statement in ("UPDATE chunks SET body = upper(body)", "CREATE TABLE kept AS TABLE chunks"):
        with fails("28000"):
            spread.owner.sql(statement)


def test_a_purge_reaches_every_shard_and_follower(spread):
    spread.owner.sql(f"{NOTES}; {SPREAD_NOTES}")
    spread.owner.sql(FOLLOW)
    with fails("2BP01"):
        spread.operator.sql("SELECT cc_drop('collection:vault')")
    with fails("0A000", "READ COMMITTED"), spread.operator.transaction("repeatable read"):
        spread.operator.sql("SELECT cc_drop('collection:vault', purge => true)")
    with spread.acting("ana") as c:
        c.sql("SELECT cc_drop('collection:wiki', purge => true)")
    assert (ids(spread), ids(spread, "notes")) == (VAULT, VAULT)


def test_the_extensions_own_look_at_hidden_rows_does_not_outlast_it(spread):
    with spread.owner.acting("ana") as c:
        after_the_call = "SELECT cc_create_document('memo', 'wiki')::text, (SELECT count(*) FROM chunks)"
        assert c.row(after_the_call)[1] == 20
        assert ids(c) == WIKI


def test_an_id_that_hidden_rows_carry_cannot_be_registered(spread):
    for n in range(50, 58):
        spread.sql("INSERT INTO chunks VALUES (%s, 'vault', %s)", n, f"secret{n}")
        with fails("42501"), spread.acting("ana") as c:
            c.sql("SELECT cc_create_document(%s, 'wiki')", f"secret{n}")
    assert seen(spread, "ana") == WIKI


def test_a_rename_rewrites_the_rows_of_every_shard(db):
    db.owner.sql("CREATE TABLE chunks (id int PRIMARY KEY, owner_id text, access_control jsonb)")
    db.owner.sql("INSERT INTO chunks SELECT n, 'ana', '{}' FROM generate_series(1, 40) n")
    db.owner.sql(f"{DISTRIBUTE}; {PROTECT}")
    db.operator.sql("SELECT cc_rename('user:ana', 'anna')")
    assert (db.column("SELECT DISTINCT owner_id FROM chunks"), seen(db, "anna")) == (["anna"], ALL)
    with fails("22023", "Citus"), db.acting("anna") as c:
        c.sql("SELECT cc_share_copy('chunks', 1, '{bo}')")
    with db.acting("anna") as c:
        c.sql("UPDATE chunks SET access_control = NULL WHERE id = 1")
    assert seen(db, "bo") == [1]
    logged = "SELECT sum(result::int) FROM run_command_on_workers($$SELECT count(*) FROM cc_audit_log$$)"
    assert db.value(logged) == 1


@pytest.mark.parametrize("parent", ["distributed", "reference"])
def test_followers(db, parent):
    db.owner.sql(f"{CHUNKS}; {NOTES}; INSERT INTO notes VALUES (99, 99)")
    if parent == "distributed":
        db.owner.sql(f"{DISTRIBUTE}; {SPREAD_NOTES}")
    else:
        db.owner.sql("SELECT create_reference_table('chunks'), create_distributed_table('notes', 'id')")
    db.owner.sql(f"{PROTECT}; {FOLLOW}")
    assert (seen(db, "ana", "notes"), seen(db, "bo", "notes"), seen_by_nobody(db.app, "notes")) == (
        WIKI,
        VAULT,
        [],
    )
    with db.acting("ana") as c:
        assert c.affected("UPDATE notes SET body = 'new'") == 20
        c.sql("INSERT INTO notes VALUES (50, 2); INSERT INTO chunks VALUES (98, 'wiki')")
    with fails("42501", "delete"), db.acting("bo") as c:
        c.sql("DELETE FROM notes")
    with db.acting("bo") as c:
        assert c.sql("SELECT DISTINCT cc_can_read(notes), cc_can_write(notes) FROM notes") == [(True, False)]
    for statement in ("INSERT INTO notes VALUES (51, 1)", "INSERT INTO chunks VALUES (99, 'wiki')"):
        with fails("42501"), db.acting("ana") as c:
            c.sql(statement)
    assert findings(db) == set()
    assert "unresolved_rows" in db.column("SELECT code FROM cc_doctor() WHERE object = 'public.notes'")


def test_a_follower_is_refused_until_it_lies_beside_its_parent(db):
    db.owner.sql(f"{CHUNKS}; {NOTES}; {PROTECT}; {FOLLOW}")
    db.sql("SELECT create_distributed_table('chunks', 'id')")
    with fails("0A000", "distributed and local"):
        seen(db, "ana", "notes")
    assert "not_colocated" in findings(db)
    db.owner.sql("SELECT cc_enforce('notes')")
    with fails("55000", "not colocated"):
        seen(db, "ana", "notes")
    db.sql(SPREAD_NOTES)
    assert (seen(db, "ana", "notes"), findings(db)) == (WIKI, set())
    db.owner.sql("CREATE TABLE apart (id int, chunk int); SELECT create_distributed_table('apart', 'id')")
    with fails("0A000", "not colocated"):
        db.owner.sql("SELECT cc_protect_by('apart', 'chunks', '{chunk}')")
    with fails("0A000", "graph"):
        db.owner.sql("SELECT cc_protect_by('notes', 'chunks', '{chunk}', graph => true)")


def test_a_plain_table_cannot_follow_a_reference_table(db):
    db.owner.sql(f"{CHUNKS}; {NOTES}; {PROTECT}; {FOLLOW}")
    db.sql("SELECT create_reference_table('chunks')")
    with fails("55000", "cc_enforce"):
        seen(db, "ana", "notes")


@pytest.mark.parametrize("column", ["id", "tenant_id"])
@pytest.mark.parametrize(
    "index", ["hnsw (embedding vector_l2_ops)", "cc_nearest (embedding cc_l2_ops, tenant_id, collection_id)"]
)
def test_the_nearest_are_full_and_right(db, column, index):
    rng = random.Random(1)
    db.operator.sql("""
        SELECT cc_create_tenant('acme'), cc_create_user('cy', tenant => 'acme');
        SELECT cc_create_collection('wiki', tenant => 'acme');
        SELECT cc_create_collection('vault', tenant => 'acme');
        SELECT cc_allow('collection:wiki', 'user:cy', 'viewer', tenant => 'acme')
    """)
    db.owner.sql("CREATE TABLE chunks (id int, tenant_id text, collection_id text, embedding vector(8))")
    db.owner.sql("""
        SELECT setseed(0.5);
        INSERT INTO chunks
        SELECT n, (ARRAY['default', 'acme'])[n % 2 + 1], CASE WHEN n % 100 < 2 THEN 'wiki' ELSE 'vault' END,
               ARRAY(SELECT random() FROM generate_series(1, 8) WHERE n > 0)
        FROM generate_series(1, 6000) n;
        CREATE INDEX ON chunks (collection_id)
    """)
    db.owner.sql("SELECT create_distributed_table('chunks', %s)", column)
    db.owner.sql(f"CREATE INDEX ON chunks USING {index}")
    db.owner.sql("ANALYZE chunks")
    db.owner.sql(PROTECT)
    for user, visible in (
        ("ana", "id %% 100 = 0"),
        ("cy", "id %% 100 = 1"),
        ("bo", "id %% 2 = 0 AND id %% 100 > 0"),
    ):
        found = 0
        for _ in range(10):
            query = str([rng.random() for _ in range(8)])
            order = db.column(f"SELECT id FROM chunks WHERE {visible} ORDER BY (embedding <-> %s) + 0", query)
            with db.acting(user) as c:
                nearest = c.column("SELECT id FROM chunks ORDER BY embedding <-> %s LIMIT 10", query)
            assert len(nearest) == 10 and nearest == [n for n in order if n in nearest]
            found += len(set(nearest) & set(order[:10]))
        assert found >= (95 if user == "bo" else 100)


def test_a_table_in_use_is_adopted(db):
    db.owner.sql(f"{CHUNKS}; INSERT INTO chunks VALUES (41, 'unknown'); {DISTRIBUTE}")
    db.owner.sql("SELECT cc_protect('chunks', enforce => false)")
    assert len(ids(db.app)) == 41
    db.owner.sql("SELECT cc_register_rows('chunks')")
    assert db.owner.sql("SELECT * FROM cc_preview('chunks')")
    db.owner.sql("SELECT cc_enforce('chunks')")
    db.operator.sql("SELECT cc_allow('collection:unknown', 'user:ana', 'viewer')")
    assert seen(db, "ana") == [*WIKI, 41]
    assert db.operator.column("SELECT gate FROM cc_explain_row('chunks', 1, 'ana') WHERE NOT passed") == [
        "acl"
    ]
