"""A page that reaches a limit says so, and claims no more than it checked."""

import pytest

from report.page import Page, report
from report.worlds import apply, company, entry

pytestmark = pytest.mark.newest_only

LIMITS = {
    "users": 100,
    "collections": 100,
    "documents": 100,
    "items": 100,
    "decisions": 100_000,
    "reasons": 1000,
}


def limited(db, **limits):
    most = f"({','.join(map(str, (LIMITS | limits).values()))})"
    return Page(db.value("SELECT cc.report_tenant(0, 'default', %s::cc.report_limits)", most))


def test_the_tree_is_cut_from_the_bottom(db):
    page = limited(company(db), collections=7, documents=2)

    assert {"launch", "benefits"}.isdisjoint(page.items("Collections"))
    assert list(page.items("Documents with own rules")) == ["narrow", "shared"]
    assert "top 7 of 9 collections. It shows only 2 of the documents" in page.notices
    assert page.rows("Open to everyone or guests")["launch"] == ["user:eli", "not checked", ""]


def test_with_users_left_out_nothing_is_said_to_have_no_reader(db):
    page = limited(company(db), users=2)

    rows = page.rows("Collections")
    assert rows["contracts"][1] == "none of those checked"
    assert rows["launch"][1].startswith("at least 2 readers")
    assert "only the first 2 users" in page.notices


def test_readers_beyond_the_limit_are_counted_and_those_with_own_entries_are_named(db):
    company(db).operator.sql("SELECT cc_allow('collection:handbook', 'user:cleo', 'read')")
    page = limited(db, reasons=1)

    assert list(page.readers("collection:handbook")) == ["cleo"]
    assert page.count("collection:handbook") == 4
    assert page.rows("Collections")["handbook"][1].endswith("3 more, not named here")
    assert "more readers than it names" in page.notices


def test_lists_are_cut_with_a_notice(db):
    page = limited(company(db), items=1)

    assert (list(page.items("Scopes")), list(page.items("Other users"))) == (["Counsel"], ["eli"])
    assert "Only the first 1 are shown. See cc_scopes." in page.notices


def test_the_decisions_stay_within_the_limit_and_a_long_acl_counts_as_many(db):
    users = [{"id": f"u{n}"} for n in range(600)]
    long = {"id": "a", "acl": [entry("allow", f"user:{user['id']}") for user in users]}
    apply(db, {"users": users, "collections": [long, *({"id": f"c{n}"} for n in range(50))]})

    with db.transaction():
        db.sql("SET LOCAL track_functions = 'all'")
        page = limited(db, users=600, decisions=12_000)
        calls = db.value("SELECT sum(calls) FROM pg_stat_xact_user_functions WHERE funcname = 'granted'")

    assert 0 < calls <= 12_000
    assert page.rows("Collections")["a"][1] == "not checked"
    assert "a" not in page.items("Read by nobody")
    assert "top 20 of 51 collections. It leaves 1 resource unchecked" in page.notices


def test_tenants_beyond_the_limit_are_left_out_with_a_notice(db):
    apply(db, {"tenants": [{"id": f"t{n:02}"} for n in range(21)]})

    page = report(db.operator)
    assert len(page.tenants) == 20 and "20 of 22 tenants" in page.notices
    assert report(db.operator, "t20").tenants == ["t20"]
