"""Citus and TimescaleDB."""

from mutations.mutation import Mutation

WRITES = "tests/citus/test_writes.py::"
TICKETS = "tests/citus/test_tickets.py::"
HYPERTABLES = "tests/timescaledb/test_hypertables.py::"
ON_THE_COORDINATOR = f"{WRITES}test_each_write_is_checked[coordinator]"
BYPASSING = "tests/citus/test_identity.py::test_an_identity_binds_a_role_that_bypasses_row_security"

MUTATIONS = [
    Mutation(
        "An INSERT ... SELECT reaches each shard as a statement",
        "src/pg/citus/planning.rs",
        "returns.set(return_something(query));",
        "returns.set(false && return_something(query));",
        caught_by=(ON_THE_COORDINATOR,),
    ),
    Mutation(
        "A write to a local shard is planned in the usual way",
        "src/pg/citus/planning.rs",
        'super::set(SHORT_CUT, "off",',
        'super::set(SHORT_CUT, "on",',
        caught_by=(f"{WRITES}test_citus_plans_no_write_to_a_local_shard_by_itself",),
    ),
    Mutation(
        "No COPY takes a user's rows into a local shard",
        "src/citus/loads.rs",
        "if copy::is_loading()",
        "if false && copy::is_loading()",
        caught_by=(f"{WRITES}test_a_connection_that_has_not_loaded_the_library_copies_nothing",),
    ),
    Mutation(
        "A shard of the coordinator cannot be truncated by name",
        "src/citus/coordinator.rs",
        "&& is_shard(table) {",
        "&& is_shard(table) && false {",
        caught_by=(f"{WRITES}test_a_shard_of_the_coordinator_is_checked_under_its_own_name",),
    ),
    Mutation(
        "A table is not distributed if it would lose a restrictive policy",
        "sql/citus/doctor.sql",
        "WHERE f.code = 'policy_not_restrictive' AND",
        "WHERE false AND",
        caught_by=(
            "tests/citus/test_set_up.py::test_a_table_with_a_restrictive_policy_of_its_own_is_not_distributed",
        ),
    ),
    Mutation(
        "A delegated function gets a ticket",
        "src/citus/coordinator.rs",
        "|| execution.is_sent_whole()",
        "|| false && execution.is_sent_whole()",
        caught_by=(f"{WRITES}test_a_delegated_function_runs_for_the_user",),
    ),
    Mutation(
        "A worker loads the library for a role that bypasses row security",
        "src/citus/coordinator.rs",
        '"SELECT cc.in_test_mode(); "',
        '"SELECT; "',
        caught_by=(f"{BYPASSING}[postgres-False]",),
    ),
    Mutation(
        "A ticket says when the reader is anonymous",
        "src/citus/coordinator.rs",
        "None if identity::is_anonymous() => Bearer::Anonymous,",
        "None if false => Bearer::Anonymous,",
        caught_by=(f"{BYPASSING}[postgres-False]",),
    ),
    Mutation(
        "No ticket is kept in pg_stat_statements",
        "src/pg/citus/planning.rs",
        "(*query).queryId = 0;",
        "",
        caught_by=(f"{TICKETS}test_no_ticket_is_kept_in_the_statistics",),
    ),
    Mutation(
        "A worker takes a ticket out of pg_stat_activity",
        "src/citus/coordinator.rs",
        "citus::show_activity(ticket::STATEMENT);",
        "",
        caught_by=(f"{TICKETS}test_a_worker_that_shows_more_than_its_coordinator_shows_no_ticket",),
    ),
    Mutation(
        "A protected table cannot become a hypertable",
        "sql/timescale.sql",
        "PERFORM cc.refuse_hypertable(guarded);",
        "NULL;",
        caught_by=(f"{HYPERTABLES}test_a_hypertable_cannot_take_a_protected_name",),
    ),
    Mutation(
        "No protected row reaches a chunk",
        "sql/timescale.sql",
        "PERFORM cc.refuse_hypertable(a) FROM cc.ancestors(relation) a;",
        "NULL;",
        caught_by=(f"{HYPERTABLES}test_no_row_reaches_a_chunk_where_the_library_was_not_loaded",),
    ),
    Mutation(
        "A new continuous aggregate cannot join a protected table",
        "sql/timescale.sql",
        "WHERE a.hypertable = ANY (made) AND",
        "WHERE false AND",
        caught_by=(f"{HYPERTABLES}test_a_continuous_aggregate_cannot_join_a_protected_table",),
    ),
    Mutation(
        "A table that a continuous aggregate joins cannot be protected",
        "sql/timescale.sql",
        "SELECT (a.finding).* FROM cc.aggregates_of(t.relation) a;",
        "SELECT (a.finding).* FROM cc.aggregates_of(t.relation) a WHERE false;",
        caught_by=(f"{HYPERTABLES}test_a_table_that_a_continuous_aggregate_joins_cannot_be_protected",),
    ),
]
