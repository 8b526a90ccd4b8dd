"""Declared tables, and revokes that nothing holds up."""

from mutations.mutation import Mutation

TABLES = "tests/source_tables"
REVOKES = "tests/operations/test_concurrent_revokes.py"

MUTATIONS = [
    Mutation(
        "A passing error closes no declaration",
        "sql/locks.sql",
        "'40', '53', '54',",
        "'40', '54',",
        (f"{TABLES}/test_passing_errors.py::test_running_out_of_temporary_space",),
    ),
    Mutation(
        "A read-only key writes no declared table",
        "sql/tables/rights.sql",
        "PERFORM cc.refuse_read_only();",
        "NULL;",
        (f"{TABLES}/test_confined_roles.py::test_a_read_only_key_changes_nothing_in_any_way",),
    ),
    Mutation(
        "A declared row gives nothing to the next holder of an id",
        "sql/tables/settle.sql",
        "THEN f.rows ELSE -f.rows END",
        "THEN f.rows ELSE 0 END",
        (f"{TABLES}/test_writers.py::test_a_uid_says_whether_an_id_means_the_same",),
    ),
    Mutation(
        "A mirror that has lost a race keeps new rivals out",
        "sql/sync/attempts.sql",
        "PERFORM cc.shut_gate(t.id)",
        "PERFORM t.id",
        (f"{REVOKES}::test_a_worker_cannot_overtake_a_mirror_again_and_again[wiki]",),
    ),
]
