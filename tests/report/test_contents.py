"""What a report says, and to whom."""

import random

import pytest

from harness import fails
from report.page import Page, report
from report.worlds import apply, company, entry, everything_named

DOCTOR = "The doctor's findings"


def who_can(db, resource):
    return set(db.operator.column("SELECT * FROM cc_who_can(%s, 'read')", resource))


def test_the_tree_gives_each_reader_with_the_reason(db):
    page = report(company(db).operator)

    assert list(page.items("Collections"))[:5] == ["contracts", "design", "launch", "handbook", "benefits"]
    assert page.readers("collection:launch") == {
        "ana": "allow entry for group:engineering inherited from collection:design",
        "dev": "a tenant_admin skips ACLs",
        "eli": "allow entry for user:eli on collection:launch",
    }
    assert page.readers("collection:contracts")["cleo"].endswith("; scope:Counsel opens legal/internal")
    rows = page.rows("Collections")
    assert rows["launch"][0] == "deny user:ben read allow user:eli viewer"
    assert "ben (user:ben > group:backend > group:engineering)" in rows["design"][1]
    assert page.notices == ""


def test_documents_are_listed_where_their_readers_may_differ(db):
    page = report(company(db).operator)

    readers = {name: set(page.readers(f"document:{name}")) for name in page.items("Documents with own rules")}
    assert readers == {
        "behind": {"dev"},
        "linked": {"ana", "ben", "dev"},
        "narrow": {"ana"},
        "owned": {"cleo", "dev"},
        "shared": {"dev"},
    }
    assert page.items("Collections")["design"].all("details")[0].text == "1 document plain"


@pytest.mark.parametrize("seed", range(3))
def test_the_readers_are_those_of_cc_who_can(db, seed):
    pick = random.Random(seed)
    users = [{"id": f"u{n}", "guest": n > 11, "enabled": n != 3} for n in range(14)]
    users[0]["role"], users[1]["role"] = "tenant_admin", "tenant_user"
    people = [f"user:{user['id']}" for user in users]
    principals = ["tenant", "group:g0", "group:g1", "group:g2", *people[:4], people[-1]]

    def rules():
        kinds = pick.choices(["allow", "allow", "deny"], k=pick.randint(1, 3))
        acl = [entry(k, p, "read") for k, p in zip(kinds, pick.sample(principals, 3), strict=False)]
        restriction = {"restricted_to": pick.sample(principals, 2)} if pick.random() < 0.15 else {}
        return {"acl": acl, "inherit_from_parent": pick.random() < 0.8, **restriction}

    apply(
        db,
        {
            "users": users,
            "groups": [{"id": f"g{n}", "members": pick.sample(people, 5)} for n in range(3)],
            "collections": [
                {"id": f"c{n}", "parent": f"c{pick.randrange(n)}" if n > 2 else None, **rules()}
                for n in range(15)
            ],
            "documents": [{"id": f"d{n}", "collection": f"c{n}", **rules()} for n in range(15)],
        },
    )

    page = report(db.operator)
    expected = {resource: who_can(db, resource) for resource in page.resources()}
    assert len(expected) == 30 and len(set(map(frozenset, expected.values()))) > 5
    assert {resource: set(page.readers(resource)) for resource in expected} == expected
    assert [page.count(resource) for resource in expected] == list(map(len, expected.values()))


def test_content_with_access_groups_has_the_readers_who_bring_one(db):
    page = report(company(db).operator)

    assert who_can(db, "collection:premium") == set()
    assert set(page.readers("collection:premium")) == {"ana", "ben", "cleo", "dev"}
    assert page.rows("Collections")["premium"][1].startswith("4 readers if the request brings paid")


def test_what_other_access_groups_may_open_is_not_said_to_be_unread(db):
    company(db).operator.sql("SELECT cc_create_document('offer', 'vault'), cc_link('offer', 'premium')")

    page = report(db.operator)
    for name in ("offer", "shared"):
        assert "other access groups may change this" in page.resources()[f"document:{name}"].text
        assert name not in page.items("Read by nobody")


def test_what_is_open_to_everyone_or_guests(db):
    assert report(company(db).operator).rows("Open to everyone or guests") == {
        "launch": ["user:eli", "2 of 4", "eli"],
        "handbook": ["tenant", "4 of 4", ""],
        "benefits": ["", "4 of 4", ""],
        "shared": ["access_group:link-1", "1 of 4", ""],
    }


def test_what_nobody_reads_and_why(db):
    company(db)
    apply(db, {"collections": [{"id": "benefits", "refused": "unreadable"}]}, mirror=True)

    page = report(db.operator)
    assert page.rows("Refused by a sync") == {"benefits": ["collection"]}
    rows = page.rows("Read by nobody")
    assert {name: cells[0] for name, cells in rows.items()} == {
        "benefits": "nobody",
        "mergers": "nobody",
        "vault": "only admins",
        "behind": "only admins",
    }
    assert rows["mergers"][1] == "for ana: no single scope of the user opens finance/restricted"
    assert "a sync could not apply collection:benefits" in rows["benefits"][1]


def test_each_scope_has_its_matrix(db):
    cards = report(company(db).operator).items("Scopes")

    def matrix(card):
        return {r.all("th")[0].text: [c.text == "open" for c in r.all("td")] for r in card.all("tr")[1:]}

    public = [True, False, False, False]
    assert matrix(cards["Counsel"]) == {"legal": [True, True, True, False]}
    assert matrix(cards["Spare"]) == {"finance": public, "legal": public}
    assert cards["Counsel"].text.endswith("Held by user:cleo")
    assert cards["Spare"].text.endswith("Held by nobody")


