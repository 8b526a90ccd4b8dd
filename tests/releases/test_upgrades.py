"""Every release upgrades to this checkout, in place and from its dumps."""

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg
import pytest

from harness import fails
from operations.aftermath import assert_carries_on
from operations.world import ids, ids_for
from releases.trees import CHECKOUT, RELEASED, export
from releases.upgrade import FORMATS, UPDATE, Upgrade, dump, restore, upgrade

pytestmark = [pytest.mark.newest_only, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module", params=RELEASED, ids=lambda revision: revision[:7])
def release(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Upgrade]:
    tree = export(CHECKOUT, request.param, tmp_path_factory.mktemp("release") / "tree")
    with upgrade(tree, CHECKOUT) as prepared:
        yield prepared


def test_an_update_keeps_every_answer_and_equals_a_fresh_install(release: Upgrade) -> None:
    with release.run() as db:
        assert release.faults(db) == []
        assert_carries_on(db, release.world)


def test_an_update_does_not_depend_on_the_connections_settings(release: Upgrade) -> None:
    with release.copy() as db:
        db.sql("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO plain")
        c = db.connect(options="-c standard_conforming_strings=off -c search_path=")
        with c.transaction("serializable"):
            c.sql(UPDATE)

        assert release.faults(db) == []


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_dump_restores_whole(release: Upgrade, file_format: str) -> None:
    with release.restore(file_format) as db:
        assert release.changed_answers(db) == []
        assert_carries_on(db, release.world)


def test_the_upgrade_notes_give_a_restored_dump_todays_policies(release: Upgrade) -> None:
    (refresh,) = re.findall(r"^```sql\n(.*?)^```", (CHECKOUT / "docs/upgrading.md").read_text(), re.M | re.S)
    with release.restore("custom") as db:
        db.sql(refresh)

        # A draft gets them when it is enforced.
        assert [found for found in release.other_definitions(db) if " on draft:" not in found] == []


def test_grants_and_revokes_on_every_function_outlive_an_update_and_a_restore(release: Upgrade) -> None:
    """They name each function as the release had it, before it gained any argument."""
    may_call = """
        SELECT DISTINCT proname, has_function_privilege('plain', oid, 'EXECUTE'),
                        has_function_privilege('app', oid, 'EXECUTE')
        FROM pg_proc WHERE pronamespace = 'public'::regnamespace AND proname = ANY (%s)
          AND prosrc NOT IN ('', 'cc_ids') AND oid IN (SELECT objid FROM pg_depend WHERE deptype = 'e')
    """
    with release.copy() as db, TemporaryDirectory() as directory, release.copy("template0") as restored:
        names = db.column("SELECT DISTINCT proname FROM pg_proc WHERE starts_with(proname, 'cc_') ORDER BY 1")
        db.sql("""
            REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC;
            GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA public TO app, owner;
            CREATE FUNCTION act_as_bo() RETURNS void BEGIN ATOMIC SELECT cc_act_as('bo'); END;
        """)
        restore(restored, dump(db, "plain", Path(directory)))
        db.sql(UPDATE)

        for upgraded in (db, restored):
            assert sorted(upgraded.sql(may_call, names)) == [(name, False, True) for name in sorted(names)]
            with upgraded.app.transaction() as c:
                c.sql("SELECT act_as_bo()")
                assert ids(c) == ["open", "wiki"]
            with fails("42501", "permission denied for function"):
                upgraded.operator.sql("SELECT cc_allow('collection:wiki', 'user:cy', 1)")


# Between installing the files and running the update.

REFUSED = {
    "app": [
        "SELECT cc_act_as('bo')",
        "SELECT cc_can('collection:wiki', 'read', 'bo')",
        "SELECT * FROM cc_whoami()",
    ],
    "analyst": [
        "TABLE chunks",
        "SELECT count(*) FROM chunks WHERE collection_id = 'wiki'",
        "TABLE cc_resources",
    ],
    "owner": [
        "TABLE handwritten",
        "TABLE edges",
        "INSERT INTO chunks VALUES ('new', NULL, 'open')",
        "SELECT cc_create_user('new')",
        "SELECT cc_unprotect('titles')",
    ],
    "plain": ["SELECT cc_login('a key')"],
    "postgres": ["DELETE FROM cc.ace", "UPDATE cc.entity SET enabled = true"],
}


def test_before_the_update_the_new_library_refuses_and_says_what_to_do(release: Upgrade) -> None:
    with release.copy() as db:
        outcomes = {}
        for role, statements in REFUSED.items():
            for statement in statements:
                try:
                    outcomes[statement] = db.connect(role).sql(statement)
                except psycopg.Error as error:
                    if error.sqlstate != "55000" or UPDATE not in str(error):
                        outcomes[statement] = error

        assert outcomes == {}


def test_before_the_update_all_else_works_and_the_same_connections_work_after_it(release: Upgrade) -> None:
    with release.copy() as db:
        with fails("55000"):
            db.owner.sql("TABLE chunks")
        db.owner.sql("""
            CREATE TABLE free (id integer, tags text[]) PARTITION BY LIST (id);
            CREATE TABLE free_rest PARTITION OF free DEFAULT;
            ALTER TABLE free ADD note text;
            CREATE INDEX ON free USING gin (cc_group_keys(tags));
            INSERT INTO free VALUES (1, '{a}');
        """)
        assert db.owner.column("SELECT id FROM free") == [1]
        assert "salaries" in db.run("pg_dump").stdout

        with db.transaction(rollback=True):
            db.sql(UPDATE)
            assert db.value("SELECT cc_can('collection:wiki', 'read', 'bo')")
        with fails("55000"):
            db.sql("SELECT cc_can('collection:wiki', 'read', 'bo')")
        db.sql(UPDATE)

        with db.owner.acting("bo") as c:
            assert ids(c) == ["open", "wiki"]


def test_a_connection_that_has_the_earlier_library_cannot_update_and_then_reads_and_writes_nothing(
    release: Upgrade,
) -> None:
    db = release.lingering
    with fails("55000", "in a new connection"):
        db.sql(UPDATE)
    assert ids_for(db, "bo") == ["open", "wiki"]

    fresh = db.connect()
    fresh.sql(UPDATE)

    for client, statement in (
        (db.app, "SELECT cc_act_as('bo'); TABLE chunks"),
        (release.lingering_analyst, "TABLE chunks"),
        (release.lingering_analyst, "EXECUTE chunks"),
        (db.operator, "SELECT cc_can('collection:wiki', 'read', 'ana')"),
        (db.operator, "SELECT cc_create_user('late')"),
        (db.operator, "SELECT cc_allow('collection:wiki', 'user:cy', 'read')"),
    ):
        with pytest.raises(psycopg.Error) as refused:
            client.sql(statement)
        assert refused.value.sqlstate in ("XX001", "42883", "55000"), refused.value
    assert ids(db.connect("analyst")) == ["open", "wiki"]
