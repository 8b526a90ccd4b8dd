"""Nothing in one tenant blocks, changes or names anything in another."""

import pytest

from harness import Database, fails
from support.steps import export, run

WORK = """
    SELECT cc_create_group('g', '{0}'), cc_create_group('h', '{0}');
    SELECT cc_add_member('group:g', 'group:h', '{0}');
    SELECT cc_create_unit('u', tenant => '{0}'), cc_create_unit('v', 'u', '{0}');
    SELECT cc_move_to_top('unit:v', '{0}');
    SELECT cc_create_collection(c, tenant => '{0}') FROM unnest('{{a, b}}'::text[]) c;
    SELECT cc_move('collection:a', 'b', '{0}'), cc_drop('collection:b', true, '{0}'), cc_drop('user:{1}');
    SELECT cc_apply('{{"tenant": "{0}", "source": "s", "documents": [], "groups": []}}', prune => true);
"""


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
@pytest.mark.parametrize("order", [1, -1], ids=["default first", "acme first"])
def test_changes_in_two_tenants_neither_wait_nor_fail(people: Database, order: int, isolation: str) -> None:
    first_work, second_work = (WORK.format("default", "eve"), WORK.format("acme", "zed"))[::order]
    first, second = people.connect("operator"), people.connect("operator")
    second.sql("SET lock_timeout = '5s'")
    with second.transaction(isolation):
        second.sql("SELECT count(*) FROM cc_users")
        with first.transaction():
            first.sql(first_work)
            second.sql("SAVEPOINT s;" + second_work + "ROLLBACK TO s")
        second.sql(second_work)
    assert people.operator.column("SELECT tenant FROM cc_sources ORDER BY 1") == ["acme", "default"]


def test_an_admin_cannot_take_a_user_id_that_another_tenant_dropped(people: Database) -> None:
    people.operator.sql("SELECT cc_drop('user:zed')")
    before = export(people, "acme")
    with fails("42710") as dropped:
        run(people, "admin", "SELECT cc_create_user('zed')")
    assert "acme" not in dropped.text
    people.operator.sql("SELECT cc_create_user('zed'), cc_drop('user:zed')")
    assert export(people, "acme") == before
    run(people, "acme_admin", "SELECT cc_create_user('zed')")


def test_an_error_names_nothing_that_is_hidden(drive: Database) -> None:
    drive.operator.sql("""
        SELECT cc_take_ownership('collection:team', 'ana'), cc_set_inheritance('collection:hr', false);
        SELECT cc_create_collection('low', 'hr', owner => 'ana');
        SELECT cc_allow('collection:team', 'user:ana', 'manager');
    """)
    with fails("42P19", '"team"') as error:
        run(drive, "ana", "SELECT cc_move('collection:team', 'low')")
    assert '"hr"' not in error.text
