"""File shares and Confluence."""

from mutations.mutation import Mutation

SDDL = "tests/converters/test_sddl.py"

MUTATIONS = [
    Mutation(
        "A deny for an unknown SID holds for all",
        "sql/sync/doubts.sql",
        "THEN NOT cc.is_known_sid(unknown_denies.tenant, e.name) END",
        "THEN false END",
        caught_by=("tests/converters/test_unknown_sids.py::test_it_keeps_out_only_whom_it_could",),
    ),
    Mutation(
        "A new file at a pruned path opens none of the old rows",
        "sql/sync/reused_ids.sql",
        "IF NOT stored.refused AND cc.returns_as_it_was(writer, given, stored) THEN",
        "IF cc.returns_as_it_was(writer, given, stored) THEN",
        caught_by=(
            "tests/converters/test_samba_folders.py::"
            "test_a_new_folder_at_a_private_ones_path_does_not_open_the_old_rows",
        ),
    ),
    Mutation(
        "A folder's new deny reaches the files that inherit from it",
        "sql/sync/shares.sql",
        "WHERE change.lost <> '{}' OR change.gained <> '{}';",
        "WHERE change.lost <> '{}';",
        caught_by=(f"{SDDL}::test_a_folder_that_is_listed_alone_takes_its_heirs_along",),
    ),
    Mutation(
        "A page's number does not show that it is another site's page",
        "sql/sync/reused_ids.sql",
        "RETURN id = uid OR right(id, length(uid) + 1) = '-' || uid;",
        "RETURN false;",
        caught_by=(
            "tests/converters/test_confluence.py::test_two_sites_that_count_from_the_same_numbers_keep_apart",
        ),
    ),
]
