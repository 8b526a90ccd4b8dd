"""A loader registers, moves and drops documents. It grants nothing, lifts nothing and changes no user."""

import pytest

from harness import Client, Database, fails
from support.steps import apply, ids, reads

LIMITS = [
    "cc_deny('document:menu', 'user:ana', 'read')",
    "cc_restrict('document:menu', '{user:bob}')",
    "cc_set_inheritance('document:menu', false)",
    "cc_relabel('document:menu', access_groups => '{staff}')",
    "cc_deny('collection:wiki', 'user:ana', 'read')",
    "cc_restrict('collection:wiki', '{user:bob}')",
    "cc_relabel('collection:wiki', access_groups => '{staff}')",
]


@pytest.fixture
def loader(drive: Database) -> Client:
    """A loader's connection to `drive`, which has a second open collection, `news`."""
    drive.operator.sql("SELECT cc_create_connection('news')")
    client = drive.connect()
    client.sql("SET SESSION AUTHORIZATION cc_loader")
    return client


def test_it_registers_moves_and_purges_a_document_again_and_again(drive: Database, loader: Client) -> None:
    for _ in range(2):
        drive.sql("INSERT INTO chunks VALUES ('memo', 'memo', 'team')")
        loader.sql("SELECT cc_create_document('memo', 'team')")
        assert reads(drive, "ana") == "menu"
        loader.sql("SELECT cc_move('document:memo', 'news')")
        assert reads(drive, "ana") == "memo menu"
        with fails("2BP01"):
            loader.sql("SELECT cc_drop('document:memo')")
        loader.sql("SELECT cc_drop('document:memo', purge => true)")
        assert ids(drive) == ["menu", "pay", "plan"]
    logged = "SELECT DISTINCT db_role FROM cc_audit_log WHERE resource_id = 'memo'"
    assert drive.operator.column(logged) == ["cc_loader"]


def test_it_does_nothing_else(drive: Database, loader: Client) -> None:
    drive.operator.sql("SELECT cc_create_unit('a'), cc_create_unit('b')")
    for call in (
        "cc_create_document('memo', 'team', owner => 'ana')",
        "cc_create_collection('inner', 'team')",
        "cc_create_connection('open')",
        "cc_move('collection:hr', 'wiki')",
        "cc_move('unit:a', 'b')",
        "cc_drop('collection:hr', purge => true)",
        "cc_drop('user:ana')",
        "cc_link('pay', 'wiki')",
        "cc_allow('document:pay', 'user:ana', 'read')",
        "cc_revoke('document:pay', 'user:ana', 'deny')",
        "cc_unrestrict('document:pay')",
        "cc_set_inheritance('document:pay', true)",
        "cc_take_ownership('document:pay', 'ana')",
        "cc_relabel('document:pay', access_groups => '{}')",
        "cc_alter_user('ana', 'tenant_admin')",
        "cc_create_key('k', 'ana')",
        "cc_apply('{}')",
        "cc_register_rows('chunks', default_access => 'tenant')",
    ):
        with fails("42501"):
            loader.sql(f"SELECT {call}")


def test_an_identity_takes_the_place_of_its_rights(drive: Database) -> None:
    drive.sql("CREATE ROLE both_roles LOGIN IN ROLE cc_loader, cc_service")
    client = drive.connect("both_roles")
    with fails("42704"), client.acting("eve"):
        client.sql("SELECT cc_drop('document:pay', purge => true)")
    with fails("42501"):
        drive.app.sql("SELECT cc_drop('document:pay', purge => true)")
    client.sql("SELECT cc_drop('document:pay', purge => true)")


@pytest.mark.parametrize("limit", LIMITS)
def test_neither_a_move_nor_a_fresh_start_lifts_a_limit(drive: Database, loader: Client, limit: str) -> None:
    drive.operator.sql(f"SELECT {limit}")
    if "document:" in limit:
        loader.sql("SELECT cc_move('document:menu', 'news')")
    else:
        with fails("22023" if "relabel" in limit else "42501"):
            loader.sql("SELECT cc_move('document:menu', 'news')")
    assert reads(drive, "ana") == ""
    for _ in range(2):
        loader.sql("SELECT cc_drop('document:menu', purge => true)")
    drive.sql("INSERT INTO chunks VALUES ('menu', 'menu', 'news')")
    if limit in LIMITS[:2]:
        loader.sql("SELECT cc_create_document('menu', 'news')")
        assert reads(drive, "bob") == "menu"
    else:
        with fails("42501"):
            loader.sql("SELECT cc_create_document('menu', 'news')")
    assert loader.row("SELECT * FROM cc_register_rows('chunks')") == (0, 0)
    assert reads(drive, "ana") == ""


