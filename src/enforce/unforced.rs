//! What users' code plans while row security does not bind a table's owner is not kept.
//!
//! That is so within `caller::as_owner`, a foreign key's action and a loader's `COPY`. The server leaves the policies out of
//! a cached query then, and does not know to put them back.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use crate::identity::{self, caller};
use crate::maintenance::is_protected;
use crate::pg::execution::Execution;
use crate::pg::plan_marks::{self, Mark};
use crate::pg::statement::TableUse;
use crate::pg::{commands, hooks, role};

thread_local! {
    static HAS_PLANNED: Cell<bool> = const { Cell::new(false) };
}

pub fn install_hooks() {
    hooks::on_executor_start(note);
    identity::on_change(forget);
    commands::after_unforced(forget);
    hooks::after_executor_run(|execution| {
        if HAS_PLANNED.get() && execution.is_foreign_keys_own() {
            forget();
        }
    });
    hooks::on_subtransaction_abort(|_| forget());
    hooks::on_transaction_end(forget);
}

/// Whether policies would bind the role whose rights apply, were it not for the lift.
pub fn is_forced_on(as_role: Oid) -> bool {
    !role::bypasses_row_security(if as_role == Oid::INVALID { role::current() } else { as_role })
}

fn note(execution: Execution<'_>) {
    if !role::is_owner_unforced() || execution.is_ours() || execution.is_foreign_keys_own() {
        return;
    }
    // Under a foreign key, other tables' policies are the server's own affair.
    let is_our_lift = || caller::is_identity_suspended() || identity::maintenance::reason().is_some();
    let has_lost_policies = |used: &TableUse| {
        role::has_row_security(used.table)
            && is_forced_on(used.as_role)
            && (is_our_lift() || is_protected(used.table))
    };
    if execution.has_mark(Mark::Lifted) || execution.tables().iter().any(has_lost_policies) {
        HAS_PLANNED.set(true);
    }
}

fn forget() {
    if HAS_PLANNED.take() {
        plan_marks::replan_all();
    }
}