def test_display_names_and_descriptions_stand_beside_ids(db):
    company(db).operator.sql("""
        SELECT cc_describe(r, 'Name', 'About')
        FROM unnest('{collection:design, document:plain, user:ana, group:engineering, scope:Spare}'::text[]) r
    """)

    page = report(db.operator)
    name, rules, readers = (cell.text for cell in page.items("Collections")["design"].all("td"))
    assert name.startswith("design Name About") and name.endswith("plain Name")
    assert rules == "allow group:engineering Name editor"
    assert "ana Name, ben" in readers
    assert page.items("Other users")["ana"].text.startswith("ana Name About")
    assert page.items("Scopes")["Spare"].text.startswith("Spare Name About")


def test_people_keys_expiry_and_sources(db):
    secret = company(db).operator.value("SELECT cc_create_key('bot', service => true, read_only => true)")
    db.operator.sql("""
        SET TimeZone = 'Asia/Tokyo';
        SELECT cc_create_key('laptop', 'ana', expires_at => '2999-01-02 03:04+00');
        SELECT cc_add_member('group:backend', 'user:cleo', expires_at => '2999-01-02 03:04+00');
        SELECT cc_deny('collection:vault', 'user:ana', 'read', expires_at => now() + interval '1 day');
        SELECT cc_apply('{"source": "drive", "as_of": "2001-01-01T00:00:00Z"}');
    """)

    page = report(db.operator)
    assert page.rows("Admins") == {"dev": ["tenant_admin", ""]}
    others = page.rows("Other users")
    assert others["ben"] == ["tenant_viewer", "group:backend, group:engineering"]
    assert (others["eli"][0], others["left"][0]) == ("tenant_viewer guest", "tenant_viewer disabled")
    assert {name: (kind, user, end) for name, (kind, user, _, end) in page.rows("Keys").items()} == {
        "bot": ("service read-only", "", "never"),
        "laptop": ("personal", "ana", "2999-01-02 03:04 UTC"),
    }
    assert secret not in page.root.raw
    soon, late = page.rows("Expiring").values()
    assert soon[:2] == ["user:ana", "deny"] and soon[2].endswith("within 30 days")
    assert late == ["user:cleo", "member", "2999-01-02 03:04 UTC"]
    assert {name: cells[1:] for name, cells in page.rows("Sources").items()} == {
        "drive": ["2001-01-01 00:00 UTC", "stopped"],
        "directory": ["", "current"],
    }


def test_an_operator_gets_every_tenant_and_the_findings_in_a_read_only_transaction(db):
    everything_named(db, "acme")
    everything_named(db, "zenith")
    db.owner.sql("CREATE TABLE chunks (collection_id text); SELECT cc_protect('chunks')")
    db.operator.sql(
        "SELECT cc_create_collection('z', NULL, NULL, NULL, 'zenith', 'restricted', NULL, 'zenith')"
    )
    db.operator.sql("SET default_transaction_read_only = on")

    page = report(db.operator)
    assert page.tenants == ["acme", "default", "zenith"]
    assert {"no_index", "source_stopped"} <= set(page.items(DOCTOR))
    one = report(db.operator, "acme")
    assert "no_index" in one.items(DOCTOR)
    assert "zenith" not in one.root.raw
    with fails("42704", "nowhere"):
        report(db.operator, "nowhere")


def test_the_doctor_reads_only_the_first_rows_of_a_table(db):
    db.owner.sql("CREATE TABLE chunks AS SELECT 'unknown' AS collection_id FROM generate_series(1, 10001)")
    db.owner.sql("SELECT cc_protect('chunks')")

    assert "10000 of the first 10000 rows" in report(db.operator).rows(DOCTOR)["unresolved_rows"][0]


def test_an_admin_gets_their_tenant_and_nothing_of_another(db):
    everything_named(db, "acme")
    everything_named(db, "zenith")
    db.operator.sql("""
        SELECT cc_create_user('root', 'super_admin', 'zenith', 'root@zenith.example');
        SELECT cc_create_user('zenith-partner', 'partner_admin', 'zenith');
        SELECT cc_create_user('visitor', tenant => 'zenith'), cc_admit('visitor', 'acme', guest => true);
        SELECT cc_add_member('group:zenith', 'user:visitor', 'zenith');
        SELECT cc_describe('user:visitor', 'Of zenith', tenant => 'zenith');
        SELECT cc_create_collection('open', tenant => 'acme');
        SELECT cc_allow('collection:open', 'user:visitor', 'viewer', tenant => 'acme');
    """)

    with db.acting("acme") as c:
        markup = c.value("SELECT cc_report()")
    page = Page(markup)
    assert page.tenants == ["acme"]
    assert "zenith" not in markup and "doctor" not in markup
    assert set(page.readers("collection:open")) == {"acme", "root", "visitor"}
    assert list(page.rows("Admins")) == ["acme", "root"]
    assert page.rows("Other users")["visitor"] == ["tenant_viewer guest of another tenant", ""]
    with db.acting("root") as c:
        assert report(c, "acme").tenants == ["acme"]
    for tenant in ("zenith", "nowhere"):
        with fails("42501"), db.acting("acme") as c:
            report(c, tenant)


def test_anyone_else_is_refused(db):
    company(db)
    for client in (db.plain, db.app):
        with fails("42501"):
            report(client)
    with fails("42501"), db.owner.acting("ana") as c:
        report(c)
    for capabilities in (["view", "search"], ["access", "search"]):
        db.operator.sql("SELECT cc_alter_role('tenant_admin', %s)", capabilities)
        with fails("42501", "view and access"), db.acting("dev") as c:
            report(c)
