"""Parallel workers answer for the leader's identity, and for no other."""

import re

import pytest

from harness import Client, Database
from support.steps import force_parallel

QUERY = "SELECT body FROM chunks"
LAUNCHED = re.compile("Workers Launched: [1-9]")


def by_workers(client: Client, query: str = QUERY) -> set[str]:
    assert LAUNCHED.search(client.plan(query, options="ANALYZE"))
    return set(client.column(query))


@pytest.fixture
def app(kb: Database) -> Client:
    force_parallel(kb.app)
    return kb.app


def test_workers_serve_each_user_in_turn_and_nobody_between(app: Client) -> None:
    app.sql(f"PREPARE everything AS {QUERY}")
    for user, expected in [("ana", {"open"}), ("bob", {"secret"})]:
        with app.acting(user):
            assert by_workers(app) == by_workers(app, "EXECUTE everything") == expected
        assert by_workers(app) == by_workers(app, "EXECUTE everything") == set()


def test_workers_keep_the_identity_after_a_reset_and_after_a_rollback_to_a_savepoint(app: Client) -> None:
    with app.transaction():
        with app.transaction(rollback=True):
            app.sql("SELECT cc_act_as('ana')")
            assert by_workers(app) == {"open"}
        assert by_workers(app) == {"open"}
        app.sql("RESET ALL")
        force_parallel(app)
        assert by_workers(app) == {"open"}
    assert by_workers(app) == set()


def test_workers_keep_an_identity_set_inside_a_function_with_a_set_clause(kb: Database, app: Client) -> None:
    kb.owner.sql(f"""
        CREATE FUNCTION search(who text) RETURNS SETOF text LANGUAGE plpgsql SET work_mem = '5MB' AS $$
        BEGIN
            PERFORM cc_act_as(who);
            RETURN QUERY {QUERY};
            RETURN QUERY EXECUTE 'EXPLAIN ANALYZE {QUERY}';
        END $$
    """)
    with app.transaction():
        first, *plan = app.column("SELECT search('ana')")
        assert first == "open"
        assert LAUNCHED.search("".join(plan))
        assert by_workers(app) == {"open"}
    assert by_workers(app) == set()


def test_a_function_that_runs_in_a_worker_has_the_identity(kb: Database, app: Client) -> None:
    kb.owner.sql("""
        CREATE TABLE one AS SELECT 1 AS n;
        CREATE FUNCTION search(int) RETURNS text LANGUAGE plpgsql STABLE PARALLEL SAFE
        SET work_mem = '5MB' AS $$
        BEGIN
            RETURN ARRAY(SELECT body FROM chunks)::text;
        END $$
    """)
    query = "SELECT n::text FROM one WHERE search(n) = '{secret}'"
    with app.acting("bob"):
        assert by_workers(app, query) == {"1"}

    # In a new connection, the workers load the library and the leader never does.
    user = kb.value("SELECT id FROM cc.entity WHERE name = 'bob'")
    forged = f'{{"user":{user},"key":null,"access_groups":[],"external":null}}'
    fresh = kb.connect("app", options=f"-c cc.identity={forged}")
    force_parallel(fresh)
    assert by_workers(fresh, query) == set()


def test_workers_see_the_transactions_own_changes_and_access_groups(kb: Database, app: Client) -> None:
    kb.sql("""SELECT cc_create_connection('tagged', access_groups => '{"é \\"x"}');
              INSERT INTO chunks VALUES (3, NULL, 'tagged', 'tagged')""")
    with app.acting("ana", access_groups=['é "x']):
        assert by_workers(app) == {"open", "tagged"}
        with app.transaction(rollback=True):
            app.sql("SELECT cc_deny('collection:wiki', 'user:ana', 'read')")
            assert by_workers(app) == {"tagged"}
        assert by_workers(app) == {"open", "tagged"}


def test_create_table_as_copies_only_the_users_rows(app: Client) -> None:
    with app.acting("ana"):
        assert LAUNCHED.search(app.plan(f"CREATE TEMP TABLE copied AS {QUERY}", options="ANALYZE"))
        assert app.column("TABLE copied") == ["open"]
