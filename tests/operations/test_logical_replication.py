"""A subscriber enforces what its publisher decides, in connections that were already open."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Cluster, Database, fails, wait_until
from operations.replication import PSQL, SETTINGS, catch_up, run_example
from operations.restores import ROWS, SET_UP, archive, assert_open, assert_shut, fill, restore
from operations.world import World, ids, ids_for

Pair = tuple[Database, Database]


@pytest.fixture
def pair() -> Iterator[Pair]:
    with Cluster(settings=SETTINGS) as one, Cluster(settings=SETTINGS) as other:
        yield one.database(), other.database(extension=False)


def subscribe(publisher: Database, subscriber: Database) -> None:
    """Copies the schema, with its policies, and then the rows of the publication `permissions`."""
    subscriber.sql("CREATE ROLE analyst LOGIN")
    subscriber.run(*PSQL, stdin=publisher.run("pg_dump", "--schema-only", "--no-publications").stdout)
    # From 16 on, rows are otherwise applied as each table's owner, whom row security refuses.
    options = "WITH (run_as_owner = true)" if subscriber.server.installation.major >= 16 else ""
    subscriber.sql(
        f"CREATE SUBSCRIPTION copy CONNECTION '{publisher.url()}' PUBLICATION permissions {options}"
    )
    catch_up(publisher, subscriber)


@pytest.mark.parametrize("published", ["listed tables", "all tables"])
def test_a_subscriber_gets_the_chunks_and_the_permissions_and_follows_them(
    pair: Pair, published: str
) -> None:
    publisher, subscriber = pair
    world = World.load(publisher)
    if published == "all tables":
        publisher.sql("CREATE PUBLICATION permissions FOR ALL TABLES")
    else:
        run_example(publisher, "publish.sql")
        publisher.sql("ALTER PUBLICATION permissions ADD TABLE cc.audit, cc.audit_pack")
        publisher.sql("ALTER PUBLICATION permissions ADD TABLE cc.declaration")
        publisher.sql("ALTER PUBLICATION permissions ADD TABLES IN SCHEMA public")

    subscribe(publisher, subscriber)

    assert world.answers(subscriber) == world.answers(publisher)
    with subscriber.acting("bo") as reader:
        for change, visible in [
            ("SELECT", ["open", "wiki"]),
            ("SELECT cc_revoke('document:salaries', 'group:temps', 'deny')", ["open", "salaries", "wiki"]),
            (
                "INSERT INTO chunks VALUES ('new', NULL, 'wiki'), ('secret', NULL, 'private')",
                ["new", "open", "salaries", "wiki"],
            ),
            ("SELECT cc_set_inheritance('document:salaries', false)", ["new", "open", "wiki"]),
            ("SELECT cc_remove_member('group:temps', 'user:bo')", ["open"]),
            ("BEGIN; SELECT cc_add_member('group:temps', 'user:bo'); ROLLBACK", ["open"]),
            ("SELECT cc_drop('collection:private', purge => true)", ["open"]),
            ("SELECT cc_deny('collection:open', 'user:bo', 'read')", []),
            ("SELECT cc_revoke('collection:open', 'user:bo', 'deny')", ["open"]),
            ("SELECT cc_alter_user('bo', enabled => false)", []),
        ]:
            publisher.sql(change)
            catch_up(publisher, subscriber)
            assert ids(reader) == visible, change
    assert world.answers(subscriber) == world.answers(publisher)

    with subscriber.plain.transaction() as keyed:
        keyed.sql("SELECT cc_login(%s)", world.personal_key)
        assert "wiki" in ids(keyed)
        publisher.sql("SELECT cc_drop('key:laptop')")
        catch_up(publisher, subscriber)
        assert ids(keyed) == []
    with fails("28000"):
        subscriber.plain.sql("SELECT cc_login(%s)", world.personal_key)


@pytest.mark.newest_only
@pytest.mark.parametrize("published", ["listed tables", "all tables"])
def test_a_transaction_that_is_streamed_before_it_commits_shows_only_afterwards(
    pair: Pair, published: str
) -> None:
    publisher, subscriber = pair
    World.load(publisher)
    publisher.sql(f"ALTER DATABASE {publisher.name} SET logical_decoding_work_mem = '64kB'")
    if published == "all tables":
        publisher.sql("CREATE PUBLICATION permissions FOR ALL TABLES")
    else:
        run_example(publisher, "publish.sql")
        publisher.sql("ALTER PUBLICATION permissions ADD TABLE chunks")
    subscribe(publisher, subscriber)

    with publisher.operator.transaction() as large:
        large.sql("SELECT cc_revoke('collection:wiki', 'group:staff')")
        large.sql("SELECT cc_create_document(n::text, 'wiki') FROM generate_series(1, 500) n")
        publisher.sql("SELECT cc_deny('collection:open', 'user:bo', 'read')")
        catch_up(publisher, subscriber)
        assert ids_for(subscriber, "bo") == ["wiki"]

    catch_up(publisher, subscriber)
    assert ids_for(subscriber, "bo") == []
    assert publisher.value("SELECT sum(stream_txns) FROM pg_stat_replication_slots") > 0


def test_the_example_publishes_every_table_that_decides(db: Database) -> None:
    run_example(db, "publish.sql")

    left_out = db.column("""
        SELECT tablename FROM pg_tables WHERE schemaname = 'cc'
        EXCEPT SELECT tablename FROM pg_publication_tables ORDER BY 1
    """)

    assert left_out == [
        "accepted_finding",
        "audit",
        "audit_pack",
        "cluster",
        "declaration",
        "declared_fact",
        "declared_key",
        "generation",
        "indexed_filters",
        "journal",
        "outbox",
        "shipment",
        "structure",
        "test_mode",
        "vacated_name",
    ]


def start_copy(pair: Pair, *, without: str = "", options: str = "") -> None:
    publisher, subscriber = pair
    fill(publisher)
    publisher.sql("SELECT cc_set_option('log_reads', false)")
    run_example(publisher, "publish.sql")
    if without:
        publisher.sql(f"ALTER PUBLICATION permissions DROP TABLE {without}")
    subscriber.run(*PSQL, stdin=publisher.run("pg_dump", "--schema-only", "--no-publications").stdout)
    subscriber.sql(ROWS)
    subscriber.sql(
        f"CREATE SUBSCRIPTION copy CONNECTION '{publisher.url()}' PUBLICATION permissions {options}"
    )


@pytest.mark.parametrize("is_dropped", [False, True])
def test_a_subscriber_is_shut_until_it_has_copied_every_table(pair: Pair, is_dropped: bool) -> None:
    publisher, subscriber = pair
    start_copy(pair, options="WITH (enabled = false)")

    with subscriber.connect().transaction() as slow:
        slow.sql("LOCK cc.ace IN SHARE MODE")
        subscriber.sql("ALTER SUBSCRIPTION copy ENABLE")
        copying = "SELECT count(*) FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r')"
        wait_until(lambda: subscriber.value(copying) == 1, "the other tables")
        assert_shut(subscriber, "has not copied cc.ace")
        with fails("55000"):
            subscriber.sql("SELECT cc_accept_catalog()")
        if is_dropped:
            subscriber.sql("DROP SUBSCRIPTION copy")

    if is_dropped:
        assert_shut(subscriber, "ended before it had copied cc.ace")
        subscriber.sql("SELECT cc_discard_catalog()")
        subscriber.sql(f"CREATE SUBSCRIPTION copy CONNECTION '{publisher.url()}' PUBLICATION permissions")
    catch_up(publisher, subscriber)
    assert_open(subscriber)


def test_a_subscriber_is_shut_while_the_publication_lacks_a_table(pair: Pair) -> None:
    publisher, subscriber = pair
    start_copy(pair, without="cc.ace")
    catch_up(publisher, subscriber)
    assert_shut(subscriber, "has not copied cc.ace")

    publisher.sql("ALTER PUBLICATION permissions ADD TABLE cc.ace")
    subscriber.sql("ALTER SUBSCRIPTION copy REFRESH PUBLICATION")
    catch_up(publisher, subscriber)
    assert_open(subscriber)

    publisher.sql("ALTER PUBLICATION permissions DROP TABLE cc.membership")
    subscriber.sql("ALTER SUBSCRIPTION copy REFRESH PUBLICATION")
    assert_shut(subscriber, "has not copied cc.membership")


def test_permissions_change_on_a_subscriber_only_once_it_is_on_its_own(pair: Pair) -> None:
    publisher, subscriber = pair
    start_copy(pair)
    publisher.sql("SELECT cc_set_option('log_reads', true)")
    catch_up(publisher, subscriber)
    assert subscriber.value("SELECT value FROM cc_options WHERE name = 'log_reads'") is True

    for change in ("cc_create_user('cy')", "cc_revoke('collection:inquiry', 'user:ana', 'deny')"):
        with fails("0A000", "publisher"):
            subscriber.operator.sql(f"SELECT {change}")
    assert_open(subscriber)

    subscriber.sql("DROP SUBSCRIPTION copy")
    subscriber.operator.sql("SELECT cc_create_user('cy')")
    assert ids_for(subscriber, "cy") == ["complaint", "menu"]


def test_a_subscriber_to_everything_keeps_its_own_audit_entries_apart(pair: Pair) -> None:
    publisher, subscriber = pair
    fill(publisher)
    publisher.sql("CREATE PUBLICATION permissions FOR ALL TABLES")
    subscriber.sql("CREATE EXTENSION chunk_clearance")
    subscriber.sql(SET_UP + "GRANT SELECT ON chunks TO app")
    subscriber.sql(f"CREATE SUBSCRIPTION copy CONNECTION '{publisher.url()}' PUBLICATION permissions")
    catch_up(publisher, subscriber)

    subscriber.sql("CREATE TABLE notes (LIKE chunks); SELECT cc_protect('notes')")
    publisher.sql("SELECT cc_create_user(n::text) FROM generate_series(1, 3) n")
    catch_up(publisher, subscriber)

    assert_open(subscriber)
    entries = "SELECT count(*) FROM cc_audit_log"
    assert subscriber.value(entries) == publisher.value(entries) + 2


def test_every_table_can_be_written_under_a_publication_of_all(db: Database) -> None:
    World.load(db)
    db.sql("CREATE PUBLICATION everything FOR ALL TABLES")

    db.sql("SELECT cc_set_test_mode(true), cc_flush()")

    assert db.sql("TABLE cc_users") == []
    for table in db.column("SELECT tablename FROM pg_tables WHERE schemaname = 'cc'"):
        db.sql(f"DELETE FROM cc.{table} WHERE false")


@pytest.mark.parametrize("form", [(), ("--inserts",)], ids=["copy", "inserts"])
def test_a_subscriber_that_a_restore_has_filled_follows_every_change(
    pair: Pair, tmp_path: Path, form: tuple[str, ...]
) -> None:
    publisher, subscriber = pair
    fill(publisher)
    run_example(publisher, "publish.sql")
    dump = archive(publisher, tmp_path, "--no-publications", *form)
    restore(subscriber, dump, "--schema-only")
    restore(subscriber, dump, "--data-only", *([] if form else ["--disable-triggers"]))
    subscriber.sql(
        f"CREATE SUBSCRIPTION copy CONNECTION '{publisher.url()}' PUBLICATION permissions "
        "WITH (copy_data = false)"
    )
    assert_open(subscriber)

    publisher.sql("SELECT cc_deny('collection:inquiry', 'user:bo', 'viewer')")
    catch_up(publisher, subscriber)

    assert ids_for(subscriber, "bo") == ["menu"]
    with subscriber.connect("app").acting("bo") as fresh:
        assert ids(fresh) == ["menu"]


def test_a_subscriber_that_is_not_sent_the_sources_says_so_once_one_writes_a_rule(pair: Pair) -> None:
    publisher, subscriber = pair
    World.load(publisher)
    run_example(publisher, "publish.sql")
    publisher.sql("ALTER PUBLICATION permissions DROP TABLE cc.source")
    subscribe(publisher, subscriber)
    can = "SELECT cc_can('collection:wiki', 'read', 'bo')"
    assert subscriber.operator.value(can)

    publisher.operator.sql(
        "SELECT cc_apply(%s)", {"source": "hr", "groups": [{"id": "g", "members": ["user:bo"]}]}
    )
    catch_up(publisher, subscriber)
    with fails("55000", "cc.source"):
        subscriber.operator.value(can)
