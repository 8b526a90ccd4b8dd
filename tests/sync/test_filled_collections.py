"""In a collection that a source fills, an unlisted document is hidden, and a deny holds for everything."""

import pytest

from support.steps import apply, entry, export, reads

LISTING = {
    "source": "site",
    "mirror": True,
    "within": "site",
    "collections": [
        {"id": "site"},
        {"id": "space", "parent": "site", "inherit_from_parent": False, "acl": [entry("tenant", "viewer")]},
        {"id": "page", "parent": "space"},
    ],
    "documents": [
        {"id": "intro", "collection": "page"},
        {
            "id": "own",
            "collection": "page",
            "inherit_from_parent": False,
            "acl": [entry("user:bob", "viewer")],
        },
    ],
}


@pytest.fixture
def site(drive):
    apply(drive, LISTING)
    drive.sql(
        "INSERT INTO chunks VALUES ('intro', 'intro', 'page'), ('new', 'new', 'page'), ('own', 'own', 'page')"
    )
    return drive


def test_rows_are_hidden_until_a_sync_lists_their_document_even_if_a_worker_registers_it(site):
    assert reads(site, "bob") == "intro menu own"
    assert site.owner.value("SELECT visible_rows FROM cc_preview('chunks', '{bob}')") == 3
    with site.acting("bob") as c:
        assert c.column("SELECT resource_id FROM cc_readable() WHERE resource_type = 'collection'") == [
            "space",
            "wiki",
        ]
    site.operator.sql(
        "SELECT cc_create_document('new', 'page'), cc_allow('document:new', 'user:ana', 'viewer')"
    )
    assert (reads(site, "ana"), reads(site, "bob")) == ("intro menu new", "intro menu own")
    apply(site, LISTING | {"documents": [*LISTING["documents"], {"id": "new", "collection": "page"}]})
    assert reads(site, "bob") == "intro menu new own"
    apply(site, LISTING, prune=True)
    assert (reads(site, "ana"), reads(site, "bob")) == ("intro menu new", "intro menu own")


def test_a_source_fills_a_collection_of_the_hands_only_by_listing_documents(drive):
    drive.sql("INSERT INTO chunks VALUES ('loose', 'loose', 'wiki')")
    rows = "SELECT visible_rows FROM cc_preview('chunks', '{bob}')"
    apply(drive, {"source": "s", "groups": [{"id": "g"}]})
    assert drive.owner.value(rows) == 2
    apply(drive, {"source": "s", "documents": [{"id": "other", "collection": "wiki"}]})
    assert drive.owner.value(rows) == 1
    apply(drive, {"collections": [{"id": "wiki", "filled": False}]})
    assert drive.owner.value(rows) == 2


@pytest.mark.parametrize("collection", ["site", "space", "page"])
@pytest.mark.parametrize("writer", [{}, {"source": "holds"}])
def test_another_writers_deny_holds_below_whatever_is_nearer(site, collection, writer):
    site.operator.sql("SELECT cc_link('intro', 'wiki')")
    apply(site, writer | {"collections": [{"id": collection, "acl": [entry("user:bob", "viewer", "deny")]}]})
    apply(site, LISTING, prune=True)
    assert (reads(site, "ana"), reads(site, "bob")) == ("intro menu", "menu")
    first = "SELECT ace_type, inherited_from FROM cc_acl('document:own') LIMIT 1"
    assert site.operator.row(first) == ("deny", collection)
    why = "SELECT reason FROM cc_explain('document:own', 'read', 'bob') WHERE NOT passed"
    assert f"collection:{collection}" in site.operator.value(why)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("collections", [[], [{"id": "wiki"}]])
def test_another_sources_deny_holds_whichever_came_first(drive, cluster, order, collections):
    hold = {"source": "holds", "collections": [{"id": "wiki", "acl": [entry("user:bob", "viewer", "deny")]}]}
    memo = {"id": "memo", "collection": "wiki", "acl": [entry("user:bob", "viewer")]}
    both = [hold, {"source": "site", "collections": collections, "documents": [memo]}][::order]
    for document in both:
        apply(drive, document)
    assert not any(apply(drive, document) for document in both)
    copy = cluster.database()
    apply(copy, export(drive))
    question = "SELECT cc_can('document:memo', 'read', 'bob')"
    assert (drive.operator.value(question), copy.operator.value(question)) == (False, False)
    assert export(copy)["collections"] == export(drive)["collections"]
    apply(drive, {"source": "holds", "collections": [{"id": "wiki", "acl": []}]})
    assert drive.operator.value(question)


def test_a_feed_fills_the_folders_that_an_earlier_release_stored(site):
    site.sql("UPDATE cc.resource SET writer = 0, filled = false; UPDATE cc.ace SET writer = 0")
    assert site.owner.value("SELECT visible_rows FROM cc_preview('chunks', '{bob}')") == 4
    apply(site, {"source": "site", "within": "site", "documents": []})
    assert reads(site, "bob") == "intro menu own"


def test_the_sources_own_deny_gives_way_to_its_nearer_allow(site):
    apply(site, LISTING | {"collections": [{"id": "page", "acl": [entry("user:bob", "viewer", "deny")]}]})
    assert reads(site, "bob") == "menu own"
