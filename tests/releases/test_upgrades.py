"""Every release upgrades to this checkout, in place and from its dumps."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg
import pytest

from harness import Database, fails
from operations.aftermath import assert_carries_on
from operations.world import VIEWS, ids, ids_for
from releases.trees import CHECKOUT, RELEASES, export
from releases.upgrade import FORMATS, UPDATE, Upgrade, dump, restore, upgrade
from support.steps import apply

pytestmark = [pytest.mark.newest_only, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module", params=RELEASES)
def release(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Upgrade]:
    tree = export(CHECKOUT, RELEASES[request.param], tmp_path_factory.mktemp("release") / "tree")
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
          AND (prosrc NOT IN ('', 'cc_ids') OR starts_with(proname, 'cc_from_') AND prosrc = '')
          AND oid IN (SELECT objid FROM pg_depend WHERE deptype = 'e')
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


# What users have made over the extension: see the folder "stored".


def assert_views_and_functions_work(db: Database) -> None:
    entry = {"principal_id": "staff", "ace_type": "allow", "inherited_from": None}
    (listed,) = db.operator.dicts("SELECT * FROM wiki_acl WHERE principal_type = 'group'")
    assert len(listed) == 7 and entry.items() <= listed.items()
    assert db.operator.sql("TABLE staff_list ORDER BY id") == [("ana", True), ("bo", False)]
    assert db.operator.column("SELECT denied_on('document:salaries')") == ["temps"]
    with db.acting("ana") as c:
        assert ids(c, "editable_chunks") == ["salaries", "wiki"]
    with db.acting("bo") as c:
        assert ids(c, "editable_chunks") == []
    for refused in ("TABLE wiki_acl", "SELECT share_wiki('user:cy')"):
        with fails("42501", "permission denied"):
            db.app.sql(refused)


def assert_declarations_and_expiry_hold(db: Database) -> None:
    assert ids(db.operator, "wiki_readers") == [1, 2]
    with fails("55000", "declared table"):
        db.operator.sql("SELECT cc_revoke('collection:wiki', 'user:2')")
    db.owner.sql("UPDATE shares SET revoked = true WHERE person = 1")
    db.owner.sql("UPDATE people SET active = false; UPDATE people SET active = true")
    assert ids(db.operator, "wiki_readers") == [2, 3]
    assert db.operator.sql("SELECT name FROM cc_declarations WHERE problem IS NOT NULL") == []
    assert db.operator.column("SELECT expires_at = '2999-01-01Z' FROM cc_acl('collection:archive')") == [True]


def assert_a_sync_revokes_what_was_stored(db: Database) -> None:
    def readable() -> list[str]:
        return db.operator.column("""
            SELECT id FROM cc_resources
            WHERE parent = 'crm' AND cc_can('document:' || id, 'read', 'mia') ORDER BY 1
        """)

    assert len(readable()) == 5
    assert db.operator.column("SELECT object FROM cc_doctor() WHERE code = 'source_stopped'") == []
    now = {"source": "crm", "as_of": datetime.now(UTC).isoformat(), "mirror": True}
    assert apply(db, now | {"users": [{"id": "max"}]}) == []
    assert db.operator.column("SELECT writers FROM cc_users WHERE id IN ('max', 'mia') ORDER BY id") == [
        ["source:crm"],
        ["unknown"],
    ]
    assert db.operator.value("SELECT stale_after::text FROM cc_sources WHERE source = 'crm'") == "7 days"
    documents = [
        {"id": "by-entry", "acl": []},
        {"id": "by-group"},
        {"id": "by-alias"},
        {"id": "by-owner", "owner": None},
    ]
    apply(db, now | {"users": [{"id": "mia", "aliases": []}], "groups": [{"id": "sellers", "members": []}]})
    apply(
        db, now | {"within": "crm", "documents": [d | {"collection": "crm"} for d in documents]}, prune=True
    )
    assert readable() == []


def assert_vector_index_is_used(db: Database) -> None:
    with db.acting("ana") as c:
        c.sql("INSERT INTO indexed VALUES ('new', 'wiki', '[1, 0, 5]')")
        nearest = "SELECT id FROM indexed ORDER BY embedding <-> '[0.7, 0, 5.1]' LIMIT 3"
        assert c.column(nearest) == ["new", "3000", "3600"]
        assert "indexed_nearest" in c.plan(nearest)


@pytest.mark.parametrize("how", ["update", "restore"])
def test_views_functions_indexes_and_declarations_go_on_working(release: Upgrade, how: str) -> None:
    variant = "vector_index" if release.has("0.2.0") else None
    with release.run(variant) if how == "update" else release.restore(variant or "custom") as db:
        assert_views_and_functions_work(db)
        with db.acting("ana") as c:
            nearest = "SELECT id FROM embedded ORDER BY embedding <-> '[120, 0]' LIMIT 3"
            assert c.column(nearest) == ["100", "150", "50"]
        assert db.value("SELECT indisvalid FROM pg_index WHERE indexrelid = 'embedded_hnsw'::regclass")
        if release.has("0.2.0"):
            assert_declarations_and_expiry_hold(db)
            assert_vector_index_is_used(db)
            assert_a_sync_revokes_what_was_stored(db)

        assert "wiki" not in ids_for(db, "cy")
        db.operator.sql("SELECT share_wiki('user:cy')")
        assert "wiki" in ids_for(db, "cy")


def test_an_updated_database_can_be_dumped_with_them(release: Upgrade, tmp_path: Path) -> None:
    with release.run() as db, release.copy("template0") as restored:
        restore(restored, dump(db, "custom", tmp_path))

        assert_views_and_functions_work(restored)


def test_the_update_names_a_function_that_returns_too_few_of_a_views_columns(release: Upgrade) -> None:
    create = "CREATE OR REPLACE FUNCTION {}() RETURNS SETOF cc_users BEGIN ATOMIC {}; END"
    with release.copy() as db:
        db.sql(create.format("by_columns", "SELECT * FROM cc_users"))
        db.sql(create.format("by_rows", "SELECT u FROM cc_users u"))
        db.sql(UPDATE)

        (warning,) = [warning for warning in db.warnings if "cc_users" in warning.message]
        assert "by_columns()" in warning.message
        db.sql(create.format("by_columns", "SELECT * FROM cc_users"))
        assert ids(db, "by_columns()") == ids(db, "by_rows()") == ids(db, "cc_users") != []


# A call of each public function with its required arguments, and one with an integer for each id.
CALLS = """
    SELECT DISTINCT p.proretset, format('%I(%s)', p.proname, (
        SELECT string_agg(concat(quote_ident(a.name) || ' => ',
                                 CASE WHEN a.name = id.name THEN '1' ELSE 'NULL::' || a.type::regtype END),
                          ', ' ORDER BY a.number)
        FROM unnest(p.proargtypes::oid[], p.proargnames[:p.pronargs]) WITH ORDINALITY a(type, name, number)
        WHERE a.number <= p.pronargs - p.pronargdefaults OR a.name = id.name))
    FROM pg_proc p, LATERAL (
        SELECT NULL UNION ALL
        SELECT n FROM unnest(p.proargtypes::oid[], p.proargnames[:p.pronargs]) a(type, n)
        WHERE n IN ('id', 'user_id', 'tenant') AND a.type = 'text'::regtype
          AND p.proname IN (SELECT proname FROM pg_proc WHERE prosrc = 'cc_ids')) id(name)
    WHERE p.pronamespace = 'public'::regnamespace AND starts_with(p.proname, 'cc_') AND p.prosrc <> 'cc_ids'
      AND 'anyelement'::regtype <> ALL (p.proargtypes::oid[])
    ORDER BY 2
