"""The shortcuts by which a call or a command passes over what it does not concern."""

from mutations.mutation import Mutation

FINDING = "tests/tables/test_finding_tables.py::"
GUARD = "tests/doctor/test_guarded_partitions.py::"
ATTACHED = GUARD + "test_it_looks_below_a_table_that_is_attached_and_at_one_that_is_created"
FEW = FINDING + "test_a_table_of_some_ids_or_of_one_tenant_counts_for_those"

MUTATIONS = [
    Mutation(
        "A connection's list of tables follows each change of a table",
        "src/protect/roots.rs",
        "changed.into_iter().for_each(|table| self.read(table));",
        "changed.into_iter().take(0).for_each(|table| self.read(table));",
        caught_by=(FINDING + "test_a_purge_reaches_a_table_from_when_it_is_protected_until_it_is_not",),
    ),
    Mutation(
        "After too many changes the list of tables is made anew",
        "src/protect/roots.rs",
        "(any, _) => *any = None,",
        "_ => {}",
        caught_by=(
            FINDING + "test_it_reaches_one_that_was_protected_after_its_snapshot_or_after_many_other_changes",
        ),
    ),
    Mutation(
        "A table of one tenant counts for that tenant",
        "src/protect/roots.rs",
        "Some(tenant) => tenant.read_constant(written),",
        "Some(tenant) => tenant.read_constant(written).map(|_| DEFAULT_TENANT.to_owned()),",
        caught_by=(FEW,),
    ),
    Mutation(
        "A table of numbered documents counts for a number",
        "src/protect/roots.rs",
        "Key::Integer(_) => Self { has_integer: true, ..so_far },",
        "Key::Integer(_) => so_far,",
        caught_by=(FEW,),
    ),
    Mutation(
        "A purge takes a place only in the partition in which it locked it",
        "sql/protect/rows.sql",
        "AND (tableoid, ctid) IN (SELECT * FROM unnest(",
        "AND EXISTS (SELECT * FROM unnest(",
        caught_by=(
            FINDING + "test_a_purge_of_several_partitions_spares_the_rows_that_lie_at_the_same_places",
        ),
    ),
    Mutation(
        "A table that one of PostgreSQL's own roles owns makes its members powerful",
        "sql/directory/keys.sql",
        "WHERE r.oid < 16384 AND c.relowner = r.oid",
        "WHERE false AND c.relowner = r.oid",
        caught_by=(FINDING + "test_a_key_does_not_confine_the_owner_of_a_database_that_owns_a_table",),
    ),
    Mutation(
        "The entries of a long ACL that were not read are searched for",
        "src/catalog/records/content.rs",
        ".filter(|principal| *principal >= unread)",
        ".filter(|principal| *principal > unread)",
        caught_by=(
            "tests/decision/test_long_acls.py::"
            "test_every_entry_counts_wherever_it_lies_and_however_many_groups_the_asker_has",
        ),
    ),
    Mutation(
        "The guard looks below a table that is attached",
        "sql/doctor/openings.sql",
        "WHEN 'p' THEN tables[2:]",
        "WHEN 'p' THEN tables[:0]",
        caught_by=(ATTACHED,),
    ),
    Mutation(
        "The guard looks at a partition that is created",
        "sql/doctor/openings.sql",
        "c WHERE c.command_tag = 'CREATE TABLE'",
        "c WHERE false",
        caught_by=(ATTACHED,),
    ),
    Mutation(
        "The guard looks at the table that was attached, whatever the name meant before",
        "sql/doctor/openings.sql",
        "cc.created_tables(command.tables)",
        "cc.created_tables()",
        caught_by=(GUARD + "test_it_looks_at_a_table_that_took_the_name_while_the_command_waited",),
    ),
    Mutation(
        "A table cannot take a name that a definer function reads",
        "sql/doctor/openings.sql",
        "OR command.renames OR created",
        "OR created",
        caught_by=(GUARD + "test_a_body_is_searched_for_names_of_every_form",),
    ),
    Mutation(
        "The list of tables leaves out the temporary ones of other sessions",
        "src/protect/roots.rs",
        "if system::is_others_temporary(table) {",
        "if system::is_others_temporary(Oid::INVALID) {",
        caught_by=(FINDING + "test_a_temporary_table_counts_only_in_its_own_session",),
    ),
    Mutation(
        "The tables are listed again once they are locked",
        "src/protect/roots.rs",
        "if locked.len() == before {",
        "if locked.len() >= before {",
        caught_by=(FINDING + "test_a_purge_reaches_a_table_that_left_its_parent_while_it_waited",),
    ),
    Mutation(
        "A partition whose detach is pending is listed itself",
        "src/protect/roots.rs",
        "found.append(&mut leaving);",
        "leaving.clear();",
        caught_by=(FINDING + "test_a_purge_reaches_a_partition_whose_detach_is_pending",),
    ),
]
