//! Keeping protected tables whole and closed under migrations and other tools.

pub mod ddl;
pub mod mode;
mod permit;

use pgrx::pg_sys::{Oid, SubTransactionId};

use crate::citus::ticket;
use crate::identity::{self, caller};
use crate::pg::lift::{self, Lift, Restricted};
use crate::pg::plan_marks::Mark;
use crate::pg::{hooks, role, row_security, statement};
use crate::protect::{ALLOWS, CAN_READ, CAN_WRITE};

/// The functions by which a policy asks the extension.
pub const CHECKS: &[&str] = &[ALLOWS, CAN_READ, CAN_WRITE];

/// Comes before the planner's hooks, which must not meet a condition that is lifted.
pub fn install_hooks() {
    lift::on_planning(lift);
    statement::on_abort(|| forget_since(0));
    hooks::on_subtransaction_abort(forget_since);
}

fn forget_since(subtransaction: SubTransactionId) {
    mode::forget_audit();
    ddl::forget_since(subtransaction);
}

/// Whether a public function works on tables as DDL does, and so must go by the latest catalog.
pub fn changes_tables(function: &str) -> bool {
    let names = [
        "cc_protect",
        "cc_unprotect",
        "cc_enforce",
        "cc_declare_",
        "cc_undeclare",
        "cc_refresh_declarations",
    ];
    names.iter().any(|name| function.starts_with(name))
}

pub fn is_protected(table: Oid) -> bool {
    table != Oid::INVALID
        && row_security::ask(table, |policies| {
            policies.iter().any(|policy| CHECKS.iter().any(|check| policy.calls(check)))
        })
}

fn lift(scan: &Restricted<'_>) -> Lift {
    let is_owner = row_security::is_owner(scan.table);
    let is_whole = |table| row_security::is_owner(table) || !is_protected(table);
    if is_owner
        && ddl::is_alter_tables_query()
        && is_protected(scan.table)
        && scan.validated_tables().is_some_and(|tables| tables.into_iter().all(is_whole))
    {
        // PostgreSQL would take a foreign key for valid if only hidden rows broke it.
        scan.mark(Mark::Validating);
        Lift::Everything
    } else if is_owner && ticket::as_owner().is_some() {
        Lift::Everything
    } else if is_owner
        && role::is_owner_unforced()
        && caller::owner().is_some_and(|owner| row_security::is_owned_by(scan.table, owner))
    {
        // The server had cached this query of the owner's, with its policies, before they were lifted.
        scan.mark(Mark::Lifted);
        Lift::Everything
    } else if identity::maintenance::reason().is_some() && is_protected(scan.table) {
        mode::require_allowed();
        scan.mark(Mark::Lifted);
        Lift::Calling(CHECKS)
    } else {
        if is_owner {
            scan.mark(Mark::Owners);
        }
        Lift::Nothing
    }
}
