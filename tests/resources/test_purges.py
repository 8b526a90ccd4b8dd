"""A purge deletes a part at a time, unless that could change its outcome."""

import pytest

from harness import Database
from resources.limits import limited

pytestmark = pytest.mark.slow

PURGE = "SELECT cc_drop('collection:gone', purge => true)"


def add_chunks(db: Database, rows: int) -> None:
    db.owner.sql(f"""
        SELECT cc_create_collection('gone'), cc_create_collection('kept');
        CREATE TABLE chunks AS
        SELECT id, CASE id WHEN 0 THEN 'kept' ELSE 'gone' END AS collection_id, NULL::integer AS next
        FROM generate_series(0, {rows}) id
    """)


def test_a_purge_needs_no_memory_for_each_row(db: Database) -> None:
    add_chunks(db, 350_000)
    db.owner.sql("SELECT cc_protect('chunks'); SET jit = off")
    with limited(db, db.owner, 70):
        db.owner.sql(PURGE)
    assert db.column("SELECT id FROM chunks") == [0]


def test_rows_that_refer_to_one_another_go_together(db: Database) -> None:
    add_chunks(db, 100_001)
    db.owner.sql("""
        UPDATE chunks SET next = 1 WHERE id = 100001;
        ALTER TABLE chunks ADD PRIMARY KEY (id), ADD FOREIGN KEY (next) REFERENCES chunks;
        CREATE INDEX ON chunks (next);
        SELECT cc_protect('chunks')
    """)
    db.owner.sql(PURGE)
    assert db.column("SELECT id FROM chunks") == [0]
