"""The switch for applications' own test suites."""

import pytest

from harness import Database, fails
from support.steps import bodies

ON = "SELECT cc_set_test_mode(true)"


def test_only_a_superuser_turns_it_on_and_the_doctor_reports_it(db):
    with fails("42501", "superuser"):
        db.owner.sql(ON)
    with fails("22023"):
        db.owner.sql("SELECT cc_set_option('test_mode', true)")
    db.sql(f"{ON}; {ON}")
    (fix,) = db.operator.column("SELECT fix FROM cc_doctor() WHERE code = 'test_mode'")
    with fails("22023"):
        db.operator.sql("SELECT cc_accept_finding('test_mode', current_database(), 'fine')")
    db.sql(fix)
    assert db.sql("SELECT * FROM cc_doctor()") == []


@pytest.mark.parametrize(
    "statement",
    [
        "TRUNCATE chunks",
        "SELECT cc_flush()",
        "SELECT cc_act_as('ana'), cc_act_as('bob')",
        "SELECT cc_act_as('ana'), cc_clear_identity()",
    ],
)
def test_what_it_allows_is_refused_without_it_even_on_an_open_connection(kb, statement):
    kb.sql(ON)
    with kb.owner.transaction(rollback=True):
        kb.owner.sql(statement)
    kb.sql("SELECT cc_set_test_mode(false)")
    with fails("42501"):
        kb.owner.sql(statement)


def test_several_users_take_turns_in_one_transaction(kb):
    kb.sql(ON)
    c = kb.owner
    with c.transaction(rollback=True):
        for user, expected in [("ana", {"open"}), ("bob", {"secret"}), ("ana", {"open"})]:
            c.sql("SELECT cc_act_as(%s)", user)
            assert bodies(c) == expected
        c.sql("SAVEPOINT test; SELECT cc_clear_identity()")
        with fails("28000"), c.transaction():
            bodies(c)
        c.sql("SELECT cc_create_user('eve'); SELECT cc_act_as('bob'); ROLLBACK TO test")
        assert bodies(c) == {"open"}
    with c.transaction(rollback=True):
        c.sql("SAVEPOINT test; SELECT cc_act_as('bob'); ROLLBACK TO test")
        assert c.sql("SELECT * FROM cc_whoami()") == []
    with fails("42501"):
        kb.plain.sql("SELECT cc_act_as('ana')")


def test_a_flush_frees_every_name_and_leaves_the_tables_protected(kb):
    kb.sql(f"{ON}; SELECT cc_create_tenant('acme'), cc_create_key('k', 'ana')")
    with kb.owner.acting("ana") as c:
        assert bodies(c) == {"open"}
    with fails("42501"):
        kb.app.sql("SELECT cc_flush()")
    kb.owner.sql("SELECT cc_flush()")
    kb.owner.sql("SELECT cc_create_user('ana'), cc_create_collection('wiki'), cc_create_tenant('acme')")
    with kb.owner.acting("ana") as c:
        assert bodies(c) == set()
    kb.owner.sql("TRUNCATE chunks")
    assert bodies(kb) == set()


def test_a_dump_does_not_carry_it(db: Database, cluster, tmp_path):
    db.sql(ON)
    db.run("pg_dump", "--format=custom", f"--file={tmp_path / 'dump'}")
    copy = cluster.database(extension=False)
    copy.run("pg_restore", f"--dbname={copy.name}", "--exit-on-error", str(tmp_path / "dump"))
    assert copy.sql("SELECT * FROM cc_doctor()") == []
