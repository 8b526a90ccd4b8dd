"""Each way around the policies is real, cannot be made, and where it exists is reported with its fix."""

from dataclasses import dataclass

import psycopg
import pytest

from harness import Client, Database, fails
from support.ddl import accept, anonymous, unwatched
from support.steps import bodies_seen

PROTECT = "SELECT cc_protect('chunks')"
HANDWRITE = "CREATE POLICY mine ON chunks USING (cc_can_read(chunks))"
SEARCH = "CREATE FUNCTION search() RETURNS SETOF text LANGUAGE sql AS 'SELECT body FROM public.chunks';"


@dataclass
class Way:
    code: str
    object: str
    # A superuser runs this. `attempt` then reaches the secret row, as `role` with no identity.
    opening: str
    attempt: str = "SELECT body FROM chunks"
    role: str = "app"
    protection: str = PROTECT


# These may already be there when a table is protected.
AROUND = {
    "view": Way("view", "public.v", "CREATE VIEW v AS TABLE chunks", "SELECT body FROM v"),
    "chain_of_views": Way(
        "view",
        "public.v3",
        """CREATE VIEW v1 AS TABLE chunks; GRANT SELECT ON v1 TO owner; SET ROLE owner;
           CREATE VIEW v2 AS TABLE v1; CREATE VIEW v3 AS SELECT (SELECT max(body) FROM v2); RESET ROLE""",
        "TABLE v3",
    ),
    "materialized_view": Way(
        "materialized_view", "public.m", "CREATE MATERIALIZED VIEW m AS TABLE chunks", "SELECT body FROM m"
    ),
    "materialized_view_of_a_sound_view": Way(
        "materialized_view",
        "public.m",
        "CREATE VIEW v WITH (security_invoker) AS TABLE chunks; CREATE MATERIALIZED VIEW m AS TABLE v",
        "SELECT body FROM m",
    ),
    "materialized_view_of_a_function": Way(
        "materialized_view", "public.m", SEARCH + "CREATE MATERIALIZED VIEW m AS SELECT search()", "TABLE m"
    ),
    "definer_function": Way(
        "definer_function",
        "public.search()",
        SEARCH + "ALTER FUNCTION search SECURITY DEFINER",
        "SELECT search()",
    ),
    "definer_function_that_calls_another": Way(
        "definer_function",
        "public.api()",
        SEARCH
        + "CREATE FUNCTION api() RETURNS SETOF text SECURITY DEFINER BEGIN ATOMIC SELECT search(); END",
        "SELECT api()",
    ),
    "definer_function_over_a_view_of_a_function": Way(
        "definer_function",
        "public.api()",
        SEARCH
        + """CREATE VIEW v AS SELECT search();
             CREATE FUNCTION api() RETURNS SETOF text SECURITY DEFINER LANGUAGE sql AS 'TABLE v'""",
        "SELECT api()",
    ),
    "definer_procedure": Way(
        "definer_function",
        "public.wipe()",
        """CREATE PROCEDURE wipe() SECURITY DEFINER LANGUAGE plpgsql
           AS $$ BEGIN EXECUTE 'DELETE FROM PUBLIC.CHUNKS'; END $$""",
        "CALL wipe()",
    ),
    "rule": Way(
        "rule",
        "public.inbox",
        """CREATE TABLE inbox (id int); GRANT INSERT ON inbox TO app;
           CREATE RULE tidy AS ON INSERT TO inbox DO ALSO DELETE FROM chunks WHERE id = NEW.id""",
        "INSERT INTO inbox VALUES (2)",
    ),
    **{
        name: Way(
            "cascade",
            "fk ON public.chunks",
            f"""CREATE TABLE texts (body text PRIMARY KEY); INSERT INTO texts SELECT body FROM chunks;
                GRANT ALL ON texts TO app, owner;
                ALTER TABLE chunks ADD CONSTRAINT fk FOREIGN KEY (body) REFERENCES texts {action}""",
            attempt,
        )
        for name, action, attempt in [
            ("delete_cascades", "ON DELETE CASCADE", "DELETE FROM texts"),
            ("delete_sets_null", "ON DELETE SET NULL (body)", "DELETE FROM texts"),
            ("update_cascades", "ON UPDATE CASCADE", "UPDATE texts SET body = upper(body)"),
        ]
    },
    "bypassrls": Way(
        "bypassing_role",
        "bi",
        "CREATE ROLE bi LOGIN BYPASSRLS; GRANT SELECT ON chunks TO bi",
        role="bi",
    ),
}

