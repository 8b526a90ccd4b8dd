"""Maintenance and COPY for members of cc_loader."""

import pytest

from harness import Client, Database, fails
from support.steps import bodies, logged


@pytest.fixture
def loader(kb: Database) -> Client:
    kb.sql("CREATE ROLE job LOGIN IN ROLE cc_loader; GRANT SELECT, INSERT, UPDATE, DELETE ON chunks TO job")
    return kb.connect("job")


def load(client: Client, target: str = "chunks", text: str = "3\tguide\twiki\tloaded\n") -> int:
    cursor = client.connection.cursor()
    with cursor.copy(f"COPY {target} FROM STDIN") as copy:
        copy.write(text)
    return cursor.rowcount


def test_a_loader_reaches_every_row_in_maintenance_and_none_outside(kb, loader):
    with fails("28000", "cc_begin_maintenance"):
        bodies(loader)
    with fails("0A000"):
        load(loader)
    loader.sql("SELECT cc_begin_maintenance('embed')")
    assert load(loader) == 1
    assert loader.affected("UPDATE chunks SET body = upper(body)") == 3
    assert bodies(loader) == {"OPEN", "SECRET", "LOADED"}
    assert logged(kb, "table.maintained") == [("public.chunks", {"reason": "embed"})]
    loader.sql("SELECT cc_end_maintenance()")
    with fails("28000"):
        bodies(loader)


def test_its_copy_has_its_own_rights_and_no_more(kb, loader):
    kb.sql("""
        REVOKE INSERT ON chunks FROM job; GRANT INSERT (id, collection_id) ON chunks TO job;
        ALTER TABLE chunks ALTER body SET DEFAULT current_user
    """)
    loader.sql("SELECT cc_begin_maintenance('embed')")
    with fails("42501", "permission denied"):
        load(loader)
    for source in "'rows.csv'", "PROGRAM 'echo 3,wiki'":
        with fails("42501"):
            loader.sql(f"COPY chunks (id, collection_id) FROM {source} CSV")
    with fails("0A000"), loader.transaction():
        loader.sql("SET TRANSACTION READ ONLY")
        load(loader, "chunks (id, collection_id)", "3\twiki\n")
    with fails("23505"):
        load(loader, "chunks (id, collection_id)", "4\twiki\n1\twiki\n")
    assert load(loader, "chunks (id, collection_id)", "3\twiki\n") == 1
    assert bodies(kb) == {"open", "secret", "job"}


def test_its_copy_finds_each_rows_partition(kb, loader):
    kb.owner.sql("""
        CREATE TABLE parts (collection_id text, body text) PARTITION BY LIST (collection_id);
        CREATE TABLE rest PARTITION OF parts DEFAULT;
        GRANT INSERT ON parts TO job; SELECT cc_protect('parts')
    """)
    with loader.transaction():
        loader.sql("SELECT cc_begin_maintenance('embed')")
        assert load(loader, "parts", "wiki\tone\nvault\ttwo\n") == 2
    with kb.acting("ana") as c:
        assert bodies(c, "parts") == {"one"}


@pytest.mark.parametrize("rollback", [False, True])
def test_maintenance_ends_with_the_transaction_block_that_began_it(kb, rollback):
    kb.owner.sql("PREPARE everything AS SELECT body FROM chunks")
    with kb.owner.transaction(rollback=rollback) as c:
        c.sql("SELECT cc_begin_maintenance('embed')")
        assert len(c.sql("EXECUTE everything")) == 2
    with fails("28000"):
        kb.owner.sql("EXECUTE everything")


def test_nobody_else_may_begin_it(kb):
    for client in kb.app, kb.plain:
        with fails("42501", "cc_loader"):
            client.sql("SELECT cc_begin_maintenance('embed')")
    with fails("42501", "identity"), kb.owner.acting("ana") as c:
        c.sql("SELECT cc_begin_maintenance('embed')")


def test_resharing_is_logged_whoever_does_it(staff):
    staff.owner.sql("""
        CREATE TABLE notes (id int PRIMARY KEY, owner_id text, access_control jsonb, body text);
        INSERT INTO notes VALUES (1, 'ana', '{}'), (2, 'ana', '{}');
        SELECT cc_protect('notes')
    """)
    staff.sql("UPDATE notes SET body = 'text'; UPDATE notes SET access_control = NULL WHERE id = 1")
    staff.operator.sql("SELECT cc_begin_maintenance('tidy'); UPDATE notes SET owner_id = 'bob' WHERE id = 2")
    assert [(d["key"], d["was"], d["owner"]) for _, d in logged(staff, "row.reshared")] == [
        ("1", {"owner": "ana", "access_control": {}}, "ana"),
        ("2", {"owner": "ana", "access_control": {}}, "bob"),
    ]
