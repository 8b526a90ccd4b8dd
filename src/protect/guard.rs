//! The trigger that compares an updated row with the old one, which a policy cannot do.

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, NullableDatum, Oid};

use super::binding::Binding;
use super::row::{Layout, Row};
use super::{facts, row_evaluator};
use crate::error;
use crate::identity::{self, caller};
use crate::model::check_spec::Fact;
use crate::model::keyword::Keyword;
use crate::pg::call::{Call, export};
use crate::pg::expr::{self, Evaluator};
use crate::pg::heap::Table;
use crate::pg::{datum, role};

export!(cc_guard, pg_finfo_cc_guard, guard);

struct Guard {
    layout: Layout,
    evaluator: Evaluator,
    /// For each argument: its fact (none for a reference), and its type's length and manner of passing.
    columns: Vec<(Option<Fact>, i16, bool)>,
}

/// Whether a change to a table is an end user's. A foreign key's action runs as the table's owner and past its
/// row security, so the role that issued the statement counts too.
pub fn is_guarded(table: Oid) -> bool {
    role::is_bound(Oid::INVALID, table) || !role::bypasses_row_security(role::outer())
}

fn guard(call: Call) -> Datum {
    let event = call.row_trigger(pg_sys::TRIGGER_EVENT_UPDATE).unwrap_or_else(|| error::misplaced_trigger());
    let table = unsafe { (*event.tg_relation).rd_id };
    if is_guarded(table) {
        let prepare = || unsafe {
            PgMemoryContexts::For((*(*call.raw()).flinfo).fn_mcxt)
                .switch_to(|_| Guard::new(&Table::open(table)))
        };
        let evaluate = || unsafe {
            let guard: &Guard = call.state(prepare).as_ref()?;
            Some((
                guard,
                guard.evaluator.evaluate(event.tg_trigslot),
                guard.evaluator.evaluate(event.tg_newslot),
            ))
        };
        // A role that the policies bind evaluates the binding anyway. Any other may have more rights than its author.
        let rows = if role::is_bound(Oid::INVALID, table) {
            evaluate()
        } else {
            caller::as_owner(table, true, evaluate)
        };
        if let Some((guard, old, new)) = rows {
            unsafe { guard.compare(&old, &new) };
        }
    }
    event.tg_newtuple.into()
}

impl Guard {
    fn new(table: &Table) -> Option<Self> {
        let binding = Binding::stored(table)?;
        let types = binding.types();
        let facts = binding.spec.facts().map(Some).chain(std::iter::repeat(None));
        let column =
            |(fact, of): (_, &Oid)| unsafe { (fact, pg_sys::get_typlen(*of), pg_sys::get_typbyval(*of)) };
        let expressions =
            binding.arguments.iter().map(|node| unsafe { expr::expand_generated(table, *node, false) });
        Some(Self {
            layout: Layout::new(binding.spec, &types),
            evaluator: unsafe { Evaluator::new(expressions) },
            columns: facts.zip(&types).map(column).collect(),
        })
    }

    /// # Safety
    /// Both rows come from this guard's evaluator.
    unsafe fn compare(&self, old: &[NullableDatum], new: &[NullableDatum]) {
        let (old_row, new_row) = unsafe { (Row::new(&self.layout, old), Row::new(&self.layout, new)) };
        for ((fact, length, by_value), (old, new)) in self.columns.iter().zip(old.iter().zip(new)) {
            let same = old.isnull == new.isnull
                && (old.isnull || unsafe { datum::are_identical(old.value, new.value, *by_value, *length) });
            match fact {
                _ if same => {}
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
                None => error::fact_changed("reference to its parent"),
            }
        }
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
    let authorizer = authorizer
        .filter(|authorizer| authorizer.who.is_admin() || old.is_owned_by(&authorizer.who.user.name));
    let authorizer = authorizer.unwrap_or_else(|| error::not_the_owner());
    if publishes {
        row_evaluator::require_publishing(&authorizer, &old.kind(&authorizer));
    }
}
