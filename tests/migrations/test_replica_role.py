"""The extension's triggers fire whatever session_replication_role says."""

import pytest

from harness import Cluster, Database, fails
from operations.replication import PSQL, SETTINGS, catch_up
from support.steps import run

ASLEEP = """
    SELECT g.tgname FROM pg_trigger g JOIN pg_proc f ON f.oid = g.tgfoid
    WHERE f.pronamespace = 'cc'::regnamespace AND g.tgenabled <> 'A'
    UNION ALL SELECT evtname FROM pg_event_trigger WHERE evtenabled <> 'A'
"""


def test_a_trigger_is_made_to_fire_in_every_session(db: Database) -> None:
    db.owner.sql(
        "CREATE TABLE notes (collection_id text); CREATE POLICY own ON notes USING (cc_can_read(notes))"
    )
    db.owner.sql("CREATE TABLE chunks (collection_id text); SELECT cc_protect('chunks')")
    assert db.column(ASLEEP) == []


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
    kb.sql("ALTER TABLE cc.ace ENABLE TRIGGER note; ALTER TABLE cc.entity ENABLE REPLICA TRIGGER note")
    assert kb.column(ASLEEP) == []


@pytest.mark.parametrize("how", ["ENABLE", "ENABLE REPLICA", "DISABLE"])
def test_the_doctor_finds_an_event_trigger_that_sleeps(db: Database, how: str) -> None:
    db.sql(f"ALTER EVENT TRIGGER cc_watch_end {how}")
    [(severity, name, fix)] = db.operator.sql("SELECT severity, object, fix FROM cc_doctor()")
    assert (severity, name) == ("error", "cc_watch_end")
    db.sql(fix)
    assert db.sql("SELECT * FROM cc_doctor()") == []


def test_those_of_an_earlier_releases_dump_are_woken(kb: Database) -> None:
    restore = kb.connect()
    restore.sql("""
        SET check_function_bodies = off; SET search_path = '';
        DROP TRIGGER cc_truncate ON public.chunks;
        CREATE TRIGGER cc_truncate BEFORE TRUNCATE ON public.chunks EXECUTE FUNCTION cc.refuse_truncate()
    """)
    assert kb.column(ASLEEP) == []


@pytest.mark.slow
def test_a_subscription_brings_what_its_publisher_has_allowed() -> None:
    with Cluster(settings=SETTINGS) as one, Cluster(settings=SETTINGS) as other:
        publisher, subscriber = one.database(), other.database(extension=False)
        publisher.sql("""
            CREATE TABLE nodes (id int PRIMARY KEY, collection_id text);
            CREATE TABLE edges (node int PRIMARY KEY);
            SELECT cc_protect('nodes', graph => true), cc_protect_by('edges', 'nodes', '{node}');
            INSERT INTO edges VALUES (1); CREATE PUBLICATION everything FOR ALL TABLES
        """)
        subscriber.run(*PSQL, stdin=publisher.run("pg_dump", "--schema-only", "--no-publications").stdout)
        options = "WITH (run_as_owner = true)" if subscriber.server.installation.major >= 16 else ""
        subscriber.sql(
            f"CREATE SUBSCRIPTION copy CONNECTION '{publisher.url()}' PUBLICATION everything {options}"
        )
        catch_up(publisher, subscriber)
        publisher.sql(
            "INSERT INTO nodes VALUES (1, 'a'); UPDATE nodes SET id = 2, collection_id = 'b'; TRUNCATE edges"
        )
        catch_up(publisher, subscriber)
        assert (subscriber.sql("TABLE nodes"), subscriber.sql("TABLE edges")) == ([(2, "b")], [])
        assert subscriber.column(ASLEEP) == []