LATER = {
    "superuser_service": Way("bypassing_role", "bi", "CREATE ROLE bi LOGIN SUPERUSER IN ROLE app", role="bi"),
    "service_that_can_become_a_superuser": Way(
        "bypassing_role",
        "bi",
        "CREATE ROLE boss SUPERUSER; CREATE ROLE staff IN ROLE boss; CREATE ROLE bi LOGIN IN ROLE app, staff",
        "SET ROLE boss; SELECT body FROM chunks",
        role="bi",
    ),
    "disabled": Way("protection_altered", "public.chunks", "ALTER TABLE chunks DISABLE ROW LEVEL SECURITY"),
    "not_forced": Way(
        "protection_altered", "public.chunks", "ALTER TABLE chunks NO FORCE ROW LEVEL SECURITY", role="owner"
    ),
    "trigger_disabled": Way(
        "protection_altered",
        "public.chunks",
        "ALTER TABLE chunks DISABLE TRIGGER cc_truncate",
        "TRUNCATE chunks",
        role="owner",
    ),
    "draft": Way("draft", "public.chunks", "", protection="SELECT cc_protect('chunks', enforce => false)"),
    "own_policy_not_forced": Way(
        "not_forced",
        "public.chunks",
        "ALTER TABLE chunks NO FORCE ROW LEVEL SECURITY",
        role="owner",
        protection=HANDWRITE,
    ),
    "own_policy_widened": Way(
        "policy_widens",
        "wide ON public.chunks",
        "CREATE POLICY wide ON chunks USING (true)",
        protection=HANDWRITE,
    ),
}
WAYS = AROUND | LATER


def reaches_the_secret(client: Client, way: Way) -> bool:
    """Makes the attempt, and takes it back."""
    refusals = psycopg.errors.InsufficientPrivilege, psycopg.errors.UndefinedTable, psycopg.IntegrityError
    try:
        with client.transaction(rollback=True):
            seen = anonymous(client).sql(f"SET SESSION AUTHORIZATION {way.role}; {way.attempt}")
            left = client.sql("RESET SESSION AUTHORIZATION; SELECT body FROM chunks")
    except refusals:
        return False
    return ("secret",) in seen or ("secret",) not in left


def open_up(db: Database, way: Way) -> None:
    db.sql(f"{way.opening}; GRANT SELECT ON ALL TABLES IN SCHEMA public TO app")


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_way_around_is_found_and_its_fix_closes_it(wiki: Database, way: Way) -> None:
    wiki.owner.sql(way.protection)
    with unwatched(wiki):
        open_up(wiki, way)
    wiki.sql("CREATE INDEX ON chunks (body); GRANT SELECT ON chunks TO plain; CREATE VIEW other AS SELECT")
    # Once a connection has loaded the library, a definer function needs an identity.
    assert reaches_the_secret(wiki.connect(), way)

    findings = wiki.operator.dicts("SELECT * FROM cc_doctor()")
    assert {finding["code"] for finding in findings} == {way.code}
    wiki.sql(next(finding["fix"] for finding in findings if finding["object"] == way.object))

    assert not reaches_the_secret(wiki, way)
    assert wiki.operator.sql("SELECT * FROM cc_doctor()") == []
    with wiki.acting("ana") as c:
        assert c.column("SELECT body FROM chunks") == ["open"]


MENDED = {"view", "chain_of_views"}
CASCADES = {"delete_cascades", "delete_sets_null", "update_cascades"}


def test_a_way_around_is_mended_or_refused_as_it_is_made_unless_it_was_accepted(wiki: Database) -> None:
    wiki.owner.sql(PROTECT)
    for name, way in AROUND.items():
        with wiki.transaction(rollback=True):
            if name in MENDED:
                open_up(wiki, way)
                assert not reaches_the_secret(wiki, way), name
            else:
                with fails("42501", "would open a protected table") as e, wiki.transaction():
                    open_up(wiki, way)
                wiki.sql("SELECT " + e.hint[e.hint.index("cc_accept_finding") : -1])
                open_up(wiki, way)
                assert reaches_the_secret(wiki, way), name
            assert wiki.sql("SELECT * FROM cc_doctor()") == [], name


def test_cc_protect_closes_or_refuses_a_way_that_is_already_there(wiki: Database) -> None:
    for name, way in AROUND.items():
        with wiki.transaction(rollback=True):
            open_up(wiki, way)
            wiki.messages.clear()
            if name in MENDED | CASCADES:
                wiki.sql(PROTECT)
                assert not reaches_the_secret(wiki, way), name
            elif name == "bypassrls":
                wiki.sql(PROTECT)
                assert ["BYPASSRLS" in warning.message for warning in wiki.warnings] == [True]
            else:
                with fails("42501", "cannot protect table"), wiki.transaction():
                    wiki.sql(PROTECT)
                wiki.sql("SELECT cc_protect('chunks', enforce => false)")
                with fails("42501", "cannot protect table"), wiki.transaction():
                    wiki.sql("SELECT cc_enforce('chunks')")
                accept(wiki, way.code, way.object)
                wiki.sql("SELECT cc_enforce('chunks')")


