"""What a directory says in part, and names that several users have."""

from mutations.mutation import Mutation

SCIM = "tests/converters/test_scim.py::test_"
SHARED = "tests/converters/test_shared_names.py::test_"

MUTATIONS = [
    Mutation(
        "A name that two users have grants nothing",
        "src/catalog/directory.rs",
        "grants: reached.grants && is_own",
        "grants: reached.grants || is_own",
        caught_by=(SHARED + "an_external_id_that_two_have_names_neither",),
    ),
    Mutation(
        "A group that comes with no members keeps its denies",
        "src/convert/scim/mod.rs",
        'group.start_list(resource.has("members"));',
        "group.start_list(true);",
        caught_by=(SCIM + "a_group_with_no_members_attribute_denies_those_it_had_and_grants_to_those_added",),
    ),
    Mutation(
        "A name that a PATCH may have removed keeps its denies",
        "sql/sync/directory.sql",
        "    IF result.doubted <> '{}' THEN",
        "    IF false THEN",
        caught_by=(SCIM + "an_address_that_a_patch_may_have_removed_only_denies",),
    ),
]
