"""The extension's triggers fire whatever session_replication_role says."""

from harness import Database, fails
from support.steps import run

ASLEEP = """
    SELECT g.tgname FROM pg_trigger g JOIN pg_proc f ON f.oid = g.tgfoid
    WHERE f.pronamespace = 'cc'::regnamespace AND g.tgenabled <> 'A'
    UNION ALL SELECT evtname FROM pg_event_trigger WHERE evtenabled <> 'A'
"""


def test_a_role_that_may_be_a_replica_truncates_nothing_and_changes_no_fact(kb: Database) -> None:
    kb.sql(
        f"GRANT TRUNCATE ON chunks TO app; ALTER DATABASE {kb.name} SET session_replication_role = replica"
    )
    with fails("42501", "truncate"):
        kb.connect("app").sql("TRUNCATE chunks")
    with fails("42501", "document"), kb.connect("app").acting("ana") as c:
        c.sql("UPDATE chunks SET document_id = 'other'")
    assert run(kb, "ana", "UPDATE chunks SET body = 'new'") == 1
    assert kb.column(ASLEEP) == []


def test_no_command_puts_them_to_sleep(kb: Database) -> None:
    for how in "ENABLE", "ENABLE REPLICA":
        with fails("42501", "cc_truncate"):
            kb.owner.sql(f"ALTER TABLE chunks {how} TRIGGER cc_truncate")
    kb.owner.sql("ALTER TABLE chunks ENABLE TRIGGER USER")
    assert kb.column(ASLEEP) == []


def test_those_of_an_earlier_releases_dump_are_woken(kb: Database) -> None:
    restore = kb.connect()
    restore.sql("""
        SET check_function_bodies = off; SET search_path = '';
        DROP TRIGGER cc_truncate ON public.chunks;
        CREATE TRIGGER cc_truncate BEFORE TRUNCATE ON public.chunks EXECUTE FUNCTION cc.refuse_truncate()
    """)
    assert kb.column(ASLEEP) == []
