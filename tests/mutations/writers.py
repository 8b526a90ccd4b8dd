"""Whose a rule is, sources that stop, and collections that a source fills."""

from mutations.mutation import Mutation

WRITERS = "tests/sync/test_writers.py::test_"
LAPSING = "tests/sync/test_lapsing.py::test_"
FILLED = "tests/sync/test_filled_collections.py::test_"

MUTATIONS = [
    Mutation(
        "A sync replaces only its own entries",
        "sql/write/entries.sql",
        "WHERE a.writer <> cc.by_doubt() AND cc.may_replace(writer, a.writer)",
        "WHERE a.writer <> cc.by_doubt()",
        caught_by=(WRITERS + "limits_by_hand_hold_through_syncs_until_the_hand_lifts_them",),
    ),
    Mutation(
        "A writer prunes only what it lists",
        "sql/sync/prune.sql",
        "FILTER (WHERE NOT is_shared), '{}'),",
        "FILTER (WHERE true), '{}'),",
        caught_by=(WRITERS + "a_writer_prunes_only_what_it_alone_lists",),
    ),
    Mutation(
        "The restriction of each writer must pass",
        "src/model/decide.rs",
        "NEXT_LIST).all(admits)",
        "NEXT_LIST).any(admits)",
        caught_by=(WRITERS + "limits_by_hand_hold_through_syncs_until_the_hand_lifts_them",),
    ),
    Mutation(
        "A cache does not outlive a change of its source's clock",
        "src/catalog/lapses.rs",
        "before == *end || (",
        "before <= *end || (",
        caught_by=(LAPSING + "each_kind_of_grant_lapses_and_holds_again_at_the_next_sync",),
    ),
    Mutation(
        "A lapsed membership grants nothing",
        "src/catalog/records/directory.rs",
        "grants: lapses::grants(writer(row))",
        "grants: lapses::grants(writer(row)) || row.bigint(column).is_some()",
        caught_by=(LAPSING + "a_preview_tells_a_lapsed_member_from_one_by_hand",),
    ),
    Mutation(
        "A deny on a filled collection holds for everything in it",
        "src/model/decide.rs",
        "    own.defer_to(&above.firm);\n",
        "",
        caught_by=(FILLED + "another_writers_deny_holds_below_whatever_is_nearer",),
    ),
    Mutation(
        "An unlisted document is hidden",
        "src/protect/row_evaluator.rs",
        "collection.filled && document.is_some()",
        "collection.filled && document.is_none()",
        caught_by=(FILLED + "a_source_fills_a_collection_of_the_hands_only_by_listing_documents",),
    ),
]
