//! A write does all that it says, or fails.
//!
//! A policy for `UPDATE` or `DELETE` skips the rows that fail it. So the scan keeps only the check for reading, and the
//! check for writing is made on the rows that the statement goes on to change or lock, where a failure is an error.

use pgrx::pg_sys::{BOOLOID, REGCLASSOID, TEXTOID};

use super::bypass::{self, Row};
use super::conflicts;
use crate::error;
use crate::model::check_spec::Operation;
use crate::pg::call::{Call, export};
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::impose::{Access, Mention};
use crate::pg::row_security::{self, Command};
use crate::pg::scanned::Scanned;
use crate::pg::{self, citus, role};
use crate::protect::binding::Binding;
use crate::protect::{CAN_READ, CAN_WRITE};

export!(cc_demand, pg_finfo_cc_demand, require);

/// `cc.demand(is_allowed, table, verb)`.
fn require(call: Call<'_>) -> bool {
    if call.argument(0).and_then(|is_allowed| is_allowed.boolean()) != Some(true) {
        let table = call.argument(1).and_then(|table| table.oid()).map(pg::relation_name);
        error::change_refused(call.required_text(2), &table.unwrap_or_default());
    }
    true
}

/// For a table whose policies apply. A write that reads no column is not given those for `SELECT`.
pub fn prepare(table: Mention<'_>) {
    if table.access == Access::Read || citus::is_distributed(table.table) {
        return;
    }
    if matches!(table.access, Access::Update | Access::Delete) && !table.selects {
        bypass::conditions(table, Command::Select, Row::Old)
            .into_iter()
            .for_each(|(_, test)| table.filter(test));
    }
    conflicts::prepare(table);
}

/// Whether a policy's conditions call this function, or a check that asks one of these questions.
fn asks(conditions: &[Expr<'_>], function: &'static str, questions: [Operation; 2]) -> bool {
    let is_asking = |node: Expr<'_>| {
        node.calls(function)
            || Binding::from_call(node).is_some_and(|check| questions.contains(&check.spec.operation))
    };
    conditions.iter().any(|condition| condition.contains(is_asking))
}

pub fn demand(scan: Scanned<'_>) {
    let (verb, command) = match scan.access() {
        _ if !scan.has_conditions() => return,
        Access::Update => ("update", Command::ForUpdate),
        Access::Delete => ("delete", Command::ForDelete),
        Access::Lock | Access::KeyLock => ("lock", Command::ForUpdate),
        _ => return,
    };
    // Where no policy lets anyone write, the rewriter puts false in place of them all.
    let is_denied = |conditions: &[Expr<'_>]| {
        matches!(conditions, [only] if only.is_constant())
            && row_security::ask(scan.table, |all| {
                !all.iter().any(|one| one.is_permissive() && one.covers(command))
            })
    };
    let (writing, others): (Vec<_>, Vec<_>) =
        scan.conditions().into_iter().enumerate().partition(|(_, conditions)| {
            asks(conditions, CAN_WRITE, [Operation::Update, Operation::Delete]) || is_denied(conditions)
        });
    // With no check for reading, the error would tell of hidden rows. A foreign key does that anyway.
    let hides =
        others.iter().any(|(_, conditions)| asks(conditions, CAN_READ, [Operation::Read, Operation::List]));
    if writing.is_empty() || !(hides || role::is_owner_unforced()) || citus::is_distributed(scan.table) {
        return;
    }
    let Some(function) = Function::private("demand", &[BOOLOID, REGCLASSOID, TEXTOID]) else { return };
    for (level, conditions) in writing {
        let (table, verb) = (Expr::regclass(scan.memory, scan.table), Expr::text(scan.memory, verb));
        scan.compute(Expr::call(scan.memory, function, &[Expr::all(scan.memory, &conditions), table, verb]));
        scan.remove_conditions(level);
    }
}
