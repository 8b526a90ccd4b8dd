"""A snapshot that is held during many permission changes costs readers nothing once it is gone."""

from harness import Client, Database
from operations.world import World, ids

PAGES_READ = """
    SELECT sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class
    WHERE oid = 'cc.generation'::regclass
       OR oid IN (SELECT indexrelid FROM pg_index WHERE indrelid = 'cc.generation'::regclass)
"""


def pages_for_a_read(client: Client) -> int:
    # A reader looks for changes only if something has committed.
    client.sql("SELECT pg_current_xact_id()")
    with client.transaction():
        before = client.value(PAGES_READ)
        client.sql("SELECT cc_act_as('bo')")
        assert ids(client) == ["open", "wiki"]
        return client.value(PAGES_READ) - before


def test_reads_are_as_cheap_as_before_once_vacuum_has_run(db: Database) -> None:
    World.load(db)
    pages_for_a_read(db.app)
    usual = pages_for_a_read(db.app)
    with db.connect().transaction("repeatable read") as dump:
        dump.sql("SELECT")
        for number in range(1500):
            db.sql("SELECT cc_set_option('log_reads', %s)", number % 2 == 0)
        db.sql("SELECT cc_create_document('last', 'wiki')")

    for number in range(2):
        db.sql("VACUUM cc.generation")
        db.sql("SELECT cc_create_user(%s), cc_create_document(%s, 'wiki')", *[str(number)] * 2)
    db.sql("VACUUM cc.generation")

    pages_for_a_read(db.app)
    assert 0 < pages_for_a_read(db.app) <= 4 * usual
