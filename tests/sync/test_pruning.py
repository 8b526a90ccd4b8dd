"""Pruning can be undone, and a uid tells a thing that is back from a new one with its id."""

import pytest

from harness import Cluster, Database, fails
from support.steps import apply, assert_export_round_trips, entry, export, ids, logged_in, mirror, reads

DOCUMENTS = [{"id": d, "collection": c} for d, c in (("menu", "wiki"), ("plan", "team"), ("pay", "hr"))]
COLLECTIONS = [{"id": "wiki"}, {"id": "team"}, {"id": "hr"}]


@pytest.fixture
def rich(drive: Database) -> Database:
    """Something of each kind that pruning could lose."""
    drive.operator.sql("""
        SELECT cc_create_compartment('c'), cc_create_scope('s', '{c}', 'restricted'), cc_create_group('g');
        SELECT cc_create_unit('top'), cc_create_unit('u', 'top');
        SELECT cc_add_member('unit:u', 'email:a@example.com');
        SELECT cc_add_member('scope:s', 'group:g');
        SELECT cc_add_member('group:g', 'user:ana', expires_at => '2999-1-1');
        SELECT cc_allow('collection:team', 'tenant', 'viewer'), cc_deny('document:plan', 'user:bob', 'read');
        SELECT cc_relabel('document:pay', 'c', 'restricted');
        SELECT cc_restrict('document:menu', '{group:g, user:bob}');
        SELECT cc_link('plan', 'wiki'), cc_take_ownership('collection:hr', 'eve');
        SELECT cc_set_feature('group:g', 'chat', true);
        SELECT cc_add_alias('bob', 'alias:b'), cc_admit('bob', 'acme');
        SELECT cc_relabel('collection:hr', access_groups => '{a}');
    """)
    return drive


def everyone(db: Database) -> list[str]:
    return [reads(db, user, access_groups=["a"]) for user in ("ana", "bob", "eve")]


@pytest.mark.parametrize("is_mirror", [False, True])
@pytest.mark.parametrize(
    "sections", ["documents", "collections documents", "users", "groups units", "users groups"]
)
def test_what_is_listed_again_comes_back_with_all_that_it_had(
    rich: Database, sections: str, is_mirror: bool
) -> None:
    before = export(rich)
    assert everyone(rich) == ["menu pay plan", "menu", "plan"]
    listing = {
        "documents": DOCUMENTS,
        "collections": COLLECTIONS,
        "users": [{"id": user} for user in ("ana", "bob", "eve", "admin", "root")],
        "groups": [{"id": "g"}],
        "units": [{"id": "u"}, {"id": "top"}],
    }
    apply(
        rich, {"mirror": is_mirror, **{section: [] for section in sections.split()}}, prune=True, force=True
    )
    assert export(rich)[sections.split()[0]] != before[sections.split()[0]]
    apply(
        rich, {"mirror": is_mirror, **{section: listing[section] for section in sections.split()}}, prune=True
    )
    assert export(rich) == before
    assert everyone(rich) == ["menu pay plan", "menu", "plan"]


def test_an_export_has_all_of_it(rich: Database, cluster: Cluster) -> None:
    assert_export_round_trips(rich, cluster.database())


def test_what_is_pruned_gives_nothing_meanwhile_and_its_keys_wait_for_it(rich: Database) -> None:
    key = rich.operator.value("SELECT cc_create_key('k', 'eve')")
    apply(rich, {"removed": [{"reference": r} for r in ("group:g", "user:eve", "document:plan")]})
    assert reads(rich, "ana", access_groups=["a"]) == ""
    with fails("28000"), logged_in(rich.plain, key):
        pass
    apply(rich, {"users": [{"id": "eve"}]})
    with logged_in(rich.plain, key) as c:
        assert c.column("SELECT user_id FROM cc_whoami()") == ["eve"]


def test_a_revoke_made_meanwhile_is_not_undone(rich: Database) -> None:
    rich.operator.sql(
        "SELECT cc_allow('document:pay', 'user:bob', 'viewer'), cc_add_member('group:g', 'user:bob')"
    )
    apply(rich, {"removed": [{"reference": "user:bob"}]})
    apply(rich, {"groups": [{"id": "g", "members": []}], "documents": [{**DOCUMENTS[2], "acl": []}]})
    apply(rich, {"users": [{"id": "bob"}]})
    assert rich.operator.sql("SELECT * FROM cc_members WHERE container = 'group:g'") == []
    assert rich.operator.sql("SELECT * FROM cc_acl('document:pay') WHERE inherited_from IS NULL") == []


def test_a_mirror_closes_what_it_cannot_prune(rich: Database) -> None:
    rich.operator.sql("SELECT cc_deny('document:plan', 'group:g', 'read')")
    assert set(mirror(rich, {"groups": [], "collections": COLLECTIONS[:2]}, prune=True)) == {
        "$.groups",
        "$.collections",
    }
    assert everyone(rich) == ["", "menu", "plan"]


def test_an_incomplete_listing_prunes_nothing(rich: Database) -> None:
    assert apply(rich, {"documents": [], "incomplete": True}, prune=True) == [("noted", None)]


@pytest.mark.parametrize("pruned_between", [False, True])
def test_a_new_document_with_an_old_id_opens_no_old_rows(drive: Database, pruned_between: bool) -> None:
    plan = {"id": "plan", "collection": "team"}
    apply(drive, {"documents": [{**plan, "uid": "1", "acl": [entry("user:ana", 1)]}]})
    if pruned_between:
        apply(drive, {"removed": [{"reference": "document:plan"}]})
    new = {"documents": [{**plan, "uid": "2", "owner": "bob"}]}
    assert apply(drive, new) == [("refused", "plan")]
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("menu", "menu")
    drive.operator.sql("SELECT cc_drop('document:plan', purge => true)")
    apply(drive, new)
    assert ids(drive) == ["menu", "pay"]
    drive.sql("INSERT INTO chunks VALUES ('plan', 'plan', 'team')")
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("menu", "menu plan")