def test_altering_a_sound_object_into_a_way_around_is_refused(wiki: Database) -> None:
    wiki.sql(f"""
        {PROTECT}; CREATE ROLE bi BYPASSRLS; CREATE VIEW v AS TABLE chunks; {SEARCH}
        CREATE FUNCTION helper() RETURNS bigint LANGUAGE sql AS 'SELECT 0';
        CREATE FUNCTION api() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT helper()'
    """)
    wiki.owner.sql("""
        CREATE VIEW own AS TABLE chunks;
        CREATE FUNCTION total() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT count(*) FROM chunks'
    """)
    for statement in (
        "ALTER VIEW v RESET (security_invoker)",
        "ALTER TABLE v SET (security_invoker = false)",
        "CREATE OR REPLACE VIEW v WITH (security_invoker = false) AS TABLE chunks",
        "ALTER VIEW own OWNER TO CURRENT_USER",
        "ALTER FUNCTION total OWNER TO bi",
        "CREATE OR REPLACE FUNCTION helper() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM chunks'",
        "DROP FUNCTION helper; ALTER FUNCTION search RENAME TO helper",
        "ALTER TABLE chunks OWNER TO bi",
        "GRANT SELECT ON chunks TO PUBLIC",
        "GRANT DELETE ON ALL TABLES IN SCHEMA public TO bi",
    ):
        with fails("42501", "would open a protected table"):
            wiki.sql(statement)
    wiki.sql("CREATE OR REPLACE VIEW v AS TABLE chunks; GRANT SELECT ON v TO app")
    assert anonymous(wiki.app).sql("TABLE v") == wiki.sql("SELECT * FROM cc_doctor()") == []


def test_a_view_is_mended_wherever_its_query_names_the_table(wiki: Database) -> None:
    wiki.sql(f"{PROTECT}; CREATE TABLE other (id int)")
    for query in (
        "WITH c AS (TABLE chunks) TABLE c",
        "SELECT 1 FROM other JOIN LATERAL (SELECT FROM public.chunks) c ON true",
        "SELECT 1 UNION SELECT coalesce((SELECT max(id) FROM chunks), 0)",
        "SELECT n FROM unnest(ARRAY(SELECT id FROM chunks TABLESAMPLE SYSTEM (100))) n",
    ):
        wiki.sql(f"CREATE VIEW v AS {query}")
        assert wiki.value("SELECT reloptions FROM pg_class WHERE relname = 'v'") == ["security_invoker=true"]
        wiki.sql("DROP VIEW v")
    wiki.sql("CREATE VIEW v AS TABLE other")
    assert wiki.value("SELECT reloptions FROM pg_class WHERE relname = 'v'") is None


def test_renaming_keeps_an_opening_as_it_was_accepted_or_not(wiki: Database) -> None:
    wiki.sql(PROTECT)
    accept(wiki, "view", "public.v")
    with unwatched(wiki):
        wiki.sql(f"CREATE VIEW v AS TABLE chunks; {AROUND['delete_cascades'].opening}")
    wiki.sql("ALTER VIEW v RENAME TO w; ALTER TABLE chunks RENAME TO pieces")
    assert wiki.sql("SELECT code, object FROM cc_doctor()") == [("cascade", "fk ON public.pieces")]


def test_a_protection_that_commits_after_the_snapshot_counts(wiki: Database) -> None:
    with fails("42501", "materialized view"), wiki.connect().transaction("repeatable read") as late:
        late.sql("SELECT 1")
        wiki.owner.sql(PROTECT)
        late.sql("CREATE MATERIALIZED VIEW m AS TABLE chunks WITH NO DATA")


def test_the_check_keeps_no_lock_on_a_protected_table(wiki: Database) -> None:
    wiki.owner.sql(PROTECT)
    with wiki.owner.transaction():
        wiki.owner.sql("CREATE FUNCTION unrelated() RETURNS int SECURITY DEFINER RETURN 1")
        assert wiki.sql("SELECT mode FROM pg_locks WHERE relation = 'chunks'::regclass") == []


def test_an_update_closes_what_it_can_and_names_the_rest(wiki: Database) -> None:
    with unwatched(wiki):
        wiki.sql(HANDWRITE)
        for name in "view", "materialized_view", "delete_cascades":
            open_up(wiki, AROUND[name])
    wiki.sql("SELECT cc.close_openings()")
    left = wiki.sql("SELECT code, problem FROM cc_doctor()")
    assert [code for code, _ in left] == ["cascade", "materialized_view"]
    assert sorted(warning.message for warning in wiki.warnings) == [problem for _, problem in left]
    assert bodies_seen(wiki, "ana", "v") == {"open"}


