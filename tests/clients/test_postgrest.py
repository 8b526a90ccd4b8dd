"""The recipe for PostgREST, by the statements of its request transaction. PostgREST itself is not run."""

import json
from contextlib import contextmanager

import pytest

from clients.examples import EXAMPLES, recipe
from harness import fails

pytestmark = pytest.mark.newest_only


@pytest.fixture
def api(db):
    db.sql((EXAMPLES / "schema.sql").read_text())
    db.sql("""
        CREATE ROLE web_user;
        CREATE ROLE web_anon;
        CREATE ROLE authenticator LOGIN NOINHERIT IN ROLE web_user, web_anon;
        GRANT SELECT, INSERT ON notes TO web_user, web_anon;
    """)
    db.sql(recipe("postgrest.sql"))
    return db.connect("authenticator")


@contextmanager
def request(api, access="READ ONLY", **claims):
    claims["role"] = "web_user" if claims else "web_anon"
    with api.transaction(f"READ COMMITTED {access}"):
        settings = "SELECT set_config('role', %s, true), set_config('request.jwt.claims', %s, true)"
        api.sql(settings, claims["role"], json.dumps(claims))
        api.sql("SELECT request.act_as_subject()")
        yield


def test_each_request_on_a_connection_reads_as_its_own_subject(api):
    for claims, bodies in (
        ({"sub": "ana"}, ["Holidays", "Salaries"]),
        ({}, []),
        ({"sub": "ben"}, ["Holidays"]),
        ({"email": "ana@example.com"}, []),
    ):
        with request(api, **claims):
            assert api.column("SELECT body FROM notes ORDER BY body") == bodies
    assert api.warnings == []


def test_writes_need_the_subjects_permission(api):
    insert = "INSERT INTO notes VALUES ('handbook', 'New') RETURNING body"
    with request(api, "READ WRITE", sub="ana"):
        assert api.value(insert) == "New"
    with fails("42501"), request(api, "READ WRITE", sub="ben"):
        api.sql(insert)


def test_an_unknown_subject_is_an_error(api):
    with fails("42704"), request(api, sub="stranger"):
        pass


@pytest.mark.parametrize("call", ["cc_act_as('ana')", "cc_can('collection:payroll', 'read', 'ana')"])
def test_a_request_does_not_have_a_services_powers(api, call):
    with fails("42501"), request(api):
        api.sql(f"SELECT {call}")
