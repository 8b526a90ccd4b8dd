"""Reads work on a streaming standby, follow the primary, and survive promotion."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import pytest

from harness import Cluster, Database, Server, fails
from operations.aftermath import assert_carries_on
from operations.world import VIEWS, World, ids, ids_for

# Each reading function, with a call that gives the user ana something.
READS = {
    "cc_access_matrix": "cc_access_matrix()",
    "cc_acl": "cc_acl('document:salaries')",
    "cc_cache_bytes": "cc_cache_bytes()",
    "cc_can": "cc_can('collection:wiki', 'read')",
    "cc_can_read": "(SELECT id FROM draft WHERE cc_can_read(draft)) s",
    "cc_can_write": "(SELECT id FROM edges WHERE cc_can_write(edges)) s",
    "cc_capabilities": "cc_capabilities()",
    "cc_count": "cc_count('wiki')",
    "cc_effective_scope": "cc_effective_scope()",
    "cc_explain": "cc_explain('document:salaries', 'read')",
    "cc_explain_table": "cc_explain_table('chunks')",
    "cc_feature_level": "cc_feature_level('workspace.notes')",
    "cc_from_confluence": "cc_from_confluence('[]'::jsonb, 'wiki')",
    "cc_from_drive": "cc_from_drive('[]'::jsonb, 'wiki')",
    "cc_from_elastic": "cc_from_elastic('[]'::jsonb, 'wiki')",
    "cc_from_google_directory": "cc_from_google_directory('[]'::jsonb)",
    "cc_from_graph": "cc_from_graph('[]'::jsonb, 'wiki')",
    "cc_from_graph_directory": "cc_from_graph_directory('[]'::jsonb)",
    "cc_from_langchain": "cc_from_langchain('[]'::jsonb, 'wiki')",
    "cc_from_llamaindex": "cc_from_llamaindex('[]'::jsonb, 'wiki')",
    "cc_from_onyx": "cc_from_onyx('[]'::jsonb, 'wiki')",
    "cc_from_scim": "cc_from_scim('[]'::jsonb)",
    "cc_from_sddl": "cc_from_sddl('[]'::jsonb, 'wiki')",
    "cc_from_unstructured": "cc_from_unstructured('[]'::jsonb, 'wiki')",
    "cc_group_keys": "cc_group_keys('{x}'::text[])",
    "cc_list": "cc_list('wiki')",
    "cc_match": "cc_match('a', 'a')",
    "cc_permission_names": "cc_permission_names(49)",
    "cc_permissions": "cc_permissions('collection:wiki')",
    "cc_readable": "cc_readable()",
    "cc_share_targets": "cc_share_targets()",
    "cc_sharing_keys": "cc_sharing_keys(NULL::jsonb)",
    "cc_who_can": "cc_who_can('collection:wiki', 'read')",
    "cc_whoami": "cc_whoami()",
}
OPERATOR_READS = {
    "cc_accepted_findings": "cc_accepted_findings()",
    "cc_doctor": "cc_doctor()",
    "cc_export": "cc_export()",
    "cc_preview": "cc_preview('draft')",
    "cc_protected_schemas": "cc_protected_schemas()",
    "cc_explain_row": "cc_explain_row('chunks', '(0,1)', 'ana')",
}

PARALLEL = """
    SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
    SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL parallel_leader_participation = off;
    SET LOCAL enable_indexscan = off; SET LOCAL enable_bitmapscan = off
