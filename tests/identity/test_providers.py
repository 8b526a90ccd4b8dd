"""The shapes in which providers write their tokens, and that none of them skips a deny.

Ana reads the rows 1, in `wiki`, and 2. Row 3 is in `ops`.
"""

import json
import time
from typing import Any

import pytest

from harness import Database, fails
from identity.test_tokens import ISSUER, bearing, jwk, refusal, seen, token, trust
from support.steps import force_parallel, ids

PERSON, TEAM = "0b5e7a1c-4d2f-4b6a-9c3e-5f1a2b3c4d5e", "7c9d1e2f-aaaa-4bbb-8ccc-0d1e2f3a4b5c"


@pytest.fixture
def temps(library: Database) -> Database:
    """Tokens name groups. `temps` opens `ops`, and is denied `wiki` through a group that holds it."""
    library.operator.sql("""
        SELECT cc_create_group('temps'), cc_create_group('outsiders');
        SELECT cc_add_member('group:outsiders', 'group:temps');
        SELECT cc_allow('collection:ops', 'group:temps', 'read');
        SELECT cc_deny('collection:wiki', 'group:outsiders', 'read');
    """)
    trust(library, more=", groups_claim => 'groups'")
    return library


def test_a_token_with_no_audience_is_for_its_client(library: Database) -> None:
    trust(library)
    claims: dict[str, Any]
    for claims in (
        {"aud": None, "client_id": "rag", "token_use": "access"},
        {"token_use": "id"},
        {"aud": None, "azp": "rag"},
        {"aud": "account", "azp": "rag", "typ": "Bearer"},
        {"aud": ["realm-management", "account"], "azp": "rag"},
        {"azp": "front-end"},
    ):
        assert seen(library, token(**claims)) == [1, 2], claims
    for claims in (
        {"aud": None, "client_id": "other"},
        {"aud": None, "azp": "rag", "client_id": "other"},
        {"aud": "account"},
        {"aud": "account", "azp": "other"},
        {"aud": "other", "azp": "rag", "client_id": "rag"},
        {"aud": ["other", "account"], "azp": "rag"},
        {"aud": {}, "azp": "rag"},
    ):
        assert "trusted" in refusal(library, token(**claims)), claims
    logout = {"http://schemas.openid.net/event/backchannel-logout": {}}
    for claims in ({"token_use": "refresh"}, {"typ": "Offline"}, {"events": logout}):
        assert "another purpose" in refusal(library, token(**claims)), claims
    library.operator.sql("SELECT cc_trust_issuer(%s, %s, 'other', 'acme')", ISSUER, {"keys": [jwk()]})
    assert "No user" in refusal(library, token(aud=None, azp="other"))


def test_object_ids_name_the_user_and_the_groups_that_scim_made(library: Database) -> None:
    resources = [
        {"id": "u1", "userName": "uma", "externalId": PERSON.upper()},
        {"id": "u2", "userName": "udo", "externalId": "42"},
        {"id": "g1", "externalId": TEAM, "members": []},
    ]
    library.operator.sql("SELECT cc_apply(cc_from_scim(%s))", json.dumps(resources))
    library.operator.sql("""
        SELECT cc_allow('collection:wiki', 'user:u1', 'read'), cc_deny('collection:wiki', 'group:g1', 'read');
        SELECT cc_allow('collection:ops', 'group:g1', 'read');
        SELECT cc_create_group('all@example.test'), cc_add_member('group:all@example.test', 'group:g1');
    """)
    trust(library, more=", NULL, 'oid', 'groups'")
    for spell in (str.lower, str.upper):
        assert 1 in seen(library, token(oid=spell(PERSON), groups=[]))
        assert {1, 3} & set(seen(library, token(oid=spell(PERSON), groups=[spell(TEAM)]))) == {3}
    assert {1, 3} & set(seen(library, token(oid=PERSON, groups=["all@example.test"]))) == {1}
    rivals = [resources[2], {**resources[2], "id": "g2"}]
    library.operator.sql("SELECT cc_apply(cc_from_scim(%s))", json.dumps(rivals))
    assert {1, 3} & set(seen(library, token(oid=PERSON, groups=[TEAM]))) == set()
    assert "No user" in refusal(library, token(oid="42"))
    library.operator.sql("SELECT cc_add_alias('zed', 'alias:of-acme'), cc_admit('zed', 'default')")
    assert "No user" in refusal(library, token(oid="of-acme"))
    library.operator.sql("SELECT cc_alter_user('bob', subject => %s)", PERSON.upper())
    assert "Several" in refusal(library, token(oid=PERSON))


