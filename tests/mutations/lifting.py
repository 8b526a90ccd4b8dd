"""Lifted policies, the guards' triggers, the catalog that DDL goes by, and time."""

from mutations.mutation import Mutation

LIFTS = "tests/enforce/test_lifts.py::test_"
HELD = "tests/enforce/test_held_cursors.py::test_"
REPLICA = "tests/migrations/test_replica_role.py::test_"
LATEST = "tests/migrations/test_latest_catalog.py::test_"
INDEXES = "tests/migrations/test_ignored_indexes.py::test_"
VIEWS = "tests/operations/test_restored_views.py::test_"
TIME = "tests/identity/test_time.py::test_"

MUTATIONS = [
    Mutation(
        "A query that was cached under a lift gets its policies again",
        "src/enforce/bypass.rs",
        "    if has_lost_policies {",
        "    if has_lost_policies && identity::is_set() {",
        caught_by=(LIFTS + "a_statement_that_a_purge_has_only_prepared_gets_its_policies",),
    ),
    Mutation(
        "What users' code has planned under a lift is not kept",
        "src/enforce/unforced.rs",
        "HAS_PLANNED.set(true);",
        "HAS_PLANNED.set(false);",
        caught_by=(LIFTS + "what_a_cascade_has_planned_serves_nobody_else",),
    ),
    Mutation(
        "An owner's trigger works on all rows in a purge, whatever was planned before",
        "src/maintenance/mod.rs",
        "scan.mark(Mark::Owners);",
        "",
        caught_by=(LIFTS + "what_a_purge_has_planned_serves_nobody_else",),
    ),
    Mutation(
        "A cursor ends with the lift under which it has read",
        "src/enforce/cursors.rs",
        "        cursor.end();",
        "        drop(cursor);",
        caught_by=(LIFTS + "a_cursor_that_a_purge_has_opened_ends_with_it",),
    ),
    Mutation(
        "A plan of maintenance runs only in maintenance",
        "src/maintenance/mod.rs",
        "scan.mark(Mark::Lifted);\n        Lift::Calling(CHECKS)",
        "scan.mark(Mark::Open);\n        Lift::Calling(CHECKS)",
        caught_by=(LIFTS + "a_cursor_of_maintenance_is_not_read_after_it",),
    ),
    Mutation(
        "A lift opens only the tables of one owner",
        "src/enforce/open_plans.rs",
        "!row_security::is_owned_by(used.table, owner)",
        "row_security::is_owned_by(used.table, Oid::INVALID)",
        caught_by=(LIFTS + "one_owners_code_gets_no_rows_of_another",),
    ),
    Mutation(
        "A role with only privileges creates no trigger on a protected table",
        "sql/maintenance/ddl.sql",
        "PERFORM cc.check_new_trigger(relation);",
        "NULL;",
        caught_by=(LIFTS + "a_role_with_only_privileges_adds_no_code_to_a_purge",),
    ),
    Mutation(
        "A foreign key's check returns nothing of the rows that it finds",
        "src/pg/impose.rs",
        "pgrx::is_a(target.expr.cast(), NodeTag::T_Const)",
        "!pgrx::is_a(target.expr.cast(), NodeTag::T_Query)",
        caught_by=(LIFTS + "no_query_passes_for_a_foreign_keys_by_its_text",),
    ),
    Mutation(
        "A command that has failed is no longer running",
        "src/maintenance/mod.rs",
        "ddl::forget_since(subtransaction);",
        "ddl::forget_since(subtransaction | SubTransactionId::MAX);",
        caught_by=(LIFTS + "only_the_validation_of_a_foreign_key_sees_all_rows",),
    ),
    Mutation(
        "Only ALTER TABLE's own query validates a foreign key",
        "src/pg/statement.rs",
        "here.depth == self.depth + 1 && here.snapshot != self.snapshot",
        "here.depth > self.depth || here.snapshot != self.snapshot",
        caught_by=(LIFTS + "a_function_that_alter_table_calls_validates_no_key",),
    ),
    Mutation(
        "Another owner's function lends no rows in a purge",
        "src/enforce/open_plans.rs",
        "&& !caller::owner_has_borrowed()",
        "|| !caller::owner_has_borrowed()",
        caught_by=(LIFTS + "one_owners_code_gets_no_rows_of_another",),
    ),
    Mutation(
        "Another owner's cursor lends no rows in a purge",
        "src/enforce/mod.rs",
        "    open_plans::check_owners_cursor(execution);\n",
        "",
        caught_by=(LIFTS + "one_owners_code_gets_no_rows_of_another",),
    ),
    Mutation(
        "The cursor of a STABLE function keeps its statement's time",
        "src/pg/cursor.rs",
        "snapshot.active_count == 1",
        "snapshot.active_count >= 1",
        caught_by=(TIME + "the_cursor_of_a_stable_function_is_a_part_of_its_statement",),
    ),
    Mutation(
        "A command that drops or loosens a table is judged under its lock",
        "src/pg/ddl.rs",
        "pg_sys::LockRelationOid(table, lock as i32)",
        "pg_sys::LockRelationOid(table, lock.min(1) as i32)",
        caught_by=(LATEST + "a_command_that_has_waited_for_a_writer_who_went_on_to_protect_the_table",),
    ),
    Mutation(
        "The doctor finds an event trigger that sleeps",
        "sql/doctor/upkeep.sql",
        "g.evtenabled <> 'A'",
        "g.evtenabled = 'D'",
        caught_by=(REPLICA + "the_doctor_finds_an_event_trigger_that_sleeps",),
    ),
    Mutation(
        "A held cursor is locked while anyone else is asking",
        "src/pg/cursor.rs",
        "if is_locked { PORTAL_DONE }",
        "if is_locked { PORTAL_READY }",
        caught_by=(HELD + "plpgsql_reads_a_held_cursor_only_for_its_user",),
    ),
    Mutation(
        "The triggers fire under session_replication_role = replica",
        "sql/protect/policies.sql",
        "PERFORM cc.wake_triggers(member);",
        "",
        caught_by=(REPLICA + "a_trigger_is_made_to_fire_in_every_session",),
    ),
    Mutation(
        "Triggers that a command or an earlier release's dump leaves asleep are woken",
        "sql/maintenance/ddl.sql",
        "PERFORM cc.wake_triggers(relation);",
        "NULL;",
        caught_by=(REPLICA + "those_of_an_earlier_releases_dump_are_woken",),
    ),
    Mutation(
        "DDL goes by the latest catalog",
        "src/maintenance/ddl.rs",
        "    caller::see_latest();\n",
        "",
        caught_by=(LATEST + "ddl_under_an_old_snapshot",),
    ),
    Mutation(
        "A command is judged after whoever is protecting its table",
        "src/maintenance/ddl.rs",
        "        command.await_tables();\n",
        "",
        caught_by=(LATEST + "a_command_that_has_waited_for_another",),
    ),
    Mutation(
        "What EXPLAIN ANALYZE creates fires the event triggers",
        "src/pg/commands/explained.rs",
        '== "analyze"',
        '== "analyse"',
        caught_by=(LATEST + "what_explain_analyze_creates_is_checked_like_anything_else",),
    ),
    Mutation(
        "Statistics that could quote a row are refused under an identity",
        "src/pg/ddl.rs",
        'transformStatsStmt(table, copy, c"".as_ptr()));',
        'transformStatsStmt(table, copy, c"".as_ptr()));\nif create.transformed { return false; }',
        caught_by=(LATEST + "statistics_that_could_quote_a_hidden_row_need_a_transaction_with_no_identity",),
    ),
    Mutation(
        "The catalog's indexes are used under ignore_system_indexes",
        "src/pg/heap.rs",
        "IgnoreSystemIndexes = false",
        "IgnoreSystemIndexes = true",
        caught_by=(INDEXES + "a_partial_index_of_the_catalog_keeps_its_predicate",),
    ),
    Mutation(
        "A guard sees the row as the table's own triggers leave it",
        "src/protect/guard.rs",
        "            require_final_row(event);\n",
        "",
        caught_by=(INDEXES + "a_guard_that_would_fire_before_the_tables_own_trigger_refuses",),
    ),
    Mutation(
        "Each statement of a message has its own time",
        "src/pg/snapshot.rs",
        "pg_sys::GetCurrentTimestamp()",
        "pg_sys::GetCurrentStatementStartTimestamp()",
        caught_by=(TIME + "a_key_lapses_within_a_message",),
    ),
    Mutation(
        "Parallel workers go by their leader's time",
        "src/identity/workers.rs",
        "|handover| handover.time",
        "|handover| handover.time.min(0)",
        caught_by=(TIME + "workers_go_by_the_time_of_their_statement_and_not_of_its_message",),
    ),
    Mutation(
        "A restore closes the views that it gives to a superuser",
        "sql/maintenance/restores.sql",
        "        PERFORM cc.close_restored_table(relation);",
        "        NULL;",
        caught_by=(VIEWS + "so_they_are_in_a_schema_with_no_grants",),
    ),
]
