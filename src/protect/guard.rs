//! The trigger that compares an updated row with the old one, which a policy cannot do.

use std::cell::OnceCell;

use pgrx::pg_sys::Oid;

use super::binding::Binding;
use super::row::{Layout, Row};
use super::row_audit::{self, RowKey};
use super::{facts, row_evaluator};
use crate::error;
use crate::identity::{self, caller};
use crate::model::check_spec::{Fact, Flag};
use crate::model::keyword::Keyword;
use crate::pg::call::{Call, Returned, export};
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::role;
use crate::pg::tuple::Evaluator;
use crate::pg::value::Values;

export!(cc_guard, pg_finfo_cc_guard, guard);

struct Guard {
    layout: Layout,
    evaluator: Evaluator,
    is_partition: bool,
    key: OnceCell<RowKey>,
}

/// Whether a change to a table is an end user's. A foreign key's action runs as the table's owner and past its
/// row security, so the role that issued the statement counts too.
pub fn is_guarded(table: Oid) -> bool {
    (role::is_bound(Oid::INVALID, table) || !role::bypasses_row_security(role::outer()))
        && !identity::maintenance::is_on()
}

fn guard(call: Call<'_, Option<Guard>>) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    let (Some(old), Some(new)) = (event.row(), event.updated_row()) else { error::misplaced_trigger() };
    let table = event.table();
    if is_guarded(table) && !caller::may_change_facts(table) {
        let evaluate = || {
            let guard = call.state(|| Guard::new(&Table::open(table))).as_ref()?;
            Some((guard, guard.evaluator.evaluate(old), guard.evaluator.evaluate(new)))
        };
        // A role that the policies bind evaluates the binding anyway. Any other may have more rights than its author.
        let rows = if role::is_bound(Oid::INVALID, table) {
            evaluate()
        } else {
            caller::as_owner(table, true, evaluate)
        };
        if let Some((guard, before, after)) = rows {
            // A partition has this trigger twice, and only the first fires for a row that leaves it.
            if guard.compare(before.values(), after.values()) && event.is_before() == guard.is_partition {
                let (before, after) =
                    (Row::new(&guard.layout, before.values()), Row::new(&guard.layout, after.values()));
                let key = guard.key.get_or_init(|| RowKey::new(&Table::open(table)));
                row_audit::log_resharing(table, key, new, before, after);
            }
        }
    }
    event.proceed()
}

impl Guard {
    fn new(table: &Table) -> Option<Self> {
        let arena = Arena::default();
        let binding = Binding::find(arena.memory(), table)?;
        let evaluator = binding.evaluator(table);
        Some(Self {
            layout: Layout::new(binding.spec, evaluator.types()),
            evaluator,
            is_partition: table.class().relispartition,
            key: OnceCell::new(),
        })
    }

    /// Refuses what the user may not change, and says whether the row is reshared.
    fn compare(&self, old: Values<'_>, new: Values<'_>) -> bool {
        let mut is_reshared = false;
        let (old_row, new_row) = (Row::new(&self.layout, old), Row::new(&self.layout, new));
        // A reference is no fact.
        let bound = self.layout.spec.facts().map(Some).chain(std::iter::repeat(None));
        for (fact, (old, new)) in bound.zip(old.iter().zip(new.iter())) {
            let same = match (old, new) {
                (Some(old), Some(new)) => old.is_identical(new),
                (old, new) => old.is_none() && new.is_none(),
            };
            match fact {
                _ if same => {}
                Some(Fact::Owner) => {
                    check_resharing(old_row, false);
                    is_reshared = true;
                }
                Some(Fact::AccessControl) => {
                    let (before, after) = (
                        facts::sharing(old_row.get(Fact::AccessControl)),
                        row_evaluator::written_sharing(new_row),
                    );
                    if before.as_ref() != Ok(&after) {
                        is_reshared = true;
                        check_resharing(
                            old_row,
                            after.is_public() && !before.unwrap_or_default().is_public(),
                        );
                    }
                }
                Some(Fact::AccessGroups)
                    if groups(old_row).is_some() && groups(old_row) == groups(new_row) => {}
                Some(fact) => error::fact_changed(fact.word()),
                None if self.layout.spec.has(Flag::Authored) => error::fact_changed("parent or author"),
                None => error::fact_changed("reference to its parent"),
            }
        }
        is_reshared
    }
}

/// A row's access groups as a set, however its JSON is spaced or ordered.
fn groups(row: Row<'_>) -> Option<std::collections::BTreeSet<Vec<u8>>> {
    let Some(value) = row.get(Fact::AccessGroups) else { return Some(Default::default()) };
    value.fold_groups(std::collections::BTreeSet::new(), |mut all, group| {
        all.insert(group.to_vec());
        all
    })
}

fn check_resharing(old: Row<'_>, publishes: bool) {
    let authorizer = identity::reader().and_then(|reader| old.authorizer(&reader));
    let authorizer = authorizer.filter(|authorizer| {
        authorizer.who.is_admin()
            || authorizer.who.user.name_on_rows().is_some_and(|name| old.is_owned_by(name))
    });
    let authorizer = authorizer.unwrap_or_else(|| error::not_the_owner());
    if publishes {
        row_evaluator::require_publishing(&authorizer, &old.kind(&authorizer));
    }
}