@pytest.mark.parametrize("pruned_between", [False, True])
def test_a_new_user_or_group_with_an_old_id_gets_nothing(rich: Database, pruned_between: bool) -> None:
    apply(rich, {"users": [{"id": "bob", "uid": "1"}], "groups": [{"id": "g", "uid": "1"}]})
    if pruned_between:
        apply(rich, {"removed": [{"reference": "user:bob"}, {"reference": "group:g"}]})
    apply(
        rich,
        {"users": [{"id": "bob", "uid": "2"}], "groups": [{"id": "g", "uid": "2", "members": ["user:eve"]}]},
    )
    assert everyone(rich) == ["plan", "plan", "plan"]
    assert (
        rich.operator.sql("SELECT * FROM cc_aliases")
        == rich.operator.sql("SELECT * FROM cc_admissions")
        == []
    )


@pytest.mark.parametrize("away", ["pruned", "expelled"])
def test_someone_who_is_away_can_be_revoked(drive: Database, away: str) -> None:
    user = "eve" if away == "pruned" else "zed"
    here = f"'user:{user}', tenant => 'default'"
    drive.operator.sql(f"""
        SELECT cc_admit('zed', 'default'), cc_create_group('g'), cc_allow('document:pay', 'group:g', 'read');
        SELECT cc_add_member('group:g', {here});
        SELECT cc_allow('document:plan', permissions => 1, principal => {here});
    """)
    apply(drive, {"removed": [{"reference": "user:eve"}], "admissions": []}, prune=True)
    drive.operator.sql(f"SELECT cc_remove_member('group:g', {here}), cc_revoke('document:plan', {here})")
    apply(drive, {"users": [{"id": "eve"}], "admissions": [{"id": "zed"}]})
    assert reads(drive, user) == "menu"


def test_a_dump_has_what_is_pruned_too(rich: Database, cluster: Cluster) -> None:
    apply(rich, {"source": "s"})
    before, restored = export(rich), cluster.database(extension=False)
    apply(rich, {"removed": [{"reference": "document:pay"}, {"reference": "user:bob"}]})
    restored.run("psql", "-v", "ON_ERROR_STOP=1", stdin=rich.run("pg_dump").stdout)
    apply(restored, {"documents": DOCUMENTS, "users": [{"id": "bob"}]})
    assert (export(restored), everyone(restored)) == (before, ["menu pay plan", "menu", "plan"])
    assert restored.operator.column("SELECT source FROM cc_sources") == ["s"]


@pytest.mark.parametrize("pruned", [False, True])
def test_leaving_out_the_uid_does_not_open_what_a_new_one_closed(drive: Database, pruned: bool) -> None:
    def listing(**uid: str) -> dict[str, object]:
        return {"documents": [{"id": "menu", "collection": "wiki", **uid}]}

    apply(drive, listing(uid="1"))
    if pruned:
        apply(drive, {"removed": [{"reference": "document:menu"}]})
    for document in (listing(uid="2"), listing()):
        assert list(mirror(drive, document)) == ["$.documents[0].uid"]
        assert reads(drive, "ana") == ""
    assert mirror(drive, listing(uid="1")) == {}
    assert reads(drive, "ana") == "menu"


@pytest.mark.parametrize(
    "empty",
    [{"users": []}, {"groups": []}, {"within": "wiki", "collections": [{"id": "wiki"}], "documents": []}],
)
def test_a_listing_that_would_prune_everything_is_refused_unless_the_caller_insists(rich, empty) -> None:
    before = export(rich)
    for route in (apply, mirror):
        with fails("55000", "force => true"):
            route(rich, empty, prune=True)
    assert export(rich) == before
    assert apply(rich, empty, prune=True, force=True) != []


def test_a_mirror_that_has_lost_its_users_still_brings_its_revokes(rich: Database) -> None:
    document = {"users": [], "groups": [{"id": "g", "members": []}]}
    assert list(mirror(rich, document, prune=True)) == ["$"]
    assert everyone(rich) == ["plan", "menu", "plan"]


@pytest.mark.parametrize(
    ("returning", "is_same"),
    [
        ({"email": "BOB@example.com"}, True),
        ({}, True),
        ({"email": "new@example.com", "uid": "1"}, True),
        ({"email": "new@example.com"}, False),
    ],
)
def test_an_id_that_returns_with_another_email_keeps_the_denies_and_no_grant(
    drive, returning, is_same
) -> None:
    apply(drive, {"users": [{"id": "bob", "email": "bob@example.com", "uid": "1"}]})
    drive.operator.sql("""
        SELECT cc_allow('document:pay', 'user:bob', 'viewer'), cc_allow('document:plan', 'tenant', 'viewer');
        SELECT cc_create_group('barred'), cc_add_member('group:barred', 'user:bob');
        SELECT cc_deny('document:plan', 'group:barred', 'read');
        SELECT cc_allow('collection:hr', 'group:barred', 'viewer');
        SELECT cc_deny('document:menu', 'user:bob', 'read');
    """)
    key = drive.operator.value("SELECT cc_create_key('k', 'bob')")
    apply(drive, {"removed": [{"reference": "user:bob"}]})
    apply(drive, {"users": [{"id": "bob", **returning}]})
    assert reads(drive, "bob") == ("pay" if is_same else "")
    assert drive.operator.column("SELECT name FROM cc_keys") == ["k"] * is_same
    if not is_same:
        with fails("28000"), logged_in(drive.plain, key):
            pass
