"""Memory, and calls that must stop."""

from mutations.mutation import Mutation

OUT_OF_MEMORY = "tests/resources/test_out_of_memory.py"
REFUSED = f"{OUT_OF_MEMORY}::test_a_refused_allocation_is_an_error_and_the_connection_goes_on"
BOUNDED = "tests/resources/test_bounded_memory.py"
EXACT = f"{BOUNDED}::test_an_exact_search_keeps_no_more_than_its_limit_or_work_mem"
CANDIDATES = f"{BOUNDED}::test_a_scan_lists_only_the_candidates_that_fit"

MUTATIONS = [
    Mutation(
        "An allocation that the system refuses is borrowed, and does not end the process",
        "src/pg/allocator.rs",
        ".or_else(|| overdraft::take(layout))",
        ".or_else(|| overdraft::take(layout).filter(|_| layout.size() == 0))",
        caught_by=(f"{REFUSED}[data]",),
    ),
    Mutation(
        "Addresses are held back for each large block to double",
        "src/pg/allocator/reserve.rs",
        "2 * IN_LARGE_BLOCKS.load(Relaxed) + COPIES_OF_INPUT * LARGEST_INPUT.load(Relaxed)",
        "COPIES_OF_INPUT",
        caught_by=(f"{OUT_OF_MEMORY}::test_a_block_can_double_under_a_limit_on_addresses",),
    ),
    Mutation(
        "A refused allocation is an error",
        "src/pg/allocator.rs",
        "if !is_held_off && reserve::is_short() {",
        "if is_held_off && reserve::is_short() {",
        caught_by=(f"{REFUSED}[data]",),
    ),
    Mutation(
        "The server can report that it is out of memory, however little is left",
        "src/pg/allocator/reserve.rs",
        "== PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as i32",
        "== PgSqlErrorCode::ERRCODE_DISK_FULL as i32",
        caught_by=(f"{OUT_OF_MEMORY}::test_the_server_runs_out_in_small_pieces_under_our_frames",),
    ),
    Mutation(
        "A parser stops at a cancel",
        "src/model/json.rs",
        "        may_stop();\n        Deserialize::deserialize(deserializer).map(Self)",
        "        Deserialize::deserialize(deserializer).map(Self)",
        caught_by=("tests/resources/test_long_calls.py::test_a_timeout_stops_a_parser[pages]",),
    ),
    Mutation(
        "An exact search keeps only the nearest rows",
        "src/planner/nearest/found.rs",
        "self.rows.len() >= 2 * self.most",
        "self.rows.len() >= 2000 * self.most",
        caught_by=(f"{EXACT}[10]",),
    ),
    Mutation(
        "A search for more rows than work_mem holds sorts them on disk",
        "src/planner/nearest/search.rs",
        "wanted > work_memory() / BYTES_PER_ROW",
        "wanted > work_memory() * BYTES_PER_ROW",
        caught_by=(f"{EXACT}[100000]",),
    ),
    Mutation(
        "A part of a listing serves only the pages that lie in it",
        "sql/listings.sql",
        "(listing[3] = 0 OR start > 4)",
        "true",
        caught_by=(f"{BOUNDED}::test_a_listing_that_outgrows_work_mem_is_kept_a_part_at_a_time",),
    ),
    Mutation(
        "An index scan is not given more names than fit in memory",
        "src/planner/narrow.rs",
        "widest.min(WIDEST)",
        "widest.max(WIDEST).min(WIDEST)",
        caught_by=(CANDIDATES,),
    ),
    Mutation(
        "A follower's index scan is not given more keys than fit in memory",
        "src/planner/narrow.rs",
        "parent_rows().unwrap_or(0.0)",
        "parent_rows().map_or(0.0, |_| 1.0)",
        caught_by=(CANDIDATES,),
    ),
    Mutation(
        "A cached plan does not list the candidates of a reader who has too many",
        "src/planner/narrow.rs",
        "if widest < 1.0 {",
        "if widest < 0.0 {",
        caught_by=(CANDIDATES,),
    ),
    Mutation(
        "An iterative HNSW scan keeps to a multiple of work_mem",
        "src/planner/nearest/strategy.rs",
        "const OWN_MULTIPLIER: f64 = 8.0;",
        "const OWN_MULTIPLIER: f64 = 1000.0;",
        caught_by=(
            "tests/search/test_nearest_promises.py::test_an_iterative_scan_is_given_the_memory_for_its_depth",
        ),
    ),
    Mutation(
        "A purge deletes a part at a time",
        "sql/protect/rows.sql",
        "cc.locked_places(t, condition, most)",
        "cc.locked_places(t, condition)",
        caught_by=("tests/resources/test_purges.py::test_a_purge_needs_no_memory_for_each_row",),
    ),
]