def test_it_may_start_afresh_under_the_same_label(drive: Database, loader: Client) -> None:
    for _ in range(2):
        loader.sql("SELECT cc_drop('document:menu', purge => true)")
        drive.sql("INSERT INTO chunks VALUES ('menu', 'menu', 'wiki')")
        loader.sql("SELECT cc_create_document('menu', 'wiki', access_groups => '{staff}')")
        assert (reads(drive, "ana"), reads(drive, "ana", access_groups=["staff"])) == ("", "menu")


def test_a_move_does_not_put_a_nearer_allow_before_a_deny(drive: Database, loader: Client) -> None:
    drive.operator.sql("SELECT cc_deny('collection:team', 'user:ana', 'read')")
    loader.sql("SELECT cc_move('document:plan', 'hr'), cc_move('document:plan', 'team')")
    drive.operator.sql("SELECT cc_allow('collection:hr', 'tenant', 'read')")
    with fails("42501", "a deny"):
        loader.sql("SELECT cc_move('document:plan', 'hr')")


def test_registering_opens_no_row(drive: Database, loader: Client) -> None:
    drive.operator.sql("""
        SELECT cc_allow('collection:hr', 'user:ana', 'read');
        SELECT cc_relabel('collection:news', access_groups => '{staff}');
    """)
    drive.sql("INSERT INTO chunks VALUES ('memo', 'memo', 'team')")
    apply(drive, {"removed": [{"reference": "document:menu"}]})
    for arguments in ("'memo', 'hr'", "'menu', 'wiki'", "'flyer', 'news', access_groups => '{all}'"):
        with fails("42501", "a loader may not"):
            loader.sql(f"SELECT cc_create_document({arguments})")
    assert reads(drive, "ana") == "pay"


def test_it_registers_the_documents_that_rows_name(drive: Database, loader: Client) -> None:
    drive.sql("INSERT INTO chunks VALUES ('a', 'a', 'wiki'), ('b', 'b', 'team'), ('c', 'c', 'nowhere')")
    with fails("42501", "nowhere"):
        loader.sql("SELECT cc_register_rows('chunks')")
    drive.sql("DELETE FROM chunks WHERE id = 'c'")
    assert loader.row("SELECT * FROM cc_register_rows('chunks')") == (0, 2)
    assert reads(drive, "ana") == "a menu"


def test_it_moves_a_document_under_a_restriction_that_is_no_wider(drive: Database, loader: Client) -> None:
    drive.operator.sql("""
        SELECT cc_restrict('collection:wiki', '{user:ana, user:bob}');
        SELECT cc_restrict('collection:news', '{user:ana, user:bob}');
    """)
    loader.sql("SELECT cc_move('document:menu', 'news')")
    drive.operator.sql("SELECT cc_restrict('collection:wiki', '{user:ana}')")
    loader.sql("SELECT cc_move('document:menu', 'wiki')")
    with fails("42501", "a restriction"):
        loader.sql("SELECT cc_move('document:menu', 'news')")
    assert (reads(drive, "ana"), reads(drive, "bob")) == ("menu", "")


def test_it_sees_what_is_registered_and_no_rule_of_it(drive: Database, loader: Client) -> None:
    drive.operator.sql("SELECT cc_restrict('document:pay', '{user:ana}')")
    documents = "SELECT id, parent FROM cc_resources WHERE resource_type = 'document' ORDER BY id"
    assert loader.sql(documents) == [("menu", "wiki"), ("pay", "hr"), ("plan", "team")]
    assert loader.sql("TABLE cc_restrictions") == drive.app.sql(documents) == []
    drive.sql("CREATE ROLE loading_service LOGIN IN ROLE cc_loader, cc_service")
    with drive.connect("loading_service").acting("eve") as c:
        assert c.sql(documents) == [("menu", "wiki")]
