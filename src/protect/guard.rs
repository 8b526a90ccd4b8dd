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
use crate::pg::trigger::Trigger;
use crate::pg::tuple::Evaluator;
use crate::pg::value::{Value, Values};
use crate::pg::{restore, role, utility};

export!(cc_guard, pg_finfo_cc_guard, guard);

struct Guard {
    layout: Layout,
    evaluator: Evaluator,
    is_partition: bool,
    key: OnceCell<RowKey>,
}

/// Whether a change to a table is an end user's. A foreign key's action runs as the table's owner and past its
/// row security, so the role that issued the statement counts too. A publisher has checked its own changes.
pub fn is_guarded(table: Oid) -> bool {
    (role::is_bound(Oid::INVALID, table) || !role::bypasses_row_security(role::outer()) || identity::is_set())
        && !restore::is_subscription_worker()
        && !identity::maintenance::is_on()
}

/// A guard must see the row as the table's own triggers leave it.
pub(super) fn require_final_row(event: Trigger<'_>) {
    if event.is_too_early() {
        utility::call_private("refuse_trigger_order", event.table(), ["", ""]);
    }
}

fn guard(call: Call<'_, Option<Guard>>) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    let (Some(old), Some(new)) = (event.row(), event.updated_row()) else { error::misplaced_trigger() };
    let table = event.table();
    // A role that the policies bind evaluates the binding anyway. Any other may have more rights than its author.
    fn for_owner<R>(table: Oid, work: impl FnOnce() -> R) -> R {
        if role::is_bound(Oid::INVALID, table) { work() } else { caller::as_owner(table, true, work) }
    }
    if !restore::is_subscription_worker()
        && !caller::may_change_facts(table)
        && let Some(guard) = call.state(|| for_owner(table, || Guard::new(&Table::open(table))))
        && let is_guarded = is_guarded(table)
        && (is_guarded || guard.layout.spec.binds_sharing())
    {
        let (before, after) =
            for_owner(table, || (guard.evaluator.evaluate(old), guard.evaluator.evaluate(new)));
        if is_guarded {
            require_final_row(event);
            guard.compare(before.values(), after.values());
        }
        let (before, after) =
            (Row::new(&guard.layout, before.values()), Row::new(&guard.layout, after.values()));
        // A partition has this trigger twice, and only the first fires for a row that leaves it.
        if event.is_before() == guard.is_partition && is_reshared(before, after) {
            let key = guard.key.get_or_init(|| RowKey::new(&Table::open(table)));
            row_audit::log_resharing(table, key, new, before, after);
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

    /// Refuses what the user may not change.
    fn compare(&self, old: Values<'_>, new: Values<'_>) {
        let (old_row, new_row) = (Row::new(&self.layout, old), Row::new(&self.layout, new));
        // A reference is no fact.
        let bound = self.layout.spec.facts().map(Some).chain(std::iter::repeat(None));
        for (fact, (old, new)) in bound.zip(old.iter().zip(new.iter())) {
            match fact {
                _ if is_same(old, new) => {}
                Some(Fact::Owner) => check_resharing(old_row, false),
                Some(Fact::AccessControl) => {
                    let (before, after) = (
                        facts::sharing(old_row.get(Fact::AccessControl)),
                        row_evaluator::written_sharing(new_row),
                    );
                    if before.as_ref() != Ok(&after) {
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
    }
}

fn is_same(old: Option<Value<'_>>, new: Option<Value<'_>>) -> bool {
    match (old, new) {
        (Some(old), Some(new)) => old.is_identical(new),
        (old, new) => old.is_none() && new.is_none(),
    }
}

/// Whether a row has another owner, or sharing that means something else.
fn is_reshared(old: Row<'_>, new: Row<'_>) -> bool {
    let has_changed = |fact| !is_same(old.get(fact).map(|value| value.0), new.get(fact).map(|value| value.0));
    let sharing = |row: Row<'_>| facts::sharing(row.get(Fact::AccessControl)).ok();
    has_changed(Fact::Owner) || has_changed(Fact::AccessControl) && sharing(old) != sharing(new)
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
