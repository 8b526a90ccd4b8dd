"""What docs/operations.md says about keys and reads in the server's log."""

import pytest

from harness import Database, fails
from operations.world import World, ids


@pytest.mark.parametrize(("limit", "logged"), [(-1, True), (0, False)])
def test_a_bound_key_stays_out_of_the_statement_log_only_if_parameters_do(
    db: Database, limit: int, logged: bool
) -> None:
    world = World.load(db)
    db.sql(f"ALTER DATABASE {db.name} SET log_statement = 'all'")
    db.sql(f"ALTER DATABASE {db.name} SET log_parameter_max_length = {limit}")
    mark = db.server.log_position()

    with db.plain.transaction() as c:
        c.sql("SELECT cc_login(%s)", world.personal_key)
        assert "wiki" in ids(c)

    assert "cc_login" in db.server.log(mark)
    assert (world.personal_key in db.server.log(mark)) == logged


def test_a_failed_login_logs_no_key(db: Database) -> None:
    world = World.load(db)
    mark = db.server.log_position()

    with fails("28000"):
        db.plain.sql("SELECT cc_login(%s)", world.revoked_key)
    with fails("42704"):
        db.plain.sql("SELECT cc_login(%s, 'nobody')", world.service_key)

    assert "cc_login" in db.server.log(mark)
    assert "cck_" not in db.server.log(mark)


def test_the_first_query_under_a_policy_loads_the_library_and_is_logged(db: Database) -> None:
    World.load(db)
    db.sql("SELECT cc_set_option('log_reads', true)")
    mark = db.server.log_position()

    assert ids(db.connect("analyst")) == ["open", "wiki"]

    assert db.server.log(mark).count("cc.read") == 1


def test_a_superusers_read_is_logged_once_the_library_is_preloaded(db: Database) -> None:
    World.load(db)
    db.sql("SELECT cc_set_option('log_reads', true)")
    mark = db.server.log_position()
    ids(db.connect())
    assert "cc.read" not in db.server.log(mark)

    db.sql(f"ALTER DATABASE {db.name} SET session_preload_libraries = chunk_clearance")
    ids(db.connect())

    assert db.server.log(mark).count("cc.read") == 1
