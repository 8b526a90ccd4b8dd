//! Keeping protected tables whole and closed under migrations and other tools.

pub mod ddl;
pub mod mode;
mod permit;

use pgrx::pg_sys::Oid;

use crate::citus::ticket;
use crate::identity;
use crate::pg::lift::{self, Lift, Restricted};
use crate::pg::{hooks, row_security, statement};
use crate::protect::{ALLOWS, CAN_READ, CAN_WRITE};

/// The functions by which a policy asks the extension.
pub const CHECKS: &[&str] = &[ALLOWS, CAN_READ, CAN_WRITE];

/// Comes before the planner's hooks, which must not meet a condition that is lifted.
pub fn install_hooks() {
    lift::on_planning(lift);
    statement::on_abort(mode::forget_audit);
    hooks::on_subtransaction_abort(|_| mode::forget_audit());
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
