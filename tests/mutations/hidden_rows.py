"""What keeps a hidden row from showing in a query's errors, notices, calls and estimates."""

from mutations.mutation import Mutation


def channel(test: str) -> tuple[str, ...]:
    return (f"tests/hidden/test_channels.py::{test}",)


MUTATIONS = [
    Mutation(
        "A filter that is not inert comes after the check",
        "src/pg/planner/sequence.rs",
        "(*other.info).leakproof = false;",
        "",
        caught_by=("tests/hidden/test_random_queries_agree.py::test_random_queries_agree",),
    ),
    Mutation(
        "So does a condition that a join hands to the scan",
        "src/planner/sequence.rs",
        "if !joined.is_empty() {",
        "if joined.is_empty() {",
        caught_by=channel("test_a_condition_of_a_join_waits_for_the_check"),
    ),
    Mutation(
        "So does another policy, or an equality that is merged with one",
        "src/pg/planner/sequence.rs",
        "if other.level() <= level {",
        "if other.level() + 1000 <= level {",
        caught_by=channel("test_an_equality_that_is_merged_with_a_policys_waits_for_the_check"),
    ),
    Mutation(
        "Only an inert condition enters one of our views",
        "sql/fences.sql",
        "v, cc.fence()'",
        "v'",
        caught_by=("tests/hidden/test_views.py::test_a_condition_meets_only_the_rows_that_a_view_shows",),
    ),
    Mutation(
        "Texts with no common collation are not compared before the check",
        "src/pg/planner/inert.rs",
        "Oid::INVALID => !operands.iter().any(is_text),",
        "Oid::INVALID => true || operands.iter().any(is_text),",
        caught_by=channel("test_a_filter_that_could_show_a_row_waits_for_the_check"),
    ),
    Mutation(
        "A variable that an early filter needs is read as the statement starts",
        "src/pg/parameters.rs",
        "item.cacheId < 0",
        "item.cacheId < -1000",
        caught_by=channel("test_a_variable_that_cannot_be_read_fails_whatever_the_rows"),
    ),
    Mutation(
        "A bitmap's recheck uses the operand's kept value",
        "src/pg/planner/shield.rs",
        "rechecks.push(asked.rewrite(|node| form(node).map(|(_, once)| once.again)));",
        "rechecks.push(asked);",
        caught_by=channel("test_a_recheck_evaluates_no_operand"),
    ),
    Mutation(
        "A plain scan that would evaluate an operand again is not offered",
        "src/pg/planner/shield.rs",
        "if replaced.is_empty() {",
        "if replaced.len() < 1000 {",
        caught_by=channel("test_a_recheck_evaluates_no_operand"),
    ),
    Mutation(
        "An intersection of bitmaps starts its one loud part first",
        "src/pg/planner/shield.rs",
        "loud.into_iter().take(1).chain(quiet)",
        "quiet.into_iter().chain(loud)",
        caught_by=channel("test_an_intersection_starts_no_operand_late"),
    ),
    Mutation(
        "GiST is not given an operand that it could refuse",
        "src/planner/filters.rs",
        "index.is_gist() &&",
        "!index.is_gist() &&",
        caught_by=channel("test_gist_is_not_given_an_operand_that_it_could_refuse"),
    ),
    Mutation(
        "A sieve that is not inert needs every policy before it",
        "src/planner/nearest/sieve.rs",
        "holds_policies &= !is_policy;",
        "holds_policies |= !is_policy;",
        caught_by=channel("test_a_sieve_meets_a_hidden_row_with_nothing_that_could_show_it"),
    ),
    Mutation(
        "An index measures hidden rows only for a role with indexed filters",
        "src/planner/nearest/path.rs",
        "None => is_refused().then_some(None),",
        "None => (is_refused() && false).then_some(None),",
        caught_by=channel("test_an_index_measures_hidden_rows_only_for_a_role_with_indexed_filters"),
    ),
    Mutation(
        "The planner knows hidden values only for such a role",
        "src/planner/statistics.rs",
        "&& !column.is_key()",
        "&& column.is_key()",
        caught_by=channel("test_estimates_know_hidden_values_only_for_a_role_with_indexed_filters"),
    ),
    Mutation(
        "Only such a role gets a BM25 score",
        "src/planner/statistics.rs",
        "&& !role_has_filters()",
        "&& role_has_filters()",
        caught_by=channel("test_a_score_by_the_whole_table_needs_indexed_filters"),
    ),
    Mutation(
        "An aggregate's scan is exact, whatever its LIMIT",
        "src/pg/planner/top.rs",
        "!(query.hasAggs || is_minimum)",
        "!(query.hasAggs && is_minimum)",
        caught_by=("tests/search/test_nearest_exact.py::test_a_query_that_is_no_top_k_is_exact",),
    ),
]
