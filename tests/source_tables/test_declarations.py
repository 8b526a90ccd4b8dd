"""Making, replacing, checking and removing declarations."""

import pytest

from harness import fails
from source_tables.application import AT_FIRST, findings, readers


def test_a_declaration_is_listed_and_replaced_by_its_name(app):
    app.owner.sql("SELECT cc_declare_users('people', 'id', filter => $$id <> 'ana'$$, name => 'people')")

    assert readers(app) == {"ben": {"f3"}}
    expressions = {"id": "id", "enabled": "active", "filter": "(id <> 'ana'::text)"}
    assert app.operator.row("SELECT * FROM cc_declarations WHERE declares = 'users'") == (
        ("people", "users", "public.people", expressions, None)
    )


@pytest.mark.parametrize(("keep", "left"), [(False, {"ana": {"f1"}}), (True, AT_FIRST)])
def test_undeclaring_takes_back_or_keeps(app, keep, left):
    app.operator.sql("SELECT cc_undeclare('members', %s)", keep)
    app.owner.sql("UPDATE team_members SET person = 'cleo'")

    assert readers(app) == left
    assert app.sql("SELECT FROM pg_trigger WHERE tgrelid = 'team_members'::regclass") == []
    with fails("42704"):
        app.operator.sql("SELECT cc_undeclare('members')")


@pytest.mark.parametrize(
    "expression",
    ["missing", "now()::text", "(SELECT 'a')", "people::text", "ctid::text", "max(id)", "id), (id", ""],
)
def test_a_bad_expression_changes_nothing(app, expression):
    with fails("22023", "cannot declare id"):
        app.owner.sql("SELECT cc_declare_users('people', %s, name => 'people')", expression)
    assert readers(app) == AT_FIRST


def test_it_takes_an_operator_who_owns_a_logged_table(app):
    with fails("42501", "must be owner"):
        app.operator.sql("SELECT cc_declare_groups('people', 'id')")
    for create in ("UNLOGGED TABLE", "TEMPORARY TABLE", "VIEW"):
        with fails("22023"):
            app.owner.sql(f"CREATE {create} t AS SELECT 1 AS id; SELECT cc_declare_groups('t', 'id')")


def test_expressions_run_as_the_owner_and_never_as_a_greater_one(app):
    app.owner.sql("""
        CREATE FUNCTION whoever() RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN current_user; END';
        CREATE TABLE t (n int);
        SELECT cc_declare_groups('t', 'whoever() || n', name => 't');
    """)
    app.sql("INSERT INTO t VALUES (1)")
    app.sql("ALTER TABLE t OWNER TO CURRENT_USER; INSERT INTO t VALUES (2)")

    assert app.column("SELECT id FROM cc_groups WHERE id <> 'sales'") == ["owner1"]
    assert ("declaration_closed", "t") in findings(app)


@pytest.mark.parametrize(
    "drift",
    [
        "DELETE FROM cc.ace",
        "UPDATE cc.ace SET permissions = 1",
        "DELETE FROM cc.membership",
        "UPDATE cc.entity SET enabled = false WHERE name = 'ana'",
        "SELECT cc_drop('collection:deals', purge => true); INSERT INTO chunks VALUES ('f3')",
        "UPDATE pg_trigger SET tgenabled = 'D' WHERE tgrelid = 'grants'::regclass",
    ],
)
def test_the_doctor_finds_drift_and_its_fix_mends_it(app, drift):
    app.sql(drift)
    if "pg_trigger" in drift:
        app.connect().sql(
            "INSERT INTO people VALUES ('dan'); INSERT INTO grants VALUES ('document:f2', 'user:dan')"
        )
        app.sql(drift.replace("'D'", "'A'"))
    before = readers(app)
    fixes = app.operator.column("SELECT fix FROM cc_doctor() WHERE code = 'declaration_drift'")
    assert fixes
    assert readers(app) == before

    app.operator.sql("".join(fixes))
    assert readers(app) == AT_FIRST | ({"dan": {"f2"}} if "pg_trigger" in drift else {})
    assert findings(app) == []


def test_a_flush_keeps_declarations_in_step(app):
    app.sql("SELECT cc_set_test_mode(true); SELECT cc_flush(); TRUNCATE grants")
    app.sql("INSERT INTO grants VALUES ('document:f1', 'user:ana')")
    assert readers(app) == {"ana": {"f1"}}