"""


@dataclass
class Pair:
    primary: Database
    replica: Database
    world: World

    def change(self, query: str) -> None:
        self.primary.sql(query)
        self.replica.server.catch_up_with(self.primary.server)


@pytest.fixture(scope="module")
def servers() -> Iterator[tuple[Cluster, Server]]:
    with Cluster() as cluster, cluster.server.standby({"hot_standby_feedback": True}) as standby:
        yield cluster, standby


@pytest.fixture
def pair(servers: tuple[Cluster, Server]) -> Iterator[Pair]:
    cluster, standby = servers
    with cluster.database() as primary:
        world = World.load(primary)
        standby.catch_up_with(cluster.server)
        with Database(standby, primary.name) as replica:
            yield Pair(primary, replica, world)


def test_a_standby_gives_every_answer_that_the_primary_does(pair: Pair) -> None:
    assert pair.world.answers(pair.replica) == pair.world.answers(pair.primary)


def test_no_function_that_only_reads_is_left_out_here(db: Database) -> None:
    reading = db.column("""
        SELECT proname FROM pg_proc
        WHERE pronamespace = 'public'::regnamespace AND starts_with(proname, 'cc_') AND provolatile <> 'v'
    """)

    assert set(reading) <= {*READS, *OPERATOR_READS}


def test_every_read_works_on_a_standby_and_takes_no_transaction_id_on_the_primary(pair: Pair) -> None:
    def read_everything(db: Database) -> dict[str, object]:
        views = db.column(VIEWS)
        with db.acting("ana") as c:
            found = {name: c.sql(f"SELECT * FROM {call}") for name, call in READS.items()}
            assert all(found.values())
            found |= {view: c.sql(f"SELECT * FROM {view}") for view in views}
            assert c.value("SELECT pg_current_xact_id_if_assigned()") is None
        with db.owner.transaction() as c:
            found |= {name: c.sql(f"SELECT * FROM {call}") for name, call in OPERATOR_READS.items()}
            assert c.value("SELECT pg_current_xact_id_if_assigned()") is None
        with db.plain.transaction() as c:
            c.sql("SELECT cc_login(%s)", pair.world.personal_key)
            found["cc_login"] = c.sql("SELECT id FROM chunks")
            assert c.value("SELECT pg_current_xact_id_if_assigned()") is None
        return {name: sorted(rows, key=repr) for name, rows in found.items() if name != "cc_cache_bytes"}

    # On a primary the doctor tries out each declaration, which the manual says takes an id.
    pair.change("SELECT cc_undeclare(name, keep => true) FROM cc_declarations")
    assert read_everything(pair.replica) == read_everything(pair.primary)


def test_every_answer_is_the_same_in_read_only_transactions(db: Database) -> None:
    world = World.load(db)
    expected = world.answers(db)

    db.sql(f"ALTER DATABASE {db.name} SET default_transaction_read_only = on")

    assert world.answers(db) == expected


def test_parallel_workers_on_a_standby_know_the_identity(pair: Pair) -> None:
    for user in ("ana", "bo", "cy"):
        for table in ("chunks", "labelled", "notes", "parts"):
            with pair.replica.acting(user) as c:
                c.sql(PARALLEL)
                plan = c.plan(f"SELECT id FROM {table}", options="ANALYZE")
                assert "Workers Launched: 1" in plan or "Workers Launched: 2" in plan
                assert ids(c, table) == ids_for(pair.primary, user, table)


@pytest.mark.parametrize(
    "revoke",
    [
        "cc_revoke('collection:wiki', 'group:staff')",
        "cc_remove_member('group:staff', 'group:temps')",
        "cc_alter_user('bo', enabled => false)",
    ],
)
def test_a_replayed_revoke_holds_from_the_next_snapshot(pair: Pair, revoke: str) -> None:
    replica = pair.replica
    with replica.acting("bo") as fresh, replica.acting("bo", isolation="repeatable read") as fixed:
        assert ids(fresh) == ids(fixed) == ["open", "wiki"]

        pair.change(f"SELECT {revoke}")

        assert "wiki" not in ids(fresh)
        assert "wiki" in ids(fixed)


def test_a_grant_that_is_rolled_back_never_shows(pair: Pair) -> None:
    with pair.primary.operator.transaction(rollback=True) as c:
        c.sql("SELECT cc_allow('collection:private', 'user:bo', 'viewer')")
        pair.change("SELECT cc_create_collection('flushes the log')")
        assert ids_for(pair.replica, "bo") == ["open", "wiki"]

    pair.change("SELECT cc_create_collection('and again')")
    assert ids_for(pair.replica, "bo") == ["open", "wiki"]


def test_a_standby_logs_its_own_reads(pair: Pair) -> None:
    pair.change("SELECT cc_set_option('log_reads', true)")
    mark = pair.replica.server.log_position()

    ids_for(pair.replica, "bo")

    lines = [line for line in pair.replica.server.log(mark).splitlines() if "cc.read" in line]
    assert [json.loads(line[line.index("{") :])["user_id"] for line in lines] == ["bo"]


def test_a_standby_refuses_changes_as_read_only(pair: Pair) -> None:
    for call in (
        "cc_create_user('new')",
        "cc_deny('collection:wiki', 'user:bo', 'read')",
        "cc_drop('user:bo')",
    ):
        with fails("25006"):
            pair.replica.operator.sql(f"SELECT {call}")


def test_a_promoted_standby_carries_on_in_its_open_connections() -> None:
    with Cluster() as cluster:
        primary = cluster.database()
        world = World.load(primary)
        before = world.answers(primary)
        with cluster.server.standby() as standby, Database(standby, primary.name) as replica:
            primary.sql("BEGIN; SELECT cc_revoke('document:salaries', 'group:temps', 'deny')")
            primary.connect().sql("SELECT pg_switch_wal()")
            standby.catch_up_with(cluster.server)
            assert ids_for(replica, "bo") == ["open", "wiki"]

            cluster.server.crash()
            standby.promote()

            assert world.answers(replica) == before
            assert_carries_on(replica, world)
