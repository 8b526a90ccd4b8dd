"""Whatever ends does so at the next statement, however the client sends that. One statement sees one time."""

import pytest

from harness import Client, Database, fails
from support.steps import force_parallel

# It is set in the message that then waits for it, so that the message arrives in time on any machine.
SOON = "clock_timestamp() + '0.25 s'"
WAIT = "pg_sleep(0.26)"
LEND = f"cc_allow('collection:vault', 'user:ana', 'viewer', expires_at => {SOON})"
COUNT = "(SELECT count(*) FROM chunks)"


def results(client: Client, message: str) -> list[object]:
    """The first value of each statement of one message that returns a row."""
    cursor = client.connection.execute(message.encode())
    return [row[0] for each in cursor.results() if each.description for row in each.fetchmany(1)]


def test_a_key_lapses_within_a_message(kb: Database) -> None:
    with fails("28000", "not valid"):
        kb.sql(f"""DO $$ DECLARE secret text := cc_create_key('k', 'ana', expires_at => {SOON}); BEGIN
            COMMIT;
            PERFORM cc_login(secret);
            RAISE NOTICE '%', {COUNT};
            PERFORM {WAIT};
            RAISE NOTICE '%', {COUNT};
            COMMIT;
            PERFORM cc_login(secret);
        END $$""")
    assert [notice.message for notice in kb.notices][-2:] == ["1", "0"]


def test_an_entry_lapses_between_the_statements_of_a_message_and_the_fetches_of_a_cursor(
    kb: Database,
) -> None:
    found = results(
        kb,
        f"""SELECT {LEND}; BEGIN ISOLATION LEVEL READ COMMITTED; SELECT cc_act_as('ana');
            DECLARE later SCROLL CURSOR FOR SELECT id FROM chunks WHERE id = 2;
            SELECT {COUNT}; FETCH FIRST later; SELECT {WAIT}; SELECT {COUNT}; FETCH FIRST later; COMMIT""",
    )
    assert [value for value in found if value] == [2, 2, 1]


def test_a_membership_lapses_in_a_loop_of_simple_expressions(kb: Database) -> None:
    kb.sql("SELECT cc_create_group('temps'), cc_allow('collection:vault', 'group:temps', 'viewer')")
    kb.sql("SET statement_timeout = '20 s'")
    kb.sql(f"""DO $$ DECLARE secret chunks := (SELECT c FROM chunks c WHERE id = 2); BEGIN
        PERFORM cc_add_member('group:temps', 'user:ana', expires_at => {SOON});
        COMMIT;
        PERFORM cc_act_as('ana');
        ASSERT cc_can_read(secret);
        WHILE cc_can_read(secret) OR cc_can('collection:vault', 'read') LOOP END LOOP;
    END $$""")


@pytest.mark.parametrize(("is_parallel", "expected"), [(False, [1, 2]), (True, [2, 2])])
def test_one_statement_sees_one_time(kb: Database, is_parallel: bool, expected: list[int]) -> None:
    """What a volatile function runs is a later statement, unless its caller is parallel."""
    kb.sql(f"""
        CREATE FUNCTION later() RETURNS bigint LANGUAGE plpgsql PARALLEL RESTRICTED AS $$ BEGIN
            PERFORM {WAIT};
            RETURN {COUNT};
        END $$
    """)
    if is_parallel:
        force_parallel(kb)
    query = "SELECT array_agg(n) FROM (SELECT later() UNION ALL SELECT count(*) FROM chunks) t(n)"
    kb.sql("SET enable_parallel_append = off")
    assert ("Gather" in kb.plan(query)) == is_parallel
    assert results(kb, f"SELECT {LEND}; SELECT cc_act_as('ana'); {query}")[-1] == expected


def test_the_cursor_of_a_stable_function_is_a_part_of_its_statement(kb: Database) -> None:
    kb.sql(f"""
        CREATE FUNCTION fetched() RETURNS bigint LANGUAGE plpgsql STABLE AS $$
        DECLARE counting CURSOR FOR SELECT {COUNT}; n bigint; BEGIN
            OPEN counting; PERFORM {WAIT}; FETCH counting INTO n; RETURN n;
        END $$
    """)
    query = f"SELECT ARRAY[{COUNT}, fetched(), {COUNT}]"
    assert results(kb, f"SELECT {LEND}; SELECT cc_act_as('ana'); {query}")[-1] == [2, 2, 2]


def test_workers_go_by_the_time_of_their_statement_and_not_of_its_message(kb: Database) -> None:
    force_parallel(kb)
    assert results(kb, f"SELECT {LEND}; SELECT cc_act_as('ana'); SELECT {WAIT}; SELECT {COUNT}")[-1] == 1


def test_the_listings_go_by_the_same_time(kb: Database) -> None:
    listed = "SELECT count(*) FROM cc_members WHERE container = 'group:temps'"
    kb.sql("SELECT cc_create_group('temps')")
    joining = f"SELECT cc_add_member('group:temps', 'user:ana', expires_at => {SOON})"
    assert results(kb.operator, f"{joining}; {listed}; SELECT {WAIT}; {listed}")[1::2] == [1, 0]
