"""A ticket reaches the workers under any settings and rights, and is left nowhere on its way."""

from collections.abc import Iterator

import pytest

from citus.nodes import Nodes
from citus.world import WIKI, ids, seen

SETTINGS = {
    "shared_preload_libraries": "citus, pg_stat_statements",
    "pg_stat_statements.track": "all",
    "track_activity_query_size": "64kB",
}


@pytest.fixture(scope="module")
def started() -> Iterator[Nodes]:
    with Nodes(settings=SETTINGS) as nodes:
        yield nodes


def test_a_ticket_is_sent_however_much_of_a_statement_is_shown(spread):
    assert seen(spread, "ana") == WIKI


def test_a_lone_statement_needs_no_right_to_a_language(spread):
    spread.sql("REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC; SELECT cc_map_role('app', 'ana')")
    assert ids(spread.connect("app")) == WIKI


def test_no_ticket_is_kept_in_the_statistics(nodes, spread):
    spread.sql("CREATE EXTENSION pg_stat_statements")
    assert seen(spread, "ana") == WIKI
    spread.sql("SELECT cc_map_role('app', 'ana')")
    assert ids(spread.connect("app")) == WIKI
    for server in nodes.servers:
        kept = nodes.on(server, spread.name).column("SELECT query FROM pg_stat_statements")
        assert any("chunks" in text for text in kept)
        assert [text[:60] for text in kept if "cc.ticket" in text] == []


def test_a_worker_that_shows_more_than_its_coordinator_shows_no_ticket(nodes, spread):
    nodes.server.restart({"track_activity_query_size": "1kB"})
    try:
        db = nodes.on(nodes.server, spread.name)
        with db.acting("ana") as c:
            ids(c)
            # A new subtransaction sends it again, to connections that the next statement leaves idle.
            with c.transaction():
                c.sql("SELECT id FROM chunks WHERE id = 1")
                activity = "SELECT query FROM pg_stat_activity WHERE query ~ '^SET LOCAL cc.ticket'"
                shown = [text for each in nodes.workers for text in nodes.on(each, db.name).column(activity)]
        assert {text.strip() for text in shown} == {"SET LOCAL cc.ticket ="}
    finally:
        nodes.server.restart(SETTINGS)
