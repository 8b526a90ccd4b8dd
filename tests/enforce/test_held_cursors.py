"""A cursor gives its rows only to whom they were read for."""

import socket

import pytest

from harness import fails

DECLARE = "DECLARE held CURSOR WITH HOLD FOR "


@pytest.mark.parametrize("query", ["SELECT body FROM chunks", "SELECT first_body()"])
def test_a_held_cursor_is_its_users_alone(kb, query):
    kb.sql("CREATE FUNCTION first_body() RETURNS text LANGUAGE sql AS 'SELECT min(body) FROM chunks'")
    with kb.app.acting("bob") as c:
        c.sql(DECLARE + query)
    for command in "FETCH held", "MOVE held":
        with fails("42501", "cursor"), kb.app.acting("ana") as c:
            c.sql(command)
        with fails("42501", "cursor"):
            kb.app.sql(command)
    with kb.app.acting("bob") as c:
        assert c.column("FETCH ALL held") == ["secret"]
    kb.app.sql(f"CLOSE held; {DECLARE} SELECT 'anyone'")
    with kb.app.acting("ana") as c:
        assert c.column("FETCH held") == ["anyone"]


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("hold", ["WITH HOLD", ""])
def test_a_cursor_that_saw_every_row_serves_no_user(kb, is_loaded, hold):
    superuser = kb.connect()
    if is_loaded:
        superuser.sql("SELECT cc_cache_bytes()")
    with fails("42501"), superuser.transaction() as c:
        c.sql(f"DECLARE whole CURSOR {hold} FOR SELECT body FROM chunks ORDER BY id")
        assert c.column("FETCH whole") == ["open"]
        c.sql("SELECT cc_act_as('ana')")
        c.sql("FETCH whole")


def test_a_cursor_of_maintenance_ends_with_it(kb):
    with kb.owner.transaction() as c:
        c.sql(f"SELECT cc_begin_maintenance('export'); {DECLARE} SELECT body FROM chunks ORDER BY id")
        assert c.column("FETCH held") == ["open"]
    with fails("42501", "cursor"):
        kb.owner.sql("FETCH held")
    with fails("42501", "before the identity"), kb.owner.transaction() as c:
        c.sql("SELECT cc_begin_maintenance('export'); DECLARE plain CURSOR FOR TABLE chunks")
        c.sql("SELECT cc_end_maintenance(); SELECT cc_act_as('ana'); FETCH ALL plain")


def fetch_in_plpgsql(client):
    client.sql("""DO $$ DECLARE held refcursor := 'held'; body text; BEGIN
        FETCH FIRST FROM held INTO body; RAISE NOTICE '%', body;
    END $$""")
    return client.notices[-1].message


def test_plpgsql_reads_a_held_cursor_only_for_its_user(kb):
    with kb.app.acting("bob") as c:
        c.sql("DECLARE held SCROLL CURSOR WITH HOLD FOR SELECT body FROM chunks")
    with fails("55000", "held"), kb.app.acting("ana") as c:
        fetch_in_plpgsql(c)
    with fails("55000", "held"):
        fetch_in_plpgsql(kb.app)
    with kb.app.acting("bob") as c:
        assert fetch_in_plpgsql(c) == "secret"
    kb.app.sql("CLOSE held")


def test_plpgsql_reads_no_held_cursor_of_maintenance_or_from_before_the_library(kb):
    declare = "DECLARE held SCROLL CURSOR WITH HOLD FOR SELECT body FROM chunks ORDER BY id DESC"
    kb.owner.sql("SELECT cc_begin_maintenance('export')")
    superuser = kb.connect()
    for client in kb.owner, superuser:
        client.sql(declare)
        assert fetch_in_plpgsql(client) == "secret"
    kb.owner.sql("SELECT cc_end_maintenance()")
    with fails("55000", "held"):
        fetch_in_plpgsql(kb.owner)
    with fails("55000", "held"), superuser.acting("ana") as c:
        fetch_in_plpgsql(c)


def execute_portal(client):
    """The server's answer to the wire protocol's Execute of the cursor, for which psycopg has no call."""
    with socket.fromfd(client.connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as wire:
        wire.settimeout(20)
        wire.sendall(b"E\0\0\0\x0dheld\0\0\0\0\0" + b"S\0\0\0\x04")
        answer = b""
        while not answer[:-1].endswith(b"Z\0\0\0\x05"):
            answer += wire.recv(4096) or pytest.fail("the server closed the connection")
        return answer


def test_the_wire_protocol_reads_a_held_cursor_only_for_its_user(kb):
    with kb.app.acting("bob") as c:
        c.sql(DECLARE + "SELECT body FROM chunks")
    assert b"55000" in execute_portal(kb.app)
    with kb.app.acting("bob") as c:
        assert b"secret" in execute_portal(c)
