"""Concurrent changes end as some serial order would, or fail."""

from mutations.mutation import Mutation

RACES = "tests/reference/test_reference_races.py"
ROWS = "tests/operations/test_concurrent_rows.py"


def race(name: str) -> tuple[str]:
    return (f"{RACES}::test_a_known_race_ends_as_in_the_order_of_its_commits[{name}]",)


MUTATIONS = [
    Mutation(
        "What a change rests on is checked again at the commit",
        "src/catalog/premises.rs",
        "|| hold_since(0));",
        "|| hold_since(SubTransactionId::MAX));",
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
        "ELSE cc.lock_derived_keys(ids) END;",
        "ELSE cc.with_derived_keys(ids) END;",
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
    Mutation(
        "A drop fails if another transaction has added a row to what it drops",
        "sql/content/carried.sql",
        "RETURN writers <> '{}';",
        "RETURN false;",
        race("a_purge_after_a_row"),
    ),
    Mutation(
        "A move fails if another transaction has added a row that it would strand",
        "sql/write/moves.sql",
        "  'move')\n        LOOP",
        "  NULL)\n        LOOP",
        race("a_move_after_a_row"),
    ),
    Mutation(
        "Registering an id adopts no row that another transaction has added",
        "sql/write/resource_checks.sql",
        ", change => CASE WHEN mode <> 'mirror' THEN 'arrival' END)",
        ")",
        race("an_adoption_after_a_row"),
    ),
    Mutation(
        "An insert fails if what its row names has been dropped or moved",
        "src/catalog/premises/inserts.rs",
        'answer.as_deref() == Some("false")',
        "answer.is_some()",
        race("a_purge_before_a_row"),
    ),
    Mutation(
        "An insert fails if its document has been registered out of the user's reach",
        "src/protect/row_evaluator.rs",
        "Operation::Insert && document.is_some()",
        "Operation::Insert && document.is_none()",
        race("an_adoption_before_a_row"),
    ),
    Mutation(
        "A loader's COPY fails if what its rows name has gone",
        "src/enforce/mod.rs",
        "        note_insert(table);\n",
        "",
        (f"{ROWS}::test_a_load_and_a_change_to_its_document_do_not_both_commit",),
    ),
    Mutation(
        "An insert and a drop cannot both be past their checks",
        "src/catalog/premises.rs",
        "(true, true) => Turn::WithWriters,",
        "(true, true) => Turn::WithReaders,",
        (f"{ROWS}::test_a_purge_waits_for_an_insert_that_is_past_its_check",),
    ),
    Mutation(
        "Nor can an insert and the registration of its document",
        "src/catalog/premises/inserts.rs",
        "arrivals.chain(",
        "arrivals.take(0).chain(",
        (f"{ROWS}::test_a_registration_waits_for_such_an_insert_only_if_it_named_an_unregistered_document",),
    ),
    Mutation(
        "A loader's document takes no new row from the collection above",
        "sql/content/carried.sql",
        "exactly => unwanted = 'another'",
        "exactly => false",
        (f"{ROWS}::test_a_loader_does_not_register_a_document_below_the_collection_of_a_new_row",),
    ),
    Mutation(
        "A tenant is not dropped from under a new row",
        "sql/drop/drop.sql",
        "is_arrival => false) FROM unnest(doomed) d;",
        "is_arrival => false) FROM unnest(doomed[:0]) d;",
        race("a_purged_tenant_after_a_row"),
    ),
    Mutation(
        "A sign-up needs its option until the commit",
        "sql/directory/users.sql",
        "'cc.is_on(''allow_sign_up'')'",
        "'true'",
        (f"{ROWS}::test_a_change_rests_on_the_options_until_it_commits",),
    ),
    Mutation(
        "No unlabelled connection commits once labels are required",
        "sql/write/resource_checks.sql",
        "THEN EXISTS (SELECT FROM cc.unlabelled_connections($1))",
        "THEN false",
        (f"{ROWS}::test_a_change_rests_on_the_options_until_it_commits",),
    ),
    Mutation(
        "An update in maintenance fails if what its rows now name has gone",
        "src/enforce/mod.rs",
        "used.updates && settings::maintenance().is_some()",
        "used.updates && used.inserts",
        (f"{ROWS}::test_an_update_in_maintenance_fails_if_its_new_document_has_gone",),
    ),
]
