"""A role that runs its user's own SQL grants nothing through a declared table."""

import pytest

from harness import fails
from source_tables.application import AT_FIRST, readers

SHARE = "INSERT INTO grants VALUES ('collection:deals', 'user:cleo')"
FUNCTION = f"""CREATE FUNCTION share() RETURNS void LANGUAGE sql SECURITY DEFINER AS $${SHARE}$$"""
CASCADE = "ALTER TABLE team_members ADD FOREIGN KEY (team) REFERENCES units ON DELETE CASCADE"
UNITS = "CREATE TABLE units (id text PRIMARY KEY); INSERT INTO units VALUES ('sales')"


def key_of_cleo(db, read_only=False):
    return db.operator.value("SELECT cc_create_key(%s, 'cleo', read_only => %s)", str(read_only), read_only)


def log_in_and(client, key, statement):
    with client.transaction():
        client.sql("SELECT cc_login(%s)", key)
        client.sql(statement)


def test_a_key_is_refused_on_a_role_that_could_grant_after_a_commit(app):
    key = key_of_cleo(app, read_only=True)
    app.sql(f"""
        {UNITS}; {CASCADE}; CREATE VIEW shares AS TABLE grants; CREATE TABLE more () INHERITS (grants);
        CREATE VIEW counted AS SELECT count(*) FROM grants;
        CREATE ROLE writers; GRANT DELETE ON people TO writers
    """)
    for way in (
        "INSERT ON grants",
        "UPDATE (active) ON people",
        "TRUNCATE ON team_members",
        "TRIGGER ON grants",
        "INSERT ON more",
        "INSERT ON shares",
        "DELETE ON units",
        "writers",
    ):
        app.sql(f"GRANT {way} TO plain")
        with fails("42501", "can write the declared table"):
            app.plain.sql("SELECT cc_login(%s)", key)
        app.sql(f"REVOKE {way} FROM plain")

    app.sql("GRANT SELECT ON grants TO plain; GRANT ALL ON counted TO plain")
    app.sql("GRANT INSERT, UPDATE ON units TO plain")
    log_in_and(app.plain, key, "TABLE grants")


def test_a_read_only_key_changes_nothing_in_any_way(app):
    key = key_of_cleo(app, read_only=True)
    app.sql(f"""
        {UNITS}; {CASCADE}; {FUNCTION}; GRANT ALL ON units, grants TO plain;
        SELECT cc_accept_finding('powerful_login', 'plain', 'It runs only our own SQL.')
    """)
    for write in (
        SHARE,
        "SELECT share()",
        "DELETE FROM units",
        "TRUNCATE grants",
        "MERGE INTO grants USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET principal = 'tenant'",
    ):
        with fails("42501", "read-only"):
            log_in_and(app.plain, key, write)
    with fails("42501", "read-only"), app.plain.transaction():
        app.plain.sql("SELECT cc_login(%s)", key)
        with app.plain.connection.cursor().copy("COPY grants (resource, principal) FROM STDIN") as copy:
            copy.write_row(("collection:deals", "user:cleo"))
    assert readers(app) == AT_FIRST

    log_in_and(app.plain, key_of_cleo(app), SHARE)
    assert readers(app) == AT_FIRST | {"cleo": {"f3"}}


@pytest.mark.parametrize("is_mapped", [False, True], ids=["key", "mapped"])
def test_a_confined_role_writes_only_through_the_owners_function(app, is_mapped):
    app.owner.sql(FUNCTION)
    key = key_of_cleo(app)
    if is_mapped:
        app.operator.sql("SELECT cc_map_role('plain', 'cleo')")

    def run(statement):
        app.plain.sql(statement) if is_mapped else log_in_and(app.plain, key, statement)

    run("SELECT")
    app.sql("GRANT INSERT ON grants TO plain")
    with fails("42501", "declared table"):
        run(SHARE)
    assert readers(app) == AT_FIRST

    app.sql("REVOKE INSERT ON grants FROM plain")
    run("SELECT share()")
    assert readers(app) == AT_FIRST | {"cleo": {"f3"}}
