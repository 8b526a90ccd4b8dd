"""A subscriber enforces what its publisher decides, in connections that were already open."""

from collections.abc import Iterator

import pytest

from harness import Cluster, Database, fails
from operations.replication import PSQL, SETTINGS, catch_up, run_example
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
        publisher.sql("ALTER PUBLICATION permissions ADD TABLE cc.source, cc.declaration")
        publisher.sql("ALTER PUBLICATION permissions ADD TABLES IN SCHEMA public")

    subscribe(publisher, subscriber)

    assert world.answers(subscriber) == world.answers(publisher)
    with subscriber.acting("bo") as reader:
        for change, visible in [
            ("SELECT", ["open", "wiki"]),
            ("SELECT cc_revoke('document:salaries', 'group:temps')", ["open", "salaries", "wiki"]),
            (
                "INSERT INTO chunks VALUES ('new', NULL, 'wiki'), ('secret', NULL, 'private')",
                ["new", "open", "salaries", "wiki"],
            ),
            ("SELECT cc_set_inheritance('document:salaries', false)", ["new", "open", "wiki"]),
            ("SELECT cc_remove_member('group:temps', 'user:bo')", ["open"]),
            ("BEGIN; SELECT cc_add_member('group:temps', 'user:bo'); ROLLBACK", ["open"]),
            ("SELECT cc_drop('collection:private', purge => true)", ["open"]),
            ("SELECT cc_deny('collection:open', 'user:bo', 'read')", []),
            ("SELECT cc_revoke('collection:open', 'user:bo')", ["open"]),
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
        "source",
        "structure",
        "test_mode",
        "vacated_name",
    ]
