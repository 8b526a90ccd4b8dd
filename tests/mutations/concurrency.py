"""Concurrent changes end as some serial order would, or fail."""

from mutations.mutation import Mutation

RACES = "tests/reference/test_reference_races.py"


def race(name: str) -> tuple[str]:
    return (f"{RACES}::test_a_known_race_ends_as_in_the_order_of_its_commits[{name}]",)


MUTATIONS = [
    Mutation(
        "What a change rests on is checked again at the commit",
        "src/catalog/premises.rs",
        "if !hold_since(0) {",
        "if !hold_since(SubTransactionId::MAX) {",
        race("admins_who_demote_each_other"),
    ),
    Mutation(
        "Two who could undo each other's premises commit in turn",
        "sql/locks.sql",
        "RETURN tenant = -1 OR EXISTS (",
        "RETURN false AND EXISTS (",
        (f"{RACES}::test_two_who_demote_each_other_cannot_both_be_past_their_checks",),
    ),
    Mutation(
        "A sync notices a change to what it has compared",
        "sql/sync/steps.sql",
        "format('cc.any_changed(%s, %L, $1)', tenant, pg_current_snapshot())",
        "'false'",
        race("an_acl_in_a_long_mirror"),
    ),
    Mutation(
        "A sync notices something new that it would have pruned",
        "sql/sync/apply.sql",
        "FROM unnest(tenants) t WHERE header.prune;",
        "FROM unnest(tenants) t WHERE false;",
        race("pruning"),
    ),
    Mutation(
        "The right to edit a resource must last until the commit",
        "sql/rights.sql",
        "cc.refuse_read_only(), cc.rely_on_verbs(resource, verbs);",
        "cc.refuse_read_only();",
        race("managers_who_deny_each_other"),
    ),
    Mutation(
        "So must the right over all that a change widens",
        "sql/content/widening.sql",
        "format('cc.has_on_all($1, %L, false)', verb)",
        "'true'",
        race("a_right_on_an_heir"),
    ),
    Mutation(
        "A change that widened nothing must still not at the commit",
        "sql/content/widening.sql",
        "PERFORM cc.note_premise(target.tenant, question, 'false');",
        "NULL;",
        race("an_allow_below_a_new_deny"),
    ),
    Mutation(
        "A loader's move does not escape a deny that is being added",
        "sql/content/loaders.sql",
        "format('cc.leaves_limits(%L, %L)', document, destination)",
        "'false'",
        race("a_loaders_move_and_a_new_deny"),
    ),
    Mutation(
        "A membership is locked before its end is read",
        "sql/directory/groups.sql",
        "PERFORM cc.lock_membership(holder, inside);",
        "NULL;",
        race("the_end_of_a_membership"),
    ),
    Mutation(
        "Two users cannot take one granted email at once",
        "sql/write/user_names.sql",
        "format('cc.any_clash($1, %L)', names)",
        "'false'",
        race("one_named_email_for_two"),
    ),
    Mutation(
        "Nothing is granted to an email that a second user is taking",
        "sql/write/user_names.sql",
        "format('cc.has_new_sharer(%s, %L)', tenant, pg_current_snapshot())",
        "'false'",
        race("a_grant_to_an_email_that_is_being_shared"),
    ),
    Mutation(
        "A mirror holds the pruned user whom it denies",
        "sql/write/principals.sql",
        "= (tenant, kind, name) FOR KEY SHARE;",
        "= (tenant, kind, name);",
        race("a_deny_for_someone_pruned"),
    ),
    Mutation(
        "Revoking a key waits for a key that is being made through it",
        "sql/write/retire.sql",
        "keys bigint[] := cc.lock_derived_keys(ids);",
        "keys bigint[] := cc.with_derived_keys(ids);",
        race("a_key_from_the_key_of_a_user_who_is_being_dropped"),
    ),
    Mutation(
        "A declared document holds its collection",
        "sql/tables/settle.sql",
        "'collection', n.name) FOR KEY SHARE) r;",
        "'collection', n.name)) r;",
        race("a_declared_document_and_a_drop"),
    ),
    Mutation(
        "An edit of an ACL waits for its declared entries",
        "sql/content/tree.sql",
        "IF ids <> '{}' AND EXISTS (",
        "IF false AND EXISTS (",
        race("a_declared_entry_and_an_edit"),
    ),
]
