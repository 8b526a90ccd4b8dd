"""Tokens, suspended keys, and the lists of loaders."""

from mutations.mutation import Mutation

PROVIDERS = "tests/identity/test_providers.py::test_"

MUTATIONS = [
    Mutation(
        "A token's client is its audience only if it names no other",
        "src/token/claims.rs",
        "|| names_none && clients",
        "|| (names_none || true) && clients",
        caught_by=(PROVIDERS + "a_token_with_no_audience_is_for_its_client",),
    ),
    Mutation(
        "A token that lacks its groups claim keeps every group's denies",
        "src/token/claims.rs",
        "None => return Ok(None),",
        "None => Some(Vec::new()),",
        caught_by=(PROVIDERS + "a_token_that_lacks_its_groups_is_denied_whatever_any_group_is",),
    ),
    Mutation(
        "A path is denied whatever any part of it is",
        "src/token/names.rs",
        "(1..=parts.len())",
        "(2..=parts.len())",
        caught_by=(PROVIDERS + "a_path_is_denied_whatever_a_part_of_it_is_and_granted_only_as_a_whole",),
    ),
    Mutation(
        "Chunks of one document let in only those on every list",
        "src/convert/loaders/mod.rs",
        "admits(&earlier, one) && admits(&readers, one)",
        "admits(&earlier, one) || admits(&readers, one)",
        caught_by=(
            "tests/converters/test_loader_lists.py::test_chunks_that_differ_let_in_only_those_on_every_list",
        ),
    ),
]
