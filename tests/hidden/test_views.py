"""The extension's own views hide rows as a protected table does."""

import pytest

from harness import Client, Database
from hidden.worlds import FUNCTIONS

VIEWS = """
    SELECT c.relname, array_agg(a.attname::text) FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE c.relkind = 'v' AND c.relnamespace = 'public'::regnamespace AND c.relname LIKE 'cc%' GROUP BY 1
"""
PLANS = ["RESET ALL", "SET enable_indexscan = off; SET enable_bitmapscan = off; SET enable_nestloop = off"]


@pytest.fixture
def company(db: Database) -> Database:
    db.owner.sql(f"""
        {FUNCTIONS};
        SELECT cc_create_user('ana', email => 'ana@example.com'), cc_create_tenant('other');
        SELECT cc_create_user('spy', email => 'spy@example.com', tenant => 'other');
        SELECT cc_create_group('board'), cc_add_member('group:board', 'user:ana', expires_at => '2100-01-01');
        SELECT cc_create_collection('merger'), cc_create_document('terms', 'merger');
        SELECT cc_restrict('collection:merger', '{{group:board}}'), cc_add_alias('ana', 'alias:a-1');
        SELECT cc_create_key('laptop', 'ana')
    """)
    return db


def calls(c: Client, query: str) -> int:
    """How often running the query calls `say`, beyond what planning it does."""
    c.messages.clear()
    c.plan(query)
    planning = len(c.messages)
    c.sql(query)
    return len(c.messages) - 2 * planning


def test_a_condition_meets_only_the_rows_that_a_view_shows(company: Database) -> None:
    met = set()
    for view, columns in company.sql(VIEWS):
        query = " UNION ALL ".join(
            f'SELECT FROM {view} WHERE CASE WHEN "{name}" IS NOT NULL THEN say(true) END' for name in columns
        )
        for plan in PLANS:
            company.plain.sql(plan)
            assert company.plain.sql(f"SELECT FROM {view}") == []
            assert calls(company.plain, query) == 0, view
        if calls(company.operator, query):
            met.add(view)
    assert met >= {"cc_users", "cc_tenants", "cc_resources", "cc_members", "cc_keys", "cc_audit_log"}


def test_so_it_is_for_a_connections_first_statement(company: Database) -> None:
    trap = "CASE WHEN email ^@ 'spy@' THEN (SELECT fail(true)) END"
    with company.connect("plain") as c:
        assert c.sql(f"{PLANS[1]}; SELECT FROM cc_users WHERE {trap}") == []


def test_an_inert_condition_still_reaches_an_index(company: Database) -> None:
    query = "SELECT id FROM cc_resources WHERE id = 'terms' AND tenant = say('default'::text)"
    plan = company.operator.plan(query)
    assert any("Index Cond" in line and "'terms'" in line for line in plan.splitlines())
    assert company.operator.column(query) == ["terms"]


def test_an_estimate_knows_no_value_of_the_catalog(company: Database) -> None:
    users = [{"id": f"u{n}", "email": f"m{n}@example.com"} for n in range(300)]
    company.operator.sql("SELECT cc_apply(%s)", {"users": users})
    company.sql("ANALYZE")

    def estimates(c: Client) -> set[str]:
        plans = (c.plan(f"SELECT FROM cc_users WHERE email < '{bound}'", options="COSTS") for bound in "bz")
        return {plan.replace("'b'", "'z'") for plan in plans}

    assert (len(estimates(company.plain)), len(estimates(company.app))) == (1, 2)