def test_a_groups_address_ignores_case(temps: Database) -> None:
    temps.operator.sql("SELECT cc_create_group('t@x.test'), cc_add_member('group:temps', 'group:t@x.test')")
    assert seen(temps, token(groups=["T@X.test"])) == [2, 3]
    assert seen(temps, token(groups=["Temps"])) == [1, 2]


def test_a_path_is_denied_whatever_a_part_of_it_is_and_granted_only_as_a_whole(temps: Database) -> None:
    for path in ("/temps", "/temps/paris", "/eu/temps/", "eu/temps", "/x" * 40):
        assert seen(temps, token(groups=[path])) == [2], path
    assert seen(temps, token(groups=["/eu/staff", "unknown", "/"])) == [1, 2]
    temps.operator.sql("""
        SELECT cc_create_group('/eu/staff'), cc_add_member('group:temps', 'group:/eu/staff');
        SELECT cc_create_group('a/b'), cc_add_member('group:temps', 'group:a/b');
    """)
    assert seen(temps, token(groups="/eu/staff")) == [2, 3]
    for path in ("/eu/staff/paris", "/x/a/b/y", "/x/a~/b"):
        assert seen(temps, token(groups=[path])) == [2], path


@pytest.mark.parametrize("others", [0, 2100], ids=["few denies", "many denies"])
def test_a_token_that_lacks_its_groups_is_denied_whatever_any_group_is(temps: Database, others: int) -> None:
    deny = {"principal_type": "user", "principal_id": "bob", "ace_type": "deny", "permissions": "read"}
    documents = [{"id": f"d{n}", "collection": "ops", "acl": [deny]} for n in range(others)]
    temps.operator.sql("SELECT count(*) FROM cc_apply(%s)", {"documents": documents})
    temps.operator.sql("SELECT cc_create_group('new'), cc_deny('collection:hr', 'user:bob', 'read')")
    assert seen(temps, token(groups=[])) == [1, 2]
    with bearing(temps.plain, token()) as c:
        force_parallel(c)
        assert ids(c) == [2]
        assert c.sql("SELECT FROM cc_share_targets() WHERE principal = 'group:outsiders'") == []
        with fails("42501"), c.transaction():
            c.sql("SELECT cc_create_key('escape')")
        temps.operator.sql("SELECT cc_deny('collection:hr', 'group:new', 'read')")
        assert ids(c) == []


def test_a_group_that_tokens_may_name_keeps_its_id_and_its_denies(temps: Database) -> None:
    with fails("55000", "tokens"):
        temps.operator.sql("SELECT cc_rename('group:temps', 'contractors')")
    for group in ("temps", "outsiders"):
        with fails("2BP01"):
            temps.operator.sql("SELECT cc_drop(%s)", f"group:{group}")
    temps.operator.sql("SELECT cc_apply(%s, mirror => true)", {"removed": [{"reference": "group:temps"}]})
    assert 1 not in seen(temps, token(groups=["temps"]))
    temps.operator.sql("SELECT cc_create_group('spare'), cc_drop('group:spare')")
    temps.operator.sql("SELECT cc_create_group('g', 'acme'), cc_rename('group:g', 'h', 'acme')")


def test_an_id_means_its_new_holder_only_in_tokens_issued_since(temps: Database) -> None:
    earlier = time.time() - 30
    assert seen(temps, token(sub="eve", iat=earlier, groups=[])) == [1]
    temps.operator.sql("""
        SELECT cc_rename('user:eve', 'eva'); SELECT cc_rename('user:bob', 'eve');
        SELECT cc_drop('user:admin'); SELECT cc_create_user('admin');
        SELECT cc_drop('group:temps', purge => true); SELECT cc_create_group('temps');
        SELECT cc_allow('collection:ops', 'group:temps', 'read');
    """)
    for name in ("eve", "admin"):
        assert "someone else's" in refusal(temps, token(sub=name, iat=earlier, groups=[]))
    assert seen(temps, token(sub="eve", iat=int(time.time()), groups=[])) == [1, 3]
    assert seen(temps, token(iat=earlier, groups=["temps"])) == [1, 2]
    assert seen(temps, token(iat=int(time.time()), groups=["temps"])) == [1, 2, 3]


def test_an_object_id_that_a_sync_gave_to_two_users_logs_in_neither(library: Database) -> None:
    trust(library, more=", user_claim => 'oid'")
    for name in ("uma", "udo"):
        user = {"id": name, "userName": name, "externalId": PERSON}
        library.operator.sql("SELECT cc_apply(cc_from_scim(%s))", json.dumps(user))
    assert "Several" in refusal(library, token(oid=PERSON))
    library.operator.sql("SELECT cc_apply(%s)", {"source": "scim", "removed": [{"reference": "user:uma"}]})
    with bearing(library.plain, token(oid=PERSON)) as c:
        assert c.value("SELECT user_id FROM cc_whoami()") == "udo"