"""

COLUMNS = """
    SELECT attrelid::regclass::text, array_agg(attname || ' ' || atttypid::regtype ORDER BY attnum)
    FROM pg_attribute JOIN pg_class c ON c.oid = attrelid WHERE relnamespace = 'own'::regnamespace GROUP BY 1
"""


def test_an_object_over_each_function_and_view_outlives_an_update_and_a_restore(
    release: Upgrade, tmp_path: Path
) -> None:
    with release.copy() as db, release.copy("template0") as restored:
        calls, views = db.sql(CALLS), db.column(VIEWS)
        assert len(calls) > 50 and len(views) > 10
        db.sql("CREATE SCHEMA own")
        for n, (gives_rows, call) in enumerate(calls):
            db.sql(f"CREATE FUNCTION own.f{n}() RETURNS void BEGIN ATOMIC SELECT * FROM {call}; END")
            if gives_rows:
                db.sql(f"CREATE VIEW own.v{n} AS SELECT * FROM {call}")
        for view in views:
            db.sql(f"CREATE VIEW own.over_{view} AS TABLE {view}")
        columns = dict(db.sql(COLUMNS))

        restore(restored, dump(db, "plain", tmp_path))
        db.sql(UPDATE)

        for upgraded in (db, restored):
            assert dict(upgraded.sql(COLUMNS)) == columns
            functions = upgraded.value(
                "SELECT count(*) FROM pg_proc WHERE pronamespace = 'own'::regnamespace"
            )
            assert functions == len(calls)
            assert "ana" in ids(upgraded, "own.over_cc_users")


# Ways around a protected table, which DDL now refuses to make: see stored/openings.sql.


def assert_openings_serve_no_user(db: Database) -> None:
    with db.acting("bo") as c:
        assert ids(c, "bypassing_view") == ids(c, "definer()") == ids(c) == ["open", "wiki"]
    for statement in ("TABLE open_parent", "DELETE FROM folders WHERE id = 'private'"):
        with fails("42501"), db.acting("bo") as c:
            c.sql(statement)
    assert ids(db, "titles") == ["private", "wiki"]
    assert len(ids(db, "kept_copy")) == len(ids(db))
    assert {"materialized_view", "definer_function", "cascade"} <= set(
        db.column("SELECT code FROM cc_doctor()")
    )


def test_an_update_stops_for_no_opening_but_closes_or_names_each(release: Upgrade) -> None:
    with release.copy("openings") as db:
        db.sql(UPDATE)

        said = "\n".join(warning.text for warning in db.warnings)
        assert [
            name for name in ("kept_copy", "definer()", "cascading", "open_parent") if name not in said
        ] == []
        with fails("28000"):
            db.app.sql("TABLE bypassing_view")
        assert_openings_serve_no_user(db)


def test_a_dump_with_openings_restores_and_the_doctor_names_them(release: Upgrade) -> None:
    with release.restore("openings") as db:
        assert_openings_serve_no_user(db)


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


def test_before_the_update_no_ddl_opens_a_table(release: Upgrade) -> None:
    with release.copy() as db:
        # 0.1.0 did not watch DDL.
        if release.has("0.2.0"):
            for statement in (
                "ALTER TABLE chunks DISABLE ROW LEVEL SECURITY",
                "DROP POLICY cc_select ON chunks",
                "DROP TABLE titles",
            ):
                with fails("55000", UPDATE):
                    db.owner.sql(statement)
        db.sql("CREATE VIEW meanwhile AS TABLE chunks; GRANT SELECT ON meanwhile TO app")
        db.sql(UPDATE)

        with fails("28000"):
            db.app.sql("TABLE meanwhile")
        assert ids_for(db, "bo", "meanwhile") == ["open", "wiki"]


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
            CREATE VIEW free_view AS TABLE free;
            CREATE FUNCTION free_function() RETURNS integer SECURITY DEFINER RETURN 1;
            DROP VIEW free_view;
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