def test_cc_protect_itself_closes_truncate_and_an_open_policy(wiki: Database) -> None:
    wiki.owner.sql(f"GRANT TRUNCATE ON chunks TO app; CREATE POLICY wide ON chunks USING (true); {PROTECT}")
    for client in wiki.app, wiki.owner:
        with fails("42501", "cannot truncate"):
            client.sql("TRUNCATE chunks")
    with wiki.acting("ana") as c:
        assert c.column("SELECT body FROM chunks") == ["open"]


@pytest.mark.parametrize(
    "damage", ["DROP POLICY cc_select ON chunks", "ALTER POLICY cc_select ON chunks USING (true)"]
)
def test_a_lost_binding_is_found_and_protecting_again_restores_it(wiki: Database, damage: str) -> None:
    with unwatched(wiki):
        wiki.sql(f"{PROTECT}; {damage}")
    assert bodies_seen(wiki, "ana") == set()
    assert wiki.operator.sql("SELECT code, object FROM cc_doctor()") == [("binding_lost", "public.chunks")]

    wiki.owner.sql(PROTECT)
    assert bodies_seen(wiki, "ana") == {"open"}
    assert wiki.operator.sql("SELECT * FROM cc_doctor()") == []


@pytest.mark.parametrize(
    "damage",
    [
        "DROP POLICY cc_delete ON chunks",
        "ALTER POLICY cc_delete ON chunks USING (true)",
        "ALTER POLICY cc_select ON chunks TO plain",
    ],
)
def test_an_altered_policy_shuts_the_table_until_its_fix_is_run(wiki: Database, damage: str) -> None:
    with unwatched(wiki):
        wiki.sql(f"{PROTECT}; {damage}")
    assert bodies_seen(wiki, "ana") == set()
    wiki.owner.sql(wiki.operator.value("SELECT fix FROM cc_doctor() WHERE code = 'protection_altered'"))
    assert bodies_seen(wiki, "ana") == {"open"}


def test_an_unprotected_parent_is_found(wiki: Database) -> None:
    anonymous(wiki.app)
    with unwatched(wiki):
        wiki.owner.sql(
            f"{PROTECT}; CREATE TABLE everything (LIKE chunks); ALTER TABLE chunks INHERIT everything"
        )
    assert wiki.app.value("SELECT count(*) FROM everything") == 2
    assert wiki.operator.sql("SELECT code, object FROM cc_doctor() WHERE severity = 'error'") == [
        ("unprotected_parent", "public.everything")
    ]

    wiki.owner.sql("CREATE INDEX ON everything (collection_id); SELECT cc_protect('everything')")
    assert wiki.app.value("SELECT count(*) FROM everything") == 0
    assert wiki.operator.sql("SELECT * FROM cc_doctor()") == []


def test_a_foreign_partition_loses_its_grants_and_gets_no_more(db: Database) -> None:
    db.sql("""
        CREATE FOREIGN DATA WRAPPER nowhere; CREATE SERVER shard FOREIGN DATA WRAPPER nowhere;
        CREATE TABLE chunks (tenant_id text) PARTITION BY LIST (tenant_id);
        CREATE FOREIGN TABLE far PARTITION OF chunks FOR VALUES IN ('a') SERVER shard;
        GRANT SELECT (tenant_id) ON far TO app; SELECT cc_protect('chunks');
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO app;
        CREATE FOREIGN TABLE later PARTITION OF chunks DEFAULT SERVER shard
    """)
    assert ["foreign partition" in warning.message for warning in db.warnings] == [True, True]
    for partition in "far", "later":
        with fails("42501", "foreign partition"):
            db.sql(f"GRANT SELECT ON {partition} TO app")
        assert not db.value("SELECT has_any_column_privilege('app', %s, 'SELECT')", partition)


def test_a_mapping_that_outlived_its_role_is_found(wiki: Database) -> None:
    wiki.sql("CREATE ROLE bi; SELECT cc_map_role('bi', 'ana'); DROP OWNED BY bi; DROP ROLE bi")
    wiki.sql(wiki.operator.value("SELECT fix FROM cc_doctor() WHERE code = 'stale_mapping'"))
    wiki.sql("CREATE ROLE bi LOGIN")
    assert wiki.connect("bi").sql("SELECT * FROM cc_whoami()") == []
    assert wiki.operator.sql("SELECT * FROM cc_doctor()") == []


def test_only_an_operator_with_no_identity_may_ask(wiki: Database) -> None:
    wiki.operator.sql("SELECT cc_create_user('root', 'super_admin'); SELECT cc_doctor()")
    with fails("42501"):
        wiki.app.sql("SELECT cc_doctor()")
    with fails("42501"), wiki.owner.acting("root") as c:
        c.sql("SELECT cc_doctor()")
