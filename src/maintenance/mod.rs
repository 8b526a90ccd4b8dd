//! Keeping protected tables whole and closed under migrations and other tools.

pub mod ddl;
pub mod mode;
mod permit;
pub mod skipped;

use pgrx::pg_sys::Oid;

use crate::catalog::view::View;
use crate::citus::ticket;
use crate::pg::execution::Execution;
use crate::pg::lift::{self, Lift, Restricted};
use crate::pg::statement::{self, Statement, TableUse};
use crate::pg::{commands, hooks, role, row_security};
use crate::protect::{ALLOWS, CAN_READ, CAN_WRITE};
use crate::{error, identity, settings};

/// The functions by which a policy asks the extension.
const CHECKS: &[&str] = &[ALLOWS, CAN_READ, CAN_WRITE];

/// Comes before the planner's hooks, which must not meet a condition that is lifted.
pub fn install_hooks() {
    lift::on_planning(lift);
    hooks::on_executor_start(start);
    statement::on_abort(mode::forget_audit);
    hooks::on_subtransaction_abort(|_| mode::forget_audit());
    commands::on_copy_from(|table| is_protected(table) && mode::covers(table));
}

pub fn is_protected(table: Oid) -> bool {
    table != Oid::INVALID
        && row_security::ask(table, |policies| {
            policies.iter().any(|policy| CHECKS.iter().any(|check| policy.calls(check)))
        })
}

fn lift(scan: &Restricted<'_>) -> Lift {
    if ddl::is_altering_table()
        && scan.is_key_validation()
        && row_security::is_owner(scan.table)
        && is_protected(scan.table)
    {
        // PostgreSQL would take a foreign key for valid if only hidden rows broke it.
        Lift::Everything
    } else if ticket::as_owner().is_some() && row_security::is_owner(scan.table) {
        Lift::Everything
    } else if identity::maintenance::reason().is_some() && is_protected(scan.table) {
        mode::require_allowed();
        Lift::Calling(CHECKS)
    } else {
        Lift::Nothing
    }
}

fn start(execution: Execution<'_>) {
    if identity::is_sealed() && settings::maintenance().is_none()
        || execution.is_explained()
        || execution.is_part()
    {
        return;
    }
    let statement = &Statement::of(execution);
    let mut uses = statement.tables();
    uses.retain(|used| is_protected(used.table) && role::is_bound(used.as_role, used.table));
    if uses.is_empty() {
        return;
    }
    if identity::maintenance::reason().is_some() {
        // A plan may have been made, and lifted, while this was still allowed.
        uses.iter().for_each(|used| mode::require_allowed_for(used.table));
        skipped::forget(statement, &uses);
    } else if ticket::is_presented() {
        // A ticket that does not hold is an error, whether or not any row is met.
        identity::current(&View::current());
    } else if ticket::is_required() && !ddl::is_validating(&uses) {
        // With no rows for an answer, moving a shard would lose them.
        error::no_ticket();
    } else {
        uses.retain(|used| !is_parent_lookup(used));
        skipped::note(statement, &uses);
    }
}

/// A follower's policy reads its parent under this name.
pub fn is_parent_lookup(used: &TableUse) -> bool {
    used.alias == "cc parent"
}
