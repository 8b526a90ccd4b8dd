"""A refusal names its real cause, and the way on."""

import pytest

from harness import Client, Database, fails


@pytest.fixture
def agent(kb: Database) -> Client:
    kb.sql("CREATE ROLE agent LOGIN; GRANT SELECT, INSERT ON chunks TO agent")
    return kb.connect("agent")


def test_an_insert_under_a_key_that_has_lapsed_says_so(kb: Database, agent: Client) -> None:
    key = kb.value("SELECT cc_create_key('k', 'ana')")
    with fails("42501") as refusal, agent.transaction() as c:
        c.sql("SELECT cc_login(%s)", key)
        kb.sql("UPDATE cc.key SET expires_at = now()")
        c.sql("INSERT INTO chunks (id) VALUES (9)")
    assert "expired or been revoked" in refusal.detail


def test_a_read_only_key_is_named_where_its_user_has_the_right(kb: Database, agent: Client) -> None:
    kb.sql("SELECT cc_create_user('boss', 'tenant_admin')")
    key = kb.value("SELECT cc_create_key('k', 'boss', read_only => true)")
    with fails("42501", "key is read-only"), agent.transaction() as c:
        c.sql("SELECT cc_login(%s)", key)
        c.sql("SELECT cc_allow('collection:vault', 'user:ana', 'viewer')")


def test_disabling_triggers_points_to_maintenance_and_test_mode(kb: Database) -> None:
    with fails("42501", "disable the triggers") as refusal:
        kb.sql("ALTER TABLE chunks DISABLE TRIGGER ALL")
    assert all(way in refusal.hint for way in ("cc_begin_maintenance", "Test mode"))
